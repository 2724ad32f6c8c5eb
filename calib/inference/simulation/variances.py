"""A simulation's variances, by maximising the restricted likelihood.

The variances are the scatter and the random effect of each kind of reading, and one factor on some
of the prior's deviations. The deviance is that of `calib.inference.likelihood`, in which all of θ
counts as random effects, since its prior is proper. Its derivative by the logarithm of any variance
is that term's residual degrees of freedom less its sum of squares, which gives the search its
gradient.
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

_LEAST_SCALE = 0.002  # of the usual errors; a simulation's own rounding starts near there
_LEAST_DOF = 3  # readings beyond those that the parameters use up, to estimate a scatter
_SIGNIFICANT = 2.71  # the fall in deviance at 5%, for a variance that cannot be negative
_REJECTED = 0.01  # the probability of so large a misfit, at which stated errors give way
_LEAST_LOG = 6  # times at which a sensor is read, for its readings to count as a log
SCALE_LOG_SD = np.log(2)  # the prior standard deviation of ln(`Errors.prior_scale`)
MOST_PRIOR_SCALE = 3.0  # beyond this, the scaled parameters are standing in for something else
# An offset can be told to be gross only beside several that are not, and only from a few readings.
_MOST_GROSS, _FEWEST_FOR_GROSS = 0.25, 3


@dataclass(frozen=True)
class Evaluation:
    """The likelihood at some variances. The arrays have an element for each kind of reading.

    Attributes:
        gradient: Of the deviance, by the logarithm of each scatter's variance, of each random
            effect's, and of the square of `Errors.prior_scale`.
        squares, dof: The sum of the squared whitened residuals, and its degrees of freedom.
        group_dof, scaled_dof: The degrees of freedom that bear on the effects, and on that scale.
        sensor_scores, parameter_scores: For each group of the kind HEAD, and for each of
            `Prior.heavy`: by how many standard errors everything else contradicts its usual prior.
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
    """Return the degrees of freedom of a sample that tells ln(a standard deviation) this well."""
    return 0.5 / log_sd**2


