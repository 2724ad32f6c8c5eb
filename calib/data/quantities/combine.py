"""Several columns made into one quantity: repeat readings, or copies in other units."""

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

_SAME, _SAME_IN_A_ROW = 0.02, 0.06  # between two columns of one quantity
_REPEATED, _UNDER_ONE_HEADER = 0.1, 0.25  # between repeat readings, in the median
_CLEAR = 5  # standard errors, which a mean of a few rows seldom passes by chance
_BY_DENSITY = {
    "mass flow": ("flow", 1.0),
    "pressure": ("length", GRAVITY),
    "pressure gradient": ("ratio", GRAVITY),
    "dynamic viscosity": ("kinematic viscosity", 1.0),
}


@dataclass(frozen=True)
class Combined:
    """A quantity, the rows in which its columns contradict each other, and how it was made."""

    value: Value
    conflicts: Mask | None = None
    note: str = ""
    warning: FitWarning | None = None


def settle_prefix(table: Table, part: Part) -> tuple[Part, str]:
    """Milli or mega, by the size of the numbers, for a unit such as ml/day; and a note of it."""
    if part.unit.other_factor is None:
        return part, ""
    unit = settle_case(part.unit, part.numbers)
    prefix = "mega" if unit.factor == max(part.unit.factor, part.unit.other_factor) else "milli"
    base = "pascals" if unit.dimension == "pressure" else "litres"
    note = f'"{part.column.title(table)}" could be milli or mega, and is read in {prefix}{base}.'
    return replace(part, unit=unit), note


def combine(table: Table, parts: Sequence[Part], density: Callable[[], Floats]) -> Combined:
    """The mean of repeat readings, or the one value of columns that say the same."""
    dimension, values = parts[0].unit.dimension, [part.si for part in parts]
    if len(parts) == 1:
        return Combined(Value(values[0], dimension))
    if len({part.unit.dimension for part in parts}) > 1:
        for place, part in enumerate(parts):
            if part.unit.dimension in _BY_DENSITY:
                dimension, factor = _BY_DENSITY[part.unit.dimension]
                values[place] = values[place] / (density() * factor)
    stacked = np.array(values)
    counts = np.isfinite(stacked).sum(axis=0)
    titles = list(dict.fromkeys(part.column.title(table) for part in parts))
    listed = " and ".join(f'"{title}"' for title in titles)
    if counts.max() <= 1:
        units = " and ".join(dict.fromkeys(part.written for part in parts))
        note = f"Each row has a reading in one of the columns {listed}."
        note = note if len(titles) > 1 else f"The rows of {listed} are in {units}."
        return Combined(Value(_first_known(stacked), dimension), note=note)

    if dimension == "temperature" and sorted(part.column.name.end for part in parts) == [1, 2]:
        note = f"The temperature is the mean of the inlet's and the outlet's, {listed}."
        return Combined(
            Value(np.nansum(stacked, axis=0) / np.where(counts, counts, np.nan), dimension),
            note=note,
        )

    # A temperature's zero is far from any reading, which would hide a difference between two.
    compared = stacked - 253.15 if dimension == "temperature" else stacked
    if (allowed := _allowed_between_repeats(table, parts)) is not None:
        for place in range(1, len(parts)):
            if _median_gap(compared[0], compared[place]) > allowed:
                raise _disagreement(table, parts, compared, place)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(stacked, axis=0) / counts
        note = f"The columns {listed} are repeat readings, and each row's are averaged."
        return Combined(Value(mean, dimension), note=note, warning=_unlike(listed, stacked))

    steps = [_step(part, values) for part, values in zip(parts, stacked, strict=True)]
    best, conflicts = _compare(table, parts, compared, steps)
    note = f'The columns {listed} agree, and "{parts[best].column.title(table)}" is used first.'
    value = _first_known(stacked[[best, *range(len(parts))]])
    return Combined(Value(value, dimension), conflicts, note)


