"""Cross-validation: the folds, a contender's fit to each, and its score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from calib.comparison.contenders import Candidate, Contender
from calib.comparison.instruments import CommonErrors, WithZeros
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.instruments.settings import Instruments
from calib.fitting.model.batch import Batch, find_series, series_labels
from calib.fitting.model.build import with_starts
from calib.fitting.model.model import Model
from calib.fitting.record import pipe_errors
from calib.fitting.shapes.fitting import point_estimate
from calib.fitting.steps import ByReading, Solved, Weighted, solve_model, solve_readings
from calib.inference.arrays import Indices, Mask
from calib.inference.covariance import student
from calib.inference.repeats import RepeatErrors
from calib.inference.solver import (
    NoFinitePrediction,
    best_of,
    effective_count,
    most_likely_prior,
    refit,
)
from calib.laws.averaged import AUTO
from calib.laws.law import Floats
from calib.predict.regimes import ROUGH_FROM

_BLOCKS, _MOST_FOLDS = 5, 10
LEAST_FOLDS = 3  # two would leave the gaps' errors one degree of freedom

SMOOTH_TO = 5.0  # k⁺
ZONES = ("smooth", "transition", "rough")
_NEGLIGIBLE = 0.01  # a gap under this share of the best RMS is a tie, however steady


@dataclass(frozen=True)
class Scoring:
    """What all laws are scored on.

    Attributes:
        readings, rows: The usable readings; and the rows that are scored, which are the means of
            any `repeats`.
        errors: None for plain least squares.
    """

    readings: Batch
    rows: Batch
    repeats: RepeatErrors | None
    errors: CommonErrors | None
    instruments: Instruments
    folds: Indices


@dataclass(frozen=True)
class Trial:
    """A contender's fit to all the readings, and its prediction of each from the other folds.

    Attributes:
        name, choice: The printed set that all the rows choose.
        theta, fit: The estimate and the residuals, as `calib.fit` has them.
        residuals, root_weight: Weighted residuals of the rows that are scored, and those weights.
        squares: For each such row, the square of its weighted residual when it is left out, with
            its share of the cost of the zero.
        left_out: For each reading, that residual unweighted.
    """

    name: str
    choice: Candidate
    theta: Floats
    fit: ByReading
    count: float
    residuals: Floats
    root_weight: Floats
    squares: Floats
    left_out: Floats


def make_folds(data: Measurements, is_weighted: bool) -> tuple[Indices, str]:
    """Each row's fold, and the folds in words."""
    series = find_series(series_labels(data), len(data))
    if series is not None and (count := int(series.max()) + 1) >= LEAST_FOLDS:
        if count <= _MOST_FOLDS:
            return series, f"each of the {count} series"
        return series % _MOST_FOLDS, f"each of {_MOST_FOLDS} sets of whole series"
    along = next((name for name in ("reynolds", "diameter") if name in data), "row")
    # Repeats of one reading stay together, or they would predict one another.
    levels, level = np.unique(data[along], return_inverse=True)
    # Only the lowest flows show a zero, so no fold may take them all away.
    count = min(len(levels), _BLOCKS if along == "reynolds" and not is_weighted else _MOST_FOLDS)
    name = {"reynolds": "Re", "row": "rows"}.get(along, along)
    if count < LEAST_FOLDS:
        raise InputError(f"a comparison needs readings at three or more values of {name}.")
    return level * count // len(levels), f"each of {count} blocks of {name}"


