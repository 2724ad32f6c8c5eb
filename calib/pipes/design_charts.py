"""Tables and charts for designing pipelines by hand.

At the hydraulic gradient i, the conveyance K gives the flow Q = K√i, the specific resistance A
gives i = AQ², and the velocity characteristic W gives the speed V = W√i. They are stated at a
reference λ, which is that of the quadratic zone or of one speed. At any other flow, A is multiplied
by the correction φ = λ/(reference λ).

The tables of K and A and the charts of φ follow Tepaks (1958). The curves of W and K follow the
Kyiv paper, *Calculation of pressure pipelines by velocity and flow characteristics*.
"""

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

USUAL_SPEED = 1.0  # This is the reference speed (m/s) for a law that has no quadratic zone.


def reference_speed(line: Line, speed: Amount | None) -> float | None:
    """Choose the speed at which K and A are stated.

    Args:
        line: The pipeline.
        speed: The speed that the user asked for (m/s), or None.

    Returns:
        The user's speed (m/s) if there is one. Otherwise it is None, which stands for the quadratic
        zone, or `USUAL_SPEED` if the law has no such zone.
    """
    if speed is not None:
        return single_value("speed", above_zero("speed", speed, "speed"))
    return None if np.isfinite(quadratic_friction(line, np.ones(()))) else USUAL_SPEED


def _reference_friction(line: Line, diameter: Floats, speed: float | None) -> Floats:
    """Return λ for each bore (m) at a speed (m/s), or in the quadratic zone if that is None."""
    reynolds = np.asarray(1e20) if speed is None else speed * diameter / line.given["viscosity"]
    return line.friction(reynolds, diameter)


def _conveyance_interval(
    line: Line, diameter: Floats, speed: float | None
) -> tuple[Floats, Floats] | None:
    """Return the 95% interval of the conveyance K.

    Args:
        line: The pipeline.
        diameter: The bores (m), in one dimension.
        speed: The reference speed (m/s), or None for the quadratic zone.

    Returns:
        The low and the high end of K (m³/s) for each bore, or None if the fit has no uncertainty.
    """
    if not line.fit.has_intervals:
        return None
    drawn = line.drawn()
    friction = _reference_friction(drawn, np.maximum(diameter, drawn.narrowest()), speed)
    estimate = conveyance(_reference_friction(line, diameter, speed), diameter)
    return central_interval(np.atleast_2d(conveyance(friction, diameter)), estimate)


@documented
def design_table(  # noqa: D417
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
    """Tabulate the conveyance K and the specific resistance A of each standard size.

    At the hydraulic gradient i, Q = K√i and i = AQ².

    {units}

    Args:
        {fit}
        standard: The table of sizes, such as "gost-steel", "pe-sdr17" or "asme-40"; see `sizes`.
        wall: If given, only the sizes with this wall thickness (m) are listed.
        speed: The speed (m/s) at which to state K and A. By default they are for the quadratic
            zone, or for 1 m/s if the law has no such zone.
        {liquid}

    Returns:
        A row for each size, with the columns `size`, `bore_m`, `design_m`, `area_m2`,
        `friction_factor`, `K_m3_s` and `A_s2_m6`. If K and A are for one speed, `speed_m_s` gives
        it. If the fit has an uncertainty, `K_low`, `K_high`, `A_low` and `A_high` give the 95%
        intervals. The last columns name the fit, the kind of its data, its verdict and the fluid.

    Raises:
        InputError: If the standard is unknown, or an argument is impossible.

    Warns:
        RangeWarning: If a size lies outside the range of the fit or of its law.

    Examples:
        >>> from calib import pipes
        >>> table = pipes.design_table("tepaks-1958/used-cast-iron", "gost5525-50")
        >>> table[["size", "design_m", "K_m3_s"]].head(3).round(4)
            size  design_m  K_m3_s
        0   DN50     0.049  0.0077
        1   DN75     0.074  0.0235
        2  DN100     0.099  0.0513
    """
    import pandas as pd

    state = {"temperature": temperature, "pressure": pressure, "density": density}
    line = Line.build(fit, 1.0, fluid, k_r, viscosity=viscosity, **state)  # type: ignore[arg-type]
    listed = [size for size in sizes(standard, wall) if size.design > line.narrowest()]
    bores, at_speed = np.array([size.design for size in listed]), reference_speed(line, speed)
    friction = _reference_friction(line, bores, at_speed)
    conveyances = conveyance(friction, bores)
    columns = {
        "size": [size.name for size in listed],
        "bore_m": [size.bore for size in listed],
        "design_m": bores,
        "area_m2": flow_area(bores),
        **({} if at_speed is None else {"speed_m_s": at_speed}),
        "friction_factor": friction,
        "K_m3_s": conveyances,
        "A_s2_m6": conveyances**-2,
    }
    if band := _conveyance_interval(line, bores, at_speed):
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
    """The numbers behind the design charts of one fit.

    Attributes:
        line: A pipeline of that fit, one metre long and with no local losses.
        speed: The speed (m/s) of the reference λ, or None for the quadratic zone.
        diameters: The bores (m) along the charts' horizontal axis.
        gradients: The hydraulic gradients at which φ is computed.
        speeds: The speeds (m/s) at which φ is computed.
        phi_by_gradient: φ, with the shape (gradients, diameters). It is NaN below Re 4000.
        phi_by_speed: φ, with the shape (speeds, diameters). It is NaN below Re 4000.
        conveyance: K (m³/s) for each bore, at the reference λ.
        band: The low and the high end of K's 95% interval, or None if the fit has no uncertainty.
        warnings: A message for each limit of the fit or of its law that some bore exceeds at 1 m/s.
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
        """W (m/s) for each bore, such that the speed is V = W√i at the hydraulic gradient i."""
        return self.conveyance / flow_area(self.diameters)


def charts(line: Line, span: tuple[float, float], stated_speed: Amount | None) -> Charts:
    """Compute the design charts of one fit over a range of bores.

    Args:
        line: The pipeline. It must be one metre long and have no local losses, so that its loss
            equals the hydraulic gradient.
        span: The smallest and the largest bore (m).
        stated_speed: The reference speed that the user asked for (m/s), or None.

    Returns:
        K for each bore, and φ for gradients from 1e-4 to 0.3 and for speeds from 0.1 to 5 m/s.
    """
    bores, speed = np.geomspace(*span, 90), reference_speed(line, stated_speed)
    gradients, speeds = np.geomspace(1e-4, 0.3, 110), np.geomspace(0.1, 5, 600)
    reference = _reference_friction(line, bores, speed)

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
        _conveyance_interval(line, bores, speed),
        line.breaches(USUAL_SPEED * flow_area(bores), bores),
    )
