"""Words that were written for the terminal, for readers who have none: a client, and the app's."""

import re
from functools import cache

from calib.options import options_of
from calib.report.opening import sentences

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


def for_fields(text: str) -> str:
    """A flag is added to a command, but a field is used."""
    return re.sub(r"\b([Aa])dd (?=--)", lambda add: "Use " if add[1] == "A" else "use ", text)


def with_labels(text: str) -> str:
    """Each flag as the name of its field in the app."""
    if "--" not in text:
        return text
    known = _labels()
    return FLAG.sub(lambda f: f"“{known[f[1]]}”" if known.get(f[1]) else f[1], for_fields(text))


def for_a_client(text: str) -> str:
    """Without advice on running the program, which the report's closing section keeps."""

    def has_flag(words: str) -> bool:
        return any(flag in _labels() for flag in FLAG.findall(words))

    if has_flag(text):
        text = re.sub(r" \([^()]*\)", lambda aside: "" if has_flag(aside[0]) else aside[0], text)
        first, *others = sentences(text)
        text = with_labels(" ".join([first, *(each for each in others if not has_flag(each))]))
    return plain_names(text)


def symbols(is_fitting: bool) -> str:
    unused = ("kₑ",) if is_fitting else ("K", "Kv", "Cv")
    meanings = (
        f"{symbol} is {words}" for symbol, words in _SYMBOLS.items() if symbol not in unused
    )
    return f"{'; '.join(meanings)}. A 95% interval holds the true value in 19 tests of 20."
