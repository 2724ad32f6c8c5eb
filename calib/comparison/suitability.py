"""Whether a law, or a printed set of its constants, was made for the data's material and fluid.

Such a law may predict other data well by chance, and is ranked on them. It is never recommended.
"""

import re

from calib.data.measurements import Measurements
from calib.laws import Law

_PLASTICS = {"pe", "hdpe", "mdpe", "pex", "pp", "pvc", "upvc", "polyethylene", "polypropylene"}
# The words in the names of the printed sets that tell of speed or of making, and not of material.
_NOT_MATERIAL = {"fast", "slow", "centrifuged", "pressed", "sprayed"}


def _words(material: str) -> set[str]:
    words = set(re.findall(r"[^\W\d_]+", material.lower()))
    return words | {"plastic"} if words & _PLASTICS else words


def material_of(data: Measurements) -> str:
    """Return the material that the data name for all their rows, or else nothing."""
    for name in (name for name in data.labels if name.lower() == "material"):
        if len(named := set(data.labels[name]) - {""}) == 1:
            return str(named.pop())
    return ""


def made_for(law: Law, printed_set: str | None, data: Measurements, material: str) -> str | None:
    """Return what the law was made for, unless the data are known to be of that.

    Args:
        printed_set: The shipped fit whose constants are used, as in "tepaks-1958/used-steel".
        material: That of the data, or nothing if it is not known.
    """
    own = printed_set.partition("/")[2] if printed_set else law.material
    if own and not _words(own) - _NOT_MATERIAL <= _words(material):
        return f"{own.replace('-', ' ')} pipe"
    is_water = "viscosity" in data and bool(data.is_water.all())
    return "water" if law.for_water and not is_water else None
