"""Profile likelihood: the best fit that is left as one parameter is moved.

With S the sum of squares, least over the other parameters, an interval ends where

    root = √((S − S_least)/rise) = 1,   rise = t²·σ²

which is Bates and Watts' (1988) profile t. `follow_tangent` finds such points quickly, and
`bracket` finds those that it misses. No bound stops a typed formula's parameter, and far enough out
its arithmetic fails and S rises. That is not taken for the end of an interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calib.inference.arrays import Floats, Indices, Mask, diagonal, quotient, select
from calib.inference.covariance import NO_EFFECT, Noise, decompose, student
from calib.inference.problem import Problem
from calib.inference.solver import (
    is_too_wide,
    leaves_bounds,
    normal_equations,
    refit,
    take_step,
    weighted_system,
)

# Moves searches from one point toward another, given their weighted residuals and Jacobians. It
# returns the points reached, the same two there, and which of the steps were cut short at a jump.
Advance = Callable[
    ["Searches", Floats, Floats, Floats, Floats], tuple[Floats, Floats, Floats, Mask]
]

_FAR = 1000.0  # a parameter that grows or shrinks by this factor has run off
_MOST_INFLATION = 1e6  # of a variance by the other parameters: a thousandfold standard error

# Levels of the root of the rise in cost, where 1 ends the interval.
ENDS_ONLY, WHOLE_TRACE = (1.0,), (0.25, 0.5, 0.75, 1.0, 1.4)
_MOST_ROWS = 2000
_MOST_TURNS = 40  # of a bracket: enough to walk a millionfold out, and then halve twenty times
_ON_LEVEL = 1e-4  # a root this near its level gives an interval's end to four digits
NOMINAL_SCATTER = 0.01  # only to explore what is undetermined when no error is known


def on_ridge(problem: Problem, theta: Floats, rise: Floats) -> Mask:
    """The parameters that others make up for so nearly that they could change by their whole size.

    They are undetermined, and a walk along such a valley is slow and finds no limit to be trusted.
    """
    jacobian = np.nan_to_num(problem.weighted_jacobian(theta), posinf=0.0, neginf=0.0)
    jacobian = jacobian * problem.sizes(theta)[:, None]
    floor = NO_EFFECT**2 * problem.row_count
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
    seen = (axes**2 / (singular[..., None] ** 2 + floor)).sum(axis=1)
    variance = seen + np.maximum(1 - (axes**2).sum(axis=1), 0) / floor  # with too few rows
    inflation = variance * (jacobian**2).sum(axis=1)
    return np.asarray((inflation > _MOST_INFLATION) & (variance * rise[:, None] > 1))


def in_logarithms(theta: Floats, change: Floats) -> Floats:
    """`theta` + `change` taken as a factor, which follows the valley of a power law."""
    return np.asarray(theta * np.exp(np.clip(quotient(change * theta, theta**2), -10, 10)))


def has_run_off(problem: Problem, start: Floats, theta: Floats, ridge: Mask) -> Mask:
    """Whether a parameter has grown a thousandfold, or a factor has shrunk as much.

    A factor's derivative grows as it shrinks, unlike that of a term that passes through zero.
    Growth along a `ridge` does not count, since a search drifts there and no harm comes of it.
    """
    grown = ~ridge & (np.abs(theta) > _FAR * np.maximum(np.abs(start), problem.unknowns.scale))
    shrunk = (_FAR * np.abs(theta) < np.abs(start)) & (theta != problem.unknowns.lower)
    if shrunk.any():
        before, now = (
            np.abs(problem.linearise(x)[1]).max(axis=-2) * problem.sizes(x) for x in (start, theta)
        )
        shrunk &= ~(now < 10 * before)
    return np.asarray((grown | shrunk).any(axis=1))


@dataclass(frozen=True)
class Searches:
    """The points that are sought, one to a row: where the cost is `least` + `level`² · `rise`.

    Attributes:
        problem_index, parameter, sign: Whose profile the point is on, and on which side.
        start: That problem's estimate.
        reach, direction: To first order, how far the parameter moves, and how all follow it.
    """

    problem_index: Indices
    parameter: Indices
    sign: Floats
    level: Floats
    start: Floats
    least: Floats
    rise: Floats
    reach: Floats
    direction: Floats

    @classmethod
    def of(
        cls, theta: Floats, least: Floats, unit: Floats, rise: Floats, levels: tuple[float, ...]
    ) -> Self:
        """List the searches by problem, parameter, side and level. `unit` is (JᵀJ)⁻¹."""
        grid = np.meshgrid(*map(np.arange, theta.shape), (-1.0, 1.0), levels, indexing="ij")
        b, j, sign, level = (axis.ravel() for axis in grid)
        direction = quotient(unit[b, j], unit[b, j, j, None], np.eye(theta.shape[1])[j])
        reach = level * np.sqrt(rise[b, j] * unit[b, j, j])
        return cls(b, j, sign, level, theta[b], least[b], rise[b, j], reach, direction)


@dataclass
class BestSoFar:
    """Each problem's best fit. A profile can come upon a lower minimum than the estimate."""

    theta: Floats
    cost: Floats

    def offer(self, problem_index: Indices, theta: Floats, cost: Floats) -> None:
        """Keep those of these fits that are better than the best so far."""
        lower = np.flatnonzero(cost < self.cost[problem_index])
        lower = lower[np.argsort(-cost[lower])]  # so that the lowest is written last
        self.theta[problem_index[lower]], self.cost[problem_index[lower]] = (
            theta[lower],
            cost[lower],
        )


