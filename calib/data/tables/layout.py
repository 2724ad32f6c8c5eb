"""Find the tables in a grid: their headers, their rows, and the rows that are not measurements.

Labelled cells such as "D = 25 mm" are found first, and are blanked so that they are not taken for
headers or readings. The sheet is then divided among the headers, and each table is given the
caption and the labelled cells that apply to it.
"""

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
from calib.data.tables.grid import FEWEST_NUMBERS, HEAD_ROWS, TEXT, Grid, is_empty
from calib.data.tables.headers import MOST_LINES, Heading, is_upper_header, read_heading
from calib.data.tables.table import Extent, Statement, Table, find_statements
from calib.errors import InputError
from calib.laws.law import Floats, Mask

# A first row of 1, 2, 3 and so on only numbers the columns, if it has at least this many cells.
_FEWEST_NUMBERED_COLUMNS = 3


def mark_totals(cells: Cells, digits: Mask, reasons: Cells) -> None:
    """Mark the rows that a word labels as totals, and a first row that only numbers the columns.

    Args:
        cells: The text of the table's data rows, of shape (rows, columns).
        digits: Which of those cells start as a number does.
        reasons: The reason for leaving out each row. `TOTAL` or `HEADING` is written into it.
    """
    has_label = np.zeros(len(cells), bool)
    for index, column in enumerate(cells.T):
        if digits[:, index].all():
            continue
        is_label = (column >= "A") & ~has_label  # letters sort after digits and signs
        has_label |= is_label  # only a row's first words label it; later ones are remarks
        # Making Python strings is slow, so each run of equal cells gives only one.
        starts_run = np.append(True, (column[1:] != column[:-1]) | ~is_label[:-1])
        totals = filter(_label_of_a_total().match, set(column[is_label & starts_run].tolist()))
        for word in totals:
            rows = is_label & (column == word)
            # A label on consecutive rows is the name of a pipe, such as Total Street.
            is_name = (rows[1:] & rows[:-1]).any()
            is_remark = index > 0 and fold(word).startswith(("min", "max"))
            if not is_name and not is_remark:
                reasons[rows] = TOTAL
    first_row = [cell for cell in cells[0].tolist() if cell]
    if len(first_row) >= _FEWEST_NUMBERED_COLUMNS and first_row == [
        str(number + 1) for number in range(len(first_row))
    ]:
        reasons[0] = HEADING


@cache
def _label_of_a_total() -> re.Pattern[str]:
    """Compile the pattern of a label that marks a row as a total or a summary, in any language.

    A word such as "total" may start a longer label. A word such as "mean" must be the whole label,
    apart from a final point or colon.

    Returns:
        The pattern, which ignores case, for use with `match`.
    """
    total, summary = (
        "|".join(map(re.escape, phrases("qualifiers")[key])) for key in ("total", "summary")
    )
    return re.compile(rf"(?:{total})\b|(?:{summary})[.:：]?$", re.IGNORECASE)


def check_widths(table: Table, widths: Floats, header_width: float | None) -> None:
    """Check that the rows of a text file have as many fields as its header.

    Where commas or spaces separate the fields, a stray one shifts every later value of its row.
    Other separators are not checked.

    Args:
        table: The table. Where spaces separate, it is changed in place: short rows are left out,
            and an unrecognised header of the wrong width is cleared, since it is a title.
        widths: The number of fields in each data row.
        header_width: The number of fields in the header, or None if there is no header.

    Raises:
        Question: If a row of readings has a number beyond the expected fields.
        InputError: If spaces separate, and the header has more names than the rows have fields.
    """
    separator = table.about["separator"]
    if separator not in ("commas", "spaces"):
        return
    is_usable = is_empty(table.reasons)
    commonest = int(np.bincount(widths[is_usable].astype(int), minlength=1).argmax())
    expected = int(header_width or commonest)
    if separator == "spaces" and expected != commonest and not any(map(recognise, table.headers)):
        table.headers[:] = [""] * len(table.headers)  # a title, not a header
        expected = commonest
    has_extra = is_usable & (table.cells[:, expected:] != "").any(axis=1)
    for row_index in np.flatnonzero(has_extra):
        row = table.cells[row_index].tolist()
        if sum(map(is_number, row)) >= FEWEST_NUMBERS and any(map(is_number, row[expected:])):
            line = int(table.rows[row_index]) + table.line_offset
            raise Question(
                f"line {line} has {widths[row_index]:.0f} fields "
                f"where {expected} are expected. The {separator} that separate the fields may "
                "also be inside a number or a name: quote it, or separate with semicolons.",
                line=line - 1,
            )
    if separator == "spaces":
        if expected > commonest:
            raise InputError(
                f"the header has {expected} names and the rows have {commonest} fields. "
                "Quote names that hold spaces, or separate with tabs."
            )
        table.reasons[is_usable & (widths < expected)] = "too few fields"


