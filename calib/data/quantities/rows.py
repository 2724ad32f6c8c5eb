"""The interpretation of a table's rows: their times and labels, and which are not readings.

Several functions take `reasons`, an array that holds the reason for leaving out each row, with ""
for a usable row. They mark rows by changing that array in place.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.data.advice import Question
from calib.data.columns.names import key_of
from calib.data.columns.numbers import Cells, without_end_zeros
from calib.data.columns.roles import find_column, list_columns
from calib.data.columns.sample import MOST_COLUMNS
from calib.data.columns.times import (
    DAY,
    Times,
    looks_like_clock,
    parse_dates,
    parse_times,
    unwrap_midnight,
)
from calib.data.columns.units import fold, parse_unit
from calib.data.columns.values import CLOCK, STOPWATCH, Column, Part
from calib.data.columns.vocabulary import is_reading, is_unit, recognise
from calib.data.measurements import HEADING, MERGED, TOTAL
from calib.data.settings import FileSettings, Value
from calib.data.tables.grid import is_empty
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats, Mask

# These limit the work of `spare_labels` on a large file. They are the number of columns that it
# returns, the number of distinct values in such a column, and the number of rows that it examines.
_MOST_LABELS, _MOST_GROUPS, _ROWS_SAMPLED = 12, 50, 2000
_LARGEST_TIME = 4e12  # A larger number is not a time, even in Unix milliseconds.
# Dated rows can be grouped by these periods. Each has the format of its labels.
PERIODS = {"year": "%Y", "month": "%Y-%m", "day": "%Y-%m-%d"}

_MOST_TEXT_ROWS = 1000  # At most this many rows without numbers are searched for known words.

_MOST_CARRIED = 50  # A table of fits may repeat columns from among this many of a sheet's first.
# The last row is tested for being an unlabelled total only if at least this many rows precede it.
_LEAST_ROWS_IN_TOTAL = 3


@dataclass(frozen=True)
class Labels:
    """The labels, the series and the times of a table's rows.

    Attributes:
        texts: The labels to group or select by, by name. Each has a value for every row.
        columns: The indices of the columns that gave those labels.
        measured: The names of the labels whose columns have a unit, for which 2.5 and 2.50 are the
            same value.
        series: Each row's pipe or series, if a column names it.
        clocks: The times in each column of times, by the column's index.
        notes: Sentences that tell the user how these columns were read.
    """

    texts: dict[str, pd.Series]
    columns: list[int]
    measured: set[str]
    series: pd.Series | None
    clocks: dict[int, pd.Series]
    notes: list[str]

    @property
    def groups(self) -> list[pd.Series]:
        """All the columns that divide the rows into groups: the labels, and then the series."""
        return [*self.texts.values(), *([] if self.series is None else [self.series])]


def as_series(cells: Cells) -> pd.Series:
    """Convert a column of text to a pandas Series.

    Args:
        cells: The text of each row.

    Returns:
        A Series of Python strings.
    """
    texts, is_filled = np.array([""], object).repeat(len(cells)), ~is_empty(cells)
    texts[is_filled] = cells[is_filled]
    return pd.Series(texts, dtype=object, copy=False)


def _is_measured(table: Table, index: int) -> bool:
    """Return whether the column with this index has a unit, in its header or below it."""
    return bool(table.header(index).unit or table.units[index])


def _as_label(table: Table, index: int) -> pd.Series:
    """Return a column's text, with one spelling for equal numbers such as 25 and 25.0."""
    cells = table.cells[:, index]
    # A run of equal cells is converted only once.
    is_new = np.append(True, cells[1:] != cells[:-1])[: len(cells)]
    codes, texts = pd.factorize(cells[is_new].astype(object))
    is_measured, first = _is_measured(table, index), dict[str, str]()
    spelled = [first.setdefault(without_end_zeros(text, is_measured), text) for text in texts]
    return pd.Series(np.array(spelled, object)[codes][np.cumsum(is_new) - 1], dtype=object)


