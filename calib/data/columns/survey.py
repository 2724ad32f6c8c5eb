"""A first look at a table's values, and the roles that a unit gives where the words do not.

The numbers never propose a role. They can only veto one, so that the user is asked; or choose
between two readings that the words allow, such as which of two gauges is upstream.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from calib.data.columns.names import lexicon
from calib.data.columns.numbers import likely_numbers
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column, split_units
from calib.data.columns.vocabulary import FLOWS, LOSSES, METERED, dimension_of, is_unit
from calib.data.tables.table import Table
from calib.laws.law import Floats
from calib.laws.typed.parser import evaluate

_ROWS = 500  # from the top, and as many again from all over

MOST_COLUMNS = 200  # that are looked at
_GAUGE_WORDS = {("quantities", word) for word in ("pressure", "head", "piezometric")}
_DIFFERENCE = "its values: the difference of the two rises with the flow as a loss does"


class Survey:
    """Some of a table's rows, read leniently and only when asked for."""

    def __init__(self, table: Table) -> None:
        rows = np.flatnonzero(table.reasons == "")
        if len(rows) > 2 * _ROWS:
            spread = np.random.default_rng(0).choice(rows[_ROWS:], _ROWS, replace=False)
            rows = np.r_[rows[:_ROWS], np.sort(spread)]
        self.table, self._rows, self.row_count = table, rows, len(rows)
        self._read = cache(self._read_column)

    def _is_native(self, index: int) -> bool:
        """Whether these rows are all stored as numbers, so that their text says nothing more."""
        native = self.table.native
        return native is not None and bool(np.isfinite(native[self._rows, index]).all())

    def _read_column(self, index: int) -> tuple[Floats, list[str]]:
        if self.table.native is not None and self._is_native(index):
            return self.table.native[self._rows, index], []
        cells, _, units = split_units(self.table.cells[self._rows, index])
        native = None if self.table.native is None else self.table.native[self._rows, index]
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
        texts = [text for text in self.table.cells[self._rows, index].tolist() if text.strip("-–1")]
        known = {text for text in set(texts) if not text[0].isdecimal() and is_unit(text[:41])}
        units = [text for text in texts if text in known]
        return list(dict.fromkeys(units)) if 2 * len(units) > len(texts) else []

    def finite(self, index: int) -> Floats:
        return self.numbers(index)[np.isfinite(self.numbers(index))]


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


def likelier_loss(rate: Floats, first: Floats, second: Floats) -> int | None:
    """Which of two readings of the loss, 0 or 1, clearly falls to nothing with the flow."""
    step = 1 + len(rate) // 5000
    misfits = [
        min(power_law(rate[::step], loss[::step], bounds)[1] for bounds in ((1.7, 2.05), (1, 1)))
        for loss in (first, second)
    ]
    best = int(misfits[1] < misfits[0])
    is_clear = misfits[1 - best] > max(2.5 * misfits[best], 0.01)
    return best if is_clear or (np.isinf(misfits[1 - best]) and np.isnan(misfits[best])) else None


def has_any(columns: Sequence[Column], options: Sequence[Sequence[str]]) -> bool:
    roles = {column.role for column in columns}
    return any(roles.issuperset(option) for option in options)


def numbers_of(survey: Survey, column: Column) -> Floats:
    if not column.formula:
        return survey.numbers(column.index)
    values = {name: survey.numbers(index) for name, index in column.formula.columns.items()}
    return evaluate(column.formula.tree, values) + np.zeros(survey.row_count)


def rate_of(survey: Survey, columns: Sequence[Column]) -> Floats | None:
    """Numbers in proportion to the flow."""
    first = {column.role: column for column in reversed(columns)}
    for roles in FLOWS:
        if all(role in first for role in roles):
            amount, *duration = (numbers_of(survey, first[role]) for role in roles)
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


