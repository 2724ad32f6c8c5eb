"""What all of a network's reading files share, and EPANET's own calibration files."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib._files import PathLike
from calib.data.columns.numbers import Cells
from calib.data.columns.times import Times, clock_seconds
from calib.data.columns.units import fold, parse_unit, settle_case
from calib.data.tables.files import read_bytes
from calib.data.tables.records import Records
from calib.data.tables.text import decode
from calib.errors import InputError, errors_about
from calib.laws.law import Floats
from calib.network.model.formulas import FLOW_UNITS
from calib.network.model.layout import Layout, Mask, some
from calib.network.readings.files.headers import as_length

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
        errors: The standard errors that the file states, in `error_unit`, or NaN.
    """

    name: str
    quantity: str
    unit: str
    by_id: bool
    column: int
    header: str
    times: Times
    rows: NDArray[np.intp]
    lines: NDArray[np.intp]
    cells: Cells
    values: Floats
    cases: Cells | str = ""
    flagged: Mask | bool = False
    errors: Floats | float = np.nan
    error_unit: str = ""
    drives: bool = False

    def locate(self, place: int = 0) -> str:
        return f"line {self.lines[place]}" + f', column "{self.header}"' * bool(self.header)


@dataclass
class LogFile:
    """A file's channels, the lines left out of it, and notes on how it was read."""

    name: str
    sha256: str
    channels: list[Channel] = field(default_factory=list)
    left_out: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def distinct(cells: Cells) -> tuple[NDArray[np.intp], list[str]]:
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
