"""Valves, sources and leaks that might explain the misfit: screened by slopes, then fitted."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import hstack

from calib.inference.arrays import Indices, quotient
from calib.inference.simulation.model import KINDS, Errors
from calib.inference.simulation.search import Optimum
from calib.inference.simulation.step import Candidates, score_candidates
from calib.inference.simulation.variances import RowSums, assess
from calib.laws.law import Floats
from calib.network.calibration import unknowns
from calib.network.calibration.estimate import first_fit, refit
from calib.network.calibration.problem import FLOWS, HEADS, NetworkProblem
from calib.network.calibration.unknowns import NetworkParameter
from calib.network.model.drive import Directions
from calib.network.model.layout import Layout

_SUSPECT_HEAD, _SUSPECT_DEMAND = 3.0, 0.25  # how far a faulty head (m) or demand might be off
_SHORTLIST = 60  # valves, and as many pipes
_LEAST_ODDS = 4.0  # twice their logarithm, as the slopes promise them
_ALIKE = 0.999  # the correlation of two effects that the readings cannot tell apart
_AS_PROMISING = 0.9  # of the best one's gain
LEAK_PEERS = 100  # the places that gauges could tell apart, of which a leak is one
_USUAL_FRICTION = 0.025
_ROUGHER = 3.0  # a pipe's friction may well be this much more than the model's, with no valve in it
_THROTTLED = np.geomspace(10, 1e5, 9)  # loss coefficients, each taken to be as likely
_CHANCE_THROTTLED = 0.05  # of each valve; or less, so that one in all is expected

_ORDINARY = 1.5  # gauges' offsets up to this many times the usual are no sign of a fault

# A junction is outside the area if the deviance with the leak there is higher by this much, odds
# of 1,000 to 1, and by this share of what the best place gains over most, since slopes err so much.
_OUTSIDE, _SLOPES_ERROR = 14.0, 0.1


@dataclass(frozen=True)
class Lead:
    """A parameter that is worth a fit of its own.

    Attributes:
        sort: "valve", "pipe" (for a valve that the model lacks), "source", "leak" or "demand".
        start: Where the slopes put it.
        gain: The share of the misfit that it promises to remove.
        alike: Links whose effect on the readings is the same, as those in series have.
    """

    parameter: NetworkParameter
    sort: str
    start: float
    gain: float
    alike: tuple[int, ...] = ()


def sort_of_link(layout: Layout, link: int) -> str:
    return "pipe" if layout.is_pipe[link] else "valve"


def friction_loss(layout: Layout, links: Indices) -> float:
    """The loss coefficient that greater roughness could give these links, in the first's bore."""
    bore = layout.diameter[links]
    own = _USUAL_FRICTION * layout.length[links] * layout.is_pipe[links] / bore
    return float(_ROUGHER * np.sum(own * (bore[0] / bore) ** 4))


