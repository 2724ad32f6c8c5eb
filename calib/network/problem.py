"""The readings as a function of the groups' roughness."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.groups import Group
from calib.network.model.engine import Engine, NotSolved
from calib.network.model.layout import Mask, some
from calib.network.readings.collect import Readings

_STEP = 0.02  # of the default prior's spread. EPANET rounds a control's time to the second.


@dataclass(frozen=True)
class Problem:
    """θ is each group's ln(roughness), in SI."""

    engine: Engine
    groups: Sequence[Group]
    readings: Readings
    keep_ratios: bool

    @cached_property
    def centre(self) -> Floats:
        return np.log([group.centre for group in self.groups])

    @cached_property
    def spread(self) -> Floats:
        return np.array([group.spread for group in self.groups])

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        layout = self.engine.layout
        low, high = np.log(layout.formula.bounds)
        if layout.formula.unit == "m":
            high = np.minimum(
                high, np.log([0.2 * layout.diameter[g.links].min() for g in self.groups])
            )
        return np.minimum(low, self.centre - 0.01), np.maximum(high, self.centre + 0.01)

    @cached_property
    def observed(self) -> Floats:
        return np.asarray(self.readings["value"], float)

    @cached_property
    def _rows(self) -> list[tuple[NDArray[np.intp], ...]]:
        """For each snapshot: its rows of heads and their nodes, then of flows and their links."""
        flow, place = self.readings["is_flow"], self.readings["place"]
        found = self.readings.table.groupby("snapshot").indices
        owns = [found.get(j, np.empty(0, np.intp)) for j in range(len(self.readings.snapshots))]
        pairs = [(own[~flow[own]], own[flow[own]]) for own in owns]
        return [(heads, place[heads], flows, place[flows]) for heads, flows in pairs]

    @cached_property
    def _datum(self) -> Floats:
        datum, gauge = np.zeros(len(self.readings)), self.readings["quantity"] == "pressure"
        datum[gauge] = self.engine.layout.elevation[self.readings["place"][gauge]]
        return datum

    def roughness(self, theta: Floats, kept: Mask | None = None) -> Floats:
        """Of every link. The groups marked in `kept` stay as the model has them."""
        values = self.engine.layout.roughness.copy()
        for j, group in enumerate(self.groups):
            if kept is None or not kept[j]:
                ratios = values[group.links] / group.present if self.keep_ratios else 1.0
                values[group.links] = np.exp(theta[j]) * ratios
        return values

    def simulate(self, roughness: Floats, demand_factor: float = 1.0) -> Floats:
        values = np.empty(len(self.readings))

        def look(snapshot: int) -> None:
            heads, nodes, flows, links = self._rows[snapshot]
            if heads.size:
                values[heads] = self.engine.heads()[nodes]
            if flows.size:
                values[flows] = self.engine.flows()[links]

        self.engine.run(roughness, self.readings.snapshots, look, demand_factor)
        return values - self._datum

    def predict(self, theta: Floats) -> Floats:
        """NaN where the engine finds no solution, from which a search backs away."""
        try:
            return self.simulate(self.roughness(theta))
        except NotSolved:
            return np.full(len(self.readings), np.nan)

    def jacobian(self, theta: Floats, predict: Callable[[Floats], Floats] | None = None) -> Floats:
        """By central differences, with the parameters along the last dimension."""
        predict, step = predict or self.predict, _STEP * self.engine.layout.formula.spread
        middle = predict(theta)
        columns = [
            slope(predict(theta - shift), middle, predict(theta + shift)) / step
            for shift in step * np.eye(len(theta))
        ]
        return np.stack(columns, axis=-1)

    def survey(self, roughness: Floats) -> list[str]:
        """Refuse a demand or a gauge that closed links cut off. Gives negative pressures."""
        engine, layout = self.engine, self.engine.layout
        low = np.zeros(len(layout.nodes), bool)

        def look(snapshot: int) -> None:
            used = engine.demands() != 0
            used[self._rows[snapshot][1]] = True
            if (cut := layout.cut_off(engine.open_links()) & used).any():
                raise InputError(
                    f"at {self.readings.snapshots[snapshot]}, closed links leave disconnected a "
                    f"node with a demand or a reading: {some(layout.node_names(cut))}."
                )
            low[:] |= used & (engine.heads() < layout.elevation - 0.01) & layout.is_junction

        engine.run(roughness, self.readings.snapshots, look)
        return layout.node_names(low)


def slope(behind: Floats, middle: Floats, ahead: Floats) -> Floats:
    """The change over one step. Where a pump switches or a solve fails, the other side gives it."""
    back, forth = (
        np.nan_to_num(middle - behind, nan=np.inf, posinf=np.inf),
        np.nan_to_num(ahead - middle, nan=np.inf, posinf=np.inf),
    )
    with np.errstate(invalid="ignore"):
        lesser = np.where(np.abs(back) < np.abs(forth), back, forth)
        change = np.where(np.abs(forth - back) < np.abs(lesser), (back + forth) / 2, lesser)
    return np.where(np.isfinite(change), change, 0.0)
