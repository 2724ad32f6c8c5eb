"""The posterior of a wall's roughness and shape, summed on a grid, and draws from it.

A reading of λ is Mikhailov's law, plus the wall's own departure from that law, plus the errors
that the readings share, plus scatter. The departure is a Gaussian process in ln Re, the usual
model of a discrepancy. It is why many readings of a short range cannot settle the shape:
neighbours depart together. Its size and the scatter's are unknown, and are summed over.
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
    zero_lines,
    zero_sd,
)
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats
from calib.inference.draws import DRAWS
from calib.laws.averaged import AUTO, SHAPE, auto

Span = tuple[float, float]
_SHAPES, _ROUGHNESSES, _REFINEMENTS = 26, 20, 3
_NEGLIGIBLE = 9.0  # a fall of the log-likelihood beyond which a roughness has no weight
_SCATTERS = np.geomspace(5e-4, 0.3, 14)
_USUAL_SCATTER, _SCATTER_SPREAD = 0.01, 1.2  # a log-normal prior, which matters for a few rows only


@dataclass(frozen=True)
class WallPrior:
    """What is assumed of real walls. docs/validation.md says how the figures were chosen.

    Attributes:
        commercial: The chance that the wall has exactly Colebrook's shape, α = 0.
        most_alpha: Otherwise α is uniform from 0 to this.
        departures: Equally likely standard deviations of ln λ about Mikhailov's law.
        memory: The distance in ln Re over which their correlation falls by a factor e.
        drift: The standard deviation that ln λ gains for each factor e in Re beyond the data.
        smoothest: k_e/D is uniform in its logarithm, from this up.
    """

    commercial: float = 0.2
    most_alpha: float = SHAPE.upper
    departures: tuple[float, ...] = (0.001, 0.003, 0.01, 0.03)
    memory: float = 1.0
    drift: float = 0.02
    smoothest: float = 1e-7


@dataclass(frozen=True)
class ShapePosterior:
    """The chance of each cell of a grid, which has a row for each α and a column for each k_e.

    `log_roughness` is at the cells' centres, and `step` is each row's spacing.
    """

    alpha: Floats
    log_roughness: Floats
    step: Floats
    chance: Floats

    def draws(self, count: int) -> tuple[Floats, Floats]:
        """k_e and α at evenly spaced quantiles, so that no random number is needed."""
        cumulative = np.concatenate([[0], np.cumsum(self.chance)])
        place = np.interp((np.arange(count) + 0.5) / count, cumulative, np.arange(len(cumulative)))
        cell = place.astype(np.intp)
        row = cell // self.chance.shape[1]
        inside = (place - cell - 0.5) * self.step[row]
        return np.exp(self.log_roughness.ravel()[cell] + inside), self.alpha[row]

    def roughness_limit(self, probability: float) -> float:
        """An upper limit for a k_e that may be zero, under a prior that is flat in k_e itself.

        Flat in the logarithm, the limit would depend on how far down that prior reaches.
        """
        order = np.argsort(self.log_roughness, axis=None)
        ends = np.exp(self.log_roughness + self.step[:, None] / 2).ravel()[order]
        cumulative = np.cumsum(self.chance.ravel()[order] * ends)
        return float(ends[np.searchsorted(cumulative, probability * cumulative[-1])])


class ShapeLikelihood:
    """The readings' covariance in each case, diagonalised once for every size of scatter.

    A case is a size of departure, with the gauges' zeros or without them.
    """

    def __init__(self, readings: WallReadings, prior: WallPrior) -> None:
        self.readings, chance = readings, readings.zero_probability
        cases = [
            (departure, has_zeros, weight)
            for departure in prior.departures
            for has_zeros, weight in ((0, 1 - chance), (1, chance))
            if weight
        ]
        departure, has_zeros, weight = np.array(cases).T[..., None, None]
        shared = np.repeat(readings.shared[None], len(cases), axis=0)
        lines = np.hstack([shared, has_zeros * readings.zeros]) / readings.error
        places = np.log([readings.reynolds, readings.size])
        apart = np.abs(places[:, :, None] - places[:, None]).sum(axis=0)
        departures = np.exp(-apart / prior.memory) / np.outer(readings.error, readings.error)
        values, self._axes = np.linalg.eigh(departure**2 * departures + lines.mT @ lines)
        self._lines = lines @ self._axes

        variances = np.clip(_SCATTERS, readings.scatter[0], readings.scatter[1])[:, None] ** 2
        # The dimensions are the case, the scatter and the axis.
        self._precision = 1 / (np.maximum(values, 0)[:, None] + variances)
        self._constant = np.log(weight) + 0.5 * (
            np.log(self._precision).sum(axis=2, keepdims=True)
            - readings.within_dof * np.log(variances)
            - readings.within / variances
            - (np.log(_SCATTERS[:, None] / _USUAL_SCATTER) / _SCATTER_SPREAD) ** 2
        )

    def _residuals(self, k_e: Floats, alpha: Floats) -> Floats:
        """Of each pair, along each case's axes: (cases, pairs, axes)."""
        at = self.readings
        friction = auto(at.reynolds, k_e[:, None] / at.size, alpha[:, None])
        return np.asarray((at.excess + 1 - friction / at.curve) / at.error @ self._axes)

    def _shares(self, residuals: Floats) -> tuple[Floats, Floats]:
        """Each pair's greatest log-likelihood, and the likelihoods as shares of that.

        The shares have a line for each case and scatter.
        """
        terms = self._constant - 0.5 * self._precision @ residuals.mT**2
        terms = terms.reshape(-1, residuals.shape[1])
        most = terms.max(axis=0)
        # Single precision is ample and faster. So is staying clear of underflow.
        return most, np.exp(np.maximum(terms - most, -50), dtype=np.float32)

    def log(self, k_e: Floats, alpha: Floats) -> Floats:
        most, shares = self._shares(self._residuals(k_e, alpha))
        return np.asarray(most + np.log(shares.sum(axis=0)))

    def expected_errors(self, k_e: float, alpha: float) -> Floats:
        """The mean of each shared error and zero, given this wall, in standard deviations."""
        residuals = self._residuals(np.array([k_e]), np.array([alpha]))
        shares = self._shares(residuals)[1].reshape(len(residuals), -1, 1)
        means = (self._precision * residuals) @ self._lines.mT
        return np.asarray((shares * means).sum(axis=(0, 1)) / shares.sum())

    def draw_errors(self, k_e: Floats, alpha: Floats, random: np.random.Generator) -> Floats:
        """For each pair, a draw of those errors."""
        residuals = self._residuals(k_e, alpha)
        cumulative = np.cumsum(self._shares(residuals)[1], axis=0)
        chosen = (cumulative < random.random(len(k_e)) * cumulative[-1]).sum(axis=0)
        case, scatter = np.divmod(chosen, len(_SCATTERS))
        lines = self._lines[case]
        gain = lines * self._precision[case, scatter][:, None]
        mean = np.vecdot(gain, residuals[case, np.arange(len(k_e))][:, None])
        # A case without zeros leaves them at exactly none.
        unit = np.eye(mean.shape[1]) * lines.any(axis=2, keepdims=True)
        values, axes = np.linalg.eigh(unit - gain @ lines.mT)
        normal = np.sqrt(np.maximum(values, 0)) * random.standard_normal(mean.shape)
        return np.asarray(mean + np.vecdot(axes, normal[:, None]))


