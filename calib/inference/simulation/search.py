"""Find the posterior mode of a simulation, and the readings that contradict it.

The search is the Gauss-Newton method within a trust region. It starts with Cauchy's loss, since a
switch in the simulation makes the predictions jump. Least squares then alternates with the
estimation of the variances, until the two agree.
"""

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

# A search stops at a reduction in cost of this size, which is a move of a twentieth of a standard
# error.
_SETTLED = 0.003
# With random effects in θ, a reduction by this share of the cost is not worth another step.
_SETTLED_SHARE = 1e-3
# A step did as predicted if its reduction in cost is within this of the linearised problem's.
_AS_PREDICTED = 0.05
# The Jacobian is renewed only when a search has moved by this share of `Unknowns.scale`.
_NEAR = 0.1
# A fit without some sensors stops at this reduction in cost, since it is wanted only to within a
# standard error.
_FOLD_TOLERANCE = 1.0
_ROBUST_TOLERANCE = 3.0  # A robust fit is only a start, and stops at this reduction in cost.
_CAUCHY = 2.385  # A robust fit halves a reading's weight at so many standard deviations.
_MOST_UNSOLVED = 0.1  # A trial may leave at most this share of the rows without a solution.
_MOST_TURNS = 5  # `settle` estimates the errors at most so many times.
# `settle` stops when the logarithm of every parameter's variance changes by less than this.
_VARIANCES_AGREE = 0.1
# A moment is on the wrong side of a switch if its mean squared whitened residual reaches this.
_JUMPED = 3.0
_LEAST_SOUND_SHARE = 0.5  # `mend_jumps` needs this share of the readings to be at other moments.
# The search past jumps first fits these shares of the record's duration, in turn.
_HORIZONS = (1 / 12, 1 / 6, 1 / 3, 2 / 3)
# That search tries other starts if a residual reaches so many robust standard deviations, or if
# those standard deviations typically exceed the stated errors by this factor.
_FAR_RESIDUAL, _EXCESS_SCATTER = 4.5, 1.5

# Where errors are unstated, the outlier limit is at least that for this share of the scatter. So
# none stands out among readings that are all but exact.
_LEAST_UNSTATED = 0.2
# A direction is refitted in the outlier test of one kind if that kind has over this share of its
# leverage.
_KIND_SHARE = 0.5
_LEAST_OUTLIER_DOF = 8  # A kind with fewer residual degrees of freedom is not tested for outliers.


@dataclass(frozen=True)
class Optimum:
    """The posterior mode, with the errors that were estimated there.

    Attributes:
        point: The simulation at the mode.
        errors: The estimated errors.
        linear: The simulation near the mode, from `Subproblem.linear`.
        pinned: The same, except that a parameter on a bound has no effect.
    """

    point: Point
    errors: Errors
    linear: LinearProblem
    pinned: LinearProblem

    @property
    def theta(self) -> Floats:
        """The parameters at the mode. Shape (unknowns,)."""
        return self.point.theta


def residuals_near(
    problem: SimulationProblem, theta: Floats, previous: Floats, solved: Mask
) -> Floats:
    """Run the simulation at a trial point, without its sensitivities.

    Args:
        problem: The simulation.
        theta: The trial parameters. Shape (unknowns,).
        previous: The residuals at a nearby point. Shape (rows,).
        solved: Marks the rows that have a solution at that point. Shape (rows,).

    Returns:
        The unweighted residuals. A row with no solution at either point keeps its previous
        residual. If too many rows lose their solution, all the residuals are infinite.
        Shape (rows,).
    """
    residuals = problem.observed - problem.predict(theta)
    newly_unsolved = np.isnan(residuals) & solved
    if newly_unsolved.mean() > _MOST_UNSOLVED:
        return np.full(len(previous), np.inf)
    return np.where(newly_unsolved | ~solved, previous, residuals)


