"""Locate the tables in a grid: the line of each header, and each table's part of the sheet.

The header of a pipe's table is recognised by the cell that names its flow (`headers_by_flow`), and
the header of a network's table by the whole line (`headers_by_line`). The later steps are shared.
`select_table_starts` drops the further lines and the repeats of a header. `divide_sheet` then cuts
the sheet recursively, between columns or between lines, until each part has one header.

Lines and columns are counted from 0.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from calib.data.columns.numbers import split_number
from calib.data.columns.vocabulary import (
    RATES,
    ROLES,
    STATED_ROLES,
    dimension_of,
    is_reading,
    is_value,
    network_header,
    read_header,
)
from calib.data.tables.grid import FEWEST_NUMBERS, HEAD_ROWS, Grid
from calib.data.tables.headers import MOST_LINES, is_digitized, is_real_unit
from calib.data.tables.table import Extent
from calib.errors import InputError
from calib.laws.law import Mask

MOST_TABLES = 200  # on one sheet
_MOST_TEXTS = 5000  # the most distinct texts, or lines of words, that are tried as headers
# A line needs this many cells with text, or this many recognised cells, to pass for a header.
_FEWEST_HEADER_CELLS = 2
_ROLE_BY_UNIT = {
    dimension: role for role in ("flow", "head_loss") for dimension in ROLES[role].dimensions
}
# A column with one of these roles cannot be the loss.
_NO_LOSS = (*RATES, "time", "index", "unit", "series", "uncertainty", "flow_error", "temperature")


@dataclass(frozen=True)
class Anchor:
    """The position of a table's header in a grid.

    Attributes:
        line: The header's line.
        left: The first column that the header covers.
        right: The column just past the last that it covers.
        flow_column: The column of the flow, or of another quantity that measures the flow. In a
            table without a flow, the data rows are the lines with a number from this column on.
        has_flow: Whether the table is a pipe's, and so has a flow.
    """

    line: int
    left: int
    right: int
    flow_column: int
    has_flow: bool = True


def select_table_starts(grid: Grid, headers: Iterable[Anchor]) -> list[Anchor]:
    """Select the headers that start a table, dropping their further lines and their repeats.

    Args:
        grid: The sheet.
        headers: The candidate headers, from the top down.

    Returns:
        One anchor for each table. Over `MOST_TABLES` identical headers are the pages of one log,
        and give only the first.

    Raises:
        InputError: If there are over `MOST_TABLES` headers, and they are not all the same.
    """
    anchors: list[Anchor] = []
    for anchor in headers:
        _add_anchor(grid, anchors, anchor)
        if len(anchors) > MOST_TABLES:
            return _without_repeats(grid, anchors)
    return anchors


def headers_by_line(grid: Grid, is_header: Callable[[list[str]], bool]) -> Iterator[Anchor]:
    """Find candidate headers by testing whole lines, as for a network's readings.

    The first is the first line that `is_header` accepts. A later line must also hold no numbers and
    name a known column. A line is split at an empty column if both sides are headers.

    Args:
        grid: The sheet.
        is_header: A test of whether a line's cells are a header.

    Yields:
        The headers from the top down, and from left to right within a line.
    """
    head = grid.cells[:HEAD_ROWS].tolist()
    if (first := next((line for line, row in enumerate(head) if is_header(row)), None)) is None:
        return

    def starts_a_table(row: list[str]) -> bool:
        return any(map(network_header, filter(None, row[:20]))) and is_header(row)

    is_all_words = (np.count_nonzero(grid.filled, axis=1) > 1) & ~np.asarray(
        grid.digits.any(axis=1)
    )
    later = (first + 1 + np.flatnonzero(is_all_words[first + 1 :]))[:_MOST_TEXTS].tolist()
    tops = [first, *(line for line in later if starts_a_table(grid.cells[line].tolist()))]
    for top, bottom in pairwise([*tops, len(grid.cells)]):
        row, used = grid.cells[top].tolist(), np.asarray(grid.filled[top:bottom].any(axis=0))
        cuts = [0]
        for cut, end in pairwise([*(1 + np.flatnonzero(~used[:-1] & used[1:])).tolist(), len(row)]):
            if starts_a_table(row[cuts[-1] : cut]) and starts_a_table(row[cut:end]):
                cuts.append(cut)
        for left, right in pairwise([*cuts, len(row)]):
            yield Anchor(top, left, right, min(left + 1, right - 1), has_flow=False)


def headers_by_flow(
    grid: Grid, is_rate: Callable[[str], bool], taken: Collection[tuple[int, int]]
) -> Iterator[Anchor]:
    """Find candidate headers by the cells that name a flow above a column of numbers.

    Args:
        grid: The sheet.
        is_rate: A test of whether a cell's text names the flow, or a quantity that measures it.
        taken: The line and the column of each cell that cannot be a header, such as a label.

    Yields:
        The headers from the top down, and from left to right within a line.
    """
    over_numbers = np.zeros_like(grid.digits)
    for step in range(1, MOST_LINES + 3):
        over_numbers[:-step] |= grid.digits[step:]
    # The transpose makes the search run column by column, which is how the cells are stored.
    columns, lines = np.nonzero((over_numbers & grid.filled & ~grid.digits).T)
    order = np.argsort(lines, kind="stable")
    lines, columns = lines[order], columns[order]
    texts = grid.cells[lines, columns].tolist()
    flow_texts = set(filter(is_rate, list(dict.fromkeys(texts))[:_MOST_TEXTS]))
    by_line: dict[int, list[int]] = {}
    for line, column, text in zip(lines.tolist(), columns.tolist(), texts, strict=True):
        if text in flow_texts and (line, column) not in taken:
            by_line.setdefault(line, []).append(column)

    for line, flow_columns in by_line.items():
        if not _is_row_of_units(row := grid.cells[line].tolist()):
            yield from _anchors_in_line(grid, line, row, flow_columns)


def _anchors_in_line(
    grid: Grid, line: int, row: list[str], flow_columns: list[int]
) -> list[Anchor]:
    """Divide one line into the headers of the tables that stand side by side on it.

    A further flow starts a new table only if both sides have a column that could be a loss.

    Args:
        grid: The sheet.
        line: The line's index.
        row: The text of the line's cells.
        flow_columns: The columns whose cells name a flow, from left to right.

    Returns:
        The headers. The list is empty if the line does not stand above a table.
    """
    used = np.r_[False, grid.filled[line] | grid.digits[line : line + 20].any(axis=0), False]
    gaps = np.flatnonzero(~used) - 1

    def filled_span(column: int) -> tuple[int, int]:
        """Return the start and the stop of the run of used columns that contains this column."""
        after = int(np.searchsorted(gaps, column))
        return int(gaps[after - 1]) + 1, int(gaps[after])

    anchors = [Anchor(line, *filled_span(flow_columns[0]), flow_columns[0])]
    for flow_column in flow_columns[1:]:
        last, (left, right) = anchors[-1], filled_span(flow_column)
        first, second = read_header(row[last.flow_column]), read_header(row[flow_column])
        is_same = row[flow_column] == row[last.flow_column] or (
            first.role and first.role == second.role
        )
        if left < last.right:
            left = _cut_without_gap(grid, line, last, flow_column, right)
            is_same = left > last.flow_column
        elif first.role in RATES[:4] and second.role in RATES[:4]:
            is_same = True
        if is_same and _has_loss(row[last.left : left]) and _has_loss(row[left:right]):
            anchors[-1:] = [replace(last, right=min(last.right, left))]
            anchors.append(Anchor(line, left, right, flow_column))
        else:
            anchors[-1] = replace(last, right=right)
    below = grid.digits[line + 1 : line + MOST_LINES + 8]
    is_table = (
        np.count_nonzero(below.any(axis=0)) >= FEWEST_NUMBERS
        and sum(map(bool, row)) >= _FEWEST_HEADER_CELLS
    )
    # Among a row of readings, a word such as "m" or "flow" is a unit or a remark.
    return [a for a in anchors if is_table and not _is_data(grid, a, row)]


def _cut_without_gap(grid: Grid, line: int, first: Anchor, second_flow: int, end: int) -> int:
    """Find where a second table starts directly after the first, with no empty column between.

    There is a second table if the flow comes again in the same rows, and so does a loss in the same
    unit.

    Args:
        grid: The sheet.
        line: The line of the headers.
        first: The header of the first table.
        second_flow: The column in which a flow is named again.
        end: The column just past the run of used columns.

    Returns:
        The first column of the second table, or 0 if there is no second table.
    """

    def kind(column: int) -> tuple[str, str]:
        """Return a column's role, or else its header, with its unit unless it measures the flow."""
        text, below = (str(cell) for cell in grid.cells[line : line + 2, column])
        header = read_header(text)
        unit = header.unit or split_number(below)[1]
        role = header.role or _ROLE_BY_UNIT.get(dimension_of(unit) or "", text)
        return role, "" if role in RATES else unit

    shift = second_flow - first.flow_column

    def comes_again(column: int) -> bool:
        return first.left <= column < end - shift and kind(column) == kind(column + shift)

    start = first.flow_column
    while second_flow - start < 2 * shift - 1 and comes_again(start - 1):
        start -= 1
    repeated_roles = {
        kind(column)[0] for column in range(start, start + shift) if comes_again(column)
    }
    side_by_side = (
        grid.digits[line + 1 : line + HEAD_ROWS, [first.flow_column, second_flow]].all(axis=1).any()
    )
    is_table = (
        side_by_side
        and comes_again(first.flow_column)
        and repeated_roles - {*_NO_LOSS, *STATED_ROLES, ""}
    )
    return start + shift if is_table else 0


