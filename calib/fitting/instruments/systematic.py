"""The systematic errors of a rig: those that the user stated, and those that are assumed.

All the rows share each of these errors, so more rows do not average it out. They are the GUM's Type
B errors, and are propagated to ln λ to first order.
"""

from collections.abc import Iterator

import numpy as np

from calib.errors import InputError
from calib.fitting.instruments.settings import Accuracy, Instruments, SharedError
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.inference.arrays import row_medians
from calib.inference.terms import KNOWN, SystematicError
from calib.laws.law import GRAVITY, Floats
from calib.predict.fluid import COLDEST, HOTTEST, water

# The standard uncertainties of an ordinary rig, which are assumed unless the user states others.
# A limit of ±a is a standard uncertainty of a/√3. These are judgements of what is usual, and were
# not fitted to any data.
ORDINARY = {
    # This is a meter within ±1.7% as installed, or a timed vessel.
    "flow": (0.01, "ratio"),
    # This is the gain of a gauge of about class 1. Its zero offset is a separate term.
    "head": (0.005, "ratio"),
    # This is the mean bore, from a catalogue or from calipers at the ends.
    "diameter": (0.005, "ratio"),
    # This is one reading of a plain thermometer, which serves a whole test.
    "temperature": (1.0, "K"),
    # The length is taken as exact: a tape gives it to about 0.1%, and it enters only linearly.
}
# These are the names of each quantity's error in an uncertainty budget.
SOURCES = {
    "flow": "meter",
    "head": "gauge",
    "diameter": "bore",
    "length": "length",
    "temperature": "temperature",
}
# These columns of the data hold standard uncertainties in velocity heads. Each has the name of its
# source.
_IN_VELOCITY_HEADS = {"taps_error": "taps", "pipe_error": "pipe", "pipe_calibration": "pipe"}
# Near 20 °C, 1 K changes a gas's kinematic viscosity by this share.
_OF_A_GAS = 0.006
# A fluid under this density (kg/m³) is taken to be a gas.
_DENSEST_GAS = 100.0
# This is the relative step of a finite difference.
_STEP = 1e-6
# A stated error beyond this share of its quantity is taken to have the wrong unit.
_MOST_SHARE = 0.5


def assumed_errors(rows: Batch, instruments: Instruments, free: list[str]) -> list[SharedError]:
    """Return the `ORDINARY` errors of the quantities about which the user stated nothing.

    Args:
        rows: The usable rows of a batch of pipes.
        instruments: What the user has stated about the instruments.
        free: The parameters that are fitted. A fitted bore or viscosity has no error to assume.

    Returns:
        The assumed errors. A plain fit, a published dataset and points from a formula have none.
    """
    source = rows.data.source
    # A published dataset is fitted as printed, and points from a formula had no instruments.
    if instruments.plain or source.citation or source.kind == "curve":
        return []
    not_assumed = {error.quantity for error in instruments.errors} | set(free)
    not_assumed |= {"flow"} if "nozzle_error" in rows else set()
    not_assumed |= {"head"} if any(sheet.gain for sheet in instruments.gauges) else set()
    not_assumed |= {"temperature"} if "viscosity" in free or "reynolds" not in rows else set()
    return [
        SharedError(name, *usual) for name, usual in ORDINARY.items() if name not in not_assumed
    ]


def systematic_errors(
    model: Model, rows: Batch, instruments: Instruments, theta: Floats, assumed: list[SharedError]
) -> Iterator[SystematicError]:
    """Propagate each systematic error of the rig to ln λ.

    Args:
        model: The model of the rows.
        rows: The usable rows of a batch of pipes.
        instruments: What the user has stated about the instruments.
        theta: The estimates, with the shape (pipes, parameters).
        assumed: The errors that are assumed, in addition to those that were stated.

    Yields:
        Each error, with what one standard uncertainty of it adds to each row's ln λ.

    Raises:
        InputError: If a stated error does not suit the data, or is of a bore that is fitted.
    """
    predicted = model.observed - model.residuals(theta) / model.root_weight
    # This loss excludes the zero offset. Unlike a reading near zero, it always has the sign of the
    # flow.
    loss = (
        np.exp(model.observed if instruments.plain else predicted) * model.points.head_per_friction
    )

    def calibration(source: str, effect: Floats) -> SystematicError:
        return SystematicError(source, np.broadcast_to(effect, loss.shape), is_calibration=True)

    for error in (*instruments.errors, *assumed):
        if error.quantity == "diameter" and "diameter" in model.names and error.size:
            raise InputError(
                "--diameter-error does not go with --free diameter, which fits the bore."
            )
        share = relative_size(error, rows, loss)
        if error.is_zero:
            yield SystematicError("zero", share + 0 * loss)
        elif error.size:
            effect = share * sensitivity(model, theta, error.quantity)
            for in_pipe in _pipes_of(rows, error.quantity):
                yield calibration(SOURCES[error.quantity], effect * in_pipe)
    for sheet, reading in gauge_readings(rows, instruments):
        if sheet.gain:
            as_read = (
                sensitivity(model, theta, "head")
                if reading == "head_loss"
                else rows[reading] / loss
            )
            yield calibration("gauge", sheet.gain * as_read)
    if "nozzle_error" in rows:
        yield calibration("nozzle", rows["nozzle_error"] * sensitivity(model, theta, "flow"))
    if "rounding" in rows:
        yield SystematicError("zero", rows["rounding"] / loss)
    for column, source in _IN_VELOCITY_HEADS.items():
        if column in rows:
            speed = rows["flow"] / rows["area"]
            dof = np.atleast_2d(rows.get(f"{source}_dof", KNOWN))[:, 0]
            effect = rows[column] * speed * np.abs(speed) / (2 * GRAVITY) / loss
            yield SystematicError(source, effect, dof, is_calibration=column == "pipe_calibration")


