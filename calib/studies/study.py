"""The records that a study passes to the report, and the functions that the studies share."""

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


def cross_validated_residuals(calibration: Calibration, folds: ArrayLike) -> Floats:
    """Return each row's residual from a fit to the rows of the other folds.

    Args:
        calibration: The fit to all the rows. Each fold's fit starts from its estimate and keeps its
            weights.
        folds: A label for each fitted row. Rows with the same label are held out together.

    Returns:
        ln(measured/predicted) for each fitted row, times the square root of the row's weight.
    """
    model, fold = calibration.model, np.unique(folds, return_inverse=True)[1]
    training = fold != np.arange(fold.max() + 1)[:, None]
    starts = np.tile(calibration.analysis.theta, (len(training), 1))
    theta = refit(model, starts, root_weight=model.root_weight * training)[0]
    return np.asarray(model.residuals(theta)[fold, np.arange(len(fold))])


def cross_validated_rms_percent(calibration: Calibration) -> float:
    """Return the RMS error when each series is predicted from a fit to the other series.

    Args:
        calibration: A fit whose rows have a column of series.

    Returns:
        The cross-validated RMS error, in per cent of λ.
    """
    residuals = cross_validated_residuals(calibration, calibration.fitted.rows.data.table["series"])
    return float(100 * np.sqrt(np.mean(residuals**2)))


@dataclass(frozen=True)
class Case:
    """One fit of a study. Indexing by a parameter's name gives that parameter's estimate.

    Attributes:
        label: What the report calls the fit.
        name: The name of its file under fits/rederived, or None if the fit is not shipped.
        calibration: The fit, with its data and its analysis.
        published: The source's values of each parameter to compare, by the parameter's name. Each
            value is keyed by a few words that tell it from the others, or by "" if it needs none.
            An empty mapping lists a parameter that has no published value.
        reference: All of the law's published coefficients, to draw beside the fitted curve.
        drawn: Whether the fit has a panel in the study's figure.
        headline: Whether the fit belongs in the table that `calib reproduce` prints.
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
        """The fit that the calibration produced."""
        return self.calibration.fit

    @property
    def is_measured(self) -> bool:
        """Whether the data are measurements or averages of them, and were not generated."""
        return self.fit.data.kind in ("measured", "summary")

    @property
    def is_quotable(self) -> bool:
        """Whether the fit's values may be quoted, which they may not if its verdict is unusable."""
        return self.fit.verdict.level != "unusable"

    @property
    def is_reported(self) -> bool:
        """Whether the fit reports coefficients, and is not just a baseline for another fit."""
        return bool(self.name or self.published or self.fit.groups)

    def __getitem__(self, parameter: str) -> Estimate:
        return self.fit.parameters[parameter]

    @property
    def rms(self) -> str:
        """The fit's RMS error as text, such as "2.40%"."""
        return f"{self.fit.metrics.rms_percent:.2f}%"

    def judged(
        self, parameter: str, scale: float = 1.0, unit: str = "", source: str = "published"
    ) -> str:
        """Say whether a parameter's interval covers its published value.

        Args:
            parameter: The parameter's name. It must have exactly one published value.
            scale: The factor from SI to the unit that is shown.
            unit: The text to put after the interval, such as " mm".
            source: The word that describes the value, such as "published" or "planted".

        Returns:
            A phrase such as "7.53 (7.12 to 7.95), which agrees with the published 7.5".
        """
        (value,), (low, high) = self.published[parameter].values(), self[parameter].interval
        covers = (low is None or low <= value) and (high is None or value <= high)
        verdict = "agrees with" if covers else "excludes"
        return (
            f"{self.span(parameter, scale)}{unit}, which {verdict} the {source} {scale * value:g}"
        )

    def span(self, parameter: str, scale: float = 1.0, digits: int = 3) -> str:
        """Format a parameter's estimate and its interval for a sentence.

        Args:
            parameter: The parameter's name.
            scale: The factor from SI to the unit that is shown.
            digits: The number of significant digits.

        Returns:
            Text such as "7.53 (7.12 to 7.95)". An end that has no bound is shown as "open".
        """
        value, low, high = (
            "open" if x is None else f"{scale * x:#.{digits}g}".rstrip(".")
            for x in (self[parameter].value, *self[parameter].interval)
        )
        return f"{value} ({low} to {high})"


@dataclass(frozen=True)
class Collapse:
    """The data of a figure of 1/√λ − 2 lg(r/k_r) against k⁺, where sand pipes fall on one curve.

    Attributes:
        points: The arrays of k⁺ and of that ordinate for each series, by the series' label.
        curves: The same two arrays for each law, by the law's label.
    """

    points: Mapping[str, tuple[Floats, Floats]]
    curves: Mapping[str, tuple[Floats, Floats]]


@dataclass(frozen=True)
class Study:
    """One question, the fits that answer it, and what they show.

    Attributes:
        key: A short name that identifies the study in the report.
        title: The heading of the study's section.
        finding: The result, as a paragraph.
        method: How the result was obtained, as a paragraph.
        cases: The fits.
        legend: The title of the legend in the figure of the fits, such as "r/k".
        collapse: The data of a further figure against k⁺, if the study has one.
        remarks: Any further paragraphs.
    """

    key: str
    title: str
    finding: str
    method: str
    cases: Sequence[Case]
    legend: str = ""
    collapse: Collapse | None = None
    remarks: Sequence[str] = ()


def run(data: Measurements, law: str, **keywords: Any) -> Calibration:
    """Fit a law as `calib.fit` would, to data that have been read already.

    Args:
        data: The rows.
        law: The law's name.
        **keywords: Keywords of `calib.fit`, such as `fix` or `per`.

    Returns:
        The fit, with its data and its analysis.
    """
    settings = FitSettings.parse(**keywords)
    rows = with_groups(data, settings.model.per) if settings.model.per else data
    return calibrate(rows, get_law(law), settings)


def values_of(fit: Fit) -> dict[str, float]:
    """Return the values of a fit's parameters, without their uncertainty.

    Args:
        fit: The fit.

    Returns:
        Each parameter's value, by its name.
    """
    return {name: estimate.value for name, estimate in fit.parameters.items()}


def single_values(values: Mapping[str, float], *names: str) -> dict[str, dict[str, float]]:
    """Build `Case.published` for parameters that have one published value each.

    Args:
        values: The published values, by the parameter's name.
        *names: The parameters to compare.

    Returns:
        A mapping from each name to `{"": value}`.
    """
    return {name: {"": values[name]} for name in names}
