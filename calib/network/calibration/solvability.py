"""Run a network's model once, and check that EPANET can solve it at the times of the readings."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calib._words import some
from calib.errors import InputError
from calib.inference.arrays import Mask
from calib.laws.law import Floats
from calib.network.calibration.problem import FLOWS, NetworkProblem
from calib.network.model.drive import Adjustments

# The model is refused if a greater share of the snapshots has no solution.
_MAX_UNSOLVED_SHARE = 0.2
# A solution is unusable if closed links cut off more than this share of all demand. For a smaller
# share, EPANET's warning is enough.
_MAX_CUT_OFF_SHARE = 0.02
# A solution is unusable if the magnitude of a gauge's head reaches this many metres.
_ABSURD_HEAD = 1e5
# This matches the time in one of EPANET's warnings.
_WARNING_TIME = re.compile(r" at +(\d+:\d\d):\d\d hrs")


@dataclass(frozen=True)
class CheckedRun:
    """The result of one checked run of the model, as `checked_run` returns it.

    Attributes:
        values: The model's value of each reading (m or m³/s), or NaN if it has no usable solution.
        unsolved: The reason why a snapshot has no usable solution, by the snapshot's number.
        negative: The IDs of the junctions with a demand or a reading whose pressure goes below
            zero.
    """

    values: Floats
    unsolved: dict[int, str]
    negative: list[str]


def checked_run(problem: NetworkProblem, adjustments: Adjustments) -> CheckedRun:
    """Run the model once, and check that each snapshot has a usable solution.

    A solution is unusable if closed links cut off a gauge or over 2% of the demand, if the solve
    failed, or if the head at a gauge is absurdly large.

    Args:
        problem: The calibration problem.
        adjustments: The changes to the model with which to run it.

    Returns:
        The values of the readings, the unsolved snapshots and the junctions with negative pressure.
    """
    engine, layout, observations = problem.engine, problem.layout, problem.observations
    values, unsolved = np.full(len(observations.rows), np.nan), {}
    is_negative = np.zeros(len(layout.nodes), bool)
    cut_off_cache: dict[bytes, Mask] = {}
    for step in engine.steps(adjustments, observations.snapshots):
        for rows in map(observations.by_snapshot.__getitem__, step.snapshots):
            heads, is_open, demands = engine.heads(), engine.open_links(), np.abs(engine.demands())
            moment = int(observations.rows.moment[rows[0]])
            gauges = observations.state[rows][observations.rows.kind[rows] != FLOWS]
            is_used = demands > 0
            is_used[gauges] = True
            if is_open.tobytes() not in cut_off_cache:
                cut_off_cache[is_open.tobytes()] = layout.cut_off(is_open)
            is_cut_off = cut_off_cache[is_open.tobytes()] & is_used
            if (
                is_cut_off[gauges].any()
                or demands[is_cut_off].sum() > _MAX_CUT_OFF_SHARE * demands.sum()
            ):
                unsolved[moment] = (
                    "closed links leave disconnected a node with a demand or a reading: "
                    + some(layout.node_names(is_cut_off))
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
                is_negative |= (
                    is_used & ~is_cut_off & (heads < layout.elevation - 0.01) & layout.is_junction
                )
            current = engine.states()[observations.state[rows]]
            values[rows] = np.nan if moment in unsolved else step.reading(values[rows], current)
    return CheckedRun(values - observations.datum, unsolved, layout.node_names(is_negative))


def check_solvable(problem: NetworkProblem, unsolved: dict[int, str]) -> None:
    """Refuse a model that has no solution at over a fifth of the snapshots to be fitted.

    Args:
        problem: The problem with the readings that are to be fitted.
        unsolved: The reason for each unsolved snapshot, by its number, as `checked_run` gives it.

    Raises:
        InputError: If too many snapshots are unsolved. The message gives the reason for the first.
    """
    moments = np.unique(problem.rows.moment).tolist()
    if len(failed := [m for m in moments if m in unsolved]) > _MAX_UNSOLVED_SHARE * len(moments):
        when, reason = problem.observations.moments[failed[0]], unsolved[failed[0]]
        raise InputError(
            f"at {when}, {reason}. That leaves {len(failed)} of {len(moments)} times unsolved."
        )


def engine_warnings(problem: NetworkProblem, adjustments: Adjustments) -> dict[str, Sequence[str]]:
    """Run the model, and collect EPANET's warnings.

    Args:
        problem: The calibration problem.
        adjustments: The changes to the model with which to run it.

    Returns:
        The text of each distinct warning, with the times (h:mm) at which EPANET gave it.
    """
    with problem.engine.collecting_warnings() as messages:
        problem.simulate(adjustments)
    times_by_text: dict[str, dict[str, None]] = {}
    for message in messages:
        times = dict.fromkeys(_WARNING_TIME.findall(message))
        times_by_text.setdefault(_WARNING_TIME.sub("", message).rstrip("."), {}).update(times)
    return {text: list(times) for text, times in times_by_text.items()}
