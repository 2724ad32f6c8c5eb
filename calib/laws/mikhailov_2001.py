"""Mikhailov's law, which spans commercial and sand roughness.

With z = 1/(TWO_LG·√λ), the law is the equation `z = −ln(a·exp(−d·z) + b·z)`. Here a is in
proportion to k_e/D, b to 1/Re, and d to σα/(Re·k_e/D). Four Newton steps nearly always solve it. If
they do not, Newton's method is run again inside a bracket, with bisection as a safeguard.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.logarithmic import (
    K_E,
    TWO_LG,
    blockwise,
    initial_guess,
    is_in_fast_range,
    solve_log_law,
)
from calib.laws.registry import register

CITATION = (
    "V. V. Mikhailov, A refined formula for the hydraulic resistance coefficient of pipelines, 2001"
)
_SHIFT = 10**-0.57  # 1.14 − 2 lg x = −2 lg(_SHIFT·x)
_MOST_STEPS = 60  # This many steps are enough even for bisection alone.
# The fast solution is accepted if its last Newton step in z is smaller than this.
_CONVERGED_STEP = 4e-6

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
    """Return Darcy's λ by Mikhailov's law, which spans commercial and sand roughness.

    With α = 0 it is Colebrook's law, within the rounding of the constants. λ has a minimum along Re
    when σα > 3.3.

    Equation:
        `1/√λ = 1.14 − 2 lg{(k_e/D)·[exp(−σ·α/k⁺) + 3.3/k⁺]}`, where
        `k⁺ = (k_e/D)·Re·√(λ/8)`

    Range:
        Turbulent flow, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        alpha: The ratio α = k_e/k_r of the equivalent roughness to its geometric height, from 0 to
            10. Mikhailov takes 0 for commercial roughness and 1 for sand.
        sigma: The constant σ, from 0 to 100. The larger it is, the later the roughness emerges from
            the viscous layer. Mikhailov recommends 7.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        V. V. Mikhailov, A refined formula for the hydraulic resistance coefficient of pipelines,
        2001, eq. 2.

    Examples:
        >>> from calib.laws import mikhailov
        >>> print(f"{mikhailov(1e5, 5.8e-3, alpha=1.25):.6f}")
        0.030323

        That value lies in a dip of the curve.

        >>> mikhailov([1e4, 1e5, 3e5], 5.8e-3, alpha=1.25).round(4).tolist()
        [0.0316, 0.0303, 0.0312]
    """
    sigma_alpha = SIGMA.check(sigma) * ALPHA.check(alpha)
    return _mikhailov(
        positive("reynolds", reynolds), K_E.check(relative_roughness), np.asarray(sigma_alpha)
    )


@blockwise
def _mikhailov(reynolds: Floats, roughness: Floats, sigma_alpha: Floats) -> Floats:
    """Return λ for checked arrays of Re, k_e/D and the product σα."""
    a, b = _SHIFT * roughness, (TWO_LG * _SHIFT * 3.3 * np.sqrt(8)) / reynolds
    # The floor avoids a division by zero for a smooth pipe.
    d = b * (sigma_alpha / 3.3) / np.maximum(a, 1e-20)
    converged = False
    if is_in_fast_range(b):  # Plain Newton steps are tried first, and nearly always suffice.
        singles = tuple(np.asarray(x, np.float32) for x in (a, b, d))
        z: Any = initial_guess(*singles[:2]) + 0 * singles[2]
        with np.errstate(all="ignore"):
            for _ in range(3):
                z -= _newton_step(*singles, z)
            z = z.astype(np.float64)
            z -= (step := _newton_step(a, b, d, z))
        # The equation also has a negative root, which must not be accepted.
        converged = z.size and np.abs(step).max() < _CONVERGED_STEP and z.min() > 0
    friction: Floats = TWO_LG**-2 / (z if converged else _solve_bracketed(a, b, d)) ** 2
    return friction


def _newton_step(*terms: Any) -> Any:
    """Return the Newton step to subtract from z, given a, b, d and z of the module's equation."""
    a, b, d, z = terms
    # Underflow is slow, and a floor of −50 on the exponent does not change the result.
    emerged = np.exp(np.maximum(-d * z, -50))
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


def _solve_bracketed(a: Floats, b: Floats, d: Floats) -> Floats:
    """Solve the module's equation for z by Newton's method, safeguarded by bisection.

    The exponential lies between 1 and 0, and the roots for those two values bracket z.

    Args:
        a: The roughness term.
        b: The viscous coefficient.
        d: The coefficient of z in the exponential.

    Returns:
        The root z, in the shape to which the arguments broadcast.
    """
    low, high = (solve_log_law(rough, b / TWO_LG) / TWO_LG for rough in (a, 0.0))
    z = low + 0 * d
    for _ in range(_MOST_STEPS):
        excess = z + np.log(a * np.exp(np.maximum(-d * z, -50)) + b * z)
        low, high = np.where(excess < 0, z, low), np.where(excess > 0, z, high)
        z = z - (step := _newton_step(a, b, d, z))
        if not (np.abs(step) > 1e-9 * z).any():  # The next step would be below rounding error.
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
