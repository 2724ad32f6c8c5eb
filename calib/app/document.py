"""The document, which holds everything that the user has entered in one browser tab.

The browser keeps the document, and shows the part that belongs to the open files. Each view, each
download and the saved project are made from the document.

Every field belongs to a level, such as the file or the sheet. A scope is one instance of a level,
such as one particular sheet, and each scope has separate values for the level's fields. `LEVELS` is
sent to the browser too, where static/document.js finds scopes as `Level.scope` does here.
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
_FIELDS_WITHOUT_OPTION = ("pipe.row", "use.fit", "use.group", "use.unknown", "network.map")
FIELDS = sorted({*OPTIONS, *FILE_FIELDS, *_FIELDS_WITHOUT_OPTION})


@dataclass(frozen=True)
class Level:
    """A set of fields that belong to one kind of thing, such as a sheet.

    Attributes:
        name: The level's name, with which the key of each of its scopes starts.
        owners: The alternative ways to identify the open scope, each a list of fields of earlier
            levels. The first way whose first field is filled in applies, or else the last way. A
            level without owners has a single scope.
        fields: The names of the level's fields, such as "pipe.diameter".
    """

    name: str
    owners: Sequence[Sequence[str]]
    fields: Sequence[str]

    def scope(self, values: Values) -> str:
        """Return the key of this level's open scope.

        Args:
            values: The text of the fields, which must include those of the earlier levels.

        Returns:
            The level's name and the text of its owner fields, joined by slashes. A file is
            identified by the hash of its content, and not by its name.
        """
        if not self.owners:
            return self.name
        owner_fields = next((each for each in self.owners if values.get(each[0])), self.owners[-1])
        file, *other_texts = (values.get(name, "") for name in owner_fields)
        return "/".join([self.name, file.partition(NAME_MARK)[0], *other_texts])


def _levels() -> list[Level]:
    """Assign every field to a level, and return the levels with each after those that it needs."""
    top_fields = ["pipe.data", "use.file", "use.fit", "use.unknown", "network.model"]
    file_fields = ["pipe.sheet", "pipe.encoding", "pipe.second_log"]
    table_fields = ["pipe.columns", "pipe.skip_rows", "pipe.where", "pipe.row"]
    sheet, placed = ["pipe.data", "pipe.sheet"], {*top_fields, *file_fields, *table_fields}

    def remaining_fields(*pages: str) -> list[str]:
        return [name for name in FIELDS if name.partition(".")[0] in pages and name not in placed]

    return [
        Level("open", [], top_fields),
        Level("file", [["pipe.data"]], file_fields),
        Level("sheet", [sheet], remaining_fields("pipe", "compare")),
        Level("table", [[*sheet, "pipe.table"]], table_fields),
        Level("use", [["use.file"], ["use.fit"], sheet], remaining_fields("use")),
        Level("network", [["network.model"]], remaining_fields("network")),
    ]


LEVELS = _levels()


def refuse_unknown(names: Collection[str]) -> None:
    """Refuse a document or a project that contains anything which this version does not know.

    Args:
        names: The unknown fields or values, which may be none.

    Raises:
        InputError: If there are any names.
    """
    if names:
        raise InputError(f"this version of calib does not know {', '.join(sorted(names))}.")


@dataclass(frozen=True)
class GivenFile:
    """The record of an uploaded file.

    Attributes:
        name: The name that the file had on the user's machine.
        field: The field to which the file was given, such as "pipe.data".
    """

    name: str
    field: str


@dataclass(frozen=True)
class Document:
    """Everything that the user has entered in one tab.

    Attributes:
        fields: The text of each field that is filled in, by scope and then by the field's name.
        files: The record of each upload that a field names or that has a scope, by its key.
    """

    fields: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    files: Mapping[str, GivenFile] = field(default_factory=dict)

    @classmethod
    def from_json(cls, content: Any) -> Self:
        """Build a document from the JSON of a request or of a project.

        Args:
            content: The parsed JSON.

        Returns:
            The document.

        Raises:
            InputError: If the JSON has another shape, or a field is not known in its scope.
        """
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
        """Build a document that holds only the open scopes.

        Args:
            values: The text of each field, by name.
            files: The record of each upload, by its key.

        Returns:
            The document, without the fields that are empty.
        """
        scopes = {
            level.scope(values): {name: values[name] for name in level.fields if values.get(name)}
            for level in LEVELS
        }
        return cls({scope: texts for scope, texts in scopes.items() if texts}, files)

    def values(self) -> dict[str, str]:
        """Return the text of each field that is filled in, in the scopes that are open."""
        texts: dict[str, str] = {}
        for level in LEVELS:
            texts |= self.fields.get(level.scope(texts), {})
        return texts
