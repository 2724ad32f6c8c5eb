"""A first look at a table's values, and the roles that a unit gives where the words do not.

The numbers can veto a role, so that the user is asked. They give one only to a column that repeats
a neighbour's readings.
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
from calib.data.columns.vocabulary import FLOWS, LOSSES, METERED, ROLES, bare, dimension_of, is_unit
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.laws.law import Floats
from calib.laws.typed.parser import evaluate

_ROWS = 500  # from the top, and as many again from all over
_FIRST_ROWS = 20  # which show how the numbers are written
MOST_COLUMNS = 200  # that are looked at
_GAUGE_WORDS = {"pressure", "head", "piezometric"}
_SIZES = ("length", "diameter")
_REPEATED = ("head_loss", "manometer", "duration", "flow")
_TAPPING = re.compile(r"(?i)[hн][\W_]*\d")  # h3 is the head at a tapping, where hf3 is a loss


class Survey:
    """Some of a table's rows, read leniently and only when asked for."""

    def __init__(self, table: Table) -> None:
        rows = np.flatnonzero(table.reasons == "")
        if len(rows) > 2 * _ROWS:
            spread = np.random.default_rng(0).choice(rows[_ROWS:], _ROWS, replace=False)
            rows = np.r_[rows[:_ROWS], np.sort(spread)]
        self.table, self.rows = table, rows
        self._read = cache(self._read_column)

    def _is_native(self, index: int) -> bool:
        """Whether these rows are all stored as numbers, so that their text says nothing more."""
        native = self.table.native
        return native is not None and bool(np.isfinite(native[self.rows, index]).all())

    def _read_column(self, index: int) -> tuple[Floats, list[str]]:
        if self.table.native is not None and self._is_native(index):
            return self.table.native[self.rows, index], []
        cells, _, units = split_units(self.table.cells[self.rows, index])
        native = None if self.table.native is None else self.table.native[self.rows, index]
        return likely_numbers(cells, native), units

    def numbers(self, index: int) -> Floats:
        return self._read(index)[0]

    def units_in_cells(self, index: int) -> list[str]:
        return self._read(index)[1]

    def has_numbers(self, index: int) -> bool:
        if np.isfinite(self.numbers(index)).any():
            return True
        cells = self.table.cells[:, index]
        return len(cells) > 2 * _ROWS and bool(((cells >= "0") & (cells < ":")).any())

    def listed_units(self, index: int) -> list[str]:
        """The units that a column holds, if it holds little else."""
        if index >= len(self.table.headers) or self._is_native(index):
            return []
        texts = [text for text in self.table.cells[self.rows, index].tolist() if text.strip("-–1")]
        known = {text for text in set(texts) if not text[0].isdecimal() and is_unit(text[:41])}
        units = [text for text in texts if text in known]
        return list(dict.fromkeys(units)) if 2 * len(units) > len(texts) else []

    def finite(self, index: int) -> Floats:
        return self.numbers(index)[np.isfinite(self.numbers(index))]

    @cached_property
    def has_decimal_commas(self) -> bool:
        """Whether the first numbers have commas, and none must have a decimal point."""
        cells = self.table.cells[self.rows[:_FIRST_ROWS], :MOST_COLUMNS].ravel().tolist()
        marks = {cell: set(readings(cell)) for cell in cells}
        return {"."} not in marks.values() and any("," in cell for cell in marks if marks[cell])


def power_law(rate: Floats, loss: Floats, exponents: tuple[float, float]) -> tuple[float, float]:
    """The exponent within these bounds with which the loss follows the rate, and the RMS misfit.

    The misfit is in ln(loss). It is infinite if the loss is often not positive, and NaN if there
    are too few different rates to tell.
    """
    known = np.isfinite(rate) & np.isfinite(loss) & (rate != 0)
    rate, loss = rate[known], loss[known] * (np.sign(rate[known]) if (loss < 0).any() else 1)
    if len(loss) and np.mean(loss > 0) < 0.8:
        return np.nan, np.inf
    x, y = np.log(np.abs(rate[loss > 0])), np.log(loss[loss > 0])
    if len(np.unique(x)) < 3 or np.ptp(x) < 0.1:
        return np.nan, np.nan
    x, y = x - x.mean(), y - y.mean()
    exponent = float(np.clip(x @ y / (x @ x), *exponents))
    return exponent, float(np.std(y - exponent * x))


