"""Fit the groups of a fleet in batches, and summarise each group for the table.

The fixed costs of a fit dwarf the arithmetic of twenty rows. So groups with the same number of rows
and the same series form a batch, and go through the steps of a fit together.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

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
from calib.fitting.record import named_estimates, residual_metrics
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
# A batch has at most the first number of rows in all. A group with more rows than the second number
# is fitted alone.
_CELLS_A_BATCH, _MOST_ROWS_BATCHED = 70_000, 2000


class Summary(NamedTuple):
    """The result of one group's fit. It is a tuple, which a large fleet can build quickly.

    Attributes:
        estimates: The estimate of each parameter, by name.
        free: The parameters that were fitted, apart from a spline's coefficients.
        roughness: The name of the fitted roughness, with its standard error for independent rows.
            It is None if no roughness was fitted.
        size: The diameter, in the unit of that roughness.
        used: The positions in the whole data of the rows that were fitted.
        rms_percent: The RMS of ln(measured/predicted), in per cent.
        practice: The table's cells on the Hazen-Williams C, Manning's n, the regime and the nearest
            published condition, or on a fitting's Kv and Cv.
        codes: The codes of the fit's warnings.
        assumed: The standard uncertainty of each assumed calibration error, by its source.
        misfits: The residuals of the group's batch, if its scatter can be pooled, and the group's
            position in that batch.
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
        """The verdict that the group's warnings imply."""
        return judge(self.codes)


def summarise(
    result: BatchResult,
    settings: ModelSettings,
    used: Indices,
    earlier_codes: Sequence[Sequence[str]],
) -> list[Summary]:
    """Summarise each pipe's fit.

    Args:
        result: The fits of some pipes.
        settings: The user's choice of the parameters to fit and to fix.
        used: The positions of their rows in the whole data, with the shape (pipes, rows).
        earlier_codes: For each pipe, the codes of the warnings from choosing its rows.

    Returns:
        A summary for each pipe.
    """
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
    rms, named = residual_metrics(fitted.readings)[0].tolist(), named_estimates(fitted, settings)
    fitted_rows = (
        [
            pipe_rows[~is_outlier]
            for pipe_rows, is_outlier in zip(used, result.outliers, strict=True)
        ]
        if result.robust
        else used
    )
    misfits = zip([Misfits.of(fitted)] * count, range(count), strict=True)
    columns = named, free, roughness, sizes, fitted_rows, rms, _practice(fitted), codes
    return list(map(Summary, *columns, [fitted.assumed] * count, misfits))


def _practice(fitted: Fitted) -> list[dict[str, Any]]:
    """Return each pipe's cells in the terms of practice, at its middle flow, or its Kv and Cv."""
    if fitted.model.is_fitting:
        bores, cells = fitted.rows["diameter"].reshape(fitted.rows.count, -1), []
        for estimates, pipe_bores in zip(
            named_estimates(fitted, ModelSettings()), bores, strict=True
        ):
            coefficients = flow_coefficients(estimates["K"], pipe_bores)
            names = ("kv", "kv_low", "kv_high", "cv")
            cells.append(
                dict(zip(names, [*coefficients[0], coefficients[1][0]], strict=True))
                if coefficients
                else {}
            )
        return cells
    if (states := pipe_states(fitted)) is None:
        return [{}] * fitted.rows.count
    middle = states.friction.shape[1] // 2
    band = hazen_williams_c(states, friction_band(fitted, states)[::-1])[..., middle]
    columns = {
        "hazen_williams_c": hazen_williams_c(states, states.friction)[:, middle],
        "hazen_williams_c_low": band[0],
        "hazen_williams_c_high": band[1],
        "manning_n": manning_n(states.friction, states.diameter)[:, middle],
        "regime": states.regime[:, middle],
        "nearest_published": states.nearest,
    }
    table_rows = zip(
        states.valid.tolist(), *(column.tolist() for column in columns.values()), strict=True
    )
    # NaN, which does not equal itself, stands for a cell that does not apply.
    return [
        {
            name: cell
            for name, cell in zip(columns, table_row, strict=True)
            if valid and cell == cell
        }
        for valid, *table_row in table_rows
    ]


