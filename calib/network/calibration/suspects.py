"""The search for faults other than roughness.

Roughness is blamed only for the misfit that no other fault explains. The search is a forward
selection, and each round narrows in three stages. Every link, source and junction is screened by a
score test; the best links are previewed, by running the model with each throttled and shut; and the
best candidates of all get a full fit. Those fits are compared with the plain fit, which lacks the
candidate, by their restricted likelihoods and with a multiplicity penalty. A large error in all the
demands competes as one more candidate.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from calib.inference.simulation.search import Optimum
from calib.inference.simulation.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.candidates import (
    DISTINCT_LEAK_PLACES,
    CandidateFault,
    Screening,
    neighbours,
)
from calib.network.calibration.estimate import refit
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.trials import (
    SuspectFit,
    as_nuisance,
    find_area,
    fit_candidate,
    preview,
)
from calib.network.calibration.unknowns import ALL_DEMANDS, NetworkParameter, leak, valve

# A long record is thinned for this search to between 4 and 32 snapshots: as many as keep the
# number of readings times the number of links within this limit.
_MAX_JACOBIAN_SIZE = 1e7
# At most this many suspects are sought when valves or leaks are freed.
_MAX_SUSPECTS = 8
# A suspect must reduce the deviance by this much beyond its multiplicity penalty: odds of 20 to 1.
_MIN_EVIDENCE = 6.0
# A freed sort of fault, or a closure in hydrant tests, needs only this much: odds of about 3 to 1.
_MIN_EVIDENCE_IF_FREED = 2.0
# A rival's deviance exceeds the suspect's by less than this, which is odds of 100 to 1.
_RIVAL_DEVIANCE = 9.2
# A candidate must remove this share of the misfit to be considered.
_SHARE_TO_CONSIDER = 0.05
# A suspect that is not applied must remove this share to be named.
_SHARE_TO_NAME = 0.2
# A suspect that removes this share is applied, even if its sort is not freed.
_SHARE_TO_APPLY = 0.5
# A candidate is worth a full fit if it promises over this fraction of what the best one does.
_WORTH_A_FIT = 0.3
# Above this fraction, the first candidate of each sort gets a full fit whatever the budget.
_ALL_BUT_BEST = 0.7
# Above this fraction of a suspect's promise, a candidate with no other evidence is its rival. A
# closure that rests on one reading is named if it removes this share of the misfit.
_AS_GOOD = 0.98
# A link's preview must reduce the deviance by more than this for the link to get a full fit.
_MIN_PREVIEWED_REDUCTION = 3.0
# The links in series with this many of the best previewed links are previewed too.
_BEST_PREVIEWS = 3
# The word of --free that frees each kind of suspect.
FREED_BY = {"valve": "valves", "source": "sources", "setting": "sources", "leak": "leaks"}


@dataclass(frozen=True)
class FoundFault:
    """A suspect: a candidate fault that the readings support.

    Attributes:
        parameter: The parameter that describes the fault.
        value: The parameter's physical value, or infinity for a link that is shut.
        share: The share of the misfit that the fault removes.
        rivals: The other faults that would explain the readings about as well.
        applied: Whether the calibration continues with the fault included.
        rests_on_one_test: Whether one misread test or gauge would explain the readings as well.
        area: For a leak, the indices of the junctions at which it may be.
        error: For a leak, the standard error of the emitter's coefficient.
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
    """The result of a search for faults.

    Attributes:
        problem: The problem with the suspects that were applied.
        fitted: The fit of that problem.
        findings: All the suspects, whether or not they were applied.
        hidden_variance: The variance that is added to each parameter for the suspects' rivals, for
            the uncertain place of a leak, and for valves that might be throttled unseen.
    """

    problem: NetworkProblem
    fitted: Optimum
    findings: tuple[FoundFault, ...]
    hidden_variance: Floats


