"""The size of each unit, and of the products that people write with them.

The sizes are exact by definition, and the tests hold every one
against pint. Pint does not read the text: its parser takes almost any short word for some unit,
which would turn a typing slip into a wrong number, and its registry takes half a second to load.
"""

import re
from dataclasses import dataclass
from functools import cache

from calib.data.columns.words import phrases, plain
from calib.laws.law import GRAVITY


@dataclass(frozen=True)
class Size:
    """A unit in SI, with its powers of length, mass and time."""

    factor: float
    powers: tuple[int, ...] = (0, 0, 0)

    def __mul__(self, other: "Size | float") -> "Size":
        other = other if isinstance(other, Size) else Size(other)
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return Size(self.factor * other.factor, powers)

    def __pow__(self, power: int) -> "Size":
        return Size(self.factor**power, tuple(own * power for own in self.powers))

    def __truediv__(self, other: "Size | float") -> "Size":
        return self * other**-1


METRE, KILOGRAM, SECOND = Size(1, (1, 0, 0)), Size(1, (0, 1, 0)), Size(1, (0, 0, 1))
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
    "percent": Size(0.01),
    "permille": Size(0.001),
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
def _spellings() -> dict[str, Size]:
    return {
        plain(phrase): SIZES[name]
        for name, listed in phrases("units").items()
        if name in SIZES
        for phrase in listed
    }


def size_of(text: str) -> Size | None:
    """The size of a unit, from text that `plain` has folded."""
    text = re.sub(rf"[ _]{unit_word('per')}[ _]|每", "/", text.replace("−", "-").replace("**", "^"))
    text = re.sub(r"\b(kg|кг|lbs?)(?=/(cm|см|in|ft)\^?2)", _as_force, text)
    text = re.sub(r"\b(mpa|мпа)[ ·⋅∙*.×_-]*(s|с)\b", "cp", text)
    text = re.sub(r"\b(u?pa|μpa)-s\b", r"\1 s", text)
    scale = 1.0
    if power := re.match(r"[x×*]? ?(?:10\^(-?[0-9])|10(-[0-9])|1e(-?[0-9]))[ ·*×]*(?=\D)", text):
        scale, text = 10.0 ** int(power[1] or power[2] or power[3]), text[power.end() :]
    text = re.sub(r"^(m3|l)(h|s)$", r"\1/\2", text)
    whole = _column(text) or _quotient(text)
    if "_" in text and not re.search(r"/|-\d", text) and not _column(text):
        whole = _quotient(re.sub(r"(?<!pa)_", "/", text))  # as in flow_m3_h
    return whole and whole * scale


def _as_force(mass: re.Match[str]) -> str:
    return "lbf" if mass[1].startswith("lb") else "kgf"


def _quotient(text: str) -> Size | None:
    total = Size(1)
    for place, side in enumerate(text.split("/")):
        if (size := _column(side) or _product(side)) is None:
            return None
        total = total / size if place else size
    return total


def _column(text: str) -> Size | None:
    """A pressure as the height of a column of water or mercury."""
    for liquid, weight in _COLUMNS.items():
        match = re.fullmatch(rf" ?(.+?)[ ._-]*{unit_word(liquid)}[ .]*", text)
        if match and (height := _spellings().get(match[1])) and height.powers == METRE.powers:
            return PASCAL * (height.factor * weight)
    return None


def _product(text: str) -> Size | None:
    text, cubic = text.strip(" .()"), unit_word("cubic")
    if text in _spellings():
        return _spellings()[text]
    if cube := re.fullmatch(rf"{cubic}[ .]*(\w+)|(\w+?)[ .]*{cubic}", text):
        edge = _spellings().get(cube[1] or cube[2])
        return edge**3 if edge and edge.powers == METRE.powers else None
    total, count = Size(1), 1
    for token in re.split(f"{_GAP}+", text):
        if token in ("10", "100", "1000") and count == 1:  # as in ft/100 ft
            count = int(token)
            continue
        match = re.fullmatch(r"(10{0,3})?(\D+?)\^?(-[1-3]|[23])?", token)
        if not match or match[2] not in _spellings():
            return None
        total = total * _spellings()[match[2]] ** int(match[3] or 1) * int(match[1] or 1)
    return None if text.isdecimal() else total * count
