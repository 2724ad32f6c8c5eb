"""The reports that re-derive published coefficients and audit the sources' printed figures."""
