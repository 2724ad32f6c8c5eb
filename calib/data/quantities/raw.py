"""The conversion of raw readings to flows and losses.

A flow may come from a vessel and a stopwatch, or from a pitot tube in a hydrant's jet. A loss may
come from a manometer, or from a row of taps along the pipe. Most functions here take and return a
`Part`, which holds the numbers that one column has in one unit.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data import fluids
from calib.data.advice import Question, gaps_for
from calib.data.columns.names import NO_NAME, mentioned
from calib.data.columns.sample import power_law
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

# Such a function returns the fluid's density (kg/m³), or raises a `Question` if it is not known.
Density = Callable[[], Floats]

# A nozzle's coefficient may exceed 1 if it is a diffuser's and refers to the hydrant's outlet.
_MOST_COEFFICIENT = 1.5
# An outlet of this bore (m) or more, which includes 4 in and 100 mm, may be a pumper outlet.
PUMPER_BORE = 0.0995
# NFPA 291 corrects the flow of a pumper outlet. These are pitot pressures (psi) and their factors.
_PUMPER_FACTORS = (2, 3, 4, 5, 6, 7), (0.97, 0.92, 0.89, 0.86, 0.84, 0.83)
_PSI = SIZES["psi"].factor
_ROOM_TEMPERATURE = np.asarray(293.15)  # K
_MERCURY_WEIGHT = 13595.1 * GRAVITY  # This is mercury's ρ·g (Pa/m), as the unit mmHg defines it.
# A manometer stands in a room, so it takes the flowing fluid's temperature (K) only between these
# limits, and room temperature otherwise.
_COLDEST_ROOM, _WARMEST_ROOM = 273.15, 313.15
_MOST_GAS_DENSITY = 100  # A flowing fluid of a lower density (kg/m³) is taken to be a gas.
# If |ρₘ − ρ|/ρ is no more than this, the manometer's fluid is as dense as the flowing fluid.
_LEAST_MANOMETER_FACTOR = 0.01
_LEAST_ROWS_FOR_TOTALS = 4  # Fewer rows are not tested for being running totals.
# If the amount and the time both rise through more rows than this, they are running totals.
_MOST_RISING_ROWS = 30


def _combined(table: Table, parts: Sequence[Part], notes: list[str]) -> Part:
    """Combine a raw reading's repeats or units into one part in SI, and append to `notes`."""

    def no_density() -> Floats:
        raise table.ask(parts[0].column.index, "mixes lengths and pressures.", {})

    combined = combine(table, parts, no_density)
    notes.append(combined.note)
    return replace(parts[0], numbers=combined.value.si, unit=Unit(combined.value.dimension, 1.0))


def collected_flows(
    table: Table, parts: Mapping[str, list[Part]], stated: Mapping[str, Value], loss: Floats | None
) -> tuple[list[Part], list[str]]:
    """Compute flows from the volume or the mass that is collected in a measured time.

    Args:
        table: The table, for naming columns in messages.
        parts: The parts of the columns with the roles "volume", "mass" and "duration", by role.
        stated: The quantities by role, in SI. They supply an amount or a duration that has no
            column.
        loss: Each row's loss in any unit, or None. It is used only to detect running totals.

    Returns:
        The flows (m³/s or kg/s), and notes for the user. There is one flow for each repeat if every
        repeat has both an amount and a duration, and otherwise a single flow. A flow is NaN where
        its duration is not above zero.

    Raises:
        InputError: If repeats disagree, or the amount and the duration are running totals.
    """
    role = "volume" if "volume" in parts or "mass" not in {**stated, **parts} else "mass"
    amounts, durations, notes = parts.get(role, []), parts.get("duration", []), list[str]()
    if 1 < len({part.column.index for part in amounts}) == len(amounts) == len(durations):
        pairs = [(a.column, a.si, d.si) for a, d in zip(amounts, durations, strict=True)]
    else:
        amount = _combined(table, amounts, notes).si if amounts else stated[role].si
        seconds = _combined(table, durations, notes).si if durations else stated["duration"].si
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
    """Return the difference between the legs of each manometer.

    Several manometers are distinguished by the fluids that their headers name.

    Args:
        table: The table, for naming columns in messages.
        parts: The parts of the columns with the roles "manometer", "manometer_1" and "manometer_2",
            by role.

    Returns:
        One reading for each manometer, in metres or in pascals, and notes for the user.

    Raises:
        InputError: If one leg is a length and the other a pressure, or if repeats disagree.
    """
    readings, notes = [], list[str]()
    for role in ("manometer", "manometer_1"):
        for fluid in dict.fromkeys(part.column.name.fluid for part in parts.get(role, ())):
            same_fluid = [part for part in parts[role] if part.column.name.fluid == fluid]
            reading = _combined(table, same_fluid, notes)
            if role == "manometer_1":
                second_legs = [p for p in parts["manometer_2"] if p.column.name.fluid == fluid]
                second_leg = _combined(table, second_legs or parts["manometer_2"], notes)
                if second_leg.unit.dimension != reading.unit.dimension:
                    raise InputError("the two legs of a manometer need the same kind of unit.")
                reading = replace(reading, numbers=reading.numbers - second_leg.numbers)
            readings.append(reading)
    return readings, notes


