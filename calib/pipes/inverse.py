"""Find the flow or the diameter at which a pipeline loses a given head.

Each problem is solved as ln(loss) − ln(target) = 0 in x, the logarithm of the flow or of 1/D. The
function rises with x and is nearly linear, with a slope near 2 for the flow and near 5 for the
diameter, so the caller need not guess a start. A law that jumps may give two roots or none. Of two
roots, the first is the lesser flow or the wider pipe.
"""

import numpy as np

from calib.errors import InputError
from calib.laws.law import GRAVITY, TURBULENT_FROM, Floats
from calib.pipes.line import WIDEST, Line, conveyance
from calib.predict.roots import Roots, Selection, find_roots

_LEAST_FLOW, _MOST_FLOW = 1e-60, 1e12  # A flow is sought between these limits (m³/s).


def solve_flow(line: Line, loss: Floats, diameter: Floats) -> Roots:
    """Find the flow at which a pipeline loses a given head.

    Args:
        line: The pipeline.
        loss: The head (m) that is lost to friction and local losses, without the lift.
        diameter: The bore (m).

    Returns:
        The flows (m³/s), with the sign of the loss, in the shape to which the arguments broadcast.
        Where the loss falls inside a jump of the law, `count` is 0 and `first` is the flow at the
        jump.

    Raises:
        InputError: If no flow within the limits of the search loses that head.
    """
    shape = line.shape(loss, diameter)
    line, loss, diameter = (
        line.flat(shape),
        *(np.broadcast_to(x, shape).ravel() for x in (loss, diameter)),
    )
    is_at_rest = loss == 0
    target = np.log(np.where(is_at_rest, 1.0, np.abs(loss)))

    def excess(x: Floats, rows: Selection) -> Floats:
        return np.asarray(np.log(line.take(rows).loss(np.exp(x), diameter[rows])) - target[rows])

    log_jumps = [np.log(line.flow_at(reynolds, diameter)) for reynolds in line.jumps(diameter)]
    # The search starts from Q = K√i with λ = 0.02, which is near the λ of most pipes.
    usual_conveyance = conveyance(np.asarray(0.02), diameter)
    start = np.log(usual_conveyance / np.sqrt(line.given["length"])) + target / 2
    roots = find_roots(excess, start, 2.0, np.log(_LEAST_FLOW), np.log(_MOST_FLOW), log_jumps)
    if (roots.count < 0).any():
        raise InputError(f"No real flow loses a head of {loss[roots.count < 0][0]:.4g} m.")
    first, second = (np.sign(loss) * np.exp(x) for x in (roots.first, roots.second))
    count = np.where(is_at_rest, 1, roots.count)
    return Roots(
        first.reshape(shape),
        np.where(is_at_rest, np.nan, second).reshape(shape),
        count.reshape(shape),
    )


def solve_diameter(line: Line, loss: Floats, flow: Floats) -> Roots:
    """Find the diameter at which a pipeline loses a given head.

    Args:
        line: The pipeline.
        loss: The head (m) that is lost to friction and local losses, without the lift.
        flow: The flow (m³/s).

    Returns:
        The diameters (m), in the shape to which the arguments broadcast. Where the loss falls
        inside a jump of the law, `count` is 0 and `first` is the diameter at the jump.

    Raises:
        InputError: If the loss and the flow differ in sign or either is zero, or if the pipe would
            be wider than `WIDEST` or so narrow that its roughness closes it.
    """
    shape = line.shape(loss, flow)
    line, loss, flow = line.flat(shape), *(np.broadcast_to(x, shape).ravel() for x in (loss, flow))
    if (loss * flow <= 0).any():
        case = np.argmax(loss * flow <= 0)
        raise InputError(
            f"No diameter carries {flow[case]:.4g} m³/s with {loss[case]:.4g} m of head left "
            "over the lift: the two must have one sign, and neither can be zero."
        )
    flow, target = np.abs(flow), np.log(np.abs(loss))

    def excess(x: Floats, rows: Selection) -> Floats:
        return np.asarray(np.log(line.take(rows).loss(flow[rows], np.exp(-x))) - target[rows])

    # The flow's Re and each jump's Re are both powers of D, so their values at D = 1 m and D = e m
    # give the diameter at which they meet. Below Re 4000, λ is bridged to the law's value at Re
    # 4000, so it also jumps at the diameter at which a jump of the law passes Re 4000.
    unit_bore, e_bore, log_jumps = np.asarray(1.0), np.asarray(np.e), []
    for jump_at_1, jump_at_e in zip(line.jumps(unit_bore), line.jumps(e_bore), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            log_jumps.append(
                np.log(jump_at_1 / line.reynolds(flow, unit_bore))
                / (1 + np.log(jump_at_e / jump_at_1))
            )
            if not line.law.transition:
                log_jumps.append(
                    np.log(jump_at_1 / TURBULENT_FROM) / np.log(np.divide(jump_at_e, jump_at_1))
                )
    start = (target - np.log(8 * 0.02 * line.given["length"] * flow**2 / (np.pi**2 * GRAVITY))) / 5
    roots = find_roots(excess, start, 5.0, -np.log(WIDEST), -np.log(line.narrowest()), log_jumps)
    if (roots.count < 0).any():
        case = np.argmax(roots.count < 0)
        bore = np.exp(-roots.first[case])
        reason = (
            f"over {WIDEST:g} m wide"
            if bore > 1
            else f"under {1000 * bore:.3g} mm, closed by its roughness"
        )
        raise InputError(
            f"To carry {flow[case]:.4g} m³/s with {loss[case]:.4g} m the pipe would be {reason}."
        )
    first, second = (np.exp(-x).reshape(shape) for x in (roots.first, roots.second))
    return Roots(first, second, roots.count.reshape(shape))
