"""Screen a log for readings at rest, surges, spikes, dropouts and frozen stretches.

A channel is one instrument's series of readings. A fault is recognised in two ways, neither of
which needs a friction law. The first is the behaviour of one channel: long runs of one value, codes
for "no reading", and jumps. The second is an outlier score for each loss. That is its distance from
a curve through the median losses at similar flows, in robust standard deviations.

Every array here has one entry for each reading, in order of time, unless it is said to hold
indices.
"""

from dataclasses import replace

import numpy as np

from calib.data.hydraulics import NEGATIVE_LOSS, NO_FLOW
from calib.data.measurements import Measurements
from calib.laws.law import Floats, Indices, Mask

SHORTEST_FREEZE = 5  # readings
_FALSE_ALARM_PROBABILITY = 1e-4  # of calling a healthy channel frozen
# Loggers write these values for "no reading", besides zero.
_SENTINELS = (-99999, -32768, -32767, -9999, -999.9, -999, -99.9, -99, 9999, 32767, 65535, 99999)
_MAD_TO_SD = 1.4826  # a normal distribution's standard deviation over its median absolute deviation
_FEWEST_GAPS = 3  # the gaps between distinct values that are needed to find a display's step
_MANY_GAPS = 10  # with this many gaps, the smallest is taken to be a single step
_STEP_TOLERANCE = 1e-3  # how far a gap may be from a whole number of steps, in steps
_FEWEST_RUNS = 10  # the runs of one value that are needed to show their usual length
_FEWEST_VALUES = 10  # the ordinary values that are needed to show a channel's range
# A code or a zero can be a fault only if it fills less than this share of the rows.
_MOST_FAULTY_SHARE = 0.5

SURGE = "a surge: the flow or the pressure was not steady"
FROZEN = "an instrument was frozen on one value"
DROPOUT = "a dropout: an instrument gave zero, or a code for no reading"

SHORTEST_LOG = 50  # rows; fewer do not show what is usual
_AT_REST_SHARE = 0.03  # of the highest flow, where the loss is a thousandth of the highest
# A loss is an outlier, or is unsettled, beyond so many standard deviations from the usual loss.
_OUTLIER_SCORE, _UNSETTLED_SCORE = 6.0, 3.0
_LONGEST_SPIKE = 3  # readings
_LONGEST_SURGE = 200  # readings
_MOST_SORTED = 20_000  # rows, which are plenty to show the usual loss
# Small flows are the meter's noise if more than this share of them lies on each side of zero. An
# exact zero counts on both sides.
_NOISE_SHARE_EACH_SIDE = 0.2
# If the loss is unsettled at more than this share of the changes of flow, every change is taken to
# cause a surge.
_SURGING_SHARE = 0.2


def runs(mask: Mask) -> tuple[Indices, Indices]:
    """Find the runs of consecutive True values.

    Args:
        mask: A one-dimensional mask.

    Returns:
        The index at which each run starts, and the index just past its end.
    """
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def mask_of_runs(starts: Indices, stops: Indices, size: int) -> Mask:
    """Build a mask from runs, as the inverse of `runs`.

    Args:
        starts: The index at which each run starts.
        stops: The index just past each run's end. Runs may overlap, and are clipped to the mask.
        size: The length of the mask.

    Returns:
        A mask that is True within any run.
    """
    opened, closed = (np.bincount(x.clip(0, size), minlength=size + 1) for x in (starts, stops))
    return np.asarray(np.cumsum(opened - closed)[:size] > 0)


def robust_sd(deviations: Floats) -> float:
    """Estimate a standard deviation from the median absolute value, which outliers barely affect.

    Args:
        deviations: Deviations from zero. They are not centred here.

    Returns:
        The estimate in the unit of the deviations, or 0 if there are none.
    """
    return _MAD_TO_SD * float(np.median(np.abs(deviations))) if deviations.size else 0.0


