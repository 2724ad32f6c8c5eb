"""Audit Mikhailov's figures and claims.

The properties of his law are found by numerical search, so they do not rely on his algebra.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from calib.laws import mikhailov
from calib.studies.audit.checks import Check, Claim, Tables, check, printed
from calib.studies.published import TSAGI

_SIGMA = 7.5  # This is Mikhailov's published σ.
_ROUGHNESS = 1e-3  # The minimum of λ is sought in a pipe with this k_e/D.
# He claims that Colebrook's law overstates λ by at least this share at Re 1e7 and k⁺ = 5.
_CLAIMED_EXCESS = 0.16


def _roughness_reynolds(reynolds: float, roughness: float, alpha: float) -> float:
    """Return k⁺ = (k_e/D)·Re·√(λ/8) by Mikhailov's law, where `roughness` is k_e/D."""
    return float(roughness * reynolds * np.sqrt(mikhailov(reynolds, roughness, alpha) / 8))


def _colebrook_excess(reynolds: float) -> tuple[float, float]:
    """Return a smooth pipe's λ at this Re, and how far Colebrook's law is above the smooth law.

    Colebrook's law is taken as Mikhailov's with α = 0, at the roughness that gives k⁺ = 5.

    Returns:
        The smooth pipe's λ, and the excess as a share of the smooth law's value at that k⁺.
    """
    smooth = float(mikhailov(reynolds, 0.0, 0.0))
    roughness = brentq(lambda e: _roughness_reynolds(reynolds, e, 0.0) - 5, 1e-12, 0.1, xtol=1e-30)
    # Following Mikhailov, both laws are evaluated at the same k_e/D and the same k⁺.
    prandtl = (1.14 - 2 * np.log10(3.3 / 5 * roughness)) ** -2
    return smooth, float(mikhailov(reynolds, roughness, 0.0) / prandtl - 1)


def checks(tables: Tables) -> Iterator[Check]:
    """Recompute where and when Mikhailov's λ has a minimum, and the other figures in his text.

    Args:
        tables: The printed tables.

    Yields:
        The verdict on each figure.
    """
    for alpha in (0.6, 1.0, 1.25):
        minimum = minimize_scalar(
            lambda x, a: mikhailov(10**x, _ROUGHNESS, a), bounds=(4, 7), args=(alpha,)
        )
        claimed = _SIGMA * alpha / np.log(_SIGMA * alpha / 3.3)
        yield check(
            printed(
                "statements",
                f"mikhailov k⁺ of the minimum, α = {alpha:g}",
                "printed",
                f"{claimed:.4g}",
            ),
            _roughness_reynolds(10**minimum.x, _ROUGHNESS, alpha),
            note="Printed as the formula σα/ln(σα/3.3).",
        )

    # λ has a minimum exactly when it approaches its fully rough limit from below.
    def late_rise(alpha: float) -> float:
        return float(mikhailov(1e11, _ROUGHNESS, alpha) - mikhailov(1e10, _ROUGHNESS, alpha))

    yield check(tables.stated("mikhailov least α with a minimum"), brentq(late_rise, 0.1, 1))
    yield check(
        tables.stated("mikhailov Colebrook's excess at k⁺ = 5 over √λ"),
        4 * np.log10((1 + 3.3 / 5) / (3.3 / 5)),
        note="To first order, as he states.",
    )
    yield check(tables.stated("mikhailov TsAGI pipe: α"), TSAGI["k_e"] / 4.65e-3)
    yield check(tables.stated("mikhailov fig. 1: k_e/D"), 0.5 / 507, note="Of r/k = 507.")


def claims() -> Iterator[Claim]:
    """Test Mikhailov's claim of how far Colebrook's law overstates the λ of sand at k⁺ = 5.

    Yields:
        The claim with its verdict.
    """
    excess_at_stated_friction = _colebrook_excess(
        10 ** brentq(lambda x: mikhailov(10**x, 0, 0) - 0.01, 5, 8)
    )[1]
    smooth, excess = _colebrook_excess(1e7)
    yield Claim(
        "Mikhailov",
        "At k⁺ = 5 Colebrook's law overstates λ of sand by about 1.6√λ: at Re 1e7, where "
        "λ ≥ 0.01, by 16% or more.",
        "holds" if excess >= _CLAIMED_EXCESS else "holds in part",
        f"Without his first-order approximation the excess is {excess_at_stated_friction:.1%} "
        f"where a smooth pipe has λ = 0.01. At Re 1e7 a smooth pipe has λ = {smooth:.4f}, and the "
        f"excess is {excess:.1%}.",
    )
