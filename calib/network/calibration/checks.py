"""Checks of a network's fit: sensors held out, and the next sensor."""

from dataclasses import replace

import numpy as np

from calib.inference.arrays import Mask
from calib.inference.identify import information_gain, narrowing, variance_removed
from calib.inference.simulation.model import KINDS
from calib.inference.simulation.search import Optimum, refit_without
from calib.inference.simulation.step import Subproblem
from calib.laws.law import Floats
from calib.network.calibration.problem import DROPS, HEADS, NetworkProblem
from calib.network.calibration.unknowns import NetworkParameter
from calib.network.model.drive import Adjustments
from calib.network.readings.collect import USUAL_HEAD_ERROR
from calib.network.records import NextSensor

_SUGGESTIONS = 5
_CLEARLY_WORSE = 2.0  # the factor on a sensor's RMS error
_MOST_CELLS = 1e7  # junctions times snapshots times parameters, in placing the next sensor


def sensor_folds(problem: NetworkProblem, most: int) -> list[Mask]:
    """The sensors of each fold. A fold is one sensor, if there are not more than `most`."""
    present = np.unique(problem.rows.sensor)
    count = min(most, len(present)) if len(present) > 1 else 0
    return [np.isin(np.arange(present[-1] + 1), present[fold::count]) for fold in range(count)]


def held_out(problem: NetworkProblem, fitted: Optimum, everything: NetworkProblem) -> Floats:
    """Each of `everything`'s readings, as a fit without its sensor predicts it; NaN if none can."""
    sensor = everything.rows.sensor
    predicted, is_same = np.full(len(sensor), np.nan), len(sensor) == len(problem.rows)
    is_same &= not any(parameter.is_nuisance for parameter in problem.parameters)
    # A test's shared error would carry the reading of a gauge that is held out into the others.
    errors = replace(fitted.errors, offset=fitted.errors.offset * (np.arange(KINDS) != DROPS))
    subproblem = Subproblem(fitted.point, errors, problem)
    for sensors in sensor_folds(problem, problem.affordable("folds")):
        point = refit_without(problem, subproblem, sensors, problem.affordable("steps in a fold"))
        own = np.isin(sensor, np.flatnonzero(sensors))
        if is_same:
            predicted[own] = np.where(
                point.solved, problem.rows.observed - point.residuals, np.nan
            )[own]
        else:
            predicted[own] = everything.take(own).simulate(problem.as_written(point.theta))
    if (unfitted := ~np.isin(sensor, problem.rows.sensor)).any():
        predicted[unfitted] = everything.take(unfitted).simulate(problem.as_written(fitted.theta))
    return predicted


def is_confirmed(
    everything: NetworkProblem, adjustments: Adjustments, is_later: Mask, change: NetworkParameter
) -> bool:
    """Return whether a change of the model rests on more than one logger in the fitted period.

    It does if undoing it would clearly worsen the later readings of any sensor. Where there are no
    later readings, it must worsen those of two sensors.
    """
    problem = everything.take(is_later) if is_later.any() else everything
    undone = problem.undone(adjustments, change.kind, change.places)
    rows = problem.rows
    with_it, without_it = (
        np.bincount(rows.sensor, np.nan_to_num(rows.observed - problem.simulate(each)) ** 2)
        for each in (adjustments, undone)
    )
    return bool(np.sum(without_it > _CLEARLY_WORSE**2 * with_it) >= (1 if is_later.any() else 2))


def next_sensors(problem: NetworkProblem, fitted: Optimum) -> list[NextSensor]:
    """Junctions for more pressure gauges, each the most informative once those before it are in.

    A new gauge is taken to be as good as the present ones, and read as often. The fit is
    the one by group, whose errors include what single pipes do.
    """
    layout, errors, rows = problem.layout, fitted.errors, problem.rows
    nodes, main = len(layout.nodes), problem.prior.main
    if not (every := [each for each in problem.observations.snapshots if not each.is_drop]):
        return []
    count = int(np.clip(_MOST_CELLS / nodes / main, 2, 8))
    snapshots = [every[j] for j in np.unique(np.linspace(0, len(every) - 1, count).astype(int))]
    directions = problem.directions(fitted.theta)
    slopes = np.zeros((nodes, len(snapshots), main))
    for found in problem.equations.sensitivities(
        problem.adjustments(fitted.theta), directions, snapshots, lambda _: np.arange(nodes)
    ):
        supplied = ~layout.cut_off(problem.engine.open_links())
        slopes[supplied, found.snapshot] = np.nan_to_num(found.jacobian[supplied])
    gauges = rows.kind == HEADS
    error = float(np.median(errors.sizes[gauges])) if gauges.any() else USUAL_HEAD_ERROR
    left_of_mean = (1 + len(every) * (errors.offset[HEADS] / error) ** 2) ** -0.5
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