def display_step(values: Floats) -> float:
    """Find the resolution to which a channel's values were rounded.

    Args:
        values: The readings, of which the first 20,000 are examined.

    Returns:
        The largest step that divides every gap between distinct values, in their unit. The steps
        tried are the smallest gap and, if gaps are few, its fractions down to a tenth. The result
        is 0 if none divides them all, or if there are too few distinct values.
    """
    gaps = np.diff(np.unique(values[:20_000]))
    gaps = gaps[gaps > 1e-9 * np.abs(values[:20_000]).max(initial=0)]
    if len(gaps) < _FEWEST_GAPS:
        return 0.0
    # Among a few values, it may be that no two are just one step apart, so fractions of the
    # smallest gap are tried too.
    steps = gaps.min() / np.arange(1, 11 if len(gaps) < _MANY_GAPS else 2)
    multiples = gaps / steps[:, None]
    divides = np.abs(multiples - multiples.round()).max(axis=1) < _STEP_TOLERANCE
    return float(steps[np.argmax(divides)] * divides.any())


def repeats(values: Floats) -> Mask:
    """Find the readings that repeat the reading before them.

    Args:
        values: The readings.

    Returns:
        A mask of the repeats. Rounding error from a change of unit is ignored.
    """
    return np.asarray(np.abs(np.diff(values, prepend=np.nan)) <= 1e-12 * np.abs(values))


def frozen(values: Floats) -> Mask:
    """Find the runs of one value that are far longer than the channel's other runs.

    A channel that seldom changes, because its display is coarse or its quantity is steady, needs a
    longer run to be called frozen.

    Args:
        values: The readings.

    Returns:
        A mask of the frozen readings. The first value of a run is a true reading, and is not
        marked.
    """
    is_repeat = repeats(values)
    run_starts = np.flatnonzero(~is_repeat)
    lengths = np.diff(run_starts, append=len(values))
    if len(lengths) < _FEWEST_RUNS:
        return np.zeros(len(values), bool)
    # Readings that repeat at random give run lengths with a geometric distribution, whose
    # probability of a repeat is estimated by the share of runs longer than 1. Real runs have a
    # longer tail, hence the factor of 2.
    repeat_probability = np.clip(np.mean(lengths > 1), 1e-3, 0.99)
    length_limit = 2 * np.log(_FALSE_ALARM_PROBABILITY / len(lengths)) / np.log(repeat_probability)
    length_limit = max(length_limit, 5 * np.quantile(lengths, 0.9), SHORTEST_FREEZE)
    # At a slow signal's turning point a display rests too, but it arrives and leaves by one step.
    # Such a run must be three times as long.
    is_one_step = np.abs(np.diff(values[run_starts])) < 1.5 * display_step(values)
    stuck = lengths >= length_limit * np.where(
        np.r_[True, is_one_step] & np.r_[is_one_step, True], 3, 1
    )
    return mask_of_runs(run_starts[stuck] + 1, run_starts[stuck] + lengths[stuck], len(values))


def codes(values: Floats) -> Mask:
    """Find the codes for "no reading", such as -9999, even after a change of unit.

    A code is the channel's lowest or highest value, if its magnitude is over ten times the 99th
    percentile of the other magnitudes and it fills under half of the rows.

    Args:
        values: The readings.

    Returns:
        A mask of the readings that are codes.
    """
    is_code = np.zeros(len(values), bool)
    for extreme in (values.min(initial=0), values.max(initial=0)):
        is_extreme = values == extreme
        others = np.abs(values[(values != values.min()) & (values != values.max())])
        if is_extreme.mean() < _MOST_FAULTY_SHARE and len(others) > len(values) / 4:
            is_code |= is_extreme & (abs(extreme) > 10 * np.quantile(others, 0.99) > 0)
    return is_code


def dropouts(values: Floats) -> Mask:
    """Find the zeros, and the codes such as -9999, that lie far outside a channel's other values.

    Args:
        values: The readings.

    Returns:
        A mask of the dropouts. It is all False if there are too few other values to judge by.
    """
    coded = (values == 0) | np.isin(values, _SENTINELS) | codes(values)
    others = values[~coded]
    if len(others) < _FEWEST_VALUES or not coded.any():
        return np.zeros(len(values), bool)
    low, high = np.quantile(others, (0.01, 0.99))
    margin = 0.25 * (high - low) + 3 * display_step(others)
    return np.asarray(coded & ((values < low - margin) | (values > high + margin)))


