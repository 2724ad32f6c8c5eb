"""A gas's constant; density and viscosity, of fluids other than water by `chemicals`.

Air follows Lemmon et al. (2000) and Lemmon and Jacobsen (2004). The other fluids follow the PPDS
correlations of the VDI Heat Atlas, and the gases among them Abbott's second virial coefficient.
"""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from calib.data.advice import Question, gaps_for
from calib.data.columns.names import key_of
from calib.data.columns.numbers import parse_number
from calib.data.columns.units import BASE_TEMPERATURES, Quantity, fold, positive_quantity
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

# Each one's CAS number, and a gas's formula.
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
MOST_PRESSURE = 2e6  # Pa; above it a gas's viscosity depends on the pressure
_GAS_RANGE = 220.0, 800.0  # K
_NODES = 33  # temperatures between which a long column is interpolated

CHOKED = "The flow is choked: an isothermal gas cannot pass the speed √(ZRT), so"
MOLAR_GAS_CONSTANT = 8.314462618  # J/(mol·K)
_LEAST, _MOST = 20.0, 4200.0  # J/(kg·K): from the heaviest gases to hydrogen
_UNITS = {"": 1.0, "jkgk": 1.0, "kjkgk": 1e3, "джкгк": 1.0, "кджкгк": 1e3}
_MOLAR = ("gmol", "kgkmol", "гмоль", "кгкмоль")


def is_known(key: str | None) -> bool:
    """Whether this is one of `FLUIDS`, or the name of a mixture."""
    return key in FLUIDS or mixture_named(key or "") is not None


def is_gas(key: str | None) -> bool:
    """Whether this is one of `GASES`, or the name of a natural gas."""
    return key in (*GASES, "natural_gas") or isinstance(mixture_named(key or ""), NaturalGas)


def stated_fluid(name: object, relative_density: Quantity | None, viscosity: object) -> str | None:
    """Return the whole name of the fluid that these three options describe, if they name one."""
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


def incomplete(key: str | None) -> InputError | None:
    """Return the refusal of a fluid whose name needs a number beside it."""
    if key == "natural_gas":
        return Question(f"{NATURAL_GAS} needs its relative density.", gaps_for("relative_density"))
    if key in SOLUTES and key not in FLUIDS:
        name = str(key).replace("_", " ")
        return InputError(f'{name} needs its share in water, as in --fluid "{name} 20%".')
    return None


def find_fluid(name: str, flag: str = "--fluid") -> str:
    """The fluid of this name, in any language."""
    known = (*FLUIDS, "mercury") if flag == "--manometer-fluid" else FLUIDS
    if (key := key_of(name, "fluids")) in known:
        return str(key)
    if flag == "--fluid" and (mixture := mixture_named(name)):
        return str(mixture)
    if flag == "--fluid" and (refusal := incomplete(key)):
        raise refusal
    otherwise = 'its density, such as "1590 kg/m3"' if flag != "--fluid" else ""
    mixtures = "" if otherwise else f', {NATURAL_GAS}, or a mixture such as "propylene glycol 30%"'
    raise InputError(
        f"{flag}: {name!r} is not one of {', '.join(known).replace('_', ' ')}{mixtures}. For "
        f"another, give {otherwise or '--density and --viscosity instead'}."
    )


def properties(fluid: str, kelvin: Floats, pascals: Floats) -> tuple[Floats, Floats]:
    """Density and dynamic viscosity; NaN where the fluid is outside its range or its phase."""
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
    at_node = _air if fluid == "air" else _gas if fluid in GASES else _liquid
    table = np.array([at_node(fluid, node) for node in nodes.tolist()])
    first, log_viscosity, log_boiling, molar_mass = (np.interp(kelvin, nodes, x) for x in table.T)
    if fluid in GASES:
        is_gas = (pascals > 0) & (pascals <= np.minimum(MOST_PRESSURE, np.exp(log_boiling)))
        with np.errstate(all="ignore"):
            density = np.where(
                is_gas, molar_mass / (MOLAR_GAS_CONSTANT * kelvin / pascals + first), np.nan
            )
    else:
        density = np.where(pascals >= np.exp(log_boiling), first, np.nan)
    return density, np.where(np.isnan(density), np.nan, np.exp(log_viscosity))


def out_of_range(name: str, kelvin: Floats, pascals: Floats) -> InputError:
    return InputError(
        f"the properties of {name} are not known at {np.nanmedian(kelvin) - 273.15:.4g} °C and "
        f"{np.nanmedian(pascals) / 1000:.4g} kPa. A pure gas may have up to "
        f"{MOST_PRESSURE / 1e5:g} bar, and a liquid must not boil. Check the units, or give "
        "--density and --viscosity."
    )


def gas_constant_named(fluid: str) -> float:
    """Return a named gas's specific gas constant, in J/(kg·K)."""
    if isinstance(mixture := mixture_named(fluid), NaturalGas):
        return mixture.gas_constant
    return MOLAR_GAS_CONSTANT / (_air if fluid == "air" else _gas)(fluid, 300.0)[-1]


def mercury_density(kelvin: Floats) -> Floats:
    """The conventional 13,595.1 kg/m³ at 0 °C, with a barometer's 1.818e-4 of expansion per K."""
    return 13595.1 / (1 + 1.818e-4 * (kelvin - 273.15))


