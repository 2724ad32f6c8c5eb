"""The grid of a sheet's cells, before anything is known of their meaning."""

import datetime
import hashlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from calib.data.columns.numbers import Cells
from calib.data.columns.units import fold
from calib.data.columns.vocabulary import TEXT_ROLES, recognise
from calib.errors import InputError
from calib.laws.law import Floats, Mask

MOST_BYTES = 200 * 2**20  # of a file, and of a workbook once unpacked
MOST_CELLS = 30_000_000
MOST_COLUMNS = 5000
HEAD_ROWS = 200  # the first table must start within this many lines
FEWEST_NUMBERS = 2  # a row of readings has at least this many numbers, such as a flow and a loss
TEXT = np.dtypes.StringDType()
_BLOCK_ROWS = 500  # packed at a time; more would trigger the garbage collector


@dataclass(frozen=True)
class Grid:
    """The cells of one sheet or text file, by line and column, both counted from 0.

    Attributes:
        cells: The trimmed text of each cell, of shape (lines, columns).
        native: The value of each cell that is stored as a number, with NaN elsewhere, in the same
            shape. It is None for a text file.
        widths: For a text file, the number of fields in each line. Otherwise it is None.
        about: The "format", and the "encoding" and "separator" or the "sheet", to tell the user.
        merges: The first line, first column, last line and last column of each merged block.
    """

    cells: Cells
    native: Floats | None = None
    widths: Floats | None = None
    about: dict[str, str] = field(default_factory=dict)
    merges: tuple[tuple[int, int, int, int], ...] = ()

    @cached_property
    def digits(self) -> Mask:
        """Which cells start as a number does. The test is quick enough for a million rows."""
        mask = np.ones(self.cells.shape, bool, order="F")
        for index, column in enumerate(self.cells.T):
            rows = self._not_native(index)
            unsigned = np.strings.lstrip(column[rows].astype("U3"), "+-−–.,")
            mask[rows, index] = np.strings.isdecimal(unsigned.astype("U1"))
        return mask

    @cached_property
    def filled(self) -> Mask:
        """Which cells are not empty."""
        mask = np.ones(self.cells.shape, bool, order="F")
        for index, column in enumerate(self.cells.T):
            rows = self._not_native(index)
            mask[rows, index] = column[rows] != ""
        return mask

    def _not_native(self, column: int) -> slice:
        """Return the lines of a column down to its last cell that is not stored as a number."""
        if self.native is None:
            return slice(None)
        return slice(int(np.flatnonzero(np.isnan(self.native[:, column])).max(initial=0)) + 1)


def cell_name(line: int, column: int) -> str:
    """Name a cell as a spreadsheet does.

    Args:
        line: The cell's line, from 0.
        column: The cell's column, from 0.

    Returns:
        A name such as "B3", which is line 2 and column 1.
    """
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{line + 1}"


def check_cells(rows: int, columns: int) -> None:
    """Refuse a table that is too large to read.

    Args:
        rows: The number of rows, or 0 to check only the columns.
        columns: The number of columns.

    Raises:
        InputError: If there are over `MOST_COLUMNS` columns or over `MOST_CELLS` cells.
    """
    if columns > MOST_COLUMNS:
        raise InputError(
            f"the table has {columns:,} columns, over the limit of {MOST_COLUMNS:,}. Each reading "
            "belongs in a row of its own."
        )
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"the table spans {rows:,} rows by {columns:,} columns, over the limit of "
            f"{MOST_CELLS:,} cells."
        )


def from_text_rows(rows: Iterable[list[str]], about: dict[str, str]) -> Grid:
    """Build a grid from rows of text.

    The rows are packed a block at a time, so that few Python objects exist at once.

    Args:
        rows: The fields of each line. Short rows are padded with empty cells.
        about: The description of the source, as in `Grid`.

    Returns:
        The grid, with the original number of fields of each line in `widths`.

    Raises:
        InputError: If the table is too large.
    """
    blocks, widths = [], []
    widest, remaining = 1, iter(rows)
    while block := list(islice(remaining, _BLOCK_ROWS)):
        widths += (lengths := list(map(len, block)))
        widest = max(widest, *lengths)
        check_cells(len(widths), widest)
        if min(lengths) < widest:
            block = [row + [""] * (widest - len(row)) for row in block]
        flat = list(map(str.strip, chain.from_iterable(block)))
        blocks.append(np.array(flat, dtype=TEXT).reshape(-1, widest))
    cells = np.zeros((len(widths), widest), dtype=TEXT, order="F")
    for start in reversed(range(0, len(widths), _BLOCK_ROWS)):
        packed = blocks.pop()
        cells[start : start + len(packed), : packed.shape[1]] = packed
    return Grid(cells, widths=np.array(widths, float), about=about)


