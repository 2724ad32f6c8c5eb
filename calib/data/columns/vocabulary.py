"""The roles that a column can have, and the reading of a header as a role with a unit.

A header is split into a name, a unit and perhaps a note, as in "Flow (L/s), sensor B". It is
recognised only if all the words of its name are known, so that "Outer diameter" is not taken for
the bore. The words themselves are in calib/data/languages.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Literal

from calib.data.columns.names import (
    NO_NAME,
    HeaderName,
    fold,
    key_of,
    lexicon,
    mentioned,
    read_name,
)
from calib.data.columns.numbers import is_number, split_number
from calib.data.columns.units import DIMENSIONS, normalise, parse_unit


@dataclass(frozen=True)
class Role:
    """The properties of a role, which is the quantity that a column holds.

    Attributes:
        description: The role in plain words, for the user.
        dimensions: The keys of `DIMENSIONS` that the unit may have. It is empty for no unit.
        describes: "pipe" or "fluid" if the role describes that, and is used wherever the pipe or
            the fluid is, whichever columns give the measurement.
        is_flag: Whether a flag of the same name can replace a column or a labelled cell.
        in_cells: Whether a labelled cell may state the quantity.
        is_steady: Whether the quantity is often written once, so that an empty cell takes the value
            above it.
        gives: For a raw reading, the role that it is converted to.
        tolerance: The relative difference that is allowed between a flag and the sheet, which is
            about what moves the loss by 1%. It is 0 if the two are not compared.
        kind: The kind of quantity, a key of `METRIC`, whose unit in the results this role sets.
        goes_with: The role beside which alone this role is of use, or "fitting" if it is of use
            only for a fitting.
        least: "zero" if the value may be zero, and "any" if it may also be negative. By default the
            value must be above zero.
    """

    description: str
    dimensions: tuple[str, ...] = ()
    describes: Literal["", "pipe", "fluid"] = ""
    is_flag: bool = False
    in_cells: bool = False
    is_steady: bool = False
    gives: str = ""
    tolerance: float = 0.0
    kind: str = ""
    goes_with: str = ""
    least: Literal["", "zero", "any"] = ""

    def allows(self, value: float) -> bool:
        """Test whether a value has a sign that this role permits.

        Args:
            value: The value in SI.

        Returns:
            True if the value is above zero, or if `least` permits it.
        """
        return value > 0 or self.least == "any" or (self.least == "zero" and value == 0)


_rig_role = partial(Role, is_flag=True, in_cells=True, is_steady=True)
_collection_role = partial(Role, in_cells=True, gives="flow")
_HEAD, _LENGTH, _PRESSURE = ("length", "pressure"), ("length",), ("pressure",)
_level_role = partial(
    _rig_role,
    dimensions=_LENGTH,
    tolerance=0.001,
    kind="length",
    goes_with="pressure_1",
    least="any",
)
_outlet_role = partial(_rig_role, dimensions=_LENGTH, goes_with="fitting")
_head_role = partial(Role, dimensions=_HEAD, kind="head")
_VISCOSITY = ("kinematic viscosity", "dynamic viscosity")
ROLES = {
    "flow": Role("flow", ("flow", "mass flow", "standard flow"), kind="flow"),
    "speed": Role("mean speed", ("speed",), kind="speed"),
    "volume": _collection_role("volume collected", ("volume",), is_steady=True),
    "mass": _collection_role("mass collected", ("mass",), is_steady=True),
    "duration": _collection_role("time taken to collect it", ("duration",)),
    "head_loss": _head_role("loss of head or pressure"),
    "gradient": Role("loss per length", ("ratio", "pressure gradient")),
    "manometer": Role("difference of a manometer's legs", _HEAD, gives="head_loss"),
    "manometer_1": Role("one leg of a manometer", _HEAD, gives="head_loss"),
    "manometer_2": Role("its other leg", _HEAD, gives="head_loss"),
    "pressure_1": _head_role("upstream pressure"),
    "pressure_2": _head_role("downstream pressure"),
    "head_1": _head_role("upstream head, elevation included", gives="pressure_1"),
    "head_2": _head_role("downstream head, elevation included", gives="pressure_2"),
    "tap": _head_role("head or pressure at one of a row of taps", gives="head_loss"),
    "pitot": Role("pitot reading in a hydrant's jet", _HEAD, gives="flow"),
    "nozzle": _rig_role(
        "nozzle's bore", _LENGTH, tolerance=0.003, kind="diameter", goes_with="pitot"
    ),
    "nozzle_coefficient": _rig_role(
        "nozzle's coefficient", ("ratio",), tolerance=0.005, goes_with="pitot"
    ),
    "height_1": _level_role("level of the upstream gauge"),
    "height_2": _level_role("level of the downstream gauge"),
    "outlet_diameter": _outlet_role("outlet's bore", tolerance=0.002, kind="diameter"),
    "outlet_length": _outlet_role("length at the outlet's bore", kind="length", least="zero"),
    "diameter": _rig_role("bore", _LENGTH, "pipe", tolerance=0.002, kind="diameter"),
    "length": _rig_role("length between the gauges", _LENGTH, tolerance=0.01, kind="length"),
    "k_r": _rig_role("grain size", _LENGTH, "pipe", tolerance=0.03, kind="roughness"),
    "fluid": Role("name of the fluid", (), "fluid"),
    "temperature": _rig_role(
        "temperature", ("temperature",), "fluid", tolerance=0.005, kind="temperature"
    ),
    "density": _rig_role("density", ("density",), "fluid", tolerance=0.01, kind="density"),
    "viscosity": _rig_role("viscosity", _VISCOSITY, "fluid", tolerance=0.04),
    "pressure": _rig_role(
        "pressure of a gas, for its density", _PRESSURE, "fluid", kind="pressure"
    ),
    "atmosphere": _rig_role("atmospheric pressure", _PRESSURE, "fluid", kind="pressure"),
    "reynolds": Role("Reynolds number"),
    "lg_reynolds": Role("lg Re"),
    "friction_factor": Role("Darcy's friction factor λ"),
    "fanning": Role("Fanning's friction factor"),
    "100_friction_factor": Role("100 λ"),
    "lg_friction_factor": Role("lg λ"),
    "lg_100_friction_factor": Role("lg(100 λ)"),
    "flow_error": Role("error of the flow", ("flow", "mass flow", "speed", "ratio")),
    "head_loss_error": Role("error of the loss", (*_HEAD, "ratio")),
    "friction_factor_error": Role("error of λ", ("ratio",)),
    "100_friction_factor_error": Role("error of 100 λ", ("ratio",)),
    "lg_friction_factor_error": Role("error of lg λ or of lg(100 λ)"),
    "reynolds_error": Role("error of Re", ("ratio",)),
    "lg_reynolds_error": Role("error of lg Re"),
    "series": Role("name of the pipe or series", (), "pipe"),
    "time": Role("date or time"),
}
# A flag can state the rig's roles, and a labelled cell can state those and a few more.
RIG_ROLES = tuple(name for name, role in ROLES.items() if role.is_flag)
STATED_ROLES = (*RIG_ROLES, *(n for n, role in ROLES.items() if role.in_cells and not role.is_flag))
TEXT_ROLES = ("series", "time", "fluid")
# Each tuple below is a set of roles that together give a flow, or together give a loss.
METERED = (("flow",), ("volume", "duration"), ("mass", "duration"), ("speed",))
FLOWS = (*METERED, ("pitot",))
LOSSES = (
    ("head_loss",),
    ("manometer",),
    ("manometer_1", "manometer_2"),
    ("pressure_1", "pressure_2"),
    ("head_1", "head_2"),
    ("pressure_1", "head_2"),
    ("head_1", "pressure_2"),
    ("gradient",),
    ("tap",),
)
# Each of these roles gives λ, or gives Re.
FRICTIONS = tuple((x,) for x in ROLES if x.endswith(("friction_factor", "fanning")))
REYNOLDS = (("reynolds",), ("lg_reynolds",))
FRICTION_ERRORS = tuple(name for name in ROLES if name.endswith("friction_factor_error"))
REYNOLDS_ERRORS = ("reynolds_error", "lg_reynolds_error")
READINGS = {role for way in FLOWS + LOSSES for role in way}
# These roles measure how much flows. A header with one of them marks a table of measurements.
RATES = ("flow", "speed", "volume", "mass", "reynolds", "lg_reynolds", "pitot")
IGNORE = "ignore"
# --column also accepts these names for roles.
ALIASES = {
    "mass_flow": "flow",
    "pressure_drop": "head_loss",
    "velocity": "speed",
    "date": "time",
    "darcy": "friction_factor",
}

_NO_UNIT = ("", "-", "–", "—", "1", "/", "dimensionless", "безразм.")
# Matches an innermost pair of round, square or curly brackets. The group is the text inside.
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
# Matches a sign of arithmetic or of a scale factor in a header: one of × * ^ /, a plus before a
# digit, an x beside a digit ("x10", "10x"), a power of ten from 100 up ("100", "1000"), "·10", or
# an exponent ("1e-3").
_SCALED = re.compile(
    r"(?i)[×*^/]|\+ ?[0-9]|(?<![a-z])x ?[0-9]|[0-9] ?x\b|(?<![\w-])10{2,}\b|·10|[0-9]e-?[0-9]"
)
# Matches the start of a date or a time, such as "2026-01-05", "6:30", "5 Jan 26" or "Jan 5 2026".
_TIME_STAMP = re.compile(
    r"\d+[-./]\d+[-./]\d+|\d+:\d\d|\d\d?[ -][^\W\d]{3,9}[ -]\d\d|[A-Za-z]{3,9} \d\d? \d{4}"
)
_LONGEST_HEADER = 120  # characters; a longer text is not recognised as a header
_READING_LENGTH_LIMIT = 60  # characters; a number with its unit must be shorter
# A header of more letters than this, such as "Meter", is a name even if it spells a unit.
_LONGEST_UNIT_SYMBOL = 4
# After a mere space, a unit of up to this many characters is taken as part of an unknown name.
_LONGEST_AMBIGUOUS_UNIT = 2


@dataclass(frozen=True)
class Header:
    """The meaning of a header.

    Attributes:
        role: A key of `ROLES`, or None if the name is not recognised. It may also be "index" (a
            row's number), "unit", "uncertainty" (of the column before) or "manometer_fluid".
        unit: The unit as it was written, which may be empty or unknown.
        name: The qualifiers in the header's name.
        is_other: Whether the header speaks of something other than the pipe's readings, such as a
            pump, a computed value or a scale factor. Its unit alone must then not give it a role.
    """

    role: str | None = None
    unit: str = ""
    name: HeaderName = NO_NAME
    is_other: bool = False


def strip_brackets(unit: str) -> str:
    """Remove the brackets and the punctuation around a unit.

    Args:
        unit: A text such as "(L/s)" or "[kPa(g)]".

    Returns:
        The unit alone. A round bracket that opens inside the unit stays closed, as in "kPa(g)".
    """
    text = unit.strip(" ()[]{},:")
    return text + (")" if text.count("(") > text.count(")") else "")


def dimension_of(unit: str) -> str | None:
    """Find the dimension of a unit.

    Args:
        unit: The unit's text, with or without brackets.

    Returns:
        A key of `DIMENSIONS`, or None if the text is not a known unit.
    """
    parsed = parse_unit(strip_brackets(unit), tuple(DIMENSIONS))
    return parsed.dimension if parsed else None


def is_unit(text: str) -> bool:
    """Test whether a text is a unit of any dimension.

    Args:
        text: The text, with or without brackets.

    Returns:
        True for a known unit. A dash or "1" counts, as the unit of a ratio.
    """
    return dimension_of(text) is not None


def is_reading(cell: str) -> bool:
    """Test whether a cell is a number, with or without a unit.

    Args:
        cell: The cell's text.

    Returns:
        True for a text such as "3.2" or "3.2 bar".
    """
    if is_number(cell):
        return True
    number, unit = split_number(cell)
    return len(cell) < _READING_LENGTH_LIMIT and is_number(number) and is_unit(unit)


def is_value(cell: str) -> bool:
    """Test whether a cell is a reading, a date or a time of day.

    Args:
        cell: The cell's text.

    Returns:
        True for a reading, or for a text that starts with a date or a time and contains no comma,
        semicolon, bar or tab that might separate further fields.
    """
    return is_reading(cell) or bool(_TIME_STAMP.match(cell) and not re.search("[,;|\t]", cell))


def recognise(header: str) -> tuple[str, str] | None:
    """Find the role and the unit that a header names.

    Args:
        header: The header's text.

    Returns:
        A key of `ROLES` and the unit's text, or None if the header names no such role. The unit may
        be empty or unknown, and is always empty for `TEXT_ROLES`.
    """
    meaning = read_header(header)
    if meaning.role not in ROLES:
        return None
    return meaning.role, "" if meaning.role in TEXT_ROLES else meaning.unit


@lru_cache(maxsize=16384)
def read_header(header: str, below: str = "") -> Header:
    """Interpret a header.

    Each way to split the text into a name, a unit and a note is tried in turn. The first split with
    a known name and a suitable unit, or no unit, is taken. Failing that, a known name with an
    unknown unit keeps its role, so that the user can be asked for the unit.

    Args:
        header: The header's text.
        below: A unit that stands under the header or with its value. It tells V in litres from V in
            m/s when the header has no unit, but is not copied to the result.

    Returns:
        The meaning. An unrecognised header has no role, but still has any known unit, the end of
        the pipe and the fluid that it mentions.
    """
    text = " ".join(normalise(header).split()).strip(" #") or header.strip()
    if not text or len(text) > _LONGEST_HEADER:
        return Header()
    splits = list(_splits(text))
    name, unit, _ = _name_and_unit(text)
    if unit and name and re.search(r"[(\[,]", text) and read_name(name) is None:
        splits.remove((text, "", ""))  # the m of "Left (m)" is no symbol for a mass
    for name, unit, note in splits:
        has_unit = fold(unit) not in _NO_UNIT
        if (not has_unit or is_unit(unit)) and (
            meaning := _with_note(name, unit if has_unit else "", note, below)
        ):
            return meaning
    name, unit, note = _name_and_unit(text)
    for split_name, split_unit_text, _ in splits if not note else ():
        # An unknown unit is accepted after a known name, if a bracket or a comma marks it.
        in_brackets = split_unit_text and re.match(r" ?[(\[{,]", text[len(split_name) :])
        parsed_name = read_name(split_name) if in_brackets else None
        # A symbol with an unsuitable unit means something else: V (mV) is a voltage.
        if (
            parsed_name
            and not parsed_name.is_symbol
            and not _is_other(split_unit_text.replace("/", " "))
        ):
            role = parsed_name.roles[0]
            if role == "time" or (role in ROLES and ROLES[role].dimensions):
                return Header(role, split_unit_text, parsed_name)
    words = f"{name} {note}"
    ends = mentioned(words, "qualifiers") & {"start", "end"}
    end = 1 if ends == {"start"} else 2 if ends == {"end"} else 0
    return Header(None, unit, HeaderName(end=end, fluid=fluid_in(words)), _is_other(words))


def split_unit(header: str) -> tuple[str, str]:
    """Split any header into its name and its unit, even if the name is unknown.

    Args:
        header: The header's text.

    Returns:
        The name and the unit. If there is no known unit, the name is the whole header and the unit
        is empty.
    """
    name, unit, _ = _name_and_unit(" ".join(normalise(header).split())[:_LONGEST_HEADER])
    return name.strip(" ,"), unit


def _name_and_unit(text: str) -> tuple[str, str, str]:
    """Return the name, the unit and the note of a header whose words may be unknown."""
    if (
        is_unit(text)
        and len(text) > 1
        and not (text.isalpha() and len(text) > _LONGEST_UNIT_SYMBOL)
    ):
        return "", strip_brackets(text), ""
    return next((s for s in _splits(text) if _is_plain_unit(text, *s[:2])), (text, "", ""))


def _is_plain_unit(text: str, name: str, unit: str) -> bool:
    """Return whether `unit`, which follows `name` in the header `text`, is clearly a unit.

    After a mere space, a short word such as "in" or "h" is more likely part of the name.
    """
    # A unit is marked if an opening bracket, a comma, a slash or an underscore precedes it.
    is_marked = re.match(r" ?[(\[{,/_]", text[len(name) :])
    return (
        is_unit(unit)
        and fold(unit) not in _NO_UNIT
        and bool(is_marked or len(unit) > _LONGEST_AMBIGUOUS_UNIT)
    )


def _splits(text: str) -> Iterator[tuple[str, str, str]]:
    """Yield each way to split a header into name, unit and note, the most clearly marked first."""
    # First the name ends at an opening bracket, a comma, a slash, a colon or a semicolon.
    for cut in re.finditer(r"[(\[{,/:;]", text):
        name, rest = text[: cut.start()], text[cut.end() :].lstrip(" /")
        yield name, strip_brackets(rest), ""
        # A note starts after a closing bracket, a comma, a semicolon, a further opening bracket
        # after a space, or a dash between spaces.
        for end in re.finditer(r"[)\]},;]| [(\[]| [-–—] ", rest):
            yield name, strip_brackets(rest[: end.start()]), rest[end.end() :]
    yield text, "", ""
    # Last, the name ends at the word "in" (or "en" or "em"), at a space or an underscore, or where
    # a Chinese character meets a Latin letter or a degree sign.
    for cut in re.finditer(r" (?:in|en|em) |[ _]|(?<=[^\x00-\u33ff])(?=[A-Za-z°])", text):
        yield text[: cut.start()], strip_brackets(text[cut.end() :]), ""


def _with_note(name: str, unit: str, note: str, below: str) -> Header | None:
    """Interpret one split of a header.

    Args:
        name: The text that is taken for the name.
        unit: The text that is taken for the unit, or an empty string.
        note: The text after the unit. It may complete the unit or the name. A remark such as
            "(sensor B)" is ignored, unless it speaks of a fluid or of another quantity.
        below: The unit under the header, which ranks the roles if `unit` is empty.

    Returns:
        The meaning, or None if the name is unknown or none of its roles suits the unit.
    """
    if unit and (note := note.strip(" ()[],;")) and is_unit(joined := f"{unit} {note}"):
        unit, note = joined, ""  # as in "h (mm) Hg" and "p (kPa, abs)"
    parsed_name = read_name(f"{name} {note}") if name.strip() else None
    if parsed_name is None and unit:
        remarks = " ".join([*_BRACKETS.findall(name), note]).strip()
        if remarks and not _is_other(remarks) and not fluid_in(remarks):
            parsed_name = read_name(_BRACKETS.sub(" ", name))
    if parsed_name is None:
        return None
    for role in _ranked_roles(parsed_name, unit or below):
        if parsed_name.is_thousandfold:
            return None if unit else Header(role, "m/km", parsed_name)
        if not unit or _accepts(role, unit):
            return Header(role, unit, parsed_name)
    return None


def _ranked_roles(parsed_name: HeaderName, unit: str) -> list[str]:
    """Return a name's roles, with those that suit the unit first.

    Without a unit, the roles "index" and "series" come first.
    """
    if fold(unit) in _NO_UNIT:
        return sorted(parsed_name.roles, key=lambda role: role not in ("index", "series"))
    return sorted(parsed_name.roles, key=lambda role: not _accepts(role, unit))


def _accepts(role: str, unit: str) -> bool:
    """Return whether a column of this role may have this unit."""
    if role in ("uncertainty", "manometer_fluid"):
        return True
    dimensions = ("duration",) if role == "time" else ROLES.get(role, Role("")).dimensions
    return parse_unit(unit, dimensions) is not None


def _is_other(text: str) -> bool:
    """Return whether a text speaks of another quantity, of an error or of a scale factor."""
    # The single letter u is dropped, since it need not be an uncertainty, as "U tube" shows.
    qualifiers = mentioned(re.sub(r"(?i)\bu\b", " ", text), "qualifiers")
    return bool(qualifiers & {"other", "error", "uncertainty"} or _SCALED.search(text))


def fluid_in(text: str) -> str:
    """Find the fluid that a text mentions.

    Args:
        text: A header, a label or a title.

    Returns:
        The fluid's key in the language files, or an empty string. Of several fluids, the first in
        alphabetical order is returned.
    """
    return min(mentioned(text, "fluids"), default="")


@lru_cache(maxsize=16384)
def network_header(header: str) -> tuple[str, str] | None:
    """Interpret a header in a table of a network's readings.

    Args:
        header: The header's text.

    Returns:
        The role and the unit's text, or None if the header is not recognised. The role is a key of
        the [network] section of the language files, such as "node", or else "error", "pressure
        error", "head error" or "flow error".
    """
    text = " ".join(normalise(header).split())
    for name, unit, note in _splits(text) if len(text) <= _LONGEST_HEADER else ():
        # An unknown unit is accepted if a round or square bracket opens it.
        in_brackets = unit and re.match(r" ?[(\[]", text[len(name) :]) and ")" not in unit
        if (unit and not is_unit(unit) and not in_brackets) or _is_other(note):
            continue
        if name.strip()[:1].isalpha() and (role := key_of(name, "network")):
            return role, unit
        terms = lexicon("network", "qualifiers").segment(name) or []
        keys = [{key for _, key in tags} for _, tags in terms]
        other_terms = [term_keys for term_keys in keys if not term_keys & {"error", "uncertainty"}]
        if len(other_terms) < len(keys):
            other_terms = [term_keys for term_keys in other_terms if "filler" not in term_keys]
            quantities = [
                key
                for term_keys in other_terms
                for key in sorted(term_keys & {"pressure", "head", "flow"})
            ]
            if len(quantities) == len(other_terms) <= 1:
                return " ".join([*quantities, "error"]), unit
    return None
