"""Finding the tables of readings in the files, and pairing each channel with a sensor.

A channel's sensor comes from the sensors' file if that names the channel. Otherwise a channel that
is named by an ID of the model, and whose quantity is stated, needs no entry. For any other channel
a sensor is proposed, which is used only if the user accepts the proposal.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import filterfalse
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from calib._files import PathLike
from calib._words import some
from calib.data.columns.numbers import is_number
from calib.data.columns.units import fold
from calib.data.tables.files import Data
from calib.data.tables.records import Records, read_all_records
from calib.errors import InputError, errors_about
from calib.network.model.inp import InpFile, read_inp
from calib.network.model.layout import Layout
from calib.network.readings.channels import (
    AT_LINKS,
    KINDS,
    Channel,
    LogFile,
    distinct,
    read_epanet,
    role_of,
)
from calib.network.readings.files.hydrants import is_hydrant_sheet, read_hydrants
from calib.network.readings.files.long import is_long, read_long
from calib.network.readings.files.wide import is_wide, read_wide, with_header
from calib.network.readings.propose import Proposer, stated_unit
from calib.network.readings.sensors import ALWAYS_DRIVE, Sensor, read_sensors
from calib.network.settings import LogSettings, Wide
from calib.predict import FitWarning

# A predicate on a name.
Test = Callable[[str], bool]

# A table, or a mapping of "pressure", "head" or "flow" to one of EPANET's calibration files.
Given: TypeAlias = Data | Mapping[str, PathLike]
# In place of a sensors' file, this word accepts the proposed map.
PROPOSED = "proposed"


def read_model(model: PathLike, given: Given | Sequence[Given], settings: LogSettings) -> InpFile:
    """Read a model, with its IDs spelled as the readings and the sensors' file spell them.

    Args:
        model: The INP file.
        given: The readings: a table, a mapping of quantities to EPANET's calibration files, or a
            list of either.
        settings: The user's settings for reading the files.

    Returns:
        The model's file. Unless it is in UTF-8 or in the stated encoding, it gets the code page in
        which the tables name most of its IDs.

    Raises:
        InputError: If the model or a table cannot be read.
    """
    inp = read_inp(model, settings.encoding)
    if inp.encoding in ("utf-8", settings.encoding):
        return inp
    tables = [
        records
        for each in _listed(given)
        if not isinstance(each, Mapping)
        for records in _find_tables(each, settings, lambda _: False)
    ]
    if settings.sensors is not None and not _accepts_proposal(settings):
        tables += read_all_records(settings.sensors, lambda _: False, settings.encoding)
    cells = {cell for each in tables for cell in (*each.headers, *each.cells.ravel().tolist())}
    return inp.spelled_as_in("\n".join(filterfalse(str.isascii, cells)))


def _listed(given: Given | Sequence[Given]) -> Sequence[Given]:
    """Return the readings as a sequence, even if only one source was given."""
    return [given] if isinstance(given, str | os.PathLike | pd.DataFrame | Mapping) else given


def read_tables(
    data: Data, layout: Layout, settings: LogSettings, is_known: Test, is_name: Test
) -> list[LogFile]:
    """Read every table of readings in a file, on any sheet.

    A table may be a sheet of hydrant tests, a long table with one reading a row, or a wide table
    with a column for each logger.

    Args:
        data: The file or the DataFrame.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.
        is_known: Tells whether a name is in the model or in the sensors' file.
        is_name: Tells whether a text could be a logger's name, since it is known or contains an ID.

    Returns:
        One source for each table that has readings. Any other tables are named in a note.

    Raises:
        InputError: If a table cannot be understood.
    """
    tables = _find_tables(data, settings, is_name)
    used = [records for records in tables if _has_readings(records, is_name)] or tables
    sources = []
    for records in map(_with_logger_column, used):
        sheet = records.place.rpartition("!")[0]
        default_name = sheet if len(used) > 1 and sheet else Path(records.name).stem
        if len(used) > 1:
            records = replace(records, name=f"{records.name} ({records.place})")
        with errors_about(records.name):
            if is_hydrant_sheet(records.headers):
                sources.append(read_hydrants(records, layout, settings))
            elif is_long(records.headers):
                sources.append(read_long(records, layout, settings))
            else:
                sources.append(read_wide(records, layout, settings, is_known, default_name))
    if others := [
        each.place for each in tables if each.place not in {used_table.place for used_table in used}
    ]:
        sources[0].notes.append(f"{tables[0].name}: tables not used: {some(others)}.")
    return sources


def _find_tables(data: Data, settings: LogSettings, is_name: Test) -> list[Records]:
    """Return the tables in a file, each under a header of one of the three known forms."""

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
    """Give the header "logger" to a column of names, beside "value" and times that repeat."""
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
    """Return whether a header names a quantity or a logger. A sheet of notes may have dates too."""
    headers = filter(None, records.headers)
    return any(role_of(h)[0] in ("value", *KINDS) or is_name(h) for h in headers)


class UnmappedLoggers(InputError):
    """The error that the readings name loggers which the settings do not place in the model.

    Args:
        sensors: The proposed sensor for each of those loggers.

    Attributes:
        sensors: The proposed map.
        wide: The value of --wide that would do as well as the map, or "".
        summary: The message without its advice.
    """

    def __init__(self, sensors: Sequence[Sensor]) -> None:
        self.sensors, self.wide = tuple(sensors), _as_wide(sensors)
        names, placed = some([s.name for s in sensors], 3), [s for s in sensors if s.id]
        self.summary = f"The loggers {names} need a sensors' map."
        advice = "Write it with `calib network sensors`, check it, and give it as --sensors."
        if self.wide:
            self.summary = f"The columns {names} are IDs, but nothing says what they hold."
            advice = f'Say it, as in --wide "{self.wide}".'
        elif placed:
            kinds = [
                next(s for s in placed if s.kind == k)
                for k in dict.fromkeys(s.kind for s in placed)
            ]
            named = "; ".join(map(_describe_sensor, kinds))
            if len(kinds) < len(placed):
                named += "; and so on"
            self.summary += f" One is proposed for {len(placed)} of the {len(sensors)}: {named}."
            advice += f" Or accept it as it is, with --sensors {PROPOSED}."
        super().__init__(f"{self.summary} {advice}")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.sensors,)


@dataclass(frozen=True)
class Pair:
    """A channel with the sensor that it belongs to.

    Attributes:
        source: The file that holds the channel.
        channel: The values as they are written.
        sensor: Where in the model the values were measured, and what they are.
    """

    source: LogFile
    channel: Channel
    sensor: Sensor


@dataclass(frozen=True)
class Matched:
    """The result of matching the channels to sensors.

    Attributes:
        sources: The files that were read, with the sensors' file last if there is one.
        pairs: The channels that are used, each with its sensor. A channel may have several sensors.
        warnings: The files' warnings, and the warnings of loggers that are unused or missing.
    """

    sources: list[LogFile]
    pairs: list[Pair]
    warnings: list[FitWarning]


def propose_sensors(
    given: Given | Sequence[Given], layout: Layout, settings: LogSettings | None = None
) -> list[Sensor]:
    """Propose a row of a sensors' file for each logger in the readings, for the user to check.

    Args:
        given: The readings: a table, a mapping of quantities to EPANET's calibration files, or a
            list of either.
        layout: The model's nodes and links.
        settings: The settings for reading the files, or None for the defaults.

    Returns:
        The rows of `settings.sensors` unchanged, if there is such a file, and then a row for each
        other logger. A logger that cannot be placed has no ID. The `note` of a row that is inferred
        from a name says what the row rests on.

    Raises:
        InputError: If a file cannot be understood.
    """
    settings = settings or LogSettings()
    declared, _ = _declared(layout, settings)
    names = _by_name(declared)
    sources = _read_sources(given, layout, settings, names)
    channels = [channel for source in sources for channel in source.channels]
    proposer = Proposer(layout, settings.wide, channels)
    proposals: dict[tuple[str, str], Sensor] = {}
    for channel in channels:
        key = channel.name, channel.quantity
        if key not in proposals and not _belongs_to_test(channel) and not _rows_for(channel, names):
            proposals[key] = _sensor_from_id(channel, layout, settings) or proposer.propose(channel)
    return [*declared, *proposals.values()]


def match_sensors(given: Given | Sequence[Given], layout: Layout, settings: LogSettings) -> Matched:
    """Read the files, and pair each channel with its sensor.

    Args:
        given: The readings: a table, a mapping of quantities to EPANET's calibration files, or a
            list of either.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Returns:
        The files, the pairs and the warnings.

    Raises:
        UnmappedLoggers: If loggers need a sensors' file and there is none.
        InputError: If a file cannot be understood, or if the sensors' file contradicts the readings
            or places none of their loggers.
    """
    declared, sensors_file = _declared(layout, settings)
    names = _by_name(declared)
    sources = _read_sources(given, layout, settings, names)
    proposer = Proposer(layout, settings.wide, [c for source in sources for c in source.channels])
    pairs: list[Pair] = []
    proposals: dict[tuple[str, str], Sensor] = {}
    for source in sources:
        multi_quantity_names = _with_several_quantities(source)
        for channel in source.channels:
            rows = _rows_for(channel, names)
            # The name's other rows describe its other channels.
            if channel.name in multi_quantity_names:
                rows = [row for row in rows if _agrees(row.kind, channel)]
            if rows:
                sensors = [_completed(row, channel, settings.wide) for row in rows if row.id]
            elif sensor := _sensor_from_id(channel, layout, settings):
                sensors = [sensor]
            elif channel.by_id and channel.quantity and not _are_logger_names(source, proposer):
                # The ID is not in the model. `targets.locate` refuses it later.
                sensors = [Sensor(channel.name, channel.name, channel.quantity)]
            else:
                key = channel.name, channel.quantity
                proposals[key] = proposals.get(key) or proposer.propose(channel)
                sensors = [proposals[key]] if _accepts_proposal(settings) else []
            pairs += [Pair(source, channel, sensor) for sensor in sensors if sensor.id]
    placed = [sensor for sensor in proposals.values() if sensor.id]
    if proposals and (not pairs or (placed and settings.sensors is None)):
        if sensors_file:
            raise InputError(
                f"{sensors_file[0].name} gives an ID to none of the loggers in the readings: "
                f"{some([name for name, _ in proposals])}."
            )
        raise UnmappedLoggers(list(proposals.values()))
    if placed and _accepts_proposal(settings):
        guessed = dict.fromkeys(f"{s.kind} in {s.unit}" for s in placed if s.is_guessed)
        sources[0].notes.append(
            f"The proposed map is used for {len(placed)} loggers."
            + (f" It guesses: {', '.join(guessed)}." if guessed else "")
        )
    used = {(pair.channel.name, pair.channel.quantity) for pair in pairs}
    unused = [
        f"{name} {quantity}".strip() for name, quantity in proposals if (name, quantity) not in used
    ]
    warnings = [
        *(w for s in sources for w in s.warnings),
        *_about_unmatched(pairs, unused, declared),
    ]
    return Matched([*sources, *sensors_file], pairs, warnings)


def _accepts_proposal(settings: LogSettings) -> bool:
    """Return whether the user accepts the proposed map in place of a sensors' file."""
    return isinstance(settings.sensors, str) and settings.sensors == PROPOSED


