"""Strategies for a large problem: a slow simulation, watched by sensors, with a proper prior.

Its slopes come from its own equations, and it may have thousands of parameters. `search.py` finds
the estimate, `variances.py` the size of the errors, and `posterior.py` the intervals.
"""
