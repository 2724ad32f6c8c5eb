"""Mikhailov's law, which spans commercial and sand roughness."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.logarithmic import K_E, TWO_LG, blockwise, is_usual, rough_guess, solve_log_law
from calib.laws.registry import register

CITATION = (
    "V. V. Mikhailov, A refined formula for the hydraulic resistance coefficient of pipelines, 2001"
)
_SHIFT = 10**-0.57  # 1.14 − 2 lg x = −2 lg(_SHIFT·x)
_MOST_STEPS = 60  # enough for bisection alone

# Up to σα = 1000 the equation has one root for every allowed roughness.
ALPHA = Parameter(
    name="alpha",
    symbol="α",
    description="k_e/k_r: 0 for commercial roughness, 1 for sand",
    lower=0.0,
    upper=10.0,
    starts=(1.0, 0.2, 3.0),
    of_pipe=True,
)
SIGMA = Parameter(
    name="sigma",
    symbol="σ",
    description="how late the roughness emerges from the viscous layer",
    lower=0.0,
    upper=100.0,
    starts=(7.5, 2.0, 20.0),
    published=7.5,
    held=True,
)


def mikhailov(
    reynolds: ArrayLike, relative_roughness: ArrayLike, alpha: ArrayLike, sigma: ArrayLike = 7.5
) -> Floats:
    """Darcy's λ: 1/√λ = 1.14 − 2 lg{(k_e/D)·[exp(−σα/k⁺) + 3.3/k⁺]} (eq. 2).

    `relative_roughness` is k_e/D, and k⁺ = (k_e/D)·Re·√(λ/8). For turbulent flow. α = 0 is
    Colebrook's law within the rounding of the constants. λ(Re) has a minimum when σα > 3.3.
    """
    product = SIGMA.check(sigma) * ALPHA.check(alpha)
    return _mikhailov(
        positive("reynolds", reynolds), K_E.check(relative_roughness), np.asarray(product)
    )


@blockwise
def _mikhailov(reynolds: Floats, roughness: Floats, product: Floats) -> Floats:
    """With z = 1/(TWO_LG·√λ) the equation is z = −ln(a·exp(−d·z) + b·z)."""
    a, b = _SHIFT * roughness, (TWO_LG * _SHIFT * 3.3 * np.sqrt(8)) / reynolds
    d = b * (product / 3.3) / np.maximum(a, 1e-20)  # the floor is for a smooth pipe
    settled = False
    if is_usual(b):  # plain Newton steps, which nearly always do
        singles = tuple(np.asarray(x, np.float32) for x in (a, b, d))
        z: Any = rough_guess(*singles[:2]) + 0 * singles[2]
        with np.errstate(all="ignore"):
            for _ in range(3):
                z -= _step(*singles, z)
            z = z.astype(np.float64)
            z -= (step := _step(a, b, d, z))
        settled = z.size and np.abs(step).max() < 4e-6 and z.min() > 0  # it has a root below 0 too
    friction: Floats = TWO_LG**-2 / (z if settled else _bracketed(a, b, d)) ** 2
    return friction


def _step(*terms: Any) -> Any:
    """Newton's, for a, b, d and z."""
    a, b, d, z = terms
    emerged = np.exp(np.maximum(-d * z, -50))  # underflow is slow, and this much changes nothing
    emerged *= a
    total = b * z
    total += emerged
    step = np.log(total)
    step += z
    step *= total
    emerged *= d
    total += b
    total -= emerged
    return step / total


def _bracketed(a: Floats, b: Floats, d: Floats) -> Floats:
    """The exponential lies between 1 and 0, and those two cases bracket the root."""
    low, high = (solve_log_law(rough, b / TWO_LG) / TWO_LG for rough in (a, 0.0))
    z = low + 0 * d
    for _ in range(_MOST_STEPS):
        excess = z + np.log(a * np.exp(np.maximum(-d * z, -50)) + b * z)
        low, high = np.where(excess < 0, z, low), np.where(excess > 0, z, high)
        z = z - (step := _step(a, b, d, z))
        if not (np.abs(step) > 1e-9 * z).any():  # the next step would be below rounding
            break
        z = np.where((z < low - 1e-9) | (z > high + 1e-9), (low + high) / 2, z)
    return z


register(
    Law(
        name="mikhailov",
        function=mikhailov,
        inputs=("reynolds",),
        parameters=(K_E, ALPHA, SIGMA),
        formula="1/√λ = 1.14 − 2 lg{(k_e/D)·[exp(−σα/k⁺) + 3.3/k⁺]}, k⁺ = (k_e/D)·Re·√(λ/8)",
        citation=f"{CITATION}, eq. 2",
        roughness_ratio=("k_e", "alpha"),
        freed_by_k_r=("sigma",),
    )
)
