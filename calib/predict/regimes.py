"""Extend a turbulent law to every regime, and check points against the range of a fit.

λ is 64/Re up to Re 2000, and follows the law from its `turbulent_from`, which is usually Re 4000.
In between lies the bridge: a monotone interpolation of ln(head loss) against ln Re, which matches
the value and the slope at both ends.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from calib.errors import InputError
from calib.laws import prandtl_smooth
from calib.laws.law import LAMINAR_TO, TURBULENT_FROM, Floats, Law, extremes
from calib.laws.transition import LAMINAR
from calib.predict.fluid import is_like_water

ROUGH_FROM = 70.0  # Flow is fully rough from this roughness Reynolds number k⁺.
# Flow counts as smooth if its λ is within this share of a smooth pipe's. The usual criterion,
# k⁺ < 5, holds for sand, but commercial pipe is well above the smooth law there.
SMOOTH_WITHIN = 0.03
_STEP = 1e-6  # The law's slope is found by a finite difference with this step in ln Re.

_SLACK = 1.001  # A range is widened by this factor, so that a rounded copy of its end is inside it.
_LAMINAR_AT_MOST = 2320.0  # Above the textbooks' critical Re, the law `laminar` is refused.
# Each range that a fit may have, with its label, its unit, and the function that gives its quantity
# from Re, D and D/k_r.
_RANGE_QUANTITIES: dict[str, tuple[str, str, Callable[[Floats, Floats, Floats], Floats]]] = {
    "reynolds": ("Re", "", lambda reynolds, _, __: reynolds),
    "diameter": ("D", " m", lambda _, diameter, __: diameter),
    "reynolds_per_diameter": ("V/ν", " 1/m", lambda reynolds, diameter, _: reynolds / diameter),
    "relative_k_r": ("k_r/D", "", lambda _, __, size: 1 / size),
}


def friction_of_law(
    law: Law,
    values: Mapping[str, float | Floats],
    reynolds: Floats,
    size: Floats,
    viscosity: float | Floats,
) -> Floats:
    """Return a law's λ at any Re, bridged to laminar flow unless the law covers every regime.

    Args:
        law: The law.
        values: The law's parameters, by name.
        reynolds: The Reynolds number, which may be zero.
        size: The diameter, in the unit of the law's roughness.
        viscosity: The kinematic viscosity (m²/s). It matters only to a law of the speed.

    Returns:
        λ, in the shape to which the arguments broadcast. It is infinite at Re = 0.
    """
    if law.transition is None:
        return friction_factor(
            reynolds, lambda re: law.evaluate(re, size, values, viscosity), law.turbulent_from
        )
    friction = law.evaluate(np.maximum(reynolds, 1e-300), size, values, viscosity)
    return np.where(reynolds == 0, np.inf, friction)


def friction_factor(
    reynolds: Floats, turbulent: Callable[[Floats], Floats], start: float = TURBULENT_FROM
) -> Floats:
    """Return λ in every regime, given a function for turbulent flow.

    Args:
        reynolds: The Reynolds number.
        turbulent: The function that maps Re to λ. It is never called below `start`.
        start: The Re from which `turbulent` applies.

    Returns:
        64/Re up to Re 2000, `turbulent(Re)` from `start`, and the bridge in between.
    """
    if extremes(reynolds)[0] >= start:
        return turbulent(reynolds)
    friction = turbulent(np.maximum(reynolds, start))
    if not (reynolds < start).any():
        return friction
    with np.errstate(divide="ignore", over="ignore"):
        # Adding zero times the law's λ passes on any NaN in it.
        below = 64 / reynolds + 0 * friction
    bridged = (reynolds > LAMINAR_TO) & (reynolds < start)
    if bridged.any():
        ahead = turbulent(np.full_like(reynolds, start * np.exp(_STEP)))
        slope = 2 + np.log(ahead / friction) / _STEP
        bridge = _bridge(np.clip(reynolds, LAMINAR_TO, start), start, friction, slope)
        below = np.where(bridged, bridge, below)
    return np.where(reynolds < start, below, friction)


def least_bridgeable(start: float) -> float:
    """Return the λ that a turbulent law must exceed for the loss to rise along the bridge.

    Args:
        start: The Re from which the law applies.

    Returns:
        The λ at `start` that gives the same loss as laminar flow at Re 2000.
    """
    return 64 * LAMINAR_TO / start**2


def _bridge(reynolds: Floats, end: float, end_friction: Floats, end_slope: Floats) -> Floats:
    """Interpolate λ between laminar flow at Re 2000 and a turbulent law.

    The curve is of ln(λ·Re²), which is ln(head loss) plus a constant, against ln Re. It is the
    rational quadratic of Gregory and Delbourgo. It matches the value and the slope at both ends
    and, unlike a cubic, rises throughout whenever its ends do.

    Args:
        reynolds: The Reynolds number, from 2000 to `end`.
        end: The Re at which the turbulent law starts.
        end_friction: The law's λ at `end`.
        end_slope: The law's slope of ln(λ·Re²) against ln Re at `end`.

    Returns:
        λ on the bridge.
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


def _describe_range(low: float, high: float, unit: str) -> str:
    """Word a range for a message, as in "from 4000" or "0.1 to 0.3 m"."""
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
    """Describe each limit of a fit or of its law that some point breaks.

    Points of laminar flow, up to Re 2000, are not checked.

    Args:
        law: The fit's law.
        values: The law's parameters, by name.
        ranges: The low and the high end of what the fit covered, under keys such as "reynolds".
            None is an open end.
        reynolds: The Reynolds number of each point.
        diameter: The bore (m).
        size: The bore in the unit of the roughness.
        viscosity: The kinematic viscosity (m²/s).

    Yields:
        One sentence for each limit that is broken.

    Raises:
        InputError: If the law is `laminar` and a point's Re is above 2320.
    """
    min_reynolds = extremes(reynolds)[0]
    # Laminar points are dropped, since 64/Re does not depend on the fit.
    if not min_reynolds > LAMINAR_TO:
        given = np.broadcast_arrays(reynolds, diameter, size, viscosity)
        reynolds, diameter, size, viscosity = (array[given[0] > LAMINAR_TO] for array in given)
    if law.name == LAMINAR.name and (reynolds > _LAMINAR_AT_MOST).any():
        raise InputError(
            f"At Re {reynolds.max():.4g} the flow is not laminar, and the law laminar knows no "
            "roughness. Fit readings of turbulent flow, or use another law with a stated roughness."
        )
    for key, (label, unit, quantity) in _RANGE_QUANTITIES.items():
        if key in ranges:
            low, high = ranges[key][0] or 0.0, ranges[key][1] or np.inf
            points = np.asarray(quantity(reynolds, diameter, size))
            lowest, highest = extremes(points)
            if low / _SLACK <= lowest and highest <= high * _SLACK:
                continue
            if (beyond := points[(points < low / _SLACK) | (points > high * _SLACK)]).size:
                yield (
                    f"{label} = {beyond[0]:.4g}{unit} is outside the range of this fit "
                    f"({_describe_range(low, high, unit)})."
                )

    is_turbulent = min_reynolds >= law.turbulent_from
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
    min_friction = least_bridgeable(law.turbulent_from)
    if turbulent.size and (law.evaluate(turbulent, size, values, viscosity) <= min_friction).any():
        yield (
            f"The law gives less head loss at Re {law.turbulent_from:g} than laminar flow has at "
            "Re 2000, so the loss between them does not rise with the flow."
        )
