"""A table that was found in a grid: its headers, its rows, and what is written around it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from calib.data.advice import CellError
from calib.data.columns.numbers import Cells
from calib.data.columns.vocabulary import Header, read_header
from calib.data.tables.grid import cell_name
from calib.data.tables.statements import Statement
from calib.laws.law import Floats


@dataclass(frozen=True)
class Extent:
    """A block of a sheet: its first line and column, and those just past its end, from 0."""

    top: int
    left: int
    bottom: int
    right: int

    def __str__(self) -> str:
        return f"{cell_name(self.top, self.left)}:{cell_name(self.bottom - 1, self.right - 1)}"

    def holds(self, line: int, column: int) -> bool:
        return self.top <= line < self.bottom and self.left <= column < self.right


@dataclass(frozen=True)
class Table:
    """The rows under a header.

    Attributes:
        headers, units: For each column; empty where the file gives none.
        cells, native: As in `Grid`, for the data rows alone.
        rows: Each one's number, from 1. Adding `line_offset` gives its line in the file.
        reasons: Why a row is no measurement, or empty.
        column_offset: The sheet's column that is the table's first.
        extent: Its header and its rows of numbers.
        caption: The title that stands above it.
        parents: For the columns under a header that spans several, that header.
        meanings: What such a column's headers say together.
        merged: Which cells continue a merged cell above them.
        statements: The labelled cells that apply to it, such as "D = 25 mm".
    """

    headers: list[str]
    units: list[str]
    cells: Cells
    native: Floats | None
    rows: NDArray[np.int64]
    reasons: Cells
    line_offset: int
    about: dict[str, str]
    column_offset: int = 0
    extent: Extent = Extent(0, 0, 1, 1)
    caption: str = ""
    parents: Mapping[int, str] = field(default_factory=dict)
    meanings: Mapping[int, Header] = field(default_factory=dict)
    merged: NDArray[np.bool_] | None = None
    statements: tuple[Statement, ...] = ()

    def header(self, column: int) -> Header:
        return self.meanings.get(column) or read_header(self.headers[column], self.units[column])

    def title(self, column: int) -> str:
        """How messages and --column name the column."""
        header = " ".join(self.headers[column].split())
        unique = header and self.headers.count(self.headers[column]) == 1
        return header if unique else str(column + 1)

    def locate(self, column: int, place: int) -> str:
        return f'line {self.rows[place] + self.line_offset}, column "{self.title(column)}"'

    def fault(self, column: int, place: int, problem: str) -> CellError:
        line = int(self.rows[place]) + self.line_offset - 1
        message = f"{self.locate(column, place)}: {problem}"
        return CellError(message, line, column + self.column_offset)
