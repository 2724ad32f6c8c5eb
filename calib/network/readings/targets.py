"""The placing of a logger in the model, and the conversion of its values to SI."""

import re
from dataclasses import dataclass, replace

import numpy as np

from calib.data.columns.amounts import parse_quantity, positive_quantity
from calib.data.columns.numbers import is_number
from calib.data.columns.units import fold
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.drive import BoundaryKind
from calib.network.model.layout import Layout
from calib.network.readings.channels import AT_LINKS, Channel, distinct, model_unit, to_si
from calib.network.readings.sensors import ALWAYS_DRIVE, Sensor
from calib.network.settings import LogSettings

# These words in a log stand for the states on and off.
_ON = "on open opened running run started true active yes вкл увімк ein marche"
_OFF = "off closed close shut stopped stop false inactive no выкл откл вимк aus arrêt"
_STATES = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
# A flow or a current means "on" above this share of its usual running value.
_RUNNING_SHARE = 0.05
# Beyond this many metres from its node, a logger's height may be an elevation, or the reverse.
_MAX_HEIGHT = 15.0
# The quantity that is the setting of each type of valve, where the setting has a unit.
SETTINGS = {"PRV": "pressure", "PSV": "pressure", "PBV": "pressure", "FCV": "flow"}
# A pump's speed relative to its curve is never above this, so a greater value is in another unit.
MAX_RELATIVE_SPEED = 2
# A log of states is refused if more than this share of its values lie outside 0 to 1.
_MAX_INVALID_STATES = 0.02


@dataclass(frozen=True)
class Target:
    """The place and the role of a logger in the model.

    Attributes:
        sensor: The logger's row of the sensors' map.
        place: The index of the node or the link where the logger is.
        datum: The metres that are added to the logger's values, to allow for its height and to
            convert between a head and a pressure where a boundary needs that.
        drives: The kind of boundary that the logger sets and the index of that boundary's node or
            link, or None if the logger is compared with the model.
    """

    sensor: Sensor
    place: int
    datum: float = 0.0
    drives: tuple[BoundaryKind, int] | None = None


def locate(sensor: Sensor, layout: Layout) -> Target:
    """Check a sensor against the model, and find its place there.

    Args:
        sensor: The logger's row of the sensors' map.
        layout: The model's nodes and links.

    Returns:
        The sensor's place, its datum and any boundary that it sets.

    Raises:
        InputError: If the model lacks the ID, the kind does not suit that node or link, the height
            or the elevation is missing or implausible, or the sensor cannot drive the model there.
    """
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
    return _with_boundary(target, layout) if sensor.drives else target


def _at_link(sensor: Sensor, place: int, layout: Layout) -> Target:
    """Return the target of a sensor at the link `place`, and check that its kind suits the link."""
    kind = "inflow" if sensor.kind == "flow" and sensor.drives else sensor.kind
    if kind == "speed" and not layout.is_pump[place]:
        raise InputError(f"a speed needs a pump, and {sensor.id!r} is not one.")
    if kind == "setting" and not layout.is_valve[place]:
        raise InputError(f"a setting needs a valve, and {sensor.id!r} is not one.")
    boundaries: tuple[BoundaryKind, ...] = ("inflow", "state", "speed", "setting")
    return Target(sensor, place, drives=next(((b, place) for b in boundaries if b == kind), None))


def _height(sensor: Sensor, node: int, layout: Layout) -> float:
    """Return a logger's height (m) above its node's elevation.

    The elevation of a reservoir is its head in the model.

    Args:
        sensor: The logger's row of the sensors' map.
        node: The index of the logger's node.
        layout: The model's nodes and links.

    Returns:
        The height, or 0 if the sensor states neither a height nor an elevation.

    Raises:
        InputError: If the height and the elevation seem to be confused, or if a logger that drives
            a reservoir has neither.
    """
    ground = float(layout.elevation[node])
    if sensor.elevation is not None:
        if abs(sensor.elevation) < _MAX_HEIGHT / 3 and ground > _MAX_HEIGHT + sensor.elevation:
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
    if abs(height - ground) < min(abs(height), _MAX_HEIGHT) and abs(height) > _MAX_HEIGHT / 3:
        raise InputError(
            f"a height of {height:g} m above the node is close to {sensor.id}'s own elevation, "
            f'{ground:g} m. If it is measured from the datum, put it in the column "elevation".'
        )
    return height


def _with_boundary(target: Target, layout: Layout) -> Target:
    """Make a target at a node drive a source's head, a tank's level or a pressure valve."""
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
    """Find the valve whose setting is a node's pressure.

    Args:
        node: The index of the node.
        layout: The model's nodes and links.

    Returns:
        The index of the first PRV whose outlet, or PSV whose inlet, is the node; or None.
    """
    kinds, (first, second) = layout.link_type, layout.ends.T
    valves = np.flatnonzero(
        ((kinds == "PRV") & (second == node)) | ((kinds == "PSV") & (first == node))
    )
    return int(valves[0]) if valves.size else None


def state_words(channel: Channel) -> Floats:
    """Return a channel's values with words such as ON and CLOSED read as states.

    Args:
        channel: The channel of readings.

    Returns:
        The channel's numbers, with 1 or 0 for each such word, and NaN for any other text.
    """
    codes, texts = distinct(channel.cells)
    worded = np.array([_STATES.get(fold(text), np.nan) for text in texts])[codes]
    return np.where(np.isnan(channel.values), worded, channel.values)


