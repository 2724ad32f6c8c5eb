"""Intervals of the parameters, and draws that carry their uncertainty into predictions."""
