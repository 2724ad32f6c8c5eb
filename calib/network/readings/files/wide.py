"""A table with a column for each logger, as SCADA systems and loggers' own software export it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.numbers import Cells, is_number
from calib.data.columns.times import Times, looks_dated, looks_like_clock, past_midnight
from calib.data.columns.units import fold
from calib.data.tables.grid import TEXT
from calib.data.tables.records import Records
from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.model.layout import Layout
from calib.network.readings.channels import (
    KINDS,
    Channel,
    LogFile,
    column_unit,
    distinct,
    flagged_as_bad,
    may_be_numbers,
    read_times,
    role_of,
    split_unit,
)
from calib.network.settings import LogSettings

_VALUE = re.compile(r"(?i)[ ._]+valuey?$")  # as in "J1 Value"
_QUALITY = re.compile(r"(?i)(^|[ ._])(quality|qual|flag|status)$")
_STATUS = re.compile(r"(?i)(^|[ ._])status$")


@dataclass(frozen=True)
class _Column:
    """What the header, and any rows under it that hold no readings, say of a column."""

    name: str
    role: str
    unit: str


def is_wide(cells: list[str], is_name: Callable[[str], bool]) -> bool:
    """Whether a line is such a table's header: it has a time, or mostly names of loggers."""
    filled = [cell for cell in cells if cell]
    if any(looks_dated(cell) or looks_like_clock(cell) for cell in filled):
        return False
    if len(filled) > 1 and any(role_of(cell)[0] in ("time", "date") for cell in filled):
        return True
    names = sum(map(is_name, filled[:20]))
    return names >= max(len(filled[:20]) / 2, 2 if any(cells[:1]) else 1)


def with_header(records: Records) -> Records:
    """Where no line reads as a header, the fullest one above the first date is taken."""
    head = records.cells[:200].tolist()
    first = next((j for j, row in enumerate(head) if any(map(looks_dated, row))), 0)
    if not first:
        return records
    top = max(range(first), key=lambda j: sum(map(bool, head[j])))
    return replace(records.take(slice(top + 1, None)), headers=head[top])


def read_wide(
    records: Records,
    layout: Layout,
    settings: LogSettings,
    is_known: Callable[[str], bool],
    owner: str,
) -> LogFile:
    """Read it as a channel for each column.

    Args:
        is_known: Whether the model or the sensors' file has a name, which then stays whole.
        owner: The name of the logger, if the header only says "pressure" or "value".
    """
    source = LogFile(records.name, records.sha256)
    records, columns = _describe(records, is_known)
    clocks = _time_columns(records, columns)
    cases = next((j for j, column in enumerate(columns) if column.role == "case"), None)
    # Rows with no times can differ only by their case, or by what a sensors' file lets drive them.
    is_one_state = cases is not None or len(records.lines) == 1
    if not (clocks or settings.sensors is not None or (settings.wide and is_one_state)):
        raise InputError(
            'it needs a column "time" and one for each logger; or a column "node" or "link", and '
            'one such as "pressure (m)", "head (ft)" or "flow (L/s)". For one of EPANET\'s '
            f"calibration files, say what it holds, as in pressure={records.name}."
        )
    records = _without_footer(records, clocks, source)
    taken = {cases, *(j for pair in clocks for j in pair)}
    filled = (records.cells != "").any(axis=0)
    logged = [j for j, c in enumerate(columns) if j not in taken and (filled[j] or c.name)]
    flagged = {
        j - 1: bad
        for j in logged
        if columns[j].role in ("quality", "state") or _QUALITY.search(columns[j].name)
        if j - 1 in logged and not is_known(columns[j].name)
        if not _is_own_state(columns[j], columns[j - 1], records.cells[:, j], layout)
        if (bad := flagged_as_bad(records.cells[:, j])) is not None
    }
    logged = [j for j in logged if j - 1 not in flagged]
    records, written = records.without_units(logged)
    hours = [pair[-1] for pair in clocks if may_be_numbers(records.cells[:, pair[0]])]
    numbers, notes = records.numbers([*logged, *hours], settings.decimal)
    source.notes += notes
    times = {
        pair[0]: _read_clock(records, pair, numbers.get(pair[-1]), columns[pair[-1]].unit, settings)
        for pair in clocks
    } or {0: Times(np.zeros(len(records.lines)))}
    named = None if cases is None else records.cells[:, cases]
    if not (clocks or is_one_state):
        named = np.strings.add("line ", records.lines.astype(TEXT))
        source.notes.append(f"{records.name}: with no times, each row is a case of its own.")
    seen: dict[tuple[str, str], int] = {}
    for j in logged:
        clock = max((k for k in times if k < j), default=min(times))
        name, quantity = _name(records, columns, j, clock, owner), columns[j].role
        quantity = quantity if quantity in KINDS else ""
        if (other := seen.setdefault((name, quantity), j)) != j:
            raise InputError(f"columns {other + 1} and {j + 1} are both {name!r}. Rename one.")
        cells, timed = records.cells[:, j], np.isfinite(times[clock].seconds)
        for row in np.flatnonzero(~timed & (cells != ""))[:1].tolist():
            raise InputError(f"{records.locate(row, j)}: this reading has no time.")
        rows = np.flatnonzero(timed)
        channel = Channel(
            name=name,
            quantity=quantity,
            unit=column_unit(records, j, columns[j].unit, written.get(j)),
            by_id=False,
            column=j,
            header=records.headers[j] or name,
            times=times[clock],
            rows=rows,
            lines=records.lines[rows],
            cells=cells[rows],
            values=numbers[j][rows],
            cases="" if named is None else named[rows],
            flagged=flagged[j][rows] if j in flagged else False,
        )
        source.channels += [channel] if rows.size else []
    return source


