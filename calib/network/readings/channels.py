"""What the readers of a network's files share: headers, times, units and channels.

A channel is the series of values that one file holds under one name. EPANET's calibration files
need nothing more than this module, so they are read here too.
"""

import hashlib
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib._words import some
from calib.data.columns import vocabulary
from calib.data.columns.numbers import Cells
from calib.data.columns.times import (
    DAY,
    HOUR,
    Times,
    clock_seconds,
    looks_dated,
    parse_dates,
    parse_times,
)
from calib.data.columns.units import DIMENSIONS, fold, parse_unit, settle_case
from calib.data.tables.files import decode, read_bytes
from calib.data.tables.records import Records
from calib.errors import InputError, errors_about
from calib.inference.arrays import Indices, Mask
from calib.laws.law import Floats
from calib.network.model.layout import FLOW_UNITS, Layout
from calib.predict import FitWarning

# The quantities that a logger can read. Each is a role that a header can have, and a word that a
# column "type" or "kind" can contain.
KINDS = ("pressure", "head", "level", "flow", "demand", "inflow", "state", "speed", "setting")
# These quantities belong to a link. The others belong to a node.
AT_LINKS = ("flow", "inflow", "state", "speed", "setting")
# This matches the start of a cell that a spreadsheet would run as a formula, after any apostrophes.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")

# Messages show the form of a date by this example.
_DATE_EXAMPLE = "as in 2026-05-01 06:00"

# The marks in a column of quality begin with these words for good readings and for bad ones.
_GOOD = ("good", "ok", "valid", "normal", "true", "192")
_BAD = (
    "bad",
    "invalid",
    "suspect",
    "error",
    "fail",
    "uncertain",
    "questionable",
    "missing",
    "comm",
    "offline",
    "stale",
    "fault",
    "false",
    "not ",
)
# Without brackets, an ending of up to this many characters is part of a name, unless it is "m".
_MAX_AMBIGUOUS_SUFFIX = 2
# OPC's quality codes mean a good reading from this value upward.
_OPC_GOOD = 192
# A number with this many digits or more is not taken for an OPC quality code.
_OPC_DIGITS_LIMIT = 4


def role_of(header: str) -> tuple[str, str]:
    """Recognise a column's header.

    Args:
        header: The header's text.

    Returns:
        The column's role, such as "pressure" or "time", and its unit. Both are empty if the header
        is not recognised.
    """
    return (header.strip()[:1].isalpha() and vocabulary.network_header(header)) or ("", "")


def kind_named(text: str) -> str:
    """Return the quantity that a word names.

    Args:
        text: A word such as "Pressure" or "Status".

    Returns:
        One of `KINDS`, or "" if the text names none of them or includes a unit.
    """
    role, unit = role_of(text)
    return role if role in KINDS and not unit else ""


def is_unit(text: str) -> bool:
    """Return whether a text is a unit.

    Args:
        text: The text, such as "L/s" or "m H2O".

    Returns:
        True for a known unit of any dimension.
    """
    return parse_unit(as_length(text), tuple(DIMENSIONS)) is not None


def as_length(unit: str) -> str:
    """Turn a unit of water column into a unit of length, since in a network it is a head.

    Args:
        unit: A unit such as "m H2O".

    Returns:
        The unit without its mark of a water column, such as "m". Other units are unchanged.
    """
    marks = r"h2o|w\.?c\.?|ws|c\.?a\.?|ce|вод\.? ?ст\.?"
    return re.sub(rf"(?i)(?<=\S)[\s.]*({marks})$", "", unit)


def split_unit(header: str) -> tuple[str, str]:
    """Split a header into a logger's name and its unit.

    Without brackets, a short ending is part of the name: T1_L is a level, and is not in litres.

    Args:
        header: A header such as "J1 (m)", "J1, L/s" or "J1_bar".

    Returns:
        The name and the unit, or the whole header and "" if it has no unit.
    """
    match = re.fullmatch(r"(.+?)\s*(?:[(\[（](.+)[)\]）]|, *(\S.*))", header[:200])
    if match and is_unit(unit := (match[2] or match[3]).strip()):
        return match[1], unit
    name, unit = vocabulary.split_unit(header)
    is_clear = unit == "m" or (
        len(unit) > _MAX_AMBIGUOUS_SUFFIX and parse_unit(unit, ("pressure", "flow"))
    )
    return (name, unit) if name and is_clear else (header, "")


