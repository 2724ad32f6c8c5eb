"""The sensitivities of a network's heads and flows to its parameters.

They come from implicit differentiation of the hydraulic equations. Near a solution, small changes
of the heads and flows obey a sparse linear system: an energy equation for each link, a flow balance
for each junction, and one more equation for each metered district. The system is factorised once in
each time step. It is then solved for each parameter (the forward method) or, transposed, for each
requested head or flow (the adjoint method), whichever takes fewer solves. The sensitivities of the
tanks' levels are carried from step to step by the chain rule.

Each element's formula and constants are EPANET's (version 2.2 manual, chapters 3 and 12), so that
the derivatives are those of the heads that EPANET computes.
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

# EPANET ends a step at a whole second, so the time of an event is matched within this margin (s).
_TIME_TOLERANCE = 1.5
_RULE_TOLERANCE = 1e-3  # A rule counts a level as reached when it is this near (m).
_MIN_LEVEL_RATE = 1e-9  # A tank whose level changes more slowly (m/s) cannot have ended a step.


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


@dataclass(frozen=True)
class _PreviousStep:
    """The state of the tanks at the previous time step.

    Attributes:
        time: The step's time (s).
        inflows: Each tank's net inflow (m³/s).
        inflow_jacobian: The derivatives of the inflows, with the shape (tanks, parameters).
    """

    time: int
    inflows: Floats
    inflow_jacobian: Floats


class Tanks:
    """Carries the sensitivities of the tanks' levels through a run, by the chain rule.

    A time step adds inflow × duration to each tank's volume. If a step ends because a tank has
    reached a control's level, the time of its end depends on the parameters too: a pump that stops
    later has filled every other tank for longer. Without that term, most of the sensitivity after a
    switch would be missed.

    At each time step, call `arrive` before the linearised network is solved, and `leave` after.

    Args:
        engine: The open model.

    Attributes:
        carried: The node indices of the tanks. It is empty if all the tanks are logged, since each
            time step is then independent of the earlier ones.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine, project, layout = engine, engine.project, engine.layout
        self._nodes = np.flatnonzero(layout.is_tank)
        logged = [b.place for b in engine.boundaries if b.kind in ("head", "level")]
        self.carried = self._nodes[:0] if np.isin(self._nodes, logged).all() else self._nodes
        self._unit = project.length_unit
        self._area = (
            np.pi / 4 * (project.node_values(project.TANKDIAM)[self._nodes] * self._unit) ** 2
        )
        self._curves = {
            tank: project.curve(index) * [[self._unit], [self._unit**3]]
            for tank, index in enumerate(project.node_values(project.VOLCURVE)[self._nodes])
            if index
        }
        self._limits = [
            project.node_values(code)[self._nodes] * self._unit
            for code in (project.MINLEVEL, project.MAXLEVEL)
        ]
        tank, self._trigger_level, self._trigger_delay = (
            np.array(list(self._trigger_levels())).reshape(-1, 3).T
        )
        self._trigger_tank = tank.astype(int)
        self._report_step = project.gettimeparam(project.REPORTSTEP)
        self._volume_jacobian, self._time_gradient = np.zeros((0, 0)), np.zeros(0)
        self._previous: _PreviousStep | None = None

    def _trigger_levels(self) -> Iterator[tuple[int, float, float]]:
        """Yield each level at which EPANET may end a time step: a limit, a control's or a rule's.

        Yields:
            The tank's position among the tanks, the level above its floor (m), and the longest
            delay (s) between reaching the level and the end of the step.
        """
        project, layout = self._engine.project, self._engine.layout
        tanks = {node + 1: tank for tank, node in enumerate(self._nodes.tolist())}
        for limits in self._limits:
            yield from ((tank, level, 0.0) for tank, level in enumerate(limits))
        actions = self._engine.actions
        for action in (each for each in actions if each.clause == "control"):
            *_, node, level = project.getcontrol(*action.index)
            if node in tanks:
                yield tanks[node], level * self._unit, 0.0
        # EPANET tests rules only at intervals, so the time of a switch is a staircase function of
        # the parameters. The derivative that is computed for a rule is the trend of that staircase.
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
        """Return each tank's current level above its floor (m)."""
        return np.asarray((self._engine.heads() - self._engine.layout.elevation)[self._nodes])

    def _areas(self, levels: Floats) -> Floats:
        """Return each tank's surface area (m²) at these levels (m)."""
        areas = self._area.copy()
        for tank, (depths, volumes) in self._curves.items():
            areas[tank] = slope_of_curve(depths, volumes, levels[tank])
        return np.maximum(areas, 1e-9)

    def arrive(self, step: Step, parameter_count: int) -> Floats:
        """Advance the sensitivities of the levels to a new time step.

        Args:
            step: The step whose solution the engine holds. A step at time 0 begins a new run.
            parameter_count: The number of parameters.

        Returns:
            The derivatives of the levels (m), with the shape (tanks, parameters). They are zero for
            a tank that is full, is empty, or has its level from a log.
        """
        levels, previous = self._levels(), self._previous
        areas, volume_jacobian = self._areas(levels), self._volume_jacobian
        if step.time == 0 or previous is None:
            self._volume_jacobian = np.zeros((len(levels), parameter_count))
            self._time_gradient = np.zeros(parameter_count)
            return self._volume_jacobian
        duration = step.time - previous.time
        volume_jacobian += previous.inflow_jacobian * duration - np.outer(
            previous.inflows, self._time_gradient
        )
        patterns = self._engine.layout.patterns
        off_grid = (step.time + patterns.start) % patterns.step and step.time % self._report_step
        if step.is_stop or not off_grid:
            self._time_gradient = 0 * self._time_gradient
        elif (
            tank := self._triggering_tank(levels, previous.inflows / areas, duration)
        ) is not None:
            self._time_gradient = -volume_jacobian[tank] / previous.inflows[tank]
        elif duration != self._engine.hydraulic_step:  # A timed control ended the step.
            self._time_gradient = 0 * self._time_gradient
        volume_jacobian += np.outer(previous.inflows, self._time_gradient)
        low, high = self._limits
        at_limit = (levels < low + 1e-6) | (levels > high - 1e-6)
        volume_jacobian[at_limit | np.isin(self._nodes, step.logged_tanks)] = 0.0
        return np.asarray(volume_jacobian / areas[:, None])

    def _triggering_tank(self, levels: Floats, rates: Floats, duration: int) -> int | None:
        """Find the tank that cut the last time step short by reaching a trigger level.

        Args:
            levels: Each tank's level at the end of the step (m).
            rates: The rate at which each level rose during the step (m/s).
            duration: The length of the step (s).

        Returns:
            The tank's position among the tanks, or None if no tank ended the step.
        """
        if duration == self._engine.hydraulic_step:
            return None
        rate = rates[self._trigger_tank]
        with np.errstate(divide="ignore", invalid="ignore"):
            seconds_past = (levels[self._trigger_tank] - self._trigger_level) / rate
            tolerance = _TIME_TOLERANCE + (self._trigger_delay > 0) * _RULE_TOLERANCE / np.abs(rate)
        matches = (
            (np.abs(rate) > _MIN_LEVEL_RATE)
            & (seconds_past > -tolerance)
            & (seconds_past < self._trigger_delay + tolerance)
        )
        nearest = np.argmin(np.where(matches, np.abs(seconds_past), np.inf))
        return int(self._trigger_tank[nearest]) if matches.any() else None

    def leave(self, step: Step, inflow_jacobian: Floats) -> None:
        """Store the tanks' inflows at this time step, for the next call of `arrive`.

        Args:
            step: The step whose solution the engine holds.
            inflow_jacobian: The derivatives of the inflows (m³/s), with the shape (tanks,
                parameters).
        """
        inflows = self._engine.outflows()[self._nodes]
        self._previous = _PreviousStep(step.time, inflows, inflow_jacobian)


