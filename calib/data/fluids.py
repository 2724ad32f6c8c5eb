"""The density and viscosity of named fluids, and the gas constants of gases.

Pure fluids other than water use the `chemicals` package. Air follows Lemmon et al. (2000) and
Lemmon and Jacobsen (2004). The other fluids follow the PPDS correlations of the VDI Heat Atlas. A
gas's density comes from the virial equation of state, truncated after the second coefficient, which
for gases other than air is Abbott's.

The correlations are evaluated on a grid of temperatures and interpolated linearly to the rows.
"""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from calib.data.advice import Question, gaps_for
from calib.data.columns.amounts import positive_quantity
from calib.data.columns.names import key_of
from calib.data.columns.numbers import parse_number
from calib.data.columns.units import BASE_TEMPERATURES, Quantity, fold
from calib.data.mixtures import (
    NATURAL_GAS,
    SOLUTES,
    NaturalGas,
    Solution,
    mixture_named,
    natural_gas,
    oil_of,
)
from calib.errors import InputError
from calib.laws.law import Floats, as_floats
from calib.predict.fluid import water

# These tables give each fluid's CAS registry number and, for a gas, its chemical formula.
_GASES = {
    "nitrogen": ("7727-37-9", "N2"),
    "oxygen": ("7782-44-7", "O2"),
    "carbon_dioxide": ("124-38-9", "CO2"),
    "methane": ("74-82-8", "CH4"),
    "hydrogen": ("1333-74-0", "H2"),
    "helium": ("7440-59-7", "He"),
    "argon": ("7440-37-1", "Ar"),
}
_LIQUIDS = {
    "ethanol": "64-17-5",
    "methanol": "67-56-1",
    "isopropanol": "67-63-0",
    "acetone": "67-64-1",
    "toluene": "108-88-3",
    "glycerol": "56-81-5",
    "ethylene_glycol": "107-21-1",
    "carbon_tetrachloride": "56-23-5",
    "chloroform": "67-66-3",
}
GASES = ("air", *_GASES)
FLUIDS = ("water", *GASES, *_LIQUIDS)
MOST_PRESSURE = 2e6  # Above this pressure (Pa), a gas's viscosity depends on the pressure.
_GAS_RANGE = 220.0, 800.0  # A pure gas's properties are given between these temperatures (K).
_NODES = 33  # The correlations are evaluated at this many temperatures, and then interpolated.

CHOKED = "The flow is choked: an isothermal gas cannot pass the speed √(ZRT), so"
MOLAR_GAS_CONSTANT = 8.314462618  # J/(mol·K)
# Specific gas constants, in J/(kg·K), range from those of the heaviest gases to hydrogen's.
_LEAST_GAS_CONSTANT, _MOST_GAS_CONSTANT = 20.0, 4200.0
# These units are spelled in lower case and without punctuation. The factors convert to J/(kg·K).
_GAS_CONSTANT_UNITS = {"": 1.0, "jkgk": 1.0, "kjkgk": 1e3, "джкгк": 1.0, "кджкгк": 1e3}
_MOLAR_MASS_UNITS = ("gmol", "kgkmol", "гмоль", "кгкмоль")
# The base conditions of a standard volume must lie between these limits, which are a little wider
# than 0 to 25 °C, and about a tenth on either side of one atmosphere.
_LEAST_BASE_TEMPERATURE, _MOST_BASE_TEMPERATURE = 270, 300  # K
_LEAST_BASE_PRESSURE, _MOST_BASE_PRESSURE = 9e4, 1.1e5  # Pa


def is_known(key: str | None) -> bool:
    """Check whether a fluid's properties can be computed.

    Args:
        key: The fluid's key or a mixture's name, as `properties.fluid_key` returns it.

    Returns:
        Whether the key is in `FLUIDS` or names a mixture.
    """
    return key in FLUIDS or mixture_named(key or "") is not None


