"""Learn from the residuals how a fit's errors vary from row to row.

This is Bayesian model averaging (Hoeting, Madigan, Raftery and Volinsky 1999) in the linearised
problem r = J·θ + Z·z + e. J is the Jacobian, z the offsets that rows share, with the prior
N(0, σ²·P), and e the scatter, N(0, σ²·V). A model is one diagonal V, with z present or absent.
θ, z and σ are integrated out exactly, which leaves its deviance:

    dof·ln(squares) + ln|V| + ln|JᵀV⁻¹J| + ln|I + P·S|

`squares` is the least weighted sum of squares, with the prior's term; `dof` is the residual degrees
of freedom; S is ZᵀV⁻¹Z once J is regressed out; and `log_det` sums the logarithms. If σ is known,
the first term is `squares` itself.

The regressions are by the sweep operator (Goodnight 1979) on the weighted products of the `lines`
[J, Z, r]. A matrix has its own two axes first, and then (members, patterns), so that each step is
one operation on long arrays.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from calib.inference.autocorrelation import whiten
from calib.inference.covariance import Sampling, neighbour_correlation
from calib.inference.problem import Floats, Mask, concatenate, quotient, select

COLLINEAR = 1e-9  # a line with under this share of its squares left repeats earlier ones

_OCCAM = 0.1  # a model under this share of the best one's probability is dropped (Occam's window)
MOST_ROWS_COMPARED = 2000
MOST_SERIES = 30  # with more, their differences average out, and are left to the jackknife
_CELLS_AT_ONCE = 300_000  # members times models times rows, so that the arrays stay in cache
_DILUTION = 0.7  # the standard deviation of a false slope, as a share of the largest possible
_NARROW = 0.05  # the share of an offset's effect that the parameters cannot imitate
_ROUNDING = 1e-18  # the variance of data that are fitted exactly
_TINY = 1e-300


def weighted_products(lines: Floats, weights: Floats, rho: Floats) -> Floats:
    """The weighted sums of products of the lines, (lines, lines, members, patterns)."""
    members, count, rows = lines.shape
    if rho.any() or weights.shape[1] < count:
        white = whiten(lines[:, None] * np.sqrt(weights)[:, :, None], rho[:, None, None])
        sums = white @ white.mT
    else:  # the same, far faster for a large batch
        pairs = (lines[:, :, None] * lines[:, None]).reshape(members, count**2, rows)
        sums = (weights @ pairs.mT).reshape(members, -1, count, count)
    return np.ascontiguousarray(np.moveaxis(sums, (2, 3), (0, 1)))


def diagonal_of(products: Floats) -> Floats:
    return np.asarray(np.einsum("ii...->i...", products))


def sweep(products: Floats, j: int, size: Floats | float) -> Floats:
    """Regress the other lines on line j, in place, and give the pivot.

    Afterwards row j holds the coefficients, and the swept block the negative of its inverse. A line
    with next to nothing left of its `size` repeats earlier ones: it is skipped, with a pivot of 0.
    """
    pivot = np.where(products[j, j] > COLLINEAR * size, products[j, j], 0.0)
    inverse = quotient(1.0, pivot)
    line = products[j] * inverse
    products -= products[j][:, None] * line
    products[j] = products[:, j] = line
    products[j, j] = -inverse
    return pivot


@dataclass(frozen=True)
class Scatters:
    """The patterns that the rows' variances may follow. Each is a mix of a few components.

    Attributes:
        components: (members, components, rows).
        mixes: (patterns, components).
        chances: Each pattern's prior probability.
        sizes: (members, components). With these factors the mixes are variances as they stand.
            Without them a mix holds only up to a factor, which is learnt.
        finest: Residuals under this size are rounding, and say nothing of the pattern.
    """

    components: Floats
    mixes: Floats
    chances: Floats
    sizes: Floats | None = None
    finest: float = 0.0


@dataclass(frozen=True)
class Offsets:
    """Errors that rows share, each with a normal prior about zero.

    Attributes:
        effects: (members, offsets, rows): what one unit of each adds to the residuals.
        spread: (members, offsets): the prior's standard deviation.
        chance: (members,): the prior probability that there are offsets at all.
        dilution: (members, offsets): by how much noise in the covariate would bias the offset's
            score, if that noise were all of the scatter, for each unit of the variance.
    """

    effects: Floats
    spread: Floats
    chance: Floats
    dilution: Floats


@dataclass(frozen=True)
class LearntErrors:
    """Posterior means and covariances, with a leading axis of members.

    Attributes:
        mix: The amount of each component in a row's variance.
        offset, offset_covariance: Of the offsets.
        offset_chance: The probability that there are any.
        measured: How far the data, and not the prior, settle each offset, from 0 to 1. The sum is
            the degrees of freedom that the offsets take from the residuals.
        choice_covariance: How much the parameters differ between the patterns of scatter.
        evidence: The logarithm of the marginal likelihood, over all the models.
    """

    mix: Floats
    offset: Floats
    offset_covariance: Floats
    offset_probability: Floats
    measured: Floats
    choice_covariance: Floats
    evidence: Floats


@dataclass(frozen=True)
class Linearised:
    """A problem near an estimate, unweighted.

    Attributes:
        residuals, used: (members, rows). Only the rows that are `used` count.
        slopes: (members, parameters, rows).
    """

    residuals: Floats
    slopes: Floats
    used: Mask


def learn_errors(
    linear: Linearised, scatters: Scatters, offsets: Offsets, sampling: Sampling
) -> LearntErrors:
    """Weigh every model against the residuals, and average over those within Occam's window."""
    if (sizes := scatters.sizes) is not None:
        scatters = replace(scatters, components=scatters.components * sizes[..., None])
    learnt = _learn(linear, scatters, offsets, sampling)
    return learnt if sizes is None else replace(learnt, mix=learnt.mix * sizes)


