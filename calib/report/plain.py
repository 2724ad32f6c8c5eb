"""The names under which a report and the app show options and parameters.

A message refers to an option by its flag, and to a parameter by its keyword. Those names are looked
up here, and no other word of a message is changed.
"""

import re
from functools import cache

from calib.options import options_of

# This pattern matches a command-line flag, such as --flow-error.
FLAG = re.compile(r"(?<![\w-])(--[a-z][a-z\d-]*)")
# The display name of each parameter or column, by its keyword.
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
# This pattern matches such a keyword as a whole word. It does not match after a double quote or an
# opening brace, or before an equals sign.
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
    """Return the label of each option's field in the app, by the option's flag."""
    # If two commands share a flag, the later command's label is used.
    commands = ("network plan", "network fit", "pipe", "compare", "fit")
    options = (option for command in commands for option in options_of(command).values())
    return {flag: option.label for option in options for flag in option.name.split("/")}


def plain_names(text: str) -> str:
    """Replace the keywords of parameters and columns by their display names.

    Args:
        text: A message, a cell or a label.

    Returns:
        The text with, for example, "kₑ" in place of "k_e".
    """
    return _NAME.sub(lambda match: _NAMES[match[1]], text)


def with_labels(text: str) -> str:
    """Replace each flag by the label of the option's field in the app.

    Args:
        text: A message that may name flags.

    Returns:
        The text with each label in quotation marks. A flag that has no label is unchanged.
    """
    if "--" not in text:
        return text
    labels = _labels()
    return FLAG.sub(
        lambda match: f"“{labels[match[1]]}”" if labels.get(match[1]) else match[1], text
    )


def without_terminal_names(text: str) -> str:
    """Replace both flags and parameter keywords by the names that a page shows.

    Args:
        text: A message as the terminal prints it.

    Returns:
        The text after `with_labels` and `plain_names`.
    """
    return plain_names(with_labels(text))


def symbols(is_fitting: bool) -> str:
    """Explain the symbols that a fit's report uses.

    Args:
        is_fitting: Whether the fit is of a fitting, which has K, Kv and Cv in place of a roughness.

    Returns:
        A paragraph that defines each symbol and the 95% interval.
    """
    unused = ("kₑ",) if is_fitting else ("K", "Kv", "Cv")
    meanings = (
        f"{symbol} is {words}" for symbol, words in _SYMBOLS.items() if symbol not in unused
    )
    return f"{'; '.join(meanings)}. A 95% interval covers the true value in 19 tests of 20."
