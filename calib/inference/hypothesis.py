"""A joint test of stated values of some parameters, and the confidence region that goes with it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc, fdtri

from calib.inference.arrays import Floats, Indices, covariance_root
from calib.inference.covariance import LEVEL, Noise
from calib.inference.draws import curved_draws
from calib.inference.problem import Problem
from calib.inference.solver import refit

_POINTS_OF_A_REGION = 90


@dataclass(frozen=True)
class FTest:
    """An F statistic, its two degrees of freedom, and the probability of a larger one."""

    statistic: float
    dof: tuple[int, float]
    p_value: float


def joint_test(
    problem: Problem, theta: Floats, noise: Noise, which: Indices, values: Floats
) -> FTest:
    """Test that a single problem's parameters at the positions `which` have these values.

    The others are refitted, and the rise in the sum of squares is the test, as in a profile. With
    independent rows that is the usual F test of nested models. Otherwise the rise is scaled by what
    the whole covariance makes of the same change, over what independent rows would make of it.
    """
    held, unit = np.isin(range(len(theta)), which), noise.unit_covariance
    block = np.ix_(which, which)
    linear = theta + unit[:, which] @ np.linalg.lstsq(unit[block], values - theta[which])[0]
    starts = np.vstack([theta, linear, *([] if problem.index else [problem.unknowns.starts])])
    starts[:, which] = values
    found, costs = refit(problem, starts, held=held)
    best = int(np.argmin(np.nan_to_num(costs, nan=np.inf)))
    rise, dof = (
        float(costs[best] - problem.cost(theta)),
        (len(which), float(noise.dof[which].min())),
    )
    if not np.isfinite(rise):  # the law has no value there
        return FTest(np.inf, dof, 0.0)
    # The change as the linearised problem sees it, so that f's curvature cannot distort the scale.
    change = problem.residuals(theta) - problem.residuals(found[best])
    change = (noise.to_parameters @ (noise.basis.T @ change))[which]
    sizes = np.sqrt(np.diag(unit)[which])

    def distance(covariance: Floats) -> float:
        scaled = covariance[block] / np.outer(sizes, sizes)
        return float(change / sizes @ np.linalg.pinv(scaled, hermitian=True) @ (change / sizes))

    scale = distance(noise.covariance) / distance(unit) if change.any() else 0.0
    statistic = max(rise, 0.0) * scale / len(which)
    return FTest(statistic, dof, float(fdtrc(*dof, statistic)))


def region_edge(problem: Problem, theta: Floats, noise: Noise, pair: Indices) -> Floats:
    """Return a closed curve round two parameters' joint 95% region, as (points, 2).

    It is the linearised problem's ellipse, bent by the curvature of f and cut at the bounds.
    """
    sizes = np.sqrt(np.diag(noise.covariance)[pair])
    correlation = noise.covariance[np.ix_(pair, pair)] / np.outer(sizes, sizes)
    angles = np.linspace(0, 2 * np.pi, _POINTS_OF_A_REGION + 1)
    radius = np.sqrt(2 * fdtri(2, noise.dof[pair].min(), LEVEL))
    edge = radius * np.column_stack([np.cos(angles), np.sin(angles)]) @ covariance_root(correlation)
    changes = edge @ np.linalg.pinv(correlation) @ (noise.covariance[pair] / sizes[:, None])
    return curved_draws(problem, theta, changes)[:, pair]
