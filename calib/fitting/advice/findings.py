"""The warnings of a fit: about its law, its rows, its parameters and its instruments.

Each test runs on a whole batch and gives a `Finding`, which marks the pipes that get the warning.
docs/verdicts.md explains every code.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from calib._words import counted, join, some
from calib.data.columns.times import DAY
from calib.data.measurements import GROUP, Measurements, name_rows
from calib.fitting.advice import NEGLIGIBLE, Finding
from calib.fitting.advice.credibility import about_credibility
from calib.fitting.advice.next_reading import reason, remedy
from calib.fitting.instruments.gauges import Gauges
from calib.fitting.instruments.learning import TOO_FEW_TO_TELL, FittedErrors
from calib.fitting.model.batch import Batch
from calib.fitting.steps import Fitted
from calib.inference.arrays import Mask, diagonal, quotient, select
from calib.inference.autocorrelation import variance_inflation
from calib.inference.covariance import FALSE_ALARM, student
from calib.inference.diagnostics import Pattern, chow_test
from calib.inference.joint import shared_unknowns
from calib.inference.solver import effective_count
from calib.inference.terms import KNOWN
from calib.laws.transition import LAMINAR
from calib.predict import FitWarning
from calib.predict.display import amount
from calib.predict.fluid import water
from calib.predict.joint import base_name

NOT_MEASURED = {
    "curve": "These points are sampled from a formula. The errors describe how two formulas "
    "differ, not the uncertainty of an experiment.",
    "synthetic": "These points are generated. The errors describe the noise that was added, not "
    "the uncertainty of an experiment.",
}

# With fewer rows than this, those at the ends are influential in any test.
_FEWEST_FOR_INFLUENCE = 8
# Above this correlation of the flow with time, their effects are confounded.
_STEADY_CHANGE = 0.8
# A zero offset is unusual beyond this many standard deviations of its prior.
_UNUSUAL_ZERO = 3.0
# This is the significance level of each of the two tests that must find the series different.
_SERIES_DIFFER = 0.01
# Residuals under this multiple of the stated errors hardly widen an interval.
_OVER_STATED = 1.1
# If the days of the year are set around a unit circle, this is the mean resultant length of a
# quarter's days. A log with a smaller one spans more of the year.
_QUARTER_YEAR = 0.9
_YEAR = 365.25 * DAY
# The seasons are taken to change the temperature by this much (K) either way.
_SEASONAL_SWING = 5.0
# That change multiplies or divides the viscosity of cold water by this factor.
_VISCOSITY_SWING = 1.15
# From this temperature (K) up, the seasonal change is tried downward and not upward.
_WARM_WATER = 323


def findings(fitted: Fitted) -> Iterator[Finding]:
    """Run the checks of a fit's data, parameters, residuals and errors.

    Args:
        fitted: The fits of a batch of pipes.

    Yields:
        Each possible warning, with the pipes to which it applies.
    """
    yield from about_data(fitted.readings.rows)
    yield from about_credibility(fitted)
    if fitted.model.names:
        yield from _about_parameters(fitted)
    yield from _about_residuals(fitted)
    yield from about_instruments(fitted)
    if fitted.model.names:
        yield from _about_errors(fitted)


def about_outliers(data: Measurements, outliers: Mask, robust: bool) -> FitWarning:
    """Word the warning about a single pipe's outliers.

    Args:
        data: The pipe's rows, including the outliers.
        outliers: A mask of the outliers.
        robust: Whether they were left out of the fit.

    Returns:
        The warning, with a caveat if the rows are too few to be sure.
    """
    named = name_rows(data.table["row"][outliers], data.source.line_offset)
    warning = outlier_warning("rows", named, robust)
    if "head_loss" not in data or data.is_usable.sum() > TOO_FEW_TO_TELL:
        return warning
    caveat = " So few rows cannot tell a wrong reading from a gauge that is poor at low losses."
    return replace(warning, message=warning.finding + caveat, hint=None).hinting(warning.hint)


def outlier_warning(others: str, named: str, robust: bool) -> FitWarning:
    """Word a warning about outliers.

    Args:
        others: The plural noun for what was fitted, such as "rows".
        named: The words that name the outliers.
        robust: Whether they were left out of the fit.

    Returns:
        The warning. If the outliers were kept, it advises a robust fit.
    """
    message = f"Far from the other {others}: {named}; {'left out, as asked' if robust else 'kept'}."
    if robust:
        return FitWarning("outliers", message)
    return FitWarning("outliers", message, {"robust": True}).hinting("Check, or use --robust.")


def about_data(rows: Batch) -> Iterator[Finding]:
    """Find the warnings that concern the data themselves.

    Args:
        rows: The usable rows of a batch of pipes.

    Yields:
        The findings that the data are not measurements, had warnings when they were read, mix
        materials, or have flagged rows.
    """
    table, kind = rows.data.table, rows.data.source.kind
    if kind in NOT_MEASURED:
        yield Finding("not_measured", np.ones(rows.count, bool), NOT_MEASURED[kind])
    for warning in rows.data.warnings:
        yield Finding(warning.code, np.ones(rows.count, bool), warning.finding, hint=warning.hint)
    if "material" in rows:
        material = table["material"].to_numpy().reshape(rows.count, -1)
        pooled = f"This fit pools {join(list(table['material'].unique()))}."
        is_mixed = (material != material[:, :1]).any(axis=1)
        if GROUP in rows:
            is_mixed &= table.groupby(GROUP)["material"].nunique().max() > 1
        yield Finding("mixed_materials", is_mixed, pooled, hint="Use --by material.")
    for flag in sorted(set(table["flag"]) - {""}) if "flag" in rows else ():
        flagged = (table["flag"] == flag).to_numpy()
        words = f"Kept, though questionable: {name_rows(table['row'][flagged])}: {flag}."
        yield Finding("flagged_rows", flagged.reshape(rows.count, -1).any(axis=1), words)


def _about_parameters(fitted: Fitted) -> Iterator[Finding]:
    """Yield the findings about parameters that are undetermined, at a bound, or set by a prior."""
    model, analysis, estimates = fitted.model, fitted.analysis, fitted.analysis.estimates
    all_pipes = np.ones(model.batch_size, bool)
    if model.prior:
        yield Finding(
            "penalised",
            all_pipes,
            f"The {len(model.names)} parameters amount to "
            f"{effective_count(model, analysis.theta):.1f} free ones. Where the data are silent "
            "the penalty sets the curve, and the roughness with it: use the fit to predict within "
            "its range, and do not quote single coefficients.",
        )
    lacks_levels = fitted.lacks_levels(analysis)
    yield Finding(
        "no_levels",
        lacks_levels,
        "The gauges' levels are not stated, and these readings cannot tell a difference in level "
        "from friction.",
        hint="Give --height-1 and --height-2, both 0 m if the gauges are level, or add a reading "
        "at rest.",
    )
    identification = analysis.identification
    auxiliary = [parameter.name for parameter in model.law.parameters if parameter.is_auxiliary]
    is_auxiliary = np.isin([base_name(name) for name in model.names], auxiliary)
    for j in np.flatnonzero(estimates.undetermined.any(axis=0)).tolist():
        # Each undetermined set is reported at its first parameter.
        together = (
            identification.together[:, j]
            if identification
            else np.zeros(estimates.value.shape, bool)
        )
        applies = estimates.undetermined[:, j] & ~together[:, :j].any(axis=1) & ~lacks_levels
        is_minor = is_auxiliary[j] & ~(together & ~is_auxiliary).any(axis=1)
        why, about = partial(_undetermined, fitted, j), list(compress(model.names, together[0]))
        yield Finding("unidentified", applies & ~is_minor, why, about=about)
        yield Finding("onset_undetermined", applies & is_minor, why, about=about)
    for group in analysis.on_prior:
        names = join([model.names[j] for j in group.parameters])
        yield Finding(
            "rests_on_prior",
            all_pipes,
            f"The data leave {names} to the prior: {reason(model, group)}",
        )
    if analysis.estimates.convergence and not analysis.estimates.convergence.converged:
        yield Finding(
            "not_converged",
            all_pipes,
            "The sampler did not converge, so the intervals are unreliable.",
            hint="Give firmer priors, free fewer parameters, or use --interval profile.",
        )
    for j, name in enumerate(model.names):
        value, at_bound = estimates.value[:, j], estimates.at_bound[:, j]
        smooth = (value == 0) | (estimates.interval[:, j, 0] == 0)
        smooth &= ~estimates.undetermined[:, j] & (name in model.unknowns.may_vanish)
        if smooth.any():
            words = f"The data allow a smooth pipe, so they give only an upper limit for {name}."
            yield Finding("at_bound", smooth & at_bound, words, about=[name])
            yield Finding("upper_limit_only", smooth & ~at_bound, words, about=[name])
            yield from _below_smooth(fitted, j, smooth)
        yield Finding(
            "at_bound",
            at_bound & ~smooth,
            f"{name} is at the bound of its allowed range ({value[0]:.4g}), so it has a "
            "one-sided limit and no standard error.",
            about=[name],
        )


def _undetermined(fitted: Fitted, j: int) -> str:
    """Explain why parameter `j` of a single fit is undetermined, and what would determine it."""
    model, analysis = fitted.model, select(fitted.analysis, 0)
    group = next(group for group in analysis.undetermined_groups() if j in group.parameters)
    names = join([model.names[k] for k in group.parameters])
    verb = "are" if len(group.parameters) > 1 else "is"
    why, cure = reason(model, group), remedy(model, group, analysis.noise)
    return f"{names} {verb} undetermined: {why} {cure}"


def _below_smooth(fitted: Fitted, roughness: int, may_be_smooth: Mask) -> Iterator[Finding]:
    """Test whether the losses are below a smooth pipe's.

    The mean residual about a smooth pipe is compared with the scatter, and then with the scatter
    and the rig's errors together.

    Args:
        fitted: The fits of a batch of pipes.
        roughness: The position of the roughness among the parameters.
        may_be_smooth: A mask of the pipes whose data allow a roughness of 0.

    Yields:
        The findings "below_smooth" and "far_below_smooth".
    """
    model, theta, name = fitted.model, fitted.analysis.theta.copy(), fitted.model.names[roughness]
    theta[:, roughness] = 0
    rows = model.index[base_name(name)] == roughness if model.index else slice(None)
    weight, residuals = model.root_weight[..., rows], model.residuals(theta)[:, rows]
    # As for a separate fit, the group's weights get a mean of 1, and its random level counts as
    # part of the residuals.
    if model.index:
        norm = np.sqrt(np.mean(weight**2))
        weight, residuals = weight / norm, (residuals + fitted.row_levels[rows] * weight) / norm
    mean, dof = (residuals * weight).mean(axis=1), max(residuals.shape[1] - 1, 1)
    scatter_limit_squared = (
        student(dof) ** 2 * (residuals - mean[:, None] * weight).var(axis=1) / dof
    )
    rig_variance = sum(
        (error.effect[..., rows] * weight**2).mean(axis=-1) ** 2 for error in fitted.rig_errors
    )
    is_below = may_be_smooth & (mean < -np.maximum(np.sqrt(scatter_limit_squared), NEGLIGIBLE))
    is_far = is_below & (
        mean**2 > scatter_limit_squared + student(KNOWN, 1 - FALSE_ALARM) ** 2 * rig_variance
    )
    yield Finding(
        "below_smooth",
        is_below,
        (f"For {name}, the loss" if model.index else "The loss")
        + f" is {-100 * np.expm1(mean[0]):.1f}% less than a perfectly smooth pipe's"
        + ("." if is_far[0] else ", which is within the rig's calibration errors.")
        + " Likely causes: a bore larger than stated (1% gives 5%), a meter that reads high, "
        "warmer water, a shorter length, or a gauge's zero.",
        about=[name],
    )
    yield Finding(
        "far_below_smooth",
        is_far,
        "The loss is further below a smooth pipe's than the rig's errors can explain, so the upper "
        "limit cannot be trusted either.",
        about=[name],
    )


def _is_clear(pattern: Pattern) -> Mask:
    """Mark the pipes in which a pattern is both significant and large enough to matter."""
    return (pattern.p < FALSE_ALARM) & (pattern.size > NEGLIGIBLE)


def _about_residuals(fitted: Fitted) -> Iterator[Finding]:
    """Yield the findings of a trend, changing scatter, a drift with time, and influential rows."""
    rows, tests = fitted.rows, fitted.tests
    covariate = "the flow" if "reynolds" in rows else "the diameter"
    is_plain_rig = "head_loss" in rows and fitted.fitted_errors is None
    advice: dict[str, Any] = {"plain": False} if is_plain_rig else {}
    if _may_be_entrance(fitted):
        advice = {"free": ["entrance_loss"]}
    # If nothing is fitted, the check of the laminar rows has already reported any misfit.
    is_reported = fitted.model.law.name == LAMINAR.name and not fitted.model.names
    yield Finding(
        "systematic_residuals",
        _is_clear(tests.trend) & (not is_reported),
        lambda: (
            f"The residuals follow {covariate} instead of scattering (by "
            f"{100 * tests.trend.size[0]:.1f}% RMS), so the intervals understate the error. "
            f"{_causes_of_trend(fitted)[0]}"
        ),
        advice,
        hint=lambda: _causes_of_trend(fitted)[1],
    )
    unheeded = "in a way that the weights do not follow"
    yield Finding(
        "changing_scatter",
        _is_clear(tests.changing_scatter) & ~_is_clear(tests.trend),
        f"The scatter changes with {covariate}"
        + (f" {unheeded}. " if fitted.fitted_errors else ", but all rows weigh the same. ")
        + "Prediction intervals are too wide where the readings are steady and too narrow "
        "elsewhere.",
        {"plain": False} if is_plain_rig else {},
        hint="Without --plain the fit allows for it." if is_plain_rig else None,
    )
    yield Finding(
        "drift",
        _is_clear(tests.drift),
        partial(_drift, fitted),
        hint="To see how, use --by year, month or day.",
    )

    def influential() -> str:
        data, marked = fitted.readings.rows.data, fitted.per_reading(tests.influential)[0]
        named = name_rows(data.table["row"][marked], data.source.line_offset)
        return f"The result moves by more than its standard error without {named}."

    enough = fitted.model.row_count >= _FEWEST_FOR_INFLUENCE
    yield Finding(
        "influential_rows", np.asarray(tests.influential.any(axis=1)) & enough, influential
    )


def _may_be_entrance(fitted: Fitted) -> bool:
    """Return whether an entrance loss that the fit does not include could affect its rows."""
    model = fitted.model
    allowed_for = "entrance_loss" in (*model.names, *model.fixed)
    return model.every_regime and "length" in fitted.rows and not (allowed_for or model.is_fitting)


def _causes_of_trend(fitted: Fitted) -> tuple[str, str]:
    """Name the causes of a trend that the fit has not allowed for, and the options that would."""
    rows, model = fitted.rows, fitted.model
    if "head_loss" not in rows:
        return "The law may not suit this pipe.", "Try another --law."
    if model.is_fitting:
        return (
            "It may be straight pipe between the taps, a valve that moves with the flow, or a "
            "meter whose error changes with it.",
            "For straight pipe, give --length.",
        )
    causes, options = ["a law that does not suit this pipe"], ["--law auto"]
    if fitted.fitted_errors is None and "head_offset" not in model.names:
        causes.insert(0, "a gauge's zero or a noisy meter")
        options.insert(0, "a fit without --plain")
    if _may_be_entrance(fitted):
        causes.insert(0, "a loss at the entrance")
        options.insert(0, "--free entrance_loss")
    if "minor_loss" not in (*model.base_names, *model.fixed):
        causes.append("fittings")
        options.append("--minor-loss")
    if "diameter" not in model.names:
        causes.append("a wrong diameter")
    causes.append("a meter whose error changes with the flow")
    if rows.seconds is not None and np.ptp(rows.seconds) > 0:
        with np.errstate(invalid="ignore"):
            if abs(np.corrcoef(rows.seconds[0], rows["reynolds"])[0, 1]) > _STEADY_CHANGE:
                causes.append("a drift, since the flow changed steadily with time")
    message = (
        f"The data cannot tell the cause. It may be {', '.join(causes[:-1])}, or {causes[-1]}."
    )
    return message, f"Try {', or '.join(options)}."


def _drift(fitted: Fitted) -> str:
    """Word the warning that a single pipe's loss drifts with time."""
    seasons = " or the water's temperature," if spans_seasons(fitted)[0] else ""
    return (
        f"At a given flow the loss drifts with time (by {100 * fitted.tests.drift.size[0]:.1f}% "
        f"RMS). The pipe may be changing,{seasons} or an instrument."
    )


