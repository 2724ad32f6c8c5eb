"""A sample of a table's values, and the flows and losses that its columns give.

A "rate" here is any series of numbers that is proportional to the flow, in whatever unit.
"""

from collections.abc import Iterable, Sequence
from functools import cache, cached_property

import numpy as np

from calib.data.columns.numbers import likely_numbers, readings
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column, split_units
from calib.data.columns.vocabulary import (
    FLOWS,
    LOSSES,
    ROLES,
    is_unit,
)
from calib.data.settings import Value
from calib.data.tables.grid import is_empty
from calib.data.tables.table import Table
from calib.laws.law import Floats
from calib.laws.typed.parser import evaluate

_SAMPLE_ROWS = 500  # taken from the top, with as many again drawn at random from the rest
_FIRST_ROWS = 20  # the rows that are examined for decimal commas
MOST_COLUMNS = 200  # the columns, from the left, that are examined
# A column with a smaller share of positive values than this is not a loss.
_LEAST_POSITIVE_SHARE = 0.8
_FEWEST_RATES = 3  # the distinct flows that are needed to judge a power law
_LEAST_LOG_RANGE = 0.1  # the range of ln(flow) that is needed to judge a power law
# A friction loss goes with the flow to a power from 1 (laminar) to 2 (fully rough). These limits on
# the fitted exponent leave a margin on both sides.
LOWEST_EXPONENT, _HIGHEST_EXPONENT = 0.9, 2.3
_LARGEST_MISFIT = 0.25  # the RMS residual in ln(loss) below which a power law fits closely


class TableSample:
    """A sample of a table's rows, whose columns are read leniently and only on demand.

    Attributes:
        table: The table that is sampled.
        rows: The indices of the sampled rows, in rising order. They are all the rows that are not
            left out, or 1000 of them in a longer table. The sample is the same on every run.
    """

    def __init__(self, table: Table) -> None:
        rows = np.flatnonzero(is_empty(table.reasons))
        if len(rows) > 2 * _SAMPLE_ROWS:
            subsample = np.random.default_rng(0).choice(
                rows[_SAMPLE_ROWS:], _SAMPLE_ROWS, replace=False
            )
            rows = np.r_[rows[:_SAMPLE_ROWS], np.sort(subsample)]
        self.table, self.rows = table, rows
        self._read = cache(self._read_column)

    def _is_native(self, index: int) -> bool:
        """Return whether a column's sampled cells are all stored as numbers, and not as text."""
        native = self.table.native
        return native is not None and bool(np.isfinite(native[self.rows, index]).all())

    def _read_column(self, index: int) -> tuple[Floats, list[str]]:
        """Return a column's sampled numbers, and the units that are written in those cells."""
        if self.table.native is not None and self._is_native(index):
            return self.table.native[self.rows, index], []
        cells, _, units = split_units(self.table.cells[self.rows, index])
        native = None if self.table.native is None else self.table.native[self.rows, index]
        return likely_numbers(cells, native), units

    def numbers(self, index: int) -> Floats:
        """Return a column's sampled numbers, as written and with the likelier decimal mark.

        Args:
            index: The column's index.

        Returns:
            One number for each of `rows`, or NaN where the cell is not a number.
        """
        return self._read(index)[0]

    def units_in_cells(self, index: int) -> list[str]:
        """Return the units that follow the numbers in a column's sampled cells.

        Args:
            index: The column's index.

        Returns:
            The distinct units, the commonest first.
        """
        return self._read(index)[1]

    def has_numbers(self, index: int) -> bool:
        """Test whether a column contains numbers.

        Args:
            index: The column's index.

        Returns:
            True if a sampled cell is a number or, in a long table, any cell starts with a digit.
        """
        if np.isfinite(self.numbers(index)).any():
            return True
        cells = self.table.cells[:, index]
        # The sample may miss a sparse column. Texts from "0" up to ":" start with a digit.
        return len(cells) > 2 * _SAMPLE_ROWS and bool(((cells >= "0") & (cells < ":")).any())

    def listed_units(self, index: int) -> list[str]:
        """Return the units in a column that holds units instead of numbers.

        Args:
            index: The column's index, which may lie past the last column.

        Returns:
            The distinct units in order of appearance. The list is empty unless units are more than
            half of the sampled cells, not counting blanks, dashes and ones.
        """
        if index >= len(self.table.headers) or self._is_native(index):
            return []
        texts = [text for text in self.table.cells[self.rows, index].tolist() if text.strip("-–1")]
        known = {text for text in set(texts) if not text[0].isdecimal() and is_unit(text[:41])}
        units = [text for text in texts if text in known]
        return list(dict.fromkeys(units)) if 2 * len(units) > len(texts) else []

    def finite(self, index: int) -> Floats:
        """Return a column's sampled numbers without the gaps.

        Args:
            index: The column's index.

        Returns:
            The finite values of `numbers`, in the order of the rows.
        """
        return self.numbers(index)[np.isfinite(self.numbers(index))]

    @cached_property
    def has_decimal_commas(self) -> bool:
        """Whether some of the first numbers have commas, and none of them needs a decimal point."""
        cells = self.table.cells[self.rows[:_FIRST_ROWS], :MOST_COLUMNS].ravel().tolist()
        marks = {cell: set(readings(cell)) for cell in cells}
        return {"."} not in marks.values() and any("," in cell for cell in marks if marks[cell])


