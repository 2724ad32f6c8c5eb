"""From the least-squares fit of a pipe to draws that average over the shapes of its wall."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from calib.fitting.model.model import Model
from calib.fitting.record import rounded_draws
from calib.fitting.shapes.posterior import Likelihood, Posterior, Span, WallPrior, find_posterior
from calib.fitting.shapes.readings import read_wall
from calib.inference.arrays import Floats
from calib.inference.intervals.draws import DRAWS
from calib.inference.noise.autocorrelation import variance_inflation
from calib.inference.noise.covariance import Noise
from calib.laws.averaged import AUTO, SHAPE, auto

USUAL_WALLS = WallPrior()
WALL = ("k_e", "alpha")
# These add to the loss, so another shape of wall gives them other values, by a linear rule.
ADDED_LOSSES = ("head_offset", "minor_loss")
_MOST_ROWS = 4000  # for the check of another law, which must cost little
_OVERSAMPLING = 8  # where draws outside the bounds must be dropped


@dataclass(frozen=True)
class Average:
    """Equally likely values of k_e, α and each added loss that was fitted.

    `centre` is the place of the draw whose curve is nearest to the median curve. It makes the
    point predictions, which the parameters' own medians need not do well.
    """

    posterior: Posterior
    draws: dict[str, Floats]
    centre: int

    @property
    def values(self) -> dict[str, float]:
        return {name: float(drawn[self.centre]) for name, drawn in self.draws.items()}


def average_shapes(
    model: Model,
    theta: Floats,
    noise: Noise | None = None,
    prior: WallPrior = USUAL_WALLS,
    seed: int = 0,
) -> Average:
    """Average about a lone fit of `auto` or of Colebrook's law. Without `noise`, rows are plain."""
    rows = np.arange(model.row_count) if model.law.name == AUTO.name else model.spread(_MOST_ROWS)
    added = [j for j, name in enumerate(model.names) if name in ADDED_LOSSES]
    unknowns, sample = model.unknowns, model if len(rows) == model.row_count else model.take(rows)
    reach = 3 * unknowns.scale[added]  # of a prior that leaves them to the data
    shared = sample.jacobian(theta)[:, added] * reach if added else np.empty((len(rows), 0))
    inflation = 1.0
    if noise:
        shared = np.hstack([shared, _shared_errors(model, theta, noise)[rows]])
        if noise.sampling.is_log:
            inflation = max(variance_inflation(float(noise.rho)) * len(rows) / model.row_count, 1)
    readings = read_wall(sample, theta, shared, inflation)
    likelihood = Likelihood(readings, prior)
    posterior = find_posterior(likelihood, prior, *(_span(model, name) for name in WALL))

    k_e, alpha = posterior.draws(DRAWS * (_OVERSAMPLING if "minor_loss" in model.names else 1))
    losses = np.empty((len(k_e), 0))
    if added:
        drawn = likelihood.draw_shared(k_e, alpha, np.random.default_rng(seed))
        losses = theta[added] + reach * drawn[:, : len(added)]
        allowed = np.clip(losses, unknowns.lower[added], unknowns.upper[added])
        inside = np.flatnonzero((allowed == losses).all(axis=1))
        # If the readings press against a bound, few draws are inside, and all are moved to it.
        kept = inside if len(inside) >= DRAWS / 4 else np.arange(len(k_e))
        kept = kept[np.arange(DRAWS) * len(kept) // DRAWS]
        k_e, alpha, losses = k_e[kept], alpha[kept], allowed[kept]

    ends = np.argmin(readings.reynolds), np.argmax(readings.reynolds)
    reynolds = np.geomspace(readings.reynolds[ends[0]], 2 * readings.reynolds[ends[1]], 8)
    size = np.geomspace(readings.size[ends[0]], readings.size[ends[1]], 8)
    curves = np.log(auto(reynolds, k_e[:, None] / size, alpha[:, None]))
    centre = int(((curves - np.median(curves, axis=0)) ** 2).sum(axis=1).argmin())
    draws = {"k_e": k_e, "alpha": alpha} | {
        model.names[j]: x for j, x in zip(added, losses.T, strict=True)
    }
    return Average(posterior, draws, centre)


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


def _shared_errors(model: Model, theta: Floats, noise: Noise) -> Floats:
    """Those stated, those of a fitted bore or viscosity, and the mean of the series' own."""
    columns = list(noise.shared.T)
    for j, name in enumerate(model.names):
        if name not in (*WALL, *ADDED_LOSSES):
            columns.append(model.jacobian(theta)[:, j] * np.sqrt(noise.covariance[j, j]))
    if (series := noise.sampling.series) is not None:
        weight = model.root_weight
        means = np.bincount(series, model.residuals(theta) * weight) / np.bincount(
            series, weight**2
        )
        columns.append(weight * means.std(ddof=1) / np.sqrt(len(means)))
    return np.reshape(columns, (len(columns), model.row_count)).T


def with_wall(model: Model, theta: Floats, values: Mapping[str, float | Floats]) -> Model:
    """The model with the law `auto` and these values, and nothing left to fit."""
    nothing = model.unknowns.only(model.unknowns.marks([]))
    return replace(model, law=AUTO, unknowns=nothing, fixed={**model.values(theta), **values})  # type: ignore[arg-type]
