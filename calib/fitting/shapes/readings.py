"""Reduce a fit's rows to readings of the wall's friction, pooled into bins of Re and diameter."""

from dataclasses import dataclass

import numpy as np

from calib.fitting.instruments.learning import FittedErrors
from calib.fitting.model.model import Model
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, Indices, select
from calib.inference.autocorrelation import variance_inflation
from calib.laws.law import TURBULENT_FROM

# These are the most bins of Re, of the diameter, and of both together.
_BINS_OF_REYNOLDS, _BINS_OF_SIZE, _MOST_BINS = 16, 8, 48
# This is the relative step of a finite difference in the length.
_STEP = 1e-4
# This relative scatter is allowed even where the stated errors are smaller.
_ROUNDING = 1e-4


@dataclass(frozen=True)
class RowErrors:
    """What a fit has found about its rows' errors, as far as that is valid for any shape of wall.

    Attributes:
        measured: Each row's λ as the rig reported it, with no estimated zero offset subtracted.
        shared: What one standard deviation of each shared error adds to ln λ, as (errors, rows).
        zeros: What one standard deviation of each zero offset adds to λ itself, as (offsets, rows).
        zero_probability: The prior probability that there are any offsets.
        inflation: The factor by which autocorrelation increases the variance of a mean of rows.
        least_scatter: The standard deviation of a weighted residual that the stated errors give.
        only_stated: Whether the rows have no scatter beyond that, or are too few to show any.
    """

    measured: Floats
    shared: Floats
    zeros: Floats
    zero_probability: float = 0.0
    inflation: float = 1.0
    least_scatter: float = 0.0
    only_stated: bool = False

    @classmethod
    def plain(cls, model: Model) -> "RowErrors":
        """Return the errors of independent rows with no zero offsets.

        Args:
            model: The model of a single pipe.

        Returns:
            The model's observations, with no shared errors.
        """
        no_errors = np.empty((0, model.row_count))
        return cls(np.exp(model.observed), no_errors, no_errors)


@dataclass(frozen=True)
class WallReadings:
    """One reading of the wall's friction for each bin, with the rig's other losses removed.

    The arrays have a last axis of bins. `excess`, `error`, `shared` and `zeros` are relative to
    `curve`.

    Attributes:
        reynolds: The bin's Reynolds number.
        size: The bin's diameter, in the unit of the roughness.
        curve: The λ of the fit that the readings come from.
        excess: How far the reading is above the curve.
        error: The reading's standard deviation, in units of the median row's.
        shared: What one standard deviation of each shared error adds to the excess.
        zeros: What one standard deviation of each zero offset adds to the excess.
        zero_probability: The prior probability that there are any offsets.
        scatter: The least and the greatest standard deviation that the median row can have.
        within: The weighted sum of squares of the rows about their bins' means.
        within_dof: The degrees of freedom of that sum.
    """

    reynolds: Floats
    size: Floats
    curve: Floats
    excess: Floats
    error: Floats
    shared: Floats
    zeros: Floats
    zero_probability: float
    scatter: tuple[float, float]
    within: float
    within_dof: int


def row_errors(fitted: Fitted, rows: Indices, with_calibration: bool) -> RowErrors:
    """Collect the errors of some rows of a fit.

    A fitted bore or viscosity, and the mean of several series, count as shared errors.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        rows: The positions of the rows.
        with_calibration: Whether to include the calibration errors.

    Returns:
        The readings of those rows, with their errors.
    """
    model, fitted_errors, gauges = fitted.model, fitted.fitted_errors, fitted.gauges
    theta, noise = fitted.analysis.theta[0], select(fitted.analysis.noise, 0)
    noise = noise if with_calibration else noise.without_calibration()
    weight = model.root_weight[rows]
    included = (
        error for error in fitted.rig_errors if with_calibration or not error.is_calibration
    )
    shared = [np.ravel(error.effect)[rows] for error in included]
    for j in np.flatnonzero(model.unknowns.marks(["diameter", "viscosity"])):
        sensitivity = model.take(rows).weighted_jacobian(theta)[:, j] / weight
        shared.append(sensitivity * np.sqrt(noise.covariance[j, j]))
    # The mean of the series has an error that all the rows share.
    if (series := noise.sampling.series) is not None:
        sums = np.bincount(series, model.residuals(theta) * model.root_weight)
        means = sums / np.bincount(series, model.root_weight**2)
        shared.append(np.full(len(rows), means.std(ddof=1) / np.sqrt(len(means))))
    inflation = variance_inflation(float(noise.rho * noise.sampling.is_log))
    inflation = max(inflation * len(rows) / model.row_count, 1.0)
    only_stated = bool(noise.is_exact or (np.isnan(noise.scatter) and noise.has_size))

    if fitted_errors is None or gauges is None:
        shared_effects, measured = (
            np.reshape(shared, (len(shared), len(rows))),
            np.exp(model.observed[rows]),
        )
        return RowErrors(
            measured,
            shared_effects,
            shared_effects[:0],
            inflation=inflation,
            only_stated=only_stated,
        )
    per_zero = zero_sensitivities(fitted, rows)
    stated_variance = (
        fitted_errors.variance[0, rows] * fitted_errors.stated_share[0, rows]
    ) * weight**2
    return RowErrors(
        measured=fitted_errors.friction[0, rows] + fitted_errors.posterior.offset[0] @ per_zero,
        shared=np.reshape(shared, (len(shared), len(rows))),
        zeros=per_zero * zero_sd(fitted_errors).T,
        zero_probability=float(gauges.zeros.probability[0]) * bool(len(per_zero)),
        inflation=inflation,
        least_scatter=float(np.sqrt(stated_variance.mean())),
        only_stated=only_stated,
    )


