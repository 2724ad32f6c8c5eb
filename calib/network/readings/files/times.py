"""A column of times: hours since the model's start, or dates."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np
import pandas as pd

from calib.data.columns.dates import parse_dates
from calib.data.columns.numbers import Cells
from calib.data.columns.units import parse_unit
from calib.errors import InputError
from calib.laws.law import Floats

HOUR, DAY = 3600, 86400
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?")
_ZONE = re.compile(r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)$", re.IGNORECASE)
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?[- ][A-Za-z]{3,9}[- ,]+\d\d|[A-Za-z]{3,9} \d\d?, \d"
)
_FORM = "as in 2026-05-01 06:00"
# A bare number in these ranges is a date: a spreadsheet's days, or Unix seconds or milliseconds.
_SPREADSHEET_DAYS, _UNIX_SECONDS = (2e4, 7e4), (6e8, 4e9)


@dataclass(frozen=True, eq=False)
class Times:
    """A column's times in seconds, NaN where a cell is empty.

    Attributes:
        seconds: Since the model's start if the `basis` is "elapsed". Otherwise since 1970, on the
            "local" clock that stamped them or, if they name their time zone, in "utc".
        month_first: The other reading of dates such as 01/05/2026, which `seconds` has day first.
        offset: How far the first stamp's time zone is ahead of UTC.
        example: The first cell, for messages.
    """

    seconds: Floats
    basis: Literal["elapsed", "local", "utc"] = "elapsed"
    month_first: Floats | None = None
    offset: float = 0.0
    example: str = ""


def clock_seconds(text: str) -> float:
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan
    days, hours, minutes, seconds = (float(part or 0) for part in match.groups())
    return days * DAY + hours * HOUR + minutes * 60 + seconds


def looks_dated(cell: str) -> bool:
    return bool(_DATE.match(cell))


def may_be_numbers(cells: Cells) -> bool:
    """Trying a million dates as numbers would take longer than all the rest."""
    return not any(map(looks_dated, cells[:20].tolist()))


def looks_like_clock(cell: str) -> bool:
    return bool(re.fullmatch(r"(?i)\d\d?:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", cell))


def parse_moment(flag: str, given: object, order: str | None) -> pd.Timestamp:
    """A date typed after a flag. It has a time zone only if one was typed."""
    if isinstance(given, datetime):
        return pd.Timestamp(given)
    found = _each_order([text := str(given).strip()], order)
    if len(found) != 1 or np.isnan(found[0][0]):
        doubt = " That could have the day or the month first." * (len(found) == 2)
        raise InputError(f"{flag} needs a date, {_FORM}, not {given!r}.{doubt}")
    moment = pd.Timestamp(found[0][0], unit="s")
    if (offset := _utc_offset(text)) is None:
        return moment
    return moment.tz_localize("UTC").tz_convert(int(offset))


def read_times(
    cells: Cells,
    numbers: Floats | None,
    unit: str,
    order: str | None,
    dated: bool,
    locate: Callable[[int], str],
) -> Times:
    """Read a column of times.

    Args:
        numbers: The cells as numbers, NaN where they are none; None if they are all dates.
        unit: The header's, if it has one.
        order: "dmy" or "mdy", if the user has said which.
        dated: Whether the user gave --start, so that these must be dates.
    """
    codes, found = pd.factorize(cells.astype(object))
    texts, filled = list(found), cells != ""
    if not filled.any():
        return Times(np.full(len(cells), np.nan))
    example = str(cells[np.argmax(filled)])
    numbers = np.full(len(cells), np.nan) if numbers is None else np.where(filled, numbers, np.nan)
    duration = parse_unit(unit or "h", ("duration",))
    if (stamps := _numbered_dates(numbers, filled, bool(unit and duration), dated)) is not None:
        times = stamps
    elif orders := _each_order(texts, order) if np.isnan(numbers[filled][:50]).any() else []:
        times = _dated(texts, [seconds[codes] for seconds in orders], example)
    elif dated:
        raise InputError(
            f"{locate(int(np.argmax(filled)))}: with --start, it needs dates, {_FORM}."
        )
    elif duration or ":" in unit:
        clocks = np.array([clock_seconds(text) for text in texts])[codes]
        plain = numbers * (duration.factor if duration else np.nan)
        times = Times(np.where(np.isnan(plain), clocks, plain))
    else:
        raise InputError(f"{locate(0)}: {unit!r} is not a unit of time.")
    for row in np.flatnonzero(np.isnan(times.seconds) & filled)[:1].tolist():
        wanted = "a time since the start, such as 6.5 or 6:30, or a date"
        wanted = wanted if times.basis == "elapsed" else f"a date like {example}"
        raise InputError(f"{locate(row)}: {str(cells[row])[:40]!r} is not {wanted}.")
    return times


def day_comes_first(columns: Sequence[Times], start: float | None) -> bool | None:
    """Whether dates such as 01/05/2026 have the day first; None if the readings cannot show it.

    The right order begins on the day of --start, or else is the one that leaves no day empty.
    """
    orders = [
        np.concatenate(
            [t.seconds if day or t.month_first is None else t.month_first for t in columns]
        )
        for day in (True, False)
    ]
    stamps = [np.unique(seconds[np.isfinite(seconds)]) for seconds in orders]
    unbroken = [bool(np.diff(each).max(initial=0) < DAY) for each in stamps]
    tests = [unbroken]
    if start is not None:
        tests.insert(0, [0 <= each[0] - start < DAY for each in stamps])
        tests.append([each[0] <= start <= each[-1] for each in stamps])
    for day, month in tests:
        if day != month:
            return bool(day)
    return True if all(unbroken) and start is None else None  # one day's log: it hardly matters


def _numbered_dates(
    numbers: Floats, filled: np.typing.NDArray[np.bool_], has_unit: bool, dated: bool
) -> Times | None:
    """Dates that are written as one number, too large to be hours of a simulation."""
    if not np.isfinite(known := numbers[filled]).all():
        return None

    def within(ends: tuple[float, float], scale: float = 1) -> bool:
        return bool(ends[0] <= known.min() / scale and known.max() / scale < ends[1])

    if within(_SPREADSHEET_DAYS) and (dated or not has_unit):
        return Times(np.round((numbers - 25569) * DAY), "local", example=f"{known[0]:.10g}")
    for scale in (1, 1000):
        if within(_UNIX_SECONDS, scale):
            return Times(numbers / scale, "utc", example=f"{known[0]:.0f}")
    return None


def _dated(texts: list[str], orders: list[Floats], example: str) -> Times:
    zoned = {bool(_ZONE.search(text)): text for text in reversed(texts) if looks_dated(text)}
    if len(zoned) == 2:
        raise InputError(f"only one of {zoned[True]} and {zoned[False]} has a time zone.")
    month_first = orders[1] if len(orders) == 2 else None
    if True not in zoned:
        return Times(orders[0], "local", month_first, example=example)
    return Times(orders[0], "utc", month_first, _utc_offset(zoned[True]) or 0.0, example)


def _utc_offset(text: str) -> float | None:
    if not (match := _ZONE.search(text)):
        return None
    return (-1 if match[2] == "-" else 1) * (int(match[3] or 0) * HOUR + int(match[4] or 0) * 60)


def _each_order(texts: list[str], order: str | None) -> list[Floats]:
    """The seconds since 1970 that the texts can mean: in no way, one, or day and month first."""
    zones = [_ZONE.search(text) for text in texts]
    offsets = np.zeros(len(texts))
    if any(zones):
        offsets = np.array([_utc_offset(text) or 0.0 for text in texts])
        texts = [_ZONE.sub(r"\1", text) for text in texts]
    column = pd.Series(texts, dtype=object)
    try:
        found = [parse_dates(column, order or "", "date")]
    except InputError:
        found = [parse_dates(column, each, "date") for each in ("dmy", "mdy")]
    plausible = [d.where(d.dt.year.between(1900, 2200)) for d in found if d is not None]
    orders = [
        np.round((dates - pd.Timestamp(0)).dt.total_seconds().to_numpy()) - offsets
        for dates in plausible
        if dates.notna().any()
    ]
    same = orders and np.array_equal(orders[0], orders[-1], equal_nan=True)
    return orders[:1] if same else orders