def follow_tangent(
    problem: Problem,
    at: Searches,
    system: tuple[Floats, ...],
    best: BestSoFar | None = None,
    advance: Advance | None = None,
) -> tuple[Floats, Floats, Mask]:
    """Step to the point that the linearised problem gives, and repeat (Venzon and Moolgavkar).

    Args:
        system: The weighted residuals and Jacobian at each problem's estimate.
        best: It is offered every fit on the way.
        advance: Takes each step, where linearising the problem anew would be too slow.

    Returns:
        The points, the root of the rise at each, and which of them were reached smoothly.
    """
    points, root, smooth = at.start.copy(), at.level.copy(), np.zeros(len(at.level), bool)
    residuals, jacobian = (x[at.problem_index] for x in system)
    live = np.arange(len(root))
    fits = problem.pick(at.problem_index)
    theta = at.start
    jumped = smooth.copy()
    precision, turns = (3e-3, 25) if advance else (1e-3, 10)
    for _ in range(turns):
        cost, gradient, normal = normal_equations(residuals, jacobian, fits.sizes(theta))
        if best:
            best.offer(at.problem_index, theta, cost)
        sought = at.level**2 * at.rise
        step, at_bound, sound = _step_to_level(
            fits, theta, gradient, normal, at.least + sought - cost, at
        )
        arrived = np.vecdot(step, (normal @ step[..., None])[..., 0]) < precision**2 * sought
        points[live] = moved = take_step(fits, theta, step)
        reached = np.sqrt(np.maximum(cost - at.least, 0) / at.rise)
        onward = at.sign * (moved - at.start)[np.arange(len(live)), at.parameter] >= 0
        smooth[live] = arrived & sound & onward & ~jumped & (reached < 1.01 * at.level)
        root[live] = np.where(at_bound, reached, at.level)
        if not (going := ~arrived & sound).any():
            break
        if not going.all():
            live, at, fits, jumped = live[going], select(at, going), fits.pick(going), jumped[going]
        if advance:
            theta, residuals, jacobian, cut = advance(
                at, *(x[going] for x in (theta, moved, residuals, jacobian))
            )
            jumped |= cut
        else:
            residuals, jacobian = weighted_system(fits, theta := moved[going])
    return points, root, smooth


