"""Statistics of a nonlinear least-squares problem. Nothing here knows of pipes, files or flags.

`problem.py` says what a caller provides, and `analysis.py` shows the order of the steps. Results
have a leading axis with a place for each member of a batch; a single problem is a batch of one.
"""
