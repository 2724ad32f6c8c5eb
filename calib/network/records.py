"""What a network's fit holds, in SI. The fit file has each record under its attributes' names."""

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
Interval = tuple[float | None, float | None]


def _is_shut(kind: str, value: float | None) -> bool:
    """Closed, or with so great a loss that next to nothing passes."""
    return kind == "valve" and (value is None or value >= SHUT_LOSS)


@dataclass(frozen=True)
class GroupPrior:
    """Its centre, and the factor that is one standard deviation."""

    value: float
    factor: float


@dataclass(frozen=True, kw_only=True)
class GroupEntry:
    """A group's roughness: k_e in metres, Hazen-Williams C, or Manning's n.

    Attributes:
        status: "unidentified" if the readings do not settle it within the range that pipes have.
        changed: Whether `pipes` are written into the calibrated model.
        present: The length-weighted geometric mean of its pipes in the model as it came.
        demand_bias_percent: How far `value` is off if the true demands are 10% higher.
        material: What its pipes were taken to be made of, if that is known.
        pipes: Each pipe's roughness in the calibrated model.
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
    """Something other than roughness that was fitted.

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
        interval: At 95%.
        present: The value that stands for the model as it came.
        changed: Whether it is written into the calibrated model. What corrects a logger is not.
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
        return _is_shut(self.kind, self.value)


@dataclass(frozen=True, kw_only=True)
class Suspect:
    """A fault that explains the readings better than roughness does.

    Attributes:
        value: As for an `Unknown` of this kind.
        gain: The share of the misfit that it removes, from 0 to 1.
        rivals: What else would explain the readings about as well.
        applied: Whether the fit has it. It is then an `Unknown` too.
        interval, area: For a leak, its flow at 95%, and the junctions at which it may be.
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
        return _is_shut(self.kind, self.value)


@dataclass(frozen=True, kw_only=True)
class Change:
    """One thing that is written into the calibrated model.

    Attributes:
        kind, id: "roughness" and a group, or as for an `Unknown`. So are the values.
        effect: By how much the model's values at the sensors would move if it alone were undone:
            the RMS in metres, or in m³/s where there are only flows.
    """

    kind: Literal["roughness", "demand", "source", "setting", "valve", "leak", "offset"]
    id: str
    present: float
    value: float | None
    effect: float


@dataclass(frozen=True, kw_only=True)
class PerPipe:
    """How far the pipes were let depart from their groups, and for which the readings matter.

    Attributes:
        factor: One standard deviation of a pipe about its group, as a factor; 1 for none.
        trials: Each factor that was tried, with the RMS error at sensors left out: in metres, or
            in m³/s where there are only flows.
        informed: By pipe, the share of the variance of its departure that the readings remove.
        influence: By pipe, how many standard errors the readings would move, all told, if it
            alone departed by one standard deviation: the usual prior's, if `factor` is 1.
    """

    factor: float
    trials: tuple[tuple[float, float], ...]
    informed: Mapping[str, float] = field(repr=False)
    influence: Mapping[str, float] = field(repr=False)

    @property
    def mattering(self) -> list[str]:
        """The pipes whose departure the readings would notice, the most noticed first."""
        noticed = [pipe for pipe, size in self.influence.items() if size >= 1]
        return sorted(noticed, key=lambda pipe: -self.influence[pipe])


@dataclass(frozen=True)
class Unsolved:
    """A time, in seconds after hour 0, whose readings are left out for want of a solution."""

    time: int
    case: str
    reason: str


@dataclass(frozen=True)
class NextSensor:
    """A junction for one more gauge, and the group whose interval it would narrow most."""

    node: str
    group: str
    narrowing_percent: float


@dataclass(frozen=True)
class ModelEntry:
    """The model that was calibrated. `encoding` spells its IDs, and older files do not have it."""

    name: str
    sha256: str
    formula: str
    flow_unit: str
    roughness_unit: float
    pipes: int
    encoding: str | None = None


class FileEntry(TypedDict):
    name: str
    sha256: str


class ErrorEntry(TypedDict):
    """The number of fitted readings of one quantity, and their RMS errors in m or m³/s."""

    count: int
    rms_before: float
    rms_after: float
    rms_held_out: float | None
    rms_as_written: float | None


class ReadingColumns(TypedDict):
    """The table of readings, as a list for each column. `NetworkFit.readings` explains them."""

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
    """`files` each have a name and a sha256; the rows `left_out`, a file, a line and a reason."""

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
    """The share by which the readings would move all demands, with its error and its p-value.

    The last two are what the intervals allow for: the share by which demands are off, and the
    metres by which gauges are.
    """

    demand_change: float | None
    demand_stderr: float | None
    demand_p: float | None
    demand_error: float | None = None
    gauge_offset: float | None = None


@dataclass(frozen=True)
class IntervalEntry:
    """`log_covariance` is that of the groups' ln(roughness)."""

    level: float
    method: str
    log_covariance: Sequence[Sequence[float]]


@dataclass(frozen=True, kw_only=True)
class NetworkRecord:
    """A whole fit file, but for its format, its verdict and its table of readings.

    Attributes:
        parameter: The name of the roughness in the `law`.
        present: Each grouped pipe's roughness in the model as it came.
        revision: What is written into the model besides the groups' pipes, as in `Revision`.
        replay: What the logs imposed on the calibrated model, if logs drove it.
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
        """That of each pipe whose group is changed in the model."""
        return written_roughness(self.parameters)


def written_roughness(groups: Mapping[str, GroupEntry], unit: float = 1.0) -> dict[str, float]:
    """Return the roughness of each pipe whose group is changed, in a unit of this size in SI."""
    changed = (entry.pipes for entry in groups.values() if entry.changed)
    return {pipe: value / unit for pipes in changed for pipe, value in pipes.items()}


def from_document(document: Document) -> NetworkRecord:
    """Return the record of a file that `check_network` has brought to the current format.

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
    verdict = judge((warning.code for warning in record.warnings), of_network=True)
    columns = readings.astype(object).where(readings.notna(), None).to_dict("list")
    top = heading(record.law, NETWORK_FORMAT, NETWORK_VERSION) | {"parameter": record.parameter}
    return {**top, "verdict": as_json(verdict), **as_json(record), "readings": columns}
