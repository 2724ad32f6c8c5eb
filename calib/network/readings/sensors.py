"""Reading and writing the sensors' file, which says where each logger is and what it reads."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from calib.data.columns.amounts import parse_quantity
from calib.data.columns.numbers import is_number, parse_number
from calib.data.columns.units import fold
from calib.data.tables.files import Data
from calib.data.tables.records import read_records
from calib.errors import InputError, errors_about
from calib.network.model.layout import Layout
from calib.network.readings.channels import (
    KINDS,
    LogFile,
    as_length,
    is_unit,
    kind_named,
    quoted,
    role_of,
    split_unit,
    unquoted,
)

# Loggers of these kinds can only drive the model, and are never compared with it.
ALWAYS_DRIVE = ("inflow", "state", "speed", "setting")
SENSOR_KINDS = tuple(kind for kind in KINDS if kind != "demand")
# The pattern that the header of each column matches.
_COLUMNS = {
    "name": "name|(logger|sensor|tag|column|channel|point)( (name|id))?",
    "id": "((model|epanet|element) )?id|element|location",
    "node": "(node|junction)( ?id)?",
    "link": "(link|pipe)( ?id)?",
    "kind": "kind|type|quantity",
    "unit": "units?",
    "height": "((logger|sensor) )?height",
    "elevation": "((logger|sensor) )?elevation",
    "drives": "drives?( model)?|driving|boundary",
    "scale": "scale|factor|multiplier",
    "clock": "clock( ahead)?",
    "error": "error|uncertainty|sigma|sd",
    "note": "notes?|comments?|remarks?|description",
}
# These columns occur in tables of readings too, so they can be named in any language that those
# tables can. Each role there maps to the role here.
_AS_IN_READINGS = {"logger": "name", "type": "kind"} | {
    r: r for r in ("id", "node", "link", "unit", "error")
}
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0", "-")
# The limit on the size of a number in the file, in metres, in seconds or as a factor.
_LARGEST = 1e8
# These cells count as empty in a column of numbers.
_BLANK = ("", "-", "–", "n/a")
# These words in the column "kind" say that the logger is not used.
_UNUSED = ("ignore", "none", "unused", "-")
# A header with this many characters or more is not matched against `_COLUMNS`.
_HEADER_LENGTH_LIMIT = 80


@dataclass(frozen=True)
class Sensor:
    """One row of the sensors' file.

    Attributes:
        name: The logger's name in the readings.
        id: The ID of the node or the link in the model. If it is empty, the logger is not used.
        kind: One of `SENSOR_KINDS`. It may be empty if the readings state the quantity.
        unit: The unit of the logger's values. It may be empty if the readings state it.
        height: The logger's height above its node (m), or None.
        elevation: The logger's elevation above the model's datum (m), in place of `height`.
        drives: Whether the logger sets a boundary of the model, instead of being compared with it.
        scale: A factor on the values. It is -1 for a meter that faces against its link, or for a
            state in which 1 means off.
        clock: The seconds by which the logger's clock is ahead.
        error: The standard error of a reading as it was typed, such as "0.1 m" or "2 %".
        note: Free text. A proposal says here what it rests on.
        where: The row's file and line, for messages.
        is_guessed: Whether the row is a proposal whose kind or unit is a guess.
    """

    name: str
    id: str = ""
    kind: str = ""
    unit: str = ""
    height: float | None = None
    elevation: float | None = None
    drives: bool = False
    scale: float = 1.0
    clock: float = 0.0
    error: str = ""
    note: str = ""
    where: str = field(default="", compare=False)
    is_guessed: bool = field(default=False, compare=False)


def read_sensors(data: Data, layout: Layout, encoding: str | None) -> tuple[list[Sensor], LogFile]:
    """Read a sensors' file.

    Args:
        data: The file, or the same table as a DataFrame.
        layout: The model's layout. If the model is in metres, a height needs no unit.
        encoding: The file's text encoding, or None to detect it.

    Returns:
        The file's rows, and the file as a source that has notes but no readings.

    Raises:
        InputError: If the needed columns are missing, a column is there twice, or a row is invalid.
    """
    records = read_records(data, _is_header, encoding)
    source, columns, units = LogFile(records.name, records.sha256), {}, {}
    for j, header in enumerate(records.headers):
        role, unit = _role(header)
        if role in columns and role != "note":
            raise InputError(f"{records.name}: two columns are both {role}. Keep one.")
        if role:
            columns[role], units[role] = j, unit
    if not columns:
        raise InputError(
            f'{records.name}: a sensors\' file needs the columns "name" and "id", and usually '
            '"kind" and "unit". `calib network sensors` writes one to edit.'
        )
    if unused := [header for header in records.headers if header and not _role(header)[0]]:
        source.notes.append(f"{records.name}: columns not used: {'; '.join(unused)}.")
    sensors: list[Sensor] = []
    for line, row in zip(records.lines.tolist(), records.cells.tolist(), strict=True):
        where = f"{records.name}, line {line}"
        cells = dict.fromkeys(_COLUMNS, "") | {r: unquoted(row[j]) for r, j in columns.items()}
        if not sensors and not any(cells[role] for role in ("name", "id", "node", "link")):
            units |= {
                r: cell.strip("()[] ") for r, cell in cells.items() if is_unit(cell.strip("()[] "))
            }
            # This is a row of units under the header.
            continue
        with errors_about(where):
            sensors.append(_sensor(cells, units, layout, where))
    return sensors, source


def sensors_csv(sensors: Sequence[Sensor]) -> str:
    """Write sensors in the form of a sensors' file.

    Args:
        sensors: The rows to write.

    Returns:
        The text of a CSV file. The columns for the scale, the clock and the error are included only
        if some logger needs them.
    """
    rows = [
        {
            "name": quoted(sensor.name),
            "id": quoted(sensor.id),
            "kind": sensor.kind,
            "unit": quoted(sensor.unit),
            "height (m)": "" if sensor.height is None else f"{sensor.height:.10g}",
            "elevation (m)": "" if sensor.elevation is None else f"{sensor.elevation:.10g}",
            "drives": ("yes" if sensor.drives else "no") if sensor.id else "",
            "scale": "" if sensor.scale == 1 else f"{sensor.scale:.10g}",
            "clock (s)": f"{sensor.clock:.10g}" if sensor.clock else "",
            "error": quoted(sensor.error),
            "note": quoted(sensor.note),
        }
        for sensor in [Sensor(""), *sensors]
    ]
    rare = [key for key in ("scale", "clock (s)", "error") if not any(row[key] for row in rows)]
    text = io.StringIO()
    headers = [key for key in rows[0] if key not in rare]
    writer = csv.DictWriter(text, headers, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows[1:])
    return text.getvalue()


def _role(header: str) -> tuple[str, str]:
    """Return the key of `_COLUMNS` that a header names, or "", and the header's unit."""
    name, unit = split_unit(header) if len(header) < _HEADER_LENGTH_LIMIT else ("", "")
    words = " ".join(fold(name).replace("_", " ").split())
    # The unit may follow without brackets, as in height_m.
    if match := re.fullmatch(r"(.*(?:height|elevation)) (m|ft|maod)", words):
        words, unit = match[1], match[2]
    role = next((role for role, form in _COLUMNS.items() if re.fullmatch(form, words)), "")
    return role or _AS_IN_READINGS.get(role_of(header)[0], ""), unit


