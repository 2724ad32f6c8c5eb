"""Whether a shut or throttled valve, or a wrong source head, explains the readings better.

Roughness is the last suspect. The best leads of a screening each get a whole fit, and are compared
with the plain fit by their restricted likelihoods. A factor on all demands competes with them, so
that a leak is not blamed on a valve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.inference.large.errors import Likelihood, assess
from calib.inference.large.search import Fitted
from calib.laws.law import Floats
from calib.network.calibration.estimate import ration, refit
from calib.network.calibration.problem import Problem
from calib.network.calibration.screening import Lead, Screening, friction_loss
from calib.network.calibration.unknowns import Parameter

_MOST_SNAPSHOTS = 32  # a longer record is thinned for this search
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
    rivals: tuple[str, ...]
    applied: bool


@dataclass(frozen=True)
class Inquiry:
    """The fit with the findings that were applied, and the variance from valves not found."""

    problem: Problem
    fitted: Fitted
    findings: tuple[Finding, ...]
    hidden_variance: Floats


@dataclass(frozen=True)
class _Trial:
    lead: Lead
    problem: Problem
    fitted: Fitted
    value: float


def investigate(whole: Problem, fitted: Fitted, valves_free: bool) -> Inquiry:
    """Unasked, one suspect is sought. With the valves free, as many as the readings show."""
    problem, first = whole, fitted
    if is_thinned := len(whole.observations.snapshots) > 1.5 * _MOST_SNAPSHOTS:
        problem = whole.take(whole.observations.thinned(_MOST_SNAPSHOTS))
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
) -> tuple[Finding, _Trial] | None:
    leads = [lead for lead in screening.leads() if lead.gain >= _NOTICED]
    trials = [_try(problem, plain, lead) for lead in _chosen(problem, leads, valves_free)]
    if not (trials := [trial for trial in trials if not _is_roughness(trial)]):
        return None
    inflation = min(trial.fitted.errors.inflation for trial in trials)
    deviances = [
        assess(fitted.errors, fitted.pinned, inflation).deviance
        for fitted in (plain, *(trial.fitted for trial in trials))
    ]
    gains = deviances[0] - np.array(deviances[1:])
    odds = gains - 2 * np.log([_peers(problem, trial.lead) for trial in trials])
    named = None
    for place in np.argsort(-odds, kind="stable"):
        trial, lead = trials[place], trials[place].lead
        if lead.parameter.kind == "demand":
            break
        share, is_pipe = _share_removed(plain, trial.fitted), _is_pipe(problem, lead)
        is_free = valves_free and lead.parameter.kind == "valve" and not is_pipe
        if odds[place] < (_ODDS_IF_FREED if is_free else _ODDS) or share < _NOTICED:
            continue
        close = [
            t.lead for t, gain in zip(trials, gains, strict=True) if gain > gains[place] - _RIVAL
        ]
        tried = [t.lead.parameter.name for t in trials]
        close += [o for o in leads if o.gain > 0.98 * lead.gain and o.parameter.name not in tried]
        applied = is_free or share >= _APPLIED or _explains_all(trial.fitted)
        finding = Finding(
            lead.parameter, trial.value, share, _rivals(problem, lead, close), applied
        )
        if applied and (is_free or not named):
            return finding, trial
        if share >= _NAMED and not is_pipe:
            named = named or (replace(finding, applied=False), trial)
    return named


def _chosen(problem: Problem, leads: Sequence[Lead], valves_free: bool) -> list[Lead]:
    """The best leads that can be afforded, and the best of each sort that comes near them."""

    def sort(lead: Lead) -> str:
        return "pipe" if _is_pipe(problem, lead) else lead.parameter.kind

    if all(lead.parameter.kind == "demand" for lead in leads):
        return []
    count = ration(problem, 1e5, 1, 8)
    chosen: list[Lead] = []
    for place, lead in enumerate(leads):
        is_first = sort(lead) not in map(sort, chosen)
        is_near = lead.gain > 0.7 * leads[0].gain or (valves_free and sort(lead) == "valve")
        if (place < count and lead.gain > 0.3 * leads[0].gain) or (is_first and is_near):
            chosen.append(lead)
    return chosen


def _try(problem: Problem, plain: Fitted, lead: Lead) -> _Trial:
    """Fit with the lead's parameter. A link is then tried shut, which wins if it is as good."""
    parameter, layout = lead.parameter, problem.layout
    wider = problem.including(parameter)
    fitted = refit(
        wider,
        replace(plain.errors, centred=False),
        wider.prior.clip(np.append(plain.theta, lead.start)),
    )
    trial = _Trial(lead, wider, fitted, parameter.value(fitted.theta[-1]))
    link = int(parameter.places[0])
    if parameter.kind != "valve" or layout.link_type[link] == "CV" or _cuts_off(problem, link):
        return trial
    shut, theta = replace(problem, shut=(*problem.shut, link)), fitted.theta[:-1]
    whiten, observed = fitted.errors.whiten, problem.rows.observed
    misfit = np.sum(whiten(np.nan_to_num(observed - shut.predict(theta))) ** 2)
    if misfit > 10 * np.sum(whiten(fitted.point.residuals) ** 2) + 1e3 and trial.value < 1e4:
        return trial
    other = refit(shut, fitted.errors, theta)
    inflation = fitted.errors.inflation
    deviances = [assess(f.errors, f.pinned, inflation).deviance for f in (other, fitted)]
    as_good = deviances[0] < deviances[1] + 2
    return _Trial(lead, shut, other, np.inf) if as_good else trial


