"""Outliers, where the pattern of the scatter is itself unknown.

A wild reading at a low flow can pass for a zero, or for scatter that is a share of the range; and
such scatter can pass for wild readings. So a row is judged by what the other rows allow.
"""

from dataclasses import replace

import numpy as np

from calib.fitting.instruments.gauges import Gauges
from calib.fitting.instruments.learning import reweigh, weigh_once
from calib.fitting.model.model import Model
from calib.inference.arrays import Floats, Mask, member_of
from calib.inference.noise.covariance import Sampling
from calib.inference.noise.error_model import MOST_ROWS_COMPARED
from calib.inference.noise.student import FALSE_ALARM
from calib.inference.outliers import FEW_ROWS, far_from_the_rest, find_outliers, outliers_about

TOO_FEW_TO_TELL = 5  # rows, to tell one wild reading from scatter that is a share of the range


def contradicted_rows(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, least: float
) -> Mask:
    """The usual test, under an error model that is learnt without the suspects."""
    is_bare = not (gauges.has_stated or gauges.zeros.spread.any() or "head_offset" in model.names)
    if model.row_count <= TOO_FEW_TO_TELL and is_bare:  # the warning says that it cannot tell
        ratios = np.maximum(1 + _relative_residuals(model, theta, gauges), 0.01)
        observed = (model.predict(theta) + np.log(ratios)).reshape(model.observed.shape)
        given = gauges.row_variance.reshape(observed.shape) ** -0.5
        plain = replace(model, observed=observed, root_weight=given)
        return find_outliers(plain, theta, least)
    suspects = far_from_the_rest(model.residuals(theta), least)
    if model.row_count < FEW_ROWS:
        suspects |= far_from_the_rest(_relative_residuals(model, theta, gauges), least, most=2)
    found = np.zeros(suspects.shape, bool)
    tested = np.flatnonzero(
        suspects.any(axis=1) & ((~suspects).sum(axis=1) >= len(model.names) + 2)
    )
    if not tested.size:
        return found
    model = model.pick(tested)
    gauges, sampling = member_of(gauges, tested), member_of(sampling, tested)
    weighing, theta = reweigh(model, theta[tested], gauges, sampling, ~suspects[tested])
    model = weighing.applied_to(model)
    outliers = outliers_about(model, theta, least, len(model.names))
    if (
        some := np.flatnonzero(outliers.any(axis=1))
    ).size and model.row_count <= MOST_ROWS_COMPARED:
        gauges, sampling = member_of(gauges, some), member_of(sampling, some)
        outliers[some] &= _unlikely(model.pick(some), theta[some], gauges, sampling, outliers[some])
    found[tested] = outliers
    return found


def _relative_residuals(model: Model, theta: Floats, gauges: Gauges) -> Floats:
    return gauges.friction / np.exp(model.predict(theta)) - 1


def _unlikely(
    model: Model, theta: Floats, gauges: Gauges, sampling: Sampling, outliers: Mask
) -> Mask:
    """Whether a pipe's outliers are unlikely under all the error models, not just the best.

    The ratio of the marginal likelihoods with and without them is their predictive density. Far
    out in a Student tail, the chance of a larger residual is about that times 2·residual/dof.
    """
    without = weigh_once(model, theta, gauges, sampling, ~outliers)[0]
    whole = weigh_once(model, theta, gauges, sampling, np.ones_like(outliers))[0]
    sizes = np.abs(without.friction / np.exp(without.applied_to(model).predict(theta)) - 1)
    dof = np.clip((~outliers).sum(axis=1, keepdims=True) - len(model.names), 1, 9)
    over_limit = np.log(2 * sizes / dof * model.row_count / FALSE_ALARM + 1e-300)
    density = whole.learnt.evidence - without.learnt.evidence
    return np.asarray(density + over_limit.sum(axis=1, where=outliers) < 0)[:, None]
