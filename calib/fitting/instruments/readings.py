"""Choose the rows to fit, allowing for the behaviour of the rig's instruments.

A log's faults are left out. Readings at rest measure the gauges' zero offset. A loss that is zero
or slightly negative at a low flow is kept like any other reading, since leaving it out would bias
the fit.
"""

from dataclasses import replace

import numpy as np

from calib.data.hydraulics import NEGATIVE_LOSS, NO_FLOW
from calib.data.logs import screening
from calib.data.logs.screening import is_log, screen_log
from calib.data.measurements import Measurements
from calib.fitting.instruments.gauges import ENOUGH_AT_REST, usual_zero
from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.taps import TAP_COLUMNS, screen_taps
from calib.fitting.model.batch import Batch, series_codes
from calib.fitting.model.build import head_per_friction
from calib.fitting.regimes import Screened, screen
from calib.fitting.settings import ModelSettings
from calib.inference.arrays import Floats, Indices, Mask
from calib.laws import Law
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM
from calib.predict import FitWarning
from calib.predict.display import amount

# `choose_rows` may add these columns to a table: the mean loss at rest, its standard error where
# there are enough readings to estimate it, the number of those readings, the rounding error that
# does not average out, and the errors of a row of taps.
ADDED_COLUMNS = ("rest_zero", "rest_error", "rest_count", "rounding", *TAP_COLUMNS)
_LOW_LOSS = "the loss is within the gauges' error of zero, and the flow is not turbulent"
_NOT_A_ZERO = (
    "which the readings with flow contradict, so it is not taken for their zero. A check valve "
    "between the gauges, or a line that drains, would do that."
)
_LARGE_ZERO = (
    "which is more than a zero usually is. It is taken off, which is right if it comes from the "
    "gauges' heights."
)
_HINTS = {"large_zero": "If a check valve between them causes it, use --fix head_offset=0m."}
# This share of the highest loss is a generous standard deviation for a low reading.
_USUAL_SCATTER = 0.02
# A zero offset is evident if it is above the first multiple of the median friction loss, or is
# negative beyond the second. The losses' RMS residual about their line must also be under the third
# share of both the offset and the highest friction loss.
_MOST_POSITIVE, _MOST_NEGATIVE, _LINE_SCATTER = 1.5, 0.2, 0.1
# If more than this share of the readings repeat the one before, the noise is taken to be smaller
# than a step of the display.
_UNDITHERED = 0.6
# A line through the losses needs this many rows to leave a residual.
_FEWEST_FOR_EVIDENT_ZERO = 3
# With fewer rows, the losses are not extrapolated to check the offset at rest.
_FEWEST_TO_EXTRAPOLATE = 4
# Readings at rest that are more than this many rows apart belong to different spells of rest.
_GAP_BETWEEN_SPELLS = 5
# With fewer breaks between the spells of rest, the readings are cut into equal blocks instead.
_FEWEST_BREAKS = 3


def choose_rows(
    data: Measurements, law: Law | None, settings: ModelSettings, instruments: Instruments
) -> Screened:
    """Decide which rows to fit, from the log, the taps, the gauges and the flow regimes.

    Args:
        data: The measurements, including any rows that are left out.
        law: The friction law, or None for a comparison, whose rows must suit every law.
        settings: The user's choice of the parameters to fit and to fix.
        instruments: What the user has stated about the instruments.

    Returns:
        The data with a reason beside each row that is left out, and how to fit the other rows.

    Raises:
        InputError: If no row can be fitted, or if the settings do not suit the data.
    """
    data, warnings = screen_taps(screen_log(data))
    screened = _by_instruments(data, law, settings, instruments)
    return replace(screened, warnings=(*warnings, *screened.warnings))


