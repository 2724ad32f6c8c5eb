"""The Russian codes: Shevelev's formula of SNiP 2.04.02-84, and that of SP 40-102-2000."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive, printed
from calib.laws.logarithmic import K_E_ROUGH
from calib.laws.registry import register

CITATION = "F. A. Shevelev's design formulas, SNiP 2.04.02-84, appendix 10"
VISCOSITY = 1.3e-6  # m²/s: the water at 10 °C for which C is tabulated


def _a1_starts(friction: Floats, diameter: Floats) -> list[float]:
    return [float(np.median(friction * diameter**0.25))]


# Only A₁·A₀^m and C/A₀ can be told apart, so the standard sets A₀ to 1, or to 0 for smooth pipe.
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
    """Darcy's λ = A₁(A₀ + C/V)^m / D^m, with D in metres and V in m/s. For turbulent flow.

    C scales with the viscosity, so V is the speed at which water at 10 °C has this Re.
    """
    diameter = positive("diameter", diameter)
    speed = positive("reynolds", reynolds) * VISCOSITY / diameter
    base = A0.check(a0) + C.check(c) / speed
    friction: Floats = A1.check(a1) * (base / diameter) ** M.check(m)
    return friction


def sp_40_102(reynolds: ArrayLike, relative_roughness: ArrayLike, c: ArrayLike = 1.312) -> Floats:
    """Darcy's λ of plastic pipe: √λ = 0.5[b/2 + 1.312(2 − b)·L/(lg Re − 1)]/L.

    L = lg(3.7D/k_e), and b = min(2, 1 + lg Re/lg(500D/k_e)). For turbulent flow.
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
