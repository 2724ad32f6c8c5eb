"""Bounded least squares: a search from many starts, many refits at once, and a penalised fit."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from calib.errors import InputError
from calib.inference.covariance import Noise, decompose
from calib.inference.problem import Floats, Indices, Mask, Penalty, Problem, diagonal
from calib.inference.workers import run_tasks

_CELLS_AT_ONCE = 100_000  # fits times rows, so that the arrays stay in cache
_MOST_ROWS_SEARCHED, _LONG_RECORD = 200, 50_000
_NO_FIT = 1e3  # the residual of a row without a prediction, since lmfit stops at a NaN

Flexible = TypeVar("Flexible", bound=Problem)
# The scatter of the rows over the curvature expected of the coefficients.
_WEIGHTS = np.geomspace(30, 0.01, 36)
_FIRST_WEIGHT = 0.3


class NoFinitePrediction(InputError):
    """No start gives a finite prediction of every row."""


@dataclass(frozen=True)
class BestFit:
    """The best parameters, and where the search ended from each start.

    `theta` is (members, unknowns) and `minima` (starts, members, unknowns). `solver` names the
    library that gave `theta`.
    """

    theta: Floats
    minima: Floats
    solver: str = "batched"


def solve(problem: Problem, start: Floats | None = None) -> BestFit:
    """Search a sample of the rows from every start, and refine the best on all of them."""
    if not len(problem.unknowns):
        nothing = np.empty((1, problem.batch_size, 0))
        return BestFit(nothing[0], nothing, "none")
    if start is None:
        minima, costs = local_minima(problem.sample(_MOST_ROWS_SEARCHED))
        theta = best_of(minima, costs)
    else:
        minima, theta = start[None], start
    if start is not None or problem.row_count > _MOST_ROWS_SEARCHED:
        # A gain of a hundredth of one row's cost is a tenth of a standard error, and the last
        # step takes nearly all of that. So a long record can stop a step early.
        tolerance = 1e-2 / problem.row_count if problem.row_count > _LONG_RECORD else None
        theta = refit(problem, theta, tolerance=tolerance)[0]
    return BestFit(put_on_bounds(problem, theta), minima)


def local_minima(problem: Problem) -> tuple[Floats, Floats]:
    """The minima reached from the grid of starts, (starts, members, unknowns), and their costs."""
    unknowns = problem.unknowns
    starts = unknowns.clip(np.repeat(unknowns.starts[:, None], problem.batch_size, axis=1))
    if unknowns.unimodal:
        costs, alike = problem.cost(starts), defaultdict(list)
        for place, others in enumerate(unknowns.starts[:, ~unknowns.marks([unknowns.unimodal])]):
            alike[others.tobytes()].append(place)
        starts = np.array([best_of(starts[own], costs[own]) for own in alike.values()])
    return refit(problem, starts)


def best_of(candidates: Floats, costs: Floats) -> Floats:
    """Each member's best. Of equally good ones the first is taken, so rounding does not choose."""
    costs = np.where(np.isfinite(costs), costs, np.inf)
    if np.isinf(costs.min(axis=0)).any():
        raise NoFinitePrediction("no trial value gives a finite prediction.")
    first = np.argmax(costs <= costs.min(axis=0) * (1 + 1e-7) + 1e-20, axis=0)
    return np.asarray(candidates[first, np.arange(len(first))])


def polish(problem: Problem, solution: BestFit) -> BestFit:
    """Finish a single problem with lmfit, whose trust region follows a narrow valley further."""
    import lmfit  # slow to import

    start, unknowns, parameters = solution.theta[0], problem.unknowns, lmfit.Parameters()
    size = problem.sizes(start)  # lmfit sees numbers near 1, so the answer is the same in any unit
    for j, values in enumerate(np.transpose([start, unknowns.lower, unknowns.upper] / size)):
        parameters.add(f"x{j}", values[0], min=values[1], max=values[2])

    def unpack(values: lmfit.Parameters) -> Floats:
        return unknowns.clip(np.array([each.value for each in values.values()]) * size)

    # lmfit's own errors are not used, and on a singular problem they take roots of negatives.
    with np.errstate(invalid="ignore", divide="ignore"):
        found = lmfit.minimize(
            lambda values: np.nan_to_num(problem.residuals(unpack(values)), nan=_NO_FIT),
            parameters,
            method="least_squares",
            max_nfev=400 * len(unknowns),
            ftol=1e-12,
            xtol=1e-12,
            gtol=1e-12,
        )
    theta = unpack(found.params)
    theta = start if problem.cost(start) < problem.cost(theta) else theta
    return BestFit(put_on_bounds(problem, theta[None]), solution.minima, "lmfit")


