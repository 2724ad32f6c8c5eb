"""The restricted likelihood, from which every variance in the package is estimated.

Near an estimate, the model is linear in its coefficients β, which are the changes of θ and any
random effects:

    r = X·β + e,     e ~ N(0, σ²·R),     β ~ N(0, σ²·P⁻¹)

P is a diagonal matrix of prior precisions. A fixed effect has a flat prior, which is a precision of
0. Integrating β out gives the restricted likelihood (REML). With A = XᵀR⁻¹X + P, the matrix of
Henderson's mixed-model equations, the estimate and the least sum of squares are

    β̂ = A⁻¹·XᵀR⁻¹r,     Q = rᵀR⁻¹r − β̂ᵀ·A·β̂

and the deviance, which is −2 ln(likelihood) but for a constant, is

    D = Q + ln|R| + ln|A| − ln|P|              if σ² is known to be 1,
    D = ν·ln Q + ln|R| + ln|A| − ln|P|         if σ² is integrated out too.

|P| is over the random effects alone, and ν is the number of rows less the rank of the fixed
effects. All of this needs only the cross-products of [X, r] under R⁻¹. So a caller sums its rows
once, and can then try many variances cheaply.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from calib.inference.arrays import Floats, diagonal, quotient
from calib.inference.terms import RandomEffect

COLLINEAR = 1e-9  # a column with under this share of its squares left repeats earlier columns
ROUNDING = 1e-18  # the variance of data that are fitted exactly
ANY_GAIN = 0.01  # a smaller fall in deviance is the rounding of a flat likelihood
_GOLDEN_STEPS = 24  # they narrow a range to a hundred-thousandth


@dataclass(frozen=True)
class Likelihood:
    """The restricted likelihood of each model, and the solution of its mixed-model equations.

    Attributes:
        deviance, squares, dof: D, Q and ν.
        variance: σ², which is Q/ν unless it is known.
        coefficients: β̂. A fixed effect that repeats earlier columns has a coefficient of 0.
        inverse: A⁻¹. The covariance of β̂ is σ² times this.
    """

    deviance: Floats
    squares: Floats
    dof: Floats
    variance: Floats
    coefficients: Floats
    inverse: Floats


def restricted_likelihood(
    products: Floats,
    rows: Floats | float,
    log_det: Floats | float = 0.0,
    precision: Floats | float = 0.0,
    is_scale_known: bool = False,
) -> Likelihood:
    """Evaluate the formulas above. All leading axes broadcast, so one call serves many models.

    Args:
        products: [X, r]ᵀ·R⁻¹·[X, r], with the shape (..., columns + 1, columns + 1).
        rows: The number of rows.
        log_det: ln|R|.
        precision: The diagonal of P, with the shape (..., columns).
        is_scale_known: R and P are the whole variances, so σ² is 1.
    """
    precision = precision + np.zeros(products.shape[-1] - 1)
    is_random = precision > 0
    solve = _cholesky if products.ndim == 2 and precision.ndim == 1 and is_random.all() else _sweep
    swept, pivots = solve(products, precision)
    dof = rows - ((pivots > 0) & ~is_random).sum(axis=-1)
    squares = np.maximum(swept[..., -1, -1], ROUNDING * np.maximum(dof, 1))
    ratios = np.where(pivots > 0, pivots / np.where(is_random, precision, 1), 1)
    log_det = log_det + np.log(ratios).sum(axis=-1)
    deviance = (squares if is_scale_known else dof * np.log(squares)) + log_det
    variance = np.ones_like(squares) if is_scale_known else squares / np.maximum(dof, 1)
    return Likelihood(deviance, squares, dof, variance, swept[..., :-1, -1], -swept[..., :-1, :-1])


def absorb(products: Floats, count: int) -> tuple[Floats, Floats, Floats]:
    """Integrate out the first `count` columns, as fixed effects, ahead of many evaluations.

    Returns:
        The products of the remaining columns, the rank of the absorbed ones, and their part of
        ln|A|. A remaining column that the absorbed ones imitate exactly is set to zero.
    """
    swept, pivots = _sweep(products, np.zeros(count))
    kept = (diagonal(swept) > COLLINEAR * diagonal(products))[..., count:]
    kept[..., -1] = True
    rest = swept[..., count:, count:] * (kept[..., None] & kept[..., None, :])
    return rest, (pivots > 0).sum(axis=-1), np.log(pivots + (pivots <= 0)).sum(axis=-1)


def _sweep(products: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Apply the sweep operator to the leading columns, one for each precision, of many models.

    The swept block becomes −A⁻¹, the block beside it β̂, and the last element Q. The product of the
    pivots is |A|. A column that repeats earlier ones is skipped, with a pivot of 0. The matrix
    axes are moved to the front, so that each step is one operation on long arrays.
    """
    size, count = products.shape[-1], precision.shape[-1]
    work = np.empty((size, size, *np.broadcast_shapes(products.shape[:-2], precision.shape[:-1])))
    swept, pivots = np.moveaxis(work, (0, 1), (-2, -1)), np.empty_like(work[0, :count])
    swept[...] = products
    for j in range(count):
        work[j] *= work[j, j] > COLLINEAR * products[..., j, j]
        pivots[j] = work[j, j] + precision[..., j]
        inverse = quotient(1.0, pivots[j])
        row = work[j] * inverse
        work -= work[j][:, None] * row
        work[j] = work[:, j] = row
        work[j, j] = -inverse
    return swept, np.moveaxis(pivots, 0, -1)


