"""Where a prediction goes beyond its fit or its law."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from calib.errors import InputError
from calib.laws import Law, prandtl_smooth
from calib.laws.law import TURBULENT_FROM, Floats
from calib.laws.transition import LAMINAR
from calib.predict.regimes import LAMINAR_TO, LEAST_BRIDGEABLE

_SLACK = 1.001  # a rounded copy of a range's end is still inside it
_LAMINAR_AT_MOST = 2320.0  # the textbooks' critical Re
_LABELS = {
    "reynolds": ("Re", ""),
    "diameter": ("D", " m"),
    "reynolds_per_diameter": ("V/ν", " 1/m"),
    "relative_k_r": ("k_r/D", ""),
}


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
    given = np.broadcast_arrays(reynolds, diameter, size, viscosity)
    depends = given[0] > LAMINAR_TO  # 64/Re owes nothing to the fit
    reynolds, diameter, size, viscosity = (array[depends] for array in given)
    if law.name == LAMINAR.name and (reynolds > _LAMINAR_AT_MOST).any():
        raise InputError(
            f"At Re {reynolds.max():.4g} the flow is not laminar, and the law laminar knows no "
            "roughness. Fit readings of turbulent flow, or use another law with a stated roughness."
        )
    points = {
        "reynolds": reynolds,
        "diameter": diameter,
        "reynolds_per_diameter": reynolds / diameter,
        "relative_k_r": 1 / size,
    }
    for key, (label, unit) in _LABELS.items():
        if key in ranges:
            low, high = ranges[key][0] or 0.0, ranges[key][1] or np.inf
            beyond = points[key][(points[key] < low / _SLACK) | (points[key] > high * _SLACK)]
            if beyond.size:
                yield (
                    f"{label} = {beyond[0]:.4g}{unit} is outside the range of this fit "
                    f"({_describe(low, high, unit)})."
                )

    turbulent = np.maximum(reynolds, TURBULENT_FROM)
    if law.beyond(turbulent, size, values, viscosity).any():
        yield f"The law {law.name} holds only for {law.validity}."
    if law.quadratic and (law.evaluate(turbulent, size, values) < prandtl_smooth(turbulent)).any():
        yield (
            f"The law {law.name} is for the quadratic zone, and here gives less friction than "
            "a smooth pipe has."
        )
    bridged = reynolds < TURBULENT_FROM
    ends = turbulent[bridged], size[bridged], values, viscosity[bridged]
    if bridged.any() and not law.transition and (law.evaluate(*ends) <= LEAST_BRIDGEABLE).any():
        yield (
            "The law gives less head loss at Re 4000 than laminar flow has at Re 2000, "
            "so the loss between them does not rise with the flow."
        )
