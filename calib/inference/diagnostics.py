"""Tests of the residuals: a trend, a changing scatter, a drift, and outliers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from calib.inference.arrays import Floats, Indices, Mask, pick_rows, quotient, with_replaced
from calib.inference.autocorrelation import estimate_autocorrelation, whiten
from calib.inference.covariance import FALSE_ALARM, Noise, student
from calib.inference.problem import Problem
from calib.inference.solver import refit
from calib.inference.terms import SystematicError

_MOST_ROWS, _MOST_ROWS_GROUPED = 20_000, 3000  # a longer record is thinned for the tests
_BLURRED = 5.0  # standard deviations of the covariate
_FAR_OFF = 2.6  # standard deviations

MAD_TO_SIGMA = 1.4826  # a normal standard deviation over its median absolute deviation
FEW_ROWS = 50
_MOST_ROWS_REFITTED = 2000


@dataclass(frozen=True)
class Pattern:
    """For each problem, a pattern's p-value and its RMS size. Both are NaN where it is untested."""

    p: Floats
    size: Floats


@dataclass(frozen=True)
class ResidualTests:
    """Each figure is NaN for a problem with too few rows, or with no scatter.

    Attributes:
        trend: A parabola in the covariate, by an F test.
        changing_scatter: Squared residuals that follow the covariate (Breusch and Pagan's test).
            Its size is that of the scatter itself.
        drift: A straight line in time that the trend cannot account for, by an F test.
        cooks_distance: How far each row moves the estimate, where 1 is about a standard error.
        influential: The rows with a distance over 1. Under an error model they must be far off
            too, since a row of great weight reaches that distance with an ordinary residual.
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
        covariate: What the fitted curve runs along.
        time: Each row's time. A NaN voids the test of drift for that problem.
        root_weight: The rows' weights, if an error model gave them.
        blur: How noisy the covariate itself may be. That noise is in a row's residual too, and
            would show as a trend. So where the row before is no further off than such noise
            explains, its covariate stands in for this row's, as an instrumental variable.
        errors_of_rig: A trend that these errors can explain, within their sizes, is no alarm.
    """
    rows, rank = residuals.shape[1], noise.rank
    residual_dof = (rows - rank) * (residuals.std(axis=1) >= 1e-7)
    total, ordered = np.vecdot(residuals, residuals), noise.sampling.in_order(residuals)
    step = 1 + rows // _MOST_ROWS
    errors, rho = ordered[:, ::step], noise.rho**step
    ones, order = np.ones_like(errors), noise.sampling.order
    if blur is not None:
        before = np.hstack([order[:, :1], order[:, :-1]])
        gaps = np.abs(pick_rows(covariate, order) - pick_rows(covariate, before))
        order = np.where(gaps < _BLURRED * pick_rows(blur, order), before, order)
    stand_ins = replace(noise.sampling, order=order[:, ::step])
    base = stand_ins.in_order(noise.basis).mT
    weight = stand_ins.in_order(
        np.broadcast_to(1.0 if root_weight is None else root_weight, residuals.shape)
    )[:, None]

    def standardised(values: Floats) -> tuple[Floats, Floats]:
        """The values with mean 0 and variance 1; and 1, or NaN where they cannot be tested."""
        values = stand_ins.in_order(np.broadcast_to(values, residuals.shape))
        varied = (np.ptp(values, axis=1) > 1e-6) & (residual_dof >= 4)
        values = np.where(varied[:, None], values - values.mean(axis=1, keepdims=True), 0.0)
        return quotient(values, values.std(axis=1, keepdims=True)), np.where(varied, 1, np.nan)

    level, valid = standardised(covariate)
    parabola = np.stack([ones, level, level**2], axis=1) * weight
    trend = _f_test(errors, base, parabola, rho, valid)
    effects = [
        np.broadcast_to(each.effect, residuals.shape)
        for each in errors_of_rig
        if not each.is_learnt
    ]
    if effects and (suspects := np.flatnonzero(trend.p < FALSE_ALARM)).size:
        shared = stand_ins.in_order(np.stack(effects, axis=2)).mT * weight
        again = _f_test(*(x[suspects] for x in (errors, base, parabola, rho, valid, shared)))
        trend = with_replaced(trend, suspects, again)
    white = whiten(ordered, noise.rho)[:, ::step]
    changing = _f_test(white**2, ones[:, None], level[:, None], 0 * rho, valid)
    drift = Pattern(np.nan * total, np.nan * total)
    if time is not None:
        moment, timed = standardised(time)
        known, column = np.hstack([base, parabola]), moment[:, None] * weight
        if rho.any() and step == 1:  # a drift passes for correlation, which would then hide it
            columns = _orthonormal(np.hstack([known, column]))
            remainder = errors - (np.vecdot(columns, errors[:, None])[:, None] @ columns)[:, 0]
            rho = np.minimum(
                rho, estimate_autocorrelation(remainder, columns.mT, noise.sampling)[0]
            )
        drift = _f_test(errors, known, column, rho, timed)

    leverage = np.minimum(np.vecdot(noise.basis, noise.basis), 1 - 1e-9)
    can_test = residual_dof >= 3
    variance = quotient(total, residual_dof * can_test, np.nan)
    influence = residuals**2 * leverage / (1 - leverage) ** 2
    distance = quotient(influence, (rank * variance)[:, None], np.nan)
    far_off = residuals**2 > _FAR_OFF**2 * variance[:, None] * (1 - leverage)
    return ResidualTests(
        durbin_watson=quotient((np.diff(ordered) ** 2).sum(axis=1), total * can_test, np.nan),
        trend=trend,
        changing_scatter=Pattern(changing.p, white.std(axis=1) * valid),
        drift=drift,
        cooks_distance=distance,
        influential=(distance > 1) & (far_off | (root_weight is None)),
    )


