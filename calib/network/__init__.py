"""Calibrate the pipe roughness of an EPANET network, and plan the hydrant tests for it.

`fit` and `plan` run EPANET, which the optional extra `network` installs. `load` does not need it.
"""

from calib.network.calibrate import fit
from calib.network.plan_result import Plan
from calib.network.planning import plan
from calib.network.result import NetworkFit, load

__all__ = ["NetworkFit", "Plan", "fit", "load", "plan"]
