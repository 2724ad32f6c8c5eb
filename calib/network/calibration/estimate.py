"""The most probable parameters, and which groups the readings settle."""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Mask
from calib.inference.covariance import joint_rise, student
from calib.inference.simulation.intervals import Posterior, summarise
from calib.inference.simulation.model import Errors, OffsetPrior, point_at
from calib.inference.simulation.search import Optimum, descend_robustly, search_past_jumps, settle
from calib.inference.simulation.step import common_drift
from calib.inference.simulation.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.problem import DROPS, NetworkProblem

# A group is determined if the readings cut the width of a weak prior to this share.
DETERMINED = 1 / 3
_FEWEST_STARTS = 8  # if fewer can be afforded, the search past jumps tries none
_UNEXPLAINED = (
    2.5  # times their errors: by chance, even three tests miss so far under once in 1,000
)
_BEYOND = 2.5  # standard errors by which the readings would take a group past its range


def first_fit(problem: NetworkProblem, belief: OffsetPrior | None, start: Floats) -> Optimum:
    """From a start that may be far from the best."""
    steps = problem.affordable("first steps")
    if problem.may_jump:
        trials = problem.affordable("starts past jumps")
        point = search_past_jumps(problem, start, steps, trials if trials >= _FEWEST_STARTS else 0)
    else:
        point = descend_robustly(problem, start, steps // 2)
    return settle(problem, Errors(problem.rows, belief), point, steps)


def refit(problem: NetworkProblem, errors: Errors, theta: Floats) -> Optimum:
    """From an earlier fit, perhaps of other rows."""
    errors = replace(errors, rows=problem.rows)
    return settle(problem, errors, point_at(problem, theta), problem.affordable("refit steps"))


def gross_offsets(fitted: Optimum) -> dict[int, float]:
    """Return the metres by which each sensor reads high, of those whose offsets are gross."""
    offsets = fitted.errors.offsets(fitted.point.residuals)
    return {sensor: float(offsets[sensor]) for sensor in fitted.errors.gross_sensors}


@dataclass(frozen=True)
class Standing:
    """What can be said of each parameter. The masks are false for all but the groups.

    Attributes:
        determined: The readings settle it, within the range that pipes have.
        implausible: The readings would take it clearly beyond that range.
        is_unexplained: The readings are hydrant tests that no roughness explains. They cannot show
            what else is wrong as logs do, so that no group is then determined.
    """

    posterior: Posterior
    determined: Mask
    implausible: Mask
    is_unexplained: bool


def weigh_up(problem: NetworkProblem, fitted: Optimum, added: Floats) -> Standing:
    """`added` is each parameter's variance from valves that might be throttled unseen."""
    prior, linear, errors = problem.prior, fitted.linear, fitted.errors
    main, default = prior.main, problem.layout.formula.spread
    kinds = np.array([parameter.kind for parameter in problem.parameters])
    is_group, spread = kinds == "roughness", linear.prior.sd.copy()
    # A firm prior of the user's must not pass for knowledge from the readings.
    spread[:main] = np.maximum(spread[:main], default * is_group)
    weak = np.diag(errors.covariance(replace(linear, prior=replace(linear.prior, sd=spread))))[
        :main
    ]
    seen = is_group & (np.sqrt(weak) < DETERMINED * default)
    profiled = seen | (kinds == "valve")
    profiled &= profiled.sum() <= problem.affordable("profiles")
    # Pipes age together, so that a model is often too smooth in all of its groups at once.
    is_vague = np.pad(is_group, (0, len(spread) - main)) & (linear.prior.sd >= default - 1e-9)
    shift, drift = common_drift(errors, linear, is_vague, default)
    posterior = summarise(problem, fitted, shift[:main], added + drift[:main], profiled)
    error = np.sqrt(np.diag(posterior.covariance))
    implausible = is_group & _pressed_on_bound(problem, fitted)
    # An interval that a bound cuts short is narrow by the bound's doing, not the readings'.
    cut = (
        posterior.ends == np.transpose([problem.unknowns.lower, problem.unknowns.upper])[:main]
    ).any(axis=1)
    width = np.where(cut, 2 * student(np.inf) * error, 0).clip(np.ptp(posterior.ends, axis=1))
    determined = seen & ~implausible & (width < 2 * student(np.inf) * DETERMINED * default)
    determined &= _within_limits(problem, fitted.theta)
    is_unexplained = problem.has_only_tests and bool(
        misfit_of_tests(errors) > _UNEXPLAINED or implausible.any()
    )
    return Standing(posterior, determined & (not is_unexplained), implausible, is_unexplained)


def misfit_of_tests(errors: Errors) -> float:
    """Return how many times their usual or stated errors the hydrant tests miss by."""
    return float(max(errors.scale[DROPS], errors.offset[DROPS]))


def _within_limits(problem: NetworkProblem, theta: Floats) -> Mask:
    """A model may have a roughness that no pipe has, to stand for a valve. It is no estimate."""
    low, high = problem.limits.low, problem.limits.high
    return np.array(
        [
            p.kind == "roughness"
            and low[p.places].min() * (1 - 1e-9) <= p.value(x) <= high[p.places].max() * (1 + 1e-9)
            for p, x in zip(problem.parameters, theta, strict=False)
        ]
    )


def _pressed_on_bound(problem: NetworkProblem, fitted: Optimum) -> Mask:
    """Each parameter that is at a bound is let go in turn, to see how far it would move."""
    main = problem.prior.main
    at_bound, pressed = problem.unknowns.at_bound(fitted.theta)[:main], np.zeros(main, bool)
    for j in np.flatnonzero(at_bound):
        slopes = fitted.pinned.design.copy()
        slopes[:, j] = fitted.linear.design[:, j]
        linear = replace(fitted.pinned, design=slopes)
        outward = np.sign(
            2 * fitted.theta[j] - problem.unknowns.lower[j] - problem.unknowns.upper[j]
        )
        errors = assess(fitted.errors, linear)  # the fit's own are swollen by what the bound leaves
        error = np.sqrt(errors.covariance(linear)[j, j])
        pressed[j] = outward * errors.step(linear)[j] > _BEYOND * error
    return pressed


def keepable(problem: NetworkProblem, fitted: Optimum, candidates: Mask) -> Mask:
    """The groups that can keep the model's values, the least seen first.

    One that the readings need changed, though they cannot say by how much, is not among them.
    """
    point, whiten = fitted.point, fitted.errors.whiten
    # Allowed: what the joint interval of all the parameters allows.
    allowed = np.sum(whiten(point.residuals) ** 2) + joint_rise(len(candidates))

    def fits(kept: Mask) -> bool:
        predicted = problem.without(kept).predict(point.theta[~kept])
        residuals = np.where(point.solved, problem.rows.observed - predicted, 0.0)
        return bool(np.sum(whiten(residuals) ** 2) <= allowed)

    if not candidates.any() or fits(candidates):
        return candidates
    kept = np.zeros(len(candidates), bool)
    for j in np.argsort((whiten(point.jacobian) ** 2).sum(axis=0)):
        if candidates[j]:
            kept[j] = True
            kept[j] = fits(kept)
    return kept
