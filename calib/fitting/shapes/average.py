"""The posterior of a wall's roughness k_e and shape α, computed on a grid, and draws from it.

A reading of λ is modelled as Mikhailov's law, plus the wall's departure from that law, plus the
errors that the readings share, plus scatter. The departure is a Gaussian process in ln Re and ln D,
which is the usual model of a discrepancy. Neighbouring readings depart together, so many readings
over a short range cannot settle the shape. The sizes of the departure and of the scatter are
unknown, and are summed over.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from calib.fitting.model.model import Model
from calib.fitting.record import rounded_draws
from calib.fitting.shapes.readings import (
    RowErrors,
    WallReadings,
    read_wall,
    row_errors,
    zero_sd,
    zero_sensitivities,
)
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats
from calib.inference.draws import DRAWS
from calib.laws.averaged import AUTO, SHAPE, auto

Span = tuple[float, float]
# These are the number of values of α in the grid, the number of values of k_e for each α, and the
# number of passes that narrow the range of k_e.
_SHAPES, _ROUGHNESSES, _REFINEMENTS = 26, 20, 3
# A roughness has no weight if its log-likelihood is this far below the best for the same α.
_NEGLIGIBLE = 9.0
# The likelihood is summed over these relative standard deviations of the scatter.
_SCATTERS = np.geomspace(5e-4, 0.3, 14)
# The scatter has a log-normal prior with this median, and this standard deviation of its logarithm.
# The prior matters only where there are few rows.
_USUAL_SCATTER, _LOG_SCATTER_SD = 0.01, 1.2


@dataclass(frozen=True)
class WallPrior:
    """The prior on real walls. docs/validation.md says how the figures were chosen.

    Attributes:
        commercial: The probability that the wall has exactly Colebrook's shape, α = 0.
        most_alpha: The upper end of the uniform prior that α otherwise has.
        departures: Equally likely standard deviations of ln λ about Mikhailov's law.
        correlation_length: The distance in ln Re over which the correlation of the departures falls
            by a factor e.
        drift: The standard deviation that ln λ gains for each factor e in Re beyond the data.
        smoothest: The lower end of the log-uniform prior on k_e/D.
    """

    commercial: float = 0.2
    most_alpha: float = SHAPE.upper
    departures: tuple[float, ...] = (0.001, 0.003, 0.01, 0.03)
    correlation_length: float = 1.0
    drift: float = 0.02
    smoothest: float = 1e-7


@dataclass(frozen=True)
class ShapePosterior:
    """The posterior on a grid that has a row for each α and a column for each k_e.

    Attributes:
        alpha: The α of each row.
        log_roughness: The ln k_e at the centre of each cell.
        step: The spacing of ln k_e in each row.
        probability: The posterior probability of each cell.
    """

    alpha: Floats
    log_roughness: Floats
    step: Floats
    probability: Floats

    def draws(self, count: int) -> tuple[Floats, Floats]:
        """Draw walls at evenly spaced quantiles, so that no random numbers are needed.

        Args:
            count: The number of draws.

        Returns:
            The k_e and the α of each draw.
        """
        cumulative = np.concatenate([[0], np.cumsum(self.probability)])
        position = np.interp(
            (np.arange(count) + 0.5) / count, cumulative, np.arange(len(cumulative))
        )
        cell = position.astype(np.intp)
        row = cell // self.probability.shape[1]
        offset_in_cell = (position - cell - 0.5) * self.step[row]
        return np.exp(self.log_roughness.ravel()[cell] + offset_in_cell), self.alpha[row]

    def roughness_limit(self, probability: float) -> float:
        """Return an upper limit for a k_e that may be zero.

        The limit is under a prior that is uniform in k_e itself. Under the log-uniform prior, it
        would depend on how far down that prior reaches.

        Args:
            probability: The posterior probability that k_e is below the limit.

        Returns:
            The limit, in the unit of the roughness.
        """
        order = np.argsort(self.log_roughness, axis=None)
        ends = np.exp(self.log_roughness + self.step[:, None] / 2).ravel()[order]
        cumulative = np.cumsum(self.probability.ravel()[order] * ends)
        return float(ends[np.searchsorted(cumulative, probability * cumulative[-1])])


class ShapeLikelihood:
    """The likelihood of a wall, with the departures, the shared errors and the scatter summed out.

    A case is one size of the departure, with or without the gauges' zero offsets. The readings'
    covariance is diagonalised once for each case, and that serves every size of the scatter.

    Attributes:
        readings: The binned readings of the wall's friction.
    """

    def __init__(self, readings: WallReadings, prior: WallPrior) -> None:
        self.readings, zero_probability = readings, readings.zero_probability
        cases = [
            (departure, has_zeros, weight)
            for departure in prior.departures
            for has_zeros, weight in ((0, 1 - zero_probability), (1, zero_probability))
            if weight
        ]
        departure, has_zeros, weight = np.array(cases).T[..., None, None]
        shared = np.repeat(readings.shared[None], len(cases), axis=0)
        effects = np.hstack([shared, has_zeros * readings.zeros]) / readings.error
        coordinates = np.log([readings.reynolds, readings.size])
        distance = np.abs(coordinates[:, :, None] - coordinates[:, None]).sum(axis=0)
        departures = np.exp(-distance / prior.correlation_length) / np.outer(
            readings.error, readings.error
        )
        eigenvalues, self._axes = np.linalg.eigh(departure**2 * departures + effects.mT @ effects)
        self._effects = effects @ self._axes

        variances = np.clip(_SCATTERS, readings.scatter[0], readings.scatter[1])[:, None] ** 2
        # The array's axes are the case, the size of the scatter, and the eigenvector.
        self._precision = 1 / (np.maximum(eigenvalues, 0)[:, None] + variances)
        self._constant = np.log(weight) + 0.5 * (
            np.log(self._precision).sum(axis=2, keepdims=True)
            - readings.within_dof * np.log(variances)
            - readings.within / variances
            - (np.log(_SCATTERS[:, None] / _USUAL_SCATTER) / _LOG_SCATTER_SD) ** 2
        )

    def _residuals(self, k_e: Floats, alpha: Floats) -> Floats:
        """Return each wall's residuals along each case's eigenvectors, as (cases, walls, bins)."""
        readings = self.readings
        friction = auto(readings.reynolds, k_e[:, None] / readings.size, alpha[:, None])
        return np.asarray(
            (readings.excess + 1 - friction / readings.curve) / readings.error @ self._axes
        )

    def _shares(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Compute each wall's likelihood for every case and size of the scatter, times their prior.

        Args:
            residuals: The result of `_residuals`.

        Returns:
            Each wall's greatest log-likelihood, and the likelihoods as shares of that greatest one,
            with the shape (cases × scatters, walls).
        """
        # The work is done in place, since allocating so large an array costs more than the sums.
        terms = -0.5 * self._precision @ residuals.mT**2
        terms += self._constant
        terms = terms.reshape(-1, residuals.shape[1])
        terms -= (greatest := terms.max(axis=0))
        # Single precision is ample and is faster. Staying clear of underflow is faster too.
        return greatest, np.exp(np.maximum(terms, -50, out=terms), dtype=np.float32)

    def log(self, k_e: Floats, alpha: Floats) -> Floats:
        """Return the log marginal likelihood of each wall, up to a constant.

        Args:
            k_e: Each wall's roughness, with the shape (walls,).
            alpha: Each wall's α, with the same shape.

        Returns:
            The log-likelihoods, with the same shape.
        """
        greatest, shares = self._shares(self._residuals(k_e, alpha))
        return np.asarray(greatest + np.log(shares.sum(axis=0)))

    def expected_errors(self, k_e: float, alpha: float) -> Floats:
        """Return the posterior means of the shared errors and the zero offsets, given one wall.

        Args:
            k_e: The wall's roughness.
            alpha: The wall's α.

        Returns:
            The shared errors and then the offsets, each in units of its prior standard deviation.
        """
        residuals = self._residuals(np.array([k_e]), np.array([alpha]))
        shares = self._shares(residuals)[1].reshape(len(residuals), -1, 1)
        means = (self._precision * residuals) @ self._effects.mT
        return np.asarray((shares * means).sum(axis=(0, 1)) / shares.sum())

    def draw_errors(self, k_e: Floats, alpha: Floats, random: np.random.Generator) -> Floats:
        """Draw the shared errors and the zero offsets from their posterior, once for each wall.

        Args:
            k_e: Each wall's roughness, with the shape (walls,).
            alpha: Each wall's α, with the same shape.
            random: The generator of random numbers.

        Returns:
            The draws as (walls, errors), in the order and the units of `expected_errors`.
        """
        residuals = self._residuals(k_e, alpha)
        cumulative = np.cumsum(self._shares(residuals)[1], axis=0)
        chosen = (cumulative < random.random(len(k_e)) * cumulative[-1]).sum(axis=0)
        case, scatter = np.divmod(chosen, len(_SCATTERS))
        effects = self._effects[case]
        gain = effects * self._precision[case, scatter][:, None]
        mean = np.vecdot(gain, residuals[case, np.arange(len(k_e))][:, None])
        # In a case without zero offsets, those offsets are drawn as exactly 0.
        prior_covariance = np.eye(mean.shape[1]) * effects.any(axis=2, keepdims=True)
        eigenvalues, axes = np.linalg.eigh(prior_covariance - gain @ effects.mT)
        normal = np.sqrt(np.maximum(eigenvalues, 0)) * random.standard_normal(mean.shape)
        return np.asarray(mean + np.vecdot(axes, normal[:, None]))


