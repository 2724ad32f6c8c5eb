"""Laminar flow, and its passage into turbulent flow at a Reynolds number that is fitted."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import CRITICAL_ZONE, LAMINAR_TO, Floats, Law, Parameter, positive
from calib.laws.logarithmic import K_E, colebrook
from calib.laws.registry import register

# Below this Re, Colebrook's law is held at its value here. It means nothing there, and would climb
# back above 64/Re in creeping flow.
_LEAST_TURBULENT = 400.0
_WIDTHS_TO_AN_END = 3.5  # so many widths from the middle, one regime has 95% of the weight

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
    """Darcy's λ = 64/Re, of developed laminar flow in a round pipe, whatever its wall."""
    friction: Floats = 64 / positive("reynolds", reynolds)
    return friction


def transition(
    reynolds: ArrayLike, relative_roughness: ArrayLike, re_c: ArrayLike, width: ArrayLike
) -> Floats:
    """Darcy's λ = (1 − γ)·64/Re + γ·λ_t, in every regime.

    γ = 1/(1 + exp(−3·asinh(x/3))), with x = ln(Re/Re_c)/w, rises from 0 to 1. It can be read as the
    share of the time that the flow is turbulent. Near Re_c it is the logistic curve of x; the asinh
    lengthens its tails, since measured λ nears both ends more slowly than that curve does.

    λ_t is Colebrook's law, but never less than 64/Re. So the head loss rises with the flow for all
    parameters: it rises in each regime, and more flow moves weight to the greater of the two.
    """
    reynolds = positive("reynolds", reynolds)
    viscous = 64 / reynolds
    turbulent = colebrook(np.maximum(reynolds, _LEAST_TURBULENT), relative_roughness)
    widths = np.log(reynolds / CRITICAL_REYNOLDS.check(re_c)) / WIDTH.check(width)
    share = 1 / (1 + np.exp(-3 * np.arcsinh(widths / 3)))
    friction: Floats = viscous + share * np.maximum(turbulent - viscous, 0)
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
    """The Re at which a law's laminar flow ends, and that at which its turbulent flow starts."""
    if law.name != TRANSITION.name:
        return law.transition or CRITICAL_ZONE
    factor = np.exp(_WIDTHS_TO_AN_END * values["width"])
    return values["re_c"] / factor, values["re_c"] * factor
