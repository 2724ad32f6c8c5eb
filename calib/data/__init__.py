"""The reading of measurements from the catalogue of datasets or from a user's file.

Users reach this package through `calib.fit`. Its entry point is `read.read`, which returns
`measurements.Measurements` in SI units.
"""
