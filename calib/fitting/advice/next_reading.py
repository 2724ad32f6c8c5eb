"""Explain an undetermined parameter, and choose the further reading that would tell most."""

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

# The trace of a projection counts the directions that have no effect, to within this tolerance.
_COUNT_TOLERANCE = 0.01
# Such a direction involves both of two parameters if the projection's entry between them exceeds
# this.
_LEAST_COUPLING = 1e-3
# A product or a ratio is named if it describes more than this share of the fits that have one such
# direction.
_MAJORITY = 0.5
# A reading is suggested for an undetermined parameter only if the allowed fits differ there by this
# much in ln λ.
_LEAST_SEPARATION = 0.005


def reason(model: Model, group: UndeterminedGroup) -> str:
    """Explain why some parameters are undetermined.

    Args:
        model: The model of a single fit.
        group: The parameters that are undetermined together.

    Returns:
        A sentence that starts in lower case, to follow a colon.
    """
    parameters, allowed_fits = group.parameters, group.allowed
    names = [model.names[j] for j in parameters]
    if not group.exact and len(parameters) > 1:
        return "they can't be told apart, since within the scatter one makes up for another."
    if not group.exact:
        return f"every allowed value of {names[0]} fits within the scatter."
    if len(model.points) < len(model.names):
        return f"{len(model.names)} parameters cannot come from {len(model.points)} row(s)."
    blocks = group.flat[:, list(parameters)][:, :, list(parameters)]
    flat_count = np.trace(blocks, axis1=1, axis2=2)
    if flat_count.max() > len(parameters) - _COUNT_TOLERANCE:
        return f"at these flows, λ need not depend on {' or '.join(names)} at all."
    if len(parameters) == 2:
        # Along the direction of no effect, d(ln x)/d(ln y) is −1 for a product and +1 for a ratio.
        paired = (np.abs(flat_count - 1) < _COUNT_TOLERANCE) & (
            np.abs(blocks[:, 0, 1]) > _LEAST_COUPLING
        )
        values, sizes = (
            allowed_fits[paired][:, parameters],
            model.sizes(allowed_fits)[paired][:, parameters],
        )
        steps = blocks[paired, 0] * sizes
        first_change, second_change = steps[:, 0] * values[:, 1], steps[:, 1] * values[:, 0]
        for sign, noun, mark in ((-1, "product", "·"), (1, "ratio", "/")):
            if (
                paired.any()
                and np.mean(np.isclose(first_change, sign * second_change, 1e-3, 0)) > _MAJORITY
            ):
                return f"the data determine only the {noun} {mark.join(names)}."
    one_size = "diameter" in model.law.inputs and bool(np.ptp(model.points.size) == 0)
    others = "others" if len(names) > 2 else "other"
    undone = f"a change in one of them is undone exactly by the {others}."
    return f"at one diameter, {undone}" if one_size else undone


def remedy(model: Model, group: UndeterminedGroup, noise: Noise) -> str:
    """Suggest the smallest extension of the data that would separate the fits which they allow.

    Args:
        model: The model of a single fit.
        group: The parameters that are undetermined together.
        noise: The fit's errors, without the batch axis.

    Returns:
        The advice, in words: what to measure, or which parameter to fix.
    """
    points, parameters = model.points, group.parameters
    if model.index:
        return (
            "Measure over a wider range of flows, let more groups share a value (--per), or hold a "
            "parameter at a known value (--fix)."
        )
    present_separation = np.ptp(model.sample(50).predict(group.allowed), axis=0).max()
    needed_separation = max(
        2 * present_separation, 4 * float(np.nan_to_num(noise.scatter, nan=NOMINAL_SCATTER)), 0.01
    )
    last = model.names[parameters[-1]]
    how = f"leave out --free {last}" if last in ("diameter", "viscosity") else f"--fix {last}=VALUE"
    otherwise = f"hold {'one' if len(parameters) > 1 else 'it'} at a known value ({how})"
    options = []
    for row, end, words in (
        (int(np.argmax(points.reynolds)), 1e8, "more"),
        (int(np.argmin(points.reynolds)), model.least_reynolds, "less"),
    ):
        if not model.law.quadratic or np.isfinite(points.flow[row]):
            trial_points = points.moved(row, np.geomspace(points.reynolds[row], end, 40))
            is_separated = group.separation(model.on(trial_points)) > needed_separation
            if is_separated.any():
                reynolds = trial_points.reynolds[np.argmax(is_separated)]
                flow = trial_points.flow[np.argmax(is_separated)]
                as_flow = f" ({amount('flow', flow, '.3g')})" if np.isfinite(flow) else ""
                stretch = abs(np.log(reynolds / points.reynolds[row]))
                options.append((stretch, f"at Re {reynolds:.2g}{as_flow} or {words}"))
    if options:
        return f"Measure {min(options)[1]}, or {otherwise}."
    if "diameter" in model.law.inputs:
        wider = model.on(points.moved(0, np.nan_to_num(points.reynolds[:1], nan=1e6), bore=2.0))
        if group.separation(wider)[0] > needed_separation:
            return f"Measure a pipe of another diameter, or {otherwise}."
    if model.law.roughness_ratio and not model.tie and last in model.law.freed_by_k_r:
        return f"No measurement of λ helps. Give the geometric roughness (--k-r), or {otherwise}."
    return f"No single reading at another flow would determine it: {otherwise}."


