"""Each logger's readings on the model's clock, with its faults marked, and the boundaries."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.boundaries import Boundaries, Boundary
from calib.network.model.layout import Layout, some
from calib.network.readings import screening
from calib.network.readings.clock import Dated, Stamps, count_from_start
from calib.network.readings.files.sources import model_unit
from calib.network.readings.files.times import DAY, HOUR, Times, day_comes_first
from calib.network.readings.loggers import Target, in_si, locate
from calib.network.readings.matching import Matched, Pair
from calib.network.readings.summary import Logger, LogSummary, Stretch
from calib.network.settings import LogSettings
from calib.predict import FitWarning

_LONGEST = 366 * DAY
_SAME_TIME = 60  # seconds by which loggers' stamps of one moment may differ


@dataclass
class Log:
    """One logger's rows, from all files. `reason` is empty in those that are used.

    The other columns are `source`, `line`, `column`, `time`, `case`, `raw`, `value` and `error`.
    `by_id` says that the rows came under IDs of the model, as chosen readings do.
    """

    target: Target
    unit: str
    basis: str
    by_id: bool
    rows: pd.DataFrame

    @property
    def name(self) -> str:
        return self.target.sensor.name

    @property
    def used(self) -> pd.DataFrame:
        return self.rows[self.rows["reason"] == ""]

    def leave_out(self, rows: pd.Index, reason: object) -> None:
        self.rows.loc[rows, "reason"] = reason


@dataclass
class Logs:
    logs: list[Log]
    dated: Dated | None = None
    boundaries: Boundaries = ()
    summary: LogSummary = field(default_factory=LogSummary)
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)


def read_logs(matched: Matched, layout: Layout, settings: LogSettings) -> Logs:
    found = Logs([])
    day_first = _day_first(matched, settings, found.notes)
    found.logs = _gather(matched, layout, settings, day_first)
    _set_times(found, matched, layout, settings)
    series = [log for log in found.logs if log.target.sensor.kind != "demand"]
    for log in series:
        _drop_repeats(log)
    if not settings.keep_suspect:
        _screen(series, layout)
    _thin(series, settings.step, found.notes)
    found.boundaries = tuple(filter(None, map(_boundary, series)))
    _follow_boundaries(series, found.boundaries)
    found.summary = _summarise(series, found.dated.start if found.dated else None)
    found.warnings += _warnings(found)
    return found


def _day_first(matched: Matched, settings: LogSettings, notes: list[str]) -> bool:
    files = {pair.channel.times: pair.source.name for pair in matched.pairs}
    if not (doubtful := [times for times in files if times.month_first is not None]):
        return True
    start = settings.start.timestamp() if settings.start else None
    day_first = day_comes_first([times for times in files if times.basis != "elapsed"], start)
    if day_first is None:
        raise InputError(
            f"{files[doubtful[0]]}: {doubtful[0].example} could have the day or the month first. "
            "Add --dates dmy or --dates mdy."
        )
    first, other = ("day", "mdy") if day_first else ("month", "dmy")
    notes.append(
        f"Dates such as {doubtful[0].example} are read with the {first} first. If that is wrong, "
        f"add --dates {other}."
    )
    return day_first


def _seconds(times: Times, day_first: bool) -> Floats:
    return times.seconds if day_first or times.month_first is None else times.month_first


def _gather(matched: Matched, layout: Layout, settings: LogSettings, day_first: bool) -> list[Log]:
    """Join the channels of each logger, which may lie in a file for each day."""
    numbers = {id(source): number for number, source in enumerate(matched.sources)}
    parts: dict[tuple[object, ...], list[Log]] = {}
    for pair in matched.pairs:
        log = _converted(pair, layout, settings)
        channel, sensor = pair.channel, pair.sensor
        log.rows["source"] = numbers[id(pair.source)]
        log.rows["time"] = _seconds(channel.times, day_first)[channel.rows]
        key = sensor.name, sensor.id, sensor.kind, sensor.drives, log.basis
        parts.setdefault(key, []).append(log)
    logs = []
    for first, *others in parts.values():
        if others:
            rows = pd.concat([log.rows for log in (first, *others)])
            first.rows = rows.sort_values(["source", "line"], kind="stable", ignore_index=True)
        logs.append(first)
    return logs


def _converted(pair: Pair, layout: Layout, settings: LogSettings) -> Log:
    channel, sensor, file = pair.channel, pair.sensor, pair.source.name
    try:
        target = locate(sensor, layout)
    except InputError as error:
        where = f"line {channel.lines[0]}" if channel.by_id else f'column "{channel.header}"'
        raise InputError(f"{sensor.where or f'{file}, {where}'}: {error}") from None
    try:
        values, errors = in_si(channel, target, layout, settings)
    except InputError as error:
        where = channel.locate() if channel.by_id else f"logger {channel.name}"
        raise InputError(f"{file}: {where}: {error}") from None
    causes = [channel.cells == "", np.broadcast_to(channel.flagged, len(values)), np.isnan(values)]
    rows = {
        "line": channel.lines,
        "column": channel.column,
        "case": pd.Series(np.broadcast_to(channel.cases, len(values)).astype(object), dtype=object),
        "raw": channel.values,
        "value": values + target.datum,
        "error": errors,
        "reason": pd.Series(
            np.select(causes, ["blank", "flagged", "not_number"], ""), dtype=object
        ),
    }
    usual = (
        model_unit(layout, sensor.kind) if sensor.kind not in ("state", "speed", "setting") else ""
    )
    unit = sensor.unit or channel.unit or usual
    return Log(target, unit, channel.times.basis, channel.by_id, pd.DataFrame(rows))


def _set_times(found: Logs, matched: Matched, layout: Layout, settings: LogSettings) -> None:
    """Turn dates into seconds since hour 0, and put each logger's rows in order of time."""
    names = [source.name for source in matched.sources]
    dated = [log for log in found.logs if log.basis != "elapsed" and log.rows["time"].notna().any()]
    if dated:
        timed = [log.rows[log.rows["time"].notna()] for log in dated]
        stamps = [
            Stamps(
                log.name,
                frozenset(names[number] for number in rows["source"].unique()),
                rows["time"].to_numpy(),
                rows["value"].to_numpy(),
                log.basis == "utc",
            )
            for log, rows in zip(dated, timed, strict=True)
        ]
        offset = next((p.channel.times.offset for p in matched.pairs if p.channel.times.offset), 0)
        found.dated = result = count_from_start(stamps, offset, layout.clock, settings)
        found.notes += result.notes
        found.warnings += result.warnings
        for log, rows, times, doubtful in zip(
            dated, timed, result.times, result.doubtful, strict=True
        ):
            log.rows.loc[rows.index, "time"] = times
            log.leave_out(rows.index[doubtful & (rows["reason"] == "")], "clock")
    for log in found.logs:
        rows = log.rows
        if log.target.sensor.kind != "demand":  # which, with no time, holds throughout its case
            rows["time"] = rows["time"].fillna(0.0)
        rows["time"] -= log.target.sensor.clock
        chosen = log.by_id and log.basis == "elapsed" and not log.target.sensor.clock
        for at in rows[(rows["time"] > _LONGEST) | ((rows["time"] < 0) & chosen)][:1].to_dict(
            "records"
        ):
            raise InputError(
                f"{names[at['source']]}, line {at['line']}: the time, {at['time'] / HOUR:g} h, is "
                "not within a year after the start."
            )
        log.rows = rows.sort_values("time", kind="stable", ignore_index=True)
        if not log.target.drives:
            used = log.used
            log.leave_out(used.index[used["time"] < -_SAME_TIME], "early")


