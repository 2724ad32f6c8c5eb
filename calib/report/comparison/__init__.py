"""Laws ranked, and law against law."""
