"""Valves, sources and leaks that might explain the misfit: screened by their slopes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import hstack

from calib.inference.arrays import Indices, quotient
from calib.inference.simulation.model import KINDS, Errors
from calib.inference.simulation.search import Optimum
from calib.inference.simulation.step import Candidates, score_candidates
from calib.laws.law import Floats
from calib.network.calibration import unknowns
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.unknowns import NetworkParameter
from calib.network.model.drive import Adjustments, Directions
from calib.network.model.layout import Layout

_SUSPECT_HEAD, _SUSPECT_DEMAND = 3.0, 0.25  # how far a faulty head (m) or demand might be off
_SHORTLIST = 60  # valves, and as many pipes
_LEAST_ODDS = 4.0  # twice their logarithm, as the slopes promise them
_ALIKE = 0.999  # the correlation of two effects that the readings cannot tell apart
_AS_PROMISING = 0.9  # of the best one's gain
LEAK_PEERS = 100  # the places that gauges could tell apart, of which a leak is one
# A closure may do this many times what its slopes say, as the diverted flow's losses grow.
_MOST_OF_CLOSURE = 4.0
_MOST_CLOSURES = 400  # the links with the most flow in any hydrant test are screened for a closure
_USUAL_FRICTION = 0.025
_ROUGHER = 3.0  # a pipe's friction may well be this much more than the model's, with no valve in it
_THROTTLED = np.geomspace(10, 1e5, 9)  # loss coefficients, each taken to be as likely
_CHANCE_THROTTLED = 0.05  # of each valve; or less, so that one in all is expected


@dataclass(frozen=True)
class Lead:
    """A parameter that is worth a fit of its own.

    Attributes:
        sort: "valve", "pipe" (for a valve that the model lacks), "source", "leak" or "demand".
        start: Where the slopes put it.
        gain: The share of the misfit that it promises to remove.
        alike: Links whose effect on the readings is the same, as those in series have.
        fall: For a link that was previewed, the fall in deviance that the preview showed.
    """

    parameter: NetworkParameter
    sort: str
    start: float
    gain: float
    alike: tuple[int, ...] = ()
    fall: float = 0.0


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
            *([replace(demands, is_nuisance=True)] if every.size else []),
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
        links = self._closure_leads() if self._problem.has_only_tests else self._link_leads()
        every = *self._other_leads(), *links, *self._leak_leads()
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
            gross_parameters=own.gross_parameters,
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
        for family in _families(tests[0], listed, shares):
            # Of links that the readings cannot tell apart, a valve is the likeliest.
            own = family[np.argsort(is_pipe[family], kind="stable")]
            links, first = self._links[own], own[0]
            loss = layout.loss[links[0]] + _true_loss(amounts[first], most[first] / 2)
            if not is_pipe[first] or loss > friction_loss(layout, links):
                yield _link_lead(layout, links, loss, shares[first])

    def _closure_leads(self) -> Iterator[Lead]:
        """Screen the links by what shutting each would do to hydrant tests.

        Each test loads other links, so that a closure's effect on the tests is not in proportion
        to a small loss's, as it roughly is in a log.
        """
        layout = self._problem.layout
        links, effects, stopping = _closure_effects(self._problem, self._adjustments, self._links)
        tests, ones = self._score_tests(effects), np.ones(len(links))
        bounds = -layout.loss[links] / stopping, _MOST_OF_CLOSURE * ones
        amounts, shares = self._promised(tests, bounds, np.inf * ones, ones)
        for family in _families(tests[0], np.arange(len(links)), shares):
            # A valve is likelier than a pipe, and a closure than a loss of just the right size.
            own = family[np.lexsort((np.abs(amounts[family] - 1), layout.is_pipe[links[family]]))]
            added = _true_loss(amounts[own[0]] * stopping[own[0]], stopping[own[0]])
            yield _link_lead(layout, links[own], layout.loss[links[own[0]]] + added, shares[own[0]])

    def _stopping_losses(self, links: Indices) -> Floats:
        """The added loss coefficient that would stop each link's flow, if it fell linearly."""
        problem, states = self._problem, len(self._problem.layout.nodes) + links
        snapshots = [replace(each, is_drop=False) for each in problem.observations.snapshots]
        picks = np.unique(np.linspace(0, len(snapshots) - 1, 5).round().astype(int)[1:4])
        directions = problem.directions_of("loss", links)
        flows, falls = np.zeros((2, len(links)))
        for found in problem.equations.sensitivities(
            self._adjustments, directions, [snapshots[j] for j in picks], lambda _: states
        ):
            flows += found.values**2
            falls += np.abs(found.values * np.diag(found.jacobian))
        return quotient(flows, falls, 1e12).clip(1e-6, 1e12)

    def hidden_variance(self) -> Floats:
        """What each parameter's variance gains from valves that might be throttled unseen."""
        scores = score_candidates(self._fitted.errors, self._fitted.linear, self._by_loss)
        valves = np.flatnonzero(self._problem.layout.is_valve[self._links])
        chance = min(_CHANCE_THROTTLED, 1 / max(len(valves), 1))
        return scores.averaged_variance(valves, _THROTTLED, chance)