@dataclass
class FleetGroup:
    """One group of a fleet, with its result or the reason why it has none.

    Attributes:
        labels: The group's value in each column by which the data are split.
        rows: The positions of all its rows in the whole data.
        used: The positions of the rows that were chosen for the fit.
        codes: The codes of the warnings from choosing those rows.
        reasons: The reason why each other row, or a dropped outlier, was left out, by its position.
        summary: The result, once the group has been fitted.
        error: The reason why the group has no fit.
        calibration: The complete fit, with its draws and messages. It is made only on request.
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
        """The group's labels, joined by " / "."""
        return " / ".join(label or "(blank)" for label in self.labels)


# This is a group's plan, with the names of the columns that screening added to its rows.
_Planned = tuple[FitPlan, tuple[str, ...]]


def fit_groups(
    data: Measurements,
    groups: Sequence[FleetGroup],
    law: Law,
    settings: FitSettings,
    progress: Progress,
) -> None:
    """Fit the groups in batches, and set each group's `summary` or `error` in place.

    Args:
        data: The measurements of the whole fleet.
        groups: The groups to fit.
        law: The friction law.
        settings: The settings of the fit.
        progress: A function that wraps the list of groups to show progress.
    """
    usual_plan: _Planned = FitPlan(law, settings.model), ()
    marked = any_in_each(needs_screening(data, law, settings.model), [g.rows for g in groups])
    shortest_log = SHORTEST_LOG if data.logged else len(data) + 1
    added: dict[str, Floats] = {}
    plans = [
        _screen(data, g, law, settings, added)
        if is_marked or len(g.rows) >= shortest_log
        else usual_plan
        for g, is_marked in zip(groups, marked, strict=True)
    ]
    waiting = [(g, plan) for g, plan in zip(groups, plans, strict=True) if plan is not None]
    batches = list(_batches(data, waiting, settings))
    tasks = []
    for (plan, columns), batch_groups in batches:
        used, codes = np.array([g.used for g in batch_groups]), [g.codes for g in batch_groups]
        rows = replace(data, labels=pd.DataFrame()).take(used.ravel())
        if columns:
            added_columns = {name: added[name][used.ravel()] for name in columns}
            rows = replace(rows, table=rows.table.assign(**added_columns))
        tasks.append((Batch(rows, len(used)), used, codes, plan, settings.for_one_of(len(batches))))
    outcomes = (x for part in run_tasks(_fit_batch, tasks, settings.method.jobs) for x in part)
    in_order = [group for _, batch_groups in batches for group in batch_groups]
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
    """Fit the short tests again, with the pooled scatter of the fleet's tests.

    Args:
        data: The measurements of the whole fleet.
        groups: The groups, already fitted once. The short tests' summaries are replaced in place.
        law: The friction law.
        settings: The settings of the fit.

    Returns:
        The data with the columns of the pooled scatter, and the number of tests that use it.
    """
    fitted = [
        (group, group.summary) for group in groups if group.summary and group.summary.misfits[0]
    ]
    is_short = [len(summary.used) - len(summary.free) <= MOST_SPARE_ROWS for _, summary in fitted]
    if not any(is_short):
        return data, 0
    tests = [
        (misfits, summary.misfits[1], summary.used)
        for _, summary in fitted
        if (misfits := summary.misfits[0])
    ]
    data, sharing = with_shared_scatter(data, tests, is_short)
    fit_groups(data, [fitted[number][0] for number in sharing], law, settings, iter)
    return data, len(sharing)


