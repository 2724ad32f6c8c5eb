"""What all of a network's reading files share: headers, times, units, and channels of values.

EPANET's own calibration files need no more than that, and are read here.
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

# What a logger can read. These are roles of a header, and words of a column "type" or "kind".
KINDS = ("pressure", "head", "level", "flow", "demand", "inflow", "state", "speed", "setting")
AT_LINKS = ("flow", "inflow", "state", "speed", "setting")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # a spreadsheet would run a cell that starts so

_FORM = "as in 2026-05-01 06:00"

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
    """In a network a column of water is a head: "m H2O" is m."""
    marks = r"h2o|w\.?c\.?|ws|c\.?a\.?|ce|вод\.? ?ст\.?"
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


def may_be_numbers(cells: Cells) -> bool:
    """Trying a million dates as numbers would take longer than all the rest."""
    return not any(map(looks_dated, cells[:20].tolist()))


def parse_moment(flag: str, given: object, order: str | None) -> pd.Timestamp:
    """A date typed after a flag. It has a time zone only if one was typed."""
    if isinstance(given, datetime):
        return pd.Timestamp(given)
    if not (found := parse_dates([str(given).strip()], order)) or found.month_first is not None:
        doubt = " That could have the day or the month first." if found else ""
        raise InputError(f"{flag} needs a date, {_FORM}, not {given!r}.{doubt}")
    moment = pd.Timestamp(found.seconds[0], unit="s")
    return (
        moment.tz_localize("UTC").tz_convert(int(found.offset)) if found.basis == "utc" else moment
    )


def read_times(
    cells: Cells,
    numbers: Floats | None,
    unit: str,
    order: str | None,
    dated: bool,
    locate: Callable[[int], str],
) -> Times:
    """Read a column of times.

    Args:
        numbers: The cells as numbers, NaN where they are none; None if they are all dates.
        unit: The header's, if it has one.
        order: "dmy" or "mdy", if the user has said which.
        dated: Whether the user gave --start, so that these must be dates.
    """
    filled = cells != ""
    numbers = np.full(len(cells), np.nan) if numbers is None else np.where(filled, numbers, np.nan)
    times = parse_times(cells, numbers, "" if dated else unit, order)
    if times.basis == "elapsed" and filled.any():
        if dated:
            raise InputError(
                f"{locate(int(filled.argmax()))}: with --start, it needs dates, {_FORM}."
            )
        if unit and ":" not in unit and not parse_unit(unit, ("duration",)):
            raise InputError(f"{locate(0)}: {unit!r} is not a unit of time.")
        if not unit:  # bare numbers are hours
            times = replace(
                times, seconds=np.where(np.isnan(numbers), times.seconds, HOUR * numbers)
            )
    for row in np.flatnonzero(np.isnan(times.seconds) & filled)[:1].tolist():
        wanted = "a time since the start, such as 6.5 or 6:30, or a date"
        wanted = wanted if times.basis == "elapsed" else f"a date like {times.example}"
        raise InputError(f"{locate(row)}: {str(cells[row])[:40]!r} is not {wanted}.")
    if (unzoned := np.isnan(times.offsets) & filled).any():
        zoned, plain = cells[filled & ~unzoned][0], cells[unzoned][0]
        raise InputError(f"only one of {zoned} and {plain} has a time zone.")
    return times


def day_comes_first(columns: Sequence[Times], start: float | None) -> bool | None:
    """Whether dates such as 01/05/2026 have the day first; None if the readings cannot show it.

    The right order begins on the day of --start, or else is the one that leaves no day empty.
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
    return True if all(unbroken) and start is None else None  # one day's log: it hardly matters


@dataclass(frozen=True, kw_only=True)
class Channel:
    """What one file holds under one name, as it is written there. The arrays are of one length.

    Attributes:
        quantity: What the file says that it is, if it does. So is the `unit`.
        by_id: Whether the file gives `name` as an ID of the model. Otherwise it is a logger's.
        column: Its number in the file, and `header` its header.
        rows: The places of its values in `times`.
        cells: The text of the `values`, which are NaN where a cell is no number.
        flagged: Where the export itself marks a value as bad.
        drives: Whether the file's very form says that it sets a boundary.
        is_of_test: Whether it comes from a sheet of hydrant tests, and so is no logger's.
        errors: The standard errors that the file states, in `error_unit`, or NaN.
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
        return f"line {self.lines[place]}" + (f', column "{self.header}"' if self.header else "")


@dataclass
class LogFile:
    """A file's channels, the lines left out of it, and notes on how it was read."""

    name: str
    sha256: str
    channels: list[Channel] = field(default_factory=list)
    left_out: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[FitWarning] = field(default_factory=list)


