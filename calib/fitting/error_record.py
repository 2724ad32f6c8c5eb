"""Describe a fit's errors for its file: the error model in words, and the uncertainty budget."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from calib._words import counted
from calib.fitting.instruments.gauges import (
    EACH_OF_TWO,
    ERROR_COLUMNS,
    Gauges,
    has_stated,
    highest,
    unknown_level,
)
from calib.fitting.instruments.learning import FittedErrors
from calib.fitting.instruments.systematic import SOURCES, sensitivity
from calib.fitting.model.batch import series_labels
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, select
from calib.inference.covariance import decompose
from calib.predict.display import amount, unit_for
from calib.predict.joint import base_name
from calib.predict.records import Budget, BudgetPart, ErrorRecord, ZeroRecord
from calib.predict.scatter import ScatterShape

# Every budget lists these sources, even if their variance is 0.
_ALWAYS = ("scatter", "zero", "meter", "bore", "length")

# The summary lists at most this many zero offsets, and otherwise gives only the largest.
_MOST_ZEROS_NAMED = 4
# Noise in the flow gets a part in the budget only above this share of the scatter's variance. A
# smaller share is only an average over variance functions that are much alike.
_LEAST_FLOW_NOISE = 0.5
# The scatter is described as the stated one if the stated errors make up more than this share of
# its variance.
_MOSTLY_STATED = 0.8
# Above this posterior probability, the readings are said to show a zero offset.
_SURE_OF_ZERO = 0.9


def budget(fitted: Fitted) -> Budget | None:
    """Split the variance of a fit's main parameter by the source of the error.

    The main parameter is the roughness, or else the first parameter that has a standard error. In a
    joint fit, the parameters with the fewest groups come first.

    Args:
        fitted: The fit of a single pipe, as a batch of one.

    Returns:
        The budget. It is None if no parameter has a standard error, if the law is penalised, or if
        the data are friction factors with no systematic errors.
    """
    model, analysis = fitted.model, select(fitted.analysis, 0)
    noise, names = analysis.noise, model.names
    # A joint fit is made for the sake of the parameters that most groups share.
    is_not_roughness = ~model.unknowns.marks(model.unknowns.may_vanish)
    priority = (
        [np.ptp(model.index[base_name(name)]) for name in names]
        if model.index
        else is_not_roughness
    )
    determined = [
        j
        for j in np.argsort(priority, kind="stable")
        if noise.covariance[j, j] > 0 and not analysis.estimates.undetermined[j]
    ]
    if not determined or model.prior or not ("head_loss" in fitted.rows or fitted.rig_errors):
        return None
    j, random_variance = determined[0], float(noise.random[determined[0], determined[0]])
    variances = dict.fromkeys(_ALWAYS, 0.0)
    if noise.sampling.series_count and random_variance > 2 * noise.by_row[j, j]:
        variances["series"], random_variance = (
            random_variance - noise.by_row[j, j],
            float(noise.by_row[j, j]),
        )
    if "head_offset" in names and (k := names.index("head_offset")) != j and noise.random[k, k] > 0:
        # A fitted zero offset is charged with the part of the variance that knowing it would
        # remove.
        variances["zero"] = (
            random_variance * noise.random[j, k] ** 2 / (noise.random[j, j] * noise.random[k, k])
        )
        random_variance -= variances["zero"]
    variances["scatter"] = random_variance
    if fitted.fitted_errors:
        # This is the influence of each weighted residual on the parameter.
        influence = noise.basis @ noise.to_parameters[j]
        flow_noise_share = float(
            influence**2 @ fitted.fitted_errors.flow_share[0] / (influence @ influence)
        )
        if flow_noise_share > _LEAST_FLOW_NOISE:
            variances["scatter"] = random_variance * (1 - flow_noise_share)
            variances["meter_noise"] = random_variance * flow_noise_share
    for source, shift in zip(noise.sources, noise.shifts[j], strict=True):
        variances[source] = variances.get(source, 0.0) + float(shift**2)
    # The remaining variance is due to the uncertain shape of the wall.
    if analysis.interval == "averaged":
        variances["shape"] = float(
            np.fmax(analysis.estimates.stderr[j] ** 2 - sum(variances.values()), 0)
        )
    stated = {"meter" if source == "nozzle" else source for source in noise.sources}

    # For each quantity that was taken as exact, find the effect of a 1% error, so that the user can
    # judge it.
    sample, theta, effects = model.sample(200), analysis.theta, {}
    basis, to_parameters = decompose(sample, theta)
    for quantity in ("flow", "diameter", "length"):
        if SOURCES[quantity] not in stated and quantity not in names:
            change = sensitivity(sample, theta, quantity) * sample.root_weight / 100
            effects[SOURCES[quantity]] = abs(float(to_parameters[j] @ (basis.T @ change)))
    total = sum(variances.values())
    # A typed formula may have no value near its estimate.
    if not np.isfinite(total + sum(effects.values())):
        return None
    parts = [
        BudgetPart(source, float(np.sqrt(variance)), float(variance / total), effects.get(source))
        for source, variance in variances.items()
    ]
    return Budget(names[j], float(np.sqrt(total)), parts)


def describe_errors(fitted: Fitted, outliers_kept: bool) -> ErrorRecord | None:
    """Record a fit's error model, zero offsets and uncertainty budget.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        outliers_kept: Whether outliers were found and kept in the fit.

    Returns:
        The record, or None for a table of friction factors that is fitted as printed.
    """
    rows, gauges, fitted_errors, zeros = fitted.rows, fitted.gauges, fitted.fitted_errors, []
    parts, postscript = [_repeat_words(fitted) if gauges or fitted.repeats else ""], ""
    if gauges and fitted_errors:
        zeros = zero_records(fitted, gauges, fitted_errors)
        parts += [
            _scatter_words(fitted, gauges, fitted_errors),
            _zero_words(fitted, fitted_errors, zeros),
        ]
        if rounding := float(rows.get("rounding", 0.0).max()):
            parts.append(
                f"the steps of the display add {amount('head', rounding, '.2g')} to each loss"
            )
    elif "head_loss" in rows:
        parts = ["assumed to be in proportion to the loss, with no zero error (--plain)"]
        postscript = (
            " The columns of errors are not used." if has_stated(rows, *ERROR_COLUMNS) else ""
        )
    elif fitted.rig_errors:
        parts.append("the scatter is taken to be the same share of every λ")
    if fitted.levels:
        parts.append(
            f"each series is off by a factor of its own, by about {100 * fitted.levels.sd:.2g}%, "
            "which is allowed for"
        )
    if not any(parts):
        return None
    opening = "Errors, with the outliers kept in" if outliers_kept and gauges else "Errors"
    return ErrorRecord(
        summary=f"{opening}: {'; '.join(filter(None, parts))}.{postscript}",
        assumed=fitted.assumed or None,
        zeros=zeros,
        budget=budget(fitted),
    )


def scatter_shape(fitted: Fitted) -> ScatterShape | None:
    """Describe how the scatter of a new reading changes with the flow.

    Args:
        fitted: The fit of a single pipe, as a batch of one.

    Returns:
        The variance components at the highest flow. It is None if the scatter is the same share of
        the reading at every flow, or if the data are not of one pipe on one rig.
    """
    gauges, points = fitted.gauges, fitted.model.points
    if gauges is None or not gauges.is_rig or np.ptp(points.size) > 0:
        return None
    # A new series differs from the curve by more than its scatter.
    if fitted.rows.sampling.series is not None:
        return None
    variance = _usual_variance(fitted, gauges)
    if fitted.repeats and np.isfinite(scatter := fitted.analysis.noise.scatter[0]):
        variance = fitted.new_variance[0] / fitted.new_scatter(scatter, 1)[0] ** 2
    amounts, highest_row = (
        _amounts(fitted, gauges, variance, 0.01)[0],
        int(np.argmax(np.abs(points.flow))),
    )
    if not amounts[1:].any():
        return None
    at_highest_flow = fitted.model.take(np.array([highest_row]))
    reynolds = at_highest_flow.true_flow(at_highest_flow.values(fitted.analysis.theta))[0]
    friction = np.exp(at_highest_flow.predict(fitted.analysis.theta))
    return ScatterShape(float(reynolds.flat[0]), float(friction.flat[0]), *amounts.tolist())


def _usual_variance(fitted: Fitted, gauges: Gauges) -> Floats:
    """Return each row's variance over a weighted residual's, apart from any column of weights."""
    given_variance = 1.0 if fitted.repeats else gauges.row_variance[0]
    return np.asarray(1 / (given_variance * fitted.model.root_weight**2))


def _amounts(
    fitted: Fitted, gauges: Gauges, variance: Floats, tolerance: float
) -> tuple[Floats, float]:
    """Fit the three components of `ScatterShape` to the rows' variances.

    Fitting them lets stated errors be described in the same terms as estimated ones.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        gauges: The readings, with what is known beforehand of their errors.
        variance: Each row's relative variance, up to a common factor.
        tolerance: The relative RMS misfit under which no further component is added.

    Returns:
        Each component's variance at the highest loss, and that loss (m).
    """
    picked = fitted.model.subsample_rows(200)
    model, series = fitted.model.take(picked), fitted.rows.sampling.series
    loss = np.exp(model.predict(fitted.analysis.theta)) / np.abs(gauges.per_metre[:, picked])
    highest_loss = highest(loss, None if series is None else series[0, picked])
    components = np.array(
        [np.ones(len(picked)), gauges.slowness[0, picked], (highest_loss / loss)[0] ** 2]
    )
    components = (components / variance[picked]).T
    best, least_misfit = np.zeros(3), np.inf
    for count in (1, 2, 3):
        for chosen in map(list, combinations(range(3), count)):
            amounts = np.linalg.lstsq(components[:, chosen], np.ones(len(picked)))[0]
            misfit = np.sqrt(np.mean((components[:, chosen] @ amounts - 1) ** 2))
            if (amounts > 0).all() and misfit < least_misfit - tolerance / 3:
                best, least_misfit = amounts @ np.eye(3)[chosen], misfit
        if least_misfit < tolerance:
            break
    return best, float(loss.max())


def _repeat_words(fitted: Fitted) -> str:
    """Describe the repeats at each setting of the flow, or return "" if there is nothing to say."""
    if fitted.repeats:
        errors = fitted.repeats.errors
        percent = 100 * np.sqrt(np.median(errors.reading_variance))
        return (
            f"the rows repeat {errors.count.shape[1]} settings of the flow, and each setting has "
            f"an error of its own, beside about {percent:.2g}% in each reading"
        )
    if fitted.settings and fitted.settings[0][0] and not fitted.settings[1][0]:
        return (
            f"the rows repeat {fitted.settings[0][0]} settings of the flow, which show no error of "
            "their own, so each reading counts"
        )
    return ""


def _scatter_words(fitted: Fitted, gauges: Gauges, fitted_errors: FittedErrors) -> str:
    """Describe the size of the scatter, and how it changes with the flow."""
    noise = fitted.analysis.noise
    if np.isnan(noise.scatter[0]):
        return "the scatter is unknown"
    if gauges.is_shared:
        percent = 100 * np.sqrt(np.mean(gauges.stated_share))
        return f"the scatter, about {percent:.2g}%, is what this table's tests show together"
    if gauges.has_stated and fitted_errors.stated_share.mean() > _MOSTLY_STATED:
        return "the scatter is as the columns of errors state"
    variance = float(noise.scatter[0] ** 2)
    if noise.sampling.series is not None or fitted.model.is_pinned(fitted.analysis.theta)[0]:
        # That variance includes the series' differences, or a level that the fit cannot follow.
        variance = float(np.mean(fitted_errors.variance * fitted.model.root_weight**2))
    if not gauges.is_rig:
        return f"the scatter, {100 * np.sqrt(variance):.2g}%, is more than the stated errors"
    amounts, highest_loss = _amounts(fitted, gauges, _usual_variance(fitted, gauges), 0.3)
    sizes = np.sqrt(amounts * variance)
    in_metres = "length" in fitted.rows and not fitted.rows.data.gas
    terms = [
        f"{100 * sizes[0]:.2g}% of the loss",
        f"{100 * sizes[1] / 2:.2g}% of the highest flow, as noise in the meter",
        f"{amount('head', sizes[2] * highest_loss, '.2g')} at every flow"
        if in_metres
        else f"{100 * sizes[2]:.2g}% of the highest loss at every flow",
    ]
    description = ", plus ".join(term for term, size in zip(terms, sizes, strict=True) if size)
    subject = "the settings' means scatter by" if fitted.repeats else "the scatter is"
    included = ", the stated errors included" if gauges.has_stated else ""
    return f"{subject} about {description}{included}"


def zero_records(fitted: Fitted, gauges: Gauges, fitted_errors: FittedErrors) -> list[ZeroRecord]:
    """Record the total zero offset of each series, or of the single pipe.

    The total includes the offset at rest, the error model's estimate and any fitted `head_offset`.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        gauges: The readings, with what is known beforehand of their errors.
        fitted_errors: The fitted error model.

    Returns:
        The offsets with their standard errors. There are none if the error model has no offsets.
    """
    if not gauges.zeros.applies.shape[1] or not fitted_errors.posterior.offset_probability[0]:
        return []
    rows, posterior, names = fitted.rows, fitted_errors.posterior, fitted.model.names
    first_rows, labels = np.zeros(1, np.intp), series_labels(rows.data)
    if gauges.zeros.applies.shape[1] > 1 and rows.sampling.series is not None:
        first_rows = np.unique(rows.sampling.series[0], return_index=True)[1]
    records = []
    for row in first_rows:
        applies = gauges.zeros.applies[0, :, row]
        value = applies @ posterior.offset[0] + rows.rest_zero[row]
        variance = applies @ posterior.offset_covariance[0] @ applies
        if "head_offset" in names:
            j = names.index("head_offset")
            value += fitted.analysis.theta[0, j]
            variance += fitted.analysis.noise.covariance[0, j, j]
        at_rest = int(np.nan_to_num(rows.get("rest_count")[row]))
        label = labels.iloc[row] if labels is not None and len(first_rows) > 1 else None
        name = f"{1000 * label:.4g} mm" if isinstance(label, float) else label
        records.append(ZeroRecord(name, float(value), float(np.sqrt(abs(variance))), at_rest))
    # A typed formula may have no value at some rows.
    return [zero for zero in records if np.isfinite(zero.value + zero.stderr)]


def _zero_words(fitted: Fitted, fitted_errors: FittedErrors, zeros: list[ZeroRecord]) -> str:
    """Describe the zero offsets, and the evidence on which they rest."""
    rows, model, instruments = fitted.rows, fitted.model, fitted.instruments
    if "head_loss" not in rows:
        return ""
    if not zeros:
        if "head_offset" in model.names:
            return "the zero is fitted, as head_offset"
        if "head_offset" in model.fixed or any(error.is_zero for error in instruments.errors):
            return "the zero is as stated"
        return "no zero error shows" if fitted_errors.zero_sd.size else "no zero error is assumed"

    if fitted.lacks_levels(fitted.analysis)[0]:
        return "the gauges' difference in level is not determined"
    factor, unit = unit_for("head") if "length" in rows else (1.0, "m/m")
    zeros = [replace(z, value=factor * z.value, stderr=factor * z.stderr) for z in zeros]
    unit = f" {unit}"
    values = [
        f"{_with_error(zero)}{unit}" + (f" in {zero.series}" if zero.series else "")
        for zero in zeros
    ]
    named = f"a zero of {', '.join(values)} is taken off"
    if len(zeros) > _MOST_ZEROS_NAMED:
        largest = max(abs(zero.value) for zero in zeros)
        named = f"each series has a zero of its own, up to {largest:.2g}{unit}"
    if at_rest := sum(zero.readings_at_rest for zero in zeros):
        return f"{named}, as measured by {counted(at_rest, 'reading')} at rest"
    if "head_offset" in model.names:
        return f"{named}, and head_offset is their mean"
    if unknown_level(rows).any():
        return f"{named}, as the readings show. It includes the gauges' difference in level"
    if (np.abs(fitted_errors.posterior.offset) > 3 * fitted_errors.zero_sd).any():
        return f"{named}, as the readings show"
    if any(sheet.zero for sheet in instruments.gauges):
        return f"{named}, from the readings and the data sheet"
    if "pressure_1" in rows:
        return (
            f"{named}, assuming that each gauge's is within about {100 * EACH_OF_TWO:g}% of the "
            "highest pressure"
        )
    if fitted_errors.posterior.offset_probability[0] > _SURE_OF_ZERO:
        return f"{named}, as the readings show"
    rms_zero = max(np.hypot(zero.value, zero.stderr) for zero in zeros)
    return f"no zero error is certain, and one of about {rms_zero:.2g}{unit} is allowed for"


def _with_error(zero: ZeroRecord) -> str:
    """Format an offset as "value ± standard error", to about two digits of the error."""
    size = max(zero.stderr, 1e-4 * abs(zero.value), 1e-9)
    digits = int(np.clip(1 - np.floor(np.log10(size)), 0, 9))
    return f"{zero.value:+.{digits}f} ± {zero.stderr:.{digits}f}"
