"""The Russian codes: Shevelev's formula of SNiP 2.04.02-84, and that of SP 40-102-2000."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive, printed
from calib.laws.logarithmic import K_E_ROUGH
from calib.laws.registry import register

CITATION = "F. A. Shevelev's design formulas, SNiP 2.04.02-84, appendix 10"
VISCOSITY = 1.3e-6  # The kinematic viscosity (m²/s) of the water at 10 °C for which C is tabulated.


def _a1_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return a starting A₁: the median over the rows if A₀ = 1, C = 0 and m = 0.25."""
    return [float(np.median(friction * diameter**0.25))]


# Only A₁·A₀^m and C/A₀ are identifiable, so the standard sets A₀ to 1, or to 0 for smooth pipe.
A0 = Parameter(
    name="a0",
    symbol="A₀",
    description="1 for a pipe with a quadratic zone, 0 for a smooth one",
    lower=0.0,
    upper=100.0,
    starts=(1.0,),
    published=1.0,
    held=True,
)
A1 = Parameter(
    name="a1",
    symbol="A₁",
    description="factor, for D in metres",
    lower=1e-9,
    upper=10.0,
    starts=_a1_starts,
)
C = Parameter(
    name="c",
    symbol="C",
    description="speed scale of the viscous term, for water at 10 °C",
    unit="m/s",
    lower=0.0,
    upper=1e4,
    starts=(1.0, 0.1, 5.0),
)
M = Parameter(name="m", symbol="m", description="exponent", lower=0.0, upper=1.0, starts=(0.25,))
VISCOUS = printed("c", "factor of the viscous term", 1.312, 0.1, 10.0, held=True)


def shevelev(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    a0: ArrayLike,
    a1: ArrayLike,
    c: ArrayLike,
    m: ArrayLike,
) -> Floats:
    """Return Darcy's λ by Shevelev's design formula.

    C is tabulated for water at 10 °C, and scales with the viscosity. The function allows for that
    by taking V as the speed at which water at 10 °C has the given Re.

    Equation:
        `λ = A₁·(A₀ + C/V)^m / D^m`, with D in metres, where
        `V = Re·ν/D` in m/s and `ν = 1.3e-6` m²/s

    Range:
        Turbulent flow of water, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        diameter: The bore D (m).
        a0: The constant A₀, from 0 to 100. The standard sets it to 1 for a pipe with a quadratic
            zone, and to 0 for a smooth pipe.
        a1: The factor A₁, for D in metres, from 1e-9 to 10.
        c: The speed scale C of the viscous term (m/s), from 0 to 10000.
        m: The exponent, from 0 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re or the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        F. A. Shevelev's design formulas, SNiP 2.04.02-84, appendix 10.

    Examples:
        These are the coefficients of new steel, at 1 m/s in a bore of 130 mm.

        >>> from calib.laws import shevelev
        >>> print(f"{shevelev(1e5, 0.13, a0=1, a1=0.0159, c=0.684, m=0.226):.5f}")
        0.02837
    """
    diameter = positive("diameter", diameter)
    speed = positive("reynolds", reynolds) * VISCOSITY / diameter
    base = A0.check(a0) + C.check(c) / speed
    friction: Floats = A1.check(a1) * (base / diameter) ** M.check(m)
    return friction


def sp_40_102(reynolds: ArrayLike, relative_roughness: ArrayLike, c: ArrayLike = 1.312) -> Floats:
    """Return Darcy's λ of plastic pipe by the formula of SP 40-102-2000.

    Equation:
        `√λ = 0.5·[b/2 + c·(2 − b)·L/(lg Re − 1)]/L`, where
        `L = lg(3.7·D/k_e)` and `b = min(2, 1 + lg Re/lg(500·D/k_e))`

    Range:
        Turbulent flow in plastic pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 1e-12 to
            0.5.
        c: The factor of the viscous term, from 0.1 to 10.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        SP 40-102-2000, as given by M. O. Reshetnikova.

    Examples:
        >>> from calib.laws import sp_40_102
        >>> print(f"{sp_40_102(1e5, 1e-4):.5f}")
        0.01881
    """
    lg_reynolds = np.log10(positive("reynolds", reynolds))
    lg_size = -np.log10(K_E_ROUGH.check(relative_roughness))
    b = np.minimum(2, 1 + lg_reynolds / (np.log10(500) + lg_size))
    rough, viscous = b / 2 / (np.log10(3.7) + lg_size), (2 - b) / (lg_reynolds - 1)
    friction: Floats = (rough + VISCOUS.check(c) * viscous) ** 2 / 4
    return friction


register(
    Law(
        name="shevelev",
        function=shevelev,
        inputs=("reynolds", "diameter"),
        parameters=(A0, A1, C, M),
        formula="λ = A₁(A₀ + C/V)^m / D^m, D in m, V in m/s",
        validity="turbulent flow of water",
        for_water=True,
        citation=CITATION,
    )
)
register(
    Law(
        name="sp-40-102",
        title="SP 40-102",
        function=sp_40_102,
        inputs=("reynolds",),
        parameters=(K_E_ROUGH, VISCOUS),
        constants=("c",),
        formula="√λ = 0.5[b/2 + c(2 − b)·L/(lg Re − 1)]/L, L = lg(3.7D/k_e), "
        "b = min(2, 1 + lg Re/lg(500D/k_e))",
        validity="turbulent flow in plastic pipe",
        material="plastic",
        citation="SP 40-102-2000, as given by M. O. Reshetnikova",
    )
)