def follows_as_a_loss(rate: Floats, loss: Floats) -> bool:
    """Whether it rises as friction does: with the rate's first to second power, and closely."""
    exponent, misfit = power_law(rate, loss, (0, 5))
    return 0.9 < exponent < 2.3 and misfit < 0.25


def has_any(columns: Sequence[Column], options: Sequence[Sequence[str]]) -> bool:
    roles = {column.role for column in columns}
    return any(roles.issuperset(option) for option in options)


def numbers_of(survey: Survey, column: Column) -> Floats:
    if not column.formula:
        return survey.numbers(column.index)
    values = {name: survey.numbers(index) for name, index in column.formula.columns.items()}
    return evaluate(column.formula.tree, values) + np.zeros(len(survey.rows))


def rate_of(survey: Survey, columns: Sequence[Column], fixed: Iterable[str] = ()) -> Floats | None:
    """Numbers in proportion to the flow. A labelled cell gives the roles in `fixed`."""
    first = {column.role: column for column in reversed(columns)}
    for roles in FLOWS:
        if {*first, *fixed}.issuperset(roles) and first.keys() & roles:
            one = np.ones(len(survey.rows))
            amount, *duration = (numbers_of(survey, first[x]) if x in first else one for x in roles)
            ends = {column.name.end: column for column in columns if column.role == roles[0]}
            if duration and {1, 2} <= ends.keys():
                amount = numbers_of(survey, ends[2]) - numbers_of(survey, ends[1])
            with np.errstate(all="ignore"):
                amount = np.sqrt(amount) if roles == ("pitot",) else amount
                return amount / duration[0] if duration else amount
    return None


def loss_of(survey: Survey, columns: Sequence[Column]) -> Floats | None:
    """Numbers roughly in proportion to the loss."""
    first = {column.role: column for column in reversed(columns)}
    for roles in LOSSES:
        if all(role in first for role in roles):
            upper, *lower = (numbers_of(survey, first[role]) for role in roles)
            return np.abs(upper - lower[0] if lower else upper)
    return None


def spare_columns(
    survey: Survey, columns: Sequence[Column], with_others: bool = False
) -> list[Column]:
    """The columns of numbers that have no role, and whose headers do not rule one out."""
    table = survey.table
    taken = {i for c in columns for i in c.sources if c.role != "pressure" or c.is_mapped}
    spare = []
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        header = table.header(index)
        is_free = index not in taken and header.role in (None, "pressure")
        if is_free and (with_others or not header.is_other) and survey.has_numbers(index):
            spare.append(Column(index, "", header.unit or table.units[index], name=header.name))
    return spare


def unit_of(survey: Survey, column: Column) -> str:
    """The unit in its header, or else the first in its cells or beside them."""
    index = column.index
    units = [column.written, *survey.units_in_cells(index), *survey.listed_units(index + 1)]
    return next(filter(None, units), "")


def sampled(survey: Survey, column: Column) -> Value | None:
    """Return a column's numbers in SI, or None if it has none, or no known unit."""
    unit = parse_unit(unit_of(survey, column), ROLES[column.role].dimensions)
    numbers = numbers_of(survey, column)
    if unit is None or not np.isfinite(numbers).any():
        return None
    return Value(unit.to_si(numbers), unit.dimension)


