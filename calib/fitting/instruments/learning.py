"""Fit the error model together with the parameters, and find the outliers under it.

The method is iteratively reweighted least squares on ln λ. Each iteration linearises the law at the
present estimate, and averages over the candidate error models. It then gives the rows new weights,
and a working response from which the estimated zero offsets are subtracted.

A wrong reading at a low flow can be mistaken for a zero offset, or for scatter that is a share of
the gauge's range. Such scatter can in turn be mistaken for wrong readings. So a suspected outlier
is judged by an error model that is fitted to the other rows.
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
from calib.inference.diagnostics import FEW_ROWS, find_outliers, outliers_about, screen_outliers
from calib.inference.solver import Solver, refit, refit_with_lmfit
from calib.inference.terms import Sampling, SystematicError

# The error model and the parameters are fitted in turn at most this many times.
_MOST_ROUNDS = 8
# Relative residuals are clipped to this, because a typed formula may be so far off that their
# squares overflow.
_WILDEST = 1e6
# A weighted change of ln λ under this is too small to alter the error model.
_SETTLED = 0.01
# Beyond this relative variance from noise in the flow, a first-order correction is not valid.
_MOST_FLOW_VARIANCE = 0.1
# These are the finite-difference step in ln Re, and the size of d(ln λ)/d(ln Re) beyond which the
# law is taken to have a jump.
_STEP, _STEEPEST = 1e-5, 5.0
# With this many rows or fewer, one wrong reading cannot be distinguished from scatter that is a
# share of the gauge's range.
TOO_FEW_TO_TELL = 5
# If no row's working response and root weight change by more than this together, the parameters are
# not refitted.
_UNCHANGED = 1e-9


@dataclass(frozen=True)
class FittedErrors:
    """The fitted error model of each pipe of a batch.

    Each array has the shape (pipes, rows), unless another is given.

    Attributes:
        observed: The working response, which takes the place of ln λ in the `Model`.
        root_weight: The square roots of the rows' weights, which have a mean of 1.
        offset_origin: The `head_offset` (m) that is subtracted from that response, as (pipes, 1).
        friction: The measured λ minus the zero offsets. It may be zero or negative.
        variance: The variance of a reading, relative to its square.
        power: The power of the loss that the reading's standard deviation follows, from 0 to 1.
        flow_share: The share of `variance` that is noise in the flow.
        stated_share: The share of `variance` that the user stated.
        zero_effects: What a metre of each offset adds to ln λ, as (pipes, offsets, rows).
        zero_sd: The usual standard deviation (m) of each offset, as (pipes, offsets).
        weight_errors: Independent errors of ln λ that move the estimate as the uncertainty of the
            weights does, as (pipes, errors, rows).
        posterior: The posterior means and covariances over the candidate error models.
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
    weight_errors: Floats
    posterior: ErrorPosterior

    def applied_to(self, model: Model) -> Model:
        """Apply this error model to a model of the same rows.

        Args:
            model: The model of the rows.

        Returns:
            The model with these weights, this working response and this offset origin.
        """
        which = slice(None) if model.observed.ndim > 1 else 0
        names = "observed", "root_weight", "offset_origin"
        return replace(model, **{name: getattr(self, name)[which] for name in names})

    @property
    def zero_errors(self) -> Floats:
        """The offsets' uncertainty as independent errors of ln λ, as (pipes, offsets, rows)."""
        return covariance_root(self.posterior.offset_covariance) @ self.zero_effects

    def known_scatter(self, gauges: Gauges) -> KnownScatter:
        """Return what the error model tells about the scatter, beyond the residuals.

        Args:
            gauges: The readings, with what is known beforehand of their errors.

        Returns:
            The posterior and the stated variance of a weighted residual, and the degrees of freedom
            that the offsets have used.
        """
        weighted_variance = self.variance * self.root_weight**2
        spent_dof = self.posterior.information.sum(axis=1)
        stated_variance = np.mean(weighted_variance * self.stated_share, axis=1)
        is_exact = self.stated_share.min(axis=1) > 1 - 1e-9
        # In a long record the error model's variance comes from a subsample, and the residuals
        # estimate it better.
        variance = (
            weighted_variance.mean(axis=1)
            if weighted_variance.shape[1] <= MOST_ROWS_COMPARED
            else stated_variance
        )
        return KnownScatter(spent_dof, variance, stated_variance, gauges.stated_dof, is_exact)

    def remaining_errors(self, gauges: Gauges) -> Iterator[SystematicError]:
        """Express the uncertainty of the offsets and of the weights as systematic errors.

        Args:
            gauges: The readings, with what is known beforehand of their errors.

        Yields:
            The errors with the source "zero", and then those with the source "scatter".
        """
        is_measured, information = gauges.zeros.at_rest > 0, self.posterior.information
        share = np.where(
            is_measured,
            gauges.zeros.is_from_scatter,
            information.max(axis=1, keepdims=True, initial=0),
        )
        for j, effect in enumerate(self.zero_errors.swapaxes(0, 1)):
            yield SystematicError(
                "zero", effect, scatter_share=share[:, j], is_estimated=not is_measured[:, j].all()
            )
        for effect in self.weight_errors.swapaxes(0, 1):
            yield SystematicError("scatter", effect, scatter_share=1.0, is_estimated=True)