def _is_native(value: Any) -> bool:
    """Return whether a value is stored as a number. A boolean is not."""
    return isinstance(value, (float, int, np.number)) and not isinstance(value, bool)


def _spell(value: Any) -> str:
    """Return the text of a cell's value, which is empty for a missing value."""
    if type(value) is str:
        return value.strip()
    if _is_native(value):
        return "" if value != value else f"{value:.15g}"
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()


def from_values(rows: Sequence[Sequence[Any]], about: dict[str, str]) -> Grid:
    """Build a grid from a workbook's sheet, whose cells have types.

    Args:
        rows: The values of each line's cells. All the rows have the same length.
        about: The description of the source, as in `Grid`.

    Returns:
        The grid, with the values of the numeric cells in `native`.
    """
    if not rows or not rows[0]:
        return Grid(np.zeros((0, 1), dtype=TEXT), about=about)
    cells = np.array([[_spell(value) for value in row] for row in rows], dtype=TEXT)
    native = np.array([[v if _is_native(v) else np.nan for v in row] for row in rows], float)
    return Grid(cells, native, about=about)


def _only_numbers(header: str, as_text: Collection[str]) -> bool:
    """Return whether a header names a measured quantity that no name in `as_text` can refer to."""
    role = (recognise(header) or TEXT_ROLES)[0]
    meant = (name.isdecimal() or name == role or fold(name) in fold(header) for name in as_text)
    return role not in TEXT_ROLES and not any(meant)


def is_empty(cells: Cells) -> Mask:
    """Mark the cells that hold no text, several times as fast as a comparison with "" does.

    Args:
        cells: The text of some cells, or the reasons for leaving out some rows.

    Returns:
        A mask in the shape of `cells`.
    """
    return ~cells.astype(bool)


def from_frame(frame: pd.DataFrame, as_text: Collection[str] | None = None) -> tuple[Grid, str]:
    """Build a grid from a DataFrame.

    The column names become the header, unless they are all integers. A named or dated index becomes
    a column.

    Args:
        frame: The DataFrame.
        as_text: The names of the columns that are wanted as text, or None for all columns. Turning
            numbers into text is slow. So if this is given, the cells of any other measured quantity
            hold "0" below the first `HEAD_ROWS` rows, and only `native` has their values.

    Returns:
        The grid, and a SHA-256 of the frame's content in hexadecimal.

    Raises:
        InputError: If the frame has too many columns.
    """
    check_cells(0, frame.shape[1])
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, drop=any(name in frame for name in names))
    headers = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    header_lines = int(not all(isinstance(name, int) for name in frame.columns))
    shape = header_lines + len(frame), max(len(headers), 1)
    cells, native = np.zeros(shape, TEXT, order="F"), np.full(shape, np.nan, order="F")
    digest = hashlib.sha256()
    for j, (header, (_, column)) in enumerate(zip(headers, frame.items(), strict=True)):
        cells[:header_lines, j], texts = header.strip(), cells[header_lines:, j]
        digest.update(f"{header}\x1e".encode(errors="replace"))
        if column.dtype.kind in "fiu":
            native[header_lines:, j] = values = column.to_numpy(float, na_value=np.nan)
            digest.update(np.ascontiguousarray(values, "<f8").data)
            if as_text is not None and _only_numbers(header, as_text):
                texts[:] = "0"
                texts[np.isnan(values)] = ""
                texts[:HEAD_ROWS] = list(map(_spell, values[:HEAD_ROWS].tolist()))
                continue
        if column.dtype == object:  # True and 1 are equal, and must not be spelled alike
            texts[:] = spelled = list(map(_spell, column))
            native[header_lines:, j] = [value if _is_native(value) else np.nan for value in column]
        else:
            codes, distinct = pd.factorize(column)
            spelled = np.array([*map(_spell, distinct.tolist()), ""], object)[codes].tolist()
            texts[:] = spelled
        if column.dtype.kind not in "fiu":
            digest.update("\x1f".join(spelled).encode(errors="replace"))
    return Grid(cells, native, about={"format": "DataFrame"}), digest.hexdigest()
