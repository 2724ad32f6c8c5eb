"""The most probable parameters of a simulation, and the rows that contradict them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Floats, Mask
from calib.inference.diagnostics import MAD_TO_SIGMA, find_outliers, outlier_limit
from calib.inference.problem import LinearProblem
from calib.inference.simulation.model import (
    KINDS,
    Errors,
    Point,
    SensorRows,
    SimulationProblem,
    point_at,
)
from calib.inference.simulation.step import Subproblem
from calib.inference.simulation.variances import assess

_SETTLED = 0.003  # a fall in cost of this size is a move of a twentieth of a standard error
_SETTLED_SHARE = (
    1e-3  # with random effects in θ, a fall by this share of the cost is not worth another step
)
_FORESEEN = 0.05
_NEAR = 0.1  # of `Unknowns.scale`: the Jacobian is renewed only when a search has gone farther
_LEFT_OUT = 1.0  # a fit without some sensors is wanted only to within a standard error
_ROUGHLY = 3.0  # a robust fit is only a start, and stops at a fall of this size
_CAUCHY = 2.385  # standard deviations at which a robust fit halves a reading's weight
_MOST_UNSOLVED = 0.1  # the share of rows that a trial may leave without a solution
_JUMPED = 3.0  # the mean squared residual, in errors, of a moment on the wrong side of a switch
_HORIZONS = (1 / 12, 1 / 6, 1 / 3, 2 / 3)

_LEAST_UNSTATED = 0.2  # of the scatter: among readings that are all but exact, none stands out


@dataclass(frozen=True)
class Optimum:
    """The most probable parameters, with the errors that go with them.

    `linear` and `pinned` are the two forms of `Subproblem.linear`.
    """

    point: Point
    errors: Errors
    linear: LinearProblem
    pinned: LinearProblem

    @property
    def theta(self) -> Floats:
        return self.point.theta


def residuals_near(
    problem: SimulationProblem, theta: Floats, before: Floats, solved: Mask
) -> Floats:
    """At a trial. A few rows with no solution stay as `before`; with more, all are infinite."""
    residuals = problem.observed - problem.predict(theta)
    lost = np.isnan(residuals) & solved
    if lost.mean() > _MOST_UNSOLVED:
        return np.full(len(before), np.inf)
    return np.where(lost | ~solved, before, residuals)


@dataclass
class _Walk:
    """Steps within a trust region: a box of `radius` scales, which shrinks if f misleads.

    A box holds back only the parameters that would run far, and lets the others arrive.

    Attributes:
        expected, fall: By how much the last step should have lowered the cost, and how much it did.
    """

    problem: SimulationProblem
    radius: float = 1.0
    expected: float = np.inf
    fall: float = np.inf
    arrived: bool = False

    def step(
        self,
        subproblem: Subproblem,
        point: Point,
        misfit: Callable[[Floats], float],
        enough: float,
        sensors: Mask | None = None,
    ) -> Point | None:
        """A lower point, with the old Jacobian; None if no step would gain `enough`."""
        prior, unknowns = subproblem.errors.prior(self.problem.prior), self.problem.unknowns
        cost = misfit(point.residuals) + float(prior.cost(point.theta))
        for _ in range(5):
            if self.arrived:
                break
            reach = self.radius * unknowns.scale
            box = replace(
                unknowns,
                lower=unknowns.clip(point.theta - reach),
                upper=unknowns.clip(point.theta + reach),
            )
            theta, self.expected = subproblem.solve(
                prior, box, point.theta, point.residuals, sensors
            )
            if self.expected < enough:
                break
            residuals = residuals_near(self.problem, theta, point.residuals, point.solved)
            is_solved = np.isfinite(residuals).all()
            self.fall = (
                cost - misfit(residuals) - float(prior.cost(theta)) if is_solved else -np.inf
            )
            # A step of under a standard error that goes wrong has met a kink, or rounding.
            self.arrived = self.expected < 1 and not 0.4 * self.expected < self.fall
            if self.fall < 0.4 * self.expected:
                self.radius = np.abs((theta - point.theta) / unknowns.scale).max() / (
                    2 if self.fall > 0 else 3
                )
            elif self.fall > 0.75 * self.expected:
                self.radius = min(2 * self.radius, 1.0)
            if self.fall > 0:
                return replace(point, theta=theta, residuals=residuals)
        return None


def _relinearised(problem: SimulationProblem, point: Point) -> Point:
    is_near = (np.abs(point.theta - point.anchor) < _NEAR * problem.unknowns.scale).all()
    return point if is_near else point_at(problem, point.theta)


def _squares(errors: Errors, rows: Mask | slice = slice(None)) -> Callable[[Floats], float]:
    return lambda residuals: float(np.sum(errors.whiten(residuals)[rows] ** 2))


def descend(problem: SimulationProblem, errors: Errors, point: Point, most: int) -> Subproblem:
    """Least squares, in at most so many steps. The result holds the last point."""
    prior, misfit, walk = problem.prior, _squares(errors), _Walk(problem)
    subproblem = Subproblem(point, errors, problem)
    for _ in range(most):
        enough = _SETTLED + _SETTLED_SHARE * misfit(point.residuals) * bool(prior.parent.size)
        if not (lower := walk.step(subproblem, point, misfit, enough)):
            break
        # After a short step that did as was foreseen, the Jacobian is as good as new.
        is_foreseen = walk.fall < 1 and abs(walk.fall - walk.expected) < _FORESEEN
        if walk.arrived or walk.fall < enough or is_foreseen:
            return Subproblem(lower, errors, problem)
        subproblem = Subproblem(point := _relinearised(problem, lower), errors, problem)
    return subproblem


def settle(problem: SimulationProblem, errors: Errors, point: Point, most: int) -> Optimum:
    """The parameters and the errors, each found in turn until they agree. `most` steps a turn."""
    subproblem = Subproblem(point, errors, problem)
    for turn in range(5):
        linear = subproblem.linear(problem.prior, pinned=True)
        before, errors = errors, assess(errors, linear)
        old, new = (np.diag(each.covariance(linear)) for each in (before, errors))
        if turn == 4 or not most or (turn and np.abs(np.log(new / old)).max(initial=0) < 0.1):
            break
        subproblem = descend(problem, errors, subproblem.point, most)
    return Optimum(subproblem.point, errors, subproblem.linear(problem.prior), linear)


def refit_without(
    problem: SimulationProblem, subproblem: Subproblem, sensors: Mask, most: int
) -> Point:
    """A fit that leaves these sensors out, by steps that keep the subproblem's Jacobian."""
    point, walk = subproblem.point, _Walk(problem)
    misfit = _squares(subproblem.errors, ~sensors[problem.rows.sensor])
    for _ in range(most):
        if not (lower := walk.step(subproblem, point, misfit, _LEFT_OUT, ~sensors)):
            break
        point = lower
    return point


