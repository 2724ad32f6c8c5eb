"""Measurements, from the dataset catalogue or from a user's file. Reached through `calib.fit`."""
