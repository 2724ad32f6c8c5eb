"""Solve the isothermal flow of a gas through a pipeline.

With the mass flux G = ṁ/area, the absolute pressures at the two ends obey

    p₁² − p₂² = G²·ZRT·(λL/D + Σζ + 2 ln(p₁/p₂))

A line that rises by Δz also loses the weight of its gas, ρ·g·Δz. As in a fit, ρ is taken at the
mean of the two pressures, and so are a named gas's Z and viscosity. If a pressure is the unknown,
these are found by fixed-point iteration. The flow chokes where its speed reaches √(ZRT), which
happens at the pressure p* = G·√(ZRT).

The calculation reuses the liquid's `Line` with a density of 1. The line's flow is then the mass
flow, and its viscosity is the dynamic viscosity.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from calib.data import fluids
from calib.data.columns.amounts import positive_quantity
from calib.data.columns.numbers import split_number
from calib.data.columns.shown import units_of
from calib.data.columns.units import Quantity, is_gauge, parse_unit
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

# Any three of these quantities determine the fourth. Each name maps to the quantity's dimension.
_QUANTITIES = {
    "mass_flow": "mass flow",
    "inlet_pressure": "pressure",
    "outlet_pressure": "pressure",
    "diameter": "length",
}
# These end the fixed-point iteration for a pressure on which the gas's weight or its Z depends. The
# tolerance is relative.
_MOST_ITERATIONS, _PRESSURE_TOLERANCE = 40, 1e-9


@dataclass(frozen=True)
class GasLine(Result):
    """A solved gas line, as `gas` returns it.

    Each quantity is a number, or an array in the shape to which the arguments broadcast. The
    result's `fluid` is the gas at the mean of the two pressures.

    Attributes:
        unknown: The quantity that was solved for, which is one of the next four.
        mass_flow: The mass flow (kg/s).
        inlet_pressure: The absolute pressure at the inlet (Pa).
        outlet_pressure: The absolute pressure at the outlet (Pa).
        diameter: The bore (m).
        reynolds: The Reynolds number, which is the same all along the line.
        friction_factor: Darcy's friction factor λ.
        choking: The speed at the outlet divided by √(ZRT). The line chokes when this reaches 1.
        warnings: The messages of the `RangeWarning`, if there was one.
        standard_flow: The volume flow (m³/s) at the base conditions. It is NaN for a gas of which
            only the product Z·R is known.
        base: The temperature and the pressure at which `standard_flow` is stated.

    Examples:
        >>> from calib import pipes
        >>> methane = {"temperature": 283.15, "gas_constant": 518, "viscosity": 11e-6}
        >>> duty = {"mass_flow": 0.5, "inlet_pressure": 7e5, "diameter": 0.1, "length": 5000}
        >>> line = pipes.gas("reshetnikova/pe", **duty, **methane)
        >>> print(f"{3600 * line.standard_flow:.0f} m³/h at {line.base}")
        2652 m³/h at 15 °C and 101.325 kPa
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
        """The one pipeline that was solved."""
        return [self._line]

    def interval(self) -> tuple[Floats, Floats]:
        """Return the 95% interval of the unknown, from the uncertainty of the fit's parameters.

        Returns:
            The low and the high end, each in the unit and the shape of the unknown. The low end of
            an outlet pressure is NaN where the line may choke.

        Raises:
            InputError: If the fit has no uncertainty, as with published coefficients.

        Examples:
            >>> import calib
            >>> from calib import pipes
            >>> fit = calib.fit("examples/main.csv", diameter=0.2, length=850, temperature=283.15)
            >>> methane = {"temperature": 283.15, "gas_constant": 518, "viscosity": 11e-6}
            >>> duty = {"mass_flow": 0.4, "inlet_pressure": 7e5, "diameter": 0.2, "length": 5000}
            >>> [round(end / 1000) for end in pipes.gas(fit, **duty, **methane).interval()]
            [688, 689]
        """
        shape = np.shape(self.mass_flow)
        known = {
            name: np.ravel(getattr(self, name)) for name in _QUANTITIES if name != self.unknown
        }
        zrt, rise = (np.broadcast_to(each, shape).ravel() for each in (self._zrt, self._rise))
        line = self._line.flat(shape).drawn()
        drawn = np.atleast_2d(_solve(line, zrt, rise, self.unknown, known)[0])
        answer = np.ravel(getattr(self, self.unknown))
        choking_pressure = np.ravel(self.choking * self.outlet_pressure)
        ends = central_interval(np.where(np.isnan(drawn), choking_pressure, drawn), answer)
        if self.unknown == "outlet_pressure":
            ends = np.where(ends[0] > choking_pressure, ends[0], np.nan), ends[1]
        return ends[0].reshape(shape)[()], ends[1].reshape(shape)[()]


