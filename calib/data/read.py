"""Measurements from a dataset's name, a file or a DataFrame."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.catalogue.cards import all_cards
from calib.data.catalogue.readers import load_dataset
from calib.data.columns.vocabulary import recognise
from calib.data.hydraulics import stated_values
from calib.data.interpret import interpret
from calib.data.measurements import SKIPPED, Measurements, Source
from calib.data.options import DataOptions, from_options
from calib.data.settings import ReadSettings
from calib.data.tables import grid
from calib.data.tables.layout import Table, find_table
from calib.data.tables.text import read_text
from calib.data.tables.workbook import is_workbook, read_sheets
from calib.errors import InputError

Data: TypeAlias = PathLike | pd.DataFrame


def read(data: Data, settings: ReadSettings | DataOptions, by: Sequence[str] = ()) -> Measurements:
    """Read the data, keep the rows that `where` selects, and keep the labels named in `by`."""
    if not isinstance(settings, ReadSettings):
        settings = from_options(settings)
    where = settings.file.where
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"The data must be a name, a path or a DataFrame, not {type(data).__name__}."
        )
    if isinstance(data, str) and data in all_cards() and not Path(data).is_file():
        measurements = _read_dataset(data, settings)
    else:
        name = "the DataFrame" if isinstance(data, pd.DataFrame) else Path(data).name or str(data)
        try:
            measurements = _read_table(data, name, settings, [*by, *where])
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    measurements = _skip_rows(measurements, settings.file.skip_rows)
    for column, value in where.items():
        measurements = measurements.where(column, value)
    return measurements


def _skip_rows(data: Measurements, runs: Sequence[tuple[int, int]]) -> Measurements:
    if not runs:
        return data
    rows = data.table["row"].to_numpy()
    if (last := max(end for _, end in runs)) > rows.max():
        raise InputError(
            f"--skip-rows names data row {last}, and {data.source.name} ends at {rows.max()}."
        )
    is_skipped = np.zeros(rows.max() + 1, bool)
    for start, end in runs:
        is_skipped[start : end + 1] = True
    # The user's reason replaces any other, so that no later step takes the row back.
    reasons = data.table["reason"].mask(is_skipped[rows], SKIPPED)
    return replace(data, table=data.table.assign(reason=reasons))


def _read_dataset(name: str, settings: ReadSettings) -> Measurements:
    measurements = load_dataset(name)
    allowed = {"where", "skip_rows"} | ({"diameter"} - set(measurements.table))
    for key in settings.given:
        if key not in allowed:
            flag = "--column" if key == "columns" else "--" + key.replace("_", "-")
            raise InputError(f"{flag} does not apply to the dataset {name}.")
    stated = {role: float(value.si) for role, value in stated_values(settings).items()}
    return replace(measurements, table=measurements.table.assign(**stated))


def _read_table(
    data: Data, name: str, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    kind, named = settings.file.kind or "measured", list(settings.file.columns)
    if isinstance(data, pd.DataFrame):
        found, digest = grid.from_frame(data, [*labels, *named])
        grids = [found]
    else:
        content = read_bytes(Path(data), ", and no dataset of that name (see `calib datasets`)")
        grids, digest = _read_grids(content, settings), hashlib.sha256(content).hexdigest()
    table = _choose_table(grids, named)
    offset = None if isinstance(data, pd.DataFrame) else table.line_offset
    return interpret(table, Source(name, kind, None, digest, offset), settings, labels)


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


def _read_grids(content: bytes, settings: ReadSettings) -> list[grid.Grid]:
    if is_workbook(content):
        return read_sheets(content, settings.file.sheet)
    if settings.file.sheet is not None:
        raise InputError("--sheet is for workbooks, and this is text.")
    return [read_text(content, settings.file.encoding)]


def _choose_table(grids: Sequence[grid.Grid], named: Sequence[str]) -> Table:
    """The one sheet that holds measurements. Between two, the user chooses."""
    tables, errors = [], []
    for sheet in grids:
        try:
            tables.append(find_table(sheet, named))
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0] if len(errors) == 1 else InputError("no sheet has a table of numbers.")
    headed = [t for t in tables if sum(bool(recognise(h) or h in named) for h in t.headers) >= 2]
    first, *others = headed or tables
    if others:
        names = [table.about["sheet"] for table in (first, *others)]
        raise InputError(
            f'the sheets {", ".join(names)} each hold a table. Choose one: --sheet "{names[0]}".'
        )
    return first