def quoted(text: str) -> str:
    """Protect a cell of a sheet that is written for the user from being run as a formula.

    Args:
        text: The cell's text, such as a logger's name.

    Returns:
        The text, with an apostrophe in front if it starts like a formula.
    """
    return "'" + text if _FORMULA.match(text) else text


def unquoted(cell: str) -> str:
    """Undo `quoted`.

    Args:
        cell: The cell's text as it was read.

    Returns:
        The text without the protecting apostrophe, if it has one.
    """
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def may_be_numbers(cells: Cells) -> bool:
    """Return whether a column of times is worth parsing as numbers.

    Trying a million dates as numbers would take longer than all the rest of the reading.

    Args:
        cells: The column's cells.

    Returns:
        False if any of the first 20 cells looks like a date.
    """
    return not any(map(looks_dated, cells[:20].tolist()))


def parse_moment(flag: str, given: object, order: str | None) -> pd.Timestamp:
    """Parse a date and time that the user gave as an option.

    Args:
        flag: The option's name, for messages.
        given: The date, as text or as a datetime.
        order: "dmy" or "mdy", if the user has said which.

    Returns:
        The moment. It has a time zone only if one was given.

    Raises:
        InputError: If the text is no date, or could have either the day or the month first.
    """
    if isinstance(given, datetime):
        return pd.Timestamp(given)
    if not (parsed := parse_dates([str(given).strip()], order)) or parsed.month_first is not None:
        ambiguity = " That could have the day or the month first." if parsed else ""
        raise InputError(f"{flag} needs a date, {_DATE_EXAMPLE}, not {given!r}.{ambiguity}")
    moment = pd.Timestamp(parsed.seconds[0], unit="s")
    return (
        moment.tz_localize("UTC").tz_convert(int(parsed.offset))
        if parsed.basis == "utc"
        else moment
    )


def read_times(
    cells: Cells,
    numbers: Floats | None,
    unit: str,
    order: str | None,
    dated: bool,
    locate: Callable[[int], str],
) -> Times:
    """Read a column of times, which may be dates or times since the start.

    Args:
        cells: The column's cells.
        numbers: The cells as numbers, with NaN for any other cell; or None if the cells are dates.
        unit: The unit in the header, or "". Bare numbers with no unit are hours.
        order: "dmy" or "mdy", if the user has said which.
        dated: Whether the user gave --start, so that the cells must be dates.
        locate: Describes the place of a row in the file, for messages.

    Returns:
        The times in seconds, with NaN for an empty cell.

    Raises:
        InputError: If a cell is no time, the unit is not one of time, dates are needed and are
            missing, or only some of the dates have a time zone.
    """
    filled = cells != ""
    numbers = np.full(len(cells), np.nan) if numbers is None else np.where(filled, numbers, np.nan)
    times = parse_times(cells, numbers, "" if dated else unit, order)
    if times.basis == "elapsed" and filled.any():
        if dated:
            raise InputError(
                f"{locate(int(filled.argmax()))}: with --start, it needs dates, {_DATE_EXAMPLE}."
            )
        if unit and ":" not in unit and not parse_unit(unit, ("duration",)):
            raise InputError(f"{locate(0)}: {unit!r} is not a unit of time.")
        # Bare numbers are hours.
        if not unit:
            times = replace(
                times, seconds=np.where(np.isnan(numbers), times.seconds, HOUR * numbers)
            )
    for row in np.flatnonzero(np.isnan(times.seconds) & filled)[:1].tolist():
        wanted = "a time since the start, such as 6.5 or 6:30, or a date"
        wanted = wanted if times.basis == "elapsed" else f"a date like {times.example}"
        raise InputError(f"{locate(row)}: {str(cells[row])[:40]!r} is not {wanted}.")
    if (unzoned := np.isnan(times.offsets) & filled).any():
        with_zone, without_zone = cells[filled & ~unzoned][0], cells[unzoned][0]
        raise InputError(f"only one of {with_zone} and {without_zone} has a time zone.")
    return times


def day_comes_first(columns: Sequence[Times], start: float | None) -> bool | None:
    """Decide whether dates such as 01/05/2026 have the day first.

    The right order is the one that begins on the day of --start, or else the one that leaves no day
    empty, or else the one whose span contains --start.

    Args:
        columns: All the columns of dates.
        start: The moment of --start in seconds since 1970, or None.

    Returns:
        True for the day first, False for the month first, or None if the readings cannot show it.
    """
    orders = [
        np.concatenate(
            [t.seconds if day or t.month_first is None else t.month_first for t in columns]
        )
        for day in (True, False)
    ]
    stamps = [np.unique(seconds[np.isfinite(seconds)]) for seconds in orders]
    unbroken = [bool(np.diff(each).max(initial=0) < DAY) for each in stamps]
    tests = [unbroken]
    if start is not None:
        tests.insert(0, [0 <= each[0] - start < DAY for each in stamps])
        tests.append([each[0] <= start <= each[-1] for each in stamps])
    for day, month in tests:
        if day != month:
            return bool(day)
    # If neither order leaves a day empty, the log is of one day, and the order hardly matters.
    return True if all(unbroken) and start is None else None


