"""Pool the estimates of the scatter of many small problems.

Problem g has the residual variance σ_g² times a variance function that all the problems share. The
function is averaged over candidates by the restricted likelihood, with each problem's θ integrated
out. The σ_g² have a scaled inverse χ² distribution about s², with d degrees of freedom, and d is
infinite unless the problems' scatters differ significantly. A problem whose residuals have the sum
of squares Q and ν degrees of freedom then gets the moderated variance

    (d·s² + Q)/(d + ν),     with d + ν degrees of freedom.

A problem that clearly scatters more than the others is excluded, and its variance is not pooled.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, chdtri, fdtrc

from calib.inference.arrays import Floats, Mask, quotient
from calib.inference.covariance import FALSE_ALARM
from calib.inference.likelihood import restricted_likelihood
from calib.inference.terms import KNOWN

# Nothing is pooled with fewer problems, or with fewer degrees of freedom in all.
_FEWEST_PROBLEMS, _LEAST_DOF = 3, 5
# This reduction in deviance is significant at 5%, for a variance component that cannot be negative.
_SIGNIFICANT = 2.71
_PRIOR_DOFS = np.geomspace(1, 100, 21)  # These are the finite values of d that are tried.


@dataclass(frozen=True)
class SmallProblems:
    """A batch of linearised problems.

    Attributes:
        columns: The unweighted Jacobian, followed by a column of the residuals.
            Shape (batch, rows, columns + 1).
        variances: Each candidate variance function, up to a factor.
            Shape (batch, candidates, rows).
    """

    columns: Floats
    variances: Floats


@dataclass(frozen=True)
class SharedScatter:
    """The pooled scatter of one batch.

    Attributes:
        variance: Each row's moderated variance. Shape (batch, rows).
        dof: The degrees of freedom of that variance. Shape (batch,).
        shares: Marks the problems that share the common scatter. The other two fields are not to be
            used for the rest. Shape (batch,).
    """

    variance: Floats
    dof: Floats
    shares: Mask


def share_scatter(
    batches: Sequence[SmallProblems], probabilities: Floats
) -> list[SharedScatter] | None:
    """Estimate the scatter that many small problems have in common.

    Args:
        batches: The problems. Batches may differ in their numbers of rows and columns.
        probabilities: The prior probability of each candidate variance function.
            Shape (candidates,).

    Returns:
        The pooled scatter of each batch, or None if there are too few problems or degrees of
        freedom.
    """
    squares, log_det, dof = _likelihood_parts(batches, [each.variances for each in batches])
    dof = dof[:, 0]
    shares = _have_common_scatter(squares[:, np.argmax(probabilities)], dof)
    total_dof = dof[shares].sum()
    if total_dof < _LEAST_DOF or np.count_nonzero(dof[shares]) < _FEWEST_PROBLEMS:
        return None
    sums = squares[shares].sum(axis=0)
    deviance = total_dof * np.log(sums) + log_det[shares].sum(axis=0)
    posterior = probabilities * np.exp((deviance.min() - deviance) / 2)
    mix = posterior / posterior.sum() * sums / total_dof
    functions = [mix @ each.variances for each in batches]

    squares = _likelihood_parts(batches, [function[:, None] for function in functions])[0][:, 0]
    shares = _have_common_scatter(squares, dof)
    prior_dof, prior_variance = _variance_prior(
        squares[shares & (dof > 0)], dof[shares & (dof > 0)]
    )
    factor = (prior_dof * prior_variance + squares) / (prior_dof + dof)
    # The common variance is itself estimated, so it has no more degrees of freedom than all give.
    pooled_dof = np.minimum(prior_dof + dof, dof[shares].sum())
    ends = np.cumsum([len(each.columns) for each in batches])[:-1]
    parts = (np.split(values, ends) for values in (factor, pooled_dof, shares))
    return [
        SharedScatter(function * batch_factor[:, None], batch_dof, batch_shares)
        for function, batch_factor, batch_dof, batch_shares in zip(functions, *parts, strict=True)
    ]


def _likelihood_parts(
    batches: Sequence[SmallProblems], variances: Sequence[Floats]
) -> tuple[Floats, ...]:
    """Return the parts of each problem's restricted likelihood under each variance function.

    Args:
        batches: The problems.
        variances: For each batch, the rows' variances. Shape (batch, candidates, rows).

    Returns:
        Q, the log determinants' part of the deviance, and ν. Each has the shape (problems,
        candidates), with the batches joined.
    """
    parts = []
    for batch, row_variances in zip(batches, variances, strict=True):
        weighted = batch.columns[:, None] / np.sqrt(row_variances)[..., None]
        likelihood = restricted_likelihood(
            weighted.mT @ weighted,
            row_variances.shape[-1],
            np.log(row_variances).sum(axis=-1),
            is_scale_known=True,
        )
        squares = likelihood.squares * (likelihood.dof > 0)
        parts.append(
            (
                squares,
                (likelihood.deviance - likelihood.squares) * (likelihood.dof > 0),
                likelihood.dof,
            )
        )
    return tuple(np.concatenate(each).astype(float) for each in zip(*parts, strict=True))


def _have_common_scatter(squares: Floats, dof: Floats) -> Mask:
    """Mark the problems that do not scatter clearly more than the others, by an F test of each.

    The first reference is a median, so that several outlying problems cannot mask one another.

    Args:
        squares: Each problem's sum of squares Q. Shape (problems,).
        dof: Its degrees of freedom ν. A problem with none is marked. Shape (problems,).

    Returns:
        The mask. Shape (problems,).
    """
    if not (tested := dof > 0).any():
        return ~tested
    median_variance = np.median(squares[tested] / chdtri(dof[tested], 0.5))
    alike = ~tested | (squares <= median_variance * chdtri(np.maximum(dof, 1), FALSE_ALARM / 5))
    other_squares, other_dof = (values[alike].sum() - values * alike for values in (squares, dof))
    ratio = quotient(squares * other_dof, dof * other_squares)
    return np.asarray(~tested | ~(fdtrc(dof, other_dof, ratio) < FALSE_ALARM / 5))


def _variance_prior(squares: Floats, dof: Floats) -> tuple[float, float]:
    """Estimate d and s² by maximum likelihood on a grid, where Q/(ν·s²) follows F(ν, d).

    Args:
        squares: Each problem's sum of squares Q. Shape (problems,).
        dof: Its degrees of freedom ν, above zero. Shape (problems,).

    Returns:
        d and s². They are `KNOWN` and the pooled variance unless the problems differ significantly.
    """
    common = squares.sum() / dof.sum()
    prior_dof = np.r_[_PRIOR_DOFS, KNOWN][:, None, None]
    prior_variance = common * np.geomspace(1 / 16, 2, 41)[:, None]
    scale = prior_dof * prior_variance
    terms = dof * np.log(scale) + (dof + prior_dof) * np.log1p(squares / scale)
    deviance = np.sum(terms + 2 * betaln(dof / 2, prior_dof / 2), axis=-1)
    best = np.unravel_index(np.argmin(deviance), deviance.shape)
    if deviance[-1].min() - deviance[best] < _SIGNIFICANT:
        return KNOWN, float(common)
    return float(prior_dof[best[0], 0, 0]), float(prior_variance[best[1], 0])
