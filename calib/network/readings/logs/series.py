"""Each logger's readings as a time series in SI, and the thinning of the series to one rate."""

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
from calib.network.readings.logs.clock import Stamps, Timeline, count_from_start, format_date
from calib.network.readings.matching import Matched, Pair
from calib.network.readings.targets import Target, in_si, locate
from calib.network.settings import LogSettings
from calib.predict import FitWarning

# The readings may span at most this many seconds.
LONGEST = 366 * DAY
# The type of one reading in a `Log`, whose docstring describes the fields.
ROW = np.dtype(
    [
        *((name, np.intp) for name in ("source", "line", "column")),
        *((name, float) for name in ("time", "raw", "value", "error")),
        *((name, object) for name in ("case", "reason")),
    ]
)

# The common steps (s) to which logs may be thinned.
STEPS = (60, 300, 600, 900, 1800, 3600)
# Logs with more distinct times than this are thinned, unless --step says otherwise.
MAX_TIMES = 1500
# A log needs this many steps between its readings to show a steady rate.
_MIN_STEPS = 4
# A rate is steady if more than this share of the steps are within 10% of the median step.
_STEADY_SHARE = 0.6


@dataclass
class Log:
    """One logger's readings, in order of time.

    Each row has the number of its `source`, its `line` and its `column` there, its `time` in
    seconds after hour 0, and its `case`. `raw` is the number as written, `value` is in SI with the
    logger's height added, and `error` is the stated standard error or NaN. The `reason` for leaving
    a row out is empty if the row is used.

    Attributes:
        target: The logger's place and role in the model.
        unit: The unit in which the values were written.
        basis: How the files give the times: "elapsed", "local" or "utc", as in `Times`.
        by_id: Whether the readings came under an ID of the model, as hand-picked readings do.
        is_of_test: Whether the readings came from a sheet of hydrant tests.
        rows: The readings, as a structured array of the type `ROW`.
    """

    target: Target
    unit: str
    basis: str
    by_id: bool
    is_of_test: bool
    rows: NDArray[Any]

    @property
    def name(self) -> str:
        """The logger's name."""
        return self.target.sensor.name

    @property
    def kind(self) -> str:
        """The quantity that the logger reads, such as "pressure"."""
        return self.target.sensor.kind

    @property
    def used(self) -> Indices:
        """The indices of the rows that are not left out."""
        return np.flatnonzero(self.rows["reason"] == "")

    @property
    def plain(self) -> Indices:
        """The indices of the rows in use that belong to no case, such as a hydrant test."""
        return np.flatnonzero((self.rows["reason"] == "") & (self.rows["case"] == ""))

    def leave_out(self, rows: Indices, reason: object) -> None:
        """Mark some rows as left out.

        Args:
            rows: The indices of the rows.
            reason: A key of `screening.REASONS`; or "blank", "copy" or "thinned", which are not
                reported.
        """
        self.rows["reason"][rows] = reason


@dataclass
class Logs:
    """The readings of all the loggers.

    Attributes:
        logs: One log for each logger, and one for each demand that cases add.
        timeline: The conversion of dates to the model's time, or None if the logs have no dates.
        notes: Remarks for the user on how the logs were read.
        warnings: The warnings that arose in reading them.
    """

    logs: list[Log] = field(default_factory=list)
    timeline: Timeline | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)

    @property
    def loggers(self) -> list[Log]:
        """The logs other than the demands that cases add."""
        return [log for log in self.logs if log.kind != "demand"]


