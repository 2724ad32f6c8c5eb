"""The fit by pipe, in which each pipe's ln(roughness) is a random effect about its group's.

The standard deviation of these departures is chosen by cross-validation over the sensors, in the
problem as linearised at the fit by group.
"""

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

# The standard deviations that are tried, as multiples of that of a group's default prior.
_DEPARTURE_MULTIPLES = (0.25, 0.5, 1.0)
# The sensors are divided into at most this many folds.
_MAX_FOLDS = 15
# A prior standard deviation this small holds a parameter fixed.
_NEGLIGIBLE_SD = 1e-4
# A pipe of unknown material may depart by at most this many default prior standard deviations.
_MAX_DEPARTURE = 2.0
# A greater standard deviation is chosen only if it cuts the cross-validated error to this share.
_REQUIRED_ERROR_RATIO = 0.995
# The record is thinned if the number of readings times the number of pipes exceeds this.
_MAX_JACOBIAN_SIZE = 3e7
# Cross-validation needs one sensor to hold out and another to fit.
_MIN_SENSORS = 2


@dataclass(frozen=True)
class Departures:
    """The result of a fit by pipe.

    Attributes:
        problem: The problem with the chosen `departure`. It is a problem by group if no departure
            improved the cross-validated error.
        fitted: The fit of that problem.
        trials: Each standard deviation of ln(roughness) that was tried, with its cross-validated
            RMS error. The error is in metres of head, or in m³/s where there are only flows.
        pipes: The link index of each grouped pipe.
        informed: For each of `pipes`, the share of its departure's variance that the readings
            remove.
        influence: For each of `pipes`, the number of standard errors by which the readings would
            move if that pipe alone departed by one standard deviation.
    """

    problem: NetworkProblem
    fitted: Optimum
    trials: tuple[tuple[float, float], ...]
    pipes: Indices
    informed: Floats
    influence: Floats


def fit_each_pipe(grouped: NetworkProblem, fitted: Optimum) -> Departures:
    """Choose how far the pipes may depart from their groups, and fit each pipe.

    Args:
        grouped: The problem by group.
        fitted: The fit of that problem.

    Returns:
        The fit by pipe, with its cross-validation and the information on each pipe.
    """
    grouped = replace(grouped, limits=_limits_near_present(grouped, fitted.theta))
    default_sd, pipes = grouped.layout.formula.default_prior_sd, grouped.pipes[0]
    problem, count = replace(grouped, departure=default_sd), len(grouped.observations.snapshots)
    if (excess := len(problem.rows) * len(pipes) / _MAX_JACOBIAN_SIZE) > 1:
        problem = problem.take(problem.observations.thinned(max(int(count / excess), 4)))
    errors = replace(fitted.errors, rows=problem.rows)
    start = point_at(
        problem, np.concatenate([fitted.theta, grouped.pipe_log_roughness(fitted.theta)])
    )
    subproblem = Subproblem(start, errors, problem)
    trials, chosen_sd = _cross_validate_departures(problem, subproblem), 0.0
    best_score = trials[0][2] if trials else np.inf
    for departure, _, score in trials:
        if score < _REQUIRED_ERROR_RATIO * best_score:
            chosen_sd, best_score = departure, score
    if chosen_sd:
        grouped = problem = replace(problem, departure=chosen_sd)
        fitted = settle(problem, errors, start, problem.affordable("per-pipe steps"))
        subproblem = Subproblem(fitted.point, fitted.errors, problem)
    information = subproblem.effect_information(problem.prior)
    tried = tuple(trial[:2] for trial in trials)
    return Departures(grouped, fitted, tried, pipes, *information)


def _limits_near_present(problem: NetworkProblem, theta: Floats) -> Limits:
    """Return limits that keep a pipe of unknown material near its present or its fitted value."""
    limits, layout = problem.limits, problem.layout
    present_and_fitted = layout.roughness, problem.adjustments(theta).roughness
    factor = np.exp(_MAX_DEPARTURE * layout.formula.default_prior_sd)
    low, high = (
        np.min(present_and_fitted, axis=0) / factor,
        np.max(present_and_fitted, axis=0) * factor,
    )
    return replace(
        limits,
        low=np.where(limits.has_material, limits.low, np.maximum(limits.low, low)),
        high=np.where(limits.has_material, limits.high, np.minimum(limits.high, high)),
    )


def _cross_validate_departures(
    problem: NetworkProblem, subproblem: Subproblem
) -> list[tuple[float, float, float]]:
    """Cross-validate rising standard deviations, from zero until two in a row do no better.

    Args:
        problem: The problem by pipe.
        subproblem: That problem, linearised at the fit by group.

    Returns:
        For each trial, the standard deviation, the RMS error to report (m or m³/s), and the RMS of
        all the residuals in units of their standard errors. With one sensor there are no trials.
    """
    rows, trials = problem.rows, []
    if len(np.unique(rows.sensor)) < _MIN_SENSORS:
        return []
    is_reported, sizes = rows.kind == rows.kind.min(), subproblem.errors.sizes
    # A suspect's size is held fixed. Without the gauge that revealed the suspect, a linear fit
    # could give it any size.
    suspects = [j for j, p in enumerate(problem.parameters) if p.kind in ("valve", "leak")]
    for departure_sd in problem.layout.formula.default_prior_sd * np.array(
        [0.0, *_DEPARTURE_MULTIPLES]
    ):
        # The Jacobian by pipe also serves for no departure, with a negligible standard deviation.
        prior = replace(problem, departure=departure_sd or _NEGLIGIBLE_SD).prior
        prior.centre[suspects], prior.sd[suspects] = (
            subproblem.point.theta[suspects],
            _NEGLIGIBLE_SD,
        )
        residuals = subproblem.cross_validated(prior, sensor_folds(problem, _MAX_FOLDS))
        rms, score = (np.sqrt(np.mean(r**2)) for r in (residuals[is_reported], residuals / sizes))
        trials.append((float(departure_sd), float(rms), float(score)))
        if np.argmin([each[2] for each in trials]) < len(trials) - 2:
            break
    return trials
