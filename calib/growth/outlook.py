"""What a main's fouling leads to: the dates of stated limits, and the extra pumping energy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import brentq

from calib.data.columns.times import DAY
from calib.data.columns.units import Quantity, positive_quantity
from calib.data.hydraulics import NO_FLOW
from calib.errors import InputError
from calib.fitting.calibrate import Calibration
from calib.growth.curves import log_friction
from calib.growth.fouling import History, Readings, day_text
from calib.laws.equivalents import equivalent_c
from calib.laws.law import GRAVITY, Floats
from calib.predict.ageing import MOST_RELATIVE_ROUGHNESS, YEAR
from calib.predict.ageing_records import Energy, Fouling, Limit

_DIMENSIONS = {"C": ("ratio",), "head": ("length", "pressure"), "capacity": ("flow", "ratio")}
_LONG_GAP = 10  # times the usual step between readings: the logger was then off
_DRAWS = 4000
_HORIZON = 100 * YEAR  # days


@dataclass(frozen=True)
class Duty:
    """What the user asks of a main.

    Attributes:
        limits: For "C", "head" or "capacity", its value in SI and its dimension.
        flow: That at which they are stated (m³/s), or None for the log's median.
        efficiency: That of the pump and its motor, from 0 to 1.
    """

    limits: Mapping[str, tuple[float, str]]
    flow: float | None
    efficiency: float

    @classmethod
    def parse(
        cls, limits: Mapping[str, Quantity] | None, flow: Quantity | None, efficiency: Quantity
    ) -> Self:
        parsed, names = {}, {name.lower(): name for name in _DIMENSIONS}
        for typed, value in (limits or {}).items():
            if (name := names.get(typed.strip().lower())) is None:
                raise InputError(
                    f'--limit is of C, head or capacity, as in "C=100", not {typed!r}.'
                )
            parsed[name] = positive_quantity(f"--limit {name}", value, *_DIMENSIONS[name])
        if (share := positive_quantity("--pump-efficiency", efficiency, "ratio")[0]) > 1:
            raise InputError(f'--pump-efficiency is at most 1, as in "70 %", not {efficiency}.')
        rate = None if flow is None else positive_quantity("--flow", flow, "flow")[0]
        return cls(parsed, rate, share)


@dataclass(frozen=True)
class _Main:
    """A main and its fluid, in SI. `fittings` is what they add to λ."""

    diameter: float
    length: float
    viscosity: float
    density: float
    fittings: float
    static_head: float

    def speed(self, flow: Floats | float) -> Floats:
        return np.asarray(flow / (np.pi / 4 * self.diameter**2))

    def friction(self, flow: Floats | float, k_e: Floats | float) -> Floats:
        reynolds = self.speed(flow) * self.diameter / self.viscosity
        return np.exp(log_friction(reynolds, np.asarray(k_e), np.asarray(self.diameter))[0])

    def loss(self, flow: Floats | float, k_e: Floats | float) -> Floats:
        per_friction = self.length / self.diameter * self.speed(flow) ** 2 / (2 * GRAVITY)
        return np.asarray((self.friction(flow, k_e) + self.fittings) * per_friction)


def outlook(whole: Calibration, readings: Readings, history: History, duty: Duty) -> Fouling:
    """Return the record of a log, with its limits and its energy."""
    data, lines = whole.data.usable(), history.lines
    diameter, length = (float(np.median(data[name])) for name in ("diameter", "length"))
    minor_loss = whole.fit.parameters.get("minor_loss")
    main = _Main(
        diameter,
        length,
        float(np.median(data["viscosity"])),
        float(np.median(data["density"])),
        minor_loss.value * diameter / length if minor_loss else 0.0,
        readings.static_head,
    )
    flows = np.abs(data["flow"])
    flow, today = duty.flow or float(np.median(flows)), np.floor(history.series.times[-1]) + 0.5
    rates, rate_variance = lines.drawn_rates()
    lever = (today - lines.centre[-1]) / YEAR
    variance = lines.variance / lines.weight[-1] + lever**2 * rate_variance
    calibration, clean = _calibration_error(whole), min(s.k_e_start for s in history.spells)
    limits = [
        _limit(history, name, *_limiting_roughness(main, flow, clean, name, *stated), calibration)
        for name, stated in duty.limits.items()
    ]

    shares = _shares_of_time(whole, readings)
    of_rows = readings.reynolds * main.viscosity * np.pi / 4 * diameter

    def mean_power(k_e: Floats | float) -> float:
        extra = main.loss(of_rows, k_e) - main.loss(of_rows, clean)
        return float(main.density * GRAVITY * (shares @ (of_rows * extra)) / duty.efficiency)

    now = float(history.roughness(np.asarray(today)))
    total = mean_power(history.roughness(readings.days)) * float(np.ptp(readings.days)) * DAY
    return Fouling(
        diameter=diameter,
        flow=flow,
        static_head=main.static_head,
        rate=lines.bounded_rate(slice(None)),
        calibration_error=calibration,
        k_e_now=now,
        rate_now=float(rates[-1]),
        covariance=(float(variance), float(lever * rate_variance), rate_variance),
        degrees_of_freedom=float(lines.dof),
        spells=history.spells,
        limits=limits,
        energy=Energy(clean, max(mean_power(now), 0.0), max(total, 0.0), duty.efficiency),
        days=history.series.times.round(3).tolist(),
        k_e=history.series.values.round(9).tolist(),
    )


def _shares_of_time(whole: Calibration, readings: Readings) -> Floats:
    """Return the share of the log's time for which each reading with flow stands.

    A row holds until the next, since a logger may record more often while the pump runs. The time
    at rest has no extra power. Faults and unusually long gaps after a flow are left out.
    """
    table = whole.data.table.dropna(subset="time").sort_values("time")
    days = table["time"].to_numpy("datetime64[s]").astype(float) / DAY
    gaps = np.diff(days, append=days[-1])
    held = gaps[np.searchsorted(days, readings.days, "right") - 1]
    held = held.clip(max=_LONG_GAP * np.median(held))
    return np.asarray(held / (held.sum() + gaps[table["reason"] == NO_FLOW].sum()))


def _calibration_error(whole: Calibration) -> float:
    """Return the standard error of k_e that all days share, over k_e; at most 1."""
    parts = budget.parts if (budget := whole.fit.errors.budget) else ()
    shared = np.sqrt(sum(part.stderr**2 for part in parts if part.source != "scatter"))
    return float(shared / max(whole.fit.parameters["k_e"].value, shared, 1e-12))


def _limiting_roughness(
    main: _Main, flow: float, clean: float, name: str, value: float, dimension: str
) -> tuple[float, float]:
    """Return a limit as a number, a head (m) or a flow (m³/s), and the k_e (m) that reaches it.

    The capacity is the flow that passes with the loss that `flow` has in the `clean` main.
    """
    if dimension == "pressure":
        value /= main.density * GRAVITY
    elif name == "capacity" and dimension == "ratio":
        if value >= 1:
            raise InputError('--limit capacity is a flow, or a share under 100%, as in "85 %".')
        value *= flow

    def excess(k_e: float) -> float:
        if name == "C":
            friction = main.friction(flow, k_e)
            return value - float(equivalent_c(friction, main.speed(flow), main.diameter))
        if name == "head":
            return float(main.static_head + main.loss(flow, k_e) - value)
        return float(main.loss(value, k_e) - main.loss(flow, clean))

    roughest = MOST_RELATIVE_ROUGHNESS * main.diameter
    if excess(0.0) >= 0:
        static = f" The head includes the static head, {main.static_head:.3g} m." * (name == "head")
        raise InputError(f"--limit {name}: even a smooth main does not meet this limit.{static}")
    if excess(roughest) <= 0:
        raise InputError(f"--limit {name}: no roughness reaches this limit. Check its unit.")
    return value, float(brentq(excess, 0.0, roughest, xtol=1e-10))


def _limit(history: History, name: str, value: float, k_e: float, calibration: float) -> Limit:
    """Return when the last spell's line crosses k_e, with an interval from draws of that line.

    A head and a capacity will be read by the same instruments, so their calibration cancels.
    """
    lines, random = history.lines, np.random.default_rng(0)
    rates, rate_variance = lines.drawn_rates()
    scale = np.sqrt(lines.dof / random.chisquare(lines.dof, _DRAWS))
    deviates = random.normal(size=(3, _DRAWS))
    deviates[:, 0] = 0  # the first draw is the estimate
    level = lines.level[-1] + np.sqrt(lines.variance / lines.weight[-1]) * scale * deviates[0]
    rate = rates[-1] + np.sqrt(rate_variance) * scale * deviates[1]
    gap = k_e * np.exp(calibration * (name == "C") * deviates[2]) - level
    start, end = history.spell_starts[-1], history.series.times[-1]
    days = lines.centre[-1] + YEAR * gap / np.maximum(rate, 1e-30)
    days = days.clip(start, end + _HORIZON)
    found = days[0], *np.quantile(days, [0.025, 0.975])
    return Limit(name, value, k_e, *(day_text(d) if d < end + _HORIZON else None for d in found))
