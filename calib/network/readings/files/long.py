"""A table with one reading a row, named by an ID of the model or by its logger."""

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

_PLACES = ("node", "link", "id", "logger")
_QUANTITIES = ("pressure", "head", "level", "flow", "demand")  # that may have their own column
_REPEATABLE = ("logger", "quality", "date", "level", "state")  # of these, the first is used


def is_long(headers: list[str]) -> bool:
    """Whether a header is that of such a table: one column names, and another has the values."""
    roles = {role_of(header)[0] for header in headers if header}
    return bool(roles & set(_PLACES) and roles & {"value", *_QUANTITIES})


def read_long(records: Records, layout: Layout, settings: LogSettings) -> LogFile:
    return _Table(records, layout, settings).read()


class _Table:
    def __init__(self, records: Records, layout: Layout, settings: LogSettings) -> None:
        self.records, self.layout, self.settings = records, layout, settings
        self.source = LogFile(records.name, records.sha256)
        self.columns: dict[str, int] = {}
        roles, units = zip(*map(role_of, records.headers), strict=True)
        for j, role in enumerate(roles):
            if role and self.columns.setdefault(role, j) != j and role not in _REPEATABLE:
                raise InputError(f"two columns are both {role}. Keep one.")
        valued = [self.columns[role] for role in self.numeric()]
        self.records, found = records.below_heading(units, valued)
        self.units = {role: found[j] for role, j in self.columns.items()}
        self.choose_columns()
        self.flagged = self.quality()
        used = set(self.columns.values())
        if unused := [h for j, h in enumerate(records.headers) if h and j not in used]:
            self.source.notes.append(f"{records.name}: columns not used: {'; '.join(unused)}.")
        valued = [self.columns[role] for role in ("value", *_QUANTITIES) if role in self.columns]
        self.records, self.written = self.records.without_units(valued)  # as in "3.2 bar"
        read = (r for r in self.numeric() if r != "time" or may_be_numbers(self.cells(r)))
        numeric = [self.columns[role] for role in read]
        self.numbers, notes = self.records.numbers(numeric, settings.decimal)
        self.source.notes += notes

    def numeric(self) -> list[str]:
        kinds = ("error", "value", "time", *_QUANTITIES)
        return [role for role in self.columns if role.split()[-1] in kinds]

    def cells(self, role: str) -> Cells:
        return self.records.column(self.columns.get(role))

    def fault(self, rows: Mask | int, role: str, words: str) -> InputError:
        """About the first of these rows."""
        row = rows if isinstance(rows, int) else int(np.argmax(rows))
        return InputError(f"{self.records.locate(row, self.columns[role])}: {words}")

    def choose_columns(self) -> None:
        """Forget the columns that another makes needless."""
        columns, layout = self.columns, self.layout
        ids = distinct(self.cells("id"))[1]
        has_ids = any(name in layout.nodes or name in layout.links for name in ids)
        needless = [role for role in KINDS if role not in (*_QUANTITIES, "state")]
        if "logger" in columns:
            needless += ["logger"] if has_ids or {"node", "link"} & set(columns) else ["id"]
        if "value" not in columns:
            needless += ["type"]
        if {"pressure", "head"} & set(columns):  # beside these it may be the ground's level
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
        """The rows that the export marks as bad."""
        flagged = np.zeros(len(self.records.lines), bool)
        for role in ("quality", "state"):
            if (bad := flagged_as_bad(self.cells(role))) is None:
                self.columns.pop(role, None)
            else:
                flagged |= bad
        return flagged

    def read(self) -> LogFile:
        given = {role: self.cells(role) != "" for role in ("value", *_QUANTITIES)}
        count = np.sum([rows for role, rows in given.items() if role != "demand"], axis=0)
        if (twice := (count > 1) & (self.cells("error") != "")).any():
            raise self.fault(
                twice, "error", 'of which reading? Name the column, as in "flow error".'
            )
        empty = (count == 0) & ~given["demand"]
        self.leave_out(empty, ["it has no value"] * int(empty.sum()))
        times = self.times(~empty)
        for role, rows in given.items():
            for quantity, own in self.by_quantity(role, rows).items():
                self.add_channels(role, quantity, own, times)
        self.source.left_out.sort(key=lambda row: row["line"])
        return self.source

    def leave_out(self, rows: Mask, reasons: list[str]) -> None:
        pairs = zip(self.records.lines[rows].tolist(), reasons, strict=True)
        self.source.left_out += [{"line": line, "reason": reason} for line, reason in pairs]

    def by_quantity(self, role: str, rows: Mask) -> dict[str, Mask]:
        """The rows of a column, by what they hold. In a column "value", that may not be said."""
        if not rows.any():
            return {}
        if role != "value" or "type" not in self.columns:
            return {role if role != "value" else "": rows}
        codes, words = distinct(self.cells("type"))
        kinds = np.array([kind_named(word) for word in words])[codes]
        if (unknown := rows & (kinds == "")).any():
            if "logger" not in self.columns:
                raise self.fault(unknown, "type", f"it must be one of {', '.join(_QUANTITIES)}.")
            if not (rows & ~unknown).any():  # such as "analog": the sensors' file must tell
                return {"": rows}
            others = some(distinct(self.cells("type")[unknown])[1])
            self.source.notes.append(f"{self.source.name}: types not used: {others}.")
        return {str(kind): rows & (kinds == kind) for kind in np.unique(kinds[rows & ~unknown])}

    def add_channels(self, role: str, quantity: str, rows: Mask, times: Times) -> None:
        column, by_id = self.columns[role], "logger" not in self.columns
        cells, values = self.cells(role), self.numbers[column]
        if by_id and quantity in _QUANTITIES and (bad := rows & np.isnan(values)).any():
            reasons = [f"{cell[:30]!r} is not a number" for cell in cells[bad].tolist()]
            if quantity == "demand":  # the case's other readings would be misread without it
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
        for own in _groups(rows, names, units, self.written.get(column, units), error_units):
            unit = self.unit(int(own[0]), role, quantity)
            channel = Channel(
                name=str(names[own[0]]),
                quantity=quantity,
                unit=unit,
                by_id=by_id,
                column=column,
                header=self.records.headers[column],
                times=times,
                rows=own,
                lines=self.records.lines[own],
                cells=cells[own],
                values=values[own],
                cases=cases[own] if "case" in self.columns else "",
                flagged=self.flagged[own],
                errors=errors[own],
                error_unit=str(error_units[own[0]]),
            )
            self.source.channels.append(channel)

    def unit(self, row: int, role: str, quantity: str) -> str:
        """Of one reading: from its own cell, the column of units, or the header."""
        cells = [
            self.written.get(self.columns[role]),
            self.cells("unit") if "unit" in self.columns else None,
        ]
        units = [str(own[row]).strip("()[] -–") for own in cells if own is not None]
        first, *others = [*filter(None, (*units, self.units[role]))] or [""]
        for other in others:
            if to_si(self.layout, quantity, other) != to_si(self.layout, quantity, first):
                raise self.fault(row, role, f"{first} contradicts the column's {other}.")
        return first

    def errors(self, quantity: str, rows: Mask) -> tuple[NDArray[np.float64], Cells]:
        """Each row's stated error, or NaN, and the unit of its column."""
        errors, units = np.full(len(rows), np.nan), self.cells("")
        for role in ("error", f"{quantity} error") if quantity != "demand" else ():
            if (stated := rows & (self.cells(role) != "")).any():
                errors[stated] = self.numbers[self.columns[role]][stated]
                units[stated] = self.units[role]
                if (wrong := stated & ~(errors > 0)).any():
                    raise self.fault(wrong, role, "an error must be a number above zero.")
        return errors, units

    def times(self, needed: Mask) -> Times:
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
    """The rows that share all the keys, in the order of their first appearance."""
    places = np.flatnonzero(rows)
    codes = pd.DataFrame({j: distinct(key[places])[0] for j, key in enumerate(keys)})
    found = codes.groupby(list(codes), sort=False).indices.values()
    return sorted((places[own] for own in found), key=lambda own: own[0])
