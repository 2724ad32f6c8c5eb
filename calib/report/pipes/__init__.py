"""The text, the figures and the reports of design calculations for pipes and pipe systems."""
