"""Explicit stand-ins for Colebrook's law, some of which also cover laminar flow."""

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

_CREEPING = 10.0  # below this Re all three are 64/Re to the last digit

ONSET = printed("onset", "Re·k_e/D halfway from smooth to rough", 160.0, 1.0, 1e4, held=True)
SHARPNESS = printed("sharpness", "exponent of that change", 2.0, 0.2, 10.0, held=True)


def frenkel(
    reynolds: ArrayLike, relative_roughness: ArrayLike, b: ArrayLike = 6.81, n: ArrayLike = 0.9
) -> Floats:
    """Darcy's λ: 1/√λ = −2 lg(k_e/3.7D + (6.81/Re)^0.9). For turbulent flow."""
    viscous = (FRENKEL[0].check(b) / positive("reynolds", reynolds)) ** FRENKEL[1].check(n)
    friction: Floats = (2 * np.log10(K_E.check(relative_roughness) / 3.7 + viscous)) ** -2
    return friction


def swamee_jain(
    reynolds: ArrayLike, relative_roughness: ArrayLike, b: ArrayLike = 5.74, n: ArrayLike = 0.9
) -> Floats:
    """Darcy's λ: 1/√λ = −2 lg(k_e/3.7D + 5.74/Re^0.9), for Re 5000 to 1e8."""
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
    """Darcy's λ: 1/√λ = −1.8 lg((k_e/3.7D)^1.11 + 6.9/Re), for Re 4000 to 1e8."""
    slope, viscous, exponent = HAALAND
    rough = (K_E.check(relative_roughness) / 3.7) ** exponent.check(n)
    total = rough + viscous.check(b) / positive("reynolds", reynolds)
    friction: Floats = (slope.check(a) * np.log10(total)) ** -2
    return friction


def serghides(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Darcy's λ from three rounds of Colebrook's equation and Aitken's extrapolation."""
    reynolds, rough = positive("reynolds", reynolds), K_E.check(relative_roughness) / 3.7
    first = -2 * np.log10(rough + 12 / reynolds)
    second = -2 * np.log10(rough + 2.51 * first / reynolds)
    third = -2 * np.log10(rough + 2.51 * second / reynolds)
    bend = third - 2 * second + first  # zero once the rounds agree
    friction: Floats = (first - (second - first) ** 2 / np.where(bend == 0, 1, bend)) ** -2
    return friction


def _too_rough(reynolds: Floats, relative_roughness: Floats, *_: Floats) -> Mask:
    return np.asarray(relative_roughness > 0.05)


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
    """Darcy's λ = 8[(8/Re)¹² + (A + B)^−1.5]^(1/12), in every regime.

    A = [2.457 ln((7/Re)^0.9 + 0.27 k_e/D)]¹⁶ and B = (37530/Re)¹⁶.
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
    """Darcy's λ of sand-roughened pipe, as a geometric mean of the laminar, smooth and rough laws.

    1/λ = (Re/64)^p · (1.8 lg(Re/6.8))^(2(1−p)q) · (2 lg(3.7D/k_e))^(2(1−p)(1−q)), with
    p = 1/(1 + (Re/2720)⁹) and q = 1/(1 + (Re·k_e/160D)²).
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
    """Darcy's λ as EPANET has it: 64/Re to Re 2000, and Swamee-Jain from 4000.

    Between them is the cubic in Re that matches the value and the slope at both ends. EPANET
    itself takes g = 9.81456 m/s², so its head losses are 0.08% below ours.
    """
    reynolds, roughness = positive("reynolds", reynolds), K_E.check(relative_roughness)
    low, high = CRITICAL_ZONE
    turbulent = swamee_jain(np.maximum(reynolds, high), roughness)
    if not (reynolds < high).any():
        return turbulent
    # Slopes are against t, which runs from 0 to 1 across the transition.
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
