"""Whether a calibration worked: its errors on readings and at sensors that it did not see."""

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

MODELS = ("before", "after", "held_out")  # columns of the readings: see `Score`
SCORED = (*MODELS, "as_written")  # the figures draw only the first three
# Each quantity's name in a sentence.
NOUNS = {"head": "pressure", "flow": "flow"}
# An RMS error counts as worse if it grows by this share and by this much, in m or m³/s.
_WORSE_SHARE, _WORSE_BY = 0.05, {"head": 0.02, "flow": 1e-4}
_DRIFT_FACTOR = 2.0
_MUCH_WORSE = 0.5  # the share by which a written model's own error may exceed the stated one
_POOR_FIT = 5.0  # m RMS: over twice the widest of the usual acceptance bands


@dataclass(frozen=True)
class Score:
    """RMS errors in m or m³/s. Each is None if there is nothing to compute it from.

    Attributes:
        quantity: "head", which includes pressures and levels, or "flow".
        period: "fitted", or "later" for the readings that `validate_from` kept out of the fit.
        before: Of the model as it came.
        after: Of the calibrated model, driven by any logs that drove the fit.
        as_written: Of the calibrated model's file, on its own patterns and controls.
        held_out: With each sensor as a calibration without it would predict it.
        bias: The mean of the readings less the calibrated model.
        sensor: The logger's name, and `id` its node or link. Both are empty for all sensors.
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
    """The shares (0 to 1) of a period's readings that lie within an acceptance band.

    `limit` is in m for a `dimension` of "length", in m³/s for "flow", and a share of the reading
    for "ratio". The band is met if `after` is at least `required`.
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
        return self.after is not None and self.after >= self.required - 1e-9

    @property
    def met_as_written(self) -> bool:
        """Whether the calibrated model's file meets the band on its own."""
        return self.as_written is not None and self.as_written >= self.required - 1e-9


@dataclass(frozen=True)
class Validation:
    """The errors of all sensors together, those of each sensor, and the acceptance bands."""

    scores: tuple[Score, ...]
    sensors: tuple[Score, ...]
    bands: tuple[BandScore, ...]
    warnings: tuple[FitWarning, ...]

    @property
    def period(self) -> str:
        """The readings that the calibration is judged on: "later" if there are any, or "fitted"."""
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
        """Whether its file meets every band on its own patterns and controls."""
        return bool(self.judged_bands) and all(band.met_as_written for band in self.judged_bands)

    def score(self, quantity: str = "head", period: str | None = None) -> Score | None:
        """Of all sensors together, by default on the readings that it is judged on."""
        wanted = quantity, period or self.period
        return next((s for s in self.scores if (s.quantity, s.period) == wanted), None)


def validate(
    readings: pd.DataFrame,
    bands: Sequence[Band] = DEFAULT_BANDS,
    pascals_per_metre: float = PASCALS_PER_METRE,
) -> Validation:
    """Score a table like `NetworkFit.readings()`. Its warnings belong first among a fit's."""
    table = with_errors(readings)
    table = table[table["after_error"].notna()]  # an unsolved step counts for neither model
    periods = list(table.groupby(["kind", "period"], sort=False))
    periods.sort(key=lambda item: (item[0][0] == "flow", item[0][1]))
    scores = tuple(_score(part) for _, part in periods)
    sensors = tuple(
        _score(part, str(name), str(element))
        for (name, element, _, _), part in table.groupby(
            ["name", "id", "kind", "period"], sort=False
        )
    )
    shares = tuple(
        _band_score(band, part, pascals_per_metre)
        for (kind, _), part in periods
        for band in bands
        if band.is_for_flows == (kind == "flow")
    )
    warnings = (
        *_about_fitted(scores),
        *_about_unseen(table),
        *_about_later(scores),
        *about_clocks(table),
    )
    return Validation(scores, sensors, shares, warnings)


def about_bands(found: Validation) -> Iterator[FitWarning]:
    """A symptom, which belongs after the warnings that may name its cause."""
    if missed := [band for band in found.judged_bands if not band.met]:
        yield FitWarning(
            "bands_missed",
            f"The calibrated model misses {len(missed)} of its acceptance bands on the "
            f"{found.period} readings.",
        )


def is_worse_as_written(found: Validation) -> bool:
    """Whether the written model, on its own, loses the acceptance or is much further off."""
    judged = (score for score in found.scores if score.period == found.period)
    return (found.meets_bands and not found.meets_bands_as_written) or any(
        _is_worse(score.quantity, score.as_written, score.after, _MUCH_WORSE) for score in judged
    )


def has_only_tests(readings: pd.DataFrame) -> bool:
    """Whether all the readings are the drops of hydrant tests, so that there are no loggers."""
    return bool((readings["quantity"] == "drop").all())