def _by_instruments(
    data: Measurements, law: Law | None, settings: ModelSettings, instruments: Instruments
) -> Screened:
    """Screen the rows by regime, allowing for the zero offset and keeping plausible low losses."""
    if instruments.plain or "head_loss" not in data:
        return screen(data, law, settings, instruments)
    reasons = data.table["reason"].to_numpy()
    flowing = (
        data.is_usable if data.is_usable.all() else data.is_usable | (reasons == NEGATIVE_LOSS)
    )
    evident_zero = _evident_zero(data, flowing)
    if not flowing.any() or (data.is_usable.all() and not is_log(data) and not evident_zero):
        return screen(data, law, settings, instruments)
    warnings: list[FitWarning] = []
    reasons = reasons.copy()
    if "head_offset" not in settings.fix:
        data, warnings = _with_rest(data, reasons == NO_FLOW, flowing, instruments)
    if is_log(data) and (rounding := _rounding(data.take(flowing))):
        data = replace(data, table=data.table.assign(rounding=rounding))

    # The units are checked on the losses minus their zero offset, and without the losses that are
    # then not positive.
    zero = Batch(data).rest_zero if "rest_zero" in data else np.array(evident_zero)
    if "head_offset" in settings.fix:
        zero = np.array(settings.fix["head_offset"].in_unit("m"))
    loss = (data["head_loss"] - zero) * np.sign(data["flow"])
    is_low = flowing & (loss <= 0)
    reasons[flowing] = ""
    reasons[is_low] = NEGATIVE_LOSS
    if is_low.any():
        is_low[flowing] &= _within_error(data.take(flowing), loss[flowing], instruments)
        reasons[is_low] = _LOW_LOSS
    # Rows that are left out may have impossible values.
    with np.errstate(all="ignore"):
        friction = loss / np.abs(head_per_friction(Batch(data)))
    checked = replace(data, table=data.table.assign(reason=reasons, friction_factor=friction))
    screened = screen(checked, law, settings, instruments)

    table = screened.data.table.assign(friction_factor=data["friction_factor"])
    reynolds = data["reynolds"]
    is_laminar = (reynolds <= LAMINAR_TO) & screened.every_regime
    is_restored = is_low & ((reynolds >= TURBULENT_FROM) | is_laminar | data.fitting)
    table["reason"] = table["reason"].mask(is_restored, "")
    data = replace(screened.data, table=table)
    return replace(screened, data=data, warnings=(*screened.warnings, *warnings))


