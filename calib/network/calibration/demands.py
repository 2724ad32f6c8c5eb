"""The error of a model's demands, which every interval allows for.

The logarithm of each junction's demand is off by the sum of three normal parts: one for the whole
network, one that is smooth along the pipes, and one of its own. The last two have the same size s.
That is thousands of unknowns z, with ln(demand) = A·z, but the readings respond to few. If J is the
Jacobian by ln(demand), the leading right singular vectors of J·A span all that they can show (Cui
et al. 2014, Inverse Problems 30, 114015). Each of these modes is one parameter of the fit.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.special import stdtr

from calib.inference.problem import LinearProblem
from calib.inference.simulation.model import Errors
from calib.inference.simulation.search import Optimum
from calib.inference.simulation.step import score_candidates
from calib.inference.simulation.variances import assess
from calib.laws.law import Floats
from calib.network.calibration.problem import NetworkProblem
from calib.network.calibration.unknowns import ERROR_NAME, NetworkParameter, demand_factor
from calib.network.model.layout import Layout

USUAL_ERROR = 0.15  # s, before the readings are seen
TOTAL_ERROR = 0.03  # of the whole network's demand, which billing or a meter gives far better
BIAS_CHANGE = 0.1  # the error of all demands whose effect on each group is reported
_PATCHES = (4, 16)  # the smooth part varies over areas of these shares of the network, half each
_MOST_MODES, _MOST_TIMES, _MOST_ROWS = 60, 12, 1000
_UNSEEN = 0.05  # a mode that moves the readings by less than this many usual errors is left out
_TELLS_TOTAL = 0.15  # the standard error below which readings say something of the total demand


def smooth_shapes(layout: Layout) -> Floats:
    """For each node, a row whose product with standard normal numbers is a smooth field of size 1.

    Each column is a bell about a centre, by distance along the pipes. The centres are as far apart
    as can be, so that no coordinates are needed.
    """
    count = len(layout.nodes)
    lengths = np.where(layout.is_pipe, layout.length, 0.0) + 1.0
    graph = coo_array((lengths, tuple(layout.ends.T.astype(np.intc))), (count, count)).tocsr()
    farthest = lengths.sum()  # stands for no path at all
    nearest, distances, shapes = dijkstra(graph, False, 0).clip(max=farthest), [], []
    for number in range(1, max(_PATCHES) + 1):
        distances.append(dijkstra(graph, False, nearest.argmax()).clip(max=farthest))
        nearest = np.min(distances, axis=0)
        if number in _PATCHES:
            bells = np.exp(-((2 * np.array(distances) / max(nearest.max(), 1.0)) ** 2))
            shapes.append(bells / np.linalg.norm(bells, axis=0))
    return np.asarray(np.vstack(shapes).T / np.sqrt(len(_PATCHES)))


def demand_nuisance_parameters(
    problem: NetworkProblem, theta: Floats, stated: float | None
) -> list[NetworkParameter]:
    """The parameters of the demands' error, of a size that is `stated` or left to the readings."""
    demands, size = problem.layout.demands, np.log1p(USUAL_ERROR if stated is None else stated)
    drawing = np.flatnonzero(demands.base > 0)
    if not (size and drawing.size):
        return []
    nodes, owner = np.unique(demands.node[drawing], return_inverse=True)
    thinned = problem.take(problem.observations.thinned(_MOST_TIMES))
    if len(thinned.rows) > _MOST_ROWS:
        thinned = thinned.take(np.random.default_rng(0).permutation(len(thinned.rows)) < _MOST_ROWS)
    by_node = problem.directions_of("demand", drawing, owner)
    jacobian = thinned.linearise_along(problem.adjustments(theta), by_node)[1]
    jacobian *= np.sqrt(len(problem.rows) / len(thinned.rows)) / thinned.rows.error[:, None]
    shapes = smooth_shapes(problem.layout)[nodes]
    times_covariance = jacobian + jacobian @ shapes @ shapes.T  # J·A·Aᵀ
    variances, axes = np.linalg.eigh(times_covariance @ jacobian.T)
    seen = np.flatnonzero(variances > max((_UNSEEN / size) ** 2, 1e-12 * variances[-1]))
    seen = seen[::-1][:_MOST_MODES]
    modes = (axes[:, seen] / np.sqrt(variances[seen])).T @ times_covariance
    found = [
        replace(
            demand_factor(ERROR_NAME, drawing, np.expm1(size)),
            weights=mode[owner],
            is_scaled=stated is None,
        )
        for mode in modes
    ]
    found.append(demand_factor(ERROR_NAME, drawing, min(TOTAL_ERROR, np.expm1(size))))
    return [replace(p, is_nuisance=True) for p in found]


