"""The size of the readings' errors, and how much of it each sensor's readings share.

The variances are estimated by restricted maximum likelihood (REML), with the parameters of the
linearised problem integrated out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.special import chdtrc

from calib.inference.arrays import Floats, Mask, quotient
from calib.inference.large.errors import KINDS, STRAY, Errors, kind_of_sensor, offset_directions
from calib.inference.large.model import Linear
from calib.inference.noise.autocorrelation import estimate_autocorrelation, variance_inflation
from calib.inference.noise.student import FALSE_ALARM, student

_LEAST_SCALE = 0.002  # of the usual errors; a simulation's own rounding starts near there
_LEAST_SPARE = 3  # readings beyond those that the parameters use up, to estimate a scatter
_SIGNIFICANT = 2.71  # twice the gain in likelihood, at 5% for a variance that cannot be negative
_LEAST_LOG = 6  # times at which a sensor is read, for its readings to count as a log
_STRAY_ODDS = 4.0  # twice the logarithm of the odds that a stray sensor must have


@dataclass(frozen=True)
class Balance:
    """The likelihood at some variances. The arrays have a place for each kind.

    Attributes:
        gradient: Of the deviance, by the logarithms of the scatters' variances, then the offsets'.
        squares, spare: The sum of squared whitened residuals, and its degrees of freedom.
        spare_sensors: The degrees of freedom that bear on the offsets.
        farthest: The sensor of the first kind whose mean the others contradict most.
        dominates: Whether that accounts for much of the misfit of all their means.
    """

    deviance: float
    gradient: Floats
    squares: Floats
    spare: Floats
    spare_sensors: Floats
    farthest: int
    dominates: bool


class Likelihood:
    """The rows are summed once, into products within the sensors and a mean for each sensor."""

    def __init__(self, errors: Errors, linear: Linear) -> None:
        rows = errors.rows
        both = (
            np.column_stack([linear.slopes * linear.spread, linear.residuals]) / rows.error[:, None]
        )
        directions, weights = offset_directions(rows, rows.error)
        means, present = directions @ both, weights > 0
        both -= directions.T @ means
        self._within = np.array([(own := both[rows.kind == k]).T @ own for k in range(KINDS)])
        if errors.centred:  # then the common part is as exact as the scatter allows
            means, common = errors.split_common(means)
            self._within[0] += np.outer(common, common)
        self._means, self._weights = means[present], weights[present]
        self._kind, self._gap = kind_of_sensor(rows)[present], linear.gap / linear.spread
        self._numbers = np.flatnonzero(present)
        self._stray = (self._numbers == errors.stray) * STRAY**2 * self._weights
        self.sensors = np.bincount(self._kind, minlength=KINDS)
        self.repeats = np.bincount(rows.kind, minlength=KINDS) - self.sensors
        typical = quotient(self._means[:, -1] ** 2 + 1e-2, self._weights)
        self.typical_offset = np.sqrt(
            quotient(self._by_kind(typical), self.sensors.astype(float), 1.0)
        )

    def _by_kind(self, of_sensors: Floats) -> Floats:
        return np.asarray(np.bincount(self._kind, of_sensors, KINDS), float)

    def at(self, scale: Floats, offset: Floats, inflation: float) -> Balance:
        own, means = inflation * scale**2, self._means
        shared = offset[self._kind] ** 2 * self._weights
        total = own[self._kind] + shared + self._stray
        products = np.tensordot(1 / own, self._within, 1) + means.T @ (means / total[:, None])
        eye = np.eye(len(self._gap))
        factor = cho_factor(products[:-1, :-1] * (1 + 1e-13 * eye) + eye, check_finite=False)
        covariance = cho_solve(factor, eye, check_finite=False)
        step = cho_solve(factor, products[:-1, -1] + self._gap, check_finite=False)
        left = np.append(-step, 1.0)
        squares = np.maximum(self._within @ left @ left, 0) / own
        spare = self.repeats / inflation - np.tensordot(self._within[:, :-1, :-1], covariance) / own
        mean_squares = (means @ left) ** 2 / total
        mean_spare = 1 - np.vecdot(means[:, :-1] @ covariance, means[:, :-1]) / total
        apart = quotient(
            mean_squares * (self._kind == 0),
            np.where(mean_spare > 1e-6, mean_spare, 0),
        )
        excess, share = mean_spare - mean_squares, shared / total
        misfit = squares.sum() + mean_squares.sum() + np.sum((step - self._gap) ** 2)
        volume = self.repeats / inflation @ np.log(scale**2) + np.log(total).sum()
        return Balance(
            deviance=float(misfit + volume + 2 * np.log(np.diag(factor[0])).sum()),
            gradient=np.concatenate(
                [
                    spare - squares + self._by_kind(own[self._kind] / total * excess),
                    self._by_kind(share * excess),
                ]
            ),
            squares=squares + self._by_kind(mean_squares),
            spare=spare + self._by_kind(mean_spare),
            spare_sensors=self._by_kind(mean_spare),
            farthest=int(self._numbers[apart.argmax()]),
            dominates=bool(apart.max() > max(0.4 * self._by_kind(mean_squares)[0], 2)),
        )


def assess(errors: Errors, linear: Linear, inflation: float | None = None) -> Errors:
    """The errors that best explain the residuals.

    Stated errors stand unless the residuals reject them at 1%, and an offset that is not believed
    in must be significant. `inflation` fixes that attribute, so that two deviances can be compared.
    """
    plain = Errors(errors.rows, errors.belief, inflation=inflation or 1.0)
    found = _choose_stray(plain, linear)
    if inflation is not None:
        return found
    left = linear.residuals - linear.slopes @ found.step(linear)
    if errors.centred or _lean_one_way(found, left):
        plain = replace(plain, centred=True)
        found = _choose_stray(plain, linear)
        left = linear.residuals - linear.slopes @ found.step(linear)
    memory, inflation = _memory(found, left)
    if memory:
        found = _choose_stray(replace(plain, memory=memory, inflation=inflation), linear)
    return found


def _lean_one_way(errors: Errors, residuals: Floats) -> bool:
    """Whether the mean of offsets that were not believed in is clearly not zero, by Student's t."""
    if errors.belief or not errors.offset[0]:
        return False
    rows = errors.rows
    sensors = np.unique(rows.sensor[(rows.kind == 0) & (rows.sensor != errors.stray)])
    offsets = errors.offsets(residuals)[sensors]
    limit = student(len(offsets) - 1, 1 - FALSE_ALARM / 2) / np.sqrt(len(offsets))
    return bool(abs(offsets.mean()) > limit * offsets.std(ddof=1))


