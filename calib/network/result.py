"""A network's fit, in SI. The fit file holds each record under its attributes' names."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cached_property
from pathlib import Path
from types import MappingProxyType, UnionType
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

import pandas as pd

from calib._files import PathLike, check_outputs, write_files
from calib.errors import InputError, errors_about
from calib.network.model.inp import InpFile, Revision, read_inp, rewrite
from calib.network.model.layout import SHUT_LOSS, Layout
from calib.network.model.project import read_layout
from calib.network.readings.logs.screening import LogSummary
from calib.network.validation import Validation, validate
from calib.predict import Estimate, Fit, Verdict
from calib.predict.display import HEADERS, as_html, parameter_rows
from calib.predict.document import (
    Document,
    as_json,
    copied,
    dump,
    heading,
    read_estimates,
    read_json,
    read_verdict,
    read_warnings,
)
from calib.predict.estimate import FitWarning, judge
from calib.predict.frame import estimate_frame
from calib.predict.network_file import (
    NETWORK_FORMAT,
    NETWORK_VERSION,
    check_network,
    group_document,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
    material: str | None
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

    kind: str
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
    name: str
    sha256: str
    formula: str
    flow_unit: str
    roughness_unit: float
    pipes: int


@dataclass(frozen=True, kw_only=True)
class DataEntry:
    """`files` each have a name and a sha256; the rows `left_out`, a file, a line and a reason."""

    kind: str | None
    files: Sequence[Mapping[str, str]]
    rows_used: int
    sensors: int
    snapshots: int
    left_out: Sequence[Mapping[str, Any]]
    notes: Sequence[str]
    log: LogSummary | None


@dataclass(frozen=True)
class DemandEntry:
    """The share by which the readings would move all demands, with its error and its p-value.

    The last two are what the intervals allow for: the share by which demands are off, and the
    metres by which gauges are.
    """

    demand_change: float | None
    demand_stderr: float | None
    demand_p: float | None
    demand_error: float | None
    gauge_offset: float | None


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
    """

    law: str
    parameter: str
    model: ModelEntry
    options: Mapping[str, Any]
    parameters: Mapping[str, GroupEntry]
    unknowns: tuple[Unknown, ...]
    suspects: tuple[Suspect, ...]
    changes: tuple[Change, ...]
    metrics: Mapping[str, Any]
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


def to_document(record: NetworkRecord, readings: pd.DataFrame) -> Document:
    verdict = judge((warning.code for warning in record.warnings), of_network=True)
    columns = readings.astype(object).where(readings.notna(), None).to_dict("list")
    top = heading(record.law, NETWORK_FORMAT, NETWORK_VERSION) | {"parameter": record.parameter}
    return {**top, "verdict": as_json(verdict), **as_json(record), "readings": columns}


def from_json(kind: Any, content: Any) -> Any:
    """The reverse of `as_json`, for content of this type. What an older format lacks is None."""
    container, inner = get_origin(kind), get_args(kind)
    if content is None:
        return None
    if isinstance(kind, type) and is_dataclass(kind):
        own = (f for f in fields(kind) if f.name in content or not f.metadata.get("optional"))
        return kind(**{f.name: from_json(f.type, content.get(f.name)) for f in own})
    if container is UnionType:
        return from_json(inner[0], content)
    if container is tuple:
        return tuple(from_json(inner[0], each) for each in content)
    if container is Mapping:
        return {key: from_json(inner[1], each) for key, each in content.items()}
    return copied(content)


