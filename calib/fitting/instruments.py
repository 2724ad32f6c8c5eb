"""Stated instrument errors. Each is shared by all rows, so more rows do not average it out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from calib.data.columns.units import parse_quantity
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.model import Model
from calib.laws.law import GRAVITY, Floats

_ABSOLUTE = {"flow": "flow", "head": "length", "diameter": "length", "length": "length"}
_STEP = 1e-5


def shared_errors(
    model: Model, theta: Floats, data: Measurements, options: Mapping[str, Any]
) -> Floats:
    """A column for each stated error: how one standard uncertainty of it moves each residual."""
    columns = []
    for name, dimension in _ABSOLUTE.items():
        if (given := options.get(f"{name}_error")) is None:
            continue
        flag, column = f"--{name}-error", "head_loss" if name == "head" else name
        if "flow" not in data:
            raise InputError(f"{flag} needs measured flows and losses, not friction factors.")
        if name == "diameter" and "diameter" in model.names:
            raise InputError(f"{flag} does not go with --free diameter, which fits the bore.")
        gauge = ["pressure"] if name == "head" and "density" in data else []
        error, found = parse_quantity(flag, given, dimension, "ratio", *gauge)
        if error < 0:
            raise InputError(f"{flag} cannot be negative: {given}.")
        if found != "ratio" and "length" not in data and name in ("head", "length"):
            raise InputError(f"{flag} {given} needs --length; or give it in per cent.")
        relative = error if found == "ratio" else error / data[column]
        if found == "pressure":
            relative = relative / (GRAVITY * data["density"])
        if np.median(np.abs(relative)) > 0.5:
            raise InputError(f"{flag} {given} is over half of the {name} itself. Check its unit.")
        if name == "head":
            slope = np.ones(len(data))
        else:
            key = "bore" if name == "diameter" else name
            ahead, behind = (model.predict(theta, **{key: 1 + s}) for s in (_STEP, -_STEP))
            slope = (ahead - behind) / (2 * _STEP)
        columns.append(slope * relative * model.points.root_weight)
    return np.array(columns).reshape(len(columns), len(data)).T
