"""The merging of readings that repeat one hydrant test.

Repeats share the test's errors: the errors of its flow, of its gauge, and of the model near that
hydrant. Their differences show only the gauge's flicker, and say nothing of the parameters. So the
repeats of a test are fitted as one reading, as are the repeats at one setting of a pipe's flow.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from calib.laws.law import Floats
from calib.network.calibration.problem import DROPS, NetworkProblem

# Tests at the same hydrants are repeats if the model's drops differ by less than this share, which
# is about how far two readings of one pitot gauge can differ.
_REPEAT_TOLERANCE = 0.12
# A modelled drop of less than this many metres is only rounding.
_MIN_DROP = 1e-3


def merge_repeats(problem: NetworkProblem, predicted: Floats) -> NetworkProblem:
    """Replace each set of repeated readings by one reading with their median value.

    Args:
        problem: The calibration problem.
        predicted: The model's value of each of the problem's readings. It is used to scale the
            drops of repeats with slightly different flows to the flow of the first.

    Returns:
        The problem with only the first reading of each set, which has the set's median as its
        value.
    """
    observations, rows = problem.observations, problem.rows
    hydrants = np.array(
        [str(sorted(dict(each.extra))) if each.extra else "" for each in observations.moments]
    )
    if not (hydrants[rows.moment] != "").any():
        return problem
    is_drop, indices = rows.kind == DROPS, np.arange(len(rows))
    table = pd.DataFrame(
        {
            "hydrants": hydrants[rows.moment],
            "kind": rows.kind,
            "state": observations.state,
            # Drops are compared by their size, and a test's other readings by their moment.
            "moment": np.select(
                [is_drop, hydrants[rows.moment] != ""], [-1, rows.moment], -2 - indices
            ),
            "size": np.where(is_drop, np.maximum(predicted, _MIN_DROP), 1.0),
        }
    )
    first = indices.copy()
    for same_test in table.groupby(["hydrants", "kind", "state", "moment"]).indices.values():
        unmerged, size = np.asarray(same_test), table["size"].to_numpy()
        while len(unmerged) > 1:
            is_repeat = np.abs(size[unmerged] / size[unmerged[0]] - 1) < _REPEAT_TOLERANCE
            first[unmerged[is_repeat]], unmerged = unmerged[0], unmerged[~is_repeat]
    scaled_to_first = rows.observed * table["size"].to_numpy()[first] / table["size"]
    rows = replace(rows, observed=scaled_to_first.groupby(first).transform("median").to_numpy())
    return replace(problem, observations=replace(observations, rows=rows)).take(first == indices)