class NetworkFit:
    """Each group's roughness (k_e in metres, Hazen-Williams C, or Manning's n), and the rest.

    Get one from `calib.network.fit` or `calib.network.load`.
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = check_network(copied(document))
        self._layout: Layout | None = None  # for the map; a fit that was just made has it

    def __repr__(self) -> str:
        known = sum(estimate.status == "fitted" for estimate in self.parameters.values())
        name, count = self._record.model.name, len(self.parameters)
        return f"<NetworkFit {name}: {known} of {count} groups determined>"

    def _repr_html_(self) -> str:
        model, data = self._record.model, self._record.data
        title = f"Roughness of {model.name} ({data.kind} data). {self.verdict}"
        rows, notes = parameter_rows(self.parameters), [w.message for w in self.warnings]
        return as_html(title, ("Group", *HEADERS[1:]), rows, notes)

    @cached_property
    def _record(self) -> NetworkRecord:
        record: NetworkRecord = from_json(NetworkRecord, self._document)
        return record

    @property
    def parameters(self) -> Mapping[str, Estimate]:
        """By group. An "unidentified" one has no interval, and its value must not be quoted."""
        return MappingProxyType(read_estimates(self._document))

    @property
    def unknowns(self) -> tuple[Unknown, ...]:
        """The demands, valves, source heads, leaks and loggers' offsets that were fitted."""
        return self._record.unknowns

    @property
    def suspects(self) -> tuple[Suspect, ...]:
        """The valves, sources and leaks that explain the readings better than roughness does."""
        return self._record.suspects

    @property
    def changes(self) -> tuple[Change, ...]:
        """All that is written into the model, largest effect first. Older files have none."""
        return self._record.changes

    @property
    def per_pipe(self) -> PerPipe | None:
        """None unless the fit was by pipe."""
        return self._record.per_pipe

    @property
    def unsolved(self) -> tuple[Unsolved, ...]:
        return self._record.unsolved

    @property
    def validation(self) -> Validation:
        """The errors before and after, and the shares within the acceptance bands."""
        return self._record.validation or validate(self.readings())

    @property
    def log(self) -> LogSummary | None:
        """What became of each logger's readings. None in a file of the first format."""
        return self._record.data.log

    @property
    def metrics(self) -> Mapping[str, Any]:
        """For "head" and "flow": the fitted readings' RMS error before, after, and held out."""
        return MappingProxyType(copied(self._document["metrics"]))

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        return read_warnings(self._document)

    @property
    def verdict(self) -> Verdict:
        """Whether the model can be believed: its `level`, and the codes that are its `reasons`."""
        return read_verdict(self._document, of_network=True)

    def group(self, name: str) -> Fit:
        """One determined group as a fit of a single pipe, for `calib.pipes`."""
        return Fit(group_document(self._document, name))

    def to_frame(self) -> pd.DataFrame:
        """A row for each group. An undetermined one has no value here."""
        groups = self._record.parameters.values()
        more = {key: [getattr(entry, key) for entry in groups] for key in ("present", "changed")}
        return estimate_frame(self.parameters, "group").assign(**more)

    def pipes(self) -> pd.DataFrame:
        """A row for each `pipe` in a `group`, with its roughness as `present` and as `value`.

        After a fit by pipe, `informed` and `influence` are as in `PerPipe`; otherwise they are NaN.
        A file of the first format does not have `present`.
        """
        rows = [
            (pipe, group, value)
            for group, entry in self._record.parameters.items()
            for pipe, value in entry.pipes.items()
        ]
        table, found = pd.DataFrame(rows, columns=["pipe", "group", "value"]), self.per_pipe
        table.insert(2, "present", table["pipe"].map(self._record.present).astype(float))
        for name in ("informed", "influence"):
            table[name] = table["pipe"].map(getattr(found, name, {})).astype(float)
        return table

    def readings(self) -> pd.DataFrame:
        """Each reading's `value`, with the model's `before`, `after`, and with it `held_out`.

        All are in metres or m³/s. `after` includes any offset fitted to the logger, and
        `held_out` is from a fit without its sensor. `validation` marks those kept out of the fit.
        """
        table = pd.DataFrame(self._document["readings"])
        return table.astype(dict.fromkeys(("before", "after", "held_out"), float))

    def residuals(self) -> pd.DataFrame:
        """The `readings` with each one's `residual`, observed less simulated, then those left out.

        `used` marks those that were fitted, and `reason` says why any other was not. What the
        loggers lost, as by a gap, is in `log`.
        """
        table = self.readings()
        table["residual"] = table["value"] - table["after"]
        table["used"] = ~table["validation"]
        table["reason"] = table["validation"].map({True: "kept for validation", False: ""})
        left_out = pd.DataFrame(self._record.data.left_out)
        if left_out.empty:
            return table
        return pd.concat([table, left_out.assign(used=False, validation=False)], ignore_index=True)

    def plot(
        self, what: str = "errors", ax: "Axes | None" = None, model: PathLike | None = None
    ) -> "Axes":
        """Draw one figure of the report.

        Args:
            what: "errors", "bands", "roughness", the maps "map", "groups" and "influence", or a
                sensor's name for its time plot.
            ax: The matplotlib axes to draw on. By default a new figure is made.
            model: The INP that was calibrated. A fit loaded from a file needs it for a map.
        """
        from calib.report.network import views

        return views.plot(self, what, self._layout_of(model), ax)

    def report(
        self,
        path: PathLike,
        model: PathLike | None = None,
        *,
        title: str | None = None,
        author: str | None = None,
        date: str | None = None,
    ) -> None:
        """Write the report as one self-contained HTML page. `model` is as for `plot`."""
        from calib.report.network import views

        check_outputs([path], [model] if model else [])
        views.report(self, self._layout_of(model), path, title, author, date)

    def to_dict(self) -> Document:
        document: Document = copied(self._document)
        return document

    def to_json(self) -> str:
        return dump(self._document)

    def save(self, path: PathLike) -> None:
        write_files({Path(path): self.to_json()})

    def write_inp(self, model: PathLike, out: PathLike) -> None:
        """Write a copy of the model that was calibrated, with all that was fitted and no more."""
        check_outputs([out], [model])
        write_files({Path(out): self._calibrated(read_inp(model))})

    def _in_own_units(self) -> AbstractContextManager[None]:
        return (self.log or LogSummary()).in_own_units(self._record.model.flow_unit)

    def _layout_of(self, model: PathLike | None) -> Layout | None:
        if model is None:
            return self._layout
        self._check_model(read_inp(model))
        return read_layout(model)

    def _check_model(self, inp: InpFile) -> None:
        if inp.sha256 != (own := self._record.model).sha256:
            raise InputError(
                f"{inp.name} is not the {own.name} that was calibrated: its content differs."
            )

    def _calibrated(self, inp: InpFile) -> bytes:
        self._check_model(inp)
        record, unit = self._record, self._record.model.roughness_unit
        changed = (entry.pipes for entry in record.parameters.values() if entry.changed)
        roughness = {pipe: value / unit for pipes in changed for pipe, value in pipes.items()}
        return rewrite(inp, Revision(roughness=roughness, **record.revision))


def load(path: PathLike) -> NetworkFit:
    """Read a network's fit file. This does not need EPANET."""
    with errors_about(path):
        return NetworkFit(read_json(Path(path)))
