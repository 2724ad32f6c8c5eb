"""Isothermal flow of a gas: p₁² − p₂² = G²·ZRT·(λL/D + Σζ + 2 ln(p₁/p₂)), with G = ṁ/area.

A line that rises by Δz also loses the weight of its gas, ρ·g·Δz. As in a fit, ρ is taken at the
mean of the two pressures, and so are a named gas's Z and viscosity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.data import fluids
from calib.data.columns.numbers import split_number
from calib.data.columns.shown import units_of
from calib.data.columns.units import Quantity, is_gauge, parse_unit, positive_quantity
from calib.data.fluids import CHOKED, BaseConditions, gas_constant_of
from calib.data.named import FitSource, find_fit
from calib.data.properties import fluid_key
from calib.errors import InputError, warn_of_range
from calib.laws.gas_lines import GAS_VISCOSITY
from calib.laws.law import GRAVITY, Floats, in_si
from calib.pipes.arguments import Amount, above_zero, choose_fluid, documented, signed, texts_in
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
_MOST_TURNS, _SETTLED = 40, 1e-9  # of a pressure that the gas's weight or its Z depends on


@dataclass(frozen=True)
class GasLine(Result):
    """A gas line in SI, of which `unknown` was solved for. Pressures are absolute.

    `choking` is the speed at the outlet over √(ZRT), at which the line chokes. Its `fluid` is
    the gas at the mean of the two pressures. `standard_flow` (m³/s) is the flow at the conditions
    that `base` states; it is NaN for a gas whose constant is not known apart from its Z.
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
    _rise: Floats = field(repr=False)
    standard_flow: Floats
    base: BaseConditions

    @property
    def _lines(self) -> Sequence[Line]:
        return [self._line]

    def interval(self) -> tuple[Floats, Floats]:
        """The 95% interval of the unknown, from the uncertainty of the fit's coefficients.

        The lower end of an outlet pressure is NaN where the line may choke.
        """
        shape = np.shape(self.mass_flow)
        known = {name: np.ravel(getattr(self, name)) for name in _ENDS if name != self.unknown}
        zrt, rise = (np.broadcast_to(each, shape).ravel() for each in (self._zrt, self._rise))
        line = self._line.flat(shape).drawn()
        drawn = np.atleast_2d(_solve(line, zrt, rise, self.unknown, known)[0])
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
    flow: str | None = None,
    fluid: str | None = None,
    relative_density: Quantity | None = None,
    base_temperature: Quantity | None = None,
    base_pressure: Quantity | None = None,
    height_1: Amount | None = None,
    height_2: Amount | None = None,
) -> GasLine:
    """Solve a gas line for the one of its mass flow, end pressures and diameter that is left out.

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
        flow: In place of `mass_flow`, a standard volume flow with its unit, such as "5000 Sm3/h".
        fluid: A gas by name, such as "air" or "natural gas", in place of its three properties.
        relative_density: A natural gas's density over that of air.
        base_temperature: Of a standard volume (K), if not the one that its unit implies.
        base_pressure: Of a standard volume (Pa, absolute), if not 101.325 kPa.
        height_1: The level of the inlet (m), above any datum. By default the line is level.
        height_2: The level of the outlet (m).

    Raises:
        InputError: If the flow would choke.
    """
    found, named = find_fit(fit), fluids.stated_fluid(fluid, relative_density, None)
    what = _gas(found, named, temperature, gas_constant, viscosity, compressibility)
    base = BaseConditions.parse(base_temperature, base_pressure)
    base = base.of_unit(_kind_of_standard_flow(flow, mass_flow))
    if flow is not None:
        if np.isnan(what.constant).any():
            raise InputError("--flow needs the gas's name or its --gas-constant.")
        mass_flow = positive_quantity("--flow", flow, "standard flow")[0] * base.density(
            what.constant
        )
    ends = zip(_ENDS, (mass_flow, inlet_pressure, outlet_pressure, diameter), strict=True)
    known = {name: _end(name, value) for name, value in ends if value is not None}
    if len(known) != 3:
        raise InputError(f"Give three of {', '.join(_ENDS)}; the fourth is solved for.")
    if (height_1 is None) != (height_2 is None):
        raise InputError("Give both --height-1 and --height-2, or neither.")
    rise = np.zeros(())
    if height_1 is not None and height_2 is not None:
        rise = signed("height_2", height_2, "length") - signed("height_1", height_1, "length")
    if "speed" in found._law.inputs:
        raise InputError(f"The law {found._law.name} is for water, not for a gas.")
    (unknown,) = set(_ENDS) - set(known)
    pressures = [value for name, value in known.items() if name.endswith("pressure")]
    mean = (pressures[0] + pressures[-1]) / 2
    for _ in range(_MOST_TURNS):
        zrt, dynamic = what.at(mean)
        # With a unit density, a mass flow and a dynamic viscosity give Re as a liquid's would.
        # A formula of gas lines has its own viscosity, with which it turns Re back into the flow.
        of_law = found._values.get(GAS_VISCOSITY.name, dynamic)
        line = Line.build(found, length, viscosity=of_law, k_r=k_r, minor_loss=minor_loss)
        shape = line.shape(zrt, rise, *known.values())
        answer, messages = _solve(line, zrt, rise, unknown, known)
        solved = {**known, unknown: answer}
        last, mean = mean, (solved["inlet_pressure"] + solved["outlet_pressure"]) / 2
        if np.isnan(mean).any() or np.allclose(mean, last, _SETTLED, 0) or not what.varies:
            break
    typed = {"mass_flow": mass_flow, "diameter": diameter, "length": length}
    pressure = outlet_pressure if inlet_pressure is None else inlet_pressure
    line, name, kelvin = (
        replace(line, units=units_of(typed | {"pressure": pressure})),
        what.name,
        what.kelvin,
    )
    rate, inlet, outlet, bore = (np.broadcast_to(solved[end], shape) for end in _ENDS)
    least = rate / flow_area(bore) * np.sqrt(zrt)
    reynolds = line.reynolds(rate, bore)
    friction = line.friction(reynolds, bore)
    blocked = np.isnan(outlet) & np.isfinite(least + inlet + friction + line.given["length"])
    if (choked := np.asarray(blocked | (outlet < least))).any():
        raise InputError(
            f"{CHOKED} {rate[choked][0]:.4g} kg/s cannot leave a bore of "
            f"{1000 * bore[choked][0]:.4g} mm at under "
            f"{np.asarray(least)[choked][0] / 1000:.4g} kPa. "
            + (
                "Lower the flow, or raise the inlet pressure or the bore."
                if unknown == "outlet_pressure"
                else "Raise the outlet pressure."
            )
        )
    messages = list(dict.fromkeys([*line.breaches(rate, bore), *messages]))
    warn_of_range(messages)
    state: dict[str, Any] = {"temperature": kelvin, "pressure": mean, "density": mean / zrt}
    state["viscosity"] = dynamic / state["density"]
    line = replace(line, fluid=Fluid(name=name, **{key: x[()] for key, x in state.items()}))
    values = rate, inlet, outlet, bore, reynolds, friction, least / outlet
    rate, inlet, outlet, bore, reynolds, friction, share = (np.asarray(x)[()] for x in values)
    standard = (rate / base.density(what.constant))[()]
    return GasLine(
        unknown,
        rate,
        inlet,
        outlet,
        bore,
        reynolds,
        friction,
        share,
        tuple(messages),
        line,
        zrt,
        rise,
        standard,
        base,
    )


