"""What a table's rows are: their times, pipes and groups, and those that are no readings."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.data.advice import Question
from calib.data.columns.names import key_of
from calib.data.columns.numbers import Cells, without_end_zeros
from calib.data.columns.roles import find_column, list_columns
from calib.data.columns.survey import MOST_COLUMNS
from calib.data.columns.times import (
    DAY,
    Times,
    looks_like_clock,
    parse_dates,
    parse_times,
    past_midnight,
)
from calib.data.columns.units import fold, parse_unit
from calib.data.columns.values import CLOCK, STOPWATCH, Column, Part
from calib.data.columns.vocabulary import is_reading, is_unit, recognise
from calib.data.measurements import HEADING, MERGED, TOTAL
from calib.data.settings import FileSettings, Value
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats, Mask

_MOST_LABELS, _MOST_GROUPS, _ROWS_SAMPLED = 12, 50, 2000  # limits on the work for a large file
_LARGEST_TIME = 4e12  # Unix milliseconds
PERIODS = {"year": "%Y", "month": "%Y-%m", "day": "%Y-%m-%d"}

_MOST_KINDS = 1000  # of rows without numbers that are looked at

_MOST_CARRIED = 50  # of a sheet's first columns, which a table of fits may repeat


@dataclass(frozen=True)
class Labels:
    """What the text of a table says of its rows.

    Attributes:
        texts: The labels to group or select by, and `columns` the columns that gave them.
        measured: The labels whose columns have a unit, so that 2.5 and 2.50 are one value.
        series: Each row's pipe or series, if a column names it.
        clocks: The times that each column of them gives.
    """

    texts: dict[str, pd.Series]
    columns: list[int]
    measured: set[str]
    series: pd.Series | None
    clocks: dict[int, pd.Series]
    notes: list[str]

    @property
    def groups(self) -> list[pd.Series]:
        return [*self.texts.values(), *([] if self.series is None else [self.series])]


def as_series(cells: Cells) -> pd.Series:
    texts = cells.astype(object) if (cells != "").any() else np.full(len(cells), "", object)
    return pd.Series(texts, dtype=object, copy=False)


def _is_measured(table: Table, index: int) -> bool:
    return bool(table.header(index).unit or table.units[index])


def _as_label(table: Table, index: int) -> pd.Series:
    """Return a column's text, with the spellings of one number, such as 25 and 25.0, made one."""
    cells = table.cells[:, index]
    is_new = np.append(True, cells[1:] != cells[:-1])[: len(cells)]  # a run is converted only once
    codes, texts = pd.factorize(cells[is_new].astype(object))
    is_measured, first = _is_measured(table, index), dict[str, str]()
    spelled = [first.setdefault(without_end_zeros(text, is_measured), text) for text in texts]
    return pd.Series(np.array(spelled, object)[codes][np.cumsum(is_new) - 1], dtype=object)


