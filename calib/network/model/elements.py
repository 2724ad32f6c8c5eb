"""The derivatives of each pipe's, pump's, valve's and outlet's law at one solution of a network.

Each element's formula and constants are EPANET's (version 2.2 manual, chapters 3 and 12), so that
the derivatives are those of the heads that EPANET computes.
"""

from dataclasses import dataclass

import numpy as np

from calib.inference.arrays import Mask
from calib.laws.explicit import epanet
from calib.laws.law import Floats
from calib.network.model.engine import Engine, Step
from calib.network.model.layout import FOOT, LINK_TYPES
from calib.network.model.project import ACTIVE, CLOSED

# These are EPANET's constants, converted from feet to SI.
_GRAVITY = 32.2 * FOOT
_VISCOSITY = 1.1e-5 * FOOT**2  # The file's relative viscosity multiplies this value (m²/s).
_HAZEN_WILLIAMS = 4.727 * FOOT ** (4.871 - 3 * 1.852)
_MANNING = (4 / 1.49 / np.pi) ** 2 * 4**1.333 * FOOT ** (5.333 - 6)
# This derivative of the head loss with respect to the flow (s/m²) stands for a closed link.
_CLOSED_GRADIENT = 1e8 / FOOT**2
# This floor on that derivative (s/m²) keeps a loop with no flow from making the equations singular.
_MIN_GRADIENT = 1e-6
_FULLY_OPEN = 100  # The setting of a PCV is its opening in per cent.


@dataclass(frozen=True)
class Gradients:
    """The partial derivatives of each link's head loss and each node's outflow, at one time step.

    Attributes:
        by_flow: The derivative of each link's head loss with respect to its flow (s/m²).
        by_roughness: The derivative of each link's head loss with respect to ln(roughness) (m).
        by_loss: The derivative of each link's head loss with respect to its loss coefficient (m).
        holding: For each link, whether it is a PRV or a PSV that is holding a pressure, whatever
            its flow.
        by_head: The derivative of each junction's outflow with respect to its head (m²/s).
        delivered: The share of each junction's demand that is delivered. It is below 1 only under
            pressure-driven demand.
        by_leak: The derivative of each junction's outflow with respect to the coefficient of an
            emitter there.
    """

    by_flow: Floats
    by_roughness: Floats
    by_loss: Floats
    holding: Mask
    by_head: Floats
    delivered: Floats
    by_leak: Floats


def slope_of_curve(x: Floats, y: Floats, position: float) -> float:
    """Return the slope of a piecewise linear curve.

    Args:
        x: The abscissas of the curve's points, in increasing order.
        y: The ordinates of the points.
        position: The abscissa at which the slope is wanted.

    Returns:
        The slope of the segment that contains `position`. The end segments extend beyond the curve.
    """
    end = min(max(int(x.searchsorted(position)), 1), len(x) - 1)
    return float((y[end] - y[end - 1]) / (x[end] - x[end - 1]))


