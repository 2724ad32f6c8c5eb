"""Calibrate the roughness of an EPANET network. Fitting needs the extra `network`."""

from calib.network.calibrate import fit
from calib.network.planning import Plan, plan
from calib.network.result import NetworkFit, load

__all__ = ["NetworkFit", "Plan", "fit", "load", "plan"]
