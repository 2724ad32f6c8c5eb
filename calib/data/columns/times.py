"""Times as people and loggers write them, for pipes and networks alike.

A column holds dates, with or without a zone; a spreadsheet's days or Unix time; times of day; or
numbers in a unit of time. What 01/02/2024 means is never guessed here: both readings are kept.
"""

import re
from collections.abc import Sequence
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
_ZONE = re.compile(r"(?i)(:\d\d(?:\.\d+)?) ?(?:Z|UTC|GMT|([-+])(\d\d):?(\d\d)?)$")
_DATE = re.compile(
    r"\d{1,4}[-/.]\d\d?[-/.]\d|\d\d?[- ][A-Za-z]{3,9}[- ,]+\d\d|[A-Za-z]{3,9} \d\d?, \d"
)
_MONTH = re.compile(r"\d{4}[-/]\d\d?$")
_MONTH_NAME = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d{2}")
_DAY_OR_MONTH_FIRST = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})(?!\d)"
_END_OF_DAY = r"(?<=[ T])24:00(?::00)?$"
_TIMES = (" %H:%M:%S", " %H:%M", "", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S.%f", " %H")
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
    """None unless most of them are dates."""
    sample = [text for text in texts[:_SAMPLE] if text]
    dated = [t for t in sample if _DATE.match(t) or _MONTH.match(t) or _MONTH_NAME.search(t)]
    if len(dated) <= len(sample) / 2:
        return None
    offsets, cells = np.zeros(len(texts)), pd.Series(texts, dtype=object)
    if is_zoned := any(map(_ZONE.search, texts)):
        offsets = np.array([_utc_offset(text) for text in texts])
        cells = cells.str.replace(_ZONE, r"\1", regex=True)
    readings = []
    for formats in _formats(cells, dated[0], order):
        dates = _by_formats(cells, formats)
        seconds = (dates.where(dates.dt.year.between(1900, 2200)) - EPOCH).dt.total_seconds()
        readings += [seconds.to_numpy() - np.nan_to_num(offsets)] if seconds.notna().any() else []
    if not readings:
        return None
    other = None if np.array_equal(readings[0], readings[-1], equal_nan=True) else readings[-1]
    return Times(readings[0], "utc" if is_zoned else "local", other, offsets, sample[0])


def _utc_offset(text: str) -> float:
    if not (match := _ZONE.search(text)):
        return np.nan
    return (-1 if match[2] == "-" else 1) * (int(match[3] or 0) * HOUR + int(match[4] or 0) * 60)


def _formats(cells: pd.Series, first: str, order: str | None) -> list[list[str]]:
    """The formats to try, for each way in which the dates can be read: day first, then month.

    Dates with points are day first, as everywhere that writes them so; with slashes or dashes,
    only a day over 12 shows the order.
    """
    if _MONTH_NAME.search(first):
        named = [f"%d{mark}%b{mark}{year}" for mark in "- " for year in ("%y", "%Y")]
        return [[*(date + time for time in _TIMES[:2] for date in named), "mixed"]]
    if not (match := re.match(_DAY_OR_MONTH_FIRST, first)):
        return [["ISO8601", *(f"%Y-%m-%d{time}" for time in _TIMES[3:5])]]
    parts = pd.Series(cells.str.slice(0, 11).unique()).str.extract(_DAY_OR_MONTH_FIRST).dropna()
    shown = [each for each, i in (("dmy", 0), ("mdy", 2)) if (parts[i].astype(int) > 12).any()]
    orders = [order] if order else shown or (["dmy"] if match[2] == "." else ["dmy", "mdy"])
    year = "%Y" if len(match[4]) == 4 else "%y"
    dates = (match[2].join([f"%{each[0]}", f"%{each[1]}", year]) for each in orders)
    return [[date + time for time in _TIMES] for date in dates]


def _by_formats(cells: pd.Series, formats: Sequence[str]) -> pd.Series:
    """Each cell by the first format that suits it, as written or with its time of day tidied."""
    dates = _first_that_suits(cells, formats)
    if (left := dates.isna() & (cells != "")).any():
        texts = cells[left].str.replace(r"(?<=\d)(T|_|, *| +-? *)(?=\d\d?:)", " ", regex=True)
        texts = texts.str.replace(r"(?<=:\d\d),(?=\d+$)", ".", regex=True)
        late = texts.str.contains(_END_OF_DAY).astype(int)  # 24:00 is the next day's midnight
        tidied = _first_that_suits(texts.str.replace(_END_OF_DAY, "00:00", regex=True), formats)
        dates[left] = tidied + pd.to_timedelta(late, "D")
    return dates


def _first_that_suits(cells: pd.Series, formats: Sequence[str]) -> pd.Series:
    dates = pd.Series(pd.NaT, index=cells.index, dtype="datetime64[us]")
    for form in formats:
        if not (todo := dates.isna()).any():
            break
        found = pd.to_datetime(cells[todo], format=form, errors="coerce", utc=True)
        dates[todo] = found.dt.tz_localize(None).dt.as_unit("us")
    return dates
