"""Recognise the columns that describe a main, and read a register of mains.

A register is a table with a row for each main, which gives its name, its material, its year of
installation and perhaps its bore. The sheet of a survey has the same columns beside its readings.
"""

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

# Each role of a column maps to the words that describe it in messages.
REGISTER_ROLES = {
    "main": "the main's name",
    "material": "its material",
    "laid": "its year of installation",
    "tested": "the year of a test",
}
# This matches a year from 1800 to 2199 that is not part of a longer number.
_YEAR = re.compile(r"(?<!\d)(?:1[89]|2[01])\d\d(?!\d)")


def find_columns(headers: Sequence[str], stated_roles: Mapping[str, str]) -> dict[str, str]:
    """Find which header has each of `REGISTER_ROLES`.

    Args:
        headers: The table's headers.
        stated_roles: The roles that the user gave, by header. They take precedence over the roles
            that the headers' words suggest.

    Returns:
        The header for each role. A role that no header has is absent.

    Raises:
        InputError: If several headers suggest the same role, and the user has not chosen one.
    """
    header_by_role = {role: header for header, role in stated_roles.items() if header in headers}
    header_by_role = {
        role: header for role, header in header_by_role.items() if role in REGISTER_ROLES
    }
    unnamed = [header for header in headers if header not in stated_roles]
    keys = [key_of(re.sub(r"\s*[(\[].*", "", header), "register") for header in unnamed]
    # A bare "ID" or "Name" is taken as the main's name only if no other column has that role.
    for role, key in (*zip(REGISTER_ROLES, REGISTER_ROLES, strict=True), ("main", "name")):
        matches = [header for header, each in zip(unnamed, keys, strict=True) if each == key]
        if role not in header_by_role and len(matches) > 1:
            raise InputError(
                f"{join([repr(each) for each in matches])} could each be {REGISTER_ROLES[role]}. "
                f'Say which, as in --column "{matches[0]}={role}".'
            )
        if matches:
            header_by_role.setdefault(role, matches[0])
    return header_by_role


def require_columns(header_by_role: Mapping[str, str], headers: Sequence[str], *roles: str) -> None:
    """Refuse a table that lacks a column for any of some roles.

    Args:
        header_by_role: The columns that `find_columns` found.
        headers: All the table's headers, for the error message.
        *roles: The roles that are required.

    Raises:
        InputError: If no column has one of the roles.
    """
    for role in roles:
        if role not in header_by_role:
            raise InputError(
                f"no column gives {REGISTER_ROLES[role]}. The columns are: "
                f'{some([*filter(None, headers)], 20)}. Name it with --column "HEADER={role}".'
            )


def year_in(text: object) -> int | None:
    """Find the year in a cell such as "1975", "c. 1975" or "12/03/1975".

    Args:
        text: The cell's content, which is converted to text.

    Returns:
        The year, or None unless the cell has exactly one distinct year from 1800 to 2199.
    """
    # A spreadsheet may show a year with a thousands separator, as in 1,975.
    plain = re.sub(r"^(\d)[,.\s'](\d{3})$", r"\1\2", str(text))
    years = set(_YEAR.findall(plain))
    return int(years.pop()) if len(years) == 1 else None


@dataclass(frozen=True)
class Register:
    """The mains to forecast for, in the order of their table.

    Attributes:
        records: The table as it was read, with all its columns.
        mains: Each main's name.
        materials: Each main's material, as the table spells it.
        laid: Each main's year of installation.
        diameter: Each main's bore (m), or NaN where no positive bore is given.
    """

    records: Records
    mains: list[str]
    materials: list[str]
    laid: Floats
    diameter: Floats


def read_register(
    source: Data, stated_roles: Mapping[str, str], encoding: str | None, decimal: str | None
) -> Register:
    """Read a table with each main's name, material, year of installation and perhaps its bore.

    Args:
        source: The path of the table, or a DataFrame.
        stated_roles: The roles that the user gave, by header.
        encoding: The text file's encoding, or None to detect it.
        decimal: The decimal mark of the bores, or None to detect it.

    Returns:
        The register.

    Raises:
        InputError: If the table cannot be read, lacks a required column or lists no main; if a main
            has no year; or if the column of bores has no unit.
    """

    def is_header(cells: list[str]) -> bool:
        return len(find_columns(cells, stated_roles)) > 1

    records = read_records(source, is_header, encoding)
    with errors_about(records.name):
        headers = records.headers if any(records.headers) else records.cells[0].tolist()
        require_columns(
            header_by_role := find_columns(records.headers, stated_roles),
            headers,
            "material",
            "laid",
        )
        require_columns(header_by_role, headers, "main")
        if not len(records.lines):
            raise InputError("it lists no main.")
        bore_columns = [j for j, h in enumerate(headers) if read_header(h).role == "diameter"][:1]
        records, units = records.below_heading([read_header(h).unit for h in headers], bore_columns)
        mains, materials, laid = (
            records.column(headers.index(header_by_role[role])).tolist()
            for role in ("main", "material", "laid")
        )
        years = np.array([*map(year_in, laid)], float)
        if (lacking := np.flatnonzero(np.isnan(years))).size:
            names = some([f"{mains[row]} (line {records.lines[row]})" for row in lacking])
            raise InputError(f'"{header_by_role["laid"]}" has no year of four digits for {names}.')
        diameter = np.full(len(mains), np.nan)
        for column in bore_columns:
            if not (unit := parse_unit(units[column], ("length",))):
                raise InputError(f'"{headers[column]}" needs a unit, as in "Diameter (mm)".')
            diameter = records.numbers([column], decimal)[0][column] * unit.factor
    return Register(records, mains, materials, years, np.where(diameter > 0, diameter, np.nan))
