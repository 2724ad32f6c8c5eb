"""The formulas of Weymouth and Panhandle for gas lines, as friction factors.

Each is published as a standard volume flow, in SI:

    Q = c · E · (T_b/p_b)^a · ((p₁² − p₂²) / (L · G^b · T · Z))^n · D^d

T_b and p_b are the base temperature and pressure, G is the gas's relative density, Z is its
compressibility factor, and E is the line's efficiency. Comparing the formula with the equation of
isothermal flow, `p₁² − p₂² = λ·(L/D)·(ṁ/A)²·ZRT`, gives λ. That λ depends on the mass flow, and not
on the viscosity. A `Law` takes Re, so the viscosity with which Re was worked out is a held
parameter.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Parameter, positive
from calib.laws.registry import register

AIR_GAS_CONSTANT = 287.05  # J/(kg·K)
# The base conditions, in K and Pa, are 60 °F and one atmosphere.
_BASE_TEMPERATURE, _BASE_PRESSURE = 288.7, 101_325.0
# G cancels from λ except for a power under 0.12. Taking this usual value therefore changes E by
# under 1% for any G from 0.55 to 0.7.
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
    """The constants of the formula in the module's docstring.

    Attributes:
        c: The factor, for SI units.
        a: The exponent of T_b/p_b.
        b: The exponent of the relative density G.
        n: The exponent of the term in the pressures.
        d: The exponent of the bore.
    """

    c: float
    a: float
    b: float
    n: float
    d: float

    def friction(self, mass_flow: Floats, diameter: Floats, efficiency: Floats) -> Floats:
        """Return the λ that gives the same loss as the formula.

        Args:
            mass_flow: The mass flow (kg/s).
            diameter: The bore (m).
            efficiency: The line's efficiency E.

        Returns:
            Darcy's λ, in the shape to which the arguments broadcast.
        """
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


def _friction_at_reynolds(
    formula: _FlowFormula,
    reynolds: ArrayLike,
    diameter: ArrayLike,
    efficiency: ArrayLike,
    viscosity: ArrayLike,
) -> Floats:
    """Check the arguments, and return a formula's λ. `viscosity` is the dynamic one (Pa·s)."""
    bore = positive("diameter", diameter)
    mass_flow = positive("reynolds", reynolds) * GAS_VISCOSITY.check(viscosity) * np.pi / 4 * bore
    return formula.friction(mass_flow, bore, EFFICIENCY.check(efficiency))[()]


def panhandle_a(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    efficiency: ArrayLike,
    gas_viscosity: ArrayLike = 1.1e-5,
) -> Floats:
    """Return Darcy's λ of a gas line by the Panhandle A formula.

    Equation:
        `Q = 158.02053·E·(T_b/p_b)^1.0788·((p₁² − p₂²)/(L·G^0.8539·T·Z))^0.5394·D^2.6182`, in SI.
        Q is the volume flow at T_b = 288.7 K and p_b = 101,325 Pa. The gas's relative density G is
        taken as 0.6. λ is the value that gives the same loss in the equation of isothermal flow,
        `p₁² − p₂² = λ·(L/D)·(ṁ/A)²·Z·R·T`, at the mass flow `ṁ = Re·μ·π·D/4`.

    Range:
        Turbulent flow of natural gas. The formula is meant for partly turbulent flow.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        diameter: The bore D (m).
        efficiency: The line's efficiency E, which is a factor on its flow, from 0.05 to 3.
        gas_viscosity: The dynamic viscosity μ (Pa·s) with which `reynolds` was worked out, from
            1e-6 to 1e-4.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re or the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Menon, Gas Pipeline Hydraulics, in the SI form of the fluids package.

    Examples:
        >>> from calib.laws import panhandle_a
        >>> print(f"{panhandle_a(5e6, 0.5, efficiency=0.92):.5f}")
        0.01030
    """
    return _friction_at_reynolds(PANHANDLE_A, reynolds, diameter, efficiency, gas_viscosity)


def panhandle_b(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    efficiency: ArrayLike,
    gas_viscosity: ArrayLike = 1.1e-5,
) -> Floats:
    """Return Darcy's λ of a gas line by the Panhandle B formula.

    Equation:
        `Q = 152.88116·E·(T_b/p_b)^1.02·((p₁² − p₂²)/(L·G^0.961·T·Z))^0.51·D^2.53`, in SI.
        Q is the volume flow at T_b = 288.7 K and p_b = 101,325 Pa. The gas's relative density G is
        taken as 0.6. λ is the value that gives the same loss in the equation of isothermal flow,
        `p₁² − p₂² = λ·(L/D)·(ṁ/A)²·Z·R·T`, at the mass flow `ṁ = Re·μ·π·D/4`.

    Range:
        Turbulent flow of natural gas. The formula is meant for large lines.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        diameter: The bore D (m).
        efficiency: The line's efficiency E, which is a factor on its flow, from 0.05 to 3.
        gas_viscosity: The dynamic viscosity μ (Pa·s) with which `reynolds` was worked out, from
            1e-6 to 1e-4.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re or the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Menon, Gas Pipeline Hydraulics, in the SI form of the fluids package.

    Examples:
        >>> from calib.laws import panhandle_b
        >>> print(f"{panhandle_b(5e6, 0.5, efficiency=0.92):.5f}")
        0.00945
    """
    return _friction_at_reynolds(PANHANDLE_B, reynolds, diameter, efficiency, gas_viscosity)


def weymouth(diameter: ArrayLike, efficiency: ArrayLike) -> Floats:
    """Return Darcy's λ of a gas line by Weymouth's formula, which gives one λ at every flow.

    Equation:
        `Q = 137.32958·E·(T_b/p_b)·((p₁² − p₂²)/(L·G·T·Z))^0.5·D^2.667`, in SI.
        Q is the volume flow at T_b = 288.7 K and p_b = 101,325 Pa. The gas's relative density G
        cancels. λ is the value that gives the same loss in the equation of isothermal flow,
        `p₁² − p₂² = λ·(L/D)·(ṁ/A)²·Z·R·T`.

    Range:
        Fully turbulent flow of natural gas.

    Args:
        diameter: The bore D (m).
        efficiency: The line's efficiency E, which is a factor on its flow, from 0.05 to 3.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Menon, Gas Pipeline Hydraulics, in the SI form of the fluids package.

    Examples:
        >>> from calib.laws import weymouth
        >>> print(f"{weymouth(0.5, efficiency=0.92):.5f}")
        0.01398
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
