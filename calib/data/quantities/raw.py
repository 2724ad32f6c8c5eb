"""From raw readings to a flow and a loss: a vessel, a pitot tube, a manometer, a row of taps."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data import fluids
from calib.data.advice import Question, gaps_for
from calib.data.columns.names import NO_NAME, mentioned
from calib.data.columns.survey import power_law
from calib.data.columns.units import SIZES, Unit, is_mercury, parse_unit
from calib.data.columns.values import Column, Part
from calib.data.properties import atmosphere
from calib.data.quantities.combine import combine
from calib.data.settings import Value
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats
from calib.predict.records import Tap
from calib.predict.sections import flow_area

Density = Callable[[], Floats]  # which asks for it if it is not known

_MOST_COEFFICIENT = 1.5  # that of a diffuser, given on the hydrant's own outlet, may pass 1
PUMPER_BORE = 0.0995  # m: an outlet of 4 in, or of 100 mm, and any larger one may be a pumper's
# NFPA 291's coefficients for pumper outlets: pitot pressures in psi, and factors on the flow.
_PUMPER_FACTORS = (2, 3, 4, 5, 6, 7), (0.97, 0.92, 0.89, 0.86, 0.84, 0.83)
_PSI = SIZES["psi"].factor
_ROOM = np.asarray(293.15)  # K
_MERCURY = 13595.1 * GRAVITY  # Pa/m, as in the unit mmHg


def _one(table: Table, parts: Sequence[Part], notes: list[str]) -> Part:
    """The repeats of one raw reading, or its rows in several units, as one part in SI."""

    def no_density() -> Floats:
        raise table.ask(parts[0].column.index, "mixes lengths and pressures.", {})

    found = combine(table, parts, no_density)
    notes.append(found.note)
    return replace(parts[0], numbers=found.value.si, unit=Unit(found.value.dimension, 1.0))


def collected_flows(
    table: Table, parts: Mapping[str, list[Part]], stated: Mapping[str, Value], loss: Floats | None
) -> tuple[list[Part], list[str]]:
    """The flow that fills a vessel in a time; one for each repeat that has both of its own."""
    role = "volume" if "volume" in parts or "mass" not in {**stated, **parts} else "mass"
    amounts, durations, notes = parts.get(role, []), parts.get("duration", []), list[str]()
    if 1 < len({part.column.index for part in amounts}) == len(amounts) == len(durations):
        pairs = [(a.column, a.si, d.si) for a, d in zip(amounts, durations, strict=True)]
    else:
        amount = _one(table, amounts, notes).si if amounts else stated[role].si
        seconds = _one(table, durations, notes).si if durations else stated["duration"].si
        pairs = [((durations or amounts)[0].column, amount, seconds)]
        if loss is not None:
            _refuse_running_totals(amount, seconds, loss)
    unit = Unit("flow" if role == "volume" else "mass flow", 1.0)
    return [
        Part(
            replace(column, role="flow", name=replace(column.name, is_repeat=len(pairs) > 1)),
            np.where(seconds > 0, amount / seconds, np.nan),
            unit=unit,
        )
        for column, amount, seconds in pairs
    ], notes


def manometer_readings(
    table: Table, parts: Mapping[str, list[Part]]
) -> tuple[list[Part], list[str]]:
    """The difference of the legs of each manometer. Their fluids tell several apart."""
    readings, notes = [], list[str]()
    for role in ("manometer", "manometer_1"):
        for fluid in dict.fromkeys(part.column.name.fluid for part in parts.get(role, ())):
            own = [part for part in parts[role] if part.column.name.fluid == fluid]
            reading = _one(table, own, notes)
            if role == "manometer_1":
                others = [p for p in parts["manometer_2"] if p.column.name.fluid == fluid]
                other = _one(table, others or parts["manometer_2"], notes)
                if other.unit.dimension != reading.unit.dimension:
                    raise InputError("the two legs of a manometer need the same kind of unit.")
                reading = replace(reading, numbers=reading.numbers - other.numbers)
            readings.append(reading)
    return readings, notes


def _refuse_running_totals(amount: Floats, duration: Floats, loss: Floats) -> None:
    """A meter's total beside a running clock gives no row's flow."""
    if amount.ndim == 0 or duration.ndim == 0:
        return
    known = np.isfinite(amount + duration + loss)
    amount, duration, loss = amount[known], duration[known], np.abs(loss[known])
    if len(loss) < 4 or (np.diff(amount) < 0).any() or (np.diff(duration) <= 0).any():
        return
    if amount[0] == amount[-1]:
        return
    with np.errstate(all="ignore"):
        as_given = power_law(amount / duration, loss, (1, 2.05))[1]
    steps = np.diff(amount) / np.diff(duration)
    as_totals = min(power_law(steps, own, (1, 2.05))[1] for own in (loss[1:], loss[:-1]))
    if len(loss) > 30 or as_totals < np.nan_to_num(as_given, nan=np.inf) / 2:
        raise InputError(
            "the volume and the time both rise in every row, as a meter's total and a clock do, "
            "so their ratio is not the row's flow. Add a column of the flow, from the differences "
            "between rows."
        )


def manometer_factor(
    table: Table,
    reading: Part,
    fluid: str | float | None,
    values: Mapping[str, Value],
    density: Floats,
) -> tuple[Floats, str]:
    """What turns a manometer's reading in SI into a loss of head, and a note.

    The loss is the difference of the legs times |ρₘ − ρ|/ρ, whatever the heights of the tappings.
    """
    column, dimension = reading.column, reading.unit.dimension
    if dimension == "pressure" and not is_mercury(reading.written):
        return 1 / (density * GRAVITY), ""
    fluid = fluid or ("mercury" if dimension == "pressure" else column.name.fluid)
    is_gas = np.nanmedian(density) < 100
    if fluid == "water" and not is_gas and column.name.fluid == "water":
        fluid = "air"  # a "water manometer" on a water pipe has air above its legs
    factor = np.abs(_density(fluid, values) / density - 1)
    name = fluid.replace("_", " ") if isinstance(fluid, str) else f"a fluid of {fluid:g} kg/m³"
    if not np.nanmedian(factor) > 0.01:
        raise Question(
            f"a manometer of {name} shows nothing under a fluid of the same density. Name the "
            "other fluid in it: that of an inverted manometer is air.",
            gaps_for("manometer_fluid"),
        )
    note = (
        f"With {name} in the manometer, the head is {np.nanmedian(factor):.4g} times its reading."
    )
    return factor / _MERCURY if dimension == "pressure" else factor, note


def _density(fluid: str | float, values: Mapping[str, Value]) -> Floats:
    if not isinstance(fluid, str):
        return np.asarray(fluid)
    kelvin = values["temperature"].si if "temperature" in values else _ROOM
    kelvin = np.where((kelvin > 273.15) & (kelvin < 313.15), kelvin, _ROOM)  # it stands in a room
    name = fluids.find_fluid(fluid, "--manometer-fluid")
    if name == "mercury":
        return fluids.mercury_density(kelvin)
    return fluids.properties(name, kelvin, atmosphere(values)[0])[0]


def as_head(reading: Part, factor: Floats, flow: Floats | None = None) -> Part:
    """A manometer's legs come in either order, so most readings take the sign of their flow."""
    is_reversed = flow is not None and np.nansum(np.sign(reading.si * flow)) < 0
    head = reading.si * factor * (-1 if is_reversed else 1)
    column = replace(reading.column, name=NO_NAME)  # it is no repeat of another instrument
    return Part(column, head, reading.written, Unit("length", 1.0))


