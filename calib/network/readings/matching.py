"""Finding the tables of readings in the files, and pairing each channel with a sensor."""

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

Test = Callable[[str], bool]

# A table, or a mapping of "pressure", "head" or "flow" to one of EPANET's calibration files.
Given: TypeAlias = Data | Mapping[str, PathLike]
PROPOSED = "proposed"  # in place of a sensors' file


def read_model(model: PathLike, given: Given | Sequence[Given], settings: LogSettings) -> InpFile:
    """Read a model, with its IDs spelled as the readings and the sensors' file spell them."""
    inp = read_inp(model, settings.encoding)
    if inp.encoding in ("utf-8", settings.encoding):
        return inp
    tables = [
        records
        for each in _listed(given)
        if not isinstance(each, Mapping)
        for records in _find(each, settings, lambda _: False)
    ]
    if settings.sensors is not None and not _accepts_proposal(settings):
        tables += read_all_records(settings.sensors, lambda _: False, settings.encoding)
    cells = {cell for each in tables for cell in (*each.headers, *each.cells.ravel().tolist())}
    return inp.spelled_as_in("\n".join(filterfalse(str.isascii, cells)))


def _listed(given: Given | Sequence[Given]) -> Sequence[Given]:
    return [given] if isinstance(given, str | os.PathLike | pd.DataFrame | Mapping) else given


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


class UnmappedLoggers(InputError):
    """The readings name loggers that the settings do not place. `sensors` is the proposed map.

    `summary` is the message without its advice, and `wide` the --wide that would do, if any.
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
            named = "; ".join(map(_described, kinds))
            if len(kinds) < len(placed):
                named += "; and so on"
            self.summary += f" One is proposed for {len(placed)} of the {len(sensors)}: {named}."
            advice += f" Or accept it as it is, with --sensors {PROPOSED}."
        super().__init__(f"{self.summary} {advice}")

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.sensors,)


@dataclass(frozen=True)
class Pair:
    source: LogFile
    channel: Channel
    sensor: Sensor


@dataclass(frozen=True)
class Matched:
    """The files, the sensors' own last, and the channels that are used."""

    sources: list[LogFile]
    pairs: list[Pair]
    warnings: list[FitWarning]


def propose_sensors(
    given: Given | Sequence[Given], layout: Layout, settings: LogSettings | None = None
) -> list[Sensor]:
    """A row of a sensors' file for each logger in the readings, to be checked and edited.

    A logger that cannot be placed gets a row with no ID, and each row's `note` says what it rests
    on. The rows of `settings.sensors`, if there is such a file, are kept as they are.
    """
    settings = settings or LogSettings()
    declared, _ = _declared(layout, settings)
    names = _by_name(declared)
    sources = _read_sources(given, layout, settings, names)
    channels = [channel for source in sources for channel in source.channels]
    proposer = Proposer(layout, settings.wide, channels)
    found: dict[tuple[str, str], Sensor] = {}
    for channel in channels:
        key = channel.name, channel.quantity
        if key not in found and not _is_of_a_test(channel) and not _rows_for(channel, names):
            found[key] = _as_named(channel, layout, settings) or proposer.propose(channel)
    return [*declared, *found.values()]


