"""A table whose rows are named by text, such as a network's readings: a file or a DataFrame."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calib.data.columns.numbers import Cells, parse_columns
from calib.data.columns.units import fold
from calib.data.columns.values import split_units
from calib.data.columns.vocabulary import is_value, network_header
from calib.data.tables.files import Data, name_of, open_grids
from calib.data.tables.grid import TEXT, Grid
from calib.data.tables.headers import is_real_unit, read_heading
from calib.data.tables.regions import by_whole_line, divide, gather
from calib.data.tables.table import Extent
from calib.errors import InputError, errors_about
from calib.laws.law import Floats, Indices

IsHeader = Callable[[list[str]], bool]
_LARGEST = 1e15  # no reading or time is this large; some systems write the largest float for "none"
_MOST_UNDER_HEADER = 6  # lines of units or descriptions


@dataclass(frozen=True)
class Records:
    """The rows that are not blank, each with its line. Without a header, `headers` are empty.

    `place` names the table's cells, and its sheet if it has one.
    """

    name: str
    sha256: str
    headers: list[str]
    cells: Cells
    native: Floats | None
    lines: Indices
    separator: str | None
    place: str = ""

    def locate(self, row: int, column: int) -> str:
        return f'line {self.lines[row]}, column "{self.headers[column] or column + 1}"'

    def take(self, rows: slice) -> Self:
        native = None if self.native is None else self.native[rows]
        return replace(self, cells=self.cells[rows], native=native, lines=self.lines[rows])

    def column(self, index: int | None) -> Cells:
        """Its cells; all empty for a column that the table lacks."""
        return np.zeros(len(self.lines), TEXT) if index is None else self.cells[:, index]

    def below_heading(self, units: Sequence[str], valued: Sequence[int]) -> tuple[Self, list[str]]:
        """The rows under any lines of units or descriptions, and each column's unit.

        Args:
            units: Those in the headers, which a line of units must not contradict.
            valued: The columns of numbers. A word in any other marks a reading that has no value.
        """
        units, count = list(units), 0
        for row in self.cells[:_MOST_UNDER_HEADER].tolist():
            is_named = any(cell.strip("-–—") for j, cell in enumerate(row) if j not in valued)
            has_units = any(is_real_unit(row[j]) for j in valued)
            if any(map(is_value, row)) or (is_named and not has_units):
                break
            below = read_heading([self.headers, row], set()).units
            for j in valued:
                unit = (below[j] or (network_header(row[j]) or ("", ""))[1]).strip("-–—")
                if unit and units[j] and fold(unit) != fold(units[j]):
                    where = self.locate(count, j)
                    raise InputError(f"{where}: {unit} contradicts the header's {units[j]}.")
                units[j] = unit or units[j]
            count += 1
        return self.take(slice(count, None)), units

    def without_units(self, columns: Sequence[int]) -> tuple[Self, dict[int, Cells]]:
        """These records with "3.2 bar" as "3.2", and the units of each column that had any."""
        cells, units = self.cells, {}
        for column in columns:
            numbers, codes, texts = split_units(cells[:, column])
            if codes is not None:
                cells = cells.copy() if cells is self.cells else cells
                cells[:, column], units[column] = numbers, np.array([*texts, ""], TEXT)[codes]
        return replace(self, cells=cells), units

    def numbers(
        self, columns: list[int], decimal: str | None
    ) -> tuple[dict[int, Floats], list[str]]:
        """Those columns, with NaN for a cell that is no number, and notes on their reading."""
        cells = {j: self.cells[:, j] for j in columns}
        parsed, notes = parse_columns(cells, self.native, decimal, self.separator, self.locate)
        return {j: np.where(np.abs(x) < _LARGEST, x, np.nan) for j, x in parsed.items()}, notes


def read_records(
    source: Data, is_header: IsHeader, encoding: str | None = None, sheet: str | int | None = None
) -> Records:
    """The file's one table, under the first line that `is_header` accepts."""
    first, *others = read_all_records(source, is_header, encoding, sheet)
    if others:
        places = ", ".join(each.place for each in (first, *others[:11]))
        raise InputError(
            f"{first.name}: it holds {len(others) + 1} tables ({places}). Give each its own file."
        )
    return first


def read_all_records(
    source: Data, is_header: IsHeader, encoding: str | None = None, sheet: str | int | None = None
) -> list[Records]:
    """Every table of the file: on any sheet, side by side or one under another.

    If no line is a header, the first sheet is one table without any.
    """
    name = name_of(source)
    with errors_about(name):
        grids, digest = open_grids(source, sheet, encoding, is_header=is_header)
        found = [(grid, part) for grid in grids for part in _find_parts(grid, is_header)]
        if not found:
            whole = Extent(0, 0, *grids[0].cells.shape)
            return [_records(name, digest, grids[0], whole, has_header=False)]
        return [_records(name, digest, grid, part, has_header=True) for grid, part in found]


def _find_parts(grid: Grid, is_header: IsHeader) -> Iterator[Extent]:
    """Each table's part of the sheet, from its header down."""
    anchors = gather(grid, by_whole_line(grid, is_header))
    parts = divide(grid, anchors, Extent(0, 0, *grid.cells.shape)) if anchors else []
    parts.sort(key=lambda each: (each[0].line, each[0].left))
    yield from (replace(part, top=anchor.line) for anchor, part in parts)


def _records(name: str, digest: str, grid: Grid, part: Extent, has_header: bool) -> Records:
    columns, start = slice(part.left, part.right), part.top + has_header
    cells = grid.cells[:, columns]
    headers = cells[part.top].tolist() if has_header else [""] * cells.shape[1]
    rows = start + np.flatnonzero(grid.filled[start : part.bottom, columns].any(axis=1))
    rows = rows[(cells[rows] != np.array(headers, TEXT)).any(axis=1)]  # a header repeated
    if has_header and grid.widths is not None and part.right == grid.cells.shape[1]:
        for row in rows[grid.filled[rows, int(grid.widths[part.top]) :].any(axis=1)]:
            raise InputError(
                f"line {row + 1} has more fields than the header. The "
                f"{grid.about['separator']} that separate them may also be inside a number."
            )
    used = [part.left + index for index, header in enumerate(headers) if header] or [part.left]
    extent = Extent(part.top, used[0], int(rows.max(initial=part.top)) + 1, used[-1] + 1)
    return Records(
        name,
        digest,
        headers,
        cells[rows],
        None if grid.native is None else grid.native[rows, columns],
        rows + 1,
        grid.about.get("separator"),
        f"{grid.about['sheet']}!{extent}" if "sheet" in grid.about else str(extent),
    )
