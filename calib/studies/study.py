"""What a study hands to the report, and its errors on series that were left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from calib.data.measurements import Measurements
from calib.fitting.calibrate import Calibration, calibrate
from calib.fitting.joint import with_groups
from calib.fitting.settings import FitSettings
from calib.inference.solver import refit
from calib.laws import get_law
from calib.laws.law import Floats
from calib.predict import Estimate, Fit


def left_out_residuals(calibration: Calibration, folds: ArrayLike) -> Floats:
    """Each row's residual from a fit to the rows of the other folds. `folds` labels the rows."""
    model, fold = calibration.model, np.unique(folds, return_inverse=True)[1]
    others = fold != np.arange(fold.max() + 1)[:, None]
    starts = np.tile(calibration.analysis.theta, (len(others), 1))
    theta = refit(model, starts, root_weight=model.root_weight * others)[0]
    return np.asarray(model.residuals(theta)[fold, np.arange(len(fold))])


def left_out_rms_percent(calibration: Calibration) -> float:
    """The RMS residual when each series is predicted from a fit to the others."""
    residuals = left_out_residuals(calibration, calibration.fitted.rows.data.table["series"])
    return float(100 * np.sqrt(np.mean(residuals**2)))


@dataclass(frozen=True)
class Case:
    """One fit of a study.

    Attributes:
        name: Its file under fits/rederived; None for a fit that is only a yardstick.
        published: The source's value of each parameter to compare. Where the source has several,
            each comes with a few words.
        reference: All of the law's published coefficients, to draw beside the fitted curve.
        headline: Whether it belongs in the table that `calib reproduce` prints.
    """

    label: str
    name: str | None
    calibration: Calibration
    published: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    reference: Mapping[str, float] | None = None
    drawn: bool = True
    headline: bool = True

    @property
    def fit(self) -> Fit:
        return self.calibration.fit

    @property
    def is_measured(self) -> bool:
        """Whether its data are measurements, or averages of them, and were not generated."""
        return self.fit.data.kind in ("measured", "summary")

    @property
    def is_quotable(self) -> bool:
        """Whether any of its values may be given. An unusable fit's may not."""
        return self.fit.verdict.level != "unusable"

    @property
    def is_reported(self) -> bool:
        """Whether it gives a coefficient of its own, and is no mere yardstick."""
        return bool(self.name or self.published or self.fit.groups)

    def __getitem__(self, parameter: str) -> Estimate:
        return self.fit.parameters[parameter]

    @property
    def rms(self) -> str:
        return f"{self.fit.metrics.rms_percent:.2f}%"

    def judged(
        self, parameter: str, scale: float = 1.0, unit: str = "", source: str = "published"
    ) -> str:
        """Such as "7.53 (7.12 to 7.95), which agrees with the published 7.5"."""
        (value,), (low, high) = self.published[parameter].values(), self[parameter].interval
        inside = (low is None or low <= value) and (high is None or value <= high)
        verdict = "agrees with" if inside else "excludes"
        return (
            f"{self.span(parameter, scale)}{unit}, which {verdict} the {source} {scale * value:g}"
        )

    def span(self, parameter: str, scale: float = 1.0, digits: int = 3) -> str:
        """The estimate with its interval, for a sentence."""
        value, low, high = (
            "open" if x is None else f"{scale * x:#.{digits}g}".rstrip(".")
            for x in (self[parameter].value, *self[parameter].interval)
        )
        return f"{value} ({low} to {high})"


@dataclass(frozen=True)
class Collapse:
    """1/√λ − 2 lg(r/k_r) against k⁺: the points of each series, and each law's curve."""

    points: Mapping[str, tuple[Floats, Floats]]
    curves: Mapping[str, tuple[Floats, Floats]]


@dataclass(frozen=True)
class Study:
    """One question, its fits, and what they show."""

    key: str
    title: str
    finding: str
    method: str
    cases: Sequence[Case]
    legend: str = ""
    collapse: Collapse | None = None
    remarks: Sequence[str] = ()


def run(data: Measurements, law: str, **keywords: Any) -> Calibration:
    """Fit the law as `calib.fit` would with these keywords."""
    settings = FitSettings.parse(**keywords)
    rows = with_groups(data, settings.model.per) if settings.model.per else data
    return calibrate(rows, get_law(law), settings)


def values_of(fit: Fit) -> dict[str, float]:
    return {name: estimate.value for name, estimate in fit.parameters.items()}


def sole(values: Mapping[str, float], *names: str) -> dict[str, dict[str, float]]:
    """`Case.published` for parameters that have one published value each."""
    return {name: {"": values[name]} for name in names}
