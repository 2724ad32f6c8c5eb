"""Whether a law, or a printed set of its constants, was made for the data's material and fluid.

A law for another material or fluid may predict the data well by coincidence. It is ranked on them,
but it is never recommended.
"""

import re

from calib.data.measurements import Measurements
from calib.laws import Law

# A material whose name has one of these words also counts as "plastic".
_PLASTICS = {"pe", "hdpe", "mdpe", "pex", "pp", "pvc", "upvc", "polyethylene", "polypropylene"}
# In the names of the printed sets, these words give a speed or a process, and not a material.
_NOT_MATERIAL = {"fast", "slow", "centrifuged", "pressed", "sprayed"}


def _material_words(material: str) -> set[str]:
    """Return the lower-case words of a material's name, with "plastic" added for any plastic."""
    words = set(re.findall(r"[^\W\d_]+", material.lower()))
    return words | {"plastic"} if words & _PLASTICS else words


def material_of(data: Measurements) -> str:
    """Return the material that the data name.

    Args:
        data: The rows, which may have a column of labels called "material", in any case.

    Returns:
        The material if that column names exactly one, apart from blanks. Otherwise "".
    """
    for name in (name for name in data.labels if name.lower() == "material"):
        if len(named := set(data.labels[name]) - {""}) == 1:
            return str(named.pop())
    return ""


def made_for(law: Law, printed_set: str | None, data: Measurements, material: str) -> str | None:
    """Return what a law was made for, unless the data are known to be of that material or fluid.

    Args:
        law: The law.
        printed_set: The shipped fit whose constants are used, such as "tepaks-1958/used-steel". If
            it is None, the material is the one that the law itself names, if any.
        data: The usable rows, whose viscosity and fluid are checked against a law for water.
        material: The pipe's material, or "" if it is not known.

    Returns:
        Words such as "used steel pipe" or "water". None means that the law suits the data.
    """
    law_material = printed_set.partition("/")[2] if printed_set else law.material
    if law_material and not _material_words(law_material) - _NOT_MATERIAL <= _material_words(
        material
    ):
        return f"{law_material.replace('-', ' ')} pipe"
    is_water = "viscosity" in data and bool(data.is_water.all())
    return "water" if law.for_water and not is_water else None
