"""The parameters that a calibration may fit, with their priors and their bounds.

Each parameter is one element of the vector θ, and has a normal prior on the scale on which it is
fitted. `NetworkParameter` lists those scales.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from calib.data.columns.amounts import parameter_value
from calib.data.columns.units import Quantity
from calib.errors import InputError
from calib.inference.arrays import Indices, Mask
from calib.inference.simulation.model import USUAL_OFFSETS, OffsetPrior
from calib.laws.law import Floats
from calib.network.groups import Group
from calib.network.model.layout import Layout
from calib.network.settings import MethodSettings

Kind: TypeAlias = Literal["roughness", "demand", "source", "setting", "valve", "leak"]
# The default prior standard deviation of a zone's demands, as a share of those demands.
DEMAND_PRIOR_SD = 0.1
# The default prior standard deviation (m) of a source's head or a pressure valve's setting.
HEAD_PRIOR_SD = 1.0
# These name the parameters that act on the demands of the whole network. No zone has such a name.
ALL_DEMANDS, ERROR_NAME = "all demands", "the error of the demands"
# A valve begins to matter at this loss coefficient.
_LOSS_UNIT = 10.0
# The upper bound of a fitted loss coefficient.
_MAX_LOSS = 1e9
# The upper bound of k_e over the bore.
_MAX_RELATIVE_ROUGHNESS = 0.2
# The pressure (m) at which a leak's prior is converted from a flow to an emitter coefficient.
_USUAL_PRESSURE = 40.0
# The prior standard deviation of a leak's flow, as a share of the network's mean demand.
_LEAK_PRIOR_SD = 0.3


@dataclass(frozen=True)
class NetworkParameter:
    """One element of θ, with its normal prior and its bounds.

    | kind      | element of θ                                | places                      |
    |-----------|---------------------------------------------|-----------------------------|
    | roughness | ln of a group's roughness                   | the group's pipes           |
    | demand    | ln of a factor on a zone's demands          | indices in `Layout.demands` |
    | source    | metres added to a reservoir's head          | the reservoir's node        |
    | setting   | metres added to the setting of a PRV or PSV | the valve's link            |
    | valve     | ln(1 + K/10), for a loss coefficient K      | the link                    |
    | leak      | an emitter's flow (m³/s) at 1 m of pressure | the junction                |

    Attributes:
        kind: What the parameter changes in the model.
        name: The name of the group or the zone, or the ID of the node or the link.
        places: The indices of the links, nodes or demands on which the parameter acts.
        centre: The prior's mean. Like the next four fields, it is on the scale of θ.
        prior_sd: The prior's standard deviation.
        lower: The lower bound.
        upper: The upper bound.
        stride: The longest step that a search takes in this parameter.
        weights: For demands that do not all move alike, the change in ln(demand) at each of the
            `places` per unit of the parameter.
        is_nuisance: Whether the parameter is fitted only so that the other estimates are right. It
            is then not written into the model.
        is_scaled: Whether `prior_sd` is multiplied by a factor that is estimated from the readings.
            All such parameters share one factor.
        is_heavy: Whether the prior has a heavy tail. A valve's setting has one: it is usually near
            the model's setting, but may have been changed by any amount.
    """

    kind: Kind
    name: str
    places: Indices
    centre: float
    prior_sd: float
    lower: float
    upper: float
    stride: float
    weights: Floats | float = 1.0
    is_nuisance: bool = False
    is_scaled: bool = False
    is_heavy: bool = False

    def value(self, theta: float) -> float:
        """Convert the parameter from the scale of θ to its physical value.

        Args:
            theta: The parameter's element of θ.

        Returns:
            The roughness, the factor on the demands, the shift (m), the loss coefficient K or the
            emitter's coefficient, according to `kind`.
        """
        if self.kind == "valve":
            return float(_LOSS_UNIT * np.expm1(theta))
        return float(np.exp(theta) if self.kind in ("roughness", "demand") else theta)

    def derivative(self, theta: float) -> float:
        """Differentiate `value` with respect to the parameter's element of θ.

        Args:
            theta: The element of θ at which to take the derivative.

        Returns:
            The change in the physical value per unit of θ.
        """
        if self.kind in ("source", "setting", "leak"):
            return 1.0
        return self.value(theta) + _LOSS_UNIT * (self.kind == "valve")


def loss_to_theta(loss: float) -> float:
    """Convert a loss coefficient K to the scale on which it is fitted.

    Args:
        loss: The loss coefficient. It is clipped to the range from 0 to `_MAX_LOSS`.

    Returns:
        ln(1 + K/10).
    """
    return float(np.log1p(min(max(loss, 0.0), _MAX_LOSS) / _LOSS_UNIT))


def valve(layout: Layout, link: int) -> NetworkParameter:
    """Return the parameter for a link that is suspected of being throttled.

    Args:
        layout: The model's nodes and links.
        link: The index of the valve or the pipe.

    Returns:
        A parameter whose prior is centred on the model's loss, and is wide enough to allow any.
    """
    centre, name = loss_to_theta(layout.loss[link]), list(layout.links)[link]
    return NetworkParameter(
        "valve", name, np.array([link]), centre, 6.0, 0.0, loss_to_theta(np.inf), 2.5
    )


def head_shift(kind: Kind, name: str, place: int, prior_sd: float) -> NetworkParameter:
    """Return the parameter for a shift of a reservoir's head or a pressure valve's setting.

    Args:
        kind: "source" or "setting".
        name: The ID of the reservoir or the valve.
        place: The index of that node or link.
        prior_sd: The prior standard deviation of the shift (m).

    Returns:
        A parameter with a prior mean of zero, bounded at ±100 m.
    """
    return NetworkParameter(kind, name, np.array([place]), 0.0, prior_sd, -100.0, 100.0, 10.0)


def demand_factor(name: str, demands: Indices, share: float) -> NetworkParameter:
    """Return the parameter for a common factor on some demands.

    Args:
        name: The name of the zone, or `ALL_DEMANDS` or `ERROR_NAME`.
        demands: The indices of the demands in `Layout.demands`.
        share: The relative change in the demands that is one prior standard deviation, such as 0.1.

    Returns:
        A parameter for the logarithm of the factor. The factor is bounded by 0.1 and 10.
    """
    return NetworkParameter(
        "demand", name, demands, 0.0, np.log1p(share), -np.log(10), np.log(10), 0.5
    )


def leak(layout: Layout, node: int, is_written: bool) -> NetworkParameter:
    """Return the parameter for a leak, which is modelled as an emitter at a junction.

    Args:
        layout: The model's nodes and links.
        node: The index of the junction.
        is_written: Whether the leak goes into the written model. Otherwise it is a nuisance
            parameter.

    Returns:
        A parameter that cannot be negative. One prior standard deviation is the emitter that passes
        30% of the network's mean demand at a pressure of 40 m.
    """
    demands, name = layout.demands, list(layout.nodes)[node]
    pattern_means = np.array([layout.patterns.mean(j) for j in range(len(layout.patterns.names))])
    total_demand = max(
        demands.base.clip(0) @ pattern_means[demands.pattern] * demands.multiplier, 1e-3
    )
    prior_sd = _LEAK_PRIOR_SD * total_demand / _USUAL_PRESSURE**layout.emitter_exponent
    parameter = NetworkParameter(
        "leak", name, np.array([node]), 0.0, prior_sd, 0.0, 30 * prior_sd, prior_sd
    )
    return replace(parameter, is_nuisance=not is_written)


def sources(layout: Layout, prior_sd: float) -> list[NetworkParameter]:
    """Return the parameters that shift the reservoirs' heads.

    Args:
        layout: The model's nodes and links.
        prior_sd: The prior standard deviation of each shift (m).

    Returns:
        One parameter for each reservoir.
    """
    names, nodes = list(layout.nodes), np.flatnonzero(layout.is_reservoir).tolist()
    return [head_shift("source", names[node], node, prior_sd) for node in nodes]


def valve_settings(layout: Layout, prior_sd: float) -> list[NetworkParameter]:
    """Return the parameters that shift the pressure valves' settings.

    Args:
        layout: The model's nodes and links.
        prior_sd: The prior standard deviation of each shift (m).

    Returns:
        One parameter for each PRV or PSV that may be holding a pressure.
    """
    names, links = list(layout.links), np.flatnonzero(layout.is_regulating).tolist()
    return [head_shift("setting", names[link], link, prior_sd) for link in links]


@dataclass(frozen=True)
class Limits:
    """The roughness that each link may be given. Each array has the shape (links,).

    Attributes:
        low: The lowest value of k_e (m), C or n, whichever the model uses.
        high: The highest value.
        leeway: The prior standard deviation of the pipe's departure from its group, as a share of
            the usual one. It is below 1 where the material has a narrow range.
        has_material: Whether the pipe's material is known, and so gives it a range.
    """

    low: Floats
    high: Floats
    leeway: Floats
    has_material: Mask


def roughness_limits(layout: Layout, groups: Sequence[Group], method: MethodSettings) -> Limits:
    """Return the range of roughness that each link may be given.

    A range that the user states takes precedence over a material's range, which takes precedence
    over the plausible range of the head-loss formula. k_e is also limited by the bore.

    Args:
        layout: The model's nodes and links.
        groups: The groups of pipes, with their materials.
        method: The user's settings of the method.

    Returns:
        The limits of every link.

    Raises:
        InputError: If the stated range is invalid.
    """
    formula, count = layout.formula, len(layout.links)
    ends, leeway = np.tile(np.array(formula.plausible, float), (count, 1)), np.ones(count)
    has_material = np.zeros(count, bool)
    for group in groups:
        for link, material in zip(group.links, group.materials, strict=True):
            if material:
                ends[link], has_material[link] = material.range, True
                prior_sd = material.prior(layout.roughness[link], formula.default_prior_sd)[1]
                leeway[link] = prior_sd / formula.default_prior_sd
    if method.roughness_range:
        ends[:] = _stated_range(layout, method.roughness_range)
    low, high = ends.T
    if formula.unit == "m":
        high = np.clip(_MAX_RELATIVE_ROUGHNESS * layout.diameter, 1.1 * low, high)
    return Limits(low, high, leeway, has_material)


def _stated_range(layout: Layout, given: tuple[Quantity, Quantity]) -> tuple[float, float]:
    """Parse the ends of --roughness-range into SI, and check them against the formula's bounds."""
    formula = layout.formula
    low, high = (parameter_value("--roughness-range", end, formula.unit) for end in given)
    # A k_e of 0 stands for a smooth pipe, and is raised to the formula's lower bound.
    low = max(low, formula.bounds[0]) if formula.unit == "m" else low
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
    """Return the parameters for the groups' ln(roughness).

    Args:
        layout: The model's nodes and links.
        groups: The groups of pipes, with their priors.
        limits: The range of each link's roughness.

    Returns:
        One parameter for each group, in order. Its bounds contain the ranges of all the group's
        pipes, and the centre of its prior.
    """
    return [
        NetworkParameter(
            kind="roughness",
            name=group.name,
            places=group.links,
            centre=np.log(group.centre),
            prior_sd=group.prior_sd,
            lower=np.log(min(limits.low[group.links].min(), group.centre)),
            upper=np.log(max(limits.high[group.links].max(), group.centre)),
            stride=max(layout.formula.default_prior_sd, np.log(2)),
        )
        for group in groups
    ]