def _kind_of_standard_flow(flow: str | None, mass_flow: Amount | None) -> str:
    """Return the key of `BASE_TEMPERATURES` that a flow's unit has, or else that of Sm³."""
    if flow is None:
        return "Sm³"
    if mass_flow is not None:
        raise InputError("Give --flow or --mass-flow, not both.")
    if not (unit := parse_unit(split_number(str(flow).strip())[1], ("standard flow",))):
        raise InputError(
            f"--flow takes a standard volume, in Sm3/h, Nm3/h or MMSCFD, not {flow!r}. A gas's "
            "actual volume changes along the line."
        )
    return unit.datum


@dataclass(frozen=True)
class _Gas:
    """A gas at its temperature (K).

    Attributes:
        constant: R in J/(kg·K), or NaN if only Z·R is known.
        at: Gives Z·R·T and the dynamic viscosity, in SI, at an absolute pressure.
        varies: Whether those depend on the pressure.
    """

    name: str | None
    kelvin: Floats
    constant: Floats
    at: Callable[[Floats], tuple[Floats, Floats]]
    varies: bool = False


def _gas(
    fit: Fit,
    named: str | None,
    temperature: Amount | None,
    gas_constant: Amount | None,
    viscosity: Amount | None,
    compressibility: Amount,
) -> _Gas:
    """Return the gas that is named, or stated by its properties, or else the fit's own."""
    factor, own = above_zero("compressibility", compressibility, "ratio"), fit.fluid
    dynamic = None if viscosity is None else above_zero("viscosity", viscosity, "dynamic viscosity")
    kelvin = np.asarray(own.temperature if own.pressure and own.temperature else np.nan)
    if temperature is not None:
        kelvin = above_zero("temperature", temperature, "temperature")
    if gas_constant is not None and temperature is not None and dynamic is not None:
        constant = _gas_constant(gas_constant)
        return _Gas(None, kelvin, constant, lambda _: (factor * constant * kelvin, dynamic))
    key = named or fluid_key(own.name or "")
    if named and not (fluids.is_gas(named) and gas_constant is None and np.isfinite(kelvin).all()):
        raise InputError("--fluid takes a gas, with its --temperature and with no --gas-constant.")
    if gas_constant is None and fluids.is_gas(key) and fluids.is_known(key):
        constant, name = np.asarray(fluids.gas_constant_named(str(key))), str(key).replace("_", " ")
        # A Z that was stated for the fit holds for its predictions too.
        if not named and (factor == 1).all():
            factor = np.asarray(_stated_factor(fit))

        def at(pressure: Floats) -> tuple[Floats, Floats]:
            density, of_gas = fluids.properties(str(key), kelvin, pressure)
            if np.isnan(density).any() and np.isfinite(pressure + kelvin).all():
                raise fluids.out_of_range(name, kelvin, pressure)
            zrt = np.where(factor == 1, pressure / density, factor * constant * kelvin)
            return zrt, of_gas if dynamic is None else dynamic

        if named or "gas_constant" not in fit.record.options:
            return _Gas(name, kelvin, constant, at, varies=True)
    if (
        gas_constant is not None
        or own.pressure is None
        or np.any(above_zero("compressibility", compressibility, "ratio") != 1)
    ):
        raise InputError(
            "Give the gas's --temperature, --gas-constant and --viscosity, or name it with "
            "--fluid. Only a fit that was measured with a gas can supply them, with that gas's own "
            "compressibility."
        )
    # A stated viscosity is all that a change of temperature needs to know of the gas.
    own = choose_fluid([fit], temperature=temperature if viscosity is None else None)
    pressure, density, measured_at = map(np.asarray, (own.pressure, own.density, own.temperature))
    stated = fit.record.options.get("gas_constant")
    constant = np.asarray(np.nan) if stated is None else _gas_constant(stated)
    state = pressure / density * kelvin / measured_at, own.viscosity * density
    return _Gas(
        own.name, kelvin, constant, lambda _: (state[0], state[1] if dynamic is None else dynamic)
    )


