"""What a column can be, and what a header says: its role, its unit and its qualifiers.

A header is recognised only if all the words of its name are known, so that "Outer diameter" is
not taken for the bore. The words themselves are in calib/data/languages.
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
    """A role in plain words, and the dimensions that its unit may have.

    Attributes:
        describes: "pipe" or "fluid", if it is used wherever that is, with no route of its own.
        is_flag: A flag of the same name states it, in place of a column or a labelled cell.
        in_cells: A labelled cell may state it.
        is_steady: It is often written once, so an empty cell takes the value above.
        gives: The role that this raw reading is turned into.
        tolerance: The share by which a flag may differ from the sheet: about what moves the loss
            by 1%. It is 0 if they are not compared.
        kind: The kind of quantity that it is shown as, whose unit it sets for the results.
        goes_with: It is of use only beside this role, or for a "fitting".
        least: "zero" or "any" if it need not be above zero.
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
        return value > 0 or self.least == "any" or (self.least == "zero" and value == 0)


_of_rig = partial(Role, is_flag=True, in_cells=True, is_steady=True)
_collected = partial(Role, in_cells=True, gives="flow")
_HEAD, _LENGTH, _PRESSURE = ("length", "pressure"), ("length",), ("pressure",)
_level = partial(
    _of_rig, dimensions=_LENGTH, tolerance=0.001, kind="length", goes_with="pressure_1", least="any"
)
_of_outlet = partial(_of_rig, dimensions=_LENGTH, goes_with="fitting")
_head = partial(Role, dimensions=_HEAD, kind="head")
_VISCOSITY = ("kinematic viscosity", "dynamic viscosity")
ROLES = {
    "flow": Role("flow", ("flow", "mass flow", "standard flow"), kind="flow"),
    "speed": Role("mean speed", ("speed",), kind="speed"),
    "volume": _collected("volume collected", ("volume",), is_steady=True),
    "mass": _collected("mass collected", ("mass",), is_steady=True),
    "duration": _collected("time taken to collect it", ("duration",)),
    "head_loss": _head("loss of head or pressure"),
    "gradient": Role("loss per length", ("ratio", "pressure gradient")),
    "manometer": Role("difference of a manometer's legs", _HEAD, gives="head_loss"),
    "manometer_1": Role("one leg of a manometer", _HEAD, gives="head_loss"),
    "manometer_2": Role("its other leg", _HEAD, gives="head_loss"),
    "pressure_1": _head("upstream pressure"),
    "pressure_2": _head("downstream pressure"),
    "head_1": _head("upstream head, elevation included", gives="pressure_1"),
    "head_2": _head("downstream head, elevation included", gives="pressure_2"),
    "tap": _head("head or pressure at one of a row of taps", gives="head_loss"),
    "pitot": Role("pitot reading in a hydrant's jet", _HEAD, gives="flow"),
    "nozzle": _of_rig(
        "nozzle's bore", _LENGTH, tolerance=0.003, kind="diameter", goes_with="pitot"
    ),
    "nozzle_coefficient": _of_rig(
        "nozzle's coefficient", ("ratio",), tolerance=0.005, goes_with="pitot"
    ),
    "height_1": _level("level of the upstream gauge"),
    "height_2": _level("level of the downstream gauge"),
    "outlet_diameter": _of_outlet("outlet's bore", tolerance=0.002, kind="diameter"),
    "outlet_length": _of_outlet("length at the outlet's bore", kind="length", least="zero"),
    "diameter": _of_rig("bore", _LENGTH, "pipe", tolerance=0.002, kind="diameter"),
    "length": _of_rig("length between the gauges", _LENGTH, tolerance=0.01, kind="length"),
    "k_r": _of_rig("grain size", _LENGTH, "pipe", tolerance=0.03, kind="roughness"),
    "fluid": Role("name of the fluid", (), "fluid"),
    "temperature": _of_rig(
        "temperature", ("temperature",), "fluid", tolerance=0.005, kind="temperature"
    ),
    "density": _of_rig("density", ("density",), "fluid", tolerance=0.01, kind="density"),
    "viscosity": _of_rig("viscosity", _VISCOSITY, "fluid", tolerance=0.04),
    "pressure": _of_rig("pressure of a gas, for its density", _PRESSURE, "fluid", kind="pressure"),
    "atmosphere": _of_rig("atmospheric pressure", _PRESSURE, "fluid", kind="pressure"),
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
RIG_ROLES = tuple(name for name, role in ROLES.items() if role.is_flag)
STATED_ROLES = (*RIG_ROLES, *(n for n, role in ROLES.items() if role.in_cells and not role.is_flag))
TEXT_ROLES = ("series", "time", "fluid")
# The ways to a flow and to a loss, each with the roles that it takes.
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
# Likewise to λ and to Re.
FRICTIONS = tuple((x,) for x in ROLES if x.endswith(("friction_factor", "fanning")))
REYNOLDS = (("reynolds",), ("lg_reynolds",))
FRICTION_ERRORS = tuple(name for name in ROLES if name.endswith("friction_factor_error"))
REYNOLDS_ERRORS = ("reynolds_error", "lg_reynolds_error")
READINGS = {role for way in FLOWS + LOSSES for role in way}
RATES = ("flow", "speed", "volume", "mass", "reynolds", "lg_reynolds", "pitot")
IGNORE = "ignore"
# What --column also accepts.
ALIASES = {
    "mass_flow": "flow",
    "pressure_drop": "head_loss",
    "velocity": "speed",
    "date": "time",
    "darcy": "friction_factor",
}

_NO_UNIT = ("", "-", "–", "—", "1", "/", "dimensionless", "безразм.")
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_SCALED = re.compile(
    r"(?i)[×*^/]|\+ ?[0-9]|(?<![a-z])x ?[0-9]|[0-9] ?x\b|(?<![\w-])10{2,}\b|·10|[0-9]e-?[0-9]"
)
_STAMP = re.compile(
    r"\d+[-./]\d+[-./]\d+|\d+:\d\d|\d\d?[ -][^\W\d]{3,9}[ -]\d\d|[A-Za-z]{3,9} \d\d? \d{4}"
)
_LONGEST = 120  # characters


@dataclass(frozen=True)
class Header:
    """What a header says.

    Attributes:
        role: None if its name is not recognised. Besides `ROLES` it may be "index", "unit",
            "uncertainty" (of the column before) or "manometer_fluid".
        unit: As written, which may be empty or unknown.
        name: The qualifiers that stand in it.
        is_other: It speaks of something else than the pipe's readings, such as a pump, a
            computed value or a scale factor, so that its unit alone must not give it a role.
    """

    role: str | None = None
    unit: str = ""
    name: HeaderName = NO_NAME
    is_other: bool = False


def bare(unit: str) -> str:
    """A unit without its brackets."""
    text = unit.strip(" ()[]{},:")
    return text + (")" if text.count("(") > text.count(")") else "")


def dimension_of(unit: str) -> str | None:
    found = parse_unit(bare(unit), tuple(DIMENSIONS))
    return found.dimension if found else None


def is_unit(text: str) -> bool:
    """Whether the text, brackets aside, is a unit of any dimension."""
    return dimension_of(text) is not None


def is_reading(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit."""
    if is_number(cell):
        return True
    number, unit = split_number(cell)
    return len(cell) < 60 and is_number(number) and is_unit(unit)


def is_value(cell: str) -> bool:
    """Whether a cell is a reading, a date or a time of day."""
    return is_reading(cell) or bool(_STAMP.match(cell) and not re.search("[,;|\t]", cell))


def recognise(header: str) -> tuple[str, str] | None:
    """The role that a header names, and the text of its unit, which may be empty or unknown."""
    found = read_header(header)
    if found.role not in ROLES:
        return None
    return found.role, "" if found.role in TEXT_ROLES else found.unit


@lru_cache(maxsize=16384)
def read_header(header: str, below: str = "") -> Header:
    """What a header says. A unit that stands `below` it tells V (L) from V (m/s)."""
    text = " ".join(normalise(header).split()).strip(" #") or header.strip()
    if not text or len(text) > _LONGEST:
        return Header()
    splits = list(_splits(text))
    name, unit, _ = _name_and_unit(text)
    if unit and name and re.search(r"[(\[,]", text) and read_name(name) is None:
        splits.remove((text, "", ""))  # the m of "Left (m)" is no symbol for a mass
    for name, unit, note in splits:
        has_unit = fold(unit) not in _NO_UNIT
        if (not has_unit or is_unit(unit)) and (
            found := _with_note(name, unit if has_unit else "", note, below)
        ):
            return found
    name, unit, note = _name_and_unit(text)
    for own_name, own_unit, _ in splits if not note else ():
        in_brackets = own_unit and re.match(r" ?[(\[{,]", text[len(own_name) :])
        said = read_name(own_name) if in_brackets else None
        # A lone letter with a foreign unit is something else: V (mV) is a voltage.
        if said and not said.is_symbol and not _is_other(own_unit.replace("/", " ")):
            role = said.roles[0]
            if role == "time" or (role in ROLES and ROLES[role].dimensions):
                return Header(role, own_unit, said)
    rest = f"{name} {note}"
    ends = mentioned(rest, "qualifiers") & {"start", "end"}
    end = 1 if ends == {"start"} else 2 if ends == {"end"} else 0
    return Header(None, unit, HeaderName(end=end, fluid=fluid_in(rest)), _is_other(rest))


def split_unit(header: str) -> tuple[str, str]:
    """Any header's name, and its unit if it has a known one."""
    name, unit, _ = _name_and_unit(" ".join(normalise(header).split())[:_LONGEST])
    return name.strip(" ,"), unit


def _name_and_unit(text: str) -> tuple[str, str, str]:
    """The name, the unit and the note of a header whose words may be unknown."""
    if is_unit(text) and len(text) > 1 and not (text.isalpha() and len(text) > 4):  # not "Meter"
        return "", bare(text), ""
    return next((s for s in _splits(text) if _is_plain_unit(text, *s[:2])), (text, "", ""))


def _is_plain_unit(text: str, name: str, unit: str) -> bool:
    """After a mere space, a short word such as "in" or "h" is more likely part of the name."""
    is_marked = re.match(r" ?[(\[{,/_]", text[len(name) :])
    return is_unit(unit) and fold(unit) not in _NO_UNIT and bool(is_marked or len(unit) > 2)


def _splits(text: str) -> Iterator[tuple[str, str, str]]:
    """Each way to take the text as a name, a unit and a note, the most clearly marked first."""
    for cut in re.finditer(r"[(\[{,/:;]", text):
        name, rest = text[: cut.start()], text[cut.end() :].lstrip(" /")
        yield name, bare(rest), ""
        for end in re.finditer(r"[)\]},;]| [(\[]| [-–—] ", rest):
            yield name, bare(rest[: end.start()]), rest[end.end() :]
    yield text, "", ""
    for cut in re.finditer(r" (?:in|en|em) |[ _]|(?<=[^\x00-\u33ff])(?=[A-Za-z°])", text):
        yield text[: cut.start()], bare(text[cut.end() :]), ""


def _with_note(name: str, unit: str, note: str, below: str) -> Header | None:
    """The header, if its name is known and its note, such as "(sensor B)", changes nothing."""
    if unit and (note := note.strip(" ()[],;")) and is_unit(joined := f"{unit} {note}"):
        unit, note = joined, ""  # as in "h (mm) Hg" and "p (kPa, abs)"
    said = read_name(f"{name} {note}") if name.strip() else None
    if said is None and unit:
        remarks = " ".join([*_BRACKETS.findall(name), note]).strip()
        if remarks and not _is_other(remarks) and not fluid_in(remarks):
            said = read_name(_BRACKETS.sub(" ", name))
    if said is None:
        return None
    for role in _in_order(said, unit or below):
        if said.is_thousandfold:
            return None if unit else Header(role, "m/km", said)
        if not unit or _accepts(role, unit):
            return Header(role, unit, said)
    return None


def _in_order(said: HeaderName, unit: str) -> list[str]:
    """The roles that a name can have, those that suit the unit first."""
    if fold(unit) in _NO_UNIT:
        return sorted(said.roles, key=lambda role: role not in ("index", "series"))
    return sorted(said.roles, key=lambda role: not _accepts(role, unit))


def _accepts(role: str, unit: str) -> bool:
    if role in ("uncertainty", "manometer_fluid"):
        return True
    dimensions = ("duration",) if role == "time" else ROLES.get(role, Role("")).dimensions
    return parse_unit(unit, dimensions) is not None


def _is_other(text: str) -> bool:
    said = mentioned(re.sub(r"(?i)\bu\b", " ", text), "qualifiers")
    return bool(said & {"other", "error", "uncertainty"} or _SCALED.search(text))


def fluid_in(text: str) -> str:
    """The fluid that a text mentions, or else nothing."""
    return min(mentioned(text, "fluids"), default="")


@lru_cache(maxsize=16384)
def network_header(header: str) -> tuple[str, str] | None:
    """What a header of a network's readings names, such as "node" or "flow error", and its unit."""
    text = " ".join(normalise(header).split())
    for name, unit, note in _splits(text) if len(text) <= _LONGEST else ():
        in_brackets = unit and re.match(r" ?[(\[]", text[len(name) :]) and ")" not in unit
        if (unit and not is_unit(unit) and not in_brackets) or _is_other(note):
            continue
        if name.strip()[:1].isalpha() and (role := key_of(name, "network")):
            return role, unit
        terms = lexicon("network", "qualifiers").segment(name) or []
        keys = [{key for _, key in tags} for _, tags in terms]
        rest = [each for each in keys if not each & {"error", "uncertainty"}]
        if len(rest) < len(keys):
            rest = [each for each in rest if "filler" not in each]
            of = [key for each in rest for key in sorted(each & {"pressure", "head", "flow"})]
            if len(of) == len(rest) <= 1:
                return " ".join([*of, "error"]), unit
    return None
