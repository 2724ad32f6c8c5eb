"""Compare laws on data, and with one another."""

from calib.comparison.between import Difference, convert, difference
from calib.comparison.ranking import compare
from calib.comparison.result import Comparison, Entry

__all__ = ["Comparison", "Difference", "Entry", "compare", "convert", "difference"]
