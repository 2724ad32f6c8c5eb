"""Where a pipe's rows come from: an upload, a shipped example, or a dataset."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from calib.app.forms import file_argument
from calib.app.tab import Download, Tab, Values, is_example, result_stem
from calib.data.catalogue.cards import all_cards
from calib.errors import InputError

PASTED = "pasted.tsv"


@dataclass(frozen=True)
class Example:
    """A generated file in examples/, with the keywords that it needs."""

    label: str
    keywords: Mapping[str, Any]


_MAIN = {"length": "850 m", "temperature": "10 degC", "kind": "synthetic"}
EXAMPLES = {
    "main.csv": Example("A water main", {"diameter": "200 mm", **_MAIN}),
    "survey.csv": Example("Two pipes over five years", {"by": ["Pipe", "year"], **_MAIN}),
}


@dataclass(frozen=True)
class Source:
    """`data` is a file, or a dataset's name. The user has no copy of one that `is_ours`."""

    data: Path | str
    is_ours: bool = False

    @property
    def argument(self) -> str:
        return file_argument(self.data) if isinstance(self.data, Path) else self.data

    @property
    def stem(self) -> str:
        return result_stem(Path(self.data))

    def downloads(self) -> list[Download]:
        path = Path(self.data)
        return [Download("Input", path.name, path.read_bytes)] if self.is_ours else []


def find(tab: Tab, key: str) -> Source:
    kind, _, name = key.partition(":")
    if kind == "dataset" and name in all_cards():
        return Source(name)
    return Source(path := tab.file(key), is_ours=path.name == PASTED or is_example(path))


def chosen(tab: Tab, values: Values) -> Source:
    if not values.get("pipe.data"):
        raise InputError('There are no measurements yet. Give them on the page "Calibrate a pipe".')
    return find(tab, values["pipe.data"])
