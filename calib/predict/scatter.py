"""How far a new reading may fall from the curve."""

from dataclasses import dataclass

import numpy as np

from calib.laws.law import Floats


@dataclass(frozen=True)
class ScatterShape:
    """How the scatter of a reading grows, relative to the loss, as the flow falls.

    Attributes:
        reynolds, friction_factor: Those at the highest flow that was fitted.
        of_reading, of_flow, of_range: The variance there, as multiples of the fit's own, that is
            a share of the reading, noise in the flow, and a share of the gauge's range.
    """

    reynolds: float
    friction_factor: float
    of_reading: float
    of_flow: float
    of_range: float

    def at(self, reynolds: Floats, friction: Floats) -> tuple[Floats, Floats]:
        """The multiple of the fit's scatter, and the power of the loss that it follows."""
        slowness = (self.reynolds / np.maximum(reynolds, 1.0)) ** 2
        of_flow = self.of_flow * slowness
        of_range = self.of_range * (slowness * self.friction_factor / friction) ** 2
        variance = self.of_reading + of_flow + of_range
        return np.sqrt(variance), (self.of_reading + of_flow / 2) / variance


def reading_interval(
    friction: Floats, reach: Floats, margin: float, shape: ScatterShape | None, reynolds: Floats
) -> Floats:
    """The low and the high end for a new reading of λ.

    `reach` has the two ends of the curve's own interval, as changes of ln λ. Each side, skewed as
    it may be, adds to the scatter's `margin` in quadrature. Where the scatter is a share of the
    range, the low end may be negative, as a reading may.
    """
    factor, power = (1.0, 1.0) if shape is None or not margin else shape.at(reynolds, friction)
    down = np.hypot(np.minimum(reach[0], 0), margin * factor)
    up = np.hypot(np.maximum(reach[1], 0), margin * factor)
    power = np.maximum(power, 1e-9)
    return np.asarray(
        friction * (1 + np.expm1(np.minimum(power * np.array([-down, up]), 50)) / power)
    )
