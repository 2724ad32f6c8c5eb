"""Profile likelihood: the best fit that remains as one parameter is moved.

Let S be the cost, minimised over the other parameters. An interval ends where

    root = √((S − S_least)/rise) = 1,   rise = t²·σ²

which is Bates and Watts' (1988) profile t. A "level" is a value of that root at which a point of
the profile is sought. `follow_tangent` finds such points quickly, and `bracket` finds the points
that it misses. No bound stops a parameter of a formula that the user typed, and far enough out the
formula's arithmetic fails and S rises. Such a rise is not taken for the end of an interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calib.inference.arrays import Floats, Indices, Mask, diagonal, quotient, select
from calib.inference.covariance import NO_EFFECT, Noise, decompose, student
from calib.inference.problem import Problem
from calib.inference.solver import (
    is_too_large_to_profile,
    leaves_bounds,
    normal_equations,
    refit,
    take_step,
    weighted_system,
)

# A function of this type moves each search by one step. It takes the searches, their present
# points, the proposed points, and the weighted residuals and Jacobians at the present points. It
# returns the points reached, the residuals and Jacobians there, and a mask of the steps that were
# cut short at a jump.
Advance = Callable[
    ["Searches", Floats, Floats, Floats, Floats], tuple[Floats, Floats, Floats, Mask]
]

_DIVERGENCE_FACTOR = 1000.0  # A parameter that grows or shrinks by this factor has diverged.
# A parameter may be on a ridge if the others inflate its variance by more than this factor, which
# is a thousandfold standard error.
_MOST_INFLATION = 1e6
# A linear step is not trusted if the rows times a diagonal element of the scaled (JᵀJ)⁻¹ reach
# this, since JᵀJ is then nearly singular.
_NEARLY_SINGULAR = 1e8

# These are the levels for an interval alone and for a whole trace. The level 1 ends the interval.
ENDS_ONLY, WHOLE_TRACE = (1.0,), (0.25, 0.5, 0.75, 1.0, 1.4)
_MOST_ROWS = 2000  # A longer single problem without groups is profiled on so many rows.
# So many steps of `bracket` are enough to walk a millionfold out, and then halve twenty times.
_MOST_TURNS = 40
_BISECT_AFTER = 4  # After this turn, `bracket` alternates false position with bisection.
_ON_LEVEL = 1e-4  # A root this near its level gives an interval's end to four digits.
_CLOSED_ROOT = 0.99  # An end whose root is above this was set by the data, and not by a bound.
# This scatter serves only to explore what is undetermined when no error is known.
NOMINAL_SCATTER = 0.01


def on_ridge(problem: Problem, theta: Floats, rise: Floats) -> Mask:
    """Mark the parameters for which the others compensate over a change of their whole size.

    Such parameters are undetermined. A walk along their ridge is slow, and finds no limit that can
    be trusted.

    Args:
        problem: A single problem, or a batch with one problem for each search.
        theta: The estimates. Shape (searches, unknowns).
        rise: The rise in cost that ends an interval. Shape (searches,).

    Returns:
        The mask. Shape (searches, unknowns).
    """
    jacobian = np.nan_to_num(problem.weighted_jacobian(theta), posinf=0.0, neginf=0.0)
    jacobian = jacobian * problem.sizes(theta)[:, None]
    floor = NO_EFFECT**2 * problem.row_count
    _, singular, axes = np.linalg.svd(jacobian, full_matrices=False)
    variance_in_span = (axes**2 / (singular[..., None] ** 2 + floor)).sum(axis=1)
    # With fewer rows than unknowns, the SVD omits some null directions, which are added here.
    variance = variance_in_span + np.maximum(1 - (axes**2).sum(axis=1), 0) / floor
    inflation = variance * (jacobian**2).sum(axis=1)
    return np.asarray((inflation > _MOST_INFLATION) & (variance * rise[:, None] > 1))


def in_logarithms(theta: Floats, change: Floats) -> Floats:
    """Apply a linear change as a factor, which follows the valley of a power law.

    Args:
        theta: The parameters. Shape (..., unknowns).
        change: The linear change, in the same shape.

    Returns:
        θ·exp(change/θ), with the exponent limited to ±10. A parameter at zero stays there.
    """
    return np.asarray(theta * np.exp(np.clip(quotient(change * theta, theta**2), -10, 10)))


def has_diverged(problem: Problem, start: Floats, theta: Floats, ridge: Mask) -> Mask:
    """Mark the searches in which a parameter has grown a thousandfold, or a factor shrunk as much.

    A factor's derivative grows as it shrinks, unlike that of a term that passes through zero.

    Args:
        problem: A single problem, or a batch with one problem for each search.
        start: The estimates from which the searches set out. Shape (searches, unknowns).
        theta: The points that they have reached. Shape (searches, unknowns).
        ridge: The result of `on_ridge`. Growth along a ridge does not count, since a search drifts
            there harmlessly. Shape (searches, unknowns).

    Returns:
        The mask. Shape (searches,).
    """
    grown = ~ridge & (
        np.abs(theta) > _DIVERGENCE_FACTOR * np.maximum(np.abs(start), problem.unknowns.scale)
    )
    shrunk = (_DIVERGENCE_FACTOR * np.abs(theta) < np.abs(start)) & (
        theta != problem.unknowns.lower
    )
    if shrunk.any():
        sensitivity_before, sensitivity_after = (
            np.abs(problem.linearise(x)[1]).max(axis=-2) * problem.sizes(x) for x in (start, theta)
        )
        shrunk &= ~(sensitivity_after < 10 * sensitivity_before)
    return np.asarray((grown | shrunk).any(axis=1))


@dataclass(frozen=True)
class Searches:
    """The profile points that are sought, where the cost is `least_cost` + `level`² · `rise`.

    Each array has the shape (searches,), unless another is given.

    Attributes:
        problem_index: The position in the batch of the problem that is profiled.
        parameter: The position in θ of the parameter that is moved.
        sign: −1 for a search below the estimate, and 1 for a search above it.
        level: The root of the relative rise in cost that is sought.
        start: The problem's estimate. Shape (searches, unknowns).
        least_cost: The cost at the estimate.
        rise: The rise in cost that ends the parameter's interval.
        reach: The distance that the parameter would move if f were linear.
        direction: The change of θ per unit change of the parameter, if f were linear.
            Shape (searches, unknowns).
    """

    problem_index: Indices
    parameter: Indices
    sign: Floats
    level: Floats
    start: Floats
    least_cost: Floats
    rise: Floats
    reach: Floats
    direction: Floats

    @classmethod
    def of(
        cls,
        theta: Floats,
        least_cost: Floats,
        unit_covariance: Floats,
        rise: Floats,
        levels: tuple[float, ...],
    ) -> Self:
        """List the searches in the order of problem, parameter, side and level.

        Args:
            theta: The estimates. Shape (batch, unknowns).
            least_cost: The cost at each estimate. Shape (batch,).
            unit_covariance: (JᵀJ)⁻¹. Shape (batch, unknowns, unknowns).
            rise: The rise in cost that ends each parameter's interval. Shape (batch, unknowns).
            levels: The levels to seek on each side.

        Returns:
            The batch·unknowns·2·levels searches.
        """
        grid = np.meshgrid(*map(np.arange, theta.shape), (-1.0, 1.0), levels, indexing="ij")
        b, j, sign, level = (axis.ravel() for axis in grid)
        direction = quotient(
            unit_covariance[b, j], unit_covariance[b, j, j, None], np.eye(theta.shape[1])[j]
        )
        reach = level * np.sqrt(rise[b, j] * unit_covariance[b, j, j])
        return cls(b, j, sign, level, theta[b], least_cost[b], rise[b, j], reach, direction)


@dataclass
class BestSoFar:
    """Each problem's best fit so far, since a profile can find a lower minimum than the estimate.

    Attributes:
        theta: The best parameters. Shape (batch, unknowns).
        cost: The cost that a fit must beat to replace them. Shape (batch,).
    """

    theta: Floats
    cost: Floats

    def offer(self, problem_index: Indices, theta: Floats, cost: Floats) -> None:
        """Record any of these fits that is better than its problem's best so far.

        Args:
            problem_index: The problem to which each fit belongs. Shape (fits,).
            theta: The parameters of each fit. Shape (fits, unknowns).
            cost: The cost of each fit. Shape (fits,).
        """
        better = np.flatnonzero(cost < self.cost[problem_index])
        # Sort them so that the lowest cost is written last.
        better = better[np.argsort(-cost[better])]
        self.theta[problem_index[better]], self.cost[problem_index[better]] = (
            theta[better],
            cost[better],
        )


def follow_tangent(
    problem: Problem,
    searches: Searches,
    system: tuple[Floats, ...],
    best: BestSoFar | None = None,
    advance: Advance | None = None,
) -> tuple[Floats, Floats, Mask]:
    """Step to the point that the linearised problem gives, and repeat (Venzon and Moolgavkar).

    Args:
        problem: A single problem or a batch.
        searches: The points to seek.
        system: The weighted residuals and Jacobian at each problem's estimate, with the prior's
            rows appended. Their shapes are (batch, rows) and (batch, rows, unknowns).
        best: A record that is offered every fit on the way.
        advance: A function that takes each step, where linearising the problem anew would be too
            slow.

    Returns:
        The points, of shape (searches, unknowns); the root at each, of shape (searches,); and a
        mask of the searches that converged smoothly. The other searches' results are not reliable.
    """
    points, root, smooth = (
        searches.start.copy(),
        searches.level.copy(),
        np.zeros(len(searches.level), bool),
    )
    residuals, jacobian = (x[searches.problem_index] for x in system)
    active = np.arange(len(root))
    fits = problem.pick(searches.problem_index)
    theta = searches.start
    jumped = smooth.copy()
    precision, turns = (3e-3, 25) if advance else (1e-3, 10)
    for _ in range(turns):
        cost, gradient, normal = normal_equations(residuals, jacobian, fits.sizes(theta))
        if best:
            best.offer(searches.problem_index, theta, cost)
        sought_rise = searches.level**2 * searches.rise
        step, at_bound, is_trusted = _step_to_level(
            fits, theta, gradient, normal, searches.least_cost + sought_rise - cost, searches
        )
        arrived = np.vecdot(step, (normal @ step[..., None])[..., 0]) < precision**2 * sought_rise
        points[active] = moved = take_step(fits, theta, step)
        root_reached = np.sqrt(np.maximum(cost - searches.least_cost, 0) / searches.rise)
        is_on_side = (
            searches.sign * (moved - searches.start)[np.arange(len(active)), searches.parameter]
            >= 0
        )
        smooth[active] = (
            arrived & is_trusted & is_on_side & ~jumped & (root_reached < 1.01 * searches.level)
        )
        root[active] = np.where(at_bound, root_reached, searches.level)
        if not (continues := ~arrived & is_trusted).any():
            break
        if not continues.all():
            active, searches, fits, jumped = (
                active[continues],
                select(searches, continues),
                fits.pick(continues),
                jumped[continues],
            )
        if advance:
            theta, residuals, jacobian, cut = advance(
                searches, *(x[continues] for x in (theta, moved, residuals, jacobian))
            )
            jumped |= cut
        else:
            residuals, jacobian = weighted_system(fits, theta := moved[continues])
    return points, root, smooth


def _step_to_level(
    problem: Problem,
    theta: Floats,
    gradient: Floats,
    normal: Floats,
    gap: Floats,
    searches: Searches,
) -> tuple[Floats, Mask, Mask]:
    """Return the step to each search's level in the linearised problem.

    Args:
        problem: A single problem, or a batch with one problem for each search.
        theta: The present points. Shape (searches, unknowns).
        gradient: Jᵀr there, from `normal_equations`. Shape (searches, unknowns).
        normal: JᵀJ there, likewise. Shape (searches, unknowns, unknowns).
        gap: The cost that is sought minus the present cost. Shape (searches,).
        searches: The points to seek.

    Returns:
        The steps in units of `Problem.sizes`, of shape (searches, unknowns); a mask of the searches
        in which a bound stops the profiled parameter; and a mask of the steps that can be trusted.
    """
    every_search, j, eye = np.arange(len(theta)), searches.parameter, np.eye(theta.shape[1])
    finite = np.isfinite(gap + normal.sum(axis=(1, 2)))
    normal, gradient = np.where(finite[:, None, None], normal, eye), np.nan_to_num(gradient)
    regulariser = 1e-13 * (problem.row_count + diagonal(normal).sum(axis=1))[:, None, None] * eye

    def solve(inverse: Floats) -> Floats:
        to_minimum, column = np.vecdot(inverse, gradient[:, None]), inverse[every_search, j]
        rise = np.fmax(gap + np.vecdot(to_minimum, gradient), 0)
        distance = searches.sign * np.sqrt(quotient(rise, column[every_search, j]))
        return np.asarray(to_minimum + distance[:, None] * column)

    step = solve(inverse := np.linalg.inv(normal + regulariser))
    is_trusted = finite & (
        np.abs(diagonal(inverse)).max(axis=1) * problem.row_count < _NEARLY_SINGULAR
    )
    if (blocked := leaves_bounds(problem, theta, step)).any():
        free = ~blocked[:, :, None] & ~blocked[:, None, :]
        step = solve(np.linalg.inv(np.where(free, normal + regulariser, eye)) * free)
    return step, blocked[every_search, j], is_trusted


def bracket(problem: Problem, searches: Searches, best: BestSoFar) -> tuple[Floats, Floats]:
    """Walk outward with a refit at each step, then close in on the level by false position.

    All distances are those of the profiled parameter from its estimate. `room` is the distance to
    its bound, and `reach` is the distance to the next trial.

    Args:
        problem: A single problem or a batch.
        searches: The points to seek.
        best: A record that is offered every fit on the way.

    Returns:
        The points, of shape (searches, unknowns), and the root at each, of shape (searches,). A
        root is short of its level if the search met a bound, diverged or ran along a ridge.
    """
    fits, every_search, j = (
        problem.pick(searches.problem_index),
        np.arange(len(searches.level)),
        searches.parameter,
    )
    held, level = np.eye(searches.start.shape[1], dtype=bool)[j], searches.level
    bound = np.where(searches.sign[:, None] < 0, fits.unknowns.lower, fits.unknowns.upper)
    room, sizes = (
        np.abs(bound - searches.start)[every_search, j],
        fits.sizes(searches.start)[every_search, j],
    )
    unbounded = problem.unknowns.unbounded
    ridges = (
        on_ridge(fits, searches.start, searches.rise) if unbounded else np.zeros(held.shape, bool)
    )
    ridge = ridges[every_search, j]
    # On a ridge, one step is enough to show what the data allow.
    room = np.where(ridge, np.minimum(room, sizes / 2), room)
    reach = np.minimum(
        np.where(searches.reach > 0, np.minimum(searches.reach, sizes), level * sizes), room
    )
    reach = np.where(ridge, room * level / level.max(), reach)
    direction = searches.direction * searches.sign[:, None]

    # For each search, `near` is the distance of the farthest point that is known to be inside the
    # level, and `far` is that of the nearest point that is known to be outside.
    last_inside, root = searches.start.copy(), np.zeros(len(j))
    near, far, far_root = np.zeros(len(j)), np.full(len(j), np.inf), np.zeros(len(j))
    active = np.flatnonzero(room > 0)
    for turn in range(_MOST_TURNS):
        if not active.size:
            break
        step = (reach - near)[active, None]
        value = (searches.start[every_search, j] + searches.sign * reach)[active, None]
        # Refit both from the last point and from its extrapolation, since a kink can trap either.
        starts = [last_inside[active] + direction[active] * step, last_inside[active]]
        starts += (
            [in_logarithms(last_inside[active], direction[active] * step)] if unbounded else []
        )
        tried, costs = refit(
            fits.pick(active), np.where(held[active], value, starts), held=held[active]
        )
        best_start = np.argmin(np.fmin(costs, np.inf), axis=0), np.arange(len(active))
        points, costs = tried[best_start], costs[best_start]
        best.offer(searches.problem_index[active], points, costs)
        new_root = np.sqrt(
            np.maximum(costs - searches.least_cost[active], 0) / searches.rise[active]
        )
        # A point without a prediction counts as far outside the level.
        new_root = np.where(np.isfinite(new_root), new_root, 1e3)
        is_on_level = np.abs(new_root / level[active] - 1) < _ON_LEVEL
        is_inside = is_on_level | (new_root < level[active])
        if unbounded:  # A search that has diverged stays open, at its last point.
            is_kept = ~(
                is_inside
                & has_diverged(fits.pick(active), searches.start[active], points, ridges[active])
            )
            active, points, step = active[is_kept], points[is_kept], step[is_kept]
            new_root, is_on_level, is_inside = (
                new_root[is_kept],
                is_on_level[is_kept],
                is_inside[is_kept],
            )
        inside, outside = active[is_inside], active[~is_inside]
        direction[inside] = (points[is_inside] - last_inside[inside]) / np.maximum(
            step[is_inside], 1e-300
        )
        last_inside[inside], near[inside], root[inside] = (
            points[is_inside],
            reach[inside],
            new_root[is_inside],
        )
        far[outside], far_root[outside] = reach[outside], new_root[~is_inside]

        at_jump = np.isfinite(far[active]) & (far[active] - near[active] <= 1e-5 * far[active])
        # The cost jumps past the level here. For a typed formula, such a jump means only that its
        # arithmetic has failed.
        if not unbounded:
            root[active[at_jump]] = level[active[at_jump]]
        active = active[~is_on_level & ~at_jump & ~ridge[active] & (near[active] < room[active])]
        walking, closing = active[np.isinf(far[active])], active[np.isfinite(far[active])]
        growth = np.minimum(level[walking] / np.maximum(root[walking], 1e-9), 3.0) ** min(
            1 + turn / 8, 2
        )
        reach[walking] = np.minimum(near[walking] * growth, room[walking])
        share = (level[closing] - root[closing]) / (far_root[closing] - root[closing])
        share = 0.5 if turn > _BISECT_AFTER and turn % 2 else np.clip(share, 1e-4, 1 - 1e-4)
        reach[closing] = near[closing] + share * (far[closing] - near[closing])
    root[active] = np.where(np.isfinite(far[active]) & (not unbounded), level[active], root[active])
    return last_inside, root


@dataclass(frozen=True)
class Profile:
    """Points along the profile of each parameter, on both sides of the estimate.

    Along an axis of sides, the side below the estimate comes first.

    Attributes:
        levels: The levels that were sought. The level 1 ends the interval.
        estimate: The point from which the profiles set out. Shape (batch, unknowns).
        theta: All the parameters at each point. The second axis runs over the profiled parameter.
            Shape (batch, unknowns, 2, levels, unknowns).
        root: The root of the relative rise in cost at each point. It is short of its level where a
            bound came first. Shape (batch, unknowns, 2, levels).
        rise: The rise in cost that ends each parameter's interval. Shape (batch, unknowns).
        regular: Whether all the problem's profiles are smooth, and meet no direction without
            effect. Shape (batch,).
        better: The best fit that was met on the way, which is the estimate unless a fit had a lower
            cost. Shape (batch, unknowns).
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
        """The whole of θ at both ends of each interval. Shape (batch, unknowns, 2, unknowns)."""
        return self.theta[..., self.levels.index(1.0), :]

    @property
    def ends(self) -> Floats:
        """The ends of each parameter's interval. Shape (batch, unknowns, 2)."""
        return np.diagonal(self.end_points, axis1=-3, axis2=-1).mT

    @property
    def closed(self) -> Mask:
        """Whether the data, and not a bound, set each of `ends`. Shape (batch, unknowns, 2)."""
        return self.root[..., self.levels.index(1.0)] > _CLOSED_ROOT

    def trace(self, j: int) -> tuple[Floats, Floats]:
        """Return one parameter's profile, for a single problem with no batch axis.

        Args:
            j: The parameter's position in θ.

        Returns:
            The parameter's values in rising order, and the root at each, which is negative below
            the estimate. Both have the shape (2·levels + 1,).
        """
        values = np.r_[self.theta[j, 0, ::-1, j], self.estimate[j], self.theta[j, 1, :, j]]
        return values, np.r_[-self.root[j, 0, ::-1], 0.0, self.root[j, 1]]