@dataclass(frozen=True, kw_only=True)
class Channel:
    """The values that one file holds under one name, as they are written there.

    The arrays from `rows` onward have one element for each value.

    Attributes:
        name: The logger's name, or an ID of the model.
        quantity: What the file says that the values are, or "" if it does not say.
        unit: The unit that the file states, or "".
        by_id: Whether the file gives `name` as an ID of the model. Otherwise it is a logger's name.
        column: The index of the values' column in the table.
        header: That column's header.
        times: The table's column of times, which several channels may share.
        rows: The index of each value in `times`.
        lines: The line number of each value in the file.
        cells: The text of each value.
        values: The numbers in the file's unit, with NaN where a cell is no number.
        cases: The case of each value, such as a hydrant test's name, or "" for none.
        flagged: Whether the export itself marks each value as bad.
        errors: The standard errors that the file states, in `error_unit`, or NaN.
        error_unit: The unit of `errors`, or "" if it is the unit of the values.
        drives: Whether the form of the file implies that the channel sets a boundary.
        is_of_test: Whether the channel comes from a sheet of hydrant tests, and so from no logger.
    """

    name: str
    quantity: str
    unit: str
    by_id: bool
    column: int
    header: str
    times: Times
    rows: Indices
    lines: Indices
    cells: Cells
    values: Floats
    cases: Cells | str = ""
    flagged: Mask | bool = False
    errors: Floats | float = np.nan
    error_unit: str = ""
    drives: bool = False
    is_of_test: bool = False

    def locate(self, place: int = 0) -> str:
        """Describe where a value is in the file, for a message.

        Args:
            place: The index of the value in the channel.

        Returns:
            The line number, and the column's header if it has one.
        """
        return f"line {self.lines[place]}" + (f', column "{self.header}"' if self.header else "")


@dataclass
class LogFile:
    """What was read from one file, or from one of several tables in a file.

    Attributes:
        name: The name by which messages refer to the file or the table.
        sha256: The checksum of the file.
        channels: The channels that it holds.
        left_out: The `line` and the `reason` of each row that was left out.
        notes: Remarks for the user on how the file was read.
        warnings: The warnings that arose in reading it.
    """

    name: str
    sha256: str
    channels: list[Channel] = field(default_factory=list)
    left_out: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)


def distinct(cells: Cells) -> tuple[Indices, list[str]]:
    """Find the distinct texts in a column, so that each needs to be parsed only once.

    Args:
        cells: The column's cells.

    Returns:
        Each cell's index among the distinct texts, and those texts in order of first appearance.
    """
    codes, texts = pd.factorize(cells.astype(object))
    return codes, list(texts)


def column_unit(records: Records, column: int, header_unit: str, cell_units: Cells | None) -> str:
    """Return the single unit of a column, from its header or from cells such as "3.2 bar".

    Args:
        records: The table as text.
        column: The index of the column.
        header_unit: The unit in the header, or "".
        cell_units: The unit written in each cell, or None if no cell has one.

    Returns:
        The unit, or "" if none is stated.

    Raises:
        InputError: If the column has more than one unit.
    """
    units = [header_unit, *([] if cell_units is None else distinct(cell_units)[1])]
    if len(different := list({fold(unit): unit for unit in units if unit}.values())) > 1:
        raise InputError(
            f'column "{records.headers[column]}" is in {some(different)}. Give it one unit.'
        )
    return "".join(different)


def flagged_as_bad(cells: Cells) -> Mask | None:
    """Read a column of quality marks.

    Numbers are understood only as OPC's codes, in which 192 and above is good, and only if 192
    occurs. In other schemes 0 may mean either good or bad.

    Args:
        cells: The column's cells.

    Returns:
        A mask of the rows that are marked as bad, or None if the marks are not understood.
    """
    codes, marks = distinct(cells)
    marks = [fold(mark) for mark in marks]
    if not any(mark.startswith(_GOOD + _BAD) for mark in marks):
        return None
    bad = [mark.startswith(_BAD) or ("192" in marks and _is_bad_opc_code(mark)) for mark in marks]
    return np.array(bad)[codes]


