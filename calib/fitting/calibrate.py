"""One pipe's fit from start to finish."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting import record
from calib.fitting.advice.findings import about_outliers, findings
from calib.fitting.advice.next_reading import next_reading
from calib.fitting.advice.practice import describe_pipe
from calib.fitting.model.checks import check_columns
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.fitting.regimes.screening import screen
from calib.fitting.residuals import residual_table
from calib.fitting.settings import FitSettings
from calib.fitting.shapes.check import with_shapes
from calib.fitting.shapes.fitting import averaged_if_auto
from calib.fitting.steps import OUTLIER, Fitted, analyse_pipes, outlying_rows, solve_pipes
from calib.inference.analysis import Analysis
from calib.inference.arrays import Mask, member_of
from calib.laws import Law
from calib.laws.typed import formula_record
from calib.predict import Fit
from calib.predict.document import write
from calib.predict.records import FitRecord


@dataclass(frozen=True)
class Calibration:
    """A fit's record, with the rows and the statistics that its plots and reports need.

    Attributes:
        data: Every row, with the reason for each that is left out.
        outliers: Marks rows of `data`, whether they were left out or not.
        fitted: The fit of the rows in use, as a stack of one; `analysis` is its only member.
    """

    record: FitRecord
    data: Measurements
    outliers: Mask
    fitted: Fitted
    analysis: Analysis

    @property
    def model(self) -> Model:
        return self.fitted.model

    @cached_property
    def fit(self) -> Fit:
        return Fit._just_fitted(write(self.record), self.model.law, self)

    def residuals(self) -> pd.DataFrame:
        return residual_table(self.data, self.outliers, self.model, self.analysis.theta)


def calibrate(data: Measurements, law: Law, settings: FitSettings) -> Calibration:
    """Fit the law to the data. An error names the data."""
    try:
        return _calibrate(data, law, settings)
    except InputError as error:
        raise InputError(f"{data.source.name}: {error}") from None


def _calibrate(data: Measurements, law: Law, settings: FitSettings) -> Calibration:
    check_columns(law, data)
    screened = screen(data, law, settings.model)
    data, law, warnings = screened.data, screened.law or law, list(screened.warnings)
    solved = solve_pipes(law, Stack(data.usable()), screened.settings, screened.every_regime)

    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = outlying_rows(solved)[0]
    if outliers.any():
        warnings.append(about_outliers(data, outliers, settings.method.robust))
        if settings.method.robust:
            data = data.leave_out(outliers, OUTLIER)
            solved = solve_pipes(
                law, Stack(data.usable()), screened.settings, screened.every_regime
            )

    fitted = averaged_if_auto(analyse_pipes(solved, settings, with_draws=True), settings.method)
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    warnings += [finding.warning() for finding in findings(fitted) if finding.applies[0]]
    result = FitRecord(
        law=law.name,
        formula=formula_record(law),
        parameters=record.parameters(fitted),
        metrics=record.metrics(fitted),
        range=record.ranges(model, fitted.rows, analysis),
        data=record.provenance(data),
        options=settings.given,
        warnings=warnings,
        diagnostics=record.diagnostics(fitted, data.table["row"][outliers].tolist()),
        next_measurement=next_reading(model, analysis, settings.method.flow_range, data.gas),
        practice=describe_pipe(fitted),
        laminar=screened.laminar,
        uncertainty=record.uncertainty(model, analysis),
    )
    return Calibration(with_shapes(result, fitted), data, outliers, fitted, analysis)
