"""The table of readings with each model's value of them, and the errors that follow from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.inference.arrays import Mask
from calib.network.calibration.checks import held_out
from calib.network.calibration.problem import DROPS, FirstRun, NetworkProblem, survey
from calib.network.calibration.record import Outcome
from calib.network.calibration.written import WrittenRuns, run_written
from calib.network.readings.collect import Readings
from calib.network.records import Unsolved
from calib.network.settings import ValidationSettings
from calib.network.validation import Validation, is_worse_as_written, validate

_SHOWN = ["file", "line", "name", "quantity", "id", "case", "time", "value"]


@dataclass(frozen=True)
class Scoring:
    """How the models match the readings.

    Attributes:
        is_kept: For each reading, whether it counts in the errors.
        kept: Those readings, with the columns of `NetworkFit.readings`.
        left_out: The others, each with its `reason`.
        is_worse_as_written: Whether the written model does much worse on its own.
        negative: The junctions whose pressure the calibrated model takes below zero.
    """

    is_kept: Mask
    kept: pd.DataFrame
    left_out: pd.DataFrame
    validation: Validation
    runs: WrittenRuns
    is_worse_as_written: bool
    unsolved: list[Unsolved]
    negative: list[str]


def score(
    everything: NetworkProblem,
    readings: Readings,
    before: FirstRun,
    outcome: Outcome,
    content: bytes,
    excluded: Mapping[str, Mask],
    settings: ValidationSettings,
) -> Scoring:
    """Score a calibration on all its readings.

    Args:
        everything: The problem with all the readings, the later ones included.
        before: The run of the model as it came.
        content: The calibrated model's file.
        excluded: For each reason, the readings that the fit left out for it.
    """
    errors, sensor = outcome.fitted.errors, readings["sensor"]
    after = survey(everything, outcome.adjustments)
    runs = run_written(everything, outcome.adjustments, content, readings.boundaries)
    offsets = np.pad(outcome.offsets, (0, sensor.max() + 1))[sensor]
    table = readings.table[_SHOWN].assign(
        error=np.hypot(
            replace(errors, rows=everything.rows).sizes,
            errors.offset[DROPS] * readings["test_error"],
        ),
        before=before.values,
        after=np.where(np.isfinite(runs.scored + after.values), runs.scored, after.values)
        + offsets,
        held_out=held_out(outcome.problem, outcome.fitted, everything),
        as_written=runs.as_written,
        validation=readings["validation"],
    )
    reasons = pd.Series("", table.index)
    is_unsolved = np.isnan(before.values + after.values)
    for reason, rows in {**excluded, "the model has no solution then": is_unsolved}.items():
        reasons = reasons.mask(rows, reason)
    is_kept = np.asarray(reasons == "")

    def validated(rows: pd.DataFrame) -> Validation:
        return validate(rows[is_kept], settings.bands, everything.layout.pascals_per_metre)

    validation = corrected = validated(table)
    if offsets.any():  # a logger's offset is no fault of the written model
        corrected = validated(table.assign(as_written=runs.as_written + offsets))
    return Scoring(
        is_kept=is_kept,
        kept=table[is_kept].reset_index(drop=True),
        left_out=table[_SHOWN].assign(reason=reasons)[~is_kept],
        validation=validation,
        runs=runs,
        is_worse_as_written=is_worse_as_written(corrected),
        unsolved=[
            Unsolved(readings.snapshots[j].time, readings.snapshots[j].case, reason)
            for j, reason in sorted((after.unsolved | before.unsolved).items())
        ],
        negative=after.negative,
    )
