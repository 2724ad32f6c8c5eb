"""Read the printed tables, and judge a printed figure against its recomputed value.

A figure's tolerance is its rounding error, plus the rounding errors of the printed figures that it
is computed from. Those are propagated by finite differences, and added as absolute values.
"""

import csv
import io
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

from calib.data.tables.files import decode
from calib.errors import InputError

# A figure that misses its tolerance is still "near" if the excess is within both of these limits:
# a number of units of its last digit, and a share of the recomputed value.
_NEAR_UNITS, _NEAR_SHARE = 2, 0.01
_MAX_EXPONENT = 30  # A figure whose power of ten is beyond ± this is refused.
_MIN_LINES = 2  # A table needs a header and at least one row.

VERDICTS = {
    "agrees": "within the rounding of the figure and of the printed figures that it comes from",
    "near": "beyond that by at most two units of the last digit and 1%, as hand calculation gives",
    "differs": "further off: a misprint, or a figure that does not follow from its source's method",
    "given": "a measurement, a size or a fitted coefficient, which no printed figure determines",
}


@dataclass(frozen=True)
class Printed:
    """A figure as its source prints it.

    Attributes:
        table: The table's name.
        row: The row's name.
        column: The column's name.
        text: The figure as printed.
        value: The figure as a number, in the source's unit.
        unit: The place value of its last significant digit, such as 0.01 for "3.15".
    """

    table: str
    row: str
    column: str
    text: str
    value: float
    unit: float


@dataclass(frozen=True)
class Check:
    """The verdict on one printed figure. The numbers are in the unit of the printed figure.

    Attributes:
        table: The table's name.
        row: The row's name.
        column: The column's name.
        printed: The figure as printed.
        recomputed: The recomputed or refitted value, or None if there is none.
        difference: The printed value minus the recomputed value, or None.
        tolerance: The largest absolute difference that agrees, or None if no tolerance applies.
        verdict: A key of `VERDICTS`.
        note: How the figure was recomputed, or why it differs.
    """

    table: str
    row: str
    column: str
    printed: str
    recomputed: float | None
    difference: float | None
    tolerance: float | None
    verdict: str
    note: str = ""


@dataclass(frozen=True)
class Claim:
    """A claim that a source makes in words, with the result of testing it by calculation.

    Attributes:
        source: The author's name.
        claim: The claim, as a sentence.
        verdict: A few words, such as "holds" or "does not hold".
        finding: The calculated figures that support the verdict, as sentences.
    """

    source: str
    claim: str
    verdict: str
    finding: str


def printed(table: str, row: str, column: str, text: str, digits: int = 0) -> Printed:
    """Parse a printed figure, and find the place value of its last significant digit.

    Args:
        table: The table's name.
        row: The row's name.
        column: The column's name.
        text: The figure as printed.
        digits: The number of significant digits in a column whose cells omit or pad trailing zeros.
            Such zeros are then ignored, and the figure has at least this many digits. With 0, every
            printed digit is significant.

    Returns:
        The figure with its precision.

    Raises:
        InputError: If the text is not a finite number of a plausible size.
    """  # noqa: DOC501
    try:
        number = Decimal(text.replace("−", "-"))
        if not number.is_finite() or abs(number.adjusted()) > _MAX_EXPONENT:
            raise InvalidOperation
    except InvalidOperation:
        raise InputError(f"{table}.csv, row {row}, {column}: {text!r} is not a number.") from None
    digits_shown = len((number.normalize() if digits else number).as_tuple().digits)
    unit = 10.0 ** (number.adjusted() + 1 - max(digits_shown, digits))
    return Printed(table, row, column, text, float(number), unit)


def check(
    figure: Printed,
    formula: float | Callable[..., float],
    *rounded: Printed,
    extra_tolerance: float = 0.0,
    note: str = "",
) -> Check:
    """Judge a printed figure against a value, or against a formula of other printed figures.

    The tolerance is half a unit of the figure's last digit, plus the change in the formula from
    half a unit of each of its rounded arguments, plus `extra_tolerance`.

    Args:
        figure: The figure to judge.
        formula: The recomputed value, or a function that computes it from the values of `rounded`.
        *rounded: The printed figures that are the function's arguments.
        extra_tolerance: What to add for an input that the source leaves open, such as a value that
            is read off a chart. It is in the figure's unit.
        note: A remark to show beside the verdict.

    Returns:
        The check, whose verdict is "agrees", "near" or "differs".

    Raises:
        ArithmeticError: If the recomputed value or the tolerance is not finite.
    """
    compute: Callable[..., float] = formula if callable(formula) else lambda: formula
    values = [each.value for each in rounded]
    recomputed, tolerance = float(compute(*values)), figure.unit / 2 + extra_tolerance
    for index, each in enumerate(rounded):
        perturbed = [*values[:index], each.value + each.unit / 2, *values[index + 1 :]]
        tolerance += abs(float(compute(*perturbed)) - recomputed)
    if not math.isfinite(recomputed + tolerance):
        raise ArithmeticError(f"{figure.table}.csv, row {figure.row}, {figure.column}")
    difference = figure.value - recomputed
    excess = abs(difference) - tolerance * (1 + 1e-9)
    near_limit = min(_NEAR_UNITS * figure.unit, _NEAR_SHARE * abs(recomputed))
    verdict = "agrees" if excess <= 0 else "near" if excess <= near_limit else "differs"
    location = figure.table, figure.row, figure.column
    return Check(*location, figure.text, recomputed, difference, tolerance, verdict, note)


