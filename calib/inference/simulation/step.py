"""The posterior mode of a linearised simulation, and score tests of further parameters.

With thousands of random effects in θ, the normal equations are too large. But a sensor's log
responds to those effects in only a few directions, so its rows are first projected on those
directions. The effects are then integrated out in the space of the rows (Woodbury's identity),
which leaves a small problem in the main parameters.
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

# A direction of response is dropped if its variance is under this share of that of the errors.
_NEGLIGIBLE = 1e-3
# The sensors share a budget of so many reduced rows equally, but each may have at least three.
_MOST_ROWS = 1200


class Subproblem:
    """The whitened Jacobian at a point. It can be reused with other residuals, priors and sensors.

    If θ has random effects, each sensor's rows are reduced to the few directions in which they
    respond. The "reduced rows" are otherwise the readings themselves.

    Args:
        point: The point at which the simulation is linearised.
        errors: The errors by which the rows are whitened.
        problem: The simulation.

    Attributes:
        point: The point that was given.
        errors: The errors that were given.
        unknowns: The simulation's parameters.
        jacobian: The whitened Jacobian. Shape (reduced rows, unknowns).
        sensor: The sensor of each reduced row. Shape (reduced rows,).
    """

    def __init__(self, point: Point, errors: Errors, problem: SimulationProblem) -> None:
        self.point, self.errors, self.unknowns = point, errors, problem.unknowns
        self.jacobian, self.sensor = errors.whiten(point.jacobian), errors.rows.sensor
        self._reduce: csr_array | None = None
        if problem.prior.parent.size:
            by_sensor = errors.rows.by_sensor()
            max_directions = max(_MOST_ROWS // len(by_sensor), 3)
            bases = [
                _response_basis(self.jacobian[positions] * self.unknowns.scale, max_directions)
                for positions in by_sensor
            ]
            self._reduce = block_diag(bases, "csr")[:, np.argsort(np.concatenate(by_sensor))]
            self.jacobian = np.vstack(
                [basis @ self.jacobian[rows] for basis, rows in zip(bases, by_sensor, strict=True)]
            )
            self.sensor = np.repeat(
                [self.sensor[positions[0]] for positions in by_sensor], list(map(len, bases))
            )

    def _reduced(self, residuals: Floats) -> Floats:
        """Whiten residuals of shape (rows,), and project them on the reduced rows."""
        whitened = self.errors.whiten(residuals)
        return whitened if self._reduce is None else np.asarray(self._reduce @ whitened)

    def solve(
        self,
        prior: Prior,
        bounds: Unknowns,
        theta: Floats,
        residuals: Floats,
        sensors: Mask | None = None,
    ) -> tuple[Floats, float]:
        """Find the posterior mode of the linearised problem, within bounds.

        Args:
            prior: The prior, at its estimated sizes.
            bounds: The bounds of the step, which may be narrower than the problem's.
            theta: The point from which to step. Shape (unknowns,).
            residuals: The unweighted residuals at `theta`. Shape (rows,).
            sensors: A mask of the sensors to use. By default all are used. Shape (sensors,).

        Returns:
            The mode, of shape (unknowns,), and the reduction in cost that the linearised problem
            predicts.
        """
        used = slice(None) if sensors is None else sensors[self.sensor]
        jacobian, residuals_before = self.jacobian[used], self._reduced(residuals)[used]
        target, main = residuals_before + jacobian @ (theta - prior.centre), prior.main
        lower, upper = bounds.lower[main:], bounds.upper[main:]
        # This is an active-set method. `side` is −1 or 1 for an effect that is fixed at its lower
        # or its upper bound.
        side = (theta[main:] >= upper).astype(int) - (theta[main:] <= lower)
        for _ in range(12):
            held = np.where(side < 0, lower, upper) - prior.centre[main:]
            best = prior.centre + _solve_with_active_set(
                prior, bounds, jacobian, target, side != 0, held
            )
            beyond = (best[main:] > upper).astype(int) - (best[main:] < lower)
            if (beyond == side).all():
                break
            side = np.where(side * beyond < 0, 0, beyond)
        residuals_after = residuals_before - jacobian @ ((best := bounds.clip(best)) - theta)
        return best, float(
            residuals_before @ residuals_before
            + prior.cost(theta)
            - residuals_after @ residuals_after
            - prior.cost(best)
        )

    def linear(self, prior: Prior, pinned: bool = False) -> LinearProblem:
        """Return the simulation near the point, as a small linear problem.

        Its unknowns are the steps of the main parameters. If θ has random effects, they are
        followed by a few independent combinations of the effects, each with a prior standard
        deviation of 1, that span what the effects can do to the readings.

        Args:
            prior: The prior of θ.
            pinned: Whether a parameter on a bound gets a column of zeros, since it cannot follow
                the data.

        Returns:
            The unweighted problem, whose observations are the residuals at the point.
        """
        point, main = self.point, prior.main
        to_centre = -prior.departures(point.theta)
        movable = ~(pinned & self.unknowns.at_bound(point.theta))
        if not prior.parent.size:
            return LinearProblem.of(
                point.jacobian * movable, point.residuals, replace(prior, centre=to_centre)
            )
        effect_columns, sd = point.jacobian[:, main:], prior.sd[main:]
        scaled = self.jacobian[:, main:] * sd * movable[main:]
        parents = _parent_matrix(prior) * movable[main:, None]
        main_columns = (point.jacobian[:, :main] + effect_columns @ parents) * movable[:main]
        axes = _response_basis(scaled, len(scaled)) @ scaled
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        centre = np.r_[to_centre[:main], axes @ (to_centre[main:] / sd)]
        sds = np.r_[prior.sd[:main], np.ones(len(axes))]
        reduced = replace(prior, centre=centre, sd=sds, parent=prior.parent[:0])
        return LinearProblem.of(
            np.hstack([main_columns, effect_columns @ (axes * sd).T]), point.residuals, reduced
        )

    def _row_covariance(self, prior: Prior) -> tuple[Floats, Floats, Floats]:
        """Return two Jacobians, and the prior predictive covariance of the reduced rows.

        Args:
            prior: The prior of θ.

        Returns:
            The Jacobians of the main parameters and of the random effects, per prior standard
            deviation, with the shapes (reduced rows, main) and (reduced rows, effects); and the
            covariance, of shape (reduced rows, reduced rows).
        """
        main = prior.main
        effect_columns = self.jacobian[:, main:] * prior.sd[main:]
        main_columns = self.jacobian[:, :main] + self.jacobian[:, main:] @ _parent_matrix(prior)
        main_columns *= prior.sd[:main]
        return (
            main_columns,
            effect_columns,
            effect_columns @ effect_columns.T
            + main_columns @ main_columns.T
            + np.eye(len(effect_columns)),
        )

    def cross_validated(self, prior: Prior, folds: Sequence[Mask]) -> Floats:
        """Return the residual of each reading in a linear fit that omits its fold of sensors.

        One inverse serves all folds (Rasmussen and Williams 2006, section 5.4.2).

        Args:
            prior: The prior of θ.
            folds: For each fold, a mask of the sensors to omit. Shape (sensors,).

        Returns:
            The unweighted cross-validated residuals. A reading in no fold keeps its residual at the
            point. Shape (rows,).
        """
        point, main = self.point, prior.main
        main_columns, effect_columns, covariance = self._row_covariance(prior)
        precision, residuals = np.linalg.inv(covariance), point.residuals.copy()
        target = self._reduced(residuals) + self.jacobian @ (point.theta - prior.centre)
        for sensors in folds:
            in_fold, positions = sensors[self.sensor], sensors[self.errors.rows.sensor]
            fold_errors = np.linalg.solve(
                precision[np.ix_(in_fold, in_fold)], precision[in_fold] @ target
            )
            weights = precision @ target - precision[:, in_fold] @ fold_errors
            moves = np.r_[weights @ main_columns, weights @ effect_columns] * prior.sd
            moves[main:] += moves[prior.parent]
            residuals[positions] -= point.jacobian[positions] @ (
                self.unknowns.clip(prior.centre + moves) - point.theta
            )
        return residuals

    def effect_information(self, prior: Prior) -> tuple[Floats, Floats]:
        """Return two measures of how much the readings inform each random effect.

        Args:
            prior: The prior of θ.

        Returns:
            The share of the variance of each effect's departure that the readings remove; and by
            how many standard errors the readings would change if that effect alone departed by its
            prior standard deviation. Both have the shape (effects,).
        """
        _, effect_columns, covariance = self._row_covariance(prior)
        removed = np.vecdot(effect_columns.T, np.linalg.solve(covariance, effect_columns).T)
        return removed, np.linalg.norm(effect_columns, axis=0)


def _response_basis(jacobian: Floats, max_directions: int) -> Floats:
    """Return an orthonormal basis of the strongest directions in which the readings can respond.

    Args:
        jacobian: A whitened Jacobian, per typical change of each parameter. Shape (rows, columns).
        max_directions: The greatest number of directions to keep.

    Returns:
        The basis. Shape (directions, rows).
    """
    variances, axes = np.linalg.eigh(jacobian @ jacobian.T)
    is_kept = variances > max(_NEGLIGIBLE, 1e-12 * variances.max(initial=0))
    return np.asarray(axes.T[is_kept][-max_directions:])


def _parent_matrix(prior: Prior) -> csr_array:
    """Return the matrix (effects, main parameters) that has a 1 at each random effect's parent."""
    count = len(prior.parent)
    return csr_array((np.ones(count), prior.parent, np.arange(count + 1)), (count, prior.main))


