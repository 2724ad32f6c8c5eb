"""A linearised problem's most probable parameters, and what one more parameter would add.

With thousands of random effects in θ, the normal equations are too large. But a sensor's log
responds to those effects in only a few ways, so its rows are first reduced to those ways. The
effects are then integrated out in the space of the rows (Woodbury's identity), which leaves a small
problem in the main parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.sparse import block_diag, csr_array

from calib.inference.arrays import Floats, Indices, Mask, quotient
from calib.inference.problem import LinearProblem, Prior, Unknowns
from calib.inference.simulation.model import Errors, Point, SimulationProblem

_NEGLIGIBLE = 1e-3  # the variance of a response, from steps of one stride, over that of the errors
_MOST_ROWS = 1200


class Subproblem:
    """The whitened Jacobian at a point. It can serve for other residuals, priors and sensors."""

    def __init__(self, point: Point, errors: Errors, problem: SimulationProblem) -> None:
        self.point, self.errors, self.unknowns = point, errors, problem.unknowns
        self.jacobian, self.sensor = errors.whiten(point.jacobian), errors.rows.sensor
        self._reduce: csr_array | None = None
        if problem.prior.parent.size:
            by_sensor = errors.rows.by_sensor()
            most = max(_MOST_ROWS // len(by_sensor), 3)
            bases = [
                _responses(self.jacobian[positions] * self.unknowns.scale, most)
                for positions in by_sensor
            ]
            self._reduce = block_diag(bases, "csr")[:, np.argsort(np.concatenate(by_sensor))]
            self.jacobian = np.vstack(
                [b @ self.jacobian[o] for b, o in zip(bases, by_sensor, strict=True)]
            )
            self.sensor = np.repeat(
                [self.sensor[positions[0]] for positions in by_sensor], list(map(len, bases))
            )

    def _reduced(self, residuals: Floats) -> Floats:
        white = self.errors.whiten(residuals)
        return white if self._reduce is None else np.asarray(self._reduce @ white)

    def solve(
        self,
        prior: Prior,
        bounds: Unknowns,
        theta: Floats,
        residuals: Floats,
        sensors: Mask | None = None,
    ) -> tuple[Floats, float]:
        """The best parameters, from `theta` with its residuals; and the fall in cost expected."""
        used = slice(None) if sensors is None else sensors[self.sensor]
        jacobian, before = self.jacobian[used], self._reduced(residuals)[used]
        target, main = before + jacobian @ (theta - prior.centre), prior.main
        lower, upper = bounds.lower[main:], bounds.upper[main:]
        # An active-set method: -1 or 1 for an effect that is held at its lower or upper bound.
        side = (theta[main:] >= upper).astype(int) - (theta[main:] <= lower)
        for _ in range(12):
            held = np.where(side < 0, lower, upper) - prior.centre[main:]
            best = prior.centre + _solve_holding(prior, bounds, jacobian, target, side != 0, held)
            beyond = (best[main:] > upper).astype(int) - (best[main:] < lower)
            if (beyond == side).all():
                break
            side = np.where(side * beyond < 0, 0, beyond)
        after = before - jacobian @ ((best := bounds.clip(best)) - theta)
        return best, float(before @ before + prior.cost(theta) - after @ after - prior.cost(best))

    def linear(self, prior: Prior, pinned: bool = False) -> LinearProblem:
        """The main parameters, then a few independent ones that do all that the effects can.

        If `pinned`, a parameter that is at a bound has no effect, since it cannot follow the data.
        """
        point, main = self.point, prior.main
        gap = -prior.departures(point.theta)
        movable = ~(pinned & self.unknowns.at_bound(point.theta))
        if not prior.parent.size:
            return LinearProblem.of(
                point.jacobian * movable, point.residuals, replace(prior, centre=gap)
            )
        effects, sd = point.jacobian[:, main:], prior.sd[main:]
        scaled = self.jacobian[:, main:] * sd * movable[main:]
        family = _family(prior) * movable[main:, None]
        mains = (point.jacobian[:, :main] + effects @ family) * movable[:main]
        axes = _responses(scaled, len(scaled)) @ scaled
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        centre = np.r_[gap[:main], axes @ (gap[main:] / sd)]
        sds = np.r_[prior.sd[:main], np.ones(len(axes))]
        reduced = replace(prior, centre=centre, sd=sds, parent=prior.parent[:0])
        return LinearProblem.of(
            np.hstack([mains, effects @ (axes * sd).T]), point.residuals, reduced
        )

    def _row_covariance(self, prior: Prior) -> tuple[Floats, Floats, Floats]:
        """Return the Jacobians of the main parameters and of the effects, in prior deviations.

        The third result is the covariance of the whitened readings before the fit.
        """
        main = prior.main
        effects = self.jacobian[:, main:] * prior.sd[main:]
        mains = self.jacobian[:, :main] + self.jacobian[:, main:] @ _family(prior)
        mains *= prior.sd[:main]
        return mains, effects, effects @ effects.T + mains @ mains.T + np.eye(len(effects))

    def cross_validated(self, prior: Prior, folds: Sequence[Mask]) -> Floats:
        """The residual of each reading, in a linear fit that lacks its fold of sensors.

        One inverse serves all folds (Rasmussen and Williams 2006, section 5.4.2).
        """
        point, main = self.point, prior.main
        mains, effects, covariance = self._row_covariance(prior)
        precision, residuals = np.linalg.inv(covariance), point.residuals.copy()
        target = self._reduced(residuals) + self.jacobian @ (point.theta - prior.centre)
        for sensors in folds:
            out, positions = sensors[self.sensor], sensors[self.errors.rows.sensor]
            missed = np.linalg.solve(precision[np.ix_(out, out)], precision[out] @ target)
            weights = precision @ target - precision[:, out] @ missed
            moves = np.r_[weights @ mains, weights @ effects] * prior.sd
            moves[main:] += moves[prior.parent]
            residuals[positions] -= point.jacobian[positions] @ (
                self.unknowns.clip(prior.centre + moves) - point.theta
            )
        return residuals

    def effect_information(self, prior: Prior) -> tuple[Floats, Floats]:
        """Return for each effect two measures of how much the readings bear on it.

        The first is the share of the variance of its departure that they remove. The second is by
        how many standard errors they would change, if it alone departed by its prior deviation.
        """
        _, effects, total = self._row_covariance(prior)
        removed = np.vecdot(effects.T, np.linalg.solve(total, effects).T)
        return removed, np.linalg.norm(effects, axis=0)


def _responses(jacobian: Floats, most: int) -> Floats:
    """Orthonormal rows that span what this Jacobian can do to the readings."""
    variances, axes = np.linalg.eigh(jacobian @ jacobian.T)
    kept = variances > max(_NEGLIGIBLE, 1e-12 * variances.max(initial=0))
    return np.asarray(axes.T[kept][-most:])


def _family(prior: Prior) -> csr_array:
    """A row for each random effect, with a 1 at its parent."""
    count = len(prior.parent)
    return csr_array((np.ones(count), prior.parent, np.arange(count + 1)), (count, prior.main))


def _solve_holding(
    prior: Prior, limits: Unknowns, jacobian: Floats, target: Floats, is_held: Mask, held: Floats
) -> Floats:
    """Return θ less its centre; for an effect at an active bound, the unconstrained optimum."""
    main, variance = prior.main, prior.sd[prior.main :] ** 2
    mains, effects, precision = jacobian[:, :main], jacobian[:, main:], prior.sd[:main] ** -2.0
    bounds = (limits.lower - prior.centre)[:main], (limits.upper - prior.centre)[:main]
    if not prior.parent.size:
        return _bounded(mains.T @ mains + np.diag(precision), mains.T @ target, *bounds)
    free, family = effects * ~is_held, _family(prior)
    mains, target = mains + free @ family, target - effects @ (held * is_held)
    free *= np.sqrt(variance)
    factor = cho_factor(free @ free.T + np.eye(len(target)), check_finite=False)
    weighted = cho_solve(factor, mains, check_finite=False)
    # An effect at a bound still says something of its parent.
    normal = weighted.T @ mains + np.diag(precision + family.T @ (is_held / variance))
    best = _bounded(normal, weighted.T @ target + family.T @ (is_held * held / variance), *bounds)
    score = cho_solve(factor, target - mains @ best, check_finite=False) @ effects
    return np.concatenate([best, best[prior.parent] + variance * score])


def _bounded(normal: Floats, score: Floats, lower: Floats, upper: Floats) -> Floats:
    """The least of xᵀ·normal·x − 2·score·x."""
    size = np.sqrt(np.diag(normal))
    root = cholesky(normal / np.outer(size, size) + 1e-13 * np.eye(len(size)), check_finite=False)
    target = solve_triangular(root, score / size, trans="T", check_finite=False)
    best = solve_triangular(root, target, check_finite=False) / size
    if ((best < lower) | (best > upper)).any():
        best = lsq_linear(root, target, (lower * size, upper * size), "bvls").x / size
    return np.asarray(best)


@dataclass(frozen=True)
class Candidates:
    """Each candidate's score test, with the present parameters free to make room for it.

    Attributes:
        distinct: A column for each: the part of its whitened effect that they cannot mimic.
        mimicked: A column for each: by how much they move when they mimic the rest.
        score, information: An amount `a` of it lowers the cost by 2·a·score − a²·information.
        misfit: The cost without any.
    """

    distinct: Floats
    mimicked: Floats
    score: Floats
    information: Floats
    misfit: float

    def best(self, least: Floats, most: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Each one's best amount, within bounds and with a normal prior; and the fall in cost."""
        information = self.information + sd**-2.0
        amount = np.clip(quotient(self.score, information), least, most)
        return amount, amount * (2 * self.score - amount * information)

    def correlations(self, one: int, others: Indices) -> Floats:
        sizes = np.sqrt(self.information[one] * self.information[others])
        return quotient(self.distinct[:, one] @ self.distinct[:, others], sizes)

    def averaged_variance(self, which: Indices, amounts: Floats, probability: float) -> Floats:
        """The present parameters' mean squared change, averaged over models (Bayes's rule).

        Beforehand, each of `which` is present with this `probability`, at any of the `amounts`.
        """
        falls = np.outer(2 * self.score[which], amounts)
        falls -= np.outer(self.information[which], amounts**2)
        odds = probability / len(amounts) * np.exp(np.minimum(falls / 2, 50))
        return np.asarray(self.mimicked[:, which] ** 2 @ (odds @ amounts**2) / (1 + odds.sum()))