def read_logs(matched: Matched, layout: Layout, settings: LogSettings) -> Logs:
    """Convert the matched channels to time series in SI, on the model's clock.

    Args:
        matched: The channels with their sensors.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Returns:
        The logs, each in order of time. A logger's channels from several files are joined.

    Raises:
        InputError: If a sensor does not suit the model, or a unit, a date or a time cannot be used.
    """
    all_logs = Logs()
    day_first = _day_first(matched, layout, settings, all_logs.notes)
    source_numbers = {id(source): number for number, source in enumerate(matched.sources)}
    parts: dict[tuple[object, ...], list[Log]] = {}
    for pair in matched.pairs:
        log, times = _convert_pair(pair, layout, settings), pair.channel.times
        seconds = times.seconds if day_first or times.month_first is None else times.month_first
        log.rows["time"], log.rows["source"] = (
            seconds[pair.channel.rows],
            source_numbers[id(pair.source)],
        )
        key = log.name, pair.sensor.id, log.kind, pair.sensor.drives, log.basis, log.is_of_test
        parts.setdefault(key, []).append(log)
    # A logger may have a file for each day.
    for first, *others in parts.values():
        if others:
            rows = np.concatenate([log.rows for log in (first, *others)])
            first.rows = rows[np.lexsort((rows["line"], rows["source"]))]
        all_logs.logs.append(first)
        all_logs.notes += _about_prefix(first, all_logs.notes)
    files = [source.name for source in matched.sources]
    offset = next(
        (pair.channel.times.offset for pair in matched.pairs if pair.channel.times.offset), 0
    )
    _convert_dates(all_logs, files, offset, layout, settings)
    _place_tests(all_logs, layout, settings)
    for log in all_logs.logs:
        _put_in_order(log, files)
    return all_logs


def _day_first(matched: Matched, layout: Layout, settings: LogSettings, notes: list[str]) -> bool:
    """Decide whether ambiguous dates have the day first, and add a note if it matters.

    Args:
        matched: The channels with their sensors.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.
        notes: The list to which the note is added.

    Returns:
        True for the day first, which is also the answer if the order does not matter.

    Raises:
        InputError: If the order matters and the readings cannot show it.
    """
    files = {pair.channel.times: pair.source.name for pair in matched.pairs}
    if not (ambiguous := [times for times in files if times.month_first is not None]):
        return True
    if all(pair.channel.is_of_test for pair in matched.pairs) and not _days_differ(
        layout, settings
    ):
        return True
    start = settings.start.timestamp() if settings.start else None
    day_first = day_comes_first([times for times in files if times.basis != "elapsed"], start)
    if day_first is None:
        raise InputError(
            f"{files[ambiguous[0]]}: {ambiguous[0].example} could have the day or the month first. "
            "Use --dates dmy or --dates mdy."
        )
    first, other = ("day", "mdy") if day_first else ("month", "dmy")
    notes.append(
        f"Dates such as {ambiguous[0].example} are read with the {first} first. If that is wrong, "
        f"use --dates {other}."
    )
    return day_first


def _convert_pair(pair: Pair, layout: Layout, settings: LogSettings) -> Log:
    """Return a channel as a log in SI with its unusable cells marked, but with no times yet."""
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


def _about_prefix(log: Log, notes: Sequence[str]) -> list[str]:
    """Return a note on whether the m of a unit such as ml/d is mega or milli, unless noted."""
    if not (unit := parse_unit(log.unit, ("flow", "pressure"))) or unit.other_factor is None:
        return []
    is_large = settle_case(unit, log.rows["raw"]).factor == max(unit.factor, unit.other_factor)
    note = f"By the size of the values, the m in {log.unit} is {'mega' if is_large else 'milli'}."
    return [note] if note not in notes else []


def _file_and_line(row: Any, files: Sequence[str]) -> str:
    """Describe where a row of the type `ROW` is written, for a message."""
    return f"{files[row['source']]}, line {row['line']}"


