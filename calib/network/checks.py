"""Checks of a network's fit: sensors held out, outliers, the demands, and the next sensor."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtr

from calib.laws.law import Floats
from calib.network.estimation import Estimate, augmented, augmented_slopes, corrected
from calib.network.model.engine import NotSolved
from calib.network.model.layout import Mask
from calib.network.noise import Noise
from calib.network.problem import Problem, slope
from calib.network.readings.collect import USUAL_HEAD_ERROR

_MOST_FOLDS, _MOST_SNAPSHOTS, _SUGGESTIONS = 30, 24, 5
_FALSE_ALARM = 0.005
DEMAND_ERROR = 0.1  # the error of all demands whose effect is reported


def held_out(problem: Problem, found: Estimate) -> Floats:
    """Each reading's residual from a fit to the other sensors; NaN if there is no other."""
    sensor, residuals = problem.readings["sensor"], np.full(len(problem.readings), np.nan)
    tall = augmented_slopes(problem, found.noise, found.slopes)
    limit = problem.engine.layout.formula.spread
    for fold in np.unique(sensor % _MOST_FOLDS) if sensor.any() else ():
        own = sensor % _MOST_FOLDS == fold
        used = np.r_[~own, np.ones(len(found.theta), bool)]
        theta, misfit, slopes = (
            found.theta,
            augmented(problem, found.noise, found.theta)[used],
            tall[used],
        )
        for _ in range(12):  # Gauss-Newton steps
            step = np.linalg.lstsq(slopes, misfit)[0]
            if np.sum((slopes @ step) ** 2) < 1e-3:
                break
            step = (
                np.clip(theta + step / max(np.abs(step).max() / limit, 1), *problem.bounds) - theta
            )
            moved = augmented(problem, found.noise, theta + step)[used]
            if not np.isfinite(moved).all() or not step.any():
                break
            slopes = corrected(slopes, step, misfit - moved)
            if moved @ moved < misfit @ misfit:
                theta, misfit = theta + step, moved
        residuals[own] = (problem.observed - problem.predict(theta))[own]
    return residuals


def find_outliers(problem: Problem, theta: Floats, noise: Noise, slopes: Floats) -> Mask:
    """Readings far beyond the scatter of their kind, and beyond their stated error."""
    spare = np.maximum(1 - noise.leverage(slopes, problem.spread), 1e-3)
    scores = np.abs(noise.whiten(problem.observed - problem.predict(theta))) / np.sqrt(spare)
    far, limit = np.zeros(len(scores), bool), -ndtri(_FALSE_ALARM / 2 / len(scores))
    for kind in (0, 1):
        own = problem.readings["is_flow"] == kind
        if (count := spare[own].sum()) >= 8:
            # A median of few is unsteady, so the limit is widened for it.
            scale = 1.4826 * np.median(scores[own]) * (1 + 12 / count)
            stated = problem.readings["stated"][own].all()
            far[own] = scores[own] > limit * max(scale, 1 / noise.scale[kind] if stated else 0.2)
    return far


@dataclass(frozen=True)
class DemandCheck:
    """What a common factor on all the model's demands would do.

    Attributes:
        change, error: The share by which the readings would move the demands, ± its standard error;
            None if the readings cannot tell demand from roughness.
        p: The chance of so large a change if the demands are right.
        bias: How far each θ is off if the true demands are `DEMAND_ERROR` above the model's.
    """

    change: float | None
    error: float | None
    p: float | None
    bias: Floats


def check_demands(problem: Problem, found: Estimate) -> DemandCheck:
    roughness, noise = problem.roughness(found.theta), found.noise

    def simulate(factor: float) -> Floats:
        try:
            return problem.simulate(roughness, factor)
        except NotSolved:
            return np.full(len(problem.readings), np.nan)

    effect = noise.whiten(slope(*map(simulate, (0.99, 1.0, 1.01))) / 0.01)
    tall, effect = augmented_slopes(problem, noise, found.slopes), np.r_[effect, 0 * found.theta]
    mimicked = np.linalg.lstsq(tall, effect)[0]
    distinct, bias = effect - tall @ mimicked, DEMAND_ERROR * mimicked
    residuals, spare = augmented(problem, noise, found.theta), len(problem.readings) - 1.0
    if (information := float(distinct @ distinct)) < 0.5**-2 or spare < 1:
        return DemandCheck(None, None, None, bias)
    change, error = float(distinct @ residuals) / information, information**-0.5
    if any(noise.estimated):  # then the misfit that this would remove is in the errors
        error *= float(
            np.sqrt(max(1 - change**2 * information / float(residuals @ residuals), 1e-6))
        )
    return DemandCheck(change, error, float(2 * stdtr(spare, -abs(change) / error)), bias)


def next_sensors(problem: Problem, found: Estimate) -> list[dict[str, object]]:
    """Junctions for more pressure gauges, each the most informative once those before it are in.

    A new gauge is taken to be as good as the present ones, and read as often.
    """
    engine, readings, noise = problem.engine, problem.readings, found.noise
    picks = np.unique(np.linspace(0, len(readings.snapshots) - 1, _MOST_SNAPSHOTS).astype(int))
    snapshots = [readings.snapshots[j] for j in picks]

    def everywhere(theta: Floats) -> Floats:
        heads = np.full((len(engine.layout.nodes), len(snapshots)), np.nan)

        def look(snapshot: int) -> None:
            cut = engine.layout.cut_off(engine.open_links()) if theta is found.theta else False
            heads[:, snapshot] = np.where(cut, np.nan, engine.heads())

        with suppress(NotSolved):
            engine.run(problem.roughness(theta), snapshots, look)
        return heads

    gauges = ~readings["is_flow"]
    error = float(np.median(noise.errors[gauges])) if gauges.any() else USUAL_HEAD_ERROR
    slopes = problem.jacobian(found.theta, everywhere) / error
    slopes -= (1 - (1 + len(readings.snapshots) * noise.offset[0]) ** -0.5) * slopes.mean(
        axis=1, keepdims=True
    )
    slopes *= np.sqrt(len(readings.snapshots) / len(snapshots))
    free = engine.layout.is_junction.copy()
    free[readings["place"][gauges]] = False
    covariance, advice = found.covariance, []
    for _ in range(min(_SUGGESTIONS, int(free.sum()))):
        gains = np.linalg.slogdet(np.eye(len(snapshots)) + slopes @ covariance @ slopes.mT)[1]
        node = int(np.argmax(np.where(free, gains, -1)))
        after = np.linalg.inv(np.linalg.inv(covariance) + slopes[node].T @ slopes[node])
        narrowing = 1 - np.sqrt(np.diag(after) / np.diag(covariance))
        if narrowing.max() < 0.005:
            break
        advice.append(
            {
                "node": list(engine.layout.nodes)[node],
                "group": problem.groups[int(narrowing.argmax())].name,
                "narrowing_percent": float(100 * narrowing.max()),
            }
        )
        covariance, free[node] = after, False
    return advice
