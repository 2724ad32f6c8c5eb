"""Arguments that carry their own unit, as pint's quantities do, without importing pint."""

from typing import Any

from calib.errors import InputError

# The unit of each argument of the laws and the predictor, by name. Any other is a pure number.
SI_UNITS = {
    "diameter": "m",
    "flow": "m**3/s",
    "k_r": "m",
    "length": "m",
    "speed": "m/s",
    "viscosity": "m**2/s",
}
_PLAIN = frozenset((float, int))


def in_si(name: str, value: Any, unit: str | None = None) -> Any:
    """A quantity's magnitude in `unit`, which follows from `name` by default; else the value.

    numpy drops a quantity's unit when it makes an array of it, and 50 L/s would become 50 m³/s.
    """
    if isinstance(value, list | tuple):
        plain = _PLAIN.issuperset(map(type, value))
        return value if plain else [in_si(name, item, unit) for item in value]
    dtype = getattr(value, "dtype", None)
    if hasattr(dtype, "units"):  # a column of pint-pandas
        value = value.array.quantity
    elif getattr(dtype, "kind", None) == "O" and not hasattr(value, "m_as"):
        return in_si(name, value.tolist(), unit)
    # The type is asked, since a pandas Series answers to the labels of its index.
    convert = getattr(type(value), "m_as", None) or getattr(type(value), "to_value", None)
    if convert is None:  # the first is pint's method, and the second astropy's and unyt's
        return value
    unit = unit or SI_UNITS.get(name, "1")
    try:
        return convert(value, "" if unit == "1" else unit)
    except Exception:  # each library has an error class of its own
        own = getattr(value, "units", None) or getattr(value, "unit", "another unit")
        needed = "be a pure number" if unit == "1" else f"have a unit that converts to {unit}"
        hint = " Divide a dynamic viscosity by the density." * (unit == SI_UNITS["viscosity"])
        raise InputError(f"{name} must {needed}, but it is in {own}.{hint}") from None
