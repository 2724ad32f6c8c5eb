"""Explicit laws of hydraulically smooth pipes. In their equations, lg is the logarithm to base 10.

Each constant has its published value, and then wide bounds that only keep a refit finite.
"""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, positive, printed
from calib.laws.registry import register

RESHETNIKOVA = "M. O. Reshetnikova, The effect of pipe roughness on specific pressure losses"

BLASIUS = printed("c", "factor", 0.3164, 1e-4, 100.0), printed("n", "exponent", 0.25, -0.5, 1.0)
VTI = printed("c", "factor", 1.01, 1e-4, 1e4), printed("n", "exponent", 2.5, -4.0, 8.0)
KONAKOV = printed("a", "slope", 1.8, 0.0, 5.0), printed("b", "offset", 1.5, -20.0, 10.0)
FILONENKO = printed("a", "slope", 1.82, 0.0, 5.0), printed("b", "offset", 1.64, -20.0, 10.0)


def blasius(reynolds: ArrayLike, c: ArrayLike = 0.3164, n: ArrayLike = 0.25) -> Floats:
    """Return Darcy's λ of a smooth pipe by Blasius' formula.

    Equation:
        `λ = c·Re^−n`

    Range:
        A smooth pipe, with Re from 3000 to 1e5.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        c: The factor, from 0.0001 to 100.
        n: The exponent, from −0.5 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        H. Blasius, as given in M. O. Reshetnikova, The effect of pipe roughness on specific
        pressure losses.

    Examples:
        >>> from calib.laws import blasius
        >>> print(f"{blasius(1e4):.5f}")
        0.03164
    """
    factor, exponent = BLASIUS
    friction: Floats = factor.check(c) * positive("reynolds", reynolds) ** -exponent.check(n)
    return friction


def vti(reynolds: ArrayLike, c: ArrayLike = 1.01, n: ArrayLike = 2.5) -> Floats:
    """Return Darcy's λ of a smooth pipe by the VTI formula.

    Equation:
        `λ = c·(lg Re)^−n`

    Range:
        A smooth pipe, with Re from 4000 to 6.3e6.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        c: The factor, from 0.0001 to 10000.
        n: The exponent, from −4 to 8.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        The VTI formula, as given in M. O. Reshetnikova, The effect of pipe roughness on specific
        pressure losses.

    Examples:
        >>> from calib.laws import vti
        >>> print(f"{vti(1e5):.5f}")
        0.01807
    """
    factor, exponent = VTI
    lg_reynolds = np.log10(positive("reynolds", reynolds))
    friction: Floats = factor.check(c) * lg_reynolds ** -exponent.check(n)
    return friction


def konakov(reynolds: ArrayLike, a: ArrayLike = 1.8, b: ArrayLike = 1.5) -> Floats:
    """Return Darcy's λ of a smooth pipe by Konakov's formula.

    Equation:
        `1/√λ = a·lg Re − b`

    Range:
        Turbulent flow in a smooth pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        a: The slope of 1/√λ against lg Re, from 0 to 5.
        b: The offset, from −20 to 10.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        P. K. Konakov 1946.

    Examples:
        At Re 1e5, 1/√λ is 1.8 × 5 − 1.5.

        >>> from calib.laws import konakov
        >>> print(f"{konakov(1e5):.5f}")
        0.01778
    """
    slope, offset = KONAKOV
    root = slope.check(a) * np.log10(positive("reynolds", reynolds)) - offset.check(b)
    # The floor is needed because a fit's trial coefficients can make 1/√λ negative. It caps λ
    # at 100, which is far beyond any turbulent flow.
    friction: Floats = np.maximum(root, 0.1) ** -2
    return friction


def filonenko(reynolds: ArrayLike, a: ArrayLike = 1.82, b: ArrayLike = 1.64) -> Floats:
    """Return Darcy's λ of a smooth pipe by Filonenko's formula.

    Equation:
        `1/√λ = a·lg Re − b`

    Range:
        Turbulent flow in a smooth pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        a: The slope of 1/√λ against lg Re, from 0 to 5.
        b: The offset, from −20 to 10.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        G. K. Filonenko 1954, Teploenergetika 1(4), 40–44.

    Examples:
        At Re 1e5, 1/√λ is 1.82 × 5 − 1.64.

        >>> from calib.laws import filonenko
        >>> print(f"{filonenko(1e5):.5f}")
        0.01797
    """
    return konakov(reynolds, a, b)


register(
    Law(
        name="blasius",
        function=blasius,
        inputs=("reynolds",),
        parameters=BLASIUS,
        formula="λ = c·Re^−n",
        validity="a smooth pipe, Re 3000 to 1e5",
        reynolds_range=(3e3, 1e5),
        turbulent_from=3e3,
        smooth=True,
        citation=f"H. Blasius, as given in {RESHETNIKOVA}",
    )
)
register(
    Law(
        name="vti",
        title="VTI",
        function=vti,
        inputs=("reynolds",),
        parameters=VTI,
        formula="λ = c·(lg Re)^−n",
        validity="a smooth pipe, Re 4000 to 6.3e6",
        reynolds_range=(4e3, 6.3e6),
        smooth=True,
        citation=f"The VTI formula, as given in {RESHETNIKOVA}",
    )
)
for _name, _function, _parameters, _citation in (
    ("konakov", konakov, KONAKOV, "P. K. Konakov 1946"),
    ("filonenko", filonenko, FILONENKO, "G. K. Filonenko 1954, Teploenergetika 1(4), 40–44"),
):
    register(
        Law(
            name=_name,
            function=_function,
            inputs=("reynolds",),
            parameters=_parameters,
            formula="1/√λ = a lg Re − b",
            validity="turbulent flow in a smooth pipe",
            smooth=True,
            citation=_citation,
        )
    )
