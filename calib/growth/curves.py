"""The Bayesian mixed-effects model of a survey, in which roughness grows linearly with age.

Test i of main j observes the logarithm of a friction factor:

    y_i = ln λ(Re_i, k_i/D_i) + b_j + e_i,     e_i ~ N(0, s_i² + τ²)
    k_i = (new + rate·age_i)·exp(u_j),         u_j ~ N(0, σ²)

λ is Colebrook's law, and k is the roughness k_e. The random effect u_j is how much rougher main j
is than the median main of its material. Its standard deviation σ is called `spread` in the fit
file. b_j comes from the error in the main's bore, which all its tests share. s_i is the rest of the
test's standard error, including the calibration of its instruments. τ is the standard deviation of
whatever else makes two tests of one main differ.

Each material has its own `new`, `rate` and σ, and a hierarchical prior shrinks the materials' σ
towards each other. All materials share τ. In the calculation, `new` and `rate` are replaced by the
level, which is the median k at the tests' mean age, and by the share of that level which has grown
since the mains were laid.

The model is linearised in ln k about each test's fitted value, as Lindstrom and Bates do, and the
linearisation is repeated until those values converge. The level and the effects u and b are
integrated out by the restricted likelihood. The posterior of the three remaining parameters, which
are τ, σ and the grown share, is evaluated on a grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from calib import laws
from calib.inference.arrays import Floats, Indices
from calib.inference.likelihood import restricted_likelihood
from calib.predict.ageing import LEAST_ROUGHNESS, MOST_RELATIVE_ROUGHNESS

# This is the grid of the grown share: the share of k_e, at the tests' mean age, that has grown
# since the main was laid. The prior is uniform in √(1 − share), since a new wall's roughness is
# often a small part of an old wall's. The first point, for a material that does not roughen at all,
# has a prior probability of its own.
_GROWN_SHARES = np.r_[0, 1 - ((np.arange(60)[::-1] + 0.5) / 60) ** 2]
_NO_GROWTH_PROBABILITY = 0.1
# This is the grid of σ. A survey's typical σ has a log-normal prior, with this median and this
# standard deviation of ln σ. Each material's ln σ is normal about the survey's, with the last
# standard deviation.
_EFFECT_SDS = np.geomspace(0.03, 3, 48)
_USUAL_EFFECT_SD, _LOG_SD_OF_SURVEYS, _LOG_SD_OF_MATERIALS = 0.6, 0.8, 0.4
# This is the grid of τ. Its prior is log-normal, with this median and standard deviation of ln τ.
_EXTRA_ERRORS = np.geomspace(0.003, 0.5, 16)
_USUAL_EXTRA_ERROR, _LOG_SD_OF_EXTRA_ERROR = 0.03, 1.2
# The level's prior is log-normal, with this median (m) and this standard deviation of its
# logarithm. It spans walls from plastic to tuberculated iron.
_USUAL_ROUGHNESS, _LOG_SD_OF_ROUGHNESS = 3e-4, 2.5
_BORE_POWER = 5  # The λ that a flow and a loss imply is proportional to this power of the bore.
_DRAWS = 400  # This many draws are taken from each material's posterior.
# These limit the repeated linearisation: its number of steps, the longest step in ln k, and the
# step in ln k below which it has converged.
_MOST_STEPS, _LONGEST_STEP, _STEP_TOLERANCE = 30, 1.0, 0.01


def log_friction(reynolds: Floats, k_e: Floats, diameter: Floats) -> tuple[Floats, Floats]:
    """Return ln λ by Colebrook's law, and its derivative with respect to the roughness.

    Args:
        reynolds: The Reynolds number.
        k_e: The roughness (m). It is clipped to between 0 and half the bore.
        diameter: The bore (m).

    Returns:
        ln λ, and d(ln λ)/d(k_e) in 1/m, in the shape to which the arguments broadcast.
    """
    relative = np.clip(k_e / diameter, 0, MOST_RELATIVE_ROUGHNESS)
    friction = laws.colebrook(reynolds, relative)
    argument = relative / 3.7 + 2.51 / (reynolds * np.sqrt(friction))
    sensitivity = (
        2 * np.sqrt(friction) / (3.7 * diameter * (argument * np.log(10) / 2 + 2.51 / reynolds))
    )
    return np.log(friction), sensitivity


@dataclass(frozen=True)
class MaterialTests:
    """The tests of one material. Every array has one element for each test.

    Attributes:
        main: The number of the tested main, counted from 0.
        age: The main's age at the test (years).
        reynolds: The geometric mean of the test's Reynolds numbers.
        diameter: The bore (m).
        k_e: The roughness that the test alone gives (m).
        k_e_high: The upper end of that roughness's 95% interval (m).
        bore_error: The relative standard uncertainty of the bore.
    """

    main: Indices
    age: Floats
    reynolds: Floats
    diameter: Floats
    k_e: Floats
    k_e_high: Floats
    bore_error: Floats

    def growth_factor(self, grown: Floats, age: Floats) -> Floats:
        """Return k_e at an age, divided by k_e at the tests' mean age.

        Args:
            grown: The share of k_e at the mean age that has grown since the main was laid.
            age: The age (years).

        Returns:
            The ratio, in the shape to which the arguments broadcast.
        """
        return np.asarray(1 - grown + grown * age / self.mean_age)

    @property
    def mean_age(self) -> float:
        """The mean age at the tests (years), or 1 year if that is more."""
        return max(float(self.age.mean()), 1.0)

    def sum_by_main(self, values: Floats) -> Floats:
        """Sum some values over the tests of each main.

        Args:
            values: An array with the shape (..., tests).

        Returns:
            The sums, with the shape (..., mains).
        """
        sums = np.zeros((self.main.max() + 1, *values.shape[:-1]))
        np.add.at(sums, self.main, np.moveaxis(values, -1, 0))
        return np.moveaxis(sums, 0, -1)


@dataclass(frozen=True)
class Growth:
    """The posterior of one material, and a summary of each of its tested mains.

    The first three arrays have an element for each draw, and the others an element for each main.

    Attributes:
        new: The roughness of the median main when it was laid (m).
        rate: The growth of the median main's roughness (m a year).
        effect_sd: σ, the standard deviation of ln k_e between mains of one age.
        age: The weighted mean age at the main's tests (years).
        log_roughness: The main's tests, combined into one observation of ln(k_e / 1 m) at that age.
        variance: The variance of that observation.
    """

    new: Floats
    rate: Floats
    effect_sd: Floats
    age: Floats
    log_roughness: Floats
    variance: Floats

    @property
    def departures(self) -> Floats:
        """How far each main's observed ln k_e lies above that of the median main of its age."""
        median_k_e = np.median(self.new) + np.median(self.rate) * self.age
        return np.asarray(self.log_roughness - np.log(median_k_e))


