"""What kind of flow a pipe has: its zone, and Tepaks' φ, K and A."""

import numpy as np
from numpy.typing import NDArray

from calib.laws import prandtl_smooth
from calib.laws.law import GRAVITY, Floats
from calib.laws.transition import critical_zone
from calib.pipes.line import Line, area
from calib.predict.regimes import SMOOTH_WITHIN

_ROUGH_WITHIN = 0.01  # of λ_q


def quadratic_friction(line: Line, diameter: Floats) -> Floats:
    """λ_q, the limit of λ at high Re; NaN for a law that has none."""
    high, higher = (line.friction(np.asarray(reynolds), diameter) for reynolds in (1e16, 1e20))
    return np.where(np.abs(high / higher - 1) < 1e-4, higher, np.nan)


def conveyance(friction: Floats, diameter: Floats) -> Floats:
    """K of Q = K√i."""
    return np.asarray(area(diameter) * np.sqrt(2 * GRAVITY * diameter / friction))


def zone(line: Line, reynolds: Floats, diameter: Floats) -> NDArray[np.str_]:
    low, high = critical_zone(line.law, line.values)
    turbulent, limit = np.maximum(reynolds, high), quadratic_friction(line, diameter)
    # Sand's λ passes through λ_q on its way to the dip, so it must also stay there.
    friction, later = (line.friction(factor * turbulent, diameter) for factor in (1, 3))
    rough = (np.abs(friction / limit - 1) < _ROUGH_WITHIN) & (
        np.abs(later / limit - 1) < _ROUGH_WITHIN
    )
    smooth = line.law.smooth | (friction < (1 + SMOOTH_WITHIN) * prandtl_smooth(turbulent))
    cases = {
        "": np.isnan(friction),
        "laminar": reynolds <= low,
        "critical": reynolds < high,
        "rough": rough,
        "smooth": smooth,
    }
    return np.select(np.broadcast_arrays(*cases.values()), list(cases), "transition")