def jumps(values: Floats) -> Mask:
    """Find the readings that differ from the reading before by far more than is usual.

    A jump is over six times the usual change, which is the upper quartile of the changes or half
    the display's step, whichever is larger. It is also over 5% of the channel's range.

    Args:
        values: The readings.

    Returns:
        A mask of the first reading after each jump.
    """
    changes = np.abs(np.diff(values, prepend=values[:1]))
    low, high = np.quantile(values, (0.01, 0.99))
    usual = max(float(np.quantile(changes, 0.75)), display_step(values) / 2)
    return np.asarray(changes > max(6 * usual, 0.05 * (high - low)))


def is_log(data: Measurements) -> bool:
    """Test whether measurements are a rig's readings, taken one after another over some time.

    Args:
        data: The measurements.

    Returns:
        True if they are marked as logged, have losses, and have at least `SHORTEST_LOG` rows. If
        they have times, the distinct times must number over a fifth of the first 1000 rows.
    """
    if not data.logged or "head_loss" not in data or len(data) < SHORTEST_LOG:
        return False
    return "time" not in data or data.table["time"].head(1000).nunique() > min(len(data), 1000) / 5


def screen_log(data: Measurements) -> Measurements:
    """Mark the rows of a log that are at rest or faulty. Each pipe is screened separately.

    Args:
        data: The measurements. With `keep_faults`, only the rows at rest are marked.

    Returns:
        The measurements with the reason `NO_FLOW`, `SURGE`, `FROZEN` or `DROPOUT` on those rows.
        Measurements that are not a log are returned unchanged.
    """
    if not is_log(data):
        return data
    reasons = data.table["reason"].to_numpy().copy()
    complete = data.is_usable | (reasons == NO_FLOW) | (reasons == NEGATIVE_LOSS)
    for rows in _rows_by_pipe(data, complete):
        pipe_log = data.take(rows)
        at_rest = _at_rest(pipe_log["flow"])
        reasons[rows[at_rest]] = NO_FLOW
        if not data.keep_faults:
            for reason, is_faulty in _find_faults(pipe_log, at_rest).items():
                reasons[rows[is_faulty]] = reason
    return replace(data, table=data.table.assign(reason=reasons))


def _rows_by_pipe(data: Measurements, complete: Mask) -> list[Indices]:
    """Return the indices of the `complete` rows of each pipe that has enough, in order of time."""
    table = data.table.reset_index(drop=True)[complete]
    if "time" in table and table["time"].notna().all():
        table = table.sort_values("time", kind="stable")
    pipe_columns = [
        name for name in ("series", "diameter") if name in table and table[name].nunique() > 1
    ]
    parts = (
        table.groupby(pipe_columns, sort=False).indices.values() if pipe_columns else [slice(None)]
    )
    pipe_rows = [table.index.to_numpy()[part] for part in parts]
    return [rows for rows in pipe_rows if len(rows) >= SHORTEST_LOG]


def _at_rest(flow: Floats) -> Mask:
    """Return which rows have no flow, or only the meter's noise about zero.

    Unlike a small flow, that noise lies on both sides of zero.
    """
    slow = np.abs(flow) < _AT_REST_SHARE * np.quantile(np.abs(flow[~codes(flow)]), 0.99)
    is_noise = (
        slow.any()
        and min(np.mean(flow[slow] <= 0), np.mean(flow[slow] >= 0)) > _NOISE_SHARE_EACH_SIDE
    )
    return np.asarray(slow if is_noise else flow == 0)


