"""Slopes of heads and flows, from the network's own equations and the contents of its tanks.

Near a solution, small changes of the heads and flows obey a sparse linear system: an energy
equation for each link, a flow balance for each junction, and one more for each metered district.
It is factorised once a time step. Then it is solved for each parameter (the forward method) or,
transposed, for each head or flow that is wanted (the adjoint method), whichever are fewer.

Each element's formula and constants are EPANET's (version 2.2 manual, chapters 3 and 12), so that
the slopes are those of the heads that it computes.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import SuperLU, splu

from calib.inference.arrays import Indices, Mask
from calib.laws.explicit import epanet
from calib.laws.law import Floats
from calib.network.model.drive import Adjustments, Directions
from calib.network.model.engine import Engine, Snapshot, Step
from calib.network.model.layout import FOOT, LINK_TYPES
from calib.network.model.project import ACTIVE, CLOSED

_GRAVITY = 32.2 * FOOT
_VISCOSITY = 1.1e-5 * FOOT**2  # m²/s, which the file's option multiplies
_HAZEN_WILLIAMS = 4.727 * FOOT ** (4.871 - 3 * 1.852)
_MANNING = (4 / 1.49 / np.pi) ** 2 * 4**1.333 * FOOT ** (5.333 - 6)
_SHUT = 1e8 / FOOT**2  # s/m²: the gradient that stands for a closed link
_LEAST = 1e-6  # s/m²: keeps a loop with no flow from making the equations singular

_ROUNDING = 1.5  # s: EPANET ends a step at a whole second
_RULE_TOLERANCE = 1e-3  # m: a rule counts a level as reached when it is this near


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
        self._is = {kind: layout.link_type == kind for kind in LINK_TYPES}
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

    def gradients(self, step: Step) -> Gradients:
        """At the solution that the engine holds."""
        engine, kind = self._engine, self._is
        project, layout = engine.project, engine.layout
        flow, head = engine.flows(), engine.heads()
        state, setting = project.of_links(project.PUMP_STATE), project.of_links(project.SETTING)
        size = np.maximum(np.abs(flow), 1e-12)
        drop = head[layout.ends[:, 0]] - head[layout.ends[:, 1]]
        active, closed = state == ACTIVE, state <= CLOSED
        throttling = kind["TCV"] & (setting > 0)
        loss = np.where(throttling, setting, project.of_links(project.MINORLOSS))
        by_loss = self._velocity_head * flow * size
        by_loss[kind["GPV"]] = 0.0  # its curve is all of its loss
        for link in np.flatnonzero(kind["PCV"] & (setting > 0)).tolist():
            by_loss[link] /= self._relative_capacity(link, setting[link]) ** 2
        by_flow = 2 * np.abs(loss * by_loss) / size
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
            *self._outflows(pressure := head - layout.elevation, step),
            np.sign(pressure) * np.abs(pressure) ** layout.emitter_exponent,
        )

    def _relative_capacity(self, link: int, opening: float) -> float:
        """Return a PCV's flow coefficient at an opening in per cent, over that when fully open."""
        project = self._engine.project
        if opening >= 100 or not (curve := project.getlinkvalue(link + 1, project.PCV_CURVE)):
            return min(opening / 100, 1.0)
        openings, capacities = project.curve(curve)
        capacity = float(np.interp(opening, np.r_[0, openings], np.r_[0, capacities]))
        if opening > openings[-1]:  # EPANET 2.3 goes on along the line to (1, 1), not (100, 100)
            capacity += (opening - openings[-1]) * (1 - capacities[-1]) / (1 - openings[-1])
        return float(np.clip(capacity / 100, 1e-6, 1))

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

    def _outflows(self, pressure: Floats, step: Step) -> tuple[Floats, Floats]:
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
            for node, flow in step.hydrants:  # a measured flow does not follow the pressure
                drawn[node] = max(drawn[node] - flow / project.flow_unit, 0.0)
            by_head[short] += power * drawn[short] / above[short]
        return by_head * project.flow_unit, delivered


@dataclass(frozen=True)
class _Before:
    """The step before: its time, the tanks' inflows, and their slopes."""

    time: int
    inflows: Floats
    inflow_slopes: Floats


