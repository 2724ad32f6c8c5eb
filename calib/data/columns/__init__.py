"""What each column means: its role, its unit and its values."""
