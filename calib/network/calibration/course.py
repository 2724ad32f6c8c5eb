"""The course of the fits: one that gives the intervals, and the one that is written.

The intervals allow for errors of the demands and of the gauges' heights. The written model keeps
its own demands, and must predict with them. So, once the suspects and the intervals are found with
the allowance, each determined group is held at its most probable value, and the rest are fitted
again without it, each within its interval.

The order is the other way round for a fit by pipe, whose aim is to predict, and where the readings
ask more of the demands than an error of demand can be. Then all is fitted with the model's own
demands, and the allowance only widens the intervals.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.large.errors import OffsetBelief
from calib.inference.large.model import linearise
from calib.inference.large.search import Fitted, mend_jumps, settle
from calib.inference.large.variances import MOST_PRIOR_SCALE
from calib.laws.law import Floats
from calib.network.calibration import demands
from calib.network.calibration.estimate import Standing, first_fit, ration, refit, weigh_up
from calib.network.calibration.per_pipe import Departures, fit_each_pipe
from calib.network.calibration.problem import Problem
from calib.network.calibration.progress import Progress
from calib.network.calibration.record import Outcome
from calib.network.calibration.suspects.inquiry import Inquiry, investigate
from calib.network.calibration.unknowns import ERROR_NAME, offset_belief
from calib.network.settings import MethodSettings

_HELD = 1e-7  # the room that a determined group is left, in ln(roughness)


@dataclass(frozen=True)
class Grouped:
    """The fit by group with its suspects; and as `problem` and `fitted`, with the allowance too."""

    inquiry: Inquiry
    problem: Problem
    fitted: Fitted

    @property
    def is_allowing(self) -> bool:
        """Whether the inquiry's own fit has an allowance."""
        return any(parameter.name == ERROR_NAME for parameter in self.inquiry.problem.parameters)


def fit_groups(problem: Problem, method: MethodSettings, told: Progress) -> Grouped:
    told.stage("Fitting", 0.3)
    belief = offset_belief(method.free)
    fitted = first_fit(problem, belief if "offsets" in method.free else None, problem.prior.centre)
    is_written = "demands" in method.free and method.zones is None
    allowance = demands.demand_allowance(problem, fitted.theta, method.demand_error, is_written)
    if allowing := is_written or not method.per_pipe:
        wider, steps = problem.including(*allowance), ration(problem, 3e6, 3, 16)
        found = _widened(wider, fitted, belief, steps)
        if wider.may_jump:
            found = mend_jumps(wider, found, steps, ration(wider, 8e6, 0, 32))
        if allowing := is_written or found.errors.prior_scale < 0.99 * MOST_PRIOR_SCALE:
            problem, fitted = wider, found
    told.stage("Testing valves, sources and leaks", 0.55)
    inquiry = investigate(problem, fitted, method.free)
    if allowing:
        return Grouped(inquiry, inquiry.problem, inquiry.fitted)
    wider = inquiry.problem.including(*allowance)
    return Grouped(inquiry, wider, _widened(wider, inquiry.fitted, belief, steps=0))


def _widened(wider: Problem, fitted: Fitted, belief: OffsetBelief, steps: int) -> Fitted:
    """From a fit that lacks the last parameters. With no steps, only the errors are found anew."""
    start = linearise(wider, np.pad(fitted.theta, (0, len(wider.parameters) - len(fitted.theta))))
    return settle(wider, replace(fitted.errors, belief=belief), start, steps)


def conclude(
    grouped: Grouped, method: MethodSettings, told: Progress
) -> tuple[Outcome, Departures | None]:
    problem, fitted = grouped.inquiry.problem, grouped.inquiry.fitted
    added, departures = grouped.inquiry.hidden_variance, None
    if grouped.problem is not problem:
        added = added + _variance_from_allowance(fitted, grouped.fitted)
    if method.per_pipe:
        told.stage("Fitting each pipe", 0.75)
        departures = fit_each_pipe(problem, fitted)
        problem, fitted = departures.problem, departures.fitted
    told.stage("Finding the intervals", 0.85)
    standing = weigh_up(problem, fitted, added)
    dropped = np.array([p.kind == "demand" and p.is_allowance for p in problem.parameters])
    if dropped.any() and not method.per_pipe:
        problem, standing = problem.without(dropped), standing.only(~dropped)
        theta = fitted.theta[~dropped]
        fitted = refit(_confined(problem, theta, standing), fitted.errors, theta)
    return Outcome(problem, fitted, standing, "offsets" in method.free), departures


def _variance_from_allowance(plain: Fitted, allowing: Fitted) -> Floats:
    """What it adds to each parameter's variance, and the square of how far it would move it."""
    count = len(plain.theta)
    without, including = (np.diag(f.errors.covariance(f.linear))[:count] for f in (plain, allowing))
    return np.asarray(
        (including - without).clip(0) + allowing.errors.step(allowing.pinned)[:count] ** 2
    )


def _confined(problem: Problem, theta: Floats, standing: Standing) -> Problem:
    """Each parameter within its interval. A determined group, or a leak, stays where it is."""
    held = standing.determined | [parameter.kind == "leak" for parameter in problem.parameters]
    ends = np.where(held[:, None], theta[:, None], standing.posterior.ends) + np.array(
        [-_HELD, _HELD]
    )
    pairs = zip(problem.parameters, ends, strict=True)
    return replace(problem, parameters=tuple(replace(p, lower=a, upper=b) for p, (a, b) in pairs))