def is_gas(key: str | None) -> bool:
    """Check whether a fluid is a gas.

    Args:
        key: The fluid's key or a mixture's name, as `properties.fluid_key` returns it.

    Returns:
        Whether the key is in `GASES` or names a natural gas.
    """
    return key in (*GASES, "natural_gas") or isinstance(mixture_named(key or ""), NaturalGas)


def stated_fluid(name: object, relative_density: Quantity | None, viscosity: object) -> str | None:
    """Return the full name of the fluid that three options describe together.

    Args:
        name: The value of --fluid, or None.
        relative_density: The value of --relative-density, which describes a natural gas, or None.
        viscosity: The value of --viscosity. It describes an oil if it is given at two temperatures.

    Returns:
        A key of `FLUIDS` or the full name of a mixture, or None if the options name no fluid.

    Raises:
        InputError: If the options contradict one another, or the fluid is unknown.
    """
    is_natural_gas = name is not None and key_of(str(name), "fluids") == "natural_gas"
    if relative_density is not None:
        if name is not None and not is_natural_gas:
            raise InputError(f"--relative-density is for {NATURAL_GAS}, and not for {name}.")
        return str(natural_gas(relative_density))
    if oil := oil_of(viscosity):
        if name is not None and key_of(str(name), "fluids") != "unlisted":
            raise InputError("--viscosity at two temperatures is for an oil, with no --fluid.")
        return str(oil)
    return None if name is None else find_fluid(str(name))


def incomplete_name_error(key: str | None) -> InputError | None:
    """Build the error for a fluid whose name is incomplete without a number.

    Args:
        key: The fluid's key.

    Returns:
        The error for a natural gas without its relative density, or for a salt or a glycol that is
        known only in solution and lacks its concentration. For any other fluid it is None.
    """
    if key == "natural_gas":
        return Question(f"{NATURAL_GAS} needs its relative density.", gaps_for("relative_density"))
    if key in SOLUTES and key not in FLUIDS:
        name = str(key).replace("_", " ")
        return InputError(f'{name} needs its share in water, as in --fluid "{name} 20%".')
    return None


def find_fluid(name: str, flag: str = "--fluid") -> str:
    """Identify a fluid from its name in any supported language.

    Args:
        name: The name as the user wrote it.
        flag: The option that gave the name. Only "--fluid" accepts a mixture, and only
            "--manometer-fluid" accepts mercury.

    Returns:
        The fluid's key, or the full name of a mixture.

    Raises:
        InputError: If the name is unknown or incomplete.
    """
    known = (*FLUIDS, "mercury") if flag == "--manometer-fluid" else FLUIDS
    if (key := key_of(name, "fluids")) in known:
        return str(key)
    if flag == "--fluid" and (mixture := mixture_named(name)):
        return str(mixture)
    if flag == "--fluid" and (refusal := incomplete_name_error(key)):
        raise refusal
    otherwise = 'its density, such as "1590 kg/m3"' if flag != "--fluid" else ""
    mixtures = "" if otherwise else f', {NATURAL_GAS}, or a mixture such as "propylene glycol 30%"'
    raise InputError(
        f"{flag}: {name!r} is not one of {', '.join(known).replace('_', ' ')}{mixtures}. For "
        f"another, give {otherwise or '--density and --viscosity instead'}."
    )


