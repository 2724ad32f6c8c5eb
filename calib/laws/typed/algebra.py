"""Rearrange a formula's tree, and turn it into a list of array operations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from calib.laws.law import Floats
from calib.laws.typed.parser import (
    FUNCTIONS,
    OPERATORS,
    Call,
    Name,
    Negative,
    Node,
    Number,
    Operation,
    names,
    walk,
)


def substitute(node: Node, rule: Callable[[Node], Node | None]) -> Node:
    """The tree with each outermost part replaced for which `rule` gives a replacement."""
    if (replacement := rule(node)) is not None:
        return replacement
    if isinstance(node, Operation):
        return replace(node, left=substitute(node.left, rule), right=substitute(node.right, rule))
    if isinstance(node, Negative | Call):
        return replace(node, operand=substitute(node.operand, rule))
    return node


def isolate(name: str, left: Node, right: Node) -> Node | None:
    """The equation solved for a positive unknown that appears once. None if that is not safe.

    The solution has no value, or none above zero, wherever the equation has no root.
    """
    if sum(node == Name(name) for side in (left, right) for node in walk(side)) != 1:
        return None
    side, other = (left, right) if name in names(left) else (right, left)
    while not isinstance(side, Name):
        if (step := _undo(name, side, other)) is None:
            return None
        side, other = step
    return other


def _undo(name: str, side: Node, other: Node) -> tuple[Node, Node] | None:
    """Both sides with the outermost operation of `side` undone."""
    match side:
        case Negative(operand):
            return operand, Negative(other)
        case Call("sqrt", operand):
            return operand, _root(other, Number(0.5))
        case Call("ln", operand):
            return operand, Call("exp", other)
        case Call("log10", operand):
            return operand, Operation("^", Number(10.0), other)
        case Call("exp", operand):
            return operand, Call("ln", other)
        case Operation("^", base, exponent) if base == Name(name):
            return base, _root(other, exponent)
        case Operation("^", base, Number(power) as exponent) if power % 1:
            return base, _root(other, exponent)
        case Operation("^"):  # an even power of any other base has two roots
            return None
        case Operation(operator, inner, known) if name in names(inner):
            return inner, Operation(
                {"+": "-", "-": "+", "*": "/", "/": "*"}[operator], other, known
            )
        case Operation("+" | "*" as operator, known, inner):
            return inner, Operation("-" if operator == "+" else "/", other, known)
        case Operation(operator, known, inner):
            return inner, Operation(operator, known, other)
    return None


def _root(power: Node, exponent: Node) -> Node:
    """The x of x^exponent = power. The square root leaves a negative power without a value."""
    twice: Node = Operation("/", Number(2.0), exponent)
    if isinstance(exponent, Number) and exponent.value:
        twice = Number(2 / exponent.value)
    return Operation("^", Call("sqrt", power), twice)


class Program:
    """A tree as a list of operations, each done once however often the formula repeats it.

    A root finder tries many values of one name, the `unknown`. What does not depend on that is
    computed beforehand.
    """

    def __init__(self, tree: Node, arguments: Sequence[str], unknown: str = "") -> None:
        self._count = len(arguments)
        places: dict[object, int] = {Name(n): j for j, n in enumerate([*arguments, unknown])}
        self._slots: list[Any] = [None] * len(places)
        self._once: list[Any] = []
        self._each_time: list[Any] = []
        varying = {self._count}

        def place(node: Node) -> int:
            key: Any = node
            if isinstance(node, Operation):
                key = OPERATORS[node.operator], place(node.left), place(node.right)
            elif isinstance(node, Negative | Call):
                function = FUNCTIONS[node.function] if isinstance(node, Call) else np.negative
                key = function, place(node.operand), None
            if key not in places:
                places[key] = slot = len(self._slots)
                self._slots.append(node.value if isinstance(node, Number) else None)
                if isinstance(key, tuple) and varying.isdisjoint(key[1:]):
                    self._once.append((slot, *key))
                elif isinstance(key, tuple):
                    self._each_time.append((slot, *key))
                    varying.add(slot)
            return places[key]

        self._result = place(tree)

    def prepare(self, arguments: Sequence[Floats]) -> Callable[[Floats | float], Floats]:
        """The formula as a function of the unknown. The caller silences numpy's warnings."""
        slots = [*arguments, *self._slots[self._count :]]
        _run(self._once, slots)

        def value(unknown: Floats | float) -> Floats:
            slots[self._count] = unknown
            _run(self._each_time, slots)
            return np.asarray(slots[self._result])

        return value


def _run(steps: Sequence[Any], slots: list[Any]) -> None:
    for slot, function, first, second in steps:
        if second is None:
            slots[slot] = function(slots[first])
        else:
            slots[slot] = function(slots[first], slots[second])


def rename(tree: Node, new_names: Mapping[str, str]) -> Node:
    def rule(node: Node) -> Node | None:
        return (
            Name(new_names.get(node.name, node.name), node.at) if isinstance(node, Name) else None
        )

    return substitute(tree, rule)
