"""Convert a fit to the typed records from which its file is written."""

from dataclasses import asdict, replace

import numpy as np

from calib.data.measurements import Measurements
from calib.fitting.error_record import zero_records
from calib.fitting.model.model import Model
from calib.fitting.settings import ModelSettings
from calib.fitting.steps import ByReading, Fitted
from calib.inference.arrays import Indices, quotient, select
from calib.inference.covariance import LEVEL, student
from calib.inference.terms import KNOWN
from calib.laws.law import Floats
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import Estimate
from calib.predict.fluid import water
from calib.predict.joint import base_name
from calib.predict.records import (
    Covariance,
    Diagnostics,
    Metrics,
    ParameterRecord,
    Provenance,
    TestedPipe,
    TieRecord,
    Uncertainty,
)
from calib.predict.scatter import ScatterShape


def number(value: float | Floats) -> float | None:
    """Convert a result to the form in which the fit file holds it.

    Args:
        value: A scalar.

    Returns:
        The value as a float, or None if it is NaN.
    """
    return float(value) if value == value else None


def named_estimates(fitted: Fitted, settings: ModelSettings) -> list[dict[str, Estimate]]:
    """Collect the estimates of all the parameters, whether they are fitted, fixed or tied.

    Args:
        fitted: The fits of a batch of pipes.
        settings: The user's choice of the parameters to fit and to fix.

    Returns:
        For each pipe, its estimates by name. The law's parameters come first, and then the rig's.
    """
    model, estimates = fitted.model, fitted.analysis.estimates
    status = np.select(
        [estimates.undetermined, estimates.at_bound], ["unidentified", "at_bound"], "fitted"
    )
    numbers = np.dstack(
        [
            estimates.value,
            estimates.stderr,
            estimates.interval,
            fitted.analysis.repeatability.interval,
        ]
    )
    columns = {
        n: [Estimate(v, model.units[n], None, (None, None), "fixed")] * len(status)
        for n, v in model.fixed.items()
    }
    sources = [(name, j, 1.0) for j, name in enumerate(model.names)]
    for name, j, factor in (*sources, *_tied(model)):
        scaled = np.where(np.isnan(numbers[:, j]), None, factor * numbers[:, j]).tolist()  # type: ignore[call-overload]
        columns[name] = [
            Estimate(
                value,
                model.units[base_name(name)],
                error,
                (low, high),
                state,
                (repeatability_low, repeatability_high),
            )
            for (value, error, low, high, repeatability_low, repeatability_high), state in zip(
                scaled, status[:, j].tolist(), strict=True
            )
        ]
    if "head_offset" in settings.free and "head_offset" not in columns:
        columns["head_offset"] = [_offset_at_rest(fitted.single(j)) for j in range(len(status))]
    bases = [*(parameter.name for parameter in model.law.parameters), *RIG_PARAMETERS]
    order = sorted(columns, key=lambda name: bases.index(base_name(name)))
    return [{name: columns[name][pipe] for name in order} for pipe in range(len(status))]


def _tied(model: Model) -> list[tuple[str, int, float]]:
    """Return each tied parameter's name, the position of its unknown, and their ratio."""
    if not (tie := model.tie):
        return []
    follows = ((j, name) for j, name in enumerate(model.names) if base_name(name) == tie.to)
    return [(tie.name + name.removeprefix(tie.to), j, tie.factor) for j, name in follows]


def parameters(fitted: Fitted, settings: ModelSettings) -> dict[str, ParameterRecord]:
    """Record the parameters of a fit.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        settings: The user's choice of the parameters to fit and to fix.

    Returns:
        Each parameter's estimate by name, with its standard error for independent rows and any tie.
    """
    model, noise = fitted.model, select(fitted.analysis.noise, 0)
    estimates = named_estimates(fitted, settings)[0]
    records = {name: ParameterRecord(**vars(estimate)) for name, estimate in estimates.items()}
    for j, name in enumerate(model.names):
        if records[name].stderr and noise.scatter > 0:
            records[name] = replace(records[name], stderr_by_row=float(np.sqrt(noise.by_row[j, j])))
    for name, j, factor in _tied(model):
        records[name] = replace(records[name], tie=TieRecord(model.names[j], factor))
    return records


