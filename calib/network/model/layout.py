"""A network's nodes and links in SI, EPANET's units and formulas, and faults seen unsolved."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from calib._words import some
from calib.data.columns.units import fold
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.laws.law import Floats

FOOT = 0.3048
_GALLON, _DAY = 3.785411784e-3, 86400
# In the order of EPANET's codes: each flow unit, and its size in m³/s. The first five are US units.
FLOW_UNITS = {
    "CFS": FOOT**3,
    "GPM": _GALLON / 60,
    "MGD": 1e6 * _GALLON / _DAY,
    "IMGD": 4546.09 / _DAY,
    "AFD": 43560 * FOOT**3 / _DAY,
    "LPS": 1e-3,
    "LPM": 1e-3 / 60,
    "MLD": 1e3 / _DAY,
    "CMH": 1 / 3600,
    "CMD": 1 / _DAY,
    "CMS": 1.0,
}
US_FLOW_UNITS = tuple(FLOW_UNITS)[:5]
# EPANET's 0.4333 psi a foot, so that pressures which it printed convert back exactly.
PASCALS_PER_METRE = 0.4333 * 6894.757293 / FOOT
# In the order of EPANET's codes, with its own rounded factors.
METRES_PER_PRESSURE_UNIT = {
    "psi": FOOT / 0.4333,
    "kPa": FOOT / 0.4333 / 6.895,
    "m": 1.0,
    "bar": FOOT / 0.4333 / 0.068948,
    "ft": FOOT,
}
PRESSURE_UNITS = tuple(METRES_PER_PRESSURE_UNIT)

_LEAST_USUAL_C = 50
SHUT_LOSS = 1e6  # some models shut a valve with a loss coefficient of this size or more
# In the order of EPANET's codes. A CV is a pipe with a check valve.
LINK_TYPES = ("CV", "PIPE", "PUMP", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")


@dataclass(frozen=True)
class RoughnessMeaning:
    """`spread` is the default prior's standard deviation of ln(roughness).

    `plausible` is the range, in SI, that pipes have, and `bounds` is what a user may ask for.
    `usual` is in the file's unit: beyond it a value is another formula's.
    """

    title: str
    law: str
    parameter: str
    unit: str
    spread: float
    plausible: tuple[float, float]
    bounds: tuple[float, float]
    usual: tuple[float, float]


FORMULAS = (  # in the order of EPANET's codes
    RoughnessMeaning(
        "Hazen-Williams", "hazen-williams", "c", "1", math.log(1.4), (30, 155), (5, 300), (5, 1e4)
    ),
    RoughnessMeaning(
        "Darcy-Weisbach", "epanet", "k_e", "m", math.log(10), (1e-8, 0.03), (1e-8, 0.1), (0, 1e4)
    ),
    RoughnessMeaning(
        "Chezy-Manning", "manning", "n", "1", math.log(1.4), (0.007, 0.045), (0.001, 0.1), (0, 0.2)
    ),
)


def check_spellings(names: Iterable[str], noun: str) -> None:
    """Refuse two names that are more likely one, typed in two ways."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(fold(name).rstrip("."), name)) != name:
            raise InputError(
                f"The {noun} {other!r} and {name!r} differ only in spelling. Write them the same, "
                "or clearly apart."
            )


