"""Units: the size of each, and how people write them.

The sizes are exact by definition, and the tests hold every one against pint. Pint does not read
the text: its parser takes almost any short word for some unit, which would turn a typing slip into
a wrong number, and its registry takes half a second to load.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Any

import numpy as np

from calib.data.columns.names import fold as fold
from calib.data.columns.names import phrases, plain
from calib.data.columns.numbers import parse_number
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats
from calib.options import RANGE_MARK

Quantity = str | float  # "200 mm", or a number in SI

# Each dimension's SI unit, a unit to show in messages, and its powers of length, mass and time.
DIMENSIONS = {
    "length": ("m", "m", (1, 0, 0)),
    "flow": ("m**3/s", "m3/h", (3, 0, -1)),
    "mass flow": ("kg/s", "kg/s", (0, 1, -1)),
    "standard flow": ("m**3/s", "Sm3/h", None),  # of a gas, as a volume at its base conditions
    "speed": ("m/s", "m/s", (1, 0, -1)),
    "pressure": ("Pa", "kPa", (-1, 1, -2)),
    "pressure gradient": ("Pa/m", "Pa/m", (-2, 1, -2)),
    "ratio": ("dimensionless", "m/km", (0, 0, 0)),
    "density": ("kg/m**3", "kg/m3", (-3, 1, 0)),
    "kinematic viscosity": ("m**2/s", "mm2/s", (2, 0, -1)),
    "dynamic viscosity": ("Pa*s", "mPa s", (-1, 1, -1)),
    "duration": ("s", "s", (0, 0, 1)),
    "volume": ("m**3", "L", (3, 0, 0)),
    "mass": ("kg", "kg", (0, 1, 0)),
    "temperature": ("K", "degC", None),
}
_TEMPERATURES = {"degC": (1.0, 273.15), "degF": (5 / 9, 459.67 * 5 / 9), "K": (1.0, 0.0)}
# Case tells these from a pressure's symbol and from a word's ending.
_CASED = {"P": "poise", "П": "poise", "St": "stokes", "Ст": "stokes"}
# For each kind of standard volume, its base temperature (K). The base pressure is one atmosphere.
BASE_TEMPERATURES = {"Sm³": 288.15, "Nm³": 273.15, "SCF": (60 + 459.67) * 5 / 9}
# In the gas trade, M is a thousand and MM a million.
_STANDARD_FLOW = re.compile(
    r"(?P<prefix>mm|m|k)? ?(?:(?P<metric>[sn])m\^?3|(?P<scm>scm)|scf) ?/? ?(?P<time>\w+)"
)
_MEGA_OVER_MILLI = 1e9
_FEET_AND_INCHES = re.compile(
    r"(?i)(?<![\d.,/])(\d{1,9}) ?(?:ft\.?|feet|foot|['’′])[ ,+-]*(?:and )?(\d\d?(?:\.\d+)?) ?"
    r"(?:in(?:ch(?:es)?)?\b|[\"”″]|''|′′)"
)
# What pipes have, in SI. The two readings of a prefix are too far apart for both to be usual.
_USUAL = {"flow": (1e-8, 100.0), "volume": (1e-6, 1e3), "pressure": (0.1, 1e8)}


@dataclass(frozen=True)
class UnitSize:
    """A unit in SI, with its powers of length, mass and time."""

    factor: float
    powers: tuple[int, ...] = (0, 0, 0)

    def __mul__(self, other: "UnitSize | float") -> "UnitSize":
        other = other if isinstance(other, UnitSize) else UnitSize(other)
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return UnitSize(self.factor * other.factor, powers)

    def __pow__(self, power: int) -> "UnitSize":
        return UnitSize(self.factor**power, tuple(own * power for own in self.powers))

    def __truediv__(self, other: "UnitSize | float") -> "UnitSize":
        return self * other**-1


METRE, KILOGRAM, SECOND = UnitSize(1, (1, 0, 0)), UnitSize(1, (0, 1, 0)), UnitSize(1, (0, 0, 1))
_NEWTON = KILOGRAM * METRE / SECOND**2
PASCAL = _NEWTON / METRE**2
_INCH, _FOOT, _LITRE = METRE * 0.0254, METRE * 0.3048, METRE**3 * 1e-3
_GALLON, _IMPERIAL_GALLON = _INCH**3 * 231, _LITRE * 4.54609
_MINUTE, _HOUR, _DAY = SECOND * 60, SECOND * 3600, SECOND * 86400
_POUND_FORCE = _NEWTON * 0.45359237 * GRAVITY
# The conventional columns: water of 1000 kg/m³ and mercury of 13,595.1 kg/m³.
_COLUMNS = {"water_column": 1000 * GRAVITY, "mercury_column": 13595.1 * GRAVITY}

SIZES = {
    "m": METRE,
    "mm": METRE * 1e-3,
    "cm": METRE * 1e-2,
    "dm": METRE * 0.1,
    "km": METRE * 1e3,
    "um": METRE * 1e-6,
    "inch": _INCH,
    "foot": _FOOT,
    "mile": _FOOT * 5280,
    "mil": _INCH * 1e-3,
    "acre_foot": _FOOT**3 * 43560,
    "afd": _FOOT**3 * 43560 / _DAY,
    "slug": _POUND_FORCE * SECOND**2 / _FOOT,
    "poise": PASCAL * SECOND * 0.1,
    "stokes": METRE**2 / SECOND * 1e-4,
    "L": _LITRE,
    "mL": _LITRE * 1e-3,
    "cm3": _LITRE * 1e-3,
    "kL": _LITRE * 1e3,
    "ML": _LITRE * 1e6,
    "gallon": _GALLON,
    "imperial_gallon": _IMPERIAL_GALLON,
    "barrel": _GALLON * 42,
    "s": SECOND,
    "min": _MINUTE,
    "h": _HOUR,
    "day": _DAY,
    "kg": KILOGRAM,
    "g": KILOGRAM * 1e-3,
    "tonne": KILOGRAM * 1e3,
    "pound": KILOGRAM * 0.45359237,
    "N": _NEWTON,
    "kN": _NEWTON * 1e3,
    "kgf": _NEWTON * GRAVITY,
    "lbf": _POUND_FORCE,
    "uPa": PASCAL * 1e-6,
    "Pa": PASCAL,
    "hPa": PASCAL * 100,
    "kPa": PASCAL * 1e3,
    "MPa": PASCAL * 1e6,
    "bar": PASCAL * 1e5,
    "mbar": PASCAL * 100,
    "psi": _POUND_FORCE / _INCH**2,
    "psf": _POUND_FORCE / _FOOT**2,
    "atm": PASCAL * 101325,
    "at": PASCAL * GRAVITY * 1e4,
    "torr": PASCAL * 101325 / 760,
    "cP": PASCAL * SECOND * 1e-3,
    "cSt": METRE**2 / SECOND * 1e-6,
    "percent": UnitSize(0.01),
    "permille": UnitSize(0.001),
    "gpm": _GALLON / _MINUTE,
    "igpm": _IMPERIAL_GALLON / _MINUTE,
    "gph": _GALLON / _HOUR,
    "mgd": _GALLON / _DAY * 1e6,
    "cfs": _FOOT**3 / SECOND,
    "cfm": _FOOT**3 / _MINUTE,
    "lps": _LITRE / SECOND,
    "lpm": _LITRE / _MINUTE,
    "lph": _LITRE / _HOUR,
    "mld": _LITRE / _DAY * 1e6,
    "cmh": METRE**3 / _HOUR,
    "fps": _FOOT / SECOND,
    "fpm": _FOOT / _MINUTE,
}
_GAP = r"[ ·⋅∙•*.×_]"


@cache
def unit_word(key: str) -> str:
    """A pattern for the words under a key of [unit_words], or for a unit's spellings."""
    listed = phrases("unit_words").get(key) or phrases("units")[key]
    forms = sorted({plain(phrase).strip() for phrase in listed}, key=lambda x: (-len(x), x))
    return "(?:" + "|".join("[ ._]*".join(map(re.escape, form.split())) for form in forms) + ")"