class Screening:
    """The slopes of every source's head, all demands, every link's loss and a leak anywhere.

    `writes_leaks` says whether a leak that is found goes into the model.
    """

    def __init__(self, problem: NetworkProblem, fitted: Optimum, writes_leaks: bool) -> None:
        self._problem, self._fitted, layout = problem, fitted, problem.layout
        self._writes_leaks, self._adjustments = writes_leaks, problem.adjustments(fitted.theta)
        taken = {(p.kind, p.name) for p in problem.parameters}
        eligible = ~(layout.is_pump | layout.is_closed | layout.is_controlled)
        eligible &= layout.link_type != "GPV"
        eligible[[b.place for b in problem.engine.boundaries if b.stepwise]] = False
        eligible[[*problem.shut, *(layout.links[n] for kind, n in taken if kind == "valve")]] = (
            False
        )
        self._links = np.flatnonzero(eligible)
        self._junctions = np.flatnonzero(layout.is_junction & (self._adjustments.leak == 0))
        every = np.arange(len(layout.demands.node))
        demands = unknowns.demand_factor(unknowns.ALL_DEMANDS, every, _SUSPECT_DEMAND)
        others = [
            *unknowns.sources(layout, _SUSPECT_HEAD),
            *unknowns.valve_settings(layout, _SUSPECT_HEAD),
            *([replace(demands, is_allowance=True)] if every.size else []),
        ]
        self._others = [p for p in others if (p.kind, p.name) not in taken]
        only = replace(problem, parameters=tuple(self._others))
        parts = [
            only.directions(only.prior.centre),
            problem.directions_of("loss", self._links),
            problem.directions_of("leak", self._junctions),
        ]
        joined = {name: hstack([vars(p)[name] for p in parts], "coo") for name in vars(parts[0])}
        slopes = problem.linearise_along(self._adjustments, Directions(**joined))[1]
        ends = np.cumsum([part.count for part in parts[:2]])
        self._by_other, self._by_loss, self._by_leak = np.hsplit(slopes, ends)

    def leads(self) -> list[Lead]:
        """The most promising first."""
        every = *self._other_leads(), *self._link_leads(), *self._leak_leads()
        return sorted((lead for lead in every if lead.gain), key=lambda lead: -lead.gain)

    def _score_tests(self, slopes: Floats) -> list[Candidates]:
        """With the errors taken to be independent, and with the fit's own.

        What a sensor's readings share may be the very mark of a fault, which the second would hide.
        """
        rows, residuals, own = self._problem.rows, self._fitted.point.residuals, self._fitted.errors
        squares = np.bincount(rows.kind, (residuals / rows.error) ** 2, KINDS)
        scale = np.sqrt(squares / np.maximum(np.bincount(rows.kind, minlength=KINDS), 1))
        independent = Errors(
            rows,
            scale=np.maximum(scale, own.scale),
            prior_scale=min(own.prior_scale, 1.0),
            inflation=own.inflation,
        )
        return [score_candidates(each, self._fitted.pinned, slopes) for each in (independent, own)]

    def _promised(
        self, tests: list[Candidates], bounds: tuple[Floats, Floats], spread: Floats, peers: Floats
    ) -> tuple[Floats, Floats]:
        """Each candidate's amount, and the share of the misfit that it removes in its better test.

        The share is 0 unless that is significant for one of so many `peers`.
        """
        errors = self._fitted.errors
        amounts, gains = np.transpose([test.best(*bounds, spread) for test in tests], (1, 0, 2))
        shares = np.minimum(gains / [[test.misfit] for test in tests], 1 - 1e-12)
        # Estimated errors shrink with the misfit, which makes a large share count for more.
        dof = len(self._problem.rows) / errors.inflation * errors.estimated.any()
        shares *= np.maximum(gains, -np.log1p(-shares) * dof) > _LEAST_ODDS + 2 * np.log(peers)
        return np.choose(shares.argmax(axis=0), amounts), shares.max(axis=0)

    def _other_leads(self) -> Iterator[Lead]:
        spread = np.array([p.spread for p in self._others])
        tests = self._score_tests(self._by_other)
        bounds = np.full(len(spread), -np.inf), np.full(len(spread), np.inf)
        amounts, shares = self._promised(tests, bounds, spread, np.ones(len(spread)))
        for parameter, amount, share in zip(self._others, amounts, shares, strict=True):
            yield Lead(
                parameter, "demand" if parameter.kind == "demand" else "source", amount, share
            )

    def _leak_leads(self) -> Iterator[Lead]:
        """Only the best junction: its whole fit shows where else the leak may be."""
        layout, ones = self._problem.layout, np.ones(len(self._junctions))
        if not ones.size:
            return
        usual = unknowns.leak(layout, 0, self._writes_leaks)
        tests = self._score_tests(self._by_leak)
        bounds = usual.lower * ones, usual.upper * ones
        amounts, shares = self._promised(tests, bounds, usual.spread * ones, LEAK_PEERS * ones)
        best = int(shares.argmax())
        leak = unknowns.leak(layout, int(self._junctions[best]), self._writes_leaks)
        yield Lead(leak, "leak", amounts[best], shares[best])

    def _link_leads(self) -> Iterator[Lead]:
        layout, tests = self._problem.layout, self._score_tests(self._by_loss)
        is_pipe, no_prior = layout.is_pipe[self._links], np.full(len(self._links), np.inf)
        peers = np.where(is_pipe, is_pipe.sum(), (~is_pipe).sum()).astype(float)
        least, most = -layout.loss[self._links], no_prior.copy()
        shares = self._promised(tests, (least, most), no_prior, peers)[1]
        ranked = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        listed = np.r_[ranked[~is_pipe[ranked]][:_SHORTLIST], ranked[is_pipe[ranked]][:_SHORTLIST]]
        if not listed.size:
            return
        # The diverted flow's own losses grow faster than linearly.
        most[listed] = 2 * self._stopping_losses(self._links[listed])
        amounts, shares = self._promised(tests, (least, most), no_prior, peers)
        waiting = listed[np.argsort(-shares[listed], kind="stable")]
        while (waiting := waiting[shares[waiting] > 0]).size:
            same = tests[0].correlations(waiting[0], waiting) > _ALIKE
            same &= shares[waiting] > _AS_PROMISING * shares[waiting[0]]
            same[0] = True
            # Of links that the readings cannot tell apart, a valve is the likeliest.
            own = waiting[same][np.argsort(is_pipe[waiting[same]], kind="stable")]
            links, first, waiting = self._links[own], own[0], waiting[~same]
            loss = layout.loss[links[0]] + _true_loss(amounts[first], most[first] / 2)
            if not is_pipe[first] or loss > friction_loss(layout, links):
                valve, sort = unknowns.valve(layout, links[0]), sort_of_link(layout, links[0])
                alike = tuple(links[1:].tolist())
                yield Lead(valve, sort, unknowns.loss_number(loss), shares[first], alike)

    def _stopping_losses(self, links: Indices) -> Floats:
        """The added loss coefficient that would stop each link's flow, if it fell linearly."""
        problem, states = self._problem, len(self._problem.layout.nodes) + links
        snapshots = [replace(each, is_drop=False) for each in problem.observations.snapshots]
        picks = np.unique(np.linspace(0, len(snapshots) - 1, 5).round().astype(int)[1:4])
        directions = problem.directions_of("loss", links)
        flows, falls = np.zeros((2, len(links)))
        for found in problem.equations.slopes(
            self._adjustments, directions, [snapshots[j] for j in picks], lambda _: states
        ):
            flows += found.values**2
            falls += np.abs(found.values * np.diag(found.slopes))
        return quotient(flows, falls, 1e12).clip(1e-6, 1e12)

    def hidden_variance(self) -> Floats:
        """What each parameter's variance gains from valves that might be throttled unseen."""
        scores = score_candidates(self._fitted.errors, self._fitted.linear, self._by_loss)
        valves = np.flatnonzero(self._problem.layout.is_valve[self._links])
        chance = min(_CHANCE_THROTTLED, 1 / max(len(valves), 1))
        return scores.averaged_variance(valves, _THROTTLED, chance)


def _true_loss(linear: float, stopping: float) -> float:
    """The loss that cuts the flow as `linear` would, where all losses go as its square."""
    cut = min(linear / stopping, 0.9)
    return linear if cut < 1e-6 else stopping / 2 * ((1 - cut) ** -2 - 1)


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
        return bool(can_tell and not (errors.autocorrelation or has_offsets or is_wide))

    def share_removed(self, plain: Optimum) -> float:
        """Of the sum of squares, with the sensors' offsets allowed for or without: the greater.

        It counts as none if leaving out one reading would do about as much.
        """
        errors = self.fitted.errors
        before, after = (
            RowSums(errors, each.pinned).at(errors).squares.sum() for each in (plain, self.fitted)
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
            return first_fit(trial, plain.errors.offset_prior, trial.unknowns.clip(start))
        return refit(trial, plain.errors, trial.unknowns.clip(start))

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
    slopes = problem.linearise_along(problem.adjustments(fitted.theta), by_leak)[1]
    without = replace(
        linear,
        observed=linear.observed + linear.design[:, -1] * trial.value,
        design=linear.design * (np.arange(len(linear.prior.centre)) < len(linear.prior.centre) - 1),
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
