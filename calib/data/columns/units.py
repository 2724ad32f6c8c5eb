"""The sizes of units, and the parser of the ways in which people write units.

The sizes are exact by definition, and the tests check every size against pint. Pint is not used to
read the text. Its parser takes almost any short word for some unit, which would turn a typing slip
into a wrong number, and its registry takes half a second to load.

"Folded" text has been through `fold_accents`, and so has neither capitals nor accents.
"""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from calib.data.columns.names import fold as fold
from calib.data.columns.names import fold_accents, phrases
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats

Quantity = str | float  # "200 mm", or a number in SI

# Each dimension has its SI unit as pint spells it, a unit to show in messages, and its powers of
# length, mass and time. The powers are None where the units are recognised in another way.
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
# Each scale has a factor and an offset, such that kelvin = factor × number + offset.
_TEMPERATURES = {"degC": (1.0, 273.15), "degF": (5 / 9, 459.67 * 5 / 9), "K": (1.0, 0.0)}
# Only their case distinguishes these units from the symbol p and from an ending as in "1st".
_CASE_SENSITIVE = {"P": "poise", "П": "poise", "St": "stokes", "Ст": "stokes"}
# Each kind of standard volume has a base temperature (K). The base pressure is one atmosphere.
BASE_TEMPERATURES = {"Sm³": 288.15, "Nm³": 273.15, "SCF": (60 + 459.67) * 5 / 9}
# Matches a folded unit of standard gas flow, such as "sm3/h" or "mmscfd": an optional prefix, a
# standard volume (sm3, nm3, scm or scf), an optional slash, and a unit of time. In the gas trade,
# the prefix M is a thousand and MM a million.
_STANDARD_FLOW = re.compile(
    r"(?P<prefix>mm|m|k)? ?(?:(?P<metric>[sn])m\^?3|(?P<scm>scm)|scf) ?/? ?(?P<time>\w+)"
)
_MEGA_OVER_MILLI = 1e9
# Matches whole feet followed by inches, such as 4 ft 6 in, 4 feet and 6.5 inches, or 4'-6". The
# feet must not be the tail of a decimal or a fraction. The groups are the feet and the inches.
_FEET_AND_INCHES = re.compile(
    r"(?i)(?<![\d.,/])(\d{1,9}) ?(?:ft\.?|feet|foot|['’′])[ ,+-]*(?:and )?(\d\d?(?:\.\d+)?) ?"
    r"(?:in(?:ch(?:es)?)?\b|[\"”″]|''|′′)"
)
# These are the magnitudes that occur in pipes, in SI. They decide whether a prefix is milli or
# mega, since the two are too far apart for both to be usual.
_PLAUSIBLE_RANGES = {"flow": (1e-8, 100.0), "volume": (1e-6, 1e3), "pressure": (0.1, 1e8)}
_LONGEST_UNIT = 40  # characters; a longer text is not tried as a unit


@dataclass(frozen=True)
class UnitSize:
    """The size and the dimension of a unit. Sizes can be multiplied, divided and raised to powers.

    Attributes:
        factor: The value of one unit in SI.
        powers: The exponents of length, mass and time.
    """

    factor: float
    powers: tuple[int, ...] = (0, 0, 0)

    def __mul__(self, other: "UnitSize | float") -> "UnitSize":
        other = other if isinstance(other, UnitSize) else UnitSize(other)
        powers = tuple(a + b for a, b in zip(self.powers, other.powers, strict=True))
        return UnitSize(self.factor * other.factor, powers)

    def __pow__(self, power: int) -> "UnitSize":
        return UnitSize(self.factor**power, tuple(exponent * power for exponent in self.powers))

    def __truediv__(self, other: "UnitSize | float") -> "UnitSize":
        return self * other**-1


METRE, KILOGRAM, SECOND = UnitSize(1, (1, 0, 0)), UnitSize(1, (0, 1, 0)), UnitSize(1, (0, 0, 1))
_NEWTON = KILOGRAM * METRE / SECOND**2
PASCAL = _NEWTON / METRE**2
_INCH, _FOOT, _LITRE = METRE * 0.0254, METRE * 0.3048, METRE**3 * 1e-3
_GALLON, _IMPERIAL_GALLON = _INCH**3 * 231, _LITRE * 4.54609
_MINUTE, _HOUR, _DAY = SECOND * 60, SECOND * 3600, SECOND * 86400
_POUND_FORCE = _NEWTON * 0.45359237 * GRAVITY
# The pressure per metre (Pa/m) of the conventional liquid columns follows from water of 1000 kg/m³
# and mercury of 13,595.1 kg/m³.
_SPECIFIC_WEIGHTS = {"water_column": 1000 * GRAVITY, "mercury_column": 13595.1 * GRAVITY}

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
# Matches one character that may join the factors of a unit, as in "Pa·s" or "N s".
_PRODUCT_SIGN = r"[ ·⋅∙•*.×_]"


