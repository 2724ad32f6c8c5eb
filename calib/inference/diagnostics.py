"""Tests of the residuals for a trend, a changing scatter, a drift, and outliers.

Each pattern is tested by a partial F test, on rows that are whitened for any autocorrelation.
Outliers are first suspected from a least-absolute-deviations fit, and then tested against the
prediction interval of a fit to the other rows, with Bonferroni's correction.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from calib.inference.arrays import (
    Floats,
    Indices,
    Mask,
    pick_rows,
    quotient,
    row_medians,
    with_replaced,
)
from calib.inference.autocorrelation import estimate_autocorrelation, whiten
from calib.inference.covariance import FALSE_ALARM, Noise, student
from calib.inference.problem import Problem
from calib.inference.solver import refit
from calib.inference.terms import SystematicError

_MOST_ROWS = 20_000  # A longer record is thinned for the tests of patterns.
_MOST_ROWS_GROUPED = 3000  # A longer record is thinned for `group_effect`.
# Successive covariates within so many standard deviations of their noise may differ by noise alone.
_COVARIATE_NOISE_SDS = 5.0
# Under an error model, an influential row must also have a studentised residual above this.
_LARGE_RESIDUAL = 2.6
_LEAST_SCATTER = 1e-7  # Weighted residuals with a smaller standard deviation are not tested.
_LEAST_RANGE = 1e-6  # A covariate or a time whose range is no larger counts as constant.
# These are the residual degrees of freedom that are needed to test for a pattern, to measure
# influence and Durbin and Watson's statistic, and to test groups or outliers.
_LEAST_PATTERN_DOF, _LEAST_INFLUENCE_DOF, _LEAST_TEST_DOF = 4, 3, 2

# This is a normal distribution's standard deviation over its median absolute deviation.
MAD_TO_SIGMA = 1.4826
FEW_ROWS = 50  # With fewer rows, `screen_outliers` has a lower threshold.
_MOST_ROWS_REFITTED = 2000  # The refits of the outlier tests use a subsample of so many rows.


@dataclass(frozen=True)
class Pattern:
    """The test of one pattern in the residuals. Both arrays are NaN where it was not tested.

    Attributes:
        p: The p-value. Shape (batch,).
        size: The root mean square of the pattern, in the unit of the values that were tested.
            Shape (batch,).
    """

    p: Floats
    size: Floats


@dataclass(frozen=True)
class ResidualTests:
    """The tests of each fit's residuals.

    Each statistic is NaN for a problem with too few rows, or with no scatter.

    Attributes:
        durbin_watson: Durbin and Watson's statistic, in the order in which the rows were taken.
            Shape (batch,).
        trend: The F test of a parabola in the covariate.
        changing_scatter: Breusch and Pagan's test of squared residuals that follow the covariate.
            Its `size` is that of the scatter itself.
        drift: The F test of a straight line in time, beyond what the trend can explain.
        cooks_distance: How far each row moves the estimate, where 1 is about a standard error.
            Shape (batch, rows).
        influential: Marks the rows with a distance over 1. Under an error model their residuals
            must be large too, since a row of great weight reaches that distance with an ordinary
            residual. Shape (batch, rows).
    """

    durbin_watson: Floats
    trend: Pattern
    changing_scatter: Pattern
    drift: Pattern
    cooks_distance: Floats
    influential: Mask


def check_residuals(
    residuals: Floats,
    noise: Noise,
    covariate: Floats,
    time: Floats | None,
    root_weight: Floats | None = None,
    blur: Floats | None = None,
    errors_of_rig: Sequence[SystematicError] = (),
) -> ResidualTests:
    """Test each fit's weighted residuals for patterns, and measure each row's influence.

    Args:
        residuals: The weighted residuals. Shape (batch, rows).
        noise: The errors at the estimate, which give the fit's basis, the order of the rows and
            their autocorrelation.
        covariate: The variable along which the fitted curve runs. Shape (rows,) or (batch, rows).
        time: Each row's time, or None. With None, or with a NaN among a problem's times, the drift
            is not tested. Shape (rows,) or (batch, rows).
        root_weight: The square roots of the rows' weights, if an error model gave them.
            Shape (rows,) or (batch, rows).
        blur: The standard deviation that noise in the covariate may have. That noise is in a row's
            residual too, and would look like a trend. So where the previous row's covariate differs
            by no more than such noise explains, it replaces this row's, as an instrumental
            variable. Shape (batch, rows).
        errors_of_rig: The systematic errors. A significant trend is tested again with these errors
            allowed for, so that a trend that they can explain raises no alarm.

    Returns:
        The results of the tests.
    """
    rows, rank = residuals.shape[1], noise.rank
    residual_dof = (rows - rank) * (residuals.std(axis=1) >= _LEAST_SCATTER)
    total_squares, ordered = np.vecdot(residuals, residuals), noise.sampling.in_order(residuals)
    step = 1 + rows // _MOST_ROWS
    thinned, rho = ordered[:, ::step], noise.rho**step
    ones, order = np.ones_like(thinned), noise.sampling.order
    if blur is not None:
        previous = np.hstack([order[:, :1], order[:, :-1]])
        gaps = np.abs(pick_rows(covariate, order) - pick_rows(covariate, previous))
        order = np.where(gaps < _COVARIATE_NOISE_SDS * pick_rows(blur, order), previous, order)
    regressor_order = replace(noise.sampling, order=order[:, ::step])
    base = regressor_order.in_order(noise.basis).mT
    weight = regressor_order.in_order(
        np.broadcast_to(1.0 if root_weight is None else root_weight, residuals.shape)
    )[:, None]

    def standardised(values: Floats) -> tuple[Floats, Floats]:
        """Return the values with mean 0 and variance 1; and 1 for a testable problem, else NaN."""
        values = regressor_order.in_order(np.broadcast_to(values, residuals.shape))
        varied = (np.ptp(values, axis=1) > _LEAST_RANGE) & (residual_dof >= _LEAST_PATTERN_DOF)
        values = np.where(varied[:, None], values - values.mean(axis=1, keepdims=True), 0.0)
        return quotient(values, values.std(axis=1, keepdims=True)), np.where(varied, 1, np.nan)

    scaled_covariate, valid = standardised(covariate)
    parabola = np.stack([ones, scaled_covariate, scaled_covariate**2], axis=1) * weight
    trend = _f_test(thinned, base, parabola, rho, valid)
    effects = [
        np.broadcast_to(each.effect, residuals.shape)
        for each in errors_of_rig
        if not each.is_estimated
    ]
    if effects and (suspects := np.flatnonzero(trend.p < FALSE_ALARM)).size:
        systematic = regressor_order.in_order(np.stack(effects, axis=2)).mT * weight
        retested = _f_test(
            *(x[suspects] for x in (thinned, base, parabola, rho, valid, systematic))
        )
        trend = with_replaced(trend, suspects, retested)
    whitened = whiten(ordered, noise.rho)[:, ::step]
    changing = _f_test(whitened**2, ones[:, None], scaled_covariate[:, None], 0 * rho, valid)
    drift = Pattern(np.nan * total_squares, np.nan * total_squares)
    if time is not None:
        scaled_time, valid_time = standardised(time)
        base_and_trend, time_column = np.hstack([base, parabola]), scaled_time[:, None] * weight
        # A drift looks like autocorrelation, which would then hide it. So ρ is estimated again with
        # the drift removed.
        if rho.any() and step == 1:
            columns = _orthonormal(np.hstack([base_and_trend, time_column]))
            remainder = thinned - (np.vecdot(columns, thinned[:, None])[:, None] @ columns)[:, 0]
            rho = np.minimum(
                rho, estimate_autocorrelation(remainder, columns.mT, noise.sampling)[0]
            )
        drift = _f_test(thinned, base_and_trend, time_column, rho, valid_time)

    leverage = np.minimum(np.vecdot(noise.basis, noise.basis), 1 - 1e-9)
    can_test = residual_dof >= _LEAST_INFLUENCE_DOF
    variance = quotient(total_squares, residual_dof * can_test, np.nan)
    influence = residuals**2 * leverage / (1 - leverage) ** 2
    distance = quotient(influence, (rank * variance)[:, None], np.nan)
    is_large = residuals**2 > _LARGE_RESIDUAL**2 * variance[:, None] * (1 - leverage)
    return ResidualTests(
        durbin_watson=quotient(
            (np.diff(ordered) ** 2).sum(axis=1), total_squares * can_test, np.nan
        ),
        trend=trend,
        changing_scatter=Pattern(changing.p, whitened.std(axis=1) * valid),
        drift=drift,
        cooks_distance=distance,
        influential=(distance > 1) & (is_large | (root_weight is None)),
    )


def drift_within(deviations: Floats, time: Floats, rho: Floats) -> Pattern:
    """Test the rows' deviations from their groups' means for a straight line in time, by an F test.

    Args:
        deviations: The deviations, in the order in which the rows were taken. Shape (batch, rows).
        time: Each row's time minus its group's mean time, in the same order. Shape (batch, rows).
        rho: The lag-1 autocorrelation of the deviations. Shape (batch,).

    Returns:
        The p-value and the size of the drift.
    """
    valid = np.where(np.ptp(time, axis=1) > 0, 1.0, np.nan)
    column = np.nan_to_num(quotient(time, time.std(axis=1, keepdims=True)))
    return _f_test(deviations, np.ones_like(column)[:, None], column[:, None], rho, valid)


def group_effect(
    residuals: Floats, root_weight: Floats, covariate: Floats, groups: Indices
) -> tuple[Pattern, Floats]:
    """Test whether groups of rows differ in level, beyond a parabola in the covariate.

    Args:
        residuals: The weighted residuals. Shape (batch, rows).
        root_weight: The square root of each row's weight. Shape (batch, rows).
        covariate: The variable along which the fitted curve runs. Shape (batch, rows).
        groups: Each row's group, numbered from 0. Shape (batch, rows).

    Returns:
        The F test, and the share of the residuals' mean square that the groups explain, of shape
        (batch,).
    """
    step = 1 + residuals.shape[1] // _MOST_ROWS_GROUPED
    residuals, weight, x = (values[:, ::step] for values in (residuals, root_weight, covariate))
    groups = groups[:, ::step]
    x = x - x.mean(axis=1, keepdims=True)
    parabola = np.stack([weight, weight * x, weight * x**2], axis=1)
    levels = (groups[:, None] == np.arange(groups.max() + 1)[:, None]) * weight[:, None]
    residual_dof = residuals.shape[1] - levels.any(axis=2).sum(axis=1) - 2
    valid = np.where((np.ptp(groups, axis=1) > 0) & (residual_dof >= _LEAST_TEST_DOF), 1.0, np.nan)
    pattern = _f_test(residuals, parabola, levels, np.zeros(len(residuals)), valid)
    return pattern, quotient(pattern.size**2, np.mean(residuals**2, axis=1))


def chow_test(residuals: Floats, basis: Floats, series: Indices) -> float:
    """Test whether a single fit's series all have the same parameters, by Chow's test.

    Args:
        residuals: The weighted residuals. Shape (rows,).
        basis: An orthonormal basis of the weighted Jacobian, as in `Noise`.
            Shape (rows, directions).
        series: Each row's series, numbered from 0. Shape (rows,).

    Returns:
        The p-value, or NaN if the series have too few rows to be fitted separately.
    """
    order, squares, rank = np.argsort(series, kind="stable"), 0.0, 0
    for rows in np.split(order, np.cumsum(np.bincount(series))[:-1]):
        step, _, series_rank, _ = np.linalg.lstsq(basis[rows], residuals[rows], 1e-6)
        squares += float(np.sum((residuals[rows] - basis[rows] @ step) ** 2))
        rank += int(series_rank)
    added_dof, dof = rank - int(basis.any(axis=0).sum()), len(residuals) - rank
    if added_dof < 1 or dof < 1:
        return np.nan
    return float(
        fdtrc(
            added_dof,
            dof,
            max(float(residuals @ residuals) / (squares + 1e-300) - 1, 0) * dof / added_dof,
        )
    )


def _f_test(
    values: Floats,
    base: Floats,
    added: Floats,
    rho: Floats,
    valid: Floats,
    systematic: Floats | None = None,
) -> Pattern:
    """Make the partial F test of the regressors `added`, given `base`.

    Args:
        values: The response, in the order in which the rows were taken. Shape (batch, rows).
        base: The regressors of the null model. Shape (batch, columns, rows).
        added: The regressors to test. Shape (batch, columns, rows).
        rho: The rows' lag-1 autocorrelation. Shape (batch,).
        valid: 1 for each problem that can be tested, and NaN for the others. Shape (batch,).
        systematic: Systematic errors S, each of which may be in the values with a standard normal
            coefficient. Shape (batch, errors, rows).

    Returns:
        The p-value, and the root mean square of what `added` explains beyond `base`.
    """
    rows, columns = values.shape[1], np.hstack([base, added])
    if systematic is not None:
        # Generalised least squares: whiten by V = σ²·I + SᵀS, with σ² from what S cannot explain.
        _, size, axes = np.linalg.svd(systematic, full_matrices=False)
        axes = axes * (size > 1e-6 * size[:, :1])[..., None]
        variance = np.mean((values - (values[:, None] @ axes.mT @ axes)[:, 0]) ** 2, axis=1)
        shrunk = axes * (1 - (1 + size**2 / (variance[:, None] + 1e-30)) ** -0.5)[..., None]
        values = values - (values[:, None] @ axes.mT @ shrunk)[:, 0]
        columns = columns - columns @ axes.mT @ shrunk
    columns, base_count = _orthonormal(columns), base.shape[1]
    size = np.linalg.norm(np.vecdot(columns[:, base_count:], values[:, None]), axis=1) / np.sqrt(
        rows
    )
    if rho.any():
        columns, values = _orthonormal(whiten(columns, rho[:, None])), whiten(values, rho)
    squares, present = np.vecdot(columns, values[:, None]) ** 2, np.vecdot(columns, columns) > 0
    added_dof = np.maximum(present[:, base_count:].sum(axis=1), 1)
    residual_dof = rows - present.sum(axis=1)
    residual_squares = np.maximum(np.vecdot(values, values) - squares.sum(axis=1), 1e-200)
    valid = np.where(residual_dof > 0, valid, np.nan)
    ratio = squares[:, base_count:].sum(axis=1) / added_dof * residual_dof / residual_squares
    return Pattern(np.nan_to_num(fdtrc(added_dof, residual_dof, ratio)) * valid, size * valid)


def _orthonormal(columns: Floats) -> Floats:
    """Orthonormalise regressors by the Gram-Schmidt method.

    Args:
        columns: The regressors. Shape (batch, columns, rows).

    Returns:
        The orthonormal columns, in the same shape. A column that is collinear with earlier columns
        becomes zero.
    """
    done: list[Floats] = []
    for column in np.swapaxes(columns, 0, 1):
        squares_before = np.vecdot(column, column)
        for other in done:
            column = column - np.vecdot(column, other)[:, None] * other
        squares_after = np.vecdot(column, column)
        done.append(
            column
            * quotient(1.0, np.sqrt(squares_after) * (squares_after > 1e-12 * squares_before))[
                :, None
            ]
        )
    return np.stack(done, axis=1)


def outlier_limit(dof: float | Floats, rows: int) -> Floats:
    """Return the studentised residual beyond which a row is an outlier.

    The test is two-sided at the level `FALSE_ALARM`, with Bonferroni's correction.

    Args:
        dof: The degrees of freedom of the scatter. A number, or an array of any shape.
        rows: The number of rows that are tested.

    Returns:
        The limit in standard deviations, in the shape of `dof`.
    """
    return student(dof, 1 - FALSE_ALARM / (2 * rows))


def find_outliers(
    problem: Problem, theta: Floats, min_residual: float, parameter_count: int | None = None
) -> Mask:
    """Find suspects by a least-absolute fit, and test each against a fit to the other rows.

    Args:
        problem: A single problem or a batch.
        theta: The least-squares estimates. Shape (batch, unknowns).
        min_residual: A smaller weighted residual is no outlier, however exact the other rows are.
        parameter_count: The number of parameters that the rows determine. The default is the number
            of unknowns, which is too many for a penalised fit.

    Returns:
        A mask of the outliers. Shape (batch, rows).
    """
    rows, parameter_count = (
        problem.row_count,
        len(problem.unknowns) if parameter_count is None else parameter_count,
    )
    residuals = problem.residuals(theta)
    is_outlier = np.zeros(residuals.shape, bool)
    centred = np.abs(residuals - row_medians(residuals))
    median_deviation = row_medians(centred)[:, 0]
    tested = (rows >= parameter_count + 3) & (
        centred.max(axis=1) >= np.maximum(3 * median_deviation, min_residual / 2)
    )
    if rows > _MOST_ROWS_REFITTED and parameter_count == 1:
        # In a long record no single row can pull the one parameter toward itself, so the plain
        # residuals show whether there may be an outlier.
        robust_sd = np.minimum(MAD_TO_SIGMA * median_deviation, residuals.std(axis=1))
        tested &= np.abs(residuals).max(axis=1) >= 0.93 * outlier_limit(rows, rows) * robust_sd
    if not tested.any():
        return is_outlier

    problem, theta = problem.pick(tested), theta[tested]
    theta = least_absolute_fit(problem.sample(_MOST_ROWS_REFITTED), theta, min_residual / 100)
    is_outlier[tested] = outliers_about(problem, theta, min_residual, parameter_count)
    return is_outlier


def outliers_about(
    problem: Problem, theta: Floats, min_residual: float, parameter_count: int
) -> Mask:
    """Find the outliers as `find_outliers` does, given a robust estimate.

    Args:
        problem: A single problem or a batch.
        theta: Estimates that the outliers have not influenced. Shape (batch, unknowns).
        min_residual: A smaller weighted residual is no outlier, however exact the other rows are.
        parameter_count: The number of parameters that the rows determine.

    Returns:
        A mask of the outliers. Shape (batch, rows).
    """
    distance = np.abs(problem.residuals(theta))
    # A robust fit may pass through as many rows as it has parameters, and those rows say nothing of
    # the scatter.
    scale = MAD_TO_SIGMA * row_medians(np.sort(distance)[:, parameter_count:])
    clean, is_outlier = (
        distance <= np.maximum(3 * scale, min_residual),
        np.zeros(distance.shape, bool),
    )
    if (
        suspected := ~clean.all(axis=1) & (clean.sum(axis=1) - parameter_count >= _LEAST_TEST_DOF)
    ).any():
        is_outlier[suspected] = _confirm_outliers(
            problem.pick(suspected),
            theta[suspected],
            clean[suspected],
            min_residual,
            parameter_count,
        )
    return is_outlier


def screen_outliers(residuals: Floats, min_residual: float, most: int | None = None) -> Mask:
    """Screen the residuals for possible outliers, with no refit.

    Args:
        residuals: The residuals, on a common scale. Shape (batch, rows).
        min_residual: The smallest residual that could be an outlier. A suspect must be over half
            this far from the median.
        most: The greatest number of suspects in each problem, or None for no limit.

    Returns:
        A mask of the suspects. Shape (batch, rows).
    """
    rows = residuals.shape[1]
    step = 1 + rows // (5 * _MOST_ROWS_REFITTED)  # A subsample is enough for the medians.
    centred = np.abs(residuals - row_medians(residuals[:, ::step]))
    limit = outlier_limit(max(rows - 2, 1), rows)
    # Among few rows an outlier drags the fit and the scale toward itself, so the threshold is low.
    threshold = row_medians(centred[:, ::step]) * MAD_TO_SIGMA
    threshold = np.maximum(threshold * (3.0 if rows < FEW_ROWS else 0.93 * limit), min_residual / 2)
    if most is not None and rows > most:
        threshold = np.maximum(threshold, np.sort(centred, axis=1)[:, -most - 1, None])
    if not (suspects := centred > threshold).any():
        return np.asarray(suspects)
    # Most suspects are nowhere near the limit, once set against the scatter of the other rows.
    others_sd = np.sqrt(np.vecdot(centred**2, ~suspects) / (~suspects).sum(axis=1))
    return np.asarray(suspects & (centred.max(axis=1) > 0.75 * limit * others_sd)[:, None])


def least_absolute_fit(problem: Problem, theta: Floats, floor: float) -> Floats:
    """Approximate the fit of least absolute deviations, by iteratively reweighted least squares.

    Args:
        problem: A single problem or a batch.
        theta: The starting points. Shape (batch, unknowns).
        floor: Weighted residuals below this size all get about the same weight.

    Returns:
        The estimates. Shape (batch, unknowns).
    """
    for _ in range(8 if len(problem.unknowns) else 0):
        weight = problem.root_weight / np.sqrt(np.abs(problem.residuals(theta)) + floor)
        theta = refit(problem, theta, root_weight=weight, tolerance=1e-3)[0]
    return theta


def _confirm_outliers(
    problem: Problem, theta: Floats, clean: Mask, min_residual: float, parameter_count: int
) -> Mask:
    """Mark the suspects that lie outside the prediction interval of a fit to the clean rows.

    Args:
        problem: A single problem or a batch.
        theta: The robust estimates. Shape (batch, unknowns).
        clean: Marks the rows that are not suspects. Shape (batch, rows).
        min_residual: A smaller weighted residual is no outlier.
        parameter_count: The number of parameters that the rows determine.

    Returns:
        A mask of the outliers. Shape (batch, rows).
    """
    if len(problem.unknowns):
        rows = problem.subsample_rows(_MOST_ROWS_REFITTED)
        weight = pick_rows(problem.root_weight * clean, rows)
        theta = refit(problem.take(rows), theta, root_weight=weight, tolerance=1e-6)[0]
    residuals, dof = (
        problem.residuals(theta),
        clean.sum(axis=1, keepdims=True) - float(parameter_count),
    )
    scatter = np.sqrt((residuals**2 * clean).sum(axis=1, keepdims=True) / dof)
    sizes = problem.sizes(theta)[:, None]
    jacobian = problem.weighted_jacobian(theta) * sizes
    normal = jacobian.mT @ (jacobian * clean[..., None])
    if problem.prior:
        prior = problem.prior.matrix * sizes * scatter[..., None]
        normal += prior.mT @ prior
    leverage = np.vecdot(jacobian @ np.linalg.pinv(normal, 1e-12, hermitian=True), jacobian)
    limit = outlier_limit(dof, problem.row_count) * scatter * np.sqrt(1 + leverage)
    return np.asarray(~clean & (np.abs(residuals) > np.maximum(limit, min_residual)))
