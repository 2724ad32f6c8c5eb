"""Divide the rows under one header into blocks, at titles or at the header of another table."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calib.data.columns.numbers import Cells
from calib.data.columns.units import fold
from calib.data.columns.vocabulary import is_unit, is_value, recognise
from calib.data.measurements import BLANK, HEADING
from calib.data.tables.grid import FEWEST_NUMBERS
from calib.data.tables.regions import MOST_TABLES
from calib.data.tables.table import Table
from calib.laws.law import Mask


def with_titles(table: Table, written: Cells, digits: Mask) -> Table:
    """Find the rows of words that stand before blocks of a table's readings.

    A row that states a bore or a length is not a title, since its value applies from there down.

    Args:
        table: The table. Its `reasons` are changed in place, to leave out titles without numbers.
        written: The table's cells with the labelled cells still in them, of shape (rows, columns).
        digits: Which cells start as a number does, not counting the labelled cells.

    Returns:
        The table with its `titles`.
    """
    is_reading = np.count_nonzero(digits, axis=1) >= FEWEST_NUMBERS
    other_rows = np.flatnonzero(~is_reading[: np.flatnonzero(is_reading).max(initial=0)])
    other_rows = other_rows[(written[other_rows] != "").any(axis=1)]
    size_lines = [
        statement.line for statement in table.statements if statement.role in ("diameter", "length")
    ]
    titles: dict[int, list[str]] = {}
    for row_index in other_rows.tolist() if len(other_rows) <= MOST_TABLES else ():
        is_free = (
            table.reasons[row_index] in ("", BLANK)
            and row_index + table.line_offset not in size_lines
        )
        if is_free and _is_title(table, cells := written[row_index].tolist()):
            # Of several such rows together, the one with the most cells is the block's title, since
            # it may be a header.
            top = max(titles, default=0)
            top = row_index if is_reading[top:row_index].any() else top
            titles[top] = max(titles.get(top, []), cells, key=lambda row: sum(map(bool, row)))
            if not digits[row_index].any():
                table.reasons[row_index] = HEADING
    return replace(table, titles=titles)


def _is_title(table: Table, cells: list[str]) -> bool:
    """Return whether a row has words, and is neither a repeated header nor a failed reading."""
    words = [(cell, header) for cell, header in zip(cells, table.headers, strict=True) if cell]
    first = words[0][0]
    is_wordy = any(map(str.isalpha, first)) and first[0] != "#" and not is_value(first)
    is_heading = all(is_unit(cell) or fold(cell) in fold(header) for cell, header in words)
    return is_wordy and not is_heading and len(dict(words)) == len(words)


def split_blocks(tables: Sequence[Table], is_grouped: bool) -> list[Table]:
    """Make each block of rows a table by itself.

    Args:
        tables: The tables with their `titles`.
        is_grouped: Whether a column of labels groups the rows, as with --by. Then only the header
            of another table divides them. The same applies to a table with a column of series.

    Returns:
        The blocks of all the tables, in order. A table with one block is returned as it is.
    """
    blocks = []
    for table in tables:
        header_rows = [top for top in table.titles if top and _is_header(table, top)]
        has_series = "series" in (table.header(i).role for i in range(len(table.headers)))
        starts = sorted({0, *(header_rows if is_grouped or has_series else table.titles)})
        for top, bottom in pairwise([*starts, len(table.rows)]):
            block = _block(table, slice(top, bottom)) if len(starts) > 1 else table
            if top in header_rows:
                blank = [""] * len(table.headers)
                block = replace(block, headers=table.titles[top], units=blank, meanings={})
            blocks.append(block)
    return blocks


def _is_header(table: Table, top: int) -> bool:
    """Return whether the title at row `top` is the header of another table.

    It is a header if it starts with two recognised names. It is also a header if it has several
    cells and follows a blank row, unless the first block's title has several cells too.
    """
    first_title_words, words = (
        list(filter(None, table.titles.get(start, ()))) for start in (0, top)
    )
    is_apart = table.reasons[top - 1 : top + 1].tolist() == [BLANK, HEADING]
    return len(words) > 1 and (
        all(map(recognise, words[:2])) or (is_apart and len(first_title_words) < 2)
    )


def _block(table: Table, rows: slice) -> Table:
    """Return a range of a table's rows as a table, with the block's title as its caption."""
    top = rows.start + table.line_offset if rows.start else table.extent.top
    last = rows.start + np.flatnonzero(table.reasons[rows] != BLANK).max(initial=0)
    return replace(
        table,
        cells=table.cells[rows],
        native=None if table.native is None else table.native[rows],
        merged=None if table.merged is None else table.merged[rows],
        rows=table.rows[rows],
        reasons=table.reasons[rows],
        caption=" ".join(filter(None, table.titles.get(rows.start, [table.caption])))[:80],
        extent=replace(table.extent, top=top, bottom=int(last) + table.line_offset + 1),
    )
