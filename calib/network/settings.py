"""What a user can say about a network's calibration, parsed once into SI."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Self, TypeAlias
from zoneinfo import ZoneInfo

import pandas as pd

from calib._files import PathLike
from calib.data.columns.numbers import decimal_mark
from calib.data.columns.times import DAY, clock_seconds
from calib.data.columns.units import Quantity, parse_quantity, positive_quantity
from calib.data.settings import KINDS
from calib.errors import InputError
from calib.network.model.layout import Layout
from calib.network.readings.channels import parse_moment
from calib.options import range_ends
from calib.predict.document import plain_options

Zones: TypeAlias = PathLike | Mapping[str, str]
# What --free takes, and the dimension of the prior's standard deviation that may follow it.
FREEABLE = {
    "demands": "ratio",
    "valves": None,
    "sources": "length",
    "offsets": "length",
    "leaks": None,
}
MOST_TESTS = 100  # in a plan


@dataclass(frozen=True)
class Amount:
    """A size in SI that may be a "length", a "pressure", a "flow" or a "ratio" of the reading."""

    value: float
    dimension: str


@dataclass(frozen=True)
class Band:
    """An acceptance band: `share` (0 to 1) of the readings should be within `limit`."""

    share: float
    limit: Amount

    @property
    def is_for_flows(self) -> bool:
        return self.limit.dimension in ("flow", "ratio")


DEFAULT_BANDS = tuple(
    Band(share, Amount(metres, "length")) for share, metres in ((0.85, 0.5), (0.95, 0.75), (1, 2))
)


@dataclass(frozen=True)
class Wide:
    """What every column of a wide table holds. Without a `unit`, each header must give one."""

    kind: str
    unit: str | None


@dataclass(frozen=True, kw_only=True)
class LogSettings:
    """How to read the readings.

    Attributes:
        sensors: The sensors' file, the same as a DataFrame, or "proposed" to accept the proposal.
        start: The date and time of the model's hour 0.
        dates: The order of day and month, "dmy" or "mdy", where the dates do not show it.
        timezone: The zone of the clock that stamped the readings.
        step: The seconds between the readings that are used; 0 for all, None to choose.
        keep_suspect: Keep the readings of loggers that seem dead or frozen.
    """

    wide: Wide | None = None
    sensors: PathLike | pd.DataFrame | None = None
    start: pd.Timestamp | None = None
    dates: str | None = None
    timezone: ZoneInfo | None = None
    step: float | None = None
    keep_suspect: bool = False
    model_units: bool = False
    pressure_error: Amount | None = None
    flow_error: Amount | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """What is fitted, and what is believed beforehand.

    Attributes:
        priors: By group, as typed, since their unit depends on the model's head-loss formula.
        roughness_range: The least and greatest that a pipe may take, likewise as typed.
        prior_from: A forecast's table, which gives the other groups their priors.
        free: Each name of `FREEABLE` that is freed, with the standard deviation of its prior
            (a share of the demand, or metres), or None for the usual one.
        zones: Which junctions share a demand factor: "pattern", "tags", a file or a mapping.
        demand_error: The share by which the demands may be off; 0 if exact, None to estimate it.
    """

    prior_factor: float | None = None
    priors: Mapping[str, str] = field(default_factory=dict)
    prior_from: PathLike | None = None
    roughness_range: tuple[Quantity, Quantity] | None = None
    keep_ratios: bool = False
    robust: bool = False
    free: Mapping[str, float | None] = field(default_factory=dict)
    zones: Zones | None = None
    per_pipe: bool = False
    demand_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class ValidationSettings:
    """`begins` is when the readings kept out of the fit begin: seconds after hour 0, or a date."""

    begins: float | pd.Timestamp | None = None
    bands: tuple[Band, ...] = DEFAULT_BANDS


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """All the settings. `given` holds the keywords as the user gave them, for the fit file."""

    logs: LogSettings = LogSettings()
    method: MethodSettings = MethodSettings()
    validation: ValidationSettings = ValidationSettings()
    kind: str = "measured"
    given: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """From the keywords of `calib.network.fit`, each of which is the flag of the same name."""
        said, given = keywords.get, dict(keywords)
        kind, dates, prior_factor = said("kind"), said("dates"), said("prior_factor")
        # The same files give the same bytes from any folder.
        for name in ("sensors", "zones", "prior_from"):
            if isinstance(said(name), str | os.PathLike):
                given[name] = Path(given[name]).name
        if (kind or "measured") not in KINDS:
            raise InputError(f"--kind is one of {', '.join(KINDS)}, not {kind!r}.")
        if dates not in (None, "dmy", "mdy"):
            raise InputError(f"--dates is dmy (day first) or mdy (month first), not {dates!r}.")
        if prior_factor is not None and not 1.001 <= prior_factor <= 1e3:
            raise InputError(
                f"--prior-factor must be between 1.001 and 1000, not {prior_factor:g}."
            )
        logs = LogSettings(
            wide=_wide(said("wide")),
            sensors=said("sensors"),
            start=None if said("start") is None else parse_moment("--start", said("start"), dates),
            dates=dates,
            timezone=_timezone(said("timezone")),
            step=_step(said("step")),
            keep_suspect=bool(said("keep_suspect")),
            model_units=bool(said("model_units")),
            pressure_error=_amount(
                "--pressure-error", said("pressure_error"), "length", "pressure"
            ),
            flow_error=_amount("--flow-error", said("flow_error"), "flow", "ratio"),
            encoding=said("encoding"),
            decimal=decimal_mark(said("decimal")),
            sheet=said("sheet"),
        )
        if (span := said("roughness_range")) is not None:
            span = range_ends("--roughness-range", span, "60 .. 150")
        method = MethodSettings(
            prior_factor=prior_factor,
            priors=dict(said("priors") or {}),
            prior_from=said("prior_from"),
            roughness_range=span,
            keep_ratios=bool(said("keep_ratios")),
            robust=bool(said("robust")),
            free=dict(map(_freed, _items(said("free")))),
            zones=said("zones"),
            per_pipe=bool(said("per_pipe")),
            demand_error=_demand_error(said("demand_error")),
        )
        if said("zones") is not None and "demands" not in method.free:
            raise InputError("--zones says which demands move together. Use --free demands.")
        validation = ValidationSettings(
            begins=_begins(said("validate_from"), dates), bands=_bands(said("bands"))
        )
        return cls(
            logs=logs,
            method=method,
            validation=validation,
            kind=kind or "measured",
            given=plain_options(given),
        )


@dataclass(frozen=True, kw_only=True)
class PlanSettings:
    """Of a plan of hydrant tests. `at` is their time of day in seconds, or None for hour 0."""

    tests: int
    min_pressure: Amount
    max_flow: float
    at: float | None
    logs: LogSettings
    method: MethodSettings

    @classmethod
    def parse(
        cls, tests: int, min_pressure: Quantity, max_flow: Quantity, at: str | None, **errors: Any
    ) -> Self:
        """From the keywords of `calib.network.plan`."""
        if not 1 <= tests <= MOST_TESTS:
            raise InputError(f"--tests must be from 1 to {MOST_TESTS}, not {tests}.")
        if at is not None and not clock_seconds(str(at)) < DAY:
            raise InputError(f"--at takes a time of day, such as 14:30, not {at!r}.")
        least = Amount(*parse_quantity("--min-pressure", min_pressure, "length", "pressure"))
        if least.value < 0:
            raise InputError(f"--min-pressure cannot be below zero, as {min_pressure} is.")
        of_a_fit = NetworkSettings.parse(**errors)
        return cls(
            tests=tests,
            min_pressure=least,
            max_flow=positive_quantity("--max-flow", max_flow, "flow")[0],
            at=None if at is None else clock_seconds(str(at)),
            logs=of_a_fit.logs,
            method=of_a_fit.method,
        )

    def least_head(self, layout: Layout) -> float:
        is_pressure = self.min_pressure.dimension == "pressure"
        return self.min_pressure.value / (layout.pascals_per_metre if is_pressure else 1)

    def time_in(self, layout: Layout) -> int:
        """Return the time of the tests in seconds after the model's hour 0."""
        if self.at is None or not layout.varies_in_time:
            return 0
        return int(self.at - layout.clock) % DAY


