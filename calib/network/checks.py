"""The old home of a name that the report still imports."""

from calib.network.calibration.checks import DEMAND_ERROR

__all__ = ["DEMAND_ERROR"]
