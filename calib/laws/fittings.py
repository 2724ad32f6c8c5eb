"""The loss of a fitting or a valve, as a law whose "λ" is the loss coefficient.

This law is not in the registry, since it does not describe a pipe's wall.
"""

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import CRITICAL_ZONE, Floats, Law, Parameter, positive

# The upper bound of K and K₁, which stands for a valve that is all but shut.
_MAX_COEFFICIENT = 1e9
K = Parameter(
    name="K",
    symbol="K",
    description="loss coefficient in turbulent flow, on the inlet's speed",
    lower=0.0,
    upper=_MAX_COEFFICIENT,
    starts=lambda measured, _: [float(np.median(measured))],
)
K1 = Parameter(
    name="K1",
    symbol="K₁",
    description="laminar term of the loss coefficient",
    lower=0.0,
    upper=_MAX_COEFFICIENT,
    starts=(800.0,),
    published=0.0,
    held=True,
)


def two_k(reynolds: ArrayLike, k: ArrayLike, k1: ArrayLike) -> Floats:
    """Return a fitting's loss coefficient in the two-K form, `K + K₁/Re`.

    K is for one size of fitting, so it stands for the whole of Hooper's `K∞·(1 + 1 in/D)`.

    Args:
        reynolds: The Reynolds number.
        k: The loss coefficient K in turbulent flow, on the inlet's speed.
        k1: The coefficient K₁ of the laminar term.

    Returns:
        The loss in velocity heads, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re is not positive and finite, or a coefficient is outside its allowed range.
    """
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