def any_in_each(marks: Mask, groups: Sequence[Indices]) -> list[bool]:
    """Find which groups have a marked row.

    Args:
        marks: A mask of the rows.
        groups: The positions of each group's rows. No group may be empty.

    Returns:
        For each group, whether any of its rows is marked.
    """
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
    """Choose a group's rows, and note them and any warnings or error in the group.

    Args:
        data: The measurements of the whole fleet.
        group: The group, which is changed in place.
        law: The friction law.
        settings: The settings of the fit.
        added: The columns that screening adds or changes, such as the offset at rest, over the
            whole data. This group's values are written into them.

    Returns:
        The group's plan and the names of its added columns, or None if it cannot be fitted.
    """
    try:
        screened = choose_rows(data.take(group.rows), law, settings.model, settings.instruments)
    except InputError as error:
        group.error = str(error)
        return None
    is_usable, reasons = screened.data.is_usable, screened.data.table["reason"].to_numpy()
    group.used, group.codes = group.rows[is_usable], tuple(w.code for w in screened.warnings)
    group.reasons = dict(zip(group.rows[~is_usable].tolist(), reasons[~is_usable], strict=True))
    columns = tuple(name for name in ADDED_COLUMNS if name in screened.data)
    # A tap may have been left out, which changes the loss.
    if data.taps:
        columns += ("head_loss", "friction_factor")
    for name in columns:
        added.setdefault(name, np.zeros(len(data)))[group.rows] = screened.data[name]
    return FitPlan(screened.law or law, screened.settings, screened.every_regime), columns


def _batches(
    data: Measurements, waiting: Sequence[tuple[FleetGroup, _Planned]], settings: FitSettings
) -> Iterator[tuple[_Planned, list[FleetGroup]]]:
    """Yield batches of groups that are alike enough to share a model, each with its plan."""
    series = series_codes(data)
    bore = Batch(data).get("diameter", 1.0)
    # A model has only one k_r, and a fine tube must not change which published conditions the other
    # pipes are compared with. So both split a batch.
    special = Batch(data).get("relative_k_r", 0.0) * bore + bore * (bore < FINE_TUBE)
    by_length: dict[Hashable, tuple[_Planned, list[FleetGroup]]] = {}
    for group, planned in waiting:
        plan, columns = planned
        key = len(group.used), plan.law.name, id(plan.model), plan.every_regime, columns
        by_length.setdefault(key, (planned, []))[1].append(group)
    for planned, same_length in by_length.values():
        used = np.array([group.used for group in same_length])
        unusual = (np.ptp(series[used], axis=1) > 0) | special[used].any(axis=1)
        alike: dict[Hashable, list[FleetGroup]] = {}
        for group, is_unusual in zip(same_length, unusual.tolist(), strict=True):
            pattern = _pattern(series, special, group.used) if is_unusual else None
            alike.setdefault(pattern, []).append(group)
        batched = can_batch(planned[0].law, settings) and used.shape[1] <= _MOST_ROWS_BATCHED
        batch_size = _CELLS_A_BATCH // used.shape[1] if batched else 1
        for same in alike.values():
            yield from (
                (planned, same[i : i + batch_size]) for i in range(0, len(same), batch_size)
            )


def _pattern(series: Indices, special: np.ndarray, used: Indices) -> Hashable:
    """Return a key that is equal for groups with the same series and the same `special` values."""
    group_series = find_series(series[used], len(used))
    return None if group_series is None else group_series.tobytes(), tuple(
        np.unique(special[used].round(15))
    )


def _fit_batch(
    rows: Batch,
    used: Indices,
    codes: Sequence[tuple[str, ...]],
    plan: FitPlan,
    settings: FitSettings,
) -> list[Summary | str]:
    """Fit a batch, and return each group's summary or the reason why it has no fit."""
    by_position: dict[int, Summary] = {}
    try:
        for result in fit_pipes(rows, plan, settings, not can_batch(plan.law, settings)):
            earlier = [codes[position] for position in result.positions.tolist()]
            summaries = summarise(result, plan.model, used[result.positions], earlier)
            by_position |= zip(result.positions.tolist(), summaries, strict=True)
    except InputError as error:
        if rows.count == 1:
            return [str(error)]
        # Halve the batch to find the group that caused the error.
        return [
            outcome
            for half in np.array_split(np.arange(rows.count), 2)
            for outcome in _fit_batch(
                rows.pick(half), used[half], [codes[j] for j in half], plan, settings
            )
        ]
    return [by_position[position] for position in range(rows.count)]