def _about_errors(fitted: Fitted) -> Iterator[Finding]:
    """Yield the findings about unknown scatter, few settings, autocorrelation and the series."""
    noise, rows = fitted.analysis.noise, fitted.model.row_count
    yield Finding(
        "no_scatter",
        np.isnan(noise.scatter),
        "There are no more rows than parameters, so the scatter is unknown and "
        + (
            "the intervals reflect the stated instrument errors alone."
            if noise.has_size[0]
            else "no error is given. Measure more flows, or state the instruments' errors."
        ),
    )
    if fitted.settings:
        count = fitted.settings[0][0]
        yield Finding(
            "few_settings",
            fitted.settings[1] & ~noise.is_exact,
            f"The rows repeat only {'one setting' if count == 1 else f'{count} settings'} of the "
            "flow. That cannot show the error which a setting's readings share, so the intervals "
            "leave it out. Measure at other flows.",
        )
    effective_rows = max(1, round(rows / variance_inflation(float(noise.rho[0]))))
    yield Finding(
        "autocorrelated",
        noise.rho > 2 / np.sqrt(rows),
        f"Neighbouring rows share their errors (correlation {noise.rho[0]:.2f}), so {rows:,} rows "
        f"are worth about {counted(effective_rows, 'independent one')}. "
        "The intervals allow for it.",
    )
    if noise.sampling.is_joint:
        yield from _about_sharing(fitted)
    elif count := noise.sampling.series_count:
        with_error = np.isfinite(fitted.analysis.estimates.stderr)
        with_error &= np.isfinite(noise.scatter)[:, None]
        ratios = quotient(diagonal(noise.random), diagonal(noise.by_row))
        widening = (ratios * with_error).max(axis=1)
        differ = widening > chdtri(count - 1, _SERIES_DIFFER) / (count - 1)
        # With few series to each parameter, the jackknife is wide even where they all agree.
        residuals, series = fitted.model.residuals(fitted.analysis.theta), noise.sampling.series
        assert series is not None
        for pipe in np.flatnonzero(differ):
            differ[pipe] = (
                not chow_test(residuals[pipe], noise.basis[pipe], series[pipe]) > _SERIES_DIFFER
            )
        yield Finding(
            "series_effects",
            differ,
            f"The {count} series disagree by more than their scatter. Standard errors are taken "
            f"by series, and are up to {np.sqrt(widening[0]):.1f} times those by row.",
        )
        yield Finding(
            "few_series",
            with_error.any(axis=1) & (count <= np.maximum(noise.rank, 2)),
            f"With only {count} series, little shows how much pipes differ. The intervals may not "
            "hold for another pipe.",
        )


