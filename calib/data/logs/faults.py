"""Faults that show in one logged channel alone. Values are finite, and in order of time."""

import numpy as np
from numpy.typing import NDArray

from calib.laws.law import Floats

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

SHORTEST_FREEZE = 5  # readings
_CHANCE = 1e-4  # of calling a healthy channel frozen
# What loggers write for "no reading", besides zero.
_SENTINELS = (-99999, -32768, -32767, -9999, -999.9, -999, -99.9, -99, 9999, 32767, 65535, 99999)
_MAD_TO_SD = 1.4826


def runs(mask: Mask) -> tuple[Indices, Indices]:
    """Where each run of True starts, and where it stops (one past its end)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def cover(starts: Indices, stops: Indices, size: int) -> Mask:
    """True from each start up to its stop: the inverse of `runs`."""
    opened, closed = (np.bincount(x.clip(0, size), minlength=size + 1) for x in (starts, stops))
    return np.asarray(np.cumsum(opened - closed)[:size] > 0)


def robust_spread(deviations: Floats) -> float:
    """The standard deviation about zero that the median size implies. Wild values barely count."""
    return _MAD_TO_SD * float(np.median(np.abs(deviations))) if deviations.size else 0.0


def display_step(values: Floats) -> float:
    """The step that the values were rounded to, or 0 if they show none."""
    gaps = np.diff(np.unique(values[:20_000]))
    gaps = gaps[gaps > 1e-9 * np.abs(values[:20_000]).max(initial=0)]
    if len(gaps) < 3:
        return 0.0
    # Among a few values, no two may be just one step apart.
    steps = gaps.min() / np.arange(1, 11 if len(gaps) < 10 else 2)
    multiples = gaps / steps[:, None]
    divides = np.abs(multiples - multiples.round()).max(axis=1) < 1e-3
    return float(steps[np.argmax(divides)] * divides.any())


def repeats(values: Floats) -> Mask:
    """The values that equal the one before, but for rounding in a change of unit."""
    return np.asarray(np.abs(np.diff(values, prepend=np.nan)) <= 1e-12 * np.abs(values))


def frozen(values: Floats) -> Mask:
    """Runs of one value that are far longer than this channel's other runs.

    The first value of a run is a true reading, and is not marked. A channel that seldom changes,
    because its display is coarse or its quantity is steady, needs a longer run to be called frozen.
    """
    same = repeats(values)
    firsts = np.flatnonzero(~same)
    lengths = np.diff(firsts, append=len(values))
    if len(lengths) < 10:
        return np.zeros(len(values), bool)
    # Readings that repeat by chance give runs of geometric length, whose rate shows in the share
    # of runs that go on. Real runs have a longer tail, hence the factor of 2.
    rate = np.clip(np.mean(lengths > 1), 1e-3, 0.99)
    longest = 2 * np.log(_CHANCE / len(lengths)) / np.log(rate)
    longest = max(longest, 5 * np.quantile(lengths, 0.9), SHORTEST_FREEZE)
    # At a slow signal's turning point a display rests too, but it arrives and leaves by one step.
    gentle = np.abs(np.diff(values[firsts])) < 1.5 * display_step(values)
    stuck = lengths >= longest * np.where(np.r_[True, gentle] & np.r_[gentle, True], 3, 1)
    return cover(firsts[stuck] + 1, firsts[stuck] + lengths[stuck], len(values))


def codes(values: Floats) -> Mask:
    """A code for "no reading", such as -9999, in whatever unit: one value far beyond the rest."""
    found = np.zeros(len(values), bool)
    for extreme in (values.min(initial=0), values.max(initial=0)):
        same = values == extreme
        others = np.abs(values[(values != values.min()) & (values != values.max())])
        if same.mean() < 0.5 and len(others) > len(values) / 4:
            found |= same & (abs(extreme) > 10 * np.quantile(others, 0.99) > 0)
    return found


def dropouts(values: Floats) -> Mask:
    """Zeros, and codes such as -9999, that lie far outside the channel's other values."""
    coded = (values == 0) | np.isin(values, _SENTINELS) | codes(values)
    others = values[~coded]
    if len(others) < 10 or not coded.any():
        return np.zeros(len(values), bool)
    low, high = np.quantile(others, (0.01, 0.99))
    margin = 0.25 * (high - low) + 3 * display_step(others)
    return np.asarray(coded & ((values < low - margin) | (values > high + margin)))


def jumps(values: Floats) -> Mask:
    """The values that differ from the one before by far more than is usual for the channel."""
    changes = np.abs(np.diff(values, prepend=values[:1]))
    low, high = np.quantile(values, (0.01, 0.99))
    usual = max(float(np.quantile(changes, 0.75)), display_step(values) / 2)
    return np.asarray(changes > max(6 * usual, 0.05 * (high - low)))
