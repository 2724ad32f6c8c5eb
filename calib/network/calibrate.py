"""The steps of a network's calibration in order, and their entry point `calib.network.fit`.

1. Read the model and the readings, and put the pipes into groups that share a roughness.
2. Estimate each group's ln(roughness) by maximum a posteriori under normal priors, and test whether
a candidate fault explains the readings better.
3. Refit without any logger that has a gross offset and, on request, without the outliers.
4. Fit each pipe if that was requested, and compute the intervals.
5. Write the calibrated model, score it on the readings, and collect the warnings.

docs/network-method.md describes the method.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.columns.units import Quantity
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.inference.covariance import LEVEL
from calib.inference.simulation.search import outlying_rows
from calib.network.calibration import checks, demands, findings, unknowns
from calib.network.calibration.course import Progress, ProgressCallback, conclude, fit_groups
from calib.network.calibration.estimate import gross_offsets
from calib.network.calibration.problem import HEADS, NetworkProblem, Observations
from calib.network.calibration.record import data_entry, metrics_entry, model_entry, per_pipe_entry
from calib.network.calibration.repeats import merge_repeats
from calib.network.calibration.scoring import score
from calib.network.calibration.solvability import check_solvable, checked_run, engine_warnings
from calib.network.calibration.suspect_warnings import about_suspects
from calib.network.calibration.written import about_written
from calib.network.forecasts import with_forecast_priors
from calib.network.groups import Group, Grouping, make_groups, make_zones
from calib.network.model.drive import Adjustments
from calib.network.model.engine import Engine, open_engine
from calib.network.model.inp import InpFile, rewrite
from calib.network.model.layout import Layout
from calib.network.model.sensitivities import Equations
from calib.network.readings.collect import Given, Readings, read_readings
from calib.network.readings.logs.screening import LogSummary
from calib.network.readings.matching import read_model
from calib.network.records import (
    DemandEntry,
    IntervalEntry,
    NetworkRecord,
    to_document,
    written_roughness,
)
from calib.network.result import NetworkFit
from calib.network.settings import MethodSettings, NetworkSettings, Zones
from calib.network.validation import about_bands
from calib.options import documented

# A logger whose offset exceeds this many metres is left out of the fit. So large an offset is not
# explained by a gauge in a chamber. The logger may be at another node or record in another unit,
# so that not even the shape of its log can be trusted.
_MAX_LOGGER_OFFSET = 5.0


@documented("network fit")
def fit(  # noqa: D417
    model: PathLike,
    readings: Given | Sequence[Given],
    groups: Grouping = "diameter",
    *,
    wide: str | None = None,
    sensors: PathLike | pd.DataFrame | None = None,
    start: str | datetime | None = None,
    dates: Literal["dmy", "mdy"] | None = None,
    timezone: str | None = None,
    step: Quantity | None = None,
    keep_suspect: bool = False,
    model_units: bool = False,
    pressure_error: Quantity | None = None,
    flow_error: Quantity | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    sheet: str | int | None = None,
    prior_factor: float | None = None,
    priors: Mapping[str, str] | None = None,
    prior_from: PathLike | None = None,
    roughness_range: str | tuple[Quantity, Quantity] | None = None,
    keep_ratios: bool = False,
    robust: bool = False,
    free: str | Sequence[str] | None = None,
    zones: Zones | None = None,
    per_pipe: bool = False,
    demand_error: Quantity | None = None,
    validate_from: Quantity | datetime | None = None,
    bands: str | Sequence[str] | None = None,
    kind: str | None = None,
    progress: Callable[[str, float], None] | None = None,
) -> NetworkFit:
    """Calibrate the roughness of an EPANET model from measured pressures, heads and flows.

    Every fit also tests whether a shut or throttled valve, a wrong source head or a leak explains
    the readings better than roughness does. A quantity is text with its unit, such as "0.2 m", or a
    number in SI. A table may be a DataFrame, and groups and zones may be dictionaries.

    Args:
        model: The path of the INP file.
        readings: A table of logs or of hydrant tests, as a file or a DataFrame; EPANET's
            calibration files, as in `{"pressure": "p.dat"}`; or a list of either.
        {keywords}
        progress: A function that is called several times a second with the name of the stage and
            the share of the work that is done, from 0 to 1. To cancel, raise an exception from it.

    Returns:
        Each group's roughness with its 95% interval, whatever else was fitted or is suspected, and
        the errors before and after. Its method `write_inp` writes the calibrated model.

    Raises:
        InputError: If the model, the readings or a keyword cannot be used. The message says why.

    Examples:
        These hydrant tests were generated with a roughness of 0.4 mm for steel and 2 mm for iron.

        >>> from calib import network
        >>> model, tests = "examples/village.inp", "examples/village-hydrants.csv"
        >>> fit = network.fit(model, tests, groups="tags", kind="synthetic")
        >>> print(f"{1000 * fit.parameters['steel'].value:.1f} mm")
        0.4 mm
        >>> low, high = fit.parameters["iron"].interval
        >>> low < 2e-3 < high
        True
    """
    keywords = {
        n: x for n, x in locals().items() if n not in ("model", "readings", "groups", "progress")
    }
    settings = NetworkSettings.parse(**keywords)
    return calibrate_network(model, readings, groups, settings, progress).fit


@dataclass(frozen=True)
class NetworkCalibration:
    """A fit, together with the model that is needed to write its report and its INP file.

    Attributes:
        fit: The result of the calibration.
        inp: The model's file, as it was before the calibration.
        layout: The nodes and links of that model.
    """

    fit: NetworkFit
    inp: InpFile
    layout: Layout


def calibrate_network(
    model: PathLike,
    given: Given | Sequence[Given],
    grouping: Grouping,
    settings: NetworkSettings,
    progress: ProgressCallback | None = None,
) -> NetworkCalibration:
    """Read a model and its readings, and calibrate the model.

    Args:
        model: The path of the INP file.
        given: The readings, in any form that `fit` accepts.
        grouping: "diameter", "tags", the path of a table of pipes and groups, or a mapping from
            each pipe's ID to its group.
        settings: The parsed options.
        progress: A function that is called with the name of the stage and the share that is done.
            An exception that it raises cancels the calibration, and is passed on unchanged.

    Returns:
        The fit, with the model's file and layout.

    Raises:
        InputError: If the model, the groups or the readings cannot be used.
    """
    reporter = Progress(progress)
    reporter.stage("Reading", 0.05)
    inp, method = read_model(model, given, settings.logs), settings.method
    if isinstance(grouping, str | os.PathLike):
        settings = replace(settings, given={**settings.given, "groups": Path(grouping).name})
    with open_engine(inp) as engine:
        layout, engine.pulse = engine.layout, reporter.pulse
        groups = make_groups(layout, inp, grouping, method.priors, method.prior_factor)
        if method.prior_from is not None:
            forecast_groups = with_forecast_priors(groups, layout, method.prior_from)
            groups = [
                group if group.name in method.priors else with_forecast
                for group, with_forecast in zip(groups, forecast_groups, strict=True)
            ]
        readings = read_readings(given, layout, settings)
        problem = pose(engine, groups, readings, method)
        try:
            # The warnings are worded during the calibration, and quote the user's units.
            with (readings.log or LogSummary()).in_user_units(layout.flow_unit):
                fit = _calibrate(problem, groups, readings, settings, reporter)
        except InputError as error:
            if error is reporter.raised:
                raise
            raise InputError(f"{inp.name}: {error}") from None
    fit._layout = layout
    reporter.stage("Done", 1.0)
    return NetworkCalibration(fit, inp, layout)


def pose(
    engine: Engine, groups: Sequence[Group], readings: Readings, method: MethodSettings
) -> NetworkProblem:
    """Build the estimation problem, and make the engine follow the logged boundaries.

    Args:
        engine: The open model. It must not have been run or driven yet.
        groups: The groups of pipes whose roughness is estimated.
        readings: The readings and the logged boundaries.
        method: The settings that say what else is fitted, and within which limits.

    Returns:
        The problem with all the readings, including those that are reserved for validation. Its
        parameters are the groups' ln(roughness), followed by those that `method.free` adds.

    Raises:
        InputError: If the boundaries, the zones or the range of roughness do not suit the model.
    """
    layout = engine.layout
    engine.drive(readings.boundaries)
    limits = unknowns.roughness_limits(layout, groups, method)
    zones = make_zones(layout, engine.project.inp, method.zones) if "demands" in method.free else {}
    parameters = (
        *unknowns.group_parameters(layout, groups, limits),
        *unknowns.freed_parameters(layout, method.free, zones),
    )
    observations = Observations.of(readings, layout)
    keep_ratios = method.keep_ratios or method.per_pipe
    return NetworkProblem(Equations(engine), observations, parameters, limits, keep_ratios)


def _calibrate(
    full_problem: NetworkProblem,
    groups: Sequence[Group],
    readings: Readings,
    settings: NetworkSettings,
    reporter: Progress,
) -> NetworkFit:
    """Fit the problem, score the calibrated model, and assemble the result.

    Args:
        full_problem: The problem with all the readings, as `pose` returns it.
        groups: The groups of pipes, in the order of the problem's first parameters.
        readings: The readings, with a row for each row of the problem.
        settings: The parsed options.
        reporter: Receives the name of each stage as it begins.

    Returns:
        The fit, with its validation and its warnings.
    """
    layout, method = full_problem.layout, settings.method
    uncalibrated_run = checked_run(full_problem, Adjustments.none(layout))
    check_solvable(full_problem.take(~readings["validation"]), uncalibrated_run.unsolved)
    is_fitted = np.isfinite(uncalibrated_run.values) & ~readings["validation"]
    fit_problem = merge_repeats(full_problem.take(is_fitted), uncalibrated_run.values[is_fitted])
    group_fit = fit_groups(fit_problem, method, reporter)
    set_aside = {
        sensor: offset
        for sensor, offset in gross_offsets(group_fit.fitted).items()
        if abs(offset) > _MAX_LOGGER_OFFSET
    }
    if set_aside:
        fit_problem = fit_problem.take(~np.isin(fit_problem.rows.sensor, list(set_aside)))
        group_fit = fit_groups(fit_problem, method, reporter)
    is_outlier: Mask = np.zeros(len(readings), bool)
    is_outlier[fit_problem.observations.line] = outlying_rows(group_fit.inquiry.fitted)
    if method.robust and is_outlier.any():
        group_fit = fit_groups(
            fit_problem.take(~is_outlier[fit_problem.observations.line]), method, reporter
        )
    (outcome, departures), inquiry = conclude(group_fit, method, reporter), group_fit.inquiry
    fitted, posterior = outcome.fitted, outcome.standing.posterior
    demand_check = demands.check_demands(
        group_fit.problem, group_fit.fitted, fitted.errors, posterior.simultaneous
    )
    gauge_offset = group_fit.fitted.errors.offset[HEADS]
    nuisance_sizes = demands.error_size(group_fit.problem, group_fit.fitted), gauge_offset
    reporter.stage("Holding sensors out", 0.95)
    group_entries, revision = outcome.group_entries(groups, demand_check.bias), outcome.revision()
    roughness = written_roughness(group_entries, layout.roughness_unit)
    calibrated_inp = rewrite(
        full_problem.engine.project.inp, replace(revision, roughness=roughness)
    )
    excluded = {
        "an outlier (--robust)": is_outlier & method.robust,
        "its logger is set aside": np.isin(readings["sensor"], list(set_aside)),
    }
    scored = score(
        full_problem,
        readings,
        uncalibrated_run,
        outcome,
        calibrated_inp,
        excluded,
        settings.validation,
    )
    validation, scored_readings = scored.validation, scored.kept
    sensor_names = readings.table.groupby("sensor")["name"].first().tolist()
    other_unknowns = list(outcome.unknown_entries(sensor_names))
    suspects = list(outcome.suspect_entries(inquiry.findings, other_unknowns))
    is_confirmed = partial(
        checks.is_confirmed,
        full_problem.take(scored.is_kept),
        outcome.adjustments,
        readings["validation"][scored.is_kept],
    )
    warnings = [
        *findings.about_priors(outcome, is_confirmed),
        *findings.about_set_aside(set_aside, sensor_names),
        *validation.warnings,
        *about_written(layout, scored.runs, validation, scored.is_worse_as_written),
        *findings.about_kind(settings.kind),
        *findings.about_tanks(layout, readings, uncalibrated_run.values),
        *about_suspects(layout, suspects, inquiry.findings),
        *readings.warnings,
        *findings.about_readings(layout, readings, uncalibrated_run.values),
        *findings.about_outliers(readings, is_outlier, method.robust),
        *findings.about_groups(outcome),
        *findings.about_pipes(outcome),
        *findings.about_demands(demand_check, group_fit.inquiry.problem.allows_for_demands),
        *findings.about_errors(outcome, fitted if departures else inquiry.fitted, sensor_names),
        *findings.about_engine(
            scored.unsolved, scored.negative, engine_warnings(full_problem, outcome.adjustments)
        ),
        *about_bands(validation),
    ]
    reporter.stage("Placing the next sensor", 1.0)
    fitted_readings, covariance = (
        scored_readings[~scored_readings["validation"]],
        posterior.covariance[: len(groups), : len(groups)],
    )
    grouped_pipes = (pipe for entry in group_entries.values() for pipe in entry.pipes)
    record = NetworkRecord(
        law=layout.formula.law,
        parameter=layout.formula.parameter,
        model=model_entry(full_problem.engine.project.inp, layout),
        options=settings.given,
        parameters=group_entries,
        unknowns=tuple(other_unknowns),
        suspects=tuple(suspects),
        changes=tuple(outcome.changes(group_entries, other_unknowns)),
        metrics=metrics_entry(validation),
        validation=validation,
        data=data_entry(readings, fitted_readings, scored.left_out, settings.kind),
        unsolved=tuple(scored.unsolved),
        warnings=tuple(warnings),
        diagnostics=DemandEntry(
            demand_check.change, demand_check.error, demand_check.p, *nuisance_sizes
        ),
        next_sensors=tuple(checks.next_sensors(inquiry.problem, inquiry.fitted)),
        uncertainty=IntervalEntry(LEVEL, posterior.method, covariance.tolist()),
        per_pipe=per_pipe_entry(layout, departures) if departures else None,
        present={pipe: float(layout.roughness[layout.links[pipe]]) for pipe in grouped_pipes},
        revision={name: value for name, value in asdict(revision).items() if value},
        replay=scored.runs.replay,
    )
    return NetworkFit(to_document(record, scored_readings))