def match_sensors(given: Given | Sequence[Given], layout: Layout, settings: LogSettings) -> Matched:
    declared, own_file = _declared(layout, settings)
    names = _by_name(declared)
    sources = _read_sources(given, layout, settings, names)
    proposer = Proposer(layout, settings.wide, [c for source in sources for c in source.channels])
    pairs: list[Pair] = []
    proposals: dict[tuple[str, str], Sensor] = {}
    for source in sources:
        several = _with_several_quantities(source)
        for channel in source.channels:
            rows = _rows_for(channel, names)
            if channel.name in several:  # the other rows are about its other channels
                rows = [row for row in rows if _agrees(row.kind, channel)]
            if rows:
                sensors = [_completed(row, channel, settings.wide) for row in rows if row.id]
            elif sensor := _as_named(channel, layout, settings):
                sensors = [sensor]
            elif channel.by_id and channel.quantity and not _are_logger_names(source, proposer):
                sensors = [Sensor(channel.name, channel.name, channel.quantity)]  # refused later
            else:
                key = channel.name, channel.quantity
                proposals[key] = proposals.get(key) or proposer.propose(channel)
                sensors = [proposals[key]] if _accepts_proposal(settings) else []
            pairs += [Pair(source, channel, sensor) for sensor in sensors if sensor.id]
    placed = [sensor for sensor in proposals.values() if sensor.id]
    if proposals and (not pairs or (placed and settings.sensors is None)):
        if own_file:
            raise InputError(
                f"{own_file[0].name} gives an ID to none of the loggers in the readings: "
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
    warnings = [*(w for s in sources for w in s.warnings), *_unmatched(pairs, unused, declared)]
    return Matched([*sources, *own_file], pairs, warnings)


def _accepts_proposal(settings: LogSettings) -> bool:
    return isinstance(settings.sensors, str) and settings.sensors == PROPOSED


def _declared(layout: Layout, settings: LogSettings) -> tuple[list[Sensor], list[LogFile]]:
    if settings.sensors is None or _accepts_proposal(settings):
        return [], []
    sensors, source = read_sensors(settings.sensors, layout, settings.encoding)
    return sensors, [source]


def _key(name: str) -> str:
    """A spelling under which P_J12 and "p j12" are the same."""
    return " ".join(fold(name).replace("_", " ").split())


def _by_name(sensors: Sequence[Sensor]) -> dict[str, list[Sensor]]:
    names: dict[str, list[Sensor]] = {}
    for sensor in sensors:
        own = names.setdefault(_key(sensor.name), [])
        for other in own:
            alike = other.name, other.kind, other.drives
            if sensor.id and other.id and alike == (sensor.name, sensor.kind, sensor.drives):
                raise InputError(f"{sensor.where}: {sensor.name} is in {other.where} already.")
        own.append(sensor)
    return names


def _read_sources(
    given: Given | Sequence[Given],
    layout: Layout,
    settings: LogSettings,
    names: Mapping[str, object],
) -> list[LogFile]:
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
            if first := next(earlier, None):  # it would pass for new evidence
                first.notes.append(f"{first.name} was given twice, and counts once.")
            else:
                sources += tables
    # Every sheet numbers its tests from 1, and those of two sheets are not one test.
    sheets = [s for s in sources if any(channel.quantity == "drop" for channel in s.channels)]
    for sheet in sheets if len(sources) > 1 else ():
        sheet.channels = [replace(c, cases=c.cases + f" of {sheet.name}") for c in sheet.channels]
    return sources


def _is_of_a_test(channel: Channel) -> bool:
    """What describes a hydrant test is named by the model's IDs, and is no logger's."""
    return channel.is_of_test or channel.quantity == "demand"


def _rows_for(channel: Channel, names: Mapping[str, list[Sensor]]) -> list[Sensor]:
    """The exact spelling counts only where the sensors' file has a name in several."""
    rows = names.get(_key(channel.name), []) if not _is_of_a_test(channel) else []
    return [row for row in rows if row.name == channel.name] or rows


def _with_several_quantities(source: LogFile) -> set[str]:
    quantities: dict[str, set[str]] = {}
    for channel in source.channels:
        quantities.setdefault(channel.name, set()).add(channel.quantity)
    return {name for name, own in quantities.items() if len(own - {"demand"}) > 1}


def _agrees(kind: str, channel: Channel) -> bool:
    return not kind or channel.quantity in ("", "flow" if kind == "inflow" else kind)


def _completed(row: Sensor, channel: Channel, wide: Wide | None) -> Sensor:
    """A row of the sensors' file, with what it leaves unsaid taken from the readings."""
    if not (kind := row.kind or channel.quantity or (wide.kind if wide else "")):
        raise InputError(f"{row.where}: say what {row.name} reads, in the column kind.")
    if not _agrees(kind, channel) and kind not in ALWAYS_DRIVE:
        raise InputError(
            f"{row.where}: {row.name} is a {kind} here, but logged as a {channel.quantity}."
        )
    return replace(row, kind=kind, unit=row.unit or stated_unit(channel, kind, wide))


def _as_named(channel: Channel, layout: Layout, settings: LogSettings) -> Sensor | None:
    """The sensor of a channel that is named by its ID, and whose kind is stated."""
    wide = settings.wide
    kind = channel.quantity or (wide.kind if wide else "")
    known, element = layout.links if kind in AT_LINKS else layout.nodes, channel.name
    if kind and element not in known and not channel.by_id:  # exports change capitals
        alike = [name for name in known if name.lower() == element.lower()]
        element = alike[0] if len(alike) == 1 else element
    if not kind or element not in known:
        return None
    drives = channel.drives or kind in ALWAYS_DRIVE
    return Sensor(channel.name, element, kind, stated_unit(channel, kind, wide), drives=drives)


def _are_logger_names(source: LogFile, proposer: Proposer) -> bool:
    """Whether a column of IDs holds loggers' names instead, rather than a mistyped ID."""
    names, layout = {channel.name for channel in source.channels}, proposer.layout
    if any(name in layout.nodes or name in layout.links for name in names):
        return False
    return any(map(proposer.holds_an_id, names))


def _unmatched(
    pairs: Sequence[Pair], unused: Sequence[str], declared: Sequence[Sensor]
) -> Iterator[FitWarning]:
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
            message += " The model's own boundaries stand in."
        yield FitWarning("missing_logger", message)


def _as_wide(sensors: Sequence[Sensor]) -> str:
    """The --wide that does as well as this map, if there is one."""
    kinds = {f"{sensor.kind}:{sensor.unit}" for sensor in sensors}
    plain = all(sensor.name == sensor.id and not sensor.drives for sensor in sensors)
    return kinds.pop() if plain and len(kinds) == 1 else ""


def _described(sensor: Sensor) -> str:
    unit = f" ({sensor.unit})" if sensor.unit else ""
    role = ", driving the model" if sensor.drives else ""
    return f"{sensor.name} as the {sensor.kind}{unit} of {sensor.id}{role}"
