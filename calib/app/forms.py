"""Forms whose fields are a command's flags, so that the app and the command cannot differ.

Only the flags that a form lists are taken from a request. A flag that names a file is a field for
uploads, which holds their keys.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from calib.app.tab import Offer, Tab, Values
from calib.data.advice import as_typed
from calib.data.columns.shown import show_in
from calib.data.fluids import FLUIDS
from calib.data.mixtures import NATURAL_GAS
from calib.data.settings import KINDS
from calib.errors import InputError
from calib.fitting.advice.handbook import FITTINGS
from calib.laws import Law, all_laws, get_law
from calib.options import Option, OptionGroup, as_arguments, options_of, sections_of
from calib.pipes.sizing import standard_names
from calib.report.page import COVER_KEYWORDS, Cover

_GLYCOLS = [
    f"{name} glycol {share}%" for name in ("propylene", "ethylene") for share in range(10, 61, 5)
]
# The lists that an option's `choices` may name.
_LISTS: dict[str, Callable[[], Iterable[str]]] = {
    "laws": lambda: {law.name: law.label for law in all_laws()},
    "fittings": lambda: FITTINGS,
    "fluids": lambda: (*FLUIDS, NATURAL_GAS, *_GLYCOLS),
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
        return {"": labels.pop(field.blank, field.blank), **labels} if field.blank else labels

    def grouped(self, field: Option) -> dict[str, dict[str, str]]:
        """The choices under their headings. Only laws have any, and each says what it is for."""
        if field.choices != "laws":
            return {"": self.choices(field)}
        groups: dict[str, dict[str, str]] = {}
        for value in self.choices(field):
            law = get_law(value or field.blank)
            groups.setdefault(_use_of(law), {})[value] = f"{law.label}: for {law.validity}"
        return groups

    @staticmethod
    def widget(field: Option) -> str:
        if field.file or field.choices:
            return "upload" if field.file else "select"
        return {"switch": "switch", "texts": "lines", "pairs": "lines"}.get(field.kind, "text")

    def typed(self, tab: Tab, values: Values) -> dict[str, Any]:
        """The fields that are filled in, as the command line would hand them over."""
        found = {}
        for keyword, field in self.fields.items():
            text = values.get(f"{self.name}.{keyword}", "").strip()
            if not text or keyword in COVER_KEYWORDS:  # which start no new fit
                continue
            if field.file and text not in self.choices(field):
                found[keyword] = (
                    [*map(tab.file, lines(text))] if field.kind == "texts" else tab.file(text)
                )
            elif field.choices and text not in self.choices(field):
                raise InputError(f"{field.label} cannot be {text!r}.")
            else:
                found[keyword] = _parsed(field, text)
        return found

    def in_units(self, values: Values) -> AbstractContextManager[None]:
        """Return the context in which results are shown in the units that this form asks for."""
        return show_in(values.get(f"{self.name}.units"))

    def keywords(self, typed: Mapping[str, Any]) -> dict[str, Any]:
        """The Python keywords of the flags that were given. The units are in force already."""
        return {
            key: self.options[key].from_typed(value)
            for key, value in typed.items()
            if key != "units"
        }

    def arguments(self, typed: Mapping[str, Any]) -> list[str]:
        return as_arguments(self.command, {key: _named(value) for key, value in typed.items()})

    def signed(self, offer: Offer, values: Values) -> Offer:
        """With the title, the author and the date that were typed for its report."""
        texts = {key: values.get(f"{self.name}.{key}", "").strip() for key in COVER_KEYWORDS}
        flags = self.arguments({key: text for key, text in texts.items() if text})
        return replace(offer, command=[*offer.command, *flags], cover=Cover.taken_from(texts))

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
                texts[name] = as_typed(value)
        return texts


def _use_of(law: Law) -> str:
    if law.transition:
        return "From laminar to turbulent flow"
    if law.smooth:
        return "Smooth and plastic pipe"
    if "speed" in law.inputs:
        return "Water alone"
    return "Turbulent flow of any fluid" if "reynolds" in law.inputs else "Fully rough flow"


def _named(typed: Any) -> Any:
    if isinstance(typed, list):
        return [*map(_named, typed)]
    return file_argument(typed) if isinstance(typed, Path) else typed


def _parsed(field: Option, text: str) -> Any:
    if field.kind in ("texts", "pairs"):
        return lines(text)
    if field.kind in ("switch", "either"):
        return text == "True"
    try:
        return {"int": int, "float": float}.get(field.kind, str)(text)
    except ValueError:
        raise InputError(f"{field.label} takes a number, not {text!r}.") from None


def lines(text: str) -> list[str]:
    return [line.strip() for line in text.splitlines() if line.strip()]


def _merged(text: str, added: Any) -> str:
    kept = lines(text)
    if isinstance(added, Mapping):
        kept = [line for line in kept if line.rpartition("=")[0].strip() not in added]
        added = [f"{name}={as_typed(value)}" for name, value in added.items()]
    return "\n".join(dict.fromkeys([*kept, *([added] if isinstance(added, str) else added or ())]))


def file_argument(path: Path) -> str:
    """A file's name, such that a command does not take it for a flag or a dataset."""
    return path.name if path.suffix and not path.name.startswith("-") else f"./{path.name}"


PIPE, USE, NETWORK = Form("pipe", "fit"), Form("use", "pipe"), Form("network", "network fit")
COMPARE = Form("compare", "compare", only=["compare"])
PLAN = Form("network", "network plan", only=["tests"])  # its other options are the fit's fields
FORMS = (PIPE, COMPARE, USE, NETWORK, PLAN)
