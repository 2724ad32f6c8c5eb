"""Many small regressions at once, by the sweep operator.

A matrix has its own two axes first, and then those of the regressions. Each step is then one
operation on long arrays, which is many times as fast as a solver that takes a matrix at a time.
"""

import numpy as np

from calib.inference.arrays import Floats, quotient
from calib.inference.noise.autocorrelation import whiten

COLLINEAR = 1e-9  # a line with under this share of its squares left repeats earlier ones


def weighted_products(lines: Floats, weights: Floats, rho: Floats) -> Floats:
    """The weighted sums of products of the lines, (lines, lines, members, patterns)."""
    members, count, rows = lines.shape
    if rho.any() or weights.shape[1] < count:
        white = whiten(lines[:, None] * np.sqrt(weights)[:, :, None], rho[:, None, None])
        sums = white @ white.mT
    else:  # the same, far faster for a large stack
        pairs = (lines[:, :, None] * lines[:, None]).reshape(members, count**2, rows)
        sums = (weights @ pairs.mT).reshape(members, -1, count, count)
    return np.ascontiguousarray(np.moveaxis(sums, (2, 3), (0, 1)))


def diagonal_of(products: Floats) -> Floats:
    return np.asarray(np.einsum("ii...->i...", products))


def sweep(products: Floats, j: int, size: Floats | float) -> Floats:
    """Regress the other lines on line j, in place, and give the pivot.

    Afterwards row j holds the coefficients, and the swept block the negative of its inverse. A line
    with next to nothing left of its `size` repeats earlier ones: it is skipped, with a pivot of 0.
    """
    pivot = np.where(products[j, j] > COLLINEAR * size, products[j, j], 0.0)
    inverse = quotient(1.0, pivot)
    line = products[j] * inverse
    products -= products[j][:, None] * line
    products[j] = products[:, j] = line
    products[j, j] = -inverse
    return pivot
