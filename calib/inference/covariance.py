"""The covariance of a weighted least-squares estimate, under the whole error model.

To first order the estimate moves by G·Uᵀ·(weighted errors), where U is an orthonormal basis of the
weighted Jacobian's columns, and G turns a step along U into a change of θ. Its covariance is the
sandwich G·UᵀV·U·Gᵀ. Each term of the model adds its part to UᵀV·U:

- the scatter adds σ²·UᵀC·U, where C = ρ^|i−j| is the correlation of neighbouring rows;
- the series add whatever the jackknife over series finds beyond that;
- each systematic error s adds Uᵀs·sᵀU.

An interval is the estimate ± t·(standard error), or the profile that corresponds to it. Each part
has a separate Student's t, and `combined_dof` says how they are combined.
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

LEVEL = 0.95  # This is the coverage probability of every interval.
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)  # An interval ends at these quantiles.
# This is the significance level of each test behind a warning. It is low because a fit runs several
# tests.
FALSE_ALARM = 0.005
# A combination of parameters has no effect if doubling it changes the weighted predictions by a
# root mean square of less than this.
NO_EFFECT = 1e-7
# One series alone determines a direction if the others have under this share of the information.
_LEAST_INFORMATION = 1e-8


def student(dof: float | Floats, probability: float = TAILS[1]) -> Floats:
    """Return a quantile of Student's t distribution.

    Args:
        dof: The degrees of freedom. A number, or an array of any shape.
        probability: The cumulative probability. The default gives the number of standard errors
            that half a 95% interval spans.

    Returns:
        The quantiles, in the shape of `dof`.
    """
    # A batch has few distinct degrees of freedom, and each quantile is slow to compute.
    distinct, positions = np.unique(dof, return_inverse=True)
    return np.asarray(stdtrit(distinct, probability)[positions].reshape(np.shape(dof)))


def joint_rise(count: int) -> float:
    """Return the rise in χ² that bounds a joint 95% confidence region.

    Args:
        count: The number of parameters in the region.

    Returns:
        The 95% point of χ² with `count` degrees of freedom.
    """
    return float(chdtri(count, 1 - LEVEL))


def satterthwaite(total: Floats, parts: Iterable[tuple[Floats, Floats | float]]) -> Floats:
    """Return the degrees of freedom of a sum of variances, by Satterthwaite's formula.

    Args:
        total: The sum, in any shape. Whatever of it is in no part counts as exactly known.
        parts: Each estimated variance, with its degrees of freedom. Both broadcast against `total`.

    Returns:
        The degrees of freedom, which are at most `KNOWN`, in the shape of `total`.
    """
    denominator = sum((variance**2 / dof for variance, dof in parts), np.zeros_like(total))
    return np.minimum(quotient(total**2, denominator, KNOWN), KNOWN)


def combined_dof(squared_t: Floats) -> Floats:
    """Return the degrees of freedom at which Student's t² has this value.

    Independent parts are joined by adding their half-widths t·u in quadrature, so t² is the mean
    of the parts' t², weighted by their variances. Unlike Satterthwaite's formula, this still
    covers where one part has only one or two degrees of freedom, and adding an error to an
    interval can never narrow it.

    Args:
        squared_t: The square of the quantile that ends a 95% interval, in any shape.

    Returns:
        The degrees of freedom, from 1 to `KNOWN`, in the shape of `squared_t`.
    """
    # Rounding leaves few distinct values, which makes `student` faster.
    inverse = np.round(np.interp(np.log(squared_t), *_student_table()), 4)
    return np.asarray(1 / np.maximum(inverse, 1 / KNOWN))


@cache
def _student_table() -> tuple[Floats, Floats]:
    """Return ln t² and the matching 1/dof, as a table from which `combined_dof` interpolates."""
    inverse_dof = np.linspace(1 / KNOWN, 1, 201)
    return 2 * np.log(student(1 / inverse_dof)), inverse_dof


@dataclass(frozen=True)
class KnownScatter:
    """What is known of the scatter apart from the residuals. Each array has the shape (batch,).

    Attributes:
        spent: The degrees of freedom that estimated offsets have taken from the residuals.
        variance: The posterior mean of a weighted residual's variance. Weights that were estimated
            from the residuals make the residuals look smaller than they are, and this variance
            corrects for that.
        least_variance: The variance of a weighted residual that the rows' stated errors give.
        least_dof: The degrees of freedom of `least_variance`.
        is_exact: Whether the residuals agree with the stated errors, so that their variance need
            not be estimated.
    """

    spent: Floats
    variance: Floats
    least_variance: Floats
    least_dof: Floats
    is_exact: Mask

    @classmethod
    def nothing(cls, batch_size: int) -> Self:
        """Return the record for problems whose scatter is known only from their residuals.

        Args:
            batch_size: The number of problems.

        Returns:
            A record with no stated variance and no degrees of freedom spent.
        """
        zeros = np.zeros(batch_size)
        return cls(zeros, zeros, zeros, zeros + KNOWN, zeros > 0)


@dataclass(frozen=True)
class Noise:
    """The errors of each fit of a batch, linearised at its estimate.

    U and G are those of the module's docstring. After `select` with an integer, the arrays have no
    batch axis.

    Attributes:
        sampling: How the rows were taken.
        basis: U, with a column of zeros for a direction that has no effect. With a prior, the
            columns are orthonormal only together with the prior's rows, which are omitted.
            Shape (batch, rows, directions).
        to_parameters: G, which turns a step along U into a change of θ.
            Shape (batch, unknowns, directions).
        projected_errors: Uᵀs for each weighted systematic error s.
            Shape (batch, directions, errors).
        sources: The cause of each systematic error.
        is_calibration: Whether each systematic error is a calibration error.
        error_dof: The degrees of freedom of each systematic error. Shape (batch, errors).
        scatter_share: The share of each systematic error's variance that was estimated from the
            scatter. Shape (batch, errors).
        is_exact: Whether the scatter is the stated one, and was not estimated. Shape (batch,).
        rho: The lag-1 autocorrelation of the rows' errors. Shape (batch,).
        by_row: The covariance that the scatter would give θ if the rows were independent.
            Shape (batch, unknowns, unknowns).
        random: The covariance of θ from the scatter and the series.
            Shape (batch, unknowns, unknowns).
        random_dof: The degrees of freedom of each variance in `random`. Shape (batch, unknowns).
        row_dof: The degrees of freedom of the scatter's part of the covariance. Shape (batch,).
        scatter: The standard deviation of a new weighted reading. It is NaN if there are no
            residual degrees of freedom and no stated errors. Shape (batch,).
        scatter_dof: The degrees of freedom of `scatter`. Shape (batch,).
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
        """How far each systematic error moves each parameter. Shape (batch, unknowns, errors)."""
        return self.to_parameters @ self.projected_errors

    @property
    def calibration_shifts(self) -> Floats:
        """The `shifts` of the calibration errors. Shape (batch, unknowns, calibration errors).

        Each is widened by the ratio of its Student's quantile to the normal quantile, so that it
        can be treated as normal.
        """
        widening = student(self.error_dof) / student(np.inf)
        return (self.shifts * widening[..., None, :])[..., np.array(self.is_calibration, bool)]

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of θ from all the errors. Shape (batch, unknowns, unknowns)."""
        return self.random + self.shifts @ self.shifts.mT

    @cached_property
    def dof(self) -> Floats:
        """The degrees of freedom of each parameter's variance. Shape (batch, unknowns)."""
        error_t_squared, share = student(self.error_dof) ** 2, self.scatter_share
        error_t_squared = error_t_squared + share * (
            student(self.row_dof)[..., None] ** 2 - error_t_squared
        )
        added = np.vecdot(self.shifts**2, error_t_squared[..., None, :])
        half_width_squared = student(self.random_dof) ** 2 * diagonal(self.random) + added
        combined = combined_dof(quotient(half_width_squared, diagonal(self.covariance), 1))
        return np.where(added > 0, combined, self.random_dof)

    @property
    def half_width(self) -> Floats:
        """Half of each parameter's 95% interval, if f were linear. Shape (batch, unknowns)."""
        return np.asarray(student(self.dof) * np.sqrt(diagonal(self.covariance)))

    @property
    def unit_covariance(self) -> Floats:
        """(JᵀJ)⁻¹, the covariance for errors of variance 1. Shape (batch, unknowns, unknowns)."""
        return self.to_parameters @ self.to_parameters.mT

    @property
    def rank(self) -> Indices:
        """The number of directions in which θ can move the predictions. Shape (batch,)."""
        return np.asarray(self.to_parameters.any(axis=-2).sum(axis=-1))

    @property
    def has_size(self) -> Mask:
        """Whether the scatter or a systematic error gives the errors a size. Shape (batch,)."""
        return np.asarray(np.isfinite(self.scatter) | self.projected_errors.any(axis=(-2, -1)))

    def without_calibration(self) -> Self:
        """Return the errors without the calibration errors, which give the repeatability."""
        is_kept = ~np.array(self.is_calibration, bool)
        arrays = {
            n: getattr(self, n)[..., is_kept]
            for n in ("projected_errors", "error_dof", "scatter_share")
        }
        sources = tuple(compress(self.sources, is_kept))
        return replace(self, sources=sources, is_calibration=(False,) * len(sources), **arrays)


