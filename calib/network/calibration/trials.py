"""The trial of one lead: its preview, its whole fit, and for a leak the area where it may be."""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Indices
from calib.inference.simulation.model import USUAL_OFFSETS
from calib.inference.simulation.search import Optimum
from calib.inference.simulation.step import score_candidates
from calib.inference.simulation.variances import RowSums, assess, resized
from calib.laws.law import Floats
from calib.network.calibration.candidates import Lead, friction_loss
from calib.network.calibration.estimate import first_fit, refit
from calib.network.calibration.problem import FLOWS, HEADS, NetworkProblem
from calib.network.calibration.unknowns import loss_number
from calib.network.model.layout import SHUT_LOSS

_ORDINARY = 1.5  # gauges' offsets up to this many times the usual are no sign of a fault
_MOST_LOST = 0.02  # the share of the readings that a trial may leave without a solution
# One reading explains a suspect away if it accounts for this share of what the suspect explains,
# less what any one reading may do by chance.
_ALMOST, _CHANCE = 0.9, 4.0
_AS_WELL = 2.0  # a shut link wins unless its deviance is higher than a throttled one's by this

# A junction is outside the area if the deviance with the leak there is higher by this much, odds
# of 1,000 to 1, and by this share of what the best place gains over most, since slopes err so much.
_OUTSIDE, _SLOPES_ERROR = 14.0, 0.1
# That share, where the best place leaves a misfit. The leak is then likely to be well away from it.
_SLOPES_ERROR_IF_MISFIT = 0.7


@dataclass(frozen=True)
class SuspectFit:
    """`value` is the lead's parameter's, or infinity for a link that is shut."""

    lead: Lead
    problem: NetworkProblem
    fitted: Optimum
    value: float

    def deviance(self, inflation: float) -> float:
        return assess(self.fitted.errors, self.fitted.pinned, inflation).deviance

    def loses_readings(self, plain: Optimum) -> bool:
        """Whether the model no longer has a solution for some readings, which then seem to fit."""
        return bool(np.mean(plain.point.solved & ~self.fitted.point.solved) > _MOST_LOST)

    @property
    def is_roughness(self) -> bool:
        """Whether it is a pipe with no more loss than a rough wall gives."""
        links = np.array([self.lead.parameter.places[0], *self.lead.alike])
        return self.lead.sort == "pipe" and self.value < friction_loss(self.problem.layout, links)

    @property
    def explains_all(self) -> bool:
        """Whether what is left looks like the instruments' errors, in a record that can show it."""
        errors, rows = self.fitted.errors, self.problem.rows
        has_offsets = errors.offset[HEADS] > _ORDINARY * USUAL_OFFSETS.size or errors.offset[FLOWS]
        is_wide = (errors.scale[rows.kind[rows.stated]] > 1).any()
        can_tell = rows.stated.all() or len(rows) >= 4 * len(np.unique(rows.sensor))
        return bool(can_tell and not (errors.autocorrelation or has_offsets or is_wide))

    def rests_on_one_reading(self, plain: Optimum) -> bool:
        """Return whether leaving one reading out of the plain fit would do about as much."""
        errors = self.fitted.errors
        before, after = (errors.least_cost(each.pinned) for each in (plain, self.fitted))
        return bool(
            errors.deletion_gains(plain.pinned).max() > _ALMOST * (before - after) - _CHANCE
        )

    def share_removed(self, plain: Optimum) -> float:
        """Of the sum of squares, with the sensors' offsets allowed for or without: the greater."""
        errors = self.fitted.errors
        before, after = (
            RowSums(errors, each.pinned).at(errors).squares.sum() for each in (plain, self.fitted)
        )
        raw = [np.sum((each.point.residuals / errors.sizes) ** 2) for each in (plain, self.fitted)]
        return float(1 - min(after / max(before, 1e-12), raw[1] / max(raw[0], 1e-12)))


def preview(problem: NetworkProblem, plain: Optimum, lead: Lead) -> Lead:
    """Run the model with a link throttled, and with it shut, and refit the rest linearly.

    Slopes overstate what a link can do, since the flow finds other ways. One run shows what it
    really does, at a small part of the cost of a whole fit.
    """
    link, adjustments = int(lead.parameter.places[0]), problem.adjustments(plain.theta)
    linear, falls = plain.pinned, {}
    losses = [lead.parameter.value(lead.start), *([np.inf] if _can_shut(problem, link) else [])]
    for loss in losses:
        adjustments.loss[link] = loss
        if problem.has_only_tests:  # the diverted flow loads other groups of pipes
            values, design = problem.linearise_along(adjustments, problem.directions(plain.theta))
        else:
            values, design = problem.simulate(adjustments), linear.design
        residuals = np.where(np.isfinite(values), problem.rows.observed - values, linear.observed)
        changed = replace(linear, observed=residuals, design=design)
        falls[loss] = plain.errors.deviance - resized(plain.errors, changed).deviance
    best = max(falls, key=falls.__getitem__)
    return replace(lead, start=loss_number(min(best, SHUT_LOSS)), fall=falls[best])


