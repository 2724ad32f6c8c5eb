"""Rows of a table that are no measurements, or that a separator has broken."""

import re
from functools import cache

import numpy as np
from numpy.typing import NDArray

from calib.data.advice import CellError
from calib.data.columns.numbers import Cells, is_number
from calib.data.columns.vocabulary import recognise
from calib.data.columns.words import fold, phrases
from calib.data.reasons import HEADING, TOTAL
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats


def mark_totals(cells: Cells, digits: NDArray[np.bool_], reasons: Cells) -> None:
    """Mark rows that a word labels as totals, and a first row that only numbers the columns."""
    seen = np.zeros(len(cells), bool)
    for index, column in enumerate(cells.T):
        if digits[:, index].all():
            continue
        wordy = (column >= "A") & ~seen  # letters sort after digits and signs
        seen |= wordy  # only a row's first words label it; later ones are remarks
        totals = filter(_label_of_a_total().match, set(column[wordy].tolist()))
        for word in totals:
            rows = wordy & (column == word)
            is_name = (rows[1:] & rows[:-1]).any()  # of a pipe, such as Total Street
            is_remark = index > 0 and fold(word).startswith(("min", "max"))
            if not is_name and not is_remark:
                reasons[rows] = TOTAL
    first = [cell for cell in cells[0].tolist() if cell]
    if len(first) >= 3 and first == [str(number + 1) for number in range(len(first))]:
        reasons[0] = HEADING


@cache
def _label_of_a_total() -> re.Pattern[str]:
    """A word for a total may start a label. A word such as "mean" must be the whole of it."""
    total, summary = (
        "|".join(map(re.escape, phrases("qualifiers")[key])) for key in ("total", "summary")
    )
    return re.compile(rf"(?:{total})\b|(?:{summary})[.:：]?$", re.IGNORECASE)


def check_widths(table: Table, widths: Floats, header_width: float | None) -> None:
    """Where a comma or a space separates, a stray one shifts every later value of its row."""
    separator = table.about["separator"]
    if separator not in ("commas", "spaces"):
        return
    open_rows = table.reasons == ""
    usual = int(np.bincount(widths[open_rows].astype(int), minlength=1).argmax())
    expected = int(header_width or usual)
    if separator == "spaces" and expected != usual and not any(map(recognise, table.headers)):
        table.headers[:] = [""] * len(table.headers)  # a title, not a header
        expected = usual
    extra = open_rows & (table.cells[:, expected:] != "").any(axis=1)
    for place in np.flatnonzero(extra):
        row = table.cells[place].tolist()
        if sum(map(is_number, row)) >= 2 and any(map(is_number, row[expected:])):
            line = int(table.rows[place]) + table.line_offset
            raise CellError(
                f"line {line} has {widths[place]:.0f} fields "
                f"where {expected} are expected. The {separator} that separate the fields may "
                "also be inside a number or a name: quote it, or separate with semicolons.",
                line - 1,
            )
    if separator == "spaces":
        if expected > usual:
            raise InputError(
                f"the header has {expected} names and the rows have {usual} fields. "
                "Quote names that hold spaces, or separate with tabs."
            )
        table.reasons[open_rows & (widths < expected)] = "too few fields"