def without_manometer(table: Table, losses: Sequence[Column], is_fluid_named: bool) -> str:
    """Refuse a manometer's fluid that nothing uses, and point out mmHg that may need one."""
    heights = [c for c in losses if parse_unit(c.written, ("length",)) or is_mercury(c.written)]
    if is_fluid_named:
        raise Question(
            "--manometer-fluid is for a manometer's readings, and none are in use. If a column is "
            "the difference of its legs, its role is manometer.",
            {"columns": {column.title(table): "ROLE:UNIT" for column in losses}},
        )
    if not heights or not is_mercury(heights[0].written):
        return ""
    return (
        f"{heights[0].written} is taken as a unit of pressure. If it is the difference of a "
        "manometer's legs, use --manometer-fluid mercury, which allows for the fluid above them."
    )


def _in_metres(part: Part, density: Density) -> Floats:
    return part.si / (density() * GRAVITY) if part.unit.dimension == "pressure" else part.si


def pitot_flow(
    parts: Sequence[Part], values: Mapping[str, Value], density: Density, is_pumper: bool
) -> list[Part]:
    """Return Q = c·(πd²/4)·√(2gh), for a jet whose velocity head is h.

    With `is_pumper` it is corrected for a pumper outlet, whose jet does not fill it evenly. Among
    outlets of several sizes, only the large ones are.
    """
    if len({part.column for part in parts}) > 1:
        raise InputError(
            "there are several pitot columns, which may be repeats or several open outlets. Give "
            "one, or a column of the total flow."
        )
    coefficient, area = values["nozzle_coefficient"].si, flow_area(values["nozzle"].si)
    if np.any(coefficient > _MOST_COEFFICIENT):
        raise InputError(
            f"a nozzle's coefficient is about 0.7 to 1, not {np.nanmax(coefficient):g}."
        )
    flows, bore = [], values["nozzle"].si
    for part in parts:
        head = _in_metres(part, density)
        flow = coefficient * area * np.sqrt(2 * GRAVITY * head)
        if is_pumper:
            factor = np.interp(head * density() * GRAVITY / _PSI, *_PUMPER_FACTORS)
            flow = np.where(bore >= min(PUMPER_BORE, np.nanmax(bore)), flow * factor, flow)
        flows.append(Part(part.column, flow, unit=Unit("flow", 1.0)))
    return flows


def tap_heads(
    table: Table, parts: Sequence[Part], density: Density
) -> tuple[tuple[Tap, ...], Floats]:
    """The taps from upstream down, and a line of heads for each."""
    columns = sorted(dict.fromkeys(p.column for p in parts), key=lambda c: c.position or 0.0)
    own = ([_in_metres(p, density) for p in parts if p.column == column] for column in columns)
    heads = np.array([np.fmax.reduce(each) for each in own])  # a row is in one unit only
    taps = tuple(Tap(name=c.title(table), position=c.position or 0.0) for c in columns)
    # "Head loss at 2 m" is counted from the inlet, and so rises along the pipe.
    return taps, -heads if "head_loss" in mentioned(taps[-1].name, "quantities") else heads


def grade_lines(positions: Floats, heads: Floats) -> tuple[Floats, Floats]:
    """Each row's straight line through the heads that it has: its value at 0, and its fall."""
    known = np.isfinite(heads)
    with np.errstate(all="ignore"):
        centre, level = positions @ known / known.sum(0), np.nansum(heads, 0) / known.sum(0)
        along = (positions[:, None] - centre) * known
        fall = -np.nansum(along * (heads - level), 0) / (along**2).sum(0)
    return level + fall * centre, fall