def in_si(
    channel: Channel, target: Target, layout: Layout, settings: LogSettings
) -> tuple[Floats, Floats]:
    """Convert a channel's values and their stated errors to SI.

    An error in the file of readings takes precedence over the error in the sensors' file.

    Args:
        channel: The channel of readings.
        target: The logger's place in the model, with its sensor.
        layout: The model's nodes and links.
        settings: The user's settings for reading the files.

    Returns:
        The values as the logger saw them, before `target.datum` is added, and their standard
        errors, which are NaN where none is stated. Pressures are in metres of head, flows are in
        m³/s, states are 0 or 1, and speeds are relative.

    Raises:
        InputError: If the unit is missing, unsuitable or contradictory, or if the values or the
            error are impossible for the sensor's kind.
    """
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
        return channel.values * sensor.scale * _dimensionless_factor(
            channel, sensor, layout
        ), no_errors
    if not unit and not settings.model_units:
        example_unit = "L/s" if quantity in ("flow", "inflow", "demand") else "m"
        where = (
            f'as in "{quantity} ({example_unit})"'
            if channel.by_id
            else f'as in --wide "{quantity}:{example_unit}"'
        )
        where = "in the sensors' file" if sensor.where else where
        raise InputError(f"it has no unit. Give one, {where}, or use --model-units.")
    factor = _factor(layout, quantity, unit, channel.values)
    stated_factor = to_si(layout, quantity, channel.unit, channel.values) if channel.unit else None
    if stated_factor and not np.isclose(stated_factor, factor, rtol=1e-3, atol=0):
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
        error_factor = (
            np.abs(values) / 100
            if error_unit == "%"
            else _factor(layout, quantity, error_unit, channel.values) * abs(sensor.scale)
        )
        errors = np.where(np.isfinite(channel.errors), channel.errors * error_factor, errors)
    return values, errors


def per_unit(dimension: str, values: Floats, layout: Layout) -> Floats:
    """Return the factors that convert an amount, such as an error, to the unit of some values.

    Args:
        dimension: The dimension of the amount in SI: "ratio", "pressure", "length" or "flow".
        values: The values, in metres of head or in m³/s.
        layout: The model's nodes and links.

    Returns:
        One factor for each value: its magnitude for a ratio, the metres of head in a pascal for a
        pressure, and otherwise 1.
    """
    if dimension == "ratio":
        return np.abs(values)
    return np.full(len(values), 1 / layout.pascals_per_metre if dimension == "pressure" else 1.0)


def _factor(layout: Layout, quantity: str, unit: str, values: Floats) -> float:
    """Return the factor from a unit to metres of head or m³/s, and refuse an unsuitable unit."""
    # The unit may be a share of a gauge's span, as in "% of 6.5 m".
    if match := re.fullmatch(r"% *of +(.+)", unit):
        dimensions = ("flow",) if quantity in AT_LINKS else ("length", "pressure")
        span, dimension = parse_quantity("the unit", match[1], *dimensions)
        return span / 100 * float(per_unit(dimension, np.ones(1), layout)[0])
    if (factor := to_si(layout, quantity, unit or None, values)) is None:
        hint = ' In the sensors\' file, say of what: "% of 6.5 m".' if unit == "%" else ""
        gauge = "gauge " if quantity == "pressure" else ""
        raise InputError(f"{unit!r} is not a unit of {gauge}{quantity}.{hint}")
    return factor


def _dimensionless_factor(channel: Channel, sensor: Sensor, layout: Layout) -> float:
    """Return the factor to a pump's relative speed, or 1 for a valve's K or opening."""
    unit = sensor.unit or channel.unit
    if sensor.kind == "setting":
        valve = layout.link_type[layout.links[sensor.id]]
        if valve == "GPV" or unit not in ("", "%" if valve == "PCV" else "K"):
            takes = {"GPV": "is a curve", "PCV": "is its opening in %"}
            words = takes.get(valve, "is a loss coefficient, with no unit")
            raise InputError(f"the setting of a {valve} {words}.")
        return 1.0
    full_speed = re.fullmatch(r"(?i)([1-9]\d*(?:\.\d+)?) *(hz|rpm|1/min)", unit)
    factor = 1 / float(full_speed[1]) if full_speed else {"": 1.0, "%": 0.01}.get(unit)
    typical = np.median(running) if (running := channel.values[channel.values > 0]).size else 0
    if factor is None or typical * factor * sensor.scale > MAX_RELATIVE_SPEED:
        raise InputError(
            "a speed is relative to that of the pump's curve. As its unit in the sensors' file, "
            'give "%", or the full speed, as in "50 Hz" or "1450 rpm".'
        )
    return factor


def is_running(values: Floats) -> Mask:
    """Tell from a flow or a current when a pump or a link is running.

    Args:
        values: The flows or the currents, in any unit.

    Returns:
        A mask of the values whose magnitude is over 5% of the 99th percentile of the magnitudes.
    """
    sizes = np.abs(values)
    return sizes > _RUNNING_SHARE * (np.nanquantile(sizes, 0.99) if sizes.size else 0)


def _states(channel: Channel, has_unit: bool) -> Floats:
    """Convert a channel to states.

    Args:
        channel: The channel of readings.
        has_unit: Whether the channel has a unit. Its values are then a flow or a current that shows
            the state.

    Returns:
        1 for on, 0 for off, and NaN for a value that is no state.

    Raises:
        InputError: If the channel has no unit and over 2% of its values lie outside 0 to 1.
    """
    values = state_words(channel)
    known = values[np.isfinite(values)]
    if has_unit and known.size:
        return np.where(np.isnan(values), np.nan, is_running(values))
    if (
        (is_invalid := (known < 0) | (known > 1)).any()
    ) and is_invalid.mean() > _MAX_INVALID_STATES:
        raise InputError(
            f"a state is 0 or 1, or a word such as ON or CLOSED, not {known[is_invalid][0]:g}. "
            "If this is a flow or a current that shows the state, give its unit in the sensors' "
            "file."
        )
    return np.where((values < 0) | (values > 1), np.nan, np.round(values))
