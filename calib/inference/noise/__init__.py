"""How large the errors of the observations are, and how they are related."""
