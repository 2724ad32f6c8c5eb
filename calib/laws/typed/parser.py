"""Split the text of a formula into tokens, and parse them into a tree by recursive descent.

The tree has five kinds of node, and the text is never executed. Notation that two readers could
take differently, such as a/b c or log(x), is refused with a question. An offset is a character's
position in the text, counted from 0.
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

MAX_LENGTH = 1000  # A formula may have this many characters.
# An error shows this many characters on either side of its mark, so that the line fits a terminal.
_CONTEXT_WIDTH = 34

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
_INVISIBLE = "\u200b\u2061\ufeff"  # Equation editors leave these characters behind.
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−–]?[0-9]+)?")
_SUPERSCRIPT = re.compile(r"[⁺⁻]?([⁰¹²³⁴-⁹]+([.·˙⋅][⁰¹²³⁴-⁹]+)?|ⁿ|ᵐ)")
_SUBSCRIPTS = {**{chr(0x2080 + digit): str(digit) for digit in range(10)}, "ₑ": "_e", "ₛ": "_s"}
_ADVICE = {
    ",": "a comma has no meaning here. Write decimals with a point, as in 0.316, and give a "
    "function one argument",
    "|": "write abs(x) for |x|",
    "\\": "LaTeX is not read. Write a/b for \\frac{a}{b}, and sqrt(x) for \\sqrt{x}",
    "%": "write 0.05 for 5%",
}

MAX_NESTING = 30  # Brackets, signs and exponents may be nested this deep.
MAX_TERMS = 150  # A formula may have this many numbers, names and columns.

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
    """One piece of a formula, such as a number or an operator.

    Attributes:
        kind: "number", "name", "column", "sign" for an operator or a bracket, or "end".
        text: The piece in its plain spelling, such as "-" for any dash.
        start: The offset of its first character.
        end: The offset just after its last character.
    """

    kind: Kind
    text: str
    start: int
    end: int


def fault(text: str, offset: int, problem: str) -> InputError:
    """Build an error that shows the formula with a mark under the character at fault.

    Args:
        text: The formula.
        offset: The position of that character, counted from 0.
        problem: What is wrong. A full stop is added unless it ends in a question mark.

    Returns:
        The error, for the caller to raise.
    """
    first = max(0, offset - _CONTEXT_WIDTH)
    before = ("…" if first else "") + text[first:offset]
    after = text[offset : offset + _CONTEXT_WIDTH] + (
        "…" if len(text) > offset + _CONTEXT_WIDTH else ""
    )
    line = "".join(c if c.isprintable() else " " for c in before + after)
    indent = sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in before)
    stop = "" if problem.endswith("?") else "."
    return InputError(
        f"In the formula, at character {offset + 1}: {problem}{stop}\n  {line}\n  {' ' * indent}^"
    )


def tokenize(text: str, columns: bool) -> list[Token]:
    """Split a formula into tokens.

    Args:
        text: The formula.
        columns: Whether braces enclose a column's header. Otherwise they are ordinary brackets.

    Returns:
        The tokens, of which the last has the kind "end".

    Raises:
        InputError: If the formula is not text, is too long, or holds something that is no token.
    """
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters. The limit is {MAX_LENGTH:,}.")
    tokens: list[Token] = []
    offset = 0
    while offset < len(text):
        if text[offset].isspace() or text[offset] in _INVISIBLE:
            offset += 1
        else:
            tokens.extend(_tokens_at(text, offset, columns))
            offset = tokens[-1].end
    return [*tokens, Token("end", "", len(text), len(text))]


def _tokens_at(text: str, offset: int, columns: bool) -> Iterator[Token]:
    """Yield the token that starts at an offset. A superscript gives several, as x⁻² is x^(-2)."""
    character = text[offset]
    if columns and character == "{":
        yield _column(text, offset)
    elif text.startswith("**", offset):
        yield Token("sign", "^", offset, offset + 2)
    elif character in _SIGNS:
        yield Token("sign", _SIGNS[character], offset, offset + 1)
    elif match := _NUMBER.match(text, offset):
        digits = re.sub("[−–]", "-", match[0])
        value = float(digits)
        if math.isinf(value) or (value == 0 and match[1].strip("0.")):
            raise fault(text, offset, "this number is too large or too small to compute with")
        yield Token("number", digits, offset, match.end())
    elif match := _SUPERSCRIPT.match(text, offset):
        exponent = unicodedata.normalize("NFKC", re.sub("[·˙⋅]", ".", match[0]))
        for token in tokenize(f"^({exponent})", columns)[:-1]:
            yield Token(token.kind, token.text, offset, match.end())
    elif _is_letter(character):
        end = offset + 1
        while end < len(text) and _continues_name(text[end]):
            end += 1
        # NFKC turns the italic letters of equation editors into plain ones.
        name = unicodedata.normalize(
            "NFKC", "".join(_SUBSCRIPTS.get(c, c) for c in text[offset:end])
        )
        yield Token("name", name, offset, end)
    else:
        raise fault(text, offset, _ADVICE.get(character, f"{character!r} has no meaning here"))


def _column(text: str, offset: int) -> Token:
    """Return the token of a header in braces. The header may contain braces, as Q_{in} does."""
    depth = 0
    for end in range(offset, len(text)):
        depth += (text[end] == "{") - (text[end] == "}")
        if not depth:
            if header := text[offset + 1 : end].strip():
                return Token("column", header, offset, end + 1)
            raise fault(text, offset, "put a column's header or number between the braces")
    raise fault(text, offset, "this { is never closed")


def _is_letter(character: str) -> bool:
    """Return whether a character is a letter, of any alphabet, that can start a name."""
    # Superscript and subscript letters are of the category Lm, so they are excluded.
    return unicodedata.category(character) in ("Lu", "Ll", "Lo") and character.isidentifier()


def _continues_name(character: str) -> bool:
    """Return whether a character can stand in a name after its first letter."""
    return _is_letter(character) or character in "0123456789_" or character in _SUBSCRIPTS


@dataclass(frozen=True)
class Number:
    """A constant in a formula's tree.

    Attributes:
        value: The number.
    """

    value: float


@dataclass(frozen=True)
class Name:
    """A variable, a coefficient or a column in a formula's tree.

    Attributes:
        name: The name, or the column's header.
        offset: The name's position in the text. It is ignored when nodes are compared.
    """

    name: str
    offset: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Negative:
    """A unary minus in a formula's tree.

    Attributes:
        operand: The expression that is negated.
    """

    operand: "Node"


@dataclass(frozen=True)
class Call:
    """A function of one argument in a formula's tree.

    Attributes:
        function: A key of `FUNCTIONS`.
        operand: The function's argument.
        offset: The function's position in the text. It is ignored when nodes are compared.
    """

    function: str
    operand: "Node"
    offset: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Operation:
    """A binary operation in a formula's tree.

    Attributes:
        operator: A key of `OPERATORS`.
        left: The left operand.
        right: The right operand.
        offset: The operator's position in the text. It is ignored when nodes are compared.
    """

    operator: str
    left: "Node"
    right: "Node"
    offset: int = field(default=0, compare=False)


Node = Number | Name | Negative | Call | Operation


def parse_columns(text: str) -> Node:
    """Parse an expression over the columns of a table.

    Args:
        text: An expression such as `{Pulses (Hz)} * 2.5`, with each column's header in braces.

    Returns:
        The tree, in which each column is a `Name`.

    Raises:
        InputError: If the expression is malformed or ambiguous.
    """
    parser = _Parser(text, columns=True)
    tree = parser.sum()
    parser.expect_end()
    return tree


def parse_equation(text: str) -> tuple[Node, Node]:
    """Parse an equation in named quantities.

    Args:
        text: An equation such as `f = c * Re^(-n)`.

    Returns:
        The trees of the left and the right side.

    Raises:
        InputError: If the text is not an equation, or is malformed or ambiguous.
    """  # noqa: DOC501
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
    """Visit the nodes of a tree in post-order.

    Args:
        node: The tree's root.

    Yields:
        Every node, from left to right, each after its operands.
    """
    if isinstance(node, Operation):
        yield from walk(node.left)
        yield from walk(node.right)
    elif isinstance(node, Negative | Call):
        yield from walk(node.operand)
    yield node


def names(*trees: Node) -> dict[str, int]:
    """Collect the names in one or more trees.

    Args:
        *trees: The trees' roots.

    Returns:
        The offset at which each name first appears, in the order of appearance.
    """
    offsets: dict[str, int] = {}
    for tree in trees:
        for node in walk(tree):
            if isinstance(node, Name):
                offsets.setdefault(node.name, node.offset)
    return offsets


def evaluate(tree: Node, values: Mapping[str, ArrayLike]) -> Floats:
    """Evaluate a tree over arrays.

    Args:
        tree: The tree's root.
        values: A number or an array for every name in the tree.

    Returns:
        The value, in the shape to which the arrays broadcast. Where the expression is undefined,
        the value is NaN or infinite, and no warning is issued.
    """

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
    """A recursive-descent parser, with a method for each level of precedence, the loosest first.

    Each such method consumes its tokens and returns their tree, or raises an `InputError`.

    Attributes:
        text: The formula.
        columns: Whether braces enclose a column's header.
        tokens: The formula's tokens.
        position: The index of the next token.
        depth: The current depth of nesting.
    """

    def __init__(self, text: str, columns: bool) -> None:
        self.text, self.columns = text, columns
        self.tokens = tokenize(text, columns)
        self.position = self.depth = 0
        terms = [token for token in self.tokens if token.kind not in ("sign", "end")]
        if len(terms) > MAX_TERMS:
            raise self.error(terms[MAX_TERMS], f"the limit is {MAX_TERMS} numbers and names")

    @property
    def next(self) -> Token:
        """The next token, which is not yet consumed."""
        return self.tokens[self.position]

    @property
    def previous(self) -> Token:
        """The token that was consumed last."""
        return self.tokens[self.position - 1]

    def sees(self, *signs: str) -> bool:
        """Return whether the next token is one of these signs."""
        return self.next.kind == "sign" and self.next.text in signs

    def take(self, *signs: str) -> Token | None:
        """Consume and return the next token if it is one of these signs. Otherwise return None."""
        if not self.sees(*signs):
            return None
        self.position += 1
        return self.previous

    def sees_factor(self) -> bool:
        """Return whether a factor follows with no sign before it, as Re does in 2Re."""
        return self.next.kind in ("name", "number", "column") or self.sees("√", *_CLOSING)

    def error(self, token: Token, problem: str) -> InputError:
        """Build an error that marks this token in the formula."""
        return fault(self.text, token.start, problem)

    def unexpected(self) -> InputError:
        """Build the error for a stray "=" or closing bracket at the next token."""
        if self.sees("="):
            return self.error(self.next, "an = cannot stand here")
        return self.error(self.next, f"this {self.next.text} has no bracket to match it")

    def expect_end(self) -> None:
        """Raise an `InputError` if any token is left."""
        if self.next.kind != "end":
            raise self.unexpected()

    def sum(self) -> Node:
        """Parse terms that are joined by + and -."""
        node = self.product()
        while sign := self.take("+", "-"):
            node = Operation(sign.text, node, self.product(), sign.start)
        return node

    def product(self) -> Node:
        """Parse factors that are multiplied or divided, with or without a sign for the product."""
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
        """Parse a power with any signs before it. A sign binds less tightly: -x^2 is -(x^2)."""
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
        """Parse an atom and any exponent. An exponent whose end is ambiguous is refused."""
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
        """Parse a number, a name, a column, a function's call or an expression in brackets."""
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
        """Parse the argument of a function.

        The brackets may be omitted around one name or number that ends a term, as in 1.8 lg Re −
        1.5.

        Args:
            function: The token of the function's name, which is already consumed.

        Returns:
            The argument's tree.

        Raises:
            InputError: If it is not clear where the argument ends.
        """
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
        """Return the node of a name that is no known function, or refuse an ambiguous name."""
        name = token.text
        if name.lower() == "log":
            raise self.error(token, "is log to base 10 or natural? Write log10 or ln")
        if name in ("pi", "π"):
            return Number(math.pi)
        if name == "e" and self.sees("^"):
            raise self.error(token, "write exp(x) for e^x. If e is a coefficient, write (e)^x")
        if self.sees(*_CLOSING):
            from difflib import get_close_matches

            similar = get_close_matches(name.lower(), FUNCTIONS, 1)
            hint = f"Did you mean {similar[0]}?" if similar else f"For a product, write {name}*(…)."
            raise self.error(
                token, f"{name} is not a function. {hint} The functions are {', '.join(FUNCTIONS)}"
            )
        if self.columns:
            raise self.error(token, f"put a column's header or number in braces, as in {{{name}}}")
        return Name(name, token.start)
