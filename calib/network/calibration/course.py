"""The sequence of fits in a calibration, and the reports of its progress.

One fit gives the estimates, their intervals and the roughness that is written. It is chosen from
two fits, which differ in whether the errors of the demands are random effects.

- The plain fit takes the demands as the model has them, as the written model must. It is used
  unless the readings clearly prefer the other fit. Its intervals are centred on its estimates, and
  their variance includes the mean squared error that the demands and the gauges' heights may cause.
- The fit with those random effects is used where the demands are clearly wrong, since the plain fit
  would then put their error into the roughness.

A fit by pipe, whose aim is to predict, is always plain. The plain fit is also used if the estimated
size of the demands' error reaches its upper bound, which is a sign of some other fault.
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
from calib.network.calibration.estimate import assess_estimates, first_fit, refit
from calib.network.calibration.per_pipe import Departures, fit_each_pipe
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.record import Outcome
from calib.network.calibration.suspects import Inquiry, investigate
from calib.network.calibration.unknowns import offset_prior
from calib.network.settings import MethodSettings

ProgressCallback: TypeAlias = Callable[[str, float], None]
# The least time (s) between two reports of progress within a stage.
_REPORT_INTERVAL = 0.2
# A stage is reported as half done after this many seconds.
_TYPICAL_STAGE = 5.0

# One fit is clearly better than another if its deviance is lower by this much: odds of 20 to 1.
_CLEAR_DIFFERENCE = 6.0
# A candidate fault's score test must promise this fraction of the share of the misfit that the
# fault has to remove.
_SCREENING_MARGIN = 0.5


class Progress:
    """Reports a calibration's progress to a callback, which may cancel it by raising an exception.

    Args:
        callback: Receives the stage's name and the share of all the work that is done, from 0 to 1.
            With None, nothing is reported.

    Attributes:
        raised: The exception that the callback raised, if any. It is recorded so that it is not
            mistaken for an error of the calibration.
    """

    def __init__(self, callback: ProgressCallback | None) -> None:
        self._callback = callback
        self.raised: Exception | None = None
        self._stage, self._start, self._end = "", 0.0, 0.0
        self._stage_began = self._last_report = time.monotonic()

    def stage(self, name: str, end: float) -> None:
        """Begin a stage of the work, and report it.

        Args:
            name: The stage's name, as the user sees it.
            end: The share of all the work that will be done when the stage ends.
        """
        self._stage, self._start, self._end = name, self._end, max(end, self._end)
        self._stage_began = self._last_report = time.monotonic()
        self._report(self._start)

    def pulse(self) -> None:
        """Report progress within the current stage, unless the last report was very recent.

        A stage's duration is not known beforehand, so the share approaches the stage's end
        asymptotically.
        """
        if self._callback and (now := time.monotonic()) > self._last_report + _REPORT_INTERVAL:
            self._last_report, spent = now, now - self._stage_began
            share = spent / (spent + _TYPICAL_STAGE)
            self._report(self._start + share * (self._end - self._start))

    def _report(self, done: float) -> None:
        """Pass the share that is done to the callback, and record any exception that it raises."""
        try:
            if self._callback:
                self._callback(self._stage, done)
        except Exception as error:
            self.raised = error
            raise


@dataclass(frozen=True)
class Grouped:
    """The fit by group, in the form that is reported and in the form with random effects.

    Attributes:
        inquiry: The fit that is reported, with its suspects.
        problem: The same problem with the errors of the demands as random effects. It is
            `inquiry.problem` itself if the reported fit has those effects.
        fitted: The fit of `problem`, in which the gauges' heights are random effects too.
    """

    inquiry: Inquiry
    problem: NetworkProblem
    fitted: Optimum


def fit_groups(problem: NetworkProblem, method: MethodSettings, reporter: Progress) -> Grouped:
    """Fit the groups' roughness, search for faults, and choose the fit to report.

    Args:
        problem: The problem with the readings to fit, and without the demands' random effects.
        method: The user's settings of the method.
        reporter: Receives the progress.

    Returns:
        The chosen fit with its suspects, and the fit with the random effects.
    """
    reporter.stage("Fitting", 0.3)
    offsets_prior = offset_prior(method.free)
    fitted = first_fit(
        problem, offsets_prior if "offsets" in method.free else None, problem.prior.centre
    )
    demand_effects = demands.demand_nuisance_parameters(problem, fitted.theta, method.demand_error)

    def add_random_effects(
        problem: NetworkProblem, fitted: Optimum, is_refitted: bool
    ) -> tuple[NetworkProblem, Optimum]:
        """Add the random effects to a fit. Without `is_refitted`, only the variances change."""
        wider = problem.including(*demand_effects)
        start = point_at(wider, np.pad(fitted.theta, (0, len(demand_effects))))
        steps = wider.affordable("refit steps") if is_refitted else 0
        optimum = settle(wider, replace(fitted.errors, offset_prior=offsets_prior), start, steps)
        if is_refitted and wider.may_jump:
            optimum = mend_jumps(wider, optimum, steps, wider.affordable("trials at jumps"))
        return wider, optimum

    wider, wider_fit = (
        (problem, None) if method.per_pipe else add_random_effects(problem, fitted, True)
    )
    reporter.stage("Testing valves, sources and leaks", 0.55)
    if wider_fit is None or wider_fit.errors.prior_scale > 0.99 * MOST_PRIOR_SCALE:
        inquiry = investigate(problem, fitted, method.free)
        return Grouped(inquiry, *add_random_effects(inquiry.problem, inquiry.fitted, False))
    # One fault that explains as much as the random effects do is likelier than many small errors.
    explained = 1 - np.min(wider_fit.errors.scale / fitted.errors.scale) ** 2
    inquiry = investigate(problem, fitted, method.free, _SCREENING_MARGIN * explained)
    if inquiry.findings and _deviance_difference(inquiry.fitted, wider_fit) < -_CLEAR_DIFFERENCE:
        wider, wider_fit = add_random_effects(inquiry.problem, inquiry.fitted, True)
        hidden_variance = np.pad(inquiry.hidden_variance, (0, len(demand_effects)))
        with_effects = Inquiry(wider, wider_fit, inquiry.findings, hidden_variance)
    else:
        with_effects = investigate(wider, wider_fit, method.free)
        inquiry = _without_demand_effects(with_effects, fitted)
    needs_effects = _deviance_difference(inquiry.fitted, with_effects.fitted) > _CLEAR_DIFFERENCE
    return Grouped(
        with_effects if needs_effects else inquiry, with_effects.problem, with_effects.fitted
    )


def _is_demand_effect(problem: NetworkProblem) -> Mask:
    """Return a mask of the parameters that are nuisance parameters of the demands."""
    return np.array([p.kind == "demand" and p.is_nuisance for p in problem.parameters])


def _without_demand_effects(inquiry: Inquiry, plain: Optimum) -> Inquiry:
    """Refit an inquiry without the demands' random effects, and keep its suspects.

    Args:
        inquiry: The result of a search for faults with those effects.
        plain: The fit with neither the effects nor any suspect.

    Returns:
        The plain fit with the inquiry's suspects.
    """
    is_retained = ~_is_demand_effect(inquiry.problem)
    problem, theta = inquiry.problem.without(~is_retained), inquiry.fitted.theta[is_retained]
    fits = [] if any(finding.applied for finding in inquiry.findings) else [plain]
    # Where the predictions may jump, each start may lead to different times of the pumps' switches.
    if not fits or problem.may_jump:
        fits.append(refit(problem, plain.errors, theta))
    fitted = fits[-1] if len(fits) == 1 or _deviance_difference(*fits) > 0 else plain
    return Inquiry(problem, fitted, inquiry.findings, inquiry.hidden_variance[is_retained])


def _deviance_difference(fit: Optimum, reference: Optimum) -> float:
    """Return the deviance of `fit` less that of `reference`, at a common variance inflation."""
    inflation = min(fit.errors.inflation, reference.errors.inflation)
    first, second = (assess(f.errors, f.pinned, inflation).deviance for f in (fit, reference))
    return first - second


def conclude(
    grouped: Grouped, method: MethodSettings, reporter: Progress
) -> tuple[Outcome, Departures | None]:
    """Finish a calibration: fit each pipe if the user asked for that, and find the intervals.

    Args:
        grouped: The fit by group.
        method: The user's settings of the method.
        reporter: Receives the progress.

    Returns:
        The final fit with its intervals, and the details of the fit by pipe, or None without one.
    """
    problem, fitted = grouped.inquiry.problem, grouped.inquiry.fitted
    added_variance, departures = grouped.inquiry.hidden_variance, None
    if grouped.problem is not problem:
        added_variance = added_variance + _variance_from_effects(fitted, grouped)
    if method.per_pipe:
        reporter.stage("Fitting each pipe", 0.75)
        departures = fit_each_pipe(problem, fitted)
        problem, fitted = departures.problem, departures.fitted
    reporter.stage("Finding the intervals", 0.85)
    standing = assess_estimates(problem, fitted, added_variance)
    return Outcome(problem, fitted, standing, "offsets" in method.free), departures


def _variance_from_effects(plain: Optimum, grouped: Grouped) -> Floats:
    """Return what the random effects add to the mean squared error of each plain estimate.

    Args:
        plain: The fit without the random effects.
        grouped: The fit by group, which includes the fit with the effects.

    Returns:
        For each parameter of `plain`, the variance that the effects add, plus the square of the
        distance by which they would move the estimate.
    """
    wider_fit, is_shared = grouped.fitted, ~_is_demand_effect(grouped.problem)
    variance_without, variance_with = (
        np.diag(f.errors.covariance(f.linear)) for f in (plain, wider_fit)
    )
    shift = (wider_fit.theta + wider_fit.errors.step(wider_fit.pinned))[is_shared] - plain.theta
    return np.asarray((variance_with[is_shared] - variance_without).clip(0) + shift**2)
