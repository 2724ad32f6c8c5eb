"""From raw readings to a flow and a loss: a vessel and a stopwatch, and a manometer."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from calib.data import fluids
from calib.data.advice import Answer, Question, answer
from calib.data.columns.survey import power_law
from calib.data.columns.units import Unit, is_mercury, parse_unit
from calib.data.columns.values import Column, Part
from calib.data.hydraulics import Value
from calib.data.quantities.rig import atmosphere
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import GRAVITY, Floats

_ROOM = np.asarray(293.15)  # K
_MERCURY = 13595.1 * GRAVITY  # Pa/m, as in the unit mmHg


def collected_flow(amount: Value, seconds: Floats) -> Value:
    with np.errstate(all="ignore"):
        flow = np.where(seconds > 0, amount.si / seconds, np.nan)
    return Value(flow, "flow" if amount.dimension == "volume" else "mass flow")


def paired_flows(amounts: Sequence[Part], durations: Sequence[Part]) -> list[Part]:
    """A flow for each repeat, where each has its own volume and its own time."""
    flows = []
    for amount, duration in zip(amounts, durations, strict=True):
        flow = collected_flow(Value(amount.si, amount.unit.dimension), duration.si)
        repeat = replace(amount.column.name, is_repeat=True)
        column = replace(amount.column, role="flow", name=repeat)
        flows.append(Part(column, flow.si, "", Unit(flow.dimension, 1.0)))
    return flows


def refuse_running_totals(amount: Floats, duration: Floats, loss: Floats) -> None:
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
    column: Column,
    dimension: str,
    fluid: str | float | None,
    values: Mapping[str, Value],
    density: Floats,
) -> tuple[Floats, str]:
    """What turns a manometer's reading in SI into a loss of head, and a note.

    The legs differ by the loss times ρ/|ρₘ − ρ|, whatever the heights of the tappings.
    """
    if dimension == "pressure" and not is_mercury(column.written):
        return 1 / (density * GRAVITY), ""
    fluid = fluid or ("mercury" if dimension == "pressure" else column.name.fluid)
    is_gas = np.nanmedian(density) < 100
    if fluid == "water" and not is_gas and column.name.fluid == "water":
        fluid = "air"  # a "water manometer" on a water pipe has air above its legs
    if fluid in ("", "unlisted"):
        options = {"water": 1.0} if is_gas else {"mercury": 12.6, "air": 1.0}
        raise Question(
            f'column "{column.title(table)}" is read from a manometer whose fluid is not known.',
            [Answer({"manometer_fluid": name}, "loss", size) for name, size in options.items()],
            caution="Check the manometer's fluid: give its name or its density, or air for an "
            "inverted manometer.",
            column=column.index + table.column_offset,
        )
    factor = np.abs(_density(fluid, values) / density - 1)
    name = fluid.replace("_", " ") if isinstance(fluid, str) else f"a fluid of {fluid:g} kg/m³"
    if not np.nanmedian(factor) > 0.01:
        raise Question(
            f"a manometer of {name} shows nothing under a fluid of the same density.",
            answer(manometer_fluid="water" if is_gas else "air"),
            caution="Name the other fluid in it: that of an inverted manometer is air.",
        )
    note = (
        f"The manometer holds {name}, so the loss of head is {np.nanmedian(factor):.4g} times its "
        "reading."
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


def with_sign_of(flow: Floats, readings: Floats) -> Floats:
    """A manometer's legs come in either order, so most readings take the sign of their flow."""
    return -readings if np.nansum(np.sign(readings * flow)) < 0 else readings


def without_manometer(table: Table, losses: Sequence[Column], is_fluid_named: bool) -> str:
    """Refuse a manometer's fluid that nothing uses, and point out mmHg that may need one."""
    heights = [c for c in losses if parse_unit(c.written, ("length",)) or is_mercury(c.written)]
    if is_fluid_named:
        problem = "--manometer-fluid is for a manometer's readings, and none are in use."
        if not heights:
            raise InputError(f'{problem} Name them, as in --column "2=manometer:mm".')
        meanings = {column.title(table): f"manometer:{column.written}" for column in heights}
        place = heights[0].index + table.column_offset
        raise Question(problem, answer(columns=meanings), column=place)
    if not heights or not is_mercury(heights[0].written):
        return ""
    return (
        f"{heights[0].written} is taken as a unit of pressure. If it is the difference of a "
        "manometer's legs, add --manometer-fluid mercury, which allows for the fluid above them."
    )
