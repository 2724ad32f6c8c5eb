"""A file's cells, before anything is known of their meaning."""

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
HEAD_ROWS = 200  # the table must start within these
TEXT = np.dtypes.StringDType()
_BLOCK = 500  # rows; more would wake the garbage collector


@dataclass(frozen=True)
class Grid:
    """Cells by line and column.

    Attributes:
        cells: Their text, trimmed.
        native: The value of each cell that is stored as a number, NaN elsewhere.
        widths: For delimited text, the number of fields in each line.
        merges: The first line and column, and the last, of each block of merged cells.
        about: The format, encoding, separator or sheet, to tell the user.
    """

    cells: Cells
    native: Floats | None = None
    widths: Floats | None = None
    about: dict[str, str] = field(default_factory=dict)
    merges: tuple[tuple[int, int, int, int], ...] = ()

    @cached_property
    def digits(self) -> Mask:
        """Which cells start as a number does. It is quick enough for a million rows."""
        found = np.ones(self.cells.shape, bool, order="F")
        for index, column in enumerate(self.cells.T):
            rows = self._not_native(index)
            unsigned = np.strings.lstrip(column[rows].astype("U3"), "+-−–.,")
            found[rows, index] = np.strings.isdecimal(unsigned.astype("U1"))
        return found

    @cached_property
    def filled(self) -> Mask:
        found = np.ones(self.cells.shape, bool, order="F")
        for index, column in enumerate(self.cells.T):
            rows = self._not_native(index)
            found[rows, index] = column[rows] != ""
        return found

    def _not_native(self, column: int) -> slice:
        """The lines down to the last cell that is not stored as a number."""
        if self.native is None:
            return slice(None)
        return slice(int(np.flatnonzero(np.isnan(self.native[:, column])).max(initial=0)) + 1)


def cell_name(line: int, column: int) -> str:
    """As a spreadsheet names the cell, such as B3. Both count from 0."""
    letters = ""
    while column >= 0:
        letters, column = chr(ord("A") + column % 26) + letters, column // 26 - 1
    return f"{letters}{line + 1}"


def check_cells(rows: int, columns: int) -> None:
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
    """Pack rows of any length, a block at a time, so that few Python objects live at once."""
    blocks, widths = [], []
    widest, remaining = 1, iter(rows)
    while block := list(islice(remaining, _BLOCK)):
        widths += (lengths := list(map(len, block)))
        widest = max(widest, *lengths)
        check_cells(len(widths), widest)
        if min(lengths) < widest:
            block = [row + [""] * (widest - len(row)) for row in block]
        flat = list(map(str.strip, chain.from_iterable(block)))
        blocks.append(np.array(flat, dtype=TEXT).reshape(-1, widest))
    cells = np.zeros((len(widths), widest), dtype=TEXT, order="F")
    for start in reversed(range(0, len(widths), _BLOCK)):
        packed = blocks.pop()
        cells[start : start + len(packed), : packed.shape[1]] = packed
    return Grid(cells, widths=np.array(widths, float), about=about)


def _is_native(value: Any) -> bool:
    return isinstance(value, (float, int, np.number)) and not isinstance(value, bool)


def _spell(value: Any) -> str:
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
    """The grid of a sheet, whose cells have types."""
    if not rows or not rows[0]:
        return Grid(np.zeros((0, 1), dtype=TEXT), about=about)
    cells = np.array([[_spell(value) for value in row] for row in rows], dtype=TEXT)
    native = np.array([[v if _is_native(v) else np.nan for v in row] for row in rows], float)
    return Grid(cells, native, about=about)


def _only_numbers(header: str, as_text: Collection[str]) -> bool:
    """Whether it names a measured quantity, which none of those names can mean."""
    role = (recognise(header) or TEXT_ROLES)[0]
    meant = (name.isdecimal() or name == role or fold(name) in fold(header) for name in as_text)
    return role not in TEXT_ROLES and not any(meant)


def from_frame(frame: pd.DataFrame, as_text: Collection[str] | None = None) -> tuple[Grid, str]:
    """A DataFrame's grid, with its column names as the header, and a SHA-256 of its content.

    A named or dated index is a column. Spelling numbers is slow, so if `as_text` lists the
    columns that are wanted as text, those of any other measured quantity stand as "0" below the
    head of the table, and only `native` has their value.
    """
    check_cells(0, frame.shape[1])
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex):
        names = [name or "time" for name in frame.index.names]
        frame = frame.reset_index(names=names, drop=any(name in frame for name in names))
    headers = [" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    top = int(not all(isinstance(name, int) for name in frame.columns))
    shape = top + len(frame), max(len(headers), 1)
    cells, native = np.zeros(shape, TEXT, order="F"), np.full(shape, np.nan, order="F")
    digest = hashlib.sha256()
    for j, (header, (_, column)) in enumerate(zip(headers, frame.items(), strict=True)):
        cells[:top, j], texts = header.strip(), cells[top:, j]
        digest.update(f"{header}\x1e".encode(errors="replace"))
        if column.dtype.kind in "fiu":
            native[top:, j] = values = column.to_numpy(float, na_value=np.nan)
            digest.update(values.astype("<f8").tobytes())
            if as_text is not None and _only_numbers(header, as_text):
                texts[:] = "0"
                texts[np.isnan(values)] = ""
                texts[:HEAD_ROWS] = list(map(_spell, values[:HEAD_ROWS].tolist()))
                continue
        if column.dtype == object:  # True and 1 are equal, and must not be spelled alike
            texts[:] = spelled = list(map(_spell, column))
            native[top:, j] = [value if _is_native(value) else np.nan for value in column]
        else:
            codes, distinct = pd.factorize(column)
            spelled = np.array([*map(_spell, distinct.tolist()), ""], object)[codes].tolist()
            texts[:] = spelled
        if column.dtype.kind not in "fiu":
            digest.update("\x1f".join(spelled).encode(errors="replace"))
    return Grid(cells, native, about={"format": "DataFrame"}), digest.hexdigest()