def _items(given: str | Sequence[str] | None) -> list[str]:
    """The items of a list, any of which may itself list several. A decimal comma is no divider."""
    texts = [given] if isinstance(given, str) else given or []
    parts = (part for text in texts for part in re.split(r";|,(?!\d)|(?<!\d),", str(text)))
    return [part.strip() for part in parts if part.strip()]


def _amount(flag: str, given: Quantity | None, *dimensions: str) -> Amount | None:
    return None if given is None else Amount(*positive_quantity(flag, given, *dimensions))


def _wide(text: str | None) -> Wide | None:
    if text is None:
        return None
    kind, _, unit = (part.strip() for part in str(text).partition(":"))
    if kind.lower() not in ("pressure", "head", "level", "flow"):
        raise InputError(
            f'--wide takes pressure, head, level or flow, and a unit, as in "head:m", not {text!r}.'
        )
    return Wide(kind.lower(), unit or None)


def _timezone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone takes a name such as Europe/London or UTC, not {name!r}."
        ) from None


def _step(given: Quantity | None) -> float | None:
    if given is None or given in ("all", "0", 0):
        return None if given is None else 0.0
    if (seconds := round(positive_quantity("--step", given, "duration")[0])) < 1:
        raise InputError(f"--step must be a second or more, not {given}.")
    return float(seconds)