def drift_within(deviations: Floats, time: Floats, rho: Floats) -> Pattern:
    """A line in time through rows' deviations from their groups' means, by an F test.

    The rows are in their order of taking, and `time` too is taken from each group's mean.
    """
    valid = np.where(np.ptp(time, axis=1) > 0, 1.0, np.nan)
    column = np.nan_to_num(quotient(time, time.std(axis=1, keepdims=True)))
    return _f_test(deviations, np.ones_like(column)[:, None], column[:, None], rho, valid)


def group_effect(
    residuals: Floats, root_weight: Floats, covariate: Floats, groups: Indices
) -> tuple[Pattern, Floats]:
    """Whether groups of rows differ in level, beyond a parabola in the covariate: an F test.

    Every argument has a batch axis, and `groups` numbers the groups from 0. The share of
    the residuals' variance that the groups explain is given too.
    """
    step = 1 + residuals.shape[1] // _MOST_ROWS_GROUPED
    residuals, weight, along = (values[:, ::step] for values in (residuals, root_weight, covariate))
    groups = groups[:, ::step]
    along = along - along.mean(axis=1, keepdims=True)
    parabola = np.stack([weight, weight * along, weight * along**2], axis=1)
    levels = (groups[:, None] == np.arange(groups.max() + 1)[:, None]) * weight[:, None]
    residual_dof = residuals.shape[1] - levels.any(axis=2).sum(axis=1) - 2
    valid = np.where((np.ptp(groups, axis=1) > 0) & (residual_dof >= 2), 1.0, np.nan)
    found = _f_test(residuals, parabola, levels, np.zeros(len(residuals)), valid)
    return found, quotient(found.size**2, np.mean(residuals**2, axis=1))


def chow_test(residuals: Floats, basis: Floats, series: Indices) -> float:
    """Return the p-value of Chow's test that a single fit's series all have the same parameters.

    It is NaN if the series have too few rows to be fitted apart.
    """
    order, squares, rank = np.argsort(series, kind="stable"), 0.0, 0
    for rows in np.split(order, np.cumsum(np.bincount(series))[:-1]):
        step, _, own_rank, _ = np.linalg.lstsq(basis[rows], residuals[rows], 1e-6)
        squares += float(np.sum((residuals[rows] - basis[rows] @ step) ** 2))
        rank += int(own_rank)
    added, dof = rank - int(basis.any(axis=0).sum()), len(residuals) - rank
    if added < 1 or dof < 1:
        return np.nan
    return float(
        fdtrc(
            added, dof, max(float(residuals @ residuals) / (squares + 1e-300) - 1, 0) * dof / added
        )
    )


