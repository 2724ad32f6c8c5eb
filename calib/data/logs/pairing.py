"""Pair flows with pressures that were logged at other times, or in another file.

A channel is one instrument's series of readings. The channel that is logged least often is the
anchor, and the other channels are interpolated linearly to its times. A row is left out if another
channel has no reading near enough, or jumps at that time. The cross-correlation of the ranks of
flow and loss shows whether the clocks disagree. Such a lag is reported, and is not corrected.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.columns.times import EPOCH
from calib.data.logs import screening
from calib.data.measurements import BLANK
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats, Indices, Mask

UNPAIRED = "no reading of the other instrument is near enough in time"
CHANGING = "the other instrument's reading jumped at about this time"
_RATES = ("flow", "speed")
_LOSSES = ("head_loss", "pressure_1", "pressure_2", "gradient")
# Under this key, `Table.about` gives the number, from 1, of the second file's first column.
_SECOND_LOG = "second_log_from_column"
_MOST_LAG = 26 * 3600  # seconds: more than any two time zones differ by
# On one clock, no pairing is needed if this share of the rows with readings is complete.
_LEAST_COMPLETE_SHARE = 0.6
# A channel with a smaller share of distinct times than this is refused, as it may mix several
# pipes.
_LEAST_DISTINCT_SHARE = 0.6
_TIME_ROUNDING = 1e-3  # seconds; times are rounded to the millisecond
_FEWEST_LAG_POINTS = 50  # the common times that are needed to look for a lag between clocks
_LEAST_LAG_CORRELATION = 0.6  # a lag is reported only if its rank correlation is above this


@dataclass(frozen=True)
class Paired:
    """A log's readings, all brought to the times of its least frequent instrument.

    Attributes:
        numbers: The values of each role, with one entry for each row of the table.
        times: The time of each row on that instrument's clock.
        reasons: For each row, why it is left out, or an empty string. A row in which that
            instrument has no reading is `BLANK`.
        notes: Sentences for the user on how the readings were paired.
    """

    numbers: dict[str, Floats]
    times: pd.Series
    reasons: NDArray[np.object_]
    notes: list[str]


def side_by_side(first: Table, second: Table) -> Table:
    """Join the tables of two files into one, in which each keeps its column of times.

    Args:
        first: The first file's table, which also supplies the caption and the statements.
        second: The second file's table, whose columns go on the right.

    Returns:
        A table as long as the longer of the two. Rows that either table left out are empty on that
        table's side. The readings are not yet paired in time.
    """
    size, width = max(len(first.rows), len(second.rows)), len(first.headers)

    def padded(table: Table) -> tuple[NDArray[np.generic], Floats]:
        """Return a table's text and stored numbers at the common length, without left-out rows."""
        cells = np.full((size, len(table.headers)), "", table.cells.dtype)
        native = np.full(cells.shape, np.nan)
        usable_rows = np.flatnonzero(table.reasons == "")
        cells[usable_rows] = table.cells[usable_rows]
        if table.native is not None:
            native[usable_rows] = table.native[usable_rows]
        return cells, native

    cells, native = (np.hstack(parts) for parts in zip(padded(first), padded(second), strict=True))
    reasons = np.full(size, "", first.reasons.dtype)
    reasons[(cells == "").all(axis=1)] = BLANK
    return replace(
        first,
        headers=first.headers + second.headers,
        units=first.units + second.units,
        parents={**first.parents, **{width + j: each for j, each in second.parents.items()}},
        meanings={**first.meanings, **{width + j: each for j, each in second.meanings.items()}},
        cells=cells,
        native=None if first.native is None and second.native is None else native,
        rows=np.arange(1, size + 1),
        reasons=reasons,
        about={**first.about, _SECOND_LOG: str(width + 1)},
    )


