"""Fluids whose names contain numbers: solutions in water, natural gases, and oils.

A fit file needs only such a fluid's name to compute its properties again in another state. CoolProp
supplies the properties of solutions and natural gases. It is imported only when one of them is
used, because the import takes two seconds. An oil's viscosity follows ASTM D341.
"""

import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from calib.data.columns.amounts import positive_quantity
from calib.data.columns.names import key_of
from calib.data.columns.numbers import parse_number
from calib.data.columns.units import Quantity
from calib.errors import InputError
from calib.laws.gas_lines import AIR_GAS_CONSTANT
from calib.laws.law import Floats

NATURAL_GAS = "natural gas"
# These are CoolProp's names for each solution in water. The first takes the concentration by mass,
# and the second, if there is one, takes it by volume.
SOLUTES = {
    "propylene_glycol": ("MPG", "APG"),
    "ethylene_glycol": ("MEG", "AEG"),
    "glycerol": ("MGL", None),
    "ethanol": ("MEA", None),
    "methanol": ("MMA", None),
    "calcium_chloride": ("MCA", None),
    "sodium_chloride": ("MNA", None),
}
_CONCENTRATION = re.compile(
    r"(?i)\(?(\d+(?:[.,]\d+)?) ?(?:(vol|wt)\.? ?)?% ?"
    r"(by volume|by mass|by weight|v/v|w/w|vol|wt)?\)?"
)
_METHANE_MOLAR_MASS, _ETHANE_MOLAR_MASS = 16.043e-3, 30.069e-3  # kg/mol
_AIR_MOLAR_MASS = 8.314462618 / AIR_GAS_CONSTANT
# The relative densities range from methane's to that of a gas so rich that it would condense in a
# pipeline.
_RELATIVE_DENSITIES = 0.55, 0.8
# A natural gas's properties are given between these temperatures, and up to this pressure.
_GAS_TEMPERATURES, _MOST_GAS_PRESSURE = (245.0, 450.0), 250e5  # K; Pa
# These gases can condense only below both this temperature and this pressure. They are the highest
# of CoolProp's phase envelopes over the range of relative densities, rounded up.
_CONDENSES_UNDER = 270.0, 70e5  # K; Pa
_NODES = 17  # Properties are interpolated between this many temperatures, and as many pressures.
_CENTISTOKES, _CELSIUS = 1e-6, 273.15


def _nodes(values: Floats) -> Floats:
    """Return an even grid over the values, which has some width even if they are all equal."""
    return np.linspace(np.nanmin(values), np.nanmax(values) * (1 + 1e-9), _NODES)


@dataclass(frozen=True)
class Solution:
    """A solution in water, such as a glycol or a brine. Its `str` is its full name.

    Attributes:
        solute: A key of `SOLUTES`.
        share: The solute's concentration, as a fraction from 0 to 1.
        by_volume: Whether the concentration is by volume and not by mass.
    """

    solute: str
    share: float
    by_volume: bool = False

    def __str__(self) -> str:
        basis = "volume" if self.by_volume else "mass"
        return f"{self.solute.replace('_', ' ')} {100 * self.share:g}% by {basis}"

    def properties(self, kelvin: Floats, _: Floats) -> tuple[Floats, Floats]:
        """Compute the solution's density and dynamic viscosity.

        Args:
            kelvin: The temperature (K).
            _: The pressure, which is ignored. It is accepted to match `NaturalGas.properties`.

        Returns:
            The density (kg/m³) and the dynamic viscosity (Pa·s). Both are NaN where the solution is
            frozen, or the temperature is outside CoolProp's range.

        Raises:
            InputError: If CoolProp has no data for the concentration, or the solution is frozen at
                the median temperature.
        """
        from CoolProp import CoolProp as library

        if (name := SOLUTES[self.solute][self.by_volume]) is None:
            raise InputError(f"the properties of {self} are not known. Give its share by mass.")
        state: Any = library.AbstractState("INCOMP", name)
        weakest, strongest = map(state.keyed_output, (library.ifraction_min, library.ifraction_max))
        if not weakest <= self.share <= strongest:
            raise InputError(
                f"the properties of {self} are known from {weakest:.0%} to {strongest:.0%}."
            )
        (state.set_volu_fractions if self.by_volume else state.set_mass_fractions)([self.share])
        freezing = state.keyed_output(library.iT_freeze)
        if (typical := np.nanmedian(kelvin)) < freezing:
            raise InputError(
                f"{self} freezes at {freezing - _CELSIUS:.1f} °C, and the temperature is "
                f"{typical - _CELSIUS:.3g} °C. Check the share and the temperature."
            )
        is_liquid = (kelvin >= max(freezing, state.Tmin())) & (kelvin <= state.Tmax())
        if np.isnan(kelvin := np.where(is_liquid, kelvin, np.nan)).all():
            return kelvin, kelvin
        table = []
        for node in (nodes := _nodes(kelvin).clip(max=state.Tmax())):
            # The pressure of 1 MPa serves only to keep the solution from boiling.
            state.update(library.PT_INPUTS, 1e6, node)
            table.append((state.rhomass(), np.log(state.viscosity())))
        density, log_viscosity = (np.interp(kelvin, nodes, each) for each in np.transpose(table))
        return density, np.exp(log_viscosity)


