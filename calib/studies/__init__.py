"""Re-derivation of published results. Reached through `calib reproduce`."""
