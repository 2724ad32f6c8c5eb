"""Studies that re-derive published coefficients, and an audit of the sources' printed figures.

The commands are `calib reproduce` and `calib audit`.
"""
