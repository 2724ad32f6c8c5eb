"""Find rows that the rest of the data contradict."""

import numpy as np

from calib.inference.arrays import Floats, Mask, pick_rows
from calib.inference.noise.student import FALSE_ALARM, student
from calib.inference.problem import Problem
from calib.inference.solver import refit

MAD_TO_SIGMA = 1.4826  # a normal standard deviation over its median absolute deviation
FEW_ROWS = 50
_MOST_ROWS_REFITTED = 2000


def outlier_limit(dof: float | Floats, rows: int) -> Floats:
    """How many standard deviations off makes an outlier, with Bonferroni's allowance for rows."""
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
    if (doubted := ~clean.all(axis=1) & (clean.sum(axis=1) - fitted >= 2)).any():
        found[doubted] = _confirm(
            problem.pick(doubted), theta[doubted], clean[doubted], least, fitted
        )
    return found


def far_from_the_rest(residuals: Floats, least: float, most: int | None = None) -> Mask:
    """A quick look for suspects, with no refit. Each member gets at `most` so many."""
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
        rows = problem.spread(_MOST_ROWS_REFITTED)
        weight = pick_rows(problem.root_weight * clean, rows)
        theta = refit(problem.take(rows), theta, root_weight=weight, tolerance=1e-6)[0]
    residuals, dof = problem.residuals(theta), clean.sum(axis=1, keepdims=True) - float(fitted)
    scatter = np.sqrt((residuals**2 * clean).sum(axis=1, keepdims=True) / dof)
    sizes = problem.sizes(theta)[:, None]
    slopes = problem.jacobian(theta) * sizes
    normal = slopes.mT @ (slopes * clean[..., None])
    if problem.penalty:
        prior = problem.penalty.matrix * sizes * scatter[..., None]
        normal += prior.mT @ prior
    leverage = np.vecdot(slopes @ np.linalg.pinv(normal, 1e-12, hermitian=True), slopes)
    most = outlier_limit(dof, problem.row_count) * scatter * np.sqrt(1 + leverage)
    return np.asarray(~clean & (np.abs(residuals) > np.maximum(most, least)))
