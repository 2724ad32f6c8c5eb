"""How well a law predicts a pipe that it was not fitted to."""

import numpy as np
from numpy.typing import ArrayLike

from calib.fitting.calibrate import Calibration
from calib.inference.arrays import Floats
from calib.inference.solver import refit


def left_out_residuals(calibration: Calibration, folds: ArrayLike) -> Floats:
    """Each row's residual from a fit to the rows of the other folds. `folds` labels the rows."""
    model, fold = calibration.model, np.unique(folds, return_inverse=True)[1]
    others = fold != np.arange(fold.max() + 1)[:, None]
    starts = np.tile(calibration.analysis.theta, (len(others), 1))
    theta = refit(model, starts, root_weight=model.root_weight * others)[0]
    return np.asarray(model.residuals(theta)[fold, np.arange(len(fold))])


def left_out_rms_percent(calibration: Calibration) -> float:
    """The RMS residual when each series is predicted from a fit to the others."""
    residuals = left_out_residuals(calibration, calibration.fitted.rows.data.table["series"])
    return float(100 * np.sqrt(np.mean(residuals**2)))