class RowSums:
    """The readings, summed once into products within the groups and a mean for each group.

    The columns are the Jacobian's, in units of the prior's deviations, and then the residuals at
    the prior's centre.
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

    def _by_kind(self, of_groups: Floats) -> Floats:
        return np.asarray(np.bincount(self._kind, of_groups, KINDS), float)

    def at(self, errors: Errors) -> Evaluation:
        """Evaluate the likelihood at the variances that these errors have."""
        scatter, means, scaled = errors.inflation * errors.scale**2, self._means, self.prior.scaled
        of_mean = scatter[self._kind] + errors.offset_sds[self._present] ** 2 * self._weight
        precision = errors.widening(self.prior) ** -2.0
        products = np.tensordot(1 / scatter, self._within, 1) + means.T @ (means / of_mean[:, None])
        repeats = self.repeats / errors.inflation
        log_det = repeats @ np.log(errors.scale**2) + np.log(of_mean).sum()
        found = restricted_likelihood(products, len(errors.rows), log_det, precision, True)

        # Each term's sum of squares, and its degrees of freedom: its size less its leverage.
        covariance, to_residual = found.inverse, np.append(-found.coefficients, 1.0)
        squares = np.maximum(self._within @ to_residual @ to_residual, 0) / scatter
        dof = repeats - np.tensordot(self._within[:, :-1, :-1], covariance) / scatter
        mean_squares = (means @ to_residual) ** 2 / of_mean
        mean_dof = 1 - np.vecdot(means[:, :-1] @ covariance, means[:, :-1]) / of_mean
        scaled_dof = float(np.sum(1 - (precision * np.diag(covariance))[scaled]))
        by_mean = (mean_dof - mean_squares) / of_mean  # the deviance's derivative by `of_mean`
        gradient = np.r_[
            dof - squares + scatter * self._by_kind(by_mean),
            errors.offset**2 * self._by_kind(self._weight * by_mean),
            scaled_dof - np.sum((precision * found.coefficients**2)[scaled]),
        ]
        apart = quotient(
            mean_squares * (self._kind == ReadingKind.HEAD), mean_dof * (mean_dof > 1e-6)
        )
        left_to_data = np.maximum(1 - precision * np.diag(covariance), 1e-6)
        group_dof = self._by_kind(mean_dof)
        gross_count = len(errors.gross_sensors) + len(errors.gross_parameters)
        return Evaluation(
            float(found.deviance - 2 * np.log(GROSS_PROBABILITY) * gross_count),
            gradient,
            squares + self._by_kind(mean_squares),
            dof + group_dof,
            group_dof,
            scaled_dof,
            np.sqrt(np.bincount(self._present, apart)),
            np.sqrt(precision * found.coefficients**2 / left_to_data)[self.prior.heavy],
        )


def assess(errors: Errors, linear: LinearProblem, inflation: float | None = None) -> Errors:
    """Return the errors that best explain the residuals.

    Stated errors stand unless the residuals reject them at 1%. A random effect that has no prior
    must be significant.

    Args:
        inflation: Fixes `Errors.inflation`, so that two deviances can be compared.
    """
    plain = Errors(errors.rows, errors.offset_prior, inflation=inflation or 1.0)
    found = _choose_gross(plain, sums := RowSums(plain, linear))
    if inflation is not None:
        return found
    rho, inflation = _autocorrelation(found, linear.observed - linear.design @ found.step(linear))
    return (
        _choose_gross(replace(plain, autocorrelation=rho, inflation=inflation), sums)
        if rho
        else found
    )


def resized(errors: Errors, linear: LinearProblem) -> Errors:
    """Return errors with the same terms, at the sizes that best explain other residuals."""
    return _maximise(errors, RowSums(errors, linear), errors.estimated, errors.offset > 0)


def _stated_kinds(rows: SensorRows) -> Mask:
    return np.array([rows.stated[rows.kind == kind].all() for kind in ReadingKind])


def _choose_gross(plain: Errors, sums: RowSums) -> Errors:
    """Choose which offsets are in the heavy tail, so that they do not pass for an error of all.

    The most contradicted sensors are tried one more at a time, since two gross offsets mask each
    other, and so are the parameters. The best of those trials is the start of the next round.
    """
    best, readings = _choose_effects(plain, sums), np.bincount(plain.rows.sensor)
    most = int(_MOST_GROSS * sums.groups[ReadingKind.HEAD])
    while True:
        at, trials = sums.at(best), []
        start = replace(
            plain, gross_sensors=best.gross_sensors, gross_parameters=best.gross_parameters
        )
        # The gross offsets swell the estimated size of the usual ones, but not their median.
        scores = at.sensor_scores[at.sensor_scores > 0]
        typical = min(MAD_TO_SIGMA * np.median(scores), 1.0) if scores.size else 1.0
        sensors = _beyond(at.sensor_scores / typical, best.gross_sensors)
        sensors = [each for each in sensors if readings[each] >= _FEWEST_FOR_GROSS]
        for count in range(1, min(len(sensors), most - len(best.gross_sensors)) + 1):
            trials.append(replace(start, gross_sensors=(*best.gross_sensors, *sensors[:count])))
        for each in _beyond(at.parameter_scores, best.gross_parameters):
            trials.append(replace(start, gross_parameters=(*best.gross_parameters, each)))
        found = [_choose_effects(trial, sums) for trial in trials]
        if (better := min([best, *found], key=lambda errors: errors.deviance)) is best:
            return best
        best = better


def _beyond(scores: Floats, taken: Sequence[int]) -> list[int]:
    """Return the positions whose scores may be gross, the greatest first, but those taken."""
    order = np.argsort(-scores, kind="stable")[: np.sum(scores > GROSS_FROM)]
    return [each for each in order.tolist() if each not in taken]


def _choose_effects(plain: Errors, sums: RowSums) -> Errors:
    included = (sums.groups > 0) & [prior is not None for prior in plain.effect_priors]
    best = _choose_scales(plain, sums, included)
    for kind in np.flatnonzero((sums.groups >= 3) & (sums.repeats >= 3) & ~included):
        trial = _choose_scales(plain, sums, more := included | (np.arange(KINDS) == kind))
        if trial.deviance < best.deviance - _SIGNIFICANT:
            best, included = trial, more
    return best


def _choose_scales(plain: Errors, sums: RowSums, included: Mask) -> Errors:
    rows, present = plain.rows, sums.groups + sums.repeats > 0
    stated = _stated_kinds(rows)
    at = sums.at(found := _maximise(plain, sums, present & ~stated, included))
    enough = at.dof * plain.inflation >= np.where(stated, 0.5, _LEAST_DOF)
    rejected = chdtrc(np.maximum(at.dof, 0.5), at.squares) < _REJECTED
    estimated = present & enough & (rejected | ~stated)
    return (
        found
        if (estimated == found.estimated).all()
        else _maximise(plain, sums, estimated, included)
    )


def _maximise(plain: Errors, sums: RowSums, estimated: Mask, included: Mask) -> Errors:
    """Search over the logarithms of the free variances, in the order of `Evaluation.gradient`."""
    free = np.r_[estimated, included, sums.prior.scaled.size > 0]
    least = np.where(stated := _stated_kinds(plain.rows), 1.0, _LEAST_SCALE)
    first = sums.at(replace(plain, offset=sums.typical_offset * included))
    scale = np.sqrt(quotient(first.squares, first.dof, 1.0)) * plain.scale
    scale = scale.clip(least, 1e3)
    logs = 2 * np.log(np.r_[np.where(estimated, scale, 1.0), sums.typical_offset, 1.0])
    log_sds = np.r_[np.full(2 * KINDS, np.inf), SCALE_LOG_SD]
    for j, prior in enumerate(plain.effect_priors, KINDS):
        if prior:
            logs[j], log_sds[j] = 2 * np.log(prior.size), prior.log_sd or np.inf
            free[j] &= prior.log_sd > 0
    expected = logs.copy()
    if not stated[ReadingKind.DROP]:  # tests are few, and their usual errors are roughly known
        expected[ReadingKind.DROP], log_sds[ReadingKind.DROP] = 0.0, SCALE_LOG_SD

    def with_logs(values: Floats) -> Errors:
        logs[free] = values
        sizes = np.exp(logs / 2)
        return replace(
            plain,
            scale=sizes[:KINDS],
            offset=sizes[KINDS:-1] * included,
            prior_scale=float(sizes[-1]),
        )

    def deviance(values: Floats) -> tuple[float, Floats]:
        at, scores = sums.at(with_logs(values)), (logs - expected) / 2 / log_sds
        return at.deviance + scores @ scores, (at.gradient + scores / log_sds)[free]

    values = logs[free]
    if free.any():
        lower = np.r_[2 * np.log(least), [-20] * KINDS, -20]
        upper = np.r_[[25] * 2 * KINDS, 2 * np.log(MOST_PRIOR_SCALE)]
        bounds, options = np.column_stack([lower, upper])[free], {"gtol": 0.01, "ftol": 1e-10}
        values = minimize(deviance, values, jac=True, bounds=bounds, options=options).x
    return replace(with_logs(values), estimated=estimated, deviance=deviance(values)[0])


def _autocorrelation(errors: Errors, residuals: Floats) -> tuple[float, float]:
    """Return the logs' autocorrelation, if it is significant, and the variance's inflation."""
    rows, scaled = errors.rows, residuals / errors.sizes
    timed = [each[np.unique(rows.time[each], return_index=True)[1]] for each in rows.by_sensor()]
    logs = [scaled[each] - scaled[each].mean() for each in timed if len(each) >= _LEAST_LOG]
    # A variance far under that of the stated errors is rounding.
    if sum(map(len, logs)) < 4 * _LEAST_LOG or (centred := np.concatenate(logs)).var() < 0.1:
        return 0.0, 1.0
    series = np.repeat(np.arange(len(logs)), list(map(len, logs)))[None]
    sampling = Sampling(np.arange(series.size)[None], np.zeros(1, bool), series)
    no_design = np.empty((*series.shape, 0))
    rho = min(
        estimate_autocorrelation(centred[None], no_design, sampling, np.ones(1, bool))[0].item(),
        0.99,
    )
    # However strong the correlation, a log tells its mean and something of its swing.
    return rho, min(variance_inflation(rho), series.size / len(logs) / 2)
