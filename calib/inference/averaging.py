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

# This is Occam's window: a candidate with under this share of the greatest probability is dropped.
# A gross offset is improbable but huge, so its variance would otherwise widen every interval.
_OCCAM = 0.1
MOST_ROWS_COMPARED = 2000  # A subsample of so many rows is enough to choose the variance function.
# In a joint fit so many series are enough; or, if they are short, as many as have so many rows.
_SERIES_COMPARED, _ROWS_OF_SERIES_COMPARED = 12, 150
# A block has at most so many problems times candidates times rows, so that its arrays stay in the
# cache.
_CELLS_AT_ONCE = 300_000
# This is the prior standard deviation of the false offset that regression dilution causes, as a
# share of the largest possible.
_DILUTION = 0.7
# The covariate's range is narrow if θ can imitate all but this share of an offset's effect.
_NARROW = 0.05
_LEAST_RHO = 0.05  # A smaller autocorrelation does not change the candidates' probabilities.
_TINY = 1e-200  # This keeps a logarithm or a quotient finite at zero.


@dataclass(frozen=True)
class ErrorPosterior:
    """Posterior means and covariances over the candidate error models.

    Attributes:
        mix: The amount of each component of the `Scatter` in a row's variance.
            Shape (batch, components).
        offset: The mean of each offset, which is 0 for a measured offset. Shape (batch, offsets).
        offset_covariance: The covariance of the offsets, which is 0 for a measured offset.
            Shape (batch, offsets, offsets).
        offset_probability: The probability that there are any offsets. Shape (batch,).
        apparent: The estimate of each offset together with the regression dilution that imitates
            it. It is given for a measured offset too. Shape (batch, offsets).
        apparent_variance: The variance of `apparent` within a candidate. Shape (batch, offsets).
        information: How far the rows, and not the prior, determine each offset, from 0 to 1. The
            sum is the degrees of freedom that the offsets take from the residuals.
            Shape (batch, offsets).
        weights_covariance: What the uncertainty of the rows' weights adds to the covariance of the
            Jacobian's coefficients. It has no columns if there are series.
            Shape (batch, columns, columns).
        evidence: The logarithm of the marginal likelihood, over all the candidates. Shape (batch,).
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
    """The unweighted rows, in the order in which they were taken.

    Attributes:
        columns: The Jacobian, the series' levels, the offsets' design and the residuals, in that
            order. Shape (batch, columns, rows).
        components: The components of the `Scatter`. Shape (batch, components, rows).
        used: Marks the rows that count. Shape (batch, rows).
        rho: The rows' lag-1 autocorrelation. Shape (batch,).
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
    """Average the candidate error models, given the residuals of the linearised problem.

    Each series gets a free level here, and autocorrelated rows are whitened. Rows that share their
    errors would otherwise make a false offset, or a false variance function, look certain.

    Args:
        residuals: The unweighted residuals. Shape (batch, rows).
        jacobian: The unweighted directions in which the fit can move. Shape (batch, rows, columns).
        used: Marks the rows from which to estimate. Shape (batch, rows).
        scatter: The candidate variance functions.
        offsets: The offsets and their prior.
        sampling: How the rows were taken.

    Returns:
        The posterior means and covariances.
    """
    sizes = 1.0 if scatter.sizes is None else scatter.sizes
    components = sampling.in_order(scatter.components.mT).mT * np.asarray(sizes)[..., None]
    levels = sampling.series_design[..., 1:]
    levels = levels - levels.mean(axis=1, keepdims=True)
    parts = jacobian, levels, offsets.design, residuals[..., None]
    columns = sampling.in_order(np.hstack([part.mT for part in parts]).mT).mT
    used = sampling.in_order(used)
    # With series, the jackknife already sees what the choice of weights does to θ.
    theta_columns = jacobian.shape[-1] * (sampling.series is None)

    step, rows, is_column_used = _choose_subsample(columns, sampling)
    has_offset = is_column_used[-1 - offsets.sd.shape[1] : -1]
    sample = _Rows(
        columns[..., rows] if is_column_used.all() else columns[:, is_column_used][..., rows],
        components[..., rows],
        used[:, rows],
        np.zeros(len(used)),
    )
    sample_offsets = replace(
        offsets,
        sd=offsets.sd[:, has_offset],
        dilution=offsets.dilution[:, has_offset] / step,
        is_measured=offsets.is_measured[:, has_offset],
    )
    posterior, rho = _average_in_blocks(sample, theta_columns, scatter, sample_offsets), sample.rho
    if sampling.may_correlate().any():
        weighted = (columns * (used[:, None] / np.sqrt(posterior.mix[:, None] @ components))).mT
        offset_columns = weighted[..., -1 - len(has_offset) : -1][..., has_offset]
        remainder = weighted[..., -1] - np.vecdot(offset_columns, posterior.offset[:, None])
        rho = estimate_autocorrelation(remainder, weighted[..., : jacobian.shape[-1]], sampling)[0]
    if (is_correlated := rho**step > _LEAST_RHO).any():
        sample = replace(sample, rho=rho**step * is_correlated)
        posterior = _average_in_blocks(sample, theta_columns, scatter, sample_offsets)
    # The subsample has settled the variance function. The offsets are estimated again from all
    # rows.
    if not is_column_used.all() or (step > 1 and posterior.offset_probability.any()):
        variances = posterior.mix[:, None] @ components
        chosen_scatter = Scatter(variances, np.ones((1, 1)), np.ones(1), scatter.sizes)
        from_all_rows = _average_in_blocks(
            _Rows(columns, variances, used, rho), theta_columns, chosen_scatter, offsets
        )
        posterior = replace(from_all_rows, mix=from_all_rows.mix * posterior.mix)
    return replace(posterior, mix=posterior.mix * sizes)


