"""The screening of candidate faults: valves, sources and leaks that might explain the misfit.

One run of the model gives the sensitivities of the readings to every candidate. Each candidate then
gets a score test, in which the fitted parameters are free to adjust. It passes if the reduction in
deviance exceeds a threshold plus a multiplicity penalty of 2 ln(candidates).
"""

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

# The prior standard deviation (m) of a fault in a source's head or a pressure valve's setting.
_FAULTY_HEAD_SD = 3.0
# The prior standard deviation of a fault in all the demands, as a share of them.
_FAULTY_DEMAND_SD = 0.25
# At most this many valves are shortlisted, and as many pipes.
_SHORTLIST = 60
# A score test must promise this reduction in deviance, beyond the multiplicity penalty.
_MIN_REDUCTION = 4.0
# The readings cannot tell two effects apart if their correlation exceeds this.
_INDISTINGUISHABLE = 0.999
# A link joins the set of a better link only if it promises over this fraction of that link's share.
_AS_PROMISING = 0.9
# The multiplicity penalty of a leak assumes that gauges could tell this many places apart.
DISTINCT_LEAK_PLACES = 100
# A closure may have this many times its first-order effect, as the diverted flow's losses grow.
_MAX_CLOSURE_MULTIPLE = 4.0
# This many links, those with the most flow in any hydrant test, are screened for a closure.
_MAX_CLOSURES = 400
# A typical friction factor λ, which converts a pipe's length to a loss coefficient.
_USUAL_FRICTION = 0.025
# Roughness alone may well give a pipe this multiple of that loss, with no valve in it.
_ROUGHER = 3.0
# The loss coefficients that a throttled valve may have. They are taken to be equally likely.
_THROTTLED_LOSSES = np.geomspace(10, 1e5, 9)
# The prior probability that a valve is throttled. With many valves it is reduced, so that only one
# throttled valve is expected in all.
_THROTTLED_PROBABILITY = 0.05
# Where a loss cuts a flow by less than this share, its linear estimate needs no correction.
_NEGLIGIBLE_CUT = 1e-6


@dataclass(frozen=True)
class CandidateFault:
    """A possible fault that has passed the screening, and may be worth a full fit.

    Attributes:
        parameter: The parameter that would describe the fault.
        sort: "valve", "pipe" (for a valve that the model lacks), "source", "leak" or "demand".
        start: The first estimate of the parameter, on the scale of θ, from which its fit starts.
        promised_share: The share of the misfit that the fault would remove, by its score test.
        alike: The indices of other links that have the same effect on the readings, as links in
            series have.
        previewed_reduction: For a link that was previewed, the reduction in deviance that the
            preview showed.
    """

    parameter: NetworkParameter
    sort: str
    start: float
    promised_share: float
    alike: tuple[int, ...] = ()
    previewed_reduction: float = 0.0


def sort_of_link(layout: Layout, link: int) -> str:
    """Return the `CandidateFault.sort` of a fault in a link.

    Args:
        layout: The model's nodes and links.
        link: The index of the link.

    Returns:
        "pipe" or "valve".
    """
    return "pipe" if layout.is_pipe[link] else "valve"


def friction_loss(layout: Layout, links: Indices) -> float:
    """Return the loss coefficient that greater roughness alone could give some links in series.

    Args:
        layout: The model's nodes and links.
        links: The indices of the links. Only the pipes among them add to the loss.

    Returns:
        The total loss coefficient, in velocity heads at the bore of the first link.
    """
    bore = layout.diameter[links]
    coefficients = _USUAL_FRICTION * layout.length[links] * layout.is_pipe[links] / bore
    return float(_ROUGHER * np.sum(coefficients * (bore[0] / bore) ** 4))


