"""Student's t distribution with numpy alone, for intervals at levels other than the stored 95%.

With t = √ν·tan θ, the density of θ is proportional to cos^(ν−1) θ. That is integrated from zero by
Gauss-Legendre quadrature, and the integral is inverted numerically.
"""

import math
from functools import lru_cache

import numpy as np

from calib.laws.law import Floats
from calib.predict.roots import find_roots

_NODES = 200  # of the quadrature, which then gives quantiles to five digits up to a level of 99.9%
_LEAST_DOF, _MOST_DOF = 0.5, 1e7  # with more degrees of freedom, the distribution is normal


def _coverage(t: float, dof: float) -> float:
    """Return the probability that |T| is under t."""
    nodes, weights = _quadrature()
    end = math.atan(t / math.sqrt(dof))
    scale = 2 * math.exp(math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2)) / math.sqrt(math.pi)
    return scale * end * float(weights @ np.cos(end * nodes) ** (dof - 1))


@lru_cache(maxsize=1)
def _quadrature() -> tuple[Floats, Floats]:
    """Return the nodes and the weights for the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


@lru_cache
def quantile(level: float, dof: float = math.inf) -> float:
    """Return how many standard errors each half of a two-sided interval spans.

    Args:
        level: The interval's coverage probability, between 0 and 1.
        dof: The degrees of freedom of the standard error.

    Returns:
        Student's quantile at (1 + level)/2.
    """
    from statistics import NormalDist  # slow to import, and most predictions do without it

    normal = NormalDist().inv_cdf((1 + level) / 2)
    if dof >= _MOST_DOF:
        return normal

    def excess(x: Floats, _: object) -> Floats:
        return np.array([_coverage(math.exp(each), max(dof, _LEAST_DOF)) - level for each in x])

    least = math.log(normal)
    return math.exp(find_roots(excess, np.array([least]), 1 - level, least, least + 40).first[0])


@lru_cache
def degrees_of_freedom(t: float, level: float) -> float:
    """Return the degrees of freedom at which `quantile(level, dof)` is t.

    Args:
        t: Student's quantile.
        level: The coverage probability of the two-sided interval, between 0 and 1.

    Returns:
        The degrees of freedom. They are very many if t is the normal quantile or less.
    """

    def excess(x: Floats, _: object) -> Floats:
        return np.array([_coverage(t, math.exp(each)) - level for each in x])

    limits = math.log(_LEAST_DOF), math.log(_MOST_DOF)
    return math.exp(find_roots(excess, np.array([2.0]), 1 - level, *limits).first[0])
