"""The density and viscosity of the flowing fluid, from its name and its stated properties.

A stated density or viscosity takes precedence over the value that the fluid's name gives. A fluid
with no name and no stated properties is water.
"""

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
# A stated property counts as water's if it is within this fraction of water's at that temperature.
_WATER_TOLERANCES = {"density": 0.01, "viscosity": 0.15}
# A gas's pressure (Pa) that is not marked as absolute or gauge is taken as gauge below this limit.
_MOST_ASSUMED_GAUGE = 20e3
# It is taken as absolute in the range that a barometer reads, unless it is exactly one bar.
_LEAST_BAROMETRIC, _MOST_BAROMETRIC = 85e3, 104e3
_ONE_BAR = 1e5


def fluid_key(name: str) -> str | None:
    """Identify a fluid from its name. Words around "water", such as "potable", are ignored.

    Args:
        name: The name as it is written, in any supported language.

    Returns:
        The fluid's key, such as "carbon_dioxide", or the full name of a mixture. It is None if the
        name is not recognised.
    """
    if mixture := mixture_named(name):
        return str(mixture)
    return key_of(name, "fluids") or ("water" if fluid_in(name[:100]) == "water" else None)


def _distinct_names(names: str | Cells) -> list[str]:
    """Return a single name as a list, or the distinct non-empty names of a column in order."""
    return [names] if isinstance(names, str) else sorted(set(names.tolist()) - {""})


def is_gas(names: str | Cells) -> bool:
    """Check whether any of the named fluids is a gas.

    Args:
        names: One fluid's name, or a column with a name for each row.

    Returns:
        Whether at least one name is that of a gas.
    """
    return any(fluids.is_gas(fluid_key(name)) for name in _distinct_names(names))


def fluid_name(given: str, viscosity: Floats, density: Floats | None) -> str | None:
    """Return the name under which a fluid is recorded.

    Water is assumed by default, so that name is recorded only if the properties agree with it.

    Args:
        given: The name that was stated, or "water" if none was.
        viscosity: The kinematic viscosity (m²/s).
        density: The density (kg/m³), or None if it is not known.

    Returns:
        The standard name of a known fluid, or `given` for an unknown fluid. It is None for "water"
        whose density is unknown, or whose properties are not water's in any row.
    """
    if (key := fluid_key(given)) == "water":
        return key if density is not None and is_like_water(viscosity, density).any() else None
    return str(key).replace("_", " ") if fluids.is_known(key) else given


def atmosphere(values: Mapping[str, Value]) -> tuple[Floats, str]:
    """Return the atmospheric pressure, which is the standard one unless another is stated.

    Args:
        values: The quantities by role, in SI.

    Returns:
        The pressure (Pa), and a phrase that describes it for a note.
    """
    if "atmosphere" not in values:
        words = "a standard atmosphere of 101.325 kPa (set another with --atmosphere)"
        return np.asarray(STANDARD_ATMOSPHERE), words
    pressure = values["atmosphere"].si
    return pressure, f"an atmosphere of {np.nanmedian(pressure) / 1000:.6g} kPa"