@dataclass(frozen=True)
class Row:
    """One row of a printed table. Indexing by a column's name gives that cell as a number.

    Attributes:
        table: The table's name.
        name: The cells of the columns that `TABLES` lists for this table, joined by spaces.
        cells: The text of each cell, by its column's name.
    """

    table: str
    name: str
    cells: Mapping[str, str]

    def text(self, column: str) -> str:
        """Return the text of a cell.

        Args:
            column: The column's name.

        Returns:
            The text, without the spaces around it.

        Raises:
            InputError: If the table has no such column.
        """
        if self.cells.get(column) is None:
            raise InputError(f"{self.table}.csv, row {self.name}: there is no {column}.")
        return self.cells[column].strip()

    def figure(self, column: str, digits: int = 0) -> Printed:
        """Return a cell as a figure with its precision.

        Args:
            column: The column's name.
            digits: The number of significant digits in the column, as for `printed`.

        Returns:
            The figure.

        Raises:
            InputError: If the table has no such column, or the cell is not a number.
        """
        return printed(self.table, self.name, column, self.text(column), digits)

    def __getitem__(self, column: str) -> float:
        return self.figure(column).value


# For each table, these columns together give the name of a row.
TABLES = {
    "tepaks_table1_shevelev": ("material", "diameter_mm"),
    "tepaks_table2": ("material",),
    "tepaks_examples": ("example",),
    "tepaks_appendix": ("standard", "series", "nominal_mm", "outer_mm", "wall_mm"),
    "kyiv_coefficients": ("material",),
    "kyiv_table3": ("lining",),
    "snip_2_04_02_84": ("pipe",),
    "reshetnikova_table2": ("pipe", "diameter_mm"),
    "reshetnikova_table3": ("diameter_mm",),
    "reshetnikova_table4": ("pipe", "outer_mm", "wall_mm"),
    "reshetnikova_table5": ("pipe", "outer_mm", "wall_mm"),
    "statements": ("source", "figure"),
}


class Tables:
    """All the printed tables that `TABLES` lists.

    Args:
        *folders: The folders to search. Each table is read from the first folder that has it.

    Attributes:
        rows: The rows of each table, by the table's name.

    Raises:
        InputError: If a table's file cannot be read.
    """

    def __init__(self, *folders: Path) -> None:
        self.rows: dict[str, list[Row]] = {}
        for table in TABLES:
            path = next(p for folder in folders if (p := folder / f"{table}.csv").is_file())
            self.rows[table] = list(_read(table, path))

    def find(self, table: str, name: str) -> Row:
        """Return the first row of a table that has the given name.

        Args:
            table: The table's name.
            name: The row's name.

        Returns:
            The row.

        Raises:
            InputError: If the table has no such row.
        """
        for row in self.rows[table]:
            if row.name == name:
                return row
        raise InputError(f"{table}.csv has no row {name!r}, which other figures come from.")

    def stated(self, name: str) -> Printed:
        """Return a figure from a source's running text.

        Args:
            name: The source and the figure's label, such as "tepaks eq. 4: constant".

        Returns:
            The figure, from the table `statements`.

        Raises:
            InputError: If that table has no such row, or its figure is not a number.
        """
        return self.find("statements", name).figure("printed")

    def given(self, checked: set[tuple[str, str, str]]) -> Iterator[Check]:
        """Yield every number of the tables that is neither checked nor part of its row's name.

        Args:
            checked: The table, the row and the column of each figure that has been checked.

        Yields:
            A check with the verdict "given" for each of the other numbers.
        """
        for table, rows in self.rows.items():
            for row in rows:
                for column, text in row.cells.items():
                    skip = column in TABLES[table] or (table, row.name, column) in checked
                    if not skip and text.strip().lstrip("-")[:1].isdigit():
                        text = row.figure(column).text
                        yield Check(table, row.name, column, text, None, None, None, "given")


def _read(table: str, path: Path) -> Iterator[Row]:
    """Yield the rows of a CSV file that is separated by commas, semicolons or tabs."""
    try:
        text = decode(path.read_bytes())[0]
        separator = max(",;\t", key=(text.splitlines() or [""])[0].count)
        lines = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
    except (OSError, InputError, csv.Error) as error:
        raise InputError(f"Cannot read {path} as CSV: {error}") from None
    header = [name.strip() for name in (lines or [[]])[0]]
    if (
        not set(TABLES[table]) <= set(header)
        or len(set(header)) < len(header)
        or len(lines) < _MIN_LINES
    ):
        raise InputError(
            f"{path} must start with a header that names each "
            f"column once, {', '.join(TABLES[table])} among them, and have rows."
        )
    for number, line in enumerate(lines[1:], 2):
        if any(cell.strip() for cell in line):
            if len(line) != len(header):
                raise InputError(f"{path}, line {number}: {len(line)} cells, not {len(header)}.")
            cells = dict(zip(header, line, strict=True))
            yield Row(table, " ".join(" ".join(cells[key] for key in TABLES[table]).split()), cells)
