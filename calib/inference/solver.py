"""Bounded least squares: from many starts, for many fits at once, and with a smoothing penalty.

There are two solvers. `refit` is our Levenberg-Marquardt method, which steps a whole batch of small
problems together. It serves the starts, the profiles, the resamples and the fleets, where a call
of a library for each fit would cost far more than the arithmetic. `refit_with_lmfit` solves a
single fit of several parameters, whose narrow valleys its trust region follows further.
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

_CELLS_AT_ONCE = 100_000  # fits times rows, so that the arrays stay in cache
_MOST_ROWS_SEARCHED, _LONG_RECORD = 200, 50_000
_TOLERANCE = 1e-11  # a search stops when it could gain no more than this share of the cost
_RANKING = 1e-4  # that share, where the starts need only be ranked
_NARROW = 4  # up to so many unknowns, dot products are faster than a product of matrices
_ROUGHNESS_TRIALS = np.geomspace(0.01, 100, 9)  # a group's roughness over that of all the rows
_WORK_ON_STARTS = 10**9  # rows times unknowns squared, for one step from all the starts together
# Rows times unknowns squared, which about thirty groups of twenty rows reach. The memory of the
# profiles goes as this product, and their time as a further factor of the unknowns.
_MOST_WORK = 600_000
_NO_FIT = 1e3  # the residual of a row without a prediction, since lmfit stops at a NaN
# The weights that a penalty may have: the rows' scatter over the curvature that is expected.
_WEIGHTS, _FIRST_WEIGHT = np.geomspace(30, 0.01, 36), 0.3


class NoFinitePrediction(InputError):
    """No start gives a finite prediction of every row."""


@dataclass(frozen=True)
class BestFit:
    """The best parameters, and where the search ended from each start.

    Attributes:
        theta: (batch, unknowns).
        minima: (starts, batch, unknowns).
        solver: The solver that gave `theta`.
    """

    theta: Floats
    minima: Floats
    solver: Solver = "batched"


def is_too_wide(problem: Problem) -> bool:
    """Return whether a joint fit is too large to refit for each point of each profile."""
    return bool(problem.index) and problem.row_count * len(problem.unknowns) ** 2 > _MOST_WORK


def solve(problem: Problem, solver: Solver = "batched", start: Floats | None = None) -> BestFit:
    """Search a sample of the rows from every start, and solve for all rows from the best."""
    if not len(problem.unknowns):
        nothing = np.empty((1, problem.batch_size, 0))
        return BestFit(nothing[0], nothing)
    if is_too_wide(problem):  # lmfit takes a dense SVD at each step, and may need a thousand
        solver = "batched"
    sample = problem.sample(_MOST_ROWS_SEARCHED)
    if start is None:
        minima, costs = local_minima(sample, _RANKING if solver == "lmfit" else _TOLERANCE)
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
    """Return the minimum reached from each start, (starts, batch, unknowns), and its cost."""
    unknowns = problem.unknowns
    starts = unknowns.clip(np.repeat(unknowns.starts[:, None], problem.batch_size, axis=1))
    if problem.index:
        return _minima_by_group(problem, starts, tolerance)
    if unknowns.unimodal:
        costs, alike = problem.cost(starts), defaultdict(list)
        for place, others in enumerate(unknowns.starts[:, ~unknowns.marks([unknowns.unimodal])]):
            alike[others.tobytes()].append(place)
        starts = np.array([best_of(starts[places], costs[places]) for places in alike.values()])
    return refit(problem, starts, tolerance=tolerance)


def _minima_by_group(
    problem: Problem, starts: Floats, tolerance: float | None
) -> tuple[Floats, Floats]:
    """Do as `local_minima` for a single problem with groups, each of which needs its own start.

    The cost is a sum over the groups. So each group takes the best trial value of each of its
    parameters, and after the search it may take its values from whichever minimum suits it best.
    """
    unknowns, grouped = problem.unknowns, [x for x in problem.index.values() if np.ptp(x)]

    def best_by_group(candidates: Floats, group: Indices) -> Indices:
        """Return the best of (candidates, unknowns) for each row's group."""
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
    most = max(2, _WORK_ON_STARTS // (problem.row_count * len(unknowns) ** 2))
    minima, costs = refit(
        problem, starts[np.argsort(problem.cost(starts)[:, 0])[:most]], tolerance=tolerance
    )
    mixed = best_of(minima, costs).copy()
    if grouped:
        coarsest = min(grouped, key=np.ptp)
        choice = best_by_group(minima[:, 0], coarsest)
        for positions in grouped:
            mixed[0, positions] = minima[choice, 0, positions]
    last, cost = refit(problem, mixed[None], tolerance=tolerance)
    return np.vstack([minima, last]), np.vstack([costs, cost])


def best_of(candidates: Floats, costs: Floats) -> Floats:
    """Return each problem's best candidate. Of equals the first wins, so rounding cannot choose."""
    costs = np.where(np.isfinite(costs), costs, np.inf)
    if np.isinf(costs.min(axis=0)).any():
        raise NoFinitePrediction("no trial value gives a finite prediction.")
    first = np.argmax(costs <= costs.min(axis=0) * (1 + 1e-7) + 1e-20, axis=0)
    return np.asarray(candidates[first, np.arange(len(first))])


def refit_with_lmfit(problem: Problem, start: Floats) -> Floats:
    """Solve a single problem from `start`, (1, unknowns), by lmfit's trust-region method."""
    import lmfit  # slow to import

    unknowns, parameters = problem.unknowns, lmfit.Parameters()
    size = problem.sizes(start[0])  # lmfit sees numbers near 1, so any unit gives the same answer
    for j, values in enumerate(np.transpose([start[0], unknowns.lower, unknowns.upper] / size)):
        parameters.add(f"x{j}", values[0], min=values[1], max=values[2])

    def unpack(values: lmfit.Parameters) -> Floats:
        return unknowns.clip(np.array([[each.value for each in values.values()]]) * size)

    def residuals(values: lmfit.Parameters) -> Floats:
        theta, prior = unpack(values)[0], problem.prior
        of_prior = prior.departures(theta) / prior.sd if prior else np.empty(0)
        return np.nan_to_num(np.append(problem.residuals(theta), of_prior), nan=_NO_FIT)

    def jacobian(values: lmfit.Parameters) -> Floats:
        return np.asarray(-np.nan_to_num(weighted_system(problem, unpack(values))[1][0]) * size)

    options: dict[str, object] = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
    if problem.index:  # lmfit's own differences would move each group's value in turn
        options |= {"jac": jacobian, "ftol": 1e-10}
    # lmfit's standard errors are not used, and on a singular problem they take roots of negatives.
    with np.errstate(invalid="ignore", divide="ignore"):
        found = lmfit.minimize(
            residuals, parameters, "least_squares", max_nfev=400 * len(size), **options
        )
    # lmfit steps off a bound before it starts, and at a kink it may not find the way back.
    return min(
        unpack(found.params), start, key=lambda theta: np.fmin(problem.cost(theta)[0], np.inf)
    )


def put_on_bounds(problem: Problem, theta: Floats) -> Floats:
    """Put an estimate on a bound that its search stopped just short of, if that is no worse."""
    unknowns, least = problem.unknowns, problem.cost(theta)
    for bound in (unknowns.lower, unknowns.upper):
        near = np.abs(theta - bound) < 1e-6 * unknowns.scale
        near = (near | (unknowns.marks(unknowns.may_vanish) & (bound == 0))) & (theta != bound)
        for column in np.eye(len(unknowns), dtype=bool)[near.any(axis=0)]:
            trial = np.where(near & column, bound, theta)
            as_good = replace(problem).cost(trial) <= least * (1 + 1e-9) + 1e-24  # keeps the cache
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
    """Make one bounded fit from each start. All the other arrays broadcast against the starts.

    Args:
        targets, root_weight: Observations and weights to use in place of the problem's.
        held: Marks the parameters that stay as they start.
        anchors: Centres to use in place of the prior's.
        tolerance: A fit stops when it could gain no more than this share of its cost.
        jobs: The number of worker processes.

    Returns:
        The parameters, in the shape of `starts`, and the cost of each fit.
    """
    shape, count = starts.shape[:-1], starts.shape[-1]

    def flat(values: Floats) -> Floats:
        return np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])

    which = np.broadcast_to(np.arange(problem.batch_size), shape).ravel()
    given = {"observed": targets, "root_weight": root_weight}
    given = {name: flat(values) for name, values in given.items() if values is not None}
    frozen = np.broadcast_to(False if held is None else held, starts.shape).reshape(-1, count)
    theta, tasks, block = flat(starts), [], max(1, _CELLS_AT_ONCE // problem.row_count)
    for part in (slice(first, first + block) for first in range(0, len(theta), block)):
        fits = replace(problem.pick(which[part]), **{n: v[part] for n, v in given.items()})  # type: ignore[arg-type, index]
        if problem.prior and anchors is not None:
            fits = replace(fits, prior=replace(problem.prior, centre=flat(anchors)[part]))
        alike = problem.batch_size == 1 and bool((theta[part] == theta[part][0]).all())
        tasks.append((fits, theta[part], frozen[part], tolerance or _TOLERANCE, alike))
    found, costs = zip(*run_tasks(_levenberg_marquardt, tasks, jobs), strict=True)
    return np.concatenate(found).reshape(starts.shape), np.concatenate(costs).reshape(shape)


def weighted_system(problem: Problem, theta: Floats, alike: bool = False) -> tuple[Floats, Floats]:
    """Return the weighted residuals and Jacobian of each fit, with the prior's rows appended.

    Args:
        theta: (fits, unknowns).
        alike: All the fits predict the same, as resamples do at their start.
    """
    predicted, jacobian = problem.linearise(theta[:1] if alike else theta)
    residuals = problem.observed - predicted
    if (problem.root_weight != 1).any():
        residuals = residuals * problem.root_weight
        jacobian = jacobian * problem.root_weight[..., None]
    residuals = np.broadcast_to(residuals, (len(theta), problem.row_count))
    jacobian = np.broadcast_to(jacobian, (*residuals.shape, theta.shape[1]))
    if prior := problem.prior:
        residuals = np.hstack([residuals, -prior.departures(theta) / prior.sd])
        jacobian = np.hstack([jacobian, np.tile(prior.matrix, (len(theta), 1, 1))])
    return residuals, jacobian


def normal_equations(
    residuals: Floats, jacobian: Floats, sizes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return the cost, Jᵀr and JᵀJ of each fit, for steps that are measured in these sizes."""
    columns = jacobian.mT
    is_narrow = sizes.shape[1] <= _NARROW
    normal = np.vecdot(columns[:, :, None], columns[:, None]) if is_narrow else columns @ jacobian
    score = np.vecdot(columns, residuals[:, None]) * sizes
    return np.vecdot(residuals, residuals), score, normal * sizes[:, None] * sizes[..., None]


def take_step(problem: Problem, theta: Floats, step: Floats) -> Floats:
    """Return the parameters after a step measured in their sizes, cut to three sizes at most."""
    step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 3, 1)
    return problem.unknowns.clip(theta + step * problem.sizes(theta))


def leaves_bounds(problem: Problem, theta: Floats, direction: Floats) -> Mask:
    """Mark the parameters that are on a bound, and that this direction would take beyond it."""
    lower, upper = problem.unknowns.lower, problem.unknowns.upper
    return ((theta <= lower) & (direction < 0)) | ((theta >= upper) & (direction > 0))


def _levenberg_marquardt(
    problem: Problem, starts: Floats, held: Mask, tolerance: float, alike: bool
) -> tuple[Floats, Floats]:
    theta = problem.unknowns.clip(starts)
    if held.all():
        return theta, problem.cost(theta)
    costs, score, normal = normal_equations(
        *weighted_system(problem, theta, alike), problem.sizes(theta)
    )
    damping, eye = np.full(len(theta), 1e-5), np.eye(theta.shape[1])
    live: Indices = np.arange(len(theta))
    for _ in range(80):
        moves = ~(held[live] | leaves_bounds(problem, theta[live], score[live]))
        moves &= np.isfinite(costs[live] + normal[live].sum(axis=(1, 2)))[:, None]
        system = np.where(moves[:, :, None] & moves[:, None, :], normal[live], 0.0)
        ridge = damping[live, None] * (diagonal(system) + 1e-9 * problem.row_count)
        free_score = np.where(moves, score[live], 0.0)
        step = np.linalg.solve(system + ridge[..., None] * eye, free_score[..., None])[..., 0]
        going = np.vecdot(step, free_score) > tolerance * costs[live] + 1e-18
        # The last step gains too little to be worth checking, but it doubles the correct digits.
        last = step * (~going & (np.abs(step).max(axis=1) < 1e-4))[:, None]
        if not problem.unknowns.unbounded:  # unchecked, it could leave a formula without a value
            theta[live] = take_step(problem, theta[live], last)
        if not going.any():
            break
        if not going.all():
            live, step, problem = live[going], step[going], problem.pick(going)
        trial = take_step(problem, theta[live], step)
        new_costs, new_score, new_normal = normal_equations(
            *weighted_system(problem, trial), problem.sizes(trial)
        )
        better = new_costs < costs[live]
        won = live[better]
        theta[won], costs[won] = trial[better], new_costs[better]
        score[won], normal[won] = new_score[better], new_normal[better]
        damping[live] = np.maximum(damping[live] * np.where(better, 0.2, 10), 1e-10)
    return theta, costs


def fit_penalised(problem: Flexible, contrasts: Floats, solver: Solver) -> tuple[Flexible, BestFit]:
    """Fit a single problem whose penalty is the likeliest multiple of |contrasts · θ|².

    Returns:
        The problem with that penalty as its prior, and the estimate.
    """
    sample, centre = problem.sample(2000), np.zeros(len(problem.unknowns))
    prior = Prior(centre, np.full(len(contrasts), 1 / _FIRST_WEIGHT), contrasts)
    theta = best_of(*local_minima(replace(sample.sample(60), prior=prior)))
    for _ in range(4):
        theta = refit(replace(sample, prior=prior), theta)[0]
        before, prior = prior, most_likely_prior(sample, theta[0], contrasts)
        if (prior.sd == before.sd).all():
            break
    problem = replace(problem, prior=prior)
    return problem, solve(problem, solver, theta)


def most_likely_prior(problem: Problem, theta: Floats, contrasts: Floats) -> Prior:
    """Choose the penalty's weight by REML, with the contrasts as random effects about zero."""
    jacobian = problem.linearise(theta)[1] * problem.root_weight[:, None]
    is_random = contrasts.any(axis=0)
    effects = jacobian[:, is_random] @ np.linalg.inv(contrasts[:, is_random])
    columns = np.column_stack(
        [jacobian[:, ~is_random], effects, problem.residuals(theta) + jacobian @ theta]
    )
    precision = np.outer(_WEIGHTS**2, np.sort(is_random))
    found = restricted_likelihood(columns.T @ columns, len(columns), 0.0, precision)
    weight = _WEIGHTS[np.argmin(found.deviance) if found.dof[0] > 1 else 0]
    return Prior(0 * theta, np.full(len(contrasts), 1 / weight), contrasts)


def effective_count(problem: Problem, theta: Floats) -> float:
    """Return how many parameters a single fit amounts to: the trace of its hat matrix."""
    return float((decompose(problem, theta)[0] ** 2).sum())


def mostly_from_data(basis: Floats) -> Floats:
    """Return orthonormal columns for the directions that the rows settle more than a prior does."""
    left, singular, _ = np.linalg.svd(basis, full_matrices=False)
    return np.asarray(left * (singular**2 > 0.5)[:, None])
