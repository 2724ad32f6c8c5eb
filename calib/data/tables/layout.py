"""Find the table in a grid: its header, its units and its rows."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.numbers import Cells, is_number
from calib.data.columns.units import fold
from calib.data.columns.vocabulary import bare, is_unit, recognise
from calib.data.tables.grid import HEAD_ROWS, TEXT, Grid
from calib.errors import InputError
from calib.laws.law import Floats

BLANK, TOTAL, HEADING = "blank", "a total or an average", "a heading"
NO_MEASUREMENT = (BLANK, TOTAL, HEADING)
_TOTAL = re.compile(
    r"((grand |sub)?totals?|итого?|всего|разом|всього|усього|підсумок)\b.*"
    r"|(sum|σ|average|avg|mean|median|std|min|max|сумма|среднее|сума|середнє)[.:]?"
)


@dataclass(frozen=True)
class Table:
    """The rows under a header.

    Attributes:
        headers, units: For each column; empty where the file gives none.
        cells, native: As in `Grid`, for the data rows alone.
        rows: Each one's number, from 1. Adding `line_offset` gives its line in the file.
        reasons: Why a row is no measurement, or empty.
    """

    headers: list[str]
    units: list[str]
    cells: Cells
    native: Floats | None
    rows: np.typing.NDArray[np.int64]
    reasons: Cells
    line_offset: int
    about: dict[str, str]

    def title(self, column: int) -> str:
        """How messages and --column name the column."""
        header = " ".join(self.headers[column].split())
        unique = header and self.headers.count(self.headers[column]) == 1
        return header if unique else str(column + 1)

    def locate(self, column: int, place: int) -> str:
        return f'line {self.rows[place] + self.line_offset}, column "{self.title(column)}"'


def find_table(grid: Grid, named: Collection[str]) -> Table:
    """The grid's table. `named` holds the headers that the user mentioned."""
    head: list[list[str]] = grid.cells[:HEAD_ROWS].tolist()
    header, start = _find_header(head, {fold(name) for name in named})
    blank = [""] * grid.cells.shape[1]
    headers, units = blank if header is None else head[header], blank
    for line in range(start, min(start + 3, len(head))):
        if header is None or any(is_number(cell) and cell != "1" for cell in head[line]):
            break
        # A cell merged down from the header is no unit.
        below = [c if c != above else "" for c, above in zip(head[line], headers, strict=True)]
        if any(is_unit(cell) and bare(cell) not in "-–—1" for cell in below):
            units, start = [bare(cell) for cell in below], line + 1

    filled = (grid.cells[start:] != "").any(axis=1)
    if not filled.any():
        raise InputError("it has a header but no rows of numbers.")
    body = slice(start, start + int(np.flatnonzero(filled)[-1]) + 1)
    cells = grid.cells[body]
    reasons = np.zeros(len(cells), dtype=TEXT)
    reasons[~filled[: len(cells)]] = BLANK
    _mark_totals(cells, reasons)
    native = None if grid.native is None else grid.native[body]
    rows = np.arange(1, len(cells) + 1)
    table = Table(headers, units, cells, native, rows, reasons, start, grid.about)
    if grid.widths is not None:
        _check_widths(table, grid.widths[body], None if header is None else grid.widths[header])
    return _stack_series(table, head[header - 1]) if header else table


def _find_header(head: list[list[str]], named: set[str]) -> tuple[int | None, int]:
    """The header's line, if there is one, and the line after it or the first of the numbers."""
    numbers = [sum(map(is_number, row)) for row in head]
    known = [
        0 if count >= 2 else sum(fold(c) in named or recognise(c) is not None for c in row if c)
        for row, count in zip(head, numbers, strict=True)
    ]
    # A block of the pipe's particulars may stand above the readings, with a header of its own.
    lines = [line for line, count in enumerate(known) if count >= 2]
    for line in sorted(lines, key=lambda line: not any(map(_names_a_reading, head[line]))):
        count = known[line]
        # A row of units, such as "h" and "L", could pass for names.
        if not all(is_unit(cell) for cell in head[line] if cell):
            following = next((i for i in range(line + 1, len(head)) if numbers[i] >= 2), None)
            if following is not None and count >= max(known[line:following]):
                return line, line + 1
    first = next((line for line, count in enumerate(numbers) if count >= 2), None)
    if first is None:
        raise InputError(
            f"no row of its first {HEAD_ROWS} lines has two numbers, such as a flow and a loss. "
            "A column may be missing or empty, or its cells may carry units, which belong in "
            "the header."
        )
    above = [line for line in range(first) if sum(map(bool, head[line])) >= 2 and not numbers[line]]
    if len(above) > 1 and all(is_unit(cell) for cell in head[above[-1]] if cell):
        above.pop()
    if above:
        return above[-1], above[-1] + 1
    while first and numbers[first - 1] and sum(map(bool, head[first - 1])) >= 2:
        first -= 1  # a first row with a cell missing is a row all the same
    return None, first


