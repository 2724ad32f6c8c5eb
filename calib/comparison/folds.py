"""Cross-validation of one law: the folds, the fit to each fold's training rows, and the scores.

The folds are whole series where the data have enough of them, and otherwise contiguous blocks of
Re. Each row is predicted by a fit to the other folds, and a law's score is the root mean square
(RMS) of those weighted residuals. The gap between two laws' scores gets its standard error from a
paired jackknife that deletes one fold at a time.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from calib.comparison.contenders import Candidate, Contender
from calib.comparison.instruments import CommonErrors, OffsetProblem
from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting.instruments.settings import Instruments
from calib.fitting.model.batch import Batch, find_series, series_labels
from calib.fitting.model.build import with_starts
from calib.fitting.model.model import Model
from calib.fitting.record import residual_metrics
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

_BLOCKS = 5  # Rows that have no error model are split into this many blocks of Re.
_MOST_FOLDS = 10  # No comparison has more folds than this.
LEAST_FOLDS = 3  # With two folds, a gap's standard error would have one degree of freedom.
_ROWS_FOR_STARTS = 80  # The starting values are tried on a subsample of at most this many rows.

SMOOTH_TO = 5.0  # Below this k⁺ the flow is hydraulically smooth.
ZONES = ("smooth", "transition", "rough")
_ROUGH_ZONE = 2  # This is the index of "rough" in `ZONES`.
# A gap under this share of the best RMS error is a tie, even if it is statistically significant.
_NEGLIGIBLE_SHARE = 0.01
_NEGLIGIBLE_PERCENT = 1e-6  # An error or a gap (in per cent) of at most this counts as zero.
_UNEVEN_RATIO = 2  # A law whose error is over this multiple of the best law's cannot tie.


@dataclass(frozen=True)
class Scoring:
    """The rows, the weights and the folds on which every law is scored.

    Attributes:
        readings: The usable readings, as a batch of one pipe.
        rows: The rows that are scored. They are the readings, or the mean at each setting of the
            flow if there are `repeats`.
        repeats: The setting of each reading and its deviation from that setting's mean. It is None
            if the readings are scored singly.
        errors: The error model that all the laws share, or None for plain least squares.
        instruments: What is stated about the instruments, for each law's fit to all the readings.
        folds: The fold of each scored row, numbered from 0.
    """

    readings: Batch
    rows: Batch
    repeats: RepeatErrors | None
    errors: CommonErrors | None
    instruments: Instruments
    folds: Indices


@dataclass(frozen=True)
class Trial:
    """A contender's fit to all the readings, together with its cross-validated residuals.

    Attributes:
        printed_set: The name of the set of constants that best fits all the rows. It is "" unless
            the constants come from a shipped fit.
        choice: The candidate that has that set.
        theta: The estimate from all the readings, as `calib.fit` finds it.
        fit: The measured and the predicted λ of each reading at that estimate.
        parameter_count: The effective number of parameters, which is the trace of the hat matrix,
            plus one if a printed set was chosen from several.
        residuals: The weighted residuals of the scored rows, from the fit to all of them.
        root_weight: The square roots of the weights of the scored rows.
        cv_squares: For each scored row, the square of its cross-validated weighted residual, plus
            an equal share of the term that the prior of the zero offsets adds in its fold.
        cv_residuals: The cross-validated residual of each reading, unweighted, on the scale of ln
            λ.
    """

    printed_set: str
    choice: Candidate
    theta: Floats
    fit: ByReading
    parameter_count: float
    residuals: Floats
    root_weight: Floats
    cv_squares: Floats
    cv_residuals: Floats


def make_folds(data: Measurements, is_weighted: bool) -> tuple[Indices, str]:
    """Assign each row to a fold.

    With three or more series, each series is a fold, and more than ten series are dealt into ten
    folds. Otherwise the folds are contiguous blocks of Re, or of the diameter if there is no Re, or
    else of the row numbers.

    Args:
        data: The rows that are scored.
        is_weighted: Whether the rows have an error model. They then get up to ten blocks of Re in
            place of five.

    Returns:
        The fold of each row, numbered from 0, and a phrase for the report, such as "each of 5
        blocks of Re".

    Raises:
        InputError: If the rows have too few distinct values to make three blocks.
    """
    series = find_series(series_labels(data), len(data))
    if series is not None and (count := int(series.max()) + 1) >= LEAST_FOLDS:
        if count <= _MOST_FOLDS:
            return series, f"each of the {count} series"
        return series % _MOST_FOLDS, f"each of {_MOST_FOLDS} sets of whole series"
    column = next((name for name in ("reynolds", "diameter") if name in data), "row")
    # Rows with the same value stay in one fold, because repeats would predict one another.
    distinct_values, value_index = np.unique(data[column], return_inverse=True)
    # Only the lowest flows reveal a zero offset. Where an offset may be fitted, the blocks are
    # smaller, so that no fold holds all of those flows.
    count = min(
        len(distinct_values), _BLOCKS if column == "reynolds" and not is_weighted else _MOST_FOLDS
    )
    name = {"reynolds": "Re", "row": "rows"}.get(column, column)
    if count < LEAST_FOLDS:
        raise InputError(f"a comparison needs readings at three or more values of {name}.")
    return value_index * count // len(distinct_values), f"each of {count} blocks of {name}"


def cross_validate(contender: Contender, scoring: Scoring) -> Trial:
    """Fit a contender to each fold's training rows, and predict the rows that were held out.

    Whatever is chosen from the data is chosen again in each fold: the printed set, a spline's
    penalty, and the zero offsets.

    Args:
        contender: The law in one variant.
        scoring: The rows, the weights and the folds.

    Returns:
        The fit to all the readings, with the cross-validated residuals.

    Raises:
        InputError: If a fold has too few training rows, or the law has no finite λ at some row.
    """
    folds, names = scoring.folds, list(contender.choices)
    # Each mask marks the training rows of one fold. One more mask, the last, marks every row.
    masks = folds != np.arange(folds.max() + 2)[:, None]
    # The fits of all the printed sets start from the first set's fit to all the readings.
    full_fit = cache(lambda name: _fit_all_readings(contender.choices[name], scoring))
    fits = []
    for choice in contender.choices.values():
        if scoring.errors is None:
            model, estimates = _fit_folds_plain(choice.model, masks)
            fits.append((model, estimates, model.residuals(estimates), np.zeros(len(masks))))
        else:
            fits.append(
                _fit_folds_with_offsets(choice.model, full_fit(names[0]), masks, scoring.errors)
            )
    residuals, prior_terms = np.array([fit[2] for fit in fits]), np.array([fit[3] for fit in fits])
    if not np.isfinite(residuals).all():
        raise InputError("it gives no finite λ for some rows.")
    # For each mask, choose the printed set with the least training cost.
    chosen = ((residuals**2 * masks).sum(axis=2) + prior_terms).argmin(axis=0)
    name, (model, estimates, _, _) = names[chosen[-1]], fits[chosen[-1]]

    weighted_fit = Weighted(rows=scoring.readings, model=model)
    theta = estimates[-1]
    root_weight = model.root_weight
    if scoring.errors:
        weighted_fit, root_weight = full_fit(name), scoring.errors.root_weight
        theta = theta if model.law.name == AUTO.name else full_fit(name).solution.theta[0]
    cv_residuals = residuals[chosen[folds], folds, np.arange(len(folds))]
    reading_residuals = cv_residuals / root_weight
    if scoring.repeats:
        reading_residuals = (
            reading_residuals[scoring.repeats.setting[0]] + scoring.repeats.deviation[0]
        )
    parameter_count = effective_count(weighted_fit.model, theta) if model.names else 0.0
    return Trial(
        printed_set=name,
        choice=contender.choices[name],
        theta=theta,
        fit=weighted_fit.readings_at(theta[None]),
        # The choice among several printed sets counts as one parameter.
        parameter_count=round(parameter_count, 6) + (len(names) > 1),
        residuals=residuals[chosen[-1], -1],
        root_weight=root_weight,
        cv_squares=cv_residuals**2 + prior_terms[chosen[folds], folds] / len(folds),
        cv_residuals=reading_residuals,
    )


def _fit_all_readings(choice: Candidate, scoring: Scoring) -> Solved:
    """Fit the candidate to all the readings, as `calib.fit` does."""
    law, every_regime = choice.model.law, choice.model.every_regime
    readings, instruments = scoring.readings, scoring.instruments
    return solve_readings(law, readings, choice.settings, every_regime, instruments)[0][1]


def _check_rows(model: Model, masks: Mask) -> None:
    """Refuse a model that has more unpenalised parameters than some fold has training rows."""
    fewest_rows, needed = int(masks.sum(axis=1).min()), len(model.names) - len(model.shape_names)
    if fewest_rows < needed:
        raise InputError(f"{needed} parameters cannot come from the {fewest_rows} rows of a fold.")


def _fit_folds_with_offsets(
    model: Model, start: Solved, masks: Mask, errors: CommonErrors
) -> tuple[Model, Floats, Floats, Floats]:
    """Fit a law and the zero offsets to each set of training rows, under the common error model.

    Args:
        model: The law's model of the scored rows.
        start: A fit to all the readings, which gives the starting values and the penalty.
        masks: The training rows of each fit, with the shape (fits, rows).
        errors: The error model that all the laws share.

    Returns:
        The model; the law's parameters, with the shape (fits, parameters); the weighted residuals
        of all the rows, with the shape (fits, rows); and the term that the offsets' prior adds to
        each fit's sum of squares.
    """
    _check_rows(model, masks)
    parameter_count, penalty = len(model.names), start.model.prior
    problem = OffsetProblem.of(replace(model, prior=penalty), errors)
    estimates = problem.fit_each(start.solution.theta[0], masks)
    # Some laws need a further step in each fold: a penalised law chooses its penalty again, and
    # `auto` averages over its shapes.
    for fold, mask in enumerate(
        masks if penalty or (parameter_count and model.law.name == AUTO.name) else ()
    ):
        training_model, theta = (
            problem.as_model(estimates[fold]).take(mask),
            estimates[fold, :parameter_count],
        )
        if not penalty:
            estimates[fold, :parameter_count] = point_estimate(training_model, theta)
            continue
        fold_penalty = most_likely_prior(training_model, theta, model.shape_penalty())
        if (fold_penalty.sd != penalty.sd).any():
            penalised = replace(model, prior=fold_penalty)
            estimates[fold] = OffsetProblem.of(penalised, errors).fit_each(theta, mask[None])[0]
    prior_terms = errors.scatter**2 * (estimates[:, parameter_count:] ** 2).sum(axis=1)
    return model, estimates[:, :parameter_count], problem.residuals(estimates), prior_terms


def _fit_folds_plain(model: Model, masks: Mask) -> tuple[Model, Floats]:
    """Fit a law to each set of training rows by plain least squares on ln λ.

    Args:
        model: The law's model of the scored rows.
        masks: The training rows of each fit, with the shape (fits, rows).

    Returns:
        The model, and the estimates with the shape (fits, parameters). A penalised law's model
        carries the penalty that was chosen for the last mask.

    Raises:
        InputError: If a mask has too few rows, or no starting value gives a finite λ.
    """
    if not model.names:
        return model, np.empty((len(masks), 0))
    _check_rows(model, masks)
    training_models = [with_starts(model.take(mask)) for mask in masks]
    if model.shape_names:
        fits = [solve_model(training_model) for training_model in training_models]
        return fits[-1][0], np.vstack([solution.theta for _, solution in fits])
    # All the folds are fitted in one batch, in which a held-out row has a weight of zero.
    start_count = max(len(training_model.unknowns.starts) for training_model in training_models)
    starts = np.stack(
        [np.resize(p.unknowns.starts, (start_count, len(model.names))) for p in training_models],
        axis=1,
    )
    weights, subsample = model.root_weight * masks, model.subsample_rows(_ROWS_FOR_STARTS)
    try:
        best = best_of(*refit(model.take(subsample), starts, root_weight=weights[:, subsample]))
    except NoFinitePrediction:
        raise InputError("it gives no finite λ for some rows.") from None
    estimates = refit(model, best, root_weight=weights)[0]
    if model.law.name == AUTO.name:
        estimates = np.array(
            [point_estimate(*each) for each in zip(training_models, estimates, strict=True)]
        )
    return model, estimates


def flow_zones(k_plus: Floats) -> Indices:
    """Classify rows as smooth, transitional or fully rough.

    Args:
        k_plus: The roughness Reynolds number k⁺ of each row.

    Returns:
        Each row's index in `ZONES`.
    """
    return np.asarray(np.digitize(k_plus, (SMOOTH_TO, ROUGH_FROM)))


def cross_validated_percent(trial: Trial) -> float:
    """Return a trial's cross-validated error, by which the laws are ranked.

    Args:
        trial: The cross-validated contender.

    Returns:
        The weighted RMS error in per cent of λ, including the term for the zero offsets' prior.
    """
    return float(100 * np.sqrt(np.mean(trial.cv_squares)))


def score(trial: Trial, zones: Indices | None) -> dict[str, Any]:
    """Return the fields of a law's `Entry` that do not depend on the other laws.

    Args:
        trial: The cross-validated contender.
        zones: Each reading's index in `ZONES`, or None if the data have no Re.

    Returns:
        Keywords for `Entry`: the errors, the AICc, the parameters with their effective number, and
        the share of readings outside the law's range.
    """
    model, points = trial.fit.model, trial.fit.model.points
    # The AICc counts the variance as a parameter too.
    row_count, parameter_count = len(trial.residuals), trial.parameter_count + 1
    aicc = None
    if row_count > parameter_count + 1:
        # The likelihood takes the errors of ln λ as normal, with one variance and with the same
        # weights for every law.
        deviance = row_count * (np.log(2 * np.pi * np.mean(trial.residuals**2) + 1e-30) + 1)
        deviance -= 2 * np.log(trial.root_weight).sum()
        aicc = float(deviance + 2 * parameter_count * row_count / (row_count - parameter_count - 1))
    by_zone, outside_share = {}, None
    if zones is not None:
        log_ratios = trial.fit.log_ratios[0]
        weight = trial.fit.rows.get("weight", 1.0) * np.isfinite(log_ratios)
        zone_weights, zone_squares = (
            np.bincount(zones, weight * x) for x in (1, np.nan_to_num(log_ratios) ** 2)
        )
        by_zone = {
            ZONES[zone]: float(100 * np.sqrt(zone_squares[zone] / zone_weights[zone]))
            for zone in np.flatnonzero(zone_weights)
        }
        law, (low, high) = model.law, model.law.reynolds_range
        is_outside = law.beyond(
            points.reynolds, points.size, model.values(trial.theta), points.viscosity
        )
        is_outside = is_outside | (points.reynolds < low) | (points.reynolds > high)
        is_outside |= (law.smooth & (zones > 0)) | (law.quadratic & (zones < _ROUGH_ZONE))
        outside_share = float(is_outside.mean())
    rms, bias, largest = (figure[0] for figure in residual_metrics(trial.fit))
    return {
        "rms_percent": float(rms),
        "bias_percent": float(bias),
        "max_percent": float(largest),
        "parameter_count": trial.parameter_count,
        "zone_rms_percent": by_zone,
        "aicc": aicc,
        "cv_rms_percent": cross_validated_percent(trial),
        "parameters": {
            name: float(np.ravel(x)[0]) for name, x in model.values(trial.theta).items()
        },
        "outside_share": outside_share,
    }


def gap(trial: Trial, best: Trial, folds: Indices) -> dict[str, Any]:
    """Compare a law's cross-validated error with the best law's.

    The standard error comes from a paired jackknife: the gap is computed again with each fold
    deleted from both laws' scores. A gap is significant if it exceeds the half-width of Student's
    95% interval.

    Args:
        trial: The contender to judge.
        best: The contender with the least cross-validated error.
        folds: The fold of each scored row.

    Returns:
        The keywords `gap_percent`, `gap_stderr` and `verdict` for `Entry`.
    """
    trial_error, best_error = cross_validated_percent(trial), cross_validated_percent(best)
    fold_sizes = np.bincount(folds)
    fold_squares = np.array([np.bincount(folds, each.cv_squares) for each in (trial, best)])
    jackknife_mean_squares = np.maximum(
        fold_squares.sum(axis=1, keepdims=True) - fold_squares, 0
    ) / (len(folds) - fold_sizes)
    jackknife_gaps = 100 * (np.sqrt(jackknife_mean_squares[0]) - np.sqrt(jackknife_mean_squares[1]))
    stderr = float(np.sqrt((len(fold_sizes) - 1) * jackknife_gaps.var()))
    if trial is best:
        verdict = "best"
    elif trial_error - best_error > max(
        float(student(len(fold_sizes) - 1)) * stderr,
        _NEGLIGIBLE_SHARE * best_error,
        _NEGLIGIBLE_PERCENT,
    ):
        verdict = "worse"
    else:
        # If a law fails in a single fold, the standard error is as large as the gap. The gap is
        # then not significant, but it must not be called a tie.
        verdict = (
            "uneven"
            if trial_error > max(_UNEVEN_RATIO * best_error, _NEGLIGIBLE_PERCENT)
            else "tie"
        )
    return {"gap_percent": trial_error - best_error, "gap_stderr": stderr, "verdict": verdict}


def largest_difference_percent(
    trial: Trial, others: Sequence[Trial], beyond: float | None = None
) -> float:
    """Return the largest difference between one law's predicted loss and those of other laws.

    Args:
        trial: The law to which the differences are relative.
        others: The laws to compare with it.
        beyond: If given, the laws are compared at this multiple of the highest flow. Otherwise they
            are compared at the flows of the readings.

    Returns:
        The largest absolute difference, in per cent. A point where a law is NaN does not count.
    """
    points = trial.fit.model.points
    if beyond is not None:
        fastest = int(np.argmax(points.reynolds))
        points = points.moved(fastest, beyond * points.reynolds[fastest : fastest + 1])

    def curve(each: Trial) -> Floats:
        return each.fit.model.on(points).predict(each.theta)

    with np.errstate(all="ignore"):  # A typed formula may have no value at these flows.
        differences = [np.abs(np.expm1(curve(each) - curve(trial))) for each in others]
    return float(100 * np.nan_to_num(differences).max(initial=0))
