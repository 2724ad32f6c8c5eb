"""The reader of long tables, which have one reading a row, named by an ID or by its logger."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib._words import some
from calib.data.columns.numbers import Cells
from calib.data.columns.times import Times, looks_dated
from calib.data.tables.records import Records
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.network.model.layout import Layout
from calib.network.readings.channels import (
    AT_LINKS,
    KINDS,
    Channel,
    LogFile,
    distinct,
    flagged_as_bad,
    kind_named,
    may_be_numbers,
    read_times,
    role_of,
    to_si,
)
from calib.network.settings import LogSettings

# The roles of the columns that can say where a reading was taken.
_PLACES = ("node", "link", "id", "logger")
# These quantities may each have a separate column.
_QUANTITIES = ("pressure", "head", "level", "flow", "demand")
# Several columns may have one of these roles, and the first of them is used.
_REPEATABLE = ("logger", "quality", "date", "level", "state")


def is_long(headers: list[str]) -> bool:
    """Return whether a row is the header of a long table.

    Args:
        headers: The row's cells.

    Returns:
        True if one column names the place or the logger, and another has the values.
    """
    roles = {role_of(header)[0] for header in headers if header}
    return bool(roles & set(_PLACES) and roles & {"value", *_QUANTITIES})


def read_long(records: Records, layout: Layout, settings: LogSettings) -> LogFile:
    """Read a long table as channels.

    Args:
        records: The table as text.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Returns:
        A channel for each combination of name, quantity and unit, with notes and the rows that were
        left out.

    Raises:
        InputError: If the columns are ambiguous, or a row lacks something or contradicts itself.
    """
    return _Table(records, layout, settings).read()


class _Table:
    """A long table that is being read. Constructing it finds the columns and parses the numbers.

    Args:
        records: The table as text.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Attributes:
        records: The rows of readings, without any units in their cells.
        source: The result, which `read` completes.
        columns: The index of the column that has each role.
        units: The unit that the heading gives to each role.
        flagged: A mask of the rows that the export marks as bad.
        written: The unit in each cell, by the index of each column whose cells have units.
        numbers: The values of each numeric column, by its index.
    """

    def __init__(self, records: Records, layout: Layout, settings: LogSettings) -> None:
        self.records, self.layout, self.settings = records, layout, settings
        self.source = LogFile(records.name, records.sha256)
        self.columns: dict[str, int] = {}
        roles, units = zip(*map(role_of, records.headers), strict=True)
        for j, role in enumerate(roles):
            if role and self.columns.setdefault(role, j) != j and role not in _REPEATABLE:
                raise InputError(f"two columns are both {role}. Keep one.")
        value_columns = [self.columns[role] for role in self.numeric()]
        self.records, heading_units = records.below_heading(units, value_columns)
        self.units = {role: heading_units[j] for role, j in self.columns.items()}
        self.choose_columns()
        self.flagged = self.quality()
        used = set(self.columns.values())
        if unused := [h for j, h in enumerate(records.headers) if h and j not in used]:
            self.source.notes.append(f"{records.name}: columns not used: {'; '.join(unused)}.")
        value_columns = [
            self.columns[role] for role in ("value", *_QUANTITIES) if role in self.columns
        ]
        # A cell may have its unit in it, as in "3.2 bar".
        self.records, self.written = self.records.without_units(value_columns)
        numeric_roles = (r for r in self.numeric() if r != "time" or may_be_numbers(self.cells(r)))
        numeric = [self.columns[role] for role in numeric_roles]
        self.numbers, notes = self.records.numbers(numeric, settings.decimal)
        self.source.notes += notes

    def numeric(self) -> list[str]:
        """Return the roles of the table's columns that may hold numbers."""
        kinds = ("error", "value", "time", *_QUANTITIES)
        return [role for role in self.columns if role.split()[-1] in kinds]

    def cells(self, role: str) -> Cells:
        """Return the cells of the column that has a role.

        Args:
            role: The role of the column, such as "value" or "pressure".

        Returns:
            One text for each row. All are empty if the table has no such column.
        """
        return self.records.column(self.columns.get(role))

    def fault(self, rows: Mask | int, role: str, words: str) -> InputError:
        """Build an error about a cell.

        Args:
            rows: The index of the row, or a mask whose first true row is meant.
            role: The role of the cell's column.
            words: What is wrong with the cell.

        Returns:
            The error, with the cell's place in its message, for the caller to raise.
        """
        row = rows if isinstance(rows, int) else int(np.argmax(rows))
        return InputError(f"{self.records.locate(row, self.columns[role])}: {words}")

    def choose_columns(self) -> None:
        """Forget the columns that another column makes needless.

        Raises:
            InputError: If a column "value" stands beside nodes or links, and nothing says what it
                holds.
        """
        columns, layout = self.columns, self.layout
        ids = distinct(self.cells("id"))[1]
        has_ids = any(name in layout.nodes or name in layout.links for name in ids)
        needless = [role for role in KINDS if role not in (*_QUANTITIES, "state")]
        if "logger" in columns:
            needless += ["logger"] if has_ids or {"node", "link"} & set(columns) else ["id"]
        if "value" not in columns:
            needless += ["type"]
        # Beside a pressure or a head, a "level" may be the ground's, unless a tank is named.
        if {"pressure", "head"} & set(columns):
            tanks = layout.node_names(layout.is_tank)
            named = {*ids, *distinct(self.cells("node"))[1]}
            needless += [] if named & set(tanks) else ["level"]
        if "date" in columns and "time" not in columns:
            columns["time"], self.units["time"] = columns.pop("date"), self.units["date"]
        elif not all(":" in t and not looks_dated(t) for t in self.cells("time")[:1].tolist()):
            needless += ["date"]
        for role in needless:
            columns.pop(role, None)
        has_kind = "type" in columns or self.settings.wide or self.settings.sensors is not None
        if "value" in columns and not has_kind and {"node", "link"} & set(columns):
            raise InputError('a column "value" needs a column "type": pressure, head or flow.')

    def quality(self) -> Mask:
        """Return a mask of the rows marked as bad, and forget columns of marks not understood."""
        flagged = np.zeros(len(self.records.lines), bool)
        for role in ("quality", "state"):
            if (bad := flagged_as_bad(self.cells(role))) is None:
                self.columns.pop(role, None)
            else:
                flagged |= bad
        return flagged

    def read(self) -> LogFile:
        """Split the table into channels.

        Returns:
            The source with its channels and the rows that were left out.

        Raises:
            InputError: If a row is invalid, as when one error stands beside several readings.
        """
        is_filled = {role: self.cells(role) != "" for role in ("value", *_QUANTITIES)}
        count = np.sum([rows for role, rows in is_filled.items() if role != "demand"], axis=0)
        if (is_ambiguous := (count > 1) & (self.cells("error") != "")).any():
            raise self.fault(
                is_ambiguous, "error", 'of which reading? Name the column, as in "flow error".'
            )
        empty = (count == 0) & ~is_filled["demand"]
        self.leave_out(empty, ["it has no value"] * int(empty.sum()))
        times = self.times(~empty)
        for role, rows in is_filled.items():
            for quantity, quantity_rows in self.by_quantity(role, rows).items():
                self.add_channels(role, quantity, quantity_rows, times)
        self.source.left_out.sort(key=lambda row: row["line"])
        return self.source

    def leave_out(self, rows: Mask, reasons: list[str]) -> None:
        """Record rows as left out.

        Args:
            rows: A mask of the rows.
            reasons: The reason for each of those rows.
        """
        pairs = zip(self.records.lines[rows].tolist(), reasons, strict=True)
        self.source.left_out += [{"line": line, "reason": reason} for line, reason in pairs]

    def by_quantity(self, role: str, rows: Mask) -> dict[str, Mask]:
        """Divide the rows of a column of values by the quantity that they hold.

        Args:
            role: The role of the column, such as "value" or "pressure".
            rows: A mask of the rows that have a value in that column.

        Returns:
            A mask for each quantity. The key is "" if the table does not say what a column "value"
            holds.

        Raises:
            InputError: If a type is unknown in a table that names nodes or links.
        """
        if not rows.any():
            return {}
        if role != "value" or "type" not in self.columns:
            return {role if role != "value" else "": rows}
        codes, words = distinct(self.cells("type"))
        kinds = np.array([kind_named(word) for word in words])[codes]
        if (unknown := rows & (kinds == "")).any():
            if "logger" not in self.columns:
                raise self.fault(unknown, "type", f"it must be one of {', '.join(_QUANTITIES)}.")
            # With only types such as "analog", the sensors' file must give the kinds.
            if not (rows & ~unknown).any():
                return {"": rows}
            others = some(distinct(self.cells("type")[unknown])[1])
            self.source.notes.append(f"{self.source.name}: types not used: {others}.")
        return {str(kind): rows & (kinds == kind) for kind in np.unique(kinds[rows & ~unknown])}

    def add_channels(self, role: str, quantity: str, rows: Mask, times: Times) -> None:
        """Add to the source a channel for each name and unit among the rows of one quantity.

        Args:
            role: The role of the column, such as "value" or "pressure".
            quantity: The quantity of the rows, or "" if it is not stated.
            rows: A mask of the rows.
            times: The times of all the table's rows.

        Raises:
            InputError: If a demand is no number, a reading lacks its name or a needed time, or a
                unit or an error is invalid.
        """
        column, by_id = self.columns[role], "logger" not in self.columns
        cells, values = self.cells(role), self.numbers[column]
        if by_id and quantity in _QUANTITIES and (bad := rows & np.isnan(values)).any():
            reasons = [f"{cell[:30]!r} is not a number" for cell in cells[bad].tolist()]
            # The case's other readings would be misread without its demand.
            if quantity == "demand":
                raise self.fault(bad, role, f"{reasons[0]}.")
            self.leave_out(bad, reasons)
            rows = rows & ~bad
        places = ["link"] if quantity in AT_LINKS else ["node"] if quantity else ["node", "link"]
        names = self.cells("id" if by_id else "logger")
        for place in places:
            names = np.where(self.cells(place) != "", self.cells(place), names)
        if (nameless := rows & (names == "")).any():
            hint = ' A hydrant\'s flow is a "demand".' if quantity == "flow" else ""
            needed = places[0] if by_id else "logger's name"
            raise self.fault(nameless, role, f"a {quantity or 'value'} needs a {needed}.{hint}")
        timeless = rows & np.isnan(times.seconds) & (quantity != "demand")
        if timeless.any() and self.layout.varies_in_time and "time" in self.columns:
            raise self.fault(timeless, "time", "it is empty, and the model runs over time.")
        errors, error_units = self.errors(quantity, rows)
        units, cases = self.cells("unit"), self.cells("case")
        for channel_rows in _groups(
            rows, names, units, self.written.get(column, units), error_units
        ):
            unit = self.unit(int(channel_rows[0]), role, quantity)
            channel = Channel(
                name=str(names[channel_rows[0]]),
                quantity=quantity,
                unit=unit,
                by_id=by_id,
                column=column,
                header=self.records.headers[column],
                times=times,
                rows=channel_rows,
                lines=self.records.lines[channel_rows],
                cells=cells[channel_rows],
                values=values[channel_rows],
                cases=cases[channel_rows] if "case" in self.columns else "",
                flagged=self.flagged[channel_rows],
                errors=errors[channel_rows],
                error_unit=str(error_units[channel_rows[0]]),
            )
            self.source.channels.append(channel)

    def unit(self, row: int, role: str, quantity: str) -> str:
        """Return the unit of one reading, from its cell, the column of units, or the header.

        Args:
            row: The index of the reading's row.
            role: The role of the column, such as "value" or "pressure".
            quantity: The reading's quantity.

        Returns:
            The first unit that is stated in those places, or "".

        Raises:
            InputError: If two of those places contradict each other.
        """
        cells = [
            self.written.get(self.columns[role]),
            self.cells("unit") if "unit" in self.columns else None,
        ]
        units = [
            str(unit_cells[row]).strip("()[] -–") for unit_cells in cells if unit_cells is not None
        ]
        first, *others = [*filter(None, (*units, self.units[role]))] or [""]
        for other in others:
            if to_si(self.layout, quantity, other) != to_si(self.layout, quantity, first):
                raise self.fault(row, role, f"{first} contradicts the column's {other}.")
        return first

    def errors(self, quantity: str, rows: Mask) -> tuple[NDArray[np.float64], Cells]:
        """Return the standard errors that the table states for one quantity.

        Args:
            quantity: The quantity. A column such as "flow error" takes precedence over "error".
            rows: A mask of the rows with that quantity.

        Returns:
            For every row of the table, the stated error or NaN, and the unit of the error's column.

        Raises:
            InputError: If a stated error is not a number above zero.
        """
        errors, units = np.full(len(rows), np.nan), self.cells("")
        for role in ("error", f"{quantity} error") if quantity != "demand" else ():
            if (stated := rows & (self.cells(role) != "")).any():
                errors[stated] = self.numbers[self.columns[role]][stated]
                units[stated] = self.units[role]
                if (wrong := stated & ~(errors > 0)).any():
                    raise self.fault(wrong, role, "an error must be a number above zero.")
        return errors, units

    def times(self, needed: Mask) -> Times:
        """Read the table's times, joined to its column of dates if it has one.

        Args:
            needed: A mask of the rows whose times are wanted.

        Returns:
            The time of each row. It is NaN for other rows, and throughout a table with no times.

        Raises:
            InputError: If a time cannot be understood.
        """
        if "time" not in self.columns:
            if self.layout.varies_in_time:
                self.source.notes.append(f"{self.source.name}: with no times, all is at 0:00.")
            return Times(np.full(len(needed), np.nan))
        column, cells = self.columns["time"], self.cells("time")
        if "date" in self.columns:
            cells = np.strings.strip(self.cells("date") + " " + cells)
        return read_times(
            np.where(needed, cells, ""),
            self.numbers.get(column),
            self.units["time"],
            self.settings.dates,
            self.settings.start is not None,
            lambda row: self.records.locate(row, column),
        )


def _groups(rows: Mask, *keys: Cells) -> list[Indices]:
    """Group the masked rows by all the keys, and return their indices in order of appearance."""
    places = np.flatnonzero(rows)
    codes = pd.DataFrame({j: distinct(key[places])[0] for j, key in enumerate(keys)})
    groups = codes.groupby(list(codes), sort=False).indices.values()
    return sorted((places[indices] for indices in groups), key=lambda indices: indices[0])