@dataclass
class _TrustRegion:
    """A box within which steps are taken, and which shrinks if the linearised problem misleads.

    A box restrains only the parameters that would move far, and lets the others reach their
    optimum.

    Attributes:
        problem: The simulation.
        radius: The half-width of the box, in units of `Unknowns.scale`. It is at most 1.
        expected: The reduction in cost that the linearised problem predicted for the last step.
        reduction: The reduction in cost that the last step achieved.
        arrived: Whether a very short step has failed, so that no further step is tried.
    """

    problem: SimulationProblem
    radius: float = 1.0
    expected: float = np.inf
    reduction: float = np.inf
    arrived: bool = False

    def step(
        self,
        subproblem: Subproblem,
        point: Point,
        misfit: Callable[[Floats], float],
        tolerance: float,
        sensors: Mask | None = None,
    ) -> Point | None:
        """Take one step that lowers the cost, and shrink the box after each failed attempt.

        Args:
            subproblem: The linearised problem that proposes the step.
            point: The point from which to step.
            misfit: Returns the readings' part of the cost, given the unweighted residuals.
            tolerance: The least predicted reduction in cost that is worth a step.
            sensors: A mask of the sensors to use. By default all are used. Shape (sensors,).

        Returns:
            The new point, which keeps the old Jacobian; or None if no step is worth taking or none
            succeeds.
        """
        prior, unknowns = subproblem.errors.prior(self.problem.prior), self.problem.unknowns
        cost = misfit(point.residuals) + float(prior.cost(point.theta))
        for _ in range(5):
            if self.arrived:
                break
            half_width = self.radius * unknowns.scale
            box = replace(
                unknowns,
                lower=unknowns.clip(point.theta - half_width),
                upper=unknowns.clip(point.theta + half_width),
            )
            theta, self.expected = subproblem.solve(
                prior, box, point.theta, point.residuals, sensors
            )
            if self.expected < tolerance:
                break
            residuals = residuals_near(self.problem, theta, point.residuals, point.solved)
            is_solved = np.isfinite(residuals).all()
            self.reduction = (
                cost - misfit(residuals) - float(prior.cost(theta)) if is_solved else -np.inf
            )
            # A step of under a standard error that goes wrong has met a kink, or rounding.
            self.arrived = self.expected < 1 and not 0.4 * self.expected < self.reduction
            if self.reduction < 0.4 * self.expected:
                self.radius = np.abs((theta - point.theta) / unknowns.scale).max() / (
                    2 if self.reduction > 0 else 3
                )
            elif self.reduction > 0.75 * self.expected:
                self.radius = min(2 * self.radius, 1.0)
            if self.reduction > 0:
                return replace(point, theta=theta, residuals=residuals)
        return None


def _relinearised(problem: SimulationProblem, point: Point) -> Point:
    """Return the point, with a new Jacobian if it has moved far from its anchor."""
    is_near = (np.abs(point.theta - point.anchor) < _NEAR * problem.unknowns.scale).all()
    return point if is_near else point_at(problem, point.theta)


def _squares(errors: Errors, rows: Mask | slice = slice(None)) -> Callable[[Floats], float]:
    """Return the function that sums the squared whitened residuals of these rows."""
    return lambda residuals: float(np.sum(errors.whiten(residuals)[rows] ** 2))


def descend(problem: SimulationProblem, errors: Errors, point: Point, max_steps: int) -> Subproblem:
    """Search for the posterior mode by generalised least squares, with the errors fixed.

    Args:
        problem: The simulation.
        errors: The errors by which the readings are weighted.
        point: The point from which to start.
        max_steps: The greatest number of steps.

    Returns:
        The linearised problem at the last point, which is its `point`.
    """
    prior, misfit, region = problem.prior, _squares(errors), _TrustRegion(problem)
    subproblem = Subproblem(point, errors, problem)
    for _ in range(max_steps):
        tolerance = _SETTLED + _SETTLED_SHARE * misfit(point.residuals) * bool(prior.parent.size)
        if not (improved := region.step(subproblem, point, misfit, tolerance)):
            break
        # After a short step that did as predicted, the Jacobian need not be renewed.
        is_as_predicted = (
            region.reduction < 1 and abs(region.reduction - region.expected) < _AS_PREDICTED
        )
        if region.arrived or region.reduction < tolerance or is_as_predicted:
            return Subproblem(improved, errors, problem)
        subproblem = Subproblem(point := _relinearised(problem, improved), errors, problem)
    return subproblem


def settle(problem: SimulationProblem, errors: Errors, point: Point, max_steps: int) -> Optimum:
    """Estimate the errors and the parameters in turn, until they agree.

    Args:
        problem: The simulation.
        errors: The first guess of the errors, with the prior of the offsets.
        point: The point from which to start.
        max_steps: The greatest number of steps in each turn. With 0, only the errors are estimated.

    Returns:
        The posterior mode, with its errors.
    """
    subproblem = Subproblem(point, errors, problem)
    for turn in range(_MOST_TURNS):
        linear = subproblem.linear(problem.prior, pinned=True)
        previous, errors = errors, assess(errors, linear)
        old_variances, new_variances = (
            np.diag(each.covariance(linear)) for each in (previous, errors)
        )
        if (
            turn == _MOST_TURNS - 1
            or not max_steps
            or (
                turn
                and np.abs(np.log(new_variances / old_variances)).max(initial=0) < _VARIANCES_AGREE
            )
        ):
            break
        subproblem = descend(problem, errors, subproblem.point, max_steps)
    return Optimum(subproblem.point, errors, subproblem.linear(problem.prior), linear)


