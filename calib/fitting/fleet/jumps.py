"""Sudden changes in a roughness that otherwise drifts, such as cleanings make."""

from dataclasses import dataclass

import numpy as np

from calib.data.logs.screening import robust_sd
from calib.inference.arrays import Floats, Indices, quotient

_WINDOW = 14  # points on each side of a gap, over which the drift is as good as straight
_LEAST_SCORE = 5.0  # a jump over its standard error; years of daily noise seldom reach 4
LEAST_POINTS = 8  # fewer show too little of their own noise
_LEAST_FOR_SLOW_NOISE = 60  # points, from which the scores themselves show how noisy they are


@dataclass(frozen=True)
class Series:
    """Values in order of `times`, with `errors` that are right but for a common factor."""

    times: Floats
    values: Floats
    errors: Floats

    def jumps(self, starts: Indices) -> tuple[Floats, Floats]:
        """Return the jump into each point, and that over its nominal standard error.

        Two parallel lines are fitted, to the points before it and to those from it on. Neither
        reaches across another jump, of which `starts` has the first point after each.
        """
        count, weight = len(self.times), self.errors**-2.0
        t, y, places = self.times - self.times.mean(), self.values, np.arange(count)
        sums = np.zeros((5, count + 1))
        sums[:, 1:] = np.cumsum(weight * np.array([1 + 0 * t, t, y, t * t, t * y]), axis=1)
        edges = np.r_[0, np.sort(starts), count]
        first = np.maximum(places - _WINDOW, edges[(np.searchsorted(edges, places) - 1).clip(0)])
        last = np.minimum(places + _WINDOW, edges[np.searchsorted(edges, places, "right")])
        sides = np.stack([sums[:, places] - sums[:, first], sums[:, last] - sums[:, places]], 1)
        total, (mean_t, mean_y) = sides[0], quotient(sides[1:3], sides[0])
        squares = (sides[3] - total * mean_t**2).sum(axis=0)
        inverse = quotient(1.0, squares * (last - first > 2))
        slope = (sides[4] - total * mean_t * mean_y).sum(axis=0) * inverse
        gap = mean_t[1] - mean_t[0]
        jump = mean_y[1] - mean_y[0] - slope * gap
        variance = quotient(1.0, total).sum(axis=0) + gap**2 * inverse
        jump[:2] = jump[-1] = 0  # one odd point at an end is no jump
        return jump, jump / np.sqrt(variance)

    def noise(self) -> float:
        """Return the errors' common factor, from how far each point is off its neighbours' line."""
        t, y, error = self.times, self.values, self.errors
        share = quotient(t[1:-1] - t[:-2], t[2:] - t[:-2])
        off = y[1:-1] - (1 - share) * y[:-2] - share * y[2:]
        variance = error[1:-1] ** 2 + ((1 - share) * error[:-2]) ** 2 + (share * error[2:]) ** 2
        return robust_sd(off / np.sqrt(variance))


def find_jumps(series: Series, least: Floats | float, least_noise: float = 1e-6) -> Indices:
    """Return the place of the first point after each sudden change, by binary segmentation.

    Args:
        least: The smallest change that matters, at each point.
        least_noise: The least common factor that the errors may be taken to have.
    """
    starts, count = np.empty(0, np.intp), len(series.times)
    if count < LEAST_POINTS:
        return starts

    def scores() -> Floats:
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
    while starts.size and (found := scores()[starts]).min() < _LEAST_SCORE * noise:
        starts = np.delete(starts, found.argmin())
    return starts
