"""Forms whose fields are a command's flags, so that the app and the command cannot differ.

Only the flags that a form lists are taken from a request. A flag that names a file is a field for
uploads, which holds their keys.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from calib.app.tab import Tab, Values
from calib.data.fluids import FLUIDS
from calib.data.settings import KINDS
from calib.errors import InputError
from calib.laws import all_laws
from calib.options import Option, OptionGroup, as_arguments, options_of, sections_of
from calib.pipes.sizing import standard_names

# The lists that an option's `choices` may name.
_LISTS: dict[str, Callable[[], Iterable[str]]] = {
    "laws": lambda: (law.name for law in all_laws()),
    "fluids": lambda: FLUIDS,
    "kinds": lambda: KINDS,
    "sizes": standard_names,
}


@dataclass(frozen=True)
class Form:
    """The options of a command that have a label, in `only` some sections if those are given.

    On the page, a field is called NAME.KEYWORD.
    """

    name: str
    command: str
    only: Sequence[str] = ()

    @property
    def options(self) -> dict[str, Option]:
        return options_of(self.command)

    @cached_property
    def panels(self) -> list[OptionGroup]:
        shown = (s for s in sections_of(self.command) if s.name in self.only or not self.only)
        labelled = (replace(s, options=tuple(o for o in s.options if o.label)) for s in shown)
        return [panel for panel in labelled if panel.options]

    @cached_property
    def fields(self) -> dict[str, Option]:
        return {field.keyword: field for panel in self.panels for field in panel.options}

    @staticmethod
    def choices(field: Option) -> dict[str, str]:
        """The only values allowed, each with its label. "" is the flag's default."""
        listed = _LISTS[field.choices]() if isinstance(field.choices, str) else field.choices
        labels = dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
        labels.pop(field.blank, None)
        return {"": field.blank, **labels} if field.blank else labels

    @staticmethod
    def widget(field: Option) -> str:
        if field.file or field.choices:
            return "upload" if field.file else "select"
        return {"switch": "switch", "texts": "lines", "pairs": "lines"}.get(field.kind, "text")

    def typed(self, tab: Tab, values: Values) -> dict[str, Any]:
        """The fields that are filled in, as the command line would hand them over."""
        found = {}
        for keyword, field in self.fields.items():
            if not (text := values.get(f"{self.name}.{keyword}", "").strip()):
                continue
            if field.file and text not in self.choices(field):
                found[keyword] = tab.file(text)
            elif field.choices and text not in self.choices(field):
                raise InputError(f"{field.label} cannot be {text!r}.")
            else:
                found[keyword] = _parsed(field, text)
        return found

    def keywords(self, typed: Mapping[str, Any]) -> dict[str, Any]:
        """The Python keywords of the flags that were given."""
        return {key: self.options[key].from_typed(value) for key, value in typed.items()}

    def arguments(self, typed: Mapping[str, Any]) -> list[str]:
        named = {k: file_argument(v) if isinstance(v, Path) else v for k, v in typed.items()}
        return as_arguments(self.command, named)

    def filled(self, keywords: Mapping[str, Any], values: Values) -> dict[str, str]:
        """The text that gives these keywords, by field. Lists are added to what is there."""
        texts = {}
        for keyword, value in keywords.items():
            if keyword not in self.fields or self.fields[keyword].file:
                continue
            name, field = f"{self.name}.{keyword}", self.fields[keyword]
            if self.widget(field) == "lines":
                texts[name] = _merged(values.get(name, ""), value)
            elif value in (None, field.unset, field.blank or None):
                texts[name] = ""
            elif keyword == "skip_rows" and not isinstance(value, str | int):
                texts[name] = ",".join(filter(None, [values.get(name), *map(str, value)]))
            else:
                texts[name] = _as_typed(value)
        return texts


def _parsed(field: Option, text: str) -> Any:
    if field.kind in ("texts", "pairs"):
        return lines(text)
    if field.kind in ("switch", "either"):
        return text == "True"
    try:
        return {"int": int, "float": float}.get(field.kind, str)(text)
    except ValueError:
        raise InputError(f"{field.name} takes a number, not {text!r}.") from None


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


PIPE, USE, NETWORK = Form("pipe", "fit"), Form("use", "pipe"), Form("network", "network fit")
COMPARE = Form("compare", "compare", only=["compare"])
PLAN = Form("network", "network plan", only=["tests"])  # its other options are the fit's fields


def preset(keywords: Mapping[str, Any]) -> dict[str, str]:
    """The fields for an example or a dataset: its own keywords, and nothing else about a rig."""
    fields = {f"pipe.{key}": keywords.get(key, "") for key in sorted(options_of("read"))}
    return fields | PIPE.filled(keywords, {})
