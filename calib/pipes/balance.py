"""Find the steady flows and heads in a system of series, parallel and branched pipes.

The method is Newton's method on the loop flows. A spanning tree joins every node to a node of
stated head, and each remaining pipe, called a chord, closes one loop or one path between two stated
heads. The chords' flows are the unknowns. The flows in the tree follow from continuity, so mass is
conserved to rounding error at every step. A chord's residual is its loss minus the difference
between the heads at its ends. Each Newton step takes a time in proportion to the number of pipes,
and is shortened by a line search where necessary.

An array has a row for each pipe or node, and a column for each case, such as a draw of the fits.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from heapq import heapify, heappop, heappush
from typing import Self

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats, Indices, Mask
from calib.pipes.line import Line
from calib.pipes.system_file import System
from calib.predict.sections import flow_area

# A jump of a law is replaced by a linear ramp, which spans this share of the flow on each side.
RAMP = 1e-5
# A free outlet resists a backward flow with this loss per flow (s/m²), as a shut valve would.
_BACKFLOW_RESISTANCE = 1e15
# A law is evaluated for at most this many pipes at a time. With a column for each draw, its arrays
# then still fit in the processor's cache.
_PIPES_PER_BATCH = 64
# A residual must fall below a share of the heads that it is computed from, plus a floor (m). The
# strict share applies in the first iterations, and the loose share after them.
_STRICT_TOLERANCE, _LOOSE_TOLERANCE, _RESIDUAL_FLOOR = 1e-13, 1e-9, 1e-15
_STRICT_ITERATIONS = 30
# The line search compares the directional derivative with its size at the start of the step. A step
# is too long if the derivative has turned positive by more than the first share, and too short if
# it is still negative by more than the second.
_MOST_OVERSHOOT, _MOST_UNDERSHOOT = 0.01, 0.1


def check_shape(system: System) -> None:
    """Refuse a system that does not reduce to series, parallel and branched pipes.

    The system's graph is reduced step by step. Parallel pipes are merged, dead ends are removed,
    and two pipes in series are merged if no flow enters or leaves between them. Any pipes that
    remain form a looped network.

    Args:
        system: The system to check.

    Raises:
        InputError: If the pipes form a looped network, or a free outflow ends at a node with no
            stated head.
    """
    terminals = {
        name for name, node in system.nodes.items() if node.head is not None or node.inflow
    }
    links: dict[str, dict[str, str]] = {name: {} for name in system.nodes}
    for name, pipe in system.pipes.items():  # Parallel pipes become one link.
        links[pipe.start][pipe.end] = links[pipe.end][pipe.start] = name
    waiting = list(links)
    while waiting:
        neighbours = links[node := waiting.pop()]
        if len(neighbours) != 1 and (len(neighbours) != 2 or node in terminals):
            continue
        for other in neighbours:
            del links[other][node]
        if len(neighbours) == 2:
            (neighbour, name), (other, _) = neighbours.items()
            links[neighbour][other] = links[other][neighbour] = name
        elif node in terminals:  # The removed branch feeds or drains the node that it hung from.
            terminals |= neighbours.keys()
        links[node] = {}
        waiting += neighbours
    if looped := sorted({name for neighbours in links.values() for name in neighbours.values()}):
        raise InputError(
            f"the pipes {', '.join(looped)} form a looped network, not series, "
            "parallel and branched pipes. Model it in EPANET, and use `calib network`."
        )
    for name, pipe in system.pipes.items():
        if pipe.line.free and system.nodes[pipe.end].head is None:
            raise InputError(
                f"pipe {name}: a free outflow needs a head or a pressure at {pipe.end}."
            )


@dataclass(frozen=True)
class Tree:
    """A spanning tree, which joins each node of unknown head to a node of stated head.

    Nodes and pipes are numbered in the order in which the system lists them.

    Attributes:
        starts: The node at which each pipe starts.
        ends: The node at which each pipe ends.
        has_stated_head: Whether each node's head is stated. Those nodes are the roots.
        branches: A tuple for each node of unknown head, in order from the roots outwards. It holds
            the node, its parent, the pipe between them, and a sign. The sign is +1 if that pipe
            starts at the node, and −1 if it ends there.
        chords: The pipes that are not in the tree.
    """

    starts: Indices
    ends: Indices
    has_stated_head: Mask
    branches: list[tuple[int, int, int, int]]
    chords: Indices

    @classmethod
    def of(cls, system: System) -> Self:
        """Grow the spanning tree from all the nodes of stated head, by Prim's algorithm.

        Args:
            system: The system of pipes.

        Returns:
            The tree, with its chords.

        Raises:
            InputError: If no node has a stated head, or some node is not connected to such a node.
        """
        node_index, pipes = (
            {name: j for j, name in enumerate(system.nodes)},
            [*system.pipes.values()],
        )
        starts, ends = [node_index[p.start] for p in pipes], [node_index[p.end] for p in pipes]
        has_stated_head = np.array([node.head is not None for node in system.nodes.values()])
        if not has_stated_head.any():
            raise InputError(
                "no node has a head or a pressure, so the heads have nothing to start from."
            )
        # Pipes with a free outlet join last, the lowest outlet first, so that a pipe which runs dry
        # is a chord. Of the other pipes the widest join first, which keeps the equations well
        # scaled.
        pipes_at: list[list[tuple[bool, float, int]]] = [[] for _ in node_index]
        for row, pipe in enumerate(pipes):
            priority = (system.nodes[pipe.end].head or 0) if pipe.line.free else -pipe.diameter
            for node in (starts[row], ends[row]):
                pipes_at[node].append((pipe.line.free, priority, row))
        reached, branches = has_stated_head.copy(), []
        heapify(
            frontier := [
                entry for node in np.flatnonzero(has_stated_head) for entry in pipes_at[node]
            ]
        )
        while frontier:
            start, end = starts[row := heappop(frontier)[2]], ends[row]
            if reached[start] != reached[end]:
                branches.append((start, end, row, 1) if reached[end] else (end, start, row, -1))
                reached[node := branches[-1][0]] = True
                for entry in pipes_at[node]:
                    heappush(frontier, entry)
        if not reached.all():
            unreached = ", ".join(np.array(list(node_index))[~reached])
            raise InputError(f"the nodes {unreached} are not connected to any head or pressure.")
        chords = np.setdiff1d(np.arange(len(pipes)), [branch[2] for branch in branches])
        return cls(np.array(starts), np.array(ends), has_stated_head, branches, chords)

    def inflows(self, flows: Floats) -> Floats:
        """Return the flow that must enter each node from outside, to supply the pipes' flows.

        Args:
            flows: The flows (m³/s), with the shape (pipes, cases).

        Returns:
            The inflows (m³/s), with the shape (nodes, cases).
        """
        inflows = np.zeros((len(self.has_stated_head), flows.shape[1]))
        for start, end, flow in zip(self.starts.tolist(), self.ends.tolist(), flows, strict=True):
            inflows[start] += flow
            inflows[end] -= flow
        return inflows

    def flows(self, chord_flows: Floats, inflows: Floats | float = 0.0) -> Floats:
        """Return the flows in all the pipes that conserve mass, given the flows in the chords.

        Args:
            chord_flows: The flows in the chords (m³/s), with the shape (chords, cases).
            inflows: The flows that enter from outside (m³/s), with the shape (nodes, cases). They
                are ignored at the nodes of stated head, which supply whatever is needed.

        Returns:
            The flows (m³/s), with the shape (pipes, cases).
        """
        flows = np.zeros((len(self.starts), chord_flows.shape[1]))
        flows[self.chords] = chord_flows
        surplus = inflows - self.inflows(flows)
        for node, parent, pipe, sign in reversed(self.branches):
            flows[pipe] = sign * surplus[node]
            surplus[parent] += surplus[node]
        return flows

    def heads(self, stated: Floats, loss: Floats, as_magnitudes: bool = False) -> Floats:
        """Return the head at every node, by accumulating the losses outwards along the tree.

        Args:
            stated: The heads (m), with the shape (nodes, cases). Only the roots' rows are used.
            loss: The loss (m) from each pipe's start to its end, with the shape (pipes, cases).
            as_magnitudes: Whether to add every loss, whichever way its pipe points. With absolute
                losses, this gives the scale of the rounding error in the true heads.

        Returns:
            The heads (m), with the shape (nodes, cases).
        """
        heads = stated.copy()
        for node, parent, pipe, sign in self.branches:
            (np.add if as_magnitudes or sign > 0 else np.subtract)(
                heads[parent], loss[pipe], heads[node]
            )
        return heads

    def newton_step(self, derivatives: Floats, residuals: Floats) -> Floats:
        """Return the change in each chord's flow that cancels its residual, to first order.

        The linearised system is a network of resistors, whose conductances are the reciprocals of
        the derivatives. The changes in the heads are found by Gaussian elimination of the nodes, in
        order of minimum degree. With series and parallel pipes, a node has at most two neighbours
        when it is eliminated.

        Args:
            derivatives: The derivative of each pipe's loss with respect to its flow (s/m²), with
                the shape (pipes, cases). All must be positive.
            residuals: Each chord's loss minus the difference between the heads at its ends (m),
                with the shape (chords, cases).

        Returns:
            The changes in flow (m³/s), with the shape (chords, cases).
        """
        conductance, driven = 1 / derivatives, np.zeros_like(derivatives)
        driven[self.chords] = residuals * conductance[self.chords]
        source, to_roots = (
            self.inflows(driven),
            np.zeros((len(self.has_stated_head), derivatives.shape[1])),
        )
        links: dict[int, dict[int, Floats]] = {branch[0]: {} for branch in self.branches}
        for start, end, pipe_conductance in zip(
            self.starts.tolist(), self.ends.tolist(), conductance, strict=True
        ):
            for node, other in ((start, end), (end, start)):
                if node in links and other in links:
                    links[node][other] = links[node].get(other, 0) + pipe_conductance
                else:
                    to_roots[node] += pipe_conductance
        heapify(waiting := [(len(neighbours), node) for node, neighbours in links.items()])
        eliminated = []
        while waiting:
            degree, node = heappop(waiting)
            if node not in links or degree != len(links[node]):
                continue
            total = to_roots[node] + sum((neighbours := links.pop(node)).values())
            eliminated.append((node, neighbours, total))
            for other, link in neighbours.items():
                del links[other][node]
                share = link / total
                to_roots[other] += share * to_roots[node]
                source[other] += share * source[node]
                for third in neighbours.keys() - {other}:
                    links[other][third] = links[other].get(third, 0) + share * neighbours[third]
                heappush(waiting, (len(links[other]), other))
        head_change = np.zeros_like(source)
        for node, neighbours, total in reversed(eliminated):
            head_change[node] = (
                source[node] + sum(link * head_change[each] for each, link in neighbours.items())
            ) / total
        drop = head_change[self.starts[self.chords]] - head_change[self.ends[self.chords]]
        return np.asarray((drop - residuals) * conductance[self.chords])


def pipe_loss(line: Line, flow: Floats, diameter: Floats) -> Floats:
    """Return a pipe's loss in the continuous form that the solver needs.

    Each jump of the law is replaced by a steep linear ramp, and a free outlet acts as a check
    valve.

    Args:
        line: The pipeline.
        flow: The flow (m³/s).
        diameter: The bore (m).

    Returns:
        The loss (m), with the sign of the flow.
    """
    loss = line.loss(flow, diameter)
    for reynolds in line.jumps(diameter):
        jump_flow = line.flow_at(reynolds, diameter)
        position = (np.abs(flow) / jump_flow - 1) / RAMP
        if (np.abs(position) < 1).any():
            low, high = (line.loss(jump_flow * (1 + side), diameter) for side in (-RAMP, RAMP))
            ramp = np.sign(flow) * (low + (high - low) * (position + 1) / 2)
            loss = np.where(np.abs(position) < 1, ramp, loss)
    return np.where(flow < 0, _BACKFLOW_RESISTANCE * flow, loss) if line.free else loss


def batched_lines(lines: Sequence[Line]) -> list[tuple[Indices, Line]]:
    """Merge pipelines into batches, so that one call of a law serves many pipes.

    Pipelines can share a batch if they have the same fit, fittings, section and kind of outflow.

    Args:
        lines: The pipelines of a system.

    Returns:
        For each batch, the positions of its pipes in `lines`, and one `Line` whose `given` arrays
        have a row for each of those pipes.
    """
    alike: dict[object, list[int]] = {}
    for index, line in enumerate(lines):
        key = id(line.fit), line.free, line.section, *line.given, *map(id, line.fittings)
        alike.setdefault(key, []).append(index)
    batches = []
    for indices in alike.values():
        for first in range(0, len(indices), _PIPES_PER_BATCH):
            batch = [lines[index] for index in indices[first : first + _PIPES_PER_BATCH]]
            given = {
                name: np.vstack([line.given[name] for line in batch]) for name in batch[0].given
            }
            batches.append(
                (np.array(indices[first : first + len(batch)]), replace(batch[0], given=given))
            )
    return batches


def balance(
    tree: Tree, lines: Sequence[Line], diameters: Floats, heads: Floats, inflows: Floats
) -> tuple[Floats, Floats]:
    """Find the flows at which every loop's losses balance its heads.

    Args:
        tree: The system's spanning tree.
        lines: The pipelines, in the tree's order. Their parameters may have a value for each case.
        diameters: The bores (m), with the shape (pipes, 1).
        heads: The stated heads (m), with the shape (nodes, cases). The rows of the other nodes are
            ignored.
        inflows: The flows that enter from outside (m³/s), with the shape (nodes, cases).

    Returns:
        The flows (m³/s) with the shape (pipes, cases), and the heads (m) with the shape
        (nodes, cases).

    Raises:
        InputError: If Newton's method does not converge.
    """
    batches, chords = batched_lines(lines), tree.chords
    starts, ends = tree.starts[chords], tree.ends[chords]

    def losses(flows: Floats) -> Floats:
        all_losses = np.empty_like(flows)
        for rows, line in batches:
            all_losses[rows] = pipe_loss(line, flows[rows], diameters[rows])
        return all_losses

    # The stated heads are taken off first, so that a high datum does not round the losses away.
    no_heads, datum = np.zeros_like(heads), tree.heads(heads, np.zeros((len(lines), 1)))
    stated_drop = datum[starts] - datum[ends]

    def residuals_of(loss: Floats) -> Floats:
        """Return each chord's loss minus the difference between the heads at its ends (m)."""
        relative_heads = tree.heads(no_heads, loss)
        return np.asarray(
            loss[chords] - (relative_heads[starts] - relative_heads[ends]) - stated_drop
        )

    flows = tree.flows(np.zeros((len(chords), inflows.shape[1])), inflows)
    residuals = residuals_of(loss := losses(flows))
    for iteration in range(200):
        magnitudes = tree.heads(no_heads, np.abs(loss), as_magnitudes=True)
        scale = np.abs(loss[chords]) + magnitudes[starts] + magnitudes[ends] + np.abs(stated_drop)
        if (
            np.abs(residuals)
            <= (_STRICT_TOLERANCE if iteration < _STRICT_ITERATIONS else _LOOSE_TOLERANCE) * scale
            + _RESIDUAL_FLOOR
        ).all():
            break
        # The derivatives are finite differences. The first iteration takes them over 1 m/s, a usual
        # speed, since the derivative of a pipe at rest is that of laminar flow.
        increment = 1e-8 * np.abs(flows) + (1e-14 if iteration else 1.0) * flow_area(diameters)
        increment = np.where(flows < 0, -increment, increment)
        step = tree.newton_step(
            np.abs((losses(flows + increment) - loss) / increment) + 1e-12, residuals
        )
        # The residuals are the gradient of a convex function, which the balanced flows minimise.
        # The step's length is bisected until that function's derivative along the step is near
        # zero.
        initial_slope, change = (residuals * step).sum(axis=0), tree.flows(step)
        low, high, step_length = (
            np.zeros(len(initial_slope)),
            np.ones(len(initial_slope)),
            np.ones(len(initial_slope)),
        )
        rounding = 1e-14 * (scale * np.abs(step)).sum(axis=0)
        for _ in range(80):
            residuals = residuals_of(loss := losses(trial_flows := flows + step_length * change))
            slope = (residuals * step).sum(axis=0)
            is_too_long = slope > _MOST_OVERSHOOT * np.abs(initial_slope) + rounding
            is_too_short = (slope < _MOST_UNDERSHOOT * initial_slope - rounding) & (step_length < 1)
            if not (is_too_long | is_too_short).any():
                break
            low, high = (
                np.where(is_too_short, step_length, low),
                np.where(is_too_long, step_length, high),
            )
            step_length = np.where(is_too_long | is_too_short, (low + high) / 2, step_length)
        flows = trial_flows
    else:
        raise InputError(
            "the flows did not converge. A law whose loss falls with flow can cause this."
        )
    # A dry outlet is left with a tiny backward flow, which is removed here around its loop.
    is_free = np.array([lines[row].free for row in chords])[:, None]
    return flows - tree.flows(np.minimum(flows[chords], 0) * is_free), tree.heads(heads, loss)
