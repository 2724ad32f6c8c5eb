"""Design calculations."""
