"""One pipe's fit from start to finish."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from calib.data.measurements import Measurements
from calib.errors import InputError
from calib.fitting import record
from calib.fitting.advice.next_reading import next_reading
from calib.fitting.advice.practice import describe_pipe
from calib.fitting.instruments.description import describe_errors, scatter_shape
from calib.fitting.instruments.readings import choose_rows
from calib.fitting.model.checks import check_columns
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.fitting.pipeline import Plan, fit_pipes
from calib.fitting.residuals import residual_table
from calib.fitting.settings import FitSettings
from calib.fitting.shapes.check import with_shapes
from calib.fitting.steps import OUTLIER, Fitted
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
    data, law = screened.data, screened.law or law
    plan = Plan(law, screened.settings, screened.every_regime)
    (found,) = fit_pipes(Stack(data.usable()), plan, settings, with_draws=True)
    warnings = [
        *screened.warnings,
        *(each.warning() for each in found.findings() if each.applies[0]),
    ]
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = found.outliers[0]
    data, fitted = data.leave_out(outliers & found.robust, OUTLIER), found.fitted

    errors = describe_errors(fitted, bool(outliers[data.is_usable].any()))
    shape = scatter_shape(fitted)
    result = FitRecord(
        law=law.name,
        formula=formula_record(law),
        parameters=record.parameters(fitted, settings.model),
        metrics=record.metrics(fitted),
        range=record.ranges(fitted),
        data=record.provenance(data),
        options=settings.given,
        warnings=warnings,
        diagnostics=record.diagnostics(fitted, data.table["row"][outliers].tolist()),
        next_measurement=next_reading(fitted, shape, settings.method.flow_range),
        practice=describe_pipe(fitted),
        laminar=screened.laminar,
        errors=errors,
        uncertainty=record.uncertainty(fitted, shape),
    )
    return Calibration(with_shapes(result, fitted, found.average), data, outliers, fitted)
