"""What a calibration may change, and what is believed of each thing beforehand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from calib.data.columns.units import Quantity, parameter_value
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.inference.simulation.model import USUAL_OFFSETS, OffsetPrior
from calib.laws.law import Floats
from calib.network.groups import Group
from calib.network.model.layout import Layout
from calib.network.settings import MethodSettings

Kind: TypeAlias = Literal["roughness", "demand", "source", "setting", "valve", "leak"]
# The standard deviations of the usual priors: a share of a zone's demand, and metres.
DEMAND_SPREAD, HEAD_SPREAD = 0.1, 1.0
ALL_DEMANDS, ERROR_NAME = "all demands", "the error of the demands"  # names that no zone has
_LOSS_UNIT = 10.0  # the loss coefficient at which a valve begins to matter
_MOST_LOSS = 1e9
_ROUGHEST = 0.2  # k_e over the bore
_USUAL_PRESSURE = 40.0  # m, at which a leak's prior is set
_LEAK_SPREAD = 0.3  # of all the demands: the standard deviation of that prior


@dataclass(frozen=True)
class NetworkParameter:
    """One number to fit, with a normal prior.

    | kind      | the number                          | places                  |
    |-----------|-------------------------------------|-------------------------|
    | roughness | ln of a group's roughness           | its pipes               |
    | demand    | ln of a factor on a zone's demands  | among `Layout.demands`  |
    | source    | metres added to a reservoir's head  | its node                |
    | setting   | metres added to a PRV's or a PSV's  | its link                |
    | valve     | ln(1 + K/10), for a loss K          | its link                |
    | leak      | an emitter's m³/s at 1 m            | its junction            |

    Attributes:
        stride: The longest step that a search takes in it.
        weights: What each of its places gets of the number, for demands that do not move alike.
        is_nuisance: It is fitted so that the others are right, and is left out of the model.
        is_scaled: The readings decide its `spread`, by a factor that it shares with its like.
        is_heavy: Its prior has a heavy tail, as a valve's setting does: it is usually near the
            model's, but may have been changed by any amount.
    """

    kind: Kind
    name: str
    places: Indices
    centre: float
    spread: float
    lower: float
    upper: float
    stride: float
    weights: Floats | float = 1.0
    is_nuisance: bool = False
    is_scaled: bool = False
    is_heavy: bool = False

    def value(self, number: float) -> float:
        """The roughness, the factor, the metres, or the valve's or the emitter's coefficient."""
        if self.kind == "valve":
            return float(_LOSS_UNIT * np.expm1(number))
        return float(np.exp(number) if self.kind in ("roughness", "demand") else number)

    def slope(self, number: float) -> float:
        """Of `value`."""
        if self.kind in ("source", "setting", "leak"):
            return 1.0
        return self.value(number) + _LOSS_UNIT * (self.kind == "valve")


def loss_number(loss: float) -> float:
    return float(np.log1p(min(max(loss, 0.0), _MOST_LOSS) / _LOSS_UNIT))


def valve(layout: Layout, link: int) -> NetworkParameter:
    """A link that is suspected of being throttled, by any amount."""
    centre, name = loss_number(layout.loss[link]), list(layout.links)[link]
    return NetworkParameter(
        "valve", name, np.array([link]), centre, 6.0, 0.0, loss_number(np.inf), 2.5
    )


def head_shift(kind: Kind, name: str, place: int, spread: float) -> NetworkParameter:
    return NetworkParameter(kind, name, np.array([place]), 0.0, spread, -100.0, 100.0, 10.0)


def demand_factor(name: str, demands: Indices, share: float) -> NetworkParameter:
    return NetworkParameter(
        "demand", name, demands, 0.0, np.log1p(share), -np.log(10), np.log(10), 0.5
    )


def leak(layout: Layout, node: int, is_written: bool) -> NetworkParameter:
    demands, name = layout.demands, list(layout.nodes)[node]
    means = np.array([layout.patterns.mean(j) for j in range(len(layout.patterns.names))])
    total = max(demands.base.clip(0) @ means[demands.pattern] * demands.multiplier, 1e-3)
    spread = _LEAK_SPREAD * total / _USUAL_PRESSURE**layout.emitter_exponent
    found = NetworkParameter("leak", name, np.array([node]), 0.0, spread, 0.0, 30 * spread, spread)
    return replace(found, is_nuisance=not is_written)


def sources(layout: Layout, spread: float) -> list[NetworkParameter]:
    names, nodes = list(layout.nodes), np.flatnonzero(layout.is_reservoir).tolist()
    return [head_shift("source", names[node], node, spread) for node in nodes]


def valve_settings(layout: Layout, spread: float) -> list[NetworkParameter]:
    names, links = list(layout.links), np.flatnonzero(layout.is_regulating).tolist()
    return [head_shift("setting", names[link], link, spread) for link in links]


@dataclass(frozen=True)
class Limits:
    """For each link, the roughness that it may be given.

    Attributes:
        leeway: How far it may depart from its group, as a share of what a pipe usually may.
        has_material: Whether its material says so.
    """

    low: Floats
    high: Floats
    leeway: Floats
    has_material: Mask


def roughness_limits(layout: Layout, groups: Sequence[Group], method: MethodSettings) -> Limits:
    """What the user states outranks a material's range."""
    formula, count = layout.formula, len(layout.links)
    ends, leeway = np.tile(np.array(formula.plausible, float), (count, 1)), np.ones(count)
    has_material = np.zeros(count, bool)
    for group in groups:
        for link, material in zip(group.links, group.materials, strict=True):
            if material:
                ends[link], has_material[link] = material.range, True
                spread = material.prior(layout.roughness[link], formula.spread)[1]
                leeway[link] = spread / formula.spread
    if method.roughness_range:
        ends[:] = _stated_range(layout, method.roughness_range)
    low, high = ends.T
    if formula.unit == "m":
        high = np.clip(_ROUGHEST * layout.diameter, 1.1 * low, high)
    return Limits(low, high, leeway, has_material)