def _choose_stray(plain: Errors, linear: Linear) -> Errors:
    """One sensor with a wrong zero must not pass for a spread of all, nor steer the fit."""
    best = _choose_offsets(plain, likelihood := Likelihood(plain, linear))
    balance = likelihood.at(best.scale, best.offset, best.inflation)
    is_logged = np.sum(plain.rows.sensor == balance.farthest) >= 3
    if likelihood.sensors[0] < 4 or not (balance.dominates and is_logged):
        return best
    plain = replace(plain, stray=balance.farthest)
    other = _choose_offsets(plain, Likelihood(plain, linear))
    other = replace(
        other, deviance=other.deviance + 2 * np.log(likelihood.sensors[0]) + _STRAY_ODDS
    )
    return min(best, other, key=lambda errors: errors.deviance)


def _choose_offsets(plain: Errors, likelihood: Likelihood) -> Errors:
    with_offset = np.array([plain.belief is not None and likelihood.sensors[0] > 0, False])
    best = _choose_scales(plain, likelihood, with_offset)
    can_show = (likelihood.sensors >= 3) & (likelihood.repeats >= 3)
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
    enough = balance.spare * plain.inflation >= np.where(stated, 0.5, _LEAST_SPARE)
    rejected = chdtrc(np.maximum(balance.spare, 0.5), balance.squares) < 0.01
    if ((estimated := present & enough & (rejected | ~stated)) != found.estimated).any():
        found = _maximise(plain, likelihood, estimated, with_offset, least)[0]
    return found


def _maximise(
    plain: Errors, likelihood: Likelihood, estimated: Mask, with_offset: Mask, least: Floats
) -> tuple[Errors, Balance]:
    """Over the logarithms of those variances that are free."""
    free, belief = np.concatenate([estimated, with_offset]), plain.belief
    first = likelihood.at(np.ones(KINDS), likelihood.typical_offset * with_offset, plain.inflation)
    scale = np.sqrt(quotient(first.squares, first.spare, 1.0)).clip(least, 1e3)
    logs = 2 * np.log(np.concatenate([np.where(estimated, scale, 1.0), likelihood.typical_offset]))
    if belief:
        logs[KINDS], free[KINDS] = 2 * np.log(belief.size), free[KINDS] and belief.doubt > 0

    def sizes(values: Floats) -> tuple[Floats, Floats]:
        logs[free] = values
        return np.exp(logs[:KINDS] / 2), np.exp(logs[KINDS:] / 2) * with_offset

    def deviance(values: Floats) -> tuple[float, Floats]:
        balance = likelihood.at(*sizes(values), plain.inflation)
        value, gradient = balance.deviance, balance.gradient
        if belief and belief.doubt:
            score = (logs[KINDS] / 2 - np.log(belief.size)) / belief.doubt
            value, gradient[KINDS] = value + score**2, gradient[KINDS] + score / belief.doubt
        return value, gradient[free]

    values = logs[free]
    if free.any():
        bounds = np.column_stack([np.r_[2 * np.log(least), [-20] * KINDS], [25] * 2 * KINDS])[free]
        options = {"gtol": 0.01, "ftol": 1e-10}
        values = minimize(deviance, values, jac=True, bounds=bounds, options=options).x
    scale, offset = sizes(values)
    found = replace(plain, scale=scale, offset=offset, estimated=estimated)
    balance = likelihood.at(scale, offset, plain.inflation)
    return replace(found, deviance=deviance(values)[0]), balance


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