@cache
def unit_word(key: str) -> str:
    """Build a regular expression for the spellings of one word, in all languages.

    Args:
        key: A key of the [unit_words] section of the language files, such as "per", or else a key
            of the [units] section.

    Returns:
        A non-capturing group that matches any folded spelling, trying the longest first. The words
        of a spelling may be run together, or separated by spaces, points or underscores.
    """
    spellings = phrases("unit_words").get(key) or phrases("units")[key]
    forms = sorted(
        {fold_accents(phrase).strip() for phrase in spellings}, key=lambda x: (-len(x), x)
    )
    return "(?:" + "|".join("[ ._]*".join(map(re.escape, form.split())) for form in forms) + ")"


@cache
def _spellings() -> dict[str, UnitSize]:
    """Return the size of each unit of `SIZES`, keyed by each of its folded spellings."""
    return {
        fold_accents(phrase): SIZES[name]
        for name, listed in phrases("units").items()
        if name in SIZES
        for phrase in listed
    }


def size_of(text: str) -> UnitSize | None:
    """Find the size of a unit, which may be a product or a quotient of listed units.

    Args:
        text: The folded text of the unit, such as "m3/h", "mm h2o" or "10^-3 m3/s".

    Returns:
        The size, or None if the text is not a known unit.
    """
    # The word "per", in any language, becomes a slash.
    text = re.sub(rf"[ _]{unit_word('per')}[ _]|每", "/", text.replace("−", "-").replace("**", "^"))
    # A mass before "/cm2", "/in2" or "/ft2" stands for its weight.
    for mass, force in (("kg|кг", "kgf"), ("lbs?", "lbf")):
        text = re.sub(rf"\b({mass})(?=/(cm|см|in|ft)\^?2)", force, text)
    # Folded "mpa s" is the millipascal second, which equals the centipoise.
    text = re.sub(r"\b(mpa|мпа)[ ·⋅∙*.×_-]*(s|с)\b", "cp", text)
    # The hyphen in "pa-s" or "μpa-s" is a product.
    text = re.sub(r"\b(u?pa|μpa)-s\b", r"\1 s", text)
    # Words for a datum after m or ft, as in "m aod", do not change the unit.
    text = re.sub(rf"^(m|ft)[ .]*{unit_word('above_datum')}\.?$", r"\1", text)
    scale = 1.0
    # A leading power of ten, such as "x10^-3", "10-3" or "1e-3", scales the unit after it.
    if power := re.match(r"[x×*]? ?(?:10\^(-?[0-9])|10(-[0-9])|1e(-?[0-9]))[ ·*×]*(?=\D)", text):
        scale, text = 10.0 ** int(power[1] or power[2] or power[3]), text[power.end() :]
    # The flows "m3h", "m3s", "lh" and "ls" lack their slash.
    text = re.sub(r"^(m3|l)(h|s)$", r"\1/\2", text)
    size = _liquid_column(text) or _quotient(text)
    # Without a slash or a negative exponent, an underscore divides, as in flow_m3_h. The one in
    # "pa_s" multiplies.
    if "_" in text and not re.search(r"/|-\d", text) and not _liquid_column(text):
        size = _quotient(re.sub(r"(?<!pa)_", "/", text))
    return size and size * scale


def _quotient(text: str) -> UnitSize | None:
    """Return the size of units that slashes divide, as in "kg/m/s", or None if one is unknown."""
    total = UnitSize(1)
    for position, side in enumerate(text.split("/")):
        if (size := _liquid_column(side) or _product(side)) is None:
            return None
        total = total / size if position else size
    return total


def _liquid_column(text: str) -> UnitSize | None:
    """Return the size of a pressure unit that is a height of water or mercury, or else None."""
    for liquid, specific_weight in _SPECIFIC_WEIGHTS.items():
        # The pattern is any text, which must be a unit of length, and then the liquid's name.
        match = re.fullmatch(rf" ?(.+?)[ ._-]*{unit_word(liquid)}[ .]*", text)
        if match and (height := _spellings().get(match[1])) and height.powers == METRE.powers:
            return PASCAL * (height.factor * specific_weight)
    return None


