"""The logs' clock beside the model's, and loggers that are out by whole hours.

A model runs on elapsed time, so the hour that a clock skips in spring is no gap, and the hour that
it repeats in autumn is two hours.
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

# One zone for each of the world's main rules of summer time.
_ZONES = (
    "Europe/London Europe/Berlin Europe/Helsinki America/New_York America/Santiago Asia/Jerusalem "
    "Africa/Cairo Australia/Sydney Pacific/Auckland"
)
_YEAR = 366 * DAY
_STRAY = 15 * 60  # seconds before midnight, within which a first reading belongs to the next day

_FEWEST_HOURS = 16  # of readings, in which a shift of the daily cycle can be told
_LEAST_CORRELATION = 0.8  # with the model, once shifted
_LEFT_OVER = 0.35  # the share of the misfit in shape that the shift may leave


@dataclass(frozen=True)
class Stamps:
    """One logger's dates in the order of its files, as seconds since 1970, local or in UTC."""

    name: str
    files: frozenset[str]
    seconds: Floats
    values: Floats
    zoned: bool


@dataclass(frozen=True, order=True)
class ClockChange:
    """When the clock showed `at`, it was moved by `shift` seconds: forward, or back if negative."""

    at: float
    shift: float

    def __str__(self) -> str:
        way = "forward" if self.shift > 0 else "back"
        return f"{way} {abs(self.shift) / HOUR:g} h at {written(self.at)}"

    def inside(self, seconds: Floats) -> Mask:
        """The stamps in the span that was skipped, or passed twice."""
        low, high = sorted((self.at, self.at + self.shift))
        return (seconds >= low) & (seconds < high)

    def second_pass(self, seconds: Floats) -> Mask:
        """The stamps that repeat or precede an earlier one in the span passed twice."""
        places, again = np.flatnonzero(self.inside(seconds)), np.zeros(len(seconds), bool)
        own = seconds[places]
        again[places[1:]] = own[1:] <= np.maximum.accumulate(own)[:-1]
        return again

    def shows_in(self, log: Stamps) -> bool:
        seconds, inside = log.seconds, self.inside(log.seconds)
        if self.shift < 0:  # only that span is there twice, and not as a copy
            again = self.second_pass(seconds)
            near = seconds[~inside & (np.abs(seconds - self.at) <= 3 * HOUR)]
            copied = np.isin(log.values[again], log.values[inside & ~again]).all()
            return bool(again.any() and not copied and len(np.unique(near)) == len(near))
        earlier, later = seconds[seconds < self.at], seconds[seconds >= self.at]
        if inside.any() or not earlier.size or not later.size:
            return False
        step = np.median(np.diff(np.unique(seconds)))
        return bool(
            step <= HOUR and abs(later.min() - earlier.max() - self.shift - step) < step / 2
        )

    def is_denied_by(self, log: Stamps) -> bool:
        return bool(self.inside(log.seconds).any()) and not self.second_pass(log.seconds).any()


@dataclass(frozen=True)
class Timeline:
    """Turns dates into seconds on one steady clock, on which the model's hour 0 is `zero`.

    That clock is UTC if any time zone is known, with the local clock `offset` ahead of it before
    the `changes`. Otherwise it is the local clock before the changes. `start` is hour 0 as the
    local clock showed it.
    """

    changes: tuple[ClockChange, ...]
    offset: float
    knows_zone: bool
    zero: float = 0.0
    start: str = ""

    def elapsed(self, stamps: Floats) -> Floats:
        """Return the seconds since hour 0 of single moments on the local clock."""
        shifts = sum(change.shift * (stamps >= change.at) for change in self.changes)
        return stamps - shifts - self.offset - self.zero

    def since_start(self, flag: str, moment: pd.Timestamp) -> float:
        if moment.tzinfo is None:
            return float(self.elapsed(np.array(moment.timestamp())))
        if not self.knows_zone:
            raise InputError(_only_one_zone("the readings' dates", f"{flag} {moment}"))
        return float(moment.timestamp()) - self.zero


@dataclass(frozen=True)
class Dated:
    """Each logger's times since hour 0, and those of them that could be either of two."""

    timeline: Timeline
    times: list[Floats]
    doubtful: list[Mask]
    notes: list[str]
    warnings: list[FitWarning]