def cross_validate(contender: Contender, scoring: Scoring) -> Trial:
    """All that is chosen from data is chosen in each fold: the set, the penalty, the zero."""
    folds, names = scoring.folds, list(contender.choices)
    masks = folds != np.arange(folds.max() + 2)[:, None]  # the last keeps every row
    # Of several printed sets, all set out from the first one's own fit.
    own_fit = cache(lambda name: _own_fit(contender.choices[name], scoring))
    fits = []
    for choice in contender.choices.values():
        if scoring.errors is None:
            model, found = _least_squares(choice.model, masks)
            fits.append((model, found, model.residuals(found), np.zeros(len(masks))))
        else:
            fits.append(_with_zeros(choice.model, own_fit(names[0]), masks, scoring.errors))
    residuals, priors = np.array([fit[2] for fit in fits]), np.array([fit[3] for fit in fits])
    if not np.isfinite(residuals).all():
        raise InputError("it gives no finite λ for some rows.")
    chosen = ((residuals**2 * masks).sum(axis=2) + priors).argmin(axis=0)
    name, (model, found, _, _) = names[chosen[-1]], fits[chosen[-1]]

    whole = Weighted(rows=scoring.readings, model=model)
    theta = found[-1]
    weight = model.root_weight
    if scoring.errors:
        whole, weight = own_fit(name), scoring.errors.root_weight
        theta = theta if model.law.name == AUTO.name else own_fit(name).solution.theta[0]
    left_out = residuals[chosen[folds], folds, np.arange(len(folds))]
    by_reading = left_out / weight
    if scoring.repeats:
        by_reading = by_reading[scoring.repeats.setting[0]] + scoring.repeats.deviation[0]
    count = effective_count(whole.model, theta) if model.names else 0.0
    return Trial(
        name=name,
        choice=contender.choices[name],
        theta=theta,
        fit=whole.readings_at(theta[None]),
        count=round(count, 6) + (len(names) > 1),  # a choice counts as one parameter
        residuals=residuals[chosen[-1], -1],
        root_weight=weight,
        squares=left_out**2 + priors[chosen[folds], folds] / len(folds),
        left_out=by_reading,
    )


def _own_fit(choice: Candidate, scoring: Scoring) -> Solved:
    """The law's fit to all the readings, as `calib.fit` makes it."""
    law, every_regime = choice.model.law, choice.model.every_regime
    readings, instruments = scoring.readings, scoring.instruments
    return solve_readings(law, readings, choice.settings, every_regime, instruments)[0][1]


def _check_rows(model: Model, masks: Mask) -> None:
    least, needed = int(masks.sum(axis=1).min()), len(model.names) - len(model.shape_names)
    if least < needed:
        raise InputError(f"{needed} parameters cannot come from the {least} rows of a fold.")


def _with_zeros(
    model: Model, start: Solved, masks: Mask, errors: CommonErrors
) -> tuple[Model, Floats, Floats, Floats]:
    """The model; and for each mask the estimate, its residuals, and the cost of its zeros."""
    _check_rows(model, masks)
    count, penalty = len(model.names), start.model.prior
    problem = WithZeros.of(replace(model, prior=penalty), errors)
    found = problem.fit_each(start.solution.theta[0], masks)
    for fold, mask in enumerate(
        masks if penalty or (count and model.law.name == AUTO.name) else ()
    ):
        part, theta = problem.as_model(found[fold]).take(mask), found[fold, :count]
        if not penalty:
            found[fold, :count] = point_estimate(part, theta)
            continue
        chosen = most_likely_prior(part, theta, model.shape_penalty())
        if (chosen.sd != penalty.sd).any():
            penalised = replace(model, prior=chosen)
            found[fold] = WithZeros.of(penalised, errors).fit_each(theta, mask[None])[0]
    prior = errors.scatter**2 * (found[:, count:] ** 2).sum(axis=1)
    return model, found[:, :count], problem.residuals(found), prior


def _least_squares(model: Model, masks: Mask) -> tuple[Model, Floats]:
    """The model as fitted to the last mask's rows, and the estimate from each mask's."""
    if not model.names:
        return model, np.empty((len(masks), 0))
    _check_rows(model, masks)
    parts = [with_starts(model.take(mask)) for mask in masks]
    if model.shape_names:
        fits = [solve_model(part) for part in parts]
        return fits[-1][0], np.vstack([solution.theta for _, solution in fits])
    # All folds are fitted at once: a row that a fold leaves out has no weight in it.
    most = max(len(part.unknowns.starts) for part in parts)
    starts = np.stack(
        [np.resize(p.unknowns.starts, (most, len(model.names))) for p in parts], axis=1
    )
    weights, rows = model.root_weight * masks, model.subsample_rows(80)
    try:
        best = best_of(*refit(model.take(rows), starts, root_weight=weights[:, rows]))
    except NoFinitePrediction:
        raise InputError("it gives no finite λ for some rows.") from None
    found = refit(model, best, root_weight=weights)[0]
    if model.law.name == AUTO.name:
        found = np.array([point_estimate(*each) for each in zip(parts, found, strict=True)])
    return model, found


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