class _Linearised:
    """One material's model, linearised in ln k and evaluated on the grid (τ, σ, grown share).

    Args:
        tests: The material's tests.
        log_k: The value of ln k about which each test is linearised.

    Attributes:
        tests: The material's tests.
        working_response: Each test's observation, converted to ln k by the linearisation.
        bore_variance: The variance in ln k that the error of the bore gives each main.
        weights: The reciprocal of each test's remaining variance in ln k, with the shape
            (τ, tests).
        log_density: The log of the restricted likelihood times the grown share's prior, at each
            point of the grid.
        level: The posterior mean of ln(level) at each point of the grid.
        level_error: The posterior standard deviation of ln(level) at each point of the grid.
    """

    def __init__(self, tests: MaterialTests, log_k: Floats) -> None:
        self.tests = tests
        observed, upper, (expected, sensitivity) = (
            log_friction(tests.reynolds, tests.k_e, tests.diameter)[0],
            log_friction(tests.reynolds, tests.k_e_high, tests.diameter)[0],
            log_friction(tests.reynolds, np.exp(log_k), tests.diameter),
        )
        sensitivity = sensitivity * np.exp(log_k)
        self.working_response = log_k + (observed - expected) / sensitivity
        bore_term = (_BORE_POWER * tests.bore_error) ** 2
        test_variance = np.maximum(((upper - observed) / ndtri(0.975)) ** 2 - bore_term, 0)
        self.bore_variance = tests.sum_by_main(bore_term) / tests.sum_by_main(sensitivity**2)
        self.weights = sensitivity**2 / (test_variance + _EXTRA_ERRORS[:, None] ** 2)
        growth_factors = tests.growth_factor(_GROWN_SHARES[:, None], tests.age)
        residuals = self.working_response - np.log(_USUAL_ROUGHNESS * growth_factors)
        products = np.empty((len(_EXTRA_ERRORS), len(_EFFECT_SDS), len(_GROWN_SHARES), 2, 2))
        log_det = np.empty((*products.shape[:2], 1))
        for tau_index, weight in enumerate(self.weights):
            # A main's effects add variance to the mean of its tests, and not to the deviations from
            # that mean. The only column of the design matrix is the intercept, ln(level).
            total = tests.sum_by_main(weight)
            means = tests.sum_by_main(weight * residuals) / total
            within_squares = (residuals - means[:, tests.main]) ** 2 @ weight
            mean_precision, tau_products = (
                1 / (1 / total + self.bore_variance + _EFFECT_SDS[:, None] ** 2),
                products[tau_index],
            )
            tau_products[..., 0, 0] = mean_precision.sum(axis=1, keepdims=True)
            tau_products[..., 0, 1] = tau_products[..., 1, 0] = mean_precision @ means.T
            tau_products[..., 1, 1] = mean_precision @ means.T**2 + within_squares
            log_det[tau_index, :, 0] = (
                np.log(total / mean_precision).sum(axis=1) - np.log(weight).sum()
            )
        fit = restricted_likelihood(products, len(log_k), log_det, _LOG_SD_OF_ROUGHNESS**-2, True)
        prior = np.where(
            _GROWN_SHARES,
            (1 - _NO_GROWTH_PROBABILITY) / (len(_GROWN_SHARES) - 1),
            _NO_GROWTH_PROBABILITY,
        )
        self.log_density = np.log(prior) - fit.deviance / 2
        self.level = np.log(_USUAL_ROUGHNESS) + fit.coefficients[..., 0]
        self.level_error = np.sqrt(fit.inverse[..., 0, 0])

    def growth(self, posterior: Floats) -> Growth:
        """Draw from the posterior, and combine the tests of each main into one observation.

        The draws are stratified, and are the same in every run.

        Args:
            posterior: The probability of each point of the grid (τ, σ, grown share).

        Returns:
            The material's draws, and the summary of its mains.
        """
        tests, random = self.tests, np.random.default_rng(0)
        strata = (np.arange(_DRAWS) + 0.5) / _DRAWS
        # The cells are ordered by the grown share, which makes the rate's quantiles nearly exact.
        cumulative = np.cumsum(posterior.T.ravel())
        picks = np.searchsorted(cumulative, strata * cumulative[-1])
        cells = np.unravel_index(picks, posterior.T.shape)[::-1]
        deviates = ndtri(random.permutation(strata))
        level, grown = (
            np.exp(self.level[cells] + self.level_error[cells] * deviates),
            _GROWN_SHARES[cells[2]],
        )
        # A test's weight is the reciprocal of its variance, averaged over the posterior of τ.
        weight = 1 / (posterior.sum(axis=(1, 2)) @ (1 / self.weights))
        total = tests.sum_by_main(weight)
        age = tests.sum_by_main(weight * tests.age) / total
        # Each test is shifted along the median line of growth, to its main's weighted mean age.
        median_grown = np.median(grown)
        age_shift = np.log(
            tests.growth_factor(median_grown, age[tests.main])
            / tests.growth_factor(median_grown, tests.age)
        )
        log_k = tests.sum_by_main(weight * (self.working_response + age_shift)) / total
        rate = level * grown / tests.mean_age
        return Growth(
            level * (1 - grown),
            rate,
            _EFFECT_SDS[cells[1]],
            age,
            log_k,
            1 / total + self.bore_variance,
        )