def power_law(rate: Floats, loss: Floats, exponents: tuple[float, float]) -> tuple[float, float]:
    """Fit loss = c·rate^n by least squares on the logarithms, with bounds on the exponent n.

    Rows with a gap or without flow are ignored. If any loss is negative, the losses are taken to
    carry the sign of the flow.

    Args:
        rate: Numbers that are proportional to the flow, of shape (rows,).
        loss: Numbers that are proportional to the loss, of the same shape.
        exponents: The lowest and the highest exponent that are allowed.

    Returns:
        The exponent, and the RMS residual in ln(loss). If the loss is often not positive, they are
        NaN and infinity. If the rates are too few or too close together, both are NaN.
    """
    is_usable = np.isfinite(rate) & np.isfinite(loss) & (rate != 0)
    rate, loss = (
        rate[is_usable],
        loss[is_usable] * (np.sign(rate[is_usable]) if (loss < 0).any() else 1),
    )
    if len(loss) and np.mean(loss > 0) < _LEAST_POSITIVE_SHARE:
        return np.nan, np.inf
    x, y = np.log(np.abs(rate[loss > 0])), np.log(loss[loss > 0])
    if len(np.unique(x)) < _FEWEST_RATES or np.ptp(x) < _LEAST_LOG_RANGE:
        return np.nan, np.nan
    x, y = x - x.mean(), y - y.mean()
    exponent = float(np.clip(x @ y / (x @ x), *exponents))
    return exponent, float(np.std(y - exponent * x))


def follows_as_a_loss(rate: Floats, loss: Floats) -> bool:
    """Test whether a column rises with the flow as a friction loss does.

    Args:
        rate: Numbers that are proportional to the flow, of shape (rows,).
        loss: The numbers to test, of the same shape.

    Returns:
        True if they closely follow a power of the rate, with an exponent of about 1 to 2.
    """
    exponent, misfit = power_law(rate, loss, (0, 5))
    return LOWEST_EXPONENT < exponent < _HIGHEST_EXPONENT and misfit < _LARGEST_MISFIT


def has_any(columns: Sequence[Column], options: Sequence[Sequence[str]]) -> bool:
    """Test whether the columns have all the roles of at least one combination.

    Args:
        columns: The columns with their roles.
        options: The combinations of roles, such as `FLOWS` or `LOSSES`.

    Returns:
        True if some combination is complete.
    """
    roles = {column.role for column in columns}
    return any(roles.issuperset(option) for option in options)


def numbers_of(sample: TableSample, column: Column) -> Floats:
    """Return the sampled numbers of a column, which may be a formula.

    Args:
        sample: The sample of the table.
        column: The column.

    Returns:
        One number for each sampled row, in the unit in which it was written.
    """
    if not column.formula:
        return sample.numbers(column.index)
    values = {name: sample.numbers(index) for name, index in column.formula.columns.items()}
    return evaluate(column.formula.tree, values) + np.zeros(len(sample.rows))


