"""Compute the points, curves and bands with which a fit is plotted."""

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
from calib.inference.solver import is_too_large_to_profile
from calib.laws import colebrook
from calib.laws.averaged import AUTO, drift_factor
from calib.laws.law import TURBULENT_FROM
from calib.predict.display import amount, correlated_names
from calib.predict.scatter import reading_interval

# A chart shows about this many points of a series at most, and this many series.
_MOST_POINTS, _MOST_SERIES = 3000, 8

# The outlook extends to this multiple of the highest measured Re.
_OUTLOOK_REACH = 4.0
# The outlook shows at most this many readings.
_OUTLOOK_POINTS = 500
# Joint confidence regions are drawn for at most this many pairs of parameters.
_MOST_REGIONS = 6


@dataclass(frozen=True)
class Series:
    """One pipe's readings and its fitted curve, in the coordinates of a `Chart`.

    Attributes:
        label: The name of the series, or "" if the chart has only one.
        rows: The numbers of the data rows that are shown.
        x: Each reading's abscissa.
        y: Each reading's λ or head loss (m), minus any zero offset that the error model found.
        residual: Each reading's residual, in per cent.
        outlier: A mask of the readings that are outliers.
        grid: The abscissae of the curve.
        curve: The fitted curve on that grid.
        band: The curve's 95% interval without the calibration errors, as (2, grid points). It is
            None if the fit has no draws.
        scatter_band: The 95% prediction interval of a new reading, with the same shape, if known.
        reference: The curve at other coefficients, if any were given.
        error: Each reading's standard deviation, in per cent of the curve, if known.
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
    """A fit as λ against Re or the diameter, or as the head loss against the flow.

    Attributes:
        axis: The abscissa, which is "reynolds", "diameter" or "flow".
        series: The readings and the curve of each pipe that is shown.
        unfitted: The x and the y of the rows that were left out of the fit.
        unfitted_rows: The numbers of those data rows.
        is_fitting: Whether the fit is of a fitting, whose loss coefficient K then stands in for λ.
    """

    axis: str
    series: list[Series]
    unfitted: tuple[Floats, Floats]
    unfitted_rows: Indices
    is_fitting: bool = False


def chart(
    calibration: Calibration, reference: Mapping[str, float] | None = None, as_head: bool = False
) -> Chart:
    """Compute the chart of a fit. A long log is thinned, and only a few of many series are shown.

    Args:
        calibration: The completed fit.
        reference: Other values of the parameters, such as the published ones, to draw as a second
            curve.
        as_head: Whether to show the head loss against the flow, in place of λ.

    Returns:
        The readings, curves and bands.
    """
    fitted, analysis, data = calibration.fitted, calibration.analysis, calibration.data
    model, measured = fitted.readings.model, fitted.readings.friction[0]
    conditions, used = model.points, data.is_usable
    axis = "flow" if as_head else "reynolds" if "reynolds" in data else "diameter"
    outlier, numbers = calibration.outliers[used], data.table["row"].to_numpy()[used]
    residual = 100 * fitted.readings.log_ratios[0]
    if fitted.repeats is None and fitted.levels is None:
        # These residuals are on the scale of the fit, where a negative loss has a residual too.
        residual = 100 * model.residuals(analysis.theta) / model.root_weight
    residual = np.where(np.isnan(residual), -100, residual)
    uncertainty, fitted_errors = calibration.record.uncertainty, fitted.fitted_errors
    errors = 100 * np.sqrt(fitted.per_reading(fitted.new_variance)[0])
    has_errors = np.isfinite(errors).all() and ("head_loss" in data or fitted_errors is not None)

    def coordinates(points: Conditions, friction: Floats) -> tuple[Floats, Floats]:
        """Return the chart's x and y for values of λ at some conditions."""
        scale = np.abs(points.head_per_friction) if as_head else 1.0
        return np.abs(getattr(points, axis)), friction * scale

    series = []
    for label, rows in _split(calibration, axis):
        grid_model = model.take(rows).on(_grid(model.take(rows), axis))
        centre = grid_model.predict(analysis.theta)
        grid, curve = coordinates(grid_model.points, np.exp(centre))
        band = scatter_band = reference_curve = None
        if analysis.draws is not None:
            drawn = drawn_curves(calibration, grid_model)
            # `nanquantile` is far slower, since it takes the points one at a time.
            quantile = np.nanquantile if np.isnan(drawn).any() else np.quantile
            log_band = quantile(drawn, TAILS, axis=0) - centre
            log_band = np.array([np.minimum(log_band[0], 0), np.maximum(log_band[1], 0)])
            band = curve * np.exp(log_band)
            if uncertainty and (margin := uncertainty.scatter_margin):
                shape, reynolds = uncertainty.scatter_shape, grid_model.points.reynolds
                ends = reading_interval(np.exp(centre), log_band, margin, shape, reynolds)
                scatter_band = coordinates(grid_model.points, ends)[1]
        if reference:
            published = replace(grid_model, tie=None).with_values(reference)
            reference_curve = coordinates(
                grid_model.points, np.exp(published.predict(np.empty(0)))
            )[1]
        rows = np.union1d(
            rows[conditions.take(rows).subsample_rows(_MOST_POINTS)], rows[outlier[rows]][:100]
        )
        x, y = coordinates(conditions.take(rows), measured[rows])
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
                reference_curve,
                errors[rows] if has_errors else None,
            )
        )
    other_rows = data.take(np.flatnonzero(~used)[:_MOST_POINTS])
    x, y = np.abs(other_rows[axis]), other_rows["head_loss" if as_head else "friction_factor"]
    is_drawable = (x > 0) & (other_rows["friction_factor"] > 0) & np.isfinite(x + y)
    numbers = other_rows.table["row"].to_numpy()[is_drawable]
    return Chart(axis, series, (x[is_drawable], np.abs(y[is_drawable])), numbers, data.fitting)