@cache
def _spellings() -> dict[str, UnitSize]:
    return {
        plain(phrase): SIZES[name]
        for name, listed in phrases("units").items()
        if name in SIZES
        for phrase in listed
    }


def size_of(text: str) -> UnitSize | None:
    """The size of a unit, from text that `plain` has folded."""
    text = re.sub(rf"[ _]{unit_word('per')}[ _]|每", "/", text.replace("−", "-").replace("**", "^"))
    for mass, force in (("kg|кг", "kgf"), ("lbs?", "lbf")):  # over an area, a mass is its weight
        text = re.sub(rf"\b({mass})(?=/(cm|см|in|ft)\^?2)", force, text)
    text = re.sub(r"\b(mpa|мпа)[ ·⋅∙*.×_-]*(s|с)\b", "cp", text)
    text = re.sub(r"\b(u?pa|μpa)-s\b", r"\1 s", text)
    text = re.sub(rf"^(m|ft)[ .]*{unit_word('above_datum')}\.?$", r"\1", text)
    scale = 1.0
    if power := re.match(r"[x×*]? ?(?:10\^(-?[0-9])|10(-[0-9])|1e(-?[0-9]))[ ·*×]*(?=\D)", text):
        scale, text = 10.0 ** int(power[1] or power[2] or power[3]), text[power.end() :]
    text = re.sub(r"^(m3|l)(h|s)$", r"\1/\2", text)
    whole = _column(text) or _quotient(text)
    if "_" in text and not re.search(r"/|-\d", text) and not _column(text):
        whole = _quotient(re.sub(r"(?<!pa)_", "/", text))  # as in flow_m3_h
    return whole and whole * scale