def pair_in_time(
    table: Table,
    numbers: Mapping[str, Floats],
    places: Mapping[str, int],
    clocks: Mapping[int, pd.Series],
    tolerance: float | None = None,
    groups: Indices | None = None,
) -> Paired | None:
    """Pair the readings of flow and loss by their times.

    Args:
        table: The table of the log, or of two logs that `side_by_side` has joined.
        numbers: The values of each role, of shape (rows,), with NaN in empty cells.
        places: The index of each role's column.
        clocks: The datetimes in each column of times, by column index.
        tolerance: The longest time (s) between paired readings. By default it is the logging
            interval of the channel that is interpolated.
        groups: An integer code for each row's pipe, if the table holds several pipes.

    Returns:
        The paired readings. The result is None if the table lacks a flow, a loss or times, or if
        its rows already hold whole measurements on one clock.

    Raises:
        InputError: If a log has no times, a channel has too few times or repeats them, or no
            readings can be paired.
    """
    measured = [role for role in (*_RATES, *_LOSSES) if role in numbers]
    if not set(measured) & set(_RATES) or not set(measured) & set(_LOSSES):
        return None
    if not clocks and _SECOND_LOG not in table.about:
        return None
    timed = [role for role in (*measured, "temperature") if role in numbers]
    assigned = _assign_clocks(table, {role: places[role] for role in timed}, sorted(clocks))
    clock_of = {role: clocks[index] for role, index in assigned.items()}
    present = {role: np.isfinite(numbers[role]) for role in measured}
    filled = np.array(list(present.values()))
    one_clock = all(clock_of[role].equals(clock_of[measured[0]]) for role in measured)
    if one_clock and filled.all(axis=0).sum() >= _LEAST_COMPLETE_SHARE * filled.any(axis=0).sum():
        return None

    seconds = {role: _seconds(clock, groups) for role, clock in clock_of.items()}
    channels = {role: _Channel.of(role, seconds[role], numbers[role]) for role in clock_of}
    # The anchor is the channel with the longest logging interval. Rounding the logarithm makes
    # nearly equal intervals tie, and a tie goes to the role that is listed first.
    anchor = max(reversed(measured), key=lambda role: round(np.log(channels[role].interval), 1))
    anchor_times, is_anchor = seconds[anchor], present[anchor] & np.isfinite(seconds[anchor])
    reasons = np.where(is_anchor, "", BLANK).astype(object)
    paired, max_gap = dict(numbers), 0.0
    for role, channel in channels.items():
        if role == "temperature":  # it changes slowly, so no tolerance is needed
            paired[role] = np.interp(anchor_times, channel.seconds, channel.values)
        elif role != anchor:
            limit = channel.interval if tolerance is None else tolerance
            paired[role], too_far, jumped = channel.read_at(anchor_times, limit)
            reasons[is_anchor & jumped] = CHANGING
            reasons[is_anchor & too_far] = UNPAIRED
            if not np.array_equal(channel.seconds, channels[anchor].seconds):
                max_gap = max(max_gap, limit)

    paired_count = int((reasons == "").sum())
    if not paired_count:
        raise InputError(_nothing_paired(channels, clock_of, anchor, max_gap))
    notes = [
        f"The instruments were logged at different times. The others are interpolated to the times "
        f"of {_in_words(anchor)}, from readings within {spell_duration(max_gap)} "
        f"(--time-tolerance): {paired_count:,} of those {int(is_anchor.sum()):,} readings "
        "are paired."
    ]
    if groups is None and (lag := _clock_lag(channels)):
        notes.append(
            f"The clocks seem to differ: the loss follows the flow best if the flow's times are "
            f"moved {spell_duration(abs(lag))} {'later' if lag > 0 else 'earlier'}. Check the "
            "time zones, and correct one column of times."
        )
    return Paired(paired, clock_of[anchor], reasons, notes)


