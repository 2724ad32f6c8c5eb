"""The search for faults other than roughness, and the warnings that name them.

Roughness is the last suspect. The best leads of a screening each get a whole fit, and are compared
with the plain fit by their restricted likelihoods. A large error of all demands competes with them.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib._words import some
from calib.inference.simulation.search import Optimum
from calib.inference.simulation.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.estimate import refit
from calib.network.calibration.leads import (
    LEAK_PEERS,
    Lead,
    Screening,
    SuspectFit,
    find_area,
    try_lead,
    try_neighbours,
)
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.unknowns import (
    ALL_DEMANDS,
    ERROR_NAME,
    NetworkParameter,
    leak,
    valve,
)
from calib.network.model.layout import Layout
from calib.network.records import Suspect
from calib.predict import FitWarning
from calib.predict.display import amount, unit_for

_MOST_CELLS = 1e7  # readings times links; a longer record is thinned for this search
_MOST_FOUND = 8
# Twice the logarithm of the odds that a suspect must have, after allowing for how many were tried.
_ODDS, _ODDS_IF_FREED, _RIVAL = 6.0, 2.0, 6.0
# The shares of the misfit that it must remove: to be looked at, to be named, and to be applied.
_NOTICED, _NAMED, _APPLIED = 0.05, 0.2, 0.5
_WORTH_A_FIT, _ALL_BUT_BEST, _AS_GOOD = 0.3, 0.7, 0.98  # a lead's gain over the best lead's

# For each kind of suspect: its warning, and the word of --free that lets it in.
_CODES = {
    "valve": ("shut_valve", "valves"),
    "source": ("source_head", "sources"),
    "setting": ("source_head", "sources"),
    "leak": ("leak", "leaks"),
}


@dataclass(frozen=True)
class FoundFault:
    """A suspect.

    Attributes:
        value: The parameter's, or infinity for a link that is shut.
        share: Of the misfit, how much it removes.
        rivals: The links and sources that would explain the readings about as well.
        applied: Whether the calibration goes on with it.
        area, error: For a leak, the junctions at which it may be, and its standard error.
    """

    parameter: NetworkParameter
    value: float
    share: float
    rivals: tuple[NetworkParameter, ...]
    applied: bool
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
    """The fall in deviance that a trial brings, and the same less what its many peers cost it."""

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
    freed = {sort for sort in ("valve", "leak") if _CODES[sort][1] in free}
    findings, variances = list[FoundFault](), list[Floats]()
    while len(findings) < (_MOST_FOUND if freed else 1):
        screening = Screening(problem, fitted, "leak" in freed)
        leads = [lead for lead in screening.leads() if findings or lead.gain >= least_gain]
        if not (best := _best_suspect(problem, fitted, leads, freed)):
            variances += [screening.hidden_variance()] if "valve" in freed else []
            break
        finding, trial = best
        if trial.lead.sort == "leak":
            area = find_area(trial)
            error = np.sqrt(trial.fitted.errors.covariance(trial.fitted.linear)[-1, -1])
            finding = replace(finding, area=tuple(area.nodes.tolist()), error=float(error))
            variances += [area.variance] if finding.applied else []
        findings += [finding] if trial.lead.sort != "demand" else []
        if not finding.applied:
            break
        problem, fitted = trial.problem, trial.fitted
    problem = replace(problem, observations=whole.observations)
    if is_thinned:
        changed = len(problem.parameters) > len(whole.parameters) or problem.shut
        fitted = refit(problem, fitted.errors, fitted.theta) if changed else first
    hidden = np.zeros(len(problem.parameters))
    for variance in variances:
        hidden[: len(variance)] += variance
    return Inquiry(problem, fitted, tuple(findings), hidden)


def _best_suspect(
    problem: NetworkProblem, plain: Optimum, leads: Sequence[Lead], freed: Collection[str]
) -> tuple[FoundFault, SuspectFit] | None:
    """The likeliest of all; and if that is not applied, the likeliest of a sort that is freed."""
    leads = [lead for lead in leads if lead.gain >= _least_share(lead, plain)]
    trials = [try_lead(problem, plain, lead) for lead in _chosen(problem, leads, freed)]
    if (ranked := _rank(problem, plain, trials)) and ranked[0].odds > _ODDS:
        ranked = _rank(problem, plain, [*trials, *_closer_look(problem, plain, ranked[0].trial)])
    named = None
    for each in ranked[:1] + [each for each in ranked if each.trial.lead.sort in freed][:1]:
        trial, sort, share = each.trial, each.trial.lead.sort, each.trial.share_removed(plain)
        if sort == "demand":  # beyond what is allowed for: allow for it, unless demands are exact
            allowed = each.odds > _ODDS and problem.allows_for_demands
            return (
                (FoundFault(trial.lead.parameter, trial.value, share, (), True), trial)
                if allowed
                else None
            )
        least_odds = _ODDS_IF_FREED if sort in freed else _ODDS
        if each.odds < least_odds or share < _least_share(trial.lead, plain):
            continue
        applied = sort in freed or share >= _APPLIED or trial.explains_all
        rivals = _rivals(problem, each, ranked, leads)
        finding = FoundFault(trial.lead.parameter, trial.value, share, rivals, applied)
        if applied:
            return finding, trial
        if share >= _NAMED and sort != "pipe":
            named = finding, trial
    return named


def _least_share(lead: Lead, plain: Optimum) -> float:
    """Odds overstate the evidence where a model misses the day's shape, so a share is asked too.

    A leak that only one meter shows has a small share of a long log's scatter, however clear it is.
    """
    return _NOTICED / 10 if lead.sort == "leak" and not plain.errors.autocorrelation else _NOTICED


def _closer_look(problem: NetworkProblem, plain: Optimum, best: SuspectFit) -> list[SuspectFit]:
    """Further trials of the best suspect: from a wider search, and at places that are like it."""
    trials, lead = [], best.lead
    if problem.may_jump and not best.explains_all and problem.affordable("fresh searches"):
        again = try_lead(problem, plain, lead, afresh=True)
        trials.append(best := _rank(problem, plain, [best, again])[0].trial)
    if lead.sort == "leak" and (area := find_area(best)).nodes[0] != lead.parameter.places[0]:
        moved = leak(problem.layout, int(area.nodes[0]), not lead.parameter.is_allowance)
        trials.append(try_lead(problem, best.fitted, Lead(moved, "leak", area.amount, lead.gain)))
    return [*trials, *try_neighbours(problem, best, problem.affordable("neighbours"))]


def _chosen(problem: NetworkProblem, leads: Sequence[Lead], freed: Collection[str]) -> list[Lead]:
    """The best leads that can be afforded, as many valves, and the best of each other sort."""
    count = problem.affordable("leads")
    chosen: list[Lead] = []
    for place, lead in enumerate(leads):
        before, nearness = sum(lead.sort == c.sort for c in chosen), lead.gain / leads[0].gain
        if (
            (place < count and nearness > _WORTH_A_FIT)
            or (nearness > _ALL_BUT_BEST and before < (count if lead.sort == "valve" else 1))
            or (lead.sort in freed and not before)
        ):
            chosen.append(lead)
    return chosen


def _rank(problem: NetworkProblem, plain: Optimum, trials: Sequence[SuspectFit]) -> list[_Ranked]:
    """The likeliest first. One of many of its sort must be the more convincing."""
    if not (trials := [trial for trial in trials if not trial.is_roughness]):
        return []
    layout, inflation = problem.layout, min(trial.fitted.errors.inflation for trial in trials)
    peers = {
        "pipe": layout.is_pipe.sum(),
        "valve": layout.is_valve.sum(),
        "source": layout.is_reservoir.sum() + layout.is_regulating.sum(),
        "leak": min(LEAK_PEERS, layout.is_junction.sum()),
        "demand": 1,
    }
    without = assess(plain.errors, plain.pinned, inflation).deviance
    gains = ((trial, without - trial.deviance(inflation)) for trial in trials)
    ranked = [_Ranked(t, gain, gain - 2 * np.log(peers[t.lead.sort])) for t, gain in gains]
    return sorted(ranked, key=lambda each: -each.odds)


def _rivals(
    problem: NetworkProblem, best: _Ranked, ranked: Sequence[_Ranked], leads: Sequence[Lead]
) -> tuple[NetworkParameter, ...]:
    """Those whose own fit is about as good; and of those with none, any that the slopes favour."""
    own = best.trial.lead
    close = [own, *(each.trial.lead for each in ranked if each.gain > best.gain - _RIVAL)]
    untried = [lead.parameter for lead in leads if lead.gain > _AS_GOOD * own.gain]
    untried += [valve(problem.layout, link) for lead in close for link in lead.alike]
    tried = {(each.trial.lead.parameter.kind, each.trial.lead.parameter.name) for each in ranked}
    untried = [p for p in untried if (p.kind, p.name) not in tried]
    every = (*(lead.parameter for lead in close), *untried)
    distinct = list({(p.kind, p.name): p for p in every}.values())[1:]
    return tuple(p for p in distinct if not p.kind == own.parameter.kind == "leak")


def roughly(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


def called(layout: Layout, parameter: NetworkParameter) -> str:
    name = parameter.name
    if parameter.kind == "valve":
        return f"{'pipe' if layout.is_pipe[parameter.places[0]] else 'valve'} {name}"
    if parameter.kind == "demand":
        return name if name in (ALL_DEMANDS, ERROR_NAME) else f'the demands of "{name}"'
    words = {
        "source": f"the head of {name}",
        "setting": f"the setting of {name}",
        "leak": f"a leak near {name}",
    }
    return words.get(parameter.kind, f'"{name}"')


def about_suspects(
    layout: Layout, suspects: Sequence[Suspect], findings: Sequence[FoundFault]
) -> Iterator[FitWarning]:
    for suspect, finding in zip(suspects, findings, strict=True):
        rivals = "No other single valve, source or leak fits as well."
        if finding.rivals:
            names = some([called(layout, rival) for rival in finding.rivals])
            rivals = f"The readings cannot tell it from {names}."
        code, freeing = _CODES[suspect.kind]
        is_written = suspect.applied and not finding.parameter.is_allowance
        action = "The roughness is fitted with that allowed for. Check it on site."
        if not suspect.applied:
            action = (
                f"Much is left unexplained, so the fit is without it; --free {freeing} lets it in."
            )
        elif not is_written:
            action += f" It is not written into the model without --free {freeing}."
        yield FitWarning(
            code,
            f"{_claim(layout, suspect)}. That explains {min(suspect.gain, 0.99):.0%} of the "
            f"remaining error. {rivals} {action}",
            {} if is_written else {"free": [freeing]},
        )


def _claim(layout: Layout, suspect: Suspect) -> str:
    value, name = suspect.value or 0.0, suspect.id
    if suspect.kind == "leak":
        low, high = (f"{unit_for('flow')[0] * (end or 0):.3g}" for end in suspect.interval)
        others = f", or at one of {len(suspect.area) - 1:,} other junctions on the map"
        return (
            f"There seems to be a leak of {amount('flow', value, '.3g')} ({low} to {high}) at "
            f"junction {name}{others if len(suspect.area) > 1 else ''}"
        )
    if suspect.kind != "valve":
        what = f"Reservoir {name}" if suspect.kind == "source" else f"The setting of valve {name}"
        side = "high" if value < 0 else "low"
        factor, unit = unit_for("head")
        return f"{what} seems to be {roughly(factor * abs(value))} {unit} too {side} in the model"
    link = layout.links[name]
    what = f"A valve in pipe {name}" if layout.is_pipe[link] else f"Valve {name}"
    if suspect.is_shut:
        return f"{what} seems to be shut"
    state = "throttled" if value > layout.loss[link] else "more open than in the model"
    return f"{what} seems to be {state}, with a loss coefficient of {roughly(value)}"