def _learn(
    linear: Linearised, scatters: Scatters, offsets: Offsets, sampling: Sampling
) -> LearntErrors:
    lines = [linear.slopes, offsets.effects, linear.residuals[:, None]]
    # That series differ says nothing of the scatter or the offsets.
    if sampling.series is not None and sampling.series_count <= MOST_SERIES:
        members = sampling.series[:, None] == np.arange(1, sampling.series_count)[:, None]
        lines.insert(1, members - members.mean(axis=2, keepdims=True))
    whole = _Rows(np.hstack(lines), scatters.components, linear.used)
    if (np.diff(sampling.order) != 1).any():
        whole = whole.changed(sampling.in_order)
    step = -(-whole.used.shape[1] // MOST_ROWS_COMPARED)
    sample, count = whole.changed(lambda values: values[..., ::step]), linear.slopes.shape[1]

    # Rows that share their errors would make a false offset, or a false pattern, look certain.
    of_sample = replace(offsets, dilution=offsets.dilution / step)
    learnt = _average(sample, count, scatters, of_sample, np.zeros(len(whole.used)))
    rho = _correlation(whole, learnt, sampling)
    if (rho**step > 0.05).any():
        learnt = _average(sample, count, scatters, of_sample, rho**step * (rho**step > 0.05))
    if step == 1 or not learnt.offset_probability.any():
        return learnt
    # A sample is enough to show the pattern, but the offsets deserve every row.
    variances = learnt.mix[:, None] @ whole.components
    one = Scatters(variances, np.ones((1, 1)), np.ones(1), scatters.sizes)
    final = _average(replace(whole, components=variances), count, one, offsets, rho)
    return replace(final, mix=final.mix * learnt.mix)


@dataclass(frozen=True)
class _Rows:
    """In their order of taking. `lines` has the slopes, the offsets and the residuals."""

    lines: Floats
    components: Floats
    used: Mask

    def changed(self, change: Callable[[Any], Any]) -> "_Rows":
        return _Rows(change(self.lines), change(self.components), change(self.used))


def _correlation(rows: _Rows, learnt: LearntErrors, sampling: Sampling) -> Floats:
    """Of neighbouring rows, in what the parameters and the learnt offsets leave."""
    if not sampling.may_correlate().any():
        return np.zeros(len(learnt.mix))
    rows, first = rows.changed(lambda values: values[..., :50_000]), -1 - learnt.offset.shape[1]
    lines = rows.lines * (rows.used[:, None] / np.sqrt(learnt.mix[:, None] @ rows.components))
    design = lines[:, :first]
    remainder = lines[:, -1:] - learnt.offset[:, None] @ lines[:, first:-1]
    design = design / np.sqrt(np.vecdot(design, design) + _TINY)[..., None]
    inverse = np.linalg.pinv(design @ design.mT, 1e-12, hermitian=True)
    remainder -= remainder @ design.mT @ inverse @ design
    return neighbour_correlation(remainder[:, 0], design, sampling)[0]


def _average(
    rows: _Rows, count: int, scatters: Scatters, offsets: Offsets, rho: Floats
) -> LearntErrors:
    block = max(1, _CELLS_AT_ONCE // (len(scatters.mixes) * rows.used.shape[1]))
    parts = (slice(first, first + block) for first in range(0, len(rho), block))
    return concatenate(
        [_weigh(select(rows, p), count, scatters, select(offsets, p), rho[p]) for p in parts]
    )


def _weigh(
    rows: _Rows, count: int, scatters: Scatters, offsets: Offsets, rho: Floats
) -> LearntErrors:
    """The average over the models. The first `count` lines are the parameters'."""
    variances, is_sized = scatters.mixes @ rows.components, scatters.sizes is not None
    weights = rows.used[:, None] / variances
    products = weighted_products(rows.lines, weights, rho)
    log_det = (np.log(variances) @ rows.used[..., None].astype(float))[..., 0]
    dof = rows.used.sum(axis=1, keepdims=True) + np.zeros_like(log_det)

    # Regress out the parameters and the series, which leaves the offsets and the residuals.
    first_offset = len(products) - 1 - offsets.spread.shape[1]
    sizes = diagonal_of(products).copy()
    coefficients = products[:0, first_offset:]
    for j in range(first_offset):
        pivot = sweep(products, j, sizes[j])
        log_det, dof = log_det + np.log(pivot + (pivot == 0)), dof - (pivot > 0)
        if j == count - 1:
            coefficients = products[:count, first_offset:].copy()
    absent, sizes = products[first_offset:, first_offset:], sizes[first_offset:]
    for j in range(len(absent) - 1):  # an offset that the parameters imitate leaves only rounding
        kept = absent[j, j] > COLLINEAR * sizes[j]
        absent[j], absent[:, j] = absent[j] * kept, absent[:, j] * kept
    log_det = log_det + _allow_for_dilution(absent, sizes, dof, offsets, is_sized)
    present, offset_log_det, prior = _fit_offsets(absent, sizes, dof, offsets, is_sized)

    # From here a first axis has the model without offsets, and with them.
    squares = np.maximum([absent[-1, -1], present[-1, -1]], _ROUNDING * np.maximum(dof, 1))
    rounding = scatters.finest**2 * weights.sum(axis=2)
    deviance = squares if is_sized else dof * np.log(squares + rounding)
    deviance = deviance + np.array([log_det, log_det + offset_log_det])
    odds = np.array([1 - offsets.chance, offsets.chance])[..., None] * scatters.chances
    chances, evidence = _posterior_chances(odds, deviance, dof[:, 0], is_sized)

    sigma_squared = np.ones_like(squares) if is_sized else squares / np.maximum(dof, 1)
    found, covariance = present[:-1, -1], -present[:-1, :-1]
    offset = np.vecdot(found, chances[1])
    second_moment = np.vecdot(covariance * sigma_squared[1] + found * found[:, None], chances[1])
    of_pattern = chances.sum(axis=0)
    steps = coefficients[:, -1] - (coefficients[:, :-1] * offset[..., None]).sum(axis=1)
    steps = (steps - np.vecdot(steps, of_pattern)[..., None]) * (dof > 0)
    return LearntErrors(
        mix=(chances * sigma_squared).sum(axis=0) @ scatters.mixes,
        offset=offset.T,
        offset_covariance=(second_moment - offset * offset[:, None]).T,
        offset_probability=chances[1].sum(axis=1),
        measured=np.vecdot(1 - diagonal_of(covariance) / prior, chances[1]).T,
        choice_covariance=np.vecdot(steps * steps[:, None], of_pattern).T,
        evidence=evidence,
    )


def _posterior_chances(
    odds: Floats, deviance: Floats, dof: Floats, is_sized: bool
) -> tuple[Floats, Floats]:
    """Each model's probability within Occam's window, and the log marginal likelihood of all."""
    log_odds = np.log(odds + _TINY) - deviance / 2 - 1e9 * (odds == 0)
    best = log_odds.max(axis=(0, 2))
    chances = np.exp(log_odds - best[:, None])
    constant = -dof * np.log(2) / 2 if is_sized else gammaln(np.maximum(dof, 1) / 2)
    evidence = best + np.log(chances.sum(axis=(0, 2))) + constant - dof * np.log(np.pi) / 2
    chances *= chances >= _OCCAM
    return chances / chances.sum(axis=(0, 2), keepdims=True), evidence


def _allow_for_dilution(
    products: Floats, sizes: Floats, dof: Floats, offsets: Offsets, is_sized: bool
) -> Floats:
    """Limit, in place, what the rows can say of each offset; give what this adds to `log_det`.

    An offset shows in how the residuals slope along the covariate. Noise in the covariate makes
    such a slope too (regression dilution), which more rows do not average out. Its size lies
    between nothing and what all the scatter would make, so it gets a normal prior of that order.
    """
    log_det, variance = np.zeros_like(dof), _free_fit(products, sizes, dof)[1]
    total = products[-1, -1] / np.maximum(dof, 1)
    for j, dilution in enumerate(offsets.dilution.T[..., None]):
        information = products[j, j]
        # Over a narrow range the dilution may itself be most of the residuals.
        scatter = np.where(information > _NARROW * sizes[j], variance, total) * (dof > 1)
        # The false offset's variance, over that of the offset's estimate.
        ratio = quotient(
            (_DILUTION * dilution * scatter) ** 2, information * (1 if is_sized else variance)
        )
        products -= products[j][:, None] * products[j] * quotient(ratio / (1 + ratio), information)
        log_det += np.log1p(ratio)
    return log_det


def _fit_offsets(
    products: Floats, sizes: Floats, dof: Floats, offsets: Offsets, is_sized: bool
) -> tuple[Floats, Floats, Floats]:
    """Regress out the offsets under their prior. Gives the swept products, ln|I + P·S| and P.

    The prior is in units of the scatter, as estimated with the offsets left free. That makes it
    conjugate. An offset that is clearly over three times its spread widens its own prior, so that
    a gross one is found and not held back.
    """
    count, (free, variance, free_dof) = len(products) - 1, _free_fit(products, sizes, dof)
    variance = np.ones_like(variance) if is_sized else variance
    gross = free[:-1, -1] ** 2 / 9 + variance * diagonal_of(free)[:-1]
    gross *= is_sized | (free_dof > 2)
    prior = np.maximum(offsets.spread.T[..., None] ** 2, gross) / variance + _TINY

    present, log_det = products.copy(), np.zeros_like(dof)
    for j in range(count):
        present[j, j] = np.maximum(present[j, j], 0) + 1 / prior[j]
        log_det += np.log(sweep(present, j, 0.0) * prior[j])
    return present, log_det, prior


def _free_fit(products: Floats, sizes: Floats, dof: Floats) -> tuple[Floats, Floats, Floats]:
    """Regress out the offsets with no prior. Gives the swept products, σ² and its `dof`."""
    free, free_dof = products.copy(), dof
    for j in range(len(products) - 1):
        free_dof = free_dof - (sweep(free, j, sizes[j]) > 0)
    variance = quotient(free[-1, -1], free_dof, products[-1, -1] / np.maximum(dof, 1))
    return free, np.maximum(variance, _ROUNDING), free_dof