def _names_a_reading(header: str) -> bool:
    named = recognise(header)
    return named is not None and named[0] in ("flow", "speed", "reynolds", "lg_reynolds")


def _mark_totals(cells: Cells, reasons: Cells) -> None:
    """Mark rows that a word labels as totals, and a first row that only numbers the columns."""
    seen = np.zeros(len(cells), bool)
    for index, column in enumerate(cells.T):
        wordy = (column >= "A") & ~seen  # letters sort after digits and signs
        seen |= wordy  # only a row's first words label it; later ones are remarks
        totals = [word for word in set(column[wordy].tolist()) if _TOTAL.fullmatch(fold(word))]
        for word in totals:
            rows = wordy & (column == word)
            is_name = (rows[1:] & rows[:-1]).any()  # of a pipe, such as Total Street
            is_remark = index > 0 and fold(word).startswith(("min", "max"))
            if not is_name and not is_remark:
                reasons[rows] = TOTAL
    first = [cell for cell in cells[0].tolist() if cell]
    if len(first) >= 3 and first == [str(number + 1) for number in range(len(first))]:
        reasons[0] = HEADING


def _check_widths(table: Table, widths: Floats, header_width: float | None) -> None:
    """Where a comma or a space separates, a stray one shifts every later value of its row."""
    separator = table.about["separator"]
    if separator not in ("commas", "spaces"):
        return
    open_rows = table.reasons == ""
    usual = int(np.bincount(widths[open_rows].astype(int), minlength=1).argmax())
    expected = int(header_width or usual)
    if separator == "spaces" and expected != usual and not any(map(recognise, table.headers)):
        table.headers[:] = [""] * len(table.headers)  # a title, not a header
        expected = usual
    extra = open_rows & (table.cells[:, expected:] != "").any(axis=1)
    for place in np.flatnonzero(extra):
        row = table.cells[place].tolist()
        if sum(map(is_number, row)) >= 2 and any(map(is_number, row[expected:])):
            raise InputError(
                f"line {table.rows[place] + table.line_offset} has {widths[place]:.0f} fields "
                f"where {expected} are expected. The {separator} that separate the fields may "
                "also be inside a number or a name: quote it, or separate with semicolons."
            )
    if separator == "spaces":
        if expected > usual:
            raise InputError(
                f"the header has {expected} names and the rows have {usual} fields. "
                "Quote names that hold spaces, or separate with tabs."
            )
        table.reasons[open_rows & (widths < expected)] = "too few fields"


def _stack_series(table: Table, names: list[str]) -> Table:
    """WebPlotDigitizer sets series side by side, each a pair of columns under its name."""
    pair = table.headers[:2]
    count = sum(map(bool, table.headers)) // 2
    repeats = table.headers[: 2 * count] == pair * count and (count > 1 or pair == ["X", "Y"])
    if not repeats or not all(names[: 2 * count : 2]) or any(names[1::2]):
        return table
    parts = [slice(2 * series, 2 * series + 2) for series in range(count)]
    labels = np.repeat(np.array(names[: 2 * count : 2], dtype=TEXT), len(table.cells))
    cells = np.column_stack([np.concatenate([table.cells[:, part] for part in parts]), labels])
    keep = (cells[:, :2] != "").any(axis=1)
    native = None
    if table.native is not None:
        stacked = np.concatenate([table.native[:, part] for part in parts])
        native = np.column_stack([stacked, np.full(len(stacked), np.nan)])[keep]
    return replace(
        table,
        headers=[*pair, "series"],
        units=[*table.units[:2], ""],
        cells=cells[keep],
        native=native,
        rows=np.tile(table.rows, count)[keep],
        reasons=np.tile(table.reasons, count)[keep],
        about={**table.about, "layout": f"{count} series side by side"},
    )
