"""What the taps about a fitting show besides its own loss, in velocity heads of its inlet.

    difference of the taps = own loss + `straight_pipe` − `recovery`

`recovery` is 1 − (D/D₂)⁴, the velocity head that becomes pressure in a wider outlet. Both speeds
are taken as uniform across the pipe, as they nearly are in turbulent flow. `pipe_error` is the
standard uncertainty of `straight_pipe`, which all rows share.
"""

from collections.abc import Mapping

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.settings import ReadSettings, Value
from calib.errors import InputError
from calib.laws.law import Floats
from calib.predict import Fit

_SPAN_OF_INTERVAL = 3.92  # standard deviations


def beside_fitting(
    values: Mapping[str, Value], settings: ReadSettings, reynolds: Floats, viscosity: Floats
) -> dict[str, Floats]:
    assert settings.fitting is not None
    if "gradient" in values or settings.section or settings.fluid.gas_constant:
        raise InputError("--fitting is for a loss between two taps in round pipe, at one density.")
    pipe, bore, nothing = settings.fitting.pipe, values["diameter"].si, Value(np.zeros(()))
    length, outlet = values.get("length", nothing).si, values.get("outlet_diameter")
    ratio = bore / outlet.si if outlet else np.ones(())
    found = {"recovery": 1 - ratio**4, "straight_pipe": np.zeros(())}
    if pipe is None and length.any():
        raise Question(
            "the straight pipe between the taps is taken off, and needs its roughness; or give an "
            "earlier fit of it with --pipe-fit.",
            {"fix": {"k_e": "ROUGHNESS"}},
        )
    if pipe is None:
        return found
    if "length" not in values:
        raise Question("the straight pipe between the taps needs its length.", gaps_for("length"))
    if outlet and "outlet_length" not in values:
        raise Question("how much of that length has the outlet's bore?", gaps_for("outlet_length"))
    beyond = values.get("outlet_length", nothing).si
    if np.any(beyond > length) or np.any(length < 0):
        raise InputError("--length is all the straight pipe, and --outlet-length a part of it.")
    at_inlet = _friction(pipe, reynolds, bore, viscosity)
    inlet_side = (length - beyond) / bore * at_inlet
    outlet_side = (
        beyond / bore * ratio**5 * _friction(pipe, reynolds * ratio, bore / ratio, viscosity)
    )
    found["straight_pipe"], found["pipe_error"] = inlet_side + outlet_side
    found["pipe_friction"] = at_inlet[0]
    return found


def _friction(pipe: Fit, reynolds: Floats, bore: Floats, viscosity: Floats) -> Floats:
    """λ and its standard uncertainty. A row that has no flow or is unusable gets some value."""
    given = np.broadcast_arrays(reynolds, bore, viscosity)
    at = np.array([np.where((x > 0) & np.isfinite(x), x, 1.0) for x in given])
    at[1] = pipe._size(at[1], None)
    friction = pipe._friction(*at)
    if not pipe.has_intervals:
        return np.array([friction, 0 * friction])
    # As a share it changes slowly, so rows within a few per cent of each other take one value.
    _, first, alike = np.unique(np.log(at).round(1), return_index=True, return_inverse=True, axis=1)
    low, high = pipe._interval(at[0, first], at[1, first], at[2, first], "confidence")
    return np.array([friction, friction * np.log(high / low)[alike.ravel()] / _SPAN_OF_INTERVAL])