def _is_data(grid: Grid, anchor: Anchor, row: list[str]) -> bool:
    """Return whether a candidate header is really a row of readings with a word among them."""
    cells = row[anchor.left : anchor.right][:50]
    numbers = [cell for cell in cells if is_reading(cell) and not cell.isdecimal()]
    return len(numbers) >= FEWEST_NUMBERS and _count_recognised(grid, anchor) < _FEWEST_HEADER_CELLS


def _has_loss(headers: list[str]) -> bool:
    """Return whether there are several headers, of which at least one could be a loss."""
    named = [header for header in headers[:50] if header]
    return len(named) > 1 and any(read_header(header).role not in _NO_LOSS for header in named)


def _count_recognised(grid: Grid, anchor: Anchor) -> int:
    """Return the number of cells in a header that name a role, or give a unit with a name."""
    cells = grid.cells[anchor.line, anchor.left : anchor.right][:50].tolist()
    meanings = [read_header(cell) for cell in cells if cell and not is_real_unit(cell)]
    return sum(bool(header.role or header.unit) for header in meanings)


def _add_anchor(grid: Grid, anchors: list[Anchor], new: Anchor) -> None:
    """Append a header to `anchors`, unless it continues the header above or repeats it on a page.

    If no data row lies between the two, the new header of a pipe's table replaces the one above
    when it has more recognised cells, or lies more than two lines lower.
    """
    above = [a for a in anchors if a.line < new.line and a.left < new.right and new.left < a.right]
    if not above:
        return anchors.append(new)
    last, columns = above[-1], slice(new.left, new.right)
    between = slice(last.line + 1, min(new.line, last.line + HEAD_ROWS))
    if not is_data_row(grid, last, between).any():
        if new.has_flow and (
            _count_recognised(grid, new) > _count_recognised(grid, last) or new.line > last.line + 2
        ):
            anchors[anchors.index(last)] = new
        return None
    is_same = (grid.cells[last.line, columns] == grid.cells[new.line, columns]).all()
    runs_on = not new.has_flow or is_data_row(grid, last, slice(new.line - 1, new.line))[0]
    if not (is_same and runs_on):
        anchors.append(new)
    return None


