"""Types and helpers for arrays whose leading axis runs over the members of a stack."""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Members = Indices | Mask | slice | int  # of a stack; a single number gives a lone problem
Result = TypeVar("Result")


def pick_members(values: Floats, members: Members) -> Floats:
    """Those members' lines. An array of one dimension is common to all, and stays as it is."""
    return values[members] if values.ndim > 1 else values


def pick_rows(values: Floats, rows: Indices | Mask) -> Floats:
    """Those places along the last axis. `rows` may have a line for each member."""
    by_member = rows.ndim > 1 and values.ndim > 1
    return np.take_along_axis(values, rows.astype(np.intp), -1) if by_member else values[..., rows]


def member_of(result: Result, member: Members) -> Result:
    """A result of this package for one member of its stack, or for several."""
    if isinstance(result, np.ndarray):
        picked: Any = result[member]
    elif is_dataclass(result) and not isinstance(result, type):
        picked = replace(result, **{n: member_of(v, member) for n, v in vars(result).items()})
    else:
        picked = result
    same: Result = picked
    return same


def join_members(parts: Sequence[Result]) -> Result:
    """One result, from those of several stacks."""
    first: Any = parts[0]
    if len(parts) > 1 and isinstance(first, np.ndarray):
        first = np.concatenate(parts)  # type: ignore[arg-type]
    elif len(parts) > 1 and is_dataclass(first) and not isinstance(first, type):
        joined = {name: join_members([vars(part)[name] for part in parts]) for name in vars(first)}
        first = replace(first, **joined)
    same: Result = first
    return same


def with_members(result: Result, members: Indices, part: Result) -> Result:
    """The result, with `part` in the place of those members."""
    changed: Any = result
    if isinstance(result, np.ndarray):
        changed = result.copy()
        changed[members] = part
    elif is_dataclass(result) and not isinstance(result, type):
        new = {name: with_members(x, members, vars(part)[name]) for name, x in vars(result).items()}
        changed = replace(result, **new)
    same: Result = changed
    return same


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def quotient(top: Floats | float, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """top/bottom where the bottom is above zero."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
