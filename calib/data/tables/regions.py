"""Where a grid's tables lie: each header's line, and its part of the sheet.

A pipe's header is known by the cell that names its flow, and a network's by the whole line. From
there on they go one way: `gather` drops a header's own further lines and its repeats, and `divide`
gives each of the rest its part.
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
from calib.data.tables.grid import HEAD_ROWS, Grid
from calib.data.tables.headers import MOST_LINES, is_digitized, is_real_unit
from calib.data.tables.table import Extent
from calib.errors import InputError
from calib.laws.law import Mask

MOST_TABLES = 200
_MOST_TEXTS = 5000  # different ones that are tried as headers
_ROLE_BY_UNIT = {each: role for role in ("flow", "head_loss") for each in ROLES[role].dimensions}
_NO_LOSS = (*RATES, "time", "index", "unit", "series", "uncertainty", "flow_error", "temperature")


@dataclass(frozen=True)
class Anchor:
    """A table's header: its line, the columns that it covers, and the column of its flow.

    A table that is not a pipe's has no flow. Its rows are the lines with a number from `rate` on.
    """

    line: int
    left: int
    right: int
    rate: int
    has_rate: bool = True


def gather(grid: Grid, headers: Iterable[Anchor]) -> list[Anchor]:
    """Those of the headers, from the top down, that start a table."""
    anchors: list[Anchor] = []
    for anchor in headers:
        _add(grid, anchors, anchor)
        if len(anchors) > MOST_TABLES:
            return _without_repeats(grid, anchors)
    return anchors


def by_whole_line(grid: Grid, is_header: Callable[[list[str]], bool]) -> Iterator[Anchor]:
    """The first line that `is_header` accepts, and later ones that also name a known column."""
    head = grid.cells[:HEAD_ROWS].tolist()
    if (first := next((line for line, row in enumerate(head) if is_header(row)), None)) is None:
        return

    def starts_a_table(row: list[str]) -> bool:
        return any(map(network_header, filter(None, row[:20]))) and is_header(row)

    of_words = (np.count_nonzero(grid.filled, axis=1) > 1) & ~np.asarray(grid.digits.any(axis=1))
    later = (first + 1 + np.flatnonzero(of_words[first + 1 :]))[:_MOST_TEXTS].tolist()
    tops = [first, *(line for line in later if starts_a_table(grid.cells[line].tolist()))]
    for top, bottom in pairwise([*tops, len(grid.cells)]):
        row, used = grid.cells[top].tolist(), np.asarray(grid.filled[top:bottom].any(axis=0))
        cuts = [0]
        for cut, end in pairwise([*(1 + np.flatnonzero(~used[:-1] & used[1:])).tolist(), len(row)]):
            if starts_a_table(row[cuts[-1] : cut]) and starts_a_table(row[cut:end]):
                cuts.append(cut)
        for left, right in pairwise([*cuts, len(row)]):
            yield Anchor(top, left, right, min(left + 1, right - 1), has_rate=False)


def by_flow(
    grid: Grid, is_rate: Callable[[str], bool], taken: Collection[tuple[int, int]]
) -> Iterator[Anchor]:
    """The headers that name a flow above a column of numbers. Cells in `taken` are no headers."""
    over_numbers = np.zeros_like(grid.digits)
    for step in range(1, MOST_LINES + 3):
        over_numbers[:-step] |= grid.digits[step:]
    columns, lines = np.nonzero((over_numbers & grid.filled & ~grid.digits).T)  # as they are stored
    order = np.argsort(lines, kind="stable")
    lines, columns = lines[order], columns[order]
    texts = grid.cells[lines, columns].tolist()
    rates = set(filter(is_rate, list(dict.fromkeys(texts))[:_MOST_TEXTS]))
    by_line: dict[int, list[int]] = {}
    for line, column, text in zip(lines.tolist(), columns.tolist(), texts, strict=True):
        if text in rates and (line, column) not in taken:
            by_line.setdefault(line, []).append(column)

    for line, found in by_line.items():
        if not _is_of_units(row := grid.cells[line].tolist()):
            yield from _in_line(grid, line, row, found)


def _in_line(grid: Grid, line: int, row: list[str], rates: list[int]) -> list[Anchor]:
    used = np.r_[False, grid.filled[line] | grid.digits[line : line + 20].any(axis=0), False]
    gaps = np.flatnonzero(~used) - 1

    def run(column: int) -> tuple[int, int]:
        after = int(np.searchsorted(gaps, column))
        return int(gaps[after - 1]) + 1, int(gaps[after])

    anchors = [Anchor(line, *run(rates[0]), rates[0])]
    for rate in rates[1:]:
        last, (left, right) = anchors[-1], run(rate)
        first, again = read_header(row[last.rate]), read_header(row[rate])
        is_same = row[rate] == row[last.rate] or (first.role and first.role == again.role)
        if left < last.right:
            left = _cut_without_gap(grid, line, last, rate, right)
            is_same = left > last.rate
        elif first.role in RATES[:4] and again.role in RATES[:4]:
            is_same = True
        if is_same and _has_loss(row[last.left : left]) and _has_loss(row[left:right]):
            anchors[-1:] = [replace(last, right=min(last.right, left))]
            anchors.append(Anchor(line, left, right, rate))
        else:
            anchors[-1] = replace(last, right=right)
    below = grid.digits[line + 1 : line + MOST_LINES + 8]
    is_table = np.count_nonzero(below.any(axis=0)) >= 2 and sum(map(bool, row)) >= 2
    # Among a row of readings, a word such as "m" or "flow" is a unit or a remark.
    return [a for a in anchors if is_table and not _is_data(grid, a, row)]


def _cut_without_gap(grid: Grid, line: int, first: Anchor, rate: int, end: int) -> int:
    """The column at which a second table starts right after the first; 0 if none does.

    It does where the flow comes again in the same rows, and so does a loss in the same unit.
    """

    def kind(column: int) -> tuple[str, str]:
        text, below = (str(cell) for cell in grid.cells[line : line + 2, column])
        header = read_header(text)
        unit = header.unit or split_number(below)[1]
        role = header.role or _ROLE_BY_UNIT.get(dimension_of(unit) or "", text)
        return role, "" if role in RATES else unit

    step = rate - first.rate

    def comes_again(column: int) -> bool:
        return first.left <= column < end - step and kind(column) == kind(column + step)

    start = first.rate
    while rate - start < 2 * step - 1 and comes_again(start - 1):
        start -= 1
    again = {kind(column)[0] for column in range(start, start + step) if comes_again(column)}
    side_by_side = grid.digits[line + 1 : line + HEAD_ROWS, [first.rate, rate]].all(axis=1).any()
    is_table = side_by_side and comes_again(first.rate) and again - {*_NO_LOSS, *STATED_ROLES, ""}
    return start + step if is_table else 0


def _is_data(grid: Grid, anchor: Anchor, row: list[str]) -> bool:
    own = row[anchor.left : anchor.right][:50]
    numbers = [cell for cell in own if is_reading(cell) and not cell.isdecimal()]
    return len(numbers) >= 2 and _score(grid, anchor) < 2


def _has_loss(headers: list[str]) -> bool:
    named = [header for header in headers[:50] if header]
    return len(named) > 1 and any(read_header(header).role not in _NO_LOSS for header in named)


def _score(grid: Grid, anchor: Anchor) -> int:
    cells = grid.cells[anchor.line, anchor.left : anchor.right][:50].tolist()
    said = [read_header(cell) for cell in cells if cell and not is_real_unit(cell)]
    return sum(bool(header.role or header.unit) for header in said)


def _add(grid: Grid, anchors: list[Anchor], new: Anchor) -> None:
    """Add a header, unless it is a line of the one above, or only repeats it on a new page."""
    above = [a for a in anchors if a.line < new.line and a.left < new.right and new.left < a.right]
    if not above:
        return anchors.append(new)
    last, columns = above[-1], slice(new.left, new.right)
    between = slice(last.line + 1, min(new.line, last.line + HEAD_ROWS))
    if not is_data_row(grid, last, between).any():
        if new.has_rate and (_score(grid, new) > _score(grid, last) or new.line > last.line + 2):
            anchors[anchors.index(last)] = new
        return None
    is_same = (grid.cells[last.line, columns] == grid.cells[new.line, columns]).all()
    runs_on = not new.has_rate or is_data_row(grid, last, slice(new.line - 1, new.line))[0]
    if not (is_same and runs_on):
        anchors.append(new)
    return None


def _without_repeats(grid: Grid, anchors: list[Anchor]) -> list[Anchor]:
    """So many headers are the pages of one log, if they are all the same."""
    first = anchors[0]
    if any(
        a.left != first.left or (grid.cells[a.line] != grid.cells[first.line]).any()
        for a in anchors
    ):
        raise InputError(f"the sheet has over {MOST_TABLES} tables, which is the limit.")
    return [first]


def is_data_row(grid: Grid, anchor: Anchor, lines: slice) -> Mask:
    digits = grid.digits[lines]
    if not anchor.has_rate:
        return np.asarray(digits[:, anchor.rate : anchor.right].any(axis=1))
    enough = np.count_nonzero(digits, axis=1) >= 2
    return np.asarray(enough & digits[:, anchor.rate])


def divide(grid: Grid, anchors: list[Anchor], whole: Extent) -> list[tuple[Anchor, Extent]]:
    """Each header with its part of the sheet, which includes the titles above it."""
    found, todo = [], [(anchors, whole)]
    while todo:
        own, part = todo.pop()
        if len(own) == 1:
            found.append((own[0], part))
        else:
            for piece in reversed(_cut(grid, own, part)):
                todo.append(([a for a in own if piece.holds(a.line, a.rate)], piece))
    return found


def _cut(grid: Grid, anchors: list[Anchor], whole: Extent) -> list[Extent]:
    """Between columns wherever that crosses no header; or else under the topmost tables."""
    lefts = sorted({anchor.left for anchor in anchors})[1:]
    cuts = [cut for cut in lefts if not any(a.left < cut < a.right for a in anchors)]
    if cuts:
        edges = pairwise([whole.left, *cuts, whole.right])
        return [replace(whole, left=left, right=right) for left, right in edges]
    lines = sorted({anchor.line for anchor in anchors})
    cut = _end_of_rows(grid, [a for a in anchors if a.line == lines[0]], lines[1])
    return [replace(whole, bottom=cut), replace(whole, top=cut)]


def _end_of_rows(grid: Grid, upper: list[Anchor], next_header: int) -> int:
    """The line after the last row of these tables, and after what follows it without a gap."""
    lines = slice(upper[0].line + 1, next_header)
    rows = np.flatnonzero(np.any([is_data_row(grid, anchor, lines) for anchor in upper], axis=0))
    end = lines.start + int(rows.max(initial=-1)) + 1
    blank = np.flatnonzero(~grid.filled[end:next_header].any(axis=1))
    has_title = len(blank) and grid.filled[end + blank[0] : next_header].any()
    if has_title or (len(blank) and grid.digits[end : end + blank[0]].any(axis=1).all()):
        return end + int(blank[0])
    while end < next_header and np.count_nonzero(grid.digits[end]) >= 2:  # a total
        end += 1
    return end


def header_without_words(grid: Grid, named: Collection[str]) -> tuple[int | None, int]:
    """For a table that names no flow: its header's line, if any, and its first line of numbers."""
    head: list[list[str]] = grid.cells[:HEAD_ROWS, :200].tolist()
    numbers = [sum(map(is_value, row)) * any(map(is_reading, row)) for row in head]
    known = [
        sum(cell.casefold() in named or bool(read_header(cell).role) for cell in row if cell)
        if count < 2 and not _is_of_units(row)
        else 0
        for row, count in zip(head, numbers, strict=True)
    ]
    start = next((line for line, count in enumerate(known) if count >= 2), 0)
    first = next((line for line in range(start, len(head)) if numbers[line] >= 2), None)
    if first is None:
        raise InputError(
            f"no row of its first {HEAD_ROWS} lines has two numbers, such as a flow and a loss. "
            "A column may be missing or empty."
        )
    if first >= 2 and is_digitized(*head[first - 2 : first]):
        return first - 1, first
    above = [line for line in range(first) if sum(map(bool, head[line])) >= 2 and not numbers[line]]
    if len(above) > 1 and _is_of_units(head[above[-1]]):
        above.pop()
    if above:
        return max(reversed(above), key=lambda line: known[line] * (known[line] >= 2)), first
    while first and numbers[first - 1] and sum(map(bool, head[first - 1])) >= 2:
        first -= 1  # a first row with a cell missing is a row all the same
    return None, first


def _is_of_units(row: list[str]) -> bool:
    """Whether half of its cells are known units. The others may be a signal's, such as mA."""
    cells = [cell for cell in row if cell not in "-–—"]
    is_short = all(is_real_unit(cell) or len(cell) <= len("(rpm)") for cell in cells)
    has_names = any(read_header(cell).role for cell in cells if not is_real_unit(cell))
    return is_short and not has_names and 2 * sum(map(is_real_unit, cells)) >= len(cells)
