"""Readings that repeat one flow test.

Repeats share the test's errors: those of its flow, of its gauge, and of the model near that
hydrant. Their differences show only the gauge's flicker, and say nothing of the parameters. So, as
with a pipe's settings, the repeats of a test are fitted as one reading.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from calib.laws.law import Floats
from calib.network.calibration.problem import DROPS, NetworkProblem

# Tests at the same hydrants are repeats if the model's drops differ by less than this share, which
# is about what two readings of one pitot gauge can do.
_ALIKE = 0.12
_LEAST_DROP = 1e-3  # m: a smaller drop in the model is rounding


def merge_repeats(problem: NetworkProblem, predicted: Floats) -> NetworkProblem:
    """Keep the first reading of each set of repeats, and give it the median of the set.

    Args:
        predicted: The model's value of each of the problem's readings. It brings repeats of
            slightly different flows to the flow of the first.
    """
    seen, rows = problem.observations, problem.rows
    hydrants = np.array(
        [str(sorted(dict(each.extra))) if each.extra else "" for each in seen.moments]
    )
    if not (hydrants[rows.moment] != "").any():
        return problem
    is_drop, places = rows.kind == DROPS, np.arange(len(rows))
    table = pd.DataFrame(
        {
            "hydrants": hydrants[rows.moment],
            "kind": rows.kind,
            "state": seen.state,
            # Drops are compared by their size, a test's other readings by their moment.
            "moment": np.select(
                [is_drop, hydrants[rows.moment] != ""], [-1, rows.moment], -2 - places
            ),
            "size": np.where(is_drop, np.maximum(predicted, _LEAST_DROP), 1.0),
        }
    )
    first = places.copy()
    for alike in table.groupby(["hydrants", "kind", "state", "moment"]).indices.values():
        waiting, size = np.asarray(alike), table["size"].to_numpy()
        while len(waiting) > 1:
            is_repeat = np.abs(size[waiting] / size[waiting[0]] - 1) < _ALIKE
            first[waiting[is_repeat]], waiting = waiting[0], waiting[~is_repeat]
    at_first = rows.observed * table["size"].to_numpy()[first] / table["size"]
    rows = replace(rows, observed=at_first.groupby(first).transform("median").to_numpy())
    return replace(problem, observations=replace(seen, rows=rows)).take(first == places)
