"""The course of a calibration's fits, and how far it has come.

One fit gives the estimates, their intervals and the roughness that is written. There are two
candidates for it, which differ in whether the errors of the demands are random effects of the fit.

- The plain fit takes the demands as the model has them, as the written model must. It is used
  unless the readings clearly prefer the other. Its intervals are centred on its own estimates, and
  their variance includes the mean squared error that the demands and the gauges' heights may cause.
- The fit with those random effects is used where the demands are clearly off, since the plain fit
  would then put their error into the roughness.

A fit by pipe, whose aim is to predict, is always plain. So is a fit whose readings ask more of the
demands than an error of demand can be.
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
from calib.network.calibration.estimate import first_fit, refit, weigh_up
from calib.network.calibration.per_pipe import Departures, fit_each_pipe
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.record import Outcome
from calib.network.calibration.suspects import Inquiry, investigate
from calib.network.calibration.unknowns import offset_prior
from calib.network.settings import MethodSettings

ProgressCallback: TypeAlias = Callable[[str, float], None]
_INTERVAL = 0.2  # s
_TYPICAL_STAGE = 5.0  # s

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
    """The fit by group.

    Attributes:
        inquiry: The fit that is reported, with its suspects.
        problem, fitted: The same with the errors of the demands and of the gauges' heights as
            random effects. They are the inquiry's own if that has those effects.
    """

    inquiry: Inquiry
    problem: NetworkProblem
    fitted: Optimum


def fit_groups(problem: NetworkProblem, method: MethodSettings, reporter: Progress) -> Grouped:
    reporter.stage("Fitting", 0.3)
    belief = offset_prior(method.free)
    fitted = first_fit(problem, belief if "offsets" in method.free else None, problem.prior.centre)
    allowance = demands.demand_nuisance_parameters(problem, fitted.theta, method.demand_error)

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
        return Grouped(inquiry, *widened(inquiry.problem, inquiry.fitted, False))
    # One fault that explains all that the allowances do is likelier than many small errors.
    explained = 1 - np.min(allowing.errors.scale / fitted.errors.scale) ** 2
    inquiry = investigate(problem, fitted, method.free, _PROMISED * explained)
    if inquiry.findings and _deviance_over(inquiry.fitted, allowing) < -_CLEARLY:
        wider, allowing = widened(inquiry.problem, inquiry.fitted, True)
        hidden = np.pad(inquiry.hidden_variance, (0, len(allowance)))
        with_effects = Inquiry(wider, allowing, inquiry.findings, hidden)
    else:
        with_effects = investigate(wider, allowing, method.free)
        inquiry = _without_demand_effects(with_effects, fitted)
    is_off = _deviance_over(inquiry.fitted, with_effects.fitted) > _CLEARLY
    return Grouped(with_effects if is_off else inquiry, with_effects.problem, with_effects.fitted)


def _is_demand_effect(problem: NetworkProblem) -> Mask:
    return np.array([p.kind == "demand" and p.is_nuisance for p in problem.parameters])


def _without_demand_effects(inquiry: Inquiry, plain: Optimum) -> Inquiry:
    """Return the plain fit with the inquiry's suspects. `plain` is the one without any."""
    kept = ~_is_demand_effect(inquiry.problem)
    problem, theta = inquiry.problem.without(~kept), inquiry.fitted.theta[kept]
    fits = [] if any(finding.applied for finding in inquiry.findings) else [plain]
    if not fits or problem.may_jump:  # each start may lead to its own times of the pumps' switches
        fits.append(refit(problem, plain.errors, theta))
    fitted = fits[-1] if len(fits) == 1 or _deviance_over(*fits) > 0 else plain
    return Inquiry(problem, fitted, inquiry.findings, inquiry.hidden_variance[kept])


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
        added = added + _variance_from_effects(fitted, grouped)
    if method.per_pipe:
        reporter.stage("Fitting each pipe", 0.75)
        departures = fit_each_pipe(problem, fitted)
        problem, fitted = departures.problem, departures.fitted
    reporter.stage("Finding the intervals", 0.85)
    standing = weigh_up(problem, fitted, added)
    return Outcome(problem, fitted, standing, "offsets" in method.free), departures


def _variance_from_effects(plain: Optimum, grouped: Grouped) -> Floats:
    """Return what the random effects add to the mean squared error of each plain estimate.

    That is the variance that they add, and the square of the distance that they would move it.
    """
    allowing, kept = grouped.fitted, ~_is_demand_effect(grouped.problem)
    without, including = (np.diag(f.errors.covariance(f.linear)) for f in (plain, allowing))
    moved = (allowing.theta + allowing.errors.step(allowing.pinned))[kept] - plain.theta
    return np.asarray((including[kept] - without).clip(0) + moved**2)
