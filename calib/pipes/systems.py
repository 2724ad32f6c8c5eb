"""Solve a system of series, parallel and branched pipes for its flows, heads and intervals.

`system_file` reads the system, and `balance` finds its flows. For the intervals, the system is
balanced again at each draw of its fits.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib._files import PathLike
from calib.errors import InputError, errors_about, warn_of_range
from calib.laws.law import Floats
from calib.pipes.arguments import Amount, signed, single_value
from calib.pipes.balance import RAMP, Tree, balance, check_shape
from calib.pipes.line import DRAWS, Line, drawn_lines
from calib.pipes.single import Result, central_interval, solution
from calib.pipes.system_file import System, read_system

Interval = tuple[float, float] | None
_FLOW_ROUNDING = 1e-11  # A backward flow under this (m³/s) in a dry outlet is only rounding error.
# A head must be this far (m) below a node's height to count as a pressure below atmospheric.
_HEAD_ROUNDING = 1e-9
_AT_REST_REYNOLDS = 1e-6  # Up to this Re a pipe counts as at rest, and has no friction factor.


@dataclass(frozen=True)
class PipeFlow:
    """The flow in one pipe of a solved system.

    The flow, the loss and the speed are negative if the fluid runs from the pipe's end to its
    start.

    Attributes:
        start: The name of the node at which the pipe starts.
        end: The name of the node at which the pipe ends.
        flow: The flow (m³/s).
        head_loss: The head at the start minus the head at the end (m). It is 0 for a dry pipe.
        speed: The mean speed (m/s).
        reynolds: The Reynolds number.
        friction_factor: Darcy's λ, or None if the fluid is at rest.
        zone: The flow regime, as in `Solution.zone`.
        flow_interval: The 95% interval of the flow, or None if no fit has an uncertainty.
        head_loss_interval: The 95% interval of the loss. It is also None for a dry pipe.
    """

    start: str
    end: str
    flow: float
    head_loss: float
    speed: float
    reynolds: float
    friction_factor: float | None
    zone: str
    flow_interval: Interval
    head_loss_interval: Interval


@dataclass(frozen=True)
class NodeHead:
    """The head at one node of a solved system.

    Attributes:
        head: The piezometric head (m).
        pressure_head: The head above the node's height (m).
        inflow: The flow that enters the system at the node (m³/s). A demand is negative.
        head_interval: The 95% interval of the head. It is None if the head was stated, or if no fit
            has an uncertainty.
        inflow_interval: The 95% interval of the inflow. It is None unless the head was stated and
            some fit has an uncertainty.
    """

    head: float
    pressure_head: float
    inflow: float
    head_interval: Interval
    inflow_interval: Interval


@dataclass(frozen=True)
class SystemSolution(Result):
    """A solved system of pipes, as `solve_system` returns it.

    Attributes:
        source: The name of the node to which `head` and `flow` refer.
        pipes: The flow, the loss and the regime of each pipe, by name. Where a fit has an
            uncertainty, they come with 95% intervals.
        nodes: The head and the inflow at each node, by name, likewise with intervals.
        warnings: The messages of the `RangeWarning`, if there was one.

    Examples:
        The flow in the riser is negative because the tower feeds back into the system.

        >>> from calib import pipes
        >>> system = pipes.solve_system("examples/branches.toml")
        >>> print(f"{system.head:.1f} m at the {system.source}")
        36.8 m at the pump
        >>> print(f"{1000 * system.pipes['riser'].flow:.1f} L/s")
        -10.3 L/s
    """

    source: str
    pipes: Mapping[str, PipeFlow]
    nodes: Mapping[str, NodeHead]
    warnings: tuple[str, ...]
    _system: System = field(repr=False)

    @property
    def _lines(self) -> Sequence[Line]:
        """The pipelines of all the system's pipes."""
        return [pipe.line for pipe in self._system.pipes.values()]

    @property
    def head(self) -> float:
        """The piezometric head at the source (m)."""
        return self.nodes[self.source].head

    @property
    def flow(self) -> float:
        """The flow that enters the system at the source (m³/s)."""
        return self.nodes[self.source].inflow


