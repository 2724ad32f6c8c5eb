"""Roughness over time, from the fits of one pipe's periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from calib.data.columns.times import DAY
from calib.data.columns.vocabulary import recognise
from calib.data.measurements import Measurements
from calib.fitting.fleet.batches import Summary
from calib.fitting.fleet.jumps import Series, find_jumps
from calib.inference.regression import regress
from calib.laws.law import Floats

_LEAST_JUMP = 0.25  # of the median roughness; a smaller step may be a season or a new instrument
_DATE = r"(19|20)\d\d(-\d\d(-\d\d( .*)?)?)?"


@dataclass(frozen=True)
class Trend:
    """A straight line through one pipe's roughness in three or more periods.

    `slope` and its 95% `interval` are in the parameter's `unit` per year. `years`, `values` and
    `limits` are each period's date, estimate and repeatability, and `band` is the line's 95% band.
    `jumps` has the date of each period that follows a sudden change. The line steps there.
    """

    pipe: str
    parameter: str
    unit: str
    slope: float
    interval: tuple[float, float]
    years: tuple[float, ...]
    values: tuple[float, ...]
    limits: tuple[tuple[float, float], ...]
    band: tuple[tuple[float, float], ...]
    jumps: tuple[float, ...] = ()


def find_trends(
    data: Measurements, by: Sequence[str], fitted: Mapping[tuple[str, ...], Summary]
) -> list[Trend]:
    """A trend for each pipe, if one of the labels stands for periods."""
    labels = pd.DataFrame(list(fitted))
    dated = [i for i in labels if not _is_pipe(by[i]) and labels[i].str.fullmatch(_DATE).all()]
    period = dated[-1] if dated else len(by) - 1
    if _is_pipe(by[period]) or not (dated or "time" in data):
        return []
    years = _years(data.table["time"]) if "time" in data else np.full(len(data), np.nan)
    named = (
        _years(pd.to_datetime(labels[period], errors="coerce", format="mixed")) if dated else None
    )
    pipes: dict[str, list[tuple[Floats, Summary]]] = {}
    for place, (key, summary) in enumerate(fitted.items()):
        times = years[summary.used]
        if np.isnan(times).all() and named is not None:
            times = named[place, None]
        if (times := times[np.isfinite(times)]).size:
            name = " / ".join(key[:period] + key[period + 1 :])
            pipes.setdefault(name, []).append((times, summary))
    trends = (_trend(name, sorted(p, key=lambda x: x[0].min())) for name, p in pipes.items())
    return [trend for trend in trends if trend]


def _years(dates: pd.Series) -> Floats:
    elapsed = (dates - pd.Timestamp(1970, 1, 1)).dt.total_seconds().to_numpy()
    return np.asarray(1970 + elapsed / (365.2425 * DAY))


def _is_pipe(column: str) -> bool:
    return recognise(column) == ("series", "")


def _trend(pipe: str, periods: list[tuple[Floats, Summary]]) -> Trend | None:
    first, bores = periods[0][1], {summary.size for _, summary in periods}
    overlap = any(a[0].max() >= b[0].min() for a, b in pairwise(periods))
    if first.roughness is None or len(bores) > 1 or overlap:  # then these are different pipes
        return None
    name, rows = first.roughness[0], []
    for times, summary in periods:
        estimate = summary.estimates[name]
        low, high = estimate.repeatability
        if estimate.status != "unidentified" and summary.roughness:
            ends = (low, high) if low is not None and high is not None else [estimate.value] * 2
            # A calibration error moves all periods alike, so only the error by row counts.
            rows.append((times.mean(), estimate.value, summary.roughness[1], *ends))
    if len(rows) < 3:
        return None
    years, values, errors, lows, highs = np.array(rows, float).T
    # Each spell between sudden changes, such as cleanings, has a level of its own.
    starts = np.empty(0, np.intp)
    if (errors > 0).all():
        starts = find_jumps(Series(years, values, errors), _LEAST_JUMP * np.median(values), 1.0)
    steps = np.arange(len(years))[:, None] >= starts
    design = np.column_stack([np.ones(len(years)), years - years.mean(), steps])
    line = regress(design, values, _weights(design, values, errors))
    (low, high), fitted = line.intervals[1], design @ line.coefficients
    spread = line.half_widths(design)
    return Trend(
        pipe,
        name,
        first.estimates[name].unit,
        float(line.coefficients[1]),
        (float(low), float(high)),
        tuple(years.tolist()),
        tuple(values.tolist()),
        tuple(zip(lows.tolist(), highs.tolist(), strict=True)),
        tuple(zip((fitted - spread).tolist(), (fitted + spread).tolist(), strict=True)),
        tuple(years[starts].tolist()),
    )


def _weights(design: Floats, values: Floats, errors: Floats) -> Floats:
    """By each period's own error, plus what the periods scatter beyond it."""
    if not (errors > 0).all():
        return np.ones(len(values))
    beyond = max(
        np.linalg.lstsq(design, values)[1].sum() / (len(values) - design.shape[1])
        - np.mean(errors**2),
        0,
    )
    return np.asarray(1 / (errors**2 + beyond))