@dataclass(frozen=True)
class Sensitivities:
    """The requested heads and flows of one snapshot, with their derivatives.

    Attributes:
        snapshot: The snapshot's index in the list that was given.
        values: The heads (m) and flows (m³/s), or their drops if the snapshot is a drop.
        jacobian: The derivatives of `values`, with the shape (values, parameters).
    """

    snapshot: int
    values: Floats
    jacobian: Floats


# The entries of a sparse matrix come in blocks, each of values, row indices and column indices.
_Entries: TypeAlias = list[tuple[Floats, Indices, Indices]]


class _Refillable:
    """A sparse matrix with a fixed sparsity pattern, whose values change from step to step.

    Attributes:
        order: The permutation of the columns. Column j is stored as column `order[j]`.
    """

    def __init__(self, entries: _Entries, shape: tuple[int, int], order: Indices) -> None:
        """Take the sparsity pattern from the rows and columns of `entries`."""
        _, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        keys = order[columns].astype(np.int64) * shape[0] + rows
        keys, self._slots = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys // shape[0], np.arange(shape[1] + 1))
        structure = (keys % shape[0]).astype(np.intc), starts.astype(np.intc)
        self._matrix, self.order = csc_array((np.zeros(len(keys)), *structure), shape), order

    def filled(self, entries: _Entries) -> csc_array:
        """Overwrite the matrix's values.

        Args:
            entries: The new values, with the same rows and columns as at construction. Entries at
                the same position are added.

        Returns:
            The matrix with its columns permuted. The next call overwrites this same object.
        """
        self._matrix.data[:] = np.bincount(self._slots, np.concatenate([e[0] for e in entries]))
        return self._matrix


