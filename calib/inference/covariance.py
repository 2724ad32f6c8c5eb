"""The covariance of a weighted least-squares estimate, under the whole error model.

To first order the estimate moves by G·Uᵀ·(weighted errors), where U is an orthonormal basis of the
weighted Jacobian's columns, and G turns a step along U into a change of θ. Its covariance is the
sandwich G·UᵀV·U·Gᵀ. Each term of the model adds its part to UᵀV·U:

- the scatter adds σ²·UᵀC·U, where C = ρ^|i−j| is the correlation of neighbouring rows;
- the series add whatever the jackknife over series finds beyond that;
- each systematic error s adds Uᵀs·sᵀU.

An interval is the estimate ± t·(standard error), or the profile that corresponds to it. Each part
has a Student's t of its own, and `combined_dof` says how they are joined.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress
from typing import Self

import numpy as np
from scipy.special import chdtri, stdtrit

from calib.inference.arrays import Floats, Indices, Mask, covariance_root, diagonal, quotient
from calib.inference.autocorrelation import accumulate, estimate_autocorrelation
from calib.inference.likelihood import ROUNDING, GroupedRows
from calib.inference.problem import Problem
from calib.inference.terms import KNOWN, RandomEffect, Sampling, SystematicError

LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
FALSE_ALARM = 0.005  # of each test behind a warning; it is low because a fit runs several
# A combination of parameters has no effect if doubling it changes the predictions by less.
NO_EFFECT = 1e-7


def student(dof: float | Floats, probability: float = TAILS[1]) -> Floats:
    """Return Student's quantile; by default, the standard errors that half an interval spans."""
    distinct, places = np.unique(dof, return_inverse=True)  # a batch has few, and each is slow
    return np.asarray(stdtrit(distinct, probability)[places].reshape(np.shape(dof)))


def joint_rise(count: int) -> float:
    """Return the rise in χ² that bounds the joint confidence region of so many parameters."""
    return float(chdtri(count, 1 - LEVEL))


def satterthwaite(total: Floats, parts: Iterable[tuple[Floats, Floats | float]]) -> Floats:
    """Return the degrees of freedom of a sum of variances, by Satterthwaite's formula.

    Args:
        total: The sum. Whatever of it is in no part counts as exactly known.
        parts: Each estimated variance, with its degrees of freedom.
    """
    denominator = sum((variance**2 / dof for variance, dof in parts), np.zeros_like(total))
    return np.minimum(quotient(total**2, denominator, KNOWN), KNOWN)


def combined_dof(squared_t: Floats) -> Floats:
    """Return the degrees of freedom at which Student's t² has this value.

    Independent parts are joined by adding their half-widths t·u in quadrature, so t² is the mean
    of the parts' t², weighted by their variances. Unlike Satterthwaite's formula, this still
    covers where one part has only one or two degrees of freedom, and adding an error to an
    interval can never narrow it.
    """
    inverse = np.round(np.interp(np.log(squared_t), *_student_table()), 4)  # few values, for speed
    return np.asarray(1 / np.maximum(inverse, 1 / KNOWN))


@cache
def _student_table() -> tuple[Floats, Floats]:
    inverse_dof = np.linspace(1 / KNOWN, 1, 201)
    return 2 * np.log(student(1 / inverse_dof)), inverse_dof


@dataclass(frozen=True)
class KnownScatter:
    """What is known of the scatter beside the residuals, for each problem of a batch.

    Attributes:
        spent: The degrees of freedom that estimated offsets have taken from the residuals.
        variance: The posterior mean of a weighted residual's variance. Weights that were learnt
            from the residuals make those look smaller than they are, and this allows for that.
        least_variance, least_dof: The variance of a weighted residual that the rows' stated errors
            give, and its degrees of freedom.
        is_exact: The residuals agree with those errors, so their variance need not be estimated.
    """

    spent: Floats
    variance: Floats
    least_variance: Floats
    least_dof: Floats
    is_exact: Mask

    @classmethod
    def nothing(cls, batch_size: int) -> Self:
        """Return the record for problems whose residuals are all that shows their scatter."""
        none = np.zeros(batch_size)
        return cls(none, none, none, none + KNOWN, none > 0)


