"""Judge a calibration by its errors, above all on readings and sensors that it did not use.

Each reading is compared with four simulated values: from the original model, from the calibrated
model, from a calibration without the reading's sensor (cross-validation), and from the written
model on its own patterns and controls. The errors are summarised as root mean squares (RMS) and as
shares within acceptance bands, separately for the fitted readings and for the later readings that
were reserved for validation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from calib._words import some
from calib.network.model.layout import PASCALS_PER_METRE
from calib.network.readings.logs.clock import about_clocks
from calib.network.settings import DEFAULT_BANDS, Band
from calib.predict import FitWarning
from calib.predict.display import amount

# These columns of the readings hold simulated values, which `Score` describes. All of SCORED are
# scored, but the figures draw only MODELS.
MODELS = ("before", "after", "held_out")
SCORED = (*MODELS, "as_written")
# Messages call each quantity by this name.
NOUNS = {"head": "pressure", "flow": "flow"}
# An RMS error counts as worse if it grows both by this share and by this amount (m or m³/s).
_WORSE_SHARE, _WORSE_BY = 0.05, {"head": 0.02, "flow": 1e-4}
# There is a warning if the RMS error of the later readings exceeds this multiple of the fitted.
_DRIFT_FACTOR = 2.0
# The written model, run on its own, may exceed the calibrated model's RMS error by this share.
_MUCH_WORSE = 0.5
# A greater RMS error of the heads (m) is a poor fit. It is over twice the widest default band.
_POOR_FIT = 5.0
# The cross-validated error of a quantity is judged only if it has this many sensors. Without its
# only meter, a flow is bound to be predicted less well than with it.
_MIN_SENSORS = 2


@dataclass(frozen=True)
class Score:
    """The RMS errors of one quantity in one period, for one sensor or for all together.

    The errors are in metres or in m³/s. Each is None if there is nothing to compute it from.

    Attributes:
        quantity: "head", which includes pressures, levels and drops, or "flow".
        period: "fitted", or "later" for the readings that `validate_from` kept out of the fit.
        count: The number of readings.
        before: The error of the original model.
        after: The error of the calibrated model, driven by any logs that drove the fit.
        held_out: The cross-validated error, with each sensor predicted by a calibration without it.
        bias: The mean of the readings minus the calibrated model's values.
        sensor: The logger's name, or "" for all sensors together.
        id: The ID of the logger's node or link, or "" for all sensors together.
        as_written: The error of the calibrated model's file, on its own patterns and controls.
    """

    quantity: Literal["head", "flow"]
    period: str
    count: int
    before: float | None
    after: float | None
    held_out: float | None
    bias: float | None
    sensor: str = ""
    id: str = ""
    as_written: float | None = None


@dataclass(frozen=True)
class BandScore:
    """The shares of a period's readings that lie within an acceptance band.

    Each share is between 0 and 1, or is None if there is nothing to compute it from.

    Attributes:
        limit: The greatest absolute error that is within the band.
        dimension: "length" if `limit` is in metres, "flow" if it is in m³/s, and "ratio" if it is a
            share of the reading.
        required: The share of the readings that must be within the band.
        period: "fitted" or "later", as in `Score`.
        before: The share for the original model.
        after: The share for the calibrated model, driven by any logs that drove the fit.
        held_out: The share when each sensor is predicted by a calibration without it.
        as_written: The share for the calibrated model's file, on its own patterns and controls.
    """

    limit: float
    dimension: str
    required: float
    period: str
    before: float | None
    after: float | None
    held_out: float | None
    as_written: float | None = None

    @property
    def met(self) -> bool:
        """Whether the calibrated model meets the band, driven by any logs that drove the fit."""
        return self.after is not None and self.after >= self.required - 1e-9

    @property
    def met_as_written(self) -> bool:
        """Whether the calibrated model's file meets the band on its own."""
        return self.as_written is not None and self.as_written >= self.required - 1e-9


@dataclass(frozen=True)
class Validation:
    """How well the models match the readings.

    Attributes:
        scores: The errors of all sensors together, for each quantity and period.
        sensors: The errors of each sensor, for each period.
        bands: The shares within each acceptance band, for each period.
        warnings: The findings that follow from the errors.
    """

    scores: tuple[Score, ...]
    sensors: tuple[Score, ...]
    bands: tuple[BandScore, ...]
    warnings: tuple[FitWarning, ...]

    @property
    def period(self) -> str:
        """The period that the calibration is judged on: "later" if there is one, else "fitted"."""
        return "later" if any(score.period == "later" for score in self.scores) else "fitted"

    @property
    def judged_bands(self) -> list[BandScore]:
        """The acceptance bands of the period that the calibration is judged on."""
        return [band for band in self.bands if band.period == self.period]

    @property
    def meets_bands(self) -> bool:
        """Whether the calibrated model meets every band, driven by any logs that drove the fit."""
        return bool(self.judged_bands) and all(band.met for band in self.judged_bands)

    @property
    def meets_bands_as_written(self) -> bool:
        """Whether the written model meets every band on its own patterns and controls."""
        return bool(self.judged_bands) and all(band.met_as_written for band in self.judged_bands)

    def score(self, quantity: str = "head", period: str | None = None) -> Score | None:
        """Return the errors of all sensors together.

        Args:
            quantity: "head" or "flow".
            period: "fitted" or "later". The default is the period that the calibration is judged
                on.

        Returns:
            The errors, or None if that period has no readings of that quantity.
        """
        wanted = quantity, period or self.period
        return next((s for s in self.scores if (s.quantity, s.period) == wanted), None)


