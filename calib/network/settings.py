"""The options of a network's calibration and of a plan of tests, checked and converted to SI."""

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
from calib.data.columns.amounts import parse_quantity, positive_quantity
from calib.data.columns.numbers import decimal_mark
from calib.data.columns.times import DAY, clock_seconds
from calib.data.columns.units import Quantity
from calib.data.settings import KINDS
from calib.errors import InputError
from calib.network.model.layout import Layout
from calib.network.readings.channels import parse_moment
from calib.options import range_ends
from calib.predict.document import plain_options

Zones: TypeAlias = PathLike | Mapping[str, str]
# These are the names that --free takes. Each has the dimension of the prior standard deviation that
# may follow it, as in "offsets=0.2 m", or None if the name takes no value.
FREEABLE = {
    "demands": "ratio",
    "valves": None,
    "sources": "length",
    "offsets": "length",
    "leaks": None,
}
MAX_TESTS = 100  # A plan has at most this many hydrant tests.
# These are the limits of --prior-factor. A factor of 1 would give a prior of no width.
_MIN_PRIOR_FACTOR, _MAX_PRIOR_FACTOR = 1.001, 1e3


@dataclass(frozen=True)
class Amount:
    """A quantity that the user may state in one of several dimensions.

    Attributes:
        value: The size in SI.
        dimension: "length" (m), "pressure" (Pa), "flow" (m³/s), or "ratio" for a share of the
            reading.
    """

    value: float
    dimension: str


@dataclass(frozen=True)
class Band:
    """An acceptance band, such as "85% within 0.5 m".

    Attributes:
        share: The share of the readings, from 0 to 1, whose error must be within the limit.
        limit: The greatest absolute error that counts as within the band.
    """

    share: float
    limit: Amount

    @property
    def is_for_flows(self) -> bool:
        """Whether the band applies to flows. Otherwise it applies to pressures and heads."""
        return self.limit.dimension in ("flow", "ratio")


DEFAULT_BANDS = tuple(
    Band(share, Amount(metres, "length")) for share, metres in ((0.85, 0.5), (0.95, 0.75), (1, 2))
)


@dataclass(frozen=True)
class Wide:
    """What the columns hold in a wide table, which has a column for each logger.

    Attributes:
        kind: "pressure", "head", "level" or "flow".
        unit: The unit of the values, or None if each column must state its unit.
    """

    kind: str
    unit: str | None


@dataclass(frozen=True, kw_only=True)
class LogSettings:
    """How the files of readings are to be read.

    Attributes:
        wide: What the columns of a wide table hold, if they are named by the model's IDs.
        sensors: The sensors' file, the same table as a DataFrame, or "proposed" to accept the table
            that is proposed from the loggers' names.
        start: The date and time of the model's hour 0.
        dates: The order of day and month, "dmy" or "mdy", where the dates do not show it.
        timezone: The time zone of the clock that stamped the readings.
        step: The seconds between the readings that are used. 0 uses every reading, and None lets
            the program choose.
        keep_suspect: Whether to keep the readings of loggers that seem dead or frozen.
        model_units: Whether readings that state no unit are in the model's units.
        pressure_error: The standard error of one reading of a pressure, if the user states it.
        flow_error: The standard error of one reading of a flow, if the user states it.
        encoding: The encoding of the files, or None to detect it.
        decimal: The decimal mark, or None to detect it.
        sheet: The name or the number of the one sheet to read in a workbook, or None for all.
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
    """What is fitted, and with which priors.

    Attributes:
        prior_factor: One prior standard deviation as a factor on a group's roughness, or None for
            the default.
        priors: The user's priors by group. They stay as text, since their unit depends on the
            model's head-loss formula.
        prior_from: A forecast's table, which gives priors to the groups that `priors` omits.
        roughness_range: The lowest and the highest roughness that a pipe may take. Like `priors`,
            they stay as the user gave them.
        keep_ratios: Whether a group's pipes are scaled together, instead of getting one value.
        robust: Whether to leave out the outliers and fit again.
        free: The names from `FREEABLE` that are fitted too. Each has its prior standard deviation
            (a share of the demand, or metres), or None for the default.
        zones: Which junctions share a demand factor: "pattern", "tags", a file or a mapping.
        per_pipe: Whether each pipe may depart from its group.
        demand_error: The share by which the demands may be in error. It is 0 if they are exact, and
            None if it is to be estimated.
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
    """How the calibrated model is tested.

    Attributes:
        begins: The time from which readings are kept out of the fit, as seconds after the model's
            hour 0 or as a date. If it is None, no readings are reserved for validation.
        bands: The acceptance bands.
    """

    begins: float | pd.Timestamp | None = None
    bands: tuple[Band, ...] = DEFAULT_BANDS