def _families(test: Candidates, listed: Indices, shares: Floats) -> Iterator[Indices]:
    """Yield the listed candidates in sets that the readings cannot tell apart, the best first."""
    waiting = listed[np.argsort(-shares[listed], kind="stable")]
    while (waiting := waiting[shares[waiting] > 0]).size:
        same = test.correlations(waiting[0], waiting) > _ALIKE
        same &= shares[waiting] > _AS_PROMISING * shares[waiting[0]]
        same[0] = True
        yield waiting[same]
        waiting = waiting[~same]


def _link_lead(layout: Layout, links: Indices, loss: float, share: float) -> Lead:
    """Return the lead of the first of these links, to which the others are alike."""
    first, *alike = links.tolist()
    start, sort = unknowns.loss_number(loss), sort_of_link(layout, first)
    return Lead(unknowns.valve(layout, first), sort, start, share, tuple(alike))


def _closure_effects(
    problem: NetworkProblem, adjustments: Adjustments, eligible: Indices
) -> tuple[Indices, Floats, Floats]:
    """Return what shutting each link would do to the drops of hydrant tests, to first order.

    That is the effect of the loss that would stop the link's flow if the flow fell linearly. It is
    found before each hydrant opens and after, since both the flow and that loss differ.

    Returns:
        The links that were screened; their effects (m), with a column for each; and for each the
        stopping loss coefficient in the test that it affects most.
    """
    seen, engine = problem.observations, problem.engine
    flows = np.zeros(len(eligible))
    for step in engine.steps(adjustments, seen.snapshots):
        if step.snapshots:
            flows = np.fmax(flows, np.abs(engine.flows()[eligible]))
    links = eligible[np.argsort(-flows, kind="stable")[:_MOST_CLOSURES]]
    states, count = len(problem.layout.nodes) + links, len(seen.snapshots)
    flowing = [replace(each, is_drop=False) for each in seen.snapshots]
    effects, losses = np.zeros((2, len(seen.rows), len(links)))
    for found in problem.equations.sensitivities(
        adjustments,
        problem.directions_of("loss", links),
        [*flowing, *(replace(each, extra=()) for each in flowing)],
        lambda place: np.r_[states, seen.state[seen.by_snapshot[place % count]]],
    ):
        rows, is_static = seen.by_snapshot[found.snapshot % count], found.snapshot >= count
        flow, slopes = found.values[: len(links)], np.diag(found.jacobian)
        stopping = quotient(np.abs(flow), np.abs(slopes), 1e12).clip(1e-6, 1e12)
        effects[rows] += (1 if is_static else -1) * found.jacobian[len(links) :] * stopping
        losses[rows] = np.maximum(losses[rows], stopping * (not is_static))
    effects = np.nan_to_num(effects)
    return links, effects, losses[np.abs(effects).argmax(axis=0), np.arange(len(links))].clip(1e-6)


def _true_loss(linear: float, stopping: float) -> float:
    """The loss that cuts the flow as `linear` would, where all losses go as its square."""
    cut = min(linear / stopping, 0.9)
    return linear if cut < 1e-6 else stopping / 2 * ((1 - cut) ** -2 - 1)


def neighbours(layout: Layout, lead: Lead) -> Iterator[Lead]:
    """Yield a lead for each link that has the same sensitivities as this one, with the same loss.

    Links in series are alike to first order, but a demand between them tells once one is shut.
    """
    own = int(lead.parameter.places[0])
    for link in lead.alike:
        loss = (
            lead.parameter.value(lead.start) * (layout.diameter[link] / layout.diameter[own]) ** 4
        )
        others = tuple(other for other in (own, *lead.alike) if other != link)
        start, sort = unknowns.loss_number(loss), sort_of_link(layout, link)
        yield Lead(unknowns.valve(layout, link), sort, start, lead.gain, others)
