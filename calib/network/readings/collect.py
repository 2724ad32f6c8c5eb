"""The table of a network's readings: what was measured, where, when, and how accurately."""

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

# The warnings with these codes can explain why no reading is left.
_EXPLAINING = ("dead_logger", "boundary_gap", "unused_logger")
# The default standard error (m) of a pressure, a head or a level.
USUAL_HEAD_ERROR = 0.5
# The default standard error of a flow, as a share of the meter's RMS flow.
USUAL_FLOW_ERROR = 0.02
# The default standard error (m) of one reading of a hand-held gauge in a hydrant test.
USUAL_GAUGE_ERROR = 0.2
# The default standard error of a hydrant's flow, as a share of that flow.
USUAL_HYDRANT_ERROR = 0.03
# A drop grows at most as this power of the hydrant's flow.
_FLOW_EXPONENT = 1.85


@dataclass(frozen=True)
class Readings:
    """The readings that are compared with the model, and the logs that drive it.

    The table has one row for each compared reading, in SI, with these columns:

    - `file` and `line` say where the reading is written, and `name` is its logger's name.
    - `quantity` is what was measured, and `is_flow` says whether that is a flow.
    - `id` is the node's or the link's ID, and `place` is its index in the layout.
    - `time` is in seconds after hour 0, and `case` names any case, such as a hydrant test.
    - `sensor` and `snapshot` are the numbers of the reading's sensor and snapshot.
    - `value` is in m or m³/s. A pressure or a level is referred to the node's elevation.
    - `error` is the standard error, and `stated` says whether it was given or is the default.
    - `test_error` is the further standard error that the gauges of one hydrant test share.
    - `validation` marks the readings that are kept out of the fit to test it.

    Indexing by a column's name returns that column as an array.

    Attributes:
        table: The compared readings.
        snapshots: The moments at which the model is read, by their numbers.
        sources: The files that were read, with the sensors' file last if there is one.
        boundaries: The logged series that drive the model.
        log: The summary of the loggers, and of the stretches that are missing or left out.
        warnings: The warnings that arose in reading the files.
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
        """Describe one reading for a message.

        Args:
            row: The index of the reading in the table.

        Returns:
            The reading's quantity, logger and time, with its file and line.
        """
        entry = self.table.iloc[row]
        snapshot = self.snapshots[entry["snapshot"]]
        when = self.log.when(entry["time"]) if self.log.start and not snapshot.case else snapshot
        return (
            f"{entry['quantity']} at {entry['name']}, {when} "
            f"({entry['file']}, line {entry['line']})"
        )


def read_readings(
    given: Given | Sequence[Given], layout: Layout, settings: NetworkSettings
) -> Readings:
    """Read a network's files of readings, and prepare them for a fit.

    Each channel is matched to a sensor, converted to SI and put on the model's clock. Faulty
    stretches are left out, and dense logs are thinned. The loggers that drive the model become
    boundaries, and the other readings get their standard errors.

    Args:
        given: The readings: a table, a mapping of quantities to EPANET's calibration files, or a
            list of either.
        layout: The model's nodes and links.
        settings: All the settings of the calibration.

    Returns:
        The readings to compare with the model, and the boundaries that drive it.

    Raises:
        InputError: If a file cannot be understood, contradicts the model or the settings, or leaves
            no usable reading.
    """  # noqa: DOC501
    matched = match_sensors(given, layout, settings.logs)
    all_logs, sources = read_logs(matched, layout, settings.logs), matched.sources
    for log in all_logs.loggers:
        drop_repeats(log)
    if not settings.logs.keep_suspect:
        screen(all_logs.loggers, layout)
    all_logs.notes += thin(all_logs.loggers, settings.logs.step)
    boundaries = make_boundaries(all_logs, layout)
    summary = summarise(all_logs)
    warnings = (*all_logs.warnings, *about_faults(summary), *matched.warnings)
    rows = _compared_rows(all_logs, sources)
    table = rows[rows["quantity"] != "demand"].reset_index(drop=True)
    if table.empty:
        raise _nothing_usable(sources, summary, warnings)
    sources[0].notes += all_logs.notes
    check_spellings(rows["case"].unique(), "cases")
    seconds = table["time"].round().astype(int)
    table["snapshot"] = table.groupby([table["case"], seconds], sort=False).ngroup()
    first_rows = table.drop_duplicates("snapshot")
    moments = list(zip(first_rows["case"], seconds[first_rows.index].tolist(), strict=True))
    added_demands = _added_demands(rows[rows["quantity"] == "demand"], moments)
    snapshots = [
        Snapshot(time, tuple(added_demands[case, time].items()), case, quantity == "drop")
        for (case, time), quantity in zip(moments, first_rows["quantity"], strict=True)
    ]
    table["is_flow"] = table["quantity"] == "flow"
    is_drop = table["quantity"] == "drop"
    table["sensor"] = table.groupby([is_drop, "is_flow", "place", "name"], sort=False).ngroup()
    errors, stated = _standard_errors(table, layout, settings.logs)
    flows = np.array([sum(dict(each.extra).values()) for each in snapshots])[table["snapshot"]]
    drops = table["value"].to_numpy()[is_drop]
    gauge_error, flow_error = drop_errors(drops, flows[is_drop], layout, settings.logs)
    # If no test has several gauges, no error is shared, and the flow's error joins the gauge's.
    if not (table[is_drop].groupby("snapshot")["place"].nunique() > 1).any():
        gauge_error, flow_error = np.hypot(gauge_error, flow_error), 0 * flow_error
    errors[is_drop] = gauge_error
    stated[is_drop] = bool(settings.logs.pressure_error and settings.logs.flow_error)
    table["error"], table["stated"], table["test_error"] = errors, stated, 0.0
    table.loc[is_drop, "test_error"] = flow_error
    begins = settings.validation.begins
    table["validation"] = _validation_mask(table["time"].to_numpy(), begins, all_logs, summary)
    return Readings(table, snapshots, sources, boundaries, summary, warnings)


def _compared_rows(all_logs: Logs, sources: Sequence[LogFile]) -> pd.DataFrame:
    """Return a table of the rows in use that do not drive the model, in the order of the files."""
    logs = [log for log in all_logs.logs if not log.target.drives]
    used = [log.rows[log.used] for log in logs]
    rows = np.concatenate([np.zeros(0, ROW), *used])
    order = np.lexsort((rows["column"], rows["line"], rows["source"]))
    rows, log_index = (
        rows[order],
        np.repeat(np.arange(len(logs)), [len(log_rows) for log_rows in used])[order],
    )
    return pd.DataFrame(
        {
            "file": np.array([source.name for source in sources], object)[rows["source"]],
            "line": rows["line"],
            "name": np.array([log.name for log in logs], object)[log_index],
            "quantity": np.array([log.kind for log in logs], object)[log_index],
            "id": np.array([log.target.sensor.id for log in logs], object)[log_index],
            "place": np.array([log.target.place for log in logs], np.intp)[log_index],
            **{key: rows[key] for key in ("time", "case", "value", "error")},
        }
    )


def _nothing_usable(
    sources: Sequence[LogFile], summary: LogSummary, warnings: Sequence[FitWarning]
) -> InputError:
    """Build the error that says that no reading is usable, with the likeliest reason."""
    names = ", ".join(source.name for source in sources) or "readings"
    reasons = [warning.message for warning in warnings if warning.code in _EXPLAINING]
    reasons += [f"Line {row['line']}: {row['reason']}." for s in sources for row in s.left_out]
    if summary.loggers and all(logger.drives for logger in summary.loggers):
        reasons.append('Every logger drives the model: set "drives" to no for those to be matched.')
    reasons += [f"Left out of {s.name}: {REASONS[s.reason]}." for s in summary.stretches[:1]]
    return InputError(
        " ".join([f"{names}: there is no usable pressure, head or flow.", *reasons[:1]])
    )


def _added_demands(
    rows: pd.DataFrame, moments: Sequence[tuple[str, int]]
) -> dict[tuple[str, int], dict[int, float]]:
    """Assign the demands that cases add, such as hydrants' flows, to the snapshots.

    A demand applies in its case at its time, or throughout the case if it has no time.

    Args:
        rows: The rows whose quantity is "demand".
        moments: The case and the time (s) of each snapshot.

    Returns:
        For each of the moments, the added flows (m³/s) that are not zero, by the node's index.

    Raises:
        InputError: If a demand matches no reading, or a junction has two different demands at one
            moment.
    """
    demands: dict[tuple[str, int], dict[int, float]] = {moment: {} for moment in moments}
    cases: dict[str, list[tuple[str, int]]] = {}
    for moment in moments:
        cases.setdefault(moment[0], []).append(moment)
    for row in rows.to_dict("records"):
        where = f"{row['file']}, line {row['line']}"
        if np.isnan(row["time"]):
            applies_at = cases.get(row["case"], [])
        else:
            applies_at = (
                [moment] if (moment := (row["case"], round(row["time"]))) in demands else []
            )
        if not applies_at:
            raise InputError(f"{where}: no reading has the case and the time of this demand.")
        for moment in applies_at:
            if demands[moment].setdefault(row["place"], row["value"]) != row["value"]:
                raise InputError(f"{where}: {row['id']!r} has another demand in the same case.")
    return {
        moment: {node: flow for node, flow in added.items() if flow}
        for moment, added in demands.items()
    }


def _standard_errors(
    table: pd.DataFrame, layout: Layout, settings: LogSettings
) -> tuple[Floats, Mask]:
    """Return each reading's standard error, and whether the user stated it.

    An error in the files takes precedence over an option, and an option over the default.

    Args:
        table: The compared readings, with NaN in `error` where the files state none.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Returns:
        The standard errors (m or m³/s), and a mask of the stated ones. The entries for drops are
        for the caller to replace.

    Raises:
        InputError: If only some of the flows or only some of the heads have an error, and no option
            gives one to the rest.
    """
    errors, is_flow = table["error"].to_numpy(copy=True), table["is_flow"].to_numpy()
    rms = np.sqrt((table["value"] ** 2).groupby(table["sensor"]).transform("mean").to_numpy())
    rms = np.maximum(rms, 1e-4)
    for flag, given, applies in (
        (
            "--pressure-error",
            settings.pressure_error,
            ~is_flow & (table["quantity"] != "drop").to_numpy(),
        ),
        ("--flow-error", settings.flow_error, is_flow),
    ):
        missing = applies & np.isnan(errors)
        if given is not None:
            factor = per_unit(given.dimension, table["value"].to_numpy(), layout)
            errors = np.where(missing, given.value * factor, errors)
        elif missing.any() and (applies & ~missing).any():
            reading = table[missing].iloc[0]
            raise InputError(
                f"{reading['file']}, line {reading['line']}: it states no error, and others like "
                f"it do. Give {reading['name']} one, or add {flag}."
            )
    stated = np.isfinite(errors)
    usual = np.where(is_flow, USUAL_FLOW_ERROR * rms, USUAL_HEAD_ERROR)
    # A stated error has a floor, since a share of a flow near zero would be an error near zero.
    return np.where(stated, np.maximum(errors, 1e-3 * rms * is_flow), usual), stated


def drop_errors(
    drops: Floats, flows: Floats, layout: Layout, settings: LogSettings
) -> tuple[Floats, Floats]:
    """Return the two standard errors of the pressure drops in hydrant tests.

    Args:
        drops: The drops (m).
        flows: The total hydrant flow (m³/s) in each drop's test.
        layout: The model's nodes and links.
        settings: The settings, which may state the errors of a gauge and of a flow.

    Returns:
        The errors (m) that come from the two readings of the gauge, and the errors (m) that come
        from the measurement of the flow.
    """
    gauge, share = np.full(len(drops), USUAL_GAUGE_ERROR), np.full(len(drops), USUAL_HYDRANT_ERROR)
    if pressure_error := settings.pressure_error:
        gauge = pressure_error.value * per_unit(pressure_error.dimension, drops, layout)
    if flow_error := settings.flow_error:
        share = flow_error.value * per_unit(flow_error.dimension, flows, layout) / flows
    return np.sqrt(2) * gauge, _FLOW_EXPONENT * share * np.abs(drops)


def _validation_mask(
    times: Floats, begins: float | pd.Timestamp | None, all_logs: Logs, summary: LogSummary
) -> Mask:
    """Return a mask of the readings that are kept out of the fit for validation.

    Args:
        times: The time of each reading, in seconds after hour 0.
        begins: When the validation begins, in those seconds or as a date; or None for no
            validation.
        all_logs: The logs, whose timeline converts a date.
        summary: The summary of the logs, which words the times in a message.

    Returns:
        True for each reading from `begins` onward.

    Raises:
        InputError: If `begins` is a date and the readings have none, or if it leaves nothing to fit
            or nothing to validate on.
    """
    if begins is None:
        return np.zeros(len(times), bool)
    if isinstance(begins, pd.Timestamp):
        if all_logs.timeline is None:
            raise InputError(
                '--validate-from is a date, but the readings have none. Give a time, as in "24 h".'
            )
        begins = all_logs.timeline.since_start("--validate-from", begins)
    later = times >= begins - 0.5
    if later.all() or not later.any():
        when = summary.when
        raise InputError(
            f"--validate-from, at {when(begins)}, leaves no readings to "
            f"{'fit' if later.all() else 'validate on'}: they run from {when(times.min())} to "
            f"{when(times.max())}."
        )
    return later
