"""What to measure next: to determine a parameter, or to narrow the result most."""

import numpy as np

from calib.errors import InputError
from calib.fitting.model.model import Model
from calib.fitting.steps import Fitted
from calib.inference.arrays import select
from calib.inference.covariance import Noise
from calib.inference.identify import UndeterminedGroup, narrowing, variance_removed
from calib.inference.profile import NOMINAL_SCATTER
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM, Floats
from calib.laws.transition import LAMINAR
from calib.predict.display import amount
from calib.predict.records import NextMeasurement
from calib.predict.scatter import ScatterShape


def reason(model: Model, group: UndeterminedGroup) -> str:
    members, places = group.parameters, group.allowed
    names = [model.names[j] for j in members]
    if not group.exact and len(members) > 1:
        return "they can't be told apart, since within the scatter one makes up for another."
    if not group.exact:
        return f"every allowed value of {names[0]} fits within the scatter."
    if len(model.points) < len(model.names):
        return f"{len(model.names)} parameters cannot come from {len(model.points)} row(s)."
    blocks = group.flat[:, list(members)][:, :, list(members)]
    flat_count = np.trace(blocks, axis1=1, axis2=2)
    if flat_count.max() > len(members) - 0.01:
        return f"at these flows, λ need not depend on {' or '.join(names)} at all."
    if len(members) == 2:
        # Along the flat direction d(ln x)/d(ln y) is −1 for a product and +1 for a ratio.
        paired = (np.abs(flat_count - 1) < 0.01) & (np.abs(blocks[:, 0, 1]) > 1e-3)
        values, sizes = places[paired][:, members], model.sizes(places)[paired][:, members]
        steps = blocks[paired, 0] * sizes
        across, along = steps[:, 0] * values[:, 1], steps[:, 1] * values[:, 0]
        for sign, noun, mark in ((-1, "product", "·"), (1, "ratio", "/")):
            if paired.any() and np.mean(np.isclose(across, sign * along, 1e-3, 0)) > 0.5:
                return f"the data determine only the {noun} {mark.join(names)}."
    one_size = "diameter" in model.law.inputs and bool(np.ptp(model.points.size) == 0)
    others = "others" if len(names) > 2 else "other"
    undone = f"a change in one of them is undone exactly by the {others}."
    return f"at one diameter, {undone}" if one_size else undone


def remedy(model: Model, group: UndeterminedGroup, noise: Noise) -> str:
    """The least extension of the data at which the fits that they allow would part ways."""
    at, members = model.points, group.parameters
    if model.index:
        return (
            "Measure over a wider range of flows, let more groups share a value (--per), or hold a "
            "parameter at a known value (--fix)."
        )
    already = np.ptp(model.sample(50).predict(group.allowed), axis=0).max()
    clear = max(2 * already, 4 * float(np.nan_to_num(noise.scatter, nan=NOMINAL_SCATTER)), 0.01)
    last = model.names[members[-1]]
    how = f"leave out --free {last}" if last in ("diameter", "viscosity") else f"--fix {last}=VALUE"
    otherwise = f"hold {'one' if len(members) > 1 else 'it'} at a known value ({how})"
    options = []
    for row, end, words in (
        (int(np.argmax(at.reynolds)), 1e8, "more"),
        (int(np.argmin(at.reynolds)), model.least_reynolds, "less"),
    ):
        if not model.law.quadratic or np.isfinite(at.flow[row]):
            tried = at.moved(row, np.geomspace(at.reynolds[row], end, 40))
            parted = group.separation(model.on(tried)) > clear
            if parted.any():
                reynolds = tried.reynolds[np.argmax(parted)]
                flow = tried.flow[np.argmax(parted)]
                as_flow = f" ({amount('flow', flow, '.3g')})" if np.isfinite(flow) else ""
                stretch = abs(np.log(reynolds / at.reynolds[row]))
                options.append((stretch, f"at Re {reynolds:.2g}{as_flow} or {words}"))
    if options:
        return f"Measure {min(options)[1]}, or {otherwise}."
    if "diameter" in model.law.inputs:
        wider = model.on(at.moved(0, np.nan_to_num(at.reynolds[:1], nan=1e6), bore=2.0))
        if group.separation(wider)[0] > clear:
            return f"Measure a pipe of another diameter, or {otherwise}."
    if model.law.roughness_ratio and not model.tie and last in model.law.freed_by_k_r:
        return f"No measurement of λ helps. Give the geometric roughness (--k-r), or {otherwise}."
    return f"No single reading at another flow would settle it: {otherwise}."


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
    """The best flow for one more reading of a single pipe, aimed at its least certain parameter."""
    model, analysis = fitted.model, select(fitted.analysis, 0)
    at, (low, high) = model.points, reynolds_within_reach(model, flow_range)
    noise = analysis.noise.without_calibration()  # which no reading can lessen
    if model.index or fitted.lacks_levels(fitted.analysis)[0]:
        return None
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
        target, worth = groups[0].parameters[0], groups[0].separation(tried)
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
    model = fitted.model
    theta = fitted.analysis.theta[0]
    noise = select(fitted.analysis.noise, 0)
    slopes, covariance = np.nan_to_num(tried.weighted_jacobian(theta)), noise.random
    friction = np.nan_to_num(np.exp(tried.predict(theta)), nan=1.0)
    if (
        fitted.fitted_errors
        and fitted.fitted_errors.of_zeros.size
        and noise.sampling.series is None
    ):
        # What is unknown of the zero joins the parameters, as one more with a variance of 1.
        doubt, first = fitted.fitted_errors.of_zeros[0, 0], model.take(np.zeros(1, np.intp))
        in_metres = doubt[0] * np.exp(first.predict(theta)) * first.points.head_per_friction
        moved = noise.to_parameters @ (noise.basis.T @ (doubt * model.root_weight))
        both = np.r_[-moved, 1.0]
        covariance = np.pad(covariance, (0, 1)) + np.outer(both, both)
        slopes = np.column_stack([slopes, in_metres / (friction * tried.points.head_per_friction)])
    scatter = fitted.new_scatter(float(noise.scatter), float(noise.scatter_dof))[0] * (
        shape.at(tried.points.reynolds, friction)[0] if shape else np.ones(1)
    )
    removed = variance_removed(covariance, (slopes / scatter[:, None])[:, None])
    return removed[:, : len(theta), : len(theta)]
