"""The law `auto`: a family of curves of λ against Re that spans the walls of real pipes.

The family is Mikhailov's law, whose parameter α sets the shape of the change from smooth to rough
flow. A fit of `auto` averages over that shape.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import TURBULENT_FROM, Floats, Law
from calib.laws.logarithmic import K_E
from calib.laws.mikhailov_2001 import ALPHA, CITATION, mikhailov
from calib.laws.registry import register

# With σ = 7.5, commercial steel has α near 0.3, honed pipe 1.0, and Nikuradse's sand about 1.9.
SHAPE = replace(
    ALPHA,
    description="the wall's shape: 0 for commercial roughness, about 1.9 for sand",
    upper=2.5,
    starts=(1.0, 0.2, 1.8),
)


def auto(reynolds: ArrayLike, relative_roughness: ArrayLike, alpha: ArrayLike) -> Floats:
    """Return Darcy's λ for one of the wall shapes over which a fit of the law `auto` averages.

    The function is `mikhailov` with σ = 7.5. It evaluates the given α, and the averaging over α is
    done by the fit.

    Equation:
        `1/√λ = 1.14 − 2 lg{(k_e/D)·[exp(−7.5·α/k⁺) + 3.3/k⁺]}`, where
        `k⁺ = (k_e/D)·Re·√(λ/8)`

    Range:
        Turbulent flow from Re 4000, on any wall from commercial roughness to sand.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        alpha: The wall's shape α, from 0 to 2.5. It is 0 for commercial roughness and about 1.9 for
            sand.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        Our average over the shapes of V. V. Mikhailov, A refined formula for the hydraulic
        resistance coefficient of pipelines, 2001, eq. 2.

    Examples:
        At the same k_e/D, a wall of sand has less friction here than a commercial wall.

        >>> from calib.laws import auto
        >>> print(f"{auto(1e5, 1e-3, alpha=1.9):.5f}")
        0.01826
        >>> print(f"{auto(1e5, 1e-3, alpha=0):.5f}")
        0.02216
    """
    return mikhailov(reynolds, relative_roughness, SHAPE.check(alpha))


def drift_factor(reynolds: Floats, drift: float | Floats, fitted: Sequence[float | None]) -> Floats:
    """Return the factor on λ for a departure from the law that grows beyond the fitted range of Re.

    The departure adds `drift` to ln λ for each unit of ln Re beyond the range, on either side. It
    fades out between Re 4000 and Re 2000, since laminar flow does not depend on the fit.

    Args:
        reynolds: The Reynolds number.
        drift: The change of ln λ per unit of ln Re. It broadcasts against `reynolds`.
        fitted: The lowest and the highest Re that were fitted.

    Returns:
        The factor, which is 1 in laminar flow and in turbulent flow within the fitted range.
    """
    turbulent = np.maximum(reynolds, TURBULENT_FROM)
    log_distance = np.abs(np.log(turbulent / np.clip(turbulent, fitted[0], fitted[1])))
    fade = np.log2(np.clip(2 * reynolds / TURBULENT_FROM, 1, 2))
    return np.asarray(np.exp(drift * log_distance * fade))


AUTO = register(
    Law(
        name="auto",
        title="Average of wall shapes",
        function=auto,
        inputs=("reynolds",),
        parameters=(K_E, SHAPE),
        formula="1/√λ = 1.14 − 2 lg{(k_e/D)·[exp(−7.5α/k⁺) + 3.3/k⁺]}, "
        "averaged over α from 0 to 2.5",
        validity="turbulent flow, on any wall from commercial to sand",
        citation=f"Our average over the shapes of {CITATION}, eq. 2",
    )
)
