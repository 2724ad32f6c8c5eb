"""The text of a formula cut into numbers, names and signs, whichever way they were printed."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from calib.errors import InputError

MAX_LENGTH = 1000  # characters
_SHOWN = 34  # characters on either side of a fault, so that the line fits a terminal

Kind = Literal["number", "name", "column", "sign", "end"]

_SIGNS = {
    **{sign: sign for sign in "+-*/^=()[]{}√"},
    **dict.fromkeys("−–—‐‑‒", "-"),
    **dict.fromkeys("×∗", "*"),
    **dict.fromkeys("·⋅∙•", "·"),
    **dict.fromkeys("÷∕⁄", "/"),
    "（": "(",
    "）": ")",
}
_INVISIBLE = "\u200b\u2061\ufeff"  # left behind by equation editors
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−–]?[0-9]+)?")
_RAISED = re.compile(r"[⁺⁻]?([⁰¹²³⁴-⁹]+([.·˙⋅][⁰¹²³⁴-⁹]+)?|ⁿ|ᵐ)")
_LOWERED = {**{chr(0x2080 + digit): str(digit) for digit in range(10)}, "ₑ": "_e", "ₛ": "_s"}
_ADVICE = {
    ",": "a comma has no meaning here. Write decimals with a point, as in 0.316, and give a "
    "function one argument",
    "|": "write abs(x) for |x|",
    "\\": "LaTeX is not read. Write a/b for \\frac{a}{b}, and sqrt(x) for \\sqrt{x}",
    "%": "write 0.05 for 5%",
}


@dataclass(frozen=True)
class Token:
    """A piece of a formula in its plain spelling, and the characters that it came from."""

    kind: Kind
    text: str
    start: int
    end: int


def fault(text: str, at: int, problem: str) -> InputError:
    """An error that shows the formula with a mark under character `at`, counted from 0."""
    first = max(0, at - _SHOWN)
    before = ("…" if first else "") + text[first:at]
    after = text[at : at + _SHOWN] + ("…" if len(text) > at + _SHOWN else "")
    line = "".join(c if c.isprintable() else " " for c in before + after)
    indent = sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in before)
    stop = "" if problem.endswith("?") else "."
    return InputError(
        f"In the formula, at character {at + 1}: {problem}{stop}\n  {line}\n  {' ' * indent}^"
    )


def tokenize(text: str, columns: bool) -> list[Token]:
    """The tokens, ending with one of kind "end". With `columns`, braces enclose a header."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters. The limit is {MAX_LENGTH:,}.")
    tokens: list[Token] = []
    at = 0
    while at < len(text):
        if text[at].isspace() or text[at] in _INVISIBLE:
            at += 1
        else:
            tokens.extend(_tokens_at(text, at, columns))
            at = tokens[-1].end
    return [*tokens, Token("end", "", len(text), len(text))]


def _tokens_at(text: str, at: int, columns: bool) -> Iterator[Token]:
    """The token that starts here. A superscript gives several: x⁻² is read as x^(-2)."""
    character = text[at]
    if columns and character == "{":
        yield _column(text, at)
    elif text.startswith("**", at):
        yield Token("sign", "^", at, at + 2)
    elif character in _SIGNS:
        yield Token("sign", _SIGNS[character], at, at + 1)
    elif match := _NUMBER.match(text, at):
        digits = re.sub("[−–]", "-", match[0])
        value = float(digits)
        if math.isinf(value) or (value == 0 and match[1].strip("0.")):
            raise fault(text, at, "this number is too large or too small to compute with")
        yield Token("number", digits, at, match.end())
    elif match := _RAISED.match(text, at):
        exponent = unicodedata.normalize("NFKC", re.sub("[·˙⋅]", ".", match[0]))
        for token in tokenize(f"^({exponent})", columns)[:-1]:
            yield Token(token.kind, token.text, at, match.end())
    elif _is_letter(character):
        end = at + 1
        while end < len(text) and _continues_name(text[end]):
            end += 1
        # NFKC turns the italic letters of equation editors into plain ones.
        name = unicodedata.normalize("NFKC", "".join(_LOWERED.get(c, c) for c in text[at:end]))
        yield Token("name", name, at, end)
    else:
        raise fault(text, at, _ADVICE.get(character, f"{character!r} has no meaning here"))


def _column(text: str, at: int) -> Token:
    """A header in braces, which may hold pairs of braces itself, as Q_{in} does."""
    depth = 0
    for end in range(at, len(text)):
        depth += (text[end] == "{") - (text[end] == "}")
        if not depth:
            if header := text[at + 1 : end].strip():
                return Token("column", header, at, end + 1)
            raise fault(text, at, "put a column's header or number between the braces")
    raise fault(text, at, "this { is never closed")


def _is_letter(character: str) -> bool:
    # Raised and lowered letters are of category Lm, so they are left out.
    return unicodedata.category(character) in ("Lu", "Ll", "Lo") and character.isidentifier()


def _continues_name(character: str) -> bool:
    return _is_letter(character) or character in "0123456789_" or character in _LOWERED