def _solve_with_active_set(
    prior: Prior, limits: Unknowns, jacobian: Floats, target: Floats, is_held: Mask, held: Floats
) -> Floats:
    """Find the posterior mode with some random effects fixed at their bounds.

    Args:
        prior: The prior of θ.
        limits: The bounds, which are enforced here for the main parameters only.
        jacobian: The whitened Jacobian. Shape (rows, unknowns).
        target: The whitened residuals at the prior's centre. Shape (rows,).
        is_held: Marks the effects that are at an active bound. Shape (effects,).
        held: The value of each such effect, minus its prior centre. Shape (effects,).

    Returns:
        θ minus the prior's centre. For an effect at an active bound, it is the unconstrained
        optimum, which shows whether to release the effect. Shape (unknowns,).
    """
    main, variance = prior.main, prior.sd[prior.main :] ** 2
    main_columns, effect_columns, precision = (
        jacobian[:, :main],
        jacobian[:, main:],
        prior.sd[:main] ** -2.0,
    )
    bounds = (limits.lower - prior.centre)[:main], (limits.upper - prior.centre)[:main]
    if not prior.parent.size:
        return _bounded_minimum(
            main_columns.T @ main_columns + np.diag(precision), main_columns.T @ target, *bounds
        )
    free_columns, parents = effect_columns * ~is_held, _parent_matrix(prior)
    main_columns, target = (
        main_columns + free_columns @ parents,
        target - effect_columns @ (held * is_held),
    )
    free_columns *= np.sqrt(variance)
    factor = cho_factor(free_columns @ free_columns.T + np.eye(len(target)), check_finite=False)
    weighted = cho_solve(factor, main_columns, check_finite=False)
    # An effect at a bound still informs its parent, through its prior.
    normal = weighted.T @ main_columns + np.diag(precision + parents.T @ (is_held / variance))
    best = _bounded_minimum(
        normal, weighted.T @ target + parents.T @ (is_held * held / variance), *bounds
    )
    score = cho_solve(factor, target - main_columns @ best, check_finite=False) @ effect_columns
    return np.concatenate([best, best[prior.parent] + variance * score])