@dataclass(frozen=True)
class _Ranked:
    """A full fit with the evidence for its candidate fault.

    Attributes:
        trial: The fit with the candidate.
        reduction: The deviance of the plain fit less the deviance of this fit.
        penalised_reduction: The reduction less the multiplicity penalty. It is treated as twice the
            logarithm of the odds for the fault.
    """

    trial: SuspectFit
    reduction: float
    penalised_reduction: float


def investigate(
    whole: NetworkProblem, fitted: Optimum, free: Collection[str], min_share: float = 0.0
) -> Inquiry:
    """Search for faults other than roughness, and add to the fit those that are applied.

    By default one suspect is sought. If valves or leaks are freed, the search repeats for as long
    as it finds one to apply, up to eight times. A long record is thinned for the search.

    Args:
        whole: The problem with all the readings to fit.
        fitted: The fit of `whole`.
        free: The words given to --free.
        min_share: The share of the misfit that the first suspect's score test must promise to
            remove, unless the suspect is a leak.

    Returns:
        The suspects, and the fit to all the readings with the applied suspects.
    """
    problem, whole_fit, count = whole, fitted, len(whole.observations.snapshots)
    max_snapshots = int(
        np.clip(count * _MAX_JACOBIAN_SIZE / len(whole.rows) / len(whole.layout.links), 4, 32)
    )
    if is_thinned := count > 1.5 * max_snapshots:
        problem = whole.take(whole.observations.thinned(max_snapshots))
        fitted = refit(problem, fitted.errors, fitted.theta)
    freed = {sort for sort in ("valve", "leak") if FREED_BY[sort] in free}
    findings, variances = list[FoundFault](), list[Floats]()
    while len(findings) < (_MAX_SUSPECTS if freed else 1):
        screening = Screening(problem, fitted, "leak" in freed)
        candidates = [
            candidate
            for candidate in screening.candidates()
            if findings or candidate.promised_share >= min_share or candidate.sort == "leak"
        ]
        best = _Round(problem, fitted, candidates, freed).best_suspect()
        if best and (better := _better_minimum(problem, fitted, best[1])):
            fitted, whole_fit = better, whole_fit if is_thinned or findings else better
            continue
        if not best:
            variances += [screening.hidden_variance()] if "valve" in freed else []
            break
        finding, trial, variance = best
        if trial.candidate.sort == "leak":
            area = find_area(trial)
            error = np.sqrt(trial.fitted.errors.covariance(trial.fitted.linear)[-1, -1])
            finding = replace(
                finding,
                area=tuple(
                    dict.fromkeys(
                        [*trial.candidate.parameter.places.tolist(), *area.nodes.tolist()]
                    )
                ),
                error=float(error),
            )
            variances += [area.variance] if finding.applied else []
        findings += [finding] if trial.candidate.sort != "demand" else []
        if not finding.applied:
            break
        problem, fitted, variances = trial.problem, trial.fitted, [*variances, variance]
    hidden_variance = np.zeros(len(problem.parameters))
    for variance in variances:
        hidden_variance[: len(variance)] += variance
    # If the fit takes the demands as exact, the factor on all of them served only for this search.
    is_retained = np.array(
        [p.name != ALL_DEMANDS or whole.allows_for_demands for p in problem.parameters]
    )
    problem = replace(problem.without(~is_retained), observations=whole.observations)
    if len(problem.parameters) == len(whole.parameters) and not problem.shut:
        fitted = whole_fit
    elif is_thinned or not is_retained.all():
        fitted = refit(problem, fitted.errors, fitted.theta[is_retained])
    return Inquiry(problem, fitted, tuple(findings), hidden_variance[is_retained])


def _better_minimum(problem: NetworkProblem, plain: Optimum, trial: SuspectFit) -> Optimum | None:
    """Look for a better fit without the suspect, starting from the trial's estimates.

    Where tanks switch pumps there are many local minima. A suspect must not get the credit merely
    because its trial reached a lower one.

    Args:
        problem: The problem without the suspect.
        plain: The present fit of that problem.
        trial: The fit with the suspect.

    Returns:
        A fit of `problem` that is clearly better than `plain`, or None.
    """
    if not problem.may_jump:
        return None
    refitted = refit(problem, trial.fitted.errors, trial.fitted.theta[: len(problem.parameters)])
    return refitted if refitted.errors.deviance < plain.errors.deviance - _RIVAL_DEVIANCE else None