@dataclass(frozen=True)
class NaturalGas:
    """A natural gas, modelled as a mixture of methane and ethane. Its `str` is its full name.

    Attributes:
        relative_density: The gas's density divided by air's, which sets the fraction of ethane.
    """

    relative_density: float

    def __str__(self) -> str:
        return f"{NATURAL_GAS} of relative density {self.relative_density:g}"

    @property
    def gas_constant(self) -> float:
        """The specific gas constant, in J/(kg·K)."""
        return AIR_GAS_CONSTANT / self.relative_density

    def properties(self, kelvin: Floats, pascals: Floats) -> tuple[Floats, Floats]:
        """Compute the gas's density and dynamic viscosity.

        The compressibility factor Z and the viscosity are computed on a grid of temperatures and
        pressures, and are interpolated bilinearly. The density is then p/(Z·R·T).

        Args:
            kelvin: The temperature (K).
            pascals: The absolute pressure (Pa), which broadcasts with the temperature.

        Returns:
            The density (kg/m³) and the dynamic viscosity (Pa·s). Both are NaN outside the supported
            range of states.
        """
        from CoolProp import CoolProp as library
        from scipy.interpolate import RegularGridInterpolator

        is_known = (kelvin >= _GAS_TEMPERATURES[0]) & (kelvin <= _GAS_TEMPERATURES[1])
        is_known = is_known & (pascals > 0) & (pascals <= _MOST_GAS_PRESSURE)
        kelvin, pascals = (np.where(is_known, each, np.nan) for each in (kelvin, pascals))
        if not is_known.any():
            return kelvin, kelvin
        ethane = max(
            (self.relative_density * _AIR_MOLAR_MASS - _METHANE_MOLAR_MASS)
            / (_ETHANE_MOLAR_MASS - _METHANE_MOLAR_MASS),
            1e-6,
        )
        state: Any = library.AbstractState("HEOS", "Methane&Ethane")
        state.set_mole_fractions([1 - ethane, ethane])

        def evaluate(temperature: float, pressure: float) -> tuple[float, float]:
            # CoolProp's search for the density of a gas often fails where the gas is dense.
            may_condense = temperature < _CONDENSES_UNDER[0] and pressure < _CONDENSES_UNDER[1]
            state.specify_phase(
                library.iphase_gas if may_condense else library.iphase_supercritical
            )
            try:
                state.update(library.PT_INPUTS, pressure, temperature)
                return state.compressibility_factor(), state.viscosity()
            except ValueError:  # The mixture is not a gas in this state.
                return np.nan, np.nan

        grid = _nodes(kelvin), _nodes(pascals)
        table = [
            [evaluate(temperature, pressure) for pressure in grid[1]] for temperature in grid[0]
        ]
        interpolated = RegularGridInterpolator(grid, np.array(table), bounds_error=False)(
            (kelvin, pascals)
        )
        return pascals / (interpolated[..., 0] * self.gas_constant * kelvin), interpolated[..., 1]


