"""HTML from the templates. Everything put into one is escaped, so users' text stays text."""

from functools import cache
from typing import Any

from jinja2 import Environment

from calib.app.forms import Form
from calib.data.advice import spell
from calib.report.page import environment
from calib.report.plain import FLAG, for_fields, plain_names, with_labels


@cache
def _environment() -> Environment:
    found = environment(["calib.app", "calib.report"], escape=True)
    found.filters |= {"shell": spell, "with_fields": _with_fields, "plain": plain_names}
    return found


def render(template: str, **content: Any) -> str:
    return _environment().get_template(f"{template}.html").render(**content)


def _with_fields(message: str, *forms: Form) -> list[tuple[str, str | None]]:
    """A message in pieces. A flag becomes the label of its field, with that field's name."""
    fields = {
        spelling: (field.label, f"{form.name}.{keyword}")
        for form in reversed(forms)
        for keyword, field in form.fields.items()
        for spelling in field.name.split("/")
    }
    return [
        fields.get(piece, (with_labels(piece), None)) for piece in FLAG.split(for_fields(message))
    ]