class Screening:
    """The score tests of all the candidate faults at one fit.

    The candidates are every source's head, every pressure valve's setting, a factor on all the
    demands, every link's loss, and a leak at every junction, except where the problem has that
    parameter already. Pumps, GPVs, and links that are closed, controlled or switched by a log are
    not tested for a loss.

    Args:
        problem: The calibration problem.
        fitted: The fit of `problem`.
        writes_leaks: Whether a leak that is found goes into the written model.
    """

    def __init__(self, problem: NetworkProblem, fitted: Optimum, writes_leaks: bool) -> None:
        self._problem, self._fitted, layout = problem, fitted, problem.layout
        self._writes_leaks, self._adjustments = writes_leaks, problem.adjustments(fitted.theta)
        already_fitted = {(p.kind, p.name) for p in problem.parameters}
        eligible = ~(layout.is_pump | layout.is_closed | layout.is_controlled)
        eligible &= layout.link_type != "GPV"
        eligible[[b.place for b in problem.engine.boundaries if b.stepwise]] = False
        eligible[
            [*problem.shut, *(layout.links[n] for kind, n in already_fitted if kind == "valve")]
        ] = False
        self._links = np.flatnonzero(eligible)
        self._junctions = np.flatnonzero(layout.is_junction & (self._adjustments.leak == 0))
        all_demands = np.arange(len(layout.demands.node))
        demands = unknowns.demand_factor(unknowns.ALL_DEMANDS, all_demands, _FAULTY_DEMAND_SD)
        others = [
            *unknowns.sources(layout, _FAULTY_HEAD_SD),
            *unknowns.valve_settings(layout, _FAULTY_HEAD_SD),
            *([replace(demands, is_nuisance=True)] if all_demands.size else []),
        ]
        self._others = [p for p in others if (p.kind, p.name) not in already_fitted]
        others_problem = replace(problem, parameters=tuple(self._others))
        parts = [
            others_problem.directions(others_problem.prior.centre),
            problem.directions_of("loss", self._links),
            problem.directions_of("leak", self._junctions),
        ]
        joined = {name: hstack([vars(p)[name] for p in parts], "coo") for name in vars(parts[0])}
        jacobian = problem.linearise_along(self._adjustments, Directions(**joined))[1]
        ends = np.cumsum([part.count for part in parts[:2]])
        self._other_jacobian, self._loss_jacobian, self._leak_jacobian = np.hsplit(jacobian, ends)

    def candidates(self) -> list[CandidateFault]:
        """Return the candidate faults that pass their score tests, the most promising first."""
        links = (
            self._closure_candidates() if self._problem.has_only_tests else self._link_candidates()
        )
        screened = *self._other_candidates(), *links, *self._leak_candidates()
        return sorted(
            (candidate for candidate in screened if candidate.promised_share),
            key=lambda candidate: -candidate.promised_share,
        )

    def _score_tests(self, jacobian: Floats) -> list[Candidates]:
        """Test some candidates under two error models.

        An error that a sensor's readings share may be the very sign of a fault, and the fit's error
        model would absorb it as an offset. So independent errors are tried too.

        Args:
            jacobian: The sensitivities to the candidates, with the shape (readings, candidates).

        Returns:
            The tests with independent errors, and then the tests with the fit's error model.
        """
        rows, residuals, fitted_errors = (
            self._problem.rows,
            self._fitted.point.residuals,
            self._fitted.errors,
        )
        squares = np.bincount(rows.kind, (residuals / rows.error) ** 2, KINDS)
        scale = np.sqrt(squares / np.maximum(np.bincount(rows.kind, minlength=KINDS), 1))
        independent = Errors(
            rows,
            scale=np.maximum(scale, fitted_errors.scale),
            prior_scale=min(fitted_errors.prior_scale, 1.0),
            gross_parameters=fitted_errors.gross_parameters,
            inflation=fitted_errors.inflation,
        )
        return [
            score_candidates(each, self._fitted.pinned, jacobian)
            for each in (independent, fitted_errors)
        ]

    def _amounts_and_shares(
        self,
        tests: list[Candidates],
        bounds: tuple[Floats, Floats],
        prior_sd: Floats,
        multiplicity: Floats,
    ) -> tuple[Floats, Floats]:
        """Estimate each candidate's amount, and the share of the misfit that it would remove.

        Args:
            tests: The two sets of tests from `_score_tests`.
            bounds: The lowest and the highest amount of each candidate.
            prior_sd: The prior standard deviation of each amount, or infinity for no prior.
            multiplicity: For each candidate, the number of candidates in its multiplicity penalty.

        Returns:
            The amounts and the shares, each from whichever test gives the greater share. A share is
            0 unless it is significant after the penalty.
        """
        errors = self._fitted.errors
        amounts, reductions = np.transpose(
            [test.best(*bounds, prior_sd) for test in tests], (1, 0, 2)
        )
        shares = np.minimum(reductions / [[test.misfit] for test in tests], 1 - 1e-12)
        # Estimated variances shrink with the misfit, which makes a large share more significant.
        dof = len(self._problem.rows) / errors.inflation * errors.estimated.any()
        shares *= np.maximum(reductions, -np.log1p(-shares) * dof) > _MIN_REDUCTION + 2 * np.log(
            multiplicity
        )
        return np.choose(shares.argmax(axis=0), amounts), shares.max(axis=0)

    def _other_candidates(self) -> Iterator[CandidateFault]:
        """Yield a candidate for each source's head, each pressure setting and the total demand."""
        prior_sd = np.array([p.prior_sd for p in self._others])
        tests = self._score_tests(self._other_jacobian)
        bounds = np.full(len(prior_sd), -np.inf), np.full(len(prior_sd), np.inf)
        amounts, shares = self._amounts_and_shares(tests, bounds, prior_sd, np.ones(len(prior_sd)))
        for parameter, amount, share in zip(self._others, amounts, shares, strict=True):
            yield CandidateFault(
                parameter, "demand" if parameter.kind == "demand" else "source", amount, share
            )

    def _leak_candidates(self) -> Iterator[CandidateFault]:
        """Yield a leak at the best junction only. Its full fit shows where else the leak may be."""
        layout, ones = self._problem.layout, np.ones(len(self._junctions))
        if not ones.size:
            return
        usual = unknowns.leak(layout, 0, self._writes_leaks)
        tests = self._score_tests(self._leak_jacobian)
        bounds = usual.lower * ones, usual.upper * ones
        amounts, shares = self._amounts_and_shares(
            tests, bounds, usual.prior_sd * ones, DISTINCT_LEAK_PLACES * ones
        )
        best = int(shares.argmax())
        leak = unknowns.leak(layout, int(self._junctions[best]), self._writes_leaks)
        yield CandidateFault(leak, "leak", amounts[best], shares[best])

    def _link_candidates(self) -> Iterator[CandidateFault]:
        """Yield a candidate for each set of indistinguishable links whose loss may be wrong.

        A pipe is omitted if greater roughness could give its loss.

        Yields:
            The candidates from the shortlist, the most promising first.
        """
        layout, tests = self._problem.layout, self._score_tests(self._loss_jacobian)
        is_pipe, no_prior = layout.is_pipe[self._links], np.full(len(self._links), np.inf)
        multiplicity = np.where(is_pipe, is_pipe.sum(), (~is_pipe).sum()).astype(float)
        lower, upper = -layout.loss[self._links], no_prior.copy()
        shares = self._amounts_and_shares(tests, (lower, upper), no_prior, multiplicity)[1]
        ranked = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
        shortlist = np.r_[
            ranked[~is_pipe[ranked]][:_SHORTLIST], ranked[is_pipe[ranked]][:_SHORTLIST]
        ]
        if not shortlist.size:
            return
        # The bound is twice the stopping loss, as the diverted flow's losses grow faster than
        # linearly.
        upper[shortlist] = 2 * self._stopping_losses(self._links[shortlist])
        amounts, shares = self._amounts_and_shares(tests, (lower, upper), no_prior, multiplicity)
        for alike in _indistinguishable_sets(tests[0], shortlist, shares):
            # Of links that the readings cannot tell apart, a valve is the likeliest.
            preferred = alike[np.argsort(is_pipe[alike], kind="stable")]
            links, first = self._links[preferred], preferred[0]
            loss = layout.loss[links[0]] + _quadratic_loss(amounts[first], upper[first] / 2)
            if not is_pipe[first] or loss > friction_loss(layout, links):
                yield _link_candidate(layout, links, loss, shares[first])

    def _closure_candidates(self) -> Iterator[CandidateFault]:
        """Screen the links by what shutting each would do to hydrant tests.

        Each test loads different links. A closure's effect on the tests is therefore not in
        proportion to the effect of a small loss, as it roughly is in a log.

        Yields:
            A candidate for each set of indistinguishable links, the most promising first.
        """
        layout = self._problem.layout
        links, effects, stopping = _closure_effects(self._problem, self._adjustments, self._links)
        tests, ones = self._score_tests(effects), np.ones(len(links))
        bounds = -layout.loss[links] / stopping, _MAX_CLOSURE_MULTIPLE * ones
        amounts, shares = self._amounts_and_shares(tests, bounds, np.inf * ones, ones)
        for alike in _indistinguishable_sets(tests[0], np.arange(len(links)), shares):
            # A valve is likelier than a pipe, and a closure than a loss of just the right size.
            preferred = alike[
                np.lexsort((np.abs(amounts[alike] - 1), layout.is_pipe[links[alike]]))
            ]
            added_loss = _quadratic_loss(
                amounts[preferred[0]] * stopping[preferred[0]], stopping[preferred[0]]
            )
            yield _link_candidate(
                layout,
                links[preferred],
                layout.loss[links[preferred[0]]] + added_loss,
                shares[preferred[0]],
            )

    def _stopping_losses(self, links: Indices) -> Floats:
        """Return the added loss coefficient that stops each link's flow, to first order."""
        problem, states = self._problem, len(self._problem.layout.nodes) + links
        snapshots = [replace(each, is_drop=False) for each in problem.observations.snapshots]
        picks = np.unique(np.linspace(0, len(snapshots) - 1, 5).round().astype(int)[1:4])
        directions = problem.directions_of("loss", links)
        flow_squares, flow_times_derivative = np.zeros((2, len(links)))
        for solution in problem.equations.sensitivities(
            self._adjustments, directions, [snapshots[j] for j in picks], lambda _: states
        ):
            flow_squares += solution.values**2
            flow_times_derivative += np.abs(solution.values * np.diag(solution.jacobian))
        return quotient(flow_squares, flow_times_derivative, 1e12).clip(1e-6, 1e12)

    def hidden_variance(self) -> Floats:
        """Return the variance that valves which might be throttled unseen add to each parameter.

        It comes from Bayesian averaging over the models that have one more valve throttled.

        Returns:
            One variance for each element of θ.
        """
        scores = score_candidates(self._fitted.errors, self._fitted.linear, self._loss_jacobian)
        valves = np.flatnonzero(self._problem.layout.is_valve[self._links])
        probability = min(_THROTTLED_PROBABILITY, 1 / max(len(valves), 1))
        return scores.averaged_variance(valves, _THROTTLED_LOSSES, probability)


