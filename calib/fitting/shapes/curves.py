"""The averaged wall's curve, within the measured flows and beyond them, ready to draw."""

from dataclasses import dataclass

import numpy as np

from calib.fitting.calibrate import Calibration
from calib.fitting.model.model import Model
from calib.fitting.shapes.average import WALL, average_fit, drifts, with_wall, with_zeros
from calib.inference.covariance import TAILS
from calib.inference.problem import Floats
from calib.laws.averaged import AUTO, drift_factor
from calib.laws.law import TURBULENT_FROM

_REACH, _MOST_POINTS = 4.0, 500


@dataclass(frozen=True)
class Outlook:
    """λ against Re for the pipe that reached the highest flow, as its rig would report it.

    `points` is the measured (Re, λ), less the gauges' zero. `band` is the 95% interval of
    `averaged`, and `colebrook` is the fit's own curve where that is its law.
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
    turbulent = model.true_flow(model.values(analysis.theta))[0] >= TURBULENT_FROM
    rows = np.union1d(np.flatnonzero(np.isclose(at.size, at.size[top]) & turbulent), [top])
    rows = rows[at.take(rows).spread(_MOST_POINTS)]
    reynolds = np.geomspace(at.reynolds[rows].min(), _REACH * at.reynolds[top], 120)
    along = model.on(at.moved(top, reynolds))
    own = np.exp(along.predict(analysis.theta))
    fitted = calibration.fitted
    if is_auto:
        centre, drawn = own, along.predict(analysis.draws)
    else:
        average = average_fit(fitted)
        fitted = with_zeros(fitted, average)
        centre = np.exp(with_wall(along, analysis.theta, average.values).predict(np.empty(0)))
        drawn = _predict(along, analysis.theta, average.draws)
    measured = fitted.weighing.friction[0] if fitted.weighing else np.exp(model.observed)
    span = float(reynolds[0]), float(at.reynolds[top])
    drawn = np.exp(drawn) * drift_factor(reynolds, drifts()[:, None], span)
    points = at.reynolds[rows], measured[rows]
    return Outlook(
        points, reynolds, centre, np.quantile(drawn, TAILS, axis=0), None if is_auto else own
    )


def drawn_curves(calibration: Calibration, along: Model) -> Floats:
    """ln λ along a model's points, for each of the draws from which the fit predicts."""
    analysis, uncertainty = calibration.analysis, calibration.record.uncertainty
    assert analysis.draws is not None
    if along.law.name == AUTO.name or not (uncertainty and uncertainty.shapes):
        return along.predict(analysis.draws)
    return _predict(along, analysis.theta, {n: np.array(uncertainty.shapes[n]) for n in WALL})


def _predict(model: Model, theta: Floats, draws: dict[str, Floats]) -> Floats:
    columns = {name: drawn[:, None] for name, drawn in draws.items()}
    return with_wall(model, theta, columns).predict(np.empty(0))
