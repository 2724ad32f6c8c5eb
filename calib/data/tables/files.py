"""From a text file, a workbook (xlsx, xls, ods) or a DataFrame to the grids of its sheets."""

import hashlib
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import IO, TypeAlias
from xml.parsers import expat

import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, PasswordError

from calib._files import PathLike, readable
from calib.data.tables import grid
from calib.data.tables.grid import MOST_BYTES, Grid, check_cells, from_values
from calib.data.tables.text import read_text
from calib.errors import InputError

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br=["\']([A-Z]{1,3})(\d+)["\'][^>]*(?<!/)>')

Data: TypeAlias = PathLike | pd.DataFrame


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLE))


def read_sheets(content: bytes, sheet: str | int | None) -> list[Grid]:
    """The sheet of that name or number (from 1), or else every sheet."""
    try:
        if content.startswith(_ZIP):
            _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None:
            by_key = {str(number): name for number, name in enumerate(names, 1)}
            by_key |= {name.casefold(): name for name in names}
            if str(sheet).casefold() not in by_key:
                raise InputError(f"there is no sheet {sheet!r}. It has: {', '.join(names)}.")
            names = [by_key[str(sheet).casefold()]]
        return [_grid(book.get_sheet_by_name(name)) for name in names]
    except PasswordError:
        raise InputError("the workbook has a password. Save a copy without one.") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, RuntimeError) as error:
        raise InputError(f"it is not a readable workbook ({error}).") from None


def _grid(sheet: CalamineSheet) -> Grid:
    check_cells(0, sheet.end[1] + 1 if sheet.end else 0)
    rows = sheet.to_python(skip_empty_area=False) if sheet.end else []
    # A cell merged down several rows, such as a pipe's name, belongs to each of them.
    merges = tuple((*first, *last) for first, last in sheet.merged_cell_ranges or [])
    for top, left, bottom, _ in merges:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return replace(from_values(rows, {"format": "workbook", "sheet": sheet.name}), merges=merges)


def _check_size(content: bytes) -> None:
    """Refuse a workbook that unpacks too far, before the reader allocates its whole rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        if size > MOST_BYTES:
            raise InputError(
                f"the workbook unpacks to {size / 2**20:,.0f} MB, over the limit of "
                f"{MOST_BYTES // 2**20} MB. Save the table as CSV."
            )
        for member in archive.infolist():
            unpacked = archive.read(member)  # fails if the member is longer than it declares
            if member.filename == "content.xml":
                _check_ods(io.BytesIO(unpacked))
            elif member.filename.startswith("xl/worksheets/"):
                rows, letters = 0, {b"A"}
                for cell in _FILLED_CELL.finditer(unpacked):
                    rows = max(rows, int(cell[2]))
                    letters.add(cell[1])
                check_cells(rows, max(map(_column_number, letters)))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _check_ods(stream: IO[bytes]) -> None:
    """An ods sheet can repeat a filled cell any number of times in a few bytes."""
    rows = column = widest = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal rows, column, widest
        if tag == "table:table":
            rows = widest = 0
        elif tag == "table:table-row":
            rows, column = rows + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                widest = max(widest, column)
                check_cells(rows, widest)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(stream)


def name_of(data: Data) -> str:
    if isinstance(data, pd.DataFrame):
        return "the DataFrame"
    return readable(Path(data).name or str(data))


def open_grids(
    data: Data,
    sheet: str | int | None,
    encoding: str | None,
    as_text: Collection[str] | None = None,
    is_header: Callable[[list[str]], bool] | None = None,
) -> tuple[list[grid.Grid], str]:
    """The grid of that sheet, or of every one, and a SHA-256 of the content.

    Args:
        as_text: As in `grid.from_frame`.
        is_header: For text whose rows may hold no numbers, so that its header shows the separator.
    """
    if isinstance(data, pd.DataFrame):
        found, digest = grid.from_frame(data, as_text)
        return [found], digest
    otherwise = "" if is_header else ", and no dataset of that name (see `calib datasets`)"
    content = read_bytes(Path(data), otherwise)
    digest = hashlib.sha256(content).hexdigest()
    if is_workbook(content):
        return read_sheets(content, sheet), digest
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this is text.")
    return [read_text(content, encoding, is_header)], digest


def read_bytes(path: Path, otherwise: str = "") -> bytes:
    limit = f"over the limit of {grid.MOST_BYTES // 2**20} MB. Thin it, or split it by period."
    try:
        if (size := path.stat().st_size) > grid.MOST_BYTES:
            raise InputError(f"the file has {size / 2**20:,.0f} MB, {limit}")
        with path.open("rb") as stream:
            content = stream.read(grid.MOST_BYTES + 1)  # a pipe does not declare its size
    except FileNotFoundError:
        raise InputError(f"there is no file {path}{otherwise}.") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if len(content) > grid.MOST_BYTES:
        raise InputError(f"the file is {limit}")
    if not content.strip():
        raise InputError("the file is empty.")
    return content
