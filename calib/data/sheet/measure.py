"""The reading of one table into measurements.

The table's specification is first settled and checked on a sample of the rows. The columns are then
read in full, once, and converted step by step to Re and λ.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from calib.data import hydraulics, properties
from calib.data.advice import Question, ask_for, gaps_for
from calib.data.columns.by_unit import is_at_pump, is_one_gauge
from calib.data.columns.numbers import Cells
from calib.data.columns.sample import TableSample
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
from calib.data.sheet.conflicts import check_computed_columns, conflicts
from calib.data.sheet.description import describe, written_units
from calib.data.sheet.questions import listing, open_questions
from calib.data.sheet.routes import Route, plan
from calib.data.sheet.specification import Specification, specify
from calib.data.tables.grid import is_empty
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats, Mask
from calib.predict import FitWarning
from calib.predict.records import Tap

# A user who gives any of these flags means the raw readings to be used, and not a computed λ.
_RIG_FLAGS = {"length", "manometer_fluid", "fluid", "temperature", "density", "viscosity"}
# This is the range of water's kinematic viscosity (m²/s) from 100 to 0 °C, widened at each end by a
# factor of about 1.5.
_WATER_VISCOSITIES = (0.2e-6, 2.7e-6)

_DIRECT_LOSSES = ("head_loss", "manometer")
# Some flags are of use only together with something else. These are the words that ask for it.
_NEEDED_BESIDE = {
    "pressure_1": "two gauges, or a row of taps. A loss is taken to allow for their levels",
    "pitot": 'a column of pitot readings, as in --column "COLUMN=pitot:psi"',
    "fitting": "--fitting",
}
# This is the equivalent of `Role.goes_with` for the flags that are not quantities.
_GOES_WITH = {"pumper": "pitot", "differential": "fitting"}
# This maps the role of each raw reading to the role that it is converted to.
_GIVES = {name: role.gives for name, role in ROLES.items() if role.gives}


def interpret(
    table: Table, source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """Read a table's measurements.

    Args:
        table: The table.
        source: The origin of the data.
        settings: What the user said about the data.
        labels: The names of the columns to keep as labels, for grouping or selecting rows.

    Returns:
        The measurements in SI, including the unusable rows with their reasons.

    Raises:
        Question: If the table cannot be read. The error lists the table's columns, and has a gap
            for each thing that the user must supply.
    """  # noqa: DOC501
    sample, recognised, cells_summary = TableSample(table), list[Column](), ""
    try:
        recognised, routes = plan(sample, settings)
        spec, note = _choose([specify(sample, recognised, route, settings) for route in routes])
        cells_summary = spec.facts.summary()
        if questions := open_questions(spec):
            raise reduce(Question.include, questions)
        data = replace(_apply(spec, source, labels), listing=listing(sample, recognised))
        if not labels:  # If there are groups, each is checked separately later.
            refuse_conventions(data)
    except InputError as error:
        refusal = Question.of(error)
        refusal.listing = listing(sample, recognised)
        if refusal.column is None:  # No column is at fault, so a labelled cell may be.
            refusal.problem = f"{refusal.problem} {cells_summary}".strip()
        raise refusal from None
    return data.with_note(note) if note else data


def _choose(specs: Sequence[Specification]) -> tuple[Specification, str]:
    """Choose between a sheet's raw readings and the λ that its author computed from them.

    The readings are used unless they leave a question open, or unless the fluid is only assumed to
    be water and the sheet's Re contradicts that.

    Args:
        specs: The specification of each route. If there are two, the first is of the readings.

    Returns:
        The specification to use, and a note that gives the reason if that is not the first.

    Raises:
        Question: If flags describe the rig, but the sheet's Re shows that the fluid is not water.
    """
    readings, computed = specs[0], specs[-1]
    if len(specs) == 1 or open_questions(computed):
        return readings, ""
    given, viscosity = readings.settings.given, readings.implied_viscosity()
    is_assumed = readings.fluid == "water" and not (
        "fluid" in given or readings.sampled_values("viscosity")
    )
    if is_assumed and (viscosity < _WATER_VISCOSITIES[0] or viscosity > _WATER_VISCOSITIES[1]):
        why = f"the sheet's Re implies a viscosity of {viscosity:.2g} m²/s, which is not water's."
        if _RIG_FLAGS.intersection(given):
            raise Question(f"{why} Name the fluid, or give its --viscosity.", gaps_for("fluid"))
        return computed, f"The sheet's own Re and λ are used, since {why} Give --fluid if known."
    questions = open_questions(readings)
    # A user who describes the rig means the readings to be used.
    is_meant = _RIG_FLAGS.intersection(given) and all(each.column is None for each in questions)
    if is_meant or not questions:
        return readings, ""
    why = questions[0].problem
    return computed, f"The sheet's own friction factors are used, not its readings: {why}"


@np.errstate(all="ignore")  # A row with an impossible value is left out with a reason.
def _apply(spec: Specification, source: Source, labels: Sequence[str]) -> Measurements:
    """Read a table's columns in full, by a specification that leaves no question open."""
    _refuse_unused_flags(spec.route, spec.settings)
    reader = _Reader(spec, labels)
    reader.read_quantities()
    reader.pair_logs()
    reader.mark_rows()
    reader.settle_gauges()
    reader.settle_fluid()
    return reader.finish(source)


