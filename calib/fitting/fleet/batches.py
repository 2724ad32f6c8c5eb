"""Fit the groups of a fleet in batches, and sum up each for the table.

The fixed costs of a fit dwarf the arithmetic of twenty rows. So groups with the same number of
rows and the same series are put side by side, and go through the steps of a fit together.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from calib.data.logs.screening import SHORTEST_LOG
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.advice.handbook import flow_coefficients
from calib.fitting.advice.practice import (
    FINE_TUBE,
    friction_band,
    hazen_williams_c,
    pipe_states,
)
from calib.fitting.calibrate import Calibration
from calib.fitting.fleet.short_tests import MOST_SPARE_ROWS, Misfits, with_shared_scatter
from calib.fitting.instruments.readings import ADDED_COLUMNS, choose_rows
from calib.fitting.model.batch import Batch, find_series, series_codes
from calib.fitting.pipeline import BatchResult, FitPlan, fit_pipes
from calib.fitting.record import named_estimates, pipe_errors
from calib.fitting.regimes import needs_screening
from calib.fitting.settings import FitSettings, ModelSettings
from calib.fitting.steps import OUTLIER, Fitted, can_batch
from calib.inference.arrays import Floats, Indices, Mask, diagonal
from calib.inference.workers import run_tasks
from calib.laws import Law
from calib.laws.equivalents import manning_n
from calib.predict import Estimate
from calib.predict.estimate import Verdict, judge

Progress = Callable[[Sequence[Any]], Iterable[Any]]
_CELLS_A_BATCH, _MOST_ROWS_BATCHED = 70_000, 2000


@dataclass(frozen=True)
class Summary:
    """One group's result.

    Attributes:
        free: The parameters that were fitted, a spline's coefficients aside.
        roughness: The one of them that is a roughness, with its standard error by row.
        size: The diameter, in the unit of that roughness.
        used: The places of the rows that it was fitted to, in the whole data.
        practice: The cells on its Hazen-Williams C, Manning's n, regime and condition, if any.
        codes: Those of its warnings.
        assumed: The sizes of the calibration errors that were assumed, by their source.
        misfits: What its batch shows of the scatter, and its place in that batch.
    """

    estimates: Mapping[str, Estimate]
    free: list[str]
    roughness: tuple[str, float] | None
    size: float
    used: Indices
    rms_percent: float
    practice: Mapping[str, Any]
    codes: list[str]
    assumed: Mapping[str, float]
    misfits: tuple[Misfits | None, int]

    @property
    def verdict(self) -> Verdict:
        return judge(self.codes)


def summarise(
    result: BatchResult,
    settings: ModelSettings,
    used: Indices,
    earlier_codes: Sequence[Sequence[str]],
) -> list[Summary]:
    """A summary of each pipe. `used` has a line for each, as have the codes of earlier steps."""
    fitted = result.fitted
    model, estimates, count = fitted.model, fitted.analysis.estimates, fitted.rows.count
    codes = [list(earlier) for earlier in earlier_codes]
    for finding in result.findings():
        for pipe in np.flatnonzero(finding.applies).tolist():
            codes[pipe].append(finding.code)
    roughness: Sequence[tuple[str, float] | None] = [None] * count
    for name in model.unknowns.may_vanish[:1]:
        j = model.names.index(name)
        by_row = np.sqrt(diagonal(fitted.analysis.noise.by_row)[:, j])
        by_row *= estimates.stderr[:, j] > 0
        roughness = [(name, error) for error in by_row.tolist()]
    shape = model.shape_names
    free = [[name for name in model.names if name not in shape]] * count
    sizes = np.broadcast_to(model.points.size[..., 0], count).tolist()
    rms, named = pipe_errors(fitted.readings)[0].tolist(), named_estimates(fitted, settings)
    kept = (
        [own[~far] for own, far in zip(used, result.outliers, strict=True)]
        if result.robust
        else used
    )
    enumerated = zip([Misfits.of(fitted)] * count, range(count), strict=True)
    columns = named, free, roughness, sizes, kept, rms, _practice(fitted), codes
    return list(map(Summary, *columns, [fitted.assumed] * count, enumerated))


def _practice(fitted: Fitted) -> list[dict[str, Any]]:
    if fitted.model.is_fitting:
        bores, cells = fitted.rows["diameter"].reshape(fitted.rows.count, -1), []
        for estimates, own in zip(named_estimates(fitted, ModelSettings()), bores, strict=True):
            found = flow_coefficients(estimates["K"], own)
            names = ("kv", "kv_low", "kv_high", "cv")
            cells.append(dict(zip(names, [*found[0], found[1][0]], strict=True)) if found else {})
        return cells
    if (at := pipe_states(fitted)) is None:
        return [{}] * fitted.rows.count
    middle = at.friction.shape[1] // 2
    band = hazen_williams_c(at, friction_band(fitted, at)[::-1])[..., middle]
    columns = {
        "hazen_williams_c": hazen_williams_c(at, at.friction)[:, middle],
        "hazen_williams_c_low": band[0],
        "hazen_williams_c_high": band[1],
        "manning_n": manning_n(at.friction, at.diameter)[:, middle],
        "regime": at.regime[:, middle],
        "nearest_published": at.nearest,
    }
    lines = zip(at.valid.tolist(), *(column.tolist() for column in columns.values()), strict=True)
    return [  # NaN, which does not equal itself, stands for a cell that does not apply
        {name: cell for name, cell in zip(columns, line, strict=True) if valid and cell == cell}
        for valid, *line in lines
    ]


@dataclass
class FleetGroup:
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


_Planned = tuple[FitPlan, tuple[str, ...]]  # with the columns that screening added to the rows


def fit_groups(
    data: Measurements,
    groups: Sequence[FleetGroup],
    law: Law,
    settings: FitSettings,
    progress: Progress,
) -> None:
    """Give each group its summary or its error."""
    usual: _Planned = FitPlan(law, settings.model), ()
    marked = any_in_each(needs_screening(data, law, settings.model), [g.rows for g in groups])
    shortest_log = SHORTEST_LOG if data.logged else len(data) + 1
    added: dict[str, Floats] = {}
    plans = [
        _screen(data, g, law, settings, added) if odd or len(g.rows) >= shortest_log else usual
        for g, odd in zip(groups, marked, strict=True)
    ]
    waiting = [(g, plan) for g, plan in zip(groups, plans, strict=True) if plan is not None]
    batches = list(_batches(data, waiting, settings))
    tasks = []
    for (plan, columns), members in batches:
        used, codes = np.array([g.used for g in members]), [g.codes for g in members]
        rows = replace(data, labels=pd.DataFrame()).take(used.ravel())
        if columns:
            own = {name: added[name][used.ravel()] for name in columns}
            rows = replace(rows, table=rows.table.assign(**own))
        tasks.append((Batch(rows, len(used)), used, codes, plan, settings.for_one_of(len(batches))))
    outcomes = (x for part in run_tasks(_fit_batch, tasks, settings.method.jobs) for x in part)
    in_order = [group for _, members in batches for group in members]
    for group, outcome in zip(progress(in_order), outcomes, strict=True):
        if isinstance(outcome, str):
            group.error = outcome
        else:
            group.summary = outcome
            if len(outcome.used) < len(group.used):
                dropped = np.setdiff1d(group.used, outcome.used).tolist()
                group.reasons |= dict.fromkeys(dropped, OUTLIER)


def refit_short_tests(
    data: Measurements, groups: Sequence[FleetGroup], law: Law, settings: FitSettings
) -> tuple[Measurements, int]:
    """Fit the short tests again, with the scatter that the groups show together.

    Returns:
        The data with that scatter's columns, and the number of tests that have it.
    """
    fitted = [
        (group, group.summary) for group in groups if group.summary and group.summary.misfits[0]
    ]
    is_short = [len(each.used) - len(each.free) <= MOST_SPARE_ROWS for _, each in fitted]
    if not any(is_short):
        return data, 0
    tests = [
        (misfits, each.misfits[1], each.used) for _, each in fitted if (misfits := each.misfits[0])
    ]
    data, sharing = with_shared_scatter(data, tests, is_short)
    fit_groups(data, [fitted[number][0] for number in sharing], law, settings, iter)
    return data, len(sharing)


def any_in_each(marks: Mask, groups: Sequence[Indices]) -> list[bool]:
    """Whether each group of rows has one that is marked."""
    if not groups:
        return []
    firsts = np.cumsum([0, *map(len, groups[:-1])])
    return list(np.logical_or.reduceat(marks[np.concatenate(groups)], firsts).tolist())


def _screen(
    data: Measurements,
    group: FleetGroup,
    law: Law,
    settings: FitSettings,
    added: dict[str, Floats],
) -> _Planned | None:
    """Choose the group's rows. What its readings at rest show goes into the `added` columns."""
    try:
        screened = choose_rows(data.take(group.rows), law, settings.model, settings.instruments)
    except InputError as error:
        group.error = str(error)
        return None
    kept, reasons = screened.data.is_usable, screened.data.table["reason"].to_numpy()
    group.used, group.codes = group.rows[kept], tuple(w.code for w in screened.warnings)
    group.reasons = dict(zip(group.rows[~kept].tolist(), reasons[~kept], strict=True))
    columns = tuple(name for name in ADDED_COLUMNS if name in screened.data)
    if data.taps:  # one of them may have been left out
        columns += ("head_loss", "friction_factor")
    for name in columns:
        added.setdefault(name, np.zeros(len(data)))[group.rows] = screened.data[name]
    return FitPlan(screened.law or law, screened.settings, screened.every_regime), columns