def find_posterior(
    likelihood: ShapeLikelihood, prior: WallPrior, k_e: Span, alpha: Span
) -> ShapePosterior:
    """Compute the posterior of k_e and α on a grid that adapts to the likelihood.

    Args:
        likelihood: The likelihood of a wall.
        prior: The prior on the wall.
        k_e: The bounds of the roughness. Equal bounds fix it.
        alpha: The bounds of α. Equal bounds fix it.

    Returns:
        The posterior within those bounds.
    """
    shapes, weight = _shapes(prior, *alpha)
    least_roughness = np.clip(prior.smoothest * likelihood.readings.size.min(), *k_e)
    ends = np.log(np.maximum([least_roughness, k_e[1]], 1e-300))
    low, high = np.repeat(ends[:, None], len(shapes), axis=1)
    # Each pass narrows every row of the grid to the roughnesses that have weight.
    for _ in range(_REFINEMENTS):
        step = (high - low) / _ROUGHNESSES
        grid = low[:, None] + step[:, None] * (np.arange(_ROUGHNESSES) + 0.5)
        log_likelihood = likelihood.log(np.exp(grid).ravel(), np.repeat(shapes, _ROUGHNESSES))
        log_likelihood = log_likelihood.reshape(grid.shape)
        has_weight = log_likelihood > log_likelihood.max(axis=1, keepdims=True) - _NEGLIGIBLE
        low = low + step * np.maximum(has_weight.argmax(axis=1) - 0.5, 0)
        high = high - step * np.maximum(has_weight[:, ::-1].argmax(axis=1) - 0.5, 0)
    probability = (
        np.exp(log_likelihood - log_likelihood.max())
        * (weight * (step if step.any() else 1))[:, None]
    )
    return ShapePosterior(shapes, grid, step, probability / probability.sum())


