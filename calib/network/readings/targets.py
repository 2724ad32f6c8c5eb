"""What a sensor makes of its logger: a place in the model, and values in SI."""

import re
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.numbers import is_number
from calib.data.columns.units import fold, parse_quantity, positive_quantity
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.drive import BoundaryKind
from calib.network.model.layout import Layout
from calib.network.readings.channels import AT_LINKS, Channel, distinct, model_unit, to_si
from calib.network.readings.sensors import ALWAYS_DRIVE, Sensor
from calib.network.settings import LogSettings

_ON = "on open opened running run started true active yes вкл увімк ein marche"
_OFF = "off closed close shut stopped stop false inactive no выкл откл вимк aus arrêt"
_STATES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
_RUNNING_SHARE = 0.05  # of its usual running value, above which a flow or a current means "on"
_MOST_HEIGHT = 15.0  # m from its node, beyond which a height may be an elevation, or the reverse
# What the setting of each type of valve is.
SETTINGS = {"PRV": "pressure", "PSV": "pressure", "PBV": "pressure", "FCV": "flow"}


@dataclass(frozen=True)
class Target:
    """What a logger is to the model.

    Attributes:
        place: The node or link where it is.
        datum: Added to its values in SI, for the logger's own height.
        drives: The kind of boundary that it sets and that boundary's place, if it sets one.
    """

    sensor: Sensor
    place: int
    datum: float = 0.0
    drives: tuple[BoundaryKind, int] | None = None


def locate(sensor: Sensor, layout: Layout) -> Target:
    """Check a sensor against the model."""
    kind, name = sensor.kind, sensor.id
    is_link = kind in AT_LINKS
    noun, known, others = (
        ("link", layout.links, layout.nodes) if is_link else ("node", layout.nodes, layout.links)
    )
    if name not in known:
        hint = f" A {kind} belongs to a {noun}, and that ID is not one." if name in others else ""
        raise InputError(f"{layout.name} has no {noun} {name!r}.{hint}")
    place = known[name]
    if is_link:
        return _at_link(sensor, place, layout)
    if kind == "demand" and not layout.is_junction[place]:
        raise InputError(f"a demand needs a junction, and {name!r} is a tank or a reservoir.")
    if kind == "level" and layout.is_junction[place]:
        raise InputError(f"a level needs a tank, and {name!r} is a junction.")
    target = Target(sensor, place, 0.0 if kind == "head" else _height(sensor, place, layout))
    return _driving(target, layout) if sensor.drives else target


def _at_link(sensor: Sensor, place: int, layout: Layout) -> Target:
    kind = "inflow" if sensor.kind == "flow" and sensor.drives else sensor.kind
    if kind == "speed" and not layout.is_pump[place]:
        raise InputError(f"a speed needs a pump, and {sensor.id!r} is not one.")
    if kind == "setting" and not layout.is_valve[place]:
        raise InputError(f"a setting needs a valve, and {sensor.id!r} is not one.")
    boundaries: tuple[BoundaryKind, ...] = ("inflow", "state", "speed", "setting")
    return Target(sensor, place, drives=next(((b, place) for b in boundaries if b == kind), None))


def _height(sensor: Sensor, node: int, layout: Layout) -> float:
    """Of the logger above the node's elevation, which for a reservoir is its head in the model."""
    ground = float(layout.elevation[node])
    if sensor.elevation is not None:
        if abs(sensor.elevation) < _MOST_HEIGHT / 3 and ground > _MOST_HEIGHT + sensor.elevation:
            raise InputError(
                f"an elevation of {sensor.elevation:g} m is far below {sensor.id}'s {ground:g} m. "
                'If it is measured from the node, put it in the column "height".'
            )
        return sensor.elevation - ground
    if sensor.height is None and layout.is_reservoir[node] and sensor.drives:
        raise InputError(
            f"a reservoir has no floor in the model, so a {sensor.kind} at {sensor.id} needs the "
            "logger's \"elevation\" in the sensors' file. For a total head, the kind is head."
        )
    height = sensor.height or 0.0
    if abs(height - ground) < min(abs(height), _MOST_HEIGHT) and abs(height) > _MOST_HEIGHT / 3:
        raise InputError(
            f"a height of {height:g} m above the node is close to {sensor.id}'s own elevation, "
            f'{ground:g} m. If it is measured from the datum, put it in the column "elevation".'
        )
    return height


def _driving(target: Target, layout: Layout) -> Target:
    """A source's head, a tank's level, or the setting of the valve that holds a junction."""
    node, is_head = target.place, target.sensor.kind == "head"
    ground = float(layout.elevation[node])
    if layout.is_tank[node]:
        return replace(target, drives=("head" if is_head else "level", node))
    if layout.is_reservoir[node]:
        return replace(target, datum=target.datum + ground * (not is_head), drives=("head", node))
    if (valve := valve_holding(node, layout)) is None:
        raise InputError(
            f"{target.sensor.id!r} cannot drive the model: it is no reservoir or tank, nor the "
            'outlet of a PRV or the inlet of a PSV. Set "drives" to no, or make it a reservoir.'
        )
    return replace(target, datum=target.datum - ground * is_head, drives=("setting", valve))


def valve_holding(node: int, layout: Layout) -> int | None:
    """The valve whose setting is this node's pressure."""
    kinds, (first, second) = layout.link_type, layout.ends.T
    found = np.flatnonzero(
        ((kinds == "PRV") & (second == node)) | ((kinds == "PSV") & (first == node))
    )
    return int(found[0]) if found.size else None


def state_words(channel: Channel) -> Floats:
    """A channel's values, with words such as ON and CLOSED as 1 and 0."""
    codes, texts = distinct(channel.cells)
    worded = np.array([_STATES.get(fold(text), np.nan) for text in texts])[codes]
    return np.where(np.isnan(channel.values), worded, channel.values)