def validate(
    readings: pd.DataFrame,
    bands: Sequence[Band] = DEFAULT_BANDS,
    pascals_per_metre: float = PASCALS_PER_METRE,
) -> Validation:
    """Compute the errors of a calibration, and the warnings that follow from them.

    Args:
        readings: A table with the columns of `NetworkFit.readings`.
        bands: The acceptance bands.
        pascals_per_metre: The fluid's specific weight, which converts a band in pressure to a head.

    Returns:
        The validation. Its warnings belong near the start of a fit's warnings. They do not include
        the warning of `about_bands`.
    """
    table = with_errors(readings)
    # A reading that the calibrated model could not simulate counts for none of the models.
    table = table[table["after_error"].notna()]
    periods = list(table.groupby(["kind", "period"], sort=False))
    periods.sort(key=lambda item: (item[0][0] == "flow", item[0][1]))
    scores = tuple(_score(part) for _, part in periods)
    sensors = tuple(
        _score(part, str(name), str(element))
        for (name, element, _, _), part in table.groupby(
            ["name", "id", "kind", "period"], sort=False
        )
    )
    band_scores = tuple(
        _band_score(band, part, pascals_per_metre)
        for (kind, _), part in periods
        for band in bands
        if band.is_for_flows == (kind == "flow")
    )
    warnings = (
        *_about_fitted(scores),
        *_about_held_out(table),
        *_about_later(scores),
        *about_clocks(table),
    )
    return Validation(scores, sensors, band_scores, warnings)


def about_bands(validation: Validation) -> Iterator[FitWarning]:
    """Warn if the calibrated model misses an acceptance band.

    A missed band is a symptom, so this warning belongs after those that may name its cause.

    Args:
        validation: The calibration's validation.

    Yields:
        The warning "bands_missed", if it applies.
    """
    if missed := [band for band in validation.judged_bands if not band.met]:
        yield FitWarning(
            "bands_missed",
            f"The calibrated model misses {len(missed)} of its acceptance bands on the "
            f"{validation.period} readings.",
        )


def is_worse_as_written(validation: Validation) -> bool:
    """Return whether the written model does much worse on its own than it did in the fit.

    Args:
        validation: The calibration's validation.

    Returns:
        True if the bands are met in the fit but not by the written model, or if the written model's
        RMS error is much greater in the period that is judged.
    """
    judged = (score for score in validation.scores if score.period == validation.period)
    return (validation.meets_bands and not validation.meets_bands_as_written) or any(
        _is_worse(score.quantity, score.as_written, score.after, _MUCH_WORSE) for score in judged
    )


def has_only_tests(readings: pd.DataFrame) -> bool:
    """Return whether the readings come from hydrant tests alone, so that there are no loggers.

    Args:
        readings: A table with the columns of `NetworkFit.readings`.

    Returns:
        True if every reading is a drop in pressure.
    """
    return bool((readings["quantity"] == "drop").all())


def with_errors(readings: pd.DataFrame) -> pd.DataFrame:
    """Add to a table of readings the columns by which they are scored.

    Args:
        readings: A table with the columns of `NetworkFit.readings`. It may lack `name` and
            `validation`, as the first format of the fit file does.

    Returns:
        A copy with each reading's `name`, its `kind` ("head" or "flow") and its `period`. For each
        column in `SCORED` there is one such as `after_error`: the reading minus that column.
    """
    later = readings["validation"].to_numpy(bool) if "validation" in readings else False
    return readings.assign(
        name=readings["name"] if "name" in readings else readings["id"],
        kind=np.where(readings["quantity"] == "flow", "flow", "head"),
        period=np.where(np.broadcast_to(later, len(readings)), "later", "fitted"),
        **{f"{model}_error": readings["value"] - readings[model].astype(float) for model in SCORED},
    )


def _rms(errors: pd.Series) -> float | None:
    """Return the root mean square of the errors that are not NaN, or None if there are none."""
    return float(np.sqrt((errors**2).mean())) if errors.notna().any() else None


def _score(rows: pd.DataFrame, sensor: str = "", element: str = "") -> Score:
    """Score rows of `with_errors` that have one kind and period. `element` is the sensor's ID."""
    before, after, held_out, as_written = (_rms(rows[f"{model}_error"]) for model in SCORED)
    kind, period, bias = rows["kind"].iloc[0], rows["period"].iloc[0], rows["after_error"].mean()
    errors = before, after, held_out
    return Score(kind, period, len(rows), *errors, float(bias), sensor, element, as_written)