def freed_parameters(
    layout: Layout, free: Mapping[str, float | None], zones: Mapping[str, Indices]
) -> list[NetworkParameter]:
    """Return the parameters that the user has freed with --free.

    A pressure valve is the source of the zone that it feeds, so either "sources" or "valves" frees
    its setting. The valves' losses are not among these parameters. Throttled valves are too few
    among the open ones for a normal prior, so the module `suspects` searches for them.

    Args:
        layout: The model's nodes and links.
        free: Each word given to --free, with its prior standard deviation, or None for the default.
        zones: The indices in `Layout.demands` of each zone's demands. It is empty unless the
            demands are freed.

    Returns:
        The zones' demand factors, then the reservoirs' heads, then the valves' settings.
    """
    share, metres = free.get("demands") or DEMAND_PRIOR_SD, free.get("sources") or HEAD_PRIOR_SD
    freed = [demand_factor(name, demands, share) for name, demands in zones.items()]
    if "sources" in free:
        freed += sources(layout, metres)
    if "sources" in free or "valves" in free:
        freed += [replace(each, is_heavy=True) for each in valve_settings(layout, metres)]
    return freed


def offset_prior(free: Mapping[str, float | None]) -> OffsetPrior:
    """Return the prior on the standard deviation of the gauges' offsets.

    An error in a logger's height is a random effect in the error model, so it adds no element to θ.

    Args:
        free: Each word given to --free, with its prior standard deviation, or None for the default.

    Returns:
        A fixed standard deviation if the user stated one for "offsets", and otherwise the usual
        log-normal prior.
    """
    return OffsetPrior(size, 0.0) if (size := free.get("offsets")) else USUAL_OFFSETS
