"""The covariance of a least-squares estimate whose rows are not all independent.

With U an orthonormal `basis` of the Jacobian's columns, the covariance along U is the sum of:

- within: σ²·UᵀRU, where R = ρ^|i−j| is the correlation of neighbouring rows' scatter;
- between: whatever the jackknife over series finds beyond that;
- shared: UᵀS·SᵀU, for the errors S that all rows share.

The degrees of freedom of the sum are Satterthwaite's.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import chdtri, stdtrit

from calib.inference.autocorrelation import accumulate, estimate_autocorrelation
from calib.inference.problem import Floats, Indices, Mask, Problem, diagonal, quotient

LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
FALSE_ALARM = 0.005  # of each test behind a warning; it is low because a fit runs several
MOST_DOF = 1e6

# A combination of parameters has no effect if doubling it changes the predictions by less.
NO_EFFECT = 1e-7
_LEAST_VARIANCE = 1e-18  # rounding, in data that are fitted exactly
# The jackknife over a few series is noisy, so this share of the variance within them is its floor.
# With the whole variance as the floor, intervals would cover 97% when the series agree.
_JACKKNIFE_FLOOR = 0.85


def student(dof: float | Floats, probability: float = TAILS[1]) -> Floats:
    """Student's quantile; by default, the multiple of a standard error that spans an interval."""
    distinct, places = np.unique(dof, return_inverse=True)  # a batch has few, and each is slow
    return np.asarray(stdtrit(distinct, probability)[places].reshape(np.shape(dof)))


def joint_rise(count: int) -> float:
    """The rise in χ² that bounds the joint confidence region of so many parameters."""
    return float(chdtri(count, 1 - LEVEL))


def satterthwaite(total: Floats, parts: Iterable[tuple[Floats, Floats | float]]) -> Floats:
    """The degrees of freedom of a variance, from each estimated part with its own.

    Whatever of the total is in no part counts as exactly known.
    """
    denominator = sum((variance**2 / dof for variance, dof in parts), np.zeros_like(total))
    return np.minimum(quotient(total**2, denominator, MOST_DOF), MOST_DOF)


@dataclass(frozen=True)
class Sampling:
    """How the rows were taken. Each array has a line for each member.

    Attributes:
        order: The rows in the order of their taking, series by series.
        is_log: The rows follow one another in time, so neighbours are expected to share errors.
        series: Each row's series from 0, if there are two or more. It is the same on every line.
    """

    order: Indices
    is_log: Mask
    series: Indices | None = None

    @property
    def series_count(self) -> int:
        return 0 if self.series is None else int(self.series.max()) + 1

    @property
    def common_series(self) -> Indices | None:
        """The one line of `series` that all members have."""
        return None if self.series is None else self.series[0]

    def may_correlate(self) -> Mask:
        """Whether there are rows enough to look for errors that neighbours share."""
        rows = self.order.shape[-1]
        return np.asarray(np.where(self.is_log, rows >= 10, rows >= 30 and self.series is None))

    def in_order(self, values: Floats) -> Floats:
        """`values` has a last axis of rows, and may have a middle one."""
        order = self.order if values.ndim == self.order.ndim else self.order[..., None, :]
        return np.take_along_axis(values, order, -1)


@dataclass(frozen=True)
class Allowance:
    """What an error model adds to the evidence of the residuals. Arrays have an axis of members.

    Attributes:
        columns: Independent errors that it leaves in all rows, in the form of `Noise.shared`.
        estimated: For each column, the share of its variance that was estimated from the scatter.
        spent: The degrees of freedom that it took from the residuals.
        least_variance: That of a weighted residual, from the errors that were stated for the rows.
        is_exact: The residuals agree with those errors, so their variance need not be estimated.
        shared_dof: The degrees of freedom of each shared error, where its size is an estimate.
    """

    columns: Floats
    estimated: Floats
    spent: Floats
    least_variance: Floats
    is_exact: Mask
    shared_dof: Floats | None = None

    @classmethod
    def none(cls, members: int, rows: int) -> Self:
        zeros = np.zeros(members)
        return cls(np.zeros((members, rows, 0)), np.zeros((members, 0)), zeros, zeros, zeros > 0)


