"""Each logger's readings as a series in time, and their thinning to one rate."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.columns.times import DAY, HOUR
from calib.data.columns.units import parse_unit, settle_case
from calib.errors import InputError, errors_about
from calib.inference.arrays import Indices, Mask
from calib.laws.law import Floats
from calib.network.model.drive import SAME_TIME
from calib.network.model.layout import Layout
from calib.network.readings.channels import day_comes_first, model_unit
from calib.network.readings.logs.clock import Stamps, Timeline, count_from_start, written
from calib.network.readings.matching import Matched, Pair
from calib.network.readings.targets import Target, in_si, locate
from calib.network.settings import LogSettings
from calib.predict import FitWarning

LONGEST = 366 * DAY
ROW = np.dtype(
    [
        *((name, np.intp) for name in ("source", "line", "column")),
        *((name, float) for name in ("time", "raw", "value", "error")),
        *((name, object) for name in ("case", "reason")),
    ]
)

STEPS = (60, 300, 600, 900, 1800, 3600)  # seconds
MOST_TIMES = 1500  # of logged readings, above which they are thinned unless --step says otherwise


@dataclass
class Log:
    """One logger's readings, in order of time.

    Attributes:
        basis: That of the times in its files; see `Times`.
        by_id: Whether they came under an ID of the model, as readings that were chosen do.
        is_of_test: Whether they came from a sheet of hydrant tests.
        rows: Of the type `ROW`. `raw` is the number as written, and `value` is in SI with the
            logger's height added. The `reason` for leaving a row out is empty if it is used.
    """

    target: Target
    unit: str
    basis: str
    by_id: bool
    is_of_test: bool
    rows: NDArray[Any]

    @property
    def name(self) -> str:
        return self.target.sensor.name

    @property
    def kind(self) -> str:
        return self.target.sensor.kind

    @property
    def used(self) -> Indices:
        return np.flatnonzero(self.rows["reason"] == "")

    @property
    def plain(self) -> Indices:
        """The rows in use that belong to no case, such as a hydrant test."""
        return np.flatnonzero((self.rows["reason"] == "") & (self.rows["case"] == ""))

    def leave_out(self, rows: Indices, reason: object) -> None:
        self.rows["reason"][rows] = reason


@dataclass
class Logs:
    """All the loggers. If they have dates, `timeline` places a date on the model's clock."""

    logs: list[Log] = field(default_factory=list)
    timeline: Timeline | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)

    @property
    def loggers(self) -> list[Log]:
        """All but the demands that cases add."""
        return [log for log in self.logs if log.kind != "demand"]


def read_logs(matched: Matched, layout: Layout, settings: LogSettings) -> Logs:
    found = Logs()
    day_first = _day_first(matched, layout, settings, found.notes)
    numbers = {id(source): number for number, source in enumerate(matched.sources)}
    parts: dict[tuple[object, ...], list[Log]] = {}
    for pair in matched.pairs:
        log, times = _converted(pair, layout, settings), pair.channel.times
        seconds = times.seconds if day_first or times.month_first is None else times.month_first
        log.rows["time"], log.rows["source"] = seconds[pair.channel.rows], numbers[id(pair.source)]
        key = log.name, pair.sensor.id, log.kind, pair.sensor.drives, log.basis, log.is_of_test
        parts.setdefault(key, []).append(log)
    for first, *others in parts.values():  # a logger may have a file for each day
        if others:
            rows = np.concatenate([log.rows for log in (first, *others)])
            first.rows = rows[np.lexsort((rows["line"], rows["source"]))]
        found.logs.append(first)
        found.notes += _about_case(first, found.notes)
    files = [source.name for source in matched.sources]
    offset = next(
        (pair.channel.times.offset for pair in matched.pairs if pair.channel.times.offset), 0
    )
    _count_dates(found, files, offset, layout, settings)
    _place_tests(found, layout, settings)
    for log in found.logs:
        _put_in_order(log, files)
    return found


def _day_first(matched: Matched, layout: Layout, settings: LogSettings, notes: list[str]) -> bool:
    files = {pair.channel.times: pair.source.name for pair in matched.pairs}
    if not (doubtful := [times for times in files if times.month_first is not None]):
        return True
    if all(pair.channel.is_of_test for pair in matched.pairs) and not _days_differ(
        layout, settings
    ):
        return True
    start = settings.start.timestamp() if settings.start else None
    day_first = day_comes_first([times for times in files if times.basis != "elapsed"], start)
    if day_first is None:
        raise InputError(
            f"{files[doubtful[0]]}: {doubtful[0].example} could have the day or the month first. "
            "Use --dates dmy or --dates mdy."
        )
    first, other = ("day", "mdy") if day_first else ("month", "dmy")
    notes.append(
        f"Dates such as {doubtful[0].example} are read with the {first} first. If that is wrong, "
        f"use --dates {other}."
    )
    return day_first


