"""The units that a result is shown in: those of the user's own sheet and flags, or of --units.

They go by kind of quantity, which is a key of `METRIC`, and are kept as text.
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
_ASKED: ContextVar[Units] = ContextVar("asked", default={})  # noqa: B039


def _parsed(kind: str, text: str) -> Unit | None:
    return parse_unit(text, _DIMENSIONS.get(kind, (kind,)))


def _spelled(kind: str, text: str) -> str:
    """The usual spelling of a unit, without "gauge" or the like; nothing if it does not suit."""
    if (unit := _parsed(kind, text)) is None or (unit.other_factor and kind == "flow"):
        return ""
    for label in _SPELLINGS:
        other = _parsed(kind, label)
        is_alike = other and (other.dimension, other.offset) == (unit.dimension, unit.offset)
        if other and is_alike and math.isclose(other.factor, unit.factor):
            return label
    return "" if unit.datum else text


def units_of(written: Mapping[str, Any]) -> dict[str, str]:
    """From units, or quantities such as "8 in", by kind. The rest follow the most of them."""
    texts = {k: x.strip() for k, x in written.items() if isinstance(x, str) and k in METRIC}
    labels = {kind: _spelled(kind, _unit_in(x)) or _spelled(kind, x) for kind, x in texts.items()}
    own = {kind: label for kind, label in labels.items() if label}
    votes = [own[x] in _CUSTOMARY for x in own.keys() & {"flow", "head", "diameter", "length"}]
    return (_US if 2 * sum(votes) > len(votes) else {}) | own | dict(_ASKED.get())


def _unit_in(quantity: str) -> str:
    return split_number(join_feet(quantity))[1].lstrip("/0123456789 ")  # as in 1/8 in


@contextmanager
def show_in(units: str | None) -> Iterator[None]:
    """Word and draw the results of a block in other units than their data's, as --units does.

    Args:
        units: "si", "us", or units such as "gpm, psi" or "si, head=bar, roughness=um".
    """
    asked: dict[str, str] = {}
    for item in filter(None, map(str.strip, (units or "").split(","))):
        named, _, text = (part.strip() for part in item.rpartition("="))
        kinds = [named] if named else [kind for kind in METRIC if kind != "mass_flow"]
        if not named and (length := parse_unit(text, ("length",))):
            kinds = ["diameter", "roughness"] if length.factor < 0.1 else ["head", "length"]
        found = {k: label for k in kinds if k in METRIC and (label := _spelled(k, text))}
        if not (found := _SYSTEMS.get(item.lower(), found)):
            raise InputError(
                f'--units takes si, us, or units such as "gpm, psi" or "head=bar", not {item!r}. '
                f"Before = may stand {', '.join(METRIC)}."
            )
        asked |= found
    token = _ASKED.set(asked)
    try:
        yield
    finally:
        _ASKED.reset(token)


@contextmanager
def in_units(units: Units, density: float | None = None) -> Iterator[None]:
    """Put a result's units in force. A head can be a pressure only where the density is known."""
    shown = dict(METRIC)
    for kind, label in {**units, **_ASKED.get()}.items():
        if kind not in METRIC or not isinstance(label, str) or not (unit := _parsed(kind, label)):
            continue
        weight = {("head", "pressure"): GRAVITY, ("flow", "mass flow"): 1.0}.get(
            (kind, unit.dimension)
        )
        if density or not weight:
            per_si = weight * density if weight and density else 1.0
            shown[kind] = ShownUnit(label, per_si / unit.factor, unit.offset)
    token = UNITS.set(shown)
    try:
        yield
    finally:
        UNITS.reset(token)
