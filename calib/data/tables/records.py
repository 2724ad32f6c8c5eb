"""Read tables whose rows are named by text, such as a network's readings or a register of mains.

The source is a file or a DataFrame. No roles are assigned here: the caller says what a header looks
like, and interprets the columns.
"""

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
from calib.data.tables.regions import divide_sheet, headers_by_line, select_table_starts
from calib.data.tables.table import Extent
from calib.errors import InputError, errors_about
from calib.laws.law import Floats, Indices

# This is a test of whether the cells of a line form a header.
IsHeader = Callable[[list[str]], bool]
# No reading or time is this large, but some systems write the largest float for "no value".
_LARGEST_VALUE = 1e15
_MOST_UNDER_HEADER = 6  # lines of units or descriptions


@dataclass(frozen=True)
class Records:
    """The rows of a table that are not blank, each with its line in the file.

    Attributes:
        name: The name of the source, for messages.
        sha256: The SHA-256 of the source's content, in hexadecimal.
        headers: The header of each column. They are all empty if the table has no header.
        cells: The text of the cells, of shape (rows, columns).
        native: The values of the cells that are stored as numbers, as in `Grid`, or None.
        lines: The line of each row in the file, counted from 1.
        separator: The name of a text file's separator, such as "commas", or else None.
        place: The table's range of cells, with its sheet if it has one, as in "Log!A1:C20".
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
        """Name a cell for a message.

        Args:
            row: The row's index.
            column: The column's index.

        Returns:
            A text such as 'line 7, column "Flow"'.
        """
        return f'line {self.lines[row]}, column "{self.headers[column] or column + 1}"'

    def take(self, rows: slice) -> Self:
        """Select a range of rows.

        Args:
            rows: The indices of the rows to keep.

        Returns:
            Records with only those rows, which keep their line numbers.
        """
        native = None if self.native is None else self.native[rows]
        return replace(self, cells=self.cells[rows], native=native, lines=self.lines[rows])

    def column(self, index: int | None) -> Cells:
        """Return the text of one column.

        Args:
            index: The column's index, or None for a column that the table lacks.

        Returns:
            The cells, of shape (rows,). They are all empty if the index is None.
        """
        return np.zeros(len(self.lines), TEXT) if index is None else self.cells[:, index]

    def below_heading(self, units: Sequence[str], valued: Sequence[int]) -> tuple[Self, list[str]]:
        """Remove any lines of units or descriptions under the header, and collect their units.

        Args:
            units: The unit in each column's header, or an empty string.
            valued: The indices of the columns of numbers. A word in any other column marks a
                reading that has no value, unless the same line has units.

        Returns:
            The records below those lines, and the unit of each column.

        Raises:
            InputError: If a line of units contradicts a unit in the header.
        """
        units, heading_rows = list(units), 0
        for row in self.cells[:_MOST_UNDER_HEADER].tolist():
            is_named = any(cell.strip("-–—") for j, cell in enumerate(row) if j not in valued)
            has_units = any(is_real_unit(row[j]) for j in valued)
            if any(map(is_value, row)) or (is_named and not has_units):
                break
            row_units = read_heading([self.headers, row], set()).units
            for j in valued:
                unit = (row_units[j] or (network_header(row[j]) or ("", ""))[1]).strip("-–—")
                if unit and units[j] and fold(unit) != fold(units[j]):
                    where = self.locate(heading_rows, j)
                    raise InputError(f"{where}: {unit} contradicts the header's {units[j]}.")
                units[j] = unit or units[j]
            heading_rows += 1
        return self.take(slice(heading_rows, None)), units

    def without_units(self, columns: Sequence[int]) -> tuple[Self, dict[int, Cells]]:
        """Separate the units that are written in cells, so that "3.2 bar" becomes "3.2".

        Args:
            columns: The indices of the columns to treat.

        Returns:
            The records without those units, and each row's unit by column index. Only columns that
            had units are listed, and a cell without a unit has an empty string.
        """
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
        """Read some columns as numbers.

        Args:
            columns: The indices of the columns.
            decimal: The decimal mark that the user declared, "." or ",", or None to infer it.

        Returns:
            The numbers by column index, and notes for the user on how they were read. A cell that
            is not a number, or is absurdly large, gives NaN.

        Raises:
            InputError: If the decimal mark is ambiguous, or a cell contradicts the declared mark.
        """
        cells = {j: self.cells[:, j] for j in columns}
        parsed, notes = parse_columns(cells, self.native, decimal, self.separator, self.locate)
        return {
            j: np.where(np.abs(x) < _LARGEST_VALUE, x, np.nan) for j, x in parsed.items()
        }, notes


def read_records(
    source: Data, is_header: IsHeader, encoding: str | None = None, sheet: str | int | None = None
) -> Records:
    """Read the only table of a source.

    Args:
        source: A path or a DataFrame.
        is_header: A test of whether a line's cells are the header.
        encoding: The encoding of a text file that is not in Unicode, or None to detect it.
        sheet: The name of a sheet or its number from 1, or None to search every sheet.

    Returns:
        The rows under the first line that `is_header` accepts, or all the rows of the first sheet
        if it accepts none.

    Raises:
        InputError: If the source cannot be read, or holds several tables.
    """
    first, *others = read_all_records(source, is_header, encoding, sheet)
    if others:
        places = ", ".join(records.place for records in (first, *others[:11]))
        raise InputError(
            f"{first.name}: it holds {len(others) + 1} tables ({places}). Give each its own file."
        )
    return first


def read_all_records(
    source: Data, is_header: IsHeader, encoding: str | None = None, sheet: str | int | None = None
) -> list[Records]:
    """Read every table of a source, whether on separate sheets, side by side or one under another.

    Args:
        source: A path or a DataFrame.
        is_header: A test of whether a line's cells are a header.
        encoding: The encoding of a text file that is not in Unicode, or None to detect it.
        sheet: The name of a sheet or its number from 1, or None to read every sheet.

    Returns:
        The tables, by sheet and then in reading order. If no line is a header, the first sheet is
        returned as one table without a header.

    Raises:
        InputError: If the source cannot be read. The message starts with the source's name.
    """
    name = name_of(source)
    with errors_about(name):
        grids, digest = open_grids(source, sheet, encoding, is_header=is_header)
        parts = [(grid, part) for grid in grids for part in _find_parts(grid, is_header)]
        if not parts:
            whole = Extent(0, 0, *grids[0].cells.shape)
            return [_records(name, digest, grids[0], whole, has_header=False)]
        return [_records(name, digest, grid, part, has_header=True) for grid, part in parts]


def _find_parts(grid: Grid, is_header: IsHeader) -> Iterator[Extent]:
    """Yield each table's part of the sheet, from its header down, in reading order."""
    anchors = select_table_starts(grid, headers_by_line(grid, is_header))
    parts = divide_sheet(grid, anchors, Extent(0, 0, *grid.cells.shape)) if anchors else []
    parts.sort(key=lambda pair: (pair[0].line, pair[0].left))
    yield from (replace(part, top=anchor.line) for anchor, part in parts)


def _records(name: str, digest: str, grid: Grid, part: Extent, has_header: bool) -> Records:
    """Extract the records from one part of a sheet.

    Args:
        name: The name of the source.
        digest: The SHA-256 of the source's content.
        grid: The sheet.
        part: The table's part of the sheet.
        has_header: Whether the part's first line is a header.

    Returns:
        The rows that are neither blank nor repeats of the header.

    Raises:
        InputError: If a line of a text file has more fields than the header.
    """
    columns, start = slice(part.left, part.right), part.top + has_header
    cells = grid.cells[:, columns]
    headers = cells[part.top].tolist() if has_header else [""] * cells.shape[1]
    rows = start + np.flatnonzero(grid.filled[start : part.bottom, columns].any(axis=1))
    rows = rows[(cells[rows] != np.array(headers, TEXT)).any(axis=1)]  # drop repeats of the header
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