def _quotient(text: str) -> UnitSize | None:
    total = UnitSize(1)
    for place, side in enumerate(text.split("/")):
        if (size := _column(side) or _product(side)) is None:
            return None
        total = total / size if place else size
    return total


def _column(text: str) -> UnitSize | None:
    """A pressure as the height of a column of water or mercury."""
    for liquid, weight in _COLUMNS.items():
        match = re.fullmatch(rf" ?(.+?)[ ._-]*{unit_word(liquid)}[ .]*", text)
        if match and (height := _spellings().get(match[1])) and height.powers == METRE.powers:
            return PASCAL * (height.factor * weight)
    return None


def _product(text: str) -> UnitSize | None:
    text, cubic = text.strip(" .()"), unit_word("cubic")
    if text in _spellings():
        return _spellings()[text]
    if cube := re.fullmatch(rf"{cubic}[ .]*(\w+)|(\w+?)[ .]*{cubic}", text):
        edge = _spellings().get(cube[1] or cube[2])
        return edge**3 if edge and edge.powers == METRE.powers else None
    total, count = UnitSize(1), 1
    for token in re.split(f"{_GAP}+", text):
        if token in ("10", "100", "1000") and count == 1:  # as in ft/100 ft
            count = int(token)
            continue
        match = re.fullmatch(r"(10{0,3})?(\D+?)\^?(-[1-3]|[23])?", token)
        if not match or match[2] not in _spellings():
            return None
        total = total * _spellings()[match[2]] ** int(match[3] or 1) * int(match[1] or 1)
    return None if token.isdecimal() else total * count


@dataclass(frozen=True)
class Unit:
    """SI value = factor × number + offset.

    Attributes:
        datum: "absolute" or "gauge", for a pressure that is marked as one. For a standard flow,
            it is a key of `BASE_TEMPERATURES`.
        other_factor: Where the case of a prefix cannot be trusted, as in ml or mpa, the factor
            of the less usual reading.
    """

    dimension: str
    factor: float
    offset: float = 0.0
    datum: str = ""
    other_factor: float | None = None

    def to_si(self, values: Floats) -> Floats:
        return values * self.factor + self.offset