def _band_score(band: Band, rows: pd.DataFrame, pascals_per_metre: float) -> BandScore:
    """Return the shares within a band, for rows of `with_errors` that have one kind and period."""
    limit, dimension = band.limit.value, band.limit.dimension
    if dimension == "pressure":
        limit, dimension = limit / pascals_per_metre, "length"
    allowed = limit * (rows["value"].abs().to_numpy() if dimension == "ratio" else 1.0)

    def share(errors: pd.Series) -> float | None:
        count = int(errors.notna().sum())
        return float((errors.abs() <= allowed + 1e-12).sum() / count) if count else None

    shares = (share(rows[f"{model}_error"]) for model in SCORED)
    return BandScore(limit, dimension, band.share, rows["period"].iloc[0], *shares)


def _is_worse(kind: str, new: float | None, old: float | None, share: float = _WORSE_SHARE) -> bool:
    """Return whether the RMS error `new` exceeds `old` by over `share` and by over `_WORSE_BY`."""
    return new is not None and old is not None and new - old > max(share * old, _WORSE_BY[kind])


def _shown(kind: str, error: float | None) -> str:
    """Format an error of a "head" (m) or a "flow" (m³/s) in the current display unit."""
    return amount(kind, error or 0, ".3g")


def _about_fitted(scores: Sequence[Score]) -> Iterator[FitWarning]:
    """Yield warnings if the error on the fitted readings is large, or is worse than before."""
    for score in scores:
        kind = score.quantity
        if (kind, score.period) == ("head", "fitted") and (score.after or 0) > _POOR_FIT:
            yield FitWarning(
                "poor_fit",
                f"The calibrated model still misses its pressures by {_shown(kind, score.after)} "
                "RMS. Check the readings' IDs and units, and the model's sources, pumps and "
                "valves.",
            )
        if score.period == "fitted" and _is_worse(kind, score.after, score.before):
            yield FitWarning(
                "worse_fitted",
                f"The calibrated model fits its own {NOUNS[kind]} readings worse than before: "
                f"an RMS error of {_shown(kind, score.after)}, against "
                f"{_shown(kind, score.before)}. The fit has allowed for errors of the demands, the "
                "gauges' heights or a leak that the model lacks.",
            ).hinting("Correct these in the model, or fit them with --free.")


def _about_held_out(table: pd.DataFrame) -> Iterator[FitWarning]:
    """Yield a warning for each quantity whose cross-validated error exceeds the original model's.

    Both errors are taken over the same rows of `table`, which comes from `with_errors`. They are
    the later readings, if there are any.
    """
    comparable = table.dropna(subset=["before_error", "held_out_error"])
    for kind in NOUNS:
        rows = comparable[comparable["kind"] == kind]
        rows = rows[rows["period"] == "later"] if (rows["period"] == "later").any() else rows
        before, unseen = _rms(rows["before_error"]), _rms(rows["held_out_error"])
        if rows["name"].nunique() < _MIN_SENSORS or not _is_worse(kind, unseen, before):
            continue
        worsening = (
            (rows["held_out_error"] ** 2 - rows["before_error"] ** 2).groupby(rows["name"]).sum()
        )
        worst = [
            str(name)
            for name in worsening[worsening > 0.2 * worsening.max()].sort_values().index[::-1]
        ]
        yield FitWarning(
            "worse_unseen",
            f"Calibration makes the {NOUNS[kind]} worse at sensors that it did not see: an RMS "
            f"error of {_shown(kind, unseen)}, against {_shown(kind, before)} before, most of all "
            f"at {some(worst, 4)}. Do not rely on this model away from the sensors. What was "
            "fitted is probably making up for something else, such as a valve, a demand or a "
            f"{'misread test' if has_only_tests(table) else 'height of a logger'}.",
        )


def _about_later(scores: Sequence[Score]) -> Iterator[FitWarning]:
    """Yield warnings if the later readings fit worse than before, or far worse than the fitted."""
    fitted = {score.quantity: score.after for score in scores if score.period == "fitted"}
    for score in (score for score in scores if score.period == "later"):
        kind, noun = score.quantity, NOUNS[score.quantity]
        if _is_worse(kind, score.after, score.before):
            yield FitWarning(
                "worse_later",
                f"Calibration makes the later {noun} readings worse: an RMS error of "
                f"{_shown(kind, score.after)}, against {_shown(kind, score.before)} before. The "
                "fitted period may hold an event, such as a burst or a shut valve, that the later "
                "one does not.",
            )
        elif _is_worse(kind, score.after, fitted.get(kind), _DRIFT_FACTOR - 1):
            yield FitWarning(
                "later_misfit",
                f"The later {noun} readings miss by {_shown(kind, score.after)} RMS, against "
                f"{_shown(kind, fitted[kind])} for those that were fitted. Demands or operation "
                "may have changed; the time plots show when and where.",
            )
