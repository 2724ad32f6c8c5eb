"""What a fit's rows say of the wall's own λ, pooled into a few bins of Re and diameter."""

from dataclasses import dataclass

import numpy as np

from calib.fitting.model.model import Model
from calib.inference.arrays import Floats, Indices
from calib.laws.law import TURBULENT_FROM

_BINS_OF_REYNOLDS, _BINS_OF_SIZE, _MOST_BINS = 16, 8, 48
_STEP = 1e-4


@dataclass(frozen=True)
class WallReadings:
    """A reading of the wall's friction for each bin, with the rig's other losses taken out.

    Attributes:
        size: The diameter, in the unit of the roughness.
        curve: The λ of the fit that the readings come from. The next three are shares of it.
        excess: How far the reading is above the curve.
        error: The reading's standard deviation, if that of the median row is 1.
        shared: A column for each error that the readings share, such as a gauge's zero: how one
            standard deviation of it moves each excess.
        within, within_dof: The sum of squares of the rows about their bins' means, in units of
            their errors, and its degrees of freedom.
    """

    reynolds: Floats
    size: Floats
    curve: Floats
    excess: Floats
    error: Floats
    shared: Floats
    within: float
    within_dof: int


def read_wall(model: Model, theta: Floats, shared: Floats, inflation: float = 1.0) -> WallReadings:
    """The readings that a lone model's turbulent rows give, about its fit `theta`.

    `shared` is how each shared error moves the weighted residuals. `inflation` multiplies the
    variance of a mean of rows, which is larger if they are correlated.
    """
    values = model.values(theta)
    reynolds, _, bore, _ = model.true_flow(values)
    turbulent = np.ravel(reynolds >= min(TURBULENT_FROM * model.every_regime, reynolds.max()))
    reynolds, size = np.ravel(reynolds)[turbulent], np.ravel(model.points.size * bore)[turbulent]
    excess, slope = (x[turbulent] for x in _wall_excess(model, theta))

    of_size = _bins(np.log(size), _BINS_OF_SIZE)
    count = min(_BINS_OF_REYNOLDS, _MOST_BINS // (int(of_size.max()) + 1))
    bins = _renumbered(of_size * count + _bins(np.log(reynolds), count))
    weight = (slope / np.median(slope)) ** 2
    total = np.bincount(bins, weight)

    def mean(of_rows: Floats) -> Floats:
        return np.bincount(bins, weight * of_rows) / total

    centres = np.exp(mean(np.log(reynolds))), np.exp(mean(np.log(size)))
    columns = [mean(column / slope) for column in shared[turbulent].T]
    return WallReadings(
        *centres,
        curve=model.law.evaluate(*centres, values),
        excess=mean(excess),
        error=np.sqrt(inflation / total),
        shared=np.reshape(columns, (len(columns), len(total))).T,
        within=float(weight @ (excess - mean(excess)[bins]) ** 2),
        within_dof=len(bins) - len(total),
    )


def _wall_excess(model: Model, theta: Floats) -> tuple[Floats, Floats]:
    """How much more wall friction would meet each row, and a weighted residual's slope in that.

    A longer pipe has more wall friction and nothing else, so the model's length stands for it.
    """
    fitted = model.predict(theta)
    slope = (model.predict(theta, length=1 + _STEP) - fitted) / _STEP
    excess = (model.observed - fitted) / slope
    # One more Newton step, since a law that is 10% off is not close enough to be linear.
    near = np.where(np.abs(excess) < 0.5, excess, 0.0)
    excess = near + (model.observed - model.predict(theta, length=1 + near)) / slope
    return excess, slope * model.root_weight


def _bins(values: Floats, count: int) -> Indices:
    """Bins of equal width, numbered from 0 without the empty ones."""
    share = (values - values.min()) / max(np.ptp(values), 1e-6)
    return _renumbered(np.minimum((count * share).astype(np.intp), count - 1))


def _renumbered(bins: Indices) -> Indices:
    return np.asarray(np.cumsum(np.bincount(bins) > 0)[bins] - 1)
