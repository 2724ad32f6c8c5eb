"""A whole fit with one suspect in the model, how it compares, and where a leak may lie."""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.large.candidates import score_candidates
from calib.inference.large.search import Optimum
from calib.inference.large.variances import Likelihood, assess
from calib.laws.law import Floats
from calib.network.calibration import unknowns
from calib.network.calibration.estimate import first_fit, refit
from calib.network.calibration.problem import FLOWS, HEADS, NetworkProblem
from calib.network.calibration.suspects.screening import Lead, friction_loss, sort_of_link
from calib.network.model.layout import Indices

_ORDINARY = 1.5  # gauges' offsets up to this many times the usual are no sign of a fault

# A junction is outside the area if the deviance with the leak there is higher by this much, odds
# of 1,000 to 1, and by this share of what the best place gains over most, since slopes err so much.
_OUTSIDE, _SLOPES_ERROR = 14.0, 0.1


@dataclass(frozen=True)
class SuspectFit:
    """`value` is the lead's parameter's, or infinity for a link that is shut."""

    lead: Lead
    problem: NetworkProblem
    fitted: Optimum
    value: float

    def deviance(self, inflation: float) -> float:
        return assess(self.fitted.errors, self.fitted.pinned, inflation).deviance

    @property
    def is_roughness(self) -> bool:
        """Whether it is a pipe with no more loss than a rough wall gives."""
        links = np.array([self.lead.parameter.places[0], *self.lead.alike])
        return self.lead.sort == "pipe" and self.value < friction_loss(self.problem.layout, links)

    @property
    def explains_all(self) -> bool:
        """Whether what is left looks like the instruments' errors, in a record that can show it."""
        errors, rows = self.fitted.errors, self.problem.rows
        has_offsets = (
            errors.offset[HEADS] > _ORDINARY * unknowns.OFFSETS.size or errors.offset[FLOWS]
        )
        is_wide = (errors.scale[rows.kind[rows.stated]] > 1).any()
        can_tell = rows.stated.all() or len(rows) >= 4 * len(np.unique(rows.sensor))
        return bool(can_tell and not (errors.memory or has_offsets or is_wide))

    def share_removed(self, plain: Optimum) -> float:
        """Of the sum of squares, with the sensors' offsets allowed for or without: the greater.

        It counts as none if leaving out one reading would do about as much.
        """
        errors = self.fitted.errors
        before, after = (
            Likelihood(errors, each.pinned).at(errors).squares.sum()
            for each in (plain, self.fitted)
        )
        if before - errors.deletion_gains(plain.pinned).max() < 1.1 * after + 4:
            return 0.0
        raw = [np.sum((each.point.residuals / errors.sizes) ** 2) for each in (plain, self.fitted)]
        return float(1 - min(after / max(before, 1e-12), raw[1] / max(raw[0], 1e-12)))


def try_lead(
    problem: NetworkProblem, plain: Optimum, lead: Lead, afresh: bool = False
) -> SuspectFit:
    """Fit with the lead's parameter. A link is then tried shut, which wins if it is as good.

    `plain` gives the start. With `afresh` the search is as wide as the first one was.
    """

    def fit(trial: NetworkProblem, start: Floats) -> Optimum:
        if afresh:
            return first_fit(trial, plain.errors.belief, trial.prior.clip(start))
        return refit(trial, plain.errors, trial.prior.clip(start))

    parameter, count = lead.parameter, len(problem.parameters)
    wider, link = problem.including(parameter), int(parameter.places[0])
    fitted = fit(wider, np.append(plain.theta[:count], lead.start))
    throttled = SuspectFit(lead, wider, fitted, parameter.value(fitted.theta[-1]))
    if parameter.kind != "valve" or not _can_shut(problem, link):
        return throttled
    closed, theta = replace(problem, shut=(*problem.shut, link)), fitted.theta[:-1]
    residuals = np.nan_to_num(problem.rows.observed - closed.predict(theta))
    misfit, least = (
        np.sum(fitted.errors.whiten(r) ** 2) for r in (residuals, fitted.point.residuals)
    )
    if misfit > 10 * least + 1e3 and throttled.value < 1e4 and not afresh:
        return throttled
    shut = SuspectFit(lead, closed, fit(closed, closed.prior.centre if afresh else theta), np.inf)
    inflation = min(fitted.errors.inflation, shut.fitted.errors.inflation)
    return shut if shut.deviance(inflation) < throttled.deviance(inflation) + 2 else throttled


def try_neighbours(problem: NetworkProblem, best: SuspectFit, most: int) -> list[SuspectFit]:
    """Links in series look alike to the slopes, but a demand between tells once one is shut."""
    layout, own, trials = problem.layout, int(best.lead.parameter.places[0]), []
    for link in best.lead.alike[:most]:
        loss = best.value * (layout.diameter[link] / layout.diameter[own]) ** 4
        others = tuple(other for other in (own, *best.lead.alike) if other != link)
        start, sort = unknowns.loss_number(min(loss, 1e6)), sort_of_link(layout, link)
        lead = Lead(unknowns.valve(layout, link), sort, start, best.lead.gain, others)
        trials.append(try_lead(problem, best.fitted, lead))
    return trials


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
    slopes = problem.tangent_along(problem.adjustments(fitted.theta), by_leak)[1]
    without = replace(
        linear,
        residuals=linear.residuals + linear.slopes[:, -1] * trial.value,
        slopes=linear.slopes * (np.arange(len(linear.gap)) < len(linear.gap) - 1),
    )
    scores, ones = score_candidates(fitted.errors, without, slopes), np.ones(len(junctions))
    amounts, gains = scores.best(leak.lower * ones, leak.upper * ones, leak.spread * ones)
    allowed = _OUTSIDE + _SLOPES_ERROR * (gains.max() - np.median(gains))
    order = np.argsort(-gains, kind="stable")
    inside = order[gains[order] > gains.max() - allowed]
    chances = np.exp((gains[inside] - gains.max()) / 2 * _OUTSIDE / allowed)
    shifts, own = scores.mimicked * amounts, np.searchsorted(junctions, leak.places[0])
    variance = (shifts[:, inside] - shifts[:, [own]]) ** 2 @ chances / chances.sum()
    return Area(junctions[inside], float(amounts[order[0]]), variance)
