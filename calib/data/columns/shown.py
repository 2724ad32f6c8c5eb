"""The units in which results are shown: those of the user's sheet and flags, or of --units.

A set of units maps each kind of quantity to the text of its unit. The kinds are the keys of
`METRIC`, such as "flow", "head" and "diameter".
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from calib.data.columns.numbers import split_number
from calib.data.columns.units import Unit, join_feet, parse_unit
from calib.errors import InputError
from calib.laws.law import GRAVITY
from calib.predict.display import METRIC, UNITS, ShownUnit

Units = Mapping[str, str]
# These kinds of quantity may have the listed dimensions. Any other kind is its own dimension.
_DIMENSIONS = dict.fromkeys(("diameter", "length", "roughness"), ("length",)) | {
    "flow": ("flow", "mass flow"),
    "head": ("length", "pressure"),
    "mass_flow": ("mass flow",),
}
_US = {"flow": "gpm", "head": "ft", "diameter": "in", "length": "ft", "roughness": "in"}
_US |= {"speed": "ft/s", "temperature": "°F", "pressure": "psi", "density": "lb/ft³"}
_SYSTEMS = {"us": _US, "si": {kind: unit.label for kind, unit in METRIC.items()}}
_SYSTEMS["metric"] = _SYSTEMS["si"]
_CUSTOMARY = ("gpm", "igpm", "gph", "mgd", "cfs", "cfm", "ft", "in", "mi", "psi", "inH₂O", "ftH₂O")
_SPELLINGS = (
    *_CUSTOMARY,
    *_SYSTEMS["si"].values(),
    *_US.values(),
    *("m³/h", "m³/s", "L/min", "L/h", "mL/s", "mL/min", "ML/d", "cm", "km", "Pa", "MPa", "bar"),
    *("mbar", "mH₂O", "mmH₂O", "mmHg", "K"),
)
# These are the units that the enclosing `show_in` block asks for.
_REQUESTED_UNITS: ContextVar[Units] = ContextVar("asked", default={})  # noqa: B039
# In --units, a unit of length of at least this size (m) is meant for heads and lengths. A smaller
# unit is meant for diameters and roughness.
_LARGE_LENGTH_UNIT = 0.1


def _parse_for_kind(kind: str, text: str) -> Unit | None:
    """Return the unit that the text spells, or None if it does not suit this kind of quantity."""
    return parse_unit(text, _DIMENSIONS.get(kind, (kind,)))


def _usual_spelling(kind: str, text: str) -> str:
    """Return the usual spelling of a unit, without a mark such as "gauge".

    The result is empty if the unit does not suit the kind, or is a flow with an ambiguous prefix. A
    unit that has no usual spelling is returned as written, unless it has a datum.
    """
    if (unit := _parse_for_kind(kind, text)) is None or (unit.other_factor and kind == "flow"):
        return ""
    for label in _SPELLINGS:
        candidate = _parse_for_kind(kind, label)
        is_alike = candidate and (candidate.dimension, candidate.offset) == (
            unit.dimension,
            unit.offset,
        )
        if candidate and is_alike and math.isclose(candidate.factor, unit.factor):
            return label
    return "" if unit.datum else text


def units_of(written: Mapping[str, Any]) -> dict[str, str]:
    """Choose the units for showing results from the units that the user wrote.

    If most of the written units of flow, head, diameter and length are US customary, the kinds that
    were not written get US units too. An enclosing `show_in` block overrides all of these.

    Args:
        written: A unit, or a quantity such as "8 in", for each kind. Keys that are not kinds and
            values that are not text are ignored.

    Returns:
        The unit's text for each kind. A kind that is absent is to be shown in metric units.
    """
    texts = {k: x.strip() for k, x in written.items() if isinstance(x, str) and k in METRIC}
    labels = {
        kind: _usual_spelling(kind, _unit_in(x)) or _usual_spelling(kind, x)
        for kind, x in texts.items()
    }
    stated = {kind: label for kind, label in labels.items() if label}
    votes = [
        stated[x] in _CUSTOMARY for x in stated.keys() & {"flow", "head", "diameter", "length"}
    ]
    return (_US if 2 * sum(votes) > len(votes) else {}) | stated | dict(_REQUESTED_UNITS.get())


def _unit_in(quantity: str) -> str:
    """Return the text that follows the number in a quantity such as "8 in"."""
    return split_number(join_feet(quantity))[1].lstrip("/0123456789 ")  # as in 1/8 in


@contextmanager
def show_in(units: str | None) -> Iterator[None]:
    """Show results in chosen units within a `with` block, as --units does.

    By default, text, figures and reports use the units of the data. This changes only what is
    shown: the numbers that functions return stay in SI.

    Args:
        units: "si", "us", or a list with commas, such as "gpm, psi" or "si, head=bar,
            roughness=um". A later item overrides an earlier item. A unit without "kind=" applies to
            every kind that it suits, except that a length under 0.1 m is for diameters and
            roughness, and a larger length is for heads and lengths. None keeps the data's units.

    Returns:
        A context manager, which restores the previous units at the end of the block.

    Raises:
        InputError: On entering the block, if an item is not a system or a suitable unit.

    Examples:
        The file is in m³/h and metres, and its figure is drawn in US units.

        >>> import calib
        >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
        >>> with calib.show_in("gpm, psi"):
        ...     axes = fit.plot(kind="loss")
        >>> axes.get_xlabel(), axes.get_ylabel()
        ('Flow (gpm)', 'Loss (psi)')
    """
    requested: dict[str, str] = {}
    for item in filter(None, map(str.strip, (units or "").split(","))):
        named_kind, _, text = (part.strip() for part in item.rpartition("="))
        kinds = [named_kind] if named_kind else [kind for kind in METRIC if kind != "mass_flow"]
        if not named_kind and (length := parse_unit(text, ("length",))):
            kinds = (
                ["diameter", "roughness"]
                if length.factor < _LARGE_LENGTH_UNIT
                else ["head", "length"]
            )
        item_units = {
            k: label for k in kinds if k in METRIC and (label := _usual_spelling(k, text))
        }
        if not (item_units := _SYSTEMS.get(item.lower(), item_units)):
            raise InputError(
                f'--units takes si, us, or units such as "gpm, psi" or "head=bar", not {item!r}. '
                f"Before = may stand {', '.join(METRIC)}."
            )
        requested |= item_units
    token = _REQUESTED_UNITS.set(requested)
    try:
        yield
    finally:
        _REQUESTED_UNITS.reset(token)


@contextmanager
def in_units(units: Units, density: float | None = None) -> Iterator[None]:
    """Put a result's units in force for all that is worded or drawn within a `with` block.

    The units of an enclosing `show_in` block take precedence. A kind with no usable unit is metric.

    Args:
        units: The unit's text for each kind, as from `units_of`.
        density: The fluid's density (kg/m³). Without it, a head cannot be shown as a pressure, nor
            a flow as a mass flow.

    Yields:
        Nothing. The previous units are restored at the end of the block.
    """
    shown = dict(METRIC)
    for kind, label in {**units, **_REQUESTED_UNITS.get()}.items():
        if (
            kind not in METRIC
            or not isinstance(label, str)
            or not (unit := _parse_for_kind(kind, label))
        ):
            continue
        per_density = {("head", "pressure"): GRAVITY, ("flow", "mass flow"): 1.0}.get(
            (kind, unit.dimension)
        )
        if density or not per_density:
            per_si = per_density * density if per_density and density else 1.0
            shown[kind] = ShownUnit(label, per_si / unit.factor, unit.offset)
    token = UNITS.set(shown)
    try:
        yield
    finally:
        UNITS.reset(token)
