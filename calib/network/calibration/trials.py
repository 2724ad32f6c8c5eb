"""The trial of one candidate fault: its preview, its full fit, and the area of a leak.

A preview runs the model with the fault and refits the other parameters linearly. A full fit adds
the fault's parameter to the problem, and fits all the parameters and variances again.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Indices
from calib.inference.simulation.model import USUAL_OFFSETS
from calib.inference.simulation.search import Optimum
from calib.inference.simulation.step import score_candidates
from calib.inference.simulation.variances import RowSums, assess, resized
from calib.laws.law import Floats
from calib.network.calibration.candidates import CandidateFault, friction_loss
from calib.network.calibration.estimate import first_fit, refit
from calib.network.calibration.problem import FLOWS, HEADS, NetworkProblem
from calib.network.calibration.unknowns import loss_to_theta
from calib.network.model.layout import SHUT_LOSS

# Gauges' offsets of up to this many times the usual size are no sign of a fault.
_ORDINARY_OFFSETS = 1.5
# A trial may leave at most this share of the readings without a solution.
_MAX_LOST_SHARE = 0.02
# One reading explains a suspect away if deleting it achieves this share of the suspect's reduction
# in the sum of squares, less `_ONE_READING_MARGIN`.
_ONE_READING_SHARE = 0.9
# Deleting any one reading may reduce the sum of squares by this much through scatter alone.
_ONE_READING_MARGIN = 4.0
# A shut link is preferred to a throttled one unless its deviance is higher by this much.
_SHUT_PREFERENCE = 2.0

# A junction is outside a leak's area if the deviance with the leak there exceeds the best by this
# much, which is odds of 1,000 to 1, plus a margin for the error of the linearisation.
_AREA_DEVIANCE = 14.0
# That margin is this share of the best junction's advantage over the median junction.
_LINEARISATION_MARGIN = 0.1
# This share is used if the best junction leaves a misfit. The leak is then likely to be well away
# from it.
_LINEARISATION_MARGIN_IF_MISFIT = 0.7
# A link with at least this fitted loss coefficient is fitted as shut too, however poor the start.
_NEARLY_SHUT_LOSS = 1e4


@dataclass(frozen=True)
class SuspectFit:
    """The full fit of a problem with one candidate fault.

    Attributes:
        candidate: The candidate fault.
        problem: The problem with the fault, either as its last parameter or as its last shut link.
        fitted: The fit of that problem.
        value: The physical value of the fault's parameter, or infinity for a link that is shut.
    """

    candidate: CandidateFault
    problem: NetworkProblem
    fitted: Optimum
    value: float

    def deviance(self, inflation: float) -> float:
        """Return the fit's deviance, for comparison with other fits.

        Args:
            inflation: The variance inflation for autocorrelation. Fits that are compared must use
                the same value.

        Returns:
            The deviance of the restricted likelihood, with the variances estimated at that
            inflation.
        """
        return assess(self.fitted.errors, self.fitted.pinned, inflation).deviance

    def loses_readings(self, plain: Optimum) -> bool:
        """Return whether the fault leaves readings without a solution, which then seem to fit.

        Args:
            plain: The fit without the candidate fault.

        Returns:
            True if over 2% of the readings have a solution in `plain` and none in this fit.
        """
        return bool(np.mean(plain.point.solved & ~self.fitted.point.solved) > _MAX_LOST_SHARE)

    @property
    def is_roughness(self) -> bool:
        """Whether the fault is a pipe with no more loss than a rough wall could give."""
        links = np.array([self.candidate.parameter.places[0], *self.candidate.alike])
        return self.candidate.sort == "pipe" and self.value < friction_loss(
            self.problem.layout, links
        )

    @property
    def explains_all(self) -> bool:
        """Whether the residuals look like instrument error, in a record that can show it."""
        errors, rows = self.fitted.errors, self.problem.rows
        has_offsets = (
            errors.offset[HEADS] > _ORDINARY_OFFSETS * USUAL_OFFSETS.size or errors.offset[FLOWS]
        )
        exceeds_stated = (errors.scale[rows.kind[rows.stated]] > 1).any()
        can_tell = rows.stated.all() or len(rows) >= 4 * len(np.unique(rows.sensor))
        return bool(can_tell and not (errors.autocorrelation or has_offsets or exceeds_stated))

    def rests_on_one_reading(self, plain: Optimum) -> bool:
        """Return whether a single wrong reading could account for the evidence of the fault.

        Args:
            plain: The fit without the candidate fault.

        Returns:
            True if deleting one reading from `plain` would reduce the sum of squares about as much
            as the fault does.
        """
        errors = self.fitted.errors
        before, after = (errors.least_cost(each.pinned) for each in (plain, self.fitted))
        return bool(
            errors.deletion_gains(plain.pinned).max()
            > _ONE_READING_SHARE * (before - after) - _ONE_READING_MARGIN
        )

    def share_removed(self, plain: Optimum) -> float:
        """Return the share of the sum of squares that the fault removes.

        Args:
            plain: The fit without the candidate fault.

        Returns:
            The greater of two shares: one with the sensors' offsets allowed for, and one without.
        """
        errors = self.fitted.errors
        before, after = (
            RowSums(errors, each.pinned).at(errors).squares.sum() for each in (plain, self.fitted)
        )
        raw = [np.sum((each.point.residuals / errors.sizes) ** 2) for each in (plain, self.fitted)]
        return float(1 - min(after / max(before, 1e-12), raw[1] / max(raw[0], 1e-12)))


def preview(problem: NetworkProblem, plain: Optimum, candidate: CandidateFault) -> CandidateFault:
    """Run the model with a link throttled and with it shut, and refit the rest linearly.

    Sensitivities overstate what a link can do, since the flow finds other paths. One run shows the
    link's real effect, at a small part of the cost of a full fit.

    Args:
        problem: The problem without the candidate fault.
        plain: The fit without the candidate fault.
        candidate: A candidate fault in a link.

    Returns:
        The candidate with the better of the two losses as its start, and with the reduction in
        deviance that this loss gives.
    """
    link, adjustments = int(candidate.parameter.places[0]), problem.adjustments(plain.theta)
    linear, reductions = plain.pinned, {}
    losses = [
        candidate.parameter.value(candidate.start),
        *([np.inf] if _can_shut(problem, link) else []),
    ]
    for loss in losses:
        adjustments.loss[link] = loss
        # The diverted flow loads other groups of pipes, so the Jacobian is computed again.
        if problem.has_only_tests:
            values, design = problem.linearise_along(adjustments, problem.directions(plain.theta))
        else:
            values, design = problem.simulate(adjustments), linear.design
        residuals = np.where(np.isfinite(values), problem.rows.observed - values, linear.observed)
        changed = replace(linear, observed=residuals, design=design)
        reductions[loss] = plain.errors.deviance - resized(plain.errors, changed).deviance
    best_loss = max(reductions, key=reductions.__getitem__)
    return replace(
        candidate,
        start=loss_to_theta(min(best_loss, SHUT_LOSS)),
        previewed_reduction=reductions[best_loss],
    )


def fit_candidate(
    problem: NetworkProblem, plain: Optimum, candidate: CandidateFault, afresh: bool = False
) -> SuspectFit:
    """Fit a problem with a candidate fault added.

    A link is then tried shut, unless it cannot be shut or is clearly not. The shut link is
    preferred if it fits about as well as the throttled one.

    Args:
        problem: The problem without the candidate fault.
        plain: The fit that gives the starting values and the error model.
        candidate: The candidate fault.
        afresh: Whether to search as widely as the first fit did.

    Returns:
        The fit with the fault.
    """

    def fit(trial: NetworkProblem, start: Floats) -> Optimum:
        if afresh:
            return first_fit(trial, plain.errors.offset_prior, trial.unknowns.clip(start))
        return refit(trial, plain.errors, trial.unknowns.clip(start))

    parameter, count = candidate.parameter, len(problem.parameters)
    wider, link = problem.including(parameter), int(parameter.places[0])
    fitted = fit(wider, np.append(plain.theta[:count], candidate.start))
    throttled = SuspectFit(candidate, wider, fitted, parameter.value(fitted.theta[-1]))
    if parameter.kind != "valve" or not _can_shut(problem, link):
        return throttled
    closed, theta = replace(problem, shut=(*problem.shut, link)), fitted.theta[:-1]
    # If the preview found the link shut, start from the θ at which the preview was run.
    if looks_shut := candidate.start >= loss_to_theta(SHUT_LOSS):
        theta = plain.theta[:count]
    residuals = np.nan_to_num(problem.rows.observed - closed.predict(theta))
    shut_squares, throttled_squares = (
        np.sum(fitted.errors.whiten(r) ** 2) for r in (residuals, fitted.point.residuals)
    )
    if (
        shut_squares > 10 * throttled_squares + 1e3
        and throttled.value < _NEARLY_SHUT_LOSS
        and not (afresh or looks_shut)
    ):
        return throttled
    shut = SuspectFit(
        candidate, closed, fit(closed, closed.prior.centre if afresh else theta), np.inf
    )
    if shut.loses_readings(plain):
        return throttled
    inflation = min(fitted.errors.inflation, shut.fitted.errors.inflation)
    return (
        shut
        if shut.deviance(inflation) < throttled.deviance(inflation) + _SHUT_PREFERENCE
        else throttled
    )


def as_nuisance(trial: SuspectFit) -> SuspectFit:
    """Refit a link's trial with its loss as a nuisance parameter, which is not written.

    Args:
        trial: The fit with a throttled or a shut link.

    Returns:
        The new fit, with the same `value`. A shut link becomes a loss that starts at `SHUT_LOSS`.
    """
    problem, parameter = trial.problem, replace(trial.candidate.parameter, is_nuisance=True)
    if np.isinf(trial.value):
        problem = replace(problem, shut=problem.shut[:-1]).including(parameter)
        start = np.append(trial.fitted.theta, loss_to_theta(SHUT_LOSS))
    else:
        problem = replace(problem, parameters=(*problem.parameters[:-1], parameter))
        start = trial.fitted.theta
    fitted = refit(problem, trial.fitted.errors, start)
    return SuspectFit(replace(trial.candidate, parameter=parameter), problem, fitted, trial.value)


def _can_shut(problem: NetworkProblem, link: int) -> bool:
    """Return whether a link can be shut: it is no check valve, and it cuts off no more nodes."""
    layout = problem.layout
    joining = ~(layout.is_closed & ~layout.is_controlled) & ~layout.is_all_but_shut
    joining[list(problem.shut)] = False
    before, joining[link] = layout.cut_off(joining), False
    return bool(layout.link_type[link] != "CV" and (layout.cut_off(joining) == before).all())


@dataclass(frozen=True)
class Area:
    """The junctions at which a leak may be.

    Attributes:
        nodes: The indices of the junctions, the likeliest first.
        amount: The emitter's coefficient (m³/s at 1 m of pressure) if the leak is at the first.
        variance: The variance that the uncertainty of the leak's place adds to each parameter.
    """

    nodes: Indices
    amount: float
    variance: Floats


def find_area(trial: SuspectFit) -> Area:
    """Find the junctions at which a fitted leak may be.

    The leak is taken out of the linearised fit, and a score test tries it at each junction instead.

    Args:
        trial: The fit with the leak as its last parameter.

    Returns:
        The junctions that fit nearly as well as the best one.
    """
    problem, fitted, leak = trial.problem, trial.fitted, trial.candidate.parameter
    junctions, linear = np.flatnonzero(problem.layout.is_junction), fitted.linear
    by_leak = problem.directions_of("leak", junctions)
    jacobian = problem.linearise_along(problem.adjustments(fitted.theta), by_leak)[1]
    without_leak = replace(
        linear,
        observed=linear.observed + linear.design[:, -1] * trial.value,
        design=linear.design * (np.arange(len(linear.prior.centre)) < len(linear.prior.centre) - 1),
    )
    scores, ones = score_candidates(fitted.errors, without_leak, jacobian), np.ones(len(junctions))
    amounts, reductions = scores.best(leak.lower * ones, leak.upper * ones, leak.prior_sd * ones)
    share = _LINEARISATION_MARGIN if trial.explains_all else _LINEARISATION_MARGIN_IF_MISFIT
    allowed = _AREA_DEVIANCE + share * (reductions.max() - np.median(reductions))
    order = np.argsort(-reductions, kind="stable")
    inside = order[reductions[order] > reductions.max() - allowed]
    weights = np.exp((reductions[inside] - reductions.max()) / 2 * _AREA_DEVIANCE / allowed)
    shifts, fitted_junction = scores.mimicked * amounts, np.searchsorted(junctions, leak.places[0])
    variance = (shifts[:, inside] - shifts[:, [fitted_junction]]) ** 2 @ weights / weights.sum()
    return Area(junctions[inside], float(amounts[order[0]]), variance)
