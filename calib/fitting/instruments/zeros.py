"""What is believed of the gauges' zero before the readings with flow are looked at."""

from dataclasses import dataclass

import numpy as np

from calib.fitting.instruments.settings import Instruments
from calib.fitting.instruments.shared import as_head, gauge_readings
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.inference.arrays import Floats
from calib.inference.noise.error_model import MOST_SERIES, Offsets

# The priors, as standard deviations. A gauge on a pressurised line is never quite right. A
# differential gauge is usually set to zero before a test, but not always.
EACH_OF_TWO = 0.005  # of the highest pressure
ONE_GAUGE, ONE_GAUGE_CHANCE = 0.01, 0.2  # of the highest loss
ENOUGH_AT_REST = 5  # readings, to show their own scatter


@dataclass(frozen=True)
class ZeroPriors:
    """There is a zero that all of a pipe's rows share, and one more for each series.

    Attributes:
        applies: (pipes, zeros, rows): how far each zero applies to each row.
        spread, share: (pipes, zeros): its standard deviation in metres, and a further part as a
            share of the highest loss.
        at_rest: (pipes, zeros): the number of readings at rest that measured it.
        chance: (pipes,): the probability that there are any zeros.
    """

    applies: Floats
    spread: Floats
    share: Floats
    at_rest: Floats
    chance: Floats

    def offsets(self, per_loss: Floats, residuals: Floats) -> Offsets:
        """`per_loss` is one over each predicted loss, and the `residuals` are relative to it."""
        spread = self.spread
        if spread.size:
            loss = 1 / np.abs(per_loss)
            spread = np.hypot(
                spread, self.share * (loss[:, None] * (self.applies != 0)).max(axis=2)
            )
            if (few := (self.at_rest > 0) & (self.at_rest < ENOUGH_AT_REST)).any():
                # A few readings at rest are taken to scatter as those at the lower flows do.
                lower = loss <= np.median(loss, axis=1, keepdims=True)
                variance = np.mean((residuals * loss) ** 2, axis=1, where=lower, keepdims=True)
                spread = np.where(few, np.sqrt(variance / np.maximum(self.at_rest, 1)), spread)
        effects = self.applies * per_loss[:, None]
        # Noise in the flow moves a row's predicted loss, and its effect here, by the same share.
        return Offsets(effects, spread + 1e-12, self.chance, effects.sum(axis=2))


def usual_zero(rows: Stack, instruments: Instruments) -> tuple[Floats, float, float]:
    """`ZeroPriors.spread`, `share` and `chance`, from the data sheet or the number of gauges."""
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
    return nothing, ONE_GAUGE, ONE_GAUGE_CHANCE


def zero_priors(
    rows: Stack, model: Model, instruments: Instruments, has_stated: bool
) -> ZeroPriors:
    count, series = rows.count, rows.sampling.series
    applies = np.ones((1, model.row_count))
    if series is not None and rows.sampling.series_count <= MOST_SERIES:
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

    usual, share, chance = usual_zero(rows, instruments)
    spread, at_rest = nothing + usual[:, None], nothing
    if "rest_zero" in rows:
        counts, errors = (
            np.nan_to_num(rows[name]).reshape(count, -1) for name in ("rest_count", "rest_error")
        )
        at_rest, chance = counts[:, first], 1.0
        if len(first) > 1:  # the shared zero is now that of the series with no readings at rest
            at_rest[:, 0], applies[:, 0] = 0, counts == 0
        spread = np.where(at_rest > 0, errors[:, first], spread)
    return ZeroPriors(applies, spread, share * (at_rest == 0), at_rest, np.full(count, chance))


def _has_unknown_zero(
    rows: Stack, model: Model, instruments: Instruments, has_stated: bool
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