def _declared(layout: Layout, settings: LogSettings) -> tuple[list[Sensor], list[LogFile]]:
    """Return the rows of the sensors' file and a list of that one file, or two empty lists."""
    if settings.sensors is None or _accepts_proposal(settings):
        return [], []
    sensors, source = read_sensors(settings.sensors, layout, settings.encoding)
    return sensors, [source]


def _key(name: str) -> str:
    """Return a spelling of a name under which P_J12 and "p j12" are the same."""
    return " ".join(fold(name).replace("_", " ").split())


def _by_name(sensors: Sequence[Sensor]) -> dict[str, list[Sensor]]:
    """Group the sensors by the `_key` of their names, and refuse a row that is there twice."""
    names: dict[str, list[Sensor]] = {}
    for sensor in sensors:
        namesakes = names.setdefault(_key(sensor.name), [])
        for other in namesakes:
            identity = other.name, other.kind, other.drives
            if sensor.id and other.id and identity == (sensor.name, sensor.kind, sensor.drives):
                raise InputError(f"{sensor.where}: {sensor.name} is in {other.where} already.")
        namesakes.append(sensor)
    return names


def _read_sources(
    given: Given | Sequence[Given],
    layout: Layout,
    settings: LogSettings,
    names: Mapping[str, object],
) -> list[LogFile]:
    """Read all the files of readings. A table that is given twice is used only once.

    Args:
        given: The readings: a table, a mapping of quantities to EPANET's calibration files, or a
            list of either.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.
        names: The rows of the sensors' file, by the `_key` of their names.

    Returns:
        One source for each table or calibration file.
    """
    proposer = Proposer(layout)

    def is_known(name: str) -> bool:
        return name in layout.nodes or name in layout.links or _key(name) in names

    def is_name(name: str) -> bool:
        return is_known(name) or proposer.holds_an_id(name)

    sources: list[LogFile] = []
    for each in _listed(given):
        if isinstance(each, Mapping):
            sources += [read_epanet(p, kind, layout, settings.encoding) for kind, p in each.items()]
        else:
            tables = read_tables(each, layout, settings, is_known, is_name)
            earlier = (
                s for s in sources for table in tables if s.sha256 and s.sha256 == table.sha256
            )
            # A second copy would be mistaken for new evidence.
            if first := next(earlier, None):
                first.notes.append(f"{first.name} was given twice, and counts once.")
            else:
                sources += tables
    # Every sheet numbers its tests from 1, and those of two sheets are not one test.
    sheets = [s for s in sources if any(channel.quantity == "drop" for channel in s.channels)]
    for sheet in sheets if len(sources) > 1 else ():
        sheet.channels = [replace(c, cases=c.cases + f" of {sheet.name}") for c in sheet.channels]
    return sources