def decompose(problem: Problem, theta: Floats) -> tuple[Floats, Floats]:
    """Return U and G, from the singular value decomposition of the weighted Jacobian.

    Args:
        problem: A single problem or a batch. The rows of any prior are appended to the Jacobian.
        theta: The estimate. Shape (..., unknowns).

    Returns:
        U, of shape (..., rows, directions), and G, of shape (..., unknowns, directions). Both have
        a column of zeros for each direction that has no effect.
    """
    sizes = problem.sizes(theta)
    rows = problem.row_count
    jacobian = problem.weighted_jacobian(theta)
    if problem.unknowns.unbounded:  # A formula may have no derivative at its estimate.
        jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
    if problem.prior:
        prior_rows = np.tile(problem.prior.matrix, (*theta.shape[:-1], 1, 1))
        jacobian = np.concatenate([jacobian, prior_rows], axis=-2)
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
    """Estimate the errors of each fit, from its residuals and from the terms that were declared.

    Args:
        problem: A single problem or a batch, with its final weights.
        theta: The estimates. Shape (batch, unknowns).
        sampling: How the rows were taken.
        errors: The systematic errors.
        known: What is known of the scatter apart from the residuals. By default nothing is.

    Returns:
        The parts of the covariance of θ, with their degrees of freedom.
    """
    basis, to_parameters = decompose(problem, theta)
    residuals, known = problem.residuals(theta), known or KnownScatter.nothing(len(theta))
    projected = np.empty((len(theta), basis.shape[-1], len(errors)))
    error_dof, scatter_share = np.empty((2, len(theta), len(errors)))
    for k, error in enumerate(errors):
        projected[..., k] = np.vecdot(basis.mT, (error.effect * problem.root_weight)[..., None, :])
        error_dof[:, k], scatter_share[:, k] = error.dof, error.scatter_share

    # First comes the scatter of independent rows. A prior takes a share of each direction's
    # leverage.
    dof = problem.row_count - np.sum(basis**2, axis=(1, 2)).round()
    dof, stated_variance = np.maximum(dof - known.spent, np.minimum(dof, 1)), known.least_variance
    variance = quotient(np.maximum(np.vecdot(residuals, residuals), dof * ROUNDING), dof)
    variance = np.where(
        known.is_exact | (dof == 0), stated_variance, np.maximum(variance, known.variance)
    )
    # Only the variance beyond the stated one is estimated, which adds degrees of freedom.
    stated_share = quotient(stated_variance, variance)
    parts = (1 - stated_share, np.maximum(dof, 1)), (stated_share, known.least_dof)
    row_dof = scatter_dof = satterthwaite(np.ones_like(stated_share), parts)
    eye = np.eye(basis.shape[-1])
    within, scatter = variance[:, None, None] * eye, variance

    # Autocorrelation replaces the covariance of independent rows with a sandwich.
    ordered_basis = sampling.in_order(basis)
    rho, marginal_variance = estimate_autocorrelation(
        sampling.in_order(residuals), ordered_basis, sampling
    )
    if (is_correlated := rho > 0).any():
        # This is the part of UᵀC·U that comes from the lower triangle of C, with its diagonal.
        lower_triangle = ordered_basis.mT @ accumulate(ordered_basis.mT, rho[:, None]).mT
        sandwich = lower_triangle + lower_triangle.mT + eye - 2 * basis.mT @ basis
        within[is_correlated] = (np.maximum(marginal_variance, stated_variance) * sandwich.T).T[
            is_correlated
        ]
        scatter = np.maximum(marginal_variance * is_correlated, variance)
        # The variance of a mean goes as σ²·(1 + ρ)/(1 − ρ), and that of one row as σ². With the
        # sampling variances of ρ and σ², Satterthwaite's formula gives these degrees of freedom.
        mean_dof_share, row_dof_share = (1 - rho) / (3 + rho), (1 - rho**2) / (1 + rho**2)
        row_dof = np.where(is_correlated, np.maximum(dof * mean_dof_share, 2), row_dof)
        scatter_dof = np.where(is_correlated, np.maximum(dof * row_dof_share, 2), scatter_dof)

    between, series_count = 0 * within, sampling.series_count
    if sampling.series is not None and not sampling.is_joint:
        within_variance, new_row_variance, new_row_dof = _series_variances(
            residuals, sampling.series
        )
        series_differ = ~is_correlated & (dof > 0) & (new_row_variance > within_variance)
        scatter = np.where(series_differ, np.maximum(new_row_variance, stated_variance), scatter)
        scatter_dof = np.where(series_differ, new_row_dof, scatter_dof)
        # The jackknife cannot see a direction that one series alone determines. If there may be
        # such a direction, the variance of all the rows, which includes the series' differences,
        # stays as the floor.
        series_differ &= series_count > basis.any(axis=1).sum(axis=1)
        within[series_differ] = (
            np.maximum(within_variance, stated_variance)[series_differ, None, None] * eye
        )
        changes = jackknife_changes(residuals, basis, sampling.series)
        changes -= changes.mean(axis=1, keepdims=True)
        # The series add only what the jackknife finds beyond the scatter and the errors that were
        # estimated from the rows, such as each series' zero offset.
        estimated_errors = projected[..., np.array([error.is_estimated for error in errors], bool)]
        root = covariance_root(
            changes.mT @ changes * (1 - 1 / series_count)
            - within
            - estimated_errors @ estimated_errors.mT
        )
        between = root.mT @ root * (dof > 0)[:, None, None]
    from_scatter, from_series = (
        to_parameters @ part @ to_parameters.mT for part in (within, between)
    )
    # Where the jackknife exceeds the scatter, the whole random part has the degrees of freedom of
    # the series.
    by_series = diagonal(from_series) > 1e-6 * diagonal(from_scatter)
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
        random=from_scatter + from_series,
        random_dof=np.where(by_series, max(series_count - 1, 1), row_dof[:, None]),
        row_dof=row_dof,
        scatter=np.where((dof > 0) | (stated_variance > 0), np.sqrt(scatter), np.nan),
        scatter_dof=scatter_dof,
    )


