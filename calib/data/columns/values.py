"""The numbers of the columns in use, each with its unit, which may change from row to row."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.data.advice import Question
from calib.data.columns.names import NO_NAME, HeaderName
from calib.data.columns.numbers import NUMBER_CHARACTERS, Cells, parse_columns, split_number
from calib.data.columns.units import Unit, parse_unit
from calib.data.columns.vocabulary import ROLES, bare, is_unit
from calib.data.tables.table import Table
from calib.laws.law import Floats, Indices
from calib.laws.typed.parser import Node, evaluate

CLOCK = "min:s"  # stands for the unit of a stopwatch's readings, such as 1:23.4
STOPWATCH = r"(?:([0-9]{1,3}):)?([0-9]{1,3}):([0-5][0-9](?:[.,][0-9]+)?)"
_MOST_ENDINGS = 200  # different ones in a column that are tried as units
_PURE_NUMBER = Unit("ratio", 1.0)
Codes = Indices  # for each row, a place in a list of units, or -1


@dataclass(frozen=True)
class ColumnFormula:
    """Arithmetic over columns, with the column that each name in it stands for."""

    text: str
    tree: Node
    columns: Mapping[str, int]


@dataclass(frozen=True)
class Column:
    """A column with a role.

    Attributes:
        index: Its place in the table; for a formula, that of the first column in it.
        written: Its unit's text, for the cells that have none of their own.
        why: What decided its role.
        position: A tap's, in metres along the pipe.
        unit_column: The column that gives its unit row by row.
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
        return self.formula.text if self.formula else table.title(self.index)

    @property
    def sources(self) -> list[int]:
        """The columns whose numbers it is made of."""
        return list(self.formula.columns.values()) if self.formula else [self.index]


@dataclass(frozen=True)
class Part:
    """The numbers that a column has in one unit, as written, with NaN in its other rows."""

    column: Column
    numbers: Floats
    written: str = ""
    unit: Unit = _PURE_NUMBER

    @property
    def si(self) -> Floats:
        return self.unit.to_si(self.numbers)


def split_units(cells: Cells) -> tuple[Cells, Codes | None, list[str]]:
    """The cells without the units that follow their numbers, and those units."""
    endings = np.strings.lstrip(cells, NUMBER_CHARACTERS)
    places = np.flatnonzero((endings != "") & (endings != cells))
    if not len(places):
        return cells, None, []
    found, distinct = pd.factorize(endings[places].astype(object))
    numbers, codes, units = cells.copy(), np.full(len(cells), -1), []
    for code in np.argsort(-np.bincount(found), kind="stable")[:_MOST_ENDINGS].tolist():
        if is_unit(text := split_number("1" + distinct[code])[1]):
            rows = places[found == code]
            if bare(text) not in units:
                units.append(bare(text))
            numbers[rows] = np.strings.strip(np.strings.replace(cells[rows], text, ""))
            codes[rows] = units.index(bare(text))
    return (numbers, codes, units) if units else (cells, None, [])


def read_parts(
    table: Table, columns: Sequence[Column], decimal: str | None
) -> tuple[list[Part], list[str]]:
    """The columns' numbers, NaN where a cell is none, and notes on how they were read."""
    is_open = table.reasons == ""
    rows = np.flatnonzero(is_open)
    kept = slice(None) if is_open.all() else is_open  # a copy of much text is slow
    split = {
        index: (table.cells[:, index], None, [])
        if table.native is not None and np.isfinite(table.native[:, index]).all()
        else split_units(table.cells[:, index])
        for column in columns
        for index in column.sources
    }
    try:
        parsed, notes = parse_columns(
            {index: cells[kept] for index, (cells, _, _) in split.items()},
            None if table.native is None else table.native[kept],
            decimal,
            table.about.get("separator"),
            lambda place, index: table.locate(index, rows[place]),
            table.headers,
        )
    except Question as error:  # which counts within the cells that it was given
        error.column = (error.column or 0) + table.column_offset
        error.line = int(table.rows[rows[error.line or 0]]) + table.line_offset - 1
        raise
    numbers = {index: np.full(len(is_open), np.nan) for index in split}
    for index in split:
        numbers[index][kept] = parsed[index]

    parts = []
    for column in columns:
        if column.formula:
            values = _evaluate(table, column.formula, numbers, split)
            parts += _by_unit(column, values, None, [])
        elif column.written == CLOCK:
            seconds = np.where(is_open, _stopwatch(table.cells[:, column.index]), np.nan)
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
    for index in formula.columns.values():
        if len(units := split[index][2]) > 1:
            raise table.ask(index, f"has {' and '.join(units)}, and a formula needs one unit.", {})
    values = evaluate(formula.tree, {name: numbers[i] for name, i in formula.columns.items()})
    is_defined = np.isfinite(values) & (table.reasons == "")
    return np.where(is_defined, values, np.nan)


def _stopwatch(cells: Cells) -> Floats:
    """Return the seconds in each cell, or NaN if it is not a stopwatch's reading."""
    fields = pd.Series(cells, dtype=object).str.replace(",", ".").str.extract(f"^{STOPWATCH}$")
    return np.asarray(fields.astype(float).fillna({0: 0.0}).to_numpy() @ [3600, 60, 1])


def _row_units(
    table: Table, column: Column, numbers: Floats, codes: Codes | None, units: list[str]
) -> tuple[Codes | None, list[str]]:
    """Each row's unit: its cell's, or else the last one given beside it or in a row of units."""
    gaps = np.flatnonzero(np.isnan(numbers))
    if not len(gaps) and column.unit_column is None:
        return codes, units
    units, stated = list(units), np.full(len(numbers), np.nan)

    def note(cells: Cells, places: Indices, only_units: bool) -> None:
        found, distinct = pd.factorize(cells[places].astype(object))
        for code, text in enumerate(map(bare, distinct[:_MOST_ENDINGS])):
            is_own = text == table.units[column.index]
            if text.strip("-–—") and (not only_units or _is_unit_of(column, text)):
                if text not in units and not is_own:
                    units.append(text)
                stated[places[found == code]] = -1 if is_own else units.index(text)

    note(table.cells[:, column.index], gaps[table.reasons[gaps] == ""], only_units=True)
    if column.unit_column is not None:
        note(table.cells[:, column.unit_column], np.flatnonzero(table.reasons == ""), False)
    if np.isnan(stated).all():
        return codes, units
    carried = pd.Series(stated).ffill().fillna(-1).to_numpy(np.intp)
    return carried if codes is None else np.where(codes < 0, carried, codes), units


def _is_unit_of(column: Column, text: str) -> bool:
    return parse_unit(text, ROLES[column.role].dimensions) is not None


def _by_unit(column: Column, numbers: Floats, codes: Codes | None, units: list[str]) -> list[Part]:
    """A part for each unit that suits the column's role. Rows in any other are in none."""
    dimensions = ROLES[column.role].dimensions
    if not dimensions:
        return [Part(column, numbers if codes is None else np.where(codes < 0, numbers, np.nan))]
    default = column.written or (units[0] if len(units) == 1 else "")
    parts = []
    for text in dict.fromkeys([default, *units]):
        values = numbers
        if codes is not None:
            is_own = codes == (units.index(text) if text in units else -1)
            if text == default:
                is_own |= codes == -1  # the cells that name no unit
            values = np.where(is_own, numbers, np.nan)
        if (unit := parse_unit(text, dimensions)) and np.isfinite(values).any():
            parts.append(Part(column, values, text, unit))
    return parts or [Part(column, np.full(len(numbers), np.nan))]
