"""The smallest standard size for a duty."""

import warnings
from dataclasses import dataclass

import numpy as np

from calib.data.named import FitSource
from calib.errors import InputError, RangeWarning
from calib.pipes.arguments import Amount, above_zero, documented, head_in_metres
from calib.pipes.line import Line, Outflow
from calib.pipes.result import Result
from calib.pipes.single import Solution, solution
from calib.pipes.standards import Size, sizes

# Reshetnikova's three materials: each fit, with its sizes.
MATERIALS = {
    "reshetnikova/new-steel": "gost-steel",
    "reshetnikova/used-steel": "gost-steel",
    "reshetnikova/pe": "pe-sdr17",
}


@dataclass(frozen=True)
class Choice(Result):
    """The smallest size that passes at the fit's estimate.

    Attributes:
        exact: The diameter that would just do.
        at_duty: The size at the flow asked for, with the head that it needs.
        capacity: The flow (m³/s) that it carries with the head at hand.
        probability: The share of the fit's draws at which it passes; None if the fit has none.
        safe: The smallest size that passes at 95% of the draws, if any does.
    """

    size: Size
    exact: Solution
    at_duty: Solution
    capacity: float
    probability: float | None
    safe: Size | None


@documented
def choose_size(
    fit: FitSource,
    standard: str,
    *,
    flow: Amount,
    head: Amount,
    length: Amount,
    wall: Amount | None = None,
    temperature: Amount | None = None,
    density: Amount | None = None,
    viscosity: Amount | None = None,
    k_r: Amount | None = None,
    minor_loss: Amount = 0.0,
    allowance: Amount = 0.0,
    outflow: Outflow = "submerged",
    lift: Amount = 0.0,
) -> Choice:
    """The smallest standard size that carries one flow with the head at hand.

    {units}

    Args:
        {fit}
        standard: The table of sizes, such as "gost-steel", "pe-sdr17" or "asme-40"; see `sizes`.
        flow: The flow (m³/s).
        head: The head at hand (m), with the lift. It may be a gauge pressure, such as "1.2 bar".
        length: The length of the pipe (m).
        wall: Consider only the sizes with this wall thickness (m).
        {liquid}
        {losses}

    Raises:
        InputError: If no size is large enough.
    """
    line = Line.build(
        fit, length, temperature, density, viscosity, k_r, minor_loss, allowance, outflow, lift
    )
    duty, at_hand = above_zero("flow", flow, "flow"), head_in_metres(head, line.density)
    if line.shape(duty, at_hand) or np.isnan(duty + at_hand):
        raise InputError(
            "A size is chosen for one duty at a time: give numbers, not arrays or NaN."
        )
    exact = solution(line, "diameter", head=at_hand, flow=duty)
    listed = [size for size in sizes(standard, wall) if size.design > 2 * line.narrowest()]
    bores, spare = np.array([size.design for size in listed]), at_hand - line.given["lift"]
    passes = line.loss(duty, bores) <= spare
    if not passes.any():
        raise InputError(
            f"No size of {standard} is large enough: the duty needs a bore of "
            f"{1000 * exact.diameter:.4g} mm, and the largest has "
            f"{1000 * bores.max(initial=0):.4g}."
        )
    place, probability, safe = int(passes.argmax()), None, None
    if line.fit.has_intervals:
        drawn = line.drawn()
        loss = np.atleast_2d(drawn.loss(duty, np.maximum(bores, drawn.narrowest())))
        shares = (loss <= spare).mean(axis=0)
        probability = float(shares[place])
        safe = next(
            (size for size, share in zip(listed, shares, strict=True) if share >= 0.95), None
        )
    at_duty = solution(line, "head", flow=duty, diameter=bores[place, ...])
    capacity = solution(line, "flow", head=at_hand, diameter=bores[place, ...]).flow
    if at_duty.warnings:
        warnings.warn(" ".join(at_duty.warnings), RangeWarning, stacklevel=2)
    return Choice(listed[place], exact, at_duty, float(capacity), probability, safe)
