"""Pool the scatter of a fleet's tests, for the tests that are too short to estimate it.

A test of one flow shows no scatter at all, and one of two or three flows shows very little. But the
tests of one table usually come from one crew and its instruments. Their moderated variances, from
`calib.inference.pooling`, go into two columns of the data, with which the short tests are then
fitted again.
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

# A test is short if it has at most this many rows beyond its parameters. With more, Student's t is
# under 2.8.
MOST_SPARE_ROWS = 3
# A record with more rows is another kind of test, and says little about a short test's scatter.
_MOST_ROWS = 30
# Readings that are closer than this in ln Re may share an error, which no residual shows.
_SAME_FLOW = 0.03
# The standard deviation of the loss is a share of the loss and a constant, added in quadrature. The
# constant is the same for the whole fleet, or else is a share of each test's highest loss. These
# are its trial sizes, relative to the first part at a typical highest loss.
_CONSTANTS = np.array([0.1, 0.2, 0.4, 0.8, 2.0, 30.0])
# A pure share of the loss has the same prior probability as it has in a single test.
_PROBABILITIES = np.r_[0.52, np.full(2 * len(_CONSTANTS), 0.24 / len(_CONSTANTS))]


@dataclass(frozen=True)
class Misfits:
    """The residuals of a batch of tests, in the form from which their scatter is pooled.

    Attributes:
        columns: The directions in which the fit was free to move ln λ, and then the residuals, with
            the shape (tests, rows, directions + 1).
        loss: The predicted loss (m) as (tests, rows), or 1 for a table of friction factors.
        is_eligible: A mask of the tests whose rows are finite, independent readings at different
            flows.
    """

    columns: Floats
    loss: Floats
    is_eligible: Mask

    @classmethod
    def of(cls, fitted: Fitted) -> "Misfits | None":
        """Collect the residuals of a batch.

        Args:
            fitted: The fits of a batch of pipes.

        Returns:
            The residuals, or None if the scatter is not to be pooled. That is so for a plain or
            penalised fit, and for long tests or those with repeats, series, weights or stated
            errors.
        """
        model, rows, errors = fitted.model, fitted.rows, fitted.fitted_errors
        if fitted.instruments.plain or fitted.repeats or model.prior or has_stated(rows):
            return None
        if model.row_count > _MOST_ROWS or "weight" in rows or rows.sampling.series is not None:
            return None
        parts = [fitted.analysis.noise.basis / model.root_weight[..., None]]
        # A zero offset that is certain but was not measured is as free as a parameter.
        if errors and fitted.gauges:
            zeros = fitted.gauges.zeros
            is_free = (zeros.probability[:, None] == 1) & (zeros.at_rest == 0)
            parts.append(errors.zero_effects.mT * is_free[:, None])
        columns = np.dstack([*parts, fitted.readings.log_ratios])
        loss = np.exp(fitted.readings.log_predicted) * np.abs(model.points.head_per_friction)
        log_reynolds = np.log(np.broadcast_to(rows.get("reynolds"), loss.shape))
        is_eligible = ~(np.diff(np.sort(log_reynolds)) < _SAME_FLOW).any(axis=1)
        return cls(
            columns, np.nan_to_num(loss, nan=1.0), is_eligible & np.isfinite(columns).all((1, 2))
        )


def with_shared_scatter(
    data: Measurements, tests: Sequence[tuple[Misfits, int, Indices]], is_short: Sequence[bool]
) -> tuple[Measurements, list[int]]:
    """Pool the tests' scatter, and add it to the data for the short tests.

    Args:
        data: The measurements of the whole fleet.
        tests: For each test, its batch's residuals, its position in that batch, and the positions
            of its rows in `data`.
        is_short: For each test, whether it is short.

    Returns:
        The data with the columns of the pooled scatter, and the positions in `tests` of the short
        tests that use it.
    """
    tests_by_batch = defaultdict[int, list[int]](list)
    for number, (misfits, position, _) in enumerate(tests):
        if misfits.is_eligible[position]:
            tests_by_batch[id(misfits)].append(number)
    chosen = [
        (tests[test_numbers[0]][0], [tests[n][1] for n in test_numbers])
        for test_numbers in tests_by_batch.values()
    ]
    if not chosen:
        return data, []
    typical = np.median(
        np.concatenate(
            [batch_misfits.loss[positions].max(axis=1) for batch_misfits, positions in chosen]
        )
    )
    batches = [
        SmallProblems(
            batch_misfits.columns[positions],
            _variance_functions(batch_misfits.loss[positions], float(typical)),
        )
        for batch_misfits, positions in chosen
    ]
    errors, dof, sharing = np.zeros(len(data)), np.zeros(len(data)), []
    for test_numbers, pooled in zip(
        tests_by_batch.values(), share_scatter(batches, _PROBABILITIES) or (), strict=False
    ):
        for j, number in enumerate(test_numbers):
            if is_short[number] and pooled.shares[j]:
                rows = tests[number][2]
                errors[rows], dof[rows] = np.sqrt(pooled.variance[j]), pooled.dof[j]
                sharing.append(number)
    table = data.table.assign(**{SHARED_ERROR: errors, SHARED_DOF: dof}) if sharing else data.table
    return replace(data, table=table), sorted(sharing)


def _variance_functions(loss: Floats, typical: float) -> Floats:
    """Return the candidate variance functions of ln λ, each up to a factor.

    Args:
        loss: The predicted loss (m), with the shape (tests, rows).
        typical: The median over the fleet of each test's highest loss (m).

    Returns:
        The variances, with the shape (tests, candidates, rows).
    """
    highest = loss.max(axis=1, keepdims=True)
    added = [(_CONSTANTS[:, None] * (top / loss)[:, None]) ** 2 for top in (typical, highest)]
    return 1 + np.hstack([np.zeros_like(loss)[:, None], *added])
