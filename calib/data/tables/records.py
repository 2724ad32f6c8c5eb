"""A table whose rows are named by text, such as a network's readings: a file or a DataFrame."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.columns.numbers import Cells, parse_columns
from calib.data.read import Data, read_bytes
from calib.data.tables import grid
from calib.data.tables.text import read_labelled
from calib.data.tables.workbook import is_workbook, read_sheets
from calib.errors import InputError
from calib.laws.law import Floats


@dataclass(frozen=True)
class Records:
    """The rows that are not blank, each with its line. Without a header, `headers` are empty."""

    name: str
    sha256: str
    headers: list[str]
    cells: Cells
    native: Floats | None
    lines: NDArray[np.intp]
    separator: str | None

    def locate(self, row: int, column: int) -> str:
        return f'line {self.lines[row]}, column "{self.headers[column] or column + 1}"'

    def below_first(self) -> Self:
        native = None if self.native is None else self.native[1:]
        return replace(self, cells=self.cells[1:], native=native, lines=self.lines[1:])

    def numbers(
        self, columns: list[int], decimal: str | None
    ) -> tuple[dict[int, Floats], list[str]]:
        """Those columns, with NaN for a cell that is no number, and notes on their reading."""
        parsed, notes = parse_columns(
            {
                str(j): (self.cells[:, j], None if self.native is None else self.native[:, j])
                for j in columns
            },
            decimal,
            self.separator,
            lambda column, row: self.locate(row, int(column)),
        )
        return {int(j): values for j, values in parsed.items()}, notes


def read_records(
    source: Data, is_header: Callable[[list[str]], bool], encoding: str | None = None
) -> Records:
    """The table under the first line that `is_header` accepts, in any one sheet."""
    name = "the DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name
    try:
        if isinstance(source, pd.DataFrame):
            found, digest = grid.from_frame(source)
            grids = [found]
        else:
            digest = hashlib.sha256(content := read_bytes(Path(source))).hexdigest()
            grids = (
                read_sheets(content, None)
                if is_workbook(content)
                else [read_labelled(content, encoding, is_header)]
            )
        starts = [
            next(
                (
                    j + 1
                    for j, row in enumerate(each.cells[: grid.HEAD_ROWS].tolist())
                    if is_header(row)
                ),
                0,
            )
            for each in grids
        ]
        if np.count_nonzero(starts) > 1:
            sheets = [
                each.about["sheet"] for each, start in zip(grids, starts, strict=True) if start
            ]
            raise InputError(
                f"the sheets {', '.join(sheets)} each hold a table. Give each its own file."
            )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    found, start = grids[int(np.argmax(starts))], max(starts)
    headers = found.cells[start - 1].tolist() if start else [""] * found.cells.shape[1]
    rows = start + np.flatnonzero((found.cells[start:] != "").any(axis=1))
    rows = rows[
        (found.cells[rows] != np.array(headers, grid.TEXT)).any(axis=1)
    ]  # a header repeated
    if start and found.widths is not None:
        for row in rows[(found.cells[rows, int(found.widths[start - 1]) :] != "").any(axis=1)]:
            raise InputError(
                f"{name}: line {row + 1} has more fields than the header. The "
                f"{found.about['separator']} that separate them may also be inside a number."
            )
    return Records(
        name,
        digest,
        headers,
        found.cells[rows],
        None if found.native is None else found.native[rows],
        rows + 1,
        found.about.get("separator"),
    )