def _offset_at_rest(fitted: Fitted) -> Estimate:
    """Return the estimate of a freed `head_offset` that readings at rest measured instead."""
    assert fitted.gauges is not None
    assert fitted.fitted_errors is not None
    zeros = zero_records(fitted, fitted.gauges, fitted.fitted_errors)
    value = float(np.mean([zero.value for zero in zeros]))
    error = float(np.linalg.norm([zero.stderr for zero in zeros])) / len(zeros)
    half_width = float(student(KNOWN)) * error
    ends = value - half_width, value + half_width
    return Estimate(value, "m", error, ends, "fitted", ends)


def uncertainty(fitted: Fitted, shape: ScatterShape | None) -> Uncertainty:
    """Record how a fit's intervals were found, with its covariance and its draws.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        shape: How the scatter changes with the flow, if it does.

    Returns:
        The record from which predictions get their intervals.
    """
    model, analysis = fitted.model, select(fitted.analysis, 0)
    noise, estimates = analysis.noise, analysis.estimates
    scatter, scatter_dof = fitted.new_scatter(float(noise.scatter), float(noise.scatter_dof))
    with_error = np.flatnonzero(np.isfinite(estimates.stderr))
    return Uncertainty(
        level=LEVEL,
        method=analysis.interval,
        scatter=number(scatter),
        scatter_margin=number(student(scatter_dof) * scatter),
        scatter_shape=shape,
        degrees_of_freedom={model.names[j]: float(noise.dof[j]) for j in with_error},
        series=noise.sampling.series_count or None,
        autocorrelation=float(noise.rho),
        convergence=asdict(analysis.estimates.convergence)
        if analysis.estimates.convergence
        else None,
        covariance=Covariance(
            [model.names[j] for j in with_error],
            estimates.covariance[np.ix_(with_error, with_error)].tolist(),
        ),
        draws=_named_draws(model, analysis.draws),
        tested_pipe=_tested_pipe(fitted),
    )


def _named_draws(model: Model, draws: Floats | None) -> dict[str, list[float]]:
    """Return the rounded draws of each fitted or tied parameter, by name."""
    if draws is None:
        return {}
    sources = *((name, j, 1.0) for j, name in enumerate(model.names)), *_tied(model)
    return {name: rounded_draws(factor * draws[:, j]) for name, j, factor in sources}


def _tested_pipe(fitted: Fitted) -> TestedPipe | None:
    """Record the draws for the tested pipe, where the errors of the bore and the length cancel."""
    model, analysis = fitted.model, select(fitted.analysis, 0)
    errors = [error for error in fitted.rig_errors if error.is_calibration]
    weight = model.root_weight**2
    if not errors or analysis.repeatability.draws is None:
        return None
    uncancelled_variances = [
        np.mean(e.effect**2 * weight) for e in errors if e.source not in ("bore", "length")
    ]
    shortfall = 0.0
    if model.is_pinned(analysis.theta):
        shortfall = float(np.mean(model.residuals(analysis.theta) * model.root_weight))
    return TestedPipe(
        draws=_named_draws(model, analysis.repeatability.draws),
        calibration=float(np.sqrt(sum(uncancelled_variances))),
        level=float(np.exp(min(shortfall, 0))),
    )


def rounded_draws(values: Floats) -> list[float]:
    """Round draws so that the fit file is short, with enough digits to resolve their range.

    Args:
        values: The draws of one parameter.

    Returns:
        The draws, with 5 to 15 significant digits.
    """
    resolution = max(np.ptp(values), 1e-300) / max(np.abs(values).max(), 1e-300)
    digits = int(np.clip(5 - np.log10(resolution), 5, 15))
    return [float(f"{value:.{digits}g}") for value in values]


def error_percents(log_ratios: Floats, root_weight: Floats) -> tuple[Floats, Floats, Floats]:
    """Summarise the residuals of each pipe.

    Args:
        log_ratios: Each ln(measured/predicted), with a last axis of rows.
        root_weight: The square roots of the rows' weights, which have a mean of 1.

    Returns:
        The weighted RMS, the weighted mean and the largest absolute value, all in per cent.
    """
    rms = np.sqrt(np.mean((log_ratios * root_weight) ** 2, axis=-1))
    bias = np.mean(log_ratios * root_weight**2, axis=-1)
    return 100 * rms, 100 * bias, 100 * np.abs(log_ratios).max(axis=-1)