def with_fluid(
    values: Mapping[str, Value], names: str | Cells, is_gas_line: bool = False
) -> tuple[dict[str, Value], str]:
    """Add a named fluid's density and viscosity to a table's quantities.

    Stated properties are kept. Water's properties are mostly left to `density_and_viscosity`.

    Args:
        values: The quantities by role, in SI.
        names: The fluid's name, or a column with a name for each row.
        is_gas_line: Whether the gas expands along the pipe. No density is then added, because
            `hydraulics.convert_gas` computes it from the pressures.

    Returns:
        A copy of the quantities with the properties and, for a gas, the absolute pressure; and a
        note for the user, which may be empty.

    Raises:
        Question: If the fluid is unknown, its temperature is missing, or a gas's pressure could be
            either absolute or gauge.
        InputError: If the fluid's name is incomplete, no row is within the fluid's range, or an
            oil is one of several fluids.
    """  # noqa: DOC501
    known, distinct = dict(values), _distinct_names(names)
    keys = {name: fluid_key(name) for name in distinct}
    if known.keys() >= PROPERTIES or set(keys.values()) <= {"water"}:
        return _with_missing_water_property(known), ""
    if not any(map(fluids.is_known, keys.values())):
        if "viscosity" in known:
            return known, ""
        if refusal := fluids.incomplete_name_error(keys[distinct[0]]):
            raise refusal
        raise Question(
            f"the fluid is {distinct[0]!r}, whose properties are not known.",
            gaps_for(*sorted(PROPERTIES - known.keys())),
        )
    if "temperature" not in known:
        raise ask_for("temperature", distinct[0])
    if len(distinct) > 1 and any(isinstance(mixture_named(name), Oil) for name in distinct):
        raise InputError(
            "the column of fluids names an oil beside another fluid, but an oil's density can only "
            "be stated for the whole sheet. Give each row's density and viscosity in columns."
        )
    if isinstance(oil := mixture_named(distinct[0]), Oil):
        viscosity = oil.viscosity(known["temperature"].si)
        known["viscosity"] = Value(viscosity, "kinematic viscosity")
        typical = f"{'about ' * viscosity.ndim}{1e6 * np.nanmedian(viscosity):.4g} cSt"
        return known, f"An {oil} has {typical} here, by ASTM D341."

    pressure, state = (
        _gas_pressure(known, is_gas_line) if is_gas(names) else _liquid_pressure(known)
    )
    kelvin, density, viscosity = known["temperature"].si, np.asarray(np.nan), np.asarray(np.nan)
    for name, key in keys.items():
        if fluids.is_known(key):
            computed = fluids.properties(str(key), kelvin, pressure)
            density = np.where(names == name, computed[0], density)
            viscosity = np.where(names == name, computed[1], viscosity)
    if np.isnan(density).all():
        raise fluids.out_of_range(distinct[0], kelvin, pressure)
    if not is_gas_line:
        known.setdefault("density", Value(density, "density"))
    known.setdefault("viscosity", Value(viscosity, "dynamic viscosity"))
    if is_gas(names):
        known["pressure"] = Value(pressure, "pressure", "absolute")
    if len(distinct) > 1:
        return known, f"Each row's fluid has its own density and viscosity{state}."
    loss = known.get("head_loss")
    if loss and loss.dimension == "pressure" and is_gas(names) and (loss.si > pressure / 10).any():
        state += ", though it loses over a tenth of that and so expands (see --gas-constant)"
    about = "about " if density.ndim else ""
    return known, (
        f"{distinct[0].capitalize()}{state}: density {about}{np.nanmedian(density):.5g} kg/m³, "
        f"viscosity {about}{np.nanmedian(viscosity):.4g} Pa·s."
    )


def as_mass_flow(flow: Value, names: str | Cells, settings: FluidSettings) -> tuple[Value, str]:
    """Convert a gas's flow from standard volumes to a mass flow.

    Args:
        flow: The flow in standard m³/s. Its `datum` names the kind of standard volume.
        names: The fluid's name, or a column with a name for each row.
        settings: The settings of the fluid, which give any gas constant and base conditions.

    Returns:
        The mass flow (kg/s), and a note that states the base conditions.

    Raises:
        Question: If the gas constant is not stated and does not follow from the fluid's name.
    """
    keys = [fluid_key(name) for name in _distinct_names(names)]
    if not (settings.gas_constant or (len(keys) == 1 and fluids.is_gas(keys[0]))):
        raise Question(
            f"the flow is in standard volumes ({flow.datum}), which only a gas has, and the fluid "
            f"is {' and '.join(_distinct_names(names))}. Name the gas, or correct the flow's unit.",
            gaps_for("fluid"),
        )
    if not settings.gas_constant and (refusal := fluids.incomplete_name_error(keys[0])):
        raise refusal
    base = settings.base.of_unit(flow.datum)
    density = base.density(settings.gas_constant or fluids.gas_constant_named(str(keys[0])))
    note = (
        f"The flows are standard volumes at {base}, where the gas has {density:.4g} kg/m³. "
        "Set other base conditions with --base-temperature and --base-pressure."
    )
    return Value(flow.si * density, "mass flow"), note


