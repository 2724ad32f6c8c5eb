"""Turn a table of cells into measurements, step by step, by the first route that works."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calib.data import hydraulics, properties
from calib.data.advice import Question, add_context, ask_for
from calib.data.columns.numbers import DECIMAL_COMMAS, Cells
from calib.data.columns.survey import Survey
from calib.data.columns.units import Unit
from calib.data.columns.values import Column, Part, read_parts
from calib.data.columns.vocabulary import RATES, RIG_ROLES, ROLES, TEXT_ROLES
from calib.data.logs.pairing import pair_in_time
from calib.data.measurements import BLANK, SPARE_LABEL, TAP, Measurements, Source, tabulate
from calib.data.plausibility import is_plausible, refuse_conventions
from calib.data.quantities import raw, rig, rows
from calib.data.quantities.combine import (
    GAUGES,
    absolute_for_gas,
    combine,
    heights_to_add,
    on_one_datum,
    settle_prefix,
)
from calib.data.quantities.rig import about_unused, meant_for_water
from calib.data.quantities.rows import as_series, read_labels, spare_labels
from calib.data.settings import ReadSettings, Value
from calib.data.sheet.description import conflicts, describe, written_units
from calib.data.sheet.questions import check_units, complete, missing_roles
from calib.data.sheet.routes import FRICTIONS, Route, columns_in_use, plan
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, Mask
from calib.predict import FitWarning
from calib.predict.records import Tap

_LIGHTEST_LIQUID = 70.0  # kg/m³, hydrogen
_FLUID_FLAGS = {"fluid", "temperature", "density", "viscosity", "gas_constant"}
_RIG_FLAGS = {"length", "manometer_fluid", *_FLUID_FLAGS}

_DIRECT_LOSSES = ("head_loss", "manometer")
_NEEDED_BESIDE = {
    "pressure_1": "a column for each of two gauges. A loss is taken to allow for their levels",
    "pitot": 'a column of pitot readings, as in --column "COLUMN=pitot:psi"',
    "fitting": "--fitting",
}
_GIVES = {name: role.gives for name, role in ROLES.items() if role.gives}


def interpret(
    table: Table, source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """The table's measurements, with the text of the columns named in `labels`."""
    survey = Survey(table)
    columns, routes = list[Column](), list[Route]()
    try:
        columns, routes = plan(survey, settings)
        if not routes:
            raise missing_roles(survey, columns)
        data = _by_best_route(survey, columns, routes, source, settings, labels)
        if not labels:  # groups are checked one by one
            refuse_conventions(data)
    except Question as question:
        complete(question, survey, columns, next(iter(routes), None), settings)
        raise
    return data


def _by_best_route(
    survey: Survey,
    columns: Sequence[Column],
    routes: Sequence[Route],
    source: Source,
    settings: ReadSettings,
    labels: Sequence[str],
) -> Measurements:
    def by(route: Route) -> Measurements:
        """A cell that misstates water's density or viscosity does not stop the rest."""
        if cells := meant_for_water(survey.table, settings.file.decimal):
            with suppress(InputError):
                data = measure(survey, columns, route, source, settings, labels)
                is_vapour = "density" in data and np.nanmedian(data["density"]) < _LIGHTEST_LIQUID
                if is_plausible(data) and (data.gas or not is_vapour):
                    return data
            others = tuple(each for each in survey.table.statements if each not in cells)
            without = Survey(replace(survey.table, statements=others))
            with suppress(InputError):
                if is_plausible(data := measure(without, columns, route, source, settings, labels)):
                    return replace(data, warnings=(*data.warnings, about_unused(cells)))
        return measure(survey, columns, route, source, settings, labels)

    if len(routes) == 1:
        return by(routes[0])

    # The sheet has raw readings, and the λ that its author computed from them.
    readings, computed = routes
    try:
        raw = by(readings)
    except InputError as error:
        problem = error.problem if isinstance(error, Question) else str(error)
        lacks_a_flag = isinstance(error, Question) and error.column is None
        # One who describes the rig means the readings to be used.
        if not (lacks_a_flag and _RIG_FLAGS.intersection(settings.given)):
            with suppress(InputError):
                note = f"The sheet's own friction factors are used, not its readings: {problem}"
                return by(computed).with_note(note)
        raise
    try:
        own = by(computed)
    except InputError:
        return raw
    return _reconcile(raw, own, bool(_FLUID_FLAGS.intersection(settings.given)))