def zero_sd(fitted_errors: FittedErrors) -> Floats:
    """Return each zero offset's prior standard deviation, widened to at least the fitted offset.

    Args:
        fitted_errors: The fitted error model.

    Returns:
        The standard deviations (m), with the shape (pipes, offsets).
    """
    return np.maximum(fitted_errors.zero_sd, np.abs(fitted_errors.posterior.offset))


def zero_sensitivities(fitted: Fitted, rows: Indices | slice = slice(None)) -> Floats:
    """Return the sensitivity of λ to each of the gauges' zero offsets.

    Args:
        fitted: The fit of a single pipe that has an error model.
        rows: The positions of the rows. The default is all.

    Returns:
        What a metre of each offset adds to each row's λ, with the shape (offsets, rows).
    """
    assert fitted.gauges is not None
    return np.asarray(fitted.gauges.zeros.applies[0][:, rows] * fitted.gauges.per_metre[0, rows])


def read_wall(model: Model, theta: Floats, errors: RowErrors) -> WallReadings:
    """Pool a pipe's turbulent rows into binned readings of the wall's friction.

    Args:
        model: The model of a single pipe.
        theta: The estimate, with the shape (parameters,).
        errors: The readings and their errors.

    Returns:
        The weighted mean of each bin, relative to the fitted curve.
    """
    values, predicted = model.values(theta), model.predict(theta)
    reynolds, _, bore, _ = model.true_flow(values)
    rows = reynolds >= min(TURBULENT_FROM * model.every_regime, reynolds.max())
    # Lengthening the pipe adds wall friction and nothing else, so this derivative is the wall's
    # share of the loss.
    wall_share = ((model.predict(theta, length=1 + _STEP) - predicted) / _STEP)[rows]
    total_friction, coordinates = (
        np.exp(predicted[rows]),
        np.log([reynolds, model.points.size * bore])[:, rows],
    )
    excess = (errors.measured[rows] / total_friction - 1) / wall_share

    size_bins = _bins(coordinates[1], _BINS_OF_SIZE)
    count = min(_BINS_OF_REYNOLDS, _MOST_BINS // (int(size_bins.max()) + 1))
    bins = _renumbered(size_bins * count + _bins(coordinates[0], count))
    precision = wall_share * model.root_weight[rows]
    median_precision = float(np.median(precision))
    weight = (precision / median_precision) ** 2
    total = np.bincount(bins, weight)

    def means(quantities: Floats) -> Floats:
        """Average an array of (quantities, rows) over the rows of each bin, with weights."""
        sums = [np.bincount(bins, weight * quantity) for quantity in quantities]
        return np.reshape(sums, (len(quantities), len(total))) / total

    least_scatter = errors.least_scatter / median_precision
    (centres, sizes), pooled = np.exp(means(coordinates)), means(excess[None])[0]
    return WallReadings(
        reynolds=centres,
        size=sizes,
        curve=model.law.evaluate(centres, sizes, values),
        excess=pooled,
        error=np.sqrt(errors.inflation / total),
        shared=means(errors.shared[:, rows] / wall_share),
        zeros=means(errors.zeros[:, rows] / (total_friction * wall_share)),
        zero_probability=errors.zero_probability,
        scatter=(least_scatter, max(least_scatter, _ROUNDING) if errors.only_stated else np.inf),
        within=float(weight @ (excess - pooled[bins]) ** 2),
        within_dof=len(bins) - len(total),
    )


def _bins(values: Floats, count: int) -> Indices:
    """Sort values into `count` bins of equal width, numbered from 0 without the empty bins."""
    share = (values - values.min()) / max(np.ptp(values), 1e-6)
    return _renumbered(np.minimum((count * share).astype(np.intp), count - 1))


def _renumbered(bins: Indices) -> Indices:
    """Number the occupied bins consecutively from 0."""
    return np.asarray(np.cumsum(np.bincount(bins) > 0)[bins] - 1)
