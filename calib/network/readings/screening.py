"""The faults of a network's logs: dead and frozen loggers, dropouts, repeats and gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.logs import faults
from calib.laws.law import Floats
from calib.network.model.layout import Layout, Mask
from calib.network.readings.files.times import HOUR
from calib.network.readings.loggers import Target, valve_holding
from calib.network.readings.summary import Stretch

_FEWEST = 12  # readings, in which a fault can show
_LONG = 6 * HOUR  # that long at one value, a logger that never moves is dead
_NO_PRESSURE, _WORKING_PRESSURE = 0.5, 10.0  # m
_VACUUM, _BEYOND_ANY_MAIN = -11.0, 2000.0  # m of pressure
_OFTEN = 0.15  # the share of the time at zero above which a flow is taken to stop
_BRIDGED = 2 * HOUR  # a shorter gap in a boundary is bridged by a line
STEPS = (60, 300, 600, 900, 1800, 3600)  # seconds, to thin a log to
MOST_TIMES = 1500  # of logged readings, above which they are thinned unless --step says otherwise


@dataclass(frozen=True)
class Series:
    """One logger's usable readings in order of time: as written, and in SI with its height."""

    target: Target
    times: Floats
    raw: Floats
    values: Floats

    @property
    def is_still(self) -> bool:
        """Whether it hardly ever leaves one value."""
        firsts = np.flatnonzero(~faults.repeats(self.values))
        longest = np.diff(firsts, append=len(self.values)).max()
        return len(firsts) < 10 and bool(longest >= 0.75 * len(self.values))


def suspect_readings(series: Series, layout: Layout, others_move: bool) -> NDArray[np.object_]:
    """For each reading, "dead", "dropout" or "frozen" if it should be left out, else "".

    `others_move` says that most loggers vary, so that one which does not is no sign of a quiet day.
    """
    kind, place, values = series.target.sensor.kind, series.target.place, series.values
    reasons = np.full(len(values), "", object)
    if kind in ("state", "speed", "setting") and len(values):
        reasons[(series.raw < 0) | faults.codes(series.raw) & (kind != "setting")] = "dropout"
    if kind in ("state", "speed", "setting") or len(values) < _FEWEST:
        return reasons
    dropped = faults.dropouts(series.raw)
    if kind in ("flow", "inflow"):
        stopped = series.raw == 0
        can_stop = layout.link_type[place] != "PIPE" and not series.target.drives
        dropped &= ~stopped | (not can_stop and stopped.mean() < _OFTEN)
        natural, may_be_still = (
            stopped,
            (can_stop and stopped.any()) or layout.link_type[place] == "FCV",
        )
    else:
        pressure = _gauge_pressure(series, layout)
        dropped |= (pressure < _VACUUM) | (pressure > _BEYOND_ANY_MAIN)
        if layout.is_junction[place]:
            none = np.abs(pressure) < _NO_PRESSURE  # a logger off its hydrant reads the air
            dropped |= none & (none.all() or np.quantile(pressure, 0.9) > _WORKING_PRESSURE)
        kept = values[~dropped]
        full_or_empty = np.isin(values, (kept.max(initial=-np.inf), kept.min(initial=np.inf)))
        natural = full_or_empty & layout.is_tank[place] & (not series.is_still)
        may_be_still = layout.is_reservoir[place] or valve_holding(place, layout) is not None
    is_long = series.times[-1] - series.times[0] >= _LONG
    if dropped.mean() > 0.9 or (series.is_still and is_long and others_move and not may_be_still):
        return np.full(len(values), "dead", object)
    reasons[dropped] = "dropout"
    if (moving := np.flatnonzero(~dropped & ~natural)).size:
        reasons[moving[faults.frozen(values[moving])]] = "frozen"
    return reasons


def _gauge_pressure(series: Series, layout: Layout) -> Floats:
    """What the logger's own sensor felt, in metres."""
    target = series.target
    values = series.values - target.datum
    if target.sensor.kind != "head":
        return values
    if layout.is_reservoir[target.place]:  # its elevation is its head in the model
        return np.zeros(len(values))
    return np.asarray(values - layout.elevation[target.place])


def repeated(times: Floats, values: Floats) -> tuple[Mask, Mask]:
    """The readings that are mere copies, and those that contradict another at their time."""
    table = pd.DataFrame({"time": times, "value": values})
    copies = table.duplicated().to_numpy()
    conflicts = np.zeros(len(times), bool)
    conflicts[~copies] = table[~copies].duplicated("time", keep=False).to_numpy()
    return copies, conflicts


def usual_step(times: Floats) -> float:
    """The seconds between readings that come at a steady rate, or 0 if they do not."""
    steps = np.diff(np.unique(times))
    if len(steps) < 4:
        return 0.0
    step = float(np.median(steps))
    return step if np.mean(np.abs(steps - step) < 0.1 * step) > 0.6 else 0.0


def gaps(name: str, times: Floats, first: float, last: float) -> Iterator[Stretch]:
    """Where a logger with a steady rate has no readings, between the log's first time and last."""
    if step := usual_step(times):
        edges = np.concatenate([[first - step], np.unique(times), [last + step]])
        for j in np.flatnonzero(np.diff(edges) >= 2 * step - 0.1 * step).tolist():
            yield Stretch(name, "gap", float(edges[j] + step), float(edges[j + 1] - step), 0)


def unknown_at(wanted: Floats, known: Floats, stepwise: bool) -> Mask:
    """The times at which a boundary logged at the `known` times cannot be told.

    A state that is logged only when it changes holds for any time after.
    """
    if len(known) == 1:
        return np.zeros(len(wanted), bool)
    step = usual_step(known)
    if stepwise and not step:
        return np.asarray(wanted < known[0])
    bridged = max(_BRIDGED, 2.5 * step) if step else max(_LONG, 3 * np.median(np.diff(known)))
    edges = np.concatenate([[-np.inf], known, [np.inf]])
    place = np.searchsorted(edges, wanted, "right")
    since, until = wanted - edges[place - 1], edges[place] - wanted
    near = (step or bridged / 2) * 0.999
    return np.asarray((since + until > bridged) & (since >= near) & (until >= near / 2))


def choose_step(logs: Sequence[Floats]) -> float:
    """The step to thin to, if there are too many times or loggers do not share them; else 0."""
    times = np.unique(np.concatenate(logs))
    if len(times) <= min(MOST_TIMES, max(200, 2 * max(map(len, logs)))):
        return 0.0
    own = float(np.median([usual_step(log) for log in logs]))
    least = max(0.95 * own, (times[-1] - times[0]) / MOST_TIMES)
    return float(next((step for step in STEPS if step >= least), STEPS[-1]))


def nearest_to_steps(times: Floats, step: float) -> Mask:
    """Of one logger's readings, the nearest to each multiple of the step."""
    slots = np.floor(times / step + 0.5)
    order = np.lexsort((np.abs(times - slots * step), slots))
    chosen = np.zeros(len(times), bool)
    chosen[order[np.diff(slots[order], prepend=-np.inf) > 0]] = True
    return chosen


def stretches(name: str, times: Floats, reasons: NDArray[np.object_]) -> Iterator[Stretch]:
    """The runs of one logger's readings, in order of time, that are left out for one reason."""
    for reason in sorted(set(reasons.tolist()) - {""}):
        for start, stop in zip(*faults.runs(reasons == reason), strict=True):
            yield Stretch(
                name, reason, float(times[start]), float(times[stop - 1]), int(stop - start)
            )
