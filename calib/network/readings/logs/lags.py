"""Loggers whose clocks are out by whole hours, which shows only against the model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calib.data.columns.times import HOUR
from calib.laws.law import Floats
from calib.network.model.layout import some
from calib.predict import FitWarning

_FEWEST_HOURS = 16  # of readings, in which a shift of the daily cycle can be told
_LEAST_CORRELATION = 0.8  # with the model, once shifted
_LEFT_OVER = 0.35  # the share of the misfit in shape that the shift may leave


@dataclass(frozen=True)
class Lag:
    """A logger's clock is `hours` ahead: throughout, or from `since` seconds after hour 0."""

    hours: int
    since: float | None = None


def about_clocks(readings: pd.DataFrame) -> Iterator[FitWarning]:
    """From a table with each reading's `name`, `case`, `time`, `value`, and the model's `after`."""
    lags: dict[int, dict[str, Lag]] = {}
    plain = readings[readings["case"] == ""].groupby(["name", "quantity"], sort=False)
    for (name, _), part in plain:
        series = part.drop_duplicates("time").sort_values("time")[["time", "value", "after"]]
        if lag := find_lag(*series.to_numpy(float).T):
            lags.setdefault(lag.hours, {})[str(name)] = lag
    for hours, found in lags.items():
        way = f"{abs(hours)} h {'earlier' if hours > 0 else 'later'}"
        starts = [lag.since for lag in found.values() if lag.since is not None]
        if len(starts) > len(found) / 2:
            way += f" from about {np.median(starts) / HOUR:.0f} h on"
            advice = (
                "Either the demands came at other hours, or a clock was changed then. For summer "
                "time, add --timezone."
            )
        elif len(found) > plain.ngroups / 2:
            advice = (
                "Check --start, the time zone, and the hour at which the model's patterns begin."
            )
        else:
            advice = f'If a clock is wrong, put "{hours} h" in the sensors\' file, under "clock".'
        yield FitWarning(
            "logger_clock",
            f"The readings of {some(list(found))} follow the model far better if taken {way}. "
            + advice,
        )


def find_lag(times: Floats, logged: Floats, modelled: Floats) -> Lag | None:
    """Only shapes are compared, since a fit bends the size of the swings to a bad clock."""
    if len(times) < _FEWEST_HOURS or np.ptp(times) < _FEWEST_HOURS * HOUR:
        return None
    if min(np.ptp(logged), np.ptp(modelled)) < 1e-6:
        return None
    logged, modelled = ((x - x.mean()) / x.std() for x in (logged, modelled))
    plain, best = (logged - modelled) ** 2, None
    least = _LEFT_OVER
    for hours in (*range(-12, 0), *range(1, 12)):
        moved = np.interp(times - hours * HOUR, times, modelled, left=np.nan, right=np.nan)
        known = np.flatnonzero(np.isfinite(moved))
        if len(known) < _FEWEST_HOURS:
            continue
        old, new = plain[known], (logged - moved)[known] ** 2
        # Summer time may also begin part of the way through: at the place that suits best.
        first = int(np.argmin(np.cumsum(old - new))) if abs(hours) == 1 else 0
        first *= bool(times[known[first]] - times[0] > _FEWEST_HOURS * HOUR / 2)
        if times[known[-1]] - times[known[first]] < _FEWEST_HOURS * HOUR or not old[first:].any():
            continue
        left = new[first:].sum() / old[first:].sum()
        if left < least and 1 - new[first:].mean() / 2 > _LEAST_CORRELATION:
            least, best = left, Lag(hours, float(times[known[first]]) if first else None)
    return best
