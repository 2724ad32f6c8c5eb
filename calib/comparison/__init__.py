"""Compare laws on data, and with one another."""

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