def _drop_repeats(log: Log) -> None:
    """Exports overlap. Under IDs of the model, readings at one time are repeats on purpose."""
    if log.by_id and not log.target.drives:
        return
    used = log.used
    if used["time"].duplicated().any() and (used["case"] == "").all():
        copies, conflicts = screening.repeated(used["time"].to_numpy(), used["value"].to_numpy())
        log.leave_out(used.index[copies], "copy")
        log.leave_out(used.index[conflicts], "repeated")


def _screen(logs: Sequence[Log], layout: Layout) -> None:
    usable = [(log, log.used) for log in logs]
    plain = [(log, rows[rows["case"] == ""]) for log, rows in usable]
    plain = [(log, rows) for log, rows in plain if len(rows) and rows["time"].is_unique]
    series = [
        screening.Series(log.target, *(rows[key].to_numpy() for key in ("time", "raw", "value")))
        for log, rows in plain
    ]
    analog = [s for s in series if s.target.sensor.kind in ("pressure", "head", "level", "flow")]
    others_move = sum(not each.is_still for each in analog) >= max(len(analog) / 2, 1)
    for (log, rows), each in zip(plain, series, strict=True):
        log.leave_out(rows.index, screening.suspect_readings(each, layout, others_move))


def _thin(logs: Sequence[Log], step: float | None, notes: list[str]) -> None:
    """The model is solved at every time that has a reading, so dense logs share a common step."""
    compared = [(log, log.used) for log in logs if not log.target.drives]
    compared = [(log, rows[rows["case"] == ""]) for log, rows in compared if step or not log.by_id]
    times = [rows["time"].to_numpy() for _, rows in compared]
    chosen = screening.choose_step(times) if step is None and any(map(len, times)) else step
    if chosen:
        for (log, rows), own in zip(compared, times, strict=True):
            log.leave_out(rows.index[~screening.nearest_to_steps(own, chosen)], "thinned")
        kept = np.concatenate([[], *(log.used["time"] for log, _ in compared)])
        moved = np.abs(kept - np.round(kept / chosen) * chosen).max(initial=0)
        notes.append(
            f"One reading every {chosen / 60:g} min is used: {len(kept):,} of "
            f"{sum(map(len, times)):,}"
            + f", each moved by at most {moved:.0f} s" * bool(moved)
            + ". --step sets that, and --step all keeps every time." * (step is None)
            + "." * (step is not None)
        )
    for log in logs:
        own = log.rows["time"].to_numpy()
        if chosen and (step or not log.by_id):
            slots = np.floor(own / chosen + 0.5) * chosen
            near = np.abs(own - slots) <= (
                min(_SAME_TIME, chosen / 10) if log.target.drives else chosen
            )
            own = np.where(near & (log.rows["case"] == ""), slots, own)
        log.rows["time"] = (
            own if log.target.drives else np.where(own < -_SAME_TIME, own, own.clip(0))
        )


