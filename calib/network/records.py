"""The content of a network's fit file, as typed records.

Quantities are in SI unless a record says otherwise. The file stores each record under the names of
its attributes. A roughness is k_e (m), Hazen-Williams C or Manning's n, according to the model's
head-loss formula.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypedDict

import pandas as pd

from calib.network.model.layout import SHUT_LOSS
from calib.network.model.replay import Replay
from calib.network.readings.logs.screening import LogSummary
from calib.network.validation import Validation
from calib.predict.document import Document, as_json, heading
from calib.predict.estimate import FitWarning, judge
from calib.predict.network_file import NETWORK_FORMAT, NETWORK_VERSION
from calib.predict.typed_json import from_json, require

ROUGHNESS_NAMES = ("k_e", "c", "n")
Interval = tuple[float | None, float | None]  # The low and the high end are None if unknown.


def _is_shut(kind: str, value: float | None) -> bool:
    """Return whether this is a valve that is closed (K is None) or passes almost no flow."""
    return kind == "valve" and (value is None or value >= SHUT_LOSS)


@dataclass(frozen=True)
class GroupPrior:
    """The log-normal prior of a group's roughness.

    Attributes:
        value: The roughness at the prior's centre.
        factor: One standard deviation, as a factor on the roughness.
    """

    value: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class GroupEntry:
    """The calibrated roughness of one group of pipes.

    Attributes:
        value: The estimate, or `present` if the group keeps the model's values.
        unit: "m" for k_e, and "1" for C and n.
        stderr: The standard error of `value`, or None if the group is undetermined.
        interval: The 95% interval. Both ends are None if the group is undetermined.
        status: "fitted", or "unidentified" if the readings do not determine the roughness within
            the range that real pipes have.
        changed: Whether the values in `pipes` are written into the calibrated model.
        present: The length-weighted geometric mean of the pipes' roughness in the original model.
        prior: The prior that the fit used.
        demand_bias_percent: The bias of `value`, in per cent, if the true demands are 10% higher
            than the model's. It is None if the group is undetermined.
        length: The total length of the group's pipes (m).
        material: The materials that the pipes were assumed to be made of, if any is known.
        pipes: Each pipe's roughness in the calibrated model, by ID.
    """

    value: float
    unit: str
    stderr: float | None
    interval: Interval
    status: Literal["fitted", "unidentified"]
    changed: bool
    present: float
    prior: GroupPrior
    demand_bias_percent: float | None
    length: float
    material: str | None = None
    pipes: Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Unknown:
    """A fitted quantity other than roughness.

    | kind    | id           | value                                                          |
    |---------|--------------|----------------------------------------------------------------|
    | demand  | a zone       | the factor on its demands                                      |
    | source  | a reservoir  | metres added to its head                                       |
    | setting | a PRV or PSV | metres of head added to its settings                           |
    | valve   | a link       | its loss coefficient K; None if it is closed                   |
    | leak    | a junction   | its mean flow, in m³/s                                         |
    | offset  | a logger     | metres by which it reads high, as it does if it sits that much |
    |         |              | lower than was stated                                          |

    Attributes:
        kind: The kind of quantity, as in the table.
        id: The name of the zone, the node, the link or the logger.
        value: The estimate, as in the table.
        unit: "1", "m" or "m3/s".
        stderr: The standard error of `value`, or None for a closed link.
        interval: The 95% interval. Both ends are None for a closed link.
        present: The value that corresponds to the original model.
        changed: Whether the value is written into the calibrated model. A value that corrects a
            logger is not written.
    """

    kind: Literal["demand", "source", "setting", "valve", "leak", "offset"]
    id: str
    value: float | None
    unit: str
    stderr: float | None
    interval: Interval
    present: float
    changed: bool

    @property
    def is_shut(self) -> bool:
        """Whether this is a link that is closed, or throttled until almost no flow passes."""
        return _is_shut(self.kind, self.value)


@dataclass(frozen=True, kw_only=True)
class Suspect:
    """A fault that explains the readings better than roughness does.

    Attributes:
        kind: The kind of fault, as for an `Unknown`.
        id: The ID of the reservoir, the link or the junction.
        value: The size of the fault, as for an `Unknown` of this kind.
        unit: "1", "m" or "m3/s".
        gain: The share of the misfit that the fault removes, from 0 to 1.
        rivals: The names of other candidate faults that explain the readings about as well.
        applied: Whether the final fit includes the fault. If so, it is also an `Unknown`.
        interval: For a leak, the 95% interval of its flow (m³/s).
        area: For a leak, the IDs of the junctions at which it may be.
    """

    kind: Literal["source", "setting", "valve", "leak"]
    id: str
    value: float | None
    unit: str
    gain: float
    rivals: tuple[str, ...]
    applied: bool
    interval: Interval = (None, None)
    area: tuple[str, ...] = field(default=(), repr=False)

    @property
    def is_shut(self) -> bool:
        """Whether this is a link that is closed, or throttled until almost no flow passes."""
        return _is_shut(self.kind, self.value)


@dataclass(frozen=True, kw_only=True)
class Change:
    """One change that is written into the calibrated model.

    Attributes:
        kind: "roughness", or the kind of an `Unknown`.
        id: The group's name, or the `id` of the `Unknown`.
        present: The value in the original model, as in `GroupEntry` or `Unknown`.
        value: The calibrated value, or None for a link that is closed.
        effect: The RMS change of the simulated readings if this change alone were undone. It is in
            metres, or in m³/s if all the readings are flows.
    """

    kind: Literal["roughness", "demand", "source", "setting", "valve", "leak", "offset"]
    id: str
    present: float
    value: float | None
    effect: float


@dataclass(frozen=True, kw_only=True)
class PerPipe:
    """The results of a fit by pipe, in which each pipe departs from its group by a random effect.

    Attributes:
        factor: One standard deviation of a pipe's roughness about its group's, as a factor. It is 1
            if the pipes do not depart from their groups.
        trials: Each factor that was tried, with its RMS error when cross-validated by sensor. The
            error is in metres, or in m³/s if all the readings are flows.
        informed: For each pipe, the share of the prior variance of its departure that the readings
            remove.
        influence: For each pipe, the number of standard errors by which the readings together would
            move if that pipe alone departed by one standard deviation. If `factor` is 1, the
            standard deviation is the default prior's.
    """

    factor: float
    trials: tuple[tuple[float, float], ...]
    informed: Mapping[str, float] = field(repr=False)
    influence: Mapping[str, float] = field(repr=False)

    @property
    def mattering(self) -> list[str]:
        """The IDs of the pipes whose `influence` is at least 1, with the most influential first."""
        influential = [pipe for pipe, influence in self.influence.items() if influence >= 1]
        return sorted(influential, key=lambda pipe: -self.influence[pipe])


@dataclass(frozen=True)
class Unsolved:
    """A time whose readings are left out, because the model has no usable solution then.

    Attributes:
        time: The time, in seconds after the model's hour 0.
        case: The name of the case, such as a hydrant test, or "" if there is none.
        reason: Why there is no solution, in words for the user.
    """

    time: int
    case: str
    reason: str


@dataclass(frozen=True)
class NextSensor:
    """A junction at which one more pressure gauge would be informative.

    Attributes:
        node: The junction's ID.
        group: The group whose interval the gauge would narrow most.
        narrowing_percent: By how much that interval would narrow, in per cent.
    """

    node: str
    group: str
    narrowing_percent: float


@dataclass(frozen=True)
class ModelEntry:
    """The identity and the units of the model that was calibrated.

    Attributes:
        name: The name of the INP file.
        sha256: The SHA-256 digest of the file's content, in hexadecimal.
        formula: The title of the head-loss formula, such as "Hazen-Williams".
        flow_unit: EPANET's name for the file's unit of flow, such as "LPS".
        roughness_unit: The size in SI of the file's unit of roughness.
        pipes: The number of pipes in the model.
        encoding: The encoding of the model's IDs. Older fit files do not have it.
    """

    name: str
    sha256: str
    formula: str
    flow_unit: str
    roughness_unit: float
    pipes: int
    encoding: str | None = None


class FileEntry(TypedDict):
    """The identity of one file of readings.

    Attributes:
        name: The file's name.
        sha256: The SHA-256 digest of its content, in hexadecimal.
    """

    name: str
    sha256: str


class ErrorEntry(TypedDict):
    """The RMS errors on the fitted readings of one quantity, in metres or in m³/s.

    Attributes:
        count: The number of readings.
        rms_before: The error of the original model.
        rms_after: The error of the calibrated model, driven by any logs that drove the fit.
        rms_held_out: The error when cross-validated by sensor, if it could be computed.
        rms_as_written: The error of the calibrated model's file on its own patterns and controls,
            if it could be computed.
    """

    count: int
    rms_before: float
    rms_after: float
    rms_held_out: float | None
    rms_as_written: float | None


class ReadingColumns(TypedDict):
    """The table of readings, as a list for each column. `NetworkFit.readings` describes them."""

    file: Sequence[str]
    line: Sequence[int | None]
    name: Sequence[str]
    quantity: Sequence[str]
    id: Sequence[str]
    case: Sequence[str]
    time: Sequence[float]
    value: Sequence[float]
    error: Sequence[float | None]
    before: Sequence[float | None]
    after: Sequence[float | None]
    held_out: Sequence[float | None]
    as_written: Sequence[float | None]
    validation: Sequence[bool]


@dataclass(frozen=True, kw_only=True)
class DataEntry:
    """Where the readings came from, and which of them were used.

    Attributes:
        kind: The kind of data, such as "measured" or "synthetic".
        files: The name and the digest of each file of readings.
        rows_used: The number of readings that were fitted.
        sensors: The number of sensors among those readings.
        snapshots: The number of distinct pairs of a case and a time among those readings.
        left_out: The rows that were not used, each with its file, its line and the reason.
        notes: Remarks on how the files were read.
        log: What became of each logger's readings. A file of the first format does not have it.
    """

    kind: str | None
    files: Sequence[FileEntry]
    rows_used: int
    sensors: int
    snapshots: int
    left_out: Sequence[Mapping[str, Any]]
    notes: Sequence[str]
    log: LogSummary | None = None


@dataclass(frozen=True)
class DemandEntry:
    """A test of the total demand, and the sizes of the errors that the intervals allow for.

    The first three attributes are None if the readings cannot tell demand from roughness, or if the
    demands were fitted.

    Attributes:
        demand_change: The share by which the readings put the total demand above the model's.
        demand_stderr: The standard error of `demand_change`.
        demand_p: The p-value of the hypothesis that the model's total demand is right.
        demand_error: The standard deviation of the demands' error, as a share of the demand.
        gauge_offset: The standard deviation of the gauges' offsets (m).
    """

    demand_change: float | None
    demand_stderr: float | None
    demand_p: float | None
    demand_error: float | None = None
    gauge_offset: float | None = None


@dataclass(frozen=True)
class IntervalEntry:
    """How the intervals were computed, and the joint uncertainty of the groups.

    Attributes:
        level: The coverage probability of the intervals.
        method: The name of the method, which tells profile intervals from Wald intervals.
        log_covariance: The posterior covariance of the groups' ln(roughness), in the groups' order.
    """

    level: float
    method: str
    log_covariance: Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class NetworkRecord:
    """A whole fit file, except for its format, its verdict and its table of readings.

    Attributes:
        law: The name of the law that corresponds to the model's head-loss formula.
        parameter: The name of the roughness in that law: "k_e", "c" or "n".
        model: The model that was calibrated.
        options: The keywords that the user gave.
        parameters: Each group's roughness, by the group's name.
        unknowns: The other quantities that were fitted.
        suspects: The faults that the readings support.
        changes: What is written into the model, with the largest effect first.
        metrics: The RMS errors on the fitted readings, for "head" and for "flow".
        validation: The errors by period and by sensor, and the acceptance bands. It is None in a
            file of the first format.
        data: Where the readings came from, and which were used.
        unsolved: The times at which the model has no usable solution.
        warnings: The findings from which the verdict follows.
        diagnostics: The test of the total demand, and the errors that the intervals allow for.
        next_sensors: The junctions at which more gauges would be most informative.
        uncertainty: The method of the intervals, and the groups' covariance.
        per_pipe: The results of a fit by pipe, or None for a fit by group.
        present: The roughness of each grouped pipe in the original model, by ID.
        revision: The changes to the model other than roughness. They are the fields of a
            `Revision`, in the units of the INP file.
        replay: What the logs imposed on the calibrated model, or None if no logs drove it.
    """

    law: str
    parameter: str
    model: ModelEntry
    options: Mapping[str, Any]
    parameters: Mapping[str, GroupEntry]
    unknowns: tuple[Unknown, ...]
    suspects: tuple[Suspect, ...]
    changes: tuple[Change, ...]
    metrics: Mapping[str, ErrorEntry]
    validation: Validation | None
    data: DataEntry
    unsolved: tuple[Unsolved, ...]
    warnings: tuple[FitWarning, ...]
    diagnostics: DemandEntry
    next_sensors: tuple[NextSensor, ...]
    uncertainty: IntervalEntry
    per_pipe: PerPipe | None
    present: Mapping[str, float]
    revision: Mapping[str, Any]
    replay: Replay | None

    @property
    def written_roughness(self) -> dict[str, float]:
        """The calibrated roughness of each pipe whose group is changed, by ID and in SI."""
        return written_roughness(self.parameters)


def written_roughness(groups: Mapping[str, GroupEntry], unit: float = 1.0) -> dict[str, float]:
    """Return the roughness of each pipe that is to be written into the calibrated model.

    Args:
        groups: Each group's result.
        unit: The size in SI of the unit in which to return the roughness.

    Returns:
        The roughness by pipe ID, for the groups that are `changed`.
    """
    changed = (entry.pipes for entry in groups.values() if entry.changed)
    return {pipe: value / unit for pipes in changed for pipe, value in pipes.items()}


def from_document(document: Document) -> NetworkRecord:
    """Convert the content of a fit file to its typed record, and check that it is consistent.

    Args:
        document: The content, which `check_network` has brought to the current format.

    Returns:
        The record. The table of readings is checked too, but is not part of the record.

    Raises:
        InputError: If a value has the wrong type, or the file's parts contradict each other.
    """
    record: NetworkRecord = from_json(NetworkRecord, document)
    columns = from_json(ReadingColumns, document["readings"], "readings")
    lengths = set(map(len, columns.values()))
    require(len(lengths) == 1 and 0 not in lengths, "readings", "lists of one length")
    require(record.parameter in ROUGHNESS_NAMES, "parameter", " or ".join(ROUGHNESS_NAMES))
    require(record.model.roughness_unit > 0, "model.roughness_unit", "above zero")
    require(bool(record.parameters), "parameters", "given for at least one group")
    for name, group in record.parameters.items():
        values = [group.value, group.present, *group.pipes.values()]
        require(bool(group.pipes) and min(values) > 0, f"parameters.{name}", "above zero")
        is_known = not record.present or group.pipes.keys() <= record.present.keys()
        require(is_known, "present", f"given for the pipes of the group {name}")
    if replay := record.replay:
        series = [*replay.heads.values(), *(each.factors for each in replay.districts)]
        require(min(replay.period, replay.report_step) > 0 and all(series), "replay", "whole")
    for change in (each for each in record.changes if each.kind == "roughness"):
        require(change.id in record.parameters and bool(record.present), "changes", "of its groups")
    return record


def to_document(record: NetworkRecord, readings: pd.DataFrame) -> Document:
    """Convert a record and its readings to the content of a fit file.

    Args:
        record: The fit.
        readings: The table of readings, with the columns of `ReadingColumns`.

    Returns:
        Plain data for JSON, including the format's name and the verdict that the warnings imply.
    """
    verdict = judge((warning.code for warning in record.warnings), of_network=True)
    columns = readings.astype(object).where(readings.notna(), None).to_dict("list")
    header = heading(record.law, NETWORK_FORMAT, NETWORK_VERSION) | {"parameter": record.parameter}
    return {**header, "verdict": as_json(verdict), **as_json(record), "readings": columns}