def _refuse_running_totals(amount: Floats, duration: Floats, loss: Floats) -> None:
    """Refuse a meter's running total beside a running clock, whose ratio is not a row's flow.

    Both columns must rise throughout. A short table is refused only if the loss follows a power law
    of the flows between rows with less than half the misfit that the plain ratios give.

    Args:
        amount: The volume or the mass in each row.
        duration: The time in each row.
        loss: The loss in each row, in any unit.

    Raises:
        InputError: If the columns seem to be running totals.
    """
    if amount.ndim == 0 or duration.ndim == 0:
        return
    known = np.isfinite(amount + duration + loss)
    amount, duration, loss = amount[known], duration[known], np.abs(loss[known])
    if (
        len(loss) < _LEAST_ROWS_FOR_TOTALS
        or (np.diff(amount) < 0).any()
        or (np.diff(duration) <= 0).any()
    ):
        return
    if amount[0] == amount[-1]:
        return
    with np.errstate(all="ignore"):
        misfit_as_given = power_law(amount / duration, loss, (1, 2.05))[1]
    interval_flows = np.diff(amount) / np.diff(duration)
    misfit_as_totals = min(
        power_law(interval_flows, aligned_loss, (1, 2.05))[1]
        for aligned_loss in (loss[1:], loss[:-1])
    )
    if (
        len(loss) > _MOST_RISING_ROWS
        or misfit_as_totals < np.nan_to_num(misfit_as_given, nan=np.inf) / 2
    ):
        raise InputError(
            "the volume and the time both rise in every row, as a meter's total and a clock do, "
            "so their ratio is not the row's flow. Add a column of the flow, from the differences "
            "between rows."
        )


def manometer_factor(
    reading: Part,
    fluid: str | float | None,
    values: Mapping[str, Value],
    density: Floats,
) -> tuple[Floats, str]:
    """Return the factor that converts a manometer's reading to a loss of head.

    The loss is the difference of the legs times |ρₘ − ρ|/ρ, whatever the heights of the taps. Here
    ρₘ is the density of the manometer's fluid, and ρ that of the flowing fluid. A reading in a unit
    of pressure is divided by ρ·g instead, unless the unit is a height of mercury.

    Args:
        reading: The difference of the legs, in metres or in pascals.
        fluid: The manometer's fluid by name or by density (kg/m³), or None to take it from the
            column's unit or header.
        values: The quantities by role, which give the temperature and the atmospheric pressure.
        density: The density of the flowing fluid (kg/m³).

    Returns:
        The factor by which the reading in SI is multiplied to give metres of the flowing fluid, and
        a note for the user, which may be empty.

    Raises:
        Question: If the two fluids have nearly the same density.
    """
    column, dimension = reading.column, reading.unit.dimension
    if dimension == "pressure" and not is_mercury(reading.written):
        return 1 / (density * GRAVITY), ""
    fluid = fluid or ("mercury" if dimension == "pressure" else column.name.fluid)
    is_gas = np.nanmedian(density) < _MOST_GAS_DENSITY
    if fluid == "water" and not is_gas and column.name.fluid == "water":
        fluid = "air"  # A "water manometer" on a water pipe has air above its legs.
    factor = np.abs(_manometer_density(fluid, values) / density - 1)
    name = fluid.replace("_", " ") if isinstance(fluid, str) else f"a fluid of {fluid:g} kg/m³"
    if not np.nanmedian(factor) > _LEAST_MANOMETER_FACTOR:
        raise Question(
            f"a manometer of {name} shows nothing under a fluid of the same density. Name the "
            "other fluid in it: that of an inverted manometer is air.",
            gaps_for("manometer_fluid"),
        )
    note = (
        f"With {name} in the manometer, the head is {np.nanmedian(factor):.4g} times its reading."
    )
    return factor / _MERCURY_WEIGHT if dimension == "pressure" else factor, note


