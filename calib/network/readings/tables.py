"""A network's readings from a table, as rows in SI."""

import re
import unicodedata

import numpy as np

from calib.data.columns.numbers import is_number
from calib.data.columns.units import fold, parse_unit
from calib.data.read import Data
from calib.data.tables.records import Records, read_records
from calib.errors import InputError
from calib.network.model.layout import Layout
from calib.network.readings.sources import Source, to_si
from calib.network.readings.times import clock_seconds, seconds_since
from calib.network.settings import LogSettings

_QUANTITIES = {
    "pressure": "pressure|pressure head|давление|тиск",
    "head": "head|hydraulic head|total head|hgl|напор|напір",
    "flow": "flow|flow ?rate|расход|витрата",
    "demand": "(extra |added |hydrant )?demand|hydrant( flow)?|отбор|відбір",
}
_DOUBT = "error|uncertainty|sigma|σ|sd|std|погрешность|похибка"
_ROLES = {
    "node": "(node|junction)( ?id)?|узел|вузол",
    "link": "(link|pipe)( ?id)?|участок|ділянка|труба",
    "id": "id|location|element",
    "time": "time|hours?|elapsed( time)?|date ?time|time ?stamp|время|час",
    "case": "case|test|scenario|опыт|дослід",
    "type": "type|kind|quantity|variable|parameter",
    "value": "value|reading|observed|measured|значение|значення",
    "unit": "units?",
    "error": _DOUBT,
    **_QUANTITIES,
    **{
        f"{name} error": f"({_QUANTITIES[name]}) ({_DOUBT})"
        for name in ("pressure", "head", "flow")
    },
}
_FORM = 'a column "node" or "link", and one such as "pressure (m)", "head (ft)" or "flow (L/s)"'


def _role(header: str) -> tuple[str, str] | None:
    """What a header names, and its unit."""
    header = unicodedata.normalize("NFKC", header)
    for cut in [len(header), *(found.start() for found in re.finditer(r"[\s_,(\[]", header))]:
        words, rest = (
            " ".join(fold(header[:cut]).replace("_", " ").split()),
            header[cut:].strip(" _,"),
        )
        unit = rest.strip("()[] ")
        if (
            not unit
            or rest[0] in "(["
            or parse_unit(unit, ("length", "pressure", "flow", "duration", "ratio"))
        ):
            for role, form in _ROLES.items():
                if re.fullmatch(form, words):
                    return role, unit
    return None


def _is_header(cells: list[str]) -> bool:
    roles = {found[0] for cell in cells if cell and len(cell) < 80 and (found := _role(cell))}
    return bool(roles & {"node", "link", "id"} and roles & {"value", *_QUANTITIES})


def read_table(data: Data, layout: Layout, options: LogSettings) -> Source:
    records = read_records(data, _is_header, options.encoding)
    try:
        return _Table(records, layout, options).read()
    except InputError as error:
        raise InputError(f"{records.name}: {error}") from None