def with_errors(readings: pd.DataFrame) -> pd.DataFrame:
    """The readings with each one's `kind` and `period`, and its error against each of `SCORED`.

    A fit file of version 1 has no loggers' names and no later readings.
    """
    later = readings["validation"].to_numpy(bool) if "validation" in readings else False
    return readings.assign(
        name=readings["name"] if "name" in readings else readings["id"],
        kind=np.where(readings["quantity"] == "flow", "flow", "head"),
        period=np.where(np.broadcast_to(later, len(readings)), "later", "fitted"),
        **{f"{model}_error": readings["value"] - readings[model].astype(float) for model in SCORED},
    )


def _rms(errors: pd.Series) -> float | None:
    return float(np.sqrt((errors**2).mean())) if errors.notna().any() else None


def _score(part: pd.DataFrame, sensor: str = "", element: str = "") -> Score:
    before, after, held_out, as_written = (_rms(part[f"{model}_error"]) for model in SCORED)
    kind, period, bias = part["kind"].iloc[0], part["period"].iloc[0], part["after_error"].mean()
    errors = before, after, held_out
    return Score(kind, period, len(part), *errors, float(bias), sensor, element, as_written)


def _band_score(band: Band, part: pd.DataFrame, pascals_per_metre: float) -> BandScore:
    limit, dimension = band.limit.value, band.limit.dimension
    if dimension == "pressure":
        limit, dimension = limit / pascals_per_metre, "length"
    allowed = limit * (part["value"].abs().to_numpy() if dimension == "ratio" else 1.0)

    def share(errors: pd.Series) -> float | None:
        known = int(errors.notna().sum())
        return float((errors.abs() <= allowed + 1e-12).sum() / known) if known else None

    shares = (share(part[f"{model}_error"]) for model in SCORED)
    return BandScore(limit, dimension, band.share, part["period"].iloc[0], *shares)


def _is_worse(kind: str, new: float | None, old: float | None, share: float = _WORSE_SHARE) -> bool:
    return new is not None and old is not None and new - old > max(share * old, _WORSE_BY[kind])


def _shown(kind: str, error: float | None) -> str:
    return amount(kind, error or 0, ".3g")


def _about_fitted(scores: Sequence[Score]) -> Iterator[FitWarning]:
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
            ).hinting("Mend those, or use --free.")


def _about_unseen(table: pd.DataFrame) -> Iterator[FitWarning]:
    """Both errors are taken over the same readings: the later ones, if there are any."""
    both = table.dropna(subset=["before_error", "held_out_error"])
    for kind in NOUNS:
        part = both[both["kind"] == kind]
        part = part[part["period"] == "later"] if (part["period"] == "later").any() else part
        before, unseen = _rms(part["before_error"]), _rms(part["held_out_error"])
        # Without its only meter, a flow is bound to be predicted less well than with it.
        if part["name"].nunique() < 2 or not _is_worse(kind, unseen, before):
            continue
        loss = (part["held_out_error"] ** 2 - part["before_error"] ** 2).groupby(part["name"]).sum()
        worst = [str(name) for name in loss[loss > 0.2 * loss.max()].sort_values().index[::-1]]
        yield FitWarning(
            "worse_unseen",
            f"Calibration makes the {NOUNS[kind]} worse at sensors that it did not see: an RMS "
            f"error of {_shown(kind, unseen)}, against {_shown(kind, before)} before, most of all "
            f"at {some(worst, 4)}. Do not rely on this model away from the sensors. What was "
            "fitted is probably making up for something else, such as a valve, a demand or a "
            f"{'misread test' if has_only_tests(table) else 'height of a logger'}.",
        )


def _about_later(scores: Sequence[Score]) -> Iterator[FitWarning]:
    fitted = {score.quantity: score.after for score in scores if score.period == "fitted"}
    for score in (score for score in scores if score.period == "later"):
        kind, words = score.quantity, NOUNS[score.quantity]
        if _is_worse(kind, score.after, score.before):
            yield FitWarning(
                "worse_later",
                f"Calibration makes the later {words} readings worse: an RMS error of "
                f"{_shown(kind, score.after)}, against {_shown(kind, score.before)} before. The "
                "fitted period may hold an event, such as a burst or a shut valve, that the later "
                "one does not.",
            )
        elif _is_worse(kind, score.after, fitted.get(kind), _DRIFT_FACTOR - 1):
            yield FitWarning(
                "later_misfit",
                f"The later {words} readings miss by {_shown(kind, score.after)} RMS, against "
                f"{_shown(kind, fitted[kind])} for those that were fitted. Demands or operation "
                "may have changed; the time plots show when and where.",
            )
