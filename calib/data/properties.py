"""The density and viscosity of what flows, from a fluid's name and from what is stated of it."""

from collections.abc import Mapping

import numpy as np

from calib.data import fluids
from calib.data.advice import Question, ask_for, gaps_for
from calib.data.columns.names import key_of
from calib.data.columns.numbers import Cells
from calib.data.columns.vocabulary import fluid_in
from calib.data.mixtures import Oil, mixture_named
from calib.data.settings import STANDARD_ATMOSPHERE, FluidSettings, Value
from calib.errors import InputError
from calib.laws.law import Floats
from calib.predict.fluid import is_like_water, water

PROPERTIES = {"density", "viscosity"}
# The shares by which a stated property may differ from water's at the stated temperature.
_WATER_WITHIN = {"density": 0.01, "viscosity": 0.15}


def fluid_key(name: str) -> str | None:
    """The fluid of this name. Words around "water", such as "potable", change nothing."""
    if mixture := mixture_named(name):
        return str(mixture)
    return key_of(name, "fluids") or ("water" if fluid_in(name[:100]) == "water" else None)


def _listed(names: str | Cells) -> list[str]:
    return [names] if isinstance(names, str) else sorted(set(names.tolist()) - {""})


def is_gas(names: str | Cells) -> bool:
    """Whether a fluid's name, or any in a column of them, is a gas's."""
    return any(fluids.is_gas(fluid_key(name)) for name in _listed(names))


def fluid_name(given: str, viscosity: Floats, density: Floats | None) -> str | None:
    """Return the name to record for a fluid. Water is only assumed, so its properties must agree.

    Args:
        given: The name that was stated, or else "water".
        viscosity, density: The kinematic viscosity (m²/s), and the density (kg/m³) if it is known.
    """
    if (key := fluid_key(given)) == "water":
        return key if density is not None and is_like_water(viscosity, density).any() else None
    return str(key).replace("_", " ") if fluids.is_known(key) else given


def atmosphere(values: Mapping[str, Value]) -> tuple[Floats, str]:
    """Its pressure, and words for it."""
    if "atmosphere" not in values:
        words = "a standard atmosphere of 101.325 kPa (set another with --atmosphere)"
        return np.asarray(STANDARD_ATMOSPHERE), words
    pressure = values["atmosphere"].si
    return pressure, f"an atmosphere of {np.nanmedian(pressure) / 1000:.6g} kPa"


def with_fluid(
    values: Mapping[str, Value], names: str | Cells, is_gas_line: bool = False
) -> tuple[dict[str, Value], str]:
    """Return the values with a named fluid's properties and a gas's pressure, and a note."""
    known, listed = dict(values), _listed(names)
    keys = {name: fluid_key(name) for name in listed}
    if known.keys() >= PROPERTIES or set(keys.values()) <= {"water"}:
        return _with_rest_of_water(known), ""
    if not any(map(fluids.is_known, keys.values())):
        if "viscosity" in known:
            return known, ""
        if refusal := fluids.incomplete(keys[listed[0]]):
            raise refusal
        raise Question(
            f"the fluid is {listed[0]!r}, whose properties are not known.",
            gaps_for(*sorted(PROPERTIES - known.keys())),
        )
    if "temperature" not in known:
        raise ask_for("temperature", listed[0])
    if isinstance(oil := mixture_named(listed[0]), Oil):
        viscosity = oil.viscosity(known["temperature"].si)
        known["viscosity"] = Value(viscosity, "kinematic viscosity")
        typical = f"{'about ' * viscosity.ndim}{1e6 * np.nanmedian(viscosity):.4g} cSt"
        return known, f"An {oil} has {typical} here, by ASTM D341."

    pressure, at = _gas_pressure(known, is_gas_line) if is_gas(names) else _liquid_pressure(known)
    kelvin, density, viscosity = known["temperature"].si, np.asarray(np.nan), np.asarray(np.nan)
    for name, key in keys.items():
        if fluids.is_known(key):
            own = fluids.properties(str(key), kelvin, pressure)
            density = np.where(names == name, own[0], density)
            viscosity = np.where(names == name, own[1], viscosity)
    if np.isnan(density).all():
        raise fluids.out_of_range(listed[0], kelvin, pressure)
    if not is_gas_line:
        known.setdefault("density", Value(density, "density"))
    known.setdefault("viscosity", Value(viscosity, "dynamic viscosity"))
    if is_gas(names):
        known["pressure"] = Value(pressure, "pressure", "absolute")
    if len(listed) > 1:
        return known, f"Each row's fluid has its own density and viscosity{at}."
    loss = known.get("head_loss")
    if loss and loss.dimension == "pressure" and is_gas(names) and (loss.si > pressure / 10).any():
        at += ", though it loses over a tenth of that and so expands (see --gas-constant)"
    about = "about " if density.ndim else ""
    return known, (
        f"{listed[0].capitalize()}{at}: density {about}{np.nanmedian(density):.5g} kg/m³, "
        f"viscosity {about}{np.nanmedian(viscosity):.4g} Pa·s."
    )


