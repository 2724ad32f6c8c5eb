"""How each link's head loss and each node's outflow change near a solution, in SI.

The formulas and their constants are EPANET's (version 2.2 manual, chapters 3 and 12), so that the
slopes are those of the heads that it computes.
"""

from dataclasses import dataclass

import numpy as np

from calib.laws.explicit import epanet
from calib.laws.law import Floats
from calib.network.model.engine import Engine
from calib.network.model.formulas import FOOT
from calib.network.model.layout import Mask

_GRAVITY = 32.2 * FOOT
_VISCOSITY = 1.1e-5 * FOOT**2  # m²/s, which the file's option multiplies
_HAZEN_WILLIAMS = 4.727 * FOOT ** (4.871 - 3 * 1.852)
_MANNING = (4 / 1.49 / np.pi) ** 2 * 4**1.333 * FOOT ** (5.333 - 6)
_SHUT = 1e8 / FOOT**2  # s/m²: the gradient that stands for a closed link
_LEAST = 1e-6  # s/m²: keeps a loop with no flow from making the equations singular
_CLOSED, _ACTIVE = 2, 4  # EPANET's inner status codes. Those below _CLOSED are closed too.


@dataclass(frozen=True)
class Gradients:
    """Derivatives at one time step.

    Attributes:
        by_flow, by_roughness, by_loss: Of each link's head loss: by its flow, by the logarithm of
            its roughness, and by its loss coefficient.
        holding: The PRVs and PSVs that are holding a pressure, whatever their flow.
        by_head: Of each junction's outflow, by its head.
        delivered: The share of a change in a junction's demand that it draws.
        by_leak: Of each junction's outflow, by the coefficient of an emitter there.
    """

    by_flow: Floats
    by_roughness: Floats
    by_loss: Floats
    holding: Mask
    by_head: Floats
    delivered: Floats
    by_leak: Floats


def slope_of_curve(x: Floats, y: Floats, at: float) -> float:
    """Of the straight line between two of its points. The end lines go on."""
    end = min(max(int(x.searchsorted(at)), 1), len(x) - 1)
    return float((y[end] - y[end - 1]) / (x[end] - x[end - 1]))


