"""Fit the law `auto`, and check a fit of Colebrook's law against other shapes of wall.

Both start from a least-squares fit, and use the Bayesian average over wall shapes in `average`.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from calib.errors import InputError
from calib.fitting.advice import Finding
from calib.fitting.model.model import Model
from calib.fitting.record import number
from calib.fitting.settings import Method
from calib.fitting.shapes.average import (
    USUAL_WALLS,
    WALL,
    Average,
    average_fit,
    average_shapes,
    drifts,
    shape_draws,
    wall_scatter,
    with_zeros,
)
from calib.fitting.shapes.readings import RowErrors
from calib.fitting.steps import Fitted
from calib.inference.analysis import Analysis, Estimates
from calib.inference.arrays import Floats, Mask, quotient, select
from calib.inference.covariance import TAILS, student
from calib.inference.diagnostics import Pattern, ResidualTests
from calib.inference.draws import DRAWS
from calib.inference.solver import take_step
from calib.laws.averaged import AUTO, auto, drift_factor
from calib.predict.records import FitRecord, ShapeCheck
from calib.predict.regimes import ROUGH_FROM

# These quantiles of a normal distribution are one standard deviation from its mean.
_ONE_SIGMA = (0.1587, 0.8413)
# At this Re every wall is fully rough.
_ENDLESS = 1e12

# Colebrook's law is checked at this multiple of the highest measured flow.
AHEAD = 2.0
# The readings contradict Colebrook's shape if its posterior probability is under this.
_REJECTED = 0.02
# Colebrook's law is in doubt if the average differs from it by more than the first number in ln λ,
# or if the average's interval reaches further by more than the second.
_DIFFERENT, _WIDER = 0.03, 0.05
# An interval of α that is this wide covers both commercial and sand-like walls.
_UNSETTLED = 1.0
# The quick test for a sand-like wall tries these values of α.
_TRIAL_SHAPES = (0.3, 0.8, 1.8)
# A trend in the residuals with a p-value up to this is reason to make that test.
_HINT_OF_TREND = 0.1
# A sand-like wall must lower the deviance by this much, which one commercial pipe in 500 reaches by
# luck.
_CLEARLY_BETTER = 8.0
# The test uses at most so many rows, and adds this ridge to keep its equations solvable.
_ROWS_SCREENED, _TINY = 200, 1e-20
# A wall with an α up to this is close to Colebrook's shape.
_NEAR_COMMERCIAL = 0.3
# These warnings show that the law does not fit the readings.
_MISFIT_CODES = ("systematic_residuals", "rest_disagrees")
# The quick test for a sand-like wall needs this many residual degrees of freedom.
_LEAST_SCREENING_DOF = 2
# Outside a log, a lag-1 autocorrelation above this is taken for a smooth misfit of the law.
_MISFIT_CORRELATION = 0.5


def averaged_if_auto(fitted: Fitted, method: Method) -> Fitted:
    """Replace a least-squares fit of `auto` by the average over wall shapes.

    Least squares has by then served to find the outliers and the error model.

    Args:
        fitted: The fits of a batch, which for `auto` is a batch of one.
        method: The method, whose seed is used.

    Returns:
        The averaged fit. A fit of another law is unchanged, and so is one that has no free
        parameter or whose gauges' levels are undetermined.

    Raises:
        InputError: If another interval method was asked for, or if a fitted bore or viscosity is
            too uncertain.
    """
    if fitted.model.law.name != AUTO.name or not fitted.model.names:
        return fitted
    model, analysis = fitted.model, select(fitted.analysis, 0)
    if fitted.lacks_levels(fitted.analysis)[0]:
        return fitted
    if method.interval != "profile":
        raise InputError("the law auto has intervals of its own, so it takes no --interval.")
    if names := open_rig_parameters(model, analysis):
        raise InputError(
            f"these rows cannot give both the wall's shape and the {names[0]}. Leave out "
            f"--free {names[0]}, add laminar rows, or use --law colebrook."
        )
    average = average_fit(fitted, seed=method.seed)
    estimates = repeatability = _estimates(model, average, average, analysis.repeatability)
    if any(analysis.noise.is_calibration):
        with_calibration = average_fit(fitted, seed=method.seed, with_calibration=True)
        estimates = _estimates(model, average, with_calibration, analysis.estimates)
        # The grids are coarse, so the interval is widened to contain the repeatability.
        ends = np.sort(np.dstack([estimates.interval, repeatability.interval]))[..., ::3]
        estimates = replace(estimates, interval=np.where(np.isnan(ends), estimates.interval, ends))

    fitted = with_zeros(fitted, average)
    noise, (scatter, residual_dof) = fitted.analysis.noise, wall_scatter(fitted, average)
    noise = replace(
        noise,
        scatter=np.array([scatter]),
        scatter_dof=np.array([float(residual_dof)]),
        rho=noise.rho * noise.sampling.is_log,
    )
    averaged = Analysis("grid", "averaged", noise, estimates, repeatability)
    return replace(fitted, analysis=averaged, tests=_still_valid(fitted.tests, scatter))


def _still_valid(tests: ResidualTests, scatter: float) -> ResidualTests:
    """Keep only those tests of the least-squares residuals that also apply to the average.

    Args:
        tests: The tests of the least-squares residuals.
        scatter: The standard deviation of the residuals about the averaged wall.

    Returns:
        The tests without the rows' influence. A trend counts only as far as it remains about the
        average, and only if it exceeds a wall's usual departure from the law.
    """
    size = np.fmin(tests.trend.size, scatter)
    trend = Pattern(np.where(size < max(USUAL_WALLS.departures), np.nan, tests.trend.p), size)
    return replace(
        tests,
        trend=trend,
        cooks_distance=np.full_like(tests.cooks_distance, np.nan),
        influential=np.zeros_like(tests.influential),
    )


def point_estimate(model: Model, theta: Floats) -> Floats:
    """Return the parameters with which `auto` predicts, with no error model.

    Args:
        model: The model of a single pipe, with the law `auto`.
        theta: The least-squares estimate, with the shape (parameters,).

    Returns:
        The estimate with the wall and the added losses replaced by the average's central values.
    """
    values = average_shapes(model, theta, RowErrors.plain(model)).values
    return np.array(
        [
            values.get(name, least_squares_value)
            for name, least_squares_value in zip(model.names, theta, strict=True)
        ]
    )


def open_rig_parameters(model: Model, analysis: Analysis) -> list[str]:
    """Find a fitted bore or viscosity that is too uncertain to be treated as a linear error.

    These two parameters change Re itself.

    Args:
        model: The model of a single pipe.
        analysis: Its analysis, without the batch axis.

    Returns:
        The names of those that have no standard error under 10% of their value.
    """
    value, error = analysis.estimates.value, analysis.estimates.stderr
    return [
        name
        for j, name in enumerate(model.names)
        if name in ("diameter", "viscosity") and not error[j] < 0.1 * value[j]
    ]


def _roughness_interval(model: Model, average: Average) -> tuple[float, float]:
    """Return the 95% interval of k_e from the average. It starts at 0 if the pipe may be smooth."""
    k_e, alpha = (average.draws[name] for name in WALL)
    highest_row, high = np.argmax(model.points.reynolds), float(np.quantile(k_e, TAILS[1]))
    floor = USUAL_WALLS.smoothest * model.points.size.min()
    # If the draws reach the lower end of the prior, the pipe may be smooth.
    if np.quantile(k_e, 0.005) < 3 * floor:
        return 0.0, max(high, average.posterior.roughness_limit(TAILS[1]))
    # Real sand is fully rough from k⁺ = 70, where the law is still climbing to its limit. A wall
    # that levels off there, or at the highest flow, has less roughness than the law's k_e.
    relative = k_e / model.points.size[highest_row]
    limit = auto(_ENDLESS, relative, alpha)
    levelling_reynolds = np.maximum(
        model.points.reynolds[highest_row], ROUGH_FROM * np.sqrt(8 / limit) / relative
    )
    share = 10 ** ((limit**-0.5 - auto(levelling_reynolds, relative, alpha) ** -0.5) / 2)
    return float(np.quantile(k_e * np.minimum(share, 1), TAILS[0])), high


def _estimates(
    model: Model, central: Average, average: Average, least_squares: Estimates
) -> Estimates:
    """Convert an average over wall shapes to the estimates of a batch of one.

    Args:
        model: The model of the rows.
        central: The average that gives the values.
        average: The average that gives the uncertainty.
        least_squares: The least-squares estimates without the batch axis, which supply the
            parameters that are not averaged.

    Returns:
        The estimates, with their covariance, intervals and draws.
    """
    value, interval = least_squares.value.copy(), least_squares.interval.copy()
    draws, grid = np.tile(value, (DRAWS, 1)), average.posterior.alpha
    # Keep the draws of the rig's parameters, in an order unrelated to the wall's.
    if least_squares.draws is not None:
        draws = np.random.default_rng(0).permutation(least_squares.draws)
    stderr = least_squares.stderr
    for j, name in enumerate(model.names):
        if name not in average.draws:
            continue
        draws[:, j], value[j] = average.draws[name], central.values[name]
        low, high = np.quantile(draws[:, j], TAILS)
        stderr[j] = np.ptp(np.quantile(draws[:, j], _ONE_SIGMA)) / 2
        # Each α of the grid stands for half a step on either side.
        if name == "alpha":
            half = (grid[1] - grid[0]) / 2
            low, high = max(low - half, grid[0]), min(high + half, grid[-1])
        elif name == "k_e":
            low, high = _roughness_interval(model, average)
            stderr[j] *= bool(low)
        if "minor_loss" in model.names and name != "alpha":
            # A minor loss can imitate roughness, and the prior must not decide between them. So the
            # interval includes that of least squares.
            low, high = np.fmin(low, interval[j, 0]), np.fmax(high, interval[j, 1])
        interval[j] = min(low, value[j]), max(high, value[j])
    # The draws are skewed, so their central 68% give the standard errors.
    covariance, has_size = np.atleast_2d(np.cov(draws.T)), least_squares.draws is not None
    factor = quotient(np.nan_to_num(stderr), np.sqrt(np.diag(covariance))) * has_size
    return Estimates(
        value=value[None],
        covariance=(covariance * np.outer(factor, factor))[None],
        interval=np.where(has_size, interval, np.nan)[None],
        undetermined=np.zeros((1, len(value)), bool),
        at_bound=(least_squares.at_bound & ~model.unknowns.marks(list(average.draws)))[None],
        draws=draws[None] if has_size else None,
    )


def about_shape(fitted: Fitted, single_average: Callable[[], Average | None]) -> Iterator[Finding]:
    """Find the warnings about the shape of the wall.

    Args:
        fitted: The fits of a batch of pipes.
        single_average: A function that returns the `colebrook_average` of a batch of one. The fit's
            record needs that average too, so the caller caches it.

    Yields:
        For `auto`, the finding that α rests on its prior. For Colebrook's law, the finding that the
        readings reject its shape.
    """
    model, estimates = fitted.model, fitted.analysis.estimates
    if model.law.name == AUTO.name and "alpha" in model.names:
        low, high = estimates.interval[:, model.names.index("alpha")].T
        yield Finding(
            "rests_on_prior",
            (low <= _NEAR_COMMERCIAL) & (high - low >= _UNSETTLED),
            "These flows do not determine the wall's shape, so alpha rests on its prior: do not "
            "quote "
            "it. The intervals of k_e and of predictions allow for that. A wider range of flows "
            "would narrow them.",
        )
    if model.law.name == "colebrook":
        rejected = _may_be_sand_like(fitted)
        for pipe in np.flatnonzero(rejected).tolist():
            if fitted.rows.count == 1:
                rejected[pipe] = _is_rejected(fitted, single_average())
            else:
                single = fitted.single(pipe)
                rejected[pipe] = _is_rejected(single, colebrook_average(single))
        yield Finding(
            "wall_shape",
            rejected,
            "The readings do not follow Colebrook's curve, but that of a more sand-like wall, so "
            "k_e is not the roughness that higher flows would show.",
            {"law": AUTO.name},
            hint="Use --law auto.",
        )


def _may_be_sand_like(fitted: Fitted) -> Mask:
    """Mark the pipes that a sand-like wall fits clearly better, by a likelihood-ratio test.

    The test is quick for a whole fleet, and only the marked pipes need the slow average over
    shapes.

    Returns:
        A mask of the pipes.
    """
    analysis, fitted_errors = fitted.analysis, fitted.fitted_errors
    # A misfit shows as a trend, unless it was mistaken for autocorrelation or for a zero offset.
    suspects = ~(fitted.tests.trend.p > _HINT_OF_TREND) | (analysis.noise.rho > 0)
    if fitted_errors:
        standardised_offsets = fitted_errors.posterior.offset / fitted_errors.zero_sd
        effects = fitted_errors.zero_effects * fitted_errors.zero_sd[..., None]
        offset_effect = (standardised_offsets[:, None] @ effects)[:, 0] * fitted.model.root_weight
        suspects |= np.ptp(offset_effect, axis=1) > analysis.noise.scatter
    residual_dof = min(fitted.model.row_count, _ROWS_SCREENED) - len(fitted.model.names)
    if "k_e" not in fitted.model.names or residual_dof < _LEAST_SCREENING_DOF or not suspects.any():
        return np.zeros_like(suspects)
    suspect_model = fitted.model.pick(suspects)
    rows, theta = suspect_model.subsample_rows(_ROWS_SCREENED), analysis.theta[suspects]
    model = suspect_model.take(rows)
    observed, zeros = model.observed, np.empty((len(theta), 0, model.row_count))
    # Each trial wall is fitted to the uncorrected readings, with separate zero offsets.
    if fitted_errors:
        zeros = np.take_along_axis(effects[suspects], np.atleast_2d(rows)[:, None], 2)
        observed = observed + (standardised_offsets[suspects, None] @ zeros)[:, 0]
    is_zero = np.arange(len(model.names) + zeros.shape[1]) >= len(model.names)
    variance = np.nan_to_num(analysis.noise.scatter[suspects, None, None]) ** 2
    ridge = np.diag(is_zero) * variance + _TINY * np.eye(len(is_zero))

    def least_squares(alpha: float, start: Floats, steps: int) -> Floats:
        """Return the sum of squares at this α, as estimated after some Gauss-Newton steps."""
        wall = replace(model, law=AUTO, fixed={**model.fixed, "alpha": alpha}) if alpha else model
        for _ in range(steps):
            predicted, jacobian = wall.linearise(start)
            sensitivities = jacobian.mT * wall.sizes(start)[..., None]
            regressors = np.hstack([sensitivities, zeros]) * model.root_weight[..., None, :]
            residuals = (observed - predicted) * model.root_weight
            score = regressors @ residuals[..., None]
            step = np.linalg.solve(np.nan_to_num(regressors @ regressors.mT) + ridge, score)[..., 0]
            start = take_step(wall, start, step[:, : len(model.names)].clip(-0.7))
        return np.asarray(np.vecdot(residuals, residuals) - np.vecdot(step, score[..., 0]))

    colebrook_squares = least_squares(0.0, theta, 1)
    sand_squares = np.min([least_squares(alpha, theta, 2) for alpha in _TRIAL_SHAPES], axis=0)
    suspects[suspects] = colebrook_squares > sand_squares * np.exp(_CLEARLY_BETTER / residual_dof)
    return np.asarray(suspects)


def colebrook_average(fitted: Fitted) -> Average | None:
    """Average over wall shapes about a fit of Colebrook's k_e.

    Args:
        fitted: The fit of a single pipe, as a batch of one.

    Returns:
        The average. It is None for another law, a fixed k_e or a joint fit. It is also None if the
        errors have no known size, or if the gauges' levels, the bore or the viscosity are too
        uncertain.
    """
    model, analysis = fitted.model, select(fitted.analysis, 0)
    is_eligible = model.law.name == "colebrook" and "k_e" in model.names and analysis.noise.has_size
    if model.index or fitted.lacks_levels(fitted.analysis)[0]:
        return None
    return average_fit(fitted) if is_eligible and not open_rig_parameters(model, analysis) else None


def _commercial_probability(fitted: Fitted, average: Average) -> float:
    """Return the posterior probability that the wall has Colebrook's shape.

    Calibration errors can bend the curve of a nearly smooth pipe as a sand-like wall would. So a
    probability that would reject the shape is computed again with those errors included.

    Returns:
        The probability that α = 0.
    """
    if average.posterior.probability[0].sum() < _REJECTED and any(
        fitted.analysis.noise.is_calibration
    ):
        average = average_fit(fitted, with_calibration=True)
    return float(average.posterior.probability[0].sum())


def _is_rejected(fitted: Fitted, average: Average | None) -> bool:
    """Return whether there is an average, and it rejects Colebrook's shape."""
    return average is not None and _commercial_probability(fitted, average) < _REJECTED


