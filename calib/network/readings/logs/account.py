"""An account of the logs: each logger, each stretch that is lost, and the warnings of them."""

from collections.abc import Iterator

import numpy as np

from calib.data.logs.faults import runs
from calib.laws.law import Floats
from calib.network.model.layout import some
from calib.network.readings.logs.screening import FEWEST
from calib.network.readings.logs.series import Logs
from calib.network.readings.logs.steps import usual_step
from calib.network.readings.summary import Logger, LogSummary, Stretch
from calib.predict import FitWarning

_KEEP = "Left out, unless you add --keep-suspect."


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
        yield FitWarning(
            "dead_logger",
            f"No usable readings from {some([logger.name for logger in dead], 10)}: they are "
            "missing, never change, or show no pressure or an impossible one. Check each logger "
            "and its unit. A logger that is merely steady is kept with --keep-suspect."
            + " The model's own boundaries stand in."
            * any(logger.drives for logger in dead),
        )
    for code, reason, words in (
        ("frozen_logger", "frozen", "Frozen at one value"),
        ("logger_dropout", "dropout", "Dropped to zero or to an impossible value"),
    ):
        if described := summary.describe(reason):
            yield FitWarning(code, f"{words}: {described}. {_KEEP}")
    if described := summary.describe("repeated"):
        message = f"Two different values for one time: {described}. Both are left out."
        yield FitWarning("repeated_times", message)
