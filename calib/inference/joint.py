"""The errors of series in a joint fit, where some parameters have a value for each group of rows.

A series that has parameters of its own may still differ from the others in ways that f cannot
follow. Both of these would bias the parameters that several series share:

- A level, which is one factor on all its readings. It is a `RandomEffect`, whose variance comes
  from the restricted likelihood. The levels' predicted values are taken off the rows, after which
  ordinary least squares gives the generalised estimate, as in Henderson's equations. Only the part
  that a series' own parameters cannot imitate is taken off. The shared parameters do not depend on
  the rest, and each series' own ones then describe its readings as they were measured.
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

_DISAGREEMENT = 0.05  # the probability with which series that agree are found to differ in shape


@dataclass(frozen=True)
class Levels:
    """The random level of each series, in the unit of the observations.

    Attributes:
        values, covariance: The posterior mean and covariance of the levels.
        sd: The estimated standard deviation of a level.
        spent: The degrees of freedom that they take from the residuals.
        series, imitated: For each row, its series, and how much of a level of 1 that series' own
            parameters can imitate there.
    """

    values: Floats
    covariance: Floats
    sd: float
    spent: float
    series: Indices
    imitated: Floats

    @property
    def taken_off(self) -> Floats:
        """What is subtracted from each row's observation."""
        return self.values[self.series] * (1 - self.imitated)

    def remaining_errors(self) -> Iterator[SystematicError]:
        """Yield what is unknown of the levels, and then what is known but is left in the rows."""
        dof = len(self.values) - 1.0  # the levels' variance rests on the series, which may be few
        for effect in covariance_root(self.covariance):
            yield SystematicError("level", effect[self.series], dof, is_learnt=True)
        known = np.sqrt(np.maximum(self.sd**2 - diagonal(self.covariance), 0))
        for effect in np.diag(known):
            yield SystematicError("level", effect[self.series] * self.imitated, dof, is_learnt=True)


def shared_unknowns(problem: Problem, series: Indices) -> Mask:
    """Mark the unknowns that the rows of more than one series depend on."""
    count = np.zeros(len(problem.unknowns), np.intp)
    for positions in problem.index.values():
        np.add.at(count, np.unique(np.column_stack([positions, series]), axis=0)[:, 0], 1)
    return count > 1


def fit_levels(problem: Problem, theta: Floats, series: Indices, usual: float) -> Levels | None:
    """Estimate the series' levels in the linearised problem. Return None if they show none.

    A series' own parameters can nearly imitate its level. The likelihood is then flat, so the
    levels' standard deviation has a half-normal prior, and the posterior mode is taken.

    Args:
        theta: The estimate, (1, unknowns). The problem's observations must still hold the levels.
        usual: The scale of that prior. The standard deviation is at most about twice as much.
    """
    basis = decompose(problem, theta)[0][0]
    design = np.eye(series.max() + 1)[series] * problem.root_weight[:, None]
    columns = np.column_stack([design, problem.residuals(theta)[0]])
    columns -= basis @ (basis.T @ columns)  # this integrates θ out
    products, dof = columns.T @ columns, problem.row_count - np.sum(basis**2).round()
    if dof < 2:
        return None
    least = restricted_likelihood(products, dof)
    variance = float(least.variance if least.dof > 0 else products[-1, -1] / dof) + ROUNDING

    def likelihood(sd: float) -> Likelihood:
        return restricted_likelihood(
            products, dof, (sd / usual) ** 2, variance / (sd**2 + ROUNDING)
        )

    sd, gain = maximise(lambda sd: likelihood(float(sd)), np.array(2 * usual))
    if gain <= ANY_GAIN:
        return None
    found = likelihood(float(sd))
    spent = np.sum(1 - diagonal(found.inverse) * variance / sd**2)
    size = float(sd * np.sqrt(found.variance / variance))
    own = _scaled_jacobian(problem, theta)[:, ~shared_unknowns(problem, series)]
    imitated = own @ np.linalg.lstsq(own, problem.root_weight, 1e-9)[0] / problem.root_weight
    covariance = found.variance * found.inverse
    return Levels(found.coefficients, covariance, size, float(spent), series, imitated)


def _scaled_jacobian(problem: Problem, theta: Floats) -> Floats:
    return np.nan_to_num(problem.weighted_jacobian(theta[0])) * problem.sizes(theta[0])


def disagreement(
    problem: Problem, theta: Floats, series: Indices, has_levels: bool
) -> Iterator[SystematicError]:
    """Yield what the jackknife over series finds of the shared unknowns, beyond the scatter.

    Each direction has the degrees of freedom of the series that determine it, so that a material's
    coefficients rest on that material's pipes. Where the series have parameters of their own, the
    model already allows them to differ, and a further difference counts only if it is significant.
    """
    is_shared, residuals = shared_unknowns(problem, series), problem.residuals(theta)[0]
    if not is_shared.any():
        return
    jacobian = _scaled_jacobian(problem, theta)
    of_series = jacobian[:, ~is_shared]
    if has_levels:
        levels = np.eye(series.max() + 1)[series] * problem.root_weight[:, None]
        of_series = np.column_stack([of_series, levels])
    # Only what a series' own parameters cannot imitate tells of the shared ones.
    shared = jacobian[:, is_shared]
    remainder = shared - of_series @ np.linalg.lstsq(of_series, shared, 1e-9)[0]
    basis, singular, _ = np.linalg.svd(remainder, full_matrices=False)
    basis = basis[:, singular > 1e-7 * np.linalg.norm(shared)]
    dof = problem.row_count - of_series.shape[1] - basis.shape[1]
    if dof < 1 or not basis.size:
        return
    changes, variance = jackknife_changes(residuals, basis, series), residuals @ residuals / dof
    changes -= changes.mean(axis=0)
    ratios, axes = np.linalg.eigh(changes.T @ changes / (variance + ROUNDING))
    for ratio, direction in zip(ratios, (basis @ axes).T, strict=True):
        shares = np.bincount(series, direction**2)
        count = float(1 / (shares @ shares))  # the effective number of series behind this direction
        few, ratio = max(count - 1, 1.0), ratio * (1 - 1 / count)
        if ratio > (1 if is_shared.all() else chdtri(few, _DISAGREEMENT) / few):
            # With the scatter's own part, the half-width is then the jackknife's at its own t.
            excess = max(ratio - (student(dof) / student(few)) ** 2, 0) * variance
            effect = direction * np.sqrt(excess) / problem.root_weight
            yield SystematicError("series", effect, few, is_learnt=True)