@documented
def gas(  # noqa: D417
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
    """Solve a gas line for its mass flow, one of its end pressures, or its diameter.

    Give three of these four quantities, and the fourth is found. The flow is isothermal.

    {units} Arrays broadcast.

    Args:
        {fit}
        length: The length of the line (m).
        temperature: The gas's temperature (K), which is the same all along the line. By default the
            temperature, the gas constant and the viscosity are those of the gas that the fit was
            measured with.
        gas_constant: The specific gas constant (J/(kg·K)), or a molar mass such as "16 g/mol".
        viscosity: The dynamic viscosity (Pa·s).
        mass_flow: The mass flow (kg/s).
        inlet_pressure: The absolute pressure at the inlet (Pa).
        outlet_pressure: The absolute pressure at the outlet (Pa).
        diameter: The bore (m).
        compressibility: The compressibility factor Z, which is the same all along the line. If it
            is left at 1, a named gas has its real Z at the mean pressure.
        minor_loss: The sum of the fittings' loss coefficients, Σζ.
        k_r: The geometric height of the roughness (m), for a fit whose unit is "k_r".
        flow: In place of `mass_flow`, a standard volume flow with its unit, such as "5000 Sm3/h".
        fluid: The name of a gas, such as "air" or "natural gas", in place of its gas constant, its
            viscosity and its Z.
        relative_density: A natural gas's density divided by that of air.
        base_temperature: The temperature (K) at which a standard volume is stated. The default is
            the temperature that the unit of `flow` implies, or else 15 °C.
        base_pressure: The absolute pressure (Pa) at which a standard volume is stated. The default
            is 101.325 kPa.
        height_1: The level of the inlet (m), above any datum. By default the line is level.
        height_2: The level of the outlet (m), above the same datum.

    Returns:
        The solved line, in SI. Its `interval()` is the 95% interval of the unknown.

    Raises:
        InputError: If the flow would choke, an argument is impossible, the gas is not fully
            described, or the law is only for water; or unless exactly three of the four quantities
            are given.

    Warns:
        RangeWarning: If a case lies outside the range of the fit or of its law, or if a jump of the
            law leaves no exact solution or two.

    Examples:
        >>> from calib import pipes
        >>> methane = {"temperature": "10 degC", "gas_constant": 518, "viscosity": "11 µPa s"}
        >>> duty = {"mass_flow": 0.5, "inlet_pressure": "7 bar", "diameter": 0.1, "length": "5 km"}
        >>> line = pipes.gas("reshetnikova/pe", **duty, **methane)
        >>> print(f"{line.outlet_pressure / 1e5:.2f} bar")
        2.59 bar
    """
    wall_fit, gas_name = find_fit(fit), fluids.stated_fluid(fluid, relative_density, None)
    flowing_gas = _choose_gas(
        wall_fit, gas_name, temperature, gas_constant, viscosity, compressibility
    )
    base = BaseConditions.parse(base_temperature, base_pressure)
    base = base.of_unit(_kind_of_standard_flow(flow, mass_flow))
    if flow is not None:
        if np.isnan(flowing_gas.constant).any():
            raise InputError("--flow needs the gas's name or its --gas-constant.")
        mass_flow = positive_quantity("--flow", flow, "standard flow")[0] * base.density(
            flowing_gas.constant
        )
    quantities = zip(
        _QUANTITIES, (mass_flow, inlet_pressure, outlet_pressure, diameter), strict=True
    )
    known = {
        name: _checked_quantity(name, value) for name, value in quantities if value is not None
    }
    if len(known) != 3:
        raise InputError(f"Give three of {', '.join(_QUANTITIES)}; the fourth is solved for.")
    if (height_1 is None) != (height_2 is None):
        raise InputError("Give both --height-1 and --height-2, or neither.")
    rise = np.zeros(())
    if height_1 is not None and height_2 is not None:
        rise = signed("height_2", height_2, "length") - signed("height_1", height_1, "length")
    if "speed" in wall_fit._law.inputs:
        raise InputError(f"The law {wall_fit._law.name} is for water, not for a gas.")
    (unknown,) = set(_QUANTITIES) - set(known)
    pressures = [value for name, value in known.items() if name.endswith("pressure")]
    mean_pressure = (pressures[0] + pressures[-1]) / 2
    for _ in range(_MOST_ITERATIONS):
        zrt, dynamic_viscosity = flowing_gas.properties_at(mean_pressure)
        # With a density of 1, the mass flow and the dynamic viscosity give Re just as a liquid's
        # flow and kinematic viscosity do. A gas-line law such as Panhandle A has a viscosity among
        # its parameters, with which it turns Re back into the flow, so Re must use that viscosity.
        law_viscosity = wall_fit._values.get(GAS_VISCOSITY.name, dynamic_viscosity)
        line = Line.build(wall_fit, length, viscosity=law_viscosity, k_r=k_r, minor_loss=minor_loss)
        shape = line.shape(zrt, rise, *known.values())
        answer, messages = _solve(line, zrt, rise, unknown, known)
        solved = {**known, unknown: answer}
        # A flow that chokes has no outlet pressure, so the choking pressure stands in for it.
        choking_pressure = _choking_pressure(solved["mass_flow"], solved["diameter"], zrt)
        inlet, outlet = solved["inlet_pressure"], solved["outlet_pressure"]
        outlet = np.where(np.isnan(outlet), np.minimum(choking_pressure, inlet), outlet)
        previous_mean, mean_pressure = mean_pressure, (inlet + outlet) / 2
        if not flowing_gas.varies or np.allclose(
            mean_pressure, previous_mean, _PRESSURE_TOLERANCE, 0, equal_nan=True
        ):
            break
    as_given = {"mass_flow": mass_flow, "diameter": diameter, "length": length}
    pressure = outlet_pressure if inlet_pressure is None else inlet_pressure
    line, name, kelvin = (
        replace(line, units=units_of(as_given | {"pressure": pressure})),
        flowing_gas.name,
        flowing_gas.kelvin,
    )
    rate, inlet, outlet, bore = (
        np.broadcast_to(solved[quantity], shape) for quantity in _QUANTITIES
    )
    choking_pressure = _choking_pressure(rate, bore, zrt)
    reynolds = line.reynolds(rate, bore)
    friction = line.friction(reynolds, bore)
    is_unreachable = np.isnan(outlet) & np.isfinite(
        choking_pressure + inlet + friction + line.given["length"]
    )
    if (choked := np.asarray(is_unreachable | (outlet < choking_pressure))).any():
        raise InputError(
            f"{CHOKED} {rate[choked][0]:.4g} kg/s cannot leave a bore of "
            f"{1000 * bore[choked][0]:.4g} mm at under "
            f"{np.asarray(choking_pressure)[choked][0] / 1000:.4g} kPa. "
            + (
                "Lower the flow, or raise the inlet pressure or the bore."
                if unknown == "outlet_pressure"
                else "Raise the outlet pressure."
            )
        )
    messages = list(dict.fromkeys([*line.breaches(rate, bore), *messages]))
    warn_of_range(messages)
    state: dict[str, Any] = {
        "temperature": kelvin,
        "pressure": mean_pressure,
        "density": mean_pressure / zrt,
    }
    state["viscosity"] = dynamic_viscosity / state["density"]
    line = replace(line, fluid=Fluid(name=name, **{key: x[()] for key, x in state.items()}))
    values = rate, inlet, outlet, bore, reynolds, friction, choking_pressure / outlet
    rate, inlet, outlet, bore, reynolds, friction, choking = (np.asarray(x)[()] for x in values)
    standard = (rate / base.density(flowing_gas.constant))[()]
    return GasLine(
        unknown,
        rate,
        inlet,
        outlet,
        bore,
        reynolds,
        friction,
        choking,
        tuple(messages),
        line,
        zrt,
        rise,
        standard,
        base,
    )


def _kind_of_standard_flow(flow: str | None, mass_flow: Amount | None) -> str:
    """Return the key in `BASE_TEMPERATURES` for the unit of `flow`, or "Sm³" if it is not given."""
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
    """A gas at a fixed temperature.

    Attributes:
        name: The gas's name, or None if it is known only by its properties.
        kelvin: The temperature (K).
        constant: The specific gas constant R (J/(kg·K)), or NaN if only the product Z·R is known.
        properties_at: A function that takes an absolute pressure (Pa), and returns Z·R·T (J/kg) and
            the dynamic viscosity (Pa·s).
        varies: Whether those two properties depend on the pressure.
    """

    name: str | None
    kelvin: Floats
    constant: Floats
    properties_at: Callable[[Floats], tuple[Floats, Floats]]
    varies: bool = False


def _choose_gas(
    fit: Fit,
    gas_name: str | None,
    temperature: Amount | None,
    gas_constant: Amount | None,
    viscosity: Amount | None,
    compressibility: Amount,
) -> _Gas:
    """Return the gas that is stated by its properties, or named, or else measured with the fit.

    Args:
        fit: The fit, whose gas supplies whatever is not given.
        gas_name: The name of the gas that the user chose, or None.
        temperature: The temperature (K), as the user gave it.
        gas_constant: The specific gas constant or the molar mass, as the user gave it.
        viscosity: The dynamic viscosity (Pa·s), as the user gave it.
        compressibility: Z, as the user gave it. A value of 1 counts as not stated.

    Returns:
        The gas at its temperature.

    Raises:
        InputError: If the arguments and the fit together do not describe a gas, or a named gas is
            outside the range of its properties.
    """
    z_factor, measured = above_zero("compressibility", compressibility, "ratio"), fit.fluid
    stated_viscosity = (
        None if viscosity is None else above_zero("viscosity", viscosity, "dynamic viscosity")
    )
    kelvin = np.asarray(
        measured.temperature if measured.pressure and measured.temperature else np.nan
    )
    if temperature is not None:
        kelvin = above_zero("temperature", temperature, "temperature")
    if gas_constant is not None and temperature is not None and stated_viscosity is not None:
        constant = _gas_constant(gas_constant)
        return _Gas(
            None, kelvin, constant, lambda _: (z_factor * constant * kelvin, stated_viscosity)
        )
    key = gas_name or fluid_key(measured.name or "")
    if gas_name and not (
        fluids.is_gas(gas_name) and gas_constant is None and np.isfinite(kelvin).all()
    ):
        raise InputError("--fluid takes a gas, with its --temperature and with no --gas-constant.")
    if gas_constant is None and fluids.is_gas(key) and fluids.is_known(key):
        constant, name = np.asarray(fluids.gas_constant_named(str(key))), str(key).replace("_", " ")
        # A Z that was stated when the fit was made applies to its predictions too.
        if not gas_name and (z_factor == 1).all():
            z_factor = np.asarray(_stated_compressibility(fit))

        def properties_at(pressure: Floats) -> tuple[Floats, Floats]:
            """Return the named gas's Z·R·T (J/kg) and dynamic viscosity (Pa·s) at a pressure."""
            density, real_viscosity = fluids.properties(str(key), kelvin, pressure)
            if np.isnan(density).any() and np.isfinite(pressure + kelvin).all():
                raise fluids.out_of_range(name, kelvin, pressure)
            zrt = np.where(z_factor == 1, pressure / density, z_factor * constant * kelvin)
            return zrt, real_viscosity if stated_viscosity is None else stated_viscosity

        if gas_name or "gas_constant" not in fit.record.options:
            return _Gas(name, kelvin, constant, properties_at, varies=True)
    if (
        gas_constant is not None
        or measured.pressure is None
        or np.any(above_zero("compressibility", compressibility, "ratio") != 1)
    ):
        raise InputError(
            "Give the gas's --temperature, --gas-constant and --viscosity, or name it with "
            "--fluid. Only a fit that was measured with a gas can supply them, with that gas's own "
            "compressibility."
        )
    # At another temperature only the viscosity must be looked up, since Z·R·T scales with T. If the
    # viscosity is stated, no lookup is needed and the measured state is used.
    measured = choose_fluid([fit], temperature=temperature if viscosity is None else None)
    pressure, density, measured_kelvin = map(
        np.asarray, (measured.pressure, measured.density, measured.temperature)
    )
    stated_constant = fit.record.options.get("gas_constant")
    constant = np.asarray(np.nan) if stated_constant is None else _gas_constant(stated_constant)
    state = pressure / density * kelvin / measured_kelvin, measured.viscosity * density
    return _Gas(
        measured.name,
        kelvin,
        constant,
        lambda _: (state[0], state[1] if stated_viscosity is None else stated_viscosity),
    )


def _stated_compressibility(fit: Fit) -> float:
    """Return the Z that was stated when a fit was made, or else 1."""
    stated = fit.record.options.get("compressibility")
    return 1.0 if stated is None else positive_quantity("compressibility", stated, "ratio")[0]


def _checked_quantity(name: str, given: Amount) -> Floats:
    """Convert one of `_QUANTITIES` to SI and check it. A gauge pressure is refused."""
    for text in filter(is_gauge, texts_in(given)):
        raise InputError(
            f"--{name.replace('_', '-')} is in {text}, but a gas needs absolute pressures. Add the "
            "atmosphere's."
        )
    return above_zero(name, given, _QUANTITIES[name])


def _gas_constant(given: Amount) -> Floats:
    """Return the specific gas constant (J/(kg·K)), given either that constant or a molar mass."""
    if isinstance(given, str):
        return gas_constant_of("--gas-constant", given)
    try:
        return gas_constant_of("gas_constant", in_si("gas_constant", given, "J/kg/K"))
    except InputError:
        if not hasattr(given, "units"):
            raise
    return gas_constant_of("gas_constant", f"{in_si('gas_constant', given, 'g/mol')} g/mol")


def pressure_along(result: GasLine) -> tuple[Floats, Floats]:
    """Compute the pressure along a solved gas line.

    The local losses and the rise are distributed evenly along the length.

    Args:
        result: A gas line of one case.

    Returns:
        101 distances from the inlet (m), and the absolute pressure (Pa) at each.
    """
    line, shares = result._line, np.linspace(1e-9, 1 - 1e-9, 101)
    upstream = {name: shares * line.given[name] for name in ("length", "minor_loss")}
    known = {name: getattr(result, name) for name in _QUANTITIES if name != "outlet_pressure"}
    line = replace(line, given={**line.given, **upstream})
    return upstream["length"], _other_pressure(line, result._zrt, shares * result._rise, known)


def _solve(
    line: Line, zrt: Floats, rise: Floats, unknown: str, known: dict[str, Floats]
) -> tuple[Floats, list[str]]:
    """Solve a gas line for its unknown, with the gas's properties held fixed.

    Args:
        line: The pipeline, with a dynamic viscosity in place of the kinematic one.
        zrt: The product Z·R·T (J/kg).
        rise: The height of the outlet above the inlet (m).
        unknown: The name of the quantity to solve for.
        known: The other three of `_QUANTITIES` in SI, by name.

    Returns:
        The unknown in SI, and the warnings from solving for a flow or a diameter.

    Raises:
        InputError: If the two pressures would not drive the gas from the inlet to the outlet.
    """
    if unknown.endswith("pressure"):
        return _other_pressure(line, zrt, rise, known), []
    inlet, outlet = known["inlet_pressure"], known["outlet_pressure"]
    squares_drop = (inlet - outlet) * (inlet + outlet) - _weight_term(inlet, outlet, zrt, rise)
    if (squares_drop <= 0).any():
        weight = ", by more than the weight of the gas" * bool(np.any(rise))
        raise InputError(f"inlet_pressure must be above outlet_pressure{weight}.")
    # With both pressures known, the equation is that of a liquid, in which the gas's acceleration
    # is one more local loss.
    local_coefficient = line.given["minor_loss"] + 2 * np.log(inlet / outlet)
    line = replace(line, given={**line.given, "minor_loss": local_coefficient})
    head = squares_drop / (2 * GRAVITY * zrt)
    if unknown == "diameter":
        solved = solution(line, "diameter", head=head, flow=known["mass_flow"])
        return solved.diameter, list(solved.warnings)
    solved = solution(line, "flow", head=head, diameter=known["diameter"])
    return solved.flow, list(solved.warnings)


def _choking_pressure(mass_flow: Floats, bore: Floats, zrt: Floats) -> Floats:
    """Return the pressure (Pa) at which a mass flow (kg/s) in a bore (m) has the speed √(ZRT)."""
    return np.asarray(mass_flow / flow_area(bore) * np.sqrt(zrt))


def _weight_term(pressure: Floats, other_pressure: Floats, zrt: Floats, rise: Floats) -> Floats:
    """Return the part of p₁² − p₂² that lifts the gas.

    Args:
        pressure: The absolute pressure at either end (Pa).
        other_pressure: The absolute pressure at the other end (Pa).
        zrt: The product Z·R·T (J/kg).
        rise: The height of the outlet above the inlet (m).

    Returns:
        (p₁ + p₂)·ρ·g·Δz in Pa², with ρ at the mean of the two pressures.
    """
    return np.asarray((pressure + other_pressure) ** 2 * GRAVITY * rise / (2 * zrt))


def _other_pressure(line: Line, zrt: Floats, rise: Floats, known: dict[str, Floats]) -> Floats:
    """Find the pressure at one end of a gas line, given the pressure at the other.

    Let w = (p/p*)², where p* is the pressure at which the flow chokes. From the inlet to the
    outlet, w − ln w falls by λL/D + Σζ and by a term for the gas's weight. The root with w ≥ 1 is
    taken, for which the flow is not choked.

    Args:
        line: The pipeline, with a dynamic viscosity in place of the kinematic one.
        zrt: The product Z·R·T (J/kg).
        rise: The height of the outlet above the inlet (m).
        known: "mass_flow", "diameter", and either "inlet_pressure" or "outlet_pressure", in SI.

    Returns:
        The absolute pressure (Pa) at the other end. It is NaN where the flow would choke before it
        reached the outlet.
    """
    from scipy.optimize.elementwise import find_root

    mass_flow, bore = known["mass_flow"], known["diameter"]
    choking_pressure = _choking_pressure(mass_flow, bore, zrt)
    resistance = 2 * GRAVITY * line.loss(mass_flow, bore) / (mass_flow / flow_area(bore)) ** 2
    sign, name = (-1, "inlet_pressure") if "inlet_pressure" in known else (1, "outlet_pressure")
    w = (known[name] / choking_pressure) ** 2
    sought = known[name]
    # The gas's weight depends a little on the pressure that is sought, so the two are iterated.
    for _ in range(_MOST_ITERATIONS):
        fall = resistance + _weight_term(known[name], sought, zrt, rise) / choking_pressure**2
        target = np.where((w < 1) & (sign < 0), np.nan, w - np.log(w) + sign * fall)
        reachable = target >= 1
        target = np.where(reachable, target, 2.0)
        root = find_root(lambda x, t: x - np.log(x) - t, (target, 2 * target), args=(target,)).x
        previous, sought = (
            sought,
            np.where(reachable, choking_pressure * np.sqrt(root), choking_pressure),
        )
        if not np.any(rise) or np.allclose(
            sought, previous, _PRESSURE_TOLERANCE, 0, equal_nan=True
        ):
            break
    return np.where(reachable, sought, np.nan)