def in_si(
    channel: Channel, target: Target, layout: Layout, settings: LogSettings
) -> tuple[Floats, Floats]:
    """The values as the logger saw them, before its height is added, and their errors or NaN."""
    sensor = target.sensor
    unit = sensor.unit or channel.unit
    no_errors = np.full(len(channel.values), np.nan)
    if sensor.kind == "state":
        states = _states(channel, bool(unit))
        return states if sensor.scale > 0 else 1 - states, no_errors
    quantity = sensor.kind
    if quantity == "setting":
        quantity = SETTINGS.get(layout.link_type[target.place], "setting")
    if quantity in ("speed", "setting"):
        return channel.values * sensor.scale * _plain_factor(channel, sensor, layout), no_errors
    if not unit and not settings.model_units:
        usual = "L/s" if quantity in ("flow", "inflow", "demand") else "m"
        where = (
            f'as in "{quantity} ({usual})"'
            if channel.by_id
            else f'as in --wide "{quantity}:{usual}"'
        )
        where = "in the sensors' file" if sensor.where else where
        raise InputError(f"it has no unit. Give one, {where}, or use --model-units.")
    factor = _factor(layout, quantity, unit, channel.values)
    stated = to_si(layout, quantity, channel.unit, channel.values) if channel.unit else None
    if stated and not np.isclose(stated, factor, rtol=1e-3, atol=0):
        raise InputError(f"its unit, {channel.unit}, contradicts the {unit} in {sensor.where}.")
    values = channel.values * factor * sensor.scale
    if sensor.kind in (*ALWAYS_DRIVE, "demand"):
        return values, no_errors
    errors, error_unit = no_errors, channel.error_unit or unit
    if sensor.error:
        typed = f"{sensor.error} {unit or model_unit(layout, quantity)}"
        typed = typed if is_number(sensor.error) else sensor.error
        dimensions = ("flow", "ratio") if quantity == "flow" else ("length", "pressure", "ratio")
        error, dimension = positive_quantity(f"{sensor.where}: the error", typed, *dimensions)
        errors = error * per_unit(dimension, values, layout)
    if np.isfinite(channel.errors).any():
        per = (
            np.abs(values) / 100
            if error_unit == "%"
            else _factor(layout, quantity, error_unit, channel.values)
        )
        errors = np.where(np.isfinite(channel.errors), channel.errors * per, errors)
    return values, errors


def per_unit(dimension: str, values: Floats, layout: Layout) -> Floats:
    """For each value, what turns an amount of this dimension into the value's own unit."""
    if dimension == "ratio":
        return np.abs(values)
    return np.full(len(values), 1 / layout.pascals_per_metre if dimension == "pressure" else 1.0)


def _factor(layout: Layout, quantity: str, unit: str, values: Floats) -> float:
    if found := re.fullmatch(r"% *of +(.+)", unit):  # a level gauge's span: "% of 6.5 m"
        dimensions = ("flow",) if quantity in AT_LINKS else ("length", "pressure")
        span, dimension = parse_quantity("the unit", found[1], *dimensions)
        return span / 100 * float(per_unit(dimension, np.ones(1), layout)[0])
    if (factor := to_si(layout, quantity, unit or None, values)) is None:
        hint = ' In the sensors\' file, say of what: "% of 6.5 m".' if unit == "%" else ""
        gauge = "gauge " if quantity == "pressure" else ""
        raise InputError(f"{unit!r} is not a unit of {gauge}{quantity}.{hint}")
    return factor


def _plain_factor(channel: Channel, sensor: Sensor, layout: Layout) -> float:
    """For a pump's speed, which is relative, and for a valve's loss coefficient or opening."""
    unit = sensor.unit or channel.unit
    if sensor.kind == "setting":
        valve = layout.link_type[layout.links[sensor.id]]
        if valve == "GPV" or unit not in ("", "%" if valve == "PCV" else "K"):
            takes = {"GPV": "is a curve", "PCV": "is its opening in %"}
            words = takes.get(valve, "is a loss coefficient, with no unit")
            raise InputError(f"the setting of a {valve} {words}.")
        return 1.0
    full = re.fullmatch(r"(?i)([1-9]\d*(?:\.\d+)?) *(hz|rpm|1/min)", unit)
    factor = 1 / float(full[1]) if full else {"": 1.0, "%": 0.01}.get(unit)
    typical = np.median(running) if (running := channel.values[channel.values > 0]).size else 0
    if factor is None or typical * factor * sensor.scale > 2:
        raise InputError(
            "a speed is relative to that of the pump's curve. As its unit in the sensors' file, "
            'give "%", or the full speed, as in "50 Hz" or "1450 rpm".'
        )
    return factor


def is_running(values: Floats) -> Mask:
    """Where a flow or a current is well above nothing."""
    sizes = np.abs(values)
    return sizes > _RUNNING_SHARE * (np.nanquantile(sizes, 0.99) if sizes.size else 0)


def _states(channel: Channel, has_unit: bool) -> Floats:
    """1 for on and 0 for off. With a unit, the values are a flow or a current that shows which."""
    values = state_words(channel)
    known = values[np.isfinite(values)]
    if has_unit and known.size:
        return np.where(np.isnan(values), np.nan, is_running(values))
    if ((odd := (known < 0) | (known > 1)).any()) and odd.mean() > 0.02:
        raise InputError(
            f"a state is 0 or 1, or a word such as ON or CLOSED, not {known[odd][0]:g}. If this is "
            "a flow or a current that shows the state, give its unit in the sensors' file."
        )
    return np.where((values < 0) | (values > 1), np.nan, np.round(values))
