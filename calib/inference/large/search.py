"""Gauss-Newton searches on a simulation, whose predictions may jump."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from calib.inference.arrays import Floats, Mask
from calib.inference.large.errors import KINDS, Errors, assess
from calib.inference.large.model import Linear, Point, Rows, Simulation, linearise
from calib.inference.large.step import Subproblem
from calib.inference.outliers import MAD_TO_SIGMA

_SETTLED = 0.003  # a fall in cost of this size is a move of a twentieth of a standard error
_SETTLED_SHARE = 1e-3  # with members, a fall by this share of the cost is not worth another step
_FORESEEN = 0.05
_ROUGHLY = 3.0  # a robust fit is only a start, and stops at a fall of this size
_CAUCHY = 2.385  # standard deviations at which a robust fit halves a reading's weight
_MOST_UNSOLVED = 0.1  # the share of rows that a trial may leave without a solution
_HORIZONS = (1 / 12, 1 / 6, 1 / 3, 2 / 3)


@dataclass(frozen=True)
class Fitted:
    """The most probable parameters, with the errors that go with them.

    `linear` and `pinned` are the two forms of `Subproblem.linear`.
    """

    point: Point
    errors: Errors
    linear: Linear
    pinned: Linear

    @property
    def theta(self) -> Floats:
        return self.point.theta


def residuals_near(model: Simulation, theta: Floats, before: Floats, solved: Mask) -> Floats:
    """At a trial. A few rows with no solution stay as `before`; with more, all are infinite."""
    residuals = model.rows.observed - model.predict(theta)
    lost = np.isnan(residuals) & solved
    if lost.mean() > _MOST_UNSOLVED:
        return np.full(len(before), np.inf)
    return np.where(lost | ~solved, before, residuals)


def _advance(
    model: Simulation, point: Point, goal: Floats, misfit: Callable[[Floats], float]
) -> Point | None:
    """A lower point on the way to `goal`, with the old slopes; None if there is none."""
    prior, step = model.prior, goal - point.theta
    longest = np.max(np.abs(step / prior.stride)[: prior.main], initial=1.0)
    cost = misfit(point.residuals) + prior.cost(point.theta)
    for share in (1, 0.5, 0.2, 0.05):
        theta = goal if share == longest else prior.clip(point.theta + step * share / longest)
        residuals = residuals_near(model, theta, point.residuals, point.solved)
        if np.isfinite(residuals).all() and misfit(residuals) + prior.cost(theta) < cost:
            return replace(point, theta=theta, residuals=residuals)
    return None


def _squares(errors: Errors, rows: Mask | slice = slice(None)) -> Callable[[Floats], float]:
    return lambda residuals: float(np.sum(errors.whiten(residuals)[rows] ** 2))


def descend(model: Simulation, errors: Errors, point: Point, most: int) -> Subproblem:
    """Least squares, in at most so many steps. The result holds the last point."""
    prior, misfit = model.prior, _squares(errors)
    subproblem = Subproblem(point, errors, prior)
    for _ in range(most):
        goal, fall = subproblem.solve(prior, point.theta, point.residuals)
        enough = _SETTLED + _SETTLED_SHARE * misfit(point.residuals) * bool(prior.parent.size)
        if fall < enough or not (lower := _advance(model, point, goal, misfit)):
            break
        before, after = (misfit(p.residuals) + prior.cost(p.theta) for p in (point, lower))
        # After a short step that did as was foreseen, the slopes are as good as new.
        if before - after < enough or (fall < 1 and abs(before - after - fall) < _FORESEEN):
            return Subproblem(lower, errors, prior)
        subproblem = Subproblem(point := linearise(model, lower.theta), errors, prior)
    return subproblem


def settle(model: Simulation, errors: Errors, point: Point, most: int) -> Fitted:
    """The parameters and the errors, each found in turn until they agree."""
    subproblem = Subproblem(point, errors, model.prior)
    for turn in range(5):
        linear = subproblem.linear(model.prior, pinned=True)
        before, errors = errors, assess(errors, linear)
        old, new = (np.diag(each.covariance(linear)) for each in (before, errors))
        if turn == 4 or (turn and np.abs(np.log(new / old)).max(initial=0) < 0.1):
            break
        subproblem = descend(model, errors, subproblem.point, most)
    return Fitted(subproblem.point, errors, subproblem.linear(model.prior), linear)


def refit_without(model: Simulation, subproblem: Subproblem, sensors: Mask, most: int) -> Point:
    """A fit that leaves these sensors out, by steps that keep the subproblem's slopes."""
    point = subproblem.point
    misfit = _squares(subproblem.errors, ~sensors[model.rows.sensor])
    for _ in range(most):
        goal, fall = subproblem.solve(model.prior, point.theta, point.residuals, ~sensors)
        if fall < _SETTLED or not (lower := _advance(model, point, goal, misfit)):
            break
        point = lower
    return point