def find_posterior(
    likelihood: ShapeLikelihood, prior: WallPrior, k_e: Span, alpha: Span
) -> ShapePosterior:
    """The posterior within these spans. One of no width holds its parameter."""
    shapes, weight = _shapes(prior, *alpha)
    least = np.clip(prior.smoothest * likelihood.readings.size.min(), *k_e)
    ends = np.log(np.maximum([least, k_e[1]], 1e-300))
    low, high = np.repeat(ends[:, None], len(shapes), axis=1)
    for _ in range(_REFINEMENTS):  # each narrows every row to the roughnesses that have weight
        step = (high - low) / _ROUGHNESSES
        grid = low[:, None] + step[:, None] * (np.arange(_ROUGHNESSES) + 0.5)
        level = likelihood.log(np.exp(grid).ravel(), np.repeat(shapes, _ROUGHNESSES))
        level = level.reshape(grid.shape)
        kept = level > level.max(axis=1, keepdims=True) - _NEGLIGIBLE
        low = low + step * np.maximum(kept.argmax(axis=1) - 0.5, 0)
        high = high - step * np.maximum(kept[:, ::-1].argmax(axis=1) - 0.5, 0)
    chance = np.exp(level - level.max()) * (weight * (step if step.any() else 1))[:, None]
    return ShapePosterior(shapes, grid, step, chance / chance.sum())


