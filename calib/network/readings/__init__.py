"""A network's readings, from tables and logs."""
