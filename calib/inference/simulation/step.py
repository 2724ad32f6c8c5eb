"""A linearised problem's most probable parameters, and what one more parameter would add.

With thousands of members the normal equations are too large. But a sensor's log responds to them
in only a few ways, so its rows are first reduced to those. The members are then integrated out in
the space of the rows (Woodbury's identity), which leaves a small problem in the main parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import lsq_linear
from scipy.sparse import block_diag, csr_array

from calib.inference.problem import Floats, Indices, Mask, quotient
from calib.inference.simulation.model import Errors, Linear, Point, Prior

_NEGLIGIBLE = 1e-3  # the variance of a response, from steps of one stride, over that of the errors
_MOST_ROWS = 1200


class Subproblem:
    """The whitened slopes at a point. They can serve for other residuals, priors and sensors."""

    def __init__(self, point: Point, errors: Errors, prior: Prior) -> None:
        self.point, self.errors = point, errors
        self.slopes, self.sensor = errors.whiten(point.slopes), errors.rows.sensor
        self._reduce: csr_array | None = None
        if prior.parent.size:
            owns = errors.rows.by_sensor()
            most = max(_MOST_ROWS // len(owns), 3)
            bases = [_responses(self.slopes[own] * prior.stride, most) for own in owns]
            self._reduce = block_diag(bases, "csr")[:, np.argsort(np.concatenate(owns))]
            self.slopes = np.vstack([b @ self.slopes[o] for b, o in zip(bases, owns, strict=True)])
            self.sensor = np.repeat([self.sensor[own[0]] for own in owns], list(map(len, bases)))

    def _reduced(self, residuals: Floats) -> Floats:
        white = self.errors.whiten(residuals)
        return white if self._reduce is None else np.asarray(self._reduce @ white)

    def solve(
        self, prior: Prior, theta: Floats, residuals: Floats, sensors: Mask | None = None
    ) -> tuple[Floats, float]:
        """The best parameters, from `theta` with its residuals; and the fall in cost expected."""
        used = slice(None) if sensors is None else sensors[self.sensor]
        slopes, before = self.slopes[used], self._reduced(residuals)[used]
        target, main = before + slopes @ (theta - prior.centre), prior.main
        lower, upper = prior.lower[main:], prior.upper[main:]
        # An active-set method: -1 or 1 for a member that is held at its lower or upper bound.
        side = (theta[main:] >= upper).astype(int) - (theta[main:] <= lower)
        for _ in range(12):
            held = np.where(side < 0, lower, upper) - prior.centre[main:]
            best = prior.centre + _solve_holding(prior, slopes, target, side != 0, held)
            beyond = (best[main:] > upper).astype(int) - (best[main:] < lower)
            if (beyond == side).all():
                break
            side = np.where(side * beyond < 0, 0, beyond)
        after = before - slopes @ ((best := prior.clip(best)) - theta)
        return best, float(before @ before + prior.cost(theta) - after @ after - prior.cost(best))

    def linear(self, prior: Prior, pinned: bool = False) -> Linear:
        """The main parameters, then a few independent ones that do all that the members can.

        If `pinned`, a parameter that is at a bound has no effect, since it cannot follow the data.
        """
        point, main = self.point, prior.main
        gap = -prior.departures(point.theta)
        movable = ~(pinned & prior.at_bound(point.theta))
        if not prior.parent.size:
            return Linear(point.residuals, point.slopes * movable, gap, prior.spread, prior.scaled)
        members, spread = point.slopes[:, main:], prior.spread[main:]
        scaled = self.slopes[:, main:] * spread * movable[main:]
        family = _family(prior) * movable[main:, None]
        mains = (point.slopes[:, :main] + members @ family) * movable[:main]
        axes = _responses(scaled, len(scaled)) @ scaled
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return Linear(
            point.residuals,
            np.hstack([mains, members @ (axes * spread).T]),
            np.concatenate([gap[:main], axes @ (gap[main:] / spread)]),
            np.concatenate([prior.spread[:main], np.ones(len(axes))]),
            prior.scaled,
        )

    def _row_covariance(self, prior: Prior) -> tuple[Floats, Floats, Floats]:
        """The slopes of the main parameters and the members, times their spreads; and the whitened
        readings' covariance before the fit."""
        main = prior.main
        members = self.slopes[:, main:] * prior.spread[main:]
        mains = self.slopes[:, :main] + self.slopes[:, main:] @ _family(prior)
        mains *= prior.spread[:main]
        return mains, members, members @ members.T + mains @ mains.T + np.eye(len(members))

    def left_out(self, prior: Prior, folds: Sequence[Mask]) -> Floats:
        """The residual of each reading, in a linear fit that lacks its fold of sensors.

        One inverse serves all folds (Rasmussen and Williams 2006, section 5.4.2).
        """
        point, main = self.point, prior.main
        mains, members, covariance = self._row_covariance(prior)
        precision, residuals = np.linalg.inv(covariance), point.residuals.copy()
        target = self._reduced(residuals) + self.slopes @ (point.theta - prior.centre)
        for sensors in folds:
            out, own = sensors[self.sensor], sensors[self.errors.rows.sensor]
            missed = np.linalg.solve(precision[np.ix_(out, out)], precision[out] @ target)
            weights = precision @ target - precision[:, out] @ missed
            moves = np.r_[weights @ mains, weights @ members] * prior.spread
            moves[main:] += moves[prior.parent]
            residuals[own] -= point.slopes[own] @ (prior.clip(prior.centre + moves) - point.theta)
        return residuals

    def effect_information(self, prior: Prior) -> tuple[Floats, Floats]:
        """For each member, two measures of how much the readings bear on it.

        The first is the share of the variance of its departure that they remove. The second is by
        how many standard errors they would change, if it alone departed by its spread.
        """
        _, members, total = self._row_covariance(prior)
        removed = np.vecdot(members.T, np.linalg.solve(total, members).T)
        return removed, np.linalg.norm(members, axis=0)