def _shapes(prior: WallPrior, least: float, most: float) -> tuple[Floats, Floats]:
    """The grid of α, and the prior chance of each."""
    if least == most:
        return np.array([least]), np.ones(1)
    weight = np.ones(_SHAPES)
    weight[[0, -1]] = 0.5
    weight *= (1 - prior.commercial) / weight.sum()
    weight[0] += prior.commercial * (least == 0)
    return np.linspace(least, max(min(most, prior.most_alpha), least), _SHAPES).round(9), weight


USUAL_WALLS = WallPrior()
WALL = ("k_e", "alpha")
# These add to the loss, so another shape of wall gives them other values, by a linear rule.
ADDED_LOSSES = ("head_offset", "minor_loss")
_VAGUE = 3.0  # their prior's standard deviation, in sizes at which they matter
_MOST_ROWS = 1500  # for the check of another law, which must cost little
_OVERSAMPLING = 8  # where draws outside the bounds must be dropped


@dataclass(frozen=True)
class Average:
    """The posterior of a wall, and of what else adds to the loss.

    Attributes:
        draws: Equally likely values of k_e, α and each added loss that was fitted.
        values: The wall whose curve is nearest to the median curve, with the added losses that
            go with it. It makes the point predictions, which the medians need not do well.
        zeros, zero_draws: The gauges' zeros with that wall, and with each draw if any were asked
            for, in standard deviations of their prior.
    """

    posterior: ShapePosterior
    draws: dict[str, Floats]
    values: dict[str, float]
    zeros: Floats
    zero_draws: Floats


