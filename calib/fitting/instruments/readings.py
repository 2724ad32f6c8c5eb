"""Choose a rig's rows as its instruments call for.

A log's faults are left out. Readings at rest measure the zero. A loss that is zero or slightly
negative at a low flow is a reading like any other, since leaving it out would bias the rest.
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

# What `choose_rows` may add to a table: the mean loss at rest, its standard error where there are
# readings enough to show it, and their number; and the rounding that does not average out.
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
_USUAL_SCATTER = 0.02  # of the highest loss: a generous allowance for a low reading
# A zero is evident beyond these multiples of the median friction, if the losses miss their line by
# less than the third share of both the zero and the highest friction.
_MOST_POSITIVE, _MOST_NEGATIVE, _LINE_SCATTER = 1.5, 0.2, 0.1
_UNDITHERED = 0.6  # the share of readings that repeat the one before, when noise is under a step


def choose_rows(
    data: Measurements, law: Law | None, settings: ModelSettings, instruments: Instruments
) -> Screened:
    data, warnings = screen_taps(screen_log(data))
    screened = _by_instruments(data, law, settings, instruments)
    return replace(screened, warnings=(*warnings, *screened.warnings))


def _by_instruments(
    data: Measurements, law: Law | None, settings: ModelSettings, instruments: Instruments
) -> Screened:
    if instruments.plain or "head_loss" not in data:
        return screen(data, law, settings, instruments)
    reasons = (
        data.table["reason"].to_numpy().copy()
        if not data.is_usable.all()
        else np.full(len(data), "", object)
    )
    flowing = data.is_usable | (reasons == NEGATIVE_LOSS)
    evident = _evident_zero(data, flowing)
    if not flowing.any() or (data.is_usable.all() and not is_log(data) and not evident):
        return screen(data, law, settings, instruments)
    warnings: list[FitWarning] = []
    if "head_offset" not in settings.fix:
        data, warnings = _with_rest(data, reasons == NO_FLOW, flowing, instruments)
    if is_log(data) and (rounding := _rounding(data.take(flowing))):
        data = replace(data, table=data.table.assign(rounding=rounding))

    # The units are checked on the losses less their zero, and without the lowest of them.
    zero = Batch(data).rest_zero if "rest_zero" in data else np.array(evident)
    if "head_offset" in settings.fix:
        zero = np.array(settings.fix["head_offset"].in_unit("m"))
    loss = (data["head_loss"] - zero) * np.sign(data["flow"])
    low = flowing & (loss <= 0)
    reasons[flowing] = ""
    reasons[low] = NEGATIVE_LOSS
    if low.any():
        low[flowing] &= _within_error(data.take(flowing), loss[flowing], instruments)
        reasons[low] = _LOW_LOSS
    with np.errstate(all="ignore"):  # in rows that are left out
        friction = loss / np.abs(head_per_friction(Batch(data)))
    checked = replace(data, table=data.table.assign(reason=reasons, friction_factor=friction))
    screened = screen(checked, law, settings, instruments)

    table = screened.data.table.assign(friction_factor=data["friction_factor"])
    reynolds = data["reynolds"]
    is_laminar = (reynolds <= LAMINAR_TO) & screened.every_regime
    back = low & ((reynolds >= TURBULENT_FROM) | is_laminar | data.fitting)
    table["reason"] = table["reason"].mask(back, "")
    data = replace(screened.data, table=table)
    return replace(screened, data=data, warnings=(*screened.warnings, *warnings))


def _evident_zero(data: Measurements, flowing: Mask) -> float:
    """Return a zero (m) without which the losses would make no sense as friction; or else 0.

    Such losses lie on a line against the flow to the power 1.85, whose intercept is so large that
    they rise more slowly than laminar friction does, or faster than any friction does. This first
    estimate serves only to choose the rows and to check the units.
    """
    rows = np.flatnonzero(flowing)[:: 1 + len(data) // 2000]
    flow, loss = data["flow"][rows], data["head_loss"][rows]
    term = np.sign(flow) * np.abs(flow) ** 1.85
    if (
        len(rows) < 3
        or data.gas
        or np.ptp(term) < 0.2 * np.abs(term).max()
        or np.ptp(series_codes(data))
    ):
        return 0.0
    (slope, zero), (squares,), *_ = np.polyfit(term / np.abs(term).max(), loss, 1, full=True)
    usual = slope * np.median(np.abs(term)) / np.abs(term).max()
    is_line = slope > 0 and np.sqrt(squares / (len(rows) - 2)) < _LINE_SCATTER * min(
        abs(zero), slope
    )
    return (
        float(zero)
        if is_line and not -_MOST_NEGATIVE * usual < zero < _MOST_POSITIVE * usual
        else 0.0
    )


def _within_error(flowing: Measurements, loss: Floats, instruments: Instruments) -> Mask:
    """The losses that fall short of what their flow calls for by no more than gauges can."""
    square = flowing["flow"] ** 2
    upper = square >= np.quantile(square, 0.67)
    lower = square <= np.quantile(square, 0.33)
    rise, run = (np.median(x[upper]) - np.median(x[lower]) for x in (loss, square))
    per_square = max(np.median(loss[upper] / square[upper]), rise / run if run else 0.0)
    spread, share, _ = usual_zero(Batch(flowing), instruments)
    reach = 3 * np.hypot(spread, (share + _USUAL_SCATTER) * per_square * square.max())
    return np.asarray((per_square > 0) & (per_square * square - loss <= reach))


def _with_rest(
    data: Measurements, resting: Mask, flowing: Mask, instruments: Instruments
) -> tuple[Measurements, list[FitWarning]]:
    """The data with each series' readings at rest summed up beside its rows."""
    resting = resting & np.isfinite(data["head_loss"])
    if not resting.any() or data.gas:
        return data, []
    series = series_codes(data)
    found, warnings = np.full((3, len(data)), np.nan), {}
    for code in np.intersect1d(series[resting], series[flowing]):
        own = series == code
        moving = data.take(own & flowing)
        zero = _measure_zero(data.take(own & resting), moving, np.flatnonzero(own & resting))
        spread, share, _ = usual_zero(Batch(moving), instruments)
        is_large = abs(zero[0]) > 5 * (spread[0] + share * np.abs(moving["head_loss"]).max())
        start = f"At rest the gauges show a loss of {amount('head', zero[0], '+.3g')}, "
        if is_large and _is_contradicted(zero[0], moving):
            warnings["rest_disagrees"] = start + _NOT_A_ZERO
            continue
        found[:, own] = np.array(zero)[:, None]
        if is_large and data.has_levels:  # without them it is their difference
            warnings["large_zero"] = start + _LARGE_ZERO
    if np.isfinite(found[0]).any():
        columns = dict(zip(ADDED_COLUMNS, found, strict=False))
        data = replace(data, table=data.table.assign(**columns))
    return data, [FitWarning(code, x).hinting(_HINTS.get(code)) for code, x in warnings.items()]


