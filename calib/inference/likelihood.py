"""The restricted likelihood, from which every variance in the package is estimated.

Near an estimate, the model is linear in its coefficients β, which are the changes of θ and any
random effects:

    r = X·β + e,     e ~ N(0, σ²·R),     β ~ N(0, σ²·P⁻¹)

P is a diagonal matrix of prior precisions. A fixed effect has a flat prior, which is a precision of
0. Integrating β out gives the restricted likelihood (REML). With A = XᵀR⁻¹X + P, the matrix of
Henderson's mixed-model equations, the estimate and the least sum of squares are

    β̂ = A⁻¹·XᵀR⁻¹r,     Q = rᵀR⁻¹r − β̂ᵀ·A·β̂

and the deviance, which is −2 ln(likelihood) up to a constant, is

    D = Q + ln|R| + ln|A| − ln|P|              if σ² is known to be 1,
    D = ν·ln Q + ln|R| + ln|A| − ln|P|         if σ² is integrated out too.

|P| is over the random effects alone, and ν is the number of rows minus the rank of the fixed
effects. All of this needs only the cross-products of [X, r] under R⁻¹. So a caller sums its rows
once, and can then try many variances cheaply.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from calib.inference.arrays import Floats, diagonal, quotient
from calib.inference.terms import RandomEffect

# A column is collinear with earlier columns if they leave under this share of its sum of squares.
COLLINEAR = 1e-9
ROUNDING = 1e-18  # This variance stands for that of data that are fitted exactly.
ANY_GAIN = 0.01  # A smaller reduction in deviance is the rounding of a flat likelihood.
_GOLDEN_STEPS = 24  # So many golden-section steps narrow a range to a hundred-thousandth.


@dataclass(frozen=True)
class Likelihood:
    """The restricted likelihood of each model, and the solution of its mixed-model equations.

    The leading axes of the arrays run over the models. The symbols are those of the module's
    docstring.

    Attributes:
        deviance: D. Shape (...).
        squares: Q, the least penalised sum of squares. Shape (...).
        dof: ν, the residual degrees of freedom. Shape (...).
        variance: σ², which is Q/ν, or 1 if the scale is known. Shape (...).
        coefficients: β̂. A fixed effect that is collinear with earlier columns has a coefficient of
            0. Shape (..., columns).
        inverse: A⁻¹. The covariance of β̂ is σ² times this. Shape (..., columns, columns).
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
    """Evaluate the restricted likelihood, by the formulas in the module's docstring.

    All leading axes broadcast, so one call serves many models.

    Args:
        products: The cross-products [X, r]ᵀ·R⁻¹·[X, r]. Shape (..., columns + 1, columns + 1).
        rows: The number of rows. A number, or shape (...).
        log_det: ln|R|. A number, or shape (...).
        precision: The diagonal of P, with 0 for a fixed effect. A number, or shape (..., columns).
        is_scale_known: Whether R and P⁻¹ are the absolute variances, so that σ² is 1.

    Returns:
        The deviance of each model, and the solution of its mixed-model equations.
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
    """Integrate out the first columns as fixed effects, ahead of many evaluations of the rest.

    Args:
        products: The cross-products [X, r]ᵀ·R⁻¹·[X, r]. Shape (..., columns + 1, columns + 1).
        count: The number of leading columns to integrate out.

    Returns:
        The cross-products of the remaining columns and r; the rank of the absorbed columns; and
        their part of ln|A|. The last two have the shape (...). A remaining column of X that is
        collinear with the absorbed columns is set to zero.
    """
    swept, pivots = _sweep(products, np.zeros(count))
    is_independent = (diagonal(swept) > COLLINEAR * diagonal(products))[..., count:]
    is_independent[..., -1] = True
    remaining = swept[..., count:, count:] * (
        is_independent[..., None] & is_independent[..., None, :]
    )
    return remaining, (pivots > 0).sum(axis=-1), np.log(pivots + (pivots <= 0)).sum(axis=-1)


def _sweep(products: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Apply the sweep operator to the leading columns of many models' cross-products.

    The matrix axes are moved to the front, so that each step is one operation on long arrays.

    Args:
        products: The cross-products. Shape (..., size, size).
        precision: The prior precision of each column to sweep. Shape (..., count).

    Returns:
        The swept matrices, and the pivots, of shape (..., count). The swept block becomes −A⁻¹, the
        block beside it β̂, and the last element Q. The product of the pivots is |A|. A fixed effect
        that is collinear with earlier columns is skipped, with a pivot of 0.
    """
    size, count = products.shape[-1], precision.shape[-1]
    work = np.empty((size, size, *np.broadcast_shapes(products.shape[:-2], precision.shape[:-1])))
    swept, pivots = work.transpose(*range(2, work.ndim), 0, 1), np.empty_like(work[0, :count])
    swept[...] = products
    for j in range(count):
        work[j] *= work[j, j] > COLLINEAR * products[..., j, j]
        pivots[j] = work[j, j] + precision[..., j]
        inverse = quotient(1.0, pivots[j])
        row = work[j] * inverse
        work -= work[j][:, None] * row
        work[j] = work[:, j] = row
        work[j, j] = -inverse
    return swept, pivots.transpose(*range(1, pivots.ndim), 0)