def count_from_start(
    logs: Sequence[Stamps], offset: float, model_clock: int, settings: LogSettings
) -> Dated:
    """`offset` is that of the stamps' own zone, and `model_clock` the time of day at hour 0."""
    start, zone = settings.start, settings.timezone
    local = [log for log in logs if not log.zoned]
    if zone is None:
        _check_zones(logs, start)
    first, last = min(log.seconds.min() for log in logs), max(log.seconds.max() for log in logs)
    if start is not None:  # readings from over a year before or after it are of no use
        first, last = np.clip([first, last], start.timestamp() - _YEAR, start.timestamp() + _YEAR)
        first, last = min(first, start.timestamp()), max(last, start.timestamp())
    if zone is not None:
        offset, changes = _changes_of(zone, first, last)
    else:
        changes = sorted(_changes_shown(local, first, last)) if local else []
    times, doubtful, warnings = [], [], list(_told(changes, local, zone))
    for log in logs:
        own = [] if log.zoned else [c for c in changes if _applies(c, log, local, zone)]
        steady, unsure = _steady(log.seconds, own)
        times.append(steady - (0 if log.zoned else offset))
        doubtful.append(unsure)
    timeline = Timeline(tuple(changes), offset, zone is not None or not local)
    notes = []
    if start is None:
        every = np.concatenate(times) + offset
        first, last = every.min(), every.max()
        wall = (first + _STRAY) // DAY * DAY + model_clock
        start = pd.Timestamp(wall - DAY * (wall > last), unit="s")
        notes.append(
            f"The model's hour 0 is taken as {start:%A %Y-%m-%d %H:%M}, its start time on the "
            "first day of the readings. If its patterns begin on another day, use --start."
        )
    shown = (start.tz_convert(zone) if zone and start.tzinfo else start).tz_localize(None)
    timeline = replace(timeline, zero=timeline.since_start("--start", start), start=str(shown))
    return Dated(timeline, [each - timeline.zero for each in times], doubtful, notes, warnings)


def written(seconds: float) -> str:
    return f"{pd.Timestamp(seconds, unit='s'):%Y-%m-%d %H:%M}"


def _only_one_zone(one: str, other: str) -> str:
    return (
        f"only one of {one} and {other} has a time zone. Name the other's, as in --timezone "
        "Europe/London."
    )


def _check_zones(logs: Sequence[Stamps], start: pd.Timestamp | None) -> None:
    files = {log.zoned: f"the dates in {min(log.files)}" for log in logs}
    if start is not None:
        files.setdefault(start.tzinfo is not None, f"--start {start}")
    if len(files) == 2:
        raise InputError(_only_one_zone(*files.values()))


