"""Work out what a main's fouling leads to: the dates of stated limits, and extra pumping energy.

Each limit is converted to the roughness at which it is reached. Its date is where the line of the
last spell crosses that roughness, and its interval comes from Monte Carlo draws of that line.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from calib.data.columns.amounts import positive_quantity
from calib.data.columns.times import DAY
from calib.data.columns.units import Quantity
from calib.data.hydraulics import NO_FLOW
from calib.errors import InputError
from calib.fitting.calibrate import Calibration
from calib.growth.curves import log_friction
from calib.growth.fouling import History, Readings, day_text
from calib.laws.equivalents import equivalent_c
from calib.laws.law import GRAVITY, Floats
from calib.predict.ageing import MOST_RELATIVE_ROUGHNESS, YEAR
from calib.predict.ageing_records import Energy, Fouling, Limit

# Each kind of limit may be given in these dimensions. A bare number has the first.
_DIMENSIONS = {"C": ("ratio",), "head": ("length", "pressure"), "capacity": ("flow", "ratio")}
# A gap of over this many times the median step between readings means that the logger was off.
_LONG_GAP = 10
_DRAWS = 4000  # The interval of a limit's date comes from this many draws.
_HORIZON = 100 * YEAR  # No date is given that is more than this many days after the log's end.


@dataclass(frozen=True)
class Duty:
    """The limits that a main must meet, and the conditions under which it is pumped.

    Attributes:
        limits: For any of "C", "head" and "capacity", the limit's value in SI and its dimension.
        flow: The flow (m³/s) at which the limits apply, or None for the log's median flow.
        efficiency: The efficiency of the pump and its motor together, from 0 to 1.
    """

    limits: Mapping[str, tuple[float, str]]
    flow: float | None
    efficiency: float

    @classmethod
    def parse(
        cls, limits: Mapping[str, Quantity] | None, flow: Quantity | None, efficiency: Quantity
    ) -> Self:
        """Check the user's keywords, and convert them to SI.

        Args:
            limits: The limits by name, in either case: "C", "head" (a head or a pressure) and
                "capacity" (a flow, or a share of the flow).
            flow: The flow at which the limits apply, or None.
            efficiency: The efficiency of the pump and its motor, such as 0.7 or "70 %".

        Returns:
            The duty.

        Raises:
            InputError: If a limit's name is unknown, a value is not positive or has the wrong
                dimension, or the efficiency is over 1.
        """
        parsed, names = {}, {name.lower(): name for name in _DIMENSIONS}
        for typed, value in (limits or {}).items():
            if (name := names.get(typed.strip().lower())) is None:
                raise InputError(
                    f'--limit is of C, head or capacity, as in "C=100", not {typed!r}.'
                )
            parsed[name] = positive_quantity(f"--limit {name}", value, *_DIMENSIONS[name])
        if (fraction := positive_quantity("--pump-efficiency", efficiency, "ratio")[0]) > 1:
            raise InputError(f'--pump-efficiency is at most 1, as in "70 %", not {efficiency}.')
        flow_in_si = None if flow is None else positive_quantity("--flow", flow, "flow")[0]
        return cls(parsed, flow_in_si, fraction)


@dataclass(frozen=True)
class _Main:
    """The hydraulic model of the logged main, by Colebrook's law.

    Attributes:
        diameter: The bore (m).
        length: The length (m).
        viscosity: The fluid's kinematic viscosity (m²/s).
        density: The fluid's density (kg/m³).
        fittings: The local losses as an addition to λ, which is Σζ·D/L.
        static_head: What the gauges show with no flow (m).
    """

    diameter: float
    length: float
    viscosity: float
    density: float
    fittings: float
    static_head: float

    def speed(self, flow: Floats | float) -> Floats:
        """Return the mean speed at a flow.

        Args:
            flow: The flow (m³/s).

        Returns:
            The speed (m/s).
        """
        return np.asarray(flow / (np.pi / 4 * self.diameter**2))

    def friction(self, flow: Floats | float, k_e: Floats | float) -> Floats:
        """Return the friction factor of the wall alone.

        Args:
            flow: The flow (m³/s).
            k_e: The roughness (m).

        Returns:
            Darcy's λ, without the local losses.
        """
        reynolds = self.speed(flow) * self.diameter / self.viscosity
        return np.exp(log_friction(reynolds, np.asarray(k_e), np.asarray(self.diameter))[0])

    def loss(self, flow: Floats | float, k_e: Floats | float) -> Floats:
        """Return the head that is lost to friction and to local losses.

        Args:
            flow: The flow (m³/s).
            k_e: The roughness (m).

        Returns:
            The loss (m), without the static head.
        """
        per_friction = self.length / self.diameter * self.speed(flow) ** 2 / (2 * GRAVITY)
        return np.asarray((self.friction(flow, k_e) + self.fittings) * per_friction)


def outlook(overall_fit: Calibration, readings: Readings, history: History, duty: Duty) -> Fouling:
    """Build the record of a log, with the dates of its limits and the energy that fouling costs.

    The extra energy is relative to the main at its cleanest, which is the lowest fitted roughness
    at the start of any spell.

    Args:
        overall_fit: The ordinary fit of the whole log, which gives the main's sizes, its fluid and
            the calibration errors.
        readings: The readings with flow that this fit used.
        history: The daily roughness, with the spells and their lines.
        duty: The limits, the flow at which they apply, and the pump's efficiency.

    Returns:
        The log's part of the fit file.

    Raises:
        InputError: If no roughness corresponds to a limit.
    """
    data, trends = overall_fit.data.usable(), history.trends
    diameter, length = (float(np.median(data[name])) for name in ("diameter", "length"))
    minor_loss = overall_fit.fit.parameters.get("minor_loss")
    main = _Main(
        diameter,
        length,
        float(np.median(data["viscosity"])),
        float(np.median(data["density"])),
        minor_loss.value * diameter / length if minor_loss else 0.0,
        readings.static_head,
    )
    flows = np.abs(data["flow"])
    flow, last_day = duty.flow or float(np.median(flows)), np.floor(history.series.times[-1]) + 0.5
    rates, rate_variance = trends.adopted_rates()
    years_from_centre = (last_day - trends.centre[-1]) / YEAR
    variance = trends.variance / trends.weight[-1] + years_from_centre**2 * rate_variance
    calibration, k_e_clean = (
        _calibration_error(overall_fit),
        min(s.k_e_start for s in history.spells),
    )
    limits = [
        _limit(
            history, name, *_limiting_roughness(main, flow, k_e_clean, name, *stated), calibration
        )
        for name, stated in duty.limits.items()
    ]

    shares = _shares_of_time(overall_fit, readings)
    row_flows = readings.reynolds * main.viscosity * np.pi / 4 * diameter

    def mean_power(k_e: Floats | float) -> float:
        """Return the extra power (W) at a roughness (m), as a mean over the log with its rests."""
        extra = main.loss(row_flows, k_e) - main.loss(row_flows, k_e_clean)
        return float(main.density * GRAVITY * (shares @ (row_flows * extra)) / duty.efficiency)

    k_e_now = float(history.roughness(np.asarray(last_day)))
    total_energy = mean_power(history.roughness(readings.days)) * float(np.ptp(readings.days)) * DAY
    return Fouling(
        diameter=diameter,
        flow=flow,
        static_head=main.static_head,
        rate=trends.bounded_rate(slice(None)),
        calibration_error=calibration,
        k_e_now=k_e_now,
        rate_now=float(rates[-1]),
        covariance=(float(variance), float(years_from_centre * rate_variance), rate_variance),
        degrees_of_freedom=float(trends.dof),
        spells=history.spells,
        limits=limits,
        energy=Energy(
            k_e_clean, max(mean_power(k_e_now), 0.0), max(total_energy, 0.0), duty.efficiency
        ),
        days=history.series.times.round(3).tolist(),
        k_e=history.series.values.round(9).tolist(),
    )


def _shares_of_time(overall_fit: Calibration, readings: Readings) -> Floats:
    """Return the share of the log's time that each reading with flow stands for.

    A reading stands for the time until the next row, since a logger may record more often while the
    pump runs. The time at rest counts in the total, but has no extra power. The time of faulty rows
    is left out, and an unusually long gap after a reading with flow is shortened.
    """
    table = overall_fit.data.table.dropna(subset="time").sort_values("time")
    days = table["time"].to_numpy("datetime64[s]").astype(float) / DAY
    gaps = np.diff(days, append=days[-1])
    durations = gaps[np.searchsorted(days, readings.days, "right") - 1]
    durations = durations.clip(max=_LONG_GAP * np.median(durations))
    return np.asarray(durations / (durations.sum() + gaps[table["reason"] == NO_FLOW].sum()))


def _calibration_error(overall_fit: Calibration) -> float:
    """Return the relative standard error of k_e that all days share, capped at 1.

    It combines every part of the fit's uncertainty budget except the scatter.
    """
    parts = budget.parts if (budget := overall_fit.fit.errors.budget) else ()
    shared = np.sqrt(sum(part.stderr**2 for part in parts if part.source != "scatter"))
    return float(shared / max(overall_fit.fit.parameters["k_e"].value, shared, 1e-12))


def _limiting_roughness(
    main: _Main, flow: float, k_e_clean: float, name: str, value: float, dimension: str
) -> tuple[float, float]:
    """Find the roughness at which a main reaches a limit.

    Args:
        main: The main and its fluid.
        flow: The flow (m³/s) at which the limit applies.
        k_e_clean: The roughness (m) of the main at its cleanest.
        name: "C", "head" or "capacity". The capacity is the flow that passes with the loss that
            `flow` has in the clean main.
        value: The limit in SI.
        dimension: The dimension in which the limit was given.

    Returns:
        The limit as a Hazen-Williams C, a head (m) or a flow (m³/s), and the k_e (m) that reaches
        it.

    Raises:
        InputError: If even a smooth main fails the limit, no roughness reaches it, or a capacity is
            a share of 100% or more.
    """
    if dimension == "pressure":
        value /= main.density * GRAVITY
    elif name == "capacity" and dimension == "ratio":
        if value >= 1:
            raise InputError('--limit capacity is a flow, or a share under 100%, as in "85 %".')
        value *= flow

    def excess(k_e: float) -> float:
        """Return how far beyond its limit the main is at a roughness (m). It rises with k_e."""
        if name == "C":
            friction = main.friction(flow, k_e)
            return value - float(equivalent_c(friction, main.speed(flow), main.diameter))
        if name == "head":
            return float(main.static_head + main.loss(flow, k_e) - value)
        return float(main.loss(value, k_e) - main.loss(flow, k_e_clean))

    roughest = MOST_RELATIVE_ROUGHNESS * main.diameter
    if excess(0.0) >= 0:
        static = f" The head includes the static head, {main.static_head:.3g} m." * (name == "head")
        raise InputError(f"--limit {name}: even a smooth main does not meet this limit.{static}")
    if excess(roughest) <= 0:
        raise InputError(f"--limit {name}: no roughness reaches this limit. Check its unit.")
    return value, float(brentq(excess, 0.0, roughest, xtol=1e-10))


def _limit(history: History, name: str, value: float, k_e: float, calibration: float) -> Limit:
    """Find the date on which the last spell's line reaches a limit, with its 95% interval.

    The line's level and rate are drawn from Student's distribution.

    Args:
        history: The spells and their lines.
        name: "C", "head" or "capacity".
        value: The limit, as `_limiting_roughness` returns it.
        k_e: The roughness (m) at which the limit is reached.
        calibration: The relative standard error of k_e from the calibration errors. It counts only
            for C. A head or a capacity will be read by the same instruments, so it cancels there.

    Returns:
        The limit with its dates. No date is before the last spell's start, and a date beyond
        `_HORIZON` is None.
    """
    trends, random = history.trends, np.random.default_rng(0)
    rates, rate_variance = trends.adopted_rates()
    t_scale = np.sqrt(trends.dof / random.chisquare(trends.dof, _DRAWS))
    deviates = random.normal(size=(3, _DRAWS))
    deviates[:, 0] = 0  # This makes the first draw the estimate itself.
    level = trends.level[-1] + np.sqrt(trends.variance / trends.weight[-1]) * t_scale * deviates[0]
    rate = rates[-1] + np.sqrt(rate_variance) * t_scale * deviates[1]
    growth_to_limit = k_e * np.exp(calibration * (name == "C") * deviates[2]) - level
    start, end = history.spell_starts[-1], history.series.times[-1]
    days = trends.centre[-1] + YEAR * growth_to_limit / np.maximum(rate, 1e-30)
    days = days.clip(start, end + _HORIZON)
    dates = days[0], *np.quantile(days, [0.025, 0.975])
    return Limit(name, value, k_e, *(day_text(d) if d < end + _HORIZON else None for d in dates))
