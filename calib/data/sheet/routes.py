"""The sets of columns that make a measurement, in the order in which they are preferred."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns import vocabulary
from calib.data.columns.roles import has_unit, name_columns, parse_formula, with_taps
from calib.data.columns.survey import Survey, loss_of, rate_of, roles_by_unit
from calib.data.columns.units import is_mercury, parse_unit
from calib.data.columns.values import CLOCK, Column
from calib.data.columns.vocabulary import FLOWS, FRICTIONS, IGNORE, LOSSES, REYNOLDS, ROLES
from calib.data.properties import fluid_key, is_gas
from calib.data.settings import ReadSettings
from calib.errors import InputError

MOST_RIVALS = 100  # columns of one role
_SECOND_INSTRUMENT = 0.1  # of the rows: fewer gaps than this are slips, not another range
_FLUID = tuple(name for name, role in ROLES.items() if role.describes == "fluid")
_PIPE = tuple(name for name, role in ROLES.items() if role.describes == "pipe")


@dataclass(frozen=True)
class Route:
    """One way to a measurement.

    Attributes:
        needed: The roles that it needs; none if the table's columns make no measurement yet.
        optional: Those that it uses if they are present.
        has_rate: It starts from a flow or a speed, and so needs the bore and the fluid.
    """

    needed: tuple[str, ...]
    optional: tuple[str, ...]
    has_rate: bool = True


def plan(survey: Survey, settings: ReadSettings) -> tuple[list[Column], list[Route]]:
    """The columns that have roles, and the routes from them to a measurement."""
    stated = {*settings.stated, *(each.role for each in survey.table.statements)}
    stated |= {"manometer_fluid"} & set(settings.given)
    columns = [
        column
        for column in name_columns(survey, settings.file.columns)
        if column.is_mapped
        or column.role in ("series", "time")
        or column.written == CLOCK
        # A column of numbers under "Gas" or "Liquid" names no fluid.
        or survey.has_numbers(column.index) != (column.role == "fluid")
    ]
    constants = stated & {"volume", "mass", "duration"}
    columns = roles_by_unit(survey, columns, "manometer_fluid" in stated, constants)
    columns = with_taps(survey, columns, settings)
    if "manometer_fluid" in stated and not any("manometer" in column.role for column in columns):
        columns = [_as_manometer(column) for column in columns]
    roles = dict.fromkeys(column.role for column in columns)
    by_role = {x: [c for c in columns if c.role == x] for x in roles}
    columns = [kept for rivals in by_role.values() for kept in _best(survey, rivals)]
    return columns, _routes(survey, columns, stated, settings)


def _as_manometer(column: Column) -> Column:
    """Once a manometer's fluid is named, h, Δh and mmHg are its readings. "Head loss" is not."""
    is_vague = (column.name.is_symbol and not column.name.is_weak) or not column.name.roles
    is_height = is_vague and parse_unit(column.written, ("length",)) is not None
    roles = {"head_loss": "manometer", "head_1": "manometer_1", "head_2": "manometer_2"}
    is_reading = column.role in roles and (is_height or is_mercury(column.written))
    if column.is_mapped or not is_reading:
        return column
    return replace(column, role=roles[column.role], why=f"{column.why}, with the manometer's fluid")


def _best(survey: Survey, rivals: list[Column]) -> list[Column]:
    """Of the columns of one role, those to use. The rest are listed as not used."""
    role = rivals[0].role
    if role in ("series", "fluid"):
        return rivals[:1]
    if len(rivals) > MOST_RIVALS and role != IGNORE:
        raise InputError(
            f"{len(rivals):,} columns are all {role}, over the limit of {MOST_RIVALS}."
        )
    if role in (IGNORE, "time", "tap") or len(rivals) == 1 or rivals[0].is_mapped:
        return rivals
    rivals = [column for column in rivals if has_unit(survey, column)] or rivals[:1]
    if firm := [column for column in rivals if not column.name.is_weak]:
        covered = np.any([np.isfinite(survey.numbers(column.index)) for column in firm], axis=0)
        rivals = [
            column
            for column in rivals
            if column in firm or np.isfinite(survey.numbers(column.index)[~covered]).any()
        ]
    if role in ("volume", "mass") and sorted(c.name.end for c in rivals) in ([1, 2], [0, 1]):
        start, end = sorted(rivals, key=lambda column: column.name.end != 1)
        if start.written == end.written:
            formula = parse_formula(survey.table, f"{{{end.index + 1}}} - {{{start.index + 1}}}")
            return [replace(end, formula=formula, why="the headers: the end less the start")]
    if role in ("temperature", "density", "viscosity"):
        rivals = [column for column in rivals if column.name.fluid in ("", "water")] or rivals
    repeats = [column for column in rivals if column.name.is_repeat or column.name.end]
    plain = [column for column in rivals if column not in repeats]
    is_averaged = len(repeats) > 1 and all(column.name.is_mean for column in plain)
    return repeats if is_averaged or not plain else plain


