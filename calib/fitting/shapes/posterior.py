"""The posterior of a wall's roughness and shape, summed on a grid.

A reading of λ is Mikhailov's law, plus the wall's own departure from that law, plus the errors
that the readings share, plus scatter. The departure is a Gaussian process in ln Re, the usual
model of a discrepancy. It is why many readings of a short range cannot settle the shape:
neighbours depart together. Its size and the scatter's are unknown, and are summed over.
"""

from dataclasses import dataclass

import numpy as np

from calib.fitting.shapes.readings import WallReadings
from calib.inference.arrays import Floats
from calib.laws.averaged import SHAPE, auto

Span = tuple[float, float]
_SHAPES, _ROUGHNESSES, _REFINEMENTS = 26, 20, 3
_NEGLIGIBLE = 9.0  # a fall of the log-likelihood beyond which a roughness has no weight
_SCATTERS = np.geomspace(5e-4, 0.3, 14)
_USUAL_SCATTER, _SCATTER_SPREAD = 0.01, 1.2  # a log-normal prior, which matters for a few rows only


@dataclass(frozen=True)
class WallPrior:
    """What is assumed of real walls. docs/extrapolation.md says how the figures were chosen.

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
class Posterior:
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


class Likelihood:
    """The readings' covariance for each size of departure and scatter, diagonalised once."""

    def __init__(self, readings: WallReadings, prior: WallPrior) -> None:
        self.readings = readings
        places = np.log([readings.reynolds, readings.size])
        apart = np.abs(places[:, :, None] - places[:, None]).sum(axis=0)
        departure = np.square(prior.departures)[:, None, None] * np.exp(-apart / prior.memory)
        covariance = departure + readings.shared @ readings.shared.T
        values, self._axes = np.linalg.eigh(covariance / np.outer(readings.error, readings.error))
        # The dimensions are the departure, the axis and the scatter.
        self._precision = 1 / (np.maximum(values, 0)[..., None] + _SCATTERS**2)
        self._constant = 0.5 * (
            np.log(self._precision).sum(axis=1, keepdims=True)
            - readings.within_dof * np.log(_SCATTERS**2)
            - readings.within / _SCATTERS**2
            - (np.log(_SCATTERS / _USUAL_SCATTER) / _SCATTER_SPREAD) ** 2
        )

    def _residuals(self, k_e: Floats, alpha: Floats) -> Floats:
        """Of each pair, along each departure's axes: (departures, pairs, axes)."""
        at = self.readings
        friction = auto(at.reynolds, k_e[:, None] / at.size, alpha[:, None])
        return np.asarray((at.excess + 1 - friction / at.curve) / at.error @ self._axes)

    def _terms(self, residuals: Floats) -> Floats:
        """The log-likelihood of each departure and scatter: (those, pairs)."""
        terms = self._constant.mT - 0.5 * self._precision.mT @ residuals.mT**2
        return np.asarray(terms.reshape(-1, residuals.shape[1]))

    def log(self, k_e: Floats, alpha: Floats) -> Floats:
        terms = self._terms(self._residuals(k_e, alpha))
        most = terms.max(axis=0)
        shares = np.exp(np.maximum(terms - most, -50))  # underflow is slow
        return np.asarray(most + np.log(shares.sum(axis=0)))

    def draw_shared(self, k_e: Floats, alpha: Floats, random: np.random.Generator) -> Floats:
        """For each pair, a draw of the shared errors given the readings, in standard deviations."""
        residuals = self._residuals(k_e, alpha)
        terms = self._terms(residuals)
        chosen = (terms + random.gumbel(size=terms.shape)).argmax(axis=0)  # by their likelihoods
        departure, scatter = np.divmod(chosen, len(_SCATTERS))
        columns = (self.readings.shared.T / self.readings.error @ self._axes)[departure]
        gain = columns * self._precision[departure, :, scatter][:, None]
        mean = np.vecdot(gain, residuals[departure, np.arange(len(k_e))][:, None])
        values, axes = np.linalg.eigh(np.eye(mean.shape[1]) - gain @ columns.mT)
        normal = np.sqrt(np.maximum(values, 0)) * random.standard_normal(mean.shape)
        return np.asarray(mean + np.vecdot(axes, normal[:, None]))


def find_posterior(likelihood: Likelihood, prior: WallPrior, k_e: Span, alpha: Span) -> Posterior:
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
    return Posterior(shapes, grid, step, chance / chance.sum())


def _shapes(prior: WallPrior, least: float, most: float) -> tuple[Floats, Floats]:
    """The grid of α, and the prior chance of each."""
    if least == most:
        return np.array([least]), np.ones(1)
    weight = np.ones(_SHAPES)
    weight[[0, -1]] = 0.5
    weight *= (1 - prior.commercial) / weight.sum()
    weight[0] += prior.commercial * (least == 0)
    return np.linspace(least, max(min(most, prior.most_alpha), least), _SHAPES).round(9), weight
