"""The names under which a report and the app show options and parameters.

A message refers to an option by its flag, and to a parameter by its keyword. Those names are looked
up here, and no other word of a message is changed.
"""

import re
from functools import cache

from calib.options import options_of

FLAG = re.compile(r"(?<![\w-])(--[a-z][a-z\d-]*)")
_NAMES = {
    "k_e": "kₑ",
    "k_r": "kᵣ",
    "K1": "K₁",
    "re_c": "critical Re",
    "head_offset": "gauges' zero",
    "minor_loss": "fittings' Σζ",
    "entrance_loss": "entrance loss",
    "head_loss": "head loss",
    "pressure_1": "upstream pressure",
    "pressure_2": "downstream pressure",
}
_NAME = re.compile(rf"(?<![\w\"{{])({'|'.join(_NAMES)})(?![\w=])")
_SYMBOLS = {
    "kₑ": "the equivalent sand roughness of the wall",
    "λ": "Darcy's friction factor",
    "Re": "the Reynolds number",
    "K": "the loss in velocity heads",
    "Kv": "the flow of water in m³/h at a drop of 1 bar",
    "Cv": "the same in US gpm at 1 psi",
    "RMS": "the root mean square",
}


@cache
def _labels() -> dict[str, str]:
    commands = ("network plan", "network fit", "pipe", "compare", "fit")  # the last has the say
    options = (option for command in commands for option in options_of(command).values())
    return {flag: each.label for each in options for flag in each.name.split("/")}


def plain_names(text: str) -> str:
    return _NAME.sub(lambda found: _NAMES[found[1]], text)


def with_labels(text: str) -> str:
    """Return the text with each option under the label of its field in the app."""
    if "--" not in text:
        return text
    known = _labels()
    return FLAG.sub(lambda found: f"“{known[found[1]]}”" if known.get(found[1]) else found[1], text)


def without_terminal_names(text: str) -> str:
    """Return the text with the names that a page shows for options and parameters."""
    return plain_names(with_labels(text))


def symbols(is_fitting: bool) -> str:
    unused = ("kₑ",) if is_fitting else ("K", "Kv", "Cv")
    meanings = (
        f"{symbol} is {words}" for symbol, words in _SYMBOLS.items() if symbol not in unused
    )
    return f"{'; '.join(meanings)}. A 95% interval holds the true value in 19 tests of 20."
