"""Find rows that the rest of the data contradict."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from calib.fitting.model import Model
from calib.fitting.solver import refit
from calib.laws.law import Floats

_FALSE_ALARM = 0.005  # for the whole dataset, shared among its rows
_LEAST = 0.01  # a row within 1% is no outlier, however exact the others


def find_outliers(model: Model, theta: Floats) -> NDArray[np.bool_]:
    """Suspects from a least-absolute fit, each then tested against a fit to the other rows."""
    rows, free = len(model.points), len(model.free)
    none = np.zeros(rows, bool)
    residuals = model.residuals(theta)
    centred = np.abs(residuals - np.median(residuals))
    if rows < free + 3 or centred.max() < max(3 * np.median(centred), _LEAST / 2):
        return none

    sample = model.take(model.points.spread(2000))
    for _ in range(8):
        damped = sample.points.root_weight / np.sqrt(np.abs(sample.residuals(theta)) + 1e-4)
        theta = _refit(sample.on(replace(sample.points, root_weight=damped)), theta)
    distance = np.abs(model.residuals(theta))
    # Such a fit passes through as many rows as it has parameters; those say nothing of scatter.
    scale = 1.4826 * np.median(np.sort(distance)[free:])
    suspect = distance > max(3 * scale, _LEAST)
    dof = int((~suspect).sum()) - free
    if not suspect.any() or dof < 2:
        return none

    clean = model.take(~suspect)
    sample = clean.take(clean.points.spread(2000))
    theta = _refit(sample, theta)
    scatter = np.sqrt((clean.residuals(theta) ** 2).sum() / dof)
    known = sample.jacobian(theta) * np.sqrt(len(clean.points) / len(sample.points))
    asked = model.take(suspect).jacobian(theta)
    known, asked = known * model.sizes(theta), asked * model.sizes(theta)
    leverage = (asked @ np.linalg.pinv(known.T @ known, 1e-12) * asked).sum(axis=1)
    limit = stdtrit(dof, 1 - _FALSE_ALARM / (2 * rows)) * scatter * np.sqrt(1 + leverage)
    suspect[suspect] = np.abs(model.take(suspect).residuals(theta)) > np.maximum(limit, _LEAST)
    return np.asarray(suspect)


def _refit(model: Model, theta: Floats) -> Floats:
    return refit(model, theta[None], model.points.observed)[0][0] if model.free else theta
