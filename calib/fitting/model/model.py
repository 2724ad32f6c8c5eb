"""A law and a rig, set against rows of data or other points: ln λ from the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from calib.inference.arrays import BatchIndex, Floats, Indices, Mask, pick_rows, select_batch
from calib.inference.covariance import decompose
from calib.inference.problem import FLAT, Problem
from calib.inference.solver import mostly_from_data
from calib.laws import Law
from calib.laws.fittings import FITTING
from calib.laws.law import TURBULENT_FROM
from calib.predict.regimes import of_law

_MOST_SORTED = 8000
_GOLDEN_RATIO = 0.6180339887498949

Factor = float | Floats


@dataclass(frozen=True)
class Conditions:
    """Arrays with a last axis of rows, in SI; NaN where the data do not say.

    In a batch of pipes, an array that differs between them has a line for each.

    Attributes:
        size: The diameter, in the unit of the law's roughness.
        head_per_friction: The head that λ = 1 would lose, with the sign of the flow.
        straight_pipe, recovery: What was allowed for beside a fitting, in velocity heads.
    """

    reynolds: Floats
    size: Floats
    viscosity: Floats
    diameter: Floats
    length: Floats
    flow: Floats
    head_per_friction: Floats
    straight_pipe: Floats
    recovery: Floats

    def __len__(self) -> int:
        return int(self.reynolds.shape[-1])

    def _map(self, change: Callable[[Floats], Floats]) -> Self:
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))

    def take(self, rows: Indices | Mask) -> Self:
        return self._map(lambda values: pick_rows(values, rows))

    def pick(self, which: BatchIndex) -> Self:
        return self._map(lambda values: select_batch(values, which))

    def subsample_rows(self, most: int) -> Indices:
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
        for values in (self.reynolds, self.size):
            picked[[np.argmin(values), np.argmax(values)]] = True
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


@dataclass(frozen=True)
class Tie:
    """`name` is `factor` times the parameter `to`."""

    name: str
    to: str
    factor: float


def _scaled(values: Floats, factor: Factor) -> Floats:
    """The product, which is not computed where the factor is just 1."""
    return values if isinstance(factor, float) and factor == 1 else values * factor


@dataclass(frozen=True, kw_only=True)
class Model(Problem):
    """A pipe, or a batch of pipes, as a problem. What is observed and predicted is ln λ.

    For a rig, λ stands for the whole loss between the gauges, fittings and a gauge's zero included.

    Attributes:
        fixed: The parameters that are held, by name.
        units: Those of all parameters.
        usual_viscosity: The median of those stated, for which a fitted viscosity stands.
        by_speed: The rig measured speed, not flow, which changes how the bore enters.
        every_regime: Some rows are not turbulent, so 64/Re and the bridge extend the law.
        offset_origin: The part of head_offset that is already taken off the observations. The
            rest is a small correction. It is added to ln λ, so that it cannot make λ negative.
    """

    law: Law
    points: Conditions
    fixed: Mapping[str, float]
    units: Mapping[str, str]
    usual_viscosity: Floats
    tie: Tie | None = None
    by_speed: bool = False
    every_regime: bool = False
    offset_origin: Floats | None = None

    def take(self, rows: Indices | Mask) -> Self:
        return replace(super().take(rows), points=self.points.take(rows))

    def pick(self, which: BatchIndex) -> Self:
        viscosity = select_batch(self.usual_viscosity, which)
        points = self.points.pick(which)
        origin = None if self.offset_origin is None else select_batch(self.offset_origin, which)
        picked = super().pick(which)
        return replace(picked, points=points, usual_viscosity=viscosity, offset_origin=origin)

    def subsample_rows(self, most: int) -> Indices:
        return self.points.subsample_rows(self.row_count if self.index else most)

    def on(self, points: Conditions) -> Self:
        """The model at other points of its first row's group, where nothing is observed."""
        nothing, ones = np.full(len(points), np.nan), np.ones(len(points))
        index = {name: np.full(len(points), positions[0]) for name, positions in self.index.items()}
        return replace(self, points=points, observed=nothing, root_weight=ones, index=index)

    @property
    def is_fitting(self) -> bool:
        return self.law.name == FITTING.name

    @property
    def least_reynolds(self) -> float:
        """Down to where curves are drawn and further readings are considered."""
        return float(np.fmin(TURBULENT_FROM, self.points.reynolds.min()))

    @property
    def shape_names(self) -> list[str]:
        """The free parameters that the law's penalty acts on, if it is a flexible one."""
        shape = self.law.parameters[-len(self.law.penalty()) :] if self.law.penalty else ()
        return [parameter.name for parameter in shape if parameter.name in self.names]

    def shape_penalty(self) -> Floats:
        """The matrix of the law's penalty, with a column for each free parameter."""
        assert self.law.penalty is not None
        return np.asarray(self.law.penalty() @ np.equal.outer(self.shape_names, self.names))

    def holding(self, names: list[str], theta: Floats) -> tuple[Self, Floats]:
        """Return a single model with those parameters fixed at `theta`, and the rest of it."""
        held = self.unknowns.marks(names)
        values = {name: float(theta[0, j]) for j, name in enumerate(self.names) if held[j]}
        rest = replace(self, unknowns=self.unknowns.only(~held), fixed={**self.fixed, **values})
        moved = np.cumsum(~held) - 1
        index = {name: moved[at] for name, at in self.index.items() if name not in names}
        return replace(rest, prior=FLAT, index=index), theta[:, ~held]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """The model with every parameter held at these, and nothing left to fit."""
        return replace(
            self, unknowns=self.unknowns.only(self.unknowns.marks([])), fixed=values, index={}
        )

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return ln λ, and a column for each direction in which a fit is free to move it."""
        predicted, jacobian = self.linearise(theta)
        if self.prior:
            return predicted, mostly_from_data(decompose(self, theta)[0]) / self.root_weight[
                ..., None
            ]
        return predicted, jacobian * self.sizes(theta)[..., None, :]

    def is_pinned(self, theta: Floats) -> Mask:
        """Mark the fits that cannot follow a lower loss: the pipe is smooth, or nothing is free."""
        is_smooth = (theta == 0) & self.unknowns.marks(self.unknowns.may_vanish)
        return np.asarray((is_smooth.any(axis=-1) & (not self.index)) | (not self.names))

    def values(self, theta: Floats) -> dict[str, float | Floats]:
        """Every parameter by name; the free ones shaped to broadcast against the rows."""
        values: dict[str, float | Floats] = {**self.fixed, **self.row_values(theta)}
        if self.tie:
            values[self.tie.name] = self.tie.factor * values[self.tie.to]
        return values

    def true_flow(
        self,
        values: Mapping[str, float | Floats],
        bore: Factor = 1.0,
        flow: Factor = 1.0,
        viscosity: Factor = 1.0,
    ) -> tuple[Floats, Floats, Factor, Factor]:
        """Re and the viscosity, and the bore and the speed over those that were stated.

        They differ from the stated ones by a fitted bore or viscosity, and by the given factors.
        """
        at = self.points
        if "diameter" in values:
            bore = bore * values["diameter"] / at.diameter
        thicker = values["viscosity"] / self.usual_viscosity if "viscosity" in values else 1.0
        thicker = thicker * viscosity
        speed = flow if self.by_speed else flow / bore**2
        return (
            _scaled(at.reynolds, speed * bore / thicker),
            _scaled(at.viscosity, thicker),
            bore,
            speed,
        )

    def predict(
        self,
        theta: Floats,
        bore: Factor = 1.0,
        flow: Factor = 1.0,
        length: Factor = 1.0,
        viscosity: Factor = 1.0,
    ) -> Floats:
        """Return ln λ as the rig would report it, if these true quantities were so multiplied."""
        at, values = self.points, self.values(theta)
        reynolds, viscosity, bore, speed = self.true_flow(values, bore, flow, viscosity)
        if self.every_regime:
            friction = of_law(self.law, values, reynolds, _scaled(at.size, bore), viscosity)
        else:
            friction = self.law.evaluate(reynolds, _scaled(at.size, bore), values, viscosity)
        if self.is_fitting:
            # The taps show the true pipe and recovery, and the stated ones are taken off.
            recovery = np.where(at.recovery == 0, 0.0, 1 - bore**4 * (1 - at.recovery))
            beside = at.straight_pipe * length / bore - recovery
            friction = friction + (beside - (at.straight_pipe - at.recovery) / speed**2)
        else:
            friction = _scaled(friction, length / bore)
        if "minor_loss" in values:
            friction = friction + values["minor_loss"] * at.diameter / at.length
        if "entrance_loss" in values:  # only laminar flow pays for building its parabolic profile
            share = np.clip(np.log2(TURBULENT_FROM / reynolds), 0, 1)
            friction = friction + values["entrance_loss"] * share * at.diameter / at.length
        friction = _scaled(friction, speed**2)
        offset = values.get("head_offset")
        if offset is not None and self.offset_origin is None:
            friction = friction + offset / at.head_per_friction
        shape = np.broadcast_shapes((*theta.shape[:-1], len(at)), friction.shape)
        friction = np.maximum(friction, 1e-12, out=np.empty(shape))
        if offset is not None and self.offset_origin is not None:
            rest = (offset - self.offset_origin) / at.head_per_friction
            return np.asarray(np.log(friction) + rest / friction)
        return np.log(friction, out=friction)