def _convert_dates(
    all_logs: Logs, files: Sequence[str], offset: float, layout: Layout, settings: LogSettings
) -> None:
    """Convert the loggers' dates to seconds after hour 0. Hydrant tests are placed separately.

    Args:
        all_logs: All the loggers' readings, which are changed in place.
        files: The name of each source, by its number.
        offset: The seconds by which the zone that the stamps name is ahead of UTC, or 0.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Raises:
        InputError: If the dates span over a year and --start is not given, or their time zones
            conflict.
    """
    timed = ((log, np.flatnonzero(np.isfinite(log.rows["time"]))) for log in all_logs.logs)
    if not (dated := [(log, rows) for log, rows in timed if _is_dated_log(log) and rows.size]):
        return
    firsts = [log.rows[np.nanargmin(log.rows["time"])] for log, _ in dated]
    lasts = [log.rows[np.nanargmax(log.rows["time"])] for log, _ in dated]
    first, last = min(firsts, key=lambda row: row["time"]), max(lasts, key=lambda row: row["time"])
    if last["time"] - first["time"] > LONGEST and settings.start is None:
        raise InputError(
            f"the dates run for over a year, from {format_date(first['time'])} "
            f"({_file_and_line(first, files)}) to {format_date(last['time'])} "
            f"({_file_and_line(last, files)}). If the first is wrong, use --start: what comes "
            "before it is left out."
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
    converted = count_from_start(stamps, offset, layout.clock, settings)
    all_logs.timeline = converted.timeline
    all_logs.notes += converted.notes
    all_logs.warnings += converted.warnings
    for (log, rows), times, ambiguous in zip(
        dated, converted.times, converted.ambiguous, strict=True
    ):
        log.rows["time"][rows] = times
        log.leave_out(np.intersect1d(rows[ambiguous], log.used), "clock")


def _is_dated_log(log: Log) -> bool:
    """Return whether a log has dates, and is not from a sheet of hydrant tests."""
    return log.basis != "elapsed" and not log.is_of_test


def _days_differ(layout: Layout, settings: LogSettings) -> bool:
    """Return whether a hydrant test's day matters to the model, besides its time of day."""
    return layout.patterns.cycle > DAY or (settings.start is not None and layout.duration > DAY)


def _place_tests(all_logs: Logs, layout: Layout, settings: LogSettings) -> None:
    """Convert the dates of hydrant tests to seconds after hour 0.

    Tests may be years apart. A test that neither the logs nor the model's run reach is moved by
    whole cycles of the patterns, so that it keeps its time of day and its place in the week.
    """
    tests = [log for log in all_logs.logs if log.is_of_test and log.basis != "elapsed"]
    if not tests:
        return
    cycle, logged_times = (
        layout.patterns.cycle,
        [log.rows["time"] for log in all_logs.logs if not log.is_of_test],
    )
    start = pd.Timestamp(all_logs.timeline.start) if all_logs.timeline else settings.start
    last_time = np.nanmax(
        np.concatenate([[layout.duration * (settings.start is not None)], *logged_times])
    )
    if start is None:
        first = min(np.nanmin(log.rows["time"]) for log in tests)
        start, last_time = pd.Timestamp(first // DAY * DAY + layout.clock, unit="s"), 0
        if cycle > DAY:
            message = (
                f"The model's patterns repeat every {cycle // DAY} days, and are taken to begin "
                f"on the day of the first test, {start:%A %Y-%m-%d}. State their first day with "
                "--start."
            )
            all_logs.warnings.append(FitWarning("pattern_start", message))
    for log in tests:
        times = log.rows["time"] - start.tz_localize(None).timestamp()
        is_reached = (times >= 0) & (times <= last_time)
        # The logs run on elapsed time, across any change of the clock.
        if all_logs.timeline:
            times[is_reached] = all_logs.timeline.elapsed(log.rows["time"][is_reached])
        log.rows["time"] = np.where(is_reached, times, times % cycle)


def _put_in_order(log: Log, files: Sequence[str]) -> None:
    """Correct a log for its clock's error, sort it, and leave out readings before hour 0.

    Args:
        log: The log, which is changed in place.
        files: The name of each source, by its number.

    Raises:
        InputError: If a time is over a year after the start, or if a time that was typed under an
            ID is negative.
    """
    times, clock = log.rows["time"], log.target.sensor.clock
    # A demand with no time applies throughout its case, so it keeps its NaN.
    if log.kind != "demand":
        times[np.isnan(times)] = 0.0
    times -= clock
    is_typed = log.by_id and log.basis == "elapsed" and not clock
    for row in log.rows[(times > LONGEST) | ((times < 0) & is_typed)][:1]:
        raise InputError(
            f"{_file_and_line(row, files)}: the time, {row['time'] / HOUR:g} h, is not within a "
            "year after the start."
        )
    log.rows = log.rows[np.argsort(times, kind="stable")]
    # A boundary keeps its earlier values, since they still give its value at hour 0.
    if not log.target.drives:
        used, times = log.used, log.rows["time"]
        log.leave_out(used[times[used] < -SAME_TIME], "early")
        times[(times < 0) & (times >= -SAME_TIME)] = 0.0


def usual_step(times: Floats) -> float:
    """Return the step of a log that has a steady rate.

    Args:
        times: The times of the readings (s).

    Returns:
        The median of the seconds between distinct times, or 0 if the rate is not steady.
    """
    steps = np.diff(np.unique(times))
    if len(steps) < _MIN_STEPS:
        return 0.0
    step = float(np.median(steps))
    return step if np.mean(np.abs(steps - step) < 0.1 * step) > _STEADY_SHARE else 0.0


def thin(logs: Sequence[Log], requested_step: float | None) -> list[str]:
    """Keep each logger's reading nearest to each multiple of a step, and move it to that time.

    The model is solved at every time that has a reading, so the cost grows with the number of
    times. Readings are picked and not averaged, since a mean across a pump's start is no state of
    the network. A log that drives the model keeps all its readings, and only those very near a step
    are moved.

    Args:
        logs: The logs, which are changed in place. Logs under IDs of the model are thinned only if
            a step is requested.
        requested_step: The step (s), 0 to keep every time, or None to choose a step if one is
            needed.

    Returns:
        A list with a note for the user, or an empty list if no step was applied.
    """
    logs = [log for log in logs if requested_step or not log.by_id]
    compared = [(log, log.plain) for log in logs if not log.target.drives]
    times = [log.rows["time"][plain] for log, plain in compared]
    if not (step := _choose_step(times) if requested_step is None else requested_step):
        return []
    kept_count, max_shift = 0, 0.0
    for (log, plain), log_times in zip(compared, times, strict=True):
        nearest = _nearest_to_steps(log_times, step)
        log.leave_out(plain[~nearest], "thinned")
        log.rows["time"][plain[nearest]] = slots = _on_steps(log_times[nearest], step)
        kept_count, max_shift = (
            kept_count + len(slots),
            np.abs(log_times[nearest] - slots).max(initial=max_shift),
        )
    for log in (log for log in logs if log.target.drives):
        log_times, slots = log.rows["time"], _on_steps(log.rows["time"], step)
        log.rows["time"] = np.where(
            np.abs(log_times - slots) <= min(SAME_TIME, step / 10), slots, log_times
        )
    note = (
        f"One reading every {step / 60:g} min is used: {kept_count:,} of {sum(map(len, times)):,}"
    )
    note += f", each moved by at most {max_shift:.0f} s." if max_shift else "."
    return [
        note if requested_step else f"{note} --step sets that, and --step all keeps every time."
    ]


def _choose_step(logs: Sequence[Floats]) -> float:
    """Choose a step for thinning, if the times are too many or the loggers do not share them.

    Args:
        logs: The times (s) of each logger's readings.

    Returns:
        One of `STEPS`, or 0 if no thinning is needed.
    """
    times = np.unique(np.concatenate([[], *logs]))
    if len(times) <= min(MAX_TIMES, max([200, *(2 * len(log) for log in logs)])):
        return 0.0
    logged_step = float(np.median([usual_step(log) for log in logs]))
    min_step = max(0.95 * logged_step, (times[-1] - times[0]) / MAX_TIMES)
    return float(next((step for step in STEPS if step >= min_step), STEPS[-1]))


def _on_steps(times: Floats, step: float) -> Floats:
    """Round times to the nearest multiple of the step."""
    return np.floor(times / step + 0.5) * step


def _nearest_to_steps(times: Floats, step: float) -> Mask:
    """Return a mask that picks, of the times that round to each step, the nearest one."""
    slots = _on_steps(times, step)
    order = np.lexsort((np.abs(times - slots), slots))
    chosen = np.zeros(len(times), bool)
    chosen[order[np.diff(slots[order], prepend=-np.inf) > 0]] = True
    return chosen
