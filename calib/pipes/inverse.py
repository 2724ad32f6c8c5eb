"""The flow or the diameter that loses a given head, with no starting guess.

Both are roots of a function that rises with x, the logarithm of the flow or of 1/D. A law's jumps
cut x into pieces, and each piece holds one root or none.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calib.errors import InputError
from calib.laws.law import GRAVITY, TURBULENT_FROM, Floats, Indices, Mask
from calib.pipes.line import WIDEST, Line, conveyance

Rows = Indices | slice
Rising = Callable[[Floats, Rows], Floats]
_ASIDE = 1e-11  # in x: how far from a jump its two sides are looked at
_SAME = 1e-9  # in ln(head): a smaller jump is none
_LEAST_FLOW, _MOST_FLOW = 1e-60, 1e12


@dataclass(frozen=True)
class Roots:
    """`first` is the lesser flow or the wider pipe; with no root it is where the law jumps."""

    first: Floats
    second: Floats
    count: Indices


def solve_flow(line: Line, loss: Floats, diameter: Floats) -> Roots:
    shape = line.shape(loss, diameter)
    line, loss, diameter = (
        line.flat(shape),
        *(np.broadcast_to(x, shape).ravel() for x in (loss, diameter)),
    )
    still = loss == 0
    target = np.log(np.where(still, 1.0, np.abs(loss)))

    def excess(x: Floats, rows: Rows) -> Floats:
        return np.asarray(np.log(line.take(rows).loss(np.exp(x), diameter[rows])) - target[rows])

    cuts = [np.log(line.flow_at(reynolds, diameter)) for reynolds in line.jumps(diameter)]
    usual = conveyance(np.asarray(0.02), diameter)  # Q = K√i, with a λ that is near most pipes'
    start = np.log(usual / np.sqrt(line.given["length"])) + target / 2
    roots = _roots(excess, start, 2.0, np.log(_LEAST_FLOW), np.log(_MOST_FLOW), cuts)
    if (roots.count < 0).any():
        raise InputError(f"No real flow loses a head of {loss[roots.count < 0][0]:.4g} m.")
    first, second = (np.sign(loss) * np.exp(x) for x in (roots.first, roots.second))
    count = np.where(still, 1, roots.count)
    return Roots(
        first.reshape(shape), np.where(still, np.nan, second).reshape(shape), count.reshape(shape)
    )


def solve_diameter(line: Line, loss: Floats, flow: Floats) -> Roots:
    shape = line.shape(loss, flow)
    line, loss, flow = line.flat(shape), *(np.broadcast_to(x, shape).ravel() for x in (loss, flow))
    if (loss * flow <= 0).any():
        place = np.argmax(loss * flow <= 0)
        raise InputError(
            f"No diameter carries {flow[place]:.4g} m³/s with {loss[place]:.4g} m of head left "
            "over the lift: the two must have one sign, and neither can be zero."
        )
    flow, target = np.abs(flow), np.log(np.abs(loss))

    def excess(x: Floats, rows: Rows) -> Floats:
        return np.asarray(np.log(line.take(rows).loss(flow[rows], np.exp(-x))) - target[rows])

    # Re and each jump's Re are both powers of D, so two diameters show where they meet. Under Re
    # 4000 the bridge leans on the law at 4000, and jumps when that does.
    one, other, cuts = np.asarray(1.0), np.asarray(np.e), []
    for near, far in zip(line.jumps(one), line.jumps(other), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            cuts.append(np.log(near / line.reynolds(flow, one)) / (1 + np.log(far / near)))
            if not line.law.transition:
                cuts.append(np.log(near / TURBULENT_FROM) / np.log(np.divide(far, near)))
    start = (target - np.log(8 * 0.02 * line.given["length"] * flow**2 / (np.pi**2 * GRAVITY))) / 5
    roots = _roots(excess, start, 5.0, -np.log(WIDEST), -np.log(line.narrowest()), cuts)
    if (roots.count < 0).any():
        place = np.argmax(roots.count < 0)
        bore = np.exp(-roots.first[place])
        why = (
            f"over {WIDEST:g} m wide"
            if bore > 1
            else f"under {1000 * bore:.3g} mm, closed by its roughness"
        )
        raise InputError(
            f"To carry {flow[place]:.4g} m³/s with {loss[place]:.4g} m the pipe would be {why}."
        )
    first, second = (np.exp(-x).reshape(shape) for x in (roots.first, roots.second))
    return Roots(first, second, roots.count.reshape(shape))


def _roots(
    excess: Rising,
    start: Floats,
    slope: float,
    low: float,
    high: float | Floats,
    cuts: list[Floats],
) -> Roots:
    """In x. The count is −1 where the root lies beyond `low` or `high`."""
    everything, size = slice(None), len(start)
    lows, highs = np.full((1, size), low), np.broadcast_to(high, (1, size))
    first = last = np.zeros(size, np.intp)
    count = np.ones(size, np.intp)
    if cuts:
        inside = np.nan_to_num(np.broadcast_arrays(start, *cuts)[1:], nan=low)
        inside = np.sort(np.clip(inside, low + 1e-6, highs - 1e-6), axis=0)
        before, after = (
            np.array([excess(x + side, everything) for x in inside]) for side in (-_ASIDE, _ASIDE)
        )
        lows, highs = np.vstack([lows, inside + _ASIDE]), np.vstack([inside - _ASIDE, highs])
        endless = np.full((1, size), np.inf)
        holds = (np.vstack([-endless, after]) <= 0) & (np.vstack([before, endless]) >= 0)
        holds &= lows < highs
        # With no root, the first piece that starts too high begins at the jump over zero.
        first = np.where(holds.any(axis=0), holds.argmax(axis=0), 1 + (after > 0).argmax(axis=0))
        last = np.where(holds.any(axis=0), len(cuts) - holds[::-1].argmax(axis=0), first)
        step = np.take_along_axis(after - before, np.maximum(first - 1, 0)[None], 0)[0]
        count = np.where(holds.any(axis=0), 1 + (last > first), np.abs(step) < _SAME)
    rows = np.arange(size)
    root, beyond = _in_piece(excess, start, slope, lows[first, rows], highs[first, rows], rows)
    other, twice = np.full(size, np.nan), np.flatnonzero(count == 2)
    if twice.size:
        ends = lows[last[twice], twice], highs[last[twice], twice]
        other[twice] = _in_piece(excess, start[twice], slope, *ends, twice)[0]
        count[twice] = 1 + (other[twice] - root[twice] > _SAME)
        other[count < 2] = np.nan
    outermost = (root <= lows[0]) | (root >= highs[-1])
    return Roots(root, other, np.where(np.isnan(root), 1, np.where(beyond & outermost, -1, count)))


def _in_piece(
    excess: Rising, start: Floats, slope: float, low: Floats, high: Floats, rows: Indices
) -> tuple[Floats, Mask]:
    """The root in a piece, or else the nearer end, and where that is so."""
    from scipy.optimize.elementwise import bracket_root, find_root

    def continued(x: Floats, low: Floats, high: Floats, rows: Indices) -> Floats:
        inside = np.clip(x, low, high)
        # scipy passes indices along with the shape of x, which may have two dimensions.
        values = excess(inside.ravel(), np.ravel(rows).astype(np.intp)).reshape(x.shape)
        return np.asarray(values + slope * (x - inside))

    root = np.full(len(rows), np.nan)
    near = start - continued(start, low, high, rows) / slope
    known = np.flatnonzero(np.isfinite(near))
    if known.size:
        arguments = low[known], high[known], rows[known]
        # The true slope is seldom under half of the nominal one, so this mostly brackets at once.
        miss = continued(near[known], *arguments) / slope
        far = near[known] - 2.1 * miss - np.copysign(1e-9, miss)
        ends = np.minimum(near[known], far), np.maximum(near[known], far)
        tolerances = {"xatol": 1e-14, "xrtol": 4e-16, "fatol": 1e-14}
        found = find_root(continued, ends, args=arguments, tolerances=tolerances)
        root[known] = found.x
        if (again := np.flatnonzero(found.status == -1)).size:
            rest = tuple(x[again] for x in arguments)
            wider = bracket_root(continued, ends[0][again] - 0.1, ends[1][again] + 0.1, args=rest)
            root[known[again]] = find_root(
                continued, wider.bracket, args=rest, tolerances=tolerances
            ).x
    return np.clip(root, low, high), (root < low) | (root > high)