def as_mass_flow(flow: Value, names: str | Cells, settings: FluidSettings) -> tuple[Value, str]:
    """Return a flow of standard volumes as a mass flow, and a note of the base conditions."""
    keys = [fluid_key(name) for name in _listed(names)]
    if not (settings.gas_constant or (len(keys) == 1 and fluids.is_gas(keys[0]))):
        raise Question(
            f"the flow is in standard volumes ({flow.datum}), which only a gas has, and the fluid "
            f"is {' and '.join(_listed(names))}. Name the gas, or correct the flow's unit.",
            gaps_for("fluid"),
        )
    if not settings.gas_constant and (refusal := fluids.incomplete(keys[0])):
        raise refusal
    base = settings.base.of_unit(flow.datum)
    density = base.density(settings.gas_constant or fluids.gas_constant_named(str(keys[0])))
    note = (
        f"The flows are standard volumes at {base}, where the gas has {density:.4g} kg/m³. "
        "Set other base conditions with --base-temperature and --base-pressure."
    )
    return Value(flow.si * density, "mass flow"), note


def is_waters(role: str, value: Value, kelvin: Floats) -> bool:
    """Return whether a stated density or viscosity is water's at this temperature."""
    density, kinematic = water(kelvin)
    of_water = {"density": density, "kinematic viscosity": kinematic}
    gaps = np.abs(value.si / of_water.get(value.dimension, density * kinematic) - 1)
    return not np.isnan(gaps).all() and bool(np.nanmedian(gaps) <= _WATER_WITHIN[role])


def _with_rest_of_water(values: dict[str, Value]) -> dict[str, Value]:
    """A density that is water's needs no viscosity beside it, and the other way round."""
    given = [*PROPERTIES & values.keys()]
    if len(given) != 1 or "temperature" not in values:
        return values
    if not is_waters(given[0], values[given[0]], kelvin := values["temperature"].si):
        return values
    density, kinematic = water(kelvin)
    usual = {"density": Value(density, "density")}
    return {**usual, "viscosity": Value(kinematic, "kinematic viscosity"), **values}


def _liquid_pressure(values: Mapping[str, Value]) -> tuple[Floats, str]:
    """It only decides whether the liquid boils."""
    stated = values.get("pressure")
    return stated.si if stated and stated.datum == "absolute" else atmosphere(values)[0], ""


def _gas_pressure(values: Mapping[str, Value], is_gas_line: bool) -> tuple[Floats, str]:
    """The absolute pressure: as stated, or the mean of the two gauges, or the atmosphere's."""
    air, words = atmosphere(values)
    roles = ["pressure"] if "pressure" in values else ["pressure_1", "pressure_2"]
    gauges = [values[role] for role in roles if role in values]
    if not gauges or any(gauge.dimension != "pressure" for gauge in gauges):
        return air, f" at {words}"
    mean = np.asarray(sum(gauge.si for gauge in gauges) / len(gauges))
    datum, typical = "absolute" if is_gas_line else gauges[0].datum, float(np.nanmedian(mean))
    if not datum and typical < 20e3:
        datum = "gauge"
    elif not datum and 85e3 < typical < 104e3 and typical != 1e5:  # as a barometer reads
        datum = "absolute"
    if not datum:
        raise Question(
            f"the gas's pressure, about {typical / 1000:.4g} kPa, could be absolute or gauge. "
            "Give it with the word absolute or gauge after its unit.",
            gaps_for("pressure"),
        )
    if datum == "absolute":
        return mean, f" at {typical / 1000:.4g} kPa absolute"
    return mean + air, f" at {typical / 1000:.4g} kPa above {words}"


def density_and_viscosity(values: Mapping[str, Value]) -> tuple[Floats | None, Floats]:
    """Return the density, if known, and the kinematic viscosity: as stated, or else water's."""
    if "viscosity" in values:
        density, viscosity = values.get("density"), values["viscosity"]
        if viscosity.dimension == "kinematic viscosity":
            return None if density is None else density.si, viscosity.si
        if density is None:
            raise ask_for("density", "a dynamic viscosity")
        return density.si, viscosity.si / density.si
    if "density" in values:
        raise ask_for("viscosity", "a fluid of stated density")
    if "temperature" not in values:
        raise ask_for("temperature", "water")
    kelvin = values["temperature"].si
    density_of_water, viscosity_of_water = water(kelvin)
    if np.isnan(density_of_water).all():
        raise InputError(
            f"the temperature, {np.nanmax(kelvin) - 273.15:.4g} °C, is outside 0–99.9 °C, where "
            "water is liquid. Check its unit (a bare number in Python is in kelvin), or give "
            "--density and --viscosity."
        )
    return density_of_water, viscosity_of_water
