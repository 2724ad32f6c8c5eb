"""Which valves and sources might explain the misfit, judged from their slopes alone."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array, hstack

from calib.inference.arrays import quotient
from calib.inference.large.candidates import Candidates, score_candidates
from calib.inference.large.errors import KINDS, Errors
from calib.inference.large.search import Fitted
from calib.laws.law import Floats
from calib.network.calibration import unknowns
from calib.network.calibration.problem import Problem
from calib.network.calibration.unknowns import Parameter
from calib.network.model.adjustments import Directions
from calib.network.model.layout import Indices, Layout

_SUSPECT_HEAD, _SUSPECT_DEMAND = 3.0, 0.25  # how far a faulty head (m) or demand might be off
_SHORTLIST = 60  # valves, and as many pipes
_LEAST_ODDS = 4.0  # twice their logarithm, as the slopes promise them
_ALIKE = 0.999  # the correlation of two effects that the readings cannot tell apart
_USUAL_FRICTION = 0.025
_ROUGHER = 3.0  # a pipe's friction may well be this much more than the model's, with no valve in it
_THROTTLED = np.geomspace(10, 1e5, 9)  # loss coefficients, each taken to be as likely
_CHANCE_THROTTLED = 0.05  # of each valve; or less, so that one in all is expected


@dataclass(frozen=True)
class Lead:
    """A parameter that is worth a fit of its own.

    Attributes:
        sort: "valve", "pipe" (for a valve that the model lacks), "source" or "demand".
        start: Where the slopes put it.
        gain: The share of the misfit that it promises to remove.
        alike: Links whose effect on the readings is the same, as those in series have.
    """

    parameter: Parameter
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
    """The slopes of every link's loss, every source's head and all demands, at one fit."""

    def __init__(self, problem: Problem, fitted: Fitted) -> None:
        self._problem, self._fitted, layout = problem, fitted, problem.layout
        taken = {(p.kind, int(p.places[0])) for p in problem.parameters}
        eligible = ~(layout.is_pump | layout.is_closed | layout.is_controlled)
        eligible &= layout.link_type != "GPV"
        eligible[[b.place for b in problem.engine.boundaries if b.stepwise]] = False
        eligible[[*problem.shut, *(link for kind, link in taken if kind == "valve")]] = False
        self.links = np.flatnonzero(eligible)
        others = [
            *unknowns.sources(layout, _SUSPECT_HEAD),
            *unknowns.valve_settings(layout, _SUSPECT_HEAD),
        ]
        self._others = [p for p in others if (p.kind, int(p.places[0])) not in taken]
        if len(layout.demands.node):
            every = np.arange(len(layout.demands.node))
            self._others.append(
                unknowns.demand_factor(unknowns.ALL_DEMANDS, every, _SUSPECT_DEMAND)
            )
        self._adjustments = problem.adjustments(fitted.theta)
        only = replace(problem, parameters=tuple(self._others))
        directions = _with_losses(only.directions(only.prior.centre), self.links)
        self._slopes = problem.tangent_along(self._adjustments, directions)[1]

    def _scores(self, errors: Errors) -> Candidates:
        return score_candidates(errors, self._fitted.pinned, self._slopes)

    def leads(self) -> list[Lead]:
        """The most promising first.

        Errors that a sensor's readings share may be the very mark of a fault, so the slopes are
        judged both with the fit's own errors and with errors taken to be independent.
        """
        rows, residuals = self._problem.rows, self._fitted.point.residuals
        squares = np.bincount(rows.kind, (residuals / rows.error) ** 2, KINDS)
        scale = np.sqrt(squares / np.maximum(np.bincount(rows.kind, minlength=KINDS), 1))
        errors = self._fitted.errors
        plain = Errors(rows, scale=np.maximum(scale, errors.scale), inflation=errors.inflation)
        views = [self._scores(each) for each in ([errors] if errors.belief else [plain, errors])]
        count, layout = len(self._others), self._problem.layout
        least = np.concatenate([np.full(count, -np.inf), -layout.loss[self.links]])
        most = np.full(len(least), np.inf)
        spread = np.concatenate([[p.spread for p in self._others], most[count:]])

        sorts = layout.is_pipe[self.links].astype(int)
        needed = _LEAST_ODDS + 2 * np.log(np.r_[np.ones(count), np.bincount(sorts)[sorts]])
        spare = len(rows) / errors.inflation * errors.estimated.any()

        def best() -> tuple[Floats, Floats]:
            amounts, gains = np.transpose([v.best(least, most, spread) for v in views], (1, 0, 2))
            shares = np.minimum(gains / [[view.misfit] for view in views], 1 - 1e-12)
            # Estimated errors shrink with the misfit, which makes a large share count for more.
            shares *= np.maximum(gains, -np.log1p(-shares) * spare) > needed
            return np.choose(shares.argmax(axis=0), amounts), shares.max(axis=0)

        amounts, shares = best()
        ranked = count + np.argsort(-shares[count:], kind="stable")
        ranked = ranked[shares[ranked] > 0]
        is_valve = layout.is_valve[self.links[ranked - count]]
        listed = np.concatenate([ranked[is_valve][:_SHORTLIST], ranked[~is_valve][:_SHORTLIST]])
        if listed.size:
            stopping = self._stopping_losses(self.links[listed - count])
            most[listed] = 2 * stopping  # the diverted flow's own losses grow faster than linearly
            amounts, shares = best()
        leads = [
            Lead(p, "demand" if p.kind == "demand" else "source", amounts[j], shares[j])
            for j, p in enumerate(self._others)
            if shares[j]
        ]
        left = listed[np.argsort(-shares[listed], kind="stable")]
        while (left := left[shares[left] > 0]).size:
            same = views[0].correlations(left[0], left) > _ALIKE
            same &= shares[left] > 0.9 * shares[left[0]]
            same[0] = True
            # Of links that the readings cannot tell apart, a valve is the likeliest.
            own = left[same][
                np.argsort(layout.is_pipe[self.links[left[same] - count]], kind="stable")
            ]
            links, left = self.links[own - count], left[~same]
            loss = layout.loss[links[0]] + _true_loss(amounts[own[0]], most[own[0]] / 2)
            if layout.is_valve[links[0]] or loss > friction_loss(layout, links):
                start, alike = unknowns.loss_number(loss), tuple(links[1:].tolist())
                leads.append(
                    Lead(
                        unknowns.valve(layout, links[0]),
                        sort_of_link(layout, links[0]),
                        start,
                        shares[own[0]],
                        alike,
                    )
                )
        return sorted(leads, key=lambda lead: -lead.gain)

    def _stopping_losses(self, links: Indices) -> Floats:
        """The added loss coefficient that would stop each link's flow, if it fell linearly."""
        problem, states = self._problem, len(self._problem.layout.nodes) + links
        snapshots, nothing = problem.observations.snapshots, replace(problem, parameters=())
        picks = np.unique(np.linspace(0, len(snapshots) - 1, 5).round().astype(int)[1:4])
        directions = _with_losses(nothing.directions(np.empty(0)), links)
        flows, falls = np.zeros((2, len(links)))
        for found in problem.equations.slopes(
            self._adjustments, directions, [snapshots[j] for j in picks], lambda _: states
        ):
            flows += found.values**2
            falls += np.abs(found.values * np.diag(found.slopes))
        return quotient(flows, falls, 1e12).clip(1e-6, 1e12)

    def hidden_variance(self) -> Floats:
        """What each parameter's variance gains from valves that might be throttled unseen."""
        scores = score_candidates(self._fitted.errors, self._fitted.linear, self._slopes)
        valves = len(self._others) + np.flatnonzero(self._problem.layout.is_valve[self.links])
        chance = min(_CHANCE_THROTTLED, 1 / max(len(valves), 1))
        return scores.averaged_variance(valves, _THROTTLED, chance)


def _true_loss(linear: float, stopping: float) -> float:
    """The loss that cuts the flow as `linear` would, where all losses go as its square."""
    cut = min(linear / stopping, 0.9)
    return linear if cut < 1e-6 else stopping / 2 * ((1 - cut) ** -2 - 1)


def _with_losses(directions: Directions, links: Indices) -> Directions:
    """With a further parameter for the loss coefficient of each of these links."""
    matrices, count = {}, len(links)
    for name, old in vars(directions).items():
        values = np.ones(count), (links, np.arange(count))
        shape = old.shape[0], count
        new = coo_array(values, shape) if name == "loss" else coo_array(shape)
        matrices[name] = hstack([old, new], "coo")
    return Directions(**matrices)