def _step_to_level(
    problem: Problem, theta: Floats, gradient: Floats, normal: Floats, gap: Floats, at: Searches
) -> tuple[Floats, Mask, Mask]:
    """The linear step, whether a bound stops the parameter, and whether the step can be trusted."""
    places, j, eye = np.arange(len(theta)), at.parameter, np.eye(theta.shape[1])
    finite = np.isfinite(gap + normal.sum(axis=(1, 2)))
    normal, gradient = np.where(finite[:, None, None], normal, eye), np.nan_to_num(gradient)
    ridge = 1e-13 * (problem.row_count + diagonal(normal).sum(axis=1))[:, None, None] * eye

    def solve(inverse: Floats) -> Floats:
        to_minimum, column = np.vecdot(inverse, gradient[:, None]), inverse[places, j]
        rise = np.fmax(gap + np.vecdot(to_minimum, gradient), 0)
        along = at.sign * np.sqrt(quotient(rise, column[places, j]))
        return np.asarray(to_minimum + along[:, None] * column)

    step = solve(inverse := np.linalg.inv(normal + ridge))
    sound = finite & (np.abs(diagonal(inverse)).max(axis=1) * problem.row_count < 1e8)
    if (blocked := leaves_bounds(problem, theta, step)).any():
        free = ~blocked[:, :, None] & ~blocked[:, None, :]
        step = solve(np.linalg.inv(np.where(free, normal + ridge, eye)) * free)
    return step, blocked[places, j], sound


def bracket(problem: Problem, at: Searches, best: BestSoFar) -> tuple[Floats, Floats]:
    """Walk outward with a refit at each step, then close in on the level by false position.

    Gives the points and their roots. Distances are of the held parameter from its estimate: `room`
    to its bound, and `reach` to the next trial.
    """
    fits, places, j = problem.pick(at.problem_index), np.arange(len(at.level)), at.parameter
    held, level = np.eye(at.start.shape[1], dtype=bool)[j], at.level
    bound = np.where(at.sign[:, None] < 0, fits.unknowns.lower, fits.unknowns.upper)
    room, sizes = np.abs(bound - at.start)[places, j], fits.sizes(at.start)[places, j]
    unbounded = problem.unknowns.unbounded
    ridges = on_ridge(fits, at.start, at.rise) if unbounded else np.zeros(held.shape, bool)
    ridge = ridges[places, j]
    room = np.where(ridge, np.minimum(room, sizes / 2), room)  # one step shows what it allows
    reach = np.minimum(np.where(at.reach > 0, np.minimum(at.reach, sizes), level * sizes), room)
    reach = np.where(ridge, room * level / level.max(), reach)
    direction = at.direction * at.sign[:, None]

    # For each search: the farthest point known to be inside, and the nearest known to be outside.
    found, root = at.start.copy(), np.zeros(len(j))
    near, far, far_root = np.zeros(len(j)), np.full(len(j), np.inf), np.zeros(len(j))
    live = np.flatnonzero(room > 0)
    for turn in range(_MOST_TURNS):
        if not live.size:
            break
        step = (reach - near)[live, None]
        value = (at.start[places, j] + at.sign * reach)[live, None]
        # From the last point and from its extrapolation, since a kink can trap either.
        starts = [found[live] + direction[live] * step, found[live]]
        starts += [in_logarithms(found[live], direction[live] * step)] if unbounded else []
        tried, costs = refit(fits.pick(live), np.where(held[live], value, starts), held=held[live])
        least = np.argmin(np.fmin(costs, np.inf), axis=0), np.arange(len(live))
        points, costs = tried[least], costs[least]
        best.offer(at.problem_index[live], points, costs)
        new_root = np.sqrt(np.maximum(costs - at.least[live], 0) / at.rise[live])
        new_root = np.where(np.isfinite(new_root), new_root, 1e3)  # no prediction is no fit
        hit = np.abs(new_root / level[live] - 1) < _ON_LEVEL
        is_in = hit | (new_root < level[live])
        if unbounded:  # these stay open, at their last point
            kept = ~(is_in & has_run_off(fits.pick(live), at.start[live], points, ridges[live]))
            live, points, step = live[kept], points[kept], step[kept]
            new_root, hit, is_in = new_root[kept], hit[kept], is_in[kept]
        inside, outside = live[is_in], live[~is_in]
        direction[inside] = (points[is_in] - found[inside]) / np.maximum(step[is_in], 1e-300)
        found[inside], near[inside], root[inside] = points[is_in], reach[inside], new_root[is_in]
        far[outside], far_root[outside] = reach[outside], new_root[~is_in]

        at_jump = np.isfinite(far[live]) & (far[live] - near[live] <= 1e-5 * far[live])
        if not unbounded:  # the cost jumps past the level here; a formula's would have failed
            root[live[at_jump]] = level[live[at_jump]]
        live = live[~hit & ~at_jump & ~ridge[live] & (near[live] < room[live])]
        walking, closing = live[np.isinf(far[live])], live[np.isfinite(far[live])]
        growth = np.minimum(level[walking] / np.maximum(root[walking], 1e-9), 3.0) ** min(
            1 + turn / 8, 2
        )
        reach[walking] = np.minimum(near[walking] * growth, room[walking])
        share = (level[closing] - root[closing]) / (far_root[closing] - root[closing])
        share = 0.5 if turn > 4 and turn % 2 else np.clip(share, 1e-4, 1 - 1e-4)
        reach[closing] = near[closing] + share * (far[closing] - near[closing])
    root[live] = np.where(np.isfinite(far[live]) & (not unbounded), level[live], root[live])
    return found, root