def refit_without(
    problem: SimulationProblem, subproblem: Subproblem, sensors: Mask, max_steps: int
) -> Point:
    """Refit without some sensors, by steps that all use the subproblem's Jacobian.

    Args:
        problem: The simulation.
        subproblem: The linearised problem at the fit to all the sensors.
        sensors: A mask of the sensors to omit. Shape (sensors,).
        max_steps: The greatest number of steps.

    Returns:
        The last point, with the residuals of all the readings, including the omitted readings.
    """
    point, region = subproblem.point, _TrustRegion(problem)
    misfit = _squares(subproblem.errors, ~sensors[problem.rows.sensor])
    for _ in range(max_steps):
        if not (improved := region.step(subproblem, point, misfit, _FOLD_TOLERANCE, ~sensors)):
            break
        point = improved
    return point


def _robust_sizes(rows: SensorRows, residuals: Floats) -> Floats:
    """Estimate each reading's standard deviation from the median absolute residual of its kind.

    Args:
        rows: The readings.
        residuals: Their unweighted residuals. Shape (rows,).

    Returns:
        The standard deviations. Each is at least the reading's stated error, or a twentieth of its
        usual error. Shape (rows,).
    """
    scaled, scales = np.abs(residuals / rows.error), np.ones(KINDS)
    for kind in np.unique(rows.kind):
        scales[kind] = MAD_TO_SIGMA * np.median(scaled[rows.kind == kind])
    return np.asarray(rows.error * np.maximum(scales[rows.kind], np.where(rows.stated, 1.0, 0.05)))


def _cauchy(sizes: Floats) -> Callable[[Floats], float]:
    """Return Cauchy's loss as a function of the residuals, given their standard deviations."""
    return lambda residuals: float(_CAUCHY**2 * np.log1p((residuals / sizes / _CAUCHY) ** 2).sum())


def _cauchy_errors(rows: SensorRows, residuals: Floats, sizes: Floats) -> Errors:
    """Return independent errors under which least squares has the weights of Cauchy's loss."""
    return Errors(replace(rows, error=np.hypot(sizes, residuals / _CAUCHY)))


def descend_robustly(problem: SimulationProblem, theta: Floats, max_steps: int) -> Point:
    """Search with Cauchy's loss, so that readings on the wrong side of a jump have little weight.

    Args:
        problem: The simulation.
        theta: The parameters from which to start. Shape (unknowns,).
        max_steps: The greatest number of steps.

    Returns:
        The last point, as a start for least squares.
    """
    point, region = point_at(problem, theta), _TrustRegion(problem)
    for _ in range(max_steps):
        sizes = _robust_sizes(problem.rows, point.residuals)
        errors = _cauchy_errors(problem.rows, point.residuals, sizes)
        subproblem = Subproblem(point, errors, problem)
        if not (improved := region.step(subproblem, point, _cauchy(sizes), _ROBUST_TOLERANCE)):
            break
        point = _relinearised(problem, improved)
    return point