def find_tables(grid: Grid, named: Collection[str] = (), side_by_side: bool = True) -> list[Table]:
    """Find the tables of a sheet.

    Args:
        grid: The sheet.
        named: The headers that the user mentioned, which help to find a header of unknown words.
        side_by_side: Whether tables may stand side by side. If False, all the headers in one line
            belong to one table.

    Returns:
        At least one table, in reading order.

    Raises:
        InputError: If the sheet has no rows of numbers, too many tables, or rows of the wrong
            width.
    """
    statements = [] if grid.about["format"] == "DataFrame" else find_statements(grid)
    anchors, first_row = _find_headers(grid, {name.casefold() for name in named}, statements)
    if not side_by_side:
        lines = [list(in_line) for _, in_line in groupby(anchors, key=lambda anchor: anchor.line)]
        anchors = [replace(in_line[0], right=in_line[-1].right) for in_line in lines]
    statements = [
        statement for statement in statements if not _is_in_a_table(grid, statement, anchors)
    ]
    whole, original = Extent(0, 0, *grid.cells.shape), grid
    grid = _without_statements(grid, statements)
    if not anchors:
        blank = [""] * whole.right
        table = _build_table(grid, whole, Heading(blank, list(blank), 0), first_row)
        return [replace(table, statements=tuple(statements))]

    parts = regions.divide_sheet(grid, anchors, whole)
    tables = [_headed_table(grid, anchor, part) for anchor, part in parts]
    extents = [part for _, part in parts]
    order = _reading_order(tables)
    tables, extents = [tables[i] for i in order], [extents[i] for i in order]
    return _with_surroundings(original, grid, tables, extents, statements)


def _names_a_rate(text: str) -> bool:
    """Return whether a header names a measure of the flow, or has a unit of flow and no role."""
    header = read_header(text)
    if header.role is None and not header.is_other and not is_unit(text):
        return dimension_of(header.unit) in ROLES["flow"].dimensions
    return header.role in RATES


def _find_headers(
    grid: Grid, named: Collection[str], statements: Sequence[Statement]
) -> tuple[list[regions.Anchor], int]:
    """Find the header of each table.

    Args:
        grid: The sheet.
        named: The headers that the user mentioned, in lower case.
        statements: The labelled cells, which cannot be headers.

    Returns:
        The headers and 0. If there is no header, an empty list and the first line of numbers.
    """
    taken = {cell for statement in statements for cell in statement.cells}
    anchors = regions.select_table_starts(grid, regions.headers_by_flow(grid, _names_a_rate, taken))
    if anchors and anchors[0].line < HEAD_ROWS:
        return anchors, 0
    line, first_row = regions.header_without_words(_without_statements(grid, statements), named)
    if line is None:
        return [], first_row
    # Whatever its first column of numbers is called, that name marks any further table.
    row = grid.cells[line].tolist()
    numeric = [c for c, text in enumerate(row) if text and grid.digits[first_row, c]] or [0]
    column = next((c for c in numeric if read_header(row[c]).role != "index"), numeric[0])
    anchors = regions.select_table_starts(
        grid, regions.headers_by_flow(grid, row[column].__eq__, taken)
    )
    return anchors or [regions.Anchor(line, 0, len(row), column)], 0


def _is_in_a_table(grid: Grid, statement: Statement, anchors: Sequence[regions.Anchor]) -> bool:
    """Return whether a statement is really a header, or a name or a remark in a row of readings."""
    line, column = statement.cells[0]
    above = [a for a in anchors if a.line <= line and a.left <= column < a.right]
    if not above:
        return False
    anchor = max(above, key=lambda candidate: candidate.line)
    header = grid.cells[anchor.line, column]
    if line == anchor.line:
        return len(statement.cells) == 1 or not grid.digits[statement.cells[-1]]
    if not header or read_header(header).role in ("diameter", "length", "temperature"):
        return False
    other_numbers = grid.digits[line].copy()
    other_numbers[[c for cell_line, c in statement.cells if cell_line == line]] = False
    return bool(other_numbers[anchor.flow_column] and other_numbers.sum() >= FEWEST_NUMBERS)


def _without_statements(grid: Grid, statements: Sequence[Statement]) -> Grid:
    """Return the grid with the cells of these statements emptied."""
    if not statements:
        return grid
    indices = tuple(np.transpose([cell for statement in statements for cell in statement.cells]))
    cells, native = grid.cells.copy("F"), None if grid.native is None else grid.native.copy()
    cells[indices] = ""
    if native is not None:
        native[indices] = np.nan
    return replace(grid, cells=cells, native=native)


