"""Arguments as users give them, turned into arrays in SI.

An amount is a number or an array in SI, text with a unit such as "40 ft", a pint Quantity, or a
list of any of these.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from calib.data.columns.units import DIMENSIONS, is_gauge, parse_quantity, refuse_absolute
from calib.data.columns.vocabulary import ROLES
from calib.data.fluids import stated_fluid
from calib.data.mixtures import oil_of
from calib.data.settings import Value
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, as_floats, positive, within
from calib.pipes.fluid import fluid_to_predict
from calib.predict import Fit, Fluid
from calib.predict.fluid import DEFAULT_WATER

Amount = ArrayLike
FLUID_KEYWORDS = ("fluid", "temperature", "pressure", "density", "viscosity")
Function = TypeVar("Function", bound=Callable[..., Any])

_SHARED_TEXT = {
    "{fit}": """fit: A `Fit`, the path of a fit file, or a name from `calib fits`.""",
    "{liquid}": """fluid: Another fluid than the one that the fit was measured with, by a name such
            as "water" or "air", or as another fit's `fluid`. A published set is for water near
            10 °C.
        temperature: Of the fluid (K), if not as it was measured.
        pressure: Of a gas (Pa, absolute), if not as it was measured.
        density: Of a fluid that is given by its properties (kg/m³). It is needed only with a
            dynamic viscosity, or with a head given as a pressure.
        viscosity: Of such a fluid. A number is kinematic (m²/s); with a unit it may be dynamic.
        k_r: The grain size (m), for a fit whose roughness is a multiple of it.""",
    "{losses}": """minor_loss: The sum of the fittings' loss coefficients, Σζ. If the outflow is
            submerged, include the exit's 1.
        allowance: Instead of `minor_loss`, a share of the friction to add for the fittings of a
            long pipe, such as 0.1 or "10 %".
        outflow: "submerged", or "free", which adds the velocity head of the jet.
        lift: The static head (m) that the flow must overcome besides its losses.
        fittings: The fits of measured fittings in the line, whose uncertainty carries over.""",
    "{units}": """Numbers are in the SI units shown. Text such as "40 ft" and pint Quantities are
    converted.""",
}


def documented(function: Function) -> Function:
    """Fill in the parts of a docstring that several functions share."""
    for mark, text in _SHARED_TEXT.items():
        if function.__doc__ and mark in function.__doc__:
            # Python 3.13 takes the common indentation off docstrings.
            indented = "\n    Args:" in function.__doc__
            text = text if indented else text.replace("\n    ", "\n")
            function.__doc__ = function.__doc__.replace(mark, text)
    return function


def measure(name: str, given: Any, *dimensions: str) -> tuple[Floats, str]:
    """The SI values and their dimension. Bare numbers are of the first dimension."""
    if isinstance(given, str):
        value, dimension = parse_quantity("--" + name.replace("_", "-"), given, *dimensions)
        return np.asarray(value), dimension
    if texts_in(given):
        values, found = zip(*(measure(name, item, *dimensions) for item in given), strict=True)
        if len(set(found)) > 1:
            raise InputError(f"{name} mixes {' and '.join(dict.fromkeys(found))}; give one kind.")
        return as_floats(name, values), found[0]
    refusals = []
    for dimension in dimensions:
        try:
            return as_floats(name, given, DIMENSIONS[dimension][0]), dimension
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def texts_in(given: Any) -> list[str]:
    """The amounts that are given as text, alone or in a collection."""
    if isinstance(given, str):
        return [given]
    of_objects = getattr(getattr(given, "dtype", None), "kind", "") in ("O", "U") and given.ndim
    if not (of_objects or isinstance(given, list | tuple)):
        return []
    return [text for item in given if type(item) is not float for text in texts_in(item)]


def signed(name: str, given: Amount, dimension: str, *bounds: float) -> Floats:
    """In SI, finite, and within the bounds if there are any."""
    return within(name, measure(name, given, dimension)[0], *bounds)


def above_zero(name: str, given: Amount, dimension: str = "length") -> Floats:
    return positive(name, measure(name, given, dimension)[0])


def single_value(name: str, values: Floats) -> float:
    if values.size != 1 or np.isnan(values).any():
        raise InputError(f"{name} takes one value here, not an array or NaN.")
    return float(values.item())


def choose_fluid(
    fits: Sequence[Fit], fluid: str | Fluid | None = None, **state: Amount | None
) -> Fluid:
    """Return the one fluid for a calculation with these fits: theirs, but for what is given.

    Args:
        fits: The fits of the pipes. If they were measured at several temperatures of one fluid,
            the first is used.
        fluid: Another fluid.
        **state: Any of the temperature, the pressure, the density and the viscosity.

    Raises:
        InputError: If the fits were measured with different fluids, and none is given.
    """
    stated = {}
    if oil_of(state.get("viscosity")):
        fluid = stated_fluid(fluid, None, state.pop("viscosity"))
    for name, given in state.items():
        if given is not None:
            numbers, dimension = measure(name, given, *ROLES[name].dimensions)
            datum = "gauge" if is_gauge(str(given)) else "absolute"
            stated[name] = Value(positive(name, numbers), dimension, datum)
    if isinstance(fluid, Fluid):
        return fluid_to_predict(fluid, None, stated)
    measured = {fit.fluid.name or str(fit.fluid): fit for fit in fits[::-1] if fit._measured_fluid}
    if len(measured) > 1 and fluid is None and "viscosity" not in stated:
        listed = "; ".join(f"{fit.name} with {fit.fluid}" for fit in measured.values())
        raise InputError(
            f"The fits were measured with different fluids: {listed}. Say which flows here, with "
            "--fluid, or with --viscosity and --density."
        )
    own = next((fit.fluid for fit in fits if fit._measured_fluid), DEFAULT_WATER)
    return fluid_to_predict(own, fluid, stated)


def head_in_metres(given: Amount, density: float | None) -> Floats:
    """A head, or a gauge pressure, in metres of the liquid."""
    for text in texts_in(given):
        refuse_absolute("--head", text)
    values, dimension = measure("head", given, "length", "pressure")
    if dimension == "length":
        return within("head", values)
    if density is None:
        raise InputError("--head as a pressure needs --density.")
    return within("head", values / (GRAVITY * density))
