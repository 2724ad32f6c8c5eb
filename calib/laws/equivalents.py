"""Convert a friction factor to the Hazen-Williams C or the Manning n that gives the same loss."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws import hazen_williams, manning
from calib.laws.law import Floats


def equivalent_c(friction: ArrayLike, speed: ArrayLike, diameter: ArrayLike) -> Floats:
    """Return the Hazen-Williams C that gives a stated λ.

    Args:
        friction: Darcy's λ.
        speed: The mean speed (m/s).
        diameter: The bore (m).

    Returns:
        C, in the shape to which the arguments broadcast.
    """
    return np.asarray(100 * (hazen_williams(speed, diameter, 100) / np.asarray(friction)) ** 0.54)


def manning_n(friction: Floats, diameter: float | Floats) -> Floats:
    """Return the Manning n that gives a stated λ.

    Args:
        friction: Darcy's λ.
        diameter: The bore (m).

    Returns:
        Manning's n (s/m^(1/3)), in the shape to which the arguments broadcast.
    """
    return np.asarray(0.01 * np.sqrt(friction / manning(diameter, 0.01)))
