"""What is known of a large problem's main parameters: covariance, intervals, and outliers."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_array
from scipy.special import fdtrc

from calib.inference.covariance import FALSE_ALARM, satterthwaite, student
from calib.inference.problem import Floats, Mask, Penalty, Problem, Unknowns
from calib.inference.profile import trace_profiles
from calib.inference.simulation.model import KINDS, Errors, Simulation
from calib.inference.simulation.search import Optimum, residuals_near
from calib.inference.simulation.variances import SCALE_LOG_SPREAD, Likelihood, belief_dof

_MOST_CELLS = 2e7  # in the slopes of all the profiles' searches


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
    model: Simulation, fitted: Optimum, shift: Floats, added: Floats, profiled: Mask
) -> Posterior:
    """Causes outside the problem `shift` each interval, and bring `added` variance.

    Only the `profiled` parameters are profiled.
    """
    prior, main = model.prior, model.prior.main
    whole = fitted.errors.covariance(fitted.linear)
    simultaneous, shared = _simultaneous_errors(fitted, whole)
    covariance = whole[:main, :main]
    own = np.diag(covariance)
    variance = own + shared[:main] + added
    moments = len(np.unique(model.rows.moment)) / fitted.errors.inflation
    parts = [*_estimated_parts(fitted, own), (shared[:main], max(moments - 1, 2))]
    multiple = student(np.maximum(satterthwaite(variance, parts), 1).round(2))
    theta, widening = fitted.theta[:main], np.sqrt(variance / own)
    cells = 2 * main * main * len(model.rows)
    if is_profiled := profiled.any() and not prior.parent.size and cells < _MOST_CELLS:
        rise = (multiple * widening)[None] ** 2
        problem = _Whitened.of(model, fitted)
        ends = trace_profiles(problem, theta[None], covariance[None], rise, wanted=profiled).ends[0]
    else:
        ends = theta[:, None] + np.outer(multiple * np.sqrt(variance), [-1, 1])
    ends = np.clip(ends + shift[:, None], prior.lower[:main, None], prior.upper[:main, None])
    ends = np.column_stack([np.minimum(ends[:, 0], theta), np.maximum(ends[:, 1], theta)])
    method = "profile" if is_profiled else "wald"
    return Posterior(covariance * np.outer(widening, widening), ends, simultaneous, method)


def _estimated_parts(fitted: Optimum, variance: Floats) -> list[tuple[Floats, float]]:
    """How much of each variance is owed to each size that is estimated, with that size's dof."""
    errors, linear = fitted.errors, fitted.linear
    balance = Likelihood(errors, linear).at(errors)

    def part(other: Errors) -> Floats:
        return np.asarray((np.diag(other.covariance(linear))[: len(variance)] - variance) / 0.01)

    parts = []
    for kind, nudge in enumerate(np.sqrt(1 + 0.01 * np.eye(KINDS))):
        if errors.estimated[kind]:
            dof = max(balance.dof[kind], 1)
            parts.append((part(replace(errors, scale=errors.scale * nudge)), dof))
        log_spread = errors.belief.log_spread if errors.belief and kind == 0 else np.inf
        if errors.offset[kind] and log_spread:
            dof = max(balance.sensor_dof[kind] + belief_dof(log_spread), 2)
            parts.append((part(replace(errors, offset=errors.offset * nudge)), dof))
    if linear.scaled.size:
        wider = replace(errors, prior_scale=errors.prior_scale * np.sqrt(1.01))
        parts.append((part(wider), balance.scaled_dof + belief_dof(SCALE_LOG_SPREAD)))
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
    if len(sizes) < 6 or dof[1] < 4 or centred.var() * errors.inflation < 0.1:
        return nothing
    ratio = between / dof[0] / max(within / dof[1], 1e-12)
    if fdtrc(*np.maximum(dof, 2), ratio) > FALSE_ALARM:
        return nothing
    pulls = errors.whiten(fitted.linear.slopes) @ covariance * centred[:, None]
    totals = csr_array((np.ones(len(rows)), (moment, np.arange(len(rows))))) @ pulls
    added = errors.inflation * ((totals**2).sum(axis=0) - (pulls**2).sum(axis=0))
    return float((ratio - 1) / (ratio - 1 + sizes.mean())), np.maximum(added, 0)


@dataclass(frozen=True, kw_only=True)
class _Whitened(Problem):
    """A fitted simulation as a `Problem`, for profiles that set out from its estimate."""

    costly: ClassVar[bool] = True
    model: Simulation
    fitted: Optimum

    @classmethod
    def of(cls, model: Simulation, fitted: Optimum) -> "_Whitened":
        prior = fitted.errors.prior(model.prior)
        names = tuple(map(str, range(prior.main)))
        return cls(
            unknowns=Unknowns(names, prior.lower, prior.upper, prior.stride, prior.centre[None]),
            observed=np.zeros(len(model.rows)),
            root_weight=np.ones(len(model.rows)),
            penalty=Penalty(np.diag(1 / prior.spread), prior.centre),
            model=model,
            fitted=fitted,
        )

    def sizes(self, theta: Floats) -> Floats:
        return np.broadcast_to(self.unknowns.scale / 6, theta.shape)

    def predict(self, theta: Floats) -> Floats:
        point = self.fitted.point
        residuals = [
            residuals_near(self.model, each, point.residuals, point.solved)
            for each in theta.reshape(-1, theta.shape[-1])
        ]
        with np.errstate(invalid="ignore"):
            return -self.fitted.errors.whiten(np.transpose(residuals)).T.reshape(
                *theta.shape[:-1], -1
            )

    def tangent(self, theta: Floats) -> tuple[Floats, Floats]:
        """Only ever asked for at the estimate."""
        point, whiten = self.fitted.point, self.fitted.errors.whiten
        return -whiten(point.residuals)[None], (whiten(point.slopes) * self.sizes(theta)).T[None]
