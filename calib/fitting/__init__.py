"""Fit friction laws to measurements.

`fit` calibrates one pipe, or several pipes jointly. `fit_by` fits each group of rows separately,
and returns a `FitTable`, which has a `Trend` for each pipe if the groups are periods.
docs/statistical-model.md explains the method.
"""

from calib.fitting.api import fit, fit_by
from calib.fitting.fleet.table import FitTable
from calib.fitting.fleet.trend import Trend

__all__ = ["FitTable", "Trend", "fit", "fit_by"]
