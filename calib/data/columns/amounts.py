"""Parse a quantity that a user gives: text with a unit, a pint Quantity, or a number in SI."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from calib.data.columns.names import fold as fold
from calib.data.columns.numbers import parse_number
from calib.data.columns.units import DIMENSIONS, Quantity, join_feet, parse_unit, settle_case
from calib.errors import InputError
from calib.options import RANGE_MARK


def parse_quantity(flag: str, given: Quantity, *dimensions: str) -> tuple[float, str]:
    """Convert a quantity that the user gave to SI.

    Args:
        flag: The flag or the keyword that gave the quantity, for messages.
        given: A text such as "200 mm" or "1/8 in", a pint quantity, or a Python number. A number is
            taken to be in SI, and of the first dimension.
        *dimensions: The keys of `DIMENSIONS` that are acceptable. A text may lack a unit only if
            the first is "ratio".

    Returns:
        The value in SI, and its dimension.

    Raises:
        InputError: If the number is malformed, ambiguous or not finite, or if the unit is missing
            or of another dimension.
    """
    if isinstance(given, int | float | np.number) and not isinstance(given, bool):
        if not np.isfinite(given):
            raise InputError(f"{flag} must be finite, not {given}.")
        return float(given), dimensions[0]
    if hasattr(given, "magnitude") and hasattr(given, "units"):
        return _from_pint(flag, given, dimensions)
    text = join_feet(str(given).strip())
    is_small = "diameter" in flag or flag in ("--k-r", "k_r", "--wall")
    example_unit = "mm" if is_small else DIMENSIONS[dimensions[0]][1]
    # The groups are a signed number with any grouping marks and exponent, an optional denominator
    # as in "1/8 in", and the rest of the text, which is the unit.
    match = re.fullmatch(r"([-+−]?[\d.,][\d.,\s']*(?:[eE][-+]?\d+)?)(?:/([1-9]\d*))?\s*(.*)", text)
    if not match:
        raise InputError(
            f'{flag} needs a number and a unit, such as "10 {example_unit}", not {text!r}.'
        )
    if match[2] and " " in match[1].strip():
        raise InputError(f"{flag}: write {text!r} as a decimal number.")
    number = parse_number(match[1], flag) / int(match[2] or 1)
    if not match[3]:
        if dimensions[0] == "ratio":
            return number, "ratio"
        raise InputError(f'{flag} {text} has no unit. Give one, such as "{text} {example_unit}".')
    if (unit := parse_unit(match[3], dimensions)) is None:
        wanted = " or ".join(dimensions)
        raise InputError(f"{flag}: {match[3]!r} is not a unit of {wanted}, such as {example_unit}.")
    unit = settle_case(unit, np.asarray(number))
    return number * unit.factor + unit.offset, unit.dimension


def _from_pint(flag: str, given: Any, dimensions: Sequence[str]) -> tuple[float, str]:
    """Return the SI value of a pint quantity, and the first of the dimensions that it has."""
    for dimension in dimensions:
        if given.is_compatible_with(unit := DIMENSIONS[dimension][0]):
            return parse_quantity(flag, given.m_as(unit), dimension)
    raise InputError(f"{flag}: {given.units} is not a unit of {' or '.join(dimensions)}.")


def positive_quantity(flag: str, given: Quantity, *dimensions: str) -> tuple[float, str]:
    """Convert a quantity that must be above zero to SI.

    Args:
        flag: The flag or the keyword that gave the quantity, for messages.
        given: The quantity, in any form that `parse_quantity` accepts.
        *dimensions: The keys of `DIMENSIONS` that are acceptable.

    Returns:
        The value in SI, and its dimension.

    Raises:
        InputError: If the quantity cannot be read, or is not above zero.
    """
    value, dimension = parse_quantity(flag, given, *dimensions)
    if value <= 0:
        raise InputError(f"{flag} must be above zero, not {given}.")
    return value, dimension


def parameter_value(flag: str, given: Quantity, unit: str) -> float:
    """Convert a value that the user gave for a parameter of a law to SI.

    Args:
        flag: The flag or the keyword that gave the value, for messages.
        given: The value, in any form that `parse_quantity` accepts.
        unit: The parameter's unit. Unless it is a length or a speed, the value is a pure number.

    Returns:
        The value in SI.

    Raises:
        InputError: If the value cannot be read, or its unit does not suit the parameter.
    """
    parsed_unit = parse_unit(unit, ("length", "speed"))
    return parse_quantity(flag, given, parsed_unit.dimension if parsed_unit else "ratio")[0]


def parse_span(
    flag: str, given: Quantity | Sequence[Quantity], dimension: str
) -> tuple[float, float]:
    """Convert a range of a positive quantity to SI.

    Args:
        flag: The flag or the keyword that gave the range, for messages.
        given: A text such as "50 mm .. 500 mm", a pair of quantities, or a single quantity.
        dimension: The key of `DIMENSIONS` that the ends must have.

    Returns:
        The low and the high end in SI. A single quantity gives both ends.

    Raises:
        InputError: If there are not one or two values, or a value is not a positive quantity of
            that dimension.
    """
    ends: Any = re.split(RANGE_MARK, given) if isinstance(given, str) else given
    if not np.iterable(ends):
        ends = [ends]
    if len(ends) not in (1, 2):
        raise InputError(f'{flag} takes one value, or two as in "LOW .. HIGH", not {given!r}.')
    values = [positive_quantity(flag, end, dimension)[0] for end in ends]
    return min(values), max(values)
