"""The flows at which the heads of series, parallel and branched pipes balance.

Flows are a fixed solution of continuity plus circulations through the chords of a spanning tree,
so that mass is conserved to rounding at every step. Newton's method finds the circulations. Each
of its steps takes a time in proportion to the number of pipes.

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

RAMP = 1e-5  # a law's jump is spread over this share of the flow on each side
_SHUT = 1e15  # s/m²: the resistance of a free outlet to a flow that would run backwards
_PIPES_A_CALL = 64  # with a fit's draws, so many keep a law's arrays in the processor's cache


def check_shape(system: System) -> None:
    """Refuse what is not a tree of series and parallel pipes, or has no level to start from."""
    kept = {name for name, node in system.nodes.items() if node.head is not None or node.inflow}
    links: dict[str, dict[str, str]] = {name: {} for name in system.nodes}
    for name, pipe in system.pipes.items():  # parallel pipes are one link
        links[pipe.start][pipe.end] = links[pipe.end][pipe.start] = name
    waiting = list(links)
    while waiting:
        met = links[node := waiting.pop()]
        if len(met) != 1 and (len(met) != 2 or node in kept):
            continue
        for other in met:
            del links[other][node]
        if len(met) == 2:
            (one, name), (other, _) = met.items()
            links[one][other] = links[other][one] = name
        elif node in kept:  # a pruned branch feeds or drains the node that it hung from
            kept |= met.keys()
        links[node] = {}
        waiting += met
    if looped := sorted({name for met in links.values() for name in met.values()}):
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
    """A spanning tree, which joins each node of unknown head to one of known head.

    Attributes:
        starts, ends: The nodes of each pipe.
        known: Marks the nodes of stated head.
        branches: For each other node, from the known ones outwards: itself, its parent, the pipe
            between them, and +1 if that pipe starts at the node or else −1.
        chords: The pipes that are not in the tree.
    """

    starts: Indices
    ends: Indices
    known: Mask
    branches: list[tuple[int, int, int, int]]
    chords: Indices

    @classmethod
    def of(cls, system: System) -> Self:
        place, pipes = {name: j for j, name in enumerate(system.nodes)}, [*system.pipes.values()]
        starts, ends = [place[p.start] for p in pipes], [place[p.end] for p in pipes]
        known = np.array([node.head is not None for node in system.nodes.values()])
        if not known.any():
            raise InputError(
                "no node has a head or a pressure, so the heads have nothing to start from."
            )
        # Free outlets join last, the lowest first, so that one which runs dry is a chord. Otherwise
        # the widest pipes make the tree, which keeps the equations well scaled.
        met: list[list[tuple[bool, float, int]]] = [[] for _ in place]
        for row, pipe in enumerate(pipes):
            lateness = (system.nodes[pipe.end].head or 0) if pipe.line.free else -pipe.diameter
            for node in (starts[row], ends[row]):
                met[node].append((pipe.line.free, lateness, row))
        reached, branches = known.copy(), []
        heapify(rim := [entry for node in np.flatnonzero(known) for entry in met[node]])
        while rim:
            start, end = starts[row := heappop(rim)[2]], ends[row]
            if reached[start] != reached[end]:
                branches.append((start, end, row, 1) if reached[end] else (end, start, row, -1))
                reached[node := branches[-1][0]] = True
                for entry in met[node]:
                    heappush(rim, entry)
        if not reached.all():
            cut = ", ".join(np.array(list(place))[~reached])
            raise InputError(f"the nodes {cut} are not connected to any head or pressure.")
        chords = np.setdiff1d(np.arange(len(pipes)), [branch[2] for branch in branches])
        return cls(np.array(starts), np.array(ends), known, branches, chords)

    def inflows(self, flows: Floats) -> Floats:
        """Return what must enter at each node, for these flows."""
        found = np.zeros((len(self.known), flows.shape[1]))
        for start, end, flow in zip(self.starts.tolist(), self.ends.tolist(), flows, strict=True):
            found[start] += flow
            found[end] -= flow
        return found

    def flows(self, of_chords: Floats, inflows: Floats | float = 0.0) -> Floats:
        """Return the flows that conserve mass, given those of the chords and the inflows."""
        found = np.zeros((len(self.starts), of_chords.shape[1]))
        found[self.chords] = of_chords
        surplus = inflows - self.inflows(found)
        for node, parent, pipe, sign in reversed(self.branches):
            found[pipe] = sign * surplus[node]
            surplus[parent] += surplus[node]
        return found

    def heads(self, stated: Floats, loss: Floats, as_sizes: bool = False) -> Floats:
        """Return each node's head, from the `stated` ones and the losses along the tree.

        With `as_sizes` every loss is added, which bounds the rounding of the true heads.
        """
        found = stated.copy()
        for node, parent, pipe, sign in self.branches:
            (np.add if as_sizes or sign > 0 else np.subtract)(
                found[parent], loss[pipe], found[node]
            )
        return found

    def newton_step(self, slopes: Floats, miss: Floats) -> Floats:
        """Return the change of each chord's flow that cancels its `miss` of head, to first order.

        The changes of the heads solve the equations of a network of resistors. Its nodes are
        eliminated in order of fewest neighbours, of which series and parallel pipes leave two.
        """
        conductance, driven = 1 / slopes, np.zeros_like(slopes)
        driven[self.chords] = miss * conductance[self.chords]
        source, to_known = self.inflows(driven), np.zeros((len(self.known), slopes.shape[1]))
        links: dict[int, dict[int, Floats]] = {branch[0]: {} for branch in self.branches}
        for start, end, own in zip(
            self.starts.tolist(), self.ends.tolist(), conductance, strict=True
        ):
            for node, other in ((start, end), (end, start)):
                if node in links and other in links:
                    links[node][other] = links[node].get(other, 0) + own
                else:
                    to_known[node] += own
        heapify(waiting := [(len(met), node) for node, met in links.items()])
        eliminated = []
        while waiting:
            count, node = heappop(waiting)
            if node not in links or count != len(links[node]):
                continue
            total = to_known[node] + sum((met := links.pop(node)).values())
            eliminated.append((node, met, total))
            for other, own in met.items():
                del links[other][node]
                share = own / total
                to_known[other] += share * to_known[node]
                source[other] += share * source[node]
                for third in met.keys() - {other}:
                    links[other][third] = links[other].get(third, 0) + share * met[third]
                heappush(waiting, (len(links[other]), other))
        rise = np.zeros_like(source)
        for node, met, total in reversed(eliminated):
            rise[node] = (source[node] + sum(own * rise[each] for each, own in met.items())) / total
        drop = rise[self.starts[self.chords]] - rise[self.ends[self.chords]]
        return np.asarray((drop - miss) * conductance[self.chords])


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


def stacked(lines: Sequence[Line]) -> list[tuple[Indices, Line]]:
    """Return sets of lines that share a fit: their places, and one line with a row for each."""
    alike: dict[object, list[int]] = {}
    for place, line in enumerate(lines):
        key = id(line.fit), line.free, line.section, *line.given, *map(id, line.fittings)
        alike.setdefault(key, []).append(place)
    found = []
    for places in alike.values():
        for first in range(0, len(places), _PIPES_A_CALL):
            own = [lines[place] for place in places[first : first + _PIPES_A_CALL]]
            given = {name: np.vstack([line.given[name] for line in own]) for name in own[0].given}
            found.append((np.array(places[first : first + len(own)]), replace(own[0], given=given)))
    return found


def balance(
    tree: Tree, lines: Sequence[Line], diameters: Floats, heads: Floats, inflows: Floats
) -> tuple[Floats, Floats]:
    """Return each pipe's flow (m³/s) and each node's head (m).

    Args:
        lines: The parameters of each may have a value for each case.
        diameters: The bores (m), as one column.
        heads, inflows: Those that are stated at the nodes.
    """
    stacks, chords = stacked(lines), tree.chords
    starts, ends = tree.starts[chords], tree.ends[chords]

    def losses(flows: Floats) -> Floats:
        found = np.empty_like(flows)
        for rows, line in stacks:
            found[rows] = pipe_loss(line, flows[rows], diameters[rows])
        return found

    # The stated heads are taken off first, so that a high datum does not round the losses away.
    no_heads, datum = np.zeros_like(heads), tree.heads(heads, np.zeros((len(lines), 1)))
    drive = datum[starts] - datum[ends]

    def misses(loss: Floats) -> Floats:
        rise = tree.heads(no_heads, loss)
        return np.asarray(loss[chords] - (rise[starts] - rise[ends]) - drive)

    flows = tree.flows(np.zeros((len(chords), inflows.shape[1])), inflows)
    miss = misses(loss := losses(flows))
    for turn in range(200):
        sizes = tree.heads(no_heads, np.abs(loss), as_sizes=True)
        scale = np.abs(loss[chords]) + sizes[starts] + sizes[ends] + np.abs(drive)
        if (np.abs(miss) <= (1e-13 if turn < 30 else 1e-9) * scale + 1e-15).all():
            break
        # The first slopes are taken at a usual speed, since those at rest are laminar.
        nudge = 1e-8 * np.abs(flows) + (1e-14 if turn else 1.0) * flow_area(diameters)
        nudge = np.where(flows < 0, -nudge, nudge)
        step = tree.newton_step(np.abs((losses(flows + nudge) - loss) / nudge) + 1e-12, miss)
        # The balance minimises a convex function, whose slope along the step is bisected to zero.
        start, change = (miss * step).sum(axis=0), tree.flows(step)
        low, high, share = np.zeros(len(start)), np.ones(len(start)), np.ones(len(start))
        noise = 1e-14 * (scale * np.abs(step)).sum(axis=0)
        for _ in range(80):
            miss = misses(loss := losses(moved := flows + share * change))
            along = (miss * step).sum(axis=0)
            over = along > 0.01 * np.abs(start) + noise
            short = (along < 0.1 * start - noise) & (share < 1)
            if not (over | short).any():
                break
            low, high = np.where(short, share, low), np.where(over, share, high)
            share = np.where(over | short, (low + high) / 2, share)
        flows = moved
    else:
        raise InputError(
            "the flows did not settle. A law whose loss falls with flow can cause this."
        )
    is_free = np.array([lines[row].free for row in chords])[:, None]
    return flows - tree.flows(np.minimum(flows[chords], 0) * is_free), tree.heads(heads, loss)
