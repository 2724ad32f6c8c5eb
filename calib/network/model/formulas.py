"""What roughness means under each of EPANET's head-loss formulas, and its units."""

import math
from dataclasses import dataclass

FOOT = 0.3048
_GALLON, _DAY = 3.785411784e-3, 86400
# In the order of EPANET's codes: each flow unit, and its size in m³/s. The first five are US units.
FLOW_UNITS = {
    "CFS": FOOT**3,
    "GPM": _GALLON / 60,
    "MGD": 1e6 * _GALLON / _DAY,
    "IMGD": 4546.09 / _DAY,
    "AFD": 43560 * FOOT**3 / _DAY,
    "LPS": 1e-3,
    "LPM": 1e-3 / 60,
    "MLD": 1e3 / _DAY,
    "CMH": 1 / 3600,
    "CMD": 1 / _DAY,
    "CMS": 1.0,
}
US_FLOW_UNITS = tuple(FLOW_UNITS)[:5]
# EPANET's 0.4333 psi a foot, so that pressures which it printed convert back exactly.
PASCALS_PER_METRE = 0.4333 * 6894.757293 / FOOT
# In the order of EPANET's codes, with its own rounded factors.
METRES_PER_PRESSURE_UNIT = {
    "psi": FOOT / 0.4333,
    "kPa": FOOT / 0.4333 / 6.895,
    "m": 1.0,
    "bar": FOOT / 0.4333 / 0.068948,
    "ft": FOOT,
}
PRESSURE_UNITS = tuple(METRES_PER_PRESSURE_UNIT)


@dataclass(frozen=True)
class RoughnessMeaning:
    """`spread` is the default prior's standard deviation of ln(roughness).

    `plausible` is the range, in SI, that pipes have, and `bounds` is what a user may ask for.
    `usual` is in the file's unit: beyond it a value is another formula's.
    """

    title: str
    law: str
    parameter: str
    unit: str
    spread: float
    plausible: tuple[float, float]
    bounds: tuple[float, float]
    usual: tuple[float, float]


FORMULAS = (  # in the order of EPANET's codes
    RoughnessMeaning(
        "Hazen-Williams", "hazen-williams", "c", "1", math.log(1.4), (30, 155), (5, 300), (5, 1e4)
    ),
    RoughnessMeaning(
        "Darcy-Weisbach", "epanet", "k_e", "m", math.log(10), (1e-8, 0.03), (1e-8, 0.1), (0, 50)
    ),
    RoughnessMeaning(
        "Chezy-Manning", "manning", "n", "1", math.log(1.4), (0.007, 0.045), (0.001, 0.1), (0, 0.2)
    ),
)
