"""Pipes in series and in parallel, and the flows at which their heads balance.

Flows are a fixed solution of continuity plus circulations through the chords of a spanning tree,
so that mass is conserved to rounding at every step. Newton's method finds the circulations.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib._files import PathLike
from calib.errors import InputError, errors_about, warn_of_range
from calib.laws.law import Floats, Mask
from calib.pipes.arguments import Amount, signed, single_value
from calib.pipes.line import DRAWS, Line, drawn_lines
from calib.pipes.single import Result, central_interval, solution
from calib.pipes.system_file import System, read_system
from calib.predict.sections import flow_area

RAMP = 1e-5  # a law's jump is spread over this share of the flow on each side
_SHUT = 1e15  # s/m²: the resistance of a free outlet to a flow that would run backwards

Interval = tuple[float, float] | None
_DRY = 1e-11  # m³/s: rounding, in the flow of an outlet that is dry


def check_shape(system: System) -> None:
    """Refuse what is not a tree of series and parallel pipes, or has no level to start from."""
    kept = {name for name, node in system.nodes.items() if node.head is not None or node.inflow}
    links = {frozenset((pipe.start, pipe.end)): name for name, pipe in system.pipes.items()}
    while True:  # parallel pipes are one link already
        degrees = Counter(end for link in links for end in link)
        spare = next((n for n, d in degrees.items() if d == 1 or (d == 2 and n not in kept)), None)
        if spare is None:
            break
        met = [link for link in links if spare in link]
        names = [links.pop(link) for link in met]
        if len(met) == 2:
            links[(met[0] | met[1]) - {spare}] = names[0]
        else:  # a pruned branch feeds or drains the node that it hung from
            kept |= met[0] if spare in kept else set()
    if links:
        raise InputError(
            f"the pipes {', '.join(sorted(links.values()))} form a looped network, not series, "
            "parallel and branched pipes. Model it in EPANET, and use `calib network`."
        )
    for name, pipe in system.pipes.items():
        if pipe.line.free and system.nodes[pipe.end].head is None:
            raise InputError(
                f"pipe {name}: a free outflow needs a head or a pressure at {pipe.end}."
            )


@dataclass(frozen=True)
class Tree:
    """A system as matrices over its pipes and nodes.

    Attributes:
        incidence: +1 where a pipe (row) starts at a node (column), −1 where it ends.
        known: The nodes of stated head.
        paths: For each other node, the flows that carry a unit of inflow to the known ones.
        chords: The pipes that are not in the tree.
        loops: A column for each chord: the flows of a unit circulation through it.
    """

    incidence: Floats
    known: Mask
    paths: Floats
    chords: list[int]
    loops: Floats


def span(system: System) -> Tree:
    nodes, pipes = list(system.nodes), list(system.pipes.values())
    incidence = np.zeros((len(pipes), len(nodes)))
    for row, pipe in enumerate(pipes):
        incidence[row, [nodes.index(pipe.start), nodes.index(pipe.end)]] = 1, -1
    known = np.array([node.head is not None for node in system.nodes.values()])
    if not known.any():
        raise InputError(
            "no node has a head or a pressure, so the heads have nothing to start from."
        )

    # Free outlets join last, the lowest first, so that one which runs dry is a chord. Otherwise the
    # widest pipes make the tree, which keeps the equations well scaled.
    def lateness(row: int) -> tuple[bool, float]:
        pipe = pipes[row]
        return pipe.line.free, (
            system.nodes[pipe.end].head or 0
        ) if pipe.line.free else -pipe.diameter

    reached, branches, order = known.copy(), [], sorted(range(len(pipes)), key=lateness)
    while not reached.all():
        rim = np.abs(incidence) @ reached == 1
        if not rim.any():
            cut = ", ".join(np.array(nodes)[~reached])
            raise InputError(f"the nodes {cut} are not connected to any head or pressure.")
        branches.append(next(row for row in order if rim[row]))
        reached |= incidence[branches[-1]] != 0
    paths = np.zeros((len(pipes), len(branches)))
    paths[branches] = np.linalg.inv(incidence[branches][:, ~known].T).round()
    loops = np.eye(len(pipes)) - paths @ incidence[:, ~known].T
    chords = [row for row in range(len(pipes)) if row not in branches]
    return Tree(incidence, known, paths, chords, loops[:, chords])


def pipe_loss(line: Line, flow: Floats, diameter: Floats) -> Floats:
    """The loss, made continuous across the law's jumps, and with a free outlet as a check valve."""
    loss = line.loss(flow, diameter)
    for reynolds in line.jumps(diameter):
        at = line.flow_at(reynolds, diameter)
        share = (np.abs(flow) / at - 1) / RAMP
        if (np.abs(share) < 1).any():
            low, high = (line.loss(at * (1 + side), diameter) for side in (-RAMP, RAMP))
            ramp = np.sign(flow) * (low + (high - low) * (share + 1) / 2)
            loss = np.where(np.abs(share) < 1, ramp, loss)
    return np.where(flow < 0, _SHUT * flow, loss) if line.free else loss


