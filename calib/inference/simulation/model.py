"""What a simulation declares: its readings, and the random effects that groups of them share.

A reading's error is its scatter plus an effect that it shares with the other readings of its group.
A group is one sensor's readings, or the readings of one test. Errors of the simulation's inputs,
such as a network's demands, are random effects too. They enter f nonlinearly, so they are part of
θ, with a prior whose size is estimated (`Prior.scaled`).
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
    """The kinds of reading. Each kind has separate variances for its scatter and its random effect.

    Attributes:
        HEAD: A head. The effect is the sensor's offset. Its size may have a prior, and some offsets
            may be gross.
        FLOW: A flow. The effect is the meter's bias, which is included only where it is
            significant.
        DROP: The drop in head during a test. The effect is the error of the test's flow, in units
            of that error's usual or stated size.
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
# This is the prior for the offsets of the kind HEAD, in metres. A gross offset has `GROSS_SIZE`
# times this size.
USUAL_OFFSETS = OffsetPrior(size=0.3, log_sd=np.log(2))
# The size of a test's flow error is known to a factor of about two.
_TEST_ERROR_PRIOR = OffsetPrior(1.0, np.log(2))


@dataclass(frozen=True)
class SensorRows:
    """The readings, and how each was taken. Each array has the shape (rows,).

    Attributes:
        observed: The value that was read.
        sensor: The sensor's number, from 0.
        kind: The `ReadingKind`.
        moment: A number that simultaneous readings share.
        time: The time of the reading.
        error: The reading's standard error, in the unit of `observed`.
        stated: Whether the user gave that error. Otherwise it is only a usual size.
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
        """Select some of the readings.

        Args:
            which: A mask of shape (rows,), or the positions of the readings.

        Returns:
            Those readings. Sensors and groups keep their numbers.
        """
        return select(self, which)

    def by_sensor(self) -> list[Indices]:
        """Return the positions of the readings of each sensor that has any."""
        order = np.argsort(self.sensor, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.sensor[order])) + 1)

    @cached_property
    def group_kind(self) -> Indices:
        """The `ReadingKind` of each group's readings. Shape (groups,)."""
        kinds = np.zeros(self.shared.group.max() + 1, np.intp)
        kinds[self.shared.group] = self.kind
        return kinds


class SimulationProblem(Problem):
    """A single problem whose subclass implements `rows` and `linearise`, and has a proper prior."""

    @property
    def rows(self) -> SensorRows:
        """The readings, which a subclass must provide."""
        raise NotImplementedError

    def pick(self, which: BatchIndex) -> Self:
        """Return the problem itself, since a simulation has no batch axis.

        Args:
            which: It is ignored.

        Returns:
            This problem.
        """
        return self

    def sizes(self, theta: Floats) -> Floats:
        """Return the unit in which each parameter's steps are measured.

        A profile steps by three sizes at most, which is here half the longest trusted step.

        Args:
            theta: The parameters, of which only the shape matters. Shape (..., unknowns).

        Returns:
            A sixth of `Unknowns.scale`, in the shape of `theta`.
        """
        return np.broadcast_to(self.unknowns.scale / 6, theta.shape)


@dataclass(frozen=True)
class Point:
    """The result of a simulation at one value of θ.

    Attributes:
        theta: The parameters. Shape (unknowns,).
        residuals: Observed minus predicted, unweighted. A row with no solution has 0.
            Shape (rows,).
        jacobian: The unweighted Jacobian at `anchor`. A row with no solution has zeros.
            Shape (rows, unknowns).
        solved: Marks the rows that had a solution at `anchor`. Shape (rows,).
        anchor: The parameters at which the Jacobian was computed. A search may reuse a Jacobian, so
            they can differ from `theta`. Shape (unknowns,).
    """

    theta: Floats
    residuals: Floats
    jacobian: Floats
    solved: Mask
    anchor: Floats


def point_at(problem: SimulationProblem, theta: Floats) -> Point:
    """Run the simulation with its sensitivities.

    Args:
        problem: The simulation.
        theta: The parameters. Shape (unknowns,).

    Returns:
        The residuals and the Jacobian at `theta`.
    """
    predicted, jacobian = problem.linearise(theta)
    solved = np.isfinite(predicted)
    return Point(
        theta, np.where(solved, problem.observed - predicted, 0.0), jacobian, solved, theta
    )


