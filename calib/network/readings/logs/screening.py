"""The screening of a network's logs for faults, and the summary of what was left out.

A logger may be dead, may freeze at one value, or may drop out to zero or to an impossible value.
The tests of a single series are in `calib.data.logs.screening`. This module adds what the network
says is natural, such as a stopped pump or a full tank.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import datetime, timedelta
from statistics import mode

import numpy as np
import pandas as pd

from calib._words import counted, some
from calib.data.columns.shown import in_units, units_of
from calib.data.columns.times import HOUR
from calib.data.logs import screening
from calib.data.logs.screening import runs
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.model.layout import US_FLOW_UNITS, Layout
from calib.network.readings.logs.series import Log, Logs, usual_step
from calib.network.readings.targets import valve_holding
from calib.predict import FitWarning

# The reasons why a stretch of a log is not in the fit, each with its wording for the user.
REASONS = {
    "gap": "no readings",
    "not_number": "no number in the cell",
    "flagged": "marked as bad in the export",
    "dead": "the logger seems dead",
    "frozen": "frozen at one value",
    "dropout": "dropped to zero or to an impossible value",
    "repeated": "two different values for one time",
    "clock": "in the hour that the clock passed twice",
    "early": "before the model's hour 0",
    "off": "its link was logged as off",
    "boundary_gap": "a logger that drives the model has no readings",
}
# The kinds of logger whose units decide how heads and flows are shown.
_SHOWN_AS = {"head": ("pressure", "head", "drop"), "flow": ("flow", "inflow", "demand")}
# The density (kg/m³) with which a head is shown as a pressure.
_WATER = 1000.0

# A log needs this many readings for a fault to show.
MIN_READINGS = 12
# A logger that stays at one value is taken for dead only if its log lasts this many seconds.
_DEAD_DURATION = 6 * HOUR
# A gauge that reads within this many metres of zero shows no pressure.
_NO_PRESSURE = 0.5
# Such readings are dropouts if the gauge's 90th percentile is above this many metres.
_WORKING_PRESSURE = 10.0
# A pressure (m) below this is impossible, since it is less than a vacuum.
_VACUUM = -11.0
# A pressure (m) above this is impossible in a water main.
_BEYOND_ANY_MAIN = 2000.0
# A flow that is zero for at least this share of its readings is taken really to stop.
_OFTEN = 0.15
# These kinds of reading stay at one value by their nature.
_STEPWISE_KINDS = ("state", "speed", "setting")
# A log that hardly ever leaves one value has fewer runs of equal values than this.
_STILL_RUNS = 10
# A logger is dead if more than this share of its readings are dropouts.
_DEAD_DROPOUT_SHARE = 0.9

_KEEP = "To keep them, use --keep-suspect."


@dataclass(frozen=True)
class Logger:
    """The summary of one logger in use.

    Attributes:
        name: The logger's name.
        id: The ID of its node or link.
        kind: The quantity that it reads.
        unit: The unit in which its values were written.
        drives: The kind of boundary that it sets, or "" if it is compared with the model.
        used: The number of its readings that are used.
        logged: The number of its readings, apart from blank cells and exact copies.
    """

    name: str
    id: str
    kind: str
    unit: str
    drives: str
    used: int
    logged: int


@dataclass(frozen=True)
class Stretch:
    """A run of one logger's readings that are missing, or are left out for one reason.

    Attributes:
        name: The logger's name.
        reason: A key of `REASONS`.
        begins: The time of the first reading, in seconds after hour 0.
        ends: The time of the last reading, in the same seconds.
        count: The number of readings that are left out. It is 0 for a gap.
    """

    name: str
    reason: str
    begins: float
    ends: float
    count: int


@dataclass(frozen=True)
class LogSummary:
    """What became of each logger's readings, as the fit file records it.

    Attributes:
        start: The date of hour 0, such as "2026-05-01 06:00:00", or None if the logs have no dates.
        loggers: The loggers in use.
        stretches: The stretches that are missing or left out, in order of time.
    """

    start: str | None = None
    loggers: tuple[Logger, ...] = ()
    stretches: tuple[Stretch, ...] = ()

    def in_user_units(self, flow_unit: str) -> AbstractContextManager[None]:
        """Return a context in which messages show quantities in the user's units.

        Heads and flows take the units of most loggers. Lengths and diameters are in feet and inches
        if the model is in US units.

        Args:
            flow_unit: EPANET's name for the model's unit of flow, such as "GPM".

        Returns:
            The context manager.
        """
        units = {"diameter": "in", "length": "ft"} if flow_unit in US_FLOW_UNITS else {}
        for kind, kinds in _SHOWN_AS.items():
            if logged := [each.unit for each in self.loggers if each.kind in kinds and each.unit]:
                units[kind] = mode(logged)
        return in_units(units_of(units), _WATER)

    def counts(self, reason: str) -> dict[str, int]:
        """Count the readings that are left out for one reason.

        Args:
            reason: A key of `REASONS`.

        Returns:
            The count by the logger's name, for each logger that has such a stretch.
        """
        counts: dict[str, int] = {}
        for stretch in self.stretches:
            if stretch.reason == reason:
                counts[stretch.name] = counts.get(stretch.name, 0) + stretch.count
        return counts

    def describe(self, reason: str) -> str:
        """Describe for a message which loggers lose readings for one reason.

        Args:
            reason: A key of `REASONS`.

        Returns:
            The loggers' names, the period and the number of readings; or "" if there are none.
        """
        if not (stretches := [stretch for stretch in self.stretches if stretch.reason == reason]):
            return ""
        first, last = min(s.begins for s in stretches), max(s.ends for s in stretches)
        when = f"from {self.when(first)} to {self.when(last)}"
        if len({(stretch.begins, stretch.ends) for stretch in stretches}) > 1:
            when = f"at times {when}"
        elif first == last:
            when = f"at {self.when(first)}"
        count = sum(self.counts(reason).values())
        number = f" ({counted(count, 'reading')})" if count else ""
        return f"{some(list(dict.fromkeys(stretch.name for stretch in stretches)))}, {when}{number}"

    def when(self, seconds: float) -> str:
        """Format a time as the user knows it.

        Args:
            seconds: The time in seconds after hour 0.

        Returns:
            The date on the clock of hour 0, or the hours since hour 0 if the logs have no dates.
        """
        if self.start is None:
            return f"{round(seconds / 3600, 2):g} h"
        return f"{datetime.fromisoformat(self.start) + timedelta(seconds=seconds):%Y-%m-%d %H:%M}"


def drop_repeats(log: Log) -> None:
    """Leave out readings that repeat a time, as happens where exports overlap.

    An exact copy is dropped silently, and different values for one time are all left out. Compared
    readings under an ID of the model are exempt, since their repeats are deliberate.

    Args:
        log: The log, which is changed in place.
    """
    plain = log.plain
    if (log.by_id and not log.target.drives) or np.diff(log.rows["time"][plain]).all():
        return
    table = pd.DataFrame({key: log.rows[key][plain] for key in ("time", "value")})
    copies = table.duplicated().to_numpy()
    log.leave_out(plain[copies], "copy")
    log.leave_out(plain[~copies][table[~copies].duplicated("time", keep=False)], "repeated")


def screen(logs: Sequence[Log], layout: Layout) -> None:
    """Leave out the readings of loggers that are dead or frozen, or have dropped out.

    States, speeds and settings are checked only for negative values, and speeds also for codes that
    mean no reading. Any other log is screened if it has enough readings and no repeated times.

    Args:
        logs: The logs, which are changed in place.
        layout: The model's nodes and links.
    """
    screened = []
    for log in logs:
        plain = log.plain
        if log.kind in _STEPWISE_KINDS:
            raw = log.rows["raw"][plain]
            coded = screening.codes(raw) if log.kind == "speed" and raw.size else False
            log.leave_out(plain[(raw < 0) | coded], "dropout")
        elif len(plain) >= MIN_READINGS and np.diff(log.rows["time"][plain]).all():
            screened.append(log)
    # If hardly any logger moves, the network was steady.
    others_move = sum(not _is_still(log) for log in screened) >= max(len(screened) / 2, 1)
    for log in screened:
        _screen_log(log, layout, others_move)


def _is_still(log: Log) -> bool:
    """Return whether a log has few runs of equal values, one of which is most of the log."""
    values = log.rows["value"][log.plain]
    run_starts = np.flatnonzero(~screening.repeats(values))
    return len(run_starts) < _STILL_RUNS and bool(
        np.diff(run_starts, append=len(values)).max() >= 0.75 * len(values)
    )


def _screen_log(log: Log, layout: Layout, others_move: bool) -> None:
    """Leave out a whole log if its logger is dead, or else its dropouts and frozen stretches.

    Args:
        log: The log, which is changed in place.
        layout: The model's nodes and links.
        others_move: Whether at least half of the screened logs vary, so that the network was not
            steady.
    """
    plain, is_still = log.plain, _is_still(log)
    times, raw, values = (log.rows[key][plain] for key in ("time", "raw", "value"))
    judge = _judge_flows if log.kind in ("flow", "inflow") else _judge_heads
    dropped, may_repeat, may_be_still = judge(log, layout, screening.dropouts(raw), values)
    is_stuck = is_still and np.ptp(times) >= _DEAD_DURATION and others_move and not may_be_still
    if is_stuck or dropped.mean() > _DEAD_DROPOUT_SHARE:
        log.leave_out(plain, "dead")
        return
    log.leave_out(plain[dropped], "dropout")
    if (moving := ~dropped & ~may_repeat).any():
        log.leave_out(plain[moving][screening.frozen(values[moving])], "frozen")


def _judge_flows(
    log: Log, layout: Layout, dropped: Mask, values: Floats
) -> tuple[Mask, Mask, bool]:
    """Judge a log of flows by what its link can do.

    Args:
        log: The logger's readings.
        layout: The model's nodes and links.
        dropped: A mask of the dropouts that were found from the raw values alone.
        values: The readings in SI.

    Returns:
        A mask of the dropouts, without the zeros that may be real stops; a mask of the values that
        may well repeat; and whether the whole log may rightly stay at one value.
    """
    stopped, link_type = values == 0, layout.link_type[log.target.place]
    can_stop = link_type != "PIPE" and not log.target.drives
    dropped = dropped & ~(stopped & (can_stop or stopped.mean() >= _OFTEN))
    return dropped, stopped, bool((can_stop and stopped.any()) or link_type == "FCV")


def _judge_heads(
    log: Log, layout: Layout, dropped: Mask, values: Floats
) -> tuple[Mask, Mask, bool]:
    """Judge a log of pressures, heads or levels by what its node can do.

    Args:
        log: The logger's readings.
        layout: The model's nodes and links.
        dropped: A mask of the dropouts that were found from the raw values alone.
        values: The readings in SI.

    Returns:
        A mask of the dropouts, with any impossible pressures added; a mask of the values that may
        well repeat, as in a full or an empty tank; and whether the whole log may rightly stay at
        one value, as at a reservoir or a pressure valve.
    """
    node, pressure = log.target.place, values - log.target.datum
    if log.kind == "head" and not layout.is_reservoir[node]:
        pressure = pressure - layout.elevation[node]
    dropped = dropped | (pressure < _VACUUM) | (pressure > _BEYOND_ANY_MAIN)
    if layout.is_junction[node]:
        # A logger that is off its hydrant reads the pressure of the air.
        is_zero = np.abs(pressure) < _NO_PRESSURE
        dropped |= is_zero & (is_zero.all() or np.quantile(pressure, 0.9) > _WORKING_PRESSURE)
    valid = values[~dropped]
    full_or_empty = np.isin(values, (valid.max(initial=-np.inf), valid.min(initial=np.inf)))
    is_held = layout.is_reservoir[node] or valve_holding(node, layout) is not None
    return dropped, full_or_empty & layout.is_tank[node], bool(is_held)


def summarise(all_logs: Logs) -> LogSummary:
    """Summarise the loggers, and the stretches of their logs that are missing or left out.

    Args:
        all_logs: The logs after screening and thinning.

    Returns:
        The summary. Blank cells, exact copies and thinned readings are not listed as left out.
    """
    logs = all_logs.loggers
    logged = [
        log.rows[(log.rows["reason"] != "blank") & (log.rows["reason"] != "copy")] for log in logs
    ]
    times = np.concatenate([[], *(rows["time"] for rows in logged)])
    first, last = times.min(initial=np.inf), times.max(initial=0)
    loggers, stretches = [], []
    for log, rows in zip(logs, logged, strict=True):
        drives, element = log.target.drives[0] if log.target.drives else "", log.target.sensor.id
        loggers.append(
            Logger(log.name, element, log.kind, log.unit, drives, len(log.used), len(rows))
        )
        shown = rows[rows["reason"] != "thinned"]
        for reason in sorted(set(shown["reason"].tolist()) - {""}):
            for start, stop in zip(*runs(shown["reason"] == reason), strict=True):
                begins, ends = shown["time"][[start, stop - 1]].tolist()
                stretches.append(Stretch(log.name, reason, begins, ends, int(stop - start)))
        if len(rows) >= MIN_READINGS:
            stretches += _gaps(log.name, rows["time"], max(first, 0), last)
    start = all_logs.timeline.start if all_logs.timeline else None
    return LogSummary(start, tuple(loggers), tuple(sorted(stretches, key=lambda s: s.begins)))


def _gaps(name: str, times: Floats, first: float, last: float) -> Iterator[Stretch]:
    """Yield the gaps in a steady log between the times `first` and `last` (s after hour 0)."""
    if step := usual_step(times):
        edges = np.concatenate([[first - step], np.unique(times[times >= first]), [last + step]])
        for j in np.flatnonzero(np.diff(edges) >= 1.9 * step).tolist():
            begins = float(edges[j] + step)
            yield Stretch(name, "gap", begins, max(float(edges[j + 1] - step), begins), 0)


def about_faults(summary: LogSummary) -> Iterator[FitWarning]:
    """Warn of the faults that the screening found.

    Args:
        summary: The summary of the logs.

    Yields:
        At most one warning each for dead loggers, frozen stretches, dropouts and repeated times.
    """
    alive = {s.name for s in summary.stretches if s.reason in ("off", "boundary_gap", "early")}
    if dead := [each for each in summary.loggers if not each.used and each.name not in alive]:
        message = (
            f"No usable readings from {some([logger.name for logger in dead], 10)}: they are "
            "missing, never change, or show no pressure or an impossible one. Check each logger "
            "and its unit."
        )
        if any(logger.drives for logger in dead):
            message += " The model's own boundaries are used instead."
        yield FitWarning("dead_logger", message).hinting(
            "A logger that is merely steady is kept with --keep-suspect."
        )
    for code, reason, words in (
        ("frozen_logger", "frozen", "Frozen at one value"),
        ("logger_dropout", "dropout", "Dropped to zero or to an impossible value"),
    ):
        if described := summary.describe(reason):
            yield FitWarning(code, f"{words}: {described}. Left out.").hinting(_KEEP)
    if described := summary.describe("repeated"):
        message = f"Two different values for one time: {described}. Both are left out."
        yield FitWarning("repeated_times", message)