@dataclass(frozen=True, kw_only=True)
class NetworkSettings:
    """All the settings of a calibration.

    Attributes:
        logs: How the readings are read.
        method: What is fitted, and with which priors.
        validation: How the calibrated model is tested.
        kind: The kind of data, such as "measured" or "synthetic".
        given: The keywords as the user gave them, which the fit file records.
    """

    logs: LogSettings = LogSettings()
    method: MethodSettings = MethodSettings()
    validation: ValidationSettings = ValidationSettings()
    kind: str = "measured"
    given: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, **keywords: Any) -> Self:
        """Check the options of a calibration, and convert them to SI.

        Args:
            **keywords: Keywords of `calib.network.fit`. Error messages name the corresponding flag
                of the command line.

        Returns:
            The settings, with defaults for the keywords that are missing or None.

        Raises:
            InputError: If a value is invalid, or zones are given although the demands are not free.
        """
        option, given = keywords.get, dict(keywords)
        kind, dates, prior_factor = option("kind"), option("dates"), option("prior_factor")
        # Only the files' names are recorded, so that the fit file is the same from any folder.
        for name in ("sensors", "zones", "prior_from"):
            if isinstance(option(name), str | os.PathLike):
                given[name] = Path(given[name]).name
        if (kind or "measured") not in KINDS:
            raise InputError(f"--kind is one of {', '.join(KINDS)}, not {kind!r}.")
        if dates not in (None, "dmy", "mdy"):
            raise InputError(f"--dates is dmy (day first) or mdy (month first), not {dates!r}.")
        if prior_factor is not None and not _MIN_PRIOR_FACTOR <= prior_factor <= _MAX_PRIOR_FACTOR:
            raise InputError(
                f"--prior-factor must be between 1.001 and 1000, not {prior_factor:g}."
            )
        logs = LogSettings(
            wide=_wide(option("wide")),
            sensors=option("sensors"),
            start=None
            if option("start") is None
            else parse_moment("--start", option("start"), dates),
            dates=dates,
            timezone=_timezone(option("timezone")),
            step=_step(option("step")),
            keep_suspect=bool(option("keep_suspect")),
            model_units=bool(option("model_units")),
            pressure_error=_amount(
                "--pressure-error", option("pressure_error"), "length", "pressure"
            ),
            flow_error=_amount("--flow-error", option("flow_error"), "flow", "ratio"),
            encoding=option("encoding"),
            decimal=decimal_mark(option("decimal")),
            sheet=option("sheet"),
        )
        if (span := option("roughness_range")) is not None:
            span = range_ends("--roughness-range", span, "60 .. 150")
        method = MethodSettings(
            prior_factor=prior_factor,
            priors=dict(option("priors") or {}),
            prior_from=option("prior_from"),
            roughness_range=span,
            keep_ratios=bool(option("keep_ratios")),
            robust=bool(option("robust")),
            free=dict(map(_freed, _items(option("free")))),
            zones=option("zones"),
            per_pipe=bool(option("per_pipe")),
            demand_error=_demand_error(option("demand_error")),
        )
        if option("zones") is not None and "demands" not in method.free:
            raise InputError("--zones says which demands move together. Use --free demands.")
        validation = ValidationSettings(
            begins=_validation_start(option("validate_from"), dates), bands=_bands(option("bands"))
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
    """The settings of a plan of hydrant tests.

    Attributes:
        tests: The greatest number of tests.
        min_pressure: The pressure that customers are to keep, as a head or as a pressure.
        max_flow: The greatest flow that a hydrant gives (m³/s).
        at: The time of day of the tests in seconds after midnight, or None for the model's hour 0.
        logs: The settings that hold the errors of the gauge and of the flow.
        method: The settings that hold the error of the demands.
    """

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
        """Check the options of `calib.network.plan`, and convert them to SI.

        Args:
            tests: The greatest number of tests.
            min_pressure: The pressure that customers are to keep, such as "14 m" or "20 psi".
            max_flow: The greatest flow that a hydrant gives, such as "60 L/s".
            at: The time of day, such as "14:30", or None for the model's hour 0.
            **errors: The keywords `pressure_error`, `flow_error` and `demand_error`, as for a fit.

        Returns:
            The settings.

        Raises:
            InputError: If a value is invalid or out of range.
        """
        if not 1 <= tests <= MAX_TESTS:
            raise InputError(f"--tests must be from 1 to {MAX_TESTS}, not {tests}.")
        if at is not None and not clock_seconds(str(at)) < DAY:
            raise InputError(f"--at takes a time of day, such as 14:30, not {at!r}.")
        minimum = Amount(*parse_quantity("--min-pressure", min_pressure, "length", "pressure"))
        if minimum.value < 0:
            raise InputError(f"--min-pressure cannot be below zero, as {min_pressure} is.")
        fit_settings = NetworkSettings.parse(**errors)
        return cls(
            tests=tests,
            min_pressure=minimum,
            max_flow=positive_quantity("--max-flow", max_flow, "flow")[0],
            at=None if at is None else clock_seconds(str(at)),
            logs=fit_settings.logs,
            method=fit_settings.method,
        )

    def min_head(self, layout: Layout) -> float:
        """Return the minimum pressure as a head.

        Args:
            layout: The model, which gives the fluid's specific weight.

        Returns:
            The head, in metres of the model's fluid.
        """
        is_pressure = self.min_pressure.dimension == "pressure"
        return self.min_pressure.value / (layout.pascals_per_metre if is_pressure else 1)

    def time_in(self, layout: Layout) -> int:
        """Return the time of the tests on the model's time axis.

        Args:
            layout: The model, which gives the time of day of its hour 0.

        Returns:
            The seconds after hour 0, within the first day. They are 0 if no time was given, or if
            the model does not vary in time.
        """
        if self.at is None or not layout.varies_in_time:
            return 0
        return int(self.at - layout.clock) % DAY


def _items(given: str | Sequence[str] | None) -> list[str]:
    """Split text, or each of several texts, at semicolons and at commas not between two digits."""
    texts = [given] if isinstance(given, str) else given or []
    parts = (part for text in texts for part in re.split(r";|,(?!\d)|(?<!\d),", str(text)))
    return [part.strip() for part in parts if part.strip()]


def _amount(flag: str, given: Quantity | None, *dimensions: str) -> Amount | None:
    """Parse the positive quantity given for `flag`, in any of `dimensions`. None gives None."""
    return None if given is None else Amount(*positive_quantity(flag, given, *dimensions))


def _wide(text: str | None) -> Wide | None:
    """Parse the value of --wide, such as "head:m". None gives None."""
    if text is None:
        return None
    kind, _, unit = (part.strip() for part in str(text).partition(":"))
    if kind.lower() not in ("pressure", "head", "level", "flow"):
        raise InputError(
            f'--wide takes pressure, head, level or flow, and a unit, as in "head:m", not {text!r}.'
        )
    return Wide(kind.lower(), unit or None)


def _timezone(name: str | None) -> ZoneInfo | None:
    """Return the time zone with this IANA name, such as "Europe/London". None gives None."""
    try:
        return None if name is None else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--timezone takes a name such as Europe/London or UTC, not {name!r}."
        ) from None


