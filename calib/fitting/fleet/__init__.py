"""Fit many pipes or periods separately in one run, as `calib.fit_by` does."""
