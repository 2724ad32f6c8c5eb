"""The result of a network's calibration, with its tables, its plots and its output files."""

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
from calib.predict.document import Document, read_estimates, read_verdict, read_warnings
from calib.predict.estimate import FitWarning
from calib.predict.frame import estimate_frame
from calib.predict.json_text import copied, dump, read_json
from calib.predict.network_file import check_network, group_document

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class NetworkFit:
    """A calibrated network: each group's roughness, any suspected faults, and the validation.

    A roughness is k_e in metres, Hazen-Williams C or Manning's n, according to the model's
    head-loss formula. Get a fit from `calib.network.fit` or `calib.network.load`.

    Args:
        document: The content of a fit file, as `to_dict` returns it.

    Raises:
        InputError: If the document is not a valid fit of a network.

    Examples:
        No test draws water through the spur, so its roughness is undetermined.

        >>> from calib import network
        >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
        >>> fit
        <NetworkFit village.inp: 3 of 4 groups determined>
        >>> fit.parameters["spur"].status
        'unidentified'
    """

    def __init__(self, document: Mapping[str, Any]) -> None:
        self._document = check_network(copied(document))
        self._record = from_document(self._document)
        # The maps need the layout. A fit that was just made has it, but a loaded fit does not.
        self._layout: Layout | None = None

    def __repr__(self) -> str:
        determined = sum(estimate.status == "fitted" for estimate in self.parameters.values())
        name, count = self._record.model.name, len(self.parameters)
        return f"<NetworkFit {name}: {determined} of {count} groups determined>"

    def _repr_html_(self) -> str:
        """Return the table of groups, the verdict and the warnings as HTML, for a notebook."""
        model, data = self._record.model, self._record.data
        title = f"Roughness of {model.name} ({data.kind} data). {self.verdict}"
        (headers, rows) = parameter_table(self.parameters)
        notes = [w.message for w in self.warnings]
        return as_html(title, ("Group", *headers[1:]), rows, notes)

    @property
    def parameters(self) -> Mapping[str, Estimate]:
        """Each group's roughness, by the group's name.

        A group whose status is "unidentified" has no interval, and its value must not be quoted.
        """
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
        """The changes written into the model, largest effect first. Older fit files list none."""
        return self._record.changes

    @property
    def per_pipe(self) -> PerPipe | None:
        """The results of a fit by pipe, or None if the fit was by group."""
        return self._record.per_pipe

    @property
    def unsolved(self) -> tuple[Unsolved, ...]:
        """The times whose readings were left out because the model has no usable solution then."""
        return self._record.unsolved

    @property
    def validation(self) -> Validation:
        """The errors before and after calibration, and the shares within the acceptance bands."""
        return self._record.validation or validate(self.readings())

    @property
    def log(self) -> LogSummary | None:
        """What became of each logger's readings, or None for a fit file of the first format."""
        return self._record.data.log

    @property
    def metrics(self) -> Mapping[str, Any]:
        """The RMS errors on the fitted readings, for "head" (m) and for "flow" (m³/s).

        Each entry has the keys "count", "rms_before", "rms_after", "rms_held_out" and
        "rms_as_written". `readings` describes the four simulations that these errors belong to.
        """
        return MappingProxyType(copied(self._document["metrics"]))

    @property
    def warnings(self) -> tuple[FitWarning, ...]:
        """The findings about the fit, each with a code and a message."""
        return read_warnings(self._document)

    @property
    def verdict(self) -> Verdict:
        """Whether the model can be trusted: a `level`, with the warnings' codes as `reasons`."""
        return read_verdict(self._document, of_network=True)

    def group(self, name: str) -> Fit:
        """Return one group's roughness as a fit that predicts for single pipes.

        Args:
            name: The group's name.

        Returns:
            A fit that can be used with `calib.pipes`. Its draws span the group's interval.

        Raises:
            InputError: If there is no such group, or the readings did not determine it.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> loss = fit.group("iron").head_loss(flow=0.02, diameter=0.15, length=1000)
            >>> print(f"{loss:.0f} m")
            19 m
        """
        return Fit(group_document(self._document, name), f"the group {name}")

    def to_frame(self) -> pd.DataFrame:
        """Return the groups' estimates as a table.

        Returns:
            A row for each group, indexed by its name. The columns include `value`, `stderr`, the
            interval's `low` and `high`, the `present` roughness of the original model, and whether
            the group is `changed` in the calibrated model. An undetermined group has no `value`.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> (1000 * fit.to_frame()["value"]).round(1)[["steel", "spur"]].to_dict()
            {'steel': 0.4, 'spur': nan}
        """
        groups = self._record.parameters.values()
        extra_columns = {
            key: [getattr(entry, key) for entry in groups] for key in ("present", "changed")
        }
        return estimate_frame(self.parameters, "group").assign(**extra_columns)

    def pipes(self) -> pd.DataFrame:
        """Return the roughness of every pipe that is in a group.

        Returns:
            A row for each `pipe`, with its `group`, its `present` roughness in the original model
            and its calibrated `value`. After a fit by pipe, `informed` and `influence` are as in
            `PerPipe`, and otherwise they are NaN. So is `present` for a file of the first format.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> trunk = fit.pipes().set_index("pipe").loc["trunk"]
            >>> print(f"from {1000 * trunk['present']:.1f} to {1000 * trunk['value']:.1f} mm")
            from 0.1 to 0.4 mm
        """
        rows = [
            (pipe, group, value)
            for group, entry in self._record.parameters.items()
            for pipe, value in entry.pipes.items()
        ]
        table, per_pipe = pd.DataFrame(rows, columns=["pipe", "group", "value"]), self.per_pipe
        table.insert(2, "present", table["pipe"].map(self._record.present).astype(float))
        for name in ("informed", "influence"):
            table[name] = table["pipe"].map(getattr(per_pipe, name, {})).astype(float)
        return table

    def readings(self) -> pd.DataFrame:
        """Return the readings, with the values that the models give for them.

        | Column         | Content                                                              |
        |----------------|----------------------------------------------------------------------|
        | file, line     | Where the reading was read from                                      |
        | name, id       | The logger's name, and the ID of its node or link                    |
        | quantity       | What was read, such as "pressure", "flow" or a hydrant test's "drop" |
        | case, time     | The case's name, and the seconds after the model's hour 0            |
        | value, error   | The reading and its standard error                                   |
        | before         | The value in the original model                                      |
        | after          | The value in the calibrated model, plus any offset of the logger     |
        | held_out       | The value from a fit without the reading's sensor                    |
        | as_written     | The value in the written model, on its own patterns and controls     |
        | validation     | Whether the reading was kept out of the fit, for validation          |

        Returns:
            A row for each reading that was fitted or used for validation. The values and the errors
            are in metres or in m³/s.

        Examples:
            The first test lowered the pressure from 42.29 m to 25.34 m.

            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> first = fit.readings().iloc[0]
            >>> print(f"read {first['value']:.0f} m, modelled {first['before']:.0f} m before")
            read 17 m, modelled 11 m before
        """
        table = pd.DataFrame(self._document["readings"])
        return table.astype(dict.fromkeys(SCORED, float))

    def residuals(self) -> pd.DataFrame:
        """Return the readings with their residuals, followed by the rows that were left out.

        Readings that a logger lost, as in a gap, are not here but in `log`.

        Returns:
            The table of `readings` with three more columns. `residual` is the reading minus the
            calibrated model's value, in metres or m³/s. `used` marks the readings that were fitted,
            and `reason` says why any other was not.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> bool(fit.residuals()["residual"].abs().max() < 0.2)
            True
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
            what: "errors", "bands" or "roughness"; one of the maps "map", "groups" and "influence";
                or a sensor's name, for the plot of its readings over time.
            ax: The matplotlib axes to draw on. By default a new figure is made.
            model: The INP file that was calibrated. A fit that was loaded from a file needs it for
                a map.

        Returns:
            The axes that were drawn on.

        Raises:
            InputError: If there is no such figure or sensor, or `model` is not the file that was
                calibrated. Also if a map lacks the model or its coordinates, or if "influence" is
                requested of a fit by group.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> fit.plot("roughness").get_xlabel()
            'Roughness $k_e$ (mm)'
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
        """Write the report as one self-contained HTML page.

        Args:
            path: The HTML file to write.
            model: The INP file that was calibrated. A fit that was loaded from a file needs it for
                the maps.
            title: A title in place of the default one.
            author: The author to name on the page.
            date: The date to show on the page, as text.

        Raises:
            InputError: If `path` cannot be written, or `model` is not the file that was calibrated.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> fit.report("village.html", title="Hydrant tests in the village")
        """
        from calib.report.network import views

        check_outputs([path], [model] if model else [])
        views.report(self, self._layout_of(model), path, title, author, date)

    def to_dict(self) -> Document:
        """Return the content of the fit file as plain data.

        Returns:
            A copy that can be changed without affecting the fit.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> fit.to_dict()["model"]["formula"]
            'Darcy-Weisbach'
        """
        document: Document = copied(self._document)
        return document

    def to_json(self) -> str:
        """Return the text of the fit file.

        Returns:
            The JSON that `save` writes.

        Examples:
            >>> import json
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> json.loads(fit.to_json())["format"]
            'calib-network-fit'
        """
        return dump(self._document)

    def save(self, path: PathLike) -> None:
        """Write the fit file, which `calib.network.load` reads.

        Args:
            path: The JSON file to write.

        Raises:
            InputError: If the file cannot be written, or its name implies another format.

        Examples:
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> fit.save("village.json")
            >>> network.load("village.json").parameters == fit.parameters
            True
        """
        write_file(path, self.to_json(), ".json")

    @property
    def has_replay(self) -> bool:
        """Whether logs drove the fit and were recorded, as `write_inp(replay=True)` needs."""
        return self._record.replay is not None

    def write_inp(self, model: PathLike, out: PathLike, replay: bool = False) -> None:
        """Write a copy of the model with the fitted values in it, and with nothing else changed.

        Args:
            model: The INP file that was calibrated.
            out: The INP file to write.
            replay: Whether to write in the logs that drove the fit too, as patterns and timed
                controls. With them EPANET reproduces the fit's `rms_after`, and without them its
                `rms_as_written`. If no logs drove the fit, the two models are the same.

        Raises:
            InputError: If `model` is not the file that was calibrated, if `out` cannot be written,
                or if a replay is requested of a fit file that is too old to hold the logs.

        Examples:
            The sixth word of a pipe's line is its roughness, here in millimetres.

            >>> from pathlib import Path
            >>> from calib import network
            >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
            >>> fit.write_inp("examples/village.inp", "calibrated.inp")
            >>> lines = Path("calibrated.inp").read_text().splitlines()
            >>> [round(float(x.split()[5]), 1) for x in lines if x.startswith(" trunk")]
            [0.4]
        """
        check_outputs([out], [model])
        inp = self._read_model(model)
        write_file(out, self._replayed(inp) if replay else self._calibrated(inp), ".inp")

    def _in_user_units(self) -> AbstractContextManager[None]:
        """Return a context that shows numbers in the units of most loggers, or of the model."""
        return (self.log or LogSummary()).in_user_units(self._record.model.flow_unit)

    def _layout_of(self, model: PathLike | None) -> Layout | None:
        """Return the layout of `model`, or else the layout that the fit holds, if it has one."""
        if model is None:
            return self._layout
        return read_layout(self._read_model(model))

    def _read_model(self, model: PathLike) -> InpFile:
        """Read the model in the encoding that the fit used, and check that it is the same file."""
        encoding = self._record.model.encoding or self._record.options.get("encoding")
        inp = read_inp(model, None if encoding is None else str(encoding))
        if inp.sha256 != (expected := self._record.model).sha256:
            raise InputError(
                f"{inp.name} is not the {expected.name} that was calibrated: its content differs."
            )
        return inp

    def _calibrated(self, inp: InpFile) -> bytes:
        """Return the content of the calibrated model, given the original model's file."""
        record = self._record
        roughness = written_roughness(record.parameters, record.model.roughness_unit)
        return rewrite(inp, Revision(roughness=roughness, **record.revision))

    def _replayed(self, inp: InpFile) -> bytes:
        """Return the content of the replay model, or of the calibrated one if no logs drove it."""
        calibrated = replace(inp, content=self._calibrated(inp))
        if replay := self._record.replay:
            return replay_model(calibrated, self._layout or read_layout(inp), replay)
        was_driven = self.log and any(logger.drives for logger in self.log.loggers)
        if was_driven and all(each["rms_as_written"] is None for each in self.metrics.values()):
            raise InputError("This fit file is too old to hold its logs. Fit again for a replay.")
        return calibrated.content


def load(path: PathLike) -> NetworkFit:
    """Read a network's fit file. EPANET does not have to be installed.

    Args:
        path: The JSON file that `NetworkFit.save` or `calib network fit` wrote.

    Returns:
        The fit. Its maps need the model's file to be given again.

    Raises:
        InputError: If the file cannot be read, or is not a valid fit of a network.

    Examples:
        >>> from calib import network
        >>> fit = network.fit("examples/village.inp", "examples/village-hydrants.csv", "tags")
        >>> fit.save("village.json")
        >>> network.load("village.json")
        <NetworkFit village.inp: 3 of 4 groups determined>
    """
    with errors_about(path):
        return NetworkFit(read_json(Path(path)))
