"""Find sudden changes, such as cleanings, in a roughness that otherwise drifts.

The method is binary segmentation. Each gap between two points is scored by a local weighted
regression with a step, and the best gap is split until no score is significant.
"""

from dataclasses import dataclass

import numpy as np

from calib.data.logs.screening import robust_sd
from calib.inference.arrays import Floats, Indices, quotient

# This many points are used on each side of a gap. Over so few, the drift is nearly straight.
_WINDOW = 14
# A jump must be this multiple of its standard error. Years of daily noise seldom reach 4.
_LEAST_SCORE = 5.0
# Fewer points than this show too little of their noise to look for jumps.
LEAST_POINTS = 8
# From this many points, the scatter of the scores themselves also estimates the noise.
_LEAST_FOR_SLOW_NOISE = 60


@dataclass(frozen=True)
class Series:
    """Estimates in order of time.

    Attributes:
        times: The time of each estimate, in rising order.
        values: The estimates.
        errors: Their standard errors, which are right up to a common factor.
    """

    times: Floats
    values: Floats
    errors: Floats

    def jumps(self, starts: Indices) -> tuple[Floats, Floats]:
        """Estimate the jump into each point.

        Two parallel lines are fitted, one to the points before it and one to the points from it on.
        Neither line reaches across a jump that is already known.

        Args:
            starts: The position of the first point after each known jump.

        Returns:
            The jump at each point, and that jump over its nominal standard error.
        """
        count, weight = len(self.times), self.errors**-2.0
        t, y, positions = self.times - self.times.mean(), self.values, np.arange(count)
        sums = np.zeros((5, count + 1))
        sums[:, 1:] = np.cumsum(weight * np.array([1 + 0 * t, t, y, t * t, t * y]), axis=1)
        edges = np.r_[0, np.sort(starts), count]
        first = np.maximum(
            positions - _WINDOW, edges[(np.searchsorted(edges, positions) - 1).clip(0)]
        )
        last = np.minimum(positions + _WINDOW, edges[np.searchsorted(edges, positions, "right")])
        sides = np.stack(
            [sums[:, positions] - sums[:, first], sums[:, last] - sums[:, positions]], 1
        )
        total, (mean_t, mean_y) = sides[0], quotient(sides[1:3], sides[0])
        squares = (sides[3] - total * mean_t**2).sum(axis=0)
        inverse = quotient(1.0, squares * (last - first > 2))
        slope = (sides[4] - total * mean_t * mean_y).sum(axis=0) * inverse
        gap = mean_t[1] - mean_t[0]
        jump = mean_y[1] - mean_y[0] - slope * gap
        variance = quotient(1.0, total).sum(axis=0) + gap**2 * inverse
        # A single odd point at an end is not a jump.
        jump[:2] = jump[-1] = 0
        return jump, jump / np.sqrt(variance)

    def noise(self) -> float:
        """Estimate the errors' common factor from each point's gap to its neighbours' line."""
        t, y, error = self.times, self.values, self.errors
        share = quotient(t[1:-1] - t[:-2], t[2:] - t[:-2])
        deviation = y[1:-1] - (1 - share) * y[:-2] - share * y[2:]
        variance = error[1:-1] ** 2 + ((1 - share) * error[:-2]) ** 2 + (share * error[2:]) ** 2
        return robust_sd(deviation / np.sqrt(variance))


def find_jumps(series: Series, least: Floats | float, least_noise: float = 1e-6) -> Indices:
    """Find the sudden changes in a series of estimates, by binary segmentation.

    Args:
        series: The estimates.
        least: The smallest change that matters, as one number or one for each point.
        least_noise: The smallest common factor that the errors may be taken to have.

    Returns:
        The position of the first point after each change, in rising order.
    """
    starts, count = np.empty(0, np.intp), len(series.times)
    if count < LEAST_POINTS:
        return starts

    def scores() -> Floats:
        """Return the size of each point's score, or 0 where its jump is too small to matter."""
        jump, score = series.jumps(starts)
        return np.asarray(np.abs(score) * (np.abs(jump) >= least))

    noise = max(series.noise(), least_noise)
    while True:
        (candidates := scores())[starts] = 0
        if candidates.max() < _LEAST_SCORE * noise:
            break
        starts = np.sort(np.r_[starts, candidates.argmax()])
    # Noise that lasts for days makes larger scores than neighbouring points suggest.
    if count >= _LEAST_FOR_SLOW_NOISE:
        noise = max(noise, robust_sd(series.jumps(starts)[1]))
    while starts.size and (jump_scores := scores()[starts]).min() < _LEAST_SCORE * noise:
        starts = np.delete(starts, jump_scores.argmin())
    return starts
