"""A fit's errors as its file records them: their model, and their budget."""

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

_ALWAYS = ("scatter", "zero", "meter", "bore", "length")

_MOST_ZEROS_NAMED = 4


def budget(fitted: Fitted) -> Budget | None:
    """The parts of the variance of the roughness, or else of the first parameter that has one."""
    model, analysis = fitted.model, select(fitted.analysis, 0)
    noise, names = analysis.noise, model.names
    # A joint fit is made for the sake of the parameters that most groups share.
    is_later = ~model.unknowns.marks(model.unknowns.may_vanish)
    rank = [np.ptp(model.index[base_name(name)]) for name in names] if model.index else is_later
    known = [
        j
        for j in np.argsort(rank, kind="stable")
        if noise.covariance[j, j] > 0 and not analysis.estimates.undetermined[j]
    ]
    if not known or model.prior or not ("head_loss" in fitted.rows or fitted.of_rig):
        return None
    j, random = known[0], float(noise.random[known[0], known[0]])
    variances = dict.fromkeys(_ALWAYS, 0.0)
    if noise.sampling.series_count and random > 2 * noise.by_row[j, j]:
        variances["series"], random = random - noise.by_row[j, j], float(noise.by_row[j, j])
    if "head_offset" in names and (k := names.index("head_offset")) != j and noise.random[k, k] > 0:
        # What a fitted zero costs is the part of the variance that knowing it would remove.
        variances["zero"] = (
            random * noise.random[j, k] ** 2 / (noise.random[j, j] * noise.random[k, k])
        )
        random -= variances["zero"]
    variances["scatter"] = random
    if fitted.fitted_errors:
        influence = noise.basis @ noise.to_parameters[j]  # of each weighted residual
        of_flow = float(influence**2 @ fitted.fitted_errors.flow_share[0] / (influence @ influence))
        if of_flow > 0.5:  # a smaller share is only an average over functions that are much alike
            variances["scatter"] = random * (1 - of_flow)
            variances["meter_noise"] = random * of_flow
    for source, shift in zip(noise.sources, noise.shifts[j], strict=True):
        variances[source] = variances.get(source, 0.0) + float(shift**2)
    if analysis.interval == "averaged":  # what is left is the uncertainty of the wall's shape
        variances["shape"] = float(
            np.fmax(analysis.estimates.stderr[j] ** 2 - sum(variances.values()), 0)
        )
    stated = {"meter" if source == "nozzle" else source for source in noise.sources}

    # What an error of a quantity that was taken as exact would do, so that it can be judged.
    sample, theta, effects = model.sample(200), analysis.theta, {}
    basis, to_parameters = decompose(sample, theta)
    for quantity in ("flow", "diameter", "length"):
        if SOURCES[quantity] not in stated and quantity not in names:
            change = sensitivity(sample, theta, quantity) * sample.root_weight / 100
            effects[SOURCES[quantity]] = abs(float(to_parameters[j] @ (basis.T @ change)))
    total = sum(variances.values())
    if not np.isfinite(total + sum(effects.values())):  # a typed formula may have no value nearby
        return None
    parts = [
        BudgetPart(source, float(np.sqrt(variance)), float(variance / total), effects.get(source))
        for source, variance in variances.items()
    ]
    return Budget(names[j], float(np.sqrt(total)), parts)


def describe_errors(fitted: Fitted, outliers_kept: bool) -> ErrorRecord | None:
    """Return the record of a single fit's errors; None for a table that is fitted as printed."""
    rows, gauges, fitted_errors, zeros = fitted.rows, fitted.gauges, fitted.fitted_errors, []
    parts, after = [_repeat_words(fitted) if gauges or fitted.repeats else ""], ""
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
        after = " The columns of errors are not used." if has_stated(rows, *ERROR_COLUMNS) else ""
    elif fitted.of_rig:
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
        summary=f"{opening}: {'; '.join(filter(None, parts))}.{after}",
        assumed=fitted.assumed or None,
        zeros=zeros,
        budget=budget(fitted),
    )


def scatter_shape(fitted: Fitted) -> ScatterShape | None:
    """None where a reading's scatter is the same share of it at every flow, or cannot be told."""
    gauges, at = fitted.gauges, fitted.model.points
    if gauges is None or not gauges.is_rig or np.ptp(at.size) > 0:
        return None
    if fitted.rows.sampling.series is not None:  # a new series differs by more than its scatter
        return None
    variance = _usual_variance(fitted, gauges)
    if fitted.repeats and np.isfinite(scatter := fitted.analysis.noise.scatter[0]):
        variance = fitted.new_variance[0] / fitted.new_scatter(scatter, 1)[0] ** 2
    amounts, top = _amounts(fitted, gauges, variance, 0.01)[0], int(np.argmax(np.abs(at.flow)))
    if not amounts[1:].any():
        return None
    row = fitted.model.take(np.array([top]))
    reynolds = row.true_flow(row.values(fitted.analysis.theta))[0]
    friction = np.exp(row.predict(fitted.analysis.theta))
    return ScatterShape(float(reynolds.flat[0]), float(friction.flat[0]), *amounts.tolist())


def _usual_variance(fitted: Fitted, gauges: Gauges) -> Floats:
    """Each row's, over that of a weighted residual, and apart from a column of weights."""
    given = 1.0 if fitted.repeats else gauges.row_variance[0]
    return np.asarray(1 / (given * fitted.model.root_weight**2))