def fit_errors(
    model: Model,
    theta: Floats,
    gauges: Gauges,
    sampling: Sampling,
    used: Mask | None = None,
    solver: Solver = "batched",
) -> tuple[FittedErrors, Floats]:
    """Fit the error model and the parameters in turn, until the predictions settle.

    Args:
        model: The model of the rows.
        theta: The first estimates, with the shape (pipes, parameters).
        gauges: The readings, with what is known beforehand of their errors.
        sampling: The order and the series of the rows.
        used: A mask of the rows to fit, with the shape (pipes, rows). The default is all the rows.
        solver: The solver, "batched" or "lmfit". The latter needs a single pipe.

    Returns:
        The error model, and the estimates under it.
    """
    used = np.ones(gauges.friction.shape, bool) if used is None else used
    theta, active, all_errors = theta.copy(), np.arange(len(theta)), None
    for _ in range(_MOST_ROUNDS):
        errors, predicted = fit_errors_once(model, theta[active], gauges, sampling, used)
        all_errors = errors if all_errors is None else with_replaced(all_errors, active, errors)
        weights = errors.root_weight * used
        change = np.abs(errors.observed - model.observed) + np.abs(weights - model.root_weight)
        moving, model = (
            (change.max(axis=1) > _UNCHANGED) & bool(model.names),
            errors.applied_to(model),
        )
        if moving.any():
            moving_model, start = model.pick(moving), theta[active[moving]]
            if solver == "lmfit":
                refitted = refit_with_lmfit(model, start)
            else:
                refitted = refit(moving_model, start, root_weight=weights[moving], tolerance=1e-9)[
                    0
                ]
            theta[active[moving]] = refitted
            moving[moving] = (
                np.abs((moving_model.predict(refitted) - predicted[moving]) * weights[moving]).max(
                    axis=1
                )
                > _SETTLED
            )
        if not moving.any():
            break
        active, model, used = active[moving], model.pick(moving), used[moving]
        gauges, sampling = select(gauges, moving), select(sampling, moving)
    assert all_errors is not None
    return all_errors, theta


