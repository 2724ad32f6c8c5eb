"""The errors of sensors' readings: each one's own scatter, and an offset that a sensor's share."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.large.model import Linear, Prior, SensorRows

KINDS = 3  # of reading. Sensors of the first are believed to have offsets; the last have none.
STRAY = 2.0  # the standard deviation of a stray sensor's offset, in the unit of offsets


@dataclass(frozen=True)
class OffsetBelief:
    """That the sensors of the first kind do have offsets, with about this standard deviation.

    `doubt` is the standard deviation of its logarithm, and 0 if it is known.
    """

    size: float
    doubt: float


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
    belief: OffsetBelief | None = None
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
        spare = 1 - np.vecdot(white @ self.covariance(linear), white)
        left = self.whiten(linear.residuals) - white @ self.step(linear)
        return np.asarray(left**2 / np.maximum(spare, 1e-6))

    def step(self, linear: Linear) -> Floats:
        """To the most probable parameters."""
        pull = self.whiten(linear.slopes).T @ self.whiten(linear.residuals)
        return np.asarray(self.covariance(linear) @ (pull + linear.gap / self.spreads(linear) ** 2))


def kind_of_sensor(rows: SensorRows) -> Indices:
    kinds = np.zeros(rows.sensor.max() + 1, np.intp)
    kinds[rows.sensor] = rows.kind
    return kinds


def offset_directions(rows: SensorRows, sizes: Floats) -> tuple[csr_array, Floats]:
    effect = rows.offset_unit / sizes
    weights = np.asarray(np.bincount(rows.sensor, effect**2), float)
    places = rows.sensor, np.arange(len(rows))
    return csr_array((effect / np.sqrt(weights[rows.sensor]), places)), weights
