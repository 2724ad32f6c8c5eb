"""Readings that are repeated at a few settings of the covariate.

The model is that of one-way random effects. Reading i at setting s has the residual

    r_si = u_s + e_si,    var(u_s) = τ²,    var(e_si) = v_s,

where u_s is the setting's own error, which its n_s readings share. Their deviations from the
setting's mean give the pure error v_s. The mean has the variance τ² + v_s/n_s. τ² comes from the
lack of fit Q = Σ n_s·(mean − fit)²/v_s by the method of moments (DerSimonian and Laird 1986).
Q over its degrees of freedom is the F statistic of the lack-of-fit test, whose null is τ = 0.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from calib.inference.diagnostics import outlier_limit
from calib.inference.problem import Floats, Indices, Mask, pick_rows, quotient

_CLEAR_GAP = 2.5  # the least gap between settings, over the greatest gap within one
_BY_CHANCE = 2e-4  # for each way to cut; about one set of random flows in 1,000 then has settings
_SMALL_GAP = 0.003  # a gap within a setting counts as at least this, since displays round to ties
_WIDEST = 0.12  # that one setting may be, on either scale
_MOST_RATIO = 1.4  # of its highest to its lowest, however small both are beside the range
_STEADY = 0.03  # rows that all lie within this are one setting
_FEWEST_REPEATS = 3  # rows beyond each setting's first, to show the pure error
_MOST_SETTINGS = 0.75  # as a share of the rows; with more, few rows share an error
_APART = 1000.0  # between kinds of rows, on the scale of positions
_ROUNDING = 1e-18  # the variance of repeats that are identical


def find_settings(covariate: Floats, kinds: Indices) -> Indices:
    """Each row's setting from 0, by rising kind and covariate; −1 for a member that has none.

    Settings are tight clusters with clear gaps between them. A covariate wanders either by a share
    of itself or by a share of its range, so both scales are tried. Rows of different `kinds` are
    never of one setting. Both arguments are (members, rows), and the covariate is above zero.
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
        # Gaps between random flows are exponential. This is the chance that none lies in between.
        mean = np.maximum(np.minimum(gaps, 1).mean(axis=1, keepdims=True), _SMALL_GAP / 100)
        between = np.exp(-falling / mean) - np.exp(-cuts / mean)
        clarity[:, 1:] *= between[:, 1:] > 1 - _BY_CHANCE ** (1 / (rows - 1))
        best = np.argmax(clarity, axis=1)
        for member in np.flatnonzero(clarity.max(axis=1) > clearest):
            is_cut = gaps[member] > falling[member, best[member]]
            starts = ordered[member, np.r_[True, is_cut]]
            rising = relative[member, np.argsort(position[member] + _APART * kinds[member])]
            ratio = (rising[np.r_[is_cut, True]] / rising[np.r_[True, is_cut]]).max()
            width = (ordered[member, np.r_[is_cut, True]] - starts).max()
            if width <= _WIDEST and ratio <= _MOST_RATIO:
                own = position[member] + _APART * kinds[member]
                found[member] = np.searchsorted(starts, own, side="right") - 1
                clearest[member] = clarity[member, best[member]]
    return found


def setting_means(values: Floats, setting: Indices) -> Floats:
    """Means over the last axis of rows, which becomes one of settings. A middle axis is kept."""
    shape = (*values.shape[:-1], int(setting.max()) + 1)
    lines = np.arange(np.prod(shape[:-1])).reshape(*shape[:-1], 1)
    cells = (shape[-1] * lines + (setting if values.ndim == 2 else setting[:, None])).ravel()
    return np.asarray(np.bincount(cells, values.ravel()) / np.bincount(cells)).reshape(shape)