def spare_labels(table: Table, taken: Collection[int]) -> dict[str, pd.Series]:
    """Find the unused columns that divide the rows into a few groups, as a label would.

    Such a column may distinguish set-ups that the user did not mention.

    Args:
        table: The table.
        taken: The indices of the columns that are in use.

    Returns:
        The columns as categorical Series, by title.
    """
    labels: dict[str, pd.Series] = {}
    is_usable = is_empty(table.reasons)
    sample = np.flatnonzero(is_usable)[:: 1 + len(is_usable) // _ROWS_SAMPLED]
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        if index in taken or len(labels) == _MOST_LABELS:
            continue
        cells = table.cells[:, index]
        if table.native is not None and np.isfinite(table.native[sample, index]).all():
            cells = table.native[:, index]
        if 2 <= len(set(cells[sample].tolist())) <= min(len(sample) / 2, _MOST_GROUPS):
            label = pd.Series(cells) if cells.dtype == float else as_series(cells)
            if is_filled_at_block_tops(label.to_numpy()[is_usable] != ""):
                label = label.mask(~is_usable | (label == "")).ffill()
            labels[table.title(index)] = label.astype("category")
    return labels


def other_columns(table: Table, taken: Collection[int]) -> dict[str, pd.Series]:
    """Return the remaining columns that have a header, so that a table of fits can repeat them.

    Args:
        table: The table.
        taken: The indices of the columns to omit.

    Returns:
        The columns by title. A column that is stored as numbers stays numeric, and any other is
        text as it is written.
    """
    columns = {}
    for index in range(min(len(table.headers), _MOST_CARRIED)):
        if index not in taken and table.headers[index]:
            is_numeric = table.native is not None and np.isfinite(table.native[:, index]).all()
            columns[table.title(index)] = (
                pd.Series(table.native[:, index]).convert_dtypes()
                if is_numeric and table.native is not None
                else as_series(table.cells[:, index])
            )
    return columns


def read_labels(
    table: Table,
    columns: Sequence[Column],
    names: Sequence[str],
    settings: FileSettings,
    is_usable: Mask,
) -> Labels:
    """Read the labels, the series and the times of a table's rows.

    Args:
        table: The table.
        columns: The columns in use, among which are any of series and of times.
        names: The labels to read. Each names a column, a role, or a key of `PERIODS`.
        settings: The options about the file.
        is_usable: The mask of the rows that are not left out.

    Returns:
        The labels, the series and the times.

    Raises:
        InputError: If a label does not exist, or the order of day and month is needed and unclear.
    """
    notes: list[str] = []
    times = [column for column in columns if column.role == "time"]
    times_by_column = _read_times(
        table, times, bool(names) or settings.second_log is not None, notes
    )
    # All times are put on one clock with a fixed offset from UTC, which is the offset of the first
    # timestamp that names its zone.
    zone = next((each.offset for each in times_by_column.values() if each.offset), 0.0)
    clocks = {index: each.as_dates(zone) for index, each in times_by_column.items()}
    dated = {index: each for index, each in times_by_column.items() if each.basis != "elapsed"}
    by_role = {column.role: column.index for column in columns if not column.formula}
    frame, used = _read_texts(table, names, by_role, dated)

    def whole_blocks(text: pd.Series) -> pd.Series:
        """Fill each name down its block, if names stand only in the first rows of blocks."""
        if not is_filled_at_block_tops(text.to_numpy()[is_usable] != ""):
            return text
        notes.append("A name in the first row of a block is taken for the whole block.")
        return text.mask(~is_usable | (text == "")).ffill().fillna("")

    # A sparse column that `where` selects by marks single rows, and so is not filled down, unless
    # it names the series.
    row_marks = [name for name in settings.where if recognise(name) != ("series", "")]
    texts = {
        name: frame[name] if name in row_marks else whole_blocks(frame[name]) for name in frame
    }
    series = None
    if "series" in by_role:
        # Converting a long column to Python strings is slow, so a label's conversion is reused.
        series_labels = [name for name in frame if find_column(table, name) == by_role["series"]]
        is_done = bool(series_labels) and series_labels[0] not in row_marks
        series = (
            texts[series_labels[0]]
            if is_done
            else whole_blocks(_as_label(table, by_role["series"]))
        )
    measured = {name for name, index in used.items() if _is_measured(table, index)}
    return Labels(texts, list(used.values()), measured, series, clocks, notes)


def _read_times(
    table: Table, times: Sequence[Column], needs_order: bool, notes: list[str]
) -> dict[int, Times]:
    """Parse the columns of times. A date and the time of day to its right become one column.

    Args:
        table: The table.
        times: The columns that have the role "time".
        needs_order: Whether the order of day and month must be known. Only the grouping of rows and
            the pairing of logs need it.
        notes: The notes for the user, which are appended to in place.

    Returns:
        The times by column index. There are none if the order is unclear and is not needed.

    Raises:
        Question: If the order of day and month is unclear and is needed.
        InputError: If the user gave an order or a unit that is not known.
    """
    clocks: dict[int, Times] = {}
    has_two_clocks = sum(":" in "".join(table.cells[:20, c.index].tolist()) for c in times) > 1
    for column in sorted(times, key=lambda column: column.index):
        index, order = column.index, column.written.strip() if column.is_mapped else ""
        title, cells = table.title(index), table.cells[:, index]
        heading = table.units[index] or table.headers[index]
        unit = order or "".join(re.findall(r"[^\W_]+", heading)[-1:])
        if order not in ("", "dmy", "mdy") and not parse_unit(order, ("duration",)):
            raise InputError(f'--column "{title}=time:{order}": the order is dmy or mdy.')
        parsed = _column_times(cells, unit, order if order in ("dmy", "mdy") else None)
        if parsed.month_first is not None:
            problem = (
                f'column "{title}": {parsed.example} could have the day or the month first. Say '
                f'which, as --column "{title}=time:dmy" or --column "{title}=time:mdy".'
            )
            if needs_order or has_two_clocks:
                raise Question(problem, {"columns": {title: "time:ORDER"}})
            notes.append(f"Rows are taken in the file's order: {problem}")
            return {}
        if np.isnan(parsed.seconds).all():
            notes.append(f'Column "{title}" has no dates, clock times or unit, and is not used.')
        elif not any(map(looks_like_clock, cells[:20].tolist())):
            clocks[index] = parsed
        elif day := clocks.get(index - 1):
            clocks[index - 1] = replace(day, seconds=day.seconds // DAY * DAY + parsed.seconds)
        else:
            clocks[index] = Times(unwrap_midnight(parsed.seconds))
    return clocks


def _column_times(cells: Cells, unit: str, order: str | None) -> Times:
    """Parse one column of times.

    Args:
        cells: The text of each row.
        unit: The unit of plain numbers, if they are times since the start.
        order: "dmy" or "mdy", or None if the user did not say.

    Returns:
        The times.
    """
    numbers = np.full(len(cells), np.nan)
    # Cells that look like dates or clock times skip the slow conversion to numbers.
    if not any(":" in cell or "/" in cell for cell in cells[:20].tolist()):
        texts = as_series(np.strings.replace(cells, ",", "."))
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    return parse_times(
        cells, np.where(np.abs(numbers) < _LARGEST_TIME, numbers, np.nan), unit, order
    )


def _read_texts(
    table: Table, names: Sequence[str], columns: Mapping[str, int], dated: Mapping[int, Times]
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Read the columns of labels.

    Dates are rewritten in ISO order, on the clock that stamped them, so that they sort correctly.

    Args:
        table: The table.
        names: The labels to read. Each names a column, a role, or a key of `PERIODS`.
        columns: The index of the column that has each role.
        dated: The times of the columns that hold dates, by column index.

    Returns:
        The labels, and the index of the column that gave each. A period has no such column.

    Raises:
        InputError: If a label does not exist.
    """
    labels, used = {}, {}
    for name in names:
        index = find_column(table, name)
        if index is None and name in columns:
            index = columns[name]
        if index is not None:
            labels[name] = _as_label(table, index)
            used[name] = index
            if index not in dated and not parse_dates(list(labels[name].unique()), None):
                continue
            no_numbers = np.full(len(labels[name]), np.nan)
            times = dated.get(index) or parse_times(table.cells[:, index], no_numbers, "", None)
            is_dated = times.basis != "elapsed" and times.month_first is None
            if is_dated and not labels[name].str.fullmatch(r"\d{4}-\d\d").any():
                spelled = times.as_dates().dt.strftime("%Y-%m-%d %H:%M:%S")
                labels[name] = spelled.str.removesuffix(" 00:00:00").fillna(labels[name])
        elif name in PERIODS and dated:
            labels[name] = dated[min(dated)].as_dates().dt.strftime(PERIODS[name]).fillna("")
        else:
            raise InputError(
                f"there is no column {name!r} to group or select by. There are: "
                f"{list_columns(table)}; and with a column of dates, {', '.join(PERIODS)}."
            )
    return pd.DataFrame(labels), used


def is_filled_at_block_tops(filled: Mask) -> bool:
    """Check whether a column is filled only at the top of each block, as merged cells are exported.

    Args:
        filled: The mask of the column's cells that are not empty.

    Returns:
        Whether there are several rows, the first is filled, and no two adjacent rows are filled.
    """
    return len(filled) > 1 and bool(filled[0] and not (filled[1:] & filled[:-1]).any())


def fill_down(
    table: Table, part: Part, is_usable: Mask, groups: Sequence[pd.Series]
) -> Part | None:
    """Copy the value at the top of each block of rows into the empty cells below it.

    Args:
        table: The table.
        part: The numbers of the column in one unit.
        is_usable: The mask of the rows that are not left out.
        groups: The labels that divide the rows into pipes or periods.

    Returns:
        The filled part, or None unless the column is filled only at the tops of blocks.
    """
    given = table.cells[:, part.column.index] != ""
    if not is_filled_at_block_tops(given[is_usable]):
        return None
    # A value is never carried from one pipe or period into the next.
    source = pd.Series(np.arange(len(given))).where(given & is_usable)
    source = source.groupby([*groups, np.zeros(len(given))]).ffill()
    return replace(part, numbers=pd.Series(part.numbers).reindex(source).to_numpy())


def zero_flow_at_rest(table: Table, part: Part) -> Part:
    """Set the flow to zero in rows that have no number for it, but a word such as "Static".

    Args:
        table: The table.
        part: The numbers of any column. Only a flow, a speed or a pitot reading is changed.

    Returns:
        The part, with zeros in the rows at rest.
    """
    missing = np.flatnonzero(np.isnan(part.numbers) & is_empty(table.reasons))[:_MOST_TEXT_ROWS]
    if part.column.role not in ("flow", "speed", "pitot") or not missing.size:
        return part
    numbers = part.numbers.copy()
    for row, cells in zip(missing, table.cells[missing, :MOST_COLUMNS].tolist(), strict=True):
        if any(cell[:1].isalpha() and key_of(cell, "setups") == "at_rest" for cell in cells):
            numbers[row] = 0.0
    return replace(part, numbers=numbers)


def mark_other_rows(table: Table, parts: Sequence[Part], reasons: Cells) -> None:
    """Mark repeated headers, rows of units, and an unlabelled total.

    The last complete row is a total if it is the sum of the others in each of the first two parts.

    Args:
        table: The table.
        parts: The numbers of the columns in use.
        reasons: Each row's reason for being left out, which is changed in place.
    """
    numbers = np.array([part.numbers for part in parts])
    indices = list(dict.fromkeys(part.column.index for part in parts))
    empty = np.flatnonzero(np.isnan(numbers).all(axis=0) & is_empty(reasons))
    texts = [table.cells[empty, index].tolist() for index in indices]
    rows = list(zip(*texts, strict=True))
    headings = {
        x for x in list(dict.fromkeys(rows))[:_MOST_TEXT_ROWS] if _is_heading(table, indices, x)
    }
    reasons[empty[[cells in headings for cells in rows]]] = HEADING
    complete = np.flatnonzero(np.isfinite(numbers[:2]).all(axis=0))
    if len(complete) > _LEAST_ROWS_IN_TOTAL and all(
        np.isclose(x[complete[:-1]].sum(), x[complete[-1]], 1e-3, 0) for x in numbers[:2]
    ):
        reasons[complete[-1]] = TOTAL


def _is_heading(table: Table, indices: Sequence[int], cells: Sequence[str]) -> bool:
    """Return whether a row's cells, in the columns `indices`, only repeat headers or units."""
    filled = [(i, cell) for i, cell in zip(indices, cells, strict=True) if cell.strip("-–— ")]
    return bool(filled) and all(fold(c) in fold(table.headers[i]) or is_unit(c) for i, c in filled)


def mark_missing(table: Table, parts: Sequence[Part], numbers: Floats, reasons: Cells) -> None:
    """Give a reason to each row in which a quantity is missing.

    Args:
        table: The table.
        parts: The parts that the quantity is made from, such as a volume and a duration. There are
            none if it comes from labelled cells.
        numbers: The quantity in each row, with NaN where it is missing.
        reasons: Each row's reason for being left out, which is changed in place.

    Raises:
        InputError: If the quantity is missing in every row.
    """
    if not np.isnan(numbers).any() or not (missing := np.isnan(numbers) & is_empty(reasons)).any():
        return
    if not parts:
        reasons[missing] = "no labelled cell above it describes the pipe"
        return
    columns = [part.column for part in sorted(parts, key=lambda p: np.isfinite(p.numbers).any())]
    index, title = columns[0].index, columns[0].title(table)
    if np.isnan(numbers).all():
        if columns[0].formula:
            raise InputError(f"the formula {title} has no value in any row.")
        advice = f' with a known unit. To do without the column, use --column "{title}=ignore"'
        raise table.without_numbers(index, int(np.argmax(missing)), advice)
    if columns[0].formula:
        reasons[missing] = f"the formula {title[:60]} has no value"
        return
    for column in columns:  # The reason comes from the first column whose cell is at fault.
        codes, distinct = pd.factorize(table.cells[:, column.index][missing].astype(object))
        words = [_what_is_wrong(table, column, cell) for cell in distinct]
        reasons[missing] = np.array(words, object)[codes]
        missing &= is_empty(reasons)
    reasons[missing] = f'"{title}" has no known unit, or is beyond any real value'


def _what_is_wrong(table: Table, column: Column, cell: str) -> str:
    """Return the reason why a cell gives no number, or "" if the cell is a valid reading."""
    title = column.title(table)
    if not cell:
        return f'"{title}" is empty'
    is_valid = re.fullmatch(STOPWATCH, cell) if column.written == CLOCK else is_reading(cell)
    return "" if is_valid else f'"{title}" is not a number: {cell[:30]}'


def join_merged(
    table: Table,
    sides: Sequence[Sequence[Column]],
    values: Mapping[str, Value],
    labels: Sequence[pd.Series],
    reasons: Cells,
) -> dict[str, Value] | None:
    """Join the rows that a merged cell of flow or of loss spans into one reading.

    Every quantity is averaged over those rows, and all but the first row are left out.

    Args:
        table: The table.
        sides: Two sequences: the columns of the flow, and the columns of the loss.
        values: The quantities by role, in SI.
        labels: The labels that divide the rows into groups. Rows of different groups are not
            joined.
        reasons: Each row's reason for being left out, which is changed in place.

    Returns:
        The averaged quantities by role, or None if no rows are joined.
    """
    if table.merged is None:
        return None
    indices = [[index for column in side for index in column.sources] for side in sides]
    continues = np.any([table.merged[:, each].all(axis=1) for each in indices if each], axis=0)
    continues[:1] = False
    rig = [values[role].si for role in ("diameter", "length") if role in values]
    for per_row in [*rig, *(label.to_numpy() for label in labels)]:
        # One merged flow may serve several pipes, so a change of size or label starts a reading.
        if per_row.ndim:
            is_blank = np.isnan(per_row) if per_row.dtype == float else per_row == ""
            continues[1:] &= (per_row[1:] == per_row[:-1]) | is_blank[1:]
    continues &= is_empty(reasons)
    if not continues.any():
        return None
    blocks = np.cumsum(~continues)
    reasons[continues] = MERGED
    return {
        role: replace(value, si=pd.Series(value.si).groupby(blocks).transform("mean").to_numpy())
        if value.si.ndim
        else value
        for role, value in values.items()
    }
