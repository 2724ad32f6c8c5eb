"""The error of a model's demands, which every interval allows for.

The logarithm of each junction's demand is in error by the sum of three normal parts: one that the
whole network shares, one that is smooth along the pipes, and one that is independent for each
junction. The last two have the same standard deviation s.

That makes thousands of unknowns z, with ln(demand) = A·z, but the readings respond to few
combinations of them. If J is the Jacobian with respect to ln(demand), the leading right singular
vectors of J·A span all that the readings can show (Cui et al. 2014, Inverse Problems 30, 114015).
Each of these modes is one nuisance parameter of the fit.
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

# The prior guess of the size s, as a share of the demand.
USUAL_ERROR = 0.15
# The error of the whole network's demand, which billing or a meter gives far more accurately.
TOTAL_ERROR = 0.03
# Each group's bias is reported for this relative error in all the demands.
BIAS_CHANGE = 0.1
# The smooth part is the sum of two fields of equal variance, with these numbers of centres.
_CENTRE_COUNTS = (4, 16)
# At most this many modes become parameters.
_MAX_MODES = 60
# The modes are found from a subsample of about this many snapshots.
_MAX_SNAPSHOTS = 12
# That subsample has at most this many readings.
_MAX_ROWS = 1000
# A mode is omitted if it moves the readings by less than this many of their standard errors.
_MIN_MODE_EFFECT = 0.05
# The readings say something of the total demand if its relative standard error is below this.
_MAX_TOTAL_STDERR = 0.15


def smooth_field_basis(layout: Layout) -> Floats:
    """Return a basis for a random field that is smooth along the pipes.

    Each column is a Gaussian bell about a centre, in the distance along the pipes. Each centre is
    the node farthest from the earlier centres, so no coordinates are needed.

    Args:
        layout: The model's nodes and links.

    Returns:
        A matrix with the shape (nodes, centres). Its product with independent standard normal
        numbers is a field with unit variance at every node.
    """
    count = len(layout.nodes)
    lengths = np.where(layout.is_pipe, layout.length, 0.0) + 1.0
    graph = coo_array((lengths, tuple(layout.ends.T.astype(np.intc))), (count, count)).tocsr()
    # This distance stands for no path at all.
    no_path = lengths.sum()
    nearest, distances, bases = dijkstra(graph, False, 0).clip(max=no_path), [], []
    for number in range(1, max(_CENTRE_COUNTS) + 1):
        distances.append(dijkstra(graph, False, nearest.argmax()).clip(max=no_path))
        nearest = np.min(distances, axis=0)
        if number in _CENTRE_COUNTS:
            bells = np.exp(-((2 * np.array(distances) / max(nearest.max(), 1.0)) ** 2))
            bases.append(bells / np.linalg.norm(bells, axis=0))
    return np.asarray(np.vstack(bases).T / np.sqrt(len(_CENTRE_COUNTS)))


def demand_nuisance_parameters(
    problem: NetworkProblem, theta: Floats, stated: float | None
) -> list[NetworkParameter]:
    """Return the nuisance parameters that describe the demands' error.

    Args:
        problem: The calibration problem.
        theta: The θ at which the sensitivities to the demands are taken.
        stated: The size of the error as a share of the demand, or None to estimate it from the
            readings.

    Returns:
        One parameter for each mode, the most influential first, and then one for the total demand.
        The list is empty if the stated error is zero or no junction draws water.
    """
    demands, size = problem.layout.demands, np.log1p(USUAL_ERROR if stated is None else stated)
    drawing = np.flatnonzero(demands.base > 0)
    if not (size and drawing.size):
        return []
    nodes, node_of_demand = np.unique(demands.node[drawing], return_inverse=True)
    thinned = problem.take(problem.observations.thinned(_MAX_SNAPSHOTS))
    if len(thinned.rows) > _MAX_ROWS:
        thinned = thinned.take(np.random.default_rng(0).permutation(len(thinned.rows)) < _MAX_ROWS)
    by_node = problem.directions_of("demand", drawing, node_of_demand)
    jacobian = thinned.linearise_along(problem.adjustments(theta), by_node)[1]
    jacobian *= np.sqrt(len(problem.rows) / len(thinned.rows)) / thinned.rows.error[:, None]
    basis = smooth_field_basis(problem.layout)[nodes]
    # This is J·A·Aᵀ, the Jacobian times the covariance of ln(demand) at s = 1.
    times_covariance = jacobian + jacobian @ basis @ basis.T
    variances, eigenvectors = np.linalg.eigh(times_covariance @ jacobian.T)
    leading = np.flatnonzero(variances > max((_MIN_MODE_EFFECT / size) ** 2, 1e-12 * variances[-1]))
    leading = leading[::-1][:_MAX_MODES]
    modes = (eigenvectors[:, leading] / np.sqrt(variances[leading])).T @ times_covariance
    parameters = [
        replace(
            demand_factor(ERROR_NAME, drawing, np.expm1(size)),
            weights=mode[node_of_demand],
            is_scaled=stated is None,
        )
        for mode in modes
    ]
    parameters.append(demand_factor(ERROR_NAME, drawing, min(TOTAL_ERROR, np.expm1(size))))
    return [replace(p, is_nuisance=True) for p in parameters]


def error_size(problem: NetworkProblem, fitted: Optimum) -> float:
    """Return the size s of the demands' error that a fit used.

    Args:
        problem: A problem with the demands' nuisance parameters.
        fitted: The fit of `problem`.

    Returns:
        The size as a share of the demand. It is 0 if the demands were taken as exact, or if no
        reading responds to them.
    """
    prior_sds = zip(problem.parameters, fitted.errors.prior(problem.prior).sd, strict=False)
    return next((float(np.expm1(s)) for p, s in prior_sds if np.ndim(p.weights)), 0.0)


@dataclass(frozen=True)
class DemandCheck:
    """The test of whether the model's total demand agrees with the readings.

    The first three fields are None if the readings cannot tell demand from roughness, or if the
    demands are freed.

    Attributes:
        change: The share by which the readings put the total above the calibrated model's.
        error: The standard error of that change, on the logarithmic scale.
        p: The two-sided p-value of the change.
        bias: The bias of each main parameter, on the scale of θ, if the true demands are higher by
            the share `BIAS_CHANGE`.
    """

    change: float | None
    error: float | None
    p: float | None
    bias: Floats


def check_demands(
    problem: NetworkProblem, fitted: Optimum, written: Errors, simultaneous: float
) -> DemandCheck:
    """Test the model's total demand, and find the bias that an error in it would cause.

    The test is a t test in the linearised problem, with one more parameter for a factor on all the
    demands.

    Args:
        problem: The problem with the demands' nuisance parameters.
        fitted: The fit of `problem`.
        written: The error model of the fit that is written. The bias is found with this error
            model, and without the demands' nuisance parameters.
        simultaneous: The correlation of different sensors' errors at one moment.

    Returns:
        The estimated change of the total, its test, and each parameter's bias.
    """
    linear, base, main = fitted.linear, problem.layout.demands.base, problem.prior.main
    if not base.size:
        return DemandCheck(None, None, None, np.zeros(main))
    all_demands = problem.directions_of(
        "demand", np.arange(len(base)), np.zeros(len(base), np.intp)
    )
    effect = problem.linearise_along(problem.adjustments(fitted.theta), all_demands)[1]
    demand_parameters = [(j, p) for j, p in enumerate(problem.parameters) if p.kind == "demand"]
    in_model = ~np.isin(
        np.arange(len(linear.prior.centre)), [j for j, p in demand_parameters if p.is_nuisance]
    )
    plain = replace(linear, design=linear.design * in_model)
    written = replace(written, rows=problem.rows)
    bias = BIAS_CHANGE * score_candidates(written, plain, effect).mimicked[:main, 0]
    if base.max() <= 0 or any(not p.is_nuisance for _, p in demand_parameters):
        return DemandCheck(None, None, None, bias)
    # Add a free factor on all the demands, and make the priors of the roughness too wide to stand
    # in for data.
    prior_sd = np.append(linear.prior.sd, 1.0)
    total_weights = np.append(np.zeros(len(linear.prior.centre)), 1.0)
    prior_sd[np.unique(problem.pipes[1])] *= 10
    for j, parameter in demand_parameters:
        total_weights[j] = np.sum(parameter.weights * base[parameter.places]) / base.clip(0).sum()
    jacobian, centre = np.hstack([linear.design, effect]), np.append(linear.prior.centre, 0.0)
    wider = LinearProblem.of(
        jacobian, linear.observed, replace(linear.prior, centre=centre, sd=prior_sd)
    )
    errors = assess(fitted.errors, wider, fitted.errors.inflation)
    readings_per_snapshot = len(problem.rows) / len(problem.observations.snapshots)
    variance = (
        total_weights
        @ errors.covariance(wider)
        @ total_weights
        * (1 + (readings_per_snapshot - 1) * simultaneous)
    )
    change, stderr = float(total_weights @ (errors.step(wider) - centre)), float(np.sqrt(variance))
    if stderr > _MAX_TOTAL_STDERR or len(problem.rows) < 2:
        return DemandCheck(None, None, None, bias)
    p_value = float(2 * stdtr(len(problem.rows) - 1, -abs(change) / stderr))
    return DemandCheck(float(np.expm1(change)), stderr, p_value, bias)
