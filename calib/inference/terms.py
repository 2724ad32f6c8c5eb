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

KNOWN = 1e6  # These degrees of freedom stand for a variance that is given and not estimated.
# With more series than this, their differences average out, and they get no columns in a design
# matrix.
MOST_SERIES = 30
# Autocorrelation is sought only with at least so many rows: in a log, and in rows without times.
_FEWEST_IN_A_LOG, _FEWEST_UNTIMED = 10, 30
# These set the heavy tail of an offset's prior. A gross offset, such as that of a gauge that was
# never set to zero, has `GROSS_SIZE` times the usual standard deviation. Its prior probability is
# so low that it needs clear evidence.
GROSS_SIZE, GROSS_PROBABILITY = 100.0, 0.01
# Among several offsets, those beyond so many usual standard deviations are candidates to be gross.
GROSS_FROM = 3.0


@dataclass(frozen=True)
class RandomEffect:
    """An error that the rows of a group share, and that is independent between the groups.

    Attributes:
        group: Each row's group, numbered from 0. Shape (rows,) or (batch, rows).
        unit: What an effect of size 1 adds to each row. It broadcasts to the shape of `group`.
    """

    group: Indices
    unit: Floats | float = 1.0

    def design(self, root_weight: Floats | float) -> tuple["csr_array", Floats]:
        """Return Zᵀ for the weighted rows, with each group's row of it scaled to length 1.

        Args:
            root_weight: The square root of each row's weight. It broadcasts to the shape of
                `group`.

        Returns:
            The sparse matrix, of shape (batch·groups, batch·rows), which is block diagonal for a
            batch; and the squared lengths before the scaling, which are the groups' total weights,
            of shape (groups,) or (batch, groups).
        """
        from scipy.sparse import csr_array  # It is slow to import.

        shape = (*self.group.shape[:-1], int(self.group.max()) + 1)
        cell = (self.group + np.arange(np.prod(shape)).reshape(shape)[..., :1]).ravel()
        effect = np.broadcast_to(self.unit * root_weight, self.group.shape).ravel()
        weight = np.bincount(cell, effect**2, np.prod(shape)).astype(float)
        entries = quotient(effect, np.sqrt(weight[cell])), (cell, np.arange(len(cell)))
        return csr_array(entries, (len(weight), len(cell))), weight.reshape(shape)


@dataclass(frozen=True)
class SystematicError:
    """An error that all rows share, and whose size is given: the GUM's Type B.

    The error is carried into the covariance, but the fit does not estimate it. The rows could
    reveal it only through the exact shape of f, and f is never that accurate.

    Attributes:
        source: The cause of the error, which names its part in an uncertainty budget.
        effect: What one standard uncertainty adds to each unweighted row. Shape (rows,) or
            (batch, rows).
        dof: The degrees of freedom of that standard uncertainty. A number, or shape (batch,).
        is_calibration: Whether the error would be the same if the test were repeated on the same
            rig. The repeatability excludes such errors.
        scatter_share: The share of the error's variance that was estimated from the rows' scatter,
            and so has the degrees of freedom of that scatter. A number, or shape (batch,).
        is_estimated: Whether this is the remaining uncertainty of an error that was estimated from
            the
            rows and has already been subtracted from them.
    """

    source: str
    effect: Floats
    dof: Floats | float = KNOWN
    is_calibration: bool = False
    scatter_share: Floats | float = 0.0
    is_estimated: bool = False


@dataclass(frozen=True)
class Offsets:
    """Errors that are usually small or absent, and sometimes very large.

    The prior is a mixture of normal distributions about zero: no offsets, offsets of the usual
    size, or gross offsets. `averaging` computes the weights of the mixture.

    Attributes:
        design: What one unit of each offset adds to each row. Shape (batch, rows, offsets).
        sd: The usual standard deviation of each offset. Shape (batch, offsets).
        probability: The prior probability that there are any offsets. Shape (batch,).
        dilution: The bias that noise in the covariate would give each offset's score, per unit of
            variance, if that noise were all of the scatter. Shape (batch, offsets).
        is_measured: Whether each offset was measured directly and has already been subtracted. The
            rows may contradict that measurement, but cannot revise it. Shape (batch, offsets).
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
        components: Each component's variance at each row. Shape (batch, components, rows).
        mixes: The amount of each component in each candidate. Shape (candidates, components).
        probabilities: Each candidate's prior probability. Shape (candidates,).
        sizes: Factors on the components that make the mixes absolute variances. If None, each mix
            is known only up to a factor σ², which is estimated. Shape (batch, components).
        finest: The size below which residuals are rounding, and say nothing of the variance
            function.
        offset_odds: A factor on the prior odds that there are `Offsets`. A number, or shape
            (candidates,).
    """

    components: Floats
    mixes: Floats
    probabilities: Floats
    sizes: Floats | None = None
    finest: float = 0.0
    offset_odds: Floats | float = 1.0


@dataclass(frozen=True)
class Sampling:
    """The order in which the rows were taken, and the series that they form.

    Attributes:
        order: The positions of the rows in the order in which they were taken, series by series.
            Shape (batch, rows).
        is_log: Whether the rows follow one another in time, so that neighbours are expected to
            share errors. Shape (batch,).
        series: Each row's series, numbered from 0, or None unless there are two or more. A series
            is a `RandomEffect`. All the problems of a batch have the same series.
            Shape (batch, rows).
        is_joint: Whether some parameters have a value for each group of series. The series' errors
            then come from `calib.inference.joint`, and do not average out however many series there
            are.
        has_own_parameters: Whether each series has a parameter that no other series shares. Such a
            parameter is so nearly collinear with a level for the series that fitting both would
            leave the series' offset undetermined.
    """

    order: Indices
    is_log: Mask
    series: Indices | None = None
    is_joint: bool = False
    has_own_parameters: bool = False

    @property
    def has_few_series(self) -> bool:
        """Whether the series' differences do not average out, so that each needs separate terms."""
        return self.is_joint or self.series_count <= MOST_SERIES

    @property
    def exchangeable_series(self) -> Indices | None:
        """The `series` if they share all parameters and so can be resampled; otherwise None."""
        return None if self.is_joint else self.series

    @property
    def series_count(self) -> int:
        """The number of series, or 0 if `series` is None."""
        return 0 if self.series is None else int(self.series.max()) + 1

    @property
    def common_series(self) -> Indices | None:
        """The `series` without the batch axis. Shape (rows,)."""
        return None if self.series is None else self.series[0]

    @property
    def series_design(self) -> Floats:
        """A column of indicators for each series. Shape (batch, rows, series).

        There are no columns with more than `MOST_SERIES` series, or if `has_own_parameters`.
        """
        if self.series is None or self.series_count > MOST_SERIES or self.has_own_parameters:
            return np.empty((*self.order.shape, 0))
        return np.eye(self.series_count)[self.series]

    def may_correlate(self) -> Mask:
        """Return a mask, of shape (batch,), of the problems in which autocorrelation is sought."""
        rows = self.order.shape[-1]
        untimed = rows >= _FEWEST_UNTIMED and self.series is None
        return np.where(self.is_log, rows >= _FEWEST_IN_A_LOG, untimed)

    def in_order(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sort the rows into the order in which they were taken.

        Args:
            values: Shape (batch, rows) or (batch, rows, columns).

        Returns:
            The sorted values. The array is not copied if its rows are already in order.
        """
        if self.order.shape == values.shape[:2] and (np.diff(self.order) == 1).all():
            return values
        return np.take_along_axis(values, self.order[(..., *[None] * (values.ndim - 2))], 1)
