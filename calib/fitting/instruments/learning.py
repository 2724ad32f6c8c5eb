"""Fit with the error model that the readings show, and find the outliers under it.

This is iteratively reweighted least squares on ln λ. Each round averages over the error models near
the present estimate. It then gives the rows new weights, and a working response from which the
estimated zeros are taken off.

A wild reading at a low flow can pass for a zero, or for scatter that is a share of the range; and
such scatter can pass for wild readings. So a row is judged by what the other rows allow.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from calib.fitting.instruments.gauges import (
    FLOW,
    READING,
    STATED,
    Gauges,
    possible_scatter,
)
from calib.fitting.model.model import Model
from calib.inference.arrays import Floats, Mask, covariance_root, quotient, select, with_replaced
from calib.inference.averaging import MOST_ROWS_COMPARED, ErrorPosterior, average_errors
from calib.inference.covariance import FALSE_ALARM, KnownScatter
from calib.inference.diagnostics import FEW_ROWS, far_from_the_rest, find_outliers, outliers_about
from calib.inference.solver import Solver, refit, refit_with_lmfit
from calib.inference.terms import Sampling, SystematicError

_MOST_ROUNDS = 8
_WILDEST = 1e6  # of relative residuals; a typed formula may be so far off that squares overflow
_SETTLED = 0.01  # a weighted change of ln λ that is too small to alter the error model
_MOST_FLOW_VARIANCE = 0.1  # beyond this, a correction to first order does not hold
_STEP, _STEEPEST = 1e-5, 5.0  # of ln Re; and of ln λ against it, beyond which the law has a jump
TOO_FEW_TO_TELL = 5  # rows, to tell one wild reading from scatter that is a share of the range


@dataclass(frozen=True)
class FittedErrors:
    """The error model of each pipe. Arrays have a batch axis, and most have a last axis of rows.

    Attributes:
        observed, root_weight, offset_origin: For the `Model`.
        friction: λ as measured, less the zeros. It may be zero or negative.
        variance: That of a reading, relative to its square.
        power: The power of the loss that its scatter follows, from 0 to 1.
        flow_share, stated_share: How much of that is noise in the flow, and how much was stated.
        zero_effects: (pipes, zeros, rows): what a metre of each zero adds to ln λ.
        zero_sd: (pipes, zeros): the usual standard deviation of each zero, in metres.
        of_weights: (pipes, errors, rows): independent errors of ln λ that move the estimate as the
            uncertainty of the weights does.
    """

    observed: Floats
    root_weight: Floats
    offset_origin: Floats
    friction: Floats
    variance: Floats
    power: Floats
    flow_share: Floats
    stated_share: Floats
    zero_effects: Floats
    zero_sd: Floats
    of_weights: Floats
    posterior: ErrorPosterior

    def applied_to(self, model: Model) -> Model:
        """Return the model with these weights and this working response."""
        which = slice(None) if model.observed.ndim > 1 else 0
        names = "observed", "root_weight", "offset_origin"
        return replace(model, **{name: getattr(self, name)[which] for name in names})

    @property
    def of_zeros(self) -> Floats:
        """(pipes, zeros, rows): independent errors of ln λ, from what is not known of the zeros."""
        return covariance_root(self.posterior.offset_covariance) @ self.zero_effects

    def known_scatter(self, gauges: Gauges) -> KnownScatter:
        weighted = self.variance * self.root_weight**2
        spent = self.posterior.information.sum(axis=1)
        least = np.mean(weighted * self.stated_share, axis=1)
        is_exact = self.stated_share.min(axis=1) > 1 - 1e-9
        # In a long record the variance comes from a sample, and the residuals give it better.
        variance = weighted.mean(axis=1) if weighted.shape[1] <= MOST_ROWS_COMPARED else least
        return KnownScatter(spent, variance, least, gauges.stated_dof, is_exact)

    def remaining_errors(self, gauges: Gauges) -> Iterator[SystematicError]:
        """Yield what is still unknown of the zeros and of the weights."""
        is_measured, shown = gauges.zeros.at_rest > 0, self.posterior.information
        share = np.where(
            is_measured, gauges.zeros.is_from_scatter, shown.max(axis=1, keepdims=True, initial=0)
        )
        for j, effect in enumerate(self.of_zeros.swapaxes(0, 1)):
            yield SystematicError(
                "zero", effect, scatter_share=share[:, j], is_learnt=not is_measured[:, j].all()
            )
        for effect in self.of_weights.swapaxes(0, 1):
            yield SystematicError("scatter", effect, scatter_share=1.0, is_learnt=True)


def fit_errors(
    model: Model,
    theta: Floats,
    gauges: Gauges,
    sampling: Sampling,
    used: Mask | None = None,
    solver: Solver = "batched",
) -> tuple[FittedErrors, Floats]:
    """Return the error model that the `used` rows show, and the estimate under it."""
    used = np.ones(gauges.friction.shape, bool) if used is None else used
    theta, live, whole = theta.copy(), np.arange(len(theta)), None
    for _ in range(_MOST_ROUNDS):
        errors, predicted = fit_errors_once(model, theta[live], gauges, sampling, used)
        whole = errors if whole is None else with_replaced(whole, live, errors)
        weights = errors.root_weight * used
        change = np.abs(errors.observed - model.observed) + np.abs(weights - model.root_weight)
        moving, model = (change.max(axis=1) > 1e-9) & bool(model.names), errors.applied_to(model)
        if moving.any():
            part, start = model.pick(moving), theta[live[moving]]
            if solver == "lmfit":
                found = refit_with_lmfit(model, start)
            else:
                found = refit(part, start, root_weight=weights[moving], tolerance=1e-9)[0]
            theta[live[moving]] = found
            moving[moving] = (
                np.abs((part.predict(found) - predicted[moving]) * weights[moving]).max(axis=1)
                > _SETTLED
            )
        if not moving.any():
            break
        live, model, used = live[moving], model.pick(moving), used[moving]
        gauges, sampling = select(gauges, moving), select(sampling, moving)
    assert whole is not None
    return whole, theta


def fit_errors_once(
    model: Model,
    theta: Floats,
    gauges: Gauges,
    sampling: Sampling,
    used: Mask,
    freedom: Floats | None = None,
) -> tuple[FittedErrors, Floats]:
    """Make one round, and return the errors and the ln λ that `theta` predicts.

    The errors are learnt from the relative residuals, measured/predicted − 1. The zeros are taken
    off those, and they become the working response for the next fit.

    Args:
        freedom: (pipes, rows, directions): further ways in which ln λ may leave the law.
    """
    origin = np.zeros((len(theta), 1)) + model.values(theta).get("head_offset", 0.0)
    model = replace(model, offset_origin=origin if model.observed.ndim > 1 else origin[0])
    log_predicted, jacobian = model.directions(theta)
    predicted = np.exp(log_predicted)
    friction = gauges.friction - origin * gauges.per_metre
    residuals = np.clip(friction / predicted - 1, -_WILDEST, _WILDEST)

    if gauges.stated_reynolds.any():  # an error of Re counts for what it does to the law's λ
        slope = (model.predict(theta, viscosity=1 + _STEP) - log_predicted) / _STEP
        of_reynolds = np.nan_to_num(slope).clip(-_STEEPEST, _STEEPEST) ** 2 * gauges.stated_reynolds
        gauges = replace(gauges, stated_share=gauges.stated_share + of_reynolds)
    scatter = possible_scatter(gauges, predicted, residuals, sampling.common_series)
    zeros = gauges.zeros.offsets(gauges.per_metre / predicted, residuals)
    if freedom is not None:  # these take up what noise in the flow would add to the zero
        jacobian = np.dstack([jacobian, freedom])
        zeros = replace(zeros, dilution=0 * zeros.dilution)
    elif (is_pinned := model.is_pinned(theta) & gauges.may_be_off).any():
        # A calibration error that θ cannot follow is one factor on all the losses, and no zero.
        jacobian = np.dstack([jacobian, is_pinned[:, None] + 0 * residuals])
    posterior = average_errors(residuals, jacobian, used, scatter, zeros, sampling)

    residuals = residuals - np.vecdot(zeros.design, posterior.offset[:, None])
    of_reading, of_flow, stated = (
        posterior.mix[:, kind, None] * scatter.components[:, kind]
        for kind in (READING, FLOW, STATED)
    )
    variance = (posterior.mix[:, None] @ scatter.components)[:, 0]
    power = (
        of_reading + gauges.stated_share * posterior.mix[:, STATED, None] + of_flow / 2
    ) / variance
    # Noise in the flow dilutes the regression. This is the corrected score, to first order.
    correction = np.minimum(of_flow, _MOST_FLOW_VARIANCE) * (5 - 6 * power) / 4
    weight = 1 / variance
    count = theta.shape[1]  # any further directions are no part of the fit
    posterior = replace(
        posterior, weights_covariance=posterior.weights_covariance[:, :count, :count]
    )
    root = covariance_root(posterior.weights_covariance)
    if gauges.zeros.at_rest.any():
        at_rest = gauges.zeros.variance_at_rest(variance * (predicted / gauges.per_metre) ** 2)
        covariance = posterior.offset_covariance + at_rest[..., None] * np.eye(at_rest.shape[1])
        posterior = replace(posterior, offset_covariance=covariance)
    errors = FittedErrors(
        observed=log_predicted + stabilised(residuals, power) + correction,
        root_weight=np.sqrt(weight / weight.mean(axis=1, keepdims=True)),
        offset_origin=origin,
        friction=predicted * (1 + residuals),
        variance=variance,
        power=power,
        flow_share=of_flow * weight,
        stated_share=stated * weight,
        zero_effects=zeros.design.mT,
        zero_sd=zeros.sd,
        of_weights=root @ jacobian.mT[:, : root.shape[1]],
        posterior=posterior,
    )
    return errors, log_predicted


def stabilised(residuals: Floats, power: Floats) -> Floats:
    """Return relative residuals on the scale on which their errors are symmetric.

    Where the scatter follows the reading (`power` 1) this is ln(measured/predicted), exactly as
    in plain least squares. Where it is constant (0) they stay as they are, and may be under −1.
    """
    scaled = power * residuals
    inside = np.maximum(scaled, -0.99)
    return quotient(np.log1p(inside) + scaled - inside, power, residuals)


def contradicted_rows(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, least: float
) -> Mask:
    """Mark the outliers under an error model that is learnt without the suspects."""
    is_bare = not (gauges.has_stated or gauges.zeros.sd.any() or "head_offset" in model.names)
    if model.row_count <= TOO_FEW_TO_TELL and is_bare:  # the warning says that it cannot tell
        ratios = np.maximum(1 + _relative_residuals(model, theta, gauges), 0.01)
        observed = (model.predict(theta) + np.log(ratios)).reshape(model.observed.shape)
        given = gauges.row_variance.reshape(observed.shape) ** -0.5
        plain = replace(model, observed=observed, root_weight=given)
        return find_outliers(plain, theta, least)
    suspects = far_from_the_rest(model.residuals(theta), least)
    if model.row_count < FEW_ROWS:
        suspects |= far_from_the_rest(_relative_residuals(model, theta, gauges), least, most=2)
    found = np.zeros(suspects.shape, bool)
    tested = np.flatnonzero(
        suspects.any(axis=1) & ((~suspects).sum(axis=1) >= len(model.names) + 2)
    )
    if not tested.size:
        return found
    model = model.pick(tested)
    gauges, sampling = select(gauges, tested), select(sampling, tested)
    errors, theta = fit_errors(model, theta[tested], gauges, sampling, ~suspects[tested])
    model = errors.applied_to(model)
    outliers = outliers_about(model, theta, least, len(model.names))
    some = np.flatnonzero(outliers.any(axis=1))
    if some.size and model.row_count <= MOST_ROWS_COMPARED:
        gauges, sampling = select(gauges, some), select(sampling, some)
        outliers[some] &= _unlikely(model.pick(some), theta[some], gauges, sampling, outliers[some])
    found[tested] = outliers
    return found


def _relative_residuals(model: Model, theta: Floats, gauges: Gauges) -> Floats:
    return gauges.friction / np.exp(model.predict(theta)) - 1


def _unlikely(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, outliers: Mask
) -> Mask:
    """Return whether a pipe's outliers are unlikely under all the error models, not just the best.

    The ratio of the marginal likelihoods with and without them is their predictive density. Far
    out in a Student tail, the probability of a larger residual is about that times 2·residual/dof.
    """
    without = fit_errors_once(model, theta, gauges, sampling, ~outliers)[0]
    whole = fit_errors_once(model, theta, gauges, sampling, np.ones_like(outliers))[0]
    sizes = np.abs(without.friction / np.exp(without.applied_to(model).predict(theta)) - 1)
    dof = np.clip((~outliers).sum(axis=1, keepdims=True) - len(model.names), 1, 9)
    over_limit = np.log(2 * sizes / dof * model.row_count / FALSE_ALARM + 1e-300)
    density = whole.posterior.evidence - without.posterior.evidence
    return np.asarray(density + over_limit.sum(axis=1, where=outliers) < 0)[:, None]