def average_fit(
    fitted: Fitted, prior: WallPrior = USUAL_WALLS, seed: int = 0, with_calibration: bool = False
) -> Average:
    """Average about a single fit of `auto`, or about some of the rows of a fit of Colebrook's law.

    Without the calibration errors the curve passes through the readings, and the draws give the
    repeatability. With them the draws give the whole interval.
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
    added = np.flatnonzero(model.unknowns.marks(ADDED_LOSSES))
    names = [model.names[j] for j in added]
    lower, upper = model.unknowns.lower[added], model.unknowns.upper[added]
    reach = _VAGUE * model.unknowns.scale[added]
    if names:
        lines = (model.weighted_jacobian(theta)[:, added] * reach).T / model.root_weight
        errors = replace(errors, shared=np.vstack([lines, errors.shared]))
    likelihood = ShapeLikelihood(read_wall(model, theta, errors), prior)
    posterior = find_posterior(likelihood, prior, *(_span(model, name) for name in WALL))

    k_e, alpha = posterior.draws(DRAWS * (_OVERSAMPLING if "minor_loss" in names else 1))
    drawn = np.empty((len(k_e), 0))
    if names or (errors.zero_probability and model.law.name == AUTO.name):
        drawn = likelihood.draw_errors(k_e, alpha, np.random.default_rng(seed))
    losses = theta[added] + reach * drawn[:, : len(added)]
    # If the readings press against a bound, few draws are inside, and all are moved to it.
    inside = np.flatnonzero(((lower <= losses) & (losses <= upper)).all(axis=1))
    kept = inside if len(inside) >= DRAWS / 4 else np.arange(len(k_e))
    kept = kept[np.arange(DRAWS) * len(kept) // DRAWS]
    k_e, alpha, losses = k_e[kept], alpha[kept], np.clip(losses[kept], lower, upper)

    centre = _most_central(likelihood.readings, k_e, alpha)
    expected = likelihood.expected_errors(k_e[centre], alpha[centre])
    usual = np.clip(theta[added] + reach * expected[: len(added)], lower, upper)
    central = np.r_[k_e[centre], alpha[centre], usual]
    return Average(
        posterior,
        draws={"k_e": k_e, "alpha": alpha, **dict(zip(names, losses.T, strict=True))},
        values=dict(zip([*WALL, *names], central.tolist(), strict=True)),
        zeros=expected[len(errors.shared) :],
        zero_draws=drawn[kept, len(errors.shared) :],
    )


def _most_central(readings: WallReadings, k_e: Floats, alpha: Floats) -> int:
    """The draw whose curve is nearest to the median, from the least flow to twice the greatest."""
    low, high = np.argmin(readings.reynolds), np.argmax(readings.reynolds)
    reynolds = np.geomspace(readings.reynolds[low], 2 * readings.reynolds[high], 6)
    size = np.geomspace(readings.size[low], readings.size[high], 6)
    curves = np.log(auto(reynolds, k_e[:, None] / size, alpha[:, None]))
    return int(((curves - np.median(curves, axis=0)) ** 2).sum(axis=1).argmin())


@cache
def drifts(prior: WallPrior = USUAL_WALLS) -> Floats:
    """Evenly spaced normal quantiles, in an order unrelated to that of the other draws."""
    order = np.argsort(np.arange(DRAWS) * (np.sqrt(5) - 1) / 2 % 1).argsort()
    return np.asarray(prior.drift * ndtri((order + 0.5) / DRAWS))


def shape_draws(
    wall: Mapping[str, float | Floats], prior: WallPrior = USUAL_WALLS
) -> dict[str, list[float]]:
    """The draws that a fit file carries for its predictions."""
    drawn = {name: rounded_draws(np.resize(wall[name], DRAWS)) for name in WALL}
    return {**drawn, "drift": drifts(prior).round(5).tolist()}


def _span(model: Model, name: str) -> Span:
    if name in model.fixed:
        return model.fixed[name], model.fixed[name]
    if name not in model.names:  # Colebrook's law has no α
        return SHAPE.lower, SHAPE.upper
    j = model.names.index(name)
    return float(model.unknowns.lower[j]), float(model.unknowns.upper[j])


def with_wall(model: Model, theta: Floats, values: Mapping[str, float | Floats]) -> Model:
    """The model with the law `auto` and these values, and nothing left to fit."""
    return replace(model, law=AUTO).with_values({**model.values(theta), **values})


def with_zeros(fitted: Fitted, average: Average) -> Fitted:
    """The fit with the zeros that suit the averaged wall, in place of those that it found."""
    model, fitted_errors = fitted.model, fitted.fitted_errors
    if fitted_errors is None or not average.zeros.size:
        return fitted
    spread, learnt = zero_sd(fitted_errors), fitted_errors.posterior
    assert fitted.gauges is not None
    spread = spread * (fitted.gauges.zeros.at_rest == 0)  # a zero that was measured stays as it is
    change = (average.zeros * spread - learnt.offset) @ zero_lines(fitted)
    learnt = replace(learnt, offset=average.zeros * spread)
    if average.zero_draws.size and spread.all():
        drawn = average.zero_draws * spread
        learnt = replace(
            learnt,
            offset_covariance=np.atleast_2d(np.cov(drawn.T))[None],
            offset_probability=np.array([drawn.any(axis=1).mean()]),
        )
    friction = fitted_errors.friction - change
    predicted = with_wall(model, fitted.analysis.theta[0], average.values).predict(np.empty(0))
    observed = predicted + friction / np.exp(predicted) - 1
    fitted_errors = replace(fitted_errors, observed=observed, friction=friction, posterior=learnt)
    return replace(fitted, model=fitted_errors.applied_to(model), fitted_errors=fitted_errors)


def wall_scatter(fitted: Fitted, average: Average) -> tuple[float, int]:
    """The scatter about the averaged wall, after `with_zeros`, and its degrees of freedom.

    Least squares takes a smooth misfit for correlated rows, and so makes far more of the scatter.
    """
    model, noise = fitted.model, fitted.analysis.noise
    residuals = with_wall(model, fitted.analysis.theta[0], average.values).residuals(np.empty(0))
    residual_dof = max(model.row_count - len({*model.names, *WALL} - set(model.fixed)), 1)
    errors, gauges = fitted.fitted_errors, fitted.gauges
    least = errors.known_scatter(gauges).least_variance[0] if errors and gauges else 0.0
    variance = float(residuals @ residuals / residual_dof)
    if noise.is_exact[0] or np.isnan(noise.scatter[0]):
        return float(noise.scatter[0]), int(noise.scatter_dof[0])
    return float(np.sqrt(max(variance, least))), residual_dof
