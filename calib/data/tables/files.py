"""From a file or a DataFrame to the grids of its sheets."""

import hashlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from calib._files import PathLike, readable
from calib.data.tables import grid
from calib.data.tables.text import read_labelled, read_text
from calib.data.tables.workbook import is_workbook, read_sheets
from calib.errors import InputError

Data: TypeAlias = PathLike | pd.DataFrame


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
    if is_header:
        return [read_labelled(content, encoding, is_header)], digest
    return [read_text(content, encoding)], digest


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
