"""The errors of series in a joint fit, where some parameters have a value for each group of rows.

A series that has separate parameters may still differ from the others in ways that f cannot follow.
Two kinds of difference would bias the parameters that several series share:

- A level, which is one factor on all the series' readings. It is a `RandomEffect`, whose variance
  comes from the restricted likelihood. The levels' predicted values are subtracted from the rows,
  after which ordinary least squares gives the generalised estimate, as in Henderson's equations.
  Only the part that a series' separate parameters cannot imitate is subtracted. The shared
  parameters do not depend on the rest, and each series' separate parameters then describe its
  readings as they were measured.
- A shape. The jackknife over series shows whether the series agree on the shared parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from calib.inference.arrays import Floats, Indices, Mask, covariance_root, diagonal
from calib.inference.covariance import decompose, jackknife_changes, student
from calib.inference.likelihood import (
    ANY_GAIN,
    ROUNDING,
    Likelihood,
    maximise,
    restricted_likelihood,
)
from calib.inference.problem import Problem
from calib.inference.terms import SystematicError

_DISAGREEMENT = 0.05  # This is the significance level of the test that series differ in shape.
_LEAST_DOF = 2  # The levels are not estimated with fewer residual degrees of freedom.


@dataclass(frozen=True)
class Levels:
    """The random level of each series, in the unit of the observations.

    Attributes:
        values: The posterior mean of the levels. Shape (series,).
        covariance: Their posterior covariance. Shape (series, series).
        sd: The estimated standard deviation of a level.
        spent: The degrees of freedom that the levels take from the residuals.
        series: Each row's series, numbered from 0. Shape (rows,).
        imitated: How much of a level of 1 the series' separate parameters can imitate at each row.
            Shape (rows,).
    """

    values: Floats
    covariance: Floats
    sd: float
    spent: float
    series: Indices
    imitated: Floats

    @property
    def taken_off(self) -> Floats:
        """The part of the levels that is subtracted from each observation. Shape (rows,)."""
        return self.values[self.series] * (1 - self.imitated)

    def remaining_errors(self) -> Iterator[SystematicError]:
        """Yield the errors that remain in the rows after `taken_off` is subtracted.

        Yields:
            The independent components of the levels' posterior uncertainty. Then, for each series,
            the part of its estimated level that stays in the rows because its parameters imitate
            it.
        """
        dof = len(self.values) - 1.0  # The levels' variance rests on the series, which may be few.
        for effect in covariance_root(self.covariance):
            yield SystematicError("level", effect[self.series], dof, is_estimated=True)
        estimated_sd = np.sqrt(np.maximum(self.sd**2 - diagonal(self.covariance), 0))
        for effect in np.diag(estimated_sd):
            yield SystematicError(
                "level", effect[self.series] * self.imitated, dof, is_estimated=True
            )


def shared_unknowns(problem: Problem, series: Indices) -> Mask:
    """Mark the unknowns that the rows of more than one series depend on.

    Args:
        problem: A single problem with groups.
        series: Each row's series, numbered from 0. Shape (rows,).

    Returns:
        The mask. Shape (unknowns,).
    """
    count = np.zeros(len(problem.unknowns), np.intp)
    for positions in problem.index.values():
        np.add.at(count, np.unique(np.column_stack([positions, series]), axis=0)[:, 0], 1)
    return count > 1


def fit_levels(
    problem: Problem, theta: Floats, series: Indices, prior_scale: float
) -> Levels | None:
    """Estimate the series' levels in the linearised problem.

    A series' separate parameters can nearly imitate its level. The likelihood is then flat, so the
    levels' standard deviation has a half-normal prior, and the posterior mode is taken.

    Args:
        problem: A single problem with groups. The levels must not yet have been subtracted from its
            observations.
        theta: The estimate. Shape (1, unknowns).
        series: Each row's series, numbered from 0. Shape (rows,).
        prior_scale: The scale of the half-normal prior, in the unit of the observations. The
            estimated standard deviation is at most about twice as much.

    Returns:
        The levels, or None if the rows show none or are too few.
    """
    basis = decompose(problem, theta)[0][0]
    design = np.eye(series.max() + 1)[series] * problem.root_weight[:, None]
    columns = np.column_stack([design, problem.residuals(theta)[0]])
    columns -= basis @ (basis.T @ columns)  # This integrates θ out.
    products, dof = columns.T @ columns, problem.row_count - np.sum(basis**2).round()
    if dof < _LEAST_DOF:
        return None
    fixed_levels = restricted_likelihood(products, dof)
    variance = (
        float(fixed_levels.variance if fixed_levels.dof > 0 else products[-1, -1] / dof) + ROUNDING
    )

    def likelihood(sd: float) -> Likelihood:
        return restricted_likelihood(
            products, dof, (sd / prior_scale) ** 2, variance / (sd**2 + ROUNDING)
        )

    sd, gain = maximise(lambda sd: likelihood(float(sd)), np.array(2 * prior_scale))
    if gain <= ANY_GAIN:
        return None
    at_mode = likelihood(float(sd))
    spent = np.sum(1 - diagonal(at_mode.inverse) * variance / sd**2)
    level_sd = float(sd * np.sqrt(at_mode.variance / variance))
    separate = _scaled_jacobian(problem, theta)[:, ~shared_unknowns(problem, series)]
    imitated = (
        separate @ np.linalg.lstsq(separate, problem.root_weight, 1e-9)[0] / problem.root_weight
    )
    covariance = at_mode.variance * at_mode.inverse
    return Levels(at_mode.coefficients, covariance, level_sd, float(spent), series, imitated)


def _scaled_jacobian(problem: Problem, theta: Floats) -> Floats:
    """Return the weighted Jacobian, (rows, unknowns), per size of each parameter, without NaN."""
    return np.nan_to_num(problem.weighted_jacobian(theta[0])) * problem.sizes(theta[0])


def disagreement(
    problem: Problem, theta: Floats, series: Indices, has_levels: bool
) -> Iterator[SystematicError]:
    """Yield what the jackknife over series finds of the shared unknowns, beyond the scatter.

    Each direction has the degrees of freedom of the series that determine it, so that a material's
    coefficients rest on that material's pipes. Where the series have separate parameters, the model
    already allows them to differ, and a further difference counts only if it is significant.

    Args:
        problem: A single problem with groups.
        theta: The estimate. Shape (1, unknowns).
        series: Each row's series, numbered from 0. Shape (rows,).
        has_levels: Whether a level was fitted for each series.

    Yields:
        An error with the source "series" for each direction in which the series disagree.
    """
    is_shared, residuals = shared_unknowns(problem, series), problem.residuals(theta)[0]
    if not is_shared.any():
        return
    jacobian = _scaled_jacobian(problem, theta)
    series_columns = jacobian[:, ~is_shared]
    if has_levels:
        levels = np.eye(series.max() + 1)[series] * problem.root_weight[:, None]
        series_columns = np.column_stack([series_columns, levels])
    # Only what the series' separate parameters cannot imitate informs the shared parameters.
    shared = jacobian[:, is_shared]
    remainder = shared - series_columns @ np.linalg.lstsq(series_columns, shared, 1e-9)[0]
    basis, singular, _ = np.linalg.svd(remainder, full_matrices=False)
    basis = basis[:, singular > 1e-7 * np.linalg.norm(shared)]
    dof = problem.row_count - series_columns.shape[1] - basis.shape[1]
    if dof < 1 or not basis.size:
        return
    changes, variance = jackknife_changes(residuals, basis, series), residuals @ residuals / dof
    changes -= changes.mean(axis=0)
    ratios, axes = np.linalg.eigh(changes.T @ changes / (variance + ROUNDING))
    for ratio, direction in zip(ratios, (basis @ axes).T, strict=True):
        shares = np.bincount(series, direction**2)
        # This is the effective number of series that determine this direction.
        effective_series = float(1 / (shares @ shares))
        series_dof, ratio = max(effective_series - 1, 1.0), ratio * (1 - 1 / effective_series)
        if ratio > (1 if is_shared.all() else chdtri(series_dof, _DISAGREEMENT) / series_dof):
            # Together with the scatter's part, this excess gives the jackknife's half-width, with
            # Student's t for the series' degrees of freedom.
            excess = max(ratio - (student(dof) / student(series_dof)) ** 2, 0) * variance
            effect = direction * np.sqrt(excess) / problem.root_weight
            yield SystematicError("series", effect, series_dof, is_estimated=True)
