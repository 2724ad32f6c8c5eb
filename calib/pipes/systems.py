"""A system of series, parallel and branched pipes: its flows, heads, intervals and curves."""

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
_DRY = 1e-11  # m³/s: rounding, in the flow of an outlet that is dry


@dataclass(frozen=True)
class PipeFlow:
    """`flow` and `head_loss` are negative where the pipe runs from its end to its start."""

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
    """`head` is piezometric, and `inflow` is what enters the system there."""

    head: float
    pressure_head: float
    inflow: float
    head_interval: Interval
    inflow_interval: Interval


@dataclass(frozen=True)
class SystemSolution(Result):
    """Each pipe and node by name. Intervals are 95% ones, where a fit has an uncertainty."""

    source: str
    pipes: Mapping[str, PipeFlow]
    nodes: Mapping[str, NodeHead]
    warnings: tuple[str, ...]
    _system: System = field(repr=False)

    @property
    def _lines(self) -> Sequence[Line]:
        return [pipe.line for pipe in self._system.pipes.values()]

    @property
    def head(self) -> float:
        """At the source."""
        return self.nodes[self.source].head

    @property
    def flow(self) -> float:
        """Into the source."""
        return self.nodes[self.source].inflow


def solve_system(
    system: PathLike | Mapping[str, Any], *, flow: Amount | None = None, head: Amount | None = None
) -> SystemSolution:
    """The flows and heads in series, parallel and branched pipes.

    Args:
        system: The path of a TOML file that lists the nodes and pipes, or its content as a
            dictionary, in which a bare number is SI.
        flow: The flow into the source (m³/s, or with a unit), in place of what the file states.
        head: Instead, the head at the source (m, or with a unit).
    """
    read = read_system(system)
    if flow is not None and head is not None:
        raise InputError("Give the source's flow or its head; the other follows.")
    if flow is not None:
        read = _with_source(read, None, single_value("flow", signed("flow", flow, "flow")))
    if head is not None:
        read = _with_source(read, single_value("head", signed("head", head, "length")), 0.0)
    with errors_about(read.name):
        result = _solve(read)
    warn_of_range(result.warnings)
    return result


def _with_source(system: System, head: float | None, inflow: float) -> System:
    node = replace(system.nodes[system.source], head=head, inflow=inflow)
    return replace(system, nodes={**system.nodes, system.source: node})


def _balance(system: System, lines: list[Line], inflows: Floats) -> tuple[Floats, Floats, Floats]:
    """Flows, heads and the inflow at every node. `inflows` has a row for each case."""
    tree, nodes = Tree.of(system), system.nodes.values()
    heads = np.tile([[node.head or 0.0] for node in nodes], len(inflows))
    bores = np.array([[pipe.diameter] for pipe in system.pipes.values()])
    flows, heads = balance(tree, lines, bores, heads, inflows.T)
    return flows.T, heads.T, tree.inflows(flows).T


def _solve(system: System) -> SystemSolution:
    check_shape(system)
    place = {name: j for j, name in enumerate(system.nodes)}
    stated = np.array([[node.inflow for node in system.nodes.values()]])
    lines = [pipe.line for pipe in system.pipes.values()]
    flows, heads, inflows = (x[0] for x in _balance(system, lines, stated))
    drawn = None
    if any(line.has_intervals for line in lines):
        drawn = _balance(system, drawn_lines(lines), np.repeat(stated, DRAWS, axis=0))

    def interval(part: int, column: int, less: int | None = None) -> Interval:
        if drawn is None:
            return None
        values, estimate = (
            each[part][..., column] - (0 if less is None else each[part][..., less])
            for each in (drawn, (flows, heads, inflows))
        )
        low, high = central_interval(values, estimate)
        return float(low), float(high)

    pipes, messages = {}, []
    for j, (name, pipe) in enumerate(system.pipes.items()):
        start, end, flow = place[pipe.start], place[pipe.end], float(flows[j])
        dry = pipe.line.free and flow <= 0
        if dry and flow < -_DRY:
            raise InputError(
                f"pipe {name}: the demands would draw water in through its free outflow."
            )
        flow, bore = 0.0 if dry else flow, np.asarray(pipe.diameter)
        at = solution(pipe.line, "head", flow=np.asarray(flow), diameter=bore)
        notes = list(at.warnings)
        if dry:
            notes.append("Its outlet is above the head that feeds it, so it runs dry.")
        if pipe.line.law.jumps and flow:
            near = [abs(at._reynolds / jump - 1) < RAMP for jump in pipe.line.jumps(bore)]
            if any(near):
                notes.append("It sits on a jump of its law, so no flow balances exactly.")
            elif solution(pipe.line, "flow", head=at.head, diameter=bore).answers == 2:
                notes.append("Its law jumps nearby, so a second flow loses the same head.")
        messages += [f"Pipe {name}: {note}" for note in notes]
        pipes[name] = PipeFlow(
            pipe.start,
            pipe.end,
            flow,
            0.0 if dry else float(heads[start] - heads[end]),
            float(at.speed),
            float(at.reynolds),
            float(at.friction_factor) if at.reynolds > 1e-6 else None,
            str(at.zone),
            interval(0, j),
            None if dry else interval(1, start, end),
        )
    nodes = {}
    for (name, node), j in zip(system.nodes.items(), place.values(), strict=True):
        level, fixed = float(heads[j]), node.head is not None
        nodes[name] = NodeHead(
            level,
            level - node.height,
            float(inflows[j]) if fixed else node.inflow,
            None if fixed else interval(1, j),
            interval(2, j) if fixed else None,
        )
        if not fixed and level < node.height - 1e-9:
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
    """Head against flow: each pipe's, and the source's unless it holds the only stated head.

    A pipe's curve is its loss above the stated head at its end, if there is one.
    """
    system, curves = result._system, {}
    most = 1.4 * max(abs(result.flow), *(abs(pipe.flow) for pipe in result.pipes.values())) or 1e-3
    for name, pipe in system.pipes.items():
        own = result.pipes[name].flow
        flows = np.linspace(1.4 * min(own, 0.0), most, 120)
        loss = pipe.line.loss(flows, np.asarray(pipe.diameter))
        curves[name] = flows, loss + (system.nodes[pipe.end].head or 0.0)
    fed = _with_source(system, None, 0.0)
    inflows = np.tile([node.inflow for node in fed.nodes.values()], (60, 1))
    column = list(fed.nodes).index(fed.source)
    inflows[:, column] = np.linspace(1.4 * min(result.flow, 0.0), most, 60)
    try:
        flows, heads, _ = _balance(fed, [pipe.line for pipe in fed.pipes.values()], inflows)
    except InputError:
        return curves, None
    sound = (flows[:, [pipe.line.free for pipe in fed.pipes.values()]] > -_DRY).all(axis=1)
    return curves, (inflows[sound, column], heads[sound, column])
