"""What the headers of a network's tables say. The words are in calib/data/languages."""

import re

from calib.data.columns import vocabulary
from calib.data.columns.units import DIMENSIONS, parse_unit

# What a logger can read. These are roles of a header, and words of a column "type" or "kind".
KINDS = ("pressure", "head", "level", "flow", "demand", "inflow", "state", "speed", "setting")
AT_LINKS = ("flow", "inflow", "state", "speed", "setting")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # a spreadsheet would run a cell that starts so


def role_of(header: str) -> tuple[str, str]:
    """What a header names and its unit, or two empty strings."""
    return (header.strip()[:1].isalpha() and vocabulary.network_header(header)) or ("", "")


def kind_named(text: str) -> str:
    """The one of `KINDS` that a word such as "Pressure" or "Status" stands for, or nothing."""
    role, unit = role_of(text)
    return role if role in KINDS and not unit else ""


def is_unit(text: str) -> bool:
    return parse_unit(as_length(text), tuple(DIMENSIONS)) is not None


def as_length(unit: str) -> str:
    """A column of water is a head, and so is a height above a datum: "m H2O" and "mAOD" are m."""
    marks = r"h2o|w\.?c\.?|ws|c\.?a\.?|ce|вод\.? ?ст\.?|aod|ahd|asl|head|hd"
    return re.sub(rf"(?i)(?<=\S)[\s.]*({marks})$", "", unit)


def split_unit(header: str) -> tuple[str, str]:
    """A logger's name and its unit, from "J1 (m)", "J1, L/s" or "J1_bar".

    Without brackets a short ending is part of the name: T1_L is a level, and not in litres.
    """
    found = re.fullmatch(r"(.+?)\s*(?:[(\[（](.+)[)\]）]|, *(\S.*))", header[:200])
    if found and is_unit(unit := (found[2] or found[3]).strip()):
        return found[1], unit
    name, unit = vocabulary.split_unit(header)
    is_clear = unit == "m" or (len(unit) > 2 and parse_unit(unit, ("pressure", "flow")))
    return (name, unit) if name and is_clear else (header, "")


def quoted(text: str) -> str:
    """A name as a cell of a sheet that is written for the user to fill in."""
    return "'" + text if _FORMULA.match(text) else text


def unquoted(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell
