"""The tables in a grid: their headers, their rows, and the rows that are no measurements."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from itertools import groupby, product

import numpy as np

from calib.data.advice import Question
from calib.data.columns.names import fold, phrases
from calib.data.columns.numbers import Cells, is_number
from calib.data.columns.vocabulary import (
    RATES,
    ROLES,
    dimension_of,
    is_unit,
    read_header,
    recognise,
)
from calib.data.measurements import BLANK, HEADING, TOTAL
from calib.data.tables import regions
from calib.data.tables.blocks import with_titles
from calib.data.tables.grid import HEAD_ROWS, TEXT, Grid
from calib.data.tables.headers import MOST_LINES, Heading, heads_it, read_heading
from calib.data.tables.table import Extent, Statement, Table, find_statements
from calib.errors import InputError
from calib.laws.law import Floats, Mask


def mark_totals(cells: Cells, digits: Mask, reasons: Cells) -> None:
    """Mark rows that a word labels as totals, and a first row that only numbers the columns."""
    seen = np.zeros(len(cells), bool)
    for index, column in enumerate(cells.T):
        if digits[:, index].all():
            continue
        wordy = (column >= "A") & ~seen  # letters sort after digits and signs
        seen |= wordy  # only a row's first words label it; later ones are remarks
        totals = filter(_label_of_a_total().match, set(column[wordy].tolist()))
        for word in totals:
            rows = wordy & (column == word)
            is_name = (rows[1:] & rows[:-1]).any()  # of a pipe, such as Total Street
            is_remark = index > 0 and fold(word).startswith(("min", "max"))
            if not is_name and not is_remark:
                reasons[rows] = TOTAL
    first = [cell for cell in cells[0].tolist() if cell]
    if len(first) >= 3 and first == [str(number + 1) for number in range(len(first))]:
        reasons[0] = HEADING


@cache
def _label_of_a_total() -> re.Pattern[str]:
    """A word for a total may start a label. A word such as "mean" must be the whole of it."""
    total, summary = (
        "|".join(map(re.escape, phrases("qualifiers")[key])) for key in ("total", "summary")
    )
    return re.compile(rf"(?:{total})\b|(?:{summary})[.:：]?$", re.IGNORECASE)


def check_widths(table: Table, widths: Floats, header_width: float | None) -> None:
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
            line = int(table.rows[place]) + table.line_offset
            raise Question(
                f"line {line} has {widths[place]:.0f} fields "
                f"where {expected} are expected. The {separator} that separate the fields may "
                "also be inside a number or a name: quote it, or separate with semicolons.",
                line=line - 1,
            )
    if separator == "spaces":
        if expected > usual:
            raise InputError(
                f"the header has {expected} names and the rows have {usual} fields. "
                "Quote names that hold spaces, or separate with tabs."
            )
        table.reasons[open_rows & (widths < expected)] = "too few fields"


def find_tables(grid: Grid, named: Collection[str] = (), side_by_side: bool = True) -> list[Table]:
    """The grid's tables, in reading order.

    Args:
        named: The headers that the user mentioned.
        side_by_side: If False, headers in one line belong to one table.
    """
    statements = [] if grid.about["format"] == "DataFrame" else find_statements(grid)
    anchors, first_row = _find_headers(grid, {name.casefold() for name in named}, statements)
    if not side_by_side:
        lines = [list(own) for _, own in groupby(anchors, key=lambda anchor: anchor.line)]
        anchors = [replace(own[0], right=own[-1].right) for own in lines]
    statements = [each for each in statements if not _is_in_a_table(grid, each, anchors)]
    whole, written = Extent(0, 0, *grid.cells.shape), grid
    grid = _without(grid, statements)
    if not anchors:
        blank = [""] * whole.right
        table = _table(grid, whole, Heading(blank, list(blank), 0), first_row)
        return [replace(table, statements=tuple(statements))]

    parts = regions.divide(grid, anchors, whole)
    tables = [_headed_table(grid, anchor, part) for anchor, part in parts]
    extents = [part for _, part in parts]
    order = _reading_order(tables)
    tables, extents = [tables[i] for i in order], [extents[i] for i in order]
    return _with_surroundings(written, grid, tables, extents, statements)


def _names_a_rate(text: str) -> bool:
    header = read_header(text)
    if header.role is None and not header.is_other and not is_unit(text):
        return dimension_of(header.unit) in ROLES["flow"].dimensions
    return header.role in RATES


def _find_headers(
    grid: Grid, named: Collection[str], statements: Sequence[Statement]
) -> tuple[list[regions.Anchor], int]:
    """The headers. If there is none, the first line of numbers is given too."""
    taken = {cell for statement in statements for cell in statement.cells}
    anchors = regions.gather(grid, regions.by_flow(grid, _names_a_rate, taken))
    if anchors and anchors[0].line < HEAD_ROWS:
        return anchors, 0
    line, first_row = regions.header_without_words(_without(grid, statements), named)
    if line is None:
        return [], first_row
    # Whatever its first column of numbers is called, that name marks any further table.
    row = grid.cells[line].tolist()
    numeric = [c for c, text in enumerate(row) if text and grid.digits[first_row, c]] or [0]
    column = next((c for c in numeric if read_header(row[c]).role != "index"), numeric[0])
    anchors = regions.gather(grid, regions.by_flow(grid, row[column].__eq__, taken))
    return anchors or [regions.Anchor(line, 0, len(row), column)], 0


def _is_in_a_table(grid: Grid, statement: Statement, anchors: Sequence[regions.Anchor]) -> bool:
    """Whether it is a header, or a name or a remark in a row of readings."""
    line, column = statement.cells[0]
    above = [a for a in anchors if a.line <= line and a.left <= column < a.right]
    if not above:
        return False
    anchor = max(above, key=lambda each: each.line)
    header = grid.cells[anchor.line, column]
    if line == anchor.line:
        return len(statement.cells) == 1 or not grid.digits[statement.cells[-1]]
    if not header or read_header(header).role in ("diameter", "length", "temperature"):
        return False
    others = grid.digits[line].copy()
    others[[c for own, c in statement.cells if own == line]] = False
    return bool(others[anchor.rate] and others.sum() >= 2)


def _without(grid: Grid, statements: Sequence[Statement]) -> Grid:
    """The grid with these cells emptied."""
    if not statements:
        return grid
    places = tuple(np.transpose([cell for statement in statements for cell in statement.cells]))
    cells, native = grid.cells.copy("F"), None if grid.native is None else grid.native.copy()
    cells[places] = ""
    if native is not None:
        native[places] = np.nan
    return replace(grid, cells=cells, native=native)


def _headed_table(grid: Grid, anchor: regions.Anchor, part: Extent) -> Table:
    def lines(start: int) -> list[list[str]]:
        stop = min(start + MOST_LINES, part.bottom)
        return grid.cells[start:stop, part.left : part.right].tolist()  # type: ignore[no-any-return]

    top = anchor.line
    if top > part.top and heads_it(*lines(top - 1)[:2]):
        top -= 1
    spanned = {
        column - part.left
        for first, left, _, right in grid.merges
        if first == top
        for column in range(left + 1, min(right + 1, part.right))
    }
    return _table(grid, part, read_heading(lines(top), spanned, anchor.line - top + 1), top)


def _table(grid: Grid, part: Extent, heading: Heading, top: int) -> Table:
    start, columns = top + heading.lines, slice(part.left, part.right)
    filled = np.asarray(grid.filled[start : part.bottom, columns].any(axis=1))
    if not filled.any():
        raise InputError("it has a header but no rows of numbers.")
    body = slice(start, start + int(np.flatnonzero(filled)[-1]) + 1)
    cells, digits = grid.cells[body, columns], grid.digits[body, columns]
    reasons = np.zeros(len(cells), dtype=TEXT)
    reasons[~filled[: len(cells)]] = BLANK
    mark_totals(cells, digits, reasons)
    used = np.flatnonzero(digits.any(axis=0) | grid.filled[top, columns]).tolist() or [0]
    last = int(np.flatnonzero(digits.any(axis=1)).max(initial=0))
    table = Table(
        heading.headers,
        heading.units,
        cells,
        None if grid.native is None else grid.native[body, columns],
        np.arange(1, len(cells) + 1),
        reasons,
        start,
        grid.about,
        column_offset=part.left,
        extent=Extent(top, part.left + used[0], start + last + 1, part.left + used[-1] + 1),
        parents=heading.parents,
        meanings=heading.meanings,
        merged=_merged_down(grid, body, columns),
    )
    if grid.widths is not None and part.right == grid.cells.shape[1]:
        header_width = grid.widths[top:start].max() - part.left if heading.lines else None
        check_widths(table, (grid.widths[body] - part.left).clip(0), header_width)
    return table


def _merged_down(grid: Grid, body: slice, columns: slice) -> Mask | None:
    if not grid.merges:
        return None
    merged = np.zeros(grid.cells.shape, bool)
    for top, left, bottom, _ in grid.merges:
        merged[top + 1 : bottom + 1, left : left + 1] = True
    return merged[body, columns]


def _reading_order(tables: Sequence[Table]) -> list[int]:
    """From the top down, and from the left among tables that share lines."""
    bands, band, bottom = {}, 0, 0
    for index in sorted(range(len(tables)), key=lambda i: tables[i].extent.top):
        band += tables[index].extent.top >= bottom
        bands[index], bottom = band, max(bottom, tables[index].extent.bottom)
    return sorted(bands, key=lambda i: (bands[i], tables[i].extent.left, tables[i].extent.top))


def _heads_rows(grid: Grid, table: Table, line: int) -> bool:
    """Return whether a line stands among the table's rows, and has no readings."""
    columns = slice(table.column_offset, table.column_offset + len(table.headers))
    is_among = table.line_offset <= line < table.extent.bottom - 1
    return is_among and not grid.digits[line, columns].any()


