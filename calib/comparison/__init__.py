"""Compare friction laws on data, and with one another.

`compare` ranks laws by their cross-validated error on one dataset or on several. `difference` and
`approximations` map how far formulas are from each other over Re and k_e/D. `convert` finds the
coefficients with which one law best follows another.
"""

from calib.comparison.api import compare
from calib.comparison.between import Difference, convert, difference
from calib.comparison.explicit import Approximations, approximations
from calib.comparison.matrix import ComparisonMatrix, Standing
from calib.comparison.result import Comparison, Entry

__all__ = [
    "Approximations",
    "Comparison",
    "ComparisonMatrix",
    "Difference",
    "Entry",
    "Standing",
    "approximations",
    "compare",
    "convert",
    "difference",
]
