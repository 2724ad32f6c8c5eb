"""Pair flows with pressures that were logged at other times, or in another file."""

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
_SECOND_LOG = "second_log_from_column"
_MOST_LAG = 26 * 3600  # seconds: more than any two time zones differ by


@dataclass(frozen=True)
class Paired:
    """A log's numbers, all brought to the times of its least frequent instrument.

    Attributes:
        reasons: Why a row is left out, or empty. The other instruments' own rows are `BLANK`.
    """

    numbers: dict[str, Floats]
    times: pd.Series
    reasons: NDArray[np.object_]
    notes: list[str]


def side_by_side(first: Table, second: Table) -> Table:
    """The tables of two files as one, in which each keeps its own column of times."""
    size = max(len(first.rows), len(second.rows))

    def padded(table: Table) -> tuple[NDArray[np.generic], Floats]:
        cells = np.full((size, len(table.headers)), "", table.cells.dtype)
        native = np.full(cells.shape, np.nan)
        kept = np.flatnonzero(table.reasons == "")
        cells[kept] = table.cells[kept]
        if table.native is not None:
            native[kept] = table.native[kept]
        return cells, native

    cells, native = (np.hstack(parts) for parts in zip(padded(first), padded(second), strict=True))
    reasons = np.full(size, "", first.reasons.dtype)
    reasons[(cells == "").all(axis=1)] = BLANK
    return replace(
        first,
        headers=first.headers + second.headers,
        units=first.units + second.units,
        cells=cells,
        native=None if first.native is None and second.native is None else native,
        rows=np.arange(1, size + 1),
        reasons=reasons,
        about={**first.about, _SECOND_LOG: str(len(first.headers) + 1)},
    )


def pair_in_time(
    table: Table,
    numbers: Mapping[str, Floats],
    places: Mapping[str, int],
    clocks: Mapping[int, pd.Series],
    tolerance: float | None = None,
    groups: Indices | None = None,
) -> Paired | None:
    """The readings paired, or None if each row already holds a whole measurement.

    Args:
        numbers: By role, with NaN in empty cells.
        places: Each role's column.
        clocks: From `read_clocks`.
        tolerance: The most seconds between paired readings. By default, the logging interval.
        groups: A code for each row's pipe, where the table holds several.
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
    if one_clock and filled.all(axis=0).sum() >= 0.6 * filled.any(axis=0).sum():
        return None

    seconds = {role: _seconds(clock, groups) for role, clock in clock_of.items()}
    channels = {role: _Channel.of(role, seconds[role], numbers[role]) for role in clock_of}
    anchor = max(reversed(measured), key=lambda role: round(np.log(channels[role].interval), 1))
    at, is_anchor = seconds[anchor], present[anchor] & np.isfinite(seconds[anchor])
    reasons = np.where(is_anchor, "", BLANK).astype(object)
    paired, allowed = dict(numbers), 0.0
    for role, channel in channels.items():
        if role == "temperature":  # it changes slowly, so no tolerance is needed
            paired[role] = np.interp(at, channel.seconds, channel.values)
        elif role != anchor:
            limit = channel.interval if tolerance is None else tolerance
            paired[role], too_far, jumped = channel.read_at(at, limit)
            reasons[is_anchor & jumped] = CHANGING
            reasons[is_anchor & too_far] = UNPAIRED
            if not np.array_equal(channel.seconds, channels[anchor].seconds):
                allowed = max(allowed, limit)

    count = int((reasons == "").sum())
    if not count:
        raise InputError(_nothing_paired(channels, clock_of, anchor, allowed))
    notes = [
        f"The instruments were logged at different times. The others are interpolated to the times "
        f"of {_named(anchor)}, from readings within {spell_duration(allowed)} (--time-tolerance): "
        f"{count:,} of those {int(is_anchor.sum()):,} readings are paired."
    ]
    if groups is None and (lag := _clock_lag(channels)):
        notes.append(
            f"The clocks seem to differ: the loss follows the flow best if the flow's times are "
            f"moved {spell_duration(abs(lag))} {'later' if lag > 0 else 'earlier'}. Check the "
            "time zones, and correct one column of times."
        )
    return Paired(paired, clock_of[anchor], reasons, notes)


def _assign_clocks(table: Table, places: Mapping[str, int], clocks: list[int]) -> dict[str, int]:
    """Each role's clock: the nearest in its own file, on the side where the file puts its times."""
    boundary = int(table.about.get(_SECOND_LOG, 1)) - 1
    assigned = {}
    for role, place in places.items():
        is_first = place < boundary
        own = [index for index in clocks if (index < boundary) == is_first]
        if not own:
            which = "first" if is_first else "second"
            raise InputError(
                f"the {which} log has no column of times, so the two cannot be paired. "
                'If it has one, name it, as in --column "Stamp=time".'
            )
        if own[0] < min(p for p in places.values() if (p < boundary) == is_first):  # times lead
            assigned[role] = max(index for index in own if index < place)
        else:
            assigned[role] = min((index for index in own if index > place), default=own[-1])
    return assigned


