"""Express a calibrated pipe in the terms of engineering practice.

These are the Hazen-Williams C, Manning's n, the flow regime and the nearest published pipe
condition.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from calib import laws
from calib.errors import InputError
from calib.fitting.steps import Fitted
from calib.inference.arrays import Mask, select
from calib.inference.covariance import TAILS, student
from calib.laws.equivalents import equivalent_c, manning_n
from calib.laws.law import TURBULENT_FROM, Floats
from calib.laws.logarithmic import equivalent_roughness
from calib.laws.tepaks_1958 import PER_K_E
from calib.predict import Fit, load, shipped_fits
from calib.predict.records import AtFlow, NearestPublished, Practice
from calib.predict.regimes import ROUGH_FROM, SMOOTH_WITHIN, friction_of_law
from calib.predict.sections import flow_area

# In a bore under this (m), some published pipe conditions have no room for their roughness.
FINE_TUBE = 0.005


@dataclass(frozen=True)
class PipeStates:
    """Each pipe of a batch at its lowest, middle and highest measured flow.

    `valid`, `is_water`, `nearest` and `gap` have an element for each pipe. The other arrays have
    the shape (pipes, states), with fewer than three states if there are fewer rows.

    Attributes:
        valid: Whether the rows are of one bore, include turbulent flow, and determine the wall's
            share of the loss.
        is_water: Whether the fluid may be water, for which alone the Hazen-Williams formula is
            valid.
        flow: The size of the flow (m³/s).
        speed: The mean speed (m/s).
        diameter: The bore (m), as fitted if it is free.
        viscosity: The kinematic viscosity (m²/s), as fitted if it is free.
        reynolds: The Reynolds number.
        friction: The wall's λ, without the rig's other losses.
        k_plus: The roughness Reynolds number.
        regime: "smooth", "transition" or "rough".
        nearest: The name of the nearest published pipe condition.
        gap: The mean of ln λ minus that condition's ln λ.
    """

    valid: Mask
    is_water: Mask
    flow: Floats
    speed: Floats
    diameter: Floats
    viscosity: Floats
    reynolds: Floats
    friction: Floats
    k_plus: Floats
    regime: NDArray[np.str_]
    nearest: NDArray[np.str_]
    gap: Floats


def pipe_states(fitted: Fitted) -> PipeStates | None:
    """Evaluate each fitted pipe at its lowest, middle and highest measured flow.

    If the fit includes rows that are not turbulent, the three are chosen among the turbulent rows.

    Args:
        fitted: The fits of a batch of pipes.

    Returns:
        The states. They are None for a gas, a fitting, a joint fit, a roughness in units of k_r,
        and data that lack Re or the diameter.
    """
    model, estimates = fitted.model, fitted.analysis.estimates
    points, shape = model.points, (model.batch_size, model.row_count)
    if (
        fitted.rows.data.gas
        or model.is_fitting
        or model.index
        or "k_r" in model.units.values()
        or np.isnan(points.reynolds + points.diameter).any()
    ):
        return None
    hides_wall = estimates.undetermined & model.unknowns.marks(["minor_loss", "diameter"])
    ranks = np.unique([0, len(points) // 2, len(points) - 1])
    values, turbulent = model.values(estimates.value), np.True_
    rows = np.argpartition(np.broadcast_to(points.reynolds, shape), ranks)[:, ranks]
    # The coefficients of practice are for turbulent flow alone.
    if model.every_regime:
        true_reynolds = np.broadcast_to(model.true_flow(values)[0], shape)
        skipped = (true_reynolds < TURBULENT_FROM).sum(axis=1, keepdims=True)
        turbulent, first = skipped[:, 0] < len(points), np.minimum(skipped, len(points) - 1)
        turbulent_ranks = first + ranks * (len(points) - 1 - first) // max(len(points) - 1, 1)
        rows = np.take_along_axis(np.argsort(true_reynolds), turbulent_ranks, axis=1)
    at_states = model.take(rows)
    stated = at_states.points
    reynolds, viscosity, bore, speed_ratio = at_states.true_flow(values)
    diameter = stated.diameter * bore
    friction = friction_of_law(model.law, values, reynolds, diameter, viscosity)
    # Use the law's k_e if it has one, or else the k_e with which Colebrook's law gives the same λ.
    law_roughness = [
        values[name] / share / diameter for name, share in PER_K_E.items() if name in values
    ]
    k_plus = (
        (law_roughness[0] if law_roughness else equivalent_roughness(reynolds, friction))
        * reynolds
        * np.sqrt(friction / 8)
    )
    smooth = friction < (1 + SMOOTH_WITHIN) * laws.prandtl_smooth(reynolds)
    return PipeStates(
        (np.ptp(points.diameter, axis=-1) == 0)
        & ~hides_wall.any(axis=1)
        & ~fitted.lacks_levels(fitted.analysis)
        & turbulent,
        np.asarray(fitted.rows.data.is_water.reshape(fitted.rows.count, -1).all(axis=1)),
        np.abs(stated.flow),
        np.abs(stated.flow) / flow_area(stated.diameter, fitted.rows.data.section) * speed_ratio,
        diameter,
        viscosity,
        reynolds,
        friction,
        k_plus,
        np.select([k_plus > ROUGH_FROM, smooth], ["rough", "smooth"], "transition"),
        *_nearest(np.maximum(reynolds, TURBULENT_FROM), diameter, friction),
    )


def describe_pipe(fitted: Fitted) -> Practice | None:
    """Record a pipe in the terms of practice.

    Args:
        fitted: The fit of a single pipe, as a batch of one.

    Returns:
        The pipe at up to three flows, with intervals if the fit has draws. It is None if the pipe
        has no valid `pipe_states`.
    """
    if (states := pipe_states(fitted)) is None or not states.valid[0]:
        return None
    pipe, model, draws = select(states, 0), fitted.model, fitted.analysis.draws
    columns = {
        "flow": pipe.flow,
        "speed": pipe.speed,
        "reynolds": pipe.reynolds,
        "friction_factor": pipe.friction,
        "k_plus": pipe.k_plus,
        "hazen_williams_c": hazen_williams_c(pipe, pipe.friction),
        "manning_n": manning_n(pipe.friction, pipe.diameter),
    }
    if draws is not None:
        drawn = friction_of_law(
            model.law, model.values(draws[0]), pipe.reynolds, pipe.diameter, pipe.viscosity
        )
        band = np.nanquantile(np.atleast_2d(drawn), TAILS, axis=0, method="hazen")
        band = np.array([np.minimum(band[0], pipe.friction), np.maximum(band[1], pipe.friction)])
        columns["hazen_williams_c_interval"] = hazen_williams_c(pipe, band[::-1]).T
        columns["manning_n_interval"] = manning_n(band, pipe.diameter).T
    columns = {name: column for name, column in columns.items() if np.isfinite(column).all()}
    flows = [
        AtFlow(**{name: column[i].tolist() for name, column in columns.items()}, regime=regime)
        for i, regime in enumerate(pipe.regime.tolist())
    ]
    return Practice(flows, NearestPublished(str(pipe.nearest), float(100 * np.expm1(pipe.gap))))


def friction_band(fitted: Fitted, states: PipeStates) -> Floats:
    """Return the 95% interval of the wall's λ in each state, without using draws.

    With one parameter it is λ at the ends of that parameter's interval. With more, it is found by
    the delta method on ln λ.

    Args:
        fitted: The fits of a batch of pipes.
        states: The states of those pipes.

    Returns:
        The low and the high ends, with the shape (2, pipes, states). They are NaN where unknown.
    """
    model, estimates = fitted.model, fitted.analysis.estimates

    def friction(theta: Floats) -> Floats:
        """Return the wall's λ in each state at these parameters."""
        values = friction_of_law(
            model.law, model.values(theta), states.reynolds, states.diameter, states.viscosity
        )
        return np.broadcast_to(values, (*theta.shape[:-1], states.friction.shape[1]))

    if len(model.names) == 1:
        ends = friction(np.moveaxis(estimates.interval, -1, 0))
        return np.where(ends[0] > ends[1], ends[::-1], ends)
    if not model.names:
        return np.full((2, *states.friction.shape), np.nan)
    step = 1e-6 * model.sizes(estimates.value)
    step = np.where(estimates.value + step > model.unknowns.upper, -step, step)
    moved = friction(estimates.value + step * np.eye(len(model.names))[:, None])
    gradient = np.log(moved / states.friction) / step.T[..., None]
    variance = np.einsum("jps,pjk,kps->ps", gradient, estimates.covariance, gradient)
    noise = fitted.analysis.noise
    half_width = student(noise.dof.min(axis=1))[:, None] * np.sqrt(np.maximum(variance, 0))
    half_width = np.where(noise.has_size[:, None], half_width, np.nan)
    return states.friction * np.exp([-half_width, half_width])