@dataclass(frozen=True)
class Noise:
    """The errors of each member's fit, linearised at its estimate.

    Attributes:
        basis: Orthonormal columns that span what the parameters can do to the rows, with zeros
            for a direction that has no effect. With a penalty they are orthonormal only together
            with its rows, which are left off.
        to_parameters: Turns a change along `basis` into a change of the parameters.
        shared: A column for each stated error: how one standard uncertainty moves each residual.
            Those of an `Allowance` follow. They have only their part along `basis`, since the rest
            has been learnt from already.
        estimated: For each column of `shared`, as in `Allowance`.
        is_exact: Likewise.
        rho: The correlation of neighbouring rows' errors.
        by_row: The parameters' covariance if the rows were independent.
        random, systematic: Their covariance from scatter and series, and from `shared`.
        dof, row_dof: Each parameter's degrees of freedom, and those that the rows alone give.
        scatter, scatter_dof: The standard deviation of a new reading; NaN with no row to spare.
    """

    sampling: Sampling
    basis: Floats
    to_parameters: Floats
    shared: Floats
    estimated: Floats
    is_exact: Mask
    rho: Floats
    by_row: Floats
    random: Floats
    systematic: Floats
    dof: Floats
    row_dof: Floats
    scatter: Floats
    scatter_dof: Floats

    @property
    def covariance(self) -> Floats:
        return self.random + self.systematic

    @property
    def unit_covariance(self) -> Floats:
        """(JᵀJ)⁻¹: the covariance for independent residuals of variance 1."""
        return self.to_parameters @ self.to_parameters.mT

    @property
    def rank(self) -> Indices:
        return np.asarray(self.basis.any(axis=-2).sum(axis=-1))

    @property
    def has_size(self) -> Mask:
        """Whether anything says how large the errors are."""
        return np.asarray(np.isfinite(self.scatter) | self.shared.any(axis=(-2, -1)))


def decompose(problem: Problem, theta: Floats) -> tuple[Floats, Floats]:
    """`Noise.basis` and `Noise.to_parameters`, from the singular values of the Jacobian."""
    sizes, rows, slopes = problem.sizes(theta), problem.row_count, problem.jacobian(theta)
    if problem.unknowns.unbounded:  # a formula may have no slope at its estimate
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    if problem.penalty:
        matrix = problem.penalty.matrix
        slopes = np.concatenate(
            [slopes, np.broadcast_to(matrix, theta.shape[:-1] + matrix.shape)], -2
        )
    left, singular, right = np.linalg.svd(slopes * sizes[..., None, :], full_matrices=False)
    singular = (singular * (singular > NO_EFFECT * np.sqrt(rows)))[..., None, :]
    return left[..., :rows, :] * (singular > 0), quotient(sizes[..., None] * right.mT, singular)


def neighbour_correlation(
    residuals: Floats, directions: Floats, sampling: Sampling
) -> tuple[Floats, Floats]:
    """`estimate_autocorrelation` where it applies, for rows that are already in order."""
    rho, variance = np.zeros((2, len(residuals)))
    tested = sampling.may_correlate() & (np.mean(residuals**2, axis=1) > 2 * _LEAST_VARIANCE)
    if tested.any():
        series = None if sampling.series is None else np.sort(sampling.series[0])
        rho[tested], variance[tested] = estimate_autocorrelation(
            residuals[tested], directions[tested], series, sampling.is_log[tested]
        )
    return rho, variance