def _converted(pair: Pair, layout: Layout, settings: LogSettings) -> Log:
    channel, sensor, file = pair.channel, pair.sensor, pair.source.name
    where = f"line {channel.lines[0]}" if channel.by_id else f'column "{channel.header}"'
    with errors_about(sensor.where or f"{file}, {where}"):
        target = locate(sensor, layout)
    where = channel.locate() if channel.by_id else f"logger {channel.name}"
    with errors_about(f"{file}: {where}"):
        values, errors = in_si(channel, target, layout, settings)
    rows = np.zeros(len(values), ROW)
    rows["line"], rows["column"], rows["case"] = channel.lines, channel.column, channel.cases
    rows["raw"], rows["value"], rows["error"] = channel.values, values + target.datum, errors
    rows["reason"] = ""
    rows["reason"][np.isnan(values)] = "not_number"
    rows["reason"][np.broadcast_to(channel.flagged, len(rows))] = "flagged"
    rows["reason"][channel.cells == ""] = "blank"
    unit = sensor.unit or channel.unit
    if not unit and sensor.kind not in ("state", "speed", "setting"):
        unit = model_unit(layout, sensor.kind)
    return Log(target, unit, channel.times.basis, channel.by_id, channel.is_of_test, rows)


def _about_case(log: Log, notes: Sequence[str]) -> list[str]:
    """Which way a unit such as ml/d was taken, once."""
    if not (unit := parse_unit(log.unit, ("flow", "pressure"))) or unit.other_factor is None:
        return []
    is_large = settle_case(unit, log.rows["raw"]).factor == max(unit.factor, unit.other_factor)
    note = f"By the size of the values, the m in {log.unit} is {'mega' if is_large else 'milli'}."
    return [note] if note not in notes else []


def _place(row: Any, files: Sequence[str]) -> str:
    return f"{files[row['source']]}, line {row['line']}"


def _count_dates(
    found: Logs, files: Sequence[str], offset: float, layout: Layout, settings: LogSettings
) -> None:
    """Turn the dates into seconds since hour 0."""
    timed = ((log, np.flatnonzero(np.isfinite(log.rows["time"]))) for log in found.logs)
    if not (dated := [(log, rows) for log, rows in timed if _is_dated_log(log) and rows.size]):
        return
    firsts = [log.rows[np.nanargmin(log.rows["time"])] for log, _ in dated]
    lasts = [log.rows[np.nanargmax(log.rows["time"])] for log, _ in dated]
    first, last = min(firsts, key=lambda row: row["time"]), max(lasts, key=lambda row: row["time"])
    if last["time"] - first["time"] > LONGEST and settings.start is None:
        raise InputError(
            f"the dates run for over a year, from {written(first['time'])} "
            f"({_place(first, files)}) to {written(last['time'])} ({_place(last, files)}). If the "
            "first is wrong, use --start: what comes before it is left out."
        )
    stamps = [
        Stamps(
            log.name,
            frozenset(files[number] for number in np.unique(log.rows["source"])),
            log.rows["time"][rows],
            log.rows["value"][rows],
            log.basis == "utc",
        )
        for log, rows in dated
    ]
    counted = count_from_start(stamps, offset, layout.clock, settings)
    found.timeline = counted.timeline
    found.notes += counted.notes
    found.warnings += counted.warnings
    for (log, rows), times, doubtful in zip(dated, counted.times, counted.doubtful, strict=True):
        log.rows["time"][rows] = times
        log.leave_out(np.intersect1d(rows[doubtful], log.used), "clock")


def _is_dated_log(log: Log) -> bool:
    return log.basis != "elapsed" and not log.is_of_test


def _days_differ(layout: Layout, settings: LogSettings) -> bool:
    """Whether a hydrant test's day matters to the model, besides its time of day."""
    return layout.patterns.cycle > DAY or (settings.start is not None and layout.duration > DAY)


