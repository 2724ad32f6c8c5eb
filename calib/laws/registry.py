"""The laws that fitting, prediction and the listings know by name."""

from calib.errors import InputError
from calib.laws.law import Law

_LAWS: dict[str, Law] = {}
# A fit keeps these, with their units, beside the law's own parameters.
RIG_PARAMETERS = {
    "head_offset": "m",
    "minor_loss": "1",
    "entrance_loss": "1",
    "diameter": "m",
    "viscosity": "m2/s",
}


def _key(name: str) -> str:
    return name.strip().lower().replace("_", "-")


def register(law: Law) -> Law:
    """Make a law known by its name, for this process."""
    if _key(law.name) in _LAWS:
        raise InputError(f"A law named {law.name!r} is already registered.")
    names = [parameter.name for parameter in law.parameters]
    for parameter in law.parameters:
        where = f"Law {law.name!r}, parameter {parameter.name!r}"
        if parameter.name in RIG_PARAMETERS or names.count(parameter.name) > 1:
            raise InputError(f"{where}: that name is taken.")
        if parameter.held and parameter.published is None:
            raise InputError(f"{where}: a held parameter needs a published value.")
        if not parameter.lower < parameter.upper:
            raise InputError(f"{where}: lower must be below upper.")
        if parameter.relative and (parameter.unit != "m" or "diameter" in law.inputs):
            raise InputError(
                f'{where}: a relative parameter has unit "m", and suits only a law that does not '
                "take the diameter itself."
            )
    if "speed" in law.inputs and "diameter" not in law.inputs:
        raise InputError(f"Law {law.name!r} takes the speed, so it must take the diameter too.")
    _LAWS[_key(law.name)] = law
    return law


def get_law(name: str) -> Law:
    """Return the registered law of that name, or of that title, such as "Colebrook-White"."""
    try:
        return _LAWS[_key(name)]
    except KeyError:
        for law in _LAWS.values():
            if _key(law.label) == _key(name):
                return law
        from difflib import get_close_matches

        near = get_close_matches(_key(name), _LAWS, 3)
        hint = (
            f"Did you mean {' or '.join(near)}?" if near else f"The laws are: {', '.join(_LAWS)}."
        )
        raise InputError(f"Unknown law {name!r}. {hint}") from None


def all_laws() -> tuple[Law, ...]:
    """Every registered law."""
    return tuple(_LAWS.values())


def is_registered(name: str) -> bool:
    return _key(name) in _LAWS
