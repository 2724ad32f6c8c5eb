"""Explicit formulas that serve in place of Colebrook's law. Some also cover laminar flow."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import CRITICAL_ZONE, Floats, Law, Mask, positive, printed
from calib.laws.logarithmic import K_E
from calib.laws.registry import register

FRENKEL = (
    printed("b", "viscous term", 6.81, 0.01, 200.0, held=True),
    printed("n", "its exponent", 0.9, 0.5, 2.0, held=True),
)
SWAMEE_JAIN = (
    printed("b", "viscous term", 5.74, 0.01, 40.0, held=True),
    printed("n", "its exponent", 0.9, 0.5, 2.0, held=True),
)
HAALAND = (
    printed("a", "slope", 1.8, 0.5, 5.0, held=True),
    printed("b", "viscous term", 6.9, 0.01, 500.0, held=True),
    printed("n", "exponent of the roughness", 1.11, 0.5, 3.0, held=True),
)

# Below this Re, the formulas that cover laminar flow equal 64/Re to the last digit.
_CREEPING = 10.0
# The formulas of Swamee-Jain and Haaland hold up to this k_e/D.
_MAX_RELATIVE_ROUGHNESS = 0.05

ONSET = printed("onset", "Re·k_e/D halfway from smooth to rough", 160.0, 1.0, 1e4, held=True)
SHARPNESS = printed("sharpness", "exponent of that change", 2.0, 0.2, 10.0, held=True)


def frenkel(
    reynolds: ArrayLike, relative_roughness: ArrayLike, b: ArrayLike = 6.81, n: ArrayLike = 0.9
) -> Floats:
    """Return Darcy's λ by Frenkel's explicit formula.

    Equation:
        `1/√λ = −2 lg(k_e/(3.7·D) + (b/Re)ⁿ)`

    Range:
        Turbulent flow in commercial pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        b: The constant of the viscous term, from 0.01 to 200.
        n: The exponent of the viscous term, from 0.5 to 2.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        N. Z. Frenkel, as given in Tepaks 1958, eq. 13.

    Examples:
        >>> from calib.laws import frenkel
        >>> print(f"{frenkel(1e5, 1e-3):.5f}")
        0.02229
    """
    viscous = (FRENKEL[0].check(b) / positive("reynolds", reynolds)) ** FRENKEL[1].check(n)
    friction: Floats = (2 * np.log10(K_E.check(relative_roughness) / 3.7 + viscous)) ** -2
    return friction


def swamee_jain(
    reynolds: ArrayLike, relative_roughness: ArrayLike, b: ArrayLike = 5.74, n: ArrayLike = 0.9
) -> Floats:
    """Return Darcy's λ by the explicit formula of Swamee and Jain.

    Equation:
        `1/√λ = −2 lg(k_e/(3.7·D) + b/Reⁿ)`

    Range:
        Re from 5000 to 1e8, and k_e/D up to 0.05.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        b: The constant of the viscous term, from 0.01 to 40.
        n: The exponent of Re, from 0.5 to 2.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        P. K. Swamee and A. K. Jain 1976, J. Hydraulics Division 102(5), 657–664.

    Examples:
        >>> from calib.laws import swamee_jain
        >>> print(f"{swamee_jain(1e5, 1e-3):.5f}")
        0.02234
    """
    viscous = SWAMEE_JAIN[0].check(b) / positive("reynolds", reynolds) ** SWAMEE_JAIN[1].check(n)
    friction: Floats = (2 * np.log10(K_E.check(relative_roughness) / 3.7 + viscous)) ** -2
    return friction


def haaland(
    reynolds: ArrayLike,
    relative_roughness: ArrayLike,
    a: ArrayLike = 1.8,
    b: ArrayLike = 6.9,
    n: ArrayLike = 1.11,
) -> Floats:
    """Return Darcy's λ by Haaland's explicit formula.

    Equation:
        `1/√λ = −a lg((k_e/(3.7·D))ⁿ + b/Re)`

    Range:
        Re from 4000 to 1e8, and k_e/D up to 0.05.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        a: The factor of the logarithm, from 0.5 to 5.
        b: The constant of the viscous term, from 0.01 to 500.
        n: The exponent of the roughness term, from 0.5 to 3.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        S. E. Haaland 1983, J. Fluids Engineering 105(1), 89–90.

    Examples:
        >>> from calib.laws import haaland
        >>> print(f"{haaland(1e5, 1e-3):.5f}")
        0.02197
    """
    slope, viscous, exponent = HAALAND
    rough = (K_E.check(relative_roughness) / 3.7) ** exponent.check(n)
    total = rough + viscous.check(b) / positive("reynolds", reynolds)
    friction: Floats = (slope.check(a) * np.log10(total)) ** -2
    return friction


def serghides(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Return Darcy's λ by Serghides' explicit approximation of Colebrook's law.

    The formula applies Aitken's extrapolation to three fixed-point iterations of Colebrook's
    equation.

    Equation:
        `1/√λ = A − (B − A)²/(C − 2B + A)`, where
        `A = −2 lg(k_e/(3.7·D) + 12/Re)`,
        `B = −2 lg(k_e/(3.7·D) + 2.51·A/Re)` and
        `C = −2 lg(k_e/(3.7·D) + 2.51·B/Re)`

    Range:
        Turbulent flow in commercial pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        T. K. Serghides 1984, Chemical Engineering 91(5), 63–64.

    Examples:
        >>> from calib.laws import serghides
        >>> print(f"{serghides(1e5, 1e-3):.5f}")
        0.02217
    """
    reynolds, rough = positive("reynolds", reynolds), K_E.check(relative_roughness) / 3.7
    first = -2 * np.log10(rough + 12 / reynolds)
    second = -2 * np.log10(rough + 2.51 * first / reynolds)
    third = -2 * np.log10(rough + 2.51 * second / reynolds)
    # The second difference is zero once the iterations agree.
    second_difference = third - 2 * second + first
    friction: Floats = (
        first - (second - first) ** 2 / np.where(second_difference == 0, 1, second_difference)
    ) ** -2
    return friction