def _split(calibration: Calibration, axis: str) -> list[tuple[str, Indices]]:
    """Return the label and the rows' positions of each series that the chart shows."""
    points, table = calibration.fitted.readings.model.points, calibration.data.usable().table
    if "series" in table and axis != "diameter":
        labels = table["series"]
    elif GROUP in table:
        labels = table[GROUP]
    elif axis != "diameter" and np.ptp(points.size) > 0 and "diameter" in table:
        labels = table["diameter"].map(partial(amount, "diameter"))
    else:
        return [("", np.arange(len(points)))]
    codes, names = pd.factorize(labels)
    by_size = np.argsort(points.size[np.unique(codes, return_index=True)[1]], kind="stable")
    shown = by_size[np.unique(np.linspace(0, len(names) - 1, _MOST_SERIES).round().astype(int))]
    return [(str(names[code]), np.flatnonzero(codes == code)) for code in shown]


def _grid(model: Model, axis: str) -> Conditions:
    """Return closely spaced conditions that extend a little beyond the model's along the axis."""
    points = model.points
    if axis == "diameter":
        diameters = np.geomspace(points.diameter.min() / 1.1, points.diameter.max() * 1.1, 80)
        first = points.take(np.zeros(len(diameters), int))
        return replace(first, diameter=diameters, size=first.size * diameters / first.diameter)
    row = int(np.argsort(points.reynolds)[len(points) // 2])
    covered = (
        points.reynolds
        if axis == "reynolds"
        else points.reynolds[row] * np.abs(points.flow / points.flow[row])
    )
    return points.moved(
        row,
        np.geomspace(max(covered.min() / 1.05, model.least_reynolds), covered.max() * 1.05, 150),
    )


def moody_lines(low: float, high: float) -> tuple[Floats, dict[float, Floats]]:
    """Compute the lines of a Moody chart from Colebrook's law.

    Args:
        low: The lowest Re. The lines never start below turbulent flow.
        high: The highest Re.

    Returns:
        A grid of Re, and λ on that grid for each relative roughness k_e/D.
    """
    reynolds = np.geomspace(max(low, TURBULENT_FROM), high, 120)
    roughness = (0.0, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05)
    return reynolds, {value: colebrook(reynolds, value) for value in roughness}


def profile_traces(calibration: Calibration) -> dict[str, tuple[Floats, Floats]]:
    """Return the profiles of some of the free parameters.

    Args:
        calibration: The completed fit.

    Returns:
        For each parameter, values along its profile, and the square root of the rise in the sum of
        squares at each. The root is scaled to be 1 at the ends of the repeatability. The result is
        empty for a fit that has no profile or no draws, or that is too large.
    """
    profile, traces = calibration.analysis.profile, {}
    if (
        profile
        and calibration.analysis.draws is not None
        and not is_too_large_to_profile(calibration.model)
    ):
        for name in correlated_names(calibration.model.names):
            values, roots = profile.trace(j := calibration.model.names.index(name))
            if np.ptp(profile.ends[j]) > 0:
                traces[name] = values, np.abs(roots)
    return traces


def joint_regions(calibration: Calibration) -> dict[tuple[str, str], Floats]:
    """Compute the joint 95% confidence regions of the most correlated pairs of parameters.

    Args:
        calibration: The completed fit.

    Returns:
        The points on the edge of each region, by the pair's names. A fit that rests on a prior has
        none.
    """
    model, analysis = calibration.model, calibration.analysis
    names, matrix = calibration.fit._correlations()
    # These methods rest on a prior, which a region from the rows alone would ignore.
    if model.prior or analysis.interval in ("averaged", "bayes"):
        return {}
    shown = [name for name in correlated_names(names) if name in model.names]
    pairs = sorted(
        combinations(shown, 2), key=lambda pair: -abs(matrix[tuple(map(names.index, pair))])
    )
    # The parameters that the groups share come first.
    if model.index:
        pairs = list(combinations(shown, 2))
    return {
        pair: region_edge(
            model, analysis.theta, analysis.noise, np.array([*map(model.names.index, pair)])
        )
        for pair in pairs[: 1 if is_too_large_to_profile(model) else _MOST_REGIONS]
    }


@dataclass(frozen=True)
class Outlook:
    """λ against Re, beyond the measured flows, for the pipe that reached the highest Re.

    Every λ is as that pipe's rig would report it.

    Attributes:
        points: The measured Re and λ, with the gauges' zero offset subtracted.
        reynolds: The grid of Re for the curves.
        averaged: λ by the law `auto`, which averages over wall shapes.
        band: The 95% interval of `averaged`, with the shape (2, grid points).
        colebrook: The fitted curve if the fit's law is Colebrook's, or else None.
    """

    points: tuple[Floats, Floats]
    reynolds: Floats
    averaged: Floats
    band: Floats
    colebrook: Floats | None


def outlook(calibration: Calibration) -> Outlook | None:
    """Extrapolate a fit to higher flows by the average over wall shapes.

    Args:
        calibration: The completed fit.

    Returns:
        The curves, or None unless the fit has draws and is of `auto` or was checked against it.
    """
    model, analysis = calibration.model, calibration.analysis
    is_auto, conditions = model.law.name == AUTO.name, model.points
    if analysis.draws is None or not (is_auto or calibration.record.shape):
        return None
    highest_row = int(np.argmax(conditions.reynolds))
    turbulent = model.true_flow(model.values(analysis.theta))[0] >= TURBULENT_FROM
    rows = np.union1d(
        np.flatnonzero(np.isclose(conditions.size, conditions.size[highest_row]) & turbulent),
        [highest_row],
    )
    rows = rows[conditions.take(rows).subsample_rows(_OUTLOOK_POINTS)]
    reynolds = np.geomspace(
        conditions.reynolds[rows].min(), _OUTLOOK_REACH * conditions.reynolds[highest_row], 120
    )
    grid_model = model.on(conditions.moved(highest_row, reynolds))
    fitted_curve = np.exp(grid_model.predict(analysis.theta))
    fitted = calibration.fitted
    if is_auto:
        centre, drawn = fitted_curve, drawn_curves(calibration, grid_model)
    else:
        average = average_fit(fitted)
        fitted = with_zeros(fitted, average)
        centre = np.exp(with_wall(grid_model, analysis.theta, average.values).predict(np.empty(0)))
        drawn = _predict_walls(grid_model, analysis.theta, average.draws)
    measured = fitted.fitted_errors.friction[0] if fitted.fitted_errors else np.exp(model.observed)
    span = float(reynolds[0]), float(conditions.reynolds[highest_row])
    drawn = np.exp(drawn) * drift_factor(reynolds, drifts()[:, None], span)
    points = conditions.reynolds[rows], measured[rows]
    return Outlook(
        points,
        reynolds,
        centre,
        np.quantile(drawn, TAILS, axis=0),
        None if is_auto else fitted_curve,
    )


def drawn_curves(calibration: Calibration, grid_model: Model) -> Floats:
    """Predict ln λ for each draw of the parameters, without the calibration errors.

    If Colebrook's law was found not to fit, the draws are those of the average over wall shapes.

    Args:
        calibration: The completed fit.
        grid_model: The fit's model at the conditions to predict.

    Returns:
        The predictions, with the shape (draws, points).
    """
    analysis, uncertainty = calibration.analysis, calibration.record.uncertainty
    draws = analysis.draws if analysis.repeatability.draws is None else analysis.repeatability.draws
    assert draws is not None
    if grid_model.law.name == AUTO.name or not (uncertainty and uncertainty.shapes):
        return grid_model.predict(draws)
    walls = average_fit(calibration.fitted).draws
    return _predict_walls(grid_model, analysis.theta, {name: walls[name] for name in WALL})


def _predict_walls(model: Model, theta: Floats, draws: dict[str, Floats]) -> Floats:
    """Predict ln λ by the law `auto` for each draw of the wall, as (draws, points)."""
    columns = {name: drawn[:, None] for name, drawn in draws.items()}
    return with_wall(model, theta, columns).predict(np.empty(0))