def _robust_sizes(rows: Rows, residuals: Floats) -> Floats:
    """Each reading's error, from the median residual of its kind."""
    scaled, scales = np.abs(residuals / rows.error), np.ones(KINDS)
    for kind in np.unique(rows.kind):
        scales[kind] = MAD_TO_SIGMA * np.median(scaled[rows.kind == kind])
    return np.asarray(rows.error * np.maximum(scales[rows.kind], np.where(rows.stated, 1.0, 0.05)))


def _cauchy(sizes: Floats) -> Callable[[Floats], float]:
    return lambda residuals: float(_CAUCHY**2 * np.log1p((residuals / sizes / _CAUCHY) ** 2).sum())


def _weighted_down(rows: Rows, residuals: Floats, sizes: Floats) -> Errors:
    return Errors(replace(rows, error=np.hypot(sizes, residuals / _CAUCHY)))


def descend_robustly(model: Simulation, theta: Floats, most: int) -> Point:
    """With Cauchy's loss, so that readings on the wrong side of a jump do not steer."""
    point, prior = linearise(model, theta), model.prior
    for _ in range(most):
        sizes = _robust_sizes(model.rows, point.residuals)
        errors = _weighted_down(model.rows, point.residuals, sizes)
        goal, fall = Subproblem(point, errors, prior).solve(prior, point.theta, point.residuals)
        if fall < _ROUGHLY or not (lower := _advance(model, point, goal, _cauchy(sizes))):
            break
        point = linearise(model, lower.theta)
    return point


def search_past_jumps(model: Simulation, most: int, trials: int) -> Point:
    """A start for least squares, where switches give the cost many local minima.

    The earliest readings come before most switches, and fitting them first puts the next switches
    at about the right times. So the record is lengthened by stages. If readings are still far
    off, `trials` other starts are drawn from the prior, and as many from near the best so far.
    """
    prior, rows, theta = model.prior, model.rows, model.prior.centre
    first, last = rows.time.min(), rows.time.max()
    for share in _HORIZONS if last > first else ():
        early = model.take(rows.time <= first + share * (last - first))
        theta = descend_robustly(early, theta, max(most // 4, 2)).theta
    best, random = descend_robustly(model, theta, most), np.random.default_rng(0)
    for reach in (0.0, 1.0, 0.0, 0.5, 0.0) if trials else ():
        sizes = _robust_sizes(rows, best.residuals)
        is_rough = rows.stated.all() and np.median(sizes / rows.error) > 1.5
        if np.abs(best.residuals / sizes).max() < 4.5 and not is_rough:
            break
        scores = random.standard_normal((trials, len(theta)))
        if reach:
            draws = prior.clip(
                prior.centre + reach * scores * np.minimum(prior.spread, prior.stride)
            )
            starts = _lowest(model, best, draws, _cauchy(sizes), 3)
            others = [descend_robustly(model, start, most) for start in starts]
        else:
            errors = _weighted_down(rows, best.residuals, sizes)
            covariance = errors.covariance(Subproblem(best, errors, prior).linear(prior))
            scores *= np.geomspace(0.7, 4, trials)[:, None]
            draws = prior.clip(best.theta + scores @ np.linalg.cholesky(covariance).T)
            start = _lowest(model, best, draws, _squares(Errors(replace(rows, error=sizes))), 1)[0]
            others = [linearise(model, start)]
        misfit = _squares(Errors(replace(rows, error=sizes)))
        best = min([best, *others], key=lambda p: misfit(p.residuals) + prior.cost(p.theta))
    return best


def _lowest(
    model: Simulation, near: Point, draws: Floats, misfit: Callable[[Floats], float], count: int
) -> Floats:
    costs = [
        misfit(residuals_near(model, theta, near.residuals, near.solved)) + model.prior.cost(theta)
        for theta in draws
    ]
    return draws[np.argsort(costs)[:count]]
