"""The covariance and the intervals of a simulation's main parameters.

The intervals are profiles of the posterior, or Wald's where profiles would cost too much. Student's
quantile has Satterthwaite's degrees of freedom, from the variances that were estimated. A sandwich
term allows for errors that different sensors share at one moment.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtrc

from calib.inference.arrays import Floats, Mask, quotient, select
from calib.inference.covariance import FALSE_ALARM, satterthwaite, student
from calib.inference.profile import ENDS_ONLY, Searches, follow_tangent
from calib.inference.simulation.model import KINDS, Errors, ReadingKind, SimulationProblem
from calib.inference.simulation.search import Optimum, residuals_near
from calib.inference.simulation.variances import SCALE_LOG_SD, RowSums, prior_dof
from calib.inference.terms import RandomEffect

# A step has passed a jump if the cost has risen by so many times the rise that is sought. No smooth
# step overshoots so far.
_PAST_A_JUMP = 11.0
# Wald's intervals replace the profiles if the Jacobians of all the searches have so many elements.
_MOST_CELLS = 2e7
# Errors that sensors share at one moment are tested for only with so many moments, and so many
# degrees of freedom within the moments.
_FEWEST_MOMENTS, _LEAST_WITHIN_DOF = 6, 4
# Residuals whose variance is under this share of that of their errors are not tested for such
# errors.
_LEAST_VARIANCE = 0.1


@dataclass(frozen=True)
class Posterior:
    """The posterior of the main parameters.

    Attributes:
        covariance: The covariance, widened for `simultaneous` errors and for any variance that the
            caller adds. Shape (main, main).
        ends: The 95% interval of each parameter. Shape (main, 2).
        simultaneous: The correlation of different sensors' errors at one moment, or 0 unless it is
            significant.
        method: "profile", or "wald" if no parameter was profiled.
    """

    covariance: Floats
    ends: Floats
    simultaneous: float
    method: str


def summarise(
    problem: SimulationProblem, fitted: Optimum, shift: Floats, added: Floats, profiled: Mask
) -> Posterior:
    """Find the covariance and the intervals of the main parameters.

    Args:
        problem: The simulation.
        fitted: Its posterior mode, with the estimated errors.
        shift: How far causes outside the problem move each interval. Shape (main,).
        added: The variance that such causes add to each parameter. Shape (main,).
        profiled: Marks the parameters to profile. The others get Wald's intervals, and so do all if
            θ has random effects or the problem is too large. Shape (main,).

    Returns:
        The posterior. Each interval is within the bounds, and contains the estimate.
    """
    prior, main = problem.prior, problem.prior.main
    full_covariance = fitted.errors.covariance(fitted.linear)
    simultaneous, simultaneous_variance = _simultaneous_errors(fitted, full_covariance)
    covariance = full_covariance[:main, :main]
    model_variance = np.diag(covariance)
    variance = model_variance + simultaneous_variance[:main] + added
    effective_moments = len(np.unique(problem.rows.moment)) / fitted.errors.inflation
    parts = [
        *_estimated_parts(fitted, model_variance),
        (simultaneous_variance[:main], max(effective_moments - 1, 2)),
    ]
    quantile = student(np.maximum(satterthwaite(variance, parts), 1).round(2))
    theta, widening = fitted.theta[:main], np.sqrt(variance / model_variance)
    cells = 2 * main * main * len(problem.rows)
    ends = theta[:, None] + np.outer(quantile * np.sqrt(variance), [-1, 1])
    if is_profiled := profiled.any() and not prior.parent.size and cells < _MOST_CELLS:
        ends[profiled] = _profile_ends(
            problem, fitted, covariance, (quantile * widening) ** 2, profiled
        )
    ends = np.clip(
        ends + shift[:, None],
        problem.unknowns.lower[:main, None],
        problem.unknowns.upper[:main, None],
    )
    ends = np.column_stack([np.minimum(ends[:, 0], theta), np.maximum(ends[:, 1], theta)])
    method = "profile" if is_profiled else "wald"
    return Posterior(covariance * np.outer(widening, widening), ends, simultaneous, method)


def _estimated_parts(fitted: Optimum, variance: Floats) -> list[tuple[Floats, float]]:
    """Split the parameters' variances among the estimated variances, for Satterthwaite's formula.

    Each part is a finite difference, from raising one estimated variance by 1%.

    Args:
        fitted: The posterior mode, with the estimated errors.
        variance: The posterior variance of each main parameter. Shape (main,).

    Returns:
        For each estimated variance, its part, of shape (main,), and its degrees of freedom.
    """
    errors, linear = fitted.errors, fitted.linear
    evaluation = RowSums(errors, linear).at(errors)

    def part(other: Errors) -> Floats:
        return np.asarray((np.diag(other.covariance(linear))[: len(variance)] - variance) / 0.01)

    parts = []
    for kind, nudge in enumerate(np.sqrt(1 + 0.01 * np.eye(KINDS))):
        if errors.estimated[kind]:
            dof = max(evaluation.dof[kind], 1)
            parts.append((part(replace(errors, scale=errors.scale * nudge)), dof))
        log_sd = prior.log_sd if (prior := errors.effect_priors[kind]) else np.inf
        if errors.offset[kind] and log_sd:
            dof = max(evaluation.group_dof[kind] + prior_dof(log_sd), 2)
            parts.append((part(replace(errors, offset=errors.offset * nudge)), dof))
    if linear.prior.scaled.size:
        wider = replace(errors, prior_scale=errors.prior_scale * np.sqrt(1.01))
        parts.append((part(wider), evaluation.scaled_dof + prior_dof(SCALE_LOG_SD)))
    return parts


def _simultaneous_errors(fitted: Optimum, covariance: Floats) -> tuple[float, Floats]:
    """Test for errors that sensors share at one moment, by analysis of variance.

    The variance that such errors add is the part of the sandwich estimator, clustered by moment,
    that pairs different rows.

    Args:
        fitted: The posterior mode, with the estimated errors.
        covariance: The posterior covariance of the unknowns of `fitted.linear`.
            Shape (unknowns, unknowns).

    Returns:
        The intraclass correlation, and the variance that it adds to each unknown, of shape
        (unknowns,). Both are 0 unless the correlation is significant.
    """
    errors, rows = fitted.errors, fitted.errors.rows
    scaled = fitted.point.residuals / errors.sizes
    counts = np.maximum(np.bincount(rows.sensor), 1)
    centred = scaled - (np.bincount(rows.sensor, scaled) / counts)[rows.sensor]
    _, moment, moment_counts = np.unique(rows.moment, return_inverse=True, return_counts=True)
    between = np.sum(np.bincount(moment, centred) ** 2 / moment_counts)
    within = centred @ centred - between
    dof = (
        np.array([len(moment_counts) - 1, len(rows) - len(moment_counts) - len(counts) + 1])
        / errors.inflation
    )
    no_correlation = 0.0, np.zeros(len(covariance))
    is_modelled = errors.offset[ReadingKind.DROP] and (rows.kind == ReadingKind.DROP).all()
    if (
        is_modelled
        or len(moment_counts) < _FEWEST_MOMENTS
        or dof[1] < _LEAST_WITHIN_DOF
        or centred.var() * errors.inflation < _LEAST_VARIANCE
    ):
        return no_correlation
    ratio = between / dof[0] / max(within / dof[1], 1e-12)
    if fdtrc(*np.maximum(dof, 2), ratio) > FALSE_ALARM:
        return no_correlation
    influences = errors.whiten(fitted.linear.design) @ covariance * centred[:, None]
    totals = RandomEffect(moment).design(1.0)[0] @ influences * np.sqrt(moment_counts)[:, None]
    added = errors.inflation * ((totals**2).sum(axis=0) - (influences**2).sum(axis=0))
    return float((ratio - 1) / (ratio - 1 + moment_counts.mean())), np.maximum(added, 0)


def _profile_ends(
    problem: SimulationProblem, fitted: Optimum, covariance: Floats, rise: Floats, wanted: Mask
) -> Floats:
    """Return the ends of the profile intervals of some parameters.

    Args:
        problem: A simulation with no random effects in θ.
        fitted: Its posterior mode, with the estimated errors.
        covariance: The posterior covariance. Shape (unknowns, unknowns).
        rise: The rise in cost that ends each parameter's interval. Shape (unknowns,).
        wanted: Marks the parameters to profile. Shape (unknowns,).

    Returns:
        The ends. Shape (wanted parameters, 2).
    """
    point, errors, prior = fitted.point, fitted.errors, fitted.errors.prior(problem.prior)

    def whitened(theta: Floats, residuals: Floats | None = None) -> Floats:
        """Return the whitened residuals, followed by the prior's. Simulate if none are given."""
        if residuals is None:
            residuals = residuals_near(problem, theta, point.residuals, point.solved)
        # The residuals are infinite where the simulation has no solution.
        with np.errstate(invalid="ignore"):
            return np.append(errors.whiten(residuals), -prior.departures(theta) / prior.sd)

    def advance(
        searches: Searches, theta: Floats, moved: Floats, residuals_before: Floats, jacobian: Floats
    ) -> tuple[Floats, Floats, Floats, Mask]:
        """Step each search with a plain simulation, and update its Jacobian by Broyden's rule."""
        residuals_after, cut, beyond = (
            residuals_before.copy(),
            np.zeros(len(theta), bool),
            np.ones(len(theta), bool),
        )
        # Past a jump the cost is far too high, so the end lies before the jump, and the step is
        # halved.
        for _ in range(5):
            residuals_after[beyond] = [whitened(each) for each in moved[beyond]]
            if not (
                beyond := ~(
                    np.vecdot(residuals_after, residuals_after)
                    < searches.least_cost + _PAST_A_JUMP * searches.rise
                )
            ).any():
                break
            moved[beyond], cut = (theta + moved)[beyond] / 2, cut | beyond
        moved[beyond], residuals_after[beyond] = theta[beyond], np.nan  # These searches end here.
        expected = np.vecdot(jacobian, (moved - theta)[:, None])
        metric = quotient(
            expected[:, None] @ jacobian, np.vecdot(expected, expected)[:, None, None]
        )
        return (
            moved,
            residuals_after,
            jacobian + (residuals_before - residuals_after - expected)[..., None] * metric,
            cut,
        )

    residuals = whitened(point.theta, point.residuals)[None]
    system = residuals, np.vstack([errors.whiten(point.jacobian), prior.matrix])[None]
    searches = Searches.of(
        point.theta[None], np.vecdot(residuals, residuals), covariance[None], rise[None], ENDS_ONLY
    )
    searches = select(searches, wanted[searches.parameter])
    points, _, smooth = follow_tangent(problem, searches, system, advance=advance)
    ends = points[np.arange(len(points)), searches.parameter]
    linear_ends = point.theta[searches.parameter] + searches.sign * searches.reach
    # A search cannot follow the edge of a jump, so there it may stop short of the linear end.
    return np.where(
        ~smooth & (searches.sign * (linear_ends - ends) > 0), linear_ends, ends
    ).reshape(-1, 2)
