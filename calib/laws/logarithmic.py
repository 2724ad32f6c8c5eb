"""The logarithmic laws of Colebrook-White, Prandtl and Adamov, and their shared solver.

With y = 1/√λ, the implicit laws lead to an equation of the form `y = −2 lg(rough + viscous·y)`.
`solve_log_law` solves it with a fixed number of Newton steps. Large arrays are evaluated in blocks
that fit the processor's cache.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calib.laws.law import Floats, Law, Parameter, as_floats, extremes, positive, printed
from calib.laws.registry import register

TWO_LG = 2 / float(np.log(10))  # 2 lg x = TWO_LG · ln x
_BLOCK_SIZE = 16_000  # The intermediate arrays of this many points stay in the processor's cache.
# The range of b = TWO_LG·viscous in which the fast solver is exact to rounding error. With
# Colebrook's constants, that is Re from 340 to 2e13.
_FAST_RANGE = (1e-13, 0.0065)
Singles = NDArray[np.float32]
SinglesOrDoubles = TypeVar("SinglesOrDoubles", Floats, Singles)


def blockwise(kernel: Callable[..., Floats]) -> Callable[..., Floats]:
    """Wrap an elementwise function so that it evaluates large arrays a block at a time.

    Args:
        kernel: A function of numpy arrays that broadcast against one another.

    Returns:
        A function with the same arguments and the same result.
    """

    @wraps(kernel)
    def run(*arrays: Floats) -> Floats:
        broadcast = np.broadcast(*arrays)
        if broadcast.size <= _BLOCK_SIZE:
            return kernel(*arrays)
        out = np.empty(broadcast.shape)
        rows = _BLOCK_SIZE // (broadcast.size // len(out))
        for start in range(0, len(out), rows or 1):
            part = slice(start, start + rows) if rows else start
            # An argument that does not vary along the first axis is passed whole to each block.
            block = (a if a.ndim < out.ndim else a[part if len(a) > 1 else 0, ...] for a in arrays)
            out[part] = run(*block)
        return out

    return run


def is_in_fast_range(b: Floats) -> bool:
    """Return whether `initial_guess` is accurate enough for every value of b.

    Args:
        b: The viscous coefficient of the equation `z = −ln(a + b·z)`.

    Returns:
        True if all the values are in the fast solver's range. It is False if any value is NaN.
    """
    minimum, maximum = extremes(b)
    return _FAST_RANGE[0] < minimum and maximum < _FAST_RANGE[1]


def initial_guess(a: Singles, b: Singles) -> Singles:
    """Estimate the root of `z = −ln(a + b·z)` to 1%, in single precision, which is twice as fast.

    Args:
        a: The roughness term.
        b: The viscous coefficient, for which `is_in_fast_range` must hold.

    Returns:
        The estimate of z, in the shape to which a and b broadcast.
    """
    return _newton_step(a, b, -np.log(a + 7 * b))


def _newton_step(a: SinglesOrDoubles, b: SinglesOrDoubles, z: SinglesOrDoubles) -> SinglesOrDoubles:
    """Take one Newton step towards the root of `z = −ln(a + b·z)`.

    The work is done in place, since allocating an array costs as much as the arithmetic.

    Args:
        a: The roughness term.
        b: The viscous coefficient.
        z: The current estimate. An array is overwritten.

    Returns:
        The new estimate.
    """
    total = b * z
    total += a
    step = np.log(total)
    step += z
    step *= total
    total += b
    step /= total
    z -= step
    return z


def solve_log_law(rough: Floats | float, viscous: Floats) -> Floats:
    """Solve `y = −2 lg(rough + viscous·y)` for y = 1/√λ.

    With z = y/TWO_LG and b = TWO_LG·viscous, the equation is `z = −ln(rough + b·z)`. Two Newton
    steps in single precision and one in double precision reach rounding error, so there is no test
    of convergence. Values of b outside the usual range go to a slower solver.

    Args:
        rough: The roughness term, from 0 to below 1. In Colebrook's law it is k_e/(3.7·D).
        viscous: The viscous coefficient, above 0. In Colebrook's law it is 2.51/Re.

    Returns:
        The root y, in the shape to which the arguments broadcast.
    """
    a, b = as_floats("rough", rough), TWO_LG * viscous
    if not is_in_fast_range(b):
        return _solve_anywhere(a, b)
    singles = a.astype(np.float32), b.astype(np.float32)
    z = _newton_step(a, b, _newton_step(*singles, initial_guess(*singles)).astype(np.float64))
    z *= TWO_LG
    return z


def _solve_anywhere(a: Floats, b: Floats) -> Floats:
    """Solve the equation of `solve_log_law` for any positive viscous coefficient.

    With w = (a + b·z)/b, the equation is `w + ln w = t`, where t = a/b − ln b. The starting value
    is within 2% for every t, so three Newton steps reach rounding error.

    Args:
        a: The roughness term of `z = −ln(a + b·z)`.
        b: The viscous coefficient of that equation.

    Returns:
        The root as y = TWO_LG·z = 1/√λ.
    """
    t = a / b - np.log(b)
    softplus = np.maximum(t, 0) + np.log1p(np.exp(-np.minimum(np.abs(t), 700)))
    w = softplus * (1 - np.log1p(softplus) / (2 + softplus))
    for _ in range(3):
        w = w * ((1 + t - np.log(w)) / (1 + w))
    root: Floats = -TWO_LG * np.log(b * w)
    return root


def roughness_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return starting values of k_e for a fit.

    Args:
        friction: The measured λ of each row.
        diameter: The bore of each row, in the unit that is wanted for k_e.

    Returns:
        The median k_e if the flow were fully rough, which is about the most that k_e can be,
        followed by a third and a thirtieth of that value.
    """
    fully_rough = float(np.median(3.7 * diameter * 10 ** (-0.5 / np.sqrt(friction))))
    return [fully_rough, fully_rough / 3, fully_rough / 30]