def _indistinguishable_sets(
    test: Candidates, shortlist: Indices, shares: Floats
) -> Iterator[Indices]:
    """Divide candidates into sets that the readings cannot tell apart.

    Args:
        test: The score tests of all the candidates.
        shortlist: The indices of the candidates to divide.
        shares: The share of the misfit that each of all the candidates would remove. Candidates
            with no share are omitted.

    Yields:
        The indices of each set. The best set comes first, and so does the best candidate in a set.
    """
    remaining = shortlist[np.argsort(-shares[shortlist], kind="stable")]
    while (remaining := remaining[shares[remaining] > 0]).size:
        is_alike = test.correlations(remaining[0], remaining) > _INDISTINGUISHABLE
        is_alike &= shares[remaining] > _AS_PROMISING * shares[remaining[0]]
        is_alike[0] = True
        yield remaining[is_alike]
        remaining = remaining[~is_alike]


def _link_candidate(layout: Layout, links: Indices, loss: float, share: float) -> CandidateFault:
    """Return the candidate that gives the first link this `loss`, with the other links as alike."""
    first, *alike = links.tolist()
    start, sort = unknowns.loss_to_theta(loss), sort_of_link(layout, first)
    return CandidateFault(unknowns.valve(layout, first), sort, start, share, tuple(alike))


