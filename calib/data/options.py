"""What a user can say about the data."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from calib.data.columns.units import Quantity


def is_given(value: Any) -> bool:
    """Whether an option says anything. Zero and False do."""
    return value is not None and not (isinstance(value, Mapping | list) and not value)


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