def profile(problem: Problem, theta: Floats, noise: Noise, levels: tuple[float, ...]) -> Profile:
    """Find where the cost has risen by each level, for all parameters and both sides at once.

    With independent rows this gives the profile-t interval. Otherwise the rise that ends an
    interval is scaled by the ratio of the parameter's whole variance to the variance that
    independent rows would give. For a linear f, the interval is then the estimate ± t·stderr.

    Args:
        problem: A single problem or a batch.
        theta: The estimates. Shape (batch, unknowns).
        noise: The errors that the intervals are to include.
        levels: The levels to seek, in rising order. They must include 1.

    Returns:
        The points of every profile.
    """
    unit_covariance = noise.unit_covariance
    is_long = problem.row_count > _MOST_ROWS and problem.batch_size == 1 and not problem.index
    if is_long:
        problem = _reduced_problem(problem, theta, noise)
        to_parameters = decompose(problem, theta)[1]
        unit_covariance = to_parameters @ to_parameters.mT
    ratio = quotient(diagonal(noise.covariance), diagonal(unit_covariance))
    fallback = np.maximum(ratio.max(axis=1), np.nan_to_num(noise.scatter, nan=NOMINAL_SCATTER) ** 2)
    rise = student(noise.dof) ** 2 * np.where(ratio > 0, ratio, fallback[:, None])
    searches = Searches.of(theta, least_cost := problem.cost(theta), unit_covariance, rise, levels)
    best = BestSoFar(theta.copy(), least_cost * (1 - 1e-6) - 1e-18)
    if is_too_large_to_profile(problem):
        points, root, smooth = _tangent(problem, searches)
    else:
        system = weighted_system(problem, theta)
        points, root, smooth = follow_tangent(problem, searches, system, best)
    if not smooth.all():
        points[~smooth], root[~smooth] = bracket(problem, select(searches, ~smooth), best)
    shape, regular = (*theta.shape, 2, len(levels)), np.all(smooth.reshape(len(theta), -1), axis=1)
    points, root = points.reshape(*shape, -1), root.reshape(shape)
    return Profile(levels, theta, points, root, rise, regular, theta if is_long else best.theta)


