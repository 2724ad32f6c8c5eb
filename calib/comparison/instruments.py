"""The weights and the gauges' zero on which all laws are scored, for a rig's flows and losses.

The weights must be the same for every law, or a poor one would gain by claiming more scatter. They
are learnt about a curve that is free to leave Colebrook's, so that they favour no law. The zero is
fitted beside each law, within what a gauge can have, and its prior counts in the score.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from calib.fitting.instruments.learning import fit_errors_once, stabilised
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.fitting.steps import Solved
from calib.inference.arrays import Floats, Mask
from calib.inference.problem import FLAT, Prior, Problem, Unknowns
from calib.inference.solver import refit

_MOST_ZERO = 3.0  # standard deviations of its prior
_ROUGHLY = 1e-5  # the tolerance for a spline, whose fits are slow
_ROWS_FOR_FREEDOM = 8  # fewer cannot spare two more degrees of freedom


@dataclass(frozen=True)
class CommonErrors:
    """One error model for all laws. Arrays have a last axis of the rows that are scored.

    Attributes:
        reference, power: The λ that errors are relative to, and the power of it that they follow.
        measured, taken_off: λ less the zeros that the free curve has, and what those add to it.
        scatter: The standard deviation of a weighted residual.
        zeros: For each zero, what one standard deviation of its prior adds to λ.
        zero_price: What having zeros at all adds to χ²: their prior odds and Occam's factor.
    """

    rows: Batch
    reference: Floats
    power: Floats
    measured: Floats
    taken_off: Floats
    root_weight: Floats
    scatter: float
    zeros: Floats
    zero_price: float

    @classmethod
    def learn(cls, yardstick: Solved) -> Self:
        rows, model, gauges = yardstick.rows, yardstick.model, yardstick.gauges
        assert gauges is not None
        along = np.log(rows["reynolds"])
        freedom = np.array([np.ones(len(along)), along - along.mean()]).T[None]
        freedom = freedom[..., : 2 * (len(along) >= _ROWS_FOR_FREEDOM)]
        every = np.ones((1, len(along)), bool)
        theta = yardstick.solution.theta
        fitted_errors, log_reference = fit_errors_once(
            model, theta, gauges, rows.sampling, every, freedom
        )
        weight, reference = fitted_errors.root_weight[0], np.exp(log_reference[0])
        scatter = float(np.sqrt(np.mean(fitted_errors.variance[0] * weight**2)))

        # A zero that even the free curve needs is real, as a difference of two heights is.
        spread = np.maximum(fitted_errors.zero_sd[0], np.abs(fitted_errors.posterior.offset[0]) / 2)
        zeros = spread[:, None] * gauges.zeros.applies[0] * gauges.per_metre[0]
        price, chance = 0.0, float(gauges.zeros.probability[0])
        if len(zeros) and chance < 1:
            lines = zeros / reference * weight
            lines = (lines - np.outer(lines @ weight / (weight @ weight), weight)) / scatter
            occam = np.linalg.slogdet(np.eye(len(lines)) + lines @ lines.T)[1]
            price = float(occam + 2 * np.log((1 - chance) / chance))
        power, measured = fitted_errors.power[0], fitted_errors.friction[0]
        taken_off = gauges.friction[0] - measured
        return cls(rows, reference, power, measured, taken_off, weight, scatter, zeros, price)

    def scaled(self, friction: Floats) -> Floats:
        """λ on the scale on which the errors are symmetric, as relative errors."""
        return stabilised(friction / self.reference - 1, self.power)


@dataclass(frozen=True, kw_only=True)
class WithZeros(Problem):
    """A law under the common errors. Its unknowns are the model's, and then the zeros."""

    model: Model
    errors: CommonErrors

    @classmethod
    def of(cls, model: Model, errors: CommonErrors) -> Self:
        own, ones = model.unknowns, np.ones(len(errors.zeros))
        unknowns = Unknowns(
            names=(*own.names, *(f"zero {j}" for j in range(len(ones)))),
            lower=np.r_[own.lower, -_MOST_ZERO * ones],
            upper=np.r_[own.upper, _MOST_ZERO * ones],
            scale=np.r_[own.scale, 10 * ones],
            starts=np.empty((0, len(own) + len(ones))),
            unbounded=own.unbounded,
        )
        shape = model.prior.matrix if model.prior else np.empty((0, len(own)))
        matrix = block_diag(shape, errors.scatter * np.diag(ones))
        return cls(
            unknowns=unknowns,
            observed=errors.scaled(errors.measured),
            root_weight=errors.root_weight,
            prior=Prior(np.zeros(len(unknowns)), np.ones(len(matrix)), matrix),
            model=model,
            errors=errors,
        )

    def predict(self, theta: Floats) -> Floats:
        own, zeros = np.split(theta, [len(self.model.names)], axis=-1)
        of_zeros = zeros @ self.errors.zeros - self.errors.taken_off
        return self.errors.scaled(np.exp(self.model.predict(own)) + of_zeros)

    def fit_each(self, start: Floats, masks: Mask) -> Floats:
        """The estimate from each mask's rows, with zeros only where they are worth their price."""
        is_zero = np.arange(len(self.unknowns)) >= len(start)
        starts = np.tile(np.r_[start, np.zeros(is_zero.sum())], (len(masks), 1))
        if not starts.size:
            return starts
        held = np.array([np.zeros_like(is_zero), is_zero])[: 1 + bool(self.errors.zero_price), None]
        starts, weights = np.array([starts] * len(held)), self.root_weight * masks
        tolerance = _ROUGHLY if self.model.prior else None
        theta, costs = refit(self, starts, root_weight=weights, held=held, tolerance=tolerance)
        costs[0] += self.errors.zero_price * self.errors.scatter**2
        return np.asarray(theta[np.argmin(costs, axis=0), np.arange(len(masks))])

    def as_model(self, theta: Floats) -> Model:
        """The law's own model near an estimate, with its zeros taken off the readings."""
        own = theta[: len(self.model.names)]
        observed = self.model.predict(own) + self.observed - self.predict(theta)
        return replace(self.model, observed=observed, root_weight=self.root_weight, prior=FLAT)
