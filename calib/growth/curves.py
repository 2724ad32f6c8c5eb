"""The mixed-effects model of a survey: a line of growth for each material.

A test i of the main j observes the logarithm of a friction factor:

    y_i = ln λ(Re_i, k_i/D_i) + b_j + e_i,     e_i ~ N(0, s_i² + τ²)
    k_i = (new + rate·age_i)·exp(u_j),         u_j ~ N(0, spread²)

b_j comes from the error of the main's bore, which all its tests share. s_i is the rest of the
test's own standard error, with the calibration of its instruments. τ is whatever else makes
two tests of one main differ. All materials share τ. Each has its own spread, which is drawn towards
the others'. The model is linearised in ln k about each test's fitted value, as Lindstrom and Bates
do. The overall level of k and the effects u are then integrated out by the restricted likelihood,
and the three parameters that are left, on a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from calib import laws
from calib.inference.arrays import Floats, Indices
from calib.inference.likelihood import restricted_likelihood
from calib.predict.ageing import LEAST_ROUGHNESS, MOST_RELATIVE_ROUGHNESS

# The share of k_e, at the tests' mean age, that has grown since the main was laid. Its prior is
# uniform in the square root of the rest, since a new wall is often a small part of an old one's
# roughness. There is also a chance that a material does not roughen at all.
_GROWN = np.r_[0, 1 - ((np.arange(60)[::-1] + 0.5) / 60) ** 2]
_CHANCE_OF_NO_GROWTH = 0.1
_SPREADS = np.geomspace(0.03, 3, 48)
_USUAL_SPREAD, _SPREAD_OF_SURVEYS, _SPREAD_OF_MATERIALS = 0.6, 0.8, 0.4  # the last two of its log
_EXTRA_ERRORS = np.geomspace(0.003, 0.5, 16)  # τ
_USUAL_EXTRA_ERROR, _SPREAD_OF_EXTRA_ERROR = 0.03, 1.2
_USUAL_ROUGHNESS, _SPREAD_OF_ROUGHNESS = 3e-4, 2.5  # m, and of its log: from plastic to tubercles
_BORE_POWER = 5  # λ from a flow and a loss goes as this power of the bore
_DRAWS = 400
_MOST_STEPS, _LONGEST_STEP, _SETTLED = 30, 1.0, 0.01  # the last two in ln k


def log_friction(reynolds: Floats, k_e: Floats, diameter: Floats) -> tuple[Floats, Floats]:
    """Return ln λ by Colebrook's law, and its derivative by k_e (1/m)."""
    relative = np.clip(k_e / diameter, 0, MOST_RELATIVE_ROUGHNESS)
    friction = laws.colebrook(reynolds, relative)
    argument = relative / 3.7 + 2.51 / (reynolds * np.sqrt(friction))
    slope = 2 * np.sqrt(friction) / (3.7 * diameter * (argument * np.log(10) / 2 + 2.51 / reynolds))
    return np.log(friction), slope


@dataclass(frozen=True)
class MaterialTests:
    """The tests of one material, with a value for each test in every array.

    Attributes:
        main: The number of its main, from 0.
        age: The main's age (years).
        reynolds, diameter: Its typical Reynolds number, and the bore (m).
        k_e, k_e_high: Its own estimate, and the upper end of that one's 95% interval (m).
        bore_error: The relative standard uncertainty of its bore.
    """

    main: Indices
    age: Floats
    reynolds: Floats
    diameter: Floats
    k_e: Floats
    k_e_high: Floats
    bore_error: Floats

    def shape(self, grown: Floats, age: Floats) -> Floats:
        """Return k_e at an age, over that at the tests' mean age."""
        return np.asarray(1 - grown + grown * age / self.mean_age)

    @property
    def mean_age(self) -> float:
        return max(float(self.age.mean()), 1.0)

    def sum_by_main(self, values: Floats) -> Floats:
        """Sum the last axis over the tests of each main."""
        sums = np.zeros((self.main.max() + 1, *values.shape[:-1]))
        np.add.at(sums, self.main, np.moveaxis(values, -1, 0))
        return np.moveaxis(sums, 0, -1)


@dataclass(frozen=True)
class Growth:
    """One material's posterior.

    Attributes:
        new, rate, spread: Its draws, in m, m a year and as a pure number.
        age, log_roughness, variance: Each main's tests, as one observation of ln k_e at that age.
    """

    new: Floats
    rate: Floats
    spread: Floats
    age: Floats
    log_roughness: Floats
    variance: Floats

    @property
    def departures(self) -> Floats:
        """Return how far each main's ln k_e is above the median main's."""
        line = np.median(self.new) + np.median(self.rate) * self.age
        return np.asarray(self.log_roughness - np.log(line))


