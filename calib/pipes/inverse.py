"""The flow or the diameter that loses a given head, with no starting guess.

Both are roots of a function that rises with x, the logarithm of the flow or of 1/D. Of two roots,
the first is the lesser flow or the wider pipe.
"""

import numpy as np

from calib.errors import InputError
from calib.laws.law import GRAVITY, TURBULENT_FROM, Floats
from calib.pipes.line import WIDEST, Line, conveyance
from calib.predict.roots import Roots, Selection, find_roots

_LEAST_FLOW, _MOST_FLOW = 1e-60, 1e12


def solve_flow(line: Line, loss: Floats, diameter: Floats) -> Roots:
    shape = line.shape(loss, diameter)
    line, loss, diameter = (
        line.flat(shape),
        *(np.broadcast_to(x, shape).ravel() for x in (loss, diameter)),
    )
    still = loss == 0
    target = np.log(np.where(still, 1.0, np.abs(loss)))

    def excess(x: Floats, rows: Selection) -> Floats:
        return np.asarray(np.log(line.take(rows).loss(np.exp(x), diameter[rows])) - target[rows])

    cuts = [np.log(line.flow_at(reynolds, diameter)) for reynolds in line.jumps(diameter)]
    usual = conveyance(np.asarray(0.02), diameter)  # Q = K√i, with a λ that is near most pipes'
    start = np.log(usual / np.sqrt(line.given["length"])) + target / 2
    roots = find_roots(excess, start, 2.0, np.log(_LEAST_FLOW), np.log(_MOST_FLOW), cuts)
    if (roots.count < 0).any():
        raise InputError(f"No real flow loses a head of {loss[roots.count < 0][0]:.4g} m.")
    first, second = (np.sign(loss) * np.exp(x) for x in (roots.first, roots.second))
    count = np.where(still, 1, roots.count)
    return Roots(
        first.reshape(shape), np.where(still, np.nan, second).reshape(shape), count.reshape(shape)
    )


def solve_diameter(line: Line, loss: Floats, flow: Floats) -> Roots:
    shape = line.shape(loss, flow)
    line, loss, flow = line.flat(shape), *(np.broadcast_to(x, shape).ravel() for x in (loss, flow))
    if (loss * flow <= 0).any():
        place = np.argmax(loss * flow <= 0)
        raise InputError(
            f"No diameter carries {flow[place]:.4g} m³/s with {loss[place]:.4g} m of head left "
            "over the lift: the two must have one sign, and neither can be zero."
        )
    flow, target = np.abs(flow), np.log(np.abs(loss))

    def excess(x: Floats, rows: Selection) -> Floats:
        return np.asarray(np.log(line.take(rows).loss(flow[rows], np.exp(-x))) - target[rows])

    # Re and each jump's Re are both powers of D, so two diameters show where they meet. Under Re
    # 4000 the bridge leans on the law at 4000, and jumps when that does.
    one, other, cuts = np.asarray(1.0), np.asarray(np.e), []
    for near, far in zip(line.jumps(one), line.jumps(other), strict=True):
        with np.errstate(divide="ignore", invalid="ignore"):
            cuts.append(np.log(near / line.reynolds(flow, one)) / (1 + np.log(far / near)))
            if not line.law.transition:
                cuts.append(np.log(near / TURBULENT_FROM) / np.log(np.divide(far, near)))
    start = (target - np.log(8 * 0.02 * line.given["length"] * flow**2 / (np.pi**2 * GRAVITY))) / 5
    roots = find_roots(excess, start, 5.0, -np.log(WIDEST), -np.log(line.narrowest()), cuts)
    if (roots.count < 0).any():
        place = np.argmax(roots.count < 0)
        bore = np.exp(-roots.first[place])
        why = (
            f"over {WIDEST:g} m wide"
            if bore > 1
            else f"under {1000 * bore:.3g} mm, closed by its roughness"
        )
        raise InputError(
            f"To carry {flow[place]:.4g} m³/s with {loss[place]:.4g} m the pipe would be {why}."
        )
    first, second = (np.exp(-x).reshape(shape) for x in (roots.first, roots.second))
    return Roots(first, second, roots.count.reshape(shape))
