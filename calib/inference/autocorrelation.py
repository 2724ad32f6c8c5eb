"""Errors that neighbouring rows share, as a first-order autoregression.

Rows i and j have the correlation ρ^|i−j|. ρ is estimated from the restricted likelihood, which
allows for the directions that the fit has already taken out of the residuals.
"""

import numpy as np

from calib.inference.arrays import Floats, Mask
from calib.inference.likelihood import (
    ANY_GAIN,
    ROUNDING,
    Likelihood,
    maximise,
    restricted_likelihood,
)
from calib.inference.terms import Sampling

_SIGNIFICANT_GAIN = 3.84  # This is the 95% point of χ²₁, which makes a one-sided test at 2.5%.
_LEAST_DOF = 8  # Fewer residual degrees of freedom cannot show a correlation beside the scatter.
# The test cannot succeed if the sample autocorrelation is under so many standard errors, so it is
# then skipped.
_SCREENING_LIMIT = 1.5
_MOST_ROWS = 50_000  # Only so many rows are used, which give ρ to better than 0.005.


def whiten(values: Floats, rho: Floats | float) -> Floats:
    """Make autocorrelated rows independent, and keep their variance.

    Args:
        values: The rows, in the order in which they were taken. Shape (..., rows).
        rho: The lag-1 autocorrelation. A number, or shape (...).

    Returns:
        The first row unchanged, and then (xᵢ − ρ·xᵢ₋₁)/√(1 − ρ²). Shape (..., rows).
    """
    if not np.any(rho):
        return values
    rho = np.asarray(rho)[..., None]
    later = (values[..., 1:] - rho * values[..., :-1]) / np.sqrt(1 - rho**2)
    return np.concatenate([values[..., :1], later], axis=-1)


def accumulate(values: Floats, rho: Floats | float) -> Floats:
    """Apply the autoregressive recursion xᵢ = valueᵢ + ρ·xᵢ₋₁ along the last axis.

    Args:
        values: The innovations. Shape (..., rows).
        rho: The lag-1 autocorrelation. A number, or shape (...).

    Returns:
        x. Shape (..., rows).
    """
    if not np.any(rho) or not values.size:
        return values
    from scipy.linalg import solve_banded  # It is slow to import.

    link = np.broadcast_to(-np.asarray(rho)[..., None], values.shape).copy()
    # All the sequences are solved as one system, so the link from each to the next is cut.
    link[..., -1] = 0
    bands = np.stack([np.ones(values.size), link.ravel()])
    return np.asarray(solve_banded((1, 0), bands, values.ravel())).reshape(values.shape)


def variance_inflation(rho: float) -> float:
    """Return how many correlated rows of a long record are worth one independent row.

    Args:
        rho: The lag-1 autocorrelation, below 1.

    Returns:
        (1 + ρ)/(1 − ρ), which is the factor on the variance of the record's mean.
    """
    return (1 + rho) / (1 - rho)


def estimate_autocorrelation(
    residuals: Floats, design: Floats, sampling: Sampling, tested: Mask | None = None
) -> tuple[Floats, Floats]:
    """Estimate ρ and the variance of one row by REML, for each problem of a batch.

    In a log any positive ρ counts. Elsewhere ρ must be significant, or it is given as 0. It is also
    0 if the residual degrees of freedom are too few.

    Args:
        residuals: The weighted residuals, in the order in which they were taken.
            Shape (batch, rows).
        design: The weighted regressors that the fit has taken out of the residuals, in the same
            order. Shape (batch, rows, columns).
        sampling: How the rows were taken. Each series gets a free level.
        tested: A mask of the problems to test. The default is `Sampling.may_correlate`.
            Shape (batch,).

    Returns:
        ρ, and the marginal variance of one weighted row. Both have the shape (batch,), and are 0
        for a problem that was not tested.
    """
    rho, variance = np.zeros((2, len(residuals)))
    residuals, design = residuals[:, :_MOST_ROWS], design[:, :_MOST_ROWS]
    rows, squares = residuals.shape[1], np.vecdot(residuals, residuals)
    sample_rho = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / (squares + ROUNDING)
    tested = (sampling.may_correlate() if tested is None else tested) & (
        squares > 2 * rows * ROUNDING
    )
    tested &= sampling.is_log | (
        (sample_rho + design.shape[2] / rows) * np.sqrt(rows) >= _SCREENING_LIMIT
    )
    if not tested.any():
        return rho, variance
    columns = np.dstack([design[tested], residuals[tested]])
    series = np.zeros(rows) if sampling.series is None else np.sort(sampling.series[0])[:rows]
    series_starts = np.flatnonzero(np.diff(series, prepend=-1))
    counts = np.diff(series_starts, append=rows)
    first, last = columns[:, series_starts], columns[:, series_starts + counts - 1]
    # The products of the whitened columns are quadratic in ρ, so the rows are summed only once.
    all_products, sums = columns.mT @ columns, np.add.reduceat(columns, series_starts, axis=1)
    inner_products = all_products - first.mT @ first - last.mT @ last
    lagged_products = columns[:, 1:].mT @ columns[:, :-1] - first[:, 1:].mT @ last[:, :-1]

    def likelihood_at(rho: Floats) -> Likelihood:
        r = rho[:, None, None]
        products = (
            all_products - r * (lagged_products + lagged_products.mT) + r**2 * inner_products
        ) / (1 - r**2)
        log_det = (rows - len(series_starts)) * np.log(1 - rho**2)
        if sampling.series is None:
            return restricted_likelihood(products, rows, log_det)
        # A difference between series is no correlation within them, so each has a free level.
        weight = ((1 - r) * counts[:, None] + 2 * r) / (1 + r)
        scores = ((1 - r) * sums + r * (first + last)) / (1 + r)
        products = products - scores.mT @ (scores / weight)
        log_det = log_det + np.log(weight).sum((1, 2))
        return restricted_likelihood(products, rows - len(series_starts), log_det)

    # A correlation that outlasts the record cannot be seen in it.
    best, gain = maximise(likelihood_at, np.full(len(columns), 1 - 2 / rows))
    likelihood = likelihood_at(best)
    is_significant = gain > np.where(sampling.is_log[tested], ANY_GAIN, _SIGNIFICANT_GAIN)
    rho[tested], variance[tested] = (
        best * (is_significant & (likelihood.dof >= _LEAST_DOF)),
        likelihood.variance,
    )
    return rho, variance
