"""What a simulation declares: its readings, and the random effects that groups of them share.

A reading has a scatter of its own, and an effect that it shares with the others of its group. A
group is one sensor's readings, or the readings of one test. Errors of the simulation's inputs, such
as a network's demands, are random effects too. They enter f nonlinearly, so they are part of θ,
with a prior whose size is estimated (`Prior.scaled`).
"""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from calib.inference.arrays import BatchIndex, Floats, Indices, Mask, select
from calib.inference.problem import LinearProblem, Prior, Problem
from calib.inference.terms import GROSS_SIZE, RandomEffect


class ReadingKind(IntEnum):
    """Each kind has a scatter and a random effect of its own size.

    Attributes:
        HEAD: The effect is the sensor's offset. It may have a prior, and some may be gross.
        FLOW: The effect is the meter's bias. It is included only where it is significant.
        DROP: The effect is the error of one test's flow, in units of its usual or stated size.
    """

    HEAD, FLOW, DROP = range(3)


@dataclass(frozen=True)
class OffsetPrior:
    """A log-normal prior on a random effect's standard deviation.

    Attributes:
        size: The median.
        log_sd: The standard deviation of the logarithm; 0 if the size is known.
    """

    size: float
    log_sd: float


KINDS = len(ReadingKind)
# Of the offsets of the kind HEAD, in metres. A gross one has `GROSS_SIZE` times this size.
USUAL_OFFSETS = OffsetPrior(size=0.3, log_sd=np.log(2))
_OF_A_TEST = OffsetPrior(1.0, np.log(2))  # a test's flow error is known to a factor of about two


@dataclass(frozen=True)
class SensorRows:
    """How each reading was taken.

    Attributes:
        sensor, kind: Its sensor's number, and its `ReadingKind`.
        moment, time: The number that simultaneous readings share, and their time.
        error, stated: Its standard error; and whether that was given, or is only a usual size.
        shared: The random effect. A sensor's group has the sensor's number.
    """

    observed: Floats
    sensor: Indices
    kind: Indices
    moment: Indices
    time: Floats
    error: Floats
    stated: Mask
    shared: RandomEffect

    def __len__(self) -> int:
        return len(self.observed)

    def take(self, which: Indices | Mask) -> Self:
        """Return only these readings."""
        return select(self, which)

    def by_sensor(self) -> list[Indices]:
        """Return the positions of the readings of each sensor that has any."""
        order = np.argsort(self.sensor, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.sensor[order])) + 1)

    @cached_property
    def group_kind(self) -> Indices:
        """The kind of each group's readings."""
        kinds = np.zeros(self.shared.group.max() + 1, np.intp)
        kinds[self.shared.group] = self.kind
        return kinds


class SimulationProblem(Problem):
    """A single problem whose subclass gives `rows`, `linearise` and a proper prior."""

    @property
    def rows(self) -> SensorRows:
        raise NotImplementedError

    def pick(self, which: BatchIndex) -> Self:
        return self

    def sizes(self, theta: Floats) -> Floats:
        """A profile steps by three sizes at most, which is here half the longest trusted step."""
        return np.broadcast_to(self.unknowns.scale / 6, theta.shape)


@dataclass(frozen=True)
class Point:
    """A simulation at `theta`, with its Jacobian at `anchor`. A row with no solution has zeros."""

    theta: Floats
    residuals: Floats
    jacobian: Floats
    solved: Mask
    anchor: Floats


def point_at(problem: SimulationProblem, theta: Floats) -> Point:
    """Run the simulation with its sensitivities."""
    predicted, jacobian = problem.linearise(theta)
    solved = np.isfinite(predicted)
    return Point(
        theta, np.where(solved, problem.observed - predicted, 0.0), jacobian, solved, theta
    )