def _choose_subsample(columns: Floats, sampling: Sampling) -> tuple[int, slice | Mask, Mask]:
    """Choose the rows and the columns from which the variance function is estimated.

    A long record is thinned. A joint fit of many series contributes a few whole series, and the
    columns that those series depend on.

    Args:
        columns: As in `_Rows`. Shape (batch, columns, rows).
        sampling: How the rows were taken.

    Returns:
        The step of the thinning, a slice or a mask of the rows, and a mask of the columns.
    """
    is_column_used = np.ones(columns.shape[1], bool)
    if (
        sampling.series is None
        or not sampling.is_joint
        or sampling.series_count <= _SERIES_COMPARED
    ):
        step = -(-columns.shape[2] // MOST_ROWS_COMPARED)
        return step, slice(None, None, step), is_column_used
    series = np.sort(sampling.series[0])
    series_for_enough_rows = max(1, _ROWS_OF_SERIES_COMPARED * sampling.series_count // len(series))
    count = min(max(_SERIES_COMPARED, series_for_enough_rows), 4 * _SERIES_COMPARED)
    rows = np.isin(series, np.linspace(0, series[-1], count).round())
    step = -(-int(rows.sum()) // MOST_ROWS_COMPARED)
    rows &= np.arange(len(rows)) % step == 0
    is_column_used[:-1] = columns[0, :-1][:, rows].any(axis=1)
    return step, rows, is_column_used


def _average_in_blocks(
    rows: _Rows, theta_columns: int, scatter: Scatter, offsets: Offsets
) -> ErrorPosterior:
    """Run `_average` on blocks of the batch that fit in the cache, and join the results."""
    block = max(1, _CELLS_AT_ONCE // (len(scatter.mixes) * rows.used.shape[1]))
    parts = (slice(first, first + block) for first in range(0, len(rows.used), block))
    posteriors = [
        _average(select(rows, p), theta_columns, scatter, select(offsets, p)) for p in parts
    ]
    return concatenate(posteriors)


def _weighted_products(rows: _Rows, weights: Floats) -> Floats:
    """Return the cross-products of the whitened columns under each variance function.

    Args:
        rows: The columns and their autocorrelation.
        weights: Each row's weight under each function. Shape (batch, functions, rows).

    Returns:
        The cross-products. Shape (batch, functions, columns, columns).
    """
    batch, count, length = rows.columns.shape
    if rows.rho.any() or weights.shape[1] < count:
        weighted = rows.columns[:, None] * np.sqrt(weights)[:, :, None]
        whitened = whiten(weighted, rows.rho[:, None, None])
        return np.asarray(whitened @ whitened.mT)
    pairs = (rows.columns[:, :, None] * rows.columns[:, None]).reshape(batch, count**2, length)
    # For a large batch, this one product is far faster than a product for each function.
    return (weights @ pairs.mT).reshape(batch, -1, count, count)


def _average(rows: _Rows, theta_columns: int, scatter: Scatter, offsets: Offsets) -> ErrorPosterior:
    """Average over the candidates, for one block of problems.

    The candidates' arrays have the leading axes (sizes of the offsets, batch, variance functions).

    Args:
        rows: The rows of the block.
        theta_columns: The number of leading columns for which `weights_covariance` is wanted.
        scatter: The candidate variance functions. The components are taken from `rows`.
        offsets: The offsets' prior. Their design is taken from `rows`.

    Returns:
        The posterior means and covariances.
    """
    variances, is_known = scatter.mixes @ rows.components, scatter.sizes is not None
    weights = rows.used[:, None] / variances
    products = _weighted_products(rows, weights)
    products[..., -1, -1] += scatter.finest**2 * weights.sum(axis=2)
    first_offset = products.shape[-1] - 1 - offsets.sd.shape[1]
    reduced, rank, log_det = absorb(products, first_offset)
    dof = rows.used.sum(axis=1, keepdims=True) - rank
    log_det = log_det + (np.log(variances) @ rows.used[..., None].astype(float))[..., 0]

    # The offsets' prior is put in units of the scatter as estimated with the offsets free. That
    # makes it conjugate, so that σ² can still be integrated out.
    with_free_offsets = restricted_likelihood(reduced, dof)
    variance_without_offsets = restricted_likelihood(reduced[..., -1:, -1:], dof).variance
    variance = np.where(
        with_free_offsets.dof > 0, with_free_offsets.variance, variance_without_offsets
    )[..., None]
    offset_variance, odds = _offset_prior(offsets, scatter, with_free_offsets)
    information = diagonal(reduced)[..., :-1]
    # Noise in the covariate flattens the regression, which looks like an offset (regression
    # dilution), and more rows do not cure it. So each offset is paired with a dilution effect on
    # the same column, whose prior reaches to what all the scatter could cause. Over a narrow range,
    # that effect is itself counted as part of the scatter.
    is_wide = information > _NARROW * diagonal(products)[..., first_offset:-1]
    covariate_noise_variance = (
        np.where(is_wide, variance, variance_without_offsets[..., None]) * (dof > 1)[..., None]
    )
    dilution_sd = quotient(
        _DILUTION * offsets.dilution[:, None] * covariate_noise_variance, information
    )
    # This is the prior variance of an offset plus its dilution effect.
    sum_variance = offset_variance + dilution_sd**2 + _TINY
    precision = (1.0 if is_known else variance) / sum_variance
    likelihood = restricted_likelihood(reduced, dof, log_det, precision, is_known)
    posterior, evidence = _probabilities(odds * scatter.probabilities, likelihood, is_known)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.einsum("sbf,sbf...->b...", posterior, values))

    # The rows show only the sum of an offset and its dilution effect, which is split in the ratio
    # of their prior variances. A measured offset takes no share, because whatever the rows show
    # beyond the measurement may be a misfit of f.
    offset_variance = offset_variance * ~offsets.is_measured[:, None]
    share, eye = offset_variance / sum_variance, np.eye(offset_variance.shape[-1])
    value, unresolved_variance = share * likelihood.coefficients, offset_variance * (1 - share)
    # If the offsets leave no degrees of freedom, the variance without offsets is used.
    scale = np.where(
        is_known | (with_free_offsets.dof > 0), likelihood.variance, variance_without_offsets
    )
    second_moment = share[..., None] * likelihood.inverse * (share * scale[..., None])[..., None, :]
    # The second moment is the covariance within each candidate, plus the square of its mean.
    second_moment = mean(
        second_moment
        + unresolved_variance[..., None] * eye
        + value[..., None] * value[..., None, :]
    )
    offset, function_probability = mean(value), posterior.sum(axis=0) * (dof > 0)
    return ErrorPosterior(
        mix=(posterior * scale).sum(axis=0) @ scatter.mixes,
        offset=offset,
        offset_covariance=second_moment - offset[:, None] * offset[..., None],
        offset_probability=posterior[1:].sum(axis=(0, 2)),
        apparent=mean(likelihood.coefficients),
        apparent_variance=mean(diagonal(likelihood.inverse) * scale[..., None]),
        information=mean(share * (1 - diagonal(likelihood.inverse) * precision)),
        weights_covariance=_weights_covariance(
            products, theta_columns, offset, function_probability
        ),
        evidence=evidence,
    )


def _offset_prior(
    offsets: Offsets, scatter: Scatter, with_free_offsets: Likelihood
) -> tuple[Floats, Floats]:
    """Return the offsets' prior variances if absent, usual and gross, and each case's probability.

    In the gross case, only the offsets beyond `GROSS_FROM` are gross, or the largest if none is
    beyond it.

    Args:
        offsets: The offsets' prior.
        scatter: The candidate variance functions.
        with_free_offsets: The likelihood in which the offsets are fixed effects.

    Returns:
        The variances, of shape (3, batch, functions, offsets), and the probabilities, which
        broadcast to (3, batch, functions).
    """
    sd, present = offsets.sd[:, None], offsets.probability[:, None]
    size = np.abs(with_free_offsets.coefficients) / sd
    is_gross = size >= np.minimum(size.max(axis=-1, keepdims=True, initial=0), GROSS_FROM)
    sds = np.array([0 * size, 1 + 0 * size, np.where(is_gross, GROSS_SIZE, 1)]) * sd
    gross = GROSS_PROBABILITY * (present > 0)
    odds = np.broadcast_arrays(1 - present, present * scatter.offset_odds, gross)
    return sds**2, odds / np.sum(odds, axis=0)


def _probabilities(odds: Floats, likelihood: Likelihood, is_known: bool) -> tuple[Floats, Floats]:
    """Return each candidate's probability within Occam's window, and the log evidence of all.

    Args:
        odds: The prior probabilities. Shape (3, batch, functions).
        likelihood: The candidates' restricted likelihoods, with the same leading axes.
        is_known: Whether σ² is known to be 1.

    Returns:
        The probabilities, in the shape of `odds`, and the log evidence, of shape (batch,).
    """
    log_odds = np.where(odds > 0, np.log(odds + _TINY) - likelihood.deviance / 2, -np.inf)
    best, dof = log_odds.max(axis=(0, 2)), likelihood.dof[0, :, 0]
    posterior = np.exp(log_odds - best[:, None])
    constant = -dof * np.log(2) / 2 if is_known else gammaln(np.maximum(dof, 1) / 2)
    evidence = best + np.log(posterior.sum(axis=(0, 2))) + constant - dof * np.log(np.pi) / 2
    posterior *= posterior >= _OCCAM
    return posterior / posterior.sum(axis=(0, 2), keepdims=True), evidence


def _weights_covariance(
    products: Floats, theta_columns: int, offset: Floats, posterior: Floats
) -> Floats:
    """Return the covariance of θ's estimate between the variance functions.

    Args:
        products: The result of `_weighted_products`. Shape (batch, functions, columns, columns).
        theta_columns: The number of leading columns that belong to θ.
        offset: The offsets to subtract from the residuals. Shape (batch, offsets).
        posterior: The probability of each variance function. Shape (batch, functions).

    Returns:
        The covariance. Shape (batch, theta_columns, theta_columns).
    """
    to_remainder = np.column_stack([-offset, np.ones(len(offset))])[:, None, None]
    theta_products = products[..., : theta_columns + 1, : theta_columns + 1].copy()
    scores = np.vecdot(products[..., :theta_columns, -to_remainder.shape[-1] :], to_remainder)
    theta_products[..., :-1, -1] = theta_products[..., -1, :-1] = scores
    steps = restricted_likelihood(theta_products, 0.0).coefficients
    steps = steps - posterior[:, None] @ steps
    return np.asarray(steps.mT @ (steps * posterior[..., None]))