def properties(fluid: str, kelvin: Floats, pascals: Floats) -> tuple[Floats, Floats]:
    """Compute the density and the dynamic viscosity of a named fluid.

    Args:
        fluid: A key of `FLUIDS`, or the name of a solution or a natural gas.
        kelvin: The temperature (K).
        pascals: The absolute pressure (Pa), which broadcasts with the temperature. Water and
            solutions ignore it, and for other liquids it only decides whether they boil.

    Returns:
        The density (kg/m³) and the dynamic viscosity (Pa·s). Both are NaN where the state is
        outside the correlation's range, or where the fluid would be in another phase.

    Raises:
        InputError: If a solution's concentration is out of range, or the solution is frozen.
    """
    if fluid == "water":
        density, kinematic = water(kelvin)
        return density, density * kinematic
    if isinstance(mixture := mixture_named(fluid), Solution | NaturalGas):
        return mixture.properties(kelvin, pascals)
    low, high = _GAS_RANGE if fluid in GASES else _liquid_range(fluid)
    kelvin = np.where((kelvin >= low) & (kelvin <= high), kelvin, np.nan)
    if np.isnan(kelvin).all():
        return kelvin, kelvin
    nodes = np.unique(np.linspace(np.nanmin(kelvin), np.nanmax(kelvin), _NODES))
    correlation = _air if fluid == "air" else _gas if fluid in GASES else _liquid
    table = np.array([correlation(fluid, node) for node in nodes.tolist()])
    density_or_virial, log_viscosity, log_vapour_pressure, molar_mass = (
        np.interp(kelvin, nodes, x) for x in table.T
    )
    if fluid in GASES:
        is_gas = (pascals > 0) & (pascals <= np.minimum(MOST_PRESSURE, np.exp(log_vapour_pressure)))
        with np.errstate(all="ignore"):
            density = np.where(
                is_gas,
                molar_mass / (MOLAR_GAS_CONSTANT * kelvin / pascals + density_or_virial),
                np.nan,
            )
    else:
        density = np.where(pascals >= np.exp(log_vapour_pressure), density_or_virial, np.nan)
    return density, np.where(np.isnan(density), np.nan, np.exp(log_viscosity))


def out_of_range(name: str, kelvin: Floats, pascals: Floats) -> InputError:
    """Build the error for a fluid whose properties are unknown in the given state.

    Args:
        name: The fluid's name.
        kelvin: The temperatures (K).
        pascals: The absolute pressures (Pa).

    Returns:
        The error, which quotes the median temperature and pressure.
    """
    return InputError(
        f"the properties of {name} are not known at {np.nanmedian(kelvin) - 273.15:.4g} °C and "
        f"{np.nanmedian(pascals) / 1000:.4g} kPa. A pure gas may have up to "
        f"{MOST_PRESSURE / 1e5:g} bar, and a liquid must not boil. Check the units, or give "
        "--density and --viscosity."
    )


def gas_constant_named(fluid: str) -> float:
    """Return the specific gas constant of a named gas.

    Args:
        fluid: A key of `GASES`, or the full name of a natural gas.

    Returns:
        The gas constant R, in J/(kg·K).
    """
    if isinstance(mixture := mixture_named(fluid), NaturalGas):
        return mixture.gas_constant
    return MOLAR_GAS_CONSTANT / (_air if fluid == "air" else _gas)(fluid, 300.0)[-1]


def mercury_density(kelvin: Floats) -> Floats:
    """Return the density of mercury.

    It is the conventional 13,595.1 kg/m³ at 0 °C, corrected with the expansion of 1.818e-4 per
    kelvin that is used for barometers.

    Args:
        kelvin: The temperature (K).

    Returns:
        The density (kg/m³).
    """
    return 13595.1 / (1 + 1.818e-4 * (kelvin - 273.15))


def _liquid_range(fluid: str) -> tuple[float, float]:
    """Return the lowest and highest temperatures (K) at which a liquid's properties are given."""
    from chemicals.vapor_pressure import Psat_data_VDI_PPDS_3

    row = Psat_data_VDI_PPDS_3.loc[_LIQUIDS[fluid]]
    # The range extends to 0 °C even if the melting point is higher, since glycerol seldom freezes.
    return max(min(row.Tm, 273.15), 220.0), 0.85 * row.Tc


def _vapour_pressure(cas: str, kelvin: float) -> float:
    """Return the vapour pressure (Pa) by Wagner's equation, or 1e9 above the critical point."""
    from chemicals.vapor_pressure import Psat_data_VDI_PPDS_3, Wagner

    row = Psat_data_VDI_PPDS_3.loc[cas]
    return float(Wagner(kelvin, row.Tc, row.Pc, *row[list("ABCD")])) if kelvin < row.Tc else 1e9


