"""Fit laws to data. The public names are `fit`, `fit_by` and what they return."""

from calib.fitting.api import fit, fit_by
from calib.fitting.fleet.table import FitTable
from calib.fitting.fleet.trend import Trend

__all__ = ["FitTable", "Trend", "fit", "fit_by"]
