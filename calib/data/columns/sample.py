"""Sample a table's values, and assign roles by unit where the words of the headers do not.

The numbers can veto a role, so that the user is asked. The test is a log-log regression of the
proposed loss on the flow, whose exponent must be that of friction. The numbers by themselves give a
role only to a column that repeats a neighbour's readings.

A "rate" here is any series of numbers that is proportional to the flow, in whatever unit.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from calib.data.columns.names import mentioned
from calib.data.columns.numbers import likely_numbers, readings
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column, split_units
from calib.data.columns.vocabulary import (
    FLOWS,
    LOSSES,
    METERED,
    ROLES,
    dimension_of,
    is_unit,
    strip_brackets,
)
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.laws.law import Floats
from calib.laws.typed.parser import evaluate

_SAMPLE_ROWS = 500  # taken from the top, with as many again drawn at random from the rest
_FIRST_ROWS = 20  # the rows that are examined for decimal commas
MOST_COLUMNS = 200  # the columns, from the left, that are examined
_GAUGE_WORDS = {"pressure", "head", "piezometric"}
_SIZES = ("length", "diameter")
_REPEATED = ("head_loss", "manometer", "duration", "flow")
# Matches a Latin or Cyrillic h and then a digit, with only spaces or punctuation between them. Thus
# "h3" is the head at a tap, whereas "hf3" is a loss.
_TAPPING = re.compile(r"(?i)[hн][\W_]*\d")
# A column with a smaller share of positive values than this is not a loss.
_LEAST_POSITIVE_SHARE = 0.8
_FEWEST_RATES = 3  # the distinct flows that are needed to judge a power law
_LEAST_LOG_RANGE = 0.1  # the range of ln(flow) that is needed to judge a power law
# A friction loss goes with the flow to a power from 1 (laminar) to 2 (fully rough). These limits on
# the fitted exponent leave a margin on both sides.
_LOWEST_EXPONENT, _HIGHEST_EXPONENT = 0.9, 2.3
# A column of pressures is seldom anything but the loss, so its upper limit is wider.
_HIGHEST_PRESSURE_EXPONENT = 2.5
_LARGEST_MISFIT = 0.25  # the RMS residual in ln(loss) below which a power law fits closely
_STRAY_ZEROS = 2  # a force main needs more rows than this at zero flow to count as read at rest
_REPEAT_TOLERANCE = 0.1  # the median relative difference below which two columns are repeats
# Two columns are consistently ordered if one is the higher in more than this share of the rows.
_ORDERED_SHARE = 0.8


class TableSample:
    """A sample of a table's rows, whose columns are read leniently and only on demand.

    Attributes:
        table: The table that is sampled.
        rows: The indices of the sampled rows, in rising order. They are all the rows that are not
            left out, or 1000 of them in a longer table. The sample is the same on every run.
    """

    def __init__(self, table: Table) -> None:
        rows = np.flatnonzero(table.reasons == "")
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
    return _LOWEST_EXPONENT < exponent < _HIGHEST_EXPONENT and misfit < _LARGEST_MISFIT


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


def roles_by_unit(
    sample: TableSample, columns: list[Column], has_manometer: bool, constants: Collection[str]
) -> list[Column]:
    """Give roles to the spare columns whose units allow only one role.

    The flow is sought first. If there is a flow, the loss and the temperature are sought next.
    Numbered heads and columns under an empty header are also settled here.

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles.
        has_manometer: Whether a manometer's fluid is stated, so that two lengths may be its legs.
        constants: Those of "volume", "mass" and "duration" that a labelled cell gives.

    Returns:
        All the columns that then have roles.
    """
    columns = _with_numbered(sample, columns)
    spare = spare_columns(sample, columns)

    def having(*dimensions: str) -> list[Column]:
        """Return the spare columns whose unit has one of these dimensions."""
        return [column for column in spare if dimension_of(unit_of(sample, column)) in dimensions]

    def assign(candidates: Sequence[Column], role: str, why: str = "") -> None:
        """Give the role to a single candidate. Without `why`, the role must still be vacant."""
        if len(candidates) == 1 and (why or role not in {column.role for column in columns}):
            (column,) = candidates
            why = why or f"its unit: it is the only column in {unit_of(sample, column)}"
            is_listed = not column.written and sample.listed_units(column.index + 1)
            unit_column = column.index + 1 if is_listed else None
            columns[:] = [
                other for other in columns if other.index != column.index or other.formula
            ]
            columns.append(replace(column, role=role, why=why, unit_column=unit_column))

    if not has_any(columns, METERED):
        assign(having(*ROLES["flow"].dimensions), "flow")
    if not has_any(columns, METERED) and not having(*ROLES["flow"].dimensions):
        time_columns = [
            c for c in columns if c.role == "time" and dimension_of(c.written) == "duration"
        ]
        is_timed = has_any(columns, [("duration",)]) or "duration" in constants
        if is_timed or len(having("duration") + time_columns) == 1:
            for role in ("volume", "mass"):
                candidates = [] if has_any(columns, [("volume",), ("mass",)]) else having(role)
                assign(candidates, role)
                for end_column in (
                    candidates if sorted(c.name.end for c in candidates) == [1, 2] else ()
                ):
                    assign([end_column], role, "its unit, and its word for start or end")
        if has_any(columns, [("volume",), ("mass",)]) or {"volume", "mass"} & {*constants}:
            assign(having("duration") + time_columns, "duration")
    if not has_any(columns, METERED):
        assign(having("speed"), "speed")
    if (rate := rate_of(sample, columns, constants)) is None:
        return columns

    if not has_any(columns, LOSSES):
        pressures, lengths = having("pressure"), having("length")
        for roles, loss_columns, why in _ways_to_loss(
            sample, columns, pressures, lengths, has_manometer
        ):
            proposed = [replace(c, role=role) for c, role in zip(loss_columns, roles, strict=True)]
            if not _is_vetoed(sample, rate, proposed):
                for column in proposed:
                    assign([column], column.role, why)
                break
        else:
            assign(
                _force_main_gauge(sample, columns, rate), "head_loss", "a force main's one gauge"
            )
    if not has_any(columns, LOSSES):
        assign(having("pressure gradient"), "gradient")
    assign([c for c in having("temperature") if c.name.fluid in ("", "water")], "temperature")
    return _with_spanned(sample, columns)


def is_one_gauge(header: str) -> bool:
    """Test whether a header names the reading of a single gauge.

    Args:
        header: The header's text, which may contain unknown words.

    Returns:
        True if it mentions a pressure or a head, and no loss, gradient, manometer or difference.
    """
    keys = mentioned(header[:120], "quantities", "qualifiers")
    is_loss = keys & {"head_loss", "gradient", "manometer", "difference"}
    return bool(keys & {"pressure", "head", "piezometric"} and not is_loss)


def is_at_pump(header: str) -> bool:
    """Test whether a header names the gauge at a pump's discharge, as a force main has.

    Args:
        header: The header's text, which may contain unknown words.

    Returns:
        True for a header such as "Discharge pressure".
    """
    return is_one_gauge(header) and "force_main" in mentioned(header[:120], "setups")


def _force_main_gauge(sample: TableSample, columns: Sequence[Column], rate: Floats) -> list[Column]:
    """Return the table's only column of pressures or heads, if it is a static head plus a loss.

    The column must rise with the flow, which a pump's curve does not. Its header must put it at a
    pump's discharge, or else it must have several readings at rest.

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles.
        rate: Numbers that are proportional to the flow, one for each sampled row.

    Returns:
        A list of that one column, or an empty list.
    """
    gauges = [
        column
        for column in spare_columns(sample, columns, with_others=True)
        if is_one_gauge(sample.table.headers[column.index])
        and dimension_of(unit_of(sample, column)) in ("pressure", "length")
    ]
    if len(gauges) != 1 or any(column.role.endswith(("_1", "_2")) for column in columns):
        return []
    gauge_values = sample.numbers(gauges[0].index)
    is_known = np.isfinite(gauge_values + rate)
    rises = is_known.sum() > 1 and np.cov(rate[is_known], gauge_values[is_known])[0, 1] > 0
    is_force_main = (
        is_at_pump(sample.table.headers[gauges[0].index]) or np.sum(rate == 0) > _STRAY_ZEROS
    )
    return gauges if rises and is_force_main else []


def _ways_to_loss(
    sample: TableSample,
    columns: Sequence[Column],
    pressures: Sequence[Column],
    lengths: Sequence[Column],
    has_manometer: bool,
) -> Iterator[tuple[Sequence[str], Sequence[Column], str]]:
    """Propose columns that could give the loss, the most convincing proposal first.

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles.
        pressures: The spare columns in a unit of pressure.
        lengths: The spare columns in a unit of length.
        has_manometer: Whether a manometer's fluid is stated.

    Yields:
        The roles, the columns that would take them in that order, and the reason for the user.
    """
    ends = sorted(pressures, key=lambda column: column.name.end)
    if [column.name.end for column in ends] == [1, 2]:
        yield ("pressure_1", "pressure_2"), ends, "its unit, and the word for its end of the pipe"
    heights = sorted((c for c in columns if c.role.startswith("height")), key=lambda c: c.role)
    if len(heights) == 2 and not pressures:
        yield ("head_1", "head_2"), heights, "its header, with no gauges beside it"
    if has_manometer and len(lengths) == 2:
        yield ("manometer_1", "manometer_2"), lengths, "its unit, with --manometer-fluid"
    for pair, role in ((pressures, "pressure"), (lengths, "head")):
        if len(pair) == 2 and pair[0].written == pair[1].written and _are_gauges(sample, pair):
            ordered = sorted(pair, key=lambda column: sample.table.headers[column.index])
            yield (f"{role}_1", f"{role}_2"), ordered, "its header: the first by name is upstream"
    if any(column.role.endswith(("_1", "_2")) for column in columns):
        return
    if len(candidates := pressures or lengths) == 1 and not candidates[0].name.end:
        why = f"its unit: it is the only column in {unit_of(sample, candidates[0])} beside the flow"
        if pressures or not candidates[0].name.fluid:
            yield ("head_loss",), candidates, why
        else:
            yield ("manometer",), candidates, f"{why}, and names a manometer's fluid"


def _is_vetoed(sample: TableSample, rate: Floats, proposed: Sequence[Column]) -> bool:
    """Return whether the loss from the proposed columns fails to rise with the flow as it should.

    Args:
        sample: The sample of the table.
        rate: Numbers that are proportional to the flow, one for each sampled row.
        proposed: One column of losses, or the upstream and then the downstream column of a pair.
    """
    first, (loss, *lower) = proposed[0], (sample.numbers(column.index) for column in proposed)
    if first.role == "pressure_1" and first.name.end:
        return False  # the headers are clear, and the gauges may stand at different levels
    if not lower and dimension_of(unit_of(sample, first)) == "pressure":
        # A single column of pressures is seldom anything else, so only its exponent is checked.
        exponent, misfit = power_law(rate, loss, (0, 5))
        return not (_LOWEST_EXPONENT < exponent < _HIGHEST_PRESSURE_EXPONENT or np.isnan(misfit))
    loss = loss - sum(lower)
    return not follows_as_a_loss(rate, np.abs(loss) if first.role == "manometer_1" else loss)


def _are_gauges(sample: TableSample, pair: Sequence[Column]) -> bool:
    """Return whether both headers name gauges, as "Piezometer A" and "Piezometer B" do."""
    quantities = [mentioned(sample.table.headers[column.index], "quantities") for column in pair]
    is_plain = all(column.name.fluid in ("", "water") for column in pair)
    return is_plain and all(
        x & _GAUGE_WORDS and not x & {"head_loss", "manometer"} for x in quantities
    )


def _columns_agree(sample: TableSample, first: int, second: int) -> bool:
    """Return whether the columns at these two indices agree as closely as repeat readings do."""
    with np.errstate(all="ignore"):
        ratios = sample.numbers(first) / sample.numbers(second)
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > 0 and bool(np.median(np.abs(ratios - 1)) < _REPEAT_TOLERANCE)


def _with_spanned(sample: TableSample, columns: list[Column]) -> list[Column]:
    """Let a reading's header span the empty headers to its right, as a merged cell is exported.

    The header is not extended over numbers that do not repeat the reading. The header of a length
    or a diameter spans a header that is only a unit, so that the user is asked about the inches in
    "Length (ft)", "(in)".

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles.

    Returns:
        Those columns, and the columns that their headers span.
    """
    headers, by_index = sample.table.headers, {c.index: c for c in columns if not c.formula}
    for index in range(1, min(len(headers), MOST_COLUMNS)):
        left = by_index.get(index - 1)
        # A header is empty if it is blank, or is pandas's placeholder such as "Unnamed: 3".
        is_free = index not in by_index and re.fullmatch(r"(Unnamed: \d+)?", headers[index])
        if (
            is_free
            and left
            and left.role in _REPEATED
            and _columns_agree(sample, index, left.index)
        ):
            by_index[index - 1] = left = replace(left, name=replace(left.name, is_repeat=True))
            by_index[index] = replace(left, index=index, why="the header to its left")
        elif (
            left and left.role in _SIZES and parse_unit(strip_brackets(headers[index]), ("length",))
        ):
            by_index.setdefault(
                index, replace(left, index=index, written=strip_brackets(headers[index]))
            )
    return [*(column for column in columns if column.formula), *by_index.values()]


def _with_numbered(sample: TableSample, columns: list[Column]) -> list[Column]:
    """Take two numbered heads or legs, such as h1 and h2, for the ends, and more for repeats.

    Where the numbers contradict that, the columns lose their roles.

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles.

    Returns:
        The columns, with the roles of the numbered ones confirmed, changed or removed.
    """
    rate, table = rate_of(sample, columns), sample.table
    for gauge, repeat_role in (("head", "head_loss"), ("manometer", "manometer")):
        numbered = [column for column in columns if column.name.is_repeat and not column.is_mapped]
        ends = [column for column in numbered if column.role in (f"{gauge}_1", f"{gauge}_2")]
        further = [c for c in numbered if c.role == repeat_role]
        further = [c for c in further if ends or _TAPPING.match(table.headers[c.index])]
        group = sorted(ends + further, key=lambda column: column.index)
        if len(group) < 2 or (len(group) > 2 and not further):
            continue
        first, second = (sample.numbers(column.index) for column in group[:2])
        is_loss = rate is not None and follows_as_a_loss(rate, first)
        are_repeats = is_loss and all(
            _columns_agree(sample, c.index, group[0].index) for c in group
        )
        if len(group) > 2:
            resolved = [replace(column, role=repeat_role) for column in group if are_repeats]
        else:
            is_ordered = max(np.mean(first > second), np.mean(first < second)) > _ORDERED_SHARE
            is_vetoed = are_repeats and (not is_ordered or group[0].index in table.parents)
            as_ends = [replace(c, role=f"{gauge}_{end}") for end, c in enumerate(group, 1)]
            resolved = [] if is_vetoed else as_ends if further else group
        columns = [column for column in columns if column not in group] + resolved
    return columns