def solve_system(
    system: PathLike | Mapping[str, Any], *, flow: Amount | None = None, head: Amount | None = None
) -> SystemSolution:
    """Find the flows and the heads in a system of series, parallel and branched pipes.

    Velocity heads at the junctions are neglected. In the intervals, pipes with the same fit share
    its error, and different fits are independent.

    Args:
        system: The path of a TOML file that lists the nodes and the pipes, or the same content as a
            dictionary. In a dictionary a bare number is in SI.
        flow: The flow into the source (m³/s, or with a unit), in place of what the file states
            there.
        head: The head at the source (m, or with a unit), in place of what the file states there.

    Returns:
        The flow in each pipe and the head at each node, in SI.

    Raises:
        InputError: If the description is faulty, the pipes form a looped network, the flows cannot
            be balanced, or both `flow` and `head` are given.

    Warns:
        RangeWarning: If a pipe is outside its fit's range, runs dry or is near a jump of its law;
            if a node's pressure is below atmospheric; or if only some fits have an uncertainty.

    Examples:
        In fully rough flow, parallel pipes of one bore share the flow in inverse proportion to the
        square roots of their lengths.

        >>> from calib import pipes
        >>> pipe = {"from": "pump", "to": "tank", "diameter": "150 mm"}
        >>> system = {
        ...     "fit": "tepaks-1958/used-steel",
        ...     "nodes": {"pump": {"inflow": "90 L/s"}, "tank": {"head": "20 m"}},
        ...     "pipes": {"short": pipe | {"length": 100}, "long": pipe | {"length": 400}},
        ... }
        >>> solved = pipes.solve_system(system)
        >>> {name: round(each.flow, 3) for name, each in solved.pipes.items()}
        {'short': 0.06, 'long': 0.03}
    """
    parsed = read_system(system)
    if flow is not None and head is not None:
        raise InputError("Give the source's flow or its head; the other follows.")
    if flow is not None:
        parsed = _with_source(parsed, None, single_value("flow", signed("flow", flow, "flow")))
    if head is not None:
        parsed = _with_source(parsed, single_value("head", signed("head", head, "length")), 0.0)
    with errors_about(parsed.name):
        result = _solve(parsed)
    warn_of_range(result.warnings)
    return result


def _with_source(system: System, head: float | None, inflow: float) -> System:
    """Return the system with a new head (m; None if unknown) and inflow (m³/s) at its source."""
    node = replace(system.nodes[system.source], head=head, inflow=inflow)
    return replace(system, nodes={**system.nodes, system.source: node})


def _balance(system: System, lines: list[Line], inflows: Floats) -> tuple[Floats, Floats, Floats]:
    """Balance a system in several cases at once.

    Args:
        system: The system, which gives the layout, the bores and the stated heads.
        lines: The pipeline of each pipe, with its parameters at the estimates or at the draws.
        inflows: The stated inflows (m³/s), with the shape (cases, nodes).

    Returns:
        The flow in each pipe (m³/s), the head at each node (m), and the inflow at each node (m³/s).
        Each array has a row for each case.
    """
    tree, nodes = Tree.of(system), system.nodes.values()
    heads = np.tile([[node.head or 0.0] for node in nodes], len(inflows))
    bores = np.array([[pipe.diameter] for pipe in system.pipes.values()])
    flows, heads = balance(tree, lines, bores, heads, inflows.T)
    return flows.T, heads.T, tree.inflows(flows).T


