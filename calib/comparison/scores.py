"""How well one trial did, and how far it is behind another."""

from typing import Any

import numpy as np

from calib.comparison.folds import Trial
from calib.fitting.record import error_percents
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


def rms_percent(residuals: Floats) -> float:
    return float(100 * np.sqrt(np.mean(residuals**2)))


def score(trial: Trial, zones: Indices | None) -> dict[str, Any]:
    """The fields of an entry that do not depend on the other laws."""
    model, at = trial.model, trial.model.points
    rows, count = len(at), trial.count + 1  # the variance is a parameter too
    aicc = None
    if rows > count + 1:
        # Normal errors of ln λ, with one variance and the same weights for every law.
        deviance = rows * (np.log(2 * np.pi * np.mean(trial.residuals**2) + 1e-30) + 1)
        deviance -= 2 * np.log(model.root_weight).sum()
        aicc = float(deviance + 2 * count * rows / (rows - count - 1))
    by_zone, outside = {}, None
    if zones is not None:
        weights = np.bincount(zones, model.root_weight**2)
        totals = np.bincount(zones, trial.residuals**2)
        by_zone = {ZONES[z]: float(100 * np.sqrt(totals[z] / weights[z])) for z in np.unique(zones)}
        law, (low, high) = model.law, model.law.reynolds_range
        beyond = law.beyond(at.reynolds, at.size, model.values(trial.theta), at.viscosity)
        beyond = beyond | (at.reynolds < low) | (at.reynolds > high)
        beyond |= (law.smooth & (zones > 0)) | (law.quadratic & (zones < 2))
        outside = float(beyond.mean())
    rms, bias, largest = error_percents(trial.residuals / model.root_weight, model.root_weight)
    return {
        "rms_percent": float(rms),
        "bias_percent": float(bias),
        "max_percent": float(largest),
        "parameter_count": trial.count,
        "zone_rms_percent": by_zone,
        "aicc": aicc,
        "cv_rms_percent": rms_percent(trial.left_out),
        "outside_share": outside,
    }


def gap(trial: Trial, best: Trial, folds: Indices) -> dict[str, Any]:
    """The gap in left-out RMS, its standard error by a paired jackknife of the folds, a verdict."""
    own, least = rms_percent(trial.left_out), rms_percent(best.left_out)
    sizes = np.bincount(folds)
    totals = np.array([np.bincount(folds, each.left_out**2) for each in (trial, best)])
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
