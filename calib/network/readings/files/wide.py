"""The reader of wide tables, which have a column for each logger.

SCADA systems and the software of loggers export this form.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.numbers import Cells, is_number
from calib.data.columns.times import Times, looks_dated, looks_like_clock, unwrap_midnight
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

_CELLS_SAMPLED = 20  # of a row or a column, to judge what kind of cells it holds
_ROWS_ABOVE_DATA = 200  # the first date is sought among so many rows
_ROWS_FOR_FIRST_VALUES = 50  # each column's first value is sought among so many rows
# This ending is removed from a logger's name, as in "J1 Value" or "J1 ValueY".
_VALUE = re.compile(r"(?i)[ ._]+valuey?$")
# A column whose name ends like this may mark the quality of the column before it.
_QUALITY = re.compile(r"(?i)(^|[ ._])(quality|qual|flag|status)$")
# A column whose name ends like this may instead be the state of a link.
_STATUS = re.compile(r"(?i)(^|[ ._])status$")


@dataclass(frozen=True)
class _Column:
    """What the header, and any rows under it that hold no readings, say of a column.

    Attributes:
        name: The logger's name, or "" if the header gives only a role.
        role: The column's role, such as "time" or "pressure", or "".
        unit: The column's unit, or "".
    """

    name: str
    role: str
    unit: str


def is_wide(cells: list[str], is_name: Callable[[str], bool]) -> bool:
    """Return whether a row is the header of a wide table.

    Args:
        cells: The row's cells.
        is_name: Tells whether a text could be a logger's name, since it is known or contains an ID.

    Returns:
        True if the row has a header for times or is mostly names of loggers, and no cell is itself
        a date or a time.
    """
    filled = [cell for cell in cells if cell]
    if any(looks_dated(cell) or looks_like_clock(cell) for cell in filled):
        return False
    if len(filled) > 1 and any(role_of(cell)[0] in ("time", "date") for cell in filled):
        return True
    name_count = sum(map(is_name, filled[:_CELLS_SAMPLED]))
    return name_count >= max(len(filled[:_CELLS_SAMPLED]) / 2, 2 if any(cells[:1]) else 1)


def with_header(records: Records) -> Records:
    """Choose a header for a table in which no row was recognised as one.

    Args:
        records: The table, with no headers.

    Returns:
        The rows under the fullest row above the first date, with that row as their header. The
        table is unchanged if no date is found below its first row.
    """
    head = records.cells[:_ROWS_ABOVE_DATA].tolist()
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
    default_name: str,
) -> LogFile:
    """Read a wide table as one channel for each logger's column.

    A logger's times are in the nearest column of times to its left, or else in the first. A column
    of quality marks applies to the column before it.

    Args:
        records: The table as text.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.
        is_known: Tells whether a name is in the model or in the sensors' file. Such a header is
            kept whole, and is not split into a name and a unit.
        default_name: The logger's name if a header says only "pressure" or "value".

    Returns:
        The table's channels, with notes and the rows that were left out.

    Raises:
        InputError: If the table needs times and has none, two columns have the same name, a reading
            has no time, or a time or a unit cannot be understood.
    """
    source = LogFile(records.name, records.sha256)
    records, columns = _read_heading(records, is_known)
    time_columns = _time_columns(records, columns)
    case_column = next((j for j, column in enumerate(columns) if column.role == "case"), None)
    # Without times, all the rows are at hour 0. Several such rows make sense only if each is a
    # named case, or if a sensors' file makes some loggers set the model's boundaries for each row.
    needs_no_times = case_column is not None or len(records.lines) == 1
    if not (time_columns or settings.sensors is not None or (settings.wide and needs_no_times)):
        raise InputError(
            'it needs a column "time" and one for each logger; or a column "node" or "link", and '
            'one such as "pressure (m)", "head (ft)" or "flow (L/s)". For one of EPANET\'s '
            f"calibration files, say what it holds, as in pressure={records.name}."
        )
    records = _without_footer(records, time_columns, source)
    taken = {case_column, *(j for pair in time_columns for j in pair)}
    filled = (records.cells != "").any(axis=0)
    logger_columns = [j for j, c in enumerate(columns) if j not in taken and (filled[j] or c.name)]
    flagged = {
        j - 1: bad
        for j in logger_columns
        if columns[j].role in ("quality", "state") or _QUALITY.search(columns[j].name)
        if j - 1 in logger_columns and not is_known(columns[j].name)
        if not _is_link_state(columns[j], columns[j - 1], records.cells[:, j], layout)
        if (bad := flagged_as_bad(records.cells[:, j])) is not None
    }
    logger_columns = [j for j in logger_columns if j - 1 not in flagged]
    records, cell_units = records.without_units(logger_columns)
    numeric_times = [pair[-1] for pair in time_columns if may_be_numbers(records.cells[:, pair[0]])]
    numbers, notes = records.numbers([*logger_columns, *numeric_times], settings.decimal)
    source.notes += notes
    times = {
        pair[0]: _read_clock(records, pair, numbers.get(pair[-1]), columns[pair[-1]].unit, settings)
        for pair in time_columns
    } or {0: Times(np.zeros(len(records.lines)))}
    case_names = None if case_column is None else records.cells[:, case_column]
    if not (time_columns or needs_no_times):
        case_names = np.strings.add("line ", records.lines.astype(TEXT))
        source.notes.append(f"{records.name}: with no times, each row is a case of its own.")
    column_by_name: dict[tuple[str, str], int] = {}
    for j in logger_columns:
        time_column = max((k for k in times if k < j), default=min(times))
        name, quantity = (
            _logger_name(records, columns, j, time_column, default_name),
            columns[j].role,
        )
        quantity = quantity if quantity in KINDS else ""
        if (other := column_by_name.setdefault((name, quantity), j)) != j:
            raise InputError(f"columns {other + 1} and {j + 1} are both {name!r}. Rename one.")
        cells, timed = records.cells[:, j], np.isfinite(times[time_column].seconds)
        for row in np.flatnonzero(~timed & (cells != ""))[:1].tolist():
            raise InputError(f"{records.locate(row, j)}: this reading has no time.")
        rows = np.flatnonzero(timed)
        channel = Channel(
            name=name,
            quantity=quantity,
            unit=column_unit(records, j, columns[j].unit, cell_units.get(j)),
            by_id=False,
            column=j,
            header=records.headers[j] or name,
            times=times[time_column],
            rows=rows,
            lines=records.lines[rows],
            cells=cells[rows],
            values=numbers[j][rows],
            cases="" if case_names is None else case_names[rows],
            flagged=flagged[j][rows] if j in flagged else False,
        )
        source.channels += [channel] if rows.size else []
    return source


def _is_link_state(column: _Column, before: _Column, cells: Cells, layout: Layout) -> bool:
    """Return whether TRUE and FALSE under a header such as "PU1 Status" are a link's state.

    Otherwise they mark the quality of the column before. They do so if the header says "quality" or
    "flag", or if it says "status" and names nothing other than that column.

    Args:
        column: The column in question.
        before: The column to its left.
        cells: The cells of the column in question.
        layout: The model's nodes and links.

    Returns:
        True for a state. False for marks of quality, or if any cell is not TRUE, FALSE or empty.
    """
    if not {fold(cell) for cell in distinct(cells)[1]} <= {"true", "false", ""}:
        return False
    if column.role == "quality" or (column.role != "state" and not _STATUS.search(column.name)):
        return False
    subject = fold(_STATUS.sub("", column.name))
    is_link = subject in map(fold, layout.links) and subject not in map(fold, layout.nodes)
    return is_link or subject not in ("", fold(before.name))


def _read_heading(
    records: Records, is_known: Callable[[str], bool]
) -> tuple[Records, list[_Column]]:
    """Return the table without its rows of units or descriptions, and what each column is."""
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
    for heading_row in records.cells[: len(records.lines) - len(rows.lines)].tolist():
        for j, cell in enumerate(heading_row):
            columns[j] = _Column(columns[j].name, role_of(cell)[0] or columns[j].role, units[j])
    return rows, columns


def _time_columns(records: Records, columns: list[_Column]) -> list[tuple[int, ...]]:
    """Return the indices of each column of times, or of each pair of a date and a time of day."""
    first_cells = [
        next((cell for cell in cells if cell), "")
        for cells in records.cells[:_ROWS_FOR_FIRST_VALUES].T.tolist()
    ]
    time_columns: list[tuple[int, ...]] = []
    for j, (column, cell) in enumerate(zip(columns, first_cells, strict=True)):
        after_date = time_columns[-1:] == [(j - 1,)] and looks_dated(first_cells[j - 1])
        if after_date and ":" not in first_cells[j - 1] and looks_like_clock(cell):
            time_columns[-1] = (j - 1, j)
        elif column.role in ("time", "date") or looks_dated(cell) or looks_like_clock(cell):
            time_columns.append((j,))
    return time_columns


def _without_footer(
    records: Records, time_columns: list[tuple[int, ...]], source: LogFile
) -> Records:
    """Remove the last rows if they have no time, as totals do, and record them in `source`."""
    stamps = records.cells[-20:, [j for pair in time_columns for j in pair]].tolist()
    count = 0
    while time_columns and stamps and not any(map(_is_time, stamps.pop())):
        count += 1
    end = len(records.lines) - count
    if not count or not end:
        return records
    source.left_out += [
        {"line": n, "reason": "it has no time"} for n in records.lines[end:].tolist()
    ]
    return records.take(slice(end))


def _is_time(cell: str) -> bool:
    """Return whether a cell could be a time: a number, a date or a time of day."""
    return is_number(cell) or looks_dated(cell) or bool(re.search(r"\d:\d\d", cell))


def _read_clock(
    records: Records,
    pair: tuple[int, ...],
    numbers: Floats | None,
    unit: str,
    settings: LogSettings,
) -> Times:
    """Read the times of a wide table.

    Args:
        records: The table as text.
        pair: The index of a column of times, or the indices of a date and a time of day.
        numbers: The last of those columns as numbers, or None if the times are dates.
        unit: That column's unit, or "".
        settings: The user's settings for reading the files.

    Returns:
        The time of each row. Times of day with no date run on past midnight.
    """
    cells = records.cells[:, pair[-1]]
    if len(pair) == 2:
        # Some reports write the date only when it changes, so it is carried down.
        days = records.cells[:, pair[0]]
        days = days[np.maximum.accumulate(np.where(days != "", np.arange(len(days)), 0))]
        cells = np.where(cells != "", days + " " + cells, "")
    dated = settings.start is not None
    times = read_times(
        cells, numbers, unit, settings.dates, dated, lambda row: records.locate(row, pair[-1])
    )
    if all(map(looks_like_clock, cells[:_CELLS_SAMPLED].tolist())):
        return Times(unwrap_midnight(times.seconds))
    return times


def _logger_name(
    records: Records, columns: list[_Column], column: int, time_column: int, default_name: str
) -> str:
    """Return the name of the logger in a column.

    Args:
        records: The table as text.
        columns: What the heading says of each column.
        column: The index of the logger's column.
        time_column: The index of its column of times.
        default_name: The name of the file's one logger.

    Returns:
        The column's name; or, under an empty header, the name over its times; or the default name,
        if the header gives only a quantity; or else the column's number.
    """
    if name := columns[column].name:
        return name
    if columns[time_column].name and not records.headers[column]:
        return columns[time_column].name
    return default_name if columns[column].role in ("value", *KINDS) else f"column {column + 1}"