def _routes(
    survey: Survey, columns: Sequence[Column], stated: Collection[str], settings: ReadSettings
) -> list[Route]:
    """Raw readings go before a computed λ, and what the user mapped goes before either."""
    in_columns = {column.role for column in columns}
    present = in_columns | {role for role in ("volume", "mass", "duration") if role in stated}
    mapped = {column.role for column in columns if column.is_mapped}
    unusable = {c.role for c in columns if c.role != IGNORE and not has_unit(survey, c)}
    weak = in_columns - {c.role for c in columns if not c.name.is_weak}
    if [c.name.is_repeat for c in columns if c.role == "head_loss"] == [True]:
        weak.add("head_loss")  # a lone "Head loss 2" may be that of another stretch
    preferred = {"tap", *(ROLES[role].goes_with for role in settings.stated)}
    if settings.fluid.gas_constant is not None:
        preferred.add("pressure_1")
    if "manometer_fluid" in stated:
        preferred |= {"manometer", "manometer_1"}

    def rank(roles: tuple[str, ...]) -> tuple[bool, ...]:
        """Sorts the ways to a flow or a loss, the best first."""
        needs_fluid = roles[0].startswith("manometer") and "manometer_fluid" not in stated
        is_mapped, is_preferred = mapped.intersection(roles), preferred.intersection(roles)
        is_unusable, is_weak = bool(unusable.intersection(roles)), bool(weak.intersection(roles))
        return not is_mapped, not is_preferred, is_unusable, needs_fluid, is_weak

    def pick(ways: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
        whole = [
            each for each in ways if present.issuperset(each) and in_columns.intersection(each)
        ]
        return min(whole, key=rank, default=())

    def with_second(ways: Sequence[tuple[str, ...]], first: tuple[str, ...]) -> tuple[str, ...]:
        """Add an instrument of another kind, if it has the readings that the first lacks."""
        second = pick([each for each in ways if each != first and in_columns.issuperset(each)])
        if first not in ways or not second or unusable.intersection(second):
            return first
        read = rate_of if first in FLOWS else loss_of
        ours, theirs = (read(survey, [c for c in columns if c.role in o]) for o in (first, second))
        if ours is None or theirs is None or {"volume", "mass"} <= {*first, *second}:
            return first
        fills_gaps = np.mean(np.isnan(ours) & np.isfinite(theirs)) > _SECOND_INSTRUMENT
        return first + second if fills_gaps else first

    rate, loss = with_second(FLOWS[:3], pick(FLOWS)), with_second(LOSSES[:3], pick(LOSSES))
    friction, reynolds = pick(FRICTIONS), pick(REYNOLDS)
    routes = list[Route]()
    length = () if loss in (("gradient",), ("tap",)) else ("length",)
    used = {ROLES[role].gives or role for role in loss} | {*rate}
    used |= {"fitting"} if settings.fitting else set()
    beside = (name for name, role in ROLES.items() if role.goes_with in used)
    of_rig = (*beside, *length, *_PIPE, *_FLUID, "flow_error", "head_loss_error")
    if rate and loss and not mapped.intersection(friction):
        routes.append(Route((*rate, *loss), of_rig))
        if mapped.intersection(loss) or settings.fitting:
            return routes
    if friction and (reynolds or not rate):
        routes.append(
            Route(
                (*reynolds, *friction),
                (*_PIPE, *vocabulary.FRICTION_ERRORS, *vocabulary.REYNOLDS_ERRORS),
                False,
            )
        )
    elif friction:
        routes.append(Route((*rate, *friction), (*_PIPE, *_FLUID, *vocabulary.FRICTION_ERRORS)))
    is_of_rig = bool(in_columns & vocabulary.READINGS) and not reynolds
    return routes or [Route((), (*rate, *loss, *of_rig) if is_of_rig else (), is_of_rig)]


def columns_in_use(
    survey: Survey, columns: Sequence[Column], route: Route, settings: ReadSettings, fluid: str
) -> list[Column]:
    """Those of the route, less any that a flag replaces, or that has no unit and is not needed."""
    flagged = set(settings.stated) | ({"fluid"} & set(settings.given))
    known = {column.role for column in columns if column.role in vocabulary.TEXT_ROLES} | flagged
    known |= {c.role for c in columns if c.role != IGNORE and has_unit(survey, c)}
    labelled = {each.role for each in survey.table.statements if each.unit}

    def is_used(column: Column) -> bool:
        role = column.role
        if column.is_mapped or role in route.needed or role in vocabulary.READINGS:
            return True
        if role in ("temperature", "density", "viscosity"):
            if column.name.fluid not in ("", fluid_key(fluid)):
                return False
        elif role == "pressure" and not is_gas(fluid) and "fluid" not in known:
            return False
        if has_unit(survey, column):
            return True
        if not route.has_rate:  # Re and λ need nothing else
            return False
        if role in ("density", "viscosity"):
            return "temperature" not in known | labelled
        is_idle = role == "temperature" and {"density", "viscosity"} <= known
        is_of_rig = role in ("diameter", "length", "temperature") or bool(ROLES[role].goes_with)
        return is_of_rig and role not in labelled and not is_idle

    roles = [role for role in (*route.needed, *route.optional, "time") if role not in flagged]
    return [c for role in roles for c in columns if c.role == role and is_used(c)]