@dataclass(frozen=True)
class Noise:
    """The errors of each fit of a batch, linearised at its estimate.

    Attributes:
        basis: U, with a column of zeros for a direction that has no effect. With a prior the
            columns are orthonormal only together with the prior's rows, which are left off.
        to_parameters: G.
        projected_errors: (batch, directions, errors): Uᵀs for each systematic error s.
        sources, is_calibration, error_dof, scatter_share: As in each `SystematicError`.
        is_exact: As in `KnownScatter`.
        rho: The correlation of neighbouring rows' errors.
        by_row: The covariance that θ would have if the rows were independent.
        random, random_dof: θ's covariance from the scatter and the series, and for each parameter
            the degrees of freedom of that variance.
        row_dof: The degrees of freedom that the rows alone give.
        scatter, scatter_dof: The standard deviation of a new weighted reading, and its degrees of
            freedom. It is NaN if there is no row to spare.
    """

    sampling: Sampling
    basis: Floats
    to_parameters: Floats
    projected_errors: Floats
    sources: tuple[str, ...]
    is_calibration: tuple[bool, ...]
    error_dof: Floats
    scatter_share: Floats
    is_exact: Mask
    rho: Floats
    by_row: Floats
    random: Floats
    random_dof: Floats
    row_dof: Floats
    scatter: Floats
    scatter_dof: Floats

    @cached_property
    def shifts(self) -> Floats:
        """(batch, parameters, errors): how far each systematic error moves each parameter."""
        return self.to_parameters @ self.projected_errors

    @property
    def calibration_shifts(self) -> Floats:
        """The `shifts` of the calibration errors, widened so that they can be taken as normal."""
        widening = student(self.error_dof) / student(np.inf)
        return (self.shifts * widening[..., None, :])[..., np.array(self.is_calibration, bool)]

    @cached_property
    def covariance(self) -> Floats:
        """The whole covariance of θ."""
        return self.random + self.shifts @ self.shifts.mT

    @cached_property
    def dof(self) -> Floats:
        """The degrees of freedom of each parameter's variance."""
        of_errors, share = student(self.error_dof) ** 2, self.scatter_share
        of_errors = of_errors + share * (student(self.row_dof)[..., None] ** 2 - of_errors)
        added = np.vecdot(self.shifts**2, of_errors[..., None, :])
        squared = student(self.random_dof) ** 2 * diagonal(self.random) + added
        joined = combined_dof(quotient(squared, diagonal(self.covariance), 1))
        return np.where(added > 0, joined, self.random_dof)

    @property
    def half_width(self) -> Floats:
        """Half of each parameter's 95% interval, if f were linear."""
        return np.asarray(student(self.dof) * np.sqrt(diagonal(self.covariance)))

    @property
    def unit_covariance(self) -> Floats:
        """(JᵀJ)⁻¹: the covariance for independent residuals of variance 1."""
        return self.to_parameters @ self.to_parameters.mT

    @property
    def rank(self) -> Indices:
        """The number of directions in which θ can move the predictions."""
        return np.asarray(self.to_parameters.any(axis=-2).sum(axis=-1))

    @property
    def has_size(self) -> Mask:
        """Whether anything says how large the errors are."""
        return np.asarray(np.isfinite(self.scatter) | self.projected_errors.any(axis=(-2, -1)))

    def without_calibration(self) -> Self:
        """Return the errors of a test that is repeated on the same rig: the repeatability."""
        kept = ~np.array(self.is_calibration, bool)
        arrays = {
            n: getattr(self, n)[..., kept]
            for n in ("projected_errors", "error_dof", "scatter_share")
        }
        sources = tuple(compress(self.sources, kept))
        return replace(self, sources=sources, is_calibration=(False,) * len(sources), **arrays)


def decompose(problem: Problem, theta: Floats) -> tuple[Floats, Floats]:
    """Return U and G, from the singular values of the weighted Jacobian."""
    sizes = problem.sizes(theta)
    rows = problem.row_count
    jacobian = problem.weighted_jacobian(theta)
    if problem.unknowns.unbounded:  # a formula may have no derivative at its estimate
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
    if problem.prior:
        of_prior = np.tile(problem.prior.matrix, (*theta.shape[:-1], 1, 1))
        jacobian = np.concatenate([jacobian, of_prior], axis=-2)
    left, singular, right = np.linalg.svd(jacobian * sizes[..., None, :], full_matrices=False)
    singular = (singular * (singular > NO_EFFECT * np.sqrt(rows)))[..., None, :]
    return left[..., :rows, :] * (singular > 0), quotient(sizes[..., None] * right.mT, singular)