def reynolds_within_reach(
    model: Model, flow_range: tuple[float, float] | None
) -> tuple[Floats, Floats]:
    """Return the range of Re in which a further reading could be taken.

    Args:
        model: The model of the rows.
        flow_range: The lowest and highest flow (m³/s) that the rig can give, if the user stated
            them.

    Returns:
        The lowest and the highest Re of each pipe. By default they are half the lowest measured Re
        and twice the highest.

    Raises:
        InputError: If a range is given for a table of friction factors, or if its highest flow is
            neither turbulent nor up to the slowest row.
    """
    points = model.points
    if flow_range is None:
        return points.reynolds.min(axis=-1) / 2, points.reynolds.max(axis=-1) * 2
    if not np.isfinite(points.flow).all():
        raise InputError("--flow-range needs measured flows and losses, not friction factors.")
    per_flow = points.reynolds.max(axis=-1) / np.abs(points.flow).max(axis=-1)
    if np.any(flow_range[1] * per_flow < min(TURBULENT_FROM, model.least_reynolds)):
        raise InputError("--flow-range includes no turbulent flow.")
    return flow_range[0] * per_flow, flow_range[1] * per_flow


def next_reading(
    fitted: Fitted, shape: ScatterShape | None, flow_range: tuple[float, float] | None
) -> NextMeasurement | None:
    """Choose the flow at which one more reading would tell most about the least certain parameter.

    If a parameter is undetermined, the best flow is where the allowed fits differ most. Otherwise
    it is the flow that most narrows the repeatability of the parameter with the largest relative
    error.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        shape: How the scatter changes with the flow, if it does.
        flow_range: The lowest and highest flow (m³/s) that the rig can give, if the user stated
            them.

    Returns:
        The suggested reading. It is None if the fit is not of one pipe with a known Re and a
        profile, or if no reading would help.
    """
    model, analysis = fitted.model, select(fitted.analysis, 0)
    points, (low, high) = model.points, reynolds_within_reach(model, flow_range)
    # No further reading can lessen a calibration error.
    noise = analysis.noise.without_calibration()
    if model.index or fitted.lacks_levels(fitted.analysis)[0]:
        return None
    if not analysis.profile or not np.isfinite(points.reynolds).all() or np.ptp(points.size) > 0:
        return None
    reynolds = np.geomspace(max(float(low), model.least_reynolds), high, 41)
    if model.law.name == LAMINAR.name:
        reynolds = np.geomspace(low, np.minimum(high, LAMINAR_TO), 41)
    # A transitional row would not be fitted.
    elif model.every_regime and not model.law.transition:
        reynolds = reynolds[(reynolds <= LAMINAR_TO) | (reynolds >= TURBULENT_FROM)]
        if not reynolds.size:
            return None
    trial_model, percent = model.on(points.moved(int(np.argmax(points.reynolds)), reynolds)), None
    if groups := analysis.undetermined_groups():
        target, benefit = groups[0].parameters[0], groups[0].separation(trial_model)
        if not np.fmax.reduce(benefit) >= _LEAST_SEPARATION:
            return None
    elif np.isnan(noise.scatter):
        return None
    else:
        target = int(np.argmax(np.diag(noise.covariance) / model.sizes(analysis.theta) ** 2))
        benefit = narrowing(noise.covariance, _variance_removed(fitted, trial_model, shape))[
            :, target
        ]
        percent = float(100 * benefit.max())
    best = int(np.nanargmax(benefit))
    flow = float(trial_model.points.flow[best])
    # A volume of gas means nothing without its pressure.
    has_flow = np.isfinite(flow) and not fitted.rows.data.gas
    return NextMeasurement(
        model.names[target], float(reynolds[best]), flow if has_flow else None, percent
    )


def _variance_removed(fitted: Fitted, trial_model: Model, shape: ScatterShape | None) -> Floats:
    """Return how much one more reading would take off the parameters' covariance.

    The reading also informs about the zero offset, but not about the stated systematic errors.

    Args:
        fitted: The fit of a single pipe, as a batch of one.
        trial_model: The model at the conditions of each candidate reading.
        shape: How the scatter changes with the flow, if it does.

    Returns:
        The reductions, with the shape (candidates, parameters, parameters).
    """
    model = fitted.model
    theta = fitted.analysis.theta[0]
    noise = select(fitted.analysis.noise, 0)
    jacobian, covariance = np.nan_to_num(trial_model.weighted_jacobian(theta)), noise.random
    friction = np.nan_to_num(np.exp(trial_model.predict(theta)), nan=1.0)
    if (
        fitted.fitted_errors
        and fitted.fitted_errors.zero_errors.size
        and noise.sampling.series is None
    ):
        # The zero offset's remaining error joins the parameters, as one more with a variance of 1.
        zero_error, first_row = (
            fitted.fitted_errors.zero_errors[0, 0],
            model.take(np.zeros(1, np.intp)),
        )
        zero_error_head = (
            zero_error[0] * np.exp(first_row.predict(theta)) * first_row.points.head_per_friction
        )
        parameter_shift = noise.to_parameters @ (noise.basis.T @ (zero_error * model.root_weight))
        joint_shift = np.r_[-parameter_shift, 1.0]
        covariance = np.pad(covariance, (0, 1)) + np.outer(joint_shift, joint_shift)
        jacobian = np.column_stack(
            [jacobian, zero_error_head / (friction * trial_model.points.head_per_friction)]
        )
    scatter = fitted.new_scatter(float(noise.scatter), float(noise.scatter_dof))[0] * (
        shape.at(trial_model.points.reynolds, friction)[0] if shape else np.ones(1)
    )
    removed = variance_removed(covariance, (jacobian / scatter[:, None])[:, None])
    return removed[:, : len(theta), : len(theta)]