def roles_by_unit(
    survey: Survey, columns: list[Column], has_manometer: bool, constants: Collection[str]
) -> list[Column]:
    """The columns, with a role for those whose unit leaves no doubt.

    `constants` has any of volume, mass and duration that a labelled cell gives.
    """
    columns = _with_repeats(survey, columns)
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
        take(having("flow", "mass flow"), "flow")
    if not has_any(columns, METERED) and not having("flow", "mass flow"):
        timed = [c for c in columns if c.role == "time" and dimension_of(c.written) == "duration"]
        is_timed = has_any(columns, [("duration",)]) or "duration" in constants
        if is_timed or len(having("duration") + timed) == 1:
            for role in ("volume", "mass"):
                if has_any(columns, [("volume",), ("mass",)]):
                    break
                is_read_twice = sorted(column.name.end for column in having(role)) == [1, 2]
                if not is_read_twice:
                    take(having(role), role, "")
                    continue
                for each in having(role):
                    take([each], role, "its unit, and its word for start or end")
        if has_any(columns, [("volume",), ("mass",)]) or {"volume", "mass"} & {*constants}:
            take(having("duration") + timed, "duration")
    if not has_any(columns, METERED):
        take(having("speed"), "speed")
    rate = rate_of(survey, columns)
    for column in columns if rate is None and constants else ():
        if column.role in ("volume", "mass", "duration"):
            with np.errstate(all="ignore"):
                rate = survey.numbers(column.index) ** (-1 if column.role == "duration" else 1)
    if rate is None:
        return columns

    if not has_any(columns, LOSSES):
        pressures, lengths = having("pressure"), having("length")
        for role, column, why in _losses(survey, columns, rate, pressures, lengths, has_manometer):
            take([column], role, why)
    if not has_any(columns, LOSSES):
        take(having("pressure gradient"), "gradient")
    take([c for c in having("temperature") if c.name.fluid in ("", "water")], "temperature")
    return _with_neighbours(survey, columns)


def _losses(
    survey: Survey,
    columns: Sequence[Column],
    rate: Floats,
    pressures: Sequence[Column],
    lengths: Sequence[Column],
    has_manometer: bool,
) -> list[tuple[str, Column, str]]:
    def difference(pair: Sequence[Column]) -> Floats:
        return survey.numbers(pair[0].index) - survey.numbers(pair[1].index)

    ends = sorted(pressures, key=lambda column: column.name.end)
    if [column.name.end for column in ends] == [1, 2]:
        why = "its unit, and the word for its end of the pipe"
        return [("pressure_1", ends[0], why), ("pressure_2", ends[1], why)]
    heights = sorted((c for c in columns if c.role.startswith("height")), key=lambda c: c.role)
    if len(heights) == 2 and not pressures and follows_as_a_loss(rate, difference(heights)):
        return [("head_1", heights[0], _DIFFERENCE), ("head_2", heights[1], _DIFFERENCE)]
    if has_manometer and len(lengths) == 2 and follows_as_a_loss(rate, abs(difference(lengths))):
        why = "its unit and its values, with --manometer-fluid"
        return [("manometer_1", lengths[0], why), ("manometer_2", lengths[1], why)]

    for pair, role in ((pressures, "pressure"), (lengths, "head")):
        if len(pair) == 2 and pair[0].written == pair[1].written and _are_gauges(survey, pair):
            for upper, lower in (pair, pair[::-1]):
                if follows_as_a_loss(rate, difference([upper, lower])):
                    return [(f"{role}_1", upper, _DIFFERENCE), (f"{role}_2", lower, _DIFFERENCE)]

    has_gauge = any(column.role.endswith(("_1", "_2")) for column in columns)
    if not has_gauge and _share_a_range(survey, rate, shared := [*pressures, *lengths]):
        why = "its unit and its values: it has the loss in the rows where the other has none"
        return [("head_loss", column, why) for column in shared]
    if has_gauge or len(found := pressures or lengths) != 1 or found[0].name.end:
        return []
    column, numbers = found[0], survey.numbers(found[0].index)
    why = f"its unit: it is the only column in {unit_of(survey, column)} beside the flow"
    if follows_as_a_loss(rate, numbers):
        if pressures or not column.name.fluid:
            return [("head_loss", column, why)]
        return [("manometer", column, f"{why}, and names a manometer's fluid")]
    exponent, misfit = power_law(rate, numbers, (0, 5))
    is_possible = 0.9 < exponent < 2.5 or np.isnan(misfit)
    return [("head_loss", column, why)] if pressures and is_possible else []