def assess_noise(
    problem: Problem,
    theta: Floats,
    sampling: Sampling,
    errors: Sequence[SystematicError] = (),
    known: KnownScatter | None = None,
) -> Noise:
    """Find the errors of each fit, from its residuals and from the terms that were declared.

    Args:
        theta: The estimates, with the shape (batch, unknowns).
    """
    basis, to_parameters = decompose(problem, theta)
    residuals, known = problem.residuals(theta), known or KnownScatter.nothing(len(theta))
    projected = np.empty((len(theta), basis.shape[-1], len(errors)))
    error_dof, scatter_share = np.empty((2, len(theta), len(errors)))
    for k, error in enumerate(errors):
        projected[..., k] = np.vecdot(basis.mT, (error.effect * problem.root_weight)[..., None, :])
        error_dof[:, k], scatter_share[:, k] = error.dof, error.scatter_share

    # The scatter, if the rows are independent. A prior takes a share of each direction's leverage.
    dof = problem.row_count - np.sum(basis**2, axis=(1, 2)).round()
    dof, stated = np.maximum(dof - known.spent, np.minimum(dof, 1)), known.least_variance
    variance = quotient(np.maximum(np.vecdot(residuals, residuals), dof * ROUNDING), dof)
    variance = np.where(known.is_exact | (dof == 0), stated, np.maximum(variance, known.variance))
    # Only the variance beyond the stated one is estimated, which adds degrees of freedom.
    share = quotient(stated, variance)
    parts = (1 - share, np.maximum(dof, 1)), (share, known.least_dof)
    row_dof = scatter_dof = satterthwaite(np.ones_like(share), parts)
    eye = np.eye(basis.shape[-1])
    within, scatter = variance[:, None, None] * eye, variance

    ordered = sampling.in_order(basis)
    rho, marginal = estimate_autocorrelation(sampling.in_order(residuals), ordered, sampling)
    if (is_correlated := rho > 0).any():
        lower_triangle = ordered.mT @ accumulate(ordered.mT, rho[:, None]).mT  # of UᵀC·U
        sandwich = lower_triangle + lower_triangle.mT + eye - 2 * basis.mT @ basis
        within[is_correlated] = (np.maximum(marginal, stated) * sandwich.T).T[is_correlated]
        scatter = np.maximum(marginal * is_correlated, variance)
        # The variance of a mean goes as σ²·(1 + ρ)/(1 − ρ), and that of one row as σ². With the
        # sampling variances of ρ and σ², Satterthwaite's formula gives these degrees of freedom.
        of_mean, of_row = (1 - rho) / (3 + rho), (1 - rho**2) / (1 + rho**2)
        row_dof = np.where(is_correlated, np.maximum(dof * of_mean, 2), row_dof)
        scatter_dof = np.where(is_correlated, np.maximum(dof * of_row, 2), scatter_dof)

    between, count = 0 * within, sampling.series_count
    if sampling.series is not None and not sampling.is_joint:
        inside, of_new, new_dof = _series_variances(residuals, sampling.series)
        differ = ~is_correlated & (dof > 0) & (of_new > inside)
        scatter = np.where(differ, np.maximum(of_new, stated), scatter)
        scatter_dof = np.where(differ, new_dof, scatter_dof)
        # Where a series alone determines a direction, the jackknife is blind to it. The variance
        # of all the rows, with the series' differences in it, then stays as the floor.
        differ &= count > basis.any(axis=1).sum(axis=1)
        within[differ] = np.maximum(inside, stated)[differ, None, None] * eye
        changes = jackknife_changes(residuals, basis, sampling.series)
        changes -= changes.mean(axis=1, keepdims=True)
        # The series count for what the jackknife finds beyond the scatter and their own zeros.
        learnt = projected[..., np.array([error.is_learnt for error in errors], bool)]
        root = covariance_root(changes.mT @ changes * (1 - 1 / count) - within - learnt @ learnt.mT)
        between = root.mT @ root * (dof > 0)[:, None, None]
    of_rows, of_series = (to_parameters @ part @ to_parameters.mT for part in (within, between))
    # Where the jackknife prevails, the whole random part rests on the few series.
    by_series = diagonal(of_series) > 1e-6 * diagonal(of_rows)
    return Noise(
        sampling=sampling,
        basis=basis,
        to_parameters=to_parameters,
        projected_errors=projected,
        sources=tuple(error.source for error in errors),
        is_calibration=tuple(error.is_calibration for error in errors),
        error_dof=error_dof,
        scatter_share=scatter_share,
        is_exact=known.is_exact,
        rho=rho,
        by_row=variance[:, None, None] * to_parameters @ to_parameters.mT,
        random=of_rows + of_series,
        random_dof=np.where(by_series, max(count - 1, 1), row_dof[:, None]),
        row_dof=row_dof,
        scatter=np.where((dof > 0) | (stated > 0), np.sqrt(scatter), np.nan),
        scatter_dof=scatter_dof,
    )


def _series_variances(residuals: Floats, series: Indices) -> tuple[Floats, Floats, Floats]:
    """Return by REML the variance within a series, that of a row of a new series, and its dof."""
    ones = np.ones_like(residuals)
    grouped = GroupedRows.of(np.dstack([ones, residuals]), ones, RandomEffect(series))
    ratio, _, found = grouped.estimate()
    rows, count = series.shape[1], grouped.weight.shape[1]
    parts = (ratio + count / rows, count - 1), (1 - count / rows + 0 * ratio, rows - count)
    return found.variance, found.variance * (1 + ratio), satterthwaite(1 + ratio, parts)


def jackknife_changes(residuals: Floats, basis: Floats, series: Indices) -> Floats:
    """Return how far along U the fit moves without each series, as (..., series, directions).

    Real pipes differ in their roughness and their shape, and not only by one factor on the loss.
    The jackknife sees all of that, which a random level for each series does not.
    """
    design, sizes = RandomEffect(series).design(1.0)
    products = basis[..., None] * np.concatenate([basis, residuals[..., None]], -1)[..., None, :]
    sums = (design @ products.reshape(series.size, -1)).reshape(*sizes.shape, *products.shape[-2:])
    sums *= np.sqrt(sizes)[..., None, None]
    # A direction that one series alone determines cannot be checked against the others.
    rest, axes = np.linalg.eigh(np.eye(basis.shape[-1]) - sums[..., :-1])
    inverse = quotient(1.0, rest * (rest > 1e-8))
    return np.asarray(-np.einsum("...ij,...j,...kj,...k->...i", axes, inverse, axes, sums[..., -1]))