def fit_errors_once(
    model: Model,
    theta: Floats,
    gauges: Gauges,
    sampling: Sampling,
    used: Mask,
    freedom: Floats | None = None,
) -> tuple[FittedErrors, Floats]:
    """Fit the error model once, at given values of the parameters.

    The error model is fitted to the relative residuals, measured/predicted − 1. The zero offsets
    are subtracted from those, and the result gives the working response for the next fit.

    Args:
        model: The model of the rows.
        theta: The estimates, with the shape (pipes, parameters).
        gauges: The readings, with what is known beforehand of their errors.
        sampling: The order and the series of the rows.
        used: A mask of the rows to fit the error model to, with the shape (pipes, rows).
        freedom: Further directions in which ln λ may depart from the law, with the shape (pipes,
            rows, directions).

    Returns:
        The error model, and the ln λ that `theta` predicts.
    """
    origin = np.zeros((len(theta), 1)) + model.values(theta).get("head_offset", 0.0)
    model = replace(model, offset_origin=origin if model.observed.ndim > 1 else origin[0])
    log_predicted, jacobian = model.directions(theta)
    predicted = np.exp(log_predicted)
    friction = gauges.friction - origin * gauges.per_metre
    residuals = np.clip(friction / predicted - 1, -_WILDEST, _WILDEST)

    # An error of Re is propagated through the law to an error of λ.
    if gauges.stated_reynolds.any():
        slope = (model.predict(theta, viscosity=1 + _STEP) - log_predicted) / _STEP
        reynolds_part = (
            np.nan_to_num(slope).clip(-_STEEPEST, _STEEPEST) ** 2 * gauges.stated_reynolds
        )
        gauges = replace(gauges, stated_share=gauges.stated_share + reynolds_part)
    scatter = possible_scatter(gauges, predicted, residuals, sampling.common_series)
    zeros = gauges.zeros.offsets(gauges.per_metre / predicted, residuals)
    # The added directions absorb what noise in the flow would add to the zero offset.
    if freedom is not None:
        jacobian = np.dstack([jacobian, freedom])
        zeros = replace(zeros, dilution=0 * zeros.dilution)
    elif (is_pinned := model.is_pinned(theta) & gauges.has_calibration_errors).any():
        # A calibration error that θ cannot follow is one factor on all the losses. It gets a
        # column, so that it is not mistaken for a zero offset.
        jacobian = np.dstack([jacobian, is_pinned[:, None] + 0 * residuals])
    posterior = average_errors(residuals, jacobian, used, scatter, zeros, sampling)

    residuals = residuals - np.vecdot(zeros.design, posterior.offset[:, None])
    reading_part, flow_part, stated_part = (
        posterior.mix[:, kind, None] * scatter.components[:, kind]
        for kind in (READING, FLOW, STATED)
    )
    variance = (posterior.mix[:, None] @ scatter.components)[:, 0]
    power = (
        reading_part + gauges.stated_share * posterior.mix[:, STATED, None] + flow_part / 2
    ) / variance
    # Noise in the flow dilutes the regression. This is the corrected score, to first order.
    correction = np.minimum(flow_part, _MOST_FLOW_VARIANCE) * (5 - 6 * power) / 4
    weight = 1 / variance
    # Any further directions are not parameters of the fit.
    count = theta.shape[1]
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
        flow_share=flow_part * weight,
        stated_share=stated_part * weight,
        zero_effects=zeros.design.mT,
        zero_sd=zeros.sd,
        weight_errors=root @ jacobian.mT[:, : root.shape[1]],
        posterior=posterior,
    )
    return errors, log_predicted


def stabilised(residuals: Floats, power: Floats) -> Floats:
    """Transform relative residuals to the scale on which their errors are symmetric.

    The transform is ln(1 + power·residual)/power, continued linearly where the logarithm's argument
    is under 0.01.

    Args:
        residuals: The measured values over the predicted values, minus 1.
        power: The power of the loss that each row's standard deviation follows, from 0 to 1.

    Returns:
        The transformed residuals. At a power of 1 they are ln(measured/predicted), as in plain
        least squares. At a power of 0 they are unchanged, and may be under −1.
    """
    scaled = power * residuals
    clipped = np.maximum(scaled, -0.99)
    return quotient(np.log1p(clipped) + scaled - clipped, power, residuals)


