"""The text of a formula, cut into tokens and parsed into a tree.

The tree has five kinds of node, and the text is never executed. Notation that two readers could
take differently, such as a/b c or log(x), is refused with a question.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from calib.errors import InputError
from calib.laws.law import Floats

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

MAX_NESTING = 30  # brackets, signs and exponents inside one another
MAX_TERMS = 150  # numbers, names and columns

FUNCTIONS: dict[str, Callable[..., Floats]] = {
    "sqrt": np.sqrt,
    "ln": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "abs": np.abs,
}
OPERATORS: dict[str, Callable[..., Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_SPELLINGS = {**{name: name for name in FUNCTIONS}, "lg": "log10", "log_10": "log10", "√": "sqrt"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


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


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
    """A variable, a coefficient or a column. `at` is its place in the text, counted from 0."""

    name: str
    at: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Negative:
    operand: "Node"


@dataclass(frozen=True)
class Call:
    function: str
    operand: "Node"
    at: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Operation:
    operator: str
    left: "Node"
    right: "Node"
    at: int = field(default=0, compare=False)


Node = Number | Name | Negative | Call | Operation


def parse_columns(text: str) -> Node:
    """A formula over columns, such as `{Pulses (Hz)} * 2.5`. Each name is a text in braces."""
    parser = _Parser(text, columns=True)
    tree = parser.sum()
    parser.expect_end()
    return tree


def parse_equation(text: str) -> tuple[Node, Node]:
    """The two sides of an equation in named quantities, such as `f = c * Re^(-n)`."""
    parser = _Parser(text, columns=False)
    left = parser.sum()
    if parser.next.kind == "end":
        raise fault(text, 0, "an equation is needed. If this is the friction factor, put f = first")
    if not parser.take("="):
        raise parser.unexpected()
    right = parser.sum()
    parser.expect_end()
    return left, right


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, from left to right, each after its operands."""
    if isinstance(node, Operation):
        yield from walk(node.left)
        yield from walk(node.right)
    elif isinstance(node, Negative | Call):
        yield from walk(node.operand)
    yield node


def names(*trees: Node) -> dict[str, int]:
    """Each name, in order of appearance, with the place where it first stands."""
    found: dict[str, int] = {}
    for tree in trees:
        for node in walk(tree):
            if isinstance(node, Name):
                found.setdefault(node.name, node.at)
    return found


def evaluate(tree: Node, values: Mapping[str, ArrayLike]) -> Floats:
    """The value, broadcast over arrays. Where there is none it is NaN or infinite, unannounced."""

    def value(node: Node) -> Floats:
        match node:
            case Number():
                return np.asarray(node.value)
            case Name():
                return np.asarray(values[node.name], dtype=np.float64)
            case Negative():
                return -value(node.operand)
            case Call():
                return FUNCTIONS[node.function](value(node.operand))
            case Operation():
                return OPERATORS[node.operator](value(node.left), value(node.right))

    with np.errstate(all="ignore"):
        return np.asarray(value(tree))


