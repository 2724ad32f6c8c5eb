"""How well one trial did, and how far it is behind another."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from calib.comparison.folds import Trial
from calib.fitting.record import pipe_errors
from calib.inference.arrays import Indices
from calib.inference.noise.student import student
from calib.laws.law import Floats
from calib.predict.regimes import ROUGH_FROM

SMOOTH_TO = 5.0  # k⁺
ZONES = ("smooth", "transition", "rough")
_NEGLIGIBLE = 0.01  # a gap under this share of the best RMS is a tie, however steady


def flow_zones(k_plus: Floats) -> Indices:
    """Each row's place in `ZONES`."""
    return np.asarray(np.digitize(k_plus, (SMOOTH_TO, ROUGH_FROM)))


def left_out_percent(trial: Trial) -> float:
    return float(100 * np.sqrt(np.mean(trial.squares)))


def score(trial: Trial, zones: Indices | None) -> dict[str, Any]:
    """The fields of an entry that do not depend on the other laws."""
    model, at = trial.fit.model, trial.fit.model.points
    rows, count = len(trial.residuals), trial.count + 1  # the variance is a parameter too
    aicc = None
    if rows > count + 1:
        # Normal errors of ln λ, with one variance and the same weights for every law.
        deviance = rows * (np.log(2 * np.pi * np.mean(trial.residuals**2) + 1e-30) + 1)
        deviance -= 2 * np.log(trial.root_weight).sum()
        aicc = float(deviance + 2 * count * rows / (rows - count - 1))
    by_zone, outside = {}, None
    if zones is not None:
        ratios = trial.fit.log_ratios[0]
        weight = trial.fit.rows.get("weight", 1.0) * np.isfinite(ratios)
        weights, totals = (np.bincount(zones, weight * x) for x in (1, np.nan_to_num(ratios) ** 2))
        by_zone = {
            ZONES[zone]: float(100 * np.sqrt(totals[zone] / weights[zone]))
            for zone in np.flatnonzero(weights)
        }
        law, (low, high) = model.law, model.law.reynolds_range
        beyond = law.beyond(at.reynolds, at.size, model.values(trial.theta), at.viscosity)
        beyond = beyond | (at.reynolds < low) | (at.reynolds > high)
        beyond |= (law.smooth & (zones > 0)) | (law.quadratic & (zones < 2))
        outside = float(beyond.mean())
    rms, bias, largest = (figure[0] for figure in pipe_errors(trial.fit))
    return {
        "rms_percent": float(rms),
        "bias_percent": float(bias),
        "max_percent": float(largest),
        "parameter_count": trial.count,
        "zone_rms_percent": by_zone,
        "aicc": aicc,
        "cv_rms_percent": left_out_percent(trial),
        "parameters": {
            name: float(np.ravel(x)[0]) for name, x in model.values(trial.theta).items()
        },
        "outside_share": outside,
    }


def gap(trial: Trial, best: Trial, folds: Indices) -> dict[str, Any]:
    """The gap in left-out RMS, its standard error by a paired jackknife of the folds, a verdict."""
    own, least = left_out_percent(trial), left_out_percent(best)
    sizes = np.bincount(folds)
    totals = np.array([np.bincount(folds, each.squares) for each in (trial, best)])
    without = np.maximum(totals.sum(axis=1, keepdims=True) - totals, 0) / (len(folds) - sizes)
    gaps = 100 * (np.sqrt(without[0]) - np.sqrt(without[1]))
    error = float(np.sqrt((len(sizes) - 1) * gaps.var()))
    if trial is best:
        verdict = "best"
    elif own - least > max(float(student(len(sizes) - 1)) * error, _NEGLIGIBLE * least, 1e-6):
        verdict = "worse"
    else:
        # A law that fails in one fold has an error as large as its gap. That is no tie.
        verdict = "uneven" if own > max(2 * least, 1e-6) else "tie"
    return {"gap_percent": own - least, "gap_stderr": error, "verdict": verdict}


def spread_percent(trial: Trial, others: Sequence[Trial], beyond: float | None = None) -> float:
    """The most that the others' loss differs from the trial's, over the rows' flows.

    With `beyond`, at that multiple of the highest flow instead.
    """
    at = trial.fit.model.points
    if beyond is not None:
        top = int(np.argmax(at.reynolds))
        at = at.moved(top, beyond * at.reynolds[top : top + 1])

    def curve(each: Trial) -> Floats:
        return each.fit.model.on(at).predict(each.theta)

    with np.errstate(all="ignore"):  # a typed formula may have no value there
        gaps = [np.abs(np.expm1(curve(each) - curve(trial))) for each in others]
    return float(100 * np.nan_to_num(gaps).max(initial=0))
