"""Convert the arguments of the pipeline functions to checked arrays in SI.

An `Amount` is a number or an array in SI, text with a unit such as "40 ft", a pint Quantity, or a
list of any of these. The module also holds the descriptions of the parameters that several of the
public functions share.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from calib.data.columns.amounts import parse_quantity
from calib.data.columns.units import DIMENSIONS, is_gauge, refuse_absolute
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

# The text that `documented` puts in place of each placeholder in a docstring.
_SHARED_TEXT = {
    "{fit}": """fit: A `Fit`, the path of a fit file, or a name that `calib fits` lists.""",
    "{liquid}": """fluid: The fluid that flows, as a name such as "water" or "air", or as
            another fit's `fluid`. The default is the fluid that the fit was measured with, or
            water near 10 °C for published coefficients.
        temperature: The fluid's temperature (K), if it differs from the measured one.
        pressure: A gas's absolute pressure (Pa), if it differs from the measured one.
        density: The density (kg/m³) of a fluid that is given by its properties. It is needed only
            with a dynamic viscosity, or with a head that is given as a pressure.
        viscosity: The viscosity of a fluid that is given by its properties. A bare number is
            kinematic (m²/s). A value with a unit may be kinematic or dynamic.
        k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".""",
    "{losses}": """minor_loss: The sum of the fittings' loss coefficients, Σζ. If the outflow is
            submerged, include the exit's coefficient of 1.
        allowance: A share of the friction loss to add for the fittings of a long pipe, such as 0.1
            or "10 %". It cannot be combined with `minor_loss` or `fittings`.
        outflow: "submerged" if the outlet is under water, or "free" if it discharges into the air.
            A free outflow adds the velocity head of the jet.
        lift: The static head (m) that the flow must overcome besides its losses.
        fittings: The fits of measured fittings in the line. Their loss coefficients are added to
            `minor_loss`, and their uncertainty enters the intervals.""",
    "{units}": """Numbers are in the SI units shown. Text such as "40 ft" and pint Quantities are
    converted.""",
}


def documented(function: Function) -> Function:
    """Fill in the placeholders, such as `{fit}`, in a function's docstring.

    Args:
        function: The function to decorate. Its docstring is changed in place.

    Returns:
        The same function.
    """
    for placeholder, text in _SHARED_TEXT.items():
        if function.__doc__ and placeholder in function.__doc__:
            # Python 3.13 takes the common indentation off docstrings.
            is_indented = "\n    Args:" in function.__doc__
            text = text if is_indented else text.replace("\n    ", "\n")
            function.__doc__ = function.__doc__.replace(placeholder, text)
    return function


def measure(name: str, given: Any, *dimensions: str) -> tuple[Floats, str]:
    """Convert an amount to SI, and find which of the allowed dimensions it has.

    Args:
        name: The argument's name, for error messages.
        given: The amount, as the user gave it.
        *dimensions: The allowed dimensions, such as "length" and "pressure". A bare number is taken
            to have the first of them.

    Returns:
        The values in SI, and their dimension.

    Raises:
        InputError: If the amount cannot be read, has none of these dimensions, or is a list that
            mixes dimensions.
    """
    if isinstance(given, str):
        value, dimension = parse_quantity("--" + name.replace("_", "-"), given, *dimensions)
        return np.asarray(value), dimension
    if texts_in(given):
        values, item_dimensions = zip(
            *(measure(name, item, *dimensions) for item in given), strict=True
        )
        if len(set(item_dimensions)) > 1:
            raise InputError(
                f"{name} mixes {' and '.join(dict.fromkeys(item_dimensions))}; give one kind."
            )
        return as_floats(name, values), item_dimensions[0]
    refusals = []
    for dimension in dimensions:
        try:
            return as_floats(name, given, DIMENSIONS[dimension][0]), dimension
        except InputError as error:
            refusals.append(error)
    raise refusals[0]


