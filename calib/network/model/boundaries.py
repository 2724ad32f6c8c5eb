"""Logged values that drive the model, in place of its own patterns and controls."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from calib.laws.law import Floats

BoundaryKind: TypeAlias = Literal["head", "level", "state", "speed", "setting", "inflow"]
AT_NODES = ("head", "level")
_STEPWISE = ("state", "speed", "setting")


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