def _reconcile(raw: Measurements, own: Measurements, is_fluid_stated: bool) -> Measurements:
    """The raw readings, unless they only make sense with a fluid that the sheet does not name."""
    both = raw.is_usable & own.is_usable
    if not both.any() or "reynolds" not in own:
        return raw
    reynolds, friction = (
        float(np.median(raw[name][both] / own[name][both]))
        for name in ("reynolds", "friction_factor")
    )
    ratios = f"{reynolds:.3g} times the sheet's Re and {friction:.3g} times its λ"
    is_other_fluid = not 2 / 3 < reynolds < 1.5 and not is_fluid_stated
    if (is_other_fluid or not is_plausible(raw)) and is_plausible(own):
        advice = " If the fluid is not water, name it, as in --fluid air, to use the readings."
        advice *= not 2 / 3 < reynolds < 1.5
        note = f"The sheet's own Re and λ are used, since its readings give {ratios}.{advice}"
        return own.with_note(note)
    if min(abs(np.log(friction / factor)) for factor in (1, 4)) > 0.05:  # it may be Fanning's
        return raw.with_note(f"The readings are used. They give {ratios}.")
    return raw


@np.errstate(all="ignore")  # a row with an impossible value gets a reason
def measure(
    survey: Survey,
    columns: Sequence[Column],
    route: Route,
    source: Source,
    settings: ReadSettings,
    labels: Sequence[str],
) -> Measurements:
    reader = _Reader(survey, columns, route, settings, labels)
    try:
        reader.read_labelled_cells()
        reader.read_quantities()
        reader.pair_logs()
        reader.mark_rows()
        if route.has_rate:
            reader.settle_gauges_and_fluid()
        data = reader.finish(source)
        doubts = conflicts(survey, columns, route, settings)
        return replace(data, warnings=(*data.warnings, *doubts))
    except InputError as error:
        if getattr(error, "column", None) is None:  # then a labelled cell may be at fault
            add_context(error, after=reader.facts.account())
        raise


def _refuse_idle_flags(route: Route, settings: ReadSettings) -> None:
    if settings.fitting and not set(route.needed).isdisjoint(FRICTIONS):
        raise InputError("--fitting needs measured flows and losses, not friction factors.")
    for role in settings.stated:
        if (other := ROLES[role].goes_with) and role not in route.optional:
            needs = _NEEDED_BESIDE[other]
            raise InputError(f"--{role.replace('_', '-')} is of use only with {needs}.")


