"""The next measurement that would narrow the result most."""

import numpy as np

from calib.errors import InputError
from calib.fitting.model.model import Model
from calib.fitting.steps import Fitted
from calib.inference.arrays import member_of
from calib.inference.next_reading import narrowing, variance_removed
from calib.laws.law import TURBULENT_FROM, Floats
from calib.laws.transition import LAMINAR
from calib.predict.records import NextMeasurement
from calib.predict.regimes import LAMINAR_TO
from calib.predict.scatter import ScatterShape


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
    fitted: Fitted, shape: ScatterShape | None, flow_range: tuple[float, float] | None
) -> NextMeasurement | None:
    """The best flow for one more reading of a lone pipe, aimed at its least certain parameter."""
    model, analysis = fitted.model, member_of(fitted.analysis, 0)
    at, noise, (low, high) = model.points, analysis.noise, reynolds_within_reach(model, flow_range)
    if not analysis.profile or not np.isfinite(at.reynolds).all() or np.ptp(at.size) > 0:
        return None
    reynolds = np.geomspace(max(float(low), model.least_reynolds), high, 41)
    if model.law.name == LAMINAR.name:
        reynolds = np.geomspace(low, np.minimum(high, LAMINAR_TO), 41)
    elif model.every_regime and not model.law.transition:  # such a row would not be fitted
        reynolds = reynolds[(reynolds <= LAMINAR_TO) | (reynolds >= TURBULENT_FROM)]
        if not reynolds.size:
            return None
    tried, percent = model.on(at.moved(int(np.argmax(at.reynolds)), reynolds)), None
    if groups := analysis.undetermined_groups():
        target, worth = groups[0].members[0], groups[0].separation(tried)
        if not np.fmax.reduce(worth) >= 0.005:
            return None
    elif np.isnan(noise.scatter):
        return None
    else:
        target = int(np.argmax(np.diag(noise.covariance) / model.sizes(analysis.theta) ** 2))
        worth = narrowing(noise.covariance, _variance_removed(fitted, tried, shape))[:, target]
        percent = float(100 * worth.max())
    best = int(np.nanargmax(worth))
    flow = float(tried.points.flow[best])
    # A volume of gas means nothing without its pressure.
    has_flow = np.isfinite(flow) and not fitted.rows.data.gas
    return NextMeasurement(
        model.names[target], float(reynolds[best]), flow if has_flow else None, percent
    )


def _variance_removed(fitted: Fitted, tried: Model, shape: ScatterShape | None) -> Floats:
    """By a reading at each point tried. It tells of the zero too, but not of stated errors."""
    model, theta, noise = (
        fitted.model,
        fitted.analysis.theta[0],
        member_of(fitted.analysis.noise, 0),
    )
    slopes, covariance = np.nan_to_num(tried.jacobian(theta)), noise.random
    friction = np.nan_to_num(np.exp(tried.predict(theta)), nan=1.0)
    if fitted.weighing and fitted.weighing.zero_doubt.size and noise.sampling.series is None:
        # What is unknown of the zero joins the parameters, as one more with a variance of 1.
        doubt, first = fitted.weighing.zero_doubt[0, 0], model.take(np.zeros(1, np.intp))
        in_metres = doubt[0] * np.exp(first.predict(theta)) * first.points.head_per_friction
        moved = noise.to_parameters @ (noise.basis.T @ (doubt * model.root_weight))
        both = np.r_[-moved, 1.0]
        covariance = np.pad(covariance, (0, 1)) + np.outer(both, both)
        slopes = np.column_stack([slopes, in_metres / (friction * tried.points.head_per_friction)])
    scatter = fitted.new_scatter(float(noise.scatter), float(noise.scatter_dof))[0] * (
        shape.at(tried.points.reynolds, friction)[0] if shape else np.ones(1)
    )
    return variance_removed(covariance, (slopes / scatter[:, None])[:, None])[
        :, : len(theta), : len(theta)
    ]
