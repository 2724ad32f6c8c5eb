"""A log's faults: readings at rest, surges, spikes and frozen stretches.

A fault is recognised in two ways: by how one channel behaves, and by a loss that disagrees with
the log's other losses at the same flow. Neither needs a friction law.
"""

from dataclasses import replace

import numpy as np

from calib.data.hydraulics import NEGATIVE_LOSS, NO_FLOW
from calib.data.measurements import Measurements
from calib.laws.law import Floats, Indices, Mask

SHORTEST_FREEZE = 5  # readings
_CHANCE = 1e-4  # of calling a healthy channel frozen
# What loggers write for "no reading", besides zero.
_SENTINELS = (-99999, -32768, -32767, -9999, -999.9, -999, -99.9, -99, 9999, 32767, 65535, 99999)
_MAD_TO_SD = 1.4826

SURGE = "a surge: the flow or the pressure was not steady"
FROZEN = "an instrument was frozen on one value"
DROPOUT = "a dropout: an instrument gave zero, or a code for no reading"

SHORTEST_LOG = 50  # rows; fewer do not show what is usual
_AT_REST = 0.03  # of the highest flow, where the loss is a thousandth of the highest
_WILD, _UNSETTLED = 6.0, 3.0  # standard deviations from the usual loss
_LONGEST_SPIKE = 3  # readings
_LONGEST_SURGE = 200  # readings
_MOST_SORTED = 20_000  # rows, which are plenty to show the usual loss


def runs(mask: Mask) -> tuple[Indices, Indices]:
    """Where each run of True starts, and where it stops (one past its end)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def cover(starts: Indices, stops: Indices, size: int) -> Mask:
    """True from each start up to its stop: the inverse of `runs`."""
    opened, closed = (np.bincount(x.clip(0, size), minlength=size + 1) for x in (starts, stops))
    return np.asarray(np.cumsum(opened - closed)[:size] > 0)


def robust_sd(deviations: Floats) -> float:
    """The standard deviation about zero that the median size implies. Wild values barely count."""
    return _MAD_TO_SD * float(np.median(np.abs(deviations))) if deviations.size else 0.0


def display_step(values: Floats) -> float:
    """The step that the values were rounded to, or 0 if they show none."""
    gaps = np.diff(np.unique(values[:20_000]))
    gaps = gaps[gaps > 1e-9 * np.abs(values[:20_000]).max(initial=0)]
    if len(gaps) < 3:
        return 0.0
    # Among a few values, no two may be just one step apart.
    steps = gaps.min() / np.arange(1, 11 if len(gaps) < 10 else 2)
    multiples = gaps / steps[:, None]
    divides = np.abs(multiples - multiples.round()).max(axis=1) < 1e-3
    return float(steps[np.argmax(divides)] * divides.any())


def repeats(values: Floats) -> Mask:
    """The values that equal the one before, but for rounding in a change of unit."""
    return np.asarray(np.abs(np.diff(values, prepend=np.nan)) <= 1e-12 * np.abs(values))


def frozen(values: Floats) -> Mask:
    """Runs of one value that are far longer than this channel's other runs.

    The first value of a run is a true reading, and is not marked. A channel that seldom changes,
    because its display is coarse or its quantity is steady, needs a longer run to be called frozen.
    """
    same = repeats(values)
    firsts = np.flatnonzero(~same)
    lengths = np.diff(firsts, append=len(values))
    if len(lengths) < 10:
        return np.zeros(len(values), bool)
    # Readings that repeat by chance give runs of geometric length, whose rate shows in the share
    # of runs that go on. Real runs have a longer tail, hence the factor of 2.
    rate = np.clip(np.mean(lengths > 1), 1e-3, 0.99)
    longest = 2 * np.log(_CHANCE / len(lengths)) / np.log(rate)
    longest = max(longest, 5 * np.quantile(lengths, 0.9), SHORTEST_FREEZE)
    # At a slow signal's turning point a display rests too, but it arrives and leaves by one step.
    gentle = np.abs(np.diff(values[firsts])) < 1.5 * display_step(values)
    stuck = lengths >= longest * np.where(np.r_[True, gentle] & np.r_[gentle, True], 3, 1)
    return cover(firsts[stuck] + 1, firsts[stuck] + lengths[stuck], len(values))


def codes(values: Floats) -> Mask:
    """A code for "no reading", such as -9999, in whatever unit: one value far beyond the rest."""
    found = np.zeros(len(values), bool)
    for extreme in (values.min(initial=0), values.max(initial=0)):
        same = values == extreme
        others = np.abs(values[(values != values.min()) & (values != values.max())])
        if same.mean() < 0.5 and len(others) > len(values) / 4:
            found |= same & (abs(extreme) > 10 * np.quantile(others, 0.99) > 0)
    return found


def dropouts(values: Floats) -> Mask:
    """Zeros, and codes such as -9999, that lie far outside the channel's other values."""
    coded = (values == 0) | np.isin(values, _SENTINELS) | codes(values)
    others = values[~coded]
    if len(others) < 10 or not coded.any():
        return np.zeros(len(values), bool)
    low, high = np.quantile(others, (0.01, 0.99))
    margin = 0.25 * (high - low) + 3 * display_step(others)
    return np.asarray(coded & ((values < low - margin) | (values > high + margin)))