def _headed_table(grid: Grid, anchor: regions.Anchor, part: Extent) -> Table:
    """Build the table in one part of the sheet, whose header may start a line above the anchor."""

    def lines(start: int) -> list[list[str]]:
        stop = min(start + MOST_LINES, part.bottom)
        return grid.cells[start:stop, part.left : part.right].tolist()  # type: ignore[no-any-return]

    top = anchor.line
    if top > part.top and is_upper_header(*lines(top - 1)[:2]):
        top -= 1
    spanned = {
        column - part.left
        for first_line, left, _, right in grid.merges
        if first_line == top
        for column in range(left + 1, min(right + 1, part.right))
    }
    return _build_table(grid, part, read_heading(lines(top), spanned, anchor.line - top + 1), top)


def _build_table(grid: Grid, part: Extent, heading: Heading, top: int) -> Table:
    """Build a table, and mark its blank rows and its totals.

    Args:
        grid: The sheet.
        part: The table's part of the sheet.
        heading: The table's header, which takes no lines if there is none.
        top: The first line of the header, or of the data if there is no header.

    Returns:
        The table, without its caption and its statements.

    Raises:
        InputError: If nothing stands under the header, or the rows have the wrong width.
    """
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
    last_number_row = int(np.flatnonzero(digits.any(axis=1)).max(initial=0))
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
        extent=Extent(
            top, part.left + used[0], start + last_number_row + 1, part.left + used[-1] + 1
        ),
        parents=heading.parents,
        meanings=heading.meanings,
        merged=_merged_down(grid, body, columns),
    )
    if grid.widths is not None and part.right == grid.cells.shape[1]:
        header_width = grid.widths[top:start].max() - part.left if heading.lines else None
        check_widths(table, (grid.widths[body] - part.left).clip(0), header_width)
    return table


def _merged_down(grid: Grid, body: slice, columns: slice) -> Mask | None:
    """Return which cells of a block continue a merged cell above, or None if nothing is merged."""
    if not grid.merges:
        return None
    merged = np.zeros(grid.cells.shape, bool)
    for top, left, bottom, _ in grid.merges:
        merged[top + 1 : bottom + 1, left : left + 1] = True
    return merged[body, columns]


def _reading_order(tables: Sequence[Table]) -> list[int]:
    """Return the tables' indices from the top down, and from the left where they share lines."""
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
    original: Grid,
    grid: Grid,
    tables: Sequence[Table],
    parts: Sequence[Extent],
    statements: Sequence[Statement],
) -> list[Table]:
    """Give each table its caption and its statements, including those of the whole sheet.

    The first table's title takes as many lines as the longest title of the other tables. Lines
    further up belong to the whole sheet. So does a statement beside or after the last table, if no
    other table has a statement of that role.

    Args:
        original: The sheet as it was written.
        grid: The sheet with the cells of the statements emptied.
        tables: The tables in reading order.
        parts: Each table's part of the sheet.
        statements: All the statements of the sheet.

    Returns:
        The tables with their captions, their statements and the titles of their blocks.
    """
    lines_above = [
        (part.top + np.flatnonzero(lines.any(axis=1))).tolist()
        for table, part in zip(tables, parts, strict=True)
        for lines in [original.filled[part.top : table.extent.top, part.left : part.right]]
    ]
    title_depth = max(map(len, lines_above[1:]), default=len(lines_above[0]))
    title_lines = [lines_above[0][max(len(lines_above[0]) - title_depth, 0) :], *lines_above[1:]]
    by_part = [[s for s in statements if part.holds(*s.cells[0])] for part in parts]
    shared = [s for s in by_part[0] if s.line in lines_above[0] and s.line not in title_lines[0]]
    earlier_roles = {s.role for in_part in by_part[:-1] for s in in_part}
    shared += [
        s for s in by_part[-1] if s.line not in lines_above[-1] and s.role not in earlier_roles
    ]

    finished = []
    for table, part, lines, applicable in zip(tables, parts, title_lines, by_part, strict=True):
        applicable = [s for s in applicable if s not in shared]
        applicable += [s for s in shared if s.role not in {local.role for local in applicable}]
        in_text = {s.cells[0] for s in applicable if len(s.cells) == 1}
        title_cells = [
            (line, str(original.cells[line, column]))
            for line, column in product(lines, range(part.left, part.right))
            if grid.filled[line, column] or (line, column) in in_text
        ]
        caption = " ".join(text for line, text in title_cells if line == title_cells[0][0])
        applicable = [replace(s, heads_rows=_heads_rows(grid, table, s.line)) for s in applicable]
        table = replace(table, caption=caption[:80], statements=tuple(applicable))
        start = table.line_offset
        body = np.s_[start : start + len(table.rows), part.left : part.right]
        finished.append(with_titles(table, original.cells[body], grid.digits[body]))
    return finished