def _about_sharing(fitted: Fitted) -> Iterator[Finding]:
    """Yield the finding that a joint fit's series disagree on a parameter that they share."""
    noise, series = select(fitted.analysis.noise, 0), fitted.rows.sampling.common_series
    assert series is not None
    series_variance = np.sum(noise.shifts[:, np.array(noise.sources) == "series"] ** 2, axis=1)
    ratios = quotient(
        series_variance, diagonal(noise.without_calibration().covariance) - series_variance
    )
    is_shared = shared_unknowns(fitted.model, series) & ~fitted.analysis.estimates.undetermined[0]
    names = list(compress(fitted.model.names, is_shared & (ratios > 1)))
    yield Finding(
        "series_effects",
        np.array([bool(names)]),
        f"The series disagree on {some(names)} by more than their scatter. The intervals allow for "
        "it, and are those of a mean over such series.",
        about=names,
    )


def about_instruments(fitted: Fitted) -> Iterator[Finding]:
    """Find the warnings about the instruments.

    Args:
        fitted: The fits of a batch of pipes.

    Yields:
        The findings about the zero offsets, the stated errors and a missing column of temperatures.
    """
    if fitted.gauges and fitted.fitted_errors:
        yield from _about_zeros(fitted, fitted.gauges, fitted.fitted_errors)
        if fitted.gauges.loss_is_stated:
            yield _about_stated_errors(fitted, fitted.fitted_errors)
    yield Finding("no_temperature", spans_seasons(fitted), lambda: _seasonal_effect(fitted))


