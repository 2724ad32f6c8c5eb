"""Find a log's readings at rest, surges, frozen stretches and dropouts.

A fault is recognised in two ways: by how one channel behaves, and by a loss that disagrees with
the log's other losses at the same flow. Neither needs a friction law.
"""

from dataclasses import replace

import numpy as np

from calib.data.logs import faults
from calib.data.logs.faults import Indices, Mask
from calib.data.measurements import Measurements
from calib.data.reasons import NEGATIVE_LOSS, NO_FLOW
from calib.laws.law import Floats

SURGE = "a surge: the flow or the pressure was not steady"
FROZEN = "an instrument was frozen on one value"
DROPOUT = "a dropout: an instrument gave zero, or a code for no reading"
FAULTS = {SURGE: "surge", FROZEN: "frozen", DROPOUT: "dropout"}

SHORTEST_LOG = 50  # rows; fewer do not show what is usual
_AT_REST = 0.03  # of the highest flow, where the loss is a thousandth of the highest
_WILD, _UNSETTLED = 6.0, 3.0  # standard deviations from the usual loss
_LONGEST_SPIKE = 3  # readings
_LONGEST_SURGE = 200  # readings
_MOST_SORTED = 20_000  # rows, which are plenty to show the usual loss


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
    slow = np.abs(flow) < _AT_REST * np.quantile(np.abs(flow[~faults.codes(flow)]), 0.99)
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

    dropped = _meter_stopped(flow, loss) | faults.codes(flow)
    for gauge in gauges:
        dropped |= faults.dropouts(gauge) if pressures else faults.codes(gauge)
    changes = faults.jumps(flow)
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
    starts, stops = faults.runs(faults.frozen(values))
    natural = changes[starts - 1] | (starts == 1)
    return faults.cover(starts[~natural], stops[~natural], len(values))


def _meter_stopped(flow: Floats, loss: Floats) -> Mask:
    """Stretches in which the flow falls to zero at once, and the loss carries on as before."""
    starts, stops = faults.runs(flow == 0)
    starts, stops = starts[starts > 0], stops[starts > 0]
    noise = faults.robust_spread(np.diff(loss))
    before = loss[starts - 1]
    carried_on = np.abs(before) > 10 * noise
    carried_on &= np.abs(flow[starts - 1]) > 0.2 * np.quantile(np.abs(flow), 0.9)
    for later in (0, 1):  # one reading alone could be a surge
        during = loss[np.minimum(starts + later, stops - 1)]
        carried_on &= np.abs(during - before) < np.maximum(4 * noise, 0.05 * np.abs(before))
    return faults.cover(starts[carried_on], stops[carried_on], len(flow))


def _distance_from_usual(flow: Floats, loss: Floats, at_rest: Mask, trusted: Mask) -> Floats:
    """How many standard deviations each loss is from those of trusted rows at a like flow."""
    distance = np.zeros(len(flow))
    square = flow * np.abs(flow)
    top = np.quantile(np.abs(loss[trusted]), 0.99) if trusted.any() else 0.0
    least = max(faults.display_step(loss) / 2, 3e-4 * top, 1e-300)
    if (resting := at_rest & trusted).any():
        deviations = loss - np.median(loss[resting])
        spread = max(faults.robust_spread(deviations[resting]), least)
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
    own = np.pad([faults.robust_spread(deviations[band]) for band in bands], 1)
    spreads = np.interp(square, centres, np.max([own[:-2], own[1:-1], own[2:]], axis=0))
    # Beyond the outer bands that curve is a guess, and the scatter may grow with the loss.
    beyond = np.abs(square - np.clip(square, centres[0], centres[-1])) / np.abs(centres).max()
    spreads = np.maximum(spreads, least) * (1 + beyond) + 0.03 * beyond * top
    return np.where(at_rest, distance, np.abs(deviations) / spreads)


def _contradicted_runs(values: Floats, wild: Mask) -> Mask:
    """Runs of one value, during which the other channels say that it should have moved."""
    same = faults.repeats(values)
    starts, stops = faults.runs(same)
    wild_so_far = np.r_[0, np.cumsum(wild)]
    contradicted = wild_so_far[stops] - wild_so_far[starts] >= faults.SHORTEST_FREEZE
    contradicted &= stops - starts < len(values) / 2  # that is a constant, such as a tank's level
    return faults.cover(starts[contradicted], stops[contradicted], len(values))


def _surges(changes: Indices, distance: Floats) -> Mask:
    """Rows from a change of flow until the loss has settled, and brief wild excursions."""
    unsettled = distance > _UNSETTLED
    # If many changes show a surge, the others have one too, which happens to be small just then.
    are_usual = bool(changes.size) and unsettled[changes].mean() > 0.2
    unsettled[changes] |= are_usual
    starts, stops = faults.runs(unsettled)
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
    return faults.cover(starts[found], stops[found], len(distance))
