"""Many pipes or periods."""
