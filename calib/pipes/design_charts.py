"""Tables and charts for design by hand: Tepaks' K, A and φ, and the Kyiv curves of W and K."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from calib.data.named import FitSource
from calib.errors import warn_of_range
from calib.laws.law import GRAVITY, TURBULENT_FROM, Floats
from calib.pipes.arguments import Amount, above_zero, documented, single_value
from calib.pipes.inverse import solve_flow
from calib.pipes.line import Line, conveyance, quadratic_friction
from calib.pipes.single import central_interval
from calib.pipes.sizing import sizes
from calib.predict import Fluid
from calib.predict.sections import flow_area

if TYPE_CHECKING:
    import pandas as pd

USUAL_SPEED = 1.0  # m/s: stands in for the quadratic zone of a law that has none


def reference_speed(line: Line, speed: Amount | None) -> float | None:
    """The speed at which K and A are stated; None for the quadratic zone."""
    if speed is not None:
        return single_value("speed", above_zero("speed", speed, "speed"))
    return None if np.isfinite(quadratic_friction(line, np.ones(()))) else USUAL_SPEED


def _reference(line: Line, diameter: Floats, speed: float | None) -> Floats:
    reynolds = np.asarray(1e20) if speed is None else speed * diameter / line.given["viscosity"]
    return line.friction(reynolds, diameter)


def _band(line: Line, diameter: Floats, speed: float | None) -> tuple[Floats, Floats] | None:
    if not line.fit.has_intervals:
        return None
    drawn = line.drawn()
    friction = _reference(drawn, np.maximum(diameter, drawn.narrowest()), speed)
    estimate = conveyance(_reference(line, diameter, speed), diameter)
    return central_interval(np.atleast_2d(conveyance(friction, diameter)), estimate)


@documented
def design_table(
    fit: FitSource,
    standard: str,
    *,
    wall: Amount | None = None,
    speed: Amount | None = None,
    fluid: str | Fluid | None = None,
    temperature: Amount | None = None,
    pressure: Amount | None = None,
    density: Amount | None = None,
    viscosity: Amount | None = None,
    k_r: Amount | None = None,
) -> "pd.DataFrame":
    """K of Q = K√i and A of i = AQ² for each size, with 95% intervals where the fit has them.

    {units}

    Args:
        {fit}
        standard: The table of sizes, such as "gost-steel", "pe-sdr17" or "asme-40"; see `sizes`.
        wall: List only the sizes with this wall thickness (m).
        speed: State K and A at this speed (m/s). By default they are for the quadratic zone, or
            for 1 m/s if the law has no such zone.
        {liquid}

    Returns:
        A row for each size, in SI. If K and A are for one speed, the column `speed_m_s` gives it.
        The last columns name the fit, the kind of its data, its verdict and the fluid.
    """
    import pandas as pd

    state = {"temperature": temperature, "pressure": pressure, "density": density}
    line = Line.build(fit, 1.0, fluid, k_r, viscosity=viscosity, **state)  # type: ignore[arg-type]
    listed = [size for size in sizes(standard, wall) if size.design > line.narrowest()]
    bores, at_speed = np.array([size.design for size in listed]), reference_speed(line, speed)
    friction = _reference(line, bores, at_speed)
    capacity = conveyance(friction, bores)
    columns = {
        "size": [size.name for size in listed],
        "bore_m": [size.bore for size in listed],
        "design_m": bores,
        "area_m2": flow_area(bores),
        **({} if at_speed is None else {"speed_m_s": at_speed}),
        "friction_factor": friction,
        "K_m3_s": capacity,
        "A_s2_m6": capacity**-2,
    }
    if band := _band(line, bores, at_speed):
        columns |= {
            "K_low": band[0],
            "K_high": band[1],
            "A_low": band[1] ** -2,
            "A_high": band[0] ** -2,
        }
    warn_of_range(line.breaches((at_speed or 10.0) * flow_area(bores), bores))
    basis = {"fit": line.fit.name, "kind": line.fit.data.kind}
    basis |= {"verdict": line.fit.verdict.level, "fluid": str(line.fluid)}
    return pd.DataFrame(columns | basis)


@dataclass(frozen=True)
class Charts:
    """One fit over `diameters`. φ has a row for each slope or speed, and is NaN under Re 4000.

    `speed` is that of the reference λ, or None for the quadratic zone. W is of V = W√i.
    """

    line: Line
    speed: float | None
    diameters: Floats
    gradients: Floats
    speeds: Floats
    phi_by_gradient: Floats
    phi_by_speed: Floats
    conveyance: Floats
    band: tuple[Floats, Floats] | None
    warnings: list[str]

    @property
    def velocity_characteristic(self) -> Floats:
        return self.conveyance / flow_area(self.diameters)


def charts(line: Line, span: tuple[float, float], stated_speed: Amount | None) -> Charts:
    """`line` is one metre long, with no local losses."""
    bores, speed = np.geomspace(*span, 90), reference_speed(line, stated_speed)
    gradients, speeds = np.geomspace(1e-4, 0.3, 110), np.geomspace(0.1, 5, 600)
    reference = _reference(line, bores, speed)

    def phi(flow: Floats) -> Floats:
        friction = line.loss(flow, bores) * 2 * GRAVITY * bores / (flow / flow_area(bores)) ** 2
        return np.where(line.reynolds(flow, bores) < TURBULENT_FROM, np.nan, friction / reference)

    return Charts(
        line,
        speed,
        bores,
        gradients,
        speeds,
        phi(solve_flow(line, gradients[:, None], bores).first),
        phi(speeds[:, None] * flow_area(bores)),
        conveyance(reference, bores),
        _band(line, bores, speed),
        line.breaches(USUAL_SPEED * flow_area(bores), bores),
    )
