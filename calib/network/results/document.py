"""A calibration's result, and how it is laid out in the fit file."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from calib.inference.noise.student import LEVEL
from calib.laws.law import Floats
from calib.network.model.inp import InpFile, Revision
from calib.network.model.layout import Layout
from calib.network.readings.collect import Readings
from calib.network.results.entries import (
    Change,
    GroupEntry,
    NextSensor,
    PerPipe,
    Suspect,
    Unknown,
    Unsolved,
)
from calib.network.settings import NetworkSettings
from calib.network.validation import Validation
from calib.predict import FitWarning
from calib.predict.document import Document, as_json
from calib.predict.estimate import judge
from calib.predict.network_file import network_heading


@dataclass(frozen=True, kw_only=True)
class NetworkResult:
    """All that a calibration found.

    Attributes:
        revision: What is written into the model besides the groups' pipes.
        readings: As `NetworkFit.readings` gives them.
        left_out: The readings that the calibration set aside, each with its `reason`.
        demand_change: The share by which the readings would move all demands, its standard error,
            and its p-value.
        allowances: The sizes that the intervals allow for: the share by which demands are off, and
            the metres by which gauges are.
        log_covariance: Of the groups' ln(roughness).
    """

    groups: Mapping[str, GroupEntry]
    unknowns: Sequence[Unknown]
    suspects: Sequence[Suspect]
    changes: Sequence[Change]
    per_pipe: PerPipe | None
    revision: Revision
    readings: pd.DataFrame
    left_out: pd.DataFrame
    unsolved: Sequence[Unsolved]
    validation: Validation
    warnings: Sequence[FitWarning]
    demand_change: tuple[float | None, float | None, float | None]
    allowances: tuple[float, float]
    next_sensors: Sequence[NextSensor]
    interval_method: str
    log_covariance: Floats


def to_document(
    result: NetworkResult,
    inp: InpFile,
    layout: Layout,
    readings: Readings,
    settings: NetworkSettings,
) -> Document:
    sources, fitted = readings.sources, result.readings[~result.readings["validation"]]
    unread = [{"file": source.name, **row} for source in sources for row in source.left_out]
    grouped = (pipe for group in result.groups.values() for pipe in group.pipes)
    checked = "demand_change", "demand_stderr", "demand_p", "demand_error", "gauge_offset"
    document: Document = as_json(
        {
            **network_heading(layout.formula.law, layout.formula.parameter),
            "verdict": judge((warning.code for warning in result.warnings), of_network=True),
            "model": {
                "name": inp.name,
                "sha256": inp.sha256,
                "formula": layout.formula.title,
                "flow_unit": layout.flow_unit,
                "roughness_unit": layout.roughness_unit,
                "pipes": int(layout.is_pipe.sum()),
            },
            "options": settings.given,
            "parameters": result.groups,
            "unknowns": result.unknowns,
            "suspects": result.suspects,
            "changes": result.changes,
            "metrics": _metrics(fitted),
            "validation": result.validation,
            "data": {
                "kind": settings.kind,
                "files": [{"name": source.name, "sha256": source.sha256} for source in sources],
                "rows_used": len(fitted),
                "sensors": len(fitted.drop_duplicates(["name", "quantity", "id"])),
                "snapshots": len(fitted.drop_duplicates(["case", "time"])),
                "left_out": unread + result.left_out.to_dict("records"),
                "notes": [note for source in sources for note in source.notes],
                "log": readings.log,
            },
            "unsolved": result.unsolved,
            "warnings": result.warnings,
            "diagnostics": dict(
                zip(checked, result.demand_change + result.allowances, strict=True)
            ),
            "next_sensors": result.next_sensors,
            "uncertainty": {
                "level": LEVEL,
                "method": result.interval_method,
                "log_covariance": result.log_covariance.tolist(),
            },
            "per_pipe": result.per_pipe,
            "present": {pipe: float(layout.roughness[layout.links[pipe]]) for pipe in grouped},
            "revision": {name: value for name, value in asdict(result.revision).items() if value},
        }
    )
    table = result.readings
    return {**document, "readings": table.astype(object).where(table.notna(), None).to_dict("list")}


def _metrics(table: pd.DataFrame) -> Document:
    """The RMS of observed less simulated, in metres of head and in m³/s."""
    metrics = {}
    for is_flow, part in table.groupby(table["quantity"] == "flow"):
        errors = {
            f"rms_{name}": np.sqrt(((part["value"] - part[name]) ** 2).mean())
            for name in ("before", "after", "held_out")
        }
        known = {name: float(rms) if np.isfinite(rms) else None for name, rms in errors.items()}
        metrics["flow" if is_flow else "head"] = {"count": len(part), **known}
    return metrics