def _find_faults(log: Measurements, at_rest: Mask) -> dict[str, Mask]:
    """Find the faults in one pipe's log.

    Args:
        log: The complete rows of one pipe, in order of time.
        at_rest: Which of those rows have no flow.

    Returns:
        A mask of rows for each reason. Where two reasons apply to a row, the later in the
        dictionary describes it better.
    """
    flow, loss = log["flow"], log["head_loss"]
    pressures = [log[name] for name in ("pressure_1", "pressure_2") if name in log]
    gauges = pressures or [loss]
    if "density" in log and np.ptp(log["density"]) > 0:
        # A gauge that is stuck on one pressure gives a head that follows the temperature.
        gauges = gauges + [gauge * log["density"] for gauge in gauges]

    dropped = _meter_stopped(flow, loss) | codes(flow)
    for gauge in gauges:
        dropped |= dropouts(gauge) if pressures else codes(gauge)
    changes = jumps(flow)
    stuck = (
        np.any([_frozen_without_cause(values, changes) for values in (flow, *gauges)], axis=0)
        & ~at_rest
    )
    reads_zero = np.any([gauge == 0 for gauge in gauges], axis=0)

    # A gauge that always reads zero, as at an open outlet, is to be trusted.
    suspect = dropped | stuck | (reads_zero & ~at_rest & (reads_zero.mean() < _MOST_FAULTY_SHARE))
    scores = _outlier_scores(flow, loss, at_rest, ~suspect)
    is_outlier = scores > _OUTLIER_SCORE
    dropped |= reads_zero & is_outlier & (reads_zero.mean() < _MOST_FAULTY_SHARE)
    for values in (np.where(at_rest, np.nan, flow), *gauges):
        stuck |= _contradicted_runs(values, is_outlier & ~dropped)
    surging = _surges(np.flatnonzero(changes), np.where(stuck | dropped, 0, scores))
    dropped |= at_rest & is_outlier & ~surging & ~stuck & (flow == 0)
    return {SURGE: surging, FROZEN: stuck, DROPOUT: dropped}


def _frozen_without_cause(values: Floats, changes: Mask) -> Mask:
    """Return the frozen readings, except runs that began with the log or with a change of flow.

    Args:
        values: One channel's readings.
        changes: Which readings are the first after a jump in the flow.
    """
    starts, stops = runs(frozen(values))
    is_explained = changes[starts - 1] | (starts == 1)
    return mask_of_runs(starts[~is_explained], stops[~is_explained], len(values))


def _meter_stopped(flow: Floats, loss: Floats) -> Mask:
    """Return the rows in which the flow fell to zero at once, but the loss went on as before."""
    starts, stops = runs(flow == 0)
    starts, stops = starts[starts > 0], stops[starts > 0]
    if not starts.size:
        return np.zeros(len(flow), bool)
    noise = robust_sd(np.diff(loss))
    # A static head is in every reading. So a loss carries on only if it stays near those with flow.
    lowest_loss, median_loss = np.quantile(np.abs(loss[flow != 0]), (0.01, 0.5))
    floor, before = max(lowest_loss - (median_loss - lowest_loss) / 2, 0), loss[starts - 1]
    carried_on = np.abs(before) > 10 * noise
    carried_on &= np.abs(flow[starts - 1]) > 0.2 * np.quantile(np.abs(flow), 0.9)
    for delay in (0, 1):  # one reading alone could be a surge
        during = loss[np.minimum(starts + delay, stops - 1)]
        allowed = np.maximum(4 * noise, 0.05 * (np.abs(before) - floor))
        carried_on &= (np.abs(during - before) < allowed) & (np.abs(during) >= floor)
    return mask_of_runs(starts[carried_on], stops[carried_on], len(flow))