def _amounts(
    fitted: Fitted, gauges: Gauges, variance: Floats, enough: float
) -> tuple[Floats, float]:
    """The variance at the top of each kind in `ScatterShape`, and the highest loss.

    They are fitted to the rows' variances, so that stated errors are described in the same terms.
    Fewer kinds are preferred, if they are off by no more than the share `enough`.
    """
    picked = fitted.model.subsample_rows(200)
    model, series = fitted.model.take(picked), fitted.rows.sampling.series
    loss = np.exp(model.predict(fitted.analysis.theta)) / np.abs(gauges.per_metre[:, picked])
    top = highest(loss, None if series is None else series[0, picked])
    kinds = np.array([np.ones(len(picked)), gauges.slowness[0, picked], (top / loss)[0] ** 2])
    kinds = (kinds / variance[picked]).T
    best, least = np.zeros(3), np.inf
    for count in (1, 2, 3):
        for chosen in map(list, combinations(range(3), count)):
            amounts = np.linalg.lstsq(kinds[:, chosen], np.ones(len(picked)))[0]
            misfit = np.sqrt(np.mean((kinds[:, chosen] @ amounts - 1) ** 2))
            if (amounts > 0).all() and misfit < least - enough / 3:
                best, least = amounts @ np.eye(3)[chosen], misfit
        if least < enough:
            break
    return best, float(loss.max())


def _repeat_words(fitted: Fitted) -> str:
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
    noise = fitted.analysis.noise
    if np.isnan(noise.scatter[0]):
        return "the scatter is unknown"
    if gauges.is_shared:
        percent = 100 * np.sqrt(np.mean(gauges.stated_share))
        return f"the scatter, about {percent:.2g}%, is what this table's tests show together"
    if gauges.has_stated and fitted_errors.stated_share.mean() > 0.8:
        return "the scatter is as the columns of errors state"
    variance = float(noise.scatter[0] ** 2)
    if noise.sampling.series is not None or fitted.model.is_pinned(fitted.analysis.theta)[0]:
        # That variance includes the series' differences, or a level that the fit cannot follow.
        variance = float(np.mean(fitted_errors.variance * fitted.model.root_weight**2))
    if not gauges.is_rig:
        return f"the scatter, {100 * np.sqrt(variance):.2g}%, is more than the stated errors"
    amounts, top = _amounts(fitted, gauges, _usual_variance(fitted, gauges), 0.3)
    sizes = np.sqrt(amounts * variance)
    in_metres = "length" in fitted.rows and not fitted.rows.data.gas
    terms = [
        f"{100 * sizes[0]:.2g}% of the loss",
        f"{100 * sizes[1] / 2:.2g}% of the highest flow, as noise in the meter",
        f"{amount('head', sizes[2] * top, '.2g')} at every flow"
        if in_metres
        else f"{100 * sizes[2]:.2g}% of the highest loss at every flow",
    ]
    found = ", plus ".join(term for term, size in zip(terms, sizes, strict=True) if size)
    subject = "the settings' means scatter by" if fitted.repeats else "the scatter is"
    included = ", the stated errors included" if gauges.has_stated else ""
    return f"{subject} about {found}{included}"


def zero_records(fitted: Fitted, gauges: Gauges, fitted_errors: FittedErrors) -> list[ZeroRecord]:
    """The whole zero of each series, or of the single pipe."""
    if not gauges.zeros.applies.shape[1] or not fitted_errors.posterior.offset_probability[0]:
        return []
    rows, learnt, names = fitted.rows, fitted_errors.posterior, fitted.model.names
    firsts, labels = np.zeros(1, np.intp), series_labels(rows.data)
    if gauges.zeros.applies.shape[1] > 1 and rows.sampling.series is not None:
        firsts = np.unique(rows.sampling.series[0], return_index=True)[1]
    records = []
    for row in firsts:
        applies = gauges.zeros.applies[0, :, row]
        value = applies @ learnt.offset[0] + rows.rest_zero[row]
        variance = applies @ learnt.offset_covariance[0] @ applies
        if "head_offset" in names:
            j = names.index("head_offset")
            value += fitted.analysis.theta[0, j]
            variance += fitted.analysis.noise.covariance[0, j, j]
        at_rest = int(np.nan_to_num(rows.get("rest_count")[row]))
        label = labels.iloc[row] if labels is not None and len(firsts) > 1 else None
        name = f"{1000 * label:.4g} mm" if isinstance(label, float) else label
        records.append(ZeroRecord(name, float(value), float(np.sqrt(abs(variance))), at_rest))
    # A typed formula may have no value at some rows.
    return [zero for zero in records if np.isfinite(zero.value + zero.stderr)]


def _zero_words(fitted: Fitted, fitted_errors: FittedErrors, zeros: list[ZeroRecord]) -> str:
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
    if fitted_errors.posterior.offset_probability[0] > 0.9:
        return f"{named}, as the readings show"
    spread = max(np.hypot(zero.value, zero.stderr) for zero in zeros)
    return f"no zero error is certain, and one of about {spread:.2g}{unit} is allowed for"


def _with_error(zero: ZeroRecord) -> str:
    size = max(zero.stderr, 1e-4 * abs(zero.value), 1e-9)
    digits = int(np.clip(1 - np.floor(np.log10(size)), 0, 9))
    return f"{zero.value:+.{digits}f} ± {zero.stderr:.{digits}f}"