def settle_case(unit: Unit, values: Floats) -> Unit:
    """The reading of a doubtful prefix that gives values which pipes have, else the usual one."""
    low, high = _USUAL.get(unit.dimension, (0, np.inf))
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    factors = filter(None, (unit.factor, unit.other_factor))  # the usual one first
    options = [replace(unit, factor=factor, other_factor=None) for factor in factors]
    return next((each for each in options if low <= largest * each.factor <= high), options[0])


def datum_of(text: str) -> str:
    """Whether a unit, or a quantity, is marked as an "absolute" or a "gauge" pressure."""
    unit = parse_unit(text.lstrip("-+−0123456789.,' eE"), ("pressure",))
    return unit.datum if unit else ""


def is_gauge(text: str) -> bool:
    return datum_of(text) == "gauge"


def is_mercury(text: str) -> bool:
    """Whether a unit is the height of a column of mercury."""
    return bool(re.search(rf".{unit_word('mercury_column')}[ .]*$", plain(text)))


def refuse_absolute(name: str, given: object) -> None:
    if datum_of(str(given)) == "absolute":
        raise InputError(f"{name} is a gauge pressure: take the atmosphere's off {given}.")


def normalise(text: str) -> str:
    """Text with full-width letters made plain, and 10⁻³ as 10^-3, not as the number 103."""
    return unicodedata.normalize("NFKC", re.sub("(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", text))


def join_feet(text: str) -> str:
    """Return the text with each length such as 4 ft 6 in, or 4'-6", as a number of feet."""
    return _FEET_AND_INCHES.sub(lambda x: f"{int(x[1]) + float(x[2]) / 12:.10g} ft", text)


@lru_cache(maxsize=4096)
def parse_unit(text: str, dimensions: tuple[str, ...]) -> Unit | None:
    """The unit, if the text spells one of these dimensions."""
    if not 0 < len(text) <= 40:
        return None
    written = normalise(text).strip()
    folded = plain(written)
    if "temperature" in dimensions:
        for name, (factor, offset) in _TEMPERATURES.items():
            degrees = rf"{unit_word('degree')}?[ ._]*{unit_word(name)}\.?"
            if re.fullmatch(degrees, folded) and folded not in ("ok", "ок"):
                return Unit("temperature", factor, offset)
    if "ratio" in dimensions and folded in ("-", "–", "—", "1"):
        return Unit("ratio", 1.0)
    if "standard flow" in dimensions and (standard := _standard_flow(folded)):
        return standard
    if size := SIZES[_CASED[written]] if written in _CASED else size_of(folded):
        for dimension in dimensions:
            if size.powers == DIMENSIONS[dimension][2]:
                return _with_case(Unit(dimension, size.factor), written)
    for datum in ("absolute", "gauge") if "pressure" in dimensions else ():
        marked = re.fullmatch(rf"(.+?)[ ,._(\[-]*{unit_word(datum)}[.)\]]*", folded)
        if marked and (size := size_of(marked[1])) and size.powers == DIMENSIONS["pressure"][2]:
            return _with_case(Unit("pressure", size.factor, datum=datum), written)
    return None


def _standard_flow(text: str) -> Unit | None:
    """Return the unit of folded text such as "sm3/h", "nm3/d", "mmscfd" or "scfm"."""
    if not (match := _STANDARD_FLOW.fullmatch(text)):
        return None
    time = _MINUTE if match["time"] == "m" else _spellings().get(match["time"])
    if time is None or time.powers != SECOND.powers:
        return None
    if match["metric"] and match["prefix"] == "m":  # a thousand in some places, a million in others
        return None
    base = "Nm³" if match["metric"] == "n" else "Sm³" if match["metric"] or match["scm"] else "SCF"
    volume = {None: 1, "k": 1e3, "m": 1e3, "mm": 1e6}[match["prefix"]] * (
        _FOOT.factor**3 if base == "SCF" else 1.0
    )
    return Unit("standard flow", volume / time.factor, datum=base)


