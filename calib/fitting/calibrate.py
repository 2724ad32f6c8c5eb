"""Make one complete fit, with its record and its table of residuals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from calib.data.columns.units import Quantity
from calib.data.measurements import GROUP, PER, Measurements
from calib.errors import errors_about
from calib.fitting import record
from calib.fitting.advice.handbook import about_handbook, describe_fitting
from calib.fitting.advice.next_reading import next_reading
from calib.fitting.advice.practice import describe_pipe
from calib.fitting.error_record import describe_errors, scatter_shape
from calib.fitting.hypothesis import check_values
from calib.fitting.instruments.readings import choose_rows
from calib.fitting.joint import group_records
from calib.fitting.model.batch import Batch, series_labels
from calib.fitting.model.build import check_columns, points_of
from calib.fitting.model.model import Model
from calib.fitting.pipeline import FitPlan, fit_pipes
from calib.fitting.settings import FitSettings, parse_tested
from calib.fitting.shapes.fitting import with_shapes
from calib.fitting.steps import OUTLIER, ByReading, Fitted
from calib.inference.analysis import Analysis
from calib.inference.arrays import Floats, Indices, Mask, select
from calib.laws import Law
from calib.laws.typed import formula_record
from calib.predict import Fit, JointTest
from calib.predict.records import FitRecord
from calib.predict.sections import shape_factor

# These columns of the data are copied into the table of residuals.
_SHOWN = (GROUP, "series", "time", "flow", "head_loss", "reynolds", "diameter", "friction_factor")


def residual_table(data: Measurements, outliers: Mask, fitted: Fitted) -> pd.DataFrame:
    """Tabulate every row of the data beside the fit's prediction for it.

    Rows that were left out are predicted too, where they have a flow and the law has a value.

    Args:
        data: The measurements, including any rows that are left out.
        outliers: A mask of the rows of `data` that are outliers.
        fitted: The fit of a single pipe, as a batch of one.

    Returns:
        A table that is indexed by the number of the data row. The prediction is what the gauges
        would read, so it includes their `zero` (m). The `residual_percent` is taken without that
        offset. The `error_percent` is the standard deviation that the error model gives the row.
    """
    model, theta = fitted.model, fitted.analysis.theta[0]
    rows, predicted = Batch(data), np.full(len(data), np.nan)
    unit = next((model.units[p.name] for p in model.law.parameters if p.relative), "m")
    extra_columns = {}
    # Rows that were left out may have impossible values.
    with np.errstate(all="ignore"):
        size = 1 / rows["relative_k_r"] if unit == "k_r" else rows.get("diameter", 1.0)
        points = points_of(rows, size)
        is_predictable = (size >= model.points.size.min()) & (points.viscosity > 0)
        if "reynolds" in data:
            is_predictable &= (points.reynolds > 0) & np.isfinite(points.reynolds)
        index = {name: _positions(data, model, name) for name in model.index}
        # A group has no parameters if none of its rows was fitted.
        for positions in index.values():
            is_predictable &= positions >= 0
        all_rows_model = replace(
            model.on(points.take(is_predictable)),
            every_regime="reynolds" in data,
            index={name: positions[is_predictable] for name, positions in index.items()},
        )
        predicted[is_predictable] = np.exp(all_rows_model.predict(theta))
        zero = np.zeros(len(data))
        if "head_loss" in data and fitted.fitted_errors:
            extra_columns["zero"] = _zeros(data, fitted.readings)
            zero = extra_columns["zero"] / points.head_per_friction
        percent = 100 * np.log(
            (rows["friction_factor"] - zero) * (rows["friction_factor"] != 0) / predicted
        )
        predicted = predicted + zero
    if "head_loss" in data:
        extra_columns["predicted_head_loss"] = predicted * points.head_per_friction
    error = np.full(len(data), np.nan)
    error[data.is_usable] = 100 * np.sqrt(fitted.per_reading(fitted.new_variance)[0])
    # A duct's Re is shown on the hydraulic diameter, as the user knows it.
    if data.section and "reynolds" in data:
        extra_columns["reynolds"] = data["reynolds"] * shape_factor(data.section)
    table = data.table[[name for name in _SHOWN if name in data]].assign(
        predicted_friction_factor=predicted,
        **extra_columns,
        residual_percent=np.where(np.isfinite(percent), percent, np.nan),
        error_percent=error,
        used=data.is_usable,
        outlier=outliers,
        reason=data.table["reason"],
    )
    return table.set_axis(pd.Index(data.table["row"], name="row"))


def _positions(data: Measurements, model: Model, name: str) -> Indices:
    """Return the position in θ of a joint fit's parameter at every row; −1 where it has none."""
    names = f"{name}[" + data.table[PER + name] + "]" if PER + name in data else [name] * len(data)
    return np.asarray(pd.Index(model.names).get_indexer(names))


