"""The pages. A view is a function from a tab and the fields' text to a piece of HTML."""

from collections.abc import Callable
from typing import Any

from calib._files import shipped
from calib.app.forms import COMPARE, NETWORK, PIPE, PLAN, USE, Form, preset
from calib.app.pages import compare, fit, network, sheet, sources, use
from calib.app.tab import Tab, Values
from calib.data.catalogue.cards import all_cards
from calib.predict import shipped_fits

# Each view, with the forms whose flags its messages may name.
VIEWS: dict[str, tuple[Callable[[Tab, Values], str], tuple[Form, ...]]] = {
    "sheet": (sheet.show, (PIPE,)),
    "fit": (fit.show, (PIPE,)),
    "row": (fit.show_row, (PIPE,)),
    "compare": (compare.show, (COMPARE, PIPE)),
    "use": (use.show, (USE, PIPE)),
    "saved": (use.show_saved, ()),
    "sensors": (network.show_sensors, (NETWORK,)),
    "network": (network.show, (NETWORK,)),
    "plan": (network.show_plan, (PLAN, NETWORK)),
}


def layout() -> dict[str, Any]:
    """What the page is built from."""
    return {
        "pipe": PIPE,
        "compare": COMPARE,
        "use": USE,
        "network": NETWORK,
        "plan": PLAN,
        "examples": [
            (f"example:{name}", example.label, preset(example.keywords))
            for name, example in sources.EXAMPLES.items()
        ],
        "datasets": [
            (f"dataset:{name}", f"{name} ({card.kind})", preset({}))
            for name, card in all_cards().items()
            if card.at_hand
        ],
        "roles": sheet.ROLE_LABELS,
        "shipped_fits": shipped_fits(),
        "network_example": network.EXAMPLE,
    }


def warm_up() -> None:
    """Show an example to no one, so that the user's first fit does not wait for imports."""
    name, example = next(iter(sources.EXAMPLES.items()))
    values = {"pipe.data": f"example:{name}", **preset(example.keywords)}
    fit.show(Tab(shipped("examples") / "never-written"), values)