def _are_gauges(survey: Survey, pair: Sequence[Column]) -> bool:
    """Whether they are such as "Piezometer A" and "Piezometer B"."""
    said = [lexicon("quantities").mentions(survey.table.headers[column.index]) for column in pair]
    is_plain = all(column.name.fluid in ("", "water") for column in pair)
    return is_plain and all(
        words & _GAUGE_WORDS
        and not words & {("quantities", "head_loss"), ("quantities", "manometer")}
        for words in said
    )


def _share_a_range(survey: Survey, rate: Floats, columns: Sequence[Column]) -> bool:
    """Whether two instruments, each in its own rows, together give a loss."""
    units = [parse_unit(unit_of(survey, column), ("pressure", "length")) for column in columns]
    if len(columns) != 2 or not units[0] or not units[1]:
        return False
    first, second = (
        survey.numbers(column.index) * unit.factor * (1e4 if unit.dimension == "length" else 1)
        for column, unit in zip(columns, (units[0], units[1]), strict=True)
    )
    is_apart = np.mean(np.isfinite(first + second)) < 0.4
    return bool(is_apart) and follows_as_a_loss(rate, np.where(np.isnan(first), second, first))


def _agree(survey: Survey, first: int, second: int) -> bool:
    with np.errstate(all="ignore"):
        ratios = survey.numbers(first) / survey.numbers(second)
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > 0 and bool(np.median(np.abs(ratios - 1)) < 0.1)


def _with_neighbours(survey: Survey, columns: list[Column]) -> list[Column]:
    """A column with no header, beside a reading that it nearly equals, is a repeat of it."""
    table, joined = survey.table, list(columns)
    taken = {index for column in columns for index in column.sources}
    for place, column in enumerate(columns):
        if column.formula or column.role not in ("head_loss", "manometer", "duration", "flow"):
            continue
        repeat = replace(column, name=replace(column.name, is_repeat=True))
        for index in range(column.index + 1, min(len(table.headers), MOST_COLUMNS)):
            is_blank = not table.headers[index] or table.headers[index].startswith("Unnamed: ")
            is_free = is_blank and index not in taken and bool(table.headers[column.index])
            if not is_free or not _agree(survey, index, column.index):
                break
            why = "its values: it has no header, and repeats the column before it"
            joined[place] = repeat
            joined.append(replace(repeat, index=index, why=why))
    return joined


def _as_two_tappings(survey: Survey, columns: list[Column], group: list[Column]) -> list[Column]:
    """h3 and h4 are no repeats of a loss if it is their difference that behaves as one."""
    rate = rate_of(survey, columns)
    if len(group) != 2 or rate is None or not all(column.name.is_symbol for column in group):
        return columns
    upper, lower = (survey.numbers(column.index) for column in group)
    if follows_as_a_loss(rate, lower) or not follows_as_a_loss(rate, upper - lower):
        return columns
    heads = [replace(c, role=f"head_{end}", why=_DIFFERENCE) for end, c in enumerate(group, 1)]
    return [column for column in columns if column not in group] + heads


def _with_repeats(survey: Survey, columns: list[Column]) -> list[Column]:
    """h1, h2 and h3 are repeats of the loss if they agree, unless two lie one above the other."""
    for gauge, single in (("head", "head_loss"), ("manometer", "manometer")):
        group = [
            column
            for column in columns
            if column.role in (f"{gauge}_1", f"{gauge}_2", single)
            and column.name.is_repeat
            and not column.is_mapped
        ]
        if not has_any(group, [(f"{gauge}_1", f"{gauge}_2")]):
            columns = _as_two_tappings(survey, columns, group) if gauge == "head" else columns
            continue
        step = survey.numbers(group[0].index) - survey.numbers(group[1].index)
        is_pair = len(group) == 2 and group[0].index not in survey.table.parents
        is_ordered = is_pair and max(np.mean(step > 0), np.mean(step < 0)) > 0.8
        rate = rate_of(survey, columns)
        is_loss = rate is not None and follows_as_a_loss(rate, survey.numbers(group[0].index))
        if (
            is_loss
            and not is_ordered
            and all(_agree(survey, c.index, group[0].index) for c in group)
        ):
            why = "its header and its values, which repeat one reading"
            columns = [replace(c, role=single, why=why) if c in group else c for c in columns]
        else:  # a third tapping is no loss
            columns = [c for c in columns if c not in group or c.role != single]
    return columns