def _is_own_state(column: _Column, before: _Column, cells: Cells, layout: Layout) -> bool:
    """Whether TRUE and FALSE under "PU1 Status" are a link's state, and not a mark of quality.

    They mark the column `before` only if the header says "quality", or names nothing else.
    """
    if not {fold(cell) for cell in distinct(cells)[1]} <= {"true", "false", ""}:
        return False
    if column.role == "quality" or (column.role != "state" and not _STATUS.search(column.name)):
        return False
    subject = fold(_STATUS.sub("", column.name))
    is_link = subject in map(fold, layout.links) and subject not in map(fold, layout.nodes)
    return is_link or subject not in ("", fold(before.name))


def _describe(records: Records, is_known: Callable[[str], bool]) -> tuple[Records, list[_Column]]:
    """Read the header, and take away the rows of units or descriptions under it."""
    columns = []
    for header in records.headers:
        role, unit = role_of(header)
        if is_known(header) and role not in ("time", "date"):
            columns.append(
                _Column(header, "", split_unit(header)[1] if header[-1:] in ")]" else "")
            )
        elif role:
            columns.append(_Column("", role, unit))
        else:
            name, unit = split_unit(header)
            columns.append(_Column(name if is_known(name) else _VALUE.sub("", name), "", unit))
    rows, units = records.below_heading([c.unit for c in columns], range(len(columns)))
    for line in records.cells[: len(records.lines) - len(rows.lines)].tolist():
        for j, cell in enumerate(line):
            columns[j] = _Column(columns[j].name, role_of(cell)[0] or columns[j].role, units[j])
    return rows, columns


def _time_columns(records: Records, columns: list[_Column]) -> list[tuple[int, ...]]:
    """Each column of times, or a column of dates with the one of clock times that follows it."""
    firsts = [next((cell for cell in cells if cell), "") for cells in records.cells[:50].T.tolist()]
    found: list[tuple[int, ...]] = []
    for j, (column, cell) in enumerate(zip(columns, firsts, strict=True)):
        after_date = found[-1:] == [(j - 1,)] and looks_dated(firsts[j - 1])
        if after_date and ":" not in firsts[j - 1] and looks_like_clock(cell):
            found[-1] = (j - 1, j)
        elif column.role in ("time", "date") or looks_dated(cell) or looks_like_clock(cell):
            found.append((j,))
    return found


def _without_footer(records: Records, clocks: list[tuple[int, ...]], source: LogFile) -> Records:
    """Take away the last rows if they have no time: totals, means or a word of farewell."""
    stamps = records.cells[-20:, [j for pair in clocks for j in pair]].tolist()
    count = 0
    while clocks and stamps and not any(map(_is_time, stamps.pop())):
        count += 1
    end = len(records.lines) - count
    if not count or not end:
        return records
    source.left_out += [
        {"line": n, "reason": "it has no time"} for n in records.lines[end:].tolist()
    ]
    return records.take(slice(end))


def _is_time(cell: str) -> bool:
    return is_number(cell) or looks_dated(cell) or bool(re.search(r"\d:\d\d", cell))


def _read_clock(
    records: Records,
    pair: tuple[int, ...],
    numbers: Floats | None,
    unit: str,
    settings: LogSettings,
) -> Times:
    cells = records.cells[:, pair[-1]]
    if len(pair) == 2:
        days = records.cells[:, pair[0]]  # which some reports write only when it changes
        days = days[np.maximum.accumulate(np.where(days != "", np.arange(len(days)), 0))]
        cells = np.where(cells != "", days + " " + cells, "")
    dated = settings.start is not None
    times = read_times(
        cells, numbers, unit, settings.dates, dated, lambda row: records.locate(row, pair[-1])
    )
    if all(map(looks_like_clock, cells[:20].tolist())):
        return Times(past_midnight(times.seconds))
    return times


def _name(records: Records, columns: list[_Column], j: int, clock: int, owner: str) -> str:
    """A column with no name of its own has that over its times, or is the file's one logger."""
    if name := columns[j].name:
        return name
    if columns[clock].name and not records.headers[j]:
        return columns[clock].name
    return owner if columns[j].role in ("value", *KINDS) else f"column {j + 1}"