def _closure_effects(
    problem: NetworkProblem, adjustments: Adjustments, eligible: Indices
) -> tuple[Indices, Floats, Floats]:
    """Return what shutting each link would do to the drops of hydrant tests, to first order.

    That is the effect of the loss that would stop the link's flow if the flow fell linearly. It is
    found both before and after each hydrant opens, since the flow and that loss differ between the
    two.

    Args:
        problem: A problem whose readings are all drops.
        adjustments: The changes to the model with which to run it.
        eligible: The indices of the links that may be shut. Only those with most flow are screened.

    Returns:
        The indices of the screened links; their effects (m), with the shape (readings, links); and
        each link's stopping loss coefficient in the test that the link affects most.
    """
    observations, engine = problem.observations, problem.engine
    flows = np.zeros(len(eligible))
    for step in engine.steps(adjustments, observations.snapshots):
        if step.snapshots:
            flows = np.fmax(flows, np.abs(engine.flows()[eligible]))
    links = eligible[np.argsort(-flows, kind="stable")[:_MAX_CLOSURES]]
    states, count = len(problem.layout.nodes) + links, len(observations.snapshots)
    flowing = [replace(each, is_drop=False) for each in observations.snapshots]
    effects, losses = np.zeros((2, len(observations.rows), len(links)))
    for solution in problem.equations.sensitivities(
        adjustments,
        problem.directions_of("loss", links),
        [*flowing, *(replace(each, extra=()) for each in flowing)],
        lambda place: np.r_[states, observations.state[observations.by_snapshot[place % count]]],
    ):
        rows, is_static = (
            observations.by_snapshot[solution.snapshot % count],
            solution.snapshot >= count,
        )
        flow, flow_derivatives = solution.values[: len(links)], np.diag(solution.jacobian)
        stopping = quotient(np.abs(flow), np.abs(flow_derivatives), 1e12).clip(1e-6, 1e12)
        effects[rows] += (1 if is_static else -1) * solution.jacobian[len(links) :] * stopping
        losses[rows] = np.maximum(losses[rows], stopping * (not is_static))
    effects = np.nan_to_num(effects)
    return links, effects, losses[np.abs(effects).argmax(axis=0), np.arange(len(links))].clip(1e-6)


