"""Profile likelihood: the best fit that is left as one parameter is moved from its estimate."""

from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Floats, Mask, diagonal, quotient
from calib.inference.intervals.profile_search import Searches, bracket, follow_tangent
from calib.inference.noise.covariance import Noise, decompose
from calib.inference.noise.student import student
from calib.inference.problem import Problem

# Levels of the root of the rise in cost, where 1 ends the interval.
ENDS_ONLY, WHOLE_TRACE = (1.0,), (0.25, 0.5, 0.75, 1.0, 1.4)
_MOST_ROWS = 2000
NOMINAL_SCATTER = 0.01  # only to explore what is undetermined when no error is known


@dataclass(frozen=True)
class Profile:
    """Points along the profiles, indexed by member, parameter, side (down, up) and level.

    Attributes:
        estimate: Where the profiles set out from.
        theta: All parameters at each point.
        root: The root of the rise in cost there. It is short of its level where a bound came first.
        rise: For each parameter, the rise in cost that ends its interval.
        regular: All the member's profiles are smooth, and meet no direction without effect.
        better: The best fit that was met on the way, which is the estimate unless one beat it.
    """

    levels: tuple[float, ...]
    estimate: Floats
    theta: Floats
    root: Floats
    rise: Floats
    regular: Mask
    better: Floats

    @property
    def end_points(self) -> Floats:
        """All parameters at both ends of each one's interval."""
        return self.theta[..., self.levels.index(1.0), :]

    @property
    def ends(self) -> Floats:
        """Each parameter's interval, (..., parameters, 2)."""
        return np.diagonal(self.end_points, axis1=-3, axis2=-1).mT

    @property
    def closed(self) -> Mask:
        """Whether the data, rather than a bound, set each of `ends`."""
        return self.root[..., self.levels.index(1.0)] > 0.99

    def trace(self, j: int) -> tuple[Floats, Floats]:
        """Of one member: the parameter's values in rising order, and the signed root at each."""
        values = np.r_[self.theta[j, 0, ::-1, j], self.estimate[j], self.theta[j, 1, :, j]]
        return values, np.r_[-self.root[j, 0, ::-1], 0.0, self.root[j, 1]]


def profile(problem: Problem, theta: Floats, noise: Noise, levels: tuple[float, ...]) -> Profile:
    """With independent rows this gives the profile-t interval.

    Otherwise the rise that ends an interval is scaled by the ratio of the parameter's true
    variance to the variance that independent rows would give.
    """
    unit, long = noise.unit_covariance, problem.row_count > _MOST_ROWS
    if long:
        problem = _stand_in(problem, theta, noise)
        to_parameters = decompose(problem, theta)[1]
        unit = to_parameters @ to_parameters.mT
    ratio = quotient(diagonal(noise.covariance), diagonal(unit))
    fallback = np.maximum(ratio.max(axis=1), np.nan_to_num(noise.scatter, nan=NOMINAL_SCATTER) ** 2)
    rise = student(noise.dof) ** 2 * np.where(ratio > 0, ratio, fallback[:, None])
    found = trace_profiles(problem, theta, unit, rise, levels)
    return replace(found, better=theta) if long else found


def trace_profiles(
    problem: Problem,
    theta: Floats,
    unit_covariance: Floats,
    rise: Floats,
    levels: tuple[float, ...] = ENDS_ONLY,
    wanted: Mask | None = None,
) -> Profile:
    """Find where the cost has risen by each level, for all parameters and both sides at once.

    A parameter that is not `wanted` gets the points of the linearised problem.
    """
    members, count = theta.shape
    grid = np.meshgrid(np.arange(members), np.arange(count), (-1.0, 1.0), levels, indexing="ij")
    member, j, sign, level = (axis.ravel() for axis in grid)
    variance = unit_covariance[member, j, j]
    searches = Searches(
        member=member,
        parameter=j,
        sign=sign,
        level=level,
        start=theta[member],
        least=problem.cost(theta)[member],
        rise=rise[member, j],
        reach=level * np.sqrt(rise[member, j] * variance),
        slope=quotient(unit_covariance[member, j], variance[:, None], np.eye(count)[j]),
    )
    asked = np.ones(len(j), bool) if wanted is None else wanted[j]
    points, root, smooth, better = follow_tangent(problem, theta, searches, asked)
    if problem.costly:
        # A search cannot follow the edge of a jump, so there it may stop short of the linear end.
        linear = searches.start + (sign * searches.reach)[:, None] * searches.slope
        linear = problem.pick(member).unknowns.clip(linear)
        short = ~smooth & (sign * (linear - points)[np.arange(len(j)), j] > 0)
        points[short], root[~smooth] = linear[short], level[~smooth]
    elif (rest := asked & ~smooth).any():
        points[rest], root[rest] = bracket(problem, searches.only(rest), better)
    shape = grid[0].shape
    regular = np.asarray(smooth.reshape(members, -1).all(axis=1))
    points, root = points.reshape(*shape, count), root.reshape(shape)
    return Profile(levels, theta, points, root, rise, regular, better.theta)


def _stand_in(problem: Problem, theta: Floats, noise: Noise) -> Problem:
    """Fewer rows with the same estimate, which keep the cost's shape and its pull on a bound."""
    rows, basis = problem.spread(_MOST_ROWS), noise.basis[0]
    pull = basis[rows] @ (basis.T @ problem.residuals(theta)[0])
    sample = problem.take(rows)
    observed = sample.predict(theta[0]) + pull / sample.root_weight
    weight = sample.root_weight * np.sqrt(problem.row_count / len(rows))
    return replace(sample, observed=observed, root_weight=weight)
