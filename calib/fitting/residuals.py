"""Every row of the data beside what the fit predicts for it."""

from dataclasses import replace

import numpy as np
import pandas as pd

from calib.data.measurements import Measurements
from calib.fitting.model.build import points_of
from calib.fitting.model.model import Model
from calib.fitting.model.stack import Stack
from calib.inference.arrays import Floats, Mask

_SHOWN = ("series", "time", "flow", "head_loss", "reynolds", "diameter", "friction_factor")


def residual_table(data: Measurements, outliers: Mask, model: Model, theta: Floats) -> pd.DataFrame:
    """Rows that were left out are predicted too, where they have a flow and the law a value."""
    rows, predicted = Stack(data), np.full(len(data), np.nan)
    unit = next((model.units[p.name] for p in model.law.parameters if p.relative), "m")
    with np.errstate(all="ignore"):  # in rows that were left out
        size = 1 / rows["relative_k_r"] if unit == "k_r" else rows.get("diameter", 1.0)
        points = points_of(rows, size)
        sound = (size >= model.points.size.min()) & (points.viscosity > 0)
        if "reynolds" in data:
            sound &= (points.reynolds > 0) & np.isfinite(points.reynolds)
        everywhere = replace(model.on(points.take(sound)), every_regime="reynolds" in data)
        predicted[sound] = np.exp(everywhere.predict(theta))
        percent = 100 * np.log(rows["friction_factor"] / predicted)
    table = data.table[[name for name in _SHOWN if name in data]].assign(
        predicted_friction_factor=predicted,
        **(
            {"predicted_head_loss": predicted * points.head_per_friction}
            if "head_loss" in data
            else {}
        ),
        residual_percent=np.where(np.isfinite(percent), percent, np.nan),
        used=data.is_usable,
        outlier=outliers,
        reason=data.table["reason"],
    )
    return table.set_axis(pd.Index(data.table["row"], name="row"))
