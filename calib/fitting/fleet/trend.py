"""Fit the trend of a pipe's roughness over time, from the separate fits of its periods.

The trend is a weighted linear regression of the periods' estimates on their dates, with a step at
each sudden change.
"""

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

# A jump must be this share of the median roughness. A smaller step may be due to a season or a new
# instrument.
_LEAST_JUMP = 0.25
_DATE = r"(19|20)\d\d(-\d\d(-\d\d( .*)?)?)?"
# A line needs this many periods to leave a residual for its interval.
_FEWEST_PERIODS = 3


@dataclass(frozen=True)
class Trend:
    """A straight line through one pipe's roughness in three or more periods.

    Attributes:
        pipe: The pipe's name, or "" if the groups are only periods.
        parameter: The name of the roughness, such as "k_e".
        unit: The unit of the roughness.
        slope: The rate of change, in that unit per year.
        interval: The 95% interval of the slope.
        years: Each period's mean date, as a year with a fraction.
        values: Each period's estimate of the roughness.
        limits: Each period's repeatability, which is its 95% interval without calibration errors.
        band: The 95% interval of the line at each period.
        jumps: The date of each period that follows a sudden change. The line has a step there.

    Examples:
        The file was generated with a growth of 0.05 mm a year in the pipe North.

        >>> import calib
        >>> rig = {"length": 850, "temperature": 283}
        >>> trend = calib.fit_by("examples/survey.csv", ["Pipe", "year"], **rig).trends[0]
        >>> print(f"{trend.pipe}: {1000 * trend.slope:.2f} mm a year")
        North: 0.05 mm a year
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
    """Fit a trend for each pipe, if one of the columns that define the groups stands for periods.

    Args:
        data: The measurements of the whole fleet.
        by: The columns that define the groups.
        fitted: The summary of each fitted group, by its labels.

    Returns:
        The trend of each pipe that has a roughness in at least three periods.
    """
    labels = pd.DataFrame(list(fitted))
    date_columns = [
        i for i in labels if not _is_pipe(by[i]) and labels[i].str.fullmatch(_DATE).all()
    ]
    period_column = date_columns[-1] if date_columns else len(by) - 1
    if _is_pipe(by[period_column]) or not (date_columns or "time" in data):
        return []
    years = _years(data.table["time"]) if "time" in data else np.full(len(data), np.nan)
    label_years = (
        _years(pd.to_datetime(labels[period_column], errors="coerce", format="mixed"))
        if date_columns
        else None
    )
    pipes: dict[str, list[tuple[Floats, Summary]]] = {}
    for position, (key, summary) in enumerate(fitted.items()):
        times = years[summary.used]
        if np.isnan(times).all() and label_years is not None:
            times = label_years[position, None]
        if (times := times[np.isfinite(times)]).size:
            name = " / ".join(key[:period_column] + key[period_column + 1 :])
            pipes.setdefault(name, []).append((times, summary))
    trends = (_trend(name, sorted(p, key=lambda x: x[0].min())) for name, p in pipes.items())
    return [trend for trend in trends if trend]


def _years(dates: pd.Series) -> Floats:
    """Convert dates to years with a fraction, such as 2021.5."""
    elapsed = (dates - pd.Timestamp(1970, 1, 1)).dt.total_seconds().to_numpy()
    return np.asarray(1970 + elapsed / (365.2425 * DAY))


def _is_pipe(column: str) -> bool:
    """Return whether a column's name is recognised as that of a pipe or a series."""
    return recognise(column) == ("series", "")


def _trend(pipe: str, periods: list[tuple[Floats, Summary]]) -> Trend | None:
    """Fit the trend of one pipe.

    Args:
        pipe: The pipe's name.
        periods: For each period in order, the dates of its rows in years, and its summary.

    Returns:
        The trend, or None if the periods are too few, have no roughness, or are not of one pipe.
    """
    first, bores = periods[0][1], {summary.size for _, summary in periods}
    overlap = any(a[0].max() >= b[0].min() for a, b in pairwise(periods))
    # Groups that differ in their bore, or overlap in time, are different pipes.
    if first.roughness is None or len(bores) > 1 or overlap:
        return None
    name, rows = first.roughness[0], []
    for times, summary in periods:
        estimate = summary.estimates[name]
        low, high = estimate.repeatability
        if estimate.status != "unidentified" and summary.roughness:
            ends = (low, high) if low is not None and high is not None else [estimate.value] * 2
            # A calibration error moves all the periods alike, so only the standard error from the
            # rows' scatter counts.
            rows.append((times.mean(), estimate.value, summary.roughness[1], *ends))
    if len(rows) < _FEWEST_PERIODS:
        return None
    years, values, errors, lows, highs = np.array(rows, float).T
    # Each spell between sudden changes, such as cleanings, has a separate intercept.
    starts = np.empty(0, np.intp)
    if (errors > 0).all():
        starts = find_jumps(Series(years, values, errors), _LEAST_JUMP * np.median(values), 1.0)
    steps = np.arange(len(years))[:, None] >= starts
    design = np.column_stack([np.ones(len(years)), years - years.mean(), steps])
    regression = regress(design, values, _weights(design, values, errors))
    (low, high), fitted = regression.intervals[1], design @ regression.coefficients
    half_widths = regression.half_widths(design)
    return Trend(
        pipe,
        name,
        first.estimates[name].unit,
        float(regression.coefficients[1]),
        (float(low), float(high)),
        tuple(years.tolist()),
        tuple(values.tolist()),
        tuple(zip(lows.tolist(), highs.tolist(), strict=True)),
        tuple(zip((fitted - half_widths).tolist(), (fitted + half_widths).tolist(), strict=True)),
        tuple(years[starts].tolist()),
    )


def _weights(design: Floats, values: Floats, errors: Floats) -> Floats:
    """Weight each period by the inverse of its variance plus the variance between the periods."""
    if not (errors > 0).all():
        return np.ones(len(values))
    between_variance = max(
        np.linalg.lstsq(design, values)[1].sum() / (len(values) - design.shape[1])
        - np.mean(errors**2),
        0,
    )
    return np.asarray(1 / (errors**2 + between_variance))