def _f_test(
    values: Floats,
    base: Floats,
    added: Floats,
    rho: Floats,
    valid: Floats,
    shared: Floats | None = None,
) -> Pattern:
    """Make the partial F test of the regressors `added`, given `base`.

    Args:
        values: (batch, rows). The regressors have the shape (batch, columns, rows).
        rho: The rows' autocorrelation.
        valid: 1 for each problem that can be tested, and NaN for the others.
        shared: Systematic errors S, each of which may be in the values with a standard normal size.
    """
    rows, columns = values.shape[1], np.hstack([base, added])
    if shared is not None:
        # Generalised least squares: whiten by V = σ²·I + SᵀS, with σ² from what S cannot explain.
        _, size, axes = np.linalg.svd(shared, full_matrices=False)
        axes = axes * (size > 1e-6 * size[:, :1])[..., None]
        variance = np.mean((values - (values[:, None] @ axes.mT @ axes)[:, 0]) ** 2, axis=1)
        shrunk = axes * (1 - (1 + size**2 / (variance[:, None] + 1e-30)) ** -0.5)[..., None]
        values = values - (values[:, None] @ axes.mT @ shrunk)[:, 0]
        columns = columns - columns @ axes.mT @ shrunk
    columns, count = _orthonormal(columns), base.shape[1]
    size = np.linalg.norm(np.vecdot(columns[:, count:], values[:, None]), axis=1) / np.sqrt(rows)
    if rho.any():
        columns, values = _orthonormal(whiten(columns, rho[:, None])), whiten(values, rho)
    squares, present = np.vecdot(columns, values[:, None]) ** 2, np.vecdot(columns, columns) > 0
    added_dof = np.maximum(present[:, count:].sum(axis=1), 1)
    residual_dof = rows - present.sum(axis=1)
    residual_squares = np.maximum(np.vecdot(values, values) - squares.sum(axis=1), 1e-200)
    valid = np.where(residual_dof > 0, valid, np.nan)
    ratio = squares[:, count:].sum(axis=1) / added_dof * residual_dof / residual_squares
    return Pattern(np.nan_to_num(fdtrc(added_dof, residual_dof, ratio)) * valid, size * valid)


def _orthonormal(columns: Floats) -> Floats:
    """Apply Gram and Schmidt's method. A column that adds nothing to earlier ones becomes zero."""
    done: list[Floats] = []
    for column in np.swapaxes(columns, 0, 1):
        before = np.vecdot(column, column)
        for other in done:
            column = column - np.vecdot(column, other)[:, None] * other
        after = np.vecdot(column, column)
        done.append(column * quotient(1.0, np.sqrt(after) * (after > 1e-12 * before))[:, None])
    return np.stack(done, axis=1)


def outlier_limit(dof: float | Floats, rows: int) -> Floats:
    """How many standard deviations off makes an outlier, with Bonferroni's correction."""
    return student(dof, 1 - FALSE_ALARM / (2 * rows))


def find_outliers(problem: Problem, theta: Floats, least: float, fitted: int | None = None) -> Mask:
    """Suspects from a least-absolute fit, each then tested against a fit to the other rows.

    A weighted residual under `least` is no outlier, however exact the others. `fitted` is how many
    parameters these rows determine, where a penalty makes that fewer than the unknowns.
    """
    rows, fitted = problem.row_count, len(problem.unknowns) if fitted is None else fitted
    residuals = problem.residuals(theta)
    found = np.zeros(residuals.shape, bool)
    centred = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
    middle = np.median(centred, axis=1)
    tested = (rows >= fitted + 3) & (centred.max(axis=1) >= np.maximum(3 * middle, least / 2))
    if rows > _MOST_ROWS_REFITTED and fitted == 1:
        # In a long record no row can pull one parameter its way, so its residual alone tells.
        typical = np.minimum(MAD_TO_SIGMA * middle, residuals.std(axis=1))
        tested &= np.abs(residuals).max(axis=1) >= 0.93 * outlier_limit(rows, rows) * typical
    if not tested.any():
        return found

    problem, theta = problem.pick(tested), theta[tested]
    theta = least_absolute_fit(problem.sample(_MOST_ROWS_REFITTED), theta, least / 100)
    found[tested] = outliers_about(problem, theta, least, fitted)
    return found


