"""The reader of sheets of hydrant tests, with a static and a residual pressure in each row.

Each test becomes a case. Its flow is an added demand, and its reading is the drop from the static
to the residual pressure. Whatever the row says of sources, tanks, pumps and valves becomes a
boundary of that case. Rows with the same name are one test, with several hydrants open or several
gauges read.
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
# The pattern that the header of each column matches.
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
# Readings of one hydrant's flow agree if the greatest over the least is below this ratio.
_SAME_FLOW = 1.15
# These words are ignored in the header of a boundary, as in "Tank T1 level".
_NOUNS = ("tank", "reservoir", "source", "pump", "valve", "of", "at")
# This matches a time of day, which may follow a date.
_CLOCK = re.compile(r"(?i)(?<![\d:])\d\d?:\d\d(:\d\d)?( ?[ap]\.?m)?")


def _role(header: str) -> str:
    """Return the key of `_COLUMNS` that a header names, or ""."""
    words = " ".join(re.sub(r"[_./]", " ", fold(split_unit(header[:80])[0])).split())
    return next((role for role, form in _COLUMNS.items() if re.fullmatch(form, words)), "")


def is_hydrant_sheet(headers: list[str]) -> bool:
    """Return whether a row is the header of a sheet of hydrant tests.

    Args:
        headers: The row's cells.

    Returns:
        True if it names both a static and a residual pressure.
    """
    return {"static", "residual"} <= {_role(header) for header in headers[:200] if header}


def read_hydrants(records: Records, layout: Layout, settings: LogSettings) -> LogFile:
    """Read a sheet of hydrant tests as channels.

    Args:
        records: The table as text.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Returns:
        The channels of the hydrants' flows, the drops and the tests' boundaries, with notes,
        warnings and the rows that were left out.

    Raises:
        InputError: If a column or a unit is missing, or a test is incomplete or impossible.
    """
    return _Sheet(records, layout, settings).read()


class _Sheet:
    """A sheet of hydrant tests that is being read. Constructing it parses the columns.

    Args:
        records: The table as text.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Attributes:
        records: The rows of tests, without any units in their cells.
        source: The result, which `read` completes.
        columns: The index of the column that has each role.
        units: The unit of each column.
        boundaries: The ID and the kind of each column of a boundary, by the column's index.
        numbers: The values of each numeric column, by its index.
        cases: The name of each row's test. A row with no name is named by its line.
        times: The time of each row's test.
    """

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
        value_columns = [j for j in range(len(units)) if j not in places]
        records, self.units = records.below_heading(units, value_columns)
        others = [j for j in range(len(self.units)) if j not in self.columns.values()]
        recognised = {j: _boundary(records.headers[j], self.units[j], layout) for j in others}
        self.boundaries = {j: each for j, each in recognised.items() if each}
        if unused := [
            records.headers[j] for j in others if records.headers[j] and not recognised[j]
        ]:
            self.source.notes.append(f"{records.name}: columns not used: {'; '.join(unused)}.")
        numeric = [
            *(self.columns[role] for role in ("flow", "static", "residual")),
            *self.boundaries,
        ]
        self.records, cell_units = records.without_units(numeric)
        for j, cells in cell_units.items():
            self.units[j] = column_unit(records, j, self.units[j], cells)
        self.numbers, notes = self.records.numbers(numeric, settings.decimal)
        self.source.notes += notes
        names, lines = self.cells("test"), np.strings.add("line ", self.records.lines.astype(TEXT))
        self.cases = np.where(names != "", names, lines)
        self.times = self._times()

    def cells(self, role: str) -> Cells:
        """Return the cells of the column that has a role.

        Args:
            role: A key of `_COLUMNS`.

        Returns:
            One text for each row. All are empty if the sheet has no such column.
        """
        return self.records.column(self.columns.get(role))

    def refuse(self, rows: Mask, column: int, words: str) -> None:
        """Raise an error about the first of some rows, if there are any.

        Args:
            rows: A mask of the faulty rows.
            column: The index of the faulty column.
            words: What is wrong with the cell.

        Raises:
            InputError: If any row is marked.
        """
        if rows.any():
            raise InputError(f"{self.records.locate(int(rows.argmax()), column)}: {words}")

    def _times(self) -> Times:
        """Return the time of each row's test.

        The first row of a test that has a date or a time gives it for the whole test.

        Returns:
            Dates with their times of day if every test has a date, and otherwise the seconds since
            the model's time of day at hour 0. All are zero if the model does not vary in time.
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
                month_first = dates.month_first
                month_first = None if month_first is None else self._by_test(month_first) + seconds
                return Times(day_first + seconds, "local", month_first, example=dates.example)
            if layout.patterns.cycle > DAY:
                self.refuse(is_undated, column, "the test needs a date, such as 2026-05-16.")
        return Times((seconds - layout.clock) % DAY)

    def _by_test(self, values: Floats) -> Floats:
        """Give every row the first value of its test that is not NaN."""
        return np.asarray(pd.Series(values).groupby(self.cases.astype(object)).transform("first"))

    def _factor(self, role: str) -> float:
        """Return the factor to metres of head from the unit of a column of pressures."""
        column = self.columns[role]
        unit, header = self.units[column], self.records.headers[column]
        if not (unit or self.settings.model_units):
            raise InputError(f'column "{header}" has no unit. Give one, as in "{header} (psi)".')
        if (factor := to_si(self.layout, "pressure", unit or None, self.numbers[column])) is None:
            raise InputError(f'column "{header}": {unit!r} is not a unit of gauge pressure.')
        return factor

    def read(self) -> LogFile:
        """Split the sheet into channels.

        A row is left out if it has neither both pressures nor a flow of a test that was read, or if
        its residual pressure is above its static pressure.

        Returns:
            The source with the channels of the flows, the drops and the boundaries. The drops are
            in the unit of the residual pressures.

        Raises:
            InputError: If a test lacks a flow above zero, a junction or a unit, or if the static
                and the residual pressures seem to be swapped.
        """
        columns, flows = self.columns, self.numbers[self.columns["flow"]]
        static, residual = (
            self.numbers[columns[r]] * self._factor(r) for r in ("static", "residual")
        )
        drops = static - residual
        is_read, is_open = np.isfinite(drops), self.cells("flow") != ""
        is_test_read = np.isin(self.cases, self.cases[is_read])
        self.refuse(
            is_open & is_test_read & ~(flows > 0), columns["flow"], "a flow is a number above zero."
        )
        lacks_flow = is_read & ~np.isin(self.cases, self.cases[is_open])
        self.refuse(lacks_flow, columns["flow"], "this test has pressures, but no flow.")
        if np.sum(drops < 0) > is_read.sum() / 2:
            self.refuse(drops < 0, columns["residual"], "it is above the static. Are they swapped?")
        is_rise = drops < 0
        reasons = {
            "it lacks a static or a residual pressure": ~is_read & ~(is_open & is_test_read),
            "its residual pressure is above its static pressure": is_rise,
        }
        for reason, rows in reasons.items():
            lines = self.records.lines[rows].tolist()
            self.source.left_out += [{"line": line, "reason": reason} for line in lines]
        self.source.warnings += self._about_rises(is_rise)
        is_read &= ~is_rise
        is_test_read = np.isin(self.cases, self.cases[is_read])
        channels = [
            *map(
                _with_mean_flows,
                self._by_hydrant("flow hydrant", "flow", is_open & is_test_read, "demand"),
            ),
            *(
                replace(channel, values=drops[channel.rows] / self._factor("residual"))
                for channel in self._by_hydrant("residual hydrant", "residual", is_read, "drop")
            ),
        ]
        for column, (name, kind) in self.boundaries.items():
            if (rows := is_test_read & (self.records.cells[:, column] != "")).any():
                channels.append(replace(self._channel(name, kind, column, rows), drives=True))
        self.source.channels += channels
        return self.source

    def _about_rises(self, is_rise: Mask) -> Iterator[FitWarning]:
        """Yield a warning of the rows whose residual pressure is above their static pressure."""
        if is_rise.any():
            lines = some([str(line) for line in self.records.lines[is_rise].tolist()])
            yield FitWarning(
                "pressure_rose",
                f"Left out of {self.source.name}: line {lines}, where the residual pressure is "
                "above the static. Opening a hydrant cannot do that, unless a pump started.",
            )

    def _by_hydrant(
        self, hydrant_role: str, value_role: str, rows: Mask, quantity: str
    ) -> Iterator[Channel]:
        """Yield a channel for each junction that is named in a column of hydrants.

        Args:
            hydrant_role: The role of the column that names the junctions.
            value_role: The role of the column of values.
            rows: A mask of the rows to use.
            quantity: The channels' quantity, "demand" or "drop".

        Yields:
            The channels, in the order in which the junctions first appear.
        """
        names = np.array([unquoted(name) for name in self.cells(hydrant_role).tolist()], TEXT)
        self.refuse(rows & (names == ""), self.columns[hydrant_role], "it must name a junction.")
        for name in distinct(names[rows])[1]:
            yield self._channel(name, quantity, self.columns[value_role], rows & (names == name))

    def _channel(self, name: str, quantity: str, column: int, rows: Mask) -> Channel:
        """Return the channel of the masked rows of one column, under the ID `name`."""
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
    mean, lowest, highest = (flows.transform(how).to_numpy() for how in ("mean", "min", "max"))
    return replace(
        hydrant,
        values=np.where((lowest < highest) & (highest < _SAME_FLOW * lowest), mean, hydrant.values),
    )


def _boundary(header: str, unit: str, layout: Layout) -> tuple[str, str] | None:
    """Recognise the header of a boundary, such as "spring (m)", "Tank T1 level" or "PU1 status".

    Args:
        header: The column's header.
        unit: The column's unit, or "".
        layout: The model's nodes and links.

    Returns:
        The ID of the node or the link and the kind of boundary, or None for any other header.
    """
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
