"""What ordinary instruments may do to a rig's readings, and what is believed of their zeros.

Every variance here is relative to the reading. A row's is a mix of these components: a share of
the reading; noise in the flow that is a share of the meter's range; a share of the gauge's range,
which takes in a display's steps; the same, for one gauge that serves all series; and the errors
that the user stated.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.systematic import as_head, assumed_errors, gauge_readings
from calib.fitting.model.batch import Batch
from calib.fitting.model.model import Model
from calib.inference.arrays import Floats, Indices, Mask, quotient
from calib.inference.terms import KNOWN, Offsets, Scatter
from calib.laws.law import LAMINAR_TO

# The priors, as standard deviations. A gauge on a pressurised line is never quite right. A
# differential gauge is usually set to zero before a test, but not always.
EACH_OF_TWO = 0.005  # of the highest pressure
ONE_GAUGE, ONE_GAUGE_PROBABILITY = 0.01, 0.2  # of the highest loss
FITTING_PROBABILITY = (
    0.6  # a fitting's small loss is read low on the gauge's scale, where a zero counts
)
_MOUNTING = 1.0  # m: how far above or below its tapping a gauge may be mounted
ENOUGH_AT_REST = 5  # readings, to show their own scatter

READING, FLOW, RANGE, COMMON_RANGE, STATED = range(5)
# For a fleet's short test: each row's error as a share of λ, from the scatter that the tests show
# together, and its degrees of freedom. Both are 0 for a test that keeps its own scatter.
SHARED_ERROR, SHARED_DOF = "shared_error", "shared_dof"
_OF_A_TABLE = ("friction_factor_error", "reynolds_error", SHARED_ERROR)
ERROR_COLUMNS = ("head_loss_error", "flow_error", *_OF_A_TABLE)
# A rig whose scatter is of one pure kind is a careful one. Any other is likelier to have a zero.
_ODDS_IF_MIXED = 2.5
_FINEST = 1e-4  # of the reading: no rig is better
_ENOUGH_ROWS = 10  # with fewer, scatter in proportion to the loss is given up less readily
_MANY_ROWS = 50  # enough to tell finer patterns of scatter apart


@dataclass(frozen=True)
class ZeroPriors:
    """There is a zero that all of a pipe's rows share, and one more for each series.

    A difference in level between two gauges acts exactly as a zero does, and is counted in it.

    Attributes:
        applies: (pipes, zeros, rows): how far each zero applies to each row.
        sd, share: (pipes, zeros): its usual standard deviation in metres, and a further part as a
            share of the highest loss.
        at_rest: (pipes, zeros): the number of readings at rest that measured it.
        probability: (pipes,): the prior probability that there are any zeros.
    """

    applies: Floats
    sd: Floats
    share: Floats
    at_rest: Floats
    probability: Floats

    @property
    def is_from_scatter(self) -> Mask:
        """Marks the zeros whose readings at rest are too few to show their scatter."""
        return (self.at_rest > 0) & (self.at_rest < ENOUGH_AT_REST)

    def variance_at_rest(self, of_rows: Floats) -> Floats:
        """Return the variance (m²) of each zero that was measured at rest, and 0 for the others.

        Args:
            of_rows: The variance of each row's loss. A few readings at rest are taken to scatter
                as the best of those rows does.
        """
        of_few = quotient(of_rows.min(axis=1, keepdims=True), self.at_rest)
        return np.where(self.is_from_scatter, of_few, self.sd**2 * (self.at_rest > 0))

    def offsets(self, per_loss: Floats, residuals: Floats) -> Offsets:
        """Declare the zeros, given 1/(predicted loss) and the residuals relative to that loss."""
        loss = quotient(1.0, np.abs(per_loss))
        sd = np.hypot(self.sd, self.share * (loss[:, None] * (self.applies != 0)).max(axis=2))
        if self.is_from_scatter.any():  # a first, generous estimate, from the lower flows
            lower = loss <= np.median(loss, axis=1, keepdims=True)
            variance = np.mean((residuals * loss) ** 2, axis=1, where=lower, keepdims=True)
            sd = np.where(self.is_from_scatter, np.sqrt(variance), sd)
        effects = self.applies * per_loss[:, None]
        # Noise in the flow moves a row's predicted loss, and its effect here, by the same share.
        return Offsets(
            effects.mT, sd + 1e-12, self.probability, effects.sum(axis=2), self.at_rest > 0
        )


def unknown_level(rows: Batch) -> Floats:
    """Return the prior standard deviation (m) of each pipe's difference in level, if it is unknown.

    The pipe may have any slope, so that its rise is uniform within ± its length.
    """
    if rows.data.has_levels or rows.data.gas or "head_loss" not in rows:
        return np.zeros(rows.count)
    rise = rows.get("length", 0.0).max(axis=-1) / np.sqrt(3)
    return np.full(rows.count, np.hypot(rise, _MOUNTING))


def usual_zero(rows: Batch, instruments: Instruments) -> tuple[Floats, float, float]:
    """Return the `sd`, `share` and `probability` of the gauges' zero, apart from their levels."""
    nothing = np.zeros(rows.count)
    stated = [
        nothing + np.mean(as_head(sheet.zero, sheet.dimension, sheet.text, rows), axis=-1)
        for sheet, _ in gauge_readings(rows, instruments)
        if sheet.zero
    ]
    if stated:
        return np.linalg.norm(stated, axis=0), 0.0, 1.0
    if "pressure_1" in rows:
        highest = np.maximum(np.abs(rows["pressure_1"]), np.abs(rows["pressure_2"])).max(axis=-1)
        return nothing + np.sqrt(2) * EACH_OF_TWO * highest, 0.0, 1.0
    if "taps_zero" in rows and rows["taps_zero"].any():
        return nothing + rows["taps_zero"].max(axis=-1), ONE_GAUGE, 1.0
    return nothing, ONE_GAUGE, FITTING_PROBABILITY if rows.data.fitting else ONE_GAUGE_PROBABILITY