def _batches(
    data: Measurements, waiting: Sequence[tuple[FleetGroup, _Planned]], settings: FitSettings
) -> Iterator[tuple[_Planned, list[FleetGroup]]]:
    """Groups that are alike enough to share a model, a batch at a time."""
    series = series_codes(data)
    bore = Batch(data).get("diameter", 1.0)
    # A model has one k_r, and a fine tube must not change what the others are compared with.
    special = Batch(data).get("relative_k_r", 0.0) * bore + bore * (bore < FINE_TUBE)
    by_length: dict[Hashable, tuple[_Planned, list[FleetGroup]]] = {}
    for group, planned in waiting:
        plan, columns = planned
        key = len(group.used), plan.law.name, id(plan.model), plan.every_regime, columns
        by_length.setdefault(key, (planned, []))[1].append(group)
    for planned, members in by_length.values():
        used = np.array([group.used for group in members])
        unusual = (np.ptp(series[used], axis=1) > 0) | special[used].any(axis=1)
        alike: dict[Hashable, list[FleetGroup]] = {}
        for group, odd in zip(members, unusual.tolist(), strict=True):
            pattern = _pattern(series, special, group.used) if odd else None
            alike.setdefault(pattern, []).append(group)
        batched = can_batch(planned[0].law, settings) and used.shape[1] <= _MOST_ROWS_BATCHED
        most = _CELLS_A_BATCH // used.shape[1] if batched else 1
        for same in alike.values():
            yield from ((planned, same[i : i + most]) for i in range(0, len(same), most))


def _pattern(series: Indices, special: np.ndarray, used: Indices) -> Hashable:
    own = find_series(series[used], len(used))
    return None if own is None else own.tobytes(), tuple(np.unique(special[used].round(15)))


def _fit_batch(
    rows: Batch,
    used: Indices,
    codes: Sequence[tuple[str, ...]],
    plan: FitPlan,
    settings: FitSettings,
) -> list[Summary | str]:
    """Each group's summary, or why it has no fit."""
    found: dict[int, Summary] = {}
    try:
        for result in fit_pipes(rows, plan, settings, not can_batch(plan.law, settings)):
            earlier = [codes[place] for place in result.places.tolist()]
            summaries = summarise(result, plan.model, used[result.places], earlier)
            found |= zip(result.places.tolist(), summaries, strict=True)
    except InputError as error:
        if rows.count == 1:
            return [str(error)]
        # Find which group it is: halve the batch.
        return [
            outcome
            for half in np.array_split(np.arange(rows.count), 2)
            for outcome in _fit_batch(
                rows.pick(half), used[half], [codes[j] for j in half], plan, settings
            )
        ]
    return [found[place] for place in range(rows.count)]
