"""Readings that are repeated at a few settings of the covariate.

A setting is a `RandomEffect`. Reading i at setting s has the residual

    r_si = u_s + e_si,    var(u_s) = τ²,    var(e_si) = v_s,

where u_s is the error that the setting's n_s readings share. Since f is the same for all of them,
the model splits into two independent strata. The deviations from each setting's mean give the pure
error v_s. The means have the variance τ² + v_s/n_s, and hold all that the rows say of θ. Both
variances come from the restricted likelihood, and the caller then fits the means.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from calib.inference.arrays import Floats, Indices, Mask, group_means, pick_rows, quotient
from calib.inference.diagnostics import outlier_limit
from calib.inference.likelihood import ROUNDING, GroupedRows, restricted_likelihood
from calib.inference.terms import Scatter

_CLEAR_GAP = 2.5  # the least gap between settings, over the greatest gap within one
_BY_CHANCE = 2e-4  # for each way to cut; about one set of random flows in 1,000 then has settings
_SMALL_GAP = 0.003  # a gap within a setting counts as at least this, since displays round to ties
_WIDEST = 0.12  # that one setting may be, on either scale
_MOST_RATIO = 1.4  # of its highest to its lowest, however small both are beside the range
_STEADY = 0.03  # rows that all lie within this are one setting
_FEWEST_REPEATS = 3  # rows beyond each setting's first, to show the pure error
_MOST_SETTINGS = 0.75  # as a share of the rows; with more, few rows share an error
_APART = 1000.0  # between kinds of rows, on the scale of positions


def find_settings(covariate: Floats, kinds: Indices) -> Indices:
    """Number each row's setting from 0, by rising kind and covariate; −1 if there are none.

    Settings are tight clusters with clear gaps between them. A covariate wanders either by a share
    of itself or by a share of its range, so both scales are tried. Rows of different `kinds` are
    never of one setting. Both arguments are (batch, rows), and the covariate is above zero.
    """
    rows, relative = covariate.shape[1], covariate / covariate.max(axis=1, keepdims=True)
    found, clearest = np.full(covariate.shape, -1), np.full(len(covariate), _CLEAR_GAP)
    most = min(rows - _FEWEST_REPEATS, int(_MOST_SETTINGS * rows))
    if most < 1:
        return found
    for position in (np.log(relative), 2 * relative):  # which agree at the middle of the range
        ordered = np.sort(position + _APART * kinds)
        gaps = np.diff(ordered)
        falling = -np.sort(-gaps)[:, :most]
        # At place j the j largest gaps are cuts, which leaves j + 1 settings.
        cuts = np.column_stack([np.ptp(ordered, axis=1) < _STEADY, falling[:, :-1]])
        cuts[:, 0] *= _WIDEST
        clarity = np.minimum(cuts, 1) / np.maximum(falling, _SMALL_GAP) * (falling < _WIDEST)
        # Gaps between random flows are exponential. This is the probability of none between.
        mean = np.maximum(np.minimum(gaps, 1).mean(axis=1, keepdims=True), _SMALL_GAP / 100)
        between = np.exp(-falling / mean) - np.exp(-cuts / mean)
        clarity[:, 1:] *= between[:, 1:] > 1 - _BY_CHANCE ** (1 / (rows - 1))
        best = np.argmax(clarity, axis=1)
        for which in np.flatnonzero(clarity.max(axis=1) > clearest):
            is_cut = gaps[which] > falling[which, best[which]]
            starts = ordered[which, np.r_[True, is_cut]]
            rising = relative[which, np.argsort(position[which] + _APART * kinds[which])]
            ratio = (rising[np.r_[is_cut, True]] / rising[np.r_[True, is_cut]]).max()
            width = (ordered[which, np.r_[is_cut, True]] - starts).max()
            if width <= _WIDEST and ratio <= _MOST_RATIO:
                places = position[which] + _APART * kinds[which]
                found[which] = np.searchsorted(starts, places, side="right") - 1
                clearest[which] = clarity[which, best[which]]
    return found


@dataclass(frozen=True)
class RepeatErrors:
    """What the repeats show, for a batch whose problems all have the same number of settings.

    Attributes:
        setting, deviation: Each row's setting, and its residual less that setting's mean.
        count, reading_variance, mean_variance: For each setting, n_s, v_s and τ² + v_s/n_s.
        correlation: That of successive deviations in a log, for which `mean_variance` allows.
        p: Of the likelihood-ratio test of τ = 0. It is NaN if the settings are too few for it.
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
        """By how much the variance of one reading exceeds that of its setting's mean."""
        return self.reading_variance * (1 - 1 / self.count)

    def outliers(self, residuals: Floats, least: Floats) -> Mask:
        """Mark the rows that the other repeats contradict, by externally studentised deviations.

        A deviation under `least` is no outlier. Of two repeats, the one further from the curve is.
        """
        squares = quotient(self.deviation**2, pick_rows(self.averaged_out, self.setting))
        dof = max(self.pure_dof - 1, 1)
        others = np.maximum(self.pure_dof - squares, 0) / dof
        is_far = squares > outlier_limit(dof, squares.shape[1]) ** 2 * others
        is_outward = np.abs(residuals) > np.abs(residuals - self.deviation)
        has_majority = pick_rows(self.count, self.setting) > 2
        return np.asarray(is_far & (np.abs(self.deviation) > least) & (is_outward | has_majority))


