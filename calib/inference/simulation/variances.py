"""The sizes of the readings' errors, by restricted maximum likelihood (REML).

The linearised readings are y = J·θ + (each sensor's offset) + (each reading's scatter), with a
normal prior N(g, S) on θ. With V the covariance of the offsets and the scatter, integrating θ out
gives the deviance, −2 ln L, as (Harville 1977, J. Am. Stat. Assoc. 72, 320)

    D = rᵀV⁻¹r + (θ̂ − g)ᵀS⁻¹(θ̂ − g) + ln|V| + ln|S| + ln|JᵀV⁻¹J + S⁻¹|,

where θ̂ is the most probable θ and r = y − J·θ̂. Its slope by the logarithm of any variance is that
part's residual degrees of freedom less its sum of squares. The variances are the scatter and the
offsets of each kind of reading, and a factor on some of S.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import chdtrc

from calib.inference.autocorrelation import estimate_autocorrelation, variance_inflation
from calib.inference.problem import Floats, Mask, quotient
from calib.inference.simulation.model import (
    KINDS,
    STRAY,
    Errors,
    Linear,
    kind_of_sensor,
    offset_directions,
)

_LEAST_SCALE = 0.002  # of the usual errors; a simulation's own rounding starts near there
_LEAST_DOF = 3  # readings beyond those that the parameters use up, to estimate a scatter
_SIGNIFICANT = 2.71  # twice the gain in likelihood, at 5% for a variance that cannot be negative
_REJECTED = 0.01  # the chance of so large a misfit, at which stated errors give way
_LEAST_LOG = 6  # times at which a sensor is read, for its readings to count as a log
SCALE_LOG_SPREAD = np.log(2)  # the standard deviation of ln(`Errors.prior_scale`) beforehand
MOST_PRIOR_SCALE = 3.0  # beyond this, the scaled parameters are standing in for something else
_STRAY_DOMINATES = 0.4  # the share of the misfit of all sensors' means that a stray one must have
_STRAY_ODDS = 4.0  # twice the logarithm of the odds that a stray sensor must have


@dataclass(frozen=True)
class Balance:
    """The likelihood at some variances. The arrays have a place for each kind.

    Attributes:
        gradient: Of the deviance, by the logarithm of each scatter's variance, each offset's, and
            the square of `Errors.prior_scale`.
        squares, dof: The sum of squared whitened residuals, and its degrees of freedom.
        sensor_dof, scaled_dof: The degrees of freedom that bear on the offsets, and on that scale.
        farthest: The sensor of the first kind whose mean the others contradict most.
        dominates: Whether that accounts for much of the misfit of all their means.
    """

    deviance: float
    gradient: Floats
    squares: Floats
    dof: Floats
    sensor_dof: Floats
    scaled_dof: float
    farthest: int
    dominates: bool


def belief_dof(log_spread: float) -> float:
    """The degrees of freedom of a sample that would tell ln(a standard deviation) this well."""
    return 0.5 / log_spread**2


class Likelihood:
    """The rows are summed once, into products within the sensors and a mean for each sensor.

    Both have the Jacobian's columns, in units of the priors, and then the residuals.
    """

    def __init__(self, errors: Errors, linear: Linear) -> None:
        rows = errors.rows
        both = (
            np.column_stack([linear.slopes * linear.spread, linear.residuals]) / rows.error[:, None]
        )
        directions, weights = offset_directions(rows, rows.error)
        means, present = directions @ both, weights > 0
        both -= directions.T @ means
        self._within = np.array([(own := both[rows.kind == k]).T @ own for k in range(KINDS)])
        self._means, self._weights = means[present], weights[present]
        self._kind, self._gap = kind_of_sensor(rows)[present], linear.gap / linear.spread
        self._numbers, self.scaled = np.flatnonzero(present), linear.scaled
        self.sensors = np.bincount(self._kind, minlength=KINDS)
        self.repeats = np.bincount(rows.kind, minlength=KINDS) - self.sensors
        typical = quotient(self._means[:, -1] ** 2 + 1e-2, self._weights)
        self.typical_offset = np.sqrt(
            quotient(self._by_kind(typical), self.sensors.astype(float), 1.0)
        )

    def _by_kind(self, of_sensors: Floats) -> Floats:
        return np.asarray(np.bincount(self._kind, of_sensors, KINDS), float)

    def at(self, errors: Errors) -> Balance:
        """With the sizes that these errors have."""
        scatter, means, scaled = errors.inflation * errors.scale**2, self._means, self.scaled
        offset = errors.offset[self._kind] ** 2 * self._weights
        stray = (self._numbers == errors.stray) * STRAY**2 * self._weights
        of_mean = scatter[self._kind] + offset + stray  # the variance of each sensor's mean
        precision = np.ones(len(self._gap))
        precision[scaled] = errors.prior_scale**-2

        products = np.tensordot(1 / scatter, self._within, 1) + means.T @ (means / of_mean[:, None])
        normal = products[:-1, :-1] + np.diag(precision + 1e-13 * np.diag(products)[:-1])
        factor = cho_factor(normal, check_finite=False)
        covariance = cho_solve(factor, np.eye(len(normal)), check_finite=False)
        step = covariance @ (products[:-1, -1] + precision * self._gap)
        to_residual = np.append(-step, 1.0)

        repeats = self.repeats / errors.inflation
        squares = np.maximum(self._within @ to_residual @ to_residual, 0) / scatter
        dof = repeats - np.tensordot(self._within[:, :-1, :-1], covariance) / scatter
        mean_squares = (means @ to_residual) ** 2 / of_mean
        mean_dof = 1 - np.vecdot(means[:, :-1] @ covariance, means[:, :-1]) / of_mean
        prior_squares = precision * (step - self._gap) ** 2
        scaled_dof = float(np.sum(1 - (precision * np.diag(covariance))[scaled]))

        log_determinants = (
            repeats @ np.log(errors.scale**2)
            + np.log(of_mean).sum()
            - np.log(precision).sum()
            + 2 * np.log(np.diag(factor[0])).sum()
        )
        by_mean = (mean_dof - mean_squares) / of_mean  # the deviance's slope by `of_mean`
        apart = quotient(mean_squares * (self._kind == 0), np.where(mean_dof > 1e-6, mean_dof, 0))
        all_means = self._by_kind(mean_squares)
        return Balance(
            deviance=squares.sum() + mean_squares.sum() + prior_squares.sum() + log_determinants,
            gradient=np.r_[
                dof - squares + scatter * self._by_kind(by_mean),
                self._by_kind(offset * by_mean),
                scaled_dof - prior_squares[scaled].sum(),
            ],
            squares=squares + all_means,
            dof=dof + self._by_kind(mean_dof),
            sensor_dof=self._by_kind(mean_dof),
            scaled_dof=scaled_dof,
            farthest=int(self._numbers[apart.argmax()]),
            dominates=bool(apart.max() > max(_STRAY_DOMINATES * all_means[0], 2)),
        )


def assess(errors: Errors, linear: Linear, inflation: float | None = None) -> Errors:
    """The errors that best explain the residuals.

    Stated errors stand unless the residuals reject them at 1%, and an offset that is not believed
    in must be significant. `inflation` fixes that attribute, so that two deviances can be compared.
    """
    plain = Errors(errors.rows, errors.belief, inflation=inflation or 1.0)
    found = _choose_stray(plain, likelihood := Likelihood(plain, linear))
    if inflation is not None:
        return found
    memory, inflation = _memory(found, linear.residuals - linear.slopes @ found.step(linear))
    if memory:
        found = _choose_stray(replace(plain, memory=memory, inflation=inflation), likelihood)
    return found


def _choose_stray(plain: Errors, likelihood: Likelihood) -> Errors:
    """One sensor with a wrong zero must not pass for a spread of all, nor steer the fit."""
    balance = likelihood.at(best := _choose_offsets(plain, likelihood))
    is_logged = np.sum(plain.rows.sensor == balance.farthest) >= 3
    if likelihood.sensors[0] < 4 or not (balance.dominates and is_logged):
        return best
    other = _choose_offsets(replace(plain, stray=balance.farthest), likelihood)
    other = replace(
        other, deviance=other.deviance + 2 * np.log(likelihood.sensors[0]) + _STRAY_ODDS
    )
    return min(best, other, key=lambda errors: errors.deviance)


def _choose_offsets(plain: Errors, likelihood: Likelihood) -> Errors:
    with_offset = (np.arange(KINDS) == 0) & (likelihood.sensors > 0) & (plain.belief is not None)
    best = _choose_scales(plain, likelihood, with_offset)
    can_show = (likelihood.sensors >= 3) & (likelihood.repeats >= 3)
    can_show[-1] = False
    for kind in np.flatnonzero(can_show & ~with_offset):
        more = with_offset | (np.arange(KINDS) == kind)
        trial = _choose_scales(plain, likelihood, more)
        if trial.deviance < best.deviance - _SIGNIFICANT:
            best, with_offset = trial, more
    return best


def _choose_scales(plain: Errors, likelihood: Likelihood, with_offset: Mask) -> Errors:
    rows, present = plain.rows, likelihood.sensors > 0
    stated = np.array([rows.stated[rows.kind == kind].all() for kind in range(KINDS)])
    least = np.where(stated, 1.0, _LEAST_SCALE)
    found, balance = _maximise(plain, likelihood, present & ~stated, with_offset, least)
    enough = balance.dof * plain.inflation >= np.where(stated, 0.5, _LEAST_DOF)
    rejected = chdtrc(np.maximum(balance.dof, 0.5), balance.squares) < _REJECTED
    if ((estimated := present & enough & (rejected | ~stated)) != found.estimated).any():
        found = _maximise(plain, likelihood, estimated, with_offset, least)[0]
    return found


def _maximise(
    plain: Errors, likelihood: Likelihood, estimated: Mask, with_offset: Mask, least: Floats
) -> tuple[Errors, Balance]:
    """Over the logarithms of those variances that are free, in the order of `Balance.gradient`."""
    free, belief = np.r_[estimated, with_offset, likelihood.scaled.size > 0], plain.belief
    first = likelihood.at(replace(plain, offset=likelihood.typical_offset * with_offset))
    scale = np.sqrt(quotient(first.squares, first.dof, 1.0)).clip(least, 1e3)
    logs = 2 * np.log(np.r_[np.where(estimated, scale, 1.0), likelihood.typical_offset, 1.0])
    log_spreads = np.r_[np.full(2 * KINDS, np.inf), SCALE_LOG_SPREAD]
    if belief:
        logs[KINDS], log_spreads[KINDS] = 2 * np.log(belief.size), belief.log_spread or np.inf
        free[KINDS] &= belief.log_spread > 0
    expected = logs.copy()

    def with_logs(values: Floats) -> Errors:
        logs[free] = values
        sizes = np.exp(logs / 2)
        offset = sizes[KINDS:-1] * with_offset
        return replace(plain, scale=sizes[:KINDS], offset=offset, prior_scale=float(sizes[-1]))

    def deviance(values: Floats) -> tuple[float, Floats]:
        balance = likelihood.at(with_logs(values))
        scores = (logs - expected) / 2 / log_spreads
        return balance.deviance + scores @ scores, (balance.gradient + scores / log_spreads)[free]

    values = logs[free]
    if free.any():
        lower = np.r_[2 * np.log(least), [-20] * KINDS, -20]
        upper = np.r_[[25] * 2 * KINDS, 2 * np.log(MOST_PRIOR_SCALE)]
        bounds, options = np.column_stack([lower, upper])[free], {"gtol": 0.01, "ftol": 1e-10}
        values = minimize(deviance, values, jac=True, bounds=bounds, options=options).x
    found = replace(with_logs(values), estimated=estimated, deviance=deviance(values)[0])
    return found, likelihood.at(found)


def _memory(errors: Errors, residuals: Floats) -> tuple[float, float]:
    """The correlation of successive residuals in the logs, if it is clear, and its inflation."""
    rows, scaled = errors.rows, residuals / errors.sizes
    logs = [own[np.unique(rows.time[own], return_index=True)[1]] for own in rows.by_sensor()]
    logs = [own for own in logs if len(own) >= _LEAST_LOG]
    if sum(map(len, logs)) < 24:
        return 0.0, 1.0
    centred = np.concatenate([scaled[own] - scaled[own].mean() for own in logs])
    if centred.var() < 0.1:  # it is all rounding, or far less than the errors that are stated
        return 0.0, 1.0
    series = np.repeat(np.arange(len(logs)), [len(own) for own in logs])
    no_basis, expected = np.empty((1, 0, len(series))), np.zeros(1, bool)
    memory = min(
        float(estimate_autocorrelation(centred[None], no_basis, series, expected)[0][0]), 0.99
    )
    # However long its memory, a log tells its mean and something of its swing.
    return memory, min(variance_inflation(memory), len(series) / len(logs) / 2)