def _about_zeros(fitted: Fitted, gauges: Gauges, fitted_errors: FittedErrors) -> Iterator[Finding]:
    """Yield the findings that a zero offset is unusually large, or contradicts the one at rest."""
    posterior = fitted_errors.posterior
    at_rest = gauges.zeros.at_rest > 0
    sd = fitted_errors.zero_sd
    if not at_rest.size or "head_offset" in fitted.model.names:
        return
    # An estimated offset is compared with its prior. A contradiction of the readings at rest is
    # compared with the errors of both the rows with flow and the rows at rest.
    offsets = np.where(at_rest, posterior.apparent, posterior.offset)
    multiple = student(fitted.analysis.noise.row_dof, 1 - FALSE_ALARM / 2)[:, None]
    limit = np.where(
        at_rest, multiple * np.sqrt(sd**2 + posterior.apparent_variance), _UNUSUAL_ZERO * sd
    )
    weighted = fitted_errors.zero_effects * fitted.model.root_weight[..., None, :]
    size, effect = np.abs(offsets) / limit, np.abs(offsets) * np.sqrt(np.mean(weighted**2, axis=2))
    unusual = (size > 1) & (effect > NEGLIGIBLE)
    largest, from_rest = (offsets[0, np.argmax(size[0] * x[0])] for x in (~at_rest, at_rest))
    yield Finding(
        "large_zero",
        (unusual & ~at_rest).any(axis=1),
        f"The readings call for a zero of {amount('head', largest, '+.2g')}, which is more than "
        + ("the data sheet allows" if fitted.instruments.gauges else "gauges usually have")
        + ". It is taken off. A difference in the gauges' heights would look the same, and so "
        "would a law that does not suit this pipe. A reading at rest would tell which.",
    )
    yield Finding(
        "rest_disagrees",
        (unusual & at_rest).any(axis=1),
        f"The readings with flow call for a zero that is {amount('head', abs(from_rest), '.2g')} "
        f"{'above' if from_rest > 0 else 'below'} the one at rest. The fit keeps the one at "
        "rest, which was measured. "
        "Likely causes: a check valve between the gauges, a flow that the meter misses, or a law "
        "that does not suit this pipe.",
    )


