"""Fluids whose names carry numbers: a mixture with water, a natural gas, and an oil.

The name is all that a fit file needs to give their properties again in another state. CoolProp has
the properties of the first two, and is imported only for them, since that takes two seconds.
"""

import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from calib.data.columns.names import key_of
from calib.data.columns.numbers import parse_number
from calib.data.columns.units import Quantity, positive_quantity
from calib.errors import InputError
from calib.laws.gas_lines import AIR_GAS_CONSTANT
from calib.laws.law import Floats

NATURAL_GAS = "natural gas"
# CoolProp's name for each solute in water, by mass and, where it has one, by volume.
SOLUTES = {
    "propylene_glycol": ("MPG", "APG"),
    "ethylene_glycol": ("MEG", "AEG"),
    "glycerol": ("MGL", None),
    "ethanol": ("MEA", None),
    "methanol": ("MMA", None),
    "calcium_chloride": ("MCA", None),
    "sodium_chloride": ("MNA", None),
}
_SHARE = re.compile(
    r"(?i)\(?(\d+(?:[.,]\d+)?) ?(?:(vol|wt)\.? ?)?% ?"
    r"(by volume|by mass|by weight|v/v|w/w|vol|wt)?\)?"
)
_METHANE, _ETHANE = 16.043e-3, 30.069e-3  # kg/mol
_AIR = 8.314462618 / AIR_GAS_CONSTANT
_RELATIVE_DENSITIES = 0.55, 0.8  # from methane to a gas so rich that it would condense in a line
_GAS_TEMPERATURES, _MOST_GAS_PRESSURE = (245.0, 450.0), 250e5  # K; Pa
_NODES = 17  # of temperature and of pressure, between which a long column is interpolated
_CENTISTOKES, _CELSIUS = 1e-6, 273.15


def _nodes(values: Floats) -> Floats:
    return np.linspace(np.nanmin(values), np.nanmax(values) * (1 + 1e-9), _NODES)


@dataclass(frozen=True)
class Solution:
    """A solute in water. `share` is from 0 to 1, by mass unless it is `by_volume`."""

    solute: str
    share: float
    by_volume: bool = False

    def __str__(self) -> str:
        basis = "volume" if self.by_volume else "mass"
        return f"{self.solute.replace('_', ' ')} {100 * self.share:g}% by {basis}"

    def properties(self, kelvin: Floats, _: Floats) -> tuple[Floats, Floats]:
        """Return the density (kg/m³) and the dynamic viscosity (Pa·s); NaN outside their range.

        Raises:
            InputError: If the mixture is too strong, or is frozen at most of the temperatures.
        """
        from CoolProp import CoolProp as library

        if (name := SOLUTES[self.solute][self.by_volume]) is None:
            raise InputError(f"the properties of {self} are not known. Give its share by mass.")
        state: Any = library.AbstractState("INCOMP", name)
        least, most = map(state.keyed_output, (library.ifraction_min, library.ifraction_max))
        if not least <= self.share <= most:
            raise InputError(f"the properties of {self} are known from {least:.0%} to {most:.0%}.")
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
            state.update(library.PT_INPUTS, 1e6, node)  # the pressure only keeps it from boiling
            table.append((state.rhomass(), np.log(state.viscosity())))
        density, log_viscosity = (np.interp(kelvin, nodes, each) for each in np.transpose(table))
        return density, np.exp(log_viscosity)