def _with_case(unit: Unit, written: str) -> Unit:
    """Tell milli from mega. Without case, ml was read as millilitres and mpa as megapascals."""
    match = re.match(r"(?i)(ml|мл)(?![^\W_])|mpa|мпа", written)
    if not match or unit.dimension == "dynamic viscosity":
        return unit
    prefixed = match[0]
    milli = unit.factor if match[1] else unit.factor / _MEGA_OVER_MILLI
    mega = milli * _MEGA_OVER_MILLI if match[1] else unit.factor
    if prefixed in ("mL", "мл", "mPa"):
        return replace(unit, factor=milli)
    if prefixed in ("MPa", "МПа") or (
        prefixed == "ML" and written[2:] and not written[2:].isupper()
    ):
        return replace(unit, factor=mega)
    # The water industry's megalitres a day are written in any case.
    per_day = re.search(rf"[/_ ]{unit_word('day')}$", plain(written))
    if match[1] and prefixed not in ("Ml", "ML") and not per_day:
        return replace(unit, factor=milli, other_factor=mega)
    return replace(unit, factor=mega, other_factor=milli)


def parse_quantity(flag: str, given: Quantity, *dimensions: str) -> tuple[float, str]:
    """The SI value and the dimension of "200 mm". A Python number is SI, of the first dimension."""
    if isinstance(given, int | float | np.number) and not isinstance(given, bool):
        if not np.isfinite(given):
            raise InputError(f"{flag} must be finite, not {given}.")
        return float(given), dimensions[0]
    if hasattr(given, "magnitude") and hasattr(given, "units"):
        return _from_pint(flag, given, dimensions)
    text = join_feet(str(given).strip())
    is_small = "diameter" in flag or flag in ("--k-r", "k_r", "--wall")
    example = "mm" if is_small else DIMENSIONS[dimensions[0]][1]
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
    unit = settle_case(unit, np.asarray(number))
    return number * unit.factor + unit.offset, unit.dimension


def _from_pint(flag: str, given: Any, dimensions: Sequence[str]) -> tuple[float, str]:
    for dimension in dimensions:
        if given.is_compatible_with(unit := DIMENSIONS[dimension][0]):
            return parse_quantity(flag, given.m_as(unit), dimension)
    raise InputError(f"{flag}: {given.units} is not a unit of {' or '.join(dimensions)}.")


def positive_quantity(flag: str, given: Quantity, *dimensions: str) -> tuple[float, str]:
    """As `parse_quantity`, for a quantity that must be above zero."""
    value, dimension = parse_quantity(flag, given, *dimensions)
    if value <= 0:
        raise InputError(f"{flag} must be above zero, not {given}.")
    return value, dimension


def parameter_value(flag: str, given: Quantity, unit: str) -> float:
    """A value that the user gave for a parameter of this unit."""
    known = parse_unit(unit, ("length", "speed"))
    return parse_quantity(flag, given, known.dimension if known else "ratio")[0]


def parse_span(
    flag: str, given: Quantity | Sequence[Quantity], dimension: str
) -> tuple[float, float]:
    """The ends, in rising order, of "50 mm .. 500 mm", of a pair, or of one value twice."""
    ends: Any = re.split(RANGE_MARK, given) if isinstance(given, str) else given
    if not np.iterable(ends):
        ends = [ends]
    if len(ends) not in (1, 2):
        raise InputError(f'{flag} takes one value, or two as in "LOW .. HIGH", not {given!r}.')
    values = [positive_quantity(flag, end, dimension)[0] for end in ends]
    return min(values), max(values)