@dataclass(frozen=True)
class Errors:
    """The variances of the model, and the generalised least squares that follows from them.

    A `LinearProblem` here is the simulation near a point. Its observations are the residuals, its
    unknowns are steps from the point, and their priors are independent.

    Attributes:
        rows: The readings.
        offset_prior: The prior on the size of the offsets of the kind HEAD. If None, such offsets
            are included only where they are significant.
        scale: For each kind, a factor on the readings' errors. Shape (KINDS,).
        offset: For each kind, the standard deviation of the random effect. Shape (KINDS,).
        estimated: For each kind, whether `scale` was estimated from the residuals. Shape (KINDS,).
        prior_scale: A factor on the prior standard deviations that are `Prior.scaled`.
        gross_sensors: The sensors of the kind HEAD whose offsets are in the prior's heavy tail.
        gross_parameters: The parameters that are in the heavy tail, by their positions in
            `Prior.heavy`.
        autocorrelation: The lag-1 autocorrelation of a sensor's readings.
        inflation: How many readings are worth one independent reading, because of that
            autocorrelation.
        deviance: The deviance of the restricted likelihood, with the priors on the variances. It is
            NaN until the variances have been estimated.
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
        """For each kind, the prior on the size of its random effect, or None."""
        return self.offset_prior, None, _TEST_ERROR_PRIOR

    @cached_property
    def sizes(self) -> Floats:
        """The standard deviation of each reading's scatter, times √`inflation`. Shape (rows,)."""
        return np.asarray(self.rows.error * self.scale[self.rows.kind] * np.sqrt(self.inflation))

    @cached_property
    def offset_sds(self) -> Floats:
        """The standard deviation of each group's effect. Shape (groups,)."""
        sds = self.offset[self.rows.group_kind]
        is_gross = np.isin(np.arange(len(sds)), self.gross_sensors)
        return np.where(is_gross, np.hypot(sds, GROSS_SIZE * USUAL_OFFSETS.size), sds)

    @cached_property
    def _group_effects(self) -> tuple[csr_array, Floats]:
        """Each group's effect as a unit vector among the scaled rows, and the variance along it."""
        design, weight = self.rows.shared.design(1 / self.sizes)
        return design, weight * self.offset_sds**2

    def whiten(self, values: Floats) -> Floats:
        """Multiply residuals or a Jacobian by V^(−1/2), which makes the errors standard normal.

        V is the covariance of the readings, from their scatter and their groups' effects.

        Args:
            values: Unweighted values. Shape (rows,) or (rows, columns).

        Returns:
            The whitened values, in the same shape.
        """
        scaled = (values.T / self.sizes).T
        if self.offset_sds.any():
            design, variance = self._group_effects
            scaled -= design.T @ ((design @ scaled).T * (1 - (1 + variance) ** -0.5)).T
        return np.asarray(scaled)

    def prior(self, declared: Prior) -> Prior:
        """Return the prior with its scaled and gross standard deviations at their estimated sizes.

        Args:
            declared: The prior as the problem declares it.

        Returns:
            That prior, with its standard deviations multiplied by `widening`.
        """
        return replace(declared, sd=declared.sd * self.widening(declared))

    def widening(self, declared: Prior) -> Floats:
        """Return the factor on each of the prior's standard deviations.

        Args:
            declared: The prior as the problem declares it.

        Returns:
            `prior_scale` for a scaled parameter, `GROSS_SIZE` for a gross parameter, and otherwise
            1. Shape (unknowns,).
        """
        factors = np.ones(len(declared.sd))
        factors[declared.scaled] = self.prior_scale
        factors[declared.heavy[list(self.gross_parameters)]] = GROSS_SIZE
        return factors

    def offsets(self, values: Floats) -> Floats:
        """Return the posterior mean of each group's effect, if the parameters were known.

        The mean is linear in the residuals, so the same map turns a Jacobian of the readings into a
        Jacobian of the effects.

        Args:
            values: Unweighted residuals, of shape (rows,), or a Jacobian, of shape (rows, columns).

        Returns:
            The effects, of shape (groups,), or their Jacobian, of shape (groups, columns).
        """
        design, variance = self._group_effects
        gain = self.offset_sds * np.sqrt(variance) / (1 + variance)
        return np.asarray(((design @ (values.T / self.sizes).T).T * gain).T)

    def offset_variances(self) -> Floats:
        """Return the posterior variance of each group's effect, given θ. Shape (groups,)."""
        return np.asarray(self.offset_sds**2 / (1 + self._group_effects[1]))

    def covariance(self, linear: LinearProblem) -> Floats:
        """Return the parameters' posterior covariance.

        Args:
            linear: The simulation near a point.

        Returns:
            The covariance. Shape (unknowns, unknowns).
        """
        whitened = self.whiten(linear.design) * (sd := self.prior(linear.prior).sd)
        return np.asarray(np.linalg.inv(whitened.T @ whitened + np.eye(len(sd))) * np.outer(sd, sd))

    def step(self, linear: LinearProblem) -> Floats:
        """Return the step to the posterior mode, regardless of the bounds.

        Args:
            linear: The simulation near a point.

        Returns:
            The step from that point. Shape (unknowns,).
        """
        score = self.whiten(linear.design).T @ self.whiten(linear.observed)
        prior = self.prior(linear.prior)
        return np.asarray(self.covariance(linear) @ (score + prior.centre / prior.sd**2))

    def least_cost(self, linear: LinearProblem) -> float:
        """Return the cost at the posterior mode of the linearised problem.

        Args:
            linear: The simulation near a point.

        Returns:
            The sum of the squared whitened residuals, plus the prior's cost.
        """
        step, prior = self.step(linear), self.prior(linear.prior)
        residuals = self.whiten(linear.observed - linear.design @ step)
        return float(residuals @ residuals + prior.cost(step))

    def deletion_gains(self, linear: LinearProblem) -> Floats:
        """Return how far the least cost would fall if each whitened reading were omitted.

        Args:
            linear: The simulation near a point.

        Returns:
            Each squared whitened residual at the mode, over one minus its leverage. Shape (rows,).
        """
        whitened = self.whiten(linear.design)
        one_minus_leverage = 1 - np.vecdot(whitened @ self.covariance(linear), whitened)
        residuals = self.whiten(linear.observed) - whitened @ self.step(linear)
        return np.asarray(residuals**2 / np.maximum(one_minus_leverage, 1e-6))