def search_past_jumps(
    problem: SimulationProblem, theta: Floats, max_steps: int, trials: int
) -> Point:
    """Find a start for least squares, where switches give the cost many local minima.

    The earliest readings come before most switches, and fitting them first puts the next switches
    at about the right times. So the record is lengthened by stages. While readings are still far
    off, up to five rounds draw other starts, in turn from near the best fit so far and from the
    prior.

    Args:
        problem: The simulation.
        theta: The parameters from which to start. Shape (unknowns,).
        max_steps: The greatest number of steps in a robust fit of the whole record.
        trials: The number of draws in each round. With 0, no other starts are tried.

    Returns:
        The best point that was found.
    """
    prior, unknowns, rows = problem.prior, problem.unknowns, problem.rows
    first, last = rows.time.min(), rows.time.max()
    for share in _HORIZONS if last > first else ():
        early = problem.take(rows.time <= first + share * (last - first))
        theta = descend_robustly(early, theta, max(max_steps // 4, 2)).theta
    best, random = descend_robustly(problem, theta, max_steps), np.random.default_rng(0)
    # A round with a `prior_share` of 0 draws from near the best fit. The others draw from the
    # prior, with that factor on its standard deviations.
    for prior_share in (0.0, 1.0, 0.0, 0.5, 0.0) if trials else ():
        sizes = _robust_sizes(rows, best.residuals)
        has_excess_scatter = rows.stated.all() and np.median(sizes / rows.error) > _EXCESS_SCATTER
        if np.abs(best.residuals / sizes).max() < _FAR_RESIDUAL and not has_excess_scatter:
            break
        scores = random.standard_normal((trials, len(theta)))
        if prior_share:
            draws = unknowns.clip(
                prior.centre + prior_share * scores * np.minimum(prior.sd, unknowns.scale)
            )
            starts = _best_draws(problem, best, draws, _cauchy(sizes), 3)
            alternatives = [descend_robustly(problem, start, max_steps) for start in starts]
        else:
            errors = _cauchy_errors(rows, best.residuals, sizes)
            covariance = errors.covariance(Subproblem(best, errors, problem).linear(prior))
            scores *= np.geomspace(0.7, 4, trials)[:, None]
            draws = unknowns.clip(best.theta + scores @ np.linalg.cholesky(covariance).T)
            start = _best_draws(
                problem, best, draws, _squares(Errors(replace(rows, error=sizes))), 1
            )[0]
            alternatives = [point_at(problem, start)]
        misfit = _squares(Errors(replace(rows, error=sizes)))
        best = min(
            [best, *alternatives], key=lambda p: misfit(p.residuals) + float(prior.cost(p.theta))
        )
    return best


def mend_jumps(problem: SimulationProblem, fitted: Optimum, max_steps: int, trials: int) -> Optimum:
    """Try to repair a fit in which a switch comes too early or too late.

    The sign of such a switch is a few moments at which the sensors' mean squared residual is large.
    The other moments are fitted alone, and the best of some draws from that fit is a new start.

    Args:
        problem: The simulation.
        fitted: The fit to repair.
        max_steps: The greatest number of steps in each turn of `settle`.
        trials: The number of draws. With 0, no repair is tried.

    Returns:
        The new fit if it has a lower deviance, and otherwise `fitted`.
    """
    rows, errors = problem.rows, fitted.errors
    squares = np.bincount(rows.moment, errors.whiten(fitted.point.residuals) ** 2)
    is_sound = (squares < _JUMPED * np.bincount(rows.moment))[rows.moment]
    if is_sound.all() or is_sound.mean() < _LEAST_SOUND_SHARE or not trials:
        return fitted
    sound_problem = problem.take(is_sound)
    sound_fit = settle(
        sound_problem,
        replace(errors, rows=sound_problem.rows),
        point_at(sound_problem, fitted.theta),
        max_steps,
    )
    root = np.linalg.cholesky(sound_fit.errors.covariance(sound_fit.linear))
    scores = np.random.default_rng(0).standard_normal((trials, len(root)))
    draws = problem.unknowns.clip(
        sound_fit.theta + np.linspace(0, 1.5, trials)[:, None] * scores @ root.T
    )
    errors = replace(sound_fit.errors, rows=rows)
    start = point_at(problem, _best_draws(problem, fitted.point, draws, _squares(errors), 1)[0])
    refitted = settle(problem, errors, start, max_steps)
    return min(
        fitted, refitted, key=lambda f: assess(f.errors, f.pinned, errors.inflation).deviance
    )


def _best_draws(
    problem: SimulationProblem,
    near: Point,
    draws: Floats,
    misfit: Callable[[Floats], float],
    count: int,
) -> Floats:
    """Simulate each draw, and return the draws of least cost.

    Args:
        problem: The simulation.
        near: The point that supplies the residuals of any rows without a solution.
        draws: The trial parameters. Shape (draws, unknowns).
        misfit: Returns the readings' part of the cost, given the unweighted residuals.
        count: The number of draws to return.

    Returns:
        The draws, with the best first. Shape (count, unknowns).
    """
    costs = [
        misfit(residuals_near(problem, theta, near.residuals, near.solved))
        + problem.prior.cost(theta)
        for theta in draws
    ]
    return draws[np.argsort(costs)[:count]]


def outlying_rows(fitted: Optimum) -> Mask:
    """Mark the readings that are far beyond the scatter of their kind and their stated error.

    Args:
        fitted: The posterior mode, with the estimated errors.

    Returns:
        A mask of the outliers. Shape (rows,).
    """
    errors, linear, rows = fitted.errors, fitted.pinned, fitted.errors.rows
    # Only the directions that the readings determine more than the prior does can move to hide an
    # outlier.
    left, singular, _ = np.linalg.svd(
        errors.whiten(linear.design) * errors.prior(linear.prior).sd, False
    )
    basis = left[:, singular > 1]
    residuals = errors.whiten(linear.observed) * np.sqrt(errors.inflation)
    is_outlier = np.zeros(len(rows), bool)
    for kind in np.unique(rows.kind):
        positions = rows.kind == kind
        left, singular, _ = np.linalg.svd(basis[positions], full_matrices=False)
        jacobian = left[:, singular**2 > _KIND_SHARE] * np.sqrt(positions.sum())
        if positions.sum() - jacobian.shape[1] < _LEAST_OUTLIER_DOF:
            continue
        problem = LinearProblem.of(jacobian, residuals[positions])
        floor = 1 / errors.scale[kind] if rows.stated[positions].all() else _LEAST_UNSTATED
        min_residual = floor * float(outlier_limit(np.inf, len(rows)))
        is_outlier[positions] = find_outliers(problem, problem.unknowns.starts, min_residual)[0]
    return is_outlier
