"""Read the numbers of the columns in use, each with its unit, which may change from row to row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.data.advice import Question
from calib.data.columns.names import NO_NAME, HeaderName
from calib.data.columns.numbers import NUMBER_CHARACTERS, Cells, parse_columns, split_number
from calib.data.columns.units import Unit, parse_unit
from calib.data.columns.vocabulary import ROLES, is_unit, strip_brackets
from calib.data.tables.grid import is_empty
from calib.data.tables.table import Table
from calib.laws.law import Floats, Indices
from calib.laws.typed.parser import Node, evaluate

CLOCK = "min:s"  # stands for the unit of a stopwatch's readings, such as 1:23.4
# Matches a stopwatch's reading, such as "1:23.4" or "1:02:03". The groups are the optional hours,
# the minutes and the seconds.
STOPWATCH = r"(?:([0-9]{1,3}):)?([0-9]{1,3}):([0-5][0-9](?:[.,][0-9]+)?)"
_MOST_ENDINGS = 200  # the most distinct texts in a column that are tried as units
_PURE_NUMBER = Unit("ratio", 1.0)
Codes = Indices  # for each row, an index into a list of units, or -1 for the column's default


@dataclass(frozen=True)
class ColumnFormula:
    """A formula over columns, as given with --column.

    Attributes:
        text: The formula as the user wrote it.
        tree: The parsed formula.
        columns: The index of the table's column for each name in braces.
    """

    text: str
    tree: Node
    columns: Mapping[str, int]


@dataclass(frozen=True)
class Column:
    """A column of a table, or a formula over columns, together with its role.

    Attributes:
        index: The column's index in the table. For a formula, it is the lowest index that the
            formula uses, or 0 for a constant.
        role: A key of `ROLES`, or `IGNORE`. It is empty for a column that has no role yet.
        written: The text of the unit, which applies to the cells that state no unit themselves.
        why: What decided the role, in words for the user.
        name: The qualifiers in the header's name.
        is_mapped: Whether the user gave the role with --column.
        position: For a tap, its distance along the pipe (m), if that is known.
        formula: The formula that gives the values, if there is one.
        unit_column: The index of a column that gives the unit row by row, if there is one.
    """

    index: int
    role: str
    written: str
    why: str = "its header"
    name: HeaderName = NO_NAME
    is_mapped: bool = False
    position: float | None = None
    formula: ColumnFormula | None = None
    unit_column: int | None = None

    def title(self, table: Table) -> str:
        """Return the name by which messages and --column refer to this column.

        Args:
            table: The table that the column belongs to.

        Returns:
            The formula's text, or else the column's header or number.
        """
        return self.formula.text if self.formula else table.title(self.index)

    @property
    def sources(self) -> list[int]:
        """The indices of the table's columns that the values come from."""
        return list(self.formula.columns.values()) if self.formula else [self.index]


@dataclass(frozen=True)
class Part:
    """The numbers that a column has in one unit.

    Attributes:
        column: The column that the numbers come from.
        numbers: The numbers as written, of shape (rows,). Rows in any other unit are NaN.
        written: The text of the unit.
        unit: The parsed unit.
    """

    column: Column
    numbers: Floats
    written: str = ""
    unit: Unit = _PURE_NUMBER

    @property
    def si(self) -> Floats:
        """The numbers converted to SI."""
        return self.unit.to_si(self.numbers)