@dataclass(frozen=True)
class Profile:
    """Points along the profiles, indexed by problem, parameter, side (down, up) and level.

    Attributes:
        estimate: Where the profiles set out from.
        theta: All parameters at each point.
        root: The root of the rise in cost there. It is short of its level where a bound came first.
        rise: For each parameter, the rise in cost that ends its interval.
        regular: All the problem's profiles are smooth, and meet no direction without effect.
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
        """Return a single problem's values of one parameter in rising order, with their roots."""
        values = np.r_[self.theta[j, 0, ::-1, j], self.estimate[j], self.theta[j, 1, :, j]]
        return values, np.r_[-self.root[j, 0, ::-1], 0.0, self.root[j, 1]]


def profile(problem: Problem, theta: Floats, noise: Noise, levels: tuple[float, ...]) -> Profile:
    """Find where the cost has risen by each level, for all parameters and both sides at once.

    With independent rows this gives the profile-t interval. Otherwise the rise that ends an
    interval is scaled by the ratio of the parameter's whole variance to the variance that
    independent rows would give. For a linear f, the interval is then the estimate ± t·stderr.
    """
    unit = noise.unit_covariance
    is_long = problem.row_count > _MOST_ROWS and problem.batch_size == 1 and not problem.index
    if is_long:
        problem = _stand_in(problem, theta, noise)
        to_parameters = decompose(problem, theta)[1]
        unit = to_parameters @ to_parameters.mT
    ratio = quotient(diagonal(noise.covariance), diagonal(unit))
    fallback = np.maximum(ratio.max(axis=1), np.nan_to_num(noise.scatter, nan=NOMINAL_SCATTER) ** 2)
    rise = student(noise.dof) ** 2 * np.where(ratio > 0, ratio, fallback[:, None])
    searches = Searches.of(theta, least := problem.cost(theta), unit, rise, levels)
    best = BestSoFar(theta.copy(), least * (1 - 1e-6) - 1e-18)
    if is_too_wide(problem):
        points, root, smooth = _tangent(problem, searches)
    else:
        system = weighted_system(problem, theta)
        points, root, smooth = follow_tangent(problem, searches, system, best)
    if not smooth.all():
        points[~smooth], root[~smooth] = bracket(problem, select(searches, ~smooth), best)
    shape, regular = (*theta.shape, 2, len(levels)), np.all(smooth.reshape(len(theta), -1), axis=1)
    points, root = points.reshape(*shape, -1), root.reshape(shape)
    return Profile(levels, theta, points, root, rise, regular, theta if is_long else best.theta)


def _tangent(problem: Problem, at: Searches) -> tuple[Floats, Floats, Mask]:
    """Return as `follow_tangent` does, but from the linearised problem alone."""
    points = problem.unknowns.clip(at.start + at.direction * (at.sign * at.reach)[:, None])
    moved = np.abs(points - at.start)[np.arange(len(points)), at.parameter]
    return points, at.level * quotient(moved, at.reach), np.ones(len(points), bool)


def _stand_in(problem: Problem, theta: Floats, noise: Noise) -> Problem:
    """Fewer rows with the same estimate, which keep the cost's shape and its pull on a bound."""
    rows, basis = problem.subsample_rows(_MOST_ROWS), noise.basis[0]
    projected = basis[rows] @ (basis.T @ problem.residuals(theta)[0])
    sample = problem.take(rows)
    observed = sample.predict(theta[0]) + projected / sample.root_weight
    weight = sample.root_weight * np.sqrt(problem.row_count / len(rows))
    return replace(sample, observed=observed, root_weight=weight)
