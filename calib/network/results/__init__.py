"""What a network's calibration gives, and its fit file."""
