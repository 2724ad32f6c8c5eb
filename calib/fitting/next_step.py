"""The next measurement that would narrow the result most."""

from typing import Any

import numpy as np

from calib.data.columns.units import positive_quantity
from calib.errors import InputError
from calib.fitting.intervals import Uncertainty
from calib.fitting.model import Model
from calib.fitting.noise import Noise
from calib.fitting.options import FitOptions
from calib.laws.law import TURBULENT_FROM, Floats


def next_measurement(
    model: Model, noise: Noise, known: Uncertainty, options: FitOptions
) -> dict[str, Any] | None:
    """The best flow for one more reading, aimed at the least certain parameter.

    The range is the user's, or else half the least to twice the most that was measured.
    """
    at, wanted = model.points, options.get("flow_range")
    if wanted and not np.isfinite(at.flow).all():
        raise InputError("--flow-range needs measured flows and losses, not friction factors.")
    if not np.isfinite(at.reynolds).all() or np.ptp(at.size) > 0:
        return None
    row = int(np.argmax(at.reynolds))
    low, high = at.reynolds.min() / 2, at.reynolds.max() * 2
    if wanted:
        flows = [positive_quantity("--flow-range", end, "flow")[0] for end in wanted]
        low, high = np.sort(flows) * at.reynolds[row] / abs(at.flow[row])
        if high < TURBULENT_FROM:
            raise InputError("--flow-range holds no turbulent flow.")
    tried = model.on(at.moved(row, np.geomspace(max(low, TURBULENT_FROM), high, 41)))

    narrowing = None
    if known.open:
        target = known.open[0].members[0]
        gain = known.open[0].separation(tried)
        if gain.max() < 0.005:
            return None
    elif noise.scatter is None:
        return None
    else:
        target = int(np.argmax(np.diag(noise.covariance) / model.sizes(known.theta) ** 2))
        gain = _narrowing(tried.jacobian(known.theta), noise, noise.scatter, target)
        narrowing = float(100 * gain.max())
    best = int(np.argmax(gain))
    flow = float(tried.points.flow[best])
    return {
        "parameter": model.names[target],
        "reynolds": float(tried.points.reynolds[best]),
        "flow": flow if np.isfinite(flow) else None,
        "narrowing_percent": narrowing,
    }


def _narrowing(slopes: Floats, noise: Noise, scatter: float, target: int) -> Floats:
    """The share by which each reading would cut the error. Shared errors stay as they are."""
    moved = slopes @ noise.random
    removed = moved[:, target] ** 2 / (scatter**2 + (moved * slopes).sum(axis=1))
    total = max(noise.covariance[target, target], 1e-300)
    return np.asarray(1 - np.sqrt(np.maximum(1 - removed / total, 0)))
