"""Parse times as people and loggers write them, for pipes and networks alike.

A column may hold dates, with or without a time zone; a spreadsheet's serial days or Unix time;
times of day; or numbers in a unit of time. The meaning of an ambiguous date such as 01/02/2024 is
never guessed here. Both interpretations are kept, for the caller to choose between.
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
# Matches a clock time such as "6:30", "1:30:15.5 PM" or "2 days, 3:00". The groups are the days,
# the hours, the minutes, the seconds, and the A or P of AM or PM.
_CLOCK = re.compile(
    r"(?i)(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
)
# Matches a time zone at the end of a text: Z, UTC, GMT, or an offset such as +02, +0200 or -05:30.
# The groups are the offset's sign, hours and minutes.
_ZONE = re.compile(r"(?i) ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)$")
# Matches the end of a text that closes with a time: the minutes and any seconds, then perhaps a
# word of up to four characters such as "PM" or "UTC", then perhaps a zone's offset.
_ENDS_IN_TIME = re.compile(r":\d\d[\d:.,]*(?: ?[A-Za-z.]{1,4})?(?: ?[-+][\d:]+)?$")
# Matches the start of a date such as "2026-01-05", "5/1/26", "5 Jan 2026" or "Jan 5, 2026".
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?[- ][A-Za-z]{3,9}[- ,]+\d\d|[A-Za-z]{3,9} \d\d?, \d"
)
# Matches a year and a month without a day, such as "2026-01" or "2026/1".
_MONTH = re.compile(r"\d{4}[-/]\d\d?$")
# Matches a word that starts as an English month does, with two digits somewhere after it.
_MONTH_NAME = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d{2}")
# Matches a date that ends with its year, such as "05/01/2026" or "5.1.26". The groups are the first
# number, the separator after it, the second number and the year.
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})(?!\d)"
# Numbers in these ranges are dates: a spreadsheet's serial days (1954 to 2091), or Unix time (1989
# to 2096). Unix time is also recognised in milliseconds.
_SPREADSHEET_DAYS, _UNIX_SECONDS = (2e4, 7e4), (6e8, 4e9)
_DAYS_TO_1970 = 25569  # from a spreadsheet's day 0
_SAMPLE_SIZE = 50  # the first texts of a column, which decide whether it holds dates
_LAST_AM_PM_HOUR = 12  # the highest hour that may stand before AM or PM
_LAST_MONTH = 12  # a higher number in a date must be the day


@dataclass(frozen=True, eq=False)
class Times:
    """The times of a column in seconds, with NaN where a cell holds no time.

    Attributes:
        seconds: The time of each cell (s), counted as `basis` says.
        basis: "elapsed" for time since the start of the log. "local" for time since 1970 on the
            clock that wrote the stamps. "utc" for time since 1970 in UTC, which is used for Unix
            time and for stamps that name their zone.
        month_first: The times (s) if ambiguous dates such as 01/05/2026 are read month first,
            whereas `seconds` reads them day first. It is None if there is no ambiguity.
        offsets: How far each stamp's zone is ahead of UTC (s). It is NaN for a stamp that names no
            zone while other stamps do.
        example: The first cell that is not empty, for use in messages.
    """

    seconds: Floats
    basis: Literal["elapsed", "local", "utc"] = "elapsed"
    month_first: Floats | None = None
    offsets: Floats | float = 0.0
    example: str = ""

    @property
    def offset(self) -> float:
        """The offset from UTC (s) of the first stamp that has an offset."""
        known = np.ravel(self.offsets)[np.isfinite(np.ravel(self.offsets))]
        return float(known[0])

    def as_dates(self, offsets: Floats | float | None = None) -> pd.Series:
        """Return the times as dates without a time zone, rounded to the millisecond.

        Args:
            offsets: How far the wanted clock is ahead of UTC (s). By default each stamp is shown as
                it was written. The offsets apply only if `basis` is "utc".

        Returns:
            One datetime for each cell, or NaT. Elapsed times are counted from `EPOCH`.
        """
        ahead = np.nan_to_num(self.offsets if offsets is None else offsets) * (self.basis == "utc")
        return pd.Series(pd.to_datetime(np.round((self.seconds + ahead) * 1e3), unit="ms"))


def clock_seconds(text: str) -> float:
    """Convert a clock time to seconds.

    Args:
        text: A time such as "6:30" (hours and minutes), "1:30 PM" or "2 days, 3:00:15".

    Returns:
        The seconds since 0:00 on day 0, or NaN if the text is not such a time.
    """
    if not (match := _CLOCK.fullmatch(text)):
        return np.nan
    days, hours, minutes, seconds = (
        float((x or "0").replace(",", ".")) for x in match.groups()[:4]
    )
    if match[5]:
        hours = hours % 12 + 12 * (match[5] in "pP") if hours <= _LAST_AM_PM_HOUR else np.nan
    return days * DAY + hours * HOUR + minutes * 60 + seconds


def looks_dated(cell: str) -> bool:
    """Test whether a cell starts with a date.

    Args:
        cell: The cell's text.

    Returns:
        True if the text starts as "2026-01-05", "5/1/26", "5 Jan 2026" or "Jan 5, 2026" does.
    """
    return bool(_DATE.match(cell))


def looks_like_clock(cell: str) -> bool:
    """Test whether a cell holds only a clock time, with at most two digits for the hours.

    Args:
        cell: The cell's text.

    Returns:
        True for a text such as "6:30" or "1:30:15 PM".
    """
    return ":" in cell[:3] and bool(_CLOCK.fullmatch(cell))


def unwrap_midnight(seconds: Floats) -> Floats:
    """Unwrap times of day that run on past midnight, as from 23:45 to 00:00.

    A step back of more than half a day is taken for the start of the next day.

    Args:
        seconds: Times of day (s) in the order of logging, with NaN for gaps.

    Returns:
        The times (s) since the start of the first day. If any time already reaches 24 hours, the
        input is returned unchanged.
    """
    if (seconds >= DAY).any():
        return seconds
    steps = np.diff(pd.Series(seconds).ffill().to_numpy(), prepend=0)
    return np.asarray(seconds + DAY * np.cumsum(steps < -DAY / 2))


def parse_times(cells: Cells, numbers: Floats, unit: str, order: str | None) -> Times:
    """Read a column of times, in whichever form it is written.

    Args:
        cells: The text of each cell, of shape (rows,).
        numbers: The same cells as numbers, with NaN where a cell is not a number.
        unit: The unit of the numbers, if they are a time since the start. Otherwise it is empty.
        order: "dmy" or "mdy" if the user has stated the order of day and month, or else None.

    Returns:
        The time of each cell. Numbers that are not dates and have no known unit give NaN.
    """
    codes, distinct = pd.factorize(cells.astype(object))
    texts, filled_numbers = list(distinct), numbers[cells != ""]
    example = next(filter(None, texts), "")
    # Outside a column of times, "ms" is more often a slip for m/s, so `parse_unit` rejects it.
    duration = Unit("duration", 1e-3) if unit == "ms" else parse_unit(unit, ("duration",))
    if filled_numbers.size and np.isfinite(filled_numbers).all():
        low, high = filled_numbers.min(), filled_numbers.max()
        if _SPREADSHEET_DAYS[0] <= low and high < _SPREADSHEET_DAYS[1] and not duration:
            return Times(np.round((numbers - _DAYS_TO_1970) * DAY), "local", example=example)
        for scale in (1, 1000):
            if _UNIX_SECONDS[0] <= low / scale and high / scale < _UNIX_SECONDS[1]:
                return Times(numbers / scale, "utc", example=example)
    elif dates := parse_dates(texts, order):
        month_first = None if dates.month_first is None else dates.month_first[codes]
        offsets = np.broadcast_to(dates.offsets, len(texts))[codes]
        return Times(dates.seconds[codes], dates.basis, month_first, offsets, example)
    elapsed = numbers * (duration.factor if duration else np.nan)
    if np.isnan(filled_numbers).any():
        elapsed = np.where(
            np.isnan(numbers), np.array([*map(clock_seconds, texts)])[codes], elapsed
        )
    return Times(elapsed, example=example)


def parse_dates(texts: Sequence[str], order: str | None) -> Times | None:
    """Read texts as dates with their times of day.

    A long log has few different days and few different times of day. Each text is therefore cut
    into those two parts, and each distinct part is parsed only once.

    Args:
        texts: The texts, some of which may be empty.
        order: "dmy" or "mdy" if the user has stated the order of day and month, or else None.

    Returns:
        The time of each text. The result is None unless most of the first texts look like dates and
        at least one text can be read.
    """
    sample = [text for text in texts[:_SAMPLE_SIZE] if text]
    if sum(map(_is_date, sample)) <= len(sample) / 2:
        return None
    ends_in_time = any(map(_ENDS_IN_TIME.search, sample))
    cuts = [text.find(":") - 2 if ends_in_time and ":" in text else len(text) for text in texts]
    day_codes, days = pd.factorize(
        np.array([t[:c] for t, c in zip(texts, cuts, strict=True)], object)
    )
    time_texts = [text[cut:] for text, cut in zip(texts, cuts, strict=True)]
    time_codes, times = pd.factorize(np.array(time_texts, object))
    seconds, offsets = np.transpose([_time_of_day(text) for text in times])[:, time_codes]
    is_zoned = np.isfinite(offsets).any()
    by_order = [
        midnights[day_codes] + seconds - np.nan_to_num(offsets)
        for midnights in _midnights([day.strip(" T_,-") for day in days], order)
    ]
    if not (by_order := [stamps for stamps in by_order if np.isfinite(stamps).any()]):
        return None
    month_first = (
        None if np.array_equal(by_order[0], by_order[-1], equal_nan=True) else by_order[-1]
    )
    if is_zoned:
        return Times(by_order[0], "utc", month_first, offsets, sample[0])
    return Times(by_order[0], "local", month_first, example=sample[0])


def _is_date(text: str) -> bool:
    """Return whether a text looks like a date, or like a month of some year."""
    return bool(_DATE.match(text) or _MONTH.match(text) or _MONTH_NAME.search(text))


def _time_of_day(text: str) -> tuple[float, float]:
    """Return the seconds since midnight, and the zone's offset from UTC (s) or NaN for no zone."""
    offset, text = np.nan, text.lstrip(" T_,-")
    if zone := _ZONE.search(text):
        offset = (-1 if zone[1] == "-" else 1) * (int(zone[2] or 0) * HOUR + int(zone[3] or 0) * 60)
        text = text[: zone.start()]
    seconds = clock_seconds(text) if text else 0.0
    return seconds if seconds <= DAY else np.nan, offset  # 24:00 is the next day's midnight


