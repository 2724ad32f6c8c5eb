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
_BRANCH_AT, _HOLDS_FROM = 0.375, 0.1  # Re/Re_q


def _k_starts(friction: Floats, diameter: Floats) -> list[float]:
    return [float(np.median(friction * (1000 * diameter) ** 0.2))]


def _held(name: str, symbol: str, lower: float, upper: float, steel: float) -> Parameter:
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
A_UPPER = _held("a_upper", "A₁", 0.1, 10.0, 1.0)
B_UPPER = _held("b_upper", "B₁", -1.0, 1.0, -0.06)
A_LOWER = _held("a_lower", "A₂", 0.1, 10.0, 0.918)
B_LOWER = _held("b_lower", "B₂", -1.0, 1.0, -0.137)
_KYIV = (K, TAU, N_Q, ETA, A_UPPER, B_UPPER, A_LOWER, B_LOWER)

LAYING, JOINTS = 1.15, 1.18  # multipliers of λ: any pipe laid in the field; the joints of steel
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
    """Darcy's λ in the quadratic zone: λ = k·D^−τ (eq. 5).

    `diameter` is in metres, as everywhere; k is the published one, for D in millimetres.
    """
    friction: Floats = K.check(k) * (1000 * positive("diameter", diameter)) ** -TAU.check(tau)
    return friction


def _onset_ratio(
    reynolds: ArrayLike, diameter: ArrayLike, n_q: ArrayLike, eta: ArrayLike
) -> Floats:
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
    """Darcy's λ = k·D^−τ · A·(Re/Re_q)^B below Re_q = N·D^η, and k·D^−τ above (eqs. 5, 16, 17).

    `diameter` is in metres; k and N are for D in millimetres. (A, B) is the upper pair for Re/Re_q
    from 0.375 to 1 and the lower pair from 0.1 to 0.375, which is carried on below 0.1. The
    defaults are those of steel and asbestos cement, whose branches differ by 1% where they meet.
    Eq. 17 is read from a garbled scan.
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
    """Darcy's λ of `kyiv`, times the multipliers for a lining, for laying and for joints.

    `material` is the coefficients of `kyiv`. Without it they are those of asbestos cement, to
    which the linings of table 3 refer.
    """
    multiplier = THETA.check(theta) * K_LAYING.check(laying) * K_JOINTS.check(joints)
    return multiplier * kyiv(reynolds, diameter, *(material or _ASBESTOS_CEMENT))


# Both laws end with the eight coefficients of `kyiv`, of which N and η are the third and fourth.
def _below_branches(reynolds: Floats, diameter: Floats, *values: Floats) -> Mask:
    return _onset_ratio(reynolds, diameter, *values[-6:-4]) < _HOLDS_FROM


def _branch_ends(diameter: Floats, *values: Floats) -> list[Floats]:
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
