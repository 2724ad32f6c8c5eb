"""All that the user has said in one tab, as one document.

The page keeps the document, and shows the part of it that belongs to the files that are open. Each
view, each download and the saved project are made from it. `LEVELS` goes to the page too, where
static/document.js reads it as `Level.scope` does here.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from calib.app.forms import FORMS
from calib.app.tab import NAME_MARK, Values
from calib.errors import InputError
from calib.predict.typed_json import from_json

OPTIONS = {f"{form.name}.{key}": each for form in FORMS for key, each in form.fields.items()}
FILE_FIELDS = {"pipe.data", "use.file", "network.model", "network.logs"}
FILE_FIELDS |= {name for name, option in OPTIONS.items() if option.file}
_NO_OPTIONS = ("pipe.row", "use.fit", "use.group", "use.unknown", "network.map")
FIELDS = sorted({*OPTIONS, *FILE_FIELDS, *_NO_OPTIONS})


@dataclass(frozen=True)
class Level:
    """Fields that belong to one thing, such as a sheet. Each such thing has its own values.

    Attributes:
        owners: Ways to say which thing is open, as fields of earlier levels. The first way whose
            first field is filled in applies, or else the last.
    """

    name: str
    owners: Sequence[Sequence[str]]
    fields: Sequence[str]

    def scope(self, values: Values) -> str:
        """Return the key of the open thing. A file counts by its content, and not by its name."""
        if not self.owners:
            return self.name
        way = next((each for each in self.owners if values.get(each[0])), self.owners[-1])
        file, *within = (values.get(name, "") for name in way)
        return "/".join([self.name, file.partition(NAME_MARK)[0], *within])


def _levels() -> list[Level]:
    top = ["pipe.data", "use.file", "use.fit", "use.unknown", "network.model"]
    of_file = ["pipe.sheet", "pipe.encoding", "pipe.second_log"]
    of_table = ["pipe.columns", "pipe.skip_rows", "pipe.where", "pipe.row"]
    sheet, placed = ["pipe.data", "pipe.sheet"], {*top, *of_file, *of_table}

    def on(*pages: str) -> list[str]:
        return [name for name in FIELDS if name.partition(".")[0] in pages and name not in placed]

    return [
        Level("open", [], top),
        Level("file", [["pipe.data"]], of_file),
        Level("sheet", [sheet], on("pipe", "compare")),
        Level("table", [[*sheet, "pipe.table"]], of_table),
        Level("use", [["use.file"], ["use.fit"], sheet], on("use")),
        Level("network", [["network.model"]], on("network")),
    ]


LEVELS = _levels()


def refuse_unknown(names: Collection[str]) -> None:
    """Refuse a document or a project that has these fields or values, if there are any."""
    if names:
        raise InputError(f"this version of calib does not know {', '.join(sorted(names))}.")


@dataclass(frozen=True)
class GivenFile:
    """An upload: its own name, and the field to which it was given."""

    name: str
    field: str


@dataclass(frozen=True)
class Document:
    """A tab's work.

    Attributes:
        fields: For each scope, the text of each of its fields that is filled in.
        files: Each upload that a field names or that has fields of its own, by its key.
    """

    fields: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    files: Mapping[str, GivenFile] = field(default_factory=dict)

    @classmethod
    def from_json(cls, content: Any) -> Self:
        """Return the document, or raise `InputError` if it is not of this shape."""
        document: Self = from_json(cls, content, "document")
        allowed = {level.name: level.fields for level in LEVELS}
        unknown = [
            name
            for scope, texts in document.fields.items()
            for name in texts
            if name not in allowed.get(scope.partition("/")[0], ())
        ]
        refuse_unknown(unknown)
        return document

    @classmethod
    def of_values(cls, values: Values, files: Mapping[str, GivenFile]) -> Self:
        """Return the document that has only these values."""
        scopes = {
            level.scope(values): {name: values[name] for name in level.fields if values.get(name)}
            for level in LEVELS
        }
        return cls({scope: texts for scope, texts in scopes.items() if texts}, files)

    def values(self) -> dict[str, str]:
        """Return the text of each field that the page shows and that is filled in."""
        found: dict[str, str] = {}
        for level in LEVELS:
            found |= self.fields.get(level.scope(found), {})
        return found