def contradicted_rows(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, least_residual: float
) -> Mask:
    """Find the outliers, under an error model that is fitted without the suspected rows.

    Args:
        model: The model of the rows.
        theta: The estimates, with the shape (pipes, parameters).
        gauges: The readings, with what is known beforehand of their errors.
        sampling: The order and the series of the rows.
        least_residual: The weighted residual under which a row is never an outlier.

    Returns:
        A mask of the outliers, with the shape (pipes, rows).
    """
    has_only_scatter = not (
        gauges.has_stated or gauges.zeros.sd.any() or "head_offset" in model.names
    )
    # These rows are too few for an error model to judge them, as the warning says.
    if model.row_count <= TOO_FEW_TO_TELL and has_only_scatter:
        ratios = np.maximum(1 + _relative_residuals(model, theta, gauges), 0.01)
        observed = (model.predict(theta) + np.log(ratios)).reshape(model.observed.shape)
        given_root_weight = gauges.row_variance.reshape(observed.shape) ** -0.5
        plain = replace(model, observed=observed, root_weight=given_root_weight)
        return find_outliers(plain, theta, least_residual)
    suspects = screen_outliers(model.residuals(theta), least_residual)
    if model.row_count < FEW_ROWS:
        suspects |= screen_outliers(
            _relative_residuals(model, theta, gauges), least_residual, most=2
        )
    all_outliers = np.zeros(suspects.shape, bool)
    tested = np.flatnonzero(
        suspects.any(axis=1) & ((~suspects).sum(axis=1) >= len(model.names) + 2)
    )
    if not tested.size:
        return all_outliers
    model = model.pick(tested)
    gauges, sampling = select(gauges, tested), select(sampling, tested)
    errors, theta = fit_errors(model, theta[tested], gauges, sampling, ~suspects[tested])
    model = errors.applied_to(model)
    outliers = outliers_about(model, theta, least_residual, len(model.names))
    with_outliers = np.flatnonzero(outliers.any(axis=1))
    if with_outliers.size and model.row_count <= MOST_ROWS_COMPARED:
        gauges, sampling = select(gauges, with_outliers), select(sampling, with_outliers)
        outliers[with_outliers] &= _unlikely(
            model.pick(with_outliers),
            theta[with_outliers],
            gauges,
            sampling,
            outliers[with_outliers],
        )
    all_outliers[tested] = outliers
    return all_outliers


def _relative_residuals(model: Model, theta: Floats, gauges: Gauges) -> Floats:
    """Return each row's measured λ over its predicted λ, minus 1."""
    return gauges.friction / np.exp(model.predict(theta)) - 1


def _unlikely(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, outliers: Mask
) -> Mask:
    """Test whether a pipe's outliers are unlikely under all the error models, not just the best.

    The ratio of the marginal likelihoods with and without the outliers is their predictive density.
    Far out in the tail of Student's distribution, the probability of a larger residual is about
    that density times 2·residual/dof.

    Args:
        model: The model of the rows.
        theta: The estimates, with the shape (pipes, parameters).
        gauges: The readings, with what is known beforehand of their errors.
        sampling: The order and the series of the rows.
        outliers: A mask of the suspected rows, with the shape (pipes, rows).

    Returns:
        A mask of the pipes whose outliers are confirmed, with the shape (pipes, 1).
    """
    without_outliers = fit_errors_once(model, theta, gauges, sampling, ~outliers)[0]
    with_outliers = fit_errors_once(model, theta, gauges, sampling, np.ones_like(outliers))[0]
    sizes = np.abs(
        without_outliers.friction / np.exp(without_outliers.applied_to(model).predict(theta)) - 1
    )
    dof = np.clip((~outliers).sum(axis=1, keepdims=True) - len(model.names), 1, 9)
    log_tail_factor = np.log(2 * sizes / dof * model.row_count / FALSE_ALARM + 1e-300)
    log_density = with_outliers.posterior.evidence - without_outliers.posterior.evidence
    return np.asarray(log_density + log_tail_factor.sum(axis=1, where=outliers) < 0)[:, None]
