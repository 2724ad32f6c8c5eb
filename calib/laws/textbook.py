"""Altshul's two formulas, Shifrinson's, and the textbook rule that picks a formula by zone."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, positive, printed
from calib.laws.logarithmic import K_E, K_E_ROUGH
from calib.laws.registry import register
from calib.laws.smooth import blasius

LECTURE = "Lecture 13, Calculation of simple pipelines (no author given)"
_CRITICAL = 2320.0
_SMOOTH_TO, _ROUGH_FROM = 10.0, 500.0  # Re·k_e/D

FACTOR = printed("c", "factor", 0.11, 0.005, 5.0, held=True)
VISCOUS = printed("b", "viscous term", 68.0, 0.1, 5000.0, held=True)
EXPONENT = printed("n", "exponent", 0.25, 0.02, 1.0, held=True)
LOG_SLOPE = printed("a", "slope", 1.8, 0.5, 5.0, held=True)
LOG_VISCOUS = printed("b", "viscous term", 7.0, 0.01, 500.0, held=True)


def altshul(
    reynolds: ArrayLike,
    relative_roughness: ArrayLike,
    c: ArrayLike = 0.11,
    b: ArrayLike = 68.0,
    n: ArrayLike = 0.25,
) -> Floats:
    """Darcy's λ = 0.11(68/Re + k_e/D)^0.25. For turbulent flow."""
    base = VISCOUS.check(b) / positive("reynolds", reynolds) + K_E.check(relative_roughness)
    friction: Floats = FACTOR.check(c) * base ** EXPONENT.check(n)
    return friction


def altshul_log(
    reynolds: ArrayLike, relative_roughness: ArrayLike, a: ArrayLike = 1.8, b: ArrayLike = 7.0
) -> Floats:
    """Darcy's λ: 1/√λ = 1.8 lg(Re/(Re·k_e/10D + 7)). For turbulent flow.

    Our copy of Tepaks' eq. 12 lacks the factor Re/10, and is then up to 79% off. This form is a
    reconstruction.
    """
    viscous = LOG_VISCOUS.check(b) / positive("reynolds", reynolds)
    root = -LOG_SLOPE.check(a) * np.log10(K_E.check(relative_roughness) / 10 + viscous)
    friction: Floats = root**-2
    return friction


def shifrinson(relative_roughness: ArrayLike, c: ArrayLike = 0.11, n: ArrayLike = 0.25) -> Floats:
    """Darcy's λ in the quadratic zone: λ = 0.11(k_e/D)^0.25."""
    friction: Floats = FACTOR.check(c) * K_E_ROUGH.check(relative_roughness) ** EXPONENT.check(n)
    return friction


def zones(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Darcy's λ by zone: 64/Re below Re 2320; then Blasius, Altshul and Shifrinson.

    Altshul's formula holds for Re·k_e/D from 10 to 500. λ jumps at each change: up at Re 2320,
    up by 3.3% at 10, and down by 3.1% at 500.
    """
    reynolds, roughness = positive("reynolds", reynolds), K_E.check(relative_roughness)
    zone = reynolds * roughness
    rough = np.where(
        zone > _ROUGH_FROM, shifrinson(np.maximum(roughness, 1e-12)), altshul(reynolds, roughness)
    )
    turbulent = np.where(zone < _SMOOTH_TO, blasius(reynolds), rough)
    return np.where(reynolds < _CRITICAL, 64 / reynolds, turbulent)[()]


def _zone_ends(relative_roughness: Floats) -> list[float | Floats]:
    size = 1 / np.maximum(relative_roughness, 1e-30)
    return [_CRITICAL, _SMOOTH_TO * size, _ROUGH_FROM * size]


register(
    Law(
        name="altshul",
        function=altshul,
        inputs=("reynolds",),
        parameters=(K_E, FACTOR, VISCOUS, EXPONENT),
        constants=("c", "b", "n"),
        formula="λ = c(b/Re + k_e/D)^n",
        validity="turbulent flow in commercial pipe",
        citation=f"A. D. Altshul, as given in {LECTURE}",
    )
)
register(
    Law(
        name="altshul-log",
        title="Altshul, logarithmic",
        function=altshul_log,
        inputs=("reynolds",),
        parameters=(K_E, LOG_SLOPE, LOG_VISCOUS),
        constants=("a", "b"),
        formula="1/√λ = a lg(Re/(Re·k_e/10D + b))",
        validity="turbulent flow in commercial pipe",
        citation="A. D. Altshul, reconstructed from a misprinted copy of Tepaks 1958, eq. 12",
    )
)
register(
    Law(
        name="shifrinson",
        function=shifrinson,
        inputs=(),
        parameters=(K_E_ROUGH, FACTOR, EXPONENT),
        constants=("n",),  # c only trades with k_e
        formula="λ = c(k_e/D)^n",
        validity="the quadratic zone",
        citation=f"Shifrinson, as given in {LECTURE}",
    )
)
register(
    Law(
        name="zones",
        title="Textbook zones",
        function=zones,
        inputs=("reynolds",),
        parameters=(K_E,),
        formula="64/Re below Re 2320; Blasius to Re·k_e/D = 10; Altshul to 500; then Shifrinson",
        validity="every regime",
        reynolds_range=(0.0, np.inf),
        transition=(_CRITICAL, _CRITICAL),
        jumps=_zone_ends,
        citation=LECTURE,
    )
)