class _Parser:
    """Recursive descent, with a method for each level of precedence, the loosest first."""

    def __init__(self, text: str, columns: bool) -> None:
        self.text, self.columns = text, columns
        self.tokens = tokenize(text, columns)
        self.position = self.depth = 0
        terms = [token for token in self.tokens if token.kind not in ("sign", "end")]
        if len(terms) > MAX_TERMS:
            raise self.error(terms[MAX_TERMS], f"the limit is {MAX_TERMS} numbers and names")

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    @property
    def previous(self) -> Token:
        return self.tokens[self.position - 1]

    def sees(self, *signs: str) -> bool:
        return self.next.kind == "sign" and self.next.text in signs

    def take(self, *signs: str) -> Token | None:
        if not self.sees(*signs):
            return None
        self.position += 1
        return self.previous

    def sees_factor(self) -> bool:
        """Whether a factor follows with no sign before it, as Re does in 2Re."""
        return self.next.kind in ("name", "number", "column") or self.sees("√", *_CLOSING)

    def error(self, token: Token, problem: str) -> InputError:
        return fault(self.text, token.start, problem)

    def unexpected(self) -> InputError:
        if self.sees("="):
            return self.error(self.next, "an = cannot stand here")
        return self.error(self.next, f"this {self.next.text} has no bracket to match it")

    def expect_end(self) -> None:
        if self.next.kind != "end":
            raise self.unexpected()

    def sum(self) -> Node:
        node = self.product()
        while sign := self.take("+", "-"):
            node = Operation(sign.text, node, self.product(), sign.start)
        return node

    def product(self) -> Node:
        node, divided = self.signed(), False
        while self.sees("*", "·", "/") or self.sees_factor():
            token = self.next
            if token.kind == "number" or (self.columns and self.sees_factor()):
                raise self.error(token, "a sign such as * or ^ is missing before this")
            if divided and not self.sees("*", "/"):
                raise self.error(
                    token, "is this above or below the line? Write a/(b*c) or (a/b)*c for a/b c"
                )
            divided = self.sees("/")
            self.take("*", "·", "/")
            node = Operation("/" if divided else "*", node, self.signed(), token.start)
        return node

    def signed(self) -> Node:
        """A sign binds less tightly than a power: -x^2 is -(x^2)."""
        if self.depth > MAX_NESTING:
            raise self.error(self.next, f"the limit of nesting is {MAX_NESTING} levels")
        self.depth += 1
        if sign := self.take("+", "-"):
            node = Negative(self.signed()) if sign.text == "-" else self.signed()
        else:
            node = self.power()
        self.depth -= 1
        return node

    def power(self) -> Node:
        base = self.atom()
        if not (sign := self.take("^")):
            return base
        exponent = self.signed()
        last, following = self.previous, self.next
        if last.kind != "sign" and self.sees_factor() and last.end == following.start:
            raise self.error(following, "is this part of the exponent? Write x^(a*b) or x^a * b")
        if re.match(r"(\^|\*\*)\s*[-−–]?(1\s*/\s*\d|2/3(?![\d.]))", self.text[sign.start :]):
            raise self.error(following, "is the exponent a fraction? Write x^(a/b) or (x^a)/b")
        return Operation("^", base, exponent, sign.start)

    def atom(self) -> Node:
        token = self.next
        if not self.sees_factor():
            what = "a column" if self.columns else "a name"
            raise self.error(token, f"a number, {what} or an opening bracket is needed here")
        self.position += 1
        if token.kind == "number":
            return Number(float(token.text))
        if token.kind == "column":
            return Name(token.text, token.start)
        if token.text in _CLOSING:
            inner = self.sum()
            if self.take(_CLOSING[token.text]):
                return inner
            if self.next.kind == "end":
                raise self.error(token, f"this {token.text} is never closed")
            raise self.unexpected()
        if token.text.lower() in _SPELLINGS:
            return Call(_SPELLINGS[token.text.lower()], self.argument(token), token.start)
        return self.named(token)

    def argument(self, function: Token) -> Node:
        """Brackets may be left out around one name or number that ends a term: 1.8 lg Re − 1.5."""
        if self.sees(*_CLOSING):
            return self.atom()
        if self.sees("^"):
            raise self.error(self.next, f"put the power last, as in {function.text}(x)^2")
        if self.next.kind != "sign" and self.next.text.lower() not in _SPELLINGS:
            operand = self.atom()
            goes_on = self.sees("/", "^") or (function.text != "√" and self.sees("*", "·"))
            if not (goes_on or self.sees_factor()):
                return operand
        raise self.error(function, f"put brackets around all that {function.text} applies to")

    def named(self, token: Token) -> Node:
        name = token.text
        if name.lower() == "log":
            raise self.error(token, "is log to base 10 or natural? Write log10 or ln")
        if name in ("pi", "π"):
            return Number(math.pi)
        if name == "e" and self.sees("^"):
            raise self.error(token, "write exp(x) for e^x. If e is a coefficient, write (e)^x")
        if self.sees(*_CLOSING):
            from difflib import get_close_matches

            near = get_close_matches(name.lower(), FUNCTIONS, 1)
            hint = f"Did you mean {near[0]}?" if near else f"For a product, write {name}*(…)."
            raise self.error(
                token, f"{name} is not a function. {hint} The functions are {', '.join(FUNCTIONS)}"
            )
        if self.columns:
            raise self.error(token, f"put a column's header or number in braces, as in {{{name}}}")
        return Name(name, token.start)
