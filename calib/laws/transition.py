"""Laminar flow, and its passage into turbulent flow at a Reynolds number that is fitted."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import CRITICAL_ZONE, LAMINAR_TO, Floats, Law, Parameter, positive
from calib.laws.logarithmic import K_E, colebrook
from calib.laws.registry import register

# Below this Re, Colebrook's λ is held constant. His law has no meaning there, and would climb back
# above 64/Re in creeping flow.
_LEAST_TURBULENT = 400.0
_WIDTHS_TO_AN_END = 3.5  # At this many widths from Re_c, one regime has 95% of the weight.

CRITICAL_REYNOLDS = Parameter(
    name="re_c",
    symbol="Re_c",
    description="critical Reynolds number, halfway from laminar to turbulent flow",
    lower=500.0,
    upper=1e5,
    starts=(2400.0, 3200.0, 1700.0, 6000.0, 15000.0),
    of_pipe=True,
)
WIDTH = Parameter(
    name="width",
    symbol="w",
    description="width of the transition in ln Re",
    lower=0.005,
    upper=1.0,
    starts=(0.1,),
    of_pipe=True,
)


def laminar(reynolds: ArrayLike) -> Floats:
    """Return Darcy's λ of developed laminar flow in a round pipe, whatever its wall.

    Equation:
        `λ = 64/Re`

    Range:
        Laminar flow, up to Re 2000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.

    Returns:
        Darcy's λ, in the shape of `reynolds`.

    Raises:
        InputError: If Re is not positive and finite.

    References:
        The law of Hagen and Poiseuille.

    Examples:
        >>> from calib.laws import laminar
        >>> print(f"{laminar(1000):.3f}")
        0.064
    """
    friction: Floats = 64 / positive("reynolds", reynolds)
    return friction


def transition(
    reynolds: ArrayLike, relative_roughness: ArrayLike, re_c: ArrayLike, width: ArrayLike
) -> Floats:
    """Return Darcy's λ in every regime, as a blend of laminar flow and Colebrook's law.

    The weight γ rises from 0 to 1, and can be read as the share of the time that the flow is
    turbulent. Near Re_c it is the logistic curve of x. The asinh lengthens the curve's tails, since
    measured λ approaches both regimes more slowly than a logistic curve does.

    The head loss rises with the flow for all values of the parameters. It rises within each regime,
    and more flow moves weight to the regime with the greater loss.

    Equation:
        `λ = (1 − γ)·64/Re + γ·max(λ_t, 64/Re)`, where
        `γ = 1/(1 + exp(−3·asinh(x/3)))` and `x = ln(Re/Re_c)/w`.
        λ_t is Colebrook's λ, which is held constant below Re 400.

    Range:
        Every regime, in the rig to which Re_c and w were fitted.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        re_c: The critical Reynolds number Re_c, at which γ is 1/2, from 500 to 100000.
        width: The width w of the transition in ln Re, from 0.005 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        Our blend of 64/Re and Colebrook's law.

    Examples:
        At Re_c, λ is the mean of 64/Re and Colebrook's λ.

        >>> from calib.laws import transition
        >>> print(f"{transition(2500, 1e-3, re_c=2500, width=0.1):.5f}")
        0.03624
    """
    reynolds = positive("reynolds", reynolds)
    laminar_friction = 64 / reynolds
    turbulent_friction = colebrook(np.maximum(reynolds, _LEAST_TURBULENT), relative_roughness)
    widths = np.log(reynolds / CRITICAL_REYNOLDS.check(re_c)) / WIDTH.check(width)
    turbulent_share = 1 / (1 + np.exp(-3 * np.arcsinh(widths / 3)))
    friction: Floats = laminar_friction + turbulent_share * np.maximum(
        turbulent_friction - laminar_friction, 0
    )
    return friction


LAMINAR = register(
    Law(
        name="laminar",
        title="Hagen-Poiseuille",
        function=laminar,
        inputs=("reynolds",),
        parameters=(),
        formula="λ = 64/Re",
        validity="laminar flow",
        reynolds_range=(0.0, LAMINAR_TO),
        transition=CRITICAL_ZONE,
        citation="The law of Hagen and Poiseuille",
    )
)
TRANSITION = register(
    Law(
        name="transition",
        title="Laminar to turbulent",
        function=transition,
        inputs=("reynolds",),
        parameters=(K_E, CRITICAL_REYNOLDS, WIDTH),
        formula="λ = (1 − γ)·64/Re + γ·max(λ of Colebrook, 64/Re), "
        "γ = 1/(1 + exp(−3·asinh(ln(Re/Re_c)/3w)))",
        validity="every regime, in the rig that it was fitted to",
        reynolds_range=(0.0, np.inf),
        transition=CRITICAL_ZONE,
        citation="Our blend of 64/Re and Colebrook's law",
    )
)


def critical_zone(
    law: Law, values: Mapping[str, float | Floats]
) -> tuple[float | Floats, float | Floats]:
    """Return the Reynolds numbers between which a law passes from laminar to turbulent flow.

    Args:
        law: Any law.
        values: The law's parameters by name. Only the law `transition` uses them.

    Returns:
        The Re at which laminar flow ends, and the Re at which turbulent flow starts.
    """
    if law.name != TRANSITION.name:
        return law.transition or CRITICAL_ZONE
    factor = np.exp(_WIDTHS_TO_AN_END * values["width"])
    return values["re_c"] / factor, values["re_c"] * factor
