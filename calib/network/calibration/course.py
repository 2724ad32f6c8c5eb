"""The course of a calibration's fits, and how far it has come.

The intervals allow for errors of the demands and of the gauges' heights. The written model has
neither, and must predict without them. So the suspects and the intervals are found with those
allowances, and then all is fitted again without them, each value within its interval. If that
fits clearly worse, the demands are off, and each determined group keeps its most probable value.

The order is the other way round for a fit by pipe, whose aim is to predict, and where the readings
ask more of the demands than an error of demand can be. Then all is fitted with the model's own
demands, and the allowances only widen the intervals.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from calib.inference.arrays import Mask
from calib.inference.simulation.model import point_at
from calib.inference.simulation.search import Optimum, mend_jumps, settle
from calib.inference.simulation.variances import MOST_PRIOR_SCALE, assess
from calib.laws.law import Floats
from calib.network.calibration import demands
from calib.network.calibration.estimate import Standing, first_fit, refit, weigh_up
from calib.network.calibration.per_pipe import Departures, fit_each_pipe
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.record import Outcome
from calib.network.calibration.suspects import Inquiry, investigate
from calib.network.calibration.unknowns import offset_prior
from calib.network.settings import MethodSettings

ProgressCallback: TypeAlias = Callable[[str, float], None]
_INTERVAL = 0.2  # s
_TYPICAL_STAGE = 5.0  # s

_HELD = 1e-7  # the room that a determined group is left, in ln(roughness)
_CLEARLY = 6.0  # a difference of deviance: odds of 20 to 1
_PROMISED = 0.5  # of the share that a suspect must remove, what its slopes alone must promise


class Progress:
    """Calls back with the stage's name and the share done. An exception from there cancels.

    Attributes:
        raised: That exception, so that it is not taken for the calibration's own.
    """

    def __init__(self, callback: ProgressCallback | None) -> None:
        self._callback = callback
        self.raised: Exception | None = None
        self._stage, self._start, self._end = "", 0.0, 0.0
        self._began = self._told = time.monotonic()

    def stage(self, name: str, end: float) -> None:
        """Begin a stage, at whose end this share of the work will be done."""
        self._stage, self._start, self._end = name, self._end, max(end, self._end)
        self._began = self._told = time.monotonic()
        self._tell(self._start)

    def pulse(self) -> None:
        """A stage's length is not known beforehand, so the share creeps toward its end."""
        if self._callback and (now := time.monotonic()) > self._told + _INTERVAL:
            self._told, spent = now, now - self._began
            share = spent / (spent + _TYPICAL_STAGE)
            self._tell(self._start + share * (self._end - self._start))

    def _tell(self, done: float) -> None:
        try:
            if self._callback:
                self._callback(self._stage, done)
        except Exception as error:
            self.raised = error
            raise


@dataclass(frozen=True)
class Grouped:
    """The fit by group with its suspects; and as `problem` and `fitted`, with the allowance too.

    `plain` is the estimate with neither.
    """

    inquiry: Inquiry
    problem: NetworkProblem
    fitted: Optimum
    plain: Floats