def _log_normal(values: Floats, median: Floats | float, log_sd: float) -> Floats:
    """Return the log density of ln(values) under a log-normal prior, apart from a constant."""
    return np.asarray(-((np.log(values / median) / log_sd) ** 2) / 2)


def _posteriors(materials: Sequence[_Linearised]) -> list[Floats]:
    """Return each material's posterior on the grid (τ, σ, grown share), given all the tests.

    The materials are linked by τ and by the survey's typical σ. For each material, the prior of
    these two is first updated with the evidence of all the other materials.
    """
    # This is the log prior of a material's σ (columns), given the survey's typical σ (rows).
    conditional = _log_normal(_EFFECT_SDS, _EFFECT_SDS[:, None], _LOG_SD_OF_MATERIALS)
    conditional -= logsumexp(conditional, axis=1, keepdims=True)
    # Each material's log marginal likelihood has a row for each τ and a column for each typical σ.
    evidence = [
        logsumexp(logsumexp(each.log_density, axis=2)[:, None] + conditional, axis=2)
        for each in materials
    ]
    log_joint = _log_normal(_EXTRA_ERRORS[:, None], _USUAL_EXTRA_ERROR, _LOG_SD_OF_EXTRA_ERROR)
    log_joint = (
        log_joint + _log_normal(_EFFECT_SDS, _USUAL_EFFECT_SD, _LOG_SD_OF_SURVEYS) + sum(evidence)
    )
    return [
        softmax(
            each.log_density
            + logsumexp((log_joint - its_evidence)[..., None] + conditional, axis=1)[..., None]
        )
        for each, its_evidence in zip(materials, evidence, strict=True)
    ]