class Elements:
    """Differentiates the hydraulic laws of a model's pipes, pumps, valves and outlets.

    Args:
        engine: The open model.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        project, layout = engine.project, engine.layout
        self._is_type = {kind: layout.link_type == kind for kind in LINK_TYPES}
        self._pipes = np.flatnonzero(layout.is_pipe)
        area = np.pi / 4 * np.where(layout.is_pump, 1.0, layout.diameter) ** 2
        # This is each link's velocity head divided by its flow squared, and zero for a pump.
        self._velocity_head = ~layout.is_pump / (2 * _GRAVITY * area**2)
        self._viscosity = _VISCOSITY * project.getoption(project.SP_VISCOS)
        units = np.array([[project.flow_unit], [project.length_unit]])
        self._pumps = {
            link: project.getpumptype(link + 1) for link in np.flatnonzero(layout.is_pump).tolist()
        }
        curves = {
            link: project.getheadcurveindex(link + 1)
            for link, kind in self._pumps.items()
            if kind != project.CONST_HP
        } | {
            link: project.getlinkvalue(link + 1, project.GPV_CURVE)
            for link in np.flatnonzero(layout.link_type == "GPV").tolist()
        }
        self._curves = {link: project.curve(index) * units for link, index in curves.items()}
        self._emitters = project.node_values(project.EMITTER).any()
        self._demand_model = project.getdemandmodel()
        # A pipe's leakage is shared equally between its ends. If one end is a tank or a reservoir,
        # the junction at the other end takes all of it.
        at_junction = layout.is_junction[layout.ends]
        shares = at_junction * (layout.length / np.maximum(at_junction.sum(axis=1), 1))[:, None]
        self._crack_area, self._crack_growth = (
            np.bincount(layout.ends.ravel(), (shares * project.link_values(code)[:, None]).ravel())
            for code in (project.LEAK_AREA, project.LEAK_EXPAN)
        )

    def gradients(self, step: Step) -> Gradients:
        """Compute the partial derivatives at the solution that the engine holds.

        Args:
            step: The time step of that solution.

        Returns:
            The derivatives for every link and node, in SI.
        """
        engine, is_type = self._engine, self._is_type
        project, layout = engine.project, engine.layout
        flow, head = engine.flows(), engine.heads()
        state, setting = (
            project.link_values(project.PUMP_STATE),
            project.link_values(project.SETTING),
        )
        abs_flow = np.maximum(np.abs(flow), 1e-12)
        drop = head[layout.ends[:, 0]] - head[layout.ends[:, 1]]
        active, closed = state == ACTIVE, state <= CLOSED
        throttling = is_type["TCV"] & (setting > 0)
        loss = np.where(throttling, setting, project.link_values(project.MINORLOSS))
        by_loss = self._velocity_head * flow * abs_flow
        by_loss[is_type["GPV"]] = 0.0  # A GPV's curve gives all of its head loss.
        for link in np.flatnonzero(is_type["PCV"] & (setting > 0)).tolist():
            by_loss[link] /= self._relative_capacity(link, setting[link]) ** 2
        by_flow = 2 * np.abs(loss * by_loss) / abs_flow
        by_roughness = np.zeros(len(flow))
        friction, by_roughness[self._pipes] = self._friction(abs_flow[self._pipes])
        by_flow[self._pipes] += friction
        for link in self._pumps.keys() | self._curves.keys():
            if not closed[link]:
                by_flow[link] = self._curve_gradient(
                    link, abs_flow[link], setting[link], -drop[link]
                )
        breaking = is_type["PBV"] & (setting * project.pressure_unit > loss * np.abs(by_loss))
        holding = active & (is_type["PRV"] | is_type["PSV"])
        by_flow[breaking | holding] = 0.0
        by_flow[blocked := closed | (active & is_type["FCV"])] = _CLOSED_GRADIENT
        by_loss[blocked | breaking | holding] = 0.0
        return Gradients(
            np.maximum(by_flow, _MIN_GRADIENT),
            by_roughness * np.sign(flow) * ~closed,
            by_loss,
            holding,
            *self._outflows(pressure := head - layout.elevation, step),
            np.sign(pressure) * np.abs(pressure) ** layout.emitter_exponent,
        )

    def _relative_capacity(self, link: int, opening: float) -> float:
        """Return a PCV's flow coefficient at an opening in per cent, over that when fully open."""
        project = self._engine.project
        if opening >= _FULLY_OPEN or not (
            curve := project.getlinkvalue(link + 1, project.PCV_CURVE)
        ):
            return min(opening / 100, 1.0)
        openings, capacities = project.curve(curve)
        capacity = float(np.interp(opening, np.r_[0, openings], np.r_[0, capacities]))
        # Beyond the last point, EPANET 2.3 follows the line through (1, 1), and not (100, 100).
        if opening > openings[-1]:
            capacity += (opening - openings[-1]) * (1 - capacities[-1]) / (1 - openings[-1])
        return float(np.clip(capacity / 100, 1e-6, 1))

    def _friction(self, flow: Floats) -> tuple[Floats, Floats]:
        """Differentiate each pipe's friction loss.

        Under Darcy-Weisbach, the friction factor is differentiated by finite differences.

        Args:
            flow: The magnitude of each pipe's flow (m³/s), above zero.

        Returns:
            The derivatives with respect to the flow (s/m²) and to ln(roughness) (m).
        """
        layout, pipes = self._engine.layout, self._pipes
        length, diameter = layout.length[pipes], layout.diameter[pipes]
        roughness = self._engine.adjustments.roughness[pipes]
        if layout.formula.parameter == "c":
            head_loss = _HAZEN_WILLIAMS * length * (flow / roughness) ** 1.852 / diameter**4.871
            return 1.852 * head_loss / flow, -1.852 * head_loss
        if layout.formula.parameter == "n":
            head_loss = _MANNING * length * (flow * roughness) ** 2 / diameter**5.333
            return 2 * head_loss / flow, 2 * head_loss
        reynolds = 4 * flow / (np.pi * diameter * self._viscosity)
        relative, relative_step = np.minimum(roughness / diameter, 0.49), 1e-6
        factor = epanet(reynolds, relative)
        by_reynolds = (
            np.log(epanet(reynolds * (1 + relative_step), relative) / factor) / relative_step
        )
        by_relative = (
            np.log(epanet(reynolds, relative * (1 + relative_step)) / factor) / relative_step
        )
        head_loss = factor * length / diameter * self._velocity_head[pipes] * flow**2
        return (2 + by_reynolds) * head_loss / flow, by_relative * head_loss

    def _curve_gradient(self, link: int, flow: float, speed: float, gain: float) -> float:
        """Differentiate the head loss of a pump, or of a general-purpose valve (GPV).

        Args:
            link: The link's index.
            flow: The magnitude of its flow (m³/s), above zero.
            speed: A pump's relative speed. It is ignored for a valve.
            gain: The rise in head across the link (m), which only a pump of constant power needs.

        Returns:
            The derivative with respect to the flow (s/m²).
        """
        project, kind = self._engine.project, self._pumps.get(link)
        if kind == project.CONST_HP:
            return abs(gain) / flow
        flows, heads = self._curves[link]
        if kind == project.POWER_FUNC:
            # The head falls from its shut-off value as a power of the flow.
            if len(flows) == 1:
                shutoff, power = heads[0] * 4 / 3, 2.0
            else:
                shutoff, falls = heads[0], heads[0] - heads[1:]
                power = np.log(falls[1] / falls[0]) / np.log(flows[2] / flows[1])
            fall = (shutoff - heads[-1]) * (flow / speed / flows[-1]) ** power * speed**2
            return float(power * fall / flow)
        speed = 1.0 if kind is None else speed
        return abs(slope_of_curve(flows, heads, flow / speed)) * speed

    def _outflows(self, pressure: Floats, step: Step) -> tuple[Floats, Floats]:
        """Differentiate each node's outflow.

        Emitters, pipe leakage and pressure-driven demands each follow a power of the pressure, so
        each derivative is the exponent times the flow, divided by that pressure.

        Args:
            pressure: Each node's pressure (m).
            step: The time step, which gives the flows of any open hydrants.

        Returns:
            The arrays `by_head` and `delivered` of `Gradients`.
        """
        project = self._engine.project
        by_head, delivered = np.zeros(len(pressure)), np.ones(len(pressure))
        abs_pressure = np.maximum(np.abs(pressure), 1e-6)
        if self._emitters or self._engine.adjustments.leak.any():
            power = self._engine.layout.emitter_exponent
            by_head += power * np.abs(project.node_values(project.EMITTERFLOW)) / abs_pressure
        if self._crack_area.any() or self._crack_growth.any():
            grown = self._crack_growth * abs_pressure
            power = 0.5 + grown / np.maximum(self._crack_area + grown, 1e-30)
            by_head += power * np.abs(project.node_values(project.LEAKAGEFLOW)) / abs_pressure
        model, min_pressure, required_pressure, power = self._demand_model
        if model == project.PDA:
            above_minimum = pressure - min_pressure * project.pressure_unit
            requested, drawn = map(project.node_values, (project.FULLDEMAND, project.DEMANDFLOW))
            is_short = (requested > 0) & (pressure < required_pressure * project.pressure_unit)
            delivered[is_short] = np.clip(drawn[is_short] / requested[is_short], 0, 1)
            is_short &= above_minimum > 0
            for node, flow in step.hydrants:  # A measured flow does not depend on the pressure.
                drawn[node] = max(drawn[node] - flow / project.flow_unit, 0.0)
            by_head[is_short] += power * drawn[is_short] / above_minimum[is_short]
        return by_head * project.flow_unit, delivered