def jumps(values: Floats) -> Mask:
    """The values that differ from the one before by far more than is usual for the channel."""
    changes = np.abs(np.diff(values, prepend=values[:1]))
    low, high = np.quantile(values, (0.01, 0.99))
    usual = max(float(np.quantile(changes, 0.75)), display_step(values) / 2)
    return np.asarray(changes > max(6 * usual, 0.05 * (high - low)))


def is_log(data: Measurements) -> bool:
    """Whether these are a rig's readings, taken one after another over some time."""
    if not data.logged or "head_loss" not in data or len(data) < SHORTEST_LOG:
        return False
    return "time" not in data or data.table["time"].head(1000).nunique() > min(len(data), 1000) / 5


def screen_log(data: Measurements) -> Measurements:
    """The log with the reason `NO_FLOW` on rows at rest, and each fault's reason on its rows."""
    if not is_log(data):
        return data
    reasons = data.table["reason"].to_numpy().copy()
    complete = data.is_usable | (reasons == NO_FLOW) | (reasons == NEGATIVE_LOSS)
    for rows in _records(data, complete):
        record = data.take(rows)
        at_rest = _at_rest(record["flow"])
        reasons[rows[at_rest]] = NO_FLOW
        if not data.keep_faults:
            for reason, found in _find_faults(record, at_rest).items():
                reasons[rows[found]] = reason
    return replace(data, table=data.table.assign(reason=reasons))


def _records(data: Measurements, complete: Mask) -> list[Indices]:
    """The complete rows of each pipe that has enough of them, in order of time."""
    table = data.table.reset_index(drop=True)[complete]
    if "time" in table and table["time"].notna().all():
        table = table.sort_values("time", kind="stable")
    pipes = [name for name in ("series", "diameter") if name in table and table[name].nunique() > 1]
    parts = table.groupby(pipes, sort=False).indices.values() if pipes else [slice(None)]
    records = [table.index.to_numpy()[part] for part in parts]
    return [rows for rows in records if len(rows) >= SHORTEST_LOG]


def _at_rest(flow: Floats) -> Mask:
    """No flow, or the meter's noise about it, which unlike a small flow lies on both sides of 0."""
    slow = np.abs(flow) < _AT_REST * np.quantile(np.abs(flow[~codes(flow)]), 0.99)
    is_noise = slow.any() and min(np.mean(flow[slow] <= 0), np.mean(flow[slow] >= 0)) > 0.2
    return np.asarray(slow if is_noise else flow == 0)


def _find_faults(log: Measurements, at_rest: Mask) -> dict[str, Mask]:
    """Each fault's rows. Where two apply, the later in the dictionary is the better name."""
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
    stuck = np.any([_frozen(values, changes) for values in (flow, *gauges)], axis=0) & ~at_rest
    blank = np.any([gauge == 0 for gauge in gauges], axis=0)

    # A gauge that always reads zero, as at an open outlet, is to be trusted.
    suspect = dropped | stuck | (blank & ~at_rest & (blank.mean() < 0.5))
    distance = _distance_from_usual(flow, loss, at_rest, ~suspect)
    wild = distance > _WILD
    dropped |= blank & wild & (blank.mean() < 0.5)
    for values in (np.where(at_rest, np.nan, flow), *gauges):
        stuck |= _contradicted_runs(values, wild & ~dropped)
    surging = _surges(np.flatnonzero(changes), np.where(stuck | dropped, 0, distance))
    dropped |= at_rest & wild & ~surging & ~stuck & (flow == 0)
    return {SURGE: surging, FROZEN: stuck, DROPOUT: dropped}


def _frozen(values: Floats, changes: Mask) -> Mask:
    """Leaving aside a reading that has been steady ever since the flow last changed."""
    starts, stops = runs(frozen(values))
    natural = changes[starts - 1] | (starts == 1)
    return cover(starts[~natural], stops[~natural], len(values))


