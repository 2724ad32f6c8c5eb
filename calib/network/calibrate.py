"""A network's calibration from start to finish."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from calib._files import PathLike
from calib.data.measurements import KINDS
from calib.errors import InputError
from calib.fitting.findings import NOT_MEASURED
from calib.fitting.options import LEVEL, plain_options
from calib.laws.law import Floats
from calib.network import checks, findings
from calib.network.estimation import Estimate, best_fit, groups_kept, quantify
from calib.network.groups import Grouping, make_groups
from calib.network.model.engine import open_engine
from calib.network.model.inp import InpFile, read_inp
from calib.network.model.layout import Layout, Mask, some
from calib.network.options import NetworkOptions
from calib.network.problem import Problem
from calib.network.readings.collect import Given, read_readings
from calib.network.result import NetworkFit
from calib.predict import FitWarning
from calib.predict.network_file import network_heading


@dataclass(frozen=True)
class NetworkCalibration:
    """A fit with what its report and its INP need."""

    fit: NetworkFit
    inp: InpFile
    layout: Layout


def fit(
    model: PathLike,
    readings: Given | Sequence[Given],
    groups: Grouping = "diameter",
    **options: Unpack[NetworkOptions],
) -> NetworkFit:
    """Calibrate one roughness for each group of pipes in an EPANET model.

    Args:
        model: The INP file.
        readings: A table, as a file or a DataFrame; EPANET's calibration files, as in
            `{"pressure": "p.dat"}`; or a list of either.
        groups: A file of pipes and groups, a dictionary of the same, "tags", or "diameter".
        **options: The flags of `calib network fit --help`.
    """
    return calibrate_network(model, readings, groups, options).fit


def calibrate_network(
    model: PathLike,
    given: Given | Sequence[Given],
    grouping: Grouping,
    options: NetworkOptions,
    stage: Callable[[str], None] = lambda _: None,
) -> NetworkCalibration:
    for key in sorted(set(options) - NetworkOptions.__optional_keys__):
        raise TypeError(f"unexpected keyword argument {key!r}")
    if (kind := options.get("kind") or "measured") not in KINDS:
        raise InputError(f"--kind is one of {', '.join(KINDS)}, not {kind!r}.")
    inp = read_inp(model)
    with open_engine(inp) as engine:
        layout, priors = engine.layout, options.get("priors") or {}
        groups = make_groups(layout, inp, grouping, priors, options.get("prior_factor"))
        readings = read_readings(given, layout, options)
        problem = Problem(engine, groups, readings, options.get("keep_ratios", False))
        try:
            document = _calibrate(problem, options.get("robust", False), stage)
        except InputError as error:
            raise InputError(f"{inp.name}: {error}") from None
    if kind in NOT_MEASURED:
        document["warnings"].insert(0, asdict(FitWarning("not_measured", NOT_MEASURED[kind])))
    document["data"] = {"kind": kind, **document["data"]}
    about = {
        "name": inp.name,
        "sha256": inp.sha256,
        "formula": layout.formula.title,
        "flow_unit": layout.flow_unit,
        "roughness_unit": layout.roughness_unit,
        "pipes": int(layout.is_pipe.sum()),
    }
    heading = network_heading(layout.formula.law, layout.formula.parameter)
    result = NetworkFit({**heading, "model": about, "options": plain_options(options), **document})
    return NetworkCalibration(result, inp, layout)


def _calibrate(problem: Problem, robust: bool, stage: Callable[[str], None]) -> dict[str, Any]:
    layout = problem.engine.layout
    problem.survey(layout.roughness)
    problem.simulate(problem.roughness(problem.centre))  # so that a failure there is named
    warnings = list(findings.about_readings(problem, problem.simulate(layout.roughness)))
    left_out = [{"file": s.name, **row} for s in problem.readings.sources for row in s.left_out]
    stage("Fitting")
    best = best_fit(problem)
    if (far := checks.find_outliers(problem, *best)).any():
        named = some([problem.readings.describe(row) for row in np.flatnonzero(far).tolist()], 4)
        action = "left out, as --robust asks" if robust else "kept. Check, or add --robust"
        warnings.append(FitWarning("outliers", f"Far from the other readings: {named}; {action}."))
        if robust:
            left_out += (
                problem.readings.table[far][["file", "line"]]
                .assign(reason="an outlier (--robust)")
                .to_dict("records")
            )
            problem = replace(problem, readings=problem.readings.without(far))
            best = best_fit(problem)
    stage("Finding the intervals")
    found = quantify(problem, *best)
    kept = groups_kept(problem, found)
    # As they will be written, so that the figures are those of the calibrated file.
    roughness = problem.roughness(found.theta, kept) / layout.roughness_unit
    roughness = np.array([float(f"{value:.6g}") for value in roughness]) * layout.roughness_unit
    stage("Holding sensors out")
    table = problem.readings.table[
        ["file", "line", "quantity", "id", "case", "time", "value"]
    ].assign(
        error=found.noise.errors,
        before=problem.simulate(layout.roughness),
        after=problem.simulate(roughness),
        held_out=problem.observed - checks.held_out(problem, found),
    )
    demand = checks.check_demands(problem, found)
    warnings += [
        *findings.about_groups(problem, found, kept),
        *findings.about_demands(demand),
        *findings.about_errors(problem, found),
    ]
    if negative := problem.survey(roughness):
        warnings.append(
            FitWarning("negative_pressure", f"The pressure is negative at {some(negative)}.")
        )
    stage("Placing the next sensor")
    sources = problem.readings.sources
    return {
        "parameters": {
            group.name: _entry(problem, found, j, kept, roughness, demand.bias)
            for j, group in enumerate(problem.groups)
        },
        "metrics": _metrics(table),
        "data": {
            "files": [{"name": source.name, "sha256": source.sha256} for source in sources],
            "rows_used": len(table),
            "sensors": int(problem.readings["sensor"].max()) + 1,
            "snapshots": len(problem.readings.snapshots),
            "left_out": left_out,
            "notes": [note for source in sources for note in source.notes],
        },
        "warnings": [asdict(warning) for warning in warnings],
        "diagnostics": {
            "demand_change": demand.change,
            "demand_stderr": demand.error,
            "demand_p": demand.p,
        },
        "next_sensors": checks.next_sensors(problem, found),
        "uncertainty": {
            "level": LEVEL,
            "method": "profile",
            "log_covariance": found.covariance.tolist(),
        },
        "readings": table.astype(object).where(table.notna(), None).to_dict("list"),
    }


def _entry(
    problem: Problem, found: Estimate, j: int, kept: Mask, roughness: Floats, bias: Floats
) -> dict[str, Any]:
    group, layout, known = problem.groups[j], problem.engine.layout, bool(found.determined[j])
    value = group.present if kept[j] else float(np.exp(found.theta[j]))
    return {
        "value": value,
        "unit": layout.formula.unit,
        "stderr": value * float(np.sqrt(found.covariance[j, j])) if known else None,
        "interval": np.exp(found.ends[:, j]).tolist() if known else [None, None],
        "status": "fitted" if known else "unidentified",
        "changed": not kept[j],
        "present": group.present,
        "prior": {"value": group.centre, "factor": float(np.exp(group.spread))},
        "demand_bias_percent": float(100 * np.expm1(bias[j])) if known else None,
        "length": float(layout.length[group.links].sum()),
        "pipes": dict(
            zip(layout.link_names(group.links), roughness[group.links].tolist(), strict=True)
        ),
    }


def _metrics(table: pd.DataFrame) -> dict[str, Any]:
    """The RMS of observed less simulated, in metres of head and in m³/s."""
    metrics = {}
    for is_flow, part in table.groupby(table["quantity"] == "flow"):
        errors = {
            name: np.sqrt(((part["value"] - part[name]) ** 2).mean())
            for name in ("before", "after", "held_out")
        }
        metrics["flow" if is_flow else "head"] = {
            "count": len(part),
            **{
                f"rms_{name}": float(rms) if np.isfinite(rms) else None
                for name, rms in errors.items()
            },
        }
    return metrics