def roles_by_unit(
    survey: Survey, columns: list[Column], has_manometer: bool, constants: Collection[str]
) -> list[Column]:
    """The columns, with a role for those whose unit allows only one.

    `constants` has any of volume, mass and duration that a labelled cell gives.
    """
    columns = _with_numbered(survey, columns)
    spare = spare_columns(survey, columns)

    def having(*dimensions: str) -> list[Column]:
        return [column for column in spare if dimension_of(unit_of(survey, column)) in dimensions]

    def take(found: Sequence[Column], role: str, why: str = "") -> None:
        if len(found) == 1 and (why or role not in {column.role for column in columns}):
            (column,) = found
            why = why or f"its unit: it is the only column in {unit_of(survey, column)}"
            is_listed = not column.written and survey.listed_units(column.index + 1)
            beside = column.index + 1 if is_listed else None
            columns[:] = [each for each in columns if each.index != column.index or each.formula]
            columns.append(replace(column, role=role, why=why, unit_column=beside))

    if not has_any(columns, METERED):
        take(having(*ROLES["flow"].dimensions), "flow")
    if not has_any(columns, METERED) and not having(*ROLES["flow"].dimensions):
        timed = [c for c in columns if c.role == "time" and dimension_of(c.written) == "duration"]
        is_timed = has_any(columns, [("duration",)]) or "duration" in constants
        if is_timed or len(having("duration") + timed) == 1:
            for role in ("volume", "mass"):
                found = [] if has_any(columns, [("volume",), ("mass",)]) else having(role)
                take(found, role)
                for each in found if sorted(c.name.end for c in found) == [1, 2] else ():
                    take([each], role, "its unit, and its word for start or end")
        if has_any(columns, [("volume",), ("mass",)]) or {"volume", "mass"} & {*constants}:
            take(having("duration") + timed, "duration")
    if not has_any(columns, METERED):
        take(having("speed"), "speed")
    if (rate := rate_of(survey, columns, constants)) is None:
        return columns

    if not has_any(columns, LOSSES):
        pressures, lengths = having("pressure"), having("length")
        for roles, own, why in _ways_to_loss(survey, columns, pressures, lengths, has_manometer):
            proposed = [replace(c, role=role) for c, role in zip(own, roles, strict=True)]
            if not _is_vetoed(survey, rate, proposed):
                for column in proposed:
                    take([column], column.role, why)
                break
        else:
            take(_force_main_gauge(survey, columns, rate), "head_loss", "a force main's one gauge")
    if not has_any(columns, LOSSES):
        take(having("pressure gradient"), "gradient")
    take([c for c in having("temperature") if c.name.fluid in ("", "water")], "temperature")
    return _with_spanned(survey, columns)


def is_one_gauge(header: str) -> bool:
    """Whether a header names a pressure or a head itself, and not a loss or a difference."""
    said = mentioned(header[:120], "quantities", "qualifiers")
    is_loss = said & {"head_loss", "gradient", "manometer", "difference"}
    return bool(said & {"pressure", "head", "piezometric"} and not is_loss)


def is_at_pump(header: str) -> bool:
    """Whether a header names the gauge at a pump's discharge, as a force main has."""
    return is_one_gauge(header) and "force_main" in mentioned(header[:120], "setups")


def _force_main_gauge(survey: Survey, columns: Sequence[Column], rate: Floats) -> list[Column]:
    """Return the table's only column of pressures or heads, if it is a static head plus a loss.

    It must rise with the flow, which a pump's curve does not. Its header must put it at a pump's
    discharge, or else it must have several readings at rest.
    """
    gauges = [
        column
        for column in spare_columns(survey, columns, with_others=True)
        if is_one_gauge(survey.table.headers[column.index])
        and dimension_of(unit_of(survey, column)) in ("pressure", "length")
    ]
    if len(gauges) != 1 or any(column.role.endswith(("_1", "_2")) for column in columns):
        return []
    read = survey.numbers(gauges[0].index)
    is_known = np.isfinite(read + rate)
    rises = is_known.sum() > 1 and np.cov(rate[is_known], read[is_known])[0, 1] > 0
    is_told = is_at_pump(survey.table.headers[gauges[0].index]) or np.sum(rate == 0) > 2
    return gauges if rises and is_told else []


def _ways_to_loss(
    survey: Survey,
    columns: Sequence[Column],
    pressures: Sequence[Column],
    lengths: Sequence[Column],
    has_manometer: bool,
) -> Iterator[tuple[Sequence[str], Sequence[Column], str]]:
    """Yield the roles that the headers propose for the spare columns, with these and the reason."""
    ends = sorted(pressures, key=lambda column: column.name.end)
    if [column.name.end for column in ends] == [1, 2]:
        yield ("pressure_1", "pressure_2"), ends, "its unit, and the word for its end of the pipe"
    heights = sorted((c for c in columns if c.role.startswith("height")), key=lambda c: c.role)
    if len(heights) == 2 and not pressures:
        yield ("head_1", "head_2"), heights, "its header, with no gauges beside it"
    if has_manometer and len(lengths) == 2:
        yield ("manometer_1", "manometer_2"), lengths, "its unit, with --manometer-fluid"
    for pair, role in ((pressures, "pressure"), (lengths, "head")):
        if len(pair) == 2 and pair[0].written == pair[1].written and _are_gauges(survey, pair):
            ordered = sorted(pair, key=lambda column: survey.table.headers[column.index])
            yield (f"{role}_1", f"{role}_2"), ordered, "its header: the first by name is upstream"
    if any(column.role.endswith(("_1", "_2")) for column in columns):
        return
    if len(found := pressures or lengths) == 1 and not found[0].name.end:
        why = f"its unit: it is the only column in {unit_of(survey, found[0])} beside the flow"
        if pressures or not found[0].name.fluid:
            yield ("head_loss",), found, why
        else:
            yield ("manometer",), found, f"{why}, and names a manometer's fluid"


