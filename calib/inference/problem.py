"""What is to be inferred: unknowns with bounds and a prior, observations, and predictions.

Like problems make a batch, whose members lie along the leading axis of each array.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, is_dataclass, replace
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
BatchIndex = Indices | Mask | slice | int  # of a batch; a single number gives a single problem
Result = TypeVar("Result")


def select_batch(values: Floats, members: BatchIndex) -> Floats:
    """Those members' lines. An array of one dimension is common to all, and stays as it is."""
    return values[members] if values.ndim > 1 else values


def pick_rows(values: Floats, rows: Indices | Mask) -> Floats:
    """Those places along the last axis. `rows` may have a line for each member."""
    by_member = rows.ndim > 1 and values.ndim > 1
    return np.take_along_axis(values, rows.astype(np.intp), -1) if by_member else values[..., rows]


def select(result: Result, member: BatchIndex) -> Result:
    """A result of this package for one member of its batch, or for several."""
    if isinstance(result, np.ndarray):
        picked: Any = result[member]
    elif is_dataclass(result) and not isinstance(result, type):
        picked = replace(result, **{n: select(v, member) for n, v in vars(result).items()})
    else:
        picked = result
    same: Result = picked
    return same


def concatenate(parts: Sequence[Result]) -> Result:
    """One result, from those of several batches."""
    first: Any = parts[0]
    if len(parts) > 1 and isinstance(first, np.ndarray):
        first = np.concatenate(parts)  # type: ignore[arg-type]
    elif len(parts) > 1 and is_dataclass(first) and not isinstance(first, type):
        joined = {name: concatenate([vars(part)[name] for part in parts]) for name in vars(first)}
        first = replace(first, **joined)
    same: Result = first
    return same


