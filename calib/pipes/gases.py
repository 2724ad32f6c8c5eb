"""Isothermal flow of a gas: p₁² − p₂² = G²·ZRT·(λL/D + Σζ + 2 ln(p₁/p₂)), with G = ṁ/area."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.data.columns.shown import units_of
from calib.data.columns.units import is_gauge
from calib.data.fluids import CHOKED, gas_constant_of
from calib.data.named import FitSource, find_fit
from calib.errors import InputError, warn_of_range
from calib.laws.law import GRAVITY, Floats, in_si
from calib.pipes.arguments import Amount, above_zero, choose_fluid, documented, texts_in
from calib.pipes.line import Line
from calib.pipes.single import Result, central_interval, solution
from calib.predict import Fit, Fluid
from calib.predict.sections import flow_area

# Any three of these give the fourth. Each has its dimension.
_ENDS = {
    "mass_flow": "mass flow",
    "inlet_pressure": "pressure",
    "outlet_pressure": "pressure",
    "diameter": "length",
}


@dataclass(frozen=True)
class GasLine(Result):
    """A gas line in SI, of which `unknown` was solved for. Pressures are absolute.

    `choking` is the speed at the outlet over √(ZRT), at which the line chokes. Its `fluid` is
    the gas at the mean of the two pressures.
    """

    unknown: str
    mass_flow: Floats
    inlet_pressure: Floats
    outlet_pressure: Floats
    diameter: Floats
    reynolds: Floats
    friction_factor: Floats
    choking: Floats
    warnings: tuple[str, ...] = field(repr=False)
    _line: Line = field(repr=False)
    _zrt: Floats = field(repr=False)

    @property
    def _lines(self) -> Sequence[Line]:
        return [self._line]

    def interval(self) -> tuple[Floats, Floats]:
        """The 95% interval of the unknown, from the uncertainty of the fit's coefficients.

        The lower end of an outlet pressure is NaN where the line may choke.
        """
        shape = np.shape(self.mass_flow)
        known = {name: np.ravel(getattr(self, name)) for name in _ENDS if name != self.unknown}
        zrt = np.broadcast_to(self._zrt, shape).ravel()
        drawn = np.atleast_2d(_solve(self._line.flat(shape).drawn(), zrt, self.unknown, known)[0])
        answer = np.ravel(getattr(self, self.unknown))
        floor = np.ravel(self.choking * self.outlet_pressure)
        ends = central_interval(np.where(np.isnan(drawn), floor, drawn), answer)
        if self.unknown == "outlet_pressure":
            ends = np.where(ends[0] > floor, ends[0], np.nan), ends[1]
        return ends[0].reshape(shape)[()], ends[1].reshape(shape)[()]


@documented
def gas(
    fit: FitSource,
    *,
    length: Amount,
    temperature: Amount | None = None,
    gas_constant: Amount | None = None,
    viscosity: Amount | None = None,
    mass_flow: Amount | None = None,
    inlet_pressure: Amount | None = None,
    outlet_pressure: Amount | None = None,
    diameter: Amount | None = None,
    compressibility: Amount = 1.0,
    minor_loss: Amount = 0.0,
    k_r: Amount | None = None,
) -> GasLine:
    """Solve a level line for the one of its mass flow, end pressures and diameter that is left out.

    {units} Arrays broadcast.

    Args:
        {fit}
        length: The length of the line (m).
        temperature: Of the gas (K), the same all along. It and the next two are by default those
            of the gas that the fit was measured with.
        gas_constant: The specific gas constant (J/(kg·K)), or a molar mass such as "16 g/mol".
        viscosity: The dynamic viscosity (Pa·s).
        mass_flow: The mass flow (kg/s).
        inlet_pressure: The absolute pressure at the inlet (Pa).
        outlet_pressure: The absolute pressure at the outlet (Pa).
        diameter: The bore (m).
        compressibility: The compressibility factor Z, the same all along.
        minor_loss: The sum of the fittings' loss coefficients, Σζ.
        k_r: The grain size (m), for a fit whose roughness is a multiple of it.

    Raises:
        InputError: If the flow would choke.
    """
    ends = zip(_ENDS, (mass_flow, inlet_pressure, outlet_pressure, diameter), strict=True)
    known = {name: _end(name, value) for name, value in ends if value is not None}
    if len(known) != 3:
        raise InputError(f"Give three of {', '.join(_ENDS)}; the fourth is solved for.")
    found = find_fit(fit)
    name, kelvin, zrt, dynamic = _gas(found, temperature, gas_constant, viscosity, compressibility)
    # With a unit density, a mass flow and a dynamic viscosity give Re as a liquid's would.
    line = Line.build(found, length, viscosity=dynamic, k_r=k_r, minor_loss=minor_loss)
    typed = {"mass_flow": mass_flow, "diameter": diameter, "length": length}
    pressure = outlet_pressure if inlet_pressure is None else inlet_pressure
    line = replace(line, units=units_of(typed | {"pressure": pressure}))
    if "speed" in line.law.inputs:
        raise InputError(f"The law {line.law.name} is for water, not for a gas.")
    (unknown,), shape = set(_ENDS) - set(known), line.shape(zrt, *known.values())
    known[unknown], messages = _solve(line, zrt, unknown, known)
    flow, inlet, outlet, bore = (np.broadcast_to(known[name], shape) for name in _ENDS)
    least = flow / flow_area(bore) * np.sqrt(zrt)
    reynolds = line.reynolds(flow, bore)
    friction = line.friction(reynolds, bore)
    blocked = np.isnan(outlet) & np.isfinite(least + inlet + friction + line.given["length"])
    if (choked := np.asarray(blocked | (outlet < least))).any():
        raise InputError(
            f"{CHOKED} {flow[choked][0]:.4g} kg/s cannot leave a bore of "
            f"{1000 * bore[choked][0]:.4g} mm at under "
            f"{np.asarray(least)[choked][0] / 1000:.4g} kPa. "
            + (
                "Lower the flow, or raise the inlet pressure or the bore."
                if unknown == "outlet_pressure"
                else "Raise the outlet pressure."
            )
        )
    messages = list(dict.fromkeys([*line.breaches(flow, bore), *messages]))
    warn_of_range(messages)
    mean = (inlet + outlet) / 2
    state: dict[str, Any] = {"temperature": kelvin, "pressure": mean, "density": mean / zrt}
    state["viscosity"] = dynamic / state["density"]
    line = replace(line, fluid=Fluid(name=name, **{key: x[()] for key, x in state.items()}))
    values = flow, inlet, outlet, bore, reynolds, friction, least / outlet
    flow, inlet, outlet, bore, reynolds, friction, share = (np.asarray(x)[()] for x in values)
    return GasLine(
        unknown, flow, inlet, outlet, bore, reynolds, friction, share, tuple(messages), line, zrt
    )


def _gas(
    fit: Fit,
    temperature: Amount | None,
    gas_constant: Amount | None,
    viscosity: Amount | None,
    compressibility: Amount,
) -> tuple[str | None, Floats, Floats, Floats]:
    """Return the gas's name, its temperature, Z·R·T and its dynamic viscosity, in SI."""
    factor = above_zero("compressibility", compressibility, "ratio")
    if gas_constant is not None and temperature is not None and viscosity is not None:
        kelvin = above_zero("temperature", temperature, "temperature")
        dynamic = above_zero("viscosity", viscosity, "dynamic viscosity")
        return None, kelvin, factor * _gas_constant(gas_constant) * kelvin, dynamic
    if gas_constant is not None or fit.fluid.pressure is None or (factor != 1).any():
        raise InputError(
            "Give the gas's --temperature, --gas-constant and --viscosity. Only a fit that was "
            "measured with a gas can supply them, with that gas's own compressibility."
        )
    # A stated viscosity is all that a change of temperature needs to know of the gas.
    own = choose_fluid([fit], temperature=temperature if viscosity is None else None)
    pressure, density, measured_at = map(np.asarray, (own.pressure, own.density, own.temperature))
    kelvin, dynamic = measured_at, own.viscosity * density
    if temperature is not None:
        kelvin = above_zero("temperature", temperature, "temperature")
    if viscosity is not None:
        dynamic = above_zero("viscosity", viscosity, "dynamic viscosity")
    return own.name, kelvin, pressure / density * kelvin / measured_at, dynamic


