"""Checks of a network's fit: sensors held out, outliers, the demands, and the next sensor."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from calib.inference.large.candidates import score_candidates
from calib.inference.large.model import Point
from calib.inference.large.search import Fitted, refit_without
from calib.inference.large.step import Subproblem
from calib.inference.next_reading import information_gain, narrowing, variance_removed
from calib.laws.law import Floats
from calib.network.calibration.estimate import ration
from calib.network.calibration.problem import Problem
from calib.network.calibration.unknowns import demand_factor
from calib.network.model.layout import Mask
from calib.network.readings.collect import USUAL_HEAD_ERROR
from calib.network.results.entries import NextSensor

_MOST_FOLDS, _SUGGESTIONS = 30, 5
_MOST_CELLS = 1e7  # junctions times snapshots times parameters, in placing the next sensor
DEMAND_ERROR = 0.1  # the error of all demands whose effect is reported


def fold_fits(
    problem: Problem, subproblem: Subproblem, steps: int, most: int = _MOST_FOLDS
) -> Iterator[tuple[Mask, Point]]:
    """The sensors of each fold, and a fit without them. A fold is one sensor, if time allows."""
    present = np.unique(problem.rows.sensor)
    folds = min(ration(problem, 4e6, 5, most), len(present))
    for fold in range(folds if len(present) > 1 else 0):
        sensors = np.isin(np.arange(present[-1] + 1), present[fold::folds])
        yield sensors, refit_without(problem, subproblem, sensors, steps)


def held_out(problem: Problem, fitted: Fitted, everything: Problem) -> Floats:
    """Each of `everything`'s readings, as a fit without its sensor predicts it; NaN if none can."""
    sensor = everything.rows.sensor
    predicted, is_same = np.full(len(sensor), np.nan), len(sensor) == len(problem.rows)
    subproblem = Subproblem(fitted.point, fitted.errors, problem.prior)
    for sensors, point in fold_fits(problem, subproblem, ration(problem, 2e5, 2, 8)):
        own = np.isin(sensor, np.flatnonzero(sensors))
        if is_same:
            predicted[own] = np.where(
                point.solved, problem.rows.observed - point.residuals, np.nan
            )[own]
        else:
            predicted[own] = everything.take(own).simulate(problem.adjustments(point.theta))
    if (unfitted := ~np.isin(sensor, problem.rows.sensor)).any():
        predicted[unfitted] = everything.take(unfitted).simulate(problem.adjustments(fitted.theta))
    return predicted


@dataclass(frozen=True)
class DemandCheck:
    """What a common factor on all the model's demands would do.

    Attributes:
        change, error: The share by which the readings would move the demands, ± its standard error;
            None if the readings cannot tell demand from roughness, or if the demands are fitted.
        p: The chance of so large a change if the demands are right.
        bias: How far each parameter is off if the true demands are higher by `DEMAND_ERROR`.
    """

    change: float | None
    error: float | None
    p: float | None
    bias: Floats


def check_demands(problem: Problem, fitted: Fitted, simultaneous: float) -> DemandCheck:
    """`simultaneous` is the correlation of the sensors' errors at one moment."""
    every = demand_factor("all", np.arange(len(problem.layout.demands.node)), DEMAND_ERROR)
    directions = replace(problem, parameters=(every,), departure=0.0).directions(np.zeros(1))
    effect = problem.tangent_along(problem.adjustments(fitted.theta), directions)[1]
    scores = score_candidates(fitted.errors, fitted.linear, effect)
    bias = DEMAND_ERROR * scores.mimicked[: problem.prior.main, 0]
    information, spare = float(scores.information[0]), len(problem.rows) - 1.0
    # Where roughness can mimic the demands, only its prior would tell them apart.
    by_readings = float(np.sum(scores.distinct[: len(problem.rows)] ** 2))
    if (
        by_readings < max(0.5**-2, information / 2)
        or spare < 1
        or any(p.kind == "demand" for p in problem.parameters)
    ):
        return DemandCheck(None, None, None, bias)
    change, error = float(scores.pull[0]) / information, information**-0.5
    if fitted.errors.estimated.any():  # then the misfit that this would remove is in the errors
        error *= float(np.sqrt(max(1 - change**2 * information / scores.misfit, 1e-6)))
    together = len(problem.rows) / len(problem.observations.snapshots)
    error *= float(np.sqrt(1 + (together - 1) * simultaneous))
    return DemandCheck(change, error, float(2 * stdtr(spare, -abs(change) / error)), bias)


def next_sensors(problem: Problem, fitted: Fitted) -> list[NextSensor]:
    """Junctions for more pressure gauges, each the most informative once those before it are in.

    A new gauge is taken to be as good as the present ones, and read as often. The fit is
    the one by group, whose errors include what single pipes do.
    """
    layout, errors, rows = problem.layout, fitted.errors, problem.rows
    every, nodes, main = problem.observations.snapshots, len(layout.nodes), problem.prior.main
    count = int(np.clip(_MOST_CELLS / nodes / main, 2, 24))
    snapshots = [every[j] for j in np.unique(np.linspace(0, len(every) - 1, count).astype(int))]
    directions = problem.directions(fitted.theta)
    slopes = np.zeros((nodes, len(snapshots), main))
    for found in problem.equations.slopes(
        problem.adjustments(fitted.theta), directions, snapshots, lambda _: np.arange(nodes)
    ):
        supplied = ~layout.cut_off(problem.engine.open_links())
        slopes[supplied, found.snapshot] = np.nan_to_num(found.slopes[supplied])
    gauges = rows.kind == 0
    error = float(np.median(errors.sizes[gauges])) if gauges.any() else USUAL_HEAD_ERROR
    left_of_mean = (1 + len(every) * (errors.offset[0] / error) ** 2) ** -0.5
    slopes -= (1 - left_of_mean) * slopes.mean(axis=1, keepdims=True)
    slopes *= np.sqrt(len(every) / len(snapshots)) / error
    free = layout.is_junction.copy()
    free[problem.observations.state[gauges]] = False
    is_group = np.array([parameter.kind == "roughness" for parameter in problem.parameters])
    covariance, advice = errors.covariance(fitted.linear), []
    for _ in range(min(_SUGGESTIONS, int(free.sum()))):
        node = int(np.argmax(np.where(free, information_gain(covariance, slopes), -1)))
        removed = variance_removed(covariance, slopes[node])
        if (shares := narrowing(covariance, removed) * is_group).max() < 0.005:
            break
        group = problem.parameters[int(shares.argmax())].name
        advice.append(NextSensor(list(layout.nodes)[node], group, float(100 * shares.max())))
        covariance, free[node] = covariance - removed, False
    return advice