class _Table:
    def __init__(self, records: Records, layout: Layout, options: LogSettings) -> None:
        self.records, self.layout, self.options = records, layout, options
        self.source = Source(records.name, records.sha256)
        self.columns: dict[str, int] = {}
        self.units: dict[str, str] = {}
        unused = []
        for j, header in enumerate(records.headers):
            if found := _role(header) if header else None:
                if self.columns.setdefault(found[0], j) != j:
                    raise InputError(f"two columns are both {found[0]}. Keep one.")
                self.units[found[0]] = found[1]
            elif header:
                unused.append(header)
        if not self.columns:
            raise InputError(
                f"it needs {_FORM}. For one of EPANET's calibration files, say what it holds, as "
                f"in pressure={records.name}."
            )
        if ("type" in self.columns) != ("value" in self.columns):
            if "value" in self.columns:
                raise InputError('a column "value" needs a column "type": pressure, head or flow.')
            unused.append(records.headers[self.columns.pop("type")])
        if unused:
            self.source.notes.append(f"{records.name}: columns not used: {'; '.join(unused)}.")
        numeric = [
            r for r in self.columns if r.split()[-1] in ("error", "value", "time", *_QUANTITIES)
        ]
        if len(records.lines):
            self.take_units(numeric)
        self.numbers, notes = self.records.numbers(
            [self.columns[role] for role in numeric], options.decimal
        )
        self.source.notes += notes

    def take_units(self, numeric: list[str]) -> None:
        """From a row under the header that names no place and has no number, if there is one."""
        cells = {role: self.text(0, role).strip("()[] -–") for role in self.columns}
        units = {role: cells[role] for role in numeric if cells[role]}
        if any(map(cells.get, ("node", "link", "id"))) or any(map(is_number, units.values())):
            return
        if any(cells.values()) and not units:  # a row with no value, which is reported
            return
        for role, unit in units.items():
            if fold(self.units[role] or unit) != fold(unit):
                raise self.fault(0, role, f"{unit} contradicts the header's {self.units[role]}.")
            self.units[role] = unit
        self.records = self.records.below_first()

    def text(self, row: int, role: str) -> str:
        return str(self.records.cells[row, self.columns[role]]) if role in self.columns else ""

    def fault(self, row: int, role: str, words: str) -> InputError:
        return InputError(f"{self.records.locate(row, self.columns[role])}: {words}")

    def read(self) -> Source:
        times = self.times()
        for row, line in enumerate(self.records.lines.tolist()):
            given = {name: name for name in _QUANTITIES if self.text(row, name)}
            if self.text(row, "value"):
                named = _role(self.text(row, "type"))
                if not named or named[0] not in _QUANTITIES or named[1]:
                    raise self.fault(row, "type", f"it must be one of {', '.join(_QUANTITIES)}.")
                given["value"] = named[0]
            if not given:
                self.source.left_out.append({"line": line, "reason": "it has no value"})
            if self.text(row, "error") and len(set(given.values()) - {"demand"}) > 1:
                raise self.fault(
                    row, "error", 'of which reading? Name the column, as in "flow error".'
                )
            for role, quantity in given.items():
                self.reading(row, role, quantity, times[row])
        return self.source

    def reading(self, row: int, role: str, quantity: str, time: float) -> None:
        line, value = int(self.records.lines[row]), self.numbers[self.columns[role]][row]
        if np.isnan(value):
            words = f"{self.text(row, role)[:30]!r} is not a number"
            if quantity == "demand":  # the case's other readings would be misread without it
                raise self.fault(row, role, f"{words}.")
            self.source.left_out.append({"line": line, "reason": words})
            return
        unit = self.text(row, "unit") or self.units[role]
        if (
            self.text(row, "unit")
            and self.units[role]
            and self.factor(row, role, quantity, self.units[role])
            != self.factor(row, role, quantity, unit)
        ):
            raise self.fault(row, "unit", f"{unit} contradicts the header's {self.units[role]}.")
        value, error = value * self.factor(row, role, quantity, unit), np.nan
        doubt = next((r for r in (f"{quantity} error", "error") if self.text(row, r)), None)
        if doubt and quantity != "demand":
            if not (error := self.numbers[self.columns[doubt]][row]) > 0:
                raise self.fault(row, doubt, "an error must be a number above zero.")
            own = self.units[doubt] or unit
            error *= abs(value) / 100 if own == "%" else self.factor(row, doubt, quantity, own)
        place = self.text(row, "link" if quantity == "flow" else "node") or self.text(row, "id")
        if not place:
            needed = "link" if quantity == "flow" else "node"
            raise self.fault(
                row,
                role,
                f"a {quantity} needs a {needed}."
                + ' A hydrant\'s flow is a "demand".' * (quantity == "flow"),
            )
        if np.isnan(time) and quantity != "demand":
            if self.layout.duration and "time" in self.columns:
                raise self.fault(row, "time", "it is empty, and the model runs over time.")
            time = 0.0
        case = self.text(row, "case")
        self.source.rows.append(
            {
                "line": line,
                "quantity": quantity,
                "id": place,
                "time": time,
                "case": case,
                "value": value,
                "error": error,
            }
        )

    def factor(self, row: int, role: str, quantity: str, unit: str) -> float:
        if not unit and not self.options.model_units:
            raise self.fault(
                row,
                role,
                'it has no unit. Give one, as in "pressure (m)", or add --model-units.',
            )
        if (factor := to_si(self.layout, quantity, unit or None)) is None:
            raise self.fault(
                row,
                role,
                f"{unit!r} is not a unit of {'gauge ' * (quantity == 'pressure')}{quantity}.",
            )
        return factor

    def times(self) -> np.ndarray:
        """Seconds since the simulation's start; NaN where the cell is empty."""
        if "time" not in self.columns:
            if self.layout.duration:
                self.source.notes.append(f"{self.source.name}: with no times, all is at 0:00.")
            return np.full(len(self.records.lines), np.nan)
        column = self.columns["time"]
        cells, title = self.records.cells[:, column], self.records.headers[column]
        if (start := self.options.start) is not None:
            seconds = seconds_since(str(start), cells, title)
        else:
            if (
                not (unit := parse_unit(self.units["time"] or "h", ("duration",)))
                and ":" not in self.units["time"]
            ):
                raise InputError(f'column "{title}": {self.units["time"]!r} is not a unit of time.')
            seconds = self.numbers[column] * (unit.factor if unit else np.nan)
            seconds = np.where(
                np.isnan(seconds), [clock_seconds(cell) for cell in cells.tolist()], seconds
            )
        for row in np.flatnonzero(np.isnan(seconds) & (cells != "")).tolist():
            raise self.fault(
                row,
                "time",
                f"{cells[row]!r} is not a time since the start, such as 6.5 or 6:30. For dates, "
                "add --start.",
            )
        return np.asarray(seconds)