def with_shapes(record: FitRecord, fitted: Fitted, average: Average | None) -> FitRecord:
    """Add what the average over wall shapes shows to a fit's record.

    Args:
        record: The fit's record.
        fitted: The fit of a single pipe, as a batch of one.
        average: The `colebrook_average` of the fit, if it has one.

    Returns:
        The record with the draws of the wall for `auto`, or with the check of Colebrook's shape.
    """
    draws, repeatability_draws = fitted.analysis.draws, fitted.analysis.repeatability.draws
    if draws is None or fitted.lacks_levels(fitted.analysis)[0]:
        return record
    repeatability_draws = draws if repeatability_draws is None else repeatability_draws
    if fitted.model.law.name == AUTO.name:
        return _with_shapes(
            record, *(fitted.model.values(each[0]) for each in (draws, repeatability_draws))
        )
    return record if average is None else _checked(record, fitted, average, repeatability_draws[0])


def _checked(record: FitRecord, fitted: Fitted, average: Average, draws: Floats) -> FitRecord:
    """Compare Colebrook's law with the average over shapes, beyond the highest measured flow.

    Both rest on the same readings, so the calibration errors cancel.

    Args:
        record: The record of the fit of Colebrook's law.
        fitted: The fit of a single pipe, as a batch of one.
        average: The average over wall shapes about that fit.
        draws: The fit's draws without the calibration errors, as (draws, parameters).

    Returns:
        The record with the check. If Colebrook's law does not fit, the record also gets the
        average's draws and scatter for its predictions.
    """
    model, theta, noise = fitted.model, fitted.analysis.theta[0], fitted.analysis.noise
    highest_row = model.take(np.argmax(model.points.reynolds, keepdims=True))
    highest_reynolds, _, bore, _ = highest_row.true_flow(highest_row.values(theta))
    reynolds, size = AHEAD * highest_reynolds, highest_row.points.size * bore

    colebrook_friction = model.law.evaluate(reynolds, size, model.values(theta))
    colebrook_changes = np.log(
        model.law.evaluate(reynolds, size, model.values(draws)) / colebrook_friction
    )
    gaps = np.log(AUTO.evaluate(reynolds, size, average.draws) / colebrook_friction)
    gap = np.log(AUTO.evaluate(reynolds, size, average.values) / colebrook_friction).item()
    drifted = np.log(drift_factor(reynolds, drifts(), record.range["reynolds"]))
    widening = (
        np.abs(np.quantile(gaps, TAILS)).max() - np.abs(np.quantile(colebrook_changes, TAILS)).max()
    )

    commercial = _commercial_probability(fitted, average)
    # Rows in order of flow that miss the law smoothly look correlated, though they are no log.
    smooth_misfit = noise.rho[0] > _MISFIT_CORRELATION and not noise.sampling.is_log[0]
    trend = any(warning.code in _MISFIT_CODES for warning in record.warnings)
    law_fits = not (commercial < _REJECTED or trend or smooth_misfit)
    flow = AHEAD * float(np.abs(highest_row.points.flow[0]))
    check = ShapeCheck(
        reynolds=float(reynolds[0]),
        flow=flow if np.isfinite(flow) and not fitted.rows.data.gas else None,
        difference_percent=float(100 * np.expm1(gap)),
        interval_percent=(100 * np.expm1(np.quantile(gaps + drifted, TAILS))).tolist(),
        commercial_chance=commercial,
        law_fits=law_fits,
        in_doubt=bool(commercial < _REJECTED or abs(gap) > _DIFFERENT or widening > _WIDER),
    )
    record = replace(record, shape=check)
    if law_fits:
        return record
    scatter, residual_dof = fitted.new_scatter(*wall_scatter(with_zeros(fitted, average), average))
    margin = number(student(residual_dof) * scatter)
    with_calibration = (
        average_fit(fitted, with_calibration=True) if any(noise.is_calibration) else average
    )
    return _with_shapes(
        record,
        with_calibration.draws,
        average.draws,
        scatter=number(scatter),
        scatter_margin=margin,
    )


def _with_shapes(
    record: FitRecord,
    interval_draws: Mapping[str, Any],
    repeatability_draws: Mapping[str, Any],
    **fields: Any,
) -> FitRecord:
    """Add the draws of the wall to a fit's record.

    Args:
        record: The fit's record.
        interval_draws: The draws of k_e and α with the calibration errors.
        repeatability_draws: The draws without those errors, which are for the tested pipe itself.
        **fields: Other fields of the record's `Uncertainty` to replace.

    Returns:
        The record with those draws.
    """
    assert record.uncertainty is not None
    tested = record.uncertainty.tested_pipe
    tested = tested and replace(tested, shapes=shape_draws(repeatability_draws))
    uncertainty = replace(
        record.uncertainty, shapes=shape_draws(interval_draws), tested_pipe=tested, **fields
    )
    return replace(record, uncertainty=uncertainty)
