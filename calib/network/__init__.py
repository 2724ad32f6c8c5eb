"""Calibrate the roughness of an EPANET network. Fitting needs the extra `network`."""

from calib.network.api import fit
from calib.network.results.fit import NetworkFit, load

__all__ = ["NetworkFit", "fit", "load"]
