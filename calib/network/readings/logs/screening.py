"""The faults of a network's loggers, and the fit file's account of each stretch that is lost."""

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

# Why a stretch of a log is not in the fit.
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
_SHOWN_AS = {"head": ("pressure", "head", "drop"), "flow": ("flow", "inflow", "demand")}
_WATER = 1000.0  # kg/m³, to show a head as a pressure

FEWEST = 12  # readings, in which a fault can show
_LONG = 6 * HOUR  # a logger that stays at one value for this long, and for most of its log, is dead
_NO_PRESSURE, _WORKING_PRESSURE = 0.5, 10.0  # m
_VACUUM, _BEYOND_ANY_MAIN = -11.0, 2000.0  # m of pressure
_OFTEN = 0.15  # the share of the time at zero above which a flow is taken to stop of itself
_HELD = ("state", "speed", "setting")  # kinds that stay at one value by nature

_KEEP = "To keep them, use --keep-suspect."


@dataclass(frozen=True)
class Logger:
    """A logger in use, with the count of its readings that are `used` and that were `logged`.

    `drives` is the kind of boundary that it sets, or empty if it is compared with the model.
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
    """Successive readings left out for one of the `REASONS`, in seconds after hour 0.

    A gap has a `count` of 0.
    """

    name: str
    reason: str
    begins: float
    ends: float
    count: int


@dataclass(frozen=True)
class LogSummary:
    """`start` is the date of hour 0 if the readings have dates, as in "2026-05-01 06:00:00"."""

    start: str | None = None
    loggers: tuple[Logger, ...] = ()
    stretches: tuple[Stretch, ...] = ()

    def in_user_units(self, flow_unit: str) -> AbstractContextManager[None]:
        """Those of most loggers, and else the model's, whose flows are in `flow_unit`."""
        written = {"diameter": "in", "length": "ft"} if flow_unit in US_FLOW_UNITS else {}
        for kind, kinds in _SHOWN_AS.items():
            if logged := [each.unit for each in self.loggers if each.kind in kinds and each.unit]:
                written[kind] = mode(logged)
        return in_units(units_of(written), _WATER)

    def counts(self, reason: str) -> dict[str, int]:
        """By logger, the readings that are left out for this reason."""
        counts: dict[str, int] = {}
        for stretch in self.stretches:
            if stretch.reason == reason:
                counts[stretch.name] = counts.get(stretch.name, 0) + stretch.count
        return counts

    def describe(self, reason: str) -> str:
        """Which loggers lose readings for this reason, when, and how many; or nothing."""
        if not (own := [stretch for stretch in self.stretches if stretch.reason == reason]):
            return ""
        first, last = min(s.begins for s in own), max(s.ends for s in own)
        when = f"from {self.when(first)} to {self.when(last)}"
        if len({(stretch.begins, stretch.ends) for stretch in own}) > 1:
            when = f"at times {when}"
        elif first == last:
            when = f"at {self.when(first)}"
        count = sum(self.counts(reason).values())
        number = f" ({counted(count, 'reading')})" if count else ""
        return f"{some(list(dict.fromkeys(stretch.name for stretch in own)))}, {when}{number}"

    def when(self, seconds: float) -> str:
        """A time as the user knows it: a date on the clock of hour 0, or hours since then."""
        if self.start is None:
            return f"{round(seconds / 3600, 2):g} h"
        return f"{datetime.fromisoformat(self.start) + timedelta(seconds=seconds):%Y-%m-%d %H:%M}"


def drop_repeats(log: Log) -> None:
    """Exports overlap. Under IDs of the model, readings at one time are repeats on purpose."""
    plain = log.plain
    if (log.by_id and not log.target.drives) or np.diff(log.rows["time"][plain]).all():
        return
    table = pd.DataFrame({key: log.rows[key][plain] for key in ("time", "value")})
    copies = table.duplicated().to_numpy()
    log.leave_out(plain[copies], "copy")
    log.leave_out(plain[~copies][table[~copies].duplicated("time", keep=False)], "repeated")


def screen(logs: Sequence[Log], layout: Layout) -> None:
    """Leave out the readings of loggers that are dead or frozen, or have dropped out."""
    series = []
    for log in logs:
        plain = log.plain
        if log.kind in _HELD:
            raw = log.rows["raw"][plain]
            coded = screening.codes(raw) if log.kind == "speed" and raw.size else False
            log.leave_out(plain[(raw < 0) | coded], "dropout")
        elif len(plain) >= FEWEST and np.diff(log.rows["time"][plain]).all():
            series.append(log)
    # If hardly any logger moves, the network was steady.
    others_move = sum(not _is_still(log) for log in series) >= max(len(series) / 2, 1)
    for log in series:
        _screen_one(log, layout, others_move)