def _liquid(fluid: str, kelvin: float) -> tuple[float, ...]:
    """Evaluate a liquid's correlations at one temperature.

    Args:
        fluid: A key of `_LIQUIDS`.
        kelvin: The temperature (K).

    Returns:
        The density (kg/m³), the natural logarithms of the dynamic viscosity (Pa·s) and of the
        vapour pressure (Pa), and NaN in the place where `_gas` returns the molar mass.
    """
    from chemicals.viscosity import PPDS9, mu_data_VDI_PPDS_7
    from chemicals.volume import rho_data_VDI_PPDS_2, volume_VDI_PPDS

    cas = _LIQUIDS[fluid]
    density = volume_VDI_PPDS(kelvin, *rho_data_VDI_PPDS_2.loc[cas, ["Tc", "rhoc", *"ABCD"]])
    viscosity = PPDS9(kelvin, *mu_data_VDI_PPDS_7.loc[cas, list("ABCDE")])
    return density, np.log(viscosity), np.log(_vapour_pressure(cas, kelvin)), np.nan


def _gas(fluid: str, kelvin: float) -> tuple[float, ...]:
    """Evaluate a gas's correlations at one temperature.

    Args:
        fluid: A key of `_GASES`.
        kelvin: The temperature (K).

    Returns:
        The second virial coefficient (m³/mol), the natural logarithms of the dynamic viscosity
        (Pa·s) and of the vapour pressure (Pa), and the molar mass (kg/mol).
    """
    from chemicals.elements import molecular_weight, simple_formula_parser
    from chemicals.vapor_pressure import Psat_data_VDI_PPDS_3
    from chemicals.virial import BVirial_Abbott
    from chemicals.viscosity import mu_data_VDI_PPDS_8

    cas, formula = _GASES[fluid]
    critical = Psat_data_VDI_PPDS_3.loc[cas]
    acentric = -1 - np.log10(_vapour_pressure(cas, 0.7 * critical.Tc) / critical.Pc)
    virial = BVirial_Abbott(kelvin, critical.Tc, critical.Pc, acentric)
    viscosity = float(np.polyval(mu_data_VDI_PPDS_8.loc[cas, list("EDCBA")].tolist(), kelvin))
    molar_mass = molecular_weight(simple_formula_parser(formula)) / 1000
    return virial, np.log(viscosity), np.log(_vapour_pressure(cas, kelvin)), molar_mass


def _air(_: str, kelvin: float) -> tuple[float, ...]:
    """Return the quantities of `_gas` for air at 1 bar, with a vapour pressure never reached."""
    from chemicals.air import lemmon2000_air_MW, lemmon2000_air_R, lemmon2000_rho
    from chemicals.viscosity import mu_air_lemmon

    molar_density = lemmon2000_rho(kelvin, 1e5)
    virial = 1 / molar_density - lemmon2000_air_R * kelvin / 1e5
    return (
        virial,
        np.log(mu_air_lemmon(kelvin, molar_density)),
        np.log(1e9),
        lemmon2000_air_MW / 1000,
    )


def gas_constant_of(flag: str, given: str | ArrayLike) -> Floats:
    """Parse and check a specific gas constant.

    Args:
        flag: The name of the option, for error messages.
        given: A number or an array in J/(kg·K), text such as "518 J/(kg K)", or a molar mass such
            as "16 g/mol".

    Returns:
        The gas constant R, in J/(kg·K).

    Raises:
        InputError: If the unit is unknown, or no gas has such a constant.
    """
    if isinstance(given, str):
        number, unit = re.fullmatch(r"([-+\d.,eE]*)(.*)", given.strip(), re.DOTALL).groups()  # type: ignore[union-attr]
        unit, value = re.sub(r"[\s/()*·⋅.]", "", fold(unit)), parse_number(number, flag)
        if unit not in (*_GAS_CONSTANT_UNITS, *_MOLAR_MASS_UNITS):
            raise InputError(
                f'{flag} takes "518 J/(kg K)" or a molar mass, "16 g/mol", not {given!r}.'
            )
        from_molar_mass = 1000 * MOLAR_GAS_CONSTANT / (value or np.inf)
        given = from_molar_mass if unit in _MOLAR_MASS_UNITS else value * _GAS_CONSTANT_UNITS[unit]
    constant = as_floats(flag, given)
    if (invalid := (constant < _LEAST_GAS_CONSTANT) | (constant > _MOST_GAS_CONSTANT)).any():
        raise InputError(
            f"{flag} is {constant[invalid].flat[0]:g} J/(kg K), which no gas has. It is per "
            "kilogram: 287 for air, 518 for methane."
        )
    return constant