@dataclass(frozen=True)
class RepeatErrors:
    """What repeats show. Arrays have a line for each member, and all have as many settings.

    Attributes:
        setting, deviation: Each row's setting, and its residual less that setting's mean.
        count, reading_variance, mean_variance: For each setting, n_s, v_s and τ² + v_s/n_s.
        correlation: Of successive deviations in a log, for which `mean_variance` allows.
        p: Of the lack-of-fit test; NaN if the settings are too few for it.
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
        return int(self.setting.shape[1] - self.count.shape[1])

    @property
    def averaged_out(self) -> Floats:
        """By how much the variance of one reading exceeds that of its setting's mean."""
        return self.reading_variance * (1 - 1 / self.count)

    def outliers(self, residuals: Floats, least: Floats) -> Mask:
        """The rows that the other repeats contradict, by externally studentised deviations.

        A deviation under `least` is no outlier. Of two repeats, the one further from the curve is.
        """
        variance = pick_rows(self.averaged_out, self.setting)
        squares = quotient(self.deviation**2, variance)
        dof = max(self.pure_dof - 1, 1)
        others = np.maximum(self.pure_dof - squares, 0) / dof
        is_far = squares > outlier_limit(dof, squares.shape[1]) ** 2 * others
        is_outward = np.abs(residuals) > np.abs(residuals - self.deviation)
        has_majority = pick_rows(self.count, self.setting) > 2
        return np.asarray(is_far & (np.abs(self.deviation) > least) & (is_outward | has_majority))


def assess_repeats(
    residuals: Floats,
    slopes: Floats,
    setting: Indices,
    patterns: tuple[Floats, Floats],
    log_order: Indices | None = None,
) -> RepeatErrors:
    """The pure error, the settings' error and the lack-of-fit test, in the linearised problem.

    Args:
        residuals: (members, rows), unweighted.
        slopes: (members, directions, rows), of all that a fit may take out of them.
        patterns: The variances that the pure error may follow up to a factor, (members, patterns,
            rows), and the prior probability of each.
        log_order: If the rows are a log, their order in time.
    """
    means = setting_means(residuals, setting)
    deviation = residuals - pick_rows(means, setting)
    count = np.array([np.bincount(own) for own in setting], float)
    squares, pure_dof = count * setting_means(deviation**2, setting), len(setting.T) - len(means.T)

    shapes = setting_means(patterns[0], setting)
    scale = (squares[:, None] / shapes).sum(axis=2) / pure_dof + _ROUNDING
    deviance = pure_dof * np.log(scale) + ((count - 1)[:, None] * np.log(shapes)).sum(axis=2)
    posterior = patterns[1] * np.exp((deviance.min(axis=1, keepdims=True) - deviance) / 2)
    variance = ((posterior * scale)[..., None] * shapes).sum(axis=1)
    variance *= np.mean(squares / variance, axis=1, keepdims=True) * len(means.T) / pure_dof
    variance += _ROUNDING

    correlation = np.zeros(len(means))
    if log_order is not None:
        ordered = pick_rows(deviation / np.sqrt(pick_rows(variance, setting)), log_order)
        lagged = quotient(np.vecdot(ordered[:, 1:], ordered[:, :-1]), np.vecdot(ordered, ordered))
        correlation = lagged.clip(0, 1 - 2 / len(setting.T))
    inflation = ((1 + correlation) / (1 - correlation))[:, None]
    weight = np.maximum(count / inflation, 1) / variance

    design = (setting_means(slopes, setting) * np.sqrt(weight)[:, None]).mT
    design = quotient(design, np.linalg.norm(design, axis=1, keepdims=True))
    hat, weighted = design @ np.linalg.pinv(design, 1e-6), means * np.sqrt(weight)
    lack_of_fit = ((weighted - (hat @ weighted[..., None])[..., 0]) ** 2).sum(axis=1)
    free = 1 - np.diagonal(hat, axis1=1, axis2=2)
    dof = free.sum(axis=1).round()
    shared = quotient(np.maximum(lack_of_fit - dof, 0), np.vecdot(weight, free) * (dof > 0))
    p = fdtrc(np.maximum(dof, 1), pure_dof, lack_of_fit / np.maximum(dof, 1))
    return RepeatErrors(
        setting=setting,
        deviation=deviation,
        count=count,
        reading_variance=variance,
        mean_variance=shared[:, None] + 1 / weight,
        correlation=correlation,
        p=np.where(dof > 0, p, np.nan),
    )