def _stated_factor(fit: Fit) -> float:
    """Return the Z that was stated when a fit was made, or else 1."""
    stated = fit.record.options.get("compressibility")
    return 1.0 if stated is None else positive_quantity("compressibility", stated, "ratio")[0]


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
    """Distances from the inlet, and the pressure there. Losses and rise are spread evenly."""
    line, shares = result._line, np.linspace(1e-9, 1 - 1e-9, 101)
    part = {name: shares * line.given[name] for name in ("length", "minor_loss")}
    known = {name: getattr(result, name) for name in _ENDS if name != "outlet_pressure"}
    line = replace(line, given={**line.given, **part})
    return part["length"], _pressure(line, result._zrt, shares * result._rise, known)


def _solve(
    line: Line, zrt: Floats, rise: Floats, unknown: str, known: dict[str, Floats]
) -> tuple[Floats, list[str]]:
    if unknown.endswith("pressure"):
        return _pressure(line, zrt, rise, known), []
    inlet, outlet = known["inlet_pressure"], known["outlet_pressure"]
    squares = (inlet - outlet) * (inlet + outlet) - _weight(inlet, outlet, zrt, rise)
    if (squares <= 0).any():
        weight = ", by more than the weight of the gas" * bool(np.any(rise))
        raise InputError(f"inlet_pressure must be above outlet_pressure{weight}.")
    # This is the problem of a liquid, in which the gas's acceleration is one more local loss.
    local = line.given["minor_loss"] + 2 * np.log(inlet / outlet)
    line = replace(line, given={**line.given, "minor_loss": local})
    head = squares / (2 * GRAVITY * zrt)
    if unknown == "diameter":
        found = solution(line, "diameter", head=head, flow=known["mass_flow"])
        return found.diameter, list(found.warnings)
    found = solution(line, "flow", head=head, diameter=known["diameter"])
    return found.flow, list(found.warnings)


def _weight(one: Floats, other: Floats, zrt: Floats, rise: Floats) -> Floats:
    """Return the part of p₁² − p₂² that lifts the gas, from the pressures at the two ends."""
    return np.asarray((one + other) ** 2 * GRAVITY * rise / (2 * zrt))


def _pressure(line: Line, zrt: Floats, rise: Floats, known: dict[str, Floats]) -> Floats:
    """The other end's pressure; NaN at an outlet that the flow cannot reach.

    With w = (p/p*)², where p* chokes the flow, w − ln w falls along the line by its resistance.
    """
    from scipy.optimize.elementwise import find_root

    flow, bore = known["mass_flow"], known["diameter"]
    least = flow / flow_area(bore) * np.sqrt(zrt)
    resistance = 2 * GRAVITY * line.loss(flow, bore) / (flow / flow_area(bore)) ** 2
    sign, name = (-1, "inlet_pressure") if "inlet_pressure" in known else (1, "outlet_pressure")
    w = (known[name] / least) ** 2
    other = known[name]
    for _ in range(_MOST_TURNS):  # the weight depends a little on the pressure that is sought
        fall = resistance + _weight(known[name], other, zrt, rise) / least**2
        target = np.where((w < 1) & (sign < 0), np.nan, w - np.log(w) + sign * fall)
        reachable = target >= 1
        target = np.where(reachable, target, 2.0)
        root = find_root(lambda x, t: x - np.log(x) - t, (target, 2 * target), args=(target,)).x
        last, other = other, np.where(reachable, least * np.sqrt(root), least)
        if not np.any(rise) or np.allclose(other, last, _SETTLED, 0, equal_nan=True):
            break
    return np.where(reachable, other, np.nan)