def hazen_williams_c(states: PipeStates, friction: Floats) -> Floats:
    """Return the Hazen-Williams C that gives the same loss as a friction factor.

    Args:
        states: The states of the pipes.
        friction: λ, with a last axis of states.

    Returns:
        C in the shape of `friction`, or NaN where the fluid is not water.
    """
    c = equivalent_c(friction, states.speed, states.diameter)
    return np.where(np.asarray(states.is_water)[..., None], c, np.nan)


@cache
def _conditions() -> dict[str, Fit]:
    """Load the published pipe conditions of Tepaks and of SNiP, by name."""
    return {
        name: load(name) for name in shipped_fits() if name.startswith(("tepaks-1958/", "snip/"))
    }


def _nearest(
    reynolds: Floats, diameter: Floats, friction: Floats
) -> tuple[NDArray[np.str_], Floats]:
    """Return the nearest published condition over the last axis, and its mean gap in ln λ."""
    gaps = {}
    for name, condition in _conditions().items():
        # A condition is skipped if its roughness is too large for so fine a tube.
        with suppress(InputError):
            gaps[name] = np.log(
                friction / condition._law.evaluate(reynolds, diameter, condition._values)
            )
    all_gaps = np.array(list(gaps.values()))
    best = (all_gaps**2).sum(axis=-1).argmin(axis=0)
    return np.array(list(gaps))[best], np.take_along_axis(all_gaps.mean(axis=-1), best[None], 0)[0]