def _is_still(log: Log) -> bool:
    """Whether it hardly ever leaves one value."""
    values = log.rows["value"][log.plain]
    firsts = np.flatnonzero(~screening.repeats(values))
    return len(firsts) < 10 and bool(
        np.diff(firsts, append=len(values)).max() >= 0.75 * len(values)
    )


def _screen_one(log: Log, layout: Layout, others_move: bool) -> None:
    plain, is_still = log.plain, _is_still(log)
    times, raw, values = (log.rows[key][plain] for key in ("time", "raw", "value"))
    judge = _of_flows if log.kind in ("flow", "inflow") else _of_heads
    dropped, natural, may_be_still = judge(log, layout, screening.dropouts(raw), values)
    is_stuck = is_still and np.ptp(times) >= _LONG and others_move and not may_be_still
    if is_stuck or dropped.mean() > 0.9:
        log.leave_out(plain, "dead")
        return
    log.leave_out(plain[dropped], "dropout")
    if (moving := ~dropped & ~natural).any():
        log.leave_out(plain[moving][screening.frozen(values[moving])], "frozen")


def _of_flows(log: Log, layout: Layout, dropped: Mask, values: Floats) -> tuple[Mask, Mask, bool]:
    """The dropouts, the values that may well repeat, and whether all of them may be one."""
    stopped, link_type = values == 0, layout.link_type[log.target.place]
    can_stop = link_type != "PIPE" and not log.target.drives
    dropped = dropped & ~(stopped & (can_stop or stopped.mean() >= _OFTEN))
    return dropped, stopped, bool((can_stop and stopped.any()) or link_type == "FCV")


def _of_heads(log: Log, layout: Layout, dropped: Mask, values: Floats) -> tuple[Mask, Mask, bool]:
    """As `_of_flows`, for pressures, heads and levels."""
    node, felt = log.target.place, values - log.target.datum
    if log.kind == "head" and not layout.is_reservoir[node]:
        felt = felt - layout.elevation[node]
    dropped = dropped | (felt < _VACUUM) | (felt > _BEYOND_ANY_MAIN)
    if layout.is_junction[node]:
        none = np.abs(felt) < _NO_PRESSURE  # a logger that is off its hydrant reads the air
        dropped |= none & (none.all() or np.quantile(felt, 0.9) > _WORKING_PRESSURE)
    kept = values[~dropped]
    full_or_empty = np.isin(values, (kept.max(initial=-np.inf), kept.min(initial=np.inf)))
    is_held = layout.is_reservoir[node] or valve_holding(node, layout) is not None
    return dropped, full_or_empty & layout.is_tank[node], bool(is_held)


def summarise(found: Logs) -> LogSummary:
    logs = found.loggers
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
        if len(rows) >= FEWEST:
            stretches += _gaps(log.name, rows["time"], max(first, 0), last)
    start = found.timeline.start if found.timeline else None
    return LogSummary(start, tuple(loggers), tuple(sorted(stretches, key=lambda s: s.begins)))


def _gaps(name: str, times: Floats, first: float, last: float) -> Iterator[Stretch]:
    """Where a logger with a steady rate has no readings, between the first time and the last."""
    if step := usual_step(times):
        edges = np.concatenate([[first - step], np.unique(times[times >= first]), [last + step]])
        for j in np.flatnonzero(np.diff(edges) >= 1.9 * step).tolist():
            begins = float(edges[j] + step)
            yield Stretch(name, "gap", begins, max(float(edges[j + 1] - step), begins), 0)


def about_faults(summary: LogSummary) -> Iterator[FitWarning]:
    alive = {s.name for s in summary.stretches if s.reason in ("off", "boundary_gap", "early")}
    if dead := [each for each in summary.loggers if not each.used and each.name not in alive]:
        message = (
            f"No usable readings from {some([logger.name for logger in dead], 10)}: they are "
            "missing, never change, or show no pressure or an impossible one. Check each logger "
            "and its unit."
        )
        if any(logger.drives for logger in dead):
            message += " The model's own boundaries stand in."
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