def _product(text: str) -> UnitSize | None:
    """Return the size of a product of units, as in "pa s" or "cubic feet", or None if unknown."""
    text, cubic = text.strip(" .()"), unit_word("cubic")
    if text in _spellings():
        return _spellings()[text]
    # The word for "cubic" may stand before or after the unit of length.
    if cube := re.fullmatch(rf"{cubic}[ .]*(\w+)|(\w+?)[ .]*{cubic}", text):
        edge = _spellings().get(cube[1] or cube[2])
        return edge**3 if edge and edge.powers == METRE.powers else None
    total, multiplier = UnitSize(1), 1
    for token in re.split(f"{_PRODUCT_SIGN}+", text):
        if token in ("10", "100", "1000") and multiplier == 1:  # as in ft/100 ft
            multiplier = int(token)
            continue
        # A factor is an optional multiplier (1, 10, 100 or 1000), a unit, and an optional exponent
        # (-3 to -1, 2 or 3), as in "100m", "m3" or "s^-1".
        match = re.fullmatch(r"(10{0,3})?(\D+?)\^?(-[1-3]|[23])?", token)
        if not match or match[2] not in _spellings():
            return None
        total = total * _spellings()[match[2]] ** int(match[3] or 1) * int(match[1] or 1)
    return None if token.isdecimal() else total * multiplier


@dataclass(frozen=True)
class Unit:
    """A parsed unit, with its conversion: SI value = factor × number + offset.

    Attributes:
        dimension: A key of `DIMENSIONS`.
        factor: The size of the unit in SI.
        offset: The SI value of the unit's zero. Only temperatures have an offset.
        datum: "absolute" or "gauge", for a pressure that is marked as such. For a standard flow, it
            is a key of `BASE_TEMPERATURES`. Otherwise it is empty.
        other_factor: The factor of the less usual interpretation, where the case of a prefix cannot
            be trusted, as in "ml" or "mpa". `settle_case` chooses between the two factors.
    """

    dimension: str
    factor: float
    offset: float = 0.0
    datum: str = ""
    other_factor: float | None = None

    def to_si(self, values: Floats) -> Floats:
        """Convert numbers from this unit to SI.

        Args:
            values: The numbers as they were written.

        Returns:
            The SI values, in the same shape.
        """
        return values * self.factor + self.offset


def settle_case(unit: Unit, values: Floats) -> Unit:
    """Decide from the size of the numbers whether an ambiguous prefix is milli or mega.

    The usual interpretation is taken, unless only the other puts the largest number within the
    range that occurs in pipes.

    Args:
        unit: The unit, which is ambiguous if it has an `other_factor`.
        values: The numbers that were written in the unit.

    Returns:
        The unit with the chosen factor, and without an `other_factor`.
    """
    low, high = _PLAUSIBLE_RANGES.get(unit.dimension, (0, np.inf))
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)
    factors = filter(None, (unit.factor, unit.other_factor))  # the usual one first
    options = [replace(unit, factor=factor, other_factor=None) for factor in factors]
    return next(
        (option for option in options if low <= largest * option.factor <= high), options[0]
    )


def datum_of(text: str) -> str:
    """Find whether a pressure is marked as absolute or as gauge.

    Args:
        text: A unit such as "bara", or a quantity such as "2 barg".

    Returns:
        "absolute" or "gauge", or an empty string if the text is not a marked pressure.
    """
    unit = parse_unit(text.lstrip("-+−0123456789.,' eE"), ("pressure",))
    return unit.datum if unit else ""


def is_gauge(text: str) -> bool:
    """Test whether a pressure is marked as a gauge pressure.

    Args:
        text: A unit such as "psig", or a quantity such as "2 barg".

    Returns:
        True only if the mark is written. A plain "bar" gives False.
    """
    return datum_of(text) == "gauge"


def is_mercury(text: str) -> bool:
    """Test whether a unit is the height of a column of mercury.

    Args:
        text: The unit as it was written.

    Returns:
        True for a unit such as "mmHg" or "inches of mercury".
    """
    # The text must end in a word for mercury, with at least one character before that word.
    return bool(re.search(rf".{unit_word('mercury_column')}[ .]*$", fold_accents(text)))


def refuse_absolute(name: str, given: object) -> None:
    """Refuse a pressure that is marked as absolute where a gauge pressure is needed.

    Args:
        name: The flag or the key that gave the pressure, for the message.
        given: The value that the user gave.

    Raises:
        InputError: If the value's unit is marked as absolute.
    """
    if datum_of(str(given)) == "absolute":
        raise InputError(f"{name} is a gauge pressure: take the atmosphere's off {given}.")