def _unlike(listed: str, repeats: Floats) -> FitWarning | None:
    """For repeats that differ one way in row after row, as two pipes or instruments would."""
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(repeats))
    logs = logs[:, np.isfinite(logs).all(axis=0)]
    if logs.shape[1] < 3:
        return None
    levels = logs.mean(axis=1)
    gaps = logs[np.argmax(levels)] - logs[np.argmin(levels)]
    if gaps.mean() < max(_SAME, _CLEAR * gaps.std(ddof=1) / np.sqrt(len(gaps))):
        return None
    return FitWarning(
        "unlike_repeats",
        f"The columns {listed} are averaged as repeats, but differ by {gaps.mean():.1%} "
        "throughout.",
    ).hinting('If they are different pipes, drop one with --column "COLUMN=ignore".')


def _compare(
    table: Table, parts: Sequence[Part], values: Floats, steps: Sequence[float]
) -> tuple[int, Mask]:
    """The first column, unless it is a rounded copy of another; and the rows that disagree."""
    best, conflicts = 0, np.zeros(values.shape[1], bool)
    for place in range(1, len(parts)):
        ours, theirs = _first_known(values[:place]), values[place]
        both = np.isfinite(ours) & np.isfinite(theirs)
        if not both.any():
            continue
        gap, size = np.abs(ours - theirs), np.maximum(np.abs(ours), np.abs(theirs))
        rounding = (max(steps[:place]) + steps[place]) / 2
        bias = _median_gap(ours, theirs, signed=True)
        # Rounding errs both ways, so it explains a bias only in a few rows.
        by_chance = 0.7 * rounding / max(np.median(size[both]), 1e-300) / np.sqrt(both.sum())
        is_rounded = np.mean((gap <= 1.001 * rounding + 0.005 * size)[both]) >= 0.75
        far = both & (gap > rounding + _SAME_IN_A_ROW * size)
        if bias > _SAME + is_rounded * by_chance or np.mean(far[both]) > 0.25:
            raise _disagreement(table, parts, values, place)
        conflicts |= far
        if steps[place] < steps[best] / 3 and _median_gap(ours, theirs) > 0.003:
            best = place
    return best, conflicts


def _first_known(stacked: Floats) -> Floats:
    rows = np.argmax(np.isfinite(stacked), axis=0)
    return np.asarray(stacked[rows, np.arange(stacked.shape[1])])


def _allowed_between_repeats(table: Table, parts: Sequence[Part]) -> float | None:
    """How far they may differ, if they are repeats of one reading."""
    columns = [part.column for part in parts]
    if len({part.unit for part in parts}) > 1:
        return None
    headers = [table.headers[column.index] for column in columns if not column.is_mapped]
    if len({text for text in headers if "series" in mentioned(text, "quantities")}) > 1:
        return None  # "Pipe 1" and "Pipe 2" are no repeats
    if all(column.is_mapped or column.index in table.parents for column in columns):
        return _UNDER_ONE_HEADER
    is_numbered = all(column.name.is_repeat or column.name.end for column in columns)
    stems = {table.headers[column.index].rstrip("0123456789").rstrip(".") for column in columns}
    return _REPEATED if is_numbered or len(stems) == 1 else None


def _median_gap(first: Floats, second: Floats, signed: bool = False) -> float:
    """The median of their relative difference."""
    with np.errstate(all="ignore"):
        gaps = (second - first) / np.maximum(np.abs(first), np.abs(second))
    gaps = gaps[np.isfinite(gaps)]
    return abs(float(np.median(gaps if signed else np.abs(gaps)))) if len(gaps) else 0.0


def _step(part: Part, values: Floats) -> float:
    """The size of the last digit that the column shows, in the unit of `values`."""
    known = np.flatnonzero(np.isfinite(values) & (part.numbers != 0))[:1000]
    numbers = part.numbers[known]
    if not len(known):
        return 0.0
    scale = part.unit.factor if part.unit.offset else np.median(np.abs(values[known] / numbers))
    for digits in range(13):
        if np.allclose(numbers, numbers.round(digits), rtol=1e-12, atol=0):
            return float(10.0**-digits * scale)
    return 0.0


def _disagreement(table: Table, parts: Sequence[Part], values: Floats, place: int) -> InputError:
    first, other = parts[0].column, parts[place].column
    with np.errstate(all="ignore"):
        ratios = values[place] / _first_known(values[:place])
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