def split_units(cells: Cells) -> tuple[Cells, Codes | None, list[str]]:
    """Separate the numbers in a column from the units that follow them, as in "3.2 bar".

    Args:
        cells: The text of the column's cells, of shape (rows,).

    Returns:
        The cells without their units; for each row, the index of its unit or -1; and the distinct
        units, the commonest first. If no cell has a unit, the indices are None.
    """
    endings = np.strings.lstrip(cells, NUMBER_CHARACTERS)
    rows_with_ending = np.flatnonzero((endings != "") & (endings != cells))
    if not len(rows_with_ending):
        return cells, None, []
    ending_codes, distinct = pd.factorize(endings[rows_with_ending].astype(object))
    numbers, codes, units = cells.copy(), np.full(len(cells), -1), []
    for code in np.argsort(-np.bincount(ending_codes), kind="stable")[:_MOST_ENDINGS].tolist():
        if is_unit(text := split_number("1" + distinct[code])[1]):
            rows = rows_with_ending[ending_codes == code]
            if strip_brackets(text) not in units:
                units.append(strip_brackets(text))
            numbers[rows] = np.strings.strip(np.strings.replace(cells[rows], text, ""))
            codes[rows] = units.index(strip_brackets(text))
    return (numbers, codes, units) if units else (cells, None, [])


def read_parts(
    table: Table, columns: Sequence[Column], decimal: str | None
) -> tuple[list[Part], list[str]]:
    """Read the numbers of the given columns, and divide each column by unit.

    Args:
        table: The table. Rows that already have a reason to be left out are not read.
        columns: The columns to read.
        decimal: The decimal mark that the user declared, "." or ",", or None to infer it.

    Returns:
        One part for each unit of each column, with NaN where a cell is not a number, and notes for
        the user on how the numbers were read.

    Raises:
        Question: If the decimal mark is ambiguous, or a column in a formula has several units.
        InputError: If a number contradicts the declared decimal mark.
    """
    is_usable = is_empty(table.reasons)
    rows = np.flatnonzero(is_usable)
    selection = (
        slice(None) if is_usable.all() else is_usable
    )  # a slice avoids a slow copy of the text
    split = {
        index: (table.cells[:, index], None, [])
        if table.native is not None and np.isfinite(table.native[:, index]).all()
        else split_units(table.cells[:, index])
        for column in columns
        for index in column.sources
    }
    try:
        parsed, notes = parse_columns(
            {index: cells[selection] for index, (cells, _, _) in split.items()},
            None if table.native is None else table.native[selection],
            decimal,
            table.about.get("separator"),
            lambda position, index: table.locate(index, rows[position]),
            table.headers,
        )
    except Question as error:
        # The error's position is within the cells that were parsed. Make it the sheet's.
        error.column = (error.column or 0) + table.column_offset
        error.line = int(table.rows[rows[error.line or 0]]) + table.line_offset - 1
        raise
    numbers = {index: np.full(len(is_usable), np.nan) for index in split}
    for index in split:
        numbers[index][selection] = parsed[index]

    parts = []
    for column in columns:
        if column.formula:
            values = _evaluate(table, column.formula, numbers, split)
            parts += _by_unit(column, values, None, [])
        elif column.written == CLOCK:
            seconds = np.where(is_usable, _stopwatch(table.cells[:, column.index]), np.nan)
            parts.append(Part(column, seconds, CLOCK, Unit("duration", 1.0)))
        else:
            values = numbers[column.index]
            codes, units = _row_units(table, column, values, *split[column.index][1:])
            parts += _by_unit(column, values, codes, units)
    return parts, notes


def _evaluate(
    table: Table,
    formula: ColumnFormula,
    numbers: Mapping[int, Floats],
    split: Mapping[int, tuple[Cells, Codes | None, list[str]]],
) -> Floats:
    """Evaluate a formula in every row.

    Args:
        table: The table that the formula refers to.
        formula: The formula.
        numbers: The numbers as written, by column index.
        split: The result of `split_units`, by column index.

    Returns:
        The value in each row, or NaN where it is not finite or the row is left out.

    Raises:
        Question: If the cells of a column in the formula have more than one unit.
    """
    for index in formula.columns.values():
        if len(units := split[index][2]) > 1:
            raise table.ask(index, f"has {' and '.join(units)}, and a formula needs one unit.", {})
    values = evaluate(formula.tree, {name: numbers[i] for name, i in formula.columns.items()})
    is_defined = np.isfinite(values) & is_empty(table.reasons)
    return np.where(is_defined, values, np.nan)


