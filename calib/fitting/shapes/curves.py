"""The averaged wall's curve, within the measured flows and beyond them, ready to draw."""

from dataclasses import dataclass

import numpy as np

from calib.fitting.calibrate import Calibration
from calib.fitting.model.model import Model
from calib.fitting.shapes.average import average_fit, drifts, with_wall
from calib.inference.arrays import Floats
from calib.inference.noise.student import TAILS
from calib.laws.averaged import AUTO, drift_factor

_REACH, _MOST_POINTS = 4.0, 500


@dataclass(frozen=True)
class Outlook:
    """λ against Re for the pipe that reached the highest flow, as its rig would report it.

    `points` is the measured (Re, λ). `band` is the 95% interval of `averaged`, and `colebrook`
    is the fit's own curve where that is its law.
    """

    points: tuple[Floats, Floats]
    reynolds: Floats
    averaged: Floats
    band: Floats
    colebrook: Floats | None


def outlook(calibration: Calibration) -> Outlook | None:
    """None unless the fit is of `auto`, or was checked against it."""
    model, analysis = calibration.model, calibration.analysis
    is_auto, at = model.law.name == AUTO.name, model.points
    if analysis.draws is None or not (is_auto or calibration.record.shape):
        return None
    top = int(np.argmax(at.reynolds))
    pipe = model.take(np.isclose(at.size, at.size[top]))
    pipe = pipe.take(pipe.spread(_MOST_POINTS))
    reynolds = np.geomspace(pipe.points.reynolds.min(), _REACH * at.reynolds[top], 120)
    along = model.on(at.moved(top, reynolds))
    own = np.exp(along.predict(analysis.theta))
    if is_auto:
        centre, drawn = own, along.predict(analysis.draws)
    else:
        average = average_fit(calibration.fitted)
        centre = np.exp(with_wall(along, analysis.theta, average.values).predict(np.empty(0)))
        drawn = _predict(along, analysis.theta, average.draws)
    measured = float(at.reynolds.min()), float(at.reynolds.max())
    drawn = np.exp(drawn) * drift_factor(reynolds, drifts()[:, None], measured)
    points = pipe.points.reynolds, np.exp(pipe.observed)
    return Outlook(
        points, reynolds, centre, np.quantile(drawn, TAILS, axis=0), None if is_auto else own
    )


def _predict(model: Model, theta: Floats, draws: dict[str, Floats]) -> Floats:
    columns = {name: drawn[:, None] for name, drawn in draws.items()}
    return with_wall(model, theta, columns).predict(np.empty(0))