# Beyond half the diameter the roughness would close the pipe.
K_E = Parameter(
    name="k_e",
    symbol="kₑ",
    description="equivalent sand roughness",
    unit="m",
    relative=True,
    lower=0.0,
    upper=0.5,
    starts=roughness_starts,
)
K_E_ROUGH = replace(K_E, lower=1e-12)  # This is the roughness of a law that has no smooth limit.
ROUGH_CONSTANT = printed("b", "additive constant", 1.74, 0.5, 5.0, held=True)
BLEND = Parameter(
    name="n",
    symbol="n",
    description="how sharply smooth flow turns rough; 1 is Colebrook's law",
    lower=0.5,
    upper=20.0,
    starts=(1.0, 3.0),
)


def colebrook(reynolds: ArrayLike, relative_roughness: ArrayLike) -> Floats:
    """Return Darcy's λ by the Colebrook-White equation.

    The equation is implicit in λ, and is solved to rounding error.

    Equation:
        `1/√λ = −2 lg(k_e/(3.7·D) + 2.51/(Re·√λ))`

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
        C. F. Colebrook 1939, as given in Tepaks 1958, eq. 11.

    Examples:
        >>> from calib.laws import colebrook
        >>> print(f"{colebrook(1e5, 1e-3):.5f}")
        0.02217

        The arguments broadcast.

        >>> colebrook([1e4, 1e6], 1e-3).round(4).tolist()
        [0.0324, 0.0199]
    """
    return _colebrook(positive("reynolds", reynolds), K_E.check(relative_roughness))


@blockwise
def _colebrook(reynolds: Floats, roughness: Floats) -> Floats:
    """Return Colebrook's λ for arrays of Re and k_e/D that are already checked."""
    root = solve_log_law(roughness * (1 / 3.7), 2.51 / reynolds)
    root *= root
    return 1 / root


def equivalent_roughness(reynolds: Floats, friction: Floats) -> Floats:
    """Return the relative roughness with which Colebrook's law gives a stated λ.

    Args:
        reynolds: The Reynolds number.
        friction: Darcy's λ at that Reynolds number.

    Returns:
        The ratio k_e/D. It is zero where λ is below a smooth pipe's.
    """
    root = np.sqrt(friction)
    return np.asarray(np.maximum(3.7 * (10 ** (-0.5 / root) - 2.51 / (reynolds * root)), 0))


def prandtl_smooth(reynolds: ArrayLike) -> Floats:
    """Return Darcy's λ of a smooth pipe by Prandtl's law.

    Equation:
        `1/√λ = 2 lg(Re·√λ) − 0.8`

    Range:
        Turbulent flow in a smooth pipe, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.

    Returns:
        Darcy's λ, in the shape of `reynolds`.

    Raises:
        InputError: If Re is not positive and finite.

    References:
        L. Prandtl, as given in Tepaks 1958, eq. 3.

    Examples:
        >>> from calib.laws import prandtl_smooth
        >>> print(f"{prandtl_smooth(1e5):.5f}")
        0.01799
    """
    return _colebrook(positive("reynolds", reynolds) * (2.51 / 10**0.4), np.zeros(()))


