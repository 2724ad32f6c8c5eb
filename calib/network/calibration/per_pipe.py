"""Letting each pipe depart from its group, by an amount that sensors left out choose."""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Indices
from calib.inference.simulation.model import point_at
from calib.inference.simulation.search import Optimum, settle
from calib.inference.simulation.step import Subproblem
from calib.laws.law import Floats
from calib.network.calibration.checks import sensor_folds
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.unknowns import Limits

_AMOUNTS = (0.25, 0.5, 1.0)  # as multiples of the standard deviation of a group's usual prior
_MOST_FOLDS = 15
_HELD = 1e-4  # a standard deviation that is too small to matter
_NEAR = 2.0  # usual standard deviations: as far as a pipe of unknown material may go alone
_WORTHWHILE = 0.995  # a greater amount must cut the error at sensors left out to this share
_MOST_CELLS = 3e7  # readings times pipes; a longer record is thinned


@dataclass(frozen=True)
class Departures:
    """The fit by pipe.

    Attributes:
        trials: Each amount that was tried, with the RMS error at sensors left out. That is in
            metres of head, or in m³/s where there are only flows.
        informed, influence: For each of `pipes`, as from `Subproblem.effect_information`.
    """

    problem: NetworkProblem
    fitted: Optimum
    trials: tuple[tuple[float, float], ...]
    pipes: Indices
    informed: Floats
    influence: Floats


def fit_each_pipe(grouped: NetworkProblem, fitted: Optimum) -> Departures:
    grouped = replace(grouped, limits=_near_present(grouped, fitted.theta))
    usual, pipes = grouped.layout.formula.spread, grouped.pipes[0]
    problem, count = replace(grouped, departure=usual), len(grouped.observations.snapshots)
    if (excess := len(problem.rows) * len(pipes) / _MOST_CELLS) > 1:
        problem = problem.take(problem.observations.thinned(max(int(count / excess), 4)))
    errors = replace(fitted.errors, rows=problem.rows)
    start = point_at(problem, np.concatenate([fitted.theta, grouped.pipe_numbers(fitted.theta)]))
    subproblem = Subproblem(start, errors, problem)
    trials, amount = _try_amounts(problem, subproblem), 0.0
    least = trials[0][2] if trials else np.inf
    for departure, _, score in trials:
        if score < _WORTHWHILE * least:
            amount, least = departure, score
    if amount:
        grouped = problem = replace(problem, departure=amount)
        fitted = settle(problem, errors, start, problem.affordable("per-pipe steps"))
        subproblem = Subproblem(fitted.point, fitted.errors, problem)
    information = subproblem.effect_information(problem.prior)
    tried = tuple(trial[:2] for trial in trials)
    return Departures(grouped, fitted, tried, pipes, *information)


def _near_present(problem: NetworkProblem, theta: Floats) -> Limits:
    """With no material to bound it, a pipe stays near its present value, or its group's."""
    limits, layout = problem.limits, problem.layout
    both = layout.roughness, problem.adjustments(theta).roughness
    reach = np.exp(_NEAR * layout.formula.spread)
    low, high = np.min(both, axis=0) / reach, np.max(both, axis=0) * reach
    return replace(
        limits,
        low=np.where(limits.has_material, limits.low, np.maximum(limits.low, low)),
        high=np.where(limits.has_material, limits.high, np.minimum(limits.high, high)),
    )


def _try_amounts(
    problem: NetworkProblem, subproblem: Subproblem
) -> list[tuple[float, float, float]]:
    """Each amount, from none upward until two in a row do no better; its RMS; and its score."""
    rows, trials = problem.rows, []
    if len(np.unique(rows.sensor)) < 2:
        return []
    shown, sizes = rows.kind == rows.kind.min(), subproblem.errors.sizes
    # A suspect's size is held. Without the gauge that found it, a linear fit could give it any.
    suspects = [j for j, p in enumerate(problem.parameters) if p.kind in ("valve", "leak")]
    for amount in problem.layout.formula.spread * np.array([0.0, *_AMOUNTS]):
        # The slopes by pipe serve for no departure too, with one too small to matter.
        prior = replace(problem, departure=amount or _HELD).prior
        prior.centre[suspects], prior.sd[suspects] = subproblem.point.theta[suspects], _HELD
        residuals = subproblem.cross_validated(prior, sensor_folds(problem, _MOST_FOLDS))
        rms, score = (np.sqrt(np.mean(r**2)) for r in (residuals[shown], residuals / sizes))
        trials.append((float(amount), float(rms), float(score)))
        if np.argmin([each[2] for each in trials]) < len(trials) - 2:
            break
    return trials