def _stopwatch(cells: Cells) -> Floats:
    """Return the seconds in each cell, or NaN if it is not a stopwatch's reading."""
    fields = pd.Series(cells, dtype=object).str.replace(",", ".").str.extract(f"^{STOPWATCH}$")
    return np.asarray(fields.astype(float).fillna({0: 0.0}).to_numpy() @ [3600, 60, 1])


def _row_units(
    table: Table, column: Column, numbers: Floats, codes: Codes | None, units: list[str]
) -> tuple[Codes | None, list[str]]:
    """Find the unit of each row of a column.

    A unit in the row's cell comes first. Otherwise the last unit that was stated applies, whether
    in the column of units or in a row of units among the numbers.

    Args:
        table: The table.
        column: The column to examine.
        numbers: The column's numbers. A cell that is NaN here may hold a unit.
        codes: The index of each cell's unit, from `split_units`.
        units: The units that those indices refer to.

    Returns:
        `codes` and `units`, extended by the units that were stated outside the numbers' cells.
    """
    gaps = np.flatnonzero(np.isnan(numbers))
    if not len(gaps) and column.unit_column is None:
        return codes, units
    units, stated = list(units), np.full(len(numbers), np.nan)

    def record_units(cells: Cells, rows: Indices, only_units: bool) -> None:
        """Record the unit that each of these rows states. With `only_units`, skip other text."""
        text_codes, distinct = pd.factorize(cells[rows].astype(object))
        for code, text in enumerate(map(strip_brackets, distinct[:_MOST_ENDINGS])):
            is_header_unit = text == table.units[column.index]
            if text.strip("-–—") and (not only_units or _is_unit_of(column, text)):
                if text not in units and not is_header_unit:
                    units.append(text)
                stated[rows[text_codes == code]] = -1 if is_header_unit else units.index(text)

    record_units(table.cells[:, column.index], gaps[table.reasons[gaps] == ""], only_units=True)
    if column.unit_column is not None:
        record_units(
            table.cells[:, column.unit_column], np.flatnonzero(is_empty(table.reasons)), False
        )
    if np.isnan(stated).all():
        return codes, units
    carried = pd.Series(stated).ffill().fillna(-1).to_numpy(np.intp)
    return carried if codes is None else np.where(codes < 0, carried, codes), units


def _is_unit_of(column: Column, text: str) -> bool:
    """Return whether the text is a unit that suits the column's role."""
    return parse_unit(text, ROLES[column.role].dimensions) is not None


def _by_unit(column: Column, numbers: Floats, codes: Codes | None, units: list[str]) -> list[Part]:
    """Divide a column's numbers into one part for each unit that suits the column's role.

    Args:
        column: The column.
        numbers: The numbers as written, of shape (rows,).
        codes: For each row, an index into `units`, or -1 for the column's default unit. None means
            that every row has the default.
        units: The units that single rows state.

    Returns:
        The parts. A row in an unsuitable unit is in no part. If no row is usable, there is a single
        part that is all NaN.
    """
    dimensions = ROLES[column.role].dimensions
    if not dimensions:
        return [Part(column, numbers if codes is None else np.where(codes < 0, numbers, np.nan))]
    default = column.written or (units[0] if len(units) == 1 else "")
    parts = []
    for text in dict.fromkeys([default, *units]):
        values = numbers
        if codes is not None:
            has_this_unit = codes == (units.index(text) if text in units else -1)
            if text == default:
                has_this_unit |= codes == -1  # the cells that name no unit
            values = np.where(has_this_unit, numbers, np.nan)
        if (unit := parse_unit(text, dimensions)) and np.isfinite(values).any():
            parts.append(Part(column, values, text, unit))
    return parts or [Part(column, np.full(len(numbers), np.nan))]