def stated_gas(
    constant: Quantity | None, factor: Quantity | None, name: str | None
) -> tuple[float | None, float]:
    """Parse the options that describe a gas line, in which the gas expands along the pipe.

    Args:
        constant: The value of --gas-constant, or None.
        factor: The value of --compressibility, or None.
        name: The fluid's name. It supplies the gas constant if only the factor is given.

    Returns:
        The gas constant R in J/(kg·K), and the compressibility factor Z, which is 1 by default. R
        is None if neither option is given.

    Raises:
        InputError: If a value is invalid, or the factor is given alone for a fluid that is not a
            gas.
    """
    if constant is None and factor is None:
        return None, 1.0
    if constant is None and not is_gas(name):
        raise InputError("--compressibility is for a gas. Use --gas-constant.")
    factor = 1.0 if factor is None else positive_quantity("--compressibility", factor, "ratio")[0]
    if constant is None:
        return gas_constant_named(str(name)), factor
    return float(gas_constant_of("--gas-constant", constant)), factor


@dataclass(frozen=True)
class BaseConditions:
    """The reference conditions at which a standard volume of gas is measured.

    Attributes:
        temperature: The temperature (K), or None if it is not stated.
        pressure: The absolute pressure (Pa), or None if it is not stated.
    """

    temperature: float | None = None
    pressure: float | None = None

    @classmethod
    def parse(cls, temperature: Quantity | None, pressure: Quantity | None) -> Self:
        """Parse the two options that state the base conditions.

        Args:
            temperature: The value of --base-temperature, or None to let the flow's unit decide.
            pressure: The value of --base-pressure, or None for one standard atmosphere.

        Returns:
            The conditions, with None for each that was not given.

        Raises:
            InputError: If a value is invalid, or is far from any usual base condition.
        """
        kelvin = pascals = None
        if temperature is not None:
            kelvin = positive_quantity("--base-temperature", temperature, "temperature")[0]
        if pressure is not None:
            pascals = positive_quantity("--base-pressure", pressure, "pressure")[0]
        if not (
            _LEAST_BASE_TEMPERATURE < (kelvin or 288) < _MOST_BASE_TEMPERATURE
            and _LEAST_BASE_PRESSURE < (pascals or 1e5) < _MOST_BASE_PRESSURE
        ):
            raise InputError(
                "Base conditions are between 0 and 25 °C, and near one atmosphere, absolute. "
                "Check --base-temperature and --base-pressure."
            )
        return cls(kelvin, pascals)

    def of_unit(self, kind: str) -> "BaseConditions":
        """Fill in the conditions that were not stated, from the unit of the flow.

        Args:
            kind: The kind of standard volume, which is a key of `BASE_TEMPERATURES`, such as "Nm³".

        Returns:
            Conditions that have both a temperature and a pressure.
        """
        return BaseConditions(
            self.temperature or BASE_TEMPERATURES[kind], self.pressure or 101_325.0
        )

    def density(self, gas_constant: Floats | float) -> Floats:
        """Return a gas's density at these conditions, which must both be set.

        The gas is taken to be ideal, which is accurate to 0.3%.

        Args:
            gas_constant: The specific gas constant, in J/(kg·K).

        Returns:
            The density (kg/m³).
        """
        assert self.pressure
        assert self.temperature
        return np.asarray(self.pressure / (gas_constant * self.temperature))

    def __str__(self) -> str:
        return (
            f"{(self.temperature or 0) - 273.15:.4g} °C and {(self.pressure or 0) / 1000:.6g} kPa"
        )