def _is_header(cells: list[str]) -> bool:
    """Return whether a row has both a header for the loggers' names and a header for IDs."""
    roles = {_role(cell)[0] for cell in cells}
    return "name" in roles and bool(roles & {"id", "node", "link"})


def _sensor(
    cells: Mapping[str, str], units: Mapping[str, str], layout: Layout, where: str
) -> Sensor:
    """Parse one row of the sensors' file.

    Args:
        cells: The row's text under each key of `_COLUMNS`.
        units: The unit that the heading gives to each column of the file.
        layout: The model's nodes and links.
        where: The row's file and line.

    Returns:
        The sensor. It has no ID if the row says that the logger is not used.

    Raises:
        InputError: If a cell is invalid, or two cells contradict each other.
    """
    places = {cells[role] for role in ("id", "node", "link")} - {"", "-"}
    if not cells["name"]:
        raise InputError("the logger has no name.")
    if not places or fold(cells["kind"]) in _UNUSED:
        return Sensor(cells["name"], note=cells["note"], where=where)
    if len(places) > 1:
        raise InputError("it has two IDs. Give each its own row.")
    kind = kind_named(cells["kind"])
    if cells["kind"] and kind not in SENSOR_KINDS:
        raise InputError(f"the kind is one of {', '.join(SENSOR_KINDS)}, not {cells['kind']!r}.")
    if (drives := fold(cells["drives"])) not in ("", *_YES, *_NO):
        raise InputError(f'"drives" is yes or no, not {cells["drives"]!r}.')
    if drives in _NO and kind in ALWAYS_DRIVE and kind != "inflow":
        return Sensor(cells["name"], note=cells["note"], where=where)
    if fold(cells["height"]) not in _BLANK and fold(cells["elevation"]) not in _BLANK:
        raise InputError("give the height above the node, or the elevation, but not both.")

    def quantity(role: str, dimension: str, default_unit: str = "") -> float | None:
        if fold(text := cells[role]) in _BLANK:
            return None
        unit = (units[role] or default_unit) if is_number(text) else ""
        value = parse_quantity(f"the {role}", as_length(f"{text} {unit}".strip()), dimension)[0]
        if abs(value) > _LARGEST:
            raise InputError(f"the {role}, {text}, is too large.")
        return value

    # If the model is in feet, the unit of a height must be stated.
    length_unit = "m" if layout.length_unit == 1 else ""
    if not 0 < abs(scale := parse_number(cells["scale"] or "1", "the scale")) < _LARGEST:
        raise InputError(f"the scale cannot be {scale:g}.")
    error_unit = units["error"] if is_number(cells["error"]) else ""
    return Sensor(
        name=cells["name"],
        id=places.pop(),
        kind="flow" if kind == "inflow" and drives in _NO else kind,
        unit=cells["unit"].strip("()[] -–"),
        height=quantity("height", "length", length_unit),
        elevation=quantity("elevation", "length", length_unit),
        drives=drives in _YES or (not drives and kind in ALWAYS_DRIVE),
        scale=scale,
        clock=quantity("clock", "duration") or 0.0,
        error=f"{cells['error']} {error_unit}".strip(),
        note=cells["note"],
        where=where,
    )
