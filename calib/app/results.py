"""Render the app's templates, and show a result with its downloads and its buttons.

A warning that advises a change of settings gets a button that makes the change. Everything that is
put into a template is escaped, so a user's text is never taken for HTML.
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
from calib.report.page import REPEAT, Page, draw_pictures, environment, reworded
from calib.report.plain import FLAG, plain_names, with_labels, without_terminal_names

_ELSEWHERE = " (on the first page)"


@dataclass(frozen=True)
class Button:
    """A button that fills in fields.

    Attributes:
        label: The text on the button.
        fields: The text that a press puts into each field, by the field's name.
        page: The page that a press opens, such as "pipe". If empty, the page stays the same.
        undo: For a button that replaces the user's work, the notice to show beside Undo.
    """

    label: str
    fields: Mapping[str, str]
    page: str = ""
    undo: str = ""


@cache
def _environment() -> Environment:
    """Return the Jinja environment that has the templates of the app and of the reports."""
    jinja = environment(["calib.app", "calib.report"], escape=True)
    jinja.filters |= {"shell": spell, "with_fields": _with_fields, "plain": plain_names}
    return jinja


def render(template: str, **content: Any) -> str:
    """Render one of the app's templates.

    Args:
        template: The template's name, without ".html".
        **content: The template's variables. An `offer` among them is also recorded in `OFFERED`,
            where a request for a download finds it.

    Returns:
        The HTML.
    """
    if offer := content.get("offer"):
        OFFERED.set(offer)
    return _environment().get_template(f"{template}.html").render(**content)


def _with_fields(message: str, *forms: Form) -> list[tuple[str, str | None]]:
    """Split a message at its flags, so that a template can link each flag to its field.

    Args:
        message: A message that may name flags, such as --diameter.
        *forms: The forms in which to look for the flags. The first form that has a flag is used.

    Returns:
        The pieces of the message. A flag gives its field's label and name, and any other piece
        gives its text and None.
    """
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


def _describe_change(form: Form, field: Option, text: str) -> str:
    """Return the words on a button that puts this text into a field, or clears the field."""
    if not text:
        return f"Clear “{field.label}”"
    if form.widget(field) == "switch":
        return field.label
    label = form.choices(field).get(text, ", ".join(text.splitlines()))
    return plain_names(f"{field.label}: {label}")


def remedy(form: Form, warning: FitWarning, values: Values) -> Button | None:
    """Make the button that follows a warning's advice.

    Args:
        form: The form whose fields the advice changes.
        warning: The warning.
        values: The present text of every field.

    Returns:
        The button, or None if the advice would change no field.
    """
    fields = form.filled(warning.advice, values)
    changes = [
        _describe_change(form, form.fields[name.partition(".")[2]], text)
        for name, text in form.filled(warning.advice, {}).items()
        if values.get(name, "") != fields[name]
    ]
    return Button("; ".join(changes), fields) if changes else None


@dataclass(frozen=True)
class Shown:
    """A report as the app shows it, with its downloads and buttons.

    Attributes:
        page: The report.
        form: The form that has the fields which the report's warnings name.
        offer: The files to download, and the command that writes them.
        buttons: The buttons to show above the report's sections.
    """

    page: Page
    form: Form
    offer: Offer | None = None
    buttons: Sequence[Button] = ()

    def __post_init__(self) -> None:
        """Draw the figures as part of the work on the result, so that showing it is quick."""
        draw_pictures(self.page.pictures)

    def html(self, name: str, values: Values, notice: str = "") -> str:
        """Render the report. The downloads replace its closing section, "How to repeat this".

        Args:
            name: The view's name, which prefixes the elements' IDs and identifies the downloads.
            values: The text of every field. If it is empty, the warnings get no buttons.
            notice: A message to show above the report, such as that the report is out of date.

        Returns:
            The HTML.
        """
        sections = [section for section in self.page.sections if section.key != REPEAT]
        page = reworded(replace(self.page, sections=sections), without_terminal_names)
        # The warnings keep their flags, which the template turns into links to the fields.
        if page.opening and (opening := self.page.opening):
            page = replace(page, opening=replace(page.opening, warnings=opening.warnings))
        return render(
            "report",
            **vars(self) | {"page": page, "name": name, "notice": notice},
            remedy=lambda warning: values and remedy(self.form, warning, values),
        )