def _belongs_to_test(channel: Channel) -> bool:
    """Return whether a channel describes a hydrant test, and so has an ID and no logger."""
    return channel.is_of_test or channel.quantity == "demand"


def _rows_for(channel: Channel, names: Mapping[str, list[Sensor]]) -> list[Sensor]:
    """Return a channel's rows of the sensors' file, preferring any that spell its name exactly."""
    rows = names.get(_key(channel.name), []) if not _belongs_to_test(channel) else []
    return [row for row in rows if row.name == channel.name] or rows


def _with_several_quantities(source: LogFile) -> set[str]:
    """Return the names under which a file has more than one quantity, apart from demands."""
    quantities: dict[str, set[str]] = {}
    for channel in source.channels:
        quantities.setdefault(channel.name, set()).add(channel.quantity)
    return {name for name, logged in quantities.items() if len(logged - {"demand"}) > 1}


def _agrees(kind: str, channel: Channel) -> bool:
    """Return whether a sensor's kind is consistent with the quantity that a channel states."""
    return not kind or channel.quantity in ("", "flow" if kind == "inflow" else kind)


def _completed(row: Sensor, channel: Channel, wide: Wide | None) -> Sensor:
    """Fill in a row's missing kind and unit from the readings, and refuse a contradiction."""
    if not (kind := row.kind or channel.quantity or (wide.kind if wide else "")):
        raise InputError(f"{row.where}: say what {row.name} reads, in the column kind.")
    if not _agrees(kind, channel) and kind not in ALWAYS_DRIVE:
        raise InputError(
            f"{row.where}: {row.name} is a {kind} here, but logged as a {channel.quantity}."
        )
    return replace(row, kind=kind, unit=row.unit or stated_unit(channel, kind, wide))


