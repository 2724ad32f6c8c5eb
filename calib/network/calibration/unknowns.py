"""What a calibration may change, and what is believed of each thing beforehand."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from calib.data.columns.units import parameter_value
from calib.errors import InputError
from calib.inference.large.errors import OffsetBelief
from calib.laws.law import Floats
from calib.network.groups import Group
from calib.network.model.layout import Indices, Layout
from calib.network.settings import MethodSettings

Kind: TypeAlias = Literal["roughness", "demand", "source", "setting", "valve"]
# The standard deviations of the usual priors: a share of a zone's demand, and metres.
DEMAND_SPREAD, HEAD_SPREAD = 0.1, 1.0
OFFSETS = OffsetBelief(size=0.3, doubt=np.log(2))
ALL_DEMANDS = "all demands"
_LOSS_UNIT = 10.0  # the loss coefficient at which a valve begins to matter
_MOST_LOSS = 1e9


@dataclass(frozen=True)
class Parameter:
    """One number to fit, with a normal prior.

    | kind      | the number                          | places                  |
    |-----------|-------------------------------------|-------------------------|
    | roughness | ln of a group's roughness           | its pipes               |
    | demand    | ln of a factor on a zone's demands  | among `Layout.demands`  |
    | source    | metres added to a reservoir's head  | its node                |
    | setting   | metres added to a PRV's or a PSV's  | its link                |
    | valve     | ln(1 + K/10), for a loss K          | its link                |

    Attributes:
        stride: The longest step that a search takes in it.
    """

    kind: Kind
    name: str
    places: Indices
    centre: float
    spread: float
    lower: float
    upper: float
    stride: float

    def value(self, number: float) -> float:
        """The roughness, the factor, the metres or the loss coefficient."""
        if self.kind == "valve":
            return float(_LOSS_UNIT * np.expm1(number))
        return float(np.exp(number) if self.kind in ("roughness", "demand") else number)

    def slope(self, number: float) -> float:
        """Of `value`."""
        if self.kind in ("source", "setting"):
            return 1.0
        return self.value(number) + _LOSS_UNIT * (self.kind == "valve")


def loss_number(loss: float) -> float:
    return float(np.log1p(min(max(loss, 0.0), _MOST_LOSS) / _LOSS_UNIT))


def valve(layout: Layout, link: int) -> Parameter:
    """A link that is suspected of being throttled, by any amount."""
    centre, name = loss_number(layout.loss[link]), list(layout.links)[link]
    return Parameter("valve", name, np.array([link]), centre, 6.0, 0.0, loss_number(np.inf), 2.5)


def head_shift(kind: Kind, name: str, place: int, spread: float) -> Parameter:
    return Parameter(kind, name, np.array([place]), 0.0, spread, -100.0, 100.0, 10.0)


def demand_factor(name: str, demands: Indices, share: float) -> Parameter:
    return Parameter("demand", name, demands, 0.0, np.log1p(share), -np.log(10), np.log(10), 0.5)


def sources(layout: Layout, spread: float) -> list[Parameter]:
    names, nodes = list(layout.nodes), np.flatnonzero(layout.is_reservoir).tolist()
    return [head_shift("source", names[node], node, spread) for node in nodes]


def valve_settings(layout: Layout, spread: float) -> list[Parameter]:
    names, links = list(layout.links), np.flatnonzero(layout.is_regulating).tolist()
    return [head_shift("setting", names[link], link, spread) for link in links]


def roughness_limits(layout: Layout, method: MethodSettings) -> tuple[Floats, Floats]:
    """The least and the greatest roughness of each link that counts as a pipe's."""
    formula, (low, high) = layout.formula, layout.formula.plausible
    if method.roughness_range:
        low, high = (
            parameter_value("--roughness-range", end, formula.unit)
            for end in method.roughness_range
        )
        low = max(low, formula.bounds[0]) if formula.unit == "m" else low  # 0 stands for smooth
        if not formula.bounds[0] <= low < high <= formula.bounds[1]:
            unit = " m" * (formula.unit == "m")
            raise InputError(
                f"--roughness-range takes the least {formula.title} roughness and then the "
                f"greatest, from {formula.bounds[0]:g}{unit} to {formula.bounds[1]:g}{unit}."
            )
    most = np.full(len(layout.links), float(high))
    if formula.unit == "m":
        most = np.clip(0.2 * layout.diameter, 1.1 * low, high)
    return np.full(len(layout.links), float(low)), most


def group_parameters(
    layout: Layout, groups: Sequence[Group], limits: tuple[Floats, Floats]
) -> list[Parameter]:
    """A group's range is stretched to take in its prior's centre, which is the user's word."""
    return [
        Parameter(
            kind="roughness",
            name=group.name,
            places=group.links,
            centre=np.log(group.centre),
            spread=group.spread,
            lower=np.log(min(limits[0][group.links].max(), group.centre)),
            upper=np.log(max(limits[1][group.links].min(), group.centre)),
            stride=max(layout.formula.spread, np.log(2)),
        )
        for group in groups
    ]


def freed_parameters(
    layout: Layout, free: Mapping[str, float | None], zones: Mapping[str, Indices]
) -> list[Parameter]:
    """A pressure valve is the source of the zone that it feeds, so either word frees its setting.

    Throttled valves are too few among the open ones for a normal prior; `suspects` finds them.
    """
    share, metres = free.get("demands") or DEMAND_SPREAD, free.get("sources") or HEAD_SPREAD
    freed = [demand_factor(name, demands, share) for name, demands in zones.items()]
    if "sources" in free:
        freed += sources(layout, metres)
    if "sources" in free or "valves" in free:
        freed += valve_settings(layout, metres)
    return freed


def offset_belief(free: Mapping[str, float | None]) -> OffsetBelief | None:
    """The loggers' heights are freed as a part of the errors, where they cost no parameters."""
    if "offsets" not in free:
        return None
    return OffsetBelief(size, 0.0) if (size := free["offsets"]) else OFFSETS
