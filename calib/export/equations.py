"""The built-in laws as equations, and sample points in a fit's range, for workbooks and LaTeX.

The equations have the syntax of a typed formula, and are separated by semicolons or line breaks.
There are three additions: later equations define names that earlier equations use, an equation may
end in a condition, and g is the acceleration of gravity. If several equations define one name, the
first whose condition is true applies. An equation that ends in ! only guards the arithmetic, and is
omitted from LaTeX. The tests compare every law here with its Python function.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calib.errors import InputError
from calib.laws import Law
from calib.laws.gas_lines import PANHANDLE_A, PANHANDLE_B, WEYMOUTH
from calib.laws.law import DEFAULT_VISCOSITY, TURBULENT_FROM, Floats
from calib.laws.learned import COUNT, FIRST_KNOT, SPACING
from calib.laws.typed.formula import Formula
from calib.laws.typed.parser import Node, names, parse_equation
from calib.predict import Fit
from calib.predict.regimes import friction_of_law

_COLEBROOK = "1/√f = -2 lg(k_e/(3.7D) + 2.51/(Re√f))"
_K_PLUS = "k_plus = (k_e/D) Re √(f/8)"
_MIKHAILOV = "1/√f = 1.14 - 2 lg((k_e/D) (exp(-{} alpha/k_plus) + 3.3/k_plus)); " + _K_PLUS
_CHEZY = "f = 8g/C^2; C = {}; R = D/4"
_GRADIENT = "f = 2g D i/V^2; i = k D^n V^m"
_KYIV = """
    f = {0} f_q if Re >= Re_q
    f = {0} f_q a_upper * (Re/Re_q)^b_upper if Re >= 0.375 Re_q
    f = {0} f_q a_lower * (Re/Re_q)^b_lower
    f_q = k * (1000 D)^-tau; Re_q = n_q * (1000 D)^eta"""
# The gas-line formulas are written for a gas of relative density 0.6, whose gas constant is
# 287.05/0.6 J/(kg·K), and for base conditions of 60 °F and 1 atm. 0.785398163397448 is π/4.
_GAS_LINE = """
    f = 0.6^{b} (Q/({c} efficiency B^{a} D^{d}))^(1/{n}) D^5 (0.785398163397448/M)^2/R
    Q = M R B; M = {mass_flow}; R = 287.05/0.6; B = 288.7/101325"""
_MASS_FLOW_FROM_REYNOLDS = "0.785398163397448 Re gas_viscosity D"
_SPLINES = range(1, COUNT + 1)
# These equations define the uniform cubic B-splines B1, B2, ... of the law `spline`.
_BASIS = "; ".join(
    f"B{j} = 2/3 - (t - {j + 1})^2 + abs(t - {j + 1})^3/2 if abs(t - {j + 1}) < 1; "
    f"B{j} = (2 - abs(t - {j + 1}))^3/6 if abs(t - {j + 1}) < 2; B{j} = 0"
    for j in _SPLINES
)

_LAWS = {
    "adamov": "1/√f = -(2/n) lg((k_e/(3.7D))^n + (2.51/(Re√f))^n)",
    "agroskin": _CHEZY.format("17.72 (k + lg R)"),
    "altshul": "f = c * (b/Re + k_e/D)^n",
    "altshul-log": "1/√f = a lg(Re/(Re k_e/(10D) + b))",
    "auto": _MIKHAILOV.format("7.5"),
    "blasius": "f = c Re^-n",
    "cheng": """
        f = 64/Re if Re < 10 !
        f = (64/Re)^p * (1.8 lg(Re/6.8))^(-2(1 - p) q) (2 lg(3.7D/k_e))^(-2(1 - p)(1 - q))
        p = 1/(1 + (Re/2720)^9); q = 1/(1 + (Re k_e/(onset D))^sharpness)""",
    "churchill": """
        f = 8 ((8/Re)^12 + (A + B)^-1.5)^(1/12)
        A = (2.457 ln((7/Re)^0.9 + 0.27 k_e/D))^16; B = (37530/Re)^16""",
    "colebrook": _COLEBROOK,
    "epanet": """
        f = 64/Re if Re <= 2000
        f = 0.032 (1 - t)^2 (1 + t) + t^2 (f_4 * (3 - 2t) + s * (t - 1)) if Re < 4000
        f = 0.25/lg(k_e/(3.7D) + 5.74/Re^0.9)^2
        t = Re/2000 - 1; f_4 = 0.25/lg(u)^2; s = 0.9 f_4 w/(u ln u)
        u = k_e/(3.7D) + w; w = 5.74/4000^0.9""",
    "filonenko": "1/√f = a lg Re - b",
    "forchheimer": _CHEZY.format("R^y/n"),
    "frenkel": "1/√f = -2 lg(k_e/(3.7D) + (b/Re)^n)",
    "gradient": _GRADIENT,
    "haaland": "1/√f = -a lg((k_e/(3.7D))^n + b/Re)",
    "hazen-williams": "f = 2g D i/V^2; i = (V/(0.849 c R^0.63))^(1/0.54); R = D/4",
    "iso-10501": f"{_GRADIENT} if Re < 1.5e5; i = k_high D^n_high V^m_high",
    "konakov": "1/√f = a lg Re - b",
    "kyiv": _KYIV.format(""),
    "kyiv-field": _KYIV.format("theta laying joints"),
    "laminar": "f = 0 if Re > 2320 !; f = 64/Re",  # The predictor refuses Re > 2320.
    "manning": _CHEZY.format("R^y/n"),
    "mikhailov": _MIKHAILOV.format("sigma"),
    "panhandle-a": _GAS_LINE.format(**vars(PANHANDLE_A), mass_flow=_MASS_FLOW_FROM_REYNOLDS),
    "panhandle-b": _GAS_LINE.format(**vars(PANHANDLE_B), mass_flow=_MASS_FLOW_FROM_REYNOLDS),
    "pavlovsky": _CHEZY.format("R^y/n; y = 2.5√n - 0.13 - 0.75 √(R) (√n - 0.1)"),
    "power": "f = k * (1000 D)^-tau",
    "prandtl-rough": "1/√f = b + 2 lg(D/(2 k_e))",
    "prandtl-smooth": "1/√f = 2 lg(Re√f) - 0.8",
    "rough": "1/√f = 0.7 + 2 lg(D/(2 delta))",
    "serghides": """
        f = C^-2 if abs(C - 2B + A) < 1e-12 !
        f = (A - (B - A)^2/(C - 2B + A))^-2
        A = -2 lg(k_e/(3.7D) + 12/Re)
        B = -2 lg(k_e/(3.7D) + 2.51 A/Re); C = -2 lg(k_e/(3.7D) + 2.51 B/Re)""",
    "shevelev": "f = a1 * (a0 + c/V_10)^m/D^m; V_10 = 1.3e-6 Re/D",
    "shifrinson": "f = c * (k_e/D)^n",
    "snip-plastic": _GRADIENT,
    "sp-40-102": """
        √f = 0.5 (b/2 + c * (2 - b) L/(lg Re - 1))/L; L = lg(3.7D/k_e)
        b = 2 if Re > 500D/k_e; b = 1 + lg(Re)/lg(500D/k_e)""",
    "spline": f"""
        {_COLEBROOK} + S; S = {" + ".join(f"c{j} B{j}" for j in _SPLINES)}
        t = (lg(k_plus) + {-FIRST_KNOT})/{SPACING}; {_K_PLUS}; {_BASIS}""",
    "swamee-jain": "1/√f = -2 lg(k_e/(3.7D) + b/Re^n)",
    "tepaks": """
        1/√f = 0.7 + 2 lg(D/(2 delta)) + 2 lg T
        T = U if U < 1; T = 1; U = x if a + m x <= 1; U = x/(a + m x)
        x = (delta/D) Re √(f/8)""",
    "transition": """
        f = (1 - gamma) (64/Re) + gamma f_t if f_t > 64/Re; f = 64/Re
        gamma = 1/(1 + (√(1 + x^2) - x)^3); x = ln(Re/re_c)/(3 width)
        1/√f_t = -2 lg(k_e/(3.7D) + 2.51/(Re_t √f_t)); Re_t = Re if Re > 400; Re_t = 400""",
    "vti": "f = c * (lg Re)^-n",
    "weymouth": _GAS_LINE.format(**vars(WEYMOUTH), mass_flow=1),
    "zones": """
        f = 64/Re if Re < 2320
        f = 0.3164 Re^-0.25 if Re k_e/D < 10
        f = 0.11 (68/Re + k_e/D)^0.25 if Re k_e/D <= 500
        f = 0.11 (k_e/D)^0.25""",
}

# These ranges serve where a fit records none. The diameter is in metres.
_DEFAULT_RANGES = {
    "reynolds": (TURBULENT_FROM, 1e7),
    "diameter": (0.1, 0.4),
    "relative_k_r": (1e-3, 1e-2),
}


@dataclass(frozen=True)
class Relation:
    """An equation or an inequality between two expression trees.

    Attributes:
        left: The left side.
        sign: One of "=", "<", "<=", ">" and ">=".
        right: The right side.
    """

    left: Node
    sign: str
    right: Node


@dataclass(frozen=True)
class Branch:
    """One case of a piecewise definition.

    Attributes:
        equation: The equation, which may be implicit in the name that it defines.
        condition: The condition under which the case applies, or None if it applies whenever no
            earlier case does.
    """

    equation: Relation
    condition: Relation | None = None


Equations = Mapping[str, tuple[Branch, ...]]  # Each name maps to the cases that define it.


def equations_of(law: Law, guards: bool = True) -> Equations:
    """Return the equations of a law.

    Args:
        law: A built-in law or a typed formula.
        guards: Whether to include the cases that only guard the arithmetic.

    Returns:
        The cases that define each name, beginning with the friction factor f.

    Raises:
        InputError: If the law was registered from Python, and so has no equations.
    """
    if isinstance(law.function, Formula):
        return {"f": (Branch(Relation(law.function.left, "=", law.function.right)),)}
    if law.name not in _LAWS:
        raise InputError(
            f"The law {law.name} is Python code, which cannot be written out as a formula. "
            "Fit it as a typed formula, with --formula or formula=, and export that fit."
        )
    defined: dict[str, tuple[Branch, ...]] = {}
    for line in re.split(r"[;\n]", _LAWS[law.name].strip()):
        if line.endswith("!") and not guards:
            continue
        equation, *condition = map(_relation, line.removesuffix("!").split(" if "))
        name = next(iter(names(equation.left)))
        defined[name] = (*defined.get(name, ()), Branch(equation, *condition))
    return defined


def names_in(cases: tuple[Branch, ...]) -> list[str]:
    """List the names that appear in a definition.

    Args:
        cases: The cases of the definition.

    Returns:
        Each name in the equations and in their conditions, once, in order of appearance.
    """
    relations = [r for case in cases for r in (case.equation, case.condition) if r]
    return list(names(*(side for r in relations for side in (r.left, r.right))))


def _relation(text: str) -> Relation:
    """Parse an equation or an inequality."""
    left, sign, right = re.split("([<>]=?|=)", text)
    sides = parse_equation(f"{left} = {right}")
    return Relation(sides[0], sign, sides[1])


def fitted_range(fit: Fit, name: str) -> tuple[float | None, float | None]:
    """Return the smallest and the largest value of a quantity in a fit's data.

    Args:
        fit: The fit.
        name: A key of the fit's range, such as "reynolds" or "diameter".

    Returns:
        The two ends, in SI units. An end is None if it is open, zero or not recorded.
    """
    low, high = fit.record.range.get(name, (None, None))
    return low or None, high or None


def example_values(fit: Fit, name: str, count: int) -> Floats:
    """Return values that span the fitted range, or a typical range where the fit has none.

    Args:
        fit: The fit.
        name: "reynolds", "diameter" (m), or "relative_k_r", which is k_r/D.
        count: The number of values.

    Returns:
        The values, equally spaced in their logarithm, with both ends of the range included.
    """
    (low, high), default_range = fitted_range(fit, name), _DEFAULT_RANGES[name]
    low = low or min(
        default_range[0] if fit._law.transition is None else default_range[0] / 4, high or np.inf
    )
    return np.geomspace(low, high or max(default_range[1], low), count)


def friction_across_range(fit: Fit, values: dict[str, float]) -> Floats:
    """Evaluate a fit's law on a grid of Reynolds numbers and pipe sizes across the fitted range.

    Args:
        fit: The fit, which gives the law and the range.
        values: The coefficients to use, by name, in the units of the fit's coefficients.

    Returns:
        λ, with a row for each of 30 Reynolds numbers and a column for each of 5 sizes. There is
        only one column if the roughness is a multiple of the diameter.
    """
    sizes = {
        "m": example_values(fit, "diameter", 5),
        "D": np.ones(1),
        "k_r": 1 / example_values(fit, "relative_k_r", 5),
    }
    reynolds = example_values(fit, "reynolds", 30)[:, None]
    return friction_of_law(fit._law, values, reynolds, sizes[fit._basis], DEFAULT_VISCOSITY)