def distinct(cells: Cells) -> tuple[Indices, list[str]]:
    """Each cell's place among the different cells, and those, so that each is parsed once."""
    codes, texts = pd.factorize(cells.astype(object))
    return codes, list(texts)


def column_unit(records: Records, j: int, headed: str, written: Cells | None) -> str:
    """A column's one unit, from its header or from cells such as "3.2 bar"."""
    units = [headed, *([] if written is None else distinct(written)[1])]
    if len(found := list({fold(unit): unit for unit in units if unit}.values())) > 1:
        raise InputError(f'column "{records.headers[j]}" is in {some(found)}. Give it one unit.')
    return "".join(found)


def flagged_as_bad(cells: Cells) -> Mask | None:
    """The rows that a column of quality marks condemns. None if its marks are not understood.

    Numbers are understood only as OPC's, where 192 and above is good: elsewhere 0 may be either.
    """
    codes, marks = distinct(cells)
    marks = [fold(mark) for mark in marks]
    if not any(mark.startswith(_GOOD + _BAD) for mark in marks):
        return None
    bad = [mark.startswith(_BAD) or ("192" in marks and _below_good(mark)) for mark in marks]
    return np.array(bad)[codes]


def _below_good(mark: str) -> bool:
    return mark.isdecimal() and len(mark) < 4 and int(mark) < 192


def to_si(
    layout: Layout, quantity: str, unit: str | None, values: Floats | None = None
) -> float | None:
    """The factor to metres of head or to m³/s. None as the unit stands for the model's own.

    Where capitals leave a doubt, as in ml/d, the size of the `values` settles it.
    """
    if quantity in ("flow", "inflow", "demand"):
        if (unit or layout.flow_unit).upper() in FLOW_UNITS:
            return FLOW_UNITS[(unit or layout.flow_unit).upper()]
        found = parse_unit(unit or "", ("flow",))
    else:
        found = parse_unit(as_length(unit or model_unit(layout, quantity)), ("length", "pressure"))
    if not found or found.datum == "absolute":
        return None
    found = found if values is None else settle_case(found, values)
    return found.factor / (layout.pascals_per_metre if found.dimension == "pressure" else 1)


def model_unit(layout: Layout, quantity: str) -> str:
    """The unit in which EPANET gives this quantity for this model."""
    if quantity in ("flow", "inflow", "demand"):
        return layout.flow_unit
    if quantity == "pressure":
        return layout.pressure_unit
    return "m" if layout.length_unit == 1 else "ft"


def read_epanet(path: PathLike, quantity: str, layout: Layout, encoding: str | None) -> LogFile:
    """Lines of a location, a time and a value, in the model's units; a location carries down."""
    name, place = Path(path).name, ""
    if quantity not in ("pressure", "head", "flow"):
        raise InputError(
            f"{name}: a calibration file holds pressure, head or flow, not {quantity!r}."
        )
    with errors_about(name):
        content = read_bytes(Path(path))
        text = decode(content, encoding)[0]
    found: dict[str, list[tuple[int, float, float]]] = {}
    for line, whole in enumerate(text.splitlines(), 1):
        if not (words := whole.partition(";")[0].split()):
            continue
        try:
            # An ID with only one number after it is a damaged line, not a time and a value.
            is_id = words[0] in layout.nodes or words[0] in layout.links
            damaged = len(words) == 2 and whole[0].strip() and is_id
            place = words[0] if len(words) == 3 else place
            if len(words) not in (2, 3) or not place or damaged:
                raise ValueError
            time = clock_seconds(words[-2]) if ":" in words[-2] else 3600 * float(words[-2])
            if not np.isfinite(time + (value := float(words[-1]))):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{name}, line {line}: expected a location, a time and a value, or an indented "
                f"time and value, not {whole.strip()[:60]!r}."
            ) from None
        found.setdefault(place, []).append((line, time, value))
    source = LogFile(name, hashlib.sha256(content).hexdigest())
    for place, rows in found.items():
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
