"""The scatter of a new reading about the fitted curve, and the prediction interval that follows.

The scatter has three components. The first is in proportion to the reading. The second comes from
noise of a constant size in the flow. The third is a constant share of the gauge's range. Relative
to the loss, the last two grow as the flow falls.
"""

from dataclasses import dataclass

import numpy as np

from calib.laws.law import Floats


@dataclass(frozen=True)
class ScatterShape:
    """The way in which the relative scatter of a reading grows as the flow falls.

    The three variances are those at the highest fitted flow, as multiples of the square of the
    fit's scatter.

    Attributes:
        reynolds: The Reynolds number at the highest fitted flow.
        friction_factor: λ at that flow.
        of_reading: The variance of the error that is in proportion to the reading.
        of_flow: The variance that comes from noise in the flow.
        of_range: The variance of the error that is a share of the gauge's range.
    """

    reynolds: float
    friction_factor: float
    of_reading: float
    of_flow: float
    of_range: float

    def at(self, reynolds: Floats, friction: Floats) -> tuple[Floats, Floats]:
        """Return the size and the character of the scatter at given points.

        Args:
            reynolds: The Reynolds number.
            friction: The predicted λ at that Reynolds number.

        Returns:
            The standard deviation as a multiple of the fit's scatter, and the power of the loss
            with which the absolute scatter grows. The power is 1 for an error in proportion to the
            reading, and 0 for a constant error.
        """
        inverse_square_flow = (self.reynolds / np.maximum(reynolds, 1.0)) ** 2
        flow_variance = self.of_flow * inverse_square_flow
        range_variance = (
            self.of_range * (inverse_square_flow * self.friction_factor / friction) ** 2
        )
        variance = self.of_reading + flow_variance + range_variance
        return np.sqrt(variance), (self.of_reading + flow_variance / 2) / variance


def reading_interval(
    friction: Floats, reach: Floats, margin: float, shape: ScatterShape | None, reynolds: Floats
) -> Floats:
    """Return the prediction interval for a new reading of λ.

    Each side of the confidence interval, which may be skewed, is added in quadrature to the margin
    of the scatter. The result is lognormal for an error in proportion to the reading, and normal
    for a constant error. In the latter case the low end may be negative, as a reading may.

    Args:
        friction: The predicted λ.
        reach: The low and the high end of the confidence interval as changes of ln λ, with the
            shape (2, *friction.shape).
        margin: Half the width of the interval of ln λ from the scatter alone.
        shape: How the scatter changes with the flow, or None if it does not.
        reynolds: The Reynolds number of each λ.

    Returns:
        The low and the high end of λ, in the shape of `reach`.
    """
    factor, power = (1.0, 1.0) if shape is None or not margin else shape.at(reynolds, friction)
    down = np.hypot(np.minimum(reach[0], 0), margin * factor)
    up = np.hypot(np.maximum(reach[1], 0), margin * factor)
    power = np.maximum(power, 1e-9)
    return np.asarray(
        friction * (1 + np.expm1(np.minimum(power * np.array([-down, up]), 50)) / power)
    )