def _too_rough(reynolds: Floats, relative_roughness: Floats, *_: Floats) -> Mask:
    """Mark the points whose k_e/D is beyond the range of Swamee-Jain's and Haaland's formulas."""
    return np.asarray(relative_roughness > _MAX_RELATIVE_ROUGHNESS)


register(
    Law(
        name="frenkel",
        function=frenkel,
        inputs=("reynolds",),
        parameters=(K_E, *FRENKEL),
        constants=("b", "n"),
        formula="1/√λ = −2 lg(k_e/3.7D + (b/Re)^n)",
        validity="turbulent flow in commercial pipe",
        citation="N. Z. Frenkel, as given in Tepaks 1958, eq. 13",
    )
)
register(
    Law(
        name="swamee-jain",
        function=swamee_jain,
        inputs=("reynolds",),
        parameters=(K_E, *SWAMEE_JAIN),
        constants=("b", "n"),
        formula="1/√λ = −2 lg(k_e/3.7D + b/Re^n)",
        validity="Re 5000 to 1e8, k_e/D up to 0.05",
        reynolds_range=(5e3, 1e8),
        outside=_too_rough,
        citation="P. K. Swamee and A. K. Jain 1976, J. Hydraulics Division 102(5), 657–664",
    )
)
register(
    Law(
        name="haaland",
        function=haaland,
        inputs=("reynolds",),
        parameters=(K_E, *HAALAND),
        constants=("a", "b", "n"),
        formula="1/√λ = −a lg((k_e/3.7D)^n + b/Re)",
        validity="Re 4000 to 1e8, k_e/D up to 0.05",
        reynolds_range=(4e3, 1e8),
        outside=_too_rough,
        citation="S. E. Haaland 1983, J. Fluids Engineering 105(1), 89–90",
    )
)
register(
    Law(
        name="serghides",
        function=serghides,
        inputs=("reynolds",),
        parameters=(K_E,),
        formula="1/√λ = A − (B − A)²/(C − 2B + A), from three rounds of Colebrook's equation",
        validity="turbulent flow in commercial pipe",
        citation="T. K. Serghides 1984, Chemical Engineering 91(5), 63–64",
    )
)