def _meter_stopped(flow: Floats, loss: Floats) -> Mask:
    """Stretches in which the flow falls to zero at once, and the loss carries on as before."""
    starts, stops = runs(flow == 0)
    starts, stops = starts[starts > 0], stops[starts > 0]
    if not starts.size:
        return np.zeros(len(flow), bool)
    noise = robust_sd(np.diff(loss))
    # A static head is in every reading. So a loss carries on only if it stays near those with flow.
    least, usual = np.quantile(np.abs(loss[flow != 0]), (0.01, 0.5))
    floor, before = max(least - (usual - least) / 2, 0), loss[starts - 1]
    carried_on = np.abs(before) > 10 * noise
    carried_on &= np.abs(flow[starts - 1]) > 0.2 * np.quantile(np.abs(flow), 0.9)
    for later in (0, 1):  # one reading alone could be a surge
        during = loss[np.minimum(starts + later, stops - 1)]
        allowed = np.maximum(4 * noise, 0.05 * (np.abs(before) - floor))
        carried_on &= (np.abs(during - before) < allowed) & (np.abs(during) >= floor)
    return cover(starts[carried_on], stops[carried_on], len(flow))


def _distance_from_usual(flow: Floats, loss: Floats, at_rest: Mask, trusted: Mask) -> Floats:
    """How many standard deviations each loss is from those of trusted rows at a like flow."""
    distance = np.zeros(len(flow))
    square = flow * np.abs(flow)
    top = np.quantile(np.abs(loss[trusted]), 0.99) if trusted.any() else 0.0
    least = max(display_step(loss) / 2, 3e-4 * top, 1e-300)
    if (resting := at_rest & trusted).any():
        deviations = loss - np.median(loss[resting])
        spread = max(robust_sd(deviations[resting]), least)
        distance[at_rest] = np.abs(deviations[at_rest]) / spread

    rows = np.flatnonzero(trusted & ~at_rest)
    rows = rows[:: 1 + len(rows) // _MOST_SORTED]
    if len(rows) < SHORTEST_LOG / 2:
        return distance
    # The loss is nearly in proportion to the square of the flow. What is left varies slowly, so
    # medians of bands of flow follow it.
    left = loss - np.median(loss[rows] / square[rows]) * square
    bands = np.array_split(rows[np.argsort(flow[rows])], np.clip(len(rows) // 25, 2, 30))
    centres = [np.median(square[band]) for band in bands]
    deviations = left - np.interp(square, centres, [np.median(left[band]) for band in bands])
    # One band's spread is a noisy figure, so each takes the largest of itself and its neighbours.
    own = np.pad([robust_sd(deviations[band]) for band in bands], 1)
    spreads = np.interp(square, centres, np.max([own[:-2], own[1:-1], own[2:]], axis=0))
    # Beyond the outer bands that curve is a guess, and the scatter may grow with the loss.
    beyond = np.abs(square - np.clip(square, centres[0], centres[-1])) / np.abs(centres).max()
    spreads = np.maximum(spreads, least) * (1 + beyond) + 0.03 * beyond * top
    return np.where(at_rest, distance, np.abs(deviations) / spreads)


def _contradicted_runs(values: Floats, wild: Mask) -> Mask:
    """Runs of one value, during which the other channels say that it should have moved."""
    same = repeats(values)
    starts, stops = runs(same)
    wild_so_far = np.r_[0, np.cumsum(wild)]
    contradicted = wild_so_far[stops] - wild_so_far[starts] >= SHORTEST_FREEZE
    contradicted &= stops - starts < len(values) / 2  # that is a constant, such as a tank's level
    return cover(starts[contradicted], stops[contradicted], len(values))


def _surges(changes: Indices, distance: Floats) -> Mask:
    """Rows from a change of flow until the loss has settled, and brief wild excursions."""
    unsettled = distance > _UNSETTLED
    # If many changes show a surge, the others have one too, which happens to be small just then.
    are_usual = bool(changes.size) and unsettled[changes].mean() > 0.2
    unsettled[changes] |= are_usual
    starts, stops = runs(unsettled)
    if not starts.size:
        return unsettled
    # An oscillation passes through the steady value, so a short calm does not end it.
    joined = starts[1:] - stops[:-1] < _LONGEST_SPIKE
    starts, stops = starts[np.r_[True, ~joined]], stops[np.r_[~joined, True]]
    at_change = np.searchsorted(changes, starts - 1) < np.searchsorted(changes, stops + 1)
    peak, lengths = np.maximum.reduceat(distance, starts), stops - starts
    brief = (lengths <= _LONGEST_SPIKE) & ((peak > _WILD) | (at_change & are_usual))
    # A lasting shift is no surge. It stays in, for the fit's own checks to report.
    dies_away = (peak > 3 * distance[stops - 1]) & ~np.isin(stops, changes)
    found = brief | (at_change & dies_away & (peak > _WILD) & (lengths <= _LONGEST_SURGE))
    return cover(starts[found], stops[found], len(distance))