def _sensor_from_id(channel: Channel, layout: Layout, settings: LogSettings) -> Sensor | None:
    """Return the sensor of a channel that is named by an ID and has a stated kind, or else None."""
    wide = settings.wide
    kind = channel.quantity or (wide.kind if wide else "")
    known, element = layout.links if kind in AT_LINKS else layout.nodes, channel.name
    # Exports often change the capitals of an ID.
    if kind and element not in known and not channel.by_id:
        alike = [name for name in known if name.lower() == element.lower()]
        element = alike[0] if len(alike) == 1 else element
    if not kind or element not in known:
        return None
    drives = channel.drives or kind in ALWAYS_DRIVE
    return Sensor(channel.name, element, kind, stated_unit(channel, kind, wide), drives=drives)


def _are_logger_names(source: LogFile, proposer: Proposer) -> bool:
    """Return whether a column of IDs holds loggers' names, rather than a mistyped ID."""
    names, layout = {channel.name for channel in source.channels}, proposer.layout
    if any(name in layout.nodes or name in layout.links for name in names):
        return False
    return any(map(proposer.holds_an_id, names))


def _about_unmatched(
    pairs: Sequence[Pair], unused: Sequence[str], declared: Sequence[Sensor]
) -> Iterator[FitWarning]:
    """Warn of loggers that are only in the readings, or only in the sensors' file."""
    used = {pair.sensor.name for pair in pairs}
    if unused:
        yield FitWarning(
            "unused_logger",
            f"Not used, having no ID: {some(unused, 10)}. A row in the sensors' file places a "
            "logger, and one with no ID says that it is not wanted.",
        )
    if absent := [sensor for sensor in declared if sensor.id and sensor.name not in used]:
        names = some([sensor.name for sensor in absent], 10)
        message = f"In the sensors' file but not in the readings: {names}."
        if any(sensor.drives for sensor in absent):
            message += " The model's own boundaries are used instead."
        yield FitWarning("missing_logger", message)


def _as_wide(sensors: Sequence[Sensor]) -> str:
    """Return the value of --wide that does as well as this map, or "" if there is none."""
    kinds = {f"{sensor.kind}:{sensor.unit}" for sensor in sensors}
    plain = all(sensor.name == sensor.id and not sensor.drives for sensor in sensors)
    return kinds.pop() if plain and len(kinds) == 1 else ""


def _describe_sensor(sensor: Sensor) -> str:
    """Describe a proposed sensor for a message, as in "P_J12 as the pressure (bar) of J12"."""
    unit = f" ({sensor.unit})" if sensor.unit else ""
    role = ", driving the model" if sensor.drives else ""
    return f"{sensor.name} as the {sensor.kind}{unit} of {sensor.id}{role}"
