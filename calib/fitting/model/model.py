"""The model of a pipe test: the ln λ that a rig would report, as a function of the parameters.

The prediction is the law's λ, at the true bore and viscosity, plus the rig's minor loss, entrance
loss and zero offset, each expressed as a part of λ.
"""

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
from calib.predict.regimes import friction_of_law

# A longer table is sampled down to about this many rows before it is sorted.
_MOST_SORTED = 8000
_GOLDEN_RATIO = 0.6180339887498949

Factor = float | Floats


@dataclass(frozen=True)
class Conditions:
    """The conditions at which λ is measured or predicted.

    Each array has a last axis of rows, and is NaN where the data do not give the quantity. In a
    batch, an array that differs between the pipes has the shape (pipes, rows).

    Attributes:
        reynolds: The Reynolds number. For a duct it is Jones's.
        size: The diameter, in the unit of the law's roughness.
        viscosity: The kinematic viscosity (m²/s), scaled for a duct so that it gives Jones's Re.
        diameter: The stated bore, or a duct's hydraulic diameter (m).
        length: The length between the taps (m).
        flow: The signed flow (m³/s).
        head_per_friction: The head (m) that λ = 1 would lose, with the sign of the flow.
        straight_pipe: The loss of the straight pipe between a fitting's taps, in velocity heads.
        recovery: The pressure that is recovered in a fitting's wider outlet, in velocity heads.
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
        """Return the conditions with a function applied to every array."""
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))

    def take(self, rows: Indices | Mask) -> Self:
        """Select rows.

        Args:
            rows: A mask or the positions of the rows. Positions with the shape (pipes, rows) select
                differently for each pipe.

        Returns:
            The conditions of those rows.
        """
        return self._map(lambda values: pick_rows(values, rows))

    def pick(self, which: BatchIndex) -> Self:
        """Select pipes along the batch axis.

        Args:
            which: The pipes to select.

        Returns:
            The conditions of those pipes.
        """
        return self._map(lambda values: select_batch(values, which))

    def subsample_rows(self, most: int) -> Indices:
        """Choose rows that are evenly spaced in the order of diameter and Re, with both ends.

        Args:
            most: The greatest number of rows to choose.

        Returns:
            The positions of the chosen rows, which in a batch may differ between the pipes.
        """
        if len(self) <= most:
            return np.arange(len(self))
        ranks = np.linspace(0, self._order.shape[-1] - 1, most).round().astype(int)
        return np.asarray(self._order[..., ranks])

    @cached_property
    def _order(self) -> Indices:
        """The rows in order of diameter and Re. Sorting a long log is slow, so it is sampled."""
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
        """Return the conditions of one row's rig at other Reynolds numbers.

        Args:
            row: The position of the row, in the conditions of a single pipe.
            reynolds: The Reynolds numbers, with the shape (points,).
            bore: A factor on the bore.

        Returns:
            The conditions at each Reynolds number, with a positive flow.
        """
        repeated = self.take(np.full(len(reynolds), row))
        reynolds_ratio = reynolds / repeated.reynolds
        return replace(
            repeated,
            reynolds=reynolds,
            size=repeated.size * bore,
            diameter=repeated.diameter * bore,
            flow=np.abs(repeated.flow) * reynolds_ratio * bore,
            head_per_friction=np.abs(repeated.head_per_friction) * reynolds_ratio**2 / bore**3,
        )


@dataclass(frozen=True)
class Tie:
    """A constraint that makes one parameter a fixed multiple of another.

    Attributes:
        name: The parameter that is not fitted.
        to: The fitted parameter that it follows.
        factor: The ratio of `name` to `to`.
    """

    name: str
    to: str
    factor: float


def _scaled(values: Floats, factor: Factor) -> Floats:
    """Return the values times a factor, skipping the multiplication if the factor is just 1."""
    return values if isinstance(factor, float) and factor == 1 else values * factor


@dataclass(frozen=True, kw_only=True)
class Model(Problem):
    """A pipe, or a batch of pipes, as a least-squares problem in ln λ.

    For a rig, λ stands for the whole loss between the gauges, including any fittings and the
    gauges' zero offset.

    Attributes:
        law: The friction law.
        points: The conditions of the rows.
        fixed: The values of the parameters that are not fitted, by name.
        units: The unit of every parameter, by name.
        usual_viscosity: The median of the stated viscosities (m²/s), for which a fitted viscosity
            stands.
        tie: The constraint between two parameters, if there is one.
        by_speed: Whether the rig measured the speed and not the flow, which changes how the bore
            enters.
        every_regime: Whether some rows are not turbulent, so that 64/Re and a bridge through the
            transition extend the law.
        offset_origin: The part of `head_offset` (m) that is already subtracted from the
            observations. The remainder is a small correction. It is added to ln λ, so that it
            cannot make λ negative. If this is None, the whole offset is added to λ.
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
        """Select rows.

        Args:
            rows: A mask or the positions of the rows.

        Returns:
            The model of those rows.
        """
        return replace(super().take(rows), points=self.points.take(rows))

    def pick(self, which: BatchIndex) -> Self:
        """Select pipes along the batch axis.

        Args:
            which: The pipes to select.

        Returns:
            The model of those pipes.
        """
        viscosity = select_batch(self.usual_viscosity, which)
        points = self.points.pick(which)
        origin = None if self.offset_origin is None else select_batch(self.offset_origin, which)
        picked = super().pick(which)
        return replace(picked, points=points, usual_viscosity=viscosity, offset_origin=origin)

    def subsample_rows(self, most: int) -> Indices:
        """Choose rows that span the diameters and the flows. A joint fit keeps all its rows.

        Args:
            most: The greatest number of rows to choose.

        Returns:
            The positions of the chosen rows.
        """
        return self.points.subsample_rows(self.row_count if self.index else most)

    def on(self, points: Conditions) -> Self:
        """Return the model at other conditions, in order to predict there.

        Args:
            points: The new conditions.

        Returns:
            A model with no observations. In a joint fit it has the parameters of the first row's
            group.
        """
        unobserved, ones = np.full(len(points), np.nan), np.ones(len(points))
        index = {name: np.full(len(points), positions[0]) for name, positions in self.index.items()}
        return replace(self, points=points, observed=unobserved, root_weight=ones, index=index)

    @property
    def is_fitting(self) -> bool:
        """Whether the model is of a fitting, whose loss coefficient K then stands in for λ."""
        return self.law.name == FITTING.name

    @property
    def least_reynolds(self) -> float:
        """The lowest Re at which curves are drawn and further readings are considered."""
        return float(np.fmin(TURBULENT_FROM, self.points.reynolds.min()))

    @property
    def shape_names(self) -> list[str]:
        """The free parameters on which the law's penalty acts, if the law is a flexible one."""
        shape = self.law.parameters[-len(self.law.penalty()) :] if self.law.penalty else ()
        return [parameter.name for parameter in shape if parameter.name in self.names]

    def shape_penalty(self) -> Floats:
        """Return the matrix of the law's penalty, with a column for each free parameter."""
        assert self.law.penalty is not None
        return np.asarray(self.law.penalty() @ np.equal.outer(self.shape_names, self.names))

    def holding(self, names: list[str], theta: Floats) -> tuple[Self, Floats]:
        """Fix some parameters of a single pipe's model at their estimates.

        Args:
            names: The parameters to fix.
            theta: The estimate, with the shape (1, parameters).

        Returns:
            The model with those parameters fixed and with no prior, and the estimate of the
            parameters that stay free.
        """
        held = self.unknowns.marks(names)
        values = {name: float(theta[0, j]) for j, name in enumerate(self.names) if held[j]}
        reduced = replace(self, unknowns=self.unknowns.only(~held), fixed={**self.fixed, **values})
        new_position = np.cumsum(~held) - 1
        index = {
            name: new_position[positions]
            for name, positions in self.index.items()
            if name not in names
        }
        return replace(reduced, prior=FLAT, index=index), theta[:, ~held]

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """Fix every parameter.

        Args:
            values: The value of each parameter, by name. An array must broadcast against the rows.

        Returns:
            A model with nothing left to fit, which predicts from an empty `theta`.
        """
        return replace(
            self, unknowns=self.unknowns.only(self.unknowns.marks([])), fixed=values, index={}
        )

    def directions(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the predictions, and the directions in which a fit is free to move them.

        Args:
            theta: The estimates, with the shape (pipes, parameters).

        Returns:
            The predicted ln λ as (pipes, rows), and the unweighted directions as (pipes, rows,
            directions). They are the Jacobian's columns, each times its parameter's size. For a
            penalised law they are the directions that the data, more than the penalty, determine.
        """
        predicted, jacobian = self.linearise(theta)
        if self.prior:
            return predicted, mostly_from_data(decompose(self, theta)[0]) / self.root_weight[
                ..., None
            ]
        return predicted, jacobian * self.sizes(theta)[..., None, :]

    def is_pinned(self, theta: Floats) -> Mask:
        """Mark the fits that cannot follow a lower loss.

        Args:
            theta: The estimates, with a last axis of parameters.

        Returns:
            A mask of the pipes that have no free parameter, or that have a roughness at its bound
            of 0 and are not a joint fit.
        """
        is_smooth = (theta == 0) & self.unknowns.marks(self.unknowns.may_vanish)
        return np.asarray((is_smooth.any(axis=-1) & (not self.index)) | (not self.names))

    def values(self, theta: Floats) -> dict[str, float | Floats]:
        """Return the value of every parameter, whether it is fixed, free or tied.

        Args:
            theta: The free parameters, along the last axis.

        Returns:
            The values by name. Those of the free parameters broadcast against the rows.
        """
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
        """Return the true state of the flow in each row.

        It differs from the stated one by any fitted bore or viscosity, and by the given factors.

        Args:
            values: The value of every parameter, by name.
            bore: A factor on the true bore.
            flow: A factor on the true flow, or on the true speed if the rig measured that.
            viscosity: A factor on the true viscosity.

        Returns:
            Re, the kinematic viscosity (m²/s), the ratio of the true bore to the stated bore, and
            the ratio of the true speed to the stated speed.
        """
        points = self.points
        if "diameter" in values:
            bore = bore * values["diameter"] / points.diameter
        viscosity_ratio = (
            values["viscosity"] / self.usual_viscosity if "viscosity" in values else 1.0
        )
        viscosity_ratio = viscosity_ratio * viscosity
        speed = flow if self.by_speed else flow / bore**2
        return (
            _scaled(points.reynolds, speed * bore / viscosity_ratio),
            _scaled(points.viscosity, viscosity_ratio),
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
        """Predict ln λ as the rig would report it.

        The factors are ratios of a true quantity to the stated one. They serve to find the effect
        of a calibration error.

        Args:
            theta: The free parameters, along the last axis.
            bore: A factor on the true bore.
            flow: A factor on the true flow.
            length: A factor on the true length.
            viscosity: A factor on the true viscosity.

        Returns:
            The predictions, with the shape (..., rows).
        """
        points, values = self.points, self.values(theta)
        reynolds, viscosity, bore, speed = self.true_flow(values, bore, flow, viscosity)
        if self.every_regime:
            friction = friction_of_law(
                self.law, values, reynolds, _scaled(points.size, bore), viscosity
            )
        else:
            friction = self.law.evaluate(reynolds, _scaled(points.size, bore), values, viscosity)
        if self.is_fitting:
            # The taps measure the true straight pipe and pressure recovery, whereas the stated ones
            # were subtracted from the readings.
            recovery = np.where(points.recovery == 0, 0.0, 1 - bore**4 * (1 - points.recovery))
            true_pipe_less_recovery = points.straight_pipe * length / bore - recovery
            friction = friction + (
                true_pipe_less_recovery - (points.straight_pipe - points.recovery) / speed**2
            )
        else:
            friction = _scaled(friction, length / bore)
        if "minor_loss" in values:
            friction = friction + values["minor_loss"] * points.diameter / points.length
        # Only laminar flow has the loss of building a parabolic profile.
        if "entrance_loss" in values:
            share = np.clip(np.log2(TURBULENT_FROM / reynolds), 0, 1)
            friction = friction + values["entrance_loss"] * share * points.diameter / points.length
        friction = _scaled(friction, speed**2)
        offset = values.get("head_offset")
        if offset is not None and self.offset_origin is None:
            friction = friction + offset / points.head_per_friction
        shape = (*theta.shape[:-1], len(points))
        if friction.shape != shape:
            shape = np.broadcast_shapes(shape, friction.shape)
        friction = np.maximum(friction, 1e-12, out=np.empty(shape))
        if offset is not None and self.offset_origin is not None:
            remaining_offset = (offset - self.offset_origin) / points.head_per_friction
            return np.asarray(np.log(friction) + remaining_offset / friction)
        return np.log(friction, out=friction)