def residual_metrics(readings: ByReading) -> tuple[Floats, Floats, Floats]:
    """Summarise each pipe's residuals without the error model's weights.

    Every reading with a positive loss counts equally, unless the data have a column of weights.

    Args:
        readings: The individual readings and their predictions.

    Returns:
        The RMS, the mean and the largest absolute value of ln(measured/predicted), in per cent.
    """
    weight = readings.rows.get("weight", 1.0) * np.isfinite(readings.log_ratios)
    root_weight = np.sqrt(quotient(weight, weight.mean(axis=-1, keepdims=True)))
    return error_percents(np.nan_to_num(readings.log_ratios), root_weight)


def metrics(fitted: Fitted) -> Metrics:
    """Record how well a fit matches its readings.

    Args:
        fitted: The fit of a single pipe, as a batch of one.

    Returns:
        The three figures of `residual_metrics`.
    """
    return Metrics(*(float(figure[0]) for figure in residual_metrics(fitted.readings)))


def diagnostics(fitted: Fitted, outlier_rows: list[int]) -> Diagnostics:
    """Record the tests of a fit's residuals.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        outlier_rows: The numbers of the data rows that are outliers.

    Returns:
        The record of the tests, with the influential rows and the outliers.
    """
    tests, rows = select(fitted.tests, 0), fitted.readings.rows.data.table["row"]
    influential = fitted.per_reading(fitted.tests.influential)[0]
    largest = number(tests.cooks_distance.max())
    return Diagnostics(
        solver=fitted.analysis.solver,
        durbin_watson=number(tests.durbin_watson),
        trend_p=number(tests.trend.p),
        changing_scatter_p=number(tests.changing_scatter.p),
        drift_p=number(tests.drift.p),
        largest_cooks_distance=largest,
        influential_rows=None if largest is None else rows[influential].tolist(),
        outlier_rows=outlier_rows,
    )


def ranges(
    fitted: Fitted, positions: Indices | slice = slice(None)
) -> dict[str, tuple[float, float]]:
    """Find the ranges that a fit's readings covered, at any fitted bore or viscosity.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        positions: The positions of the readings to include, such as one group's. The default is
            all.

    Returns:
        The lowest and highest "reynolds" and "diameter" (m), where the data have them, and
        "relative_k_r" if the roughness is in units of k_r.
    """
    model, rows = fitted.readings.model, fitted.readings.rows
    reynolds, _, bore, _ = model.true_flow(model.values(fitted.analysis.theta[0]))
    columns = {"reynolds": reynolds, "diameter": model.points.diameter * bore}
    if "k_r" in model.units.values():
        columns["relative_k_r"] = rows["relative_k_r"]
    return {
        n: (float(x[positions].min()), float(x[positions].max()))
        for n, x in columns.items()
        if n in rows
    }


def rig(rows: Measurements) -> dict[str, float] | None:
    """Record the sizes that all the rows share, and their median fluid.

    Args:
        rows: The rows that were fitted.

    Returns:
        The "diameter" and "length" (m), where they are constant. Water is given by its
        "temperature" if that gives its viscosity within 1%, and any other fluid by its "density"
        and "viscosity". The result is None for a table of friction factors.
    """
    if "flow" not in rows:
        return None
    constants = {n: rows[n][0] for n in ("diameter", "length") if n in rows and not np.ptp(rows[n])}
    if fluid := rows.fluid():
        is_plain_water = np.isclose(water(fluid.temperature or np.nan)[1], fluid.viscosity, 0.01, 0)
        names = ("temperature",) if is_plain_water else ("density", "viscosity")
        constants |= {name: getattr(fluid, name) for name in names}
    return {name: float(x) for name, x in constants.items() if x is not None}


def provenance(data: Measurements) -> Provenance:
    """Record where the data came from, and which rows were left out.

    Args:
        data: The measurements, including any rows that are left out.

    Returns:
        The record of the data's source.
    """
    source, used = data.source, int(data.is_usable.sum())
    return Provenance(
        name=source.name,
        kind=source.kind,
        citation=source.citation,
        sha256=source.sha256,
        rows_used=used,
        rows_left_out=len(data) - used,
        left_out=data.left_out(),
        reading={**data.reading, "line_offset": source.line_offset} if data.reading else None,
    )
