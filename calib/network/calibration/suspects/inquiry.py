"""Whether a shut or throttled valve, or a wrong source head, explains the readings better.

Roughness is the last suspect. The best leads of a screening each get a whole fit, and are compared
with the plain fit by their restricted likelihoods. A factor on all demands competes with them, so
that a leak is not blamed on a valve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from calib.inference.large.search import Fitted
from calib.inference.large.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.estimate import ration, refit
from calib.network.calibration.problem import Problem
from calib.network.calibration.suspects.screening import Lead, Screening
from calib.network.calibration.suspects.trials import Trial, try_lead, try_neighbours
from calib.network.calibration.unknowns import Parameter, valve

_MOST_CELLS = 1e7  # readings times links; a longer record is thinned for this search
_MOST_FOUND = 8
# Twice the logarithm of the odds that a suspect must have, after allowing for how many were tried.
_ODDS, _ODDS_IF_FREED, _RIVAL = 6.0, 2.0, 6.0
# The shares of the misfit that it must remove: to be looked at, to be named, and to be applied.
_NOTICED, _NAMED, _APPLIED = 0.05, 0.2, 0.5


@dataclass(frozen=True)
class Finding:
    """A suspect.

    Attributes:
        value: The parameter's, or infinity for a link that is shut.
        share: Of the misfit, how much it removes.
        rivals: The links and sources that would explain the readings about as well.
        applied: Whether the calibration goes on with it in the model.
    """

    parameter: Parameter
    value: float
    share: float
    rivals: tuple[Parameter, ...]
    applied: bool


@dataclass(frozen=True)
class Inquiry:
    """The fit with the findings that were applied, and the variance from valves not found."""

    problem: Problem
    fitted: Fitted
    findings: tuple[Finding, ...]
    hidden_variance: Floats


@dataclass(frozen=True)
class _Ranked:
    """The fall in deviance that a trial brings, and the same less what its many peers cost it."""

    trial: Trial
    gain: float
    odds: float


def investigate(whole: Problem, fitted: Fitted, valves_free: bool) -> Inquiry:
    """Unasked, one suspect is sought. With the valves free, as many as the readings show."""
    problem, first = whole, fitted
    count = len(whole.observations.snapshots)
    most = int(np.clip(count * _MOST_CELLS / len(whole.rows) / len(whole.layout.links), 4, 32))
    if is_thinned := count > 1.5 * most:
        problem = whole.take(whole.observations.thinned(most))
        fitted = refit(problem, fitted.errors, fitted.theta)
    findings: list[Finding] = []
    screening = Screening(problem, fitted)
    for _ in range(_MOST_FOUND if valves_free else 1):
        if not (verdict := _best_suspect(problem, fitted, screening, valves_free)):
            break
        findings.append(verdict[0])
        if not verdict[0].applied:
            break
        problem, fitted = verdict[1].problem, verdict[1].fitted
        screening = Screening(problem, fitted) if valves_free else screening
    hidden = screening.hidden_variance() if valves_free else np.zeros(len(problem.parameters))
    problem = replace(problem, observations=whole.observations)
    if is_thinned:
        changed = any(finding.applied for finding in findings)
        fitted = refit(problem, fitted.errors, fitted.theta) if changed else first
    return Inquiry(problem, fitted, tuple(findings), hidden)


def _best_suspect(
    problem: Problem, plain: Fitted, screening: Screening, valves_free: bool
) -> tuple[Finding, Trial] | None:
    leads = [lead for lead in screening.leads() if lead.gain >= _NOTICED]
    trials = [try_lead(problem, plain, lead) for lead in _chosen(problem, leads, valves_free)]
    ranked = _rank(problem, plain, trials)
    if ranked and ranked[0].odds > _ODDS and (best := ranked[0].trial).lead.sort != "demand":
        if problem.may_jump and not best.explains_all and ration(problem, 1e5, 0, 1):
            again = try_lead(problem, plain, best.lead, afresh=True)
            trials.append(best := _rank(problem, plain, [best, again])[0].trial)
        trials += try_neighbours(problem, best, ration(problem, 3e4, 0, 6))
        ranked = _rank(problem, plain, trials)
    ranked_above_demands = list(takewhile(lambda each: each.trial.lead.sort != "demand", ranked))
    freed = [e for e in ranked_above_demands if valves_free and e.trial.lead.sort == "valve"]
    named = None
    # The likeliest of all; and if that is not applied, the likeliest of the valves that are free.
    for each in ranked_above_demands[:1] + freed[:1]:
        trial, lead = each.trial, each.trial.lead
        is_free, share = valves_free and lead.sort == "valve", trial.share_removed(plain)
        if each.odds < (_ODDS_IF_FREED if is_free else _ODDS) or share < _NOTICED:
            continue
        applied = is_free or share >= _APPLIED or trial.explains_all
        rivals = _rivals(problem, each, ranked, leads)
        finding = Finding(lead.parameter, trial.value, share, rivals, applied)
        if applied:
            return finding, trial
        if share >= _NAMED and lead.sort != "pipe":
            named = finding, trial
    return named


def _chosen(problem: Problem, leads: Sequence[Lead], valves_free: bool) -> list[Lead]:
    """The best leads that can be afforded, as many valves, and the best of each other sort."""
    if all(lead.sort == "demand" for lead in leads):
        return []
    count = ration(problem, 1e5, 1, 8)
    chosen: list[Lead] = []
    for place, lead in enumerate(leads):
        before, nearness = (
            sum(lead.sort == other.sort for other in chosen),
            lead.gain / leads[0].gain,
        )
        is_valve = lead.sort == "valve"
        if (
            (place < count and nearness > 0.3)
            or (nearness > 0.7 and before < (count if is_valve else 1))
            or (valves_free and is_valve and not before)
        ):
            chosen.append(lead)
    return chosen


def _rank(problem: Problem, plain: Fitted, trials: Sequence[Trial]) -> list[_Ranked]:
    """The likeliest first. One of many of its sort must be the more convincing."""
    if not (trials := [trial for trial in trials if not trial.is_roughness]):
        return []
    layout, inflation = problem.layout, min(trial.fitted.errors.inflation for trial in trials)
    peers = {
        "pipe": layout.is_pipe.sum(),
        "valve": layout.is_valve.sum(),
        "source": layout.is_reservoir.sum() + layout.is_regulating.sum(),
        "demand": 1,
    }
    without = assess(plain.errors, plain.pinned, inflation).deviance
    gains = ((trial, without - trial.deviance(inflation)) for trial in trials)
    ranked = [_Ranked(t, gain, gain - 2 * np.log(peers[t.lead.sort])) for t, gain in gains]
    return sorted(ranked, key=lambda each: -each.odds)


def _rivals(
    problem: Problem, best: _Ranked, ranked: Sequence[_Ranked], leads: Sequence[Lead]
) -> tuple[Parameter, ...]:
    """Those whose own fit is about as good; and of those with none, any that the slopes favour."""
    own = best.trial.lead
    close = [own, *(each.trial.lead for each in ranked if each.gain > best.gain - _RIVAL)]
    untried = [lead.parameter for lead in leads if lead.gain > 0.98 * own.gain]
    untried += [valve(problem.layout, link) for lead in close for link in lead.alike]
    tried = {(each.trial.lead.parameter.kind, each.trial.lead.parameter.name) for each in ranked}
    untried = [p for p in untried if (p.kind, p.name) not in tried]
    every = (*(lead.parameter for lead in close), *untried)
    return tuple({(p.kind, p.name): p for p in every}.values())[1:]