def assess_noise(
    problem: Problem,
    theta: Floats,
    sampling: Sampling,
    shared: Floats,
    allowance: Allowance | None = None,
) -> Noise:
    """The errors of the fit at `theta`, from its residuals and the errors that are `shared`."""
    basis, to_parameters = decompose(problem, theta)
    residuals, rows = problem.residuals(theta), problem.row_count
    allowance = allowance or Allowance.none(len(theta), rows)
    series = sampling.common_series
    eye, rank = np.eye(basis.shape[-1]), basis.any(axis=1).sum(axis=1)
    from_data = basis.mT @ basis  # the identity, but for a penalty's share
    residual_dof = rows - diagonal(from_data).sum(axis=1).round()
    residual_dof = np.maximum(residual_dof - allowance.spent, np.minimum(residual_dof, 1))
    variance = quotient(
        np.maximum(np.vecdot(residuals, residuals), residual_dof * _LEAST_VARIANCE), residual_dof
    )
    stated = allowance.least_variance
    variance = np.where(allowance.is_exact, stated, np.maximum(variance, stated))
    scatter = variance.copy()
    scatter_dof = residual_dof.copy()
    row_dof = np.maximum(residual_dof, 1)
    within, rho = variance[:, None, None] * eye, np.zeros(len(theta))

    if sampling.may_correlate().any():
        ordered = sampling.in_order(basis.mT)
        rho, marginal = neighbour_correlation(sampling.in_order(residuals), ordered, sampling)
        if (is_correlated := rho > 0).any():
            marginal = np.maximum(marginal, stated)
            forward = ordered @ accumulate(ordered, rho[:, None]).mT
            sandwich = marginal[:, None, None] * (forward + forward.mT + eye - 2 * from_data)
            within[is_correlated] = sandwich[is_correlated]
            scatter[is_correlated] = np.maximum(marginal, variance)[is_correlated]
            # Both come from the sampling variance of rho, on which the two variances depend.
            dof, own = residual_dof[is_correlated], rho[is_correlated]
            row_dof[is_correlated] = np.maximum(dof * (1 - own) / (3 + own), 2)
            scatter_dof[is_correlated] = np.maximum(dof * (1 - own**2) / (1 + own**2), 2)
    if stated.any():  # only the variance beyond the stated one is estimated
        unknown = np.where(rho > 0, 1, (1 - quotient(stated, variance)) ** 2)
        row_dof, scatter_dof = (
            np.minimum(quotient(dof, unknown, MOST_DOF), MOST_DOF) for dof in (row_dof, scatter_dof)
        )

    # Differences between series count only as far as the other parts do not explain them.
    learnt = basis.mT @ allowance.columns
    between, count = 0 * within, sampling.series_count
    if series is not None:
        inside, new_series, new_dof = _scatter_of_series(residuals, series, rank, variance)
        is_independent = (rho == 0) & (residual_dof > 0)
        scatter[is_independent] = np.maximum(new_series, stated)[is_independent]
        scatter_dof[is_independent] = new_dof[is_independent]
        # Where a series alone determines a direction, the jackknife is blind to it.
        floor = np.maximum(np.where(count > rank, _JACKKNIFE_FLOOR * inside, variance), stated)
        within[is_independent] = floor[is_independent, None, None] * eye
        changes = jackknife_changes(residuals, basis, series)
        changes -= changes.mean(axis=1, keepdims=True)
        jackknife = changes.mT @ changes * (1 - 1 / count)
        values, axes = np.linalg.eigh(jackknife - within - learnt @ learnt.mT)
        between = axes * (np.maximum(values, 0) * (residual_dof > 0)[:, None])[:, None] @ axes.mT

    shifts = to_parameters @ np.dstack([basis.mT @ shared, learnt])
    estimated = np.hstack([np.zeros((len(theta), shared.shape[-1])), allowance.estimated])
    random = [to_parameters @ part @ to_parameters.mT for part in (within, between)]
    of_rows, of_series = (np.maximum(diagonal(part), 0) for part in random)
    of_shared, with_scatter = np.vecdot(shifts, shifts), np.vecdot(shifts**2, estimated[:, None])
    # Where the jackknife prevails, the whole random part rests on the few series.
    by_series = of_series > 1e-6 * of_rows
    parts = [
        ((of_rows + of_series) * by_series, max(count - 1, 1)),
        (of_rows * ~by_series + with_scatter, row_dof[:, None]),
    ]
    if allowance.shared_dof is not None:
        parts += [
            (shifts[..., k] ** 2, dof[:, None]) for k, dof in enumerate(allowance.shared_dof.T)
        ]
    random_dof = np.where(by_series, max(count - 1, 1), row_dof[:, None])
    return Noise(
        sampling=sampling,
        basis=basis,
        to_parameters=to_parameters,
        shared=np.dstack([shared, basis @ learnt]),
        estimated=estimated,
        is_exact=allowance.is_exact,
        rho=rho,
        by_row=variance[:, None, None] * to_parameters @ to_parameters.mT,
        random=random[0] + random[1],
        systematic=shifts @ shifts.mT,
        dof=np.where(
            of_shared > 0, satterthwaite(of_rows + of_series + of_shared, parts), random_dof
        ),
        row_dof=row_dof,
        scatter=np.where((residual_dof > 0) | (stated > 0), np.sqrt(scatter), np.nan),
        scatter_dof=scatter_dof,
    )


def _sum_by_series(values: Floats, series: Indices) -> Floats:
    """Sums over the last axis, with a place there for each series."""
    order = np.argsort(series, kind="stable")
    firsts = np.searchsorted(series[order], np.arange(series.max() + 1))
    return np.asarray(np.add.reduceat(values[..., order], firsts, axis=-1))


def jackknife_changes(residuals: Floats, basis: Floats, series: Indices) -> Floats:
    """For each series, how far along `basis` the fit moves when that series is left out."""
    lines = basis.mT
    scores = _sum_by_series(lines * residuals[..., None, :], series).mT
    shares = np.moveaxis(
        _sum_by_series(lines[..., None, :] * lines[..., None, :, :], series), -1, -3
    )
    # A direction that one series alone determines cannot be checked against the others.
    rest, axes = np.linalg.eigh(np.eye(basis.shape[-1]) - shares)
    inverse = quotient(1.0, rest * (rest > 1e-8))
    return np.asarray(-np.einsum("...ij,...j,...kj,...k->...i", axes, inverse, axes, scores))


def _scatter_of_series(
    residuals: Floats, series: Indices, rank: Indices, variance: Floats
) -> tuple[Floats, Floats, Floats]:
    """By analysis of variance: that within a series, that in a new one, and the latter's dof."""
    sizes = np.bincount(series)
    rows, count = len(series), len(sizes)
    means = _sum_by_series(residuals, series) / sizes
    inside = ((residuals - means[:, series]) ** 2).sum(axis=1) / (rows - count)
    residual_dof = np.maximum(count - np.minimum(rank, 1), 1)
    across = means**2 @ sizes / residual_dof
    typical = (rows - sizes @ sizes / rows) / (count - 1)
    first, second = across / typical, inside * (1 - 1 / typical)
    dof = satterthwaite(first + second, [(first, residual_dof), (second, rows - count)])
    differ = across > inside
    return (
        np.where(differ, np.maximum(inside, _LEAST_VARIANCE), variance),
        np.where(differ, first + second, variance),
        np.where(differ, dof, rows - rank),
    )
