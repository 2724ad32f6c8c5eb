"""The level of all intervals, and Student's distribution for an estimated variance."""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtri, stdtrit

from calib.inference.arrays import Floats, quotient

LEVEL = 0.95
TAILS = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
FALSE_ALARM = 0.005  # of each test behind a warning; it is low because a fit runs several
MOST_DOF = 1e6


def student(dof: float | Floats, probability: float = TAILS[1]) -> Floats:
    """Student's quantile; by default, the multiple of a standard error that spans an interval."""
    distinct, places = np.unique(dof, return_inverse=True)  # a stack has few, and each is slow
    return np.asarray(stdtrit(distinct, probability)[places].reshape(np.shape(dof)))


def joint_rise(count: int) -> float:
    """The rise in χ² that bounds the joint confidence region of so many parameters."""
    return float(chdtri(count, 1 - LEVEL))


def satterthwaite(total: Floats, parts: Iterable[tuple[Floats, Floats | float]]) -> Floats:
    """The degrees of freedom of a variance, from each estimated part with its own.

    Whatever of the total is in no part counts as exactly known.
    """
    doubt = sum((variance**2 / dof for variance, dof in parts), np.zeros_like(total))
    return np.minimum(quotient(total**2, doubt, MOST_DOF), MOST_DOF)
