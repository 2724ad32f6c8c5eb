"""The app's forms. Their fields are a command's flags, so the app and the command cannot differ.

An option takes three shapes here: the text of its field; its typed value, which is what the command
line's parser would hand over; and its value as a Python keyword.

Only the flags that a form lists are taken from a request. A flag that names a file becomes a field
for uploads, whose text is the keys of the uploaded files.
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
# An option's `choices` may be the name of one of these lists.
_LISTS: dict[str, Callable[[], Iterable[str]]] = {
    "laws": lambda: {law.name: law.label for law in all_laws()},
    "fittings": lambda: FITTINGS,
    "fluids": lambda: (*FLUIDS, NATURAL_GAS, *_GLYCOLS),
    "kinds": lambda: KINDS,
    "sizes": standard_names,
}


@dataclass(frozen=True)
class Form:
    """The fields for one command: those of its options that have a label in calib/options.toml.

    Attributes:
        name: The prefix of the fields' names. On the page, a field is called NAME.KEYWORD.
        command: The command's name in the table of options.
        only: The sections of the command's options to include. If empty, all are included.
    """

    name: str
    command: str
    only: Sequence[str] = ()

    @property
    def options(self) -> dict[str, Option]:
        """All the command's options by keyword, including the options that have no field."""
        return options_of(self.command)

    @cached_property
    def panels(self) -> list[OptionGroup]:
        """The sections that the form shows, each with only its labelled options."""
        shown = (s for s in sections_of(self.command) if s.name in self.only or not self.only)
        labelled = (replace(s, options=tuple(o for o in s.options if o.label)) for s in shown)
        return [panel for panel in labelled if panel.options]

    @cached_property
    def fields(self) -> dict[str, Option]:
        """The options that have a field in this form, by keyword."""
        return {field.keyword: field for panel in self.panels for field in panel.options}

    @staticmethod
    def choices(field: Option) -> dict[str, str]:
        """Return the values that a field offers.

        Args:
            field: The field's option.

        Returns:
            The label of each value, where "" stands for the flag's default. The result is empty for
            a field of free text.
        """
        listed = _LISTS[field.choices]() if isinstance(field.choices, str) else field.choices
        labels = dict(listed) if isinstance(listed, Mapping) else {name: name for name in listed}
        return {"": labels.pop(field.blank, field.blank), **labels} if field.blank else labels

    def grouped(self, field: Option) -> dict[str, dict[str, str]]:
        """Return a field's choices under their headings.

        Args:
            field: The field's option.

        Returns:
            The label of each value, by heading. Only laws have headings, and a law's label says
            where the law is valid. Any other choices are all under the heading "".
        """
        if field.choices != "laws":
            return {"": self.choices(field)}
        groups: dict[str, dict[str, str]] = {}
        for value in self.choices(field):
            law = get_law(value or field.blank)
            groups.setdefault(_heading_of(law), {})[value] = f"{law.label}: for {law.validity}"
        return groups

    @staticmethod
    def widget(field: Option) -> str:
        """Return the kind of control that shows a field.

        Args:
            field: The field's option.

        Returns:
            "upload", "select", "switch", "lines" (a box with one value on each line) or "text".
        """
        if field.file or field.choices:
            return "upload" if field.file else "select"
        return {"switch": "switch", "texts": "lines", "pairs": "lines"}.get(field.kind, "text")

    def typed(self, tab: Tab, values: Values) -> dict[str, Any]:
        """Parse the fields that are filled in, as the command line would parse their flags.

        Args:
            tab: The tab that holds the uploaded files.
            values: The text of every field.

        Returns:
            The typed values by keyword, with a path in place of each upload's key. The report's
            title, author and date are omitted; `signed` reads them.

        Raises:
            InputError: If a file is unknown, a choice is not offered, or a number is invalid.
        """
        typed_values = {}
        for keyword, field in self.fields.items():
            text = values.get(f"{self.name}.{keyword}", "").strip()
            # A report's title, author and date are skipped, so that editing them starts no new fit.
            if not text or keyword in COVER_KEYWORDS:
                continue
            if field.file and text not in self.choices(field):
                typed_values[keyword] = (
                    [*map(tab.file, lines(text))] if field.kind == "texts" else tab.file(text)
                )
            elif field.choices and text not in self.choices(field):
                raise InputError(f"{field.label} cannot be {text!r}.")
            else:
                typed_values[keyword] = _parsed(field, text)
        return typed_values

    def in_units(self, values: Values) -> AbstractContextManager[None]:
        """Return a context in which results are shown in the units that this form asks for.

        Args:
            values: The text of every field.

        Returns:
            The context manager.
        """
        return show_in(values.get(f"{self.name}.units"))

    def keywords(self, typed: Mapping[str, Any]) -> dict[str, Any]:
        """Convert typed values to the keywords of the command's Python function.

        Args:
            typed: The typed values, by keyword.

        Returns:
            The keywords without `units`, which `in_units` applies instead.

        Raises:
            InputError: If a NAME=VALUE pair or a range is malformed.
        """
        return {
            key: self.options[key].from_typed(value)
            for key, value in typed.items()
            if key != "units"
        }

    def arguments(self, typed: Mapping[str, Any]) -> list[str]:
        """Convert typed values to the words of a command line.

        Args:
            typed: The typed values, by keyword.

        Returns:
            The flags and their values. Defaults are omitted, and a file has no folder.
        """
        return as_arguments(
            self.command, {key: _with_file_names(value) for key, value in typed.items()}
        )

    def signed(self, offer: Offer, values: Values) -> Offer:
        """Add the title, the author and the date that the user typed to a result's downloads.

        Args:
            offer: The result's files and command.
            values: The text of every field.

        Returns:
            A copy of the offer, whose report and command both have those details.
        """
        texts = {key: values.get(f"{self.name}.{key}", "").strip() for key in COVER_KEYWORDS}
        flags = self.arguments({key: text for key, text in texts.items() if text})
        return replace(offer, command=[*offer.command, *flags], cover=Cover.taken_from(texts))

    def filled(self, keywords: Mapping[str, Any], values: Values) -> dict[str, str]:
        """Return the text to put in the fields so that they give certain keywords.

        Args:
            keywords: Python keywords. Files, and keywords that have no field, are ignored.
            values: The present text of the fields. A list is added to the text that is there.

        Returns:
            The new text, by the field's name. A default value gives an empty text.
        """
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


