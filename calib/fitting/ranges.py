"""The rows that lie within a law's own stated range: of Re, or in the quadratic zone."""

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
_SLACK = 1e-3  # a rounded copy of a range's end is still inside it
_MOST_ROWS = 2000  # a longer table is thinned to find where the quadratic zone starts
_ONSETS = 60  # trial values of that start
_ONSET_POWERS = np.linspace(0.4, 1.3, 7)  # of D/k_e that it may follow; theory has about 1.1
_FEWEST_LEVEL = 0.15  # the least share of the rows that counts as a plateau
_ENDLESS = 1e12  # an Re at which every wall is fully rough


def within_range(data: Measurements, law: Law) -> tuple[Measurements, list[FitWarning]]:
    """Leave out the usable rows that the law's source does not claim, if enough others remain.

    Laminar rows that are fitted for the bore's sake are no part of the law, and stay.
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
    # A rig's λ also changes at low flows through its gauges' zero, which no rule can tell apart.
    if law.quadratic and "head_loss" not in data and formula_record(law) is None:
        early = np.zeros(len(data), bool)
        early[data.is_usable] = _before_quadratic_zone(data.usable(), needed)
        data = data.leave_out(early, NOT_QUADRATIC)
    return data, []


def beyond_reynolds(reynolds: Floats, law: Law) -> Mask:
    """Mark the turbulent rows whose Re is outside the range that the law's source states."""
    low, high = law.reynolds_range
    is_beyond = (reynolds < low * (1 - _SLACK)) | (reynolds > high * (1 + _SLACK))
    return np.asarray(is_beyond & (reynolds >= TURBULENT_FROM))


def _before_quadratic_zone(data: Measurements, needed: int) -> Mask:
    """Mark the rows below the Re from which each pipe's λ is level.

    That Re is fitted as a change point. Each pipe's ln λ is constant above it, and all the pipes
    leave their constants along one parabola below it. The point follows a power of the pipe's
    D/k_e, as in theory. No row is marked unless that fits clearly better than the constants alone.
    """
    series, along, level = (
        series_codes(data),
        np.log(data["reynolds"]),
        np.log(data["friction_factor"]),
    )
    order = np.lexsort((along, series))
    last = order[np.r_[np.diff(series[order]) > 0, True]]  # each pipe's row of the highest Re
    smoothness = -np.log(equivalent_roughness(np.array(_ENDLESS), np.exp(level[last])) + 1e-12)[
        series
    ]
    rows = order[:: 1 + len(order) // _MOST_ROWS]
    misses = _less_means(level[rows], series[rows])
    total, dof = misses @ misses, len(rows) - len(last) - 4
    trials = [(total, np.zeros(len(data), bool))]
    for power in () if dof < 1 else _ONSET_POWERS if len(last) > 1 else (0.0,):
        position = along - power * smoothness
        for onset in np.quantile(position, np.linspace(0, 1 - _FEWEST_LEVEL, _ONSETS)[1:]):
            depth = np.maximum(onset - position[rows], 0)
            design = np.column_stack([_less_means(depth**n, series[rows]) for n in (1, 2)])
            remainder = misses - design @ np.linalg.lstsq(design, misses)[0]
            if (position >= onset).sum() >= needed:
                trials.append((remainder @ remainder, position < onset))
    best = min(squares for squares, _ in trials)
    is_clear = fdtrc(4, dof, (total - best) / 4 * dof / (best + 1e-30)) < FALSE_ALARM
    if not (is_clear and total - best > len(rows) * NEGLIGIBLE**2):
        return trials[0][1]
    # A parabola can stay level for a while, so of the points within one standard error of the
    # best, the one that keeps most rows is taken.
    return min((early for squares, early in trials if squares <= best * (1 + 1 / dof)), key=np.sum)


def _less_means(values: Floats, series: Indices) -> Floats:
    return values - (np.bincount(series, values) / np.maximum(np.bincount(series), 1))[series]
