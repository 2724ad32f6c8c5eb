"""Fit the groups of a fleet in stacks.

The fixed costs of a fit dwarf the arithmetic of twenty rows. So groups with the same number of
rows and the same series are put side by side, and go through the steps of a fit together.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from calib.data.logs.screening import SHORTEST_LOG
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.advice.next_reading import reynolds_within_reach
from calib.fitting.advice.practice import FINE_TUBE
from calib.fitting.calibrate import Calibration
from calib.fitting.fleet.summary import Summary, summarise
from calib.fitting.instruments.readings import ADDED_COLUMNS, choose_rows
from calib.fitting.model.stack import Stack, find_series, series_labels
from calib.fitting.regimes.screening import needs_screening
from calib.fitting.settings import FitSettings, ModelSettings
from calib.fitting.shapes.fitting import averaged_if_auto
from calib.fitting.steps import OUTLIER, analyse_pipes, can_stack, outlying_rows, solve_pipes
from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.workers import run_tasks
from calib.laws import Law

Progress = Callable[[Sequence[Any]], Iterable[Any]]
_CELLS_A_STACK, _MOST_ROWS_STACKED = 30_000, 2000


@dataclass
class Group:
    """One group's labels and rows, and its result or the reason why it has none.

    Attributes:
        rows, used: The places in the whole data of all its rows, and of those that are fitted.
        codes: The warnings of the steps so far.
        reasons: The places of the rows that those steps left out, each with the reason.
        calibration: Its whole fit, with draws and words. That is made only when it is asked for.
    """

    labels: tuple[str, ...]
    rows: Indices
    used: Indices
    codes: tuple[str, ...] = ()
    reasons: dict[int, str] = field(default_factory=dict)
    summary: Summary | None = None
    error: str | None = None
    calibration: Calibration | None = None

    @property
    def name(self) -> str:
        return " / ".join(label or "(blank)" for label in self.labels)


@dataclass(frozen=True)
class _Plan:
    """How screening says that a group is to be fitted."""

    law: Law
    model: ModelSettings
    every_regime: bool = False
    columns: tuple[str, ...] = ()


# A group's summary; or its outliers, to be left out before a second fit; or why it has no fit.
_Outcome = Summary | Indices | str


def fit_groups(
    data: Measurements, groups: Sequence[Group], law: Law, settings: FitSettings, progress: Progress
) -> None:
    """Give each group its summary or its error."""
    usual, doubted = _Plan(law, settings.model), needs_screening(data, law, settings.model)
    marked = any_in_each(doubted, [group.rows for group in groups])
    shortest_log = SHORTEST_LOG if data.logged else len(data) + 1
    added: dict[str, Floats] = {}
    plans = [
        _screen(data, g, usual, settings, added) if odd or len(g.rows) >= shortest_log else usual
        for g, odd in zip(groups, marked, strict=True)
    ]
    waiting = [(group, plan) for group, plan in zip(groups, plans, strict=True) if not group.error]
    for first_round in (True, False):
        stacks = list(_stacks(data, waiting, settings))
        settings_of_task = settings.for_one_of(len(stacks))
        tasks = []
        for plan, members in stacks:
            used, codes = np.array([g.used for g in members]), [g.codes for g in members]
            rows = data.take(used.ravel())
            if plan.columns:
                own = {name: added[name][used.ravel()] for name in plan.columns}
                rows = replace(rows, table=rows.table.assign(**own))
            tasks.append((rows, used, codes, plan, settings_of_task, first_round))
        outcomes = (x for part in run_tasks(_fit_stack, tasks, settings.method.jobs) for x in part)
        in_order, waiting = [(g, plan) for plan, members in stacks for g in members], []
        for (group, plan), outcome in zip(progress(in_order), outcomes, strict=True):
            if isinstance(outcome, Summary):
                group.summary = outcome
            elif isinstance(outcome, str):
                group.error = outcome
            else:
                group.used, group.codes = (
                    np.setdiff1d(group.used, outcome),
                    (*group.codes, "outliers"),
                )
                group.reasons |= dict.fromkeys(outcome.tolist(), OUTLIER)
                waiting.append((group, plan))
        if not waiting:
            break


def any_in_each(marks: Mask, groups: Sequence[Indices]) -> list[bool]:
    """Whether each group of rows has one that is marked."""
    if not groups:
        return []
    firsts = np.cumsum([0, *map(len, groups[:-1])])
    return list(np.logical_or.reduceat(marks[np.concatenate(groups)], firsts).tolist())


def _screen(
    data: Measurements, group: Group, usual: _Plan, settings: FitSettings, added: dict[str, Floats]
) -> _Plan:
    """Choose the group's rows. What its readings at rest show goes into the `added` columns."""
    try:
        screened = choose_rows(data.take(group.rows), usual.law, usual.model, settings.instruments)
    except InputError as error:
        group.error = str(error)
        return usual
    kept, reasons = screened.data.is_usable, screened.data.table["reason"].to_numpy()
    group.used, group.codes = group.rows[kept], tuple(w.code for w in screened.warnings)
    group.reasons = dict(zip(group.rows[~kept].tolist(), reasons[~kept], strict=True))
    columns = tuple(name for name in ADDED_COLUMNS if name in screened.data)
    for name in columns:
        added.setdefault(name, np.zeros(len(data)))[group.rows] = screened.data[name]
    return _Plan(screened.law or usual.law, screened.settings, screened.every_regime, columns)