def prandtl_rough(relative_roughness: ArrayLike, b: ArrayLike = 1.74) -> Floats:
    """Return Darcy's λ of fully rough flow by Prandtl's law.

    Equation:
        `1/√λ = b + 2 lg(r/k_e)`, where `r = D/2`

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 1e-12 to
            0.5. It cannot be zero, since the law has no smooth limit.
        b: The additive constant, from 0.5 to 5.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If an argument is outside its allowed range.

    References:
        L. Prandtl, as given in Tepaks 1958, eq. 2.

    Examples:
        With r/k_e = 100, 1/√λ is 1.74 + 4.

        >>> from calib.laws import prandtl_rough
        >>> print(f"{prandtl_rough(0.005):.5f}")
        0.03035
    """
    root = ROUGH_CONSTANT.check(b) - 2 * np.log10(2 * K_E_ROUGH.check(relative_roughness))
    friction: Floats = root**-2
    return friction


def adamov(reynolds: ArrayLike, relative_roughness: ArrayLike, n: ArrayLike) -> Floats:
    """Return Darcy's λ by Adamov's blend of the smooth and the rough law.

    Tepaks prints Adamov's formula only as a template with no constants. The instance here is this
    project's, and uses Colebrook's constants.

    Equation:
        `1/√λ = −(2/n) lg((k_e/(3.7·D))ⁿ + (2.51/(Re·√λ))ⁿ)`

    Range:
        Turbulent flow, from Re 4000.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        relative_roughness: The equivalent sand roughness divided by the bore, k_e/D, from 0 to 0.5.
        n: The exponent of the blend, from 0.5 to 20. A larger n makes the change from smooth to
            rough flow sharper, and n = 1 is Colebrook's law.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or another argument is outside its allowed
            range.

    References:
        Our instance of G. A. Adamov's template, given in Tepaks 1958, eq. 14.

    Examples:
        >>> from calib.laws import adamov
        >>> print(f"{adamov(1e5, 1e-3, n=2):.5f}")
        0.02050
    """
    return _adamov(positive("reynolds", reynolds), K_E.check(relative_roughness), BLEND.check(n))


@blockwise
def _adamov(reynolds: Floats, roughness: Floats, n: Floats) -> Floats:
    """Return Adamov's λ for checked arrays of Re, k_e/D and n, starting from Colebrook's root."""
    rough, viscous = roughness / 3.7, 2.51 / reynolds
    y = solve_log_law(rough, viscous)
    # These are Newton steps, from a start that is within (2/n)·lg 2 of the root.
    for _ in range(5):
        larger = np.maximum(rough, viscous * y)
        rough_term, viscous_term = (rough / larger) ** n, (viscous * y / larger) ** n
        excess = y + TWO_LG * (np.log(larger) + np.log(rough_term + viscous_term) / n)
        y = y - excess / (1 + TWO_LG * viscous_term / (rough_term + viscous_term) / y)
    friction: Floats = y**-2
    return friction


register(
    Law(
        name="colebrook",
        title="Colebrook-White",
        function=colebrook,
        inputs=("reynolds",),
        parameters=(K_E,),
        formula="1/√λ = −2 lg(k_e/3.7D + 2.51/(Re√λ))",
        validity="turbulent flow in commercial pipe",
        citation="C. F. Colebrook 1939, as given in Tepaks 1958, eq. 11",
    )
)
register(
    Law(
        name="prandtl-smooth",
        title="Prandtl, smooth",
        function=prandtl_smooth,
        inputs=("reynolds",),
        parameters=(),
        formula="1/√λ = 2 lg(Re√λ) − 0.8",
        validity="turbulent flow in a smooth pipe",
        smooth=True,
        citation="L. Prandtl, as given in Tepaks 1958, eq. 3",
    )
)
register(
    Law(
        name="prandtl-rough",
        title="Prandtl, rough",
        function=prandtl_rough,
        inputs=(),
        parameters=(K_E_ROUGH, ROUGH_CONSTANT),
        formula="1/√λ = b + 2 lg(r/k_e)",
        validity="the quadratic zone",
        citation="L. Prandtl, as given in Tepaks 1958, eq. 2",
    )
)
register(
    Law(
        name="adamov",
        function=adamov,
        inputs=("reynolds",),
        parameters=(K_E, BLEND),
        formula="1/√λ = −(2/n) lg((k_e/3.7D)ⁿ + (2.51/(Re√λ))ⁿ)",
        citation="Our instance of G. A. Adamov's template, given in Tepaks 1958, eq. 14",
    )
)
