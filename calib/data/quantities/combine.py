"""The combination of several columns that hold the same quantity.

The columns may be repeat readings, which are averaged. They may be instruments that cover different
rows, which are joined. Or they may be copies of one reading, perhaps in other units, which must
agree. Relative differences here are fractions of the larger of the two values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.data.advice import Question
from calib.data.columns.names import mentioned
from calib.data.columns.units import settle_case
from calib.data.columns.values import Part
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, Mask
from calib.predict import FitWarning

# Two copies of a quantity may have these relative differences beyond their rounding. The first
# applies to the median row, and the second to any single row.
_COPY_TOLERANCE, _COPY_ROW_TOLERANCE = 0.02, 0.06
_MOST_CONFLICTING = 0.25  # Copies are refused if more than this fraction of their rows disagree.
# Copies count as differing only by rounding if that explains at least this fraction of the rows.
_LEAST_ROUNDED = 0.75
# A copy with more digits is preferred only if the median relative difference exceeds this.
_NEGLIGIBLE_DIFFERENCE = 0.003
# Repeat readings may have these relative differences in the median row. The first applies to
# numbered columns, and the second to columns that share a header or that the user named.
_REPEAT_TOLERANCE, _SHARED_HEADER_TOLERANCE = 0.1, 0.25
# A bias between repeats must reach this many standard errors, which random scatter seldom gives
# even in the mean of a few rows.
_BIAS_STANDARD_ERRORS = 5
_LEAST_ROWS_FOR_BIAS = 3  # Fewer complete rows are not tested for such a bias.
# Dividing each of these dimensions by the density and by the factor gives the other dimension.
_BY_DENSITY = {
    "mass flow": ("flow", 1.0),
    "pressure": ("length", GRAVITY),
    "pressure gradient": ("ratio", GRAVITY),
    "dynamic viscosity": ("kinematic viscosity", 1.0),
}


@dataclass(frozen=True)
class Combined:
    """A quantity that was combined from one or more columns.

    Attributes:
        value: The quantity in SI.
        conflicts: The mask of the rows in which copies disagree, or None if none were compared.
        note: A sentence that tells the user how the columns were combined, or "".
        warning: The warning that repeat readings differ systematically, if they do.
    """

    value: Value
    conflicts: Mask | None = None
    note: str = ""
    warning: FitWarning | None = None


def settle_prefix(table: Table, part: Part) -> tuple[Part, str]:
    """Decide between milli and mega for an ambiguous unit such as ml/day, by the numbers' size.

    Args:
        table: The table, for naming the column in the note.
        part: The numbers of a column in one unit.

    Returns:
        The part with its unit decided, and a note, which is empty if the unit was not ambiguous.
    """
    if part.unit.other_factor is None:
        return part, ""
    unit = settle_case(part.unit, part.numbers)
    prefix = "mega" if unit.factor == max(part.unit.factor, part.unit.other_factor) else "milli"
    base = "pascals" if unit.dimension == "pressure" else "litres"
    note = f'"{part.column.title(table)}" could be milli or mega, and is read in {prefix}{base}.'
    return replace(part, unit=unit), note


def combine(table: Table, parts: Sequence[Part], density: Callable[[], Floats]) -> Combined:
    """Combine the columns of one quantity into a single value for each row.

    Repeat readings are averaged, as are the temperatures of the inlet and the outlet. Among copies
    of one reading, each row takes the preferred copy that it has.

    Args:
        table: The table, whose headers show whether the columns are repeats.
        parts: The numbers of each column in each of its units. There must be at least one part.
        density: A function that returns the fluid's density (kg/m³). It is called only if the parts
            have different dimensions, such as a head and a pressure.

    Returns:
        The combined quantity.

    Raises:
        InputError: If the columns disagree.
    """  # noqa: DOC501
    dimension, values = parts[0].unit.dimension, [part.si for part in parts]
    if len(parts) == 1:
        return Combined(Value(values[0], dimension))
    if len({part.unit.dimension for part in parts}) > 1:
        for index, part in enumerate(parts):
            if part.unit.dimension in _BY_DENSITY:
                dimension, factor = _BY_DENSITY[part.unit.dimension]
                values[index] = values[index] / (density() * factor)
    readings = np.array(values)
    counts = np.isfinite(readings).sum(axis=0)
    titles = list(dict.fromkeys(part.column.title(table) for part in parts))
    listed = " and ".join(f'"{title}"' for title in titles)
    if counts.max() <= 1:
        units = " and ".join(dict.fromkeys(part.written for part in parts))
        note = f"Each row has a reading in one of the columns {listed}."
        note = note if len(titles) > 1 else f"The rows of {listed} are in {units}."
        return Combined(Value(_first_known(readings), dimension), note=note)

    if dimension == "temperature" and sorted(part.column.name.end for part in parts) == [1, 2]:
        note = f"The temperature is the mean of the inlet's and the outlet's, {listed}."
        return Combined(
            Value(np.nansum(readings, axis=0) / np.where(counts, counts, np.nan), dimension),
            note=note,
        )

    # Absolute zero is so far from any reading that relative differences in kelvin would all be
    # tiny, so temperatures are compared as their excess over −20 °C.
    compared = readings - 253.15 if dimension == "temperature" else readings
    if (allowed := _allowed_between_repeats(table, parts)) is not None:
        for index in range(1, len(parts)):
            if _median_difference(compared[0], compared[index]) > allowed:
                raise _disagreement(table, parts, compared, index)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(readings, axis=0) / counts
        note = f"The columns {listed} are repeat readings, and each row's are averaged."
        return Combined(Value(mean, dimension), note=note, warning=_bias_warning(listed, readings))

    resolutions = [_resolution(part, values) for part, values in zip(parts, readings, strict=True)]
    best, conflicts = _compare_copies(table, parts, compared, resolutions)
    note = f'The columns {listed} agree, and "{parts[best].column.title(table)}" is used first.'
    value = _first_known(readings[[best, *range(len(parts))]])
    return Combined(Value(value, dimension), conflicts, note)


def _bias_warning(listed: str, repeats: Floats) -> FitWarning | None:
    """Warn of repeats that differ systematically, as two pipes or two instruments would.

    The logarithms of the highest and the lowest repeat are compared by a paired t statistic.

    Args:
        listed: The titles of the columns, joined for the message.
        repeats: The readings, with the shape (repeats, rows).

    Returns:
        The warning, or None if the difference is small or not significant.
    """
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(repeats))
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    if logs.shape[1] < _LEAST_ROWS_FOR_BIAS:
        return None
    levels = logs.mean(axis=1)
    differences = logs[np.argmax(levels)] - logs[np.argmin(levels)]
    if differences.mean() < max(
        _COPY_TOLERANCE, _BIAS_STANDARD_ERRORS * differences.std(ddof=1) / np.sqrt(len(differences))
    ):
        return None
    return FitWarning(
        "unlike_repeats",
        f"The columns {listed} are averaged as repeats, but differ by {differences.mean():.1%} "
        "throughout.",
    ).hinting('If they are different pipes, drop one with --column "COLUMN=ignore".')


def _compare_copies(
    table: Table, parts: Sequence[Part], values: Floats, resolutions: Sequence[float]
) -> tuple[int, Mask]:
    """Check that copies of one quantity agree, and choose the copy to prefer.

    Args:
        table: The table, for naming columns in messages.
        parts: The copies.
        values: Their values in a common unit, with the shape (parts, rows).
        resolutions: The size of each copy's last digit, in that unit.

    Returns:
        The index of the preferred copy, and the mask of the rows in which the copies disagree. The
        first copy is preferred, unless it is a coarsely rounded version of another.

    Raises:
        InputError: If the copies differ systematically, or disagree in many rows.
    """  # noqa: DOC501
    best, conflicts = 0, np.zeros(values.shape[1], bool)
    for index in range(1, len(parts)):
        earlier, current = _first_known(values[:index]), values[index]
        both = np.isfinite(earlier) & np.isfinite(current)
        if not both.any():
            continue
        difference, size = np.abs(earlier - current), np.maximum(np.abs(earlier), np.abs(current))
        rounding = (max(resolutions[:index]) + resolutions[index]) / 2
        bias = _median_difference(earlier, current, signed=True)
        # Rounding errors have both signs, so the bias that they explain shrinks as 1/√rows.
        rounding_bias = 0.7 * rounding / max(np.median(size[both]), 1e-300) / np.sqrt(both.sum())
        is_rounded = (
            np.mean((difference <= 1.001 * rounding + 0.005 * size)[both]) >= _LEAST_ROUNDED
        )
        disagrees = both & (difference > rounding + _COPY_ROW_TOLERANCE * size)
        if (
            bias > _COPY_TOLERANCE + is_rounded * rounding_bias
            or np.mean(disagrees[both]) > _MOST_CONFLICTING
        ):
            raise _disagreement(table, parts, values, index)
        conflicts |= disagrees
        if (
            resolutions[index] < resolutions[best] / 3
            and _median_difference(earlier, current) > _NEGLIGIBLE_DIFFERENCE
        ):
            best = index
    return best, conflicts


def _first_known(readings: Floats) -> Floats:
    """Return each table row's first finite value, from an array with the shape (parts, rows)."""
    first_part = np.argmax(np.isfinite(readings), axis=0)
    return np.asarray(readings[first_part, np.arange(readings.shape[1])])