@dataclass(frozen=True)
class Errors:
    """The variances of the model, and the generalised least squares that follows from them.

    A `LinearProblem` here is the simulation near a point: its observations are the residuals, its
    unknowns are steps from the point, and their priors are independent.

    Attributes:
        offset_prior: That of the offsets of the kind HEAD, if they are taken to exist.
        scale: For each kind, a factor on the readings' errors.
        offset: For each kind, the standard deviation of the random effect.
        estimated: For each kind, whether the scale comes from the residuals.
        prior_scale: A factor on the prior deviations that are `Prior.scaled`.
        gross_sensors: The sensors of the kind HEAD whose offsets are in the prior's heavy tail.
        gross_parameters: Likewise the parameters, each by its place among `Prior.heavy`.
        autocorrelation: That of a sensor's successive readings.
        inflation: How many readings are worth one independent reading, because of that.
        deviance: That of the restricted likelihood.
    """

    rows: SensorRows
    offset_prior: OffsetPrior | None = None
    scale: Floats = field(default_factory=lambda: np.ones(KINDS))
    offset: Floats = field(default_factory=lambda: np.zeros(KINDS))
    estimated: Mask = field(default_factory=lambda: np.zeros(KINDS, bool))
    prior_scale: float = 1.0
    gross_sensors: tuple[int, ...] = ()
    gross_parameters: tuple[int, ...] = ()
    autocorrelation: float = 0.0
    inflation: float = 1.0
    deviance: float = np.nan

    @property
    def effect_priors(self) -> tuple[OffsetPrior | None, ...]:
        """For each kind, the prior on the size of its random effect."""
        return self.offset_prior, None, _OF_A_TEST

    @cached_property
    def sizes(self) -> Floats:
        """Each reading's standard error, were it independent of the others."""
        return np.asarray(self.rows.error * self.scale[self.rows.kind] * np.sqrt(self.inflation))

    @cached_property
    def offset_sds(self) -> Floats:
        """The standard deviation of each group's effect."""
        sds = self.offset[self.rows.group_kind]
        is_gross = np.isin(np.arange(len(sds)), self.gross_sensors)
        return np.where(is_gross, np.hypot(sds, GROSS_SIZE * USUAL_OFFSETS.size), sds)

    @cached_property
    def _shared(self) -> tuple[csr_array, Floats]:
        """Each group's effect as a unit vector among the scaled rows, and its variance there."""
        design, weight = self.rows.shared.design(1 / self.sizes)
        return design, weight * self.offset_sds**2

    def whiten(self, values: Floats) -> Floats:
        """Multiply residuals or a Jacobian by V^(−1/2), which makes the errors standard normal."""
        scaled = (values.T / self.sizes).T
        if self.offset_sds.any():
            design, variance = self._shared
            scaled -= design.T @ ((design @ scaled).T * (1 - (1 + variance) ** -0.5)).T
        return np.asarray(scaled)

    def prior(self, usual: Prior) -> Prior:
        """Return the prior with its scaled and gross deviations at their estimated sizes."""
        return replace(usual, sd=usual.sd * self.widening(usual))

    def widening(self, usual: Prior) -> Floats:
        """Return the factor on each of the prior's standard deviations."""
        factors = np.ones(len(usual.sd))
        factors[usual.scaled] = self.prior_scale
        factors[usual.heavy[list(self.gross_parameters)]] = GROSS_SIZE
        return factors

    def offsets(self, values: Floats) -> Floats:
        """Return each group's most probable effect, from residuals; or its Jacobian, from one."""
        design, variance = self._shared
        gain = self.offset_sds * np.sqrt(variance) / (1 + variance)
        return np.asarray(((design @ (values.T / self.sizes).T).T * gain).T)

    def offset_variances(self) -> Floats:
        """Return what would be left of each effect's variance, if the parameters were known."""
        return np.asarray(self.offset_sds**2 / (1 + self._shared[1]))

    def covariance(self, linear: LinearProblem) -> Floats:
        """Return the parameters' posterior covariance."""
        white = self.whiten(linear.design) * (sd := self.prior(linear.prior).sd)
        return np.asarray(np.linalg.inv(white.T @ white + np.eye(len(sd))) * np.outer(sd, sd))

    def step(self, linear: LinearProblem) -> Floats:
        """Return the step to the most probable parameters."""
        score = self.whiten(linear.design).T @ self.whiten(linear.observed)
        prior = self.prior(linear.prior)
        return np.asarray(self.covariance(linear) @ (score + prior.centre / prior.sd**2))

    def least_cost(self, linear: LinearProblem) -> float:
        """Return the least sum of the squared whitened residuals and the prior's cost."""
        step, prior = self.step(linear), self.prior(linear.prior)
        residuals = self.whiten(linear.observed - linear.design @ step)
        return float(residuals @ residuals + prior.cost(step))

    def deletion_gains(self, linear: LinearProblem) -> Floats:
        """Return how far the least sum of squares would fall, were each reading left out."""
        white = self.whiten(linear.design)
        one_less_leverage = 1 - np.vecdot(white @ self.covariance(linear), white)
        residuals = self.whiten(linear.observed) - white @ self.step(linear)
        return np.asarray(residuals**2 / np.maximum(one_less_leverage, 1e-6))