def spare_labels(table: Table, taken: Collection[int]) -> dict[str, pd.Series]:
    """By title, the other columns that sort the rows into a few groups, as a label does."""
    found: dict[str, pd.Series] = {}
    is_open = table.reasons == ""
    sample = np.flatnonzero(is_open)[:: 1 + len(is_open) // _ROWS_SAMPLED]
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        if index in taken or len(found) == _MOST_LABELS:
            continue
        cells = table.cells[:, index]
        if table.native is not None and np.isfinite(table.native[sample, index]).all():
            cells = table.native[:, index]
        if 2 <= len(set(cells[sample].tolist())) <= min(len(sample) / 2, _MOST_GROUPS):
            label = pd.Series(cells) if cells.dtype == float else as_series(cells)
            if heads_blocks(label.to_numpy()[is_open] != ""):
                label = label.mask(~is_open | (label == "")).ffill()
            found[table.title(index)] = label.astype("category")
    return found


def other_columns(table: Table, taken: Collection[int]) -> dict[str, pd.Series]:
    """Return by title the headed columns that are not `taken`, as they are written."""
    found = {}
    for index in range(min(len(table.headers), _MOST_CARRIED)):
        if index not in taken and table.headers[index]:
            is_numeric = table.native is not None and np.isfinite(table.native[:, index]).all()
            found[table.title(index)] = (
                pd.Series(table.native[:, index]).convert_dtypes()
                if is_numeric and table.native is not None
                else as_series(table.cells[:, index])
            )
    return found


def read_labels(
    table: Table,
    columns: Sequence[Column],
    names: Sequence[str],
    settings: FileSettings,
    is_open: Mask,
) -> Labels:
    """The labels in `names`, the series and the times."""
    notes: list[str] = []
    times = [column for column in columns if column.role == "time"]
    found = _read_times(table, times, bool(names) or settings.second_log is not None, notes)
    # All run on one steady clock: that of the first stamp that names its zone.
    zone = next((each.offset for each in found.values() if each.offset), 0.0)
    clocks = {index: each.as_dates(zone) for index, each in found.items()}
    dated = {index: each for index, each in found.items() if each.basis != "elapsed"}
    by_role = {column.role: column.index for column in columns if not column.formula}
    frame, used = _read_texts(table, names, by_role, dated)

    def whole_blocks(text: pd.Series) -> pd.Series:
        if not heads_blocks(text.to_numpy()[is_open] != ""):
            return text
        notes.append("A name in the first row of a block is taken for the whole block.")
        return text.mask(~is_open | (text == "")).ffill().fillna("")

    # A sparse column to select by is a mark on single rows, unless it names the series.
    marks = [name for name in settings.where if recognise(name) != ("series", "")]
    texts = {name: frame[name] if name in marks else whole_blocks(frame[name]) for name in frame}
    series = None
    if "series" in by_role:
        # Turning a long column into Python's strings is slow, and a label may have done it.
        same = [name for name in frame if find_column(table, name) == by_role["series"]]
        is_done = bool(same) and same[0] not in marks
        series = texts[same[0]] if is_done else whole_blocks(_as_label(table, by_role["series"]))
    measured = {name for name, index in used.items() if _is_measured(table, index)}
    return Labels(texts, list(used.values()), measured, series, clocks, notes)


def _read_times(
    table: Table, times: Sequence[Column], needs_order: bool, notes: list[str]
) -> dict[int, Times]:
    """By column. A date and a time of day beside it are one clock.

    Only grouping and pairing cannot do without the order of day and month.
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
        found = _column_times(cells, unit, order if order in ("dmy", "mdy") else None)
        if found.month_first is not None:
            problem = (
                f'column "{title}": {found.example} could have the day or the month first. Say '
                f'which, as --column "{title}=time:dmy" or --column "{title}=time:mdy".'
            )
            if needs_order or has_two_clocks:
                raise Question(problem, {"columns": {title: "time:ORDER"}})
            notes.append(f"Rows are taken in the file's order: {problem}")
            return {}
        if np.isnan(found.seconds).all():
            notes.append(f'Column "{title}" has no dates, clock times or unit, and is not used.')
        elif not any(map(looks_like_clock, cells[:20].tolist())):
            clocks[index] = found
        elif day := clocks.get(index - 1):
            clocks[index - 1] = replace(day, seconds=day.seconds // DAY * DAY + found.seconds)
        else:
            clocks[index] = Times(past_midnight(found.seconds))
    return clocks


def _column_times(cells: Cells, unit: str, order: str | None) -> Times:
    numbers = np.full(len(cells), np.nan)
    if not any(":" in cell or "/" in cell for cell in cells[:20].tolist()):  # which is quicker
        texts = as_series(np.strings.replace(cells, ",", "."))
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    return parse_times(
        cells, np.where(np.abs(numbers) < _LARGEST_TIME, numbers, np.nan), unit, order
    )


def _read_texts(
    table: Table, names: Sequence[str], columns: Mapping[str, int], dated: Mapping[int, Times]
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return the labels, and by name the columns that gave them.

    Dates are spelled one way, on the clock that stamped them, so that they sort.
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
            nothing = np.full(len(labels[name]), np.nan)
            known = dated.get(index) or parse_times(table.cells[:, index], nothing, "", None)
            is_dated = known.basis != "elapsed" and known.month_first is None
            if is_dated and not labels[name].str.fullmatch(r"\d{4}-\d\d").any():
                spelled = known.as_dates().dt.strftime("%Y-%m-%d %H:%M:%S")
                labels[name] = spelled.str.removesuffix(" 00:00:00").fillna(labels[name])
        elif name in PERIODS and dated:
            labels[name] = dated[min(dated)].as_dates().dt.strftime(PERIODS[name]).fillna("")
        else:
            raise InputError(
                f"there is no column {name!r} to group or select by. There are: "
                f"{list_columns(table)}; and with a column of dates, {', '.join(PERIODS)}."
            )
    return pd.DataFrame(labels), used


def heads_blocks(filled: Mask) -> bool:
    """Whether a column is filled only at the top of each block, as merged cells are exported."""
    return len(filled) > 1 and bool(filled[0] and not (filled[1:] & filled[:-1]).any())


def fill_down(table: Table, part: Part, is_open: Mask, groups: Sequence[pd.Series]) -> Part | None:
    """The part with each block's first value in all its rows, if that is how it is written."""
    given = table.cells[:, part.column.index] != ""
    if not heads_blocks(given[is_open]):
        return None
    # Never from one pipe or period into the next.
    source = pd.Series(np.arange(len(given))).where(given & is_open)
    source = source.groupby([*groups, np.zeros(len(given))]).ffill()
    return replace(part, numbers=pd.Series(part.numbers).reindex(source).to_numpy())


def with_rest(table: Table, part: Part) -> Part:
    """A flow with 0 in the rows that have none, and a word such as "Static" instead."""
    gaps = np.flatnonzero(np.isnan(part.numbers) & (table.reasons == ""))[:_MOST_KINDS]
    if part.column.role not in ("flow", "speed", "pitot") or not gaps.size:
        return part
    numbers = part.numbers.copy()
    for place, cells in zip(gaps, table.cells[gaps, :MOST_COLUMNS].tolist(), strict=True):
        if any(cell[:1].isalpha() and key_of(cell, "setups") == "at_rest" for cell in cells):
            numbers[place] = 0.0
    return replace(part, numbers=numbers)


def mark_other_rows(table: Table, parts: Sequence[Part], reasons: Cells) -> None:
    """Mark repeated headers, rows of units and an unlabelled total."""
    stacked = np.array([part.numbers for part in parts])
    indices = list(dict.fromkeys(part.column.index for part in parts))
    empty = np.flatnonzero(np.isnan(stacked).all(axis=0) & (reasons == ""))
    texts = [table.cells[empty, index].tolist() for index in indices]
    rows = list(zip(*texts, strict=True))
    headings = {
        x for x in list(dict.fromkeys(rows))[:_MOST_KINDS] if _is_heading(table, indices, x)
    }
    reasons[empty[[cells in headings for cells in rows]]] = HEADING
    whole = np.flatnonzero(np.isfinite(stacked[:2]).all(axis=0))
    if len(whole) > 3 and all(
        np.isclose(x[whole[:-1]].sum(), x[whole[-1]], 1e-3, 0) for x in stacked[:2]
    ):
        reasons[whole[-1]] = TOTAL


def _is_heading(table: Table, indices: Sequence[int], cells: Sequence[str]) -> bool:
    said = [(i, cell) for i, cell in zip(indices, cells, strict=True) if cell.strip("-–— ")]
    return bool(said) and all(fold(c) in fold(table.headers[i]) or is_unit(c) for i, c in said)


def mark_gaps(table: Table, parts: Sequence[Part], numbers: Floats, reasons: Cells) -> None:
    """Give each row without this quantity its reason. Refuse a column with no number at all.

    `parts` are what the quantity is made of, such as a volume and a duration.
    """
    if not np.isnan(numbers).any() or not (gaps := np.isnan(numbers) & (reasons == "")).any():
        return
    if not parts:
        reasons[gaps] = "no labelled cell above it describes the pipe"
        return
    columns = [part.column for part in sorted(parts, key=lambda p: np.isfinite(p.numbers).any())]
    index, title = columns[0].index, columns[0].title(table)
    if np.isnan(numbers).all():
        if columns[0].formula:
            raise InputError(f"the formula {title} has no value in any row.")
        advice = f' with a known unit. To do without the column, use --column "{title}=ignore"'
        raise table.without_numbers(index, int(np.argmax(gaps)), advice)
    if columns[0].formula:
        reasons[gaps] = f"the formula {title[:60]} has no value"
        return
    for column in columns:  # the first whose cell is at fault
        codes, distinct = pd.factorize(table.cells[:, column.index][gaps].astype(object))
        words = [_what_is_wrong(table, column, cell) for cell in distinct]
        reasons[gaps] = np.array(words, object)[codes]
        gaps &= reasons == ""
    reasons[gaps] = f'"{title}" has no known unit, or is beyond any real value'


def _what_is_wrong(table: Table, column: Column, cell: str) -> str:
    title = column.title(table)
    if not cell:
        return f'"{title}" is empty'
    is_sound = re.fullmatch(STOPWATCH, cell) if column.written == CLOCK else is_reading(cell)
    return "" if is_sound else f'"{title}" is not a number: {cell[:30]}'


def join_merged(
    table: Table,
    sides: Sequence[Sequence[Column]],
    values: Mapping[str, Value],
    labels: Sequence[pd.Series],
    reasons: Cells,
) -> dict[str, Value] | None:
    """One reading for the rows that a merged flow or loss spans, with the mean of the rest.

    `sides` holds the columns of the flow, and those of the loss.
    """
    if table.merged is None:
        return None
    indices = [[index for column in side for index in column.sources] for side in sides]
    follows = np.any([table.merged[:, each].all(axis=1) for each in indices if each], axis=0)
    follows[:1] = False
    rig = [values[role].si for role in ("diameter", "length") if role in values]
    for own in [*rig, *(label.to_numpy() for label in labels)]:
        if own.ndim:  # one flow may serve several pipes
            is_empty = np.isnan(own) if own.dtype == float else own == ""
            follows[1:] &= (own[1:] == own[:-1]) | is_empty[1:]
    follows &= reasons == ""
    if not follows.any():
        return None
    blocks = np.cumsum(~follows)
    reasons[follows] = MERGED
    return {
        role: replace(value, si=pd.Series(value.si).groupby(blocks).transform("mean").to_numpy())
        if value.si.ndim
        else value
        for role, value in values.items()
    }