def common_drift(
    errors: Errors, linear: LinearProblem, which: Mask, sd: float
) -> tuple[Floats, Floats]:
    """How each parameter's mean and variance change, if the priors of `which` share an error.

    Independent priors together say much of their mean, and bias a fit that sees it poorly. Their
    common error has a normal prior with the standard deviation `sd`.
    """
    common = score_candidates(errors, linear, linear.design @ which[:, None])
    variance = 1 / (common.information[0] + sd**-2)
    moved = which - common.mimicked[:, 0]
    return moved * common.score[0] * variance, moved**2 * variance


def score_candidates(errors: Errors, linear: LinearProblem, jacobian: Floats) -> Candidates:
    """`jacobian` has a column for each candidate."""
    white, sd = errors.whiten(linear.design), errors.prior(linear.prior).sd
    effects, step = errors.whiten(jacobian), errors.step(linear)
    mimicked = errors.covariance(linear) @ (white.T @ effects)
    # The prior counts as further rows, on which a candidate has no effect.
    distinct = np.vstack([effects - white @ mimicked, -mimicked / sd[:, None]])
    residuals = np.concatenate(
        [errors.whiten(linear.observed) - white @ step, (linear.prior.centre - step) / sd]
    )
    information = np.einsum("ij,ij->j", distinct, distinct)
    misfit = float(residuals @ residuals) + 1e-12
    return Candidates(distinct, mimicked, residuals @ distinct, information, misfit)
