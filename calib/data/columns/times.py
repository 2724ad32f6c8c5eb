"""Times as people and loggers write them, for pipes and networks alike.

A column holds dates, with or without a zone; a spreadsheet's days or Unix time; times of day; or
numbers in a unit of time. What 01/02/2024 means is never guessed here: both readings are kept.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from calib.data.columns.numbers import Cells
from calib.data.columns.units import Unit, parse_unit
from calib.laws.law import Floats

HOUR, DAY = 3600, 86400
EPOCH = pd.Timestamp(0)  # also stands for the start of a log that gives no date
_CLOCK = re.compile(
    r"(?i)(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
)
_ZONE = re.compile(r"(?i) ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)$")
_ENDS_IN_TIME = re.compile(r":\d\d[\d:.,]*(?: ?[A-Za-z.]{1,4})?(?: ?[-+][\d:]+)?$")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?[- ][A-Za-z]{3,9}[- ,]+\d\d|[A-Za-z]{3,9} \d\d?, \d"
)
_MONTH = re.compile(r"\d{4}[-/]\d\d?$")
_MONTH_NAME = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d{2}")
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})(?!\d)"
# A bare number in these ranges is a date: a spreadsheet's days, or Unix seconds or milliseconds.
_SPREADSHEET_DAYS, _UNIX_SECONDS = (2e4, 7e4), (6e8, 4e9)
_DAYS_TO_1970 = 25569  # from a spreadsheet's day 0
_SAMPLE = 50  # cells that show what a column holds


@dataclass(frozen=True, eq=False)
class Times:
    """A column's times in seconds, NaN where a cell is none.

    Attributes:
        seconds: Since the start if the `basis` is "elapsed". Otherwise since 1970, on the "local"
            clock that stamped them or, if they name their time zone, in "utc".
        month_first: The other reading of dates such as 01/05/2026, which `seconds` has day first.
        offsets: How far each stamp's zone is ahead of UTC; NaN if it names none and others do.
        example: The first cell, for messages.
    """

    seconds: Floats
    basis: Literal["elapsed", "local", "utc"] = "elapsed"
    month_first: Floats | None = None
    offsets: Floats | float = 0.0
    example: str = ""

    @property
    def offset(self) -> float:
        """That of the first stamp that has one."""
        known = np.ravel(self.offsets)[np.isfinite(np.ravel(self.offsets))]
        return float(known[0])

    def as_dates(self, offsets: Floats | float | None = None) -> pd.Series:
        """On a clock that is so far ahead of UTC; by default as each stamp was written."""
        ahead = np.nan_to_num(self.offsets if offsets is None else offsets) * (self.basis == "utc")
        return pd.Series(pd.to_datetime(np.round((self.seconds + ahead) * 1e3), unit="ms"))


def clock_seconds(text: str) -> float:
    """Of "6:30", "1:30 PM" or "2 days, 3:00:15"; NaN for anything else."""
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan
    days, hours, minutes, seconds = (
        float((x or "0").replace(",", ".")) for x in match.groups()[:4]
    )
    if match[5]:
        hours = hours % 12 + 12 * (match[5] in "pP") if hours <= 12 else np.nan
    return days * DAY + hours * HOUR + minutes * 60 + seconds


def looks_dated(cell: str) -> bool:
    return bool(_DATE.match(cell))


def looks_like_clock(cell: str) -> bool:
    return ":" in cell[:3] and bool(_CLOCK.fullmatch(cell))


def past_midnight(seconds: Floats) -> Floats:
    """Times of day that run on from 23:45 to 00:00, as the time since the first midnight."""
    if (seconds >= DAY).any():
        return seconds
    steps = np.diff(pd.Series(seconds).ffill().to_numpy(), prepend=0)
    return np.asarray(seconds + DAY * np.cumsum(steps < -DAY / 2))


def parse_times(cells: Cells, numbers: Floats, unit: str, order: str | None) -> Times:
    """Read a column.

    Args:
        numbers: The cells as numbers, NaN where they are none.
        unit: That of the numbers, if they are a time since the start.
        order: "dmy" or "mdy", if the user has said which.
    """
    codes, found = pd.factorize(cells.astype(object))
    texts, known = list(found), numbers[cells != ""]
    example = next(filter(None, texts), "")
    # Under any other heading, "ms" is more often a slip for m/s, and so it is no unit.
    duration = Unit("duration", 1e-3) if unit == "ms" else parse_unit(unit, ("duration",))
    if known.size and np.isfinite(known).all():
        low, high = known.min(), known.max()
        if _SPREADSHEET_DAYS[0] <= low and high < _SPREADSHEET_DAYS[1] and not duration:
            return Times(np.round((numbers - _DAYS_TO_1970) * DAY), "local", example=example)
        for scale in (1, 1000):
            if _UNIX_SECONDS[0] <= low / scale and high / scale < _UNIX_SECONDS[1]:
                return Times(numbers / scale, "utc", example=example)
    elif dates := parse_dates(texts, order):
        other = None if dates.month_first is None else dates.month_first[codes]
        offsets = np.broadcast_to(dates.offsets, len(texts))[codes]
        return Times(dates.seconds[codes], dates.basis, other, offsets, example)
    elapsed = numbers * (duration.factor if duration else np.nan)
    if np.isnan(known).any():
        elapsed = np.where(
            np.isnan(numbers), np.array([*map(clock_seconds, texts)])[codes], elapsed
        )
    return Times(elapsed, example=example)


def parse_dates(texts: Sequence[str], order: str | None) -> Times | None:
    """Return the texts as dates with their times of day, or None unless most of them are dates.

    A long log has few different days and few different times of day, so each is read only once.
    """
    sample = [text for text in texts[:_SAMPLE] if text]
    if sum(map(_is_date, sample)) <= len(sample) / 2:
        return None
    ends_in_time = any(map(_ENDS_IN_TIME.search, sample))
    cuts = [text.find(":") - 2 if ends_in_time and ":" in text else len(text) for text in texts]
    of_day, days = pd.factorize(np.array([t[:c] for t, c in zip(texts, cuts, strict=True)], object))
    ends = [text[cut:] for text, cut in zip(texts, cuts, strict=True)]
    of_time, times = pd.factorize(np.array(ends, object))
    seconds, offsets = np.transpose([_time_of_day(text) for text in times])[:, of_time]
    is_zoned = np.isfinite(offsets).any()
    readings = [
        midnights[of_day] + seconds - np.nan_to_num(offsets)
        for midnights in _midnights([day.strip(" T_,-") for day in days], order)
    ]
    if not (readings := [each for each in readings if np.isfinite(each).any()]):
        return None
    other = None if np.array_equal(readings[0], readings[-1], equal_nan=True) else readings[-1]
    if is_zoned:
        return Times(readings[0], "utc", other, offsets, sample[0])
    return Times(readings[0], "local", other, example=sample[0])


def _is_date(text: str) -> bool:
    return bool(_DATE.match(text) or _MONTH.match(text) or _MONTH_NAME.search(text))


def _time_of_day(text: str) -> tuple[float, float]:
    """Return the seconds since midnight, and those by which its zone, if any, is ahead of UTC."""
    offset, text = np.nan, text.lstrip(" T_,-")
    if zone := _ZONE.search(text):
        offset = (-1 if zone[1] == "-" else 1) * (int(zone[2] or 0) * HOUR + int(zone[3] or 0) * 60)
        text = text[: zone.start()]
    seconds = clock_seconds(text) if text else 0.0
    return seconds if seconds <= DAY else np.nan, offset  # 24:00 is the next day's midnight


def _midnights(texts: Sequence[str], order: str | None) -> Iterator[Floats]:
    """Yield the days as seconds since 1970, in each order that they allow: day, then month first.

    Dates with points are day first, as everywhere that writes them so. With slashes or dashes, only
    a day over 12 shows the order.
    """
    days = pd.Series([text if _is_date(text) else "" for text in texts], dtype=object)
    fields = days.str.extract(_DAY_OR_MONTH_FIRST)
    stated_days = {"dmy": fields[0].astype(float), "mdy": fields[2].astype(float)}
    orders = ["ymd"]
    if fields[0].count() > (days != "").sum() / 2:
        shown = [each for each, stated in stated_days.items() if (stated > 12).any()]
        usual = ["dmy"] if (fields[1] == ".").any() else ["dmy", "mdy"]
        orders = [order] if order else shown or usual
    for each in orders:
        dates = pd.to_datetime(
            days, format="mixed", dayfirst=each == "dmy", errors="coerce", utc=True
        ).dt.tz_localize(None)
        # Where a date does not suit the order, pandas takes the other, which would be a guess.
        is_in_order = dates.dt.day == stated_days[each] if each != "ymd" else fields[0].isna()
        is_sound = is_in_order & dates.dt.year.between(1900, 2200)
        yield (dates.where(is_sound) - EPOCH).dt.total_seconds().to_numpy()
