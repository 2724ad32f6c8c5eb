"""Forms whose fields are a command's flags, so that the app and the command cannot differ.

Only the flags that a form lists are taken from a request. A flag that names a file is a field for
uploads, which holds their keys.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, get_args

from calib.app.tab import Tab, Values
from calib.cli.flags.groups import Flag, Group, Texts, as_arguments, as_keywords, flags_of
from calib.errors import InputError


@dataclass(frozen=True)
class Field:
    """A flag on the page.

    Attributes:
        example: Shown in the empty field.
        choices: The only values allowed, each with its label. "" is the flag's default.
        upload: It holds a file, unless one of the `choices` is taken.
        usual: For a flag that can be repeated, values that get a button.
    """

    keyword: str
    label: str
    example: str = ""
    choices: Mapping[str, str] | None = None
    upload: bool = False
    usual: Sequence[str] = ()


@dataclass(frozen=True)
class Panel:
    title: str
    fields: Sequence[Field]
    folded: bool = False


def choices(*names: str, default: str) -> dict[str, str]:
    """Choices that are their own labels, with the default first."""
    return {"": default} | {name: name for name in names if name != default}


@dataclass(frozen=True)
class Form:
    """On the page, a field is called NAME.KEYWORD."""

    name: str
    groups: Sequence[Group]
    panels: Sequence[Panel]

    @cached_property
    def flags(self) -> dict[str, Flag]:
        return flags_of(*self.groups)

    @cached_property
    def fields(self) -> dict[str, Field]:
        return {field.keyword: field for panel in self.panels for field in panel.fields}

    def widget(self, field: Field) -> str:
        if field.upload or field.choices:
            return "upload" if field.upload else "select"
        return {bool: "switch", Texts: "lines"}.get(self.flags[field.keyword].kind, "text")

    def typed(self, tab: Tab, values: Values) -> dict[str, Any]:
        """The fields that are filled in, as the command line would hand them over."""
        found = {}
        for keyword, field in self.fields.items():
            if not (text := values.get(f"{self.name}.{keyword}", "").strip()):
                continue
            if field.upload and text not in (field.choices or ()):
                found[keyword] = tab.file(text)
            elif field.choices and text not in field.choices:
                raise InputError(f"{field.label} cannot be {text!r}.")
            else:
                found[keyword] = _parsed(self.flags[keyword], text)
        return found

    def keywords(self, typed: Mapping[str, Any]) -> dict[str, Any]:
        """The Python keywords of the flags that were given."""
        every = as_keywords(typed, *self.groups)
        return {keyword: every[keyword] for keyword in typed}

    def arguments(self, typed: Mapping[str, Any]) -> list[str]:
        named = {k: file_argument(v) if isinstance(v, Path) else v for k, v in typed.items()}
        return as_arguments(named, *self.groups)

    def filled(self, keywords: Mapping[str, Any], values: Values) -> dict[str, str]:
        """The text that gives these keywords, by field. Lists are added to what is there."""
        texts = {}
        for keyword, value in keywords.items():
            if keyword not in self.fields or self.fields[keyword].upload:
                continue
            name, flag = f"{self.name}.{keyword}", self.flags[keyword]
            if flag.kind == Texts:
                texts[name] = _merged(values.get(name, ""), value)
            elif value in (None, flag.default, (self.fields[keyword].choices or {}).get("")):
                texts[name] = ""
            elif keyword == "skip_rows" and not isinstance(value, str | int):
                texts[name] = ",".join(filter(None, [values.get(name), *map(str, value)]))
            else:
                texts[name] = _as_typed(value)
        return texts


def _parsed(flag: Flag, text: str) -> Any:
    if flag.kind == Texts:
        return lines(text)
    kinds = get_args(flag.kind) or (flag.kind,)
    if bool in kinds:
        return text == "True"
    try:
        return int(text) if int in kinds else float(text) if float in kinds else text
    except ValueError:
        raise InputError(f"{flag.name} takes a number, not {text!r}.") from None


def lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _as_typed(value: Any) -> str:
    """A pair is a range."""
    return " .. ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _merged(text: str, added: Any) -> str:
    kept = lines(text)
    if isinstance(added, Mapping):
        kept = [line for line in kept if line.rpartition("=")[0].strip() not in added]
        added = [f"{name}={_as_typed(value)}" for name, value in added.items()]
    return "\n".join(dict.fromkeys([*kept, *([added] if isinstance(added, str) else added or ())]))


def file_argument(path: Path) -> str:
    """A file's name, such that a command does not take it for a flag or a dataset."""
    return path.name if path.suffix and not path.name.startswith("-") else f"./{path.name}"