def outliers_about(problem: Problem, theta: Floats, least: float, fitted: int) -> Mask:
    """`find_outliers`, given an estimate that the outliers have not pulled their way."""
    distance = np.abs(problem.residuals(theta))
    # Such a fit may pass through as many rows as it has parameters; those say nothing of scatter.
    scale = MAD_TO_SIGMA * np.median(np.sort(distance)[:, fitted:], axis=1, keepdims=True)
    clean, found = distance <= np.maximum(3 * scale, least), np.zeros(distance.shape, bool)
    if (suspected := ~clean.all(axis=1) & (clean.sum(axis=1) - fitted >= 2)).any():
        found[suspected] = _confirm(
            problem.pick(suspected), theta[suspected], clean[suspected], least, fitted
        )
    return found


def far_from_the_rest(residuals: Floats, least: float, most: int | None = None) -> Mask:
    """A quick look for suspects, with no refit. Each problem gets at `most` so many."""
    rows = residuals.shape[1]
    step = 1 + rows // (5 * _MOST_ROWS_REFITTED)  # a sample is enough for the medians
    centred = np.abs(residuals - np.median(residuals[:, ::step], axis=1, keepdims=True))
    limit = outlier_limit(max(rows - 2, 1), rows)
    # Among few rows an outlier drags the fit and the scale toward itself, so the bar is low.
    bar = np.median(centred[:, ::step], axis=1, keepdims=True) * MAD_TO_SIGMA
    bar = np.maximum(bar * (3.0 if rows < FEW_ROWS else 0.93 * limit), least / 2)
    if most is not None and rows > most:
        bar = np.maximum(bar, np.sort(centred, axis=1)[:, -most - 1, None])
    if not (suspects := centred > bar).any():
        return np.asarray(suspects)
    # Most suspects are nowhere near the limit, once set against the scatter of the other rows.
    others = np.sqrt(np.vecdot(centred**2, ~suspects) / (~suspects).sum(axis=1))
    return np.asarray(suspects & (centred.max(axis=1) > 0.75 * limit * others)[:, None])


def least_absolute_fit(problem: Problem, theta: Floats, floor: float) -> Floats:
    """By reweighted least squares. Residuals under `floor` all weigh about the same."""
    for _ in range(8 if len(problem.unknowns) else 0):
        weight = problem.root_weight / np.sqrt(np.abs(problem.residuals(theta)) + floor)
        theta = refit(problem, theta, root_weight=weight, tolerance=1e-3)[0]
    return theta


def _confirm(problem: Problem, theta: Floats, clean: Mask, least: float, fitted: int) -> Mask:
    """The rows outside the prediction interval of a fit to the clean ones."""
    if len(problem.unknowns):
        rows = problem.subsample_rows(_MOST_ROWS_REFITTED)
        weight = pick_rows(problem.root_weight * clean, rows)
        theta = refit(problem.take(rows), theta, root_weight=weight, tolerance=1e-6)[0]
    residuals, dof = problem.residuals(theta), clean.sum(axis=1, keepdims=True) - float(fitted)
    scatter = np.sqrt((residuals**2 * clean).sum(axis=1, keepdims=True) / dof)
    sizes = problem.sizes(theta)[:, None]
    jacobian = problem.weighted_jacobian(theta) * sizes
    normal = jacobian.mT @ (jacobian * clean[..., None])
    if problem.prior:
        prior = problem.prior.matrix * sizes * scatter[..., None]
        normal += prior.mT @ prior
    leverage = np.vecdot(jacobian @ np.linalg.pinv(normal, 1e-12, hermitian=True), jacobian)
    most = outlier_limit(dof, problem.row_count) * scatter * np.sqrt(1 + leverage)
    return np.asarray(~clean & (np.abs(residuals) > np.maximum(most, least)))
