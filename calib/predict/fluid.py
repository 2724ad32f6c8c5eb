"""The fluid that a fit was measured with, and the properties of liquid water.

A fit's predictions use its fluid unless they are given another.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calib.laws.law import DEFAULT_VISCOSITY, Floats, Mask
from calib.predict.estimate import optional

# The range of temperature (K) in which water is taken as liquid. It boils at 373.12 K.
COLDEST, HOTTEST = 273.15, 373.05
# Chebyshev series over those temperatures, of water's density in kg/m³ and its dynamic viscosity in
# Pa·s at 101.325 kPa. They interpolate IAPWS-95 and the IAPWS 2008 viscosity at the 16 Chebyshev
# points, and a test holds them to those formulations.
_DENSITY_SERIES = (
    *(983.6961647425211, -21.218419074248395, -4.457879759020446, 0.48502553935512915),
    *(-0.10104243899692612, 0.021051486877139224, -0.004925662519514697, 0.0011792299539811297),
    *(-2.9303469523491316e-4, 7.483899800344595e-5, -1.9460696593602503e-5, 5.086542248628461e-6),
    *(-1.3225573138833604e-6, 3.393343259127489e-7, -8.518630557519703e-8, 1.9834719279314933e-8),
)
_VISCOSITY_SERIES = (
    *(7.659354294977685e-4, -6.654599292030094e-4, 2.4246235419363274e-4, -8.067040485159891e-5),
    *(2.574602820856e-5, -8.013692579328415e-6, 2.4408617535024255e-6, -7.283268579051456e-7),
    *(2.133100110467002e-7, -6.14951259778719e-8, 1.7504414971383272e-8, -4.932970743430219e-9),
    *(1.37926973455266e-9, -3.83123567648608e-10, 1.05384171674824e-10, -2.69955073518528e-11),
)
# The ranges of liquid water's density (kg/m³) and kinematic viscosity (m²/s) between those
# temperatures, with room for rounding.
_WATER_DENSITIES, _WATER_VISCOSITIES = (955.0, 1005.0), (0.28e-6, 1.85e-6)
# The note in which older fit files recorded a named fluid other than water.
_OLD_NOTE = re.compile(
    r"(?P<name>[^:]+?)(?: at (?:(?P<kPa>[\d.]+) kPa (?:absolute|(?P<above>above)))?.*)?: density "
    r"(?:about )?(?P<density>[\d.]+) kg/m³, viscosity (?:about )?(?P<viscosity>[-\d.e]+) Pa·s"
)


def water(kelvin: Floats | float) -> tuple[Floats, Floats]:
    """Return the density and the viscosity of liquid water at atmospheric pressure.

    Args:
        kelvin: The temperature (K).

    Returns:
        The density (kg/m³) and the kinematic viscosity (m²/s). Both are NaN where the temperature
        is outside the range from `COLDEST` to `HOTTEST`.
    """
    liquid = np.where((kelvin >= COLDEST - 1e-9) & (kelvin <= HOTTEST), kelvin, np.nan)
    scaled = (2 * liquid - COLDEST - HOTTEST) / (HOTTEST - COLDEST)
    density, dynamic = (
        np.asarray(np.polynomial.chebyshev.chebval(scaled, series))
        for series in (_DENSITY_SERIES, _VISCOSITY_SERIES)
    )
    return density, dynamic / density


def is_like_water(viscosity: float | Floats, density: float | Floats | None) -> Mask:
    """Mark the properties that could be those of liquid water.

    Args:
        viscosity: The kinematic viscosity (m²/s).
        density: The density (kg/m³), or None to judge by the viscosity alone.

    Returns:
        True where the properties are within water's ranges, and False elsewhere and at NaN.
    """
    alike = (viscosity > _WATER_VISCOSITIES[0]) & (viscosity < _WATER_VISCOSITIES[1])
    if density is not None:
        alike = alike & (density > _WATER_DENSITIES[0]) & (density < _WATER_DENSITIES[1])
    return np.asarray(alike)


@dataclass(frozen=True, kw_only=True)
class Fluid:
    """A fluid and its state. A property that is not known is None.

    Attributes:
        name: A name such as "water" or "air", or None for a fluid that was given by its properties.
        viscosity: The kinematic viscosity (m²/s). It is NaN if an old fit file does not show it.
        density: The density (kg/m³).
        temperature: The temperature (K).
        pressure: A gas's absolute pressure (Pa).

    Examples:
        >>> from calib.predict import Fluid
        >>> print(Fluid(name="oil", viscosity=32e-6, density=870))
        oil (ν = 32 mm²/s, ρ = 870 kg/m³)
    """

    name: str | None = optional()
    viscosity: float
    density: float | None = optional()
    temperature: float | None = optional()
    pressure: float | None = optional()

    def __str__(self) -> str:
        from calib.predict.display import amount, rounded  # a prediction does without it

        if self == DEFAULT_WATER:
            state = " near 10 °C"
        else:
            known = {"temperature": self.temperature, "pressure": self.pressure}
            amounts = [amount(kind, value) for kind, value in known.items() if value is not None]
            state = f" at {' and '.join(amounts)}" if amounts else ""
        properties = [f"ν = {rounded(1e6 * self.viscosity)} mm²/s"] if self.viscosity > 0 else []
        properties += [f"ρ = {amount('density', self.density)}"] if self.density else []
        return f"{self.name or 'an unnamed fluid'}{state} ({', '.join(properties)})"


# This fluid serves for published coefficients and for tables of friction factors, which have none.
DEFAULT_WATER = Fluid(name="water", viscosity=DEFAULT_VISCOSITY, density=999.7)


def fluid_of_older_file(document: Mapping[str, Any]) -> Fluid | None:
    """Infer the fluid of a file that lacks the key `fluid`, from its rig, notes and columns."""
    rig, options = document.get("rig") or {}, document.get("options", {})
    reading = document.get("data", {}).get("reading") or {}
    stated = reading.get("stated", {})
    roles = {*stated, *(column["role"] for column in reading.get("columns", ()))}
    kelvin = rig.get("temperature", stated.get("temperature"))
    viscosity, density = rig.get("viscosity"), rig.get("density", stated.get("density"))
    if note := next(filter(None, map(_OLD_NOTE.match, reading.get("notes", ()))), None):
        density = density or float(note["density"])
        atmosphere = 101_325 if note["above"] else 0
        pascals = 1e3 * float(note["kPa"]) + atmosphere if note["kPa"] else None
        return Fluid(
            name=note["name"].lower(),
            viscosity=viscosity or float(note["viscosity"]) / density,
            density=density,
            temperature=kelvin,
            pressure=pascals,
        )

    # `stated` does not say whether its viscosity is dynamic or kinematic. The recommended next
    # reading has both a flow and its Re, which together give the kinematic viscosity.
    next_reading, bores = (
        document.get("next_measurement") or {},
        document.get("range", {}).get("diameter"),
    )
    if not viscosity and next_reading.get("flow") and bores and bores[0] == bores[1]:
        viscosity = 4 * next_reading["flow"] / (np.pi * bores[0] * next_reading["reynolds"])
    is_other_fluid = roles & {"viscosity", "density"} or "gas_constant" in options
    if is_other_fluid and "temperature" not in rig:
        viscosity = viscosity or (np.nan if "density" in roles else stated.get("viscosity", np.nan))
        return Fluid(viscosity=viscosity, density=density, temperature=kelvin)
    # The temperature was a column, so it is recovered from the viscosity.
    if not kelvin and viscosity and "temperature" in roles:
        kelvins = np.linspace(HOTTEST, COLDEST, 1000)
        kelvin = float(np.interp(viscosity, water(kelvins)[1], kelvins))
    if not kelvin or not COLDEST <= kelvin <= HOTTEST:
        return None
    density, viscosity = map(float, water(kelvin))
    return Fluid(name="water", viscosity=viscosity, density=density, temperature=kelvin)
