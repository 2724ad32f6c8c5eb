"""What a user can say about the fit."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from calib._files import PathLike
from calib.data.columns.units import Quantity
from calib.data.options import DataOptions, is_given
from calib.errors import InputError
from calib.predict import Fit

Method = Literal["profile", "bootstrap", "bayes", "wald"]
METHODS = ("profile", "bootstrap", "bayes", "wald")
LEVEL = 0.95


class FitOptions(DataOptions, total=False):
    """Keyword arguments of `calib.fit`; each is the flag of the same name."""

    fix: Mapping[str, Quantity] | None
    free: str | Sequence[str] | None
    minor_loss: Quantity | None
    flow_error: Quantity | None
    head_error: Quantity | None
    diameter_error: Quantity | None
    length_error: Quantity | None
    robust: bool
    interval: Method
    priors: Mapping[str, str] | None
    prior_from: PathLike | Fit | None
    flow_range: tuple[Quantity, Quantity] | None
    seed: int
    jobs: int | None


def freed(options: FitOptions) -> list[str]:
    free = options.get("free") or []
    return [free] if isinstance(free, str) else list(free)


def check_options(options: FitOptions) -> None:
    for key in sorted(set(options) - FitOptions.__optional_keys__):
        raise TypeError(f"unexpected keyword argument {key!r}")
    method = options.get("interval", "profile")
    if method not in METHODS:
        raise InputError(f"--interval is one of {', '.join(METHODS)}, not {method!r}.")
    if method != "bayes" and (options.get("priors") or options.get("prior_from")):
        raise InputError("A prior needs --interval bayes.")
    if (jobs := options.get("jobs")) is not None and (
        type(jobs) is not int or jobs == 0 or jobs < -1
    ):
        raise InputError(f"--jobs is a number of workers, or -1 for all cores, not {jobs!r}.")
    if not isinstance(seed := options.get("seed", 0), int) or not 0 <= seed < 2**32:
        raise InputError(f"--seed is a whole number from 0 to {2**32 - 1}, not {seed!r}.")


def record_options(options: FitOptions) -> dict[str, Any]:
    """The options as the user gave them, for the fit file."""
    defaults = {"interval": "profile", "robust": False, "seed": 0}
    return plain_options({**defaults, **options, "free": sorted(freed(options)), "jobs": None})


def plain_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that say anything, as JSON can hold them."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(key): plain(item) for key, item in sorted(value.items(), key=str)}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, str | int | float) else str(value)

    recorded: dict[str, Any] = plain({k: v for k, v in given.items() if is_given(v)})
    return recorded
