"""Give a fleet's short tests the scatter that its tests show together.

A test of one flow shows no scatter at all, and one of two or three flows very little. But the tests
of one table usually come from one crew and its instruments. What they share goes into two columns
of the data, with which the short tests are then fitted again.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calib.data.measurements import Measurements
from calib.fitting.instruments.gauges import SHARED_DOF, SHARED_ERROR, has_stated
from calib.fitting.steps import Fitted
from calib.inference.arrays import Floats, Indices, Mask
from calib.inference.pooling import SmallProblems, share_scatter

MOST_SPARE_ROWS = 3  # beyond its parameters, for a test to be short; with more, t is under 2.8
_MOST_ROWS = 30  # a longer record is another kind of test, and says little of a short one's scatter
_SAME_FLOW = 0.03  # readings whose flows are closer may share an error, which no residual shows
# The standard deviation of the loss is a share of it, joined with a constant. The constant is one
# for the whole fleet, or else a share of each test's highest loss. These are its sizes beside the
# first part at a typical highest loss, with the same weight on a pure share as for a single test.
_CONSTANTS = np.array([0.1, 0.2, 0.4, 0.8, 2.0, 30.0])
_PROBABILITIES = np.r_[0.52, np.full(2 * len(_CONSTANTS), 0.24 / len(_CONSTANTS))]


@dataclass(frozen=True)
class Misfits:
    """What a batch of tests shows of its scatter.

    Attributes:
        columns: (tests, rows, directions + 1): the directions in which ln λ was free to move, and
            then the residuals.
        loss: (tests, rows): the predicted loss in metres, or 1 for a table of friction factors.
        is_apt: The tests whose rows are independent readings at different flows.
    """

    columns: Floats
    loss: Floats
    is_apt: Mask

    @classmethod
    def of(cls, fitted: Fitted) -> "Misfits | None":
        """Return None for tests that have other evidence of their errors, or are fitted plainly."""
        model, rows, errors = fitted.model, fitted.rows, fitted.fitted_errors
        if fitted.instruments.plain or fitted.repeats or model.prior or has_stated(rows):
            return None
        if model.row_count > _MOST_ROWS or "weight" in rows or rows.sampling.series is not None:
            return None
        parts = [fitted.analysis.noise.basis / model.root_weight[..., None]]
        if errors and fitted.gauges:  # a zero that is expected is as free as a parameter
            zeros = fitted.gauges.zeros
            is_free = (zeros.probability[:, None] == 1) & (zeros.at_rest == 0)
            parts.append(errors.zero_effects.mT * is_free[:, None])
        columns = np.dstack([*parts, fitted.readings.log_ratios])
        loss = np.exp(fitted.readings.log_predicted) * np.abs(model.points.head_per_friction)
        flows = np.log(np.broadcast_to(rows.get("reynolds"), loss.shape))
        is_apt = ~(np.diff(np.sort(flows)) < _SAME_FLOW).any(axis=1)
        return cls(columns, np.nan_to_num(loss, nan=1.0), is_apt & np.isfinite(columns).all((1, 2)))


def with_shared_scatter(
    data: Measurements, tests: Sequence[tuple[Misfits, int, Indices]], is_short: Sequence[bool]
) -> tuple[Measurements, list[int]]:
    """Return the data with the shared scatter's columns, and the short tests that have it.

    Args:
        tests: For each test, its batch's misfits, its place among those, and its rows in `data`.
    """
    members = defaultdict[int, list[int]](list)
    for number, (misfits, place, _) in enumerate(tests):
        if misfits.is_apt[place]:
            members[id(misfits)].append(number)
    chosen = [(tests[own[0]][0], [tests[n][1] for n in own]) for own in members.values()]
    if not chosen:
        return data, []
    typical = np.median(np.concatenate([each.loss[places].max(axis=1) for each, places in chosen]))
    batches = [
        SmallProblems(each.columns[places], _variance_functions(each.loss[places], float(typical)))
        for each, places in chosen
    ]
    errors, dof, sharing = np.zeros(len(data)), np.zeros(len(data)), []
    for own, found in zip(
        members.values(), share_scatter(batches, _PROBABILITIES) or (), strict=False
    ):
        for j, number in enumerate(own):
            if is_short[number] and found.shares[j]:
                rows = tests[number][2]
                errors[rows], dof[rows] = np.sqrt(found.variance[j]), found.dof[j]
                sharing.append(number)
    table = data.table.assign(**{SHARED_ERROR: errors, SHARED_DOF: dof}) if sharing else data.table
    return replace(data, table=table), sorted(sharing)


def _variance_functions(loss: Floats, typical: float) -> Floats:
    """Return (tests, candidates, rows): the variance of ln λ by each candidate, up to a factor."""
    highest = loss.max(axis=1, keepdims=True)
    added = [(_CONSTANTS[:, None] * (top / loss)[:, None]) ** 2 for top in (typical, highest)]
    return 1 + np.hstack([np.zeros_like(loss)[:, None], *added])