def assess_repeats(
    residuals: Floats,
    jacobian: Floats,
    setting: Indices,
    scatter: Scatter,
    log_order: Indices | None = None,
) -> RepeatErrors:
    """Estimate the pure error and the settings' error, in the linearised problem.

    Args:
        residuals: (batch, rows), unweighted.
        jacobian: (batch, rows, columns), of all that a fit may take out of the residuals.
        setting: (batch, rows): each row's setting from 0.
        scatter: The variance functions that the pure error may follow.
        log_order: If the rows are a log, their order in time.
    """
    means = group_means(np.dstack([jacobian, residuals]).mT, setting)
    deviation = residuals - pick_rows(means[:, -1], setting)
    count = np.array([np.bincount(each) for each in setting], float)
    squares, dof = count * group_means(deviation**2, setting), setting.shape[1] - count.shape[1]

    # Within the settings: v_s, averaged over the variance functions.
    shapes = group_means(scatter.mixes @ scatter.components, setting)
    products = (squares[:, None] / shapes).sum(axis=2)[..., None, None]
    found = restricted_likelihood(products, dof, np.vecdot(count[:, None] - 1, np.log(shapes)))
    odds = scatter.probabilities * np.exp(
        (found.deviance.min(axis=1, keepdims=True) - found.deviance) / 2
    )
    variance = ((odds * found.variance)[..., None] * shapes).sum(axis=1)
    variance = variance * (squares / variance).sum(axis=1, keepdims=True) / dof + ROUNDING

    rho = np.zeros(len(means))
    if log_order is not None:
        ordered = pick_rows(deviation / np.sqrt(pick_rows(variance, setting)), log_order)
        rho = quotient(np.vecdot(ordered[:, 1:], ordered[:, :-1]), np.vecdot(ordered, ordered))
        rho = rho.clip(0, 1 - 2 / setting.shape[1])
    weight = np.maximum(count * ((1 - rho) / (1 + rho))[:, None], 1) / variance

    # Between the settings: τ², given v_s. It cannot be negative, so the test is one-sided.
    weighted = means.mT * np.sqrt(weight)[..., None]
    shared, gain, found = GroupedRows(0 * weighted, weighted, weight).estimate(is_scale_known=True)
    p = np.where(found.dof > 0, np.where(shared > 0, chdtrc(1, np.abs(gain)) / 2, 1), np.nan)
    return RepeatErrors(setting, deviation, count, variance, shared[:, None] + 1 / weight, rho, p)
