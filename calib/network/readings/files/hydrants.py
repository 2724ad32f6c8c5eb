"""A sheet of hydrant tests as crews keep it: a row for each test, with its static and residual.

Each test becomes a case, with its flow as a demand, the drop as its reading, and whatever the row
says of sources, tanks, pumps and valves as its own boundaries. Rows of one name are one test, with
several hydrants open or several gauges read.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from calib._words import some
from calib.data.columns.numbers import Cells
from calib.data.columns.times import DAY, Times, clock_seconds, parse_dates
from calib.data.columns.units import fold
from calib.data.tables.grid import TEXT
from calib.data.tables.records import Records
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.layout import Layout
from calib.network.readings.channels import (
    Channel,
    LogFile,
    column_unit,
    distinct,
    kind_named,
    split_unit,
    to_si,
    unquoted,
)
from calib.network.settings import LogSettings
from calib.predict import FitWarning

_PLACE = r"(hydrant|hyd|node|junction|location|point)( (id|no|number))?"
_COLUMNS = {
    "test": r"(test|case)( (id|no|number|name|#))?|no|#",
    "time": r"(date ?(and |& )?|test |start )?time( of (day|test)|stamp)?",
    "date": r"(test )?date( of test)?",
    "flow hydrant": rf"(flow|flowed|flowing|discharge) {_PLACE}",
    "residual hydrant": rf"(residual|pressure|gauge|gage|test|static) {_PLACE}",
    "flow": r"((hydrant|test|measured|total) )?(flow( rate)?|discharge|q)",
    "static": r"static( (pressure|head|p))?",
    "residual": r"(residual|flowing)( (pressure|head|p))?",
}
_NEEDED = ("flow hydrant", "flow", "residual hydrant", "static", "residual")
_SAME_FLOW = 1.15  # the greatest ratio of two readings of one flow
_NOUNS = ("tank", "reservoir", "source", "pump", "valve", "of", "at")
_CLOCK = re.compile(r"(?i)(?<![\d:])\d\d?:\d\d(:\d\d)?( ?[ap]\.?m)?")  # perhaps after a date


def _role(header: str) -> str:
    words = " ".join(re.sub(r"[_./]", " ", fold(split_unit(header[:80])[0])).split())
    return next((role for role, form in _COLUMNS.items() if re.fullmatch(form, words)), "")


def is_hydrant_sheet(headers: list[str]) -> bool:
    return {"static", "residual"} <= {_role(header) for header in headers[:200] if header}


def read_hydrants(records: Records, layout: Layout, settings: LogSettings) -> LogFile:
    return _Sheet(records, layout, settings).read()


class _Sheet:
    def __init__(self, records: Records, layout: Layout, settings: LogSettings) -> None:
        self.layout, self.settings = layout, settings
        self.source, self.columns = LogFile(records.name, records.sha256), dict[str, int]()
        for j, role in enumerate(map(_role, records.headers)):
            if role and self.columns.setdefault(role, j) != j:
                raise InputError(f"two columns are both the {role}. Keep one.")
        if missing := [f'"{role}"' for role in _NEEDED if role not in self.columns]:
            raise InputError(f"a sheet of hydrant tests needs a column {' and '.join(missing)}.")
        places = [self.columns[role] for role in ("flow hydrant", "residual hydrant")]
        units = [split_unit(header)[1] for header in records.headers]
        valued = [j for j in range(len(units)) if j not in places]
        records, self.units = records.below_heading(units, valued)
        others = [j for j in range(len(self.units)) if j not in self.columns.values()]
        found = {j: _boundary(records.headers[j], self.units[j], layout) for j in others}
        self.boundaries = {j: each for j, each in found.items() if each}
        if unused := [records.headers[j] for j in others if records.headers[j] and not found[j]]:
            self.source.notes.append(f"{records.name}: columns not used: {'; '.join(unused)}.")
        numeric = [
            *(self.columns[role] for role in ("flow", "static", "residual")),
            *self.boundaries,
        ]
        self.records, written = records.without_units(numeric)
        for j, cells in written.items():
            self.units[j] = column_unit(records, j, self.units[j], cells)
        self.numbers, notes = self.records.numbers(numeric, settings.decimal)
        self.source.notes += notes
        names, lines = self.cells("test"), np.strings.add("line ", self.records.lines.astype(TEXT))
        self.cases = np.where(names != "", names, lines)
        self.times = self._times()

    def cells(self, role: str) -> Cells:
        return self.records.column(self.columns.get(role))

    def refuse(self, rows: Mask, column: int, words: str) -> None:
        if rows.any():
            raise InputError(f"{self.records.locate(int(rows.argmax()), column)}: {words}")

    def _times(self) -> Times:
        """Return each test's date and time, or only its time since the model's start of day.

        The first row of a test that has a date or a time gives it for the whole test.
        """
        cells, layout, count = self.cells("time"), self.layout, len(self.cases)
        is_timed, has_readings = (cells != "").any(), self.cells("static") != ""
        if not layout.varies_in_time:
            return Times(np.zeros(count))
        clocks = [_CLOCK.search(cell) for cell in cells.tolist()]
        seconds = np.array([clock_seconds(clock[0]) if clock else np.nan for clock in clocks])
        seconds = self._by_test(seconds) if is_timed else np.full(count, float(layout.clock))
        if is_timed:
            words = "the test needs a time of day, such as 14:30."
            self.refuse(np.isnan(seconds) & has_readings, self.columns["time"], words)
        else:
            self.source.notes.append(f"{self.source.name}: with no times, all is at hour 0.")
        column = self.columns.get("date", self.columns.get("time"))
        days = [_CLOCK.split(cell)[0].strip(" T,") for cell in self.records.column(column).tolist()]
        if column is not None and (dates := parse_dates(days, self.settings.dates)):
            is_undated = np.isnan(day_first := self._by_test(dates.seconds)) & has_readings
            if not is_undated.any():
                other = dates.month_first
                other = None if other is None else self._by_test(other) + seconds
                return Times(day_first + seconds, "local", other, example=dates.example)
            if layout.patterns.cycle > DAY:
                self.refuse(is_undated, column, "the test needs a date, such as 2026-05-16.")
        return Times((seconds - layout.clock) % DAY)

    def _by_test(self, values: Floats) -> Floats:
        """Give every row the first value of its test that is not NaN."""
        return np.asarray(pd.Series(values).groupby(self.cases.astype(object)).transform("first"))

    def _factor(self, role: str) -> float:
        """To metres, from the unit of this column of pressures."""
        column = self.columns[role]
        unit, header = self.units[column], self.records.headers[column]
        if not (unit or self.settings.model_units):
            raise InputError(f'column "{header}" has no unit. Give one, as in "{header} (psi)".')
        if (factor := to_si(self.layout, "pressure", unit or None, self.numbers[column])) is None:
            raise InputError(f'column "{header}": {unit!r} is not a unit of gauge pressure.')
        return factor

    def read(self) -> LogFile:
        columns, flows = self.columns, self.numbers[self.columns["flow"]]
        static, residual = (
            self.numbers[columns[r]] * self._factor(r) for r in ("static", "residual")
        )
        drops = static - residual
        is_read, is_open = np.isfinite(drops), self.cells("flow") != ""
        done = np.isin(self.cases, self.cases[is_read])
        self.refuse(
            is_open & done & ~(flows > 0), columns["flow"], "a flow is a number above zero."
        )
        unopened = is_read & ~np.isin(self.cases, self.cases[is_open])
        self.refuse(unopened, columns["flow"], "this test has pressures, but no flow.")
        if np.sum(drops < 0) > is_read.sum() / 2:
            self.refuse(drops < 0, columns["residual"], "it is above the static. Are they swapped?")
        is_rise = drops < 0
        reasons = {
            "it lacks a static or a residual pressure": ~is_read & ~(is_open & done),
            "its residual pressure is above its static pressure": is_rise,
        }
        for reason, rows in reasons.items():
            lines = self.records.lines[rows].tolist()
            self.source.left_out += [{"line": line, "reason": reason} for line in lines]
        self.source.warnings += self._about_rises(is_rise)
        is_read &= ~is_rise
        done = np.isin(self.cases, self.cases[is_read])
        channels = [
            *map(
                _with_mean_flows, self._by_hydrant("flow hydrant", "flow", is_open & done, "demand")
            ),
            *(
                replace(channel, values=drops[channel.rows] / self._factor("residual"))
                for channel in self._by_hydrant("residual hydrant", "residual", is_read, "drop")
            ),
        ]
        for column, (name, kind) in self.boundaries.items():
            if (rows := done & (self.records.cells[:, column] != "")).any():
                channels.append(replace(self._channel(name, kind, column, rows), drives=True))
        self.source.channels += channels
        return self.source

    def _about_rises(self, is_rise: Mask) -> Iterator[FitWarning]:
        if is_rise.any():
            lines = some([str(line) for line in self.records.lines[is_rise].tolist()])
            yield FitWarning(
                "pressure_rose",
                f"Left out of {self.source.name}: line {lines}, where the residual pressure is "
                "above the static. Opening a hydrant cannot do that, unless a pump started.",
            )

    def _by_hydrant(self, place: str, value: str, rows: Mask, quantity: str) -> Iterator[Channel]:
        names = np.array([unquoted(name) for name in self.cells(place).tolist()], TEXT)
        self.refuse(rows & (names == ""), self.columns[place], "it must name a junction.")
        for name in distinct(names[rows])[1]:
            yield self._channel(name, quantity, self.columns[value], rows & (names == name))

    def _channel(self, name: str, quantity: str, column: int, rows: Mask) -> Channel:
        return Channel(
            name=name,
            quantity=quantity,
            unit=self.units[column],
            by_id=True,
            column=column,
            header=self.records.headers[column],
            times=self.times,
            rows=np.flatnonzero(rows),
            lines=self.records.lines[rows],
            cells=self.records.cells[rows, column],
            values=self.numbers[column][rows],
            cases=self.cases[rows],
            is_of_test=True,
        )


def _with_mean_flows(hydrant: Channel) -> Channel:
    """Average a flow that was read several times in one test, unless the readings disagree."""
    flows = pd.Series(hydrant.values).groupby(np.asarray(hydrant.cases).astype(object))
    mean, least, most = (flows.transform(how).to_numpy() for how in ("mean", "min", "max"))
    return replace(
        hydrant, values=np.where((least < most) & (most < _SAME_FLOW * least), mean, hydrant.values)
    )


def _boundary(header: str, unit: str, layout: Layout) -> tuple[str, str] | None:
    """The ID and the kind of a column such as "spring (m)", "Tank T1 level" or "PU1 status"."""
    name = unquoted(split_unit(header)[0])
    words = [name] if name in layout.nodes or name in layout.links else name.split()
    ids = [word for word in words if word in layout.nodes or word in layout.links]
    kinds = [kind_named(word) for word in words if word not in ids and fold(word) not in _NOUNS]
    if len(ids) != 1 or len(kinds) > 1 or "" in kinds:
        return None
    kind, node, link = "".join(kinds), layout.nodes.get(ids[0]), layout.links.get(ids[0])
    is_link = link is not None and not layout.is_pipe[link]
    is_height = kind in ("head", "level") or (not kind and (unit or not is_link))
    if node is not None and not layout.is_junction[node] and is_height:
        return ids[0], (kind or "level") if layout.is_tank[node] else "head"
    if link is not None and (kind in ("state", "speed", "setting") or (is_link and not kind)):
        return ids[0], kind or ("setting" if unit and layout.is_valve[link] else "state")
    return None