def _about_stated_errors(fitted: Fitted, fitted_errors: FittedErrors) -> Finding:
    """Test by χ² whether the residuals are larger than the stated errors."""
    model, noise = fitted.model, fitted.analysis.noise
    stated = fitted_errors.variance * fitted_errors.stated_share * model.root_weight**2
    squares = (model.residuals(fitted.analysis.theta) ** 2 / stated).sum(axis=1)
    dof = np.maximum(model.row_count - noise.rank, 1)
    ratio = np.sqrt(squares / dof)
    return Finding(
        "scatter_exceeds_stated",
        (chdtrc(dof, squares) < FALSE_ALARM) & (ratio > _OVER_STATED) & ~noise.is_exact,
        f"The residuals are {ratio[0]:.2g} times the stated errors, so the intervals follow the "
        "residuals. The stated errors may be too small, or the law may not suit this pipe.",
    )


def spans_seasons(fitted: Fitted) -> Mask:
    """Mark the logs of a liquid that span over a quarter of the year at one stated viscosity.

    Args:
        fitted: The fits of a batch of pipes.

    Returns:
        A mask of the pipes.
    """
    rows = fitted.readings.rows
    if rows.seconds is None or "head_loss" not in rows or rows.data.gas:
        return np.zeros(rows.count, bool)
    season = 2 * np.pi * np.nan_to_num(rows.seconds[:, :: 1 + rows.shape[-1] // 5000]) / _YEAR
    resultant_length = np.abs(np.exp(1j * season).mean(axis=1))
    constant = np.ptp(rows["viscosity"], axis=-1) == 0
    return np.asarray(rows.sampling.is_log & (resultant_length < _QUARTER_YEAR) & constant)


def _seasonal_effect(fitted: Fitted) -> str:
    """Word the warning about how far a seasonal change of temperature would move a single fit."""
    model, analysis = fitted.model, select(fitted.analysis, 0)
    points, theta = model.points, analysis.theta
    viscosity_ratio, cause = _VISCOSITY_SWING, "a change of 15% in the viscosity"
    kelvin = fitted.rows.data.reading.get("stated", {}).get("temperature", np.nan)
    if np.isclose(water(kelvin)[1], points.viscosity[0], rtol=1e-3, atol=0):
        other_kelvin = kelvin + _SEASONAL_SWING * (1 if kelvin < _WARM_WATER else -1)
        viscosity_ratio, cause = (
            float(water(other_kelvin)[1] / points.viscosity[0]),
            "a change of 5 °C",
        )
    moved = replace(
        points,
        reynolds=points.reynolds / viscosity_ratio,
        viscosity=points.viscosity * viscosity_ratio,
    )
    change = replace(model, points=moved).predict(theta) - model.predict(theta)
    effects = f"the loss by {100 * np.abs(change).mean():.2g}%"
    if model.names and not analysis.estimates.undetermined[0] and theta[0]:
        noise = analysis.noise
        shift = noise.to_parameters[0] @ (noise.basis.T @ (change * model.root_weight))
        share = float(quotient(abs(shift), np.abs(theta[0])))
        effects += f" and {model.names[0]} by {100 * share:.2g}%"
    seconds = fitted.readings.rows.seconds
    days = np.nanmax(seconds if seconds is not None else 0) / DAY
    return (
        f"The log spans {days:,.0f} days, but has no column of temperatures. Here {cause} moves "
        f"{effects}, which the intervals do not include, and which can look like a drift. Add the "
        "column, or fit one season at a time."
    )