def _responses(slopes: Floats, most: int) -> Floats:
    """Orthonormal rows that span what these slopes can do to the readings."""
    variances, axes = np.linalg.eigh(slopes @ slopes.T)
    kept = variances > max(_NEGLIGIBLE, 1e-12 * variances.max(initial=0))
    return np.asarray(axes.T[kept][-most:])


def _family(prior: Prior) -> csr_array:
    """A row for each member, with a 1 at its parent."""
    count = len(prior.parent)
    return csr_array((np.ones(count), prior.parent, np.arange(count + 1)), (count, prior.main))


def _solve_holding(
    prior: Prior, slopes: Floats, target: Floats, is_held: Mask, held: Floats
) -> Floats:
    """Each parameter less its centre. For a held member it is where the member would go if let."""
    main, variance = prior.main, prior.spread[prior.main :] ** 2
    effects, members, precision = slopes[:, :main], slopes[:, main:], prior.spread[:main] ** -2.0
    bounds = (prior.lower - prior.centre)[:main], (prior.upper - prior.centre)[:main]
    if not prior.parent.size:
        return _bounded(effects.T @ effects + np.diag(precision), effects.T @ target, *bounds)
    free, family = members * ~is_held, _family(prior)
    effects, target = effects + free @ family, target - members @ (held * is_held)
    free *= np.sqrt(variance)
    factor = cho_factor(free @ free.T + np.eye(len(target)), check_finite=False)
    weighted = cho_solve(factor, effects, check_finite=False)
    # A held member still says something of its parent.
    normal = weighted.T @ effects + np.diag(precision + family.T @ (is_held / variance))
    mains = _bounded(normal, weighted.T @ target + family.T @ (is_held * held / variance), *bounds)
    score = cho_solve(factor, target - effects @ mains, check_finite=False) @ members
    return np.concatenate([mains, mains[prior.parent] + variance * score])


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

    def best(self, least: Floats, most: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Each one's best amount, within bounds and with a normal prior; and the fall in cost."""
        information = self.information + spread**-2.0
        amount = np.clip(quotient(self.score, information), least, most)
        return amount, amount * (2 * self.score - amount * information)

    def correlations(self, one: int, others: Indices) -> Floats:
        sizes = np.sqrt(self.information[one] * self.information[others])
        return quotient(self.distinct[:, one] @ self.distinct[:, others], sizes)

    def averaged_variance(self, which: Indices, amounts: Floats, chance: float) -> Floats:
        """The present parameters' mean squared change, averaged over models (Bayes's rule).

        Beforehand, each of `which` has this `chance` of being present, at any of the `amounts`.
        """
        falls = np.outer(2 * self.score[which], amounts)
        falls -= np.outer(self.information[which], amounts**2)
        odds = chance / len(amounts) * np.exp(np.minimum(falls / 2, 50))
        return np.asarray(self.mimicked[:, which] ** 2 @ (odds @ amounts**2) / (1 + odds.sum()))


def common_drift(
    errors: Errors, linear: Linear, which: Mask, spread: float
) -> tuple[Floats, Floats]:
    """How each parameter's mean and variance change, if the priors of `which` share an error.

    Independent priors together say much of their mean, and bias a fit that sees it poorly. Their
    common error has a normal prior with this `spread`.
    """
    common = score_candidates(errors, linear, linear.slopes @ which[:, None])
    variance = 1 / (common.information[0] + spread**-2)
    moved = which - common.mimicked[:, 0]
    return moved * common.score[0] * variance, moved**2 * variance


def score_candidates(errors: Errors, linear: Linear, slopes: Floats) -> Candidates:
    """`slopes` has a column for each candidate."""
    white, spread = errors.whiten(linear.slopes), errors.spreads(linear)
    effects, step = errors.whiten(slopes), errors.step(linear)
    mimicked = errors.covariance(linear) @ (white.T @ effects)
    # The prior counts as further rows, on which a candidate has no effect.
    distinct = np.vstack([effects - white @ mimicked, -mimicked / spread[:, None]])
    residuals = np.concatenate(
        [errors.whiten(linear.residuals) - white @ step, (linear.gap - step) / spread]
    )
    information = np.einsum("ij,ij->j", distinct, distinct)
    misfit = float(residuals @ residuals) + 1e-12
    return Candidates(distinct, mimicked, residuals @ distinct, information, misfit)
