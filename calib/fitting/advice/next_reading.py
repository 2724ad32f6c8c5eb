"""The next measurement that would narrow the result most."""

import numpy as np

from calib.errors import InputError
from calib.fitting.model.model import Model
from calib.inference.analysis import Analysis
from calib.inference.next_reading import narrowing, variance_removed
from calib.laws.law import TURBULENT_FROM, Floats
from calib.predict.records import NextMeasurement


def reynolds_within_reach(
    model: Model, flow_range: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Each pipe's Re over the user's flows; or else from half its least to twice its most."""
    at = model.points
    if flow_range is None:
        return at.reynolds.min(axis=-1) / 2, at.reynolds.max(axis=-1) * 2
    if not np.isfinite(at.flow).all():
        raise InputError("--flow-range needs measured flows and losses, not friction factors.")
    per_flow = at.reynolds.max(axis=-1) / np.abs(at.flow).max(axis=-1)
    if np.any(flow_range[1] * per_flow < min(TURBULENT_FROM, model.least_reynolds)):
        raise InputError("--flow-range holds no turbulent flow.")
    return flow_range[0] * per_flow, flow_range[1] * per_flow


def next_reading(
    model: Model, analysis: Analysis, flow_range: tuple[float, float] | None, is_gas: bool
) -> NextMeasurement | None:
    """The best flow for one more reading of a lone pipe, aimed at its least certain parameter."""
    at, noise, (low, high) = model.points, analysis.noise, reynolds_within_reach(model, flow_range)
    if not analysis.profile or not np.isfinite(at.reynolds).all() or np.ptp(at.size) > 0:
        return None
    reynolds = np.geomspace(max(float(low), model.least_reynolds), high, 41)
    tried, percent = model.on(at.moved(int(np.argmax(at.reynolds)), reynolds)), None
    if groups := analysis.undetermined_groups():
        target, worth = groups[0].members[0], groups[0].separation(tried)
        if not np.fmax.reduce(worth) >= 0.005:
            return None
    elif np.isnan(noise.scatter):
        return None
    else:
        target = int(np.argmax(np.diag(noise.covariance) / model.sizes(analysis.theta) ** 2))
        slopes = np.nan_to_num(tried.jacobian(analysis.theta))[:, None] / noise.scatter
        # A reading takes nothing off the errors that all rows share.
        worth = narrowing(noise.covariance, variance_removed(noise.random, slopes))[:, target]
        percent = float(100 * worth.max())
    best = int(np.nanargmax(worth))
    flow = float(tried.points.flow[best])
    has_flow = (
        np.isfinite(flow) and not is_gas
    )  # a volume of gas means nothing without its pressure
    return NextMeasurement(
        model.names[target], float(reynolds[best]), flow if has_flow else None, percent
    )
