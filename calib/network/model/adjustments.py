"""What is set on a model for a run: what a calibration changes, and logged boundaries."""

from dataclasses import dataclass
from typing import Literal, Self, TypeAlias

import numpy as np
from scipy.sparse import coo_array

from calib.laws.law import Floats
from calib.network.model.layout import Layout

BoundaryKind: TypeAlias = Literal["head", "level", "state", "speed", "setting", "inflow"]
AT_NODES = ("head", "level")
_STEPWISE = ("state", "speed", "setting")


@dataclass(frozen=True)
class Adjustments:
    """A model to be solved, in SI.

    Attributes:
        roughness: Of each link.
        loss: Each link's loss coefficient K, as in `Layout.loss`. Infinity shuts the link.
        setting: Metres of head added to every setting that a PRV or a PSV takes.
        demand: A factor on each of `Layout.demands`.
        head: Metres added at each node that is a reservoir: to its logged head, or else to the
            head in the file, which its pattern multiplies.
        leak: The coefficient of an emitter added at each junction: its m³/s at 1 m of pressure.
    """

    roughness: Floats
    loss: Floats
    setting: Floats
    demand: Floats
    head: Floats
    leak: Floats

    @classmethod
    def none(cls, layout: Layout) -> Self:
        """The model as its file has it."""
        return cls(
            roughness=layout.roughness.copy(),
            loss=layout.loss.copy(),
            setting=np.zeros(len(layout.links)),
            demand=np.ones(len(layout.demands.node)),
            head=np.zeros(len(layout.nodes)),
            leak=np.zeros(len(layout.nodes)),
        )


@dataclass(frozen=True)
class Directions:
    """How the `Adjustments` move with some parameters: a column of derivatives for each.

    Those of the roughness and of the demands are derivatives of their logarithms.
    """

    roughness: coo_array
    loss: coo_array
    setting: coo_array
    demand: coo_array
    head: coo_array
    leak: coo_array

    @property
    def count(self) -> int:
        return int(self.roughness.shape[1])


@dataclass(frozen=True)
class Boundary:
    """One logged series, in SI.

    | kind    | place                 | values                                                   |
    |---------|-----------------------|----------------------------------------------------------|
    | head    | a reservoir or a tank | total head, m                                            |
    | level   | a tank                | depth above its floor, m                                 |
    | state   | a pump, valve or pipe | 0 for off or shut, 1 for on or working                   |
    | speed   | a pump                | speed relative to its curve's; 0 for off                 |
    | setting | a valve               | PRV, PSV, PBV: m of pressure; FCV: m³/s; TCV: K; PCV: %  |
    | inflow  | a link                | m³/s, positive from the link's first node to its second  |

    The inflow meters, with the links that stay shut, must cut a district off from every tank and
    reservoir. Its demands are then scaled to add up to the net flow into it.

    Attributes:
        place: The node's or link's number in the `Layout`.
        times: Seconds from the model's start, rising. `values` are finite, one for each.
        name: The logger's name, for messages.
        case: The one case in which it holds, such as a hydrant test; "" for all.
    """

    kind: BoundaryKind
    place: int
    times: Floats
    values: Floats
    name: str = ""
    case: str = ""

    @property
    def stepwise(self) -> bool:
        """Whether a value holds until the next. Otherwise values are joined by straight lines."""
        return self.kind in _STEPWISE

    def at(self, time: float) -> float:
        """Before the first value and after the last, the nearest one holds."""
        if self.stepwise:
            return float(self.values[max(int(np.searchsorted(self.times, time, "right")) - 1, 0)])
        return float(np.interp(time, self.times, self.values))


Boundaries: TypeAlias = tuple[Boundary, ...]