def _changes_of(zone: tzinfo, first: float, last: float) -> tuple[float, list[ClockChange]]:
    """A zone's lead on UTC shortly before the first time, and its changes until the last."""
    utc = np.arange((first // DAY - 2) * DAY, last + 2 * DAY, HOUR / 2)
    moments = pd.to_datetime(utc, unit="s", utc=True)
    offsets = (
        moments.tz_convert(zone).tz_localize(None) - moments.tz_localize(None)
    ).total_seconds()
    leads = offsets.to_numpy()
    changes = [
        ClockChange(float(utc[j + 1] + leads[j]), float(leads[j + 1] - leads[j]))
        for j in np.flatnonzero(np.diff(leads))
    ]
    return float(leads[0]), changes


def _changes_shown(logs: Sequence[Stamps], first: float, last: float) -> list[ClockChange]:
    """The changes that some log shows: any step back by an hour, and summer time's steps forward.

    A missing hour is a gap, unless it is the very hour that the clocks of some country skipped.
    """
    possible: set[ClockChange] = set()
    for name in _ZONES.split():
        try:
            possible.update(_changes_of(ZoneInfo(name), first, last)[1])
        except ZoneInfoNotFoundError:
            continue
    for log in logs:
        steps, rising = np.diff(log.seconds), np.diff(np.unique(log.seconds))
        if (steps <= 0).sum() <= 2 and rising.size > 3:
            back = (steps <= 0) & (np.abs(steps - np.median(rising) + HOUR) < 60)
            possible.update(
                ClockChange(at // HOUR * HOUR + HOUR, -HOUR) for at in log.seconds[1:][back]
            )
    votes = {change: sum(map(change.shows_in, logs)) for change in sorted(possible)}
    found: list[ClockChange] = []
    for change in sorted(votes, key=lambda change: -votes[change]):
        if votes[change] and all(abs(change.at - other.at) > DAY for other in found):
            found.append(change)
    return found


def _applies(change: ClockChange, log: Stamps, logs: Sequence[Stamps], zone: tzinfo | None) -> bool:
    """Whether a logger's clock was changed. Some loggers keep one time all year."""
    if not change.is_denied_by(log):
        return True
    if change.shift < 0:  # it may have overwritten the first pass with the second
        return bool(zone) or any(log.files & o.files and change.shows_in(o) for o in logs)
    if zone:
        raise InputError(
            f"{min(log.files)}: {log.name} has a reading in the hour that {zone} skipped when it "
            f"went {change}. For a clock that keeps one time all year, leave out --timezone."
        )
    return False


def _told(
    changes: Sequence[ClockChange], logs: Sequence[Stamps], zone: tzinfo | None
) -> Iterator[FitWarning]:
    for change in changes:
        spanning = [log for log in logs if log.seconds.min() <= change.at <= log.seconds.max()]
        if not spanning:
            continue
        steady = [log.name for log in logs if not _applies(change, log, logs, zone)]
        message = (
            f"The clock went {change}. Later readings are placed by the time that really passed, "
            "and dates in this result stay on the clock of hour 0."
        )
        if steady:
            message += f" These loggers did not change, and are taken as they are: {some(steady)}."
        hint = "If it did not change, use --timezone UTC." if zone is None else None
        yield FitWarning("clock_change", message).hinting(hint)


def _steady(seconds: Floats, changes: Sequence[ClockChange]) -> tuple[Floats, Mask]:
    """The stamps on the clock as it was before the changes, and those that cannot be placed."""
    steady, doubtful = seconds.copy(), np.zeros(len(seconds), bool)
    order = slice(None, None, -1 if seconds[-1] < seconds[0] else 1)  # the newest may come first
    for change in changes:
        after = seconds >= change.at
        if change.shift < 0:
            again = change.second_pass(seconds[order])[order]
            after |= again
            doubtful |= change.inside(seconds) & ~again.any()
        steady[after] -= change.shift
    return steady, doubtful


@dataclass(frozen=True)
class Lag:
    """A logger's clock is `hours` ahead: throughout, or from `since` seconds after hour 0."""

    hours: int
    since: float | None = None


def about_clocks(readings: pd.DataFrame) -> Iterator[FitWarning]:
    """From a table with each reading's `name`, `case`, `time`, `value`, and the model's `after`."""
    lags: dict[int, dict[str, Lag]] = {}
    plain = readings[readings["case"] == ""].groupby(["name", "quantity"], sort=False)
    for (name, _), part in plain:
        series = part.drop_duplicates("time").sort_values("time")[["time", "value", "after"]]
        if lag := find_lag(*series.to_numpy(float).T):
            lags.setdefault(lag.hours, {})[str(name)] = lag
    for hours, found in lags.items():
        way = f"{abs(hours)} h {'earlier' if hours > 0 else 'later'}"
        starts = [lag.since for lag in found.values() if lag.since is not None]
        if len(starts) > len(found) / 2:
            way += f" from about {np.median(starts) / HOUR:.0f} h on"
            advice = (
                "Either the demands came at other hours, or a clock was changed then. For summer "
                "time, use --timezone."
            )
        elif len(found) > plain.ngroups / 2:
            advice = (
                "Check --start, the time zone, and the hour at which the model's patterns begin."
            )
        else:
            advice = f'If a clock is wrong, put "{hours} h" in the sensors\' file, under "clock".'
        yield FitWarning(
            "logger_clock",
            f"The readings of {some(list(found))} follow the model far better if taken {way}.",
        ).hinting(advice)


def find_lag(times: Floats, logged: Floats, modelled: Floats) -> Lag | None:
    """Only shapes are compared, since a fit bends the size of the swings to a bad clock."""
    if len(times) < _FEWEST_HOURS or np.ptp(times) < _FEWEST_HOURS * HOUR:
        return None
    if min(np.ptp(logged), np.ptp(modelled)) < 1e-6:
        return None
    logged, modelled = ((x - x.mean()) / x.std() for x in (logged, modelled))
    plain, best = (logged - modelled) ** 2, None
    least = _LEFT_OVER
    for hours in (*range(-12, 0), *range(1, 12)):
        moved = np.interp(times - hours * HOUR, times, modelled, left=np.nan, right=np.nan)
        known = np.flatnonzero(np.isfinite(moved))
        if len(known) < _FEWEST_HOURS:
            continue
        old, new = plain[known], (logged - moved)[known] ** 2
        # Summer time may also begin part of the way through: at the place that suits best.
        first = int(np.argmin(np.cumsum(old - new))) if abs(hours) == 1 else 0
        first *= bool(times[known[first]] - times[0] > _FEWEST_HOURS * HOUR / 2)
        if times[known[-1]] - times[known[first]] < _FEWEST_HOURS * HOUR or not old[first:].any():
            continue
        left = new[first:].sum() / old[first:].sum()
        if left < least and 1 - new[first:].mean() / 2 > _LEAST_CORRELATION:
            least, best = left, Lag(hours, float(times[known[first]]) if first else None)
    return best
