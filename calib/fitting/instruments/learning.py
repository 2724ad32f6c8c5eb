"""Fit with the error model that the readings show, and find the outliers under it.

The model keeps to ln λ. Each round learns the scatter and the zeros near the present estimate,
and gives the model new weights, and a working response from which the zeros are taken off.

A wild reading at a low flow can pass for a zero, or for scatter that is a share of the range; and
such scatter can pass for wild readings. So a row is judged by what the other rows allow.
"""

from dataclasses import dataclass, replace

import numpy as np

from calib.fitting.instruments.gauges import FLOW, READING, STATED, Gauges, possible_scatters
from calib.fitting.model.model import Model
from calib.inference.covariance import FALSE_ALARM, Allowance, Sampling
from calib.inference.diagnostics import FEW_ROWS, far_from_the_rest, find_outliers, outliers_about
from calib.inference.error_model import MOST_ROWS_COMPARED, LearntErrors, Linearised, learn_errors
from calib.inference.problem import Floats, Mask, quotient, select, with_replaced
from calib.inference.solver import refit

_MOST_ROUNDS = 8
_WILDEST = 1e6  # of relative residuals; a typed formula may be so far off that squares overflow
_SETTLED = 0.01  # a weighted change of ln λ that is too small to alter the error model

_MOST_FLOW_VARIANCE = 0.1  # beyond this, a correction to first order does not hold
TOO_FEW_TO_TELL = 5  # rows, to tell one wild reading from scatter that is a share of the range