def _tangent(problem: Problem, searches: Searches) -> tuple[Floats, Floats, Mask]:
    """Return the results of `follow_tangent` from the linearised problem alone, with no refit."""
    points = problem.unknowns.clip(
        searches.start + searches.direction * (searches.sign * searches.reach)[:, None]
    )
    moved = np.abs(points - searches.start)[np.arange(len(points)), searches.parameter]
    return points, searches.level * quotient(moved, searches.reach), np.ones(len(points), bool)


def _reduced_problem(problem: Problem, theta: Floats, noise: Noise) -> Problem:
    """Return a single problem with fewer rows and the same estimate, which is faster to profile.

    The cost keeps its shape, and its gradient at an active bound.

    Args:
        problem: A single problem with many rows.
        theta: The estimate. Shape (1, unknowns).
        noise: The errors at the estimate.

    Returns:
        The problem on a subsample of the rows, with greater weights and adjusted observations.
    """
    rows, basis = problem.subsample_rows(_MOST_ROWS), noise.basis[0]
    projected = basis[rows] @ (basis.T @ problem.residuals(theta)[0])
    sample = problem.take(rows)
    observed = sample.predict(theta[0]) + projected / sample.root_weight
    weight = sample.root_weight * np.sqrt(problem.row_count / len(rows))
    return replace(sample, observed=observed, root_weight=weight)
