"""Calibrate the roughness of an EPANET network. Fitting needs the extra `network`."""

from calib.network.api import fit, plan
from calib.network.results.fit import NetworkFit, load
from calib.network.results.plan import Plan

__all__ = ["NetworkFit", "Plan", "fit", "load", "plan"]
