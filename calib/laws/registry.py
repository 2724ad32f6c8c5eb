"""The registry of the laws that fitting, prediction and the listings know by name."""

from calib.errors import InputError
from calib.laws.law import Law

_LAWS: dict[str, Law] = {}
# The parameters of the rig, with their units. A fit keeps them beside the law's parameters, so no
# law may use their names.
RIG_PARAMETERS = {
    "head_offset": "m",
    "minor_loss": "1",
    "entrance_loss": "1",
    "diameter": "m",
    "viscosity": "m2/s",
}


def _key(name: str) -> str:
    """Return a name as the registry stores it: in lower case, with hyphens for underscores."""
    return name.strip().lower().replace("_", "-")


def register(law: Law) -> Law:
    """Make a law known by its name, for the rest of this process.

    Args:
        law: The law to add.

    Returns:
        The same law.

    Raises:
        InputError: If the law's name or a parameter's name is taken, a parameter's description is
            inconsistent, or the law takes the speed without the diameter.

    Examples:
        >>> from calib.laws import Law, Parameter, get_law, register
        >>> factor = Parameter(
        ...     name="c", symbol="c", description="factor", lower=0, upper=1, starts=[0.2]
        ... )
        >>> law = Law(
        ...     name="fifth-root",
        ...     function=lambda reynolds, c: c * reynolds**-0.2,
        ...     inputs=("reynolds",),
        ...     parameters=(factor,),
        ...     formula="λ = c·Re^−0.2",
        ...     citation="An example",
        ... )
        >>> register(law) is get_law("fifth-root")
        True
    """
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
    """Look up a registered law.

    Args:
        name: The law's name or its title. Case is ignored, and "_" may stand for "-".

    Returns:
        The law.

    Raises:
        InputError: If there is no such law. The message suggests similar names.

    Examples:
        >>> from calib.laws import get_law
        >>> get_law("Colebrook-White").name
        'colebrook'
    """
    try:
        return _LAWS[_key(name)]
    except KeyError:
        for law in _LAWS.values():
            if _key(law.label) == _key(name):
                return law
        from difflib import get_close_matches

        similar = get_close_matches(_key(name), _LAWS, 3)
        hint = (
            f"Did you mean {' or '.join(similar)}?"
            if similar
            else f"The laws are: {', '.join(_LAWS)}."
        )
        raise InputError(f"Unknown law {name!r}. {hint}") from None


def all_laws() -> tuple[Law, ...]:
    """List the registered laws.

    Returns:
        The laws, in the order of their registration.

    Examples:
        >>> from calib.laws import all_laws
        >>> [law.name for law in all_laws() if law.for_gas]
        ['panhandle-a', 'panhandle-b', 'weymouth']
    """
    return tuple(_LAWS.values())


def is_registered(name: str) -> bool:
    """Return whether a registered law has this name.

    Args:
        name: The name. Case is ignored, and "_" may stand for "-". Titles are not searched.

    Returns:
        True if the name is taken.
    """
    return _key(name) in _LAWS