def _bounded_minimum(normal: Floats, score: Floats, lower: Floats, upper: Floats) -> Floats:
    """Return the x within bounds that minimises xᵀ·normal·x − 2·score·x.

    Args:
        normal: A positive definite matrix. Shape (n, n).
        score: The linear coefficients. Shape (n,).
        lower: The lower bounds. Shape (n,).
        upper: The upper bounds. Shape (n,).

    Returns:
        x. Shape (n,).
    """
    size = np.sqrt(np.diag(normal))
    root = cholesky(normal / np.outer(size, size) + 1e-13 * np.eye(len(size)), check_finite=False)
    target = solve_triangular(root, score / size, trans="T", check_finite=False)
    best = solve_triangular(root, target, check_finite=False) / size
    if ((best < lower) | (best > upper)).any():
        best = lsq_linear(root, target, (lower * size, upper * size), "bvls").x / size
    return np.asarray(best)


@dataclass(frozen=True)
class Candidates:
    """Score tests of candidate parameters, each adjusted for the parameters already in the model.

    An amount `a` of one candidate lowers the cost by 2·a·score − a²·information.

    Attributes:
        distinct: The part of each candidate's whitened effect that the present parameters cannot
            imitate, with the prior's rows appended. Shape (rows + unknowns, candidates).
        mimicked: How far the present parameters move to imitate one unit of each candidate.
            Shape (unknowns, candidates).
        score: Each candidate's score. Shape (candidates,).
        information: Each candidate's Fisher information. Shape (candidates,).
        misfit: The least cost without any candidate.
    """

    distinct: Floats
    mimicked: Floats
    score: Floats
    information: Floats
    misfit: float

    def best(self, lower: Floats, upper: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Return the most probable amount of each candidate, taken alone.

        Args:
            lower: The least amount of each. Shape (candidates,).
            upper: The greatest amount of each. Shape (candidates,).
            sd: The standard deviation of each amount's normal prior about 0. Shape (candidates,).

        Returns:
            The amounts, and the reduction in cost that each brings. Both have the shape
            (candidates,).
        """
        information = self.information + sd**-2.0
        amount = np.clip(quotient(self.score, information), lower, upper)
        return amount, amount * (2 * self.score - amount * information)

    def correlations(self, candidate: int, others: Indices) -> Floats:
        """Return the correlations between one candidate's `distinct` effect and those of others.

        Args:
            candidate: The position of the one candidate.
            others: The positions of the others. Shape (others,).

        Returns:
            The correlations, with 0 for a candidate that has no distinct effect. Shape (others,).
        """
        sizes = np.sqrt(self.information[candidate] * self.information[others])
        return quotient(self.distinct[:, candidate] @ self.distinct[:, others], sizes)

    def averaged_variance(self, which: Indices, amounts: Floats, probability: float) -> Floats:
        """Return the present parameters' mean squared change, by Bayesian model averaging.

        The models are the present one, and each that adds one candidate at one amount.

        Args:
            which: The positions of the candidates that may be present. Shape (selected,).
            amounts: The amounts that a candidate may have, all equally likely. Shape (amounts,).
            probability: The prior probability of each candidate. It is taken as the odds against
                the present model, so it should be small.

        Returns:
            The posterior mean of each parameter's squared change. Shape (unknowns,).
        """
        reductions = np.outer(2 * self.score[which], amounts)
        reductions -= np.outer(self.information[which], amounts**2)
        odds = probability / len(amounts) * np.exp(np.minimum(reductions / 2, 50))
        return np.asarray(self.mimicked[:, which] ** 2 @ (odds @ amounts**2) / (1 + odds.sum()))


def shared_prior_error(
    errors: Errors, linear: LinearProblem, which: Mask, sd: float
) -> tuple[Floats, Floats]:
    """Return how the posterior changes if the priors of some parameters share an error.

    Independent priors together are very informative about their mean, and so bias a fit whose
    readings determine that mean poorly.

    Args:
        errors: The estimated errors.
        linear: The simulation near the estimate.
        which: Marks the parameters whose priors share the error. Shape (unknowns,).
        sd: The standard deviation of the common error's normal prior.

    Returns:
        The shift of each parameter's mean, and the increase of its variance. Both have the shape
        (unknowns,).
    """
    common = score_candidates(errors, linear, linear.design @ which[:, None])
    variance = 1 / (common.information[0] + sd**-2)
    moved = which - common.mimicked[:, 0]
    return moved * common.score[0] * variance, moved**2 * variance


def score_candidates(errors: Errors, linear: LinearProblem, jacobian: Floats) -> Candidates:
    """Compute the score test of each candidate parameter.

    Args:
        errors: The estimated errors.
        linear: The simulation near the estimate, with the present parameters.
        jacobian: The unweighted change of the predictions per unit of each candidate.
            Shape (rows, candidates).

    Returns:
        The scores and the information, adjusted for the present parameters.
    """
    whitened, sd = errors.whiten(linear.design), errors.prior(linear.prior).sd
    effects, step = errors.whiten(jacobian), errors.step(linear)
    mimicked = errors.covariance(linear) @ (whitened.T @ effects)
    # The prior counts as further rows, on which a candidate has no effect.
    distinct = np.vstack([effects - whitened @ mimicked, -mimicked / sd[:, None]])
    residuals = np.concatenate(
        [errors.whiten(linear.observed) - whitened @ step, (linear.prior.centre - step) / sd]
    )
    information = np.einsum("ij,ij->j", distinct, distinct)
    misfit = float(residuals @ residuals) + 1e-12
    return Candidates(distinct, mimicked, residuals @ distinct, information, misfit)
