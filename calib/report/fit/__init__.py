"""One pipe's calibration."""
