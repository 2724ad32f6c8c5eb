"""From the least-squares fit of a pipe to draws that average over the shapes of its wall."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import ndtri

from calib.fitting.model.model import Model
from calib.fitting.record import rounded_draws
from calib.fitting.shapes.posterior import Likelihood, Posterior, Span, WallPrior, find_posterior
from calib.fitting.shapes.readings import (
    RowErrors,
    WallReadings,
    read_wall,
    row_errors,
    zero_lines,
    zero_spread,
)
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats
from calib.inference.intervals.draws import DRAWS
from calib.laws.averaged import AUTO, SHAPE, auto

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

    posterior: Posterior
    draws: dict[str, Floats]
    values: dict[str, float]
    zeros: Floats
    zero_draws: Floats


def average_fit(fitted: Fitted, prior: WallPrior = USUAL_WALLS, seed: int = 0) -> Average:
    """Average about a lone fit of `auto`, or about some of the rows of a fit of Colebrook's law."""
    model = fitted.model
    rows = np.arange(model.row_count) if model.law.name == AUTO.name else model.spread(_MOST_ROWS)
    theta, errors = fitted.analysis.theta[0], row_errors(fitted, rows)
    return average_shapes(model.take(rows), theta, errors, prior, seed)


def average_shapes(
    model: Model, theta: Floats, errors: RowErrors, prior: WallPrior = USUAL_WALLS, seed: int = 0
) -> Average:
    added = np.flatnonzero(model.unknowns.marks(ADDED_LOSSES))
    names = [model.names[j] for j in added]
    lower, upper = model.unknowns.lower[added], model.unknowns.upper[added]
    reach = _VAGUE * model.unknowns.scale[added]
    if names:
        lines = (model.jacobian(theta)[:, added] * reach).T / model.root_weight
        errors = replace(errors, shared=np.vstack([lines, errors.shared]))
    likelihood = Likelihood(read_wall(model, theta, errors), prior)
    posterior = find_posterior(likelihood, prior, *(_span(model, name) for name in WALL))

    k_e, alpha = posterior.draws(DRAWS * (_OVERSAMPLING if "minor_loss" in names else 1))
    drawn = np.empty((len(k_e), 0))
    if names or (errors.zero_chance and model.law.name == AUTO.name):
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
    return Average(
        posterior,
        draws=dict(zip([*WALL, *names], [k_e, alpha, *losses.T], strict=True)),
        values=dict(
            zip([*WALL, *names], np.r_[k_e[centre], alpha[centre], usual].tolist(), strict=True)
        ),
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
    nothing = model.unknowns.only(model.unknowns.marks([]))
    return replace(model, law=AUTO, unknowns=nothing, fixed={**model.values(theta), **values})  # type: ignore[dict-item]


def with_zeros(fitted: Fitted, average: Average) -> Fitted:
    """The fit with the zeros that suit the averaged wall, in place of those that it found."""
    model, weighing = fitted.model, fitted.weighing
    if weighing is None or not average.zeros.size:
        return fitted
    spread, learnt = zero_spread(weighing), weighing.learnt
    change = (average.zeros * spread - learnt.offset) @ zero_lines(fitted)
    learnt = replace(learnt, offset=average.zeros * spread)
    if average.zero_draws.size:
        drawn = average.zero_draws * spread
        learnt = replace(
            learnt,
            offset_covariance=np.atleast_2d(np.cov(drawn.T))[None],
            offset_chance=np.array([drawn.any(axis=1).mean()]),
        )
    friction = weighing.friction - change
    predicted = with_wall(model, fitted.analysis.theta[0], average.values).predict(np.empty(0))
    observed = predicted + friction / np.exp(predicted) - 1
    weighing = replace(weighing, observed=observed, friction=friction, learnt=learnt)
    return replace(fitted, model=weighing.applied_to(model), weighing=weighing)


def wall_scatter(fitted: Fitted, average: Average) -> tuple[float, int]:
    """The scatter about the averaged wall, after `with_zeros`, and its degrees of freedom.

    Least squares takes a smooth misfit for correlated rows, and so makes far more of the scatter.
    """
    model, noise = fitted.model, fitted.analysis.noise
    residuals = with_wall(model, fitted.analysis.theta[0], average.values).residuals(np.empty(0))
    spare = max(model.row_count - len({*model.names, *WALL} - set(model.fixed)), 1)
    least = fitted.weighing.allowance().least_variance[0] if fitted.weighing else 0.0
    variance = float(residuals @ residuals / spare)
    if noise.is_exact[0] or np.isnan(noise.scatter[0]):
        return float(noise.scatter[0]), int(noise.scatter_dof[0])
    return float(np.sqrt(max(variance, least))), spare