def _without_repeats(grid: Grid, anchors: list[Anchor]) -> list[Anchor]:
    """Return only the first of too many headers, which are a log's pages if they are all alike."""
    first = anchors[0]
    if any(
        a.left != first.left or (grid.cells[a.line] != grid.cells[first.line]).any()
        for a in anchors
    ):
        raise InputError(f"the sheet has over {MOST_TABLES} tables, which is the limit.")
    return [first]


def is_data_row(grid: Grid, anchor: Anchor, lines: slice) -> Mask:
    """Find the lines that are data rows of a table.

    Args:
        grid: The sheet.
        anchor: The table's header.
        lines: The lines to test.

    Returns:
        A mask with one entry for each line. A row of a pipe's table has a number in the flow's
        column and at least one other number. A row of another table needs only one number.
    """
    digits = grid.digits[lines]
    if not anchor.has_flow:
        return np.asarray(digits[:, anchor.flow_column : anchor.right].any(axis=1))
    enough = np.count_nonzero(digits, axis=1) >= FEWEST_NUMBERS
    return np.asarray(enough & digits[:, anchor.flow_column])


def divide_sheet(grid: Grid, anchors: list[Anchor], whole: Extent) -> list[tuple[Anchor, Extent]]:
    """Divide a sheet among its tables.

    Args:
        grid: The sheet.
        anchors: The header of each table. There must be at least one.
        whole: The block of the sheet to divide.

    Returns:
        Each header with its part of the sheet, which includes the titles above the header.
    """
    parts, pending = [], [(anchors, whole)]
    while pending:
        part_anchors, part = pending.pop()
        if len(part_anchors) == 1:
            parts.append((part_anchors[0], part))
        else:
            for piece in reversed(_cut_part(grid, part_anchors, part)):
                pending.append(
                    ([a for a in part_anchors if piece.holds(a.line, a.flow_column)], piece)
                )
    return parts


