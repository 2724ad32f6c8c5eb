"""One watchful run of the model: what cannot be solved, and what EPANET warns of."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib.errors import InputError
from calib.laws.law import Floats
from calib.network.calibration.problem import FLOWS, NetworkProblem
from calib.network.model.adjustments import Adjustments
from calib.network.model.layout import Mask, some

_MOST_UNSOLVED = 0.2  # the share of the snapshots that may be left out
_MOST_CUT_OFF = 0.02  # of all demand. EPANET's warning is enough for less.
_ABSURD_HEAD = 1e5  # m
_WHEN = re.compile(r" at +(\d+:\d\d):\d\d hrs")


@dataclass(frozen=True)
class FirstRun:
    """What a run showed.

    Attributes:
        values: The model's value of each reading, or NaN.
        unsolved: For each snapshot with no usable solution, by its number, the reason.
        negative: The junctions with a demand or a reading whose pressure goes below zero.
    """

    values: Floats
    unsolved: dict[int, str]
    negative: list[str]


def survey(problem: NetworkProblem, adjustments: Adjustments) -> FirstRun:
    """A solution is of no use if closed links cut off a gauge, or much of the demand."""
    engine, layout, seen = problem.engine, problem.layout, problem.observations
    values, unsolved = np.full(len(seen.rows), np.nan), {}
    low = np.zeros(len(layout.nodes), bool)
    cut_off: dict[bytes, Mask] = {}
    for step in engine.steps(adjustments, seen.snapshots):
        for own in map(seen.by_snapshot.__getitem__, step.snapshots):
            heads, links, demands = engine.heads(), engine.open_links(), np.abs(engine.demands())
            moment, gauges = (
                int(seen.rows.moment[own[0]]),
                seen.state[own][seen.rows.kind[own] != FLOWS],
            )
            used = demands > 0
            used[gauges] = True
            if links.tobytes() not in cut_off:
                cut_off[links.tobytes()] = layout.cut_off(links)
            cut = cut_off[links.tobytes()] & used
            if cut[gauges].any() or demands[cut].sum() > _MOST_CUT_OFF * demands.sum():
                unsolved[moment] = (
                    "closed links leave disconnected a node with a demand or a reading: "
                    + some(layout.node_names(cut))
                )
            elif step.failure:
                unsolved[moment] = (
                    f"the solve {step.failure}. Look for valves or pumps that switch back and forth"
                )
            elif (absurd := gauges[~(np.abs(heads[gauges]) < _ABSURD_HEAD)]).size:
                unsolved[moment] = (
                    f"the head at {layout.node_names(absurd)[0]} is {heads[absurd[0]]:.2g} m, as "
                    "when a diameter or a demand is in the wrong unit"
                )
            else:
                low |= used & ~cut & (heads < layout.elevation - 0.01) & layout.is_junction
            now = engine.states()[seen.state[own]]
            values[own] = np.nan if moment in unsolved else step.reading(values[own], now)
    return FirstRun(values - seen.datum, unsolved, layout.node_names(low))


def check_solvable(problem: NetworkProblem, unsolved: dict[int, str]) -> None:
    """Refuse a model that fails at more than a few of the snapshots that are to be fitted."""
    moments = np.unique(problem.rows.moment).tolist()
    if len(failed := [m for m in moments if m in unsolved]) > _MOST_UNSOLVED * len(moments):
        when, reason = problem.observations.moments[failed[0]], unsolved[failed[0]]
        raise InputError(
            f"at {when}, {reason}. That leaves {len(failed)} of {len(moments)} times unsolved."
        )


def engine_warnings(problem: NetworkProblem, adjustments: Adjustments) -> dict[str, Sequence[str]]:
    """Each of EPANET's warnings in its own words, with the times at which it is given."""
    with problem.engine.listening() as heard:
        problem.simulate(adjustments)
    found: dict[str, dict[str, None]] = {}
    for line in heard:
        times = dict.fromkeys(_WHEN.findall(line))
        found.setdefault(_WHEN.sub("", line).rstrip("."), {}).update(times)
    return {words: list(times) for words, times in found.items()}