def _place_tests(found: Logs, layout: Layout, settings: LogSettings) -> None:
    """Turn the dates of hydrant tests into seconds since hour 0.

    Tests may be years apart. One that the logs or the model's run do not reach is moved by whole
    cycles of the patterns, so that it keeps its time of day and its place in the week.
    """
    tests = [log for log in found.logs if log.is_of_test and log.basis != "elapsed"]
    if not tests:
        return
    cycle, logged = (
        layout.patterns.cycle,
        [log.rows["time"] for log in found.logs if not log.is_of_test],
    )
    start = pd.Timestamp(found.timeline.start) if found.timeline else settings.start
    reach = np.nanmax(np.concatenate([[layout.duration * (settings.start is not None)], *logged]))
    if start is None:
        first = min(np.nanmin(log.rows["time"]) for log in tests)
        start, reach = pd.Timestamp(first // DAY * DAY + layout.clock, unit="s"), 0
        if cycle > DAY:
            message = (
                f"The model's patterns repeat every {cycle // DAY} days, and are taken to begin "
                f"on the day of the first test, {start:%A %Y-%m-%d}. State their first day with "
                "--start."
            )
            found.warnings.append(FitWarning("pattern_start", message))
    for log in tests:
        times = log.rows["time"] - start.tz_localize(None).timestamp()
        is_reached = (times >= 0) & (times <= reach)
        if found.timeline:  # the logs run on elapsed time, across any change of the clock
            times[is_reached] = found.timeline.elapsed(log.rows["time"][is_reached])
        log.rows["time"] = np.where(is_reached, times, times % cycle)


def _put_in_order(log: Log, files: Sequence[str]) -> None:
    times, clock = log.rows["time"], log.target.sensor.clock
    if log.kind != "demand":  # which, with no time, holds throughout its case
        times[np.isnan(times)] = 0.0
    times -= clock
    is_typed = log.by_id and log.basis == "elapsed" and not clock
    for row in log.rows[(times > LONGEST) | ((times < 0) & is_typed)][:1]:
        raise InputError(
            f"{_place(row, files)}: the time, {row['time'] / HOUR:g} h, is not within a year after "
            "the start."
        )
    log.rows = log.rows[np.argsort(times, kind="stable")]
    if not log.target.drives:  # a boundary's earlier values still tell its value at hour 0
        used, times = log.used, log.rows["time"]
        log.leave_out(used[times[used] < -SAME_TIME], "early")
        times[(times < 0) & (times >= -SAME_TIME)] = 0.0


def usual_step(times: Floats) -> float:
    """The seconds between readings that come at a steady rate, or 0 if they do not."""
    steps = np.diff(np.unique(times))
    if len(steps) < 4:
        return 0.0
    step = float(np.median(steps))
    return step if np.mean(np.abs(steps - step) < 0.1 * step) > 0.6 else 0.0


def thin(logs: Sequence[Log], asked: float | None) -> list[str]:
    """Keep each logger's reading nearest to each step, and move it there. Gives a note, if so.

    The model is solved at every time that has a reading, so the cost grows with their number.
    Readings are picked and not averaged, since a mean across a pump's start is no state of the
    network. Those under IDs of the model are thinned only if a step is `asked` for.
    """
    logs = [log for log in logs if asked or not log.by_id]
    compared = [(log, log.plain) for log in logs if not log.target.drives]
    times = [log.rows["time"][plain] for log, plain in compared]
    if not (step := _choose_step(times) if asked is None else asked):
        return []
    kept, moved = 0, 0.0
    for (log, plain), own in zip(compared, times, strict=True):
        nearest = _nearest_to_steps(own, step)
        log.leave_out(plain[~nearest], "thinned")
        log.rows["time"][plain[nearest]] = slots = _on_steps(own[nearest], step)
        kept, moved = kept + len(slots), np.abs(own[nearest] - slots).max(initial=moved)
    for log in (log for log in logs if log.target.drives):
        own, slots = log.rows["time"], _on_steps(log.rows["time"], step)
        log.rows["time"] = np.where(np.abs(own - slots) <= min(SAME_TIME, step / 10), slots, own)
    note = f"One reading every {step / 60:g} min is used: {kept:,} of {sum(map(len, times)):,}"
    note += f", each moved by at most {moved:.0f} s." if moved else "."
    return [note if asked else f"{note} --step sets that, and --step all keeps every time."]


def _choose_step(logs: Sequence[Floats]) -> float:
    """A step if there are too many times, or the loggers do not share them; else 0."""
    times = np.unique(np.concatenate([[], *logs]))
    if len(times) <= min(MOST_TIMES, max([200, *(2 * len(log) for log in logs)])):
        return 0.0
    own = float(np.median([usual_step(log) for log in logs]))
    least = max(0.95 * own, (times[-1] - times[0]) / MOST_TIMES)
    return float(next((step for step in STEPS if step >= least), STEPS[-1]))


def _on_steps(times: Floats, step: float) -> Floats:
    return np.floor(times / step + 0.5) * step


def _nearest_to_steps(times: Floats, step: float) -> Mask:
    slots = _on_steps(times, step)
    order = np.lexsort((np.abs(times - slots), slots))
    chosen = np.zeros(len(times), bool)
    chosen[order[np.diff(slots[order], prepend=-np.inf) > 0]] = True
    return chosen