def _liquid_range(fluid: str) -> tuple[float, float]:
    from chemicals.vapor_pressure import Psat_data_VDI_PPDS_3

    row = Psat_data_VDI_PPDS_3.loc[_LIQUIDS[fluid]]
    return max(min(row.Tm, 273.15), 220.0), 0.85 * row.Tc  # glycerol seldom freezes


def _vapour_pressure(cas: str, kelvin: float) -> float:
    from chemicals.vapor_pressure import Psat_data_VDI_PPDS_3, Wagner

    row = Psat_data_VDI_PPDS_3.loc[cas]
    return float(Wagner(kelvin, row.Tc, row.Pc, *row[list("ABCD")])) if kelvin < row.Tc else 1e9


def _liquid(fluid: str, kelvin: float) -> tuple[float, ...]:
    """Density, and the logarithms of the viscosity and the vapour pressure."""
    from chemicals.viscosity import PPDS9, mu_data_VDI_PPDS_7
    from chemicals.volume import rho_data_VDI_PPDS_2, volume_VDI_PPDS

    cas = _LIQUIDS[fluid]
    density = volume_VDI_PPDS(kelvin, *rho_data_VDI_PPDS_2.loc[cas, ["Tc", "rhoc", *"ABCD"]])
    viscosity = PPDS9(kelvin, *mu_data_VDI_PPDS_7.loc[cas, list("ABCDE")])
    return density, np.log(viscosity), np.log(_vapour_pressure(cas, kelvin)), np.nan


def _gas(fluid: str, kelvin: float) -> tuple[float, ...]:
    """The second virial coefficient, the logarithms as for a liquid, and the molar mass."""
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
    from chemicals.air import lemmon2000_air_MW, lemmon2000_air_R, lemmon2000_rho
    from chemicals.viscosity import mu_air_lemmon

    moles = lemmon2000_rho(kelvin, 1e5)
    virial = 1 / moles - lemmon2000_air_R * kelvin / 1e5
    return virial, np.log(mu_air_lemmon(kelvin, moles)), np.log(1e9), lemmon2000_air_MW / 1000


def gas_constant_of(flag: str, given: str | ArrayLike) -> Floats:
    """The specific gas constant, from a number in SI, "518 J/(kg K)", or a molar mass."""
    if isinstance(given, str):
        number, unit = re.fullmatch(r"([-+\d.,eE]*)(.*)", given.strip(), re.DOTALL).groups()  # type: ignore[union-attr]
        unit, value = re.sub(r"[\s/()*·⋅.]", "", fold(unit)), parse_number(number, flag)
        if unit not in (*_UNITS, *_MOLAR):
            raise InputError(
                f'{flag} takes "518 J/(kg K)" or a molar mass, "16 g/mol", not {given!r}.'
            )
        of_molar_mass = 1000 * MOLAR_GAS_CONSTANT / (value or np.inf)
        given = of_molar_mass if unit in _MOLAR else value * _UNITS[unit]
    constant = as_floats(flag, given)
    if (odd := (constant < _LEAST) | (constant > _MOST)).any():
        raise InputError(
            f"{flag} is {constant[odd].flat[0]:g} J/(kg K), which no gas has. It is per kilogram: "
            "287 for air, 518 for methane."
        )
    return constant


def stated_gas(
    constant: Quantity | None, factor: Quantity | None, name: str | None
) -> tuple[float | None, float]:
    """Return R (J/(kg·K)) and Z, if the options state a gas line by either; R is otherwise None."""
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
    """The temperature (K) and the absolute pressure (Pa) at which a standard volume is measured."""

    temperature: float | None = None
    pressure: float | None = None

    @classmethod
    def parse(cls, temperature: Quantity | None, pressure: Quantity | None) -> Self:
        """From the two options. One that is None is left to the unit of the flow."""
        kelvin = pascals = None
        if temperature is not None:
            kelvin = positive_quantity("--base-temperature", temperature, "temperature")[0]
        if pressure is not None:
            pascals = positive_quantity("--base-pressure", pressure, "pressure")[0]
        if not (270 < (kelvin or 288) < 300 and 9e4 < (pascals or 1e5) < 1.1e5):
            raise InputError(
                "Base conditions are between 0 and 25 °C, and near one atmosphere, absolute. "
                "Check --base-temperature and --base-pressure."
            )
        return cls(kelvin, pascals)

    def of_unit(self, kind: str) -> "BaseConditions":
        """Return the conditions, with those of a key of `BASE_TEMPERATURES` for any not stated."""
        return BaseConditions(
            self.temperature or BASE_TEMPERATURES[kind], self.pressure or 101_325.0
        )

    def density(self, gas_constant: Floats | float) -> Floats:
        """Return a gas's density (kg/m³) there. It is taken as ideal, which is right to 0.3%."""
        assert self.pressure
        assert self.temperature
        return np.asarray(self.pressure / (gas_constant * self.temperature))

    def __str__(self) -> str:
        return (
            f"{(self.temperature or 0) - 273.15:.4g} °C and {(self.pressure or 0) / 1000:.6g} kPa"
        )
