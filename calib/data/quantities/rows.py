"""Rows that are no readings of their own: headings, totals, gaps and the parts of merged cells."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.advice import CellError
from calib.data.columns.by_unit import MOST_COLUMNS
from calib.data.columns.names import key_of
from calib.data.columns.numbers import Cells
from calib.data.columns.units import fold
from calib.data.columns.values import CLOCK, STOPWATCH, Column, Part
from calib.data.columns.vocabulary import is_reading, is_unit, recognise
from calib.data.reasons import HEADING, MERGED, TOTAL
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.laws.law import Floats

_MOST_KINDS = 1000  # of rows without numbers that are looked at


def heads_blocks(filled: NDArray[np.bool_]) -> bool:
    """Whether a column is filled only at the top of each block, as merged cells are exported."""
    return len(filled) > 1 and bool(filled[0] and not (filled[1:] & filled[:-1]).any())


def fill_down(
    table: Table, part: Part, is_open: NDArray[np.bool_], groups: Sequence[pd.Series]
) -> Part | None:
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
    known: dict[tuple[str, ...], bool] = {}
    for place, cells in zip(empty.tolist(), zip(*texts, strict=True), strict=True):
        if cells not in known and len(known) < _MOST_KINDS:
            known[cells] = _is_heading(table, indices, cells)
            is_header = len(cells) > 1 and all(map(recognise, cells[:2]))
            if is_header and not known[cells] and np.isfinite(stacked[:, place:]).any():
                line = int(table.rows[place]) + table.line_offset
                raise CellError(
                    f"line {line} starts a second table with other headers. Give each table a "
                    "file or a sheet of its own.",
                    line - 1,
                )
        if known.get(cells):
            reasons[place] = HEADING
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
        place = int(np.argmax(gaps))
        cell = str(table.cells[place, index])[:30]
        if columns[0].formula:
            raise table.fault(index, place, f"the formula {title} has no value here or below.")
        what = f"{cell!r} is not a number" if cell else "the cell is empty"
        raise table.fault(
            index,
            place,
            f"{what}, and no cell below it is a number with a known unit. To do without the "
            f'column, add --column "{title}=ignore".',
        )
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