def matches_water(role: str, value: Value, kelvin: Floats) -> bool:
    """Check whether a stated density or viscosity is water's at a given temperature.

    Args:
        role: "density" or "viscosity".
        value: The stated property. A viscosity may be kinematic or dynamic.
        kelvin: The temperature (K).

    Returns:
        Whether the median relative difference from water's value is within the tolerance.
    """
    density, kinematic = water(kelvin)
    water_values = {"density": density, "kinematic viscosity": kinematic}
    differences = np.abs(value.si / water_values.get(value.dimension, density * kinematic) - 1)
    return not np.isnan(differences).all() and bool(
        np.nanmedian(differences) <= _WATER_TOLERANCES[role]
    )


def _with_missing_water_property(values: dict[str, Value]) -> dict[str, Value]:
    """Add water's other property if just one of density and viscosity is stated, and is water's."""
    given = [*PROPERTIES & values.keys()]
    if len(given) != 1 or "temperature" not in values:
        return values
    if not matches_water(given[0], values[given[0]], kelvin := values["temperature"].si):
        return values
    density, kinematic = water(kelvin)
    usual = {"density": Value(density, "density")}
    return {**usual, "viscosity": Value(kinematic, "kinematic viscosity"), **values}


def _liquid_pressure(values: Mapping[str, Value]) -> tuple[Floats, str]:
    """Return a liquid's absolute pressure (Pa), which only decides if it boils, and no note."""
    stated = values.get("pressure")
    return stated.si if stated and stated.datum == "absolute" else atmosphere(values)[0], ""


def _gas_pressure(values: Mapping[str, Value], is_gas_line: bool) -> tuple[Floats, str]:
    """Return a gas's absolute pressure.

    It is the stated pressure, or else the mean of the two gauges, or else the atmosphere's.

    Args:
        values: The quantities by role, in SI.
        is_gas_line: Whether the gas expands along the pipe. Its pressures are then absolute.

    Returns:
        The pressure (Pa), and a phrase such as " at 300 kPa absolute" for a note.

    Raises:
        Question: If the pressure is not marked, and could be either absolute or gauge.
    """
    atmospheric, words = atmosphere(values)
    roles = ["pressure"] if "pressure" in values else ["pressure_1", "pressure_2"]
    gauges = [values[role] for role in roles if role in values]
    if not gauges or any(gauge.dimension != "pressure" for gauge in gauges):
        return atmospheric, f" at {words}"
    mean = np.asarray(sum(gauge.si for gauge in gauges) / len(gauges))
    datum, typical = "absolute" if is_gas_line else gauges[0].datum, float(np.nanmedian(mean))
    if not datum and typical < _MOST_ASSUMED_GAUGE:
        datum = "gauge"
    elif not datum and _LEAST_BAROMETRIC < typical < _MOST_BAROMETRIC and typical != _ONE_BAR:
        datum = "absolute"
    if not datum:
        raise Question(
            f"the gas's pressure, about {typical / 1000:.4g} kPa, could be absolute or gauge. "
            "Give it with the word absolute or gauge after its unit.",
            gaps_for("pressure"),
        )
    if datum == "absolute":
        return mean, f" at {typical / 1000:.4g} kPa absolute"
    return mean + atmospheric, f" at {typical / 1000:.4g} kPa above {words}"


def density_and_viscosity(values: Mapping[str, Value]) -> tuple[Floats | None, Floats]:
    """Return the stated density and viscosity, or water's if neither is stated.

    Args:
        values: The quantities by role, in SI.

    Returns:
        The density (kg/m³) and the kinematic viscosity (m²/s). The density is None if only a
        kinematic viscosity is stated. Water's properties are NaN in rows where it is not liquid.

    Raises:
        Question: If a density, a viscosity or a temperature that is needed is missing.
        InputError: If water is not liquid at any of the temperatures.
    """  # noqa: DOC501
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