def rate_of(
    sample: TableSample, columns: Sequence[Column], fixed: Iterable[str] = ()
) -> Floats | None:
    """Estimate the flow in the sampled rows, up to a constant factor.

    Args:
        sample: The sample of the table.
        columns: The columns with their roles.
        fixed: The roles that a labelled cell gives, such as a vessel's volume. Each counts as 1.

    Returns:
        The rate in each sampled row, from the first combination in `FLOWS` that is complete, or
        None if no combination is.
    """
    first_by_role = {column.role: column for column in reversed(columns)}
    for roles in FLOWS:
        if {*first_by_role, *fixed}.issuperset(roles) and first_by_role.keys() & roles:
            ones = np.ones(len(sample.rows))
            amount, *duration = (
                numbers_of(sample, first_by_role[x]) if x in first_by_role else ones for x in roles
            )
            ends = {column.name.end: column for column in columns if column.role == roles[0]}
            if duration and {1, 2} <= ends.keys():
                amount = numbers_of(sample, ends[2]) - numbers_of(sample, ends[1])
            with np.errstate(all="ignore"):
                amount = np.sqrt(amount) if roles == ("pitot",) else amount
                return amount / duration[0] if duration else amount
    return None


def loss_of(sample: TableSample, columns: Sequence[Column]) -> Floats | None:
    """Estimate the size of the loss in the sampled rows, roughly and up to a constant factor.

    Args:
        sample: The sample of the table.
        columns: The columns with their roles.

    Returns:
        The magnitude of the loss or of the difference of two gauges, without any conversion of
        units. It comes from the first complete combination in `LOSSES`, or else is None.
    """
    first_by_role = {column.role: column for column in reversed(columns)}
    for roles in LOSSES:
        if all(role in first_by_role for role in roles):
            upper, *lower = (numbers_of(sample, first_by_role[role]) for role in roles)
            return np.abs(upper - lower[0] if lower else upper)
    return None


def spare_columns(
    sample: TableSample, columns: Sequence[Column], with_others: bool = False
) -> list[Column]:
    """Find the columns of numbers that are still free to be given a role.

    A column that is headed only as a pressure counts as free, unless the user named it.

    Args:
        sample: The sample of the table.
        columns: The columns that have roles.
        with_others: Whether to include columns whose headers speak of something else, such as a
            pump or a computed value.

    Returns:
        The free columns from left to right, each with its unit and an empty role.
    """
    table = sample.table
    taken = {i for c in columns for i in c.sources if c.role != "pressure" or c.is_mapped}
    spare = []
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        header = table.header(index)
        is_free = index not in taken and header.role in (None, "pressure")
        if is_free and (with_others or not header.is_other) and sample.has_numbers(index):
            spare.append(Column(index, "", header.unit or table.units[index], name=header.name))
    return spare


def unit_of(sample: TableSample, column: Column) -> str:
    """Find the text of a column's unit.

    Args:
        sample: The sample of the table.
        column: The column.

    Returns:
        The unit of the header, or else the commonest unit in the cells, or else the first unit that
        the next column lists. It is empty if there is none.
    """
    index = column.index
    units = [column.written, *sample.units_in_cells(index), *sample.listed_units(index + 1)]
    return next(filter(None, units), "")


def sampled(sample: TableSample, column: Column) -> Value | None:
    """Return a column's sampled numbers in SI.

    Args:
        sample: The sample of the table.
        column: A column with a role. All its rows are taken to be in the unit of `unit_of`.

    Returns:
        The values with their dimension, or None if the column has no numbers or no suitable unit.
    """
    unit = parse_unit(unit_of(sample, column), ROLES[column.role].dimensions)
    numbers = numbers_of(sample, column)
    if unit is None or not np.isfinite(numbers).any():
        return None
    return Value(unit.to_si(numbers), unit.dimension)
