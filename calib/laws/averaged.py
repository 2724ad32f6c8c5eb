"""The law `auto`: the family of shapes that real walls have, over which its fit averages."""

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
    """Darcy's λ by Mikhailov's law with σ = 7.5, for α from 0 to 2.5. For turbulent flow."""
    return mikhailov(reynolds, relative_roughness, SHAPE.check(alpha))


def drift_factor(reynolds: Floats, drift: float | Floats, fitted: Sequence[float | None]) -> Floats:
    """What a drift does to λ: it adds `drift` to ln λ for each factor e beyond the fitted Re.

    It fades through transition, since laminar flow owes nothing to the fit.
    """
    turbulent = np.maximum(reynolds, TURBULENT_FROM)
    beyond = np.abs(np.log(turbulent / np.clip(turbulent, fitted[0], fitted[1])))
    share = np.log2(np.clip(2 * reynolds / TURBULENT_FROM, 1, 2))
    return np.asarray(np.exp(drift * beyond * share))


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
