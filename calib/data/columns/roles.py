"""Give each column of a table its role and its unit."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from calib.data.columns.numbers import is_number
from calib.data.columns.units import DIMENSIONS, Unit, fold, parse_unit
from calib.data.columns.vocabulary import ALIASES, ROLES, TEXT_ROLES, bare, recognise
from calib.data.tables.layout import Table
from calib.errors import InputError

FRICTIONS = (
    "friction_factor",
    "fanning",
    "100_friction_factor",
    "lg_friction_factor",
    "lg_100_friction_factor",
)
# Each list in order of preference: a sheet often holds columns computed from the readings.
_RATES = (("flow",), ("speed",))
_LOSSES = (("head_loss",), ("pressure_1", "pressure_2"), ("gradient",))
_FLUID = ("temperature", "density", "viscosity")


@dataclass(frozen=True)
class Column:
    """A column in use. `written` is its unit's text; `unit` is None where it has no dimension."""

    index: int
    role: str
    written: str
    unit: Unit | None = None


def find_column(table: Table, name: str) -> int | None:
    """The column with this header, or this header less its unit, or this number from 1."""
    wanted = fold(name)
    for spell in (str.strip, fold, lambda header: fold(re.split(r"[(\[,]", header)[0])):
        found = [i for i, h in enumerate(table.headers) if h and spell(h) in (name, wanted)]
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise InputError(f"columns {numbers} are both {name!r}. Name one by its number.")
        if found:
            return found[0]
    return int(name) - 1 if name.isdecimal() and 0 < int(name) <= len(table.headers) else None


def list_columns(table: Table) -> str:
    used = [i for i, header in enumerate(table.headers) if header or table.cells[0, i]]
    return ", ".join(f'"{table.title(index)}"' for index in used)


def assign(
    table: Table, mapping: Mapping[str, str], stated: set[str], prefer: tuple[str, ...] = ()
) -> tuple[dict[str, Column], list[int]]:
    """The columns to use, by role, and those that hold times. `stated` roles came as flags."""
    mapped = _mapped(table, mapping)
    found: dict[str, list[Column]] = {}
    for column in mapped.values():
        found.setdefault(column.role, []).append(column)
    chosen = set(found)
    for index, header in enumerate(table.headers):
        if index not in mapped and (named := recognise(header)) and named[0] not in chosen:
            role, written = named
            if role == "temperature" and fold(table.units[index]) in ("s", "min", "h"):
                role = "time"
            found.setdefault(role, []).append(Column(index, role, written))

    columns = {}
    for role in _needed(table, set(found), {*chosen, *prefer}):
        if role in found and role not in stated:
            first, *others = found[role]
            if others and role not in TEXT_ROLES:
                raise InputError(
                    f'both "{table.title(first.index)}" and "{table.title(others[0].index)}" '
                    f'could be {role}. Drop one: --column "{table.title(others[0].index)}=ignore".'
                )
            columns[role] = _with_unit(table, first, first.index in mapped)
    return columns, [column.index for column in found.get("time", [])]


def _mapped(table: Table, mapping: Mapping[str, str]) -> dict[int, Column]:
    mapped = {}
    for name, meaning in mapping.items():
        if (index := find_column(table, name)) is None:
            raise InputError(f"--column: no column is {name!r}. There are: {list_columns(table)}.")
        role, _, written = (part.strip() for part in meaning.partition(":"))
        role = role.lower().replace("-", "_").replace(" ", "_")
        role = ALIASES.get(role, role)
        if role not in ROLES and role != "ignore":
            raise InputError(
                f'--column "{name}={meaning}": the form is COLUMN=ROLE:UNIT, where ROLE is one of '
                f"{', '.join(sorted([*ROLES, *ALIASES]))}, or ignore."
            )
        if written and role != "time" and not (role in ROLES and ROLES[role].dimensions):
            raise InputError(f'--column "{name}={meaning}": {role} takes no unit.')
        if not written and role in ROLES:
            written = _unit_in_header(table.headers[index], role)
        mapped[index] = Column(index, role, written)
    return mapped


def _unit_in_header(header: str, role: str) -> str:
    if (named := recognise(header)) and named[1]:
        return named[1]
    tail = re.search(r"[(\[,]([^(\[,]*)$", header)
    return bare(tail[1]) if tail and parse_unit(bare(tail[1]), ROLES[role].dimensions) else ""


def _needed(table: Table, present: set[str], chosen: set[str]) -> list[str]:
    """The roles that make a measurement, or an error that says what is missing."""

    def pick(options: tuple[tuple[str, ...], ...]) -> list[str]:
        whole = [option for option in options if present.issuperset(option)]
        return list(next((o for o in whole if chosen.intersection(o)), whole[0] if whole else ()))

    rate, loss = pick(_RATES), pick(_LOSSES)
    friction = pick(tuple((role,) for role in FRICTIONS))
    reynolds = pick((("reynolds",), ("lg_reynolds",)))
    common = ["diameter", "k_r", "series"]
    if rate and loss and not chosen.intersection(friction):
        heights = ["height_1", "height_2"] if "pressure_1" in loss else []
        return [*rate, *loss, *heights, *common, *_FLUID, *(["length"] * (loss != ["gradient"]))]
    if friction:
        if reynolds or not rate:
            return [*reynolds, *friction, *common]
        return [*rate, *friction, *common, *_FLUID]

    # Suggest a flag for each missing role, on the columns of numbers that have none yet.
    if reynolds:
        wanted = ["friction_factor"]
    elif table.headers[:2] == ["X", "Y"]:
        wanted = ["lg_reynolds", "lg_100_friction_factor"]
    else:
        wanted = ["flow:m3/h"] * (not rate) + ["head_loss:m"] * (not loss)
    spare = [
        table.title(index)
        for index, header in enumerate(table.headers)
        if not recognise(header) and any(map(is_number, table.cells[:20, index].tolist()))
    ]
    flags = [f'--column "{n}={r}"' for n, r in zip([*spare, "NAME", "NAME"], wanted, strict=False)]
    raise InputError(
        f"no column is recognised as {' or '.join(role.split(':')[0] for role in wanted)} among "
        f"{list_columns(table)}. Say which is which, with the units that they really have, as in: "
        f"{' '.join(flags)}. Other roles are speed, pressure_drop, gradient, pressure_1, "
        "pressure_2, reynolds and friction_factor."
    )


def _with_unit(table: Table, column: Column, mapped: bool) -> Column:
    dimensions = ROLES[column.role].dimensions
    if not dimensions:
        return column
    title, below = table.title(column.index), table.units[column.index]
    written = column.written or below
    example = "mm" if column.role in ("diameter", "k_r") else DIMENSIONS[dimensions[0]][1]
    flag = f'--column "{title}={column.role}:{example}"'
    if not written:
        raise InputError(f'column "{title}" has no unit. Give the one that it has, as in: {flag}')
    if (unit := parse_unit(written, dimensions)) is None:
        raise InputError(
            f'column "{title}": {written!r} is not a known unit of {" or ".join(dimensions)}. '
            f"Give the unit, as in: {flag}"
        )
    if not mapped and below and parse_unit(below, dimensions) not in (None, unit):
        raise InputError(f'column "{title}" has two units, {written} and {below}. Choose: {flag}')
    if not mapped and "год" in fold(written) and "расход" in fold(title):
        raise InputError(
            f'column "{title}": год is a year in Russian and an hour in Ukrainian. Choose: {flag}'
        )
    return Column(column.index, column.role, written, unit)
