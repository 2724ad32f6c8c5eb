"""Tepaks' three-zone law, and its quadratic zone alone."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.logarithmic import TWO_LG, blockwise, roughness_starts, solve_log_law
from calib.laws.registry import register

CITATION = (
    "L. A. Tepaks, Hydraulic resistance of water pipes, Trans. Tallinn Polytechnic Institute, "
    "series A, no. 140, 1958"
)
DELTA_PER_K_E = 0.3  # This ratio Δ/k_e is Tepaks' eq. 6.
PER_K_E = {"k_e": 1.0, "delta": DELTA_PER_K_E}  # Each kind of roughness is this multiple of k_e.
_SHIFT = 2 / 10**0.35  # 0.7 + 2 lg(r/Δ) = −2 lg(_SHIFT·Δ/D)


def _delta_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return starting values of Δ, converted from those of k_e."""
    return [DELTA_PER_K_E * k_e for k_e in roughness_starts(friction, diameter)]


DELTA = Parameter(
    name="delta",
    symbol="Δ",
    description="absolute roughness, 0.3 k_e",
    unit="m",
    relative=True,
    lower=1e-12,
    upper=0.15,
    starts=_delta_starts,
)
_DELTA_OR_SMOOTH = replace(DELTA, lower=0.0)
A = Parameter(
    name="a",
    symbol="a",
    description="viscous term of the transition zone",
    lower=1e-6,
    upper=1000.0,
    starts=(3.0, 0.75, 11.0),
)
M = Parameter(
    name="m",
    symbol="m",
    description="roughness term of the transition zone",
    lower=1e-6,
    upper=1.0,
    starts=(0.7, 0.4, 0.95),
)


def rough(relative_delta: ArrayLike) -> Floats:
    """Return Darcy's λ of fully rough flow by Tepaks' law.

    Equation:
        `1/√λ = 0.7 + 2 lg(r/Δ)`, where `r = D/2`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        relative_delta: Tepaks' roughness Δ = 0.3·k_e divided by the bore, from 1e-12 to 0.15. It
            cannot be zero, since the law has no smooth limit.

    Returns:
        Darcy's λ, in the shape of `relative_delta`.

    Raises:
        InputError: If an argument is outside its allowed range.

    References:
        L. A. Tepaks, Hydraulic resistance of water pipes, Trans. Tallinn Polytechnic Institute,
        series A, no. 140, 1958, eq. 5.

    Examples:
        With r/Δ = 100, 1/√λ is 0.7 + 4.

        >>> from calib.laws import rough
        >>> print(f"{rough(0.005):.5f}")
        0.04527
    """
    friction: Floats = (2 * np.log10(_SHIFT * DELTA.check(relative_delta))) ** -2
    return friction


def tepaks(reynolds: ArrayLike, relative_delta: ArrayLike, a: ArrayLike, m: ArrayLike) -> Floats:
    """Return Darcy's λ by Tepaks' three-zone law.

    The three terms of the minimum are the smooth zone (eq. 4), the transition zone (eq. 15) and the
    quadratic zone (eq. 5). They meet at `x = (1 − a)/m` and at `x = a/(1 − m)`. The source's eq. 17
    misprints the latter as `a/(m − 1)`.

    Equation:
        `1/√λ = 0.7 + 2 lg(r/Δ) + 2 lg min(x, x/(a + m·x), 1)`, where
        `r = D/2` and `x = Δ·u*/ν = (Δ/D)·Re·√(λ/8)`

    Range:
        Turbulent flow, with Re above 4500.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_delta: Tepaks' roughness Δ = 0.3·k_e divided by the bore, from 0 to 0.15.
        a: The viscous term of the transition zone, from 1e-6 to 1000.
        m: The roughness term of the transition zone, from 1e-6 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        L. A. Tepaks, Hydraulic resistance of water pipes, Trans. Tallinn Polytechnic Institute,
        series A, no. 140, 1958, eqs. 4, 5 and 15.

    Examples:
        Tepaks' used steel has Δ = 0.45 mm. Here it is in a bore of 100 mm.

        >>> from calib.laws import tepaks
        >>> print(f"{tepaks(5e4, 0.45 / 100, a=5.1, m=0.71):.5f}")
        0.04381
    """
    delta = _DELTA_OR_SMOOTH.check(relative_delta)
    return _tepaks(positive("reynolds", reynolds), delta, A.check(a), M.check(m))


@blockwise
def _tepaks(reynolds: Floats, delta: Floats, a: Floats, m: Floats) -> Floats:
    """Return λ for checked arrays of Re, Δ/D, a and m, by solving each zone's equation."""
    viscous, height = _SHIFT * np.sqrt(8) / reynolds, _SHIFT * delta
    # The right side of each zone's equation never rises with 1/√λ, so the root for their minimum is
    # the smallest of the three roots.
    smooth = solve_log_law(0.0, viscous)
    transition = solve_log_law(m * height, a * viscous)
    with np.errstate(divide="ignore"):
        quadratic = -TWO_LG * np.log(height)
    friction: Floats = 1 / np.minimum(np.minimum(smooth, transition), quadratic) ** 2
    return friction


register(
    Law(
        name="tepaks",
        function=tepaks,
        inputs=("reynolds",),
        parameters=(_DELTA_OR_SMOOTH, A, M),
        formula="1/√λ = 0.7 + 2 lg(r/Δ) + 2 lg min(x, x/(a + m·x), 1), x = Δu*/ν",
        validity="Re > 4500",
        reynolds_range=(4500.0, np.inf),
        citation=f"{CITATION}, eqs. 4, 5 and 15",
    )
)
register(
    Law(
        name="rough",
        title="Tepaks, rough",
        function=rough,
        inputs=(),
        parameters=(DELTA,),
        formula="1/√λ = 0.7 + 2 lg(r/Δ)",
        validity="the quadratic zone",
        citation=f"{CITATION}, eq. 5",
    )
)
