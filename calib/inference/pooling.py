"""Share what many small problems show of their scatter.

Problem g has the residual variance σ_g² times a variance function that all the problems share. The
function is averaged over candidates by the restricted likelihood, with each problem's own θ
integrated out. The σ_g² have a scaled inverse χ² distribution about s², with d degrees of freedom,
and d is infinite unless the problems' scatters differ significantly. A problem whose residuals have
the sum of squares Q and ν degrees of freedom then gets the moderated variance

    (d·s² + Q)/(d + ν),     with d + ν degrees of freedom.

A problem that clearly scatters more than the others is set aside, and keeps its own variance.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import betaln, chdtri, fdtrc

from calib.inference.arrays import Floats, Mask, quotient
from calib.inference.covariance import FALSE_ALARM
from calib.inference.likelihood import restricted_likelihood
from calib.inference.terms import KNOWN

_FEWEST_PROBLEMS, _LEAST_DOF = 3, 5  # with less, there is no common scatter to speak of
_SIGNIFICANT = 2.71  # the fall in deviance at 5%, for a spread of variances that cannot be negative
_PRIOR_DOFS = np.geomspace(1, 100, 21)  # the values of d that are tried


@dataclass(frozen=True)
class SmallProblems:
    """A batch of linearised problems.

    Attributes:
        columns: (batch, rows, columns + 1): the unweighted Jacobian, and then the residuals.
        variances: (batch, candidates, rows): each candidate variance function, up to a factor.
    """

    columns: Floats
    variances: Floats


@dataclass(frozen=True)
class SharedScatter:
    """For one batch: each row's variance, its degrees of freedom, and which problems share it."""

    variance: Floats
    dof: Floats
    shares: Mask


def share_scatter(
    batches: Sequence[SmallProblems], probabilities: Floats
) -> list[SharedScatter] | None:
    """Return each batch's share of the common scatter; or None if the problems show too little.

    Args:
        probabilities: The prior probability of each candidate variance function.
    """
    squares, log_det, dof = _sums(batches, [each.variances for each in batches])
    dof = dof[:, 0]
    shares = _alike(squares[:, np.argmax(probabilities)], dof)
    total = dof[shares].sum()
    if total < _LEAST_DOF or np.count_nonzero(dof[shares]) < _FEWEST_PROBLEMS:
        return None
    sums = squares[shares].sum(axis=0)
    deviance = total * np.log(sums) + log_det[shares].sum(axis=0)
    posterior = probabilities * np.exp((deviance.min() - deviance) / 2)
    mix = posterior / posterior.sum() * sums / total
    functions = [mix @ each.variances for each in batches]

    squares = _sums(batches, [function[:, None] for function in functions])[0][:, 0]
    shares = _alike(squares, dof)
    prior_dof, usual = _variance_prior(squares[shares & (dof > 0)], dof[shares & (dof > 0)])
    factor = (prior_dof * usual + squares) / (prior_dof + dof)
    # The common variance is itself estimated, so it has no more degrees of freedom than all give.
    pooled_dof = np.minimum(prior_dof + dof, dof[shares].sum())
    ends = np.cumsum([len(each.columns) for each in batches])[:-1]
    parts = (np.split(values, ends) for values in (factor, pooled_dof, shares))
    return [
        SharedScatter(function * own[:, None], own_dof, own_shares)
        for function, own, own_dof, own_shares in zip(functions, *parts, strict=True)
    ]


def _sums(batches: Sequence[SmallProblems], variances: Sequence[Floats]) -> tuple[Floats, ...]:
    """Return Q, the determinants' part of the deviance, and ν: each as (problems, candidates)."""
    parts = []
    for batch, own in zip(batches, variances, strict=True):
        weighted = batch.columns[:, None] / np.sqrt(own)[..., None]
        found = restricted_likelihood(
            weighted.mT @ weighted, own.shape[-1], np.log(own).sum(axis=-1), is_scale_known=True
        )
        squares = found.squares * (found.dof > 0)
        parts.append((squares, (found.deviance - found.squares) * (found.dof > 0), found.dof))
    return tuple(np.concatenate(each).astype(float) for each in zip(*parts, strict=True))


def _alike(squares: Floats, dof: Floats) -> Mask:
    """Mark the problems that do not scatter clearly more than the others, by an F test of each.

    The first reference is a median, so that several wild problems cannot hide one another.
    """
    if not (tested := dof > 0).any():
        return ~tested
    usual = np.median(squares[tested] / chdtri(dof[tested], 0.5))
    alike = ~tested | (squares <= usual * chdtri(np.maximum(dof, 1), FALSE_ALARM / 5))
    others, other_dof = (values[alike].sum() - values * alike for values in (squares, dof))
    ratio = quotient(squares * other_dof, dof * others)
    return np.asarray(~tested | ~(fdtrc(dof, other_dof, ratio) < FALSE_ALARM / 5))


def _variance_prior(squares: Floats, dof: Floats) -> tuple[float, float]:
    """Return d and s² by maximum likelihood, in which Q/(ν·s²) follows F(ν, d)."""
    common = squares.sum() / dof.sum()
    prior_dof = np.r_[_PRIOR_DOFS, KNOWN][:, None, None]
    usual = common * np.geomspace(1 / 16, 2, 41)[:, None]
    scale = prior_dof * usual
    terms = dof * np.log(scale) + (dof + prior_dof) * np.log1p(squares / scale)
    deviance = np.sum(terms + 2 * betaln(dof / 2, prior_dof / 2), axis=-1)
    best = np.unravel_index(np.argmin(deviance), deviance.shape)
    if deviance[-1].min() - deviance[best] < _SIGNIFICANT:
        return KNOWN, float(common)
    return float(prior_dof[best[0], 0, 0]), float(usual[best[1], 0])
