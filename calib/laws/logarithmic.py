"""Colebrook-White, and Prandtl's smooth law that it tends to."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.registry import register
from calib.laws.solve import solve_log_law


def roughness_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Trial k_e: the value if the flow were fully rough, which is about the most it can be."""
    most = float(np.median(3.7 * diameter * 10 ** (-0.5 / np.sqrt(friction))))
    return [most, most / 3, most / 30]


# Beyond half the diameter the roughness would close the pipe.
K_E = Parameter(
    name="k_e",
    symbol="kₑ",
    description="equivalent sand roughness",
    unit="m",
    relative=True,
    lower=0.0,
    upper=0.5,
    starts=roughness_starts,
)


def colebrook(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Darcy's λ of commercial pipe: 1/√λ = −2 lg(k_e/3.7D + 2.51/(Re√λ)).

    `relative_roughness` is k_e/D. For turbulent flow.
    """
    rough = K_E.check(relative_roughness) / 3.7
    return solve_log_law(rough, 2.51 / positive("reynolds", reynolds)) ** -2


def prandtl_smooth(reynolds: ArrayLike) -> Floats:
    """Darcy's λ of a smooth pipe: 1/√λ = 2 lg(Re√λ) − 0.8. For turbulent flow."""
    return solve_log_law(0.0, 10**0.4 / positive("reynolds", reynolds)) ** -2


register(
    Law(
        name="colebrook",
        function=colebrook,
        inputs=("reynolds",),
        parameters=(K_E,),
        formula="1/√λ = −2 lg(k_e/3.7D + 2.51/(Re√λ))",
        validity="turbulent flow in commercial pipe",
        citation="C. F. Colebrook 1939, as given in Tepaks 1958, eq. 11",
    )
)
register(
    Law(
        name="prandtl-smooth",
        function=prandtl_smooth,
        inputs=("reynolds",),
        parameters=(),
        formula="1/√λ = 2 lg(Re√λ) − 0.8",
        validity="turbulent flow in a smooth pipe",
        citation="L. Prandtl, as given in Tepaks 1958, eq. 3",
    )
)
