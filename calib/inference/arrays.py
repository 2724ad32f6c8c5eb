"""Types and helpers for arrays whose leading axis runs over the members of a stack."""

from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Result = TypeVar("Result")


def pick_members(values: Floats, members: Indices | Mask | slice) -> Floats:
    """Those members' lines. An array of one dimension is common to all, and stays as it is."""
    return values[members] if values.ndim > 1 else values


def pick_rows(values: Floats, rows: Indices | Mask) -> Floats:
    """Those places along the last axis. `rows` may have a line for each member."""
    by_member = rows.ndim > 1 and values.ndim > 1
    return np.take_along_axis(values, rows.astype(np.intp), -1) if by_member else values[..., rows]


def member_of(result: Result, member: int | Indices | Mask) -> Result:
    """A result of this package for one member of its stack, or for several."""
    if isinstance(result, np.ndarray):
        picked: Any = result[member]
    elif is_dataclass(result) and not isinstance(result, type):
        picked = replace(result, **{n: member_of(v, member) for n, v in vars(result).items()})
    else:
        picked = result
    same: Result = picked
    return same


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def quotient(top: Floats | float, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """top/bottom where the bottom is above zero."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)
