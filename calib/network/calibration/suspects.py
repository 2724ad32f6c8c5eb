"""The search for faults other than roughness.

Roughness is the last suspect. The search narrows in three stages. Every link, source and junction
is screened by its sensitivities; the best links are previewed, with a run of the model each; and
the best of all get a whole fit. Those fits are compared with the plain one by their restricted
likelihoods. A large error of all the demands competes with them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from calib.inference.simulation.search import Optimum
from calib.inference.simulation.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.candidates import LEAK_PEERS, Lead, Screening, neighbours
from calib.network.calibration.estimate import refit
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.trials import (
    SuspectFit,
    find_area,
    preview,
    try_lead,
    unwritten,
)
from calib.network.calibration.unknowns import ALL_DEMANDS, NetworkParameter, leak, valve

_MOST_CELLS = 1e7  # readings times links; a longer record is thinned for this search
_MOST_FOUND = 8
# Twice the logarithm of the odds that a suspect must have, after allowing for how many were tried.
_ODDS, _ODDS_IF_FREED = 6.0, 2.0
_RIVAL = 9.2  # a rival's deviance is higher by less than this, which is odds of 100 to 1
# The shares of the misfit that it must remove: to be looked at, to be named, and to be applied.
_NOTICED, _NAMED, _APPLIED = 0.05, 0.2, 0.5
_WORTH_A_FIT, _ALL_BUT_BEST, _AS_GOOD = 0.3, 0.7, 0.98  # a lead's gain over the best lead's
_LEAST_FALL = 3.0  # in the deviance of a preview, for the link to get a whole fit
_FAMILIES = 3  # the best previews, whose links in series are previewed too
FREED_BY = {"valve": "valves", "source": "sources", "setting": "sources", "leak": "leaks"}


@dataclass(frozen=True)
class FoundFault:
    """A suspect.

    Attributes:
        value: The parameter's, or infinity for a link that is shut.
        share: Of the misfit, how much it removes.
        rivals: The links and sources that would explain the readings about as well.
        applied: Whether the calibration goes on with it.
        rests_on_one_test: Whether one misread test or gauge would explain the readings as well.
        area, error: For a leak, the junctions at which it may be, and its standard error.
    """

    parameter: NetworkParameter
    value: float
    share: float
    rivals: tuple[NetworkParameter, ...]
    applied: bool
    rests_on_one_test: bool = False
    area: tuple[int, ...] = ()
    error: float = 0.0


@dataclass(frozen=True)
class Inquiry:
    """The fit with the findings that were applied, and what they add to each variance."""

    problem: NetworkProblem
    fitted: Optimum
    findings: tuple[FoundFault, ...]
    hidden_variance: Floats


@dataclass(frozen=True)
class _Ranked:
    """A trial, its reduction in deviance (`gain`), and that less the multiplicity penalty."""

    trial: SuspectFit
    gain: float
    odds: float


def investigate(
    whole: NetworkProblem, fitted: Optimum, free: Collection[str], least_gain: float = 0.0
) -> Inquiry:
    """Unasked, one suspect is sought. With valves or leaks `free`, as many as the readings show.

    The first must promise to remove the share `least_gain` of the misfit.
    """
    problem, first, count = whole, fitted, len(whole.observations.snapshots)
    most = int(np.clip(count * _MOST_CELLS / len(whole.rows) / len(whole.layout.links), 4, 32))
    if is_thinned := count > 1.5 * most:
        problem = whole.take(whole.observations.thinned(most))
        fitted = refit(problem, fitted.errors, fitted.theta)
    freed = {sort for sort in ("valve", "leak") if FREED_BY[sort] in free}
    findings, variances = list[FoundFault](), list[Floats]()
    while len(findings) < (_MOST_FOUND if freed else 1):
        screening = Screening(problem, fitted, "leak" in freed)
        leads = [
            lead
            for lead in screening.leads()
            if findings or lead.gain >= least_gain or lead.sort == "leak"
        ]
        best = _Round(problem, fitted, leads, freed).best_suspect()
        if best and (better := _better_minimum(problem, fitted, best[1])):
            fitted, first = better, first if is_thinned or findings else better
            continue
        if not best:
            variances += [screening.hidden_variance()] if "valve" in freed else []
            break
        finding, trial, variance = best
        if trial.lead.sort == "leak":
            area = find_area(trial)
            error = np.sqrt(trial.fitted.errors.covariance(trial.fitted.linear)[-1, -1])
            finding = replace(
                finding,
                area=tuple(
                    dict.fromkeys([*trial.lead.parameter.places.tolist(), *area.nodes.tolist()])
                ),
                error=float(error),
            )
            variances += [area.variance] if finding.applied else []
        findings += [finding] if trial.lead.sort != "demand" else []
        if not finding.applied:
            break
        problem, fitted, variances = trial.problem, trial.fitted, [*variances, variance]
    hidden = np.zeros(len(problem.parameters))
    for variance in variances:
        hidden[: len(variance)] += variance
    # A fit that takes the demands as they are had the factor on all of them only for this search.
    kept = np.array([p.name != ALL_DEMANDS or whole.allows_for_demands for p in problem.parameters])
    problem = replace(problem.without(~kept), observations=whole.observations)
    if len(problem.parameters) == len(whole.parameters) and not problem.shut:
        fitted = first
    elif is_thinned or not kept.all():
        fitted = refit(problem, fitted.errors, fitted.theta[kept])
    return Inquiry(problem, fitted, tuple(findings), hidden[kept])


def _better_minimum(problem: NetworkProblem, plain: Optimum, trial: SuspectFit) -> Optimum | None:
    """Return a fit without the suspect that is clearly better than `plain`, if the trial found one.

    Where tanks switch pumps there are many local minima. A trial that merely reaches a lower one
    must not get the credit for it.
    """
    if not problem.may_jump:
        return None
    again = refit(problem, trial.fitted.errors, trial.fitted.theta[: len(problem.parameters)])
    return again if again.errors.deviance < plain.errors.deviance - _RIVAL else None


class _Round:
    """The previews and the whole fits of one round of the search, which finds at most one suspect.

    Args:
        plain: The fit without any of the leads.
        freed: The sorts of lead that the user has let into the model.
    """

    def __init__(
        self, problem: NetworkProblem, plain: Optimum, leads: Sequence[Lead], freed: Collection[str]
    ) -> None:
        self._problem, self._plain, self._freed = problem, plain, freed
        self._leads = [lead for lead in leads if lead.gain >= self._least_share(lead)]
        self._previews = self._previewed()
        trials = [self._tried(lead) for lead in self._chosen()]
        if (ranked := self._rank(trials)) and ranked[0].odds > _ODDS:
            ranked = self._rank([*trials, *self._searched_afresh(ranked)])
        self._ranked = ranked

    def best_suspect(self) -> tuple[FoundFault, SuspectFit, Floats] | None:
        """Return the likeliest of all; or if that is not applied, the likeliest that is freed.

        Returns:
            The finding, its fit, and what its rivals add to the variance of each parameter.
        """
        named, freed, plain = None, self._freed, self._plain
        of_freed = [each for each in self._ranked if each.trial.lead.sort in freed]
        for each in map(self._most_believable, self._ranked[:1] + of_freed[:1]):
            trial, sort, share = each.trial, each.trial.lead.sort, each.trial.share_removed(plain)
            if sort == "demand":  # the search goes on with it, so that no valve is blamed for it
                finding = FoundFault(trial.lead.parameter, trial.value, share, (), True)
                return (finding, trial, np.zeros(0)) if each.odds > _ODDS else None
            is_of_tests = self._problem.has_only_tests and trial.lead.parameter.kind == "valve"
            if each.odds < (_ODDS_IF_FREED if sort in freed or is_of_tests else _ODDS):
                continue
            is_alone = trial.rests_on_one_reading(plain)
            if not is_of_tests and share < self._least_share(trial.lead):
                continue
            if is_alone and not is_of_tests:
                # Some loss can be found to match any one wrong gauge, but a closure has no size to
                # adjust. That one matches is worth saying, though not worth writing.
                if np.isinf(trial.value) and share >= _AS_GOOD:
                    rivals = self._rivals(each)
                    finding = FoundFault(trial.lead.parameter, np.inf, share, rivals, False, True)
                    named = finding, trial, np.zeros(0)
                continue
            applied = is_of_tests or sort in freed or share >= _APPLIED or trial.explains_all
            value, rivals = trial.value, self._rivals(each)
            # A few tests can show that a link is shut long before they can prove it.
            if is_of_tests and "valve" not in freed and (is_alone or not self._is_proven(each)):
                trial = unwritten(trial)
            finding = FoundFault(trial.lead.parameter, value, share, rivals, applied, is_alone)
            if applied:
                return finding, trial, self._variance_from_rivals(each, trial)
            if share >= _NAMED and sort != "pipe":
                named = finding, trial, np.zeros(0)
        return named

    def _least_share(self, lead: Lead) -> float:
        """Odds overstate the evidence where a model misses the day's shape, so a share is asked.

        A leak that only one meter shows has a small share of a long log's scatter, however clear.
        """
        is_clear_leak = lead.sort == "leak" and not self._plain.errors.autocorrelation
        return _NOTICED / 10 if is_clear_leak else _NOTICED

    def _penalty(self, lead: Lead) -> float:
        """Return the multiplicity penalty on the deviance: 2 ln(the candidates of its sort).

        Hydrant tests can tell apart only about as many closures as there are tests.
        """
        layout = self._problem.layout
        candidates = {
            "pipe": layout.is_pipe.sum(),
            "valve": layout.is_valve.sum(),
            "source": layout.is_reservoir.sum() + layout.is_regulating.sum(),
            "leak": min(LEAK_PEERS, layout.is_junction.sum()),
            "demand": 1,
        }[lead.sort]
        if self._problem.has_only_tests and lead.parameter.kind == "valve":
            candidates = min(candidates, len(self._problem.rows))
        return float(2 * np.log(candidates))

    def _is_proven(self, best: _Ranked) -> bool:
        """Whether a link has the usual odds against all the links, and not only the tests."""
        return bool(best.gain - 2 * np.log(len(self._problem.layout.links)) > _ODDS)

    def _previewed(self) -> list[Lead]:
        """Preview valves and pipes in turn, and then the links in series with the best of them."""
        problem, count = self._problem, self._problem.affordable("previews")
        sorts = ([lead for lead in self._leads if lead.sort == sort] for sort in ("valve", "pipe"))
        links = [lead for pair in zip_longest(*sorts) for lead in pair if lead][:count]
        previews = sorted((preview(problem, self._plain, lead) for lead in links), key=self._order)
        best = [lead for lead in previews[:_FAMILIES] if lead.fall > _LEAST_FALL]
        families = zip_longest(*(neighbours(problem.layout, lead) for lead in best))
        links = [lead for each in families for lead in each if lead][: count // 2]
        previews += [preview(problem, self._plain, lead) for lead in links]
        return sorted(previews, key=self._order)

    def _order(self, lead: Lead) -> float:
        return self._penalty(lead) - lead.fall

    def _chosen(self) -> list[Lead]:
        """Return the leads that get a whole fit.

        They are the links with the best previews, as many as can be afforded; the best valves, if
        valves are freed; and the leads of other sorts that promise nearly as much as any. Where
        tanks switch pumps, a link that promises so much gets one too, since its preview is linear
        in the other parameters and can be far out.
        """
        count, falls = self._problem.affordable("leads"), [lead.fall for lead in self._previews]
        least = max(_WORTH_A_FIT * max(falls, default=0), _LEAST_FALL)
        chosen = [lead for lead in self._previews if lead.fall > least][:count]
        if "valve" in self._freed:
            valves = [lead for lead in self._previews if lead.sort == "valve"]
            valves = valves[:1] + [lead for lead in valves[1 : 2 * count] if lead.fall > least]
            chosen += [lead for lead in valves if not any(lead is other for other in chosen)]
        previewed = {_key(lead.parameter) for lead in chosen}
        for place, lead in enumerate(self._leads):
            is_first = all(lead.sort != other.sort for other in chosen)
            nearness = lead.gain / self._leads[0].gain
            is_judged = lead.parameter.kind == "valve" and (
                not self._problem.may_jump or _key(lead.parameter) in previewed
            )
            if not is_judged and (
                (place < count and nearness > _WORTH_A_FIT)
                or (is_first and (nearness > _ALL_BUT_BEST or lead.sort in ("leak", *self._freed)))
            ):
                chosen.append(lead)
        return chosen

    def _tried(self, lead: Lead) -> SuspectFit:
        """Return a lead's whole fit. A leak is then moved for as long as that improves the fit.

        Where tanks switch pumps, a leak shifts every switch, so that its fit must start afresh.
        """
        problem = self._problem
        if lead.sort != "leak":
            return try_lead(problem, self._plain, lead)
        afresh = problem.may_jump and bool(problem.affordable("fresh searches"))
        best, tried = try_lead(problem, self._plain, lead, afresh), {lead.parameter.places[0]}
        for _ in range(problem.affordable("moves of a leak")):
            area, inflation = find_area(best), best.fitted.errors.inflation
            if area.nodes[0] in tried or self._plain.errors.deviance < best.deviance(inflation):
                break
            tried.add(area.nodes[0])
            moved = leak(problem.layout, int(area.nodes[0]), not lead.parameter.is_nuisance)
            moved_lead = Lead(moved, "leak", area.amount, lead.gain)
            trial = try_lead(problem, best.fitted, moved_lead, afresh)
            if trial.deviance(inflation) > best.deviance(inflation):
                break
            best = trial
        return best

    def _searched_afresh(self, ranked: Sequence[_Ranked]) -> list[SuspectFit]:
        """Return a trial of the best suspect from a wider search, if switches may hide it.

        A leak has had that search already.
        """
        problem = self._problem
        best = next((each.trial for each in ranked if each.trial.lead.sort != "leak"), None)
        if (
            best
            and problem.may_jump
            and not best.explains_all
            and problem.affordable("fresh searches")
        ):
            return [try_lead(problem, self._plain, best.lead, afresh=True)]
        return []

    def _most_believable(self, best: _Ranked) -> _Ranked:
        """Return, of a freed valve and its rivals, the one that suits the groups' priors best.

        Rivals fit the gauges alike, and may differ by metres where there is no gauge. A model's
        other faults exaggerate the odds between them, so those odds count only half here.
        """
        if best.trial.lead.sort != "valve" or "valve" not in self._freed:
            return best
        prior = self._problem.prior
        groups = np.flatnonzero([each.kind == "roughness" for each in self._problem.parameters])

        def strain(each: _Ranked) -> float:
            departures = (each.trial.fitted.theta[groups] - prior.centre[groups]) / prior.sd[groups]
            return float(departures @ departures) - each.gain / 2

        valves = (each for each in self._ranked if each.trial.lead.sort == "valve")
        return min((each for each in valves if each.gain > best.gain - _RIVAL), key=strain)

    def _rank(self, trials: Sequence[SuspectFit]) -> list[_Ranked]:
        """The likeliest first. One of many of its sort must be the more convincing."""
        trials = [t for t in trials if not (t.is_roughness or t.loses_readings(self._plain))]
        if not trials:
            return []
        inflation = min(trial.fitted.errors.inflation for trial in trials)
        without = assess(self._plain.errors, self._plain.pinned, inflation).deviance
        gains = ((trial, without - trial.deviance(inflation)) for trial in trials)
        ranked = [_Ranked(trial, gain, gain - self._penalty(trial.lead)) for trial, gain in gains]
        return sorted(ranked, key=lambda each: -each.odds)

    def _rivals(self, best: _Ranked) -> tuple[NetworkParameter, ...]:
        """Return the other leads that do about as well, each by the best evidence that there is.

        That is its whole fit, or else its preview, or else its sensitivities.
        """
        own, layout = best.trial.lead, self._problem.layout
        least_fall = min(best.gain, own.fall or best.gain) - _RIVAL
        previews = [] if self._problem.may_jump else self._previews
        judged = {_key(lead.parameter): (lead, lead.fall > least_fall) for lead in previews}
        for each in reversed(self._ranked):
            judged[_key(each.trial.lead.parameter)] = (
                each.trial.lead,
                each.gain > best.gain - _RIVAL,
            )
        # A lead that does little better than no fault at all is no rival.
        gains = {_key(each.trial.lead.parameter): each.gain for each in reversed(self._ranked)}
        close = [lead for key, (lead, is_close) in judged.items() if is_close]
        close = [each for each in close if gains.get(_key(each.parameter), each.fall) > _LEAST_FALL]
        unjudged = [lead.parameter for lead in self._leads if lead.gain > _AS_GOOD * own.gain]
        unjudged += [valve(layout, link) for lead in close for link in lead.alike]
        every = [lead.parameter for lead in close] + [p for p in unjudged if _key(p) not in judged]
        rivals = {_key(p): p for p in every if _key(p) != _key(own.parameter)}.values()
        return tuple(p for p in rivals if not p.kind == own.parameter.kind == "leak")

    def _variance_from_rivals(self, best: _Ranked, used: SuspectFit) -> Floats:
        """Return the mean squared change of each parameter, over the trials by their odds."""
        count = len(self._problem.parameters)
        weights = np.exp([(each.odds - best.odds) / 2 for each in self._ranked]).clip(max=1)
        thetas = np.array([each.trial.fitted.theta[:count] for each in self._ranked])
        return np.asarray(weights @ (thetas - used.fitted.theta[:count]) ** 2 / weights.sum())


def _key(parameter: NetworkParameter) -> tuple[str, str]:
    return parameter.kind, parameter.name
