"""Readings that are repeated at a few settings of the covariate.

A setting is a `RandomEffect`. Reading i at setting s has the residual

    r_si = u_s + e_si,    var(u_s) = τ²,    var(e_si) = v_s,

where u_s is the error that the setting's n_s readings share. Since f is the same for all of them,
the model splits into two independent strata. The deviations from each setting's mean give the pure
error v_s. The means have the variance τ² + v_s/n_s, and contain all the information on θ. Both
variances come from the restricted likelihood, and the caller then fits the means.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from calib.inference.arrays import Floats, Indices, Mask, group_means, pick_rows, quotient
from calib.inference.diagnostics import outlier_limit
from calib.inference.likelihood import ROUNDING, GroupedRows, restricted_likelihood
from calib.inference.terms import Scatter

# The least gap between settings must be this many times the greatest gap within a setting.
_CLEAR_GAP = 2.5
# This is the significance level for each way to cut the rows into settings. About one set of random
# flows in 1,000 is then found to have settings.
_CUT_SIGNIFICANCE = 2e-4
# A gap within a setting counts as at least this, since the rounding of a display makes ties.
_SMALL_GAP = 0.003
_WIDEST = 0.12  # One setting may be at most this wide, on either scale of positions.
# A setting's highest covariate may be at most this multiple of its lowest, however small both are
# beside the range.
_MOST_RATIO = 1.4
_STEADY = 0.03  # Rows whose positions all lie within this width are one setting.
# So many rows beyond the first of each setting are needed to estimate the pure error.
_FEWEST_REPEATS = 3
# The settings may number at most this share of the rows. With more, few rows share an error.
_MOST_SETTINGS = 0.75
_KIND_SPACING = 1000.0  # This distance separates the kinds of rows on the scale of positions.


def find_settings(covariate: Floats, kinds: Indices) -> Indices:
    """Group the rows into settings, which are tight clusters of the covariate with clear gaps.

    A covariate wanders either by a share of itself or by a share of its range. So the rows'
    positions are tried on both a logarithmic and a linear scale, and the clearer grouping is kept.

    Args:
        covariate: Each row's covariate, above zero. Shape (batch, rows).
        kinds: An integer for each row. Rows of different kinds never share a setting.
            Shape (batch, rows).

    Returns:
        Each row's setting, numbered from 0 by rising kind and covariate. Every row of a problem
        without settings has −1. Shape (batch, rows).
    """
    rows, relative = covariate.shape[1], covariate / covariate.max(axis=1, keepdims=True)
    setting, clearest = np.full(covariate.shape, -1), np.full(len(covariate), _CLEAR_GAP)
    max_settings = min(rows - _FEWEST_REPEATS, int(_MOST_SETTINGS * rows))
    if max_settings < 1:
        return setting
    # The two scales have the same slope at the middle of the range.
    for position in (np.log(relative), 2 * relative):
        ordered = np.sort(position + _KIND_SPACING * kinds)
        gaps = np.diff(ordered)
        largest_gaps = -np.sort(-gaps)[:, :max_settings]
        # In column j, the j largest gaps are cuts, which leaves j + 1 settings.
        cuts = np.column_stack([np.ptp(ordered, axis=1) < _STEADY, largest_gaps[:, :-1]])
        cuts[:, 0] *= _WIDEST
        clarity = (
            np.minimum(cuts, 1) / np.maximum(largest_gaps, _SMALL_GAP) * (largest_gaps < _WIDEST)
        )
        # Gaps between random flows are exponential. `between` is the probability that one such gap
        # is longer than the gaps within the settings and shorter than the cuts. The cuts count only
        # if it is improbable that no gap has such a length.
        mean_gap = np.maximum(np.minimum(gaps, 1).mean(axis=1, keepdims=True), _SMALL_GAP / 100)
        between = np.exp(-largest_gaps / mean_gap) - np.exp(-cuts / mean_gap)
        clarity[:, 1:] *= between[:, 1:] > 1 - _CUT_SIGNIFICANCE ** (1 / (rows - 1))
        best = np.argmax(clarity, axis=1)
        for problem in np.flatnonzero(clarity.max(axis=1) > clearest):
            is_cut = gaps[problem] > largest_gaps[problem, best[problem]]
            starts = ordered[problem, np.r_[True, is_cut]]
            rising = relative[
                problem, np.argsort(position[problem] + _KIND_SPACING * kinds[problem])
            ]
            ratio = (rising[np.r_[is_cut, True]] / rising[np.r_[True, is_cut]]).max()
            width = (ordered[problem, np.r_[is_cut, True]] - starts).max()
            if width <= _WIDEST and ratio <= _MOST_RATIO:
                row_positions = position[problem] + _KIND_SPACING * kinds[problem]
                setting[problem] = np.searchsorted(starts, row_positions, side="right") - 1
                clearest[problem] = clarity[problem, best[problem]]
    return setting


@dataclass(frozen=True)
class RepeatErrors:
    """The errors of repeated readings, for problems that all have the same number of settings.

    Attributes:
        setting: Each row's setting, numbered from 0. Shape (batch, rows).
        deviation: Each row's residual minus its setting's mean. Shape (batch, rows).
        count: n_s, the number of readings at each setting. Shape (batch, settings).
        reading_variance: v_s, the pure error's variance. Shape (batch, settings).
        mean_variance: τ² + v_s/n_s, the variance of each setting's mean. Shape (batch, settings).
        correlation: The lag-1 autocorrelation of the deviations in a log, and otherwise 0. It
            reduces the n_s in `mean_variance`. Shape (batch,).
        p: The p-value of the likelihood-ratio test of τ = 0. It is NaN if the settings are too few
            for the test. Shape (batch,).
    """

    setting: Indices
    deviation: Floats
    count: Floats
    reading_variance: Floats
    mean_variance: Floats
    correlation: Floats
    p: Floats

    @property
    def pure_dof(self) -> int:
        """The degrees of freedom of the deviations."""
        return int(self.setting.shape[1] - self.count.shape[1])

    @property
    def averaged_out(self) -> Floats:
        """The variance that averaging removes, v_s·(1 − 1/n_s). Shape (batch, settings)."""
        return self.reading_variance * (1 - 1 / self.count)

    def outliers(self, residuals: Floats, min_deviation: Floats) -> Mask:
        """Mark the rows that the other repeats contradict, by externally studentised deviations.

        Of just two repeats that disagree, the outlier is the one that is further from the curve.

        Args:
            residuals: Each row's unweighted residual from the fitted curve. Shape (batch, rows).
            min_deviation: A smaller deviation is no outlier. It broadcasts against `residuals`.

        Returns:
            The mask. Shape (batch, rows).
        """
        squares = quotient(self.deviation**2, pick_rows(self.averaged_out, self.setting))
        dof = max(self.pure_dof - 1, 1)
        others_variance = np.maximum(self.pure_dof - squares, 0) / dof
        is_far = squares > outlier_limit(dof, squares.shape[1]) ** 2 * others_variance
        is_outward = np.abs(residuals) > np.abs(residuals - self.deviation)
        has_majority = pick_rows(self.count, self.setting) > 2
        return np.asarray(
            is_far & (np.abs(self.deviation) > min_deviation) & (is_outward | has_majority)
        )


def assess_repeats(
    residuals: Floats,
    jacobian: Floats,
    setting: Indices,
    scatter: Scatter,
    log_order: Indices | None = None,
) -> RepeatErrors:
    """Estimate the pure error and the settings' error, in the linearised problem.

    Args:
        residuals: The unweighted residuals. Shape (batch, rows).
        jacobian: The unweighted regressors of everything that a fit may take out of the residuals.
            Shape (batch, rows, columns).
        setting: Each row's setting, numbered from 0. Shape (batch, rows).
        scatter: The variance functions that the pure error may follow.
        log_order: If the rows are a log, their positions in the order of time. Shape (batch, rows).

    Returns:
        The variances, and the test of whether the readings at a setting share an error.
    """
    means = group_means(np.dstack([jacobian, residuals]).mT, setting)
    deviation = residuals - pick_rows(means[:, -1], setting)
    count = np.array([np.bincount(each) for each in setting], float)
    squares, dof = count * group_means(deviation**2, setting), setting.shape[1] - count.shape[1]

    # The deviations within the settings give v_s, which is averaged over the variance functions.
    functions = group_means(scatter.mixes @ scatter.components, setting)
    products = (squares[:, None] / functions).sum(axis=2)[..., None, None]
    likelihood = restricted_likelihood(
        products, dof, np.vecdot(count[:, None] - 1, np.log(functions))
    )
    odds = scatter.probabilities * np.exp(
        (likelihood.deviance.min(axis=1, keepdims=True) - likelihood.deviance) / 2
    )
    variance = ((odds * likelihood.variance)[..., None] * functions).sum(axis=1)
    variance = variance * (squares / variance).sum(axis=1, keepdims=True) / dof + ROUNDING

    rho = np.zeros(len(means))
    if log_order is not None:
        ordered = pick_rows(deviation / np.sqrt(pick_rows(variance, setting)), log_order)
        rho = quotient(np.vecdot(ordered[:, 1:], ordered[:, :-1]), np.vecdot(ordered, ordered))
        rho = rho.clip(0, 1 - 2 / setting.shape[1])
    weight = np.maximum(count * ((1 - rho) / (1 + rho))[:, None], 1) / variance

    # The settings' means give τ², given v_s. τ² cannot be negative, so the test is one-sided.
    weighted = means.mT * np.sqrt(weight)[..., None]
    setting_variance, gain, likelihood = GroupedRows(0 * weighted, weighted, weight).estimate(
        is_scale_known=True
    )
    p = np.where(
        likelihood.dof > 0, np.where(setting_variance > 0, chdtrc(1, np.abs(gain)) / 2, 1), np.nan
    )
    return RepeatErrors(
        setting, deviation, count, variance, setting_variance[:, None] + 1 / weight, rho, p
    )