def try_lead(
    problem: NetworkProblem, plain: Optimum, lead: Lead, afresh: bool = False
) -> SuspectFit:
    """Fit with the lead's parameter. A link is then tried shut, which wins if it is as good.

    `plain` gives the start. With `afresh` the search is as wide as the first one was.
    """

    def fit(trial: NetworkProblem, start: Floats) -> Optimum:
        if afresh:
            return first_fit(trial, plain.errors.offset_prior, trial.unknowns.clip(start))
        return refit(trial, plain.errors, trial.unknowns.clip(start))

    parameter, count = lead.parameter, len(problem.parameters)
    wider, link = problem.including(parameter), int(parameter.places[0])
    fitted = fit(wider, np.append(plain.theta[:count], lead.start))
    throttled = SuspectFit(lead, wider, fitted, parameter.value(fitted.theta[-1]))
    if parameter.kind != "valve" or not _can_shut(problem, link):
        return throttled
    closed, theta = replace(problem, shut=(*problem.shut, link)), fitted.theta[:-1]
    if looks_shut := lead.start >= loss_number(SHUT_LOSS):  # the preview found it so, from there
        theta = plain.theta[:count]
    residuals = np.nan_to_num(problem.rows.observed - closed.predict(theta))
    misfit, least = (
        np.sum(fitted.errors.whiten(r) ** 2) for r in (residuals, fitted.point.residuals)
    )
    if misfit > 10 * least + 1e3 and throttled.value < 1e4 and not (afresh or looks_shut):
        return throttled
    shut = SuspectFit(lead, closed, fit(closed, closed.prior.centre if afresh else theta), np.inf)
    if shut.loses_readings(plain):
        return throttled
    inflation = min(fitted.errors.inflation, shut.fitted.errors.inflation)
    return (
        shut if shut.deviance(inflation) < throttled.deviance(inflation) + _AS_WELL else throttled
    )


def unwritten(trial: SuspectFit) -> SuspectFit:
    """Return a link's trial with its loss as a nuisance parameter, which the model does not get."""
    problem, parameter = trial.problem, replace(trial.lead.parameter, is_nuisance=True)
    if np.isinf(trial.value):
        problem = replace(problem, shut=problem.shut[:-1]).including(parameter)
        start = np.append(trial.fitted.theta, loss_number(SHUT_LOSS))
    else:
        problem = replace(problem, parameters=(*problem.parameters[:-1], parameter))
        start = trial.fitted.theta
    fitted = refit(problem, trial.fitted.errors, start)
    return SuspectFit(replace(trial.lead, parameter=parameter), problem, fitted, trial.value)


def _can_shut(problem: NetworkProblem, link: int) -> bool:
    """EPANET cannot shut a check valve, and no more nodes may be left with no supply."""
    layout = problem.layout
    joining = ~(layout.is_closed & ~layout.is_controlled) & ~layout.is_all_but_shut
    joining[list(problem.shut)] = False
    before, joining[link] = layout.cut_off(joining), False
    return bool(layout.link_type[link] != "CV" and (layout.cut_off(joining) == before).all())


@dataclass(frozen=True)
class Area:
    """The `nodes` at which a leak may be, the likeliest first.

    Attributes:
        amount: The emitter's coefficient at the first.
        variance: What each parameter's variance gains from not knowing which it is.
    """

    nodes: Indices
    amount: float
    variance: Floats


def find_area(trial: SuspectFit) -> Area:
    """Take the trial's leak out of its linearised fit, and try one at each junction instead."""
    problem, fitted, leak = trial.problem, trial.fitted, trial.lead.parameter
    junctions, linear = np.flatnonzero(problem.layout.is_junction), fitted.linear
    by_leak = problem.directions_of("leak", junctions)
    slopes = problem.linearise_along(problem.adjustments(fitted.theta), by_leak)[1]
    without = replace(
        linear,
        observed=linear.observed + linear.design[:, -1] * trial.value,
        design=linear.design * (np.arange(len(linear.prior.centre)) < len(linear.prior.centre) - 1),
    )
    scores, ones = score_candidates(fitted.errors, without, slopes), np.ones(len(junctions))
    amounts, gains = scores.best(leak.lower * ones, leak.upper * ones, leak.spread * ones)
    share = _SLOPES_ERROR if trial.explains_all else _SLOPES_ERROR_IF_MISFIT
    allowed = _OUTSIDE + share * (gains.max() - np.median(gains))
    order = np.argsort(-gains, kind="stable")
    inside = order[gains[order] > gains.max() - allowed]
    chances = np.exp((gains[inside] - gains.max()) / 2 * _OUTSIDE / allowed)
    shifts, own = scores.mimicked * amounts, np.searchsorted(junctions, leak.places[0])
    variance = (shifts[:, inside] - shifts[:, [own]]) ** 2 @ chances / chances.sum()
    return Area(junctions[inside], float(amounts[order[0]]), variance)
