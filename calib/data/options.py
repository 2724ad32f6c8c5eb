"""What a user can say about the data."""

from collections.abc import Mapping
from typing import Literal, TypedDict

from calib.data.units import Quantity


class DataOptions(TypedDict, total=False):
    """Keyword arguments of `calib.fit`; each is the flag of the same name."""

    diameter: Quantity | None
    length: Quantity | None
    temperature: Quantity | None
    density: Quantity | None
    viscosity: Quantity | None
    k_r: Quantity | None
    columns: Mapping[str, str] | None
    sheet: str | int | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    fanning: bool | None
    kind: str | None
    where: Mapping[str, str] | None
