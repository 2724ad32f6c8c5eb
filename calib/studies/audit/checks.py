"""A printed figure beside its recomputed value, and the rule that judges the two."""

import csv
import io
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

from calib.data.tables.files import decode
from calib.errors import InputError

VERDICTS = {
    "agrees": "within the rounding of the figure and of the printed figures that it comes from",
    "near": "beyond that by at most two units of the last digit and 1%, as hand calculation gives",
    "differs": "further off: a misprint, or a figure that does not follow from its source's method",
    "given": "a measurement, a size or a fitted coefficient, which no printed figure determines",
}


@dataclass(frozen=True)
class Printed:
    """A figure as its source gives it. `unit` is that of its last digit."""

    table: str
    row: str
    column: str
    text: str
    value: float
    unit: float


@dataclass(frozen=True)
class Check:
    """One figure. `difference` is printed less recomputed, and `tolerance` is that of "agrees"."""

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
    """An assertion in words, and what a calculation makes of it."""

    source: str
    claim: str
    verdict: str
    finding: str


def printed(table: str, row: str, column: str, text: str, digits: int = 0) -> Printed:
    """`digits` is how many are significant in that column, for cells that omit or pad zeros."""
    try:
        number = Decimal(text.replace("−", "-"))
        if not number.is_finite() or abs(number.adjusted()) > 30:
            raise InvalidOperation
    except InvalidOperation:
        raise InputError(f"{table}.csv, row {row}, {column}: {text!r} is not a number.") from None
    shown = len((number.normalize() if digits else number).as_tuple().digits)
    unit = 10.0 ** (number.adjusted() + 1 - max(shown, digits))
    return Printed(table, row, column, text, float(number), unit)


def check(
    figure: Printed,
    formula: float | Callable[..., float],
    *rounded: Printed,
    spread: float = 0.0,
    note: str = "",
) -> Check:
    """Judge a figure by a value, or by a formula of other figures that are themselves rounded.

    The tolerance is half a unit of the figure's last digit, plus what half a unit of each of the
    others does to the formula, plus any `spread` that the source leaves open.
    """
    compute: Callable[..., float] = formula if callable(formula) else lambda: formula
    values = [each.value for each in rounded]
    recomputed, tolerance = float(compute(*values)), figure.unit / 2 + spread
    for place, each in enumerate(rounded):
        moved = [*values[:place], each.value + each.unit / 2, *values[place + 1 :]]
        tolerance += abs(float(compute(*moved)) - recomputed)
    if not math.isfinite(recomputed + tolerance):
        raise ArithmeticError(f"{figure.table}.csv, row {figure.row}, {figure.column}")
    difference = figure.value - recomputed
    excess = abs(difference) - tolerance * (1 + 1e-9)
    slack = min(2 * figure.unit, 0.01 * abs(recomputed))
    verdict = "agrees" if excess <= 0 else "near" if excess <= slack else "differs"
    where = figure.table, figure.row, figure.column
    return Check(*where, figure.text, recomputed, difference, tolerance, verdict, note)


@dataclass(frozen=True)
class Row:
    """A table's row. Indexing gives a cell's value, and `figure` gives it with its precision."""

    table: str
    name: str
    cells: Mapping[str, str]

    def text(self, column: str) -> str:
        if self.cells.get(column) is None:
            raise InputError(f"{self.table}.csv, row {self.name}: there is no {column}.")
        return self.cells[column].strip()

    def figure(self, column: str, digits: int = 0) -> Printed:
        return printed(self.table, self.name, column, self.text(column), digits)

    def __getitem__(self, column: str) -> float:
        return self.figure(column).value


# The columns that name each table's rows.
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
    """The printed tables: those in the first folder that has each."""

    def __init__(self, *folders: Path) -> None:
        self.rows: dict[str, list[Row]] = {}
        for table in TABLES:
            path = next(p for folder in folders if (p := folder / f"{table}.csv").is_file())
            self.rows[table] = list(_read(table, path))

    def find(self, table: str, name: str) -> Row:
        for row in self.rows[table]:
            if row.name == name:
                return row
        raise InputError(f"{table}.csv has no row {name!r}, which other figures come from.")

    def stated(self, name: str) -> Printed:
        """A figure in a source's running text."""
        return self.find("statements", name).figure("printed")

    def given(self, checked: set[tuple[str, str, str]]) -> Iterator[Check]:
        """Every number that is neither checked nor part of its row's name."""
        for table, rows in self.rows.items():
            for row in rows:
                for column, text in row.cells.items():
                    skip = column in TABLES[table] or (table, row.name, column) in checked
                    if not skip and text.strip().lstrip("-")[:1].isdigit():
                        text = row.figure(column).text
                        yield Check(table, row.name, column, text, None, None, None, "given")


def _read(table: str, path: Path) -> Iterator[Row]:
    try:
        text = decode(path.read_bytes())[0]
        separator = max(",;\t", key=(text.splitlines() or [""])[0].count)
        lines = list(csv.reader(io.StringIO(text, newline=""), delimiter=separator))
    except (OSError, InputError, csv.Error) as error:
        raise InputError(f"Cannot read {path} as CSV: {error}") from None
    header = [name.strip() for name in (lines or [[]])[0]]
    if not set(TABLES[table]) <= set(header) or len(set(header)) < len(header) or len(lines) < 2:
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
