"""Select the rows within a law's stated range of Re, or within the quadratic zone."""

import numpy as np
from scipy.special import fdtrc

from calib.data.measurements import Measurements
from calib.fitting.advice import NEGLIGIBLE
from calib.fitting.model.batch import series_codes
from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.covariance import FALSE_ALARM
from calib.laws import Law
from calib.laws.law import TURBULENT_FROM
from calib.laws.logarithmic import equivalent_roughness
from calib.laws.typed import formula_record
from calib.predict import FitWarning
from calib.predict.display import brief

NOT_QUADRATIC = "the law is for the quadratic zone, and λ is level only from a higher Re"
# A range is widened by this share, so that a rounded copy of its end is still inside it.
_SLACK = 1e-3
# A longer table is thinned to about this many rows to find where the quadratic zone starts.
_MOST_ROWS = 2000
# This is the size of the grid of trial values for that start.
_ONSETS = 60
# The Re of that start may follow these powers of D/k_e. Theory gives about 1.1.
_ONSET_POWERS = np.linspace(0.4, 1.3, 7)
# The quadratic zone must include at least this share of the rows.
_FEWEST_LEVEL = 0.15
# At this Re every wall is fully rough.
_ENDLESS = 1e12


def within_range(data: Measurements, law: Law) -> tuple[Measurements, list[FitWarning]]:
    """Leave out the usable rows that the law's source does not claim, if enough others remain.

    Laminar rows that are fitted to determine the bore do not depend on the law, and are kept.

    Args:
        data: The measurements, including any rows that are left out.
        law: The friction law.

    Returns:
        The data with those rows left out. If too few rows would remain in the range of Re, all are
        kept, and the list that follows has a warning.
    """
    reynolds, (low, high) = data["reynolds"], law.reynolds_range
    turbulent = data.is_usable & (reynolds >= law.turbulent_from)
    outside = turbulent & beyond_reynolds(reynolds, law)
    needed = sum(not parameter.held for parameter in law.parameters) + 1
    span = f"from {brief(low)}" if np.isinf(high) else f"{brief(low)} to {brief(high)}"
    if outside.any() and (turbulent & ~outside).sum() < needed:
        words = f"The law {law.name} is stated for Re {span}, where these data have too few rows."
        return data, [FitWarning("outside_range", f"{words} So it is fitted to all of them.")]
    data = data.leave_out(outside, f"the law is stated for Re {span}")
    # A rig's λ also changes at low flows because of its gauges' zero offset, which cannot be
    # distinguished from the end of the quadratic zone. So only tables of λ are trimmed.
    if law.quadratic and "head_loss" not in data and formula_record(law) is None:
        early = np.zeros(len(data), bool)
        early[data.is_usable] = _before_quadratic_zone(data.usable(), needed)
        data = data.leave_out(early, NOT_QUADRATIC)
    return data, []


def beyond_reynolds(reynolds: Floats, law: Law) -> Mask:
    """Mark the turbulent rows whose Re is outside the range that the law's source states.

    Args:
        reynolds: Each row's Reynolds number.
        law: The friction law.

    Returns:
        A mask with the shape of `reynolds`.
    """
    low, high = law.reynolds_range
    is_beyond = (reynolds < low * (1 - _SLACK)) | (reynolds > high * (1 + _SLACK))
    return np.asarray(is_beyond & (reynolds >= TURBULENT_FROM))


def _before_quadratic_zone(data: Measurements, needed: int) -> Mask:
    """Mark the rows below the Re from which each pipe's λ is constant.

    That Re is fitted as a change point. Each pipe's ln λ is constant above it, and all the pipes
    leave their constants along one parabola in ln Re below it. The change point follows a power of
    the pipe's D/k_e, as in theory. No row is marked unless an F test finds that this model fits
    clearly better than the constants alone.

    Args:
        data: The usable rows.
        needed: The fewest rows that must remain.

    Returns:
        A mask of the rows before the quadratic zone.
    """
    series, log_reynolds, log_friction = (
        series_codes(data),
        np.log(data["reynolds"]),
        np.log(data["friction_factor"]),
    )
    order = np.lexsort((log_reynolds, series))
    # These are each pipe's row with the highest Re.
    last = order[np.r_[np.diff(series[order]) > 0, True]]
    log_smoothness = -np.log(
        equivalent_roughness(np.array(_ENDLESS), np.exp(log_friction[last])) + 1e-12
    )[series]
    rows = order[:: 1 + len(order) // _MOST_ROWS]
    deviations = _less_means(log_friction[rows], series[rows])
    null_squares, dof = deviations @ deviations, len(rows) - len(last) - 4
    trials = [(null_squares, np.zeros(len(data), bool))]
    for power in () if dof < 1 else _ONSET_POWERS if len(last) > 1 else (0.0,):
        position = log_reynolds - power * log_smoothness
        for onset in np.quantile(position, np.linspace(0, 1 - _FEWEST_LEVEL, _ONSETS)[1:]):
            depth = np.maximum(onset - position[rows], 0)
            design = np.column_stack([_less_means(depth**n, series[rows]) for n in (1, 2)])
            remainder = deviations - design @ np.linalg.lstsq(design, deviations)[0]
            if (position >= onset).sum() >= needed:
                trials.append((remainder @ remainder, position < onset))
    best = min(squares for squares, _ in trials)
    is_clear = fdtrc(4, dof, (null_squares - best) / 4 * dof / (best + 1e-30)) < FALSE_ALARM
    if not (is_clear and null_squares - best > len(rows) * NEGLIGIBLE**2):
        return trials[0][1]
    # A parabola can stay level for a while. So among the change points within one standard error of
    # the best, the one that keeps the most rows is taken.
    return min((early for squares, early in trials if squares <= best * (1 + 1 / dof)), key=np.sum)


def _less_means(values: Floats, series: Indices) -> Floats:
    """Subtract from each value the mean of its series."""
    return values - (np.bincount(series, values) / np.maximum(np.bincount(series), 1))[series]
