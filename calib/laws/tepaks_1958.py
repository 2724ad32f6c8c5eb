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
DELTA_PER_K_E = 0.3  # eq. 6
PER_K_E = {"k_e": 1.0, "delta": DELTA_PER_K_E}  # each roughness, as a multiple of k_e
_SHIFT = 2 / 10**0.35  # 0.7 + 2 lg(r/Δ) = −2 lg(_SHIFT·Δ/D)


def _delta_starts(friction: Floats, diameter: Floats) -> list[float]:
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
    """Darcy's λ in the quadratic zone: 1/√λ = 0.7 + 2 lg(r/Δ) (eq. 5).

    `relative_delta` is Δ/D. The law has no smooth limit, so Δ must be above zero.
    """
    friction: Floats = (2 * np.log10(_SHIFT * DELTA.check(relative_delta))) ** -2
    return friction


def tepaks(reynolds: ArrayLike, relative_delta: ArrayLike, a: ArrayLike, m: ArrayLike) -> Floats:
    """Darcy's λ: 1/√λ = 0.7 + 2 lg(r/Δ) + 2 lg min(x, x/(a + m·x), 1), with x = Δu*/ν.

    `relative_delta` is Δ/D. For Re > 4500. The three terms are the smooth (eq. 4), transition
    (15) and quadratic (5) zones, which meet at x = (1 − a)/m and x = a/(1 − m). Eq. 17 misprints
    the last as a/(m − 1).
    """
    delta = _DELTA_OR_SMOOTH.check(relative_delta)
    return _tepaks(positive("reynolds", reynolds), delta, A.check(a), M.check(m))


@blockwise
def _tepaks(reynolds: Floats, delta: Floats, a: Floats, m: Floats) -> Floats:
    viscous, height = _SHIFT * np.sqrt(8) / reynolds, _SHIFT * delta
    # Each zone's right side falls as 1/√λ rises, so the root of their minimum is the least root.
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
