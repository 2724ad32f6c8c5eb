"""What a fit's rows say of the wall's own λ, pooled into a few bins of Re and diameter."""

from dataclasses import dataclass

import numpy as np

from calib.fitting.instruments.learning import FittedErrors
from calib.fitting.model.model import Model
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, Indices, select
from calib.inference.autocorrelation import variance_inflation
from calib.laws.law import TURBULENT_FROM

_BINS_OF_REYNOLDS, _BINS_OF_SIZE, _MOST_BINS = 16, 8, 48
_STEP = 1e-4
_ROUNDING = 1e-4  # the least scatter of all


@dataclass(frozen=True)
class RowErrors:
    """What a fit has learnt of its rows' errors, as far as it holds for any shape of wall.

    Attributes:
        measured: λ as the rig reported it, with no estimate of the gauges' zeros taken off.
        shared: A line for each error that rows share: what one standard deviation adds to ln λ.
        zeros: Likewise for the gauges' zeros, but added to λ. They exist with `zero_probability`.
        inflation: What correlation does to the variance of a mean of rows.
        least_scatter: That of a weighted residual, from the errors that were stated.
        only_stated: There is no more scatter than that, or none that the rows could show.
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
        nothing = np.empty((0, model.row_count))
        return cls(np.exp(model.observed), nothing, nothing)


@dataclass(frozen=True)
class WallReadings:
    """A reading of the wall's friction for each bin, with the rig's other losses taken out.

    Attributes:
        size: The diameter, in the unit of the roughness.
        curve: The λ of the fit that the readings come from. The next four are shares of it.
        excess: How far the reading is above the curve.
        error: The reading's standard deviation, if that of the median row is 1.
        shared, zeros: As in `RowErrors`: how one standard deviation of each moves the excess.
        scatter: The least and the greatest standard deviation that the median row can have.
        within, within_dof: The sum of squares of the rows about their bins' means, in units of
            their errors, and its degrees of freedom.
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
    """Return the errors of some rows of a single fit, with or without the calibration errors."""
    model, fitted_errors, gauges = fitted.model, fitted.fitted_errors, fitted.gauges
    theta, noise = fitted.analysis.theta[0], select(fitted.analysis.noise, 0)
    noise = noise if with_calibration else noise.without_calibration()
    weight = model.root_weight[rows]
    kept = (error for error in fitted.of_rig if with_calibration or not error.is_calibration)
    shared = [np.ravel(error.effect)[rows] for error in kept]
    for j in np.flatnonzero(model.unknowns.marks(["diameter", "viscosity"])):
        slope = model.take(rows).weighted_jacobian(theta)[:, j] / weight
        shared.append(slope * np.sqrt(noise.covariance[j, j]))
    if (series := noise.sampling.series) is not None:  # the error of the mean of the series
        sums = np.bincount(series, model.residuals(theta) * model.root_weight)
        means = sums / np.bincount(series, model.root_weight**2)
        shared.append(np.full(len(rows), means.std(ddof=1) / np.sqrt(len(means))))
    inflation = variance_inflation(float(noise.rho * noise.sampling.is_log))
    inflation = max(inflation * len(rows) / model.row_count, 1.0)
    only_stated = bool(noise.is_exact or (np.isnan(noise.scatter) and noise.has_size))

    if fitted_errors is None or gauges is None:
        lines, measured = np.reshape(shared, (len(shared), len(rows))), np.exp(model.observed[rows])
        return RowErrors(measured, lines, lines[:0], inflation=inflation, only_stated=only_stated)
    per_zero = zero_lines(fitted, rows)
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
    """Each zero's prior standard deviation in metres, widened to take in the one that was found."""
    return np.maximum(fitted_errors.zero_sd, np.abs(fitted_errors.posterior.offset))


def zero_lines(fitted: Fitted, rows: Indices | slice = slice(None)) -> Floats:
    """What a metre of each of the gauges' zeros adds to each row's λ."""
    assert fitted.gauges is not None
    return np.asarray(fitted.gauges.zeros.applies[0][:, rows] * fitted.gauges.per_metre[0, rows])


def read_wall(model: Model, theta: Floats, errors: RowErrors) -> WallReadings:
    """The readings that a single model's turbulent rows give, about its fit `theta`."""
    values, predicted = model.values(theta), model.predict(theta)
    reynolds, _, bore, _ = model.true_flow(values)
    rows = reynolds >= min(TURBULENT_FROM * model.every_regime, reynolds.max())
    # The wall's share of the loss: a longer pipe has more wall friction, and nothing else.
    share = ((model.predict(theta, length=1 + _STEP) - predicted) / _STEP)[rows]
    whole, places = np.exp(predicted[rows]), np.log([reynolds, model.points.size * bore])[:, rows]
    excess = (errors.measured[rows] / whole - 1) / share

    of_size = _bins(places[1], _BINS_OF_SIZE)
    count = min(_BINS_OF_REYNOLDS, _MOST_BINS // (int(of_size.max()) + 1))
    bins = _renumbered(of_size * count + _bins(places[0], count))
    precision = share * model.root_weight[rows]
    usual = float(np.median(precision))
    weight = (precision / usual) ** 2
    total = np.bincount(bins, weight)

    def means(lines: Floats) -> Floats:
        sums = [np.bincount(bins, weight * line) for line in lines]
        return np.reshape(sums, (len(lines), len(total))) / total

    least = errors.least_scatter / usual
    (centres, sizes), pooled = np.exp(means(places)), means(excess[None])[0]
    return WallReadings(
        reynolds=centres,
        size=sizes,
        curve=model.law.evaluate(centres, sizes, values),
        excess=pooled,
        error=np.sqrt(errors.inflation / total),
        shared=means(errors.shared[:, rows] / share),
        zeros=means(errors.zeros[:, rows] / (whole * share)),
        zero_probability=errors.zero_probability,
        scatter=(least, max(least, _ROUNDING) if errors.only_stated else np.inf),
        within=float(weight @ (excess - pooled[bins]) ** 2),
        within_dof=len(bins) - len(total),
    )


def _bins(values: Floats, count: int) -> Indices:
    """Bins of equal width, numbered from 0 without the empty ones."""
    share = (values - values.min()) / max(np.ptp(values), 1e-6)
    return _renumbered(np.minimum((count * share).astype(np.intp), count - 1))


def _renumbered(bins: Indices) -> Indices:
    return np.asarray(np.cumsum(np.bincount(bins) > 0)[bins] - 1)
