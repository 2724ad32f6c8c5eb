"""Whether the several blocks of a sheet are one table, one pipe's readings, or different pipes."""

from collections.abc import Sequence
from itertools import combinations, groupby

import numpy as np

from calib.data.columns.by_unit import LOSSES, loss_of, rate_of
from calib.data.columns.survey import Survey
from calib.data.measurements import Measurements
from calib.data.settings import ReadSettings
from calib.data.sheet.routes import plan
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws import prandtl_smooth
from calib.laws.law import TURBULENT_FROM, Floats
from calib.predict.regimes import friction_factor

_ROUNDING = 0.02  # by which a column that was computed from another may stray from it
# The difference in ln λ that one pipe's blocks may have, beyond their scatter. Blocks under one
# another are often sittings, between which the water warms. Side by side they are often pipes.
_BETWEEN_SITTINGS, _SIDE_BY_SIDE = 0.04, 0.005
_STANDARD_ERRORS = 4  # of that difference, which chance seldom exceeds
_SURELY_DIFFERENT = 0.25  # however few and scattered the rows are


def has_measurements(table: Table, settings: ReadSettings) -> bool:
    """Whether its columns make a measurement, perhaps once their units are known."""
    try:
        return bool(plan(Survey(table), settings)[1])
    except InputError:
        return False


def are_one_table(tables: Sequence[Table], settings: ReadSettings) -> bool:
    """Whether blocks side by side hold the same readings, as raw and worked-out columns do.

    Two losses of one kind in one unit are never the same reading twice.
    """
    lines = [list(own) for _, own in groupby(tables, key=lambda table: table.extent.top)]
    beside = [own for own in lines if len(own) > 1]
    return bool(beside) and all(_same_readings(own, settings) for own in beside)


def _same_readings(tables: Sequence[Table], settings: ReadSettings) -> bool:
    rates, losses, kinds = [], [], list[tuple[str, str]]()
    for survey in map(Survey, tables):
        try:
            columns = plan(survey, settings)[0]
        except InputError:
            return False
        rates.append(rate_of(survey, columns))
        losses.append(loss_of(survey, columns))
        kinds += {(c.role, c.written) for c in columns if any(c.role in each for each in LOSSES)}
    is_alike = len({tuple(filter(None, table.headers)) for table in tables}) < len(tables)
    if is_alike or len(set(kinds)) < len(kinds) or not kinds:
        return False
    return all(
        _in_proportion(first, second)
        for readings in (rates, losses)
        for first, second in combinations([each for each in readings if each is not None], 2)
    )


def _in_proportion(first: Floats, second: Floats) -> bool:
    count = min(len(first), len(second))
    with np.errstate(all="ignore"):
        ratios = np.log(np.abs(first[:count] / second[:count]))
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > 0 and bool(np.median(np.abs(ratios - np.median(ratios))) < _ROUNDING)


def are_one_pipe(parts: Sequence[Measurements], tables: Sequence[Table]) -> bool:
    """Whether the tables' measurements have one bore, and lie on one curve.

    The curve is a line or parabola of ln(λ/λ_smooth) in ln Re, with a level for each table.
    Laminar rows are alike in all pipes, so only turbulent ones are compared if there are any.
    """
    parts = [part.usable() for part in parts if part.is_usable.any()]
    if len({float(np.median(part["diameter"])) for part in parts if "diameter" in part}) > 1:
        return False
    if len(parts) < 2 or not all("reynolds" in part for part in parts):
        return len(parts) < 2 or len({table.caption for table in tables[1:]} - {""}) == 0
    turbulent = [part.take(part["reynolds"] >= TURBULENT_FROM) for part in parts]
    parts = [part for part in turbulent if len(part)] or parts
    reynolds, friction = (
        np.concatenate([part[name] for part in parts]) for name in ("reynolds", "friction_factor")
    )
    excess = np.log(friction / friction_factor(reynolds, prandtl_smooth))
    along = np.log(reynolds) - np.log(reynolds).mean()
    of_table = np.repeat(np.eye(len(parts)), list(map(len, parts)), axis=0)
    degree = int(np.clip(len(along) - len(parts) - 3, 1, 2))
    design = np.column_stack([of_table, *(along**power for power in range(1, degree + 1))])
    solver = np.linalg.pinv(design)
    fitted = solver @ excess
    freedom = max(len(along) - design.shape[1], 1)
    scatter = np.linalg.norm(excess - design @ fitted) / np.sqrt(freedom)
    low, high = np.argmin(fitted[: len(parts)]), np.argmax(fitted[: len(parts)])
    by_chance = _STANDARD_ERRORS * scatter * np.linalg.norm(solver[high] - solver[low])
    is_stacked = len({table.extent.top for table in tables}) == len(tables)
    allowed = max(by_chance, _BETWEEN_SITTINGS if is_stacked else _SIDE_BY_SIDE)
    return bool(fitted[high] - fitted[low] < min(allowed, _SURELY_DIFFERENT))
