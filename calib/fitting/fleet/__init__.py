"""Many pipes or periods in one run."""
