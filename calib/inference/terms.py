"""The random part of the model, as the terms that a caller declares.

    y = f(x; θ) + Σₖ Zₖ·bₖ + e,     bₖ ~ N(0, σₖ²·I),     e ~ N(0, R)

| Term              | Its variance                       | Examples                             |
|-------------------|------------------------------------|--------------------------------------|
| `RandomEffect`    | Estimated from the data            | A setting, a series, a hydrant test  |
| `SystematicError` | Given, and never revised           | A meter's calibration, the bore      |
| `Offsets`         | Given, with a heavy tail           | A gauge's zero                       |
| `Scatter`         | R: a mix of variance functions     | Noise as a share of a gauge's range  |
| `Sampling`        | R: first-order autocorrelation     | A logger's successive readings       |

Like the Jacobian, every design matrix Z has the shape (batch, rows, columns).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from calib.inference.arrays import Floats, Indices, Mask, quotient

if TYPE_CHECKING:
    from scipy.sparse import csr_array

KNOWN = 1e6  # the degrees of freedom of a variance that is given and not estimated
MOST_SERIES = 30  # with more series, their differences average out, and get no columns in a design
# The rows that it takes to look for autocorrelation: in a log, and in rows that have no times.
_FEWEST_IN_A_LOG, _FEWEST_UNTIMED = 10, 30
# The heavy tail of an offset's prior. A gross offset, such as a gauge that was never set to zero,
# has so many times the usual standard deviation. It is rare enough to need clear evidence.
GROSS_SIZE, GROSS_PROBABILITY = 100.0, 0.01
GROSS_FROM = 3.0  # usual standard deviations; of several offsets, only those beyond may be gross


@dataclass(frozen=True)
class RandomEffect:
    """An error that the rows of a group share, and that is independent between the groups.

    Attributes:
        group: Each row's group from 0, with the shape (rows,) or (batch, rows).
        unit: What an effect of size 1 adds to each row.
    """

    group: Indices
    unit: Floats | float = 1.0

    def design(self, root_weight: Floats | float) -> tuple["csr_array", Floats]:
        """Return Zᵀ for the weighted rows, with each group's row scaled to length 1.

        Returns:
            That sparse matrix, which is block diagonal for a batch; and the squared lengths that
            were divided out, which are the groups' total weights, with the shape (..., groups).
        """
        from scipy.sparse import csr_array  # slow to import

        shape = (*self.group.shape[:-1], int(self.group.max()) + 1)
        cell = (self.group + np.arange(np.prod(shape)).reshape(shape)[..., :1]).ravel()
        effect = np.broadcast_to(self.unit * root_weight, self.group.shape).ravel()
        weight = np.bincount(cell, effect**2, np.prod(shape)).astype(float)
        entries = quotient(effect, np.sqrt(weight[cell])), (cell, np.arange(len(cell)))
        return csr_array(entries, (len(weight), len(cell))), weight.reshape(shape)


@dataclass(frozen=True)
class SystematicError:
    """An error that all rows share, and whose size is given: the GUM's Type B.

    It is carried into the covariance, but the fit is not allowed to estimate it. The rows could
    show it only through the exact shape of f, which is never to be trusted that far.

    Attributes:
        source: What the error is due to. It names the part in a budget.
        effect: What one standard uncertainty adds to each row, as (rows,) or (batch, rows).
        dof: The degrees of freedom of that standard uncertainty, for each problem of the batch.
        is_calibration: The error would be the same if the test were repeated on the same rig.
            The repeatability leaves such errors out.
        scatter_share: The share of its variance that was estimated from the rows' scatter, and so
            has the degrees of freedom of that scatter.
        is_learnt: It is what remains of an error whose estimate was already taken off the rows.
    """

    source: str
    effect: Floats
    dof: Floats | float = KNOWN
    is_calibration: bool = False
    scatter_share: Floats | float = 0.0
    is_learnt: bool = False


@dataclass(frozen=True)
class Offsets:
    """Errors that are usually small or absent, and sometimes very large.

    The prior is a mixture of normals about zero: no offsets, offsets of the usual size, or gross
    ones. `averaging` has the weights of the mixture.

    Attributes:
        design: (batch, rows, offsets): what one unit of each offset adds to each row.
        sd: (batch, offsets): the usual standard deviation.
        probability: (batch,): the prior probability that there are offsets at all.
        dilution: (batch, offsets): the bias that noise in the covariate would give the offset's
            score, for each unit of variance, if that noise were all of the scatter.
        is_measured: (batch, offsets): the offset was measured directly, and is
            already taken off. The rows may contradict that measurement, but cannot overrule it.
    """

    design: Floats
    sd: Floats
    probability: Floats
    dilution: Floats
    is_measured: Mask


@dataclass(frozen=True)
class Scatter:
    """The variance functions that the rows may follow. Each candidate mixes a few components.

    Attributes:
        components: (batch, components, rows): each component's variance at each row.
        mixes: (candidates, components): the amount of each component in each candidate.
        probabilities: Each candidate's prior probability.
        sizes: (batch, components). With these factors the mixes are variances as they stand.
            Without them each mix holds only up to a factor σ², which is estimated.
        finest: Residuals under this size are rounding, and say nothing of the variance function.
        offset_odds: For each candidate, a factor on the prior odds that there are `Offsets`.
    """

    components: Floats
    mixes: Floats
    probabilities: Floats
    sizes: Floats | None = None
    finest: float = 0.0
    offset_odds: Floats | float = 1.0


@dataclass(frozen=True)
class Sampling:
    """How the rows were taken. Each array has a leading batch axis.

    Attributes:
        order: The rows in the order of their taking, series by series.
        is_log: The rows follow one another in time, so neighbours are expected to share errors.
        series: Each row's series from 0, if there are two or more. A series is a `RandomEffect`.
            All the problems of a batch have the same series.
        is_joint: Some parameters have a value for each group of series. The series' errors then
            come from `calib.inference.joint`, and never average out however many there are.
        has_own_parameters: Each series has a parameter that is its alone. That imitates a level so
            nearly that a free level beside it would leave the series' offset undetermined.
    """

    order: Indices
    is_log: Mask
    series: Indices | None = None
    is_joint: bool = False
    has_own_parameters: bool = False

    @property
    def has_few_series(self) -> bool:
        """Whether each series needs terms of its own, since their differences matter."""
        return self.is_joint or self.series_count <= MOST_SERIES

    @property
    def exchangeable_series(self) -> Indices | None:
        """The `series`, if they all have the same parameters and so can be resampled."""
        return None if self.is_joint else self.series

    @property
    def series_count(self) -> int:
        return 0 if self.series is None else int(self.series.max()) + 1

    @property
    def common_series(self) -> Indices | None:
        """`series` without its batch axis."""
        return None if self.series is None else self.series[0]

    @property
    def series_design(self) -> Floats:
        """(batch, rows, series): a column of indicators for each of up to `MOST_SERIES` series."""
        if self.series is None or self.series_count > MOST_SERIES or self.has_own_parameters:
            return np.empty((*self.order.shape, 0))
        return np.eye(self.series_count)[self.series]

    def may_correlate(self) -> Mask:
        """Mark the problems that have rows enough to look for autocorrelation."""
        rows = self.order.shape[-1]
        untimed = rows >= _FEWEST_UNTIMED and self.series is None
        return np.where(self.is_log, rows >= _FEWEST_IN_A_LOG, untimed)

    def in_order(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sort an array of (batch, rows) or (batch, rows, columns) into the order of taking."""
        if self.order.shape == values.shape[:2] and (np.diff(self.order) == 1).all():
            return values
        return np.take_along_axis(values, self.order[(..., *[None] * (values.ndim - 2))], 1)
