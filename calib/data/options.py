"""What a user can say about the data."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from calib.data.columns.units import Quantity
from calib.data.settings import ReadSettings
from calib.data.settings import is_given as is_given


def from_options(options: Mapping[str, Any]) -> ReadSettings:
    """The settings among a dictionary of keywords."""
    keys = DataOptions.__optional_keys__
    return ReadSettings.parse(**{key: value for key, value in options.items() if key in keys})


class DataOptions(TypedDict, total=False):
    """Keyword arguments of `calib.fit`; each is the flag of the same name."""

    diameter: Quantity | None
    length: Quantity | None
    temperature: Quantity | None
    density: Quantity | None
    viscosity: Quantity | None
    gas_constant: Quantity | None
    compressibility: Quantity | None
    k_r: Quantity | None
    columns: Mapping[str, str] | None
    sheet: str | int | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    fanning: bool | None
    kind: str | None
    where: Mapping[str, str] | None
    table: str | int | None
    fluid: str | None
    pressure: Quantity | None
    atmosphere: Quantity | None
    manometer_fluid: Quantity | None
    skip_rows: str | None
