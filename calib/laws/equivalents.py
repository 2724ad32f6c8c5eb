"""The coefficients of water formulas that give a stated friction factor."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws import hazen_williams, manning
from calib.laws.law import Floats


def equivalent_c(friction: ArrayLike, speed: ArrayLike, diameter: ArrayLike) -> Floats:
    """Return the Hazen-Williams C that gives this λ at a speed (m/s) in a bore (m)."""
    return np.asarray(100 * (hazen_williams(speed, diameter, 100) / np.asarray(friction)) ** 0.54)


def manning_n(friction: Floats, diameter: float | Floats) -> Floats:
    """Return the Manning n that gives this λ in a bore (m)."""
    return np.asarray(0.01 * np.sqrt(friction / manning(diameter, 0.01)))
