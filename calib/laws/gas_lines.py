"""The formulas of Weymouth and Panhandle for gas lines, as friction factors.

Each is published as a standard volume flow, in SI:

    Q = c · E · (T_b/p_b)^a · ((p₁² − p₂²) / (L · G^b · T · Z))^n · D^d

G is the gas's relative density, and E the line's efficiency. Setting that beside the equation of
isothermal flow, p₁² − p₂² = λ·(L/D)·(ṁ/A)²·ZRT, gives λ. It depends on the mass flow, and not on
the viscosity. Our laws take Re, so the viscosity with which Re was worked out is a held parameter.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.registry import register

AIR_GAS_CONSTANT = 287.05  # J/(kg·K)
_BASE_TEMPERATURE, _BASE_PRESSURE = 288.7, 101_325.0  # K and Pa: 60 °F and one atmosphere
# G cancels but for a power under 0.12, so this usual value changes E by under 1% from 0.55 to 0.7.
_RELATIVE_DENSITY = 0.6
_SOURCE = "Menon, Gas Pipeline Hydraulics, in the SI form of the fluids package"

EFFICIENCY = Parameter(
    name="efficiency",
    symbol="E",
    description="efficiency of the line, as a factor on its flow",
    lower=0.05,
    upper=3.0,
    starts=(0.92,),
    of_pipe=True,
)
GAS_VISCOSITY = Parameter(
    name="gas_viscosity",
    symbol="μ",
    description="dynamic viscosity that turns Re into a mass flow; a fit takes the gas's own",
    lower=1e-6,
    upper=1e-4,
    starts=(1.1e-5,),
    unit="Pa·s",
    published=1.1e-5,
    held=True,
)


@dataclass(frozen=True)
class _FlowFormula:
    """The factor c and the exponents a, b, n and d of the formula above."""

    c: float
    a: float
    b: float
    n: float
    d: float

    def friction(self, mass_flow: Floats, diameter: Floats, efficiency: Floats) -> Floats:
        gas_constant, base = (
            AIR_GAS_CONSTANT / _RELATIVE_DENSITY,
            _BASE_TEMPERATURE / _BASE_PRESSURE,
        )
        standard_flow = mass_flow * gas_constant * base
        capacity = self.c * efficiency * base**self.a * diameter**self.d
        # This is (p₁² − p₂²)/(L·T·Z).
        gradient = (standard_flow / capacity) ** (1 / self.n) * _RELATIVE_DENSITY**self.b
        flux = mass_flow / (np.pi / 4 * diameter**2)
        return np.asarray(gradient * diameter / (flux**2 * gas_constant))


PANHANDLE_A = _FlowFormula(158.02053, 1.0788, 0.8539, 0.5394, 2.6182)
PANHANDLE_B = _FlowFormula(152.88116, 1.02, 0.961, 0.51, 2.53)
WEYMOUTH = _FlowFormula(137.32958, 1.0, 1.0, 0.5, 2.667)


def _of_reynolds(
    formula: _FlowFormula,
    reynolds: ArrayLike,
    diameter: ArrayLike,
    efficiency: ArrayLike,
    viscosity: ArrayLike,
) -> Floats:
    bore = positive("diameter", diameter)
    mass_flow = positive("reynolds", reynolds) * GAS_VISCOSITY.check(viscosity) * np.pi / 4 * bore
    return formula.friction(mass_flow, bore, EFFICIENCY.check(efficiency))[()]


def panhandle_a(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    efficiency: ArrayLike,
    gas_viscosity: ArrayLike = 1.1e-5,
) -> Floats:
    """Darcy's λ by the Panhandle A formula, for natural gas in partly turbulent flow.

    Args:
        reynolds: The Reynolds number.
        diameter: The bore (m).
        efficiency: The factor E on the flow.
        gas_viscosity: The dynamic viscosity (Pa·s) with which `reynolds` was worked out.
    """
    return _of_reynolds(PANHANDLE_A, reynolds, diameter, efficiency, gas_viscosity)


def panhandle_b(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    efficiency: ArrayLike,
    gas_viscosity: ArrayLike = 1.1e-5,
) -> Floats:
    """Darcy's λ by the Panhandle B formula, for large lines. The arguments are `panhandle_a`'s."""
    return _of_reynolds(PANHANDLE_B, reynolds, diameter, efficiency, gas_viscosity)


def weymouth(diameter: ArrayLike, efficiency: ArrayLike) -> Floats:
    """Darcy's λ by Weymouth's formula, which is the same at every flow.

    Args:
        diameter: The bore (m).
        efficiency: The factor E on the flow.
    """
    bore = positive("diameter", diameter)
    return WEYMOUTH.friction(np.ones(()), bore, EFFICIENCY.check(efficiency))[()]


for _name, _function, _formula in (
    ("A", panhandle_a, PANHANDLE_A),
    ("B", panhandle_b, PANHANDLE_B),
):
    register(
        Law(
            name=f"panhandle-{_name.lower()}",
            title=f"Panhandle {_name}",
            function=_function,
            inputs=("reynolds", "diameter"),
            parameters=(EFFICIENCY, GAS_VISCOSITY),
            formula=f"Q = {_formula.c:.2f}·E·(T_b/p_b)^{_formula.a}"
            f"·((p₁² − p₂²)/(L·G^{_formula.b}·T·Z))"
            f"^{_formula.n}·D^{_formula.d}, in SI",
            validity="turbulent flow of natural gas",
            for_gas=True,
            citation=_SOURCE,
        )
    )
register(
    Law(
        name="weymouth",
        function=weymouth,
        inputs=("diameter",),
        parameters=(EFFICIENCY,),
        formula="Q = 137.33·E·(T_b/p_b)·((p₁² − p₂²)/(L·G·T·Z))^0.5·D^2.667, in SI",
        validity="fully turbulent flow of natural gas",
        for_gas=True,
        citation=_SOURCE,
    )
)
