"""A network's readings: what was measured, where, in which snapshot, and how well."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.drive import Boundaries
from calib.network.model.engine import Snapshot
from calib.network.model.layout import Layout, check_spellings
from calib.network.readings.channels import LogFile
from calib.network.readings.logs.driving import make_boundaries
from calib.network.readings.logs.screening import (
    REASONS,
    LogSummary,
    about_faults,
    drop_repeats,
    screen,
    summarise,
)
from calib.network.readings.logs.series import ROW, Logs, read_logs, thin
from calib.network.readings.matching import Given, match_sensors
from calib.network.readings.targets import per_unit
from calib.network.settings import LogSettings, NetworkSettings
from calib.predict import FitWarning

__all__ = ["Given", "Readings", "read_readings"]

_EXPLAINING = ("dead_logger", "boundary_gap", "unused_logger")  # why no reading may be left
USUAL_HEAD_ERROR, USUAL_FLOW_ERROR = 0.5, 0.02  # m; a share of the meter's typical flow
# Of a hydrant test: one reading of a hand-held gauge, in metres, and a share of the flow.
USUAL_GAUGE_ERROR, USUAL_HYDRANT_ERROR = 0.2, 0.03
_FLOW_EXPONENT = 1.85  # a drop grows at most as this power of the hydrant's flow


@dataclass(frozen=True)
class Readings:
    """A row of `table` for each reading that is compared with the model, in SI.

    It has the `file` and `line`, the logger's `name`, the `quantity`, the `id` and its `place` in
    the layout, the `time` and `case`, the `sensor` and `snapshot` by number, and the `value`. A
    pressure or a level is that at the node's own elevation. The `error` is `stated` or usual, and
    `validation` marks the readings that are kept out of the fit. `test_error` is the further error
    that the gauges of one hydrant test share.
    """

    table: pd.DataFrame
    snapshots: list[Snapshot]
    sources: list[LogFile]
    boundaries: Boundaries = ()
    log: LogSummary = field(default_factory=LogSummary)
    warnings: tuple[FitWarning, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Any:
        return self.table[column].to_numpy()

    def describe(self, row: int) -> str:
        at = self.table.iloc[row]
        snapshot = self.snapshots[at["snapshot"]]
        when = self.log.when(at["time"]) if self.log.start and not snapshot.case else snapshot
        return f"{at['quantity']} at {at['name']}, {when} ({at['file']}, line {at['line']})"


def read_readings(
    given: Given | Sequence[Given], layout: Layout, settings: NetworkSettings
) -> Readings:
    matched = match_sensors(given, layout, settings.logs)
    found, sources = read_logs(matched, layout, settings.logs), matched.sources
    for log in found.loggers:
        drop_repeats(log)
    if not settings.logs.keep_suspect:
        screen(found.loggers, layout)
    found.notes += thin(found.loggers, settings.logs.step)
    boundaries = make_boundaries(found, layout)
    summary = summarise(found)
    warnings = (*found.warnings, *about_faults(summary), *matched.warnings)
    rows = _compared_rows(found, sources)
    table = rows[rows["quantity"] != "demand"].reset_index(drop=True)
    if table.empty:
        raise _nothing_usable(sources, summary, warnings)
    sources[0].notes += found.notes
    check_spellings(rows["case"].unique(), "cases")
    seconds = table["time"].round().astype(int)
    table["snapshot"] = table.groupby([table["case"], seconds], sort=False).ngroup()
    firsts = table.drop_duplicates("snapshot")
    moments = list(zip(firsts["case"], seconds[firsts.index].tolist(), strict=True))
    extra = _added_demands(rows[rows["quantity"] == "demand"], moments)
    snapshots = [
        Snapshot(time, tuple(extra[case, time].items()), case, quantity == "drop")
        for (case, time), quantity in zip(moments, firsts["quantity"], strict=True)
    ]
    table["is_flow"] = table["quantity"] == "flow"
    is_drop = table["quantity"] == "drop"
    table["sensor"] = table.groupby([is_drop, "is_flow", "place", "name"], sort=False).ngroup()
    errors, stated = _errors(table, layout, settings.logs)
    flows = np.array([sum(dict(each.extra).values()) for each in snapshots])[table["snapshot"]]
    drops = table["value"].to_numpy()[is_drop]
    of_gauge, of_flow = drop_errors(drops, flows[is_drop], layout, settings.logs)
    if not (table[is_drop].groupby("snapshot")["place"].nunique() > 1).any():  # so none is shared
        of_gauge, of_flow = np.hypot(of_gauge, of_flow), 0 * of_flow
    errors[is_drop] = of_gauge
    stated[is_drop] = bool(settings.logs.pressure_error and settings.logs.flow_error)
    table["error"], table["stated"], table["test_error"] = errors, stated, 0.0
    table.loc[is_drop, "test_error"] = of_flow
    begins = settings.validation.begins
    table["validation"] = _kept_out(table["time"].to_numpy(), begins, found, summary)
    return Readings(table, snapshots, sources, boundaries, summary, warnings)


def _compared_rows(found: Logs, sources: Sequence[LogFile]) -> pd.DataFrame:
    """The rows in use that do not drive the model, in the order of their files."""
    logs = [log for log in found.logs if not log.target.drives]
    used = [log.rows[log.used] for log in logs]
    rows = np.concatenate([np.zeros(0, ROW), *used])
    order = np.lexsort((rows["column"], rows["line"], rows["source"]))
    rows, owner = rows[order], np.repeat(np.arange(len(logs)), [len(own) for own in used])[order]
    return pd.DataFrame(
        {
            "file": np.array([source.name for source in sources], object)[rows["source"]],
            "line": rows["line"],
            "name": np.array([log.name for log in logs], object)[owner],
            "quantity": np.array([log.kind for log in logs], object)[owner],
            "id": np.array([log.target.sensor.id for log in logs], object)[owner],
            "place": np.array([log.target.place for log in logs], np.intp)[owner],
            **{key: rows[key] for key in ("time", "case", "value", "error")},
        }
    )


def _nothing_usable(
    sources: Sequence[LogFile], summary: LogSummary, warnings: Sequence[FitWarning]
) -> InputError:
    """With the likeliest reason."""
    names = ", ".join(source.name for source in sources) or "readings"
    why = [warning.message for warning in warnings if warning.code in _EXPLAINING]
    why += [f"Line {row['line']}: {row['reason']}." for s in sources for row in s.left_out]
    if summary.loggers and all(logger.drives for logger in summary.loggers):
        why.append('Every logger drives the model: set "drives" to no for those to be matched.')
    why += [f"Left out of {s.name}: {REASONS[s.reason]}." for s in summary.stretches[:1]]
    return InputError(" ".join([f"{names}: there is no usable pressure, head or flow.", *why[:1]]))


def _added_demands(
    rows: pd.DataFrame, moments: Sequence[tuple[str, int]]
) -> dict[tuple[str, int], dict[int, float]]:
    """A demand holds for its case: at its time, or throughout if it has none."""
    extra: dict[tuple[str, int], dict[int, float]] = {moment: {} for moment in moments}
    cases: dict[str, list[tuple[str, int]]] = {}
    for moment in moments:
        cases.setdefault(moment[0], []).append(moment)
    for row in rows.to_dict("records"):
        where = f"{row['file']}, line {row['line']}"
        if np.isnan(row["time"]):
            own = cases.get(row["case"], [])
        else:
            own = [moment] if (moment := (row["case"], round(row["time"]))) in extra else []
        if not own:
            raise InputError(f"{where}: no reading has the case and the time of this demand.")
        for moment in own:
            if extra[moment].setdefault(row["place"], row["value"]) != row["value"]:
                raise InputError(f"{where}: {row['id']!r} has another demand in the same case.")
    return {
        moment: {node: flow for node, flow in added.items() if flow}
        for moment, added in extra.items()
    }


def _errors(table: pd.DataFrame, layout: Layout, settings: LogSettings) -> tuple[Floats, Mask]:
    """Each reading's standard error, and whether the user gave it."""
    errors, is_flow = table["error"].to_numpy(copy=True), table["is_flow"].to_numpy()
    typical = np.sqrt((table["value"] ** 2).groupby(table["sensor"]).transform("mean").to_numpy())
    typical = np.maximum(typical, 1e-4)
    for flag, given, own in (
        (
            "--pressure-error",
            settings.pressure_error,
            ~is_flow & (table["quantity"] != "drop").to_numpy(),
        ),
        ("--flow-error", settings.flow_error, is_flow),
    ):
        missing = own & np.isnan(errors)
        if given is not None:
            per = per_unit(given.dimension, table["value"].to_numpy(), layout)
            errors = np.where(missing, given.value * per, errors)
        elif missing.any() and (own & ~missing).any():
            at = table[missing].iloc[0]
            raise InputError(
                f"{at['file']}, line {at['line']}: it has no error, and others like it have. Give "
                f"{at['name']} one, or add {flag}."
            )
    stated = np.isfinite(errors)
    usual = np.where(is_flow, USUAL_FLOW_ERROR * typical, USUAL_HEAD_ERROR)
    # A share of a flow near zero would be an error near zero.
    return np.where(stated, np.maximum(errors, 1e-3 * typical * is_flow), usual), stated


