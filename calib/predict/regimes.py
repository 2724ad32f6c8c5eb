"""λ in laminar flow, by a turbulent law and on the bridge between, and where a law holds."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from calib.errors import InputError
from calib.laws import prandtl_smooth
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM, Floats, Law, extremes
from calib.laws.transition import LAMINAR
from calib.predict.fluid import is_like_water

ROUGH_FROM = 70.0  # k⁺
# Of a smooth pipe's λ. The usual k⁺ < 5 holds for sand; commercial pipe is well above smooth there.
SMOOTH_WITHIN = 0.03
_STEP = 1e-6

_SLACK = 1.001  # a rounded copy of a range's end is still inside it
_LAMINAR_AT_MOST = 2320.0  # the textbooks' critical Re
# Each range that a fit may have: its label, its unit, and its value from Re, D and D/k_r.
_RANGED: dict[str, tuple[str, str, Callable[[Floats, Floats, Floats], Floats]]] = {
    "reynolds": ("Re", "", lambda reynolds, _, __: reynolds),
    "diameter": ("D", " m", lambda _, diameter, __: diameter),
    "reynolds_per_diameter": ("V/ν", " 1/m", lambda reynolds, diameter, _: reynolds / diameter),
    "relative_k_r": ("k_r/D", "", lambda _, __, size: 1 / size),
}


def of_law(
    law: Law,
    values: Mapping[str, float | Floats],
    reynolds: Floats,
    size: Floats,
    viscosity: float | Floats,
) -> Floats:
    """λ at any Re. `size` is the diameter in the unit of the law's roughness."""
    if law.transition is None:
        return friction_factor(
            reynolds, lambda re: law.evaluate(re, size, values, viscosity), law.turbulent_from
        )
    friction = law.evaluate(np.maximum(reynolds, 1e-300), size, values, viscosity)
    return np.where(reynolds == 0, np.inf, friction)


def friction_factor(
    reynolds: Floats, turbulent: Callable[[Floats], Floats], start: float = TURBULENT_FROM
) -> Floats:
    """64/Re up to Re 2000, `turbulent(Re)` from the Re `start`, and the bridge between."""
    if extremes(reynolds)[0] >= start:
        return turbulent(reynolds)
    friction = turbulent(np.maximum(reynolds, start))
    if not (reynolds < start).any():
        return friction
    with np.errstate(divide="ignore", over="ignore"):
        below = 64 / reynolds + 0 * friction  # the product carries the law's NaN along
    bridged = (reynolds > LAMINAR_TO) & (reynolds < start)
    if bridged.any():
        ahead = turbulent(np.full_like(reynolds, start * np.exp(_STEP)))
        slope = 2 + np.log(ahead / friction) / _STEP
        bridge = _bridge(np.clip(reynolds, LAMINAR_TO, start), start, friction, slope)
        below = np.where(bridged, bridge, below)
    return np.where(reynolds < start, below, friction)


def least_bridgeable(start: float) -> float:
    """Return the λ at the Re `start` whose loss is no more than the laminar loss at Re 2000."""
    return 64 * LAMINAR_TO / start**2


def _bridge(reynolds: Floats, end: float, end_friction: Floats, end_slope: Floats) -> Floats:
    """λ from a curve of ln(λRe²), which is ln(head loss) plus a constant, against ln Re.

    The curve is the rational quadratic of Gregory and Delbourgo. It matches the value and the
    slope at both ends and, unlike a cubic, rises throughout whenever its ends do.
    """
    span = np.log(end / LAMINAR_TO)
    t = np.log(reynolds / LAMINAR_TO) / span
    rise = np.log(end_friction / least_bridgeable(end))
    secant = np.maximum(rise / span, 1e-12)
    mixed = t * (1 - t)
    # The laminar end has slope 1.
    share = (secant * t**2 + mixed) / (secant + (1 + np.maximum(end_slope, 0) - 2 * secant) * mixed)
    friction: Floats = 64 * LAMINAR_TO * np.exp(rise * np.where(rise > 0, share, t)) / reynolds**2
    return friction


def _describe(low: float, high: float, unit: str) -> str:
    if high == np.inf:
        return f"from {low:.4g}{unit}"
    if low == 0:
        return f"up to {high:.4g}{unit}"
    return f"{low:.4g}{unit} only" if low == high else f"{low:.4g} to {high:.4g}{unit}"


def breaches(
    law: Law,
    values: Mapping[str, float],
    ranges: Mapping[str, Sequence[float | None]],
    reynolds: Floats,
    diameter: Floats,
    size: Floats,
    viscosity: Floats,
) -> Iterator[str]:
    """One sentence for each limit that some point breaks. `size` is D in the roughness's unit."""
    least = extremes(reynolds)[0]
    if not least > LAMINAR_TO:  # 64/Re owes nothing to the fit
        given = np.broadcast_arrays(reynolds, diameter, size, viscosity)
        reynolds, diameter, size, viscosity = (array[given[0] > LAMINAR_TO] for array in given)
    if law.name == LAMINAR.name and (reynolds > _LAMINAR_AT_MOST).any():
        raise InputError(
            f"At Re {reynolds.max():.4g} the flow is not laminar, and the law laminar knows no "
            "roughness. Fit readings of turbulent flow, or use another law with a stated roughness."
        )
    for key, (label, unit, of_points) in _RANGED.items():
        if key in ranges:
            low, high = ranges[key][0] or 0.0, ranges[key][1] or np.inf
            points = np.asarray(of_points(reynolds, diameter, size))
            lowest, highest = extremes(points)
            if low / _SLACK <= lowest and highest <= high * _SLACK:
                continue
            if (beyond := points[(points < low / _SLACK) | (points > high * _SLACK)]).size:
                yield (
                    f"{label} = {beyond[0]:.4g}{unit} is outside the range of this fit "
                    f"({_describe(low, high, unit)})."
                )

    is_turbulent = least >= law.turbulent_from
    turbulent = reynolds if is_turbulent else np.maximum(reynolds, law.turbulent_from)
    if (law.outside or "speed" in law.inputs) and law.beyond(
        turbulent, size, values, viscosity
    ).any():
        yield f"The law {law.name} holds only for {law.validity}."
    if "speed" in law.inputs and not (is_like_water(viscosity, None) | np.isnan(viscosity)).all():
        yield f"The law {law.name} is for water, and takes no account of this fluid's viscosity."
    if law.quadratic and (law.evaluate(turbulent, size, values) < prandtl_smooth(turbulent)).any():
        yield (
            f"The law {law.name} is for the quadratic zone, and here gives less friction than "
            "a smooth pipe has."
        )
    if is_turbulent or law.transition:
        return
    given = np.broadcast_arrays(reynolds, turbulent, size, viscosity)
    turbulent, size, viscosity = (array[given[0] < law.turbulent_from] for array in given[1:])
    least_friction = least_bridgeable(law.turbulent_from)
    if (
        turbulent.size
        and (law.evaluate(turbulent, size, values, viscosity) <= least_friction).any()
    ):
        yield (
            f"The law gives less head loss at Re {law.turbulent_from:g} than laminar flow has at "
            "Re 2000, so the loss between them does not rise with the flow."
        )