def _manometer_density(fluid: str | float, values: Mapping[str, Value]) -> Floats:
    """Return the density (kg/m³) of a manometer's fluid, which is given by name or by density."""
    if not isinstance(fluid, str):
        return np.asarray(fluid)
    kelvin = values["temperature"].si if "temperature" in values else _ROOM_TEMPERATURE
    kelvin = np.where(
        (kelvin > _COLDEST_ROOM) & (kelvin < _WARMEST_ROOM), kelvin, _ROOM_TEMPERATURE
    )
    name = fluids.find_fluid(fluid, "--manometer-fluid")
    if name == "mercury":
        return fluids.mercury_density(kelvin)
    return fluids.properties(name, kelvin, atmosphere(values)[0])[0]


def as_head(reading: Part, factor: Floats, flow: Floats | None = None) -> Part:
    """Convert a manometer's reading to a loss of head.

    Args:
        reading: The difference of the legs.
        factor: The factor from `manometer_factor`.
        flow: Each row's flow or speed, or None to keep the sign. The legs may come in either order,
            so the sign is chosen to make most readings agree with their flow.

    Returns:
        The loss, in metres of the flowing fluid.
    """
    is_reversed = flow is not None and np.nansum(np.sign(reading.si * flow)) < 0
    head = reading.si * factor * (-1 if is_reversed else 1)
    column = replace(reading.column, name=NO_NAME)  # It is not a repeat of another instrument.
    return Part(column, head, reading.written, Unit("length", 1.0))


def check_without_manometer(table: Table, losses: Sequence[Column], is_fluid_named: bool) -> str:
    """Check the columns of loss in a table that has no manometer.

    Args:
        table: The table, for naming columns in messages.
        losses: The columns of loss.
        is_fluid_named: Whether a manometer's fluid was given.

    Returns:
        A note if the loss is in a height of mercury, such as mmHg, and so may really be a
        manometer's reading. Otherwise it is "".

    Raises:
        Question: If a manometer's fluid was given, since nothing uses it.
    """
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
    """Return a part that holds heads or pressures in metres of the flowing fluid."""
    return part.si / (density() * GRAVITY) if part.unit.dimension == "pressure" else part.si


def pitot_flow(
    parts: Sequence[Part], values: Mapping[str, Value], density: Density, is_pumper: bool
) -> list[Part]:
    """Compute a hydrant's flow from the velocity head h of its jet, as Q = c·(πd²/4)·√(2gh).

    Args:
        parts: The parts of the column of pitot readings, as heads or pressures.
        values: The quantities by role, which give the nozzle's bore d and its coefficient c.
        density: A function that returns the fluid's density (kg/m³).
        is_pumper: Whether to apply NFPA 291's correction for a pumper outlet, which the jet does
            not fill evenly. Among outlets of several sizes, only the large ones are corrected.

    Returns:
        The flow (m³/s) for each part.

    Raises:
        InputError: If there are several pitot columns, or the coefficient is too large.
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
    """Collect the heads at a row of taps.

    Args:
        table: The table, which gives the taps their names.
        parts: The parts of the taps' columns, as heads or pressures.
        density: A function that returns the fluid's density (kg/m³).

    Returns:
        The taps in order of position, and their heads in metres of the fluid, with the shape (taps,
        rows). Columns of cumulative loss are negated, so that they fall along the pipe.
    """
    columns = sorted(dict.fromkeys(p.column for p in parts), key=lambda c: c.position or 0.0)
    by_tap = ([_in_metres(p, density) for p in parts if p.column == column] for column in columns)
    # Each row of a column is in only one unit, so fmax picks the one part that is not NaN.
    heads = np.array([np.fmax.reduce(each) for each in by_tap])
    taps = tuple(Tap(name=c.title(table), position=c.position or 0.0) for c in columns)
    # "Head loss at 2 m" is counted from the inlet, and so rises along the pipe.
    return taps, -heads if "head_loss" in mentioned(taps[-1].name, "quantities") else heads


def grade_lines(positions: Floats, heads: Floats) -> tuple[Floats, Floats]:
    """Fit a straight hydraulic grade line to each row's heads by least squares.

    Args:
        positions: The taps' positions (m), with the shape (taps,).
        heads: The heads (m), with the shape (taps, rows). A NaN is a missing reading.

    Returns:
        Each row's head at position 0 (m), and its fall of head per unit length (m/m). Both are NaN
        for a row with fewer than two readings.
    """
    known = np.isfinite(heads)
    with np.errstate(all="ignore"):
        centre, mean_head = positions @ known / known.sum(0), np.nansum(heads, 0) / known.sum(0)
        distances = (positions[:, None] - centre) * known
        fall = -np.nansum(distances * (heads - mean_head), 0) / (distances**2).sum(0)
    return mean_head + fall * centre, fall