def _outlier_scores(flow: Floats, loss: Floats, at_rest: Mask, trusted: Mask) -> Floats:
    """Score how far each loss is from the losses of trusted rows at a similar flow.

    Rows at rest are compared with their median. For the other rows, a term in Q·|Q| is taken off
    the loss, and the remainder is compared with a line through its medians in bands of flow. The
    standard deviation is estimated robustly in each band, and is interpolated likewise.

    Args:
        flow: The flow (m³/s).
        loss: The head loss (m).
        at_rest: Which rows have no flow.
        trusted: Which rows may be used to estimate the usual loss and its scatter.

    Returns:
        The absolute deviation of each loss in standard deviations. It is 0 where there are too few
        trusted rows to judge by.
    """
    scores = np.zeros(len(flow))
    signed_square = flow * np.abs(flow)
    high_loss = np.quantile(np.abs(loss[trusted]), 0.99) if trusted.any() else 0.0
    smallest_sd = max(display_step(loss) / 2, 3e-4 * high_loss, 1e-300)
    if (resting := at_rest & trusted).any():
        deviations = loss - np.median(loss[resting])
        rest_sd = max(robust_sd(deviations[resting]), smallest_sd)
        scores[at_rest] = np.abs(deviations[at_rest]) / rest_sd

    rows = np.flatnonzero(trusted & ~at_rest)
    rows = rows[:: 1 + len(rows) // _MOST_SORTED]
    if len(rows) < SHORTEST_LOG / 2:
        return scores
    # The loss is nearly in proportion to the square of the flow. What is left varies slowly, so
    # medians of bands of flow follow it.
    remainder = loss - np.median(loss[rows] / signed_square[rows]) * signed_square
    bands = np.array_split(rows[np.argsort(flow[rows])], np.clip(len(rows) // 25, 2, 30))
    centres = [np.median(signed_square[band]) for band in bands]
    deviations = remainder - np.interp(
        signed_square, centres, [np.median(remainder[band]) for band in bands]
    )
    # One band's standard deviation is a noisy estimate, so each band takes the largest among itself
    # and its neighbours.
    band_sds = np.pad([robust_sd(deviations[band]) for band in bands], 1)
    local_sds = np.interp(
        signed_square, centres, np.max([band_sds[:-2], band_sds[1:-1], band_sds[2:]], axis=0)
    )
    # Beyond the outer bands that curve is a guess, and the scatter may grow with the loss.
    beyond = (
        np.abs(signed_square - np.clip(signed_square, centres[0], centres[-1]))
        / np.abs(centres).max()
    )
    local_sds = np.maximum(local_sds, smallest_sd) * (1 + beyond) + 0.03 * beyond * high_loss
    return np.where(at_rest, scores, np.abs(deviations) / local_sds)


def _contradicted_runs(values: Floats, is_outlier: Mask) -> Mask:
    """Return the runs of one value during which the other channels show that it should have moved.

    Args:
        values: One channel's readings.
        is_outlier: Which rows have a loss that disagrees with their flow. A run is marked if it
            contains at least `SHORTEST_FREEZE` such rows.
    """
    is_repeat = repeats(values)
    starts, stops = runs(is_repeat)
    outliers_so_far = np.r_[0, np.cumsum(is_outlier)]
    contradicted = outliers_so_far[stops] - outliers_so_far[starts] >= SHORTEST_FREEZE
    # A run over half of the log is a constant, such as a tank's level.
    contradicted &= stops - starts < len(values) / 2
    return mask_of_runs(starts[contradicted], stops[contradicted], len(values))


def _surges(changes: Indices, scores: Floats) -> Mask:
    """Find the rows from a change of flow until the loss has settled, and brief spikes of the loss.

    Args:
        changes: The indices of the first reading after each jump in the flow, in rising order.
        scores: The distance of each loss from the usual loss, in standard deviations.

    Returns:
        A mask of the rows in a surge or a spike.
    """
    unsettled = scores > _UNSETTLED_SCORE
    # If many changes show a surge, the others have one too, which happens to be small just then.
    surges_are_usual = bool(changes.size) and unsettled[changes].mean() > _SURGING_SHARE
    unsettled[changes] |= surges_are_usual
    starts, stops = runs(unsettled)
    if not starts.size:
        return unsettled
    # An oscillation passes through the steady value, so a short calm does not end it.
    joined = starts[1:] - stops[:-1] < _LONGEST_SPIKE
    starts, stops = starts[np.r_[True, ~joined]], stops[np.r_[~joined, True]]
    at_change = np.searchsorted(changes, starts - 1) < np.searchsorted(changes, stops + 1)
    peak, lengths = np.maximum.reduceat(scores, starts), stops - starts
    brief = (lengths <= _LONGEST_SPIKE) & ((peak > _OUTLIER_SCORE) | (at_change & surges_are_usual))
    # A lasting shift is no surge. It stays in, for the fit's own checks to report.
    dies_away = (peak > 3 * scores[stops - 1]) & ~np.isin(stops, changes)
    is_surge = brief | (
        at_change & dies_away & (peak > _OUTLIER_SCORE) & (lengths <= _LONGEST_SURGE)
    )
    return mask_of_runs(starts[is_surge], stops[is_surge], len(scores))
