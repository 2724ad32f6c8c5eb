"""Tepaks' general equation (his eq. 1), `1/√λ − 2 lg(r/k) = f(lg k⁺)`, with f learned from data.

The function f is Colebrook's plus a cubic spline that is zero below k⁺ = 0.03 and above 3000. So
the law joins Prandtl's smooth and rough limits whatever its coefficients are. The equation is
solved for 1/√λ by Newton's method, safeguarded by bisection.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from calib.errors import InputError
from calib.laws.law import Floats, Law, Parameter, as_floats, extremes, positive
from calib.laws.logarithmic import K_E, TWO_LG, blockwise, solve_log_law
from calib.laws.registry import register

# The first knot and the knots' spacing, both in lg k⁺, and the number of B-splines. Fit files
# depend on all three.
FIRST_KNOT, SPACING, COUNT = -1.5, 0.25, 17
_MOST_STEPS = 80
_USUAL_STEPS = 4  # From this iteration on, the points that have converged are set aside.
# With this period in iterations, a point is bisected if its step in 1/√λ still exceeds this length.
_BISECTION_PERIOD, _UNCONVERGED_STEP = 8, 1e-6

COEFFICIENTS = tuple(
    Parameter(
        name=f"c{j + 1}",
        symbol=f"c{j + 1}",
        description=f"addition to 1/√λ near k⁺ = {10 ** (FIRST_KNOT + (j + 2) * SPACING):.3g}",
        lower=-1.0,
        upper=2.0,
        starts=(0.0,),
    )
    for j in range(COUNT)
)


def spline(reynolds: ArrayLike, relative_roughness: ArrayLike, *coefficients: ArrayLike) -> Floats:
    """Return Darcy's λ by Colebrook's law with a spline correction that is learned from data.

    Equation:
        `1/√λ = −2 lg(k_e/(3.7·D) + 2.51/(Re·√λ)) + Σ cⱼ·Bⱼ(lg k⁺)`, where
        `k⁺ = (k_e/D)·Re·√(λ/8)`.
        The Bⱼ are 17 cubic B-splines on knots that are a quarter of a decade apart.

    Range:
        Turbulent flow from Re 4000, over the k⁺ and the kind of surface to which the coefficients
        were fitted.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        *coefficients: The 17 coefficients cⱼ in the order of rising k⁺, each from −1 to 2.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If there are not 17 coefficients, Re is not positive and finite, or another
            argument is outside its allowed range.

    References:
        Our form of Tepaks 1958, eq. 1.

    Examples:
        With every coefficient zero, the law is Colebrook's.

        >>> from calib.laws import spline
        >>> print(f"{spline(1e5, 1e-3, *[0.0] * 17):.5f}")
        0.02217
    """
    if len(coefficients) != COUNT:
        raise InputError(f"The spline takes {COUNT} coefficients, not {len(coefficients)}.")
    arrays = (as_floats(p.name, c) for p, c in zip(COEFFICIENTS, coefficients, strict=True))
    return _spline(positive("reynolds", reynolds), K_E.check(relative_roughness), *arrays)


@blockwise
def _spline(reynolds: Floats, roughness: Floats, *coefficients: Floats) -> Floats:
    """Solve the law for a block of points, iterating until every point has converged."""
    table = _padded_table(coefficients)
    # Each knot interval has a cubic in t, which runs from 0 to 1 across the interval.
    a, b, c, d = (table[..., j : j + COUNT + 4].ravel() for j in range(4))
    cubics = np.array([a + 4 * b + c, 3 * (c - a), 3 * (a - 2 * b + c), d - a + 3 * (b - c)]) / 6
    first_interval = (COUNT + 4) * np.arange(table[..., 0].size).reshape(table.shape[:-1])

    rough, viscous = roughness / 3.7, 2.51 / reynolds
    log_scale = np.log10(np.maximum(roughness * reynolds / np.sqrt(8), 1e-300)) - FIRST_KNOT
    # Adding zero times the table passes on any NaN among the coefficients.
    y = solve_log_law(rough, viscous) + 0 * table.sum(axis=-1)
    # This bracket follows from the bounds of the coefficients.
    low, high = np.maximum(y - 1.001, 0.1), y + 2.001
    roots, places = np.empty(y.size), np.arange(y.size).reshape(shape := y.shape)
    for iteration in range(_MOST_STEPS):
        position = np.fmin(np.fmax((log_scale - np.log10(y)) / SPACING, 0), COUNT + 3)
        interval = position.astype(np.intp)
        t, (p0, p1, p2, p3) = position - interval, cubics.take(first_interval + interval, axis=1)
        total = rough + viscous * y
        excess = y + TWO_LG * np.log(total) - (p0 + t * (p1 + t * (p2 + t * p3)))
        spline_slope = (p1 + t * (2 * p2 + 3 * t * p3)) / (SPACING * np.log(10) * y)
        step = excess / np.maximum(1 + TWO_LG * viscous / total + spline_slope, 0.05)
        previous, y = y, y - step
        is_open = np.abs(step) > 1e-9 * y  # Elsewhere the next step would be below rounding error.
        if not is_open.any():
            break
        low, high = np.where(excess < 0, previous, low), np.where(excess > 0, previous, high)
        needs_bisection = (y < low - 1e-9) | (y > high + 1e-9)
        if (iteration + 1) % _BISECTION_PERIOD == 0:
            needs_bisection |= np.abs(step) > _UNCONVERGED_STEP
        if needs_bisection.any():
            y = np.where(needs_bisection, (low + high) / 2, y)
        if iteration >= _USUAL_STEPS:
            roots[places] = y
            state = places, y, low, high, rough, viscous, log_scale, first_interval
            places, y, low, high, rough, viscous, log_scale, first_interval = (
                np.broadcast_to(each, is_open.shape)[is_open] for each in state
            )
    roots[places] = y
    friction: Floats = roots.reshape(shape) ** -2
    return friction


def _padded_table(coefficients: Sequence[Floats]) -> Floats:
    """Check the coefficients, and stack them on a last axis after three zeros and before four."""
    table = np.zeros((*np.broadcast(*coefficients).shape, COUNT + 7))
    for j, values in enumerate(coefficients):
        table[..., 3 + j] = values
    # The coefficients share their bounds, so each needs a check only if the whole table fails it.
    least, greatest = extremes(table)
    if not COEFFICIENTS[0].lower <= least <= greatest <= COEFFICIENTS[0].upper:
        for parameter, values in zip(COEFFICIENTS, coefficients, strict=True):
            parameter.check(values)
    return table


def _second_differences() -> Floats:
    """Return a square R such that |Rc|² sums the squared second differences of c, zero-padded."""
    curvature = np.diff(np.eye(COUNT + 4)[:, 2:-2], 2, axis=0)
    return np.asarray(np.linalg.qr(curvature, "r"))


register(
    Law(
        name="spline",
        function=spline,
        inputs=("reynolds",),
        parameters=(K_E, *COEFFICIENTS),
        penalty=_second_differences,
        formula="1/√λ = −2 lg(k_e/3.7D + 2.51/(Re√λ)) + Σ cⱼBⱼ(lg k⁺), with cubic B-splines Bⱼ",
        validity="turbulent flow, over the k⁺ and the kind of surface that it was fitted to",
        citation="Our form of Tepaks 1958, eq. 1",
    )
)