def _evident_zero(data: Measurements, flowing: Mask) -> float:
    """Estimate a zero offset without which the losses would make no sense as friction.

    Such losses lie on a line against the flow to the power 1.85, whose intercept is so large that
    they rise more slowly than laminar friction does, or faster than any friction does. This first
    estimate serves only to choose the rows and to check the units.

    Args:
        data: The measurements, including any rows that are left out.
        flowing: A mask of the rows that have a flow.

    Returns:
        The offset (m), or 0 if none is evident.
    """
    rows = np.flatnonzero(flowing)[:: 1 + len(data) // 2000]
    flow, loss = data["flow"][rows], data["head_loss"][rows]
    flow_term = np.sign(flow) * np.abs(flow) ** 1.85
    if (
        len(rows) < _FEWEST_FOR_EVIDENT_ZERO
        or data.gas
        or np.ptp(flow_term) < 0.2 * np.abs(flow_term).max()
        or np.ptp(series_codes(data))
    ):
        return 0.0
    (slope, zero), (squares,), *_ = np.polyfit(
        flow_term / np.abs(flow_term).max(), loss, 1, full=True
    )
    median_friction_loss = slope * np.median(np.abs(flow_term)) / np.abs(flow_term).max()
    is_line = slope > 0 and np.sqrt(squares / (len(rows) - 2)) < _LINE_SCATTER * min(
        abs(zero), slope
    )
    return (
        float(zero)
        if is_line
        and not -_MOST_NEGATIVE * median_friction_loss
        < zero
        < _MOST_POSITIVE * median_friction_loss
        else 0.0
    )


def _within_error(flowing: Measurements, loss: Floats, instruments: Instruments) -> Mask:
    """Mark the losses that fall short of a square law by no more than the gauges' error.

    Args:
        flowing: The rows that have a flow.
        loss: Each row's loss (m) in the direction of the flow, minus the zero offset.
        instruments: What the user has stated about the instruments.

    Returns:
        A mask of those rows.
    """
    square = flowing["flow"] ** 2
    upper = square >= np.quantile(square, 0.67)
    lower = square <= np.quantile(square, 0.33)
    rise, run = (np.median(x[upper]) - np.median(x[lower]) for x in (loss, square))
    per_square = max(np.median(loss[upper] / square[upper]), rise / run if run else 0.0)
    zero_sd, share, _ = usual_zero(Batch(flowing), instruments)
    tolerance = 3 * np.hypot(zero_sd, (share + _USUAL_SCATTER) * per_square * square.max())
    return np.asarray((per_square > 0) & (per_square * square - loss <= tolerance))


def _with_rest(
    data: Measurements, resting: Mask, flowing: Mask, instruments: Instruments
) -> tuple[Measurements, list[FitWarning]]:
    """Add the columns that summarise each series' readings at rest.

    Args:
        data: The measurements, including any rows that are left out.
        resting: A mask of the rows with no flow.
        flowing: A mask of the rows that have a flow.
        instruments: What the user has stated about the instruments.

    Returns:
        The data with the first three `ADDED_COLUMNS`, if any offset was measured. The warnings that
        follow are about an offset that is large, or that the rows with flow contradict.
    """
    resting = resting & np.isfinite(data["head_loss"])
    if not resting.any() or data.gas:
        return data, []
    series = series_codes(data)
    rest_columns, warnings = np.full((3, len(data)), np.nan), {}
    for code in np.intersect1d(series[resting], series[flowing]):
        in_series = series == code
        moving = data.take(in_series & flowing)
        zero = _measure_zero(
            data.take(in_series & resting), moving, np.flatnonzero(in_series & resting)
        )
        zero_sd, share, _ = usual_zero(Batch(moving), instruments)
        is_large = abs(zero[0]) > 5 * (zero_sd[0] + share * np.abs(moving["head_loss"]).max())
        opening = f"At rest the gauges show a loss of {amount('head', zero[0], '+.3g')}, "
        if is_large and _is_contradicted(zero[0], moving):
            warnings["rest_disagrees"] = opening + _NOT_A_ZERO
            continue
        rest_columns[:, in_series] = np.array(zero)[:, None]
        # If the levels are not stated, a large offset is just their difference.
        if is_large and data.has_levels:
            warnings["large_zero"] = opening + _LARGE_ZERO
    if np.isfinite(rest_columns[0]).any():
        columns = dict(zip(ADDED_COLUMNS, rest_columns, strict=False))
        data = replace(data, table=data.table.assign(**columns))
    return data, [FitWarning(code, x).hinting(_HINTS.get(code)) for code, x in warnings.items()]


def _is_contradicted(zero: float, moving: Measurements) -> bool:
    """Return whether the rows with flow contradict a zero offset (m) that was measured at rest.

    They do if the offset leaves three quarters of them with no loss. They also do if their losses,
    extrapolated to no flow, are nearer to 0 than to the offset, and differ clearly from it.

    Returns:
        True if the offset should not be used.
    """
    flow, loss = moving["flow"], moving["head_loss"]
    if np.quantile((loss - zero) * np.sign(flow), 0.75) <= 0:
        return True
    square = flow * np.abs(flow)
    if len(flow) < _FEWEST_TO_EXTRAPOLATE or square.std() < 0.05 * np.abs(square).mean():
        return False
    (_, intercept), covariance = np.polyfit(square, loss, 1, cov=True)
    return bool(abs(intercept - zero) > max(abs(intercept), 4 * np.sqrt(covariance[1, 1])))


def _measure_zero(
    rest: Measurements, moving: Measurements, positions: Indices
) -> tuple[float, float, float]:
    """Estimate a series' zero offset from its readings at rest.

    Args:
        rest: The rows at rest.
        moving: The rows with flow, which help to find the display's step.
        positions: The positions of the rows at rest in the whole table.

    Returns:
        The mean loss at rest (m), its standard error (m), and the number of readings. The standard
        error is 0 if the readings are too few to estimate it.
    """
    loss, count = rest["head_loss"], len(rest)
    if count < ENOUGH_AT_REST:
        return float(loss.mean()), 0.0, count
    error = loss.std(ddof=1) / np.sqrt(count)
    # A zero offset may drift. Then the spells of rest, and not the rows, are the independent
    # readings.
    spell = np.cumsum(np.diff(positions, prepend=positions[0]) > _GAP_BETWEEN_SPELLS, dtype=np.intp)
    spell = spell if spell[-1] >= _FEWEST_BREAKS else np.arange(count) * ENOUGH_AT_REST // count
    sums, spells = np.bincount(spell, loss - loss.mean()), spell[-1] + 1
    error = max(error, np.sqrt(sums @ sums * spells / (spells - 1)) / count)
    if screening.repeats(loss).mean() > _UNDITHERED:
        step = screening.display_step(np.r_[moving["head_loss"][:10_000], loss])
        error = np.hypot(error, step / np.sqrt(12))
    return float(loss.mean()), float(error), count


def _rounding(log: Measurements) -> float:
    """Return the error of the mean loss from displays too coarse for noise to average out.

    Each value that such a display rests on has an independent rounding error, of a step over √12.

    Returns:
        The standard error (m), or 0 if no display is so coarse.
    """
    variance = 0.0
    for name in ("pressure_1", "pressure_2") if "pressure_1" in log else ("head_loss",):
        values = log[name][:20_000]
        is_coarse = screening.repeats(values).mean() > _UNDITHERED
        if is_coarse and (step := screening.display_step(values)):
            shares = np.unique(np.round(values / step), return_counts=True)[1] / len(values)
            variance += step**2 / 12 * float(shares @ shares)
    return float(np.sqrt(variance))