def _is_bad_opc_code(mark: str) -> bool:
    """Return whether a quality mark is a number below OPC's codes for a good reading."""
    return mark.isdecimal() and len(mark) < _OPC_DIGITS_LIMIT and int(mark) < _OPC_GOOD


def to_si(
    layout: Layout, quantity: str, unit: str | None, values: Floats | None = None
) -> float | None:
    """Return the factor that converts a unit to metres of head or to m³/s.

    Args:
        layout: The model's layout, which gives its units and the pressure of a metre of head.
        quantity: What is measured. "flow", "inflow" and "demand" are flows, and any other quantity
            is a length or a pressure.
        unit: The unit, or None for the model's unit.
        values: The values in that unit. Where the capitals are ambiguous, as in ml/d, the size of
            the values decides.

    Returns:
        The factor, or None if the unit does not suit the quantity or is an absolute pressure.
    """
    if quantity in ("flow", "inflow", "demand"):
        if (unit or layout.flow_unit).upper() in FLOW_UNITS:
            return FLOW_UNITS[(unit or layout.flow_unit).upper()]
        parsed = parse_unit(unit or "", ("flow",))
    else:
        parsed = parse_unit(as_length(unit or model_unit(layout, quantity)), ("length", "pressure"))
    if not parsed or parsed.datum == "absolute":
        return None
    parsed = parsed if values is None else settle_case(parsed, values)
    return parsed.factor / (layout.pascals_per_metre if parsed.dimension == "pressure" else 1)


def model_unit(layout: Layout, quantity: str) -> str:
    """Return the unit in which EPANET gives a quantity for this model.

    Args:
        layout: The model's nodes and links.
        quantity: What is measured, such as "flow", "pressure" or "head".

    Returns:
        The name of the model's unit of flow, of pressure or of length.
    """
    if quantity in ("flow", "inflow", "demand"):
        return layout.flow_unit
    if quantity == "pressure":
        return layout.pressure_unit
    return "m" if layout.length_unit == 1 else "ft"


def read_epanet(path: PathLike, quantity: str, layout: Layout, encoding: str | None) -> LogFile:
    """Read one of EPANET's calibration files.

    Each line has a location, a time and a value in the model's units. A line with no location
    belongs to the location above it.

    Args:
        path: The file.
        quantity: What the file holds: "pressure", "head" or "flow".
        layout: The model's nodes and links.
        encoding: The file's text encoding, or None to detect it.

    Returns:
        The file with one channel for each location.

    Raises:
        InputError: If the quantity is none of these, the file cannot be read, or a line is
            malformed.
    """  # noqa: DOC501
    name, place = Path(path).name, ""
    if quantity not in ("pressure", "head", "flow"):
        raise InputError(
            f"{name}: a calibration file holds pressure, head or flow, not {quantity!r}."
        )
    with errors_about(name):
        content = read_bytes(Path(path))
        text = decode(content, encoding)[0]
    rows_by_place: dict[str, list[tuple[int, float, float]]] = {}
    for line, line_text in enumerate(text.splitlines(), 1):
        if not (words := line_text.partition(";")[0].split()):
            continue
        try:
            # An ID with only one number after it is a damaged line, not a time and a value.
            is_id = words[0] in layout.nodes or words[0] in layout.links
            damaged = len(words) == 2 and line_text[0].strip() and is_id
            place = words[0] if len(words) == 3 else place
            if len(words) not in (2, 3) or not place or damaged:
                raise ValueError
            time = clock_seconds(words[-2]) if ":" in words[-2] else 3600 * float(words[-2])
            if not np.isfinite(time + (value := float(words[-1]))):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{name}, line {line}: expected a location, a time and a value, or an indented "
                f"time and value, not {line_text.strip()[:60]!r}."
            ) from None
        rows_by_place.setdefault(place, []).append((line, time, value))
    source = LogFile(name, hashlib.sha256(content).hexdigest())
    for place, rows in rows_by_place.items():
        lines, times, values = np.array(rows).T
        channel = Channel(
            name=place,
            quantity=quantity,
            unit=model_unit(layout, quantity),
            by_id=True,
            column=0,
            header="",
            times=Times(times),
            rows=np.arange(len(rows)),
            lines=lines.astype(np.intp),
            cells=values.astype(str),
            values=values,
        )
        source.channels.append(channel)
    source.notes.append(f"{name}: {quantity}, in the model's units.")
    return source
