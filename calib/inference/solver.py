"""Bounded least squares: from many starts, for many fits at once, and with a smoothing penalty.

There are two solvers. `refit` is a Levenberg-Marquardt method that steps a whole batch of small
problems together. It serves the starts, the profiles, the resamples and the fleets, where calling a
library for each fit would cost far more than the arithmetic. `refit_with_lmfit` solves a single fit
of several parameters, because lmfit's trust region follows a narrow valley further.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from calib.errors import InputError
from calib.inference.arrays import Floats, Indices, Mask, diagonal
from calib.inference.covariance import decompose
from calib.inference.likelihood import restricted_likelihood
from calib.inference.problem import Prior, Problem
from calib.inference.workers import run_tasks

Solver = Literal["batched", "lmfit"]
Flexible = TypeVar("Flexible", bound=Problem)

# A block of fits has at most so many fits times rows, so that its arrays stay in the cache.
_CELLS_AT_ONCE = 100_000
_MOST_ROWS_SEARCHED = 200  # The search from every start uses a subsample of so many rows.
_LONG_RECORD = 50_000  # With more rows than this, the final fit has a looser tolerance.
_MOST_ITERATIONS = 80  # A fit that still gains after so many steps is creeping along a flat valley.
_TOLERANCE = 1e-11  # A search stops when it could gain no more than this share of the cost.
_RANKING_TOLERANCE = 1e-4  # This share applies instead where the starts need only be ranked.
# The solver's last step is taken unchecked only if it is under this share of each parameter's size.
_LONGEST_UNCHECKED_STEP = 1e-4
_FEW_UNKNOWNS = 4  # Up to so many unknowns, dot products are faster than a product of matrices.
# A group's roughness is tried at these multiples of the parameter's `Unknowns.scale`.
_ROUGHNESS_TRIALS = np.geomspace(0.01, 100, 9)
# This limits the starts of a joint fit. It is starts times rows times unknowns squared, which is
# the work of one step from all the starts together.
_WORK_ON_STARTS = 10**9
# A joint fit is too large for profiles beyond this product of rows and unknowns squared, which
# about thirty groups of twenty rows reach. The memory that the profiles need grows as this product,
# and their time by a further factor of the unknowns.
_MOST_WORK = 600_000
# This stands for the residual of a row without a prediction, since lmfit stops at a NaN.
_NO_FIT = 1e3
# These are the weights that a smoothing penalty may have, and the weight of the first fit. A weight
# is the rows' scatter over the curvature that is expected.
_WEIGHTS, _FIRST_WEIGHT = np.geomspace(30, 0.01, 36), 0.3
# The rows determine a direction more than the prior does if they have over this share of its
# leverage.
_DATA_SHARE = 0.5


class NoFinitePrediction(InputError):
    """No start gives a finite prediction of every row."""


@dataclass(frozen=True)
class BestFit:
    """The best parameters, and where the search ended from each start.

    Attributes:
        theta: The estimate. Shape (batch, unknowns).
        minima: The local minimum that was reached from each start. Shape (starts, batch, unknowns).
        solver: The solver that gave `theta`.
    """

    theta: Floats
    minima: Floats
    solver: Solver = "batched"


def is_too_large_to_profile(problem: Problem) -> bool:
    """Return whether a joint fit is too large to refit for each point of each profile.

    Args:
        problem: The problem to judge.

    Returns:
        True if the problem has groups, and its rows times its unknowns squared exceed the limit.
    """
    return bool(problem.index) and problem.row_count * len(problem.unknowns) ** 2 > _MOST_WORK


def solve(problem: Problem, solver: Solver = "batched", start: Floats | None = None) -> BestFit:
    """Search a subsample of the rows from every start, and fit all the rows from the best minimum.

    Args:
        problem: A single problem or a batch.
        solver: The solver of the final fit. "lmfit" is for a single problem, and is replaced by
            "batched" if the problem `is_too_large_to_profile`.
        start: A point from which to fit, in place of the search. Shape (batch, unknowns).

    Returns:
        The estimate, and the local minima that the search reached.

    Raises:
        NoFinitePrediction: If no start gives a finite cost for some problem.
    """
    if not len(problem.unknowns):
        no_parameters = np.empty((1, problem.batch_size, 0))
        return BestFit(no_parameters[0], no_parameters)
    if is_too_large_to_profile(
        problem
    ):  # lmfit takes a dense SVD at each step, and may need a thousand steps.
        solver = "batched"
    sample = problem.sample(_MOST_ROWS_SEARCHED)
    if start is None:
        minima, costs = local_minima(
            sample, _RANKING_TOLERANCE if solver == "lmfit" else _TOLERANCE
        )
        theta = best_of(minima, costs)
    else:
        minima, theta = start[None], start
    if solver == "lmfit":
        theta = refit_with_lmfit(problem, theta)
    elif start is not None or sample is not problem:
        # A gain of a hundredth of one row's cost is a tenth of a standard error, and the last
        # step takes nearly all of that. So a long record can stop a step early.
        is_long = problem.row_count > _LONG_RECORD
        theta = refit(problem, theta, tolerance=1e-2 / problem.row_count if is_long else None)[0]
    return BestFit(put_on_bounds(problem, theta), minima, solver)


def local_minima(problem: Problem, tolerance: float | None = None) -> tuple[Floats, Floats]:
    """Run the search from each of the problem's starts.

    Args:
        problem: A single problem or a batch.
        tolerance: A fit stops when it could gain no more than this share of its cost. None stands
            for the default of `refit`.

    Returns:
        The minima, of shape (starts, batch, unknowns), and their costs, of shape (starts, batch).
        The number of starts may differ from that in `Unknowns.starts` if the problem has groups or
        a `unimodal` parameter.

    Raises:
        NoFinitePrediction: If the best of several starts must be chosen, and none has a finite
            cost.
    """
    unknowns = problem.unknowns
    starts = unknowns.clip(np.repeat(unknowns.starts[:, None], problem.batch_size, axis=1))
    if problem.index:
        return _minima_by_group(problem, starts, tolerance)
    if unknowns.unimodal:
        costs, similar_starts = problem.cost(starts), defaultdict(list)
        for position, other_values in enumerate(
            unknowns.starts[:, ~unknowns.marks([unknowns.unimodal])]
        ):
            similar_starts[other_values.tobytes()].append(position)
        starts = np.array(
            [best_of(starts[positions], costs[positions]) for positions in similar_starts.values()]
        )
    return refit(problem, starts, tolerance=tolerance)


def _minima_by_group(
    problem: Problem, starts: Floats, tolerance: float | None
) -> tuple[Floats, Floats]:
    """Return the local minima of a single problem whose groups each need a separate start.

    The cost is a sum over the groups. So each group takes the best trial value of each of its
    parameters. After the search, one more start takes each group's values from whichever minimum
    fits that group best.

    Args:
        problem: A single problem with groups.
        starts: The starts, which are overwritten. Shape (starts, 1, unknowns).
        tolerance: As in `refit`.

    Returns:
        The minima and their costs, as `local_minima` returns them.
    """
    unknowns, grouped = problem.unknowns, [x for x in problem.index.values() if np.ptp(x)]

    def best_by_group(candidates: Floats, group: Indices) -> Indices:
        """Return for each row the position of the candidate θ that fits the row's group best."""
        squares = np.nan_to_num(problem.residuals(candidates) ** 2, nan=_NO_FIT)
        return np.asarray(np.argmin([np.bincount(group, each) for each in squares], axis=0)[group])

    for theta in starts[:, 0]:
        for positions in grouped:
            values = np.unique(unknowns.starts[:, positions[0]])
            if unknowns.names[positions[0]] in unknowns.may_vanish:
                values = np.r_[values, unknowns.scale[positions[0]] * _ROUGHNESS_TRIALS]
            candidates = np.tile(theta, (len(values), 1))
            candidates[:, positions] = values[:, None]
            candidates = unknowns.clip(candidates)
            theta[positions] = candidates[best_by_group(candidates, positions), positions]
    starts = np.unique(starts, axis=0)
    max_starts = max(2, _WORK_ON_STARTS // (problem.row_count * len(unknowns) ** 2))
    minima, costs = refit(
        problem, starts[np.argsort(problem.cost(starts)[:, 0])[:max_starts]], tolerance=tolerance
    )
    mixed = best_of(minima, costs).copy()
    if grouped:
        coarsest = min(grouped, key=np.ptp)
        choice = best_by_group(minima[:, 0], coarsest)
        for positions in grouped:
            mixed[0, positions] = minima[choice, 0, positions]
    mixed_minimum, cost = refit(problem, mixed[None], tolerance=tolerance)
    return np.vstack([minima, mixed_minimum]), np.vstack([costs, cost])


def best_of(candidates: Floats, costs: Floats) -> Floats:
    """Return each problem's candidate of least cost.

    Among costs that are equal to within rounding the first wins, so that rounding does not decide.

    Args:
        candidates: Parameter vectors. Shape (candidates, batch, unknowns).
        costs: Their costs. Shape (candidates, batch).

    Returns:
        The best parameters. Shape (batch, unknowns).

    Raises:
        NoFinitePrediction: If some problem has no candidate with a finite cost.
    """
    costs = np.where(np.isfinite(costs), costs, np.inf)
    if np.isinf(costs.min(axis=0)).any():
        raise NoFinitePrediction("no trial value gives a finite prediction.")
    first = np.argmax(costs <= costs.min(axis=0) * (1 + 1e-7) + 1e-20, axis=0)
    return np.asarray(candidates[first, np.arange(len(first))])


def refit_with_lmfit(problem: Problem, start: Floats) -> Floats:
    """Solve a single problem by lmfit's trust-region method.

    Args:
        problem: A single problem.
        start: The point from which to fit. Shape (1, unknowns).

    Returns:
        The estimate, or the start if that has a lower cost. Shape (1, unknowns).
    """
    import lmfit  # It is slow to import.

    unknowns, parameters = problem.unknowns, lmfit.Parameters()
    # lmfit is given numbers near 1, so that any unit gives the same answer.
    size = problem.sizes(start[0])
    for j, values in enumerate(np.transpose([start[0], unknowns.lower, unknowns.upper] / size)):
        parameters.add(f"x{j}", values[0], min=values[1], max=values[2])

    def unpack(values: lmfit.Parameters) -> Floats:
        return unknowns.clip(np.array([[each.value for each in values.values()]]) * size)

    def residuals(values: lmfit.Parameters) -> Floats:
        theta, prior = unpack(values)[0], problem.prior
        prior_residuals = prior.departures(theta) / prior.sd if prior else np.empty(0)
        return np.nan_to_num(np.append(problem.residuals(theta), prior_residuals), nan=_NO_FIT)

    def jacobian(values: lmfit.Parameters) -> Floats:
        return np.asarray(-np.nan_to_num(weighted_system(problem, unpack(values))[1][0]) * size)

    options: dict[str, object] = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
    if problem.index:  # lmfit's finite differences would move each group's value in turn.
        options |= {"jac": jacobian, "ftol": 1e-10}
    # lmfit's standard errors are not used, and on a singular problem they take roots of negatives.
    with np.errstate(invalid="ignore", divide="ignore"):
        result = lmfit.minimize(
            residuals, parameters, "least_squares", max_nfev=400 * len(size), **options
        )
    # lmfit steps off a bound before it starts, and at a kink it may not find the way back.
    return min(
        unpack(result.params), start, key=lambda theta: np.fmin(problem.cost(theta)[0], np.inf)
    )


def put_on_bounds(problem: Problem, theta: Floats) -> Floats:
    """Move an estimate onto a bound that its search stopped just short of, if that fits as well.

    A parameter that `may_vanish` is tried at a bound of zero however far away that is.

    Args:
        problem: A single problem or a batch.
        theta: The estimate. Shape (batch, unknowns).

    Returns:
        The estimate with any such parameters exactly on their bounds. Shape (batch, unknowns).
    """
    unknowns, least_cost = problem.unknowns, problem.cost(theta)
    for bound in (unknowns.lower, unknowns.upper):
        near = np.abs(theta - bound) < 1e-6 * unknowns.scale
        near = (near | (unknowns.marks(unknowns.may_vanish) & (bound == 0))) & (theta != bound)
        for column in np.eye(len(unknowns), dtype=bool)[near.any(axis=0)]:
            trial = np.where(near & column, bound, theta)
            # The trial runs on a copy of the problem, which preserves the cached residuals.
            as_good = replace(problem).cost(trial) <= least_cost * (1 + 1e-9) + 1e-24
            theta = np.where(as_good[:, None], trial, theta)
    return theta


def refit(
    problem: Problem,
    starts: Floats,
    targets: Floats | None = None,
    *,
    root_weight: Floats | None = None,
    held: Mask | None = None,
    anchors: Floats | None = None,
    tolerance: float | None = None,
    jobs: int | None = 1,
) -> tuple[Floats, Floats]:
    """Make one bounded fit from each start, by the batched Levenberg-Marquardt method.

    The leading axes of all the other arrays broadcast against those of `starts`.

    Args:
        problem: A single problem or a batch.
        starts: The starting points. Shape (..., unknowns), or (..., batch, unknowns) for a batch.
        targets: Observations to use in place of the problem's. Shape (..., rows).
        root_weight: Square roots of weights to use in place of the problem's. Shape (..., rows).
        held: A mask of the parameters that keep their starting values. Shape (..., unknowns).
        anchors: Prior means to use in place of the prior's centre. Shape (..., unknowns).
        tolerance: A fit stops when it could gain no more than this share of its cost. None stands
            for a default of 1e-11.
        jobs: The number of worker processes, as in `run_tasks`.

    Returns:
        The parameters, in the shape of `starts`, and the cost of each fit, of shape (...).
    """
    shape, count = starts.shape[:-1], starts.shape[-1]

    def flat(values: Floats) -> Floats:
        return np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])

    which = np.broadcast_to(np.arange(problem.batch_size), shape).ravel()
    overrides = {"observed": targets, "root_weight": root_weight}
    overrides = {name: flat(values) for name, values in overrides.items() if values is not None}
    frozen = np.broadcast_to(False if held is None else held, starts.shape).reshape(-1, count)
    theta, tasks, block = flat(starts), [], max(1, _CELLS_AT_ONCE // problem.row_count)
    for part in (slice(first, first + block) for first in range(0, len(theta), block)):
        # With one fit for each problem, a slice selects them without copying their arrays.
        fits = problem.pick(part if len(theta) == problem.batch_size > 1 else which[part])
        fits = replace(fits, **{n: v[part] for n, v in overrides.items()})  # type: ignore[arg-type, index]
        if problem.prior and anchors is not None:
            fits = replace(fits, prior=replace(problem.prior, centre=flat(anchors)[part]))
        is_same_start = problem.batch_size == 1 and bool((theta[part] == theta[part][0]).all())
        tasks.append((fits, theta[part], frozen[part], tolerance or _TOLERANCE, is_same_start))
    estimates, costs = zip(*run_tasks(_levenberg_marquardt, tasks, jobs), strict=True)
    return np.concatenate(estimates).reshape(starts.shape), np.concatenate(costs).reshape(shape)


def weighted_system(
    problem: Problem, theta: Floats, is_same_start: bool = False
) -> tuple[Floats, Floats]:
    """Return the weighted residuals and Jacobian of each fit, with the prior's rows appended.

    Args:
        problem: A single problem, or a batch with one problem for each fit.
        theta: The parameters of each fit. Shape (fits, unknowns).
        is_same_start: Whether all the fits have the same predictions, as resamples do at their
            start. The problem is then linearised only once.

    Returns:
        The residuals, of shape (fits, rows + departures), and the Jacobian, of shape (fits, rows +
        departures, unknowns).
    """
    predicted, jacobian = problem.linearise(theta[:1] if is_same_start else theta)
    residuals = problem.observed - predicted
    if (problem.root_weight != 1).any():
        residuals = residuals * problem.root_weight
        jacobian = jacobian * problem.root_weight[..., None]
    if is_same_start:
        residuals = np.broadcast_to(residuals, (len(theta), problem.row_count))
        jacobian = np.broadcast_to(jacobian, (*residuals.shape, theta.shape[1]))
    if prior := problem.prior:
        residuals = np.concatenate([residuals, -prior.departures(theta) / prior.sd], axis=1)
        jacobian = np.concatenate([jacobian, prior.matrix[None].repeat(len(theta), axis=0)], axis=1)
    return residuals, jacobian


def normal_equations(
    residuals: Floats, jacobian: Floats, sizes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Form the normal equations of each fit, for steps that are measured in the parameters' sizes.

    Args:
        residuals: The weighted residuals r. Shape (fits, rows).
        jacobian: The weighted Jacobian J. Shape (fits, rows, unknowns).
        sizes: The unit of each parameter's step, from `Problem.sizes`. Shape (fits, unknowns).

    Returns:
        The cost rᵀr, of shape (fits,); the score Jᵀr, of shape (fits, unknowns); and JᵀJ, of shape
        (fits, unknowns, unknowns). Each column of J is first multiplied by its parameter's size.
    """
    columns = jacobian.mT
    is_narrow = sizes.shape[1] <= _FEW_UNKNOWNS
    normal = np.vecdot(columns[:, :, None], columns[:, None]) if is_narrow else columns @ jacobian
    score = np.vecdot(columns, residuals[:, None]) * sizes
    return np.vecdot(residuals, residuals), score, normal * sizes[:, None] * sizes[..., None]


def take_step(problem: Problem, theta: Floats, step: Floats) -> Floats:
    """Take a step, shortened so that no parameter moves by more than three times its size.

    Args:
        problem: The problem, which gives the sizes and the bounds.
        theta: The parameters before the step. Shape (fits, unknowns).
        step: The step, in units of `Problem.sizes`. Shape (fits, unknowns).

    Returns:
        The parameters after the step, clipped to their bounds. Shape (fits, unknowns).
    """
    step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 3, 1)
    return problem.unknowns.clip(theta + step * problem.sizes(theta))


def leaves_bounds(problem: Problem, theta: Floats, direction: Floats) -> Mask:
    """Mark the parameters that are on a bound, and that a direction would take beyond it.

    Args:
        problem: The problem, which gives the bounds.
        theta: The parameters. Shape (fits, unknowns).
        direction: A step, of which only the signs matter. Shape (fits, unknowns).

    Returns:
        The mask. Shape (fits, unknowns).
    """
    lower, upper = problem.unknowns.lower, problem.unknowns.upper
    return ((theta <= lower) & (direction < 0)) | ((theta >= upper) & (direction > 0))


def _levenberg_marquardt(
    problem: Problem, starts: Floats, held: Mask, tolerance: float, is_same_start: bool
) -> tuple[Floats, Floats]:
    """Minimise the cost of many fits at once, dropping each from the batch when it converges.

    A parameter that the score pushes against its bound is fixed for that step.

    Args:
        problem: A single problem, or a batch with one problem for each fit.
        starts: The starting points. Shape (fits, unknowns).
        held: A mask of the parameters that keep their starting values. Shape (fits, unknowns).
        tolerance: A fit stops when it could gain no more than this share of its cost.
        is_same_start: Whether all the fits have the same predictions at their starts.

    Returns:
        The parameters, of shape (fits, unknowns), and their costs, of shape (fits,). A cost is that
        before the last step, which gains too little to be checked.
    """
    theta = problem.unknowns.clip(starts)
    if held.all():
        return theta, problem.cost(theta)
    costs, score, normal = normal_equations(
        *weighted_system(problem, theta, is_same_start), problem.sizes(theta)
    )
    damping, eye = np.full(len(theta), 1e-5), np.eye(theta.shape[1])
    # All the arrays above shrink to the fits that are still active.
    active, estimates, least_costs = np.arange(len(theta)), theta.copy(), costs.copy()
    for _ in range(_MOST_ITERATIONS):
        is_free = ~(held | leaves_bounds(problem, theta, score))
        is_free &= np.isfinite(costs + normal.sum(axis=(1, 2)))[:, None]
        system, free_score = normal, score
        if not is_free.all():
            system = np.where(is_free[:, :, None] & is_free[:, None, :], normal, 0.0)
            free_score = np.where(is_free, score, 0.0)
        damping_term = damping[:, None] * (diagonal(system) + 1e-9 * problem.row_count)
        system = system + damping_term[..., None] * eye
        step = np.linalg.solve(system, free_score[..., None])[..., 0]
        continues = np.vecdot(step, free_score) > tolerance * costs + 1e-18
        if not continues.all():
            # The last step gains too little to be worth checking, but it doubles the correct
            # digits. It could, however, reach a point at which a typed formula has no value.
            if not problem.unknowns.unbounded:
                is_short = np.abs(step).max(axis=1) < _LONGEST_UNCHECKED_STEP
                theta = take_step(problem, theta, step * (~continues & is_short)[:, None])
            estimates[active], least_costs[active] = theta, costs
            if not continues.any():
                break
            problem = problem.pick(continues)
            active, theta, costs, score, normal, damping, held, step = (
                each[continues]
                for each in (active, theta, costs, score, normal, damping, held, step)
            )
        trial = take_step(problem, theta, step)
        at_trial = normal_equations(*weighted_system(problem, trial), problem.sizes(trial))
        better = at_trial[0] < costs
        # The fits that improved accept their trials. Transposing puts the axis of fits last.
        for current, new in zip((costs, score, normal, theta), (*at_trial, trial), strict=True):
            np.copyto(current.T, new.T, where=better)
        damping = np.maximum(damping * np.where(better, 0.2, 10), 1e-10)
    estimates[active], least_costs[active] = theta, costs
    return estimates, least_costs


def fit_penalised(problem: Flexible, contrasts: Floats, solver: Solver) -> tuple[Flexible, BestFit]:
    """Fit a single problem with a smoothing penalty on |contrasts · θ|², weighted by REML.

    The fit and the choice of the weight alternate on a subsample of the rows, for at most four
    rounds.

    Args:
        problem: A single problem.
        contrasts: The combinations of θ to penalise, as in `most_likely_prior`.
            Shape (contrasts, unknowns).
        solver: The solver of the final fit.

    Returns:
        The problem with that penalty as its prior, and the estimate.

    Raises:
        NoFinitePrediction: If no start gives a finite cost.
    """
    sample, centre = problem.sample(2000), np.zeros(len(problem.unknowns))
    prior = Prior(centre, np.full(len(contrasts), 1 / _FIRST_WEIGHT), contrasts)
    theta = best_of(*local_minima(replace(sample.sample(60), prior=prior)))
    for _ in range(4):
        theta = refit(replace(sample, prior=prior), theta)[0]
        previous, prior = prior, most_likely_prior(sample, theta[0], contrasts)
        if (prior.sd == previous.sd).all():
            break
    problem = replace(problem, prior=prior)
    return problem, solve(problem, solver, theta)


def most_likely_prior(problem: Problem, theta: Floats, contrasts: Floats) -> Prior:
    """Choose the penalty's weight by REML, with the contrasts as random effects about zero.

    Args:
        problem: A single problem.
        theta: The point at which the problem is linearised. Shape (unknowns,).
        contrasts: The combinations of θ to penalise. Its nonzero columns must form an invertible
            matrix. Shape (contrasts, unknowns).

    Returns:
        The prior whose weight is the most likely on a fixed grid. With under two residual degrees
        of freedom, it has the heaviest weight.
    """
    jacobian = problem.linearise(theta)[1] * problem.root_weight[:, None]
    is_random = contrasts.any(axis=0)
    effects = jacobian[:, is_random] @ np.linalg.inv(contrasts[:, is_random])
    columns = np.column_stack(
        [jacobian[:, ~is_random], effects, problem.residuals(theta) + jacobian @ theta]
    )
    precision = np.outer(_WEIGHTS**2, np.sort(is_random))
    likelihood = restricted_likelihood(columns.T @ columns, len(columns), 0.0, precision)
    weight = _WEIGHTS[np.argmin(likelihood.deviance) if likelihood.dof[0] > 1 else 0]
    return Prior(0 * theta, np.full(len(contrasts), 1 / weight), contrasts)


def effective_count(problem: Problem, theta: Floats) -> float:
    """Return a single fit's effective number of parameters, which is the trace of its hat matrix.

    Args:
        problem: A single problem, with any penalty as its prior.
        theta: The estimate. Shape (unknowns,) or (1, unknowns).

    Returns:
        The number, which a penalty makes smaller than that of the unknowns.
    """
    return float((decompose(problem, theta)[0] ** 2).sum())


def mostly_from_data(basis: Floats) -> Floats:
    """Return a basis of the directions that the rows determine more than a prior does.

    Args:
        basis: U, from `decompose`. Shape (batch, rows, directions).

    Returns:
        Orthonormal columns for those directions, and columns of zeros for the others.
        Shape (batch, rows, directions).
    """
    left, singular, _ = np.linalg.svd(basis, full_matrices=False)
    return np.asarray(left * (singular**2 > _DATA_SHARE)[:, None])