def put_on_bounds(problem: Problem, theta: Floats) -> Floats:
    """A search may stop just short of a bound. Put the estimate there if that is no worse."""
    unknowns, least = problem.unknowns, problem.cost(theta)
    for bound in (unknowns.lower, unknowns.upper):
        near = np.abs(theta - bound) < 1e-6 * unknowns.scale
        near = (near | (unknowns.marks(unknowns.may_vanish) & (bound == 0))) & (theta != bound)
        for own in np.eye(len(unknowns), dtype=bool)[near.any(axis=0)]:
            trial = np.where(near & own, bound, theta)
            misfit = (problem.observed - problem.predict(trial)) * problem.root_weight
            as_good = np.vecdot(misfit, misfit) <= least * (1 + 1e-9) + 1e-24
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
    """One bounded fit from each of `starts`: the parameters, and the cost of each.

    The other arrays broadcast against the starts. `targets` and `root_weight` stand in for the
    problem's own, `held` marks parameters to leave as they start, and `anchors` are the centres
    of the penalty.
    """
    shape, count = starts.shape[:-1], starts.shape[-1]

    def flat(values: Floats) -> Floats:
        return np.broadcast_to(values, (*shape, values.shape[-1])).reshape(-1, values.shape[-1])

    members = np.broadcast_to(np.arange(problem.batch_size), shape).ravel()
    own = {"observed": targets, "root_weight": root_weight}
    own = {name: flat(values) for name, values in own.items() if values is not None}
    frozen = np.broadcast_to(False if held is None else held, starts.shape).reshape(-1, count)
    theta, centres = flat(starts), None if anchors is None else flat(anchors)
    tasks, block = [], max(1, _CELLS_AT_ONCE // problem.row_count)
    for part in (slice(first, first + block) for first in range(0, len(theta), block)):
        fits = replace(problem.pick(members[part]), **{n: v[part] for n, v in own.items()})  # type: ignore[arg-type, index]
        if problem.penalty and centres is not None:
            fits = replace(fits, penalty=Penalty(problem.penalty.matrix, centres[part]))
        alike = problem.batch_size == 1 and bool((theta[part] == theta[part][0]).all())
        tasks.append((fits, theta[part], frozen[part], tolerance or problem.tolerance, alike))
    found, costs = zip(*run_tasks(_levenberg_marquardt, tasks, jobs), strict=True)
    return np.concatenate(found).reshape(starts.shape), np.concatenate(costs).reshape(shape)


def linearise(problem: Problem, theta: Floats, alike: bool = False) -> tuple[Floats, Floats]:
    """The weighted residuals and their slopes as in `tangent`, the penalty's rows included.

    `alike` says that all the fits predict the same, as resamples do at their start.
    """
    predicted, slopes = problem.tangent(theta[:1] if alike else theta)
    residuals = problem.observed - predicted
    if (problem.root_weight != 1).any():
        residuals = residuals * problem.root_weight
        slopes = slopes * problem.root_weight[..., None, :]
    residuals = np.broadcast_to(residuals, (len(theta), problem.row_count))
    slopes = np.broadcast_to(slopes, (*theta.shape, problem.row_count))
    if penalty := problem.penalty:
        residuals = np.hstack([residuals, (penalty.centre - theta) @ penalty.matrix.T])
        slopes = np.dstack([slopes, problem.sizes(theta)[..., None] * penalty.matrix.T])
    return residuals, slopes


def normal_equations(residuals: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
    """The cost, Jᵀr and JᵀJ of each fit."""
    normal = np.vecdot(slopes[:, :, None], slopes[:, None])
    return np.vecdot(residuals, residuals), np.vecdot(slopes, residuals[:, None]), normal


def take_step(problem: Problem, theta: Floats, step: Floats) -> Floats:
    """The parameters after a step measured in their sizes, shortened to three of them at most."""
    step = step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 3, 1)
    return problem.unknowns.clip(theta + step * problem.sizes(theta))


def leaves_bounds(problem: Problem, theta: Floats, direction: Floats) -> Mask:
    lower, upper = problem.unknowns.lower, problem.unknowns.upper
    return ((theta <= lower) & (direction < 0)) | ((theta >= upper) & (direction > 0))


def _levenberg_marquardt(
    problem: Problem, starts: Floats, held: Mask, tolerance: float, alike: bool
) -> tuple[Floats, Floats]:
    theta = problem.unknowns.clip(starts)
    if held.all():
        return theta, problem.cost(theta)
    costs, score, normal = normal_equations(*linearise(problem, theta, alike))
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
        new_costs, new_score, new_normal = normal_equations(*linearise(problem, trial))
        better = new_costs < costs[live]
        won = live[better]
        theta[won], costs[won] = trial[better], new_costs[better]
        score[won], normal[won] = new_score[better], new_normal[better]
        damping[live] = np.maximum(damping[live] * np.where(better, 0.2, 10), 1e-10)
    return theta, costs


def fit_penalised(problem: Flexible, matrix: Floats) -> tuple[Flexible, BestFit]:
    """A single problem with the best multiple of |matrix · θ|² as its penalty, and the estimate."""

    def penalised(plain: Flexible, weight: float) -> Flexible:
        return replace(plain, penalty=Penalty(weight * matrix, np.zeros(len(plain.unknowns))))

    sample, weight = problem.sample(2000), _FIRST_WEIGHT
    theta = best_of(*local_minima(penalised(sample.sample(60), weight)))
    for _ in range(4):
        theta = refit(penalised(sample, weight), theta)[0]
        if (chosen := most_likely_weight(sample, theta[0], matrix)) == weight:
            break
        weight = chosen
    problem = penalised(problem, weight)
    theta = refit(problem, theta)[0]
    return problem, BestFit(theta, theta[None], "penalised least squares")


def most_likely_weight(problem: Problem, theta: Floats, matrix: Floats) -> float:
    """By REML, with the problem linearised and the penalty read as a normal prior."""
    sizes = problem.sizes(theta)
    slopes, matrix = (problem.tangent(theta[None])[1][0] * problem.root_weight).T, matrix * sizes
    response = problem.residuals(theta) + slopes @ (theta / sizes)
    residual_dof = len(response) - (len(theta) - len(matrix))
    if residual_dof < 2:
        return float(_WEIGHTS[0])
    # Take out what the unpenalised parameters explain; the rest is a ridge regression.
    shaped = matrix.any(axis=0)
    both = np.column_stack([slopes[:, shaped] @ np.linalg.inv(matrix[:, shaped]), response])
    both -= slopes[:, ~shaped] @ np.linalg.lstsq(slopes[:, ~shaped], both)[0]
    left, singular, _ = np.linalg.svd(both[:, :-1], full_matrices=False)
    along = left.T @ both[:, -1]
    inflation = 1 + (singular / _WEIGHTS[:, None]) ** 2
    rest = max(both[:, -1] @ both[:, -1] - along @ along, 1e-20)
    log_determinant = np.log(inflation).sum(1)
    deviance = residual_dof * np.log(rest + (along**2 / inflation).sum(1)) + log_determinant
    return float(_WEIGHTS[np.argmin(deviance)])


def effective_count(problem: Problem, theta: Floats) -> float:
    """How many parameters a single fit amounts to: the trace of its hat matrix."""
    return float((decompose(problem, theta)[0] ** 2).sum())


def directions_seen(problem: Problem, theta: Floats) -> Floats:
    """Orthonormal columns for the directions that the data settle more than the penalty does."""
    return _mostly_from_data(decompose(problem, theta)[0])


def as_seen_by_data(noise: Noise) -> Noise:
    """The noise with only the `directions_seen`."""
    return replace(noise, basis=_mostly_from_data(noise.basis))


def _mostly_from_data(basis: Floats) -> Floats:
    left, singular, _ = np.linalg.svd(basis, full_matrices=False)
    return np.asarray(left * (singular**2 > 0.5)[:, None])