def drop_errors(
    drops: Floats, flows: Floats, layout: Layout, settings: LogSettings
) -> tuple[Floats, Floats]:
    """Return a drop's standard errors (m): from two readings of a gauge, and from the flow."""
    gauge, share = np.full(len(drops), USUAL_GAUGE_ERROR), np.full(len(drops), USUAL_HYDRANT_ERROR)
    if of_gauge := settings.pressure_error:
        gauge = of_gauge.value * per_unit(of_gauge.dimension, drops, layout)
    if of_flow := settings.flow_error:
        share = of_flow.value * per_unit(of_flow.dimension, flows, layout) / flows
    return np.sqrt(2) * gauge, _FLOW_EXPONENT * share * np.abs(drops)


def _kept_out(
    times: Floats, begins: float | pd.Timestamp | None, found: Logs, summary: LogSummary
) -> Mask:
    if begins is None:
        return np.zeros(len(times), bool)
    if isinstance(begins, pd.Timestamp):
        if found.timeline is None:
            raise InputError(
                '--validate-from is a date, but the readings have none. Give a time, as in "24 h".'
            )
        begins = found.timeline.since_start("--validate-from", begins)
    later = times >= begins - 0.5
    if later.all() or not later.any():
        when = summary.when
        raise InputError(
            f"--validate-from, at {when(begins)}, leaves no readings to "
            f"{'fit' if later.all() else 'validate on'}: they run from {when(times.min())} to "
            f"{when(times.max())}."
        )
    return later
