"""The flags of the commands, each declared once, in the groups that `--help` shows."""
