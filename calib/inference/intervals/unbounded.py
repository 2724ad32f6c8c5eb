"""What keeps a profile honest when no bound stops it, as none does in a typed formula.

Far enough out the arithmetic fails and the cost rises. That is not the end of an interval.
"""

import numpy as np

from calib.inference.arrays import Floats, Mask, quotient
from calib.inference.noise.covariance import NO_EFFECT
from calib.inference.problem import Problem

_FAR = 1000.0


def on_ridge(problem: Problem, theta: Floats) -> Mask:
    """The parameters whose change others undo exactly. A short walk shows all there is to see."""
    slopes = problem.jacobian(theta) * problem.sizes(theta)[:, None] / np.sqrt(problem.row_count)
    _, singular, axes = np.linalg.svd(np.nan_to_num(slopes), full_matrices=False)
    flat = 1 - ((axes * (singular >= NO_EFFECT)[..., None]) ** 2).sum(axis=1)
    return np.asarray((flat > 1e-3) & (flat < 1 - 1e-3))


def in_logarithms(theta: Floats, change: Floats) -> Floats:
    """`theta` + `change` taken as a factor, which follows the valley of a power law."""
    return np.asarray(theta * np.exp(np.clip(quotient(change * theta, theta**2), -10, 10)))


def has_run_off(problem: Problem, start: Floats, theta: Floats) -> Mask:
    """Whether a parameter has grown a thousandfold, or a factor has shrunk as much.

    A factor is told from a term that passes through zero by its slope, which grows as it shrinks.
    """
    grown = np.abs(theta) > _FAR * np.maximum(np.abs(start), problem.unknowns.scale)
    shrunk = (_FAR * np.abs(theta) < np.abs(start)) & (theta != problem.unknowns.lower)
    if shrunk.any():
        before, now = (np.abs(problem.tangent(x)[1]).max(axis=-1) for x in (start, theta))
        shrunk &= ~(now < 10 * before)
    return np.asarray((grown | shrunk).any(axis=1))
