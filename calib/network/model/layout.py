"""A network's nodes and links in SI, with EPANET's units and head-loss formulas.

The module also finds those faults of a model that can be seen without solving it.
"""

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

FOOT = 0.3048  # m
_GALLON, _DAY = 3.785411784e-3, 86400  # m³ and s
# Each flow unit has its size in m³/s. They are in the order of EPANET's codes, US units first.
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
# This uses EPANET's 0.4333 psi per foot, so that pressures which it printed convert back exactly.
PASCALS_PER_METRE = 0.4333 * 6894.757293 / FOOT
# The units are in the order of EPANET's codes, and have EPANET's rounded conversion factors.
METRES_PER_PRESSURE_UNIT = {
    "psi": FOOT / 0.4333,
    "kPa": FOOT / 0.4333 / 6.895,
    "m": 1.0,
    "bar": FOOT / 0.4333 / 0.068948,
    "ft": FOOT,
}
PRESSURE_UNITS = tuple(METRES_PER_PRESSURE_UNIT)

# A roughness of this size or more, in the file's unit, may be a leftover Hazen-Williams C.
_MIN_USUAL_C = 50
_MAJORITY = 0.5  # Such values are typical of a model if over this share of its pipes have them.
SHUT_LOSS = 1e6  # Some models shut a valve with a loss coefficient of this size or more.
# The types are in the order of EPANET's codes. A CV is a pipe with a check valve. The valves are
# pressure-reducing (PRV), pressure-sustaining (PSV), pressure-breaker (PBV), flow-control (FCV),
# throttle-control (TCV), general-purpose (GPV) and positional-control (PCV).
LINK_TYPES = ("CV", "PIPE", "PUMP", "PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV")


@dataclass(frozen=True)
class HeadLossFormula:
    """What a pipe's roughness means under one of EPANET's head-loss formulas.

    Attributes:
        title: The formula's name in messages.
        law: The name of the corresponding law in `calib.laws`.
        parameter: The name of the roughness in that law: "c", "k_e" or "n".
        unit: The roughness's unit in SI: "m", or "1" if it is treated as a pure number.
        default_prior_sd: The default prior's standard deviation of ln(roughness).
        plausible: The range of roughness that real pipes have, in SI.
        bounds: The wider range that a user may ask for, in SI.
        usual: The range of values in the file's unit. A value outside it is taken to belong to
            another formula.
    """

    title: str
    law: str
    parameter: str
    unit: str
    default_prior_sd: float
    plausible: tuple[float, float]
    bounds: tuple[float, float]
    usual: tuple[float, float]


FORMULAS = (  # The formulas are in the order of EPANET's codes.
    HeadLossFormula(
        "Hazen-Williams", "hazen-williams", "c", "1", math.log(1.4), (30, 155), (5, 300), (5, 1e4)
    ),
    HeadLossFormula(
        "Darcy-Weisbach", "epanet", "k_e", "m", math.log(10), (1e-8, 0.03), (1e-8, 0.1), (0, 1e4)
    ),
    HeadLossFormula(
        "Chezy-Manning", "manning", "n", "1", math.log(1.4), (0.007, 0.045), (0.001, 0.1), (0, 0.2)
    ),
)


def check_spellings(names: Iterable[str], noun: str) -> None:
    """Refuse two names that are probably one name typed in two ways.

    Args:
        names: The names, which are compared without regard to capitals or a final point.
        noun: What they name, in the plural, for the error message.

    Raises:
        InputError: If two names differ only in such spelling.
    """
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(fold(name).rstrip("."), name)) != name:
            raise InputError(
                f"The {noun} {other!r} and {name!r} differ only in spelling. Spell them alike, "
                "or give them clearly different names."
            )