def _named(role: str) -> str:
    return "the pressures" if role.startswith("pressure") else f"the {role.replace('_', ' ')}"


def spell_duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= size * (2 if unit == "days" else 1):
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"


@dataclass(frozen=True)
class _Channel:
    """One instrument's readings, at rising times."""

    seconds: Floats
    values: Floats

    @classmethod
    def of(cls, role: str, seconds: Floats, values: Floats) -> "_Channel":
        known = np.isfinite(seconds) & np.isfinite(values)
        distinct, first = np.unique(seconds[known], return_index=True)
        if len(distinct) < (1 if role == "temperature" else 2):
            raise InputError(f"too few readings of {_named(role)} have a time to pair them by.")
        if len(distinct) < 0.6 * known.sum() and role != "temperature":
            raise InputError(
                f"{_named(role)} is read several times at once, so it cannot be paired with the "
                "others. For several pipes, use --by and the column that names them."
            )
        return cls(distinct, values[known][first])

    @property
    def interval(self) -> float:
        return float(np.median(np.diff(self.seconds)))

    def around(self, at: Floats) -> tuple[Indices, Floats, Floats]:
        """Return the next reading after each time, and the seconds since the last and until it."""
        after = np.searchsorted(self.seconds, at).clip(1, len(self.seconds) - 1)
        return after, np.abs(at - self.seconds[after - 1]), np.abs(self.seconds[after] - at)

    def read_at(self, at: Floats, limit: float) -> tuple[Floats, Mask, Mask]:
        """The values at these times, where none is near enough, and where they are jumping.

        A value is interpolated if the readings on both sides are within the limit. If only one is,
        it is taken as it stands.
        """
        after, since, until = self.around(at)
        limit += 1e-3  # times are rounded
        nearest = self.values[np.where(since <= until, after - 1, after)]
        between = np.interp(at, self.seconds, self.values)
        gap = np.minimum(since, until)
        values = np.where(np.maximum(since, until) <= limit, between, nearest)
        return values, ~(gap <= limit), screening.jumps(self.values)[after] & (gap > 1e-3)


def _seconds(clock: pd.Series, groups: Indices | None) -> Floats:
    """Each pipe is put in an age of its own, so that none is paired with another's readings."""
    seconds = (clock - EPOCH).dt.total_seconds().to_numpy(float)
    return np.asarray(seconds if groups is None else seconds + 1e10 * groups)


def _nothing_paired(
    channels: Mapping[str, _Channel], clocks: Mapping[str, pd.Series], anchor: str, allowed: float
) -> str:
    at = channels[anchor].seconds
    others = (role for role in channels if role not in (anchor, "temperature"))
    gaps = {role: np.median(np.minimum(*channels[role].around(at)[1:])) for role in others}
    other = max(gaps, key=gaps.__getitem__)
    near = f"within {spell_duration(allowed)} of one of {_named(anchor)}"
    start = f"no reading of {_named(other)} is {near}. "
    if channels[other].seconds[0] < at[-1] and at[0] < channels[other].seconds[-1]:
        return start + f'To allow more, use --time-tolerance "{int(gaps[other]) + 1} s".'
    spans = [
        f"{clocks[x].min():%Y-%m-%d %H:%M} to {clocks[x].max():%Y-%m-%d %H:%M} for {_named(x)}"
        for x in (anchor, other)
    ]
    return start + f"The logs do not overlap: {', and '.join(spans)}."


def _clock_lag(channels: Mapping[str, _Channel]) -> float:
    """A shift of the flow's times with which the loss follows it far better, or else 0."""
    rate = next(channels[role] for role in _RATES if role in channels)
    gauges = [channels[role] for role in _LOSSES if role in channels]
    start = max(channel.seconds[0] for channel in (rate, *gauges))
    end = min(channel.seconds[-1] for channel in (rate, *gauges))
    step = max(channel.interval for channel in (rate, *gauges))
    at = np.arange(start, min(end, start + 20_000 * step), step)
    if len(at) < 50:
        return 0.0
    flow, first, *second = (np.interp(at, c.seconds, c.values) for c in (rate, *gauges))
    # Ranks, so that surges and dropouts do not count for much.
    ranks = [pd.Series(x).rank(pct=True).to_numpy() - 0.5 for x in (flow, first - sum(second))]
    spectra = [np.fft.rfft(x / max(np.linalg.norm(x), 1e-300), 2 * len(at)) for x in ranks]
    most = min(len(at) // 4, int(_MOST_LAG / step))
    lags = np.arange(-most, most + 1)
    match = np.fft.irfft(spectra[0].conj() * spectra[1])[lags]
    best = int(np.argmax(match))
    is_clear = abs(lags[best]) > 1 and match[best] > 0.6 and 1 - match[best] < (1 - match[most]) / 2
    return float(lags[best] * step) if is_clear else 0.0