def _end(name: str, given: Amount) -> Floats:
    for text in filter(is_gauge, texts_in(given)):
        raise InputError(
            f"--{name.replace('_', '-')} is in {text}, but a gas needs absolute pressures. Add the "
            "atmosphere's."
        )
    return above_zero(name, given, _ENDS[name])


def _gas_constant(given: Amount) -> Floats:
    if isinstance(given, str):
        return gas_constant_of("--gas-constant", given)
    try:
        return gas_constant_of("gas_constant", in_si("gas_constant", given, "J/kg/K"))
    except InputError:
        if not hasattr(given, "units"):
            raise
    return gas_constant_of("gas_constant", f"{in_si('gas_constant', given, 'g/mol')} g/mol")


def pressure_along(result: GasLine) -> tuple[Floats, Floats]:
    """Distances from the inlet, and the pressure there, with the local losses spread evenly."""
    line, shares = result._line, np.linspace(1e-9, 1 - 1e-9, 101)
    part = {name: shares * line.given[name] for name in ("length", "minor_loss")}
    known = {name: getattr(result, name) for name in _ENDS if name != "outlet_pressure"}
    return part["length"], _pressure(
        replace(line, given={**line.given, **part}), result._zrt, known
    )


def _solve(
    line: Line, zrt: Floats, unknown: str, known: dict[str, Floats]
) -> tuple[Floats, list[str]]:
    if unknown.endswith("pressure"):
        return _pressure(line, zrt, known), []
    inlet, outlet = known["inlet_pressure"], known["outlet_pressure"]
    if (inlet <= outlet).any():
        raise InputError("inlet_pressure must be above outlet_pressure.")
    # This is the problem of a liquid, in which the gas's acceleration is one more local loss.
    local = line.given["minor_loss"] + 2 * np.log(inlet / outlet)
    line = replace(line, given={**line.given, "minor_loss": local})
    head = (inlet - outlet) * (inlet + outlet) / (2 * GRAVITY * zrt)
    if unknown == "diameter":
        found = solution(line, "diameter", head=head, flow=known["mass_flow"])
        return found.diameter, list(found.warnings)
    found = solution(line, "flow", head=head, diameter=known["diameter"])
    return found.flow, list(found.warnings)


def _pressure(line: Line, zrt: Floats, known: dict[str, Floats]) -> Floats:
    """The other end's pressure; NaN at an outlet that the flow cannot reach.

    With w = (p/p*)², where p* chokes the flow, w − ln w falls along the line by its resistance.
    """
    from scipy.optimize.elementwise import find_root

    flow, bore = known["mass_flow"], known["diameter"]
    least = flow / flow_area(bore) * np.sqrt(zrt)
    resistance = 2 * GRAVITY * line.loss(flow, bore) / (flow / flow_area(bore)) ** 2
    sign, name = (-1, "inlet_pressure") if "inlet_pressure" in known else (1, "outlet_pressure")
    w = (known[name] / least) ** 2
    target = np.where((w < 1) & (sign < 0), np.nan, w - np.log(w) + sign * resistance)
    reachable = target >= 1
    target = np.where(reachable, target, 2.0)
    root = find_root(lambda x, t: x - np.log(x) - t, (target, 2 * target), args=(target,)).x
    return np.where(reachable, least * np.sqrt(root), np.nan)