def _with_surroundings(
    written: Grid,
    grid: Grid,
    tables: Sequence[Table],
    parts: Sequence[Extent],
    statements: Sequence[Statement],
) -> list[Table]:
    """Give each table its caption and its statements, and those of the whole sheet.

    Of the lines above the first table, as many as the others have are its own, and those further
    up are the sheet's. So is a statement beside or after the last table that no other one has.
    """
    above = [
        (part.top + np.flatnonzero(lines.any(axis=1))).tolist()
        for table, part in zip(tables, parts, strict=True)
        for lines in [written.filled[part.top : table.extent.top, part.left : part.right]]
    ]
    count = max(map(len, above[1:]), default=len(above[0]))
    own_lines = [above[0][max(len(above[0]) - count, 0) :], *above[1:]]
    owned = [[s for s in statements if part.holds(*s.cells[0])] for part in parts]
    shared = [s for s in owned[0] if s.line in above[0] and s.line not in own_lines[0]]
    elsewhere = {s.role for own in owned[:-1] for s in own}
    shared += [s for s in owned[-1] if s.line not in above[-1] and s.role not in elsewhere]

    finished = []
    for table, part, lines, own in zip(tables, parts, own_lines, owned, strict=True):
        own = [s for s in own if s not in shared]
        own += [s for s in shared if s.role not in {each.role for each in own}]
        in_text = {s.cells[0] for s in own if len(s.cells) == 1}
        said = [
            (line, str(written.cells[line, column]))
            for line, column in product(lines, range(part.left, part.right))
            if grid.filled[line, column] or (line, column) in in_text
        ]
        caption = " ".join(text for line, text in said if line == said[0][0])
        own = [replace(s, heads_rows=_heads_rows(grid, table, s.line)) for s in own]
        table = replace(table, caption=caption[:80], statements=tuple(own))
        start = table.line_offset
        body = np.s_[start : start + len(table.rows), part.left : part.right]
        finished.append(with_titles(table, written.cells[body], grid.digits[body]))
    return finished