def _shapes(prior: WallPrior, lower: float, upper: float) -> tuple[Floats, Floats]:
    """Return the grid of α between its bounds, and the prior probability of each value."""
    if lower == upper:
        return np.array([lower]), np.ones(1)
    weight = np.ones(_SHAPES)
    weight[[0, -1]] = 0.5
    weight *= (1 - prior.commercial) / weight.sum()
    weight[0] += prior.commercial * (lower == 0)
    return np.linspace(lower, max(min(upper, prior.most_alpha), lower), _SHAPES).round(9), weight


USUAL_WALLS = WallPrior()
WALL = ("k_e", "alpha")
# These parameters add to the loss, so another shape of wall gives them other values. They are
# treated as linear effects with a normal prior.
ADDED_LOSSES = ("head_offset", "minor_loss")
# That prior's standard deviation is this multiple of the parameter's scale.
_VAGUE = 3.0
# The check of another law uses at most this many rows, so that it costs little.
_MOST_ROWS = 1500
# This many times the usual draws are made where those outside the bounds must be dropped.
_OVERSAMPLING = 8


@dataclass(frozen=True)
class Average:
    """The posterior of a wall, and of the other losses that are fitted with it.

    Attributes:
        posterior: The posterior of k_e and α on its grid.
        draws: Equally likely values of k_e, α and each added loss that was fitted, by name.
        values: The wall whose curve is nearest to the median curve, with the added losses that go
            with it. It makes the point predictions, which the parameters' separate medians may do
            badly.
        zeros: The gauges' zero offsets given that wall, in units of their prior standard deviation.
        zero_draws: The offsets with each draw, in the same units, as (draws, offsets). It is empty
            if they were not drawn.
    """

    posterior: ShapePosterior
    draws: dict[str, Floats]
    values: dict[str, float]
    zeros: Floats
    zero_draws: Floats


