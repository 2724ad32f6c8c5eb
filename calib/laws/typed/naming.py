"""What the names in a typed formula mean, and those that are more likely a slip of the hand."""

import re
from collections.abc import Mapping

from calib.laws.parser.tokens import fault
from calib.laws.registry import RIG_PARAMETERS

FRICTION, ROUGHNESS = "f", "k_e"
SYNONYMS = {"λ": FRICTION, "lambda": FRICTION}
VARIABLES = {"Re": "reynolds", "V": "speed", "D": "diameter"}  # and each one's name in a Law
MAX_COEFFICIENTS = 10

_LOOK_ALIKES = {"re": "Re", "re_d": "Re", "ke": ROUGHNESS, "k_e": ROUGHNESS}
_CYRILLIC = str.maketrans("ек", "ek")  # as a Russian keyboard or scan has them


def coefficient_names(text: str, places: Mapping[str, int]) -> list[str]:
    """The names to fit, with the roughness first. `places` has every name in the text."""
    if FRICTION not in places:
        raise fault(text, 0, "the friction factor, f or λ, does not appear")
    own = [name for name in places if name not in (FRICTION, ROUGHNESS, *VARIABLES)]
    for name in own:
        if problem := _doubt(name, places):
            raise fault(text, places[name], problem)
    if len(own) > MAX_COEFFICIENTS:
        limit = f"the limit is {MAX_COEFFICIENTS} coefficients"
        raise fault(text, places[own[MAX_COEFFICIENTS]], limit)
    if ROUGHNESS in places and not {"D", "V"} & set(places):
        problem = "k_e is a length. Write k_e/D for the relative roughness, with a capital D"
        raise fault(text, places[ROUGHNESS], problem)
    return [ROUGHNESS] * (ROUGHNESS in places) + own


def _doubt(name: str, places: Mapping[str, int]) -> str | None:
    """Why a name should not be fitted as a coefficient without asking."""
    otherwise = "If it is a coefficient, give it another name"
    meant = _LOOK_ALIKES.get(name.lower().translate(_CYRILLIC))
    if name in ("d", "v") and not set(VARIABLES) & set(places):
        meant = name.upper()
    if meant:
        return f"is {name} meant as {meant}? Write it so. {otherwise}"
    if match := re.fullmatch(r"(sqrt|ln|lg|log10|log|exp)(Re|D|V|f|λ|k_e)", name):
        return f"is {name} meant as {match[1]}({match[2]})? Write it so. {otherwise}"
    if match := re.fullmatch(r"([a-z])(Re|D|V|k_e)|(Re)(f|λ|k_e)", name):
        product = "*".join(filter(None, match.groups()))
        return f"is {name} meant as ({product})? Write it so. {otherwise}"
    if name in RIG_PARAMETERS:
        return f"{name} names a parameter of the rig. The known names are f, Re, D, V and k_e"
    return None
