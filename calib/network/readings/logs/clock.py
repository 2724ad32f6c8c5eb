"""The conversion of logs' dates to the model's time, and the detection of wrong clocks.

A model runs on elapsed time. So the hour that a clock skips in spring is no gap, and the hour that
it repeats in autumn is two hours. The changes of the clock come from the stated time zone, or else
are inferred from the time stamps.

After a fit, `about_clocks` looks for loggers that are out by whole hours, by comparing each log
with the model at a range of lags.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from calib._words import some
from calib.data.columns.times import DAY, HOUR
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.settings import LogSettings
from calib.predict import FitWarning

# These are one time zone for each of the world's main rules of summer time.
_ZONES = (
    "Europe/London Europe/Berlin Europe/Helsinki America/New_York America/Santiago Asia/Jerusalem "
    "Africa/Cairo Australia/Sydney Pacific/Auckland"
)
_YEAR = 366 * DAY
# A first reading within this many seconds before midnight belongs to the next day.
_MIDNIGHT_MARGIN = 15 * 60

# A shift of the daily cycle can be detected only with this many hours, and this many readings.
_MIN_HOURS = 16
# The shifted readings must have a greater correlation than this with the model.
_MIN_CORRELATION = 0.8
# The shift must leave less than this share of the misfit between the standardised series.
_MAX_REMAINING_MISFIT = 0.35
# A series whose range (m or m³/s) is below this is constant, and can show no shift.
_MIN_RANGE = 1e-6
# A log is searched for a repeated hour only if its stamps fail to advance at most this often.
_MAX_BACKWARD_STEPS = 2
# The log must also have more steps than this between distinct stamps, to show its usual step.
_TOO_FEW_STEPS = 3
# A step back is a change of the clock if it is within this many seconds of a whole hour.
_HOUR_TOLERANCE = 60


@dataclass(frozen=True)
class Stamps:
    """One logger's dated readings, in the order of its files.

    Attributes:
        name: The logger's name.
        files: The names of the files that hold the readings.
        seconds: The time stamps in seconds since 1970, on the local clock or in UTC.
        values: The readings, which tell a repeated hour from a copy of the same rows.
        zoned: Whether the stamps name their time zone, and so are in UTC.
    """

    name: str
    files: frozenset[str]
    seconds: Floats
    values: Floats
    zoned: bool


@dataclass(frozen=True, order=True)
class ClockChange:
    """A change of the local clock, as at the start or the end of summer time.

    Attributes:
        at: The time that the clock showed when it was moved, in seconds since 1970.
        shift: The seconds by which it was moved forward. It is negative for a move back.
    """

    at: float
    shift: float

    def __str__(self) -> str:
        way = "forward" if self.shift > 0 else "back"
        return f"{way} {abs(self.shift) / HOUR:g} h at {format_date(self.at)}"

    def inside(self, seconds: Floats) -> Mask:
        """Find the stamps in the span of time that the clock skipped or passed twice.

        Args:
            seconds: One logger's time stamps in the order of its files, in seconds since 1970.

        Returns:
            A mask over the stamps.
        """
        low, high = sorted((self.at, self.at + self.shift))
        return (seconds >= low) & (seconds < high)

    def second_pass(self, seconds: Floats) -> Mask:
        """Find the stamps from the clock's second pass through a repeated span.

        Args:
            seconds: One logger's time stamps in the order of its files, in seconds since 1970.

        Returns:
            A mask of the stamps in the span that repeat or precede an earlier stamp in it.
        """
        places, is_second = np.flatnonzero(self.inside(seconds)), np.zeros(len(seconds), bool)
        in_span = seconds[places]
        is_second[places[1:]] = in_span[1:] <= np.maximum.accumulate(in_span)[:-1]
        return is_second

    def shows_in(self, log: Stamps) -> bool:
        """Return whether a log gives evidence of this change.

        Args:
            log: The logger's time stamps and values.

        Returns:
            For a move back, True if the span is in the log twice, with other values, and the hours
            around it are not. For a move forward, True if the log has a gap of just that span.
        """
        seconds, inside = log.seconds, self.inside(log.seconds)
        # Only that span may be there twice, and not as a copy.
        if self.shift < 0:
            is_second = self.second_pass(seconds)
            near = seconds[~inside & (np.abs(seconds - self.at) <= 3 * HOUR)]
            copied = np.isin(log.values[is_second], log.values[inside & ~is_second]).all()
            return bool(is_second.any() and not copied and len(np.unique(near)) == len(near))
        earlier, later = seconds[seconds < self.at], seconds[seconds >= self.at]
        if inside.any() or not earlier.size or not later.size:
            return False
        step = np.median(np.diff(np.unique(seconds)))
        return bool(
            step <= HOUR and abs(later.min() - earlier.max() - self.shift - step) < step / 2
        )

    def is_denied_by(self, log: Stamps) -> bool:
        """Return whether a log runs through the span as if the clock had not changed.

        Args:
            log: The logger's time stamps and values.

        Returns:
            True if the log has stamps in the span, and passes through it only once.
        """
        return bool(self.inside(log.seconds).any()) and not self.second_pass(log.seconds).any()


@dataclass(frozen=True)
class Timeline:
    """The conversion of dates to seconds after the model's hour 0.

    Dates are first put on a reference clock that never changes. That clock is UTC if any time zone
    is known. Otherwise it is the local clock as it was before the changes.

    Attributes:
        changes: The changes of the local clock, in order.
        offset: The seconds by which the local clock was ahead of the reference before the changes.
        knows_zone: Whether the reference clock is UTC.
        zero: The model's hour 0 on the reference clock, in seconds since 1970.
        start: Hour 0 as the local clock showed it, such as "2026-05-01 06:00:00".
    """

    changes: tuple[ClockChange, ...]
    offset: float
    knows_zone: bool
    zero: float = 0.0
    start: str = ""

    def elapsed(self, stamps: Floats) -> Floats:
        """Convert separate moments on the local clock to the model's time.

        Args:
            stamps: The moments in seconds since 1970. A moment in a repeated hour is taken to be in
                the first pass.

        Returns:
            The seconds after hour 0.
        """
        shifts = sum(change.shift * (stamps >= change.at) for change in self.changes)
        return stamps - shifts - self.offset - self.zero

    def since_start(self, flag: str, moment: pd.Timestamp) -> float:
        """Convert a date that the user gave as an option to the model's time.

        Args:
            flag: The option's name, for messages.
            moment: The date. Without a time zone it is on the local clock.

        Returns:
            The seconds after hour 0.

        Raises:
            InputError: If the date has a time zone and the zone of the readings is unknown.
        """
        if moment.tzinfo is None:
            return float(self.elapsed(np.array(moment.timestamp())))
        if not self.knows_zone:
            raise InputError(_only_one_zone("the readings' dates", f"{flag} {moment}"))
        return float(moment.timestamp()) - self.zero


@dataclass(frozen=True)
class Dated:
    """The loggers' dates, converted to the model's time.

    Attributes:
        timeline: The conversion that was used.
        times: For each logger, the times of its readings in seconds after hour 0.
        ambiguous: For each logger, a mask of the readings that could belong to either pass through
            a repeated hour.
        notes: A note on how hour 0 was chosen, if the user did not state it.
        warnings: The warnings of changes of the clock.
    """

    timeline: Timeline
    times: list[Floats]
    ambiguous: list[Mask]
    notes: list[str]
    warnings: list[FitWarning]


def count_from_start(
    logs: Sequence[Stamps], offset: float, model_clock: int, settings: LogSettings
) -> Dated:
    """Convert the loggers' dates to seconds after the model's hour 0.

    Without --start, hour 0 is the model's start time on the first day of the readings.

    Args:
        logs: The dated readings of each logger.
        offset: The seconds by which the zone that the stamps name is ahead of UTC, or 0.
        model_clock: The model's time of day at hour 0, in seconds after midnight.
        settings: The settings, which may state the start and the time zone.

    Returns:
        The times of each logger, with the timeline, the notes and the warnings.

    Raises:
        InputError: If only some dates have a time zone and none is stated, or if a reading lies in
            an hour that the stated zone skipped.
    """
    start, zone = settings.start, settings.timezone
    local = [log for log in logs if not log.zoned]
    if zone is None:
        _check_zones(logs, start)
    first, last = min(log.seconds.min() for log in logs), max(log.seconds.max() for log in logs)
    # Readings from over a year before or after the start are of no use.
    if start is not None:
        first, last = np.clip([first, last], start.timestamp() - _YEAR, start.timestamp() + _YEAR)
        first, last = min(first, start.timestamp()), max(last, start.timestamp())
    if zone is not None:
        offset, changes = _changes_of(zone, first, last)
    else:
        changes = sorted(_changes_shown(local, first, last)) if local else []
    times, ambiguous, warnings = [], [], list(_about_changes(changes, local, zone))
    for log in logs:
        log_changes = [] if log.zoned else [c for c in changes if _applies(c, log, local, zone)]
        steady, is_ambiguous = _undo_changes(log.seconds, log_changes)
        times.append(steady - (0 if log.zoned else offset))
        ambiguous.append(is_ambiguous)
    timeline = Timeline(tuple(changes), offset, zone is not None or not local)
    notes = []
    if start is None:
        all_times = np.concatenate(times) + offset
        first, last = all_times.min(), all_times.max()
        start_seconds = (first + _MIDNIGHT_MARGIN) // DAY * DAY + model_clock
        start = pd.Timestamp(start_seconds - DAY * (start_seconds > last), unit="s")
        notes.append(
            f"The model's hour 0 is taken as {start:%A %Y-%m-%d %H:%M}, its start time on the "
            "first day of the readings. If its patterns begin on another day, use --start."
        )
    shown = (start.tz_convert(zone) if zone and start.tzinfo else start).tz_localize(None)
    timeline = replace(timeline, zero=timeline.since_start("--start", start), start=str(shown))
    return Dated(timeline, [each - timeline.zero for each in times], ambiguous, notes, warnings)


def format_date(seconds: float) -> str:
    """Format a time stamp for a message.

    Args:
        seconds: The time in seconds since 1970.

    Returns:
        The date and the time, such as "2026-05-01 06:00".
    """
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"


def _only_one_zone(first: str, second: str) -> str:
    """Return the message that only one of two sets of dates has a time zone."""
    return (
        f"only one of {first} and {second} has a time zone. Name the other's, as in --timezone "
        "Europe/London."
    )


def _check_zones(logs: Sequence[Stamps], start: pd.Timestamp | None) -> None:
    """Refuse a mixture of dates with and without a time zone, among the logs and --start."""
    files = {log.zoned: f"the dates in {min(log.files)}" for log in logs}
    if start is not None:
        files.setdefault(start.tzinfo is not None, f"--start {start}")
    if len(files) == 2:
        raise InputError(_only_one_zone(*files.values()))


def _changes_of(zone: tzinfo, first: float, last: float) -> tuple[float, list[ClockChange]]:
    """Find the changes of a time zone's clock over a period.

    Args:
        zone: The time zone.
        first: The start of the period, in seconds since 1970.
        last: The end of the period. Both ends are extended by about two days.

    Returns:
        The seconds by which the zone is ahead of UTC shortly before `first`, and the changes.
    """
    utc = np.arange((first // DAY - 2) * DAY, last + 2 * DAY, HOUR / 2)
    moments = pd.to_datetime(utc, unit="s", utc=True)
    offsets = (
        moments.tz_convert(zone).tz_localize(None) - moments.tz_localize(None)
    ).total_seconds()
    offset_seconds = offsets.to_numpy()
    changes = [
        ClockChange(
            float(utc[j + 1] + offset_seconds[j]), float(offset_seconds[j + 1] - offset_seconds[j])
        )
        for j in np.flatnonzero(np.diff(offset_seconds))
    ]
    return float(offset_seconds[0]), changes


def _changes_shown(logs: Sequence[Stamps], first: float, last: float) -> list[ClockChange]:
    """Infer the changes of the clock from the logs' time stamps.

    Any step back by an hour counts. A missing hour is a gap, unless it is the very hour that the
    clocks of some country skipped for summer time.

    Args:
        logs: The logs whose stamps are on the local clock.
        first: The start of the period to search, in seconds since 1970.
        last: The end of that period.

    Returns:
        The changes that some log shows. Of changes within a day of each other, only the one that
        most logs show is returned.
    """
    possible: set[ClockChange] = set()
    for name in _ZONES.split():
        try:
            possible.update(_changes_of(ZoneInfo(name), first, last)[1])
        except ZoneInfoNotFoundError:
            continue
    for log in logs:
        steps, rising = np.diff(log.seconds), np.diff(np.unique(log.seconds))
        if (steps <= 0).sum() <= _MAX_BACKWARD_STEPS and rising.size > _TOO_FEW_STEPS:
            back = (steps <= 0) & (np.abs(steps - np.median(rising) + HOUR) < _HOUR_TOLERANCE)
            possible.update(
                ClockChange(at // HOUR * HOUR + HOUR, -HOUR) for at in log.seconds[1:][back]
            )
    votes = {change: sum(map(change.shows_in, logs)) for change in sorted(possible)}
    accepted: list[ClockChange] = []
    for change in sorted(votes, key=lambda change: -votes[change]):
        if votes[change] and all(abs(change.at - other.at) > DAY for other in accepted):
            accepted.append(change)
    return accepted


def _applies(change: ClockChange, log: Stamps, logs: Sequence[Stamps], zone: tzinfo | None) -> bool:
    """Return whether a change applies to a logger. Some loggers keep one time all year.

    Args:
        change: The change of the clock.
        log: The logger's time stamps and values.
        logs: All the logs on the local clock.
        zone: The time zone that the user stated, or None.

    Returns:
        True unless the log runs through the change unaffected. A move back applies even then if a
        zone is stated, or if another logger in the same file shows it.

    Raises:
        InputError: If the logger has a reading in an hour that the stated zone skipped.
    """
    if not change.is_denied_by(log):
        return True
    # The logger may have overwritten the first pass with the second.
    if change.shift < 0:
        return bool(zone) or any(log.files & o.files and change.shows_in(o) for o in logs)
    if zone:
        raise InputError(
            f"{min(log.files)}: {log.name} has a reading in the hour that {zone} skipped when it "
            f"went {change}. For a clock that keeps one time all year, leave out --timezone."
        )
    return False


def _about_changes(
    changes: Sequence[ClockChange], logs: Sequence[Stamps], zone: tzinfo | None
) -> Iterator[FitWarning]:
    """Yield a warning for each change of the clock that falls within some log."""
    for change in changes:
        spanning = [log for log in logs if log.seconds.min() <= change.at <= log.seconds.max()]
        if not spanning:
            continue
        unchanged = [log.name for log in logs if not _applies(change, log, logs, zone)]
        message = (
            f"The clock went {change}. Later readings are placed by the time that really passed, "
            "and dates in this result stay on the clock of hour 0."
        )
        if unchanged:
            message += (
                f" These loggers did not change, and are taken as they are: {some(unchanged)}."
            )
        hint = "If it did not change, use --timezone UTC." if zone is None else None
        yield FitWarning("clock_change", message).hinting(hint)


def _undo_changes(seconds: Floats, changes: Sequence[ClockChange]) -> tuple[Floats, Mask]:
    """Put one logger's time stamps on the clock as it was before the changes.

    Args:
        seconds: One logger's time stamps in the order of its files, in seconds since 1970.
        changes: The changes that apply to the logger.

    Returns:
        The corrected stamps, and a mask of the stamps that could belong to either pass through a
        repeated hour.
    """
    steady, ambiguous = seconds.copy(), np.zeros(len(seconds), bool)
    # The newest reading may come first in the file.
    order = slice(None, None, -1 if seconds[-1] < seconds[0] else 1)
    for change in changes:
        after = seconds >= change.at
        if change.shift < 0:
            is_second = change.second_pass(seconds[order])[order]
            after |= is_second
            ambiguous |= change.inside(seconds) & ~is_second.any()
        steady[after] -= change.shift
    return steady, ambiguous


@dataclass(frozen=True)
class Lag:
    """An error of whole hours in a logger's clock.

    Attributes:
        hours: The hours by which the clock is ahead. It is negative if the clock is behind.
        since: The time from which the error applies, in seconds after hour 0; or None if it applies
            throughout.
    """

    hours: int
    since: float | None = None


def about_clocks(readings: pd.DataFrame) -> Iterator[FitWarning]:
    """Warn of loggers that follow the model far better if they are shifted by whole hours.

    Args:
        readings: A table with each reading's `name`, `quantity`, `case`, `time` and `value`, and
            the calibrated model's value in `after`. Readings in a case are ignored.

    Yields:
        The warning "logger_clock" for each size of shift, with advice on its likeliest cause.
    """
    lags: dict[int, dict[str, Lag]] = {}
    by_logger = readings[readings["case"] == ""].groupby(["name", "quantity"], sort=False)
    for (name, _), part in by_logger:
        series = part.drop_duplicates("time").sort_values("time")[["time", "value", "after"]]
        if lag := find_lag(*series.to_numpy(float).T):
            lags.setdefault(lag.hours, {})[str(name)] = lag
    for hours, lag_by_name in lags.items():
        direction = f"{abs(hours)} h {'earlier' if hours > 0 else 'later'}"
        starts = [lag.since for lag in lag_by_name.values() if lag.since is not None]
        if len(starts) > len(lag_by_name) / 2:
            direction += f" from about {np.median(starts) / HOUR:.0f} h on"
            advice = (
                "Either the demands came at other hours, or a clock was changed then. For summer "
                "time, use --timezone."
            )
        elif len(lag_by_name) > by_logger.ngroups / 2:
            advice = (
                "Check --start, the time zone, and the hour at which the model's patterns begin."
            )
        else:
            advice = f'If a clock is wrong, put "{hours} h" in the sensors\' file, under "clock".'
        yield FitWarning(
            "logger_clock",
            f"The readings of {some(list(lag_by_name))} follow the model far better if taken "
            f"{direction}.",
        ).hinting(advice)


def find_lag(times: Floats, logged: Floats, modelled: Floats) -> Lag | None:
    """Find the shift of whole hours that makes a log follow the model far better.

    Both series are standardised, so that only their shapes are compared. A fit distorts the size of
    the swings to suit a wrong clock.

    Args:
        times: The times of the readings in rising order, in seconds after hour 0.
        logged: The reading at each time.
        modelled: The model's value at each time.

    Returns:
        The best lag from -12 to 11 hours, or None if the log is too short, is constant, or is not
        clearly improved by any lag.
    """
    if len(times) < _MIN_HOURS or np.ptp(times) < _MIN_HOURS * HOUR:
        return None
    if min(np.ptp(logged), np.ptp(modelled)) < _MIN_RANGE:
        return None
    logged, modelled = ((x - x.mean()) / x.std() for x in (logged, modelled))
    unshifted_squares, best = (logged - modelled) ** 2, None
    best_ratio = _MAX_REMAINING_MISFIT
    for hours in (*range(-12, 0), *range(1, 12)):
        shifted = np.interp(times - hours * HOUR, times, modelled, left=np.nan, right=np.nan)
        known = np.flatnonzero(np.isfinite(shifted))
        if len(known) < _MIN_HOURS:
            continue
        squares_before, squares_after = unshifted_squares[known], (logged - shifted)[known] ** 2
        # Summer time may also begin part of the way through, so a shift of one hour may start at
        # the reading that suits best.
        first = int(np.argmin(np.cumsum(squares_before - squares_after))) if abs(hours) == 1 else 0
        first *= bool(times[known[first]] - times[0] > _MIN_HOURS * HOUR / 2)
        if (
            times[known[-1]] - times[known[first]] < _MIN_HOURS * HOUR
            or not squares_before[first:].any()
        ):
            continue
        ratio = squares_after[first:].sum() / squares_before[first:].sum()
        if ratio < best_ratio and 1 - squares_after[first:].mean() / 2 > _MIN_CORRELATION:
            best_ratio, best = ratio, Lag(hours, float(times[known[first]]) if first else None)
    return best
