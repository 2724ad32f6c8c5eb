"""Array types, and helpers for batches of like problems.

A batch holds several problems of the same shape along the leading axis of each array. A single
problem is a batch of one. Results are frozen dataclasses whose arrays all have that leading axis,
so the helpers here can select from any of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
BatchIndex = Indices | Mask | slice | int  # an integer drops the batch axis
Result = TypeVar("Result")


def select_batch(values: Floats, which: BatchIndex) -> Floats:
    """Select problems along the batch axis. A one-dimensional array is common to all of them."""
    return values[which] if values.ndim > 1 else values


def pick_rows(values: Floats, rows: Indices | Mask) -> Floats:
    """Select along the last axis. Two-dimensional `rows` select differently for each problem."""
    by_problem = rows.ndim > 1 and values.ndim > 1
    return np.take_along_axis(values, rows.astype(np.intp), -1) if by_problem else values[..., rows]


def _map_arrays(change: Callable[..., Any], *results: Any) -> Any:
    """Apply `change` to the corresponding arrays of nested dataclasses, and keep all else."""
    first = results[0]
    if is_dataclass(first) and not isinstance(first, type):
        parts = {f.name: [getattr(each, f.name) for each in results] for f in fields(first)}
        return replace(first, **{name: _map_arrays(change, *x) for name, x in parts.items()})
    return change(*results) if isinstance(first, np.ndarray) else first


def select(result: Result, which: BatchIndex) -> Result:
    """Return a batch's result for the selected problems only."""
    return cast(Result, _map_arrays(lambda values: values[which], result))


def concatenate(parts: Sequence[Result]) -> Result:
    """Join the results of several batches into one."""
    return cast(Result, _map_arrays(lambda *arrays: np.concatenate(arrays), *parts))


def with_replaced(result: Result, which: Indices, part: Result) -> Result:
    """Return a copy of a batch's result in which `part` replaces the selected problems."""

    def put(whole: Floats, new: Floats) -> Floats:
        (whole := whole.copy())[which] = new
        return whole

    return cast(Result, _map_arrays(put, result, part))


def diagonal(matrices: Floats) -> Floats:
    """Return the diagonal of each matrix, whose axes are the last two."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def quotient(top: Floats | float, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """Return top/bottom where the bottom is above zero, and `otherwise` elsewhere."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def covariance_root(covariance: Floats) -> Floats:
    """Return the symmetric R such that `R.T @ R` is the covariance, less any negative part."""
    if covariance.shape[-1] < 2:
        return np.sqrt(np.maximum(covariance, 0))
    values, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.maximum(values, 0))[..., None, :] @ axes.mT)


def group_means(values: Floats, group: Indices) -> Floats:
    """Average over the rows of each group, so that the last axis becomes one of groups.

    Args:
        values: The shape is (batch, rows), or (batch, columns, rows).
        group: Each row's group from 0, with the shape (batch, rows). No group may be empty.
    """
    shape = (*values.shape[:-1], int(group.max()) + 1)
    first_cell = shape[-1] * np.arange(np.prod(shape[:-1])).reshape(*shape[:-1], 1)
    cells = (first_cell + (group if values.ndim == 2 else group[:, None])).ravel()
    return np.asarray(np.bincount(cells, values.ravel()) / np.bincount(cells)).reshape(shape)
