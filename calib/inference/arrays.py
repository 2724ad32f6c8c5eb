"""Array types, and helpers for batches of problems.

A batch has several problems of the same shape along the leading axis of each array. A single
problem is a batch of one. Results are frozen dataclasses whose arrays all have that leading axis,
so the helpers here can select problems from any result.
"""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
BatchIndex = Indices | Mask | slice | int  # An integer drops the batch axis.
Result = TypeVar("Result")


def select_batch(values: Floats, which: BatchIndex) -> Floats:
    """Select problems along the batch axis of an array.

    Args:
        values: Shape (batch, n), or (n,) if all the problems share the values.
        which: The positions of the problems, a mask of shape (batch,), or a slice. An integer drops
            the batch axis.

    Returns:
        The values of the selected problems. A one-dimensional array is returned unchanged.
    """
    return values[which] if values.ndim > 1 else values


def pick_rows(values: Floats, rows: Indices | Mask) -> Floats:
    """Select rows along the last axis of an array.

    Args:
        values: Shape (rows,) or (batch, rows). More leading axes are allowed if `rows` is
            one-dimensional.
        rows: A mask of shape (rows,), or positions of shape (selected,). Positions of shape
            (batch, selected) select different rows for each problem.

    Returns:
        The values at those rows. Shape (..., selected).
    """
    by_problem = rows.ndim > 1 and values.ndim > 1
    return np.take_along_axis(values, rows.astype(np.intp), -1) if by_problem else values[..., rows]


def _map_arrays(change: Callable[..., Any], *results: Any) -> Any:
    """Apply `change` to the corresponding arrays of nested dataclasses, and keep other fields."""
    first = results[0]
    if is_dataclass(first) and not isinstance(first, type):
        parts = {f.name: [getattr(each, f.name) for each in results] for f in fields(first)}
        return replace(first, **{name: _map_arrays(change, *x) for name, x in parts.items()})
    return change(*results) if isinstance(first, np.ndarray) else first


def select(result: Result, which: BatchIndex) -> Result:
    """Return a batch's result for the selected problems only.

    Args:
        result: An array or a dataclass, possibly nested. Every array has a leading batch axis.
        which: The positions of the problems, a mask of shape (batch,), or a slice. An integer drops
            the batch axis.

    Returns:
        A result of the same type. Fields that are not arrays are unchanged.
    """
    return cast(Result, _map_arrays(lambda values: values[which], result))


def concatenate(parts: Sequence[Result]) -> Result:
    """Join the results of several batches along the batch axis.

    Args:
        parts: Results of one type, whose arrays differ in shape only along the leading axis.

    Returns:
        One result. Fields that are not arrays come from the first part.
    """
    return cast(Result, _map_arrays(lambda *arrays: np.concatenate(arrays), *parts))


def with_replaced(result: Result, which: Indices, part: Result) -> Result:
    """Return a copy of a batch's result in which some problems are replaced.

    Args:
        result: An array or a dataclass, possibly nested. Every array has a leading batch axis.
        which: The positions of the problems to replace. Shape (selected,).
        part: The result for those problems alone, in the same order.

    Returns:
        The changed copy.
    """

    def put(whole: Floats, new: Floats) -> Floats:
        (whole := whole.copy())[which] = new
        return whole

    return cast(Result, _map_arrays(put, result, part))


def diagonal(matrices: Floats) -> Floats:
    """Return the diagonal of each matrix.

    Args:
        matrices: Shape (..., n, n).

    Returns:
        A read-only view. Shape (..., n).
    """
    return matrices.diagonal(0, -2, -1)


def quotient(
    numerator: Floats | float, denominator: Floats, otherwise: Floats | float = 0.0
) -> Floats:
    """Divide where the denominator is above zero. The arguments broadcast.

    Args:
        numerator: The values to divide.
        denominator: The values to divide by.
        otherwise: The result where the denominator is zero, negative or NaN.

    Returns:
        The quotients, in the shape to which the arguments broadcast.
    """
    is_positive = denominator > 0
    return np.where(is_positive, numerator / np.where(is_positive, denominator, 1), otherwise)


def row_medians(values: Floats) -> Floats:
    """Return the medians along the last axis, by sorting, which is far faster than `np.median`.

    Args:
        values: Shape (..., rows), with at least one row.

    Returns:
        The medians, which are NaN where any value is. Shape (..., 1).
    """
    ordered, count = np.sort(values), values.shape[-1]
    medians = (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2
    return np.where(np.isnan(ordered[..., -1]), np.nan, medians)[..., None]


def covariance_root(covariance: Floats) -> Floats:
    """Return the symmetric R such that `R.T @ R` equals the covariance.

    Args:
        covariance: Symmetric matrices. Negative eigenvalues are taken as zero. Shape (..., n, n).

    Returns:
        R. Shape (..., n, n).
    """
    if covariance.shape[-1] < 2:
        return np.sqrt(np.maximum(covariance, 0))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    return np.asarray(
        eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :] @ eigenvectors.mT
    )


def group_means(values: Floats, group: Indices) -> Floats:
    """Average over the rows of each group.

    Args:
        values: Shape (batch, rows) or (batch, columns, rows).
        group: Each row's group, numbered from 0. No group may be empty. Shape (batch, rows).

    Returns:
        The means. Shape (batch, groups) or (batch, columns, groups).
    """
    shape = (*values.shape[:-1], int(group.max()) + 1)
    first_cell = shape[-1] * np.arange(np.prod(shape[:-1])).reshape(*shape[:-1], 1)
    cells = (first_cell + (group if values.ndim == 2 else group[:, None])).ravel()
    return np.asarray(np.bincount(cells, values.ravel()) / np.bincount(cells)).reshape(shape)
