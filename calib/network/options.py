"""What a user can say about a network's calibration."""

from collections.abc import Mapping
from typing import Literal, TypedDict

from calib.data.columns.units import Quantity


class NetworkOptions(TypedDict, total=False):
    """Keyword arguments of `calib.network.fit`; each is the flag of the same name."""

    pressure_error: Quantity | None
    flow_error: Quantity | None
    prior_factor: float | None
    priors: Mapping[str, str] | None
    keep_ratios: bool
    robust: bool
    model_units: bool
    start: str | None
    encoding: str | None
    decimal: Literal["point", "comma"] | None
    kind: str | None
