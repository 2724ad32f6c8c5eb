"""The Kyiv power laws, fitted by their authors to Shevelev's experiments."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calib.laws.law import Floats, Law, Mask, Parameter, positive, printed
from calib.laws.registry import register

CITATION = (
    "Calculation of pressure pipelines by velocity and flow characteristics, "
    "Kyiv National University of Construction and Architecture"
)
# These are values of Re/Re_q: where the two transition branches meet, and where the lower branch
# starts to hold.
_BRANCH_AT, _HOLDS_FROM = 0.375, 0.1


def _k_starts(friction: Floats, diameter: Floats) -> list[float]:
    """Return a starting k: the median of λ·D^0.2 over the rows, with D converted to millimetres."""
    return [float(np.median(friction * (1000 * diameter) ** 0.2))]


def _branch_parameter(
    name: str, symbol: str, lower: float, upper: float, steel: float
) -> Parameter:
    """Describe A or B of a transition branch, which a fit holds at the value for `steel`."""
    role = "factor" if name.startswith("a") else "exponent"
    return Parameter(
        name=name,
        symbol=symbol,
        description=f"{role} of the {name[2:]} transition branch",
        lower=lower,
        upper=upper,
        starts=(steel,),
        published=steel,
        held=True,
    )


K = Parameter(
    name="k",
    symbol="k",
    description="quadratic-zone λ at D = 1 mm",
    lower=1e-9,
    upper=1000.0,
    starts=_k_starts,
)
TAU = Parameter(
    name="tau",
    symbol="τ",
    description="exponent of the diameter",
    lower=-1.0,
    upper=1.0,
    starts=(0.2,),
)
N_Q = Parameter(
    name="n_q",
    symbol="N",
    description="Re at which the quadratic zone starts, at D = 1 mm",
    lower=1.0,
    upper=1e9,
    starts=(7000.0, 1500.0, 30000.0),
    is_auxiliary=True,
)
ETA = Parameter(
    name="eta",
    symbol="η",
    description="exponent of the diameter in Re_q",
    lower=0.0,
    upper=2.0,
    starts=(0.85, 0.6, 1.1),
    is_auxiliary=True,
)
A_UPPER = _branch_parameter("a_upper", "A₁", 0.1, 10.0, 1.0)
B_UPPER = _branch_parameter("b_upper", "B₁", -1.0, 1.0, -0.06)
A_LOWER = _branch_parameter("a_lower", "A₂", 0.1, 10.0, 0.918)
B_LOWER = _branch_parameter("b_lower", "B₂", -1.0, 1.0, -0.137)
_KYIV = (K, TAU, N_Q, ETA, A_UPPER, B_UPPER, A_LOWER, B_LOWER)

# These multiply λ for any pipe that is laid in the field, and for the joints of steel pipe.
LAYING, JOINTS = 1.15, 1.18
THETA = Parameter(
    name="theta",
    symbol="θ",
    description="multiplier for a lining: 1.43, 1.26 or 1.12 on the asbestos-cement law",
    lower=0.01,
    upper=100.0,
    starts=(1.0,),
    of_pipe=True,
)
K_LAYING = printed("laying", "multiplier for laying in the field", LAYING, 0.01, 100.0, held=True)
K_JOINTS = printed("joints", f"multiplier for joints: {JOINTS} for steel", 1.0, 0.01, 100.0, True)
_ASBESTOS_CEMENT = (0.0384, 0.191, 11017.0, 0.876, 1.0, -0.06, 0.918, -0.137)


def power(diameter: ArrayLike, k: ArrayLike, tau: ArrayLike) -> Floats:
    """Return Darcy's λ of fully rough flow as a power of the bore.

    Equation:
        `λ = k·D^−τ`, with D in millimetres

    Range:
        The quadratic zone (fully rough flow), where λ does not depend on Re.

    Args:
        diameter: The bore in metres, as in every law. It is converted to millimetres, so that the
            published k applies.
        k: The λ of the quadratic zone at D = 1 mm, from 1e-9 to 1000.
        tau: The exponent τ of the bore, from −1 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Calculation of pressure pipelines by velocity and flow characteristics, Kyiv National
        University of Construction and Architecture, eq. 5.

    Examples:
        These are the published coefficients of steel, in a bore of 100 mm.

        >>> from calib.laws import power
        >>> print(f"{power(0.1, k=0.053, tau=0.2076):.5f}")
        0.02037
    """
    friction: Floats = K.check(k) * (1000 * positive("diameter", diameter)) ** -TAU.check(tau)
    return friction


def _onset_ratio(
    reynolds: ArrayLike, diameter: ArrayLike, n_q: ArrayLike, eta: ArrayLike
) -> Floats:
    """Return Re/Re_q, where the quadratic zone starts at Re_q = N·D^η. `diameter` is in metres."""
    onset = N_Q.check(n_q) * (1000 * positive("diameter", diameter)) ** ETA.check(eta)
    ratio: Floats = positive("reynolds", reynolds) / onset
    return ratio


def kyiv(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    k: ArrayLike,
    tau: ArrayLike,
    n_q: ArrayLike,
    eta: ArrayLike,
    a_upper: ArrayLike = 1.0,
    b_upper: ArrayLike = -0.06,
    a_lower: ArrayLike = 0.918,
    b_lower: ArrayLike = -0.137,
) -> Floats:
    """Return Darcy's λ by the Kyiv power laws of the bore and the Reynolds number.

    The default A and B are those of steel and asbestos cement. Their two branches differ by 1%
    where they meet. The source's eq. 17, for the transition, is read from a garbled scan.

    Equation:
        `λ = k·D^−τ` from `Re_q = N·D^η` upwards, with D in millimetres.
        `λ = k·D^−τ·A·(Re/Re_q)^B` below Re_q.
        (A, B) is the upper pair for Re/Re_q from 0.375 to 1, and the lower pair below 0.375.

    Range:
        Turbulent flow with Re/Re_q from 0.1. Below 0.1 the lower branch is extrapolated.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        diameter: The bore in metres. It is converted to millimetres, so that the published k and N
            apply.
        k: The λ of the quadratic zone at D = 1 mm, from 1e-9 to 1000.
        tau: The exponent τ of the bore, from −1 to 1.
        n_q: The Reynolds number N at which the quadratic zone starts if D = 1 mm, from 1 to 1e9.
        eta: The exponent η of the bore in Re_q, from 0 to 2.
        a_upper: The factor A of the upper branch, from 0.1 to 10.
        b_upper: The exponent B of the upper branch, from −1 to 1.
        a_lower: The factor A of the lower branch, from 0.1 to 10.
        b_lower: The exponent B of the lower branch, from −1 to 1.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re or the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Calculation of pressure pipelines by velocity and flow characteristics, Kyiv National
        University of Construction and Architecture, eqs. 5, 16 and 17.

    Examples:
        These are the published coefficients of steel, in a bore of 100 mm.

        >>> from calib.laws import kyiv
        >>> print(f"{kyiv(1e5, 0.1, k=0.053, tau=0.2076, n_q=7315, eta=0.75):.5f}")
        0.02143
    """
    ratio = _onset_ratio(reynolds, diameter, n_q, eta)
    upper = A_UPPER.check(a_upper) * ratio ** B_UPPER.check(b_upper)
    lower = A_LOWER.check(a_lower) * ratio ** B_LOWER.check(b_lower)
    factor = np.where(ratio >= 1, 1.0, np.where(ratio >= _BRANCH_AT, upper, lower))
    return power(diameter, k, tau) * factor


def kyiv_field(
    reynolds: ArrayLike,
    diameter: ArrayLike,
    theta: ArrayLike = 1.0,
    laying: ArrayLike = LAYING,
    joints: ArrayLike = 1.0,
    *material: ArrayLike,
) -> Floats:
    """Return Darcy's λ of `kyiv`, times the multipliers for a lining, for laying and for joints.

    Equation:
        `λ = θ·laying·joints·λ_kyiv`, where λ_kyiv is the result of `kyiv`

    Range:
        Turbulent flow with Re/Re_q from 0.1, as for `kyiv`.

    Args:
        reynolds: The Reynolds number, Re = V·D/ν.
        diameter: The bore D (m).
        theta: The multiplier θ for a lining, from 0.01 to 100. The published values are 1.43, 1.26
            and 1.12.
        laying: The multiplier for laying in the field, from 0.01 to 100.
        joints: The multiplier for joints, from 0.01 to 100. It is 1.18 for steel.
        *material: The coefficients of `kyiv`, in its order from `k` onwards. By default they are
            those of asbestos cement, to which the published values of θ refer.

    Returns:
        Darcy's λ, in the shape to which the arguments broadcast.

    Raises:
        InputError: If Re or the bore is not positive and finite, or another argument is outside its
            allowed range.

    References:
        Calculation of pressure pipelines by velocity and flow characteristics, Kyiv National
        University of Construction and Architecture, table 3 and the text after it.

    Examples:
        Asbestos cement of 100 mm, laid in the field, has λ = 1.15 × 0.0384 × 100^−0.191 in the
        quadratic zone.

        >>> from calib.laws import kyiv_field
        >>> print(f"{kyiv_field(1e6, 0.1):.5f}")
        0.01832
    """
    multiplier = THETA.check(theta) * K_LAYING.check(laying) * K_JOINTS.check(joints)
    return multiplier * kyiv(reynolds, diameter, *(material or _ASBESTOS_CEMENT))


# The parameters of `kyiv` and of `kyiv_field` both end with the eight coefficients of `kyiv`. N and
# η are the third and the fourth of those eight.
def _below_branches(reynolds: Floats, diameter: Floats, *values: Floats) -> Mask:
    """Mark the points whose Re/Re_q is below the range of the lower branch."""
    return _onset_ratio(reynolds, diameter, *values[-6:-4]) < _HOLDS_FROM


def _branch_ends(diameter: Floats, *values: Floats) -> list[Floats]:
    """Return the Re at which the two branches meet, and the Re that starts the quadratic zone."""
    onset = 1 / _onset_ratio(1.0, diameter, *values[-6:-4])
    return [_BRANCH_AT * onset, onset]


register(
    Law(
        name="power",
        title="Power of the diameter",
        function=power,
        inputs=("diameter",),
        parameters=(K, TAU),
        formula="λ = k·D^−τ, D in mm",
        validity="the quadratic zone",
        citation=f"{CITATION}, eq. 5",
    )
)
register(
    Law(
        name="kyiv",
        function=kyiv,
        inputs=("reynolds", "diameter"),
        parameters=_KYIV,
        formula="λ = k·D^−τ·A·(Re/Re_q)^B below Re_q = N·D^η, D in mm",
        validity="Re/Re_q from 0.1",
        outside=_below_branches,
        jumps=_branch_ends,
        citation=f"{CITATION}, eqs. 5, 16 and 17",
    )
)
register(
    Law(
        name="kyiv-field",
        title="Kyiv, in the field",
        function=kyiv_field,
        inputs=("reynolds", "diameter"),
        parameters=(
            THETA,
            K_LAYING,
            K_JOINTS,
            *(
                replace(parameter, starts=(value,), published=value, held=True)
                for parameter, value in zip(_KYIV, _ASBESTOS_CEMENT, strict=True)
            ),
        ),
        formula="λ = θ·laying·joints·λ of kyiv, whose coefficients are held at asbestos cement's",
        validity="Re/Re_q from 0.1",
        outside=_below_branches,
        jumps=_branch_ends,
        citation=f"{CITATION}, table 3 and the text after it",
    )
)
