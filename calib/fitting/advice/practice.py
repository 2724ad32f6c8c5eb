"""A calibrated pipe in the terms of practice: Hazen-Williams C, Manning n, regime, condition."""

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
from calib.predict.regimes import ROUGH_FROM, SMOOTH_WITHIN, of_law
from calib.predict.sections import flow_area

FINE_TUBE = 0.005  # m: in a finer bore some published conditions have no room for their roughness


@dataclass(frozen=True)
class PipeStates:
    """Each pipe at its least, middle and greatest measured flow.

    Attributes:
        valid: The data are of one pipe, whose wall's own share of the loss is known.
        is_water: The fluid may be water, for which alone Hazen-Williams' formula holds.
        nearest, gap: The published condition that is nearest, and the mean gap from it in ln λ.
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
    model, estimates = fitted.model, fitted.analysis.estimates
    at, shape = model.points, (model.batch_size, model.row_count)
    if (
        fitted.rows.data.gas
        or model.is_fitting
        or model.index
        or "k_r" in model.units.values()
        or np.isnan(at.reynolds + at.diameter).any()
    ):
        return None
    hidden = estimates.undetermined & model.unknowns.marks(["minor_loss", "diameter"])
    ranks = np.unique([0, len(at) // 2, len(at) - 1])
    values, turbulent = model.values(estimates.value), np.True_
    rows = np.argpartition(np.broadcast_to(at.reynolds, shape), ranks)[:, ranks]
    if model.every_regime:  # the coefficients of practice are for turbulent flow alone
        true = np.broadcast_to(model.true_flow(values)[0], shape)
        skipped = (true < TURBULENT_FROM).sum(axis=1, keepdims=True)
        turbulent, first = skipped[:, 0] < len(at), np.minimum(skipped, len(at) - 1)
        places = first + ranks * (len(at) - 1 - first) // max(len(at) - 1, 1)
        rows = np.take_along_axis(np.argsort(true), places, axis=1)
    three = model.take(rows)
    stated = three.points
    reynolds, viscosity, bore, faster = three.true_flow(values)
    diameter = stated.diameter * bore
    friction = of_law(model.law, values, reynolds, diameter, viscosity)
    # The law's own k_e, or else the one with which Colebrook's gives the same λ.
    own = [values[name] / share / diameter for name, share in PER_K_E.items() if name in values]
    k_plus = (
        (own[0] if own else equivalent_roughness(reynolds, friction))
        * reynolds
        * np.sqrt(friction / 8)
    )
    smooth = friction < (1 + SMOOTH_WITHIN) * laws.prandtl_smooth(reynolds)
    return PipeStates(
        (np.ptp(at.diameter, axis=-1) == 0)
        & ~hidden.any(axis=1)
        & ~fitted.lacks_levels(fitted.analysis)
        & turbulent,
        np.asarray(fitted.rows.data.is_water.reshape(fitted.rows.count, -1).all(axis=1)),
        np.abs(stated.flow),
        np.abs(stated.flow) / flow_area(stated.diameter, fitted.rows.data.section) * faster,
        diameter,
        viscosity,
        reynolds,
        friction,
        k_plus,
        np.select([k_plus > ROUGH_FROM, smooth], ["rough", "smooth"], "transition"),
        *_nearest(np.maximum(reynolds, TURBULENT_FROM), diameter, friction),
    )


def describe_pipe(fitted: Fitted) -> Practice | None:
    """The record of a single pipe's states, with intervals where it has draws."""
    if (states := pipe_states(fitted)) is None or not states.valid[0]:
        return None
    at, model, draws = select(states, 0), fitted.model, fitted.analysis.draws
    columns = {
        "flow": at.flow,
        "speed": at.speed,
        "reynolds": at.reynolds,
        "friction_factor": at.friction,
        "k_plus": at.k_plus,
        "hazen_williams_c": hazen_williams_c(at, at.friction),
        "manning_n": manning_n(at.friction, at.diameter),
    }
    if draws is not None:
        drawn = of_law(model.law, model.values(draws[0]), at.reynolds, at.diameter, at.viscosity)
        band = np.nanquantile(np.atleast_2d(drawn), TAILS, axis=0, method="hazen")
        band = np.array([np.minimum(band[0], at.friction), np.maximum(band[1], at.friction)])
        columns["hazen_williams_c_interval"] = hazen_williams_c(at, band[::-1]).T
        columns["manning_n_interval"] = manning_n(band, at.diameter).T
    columns = {name: column for name, column in columns.items() if np.isfinite(column).all()}
    flows = [
        AtFlow(**{name: column[i].tolist() for name, column in columns.items()}, regime=regime)
        for i, regime in enumerate(at.regime.tolist())
    ]
    return Practice(flows, NearestPublished(str(at.nearest), float(100 * np.expm1(at.gap))))


def friction_band(fitted: Fitted, at: PipeStates) -> Floats:
    """Return the 95% interval of the wall's λ in each state, (2, pipes, states), without draws.

    With one parameter it is λ at the ends of that one's interval. With more it is to first order.
    """
    model, estimates = fitted.model, fitted.analysis.estimates

    def friction(theta: Floats) -> Floats:
        found = of_law(model.law, model.values(theta), at.reynolds, at.diameter, at.viscosity)
        return np.broadcast_to(found, (*theta.shape[:-1], at.friction.shape[1]))

    if len(model.names) == 1:
        ends = friction(np.moveaxis(estimates.interval, -1, 0))
        return np.where(ends[0] > ends[1], ends[::-1], ends)
    if not model.names:
        return np.full((2, *at.friction.shape), np.nan)
    step = 1e-6 * model.sizes(estimates.value)
    step = np.where(estimates.value + step > model.unknowns.upper, -step, step)
    moved = friction(estimates.value + step * np.eye(len(model.names))[:, None])
    gradient = np.log(moved / at.friction) / step.T[..., None]
    variance = np.einsum("jps,pjk,kps->ps", gradient, estimates.covariance, gradient)
    noise = fitted.analysis.noise
    reach = student(noise.dof.min(axis=1))[:, None] * np.sqrt(np.maximum(variance, 0))
    reach = np.where(noise.has_size[:, None], reach, np.nan)
    return at.friction * np.exp([-reach, reach])


def hazen_williams_c(at: PipeStates, friction: Floats) -> Floats:
    """Return the C that gives this λ in each state; NaN where the fluid is not water."""
    c = equivalent_c(friction, at.speed, at.diameter)
    return np.where(np.asarray(at.is_water)[..., None], c, np.nan)


@cache
def _conditions() -> dict[str, Fit]:
    return {
        name: load(name) for name in shipped_fits() if name.startswith(("tepaks-1958/", "snip/"))
    }


def _nearest(
    reynolds: Floats, diameter: Floats, friction: Floats
) -> tuple[NDArray[np.str_], Floats]:
    """The published condition nearest over the last dimension, and the mean gap in ln λ."""
    gaps = {}
    for name, condition in _conditions().items():
        with suppress(InputError):  # its roughness would close so fine a tube
            gaps[name] = np.log(
                friction / condition._law.evaluate(reynolds, diameter, condition._values)
            )
    batched = np.array(list(gaps.values()))
    best = (batched**2).sum(axis=-1).argmin(axis=0)
    return np.array(list(gaps))[best], np.take_along_axis(batched.mean(axis=-1), best[None], 0)[0]
