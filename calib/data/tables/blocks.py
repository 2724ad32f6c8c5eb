"""The blocks of rows that titles, or the headers of another table, mark off under one header."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calib.data.columns.numbers import Cells
from calib.data.columns.units import fold
from calib.data.columns.vocabulary import is_unit, is_value, recognise
from calib.data.measurements import BLANK, HEADING
from calib.data.tables.regions import MOST_TABLES
from calib.data.tables.table import Table
from calib.laws.law import Mask


def with_titles(table: Table, written: Cells, digits: Mask) -> Table:
    """Return the table with the rows of words that stand before blocks of its readings.

    A row that states a bore or a length is left out, since that holds from there down.

    Args:
        written: The table's cells, with the labelled ones among them.
        digits: Which of its other cells start as a number does.
    """
    is_reading = np.count_nonzero(digits, axis=1) >= 2
    others = np.flatnonzero(~is_reading[: np.flatnonzero(is_reading).max(initial=0)])
    others = others[(written[others] != "").any(axis=1)]
    sized = [each.line for each in table.statements if each.role in ("diameter", "length")]
    titles: dict[int, list[str]] = {}
    for place in others.tolist() if len(others) <= MOST_TABLES else ():
        is_free = table.reasons[place] in ("", BLANK) and place + table.line_offset not in sized
        if is_free and _is_title(table, cells := written[place].tolist()):
            # Of several such rows together, the widest speaks for the block, as headers do.
            top = max(titles, default=0)
            top = place if is_reading[top:place].any() else top
            titles[top] = max(titles.get(top, []), cells, key=lambda row: sum(map(bool, row)))
            if not digits[place].any():
                table.reasons[place] = HEADING
    return replace(table, titles=titles)


def _is_title(table: Table, cells: list[str]) -> bool:
    """Return whether a row has words, and is neither a repeated header nor a failed reading."""
    words = [(cell, header) for cell, header in zip(cells, table.headers, strict=True) if cell]
    first = words[0][0]
    is_wordy = any(map(str.isalpha, first)) and first[0] != "#" and not is_value(first)
    is_heading = all(is_unit(cell) or fold(cell) in fold(header) for cell, header in words)
    return is_wordy and not is_heading and len(dict(words)) == len(words)


def split_blocks(tables: Sequence[Table], is_grouped: bool) -> list[Table]:
    """Return the tables, with each block of rows as a table of its own.

    Args:
        is_grouped: A label sorts the rows, so only another table's headers divide them.
    """
    blocks = []
    for table in tables:
        headed = [top for top in table.titles if top and _is_header(table, top)]
        has_series = "series" in (table.header(i).role for i in range(len(table.headers)))
        starts = sorted({0, *(headed if is_grouped or has_series else table.titles)})
        for top, bottom in pairwise([*starts, len(table.rows)]):
            block = _block(table, slice(top, bottom)) if len(starts) > 1 else table
            if top in headed:
                blank = [""] * len(table.headers)
                block = replace(block, headers=table.titles[top], units=blank, meanings={})
            blocks.append(block)
    return blocks


def _is_header(table: Table, top: int) -> bool:
    """Return whether a title names columns: in known words, or in several words after a gap."""
    first, own = (list(filter(None, table.titles.get(place, ()))) for place in (0, top))
    is_apart = table.reasons[top - 1 : top + 1].tolist() == [BLANK, HEADING]
    return len(own) > 1 and (all(map(recognise, own[:2])) or (is_apart and len(first) < 2))


def _block(table: Table, rows: slice) -> Table:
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
