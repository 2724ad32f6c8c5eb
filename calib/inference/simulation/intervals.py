"""The covariance and the intervals of a simulation's main parameters."""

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

_PAST_A_JUMP = 11.0  # times the rise that is sought: no smooth step overshoots so far
_MOST_CELLS = 2e7  # in the Jacobians of all the profiles' searches


@dataclass(frozen=True)
class Posterior:
    """Of the main parameters.

    Attributes:
        covariance: With any widening, for `simultaneous` errors or for what the caller adds.
        ends: Each one's interval, (parameters, 2).
        simultaneous: The correlation of different sensors' errors at one moment; 0 unless clear.
        method: "profile", or "wald" where the profiles would cost too much.
    """

    covariance: Floats
    ends: Floats
    simultaneous: float
    method: str


def summarise(
    problem: SimulationProblem, fitted: Optimum, shift: Floats, added: Floats, profiled: Mask
) -> Posterior:
    """Causes outside the problem `shift` each interval, and bring `added` variance.

    Only the `profiled` parameters are profiled.
    """
    prior, main = problem.prior, problem.prior.main
    whole = fitted.errors.covariance(fitted.linear)
    simultaneous, shared = _simultaneous_errors(fitted, whole)
    covariance = whole[:main, :main]
    base = np.diag(covariance)
    variance = base + shared[:main] + added
    moments = len(np.unique(problem.rows.moment)) / fitted.errors.inflation
    parts = [*_estimated_parts(fitted, base), (shared[:main], max(moments - 1, 2))]
    multiple = student(np.maximum(satterthwaite(variance, parts), 1).round(2))
    theta, widening = fitted.theta[:main], np.sqrt(variance / base)
    cells = 2 * main * main * len(problem.rows)
    ends = theta[:, None] + np.outer(multiple * np.sqrt(variance), [-1, 1])
    if is_profiled := profiled.any() and not prior.parent.size and cells < _MOST_CELLS:
        ends[profiled] = _profile_ends(
            problem, fitted, covariance, (multiple * widening) ** 2, profiled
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
    """How much of each variance is owed to each size that is estimated, with that size's dof."""
    errors, linear = fitted.errors, fitted.linear
    at = RowSums(errors, linear).at(errors)

    def part(other: Errors) -> Floats:
        return np.asarray((np.diag(other.covariance(linear))[: len(variance)] - variance) / 0.01)

    parts = []
    for kind, nudge in enumerate(np.sqrt(1 + 0.01 * np.eye(KINDS))):
        if errors.estimated[kind]:
            dof = max(at.dof[kind], 1)
            parts.append((part(replace(errors, scale=errors.scale * nudge)), dof))
        log_sd = prior.log_sd if (prior := errors.effect_priors[kind]) else np.inf
        if errors.offset[kind] and log_sd:
            dof = max(at.group_dof[kind] + prior_dof(log_sd), 2)
            parts.append((part(replace(errors, offset=errors.offset * nudge)), dof))
    if linear.prior.scaled.size:
        wider = replace(errors, prior_scale=errors.prior_scale * np.sqrt(1.01))
        parts.append((part(wider), at.scaled_dof + prior_dof(SCALE_LOG_SD)))
    return parts


def _simultaneous_errors(fitted: Optimum, covariance: Floats) -> tuple[float, Floats]:
    """The correlation of sensors at one moment, by analysis of variance, and the variance it adds.

    That is the part of the sandwich estimator, clustered by moment, which pairs different rows.
    """
    errors, rows = fitted.errors, fitted.errors.rows
    scaled = fitted.point.residuals / errors.sizes
    counts = np.maximum(np.bincount(rows.sensor), 1)
    centred = scaled - (np.bincount(rows.sensor, scaled) / counts)[rows.sensor]
    _, moment, sizes = np.unique(rows.moment, return_inverse=True, return_counts=True)
    between = np.sum(np.bincount(moment, centred) ** 2 / sizes)
    within = centred @ centred - between
    dof = np.array([len(sizes) - 1, len(rows) - len(sizes) - len(counts) + 1]) / errors.inflation
    nothing = 0.0, np.zeros(len(covariance))
    is_modelled = errors.offset[ReadingKind.DROP] and (rows.kind == ReadingKind.DROP).all()
    if is_modelled or len(sizes) < 6 or dof[1] < 4 or centred.var() * errors.inflation < 0.1:
        return nothing
    ratio = between / dof[0] / max(within / dof[1], 1e-12)
    if fdtrc(*np.maximum(dof, 2), ratio) > FALSE_ALARM:
        return nothing
    pulls = errors.whiten(fitted.linear.design) @ covariance * centred[:, None]
    totals = RandomEffect(moment).design(1.0)[0] @ pulls * np.sqrt(sizes)[:, None]
    added = errors.inflation * ((totals**2).sum(axis=0) - (pulls**2).sum(axis=0))
    return float((ratio - 1) / (ratio - 1 + sizes.mean())), np.maximum(added, 0)


def _profile_ends(
    problem: SimulationProblem, fitted: Optimum, covariance: Floats, rise: Floats, wanted: Mask
) -> Floats:
    """Return the ends of the wanted parameters' profiles, where the cost has gone up by `rise`."""
    point, errors, prior = fitted.point, fitted.errors, fitted.errors.prior(problem.prior)

    def whitened(theta: Floats, residuals: Floats | None = None) -> Floats:
        if residuals is None:
            residuals = residuals_near(problem, theta, point.residuals, point.solved)
        with np.errstate(invalid="ignore"):  # where the simulation has no solution
            return np.append(errors.whiten(residuals), -prior.departures(theta) / prior.sd)

    def advance(
        at: Searches, theta: Floats, moved: Floats, before: Floats, jacobian: Floats
    ) -> tuple[Floats, Floats, Floats, Mask]:
        """Move with one simulation each, and correct the Jacobian by Broyden's rule."""
        after, cut, beyond = before.copy(), np.zeros(len(theta), bool), np.ones(len(theta), bool)
        for _ in range(5):  # past a jump the cost is far too high, so the end lies before it
            after[beyond] = [whitened(each) for each in moved[beyond]]
            if not (beyond := ~(np.vecdot(after, after) < at.least + _PAST_A_JUMP * at.rise)).any():
                break
            moved[beyond], cut = (theta + moved)[beyond] / 2, cut | beyond
        moved[beyond], after[beyond] = theta[beyond], np.nan  # these searches end here
        expected = np.vecdot(jacobian, (moved - theta)[:, None])
        metric = quotient(
            expected[:, None] @ jacobian, np.vecdot(expected, expected)[:, None, None]
        )
        return moved, after, jacobian + (before - after - expected)[..., None] * metric, cut

    residuals = whitened(point.theta, point.residuals)[None]
    system = residuals, np.vstack([errors.whiten(point.jacobian), prior.matrix])[None]
    at = Searches.of(
        point.theta[None], np.vecdot(residuals, residuals), covariance[None], rise[None], ENDS_ONLY
    )
    at = select(at, wanted[at.parameter])
    points, _, smooth = follow_tangent(problem, at, system, advance=advance)
    ends = points[np.arange(len(points)), at.parameter]
    linear = point.theta[at.parameter] + at.sign * at.reach
    # A search cannot follow the edge of a jump, so there it may stop short of the linear end.
    return np.where(~smooth & (at.sign * (linear - ends) > 0), linear, ends).reshape(-1, 2)
