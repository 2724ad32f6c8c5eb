"""The steps of a network's calibration. `calib.network.calibrate` shows their order."""