@dataclass(frozen=True, kw_only=True)
class Patterns:
    """The time patterns, with all their `factors` end to end. Number 0 stands for no pattern."""

    names: tuple[str, ...]
    lengths: Indices
    factors: Floats
    start: int
    step: int

    @property
    def cycle(self) -> int:
        """The seconds after which the longest pattern repeats, to the nearest whole day."""
        return _DAY * max(round(int(self.lengths.max()) * self.step / _DAY), 1)

    def mean(self, number: int) -> float:
        first = self.lengths[:number].sum()
        return float(self.factors[first : first + self.lengths[number]].mean())

    def at(self, time: int) -> Floats:
        first = np.cumsum(self.lengths) - self.lengths
        return np.asarray(self.factors[first + (time + self.start) // self.step % self.lengths])


@dataclass(frozen=True, kw_only=True)
class Demands:
    """Each demand that is not zero: its junction, its `number` there from 1, and its base flow."""

    node: Indices
    number: Indices
    base: Floats
    pattern: Indices
    multiplier: float


@dataclass(frozen=True, kw_only=True)
class Layout:
    """`nodes` and `links` give each ID's place in the arrays, whose values are in SI.

    Attributes:
        flow_unit, pressure_unit: The names of the file's units.
        length_unit, roughness_unit: The sizes of the file's units, in SI.
        setting_unit: The metres of head in one unit of a pressure valve's setting.
        emitter_unit: The m³/s at 1 m of pressure that an emitter of coefficient 1 passes.
        is_closed: Whether a link is closed at the start.
        is_controlled: Whether a control or a rule acts on it.
        is_throttling: Whether it is a TCV whose setting is in force.
        is_regulating: Whether it is a PRV or a PSV that may be holding a pressure.
        tank_depth: Each tank's greatest level; NaN at other nodes.
        loss: Its loss coefficient K: a throttling TCV's setting, or else the minor loss.
        head_pattern: The number of each reservoir's pattern.
        places, vertices: The map's coordinates of each node, and of the bends in a link.
    """

    name: str
    formula: RoughnessMeaning
    flow_unit: str
    length_unit: float
    pressure_unit: str
    roughness_unit: float
    setting_unit: float
    emitter_unit: float
    emitter_exponent: float
    pascals_per_metre: float
    duration: int
    clock: int
    nodes: Mapping[str, int]
    links: Mapping[str, int]
    is_junction: Mask
    is_tank: Mask
    is_pipe: Mask
    link_type: NDArray[np.str_]  # one of LINK_TYPES
    is_closed: Mask
    is_controlled: Mask
    is_throttling: Mask
    is_regulating: Mask
    ends: Indices
    elevation: Floats
    length: Floats
    diameter: Floats
    roughness: Floats
    tank_depth: Floats
    loss: Floats
    demands: Demands
    patterns: Patterns
    head_pattern: Indices
    places: Floats
    vertices: Mapping[int, Floats]

    @property
    def varies_in_time(self) -> bool:
        """Whether the time of a reading matters. A model of duration 0 may still have patterns."""
        return bool(self.duration or self.patterns.lengths.max() > 1)

    @property
    def is_all_but_shut(self) -> Mask:
        return self.loss >= SHUT_LOSS

    @property
    def is_reservoir(self) -> Mask:
        return ~self.is_junction & ~self.is_tank

    @property
    def is_pump(self) -> Mask:
        return np.asarray(self.link_type == "PUMP")

    @property
    def is_valve(self) -> Mask:
        return ~self.is_pipe & ~self.is_pump

    def node_names(self, which: Mask | Indices) -> list[str]:
        return list(np.array(list(self.nodes), object)[which])

    def link_names(self, which: Mask | Indices) -> list[str]:
        return list(np.array(list(self.links), object)[which])

    def parts(self, links: Mask) -> Indices:
        """A number for each node, shared by those that these links join."""
        count = len(self.nodes)
        graph = coo_array((np.ones(links.sum()), tuple(self.ends[links].T)), (count, count))
        return np.asarray(connected_components(graph, directed=False)[1])

    def cut_off(self, links: Mask) -> Mask:
        """The nodes that these links join to no tank or reservoir."""
        part = self.parts(links)
        return np.asarray(~np.isin(part, part[~self.is_junction]))

    def check(self) -> None:
        if (alone := self.cut_off(np.ones(len(self.links), bool))).any():
            raise InputError(
                f"disconnected from every tank and reservoir: node {some(self.node_names(alone))}."
            )
        written, (low, high) = self.roughness / self.roughness_unit, self.formula.usual
        odd = (written < low) | (written >= high)
        if self.formula.unit == "m":
            # The roughest pipes have 98 millifeet, so that size alone does not show a C. It is a C
            # if it is a whole number, as a calibrated value is not, or if most pipes are like it.
            is_large = written >= _LEAST_USUAL_C
            is_typical = is_large[self.is_pipe].mean() > 0.5
            is_too_rough = self.roughness > 1.001 * self.formula.plausible[1]
            odd |= is_large & (np.isclose(written, written.round(), 0) | is_typical & is_too_rough)
            odd |= self.roughness > 1.001 * self.formula.bounds[1]
        if (odd := odd & self.is_pipe).any():
            value = written[odd][0]
            other = (
                "Hazen-Williams C" if value >= _LEAST_USUAL_C else "roughness of another formula"
            )
            raise InputError(
                f"the model uses {self.formula.title}, but a roughness of {value:.6g} looks like a "
                f"leftover {other}: pipe {some(self.link_names(odd))}. Correct the roughness, or "
                "the Headloss option."
            )
