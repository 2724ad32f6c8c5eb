"""The entry point for reading measurements from a dataset's name, a file or a DataFrame."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from calib.data.advice import Question, as_flags
from calib.data.catalogue import all_cards, load_dataset
from calib.data.columns.roles import mentioned_headers
from calib.data.logs.pairing import side_by_side
from calib.data.measurements import SKIPPED, Measurements, Source
from calib.data.settings import ReadSettings
from calib.data.sheet.choice import TABLE, read_tables, tables_of_sheet
from calib.data.tables.blocks import split_blocks
from calib.data.tables.files import Data as Data
from calib.data.tables.files import name_of, open_grids
from calib.data.tables.table import Table
from calib.errors import InputError


def read(
    data: Data, settings: ReadSettings, by: Sequence[str] = (), labels: Sequence[str] = ()
) -> Measurements:
    """Read measurements, and keep the rows that the setting `where` selects.

    Args:
        data: The name of a dataset, the path of a file, or a DataFrame.
        settings: What the user said about the data.
        by: The columns whose groups are to be fitted separately.
        labels: Further columns that distinguish pipes, such as those of a joint fit.

    Returns:
        The measurements in SI. Unusable and skipped rows are included, each with its reason.

    Raises:
        InputError: If the data cannot be read. For a file or a DataFrame that cannot be
            interpreted, the error is a `Question`.
    """
    if not isinstance(data, str | os.PathLike | pd.DataFrame):
        raise InputError(
            f"The data must be a name, a path or a DataFrame, not {type(data).__name__}."
        )
    if is_dataset(data):
        measurements = _read_dataset(str(data), settings)
    else:
        command = _command(data, settings, by)
        try:
            measurements = _read_sheet(data, settings, [*by, *labels])
        except InputError as error:
            question = Question.of(error).about(name_of(data))
            question.command = command
            raise question from None
        # The error for a single group must fit on one line of a table, so it lists no columns.
        listing = () if by else measurements.listing
        measurements = replace(measurements, listing=listing, command=command)
    measurements = _skip_rows(measurements, settings.file.skip_rows)
    for column, value in settings.file.where.items():
        measurements = measurements.where(column, value)
    return measurements


def is_dataset(data: Data) -> bool:
    """Check whether the data name a dataset of the catalogue.

    Args:
        data: A name, a path or a DataFrame.

    Returns:
        Whether it is a dataset's name. An existing file of the same name takes precedence.
    """
    return isinstance(data, str) and data in all_cards() and not Path(data).is_file()


def _read_sheet(data: Data, settings: ReadSettings, by: Sequence[str]) -> Measurements:
    """Read a file or a DataFrame with any second log, keeping the columns in `by` as labels."""
    file, labels = settings.file, [*by, *settings.file.where]
    as_text = [*labels, *mentioned_headers(file.columns)]
    grids, digest = open_grids(data, file.sheet, file.encoding, as_text)
    offset = None if isinstance(data, pd.DataFrame) else 0
    source = Source(name_of(data), file.kind or "measured", None, digest, offset)
    second = None
    if file.second_log is not None:
        second, second_digest = _second_log(file.second_log, settings, as_text)
        name = f"{source.name} and {name_of(file.second_log)}"
        source = replace(
            source,
            name=name,
            sha256=hashlib.sha256(f"{digest}{second_digest}".encode()).hexdigest(),
        )
    tables = tables_of_sheet(grids, settings)
    if second is None:
        tables = split_blocks(tables, bool(set(by) - {TABLE}))
    else:
        tables = [side_by_side(replace(table, merged=None), second) for table in tables]
    return read_tables(tables, source, settings, labels)


def _command(data: Data, settings: ReadSettings, by: Sequence[str]) -> list[str] | None:
    """Return the arguments of `calib` that repeat this reading, or None for a DataFrame."""
    if isinstance(data, pd.DataFrame) or isinstance(settings.file.second_log, pd.DataFrame):
        return None
    path = os.fspath(data)
    groups = [word for label in by for word in ("--by", label)]
    file = f"./{path}" if path.startswith("-") else path  # The path must not look like a flag.
    return ["fit", file, *as_flags(settings.given), *groups]


def _second_log(data: Data, settings: ReadSettings, as_text: Sequence[str]) -> tuple[Table, str]:
    """Return the only table of the second log, and the SHA-256 hash of its content.

    Args:
        data: The second log, as a path or a DataFrame.
        settings: What the user said about the data.
        as_text: The headers of the columns whose text is needed even if they hold numbers.

    Returns:
        The table and the hash.

    Raises:
        InputError: If the log cannot be read, or holds several tables.
    """
    try:
        grids, digest = open_grids(data, None, settings.file.encoding, as_text)
        table, *others = tables_of_sheet(grids, settings)
    except InputError as error:
        # The question's gaps are dropped, because the flags in them would apply to the first log.
        problem = Question.of(error).problem
        raise InputError(f"--second-log {name_of(data)}: {problem}") from None
    if others:
        raise InputError(f"--second-log {name_of(data)} holds several tables. Keep one.")
    return table, digest


def _skip_rows(data: Measurements, runs: Sequence[tuple[int, int]]) -> Measurements:
    """Mark as skipped the data rows of each run, which is a first and a last row, inclusive."""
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
    """Load a dataset, which accepts only a selection of rows, and a bore if it has none."""
    measurements = load_dataset(name)
    allowed = {"where", "skip_rows"} | ({"diameter"} - set(measurements.table))
    for key in settings.given:
        if key not in allowed:
            flag = "--column" if key == "columns" else "--" + key.replace("_", "-")
            raise InputError(f"{flag} does not apply to the dataset {name}.")
    stated = {role: float(value.si) for role, value in settings.stated.items()}
    return replace(measurements, table=measurements.table.assign(**stated))
