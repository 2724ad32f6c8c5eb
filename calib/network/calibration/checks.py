"""Checks of a network's fit: cross-validation, confirmation of changes, and new gauges.

Cross-validation holds out whole sensors. New gauges are placed one at a time by the Bayesian
D-optimality criterion.
"""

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

# At most this many junctions are suggested for new gauges.
_SUGGESTIONS = 5
# A sensor's readings fit clearly worse if their RMS error grows by more than this factor.
_CLEARLY_WORSE = 2.0
# In placing the next sensor, this limits the product of nodes, snapshots and parameters.
_MAX_JACOBIAN_SIZE = 1e7
# A gauge is suggested only if it cuts some group's standard error by at least this share.
_MIN_NARROWING = 0.005


def sensor_folds(problem: NetworkProblem, max_folds: int) -> list[Mask]:
    """Divide the sensors into folds for cross-validation.

    Args:
        problem: The calibration problem.
        max_folds: The greatest number of folds. With no more sensors than this, each fold is one
            sensor.

    Returns:
        For each fold, a mask over the sensors' numbers. With one sensor there are no folds.
    """
    present = np.unique(problem.rows.sensor)
    count = min(max_folds, len(present)) if len(present) > 1 else 0
    return [np.isin(np.arange(present[-1] + 1), present[fold::count]) for fold in range(count)]


def held_out(problem: NetworkProblem, fitted: Optimum, everything: NetworkProblem) -> Floats:
    """Predict each reading from a fit that does not use the reading's sensor.

    Each fold is refitted with the Jacobian of the whole fit. A sensor that was never fitted is
    predicted by the whole fit.

    Args:
        problem: The problem that was fitted.
        fitted: The fit of `problem`.
        everything: The problem with all the readings, including those kept for validation.

    Returns:
        The cross-validated prediction of each reading of `everything` (m or m³/s), or NaN where
        there is none.
    """
    sensor = everything.rows.sensor
    predicted, can_reuse_residuals = np.full(len(sensor), np.nan), len(sensor) == len(problem.rows)
    can_reuse_residuals &= not any(parameter.is_nuisance for parameter in problem.parameters)
    # A test's shared error would carry the reading of a gauge that is held out into the others.
    errors = replace(fitted.errors, offset=fitted.errors.offset * (np.arange(KINDS) != DROPS))
    subproblem = Subproblem(fitted.point, errors, problem)
    for sensors in sensor_folds(problem, problem.affordable("folds")):
        point = refit_without(problem, subproblem, sensors, problem.affordable("steps in a fold"))
        in_fold = np.isin(sensor, np.flatnonzero(sensors))
        if can_reuse_residuals:
            predicted[in_fold] = np.where(
                point.solved, problem.rows.observed - point.residuals, np.nan
            )[in_fold]
        else:
            predicted[in_fold] = everything.take(in_fold).simulate(problem.as_written(point.theta))
    if (unfitted := ~np.isin(sensor, problem.rows.sensor)).any():
        predicted[unfitted] = everything.take(unfitted).simulate(problem.as_written(fitted.theta))
    return predicted


def is_confirmed(
    everything: NetworkProblem, adjustments: Adjustments, is_later: Mask, change: NetworkParameter
) -> bool:
    """Return whether a change of the model rests on more than one logger in the fitted period.

    Args:
        everything: The problem with all the readings that count in the errors.
        adjustments: All the changes that the calibration made.
        is_later: A mask of the readings that were kept for validation.
        change: The parameter whose change is in question.

    Returns:
        True if undoing the change would clearly worsen the later readings of any sensor. Where
        there are no later readings, it must worsen the readings of two sensors.
    """
    problem = everything.take(is_later) if is_later.any() else everything
    undone = problem.undone(adjustments, change.kind, change.places)
    rows = problem.rows
    squares_with, squares_without = (
        np.bincount(rows.sensor, np.nan_to_num(rows.observed - problem.simulate(each)) ** 2)
        for each in (adjustments, undone)
    )
    return bool(
        np.sum(squares_without > _CLEARLY_WORSE**2 * squares_with) >= (1 if is_later.any() else 2)
    )


def next_sensors(problem: NetworkProblem, fitted: Optimum) -> list[NextSensor]:
    """Suggest junctions for more pressure gauges.

    Each junction is the one that most reduces the determinant of the parameters' covariance, given
    the junctions before it. A new gauge is assumed to be as accurate as the present ones, and to be
    read as often.

    Args:
        problem: The problem by group.
        fitted: The fit by group, whose errors include the effects of single pipes.

    Returns:
        Up to five junctions, each with the group whose interval it would narrow most. There are
        none if all the readings are the drops of hydrant tests.
    """
    layout, errors, rows = problem.layout, fitted.errors, problem.rows
    node_count, main = len(layout.nodes), problem.prior.main
    if not (all_snapshots := [each for each in problem.observations.snapshots if not each.is_drop]):
        return []
    count = int(np.clip(_MAX_JACOBIAN_SIZE / node_count / main, 2, 8))
    snapshots = [
        all_snapshots[j]
        for j in np.unique(np.linspace(0, len(all_snapshots) - 1, count).astype(int))
    ]
    directions = problem.directions(fitted.theta)
    jacobian = np.zeros((node_count, len(snapshots), main))
    for solution in problem.equations.sensitivities(
        problem.adjustments(fitted.theta), directions, snapshots, lambda _: np.arange(node_count)
    ):
        supplied = ~layout.cut_off(problem.engine.open_links())
        jacobian[supplied, solution.snapshot] = np.nan_to_num(solution.jacobian[supplied])
    gauges = rows.kind == HEADS
    error = float(np.median(errors.sizes[gauges])) if gauges.any() else USUAL_HEAD_ERROR
    mean_weight = (1 + len(all_snapshots) * (errors.offset[HEADS] / error) ** 2) ** -0.5
    jacobian -= (1 - mean_weight) * jacobian.mean(axis=1, keepdims=True)
    jacobian *= np.sqrt(len(all_snapshots) / len(snapshots)) / error
    is_available = layout.is_junction.copy()
    is_available[problem.observations.state[gauges]] = False
    is_group = np.array([parameter.kind == "roughness" for parameter in problem.parameters])
    covariance, suggestions = errors.covariance(fitted.linear), []
    for _ in range(min(_SUGGESTIONS, int(is_available.sum()))):
        node = int(np.argmax(np.where(is_available, information_gain(covariance, jacobian), -1)))
        removed = variance_removed(covariance, jacobian[node])
        if (shares := narrowing(covariance, removed) * is_group).max() < _MIN_NARROWING:
            break
        group = problem.parameters[int(shares.argmax())].name
        suggestions.append(NextSensor(list(layout.nodes)[node], group, float(100 * shares.max())))
        covariance, is_available[node] = covariance - removed, False
    return suggestions