def _robust_sizes(rows: SensorRows, residuals: Floats) -> Floats:
    """Each reading's error, from the median residual of its kind."""
    scaled, scales = np.abs(residuals / rows.error), np.ones(KINDS)
    for kind in np.unique(rows.kind):
        scales[kind] = MAD_TO_SIGMA * np.median(scaled[rows.kind == kind])
    return np.asarray(rows.error * np.maximum(scales[rows.kind], np.where(rows.stated, 1.0, 0.05)))


def _cauchy(sizes: Floats) -> Callable[[Floats], float]:
    return lambda residuals: float(_CAUCHY**2 * np.log1p((residuals / sizes / _CAUCHY) ** 2).sum())


def _weighted_down(rows: SensorRows, residuals: Floats, sizes: Floats) -> Errors:
    return Errors(replace(rows, error=np.hypot(sizes, residuals / _CAUCHY)))


def descend_robustly(problem: SimulationProblem, theta: Floats, most: int) -> Point:
    """With Cauchy's loss, so that readings on the wrong side of a jump do not steer."""
    point, walk = point_at(problem, theta), _Walk(problem)
    for _ in range(most):
        sizes = _robust_sizes(problem.rows, point.residuals)
        errors = _weighted_down(problem.rows, point.residuals, sizes)
        subproblem = Subproblem(point, errors, problem)
        if not (lower := walk.step(subproblem, point, _cauchy(sizes), _ROUGHLY)):
            break
        point = _relinearised(problem, lower)
    return point


