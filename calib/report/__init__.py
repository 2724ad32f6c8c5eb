"""Figures, pages and tables. Nothing is computed here."""