def normalise(text: str) -> str:
    """Replace full-width letters, superscripts and the like with ordinary characters (NFKC).

    Args:
        text: A header, a unit or a title.

    Returns:
        The text with its case kept. A power such as 10⁻³ becomes 10^-3, so that 10³ is not taken
        for the number 103.
    """
    # A caret goes between "10" and a superscript, before NFKC lowers the superscript.
    return unicodedata.normalize("NFKC", re.sub("(?<=10)(?=[⁻⁰¹²³⁴-⁹])", "^", text))


def join_feet(text: str) -> str:
    """Rewrite each length in feet and inches as a decimal number of feet.

    Args:
        text: A text that may contain lengths such as 4 ft 6 in or 4'-6".

    Returns:
        The text with "4.5 ft" in place of such a length.
    """
    return _FEET_AND_INCHES.sub(lambda x: f"{int(x[1]) + float(x[2]) / 12:.10g} ft", text)


@lru_cache(maxsize=4096)
def parse_unit(text: str, dimensions: tuple[str, ...]) -> Unit | None:
    """Parse the text of a unit.

    Args:
        text: The unit as it was written, such as "m³/h", "°C" or "kPa (abs)".
        dimensions: The keys of `DIMENSIONS` that are acceptable.

    Returns:
        The unit, or None if the text does not spell a unit of any of these dimensions.
    """
    if not 0 < len(text) <= _LONGEST_UNIT:
        return None
    written = normalise(text).strip()
    folded = fold_accents(written)
    if "temperature" in dimensions:
        for name, (factor, offset) in _TEMPERATURES.items():
            # The pattern is an optional word for "degree" and then the scale's name. The word "OK"
            # is excluded, which would match because the letter o may stand for the degree sign.
            degrees = rf"{unit_word('degree')}?[ ._]*{unit_word(name)}\.?"
            if re.fullmatch(degrees, folded) and folded not in ("ok", "ок"):
                return Unit("temperature", factor, offset)
    if "ratio" in dimensions and folded in ("-", "–", "—", "1"):
        return Unit("ratio", 1.0)
    if "standard flow" in dimensions and (standard := _standard_flow(folded)):
        return standard
    if size := SIZES[_CASE_SENSITIVE[written]] if written in _CASE_SENSITIVE else size_of(folded):
        for dimension in dimensions:
            if size.powers == DIMENSIONS[dimension][2]:
                return _with_case(Unit(dimension, size.factor), written)
    for datum in ("absolute", "gauge") if "pressure" in dimensions else ():
        # The pattern is a unit and then a mark of its datum, as in "bara" or "kpa (g)".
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
    # Before Sm³ or Nm³, the prefix M is a thousand in some places and a million in others.
    if match["metric"] and match["prefix"] == "m":
        return None
    base = "Nm³" if match["metric"] == "n" else "Sm³" if match["metric"] or match["scm"] else "SCF"
    volume = {None: 1, "k": 1e3, "m": 1e3, "mm": 1e6}[match["prefix"]] * (
        _FOOT.factor**3 if base == "SCF" else 1.0
    )
    return Unit("standard flow", volume / time.factor, datum=base)


def _with_case(unit: Unit, written: str) -> Unit:
    """Tell milli from mega by the case in which a unit was written.

    Args:
        unit: The unit as parsed from folded text, in which "ml" is the millilitre and "mpa" is the
            megapascal.
        written: The unit's text in its original case.

    Returns:
        The unit with the factor that the case implies. If the case cannot be trusted, the unit has
        the more usual factor, and the alternative as its `other_factor`.
    """
    # The text must start with "ml" as a whole word (group 1) or with "mpa", in any case, and in
    # Latin or Cyrillic letters.
    match = re.match(r"(?i)(ml|мл)(?![^\W_])|mpa|мпа", written)
    if not match or unit.dimension == "dynamic viscosity":
        return unit
    symbol = match[0]
    milli = unit.factor if match[1] else unit.factor / _MEGA_OVER_MILLI
    mega = milli * _MEGA_OVER_MILLI if match[1] else unit.factor
    if symbol in ("mL", "мл", "mPa"):
        return replace(unit, factor=milli)
    if symbol in ("MPa", "МПа") or (symbol == "ML" and written[2:] and not written[2:].isupper()):
        return replace(unit, factor=mega)
    # The water industry's megalitres a day are written in any case.
    per_day = re.search(rf"[/_ ]{unit_word('day')}$", fold_accents(written))
    if match[1] and symbol not in ("Ml", "ML") and not per_day:
        return replace(unit, factor=milli, other_factor=mega)
    return replace(unit, factor=mega, other_factor=milli)
