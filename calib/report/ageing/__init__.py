"""The words, figures and report of `calib ageing`."""
