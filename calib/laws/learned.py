"""Tepaks' general eq. 1, 1/√λ − 2 lg(r/k) = f(lg k⁺), with f learned from data.

f is Colebrook's function plus a cubic spline that is zero below k⁺ = 0.03 and above 3000. So the
law joins Prandtl's smooth and rough limits whatever its coefficients are.
"""

import numpy as np
from numpy.typing import ArrayLike

from calib.errors import InputError
from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.logarithmic import K_E, TWO_LG, solve_log_law
from calib.laws.registry import register

FIRST_KNOT, SPACING, COUNT = -1.5, 0.25, 17  # in lg k⁺; fit files depend on all three
_MOST_STEPS = 80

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
    """Darcy's λ: 1/√λ = −2 lg(k_e/3.7D + 2.51/(Re√λ)) + Σ cⱼBⱼ(lg k⁺). For turbulent flow.

    k⁺ = (k_e/D)·Re·√(λ/8), and the Bⱼ are 17 cubic B-splines on knots a quarter-decade apart.
    """
    if len(coefficients) != COUNT:
        raise InputError(f"The spline takes {COUNT} coefficients, not {len(coefficients)}.")
    reynolds, roughness = positive("reynolds", reynolds), K_E.check(relative_roughness)
    checked = np.broadcast_arrays(
        *(p.check(c) for p, c in zip(COEFFICIENTS, coefficients, strict=True))
    )
    table = np.zeros((*checked[0].shape, COUNT + 7))  # with the zeros beyond both ends
    table[..., 3:-4] = np.stack(checked, axis=-1)
    # Each interval's cubic in the share t of the way across it.
    a, b, c, d = (table[..., j : j + COUNT + 4].ravel() for j in range(4))
    cubics = np.array([a + 4 * b + c, 3 * (c - a), 3 * (a - 2 * b + c), d - a + 3 * (b - c)]) / 6
    row = (COUNT + 4) * np.arange(checked[0].size).reshape(checked[0].shape)

    rough, viscous = roughness / 3.7, 2.51 / reynolds
    wall = np.log10(np.maximum(roughness * reynolds / np.sqrt(8), 1e-300)) - FIRST_KNOT
    y = solve_log_law(rough, viscous) + 0 * table.sum(axis=-1)  # the product carries NaN along
    low, high = np.maximum(y - 1.001, 0.1), y + 2.001  # from the coefficients' bounds
    for turn in range(_MOST_STEPS):
        place = np.fmin(np.fmax((wall - np.log10(y)) / SPACING, 0), COUNT + 3)
        cell = place.astype(np.intp)
        t, (p0, p1, p2, p3) = place - cell, cubics.take(row + cell, axis=1)
        total = rough + viscous * y
        excess = y + TWO_LG * np.log(total) - (p0 + t * (p1 + t * (p2 + t * p3)))
        rise = (p1 + t * (2 * p2 + 3 * t * p3)) / (SPACING * np.log(10) * y)
        step = excess / np.maximum(1 + TWO_LG * viscous / total + rise, 0.05)
        low, high = np.where(excess < 0, y, low), np.where(excess > 0, y, high)
        y = y - step
        if not (np.abs(step) > 1e-9 * y).any():  # the next step would be below rounding
            break
        stray = (y < low - 1e-9) | (y > high + 1e-9) | (turn % 8 == 7) & (np.abs(step) > 1e-6)
        y = np.where(stray, (low + high) / 2, y)
    friction: Floats = y**-2
    return friction


def _second_differences() -> Floats:
    """The curvature of the coefficients with the zeros beyond them, as a square matrix."""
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