def _quadratic_loss(linear: float, stopping: float) -> float:
    """Correct a linear estimate of an added loss, for losses that go as the square of the flow.

    Args:
        linear: The added loss coefficient according to the linearised problem.
        stopping: The added loss coefficient that would stop the flow in that problem.

    Returns:
        The added loss coefficient that cuts the flow by the same share, or by 90% at most.
    """
    cut = min(linear / stopping, 0.9)
    return linear if cut < _NEGLIGIBLE_CUT else stopping / 2 * ((1 - cut) ** -2 - 1)


def neighbours(layout: Layout, candidate: CandidateFault) -> Iterator[CandidateFault]:
    """Yield a candidate for each link that has the same sensitivities as a candidate's link.

    Links in series are alike to first order, but a demand between them distinguishes them once one
    of them is shut.

    Args:
        layout: The model's nodes and links.
        candidate: A candidate fault in a link.

    Yields:
        A candidate for each of the `alike` links, with the loss coefficient that gives the same
        head loss in that link's bore.
    """
    first_link = int(candidate.parameter.places[0])
    for link in candidate.alike:
        loss = (
            candidate.parameter.value(candidate.start)
            * (layout.diameter[link] / layout.diameter[first_link]) ** 4
        )
        others = tuple(other for other in (first_link, *candidate.alike) if other != link)
        start, sort = unknowns.loss_to_theta(loss), sort_of_link(layout, link)
        yield CandidateFault(
            unknowns.valve(layout, link), sort, start, candidate.promised_share, others
        )