def _series_variances(residuals: Floats, series: Indices) -> tuple[Floats, Floats, Floats]:
    """Estimate the variances within and between series by REML, with a random level for each.

    Args:
        residuals: The weighted residuals. Shape (batch, rows).
        series: Each row's series, numbered from 0. Shape (batch, rows).

    Returns:
        The variance within a series; the variance of a row of a new series; and the degrees of
        freedom of the latter. Each has the shape (batch,).
    """
    ones = np.ones_like(residuals)
    grouped = GroupedRows.of(np.dstack([ones, residuals]), ones, RandomEffect(series))
    ratio, _, likelihood = grouped.estimate()
    rows, count = series.shape[1], grouped.weight.shape[1]
    parts = (ratio + count / rows, count - 1), (1 - count / rows + 0 * ratio, rows - count)
    return likelihood.variance, likelihood.variance * (1 + ratio), satterthwaite(1 + ratio, parts)


def jackknife_changes(residuals: Floats, basis: Floats, series: Indices) -> Floats:
    """Return how far the linearised fit moves along U when each series is omitted.

    Real pipes differ in their roughness and their shape, and not only by one factor on the loss.
    The jackknife sees all those differences, which a random level for each series does not.

    Args:
        residuals: The weighted residuals. Shape (..., rows).
        basis: U. Shape (..., rows, directions).
        series: Each row's series, numbered from 0. Shape (..., rows).

    Returns:
        The changes. Shape (..., series, directions).
    """
    design, sizes = RandomEffect(series).design(1.0)
    products = basis[..., None] * np.concatenate([basis, residuals[..., None]], -1)[..., None, :]
    sums = (design @ products.reshape(series.size, -1)).reshape(*sizes.shape, *products.shape[-2:])
    sums *= np.sqrt(sizes)[..., None, None]
    # A direction that one series alone determines cannot be checked against the others.
    information, axes = np.linalg.eigh(np.eye(basis.shape[-1]) - sums[..., :-1])
    inverse = quotient(1.0, information * (information > _LEAST_INFORMATION))
    return np.asarray(-np.einsum("...ij,...j,...kj,...k->...i", axes, inverse, axes, sums[..., -1]))
