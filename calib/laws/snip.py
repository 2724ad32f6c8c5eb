"""Shevelev's design formula, as SNiP 2.04.02-84 gives it."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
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


register(
    Law(
        name="shevelev",
        function=shevelev,
        inputs=("reynolds", "diameter"),
        parameters=(A0, A1, C, M),
        formula="λ = A₁(A₀ + C/V)^m / D^m, D in m, V in m/s",
        validity="turbulent flow of water",
        citation=CITATION,
    )
)