def _allowed_between_repeats(table: Table, parts: Sequence[Part]) -> float | None:
    """Return the relative difference allowed between repeats, or None if these are not repeats."""
    columns = [part.column for part in parts]
    if len({part.unit for part in parts}) > 1:
        return None
    headers = [table.headers[column.index] for column in columns if not column.is_mapped]
    if len({text for text in headers if "series" in mentioned(text, "quantities")}) > 1:
        return None  # Columns such as "Pipe 1" and "Pipe 2" are not repeats.
    if all(column.is_mapped or column.index in table.parents for column in columns):
        return _SHARED_HEADER_TOLERANCE
    is_numbered = all(column.name.is_repeat or column.name.end for column in columns)
    stems = {table.headers[column.index].rstrip("0123456789").rstrip(".") for column in columns}
    return _REPEAT_TOLERANCE if is_numbered or len(stems) == 1 else None


def _median_difference(first: Floats, second: Floats, signed: bool = False) -> float:
    """Return the size of the median relative difference between two columns.

    Args:
        first: One column.
        second: The other column, in the same unit.
        signed: Whether to take the median of the signed differences, which measures a bias, and not
            of their absolute values.

    Returns:
        The absolute value of the median, or 0 if no row has both values.
    """
    with np.errstate(all="ignore"):
        differences = (second - first) / np.maximum(np.abs(first), np.abs(second))
    differences = differences[np.isfinite(differences)]
    return (
        abs(float(np.median(differences if signed else np.abs(differences))))
        if len(differences)
        else 0.0
    )