def _cholesky(products: Floats, precision: Floats) -> tuple[Floats, Floats]:
    """Return the results of `_sweep` by Cholesky's method, for one model that may be large.

    Args:
        products: The cross-products. Shape (columns + 1, columns + 1).
        precision: The prior precisions, all above zero. Shape (columns,).

    Returns:
        The swept matrix and the pivots. Of the matrix's last row, only the last element is set.
    """
    from scipy.linalg import cho_factor, cho_solve  # It is slow to import.

    normal = products[:-1, :-1] + np.diag(precision + 1e-13 * np.diag(products)[:-1])
    factor, swept = cho_factor(normal, check_finite=False), np.empty_like(products)
    swept[:-1, :-1] = -cho_solve(factor, np.eye(len(normal)), check_finite=False)
    swept[:-1, -1] = -swept[:-1, :-1] @ products[:-1, -1]
    swept[-1, -1] = products[-1, -1] - swept[:-1, -1] @ products[:-1, -1]
    return swept, diagonal(factor[0]) ** 2


def maximise(likelihood_at: Callable[[Floats], Likelihood], high: Floats) -> tuple[Floats, Floats]:
    """Maximise each likelihood of a batch over one parameter, by golden-section search.

    Args:
        likelihood_at: Returns the likelihoods, given a value of the parameter for each of them.
        high: The upper limit of each search. The lower limit is 0. Shape (batch,), or () for a
            single likelihood.

    Returns:
        The best values, and how far the deviance there is below the deviance at 0. Both have the
        shape of `high`.
    """
    # `inner` is the best point so far. Each trial is its mirror image within the bracket `ends`.
    ends, inner = (0 * high, high), (np.sqrt(5) - 1) / 2 * high
    least_deviance = likelihood_at(inner).deviance
    for _ in range(_GOLDEN_STEPS):
        trial = ends[0] + ends[1] - inner
        deviance = likelihood_at(trial).deviance
        inner, outer = np.where(deviance < least_deviance, [trial, inner], [inner, trial])
        least_deviance = np.minimum(deviance, least_deviance)
        ends = np.where(outer < inner, outer, ends[0]), np.where(outer < inner, ends[1], outer)
    return inner, likelihood_at(0 * high).deviance - least_deviance


@dataclass(frozen=True)
class GroupedRows:
    """Rows that have a `RandomEffect`, reduced to their sufficient statistics.

    The effect adds variance only to each group's mean, and none to the deviations from that mean.
    So the effect needs no columns in X, however many groups there are.

    Attributes:
        deviations: The weighted [X, r] minus the groups' means. Shape (..., rows, columns + 1).
        means: Each group's mean, scaled to have the variance of one weighted row if the effect is
            absent. Shape (..., groups, columns + 1).
        weight: Each group's total weight. An effect of variance τ² adds τ²·`weight` to the variance
            of the scaled mean. Shape (..., groups).
    """

    deviations: Floats
    means: Floats
    weight: Floats

    @classmethod
    def of(cls, columns: Floats, root_weight: Floats, effect: RandomEffect) -> Self:
        """Split rows into their groups' means and the deviations from those means.

        Args:
            columns: The unweighted [X, r]. Shape (..., rows, columns + 1).
            root_weight: The square root of each row's weight. Shape (..., rows).
            effect: The random effect, whose `group` has the shape (..., rows).

        Returns:
            The sufficient statistics.
        """
        design, weight = effect.design(root_weight)
        weighted = (columns * root_weight[..., None]).reshape(-1, columns.shape[-1])
        means = design @ weighted
        deviations = (weighted - design.T @ means).reshape(columns.shape)
        return cls(deviations, means.reshape(*weight.shape, -1), weight)

    def estimate(self, is_scale_known: bool = False) -> tuple[Floats, Floats, Likelihood]:
        """Estimate the effect's variance for each problem of a batch, by REML.

        Args:
            is_scale_known: Whether the weights are the inverses of absolute variances, so that σ²
                is 1.

        Returns:
            The ratio τ²/σ²; the reduction in deviance that the effect brings; and the likelihood at
            that ratio. The first two have the shape (batch,). The ratio is 0 unless the reduction
            exceeds `ANY_GAIN`.
        """
        within, mean_weight = self.deviations.mT @ self.deviations, self.weight.mean(axis=-1)

        # This maps the range from 0 to 1 onto all variance ratios.
        def ratio_at(share: Floats) -> Floats:
            return np.asarray((share / (1 - share)) ** 2 / mean_weight)

        def likelihood_at(share: Floats) -> Likelihood:
            mean_variance = 1 + ratio_at(share)[..., None] * self.weight
            products = within + self.means.mT @ (self.means / mean_variance[..., None])
            rows, log_det = self.deviations.shape[-2], np.log(mean_variance).sum(axis=-1)
            return restricted_likelihood(products, rows, log_det, 0.0, is_scale_known)

        share, gain = maximise(likelihood_at, np.ones_like(mean_weight))
        share = share * (gain > ANY_GAIN)
        return ratio_at(share), gain, likelihood_at(share)