def texts_in(given: Any) -> list[str]:
    """Return the parts of an amount that are given as text.

    Args:
        given: A single amount, or a list, tuple or array of amounts, which may be nested.

    Returns:
        The texts in their order. The list is empty if the amount holds only numbers.
    """
    if isinstance(given, str):
        return [given]
    is_text_array = getattr(getattr(given, "dtype", None), "kind", "") in ("O", "U") and given.ndim
    if not (is_text_array or isinstance(given, list | tuple)):
        return []
    return [text for item in given if type(item) is not float for text in texts_in(item)]


def signed(name: str, given: Amount, dimension: str, *bounds: float) -> Floats:
    """Convert an amount that may have either sign to SI, and check it.

    Args:
        name: The argument's name, for error messages.
        given: The amount, as the user gave it.
        dimension: The dimension that it must have, such as "flow".
        *bounds: Optionally the lowest allowed value, and then the highest, in SI.

    Returns:
        The values in SI. NaN is passed through.

    Raises:
        InputError: If the amount cannot be read, or a value is infinite or outside the bounds.
    """
    return within(name, measure(name, given, dimension)[0], *bounds)


def above_zero(name: str, given: Amount, dimension: str = "length") -> Floats:
    """Convert an amount that must be positive to SI, and check it.

    Args:
        name: The argument's name, for error messages.
        given: The amount, as the user gave it.
        dimension: The dimension that it must have.

    Returns:
        The values in SI. NaN is passed through.

    Raises:
        InputError: If the amount cannot be read, or a value is infinite, zero or negative.
    """
    return positive(name, measure(name, given, dimension)[0])


def single_value(name: str, values: Floats) -> float:
    """Return the only element of an array, for an argument that takes just one value.

    Args:
        name: The argument's name, for the error message.
        values: The argument's values.

    Returns:
        The value as a Python float.

    Raises:
        InputError: If the array does not have exactly one element, or that element is NaN.
    """
    if values.size != 1 or np.isnan(values).any():
        raise InputError(f"{name} takes one value here, not an array or NaN.")
    return float(values.item())


def choose_fluid(
    fits: Sequence[Fit], fluid: str | Fluid | None = None, **state: Amount | None
) -> Fluid:
    """Return the one fluid that flows in a calculation with these fits.

    It is the fluid that the fits were measured with, changed by whatever the user states. If no fit
    records a fluid, the default is water near 10 °C.

    Args:
        fits: The fits of the pipes. If they were measured at several temperatures of one fluid, the
            first fit's temperature is used.
        fluid: Another fluid, as a name or as a `Fluid`.
        **state: Any of the temperature, the pressure, the density and the viscosity, as the user
            gave them. A value of None counts as not given.

    Returns:
        The fluid. Its fields are arrays where its state was given as arrays.

    Raises:
        InputError: If the fits were measured with different fluids and none is stated, or if the
            stated fluid or its state cannot be used.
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
    fit_by_fluid = {
        fit.fluid.name or str(fit.fluid): fit for fit in fits[::-1] if fit._measured_fluid
    }
    if len(fit_by_fluid) > 1 and fluid is None and "viscosity" not in stated:
        listed = "; ".join(f"{fit.name} with {fit.fluid}" for fit in fit_by_fluid.values())
        raise InputError(
            f"The fits were measured with different fluids: {listed}. Say which flows here, with "
            "--fluid, or with --viscosity and --density."
        )
    default_fluid = next((fit.fluid for fit in fits if fit._measured_fluid), DEFAULT_WATER)
    return fluid_to_predict(default_fluid, fluid, stated)


def head_in_metres(given: Amount, density: float | None) -> Floats:
    """Convert a head, or a gauge pressure, to metres of the fluid.

    Args:
        given: The head or the pressure. A bare number is a head in metres.
        density: The fluid's density (kg/m³), or None if it is not known.

    Returns:
        The head (m).

    Raises:
        InputError: If the amount cannot be read, is an absolute pressure, or is a pressure of a
            fluid whose density is not known.
    """
    for text in texts_in(given):
        refuse_absolute("--head", text)
    values, dimension = measure("head", given, "length", "pressure")
    if dimension == "length":
        return within("head", values)
    if density is None:
        raise InputError("--head as a pressure needs --density.")
    return within("head", values / (GRAVITY * density))
