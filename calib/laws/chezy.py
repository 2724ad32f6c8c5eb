"""Laws of Chézy's coefficient C, with λ = 8g/C² and the hydraulic radius R = D/4 in metres."""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import GRAVITY, Floats, Law, Parameter, positive, printed
from calib.laws.power_laws import CITATION as KYIV
from calib.laws.registry import register


def _n_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return a starting n: the median of the values that Manning's formula gives for the rows."""
    return [float(np.median((diameter / 4) ** (1 / 6) * np.sqrt(friction / (8 * GRAVITY))))]


def _k_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return a starting K: the median of the values that Agroskin's formula gives for the rows."""
    return [float(np.median(np.sqrt(8 * GRAVITY / friction) / 17.72 - np.log10(diameter / 4)))]


N = Parameter(
    name="n",
    symbol="n",
    description="roughness coefficient, in s/m^(1/3): 0.011 for new pipe, 0.013 for used",
    lower=0.001,
    upper=0.1,
    starts=_n_starts,
    of_pipe=True,
)
MANNING_Y = printed("y", "exponent of R", 1 / 6, -0.5, 1.0, held=True)
FORCHHEIMER_Y = printed("y", "exponent of R", 0.2, -0.5, 1.0, held=True)
K = Parameter(
    name="k",
    symbol="K",
    description="smoothness: 4.0 for Δ = 0.45 mm",
    lower=1.0,
    upper=15.0,
    starts=_k_starts,
    of_pipe=True,
)


def _radius(diameter: ArrayLike) -> Floats:
    """Check a bore (m), and return the hydraulic radius R = D/4 (m) of the full pipe."""
    return positive("diameter", diameter) / 4


def _friction(chezy: Floats) -> Floats:
    """Convert Chézy's coefficient C (√m/s) to Darcy's λ."""
    return 8 * GRAVITY / chezy**2


def manning(diameter: ArrayLike, n: ArrayLike, y: ArrayLike = 1 / 6) -> Floats:
    """Return Darcy's λ by Manning's formula for Chézy's coefficient C.

    Equation:
        `λ = 8g/C²`, where `R = D/4` in metres and `C = R^y/n`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        diameter: The bore D (m).
        n: The roughness coefficient (s/m^(1/3)), from 0.001 to 0.1. It is about 0.011 for new pipe
            and 0.013 for used pipe.
        y: The exponent of the hydraulic radius R, from −0.5 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Manning, as given in Tepaks 1958, section 2.

    Examples:
        >>> from calib.laws import manning
        >>> print(f"{manning(0.4, n=0.013):.5f}")
        0.02856
    """
    return _friction(_radius(diameter) ** MANNING_Y.check(y) / N.check(n))


def forchheimer(diameter: ArrayLike, n: ArrayLike, y: ArrayLike = 0.2) -> Floats:
    """Return Darcy's λ by Forchheimer's formula for Chézy's coefficient C.

    It is Manning's formula with the exponent 0.2 in place of 1/6.

    Equation:
        `λ = 8g/C²`, where `R = D/4` in metres and `C = R^y/n`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        diameter: The bore D (m).
        n: The roughness coefficient (s/m^(1/3)), from 0.001 to 0.1. It is about 0.011 for new pipe
            and 0.013 for used pipe.
        y: The exponent of the hydraulic radius R, from −0.5 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Forchheimer, as given in Calculation of pressure pipelines by velocity and flow
        characteristics, Kyiv National University of Construction and Architecture.

    Examples:
        >>> from calib.laws import forchheimer
        >>> print(f"{forchheimer(0.4, n=0.013):.5f}")
        0.03330
    """
    return manning(diameter, n, y)


def pavlovsky(diameter: ArrayLike, n: ArrayLike) -> Floats:
    """Return Darcy's λ by Pavlovsky's formula for Chézy's coefficient C.

    Equation:
        `λ = 8g/C²`, where `R = D/4` in metres and `C = R^y/n`, with
        `y = 2.5·√n − 0.13 − 0.75·√R·(√n − 0.10)`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        diameter: The bore D (m).
        n: The roughness coefficient (s/m^(1/3)), from 0.001 to 0.1. It is about 0.011 for new pipe
            and 0.013 for used pipe.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        N. N. Pavlovsky, as given in Tepaks 1958, eq. 8 and section 2.

    Examples:
        >>> from calib.laws import pavlovsky
        >>> print(f"{pavlovsky(0.4, n=0.013):.5f}")
        0.02666
    """
    radius, n = _radius(diameter), N.check(n)
    y = 2.5 * np.sqrt(n) - 0.13 - 0.75 * np.sqrt(radius) * (np.sqrt(n) - 0.10)
    return _friction(radius**y / n)


def agroskin(diameter: ArrayLike, k: ArrayLike) -> Floats:
    """Return Darcy's λ by Agroskin's formula for Chézy's coefficient C.

    Equation:
        `λ = 8g/C²`, where `R = D/4` in metres and `C = 17.72·(K + lg R)`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        diameter: The bore D (m).
        k: The smoothness K, from 1 to 15. It is 4.0 for Tepaks' roughness Δ = 0.45 mm.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        I. I. Agroskin, as given in Tepaks 1958, eq. 20.

    Examples:
        With R = 0.1 m and K = 4, C is 17.72 × 3.

        >>> from calib.laws import agroskin
        >>> print(f"{agroskin(0.4, k=4.0):.5f}")
        0.02776
    """
    # The floor of 0.1 is reached only where the roughness would close the pipe.
    return _friction(17.72 * np.maximum(K.check(k) + np.log10(_radius(diameter)), 0.1))


for _name, _function, _parameters, _formula, _citation in (
    ("manning", manning, (N, MANNING_Y), "R^y/n", "Manning, as given in Tepaks 1958, section 2"),
    ("forchheimer", forchheimer, (N, FORCHHEIMER_Y), "R^y/n", f"Forchheimer, as given in {KYIV}"),
    (
        "pavlovsky",
        pavlovsky,
        (N,),
        "R^y/n, y = 2.5√n − 0.13 − 0.75√R(√n − 0.10)",
        "N. N. Pavlovsky, as given in Tepaks 1958, eq. 8 and section 2",
    ),
    (
        "agroskin",
        agroskin,
        (K,),
        "17.72(K + lg R)",
        "I. I. Agroskin, as given in Tepaks 1958, eq. 20",
    ),
):
    register(
        Law(
            name=_name,
            function=_function,
            inputs=("diameter",),
            parameters=_parameters,
            constants=tuple(p.name for p in _parameters if p.held),
            formula=f"λ = 8g/C², C = {_formula}, R = D/4 in m",
            validity="the quadratic zone",
            citation=_citation,
        )
    )
