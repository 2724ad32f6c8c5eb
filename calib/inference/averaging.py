"""Average over error models, where the rows are too few to choose one.

A candidate is one variance function R of the `Scatter`, with one size of the `Offsets`: absent,
usual or gross. Its posterior probability is its prior probability times its restricted
likelihood, in which θ, the offsets and σ² are integrated out. The results are posterior means
and covariances over the candidates. This is Bayesian model averaging.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln

from calib.inference.arrays import Floats, Mask, concatenate, diagonal, quotient, select
from calib.inference.autocorrelation import estimate_autocorrelation, whiten
from calib.inference.likelihood import Likelihood, absorb, restricted_likelihood
from calib.inference.terms import (
    GROSS_FROM,
    GROSS_PROBABILITY,
    GROSS_SIZE,
    Offsets,
    Sampling,
    Scatter,
)

# Occam's window: a candidate with under this share of the likeliest one's probability is dropped.
# A gross offset is improbable but huge, so its variance would otherwise widen every interval.
_OCCAM = 0.1
MOST_ROWS_COMPARED = 2000  # a sample of so many rows settles the variance function
# So do this many series of a joint fit; or, if they are short, as many as have this many rows.
_SERIES_COMPARED, _ROWS_OF_SERIES_COMPARED = 12, 150
_CELLS_AT_ONCE = 300_000  # problems times candidates times rows, so that the arrays stay in cache
_DILUTION = 0.7  # the standard deviation of a false offset, as a share of the largest possible
_NARROW = 0.05  # a range is narrow if θ can imitate all but this share of an offset's effect
_LEAST_RHO = 0.05  # a smaller autocorrelation does not change the candidates' probabilities
_TINY = 1e-200


@dataclass(frozen=True)
class ErrorPosterior:
    """Posterior means and covariances over the candidates. Each array has a leading batch axis.

    Attributes:
        mix: The amount of each component of the `Scatter` in a row's variance.
        offset, offset_covariance: Of the offsets. Both are 0 for a measured offset.
        offset_probability: The probability that there are any offsets.
        apparent, apparent_variance: What the rows make of each offset, together with whatever
            imitates it, and the variance of that.
        information: How far the rows, and not the prior, settle each offset, from 0 to 1. The sum
            is the degrees of freedom that the offsets take from the residuals.
        weights_covariance: What θ's covariance gains because the rows' weights are uncertain.
        evidence: The logarithm of the marginal likelihood, over all the candidates.
    """

    mix: Floats
    offset: Floats
    offset_covariance: Floats
    offset_probability: Floats
    apparent: Floats
    apparent_variance: Floats
    information: Floats
    weights_covariance: Floats
    evidence: Floats


@dataclass(frozen=True)
class _Rows:
    """The rows in their order of taking, unweighted, with the rows as each array's last axis.

    Attributes:
        columns: (batch, columns, rows): the Jacobian, the series, the offsets and the residuals.
        components: As in `Scatter`.
        used: Only these rows count.
        rho: (batch,): their autocorrelation.
    """

    columns: Floats
    components: Floats
    used: Mask
    rho: Floats


def average_errors(
    residuals: Floats,
    jacobian: Floats,
    used: Mask,
    scatter: Scatter,
    offsets: Offsets,
    sampling: Sampling,
) -> ErrorPosterior:
    """Weigh every candidate against the residuals of the linearised problem, and average them.

    Each series gets a free level here, and autocorrelated rows are whitened. Rows that share their
    errors would otherwise make a false offset, or a false variance function, look certain.

    Args:
        residuals: (batch, rows), unweighted.
        jacobian: (batch, rows, columns), unweighted: the directions in which the fit can move.
        used: (batch, rows): the rows to learn from.
    """
    sizes = 1.0 if scatter.sizes is None else scatter.sizes
    components = sampling.in_order(scatter.components.mT).mT * np.asarray(sizes)[..., None]
    levels = sampling.series_design[..., 1:]
    levels = levels - levels.mean(axis=1, keepdims=True)
    parts = jacobian, levels, offsets.design, residuals[..., None]
    columns = sampling.in_order(np.hstack([part.mT for part in parts]).mT).mT
    used = sampling.in_order(used)
    # With series, the jackknife already sees what the choice of weights does to θ.
    count = jacobian.shape[-1] * (sampling.series is None)

    step, rows, kept = _sample_of(columns, sampling)
    has_offset = kept[-1 - offsets.sd.shape[1] : -1]
    sample = _Rows(
        columns[..., rows] if kept.all() else columns[:, kept][..., rows],
        components[..., rows],
        used[:, rows],
        np.zeros(len(used)),
    )
    of_sample = replace(
        offsets,
        sd=offsets.sd[:, has_offset],
        dilution=offsets.dilution[:, has_offset] / step,
        is_measured=offsets.is_measured[:, has_offset],
    )
    found, rho = _average_in_blocks(sample, count, scatter, of_sample), sample.rho
    if sampling.may_correlate().any():
        weighted = (columns * (used[:, None] / np.sqrt(found.mix[:, None] @ components))).mT
        of_offsets = weighted[..., -1 - len(has_offset) : -1][..., has_offset]
        remainder = weighted[..., -1] - np.vecdot(of_offsets, found.offset[:, None])
        rho = estimate_autocorrelation(remainder, weighted[..., : jacobian.shape[-1]], sampling)[0]
    if (is_correlated := rho**step > _LEAST_RHO).any():
        sample = replace(sample, rho=rho**step * is_correlated)
        found = _average_in_blocks(sample, count, scatter, of_sample)
    # The offsets deserve every row.
    if not kept.all() or (step > 1 and found.offset_probability.any()):
        variances = found.mix[:, None] @ components
        settled = Scatter(variances, np.ones((1, 1)), np.ones(1), scatter.sizes)
        final = _average_in_blocks(_Rows(columns, variances, used, rho), count, settled, offsets)
        found = replace(final, mix=final.mix * found.mix)
    return replace(found, mix=found.mix * sizes)


def _sample_of(columns: Floats, sampling: Sampling) -> tuple[int, slice | Mask, Mask]:
    """Choose the rows and the columns that settle the variance function.

    A long record is thinned. A joint fit of many series gives a few whole series, and the columns
    that those depend on.

    Returns:
        The step of the thinning, the rows, and a mask of the columns.
    """
    every = np.ones(columns.shape[1], bool)
    if (
        sampling.series is None
        or not sampling.is_joint
        or sampling.series_count <= _SERIES_COMPARED
    ):
        step = -(-columns.shape[2] // MOST_ROWS_COMPARED)
        return step, slice(None, None, step), every
    series = np.sort(sampling.series[0])
    short = max(1, _ROWS_OF_SERIES_COMPARED * sampling.series_count // len(series))
    count = min(max(_SERIES_COMPARED, short), 4 * _SERIES_COMPARED)
    rows = np.isin(series, np.linspace(0, series[-1], count).round())
    step = -(-int(rows.sum()) // MOST_ROWS_COMPARED)
    rows &= np.arange(len(rows)) % step == 0
    every[:-1] = columns[0, :-1][:, rows].any(axis=1)
    return step, rows, every


def _average_in_blocks(
    rows: _Rows, count: int, scatter: Scatter, offsets: Offsets
) -> ErrorPosterior:
    block = max(1, _CELLS_AT_ONCE // (len(scatter.mixes) * rows.used.shape[1]))
    parts = (slice(first, first + block) for first in range(0, len(rows.used), block))
    found = [_average(select(rows, p), count, scatter, select(offsets, p)) for p in parts]
    return concatenate(found)


def _weighted_products(rows: _Rows, weights: Floats) -> Floats:
    """Return the columns' cross-products for each variance function, (batch, functions, c, c)."""
    batch, count, length = rows.columns.shape
    if rows.rho.any() or weights.shape[1] < count:
        weighted = rows.columns[:, None] * np.sqrt(weights)[:, :, None]
        white = whiten(weighted, rows.rho[:, None, None])
        return np.asarray(white @ white.mT)
    pairs = (rows.columns[:, :, None] * rows.columns[:, None]).reshape(batch, count**2, length)
    return (weights @ pairs.mT).reshape(batch, -1, count, count)  # far faster for a large batch