def _cholesky(products: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Return the same as `_sweep` for one model with a proper prior, which may be large."""
    from scipy.linalg import cho_factor, cho_solve  # slow to import

    normal = products[:-1, :-1] + np.diag(precision + 1e-13 * np.diag(products)[:-1])
    factor, swept = cho_factor(normal, check_finite=False), np.empty_like(products)
    swept[:-1, :-1] = -cho_solve(factor, np.eye(len(normal)), check_finite=False)
    swept[:-1, -1] = -swept[:-1, :-1] @ products[:-1, -1]
    swept[-1, -1] = products[-1, -1] - swept[:-1, -1] @ products[:-1, -1]
    return swept, diagonal(factor[0]) ** 2


def maximise(at: Callable[[Floats], Likelihood], high: Floats) -> tuple[Floats, Floats]:
    """Maximise each likelihood of a batch over one parameter, by golden-section search.

    Args:
        at: Gives the likelihoods at a value of the parameter for each.
        high: The greatest value for each. The least is 0.

    Returns:
        The best values, and how far the deviance there is below the deviance at 0.
    """
    ends, inner = (0 * high, high), (np.sqrt(5) - 1) / 2 * high
    least = at(inner).deviance
    for _ in range(_GOLDEN_STEPS):
        trial = ends[0] + ends[1] - inner
        deviance = at(trial).deviance
        inner, outer = np.where(deviance < least, [trial, inner], [inner, trial])
        least = np.minimum(deviance, least)
        ends = np.where(outer < inner, outer, ends[0]), np.where(outer < inner, ends[1], outer)
    return inner, at(0 * high).deviance - least


@dataclass(frozen=True)
class GroupedRows:
    """Rows that have a `RandomEffect`, reduced to their sufficient statistics.

    The effect adds variance only to each group's mean, and nothing to the deviations from it. So
    it needs no columns in X, however many groups there are.

    Attributes:
        deviations: The weighted [X, r] less the groups' means, as (..., rows, columns + 1).
        means: (..., groups, columns + 1): each group's mean, scaled to have the variance of one
            weighted row if the effect is absent.
        weight: (..., groups): a variance τ² of the effect adds τ²·`weight` to that variance.
    """

    deviations: Floats
    means: Floats
    weight: Floats

    @classmethod
    def of(cls, columns: Floats, root_weight: Floats, effect: RandomEffect) -> Self:
        """Reduce the unweighted [X, r], which has the shape (..., rows, columns + 1)."""
        design, weight = effect.design(root_weight)
        weighted = (columns * root_weight[..., None]).reshape(-1, columns.shape[-1])
        means = design @ weighted
        deviations = (weighted - design.T @ means).reshape(columns.shape)
        return cls(deviations, means.reshape(*weight.shape, -1), weight)

    def estimate(self, is_scale_known: bool = False) -> tuple[Floats, Floats, Likelihood]:
        """Estimate the effect's variance for each problem of a batch, by REML.

        Returns:
            τ²/σ²; the fall in deviance that the effect brings; and the likelihood with it.
        """
        within, usual = self.deviations.mT @ self.deviations, self.weight.mean(axis=-1)

        def ratio_at(share: Floats) -> Floats:  # maps the range from 0 to 1 onto all ratios
            return np.asarray((share / (1 - share)) ** 2 / usual)

        def at(share: Floats) -> Likelihood:
            of_mean = 1 + ratio_at(share)[..., None] * self.weight
            products = within + self.means.mT @ (self.means / of_mean[..., None])
            rows, log_det = self.deviations.shape[-2], np.log(of_mean).sum(axis=-1)
            return restricted_likelihood(products, rows, log_det, 0.0, is_scale_known)

        share, gain = maximise(at, np.ones_like(usual))
        share = share * (gain > ANY_GAIN)
        return ratio_at(share), gain, at(share)
