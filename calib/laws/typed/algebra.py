"""Rearrange a formula's tree, and compile it to a list of array operations."""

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
    """Replace parts of a tree, working from the root downwards.

    Args:
        node: The tree's root.
        rule: A function that returns a node's replacement, or None to keep the node. A replacement
            is not searched further.

    Returns:
        The new tree. The given tree is unchanged.
    """
    if (replacement := rule(node)) is not None:
        return replacement
    if isinstance(node, Operation):
        return replace(node, left=substitute(node.left, rule), right=substitute(node.right, rule))
    if isinstance(node, Negative | Call):
        return replace(node, operand=substitute(node.operand, rule))
    return node


def isolate(name: str, left: Node, right: Node) -> Node | None:
    """Solve an equation for a positive unknown that appears once, by inverting each operation.

    Args:
        name: The unknown's name.
        left: The equation's left side.
        right: The equation's right side.

    Returns:
        An expression for the unknown, which is undefined or not positive wherever the equation has
        no root. The result is None if the unknown does not appear exactly once, or if an operation
        has no safe inverse.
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
    """Apply the inverse of the outermost operation of `side` to both sides of an equation.

    Args:
        name: The unknown's name.
        side: The side that holds the unknown.
        other: The other side.

    Returns:
        The new `side` and the new `other`, or None if the operation has no safe inverse.
    """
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
        case Operation("^"):  # An even power of any other base has two roots.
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
    """Return the x of x^exponent = power, by way of √power so that a negative power gives NaN."""
    twice: Node = Operation("/", Number(2.0), exponent)
    if isinstance(exponent, Number) and exponent.value:
        twice = Number(2 / exponent.value)
    return Operation("^", Call("sqrt", power), twice)


class Program:
    """A tree compiled to a list of array operations. A repeated subexpression is computed once.

    A root finder tries many values of one name, the unknown. The operations that do not depend on
    the unknown are therefore done once, beforehand. Each argument, constant and intermediate result
    has a numbered slot.

    Args:
        tree: The expression.
        arguments: The names whose values `prepare` takes, in order.
        unknown: The name that the root finder varies, if there is one.
    """

    def __init__(self, tree: Node, arguments: Sequence[str], unknown: str = "") -> None:
        self._count = len(arguments)
        slot_of: dict[object, int] = {Name(n): j for j, n in enumerate([*arguments, unknown])}
        self._slots: list[Any] = [None] * len(slot_of)
        self._once: list[Any] = []
        self._each_time: list[Any] = []
        varying = {self._count}

        def compile_node(node: Node) -> int:
            key: Any = node
            if isinstance(node, Operation):
                key = OPERATORS[node.operator], compile_node(node.left), compile_node(node.right)
            elif isinstance(node, Negative | Call):
                function = FUNCTIONS[node.function] if isinstance(node, Call) else np.negative
                key = function, compile_node(node.operand), None
            if key not in slot_of:
                slot_of[key] = slot = len(self._slots)
                self._slots.append(node.value if isinstance(node, Number) else None)
                if isinstance(key, tuple) and varying.isdisjoint(key[1:]):
                    self._once.append((slot, *key))
                elif isinstance(key, tuple):
                    self._each_time.append((slot, *key))
                    varying.add(slot)
            return slot_of[key]

        self._result = compile_node(tree)

    def prepare(self, arguments: Sequence[Floats]) -> Callable[[Floats | float], Floats]:
        """Bind the arguments, and do the operations that do not depend on the unknown.

        The caller must silence numpy's warnings, here and when it calls the result.

        Args:
            arguments: An array for each of the program's arguments, in order.

        Returns:
            The expression as a function of the unknown.
        """
        slots = [*arguments, *self._slots[self._count :]]
        _run(self._once, slots)

        def value(unknown: Floats | float) -> Floats:
            slots[self._count] = unknown
            _run(self._each_time, slots)
            return np.asarray(slots[self._result])

        return value


def _run(steps: Sequence[Any], slots: list[Any]) -> None:
    """Do the steps in place. Each is a result's slot, a function and its operands' slots."""
    for slot, function, first, second in steps:
        if second is None:
            slots[slot] = function(slots[first])
        else:
            slots[slot] = function(slots[first], slots[second])


def rename(tree: Node, new_names: Mapping[str, str]) -> Node:
    """Rename the names in a tree.

    Args:
        tree: The tree's root.
        new_names: The new name for each old one. Other names are kept.

    Returns:
        The new tree, in which the names keep their offsets.
    """

    def rule(node: Node) -> Node | None:
        return (
            Name(new_names.get(node.name, node.name), node.offset)
            if isinstance(node, Name)
            else None
        )

    return substitute(tree, rule)