def fit_groups(problem: NetworkProblem, method: MethodSettings, reporter: Progress) -> Grouped:
    reporter.stage("Fitting", 0.3)
    belief = offset_prior(method.free)
    fitted = first_fit(problem, belief if "offsets" in method.free else None, problem.prior.centre)
    allowance = demands.demand_allowance(problem, fitted.theta, method.demand_error)

    def widened(
        problem: NetworkProblem, fitted: Optimum, is_refitted: bool
    ) -> tuple[NetworkProblem, Optimum]:
        wider = problem.including(*allowance)
        start = point_at(wider, np.pad(fitted.theta, (0, len(allowance))))
        steps = wider.affordable("refit steps") if is_refitted else 0
        found = settle(wider, replace(fitted.errors, offset_prior=belief), start, steps)
        if is_refitted and wider.may_jump:
            found = mend_jumps(wider, found, steps, wider.affordable("trials at jumps"))
        return wider, found

    wider, allowing = (problem, None) if method.per_pipe else widened(problem, fitted, True)
    reporter.stage("Testing valves, sources and leaks", 0.55)
    if allowing is None or allowing.errors.prior_scale > 0.99 * MOST_PRIOR_SCALE:
        inquiry = investigate(problem, fitted, method.free)
        return Grouped(inquiry, *widened(inquiry.problem, inquiry.fitted, False), fitted.theta)
    # One fault that explains all that the allowances do is likelier than many small errors.
    explained = 1 - np.min(allowing.errors.scale / fitted.errors.scale) ** 2
    inquiry = investigate(problem, fitted, method.free, _PROMISED * explained)
    if inquiry.findings and _deviance_over(inquiry.fitted, allowing) < -_CLEARLY:
        wider, allowing = widened(inquiry.problem, inquiry.fitted, True)
        hidden = np.pad(inquiry.hidden_variance, (0, len(allowance)))
        inquiry = Inquiry(wider, allowing, inquiry.findings, hidden)
    else:
        inquiry = investigate(wider, allowing, method.free)
    return Grouped(inquiry, inquiry.problem, inquiry.fitted, fitted.theta)


def _deviance_over(one: Optimum, other: Optimum) -> float:
    inflation = min(one.errors.inflation, other.errors.inflation)
    first, second = (assess(f.errors, f.pinned, inflation).deviance for f in (one, other))
    return first - second


def conclude(
    grouped: Grouped, method: MethodSettings, reporter: Progress
) -> tuple[Outcome, Departures | None]:
    problem, fitted = grouped.inquiry.problem, grouped.inquiry.fitted
    added, departures = grouped.inquiry.hidden_variance, None
    if grouped.problem is not problem:
        added = added + _variance_from_allowance(fitted, grouped.fitted)
    if method.per_pipe:
        reporter.stage("Fitting each pipe", 0.75)
        departures = fit_each_pipe(problem, fitted)
        problem, fitted = departures.problem, departures.fitted
    reporter.stage("Finding the intervals", 0.85)
    standing = weigh_up(problem, fitted, added)
    offsets_freed = "offsets" in method.free
    if grouped.problem is problem:
        dropped = np.array([p.kind == "demand" and p.is_allowance for p in problem.parameters])
        problem, standing, allowing = problem.without(dropped), standing.only(~dropped), fitted
        errors = fitted.errors if offsets_freed else replace(fitted.errors, offset_prior=None)
        theta, nothing = fitted.theta[~dropped], np.zeros_like(standing.determined)
        confined = _confined(problem, theta, standing, nothing)
        fitted = refit(confined, errors, theta)
        if problem.may_jump:  # without the allowances, a pump may switch a step earlier or later
            start = confined.unknowns.clip(np.r_[grouped.plain, theta[len(grouped.plain) :]])
            other = refit(confined, errors, start)
            fitted = other if _deviance_over(other, fitted) < 0 else fitted
        if standing.determined.any() and _deviance_over(fitted, allowing) > _CLEARLY:
            fitted = refit(_confined(problem, theta, standing, standing.determined), errors, theta)
    return Outcome(problem, fitted, standing, offsets_freed), departures


def _variance_from_allowance(plain: Optimum, allowing: Optimum) -> Floats:
    """What it adds to each parameter's variance, and the square of how far it would move it."""
    count = len(plain.theta)
    without, including = (np.diag(f.errors.covariance(f.linear))[:count] for f in (plain, allowing))
    return np.asarray(
        (including - without).clip(0) + allowing.errors.step(allowing.pinned)[:count] ** 2
    )


def _confined(
    problem: NetworkProblem, theta: Floats, standing: Standing, held: Mask
) -> NetworkProblem:
    """With each parameter bounded by its interval, and those that are `held` by their values."""
    ends = np.where(held[:, None], theta[:, None], standing.posterior.ends) + np.array(
        [-_HELD, _HELD]
    )
    pairs = zip(problem.parameters, ends, strict=True)
    return replace(problem, parameters=tuple(replace(p, lower=a, upper=b) for p, (a, b) in pairs))
