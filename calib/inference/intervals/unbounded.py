"""What keeps a profile honest when no bound stops it, as none does in a typed formula.

Far enough out the arithmetic fails and the cost rises. That is not the end of an interval.
"""

import numpy as np

from calib.inference.arrays import Floats, Mask, quotient
from calib.inference.noise.covariance import NO_EFFECT
from calib.inference.problem import Problem

_FAR = 1000.0
_MOST_INFLATION = 1e6  # of a variance by the other parameters: a thousandfold standard error


def on_ridge(problem: Problem, theta: Floats, rise: Floats) -> Mask:
    """The parameters that others make up for so nearly that they could change by their whole size.

    They are undetermined, and a walk along such a valley is slow and finds no limit to be trusted.
    """
    slopes = np.nan_to_num(problem.jacobian(theta), posinf=0.0, neginf=0.0)
    slopes = slopes * problem.sizes(theta)[:, None]
    floor = NO_EFFECT**2 * problem.row_count
    _, singular, axes = np.linalg.svd(slopes, full_matrices=False)
    seen = (axes**2 / (singular[..., None] ** 2 + floor)).sum(axis=1)
    variance = seen + np.maximum(1 - (axes**2).sum(axis=1), 0) / floor  # with too few rows
    inflation = variance * (slopes**2).sum(axis=1)
    return np.asarray((inflation > _MOST_INFLATION) & (variance * rise[:, None] > 1))


def in_logarithms(theta: Floats, change: Floats) -> Floats:
    """`theta` + `change` taken as a factor, which follows the valley of a power law."""
    return np.asarray(theta * np.exp(np.clip(quotient(change * theta, theta**2), -10, 10)))


def has_run_off(problem: Problem, start: Floats, theta: Floats, ridge: Mask) -> Mask:
    """Whether a parameter has grown a thousandfold, or a factor has shrunk as much.

    A factor is told from a term that passes through zero by its slope, which grows as it shrinks.
    Growth along a `ridge` does not count, since a search drifts there and no harm comes of it.
    """
    grown = ~ridge & (np.abs(theta) > _FAR * np.maximum(np.abs(start), problem.unknowns.scale))
    shrunk = (_FAR * np.abs(theta) < np.abs(start)) & (theta != problem.unknowns.lower)
    if shrunk.any():
        before, now = (np.abs(problem.tangent(x)[1]).max(axis=-1) for x in (start, theta))
        shrunk &= ~(now < 10 * before)
    return np.asarray((grown | shrunk).any(axis=1))