def _is_contradicted(zero: float, moving: Measurements) -> bool:
    """Whether the losses with flow, carried down to no flow, come nearer to 0 than to this zero."""
    flow, loss = moving["flow"], moving["head_loss"]
    if np.quantile((loss - zero) * np.sign(flow), 0.75) <= 0:
        return True
    square = flow * np.abs(flow)
    if len(flow) < 4 or square.std() < 0.05 * np.abs(square).mean():
        return False
    (_, intercept), covariance = np.polyfit(square, loss, 1, cov=True)
    return bool(abs(intercept - zero) > max(abs(intercept), 4 * np.sqrt(covariance[1, 1])))


def _measure_zero(
    rest: Measurements, moving: Measurements, places: Indices
) -> tuple[float, float, float]:
    """The mean loss at rest, its standard error, and the number of readings."""
    loss, count = rest["head_loss"], len(rest)
    if count < ENOUGH_AT_REST:
        return float(loss.mean()), 0.0, count
    error = loss.std(ddof=1) / np.sqrt(count)
    # A zero may wander. Then the spells of rest, and not the rows, are the independent readings.
    spell = np.cumsum(np.diff(places, prepend=places[0]) > 5, dtype=np.intp)
    spell = spell if spell[-1] >= 3 else np.arange(count) * ENOUGH_AT_REST // count
    sums, spells = np.bincount(spell, loss - loss.mean()), spell[-1] + 1
    error = max(error, np.sqrt(sums @ sums * spells / (spells - 1)) / count)
    if screening.repeats(loss).mean() > _UNDITHERED:
        step = screening.display_step(np.r_[moving["head_loss"][:10_000], loss])
        error = np.hypot(error, step / np.sqrt(12))
    return float(loss.mean()), float(error), count


def _rounding(log: Measurements) -> float:
    """The error of the mean loss from displays too coarse for their noise to average them out.

    Each value that such a display rests on carries its own rounding error, of a step over √12.
    """
    variance = 0.0
    for name in ("pressure_1", "pressure_2") if "pressure_1" in log else ("head_loss",):
        values = log[name][:20_000]
        is_coarse = screening.repeats(values).mean() > _UNDITHERED
        if is_coarse and (step := screening.display_step(values)):
            shares = np.unique(np.round(values / step), return_counts=True)[1] / len(values)
            variance += step**2 / 12 * float(shares @ shares)
    return float(np.sqrt(variance))
