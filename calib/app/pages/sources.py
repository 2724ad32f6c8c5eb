"""The sources of a pipe's rows: an upload, a shipped example, or a dataset."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from calib.app.forms import PIPE, file_argument
from calib.app.tab import Download, Tab, Values, result_stem
from calib.data.catalogue import all_cards
from calib.errors import InputError

PASTED = "pasted.tsv"  # The page uploads pasted cells under this name.


@dataclass(frozen=True)
class Example:
    """A generated file in examples/, with the settings that it needs.

    Attributes:
        label: The example's name in the list on the page.
        keywords: The settings, as Python keywords.
        files: The key of each further file, by the name of its field.
    """

    label: str
    keywords: Mapping[str, Any]
    files: Mapping[str, str] = field(default_factory=dict)

    @property
    def fields(self) -> dict[str, str]:
        """The text that choosing the example puts into the fields, by each field's name."""
        return {**PIPE.filled(self.keywords, {}), **self.files}


_MAIN = {"length": "850 m", "temperature": "10 degC", "kind": "synthetic"}
_BENCH = {"diameter": "25 mm", "temperature": "20 degC", "kind": "synthetic"}
_HYDRANT = {"diameter": "8 in", "length": "1500 ft", "temperature": "68 degF", "kind": "synthetic"}
_HYDRANT |= {"nozzle": "2.5 in", "nozzle_coefficient": "0.9"}
EXAMPLES = {
    "main.csv": Example("A water main", {"diameter": "200 mm", **_MAIN}),
    "hydrant.csv": Example("A hydrant test, in US units", _HYDRANT),
    "valve.csv": Example(
        "A valve at four openings", {"fitting": True, "by": ["Opening"], **_BENCH}
    ),
    "taps.csv": Example("A row of taps", _BENCH),
    "station-flow.csv": Example(
        "A station's log, in two files",
        {"diameter": "200 mm", **_MAIN},
        {"pipe.second_log": "example:station-pressure.csv"},
    ),
    "figure.csv": Example(
        "Five pipes from a figure, with one σ",
        {
            "law": "mikhailov",
            "per": {"k_e": "series"},
            "fix": {"alpha": "1"},
            "free": ["sigma"],
            "columns": {"X": "lg_reynolds", "Y": "lg_100_friction_factor"},
            "kind": "synthetic",
        },
    ),
    "survey.csv": Example("Two pipes over five years", {"by": ["Pipe", "year"], **_MAIN}),
}


@dataclass(frozen=True)
class ChosenData:
    """The data that are chosen on the first page.

    Attributes:
        data: The path of a file, or the name of a dataset.
        supplied_files: The files of which the user has no copy: pasted cells and examples.
    """

    data: Path | str
    supplied_files: Sequence[Path] = ()

    @property
    def argument(self) -> str:
        """The argument that names the data on a command line."""
        return file_argument(self.data) if isinstance(self.data, Path) else self.data

    @property
    def stem(self) -> str:
        """The stem for the names of the results' files."""
        return result_stem(Path(self.data))

    def downloads(self) -> list[Download]:
        """Return a download for each input file of which the user has no copy."""
        return [Download("Input", path.name, path.read_bytes) for path in self.supplied_files]


def chosen(tab: Tab, values: Values) -> ChosenData:
    """Return the data that are chosen on the first page.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The file or the dataset.

    Raises:
        InputError: If no data are chosen, or the tab does not have a chosen file.
    """
    if not values.get("pipe.data"):
        raise InputError('There are no measurements yet. Give them on the page "Calibrate a pipe".')
    kind, _, name = values["pipe.data"].partition(":")
    if kind == "dataset" and name in all_cards():
        return ChosenData(name)
    files = [tab.file(key) for key in (values["pipe.data"], values.get("pipe.second_log")) if key]
    return ChosenData(
        files[0], [path for path in files if path.name == PASTED or tab.is_example(path)]
    )
