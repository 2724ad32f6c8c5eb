"""Every row of the data beside what the fit predicts for it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from calib.data.measurements import Measurements
from calib.fitting.model.build import points_of
from calib.fitting.model.stack import Stack, series_labels
from calib.fitting.steps import ByReading, Fitted
from calib.inference.arrays import Floats, Mask

_SHOWN = ("series", "time", "flow", "head_loss", "reynolds", "diameter", "friction_factor")


def residual_table(data: Measurements, outliers: Mask, fitted: Fitted) -> pd.DataFrame:
    """Rows that were left out are predicted too, where they have a flow and the law a value.

    The prediction is of what the gauges would read, with their `zero`. The residual is taken
    without it, and `error_percent` is the standard deviation that the error model gives the row.
    """
    model, theta = fitted.model, fitted.analysis.theta[0]
    rows, predicted = Stack(data), np.full(len(data), np.nan)
    unit = next((model.units[p.name] for p in model.law.parameters if p.relative), "m")
    added = {}
    with np.errstate(all="ignore"):  # in rows that were left out
        size = 1 / rows["relative_k_r"] if unit == "k_r" else rows.get("diameter", 1.0)
        points = points_of(rows, size)
        sound = (size >= model.points.size.min()) & (points.viscosity > 0)
        if "reynolds" in data:
            sound &= (points.reynolds > 0) & np.isfinite(points.reynolds)
        everywhere = replace(model.on(points.take(sound)), every_regime="reynolds" in data)
        predicted[sound] = np.exp(everywhere.predict(theta))
        zero = np.zeros(len(data))
        if "head_loss" in data and fitted.weighing:
            added["zero"] = _zeros(data, fitted.readings)
            zero = added["zero"] / points.head_per_friction
        percent = 100 * np.log((rows["friction_factor"] - zero) / predicted)
        predicted = predicted + zero
    if "head_loss" in data:
        added["predicted_head_loss"] = predicted * points.head_per_friction
    error = np.full(len(data), np.nan)
    error[data.is_usable] = 100 * np.sqrt(fitted.per_reading(fitted.new_variance)[0])
    table = data.table[[name for name in _SHOWN if name in data]].assign(
        predicted_friction_factor=predicted,
        **added,
        residual_percent=np.where(np.isfinite(percent), percent, np.nan),
        error_percent=error,
        used=data.is_usable,
        outlier=outliers,
        reason=data.table["reason"],
    )
    return table.set_axis(pd.Index(data.table["row"], name="row"))


def _zeros(data: Measurements, readings: ByReading) -> Floats:
    """In metres. A row that was left out has that of its series."""
    used, zeros = readings.rows, np.full(len(data), np.nan)
    taken_off = used["friction_factor"] - readings.friction[0]
    zeros[data.is_usable] = (taken_off * readings.model.points.head_per_friction).round(10)
    labels = series_labels(data) if used.sampling.series is not None else None
    usual = pd.Series(zeros).groupby(np.zeros(len(data)) if labels is None else labels.to_numpy())
    return np.where(data.is_usable, zeros, usual.transform("median"))
