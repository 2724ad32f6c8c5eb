"""Profiles: the best fit that is left as one parameter is moved away from its estimate."""

from dataclasses import dataclass, replace

import numpy as np

from calib.fitting.model import Model
from calib.fitting.noise import Noise, decompose, student
from calib.fitting.solver import cost, refit
from calib.laws.law import Floats

LEVELS = np.array([0.25, 0.5, 0.75, 1.0, 1.4])  # of the signed root; 1 ends the interval
END = 3
_MOST_ROWS = 2000
_NOMINAL_SCATTER = 0.01  # only to explore what is open when no error is known


@dataclass(frozen=True)
class Profile:
    """Points along each parameter's profile, indexed by parameter, side (down, up) and level.

    Attributes:
        estimate: Where the profiles set out from.
        theta: All parameters at each point.
        root: The root of the rise in cost there, where 1 ends the interval. It is short of its
            level where a bound was met first.
        rise: For each parameter, the rise in cost that ends its interval.
        better: A fit that was met on the way and beats the estimate.
    """

    estimate: Floats
    theta: Floats
    root: Floats
    rise: Floats
    better: Floats | None

    def ends(self, j: int) -> tuple[float, float]:
        return float(self.theta[j, 0, END, j]), float(self.theta[j, 1, END, j])

    def closed(self, j: int, side: int) -> bool:
        """Whether the data, rather than a bound, end the interval on this side."""
        return bool(self.root[j, side, END] > 0.99)

    def trace(self, j: int) -> tuple[Floats, Floats]:
        """The parameter's values in rising order, and the signed root at each."""
        values = np.r_[self.theta[j, 0, ::-1, j], self.estimate[j], self.theta[j, 1, :, j]]
        return values, np.r_[-self.root[j, 0, ::-1], 0.0, self.root[j, 1]]


def profile(model: Model, theta: Floats, noise: Noise) -> Profile:
    """Find where the cost has risen by each level, for all parameters and both sides at once.

    With independent rows this is the profile-t interval. Otherwise the rise that ends it is
    scaled by the ratio of the parameter's true variance to its variance by row.
    """
    count = len(theta)
    exact = len(model.points) <= _MOST_ROWS
    model, gain = (model, noise.gain) if exact else _stand_in(model, theta, noise)
    unit, variance = np.diag(gain @ gain.T), np.diag(noise.covariance)
    seen = (unit > 0) & (variance > 0)
    ratio = np.divide(variance, unit, out=np.zeros(count), where=seen)
    ratio[~seen] = max(ratio.max(), (noise.scatter or _NOMINAL_SCATTER) ** 2)
    rise = student(noise.dof) ** 2 * ratio

    grid = np.meshgrid(np.arange(count), (-1.0, 1.0), LEVELS, indexing="ij")
    j, sign, level = (axis.ravel() for axis in grid)
    held = np.eye(count, dtype=bool)[j]
    room = np.where(sign < 0, (theta - model.lower)[j], (model.upper - theta)[j])
    sizes, least = model.sizes(theta)[j], float(cost(model, theta))
    guess = level * np.sqrt(rise * unit)[j]
    reach = np.minimum(np.where(seen[j], np.minimum(guess, sizes), level * sizes), room)
    # How the others move with each parameter, to first order.
    slope = np.divide(gain @ gain.T, unit[:, None], out=np.eye(count), where=seen[:, None])[j]
    slope = slope * sign[:, None]

    # For each search: the farthest point known to be inside, and the nearest known to be outside.
    found, root = np.tile(theta, (len(j), 1)), np.zeros(len(j))
    near, far, far_root = np.zeros(len(j)), np.full(len(j), np.inf), np.zeros(len(j))
    better, lowest = None, least * (1 - 1e-6) - 1e-18
    live = np.flatnonzero(room > 0)
    for turn in range(40):
        if not live.size:
            break
        step, moved = reach[live] - near[live], theta[j[live]] + sign[live] * reach[live]
        points, costs = _best_refit(
            model, found[live], slope[live] * step[:, None], moved, held[live]
        )
        if exact and costs.min() < lowest:
            better, lowest = points[costs.argmin()], costs.min()
        new_root = np.sqrt(np.maximum(costs - least, 0) / rise[j[live]])
        hit = np.abs(new_root / level[live] - 1) < 1e-4
        is_in = hit | (new_root < level[live])
        won, lost = live[is_in], live[~is_in]
        slope[won] = (points[is_in] - found[won]) / np.maximum(step[is_in, None], 1e-300)
        found[won], near[won], root[won] = points[is_in], reach[won], new_root[is_in]
        far[lost], far_root[lost] = reach[lost], new_root[~is_in]

        pinched = np.isfinite(far[live]) & (far[live] - near[live] <= 1e-5 * far[live])
        root[live[pinched]] = level[live[pinched]]  # the cost jumps past the level here
        live = live[~hit & ~pinched & (near[live] < room[live])]
        out, to = live[np.isinf(far[live])], live[np.isfinite(far[live])]
        growth = np.minimum(level[out] / np.maximum(root[out], 1e-9), 3.0) ** min(1 + turn / 8, 2)
        reach[out] = np.minimum(near[out] * growth, room[out])
        share = (level[to] - root[to]) / (far_root[to] - root[to])
        share = 0.5 if turn > 4 and turn % 2 else np.clip(share, 1e-4, 1 - 1e-4)
        reach[to] = near[to] + share * (far[to] - near[to])
    root[live] = np.where(np.isfinite(far[live]), level[live], root[live])
    shape = (count, 2, len(LEVELS))
    return Profile(theta, found.reshape(*shape, count), root.reshape(shape), rise, better)


def _best_refit(
    model: Model, last: Floats, change: Floats, moved: Floats, held: np.typing.NDArray[np.bool_]
) -> tuple[Floats, Floats]:
    """Refit from the last point and from its extrapolation: a kinked law can trap either."""
    starts = np.where(held, moved[:, None], [last + change, last])
    points, costs = refit(
        model, starts.reshape(-1, last.shape[1]), model.points.observed, np.vstack([held, held])
    )
    pick = np.arange(len(last)) + len(last) * (costs[len(last) :] < costs[: len(last)])
    return points[pick], costs[pick]


def _stand_in(model: Model, theta: Floats, noise: Noise) -> tuple[Model, Floats]:
    """Fewer rows with the same estimate, which keep the cost's shape and its pull on a bound."""
    rows = model.points.spread(_MOST_ROWS)
    pull = noise.basis[rows] @ (noise.basis.T @ model.residuals(theta))
    sample = model.take(rows)
    observed = sample.predict(theta) + pull / sample.points.root_weight
    weight = sample.points.root_weight * np.sqrt(len(model.points) / len(rows))
    sample = sample.on(replace(sample.points, observed=observed, root_weight=weight))
    return sample, decompose(sample, theta)[1]
