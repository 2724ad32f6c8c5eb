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

_SIGNIFICANT_GAIN = 3.84  # the 95% point of χ²₁, which makes a one-sided test at 2.5%
_LEAST_DOF = 8  # fewer residual degrees of freedom cannot show a correlation beside the scatter
_HINT = 1.5  # standard errors of the plain correlation, under which the test cannot succeed
_MOST_ROWS = 50_000  # they give ρ to better than 0.005


def whiten(values: Floats, rho: Floats | float) -> Floats:
    """Make correlated rows independent, and keep their variance. The rows are the last axis."""
    if not np.any(rho):
        return values
    rho = np.asarray(rho)[..., None]
    later = (values[..., 1:] - rho * values[..., :-1]) / np.sqrt(1 - rho**2)
    return np.concatenate([values[..., :1], later], axis=-1)


def accumulate(values: Floats, rho: Floats | float) -> Floats:
    """Return the series along the last axis in which xᵢ = valueᵢ + ρ·xᵢ₋₁."""
    if not np.any(rho) or not values.size:
        return values
    from scipy.linalg import solve_banded  # slow to import

    link = np.broadcast_to(-np.asarray(rho)[..., None], values.shape).copy()
    link[..., -1] = 0  # all the series are solved as one, and none runs on into the next
    bands = np.stack([np.ones(values.size), link.ravel()])
    return np.asarray(solve_banded((1, 0), bands, values.ravel())).reshape(values.shape)


def variance_inflation(rho: float) -> float:
    """Return how many correlated rows of a long record are worth one independent row."""
    return (1 + rho) / (1 - rho)


def estimate_autocorrelation(
    residuals: Floats, design: Floats, sampling: Sampling, tested: Mask | None = None
) -> tuple[Floats, Floats]:
    """Estimate ρ and the variance of one row, for each problem of a batch.

    In a log any positive ρ counts. Elsewhere it must be significant, or it is given as 0.

    Args:
        residuals: (batch, rows), weighted, and already in their order of taking.
        design: (batch, rows, columns), likewise: what the fit has taken out of the residuals.
        tested: The problems to test. By default they are those that `Sampling.may_correlate`.
    """
    rho, variance = np.zeros((2, len(residuals)))
    residuals, design = residuals[:, :_MOST_ROWS], design[:, :_MOST_ROWS]
    rows, squares = residuals.shape[1], np.vecdot(residuals, residuals)
    plain = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / (squares + ROUNDING)
    tested = (sampling.may_correlate() if tested is None else tested) & (
        squares > 2 * rows * ROUNDING
    )
    tested &= sampling.is_log | ((plain + design.shape[2] / rows) * np.sqrt(rows) >= _HINT)
    if not tested.any():
        return rho, variance
    columns = np.dstack([design[tested], residuals[tested]])
    series = np.zeros(rows) if sampling.series is None else np.sort(sampling.series[0])[:rows]
    firsts = np.flatnonzero(np.diff(series, prepend=-1))
    counts = np.diff(firsts, append=rows)
    first, last = columns[:, firsts], columns[:, firsts + counts - 1]
    # The products of the whitened columns are quadratic in ρ, so the rows are summed only once.
    whole, sums = columns.mT @ columns, np.add.reduceat(columns, firsts, axis=1)
    inner = whole - first.mT @ first - last.mT @ last
    lagged = columns[:, 1:].mT @ columns[:, :-1] - first[:, 1:].mT @ last[:, :-1]

    def at(rho: Floats) -> Likelihood:
        r = rho[:, None, None]
        products = (whole - r * (lagged + lagged.mT) + r**2 * inner) / (1 - r**2)
        log_det = (rows - len(firsts)) * np.log(1 - rho**2)
        if sampling.series is None:
            return restricted_likelihood(products, rows, log_det)
        # A difference between series is no correlation within them, so each has a free level.
        weight = ((1 - r) * counts[:, None] + 2 * r) / (1 + r)
        scores = ((1 - r) * sums + r * (first + last)) / (1 + r)
        products = products - scores.mT @ (scores / weight)
        log_det = log_det + np.log(weight).sum((1, 2))
        return restricted_likelihood(products, rows - len(firsts), log_det)

    # A correlation that outlasts the record cannot be seen in it.
    best, gain = maximise(at, np.full(len(columns), 1 - 2 / rows))
    found = at(best)
    is_shown = gain > np.where(sampling.is_log[tested], ANY_GAIN, _SIGNIFICANT_GAIN)
    rho[tested], variance[tested] = best * (is_shown & (found.dof >= _LEAST_DOF)), found.variance
    return rho, variance