def error_size(problem: NetworkProblem, fitted: Optimum) -> float:
    """The share that s came to; 0 if the demands were taken as exact, or no reading sees them."""
    prior_sds = zip(problem.parameters, fitted.errors.prior(problem.prior).sd, strict=False)
    return next((float(np.expm1(s)) for p, s in prior_sds if np.ndim(p.weights)), 0.0)


@dataclass(frozen=True)
class DemandCheck:
    """What the readings say of the demands.

    Attributes:
        change, error: The share by which they put the total above the calibrated model's, and its
            standard error; None if they cannot tell demand from roughness, or if it is fitted.
        p: The chance of so large a change if the total is right.
        bias: How far each parameter is off if the true demands are higher by `BIAS_CHANGE`.
    """

    change: float | None
    error: float | None
    p: float | None
    bias: Floats


def check_demands(
    problem: NetworkProblem, fitted: Optimum, written: Errors, simultaneous: float
) -> DemandCheck:
    """`written` are the errors of the fit that is written, which has no allowance.

    `simultaneous` is the correlation of the sensors' errors at one moment.
    """
    linear, base, main = fitted.linear, problem.layout.demands.base, problem.prior.main
    if not base.size:
        return DemandCheck(None, None, None, np.zeros(main))
    every = problem.directions_of("demand", np.arange(len(base)), np.zeros(len(base), np.intp))
    effect = problem.linearise_along(problem.adjustments(fitted.theta), every)[1]
    own = [(j, p) for j, p in enumerate(problem.parameters) if p.kind == "demand"]
    in_model = ~np.isin(np.arange(len(linear.prior.centre)), [j for j, p in own if p.is_nuisance])
    plain = replace(linear, design=linear.design * in_model)
    written = replace(written, rows=problem.rows)
    bias = BIAS_CHANGE * score_candidates(written, plain, effect).mimicked[:main, 0]
    if base.max() <= 0 or any(not p.is_nuisance for _, p in own):
        return DemandCheck(None, None, None, bias)
    # With a free factor on all demands, and priors on the roughness too wide to stand in for data.
    spread = np.append(linear.prior.sd, 1.0)
    totals = np.append(np.zeros(len(linear.prior.centre)), 1.0)
    spread[np.unique(problem.pipes[1])] *= 10
    for j, parameter in own:
        totals[j] = np.sum(parameter.weights * base[parameter.places]) / base.clip(0).sum()
    slopes, gap = np.hstack([linear.design, effect]), np.append(linear.prior.centre, 0.0)
    wider = LinearProblem.of(slopes, linear.observed, replace(linear.prior, centre=gap, sd=spread))
    errors = assess(fitted.errors, wider, fitted.errors.inflation)
    together = len(problem.rows) / len(problem.observations.snapshots)
    variance = totals @ errors.covariance(wider) @ totals * (1 + (together - 1) * simultaneous)
    change, error = float(totals @ (errors.step(wider) - gap)), float(np.sqrt(variance))
    if error > _TELLS_TOTAL or len(problem.rows) < 2:
        return DemandCheck(None, None, None, bias)
    chance = float(2 * stdtr(len(problem.rows) - 1, -abs(change) / error))
    return DemandCheck(float(np.expm1(change)), error, chance, bias)
