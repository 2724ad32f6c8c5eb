"""What a large problem provides: its prior, its sensors with their errors, and its slopes.

A reading has a scatter of its own, and an offset that it shares with the others of its sensor.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from calib.inference.problem import Floats, Indices, Mask

KINDS = 3  # of reading. Sensors of the first are believed to have offsets; the last have none.
STRAY = 2.0  # the standard deviation of a stray sensor's offset, in the unit of offsets


@dataclass(frozen=True)
class Prior:
    """Normal beliefs about the parameters, within bounds.

    The first parameters are the main ones, and are independent. Any after them are members: each
    follows the main parameter that is its `parent`, and departs from it by its own `spread`.

    Attributes:
        stride: The longest step over which the predictions can be trusted to be about linear.
        scaled: The places of those whose spreads are known only up to one common factor.
    """

    centre: Floats
    spread: Floats
    lower: Floats
    upper: Floats
    stride: Floats
    parent: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    scaled: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    @property
    def main(self) -> int:
        return len(self.centre) - len(self.parent)

    def departures(self, theta: Floats) -> Floats:
        """How far each parameter is from what is expected of it."""
        moved = theta - self.centre
        return np.concatenate([moved[: self.main], moved[self.main :] - moved[self.parent]])

    def cost(self, theta: Floats) -> float:
        return float(np.sum((self.departures(theta) / self.spread) ** 2))

    def at_bound(self, theta: Floats) -> Mask:
        return np.asarray((theta <= self.lower + 1e-9) | (theta >= self.upper - 1e-9))

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.clip(theta, self.lower, self.upper))


@dataclass(frozen=True)
class SensorRows:
    """How each reading was taken.

    Attributes:
        sensor: Its sensor, by number.
        kind: Its number, below `KINDS`. Each kind has an error of its own size.
        moment, time: The number that simultaneous readings share, and their time.
        error, stated: Its standard error; and whether that was given, or is only a usual size.
        offset_unit: The unit in which its sensor's offset is measured.
    """

    observed: Floats
    sensor: Indices
    kind: Indices
    moment: Indices
    time: Floats
    error: Floats
    stated: Mask
    offset_unit: Floats

    def __len__(self) -> int:
        return len(self.observed)

    def take(self, which: Mask) -> Self:
        return type(self)(**{name: values[which] for name, values in vars(self).items()})

    def by_sensor(self) -> list[Indices]:
        """The rows of each sensor that has any."""
        order = np.argsort(self.sensor, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.sensor[order])) + 1)


class Simulation(Protocol):
    @property
    def prior(self) -> Prior: ...

    @property
    def rows(self) -> SensorRows: ...

    def predict(self, theta: Floats) -> Floats:
        """A value for each row; NaN where there is no solution."""

    def tangent(self, theta: Floats) -> tuple[Floats, Floats]:
        """The same, and the slopes, (rows, parameters)."""

    def take(self, which: Mask) -> Self:
        """The same problem with only these rows."""


@dataclass(frozen=True)
class Point:
    """A simulation at `theta`, with its slopes at `anchor`. A row with no solution has zeros."""

    theta: Floats
    residuals: Floats
    slopes: Floats
    solved: Mask
    anchor: Floats


def linearise(model: Simulation, theta: Floats) -> Point:
    predicted, slopes = model.tangent(theta)
    solved = np.isfinite(predicted)
    residuals = np.where(solved, model.rows.observed - predicted, 0.0)
    return Point(theta, residuals, slopes, solved, theta)


@dataclass(frozen=True)
class Linear:
    """A linear model whose parameters have independent priors, and no bounds.

    Attributes:
        gap: From the point of linearisation to the prior's centre.
        scaled: As in `Prior`.
    """

    residuals: Floats
    slopes: Floats
    gap: Floats
    spread: Floats
    scaled: Indices


@dataclass(frozen=True)
class OffsetPrior:
    """That the sensors of the first kind do have offsets, with about this standard deviation.

    `log_spread` is the standard deviation of its logarithm, and 0 if it is known.
    """

    size: float
    log_spread: float


@dataclass(frozen=True)
class Errors:
    """`scale`, `offset` and `estimated` have a place for each kind of reading.

    Attributes:
        scale: Multiplies the readings' own errors.
        offset: The standard deviation of the error common to all of a sensor's readings.
        estimated: Whether the scale comes from the residuals.
        prior_scale: Multiplies the spreads of the parameters that are `Prior.scaled`.
        stray: A sensor of the first kind whose offset is far beyond the others', if one's is.
        memory: The correlation of a sensor's successive readings.
        inflation: How many readings are worth one independent reading, because of that.
        deviance: −2 ln of the restricted likelihood, but for a constant.
    """

    rows: SensorRows
    belief: OffsetPrior | None = None
    scale: Floats = field(default_factory=lambda: np.ones(KINDS))
    offset: Floats = field(default_factory=lambda: np.zeros(KINDS))
    estimated: Mask = field(default_factory=lambda: np.zeros(KINDS, bool))
    prior_scale: float = 1.0
    stray: int | None = None
    memory: float = 0.0
    inflation: float = 1.0
    deviance: float = np.nan

    @cached_property
    def sizes(self) -> Floats:
        """Each reading's standard error, were it independent of the others."""
        return np.asarray(self.rows.error * self.scale[self.rows.kind] * np.sqrt(self.inflation))

    @cached_property
    def offset_spreads(self) -> Floats:
        """By sensor, the standard deviation of its offset."""
        spreads = self.offset[kind_of_sensor(self.rows)]
        return np.where(np.arange(len(spreads)) == self.stray, np.hypot(spreads, STRAY), spreads)

    @cached_property
    def _shared(self) -> tuple[csr_array, Floats]:
        """Each sensor's offset as a unit vector among the scaled rows, and its variance there."""
        directions, weights = offset_directions(self.rows, self.sizes)
        return directions, weights * self.offset_spreads**2

    def whiten(self, values: Floats) -> Floats:
        """Residuals, or the rows of slopes, as if their errors were independent and of size 1."""
        scaled = (values.T / self.sizes).T
        if self.offset_spreads.any():
            directions, variance = self._shared
            means = directions @ scaled
            scaled -= directions.T @ (means.T * (1 - (1 + variance) ** -0.5)).T
        return np.asarray(scaled)

    def spreads(self, of: Linear | Prior) -> Floats:
        """The priors' standard deviations, as these errors have them."""
        spread = of.spread.copy()
        spread[of.scaled] *= self.prior_scale
        return spread

    def prior(self, usual: Prior) -> Prior:
        return replace(usual, spread=self.spreads(usual))

    def offsets(self, values: Floats) -> Floats:
        """The most probable offset of each sensor, from residuals; or its slopes, from slopes."""
        directions, variance = self._shared
        gain = self.offset_spreads * np.sqrt(variance) / (1 + variance)
        return np.asarray(((directions @ (values.T / self.sizes).T).T * gain).T)

    def offset_variances(self) -> Floats:
        """What is left of each offset's variance, if the parameters were known."""
        return np.asarray(self.offset_spreads**2 / (1 + self._shared[1]))

    def covariance(self, linear: Linear) -> Floats:
        """Of the parameters, given the readings."""
        white = self.whiten(linear.slopes) * (spread := self.spreads(linear))
        return np.asarray(
            np.linalg.inv(white.T @ white + np.eye(len(spread))) * np.outer(spread, spread)
        )

    def deletion_gains(self, linear: Linear) -> Floats:
        """By how much the least sum of squares would fall, were each reading left out."""
        white = self.whiten(linear.slopes)
        one_less_leverage = 1 - np.vecdot(white @ self.covariance(linear), white)
        residuals = self.whiten(linear.residuals) - white @ self.step(linear)
        return np.asarray(residuals**2 / np.maximum(one_less_leverage, 1e-6))

    def step(self, linear: Linear) -> Floats:
        """To the most probable parameters."""
        score = self.whiten(linear.slopes).T @ self.whiten(linear.residuals)
        of_prior = linear.gap / self.spreads(linear) ** 2
        return np.asarray(self.covariance(linear) @ (score + of_prior))


def kind_of_sensor(rows: SensorRows) -> Indices:
    kinds = np.zeros(rows.sensor.max() + 1, np.intp)
    kinds[rows.sensor] = rows.kind
    return kinds


def offset_directions(rows: SensorRows, sizes: Floats) -> tuple[csr_array, Floats]:
    effect = rows.offset_unit / sizes
    weights = np.asarray(np.bincount(rows.sensor, effect**2), float)
    places = rows.sensor, np.arange(len(rows))
    return csr_array((effect / np.sqrt(weights[rows.sensor]), places)), weights