def zero_priors(
    rows: Batch, model: Model, instruments: Instruments, has_stated: bool
) -> ZeroPriors:
    count, series = rows.count, rows.sampling.series
    applies = np.ones((1, model.row_count))
    if series is not None and rows.sampling.has_few_series:
        applies = np.vstack([applies, series[0] == np.arange(rows.sampling.series_count)[:, None]])
    is_free = "head_offset" in model.names
    if is_free:  # it is the mean of the series' zeros, and they may differ from it by anything
        applies = applies[1:] - 1 / max(len(applies) - 1, 1)
    if not _has_unknown_zero(rows, model, instruments, has_stated):
        applies = applies[:0]
    first, applies = applies.argmax(axis=1), np.tile(applies, (count, 1, 1))
    nothing = np.zeros(applies.shape[:2])
    if is_free or not applies.size:
        return ZeroPriors(
            applies, nothing, nothing + 1, nothing, np.full(count, bool(first.size), float)
        )

    usual, share, probability = usual_zero(rows, instruments)
    sd, at_rest = nothing + usual[:, None], nothing
    if (level := unknown_level(rows)).any():  # each series may be another pipe, with its own
        sd, probability = np.hypot(sd, level[:, None]), 1.0
    if "rest_zero" in rows:
        counts, errors = (
            np.nan_to_num(rows[name]).reshape(count, -1) for name in ("rest_count", "rest_error")
        )
        at_rest, probability = counts[:, first], 1.0
        if len(first) > 1:  # the shared zero is now that of the series with no readings at rest
            at_rest[:, 0], applies[:, 0] = 0, counts == 0
        sd = np.where(at_rest > 0, errors[:, first], sd)
    return ZeroPriors(applies, sd, share * (at_rest == 0), at_rest, np.full(count, probability))


