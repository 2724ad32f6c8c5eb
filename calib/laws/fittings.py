"""The loss of a fitting or a valve, as a law whose "λ" is the loss coefficient.

It is not in the registry, since it is no law of a pipe's wall.
"""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import CRITICAL_ZONE, Floats, Law, Parameter, positive

_MOST = 1e9  # a valve that is all but shut
K = Parameter(
    name="K",
    symbol="K",
    description="loss coefficient in turbulent flow, on the inlet's speed",
    lower=0.0,
    upper=_MOST,
    starts=lambda measured, _: [float(np.median(measured))],
)
K1 = Parameter(
    name="K1",
    symbol="K₁",
    description="laminar term of the loss coefficient",
    lower=0.0,
    upper=_MOST,
    starts=(800.0,),
    published=0.0,
    held=True,
)


def two_k(reynolds: ArrayLike, k: ArrayLike, k1: ArrayLike) -> Floats:
    """The loss in velocity heads, K + K₁/Re. Hooper's K∞(1 + 1 in/D) is one size's K."""
    return K.check(k) + K1.check(k1) / positive("reynolds", reynolds)


FITTING = Law(
    name="fitting",
    title="Loss coefficient",
    function=two_k,
    inputs=("reynolds",),
    parameters=(K, K1),
    formula="h = (K + K₁/Re)·V²/2g",
    citation="The two-K form of W. B. Hooper 1981",
    validity="a fitting or a valve, in any regime",
    reynolds_range=(0.0, np.inf),
    transition=CRITICAL_ZONE,
)