@dataclass(frozen=True)
class FittedErrors:
    """The error model of each pipe. Arrays have a line for each, and most a last axis of rows.

    Attributes:
        observed, root_weight, offset_origin: For the `Model`.
        friction: λ as measured, less the zeros. It may be zero or negative.
        variance: Of a reading, relative to its square.
        power: The power of the loss that its scatter follows, from 0 to 1.
        flow_share, stated_share: How much of that is noise in the flow, and how much was stated.
        zero_effects: (pipes, zeros, rows): what each zero's prior standard deviation adds to ln λ.
        zero_spread: (pipes, zeros): that standard deviation, in metres.
        zero_doubt, choice_doubt: (pipes, lines, rows): independent errors of ln λ, from what is
            not known of the zeros and of the weights.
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
    zero_doubt: Floats
    choice_doubt: Floats
    learnt: LearntErrors

    def applied_to(self, model: Model) -> Model:
        lines = slice(None) if model.observed.ndim > 1 else 0
        return replace(
            model,
            observed=self.observed[lines],
            root_weight=self.root_weight[lines],
            offset_origin=self.offset_origin[lines],
        )

    def allowance(self) -> Allowance:
        """What the core must add to the evidence of the weighted residuals."""
        zeros, choices = self.zero_doubt.shape[1], self.choice_doubt.shape[1]
        spent = self.learnt.measured.sum(axis=1)
        measured = self.learnt.measured.max(axis=1, keepdims=True, initial=0)
        weighted = self.variance * self.root_weight**2
        doubts = np.hstack([self.zero_doubt, self.choice_doubt])
        return Allowance(
            columns=(doubts * self.root_weight[:, None]).mT,
            estimated=np.hstack([measured.repeat(zeros, 1), np.ones((len(spent), choices))]),
            spent=spent,
            least_variance=np.mean(weighted * self.stated_share, axis=1),
            is_exact=self.stated_share.min(axis=1) > 1 - 1e-9,
        )


def fit_errors(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, used: Mask | None = None
) -> tuple[FittedErrors, Floats]:
    """The error model that the `used` rows show, and the estimate under it."""
    used = np.ones(gauges.friction.shape, bool) if used is None else used
    theta, live, whole = theta.copy(), np.arange(len(theta)), None
    for _ in range(_MOST_ROUNDS):
        fitted_errors, predicted = fit_errors_once(model, theta[live], gauges, sampling, used)
        whole = fitted_errors if whole is None else with_replaced(whole, live, fitted_errors)
        change = np.abs(fitted_errors.observed - model.observed)
        change += np.abs(fitted_errors.root_weight * used - model.root_weight)
        moving, model = change.max(axis=1) > 1e-9, fitted_errors.applied_to(model)
        if model.names and moving.any():
            weights = fitted_errors.root_weight * used
            part = model.pick(moving)
            found = refit(part, theta[live[moving]], root_weight=weights[moving], tolerance=1e-9)[0]
            theta[live[moving]] = found
            shift = (part.predict(found) - predicted[moving]) * weights[moving]
            moving[moving] = np.abs(shift).max(axis=1) > _SETTLED
        if not model.names or not moving.any():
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
    """One round of iteratively reweighted least squares, and the ln λ that `theta` predicts.

    The errors are learnt from the relative residuals, measured/predicted − 1. The zeros are taken
    off those, and they become the working response for the next fit.

    `freedom` has further directions, (pipes, directions, rows), in which ln λ may leave the law.
    """
    origin = np.zeros((len(theta), 1)) + model.values(theta).get("head_offset", 0.0)
    model = replace(model, offset_origin=origin if model.observed.ndim > 1 else origin[0])
    log_predicted, slopes = model.directions(theta)
    predicted = np.exp(log_predicted)
    friction = gauges.friction - origin * gauges.per_metre
    residuals = np.clip(friction / predicted - 1, -_WILDEST, _WILDEST)

    scatters = possible_scatters(gauges, predicted, residuals, sampling.common_series)
    zeros = gauges.zeros.offsets(gauges.per_metre / predicted, residuals)
    if freedom is not None:  # these take up what noise in the flow would add to the zero
        slopes, zeros = np.hstack([slopes, freedom]), replace(zeros, dilution=0 * zeros.dilution)
    learnt = learn_errors(Linearised(residuals, slopes, used), scatters, zeros, sampling)

    residuals = residuals - (learnt.offset[:, None] @ zeros.effects)[:, 0]
    of_reading, of_flow, stated = (
        learnt.mix[:, kind, None] * scatters.components[:, kind] for kind in (READING, FLOW, STATED)
    )
    variance = (learnt.mix[:, None] @ scatters.components)[:, 0]
    of_reading = of_reading + gauges.stated_share * learnt.mix[:, STATED, None]
    power = (of_reading + of_flow / 2) / variance
    # Noise in the flow dilutes the regression. This is the corrected score, to first order.
    correction = np.minimum(of_flow, _MOST_FLOW_VARIANCE) * (5 - 6 * power) / 4
    weight, zero_doubt = 1 / variance, _root(learnt.offset_covariance) @ zeros.effects
    if gauges.rounding.any():
        rounding = gauges.rounding * gauges.per_metre / predicted
        zero_doubt = np.hstack([zero_doubt, rounding[:, None]])
    fitted_errors = FittedErrors(
        observed=log_predicted + stabilised(residuals, power) + correction,
        root_weight=np.sqrt(weight / weight.mean(axis=1, keepdims=True)),
        offset_origin=origin,
        friction=predicted * (1 + residuals),
        variance=variance,
        power=power,
        flow_share=of_flow * weight,
        stated_share=stated * weight,
        zero_effects=zeros.effects * zeros.spread[..., None],
        zero_sd=zeros.spread,
        zero_doubt=zero_doubt,
        choice_doubt=_root(learnt.choice_covariance) @ slopes,
        learnt=learnt,
    )
    return fitted_errors, log_predicted


def stabilised(residuals: Floats, power: Floats) -> Floats:
    """Relative residuals on the scale on which their errors are symmetric.

    Where the scatter follows the reading (`power` 1) this is ln(measured/predicted), exactly as
    in plain least squares. Where it is constant (0) they stay as they are, and may be under −1.
    """
    scaled = power * residuals
    inside = np.maximum(scaled, -0.99)
    return quotient(np.log1p(inside) + scaled - inside, power, residuals)


def _root(covariance: Floats) -> Floats:
    """Lines whose products add up to the covariance."""
    if covariance.shape[-1] < 2:
        return np.sqrt(np.maximum(covariance, 0))
    values, axes = np.linalg.eigh(covariance)
    return np.asarray((axes * np.sqrt(np.maximum(values, 0))[:, None]).mT)


def contradicted_rows(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, least: float
) -> Mask:
    """The usual test, under an error model that is learnt without the suspects."""
    is_bare = not (gauges.has_stated or gauges.zeros.spread.any() or "head_offset" in model.names)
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
    fitted_errors, theta = fit_errors(model, theta[tested], gauges, sampling, ~suspects[tested])
    model = fitted_errors.applied_to(model)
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
    """Whether a pipe's outliers are unlikely under all the error models, not just the best.

    The ratio of the marginal likelihoods with and without them is their predictive density. Far
    out in a Student tail, the chance of a larger residual is about that times 2·residual/dof.
    """
    without = fit_errors_once(model, theta, gauges, sampling, ~outliers)[0]
    whole = fit_errors_once(model, theta, gauges, sampling, np.ones_like(outliers))[0]
    sizes = np.abs(without.friction / np.exp(without.applied_to(model).predict(theta)) - 1)
    dof = np.clip((~outliers).sum(axis=1, keepdims=True) - len(model.names), 1, 9)
    over_limit = np.log(2 * sizes / dof * model.row_count / FALSE_ALARM + 1e-300)
    density = whole.learnt.evidence - without.learnt.evidence
    return np.asarray(density + over_limit.sum(axis=1, where=outliers) < 0)[:, None]