def _zeros(data: Measurements, readings: ByReading) -> Floats:
    """Return each row's zero offset (m). A row that was left out gets the median of its series."""
    used, zeros = readings.rows, np.full(len(data), np.nan)
    taken_off = used["friction_factor"] - readings.friction[0]
    zeros[data.is_usable] = (taken_off * readings.model.points.head_per_friction).round(10)
    labels = series_labels(data) if used.sampling.series is not None else None
    by_series = pd.Series(zeros).groupby(
        np.zeros(len(data)) if labels is None else labels.to_numpy()
    )
    return np.where(data.is_usable, zeros, by_series.transform("median"))


@dataclass(frozen=True)
class Calibration:
    """A fit's record, with the rows and the statistics that its plots and reports need.

    Attributes:
        record: What the fit file holds.
        data: Every row, with the reason for each row that is left out.
        outliers: A mask of the rows of `data` that are outliers, whether they were left out or not.
        fitted: The fit of the rows in use, as a batch of one.
    """

    record: FitRecord
    data: Measurements
    outliers: Mask
    fitted: Fitted

    @cached_property
    def analysis(self) -> Analysis:
        """The fit's estimates, intervals and errors, without the batch axis."""
        return select(self.fitted.analysis, 0)

    @property
    def model(self) -> Model:
        """The model that was fitted."""
        return self.fitted.model

    @cached_property
    def fit(self) -> Fit:
        """The public `Fit`, which keeps this calibration for its plots and reports."""
        return Fit._of_record(self.record, self.model.law, self)

    @property
    def takes_zero_off(self) -> bool:
        """Whether the plotted points are the readings minus the gauges' zero offset."""
        has_zero = self.fit.errors.zeros or "head_offset" in self.fit.parameters
        return bool(has_zero and self.fitted.fitted_errors)

    def test(self, values: Mapping[str, Quantity]) -> JointTest:
        """Test stated values of some parameters jointly.

        Args:
            values: The value of each parameter to test, by name.

        Returns:
            The F test of those values.

        Raises:
            InputError: If a value is not understood, or if its parameter cannot be tested.
        """
        return check_values(self.fitted, parse_tested(values))

    def residuals(self) -> pd.DataFrame:
        """Return every row of the data beside its prediction, as `residual_table` describes."""
        return residual_table(self.data, self.outliers, self.fitted)


def calibrate(data: Measurements, law: Law, settings: FitSettings) -> Calibration:
    """Choose the rows, fit the law to them, and record the result.

    Args:
        data: The measurements, including any rows that are left out.
        law: The friction law.
        settings: The settings of the fit.

    Returns:
        The completed fit.

    Raises:
        InputError: If the data cannot be fitted. The message begins with the data's name.
    """
    # The warnings are worded in the user's units.
    with errors_about(data.source.name), data.in_user_units():
        return _calibrate(data, law, settings)


def _calibrate(data: Measurements, law: Law, settings: FitSettings) -> Calibration:
    """Do the work of `calibrate`, which adds the data's name to any error."""
    check_columns(law, data)
    screened = choose_rows(data, law, settings.model, settings.instruments)
    data, law = screened.data, screened.law or law
    plan = FitPlan(law, screened.settings, screened.every_regime)
    (batch_result,) = fit_pipes(Batch(data.usable()), plan, settings, with_draws=True)
    findings = [finding for finding in batch_result.findings() if finding.applies[0]]
    warnings = [*screened.warnings, *(finding.warning() for finding in findings)]
    outliers = np.zeros(len(data), bool)
    outliers[data.is_usable] = batch_result.outliers[0]
    data, fitted = data.leave_out(outliers & batch_result.robust, OUTLIER), batch_result.fitted

    errors = describe_errors(fitted, bool(outliers[data.is_usable].any()))
    shape = scatter_shape(fitted)
    parameters, fitting = record.parameters(fitted, settings.model), None
    if data.fitting:
        fitting = describe_fitting(parameters["K"], data.usable(), settings.method.like)
        warnings += about_handbook(parameters["K"], fitting)
    result = FitRecord(
        law=law.name,
        formula=formula_record(law),
        parameters=parameters,
        metrics=record.metrics(fitted),
        range=record.ranges(fitted),
        data=record.provenance(data),
        options=settings.given,
        warnings=warnings,
        test=check_values(fitted, settings.method.tested) if settings.method.tested else None,
        diagnostics=record.diagnostics(fitted, data.table["row"][outliers].tolist()),
        next_measurement=next_reading(fitted, shape, settings.method.flow_range),
        practice=describe_pipe(fitted),
        rig=record.rig(data.usable()),
        fluid=data.usable().fluid(),
        shown_in=data.units or None,
        fitting=fitting,
        section=data.section,
        taps=data.taps or None,
        laminar=screened.laminar,
        errors=errors,
        uncertainty=record.uncertainty(fitted, shape),
    )
    if fitted.model.index:
        finding_of_warning = [*(None for _ in screened.warnings), *findings]
        groups = group_records(fitted, list(parameters), finding_of_warning)
        result = replace(result, per=settings.model.per, groups=groups)
    return Calibration(with_shapes(result, fitted, batch_result.average), data, outliers, fitted)
