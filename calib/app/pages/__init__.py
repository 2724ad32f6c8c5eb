"""The app's pages, and the table of their views.

A view is a function that takes a tab and the text of every field, and returns the HTML of one part
of a page.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from calib._files import shipped
from calib.app.document import LEVELS
from calib.app.forms import COMPARE, NETWORK, PIPE, PLAN, USE, Form
from calib.app.pages import compare, fit, network, sheet, sources, use
from calib.app.tab import Tab, Values
from calib.data.catalogue import all_cards
from calib.errors import InputError
from calib.predict import shipped_fits

View = Callable[[Tab, Values], str]


def _in_units(form: Form, view: View) -> View:
    """Wrap a view so that it shows its results in the units that are chosen in a form."""

    def shown(tab: Tab, values: Values) -> str:
        with form.in_units(values):
            return view(tab, values)

    return shown


def _quietly(view: View) -> View:
    """Wrap a view so that bad input shows nothing, because a view above it reports the error."""

    def shown(tab: Tab, values: Values) -> str:
        with suppress(InputError):
            return view(tab, values)
        return ""

    return shown


# Each view is listed with the forms whose flags its messages may name.
VIEWS: dict[str, tuple[View, tuple[Form, ...]]] = {
    "answer": (_in_units(PIPE, fit.show_answer), (PIPE,)),
    "sheet": (sheet.show, (PIPE,)),
    "fit": (_quietly(_in_units(PIPE, fit.show)), (PIPE,)),
    "row": (_in_units(PIPE, fit.show_row), (PIPE,)),
    "compare": (_in_units(PIPE, compare.show), (COMPARE, PIPE)),
    "use": (_in_units(USE, use.show), (USE, PIPE)),
    "saved": (use.show_saved, ()),
    "sensors": (network.show_sensors, (NETWORK,)),
    "network": (_in_units(NETWORK, network.CALIBRATION.show), (NETWORK,)),
    "plan": (network.PLANNING.show, (PLAN, NETWORK)),
}


# These jobs are quick, so a project does not store their results. They run again when it is opened.
RUN_AGAIN = {job.name: job for job in (compare.COMPARISON, network.PLANNING)}


def layout() -> dict[str, Any]:
    """Return the variables of the template index.html, such as the forms and the examples."""
    return {
        "levels": [*map(asdict, LEVELS)],
        "pipe": PIPE,
        "compare": COMPARE,
        "use": USE,
        "network": NETWORK,
        "plan": PLAN,
        "examples": [
            (f"example:{name}", example.label, example.fields)
            for name, example in sources.EXAMPLES.items()
        ],
        "datasets": [
            (f"dataset:{name}", f"{name} ({card.kind})", {})
            for name, card in all_cards().items()
            if card.is_available
        ],
        "roles": sheet.ROLE_LABELS,
        "shipped_fits": shipped_fits(),
        "network_example": network.EXAMPLE,
    }


def warm_up() -> None:
    """Fit and render an example unseen, so that the user's first fit does not wait for imports."""
    name, example = next(iter(sources.EXAMPLES.items()))
    values = {"pipe.data": f"example:{name}", **example.fields}
    for view in (fit.show_answer, fit.show):
        view(Tab(shipped("examples") / "never-written"), values)
