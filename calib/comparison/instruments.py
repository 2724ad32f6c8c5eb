"""The error model under which all laws are scored, when the data are a rig's flows and losses.

The weights must be the same for every law, or a poor law would gain by claiming more scatter. They
are estimated from the residuals about a "free curve", so that they favour no law. That curve is the
reference law, usually Colebrook's, with a free level and a free slope of ln λ against ln Re.

The gauges' zero offsets are fitted together with each law. Each offset has a normal prior and is
bounded at what a gauge can plausibly have. The prior adds one term, (offset / prior standard
deviation)² times the variance of a weighted residual, to the cross-validated sum of squares.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calib.fitting.instruments.learning import fit_errors_once, stabilised
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.fitting.steps import Solved
from calib.inference.arrays import Floats, Mask
from calib.inference.problem import FLAT, Prior, Problem, Unknowns
from calib.inference.solver import refit

_MAX_OFFSET = 3.0  # A zero offset is bounded at this many standard deviations of its prior.
_SPLINE_TOLERANCE = 1e-5  # A spline's fits are slow, so they stop at this looser tolerance.
# Fewer rows than this cannot spare two degrees of freedom for the curve's free level and slope.
_ROWS_FOR_FREE_CURVE = 8


@dataclass(frozen=True)
class CommonErrors:
    """The error model that all the laws share. Each array has a last axis of the scored rows.

    Attributes:
        rows: The rows that are scored.
        reference: The λ of the reference law, to which the errors are relative.
        power: The power of the loss that each row's scatter follows: 0 if the scatter is constant,
            and 1 if it is in proportion to the loss.
        measured: The measured λ, less the zero offsets that were estimated with the free curve.
        removed_offset: What those offsets add to λ.
        root_weight: The square roots of the weights, which have a mean of 1.
        scatter: The standard deviation of a weighted residual.
        offset_effects: What each zero offset adds to λ if it is one standard deviation of its
            prior, with the shape (offsets, rows).
        offset_penalty: What a fit adds to χ² by having offsets at all. It is twice the logarithm of
            the prior odds against offsets, plus the Occam factor's term. It is 0 if there are no
            offsets, or if they are certain.
    """

    rows: Batch
    reference: Floats
    power: Floats
    measured: Floats
    removed_offset: Floats
    root_weight: Floats
    scatter: float
    offset_effects: Floats
    offset_penalty: float

    @classmethod
    def learn(cls, reference_fit: Solved) -> Self:
        """Estimate the error model from the residuals about the free curve.

        Args:
            reference_fit: The reference law's fit to the scored rows. It must have `gauges`.

        Returns:
            The weights, the scatter and the priors of the zero offsets.
        """
        rows, model, gauges = reference_fit.rows, reference_fit.model, reference_fit.gauges
        assert gauges is not None
        log_reynolds = np.log(rows["reynolds"])
        level_and_slope = np.array(
            [np.ones(len(log_reynolds)), log_reynolds - log_reynolds.mean()]
        ).T[None]
        level_and_slope = level_and_slope[..., : 2 * (len(log_reynolds) >= _ROWS_FOR_FREE_CURVE)]
        all_rows = np.ones((1, len(log_reynolds)), bool)
        theta = reference_fit.solution.theta
        fitted_errors, log_reference = fit_errors_once(
            model, theta, gauges, rows.sampling, all_rows, level_and_slope
        )
        root_weight, reference = fitted_errors.root_weight[0], np.exp(log_reference[0])
        scatter = float(np.sqrt(np.mean(fitted_errors.variance[0] * root_weight**2)))

        # An offset that even the free curve needs is real, such as a difference in height between
        # two gauges. Its prior is widened until the offset is within two standard deviations.
        prior_sd = np.maximum(
            fitted_errors.zero_sd[0], np.abs(fitted_errors.posterior.offset[0]) / 2
        )
        offset_effects = prior_sd[:, None] * gauges.zeros.applies[0] * gauges.per_metre[0]
        penalty, probability = 0.0, float(gauges.zeros.probability[0])
        if len(offset_effects) and probability < 1:
            # The offsets' regressors have the curve's level projected out, and are in units of
            # the scatter. The Occam factor of such a linear model is a log-determinant.
            regressors = offset_effects / reference * root_weight
            regressors = (
                regressors
                - np.outer(regressors @ root_weight / (root_weight @ root_weight), root_weight)
            ) / scatter
            occam = np.linalg.slogdet(np.eye(len(regressors)) + regressors @ regressors.T)[1]
            penalty = float(occam + 2 * np.log((1 - probability) / probability))
        power, measured = fitted_errors.power[0], fitted_errors.friction[0]
        removed_offset = gauges.friction[0] - measured
        return cls(
            rows,
            reference,
            power,
            measured,
            removed_offset,
            root_weight,
            scatter,
            offset_effects,
            penalty,
        )

    def scaled(self, friction: Floats) -> Floats:
        """Transform λ to the scale on which its errors are symmetric.

        Args:
            friction: Values of λ, with a last axis of the scored rows.

        Returns:
            The relative departure from `reference`. It is ln(λ/reference) where `power` is 1, and
            λ/reference − 1 where `power` is 0.
        """
        return stabilised(friction / self.reference - 1, self.power)


@dataclass(frozen=True, kw_only=True)
class OffsetProblem(Problem):
    """The least-squares problem of a law and the zero offsets, under the common error model.

    The unknowns are the law's parameters, followed by the offsets. Each offset is in units of its
    prior standard deviation.

    Attributes:
        model: The law's model of the scored rows.
        errors: The error model that all the laws share.
    """

    model: Model
    errors: CommonErrors

    @classmethod
    def of(cls, model: Model, errors: CommonErrors) -> Self:
        """Build the problem for one law.

        Args:
            model: The law's model of the scored rows, with its penalty if it has one.
            errors: The error model that all the laws share.

        Returns:
            The problem, whose prior joins the law's penalty with the priors of the offsets.
        """
        law_unknowns, ones = model.unknowns, np.ones(len(errors.offset_effects))
        unknowns = Unknowns(
            names=(*law_unknowns.names, *(f"zero {j}" for j in range(len(ones)))),
            lower=np.r_[law_unknowns.lower, -_MAX_OFFSET * ones],
            upper=np.r_[law_unknowns.upper, _MAX_OFFSET * ones],
            scale=np.r_[law_unknowns.scale, 10 * ones],
            starts=np.empty((0, len(law_unknowns) + len(ones))),
            unbounded=law_unknowns.unbounded,
        )
        spline_penalty = model.prior.matrix if model.prior else np.empty((0, len(law_unknowns)))
        # The matrix is block-diagonal. SciPy's function for that is slow to import.
        matrix = np.zeros((len(spline_penalty) + len(ones), len(unknowns)))
        matrix[: len(spline_penalty), : len(law_unknowns)] = spline_penalty
        matrix[len(spline_penalty) :, len(law_unknowns) :] = errors.scatter * np.diag(ones)
        return cls(
            unknowns=unknowns,
            observed=errors.scaled(errors.measured),
            root_weight=errors.root_weight,
            prior=Prior(np.zeros(len(unknowns)), np.ones(len(matrix)), matrix),
            model=model,
            errors=errors,
        )

    def predict(self, theta: Floats) -> Floats:
        """Predict the readings, including the effect of the zero offsets.

        Args:
            theta: The law's parameters and then the offsets, along the last axis.

        Returns:
            The predictions on the scale of `CommonErrors.scaled`, with a last axis of rows.
        """
        count = len(self.model.unknowns)
        law_theta, offsets = theta[..., :count], theta[..., count:]
        added_friction = offsets @ self.errors.offset_effects - self.errors.removed_offset
        return self.errors.scaled(np.exp(self.model.predict(law_theta)) + added_friction)

    def fit_each(self, start: Floats, masks: Mask) -> Floats:
        """Fit the problem to each set of training rows.

        A fit keeps its offsets only if they lower its χ² by at least `offset_penalty`.

        Args:
            start: The starting values of the law's parameters. The offsets start at zero.
            masks: The training rows of each fit, with the shape (fits, rows).

        Returns:
            The estimates, with the shape (fits, unknowns).
        """
        is_offset = np.arange(len(self.unknowns)) >= len(start)
        starts = np.tile(np.r_[start, np.zeros(is_offset.sum())], (len(masks), 1))
        if not starts.size:
            return starts
        # Each mask is fitted with the offsets free. If they carry a penalty, it is also fitted
        # with them held at zero.
        held = np.array([np.zeros_like(is_offset), is_offset])[
            : 1 + bool(self.errors.offset_penalty), None
        ]
        starts, weights = np.array([starts] * len(held)), self.root_weight * masks
        tolerance = _SPLINE_TOLERANCE if self.model.prior else None
        theta, costs = refit(self, starts, root_weight=weights, held=held, tolerance=tolerance)
        costs[0] += self.errors.offset_penalty * self.errors.scatter**2
        return np.asarray(theta[np.argmin(costs, axis=0), np.arange(len(masks))])

    def as_model(self, theta: Floats) -> Model:
        """Return the law's model with the fitted zero offsets removed from its observations.

        Args:
            theta: One estimate of the law's parameters and the offsets.

        Returns:
            A model with the common weights and no prior. At this estimate it has the same residuals
            as this problem, so it can stand in for the problem nearby.
        """
        law_theta = theta[: len(self.model.names)]
        observed = self.model.predict(law_theta) + self.observed - self.predict(theta)
        return replace(self.model, observed=observed, root_weight=self.root_weight, prior=FLAT)
