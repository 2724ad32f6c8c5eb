"""The conditions at which λ is predicted: the rig and the flow in each row."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Self

import numpy as np

from calib.inference.arrays import Floats, Indices, Mask, Members, pick_members, pick_rows

_MOST_SORTED = 8000
_GOLDEN_RATIO = 0.6180339887498949


@dataclass(frozen=True)
class Points:
    """Arrays with a last axis of rows, in SI; NaN where the data do not say.

    In a stack of pipes, an array that differs between them has a line for each.

    Attributes:
        size: The diameter, in the unit of the law's roughness.
        head_per_friction: The head that λ = 1 would lose, with the sign of the flow.
    """

    reynolds: Floats
    size: Floats
    viscosity: Floats
    diameter: Floats
    length: Floats
    flow: Floats
    head_per_friction: Floats

    def __len__(self) -> int:
        return int(self.reynolds.shape[-1])

    def _map(self, change: Callable[[Floats], Floats]) -> Self:
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))

    def take(self, rows: Indices | Mask) -> Self:
        return self._map(lambda values: pick_rows(values, rows))

    def pick(self, members: Members) -> Self:
        return self._map(lambda values: pick_members(values, members))

    def spread(self, most: int) -> Indices:
        """At most so many rows, evenly through the diameters and flows, the extremes included."""
        if len(self) <= most:
            return np.arange(len(self))
        places = np.linspace(0, self._order.shape[-1] - 1, most).round().astype(int)
        return np.asarray(self._order[..., places])

    @cached_property
    def _order(self) -> Indices:
        """The rows by diameter and Re. Sorting a long log is slow, so of that only a sample."""
        if len(self) <= _MOST_SORTED:
            return np.asarray(np.lexsort(np.broadcast_arrays(self.reynolds, self.size)))
        # Steps of the golden ratio, unlike a fixed stride, miss no pipe of an interleaved log.
        picked = np.zeros(len(self), bool)
        picked[(np.arange(_MOST_SORTED) * _GOLDEN_RATIO % 1 * len(self)).astype(int)] = True
        picked[[end(x) for end in (np.argmin, np.argmax) for x in (self.reynolds, self.size)]] = (
            True
        )
        rows = np.flatnonzero(picked)
        return np.asarray(rows[np.lexsort((self.reynolds[rows], self.size[rows]))])

    def moved(self, row: int, reynolds: Floats, bore: float = 1.0) -> Self:
        """One row's rig at other Reynolds numbers, and with its bore multiplied."""
        at = self.take(np.full(len(reynolds), row))
        faster = reynolds / at.reynolds
        return replace(
            at,
            reynolds=reynolds,
            size=at.size * bore,
            diameter=at.diameter * bore,
            flow=np.abs(at.flow) * faster * bore,
            head_per_friction=np.abs(at.head_per_friction) * faster**2 / bore**3,
        )
