"""Stated instrument errors. Each is shared by all rows, so more rows do not average it out."""

import numpy as np

from calib.errors import InputError
from calib.fitting.instruments.settings import Accuracy, Instruments, SharedError
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.inference.covariance import MOST_DOF
from calib.laws.law import GRAVITY, Floats

SOURCES = {"flow": "meter", "head": "gauge", "diameter": "bore", "length": "length"}
_STEP = 1e-5


def shared_errors(model: Model, rows: Batch, instruments: Instruments, theta: Floats) -> Floats:
    """A column for each of `sources`: how one standard uncertainty moves each residual."""
    lines = []
    if instruments.errors or instruments.gauges or _of_setup(rows):
        # The loss without the zero, and never negative as a reading near zero may be.
        loss = np.exp(model.observed) * model.points.head_per_friction
        if not instruments.plain:
            loss = np.exp(model.predict(theta)) * model.points.head_per_friction
    for error in instruments.errors:
        if error.quantity == "diameter" and "diameter" in model.names:
            raise InputError(
                "--diameter-error does not go with --free diameter, which fits the bore."
            )
        share = _share_of_reading(error, rows, loss)
        lines.append(share if error.is_zero else share * sensitivity(model, theta, error.quantity))
    for sheet, reading in gauge_readings(rows, instruments):
        if sheet.gain:
            as_read = sensitivity(model, theta, "head")
            lines.append(sheet.gain * (as_read if reading == "head_loss" else rows[reading] / loss))
    for source in _of_setup(rows):
        if source == "nozzle":
            lines.append(rows["nozzle_error"] * sensitivity(model, theta, "flow"))
        else:  # in velocity heads
            speed = rows["flow"] / rows["area"]
            lines.append(rows[f"{source}_error"] * speed * np.abs(speed) / (2 * GRAVITY) / loss)
    columns = np.empty((len(theta), model.row_count, len(lines)))
    for place, line in enumerate(lines):
        columns[..., place] = line * model.root_weight
    return columns


def sources(rows: Batch, instruments: Instruments) -> list[str]:
    """What each column of `shared_errors` is due to."""
    stated = ["zero" if error.is_zero else SOURCES[error.quantity] for error in instruments.errors]
    gauges = ["gauge" for sheet, _ in gauge_readings(rows, instruments) if sheet.gain]
    return stated + gauges + _of_setup(rows)


def _of_setup(rows: Batch) -> list[str]:
    """The shared errors that the rows bring with them, each in a column of its name."""
    return [name for name in ("nozzle", "pipe", "taps") if f"{name}_error" in rows]


def shared_dof(rows: Batch, instruments: Instruments) -> Floats:
    """Of each of `sources`, for each pipe. The taps' error is known from those few taps alone."""
    of_taps = np.atleast_2d(rows.get("taps_dof", MOST_DOF))[:, :1]
    return np.where([name == "taps" for name in sources(rows, instruments)], of_taps, MOST_DOF)


def sensitivity(model: Model, theta: Floats, quantity: str) -> Floats:
    """The change of ln λ for a change in the logarithm of the true flow, diameter or length."""
    if quantity == "head":
        if not model.is_fitting:
            return np.ones(1)
        beside = model.points.straight_pipe - model.points.recovery
        return np.asarray(1 + beside / np.exp(model.predict(theta)))
    factor = "bore" if quantity == "diameter" else quantity
    ahead, behind = (model.predict(theta, **{factor: 1 + step}) for step in (_STEP, -_STEP))
    return (ahead - behind) / (2 * _STEP)


def gauge_readings(rows: Batch, instruments: Instruments) -> list[tuple[Accuracy, str]]:
    """Each gauge's data sheet, with the column of its readings."""
    if not (sheets := instruments.gauges):
        return []
    _need_rig(sheets[0].text, rows)
    if "pressure_1" in rows:
        return [(sheets[0], "pressure_1"), (sheets[-1], "pressure_2")]
    if len(sheets) == 2 and any(sheet.gain for sheet in sheets):
        raise InputError(
            f"{sheets[0].text}: a share of two gauges' readings needs a column for each, and "
            "these data have only the loss. State one gauge, or only shares of the ranges."
        )
    return [(sheet, "head_loss") for sheet in sheets]


def as_head(size: float, dimension: str, text: str, rows: Batch) -> Floats:
    """A stated head or pressure, in metres of each row's fluid."""
    if "length" not in rows:
        raise InputError(f"{text} needs --length; or give it in per cent of the reading.")
    if dimension != "pressure":
        return np.array([size])
    if "density" not in rows:
        raise InputError(f"{text} needs --density; or give it as a head.")
    return np.asarray(size / (GRAVITY * rows["density"]))


def _need_rig(text: str, rows: Batch) -> None:
    if "head_loss" not in rows:
        raise InputError(f"{text} needs measured flows and losses, not friction factors.")


def _share_of_reading(error: SharedError, rows: Batch, loss: Floats) -> Floats:
    _need_rig(error.text, rows)
    if error.dimension == "ratio":
        share = np.array([error.size])
    elif error.quantity == "head":
        share = as_head(error.size, error.dimension, error.text, rows) / loss
    elif error.quantity not in rows or not rows[error.quantity].all():
        raise InputError(f"{error.text} needs --length; or give it in per cent.")
    else:
        share = error.size / rows[error.quantity]
        if error.dimension == "speed":
            share = share * rows["area"]
        elif error.dimension == "mass flow":
            if "density" not in rows:
                raise InputError(f"{error.text} needs --density; or give it as a volume flow.")
            share = share / rows["density"]
    if (np.median(np.abs(share), axis=-1) > 0.5).any():
        raise InputError(
            f"{error.text} is over half of the {error.quantity} itself. Check its unit."
        )
    return np.asarray(share)