def _fitted_values(tests: MaterialTests, growth: Growth) -> Floats:
    """Return each test's fitted ln k_e, which is the median growth plus its main's random effect.

    The effect is the main's departure, shrunk towards zero as in a best linear unbiased predictor.
    """
    variance = np.median(growth.effect_sd) ** 2
    effects = growth.departures * variance / (variance + growth.variance)
    median_k_e = np.median(growth.new) + np.median(growth.rate) * tests.age
    highest = MOST_RELATIVE_ROUGHNESS * tests.diameter
    return np.log(np.clip(median_k_e * np.exp(effects[tests.main]), LEAST_ROUGHNESS, highest))


def fit_growth(materials: Sequence[MaterialTests]) -> list[Growth]:
    """Fit the model that the module's docstring states to all the materials of a survey.

    Args:
        materials: The tests of each material.

    Returns:
        The posterior of each material, in the same order. If the linearisation has not converged
        after `_MOST_STEPS` steps, the result is that of the last step.
    """
    log_k = [np.log((3 * each.k_e + each.k_e_high) / 4 + LEAST_ROUGHNESS) for each in materials]
    for step in range(_MOST_STEPS):
        models = list(map(_Linearised, materials, log_k))
        growths = list(map(_Linearised.growth, models, _posteriors(models)))
        moves = [
            np.clip(_fitted_values(tests, growth) - current, -_LONGEST_STEP, _LONGEST_STEP)
            for tests, growth, current in zip(materials, growths, log_k, strict=True)
        ]
        # Medians on a grid move in jumps, so undamped steps could oscillate for ever.
        damping = 1 / (1 + step / 4)
        if damping * max(np.abs(each).max() for each in moves) < _STEP_TOLERANCE:
            break
        log_k = [current + damping * move for current, move in zip(log_k, moves, strict=True)]
    return growths