def _average(rows: _Rows, count: int, scatter: Scatter, offsets: Offsets) -> ErrorPosterior:
    """Average over the candidates. Their arrays have the axes (sizes, batch, functions, ...).

    The first `count` columns are those for which `weights_covariance` is wanted.
    """
    variances, is_known = scatter.mixes @ rows.components, scatter.sizes is not None
    weights = rows.used[:, None] / variances
    products = _weighted_products(rows, weights)
    products[..., -1, -1] += scatter.finest**2 * weights.sum(axis=2)
    first = products.shape[-1] - 1 - offsets.sd.shape[1]
    reduced, rank, log_det = absorb(products, first)
    dof = rows.used.sum(axis=1, keepdims=True) - rank
    log_det = log_det + (np.log(variances) @ rows.used[..., None].astype(float))[..., 0]

    # The offsets' prior is put in units of the scatter as estimated with the offsets free. That
    # makes it conjugate, so that σ² can still be integrated out.
    free = restricted_likelihood(reduced, dof)
    total = restricted_likelihood(reduced[..., -1:, -1:], dof).variance
    variance = np.where(free.dof > 0, free.variance, total)[..., None]
    offset_variance, odds = _offset_prior(offsets, scatter, free)
    information = diagonal(reduced)[..., :-1]
    # Noise in the covariate flattens the regression, which looks like an offset (regression
    # dilution), and more rows do not cure it. So each offset has a false twin, whose prior reaches
    # to what all the scatter could cause. Over a narrow range the twin is part of that scatter.
    is_wide = information > _NARROW * diagonal(products)[..., first:-1]
    blamed_variance = np.where(is_wide, variance, total[..., None]) * (dof > 1)[..., None]
    twin_sd = quotient(_DILUTION * offsets.dilution[:, None] * blamed_variance, information)
    sum_variance = offset_variance + twin_sd**2 + _TINY  # of an offset plus its twin
    precision = (1.0 if is_known else variance) / sum_variance
    found = restricted_likelihood(reduced, dof, log_det, precision, is_known)
    posterior, evidence = _probabilities(odds * scatter.probabilities, found, is_known)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.einsum("sbf,sbf...->b...", posterior, values))

    # Of an offset and its twin the rows show only the sum, which they split as their priors do.
    # A measured offset takes no share: whatever the rows show beyond it may be a misfit of f.
    offset_variance = offset_variance * ~offsets.is_measured[:, None]
    share, eye = offset_variance / sum_variance, np.eye(offset_variance.shape[-1])
    value, unseen = share * found.coefficients, offset_variance * (1 - share)
    scale = np.where(is_known | (free.dof > 0), found.variance, total)  # offsets may leave no dof
    second = share[..., None] * found.inverse * (share * scale[..., None])[..., None, :]
    # The second moment is the covariance within each candidate, plus the square of its mean.
    second = mean(second + unseen[..., None] * eye + value[..., None] * value[..., None, :])
    offset, of_function = mean(value), posterior.sum(axis=0) * (dof > 0)
    return ErrorPosterior(
        mix=(posterior * scale).sum(axis=0) @ scatter.mixes,
        offset=offset,
        offset_covariance=second - offset[:, None] * offset[..., None],
        offset_probability=posterior[1:].sum(axis=(0, 2)),
        apparent=mean(found.coefficients),
        apparent_variance=mean(diagonal(found.inverse) * scale[..., None]),
        information=mean(share * (1 - diagonal(found.inverse) * precision)),
        weights_covariance=_weights_covariance(products, count, offset, of_function),
        evidence=evidence,
    )


