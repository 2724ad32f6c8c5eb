"""The fluid of a prediction: the one that a fit was measured with, or another."""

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

_SAME_TEMPERATURE = 0.05  # K: the rounding of a temperature that is typed again


def fluid_to_predict(measured: Fluid, name: str | None, stated: Mapping[str, Value]) -> Fluid:
    """Return the fluid of a prediction, which is the measured one but for what is stated anew.

    Args:
        measured: The fit's own fluid.
        name: Another fluid, by name.
        stated: Any of the temperature, the absolute pressure, the density and the viscosity. Where
            these are arrays, so are the fields of the result.

    Raises:
        InputError: If a temperature is given for a fluid whose properties at it are not known.
    """
    own_key = fluid_key(measured.name or "")
    key = own_key if name is None else fluids.find_fluid(name)
    values = dict(stated)
    if name is None and values.keys() & PROPERTIES:
        key = "water"  # which `fluid_name` keeps only if the properties agree
    elif key == own_key:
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
            if (known := getattr(measured, role)) is not None:
                values.setdefault(role, Value(np.asarray(known), role, datum))
        if isinstance(mixture_named(str(key)), Oil) and measured.density:  # it hardly changes
            values["density"] = Value(np.asarray(measured.density), "density")
    values = with_fluid(values, str(key))[0]
    density, viscosity = density_and_viscosity(values)
    arrays: dict[str, Floats | None] = {"density": density, "viscosity": viscosity}
    arrays |= {role: values[role].si for role in values.keys() & {"temperature", "pressure"}}
    fields: dict[str, Any] = {
        role: x if x is None or x.ndim else float(x) for role, x in arrays.items()
    }
    return Fluid(name=fluid_name(str(key), viscosity, density), **fields)