def _demand_error(given: Quantity | None) -> float | None:
    if given is None:
        return None
    share = 0.0 if given == "none" else parse_quantity("--demand-error", given, "ratio")[0]
    if not 0 <= share <= 1:
        raise InputError(f'--demand-error takes 0, or a share such as "20%", not {given!r}.')
    return share


def _freed(item: str) -> tuple[str, float | None]:
    """From "offsets", or from "offsets=0.2 m" with the standard deviation of their prior."""
    name, mark, spread = (part.strip() for part in item.partition("="))
    if name not in FREEABLE:
        raise InputError(f"--free takes {', '.join(FREEABLE)}, not {name!r}.")
    if not mark:
        return name, None
    if (dimension := FREEABLE[name]) is None:
        raise InputError(f"--free {name} takes no value.")
    value = positive_quantity(f"--free {name}", spread, dimension)[0]
    if dimension == "ratio" and value > 1:
        raise InputError(f'--free {name} takes a share up to 100%, as in "{name}=10%".')
    return name, value


def _begins(given: Quantity | datetime | None, order: str | None) -> float | pd.Timestamp | None:
    if given is None:
        return None
    if isinstance(given, datetime) or re.search(r"\d[-/.]\w+[-/.]\d|\d{4}.*:|[a-z] \d", str(given)):
        return parse_moment("--validate-from", given, order)
    if re.fullmatch(r"[\d.]+", given.strip() if isinstance(given, str) else ""):
        raise InputError(f'--validate-from {given} has no unit. Give one, such as "{given} h".')
    return positive_quantity("--validate-from", given, "duration")[0]


def _bands(given: str | Sequence[str] | None) -> tuple[Band, ...]:
    """Bands for flows alone leave the usual ones for heads in place."""
    bands = []
    for item in _items(given):
        match = re.fullmatch(r"(?i)(all|[\d.,]+ ?%)\s*(?:within|:|=|\s)\s*±?\s*(.+)", item)
        if not match:
            raise InputError(
                f'--bands takes a share and a limit: "85% within 0.5 m", not {item!r}.'
            )
        share = (
            1.0 if match[1].lower() == "all" else parse_quantity("--bands", match[1], "ratio")[0]
        )
        if not 0 < share <= 1:
            raise InputError(f"--bands: a share is above 0% and at most 100%, not {match[1]}.")
        limit = positive_quantity("--bands", match[2], "length", "pressure", "flow", "ratio")
        bands.append(Band(share, Amount(*limit)))
    return (*DEFAULT_BANDS, *bands) if all(band.is_for_flows for band in bands) else tuple(bands)
