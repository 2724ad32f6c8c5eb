"""A joint test of stated values of some parameters, and the confidence region that goes with it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, fdtri

from calib.inference.arrays import Floats, Indices, covariance_root
from calib.inference.covariance import LEVEL, Noise
from calib.inference.draws import curved_draws
from calib.inference.problem import Problem
from calib.inference.solver import refit

_POINTS_OF_A_REGION = 90  # The edge of a joint region is drawn through so many points.


@dataclass(frozen=True)
class FTest:
    """The result of an F test.

    Attributes:
        statistic: The F statistic.
        dof: The degrees of freedom of the numerator and of the denominator.
        p_value: The probability of a larger statistic if the hypothesis is true.
    """

    statistic: float
    dof: tuple[int, float]
    p_value: float


def joint_test(
    problem: Problem, theta: Floats, noise: Noise, which: Indices, values: Floats
) -> FTest:
    """Test that some parameters of a single problem have stated values.

    The other parameters are refitted, and the statistic is the rise in the sum of squares, as in a
    profile. With independent rows that is the usual F test of nested models. Otherwise the rise is
    scaled by a ratio of two squared Mahalanobis distances of the change: the distance under the
    whole covariance, over the distance under (JᵀJ)⁻¹.

    Args:
        problem: A single problem.
        theta: The estimate. Shape (unknowns,).
        noise: Its errors, with no batch axis.
        which: The positions in θ of the tested parameters. Shape (tested,).
        values: Their values under the hypothesis. Shape (tested,).

    Returns:
        The test. Its statistic is infinite if f has no value under the hypothesis.
    """
    held, unit_covariance = np.isin(range(len(theta)), which), noise.unit_covariance
    block = np.ix_(which, which)
    linear_start = (
        theta
        + unit_covariance[:, which]
        @ np.linalg.lstsq(unit_covariance[block], values - theta[which])[0]
    )
    starts = np.vstack([theta, linear_start, *([] if problem.index else [problem.unknowns.starts])])
    starts[:, which] = values
    refitted, costs = refit(problem, starts, held=held)
    best = int(np.argmin(np.nan_to_num(costs, nan=np.inf)))
    rise, dof = (
        float(costs[best] - problem.cost(theta)),
        (len(which), float(noise.dof[which].min())),
    )
    if not np.isfinite(rise):  # f has no value at the stated parameters.
        return FTest(np.inf, dof, 0.0)
    # The change is projected on the linearised problem, so that the curvature of f cannot distort
    # the scale.
    change = problem.residuals(theta) - problem.residuals(refitted[best])
    change = (noise.to_parameters @ (noise.basis.T @ change))[which]
    sizes = np.sqrt(np.diag(unit_covariance)[which])

    def distance(covariance: Floats) -> float:
        scaled = covariance[block] / np.outer(sizes, sizes)
        return float(change / sizes @ np.linalg.pinv(scaled, hermitian=True) @ (change / sizes))

    scale = distance(noise.covariance) / distance(unit_covariance) if change.any() else 0.0
    statistic = max(rise, 0.0) * scale / len(which)
    return FTest(statistic, dof, float(fdtrc(*dof, statistic)))


def region_edge(problem: Problem, theta: Floats, noise: Noise, pair: Indices) -> Floats:
    """Return a closed curve round the joint 95% confidence region of two parameters.

    The curve is the linearised problem's ellipse, bent by the curvature of f and cut at the bounds.

    Args:
        problem: A single problem.
        theta: The estimate. Shape (unknowns,).
        noise: Its errors, with no batch axis.
        pair: The positions in θ of the two parameters. Shape (2,).

    Returns:
        The two parameters at each point. The last point repeats the first. Shape (points, 2).
    """
    sizes = np.sqrt(np.diag(noise.covariance)[pair])
    correlation = noise.covariance[np.ix_(pair, pair)] / np.outer(sizes, sizes)
    angles = np.linspace(0, 2 * np.pi, _POINTS_OF_A_REGION + 1)
    radius = np.sqrt(2 * fdtri(2, noise.dof[pair].min(), LEVEL))
    edge = radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ covariance_root(correlation)
    changes = edge @ np.linalg.pinv(correlation) @ (noise.covariance[pair] / sizes[:, None])
    return curved_draws(problem, theta, changes)[:, pair]
