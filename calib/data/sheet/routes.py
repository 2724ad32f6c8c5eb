"""The routes from a table's columns to a measurement, in order of preference.

A route is a set of roles that together make a measurement, such as a volume, a duration and two
pressures, or Re and λ. Several columns that have the same role are called rivals.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns import vocabulary
from calib.data.columns.by_unit import roles_by_unit
from calib.data.columns.roles import has_unit, name_columns, parse_formula, with_taps
from calib.data.columns.sample import TableSample, loss_of, rate_of
from calib.data.columns.units import is_mercury, parse_unit
from calib.data.columns.values import CLOCK, Column
from calib.data.columns.vocabulary import FLOWS, FRICTIONS, IGNORE, LOSSES, REYNOLDS, ROLES
from calib.data.properties import fluid_key, is_gas
from calib.data.settings import ReadSettings
from calib.errors import InputError

MOST_RIVALS = 100  # A table may have at most this many columns of one role.
# A second instrument is used if it alone has a reading in more than this fraction of the rows.
# Fewer missing readings are oversights, and not another part of the range.
_SECOND_INSTRUMENT = 0.1
_FLUID_ROLES = tuple(name for name, role in ROLES.items() if role.describes == "fluid")
_PIPE_ROLES = tuple(name for name, role in ROLES.items() if role.describes == "pipe")


@dataclass(frozen=True)
class Route:
    """A set of roles from which a measurement is made.

    Attributes:
        needed: The roles that the route needs. It is empty if the columns make no measurement yet.
        optional: The further roles that the route uses if they are present.
        has_rate: Whether the route starts from a flow or a speed, and so needs the bore and the
            fluid.
    """

    needed: tuple[str, ...]
    optional: tuple[str, ...]
    has_rate: bool = True


def plan(sample: TableSample, settings: ReadSettings) -> tuple[list[Column], list[Route]]:
    """Assign roles to a table's columns, and find the routes from them to a measurement.

    Args:
        sample: The table, with a sample of its rows.
        settings: What the user said about the data.

    Returns:
        The columns that have roles, and one or two routes with the preferred route first. If the
        columns make no measurement, the only route has no needed roles.

    Raises:
        InputError: If the user's assignment of columns is invalid, or too many columns have one
            role.
    """
    stated = {*settings.stated, *(each.role for each in sample.table.statements)}
    stated |= {"manometer_fluid"} & set(settings.given)
    columns = [
        column
        for column in name_columns(sample, settings.file.columns)
        if column.is_mapped
        or column.role in ("series", "time")
        or column.written == CLOCK
        # A column of numbers under "Gas" or "Liquid" names no fluid.
        or sample.has_numbers(column.index) != (column.role == "fluid")
    ]
    constants = stated & {"volume", "mass", "duration"}
    columns = roles_by_unit(sample, columns, "manometer_fluid" in stated, constants)
    columns = with_taps(sample, columns, settings)
    if "manometer_fluid" in stated and not any("manometer" in column.role for column in columns):
        columns = [_as_manometer(column) for column in columns]
    roles = dict.fromkeys(column.role for column in columns)
    by_role = {x: [c for c in columns if c.role == x] for x in roles}
    columns = [chosen for rivals in by_role.values() for chosen in _choose_rivals(sample, rivals)]
    return columns, _routes(sample, columns, stated, settings)


def _as_manometer(column: Column) -> Column:
    """Reassign a column of loss or head to the manometer, if its header is vague enough.

    This applies once a manometer's fluid is named. A height headed h or Δh, or a column in mmHg, is
    then the manometer's reading. A height headed "Head loss" is not.

    Args:
        column: Any column that has a role.

    Returns:
        The column, with its role changed if it is such a reading.
    """
    is_vague = (column.name.is_symbol and not column.name.is_weak) or not column.name.roles
    is_height = is_vague and parse_unit(column.written, ("length",)) is not None
    roles = {"head_loss": "manometer", "head_1": "manometer_1", "head_2": "manometer_2"}
    is_reading = column.role in roles and (is_height or is_mercury(column.written))
    if column.is_mapped or not is_reading:
        return column
    return replace(column, role=roles[column.role], why=f"{column.why}, with the manometer's fluid")


def _choose_rivals(sample: TableSample, rivals: list[Column]) -> list[Column]:
    """Choose which of the columns of one role to use. The others are reported as not used.

    A column with a unit is preferred, and so is one whose header names the quantity and not just an
    instrument. A volume or a mass at the start and at the end becomes their difference. Numbered
    repeats are preferred to a column of their mean.

    Args:
        sample: The table, with a sample of its rows.
        rivals: The columns that have the same role.

    Returns:
        The columns to use.

    Raises:
        InputError: If there are more than `MOST_RIVALS` columns.
    """
    role = rivals[0].role
    if role in ("series", "fluid"):
        return rivals[:1]
    if len(rivals) > MOST_RIVALS and role != IGNORE:
        raise InputError(
            f"{len(rivals):,} columns are all {role}, over the limit of {MOST_RIVALS}."
        )
    if role in (IGNORE, "time", "tap") or len(rivals) == 1 or rivals[0].is_mapped:
        return rivals
    rivals = [column for column in rivals if has_unit(sample, column)] or rivals[:1]
    if strong := [column for column in rivals if not column.name.is_weak]:
        covered = np.any([np.isfinite(sample.numbers(column.index)) for column in strong], axis=0)
        rivals = [
            column
            for column in rivals
            if column in strong or np.isfinite(sample.numbers(column.index)[~covered]).any()
        ]
    if role in ("volume", "mass") and sorted(c.name.end for c in rivals) in ([1, 2], [0, 1]):
        start, end = sorted(rivals, key=lambda column: column.name.end != 1)
        if start.written == end.written:
            formula = parse_formula(sample.table, f"{{{end.index + 1}}} - {{{start.index + 1}}}")
            return [replace(end, formula=formula, why="the headers: the end less the start")]
    if role in ("temperature", "density", "viscosity"):
        rivals = [column for column in rivals if column.name.fluid in ("", "water")] or rivals
    repeats = [column for column in rivals if column.name.is_repeat or column.name.end]
    unnumbered = [column for column in rivals if column not in repeats]
    is_averaged = len(repeats) > 1 and all(column.name.is_mean for column in unnumbered)
    return repeats if is_averaged or not unnumbered else unnumbered


def _routes(
    sample: TableSample, columns: Sequence[Column], stated: Collection[str], settings: ReadSettings
) -> list[Route]:
    """Return the routes that the columns allow, with the preferred route first.

    Raw readings go before a computed λ, and columns that the user assigned go before either.

    Args:
        sample: The table, with a sample of its rows.
        columns: The columns that have roles.
        stated: The roles that flags or labelled cells give.
        settings: What the user said about the data.

    Returns:
        One route, or two if the table has both raw readings and a computed λ.
    """
    in_columns = {column.role for column in columns}
    present = in_columns | {role for role in ("volume", "mass", "duration") if role in stated}
    mapped = {column.role for column in columns if column.is_mapped}
    unusable = {c.role for c in columns if c.role != IGNORE and not has_unit(sample, c)}
    weak = in_columns - {c.role for c in columns if not c.name.is_weak}
    if [c.name.is_repeat for c in columns if c.role == "head_loss"] == [True]:
        weak.add("head_loss")  # A single "Head loss 2" may belong to another stretch of pipe.
    preferred = {"tap", *(ROLES[role].goes_with for role in settings.stated)}
    if settings.fluid.gas_constant is not None:
        preferred.add("pressure_1")
    if "manometer_fluid" in stated:
        preferred |= {"manometer", "manometer_1"}

    def rank(roles: tuple[str, ...]) -> tuple[bool, ...]:
        """Return the key that sorts the sets of roles for one quantity, with the best first."""
        needs_fluid = roles[0].startswith("manometer") and "manometer_fluid" not in stated
        is_mapped, is_preferred = mapped.intersection(roles), preferred.intersection(roles)
        is_unusable, is_weak = bool(unusable.intersection(roles)), bool(weak.intersection(roles))
        return not is_mapped, not is_preferred, is_unusable, needs_fluid, is_weak

    def pick(ways: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        """Return the best set of roles that the table has in full, or () if it has none."""
        complete = [
            each for each in ways if present.issuperset(each) and in_columns.intersection(each)
        ]
        return min(complete, key=rank, default=())

    def with_second(ways: Sequence[tuple[str, ...]], first: tuple[str, ...]) -> tuple[str, ...]:
        """Add an instrument of another kind, if it has the readings that the first lacks."""
        second = pick([each for each in ways if each != first and in_columns.issuperset(each)])
        if first not in ways or not second or unusable.intersection(second):
            return first
        read = rate_of if first in FLOWS else loss_of
        first_readings, second_readings = (
            read(sample, [c for c in columns if c.role in way]) for way in (first, second)
        )
        if (
            first_readings is None
            or second_readings is None
            or {"volume", "mass"} <= {*first, *second}
        ):
            return first
        fills_gaps = (
            np.mean(np.isnan(first_readings) & np.isfinite(second_readings)) > _SECOND_INSTRUMENT
        )
        return first + second if fills_gaps else first

    rate, loss = with_second(FLOWS[:3], pick(FLOWS)), with_second(LOSSES[:3], pick(LOSSES))
    friction, reynolds = pick(FRICTIONS), pick(REYNOLDS)
    routes = list[Route]()
    length = () if loss in (("gradient",), ("tap",)) else ("length",)
    used = {ROLES[role].gives or role for role in loss} | {*rate}
    used |= {"fitting"} if settings.fitting else set()
    accompanying = (name for name, role in ROLES.items() if role.goes_with in used)
    rig_roles = (
        *accompanying,
        *length,
        *_PIPE_ROLES,
        *_FLUID_ROLES,
        "flow_error",
        "head_loss_error",
    )
    if rate and loss and not mapped.intersection(friction):
        routes.append(Route((*rate, *loss), rig_roles))
        if mapped.intersection(loss) or settings.fitting:
            return routes
    if friction and (reynolds or not rate):
        routes.append(
            Route(
                (*reynolds, *friction),
                (*_PIPE_ROLES, *vocabulary.FRICTION_ERRORS, *vocabulary.REYNOLDS_ERRORS),
                False,
            )
        )
    elif friction:
        routes.append(
            Route((*rate, *friction), (*_PIPE_ROLES, *_FLUID_ROLES, *vocabulary.FRICTION_ERRORS))
        )
    is_rig = bool(in_columns & vocabulary.READINGS) and not reynolds
    return routes or [Route((), (*rate, *loss, *rig_roles) if is_rig else (), is_rig)]


def columns_in_use(
    sample: TableSample, columns: Sequence[Column], route: Route, settings: ReadSettings, fluid: str
) -> list[Column]:
    """Select the columns that a route reads.

    A column is dropped if a flag replaces it, if it describes another fluid, or if it has no unit
    and is not needed.

    Args:
        sample: The table, with a sample of its rows.
        columns: The columns that have roles.
        route: The route.
        settings: What the user said about the data.
        fluid: The name of the flowing fluid.

    Returns:
        The columns, in the order of the route's roles and followed by any columns of times.
    """
    flagged = set(settings.stated) | ({"fluid"} & set(settings.given))
    known = {column.role for column in columns if column.role in vocabulary.TEXT_ROLES} | flagged
    known |= {c.role for c in columns if c.role != IGNORE and has_unit(sample, c)}
    labelled = {each.role for each in sample.table.statements if each.unit}

    def is_used(column: Column) -> bool:
        role = column.role
        if column.is_mapped or role in route.needed or role in vocabulary.READINGS:
            return True
        if role in ("temperature", "density", "viscosity"):
            if column.name.fluid not in ("", fluid_key(fluid)):
                return False
        elif role == "pressure" and not is_gas(fluid) and "fluid" not in known:
            return False
        if has_unit(sample, column):
            return True
        if not route.has_rate:  # A table of Re and λ needs nothing else.
            return False
        if role in ("density", "viscosity"):
            return "temperature" not in known | labelled
        is_redundant = role == "temperature" and {"density", "viscosity"} <= known
        describes_rig = role in ("diameter", "length", "temperature") or bool(ROLES[role].goes_with)
        return describes_rig and role not in labelled and not is_redundant

    roles = [role for role in (*route.needed, *route.optional, "time") if role not in flagged]
    return [c for role in roles for c in columns if c.role == role and is_used(c)]