def churchill(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Return Darcy's λ by Churchill's formula, which covers every regime.

    Equation:
        `λ = 8·[(8/Re)¹² + (A + B)^−1.5]^(1/12)`, where
        `A = [2.457 ln((7/Re)^0.9 + 0.27·k_e/D)]¹⁶` and `B = (37530/Re)¹⁶`

    Range:
        Laminar, transitional and turbulent flow in commercial pipe.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        S. W. Churchill 1977, Friction factor equation spans all fluid flow regimes.

    Examples:
        >>> from calib.laws import churchill
        >>> print(f"{churchill(1e5, 1e-3):.5f}")
        0.02234

        In laminar flow the formula gives 64/Re.

        >>> print(f"{churchill(1000, 1e-3):.5f}")
        0.06400
    """
    given = positive("reynolds", reynolds)
    reynolds = np.maximum(given, _CREEPING)
    a = (2.457 * np.log((7 / reynolds) ** 0.9 + 0.27 * K_E.check(relative_roughness))) ** 16
    total = (8 / reynolds) ** 12 + (a + (37530 / reynolds) ** 16) ** -1.5
    friction: Floats = 8 * total ** (1 / 12) * reynolds / given
    return friction


def cheng(
    reynolds: ArrayLike,
    relative_roughness: ArrayLike,
    onset: ArrayLike = 160.0,
    sharpness: ArrayLike = 2.0,
) -> Floats:
    """Return Darcy's λ of sand-roughened pipe by Cheng's formula, which covers every regime.

    λ is a weighted geometric mean of the laminar, the smooth and the rough law.

    Equation:
        `1/λ = (Re/64)^p · (1.8 lg(Re/6.8))^(2(1−p)q) · (2 lg(3.7·D/k_e))^(2(1−p)(1−q))`, where
        `p = 1/(1 + (Re/2720)⁹)` and `q = 1/(1 + (Re·k_e/(onset·D))^sharpness)`

    Range:
        Laminar, transitional and turbulent flow in sand-roughened pipe.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        onset: The value of Re·k_e/D that is halfway from smooth to rough flow, from 1 to 10000.
        sharpness: The exponent of the change from smooth to rough flow, from 0.2 to 10.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        N.-S. Cheng 2008, J. Hydraulic Engineering 134(9), 1357–1362.

    Examples:
        >>> from calib.laws import cheng
        >>> print(f"{cheng(1e5, 1e-3):.5f}")
        0.01828
    """
    given, roughness = positive("reynolds", reynolds), K_E.check(relative_roughness)
    reynolds = np.maximum(given, _CREEPING)
    p = 1 / (1 + (reynolds / 2720) ** 9)
    q = 1 / (1 + (reynolds * roughness / ONSET.check(onset)) ** SHARPNESS.check(sharpness))
    smooth = 1.8 * np.log10(reynolds / 6.8)
    rough = 2 * np.log10(3.7 / np.maximum(roughness, 1e-300))
    friction: Floats = (64 / given) ** p * (smooth**q * rough ** (1 - q)) ** (2 * (p - 1))
    return friction


def epanet(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Return Darcy's λ as EPANET computes it, in every regime.

    EPANET itself takes g = 9.81456 m/s², so for the same λ its head losses are 0.08% below this
    package's.

    Equation:
        `λ = 64/Re` up to Re 2000.
        `1/√λ = −2 lg(k_e/(3.7·D) + 5.74/Re^0.9)`, which is `swamee_jain`, from Re 4000.
        In between, λ is the cubic in Re that matches the value and the slope at both ends.

    Range:
        Laminar, transitional and turbulent flow in commercial pipe.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        The Darcy-Weisbach option of EPANET 2.

    Examples:
        Re 3000 lies on the cubic.

        >>> from calib.laws import epanet
        >>> print(f"{epanet(3000, 1e-3):.6f}")
        0.033616
    """
    reynolds, roughness = positive("reynolds", reynolds), K_E.check(relative_roughness)
    low, high = CRITICAL_ZONE
    turbulent = swamee_jain(np.maximum(reynolds, high), roughness)
    if not (reynolds < high).any():
        return turbulent
    # The slope is dλ/dt, where t runs from 0 to 1 across the transition.
    t, start, viscous = (np.clip(reynolds, low, high) - low) / low, 64 / low, 5.74 / high**0.9
    total = roughness / 3.7 + viscous
    slope = 0.9 * turbulent * viscous / (total * np.log(total))
    cubic = (1 - t) ** 2 * start * (1 + t) + t**2 * (turbulent * (3 - 2 * t) + slope * (t - 1))
    return np.where(reynolds <= low, 64 / reynolds, cubic)[()]


register(
    Law(
        name="churchill",
        function=churchill,
        inputs=("reynolds",),
        parameters=(K_E,),
        formula="λ = 8[(8/Re)¹² + (A + B)^−1.5]^(1/12), "
        "A = [2.457 ln((7/Re)^0.9 + 0.27 k_e/D)]¹⁶, B = (37530/Re)¹⁶",
        validity="every regime in commercial pipe",
        reynolds_range=(0.0, np.inf),
        transition=CRITICAL_ZONE,
        citation="S. W. Churchill 1977, Friction factor equation spans all fluid flow regimes",
    )
)
register(
    Law(
        name="cheng",
        function=cheng,
        inputs=("reynolds",),
        parameters=(K_E, ONSET, SHARPNESS),
        constants=("onset", "sharpness"),
        formula="1/λ = (Re/64)^p·(1.8 lg(Re/6.8))^(2(1−p)q)·(2 lg(3.7D/k_e))^(2(1−p)(1−q)), "
        "p = 1/(1 + (Re/2720)⁹), q = 1/(1 + (Re·k_e/(onset·D))^sharpness)",
        validity="every regime in sand-roughened pipe",
        reynolds_range=(0.0, np.inf),
        transition=CRITICAL_ZONE,
        citation="N.-S. Cheng 2008, J. Hydraulic Engineering 134(9), 1357–1362",
    )
)
register(
    Law(
        name="epanet",
        title="EPANET's",
        function=epanet,
        inputs=("reynolds",),
        parameters=(K_E,),
        formula="64/Re to Re 2000, Swamee-Jain from 4000, and a cubic between",
        validity="every regime in commercial pipe",
        reynolds_range=(0.0, np.inf),
        transition=CRITICAL_ZONE,
        citation="The Darcy-Weisbach option of EPANET 2",
    )
)