def search_past_jumps(problem: SimulationProblem, theta: Floats, most: int, trials: int) -> Point:
    """A start for least squares, where switches give the cost many local minima.

    The earliest readings come before most switches, and fitting them first puts the next switches
    at about the right times. So the record is lengthened by stages. If readings are still far
    off, `trials` other starts are drawn from the prior, and as many from near the best so far.
    """
    prior, unknowns, rows = problem.prior, problem.unknowns, problem.rows
    first, last = rows.time.min(), rows.time.max()
    for share in _HORIZONS if last > first else ():
        early = problem.take(rows.time <= first + share * (last - first))
        theta = descend_robustly(early, theta, max(most // 4, 2)).theta
    best, random = descend_robustly(problem, theta, most), np.random.default_rng(0)
    for reach in (0.0, 1.0, 0.0, 0.5, 0.0) if trials else ():
        sizes = _robust_sizes(rows, best.residuals)
        is_rough = rows.stated.all() and np.median(sizes / rows.error) > 1.5
        if np.abs(best.residuals / sizes).max() < 4.5 and not is_rough:
            break
        scores = random.standard_normal((trials, len(theta)))
        if reach:
            draws = unknowns.clip(
                prior.centre + reach * scores * np.minimum(prior.sd, unknowns.scale)
            )
            starts = _lowest(problem, best, draws, _cauchy(sizes), 3)
            others = [descend_robustly(problem, start, most) for start in starts]
        else:
            errors = _weighted_down(rows, best.residuals, sizes)
            covariance = errors.covariance(Subproblem(best, errors, problem).linear(prior))
            scores *= np.geomspace(0.7, 4, trials)[:, None]
            draws = unknowns.clip(best.theta + scores @ np.linalg.cholesky(covariance).T)
            start = _lowest(problem, best, draws, _squares(Errors(replace(rows, error=sizes))), 1)[
                0
            ]
            others = [point_at(problem, start)]
        misfit = _squares(Errors(replace(rows, error=sizes)))
        best = min([best, *others], key=lambda p: misfit(p.residuals) + float(prior.cost(p.theta)))
    return best


def mend_jumps(problem: SimulationProblem, fitted: Optimum, most: int, trials: int) -> Optimum:
    """Where a few moments miss at all sensors, a switch has come too early or too late.

    The other moments are fitted alone, and the best of some draws from that fit is a new start.
    """
    rows, errors = problem.rows, fitted.errors
    squares = np.bincount(rows.moment, errors.whiten(fitted.point.residuals) ** 2)
    sound = (squares < _JUMPED * np.bincount(rows.moment))[rows.moment]
    if sound.all() or sound.mean() < 0.5 or not trials:
        return fitted
    rest = problem.take(sound)
    near = settle(rest, replace(errors, rows=rest.rows), point_at(rest, fitted.theta), most)
    root = np.linalg.cholesky(near.errors.covariance(near.linear))
    scores = np.random.default_rng(0).standard_normal((trials, len(root)))
    draws = problem.unknowns.clip(
        near.theta + np.linspace(0, 1.5, trials)[:, None] * scores @ root.T
    )
    errors = replace(near.errors, rows=rows)
    start = point_at(problem, _lowest(problem, fitted.point, draws, _squares(errors), 1)[0])
    other = settle(problem, errors, start, most)
    return min(fitted, other, key=lambda f: assess(f.errors, f.pinned, errors.inflation).deviance)


def _lowest(
    problem: SimulationProblem,
    near: Point,
    draws: Floats,
    misfit: Callable[[Floats], float],
    count: int,
) -> Floats:
    costs = [
        misfit(residuals_near(problem, theta, near.residuals, near.solved))
        + problem.prior.cost(theta)
        for theta in draws
    ]
    return draws[np.argsort(costs)[:count]]


def outlying_rows(fitted: Optimum) -> Mask:
    """Readings far beyond the scatter of their kind, and beyond their stated error."""
    errors, linear, rows = fitted.errors, fitted.pinned, fitted.errors.rows
    # Only what the readings settle, more than the prior does, can move to hide an outlier.
    left, singular, _ = np.linalg.svd(
        errors.whiten(linear.design) * errors.prior(linear.prior).sd, False
    )
    basis = left[:, singular > 1]
    residuals = errors.whiten(linear.observed) * np.sqrt(errors.inflation)
    far = np.zeros(len(rows), bool)
    for kind in np.unique(rows.kind):
        positions = rows.kind == kind
        left, singular, _ = np.linalg.svd(basis[positions], full_matrices=False)
        jacobian = left[:, singular**2 > 0.5] * np.sqrt(positions.sum())
        if positions.sum() - jacobian.shape[1] < 8:
            continue
        problem = LinearProblem.of(jacobian, residuals[positions])
        floor = 1 / errors.scale[kind] if rows.stated[positions].all() else _LEAST_UNSTATED
        least = floor * float(outlier_limit(np.inf, len(rows)))
        far[positions] = find_outliers(problem, problem.unknowns.starts, least)[0]
    return far
