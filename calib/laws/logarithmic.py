"""The logarithmic laws of Colebrook-White, Prandtl and Adamov, and their shared equation."""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from calib.laws.law import Floats, Law, Parameter, as_floats, extremes, positive, printed
from calib.laws.registry import register

TWO_LG = 2 / float(np.log(10))  # 2 lg x = TWO_LG · ln x
_BLOCK = 16_000  # points whose intermediate arrays stay in the processor's cache
# The values of b = TWO_LG·viscous at which the fast solve is exact to rounding. With Colebrook's
# constants that is Re from 340 to 2e13.
_USUAL = (1e-13, 0.0065)
Singles = NDArray[np.float32]
Either = TypeVar("Either", Floats, Singles)


def blockwise(kernel: Callable[..., Floats]) -> Callable[..., Floats]:
    """Run a function of arrays that broadcast on a block of points at a time."""

    @wraps(kernel)
    def run(*arrays: Floats) -> Floats:
        whole = np.broadcast(*arrays)
        if whole.size <= _BLOCK:
            return kernel(*arrays)
        out = np.empty(whole.shape)
        rows = _BLOCK // (whole.size // len(out))
        for start in range(0, len(out), rows or 1):
            part = slice(start, start + rows) if rows else start
            # An argument that does not vary along the first dimension stays as it is.
            own = (a if a.ndim < out.ndim else a[part if len(a) > 1 else 0, ...] for a in arrays)
            out[part] = run(*own)
        return out

    return run


def is_usual(b: Floats) -> bool:
    """Whether `rough_guess` serves. It does not with a NaN."""
    least, most = extremes(b)
    return _USUAL[0] < least and most < _USUAL[1]


def rough_guess(a: Singles, b: Singles) -> Singles:
    """The z of z = −ln(a + b·z) to 1%, in single precision, which is twice as fast."""
    return _newton(a, b, -np.log(a + 7 * b))


def _newton(a: Either, b: Either, z: Either) -> Either:
    """One step, in place, since a new array costs as much as the arithmetic."""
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
    """The root y = 1/√λ of y = −2 lg(rough + viscous·y), for 0 ≤ rough < 1 and viscous > 0.

    With z = y/TWO_LG and b = TWO_LG·viscous the equation is z = −ln(rough + b·z). Two Newton steps
    in single precision and one in double reach rounding, so nothing is tested for convergence.
    """
    a, b = as_floats("rough", rough), TWO_LG * viscous
    if not is_usual(b):
        return _solve_anywhere(a, b)
    singles = a.astype(np.float32), b.astype(np.float32)
    z = _newton(a, b, _newton(*singles, rough_guess(*singles)).astype(np.float64))
    z *= TWO_LG
    return z


def _solve_anywhere(a: Floats, b: Floats) -> Floats:
    """With w = (a + b·z)/b the equation is w + ln w = t, where t = a/b − ln b.

    The starting value is within 2% for every t, so three Newton steps reach rounding error.
    """
    t = a / b - np.log(b)
    soft = np.maximum(t, 0) + np.log1p(np.exp(-np.minimum(np.abs(t), 700)))
    w = soft * (1 - np.log1p(soft) / (2 + soft))
    for _ in range(3):
        w = w * ((1 + t - np.log(w)) / (1 + w))
    root: Floats = -TWO_LG * np.log(b * w)
    return root


def roughness_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Trial k_e: the value if the flow were fully rough, which is about the most it can be."""
    most = float(np.median(3.7 * diameter * 10 ** (-0.5 / np.sqrt(friction))))
    return [most, most / 3, most / 30]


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
K_E_ROUGH = replace(K_E, lower=1e-12)  # for a law with no smooth limit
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
    """Darcy's λ of commercial pipe: 1/√λ = −2 lg(k_e/3.7D + 2.51/(Re√λ)).

    `relative_roughness` is k_e/D. For turbulent flow.
    """
    return _colebrook(positive("reynolds", reynolds), K_E.check(relative_roughness))


@blockwise
def _colebrook(reynolds: Floats, roughness: Floats) -> Floats:
    root = solve_log_law(roughness * (1 / 3.7), 2.51 / reynolds)
    root *= root
    return 1 / root


def equivalent_roughness(reynolds: Floats, friction: Floats) -> Floats:
    """The k_e/D with which Colebrook's law gives this λ; zero below a smooth pipe's."""
    root = np.sqrt(friction)
    return np.asarray(np.maximum(3.7 * (10 ** (-0.5 / root) - 2.51 / (reynolds * root)), 0))


def prandtl_smooth(reynolds: ArrayLike) -> Floats:
    """Darcy's λ of a smooth pipe: 1/√λ = 2 lg(Re√λ) − 0.8. For turbulent flow."""
    return _colebrook(positive("reynolds", reynolds) * (2.51 / 10**0.4), np.zeros(()))


def prandtl_rough(relative_roughness: ArrayLike, b: ArrayLike = 1.74) -> Floats:
    """Darcy's λ in the quadratic zone: 1/√λ = 1.74 + 2 lg(r/k_e)."""
    root = ROUGH_CONSTANT.check(b) - 2 * np.log10(2 * K_E_ROUGH.check(relative_roughness))
    friction: Floats = root**-2
    return friction


def adamov(reynolds: ArrayLike, relative_roughness: ArrayLike, n: ArrayLike) -> Floats:
    """Darcy's λ: 1/√λ = −(2/n) lg((k_e/3.7D)ⁿ + (2.51/(Re√λ))ⁿ). For turbulent flow.

    Tepaks prints Adamov's formula only as a template with no constants. This instance is ours.
    """
    return _adamov(positive("reynolds", reynolds), K_E.check(relative_roughness), BLEND.check(n))


@blockwise
def _adamov(reynolds: Floats, roughness: Floats, n: Floats) -> Floats:
    rough, viscous = roughness / 3.7, 2.51 / reynolds
    y = solve_log_law(rough, viscous)
    for _ in range(5):  # Newton's, from within 2/n·lg 2 of the root
        larger = np.maximum(rough, viscous * y)
        first, second = (rough / larger) ** n, (viscous * y / larger) ** n
        excess = y + TWO_LG * (np.log(larger) + np.log(first + second) / n)
        y = y - excess / (1 + TWO_LG * second / (first + second) / y)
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
