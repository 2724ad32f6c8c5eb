"""A parameter of a fit, and a warning about one."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


def optional() -> Any:
    """A field of a record that the file leaves out when it says nothing."""
    return field(default=None, metadata={"optional": True})


@dataclass(frozen=True)
class Estimate:
    """One parameter of a fit.

    `status` is "fitted", "fixed", "at_bound" or "unidentified". An unidentified `value` is one of
    many that fit the data: it serves prediction within their range, and must not be quoted.
    An open end of the 95% `interval` is None.
    """

    value: float
    unit: str
    stderr: float | None
    interval: tuple[float | None, float | None]
    status: str


@dataclass(frozen=True)
class FitWarning:
    """Something that a user of the fit should know: a stable code, and plain words.

    `advice` holds the keywords of `calib.fit` that do what the message advises, if any do.
    """

    code: str
    message: str
    advice: Mapping[str, Any] = field(
        default_factory=dict, compare=False, repr=False, metadata={"optional": True}
    )