def _pipes_of(rows: Batch, quantity: str) -> Floats:
    """Return a mask of the rows for each independent error of a quantity.

    In a joint fit each pipe has a separate error of its bore and of its length. The instruments are
    taken to serve all the pipes, which is the cautious choice for the coefficients that they share.

    Returns:
        Indicators with the shape (series, rows), or a single 1 if all the rows share the error.
    """
    series = rows.sampling.common_series
    if series is None or not rows.sampling.is_joint or quantity not in ("diameter", "length"):
        return np.ones(1)
    return np.eye(rows.sampling.series_count)[:, series]


def sensitivity(model: Model, theta: Floats, quantity: str) -> Floats:
    """Return the derivative of ln λ with respect to the logarithm of a quantity's true value.

    Args:
        model: The model of the rows.
        theta: The estimates, with a last axis of parameters.
        quantity: "flow", "head", "diameter", "length" or "temperature". For the temperature, the
            derivative is with respect to the logarithm of the viscosity.

    Returns:
        The derivatives, in a shape that broadcasts against the rows.
    """
    predicted = model.observed - model.residuals(theta) / model.root_weight
    # A fitting's gauge also reads the straight pipe's loss and the pressure recovery.
    if quantity == "head":
        pipe_less_recovery = model.points.straight_pipe - model.points.recovery
        return (
            np.asarray(1 + pipe_less_recovery / np.exp(predicted))
            if model.is_fitting
            else np.ones(1)
        )
    factor = {"diameter": "bore", "temperature": "viscosity"}.get(quantity, quantity)
    change = (model.predict(theta, **{factor: 1 + _STEP}) - predicted) / _STEP
    return np.nan_to_num(change) if model.unknowns.unbounded else change


def gauge_readings(rows: Batch, instruments: Instruments) -> list[tuple[Accuracy, str]]:
    """Match each gauge's stated accuracy to the column of its readings.

    Args:
        rows: The usable rows of a batch of pipes.
        instruments: What the user has stated about the instruments.

    Returns:
        A pair of an accuracy and a column's name for each gauge. There are none if no accuracy was
        stated.

    Raises:
        InputError: If the data are friction factors, or if two gauges are stated with a share of
            the reading and the data have only the loss.
    """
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
    """Convert a stated head or pressure to metres of each row's fluid.

    Args:
        size: The value, in SI.
        dimension: "length" or "pressure".
        text: How the user gave the value, for messages.
        rows: The usable rows of a batch of pipes.

    Returns:
        The head (m), in a shape that broadcasts against the rows.

    Raises:
        InputError: If the data lack the length, or lack the density that a pressure needs.
    """
    if "length" not in rows:
        raise InputError(f"{text} needs --length; or give it in per cent of the reading.")
    if dimension != "pressure":
        return np.array([size])
    if "density" not in rows:
        raise InputError(f"{text} needs --density; or give it as a head.")
    return np.asarray(size / (GRAVITY * rows["density"]))


def _need_rig(text: str, rows: Batch) -> None:
    """Refuse an option that needs flows and losses if the data are friction factors."""
    if "head_loss" not in rows:
        raise InputError(f"{text} needs measured flows and losses, not friction factors.")


def relative_size(error: SharedError, rows: Batch, loss: Floats) -> Floats:
    """Express an error as a share of each row's quantity.

    Args:
        error: The error. That of a temperature becomes a share of the viscosity.
        rows: The usable rows of a batch of pipes.
        loss: Each row's head loss (m).

    Returns:
        The shares, in a shape that broadcasts against the rows.

    Raises:
        InputError: If the data lack what the conversion needs, or if the error is over half of its
            quantity.
    """
    if error.dimension not in ("ratio", "K"):
        _need_rig(error.text, rows)
    if error.dimension == "ratio":
        share = np.array([error.size])
    elif error.dimension == "K":
        share = error.size * _viscosity_per_kelvin(rows)
    elif error.quantity == "head":
        share = as_head(error.size, error.dimension, error.text, rows) / loss
    elif error.quantity not in rows or not rows[error.quantity].all():
        raise InputError(f"{error.text} needs --length; or give it in per cent.")
    elif error.dimension == "mass flow" and "density" not in rows:
        raise InputError(f"{error.text} needs --density; or give it as a volume flow.")
    else:
        per_unit = {"speed": rows["area"], "mass flow": 1 / rows.get("density")}
        share = error.size / rows[error.quantity] * per_unit.get(error.dimension, 1.0)
    if (row_medians(np.abs(share)) > _MOST_SHARE).any():
        raise InputError(
            f"{error.text} is over half of the {error.quantity} itself. Check its unit."
        )
    return np.asarray(share)


def _viscosity_per_kelvin(rows: Batch) -> Floats:
    """Return the share by which 1 K changes each row's kinematic viscosity.

    Returns:
        The shares. A liquid gets the figure for water of the nearest viscosity, which is 1% at 100
        °C and 3.5% at 0 °C. A table of friction factors gets that of water at 20 °C.
    """
    kelvin = np.linspace(HOTTEST, COLDEST + 1, 25)
    water_viscosity, viscosity = water(kelvin)[1], np.nan_to_num(rows.get("viscosity"), nan=1e-6)
    liquid_share = np.interp(viscosity, water_viscosity, water(kelvin - 1)[1] / water_viscosity - 1)
    return np.where(rows.get("density") < _DENSEST_GAS, _OF_A_GAS, liquid_share)
