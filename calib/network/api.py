"""`calib.network.fit` and `calib.network.plan`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Literal

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.columns.units import Quantity
from calib.errors import InputError
from calib.network.calibrate import calibrate_network
from calib.network.groups import Grouping, make_groups, read_hydrant_list
from calib.network.model.engine import open_engine
from calib.network.model.inp import read_inp
from calib.network.planning import plan_tests
from calib.network.readings.collect import Given
from calib.network.results.fit import NetworkFit, load
from calib.network.results.plan import Plan
from calib.network.settings import NetworkSettings, PlanSettings, Zones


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

    Args:
        model: The INP file.
        readings: A table of logs or of hydrant tests, as a file or a DataFrame; EPANET's
            calibration files, as in `{"pressure": "p.dat"}`; or a list of either.
        groups: Which pipes share a roughness: a file of pipes and groups, a dictionary of the
            same, "tags", or "diameter".
        wide: What a table with a column for each node or link holds, as in "head:m".
        sensors: The file or DataFrame that gives each logger's ID, kind, unit and height, and says
            which of them drive the model; or "proposed", to accept what their names suggest.
        start: For dated readings, the date and time of the model's hour 0.
        dates: Whether the day or the month comes first, where the dates do not show it.
        timezone: The zone of the loggers' clock, such as "Europe/London".
        step: The time between the readings that are used, such as "15 min", or "all". By default
            a dense log is thinned.
        keep_suspect: Keep the readings of loggers that seem dead or frozen.
        model_units: Readings with no unit are in the model's.
        pressure_error: One reading's standard error, as a head (m) or a pressure. By default it
            is estimated from the residuals.
        flow_error: Likewise, as a flow (m³/s) or as a share of the reading, "2 %".
        encoding: Of a text file, where it cannot be told.
        decimal: The decimal mark, where it cannot be told.
        sheet: A workbook's sheet, by name or by number from 1.
        prior_factor: One standard deviation of a group's prior, as a factor on its present
            roughness. By default 10 for k_e and 1.4 for C and n, or less for some materials.
        priors: By group, such as `{"iron": "1 mm +- 0.5 mm"}`.
        roughness_range: The least and the greatest roughness that a pipe may be given. By default
            its material's, or else C 30 to 155, k_e up to 30 mm, or n 0.007 to 0.045.
        keep_ratios: Scale a group's pipes together, and do not set them equal.
        robust: Leave out the outliers, which are named either way.
        free: What else to fit: any of "demands", "valves", "sources", "offsets" and "leaks". The
            standard deviation of a prior may follow, as in "demands=20%", "sources=0.5 m" or
            "offsets=0.2 m". By default they are 10%, 1 m, and what the readings suggest.
        zones: Which demands share a factor: "pattern" (the default), "tags", a file of nodes and
            zones, or a dictionary of the same.
        per_pipe: Let each pipe depart from its group, by an amount chosen on sensors left out.
            The pipes start from their ratios in the model.
        demand_error: By how much the demands of a district, and again of each junction, may be
            off, such as "20%"; 0 takes them as exact. By default the readings decide, from 15%.
        validate_from: Keep the readings from this time on out of the fit, and judge the model by
            them: a duration such as "24 h", or a date.
        bands: The acceptance bands, such as "85% within 0.5 m, all within 2 m".
        kind: What the readings are, if not "measured": "synthetic", for one.
        progress: Called several times a second with the stage's name and the share done, 0 to 1.
            To cancel, raise an exception from it.

    Returns:
        Each group's roughness with its 95% interval, whatever else was fitted or is suspected, and
        the errors before and after. `write_inp` writes the calibrated model.

    Raises:
        InputError: The model, the readings or a keyword cannot be used. The message says why.
    """
    keywords = dict(locals())
    for name in ("model", "readings", "groups", "progress"):
        del keywords[name]
    return calibrate_network(
        model, readings, groups, NetworkSettings.parse(**keywords), progress
    ).fit


def plan(
    model: PathLike,
    groups: Grouping = "diameter",
    *,
    tests: int = 10,
    min_pressure: Quantity = "14 m",
    max_flow: Quantity = "60 L/s",
    at: str | None = None,
    hydrants: PathLike | Sequence[str] | None = None,
    fit: PathLike | NetworkFit | None = None,
    pressure_error: Quantity | None = None,
    flow_error: Quantity | None = None,
    demand_error: Quantity | None = None,
) -> Plan:
    """Choose the hydrant tests that would determine most groups' roughness.

    Args:
        model: The INP file.
        groups: As for `fit`. An earlier fit brings its own.
        tests: How many.
        min_pressure: What every customer must keep during a test.
        max_flow: The most that a hydrant can give.
        at: The time of day of the tests, such as "10:00". By default the model's hour 0.
        hydrants: The junctions that have one, as IDs or a table with a column "node". By default
            all.
        fit: An earlier fit of this model, or its file. The tests then add to what it found.
        pressure_error: Of one reading of the gauge. By default 0.2 m.
        flow_error: Of a hydrant's flow. By default 3%.
        demand_error: As for `fit`.

    Returns:
        The tests, and each group's interval after them. `write_sheet` writes the crew's sheet.

    Raises:
        InputError: The model or a keyword cannot be used, or no test keeps the pressure up.
    """
    errors = {"pressure_error": pressure_error, "flow_error": flow_error}
    settings = PlanSettings.parse(
        tests, min_pressure, max_flow, at, demand_error=demand_error, **errors
    )
    inp, known = read_inp(model), None
    if fit is not None:
        fit = fit if isinstance(fit, NetworkFit) else load(fit)
        inp, pipes = replace(inp, content=fit._calibrated(inp)), fit.pipes()
        groups = dict(zip(pipes["pipe"], pipes["group"], strict=True))
        known = np.array(fit._document["uncertainty"]["log_covariance"])
    with open_engine(inp) as engine:
        layout = engine.layout
        allowed = layout.is_junction if hydrants is None else read_hydrant_list(layout, hydrants)
        found = make_groups(layout, inp, groups, {}, None)
        try:
            return plan_tests(engine, found, known, allowed, settings)
        except InputError as error:
            raise InputError(f"{inp.name}: {error}") from None
