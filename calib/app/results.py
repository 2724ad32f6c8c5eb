"""HTML from the templates, and a result with its files and a button for each warning's advice.

Everything put into a template is escaped, so users' text stays text.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

from jinja2 import Environment

from calib.app.forms import PIPE, Form
from calib.app.tab import OFFERED, Offer, Values
from calib.data.advice import spell
from calib.options import Option
from calib.predict import FitWarning
from calib.report.page import REPEAT, Page, environment, reworded
from calib.report.plain import FLAG, plain_names, with_labels, without_terminal_names

_ELSEWHERE = " (on the first page)"


@dataclass(frozen=True)
class Button:
    """It fills in `fields`, and opens a `page`. If it replaces work, `undo` says what it did."""

    label: str
    fields: Mapping[str, str]
    page: str = ""
    undo: str = ""


@cache
def _environment() -> Environment:
    found = environment(["calib.app", "calib.report"], escape=True)
    found.filters |= {"shell": spell, "with_fields": _with_fields, "plain": plain_names}
    return found


def render(template: str, **content: Any) -> str:
    if offer := content.get("offer"):
        OFFERED.set(offer)
    return _environment().get_template(f"{template}.html").render(**content)


def _with_fields(message: str, *forms: Form) -> list[tuple[str, str | None]]:
    """A message in pieces. A flag becomes the label of its field, with that field's name."""
    fields = {
        spelling: (
            field.label + (_ELSEWHERE if form is PIPE and forms[0] is not PIPE else ""),
            f"{form.name}.{keyword}",
        )
        for form in reversed(forms)
        for keyword, field in form.fields.items()
        for spelling in field.name.split("/")
    }
    return [fields.get(piece, (with_labels(piece), None)) for piece in FLAG.split(message)]


def _step(form: Form, field: Option, text: str) -> str:
    if not text:
        return f"Clear “{field.label}”"
    if form.widget(field) == "switch":
        return field.label
    label = form.choices(field).get(text, ", ".join(text.splitlines()))
    return plain_names(f"{field.label}: {label}")


def remedy(form: Form, warning: FitWarning, values: Values) -> Button | None:
    """The button that follows a warning's advice, unless that has been done."""
    fields = form.filled(warning.advice, values)
    steps = [
        _step(form, form.fields[name.partition(".")[2]], text)
        for name, text in form.filled(warning.advice, {}).items()
        if values.get(name, "") != fields[name]
    ]
    return Button("; ".join(steps), fields) if steps else None


@dataclass(frozen=True)
class Shown:
    """`form` has the fields that the page's warnings name."""

    page: Page
    form: Form
    offer: Offer | None = None
    buttons: Sequence[Button] = ()

    def html(self, name: str, values: Values, notice: str = "") -> str:
        """The offer replaces the report's closing section. Without `values`, nothing is advised."""
        kept = [section for section in self.page.sections if section.key != REPEAT]
        page = reworded(replace(self.page, sections=kept), without_terminal_names)
        if page.opening and (first := self.page.opening):  # whose flags become links
            page = replace(page, opening=replace(page.opening, warnings=first.warnings))
        return render(
            "report",
            **vars(self) | {"page": page, "name": name, "notice": notice},
            remedy=lambda warning: values and remedy(self.form, warning, values),
        )
