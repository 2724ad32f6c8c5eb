"""The comparison of the readings with the model before and after calibration."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from calib.inference.arrays import Mask
from calib.network.calibration.checks import held_out
from calib.network.calibration.problem import DROPS, NetworkProblem
from calib.network.calibration.record import Outcome
from calib.network.calibration.solvability import CheckedRun, checked_run
from calib.network.calibration.written import WrittenRuns, run_written
from calib.network.readings.collect import Readings
from calib.network.records import Unsolved
from calib.network.settings import ValidationSettings
from calib.network.validation import Validation, is_worse_as_written, validate

# These columns of the table of readings are copied into the result.
_REPORTED_COLUMNS = ["file", "line", "name", "quantity", "id", "case", "time", "value"]


@dataclass(frozen=True)
class Scoring:
    """How well the original, the calibrated and the written model match the readings.

    Attributes:
        is_kept: For each reading, whether it counts in the reported errors.
        kept: The readings that count, with the columns of `NetworkFit.readings`.
        left_out: The other readings, each with its `reason`.
        validation: The errors and the acceptance bands, from the readings that count.
        runs: The runs of the written files.
        is_worse_as_written: Whether the written model does much worse without the logged
            boundaries.
        unsolved: The snapshots with no usable solution, before or after calibration.
        negative: The IDs of the junctions whose pressure the calibrated model takes below zero.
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
    before: CheckedRun,
    outcome: Outcome,
    content: bytes,
    excluded: Mapping[str, Mask],
    settings: ValidationSettings,
) -> Scoring:
    """Score a calibration on all its readings.

    Args:
        everything: The problem with all the readings, including those kept for validation.
        readings: All the readings.
        before: The run of the original model.
        outcome: The final fit.
        content: The bytes of the calibrated model's file.
        excluded: For each reason to leave readings out of the fit, a mask of those readings.
        settings: The settings of the validation, which give the acceptance bands.

    Returns:
        The table of readings with each model's values, and the errors that follow from it.
    """
    errors, sensor = outcome.fitted.errors, readings["sensor"]
    after = checked_run(everything, outcome.adjustments)
    runs = run_written(everything, outcome.adjustments, content, readings.boundaries)
    offsets = np.pad(outcome.offsets, (0, sensor.max() + 1))[sensor]
    table = readings.table[_REPORTED_COLUMNS].assign(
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
    # A logger's offset is no fault of the written model.
    if offsets.any():
        corrected = validated(table.assign(as_written=runs.as_written + offsets))
    return Scoring(
        is_kept=is_kept,
        kept=table[is_kept].reset_index(drop=True),
        left_out=table[_REPORTED_COLUMNS].assign(reason=reasons)[~is_kept],
        validation=validation,
        runs=runs,
        is_worse_as_written=is_worse_as_written(corrected),
        unsolved=[
            Unsolved(readings.snapshots[j].time, readings.snapshots[j].case, reason)
            for j, reason in sorted((after.unsolved | before.unsolved).items())
        ],
        negative=after.negative,
    )