class Elements:
    """The laws of a model's pipes, pumps, valves and outlets."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        project, layout = engine.project, engine.layout
        self._is = {
            kind: layout.link_type == kind for kind in ("PRV", "PSV", "PBV", "FCV", "TCV", "PCV")
        }
        self._pipes = np.flatnonzero(layout.is_pipe)
        area = np.pi / 4 * np.where(layout.is_pump, 1.0, layout.diameter) ** 2
        self._velocity_head = ~layout.is_pump / (2 * _GRAVITY * area**2)  # over the flow squared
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
        self._emitters = project.of_nodes(project.EMITTER).any()
        self._demand_model = project.getdemandmodel()
        # Each junction takes the cracks of half of each pipe, or of all of one from a tank.
        at_junction = layout.is_junction[layout.ends]
        shares = at_junction * (layout.length / np.maximum(at_junction.sum(axis=1), 1))[:, None]
        self._crack_area, self._crack_growth = (
            np.bincount(layout.ends.ravel(), (shares * project.of_links(code)[:, None]).ravel())
            for code in (project.LEAK_AREA, project.LEAK_EXPAN)
        )

    def gradients(self) -> Gradients:
        """At the solution that the engine holds."""
        engine, kind = self._engine, self._is
        project, layout = engine.project, engine.layout
        flow, head = engine.flows(), engine.heads()
        state, setting = project.of_links(project.PUMP_STATE), project.of_links(project.SETTING)
        size, drop = (
            np.maximum(np.abs(flow), 1e-12),
            head[layout.ends[:, 0]] - head[layout.ends[:, 1]],
        )
        active, closed = state == _ACTIVE, state <= _CLOSED
        throttling = kind["TCV"] & (setting > 0)
        loss = np.where(throttling, setting, project.of_links(project.MINORLOSS))
        by_loss = self._velocity_head * flow * size
        by_flow = 2 * np.abs(np.where(kind["PCV"], drop, loss * by_loss)) / size
        by_roughness = np.zeros(len(flow))
        friction, by_roughness[self._pipes] = self._friction(size[self._pipes])
        by_flow[self._pipes] += friction
        for link in self._pumps.keys() | self._curves.keys():
            if not closed[link]:
                by_flow[link] = self._on_curve(link, size[link], setting[link], -drop[link])
        breaking = kind["PBV"] & (setting * project.pressure_unit > loss * np.abs(by_loss))
        holding = active & (kind["PRV"] | kind["PSV"])
        by_flow[breaking | holding] = 0.0
        by_flow[blocked := closed | (active & kind["FCV"])] = _SHUT
        by_loss[blocked | breaking | holding] = 0.0
        return Gradients(
            np.maximum(by_flow, _LEAST),
            by_roughness * np.sign(flow) * ~closed,
            by_loss,
            holding,
            *self._outflows(pressure := head - layout.elevation),
            np.sign(pressure) * np.abs(pressure) ** layout.emitter_exponent,
        )

    def _friction(self, flow: Floats) -> tuple[Floats, Floats]:
        """The derivatives of each pipe's friction loss, by its flow and by ln(roughness)."""
        layout, pipes = self._engine.layout, self._pipes
        length, diameter = layout.length[pipes], layout.diameter[pipes]
        roughness = self._engine.adjustments.roughness[pipes]
        if layout.formula.parameter == "c":
            lost = _HAZEN_WILLIAMS * length * (flow / roughness) ** 1.852 / diameter**4.871
            return 1.852 * lost / flow, -1.852 * lost
        if layout.formula.parameter == "n":
            lost = _MANNING * length * (flow * roughness) ** 2 / diameter**5.333
            return 2 * lost / flow, 2 * lost
        reynolds = 4 * flow / (np.pi * diameter * self._viscosity)
        relative, nudge = np.minimum(roughness / diameter, 0.49), 1e-6
        factor = epanet(reynolds, relative)
        by_reynolds = np.log(epanet(reynolds * (1 + nudge), relative) / factor) / nudge
        by_relative = np.log(epanet(reynolds, relative * (1 + nudge)) / factor) / nudge
        lost = factor * length / diameter * self._velocity_head[pipes] * flow**2
        return (2 + by_reynolds) * lost / flow, by_relative * lost

    def _on_curve(self, link: int, flow: float, speed: float, gain: float) -> float:
        """The gradient of a pump, or of a general-purpose valve."""
        project, kind = self._engine.project, self._pumps.get(link)
        if kind == project.CONST_HP:
            return abs(gain) / flow
        flows, heads = self._curves[link]
        if kind == project.POWER_FUNC:  # the head falls from its shut-off value as a power of flow
            if len(flows) == 1:
                shutoff, power = heads[0] * 4 / 3, 2.0
            else:
                shutoff, falls = heads[0], heads[0] - heads[1:]
                power = np.log(falls[1] / falls[0]) / np.log(flows[2] / flows[1])
            fall = (shutoff - heads[-1]) * (flow / speed / flows[-1]) ** power * speed**2
            return float(power * fall / flow)
        speed = 1.0 if kind is None else speed
        return abs(slope_of_curve(flows, heads, flow / speed)) * speed

    def _outflows(self, pressure: Floats) -> tuple[Floats, Floats]:
        """Emitters, leaks and pressure-driven demands each follow a power of the pressure."""
        project = self._engine.project
        by_head, delivered = np.zeros(len(pressure)), np.ones(len(pressure))
        size = np.maximum(np.abs(pressure), 1e-6)
        if self._emitters or self._engine.adjustments.leak.any():
            power = self._engine.layout.emitter_exponent
            by_head += power * np.abs(project.of_nodes(project.EMITTERFLOW)) / size
        if self._crack_area.any() or self._crack_growth.any():
            grown = self._crack_growth * size
            power = 0.5 + grown / np.maximum(self._crack_area + grown, 1e-30)
            by_head += power * np.abs(project.of_nodes(project.LEAKAGEFLOW)) / size
        model, least, needed, power = self._demand_model
        if model == project.PDA:
            above = pressure - least * project.pressure_unit
            asked, drawn = map(project.of_nodes, (project.FULLDEMAND, project.DEMANDFLOW))
            short = (asked > 0) & (pressure < needed * project.pressure_unit)
            delivered[short] = np.clip(drawn[short] / asked[short], 0, 1)
            short &= above > 0
            by_head[short] += power * drawn[short] / above[short]
        return by_head * project.flow_unit, delivered
