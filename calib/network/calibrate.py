"""`calib.network.fit`: a network's calibration from start to finish."""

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
from calib.network.calibration.problem import (
    HEADS,
    NetworkProblem,
    Observations,
    check_solvable,
    engine_warnings,
    survey,
)
from calib.network.calibration.record import data_entry, metrics_entry, model_entry, per_pipe_entry
from calib.network.calibration.repeats import merge_repeats
from calib.network.calibration.scoring import score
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

# A logger whose offset is more metres than this is not merely in a chamber. It may be at another
# node or in another unit, so that not even the shape of its log can be trusted.
_SET_ASIDE = 5.0


@documented("network fit")
def fit(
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

    Even unasked, it tests whether a shut or throttled valve, a wrong source head or a leak explains
    the readings better. A quantity is text with its unit, such as "0.2 m", or a number in SI.
    A table may be a DataFrame, and groups and zones may be dictionaries.

    Args:
        model: The INP file.
        readings: A table of logs or of hydrant tests, as a file or a DataFrame; EPANET's
            calibration files, as in `{"pressure": "p.dat"}`; or a list of either.
        {keywords}
        progress: Called several times a second with the stage's name and the share done, 0 to 1.
            To cancel, raise an exception from it.

    Returns:
        Each group's roughness with its 95% interval, whatever else was fitted or is suspected, and
        the errors before and after. `write_inp` writes the calibrated model.

    Raises:
        InputError: The model, the readings or a keyword cannot be used. The message says why.
    """
    keywords = {
        n: x for n, x in locals().items() if n not in ("model", "readings", "groups", "progress")
    }
    settings = NetworkSettings.parse(**keywords)
    return calibrate_network(model, readings, groups, settings, progress).fit


@dataclass(frozen=True)
class NetworkCalibration:
    """A fit with what its report and its INP need."""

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
    reporter = Progress(progress)
    reporter.stage("Reading", 0.05)
    inp, method = read_model(model, given, settings.logs), settings.method
    if isinstance(grouping, str | os.PathLike):
        settings = replace(settings, given={**settings.given, "groups": Path(grouping).name})
    with open_engine(inp) as engine:
        layout, engine.pulse = engine.layout, reporter.pulse
        groups = make_groups(layout, inp, grouping, method.priors, method.prior_factor)
        if method.prior_from is not None:
            forecast = with_forecast_priors(groups, layout, method.prior_from)
            groups = [
                a if a.name in method.priors else b for a, b in zip(groups, forecast, strict=True)
            ]
        readings = read_readings(given, layout, settings)
        problem = pose(engine, groups, readings, method)
        try:
            with (readings.log or LogSummary()).in_user_units(layout.flow_unit):  # for its warnings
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
    """The problem with all the readings, those for validation included."""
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
    everything: NetworkProblem,
    groups: Sequence[Group],
    readings: Readings,
    settings: NetworkSettings,
    reporter: Progress,
) -> NetworkFit:
    layout, method = everything.layout, settings.method
    before = survey(everything, Adjustments.none(layout))
    check_solvable(everything.take(~readings["validation"]), before.unsolved)
    is_fitted = np.isfinite(before.values) & ~readings["validation"]
    posed = merge_repeats(everything.take(is_fitted), before.values[is_fitted])
    grouped = fit_groups(posed, method, reporter)
    set_aside = {s: x for s, x in gross_offsets(grouped.fitted).items() if abs(x) > _SET_ASIDE}
    if set_aside:
        posed = posed.take(~np.isin(posed.rows.sensor, list(set_aside)))
        grouped = fit_groups(posed, method, reporter)
    far: Mask = np.zeros(len(readings), bool)
    far[posed.observations.line] = outlying_rows(grouped.inquiry.fitted)
    if method.robust and far.any():
        grouped = fit_groups(posed.take(~far[posed.observations.line]), method, reporter)
    (outcome, departures), inquiry = conclude(grouped, method, reporter), grouped.inquiry
    fitted, posterior = outcome.fitted, outcome.standing.posterior
    demand = demands.check_demands(
        grouped.problem, grouped.fitted, fitted.errors, posterior.simultaneous
    )
    gauge_offset = grouped.fitted.errors.offset[HEADS]
    allowed_for = demands.error_size(grouped.problem, grouped.fitted), gauge_offset
    reporter.stage("Holding sensors out", 0.95)
    entries, revision = outcome.group_entries(groups, demand.bias), outcome.revision()
    roughness = written_roughness(entries, layout.roughness_unit)
    content = rewrite(everything.engine.project.inp, replace(revision, roughness=roughness))
    excluded = {
        "an outlier (--robust)": far & method.robust,
        "its logger is set aside": np.isin(readings["sensor"], list(set_aside)),
    }
    scored = score(everything, readings, before, outcome, content, excluded, settings.validation)
    validation, kept = scored.validation, scored.kept
    names = readings.table.groupby("sensor")["name"].first().tolist()
    others = list(outcome.unknown_entries(names))
    suspects = list(outcome.suspect_entries(inquiry.findings, others))
    is_confirmed = partial(
        checks.is_confirmed,
        everything.take(scored.is_kept),
        outcome.adjustments,
        readings["validation"][scored.is_kept],
    )
    warnings = [
        *findings.about_priors(outcome, is_confirmed),
        *findings.about_set_aside(set_aside, names),
        *validation.warnings,
        *about_written(layout, scored.runs, validation, scored.is_worse_as_written),
        *findings.about_kind(settings.kind),
        *findings.about_tanks(layout, readings, before.values),
        *about_suspects(layout, suspects, inquiry.findings),
        *readings.warnings,
        *findings.about_readings(layout, readings, before.values),
        *findings.about_outliers(readings, far, method.robust),
        *findings.about_groups(outcome),
        *findings.about_pipes(outcome),
        *findings.about_demands(demand, grouped.inquiry.problem.allows_for_demands),
        *findings.about_errors(outcome, fitted if departures else inquiry.fitted, names),
        *findings.about_engine(
            scored.unsolved, scored.negative, engine_warnings(everything, outcome.adjustments)
        ),
        *about_bands(validation),
    ]
    reporter.stage("Placing the next sensor", 1.0)
    used, covariance = kept[~kept["validation"]], posterior.covariance[: len(groups), : len(groups)]
    grouped_pipes = (pipe for entry in entries.values() for pipe in entry.pipes)
    record = NetworkRecord(
        law=layout.formula.law,
        parameter=layout.formula.parameter,
        model=model_entry(everything.engine.project.inp, layout),
        options=settings.given,
        parameters=entries,
        unknowns=tuple(others),
        suspects=tuple(suspects),
        changes=tuple(outcome.changes(entries, others)),
        metrics=metrics_entry(validation),
        validation=validation,
        data=data_entry(readings, used, scored.left_out, settings.kind),
        unsolved=tuple(scored.unsolved),
        warnings=tuple(warnings),
        diagnostics=DemandEntry(demand.change, demand.error, demand.p, *allowed_for),
        next_sensors=tuple(checks.next_sensors(inquiry.problem, inquiry.fitted)),
        uncertainty=IntervalEntry(LEVEL, posterior.method, covariance.tolist()),
        per_pipe=per_pipe_entry(layout, departures) if departures else None,
        present={pipe: float(layout.roughness[layout.links[pipe]]) for pipe in grouped_pipes},
        revision={name: value for name, value in asdict(revision).items() if value},
        replay=scored.runs.replay,
    )
    return NetworkFit(to_document(record, kept))
