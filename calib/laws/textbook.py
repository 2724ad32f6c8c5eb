"""Altshul's two formulas, Shifrinson's, and the textbook rule that picks a formula by zone."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, positive, printed
from calib.laws.logarithmic import K_E, K_E_ROUGH
from calib.laws.registry import register
from calib.laws.smooth import blasius

LECTURE = "Lecture 13, Calculation of simple pipelines (no author given)"
_CRITICAL = 2320.0  # The textbook rule takes the flow as laminar below this Re.
# These values of Re·k_e/D bound the zone of Altshul's formula.
_SMOOTH_TO, _ROUGH_FROM = 10.0, 500.0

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
    """Return Darcy's λ by Altshul's power formula.

    Equation:
        `λ = c·(b/Re + k_e/D)ⁿ`

    Range:
        Turbulent flow in commercial pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        c: The factor, from 0.005 to 5.
        b: The constant of the viscous term, from 0.1 to 5000.
        n: The exponent, from 0.02 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        A. D. Altshul, as given in Lecture 13, Calculation of simple pipelines (no author given).

    Examples:
        >>> from calib.laws import altshul
        >>> print(f"{altshul(1e5, 1e-3):.5f}")
        0.02227
    """
    base = VISCOUS.check(b) / positive("reynolds", reynolds) + K_E.check(relative_roughness)
    friction: Floats = FACTOR.check(c) * base ** EXPONENT.check(n)
    return friction


def altshul_log(
    reynolds: ArrayLike, relative_roughness: ArrayLike, a: ArrayLike = 1.8, b: ArrayLike = 7.0
) -> Floats:
    """Return Darcy's λ by Altshul's logarithmic formula.

    The form here is a reconstruction. This project's copy of Tepaks' eq. 12 lacks the factor Re/10,
    and is up to 79% off without it.

    Equation:
        `1/√λ = a·lg(Re/(Re·k_e/(10·D) + b))`

    Range:
        Turbulent flow in commercial pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        a: The factor of the logarithm, from 0.5 to 5.
        b: The constant of the viscous term, from 0.01 to 500.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        A. D. Altshul, reconstructed from a misprinted copy of Tepaks 1958, eq. 12.

    Examples:
        >>> from calib.laws import altshul_log
        >>> print(f"{altshul_log(1e5, 1e-3):.5f}")
        0.02172
    """
    viscous = LOG_VISCOUS.check(b) / positive("reynolds", reynolds)
    root = -LOG_SLOPE.check(a) * np.log10(K_E.check(relative_roughness) / 10 + viscous)
    friction: Floats = root**-2
    return friction


def shifrinson(relative_roughness: ArrayLike, c: ArrayLike = 0.11, n: ArrayLike = 0.25) -> Floats:
    """Return Darcy's λ of fully rough flow by Shifrinson's formula.

    Equation:
        `λ = c·(k_e/D)ⁿ`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 1e-12 to
            0.5. It cannot be zero, since the law has no smooth limit.
        c: The factor, from 0.005 to 5.
        n: The exponent, from 0.02 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If an argument is outside its allowed range.

    References:
        Shifrinson, as given in Lecture 13, Calculation of simple pipelines (no author given).

    Examples:
        >>> from calib.laws import shifrinson
        >>> print(f"{shifrinson(1e-4):.4f}")
        0.0110
    """
    friction: Floats = FACTOR.check(c) * K_E_ROUGH.check(relative_roughness) ** EXPONENT.check(n)
    return friction


def zones(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Return Darcy's λ by the textbook rule that picks a formula for each zone of flow.

    λ jumps at each change of formula. It jumps up at Re 2320, up by 3.3% at Re·k_e/D = 10, and down
    by 3.1% at Re·k_e/D = 500.

    Equation:
        `λ = 64/Re` below Re 2320. From there upwards:
        `λ = 0.3164·Re^−0.25` (Blasius) for Re·k_e/D below 10;
        `λ = 0.11·(68/Re + k_e/D)^0.25` (Altshul) for Re·k_e/D from 10 to 500;
        `λ = 0.11·(k_e/D)^0.25` (Shifrinson) for Re·k_e/D above 500.

    Range:
        Every regime.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        Lecture 13, Calculation of simple pipelines (no author given).

    Examples:
        >>> from calib.laws import zones
        >>> print(f"{zones(1e4, 1e-4):.5f}")
        0.03164

        These four points lie in the four zones.

        >>> zones([1e3, 1e4, 1e6, 1e7], 1e-4).round(4).tolist()
        [0.064, 0.0316, 0.0125, 0.011]
    """
    reynolds, roughness = positive("reynolds", reynolds), K_E.check(relative_roughness)
    zone = reynolds * roughness
    rough = np.where(
        zone > _ROUGH_FROM, shifrinson(np.maximum(roughness, 1e-12)), altshul(reynolds, roughness)
    )
    turbulent = np.where(zone < _SMOOTH_TO, blasius(reynolds), rough)
    return np.where(reynolds < _CRITICAL, 64 / reynolds, turbulent)[()]


def _zone_ends(relative_roughness: Floats) -> list[float | Floats]:
    """Return the three Reynolds numbers at which `zones` may change its formula."""
    # In a very rough pipe the second lies in laminar flow, where nothing changes.
    size = 1 / np.maximum(relative_roughness, 1e-30)  # the floor serves a smooth pipe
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
        constants=("n",),  # The factor c cannot be estimated together with k_e.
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
