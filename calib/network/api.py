"""`calib.network.fit` and `calib.network.plan`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Literal

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.columns.units import Quantity
from calib.errors import errors_about
from calib.network.calibrate import calibrate_network
from calib.network.groups import Grouping, make_groups, read_hydrant_list
from calib.network.model.engine import open_engine
from calib.network.model.inp import read_inp
from calib.network.planning import plan_tests
from calib.network.readings.collect import Given
from calib.network.results.fit import NetworkFit, load
from calib.network.results.plan import Plan
from calib.network.settings import NetworkSettings, PlanSettings, Zones
from calib.options import documented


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


@documented("network plan")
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

    The `hydrants` may be a list of IDs, and the earlier `fit` a `NetworkFit`.

    Args:
        model: The INP file.
        {keywords}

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
        known = np.array(fit._record.uncertainty.log_covariance)
    with open_engine(inp) as engine:
        layout = engine.layout
        allowed = layout.is_junction if hydrants is None else read_hydrant_list(layout, hydrants)
        found = make_groups(layout, inp, groups, {}, None)
        with errors_about(inp.name):
            return plan_tests(engine, found, known, allowed, settings)