def _midnights(texts: Sequence[str], order: str | None) -> Iterator[Floats]:
    """Yield the start of each day, once for every order of day and month that the dates allow.

    Dates with points are day first, as they are in every country that writes them so. With slashes
    or dashes, only a day over 12 shows the order.

    Args:
        texts: Dates without their times of day.
        order: "dmy" or "mdy" if the user has stated the order, or else None.

    Yields:
        The seconds since 1970 for each text, with NaN for an invalid date. If both orders are
        possible, day first comes before month first.
    """
    days = pd.Series([text if _is_date(text) else "" for text in texts], dtype=object)
    fields = days.str.extract(_DAY_OR_MONTH_FIRST)
    stated_days = {"dmy": fields[0].astype(float), "mdy": fields[2].astype(float)}
    orders = ["ymd"]
    if fields[0].count() > (days != "").sum() / 2:
        proven_orders = [
            day_order for day_order, stated in stated_days.items() if (stated > _LAST_MONTH).any()
        ]
        default_orders = ["dmy"] if (fields[1] == ".").any() else ["dmy", "mdy"]
        orders = [order] if order else proven_orders or default_orders
    for day_order in orders:
        dates = pd.to_datetime(
            days, format="mixed", dayfirst=day_order == "dmy", errors="coerce", utc=True
        ).dt.tz_localize(None)
        # Where a date does not suit the order, pandas silently takes the other order. That would be
        # a guess, so such a date is dropped.
        is_in_order = (
            dates.dt.day == stated_days[day_order] if day_order != "ymd" else fields[0].isna()
        )
        is_valid = is_in_order & dates.dt.year.between(1900, 2200)
        yield (dates.where(is_valid) - EPOCH).dt.total_seconds().to_numpy()
