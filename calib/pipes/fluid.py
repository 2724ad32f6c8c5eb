"""Choose the fluid of a prediction: the fluid that a fit was measured with, or a stated one."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.data import fluids
from calib.data.mixtures import Oil, mixture_named
from calib.data.properties import (
    PROPERTIES,
    density_and_viscosity,
    fluid_key,
    fluid_name,
    with_fluid,
)
from calib.data.settings import Value
from calib.errors import InputError
from calib.laws.law import Floats
from calib.predict import Fluid

# A stated temperature within this many kelvin of the measured one counts as the same. The margin
# covers the rounding of a temperature that the user types again.
_SAME_TEMPERATURE = 0.05


def fluid_to_predict(measured: Fluid, name: str | None, stated: Mapping[str, Value]) -> Fluid:
    """Return the fluid of a prediction: the measured fluid, changed by whatever is stated.

    Args:
        measured: The fluid that the fit was measured with.
        name: The name of another fluid, or None.
        stated: Any of "temperature", "pressure" (absolute), "density" and "viscosity", in SI.

    Returns:
        `measured` itself if nothing differs from it, and otherwise a new fluid. Where the stated
        values are arrays, so are the fluid's fields.

    Raises:
        InputError: If the name is unknown, or the fluid's properties in the stated state are not
            known.
    """
    measured_key = fluid_key(measured.name or "")
    key = measured_key if name is None else fluids.find_fluid(name)
    values = dict(stated)
    if name is None and values.keys() & PROPERTIES:
        key = "water"  # `fluid_name` keeps this name only if the properties agree with water's.
    elif key == measured_key:
        kelvin = values.get("temperature")
        is_as_measured = not kelvin or np.allclose(
            kelvin.si, measured.temperature or np.nan, rtol=0, atol=_SAME_TEMPERATURE
        )
        if is_as_measured and values.keys() <= {"temperature"} and measured.viscosity > 0:
            return measured
        if not fluids.is_known(key):
            raise InputError(
                f"The fit was measured with {measured}, whose properties in this state are not "
                "known. Give --viscosity and --density, or name a fluid with --fluid."
            )
        for role, datum in (("temperature", ""), ("pressure", "absolute")):
            if (measured_value := getattr(measured, role)) is not None:
                values.setdefault(role, Value(np.asarray(measured_value), role, datum))
        # An oil keeps its measured density, which hardly changes with its state.
        if isinstance(mixture_named(str(key)), Oil) and measured.density:
            values["density"] = Value(np.asarray(measured.density), "density")
    values = with_fluid(values, str(key))[0]
    density, viscosity = density_and_viscosity(values)
    arrays: dict[str, Floats | None] = {"density": density, "viscosity": viscosity}
    arrays |= {role: values[role].si for role in values.keys() & {"temperature", "pressure"}}
    fields: dict[str, Any] = {
        role: x if x is None or x.ndim else float(x) for role, x in arrays.items()
    }
    return Fluid(name=fluid_name(str(key), viscosity, density), **fields)