def _assign_clocks(table: Table, places: Mapping[str, int], clocks: list[int]) -> dict[str, int]:
    """Assign a column of times to each role.

    A role gets the nearest column of times in its file, on the side where that file puts its times.

    Args:
        table: The table, whose `about` says where a second file's columns start.
        places: The index of each role's column.
        clocks: The indices of the columns of times, in rising order.

    Returns:
        The index of each role's column of times.

    Raises:
        InputError: If a file has no column of times.
    """
    boundary = int(table.about.get(_SECOND_LOG, 1)) - 1
    assigned = {}
    for role, column in places.items():
        is_first = column < boundary
        file_clocks = [index for index in clocks if (index < boundary) == is_first]
        if not file_clocks:
            which = "first" if is_first else "second"
            raise InputError(
                f"the {which} log has no column of times, so the two cannot be paired. "
                'If it has one, name it, as in --column "Stamp=time".'
            )
        if file_clocks[0] < min(p for p in places.values() if (p < boundary) == is_first):
            # This file puts its times to the left of their readings.
            assigned[role] = max(index for index in file_clocks if index < column)
        else:
            assigned[role] = min(
                (index for index in file_clocks if index > column), default=file_clocks[-1]
            )
    return assigned


def _in_words(role: str) -> str:
    """Return a role as a message names it, such as "the head loss"."""
    return "the pressures" if role.startswith("pressure") else f"the {role.replace('_', ' ')}"


def spell_duration(seconds: float) -> str:
    """Write a duration in a convenient unit, to three significant digits.

    Args:
        seconds: The duration (s).

    Returns:
        A text such as "45 s", "1.5 min", "36 h" or "2 days".
    """
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= size * (2 if unit == "days" else 1):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


@dataclass(frozen=True)
class _Channel:
    """One instrument's readings in order of time.

    Attributes:
        seconds: The times (s), which rise strictly.
        values: The reading at each time.
    """

    seconds: Floats
    values: Floats

    @classmethod
    def of(cls, role: str, seconds: Floats, values: Floats) -> "_Channel":
        """Build a channel from the rows that have both a time and a value.

        Args:
            role: The channel's role. A temperature needs only one reading, and may repeat times.
            seconds: The time of each row (s), or NaN.
            values: The reading of each row, or NaN.

        Returns:
            The channel, with the first reading at each distinct time.

        Raises:
            InputError: If there are too few distinct times, or too many repeated times.
        """
        known = np.isfinite(seconds) & np.isfinite(values)
        distinct, first = np.unique(seconds[known], return_index=True)
        if len(distinct) < (1 if role == "temperature" else 2):
            raise InputError(f"too few readings of {_in_words(role)} have a time to pair them by.")
        if len(distinct) < _LEAST_DISTINCT_SHARE * known.sum() and role != "temperature":
            raise InputError(
                f"{_in_words(role)} is read several times at once, so it cannot be paired with the "
                "others. For several pipes, use --by and the column that names them."
            )
        return cls(distinct, values[known][first])

    @property
    def interval(self) -> float:
        """The logging interval (s), which is the median time between readings."""
        return float(np.median(np.diff(self.seconds)))

    def around(self, times: Floats) -> tuple[Indices, Floats, Floats]:
        """Find the two readings that bracket each time.

        Args:
            times: The times (s).

        Returns:
            The index of the later reading, and the distances (s) to the earlier and to the later
            reading. A time outside the log gets the first two or the last two readings.
        """
        after = np.searchsorted(self.seconds, times).clip(1, len(self.seconds) - 1)
        return after, np.abs(times - self.seconds[after - 1]), np.abs(self.seconds[after] - times)

    def read_at(self, times: Floats, limit: float) -> tuple[Floats, Mask, Mask]:
        """Estimate the channel's values at other times.

        A value is interpolated if the readings on both sides are within the limit. Otherwise the
        nearest reading is taken as it stands.

        Args:
            times: The times (s).
            limit: The longest time (s) to a reading that may be used.

        Returns:
            The values; a mask of the times with no reading within the limit; and a mask of the
            times that fall between two readings across a jump.
        """
        after, since, until = self.around(times)
        limit += _TIME_ROUNDING
        nearest = self.values[np.where(since <= until, after - 1, after)]
        interpolated = np.interp(times, self.seconds, self.values)
        gap = np.minimum(since, until)
        values = np.where(np.maximum(since, until) <= limit, interpolated, nearest)
        return values, ~(gap <= limit), screening.jumps(self.values)[after] & (gap > _TIME_ROUNDING)