def _stated_range(layout: Layout, given: tuple[Quantity, Quantity]) -> tuple[float, float]:
    formula = layout.formula
    low, high = (parameter_value("--roughness-range", end, formula.unit) for end in given)
    low = max(low, formula.bounds[0]) if formula.unit == "m" else low  # 0 stands for smooth
    if not formula.bounds[0] <= low < high <= formula.bounds[1]:
        unit = " m" if formula.unit == "m" else ""
        raise InputError(
            f"--roughness-range takes the least {formula.title} roughness and then the "
            f"greatest, from {formula.bounds[0]:g}{unit} to {formula.bounds[1]:g}{unit}."
        )
    return low, high


def group_parameters(
    layout: Layout, groups: Sequence[Group], limits: Limits
) -> list[NetworkParameter]:
    """A group's range holds those of all its pipes, and its prior's centre."""
    return [
        NetworkParameter(
            kind="roughness",
            name=group.name,
            places=group.links,
            centre=np.log(group.centre),
            spread=group.spread,
            lower=np.log(min(limits.low[group.links].min(), group.centre)),
            upper=np.log(max(limits.high[group.links].max(), group.centre)),
            stride=max(layout.formula.spread, np.log(2)),
        )
        for group in groups
    ]


def freed_parameters(
    layout: Layout, free: Mapping[str, float | None], zones: Mapping[str, Indices]
) -> list[NetworkParameter]:
    """A pressure valve is the source of the zone that it feeds, so either word frees its setting.

    Throttled valves are too few among the open ones for a normal prior; `suspects` finds them.
    """
    share, metres = free.get("demands") or DEMAND_SPREAD, free.get("sources") or HEAD_SPREAD
    freed = [demand_factor(name, demands, share) for name, demands in zones.items()]
    if "sources" in free:
        freed += sources(layout, metres)
    if "sources" in free or "valves" in free:
        freed += [replace(each, is_heavy=True) for each in valve_settings(layout, metres)]
    return freed


def offset_prior(free: Mapping[str, float | None]) -> OffsetPrior:
    """The loggers' heights are a part of the errors, where they cost no parameters."""
    return OffsetPrior(size, 0.0) if (size := free.get("offsets")) else USUAL_OFFSETS