def _offset_prior(offsets: Offsets, scatter: Scatter, free: Likelihood) -> tuple[Floats, Floats]:
    """Return the offsets' variances if absent, usual and gross, and each case's probability."""
    sd, present = offsets.sd[:, None], offsets.probability[:, None]
    size = np.abs(free.coefficients) / sd
    is_gross = size >= np.minimum(size.max(axis=-1, keepdims=True, initial=0), GROSS_FROM)
    sds = np.array([0 * size, 1 + 0 * size, np.where(is_gross, GROSS_SIZE, 1)]) * sd
    gross = GROSS_PROBABILITY * (present > 0)
    odds = np.broadcast_arrays(1 - present, present * scatter.offset_odds, gross)
    return sds**2, odds / np.sum(odds, axis=0)


def _probabilities(odds: Floats, found: Likelihood, is_known: bool) -> tuple[Floats, Floats]:
    """Return each candidate's probability within Occam's window, and the log evidence of all."""
    log_odds = np.where(odds > 0, np.log(odds + _TINY) - found.deviance / 2, -np.inf)
    best, dof = log_odds.max(axis=(0, 2)), found.dof[0, :, 0]
    posterior = np.exp(log_odds - best[:, None])
    constant = -dof * np.log(2) / 2 if is_known else gammaln(np.maximum(dof, 1) / 2)
    evidence = best + np.log(posterior.sum(axis=(0, 2))) + constant - dof * np.log(np.pi) / 2
    posterior *= posterior >= _OCCAM
    return posterior / posterior.sum(axis=(0, 2), keepdims=True), evidence


def _weights_covariance(products: Floats, count: int, offset: Floats, posterior: Floats) -> Floats:
    """Return the covariance of θ's estimate between the variance functions, at these offsets."""
    less_offsets = np.column_stack([-offset, np.ones(len(offset))])[:, None, None]
    kept = products[..., : count + 1, : count + 1].copy()
    scores = np.vecdot(products[..., :count, -less_offsets.shape[-1] :], less_offsets)
    kept[..., :-1, -1] = kept[..., -1, :-1] = scores
    steps = restricted_likelihood(kept, 0.0).coefficients
    steps = steps - posterior[:, None] @ steps
    return np.asarray(steps.mT @ (steps * posterior[..., None]))