@dataclass(frozen=True, kw_only=True)
class Patterns:
    """A model's time patterns. Pattern 0 has the constant factor 1, and stands for no pattern.

    Attributes:
        names: Each pattern's ID, which is "" for pattern 0.
        lengths: The number of periods in each pattern.
        factors: The factors of all the patterns, concatenated in order.
        start: The time within the patterns (s) at which a run begins.
        step: The length of one period (s).
    """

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
        """Return the mean of one pattern's factors.

        Args:
            number: The pattern's number.

        Returns:
            The mean over one cycle of the pattern.
        """
        first = self.lengths[:number].sum()
        return float(self.factors[first : first + self.lengths[number]].mean())

    def at(self, time: int) -> Floats:
        """Return every pattern's factor at a time.

        Args:
            time: The seconds after the model's hour 0.

        Returns:
            The factors, indexed by the patterns' numbers.
        """
        first = np.cumsum(self.lengths) - self.lengths
        return np.asarray(self.factors[first + (time + self.start) // self.step % self.lengths])


@dataclass(frozen=True, kw_only=True)
class Demands:
    """A model's non-zero demands, with an entry in each array. A junction may have several.

    Attributes:
        node: The node index of the demand's junction.
        number: EPANET's number of the demand among those of its junction, from 1.
        base: The base flow (m³/s), which is negative for an inflow.
        pattern: The number of the demand's pattern in `Patterns`.
        multiplier: The model's global factor on all demands.
    """

    node: Indices
    number: Indices
    base: Floats
    pattern: Indices
    multiplier: float


@dataclass(frozen=True, kw_only=True)
class Layout:
    """A model's nodes and links, as its file has them.

    The arrays have an entry for each node or for each link, indexed from 0, and are in SI.

    Attributes:
        name: The name of the model's file.
        formula: The head-loss formula, which gives the roughness its meaning.
        flow_unit: The name of the file's unit of flow, a key of `FLOW_UNITS`.
        length_unit: The size of the file's unit of length (m).
        pressure_unit: The name of the file's unit of pressure, one of `PRESSURE_UNITS`.
        roughness_unit: The size in SI of the file's unit of roughness.
        setting_unit: The metres of head in one unit of a pressure valve's setting.
        emitter_unit: The flow (m³/s) at a pressure of 1 m through an emitter whose coefficient in
            the file is 1.
        emitter_exponent: The power of the pressure to which an emitter's flow is proportional.
        pascals_per_metre: The pressure (Pa) of one metre of the model's fluid.
        duration: The length of the model's simulation (s).
        clock: The time of day of the model's hour 0, in seconds after midnight.
        nodes: Each node's index, by its ID.
        links: Each link's index, by its ID.
        is_junction: Whether each node is a junction.
        is_tank: Whether each node is a tank.
        is_pipe: Whether each link is a pipe, with or without a check valve.
        link_type: Each link's type, one of `LINK_TYPES`.
        is_closed: Whether each link is closed at the start.
        is_controlled: Whether a control or a rule acts on each link.
        is_throttling: Whether each link is a TCV whose setting is in force.
        is_regulating: Whether each link is a PRV or a PSV that may be holding a pressure.
        ends: The indices of each link's first and second node, with the shape (links, 2).
        elevation: Each node's elevation (m). For a tank it is the floor's, and for a reservoir it
            is the head before any pattern is applied.
        length: Each link's length (m).
        diameter: Each link's bore (m).
        roughness: Each link's k_e (m), C or n. It has a meaning only for pipes.
        tank_depth: Each tank's maximum level (m), and NaN at other nodes.
        loss: Each link's loss coefficient K: a throttling TCV's setting, or else the minor loss.
        demands: The junctions' demands.
        patterns: The time patterns.
        head_pattern: For each node that is a reservoir, the number of the pattern on its head.
        places: The map coordinates, with the shape (nodes, 2). They are NaN if a node has none.
        vertices: The map coordinates of the bends, by the index of each link that has any.
    """

    name: str
    formula: HeadLossFormula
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
    link_type: NDArray[np.str_]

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
        """Whether each link has so great a loss coefficient that it is in effect shut."""
        return self.loss >= SHUT_LOSS

    @property
    def is_reservoir(self) -> Mask:
        """Whether each node is a reservoir."""
        return ~self.is_junction & ~self.is_tank

    @property
    def is_pump(self) -> Mask:
        """Whether each link is a pump."""
        return np.asarray(self.link_type == "PUMP")

    @property
    def is_valve(self) -> Mask:
        """Whether each link is a valve. A pipe with a check valve counts as a pipe."""
        return ~self.is_pipe & ~self.is_pump

    def node_names(self, which: Mask | Indices) -> list[str]:
        """Return the IDs of some nodes.

        Args:
            which: A mask over all the nodes, or node indices.

        Returns:
            The IDs, in the order of the selection.
        """
        return list(np.array(list(self.nodes), object)[which])

    def link_names(self, which: Mask | Indices) -> list[str]:
        """Return the IDs of some links.

        Args:
            which: A mask over all the links, or link indices.

        Returns:
            The IDs, in the order of the selection.
        """
        return list(np.array(list(self.links), object)[which])

    def parts(self, links: Mask) -> Indices:
        """Label the connected components of the network.

        Args:
            links: For each link, whether it counts as a connection.

        Returns:
            For each node, the number of its component.
        """
        count = len(self.nodes)
        graph = coo_array((np.ones(links.sum()), tuple(self.ends[links].T)), (count, count))
        return np.asarray(connected_components(graph, directed=False)[1])

    def cut_off(self, links: Mask) -> Mask:
        """Find the nodes that have no path to a tank or a reservoir.

        Args:
            links: For each link, whether it counts as a connection.

        Returns:
            For each node, whether it is cut off.
        """
        component = self.parts(links)
        return np.asarray(~np.isin(component, component[~self.is_junction]))

    def check(self) -> None:
        """Check the model for faults that can be seen without solving it.

        Raises:
            InputError: If a node is connected to no tank or reservoir, or if a pipe's roughness
                seems to belong to another head-loss formula.
        """
        if (is_cut := self.cut_off(np.ones(len(self.links), bool))).any():
            raise InputError(
                f"disconnected from every tank and reservoir: node {some(self.node_names(is_cut))}."
            )
        file_roughness, (low, high) = self.roughness / self.roughness_unit, self.formula.usual
        wrong = (file_roughness < low) | (file_roughness >= high)
        if self.formula.unit == "m":
            # The roughest real pipes have a k_e of 98 millifeet, so size alone does not identify a
            # Hazen-Williams C. A large value is taken for a C if it is a whole number, which a
            # calibrated value is not, or if it is implausibly rough and most pipes are large too.
            is_large = file_roughness >= _MIN_USUAL_C
            is_typical = is_large[self.is_pipe].mean() > _MAJORITY
            is_too_rough = self.roughness > 1.001 * self.formula.plausible[1]
            wrong |= is_large & (
                np.isclose(file_roughness, file_roughness.round(), 0) | is_typical & is_too_rough
            )
            wrong |= self.roughness > 1.001 * self.formula.bounds[1]
        if (wrong := wrong & self.is_pipe).any():
            value = file_roughness[wrong][0]
            other = "Hazen-Williams C" if value >= _MIN_USUAL_C else "roughness of another formula"
            raise InputError(
                f"the model uses {self.formula.title}, but a roughness of {value:.6g} looks like a "
                f"leftover {other}: pipe {some(self.link_names(wrong))}. Correct the roughness, or "
                "the Headloss option."
            )