def _has_unknown_zero(
    rows: Batch, model: Model, instruments: Instruments, has_stated: bool
) -> bool:
    if "head_loss" not in rows or "head_offset" in model.fixed:
        return False
    if any(error.is_zero for error in instruments.errors) and "head_offset" not in model.names:
        return False  # --head-error has said how far off it may be
    if rows.sampling.series is None and np.ptp(rows["diameter"], axis=-1).any():
        return False  # rows with a bore of their own are separate tests, whose zeros are scatter
    # With no row to spare there is no interval, unless the user has said enough to give one.
    fitted = len(model.names) - len(model.shape_names)
    return model.row_count > fitted or bool(instruments.gauges) or has_stated


@dataclass(frozen=True)
class Gauges:
    """A batch's readings. Every array has a batch axis, and a last axis of rows.

    Attributes:
        friction: λ as measured, less the zero at rest. It may be zero or negative.
        per_metre: What a zero of one metre adds to λ; 0 in a table of friction factors.
        slowness: The square of the series' highest flow over the row's.
        row_variance: From a column of weights.
        stated_share, stated_friction: The variance from columns of errors, as a share of the
            reading squared and in λ².
        stated_reynolds: The variance of ln Re, from a column of errors.
        stated_dof: (pipes,): the degrees of freedom of those variances.
        is_shared: They are no user's, but the scatter that a fleet's tests show together.
        may_be_off: The rig has calibration errors, stated or assumed.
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
    may_be_off: bool


def has_error_model(rows: Batch, instruments: Instruments) -> bool:
    """A table of friction factors has one only if it states their errors."""
    is_rig = "head_loss" in rows
    return not instruments.plain and (is_rig or has_stated(rows, *_OF_A_TABLE))


def has_stated(rows: Batch, *columns: str) -> bool:
    """Whether any of these columns of errors holds one; by default, any such column at all."""
    return any(name in rows and (rows[name] > 0).any() for name in columns or ERROR_COLUMNS)


def read_gauges(rows: Batch, model: Model, instruments: Instruments) -> Gauges:
    head_per_friction = model.points.head_per_friction
    shape = rows.count, rows.shape[-1]

    def column(values: Floats | float) -> Floats:
        return np.broadcast_to(values, shape)

    is_rig, weight = "head_loss" in rows, rows.get("weight", 1.0)
    friction, per_metre, slowness = rows["friction_factor"], column(0.0), column(1.0)
    if is_rig:
        per_metre = 1 / head_per_friction
        if "rest_zero" in rows:
            friction = friction - rows.rest_zero * per_metre
        if rows.data.gas:  # a gauge reads a pressure, which is less head where the gas is dense
            per_metre = per_metre * rows["density"].mean(axis=-1, keepdims=True) / rows["density"]
        square = column(rows["flow"] ** 2)
        slowness = highest(square, rows.sampling.common_series) / square
    share, absolute = _stated_variances(rows, head_per_friction)
    of_reynolds, is_shared = np.zeros(1), has_stated(rows, SHARED_ERROR)
    if is_shared:
        share, absolute = rows[SHARED_ERROR] ** 2, np.zeros(1)
    if has_stated(rows, "reynolds_error"):
        of_reynolds = (rows["reynolds_error"] / rows["reynolds"]) ** 2
        of_reynolds = np.where(of_reynolds > 0, of_reynolds, np.nanmedian(of_reynolds))
    return Gauges(
        friction=column(friction),
        per_metre=column(per_metre),
        slowness=column(slowness),
        row_variance=column(1 / weight),
        stated_share=column(share),
        stated_friction=column(absolute),
        stated_reynolds=column(of_reynolds),
        stated_dof=column(rows[SHARED_DOF] if is_shared else KNOWN)[:, 0],
        is_shared=is_shared,
        zeros=zero_priors(rows, model, instruments, has_stated(rows)),
        is_rig=is_rig,
        has_stated=has_stated(rows),
        loss_is_stated=has_stated(rows, "head_loss_error", "friction_factor_error"),
        may_be_off=any(
            e.size and not e.is_zero
            for e in (*instruments.errors, *assumed_errors(rows, instruments, model.names))
        ),
    )


def highest(values: Floats, series: Indices | None) -> Floats:
    """The highest value of each row's series."""
    if series is None:
        return np.asarray(values.max(axis=1, keepdims=True))
    tops = np.zeros((series.max() + 1, len(values)))
    np.maximum.at(tops, series, values.T)
    return tops[series].T


