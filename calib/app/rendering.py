"""HTML from the templates. Everything put into one is escaped, so users' text stays text."""

import re
from functools import cache
from typing import Any

from jinja2 import Environment

from calib.app.forms import Form
from calib.data.advice import spell
from calib.report.page import environment


@cache
def _environment() -> Environment:
    found = environment(["calib.app", "calib.report"], escape=True)
    found.filters |= {"shell": spell, "with_fields": _with_fields}
    return found


def render(template: str, **content: Any) -> str:
    return _environment().get_template(f"{template}.html").render(**content)


def _with_fields(message: str, *forms: Form) -> list[tuple[str, str | None]]:
    """A message in pieces. One that is a flag comes with the name of its field on the page."""
    fields = {
        spelling: f"{form.name}.{keyword}"
        for form in reversed(forms)
        for keyword in form.fields
        for spelling in form.fields[keyword].name.split("/")
    }
    return [(piece, fields.get(piece)) for piece in re.split(r"(--[a-z][a-z-]*)", message)]