def _is_vetoed(survey: Survey, rate: Floats, proposed: Sequence[Column]) -> bool:
    """Return whether the loss that these columns would give does not behave as one."""
    first, (loss, *lower) = proposed[0], (survey.numbers(column.index) for column in proposed)
    if first.role == "pressure_1" and first.name.end:
        return False  # its words are clear, and the gauges may stand at different levels
    if not lower and dimension_of(unit_of(survey, first)) == "pressure":  # seldom anything else
        exponent, misfit = power_law(rate, loss, (0, 5))
        return not (0.9 < exponent < 2.5 or np.isnan(misfit))
    loss = loss - sum(lower)
    return not follows_as_a_loss(rate, np.abs(loss) if first.role == "manometer_1" else loss)


def _are_gauges(survey: Survey, pair: Sequence[Column]) -> bool:
    """Whether they are such as "Piezometer A" and "Piezometer B"."""
    said = [mentioned(survey.table.headers[column.index], "quantities") for column in pair]
    is_plain = all(column.name.fluid in ("", "water") for column in pair)
    return is_plain and all(x & _GAUGE_WORDS and not x & {"head_loss", "manometer"} for x in said)


def _agree(survey: Survey, first: int, second: int) -> bool:
    with np.errstate(all="ignore"):
        ratios = survey.numbers(first) / survey.numbers(second)
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > 0 and bool(np.median(np.abs(ratios - 1)) < 0.1)


def _with_spanned(survey: Survey, columns: list[Column]) -> list[Column]:
    """Let a reading's header span the empty ones to its right, as a merged cell is exported.

    Numbers that do not repeat the reading veto that. A size spans a header that is only a unit, so
    that the inches in "Length (ft)", "(in)" are asked about.
    """
    headers, by_index = survey.table.headers, {c.index: c for c in columns if not c.formula}
    for index in range(1, min(len(headers), MOST_COLUMNS)):
        left = by_index.get(index - 1)
        is_free = index not in by_index and re.fullmatch(r"(Unnamed: \d+)?", headers[index])
        if is_free and left and left.role in _REPEATED and _agree(survey, index, left.index):
            by_index[index - 1] = left = replace(left, name=replace(left.name, is_repeat=True))
            by_index[index] = replace(left, index=index, why="the header to its left")
        elif left and left.role in _SIZES and parse_unit(bare(headers[index]), ("length",)):
            by_index.setdefault(index, replace(left, index=index, written=bare(headers[index])))
    return [*(column for column in columns if column.formula), *by_index.values()]


def _with_numbered(survey: Survey, columns: list[Column]) -> list[Column]:
    """Take two numbered heads or legs, such as h1 and h2, for the ends, and more for repeats.

    Where the numbers say otherwise, the columns lose their roles.
    """
    rate, table = rate_of(survey, columns), survey.table
    for gauge, single in (("head", "head_loss"), ("manometer", "manometer")):
        numbered = [column for column in columns if column.name.is_repeat and not column.is_mapped]
        ends = [column for column in numbered if column.role in (f"{gauge}_1", f"{gauge}_2")]
        further = [c for c in numbered if c.role == single]
        further = [c for c in further if ends or _TAPPING.match(table.headers[c.index])]
        group = sorted(ends + further, key=lambda column: column.index)
        if len(group) < 2 or (len(group) > 2 and not further):
            continue
        first, second = (survey.numbers(column.index) for column in group[:2])
        is_loss = rate is not None and follows_as_a_loss(rate, first)
        are_repeats = is_loss and all(_agree(survey, c.index, group[0].index) for c in group)
        if len(group) > 2:
            kept = [replace(column, role=single) for column in group if are_repeats]
        else:
            is_ordered = max(np.mean(first > second), np.mean(first < second)) > 0.8
            is_vetoed = are_repeats and (not is_ordered or group[0].index in table.parents)
            named = [replace(c, role=f"{gauge}_{end}") for end, c in enumerate(group, 1)]
            kept = [] if is_vetoed else named if further else group
        columns = [column for column in columns if column not in group] + kept
    return columns
