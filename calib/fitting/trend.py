"""Roughness over time, from the fits of one pipe's periods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from statsmodels.regression.linear_model import WLS

from calib.data.vocabulary import recognise
from calib.fitting.calibrate import Calibration
from calib.fitting.noise import student
from calib.laws.law import Floats

_DATE = r"(19|20)\d\d(-\d\d(-\d\d( .*)?)?)?"


@dataclass(frozen=True)
class Trend:
    """A straight line through one pipe's roughness in three or more periods.

    `slope` and its 95% `interval` are in the parameter's `unit` per year. `years`, `values` and
    `limits` are each period's date, estimate and interval, and `band` is the line's 95% band.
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


def find_trends(by: Sequence[str], fitted: Mapping[tuple[str, ...], Calibration]) -> list[Trend]:
    """A trend for each pipe, if one of the labels stands for periods."""
    labels = pd.DataFrame(list(fitted))
    dated = [i for i in labels if labels[i].str.fullmatch(_DATE).all() and not _is_pipe(by[i])]
    period = dated[-1] if dated else len(by) - 1
    if _is_pipe(by[period]):
        return []
    pipes: dict[str, list[tuple[pd.Series, Calibration]]] = {}
    for key, calibration in fitted.items():
        table = calibration.data.usable().table
        times = table["time"].dropna() if "time" in table else pd.Series()
        if times.empty and dated:
            times = pd.Series([pd.to_datetime(key[period], errors="coerce")]).dropna()
        if not times.empty:
            name = " / ".join(key[:period] + key[period + 1 :])
            pipes.setdefault(name, []).append((times, calibration))
    trends = (_trend(name, sorted(p, key=lambda x: x[0].min())) for name, p in pipes.items())
    return [trend for trend in trends if trend]


def _is_pipe(column: str) -> bool:
    return recognise(column) == ("series", "")


def _trend(pipe: str, periods: list[tuple[pd.Series, Calibration]]) -> Trend | None:
    model = periods[0][1].model
    name = next((free.name for free in model.free if free.is_roughness), None)
    bores = {float(calibration.model.points.size[0]) for _, calibration in periods}
    overlap = any(a[0].max() >= b[0].min() for a, b in pairwise(periods))
    if name is None or len(bores) > 1 or overlap:  # then these are different pipes
        return None
    rows = []
    for times, calibration in periods:
        estimate, when = calibration.fit.parameters[name], times.mean()
        low, high = estimate.interval
        if estimate.status != "unidentified":
            year = 1970 + (when - pd.Timestamp(1970, 1, 1)) / pd.Timedelta(days=365.2425)
            # A shared error moves all periods alike, so a period's own error is the one by row.
            own = calibration.fit.to_dict()["parameters"][name].get("stderr_by_row", 0.0)
            known = low is not None and high is not None
            rows.append(
                (year, estimate.value, own, *((low, high) if known else [estimate.value] * 2))
            )
    if len(rows) < 3:
        return None
    years, values, errors, lows, highs = np.array(rows, float).T
    design = np.column_stack([np.ones(len(years)), years - years.mean()])
    line = WLS(values, design, weights=_weights(design, values, errors)).fit()
    spread = student(len(years) - 2) * np.sqrt((design @ line.cov_params() * design).sum(axis=1))
    low, high = line.conf_int()[1]
    return Trend(
        pipe,
        name,
        model.units[name],
        float(line.params[1]),
        (float(low), float(high)),
        tuple(years.tolist()),
        tuple(values.tolist()),
        tuple(zip(lows.tolist(), highs.tolist(), strict=True)),
        tuple(
            zip(
                (line.fittedvalues - spread).tolist(),
                (line.fittedvalues + spread).tolist(),
                strict=True,
            )
        ),
    )


def _weights(design: Floats, values: Floats, errors: Floats) -> Floats:
    """By each period's own error, plus what the periods scatter beyond it."""
    if not (errors > 0).all():
        return np.ones(len(values))
    beyond = max(WLS(values, design).fit().scale - np.mean(errors**2), 0)
    return np.asarray(1 / (errors**2 + beyond))