class _Reader:
    """The quantities of one table, in SI, as each step leaves them."""

    def __init__(
        self,
        survey: Survey,
        columns: Sequence[Column],
        route: Route,
        settings: ReadSettings,
        labels: Sequence[str],
    ) -> None:
        self.table, self.route, self.settings = survey.table, route, settings
        self.is_gas_line = settings.fluid.gas_constant is not None
        self.warnings: list[FitWarning] = []
        self.facts, self.values = rig.Facts(), dict(settings.stated)
        name = self._fluid_name(columns) if route.has_rate else "water"
        self.columns = columns_in_use(survey, columns, route, settings, name)
        check_units(survey, self.columns)
        _refuse_idle_flags(route, settings)
        numeric = [column for column in self.columns if column.role not in TEXT_ROLES]
        self.parts, self.notes = read_parts(self.table, numeric, settings.file.decimal)
        self.parts = [rows.with_rest(self.table, part) for part in self.parts]
        self.reasons, self.has_levels = self.table.reasons.copy(), True
        self.taps: tuple[Tap, ...] = ()
        self.heads = np.empty((0, len(self.reasons)))
        rows.mark_other_rows(self.table, self.parts, self.reasons)
        is_open = self.reasons == ""
        self.labels = read_labels(self.table, self.columns, labels, settings.file, is_open)
        self.dates = next(iter(self.labels.clocks.values()), None)
        self.notes += self.labels.notes
        self.fluid: str | Cells = name
        self.is_own_row: Mask | None = None
        for column in self.having("fluid"):
            names = self.table.cells[:, column.index].astype(object)
            self.fluid = names[np.maximum.accumulate(np.arange(len(names)) * (names != ""))]

    def having(self, *roles: str) -> list[Column]:
        return [c for c in self.columns if _GIVES.get(c.role, c.role) in roles]

    def leave_out(self, fault: ArrayLike, reason: str) -> None:
        if np.any(fault):
            self.reasons[(self.reasons == "") & np.asarray(fault)] = reason

    def _fluid_name(self, columns: Sequence[Column]) -> str:
        if self.settings.fluid.name or "viscosity" in self.settings.stated:
            return (self.settings.fluid.name or "water").replace("_", " ")
        if statement := rig.named_in_cells(self.table, "fluid"):
            self.facts.used.append(statement)
            return statement.value
        named = [c.name.fluid for c in columns if c.role in ("flow", "speed") and c.name.fluid]
        return named[0].replace("unlisted", "that in the header") if named else "water"

    def density(self) -> Floats:
        values = properties.with_fluid(self.values, self.fluid, self.is_gas_line)[0]
        if (density := properties.density_and_viscosity(values)[0]) is None:
            raise ask_for("density", "this loss")
        return density

    def read_labelled_cells(self) -> None:
        wanted = {*self.route.needed, *self.route.optional} - set(self.values)
        wanted -= {column.role for column in self.columns}
        if self.settings.fluid.name:
            wanted -= {"density", "viscosity"}
        labelled = {each.role for each in self.table.statements if each.unit}
        if "diameter" in wanted - labelled:  # a grain size is of no use without a bore
            wanted -= {"k_r"}
        if not properties.is_gas(self.fluid):
            wanted -= {"pressure"}
        fluid = properties.fluid_key(self.fluid) if isinstance(self.fluid, str) else ""
        decimal, has_commas = self.settings.file.decimal, DECIMAL_COMMAS in self.notes
        facts = rig.read_facts(self.table, wanted, fluid or "", decimal, has_commas)
        self.facts = replace(facts, used=self.facts.used + facts.used)
        self.values |= facts.values

    def read_quantities(self) -> None:
        """A value for each role: the rig's first, since the others may need its density."""
        roles = dict.fromkeys(part.column.role for part in self.parts)
        for role in (role for role in roles if role in RIG_ROLES):
            self._combine(role, self._parts_of(role))
        parts = {role: self._parts_of(role) for role in roles if role not in RIG_ROLES}
        self._reduce_raw_readings(parts)
        for role, own in parts.items():
            self._combine(role, own[:1] if role.endswith("_error") else own)

    def _reduce_raw_readings(self, parts: dict[str, list[Part]]) -> None:
        """Replace vessels and stopwatches by flows, and manometers by losses."""
        loss = next((own[0].si for role, own in parts.items() if role in _DIRECT_LOSSES), None)
        taken = {role: parts.pop(role) for role in list(parts) if _GIVES.get(role) == "flow"}
        if "duration" in self.route.needed:
            flows, notes = raw.collected_flows(self.table, taken, self.values, loss)
            parts["flow"] = parts.get("flow", []) + flows
            self.notes += notes
        if "pitot" in taken:
            parts["flow"] = raw.pitot_flow(taken["pitot"], self.values, self.density)
        if "tap" in parts:
            parts["head_loss"] = [self._along_taps(parts.pop("tap"))]
        taken = {role: parts.pop(role) for role in list(parts) if role.startswith("manometer")}
        fluid = self.settings.fluid.in_manometer
        if not taken:
            losses = self.having("head_loss") if self.route.has_rate else []
            is_named = fluid is not None and self.route.has_rate
            return self.notes.append(raw.without_manometer(self.table, losses, is_named))
        if fluid is None and (statement := rig.named_in_cells(self.table, "manometer_fluid")):
            fluid = statement.value
            self.facts.used.append(statement)
        readings, notes = raw.manometer_readings(self.table, taken)
        rate = (parts.get("flow") or parts["speed"])[0].si
        for reading in readings:
            # Of several manometers, the flag is for those whose headers name no fluid.
            own = None if len(readings) > 1 and reading.column.name.fluid else fluid
            factor, note = raw.manometer_factor(
                self.table, reading, own, self.values, self.density()
            )
            parts.setdefault("head_loss", []).append(raw.as_head(reading, factor, rate))
            notes.append(note)
            errors = parts.get("head_loss_error", ())
            if errors and errors[0].unit.dimension == reading.unit.dimension and len(readings) == 1:
                parts["head_loss_error"] = [raw.as_head(errors[0], factor)]
        return self.notes.extend(notes)

    def _along_taps(self, parts: Sequence[Part]) -> Part:
        """The loss from the first tap to the last, by the slope of the line through them all."""
        if self.settings.fitting:
            raise InputError("--fitting takes two taps. Name them, as head_1 and head_2.")
        self.taps, self.heads = raw.tap_heads(self.table, parts, self.density)
        positions = np.array([tap.position for tap in self.taps])
        if "length" in self.values:
            self.notes.append("The taps' positions give the length, so the stated one is not used.")
        self.values["length"] = Value(np.ptp(positions), "length")
        loss = raw.grade_lines(positions, self.heads)[1] * np.ptp(positions)
        return Part(parts[0].column, loss, unit=Unit("length", 1.0))

    def _parts_of(self, role: str) -> list[Part]:
        parts = []
        for part in (each for each in self.parts if each.column.role == role):
            if ROLES[role].is_steady and not part.column.formula:
                filled = rows.fill_down(self.table, part, self.reasons == "", self.labels.groups)
                if filled:
                    title, part = part.column.title(self.table), filled
                    self.notes.append(f'Empty cells of "{title}" take the value above.')
            part, note = settle_prefix(self.table, part, self.values.get("diameter"))
            self.notes.append(note)
            parts.append(part)
        return parts

    def _combine(self, role: str, parts: Sequence[Part]) -> None:
        datums = [part.unit.datum or part.column.name.datum for part in parts]
        if role.startswith("pressure") and {"absolute", "gauge"} <= set(datums):
            parts = [part for part, own in zip(parts, datums, strict=True) if own == datums[0]]
            self.notes.append(f"Of {role}, only the {datums[0]} readings are used.")
        found = combine(self.table, parts, self.density)
        is_share = parts[0].written == "%"
        self.values[_GIVES.get(role, role)] = replace(
            found.value, datum=datums[0], is_share=is_share
        )
        self.notes.append(found.note)
        if role in (*_DIRECT_LOSSES, "flow"):
            self.warnings += filter(None, [found.warning])
        if found.conflicts is not None:
            self.leave_out(found.conflicts, f"the columns of {role} disagree")

    def pair_logs(self) -> None:
        """Bring readings that were logged at different times to the same times."""
        places = {role: found[0].index for role in self.values if (found := self.having(role))}
        clocks, groups = self.labels.clocks, None
        if clocks and self.labels.groups:
            keys = pd.DataFrame(dict(enumerate(self.labels.groups)))
            groups = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        numbers = {role: self.values[role].si for role in places}
        tolerance = self.settings.file.time_tolerance
        if paired := pair_in_time(self.table, numbers, places, clocks, tolerance, groups):
            for role, si in paired.numbers.items():
                self.values[role] = replace(self.values[role], si=si)
            is_open = self.reasons == ""
            self.reasons[is_open] = paired.reasons[is_open]
            self.dates, self.is_own_row = paired.times, paired.reasons != BLANK
            self.notes += paired.notes

    def mark_rows(self) -> None:
        flow = self.having(*RATES)
        loss = [c for c in self.columns if c.role in self.route.needed and c not in flow]
        groups = self.labels.groups
        if joined := rows.join_merged(self.table, (flow, loss), self.values, groups, self.reasons):
            self.values = joined
            self.notes.append("The rows that a merged cell spans are one reading.")
        in_order = [_GIVES.get(column.role, column.role) for column in self.columns]
        for role in dict.fromkeys([*in_order, *self.values]):
            if role in self.values and self.values[role].si.ndim and not role.endswith("_error"):
                own = [part for part in self.parts if part.column in self.having(role)]
                rows.mark_gaps(self.table, own, self.values[role].si, self.reasons)

    def settle_gauges_and_fluid(self) -> None:
        """Put two gauges on one datum with their heights, and find the fluid's properties."""
        values = self.values
        rate = np.where(self.reasons == "", (values.get("flow") or values["speed"]).si, np.nan)
        if "pressure_1" in values:
            self._reduce_gauges(rate)
        self.values, note = properties.with_fluid(values, self.fluid, self.is_gas_line)
        self.notes.append(note)
        if "viscosity" in self.values:
            unknown = np.isnan(self.values["viscosity"].si)
            self.leave_out(unknown, "the fluid's properties are not known")

    def _reduce_gauges(self, rate: Floats) -> None:
        columns = [self.having(role)[0] for role in GAUGES]
        is_head = all(self.values[role].dimension == "length" for role in GAUGES)
        # A gas's density is not known before its pressure is, and its weight hardly matters.
        is_idle = is_head or self.is_gas_line or properties.is_gas(self.fluid)
        weight = GRAVITY * (np.asarray(1.2) if is_idle else self.density())
        self._apply(*on_one_datum(self.values, rate, weight))
        if self.is_gas_line:
            self._apply(*absolute_for_gas(self.values, columns[0].title(self.table)))
        are_heads = all(column.name.includes_height for column in columns)
        self.has_levels = are_heads or "height_1" in self.values
        self._apply(*heights_to_add(self.table, self.values, columns, rate, weight))

    def _apply(self, changed: dict[str, Value], note: str) -> None:
        self.values |= changed
        self.notes.append(note)

    def finish(self, source: Source) -> Measurements:
        table, settings, values = self.table, self.settings, self.values
        if self.is_gas_line:
            converted = hydraulics.convert_gas(values, settings, table.rows)
        else:
            converted = hydraulics.convert(values, settings)
        converted.columns |= {f"{TAP}{place}": heads for place, heads in enumerate(self.heads)}
        for fault, reason in converted.faults:
            self.leave_out(fault, reason)
        if self.having("temperature"):
            converted.columns["temperature"] = values["temperature"].si
        size = len(self.reasons)
        frame = tabulate(
            **{name: np.broadcast_to(column, size) for name, column in converted.columns.items()},
            row=table.rows,
            reason=as_series(self.reasons),
        )
        if self.labels.series is not None:
            frame["series"] = self.labels.series
        taken = {i for c in self.columns if c.role != "series" for i in c.sources}
        for title, codes in spare_labels(table, taken | {*self.labels.columns}).items():
            frame[SPARE_LABEL + title] = codes
        if "viscosity" in frame:
            codes, listed = pd.factorize(np.broadcast_to(np.array(self.fluid, object), size))
            names = np.array(
                [
                    properties.fluid_name(
                        each, converted.columns["viscosity"], converted.columns.get("density")
                    )
                    or ""
                    for each in listed
                ]
            )
            frame["fluid"] = pd.Categorical(names)[codes]
        if self.dates is not None:
            frame["time"] = self.dates
        notes = self.notes + self.facts.notes + converted.notes
        used = self.columns, self.parts, self.labels.columns
        data = Measurements(
            frame,
            source,
            pd.DataFrame(self.labels.texts),
            describe(table, *used, settings, self.facts, notes),
            warnings=(*self.facts.warnings, *self.warnings),
            by_speed="speed" in values,
            logged=bool(self.having("time")),
            gas=self.is_gas_line or properties.is_gas(self.fluid),
            declared=settings.file.fanning is not None or "fanning" in values,
            keep_faults=settings.file.keep_faults,
            section=settings.section,
            fitting=settings.fitting is not None,
            taps=self.taps,
            has_levels=self.has_levels,
            units=written_units(self.parts, self.facts, settings),
        )
        # The rows of a log's other instruments have gone into these.
        return data if self.is_own_row is None else data.take(self.is_own_row)
