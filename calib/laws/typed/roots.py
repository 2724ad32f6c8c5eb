"""Solve an implicit friction formula at many points at once.

The unknown is y = 1/√λ, in which the usual formulas are nearly straight lines. The secant method
settles those in a few steps. Any point that it leaves is scanned for a change of sign.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from calib.laws.law import Floats
from calib.laws.typed.algebra import Program

LEAST_FRICTION = 1e-4  # a smooth pipe has ten times this at Re 1e15
_FIRST, _SECOND = 7.0, 6.0  # λ of 0.020 and 0.028
_MOST_STEPS = 12
_TOLERANCE = 1e-9  # the step after one this small is below rounding
_CELLS_AT_ONCE = 50_000

Mask = NDArray[np.bool_]


def solve(program: Program, arguments: Sequence[Floats], most_friction: float) -> Floats:
    """A λ at which the program's value is zero, or NaN where none is found."""
    y, settled = _secant(program.prepare(arguments), _FIRST, _SECOND)
    settled &= (y >= most_friction**-0.5) & (y <= LEAST_FRICTION**-0.5)
    if settled.all():
        return 1 / (y * y)
    friction, *spread = np.broadcast_arrays(np.where(settled, 1 / (y * y), np.nan), *arguments)
    friction, left = friction.copy(), np.isnan(friction)
    for argument in spread:
        left &= ~np.isnan(argument)
    points, roots = all_roots(program, [argument[left] for argument in spread], most_friction, 40)
    found = np.full(np.count_nonzero(left), np.nan)
    found[points] = roots
    friction[left] = found
    return np.asarray(friction)


def all_roots(
    program: Program, arguments: Sequence[Floats], most_friction: float, trials: int
) -> tuple[NDArray[np.intp], Floats]:
    """Each root that so many trial values of λ reveal, as the index of its point and its λ.

    The arguments have one dimension and one length.
    """
    grid = np.geomspace(most_friction, LEAST_FRICTION, trials) ** -0.5
    count, block = len(arguments[0]) if arguments else 1, _CELLS_AT_ONCE // trials
    crossed = np.zeros((count, trials - 1), bool)
    for first in range(0, count, block):
        part = slice(first, first + block)
        signs = np.sign(program.prepare([argument[part, None] for argument in arguments])(grid))
        crossed[part] = signs[..., :-1] * signs[..., 1:] <= 0
    points, cells = np.nonzero(crossed)
    if not points.size:
        return points, np.empty(0)
    excess = program.prepare([argument[points] for argument in arguments])
    low, high = grid[cells], grid[cells + 1]
    sign_at_low = np.sign(excess(low))
    for _ in range(10):
        middle = (low + high) / 2
        above = np.sign(excess(middle)) == sign_at_low
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    y, settled = _secant(excess, low, high)
    # The sign changes across a pole too, but there the secant method leaves the bracket.
    is_root = settled & (y > low - _TOLERANCE) & (y < high + _TOLERANCE)
    return points[is_root], y[is_root] ** -2


def _secant(
    excess: Callable[[Floats | float], Floats], first: Floats | float, second: Floats | float
) -> tuple[Floats, Mask]:
    """Where the secant method leads from two values of y, and whether that is a root."""
    before, now = excess(first), excess(second)
    slope = (now - before) / (second - first)
    step = now / slope
    y = second - step
    for turn in range(_MOST_STEPS):
        before, now = now, excess(y)
        moving = np.abs(step) > _TOLERANCE
        step = np.where(moving, step * now / (before - now), 0.0)
        y = y - step
        if turn > 1 and not (np.abs(step) > _TOLERANCE).any():
            break
    # A steep flank also gives a small step, so the value itself must be small as well.
    return y, np.asarray((np.abs(step) <= _TOLERANCE) & (np.abs(now) <= 1e-6 * np.abs(slope)))