@dataclass(frozen=True)
class Oil:
    """An oil whose viscosity is known at two temperatures. Its `str` is its full name.

    Attributes:
        viscosities: The two kinematic viscosities (m²/s).
        temperatures: The temperatures (K) at which they apply.
    """

    viscosities: tuple[float, float]
    temperatures: tuple[float, float]

    def __str__(self) -> str:
        points = zip(self.viscosities, self.temperatures, strict=True)
        phrases = (f"{nu / _CENTISTOKES:.6g} cSt at {t - _CELSIUS:.6g} °C" for nu, t in points)
        return f"oil of {' and '.join(phrases)}"

    def viscosity(self, kelvin: Floats) -> Floats:
        """Interpolate or extrapolate the viscosity by ASTM D341.

        The standard takes lg lg Z to be linear in lg T. Z is the viscosity in cSt plus 0.7, with a
        correction for thin oils.

        Args:
            kelvin: The temperature (K).

        Returns:
            The kinematic viscosity (m²/s).
        """
        nu = np.array(self.viscosities) / _CENTISTOKES
        first, second = np.log(np.log(nu + 0.7 + np.exp(-1.47 - 1.84 * nu - 0.51 * nu**2)))
        fraction = np.log(kelvin / self.temperatures[0]) / np.diff(np.log(self.temperatures))[0]
        with np.errstate(over="ignore", invalid="ignore"):
            z = np.exp(np.exp(first + (second - first) * fraction)) - 0.7
            nu = z - np.exp(-0.7487 - 3.295 * z + 0.6119 * z**2 - 0.3193 * z**3)
        return np.asarray(nu * _CENTISTOKES)


Mixture: TypeAlias = Solution | NaturalGas | Oil


def mixture_named(name: str) -> Mixture | None:
    """Parse the name of a solution, a natural gas or an oil.

    Args:
        name: A name such as "propylene glycol 30%", or the `str` of any mixture.

    Returns:
        The fluid, or None if the name is not that of a mixture.

    Raises:
        InputError: If the name is a mixture's, but a number in it is invalid.
    """
    if match := re.fullmatch(rf"(?i){NATURAL_GAS} of relative density ([\d.]+)", name):
        return natural_gas(match[1])
    if name.lower().startswith("oil of "):
        return oil_of(name[len("oil of ") :])
    if not (concentration := _CONCENTRATION.search(name[:100])):
        return None
    rest = re.sub(
        r"(?i)\b(solution|in water|aqueous|brine)\b", " ", name.replace(concentration[0], " ")
    )
    if (solute := key_of(rest.strip(" ,-"), "fluids")) not in SOLUTES:
        return None
    by_volume = "v" in f"{concentration[2] or ''}{concentration[3] or ''}".lower()
    return Solution(str(solute), parse_number(concentration[1], "--fluid") / 100, by_volume)


def natural_gas(relative_density: Quantity) -> NaturalGas:
    """Build a natural gas from its relative density.

    Args:
        relative_density: The gas's density divided by air's, as a number or as text.

    Returns:
        The gas.

    Raises:
        InputError: If the value is outside the range of natural gases.
    """
    value = positive_quantity("--relative-density", relative_density, "ratio")[0]
    if not _RELATIVE_DENSITIES[0] <= value <= _RELATIVE_DENSITIES[1]:
        raise InputError(
            "--relative-density is a natural gas's density over air's, from "
            f"{_RELATIVE_DENSITIES[0]} to {_RELATIVE_DENSITIES[1]}, not {relative_density}. For "
            "another gas, give --gas-constant and --viscosity."
        )
    return NaturalGas(value)


def oil_of(viscosity: object) -> Oil | None:
    """Parse an oil from a viscosity that is given at two temperatures.

    Args:
        viscosity: The value of --viscosity, such as "32 cSt at 40 degC, 5.4 cSt at 100 degC".

    Returns:
        The oil, or None if the value mentions no temperature.

    Raises:
        InputError: If there are not exactly two points, if the viscosity does not fall as the
            temperature rises, or if it is under 0.3 cSt.
    """
    if not (isinstance(viscosity, str) and re.search(r"\sat\s|@", viscosity)):
        return None
    parts = re.split(r"\sat\s|@|;|\sand\s|(?<!\d),", viscosity)
    if len(parts) != 4:
        raise InputError(
            '--viscosity takes one value, or two as in "32 cSt at 40 degC, 5.4 cSt at 100 degC", '
            f"not {viscosity!r}."
        )
    nu_1, nu_2 = (positive_quantity("--viscosity", x, "kinematic viscosity")[0] for x in parts[::2])
    t_1, t_2 = (positive_quantity("--viscosity", x, "temperature")[0] for x in parts[1::2])
    if (nu_1 - nu_2) * (t_1 - t_2) >= 0 or min(nu_1, nu_2) < 0.3 * _CENTISTOKES:
        raise InputError(
            f"--viscosity {viscosity}: an oil must be thinner when it is warmer, and over 0.3 cSt."
        )
    return Oil((nu_1, nu_2), (t_1, t_2))
