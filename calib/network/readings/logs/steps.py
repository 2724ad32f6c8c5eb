"""The rate at which loggers read, and thinning them to one that the model can be solved at."""

from collections.abc import Sequence

import numpy as np

from calib.laws.law import Floats
from calib.network.model.layout import Mask
from calib.network.model.levels import SAME_TIME
from calib.network.readings.logs.series import Log

STEPS = (60, 300, 600, 900, 1800, 3600)  # seconds
MOST_TIMES = 1500  # of logged readings, above which they are thinned unless --step says otherwise


def usual_step(times: Floats) -> float:
    """The seconds between readings that come at a steady rate, or 0 if they do not."""
    steps = np.diff(np.unique(times))
    if len(steps) < 4:
        return 0.0
    step = float(np.median(steps))
    return step if np.mean(np.abs(steps - step) < 0.1 * step) > 0.6 else 0.0


def thin(logs: Sequence[Log], asked: float | None) -> list[str]:
    """Keep each logger's reading nearest to each step, and move it there. Gives a note, if so.

    The model is solved at every time that has a reading, so the cost grows with their number.
    Readings are picked and not averaged, since a mean across a pump's start is no state of the
    network. Those under IDs of the model are thinned only if a step is `asked` for.
    """
    logs = [log for log in logs if asked or not log.by_id]
    compared = [(log, log.plain) for log in logs if not log.target.drives]
    times = [log.rows["time"][plain] for log, plain in compared]
    if not (step := _choose_step(times) if asked is None else asked):
        return []
    kept, moved = 0, 0.0
    for (log, plain), own in zip(compared, times, strict=True):
        nearest = _nearest_to_steps(own, step)
        log.leave_out(plain[~nearest], "thinned")
        log.rows["time"][plain[nearest]] = slots = _on_steps(own[nearest], step)
        kept, moved = kept + len(slots), np.abs(own[nearest] - slots).max(initial=moved)
    for log in (log for log in logs if log.target.drives):
        own, slots = log.rows["time"], _on_steps(log.rows["time"], step)
        log.rows["time"] = np.where(np.abs(own - slots) <= min(SAME_TIME, step / 10), slots, own)
    note = f"One reading every {step / 60:g} min is used: {kept:,} of {sum(map(len, times)):,}"
    note += f", each moved by at most {moved:.0f} s." if moved else "."
    return [note if asked else f"{note} --step sets that, and --step all keeps every time."]


def _choose_step(logs: Sequence[Floats]) -> float:
    """A step if there are too many times, or the loggers do not share them; else 0."""
    times = np.unique(np.concatenate([[], *logs]))
    if len(times) <= min(MOST_TIMES, max([200, *(2 * len(log) for log in logs)])):
        return 0.0
    own = float(np.median([usual_step(log) for log in logs]))
    least = max(0.95 * own, (times[-1] - times[0]) / MOST_TIMES)
    return float(next((step for step in STEPS if step >= least), STEPS[-1]))


def _on_steps(times: Floats, step: float) -> Floats:
    return np.floor(times / step + 0.5) * step


def _nearest_to_steps(times: Floats, step: float) -> Mask:
    slots = _on_steps(times, step)
    order = np.lexsort((np.abs(times - slots), slots))
    chosen = np.zeros(len(times), bool)
    chosen[order[np.diff(slots[order], prepend=-np.inf) > 0]] = True
    return chosen
