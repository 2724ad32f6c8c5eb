"""The size of the readings' errors, and how much of it each sensor's readings share."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from calib.fitting.noise import Indices
from calib.laws.law import Floats
from calib.network.readings.collect import Readings

_LEAST_SCALE = 0.002  # of the usual errors: 1 mm, near which the engine's own rounding starts
_LEAST_SPARE = 3
_SIGNIFICANT = 2.71  # twice the gain in likelihood, at 5% for a variance that cannot be negative


@dataclass(frozen=True)
class Noise:
    """Each pair is of the heads and pressures, then of the flows.

    Attributes:
        scale: Multiplies the readings' own errors.
        offset: The variance of an error common to all of a sensor's readings, over their own.
        estimated: Whether the scale comes from the residuals.
        memory: The correlation of a sensor's neighbouring readings, which the scale allows for.
    """

    readings: Readings
    scale: tuple[float, ...] = (1.0, 1.0)
    offset: tuple[float, ...] = (0.0, 0.0)
    estimated: tuple[bool, ...] = (False, False)
    memory: float = 0.0

    @cached_property
    def errors(self) -> Floats:
        scale = np.array(self.scale) * np.sqrt((1 + self.memory) / (1 - self.memory))
        return np.asarray(self.readings["error"] * scale[self.readings["is_flow"].astype(int)])

    @cached_property
    def _sensors(self) -> tuple[Indices, Indices, Floats]:
        """Each reading's sensor, its count, and the factor that its offset puts on their mean."""
        sensor = self.readings["sensor"]
        counts = np.bincount(sensor)[sensor]
        ratio = np.array(self.offset)[self.readings["is_flow"].astype(int)]
        return sensor, counts, (1 + counts * ratio) ** -0.5

    def whiten(self, values: Floats) -> Floats:
        """Residuals, or a Jacobian's rows, as if their errors were independent and of size 1."""
        scaled = (values.T / self.errors).T
        if not any(self.offset):
            return np.asarray(scaled)
        sensor, counts, shrink = self._sensors
        totals = np.zeros((sensor.max() + 1, *values.shape[1:]))
        np.add.at(totals, sensor, scaled)
        return np.asarray(scaled - (totals[sensor].T * (1 - shrink) / counts).T)

    def covariance(self, slopes: Floats, spread: Floats) -> Floats:
        """Of the parameters, with a prior of standard deviations `spread`."""
        white = self.whiten(slopes)
        return np.asarray(np.linalg.inv(white.T @ white + np.diag(spread**-2.0)), float)

    def solve(self, slopes: Floats, response: Floats, spread: Floats) -> Floats:
        """The most probable parameters of a linear model, with a prior about zero."""
        pull = self.whiten(slopes).T @ self.whiten(response)
        return np.asarray(self.covariance(slopes, spread) @ pull)

    def leverage(self, slopes: Floats, spread: Floats) -> Floats:
        white = self.whiten(slopes)
        return np.asarray((white @ self.covariance(slopes, spread) * white).sum(axis=1))

    def deviance(self, slopes: Floats, response: Floats, spread: Floats) -> float:
        """−2 ln of the likelihood, with the linear model's parameters integrated out."""
        best, (_, counts, shrink) = self.solve(slopes, response, spread), self._sensors
        misfit = np.sum(self.whiten(response - slopes @ best) ** 2) + np.sum((best / spread) ** 2)
        volume = 2 * np.sum(np.log(self.errors) - np.log(shrink) / counts)
        return float(misfit + volume - np.linalg.slogdet(self.covariance(slopes, spread))[1])

    def of_kind(self, kind: int, **changes: float | bool) -> Self:
        pairs = {
            name: tuple(value if k == kind else old for k, old in enumerate(getattr(self, name)))
            for name, value in changes.items()
        }
        return replace(self, **pairs)  # type: ignore[arg-type]


def assess(noise: Noise, slopes: Floats, response: Floats, spread: Floats) -> Noise:
    """The noise that best explains `response`, which is linear in the parameters less their prior.

    Stated errors stand unless the residuals reject them. A sensor's offset must be significant.
    """
    readings, noise = noise.readings, replace(noise, memory=0.0)

    def rescaled(trial: Noise, kind: int) -> Noise:
        """With the scale that the residuals and their degrees of freedom give."""
        own = readings["is_flow"] == kind
        stated, trial = (
            readings["stated"][own].all(),
            trial.of_kind(kind, scale=1.0, estimated=False),
        )
        for turn in range(8):
            best = trial.solve(slopes, response, spread)
            total = float(np.sum(trial.whiten(response - slopes @ best)[own] ** 2))
            spare = own.sum() - trial.leverage(slopes, spread)[own].sum()
            if spare < (0.5 if stated else _LEAST_SPARE) or (
                stated and not turn and chdtrc(spare, total) > 0.01
            ):
                break
            scale = max(trial.scale[kind] * np.sqrt(total / spare), 1.0 if stated else _LEAST_SCALE)
            settled = abs(scale / trial.scale[kind] - 1) < 0.01
            trial = trial.of_kind(kind, scale=scale, estimated=True)
            if settled:
                break
        return trial

    for kind in np.unique(readings["is_flow"]).astype(int).tolist():
        noise = rescaled(noise.of_kind(kind, offset=0.0), kind)
        counts = np.bincount(readings["sensor"][readings["is_flow"] == kind])
        if (counts > 1).sum() >= 3:

            def shared(log_ratio: float, plain: Noise = noise, kind: int = kind) -> Noise:
                return rescaled(plain.of_kind(kind, offset=float(np.exp(log_ratio))), kind)

            found = minimize_scalar(
                lambda x: shared(x).deviance(slopes, response, spread),
                bounds=(-5, 12),
                options={"xatol": 0.1},
            )
            if noise.deviance(slopes, response, spread) - found.fun > _SIGNIFICANT:
                noise = shared(found.x)
    best = noise.solve(slopes, response, spread)
    return replace(noise, memory=_memory(readings, (response - slopes @ best) / noise.errors))


def _memory(readings: Readings, residuals: Floats) -> float:
    """The correlation of each sensor's successive residuals about their mean, if it is clear."""
    sensor, times = readings["sensor"], readings["time"]
    order = np.lexsort((times, sensor))
    centred = (residuals - (np.bincount(sensor, residuals) / np.bincount(sensor))[sensor])[order]
    pairs = (np.diff(sensor[order]) == 0) & (np.diff(times[order]) > 0)
    if pairs.sum() < 20 or centred @ centred < 0.1 * pairs.sum():  # or it is all rounding
        return 0.0
    rho = float((centred[1:] * centred[:-1])[pairs].sum() / (centred @ centred))
    return min(rho, 0.98) if rho > 2.5 / np.sqrt(pairs.sum()) else 0.0
