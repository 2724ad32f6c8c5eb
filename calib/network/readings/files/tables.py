"""Finding the tables of readings in a file, of any shape."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from calib.data.columns.numbers import is_number
from calib.data.tables.files import Data
from calib.data.tables.records import Records, read_all_records
from calib.errors import errors_about
from calib.network.model.layout import Layout, some
from calib.network.readings.files.headers import KINDS, role_of
from calib.network.readings.files.hydrants import is_hydrant_sheet, read_hydrants
from calib.network.readings.files.long import is_long, read_long
from calib.network.readings.files.sources import LogFile, distinct
from calib.network.readings.files.wide import is_wide, read_wide, with_header
from calib.network.settings import LogSettings

Test = Callable[[str], bool]


def read_tables(
    data: Data, layout: Layout, settings: LogSettings, is_known: Test, is_name: Test
) -> list[LogFile]:
    """A source for each table, on any sheet.

    Args:
        is_known: Whether the model or the sensors' file has a name.
        is_name: Whether a text could be a logger's name, since it is known or holds an ID.
    """
    tables = _find(data, settings, is_name)
    used = [records for records in tables if _has_readings(records, is_name)] or tables
    sources = []
    for records in map(_with_logger_column, used):
        sheet = records.place.rpartition("!")[0]
        owner = sheet if len(used) > 1 and sheet else Path(records.name).stem
        if len(used) > 1:
            records = replace(records, name=f"{records.name} ({records.place})")
        with errors_about(records.name):
            if is_hydrant_sheet(records.headers):
                sources.append(read_hydrants(records, layout, settings))
            elif is_long(records.headers):
                sources.append(read_long(records, layout, settings))
            else:
                sources.append(read_wide(records, layout, settings, is_known, owner))
    if others := [each.place for each in tables if each.place not in {kept.place for kept in used}]:
        sources[0].notes.append(f"{tables[0].name}: tables not used: {some(others)}.")
    return sources


def _find(data: Data, settings: LogSettings, is_name: Test) -> list[Records]:
    def is_named(cells: list[str]) -> bool:
        return is_hydrant_sheet(cells) or is_long(cells)

    def is_header(cells: list[str]) -> bool:
        return is_named(cells) or is_wide(cells, is_name)

    tables = read_all_records(data, is_header, settings.encoding, settings.sheet)
    if not any(tables[0].headers):
        return [with_header(tables[0])]
    # A title such as "Time,morning" passes for a wide table's header, and hides the real one.
    lines = (re.split("[\t;,|]", "\t".join(row)) for row in tables[0].cells[:30].tolist())
    if not is_named(tables[0].headers) and any(map(is_named, lines)):
        return read_all_records(data, is_named, settings.encoding, settings.sheet)
    return tables


def _with_logger_column(records: Records) -> Records:
    """Beside a column "value" and times that repeat, a column of names is the loggers'."""
    roles = [role_of(header)[0] for header in records.headers]
    if is_long(records.headers) or roles.count("value") != 1 or "time" not in roles:
        return records
    times = records.cells[:, [role in ("date", "time") for role in roles]]
    if len({*map(tuple, times.tolist())}) > 0.75 * len(times):
        return records
    for j, (role, cell) in enumerate(zip(roles, records.cells[:1].ravel().tolist(), strict=False)):
        if not role and cell and not is_number(cell) and len(distinct(records.cells[:, j])[1]) > 1:
            return replace(
                records, headers=[*records.headers[:j], "logger", *records.headers[j + 1 :]]
            )
    return records


def _has_readings(records: Records, is_name: Test) -> bool:
    """A sheet of notes may have a column of dates too."""
    headers = filter(None, records.headers)
    return any(role_of(h)[0] in ("value", *KINDS) or is_name(h) for h in headers)
