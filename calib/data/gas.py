"""Readings of an isothermal gas line, as those of a liquid of the gas's mean density."""

import re

import numpy as np
from numpy.typing import ArrayLike

from calib.data.columns.numbers import parse_number
from calib.data.columns.units import Quantity, fold, positive_quantity
from calib.errors import InputError
from calib.laws.law import Floats, as_floats

CHOKED = "The flow is choked: an isothermal gas cannot pass the speed √(ZRT), so"
MOLAR_GAS_CONSTANT = 8.314462618  # J/(mol·K)
_LEAST, _MOST = 20.0, 4200.0  # J/(kg·K): from the heaviest gases to hydrogen
_UNITS = {"": 1.0, "jkgk": 1.0, "kjkgk": 1e3, "джкгк": 1.0, "кджкгк": 1e3}
_MOLAR = ("gmol", "kgkmol", "гмоль", "кгкмоль")


def gas_constant_of(flag: str, given: str | ArrayLike) -> Floats:
    """The specific gas constant, from a number in SI, "518 J/(kg K)", or a molar mass."""
    if isinstance(given, str):
        number, unit = re.fullmatch(r"([-+\d.,eE]*)(.*)", given.strip(), re.DOTALL).groups()  # type: ignore[union-attr]
        unit, value = re.sub(r"[\s/()*·⋅.]", "", fold(unit)), parse_number(number, flag)
        if unit not in (*_UNITS, *_MOLAR):
            raise InputError(
                f'{flag} takes "518 J/(kg K)" or a molar mass, "16 g/mol", not {given!r}.'
            )
        given = (
            1000 * MOLAR_GAS_CONSTANT / (value or np.inf)
            if unit in _MOLAR
            else value * _UNITS[unit]
        )
    constant = as_floats(flag, given)
    if (odd := (constant < _LEAST) | (constant > _MOST)).any():
        raise InputError(
            f"{flag} is {constant[odd].flat[0]:g} J/(kg K), which no gas has. It is per kilogram: "
            "287 for air, 518 for methane."
        )
    return constant


def stated_gas(constant: Quantity | None, factor: Quantity | None) -> float | None:
    """Z·R, if the options say that the fluid is a gas."""
    if constant is None:
        if factor is not None:
            raise InputError("--compressibility is for a gas. Add --gas-constant.")
        return None
    factor = 1.0 if factor is None else positive_quantity("--compressibility", factor, "ratio")[0]
    return factor * float(gas_constant_of("--gas-constant", constant))
