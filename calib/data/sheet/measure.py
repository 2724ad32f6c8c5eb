"""Read a table once: settle its column specification, check it, and apply it step by step."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calib.data import hydraulics, properties
from calib.data.advice import Question, ask_for, gaps_for
from calib.data.columns.numbers import Cells
from calib.data.columns.survey import Survey, is_at_pump, is_one_gauge
from calib.data.columns.units import Unit
from calib.data.columns.values import Column, Part, read_parts
from calib.data.columns.vocabulary import FRICTIONS, RATES, READINGS, RIG_ROLES, ROLES, TEXT_ROLES
from calib.data.logs.pairing import pair_in_time
from calib.data.measurements import BLANK, SPARE_LABEL, TAP, Measurements, Source, tabulate
from calib.data.plausibility import refuse_conventions
from calib.data.quantities import raw, rows
from calib.data.quantities.combine import combine, settle_prefix
from calib.data.quantities.gauges import (
    GAUGES,
    absolute_for_gas,
    heads_among,
    heights_to_add,
    on_one_datum,
    tap_heights,
)
from calib.data.settings import ReadSettings, Value
from calib.data.sheet.conflicts import against_own_results, conflicts
from calib.data.sheet.description import describe, written_units
from calib.data.sheet.questions import listing, open_questions
from calib.data.sheet.routes import Route, plan
from calib.data.sheet.specification import Specification, specify
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, Mask
from calib.predict import FitWarning
from calib.predict.records import Tap

_RIG_FLAGS = {"length", "manometer_fluid", "fluid", "temperature", "density", "viscosity"}
_OF_WATER = (0.2e-6, 2.7e-6)  # m²/s: its viscosities from 100 to 0 °C, with half as much to spare

_DIRECT_LOSSES = ("head_loss", "manometer")
_NEEDED_BESIDE = {
    "pressure_1": "two gauges, or a row of taps. A loss is taken to allow for their levels",
    "pitot": 'a column of pitot readings, as in --column "COLUMN=pitot:psi"',
    "fitting": "--fitting",
}
_GOES_WITH = {"pumper": "pitot", "differential": "fitting"}  # the flags that are no quantities
_GIVES = {name: role.gives for name, role in ROLES.items() if role.gives}


def interpret(
    table: Table, source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """Return the table's measurements, with the text of the columns named in `labels`.

    Raises:
        Question: With the table's columns, and a gap for each thing that is missing.
    """
    survey, recognised, account = Survey(table), list[Column](), ""
    try:
        recognised, routes = plan(survey, settings)
        spec, note = _choose([specify(survey, recognised, route, settings) for route in routes])
        account = spec.facts.account()
        if questions := open_questions(spec):
            raise reduce(Question.include, questions)
        data = replace(_apply(spec, source, labels), listing=listing(survey, recognised))
        if not labels:  # groups are checked one by one
            refuse_conventions(data)
    except InputError as error:
        refusal = Question.of(error)
        refusal.listing = listing(survey, recognised)
        if refusal.column is None:  # then a labelled cell may be at fault
            refusal.problem = f"{refusal.problem} {account}".strip()
        raise refusal from None
    return data.with_note(note) if note else data


def _choose(specs: Sequence[Specification]) -> tuple[Specification, str]:
    """Return the specification to use, and a note if that is not the first.

    There are two where a sheet has raw readings, and the λ that its author computed from them. The
    readings are used unless they leave a question open, or the sheet's Re denies that they are of
    water, which is only assumed.
    """
    readings, computed = specs[0], specs[-1]
    if len(specs) == 1 or open_questions(computed):
        return readings, ""
    given, viscosity = readings.settings.given, readings.implied_viscosity()
    is_assumed = readings.fluid == "water" and not (
        "fluid" in given or readings.sample("viscosity")
    )
    if is_assumed and (viscosity < _OF_WATER[0] or viscosity > _OF_WATER[1]):
        why = f"the sheet's Re implies a viscosity of {viscosity:.2g} m²/s, which is not water's."
        if _RIG_FLAGS.intersection(given):
            raise Question(f"{why} Name the fluid, or give its --viscosity.", gaps_for("fluid"))
        return computed, f"The sheet's own Re and λ are used, since {why} Give --fluid if known."
    questions = open_questions(readings)
    # One who describes the rig means the readings to be used.
    is_meant = _RIG_FLAGS.intersection(given) and all(each.column is None for each in questions)
    if is_meant or not questions:
        return readings, ""
    why = questions[0].problem
    return computed, f"The sheet's own friction factors are used, not its readings: {why}"


@np.errstate(all="ignore")  # a row with an impossible value gets a reason
def _apply(spec: Specification, source: Source, labels: Sequence[str]) -> Measurements:
    _refuse_idle_flags(spec.route, spec.settings)
    reader = _Reader(spec, labels)
    reader.read_quantities()
    reader.pair_logs()
    reader.mark_rows()
    reader.settle_gauges()
    reader.settle_fluid()
    return reader.finish(source)


def _refuse_idle_flags(route: Route, settings: ReadSettings) -> None:
    if settings.fitting and route.needed[-1:] in FRICTIONS:
        raise InputError("--fitting needs measured flows and losses, not friction factors.")
    present = {*route.needed, *(_GIVES.get(role) for role in route.needed)}
    present |= {"pressure_1"} if "tap" in present else set()
    for name in settings.given:
        other = ROLES[name].goes_with if name in ROLES else _GOES_WITH.get(name)
        if other and not (other in present or (other == "fitting" and settings.fitting)):
            needs = _NEEDED_BESIDE[other]
            raise InputError(f"--{name.replace('_', '-')} is of use only with {needs}.")
    if "differential" in settings.given and "head_loss" not in present:
        raise InputError("--differential is for a single reading, and two gauges show their sign.")


class _Reader:
    """The quantities of one table, in SI, as each step leaves them."""

    def __init__(self, spec: Specification, labels: Sequence[str]) -> None:
        self.spec, self.columns, self.settings = spec, spec.columns, spec.settings
        self.table, self.route, self.values = spec.survey.table, spec.route, dict(spec.constants)
        self.is_gas_line = self.settings.fluid.gas_constant is not None
        self.warnings: list[FitWarning] = []
        numeric = [column for column in self.columns if column.role not in TEXT_ROLES]
        self.parts, self.notes = read_parts(self.table, numeric, self.settings.file.decimal)
        self.parts = [rows.with_rest(self.table, part) for part in self.parts]
        self.reasons, self.has_levels = self.table.reasons.copy(), True
        self.taps: tuple[Tap, ...] = ()
        self.heads = np.empty((0, len(self.reasons)))
        rows.mark_other_rows(self.table, self.parts, self.reasons)
        is_open, file = self.reasons == "", self.settings.file
        self.labels = rows.read_labels(self.table, self.columns, labels, file, is_open)
        self.dates = next(iter(self.labels.clocks.values()), None)
        self.notes += self.labels.notes
        self.fluid: str | Cells = spec.fluid
        self.is_own_row: Mask | None = None
        for column in self.having("fluid"):
            names = self.table.cells[:, column.index].astype(object)
            self.fluid = names[np.maximum.accumulate(np.arange(len(names)) * (names != ""))]

    def having(self, *roles: str) -> list[Column]:
        return [c for c in self.columns if _GIVES.get(c.role, c.role) in roles]

    def leave_out(self, fault: ArrayLike, reason: str) -> None:
        if np.any(fault):
            self.reasons[(self.reasons == "") & np.asarray(fault)] = reason

    def density(self) -> Floats:
        values = properties.with_fluid(self.values, self.fluid, self.is_gas_line)[0]
        if (density := properties.density_and_viscosity(values)[0]) is None:
            raise ask_for("density", "this loss")
        return density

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
            is_pumper = bool(self.settings.is_pumper)
            parts["flow"] = raw.pitot_flow(taken["pitot"], self.values, self.density, is_pumper)
            self.notes += ["The flows have NFPA 291's correction for a pumper outlet."] * is_pumper
        if "tap" in parts:
            parts["head_loss"] = [self._along_taps(parts.pop("tap"))]
        taken = {role: parts.pop(role) for role in list(parts) if role.startswith("manometer")}
        fluid = self.spec.in_manometer
        if not taken:
            losses = self.having("head_loss") if self.route.has_rate else []
            is_named = fluid is not None and self.route.has_rate
            return self.notes.append(raw.without_manometer(self.table, losses, is_named))
        readings, notes = raw.manometer_readings(self.table, taken)
        rate = (parts.get("flow") or parts["speed"])[0].si
        for reading in readings:
            # Of several manometers, the flag is for those whose headers name no fluid.
            is_named = reading.column.name.fluid not in ("", "unlisted")
            own = None if len(readings) > 1 and is_named else fluid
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
        self.has_levels, rises, note = tap_heights(parts[0], self.taps, self.values)
        self.heads = self.heads + rises
        self.notes.append(note)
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
            part, note = settle_prefix(self.table, part)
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
        if found.value.dimension == "standard flow":
            flow, note = properties.as_mass_flow(self.values[role], self.fluid, self.settings.fluid)
            self._change({role: flow}, note)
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

    def settle_fluid(self) -> None:
        """Find the fluid's properties. Re and λ need none, but a prediction from their fit does."""
        if self.route.has_rate or "temperature" in self.values:
            self._change(*properties.with_fluid(self.values, self.fluid, self.is_gas_line))
        if "viscosity" in self.values:
            unknown = np.isnan(self.values["viscosity"].si)
            self.leave_out(unknown, "the fluid's properties are not known")

    def settle_gauges(self) -> None:
        """Put two gauges on one datum, with their heights."""
        values = self.values
        if "pressure_1" not in values:
            return self._settle_one_gauge()
        rate = np.where(self.reasons == "", (values.get("flow") or values["speed"]).si, np.nan)
        columns = [self.having(role)[0] for role in GAUGES]
        is_head = all(self.values[role].dimension == "length" for role in GAUGES)
        # A gas's density is not known before its pressure is, and its weight hardly matters.
        is_idle = is_head or self.is_gas_line or properties.is_gas(self.fluid)
        weight = GRAVITY * (np.asarray(1.2) if is_idle else self.density())
        titles = [column.title(self.table) for column in columns]
        self._change(*on_one_datum(self.values, titles, rate, weight))
        if self.is_gas_line:
            self._change(*absolute_for_gas(self.values, titles[0]))
        self.has_levels = len(heads_among(values, columns)) == 2 or "height_1" in self.values
        return self._change(*heights_to_add(self.table, self.values, columns, rate, weight))

    def _settle_one_gauge(self) -> None:
        """A force main's one gauge shows the loss plus the static head up to its fixed outfall."""
        headers = [self.table.headers[c.index] for c in self.columns if c.role == "head_loss"]
        rate = self.values.get("flow") or self.values.get("speed")
        if len(headers) != 1 or not rate or self.settings.fitting or not is_one_gauge(headers[0]):
            return
        has_rest = bool((rate.si[self.reasons == ""] == 0).any())
        if has_rest or is_at_pump(headers[0]):
            self.has_levels = False
            self.notes.append(
                f'"{headers[0]}" is taken as the one gauge of a main with a fixed outfall. '
                + (
                    "The readings at rest give its static head."
                    if has_rest
                    else "With no reading at rest, its static head must come from those with flow."
                )
            )

    def _change(self, changed: dict[str, Value], note: str) -> None:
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
            reason=rows.as_series(self.reasons),
        )
        if self.labels.series is not None:
            frame["series"] = self.labels.series
        taken = {i for c in self.columns if c.role != "series" for i in c.sources}
        for title, codes in rows.spare_labels(table, taken | {*self.labels.columns}).items():
            frame[SPARE_LABEL + title] = codes
        if "viscosity" in frame:
            codes, listed = pd.factorize(np.array(self.fluid, object, ndmin=1))
            state = converted.columns["viscosity"], converted.columns.get("density")
            names = [properties.fluid_name(each, *state) or "" for each in listed]
            frame["fluid"] = pd.Categorical(names)[np.broadcast_to(codes, size)]
        if self.dates is not None:
            frame["time"] = self.dates
        note, doubts = against_own_results(self.spec, frame)
        notes = [note, *self.notes, *self.spec.facts.notes, *converted.notes]
        of_readings = {i for c in self.columns if c.role in READINGS for i in c.sources}
        others = (
            rows.other_columns(table, of_readings | {*self.labels.columns})
            if self.labels.texts
            else {}
        )
        data = Measurements(
            frame,
            source,
            pd.DataFrame(
                self.labels.texts | {t: x for t, x in others.items() if t not in self.labels.texts}
            ),
            describe(self.spec, self.parts, self.labels.columns, notes),
            warnings=(*self.spec.facts.warnings, *self.warnings, *conflicts(self.spec), *doubts),
            by_speed="speed" in values,
            logged=bool(self.having("time")),
            gas=self.is_gas_line or properties.is_gas(self.fluid),
            declared=settings.file.fanning is not None or "fanning" in values,
            keep_faults=settings.file.keep_faults,
            section=settings.section,
            fitting=settings.fitting is not None,
            taps=self.taps,
            has_levels=self.has_levels,
            units=written_units(self.parts, self.spec.facts, settings),
            measured_labels=self.labels.measured,
        )
        # The rows of a log's other instruments have gone into these.
        return data if self.is_own_row is None else data.take(self.is_own_row)