def with_replaced(result: Result, members: Indices, part: Result) -> Result:
    """The result, with `part` in the place of those members."""
    changed: Any = result
    if isinstance(result, np.ndarray):
        changed = result.copy()
        changed[members] = part
    elif is_dataclass(result) and not isinstance(result, type):
        new = {
            name: with_replaced(x, members, vars(part)[name]) for name, x in vars(result).items()
        }
        changed = replace(result, **new)
    same: Result = changed
    return same


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def quotient(top: Floats | float, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """top/bottom where the bottom is above zero."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


@dataclass(frozen=True)
class Unknowns:
    """The parameters to fit. Each array has one for each, and perhaps a line for each member.

    Attributes:
        scale: A size at which the parameter matters.
        starts: Trial values from which a search sets out, (starts, unknowns).
        may_vanish: Those for which zero is a proper value, as it is for a roughness. Data that
            allow zero give such a parameter an upper limit, and do not leave it undetermined.
        unimodal: One along which the cost is known to have a single minimum. Of starts that
            differ only in it, the search then follows just the best.
        unbounded: They belong to a continuous formula of which nothing else is known, so no bound
            stops a profile before the arithmetic fails.
    """

    names: tuple[str, ...]
    lower: Floats
    upper: Floats
    scale: Floats
    starts: Floats
    may_vanish: tuple[str, ...] = ()
    unimodal: str | None = None
    unbounded: bool = False

    def __len__(self) -> int:
        return len(self.names)

    def marks(self, names: tuple[str, ...] | list[str]) -> Mask:
        return np.array([name in names for name in self.names], bool)

    def clip(self, theta: Floats) -> Floats:
        return np.asarray(np.minimum(np.maximum(theta, self.lower), self.upper))

    def pick(self, members: BatchIndex) -> Self:
        lower, upper, scale = (select_batch(x, members) for x in self._arrays())
        return replace(self, lower=lower, upper=upper, scale=scale)

    def only(self, kept: Mask) -> Self:
        lower, upper, scale, starts = (x[..., kept] for x in (*self._arrays(), self.starts))
        names = tuple(self.names[j] for j in np.flatnonzero(kept))
        return replace(self, names=names, lower=lower, upper=upper, scale=scale, starts=starts)

    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.lower, self.upper, self.scale


@dataclass(frozen=True)
class Penalty:
    """A normal prior: |matrix · (θ − centre)|² is added to the sum of squares."""

    matrix: Floats
    centre: Floats


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Observations, and a function of the unknowns that should match them.

    A subclass gives `predict`, and extends `take` and `pick` to any arrays of its own. If
    `observed` has two axes, this is a batch of like problems with one member on each line.
    Parameter sets `theta` have the shape (..., unknowns), or (..., members, unknowns) for a batch.

    Attributes:
        root_weight: The square root of each row's weight.
        tolerance: A search stops when it could gain no more than this share of the cost.
        costly: A prediction is slow and may jump, as a simulation's does. Profiles then update
            the slopes along their way and do not compute them anew.
    """

    tolerance: ClassVar[float] = 1e-11
    costly: ClassVar[bool] = False

    unknowns: Unknowns
    observed: Floats
    root_weight: Floats
    penalty: Penalty | None = None
    _last: dict[bytes, Floats] = field(default_factory=dict, init=False, repr=False)

    def predict(self, theta: Floats) -> Floats:
        """What would be observed, with the shape (..., rows). NaN where there is no answer."""
        raise NotImplementedError

    @property
    def names(self) -> list[str]:
        return list(self.unknowns.names)

    @property
    def row_count(self) -> int:
        return int(self.observed.shape[-1])

    @property
    def batch_size(self) -> int:
        return len(self.observed) if self.observed.ndim > 1 else 1

    def take(self, rows: Indices | Mask) -> Self:
        """The same problem with only these rows."""
        observed, weight = (pick_rows(x, rows) for x in (self.observed, self.root_weight))
        return replace(self, observed=observed, root_weight=weight)

    def pick(self, members: BatchIndex) -> Self:
        """A batch of these members. Whatever all members share is kept as it is."""
        penalty = self.penalty
        return replace(
            self,
            unknowns=self.unknowns.pick(members),
            observed=select_batch(self.observed, members),
            root_weight=select_batch(self.root_weight, members),
            penalty=penalty and Penalty(penalty.matrix, select_batch(penalty.centre, members)),
        )

    def subsample_rows(self, most: int) -> Indices:
        """At most so many rows that can stand for all."""
        return np.linspace(0, self.row_count - 1, min(most, self.row_count)).round().astype(np.intp)

    def sample(self, most: int) -> Self:
        return self if self.row_count <= most else self.take(self.subsample_rows(most))

    def sizes(self, theta: Floats) -> Floats:
        """Each parameter's magnitude, kept away from zero. Steps are measured in these."""
        return np.maximum(np.abs(theta), 0.1 * self.unknowns.scale)

    def residuals(self, theta: Floats) -> Floats:
        """Observed less predicted, weighted. Many steps ask for the estimate's, so it is kept."""
        key = repr(theta.shape).encode() + theta.tobytes()
        if key not in self._last:
            self._last.clear()
            self._last[key] = (self.observed - self.predict(theta)) * self.root_weight
            self._last[key].flags.writeable = False
        return self._last[key]

    def cost(self, theta: Floats) -> Floats:
        """The sum of squared residuals, with the penalty."""
        residuals = self.residuals(theta)
        cost = np.vecdot(residuals, residuals)
        if self.penalty:
            cost = cost + (((theta - self.penalty.centre) @ self.penalty.matrix.T) ** 2).sum(-1)
        return np.asarray(cost)

    def jacobian(self, theta: Floats) -> Floats:
        """The weighted slopes of `predict`, (..., rows, unknowns), by central differences."""
        step = 1e-5 * self.sizes(theta)
        centre = np.clip(
            theta, self.unknowns.lower + 1.01 * step, self.unknowns.upper - 1.01 * step
        )
        middle = self.predict(centre)
        jacobian = np.empty((*middle.shape, len(self.unknowns)))
        for j, unit in enumerate(np.eye(len(self.unknowns))):
            ahead = self.predict(centre + step * unit) - middle
            behind = middle - self.predict(centre - step * unit)
            if self.unknowns.unbounded:  # a formula may have no value on one side
                ahead, behind = (
                    np.where(np.isnan(a), b, a) for a, b in ((ahead, behind), (behind, ahead))
                )
            # Where the prediction jumps, the side without the jump gives the slope.
            smaller = np.where(np.abs(ahead) < np.abs(behind), ahead, behind)
            change = np.where(np.abs(ahead - behind) > 1e-4, 2 * smaller, ahead + behind)
            jacobian[..., j] = change * self.root_weight / (2 * step[..., j, None])
        return jacobian

    def tangent(self, theta: Floats) -> tuple[Floats, Floats]:
        """For a search: the predictions, and their slopes for a change of one `size`.

        `theta` is (fits, unknowns), and the slopes are (fits, unknowns, rows) and unweighted.
        Forward differences are exact enough here, at half the cost of `jacobian`.
        """
        step = 1e-7 * self.sizes(theta)
        sign = np.where(theta + step > self.unknowns.upper, -1.0, 1.0)
        shifts = np.eye(theta.shape[1] + 1, theta.shape[1], -1)[:, None]
        predicted = self.predict(theta + sign * step * shifts)
        slopes = np.swapaxes(predicted[1:], 0, 1)
        slopes -= predicted[0][:, None]
        slopes *= 1e7 * sign[..., None]
        return predicted[0], slopes


@dataclass(frozen=True, kw_only=True)
class LinearProblem(Problem):
    """A single problem whose predictions are `slopes` · θ. It can stand in for a costly one."""

    slopes: Floats

    def predict(self, theta: Floats) -> Floats:
        return theta @ self.slopes.T

    def take(self, rows: Indices | Mask) -> Self:
        return replace(super().take(rows), slopes=self.slopes[rows])
