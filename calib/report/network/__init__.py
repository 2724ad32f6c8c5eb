"""A network's calibration."""
