"""The columns that say which main a row is of, and a register of mains to forecast for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calib._words import join, some
from calib.data.columns.names import key_of
from calib.data.columns.units import parse_unit
from calib.data.columns.vocabulary import read_header
from calib.data.tables.files import Data
from calib.data.tables.records import Records, read_records
from calib.errors import InputError, errors_about
from calib.laws.law import Floats

REGISTER_ROLES = {
    "main": "the main's name",
    "material": "its material",
    "laid": "its year of installation",
    "tested": "the year of a test",
}
_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)")


def find_columns(headers: Sequence[str], named: Mapping[str, str]) -> dict[str, str]:
    """Return the header that has each of `REGISTER_ROLES`, of those that any has.

    Args:
        named: The roles that the user gave, by header. They outrank the headers' own words.
    """
    found = {role: header for header, role in named.items() if header in headers}
    found = {role: header for role, header in found.items() if role in REGISTER_ROLES}
    unnamed = [header for header in headers if header not in named]
    keys = [key_of(re.sub(r"\s*[(\[].*", "", header), "register") for header in unnamed]
    # A bare "ID" or "Name" is the main's only if no column is more plainly that.
    for role, key in (*zip(REGISTER_ROLES, REGISTER_ROLES, strict=True), ("main", "name")):
        own = [header for header, each in zip(unnamed, keys, strict=True) if each == key]
        if role not in found and len(own) > 1:
            raise InputError(
                f"{join([repr(each) for each in own])} could each be {REGISTER_ROLES[role]}. "
                f'Say which, as in --column "{own[0]}={role}".'
            )
        if own:
            found.setdefault(role, own[0])
    return found


def require_columns(found: Mapping[str, str], headers: Sequence[str], *roles: str) -> None:
    """Refuse a table that lacks a column of one of these roles."""
    for role in roles:
        if role not in found:
            raise InputError(
                f"no column gives {REGISTER_ROLES[role]}. The columns are: "
                f'{some([*filter(None, headers)], 20)}. Name it with --column "HEADER={role}".'
            )


def year_in(text: object) -> int | None:
    """Return the year of a cell such as "1975", "c. 1975" or "12/03/1975", if it has just one."""
    plain = re.sub(r"^(\d)[,.\s'](\d{3})$", r"\1\2", str(text))  # a sheet may show it as 1,975
    years = set(_YEAR.findall(plain))
    return int(years.pop()) if len(years) == 1 else None


@dataclass(frozen=True)
class Register:
    """Mains, in the order of their table. A `diameter` (m) is NaN where it is not given."""

    records: Records
    mains: list[str]
    materials: list[str]
    laid: Floats
    diameter: Floats


def read_register(
    source: Data, named: Mapping[str, str], encoding: str | None, decimal: str | None
) -> Register:
    """Read a table with a row for each main: its name, material, year laid and perhaps its bore."""

    def is_header(cells: list[str]) -> bool:
        return len(find_columns(cells, named)) > 1

    records = read_records(source, is_header, encoding)
    with errors_about(records.name):
        headers = records.headers if any(records.headers) else records.cells[0].tolist()
        require_columns(found := find_columns(records.headers, named), headers, "material", "laid")
        require_columns(found, headers, "main")
        if not len(records.lines):
            raise InputError("it lists no main.")
        bores = [j for j, h in enumerate(headers) if read_header(h).role == "diameter"][:1]
        records, units = records.below_heading([read_header(h).unit for h in headers], bores)
        mains, materials, laid = (
            records.column(headers.index(found[role])).tolist()
            for role in ("main", "material", "laid")
        )
        years = np.array([*map(year_in, laid)], float)
        if (lacking := np.flatnonzero(np.isnan(years))).size:
            names = some([f"{mains[row]} (line {records.lines[row]})" for row in lacking])
            raise InputError(f'"{found["laid"]}" has no year of four digits for {names}.')
        diameter = np.full(len(mains), np.nan)
        for column in bores:
            if not (unit := parse_unit(units[column], ("length",))):
                raise InputError(f'"{headers[column]}" needs a unit, as in "Diameter (mm)".')
            diameter = records.numbers([column], decimal)[0][column] * unit.factor
    return Register(records, mains, materials, years, np.where(diameter > 0, diameter, np.nan))
