"""The text, the tables, the figures and the report of a network's calibration."""