def _step(given: Quantity | None) -> float | None:
    """Parse the value of --step to whole seconds. "all" gives 0, and None gives None."""
    if given is None or given in ("all", "0", 0):
        return None if given is None else 0.0
    if (seconds := round(positive_quantity("--step", given, "duration")[0])) < 1:
        raise InputError(f"--step must be a second or more, not {given}.")
    return float(seconds)


def _demand_error(given: Quantity | None) -> float | None:
    """Parse the value of --demand-error to a share from 0 to 1. "none" gives 0, None gives None."""
    if given is None:
        return None
    share = 0.0 if given == "none" else parse_quantity("--demand-error", given, "ratio")[0]
    if not 0 <= share <= 1:
        raise InputError(f'--demand-error takes 0, or a share such as "20%", not {given!r}.')
    return share


def _freed(item: str) -> tuple[str, float | None]:
    """Parse an item of --free, such as "offsets=0.2 m", to a name and any prior's size in SI."""
    name, equals_sign, sd_text = (part.strip() for part in item.partition("="))
    if name not in FREEABLE:
        raise InputError(f"--free takes {', '.join(FREEABLE)}, not {name!r}.")
    if not equals_sign:
        return name, None
    if (dimension := FREEABLE[name]) is None:
        raise InputError(f"--free {name} takes no value.")
    value = positive_quantity(f"--free {name}", sd_text, dimension)[0]
    if dimension == "ratio" and value > 1:
        raise InputError(f'--free {name} takes a share up to 100%, as in "{name}=10%".')
    return name, value


def _validation_start(
    given: Quantity | datetime | None, date_order: str | None
) -> float | pd.Timestamp | None:
    """Parse the value of --validate-from.

    Args:
        given: A duration such as "24 h", a date, or None.
        date_order: "dmy" or "mdy", if the user has stated the order of day and month.

    Returns:
        The seconds after the model's hour 0, the date, or None.

    Raises:
        InputError: If the value is neither a date nor a positive duration with a unit.
    """
    if given is None:
        return None
    if isinstance(given, datetime) or re.search(r"\d[-/.]\w+[-/.]\d|\d{4}.*:|[a-z] \d", str(given)):
        return parse_moment("--validate-from", given, date_order)
    if re.fullmatch(r"[\d.]+", given.strip() if isinstance(given, str) else ""):
        raise InputError(f'--validate-from {given} has no unit. Give one, such as "{given} h".')
    return positive_quantity("--validate-from", given, "duration")[0]


def _bands(given: str | Sequence[str] | None) -> tuple[Band, ...]:
    """Parse the value of --bands. If it has no band for heads, the default bands are added."""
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
