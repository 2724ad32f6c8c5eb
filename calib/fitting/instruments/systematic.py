"""The systematic errors of a rig: those that the user stated, and those that are assumed.

All rows share each of these errors, so more rows do not average it out.
"""

from collections.abc import Iterator

import numpy as np

from calib.errors import InputError
from calib.fitting.instruments.settings import Accuracy, Instruments, SharedError
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.inference.terms import KNOWN, SystematicError
from calib.laws.law import GRAVITY, Floats
from calib.predict.fluid import COLDEST, HOTTEST, water

# The standard uncertainties of an ordinary rig, which are assumed unless the user states others.
# A limit of ±a is a standard uncertainty of a/√3. These are judgements of what is usual, and were
# not fitted to any data.
ORDINARY = {
    "flow": (0.01, "ratio"),  # a meter within ±1.7% as installed, or a timed vessel
    "head": (0.005, "ratio"),  # the span of a gauge of about class 1; its zero is a separate term
    "diameter": (0.005, "ratio"),  # the mean bore, from a catalogue or from calipers at the ends
    "temperature": (1.0, "K"),  # one reading of a plain thermometer, for a whole test
}  # The length is taken as exact: a tape gives it to about 0.1%, and it enters only linearly.
SOURCES = {
    "flow": "meter",
    "head": "gauge",
    "diameter": "bore",
    "length": "length",
    "temperature": "temperature",
}
# The errors that the rows bring with them, by their column.
_IN_VELOCITY_HEADS = {"taps_error": "taps", "pipe_error": "pipe", "pipe_calibration": "pipe"}
_OF_A_GAS = 0.006  # the share by which 1 K changes a gas's kinematic viscosity, near 20 °C
_DENSEST_GAS = 100.0  # kg/m³
_STEP = 1e-6  # of a finite difference, as a share
_MOST_SHARE = 0.5  # a stated error beyond this share of its quantity has the wrong unit


def assumed_errors(rows: Batch, instruments: Instruments, free: list[str]) -> list[SharedError]:
    """Return the `ORDINARY` errors of whatever the user said nothing about.

    Args:
        free: The parameters that are fitted. A fitted bore or viscosity has no error to assume.
    """
    source = rows.data.source
    # A published dataset is fitted as printed, and points from a formula had no instruments.
    if instruments.plain or source.citation or source.kind == "curve":
        return []
    settled = {error.quantity for error in instruments.errors} | set(free)
    settled |= {"flow"} if "nozzle_error" in rows else set()
    settled |= {"head"} if any(sheet.gain for sheet in instruments.gauges) else set()
    settled |= {"temperature"} if "viscosity" in free or "reynolds" not in rows else set()
    return [SharedError(name, *usual) for name, usual in ORDINARY.items() if name not in settled]


def systematic_errors(
    model: Model, rows: Batch, instruments: Instruments, theta: Floats, assumed: list[SharedError]
) -> Iterator[SystematicError]:
    """Yield each error with what one standard uncertainty of it adds to each row's ln λ."""
    predicted = model.observed - model.residuals(theta) / model.root_weight
    # The loss without the zero, and never negative as a reading near zero may be.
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
            for part in _pipes_of(rows, error.quantity):
                yield calibration(SOURCES[error.quantity], effect * part)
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
    """Return a mask of the rows for each independent error of this quantity.

    In a joint fit each pipe has its own bore and length. The instruments are taken to serve them
    all, which is the cautious choice for the coefficients that they share.
    """
    series = rows.sampling.common_series
    if series is None or not rows.sampling.is_joint or quantity not in ("diameter", "length"):
        return np.ones(1)
    return np.eye(rows.sampling.series_count)[:, series]


def sensitivity(model: Model, theta: Floats, quantity: str) -> Floats:
    """Return the change of ln λ for a change in the logarithm of a quantity's true value.

    For the temperature that quantity is the viscosity.
    """
    predicted = model.observed - model.residuals(theta) / model.root_weight
    if quantity == "head":  # a fitting's gauge reads the straight pipe and the recovery too
        beside = model.points.straight_pipe - model.points.recovery
        return np.asarray(1 + beside / np.exp(predicted)) if model.is_fitting else np.ones(1)
    factor = {"diameter": "bore", "temperature": "viscosity"}.get(quantity, quantity)
    change = (model.predict(theta, **{factor: 1 + _STEP}) - predicted) / _STEP
    return np.nan_to_num(change) if model.unknowns.unbounded else change


def gauge_readings(rows: Batch, instruments: Instruments) -> list[tuple[Accuracy, str]]:
    """Return each gauge's data sheet, with the column of its readings."""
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
    """Return a stated head or pressure in metres of each row's fluid."""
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


def relative_size(error: SharedError, rows: Batch, loss: Floats) -> Floats:
    """Return the error as a share of each row's quantity; for a temperature, of its viscosity."""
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
    if (np.median(np.abs(share), axis=-1) > _MOST_SHARE).any():
        raise InputError(
            f"{error.text} is over half of the {error.quantity} itself. Check its unit."
        )
    return np.asarray(share)


def _viscosity_per_kelvin(rows: Batch) -> Floats:
    """Return the share by which 1 K changes each row's kinematic viscosity.

    A liquid gets the figure of water of the nearest viscosity, which is 1% at 100 °C and 3.5% at
    0 °C. A table of friction factors gets that of water at 20 °C.
    """
    kelvin = np.linspace(HOTTEST, COLDEST + 1, 25)
    thinner, viscosity = water(kelvin)[1], np.nan_to_num(rows.get("viscosity"), nan=1e-6)
    of_liquid = np.interp(viscosity, thinner, water(kelvin - 1)[1] / thinner - 1)
    return np.where(rows.get("density") < _DENSEST_GAS, _OF_A_GAS, of_liquid)
