"""The prior on a rig's errors: the variance functions of its scatter, and its zero offsets.

Every variance here is relative to the square of the reading. A row's variance is a mix of five
components:

1. a share of the reading;
2. noise in the flow that is a share of the meter's range;
3. a share of the gauge's range in each series, which includes a display's steps;
4. a share of the range of one gauge that serves all the series;
5. the errors that the user stated.

The module `learning` averages over the candidates that are declared here.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.systematic import as_head, assumed_errors, gauge_readings
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.inference.arrays import Floats, Indices, Mask, quotient, row_medians
from calib.inference.terms import KNOWN, Offsets, Scatter
from calib.laws.law import LAMINAR_TO

# A gauge on a pressurised line is never quite right. This is the prior standard deviation of the
# zero offset of each of two gauges, as a share of the highest pressure.
EACH_OF_TWO = 0.005
# A differential gauge is usually set to zero before a test, but not always. These are the prior
# standard deviation of its offset, as a share of the highest loss, and the prior probability that
# it has an offset.
ONE_GAUGE, ONE_GAUGE_PROBABILITY = 0.01, 0.2
# That probability is higher across a fitting, whose small loss is read low on the gauge's scale,
# where an offset matters.
FITTING_PROBABILITY = 0.6
# A gauge may be mounted about this far (m) above or below its tap.
_MOUNTING = 1.0
# This many readings at rest are enough to estimate their scatter.
ENOUGH_AT_REST = 5

# These are the positions of the variance components, in the order of the module's docstring.
READING, FLOW, RANGE, COMMON_RANGE, STATED = range(5)
# A fleet's short tests get these two columns: each row's standard deviation as a share of λ, from
# the pooled scatter of all the tests, and its degrees of freedom. Both are 0 for a test that does
# not use the pooled scatter.
SHARED_ERROR, SHARED_DOF = "shared_error", "shared_dof"
_OF_A_TABLE = ("friction_factor_error", "reynolds_error", SHARED_ERROR)
ERROR_COLUMNS = ("head_loss_error", "flow_error", *_OF_A_TABLE)
# A rig whose scatter has a single component is a careful one. For any other rig, the prior odds of
# a zero offset are multiplied by this factor.
_ODDS_IF_MIXED = 2.5
# No rig's scatter is a smaller share of the reading than this.
_FINEST = 1e-4
# With fewer rows than this, the prior favours scatter in proportion to the loss more strongly.
_ENOUGH_ROWS = 10
# This many rows are enough to choose from a finer grid of variance functions.
_MANY_ROWS = 50
# Stated errors count as one share of the readings if every row's share is within this fraction of
# the median share.
_SAME_SHARE = 0.02


@dataclass(frozen=True)
class ZeroPriors:
    """The prior on the zero offsets: one that all of a pipe's rows share, and one for each series.

    A difference in level between two gauges acts exactly as a zero offset does, and is included in
    it.

    Attributes:
        applies: The weight of each offset in each row, with the shape (pipes, offsets, rows).
        sd: Each offset's usual standard deviation (m), with the shape (pipes, offsets).
        share: A further standard deviation, as a share of the highest loss, with the same shape.
        at_rest: The number of readings at rest that measured each offset, with the same shape.
        probability: For each pipe, the prior probability that there are any offsets.
    """

    applies: Floats
    sd: Floats
    share: Floats
    at_rest: Floats
    probability: Floats

    @property
    def is_from_scatter(self) -> Mask:
        """A mask of the offsets whose readings at rest are too few to estimate their scatter."""
        return (self.at_rest > 0) & (self.at_rest < ENOUGH_AT_REST)

    def variance_at_rest(self, loss_variance: Floats) -> Floats:
        """Return the variance of each offset that was measured at rest.

        Args:
            loss_variance: The variance (m²) of each row's loss, with the shape (pipes, rows). A few
                readings at rest are taken to scatter as the most precise of those rows does.

        Returns:
            The variances (m²) as (pipes, offsets), with 0 for an offset that was not measured.
        """
        from_scatter = quotient(loss_variance.min(axis=1, keepdims=True), self.at_rest)
        return np.where(self.is_from_scatter, from_scatter, self.sd**2 * (self.at_rest > 0))

    def offsets(self, per_loss: Floats, residuals: Floats) -> Offsets:
        """Declare the zero offsets as a term of the statistical model.

        Args:
            per_loss: The reciprocal of each row's predicted loss (1/m), with the shape (pipes,
                rows).
            residuals: Each row's measured loss over its predicted loss, minus 1.

        Returns:
            The offsets' design matrix and prior.
        """
        loss = quotient(1.0, np.abs(per_loss))
        sd = np.hypot(self.sd, self.share * (loss[:, None] * (self.applies != 0)).max(axis=2))
        # Start from a generous estimate of the scatter, which is taken at the lower flows.
        if self.is_from_scatter.any():
            is_low_loss = loss <= row_medians(loss)
            variance = np.mean((residuals * loss) ** 2, axis=1, where=is_low_loss, keepdims=True)
            sd = np.where(self.is_from_scatter, np.sqrt(variance), sd)
        effects = self.applies * per_loss[:, None]
        # Noise in the flow changes a row's predicted loss, and the offset's effect on that row, by
        # the same share. So the sum of the effects measures the regression dilution.
        return Offsets(
            effects.mT, sd + 1e-12, self.probability, effects.sum(axis=2), self.at_rest > 0
        )


def unknown_level(rows: Batch) -> Floats:
    """Return the prior standard deviation of the difference in level between the gauges.

    The pipe may have any slope, so its rise is taken as uniform within ± its length. The unknown
    height at which a gauge is mounted is added in quadrature.

    Args:
        rows: The usable rows of a batch of pipes.

    Returns:
        The standard deviation (m) for each pipe. It is 0 if the levels are known, and for a gas or
        a table of friction factors.
    """
    if rows.data.has_levels or rows.data.gas or "head_loss" not in rows:
        return np.zeros(rows.count)
    rise = rows.get("length", 0.0).max(axis=-1) / np.sqrt(3)
    return np.full(rows.count, np.hypot(rise, _MOUNTING))


def usual_zero(rows: Batch, instruments: Instruments) -> tuple[Floats, float, float]:
    """Return the prior on the gauges' zero offset, apart from their difference in level.

    Args:
        rows: The usable rows of a batch of pipes.
        instruments: What the user has stated about the instruments.

    Returns:
        A standard deviation (m) for each pipe, a further standard deviation as a share of the
        highest loss, and the probability that there is an offset.
    """
    zero_per_pipe = np.zeros(rows.count)
    stated = [
        zero_per_pipe + np.mean(as_head(sheet.zero, sheet.dimension, sheet.text, rows), axis=-1)
        for sheet, _ in gauge_readings(rows, instruments)
        if sheet.zero
    ]
    if stated:
        return np.linalg.norm(stated, axis=0), 0.0, 1.0
    if "pressure_1" in rows:
        highest_pressure = np.maximum(np.abs(rows["pressure_1"]), np.abs(rows["pressure_2"])).max(
            axis=-1
        )
        return zero_per_pipe + np.sqrt(2) * EACH_OF_TWO * highest_pressure, 0.0, 1.0
    if "taps_zero" in rows and rows["taps_zero"].any():
        return zero_per_pipe + rows["taps_zero"].max(axis=-1), ONE_GAUGE, 1.0
    return (
        zero_per_pipe,
        ONE_GAUGE,
        FITTING_PROBABILITY if rows.data.fitting else ONE_GAUGE_PROBABILITY,
    )


def zero_priors(
    rows: Batch, model: Model, instruments: Instruments, has_stated: bool
) -> ZeroPriors:
    """Set up the prior on every zero offset of a batch.

    Args:
        rows: The usable rows of a batch of pipes.
        model: The model of the rows.
        instruments: What the user has stated about the instruments.
        has_stated: Whether the data have columns of stated errors.

    Returns:
        The prior. It has no offsets if the rig's zero is stated or cannot be estimated.
    """
    count, series = rows.count, rows.sampling.series
    applies = np.ones((1, model.row_count))
    if series is not None and rows.sampling.has_few_series:
        applies = np.vstack([applies, series[0] == np.arange(rows.sampling.series_count)[:, None]])
    is_free = "head_offset" in model.names
    # The fitted head_offset is the mean of the series' offsets, which may differ from it by any
    # amount.
    if is_free:
        applies = applies[1:] - 1 / max(len(applies) - 1, 1)
    if not _has_unknown_zero(rows, model, instruments, has_stated):
        applies = applies[:0]
    first_rows, applies = applies.argmax(axis=1), np.tile(applies, (count, 1, 1))
    zero_per_offset = np.zeros(applies.shape[:2])
    if is_free or not applies.size:
        return ZeroPriors(
            applies,
            zero_per_offset,
            zero_per_offset + 1,
            zero_per_offset,
            np.full(count, bool(first_rows.size), float),
        )

    usual_sd, share, probability = usual_zero(rows, instruments)
    sd, at_rest = zero_per_offset + usual_sd[:, None], zero_per_offset
    # Each series may be another pipe, with a different rise.
    if (level_sd := unknown_level(rows)).any():
        sd, probability = np.hypot(sd, level_sd[:, None]), 1.0
    if "rest_zero" in rows:
        counts, errors = (
            np.nan_to_num(rows[name]).reshape(count, -1) for name in ("rest_count", "rest_error")
        )
        at_rest, probability = counts[:, first_rows], 1.0
        # The common offset then applies only to the series with no readings at rest.
        if len(first_rows) > 1:
            at_rest[:, 0], applies[:, 0] = 0, counts == 0
        sd = np.where(at_rest > 0, errors[:, first_rows], sd)
    return ZeroPriors(applies, sd, share * (at_rest == 0), at_rest, np.full(count, probability))


def _has_unknown_zero(
    rows: Batch, model: Model, instruments: Instruments, has_stated: bool
) -> bool:
    """Return whether the error model should include a zero offset."""
    if "head_loss" not in rows or "head_offset" in model.fixed:
        return False
    if any(error.is_zero for error in instruments.errors) and "head_offset" not in model.names:
        # The option --head-error has stated the offset's uncertainty.
        return False
    if rows.sampling.series is None and np.ptp(rows["diameter"], axis=-1).any():
        # Rows that differ in bore are separate tests, whose offsets count as scatter.
        return False
    # With no row to spare there is no interval, unless the user has said enough to give one.
    parameter_count = len(model.names) - len(model.shape_names)
    return model.row_count > parameter_count or bool(instruments.gauges) or has_stated


@dataclass(frozen=True)
class Gauges:
    """A batch's readings, with what is known of their errors before the fit.

    Each array has the shape (pipes, rows), unless another is given.

    Attributes:
        friction: The measured λ, minus the zero offset at rest. It may be zero or negative.
        per_metre: What an offset of one metre adds to λ. It is 0 in a table of friction factors.
        slowness: The square of the ratio of the series' highest flow to the row's flow.
        row_variance: The reciprocal of the row's weight, or 1 without a column of weights.
        stated_share: The stated variance that is a share of the reading, relative to its square.
        stated_friction: The rest of the stated variance, in units of λ².
        stated_reynolds: The stated variance of ln Re.
        stated_dof: The degrees of freedom of the stated variances, with the shape (pipes,).
        is_shared: Whether those variances are a fleet's pooled scatter, and not the user's.
        zeros: The prior on the zero offsets.
        is_rig: Whether the data are flows and losses, and not a table of friction factors.
        has_stated: Whether any column of errors has a value.
        loss_is_stated: Whether an error of the loss or of λ is among those columns.
        has_calibration_errors: Whether the rig has calibration errors, stated or assumed.
    """

    friction: Floats
    per_metre: Floats
    slowness: Floats
    row_variance: Floats
    stated_share: Floats
    stated_friction: Floats
    stated_reynolds: Floats
    stated_dof: Floats
    is_shared: bool
    zeros: ZeroPriors
    is_rig: bool
    has_stated: bool
    loss_is_stated: bool
    has_calibration_errors: bool


def has_error_model(rows: Batch, instruments: Instruments) -> bool:
    """Return whether an error model is fitted to these rows.

    Args:
        rows: The usable rows of a batch of pipes.
        instruments: What the user has stated about the instruments.

    Returns:
        False for a plain fit, and for a table of friction factors with no column of errors.
    """
    is_rig = "head_loss" in rows
    return not instruments.plain and (is_rig or has_stated(rows, *_OF_A_TABLE))


def has_stated(rows: Batch, *columns: str) -> bool:
    """Return whether the rows have any stated errors.

    Args:
        rows: The usable rows of a batch of pipes.
        *columns: The columns of errors to look at. The default is all of `ERROR_COLUMNS`.

    Returns:
        True if any of those columns has a positive value.
    """
    return any(name in rows and (rows[name] > 0).any() for name in columns or ERROR_COLUMNS)


def read_gauges(rows: Batch, model: Model, instruments: Instruments) -> Gauges:
    """Collect the readings, their stated errors and the prior on their zero offsets.

    Args:
        rows: The usable rows of a batch of pipes.
        model: The model of the rows.
        instruments: What the user has stated about the instruments.

    Returns:
        What is known before the error model is fitted.
    """
    head_per_friction = model.points.head_per_friction
    shape = rows.count, rows.shape[-1]

    def column(values: Floats | float) -> Floats:
        """Broadcast values to the shape (pipes, rows)."""
        return np.broadcast_to(values, shape)

    is_rig, weight = "head_loss" in rows, rows.get("weight", 1.0)
    friction, per_metre, slowness = rows["friction_factor"], column(0.0), column(1.0)
    if is_rig:
        per_metre = 1 / head_per_friction
        if "rest_zero" in rows:
            friction = friction - rows.rest_zero * per_metre
        # A gauge reads a pressure, which is a smaller head where the gas is denser.
        if rows.data.gas:
            per_metre = per_metre * rows["density"].mean(axis=-1, keepdims=True) / rows["density"]
        flow_squared = column(rows["flow"] ** 2)
        slowness = highest(flow_squared, rows.sampling.common_series) / flow_squared
    share, absolute = _stated_variances(rows, head_per_friction)
    reynolds_variance, is_shared = np.zeros(1), has_stated(rows, SHARED_ERROR)
    if is_shared:
        share, absolute = rows[SHARED_ERROR] ** 2, np.zeros(1)
    if has_stated(rows, "reynolds_error"):
        reynolds_variance = (rows["reynolds_error"] / rows["reynolds"]) ** 2
        reynolds_variance = np.where(
            reynolds_variance > 0, reynolds_variance, np.nanmedian(reynolds_variance)
        )
    return Gauges(
        friction=column(friction),
        per_metre=column(per_metre),
        slowness=column(slowness),
        row_variance=column(1 / weight),
        stated_share=column(share),
        stated_friction=column(absolute),
        stated_reynolds=column(reynolds_variance),
        stated_dof=column(rows[SHARED_DOF] if is_shared else KNOWN)[:, 0],
        is_shared=is_shared,
        zeros=zero_priors(rows, model, instruments, has_stated(rows)),
        is_rig=is_rig,
        has_stated=has_stated(rows),
        loss_is_stated=has_stated(rows, "head_loss_error", "friction_factor_error"),
        has_calibration_errors=any(
            e.size and not e.is_zero
            for e in (*instruments.errors, *assumed_errors(rows, instruments, model.names))
        ),
    )


def highest(values: Floats, series: Indices | None) -> Floats:
    """Return the highest value in each row's series.

    Args:
        values: Positive values, with the shape (pipes, rows).
        series: Each row's series from 0, or None if all the rows form one series.

    Returns:
        The maxima, in a shape that broadcasts against `values`.
    """
    if series is None:
        return np.asarray(values.max(axis=1, keepdims=True))
    maxima = np.zeros((series.max() + 1, len(values)))
    np.maximum.at(maxima, series, values.T)
    return maxima[series].T


def _stated_variances(rows: Batch, head_per_friction: Floats) -> tuple[Floats, Floats]:
    """Convert the columns of stated errors to variances of λ.

    A row with no stated error takes the median of the other rows' errors.

    Args:
        rows: The usable rows of a batch of pipes.
        head_per_friction: The head (m) that λ = 1 would lose in each row.

    Returns:
        The part of the variance that is relative to λ², and the part that is in units of λ².
    """

    def errors(name: str, readings: Floats) -> tuple[Floats, Floats]:
        """Return (shares, 0) if the errors are one share of the readings, or else (0, errors)."""
        given = np.where(rows.get(name) > 0, rows.get(name), np.nan) + 0 * readings
        given = np.where(np.isnan(given).all(axis=-1, keepdims=True), 0.0, given)
        if not given.any():
            return np.zeros(1), np.zeros(1)
        shares = given / np.maximum(np.abs(readings), 1e-300)
        median_share = np.nanmedian(shares, axis=-1, keepdims=True)
        is_share = (
            np.nanmax(np.abs(shares - median_share), axis=-1, keepdims=True)
            < _SAME_SHARE * median_share
        )
        given = np.where(np.isnan(given), np.nanmedian(given, axis=-1, keepdims=True), given)
        return np.where(np.isnan(shares), median_share, shares) * is_share, given * ~is_share

    friction = rows["friction_factor"]
    if "head_loss" not in rows:
        share, absolute = errors("friction_factor_error", friction)
        return (share + absolute / friction) ** 2, np.zeros(1)
    if "friction_factor_error" in rows and "head_loss_error" not in rows:
        share, absolute = errors("friction_factor_error", friction)
        # The error of λ already includes the error of the flow.
        return share**2, absolute**2
    share, absolute = errors("head_loss_error", rows["head_loss"])
    flow_share, flow_absolute = errors("flow_error", rows["flow"])
    # The loss follows this power of the flow.
    power = np.where(rows["reynolds"] < LAMINAR_TO, 1.0, 1.9)
    flow_share = power * (flow_share + flow_absolute / np.abs(rows["flow"]))
    return share**2 + flow_share**2, (absolute / head_per_friction) ** 2


def usual_scatter(gauges: Gauges, predicted: Floats, series: Indices | None) -> Scatter:
    """Return the candidate variance functions for rows whose errors are not stated.

    Args:
        gauges: The readings, with what is known beforehand of their errors.
        predicted: The predicted λ, with the shape (pipes, rows).
        series: Each row's series from 0, or None.

    Returns:
        The components, their mixes and the mixes' prior probabilities.
    """
    components = np.ones((len(predicted), 5, predicted.shape[1]))
    if gauges.is_rig:
        loss = predicted / np.abs(gauges.per_metre)
        components[:, FLOW] = gauges.slowness
        components[:, RANGE] = (highest(loss, series) / loss) ** 2
        components[:, COMMON_RANGE] = (highest(loss, None) / loss) ** 2
    components *= gauges.row_variance[:, None]
    mixes, probabilities = _patterns(predicted.shape[1] >= _MANY_ROWS, series is not None)
    # Among a handful of rows, two that agree by luck look like a precise gauge.
    caution = min(predicted.shape[1] / _ENOUGH_ROWS, 1) ** 3
    probabilities = np.r_[probabilities[0], probabilities[1:] * caution]
    odds = np.where((mixes > 0).sum(axis=1) > 1, _ODDS_IF_MIXED, 1.0)
    return Scatter(components, mixes, probabilities, finest=_FINEST, offset_odds=odds)


def possible_scatter(
    gauges: Gauges, predicted: Floats, residuals: Floats, series: Indices | None
) -> Scatter:
    """Return the candidate variance functions, allowing for any stated errors.

    Args:
        gauges: The readings, with what is known beforehand of their errors.
        predicted: The predicted λ, with the shape (pipes, rows).
        residuals: Each row's measured λ over its predicted λ, minus 1.
        series: Each row's series from 0, or None.

    Returns:
        The `usual_scatter` if no errors are stated. Otherwise each candidate is the stated
        variance, alone or with some amount of one other component.
    """
    usual = usual_scatter(gauges, predicted, series)
    if not gauges.has_stated:
        return usual
    components = usual.components
    # The stated errors stand, and any scatter beyond them is tried at several sizes.
    stated = gauges.stated_share + gauges.stated_friction / predicted**2
    components[:, STATED] = stated + 1e-16
    sizes = np.mean(residuals[:, None] ** 2 / components, axis=2) + 1e-30
    kinds = [READING, FLOW, RANGE] if gauges.is_rig else [READING]
    extra = np.geomspace(1e-3, 3, 12)[:, None, None] * np.eye(5)[kinds]
    mixes = np.vstack([np.zeros(5), *extra]) + np.eye(5)[STATED]
    stated_only_probability = 0.9 if gauges.loss_is_stated else 0.1
    probabilities = np.r_[
        stated_only_probability,
        np.full(len(mixes) - 1, (1 - stated_only_probability) / (len(mixes) - 1)),
    ]
    sizes[:, STATED] = 1
    # The test was already found to scatter as the fleet's other tests do.
    if gauges.is_shared:
        return Scatter(components, mixes[:1], np.ones(1), sizes)
    return Scatter(components, mixes, probabilities, sizes)


@cache
def _patterns(fine: bool, with_series: bool) -> tuple[Floats, Floats]:
    """Return the candidate mixes of the components, with their prior probabilities.

    Most of the probability is on single components, so that a short test is not fitted with an
    intricate mix.

    Args:
        fine: Whether to use the fine grid of mixes, which needs many rows.
        with_series: Whether to add the mixes in which one gauge's range serves all the series.

    Returns:
        The mixes, with the shape (candidates, components), and each candidate's probability.
    """
    if fine:
        ranges = np.r_[0, np.geomspace(0.001, 2.5, 12)]
        pairs = [(1, 0), (1, 0.05), (1, 0.3), (1, 1.5), (0, 1)]
        mixed = [(a, c, b**2) for a, c in pairs for b in ranges if b or a * c]
    else:
        mixed = [(1, 0, b**2) for b in (0.015, 0.05, 0.15)] + [(1, 0.3, 0), (0, 1, 0.1)]
    mixes = np.pad(np.vstack([np.eye(3), mixed]), ((0, 0), (0, 2)))
    mixed_probabilities = (
        np.full(len(mixed), 0.24 / len(mixed)) if fine else [0.055, 0.055, 0.11, 0.01, 0.01]
    )
    probabilities = np.r_[0.52, 0.03, 0.21, mixed_probabilities]
    if with_series:
        has_range = mixes[:, RANGE] > 0
        probabilities[has_range] /= 2
        common = mixes[has_range][:, [READING, FLOW, COMMON_RANGE, RANGE, STATED]]
        mixes = np.vstack([mixes, common])
        probabilities = np.r_[probabilities, probabilities[has_range]]
    return mixes, probabilities