class _Round:
    """One round of the search, which finds at most one suspect.

    Constructing the round runs its previews and its full fits.

    Args:
        problem: The problem without any of the candidates.
        plain: The fit of that problem.
        candidates: The candidates that passed the screening, the most promising first.
        freed: The sorts of candidate that the user has let into the model: "valve", "leak" or both.
    """

    def __init__(
        self,
        problem: NetworkProblem,
        plain: Optimum,
        candidates: Sequence[CandidateFault],
        freed: Collection[str],
    ) -> None:
        self._problem, self._plain, self._freed = problem, plain, freed
        self._candidates = [
            candidate
            for candidate in candidates
            if candidate.promised_share >= self._min_share(candidate)
        ]
        self._previews = self._run_previews()
        trials = [self._full_fit(candidate) for candidate in self._choose_for_full_fit()]
        if (ranked := self._rank(trials)) and ranked[0].penalised_reduction > _MIN_EVIDENCE:
            ranked = self._rank([*trials, *self._search_afresh(ranked)])
        self._ranked = ranked

    def best_suspect(self) -> tuple[FoundFault, SuspectFit, Floats] | None:
        """Return the likeliest suspect, or if that is not applied, the likeliest that is freed.

        Returns:
            The suspect, its fit, and the variance that its rivals add to each parameter. None if no
            candidate deserves to be applied or named.
        """
        named, freed, plain = None, self._freed, self._plain
        freed_trials = [ranked for ranked in self._ranked if ranked.trial.candidate.sort in freed]
        for ranked in map(self._most_believable, self._ranked[:1] + freed_trials[:1]):
            trial, sort, share = (
                ranked.trial,
                ranked.trial.candidate.sort,
                ranked.trial.share_removed(plain),
            )
            # The search goes on with a change of all demands, so that no valve takes the blame.
            if sort == "demand":
                finding = FoundFault(trial.candidate.parameter, trial.value, share, (), True)
                return (
                    (finding, trial, np.zeros(0))
                    if ranked.penalised_reduction > _MIN_EVIDENCE
                    else None
                )
            is_link_in_tests = (
                self._problem.has_only_tests and trial.candidate.parameter.kind == "valve"
            )
            if ranked.penalised_reduction < (
                _MIN_EVIDENCE_IF_FREED if sort in freed or is_link_in_tests else _MIN_EVIDENCE
            ):
                continue
            rests_on_one_reading = trial.rests_on_one_reading(plain)
            if not is_link_in_tests and share < self._min_share(trial.candidate):
                continue
            if rests_on_one_reading and not is_link_in_tests:
                # Some loss can be found to match any one wrong gauge, but a closure has no size to
                # adjust. A closure that matches is therefore worth naming, though not worth
                # writing.
                if np.isinf(trial.value) and share >= _AS_GOOD:
                    rivals = self._rivals(ranked)
                    finding = FoundFault(
                        trial.candidate.parameter, np.inf, share, rivals, False, True
                    )
                    named = finding, trial, np.zeros(0)
                continue
            applied = (
                is_link_in_tests or sort in freed or share >= _SHARE_TO_APPLY or trial.explains_all
            )
            value, rivals = trial.value, self._rivals(ranked)
            # A few tests can show that a link is shut long before they can prove it.
            if (
                is_link_in_tests
                and "valve" not in freed
                and (rests_on_one_reading or not self._is_proven(ranked))
            ):
                trial = as_nuisance(trial)
            finding = FoundFault(
                trial.candidate.parameter, value, share, rivals, applied, rests_on_one_reading
            )
            if applied:
                return finding, trial, self._variance_from_rivals(ranked, trial)
            if share >= _SHARE_TO_NAME and sort != "pipe":
                named = finding, trial, np.zeros(0)
        return named

    def _min_share(self, candidate: CandidateFault) -> float:
        """Return the share of the misfit that a candidate must remove to be considered.

        The likelihood overstates the evidence where a model misses the daily pattern, so a share is
        required too. A leak needs less if the residuals are not autocorrelated: a leak that only
        one meter shows has a small share of a long log's scatter, however clear it is.

        Args:
            candidate: The candidate fault.

        Returns:
            A share between 0 and 1.
        """
        is_clear_leak = candidate.sort == "leak" and not self._plain.errors.autocorrelation
        return _SHARE_TO_CONSIDER / 10 if is_clear_leak else _SHARE_TO_CONSIDER

    def _penalty(self, candidate: CandidateFault) -> float:
        """Return the multiplicity penalty on a candidate's reduction in deviance.

        Hydrant tests can tell apart only about as many closures as there are tests, so the number
        of their readings caps the number of links.

        Args:
            candidate: The candidate fault.

        Returns:
            2 ln(the number of candidates of the same sort).
        """
        layout = self._problem.layout
        count = {
            "pipe": layout.is_pipe.sum(),
            "valve": layout.is_valve.sum(),
            "source": layout.is_reservoir.sum() + layout.is_regulating.sum(),
            "leak": min(DISTINCT_LEAK_PLACES, layout.is_junction.sum()),
            "demand": 1,
        }[candidate.sort]
        if self._problem.has_only_tests and candidate.parameter.kind == "valve":
            count = min(count, len(self._problem.rows))
        return float(2 * np.log(count))

    def _is_proven(self, best: _Ranked) -> bool:
        """Return whether a link has the usual evidence even with a penalty for all the links."""
        return bool(best.reduction - 2 * np.log(len(self._problem.layout.links)) > _MIN_EVIDENCE)

    def _run_previews(self) -> list[CandidateFault]:
        """Preview valves and pipes alternately, then the links in series with the best of them."""
        problem, count = self._problem, self._problem.affordable("previews")
        by_sort = (
            [candidate for candidate in self._candidates if candidate.sort == sort]
            for sort in ("valve", "pipe")
        )
        links = [candidate for pair in zip_longest(*by_sort) for candidate in pair if candidate][
            :count
        ]
        previews = sorted(
            (preview(problem, self._plain, candidate) for candidate in links),
            key=self._preview_rank,
        )
        best = [
            candidate
            for candidate in previews[:_BEST_PREVIEWS]
            if candidate.previewed_reduction > _MIN_PREVIEWED_REDUCTION
        ]
        in_series = zip_longest(*(neighbours(problem.layout, candidate) for candidate in best))
        links = [candidate for each in in_series for candidate in each if candidate][: count // 2]
        previews += [preview(problem, self._plain, candidate) for candidate in links]
        return sorted(previews, key=self._preview_rank)

    def _preview_rank(self, candidate: CandidateFault) -> float:
        """Return the sort key that puts the greatest penalised reduction of a preview first."""
        return self._penalty(candidate) - candidate.previewed_reduction

    def _choose_for_full_fit(self) -> list[CandidateFault]:
        """Choose the candidates that get a full fit.

        They are the links with the best previews, as many as can be afforded; the best valves, if
        valves are freed; and the candidates of other sorts that promise nearly as much as any.
        Where tanks switch pumps, a link that promises so much gets a full fit too, since its
        preview is linear in the other parameters and can be far out.

        Returns:
            The chosen candidates.
        """
        count, reductions = (
            self._problem.affordable("leads"),
            [candidate.previewed_reduction for candidate in self._previews],
        )
        min_reduction = max(_WORTH_A_FIT * max(reductions, default=0), _MIN_PREVIEWED_REDUCTION)
        chosen = [
            candidate
            for candidate in self._previews
            if candidate.previewed_reduction > min_reduction
        ][:count]
        if "valve" in self._freed:
            valves = [candidate for candidate in self._previews if candidate.sort == "valve"]
            valves = valves[:1] + [
                candidate
                for candidate in valves[1 : 2 * count]
                if candidate.previewed_reduction > min_reduction
            ]
            chosen += [
                candidate for candidate in valves if not any(candidate is other for other in chosen)
            ]
        previewed = {_key(candidate.parameter) for candidate in chosen}
        for rank, candidate in enumerate(self._candidates):
            is_first_of_sort = all(candidate.sort != other.sort for other in chosen)
            relative_promise = candidate.promised_share / self._candidates[0].promised_share
            is_settled_by_preview = candidate.parameter.kind == "valve" and (
                not self._problem.may_jump or _key(candidate.parameter) in previewed
            )
            if not is_settled_by_preview and (
                (rank < count and relative_promise > _WORTH_A_FIT)
                or (
                    is_first_of_sort
                    and (
                        relative_promise > _ALL_BUT_BEST or candidate.sort in ("leak", *self._freed)
                    )
                )
            ):
                chosen.append(candidate)
        return chosen

    def _full_fit(self, candidate: CandidateFault) -> SuspectFit:
        """Give a candidate its full fit. A leak is then moved while that improves the fit.

        Where tanks switch pumps, a leak shifts every switch, so its fit must start afresh.

        Args:
            candidate: The candidate fault.

        Returns:
            The best fit that was found.
        """
        problem = self._problem
        if candidate.sort != "leak":
            return fit_candidate(problem, self._plain, candidate)
        afresh = problem.may_jump and bool(problem.affordable("fresh searches"))
        best, tried = (
            fit_candidate(problem, self._plain, candidate, afresh),
            {candidate.parameter.places[0]},
        )
        for _ in range(problem.affordable("moves of a leak")):
            area, inflation = find_area(best), best.fitted.errors.inflation
            if area.nodes[0] in tried or self._plain.errors.deviance < best.deviance(inflation):
                break
            tried.add(area.nodes[0])
            moved = leak(problem.layout, int(area.nodes[0]), not candidate.parameter.is_nuisance)
            moved_candidate = CandidateFault(moved, "leak", area.amount, candidate.promised_share)
            trial = fit_candidate(problem, best.fitted, moved_candidate, afresh)
            if trial.deviance(inflation) > best.deviance(inflation):
                break
            best = trial
        return best

    def _search_afresh(self, ranked: Sequence[_Ranked]) -> list[SuspectFit]:
        """Refit the best candidate by a wider search, if pumps' switches may hide its optimum.

        Args:
            ranked: The full fits, the likeliest first. Leaks are skipped, since they have had the
                wider search already.

        Returns:
            A list with the new fit, or an empty list if none is needed or can be afforded.
        """
        problem = self._problem
        best = next((each.trial for each in ranked if each.trial.candidate.sort != "leak"), None)
        if (
            best
            and problem.may_jump
            and not best.explains_all
            and problem.affordable("fresh searches")
        ):
            return [fit_candidate(problem, self._plain, best.candidate, afresh=True)]
        return []

    def _most_believable(self, best: _Ranked) -> _Ranked:
        """Choose, among a freed valve and its rivals, the one that best suits the groups' priors.

        Rivals fit the gauges alike, and may differ by metres where there is no gauge. A model's
        other faults exaggerate the differences of deviance between them, so those differences count
        only half here.

        Args:
            best: The fit of the likeliest candidate.

        Returns:
            The chosen valve's fit, or `best` itself if it is not a freed valve.
        """
        if best.trial.candidate.sort != "valve" or "valve" not in self._freed:
            return best
        prior = self._problem.prior
        groups = np.flatnonzero([each.kind == "roughness" for each in self._problem.parameters])

        def cost(each: _Ranked) -> float:
            departures = (each.trial.fitted.theta[groups] - prior.centre[groups]) / prior.sd[groups]
            return float(departures @ departures) - each.reduction / 2

        valves = (each for each in self._ranked if each.trial.candidate.sort == "valve")
        return min(
            (each for each in valves if each.reduction > best.reduction - _RIVAL_DEVIANCE), key=cost
        )

    def _rank(self, trials: Sequence[SuspectFit]) -> list[_Ranked]:
        """Rank full fits by their reduction in deviance less the multiplicity penalty.

        Args:
            trials: The fits. A fit is discarded if roughness could give its loss, or if it leaves
                readings unsolved.

        Returns:
            The remaining fits, the likeliest first.
        """
        trials = [t for t in trials if not (t.is_roughness or t.loses_readings(self._plain))]
        if not trials:
            return []
        inflation = min(trial.fitted.errors.inflation for trial in trials)
        plain_deviance = assess(self._plain.errors, self._plain.pinned, inflation).deviance
        reductions = ((trial, plain_deviance - trial.deviance(inflation)) for trial in trials)
        ranked = [
            _Ranked(trial, reduction, reduction - self._penalty(trial.candidate))
            for trial, reduction in reductions
        ]
        return sorted(ranked, key=lambda each: -each.penalised_reduction)

    def _rivals(self, best: _Ranked) -> tuple[NetworkParameter, ...]:
        """Return the other candidates that explain the readings about as well as a suspect.

        Each is judged by the best evidence that there is: its full fit, or else its preview, or
        else its score test.

        Args:
            best: The suspect's fit.

        Returns:
            The rivals' parameters. A leak is not listed as the rival of another leak.
        """
        suspect, layout = best.trial.candidate, self._problem.layout
        min_reduction = (
            min(best.reduction, suspect.previewed_reduction or best.reduction) - _RIVAL_DEVIANCE
        )
        previews = [] if self._problem.may_jump else self._previews
        judged = {
            _key(candidate.parameter): (candidate, candidate.previewed_reduction > min_reduction)
            for candidate in previews
        }
        for each in reversed(self._ranked):
            judged[_key(each.trial.candidate.parameter)] = (
                each.trial.candidate,
                each.reduction > best.reduction - _RIVAL_DEVIANCE,
            )
        # A candidate that does little better than no fault at all is no rival.
        reductions = {
            _key(each.trial.candidate.parameter): each.reduction for each in reversed(self._ranked)
        }
        close = [candidate for key, (candidate, is_close) in judged.items() if is_close]
        close = [
            each
            for each in close
            if reductions.get(_key(each.parameter), each.previewed_reduction)
            > _MIN_PREVIEWED_REDUCTION
        ]
        unjudged = [
            candidate.parameter
            for candidate in self._candidates
            if candidate.promised_share > _AS_GOOD * suspect.promised_share
        ]
        unjudged += [valve(layout, link) for candidate in close for link in candidate.alike]
        parameters = [candidate.parameter for candidate in close] + [
            p for p in unjudged if _key(p) not in judged
        ]
        rivals = {_key(p): p for p in parameters if _key(p) != _key(suspect.parameter)}.values()
        return tuple(p for p in rivals if not p.kind == suspect.parameter.kind == "leak")

    def _variance_from_rivals(self, best: _Ranked, used: SuspectFit) -> Floats:
        """Return the variance that the choice among the candidates adds to each parameter.

        Args:
            best: The suspect's fit.
            used: The fit with which the calibration continues.

        Returns:
            The mean squared difference of each parameter from its value in `used`, over all the
            full fits. Each fit is weighted by its odds against `best`, up to a weight of 1.
        """
        count = len(self._problem.parameters)
        weights = np.exp(
            [(each.penalised_reduction - best.penalised_reduction) / 2 for each in self._ranked]
        ).clip(max=1)
        thetas = np.array([each.trial.fitted.theta[:count] for each in self._ranked])
        return np.asarray(weights @ (thetas - used.fitted.theta[:count]) ** 2 / weights.sum())


def _key(parameter: NetworkParameter) -> tuple[str, str]:
    """Return the kind and the name, which together identify a parameter."""
    return parameter.kind, parameter.name
