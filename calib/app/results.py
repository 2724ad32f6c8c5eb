"""A result on the page: its report, its files, and each warning with a button for its advice."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from calib.app.forms import Form
from calib.app.rendering import render
from calib.app.tab import Offer, Values
from calib.options import Option
from calib.predict import FitWarning
from calib.report.fit.wording import by_gravity, warning_label
from calib.report.page import Block, Page, Points


@dataclass(frozen=True)
class Advised:
    """A warning. `remedy` labels the button that fills in `fields`; it is empty if none would."""

    label: str
    message: str
    form: Form
    remedy: str
    fields: Mapping[str, str]


def _step(form: Form, field: Option, text: str) -> str:
    if not text:
        return f"Do without {field.name}"
    if form.widget(field) == "switch":
        return field.label
    return f"{field.label}: {form.choices(field).get(text, ', '.join(text.splitlines()))}"


def advised(form: Form, warnings: Iterable[FitWarning], values: Values) -> list[Advised]:
    found = []
    of_network = form.name == "network"
    for warning in by_gravity(warnings, of_network):
        fields, steps = form.filled(warning.advice, values), []
        for name, text in form.filled(warning.advice, {}).items():
            field = form.fields[name.partition(".")[2]]
            if values.get(name, "") != fields[name]:  # or else it has been done
                steps.append(_step(form, field, text))
        found.append(
            Advised(
                warning_label(warning, of_network), warning.message, form, "; ".join(steps), fields
            )
        )
    return found


@dataclass(frozen=True)
class Shown:
    """`buttons` each have a label, the fields that they fill in, and the page that they open."""

    page: Page
    offer: Offer | None
    buttons: Sequence[tuple[str, Mapping[str, str], str]] = ()
    warnings: Sequence[Advised] = ()

    def html(self, name: str, stale: bool = False) -> str:
        lifted = {f"{warning.label} {warning.message}" for warning in self.warnings}

        def is_lifted(block: Block) -> bool:
            return isinstance(block, Points) and all(item[1] in lifted for item in block.items)

        sections = [
            replace(section, blocks=blocks)
            for section in self.page.sections
            if (blocks := [block for block in section.blocks if not is_lifted(block)])
        ]
        shown = replace(self, page=replace(self.page, sections=sections))
        return render("report", name=name, stale=stale, **vars(shown))