def _cut_part(grid: Grid, anchors: list[Anchor], whole: Extent) -> list[Extent]:
    """Cut a block between columns wherever that crosses no header, or else under its top tables."""
    lefts = sorted({anchor.left for anchor in anchors})[1:]
    cuts = [cut for cut in lefts if not any(a.left < cut < a.right for a in anchors)]
    if cuts:
        edges = pairwise([whole.left, *cuts, whole.right])
        return [replace(whole, left=left, right=right) for left, right in edges]
    lines = sorted({anchor.line for anchor in anchors})
    cut = _end_of_rows(grid, [a for a in anchors if a.line == lines[0]], lines[1])
    return [replace(whole, bottom=cut), replace(whole, top=cut)]


def _end_of_rows(grid: Grid, upper: list[Anchor], next_header: int) -> int:
    """Find the line at which to cut between some tables and the next header below them.

    Args:
        grid: The sheet.
        upper: The headers of the upper tables, which share one line.
        next_header: The line of the next header.

    Returns:
        The line after the last data row, and after any totals or notes that follow it without a gap
        and are not the next table's title.
    """
    lines = slice(upper[0].line + 1, next_header)
    rows = np.flatnonzero(np.any([is_data_row(grid, anchor, lines) for anchor in upper], axis=0))
    end = lines.start + int(rows.max(initial=-1)) + 1
    blank = np.flatnonzero(~grid.filled[end:next_header].any(axis=1))
    has_title = len(blank) and grid.filled[end + blank[0] : next_header].any()
    if has_title or (len(blank) and grid.digits[end : end + blank[0]].any(axis=1).all()):
        return end + int(blank[0])
    # A row of totals belongs to the table above it.
    while end < next_header and np.count_nonzero(grid.digits[end]) >= FEWEST_NUMBERS:
        end += 1
    return end


def header_without_words(grid: Grid, named: Collection[str]) -> tuple[int | None, int]:
    """Locate a table whose header does not name a flow, or that has no header.

    Args:
        grid: The sheet.
        named: The headers that the user mentioned, in lower case. They count as recognised.

    Returns:
        The line of the header, or None if there is no header, and the first line of numbers.

    Raises:
        InputError: If no line near the top has two numbers.
    """
    head: list[list[str]] = grid.cells[:HEAD_ROWS, :200].tolist()
    value_counts = [sum(map(is_value, row)) * any(map(is_reading, row)) for row in head]
    known_counts = [
        sum(cell.casefold() in named or bool(read_header(cell).role) for cell in row if cell)
        if count < FEWEST_NUMBERS and not _is_row_of_units(row)
        else 0
        for row, count in zip(head, value_counts, strict=True)
    ]
    start = next(
        (line for line, count in enumerate(known_counts) if count >= _FEWEST_HEADER_CELLS), 0
    )
    first_row = next(
        (line for line in range(start, len(head)) if value_counts[line] >= FEWEST_NUMBERS), None
    )
    if first_row is None:
        raise InputError(
            f"no row of its first {HEAD_ROWS} lines has two numbers, such as a flow and a loss. "
            "A column may be missing or empty."
        )
    if first_row >= 2 and is_digitized(*head[first_row - 2 : first_row]):
        return first_row - 1, first_row
    candidates = [
        line
        for line in range(first_row)
        if sum(map(bool, head[line])) >= _FEWEST_HEADER_CELLS and not value_counts[line]
    ]
    if len(candidates) > 1 and _is_row_of_units(head[candidates[-1]]):
        candidates.pop()
    if candidates:
        return max(
            reversed(candidates),
            key=lambda line: known_counts[line] * (known_counts[line] >= _FEWEST_HEADER_CELLS),
        ), first_row
    while (
        first_row
        and value_counts[first_row - 1]
        and sum(map(bool, head[first_row - 1])) >= FEWEST_NUMBERS
    ):
        first_row -= 1  # a first row with a cell missing is a row all the same
    return None, first_row


def _is_row_of_units(row: list[str]) -> bool:
    """Return whether a row is a line of units, and so names no columns.

    At least half of its cells must be known units. The others must be short, as a signal's unit
    such as mA is, and must not name a role.
    """
    cells = [cell for cell in row if cell not in "-–—"]
    is_short = all(is_real_unit(cell) or len(cell) <= len("(rpm)") for cell in cells)
    has_names = any(read_header(cell).role for cell in cells if not is_real_unit(cell))
    return is_short and not has_names and 2 * sum(map(is_real_unit, cells)) >= len(cells)