def balance(
    tree: Tree, lines: Sequence[Line], diameters: Floats, heads: Floats, inflows: Floats
) -> tuple[Floats, Floats]:
    """Each pipe's flow and each node's head, with a row for each case.

    `heads` and `inflows` have such rows too, and a line's parameters one value for each.
    """

    def losses(flows: Floats) -> Floats:
        return np.column_stack(
            [pipe_loss(line, flows[:, j], diameters[j]) for j, line in enumerate(lines)]
        )

    loops, drive = tree.loops, heads[:, tree.known] @ tree.incidence[:, tree.known].T
    flows = inflows[:, ~tree.known] @ tree.paths.T
    loss = losses(flows)
    for turn in range(200):
        miss = (loss - drive) @ loops
        scale = (np.abs(loss) + np.abs(drive)) @ np.abs(loops)
        if (np.abs(miss) <= (1e-13 if turn < 30 else 1e-9) * scale + 1e-15).all():
            break
        # The first slopes are taken at a usual speed, since those at rest are laminar.
        nudge = 1e-8 * np.abs(flows) + (1e-14 if turn else 1.0) * flow_area(diameters)
        nudge = np.where(flows < 0, -nudge, nudge)
        slopes = np.abs((losses(flows + nudge) - loss) / nudge) + 1e-12
        step = np.linalg.solve(loops.T * slopes[:, None, :] @ loops, -miss[..., None])[..., 0]
        # The balance minimises a convex function, whose slope along the step is bisected to zero.
        start, change = (miss * step).sum(axis=1), step @ loops.T
        low, high, share = np.zeros(len(flows)), np.ones(len(flows)), np.ones(len(flows))
        noise = 1e-14 * (scale * np.abs(step)).sum(axis=1)
        for _ in range(80):
            loss = losses(flows + share[:, None] * change)
            along = ((loss - drive) @ loops * step).sum(axis=1)
            over = along > 0.01 * np.abs(start) + noise
            short = (along < 0.1 * start - noise) & (share < 1)
            if not (over | short).any():
                break
            low, high = np.where(short, share, low), np.where(over, share, high)
            share = np.where(over | short, (low + high) / 2, share)
        flows = flows + share[:, None] * change
    else:
        raise InputError(
            "the flows did not settle. A law whose loss falls with flow can cause this."
        )
    solved = heads.copy()
    solved[:, ~tree.known] = (loss - drive) @ tree.paths
    leaks = np.minimum(flows[:, tree.chords], 0) * [lines[row].free for row in tree.chords]
    return flows - leaks @ loops.T, solved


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
    tree, nodes = span(system), system.nodes.values()
    heads = np.tile([node.head or 0.0 for node in nodes], (len(inflows), 1))
    bores = np.array([pipe.diameter for pipe in system.pipes.values()])
    flows, heads = balance(tree, lines, bores, heads, inflows)
    return flows, heads, flows @ tree.incidence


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