def _solve(system: System) -> SystemSolution:
    """Balance a system at its estimates and at its draws, and collect its warnings unissued."""
    check_shape(system)
    node_index = {name: j for j, name in enumerate(system.nodes)}
    stated_inflows = np.array([[node.inflow for node in system.nodes.values()]])
    lines = [pipe.line for pipe in system.pipes.values()]
    flows, heads, inflows = (x[0] for x in _balance(system, lines, stated_inflows))
    drawn = None
    if any(line.has_intervals for line in lines):
        drawn = _balance(system, drawn_lines(lines), np.repeat(stated_inflows, DRAWS, axis=0))

    def interval(quantity: int, column: int, minus_column: int | None = None) -> Interval:
        """Return the 95% interval of a flow (`quantity` 0), a head (1) or an inflow (2).

        `column` is the pipe's or the node's position. With `minus_column`, the interval is that of
        the difference between the two columns.
        """
        if drawn is None:
            return None
        values, estimate = (
            each[quantity][..., column]
            - (0 if minus_column is None else each[quantity][..., minus_column])
            for each in (drawn, (flows, heads, inflows))
        )
        low, high = central_interval(values, estimate)
        return float(low), float(high)

    pipes, messages = {}, []
    for j, (name, pipe) in enumerate(system.pipes.items()):
        start, end, flow = node_index[pipe.start], node_index[pipe.end], float(flows[j])
        is_dry = pipe.line.free and flow <= 0
        if is_dry and flow < -_FLOW_ROUNDING:
            raise InputError(
                f"pipe {name}: the demands would draw water in through its free outflow."
            )
        flow, bore = 0.0 if is_dry else flow, np.asarray(pipe.diameter)
        solved = solution(pipe.line, "head", flow=np.asarray(flow), diameter=bore)
        notes = list(solved.warnings)
        if is_dry:
            notes.append("Its outlet is above the head that feeds it, so it runs dry.")
        if pipe.line.law.jumps and flow:
            is_on_jump = [abs(solved._reynolds / jump - 1) < RAMP for jump in pipe.line.jumps(bore)]
            if any(is_on_jump):
                notes.append("It sits on a jump of its law, so no flow balances exactly.")
            elif solution(pipe.line, "flow", head=solved.head, diameter=bore).answers == 2:
                notes.append("Its law jumps nearby, so a second flow loses the same head.")
        messages += [f"Pipe {name}: {note}" for note in notes]
        pipes[name] = PipeFlow(
            pipe.start,
            pipe.end,
            flow,
            0.0 if is_dry else float(heads[start] - heads[end]),
            float(solved.speed),
            float(solved.reynolds),
            float(solved.friction_factor) if solved.reynolds > _AT_REST_REYNOLDS else None,
            str(solved.zone),
            interval(0, j),
            None if is_dry else interval(1, start, end),
        )
    nodes = {}
    for (name, node), j in zip(system.nodes.items(), node_index.values(), strict=True):
        level, has_stated_head = float(heads[j]), node.head is not None
        nodes[name] = NodeHead(
            level,
            level - node.height,
            float(inflows[j]) if has_stated_head else node.inflow,
            None if has_stated_head else interval(1, j),
            interval(2, j) if has_stated_head else None,
        )
        if not has_stated_head and level < node.height - _HEAD_ROUNDING:
            messages.append(
                f"Node {name}: the pressure is {node.height - level:.3g} m below atmospheric."
            )
    if drawn is not None and not all(line.fit.has_intervals for line in lines):
        messages.append(
            "Some pipes' fits have no uncertainty, and the intervals take them as exact."
        )
    return SystemSolution(system.source, pipes, nodes, tuple(messages), system)


def characteristics(
    result: SystemSolution,
) -> tuple[dict[str, tuple[Floats, Floats]], tuple[Floats, Floats] | None]:
    """Compute the curves of head against flow, for each pipe and for the whole system.

    Args:
        result: The solved system.

    Returns:
        The pipes' curves by name, and the system's curve. Each curve is a pair of flows (m³/s) and
        heads (m). A pipe's curve is its loss, added to the head at its end if that is stated. The
        system's curve is the head at the source against the inflow there, without the points at
        which a free outlet would draw water in. It is None if the system cannot be balanced for a
        given inflow, as when the source has the only stated head.
    """
    system, curves = result._system, {}
    highest_flow = (
        1.4 * max(abs(result.flow), *(abs(pipe.flow) for pipe in result.pipes.values())) or 1e-3
    )
    for name, pipe in system.pipes.items():
        working_flow = result.pipes[name].flow
        flows = np.linspace(1.4 * min(working_flow, 0.0), highest_flow, 120)
        loss = pipe.line.loss(flows, np.asarray(pipe.diameter))
        curves[name] = flows, loss + (system.nodes[pipe.end].head or 0.0)
    flow_driven = _with_source(system, None, 0.0)
    inflows = np.tile([node.inflow for node in flow_driven.nodes.values()], (60, 1))
    column = list(flow_driven.nodes).index(flow_driven.source)
    inflows[:, column] = np.linspace(1.4 * min(result.flow, 0.0), highest_flow, 60)
    try:
        flows, heads, _ = _balance(
            flow_driven, [pipe.line for pipe in flow_driven.pipes.values()], inflows
        )
    except InputError:
        return curves, None
    is_feasible = (
        flows[:, [pipe.line.free for pipe in flow_driven.pipes.values()]] > -_FLOW_ROUNDING
    ).all(axis=1)
    return curves, (inflows[is_feasible, column], heads[is_feasible, column])