def _stated_variances(rows: Batch, head_per_friction: Floats) -> tuple[Floats, Floats]:
    """A row with no stated error takes the median of the others."""

    def errors(name: str, readings: Floats) -> tuple[Floats, Floats]:
        """As shares if they are all the same share of the readings, and as they stand."""
        given = np.where(rows.get(name) > 0, rows.get(name), np.nan) + 0 * readings
        given = np.where(np.isnan(given).all(axis=-1, keepdims=True), 0.0, given)
        if not given.any():
            return np.zeros(1), np.zeros(1)
        shares = given / np.maximum(np.abs(readings), 1e-300)
        usual = np.nanmedian(shares, axis=-1, keepdims=True)
        is_share = np.nanmax(np.abs(shares - usual), axis=-1, keepdims=True) < 0.02 * usual
        given = np.where(np.isnan(given), np.nanmedian(given, axis=-1, keepdims=True), given)
        return np.where(np.isnan(shares), usual, shares) * is_share, given * ~is_share

    friction = rows["friction_factor"]
    if "head_loss" not in rows:
        share, absolute = errors("friction_factor_error", friction)
        return (share + absolute / friction) ** 2, np.zeros(1)
    if "friction_factor_error" in rows and "head_loss_error" not in rows:
        share, absolute = errors("friction_factor_error", friction)
        return share**2, absolute**2  # that error already holds the flow's
    share, absolute = errors("head_loss_error", rows["head_loss"])
    of_flow, in_flow = errors("flow_error", rows["flow"])
    power = np.where(rows["reynolds"] < LAMINAR_TO, 1.0, 1.9)  # of the flow, that the loss follows
    of_flow = power * (of_flow + in_flow / np.abs(rows["flow"]))
    return share**2 + of_flow**2, (absolute / head_per_friction) ** 2


def usual_scatter(gauges: Gauges, predicted: Floats, series: Indices | None) -> Scatter:
    """The patterns that the scatter may follow, if nothing is stated of it."""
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
    alone = 0.9 if gauges.loss_is_stated else 0.1
    probabilities = np.r_[alone, np.full(len(mixes) - 1, (1 - alone) / (len(mixes) - 1))]
    sizes[:, STATED] = 1
    if gauges.is_shared:  # the test was already found to scatter as the others do
        return Scatter(components, mixes[:1], np.ones(1), sizes)
    return Scatter(components, mixes, probabilities, sizes)


@cache
def _patterns(fine: bool, with_series: bool) -> tuple[Floats, Floats]:
    """Mixes of the components, with their prior probabilities.

    Most weight is on the pure kinds, so that a short test is not fitted with an intricate mix.
    """
    if fine:
        ranges = np.r_[0, np.geomspace(0.001, 2.5, 12)]
        pairs = [(1, 0), (1, 0.05), (1, 0.3), (1, 1.5), (0, 1)]
        mixed = [(a, c, b**2) for a, c in pairs for b in ranges if b or a * c]
    else:
        mixed = [(1, 0, b**2) for b in (0.015, 0.05, 0.15)] + [(1, 0.3, 0), (0, 1, 0.1)]
    mixes = np.pad(np.vstack([np.eye(3), mixed]), ((0, 0), (0, 2)))
    of_mixed = np.full(len(mixed), 0.24 / len(mixed)) if fine else [0.055, 0.055, 0.11, 0.01, 0.01]
    probabilities = np.r_[0.52, 0.03, 0.21, of_mixed]
    if with_series:
        ranged = mixes[:, RANGE] > 0
        probabilities[ranged] /= 2
        common = mixes[ranged][:, [READING, FLOW, COMMON_RANGE, RANGE, STATED]]
        mixes = np.vstack([mixes, common])
        probabilities = np.r_[probabilities, probabilities[ranged]]
    return mixes, probabilities
