"""Assign roles by unit, where the words of the headers do not give them.

The numbers can veto a role, so that the user is asked. The test is a log-log regression of the
proposed loss on the flow, whose exponent must be that of friction. The numbers by themselves give a
role only to a column that repeats a neighbour's readings.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from calib.data.columns.names import mentioned
from calib.data.columns.sample import (
    LOWEST_EXPONENT,
    MOST_COLUMNS,
    TableSample,
    follows_as_a_loss,
    has_any,
    power_law,
    rate_of,
    spare_columns,
    unit_of,
)
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import (
    LOSSES,
    METERED,
    ROLES,
    dimension_of,
    strip_brackets,
)
from calib.laws.law import Floats

_GAUGE_WORDS = {"pressure", "head", "piezometric"}
_SIZES = ("length", "diameter")
_REPEATED = ("head_loss", "manometer", "duration", "flow")
# Matches a Latin or Cyrillic h and then a digit, with only spaces or punctuation between them. Thus
# "h3" is the head at a tap, whereas "hf3" is a loss.
_TAPPING = re.compile(r"(?i)[hн][\W_]*\d")
# A column of pressures is seldom anything but the loss, so its upper limit is wider.
_HIGHEST_PRESSURE_EXPONENT = 2.5
_STRAY_ZEROS = 2  # a force main needs more rows than this at zero flow to count as read at rest
_REPEAT_TOLERANCE = 0.1  # the median relative difference below which two columns are repeats
# Two columns are consistently ordered if one is the higher in more than this share of the rows.
_ORDERED_SHARE = 0.8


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
        return not (LOWEST_EXPONENT < exponent < _HIGHEST_PRESSURE_EXPONENT or np.isnan(misfit))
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