def _heading_of(law: Law) -> str:
    """Return the heading under which the list of laws shows a law, which says what it is for."""
    if law.transition:
        return "From laminar to turbulent flow"
    if law.smooth:
        return "Smooth and plastic pipe"
    if "speed" in law.inputs:
        return "Water alone"
    return "Turbulent flow of any fluid" if "reynolds" in law.inputs else "Fully rough flow"


def _with_file_names(typed: Any) -> Any:
    """Return a typed value with each path replaced by the file's name for a command line."""
    if isinstance(typed, list):
        return [*map(_with_file_names, typed)]
    return file_argument(typed) if isinstance(typed, Path) else typed


def _parsed(field: Option, text: str) -> Any:
    """Convert a field's text to its option's type, or raise InputError for an invalid number."""
    if field.kind in ("texts", "pairs"):
        return lines(text)
    if field.kind in ("switch", "either"):
        return text == "True"
    try:
        return {"int": int, "float": float}.get(field.kind, str)(text)
    except ValueError:
        raise InputError(f"{field.label} takes a number, not {text!r}.") from None


def lines(text: str) -> list[str]:
    """Split the text of a field that holds one value on each line.

    Args:
        text: The field's text.

    Returns:
        The lines that are not blank, without their surrounding spaces.
    """
    return [line.strip() for line in text.splitlines() if line.strip()]


def _merged(text: str, added: Any) -> str:
    """Add values to a field that holds one value on each line.

    Args:
        text: The field's present text.
        added: A text, a list of texts, or None. It may also be a mapping, whose NAME=VALUE lines
            replace any lines with the same names.

    Returns:
        The field's new text, without duplicate lines.
    """
    existing = lines(text)
    if isinstance(added, Mapping):
        existing = [line for line in existing if line.rpartition("=")[0].strip() not in added]
        added = [f"{name}={as_typed(value)}" for name, value in added.items()]
    return "\n".join(
        dict.fromkeys([*existing, *([added] if isinstance(added, str) else added or ())])
    )


def file_argument(path: Path) -> str:
    """Return a file's name as the argument of a command that is run in the file's folder.

    Args:
        path: The file.

    Returns:
        The name, with "./" before it if the command might take it for a flag or a dataset.
    """
    return path.name if path.suffix and not path.name.startswith("-") else f"./{path.name}"


PIPE, USE, NETWORK = Form("pipe", "fit"), Form("use", "pipe"), Form("network", "network fit")
COMPARE = Form("compare", "compare", only=["compare"])
# The plan takes its other options from the fields of the network's fit.
PLAN = Form("network", "network plan", only=["tests"])
FORMS = (PIPE, COMPARE, USE, NETWORK, PLAN)
