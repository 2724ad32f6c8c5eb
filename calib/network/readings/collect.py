"""A network's readings: what was measured, where, in which snapshot, and how well."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.boundaries import Boundaries
from calib.network.model.engine import Snapshot
from calib.network.model.layout import Layout, Mask, check_spellings
from calib.network.readings.files.sources import Source
from calib.network.readings.loggers import per_unit
from calib.network.readings.matching import Given, match_sensors
from calib.network.readings.series import Logs, read_logs
from calib.network.readings.summary import REASONS, LogSummary
from calib.network.settings import LogSettings, NetworkSettings
from calib.predict import FitWarning

__all__ = ["Given", "Readings", "read_readings"]

USUAL_HEAD_ERROR, USUAL_FLOW_ERROR = 0.5, 0.02  # m; a share of the meter's typical flow
_COLUMNS = ["file", "line", "name", "quantity", "id", "place", "time", "case", "value", "error"]


@dataclass(frozen=True)
class Readings:
    """A row of `table` for each reading that is compared with the model, in SI.

    It has the `file` and `line`, the logger's `name`, the `quantity`, the `id` and its `place` in
    the layout, the `time` and `case`, the `sensor` and `snapshot` by number, and the `value`. A
    pressure or a level is that at the node's own elevation. The `error` is `stated` or usual, and
    `validation` marks the readings that are kept out of the fit.
    """

    table: pd.DataFrame
    snapshots: list[Snapshot]
    sources: list[Source]
    boundaries: Boundaries = ()
    log: LogSummary = field(default_factory=LogSummary)
    warnings: tuple[FitWarning, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, column: str) -> Any:
        return self.table[column].to_numpy()

    def without(self, rows: Mask) -> Self:
        kept = self.table[~rows].reset_index(drop=True)
        return replace(self, table=kept.assign(sensor=pd.factorize(kept["sensor"])[0]))

    def describe(self, row: int) -> str:
        at = self.table.iloc[row]
        return (
            f"{at['quantity']} at {at['id']}, {self.snapshots[at['snapshot']]} ({at['file']}, "
            f"line {at['line']})"
        )


def read_readings(
    given: Given | Sequence[Given], layout: Layout, settings: NetworkSettings
) -> Readings:
    matched = match_sensors(given, layout, settings.logs)
    found, sources = read_logs(matched, layout, settings.logs), matched.sources
    rows = _compared_rows(found, sources)
    table = rows[rows["quantity"] != "demand"].reset_index(drop=True)
    if table.empty:
        raise _nothing_usable(found, sources)
    sources[0].notes += found.notes
    check_spellings(rows["case"].unique(), "cases")
    seconds = table["time"].round().astype(int)
    table["snapshot"] = table.groupby([table["case"], seconds], sort=False).ngroup()
    firsts = table.drop_duplicates("snapshot")
    moments = list(zip(firsts["case"], seconds[firsts.index].tolist(), strict=True))
    extra = _added_demands(rows[rows["quantity"] == "demand"], moments)
    snapshots = [Snapshot(time, tuple(extra[case, time].items()), case) for case, time in moments]
    table["is_flow"] = table["quantity"] == "flow"
    table["sensor"] = table.groupby(["is_flow", "place", "name"], sort=False).ngroup()
    table["error"], table["stated"] = _errors(table, layout, settings.logs)
    table["validation"] = _kept_out(table["time"].to_numpy(), settings.validation.begins, found)
    warnings = (*found.warnings, *matched.warnings)
    return Readings(table, snapshots, sources, found.boundaries, found.summary, warnings)


def _compared_rows(found: Logs, sources: Sequence[Source]) -> pd.DataFrame:
    """The rows in use that do not drive the model, in the order of their files."""
    logs = [log for log in found.logs if not log.target.drives]
    if not logs:
        return pd.DataFrame(columns=_COLUMNS)
    used = [log.used for log in logs]
    sensors = [
        (log.name, log.target.sensor.kind, log.target.sensor.id, log.target.place) for log in logs
    ]
    about = pd.DataFrame(sensors, columns=["name", "quantity", "id", "place"])
    about = about.iloc[np.repeat(np.arange(len(logs)), [len(rows) for rows in used])]
    rows = pd.concat([pd.concat(used, ignore_index=True), about.reset_index(drop=True)], axis=1)
    rows["file"] = np.array([source.name for source in sources], object)[rows["source"]]
    return rows.sort_values(["source", "line", "column"], kind="stable", ignore_index=True)[
        _COLUMNS
    ]


def _nothing_usable(found: Logs, sources: Sequence[Source]) -> InputError:
    names = ", ".join(source.name for source in sources) or "readings"
    why = [f"Line {row['line']}: {row['reason']}." for s in sources for row in s.left_out]
    why = [*(warning.message for warning in found.warnings if warning.code != "clock_change"), *why]
    why += [f"Left out of {s.name}: {REASONS[s.reason]}." for s in found.summary.stretches]
    if found.boundaries:
        why.append('Every logger drives the model: set "drives" to no for those to be matched.')
    return InputError(
        f"{names}: there is no usable pressure, head or flow. {''.join(why[:1])}".strip()
    )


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
        ("--pressure-error", settings.pressure_error, ~is_flow),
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


def _kept_out(times: Floats, begins: float | pd.Timestamp | None, found: Logs) -> Mask:
    if begins is None:
        return np.zeros(len(times), bool)
    if isinstance(begins, pd.Timestamp):
        if found.dated is None:
            raise InputError(
                '--validate-from is a date, but the readings have none. Give a time, as in "24 h".'
            )
        begins = found.dated.timeline.since_start("--validate-from", begins)
    later = times >= begins - 0.5
    if later.all() or not later.any():
        when = found.summary.when
        raise InputError(
            f"--validate-from, at {when(begins)}, leaves no readings to "
            f"{'fit' if later.all() else 'validate on'}: they run from {when(times.min())} to "
            f"{when(times.max())}."
        )
    return later
