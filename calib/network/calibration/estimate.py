"""The posterior mode of the parameters, and the tests of which groups the readings determine.

The mode is found by Gauss-Newton steps within a trust region, in turn with restricted maximum
likelihood (REML) estimates of the variances. `calib.inference.simulation` has the solvers.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Mask
from calib.inference.covariance import joint_rise, student
from calib.inference.simulation.intervals import Posterior, summarise
from calib.inference.simulation.model import Errors, OffsetPrior, point_at
from calib.inference.simulation.search import Optimum, descend_robustly, search_past_jumps, settle
from calib.inference.simulation.step import shared_prior_error
from calib.inference.simulation.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.problem import DROPS, NetworkProblem

# A group is determined if the readings cut the width of the default prior to this share.
DETERMINED = 1 / 3
# If fewer random starts can be afforded, the search past jumps tries none.
_MIN_STARTS = 8
# Hydrant tests are unexplained if they miss by more than this many times their errors. Even with
# only three tests, the probability of so large a misfit is under 1 in 1,000.
_UNEXPLAINED_MISFIT = 2.5
# A group is implausible if the readings would take it this many standard errors past its bound.
_MAX_ERRORS_PAST_BOUND = 2.5


def first_fit(problem: NetworkProblem, offset_prior: OffsetPrior | None, start: Floats) -> Optimum:
    """Fit a problem from a start that may be far from the optimum.

    A robust search with Cauchy's loss comes first. Where the predictions may jump, that search
    lengthens the record by stages and may try random starts.

    Args:
        problem: The calibration problem.
        offset_prior: The prior on the standard deviation of the gauges' offsets. With None, the
            offsets are included only if they are significant.
        start: The θ from which to search.

    Returns:
        The posterior mode, with its fitted error model.
    """
    steps = problem.affordable("first steps")
    if problem.may_jump:
        trials = problem.affordable("starts past jumps")
        point = search_past_jumps(problem, start, steps, trials if trials >= _MIN_STARTS else 0)
    else:
        point = descend_robustly(problem, start, steps // 2)
    return settle(problem, Errors(problem.rows, offset_prior), point, steps)


def refit(problem: NetworkProblem, errors: Errors, theta: Floats) -> Optimum:
    """Fit a problem from the result of an earlier fit, which may have used other readings.

    Args:
        problem: The calibration problem.
        errors: The earlier fit's error model.
        theta: The θ from which to search.

    Returns:
        The posterior mode, with its fitted error model.
    """
    errors = replace(errors, rows=problem.rows)
    return settle(problem, errors, point_at(problem, theta), problem.affordable("refit steps"))


def gross_offsets(fitted: Optimum) -> dict[int, float]:
    """Return the offsets that the error model puts in the heavy tail of their prior.

    Args:
        fitted: A fit with its error model.

    Returns:
        The metres by which each such sensor reads high, by the sensor's number.
    """
    offsets = fitted.errors.offsets(fitted.point.residuals)
    return {sensor: float(offsets[sensor]) for sensor in fitted.errors.gross_sensors}


@dataclass(frozen=True)
class Standing:
    """The uncertainty of the parameters, and which groups the readings determine.

    The masks have one element for each main parameter, and are false for all but the groups.

    Attributes:
        posterior: The covariance and the intervals of the main parameters.
        determined: Whether the readings determine the group's roughness, within the range that
            pipes have.
        implausible: Whether the readings would take the group clearly beyond that range.
        is_unexplained: Whether the readings are hydrant tests that no roughness explains. Unlike
            logs, tests cannot show what else is wrong, so no group is then determined.
    """

    posterior: Posterior
    determined: Mask
    implausible: Mask
    is_unexplained: bool


def assess_estimates(problem: NetworkProblem, fitted: Optimum, added_variance: Floats) -> Standing:
    """Find the parameters' intervals, and decide which groups are determined.

    A group is determined if the readings cut both the standard deviation and the interval of the
    default prior to the share `DETERMINED`, and its estimate is plausible. The intervals allow for
    an error that is common to all the groups with a vague prior.

    Args:
        problem: The calibration problem.
        fitted: The fit of `problem`.
        added_variance: The variance to add to each main parameter for causes outside the problem,
            such as valves that might be throttled unseen.

    Returns:
        The intervals, and the status of each group.
    """
    prior, linear, errors = problem.prior, fitted.linear, fitted.errors
    main, default_sd = prior.main, problem.layout.formula.default_prior_sd
    kinds = np.array([parameter.kind for parameter in problem.parameters])
    is_group, prior_sd = kinds == "roughness", linear.prior.sd.copy()
    # A narrow prior from the user must not be mistaken for information from the readings.
    prior_sd[:main] = np.maximum(prior_sd[:main], default_sd * is_group)
    weak_prior_variance = np.diag(
        errors.covariance(replace(linear, prior=replace(linear.prior, sd=prior_sd)))
    )[:main]
    is_informed = is_group & (np.sqrt(weak_prior_variance) < DETERMINED * default_sd)
    profiled = is_informed | (kinds == "valve")
    profiled &= profiled.sum() <= problem.affordable("profiles")
    # Pipes age together, so that a model is often too smooth in all of its groups at once.
    is_vague = np.pad(is_group, (0, len(prior_sd) - main)) & (linear.prior.sd >= default_sd - 1e-9)
    shift, drift = shared_prior_error(errors, linear, is_vague, default_sd)
    posterior = summarise(problem, fitted, shift[:main], added_variance + drift[:main], profiled)
    stderr = np.sqrt(np.diag(posterior.covariance))
    implausible = is_group & _pressed_on_bound(problem, fitted)
    # An interval that a bound truncates is narrow because of the bound, and not because of the
    # readings. Its width is therefore taken to be at least that of the Wald interval.
    is_truncated = (
        posterior.ends == np.transpose([problem.unknowns.lower, problem.unknowns.upper])[:main]
    ).any(axis=1)
    width = np.where(is_truncated, 2 * student(np.inf) * stderr, 0).clip(
        np.ptp(posterior.ends, axis=1)
    )
    determined = (
        is_informed & ~implausible & (width < 2 * student(np.inf) * DETERMINED * default_sd)
    )
    determined &= _within_limits(problem, fitted.theta)
    is_unexplained = problem.has_only_tests and bool(
        misfit_of_tests(errors) > _UNEXPLAINED_MISFIT or implausible.any()
    )
    return Standing(posterior, determined & (not is_unexplained), implausible, is_unexplained)


def misfit_of_tests(errors: Errors) -> float:
    """Return how many times their usual or stated errors the hydrant tests miss by.

    Args:
        errors: The fitted error model.

    Returns:
        The greater of the estimated factors on the drops' scatter and on the error that a test's
        gauges share.
    """
    return float(max(errors.scale[DROPS], errors.offset[DROPS]))


def _within_limits(problem: NetworkProblem, theta: Floats) -> Mask:
    """Return a mask of the groups whose fitted roughness lies within their pipes' limits.

    A model may have a roughness that no pipe has, to stand for a valve. Such a value is not an
    estimate of roughness.

    Args:
        problem: The calibration problem.
        theta: The parameter vector θ, with the shape (parameters,).

    Returns:
        One element for each main parameter. It is false for all but the groups.
    """
    low, high = problem.limits.low, problem.limits.high
    return np.array(
        [
            p.kind == "roughness"
            and low[p.places].min() * (1 - 1e-9) <= p.value(x) <= high[p.places].max() * (1 + 1e-9)
            for p, x in zip(problem.parameters, theta, strict=False)
        ]
    )


def _pressed_on_bound(problem: NetworkProblem, fitted: Optimum) -> Mask:
    """Return a mask of the main parameters that the readings push clearly past a bound.

    Each parameter at an active bound is released in turn in the linearised problem, and its step is
    compared with its standard error.

    Args:
        problem: The calibration problem.
        fitted: The fit of `problem`.

    Returns:
        One element for each main parameter.
    """
    main = problem.prior.main
    at_bound, pressed = problem.unknowns.at_bound(fitted.theta)[:main], np.zeros(main, bool)
    for j in np.flatnonzero(at_bound):
        jacobian = fitted.pinned.design.copy()
        jacobian[:, j] = fitted.linear.design[:, j]
        linear = replace(fitted.pinned, design=jacobian)
        outward = np.sign(
            2 * fitted.theta[j] - problem.unknowns.lower[j] - problem.unknowns.upper[j]
        )
        # The variances are estimated again, since the misfit that the bound leaves has inflated the
        # fit's estimates.
        errors = assess(fitted.errors, linear)
        stderr = np.sqrt(errors.covariance(linear)[j, j])
        pressed[j] = outward * errors.step(linear)[j] > _MAX_ERRORS_PAST_BOUND * stderr
    return pressed


def groups_to_keep(problem: NetworkProblem, fitted: Optimum, candidates: Mask) -> Mask:
    """Choose the groups that can keep the model's values without spoiling the fit.

    If the candidates cannot all keep their values, they are tried one at a time, beginning with the
    group to which the readings are least sensitive. A group is not chosen if the readings need it
    changed, even though they cannot say by how much.

    Args:
        problem: The calibration problem.
        fitted: The fit of `problem`, which must be a fit by group if there are any candidates.
        candidates: A mask over the main parameters of the groups to consider.

    Returns:
        A mask of the chosen groups.
    """
    point, whiten = fitted.point, fitted.errors.whiten
    # The sum of squares may rise to the edge of the joint confidence region of all the parameters.
    max_squares = np.sum(whiten(point.residuals) ** 2) + joint_rise(len(candidates))

    def still_fits(is_unchanged: Mask) -> bool:
        predicted = problem.without(is_unchanged).predict(point.theta[~is_unchanged])
        residuals = np.where(point.solved, problem.rows.observed - predicted, 0.0)
        return bool(np.sum(whiten(residuals) ** 2) <= max_squares)

    if not candidates.any() or still_fits(candidates):
        return candidates
    is_unchanged = np.zeros(len(candidates), bool)
    for j in np.argsort((whiten(point.jacobian) ** 2).sum(axis=0)):
        if candidates[j]:
            is_unchanged[j] = True
            is_unchanged[j] = still_fits(is_unchanged)
    return is_unchanged