class _Linearised:
    """One material's model, linear in ln k about `log_k`, on the grid (τ, spread, grown)."""

    def __init__(self, tests: MaterialTests, log_k: Floats) -> None:
        self.tests = tests
        observed, upper, (expected, slope) = (
            log_friction(tests.reynolds, tests.k_e, tests.diameter)[0],
            log_friction(tests.reynolds, tests.k_e_high, tests.diameter)[0],
            log_friction(tests.reynolds, np.exp(log_k), tests.diameter),
        )
        slope = slope * np.exp(log_k)
        self.working = log_k + (observed - expected) / slope
        of_bore = (_BORE_POWER * tests.bore_error) ** 2
        own_variance = np.maximum(((upper - observed) / ndtri(0.975)) ** 2 - of_bore, 0)
        self.shared = tests.sum_by_main(of_bore) / tests.sum_by_main(slope**2)  # in ln k
        self.weights = slope**2 / (own_variance + _EXTRA_ERRORS[:, None] ** 2)
        shapes = tests.shape(_GROWN[:, None], tests.age)
        residuals = self.working - np.log(_USUAL_ROUGHNESS * shapes)
        products = np.empty((len(_EXTRA_ERRORS), len(_SPREADS), len(_GROWN), 2, 2))
        log_det = np.empty((*products.shape[:2], 1))
        for place, weight in enumerate(self.weights):
            # A main's effect adds variance to the mean of its tests, and to nothing else.
            total = tests.sum_by_main(weight)
            means = tests.sum_by_main(weight * residuals) / total
            within = (residuals - means[:, tests.main]) ** 2 @ weight
            of_mean, own = 1 / (1 / total + self.shared + _SPREADS[:, None] ** 2), products[place]
            own[..., 0, 0] = of_mean.sum(axis=1, keepdims=True)
            own[..., 0, 1] = own[..., 1, 0] = of_mean @ means.T
            own[..., 1, 1] = of_mean @ means.T**2 + within
            log_det[place, :, 0] = np.log(total / of_mean).sum(axis=1) - np.log(weight).sum()
        fit = restricted_likelihood(products, len(log_k), log_det, _SPREAD_OF_ROUGHNESS**-2, True)
        prior = np.where(
            _GROWN, (1 - _CHANCE_OF_NO_GROWTH) / (len(_GROWN) - 1), _CHANCE_OF_NO_GROWTH
        )
        self.log_density = np.log(prior) - fit.deviance / 2
        self.level = np.log(_USUAL_ROUGHNESS) + fit.coefficients[..., 0]
        self.level_error = np.sqrt(fit.inverse[..., 0, 0])

    def growth(self, posterior: Floats) -> Growth:
        """Draw from the grid's posterior, with stratified draws that are the same in every run."""
        tests, random = self.tests, np.random.default_rng(0)
        strata = (np.arange(_DRAWS) + 0.5) / _DRAWS
        by_growth = np.cumsum(posterior.T.ravel())  # the rate's quantiles are then nearly exact
        picks = np.searchsorted(by_growth, strata * by_growth[-1])
        cells = np.unravel_index(picks, posterior.T.shape)[::-1]
        deviates = ndtri(random.permutation(strata))
        level, grown = (
            np.exp(self.level[cells] + self.level_error[cells] * deviates),
            _GROWN[cells[2]],
        )
        weight = 1 / (posterior.sum(axis=(1, 2)) @ (1 / self.weights))
        total = tests.sum_by_main(weight)
        age = tests.sum_by_main(weight * tests.age) / total
        # Each test is carried along the line of growth, to its main's mean age.
        usual = np.median(grown)
        carried = np.log(tests.shape(usual, age[tests.main]) / tests.shape(usual, tests.age))
        log_k = tests.sum_by_main(weight * (self.working + carried)) / total
        rate = level * grown / tests.mean_age
        return Growth(
            level * (1 - grown), rate, _SPREADS[cells[1]], age, log_k, 1 / total + self.shared
        )


def _log_normal(values: Floats, centre: Floats | float, spread: float) -> Floats:
    return np.asarray(-((np.log(values / centre) / spread) ** 2) / 2)


def _posteriors(materials: Sequence[_Linearised]) -> list[Floats]:
    """Return each material's posterior on its grid, given the tests of all materials."""
    # This is the prior of a material's spread (columns), given the survey's usual one (rows).
    given = _log_normal(_SPREADS, _SPREADS[:, None], _SPREAD_OF_MATERIALS)
    given -= logsumexp(given, axis=1, keepdims=True)
    evidence = [
        logsumexp(logsumexp(each.log_density, axis=2)[:, None] + given, axis=2)
        for each in materials
    ]
    shared = _log_normal(_EXTRA_ERRORS[:, None], _USUAL_EXTRA_ERROR, _SPREAD_OF_EXTRA_ERROR)
    shared = shared + _log_normal(_SPREADS, _USUAL_SPREAD, _SPREAD_OF_SURVEYS) + sum(evidence)
    return [
        softmax(each.log_density + logsumexp((shared - own)[..., None] + given, axis=1)[..., None])
        for each, own in zip(materials, evidence, strict=True)
    ]


def _fitted_values(tests: MaterialTests, growth: Growth) -> Floats:
    """Return each test's ln k_e on its main's own line."""
    variance = np.median(growth.spread) ** 2
    effects = growth.departures * variance / (variance + growth.variance)
    line = np.median(growth.new) + np.median(growth.rate) * tests.age
    most = MOST_RELATIVE_ROUGHNESS * tests.diameter
    return np.log(np.clip(line * np.exp(effects[tests.main]), LEAST_ROUGHNESS, most))


def fit_growth(materials: Sequence[MaterialTests]) -> list[Growth]:
    """Fit the model above, and return the posterior of each material."""
    log_k = [np.log((3 * each.k_e + each.k_e_high) / 4 + LEAST_ROUGHNESS) for each in materials]
    for step in range(_MOST_STEPS):
        models = list(map(_Linearised, materials, log_k))
        growths = list(map(_Linearised.growth, models, _posteriors(models)))
        moves = [
            np.clip(_fitted_values(tests, growth) - own, -_LONGEST_STEP, _LONGEST_STEP)
            for tests, growth, own in zip(materials, growths, log_k, strict=True)
        ]
        damping = 1 / (1 + step / 4)  # a grid's medians move in steps, and could swing for ever
        if damping * max(np.abs(each).max() for each in moves) < _SETTLED:
            break
        log_k = [own + damping * move for own, move in zip(log_k, moves, strict=True)]
    return growths