def _stacks(
    data: Measurements, waiting: Sequence[tuple[Group, _Plan]], settings: FitSettings
) -> Iterator[tuple[_Plan, list[Group]]]:
    """Groups that are alike enough to share a model, a stack at a time."""
    labels = series_labels(data)
    series = np.zeros(len(data), np.intp) if labels is None else pd.factorize(labels)[0]
    bore = Stack(data).get("diameter", 1.0)
    # A model has one k_r, and a fine tube must not change what the others are compared with.
    special = Stack(data).get("relative_k_r", 0.0) * bore + bore * (bore < FINE_TUBE)
    by_length: dict[Hashable, tuple[_Plan, list[Group]]] = {}
    for group, plan in waiting:
        key = len(group.used), plan.law.name, id(plan.model), plan.every_regime, plan.columns
        by_length.setdefault(key, (plan, []))[1].append(group)
    for plan, members in by_length.values():
        used = np.array([group.used for group in members])
        unusual = (np.ptp(series[used], axis=1) > 0) | special[used].any(axis=1)
        alike: dict[Hashable, list[Group]] = {}
        for group, odd in zip(members, unusual.tolist(), strict=True):
            alike.setdefault(_pattern(series, special, group.used) if odd else None, []).append(
                group
            )
        stacked = can_stack(plan.law, settings) and used.shape[1] <= _MOST_ROWS_STACKED
        most = _CELLS_A_STACK // used.shape[1] if stacked else 1
        for same in alike.values():
            yield from ((plan, same[first : first + most]) for first in range(0, len(same), most))


def _pattern(series: Indices, special: np.ndarray, used: Indices) -> Hashable:
    own = find_series(series[used], len(used))
    return None if own is None else own.tobytes(), tuple(np.unique(special[used].round(15)))


def _fit_stack(
    data: Measurements,
    used: Indices,
    codes: Sequence[tuple[str, ...]],
    plan: _Plan,
    settings: FitSettings,
    first_round: bool,
) -> list[_Outcome]:
    try:
        rows = Stack(data, len(used))
        solved = solve_pipes(plan.law, rows, plan.model, plan.every_regime, settings.instruments)
        reynolds_within_reach(solved.model, settings.method.flow_range)
        outliers = outlying_rows(solved) if first_round else np.zeros(used.shape, bool)
        spoiled = (outliers.sum(axis=1) > 0).tolist()
        fitted = analyse_pipes(solved, settings, with_draws=not can_stack(plan.law, settings))
        fitted = averaged_if_auto(fitted, settings.method)
        marked = [
            (*own, "outliers") if bad else own for own, bad in zip(codes, spoiled, strict=True)
        ]
        summaries = summarise(fitted, used, marked)
    except InputError as error:
        if len(used) == 1:
            return [str(error)]
        # Find which group it is: halve the stack.
        places, half = np.arange(used.size).reshape(used.shape), len(used) // 2
        return [
            outcome
            for part in (slice(half), slice(half, None))
            for outcome in _fit_stack(
                data.take(places[part].ravel()),
                used[part],
                codes[part],
                plan,
                settings,
                first_round,
            )
        ]
    return [
        used[pipe, outliers[pipe]] if spoiled[pipe] and settings.method.robust else summary
        for pipe, summary in enumerate(summaries)
    ]
