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
from calib.fitting.instruments.description import describe_errors, scatter_shape
from calib.fitting.instruments.readings import choose_rows
from calib.fitting.model.checks import check_columns
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.fitting.residuals import residual_table
from calib.fitting.settings import FitSettings
from calib.fitting.shapes.check import with_shapes
from calib.fitting.shapes.fitting import averaged_if_auto
from calib.fitting.steps import OUTLIER, Fitted, Solved, analyse_pipes, outlying_rows, solve_pipes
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

    @cached_property
    def analysis(self) -> Analysis:
        return member_of(self.fitted.analysis, 0)

    @property
    def model(self) -> Model:
        return self.fitted.model

    @cached_property
    def fit(self) -> Fit:
        return Fit._just_fitted(write(self.record), self.model.law, self)

    def residuals(self) -> pd.DataFrame:
        return residual_table(self.data, self.outliers, self.fitted)


def calibrate(data: Measurements, law: Law, settings: FitSettings) -> Calibration:
    """Fit the law to the data. An error names the data."""
    try:
        return _calibrate(data, law, settings)
    except InputError as error:
        raise InputError(f"{data.source.name}: {error}") from None


def _calibrate(data: Measurements, law: Law, settings: FitSettings) -> Calibration:
    check_columns(law, data)
    screened = choose_rows(data, law, settings.model, settings.instruments)
    data, law, warnings = screened.data, screened.law or law, list(screened.warnings)

    def solve(rows: Measurements) -> Solved:
        model, every_regime = screened.settings, screened.every_regime
        return solve_pipes(law, Stack(rows.usable()), model, every_regime, settings.instruments)

    solved = solve(data)
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = outlying_rows(solved)[0]
    if outliers.any():
        warnings.append(about_outliers(data, outliers, settings.method.robust))
        if settings.method.robust:
            data = data.leave_out(outliers, OUTLIER)
            solved = solve(data)

    fitted = averaged_if_auto(analyse_pipes(solved, settings, with_draws=True), settings.method)
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    warnings += [finding.warning() for finding in findings(fitted) if finding.applies[0]]
    errors = describe_errors(fitted, bool(outliers[data.is_usable].any()))
    parameters, shape = record.parameters(fitted), scatter_shape(fitted)
    if "head_offset" in settings.model.free and "head_offset" not in parameters and errors:
        parameters["head_offset"] = record.offset_at_rest(errors.zeros)
    result = FitRecord(
        law=law.name,
        formula=formula_record(law),
        parameters=parameters,
        metrics=record.metrics(fitted),
        range=record.ranges(model, fitted.rows, analysis),
        data=record.provenance(data),
        options=settings.given,
        warnings=warnings,
        diagnostics=record.diagnostics(fitted, data.table["row"][outliers].tolist()),
        next_measurement=next_reading(fitted, shape, settings.method.flow_range),
        practice=describe_pipe(fitted),
        laminar=screened.laminar,
        errors=errors,
        uncertainty=record.uncertainty(model, analysis, shape),
    )
    return Calibration(with_shapes(result, fitted), data, outliers, fitted)