def average_fit(
    fitted: Fitted, prior: WallPrior = USUAL_WALLS, seed: int = 0, with_calibration: bool = False
) -> Average:
    """Average over wall shapes, about a fit of `auto` or of Colebrook's law.

    For Colebrook's law, a long record is subsampled.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        prior: The prior on the wall.
        seed: The seed of the random numbers.
        with_calibration: Whether to include the calibration errors, so that the draws give the
            whole interval. Without them the curve passes through the readings, and the draws give
            the repeatability.

    Returns:
        The posterior, its draws and its central wall.
    """
    model = fitted.model
    rows = (
        np.arange(model.row_count)
        if model.law.name == AUTO.name
        else model.subsample_rows(_MOST_ROWS)
    )
    theta, errors = fitted.analysis.theta[0], row_errors(fitted, rows, with_calibration)
    return average_shapes(model.take(rows), theta, errors, prior, seed)


def average_shapes(
    model: Model, theta: Floats, errors: RowErrors, prior: WallPrior = USUAL_WALLS, seed: int = 0
) -> Average:
    """Average over wall shapes, given a least-squares fit and the errors of its rows.

    Args:
        model: The model of a single pipe.
        theta: The least-squares estimate, with the shape (parameters,).
        errors: The readings and their errors.
        prior: The prior on the wall.
        seed: The seed of the random numbers.

    Returns:
        The posterior, its draws and its central wall.
    """
    added = np.flatnonzero(model.unknowns.marks(ADDED_LOSSES))
    names = [model.names[j] for j in added]
    lower, upper = model.unknowns.lower[added], model.unknowns.upper[added]
    prior_sd = _VAGUE * model.unknowns.scale[added]
    if names:
        loss_effects = (model.weighted_jacobian(theta)[:, added] * prior_sd).T / model.root_weight
        errors = replace(errors, shared=np.vstack([loss_effects, errors.shared]))
    likelihood = ShapeLikelihood(read_wall(model, theta, errors), prior)
    posterior = find_posterior(likelihood, prior, *(_span(model, name) for name in WALL))

    k_e, alpha = posterior.draws(DRAWS * (_OVERSAMPLING if "minor_loss" in names else 1))
    drawn = np.empty((len(k_e), 0))
    if names or (errors.zero_probability and model.law.name == AUTO.name):
        drawn = likelihood.draw_errors(k_e, alpha, np.random.default_rng(seed))
    losses = theta[added] + prior_sd * drawn[:, : len(added)]
    # If the readings press against a bound, few draws are inside it. All the draws are then kept,
    # and are clipped to the bound.
    inside = np.flatnonzero(((lower <= losses) & (losses <= upper)).all(axis=1))
    chosen = inside if len(inside) >= DRAWS / 4 else np.arange(len(k_e))
    chosen = chosen[np.arange(DRAWS) * len(chosen) // DRAWS]
    k_e, alpha, losses = k_e[chosen], alpha[chosen], np.clip(losses[chosen], lower, upper)

    centre = _most_central(likelihood.readings, k_e, alpha)
    expected = likelihood.expected_errors(k_e[centre], alpha[centre])
    central_losses = np.clip(theta[added] + prior_sd * expected[: len(added)], lower, upper)
    central = np.r_[k_e[centre], alpha[centre], central_losses]
    return Average(
        posterior,
        draws={"k_e": k_e, "alpha": alpha, **dict(zip(names, losses.T, strict=True))},
        values=dict(zip([*WALL, *names], central.tolist(), strict=True)),
        zeros=expected[len(errors.shared) :],
        zero_draws=drawn[chosen, len(errors.shared) :],
    )


def _most_central(readings: WallReadings, k_e: Floats, alpha: Floats) -> int:
    """Find the draw nearest to the median curve, from the lowest Re to twice the highest."""
    low, high = np.argmin(readings.reynolds), np.argmax(readings.reynolds)
    reynolds = np.geomspace(readings.reynolds[low], 2 * readings.reynolds[high], 6)
    size = np.geomspace(readings.size[low], readings.size[high], 6)
    curves = np.log(auto(reynolds, k_e[:, None] / size, alpha[:, None]))
    return int(((curves - np.median(curves, axis=0)) ** 2).sum(axis=1).argmin())


@cache
def drifts(prior: WallPrior = USUAL_WALLS) -> Floats:
    """Return a drift of ln λ beyond the data for each draw.

    Args:
        prior: The prior on the wall.

    Returns:
        The changes of ln λ for each factor e in Re. They are evenly spaced normal quantiles, in an
        order that is unrelated to that of the other draws.
    """
    order = np.argsort(np.arange(DRAWS) * (np.sqrt(5) - 1) / 2 % 1).argsort()
    return np.asarray(prior.drift * ndtri((order + 0.5) / DRAWS))


def shape_draws(
    wall: Mapping[str, float | Floats], prior: WallPrior = USUAL_WALLS
) -> dict[str, list[float]]:
    """Prepare the draws of the wall that a fit file carries for its predictions.

    Args:
        wall: The draws of "k_e" and "alpha". A fixed parameter may be a single number.
        prior: The prior on the wall.

    Returns:
        The rounded draws of "k_e", "alpha" and "drift".
    """
    drawn = {name: rounded_draws(np.resize(wall[name], DRAWS)) for name in WALL}
    return {**drawn, "drift": drifts(prior).round(5).tolist()}


def _span(model: Model, name: str) -> Span:
    """Return the bounds of a parameter of the wall. They are equal if the parameter is fixed."""
    if name in model.fixed:
        return model.fixed[name], model.fixed[name]
    # Colebrook's law has no α, so the whole range of α is used.
    if name not in model.names:
        return SHAPE.lower, SHAPE.upper
    j = model.names.index(name)
    return float(model.unknowns.lower[j]), float(model.unknowns.upper[j])


def with_wall(model: Model, theta: Floats, values: Mapping[str, float | Floats]) -> Model:
    """Return a model that predicts by the law `auto`, with every parameter fixed.

    Args:
        model: The model of the rows.
        theta: The estimate, which supplies the parameters that are not in `values`.
        values: The values of k_e, α and any added losses. An array must broadcast against the rows.

    Returns:
        The model, which predicts from an empty `theta`.
    """
    return replace(model, law=AUTO).with_values({**model.values(theta), **values})


def with_zeros(fitted: Fitted, average: Average) -> Fitted:
    """Replace a fit's zero offsets by those that suit the averaged wall.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        average: The average over wall shapes about that fit.

    Returns:
        The fit with its readings corrected by the new offsets, or unchanged if it has no offsets.
    """
    model, fitted_errors = fitted.model, fitted.fitted_errors
    if fitted_errors is None or not average.zeros.size:
        return fitted
    prior_sd, posterior = zero_sd(fitted_errors), fitted_errors.posterior
    assert fitted.gauges is not None
    # An offset that was measured at rest stays as it is.
    prior_sd = prior_sd * (fitted.gauges.zeros.at_rest == 0)
    change = (average.zeros * prior_sd - posterior.offset) @ zero_sensitivities(fitted)
    posterior = replace(posterior, offset=average.zeros * prior_sd)
    if average.zero_draws.size and prior_sd.all():
        drawn = average.zero_draws * prior_sd
        posterior = replace(
            posterior,
            offset_covariance=np.atleast_2d(np.cov(drawn.T))[None],
            offset_probability=np.array([drawn.any(axis=1).mean()]),
        )
    friction = fitted_errors.friction - change
    predicted = with_wall(model, fitted.analysis.theta[0], average.values).predict(np.empty(0))
    observed = predicted + friction / np.exp(predicted) - 1
    fitted_errors = replace(
        fitted_errors, observed=observed, friction=friction, posterior=posterior
    )
    return replace(fitted, model=fitted_errors.applied_to(model), fitted_errors=fitted_errors)


def wall_scatter(fitted: Fitted, average: Average) -> tuple[float, int]:
    """Estimate the scatter about the averaged wall.

    Least squares mistakes a smooth misfit for autocorrelation, and so overstates the scatter.

    Args:
        fitted: The fit of a single pipe, as `with_zeros` returns it.
        average: The average over wall shapes about that fit.

    Returns:
        The standard deviation of a weighted residual in ln λ, and its degrees of freedom.
    """
    model, noise = fitted.model, fitted.analysis.noise
    residuals = with_wall(model, fitted.analysis.theta[0], average.values).residuals(np.empty(0))
    residual_dof = max(model.row_count - len({*model.names, *WALL} - set(model.fixed)), 1)
    errors, gauges = fitted.fitted_errors, fitted.gauges
    stated_variance = errors.known_scatter(gauges).least_variance[0] if errors and gauges else 0.0
    variance = float(residuals @ residuals / residual_dof)
    if noise.is_exact[0] or np.isnan(noise.scatter[0]):
        return float(noise.scatter[0]), int(noise.scatter_dof[0])
    return float(np.sqrt(max(variance, stated_variance))), residual_dof