def _refuse_unused_flags(route: Route, settings: ReadSettings) -> None:
    """Raise an `InputError` for a flag that would have no effect on this route."""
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
    """The state of one table while it is read. `_apply` calls the steps in order.

    Attributes:
        spec: The specification by which the table is read.
        columns: The columns in use.
        settings: What the user said about the data.
        table: The table.
        route: The set of roles from which the measurement is made.
        values: The quantities that have been read so far, by role and in SI.
        is_gas_line: Whether the fluid is a gas that expands along the pipe.
        warnings: The warnings so far.
        parts: The numbers of each numeric column in each of its units.
        notes: The notes for the user so far, some of which may be empty.
        reasons: Each row's reason for being left out, or "" if the row is usable.
        has_levels: False if the difference in level between the gauges or taps is not stated.
        taps: The taps in order of position, if the table has a row of taps.
        heads: The heads (m) at those taps, with the shape (taps, rows).
        labels: The labels, the series and the times of the rows.
        dates: Each row's time, or None if the table has no times.
        fluid: The fluid's name, or a name for each row.
        is_anchor_row: For paired logs, the mask of the rows to whose times the other instruments
            were interpolated. Otherwise it is None.
    """

    def __init__(self, spec: Specification, labels: Sequence[str]) -> None:
        self.spec, self.columns, self.settings = spec, spec.columns, spec.settings
        self.table, self.route, self.values = spec.sample.table, spec.route, dict(spec.constants)
        self.is_gas_line = self.settings.fluid.gas_constant is not None
        self.warnings: list[FitWarning] = []
        numeric = [column for column in self.columns if column.role not in TEXT_ROLES]
        self.parts, self.notes = read_parts(self.table, numeric, self.settings.file.decimal)
        self.parts = [rows.zero_flow_at_rest(self.table, part) for part in self.parts]
        self.reasons, self.has_levels = self.table.reasons.copy(), True
        self.taps: tuple[Tap, ...] = ()
        self.heads = np.empty((0, len(self.reasons)))
        rows.mark_other_rows(self.table, self.parts, self.reasons)
        is_open, file = is_empty(self.reasons), self.settings.file
        self.labels = rows.read_labels(self.table, self.columns, labels, file, is_open)
        self.dates = next(iter(self.labels.clocks.values()), None)
        self.notes += self.labels.notes
        self.fluid: str | Cells = spec.fluid
        self.is_anchor_row: Mask | None = None
        for column in self.columns_for("fluid"):
            names = self.table.cells[:, column.index].astype(object)
            self.fluid = names[np.maximum.accumulate(np.arange(len(names)) * (names != ""))]

    def columns_for(self, *roles: str) -> list[Column]:
        """Find the columns in use that supply some quantities.

        Args:
            *roles: The quantities' roles. A raw reading counts under the role that it is converted
                to, so a manometer is found under "head_loss".

        Returns:
            The columns.
        """
        return [c for c in self.columns if _GIVES.get(c.role, c.role) in roles]

    def leave_out(self, fault: ArrayLike, reason: str) -> None:
        """Mark rows as unusable. A row that already has a reason keeps that reason.

        Args:
            fault: True for each row to leave out, or a single truth value for all rows.
            reason: The reason that the report gives for these rows.
        """
        if np.any(fault):
            self.reasons[is_empty(self.reasons) & np.asarray(fault)] = reason

    def density(self) -> Floats:
        """Return the fluid's density (kg/m³), or raise a `Question` if it is not known."""
        values = properties.with_fluid(self.values, self.fluid, self.is_gas_line)[0]
        if (density := properties.density_and_viscosity(values)[0]) is None:
            raise ask_for("density", "this loss")
        return density

    def read_quantities(self) -> None:
        """Read every quantity, the rig's first, since the others may need the fluid's density."""
        roles = dict.fromkeys(part.column.role for part in self.parts)
        for role in (role for role in roles if role in RIG_ROLES):
            self._combine(role, self._parts_of(role))
        parts = {role: self._parts_of(role) for role in roles if role not in RIG_ROLES}
        self._reduce_raw_readings(parts)
        for role, role_parts in parts.items():
            self._combine(role, role_parts[:1] if role.endswith("_error") else role_parts)

    def _reduce_raw_readings(self, parts: dict[str, list[Part]]) -> None:
        """Replace the raw readings in `parts` by the flows and losses that they give, in place."""
        loss = next((group[0].si for role, group in parts.items() if role in _DIRECT_LOSSES), None)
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
            losses = self.columns_for("head_loss") if self.route.has_rate else []
            is_named = fluid is not None and self.route.has_rate
            return self.notes.append(raw.check_without_manometer(self.table, losses, is_named))
        readings, notes = raw.manometer_readings(self.table, taken)
        rate = (parts.get("flow") or parts["speed"])[0].si
        for reading in readings:
            # Of several manometers, the flag is for those whose headers name no fluid.
            is_named = reading.column.name.fluid not in ("", "unlisted")
            reading_fluid = None if len(readings) > 1 and is_named else fluid
            factor, note = raw.manometer_factor(reading, reading_fluid, self.values, self.density())
            parts.setdefault("head_loss", []).append(raw.as_head(reading, factor, rate))
            notes.append(note)
            errors = parts.get("head_loss_error", ())
            if errors and errors[0].unit.dimension == reading.unit.dimension and len(readings) == 1:
                parts["head_loss_error"] = [raw.as_head(errors[0], factor)]
        return self.notes.extend(notes)

    def _along_taps(self, parts: Sequence[Part]) -> Part:
        """Return the loss (m) from the first tap to the last, along the fitted grade line."""
        if self.settings.fitting:
            raise InputError("--fitting takes two taps. Name them, as head_1 and head_2.")
        self.taps, self.heads = raw.tap_heads(self.table, parts, self.density)
        positions = np.array([tap.position for tap in self.taps])
        self.has_levels, heights, note = tap_heights(parts[0], self.taps, self.values)
        self.heads = self.heads + heights
        self.notes.append(note)
        loss = raw.grade_lines(positions, self.heads)[1] * np.ptp(positions)
        return Part(parts[0].column, loss, unit=Unit("length", 1.0))

    def _parts_of(self, role: str) -> list[Part]:
        """Return a role's parts, with blocks filled down and ambiguous prefixes decided."""
        parts = []
        for part in (each for each in self.parts if each.column.role == role):
            if ROLES[role].is_steady and not part.column.formula:
                filled = rows.fill_down(
                    self.table, part, is_empty(self.reasons), self.labels.groups
                )
                if filled:
                    title, part = part.column.title(self.table), filled
                    self.notes.append(f'Empty cells of "{title}" take the value above.')
            part, note = settle_prefix(self.table, part)
            self.notes.append(note)
            parts.append(part)
        return parts

    def _combine(self, role: str, parts: Sequence[Part]) -> None:
        """Store the combination of a role's parts, and leave out the rows where they disagree."""
        datums = [part.unit.datum or part.column.name.datum for part in parts]
        if role.startswith("pressure") and {"absolute", "gauge"} <= set(datums):
            parts = [part for part, datum in zip(parts, datums, strict=True) if datum == datums[0]]
            self.notes.append(f"Of {role}, only the {datums[0]} readings are used.")
        combined = combine(self.table, parts, self.density)
        is_share = parts[0].written == "%"
        self.values[_GIVES.get(role, role)] = replace(
            combined.value, datum=datums[0], is_share=is_share
        )
        self.notes.append(combined.note)
        if combined.value.dimension == "standard flow":
            flow, note = properties.as_mass_flow(self.values[role], self.fluid, self.settings.fluid)
            self._update({role: flow}, note)
        if role in (*_DIRECT_LOSSES, "flow"):
            self.warnings += filter(None, [combined.warning])
        if combined.conflicts is not None:
            self.leave_out(combined.conflicts, f"the columns of {role} disagree")

    def pair_logs(self) -> None:
        """Interpolate readings that were logged at different times to common times."""
        column_indices = {
            role: columns[0].index for role in self.values if (columns := self.columns_for(role))
        }
        clocks, groups = self.labels.clocks, None
        if clocks and self.labels.groups:
            keys = pd.DataFrame(dict(enumerate(self.labels.groups)))
            groups = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
        numbers = {role: self.values[role].si for role in column_indices}
        tolerance = self.settings.file.time_tolerance
        if paired := pair_in_time(self.table, numbers, column_indices, clocks, tolerance, groups):
            for role, si in paired.numbers.items():
                self.values[role] = replace(self.values[role], si=si)
            is_usable = is_empty(self.reasons)
            self.reasons[is_usable] = paired.reasons[is_usable]
            self.dates, self.is_anchor_row = paired.times, paired.reasons != BLANK
            self.notes += paired.notes

    def mark_rows(self) -> None:
        """Join the rows that merged cells span, and leave out the rows that lack a quantity."""
        flow = self.columns_for(*RATES)
        loss = [c for c in self.columns if c.role in self.route.needed and c not in flow]
        groups = self.labels.groups
        if joined := rows.join_merged(self.table, (flow, loss), self.values, groups, self.reasons):
            self.values = joined
            self.notes.append("The rows that a merged cell spans are one reading.")
        in_order = [_GIVES.get(column.role, column.role) for column in self.columns]
        for role in dict.fromkeys([*in_order, *self.values]):
            if role in self.values and self.values[role].si.ndim and not role.endswith("_error"):
                role_parts = [part for part in self.parts if part.column in self.columns_for(role)]
                rows.mark_missing(self.table, role_parts, self.values[role].si, self.reasons)

    def settle_fluid(self) -> None:
        """Find the fluid's properties. Re and λ need none, but predictions from their fit do."""
        if self.route.has_rate or "temperature" in self.values:
            self._update(*properties.with_fluid(self.values, self.fluid, self.is_gas_line))
        if "viscosity" in self.values:
            unknown = np.isnan(self.values["viscosity"].si)
            self.leave_out(unknown, "the fluid's properties are not known")

    def settle_gauges(self) -> None:
        """Put two gauges on one datum with their heights, or recognise a main's single gauge."""
        values = self.values
        if "pressure_1" not in values:
            return self._settle_one_gauge()
        rate = np.where(is_empty(self.reasons), (values.get("flow") or values["speed"]).si, np.nan)
        columns = [self.columns_for(role)[0] for role in GAUGES]
        is_head = all(self.values[role].dimension == "length" for role in GAUGES)
        # A gas's density is not known before its pressure is, and its weight hardly matters.
        skips_density = is_head or self.is_gas_line or properties.is_gas(self.fluid)
        weight = GRAVITY * (np.asarray(1.2) if skips_density else self.density())
        titles = [column.title(self.table) for column in columns]
        self._update(*on_one_datum(self.values, titles, rate, weight))
        if self.is_gas_line:
            self._update(*absolute_for_gas(self.values, titles[0]))
        self.has_levels = len(heads_among(values, columns)) == 2 or "height_1" in self.values
        return self._update(*heights_to_add(self.table, self.values, columns, rate, weight))

    def _settle_one_gauge(self) -> None:
        """Recognise a force main's single gauge, which reads the loss plus a static head.

        The static head is the rise to the main's fixed outfall. It is not stated, so the levels are
        marked as unknown.
        """
        headers = [self.table.headers[c.index] for c in self.columns if c.role == "head_loss"]
        rate = self.values.get("flow") or self.values.get("speed")
        if len(headers) != 1 or not rate or self.settings.fitting or not is_one_gauge(headers[0]):
            return
        has_rest = bool((rate.si[is_empty(self.reasons)] == 0).any())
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

    def _update(self, changed: dict[str, Value], note: str) -> None:
        """Store the changed quantities, and add a note for the user."""
        self.values |= changed
        self.notes.append(note)

    def finish(self, source: Source) -> Measurements:
        """Convert the quantities to Re and λ, and assemble the measurements.

        Args:
            source: The origin of the data.

        Returns:
            The measurements, with their labels, their warnings and the record of the reading.
        """
        table, settings, values = self.table, self.settings, self.values
        if self.is_gas_line:
            converted = hydraulics.convert_gas(values, settings, table.rows)
        else:
            converted = hydraulics.convert(values, settings)
        converted.columns |= {f"{TAP}{index}": heads for index, heads in enumerate(self.heads)}
        for fault, reason in converted.faults:
            self.leave_out(fault, reason)
        if self.columns_for("temperature"):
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
            codes, distinct_fluids = pd.factorize(np.array(self.fluid, object, ndmin=1))
            state = converted.columns["viscosity"], converted.columns.get("density")
            names = [properties.fluid_name(each, *state) or "" for each in distinct_fluids]
            frame["fluid"] = pd.Categorical(names)[np.broadcast_to(codes, size)]
        if self.dates is not None:
            frame["time"] = self.dates
        note, mismatches = check_computed_columns(self.spec, frame)
        notes = [note, *self.notes, *self.spec.facts.notes, *converted.notes]
        reading_columns = {i for c in self.columns if c.role in READINGS for i in c.sources}
        others = (
            rows.other_columns(table, reading_columns | {*self.labels.columns})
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
            warnings=(
                *self.spec.facts.warnings,
                *self.warnings,
                *conflicts(self.spec),
                *mismatches,
            ),
            by_speed="speed" in values,
            logged=bool(self.columns_for("time")),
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
        # The rows of a log's other instruments are dropped, since their readings have been
        # interpolated into the remaining rows.
        return data if self.is_anchor_row is None else data.take(self.is_anchor_row)
