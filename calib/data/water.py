"""Liquid water at atmospheric pressure, from IAPWS-95 and the IAPWS 2008 viscosity."""

from functools import cache

import numpy as np

from calib.laws.law import Floats

COLDEST, HOTTEST = 273.15, 373.05  # K; water boils at 373.12
_NODES = 16  # a polynomial through these is within 1e-7 of the formulation


@cache
def _polynomials() -> tuple[np.polynomial.Chebyshev, np.polynomial.Chebyshev]:
    from chemicals import iapws95_rho, mu_IAPWS

    span = (COLDEST, HOTTEST)
    kelvins = np.interp(np.polynomial.chebyshev.chebpts1(_NODES), (-1, 1), span).tolist()
    density = [iapws95_rho(kelvin, 101325.0) for kelvin in kelvins]
    dynamic = [mu_IAPWS(kelvin, rho) for kelvin, rho in zip(kelvins, density, strict=True)]
    fit = np.polynomial.Chebyshev.fit
    return fit(kelvins, density, _NODES - 1, span), fit(kelvins, dynamic, _NODES - 1, span)


def water(kelvin: Floats | float) -> tuple[Floats, Floats]:
    """Density and kinematic viscosity; NaN where water is not liquid."""
    liquid = np.where((kelvin >= COLDEST - 1e-9) & (kelvin <= HOTTEST), kelvin, np.nan)
    density, dynamic = (np.asarray(polynomial(liquid)) for polynomial in _polynomials())
    return density, dynamic / density