class Tanks:
    """The slopes of each tank's level, by the chain rule through EPANET's time steps.

    A step adds inflow × duration to each volume. When it ends because a tank has reached a
    control's level, its end moves with the parameters too: a pump that stops later has filled
    every other tank for longer. Leaving that out would miss most of the slope after a switch.

    Attributes:
        carried: The tanks' nodes; none if all are logged, so that each step stands alone.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, project, layout = engine, engine.project, engine.layout
        self._nodes = np.flatnonzero(layout.is_tank)
        logged = [b.place for b in engine.boundaries if b.kind in ("head", "level")]
        self.carried = self._nodes[:0] if np.isin(self._nodes, logged).all() else self._nodes
        self._unit = project.length_unit
        self._area = np.pi / 4 * (project.of_nodes(project.TANKDIAM)[self._nodes] * self._unit) ** 2
        self._curves = {
            tank: project.curve(index) * [[self._unit], [self._unit**3]]
            for tank, index in enumerate(project.of_nodes(project.VOLCURVE)[self._nodes])
            if index
        }
        self._limits = [
            project.of_nodes(code)[self._nodes] * self._unit
            for code in (project.MINLEVEL, project.MAXLEVEL)
        ]
        tank, self._mark, self._delay = np.array(list(self._marks())).reshape(-1, 3).T
        self._tank = tank.astype(int)
        self._report_step = project.gettimeparam(project.REPORTSTEP)
        self._volume_slopes, self._time_slopes = np.zeros((0, 0)), np.zeros(0)
        self._before: _Before | None = None

    def _marks(self) -> Iterator[tuple[int, float, float]]:
        """Each level at which a step ends: the tank, the level, and how late the end may come."""
        project, layout = self._engine.project, self._engine.layout
        tanks = {node + 1: tank for tank, node in enumerate(self._nodes.tolist())}
        for limits in self._limits:
            yield from ((tank, level, 0.0) for tank, level in enumerate(limits))
        actions = self._engine.actions
        for action in (each for each in actions if each.clause == "control"):
            *_, node, level = project.getcontrol(*action.index)
            if node in tanks:
                yield tanks[node], level * self._unit, 0.0
        # Rules are tested only at intervals, so that the time moves in jumps. This is their trend.
        delay = project.gettimeparam(project.RULESTEP)
        for rule in sorted({each.index[0] for each in actions if each.clause != "control"}):
            for index in range(1, project.getrule(rule)[0] + 1):
                _, subject, node, variable, _, _, value = project.getpremise(rule, index)
                if subject != project.R_NODE or node not in tanks:
                    continue
                if variable in (project.R_HEAD, project.R_GRADE):
                    yield tanks[node], value * self._unit - layout.elevation[node - 1], delay
                elif variable == project.R_LEVEL:
                    yield tanks[node], value * self._unit, delay
                elif variable == project.R_PRESSURE:
                    yield tanks[node], value * project.pressure_unit, delay

    def _levels(self) -> Floats:
        return np.asarray((self._engine.heads() - self._engine.layout.elevation)[self._nodes])

    def _areas(self, levels: Floats) -> Floats:
        areas = self._area.copy()
        for tank, (depths, volumes) in self._curves.items():
            areas[tank] = slope_of_curve(depths, volumes, levels[tank])
        return np.maximum(areas, 1e-9)

    def arrive(self, step: Step, parameters: int) -> Floats:
        """The slopes of the levels at this step, with a row for each tank."""
        levels, before = self._levels(), self._before
        areas, volumes = self._areas(levels), self._volume_slopes
        if step.time == 0 or before is None:
            self._volume_slopes = np.zeros((len(levels), parameters))
            self._time_slopes = np.zeros(parameters)
            return self._volume_slopes
        taken = step.time - before.time
        volumes += before.inflow_slopes * taken - np.outer(before.inflows, self._time_slopes)
        patterns = self._engine.layout.patterns
        off_grid = (step.time + patterns.start) % patterns.step and step.time % self._report_step
        if step.is_stop or not off_grid:
            self._time_slopes = 0 * self._time_slopes
        elif (tank := self._trigger(levels, before.inflows / areas, taken)) is not None:
            self._time_slopes = -volumes[tank] / before.inflows[tank]
        elif taken != self._engine.hydraulic_step:  # a control by the clock
            self._time_slopes = 0 * self._time_slopes
        volumes += np.outer(before.inflows, self._time_slopes)
        low, high = self._limits
        at_limit = (levels < low + 1e-6) | (levels > high - 1e-6)
        volumes[at_limit | np.isin(self._nodes, step.held)] = 0.0
        return np.asarray(volumes / areas[:, None])

    def _trigger(self, levels: Floats, rates: Floats, taken: int) -> int | None:
        """The tank that cut the last step short by reaching a mark, if one did."""
        if taken == self._engine.hydraulic_step:
            return None
        rate = rates[self._tank]
        with np.errstate(divide="ignore", invalid="ignore"):
            since = (levels[self._tank] - self._mark) / rate  # seconds since it passed the mark
            slack = _ROUNDING + (self._delay > 0) * _RULE_TOLERANCE / np.abs(rate)
        fits = (np.abs(rate) > 1e-9) & (since > -slack) & (since < self._delay + slack)
        nearest = np.argmin(np.where(fits, np.abs(since), np.inf))
        return int(self._tank[nearest]) if fits.any() else None

    def leave(self, step: Step, inflow_slopes: Floats) -> None:
        inflows = self._engine.outflows()[self._nodes]
        self._before = _Before(step.time, inflows, inflow_slopes)


@dataclass(frozen=True)
class Sensitivities:
    """What was wanted of one snapshot: the `values`, and their `jacobian` with a row for each."""

    snapshot: int
    values: Floats
    jacobian: Floats


_Entries: TypeAlias = list[tuple[Floats, Indices, Indices]]  # blocks of values, rows and columns


class _Refillable:
    """A sparse matrix whose entries keep their places from step to step, and change in value."""

    def __init__(self, entries: _Entries, shape: tuple[int, int], order: Indices) -> None:
        """Column j is stored as column `order[j]`."""
        _, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        keys = order[columns].astype(np.int64) * shape[0] + rows
        keys, self._slots = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys // shape[0], np.arange(shape[1] + 1))
        structure = (keys % shape[0]).astype(np.intc), starts.astype(np.intc)
        self._matrix, self.order = csc_array((np.zeros(len(keys)), *structure), shape), order

    def filled(self, entries: _Entries) -> csc_array:
        self._matrix.data[:] = np.bincount(self._slots, np.concatenate([e[0] for e in entries]))
        return self._matrix


class Equations:
    """The linearised network.

    Its unknowns are each node's head, then each link's flow, then the factor on each district's
    demands. A "state" is a head or a flow by that numbering.
    """

    def __init__(self, engine: Engine) -> None:
        self.engine, self._elements, layout = engine, Elements(engine), engine.layout
        self._tanks = Tanks(engine)
        self.carries_tanks = bool(self._tanks.carried.size)
        nodes, links = len(layout.nodes), len(layout.links)
        self._size = nodes + links + len(engine.districts)
        self._nodes, self._links = np.arange(nodes), nodes + np.arange(links)
        signs, ends = np.tile([-1.0, 1.0], links), layout.ends.ravel()
        joined, balanced = np.repeat(self._links, 2), layout.is_junction[ends]
        self._balances = signs[balanced], ends[balanced], joined[balanced]
        inflows = csr_array((signs, (ends, joined)), (self._size, self._size))
        self._tank_inflows = inflows[self._tanks.carried]
        self._is_psv = layout.link_type == "PSV"
        self._matrix: _Refillable | None = None
        self._recent_factors: dict[bytes, SuperLU] = {}

    def sensitivities(
        self,
        adjustments: Adjustments,
        directions: Directions,
        snapshots: Sequence[Snapshot],
        wanted: Callable[[int], Indices],
    ) -> Iterator[Sensitivities]:
        """For each snapshot that is solved, the states that are `wanted` of it, by its place."""
        engine, count, tanks = self.engine, directions.count, self._tanks
        causes, static = None, dict[int, Sensitivities]()
        for step in engine.steps(adjustments, snapshots):
            if not (step.snapshots or self.carries_tanks):
                continue
            states = np.concatenate([np.empty(0, np.intp), *map(wanted, step.snapshots)])
            gradients = self._elements.gradients(step)
            entries = self._causes(step, gradients, directions)
            causes = causes or _Refillable(entries, (self._size, count), np.arange(count))
            levels = tanks.arrive(step, count) if self.carries_tanks else np.empty((0, count))
            matrix = self._entries(step, gradients)
            found = self._solve(matrix, causes.filled(entries), levels, states)
            if self.carries_tanks:
                tanks.leave(step, found[len(states) :])
            values, first = engine.states()[states], 0
            for place in () if step.failure else step.snapshots:
                own = slice(first, first := first + len(wanted(place)))
                if not snapshots[place].is_drop:
                    yield Sensitivities(place, values[own], found[own])
                elif not step.subtracts:
                    static[place] = Sensitivities(place, values[own], found[own])
                elif before := static.pop(place, None):
                    yield Sensitivities(
                        place, before.values - values[own], before.jacobian - found[own]
                    )

    def _solve(
        self, entries: _Entries, causes: csc_array, levels: Floats, states: Indices
    ) -> Floats:
        """Each parameter's effect on these states and on the tanks' inflows; none if singular.

        It acts through its `causes`, and through what it has done to the tanks' `levels`.
        """
        shape, outputs = (self._size, self._size), len(states) + self._tank_inflows.shape[0]
        try:
            if self._matrix is None:  # the ordering that keeps the factors sparse is found once
                plain = _Refillable(entries, shape, np.arange(self._size))
                self._matrix = _Refillable(entries, shape, splu(plain.filled(entries)).perm_c)
                self._tank_inflows = self._tank_inflows[:, np.argsort(self._matrix.order)]
            factors = self._factorise(self._matrix.filled(entries))
        except RuntimeError:
            return np.zeros((outputs, causes.shape[1]))
        states = self._matrix.order[states]
        if causes.shape[1] <= outputs:
            pushes = causes.toarray("F")
            pushes[self._tanks.carried] = levels
            effects = factors.solve(pushes)
            return np.vstack([effects[states], self._tank_inflows @ effects])
        picks = np.zeros((outputs, self._size))
        picks[np.arange(len(states)), states] = 1.0
        picks[len(states) :] = self._tank_inflows.toarray()
        adjoints = factors.solve(picks.T, "T")
        effects = (causes.T @ adjoints).T
        return np.asarray(
            effects + adjoints[self._tanks.carried].T @ levels if levels.size else effects
        )

    def _factorise(self, matrix: csc_array) -> SuperLU:
        """Return the LU factors. Those of the last two matrices are kept.

        Hydrant tests at one hour all start from the same static state, so that its matrix comes
        up again at every second step.
        """
        key, recent = matrix.data.tobytes(), self._recent_factors
        recent[key] = recent.pop(key, None) or splu(matrix, "NATURAL", relax=1, panel_size=1)
        self._recent_factors = dict(list(recent.items())[-2:])
        return recent[key]

    def _entries(self, step: Step, gradients: Gradients) -> _Entries:
        layout, links = self.engine.layout, self._links
        # A valve that holds a pressure fixes the head on one side, and ignores the other.
        upstream = np.where(gradients.holding, self._is_psv, -1.0)
        downstream = np.where(gradients.holding, ~self._is_psv, 1.0)
        scale = _scale(gradients)
        entries = [
            self._balances,
            (np.where(layout.is_junction, -gradients.by_head, 1.0), self._nodes, self._nodes),
            (gradients.by_flow * scale, links, links),
            (upstream * scale, links, layout.ends[:, 0]),
            (downstream * scale, links, layout.ends[:, 1]),
        ]
        drawn = self._drawn(step, gradients) if self.engine.districts else np.empty(0)
        for j, district in enumerate(self.engine.districts):
            own, meters, row = district.demands, links[list(district.meters)], links[-1] + 1 + j
            # With no reading of its meters, or no demand to scale, the factor stays.
            scaled = float(self.engine.is_metered[j] and drawn[own].sum() > 0)
            entries += [
                (-drawn[own], layout.demands.node[own], np.full(len(own), row)),
                (scaled * np.array(district.signs), np.full(len(meters), row), meters),
                (np.array([1 - scaled]), np.array([row]), np.array([row])),
            ]
        return entries

    def _drawn(self, step: Step, gradients: Gradients) -> Floats:
        nodes = self.engine.layout.demands.node
        return np.asarray(self.engine.asked(step.time) * gradients.delivered[nodes])

    def _causes(self, step: Step, gradients: Gradients, directions: Directions) -> _Entries:
        """The right-hand side: a column for each parameter."""
        layout, links, scale = self.engine.layout, self._links, _scale(gradients)
        return [
            (effect[moves.row] * moves.data, rows[moves.row], moves.col)
            for moves, effect, rows in (
                (directions.roughness, -gradients.by_roughness * scale, links),
                (directions.loss, -gradients.by_loss * scale, links),
                (directions.setting, gradients.holding * scale, links),
                (directions.demand, self._drawn(step, gradients), layout.demands.node),
                (directions.head, self.engine.lift(step.time), self._nodes),
                (directions.leak, gradients.by_leak, self._nodes),
            )
        ]


def _scale(gradients: Gradients) -> Floats:
    """A factor on each link's equation, so that a closed link's does not swamp the pivoting."""
    return np.asarray(1 / np.maximum(gradients.by_flow, 1.0))
