"""A network's fit: its results, its plots, and the model that it writes."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd

from calib._files import PathLike, check_outputs, write_file
from calib.errors import InputError, errors_about
from calib.network.model.inp import InpFile, Revision, read_inp, rewrite
from calib.network.model.layout import Layout
from calib.network.model.project import read_layout
from calib.network.model.replay import replay_model
from calib.network.readings.logs.screening import LogSummary
from calib.network.records import (
    Change,
    PerPipe,
    Suspect,
    Unknown,
    Unsolved,
    from_document,
    written_roughness,
)
from calib.network.validation import SCORED, Validation, validate
from calib.predict import Estimate, Fit, Verdict
from calib.predict.display import as_html, parameter_table
from calib.predict.document import (
    Document,
    copied,
    dump,
    read_estimates,
    read_json,
    read_verdict,
    read_warnings,
)
from calib.predict.estimate import FitWarning
from calib.predict.frame import estimate_frame
from calib.predict.network_file import check_network, group_document

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkFit:
    """Each group's roughness (k_e in metres, Hazen-Williams C, or Manning's n), and the rest.

    Get one from `calib.network.fit` or `calib.network.load`.
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = check_network(copied(document))
        self._record = from_document(self._document)
        self._layout: Layout | None = None  # for the map; a fit that was just made has it

    def __repr__(self) -> str:
        known = sum(estimate.status == "fitted" for estimate in self.parameters.values())
        name, count = self._record.model.name, len(self.parameters)
        return f"<NetworkFit {name}: {known} of {count} groups determined>"

    def _repr_html_(self) -> str:
        model, data = self._record.model, self._record.data
        title = f"Roughness of {model.name} ({data.kind} data). {self.verdict}"
        (headers, rows) = parameter_table(self.parameters)
        notes = [w.message for w in self.warnings]
        return as_html(title, ("Group", *headers[1:]), rows, notes)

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
        """For "head" and "flow": the fitted readings' RMS errors, as in `validation.Score`."""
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
        return Fit(group_document(self._document, name), f"the group {name}")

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
        `held_out` is from a fit without its sensor. `as_written` is from the written model, on its
        own patterns and controls. `validation` marks the readings that were kept out of the fit.
        """
        table = pd.DataFrame(self._document["readings"])
        return table.astype(dict.fromkeys(SCORED, float))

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
        write_file(path, self.to_json(), ".json")

    @property
    def has_replay(self) -> bool:
        """Whether logs drove the fit, and their record is there for `write_inp(replay=True)`."""
        return self._record.replay is not None

    def write_inp(self, model: PathLike, out: PathLike, replay: bool = False) -> None:
        """Write a copy of the model that was calibrated, with all that was fitted and no more.

        Args:
            model: The INP file that was calibrated.
            out: The INP file to write.
            replay: Also write in the logs that drove the fit, as patterns and timed controls.
                EPANET then reproduces the fit's `rms_after`, as it does `rms_as_written` without.
                If no logs drove the fit, the two models are the same.

        Raises:
            InputError: If `model` is another file, or if a replay is asked of a fit file that is
                too old to hold the logs.
        """
        check_outputs([out], [model])
        inp = self._read_model(model)
        write_file(out, self._replayed(inp) if replay else self._calibrated(inp), ".inp")

    def _in_user_units(self) -> AbstractContextManager[None]:
        return (self.log or LogSummary()).in_user_units(self._record.model.flow_unit)

    def _layout_of(self, model: PathLike | None) -> Layout | None:
        if model is None:
            return self._layout
        return read_layout(self._read_model(model))

    def _read_model(self, model: PathLike) -> InpFile:
        """Read the model that was calibrated, with its IDs spelled as the fit has them."""
        encoding = self._record.model.encoding or self._record.options.get("encoding")
        inp = read_inp(model, None if encoding is None else str(encoding))
        if inp.sha256 != (own := self._record.model).sha256:
            raise InputError(
                f"{inp.name} is not the {own.name} that was calibrated: its content differs."
            )
        return inp

    def _calibrated(self, inp: InpFile) -> bytes:
        record = self._record
        roughness = written_roughness(record.parameters, record.model.roughness_unit)
        return rewrite(inp, Revision(roughness=roughness, **record.revision))

    def _replayed(self, inp: InpFile) -> bytes:
        calibrated = replace(inp, content=self._calibrated(inp))
        if replay := self._record.replay:
            return replay_model(calibrated, self._layout or read_layout(inp), replay)
        was_driven = self.log and any(logger.drives for logger in self.log.loggers)
        if was_driven and all(each["rms_as_written"] is None for each in self.metrics.values()):
            raise InputError("This fit file is too old to hold its logs. Fit again for a replay.")
        return calibrated.content


def load(path: PathLike) -> NetworkFit:
    """Read a network's fit file. This does not need EPANET."""
    with errors_about(path):
        return NetworkFit(read_json(Path(path)))