def _cuts_off(problem: Problem, link: int) -> bool:
    """Whether shutting it would leave any more nodes with no supply."""
    layout = problem.layout
    joining = ~(layout.is_closed & ~layout.is_controlled) & ~layout.is_all_but_shut
    joining[list(problem.shut)] = False
    before, joining[link] = layout.cut_off(joining), False
    return bool((layout.cut_off(joining) != before).any())


def _is_pipe(problem: Problem, lead: Lead) -> bool:
    parameter = lead.parameter
    return parameter.kind == "valve" and bool(problem.layout.is_pipe[parameter.places[0]])


def _is_roughness(trial: _Trial) -> bool:
    """Whether it is a pipe with no more loss than a rough wall gives."""
    links = np.array([trial.lead.parameter.places[0], *trial.lead.alike])
    is_pipe = _is_pipe(trial.problem, trial.lead)
    return is_pipe and trial.value < friction_loss(trial.problem.layout, links)


def _peers(problem: Problem, lead: Lead) -> int:
    """How many of its sort there are. One of many must be the more convincing."""
    layout, kind = problem.layout, lead.parameter.kind
    if kind == "valve":
        return int((layout.is_pipe if _is_pipe(problem, lead) else layout.is_valve).sum())
    return 1 if kind == "demand" else int(layout.is_reservoir.sum() + layout.is_regulating.sum())


def _share_removed(plain: Fitted, better: Fitted) -> float:
    """Of the sum of squares, with the sensors' offsets allowed for or without: the greater."""
    errors = better.errors
    before, after = (
        Likelihood(errors, fitted.pinned).at(errors.scale, errors.offset, errors.inflation)
        for fitted in (plain, better)
    )
    raw = [np.sum((fitted.point.residuals / errors.sizes) ** 2) for fitted in (plain, better)]
    left = after.squares.sum() / max(before.squares.sum(), 1e-12), raw[1] / max(raw[0], 1e-12)
    return float(1 - min(left))


def _explains_all(fitted: Fitted) -> bool:
    """Whether what is left looks like the instruments' own errors, in a record that can show it."""
    errors, rows = fitted.errors, fitted.errors.rows
    has_offsets = errors.offset[int(errors.belief is not None) :].any()
    is_wide = (errors.scale[rows.kind[rows.stated]] > 1).any()
    can_tell = rows.stated.all() or len(rows) >= 4 * len(np.unique(rows.sensor))
    return bool(can_tell and not (errors.memory or has_offsets or is_wide))


def _rivals(problem: Problem, lead: Lead, close: Sequence[Lead]) -> tuple[str, ...]:
    links, names = list(problem.layout.links), []
    for other in (lead, *close):
        own = "all demands" if other.parameter.kind == "demand" else other.parameter.name
        names += [own, *(links[link] for link in other.alike)]
    return tuple(dict.fromkeys(names))[1:]