def _resolution(part: Part, values: Floats) -> float:
    """Return the size of a column's last written digit in the unit of `values`, or else 0."""
    known = np.flatnonzero(np.isfinite(values) & (part.numbers != 0))[:1000]
    numbers = part.numbers[known]
    if not len(known):
        return 0.0
    scale = part.unit.factor if part.unit.offset else np.median(np.abs(values[known] / numbers))
    for digits in range(13):
        if np.allclose(numbers, numbers.round(digits), rtol=1e-12, atol=0):
            return float(10.0**-digits * scale)
    return 0.0


def _disagreement(table: Table, parts: Sequence[Part], values: Floats, index: int) -> InputError:
    """Build the error that the part at `index` disagrees with the parts before it."""
    first, other = parts[0].column, parts[index].column
    with np.errstate(all="ignore"):
        ratios = values[index] / _first_known(values[:index])
    ratios = ratios[np.isfinite(ratios)]
    size = f": the second is about {np.median(ratios):.3g} times the first" if len(ratios) else ""
    problem = (
        f'both "{first.title(table)}" and "{other.title(table)}" could be {first.role}, and they '
        f"disagree{size}."
    )
    if other.formula:
        return InputError(f"{problem} Give only one of them.")
    return Question(
        f"{problem} Give one its role, and the other the role ignore.",
        {"columns": {column.title(table): "ROLE" for column in (first, other)}},
        column=other.index + table.column_offset,
    )
