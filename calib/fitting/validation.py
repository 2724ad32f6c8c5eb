"""How well a law predicts a pipe that it was not fitted to."""

import numpy as np

from calib.fitting.calibrate import Calibration
from calib.inference.solver import refit


def left_out_rms_percent(calibration: Calibration) -> float:
    """The RMS residual when each series is predicted from a fit to the others."""
    model, series = calibration.model, calibration.data.usable().table["series"].to_numpy()
    residuals = np.empty(len(series))
    for name in set(series):
        own = series == name
        theta = refit(model.take(~own), calibration.analysis.theta[None])[0][0]
        residuals[own] = model.take(own).residuals(theta)
    return float(100 * np.sqrt(np.mean(residuals**2)))
