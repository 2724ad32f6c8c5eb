"""Laws of the hydraulic gradient i = K·Dⁿ·V^m, with D in metres and V in m/s.

The gradient is the head loss per unit of length. These laws hold for water alone.
"""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import GRAVITY, Floats, Law, Parameter, positive, printed
from calib.laws.registry import register
from calib.laws.smooth import RESHETNIKOVA

_ISO_BRANCH_AT = 1.5e5  # From this Re, ISO/TR 10501 uses its second set of coefficients.


def _k_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return a starting K: the median over the rows if n = −1.2 and m = 2."""
    return [float(np.median(friction * diameter**0.2)) / (2 * GRAVITY)]


def _coefficients(k: float, n: float, m: float, suffix: str = "") -> tuple[Parameter, ...]:
    """Describe published K, n and m. A fit holds n and m, and K too if the names have a suffix."""
    return (
        printed(f"k{suffix}", "gradient at D = 1 m and V = 1 m/s", k, 1e-7, 1.0, bool(suffix)),
        printed(f"n{suffix}", "exponent of the diameter", n, -2.0, 0.0, held=True),
        printed(f"m{suffix}", "exponent of the speed", m, 1.0, 2.5, held=True),
    )


K = Parameter(
    name="k",
    symbol="K",
    description="gradient at D = 1 m and V = 1 m/s",
    lower=1e-7,
    upper=1.0,
    starts=_k_starts,
)
N = Parameter(
    name="n", symbol="n", description="exponent of the diameter", lower=-2, upper=0, starts=(-1.2,)
)
M = Parameter(
    name="m", symbol="m", description="exponent of the speed", lower=1, upper=2.5, starts=(1.8,)
)
ISO_LOW = _coefficients(5.37e-4, -1.24, 1.76)
ISO_HIGH = _coefficients(5.79e-4, -1.20, 1.8, "_high")
C = Parameter(
    name="c",
    symbol="C",
    description="Hazen-Williams coefficient: about 140 for new pipe, 100 for used",
    lower=5.0,
    upper=300.0,
    starts=(120.0,),
    of_pipe=True,
)


def gradient(
    speed: ArrayLike, diameter: ArrayLike, k: ArrayLike, n: ArrayLike, m: ArrayLike
) -> Floats:
    """Return Darcy's λ for a hydraulic gradient that is a power law of the bore and the speed.

    Equation:
        `λ = 2g·D·i/V²`, where the hydraulic gradient is `i = K·Dⁿ·V^m`

    Range:
        Turbulent flow of water, from Re 4000.

    Args:
        speed: The mean speed V (m/s).
        diameter: The bore D (m).
        k: The gradient K (m/m) at D = 1 m and V = 1 m/s, from 1e-7 to 1.
        n: The exponent of the bore, from −2 to 0.
        m: The exponent of the speed, from 1 to 2.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the speed or the bore is not positive and finite, or another argument is
            outside its allowed range.

    References:
        M. O. Reshetnikova, The effect of pipe roughness on specific pressure losses.

    Examples:
        With n = −1 and m = 2, λ is 2g·K at every speed and bore.

        >>> from calib.laws import gradient
        >>> print(f"{gradient(1.5, 0.1, k=1e-3, n=-1, m=2):.5f}")
        0.01961
    """
    by_size = positive("diameter", diameter) ** (1 + N.check(n))
    by_speed = positive("speed", speed) ** (M.check(m) - 2)
    friction: Floats = 2 * GRAVITY * K.check(k) * by_size * by_speed
    return friction


def snip_plastic(
    speed: ArrayLike,
    diameter: ArrayLike,
    k: ArrayLike = 6.85e-4,
    n: ArrayLike = -1.226,
    m: ArrayLike = 1.774,
) -> Floats:
    """Return Darcy's λ of plastic pipe by the power law of SNiP 2.04.02-84.

    The default K is the standard's. Reshetnikova prints it as 6.3e-4.

    Equation:
        `λ = 2g·D·i/V²`, where the hydraulic gradient is `i = K·Dⁿ·V^m`

    Range:
        Turbulent flow of water near 10 °C in plastic pipe, from Re 4000.

    Args:
        speed: The mean speed V (m/s).
        diameter: The bore D (m).
        k: The gradient K (m/m) at D = 1 m and V = 1 m/s, from 1e-7 to 1.
        n: The exponent of the bore, from −2 to 0.
        m: The exponent of the speed, from 1 to 2.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the speed or the bore is not positive and finite, or another argument is
            outside its allowed range.

    References:
        SNiP 2.04.02-84, appendix 10.

    Examples:
        >>> from calib.laws import snip_plastic
        >>> print(f"{snip_plastic(1.0, 0.1):.5f}")
        0.02261
    """
    return gradient(speed, diameter, k, n, m)


def iso_10501(
    reynolds: ArrayLike,
    speed: ArrayLike,
    diameter: ArrayLike,
    k: ArrayLike = 5.37e-4,
    n: ArrayLike = -1.24,
    m: ArrayLike = 1.76,
    k_high: ArrayLike = 5.79e-4,
    n_high: ArrayLike = -1.20,
    m_high: ArrayLike = 1.8,
) -> Floats:
    """Return Darcy's λ of plastic pipe by the two power laws of ISO/TR 10501.

    Equation:
        `λ = 2g·D·i/V²`, where the hydraulic gradient is `i = K·Dⁿ·V^m`.
        One set of K, n and m applies below Re 1.5e5, and a second set from there upwards.

    Range:
        Water near 20 °C in plastic pipe, with Re from 4000 to 1e6.

    Args:
        reynolds: The Reynolds number. It only selects the set of coefficients.
        speed: The mean speed V (m/s).
        diameter: The bore D (m).
        k: The gradient K (m/m) at D = 1 m and V = 1 m/s in the first set, from 1e-7 to 1.
        n: The exponent of the bore in the first set, from −2 to 0.
        m: The exponent of the speed in the first set, from 1 to 2.5.
        k_high: K in the second set, from 1e-7 to 1.
        n_high: The exponent of the bore in the second set, from −2 to 0.
        m_high: The exponent of the speed in the second set, from 1 to 2.5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re, the speed or the bore is not positive and finite, or another argument is
            outside its allowed range.

    References:
        ISO TR 10501, as given in M. O. Reshetnikova, The effect of pipe roughness on specific
        pressure losses.

    Examples:
        >>> from calib.laws import iso_10501
        >>> print(f"{iso_10501(1e5, speed=1.0, diameter=0.1):.5f}")
        0.01830
    """
    reynolds = positive("reynolds", reynolds)
    high = (p.check(x) for p, x in zip(ISO_HIGH, (k_high, n_high, m_high), strict=True))
    branches = gradient(speed, diameter, k, n, m), gradient(speed, diameter, *high)
    # Adding zero times Re passes on a NaN in Re.
    friction: Floats = np.where(reynolds < _ISO_BRANCH_AT, *branches) + 0 * reynolds
    return friction


def hazen_williams(speed: ArrayLike, diameter: ArrayLike, c: ArrayLike) -> Floats:
    """Return Darcy's λ that gives the same loss as the Hazen-Williams formula.

    Equation:
        `λ = 2g·D·i/V²`, where the hydraulic gradient i solves
        `V = 0.849·C·R^0.63·i^0.54`, with `R = D/4` in metres

    Range:
        Turbulent flow of water, near the speed and the bore at which C was found.

    Args:
        speed: The mean speed V (m/s).
        diameter: The bore D (m).
        c: The Hazen-Williams coefficient C, from 5 to 300. It is about 140 for new pipe and 100 for
            used pipe.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the speed or the bore is not positive and finite, or another argument is
            outside its allowed range.

    References:
        Hazen and Williams, as given in Fair, Geyer and Okun, Water and wastewater engineering,
        eq. 5.33.

    Examples:
        >>> from calib.laws import hazen_williams
        >>> print(f"{hazen_williams(1.0, 0.2, c=130):.5f}")
        0.02130
    """
    speed, diameter = positive("speed", speed), positive("diameter", diameter)
    slope = (speed / (0.849 * C.check(c) * (diameter / 4) ** 0.63)) ** (1 / 0.54)
    friction: Floats = 2 * GRAVITY * diameter * slope / speed**2
    return friction


register(
    Law(
        name="gradient",
        title="Power law of the gradient",
        function=gradient,
        inputs=("speed", "diameter"),
        parameters=(K, N, M),
        formula="i = K·Dⁿ·V^m, D in m, V in m/s",
        validity="turbulent flow of water",
        citation=RESHETNIKOVA,
    )
)
register(
    Law(
        name="iso-10501",
        title="ISO/TR 10501",
        function=iso_10501,
        inputs=("reynolds", "speed", "diameter"),
        parameters=(*ISO_LOW, *ISO_HIGH),
        constants=("k_high",),
        formula="i = k·Dⁿ·V^m, with a second set of coefficients from Re 1.5e5",
        validity="water near 20 °C in plastic pipe, Re 4000 to 1e6",
        material="plastic",
        reynolds_range=(4e3, 1e6),
        smooth=True,
        jumps=lambda *_: [_ISO_BRANCH_AT],
        citation=f"ISO TR 10501, as given in {RESHETNIKOVA}",
    )
)
register(
    Law(
        name="snip-plastic",
        title="SNiP, plastic",
        function=snip_plastic,
        inputs=("speed", "diameter"),
        parameters=_coefficients(6.85e-4, -1.226, 1.774),
        formula="i = k·Dⁿ·V^m, D in m, V in m/s",
        validity="turbulent flow of water near 10 °C in plastic pipe",
        material="plastic",
        smooth=True,
        citation="SNiP 2.04.02-84, appendix 10",
    )
)
register(
    Law(
        name="hazen-williams",
        function=hazen_williams,
        inputs=("speed", "diameter"),
        parameters=(C,),
        formula="V = 0.849·C·R^0.63·i^0.54, R = D/4 in m",
        validity="turbulent flow of water, near the speed and size at which C was found",
        citation="Hazen and Williams, as given in Fair, Geyer and Okun, Water and wastewater "
        "engineering, eq. 5.33",
    )
)