def _seconds(clock: pd.Series, groups: Indices | None) -> Floats:
    """Return a clock's times in seconds since 1970, shifted by 1e10 s for each step of `groups`.

    The shift keeps the pipes centuries apart, so that none is paired with another's readings.
    """
    seconds = (clock - EPOCH).dt.total_seconds().to_numpy(float)
    return np.asarray(seconds if groups is None else seconds + 1e10 * groups)


def _nothing_paired(
    channels: Mapping[str, _Channel], clocks: Mapping[str, pd.Series], anchor: str, limit: float
) -> str:
    """Return the message for logs in which no readings could be paired.

    Args:
        channels: The channel of each role.
        clocks: The datetimes of each role.
        anchor: The role whose times the other channels were brought to.
        limit: The longest time (s) that was allowed between paired readings.
    """
    anchor_times = channels[anchor].seconds
    others = (role for role in channels if role not in (anchor, "temperature"))
    gaps = {
        role: np.median(np.minimum(*channels[role].around(anchor_times)[1:])) for role in others
    }
    farthest = max(gaps, key=gaps.__getitem__)
    near = f"within {spell_duration(limit)} of one of {_in_words(anchor)}"
    start = f"no reading of {_in_words(farthest)} is {near}. "
    if (
        channels[farthest].seconds[0] < anchor_times[-1]
        and anchor_times[0] < channels[farthest].seconds[-1]
    ):
        return start + f'To allow more, use --time-tolerance "{int(gaps[farthest]) + 1} s".'
    spans = [
        f"{clocks[x].min():%Y-%m-%d %H:%M} to {clocks[x].max():%Y-%m-%d %H:%M} for {_in_words(x)}"
        for x in (anchor, farthest)
    ]
    return start + f"The logs do not overlap: {', and '.join(spans)}."


def _clock_lag(channels: Mapping[str, _Channel]) -> float:
    """Estimate by how much the flow's clock differs from the loss's clock.

    The channels are resampled at common, even times, and the ranks of the flow and of the loss are
    cross-correlated by FFT. The best lag counts only if it is more than one step, its correlation
    is high, and it more than halves the shortfall of the correlation from 1 at no lag.

    Args:
        channels: The channel of each role, including a flow and a loss.

    Returns:
        The time (s) to add to the flow's times, or 0 if no shift is clearly better.
    """
    rate = next(channels[role] for role in _RATES if role in channels)
    gauges = [channels[role] for role in _LOSSES if role in channels]
    start = max(channel.seconds[0] for channel in (rate, *gauges))
    end = min(channel.seconds[-1] for channel in (rate, *gauges))
    step = max(channel.interval for channel in (rate, *gauges))
    times = np.arange(start, min(end, start + 20_000 * step), step)
    if len(times) < _FEWEST_LAG_POINTS:
        return 0.0
    flow, first, *second = (np.interp(times, c.seconds, c.values) for c in (rate, *gauges))
    # Ranks are correlated, so that surges and dropouts do not count for much.
    ranks = [pd.Series(x).rank(pct=True).to_numpy() - 0.5 for x in (flow, first - sum(second))]
    spectra = [np.fft.rfft(x / max(np.linalg.norm(x), 1e-300), 2 * len(times)) for x in ranks]
    max_lag = min(len(times) // 4, int(_MOST_LAG / step))
    lags = np.arange(-max_lag, max_lag + 1)
    correlation = np.fft.irfft(spectra[0].conj() * spectra[1])[lags]
    best = int(np.argmax(correlation))
    is_clear = (
        abs(lags[best]) > 1
        and correlation[best] > _LEAST_LAG_CORRELATION
        and 1 - correlation[best] < (1 - correlation[max_lag]) / 2
    )
    return float(lags[best] * step) if is_clear else 0.0
