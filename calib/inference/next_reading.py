"""What a further reading would be worth."""

import numpy as np

from calib.inference.arrays import Floats, diagonal, quotient


def variance_removed(covariance: Floats, slopes: Floats) -> Floats:
    """What each candidate would take off the parameters' covariance.

    `slopes` is (candidates, readings, parameters), for readings whose errors have the size 1.
    """
    moved = slopes @ covariance
    return np.asarray(
        moved.mT @ np.linalg.solve(np.eye(slopes.shape[-2]) + moved @ slopes.mT, moved)
    )


def narrowing(covariance: Floats, removed: Floats) -> Floats:
    """The share by which each parameter's standard error falls."""
    share = quotient(diagonal(removed), diagonal(covariance))
    return np.asarray(1 - np.sqrt(np.maximum(1 - share, 0)))


def information_gain(covariance: Floats, slopes: Floats) -> Floats:
    """For each candidate, the fall in the logarithm of the covariance's determinant."""
    return np.asarray(
        np.linalg.slogdet(np.eye(slopes.shape[-2]) + slopes @ covariance @ slopes.mT)[1]
    )