def _boundary(log: Log) -> Boundary | None:
    used = log.used.drop_duplicates("time", keep="last")
    if not log.target.drives or used.empty:
        return None
    if (log.used["case"] != "").any():
        raise InputError(f"{log.name} drives the model, so it cannot belong to a case.")
    kind, place = log.target.drives
    return Boundary(kind, place, used["time"].to_numpy(), used["value"].to_numpy(), log.name)


def _follow_boundaries(logs: Sequence[Log], boundaries: Boundaries) -> None:
    """Leave out the readings at which a boundary is unknown, and the flows that one stops."""
    for log in logs if boundaries else ():
        if log.target.drives:
            continue
        used = log.used
        times = used["time"].to_numpy()
        for boundary in boundaries:
            is_own = log.target.sensor.kind == "flow" and boundary.place == log.target.place
            if is_own and boundary.kind in ("state", "speed"):
                held = (np.searchsorted(boundary.times, times, "right") - 1).clip(0)
                log.leave_out(used.index[boundary.values[held] == 0], "off")
        unknown = [screening.unknown_at(times, b.times, b.stepwise) for b in boundaries]
        log.leave_out(used.index[np.any(unknown, axis=0)], "boundary_gap")


def _summarise(logs: Sequence[Log], start: str | None) -> LogSummary:
    logged = [log.rows[~log.rows["reason"].isin(("blank", "copy"))] for log in logs]
    times = np.concatenate([[], *(rows["time"] for rows in logged)])
    loggers = []
    stretches: list[Stretch] = []
    for log, rows in zip(logs, logged, strict=True):
        sensor, drives = log.target.sensor, log.target.drives
        used = int((rows["reason"] == "").sum())
        loggers.append(
            Logger(
                log.name,
                sensor.id,
                sensor.kind,
                log.unit,
                drives[0] if drives else "",
                used,
                len(rows),
            )
        )
        shown = rows[rows["reason"] != "thinned"]
        stretches += screening.stretches(
            log.name, shown["time"].to_numpy(), shown["reason"].to_numpy()
        )
        if not log.by_id and len(rows):
            stretches += screening.gaps(log.name, rows["time"].to_numpy(), times.min(), times.max())
    return LogSummary(start, tuple(loggers), tuple(sorted(stretches, key=lambda s: s.begins)))


def _warnings(found: Logs) -> Iterator[FitWarning]:
    summary = found.summary
    keep = " Left out, unless you add --keep-suspect."
    if dead := [
        logger for logger in summary.loggers if not logger.used and _is_dead(logger, summary)
    ]:
        yield FitWarning(
            "dead_logger",
            f"No usable readings from {some([logger.name for logger in dead], 10)}: they are "
            "missing, never change, or show no pressure or an impossible one. Check each logger "
            "and its unit."
            + " The model's own boundaries stand in."
            * any(logger.drives for logger in dead),
        )
    for code, reason, words in (
        ("frozen_logger", "frozen", "Frozen at one value: {}." + keep),
        ("logger_dropout", "dropout", "Dropped to zero or to an impossible value: {}." + keep),
        ("repeated_times", "repeated", "Two different values for one time: {}. Both are left out."),
    ):
        if described := summary.describe(reason):
            yield FitWarning(code, words.format(described))
    if lost := sum(summary.counts("boundary_gap").values()):
        times = np.unique(
            np.concatenate(
                [log.rows["time"][log.rows["reason"] == "boundary_gap"] for log in found.logs]
            )
        )
        names = [
            b.name
            for b in found.boundaries
            if screening.unknown_at(times, b.times, b.stepwise).any()
        ]
        yield FitWarning(
            "boundary_gap",
            f"{lost:,} readings between {summary.when(times[0])} and {summary.when(times[-1])} are "
            f"left out, because a logger that drives the model has a long gap then: {some(names)}.",
        )


def _is_dead(logger: Logger, summary: LogSummary) -> bool:
    reasons = {stretch.reason for stretch in summary.stretches if stretch.name == logger.name}
    return not reasons & {"off", "boundary_gap", "early"}
