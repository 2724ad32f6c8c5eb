"""The outliers of a large problem, found on its linearisation."""

import numpy as np

from calib.inference.arrays import Mask
from calib.inference.large.search import Fitted
from calib.inference.outliers import find_outliers, outlier_limit
from calib.inference.problem import LinearProblem, Unknowns

_LEAST_UNSTATED = 0.2  # of the scatter: among readings that are all but exact, none stands out


def outlying_rows(fitted: Fitted) -> Mask:
    """Readings far beyond the scatter of their kind, and beyond their stated error."""
    errors, linear, rows = fitted.errors, fitted.pinned, fitted.errors.rows
    # Only what the readings settle, more than the prior does, can move to hide an outlier.
    left, singular, _ = np.linalg.svd(errors.whiten(linear.slopes) * errors.spreads(linear), False)
    basis = left[:, singular > 1]
    residuals = errors.whiten(linear.residuals) * np.sqrt(errors.inflation)
    far = np.zeros(len(rows), bool)
    for kind in np.unique(rows.kind):
        own = rows.kind == kind
        left, singular, _ = np.linalg.svd(basis[own], full_matrices=False)
        slopes = left[:, singular**2 > 0.5] * np.sqrt(own.sum())
        size = np.ones(slopes.shape[1])
        if own.sum() - len(size) < 8:
            continue
        unknowns = Unknowns(
            tuple(map(str, range(len(size)))), -1e6 * size, 1e6 * size, 10 * size, 0 * size[None]
        )
        problem = LinearProblem(
            unknowns=unknowns,
            observed=residuals[own],
            root_weight=np.ones(own.sum()),
            slopes=slopes,
        )
        floor = 1 / errors.scale[kind] if rows.stated[own].all() else _LEAST_UNSTATED
        least = floor * float(outlier_limit(np.inf, len(rows)))
        far[own] = find_outliers(problem, 0 * size[None], least)[0]
    return far
