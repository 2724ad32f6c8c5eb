"""Estimate a simulation's variances, by maximising the restricted likelihood.

The variances are those of the scatter and the random effect of each kind of reading, and one factor
on some of the prior's standard deviations. The deviance is that of `calib.inference.likelihood`, in
which all of θ counts as random effects, since its prior is proper. The derivative of the deviance
by the logarithm of any variance is that term's residual degrees of freedom minus its sum of
squares, which gives the search its gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc

from calib.inference.arrays import Floats, Mask, quotient
from calib.inference.autocorrelation import estimate_autocorrelation, variance_inflation
from calib.inference.diagnostics import MAD_TO_SIGMA
from calib.inference.likelihood import GroupedRows, restricted_likelihood
from calib.inference.problem import LinearProblem
from calib.inference.simulation.model import KINDS, Errors, ReadingKind, SensorRows
from calib.inference.terms import GROSS_FROM, GROSS_PROBABILITY, Sampling

# An estimated scatter is at least this share of the usual errors, since a simulation's rounding
# starts near there.
_LEAST_SCALE = 0.002
_LEAST_DOF = 3  # An unstated scatter is estimated only with so many residual degrees of freedom.
_NO_DOF = 1e-6  # A group's mean with no more degrees of freedom than this gets no score.
# This reduction in deviance is significant at 5%, for a variance that cannot be negative.
_SIGNIFICANT = 2.71
# A random effect without a prior is tried only with so many groups, and so many readings beyond the
# first of each group.
_FEWEST_GROUPS, _FEWEST_REPEATS = 3, 3
_REJECTED = 0.01  # Stated errors are rejected if so large a misfit has a smaller probability.
_LEAST_LOG = 6  # A sensor's readings count as a log if they are at so many different times.
# Residuals whose variance is under this share of that of their errors are rounding, and are not
# tested for autocorrelation.
_ROUNDING_VARIANCE = 0.1
SCALE_LOG_SD = np.log(2)  # This is the prior standard deviation of ln(`Errors.prior_scale`).
# This limits `Errors.prior_scale`. Beyond it, the scaled parameters are compensating for some other
# fault.
MOST_PRIOR_SCALE = 3.0
# A gross offset can be recognised only beside several usual offsets, and only from several
# readings. So at most this share of the sensors may be gross, and each needs so many readings.
_MOST_GROSS, _FEWEST_FOR_GROSS = 0.25, 3


@dataclass(frozen=True)
class Evaluation:
    """The restricted likelihood at one set of variances.

    Attributes:
        deviance: The deviance, plus −2 ln(prior probability) for each gross offset or parameter.
        gradient: The derivatives of the deviance by the logarithm of each kind's scatter variance,
            of each kind's random-effect variance, and of the square of `Errors.prior_scale`.
            Shape (2·KINDS + 1,).
        squares: Each kind's sum of the squared whitened residuals. Shape (KINDS,).
        dof: The degrees of freedom of each of those sums. Shape (KINDS,).
        group_dof: The part of `dof` that is in the groups' means, and so informs the random
            effects. Shape (KINDS,).
        scaled_dof: The degrees of freedom that inform `Errors.prior_scale`.
        sensor_scores: For each group, by how many standard errors the rest of the data contradict
            its mean, under the present prior of its offset. It is 0 unless the group is of the kind
            HEAD. Shape (groups,).
        parameter_scores: For each parameter in `Prior.heavy`, by how many standard errors the data
            contradict its present prior.
    """

    deviance: float
    gradient: Floats
    squares: Floats
    dof: Floats
    group_dof: Floats
    scaled_dof: float
    sensor_scores: Floats
    parameter_scores: Floats


def prior_dof(log_sd: float) -> float:
    """Return the degrees of freedom to which a log-normal prior on a standard deviation amounts.

    Args:
        log_sd: The prior standard deviation of the logarithm. It must be above zero.

    Returns:
        The degrees of freedom of a sample that gives the logarithm with that precision.
    """
    return 0.5 / log_sd**2


class RowSums:
    """The readings, reduced once to cross-products within the groups and a mean for each group.

    The columns are those of the Jacobian, in units of the prior's standard deviations, followed by
    the residuals at the prior's centre. `at` can then try many variances cheaply.

    Args:
        errors: The errors, of which only the readings are used.
        linear: The simulation near a point.

    Attributes:
        prior: The prior of `linear`.
        groups: The number of groups of each kind. Shape (KINDS,).
        repeats: The number of readings of each kind, minus its groups. Shape (KINDS,).
        typical_offset: About the root mean square of each kind's group means, from which the search
            for its random effect starts. Shape (KINDS,).
    """

    def __init__(self, errors: Errors, linear: LinearProblem) -> None:
        rows, prior = errors.rows, linear.prior
        columns = np.column_stack(
            [linear.design * prior.sd, linear.observed - linear.design @ prior.centre]
        )
        grouped = GroupedRows.of(columns, 1 / rows.error, rows.shared)
        self._present, self.prior = np.flatnonzero(grouped.weight), prior
        self._within = np.array(
            [(x := grouped.deviations[rows.kind == k]).T @ x for k in ReadingKind]
        )
        self._means, self._weight = grouped.means[self._present], grouped.weight[self._present]
        self._kind = rows.group_kind[self._present]
        self.groups = np.bincount(self._kind, minlength=KINDS)
        self.repeats = np.bincount(rows.kind, minlength=KINDS) - self.groups
        residuals = self._means @ np.append(prior.centre / prior.sd, 1.0)
        typical = self._by_kind((residuals**2 + 1e-2) / self._weight)
        self.typical_offset = np.sqrt(quotient(typical, self.groups.astype(float), 1.0))

    def _by_kind(self, group_values: Floats) -> Floats:
        """Sum a value of each group that has readings over each kind. The result is (KINDS,)."""
        return np.asarray(np.bincount(self._kind, group_values, KINDS), float)

    def at(self, errors: Errors) -> Evaluation:
        """Evaluate the restricted likelihood and its gradient.

        Args:
            errors: The variances at which to evaluate, for the same readings.

        Returns:
            The deviance, its gradient, and each term's degrees of freedom.
        """
        scatter, means, scaled = errors.inflation * errors.scale**2, self._means, self.prior.scaled
        mean_variance = scatter[self._kind] + errors.offset_sds[self._present] ** 2 * self._weight
        precision = errors.widening(self.prior) ** -2.0
        products = np.tensordot(1 / scatter, self._within, 1) + means.T @ (
            means / mean_variance[:, None]
        )
        repeats = self.repeats / errors.inflation
        log_det = repeats @ np.log(errors.scale**2) + np.log(mean_variance).sum()
        likelihood = restricted_likelihood(products, len(errors.rows), log_det, precision, True)

        # Each term has a sum of squares, and degrees of freedom that are its count minus its
        # leverage.
        covariance, to_residual = likelihood.inverse, np.append(-likelihood.coefficients, 1.0)
        squares = np.maximum(self._within @ to_residual @ to_residual, 0) / scatter
        dof = repeats - np.tensordot(self._within[:, :-1, :-1], covariance) / scatter
        mean_squares = (means @ to_residual) ** 2 / mean_variance
        mean_dof = 1 - np.vecdot(means[:, :-1] @ covariance, means[:, :-1]) / mean_variance
        scaled_dof = float(np.sum(1 - (precision * np.diag(covariance))[scaled]))
        # This is the derivative of the deviance by the variance of each group's mean.
        mean_gradient = (mean_dof - mean_squares) / mean_variance
        gradient = np.r_[
            dof - squares + scatter * self._by_kind(mean_gradient),
            errors.offset**2 * self._by_kind(self._weight * mean_gradient),
            scaled_dof - np.sum((precision * likelihood.coefficients**2)[scaled]),
        ]
        squared_scores = quotient(
            mean_squares * (self._kind == ReadingKind.HEAD), mean_dof * (mean_dof > _NO_DOF)
        )
        data_share = np.maximum(1 - precision * np.diag(covariance), 1e-6)
        group_dof = self._by_kind(mean_dof)
        gross_count = len(errors.gross_sensors) + len(errors.gross_parameters)
        return Evaluation(
            float(likelihood.deviance - 2 * np.log(GROSS_PROBABILITY) * gross_count),
            gradient,
            squares + self._by_kind(mean_squares),
            dof + group_dof,
            group_dof,
            scaled_dof,
            np.sqrt(np.bincount(self._present, squared_scores)),
            np.sqrt(precision * likelihood.coefficients**2 / data_share)[self.prior.heavy],
        )


def assess(errors: Errors, linear: LinearProblem, inflation: float | None = None) -> Errors:
    """Estimate the errors that best explain the residuals.

    Stated errors stand unless the residuals reject them at 1%. A random effect that has no prior is
    included only if it is significant.

    Args:
        errors: The errors, of which only the readings and the `offset_prior` are used.
        linear: The simulation near a point.
        inflation: A value at which to fix `Errors.inflation`, so that two deviances can be
            compared. By default it is estimated from the autocorrelation.

    Returns:
        The estimated errors, with their deviance.
    """
    initial = Errors(errors.rows, errors.offset_prior, inflation=inflation or 1.0)
    estimated = _choose_gross(initial, sums := RowSums(initial, linear))
    if inflation is not None:
        return estimated
    rho, inflation = _autocorrelation(
        estimated, linear.observed - linear.design @ estimated.step(linear)
    )
    return (
        _choose_gross(replace(initial, autocorrelation=rho, inflation=inflation), sums)
        if rho
        else estimated
    )


def resized(errors: Errors, linear: LinearProblem) -> Errors:
    """Estimate the sizes of the errors again for other residuals, and keep the choice of terms.

    Args:
        errors: Errors that `assess` has estimated.
        linear: The linearised problem with the other residuals.

    Returns:
        The errors with their new sizes and deviance.
    """
    return _maximise(errors, RowSums(errors, linear), errors.estimated, errors.offset > 0)


def _stated_kinds(rows: SensorRows) -> Mask:
    """Mark the kinds, (KINDS,), in which no reading lacks a stated error."""
    return np.array([rows.stated[rows.kind == kind].all() for kind in ReadingKind])


def _choose_gross(initial: Errors, sums: RowSums) -> Errors:
    """Choose the offsets in the heavy tail, so that they do not inflate the error of all readings.

    The most contradicted sensors are tried in growing sets, since two gross offsets mask each
    other. The contradicted parameters are tried one at a time. The best of those trials is the
    start of the next round, until no trial lowers the deviance.

    Args:
        initial: The errors from which the search starts, with no gross offsets.
        sums: The sums of the readings.

    Returns:
        The estimated errors, with their gross sensors and parameters.
    """
    best, reading_counts = _choose_effects(initial, sums), np.bincount(initial.rows.sensor)
    max_gross = int(_MOST_GROSS * sums.groups[ReadingKind.HEAD])
    while True:
        evaluation, trials = sums.at(best), []
        start = replace(
            initial, gross_sensors=best.gross_sensors, gross_parameters=best.gross_parameters
        )
        # The gross offsets swell the estimated size of the usual ones, but not their median.
        scores = evaluation.sensor_scores[evaluation.sensor_scores > 0]
        typical = min(MAD_TO_SIGMA * np.median(scores), 1.0) if scores.size else 1.0
        sensors = _gross_candidates(evaluation.sensor_scores / typical, best.gross_sensors)
        sensors = [each for each in sensors if reading_counts[each] >= _FEWEST_FOR_GROSS]
        for count in range(1, min(len(sensors), max_gross - len(best.gross_sensors)) + 1):
            trials.append(replace(start, gross_sensors=(*best.gross_sensors, *sensors[:count])))
        for each in _gross_candidates(evaluation.parameter_scores, best.gross_parameters):
            trials.append(replace(start, gross_parameters=(*best.gross_parameters, each)))
        estimated = [_choose_effects(trial, sums) for trial in trials]
        if (better := min([best, *estimated], key=lambda errors: errors.deviance)) is best:
            return best
        best = better


def _gross_candidates(scores: Floats, taken: Sequence[int]) -> list[int]:
    """Return the positions of the scores above `GROSS_FROM`, greatest first, except those taken."""
    order = np.argsort(-scores, kind="stable")[: np.sum(scores > GROSS_FROM)]
    return [each for each in order.tolist() if each not in taken]


def _choose_effects(initial: Errors, sums: RowSums) -> Errors:
    """Estimate the errors with each random effect that has a prior or is significant."""
    included = (sums.groups > 0) & [prior is not None for prior in initial.effect_priors]
    best = _choose_scales(initial, sums, included)
    for kind in np.flatnonzero(
        (sums.groups >= _FEWEST_GROUPS) & (sums.repeats >= _FEWEST_REPEATS) & ~included
    ):
        trial = _choose_scales(initial, sums, with_kind := included | (np.arange(KINDS) == kind))
        if trial.deviance < best.deviance - _SIGNIFICANT:
            best, included = trial, with_kind
    return best


def _choose_scales(initial: Errors, sums: RowSums, included: Mask) -> Errors:
    """Decide which kinds' scatter to estimate, and estimate the errors.

    A scatter is estimated if it has enough degrees of freedom, and is either unstated or rejected.

    Args:
        initial: The errors from which the search starts.
        sums: The sums of the readings.
        included: Marks the kinds that have a random effect. Shape (KINDS,).

    Returns:
        The estimated errors.
    """
    rows, present = initial.rows, sums.groups + sums.repeats > 0
    stated = _stated_kinds(rows)
    evaluation = sums.at(first_estimate := _maximise(initial, sums, present & ~stated, included))
    has_enough_dof = evaluation.dof * initial.inflation >= np.where(stated, 0.5, _LEAST_DOF)
    rejected = chdtrc(np.maximum(evaluation.dof, 0.5), evaluation.squares) < _REJECTED
    estimated = present & has_enough_dof & (rejected | ~stated)
    return (
        first_estimate
        if (estimated == first_estimate.estimated).all()
        else _maximise(initial, sums, estimated, included)
    )


def _maximise(initial: Errors, sums: RowSums, estimated: Mask, included: Mask) -> Errors:
    """Maximise the restricted likelihood, with any log-normal priors, over the free variances.

    The search is over the variances' logarithms, in the order of `Evaluation.gradient`.

    Args:
        initial: The errors from which the search starts. They give the gross offsets and the
            inflation.
        sums: The sums of the readings.
        estimated: Marks the kinds whose scatter is estimated. Shape (KINDS,).
        included: Marks the kinds that have a random effect. Shape (KINDS,).

    Returns:
        The errors at the maximum, with their deviance.
    """
    free = np.r_[estimated, included, sums.prior.scaled.size > 0]
    least_scale = np.where(stated := _stated_kinds(initial.rows), 1.0, _LEAST_SCALE)
    at_start = sums.at(replace(initial, offset=sums.typical_offset * included))
    scale = np.sqrt(quotient(at_start.squares, at_start.dof, 1.0)) * initial.scale
    scale = scale.clip(least_scale, 1e3)
    log_variances = 2 * np.log(np.r_[np.where(estimated, scale, 1.0), sums.typical_offset, 1.0])
    log_sds = np.r_[np.full(2 * KINDS, np.inf), SCALE_LOG_SD]
    for j, prior in enumerate(initial.effect_priors, KINDS):
        if prior:
            log_variances[j], log_sds[j] = 2 * np.log(prior.size), prior.log_sd or np.inf
            free[j] &= prior.log_sd > 0
    prior_logs = log_variances.copy()
    # Tests are few, and their usual errors are roughly known, so their scale has a prior.
    if not stated[ReadingKind.DROP]:
        prior_logs[ReadingKind.DROP], log_sds[ReadingKind.DROP] = 0.0, SCALE_LOG_SD

    def with_logs(values: Floats) -> Errors:
        log_variances[free] = values
        sizes = np.exp(log_variances / 2)
        return replace(
            initial,
            scale=sizes[:KINDS],
            offset=sizes[KINDS:-1] * included,
            prior_scale=float(sizes[-1]),
        )

    def deviance(values: Floats) -> tuple[float, Floats]:
        evaluation, scores = sums.at(with_logs(values)), (log_variances - prior_logs) / 2 / log_sds
        return evaluation.deviance + scores @ scores, (evaluation.gradient + scores / log_sds)[free]

    values = log_variances[free]
    if free.any():
        lower = np.r_[2 * np.log(least_scale), [-20] * KINDS, -20]
        upper = np.r_[[25] * 2 * KINDS, 2 * np.log(MOST_PRIOR_SCALE)]
        bounds, options = np.column_stack([lower, upper])[free], {"gtol": 0.01, "ftol": 1e-10}
        values = minimize(deviance, values, jac=True, bounds=bounds, options=options).x
    return replace(with_logs(values), estimated=estimated, deviance=deviance(values)[0])


def _autocorrelation(errors: Errors, residuals: Floats) -> tuple[float, float]:
    """Estimate the lag-1 autocorrelation that the sensors' logs have in common.

    Args:
        errors: The errors, estimated as if the readings were independent.
        residuals: The unweighted residuals at the posterior mode. Shape (rows,).

    Returns:
        ρ and the inflation of the variance. They are 0 and 1 unless ρ is significant.
    """
    rows, scaled = errors.rows, residuals / errors.sizes
    timed = [each[np.unique(rows.time[each], return_index=True)[1]] for each in rows.by_sensor()]
    logs = [scaled[each] - scaled[each].mean() for each in timed if len(each) >= _LEAST_LOG]
    if (
        sum(map(len, logs)) < 4 * _LEAST_LOG
        or (centred := np.concatenate(logs)).var() < _ROUNDING_VARIANCE
    ):
        return 0.0, 1.0
    series = np.repeat(np.arange(len(logs)), list(map(len, logs)))[None]
    sampling = Sampling(np.arange(series.size)[None], np.zeros(1, bool), series)
    no_design = np.empty((*series.shape, 0))
    rho = min(
        estimate_autocorrelation(centred[None], no_design, sampling, np.ones(1, bool))[0].item(),
        0.99,
    )
    # However strong the correlation, a log shows its mean and something of its variation. So each
    # log is worth at least two independent readings on average.
    return rho, min(variance_inflation(rho), series.size / len(logs) / 2)
