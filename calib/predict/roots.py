"""The roots of many rising functions at once, with no starting guess and with numpy alone.

Each function is of one variable x, usually the logarithm of a flow or of a diameter, and is nearly
a straight line of known slope. A law's jumps cut x into pieces, and each piece holds one root or
none. Within a piece the root is bracketed, and then found by the Illinois variant of the method of
false position.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from calib.laws.law import Floats, Indices, Mask

Selection = Indices | slice
Rising = Callable[[Floats, Selection], Floats]  # the selected functions, each at its own x

_ASIDE = 1e-11  # in x: how far from a jump its two sides are evaluated
_NEGLIGIBLE_JUMP = 1e-9  # a smaller jump in the function, or gap between two roots, is none
_INSIDE_LIMITS = 1e-6  # in x: a jump beyond the limits is moved to this far inside them
_TOLERANCE = 1e-14  # of the function's value, and of x: close to rounding error
# The true slope is seldom under half of the nominal one, so a step of this many nominal Newton
# steps nearly always crosses the root.
_OVERSHOOT = 2.1
_MOST_STEPS = 200  # enough to bisect any bracket down to rounding error


@dataclass(frozen=True)
class Roots:
    """The roots of each function.

    Attributes:
        first: The lowest root. If the function jumps over zero, it is the place of that jump.
        second: The highest root if there are two, and otherwise NaN.
        count: The number of roots, or −1 if the root lies beyond the limits.
    """

    first: Floats
    second: Floats
    count: Indices


def find_roots(
    excess: Rising,
    start: Floats,
    slope: float,
    low: float,
    high: float | Floats,
    jumps: Sequence[Floats] = (),
) -> Roots:
    """Find where each function is zero.

    Args:
        excess: Takes x and the positions of some of the functions, and returns their values.
        start: A rough value of x for each function, in one dimension.
        slope: The functions' nominal slope.
        low: The least x at which the functions may be evaluated.
        high: The greatest such x.
        jumps: Each value of x at which the functions are discontinuous.

    Returns:
        The roots in x. A function that has no value gets NaN.
    """
    everything, size = slice(None), len(start)
    lows, highs = np.full((1, size), low), np.broadcast_to(high, (1, size))
    first = last = np.zeros(size, np.intp)
    count = np.ones(size, np.intp)
    if jumps:
        cuts = np.nan_to_num(np.broadcast_arrays(start, *jumps)[1:], nan=low)
        cuts = np.sort(np.clip(cuts, low + _INSIDE_LIMITS, highs - _INSIDE_LIMITS), axis=0)
        before, after = (
            np.array([excess(x + side, everything) for x in cuts]) for side in (-_ASIDE, _ASIDE)
        )
        lows, highs = np.vstack([lows, cuts + _ASIDE]), np.vstack([cuts - _ASIDE, highs])
        endless = np.full((1, size), np.inf)
        has_root = (np.vstack([-endless, after]) <= 0) & (np.vstack([before, endless]) >= 0)
        has_root &= lows < highs
        has_any = has_root.any(axis=0)
        # With no root, the first piece that starts too high begins at the jump over zero.
        first = np.where(has_any, has_root.argmax(axis=0), 1 + (after > 0).argmax(axis=0))
        last = np.where(has_any, len(jumps) - has_root[::-1].argmax(axis=0), first)
        step = np.take_along_axis(after - before, np.maximum(first - 1, 0)[None], 0)[0]
        count = np.where(has_any, 1 + (last > first), np.abs(step) < _NEGLIGIBLE_JUMP)
    rows = np.arange(size)
    root, beyond = _in_piece(excess, start, slope, lows[first, rows], highs[first, rows], rows)
    other, twice = np.full(size, np.nan), np.flatnonzero(count > 1)
    if twice.size:
        ends = lows[last[twice], twice], highs[last[twice], twice]
        other[twice] = _in_piece(excess, start[twice], slope, *ends, twice)[0]
        count[twice] = 1 + (other[twice] - root[twice] > _NEGLIGIBLE_JUMP)
        other[count <= 1] = np.nan
    outermost = (root <= lows[0]) | (root >= highs[-1])
    return Roots(root, other, np.where(np.isnan(root), 1, np.where(beyond & outermost, -1, count)))


def _in_piece(
    excess: Rising, start: Floats, slope: float, low: Floats, high: Floats, rows: Indices
) -> tuple[Floats, Mask]:
    """Return the root in a piece or else the piece's nearer end, and a mask of the latter."""

    def continued(x: Floats, live: Selection) -> Floats:
        """The functions, continued beyond the piece by straight lines so that each has a root."""
        inside = np.clip(x, low[live], high[live])
        return np.asarray(excess(inside, rows[live]) + slope * (x - inside))

    root, everything = np.full(len(rows), np.nan), slice(None)
    older = start - continued(start, everything) / slope
    live = np.flatnonzero(np.isfinite(older))
    older = older[live]
    older_value = continued(older, live)
    trial = older - _OVERSHOOT * older_value / slope
    newer, newer_value = older, older_value
    for _ in range(_MOST_STEPS):
        value = continued(trial, live)
        is_crossed = value * newer_value < 0
        older = np.where(is_crossed, newer, older)
        # Halving the value at an end that stays keeps false position from creeping.
        older_value = np.where(is_crossed, newer_value, older_value / 2)
        step, newer, newer_value = trial - newer, trial, value
        is_bracketed = older_value * newer_value < 0
        is_narrow = is_bracketed & (np.abs(newer - older) < _TOLERANCE * (1 + np.abs(newer)))
        root[live] = np.where(np.isnan(value), np.nan, newer)
        going = (np.abs(value) > _TOLERANCE) & ~is_narrow
        if not going.any():
            break
        with np.errstate(divide="ignore", invalid="ignore"):
            secant = newer - newer_value * (newer - older) / (newer_value - older_value)
        trial = np.where(is_bracketed, secant, newer + 2 * step)
        live, trial, older, older_value, newer, newer_value = (
            each[going] for each in (live, trial, older, older_value, newer, newer_value)
        )
    return np.clip(root, low, high), (root < low) | (root > high)