class Equations:
    """The network's equations, linearised about EPANET's solution at each time step.

    The unknowns are each node's head, then each link's flow, then the relative change of each
    district's demands. A "state" is a head or a flow, and is identified by its index in that order.

    Args:
        engine: The open model, with its boundaries already set.

    Attributes:
        engine: The open model.
        carries_tanks: Whether any tank's level is simulated, so that each step depends on the last.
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
        """Run the model, and differentiate the requested states of each snapshot.

        Args:
            adjustments: The values at which the model is solved.
            directions: The derivatives of the adjustments with respect to the parameters.
            snapshots: The moments at which states are wanted.
            wanted: A function from a snapshot's index to the indices of the states wanted of it.

        Yields:
            The values and the Jacobian of each snapshot that has a solution, in the order of the
            run. The engine holds that solution until the next item is requested.

        Raises:
            NotSolved: If EPANET stops before the end of the run.
        """
        engine, count, tanks = self.engine, directions.count, self._tanks
        right_side, static = None, dict[int, Sensitivities]()
        for step in engine.steps(adjustments, snapshots):
            if not (step.snapshots or self.carries_tanks):
                continue
            states = np.concatenate([np.empty(0, np.intp), *map(wanted, step.snapshots)])
            gradients = self._elements.gradients(step)
            entries = self._right_hand_side(step, gradients, directions)
            right_side = right_side or _Refillable(entries, (self._size, count), np.arange(count))
            level_jacobian = (
                tanks.arrive(step, count) if self.carries_tanks else np.empty((0, count))
            )
            matrix = self._matrix_entries(step, gradients)
            jacobian = self._solve(matrix, right_side.filled(entries), level_jacobian, states)
            if self.carries_tanks:
                tanks.leave(step, jacobian[len(states) :])
            values, first = engine.states()[states], 0
            for index in () if step.failure else step.snapshots:
                rows = slice(first, first := first + len(wanted(index)))
                if not snapshots[index].is_drop:
                    yield Sensitivities(index, values[rows], jacobian[rows])
                elif not step.subtracts:
                    static[index] = Sensitivities(index, values[rows], jacobian[rows])
                elif static_part := static.pop(index, None):
                    yield Sensitivities(
                        index,
                        static_part.values - values[rows],
                        static_part.jacobian - jacobian[rows],
                    )

    def _solve(
        self, entries: _Entries, right_side: csc_array, level_jacobian: Floats, states: Indices
    ) -> Floats:
        """Solve the linearised network for the derivatives of states and of tanks' inflows.

        Args:
            entries: The entries of the system's matrix.
            right_side: The parameters' direct effects, with the shape (unknowns, parameters).
            level_jacobian: The derivatives of the tanks' levels, through which the parameters also
                act. The shape is (carried tanks, parameters).
            states: The indices of the states that are wanted.

        Returns:
            A column for each parameter, with a row for each state and then for each carried tank's
            inflow. All the values are zero if the matrix is singular.
        """
        shape, output_count = (self._size, self._size), len(states) + self._tank_inflows.shape[0]
        try:
            # The order of the columns that keeps the LU factors sparse is found only once.
            if self._matrix is None:
                unordered = _Refillable(entries, shape, np.arange(self._size))
                self._matrix = _Refillable(entries, shape, splu(unordered.filled(entries)).perm_c)
                self._tank_inflows = self._tank_inflows[:, np.argsort(self._matrix.order)]
            factors = self._factorise(self._matrix.filled(entries))
        except RuntimeError:
            return np.zeros((output_count, right_side.shape[1]))
        states = self._matrix.order[states]
        if right_side.shape[1] <= output_count:  # The forward method needs fewer solves.
            forcing = right_side.toarray("F")
            forcing[self._tanks.carried] = level_jacobian
            effects = factors.solve(forcing)
            return np.vstack([effects[states], self._tank_inflows @ effects])
        # The adjoint method solves the transposed system once for each output.
        selectors = np.zeros((output_count, self._size))
        selectors[np.arange(len(states)), states] = 1.0
        selectors[len(states) :] = self._tank_inflows.toarray()
        adjoints = factors.solve(selectors.T, "T")
        effects = (right_side.T @ adjoints).T
        return np.asarray(
            effects + adjoints[self._tanks.carried].T @ level_jacobian
            if level_jacobian.size
            else effects
        )

    def _factorise(self, matrix: csc_array) -> SuperLU:
        """Return the LU factors of a matrix, and cache those of the last two matrices.

        Hydrant tests at the same hour all start from the same static state, so the matrix of that
        state recurs at every second step.
        """
        key, recent = matrix.data.tobytes(), self._recent_factors
        recent[key] = recent.pop(key, None) or splu(matrix, "NATURAL", relax=1, panel_size=1)
        self._recent_factors = dict(list(recent.items())[-2:])
        return recent[key]

    def _matrix_entries(self, step: Step, gradients: Gradients) -> _Entries:
        """Return the entries of the system's matrix at one time step.

        A junction's row is its flow balance, and the row of a tank or a reservoir fixes its head. A
        link's row is its energy equation. A district's row keeps its net metered inflow constant.
        """
        layout, links = self.engine.layout, self._links
        # A PRV that is regulating fixes the head downstream, and a PSV fixes the head upstream.
        # The valve's equation then does not involve the head on its other side.
        upstream = np.where(gradients.holding, self._is_psv, -1.0)
        downstream = np.where(gradients.holding, ~self._is_psv, 1.0)
        scale = _equation_scale(gradients)
        entries = [
            self._balances,
            (np.where(layout.is_junction, -gradients.by_head, 1.0), self._nodes, self._nodes),
            (gradients.by_flow * scale, links, links),
            (upstream * scale, links, layout.ends[:, 0]),
            (downstream * scale, links, layout.ends[:, 1]),
        ]
        drawn = self._delivered_demands(step, gradients) if self.engine.districts else np.empty(0)
        for j, district in enumerate(self.engine.districts):
            scaled_demands, meters, row = (
                district.demands,
                links[list(district.meters)],
                links[-1] + 1 + j,
            )
            # The district's factor is constant if its meters have no reading, or if it has no
            # demand to scale.
            is_scaled = float(self.engine.is_metered[j] and drawn[scaled_demands].sum() > 0)
            entries += [
                (
                    -drawn[scaled_demands],
                    layout.demands.node[scaled_demands],
                    np.full(len(scaled_demands), row),
                ),
                (is_scaled * np.array(district.signs), np.full(len(meters), row), meters),
                (np.array([1 - is_scaled]), np.array([row]), np.array([row])),
            ]
        return entries

    def _delivered_demands(self, step: Step, gradients: Gradients) -> Floats:
        """Return the flow (m³/s) that each of `Layout.demands` actually draws at this step."""
        nodes = self.engine.layout.demands.node
        return np.asarray(self.engine.requested_demands(step.time) * gradients.delivered[nodes])

    def _right_hand_side(
        self, step: Step, gradients: Gradients, directions: Directions
    ) -> _Entries:
        """Return the entries of the system's right-hand side, which has a column per parameter."""
        layout, links, scale = self.engine.layout, self._links, _equation_scale(gradients)
        return [
            (effect[derivatives.row] * derivatives.data, rows[derivatives.row], derivatives.col)
            for derivatives, effect, rows in (
                (directions.roughness, -gradients.by_roughness * scale, links),
                (directions.loss, -gradients.by_loss * scale, links),
                (directions.setting, gradients.holding * scale, links),
                (directions.demand, self._delivered_demands(step, gradients), layout.demands.node),
                (directions.head, self.engine.head_shift_factors(step.time), self._nodes),
                (directions.leak, gradients.by_leak, self._nodes),
            )
        ]


def _equation_scale(gradients: Gradients) -> Floats:
    """Return a factor on each link's equation, so that closed links do not dominate pivoting."""
    return np.asarray(1 / np.maximum(gradients.by_flow, 1.0))