@dataclass(frozen=True)
class NaturalGas:
    """A gas of this density relative to air's. It is taken to be methane with some ethane."""

    relative_density: float

    def __str__(self) -> str:
        return f"{NATURAL_GAS} of relative density {self.relative_density:g}"

    @property
    def gas_constant(self) -> float:
        """In J/(kg·K)."""
        return AIR_GAS_CONSTANT / self.relative_density

    def properties(self, kelvin: Floats, pascals: Floats) -> tuple[Floats, Floats]:
        """Return the density (kg/m³) and the dynamic viscosity (Pa·s); NaN outside their range."""
        from CoolProp import CoolProp as library
        from scipy.interpolate import RegularGridInterpolator

        is_known = (kelvin >= _GAS_TEMPERATURES[0]) & (kelvin <= _GAS_TEMPERATURES[1])
        is_known = is_known & (pascals > 0) & (pascals <= _MOST_GAS_PRESSURE)
        kelvin, pascals = (np.where(is_known, each, np.nan) for each in (kelvin, pascals))
        if not is_known.any():
            return kelvin, kelvin
        ethane = max((self.relative_density * _AIR - _METHANE) / (_ETHANE - _METHANE), 1e-6)
        state: Any = library.AbstractState("HEOS", "Methane&Ethane")
        state.set_mole_fractions([1 - ethane, ethane])
        state.specify_phase(library.iphase_gas)

        def at(temperature: float, pressure: float) -> tuple[float, float]:
            try:
                state.update(library.PT_INPUTS, pressure, temperature)
                return state.compressibility_factor(), state.viscosity()
            except ValueError:  # it is no gas there
                return np.nan, np.nan

        grid = _nodes(kelvin), _nodes(pascals)
        table = [[at(temperature, pressure) for pressure in grid[1]] for temperature in grid[0]]
        found = RegularGridInterpolator(grid, np.array(table), bounds_error=False)(
            (kelvin, pascals)
        )
        return pascals / (found[..., 0] * self.gas_constant * kelvin), found[..., 1]


@dataclass(frozen=True)
class Oil:
    """A liquid whose kinematic `viscosities` (m²/s) are known at two `temperatures` (K)."""

    viscosities: tuple[float, float]
    temperatures: tuple[float, float]

    def __str__(self) -> str:
        points = zip(self.viscosities, self.temperatures, strict=True)
        said = (f"{nu / _CENTISTOKES:.6g} cSt at {t - _CELSIUS:.6g} °C" for nu, t in points)
        return f"oil of {' and '.join(said)}"

    def viscosity(self, kelvin: Floats) -> Floats:
        """Return the kinematic viscosity (m²/s) by ASTM D341: lg lg Z is linear in lg T."""
        nu = np.array(self.viscosities) / _CENTISTOKES
        first, second = np.log(np.log(nu + 0.7 + np.exp(-1.47 - 1.84 * nu - 0.51 * nu**2)))
        along = np.log(kelvin / self.temperatures[0]) / np.diff(np.log(self.temperatures))[0]
        with np.errstate(over="ignore", invalid="ignore"):
            z = np.exp(np.exp(first + (second - first) * along)) - 0.7
            nu = z - np.exp(-0.7487 - 3.295 * z + 0.6119 * z**2 - 0.3193 * z**3)
        return np.asarray(nu * _CENTISTOKES)


Mixture: TypeAlias = Solution | NaturalGas | Oil


def mixture_named(name: str) -> Mixture | None:
    """Return the fluid of a name such as "propylene glycol 30%", or None for any other name."""
    if found := re.fullmatch(rf"(?i){NATURAL_GAS} of relative density ([\d.]+)", name):
        return natural_gas(found[1])
    if name.lower().startswith("oil of "):
        return oil_of(name[len("oil of ") :])
    if not (share := _SHARE.search(name[:100])):
        return None
    rest = re.sub(r"(?i)\b(solution|in water|aqueous|brine)\b", " ", name.replace(share[0], " "))
    if (solute := key_of(rest.strip(" ,-"), "fluids")) not in SOLUTES:
        return None
    by_volume = "v" in f"{share[2] or ''}{share[3] or ''}".lower()
    return Solution(str(solute), parse_number(share[1], "--fluid") / 100, by_volume)


def natural_gas(relative_density: Quantity) -> NaturalGas:
    """Return the natural gas of this density relative to air's."""
    value = positive_quantity("--relative-density", relative_density, "ratio")[0]
    if not _RELATIVE_DENSITIES[0] <= value <= _RELATIVE_DENSITIES[1]:
        raise InputError(
            "--relative-density is a natural gas's density over air's, from "
            f"{_RELATIVE_DENSITIES[0]} to {_RELATIVE_DENSITIES[1]}, not {relative_density}. For "
            "another gas, give --gas-constant and --viscosity."
        )
    return NaturalGas(value)


def oil_of(viscosity: object) -> Oil | None:
    """Return the oil of "32 cSt at 40 degC, 5.4 cSt at 100 degC", or None for a plain viscosity."""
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
