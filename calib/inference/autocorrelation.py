"""Errors that neighbouring rows share, as a first-order autoregression.

Rows i and j have the correlation ρ^|i−j|. ρ is estimated by restricted maximum likelihood, which
allows for the directions that the fit has already taken out of the residuals.
"""

from collections.abc import Callable

import numpy as np

from calib.inference.problem import Floats, Indices, Mask

# The fall in deviance at which a correlation counts: any where one is expected, and else χ²₁'s 95%.
_ANY_GAIN, _SIGNIFICANT_GAIN = 0.01, 3.84
_LEAST_DOF_FOR_RHO = 8  # fewer cannot show a correlation beside the scatter


def whiten(values: Floats, rho: Floats | float) -> Floats:
    """Correlated rows made independent, with their variance kept."""
    if not np.any(rho):
        return values
    rho = np.asarray(rho)[..., None]
    later = (values[..., 1:] - rho * values[..., :-1]) / np.sqrt(1 - rho**2)
    return np.concatenate([values[..., :1], later], axis=-1)


def accumulate(values: Floats, rho: Floats | float) -> Floats:
    """Rows in which each is its own value plus rho times the row before."""
    if not np.any(rho) or not values.size:
        return values
    from scipy.linalg import solve_banded  # slow to import

    link = np.broadcast_to(-np.asarray(rho)[..., None], values.shape).copy()
    link[..., -1] = 0  # all lines are solved as one, and none runs on into the next
    bands = np.stack([np.ones(values.size), link.ravel()])
    return np.asarray(solve_banded((1, 0), bands, values.ravel())).reshape(values.shape)


def variance_inflation(rho: float) -> float:
    """How many correlated rows of a long record are worth one independent row."""
    return (1 + rho) / (1 - rho)


def estimate_autocorrelation(
    residuals: Floats, basis: Floats, series: Indices | None, expected: Mask
) -> tuple[Floats, Floats]:
    """Each member's correlation of neighbours, and the variance of one row, by REML.

    `basis` (members, directions, rows) spans what the fit has taken out of the residuals. Unless
    the rows are `expected` to be correlated, the correlation is 0 short of the 2.5% level.
    """
    rho, variance = np.zeros((2, len(residuals)))
    rows = min(residuals.shape[1], 50_000 if series is None else 5000)
    residuals, basis = residuals[:, :rows], basis[..., :rows]
    # The plain correlation of neighbours shows at once where the search cannot succeed.
    plain = np.vecdot(residuals[:, 1:], residuals[:, :-1]) / np.vecdot(residuals, residuals)
    tried = expected | ((plain + basis.shape[1] / rows) * np.sqrt(rows) >= 1.5)
    if series is not None:  # an offset between series is not a correlation within them
        offsets = series[:rows] == np.unique(series[:rows])[:200, None]
        basis = np.hstack([basis, np.broadcast_to(offsets, (len(basis), *offsets.shape))])
    if tried.any():
        deviance, residual_dof = _restricted_deviance(residuals[tried], basis[tried])
        # A longer memory than the record cannot be seen in it.
        longest = np.full(tried.sum(), 1 - 2 / rows)
        best = _golden_section(lambda rho: deviance(rho)[0], longest)
        least, variance[tried] = deviance(best)
        gain = deviance(0 * best)[0] - least
        is_shown = gain > np.where(expected[tried], _ANY_GAIN, _SIGNIFICANT_GAIN)
        rho[tried] = np.where(is_shown & (residual_dof >= _LEAST_DOF_FOR_RHO), best, 0.0)
    return rho, variance


def _restricted_deviance(
    residuals: Floats, basis: Floats
) -> tuple[Callable[[Floats], tuple[Floats, Floats]], Floats]:
    """A function of rho that gives −2 ln L and the variance; and the rows to spare."""
    left, singular, _ = np.linalg.svd(basis.mT, full_matrices=False)
    seen = singular > 1e-9 * singular.max(axis=1, keepdims=True, initial=0)
    both = np.hstack([left.mT * seen[..., None], residuals[:, None]])
    rows = residuals.shape[1]
    residual_dof = np.maximum(rows - seen.sum(axis=1), 1)
    # The products of the whitened columns are quadratic in rho, so the rows are summed only once.
    first, later, earlier = both[..., :1], both[..., 1:], both[..., :-1]
    start = first @ first.mT
    now = later @ later.mT
    before = earlier @ earlier.mT
    across = later @ earlier.mT
    unseen = np.eye(seen.shape[1]) * ~seen[..., None]

    def deviance(rho: Floats) -> tuple[Floats, Floats]:
        r = rho[:, None, None]
        products = start + (now - r * (across + across.mT) + r**2 * before) / (1 - r**2)
        normal, score = products[:, :-1, :-1] + unseen, products[:, :-1, -1:]
        explained = (score.mT @ np.linalg.solve(normal, score))[:, 0, 0]
        variance = np.maximum((products[:, -1, -1] - explained) / residual_dof, 1e-30)
        log_determinant = (rows - 1) * np.log(1 - rho**2) + np.linalg.slogdet(normal)[1]
        return residual_dof * np.log(variance) + log_determinant, variance

    return deviance, residual_dof


def _golden_section(function: Callable[[Floats], Floats], high: Floats) -> Floats:
    """The minimum of each of several functions between 0 and `high`, to about 1e-5."""
    ratio, ends = (np.sqrt(5) - 1) / 2, (0 * high, high)
    inner = ratio * high
    least = function(inner)
    for _ in range(24):
        trial = ends[0] + ends[1] - inner
        value = function(trial)
        inner, outer = np.where(value < least, [trial, inner], [inner, trial])
        least = np.minimum(value, least)
        ends = np.where(outer < inner, outer, ends[0]), np.where(outer < inner, ends[1], outer)
    return np.asarray(inner)
