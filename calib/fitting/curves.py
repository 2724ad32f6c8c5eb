"""A calibration as points, curves and bands, ready to draw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from calib.data.measurements import GROUP
from calib.fitting.calibrate import Calibration
from calib.fitting.model.model import Conditions, Model
from calib.fitting.shapes.average import WALL, average_fit, drifts, with_wall, with_zeros
from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.covariance import TAILS
from calib.inference.hypothesis import region_edge
from calib.inference.solver import is_too_wide
from calib.laws import colebrook
from calib.laws.averaged import AUTO, drift_factor
from calib.laws.law import TURBULENT_FROM
from calib.predict.display import amount, correlated_names
from calib.predict.scatter import reading_interval

_MOST_POINTS, _MOST_SERIES = 3000, 8

_OUTLOOK_REACH = 4.0  # times the highest Re
_OUTLOOK_POINTS = 500
_MOST_REGIONS = 6


@dataclass(frozen=True)
class Series:
    """One pipe's points and its fitted curve over `grid`.

    `band` is the curve's 95% interval and `scatter_band` that of a new reading. `reference` is
    the curve at other coefficients. Residuals are in per cent, and `rows` are data rows.
    Where a fit has an error model, `y` is less the zero, and `error` is the standard deviation of
    each reading, in per cent of the curve.
    """

    label: str
    rows: Indices
    x: Floats
    y: Floats
    residual: Floats
    outlier: Mask
    grid: Floats
    curve: Floats
    band: Floats | None
    scatter_band: Floats | None
    reference: Floats | None
    error: Floats | None = None


@dataclass(frozen=True)
class Chart:
    """λ against "reynolds" or "diameter", or head loss against "flow". `unfitted` is (x, y)."""

    axis: str
    series: list[Series]
    unfitted: tuple[Floats, Floats]
    unfitted_rows: Indices
    is_fitting: bool = False


def chart(
    calibration: Calibration, reference: Mapping[str, float] | None = None, as_head: bool = False
) -> Chart:
    """A long log is thinned, and of many series a few are kept."""
    fitted, analysis, data = calibration.fitted, calibration.analysis, calibration.data
    model, measured = fitted.readings.model, fitted.readings.friction[0]
    at, used = model.points, data.is_usable
    axis = "flow" if as_head else "reynolds" if "reynolds" in data else "diameter"
    outlier, numbers = calibration.outliers[used], data.table["row"].to_numpy()[used]
    residual = 100 * fitted.readings.log_ratios[0]
    if fitted.repeats is None and fitted.levels is None:
        # On the scale of the fit, where a loss under zero has a residual too.
        residual = 100 * model.residuals(analysis.theta) / model.root_weight
    residual = np.where(np.isnan(residual), -100, residual)
    uncertainty, fitted_errors = calibration.record.uncertainty, fitted.fitted_errors
    errors = 100 * np.sqrt(fitted.per_reading(fitted.new_variance)[0])
    has_errors = np.isfinite(errors).all() and ("head_loss" in data or fitted_errors is not None)

    def place(points: Conditions, friction: Floats) -> tuple[Floats, Floats]:
        scale = np.abs(points.head_per_friction) if as_head else 1.0
        return np.abs(getattr(points, axis)), friction * scale

    series = []
    for label, rows in _split(calibration, axis):
        along = model.take(rows).on(_grid(model.take(rows), axis))
        centre = along.predict(analysis.theta)
        grid, curve = place(along.points, np.exp(centre))
        band = scatter_band = other = None
        if analysis.draws is not None:
            reach = np.nanquantile(drawn_curves(calibration, along), TAILS, axis=0) - centre
            reach = np.array([np.minimum(reach[0], 0), np.maximum(reach[1], 0)])
            band = curve * np.exp(reach)
            if uncertainty and (margin := uncertainty.scatter_margin):
                shape, reynolds = uncertainty.scatter_shape, along.points.reynolds
                ends = reading_interval(np.exp(centre), reach, margin, shape, reynolds)
                scatter_band = place(along.points, ends)[1]
        if reference:
            published = replace(along, tie=None).with_values(reference)
            other = place(along.points, np.exp(published.predict(np.empty(0))))[1]
        rows = np.union1d(
            rows[at.take(rows).subsample_rows(_MOST_POINTS)], rows[outlier[rows]][:100]
        )
        x, y = place(at.take(rows), measured[rows])
        series.append(
            Series(
                label,
                numbers[rows],
                x,
                y,
                residual[rows],
                outlier[rows],
                grid,
                curve,
                band,
                scatter_band,
                other,
                errors[rows] if has_errors else None,
            )
        )
    other_rows = data.take(np.flatnonzero(~used)[:_MOST_POINTS])
    x, y = np.abs(other_rows[axis]), other_rows["head_loss" if as_head else "friction_factor"]
    sound = (x > 0) & (other_rows["friction_factor"] > 0) & np.isfinite(x + y)
    numbers = other_rows.table["row"].to_numpy()[sound]
    return Chart(axis, series, (x[sound], np.abs(y[sound])), numbers, data.fitting)


def _split(calibration: Calibration, axis: str) -> list[tuple[str, Indices]]:
    at, table = calibration.fitted.readings.model.points, calibration.data.usable().table
    if "series" in table and axis != "diameter":
        labels = table["series"]
    elif GROUP in table:
        labels = table[GROUP]
    elif axis != "diameter" and np.ptp(at.size) > 0 and "diameter" in table:
        labels = table["diameter"].map(partial(amount, "diameter"))
    else:
        return [("", np.arange(len(at)))]
    codes, names = pd.factorize(labels)
    by_size = np.argsort(at.size[np.unique(codes, return_index=True)[1]], kind="stable")
    shown = by_size[np.unique(np.linspace(0, len(names) - 1, _MOST_SERIES).round().astype(int))]
    return [(str(names[code]), np.flatnonzero(codes == code)) for code in shown]


def _grid(model: Model, axis: str) -> Conditions:
    """A smooth run of points across the model's."""
    at = model.points
    if axis == "diameter":
        diameters = np.geomspace(at.diameter.min() / 1.1, at.diameter.max() * 1.1, 80)
        first = at.take(np.zeros(len(diameters), int))
        return replace(first, diameter=diameters, size=first.size * diameters / first.diameter)
    row = int(np.argsort(at.reynolds)[len(at) // 2])
    reach = at.reynolds if axis == "reynolds" else at.reynolds[row] * np.abs(at.flow / at.flow[row])
    return at.moved(
        row, np.geomspace(max(reach.min() / 1.05, model.least_reynolds), reach.max() * 1.05, 150)
    )


def moody_lines(low: float, high: float) -> tuple[Floats, dict[float, Floats]]:
    """Re, and Colebrook's λ along it for each k_e/D of a Moody chart."""
    reynolds = np.geomspace(max(low, TURBULENT_FROM), high, 120)
    roughness = (0.0, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05)
    return reynolds, {value: colebrook(reynolds, value) for value in roughness}


def profile_traces(calibration: Calibration) -> dict[str, tuple[Floats, Floats]]:
    """For some free parameters, the values and the root of the rise in cost; an end has 1."""
    profile, traces = calibration.analysis.profile, {}
    if profile and calibration.analysis.draws is not None and not is_too_wide(calibration.model):
        for name in correlated_names(calibration.model.names):
            values, roots = profile.trace(j := calibration.model.names.index(name))
            if np.ptp(profile.ends[j]) > 0:
                traces[name] = values, np.abs(roots)
    return traces


def joint_regions(calibration: Calibration) -> dict[tuple[str, str], Floats]:
    """Return the edge of the joint 95% region of each of the most correlated pairs."""
    model, analysis = calibration.model, calibration.analysis
    names, matrix = calibration.fit._correlations()
    if model.prior or analysis.interval in ("averaged", "bayes"):  # their regions have a prior
        return {}
    shown = [name for name in correlated_names(names) if name in model.names]
    pairs = sorted(
        combinations(shown, 2), key=lambda pair: -abs(matrix[tuple(map(names.index, pair))])
    )
    if model.index:  # those that groups share come first
        pairs = list(combinations(shown, 2))
    return {
        pair: region_edge(
            model, analysis.theta, analysis.noise, np.array([*map(model.names.index, pair)])
        )
        for pair in pairs[: 1 if is_too_wide(model) else _MOST_REGIONS]
    }


@dataclass(frozen=True)
class Outlook:
    """λ against Re for the pipe that reached the highest flow, as its rig would report it.

    `points` is the measured (Re, λ), less the gauges' zero. `band` is the 95% interval of
    `averaged`, and `colebrook` is the fit's own curve where that is its law.
    """

    points: tuple[Floats, Floats]
    reynolds: Floats
    averaged: Floats
    band: Floats
    colebrook: Floats | None


def outlook(calibration: Calibration) -> Outlook | None:
    """None unless the fit is of `auto`, or was checked against it."""
    model, analysis = calibration.model, calibration.analysis
    is_auto, at = model.law.name == AUTO.name, model.points
    if analysis.draws is None or not (is_auto or calibration.record.shape):
        return None
    top = int(np.argmax(at.reynolds))
    turbulent = model.true_flow(model.values(analysis.theta))[0] >= TURBULENT_FROM
    rows = np.union1d(np.flatnonzero(np.isclose(at.size, at.size[top]) & turbulent), [top])
    rows = rows[at.take(rows).subsample_rows(_OUTLOOK_POINTS)]
    reynolds = np.geomspace(at.reynolds[rows].min(), _OUTLOOK_REACH * at.reynolds[top], 120)
    along = model.on(at.moved(top, reynolds))
    own = np.exp(along.predict(analysis.theta))
    fitted = calibration.fitted
    if is_auto:
        centre, drawn = own, drawn_curves(calibration, along)
    else:
        average = average_fit(fitted)
        fitted = with_zeros(fitted, average)
        centre = np.exp(with_wall(along, analysis.theta, average.values).predict(np.empty(0)))
        drawn = _predict_walls(along, analysis.theta, average.draws)
    measured = fitted.fitted_errors.friction[0] if fitted.fitted_errors else np.exp(model.observed)
    span = float(reynolds[0]), float(at.reynolds[top])
    drawn = np.exp(drawn) * drift_factor(reynolds, drifts()[:, None], span)
    points = at.reynolds[rows], measured[rows]
    return Outlook(
        points, reynolds, centre, np.quantile(drawn, TAILS, axis=0), None if is_auto else own
    )


def drawn_curves(calibration: Calibration, along: Model) -> Floats:
    """Return ln λ along a model's points, for each draw without the calibration errors."""
    analysis, uncertainty = calibration.analysis, calibration.record.uncertainty
    draws = analysis.draws if analysis.repeatability.draws is None else analysis.repeatability.draws
    assert draws is not None
    if along.law.name == AUTO.name or not (uncertainty and uncertainty.shapes):
        return along.predict(draws)
    walls = average_fit(calibration.fitted).draws
    return _predict_walls(along, analysis.theta, {name: walls[name] for name in WALL})


def _predict_walls(model: Model, theta: Floats, draws: dict[str, Floats]) -> Floats:
    columns = {name: drawn[:, None] for name, drawn in draws.items()}
    return with_wall(model, theta, columns).predict(np.empty(0))
