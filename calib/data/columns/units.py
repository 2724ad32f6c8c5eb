"""Units as engineers write them in English, Russian and Ukrainian. Pint does the arithmetic.

Only the spellings listed here are read. Pint's own parser depends on case, and takes almost any
short word for some unit, which would turn a typing slip into a wrong number.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from calib.data.columns.numbers import parse_number
from calib.errors import InputError
from calib.laws.law import Floats

Quantity = str | float  # "200 mm", or a number in SI

# Each dimension's SI unit, and a unit to show in messages.
DIMENSIONS = {
    "length": ("m", "m"),
    "flow": ("m**3/s", "m3/h"),
    "mass flow": ("kg/s", "kg/s"),
    "speed": ("m/s", "m/s"),
    "pressure": ("Pa", "kPa"),
    "pressure gradient": ("Pa/m", "Pa/m"),
    "ratio": ("dimensionless", "m/km"),
    "density": ("kg/m**3", "kg/m3"),
    "kinematic viscosity": ("m**2/s", "mm2/s"),
    "dynamic viscosity": ("Pa*s", "mPa s"),
    "duration": ("s", "s"),
    "temperature": ("K", "degC"),
}
_SPELLINGS = {
    "m": "m м meter meters metre metres метр метры метри",
    "mm": "mm мм millimeter millimeters millimetre millimetres",
    "cm": "cm см centimeter centimetre",
    "dm": "dm дм",
    "km": "km км kilometer kilometre",
    "micrometer": "um μm мкм micron microns micrometer",
    "inch": 'in inch inches " дюйм',
    "foot": "ft foot feet фут",
    "mile": "mi mile miles",
    "liter": "l л lt liter liters litre litres литр літр",
    "milliliter": "ml мл milliliter",
    "megaliter": "megaliter megalitre",
    "gallon": "gal usgal gallon gallons",
    "oil_barrel": "bbl",
    "second": "s sec second seconds с сек c",
    "minute": "min minute minutes мин хв",
    "hour": "h hr hour hours ч час год",
    "day": "d day days сут сутки добу доба доб",
    "kg": "kg кг kilogram",
    "gram": "g г gram",
    "tonne": "t т tonne tonnes",
    "pound": "lb lbs lbm",
    "micropascal": "upa μpa мкпа",
    "Pa": "pa па pascal",
    "hPa": "hpa гпа",
    "kPa": "kpa кпа kilopascal",
    "MPa": "mpa мпа megapascal",
    "bar": "bar bara barg бар",
    "mbar": "mbar мбар",
    "psi": "psi psia psig psid",
    "atm": "atm атм",
    "technical_atmosphere": "at ат",
    "kgf": "kgf кгс",
    "meter_H2O": "mh2o",
    "millimeter_H2O": "mmh2o",
    "centimeter_H2O": "cmh2o",
    "inch_H2O_39F": "inh2o",
    "foot_H2O": "fth2o",
    "mmHg": "mmhg torr",
    "inHg": "inhg",
    "centipoise": "cp сп спз",
    "centistokes": "cst сст",
    "percent": "%",
    "permille": "‰",
    "(gallon/minute)": "gpm usgpm",
    "(imperial_gallon/minute)": "igpm ukgpm",
    "(gallon/hour)": "gph",
    "(megagallon/day)": "mgd",
    "(foot**3/second)": "cfs",
    "(foot**3/minute)": "cfm",
    "(liter/second)": "lps",
    "(liter/minute)": "lpm",
    "(liter/hour)": "lph",
    "(megaliter/day)": "mld",
    "(m**3/hour)": "cmh",
    "(foot/second)": "fps",
}
_WORDS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}
_COLUMNS = {"м": "m", "мм": "mm", "см": "cm"}
_TEMPERATURES = {
    "degC": r"(°|o|deg\w*|град\w*)?(c|с|celsius|цельси\w+|цельсі\w+)",
    "degF": r"(°|o|deg\w*)?(f|fahrenheit)",
    "kelvin": r"(°|deg\w*)?(k|к|kelvin)",
}


@dataclass(frozen=True)
class Unit:
    """SI value = factor × number + offset."""

    dimension: str
    factor: float
    offset: float = 0.0

    def to_si(self, values: Floats) -> Floats:
        return values * self.factor + self.offset


def fold(text: str) -> str:
    """Text without case, superscripts or stray space."""
    plain = unicodedata.normalize("NFKC", text).casefold().replace("ё", "е")
    return " ".join(plain.replace("\ufeff", "").replace("\u200b", "").split())


def is_absolute(text: str) -> bool:
    """Whether a unit, or a quantity, is marked as an absolute pressure."""
    return bool(re.search(r"(bar|psi)a\b", fold(text)))


def is_gauge(text: str) -> bool:
    """Likewise, as a gauge or differential one."""
    return bool(re.search(r"(bar|psi)[gd]\b", fold(text)))


def refuse_gauge(name: str, unit: str) -> None:
    if is_gauge(unit):
        raise InputError(
            f"{name} is in {unit}, but a gas needs absolute pressures. Add the atmosphere's."
        )


def refuse_absolute(name: str, given: object) -> None:
    if is_absolute(str(given)):
        raise InputError(f"{name} is a gauge pressure: take the atmosphere's off {given}.")


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _expression(written: str) -> str | None:
    text = fold(written).replace("−", "-")
    text = re.sub(
        r"\b(mm|cm|m|in|ft|мм|см|м)[ ._]*(h2o|w\.?c|w\.?g|of water|вод\.? ?ст|в\.? ?ст)\.?",
        lambda match: _COLUMNS.get(match[1], match[1]) + "h2o",
        text,
    )
    text = re.sub(r"\b(мм[ .]*рт[ .]*ст\.?|mm hg)", "mmhg", text)
    text = re.sub(r"куб\.? ?м|м\.? ?куб\.?|cu\.? ?m\b|cubic met(er|re)s?", "m3", text)
    text = re.sub(r"\b(kg|кг)(?=/(cm|см)\^?2)", "kgf", text)
    text = re.sub(r"\b(mpa|мпа)[ ·⋅*.×_-]*(s|с)\b", "cp", text)
    if not written.strip().startswith("mL"):  # ML/d is the water industry's megalitres a day
        text = re.sub(r"^ml(?=/d(ay)?$)", "megaliter", text)
    text = re.sub(r"[ _]per[ _]", "/", text)
    if not re.search(r"/|-\d", text):
        text = re.sub(r"(?<!pa)_", "/", text)  # flow_m3_h
    text = re.sub(r"^(m3|l)(h|s)$", r"\1/\2", text)

    sides = []
    for side in text.split("/"):
        factors = []
        for token in re.split(r"[ ·⋅*.×_]+", side.replace("**", "^").strip(" .")):
            match = re.fullmatch(r"(10*)?(\D+?|\D+h2o)?\^?(-?[1-3])?", token)
            if not token or not match or (match[2] or "m") not in _WORDS:
                return None
            if match[3] and not match[2]:
                return None
            factors.append(f"{match[1] or 1}*{_WORDS.get(match[2], 1)}**{match[3] or 1}")
        sides.append(f"({'*'.join(factors)})")
    return "/".join(sides)


@cache
def parse_unit(text: str, dimensions: tuple[str, ...]) -> Unit | None:
    """The unit, if the text spells one of these dimensions."""
    if len(text) > 40:
        return None
    if "temperature" in dimensions:
        for name, pattern in _TEMPERATURES.items():
            if re.fullmatch(pattern, re.sub(r"[ ._]", "", fold(text))):
                zero, one = (_registry().Quantity(x, name).m_as("K") for x in (0.0, 1.0))
                return Unit("temperature", one - zero, zero)
    if "ratio" in dimensions and fold(text) in ("-", "–", "—", "1"):
        return Unit("ratio", 1.0)
    if (expression := _expression(text)) is None:
        return None
    quantity = _registry().Quantity(expression)
    for dimension in dimensions:
        if quantity.is_compatible_with(DIMENSIONS[dimension][0]):
            return Unit(dimension, float(quantity.m_as(DIMENSIONS[dimension][0])))
    return None


def parse_quantity(flag: str, given: Quantity, *dimensions: str) -> tuple[float, str]:
    """The SI value and the dimension of "200 mm". A Python number is SI, of the first dimension."""
    if isinstance(given, int | float | np.number) and not isinstance(given, bool):
        if not np.isfinite(given):
            raise InputError(f"{flag} must be finite, not {given}.")
        return float(given), dimensions[0]
    text = str(given).strip()
    example = (
        "mm"
        if "diameter" in flag or flag in ("--k-r", "k_r", "--wall")
        else DIMENSIONS[dimensions[0]][1]
    )
    match = re.fullmatch(r"([-+−]?[\d.,][\d.,\s']*(?:[eE][-+]?\d+)?)(?:/([1-9]\d*))?\s*(.*)", text)
    if not match:
        raise InputError(f'{flag} needs a number and a unit, such as "10 {example}", not {text!r}.')
    if match[2] and " " in match[1].strip():
        raise InputError(f"{flag}: write {text!r} as a decimal number.")
    number = parse_number(match[1], flag) / int(match[2] or 1)
    if not match[3]:
        if dimensions[0] == "ratio":
            return number, "ratio"
        raise InputError(f'{flag} {text} has no unit. Give one, such as "{text} {example}".')
    if (unit := parse_unit(match[3], dimensions)) is None:
        wanted = " or ".join(dimensions)
        raise InputError(f"{flag}: {match[3]!r} is not a unit of {wanted}, such as {example}.")
    return number * unit.factor + unit.offset, unit.dimension


def positive_quantity(flag: str, given: Quantity, *dimensions: str) -> tuple[float, str]:
    """As `parse_quantity`, for a quantity that must be above zero."""
    value, dimension = parse_quantity(flag, given, *dimensions)
    if value <= 0:
        raise InputError(f"{flag} must be above zero, not {given}.")
    return value, dimension


def parameter_value(flag: str, given: Quantity, unit: str) -> float:
    """A value that the user gave for a parameter of this unit."""
    if unit in ("D", "k_r") and isinstance(given, str) and given.strip()[-1:].isalpha():
        raise InputError(
            f"{flag}: these data give the roughness only as a multiple of {unit}, so give that "
            f"multiple as a bare number, not {given!r}."
        )
    known = parse_unit(unit, ("length", "speed"))
    return parse_quantity(flag, given, known.dimension if known else "ratio")[0]


def parse_span(
    flag: str, given: Quantity | Sequence[Quantity], dimension: str
) -> tuple[float, float]:
    """The ends, in rising order, of "50 mm .. 500 mm", of a pair, or of one value twice."""
    ends = (
        given.split("..") if isinstance(given, str) else np.array(given, object, ndmin=1).tolist()
    )
    if len(ends) not in (1, 2):
        raise InputError(f'{flag} takes one value, or two as in "LOW .. HIGH", not {given!r}.')
    values = [positive_quantity(flag, end, dimension)[0] for end in ends]
    return min(values), max(values)
