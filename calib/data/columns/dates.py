"""Dates as people write them, without guessing what 01/02/2024 means."""

import re
from collections.abc import Sequence

import pandas as pd

from calib.data.advice import Question
from calib.errors import InputError

_NUMERIC = r"^(\d{1,2})([./-])(\d{1,2})[./-](\d{4}|\d{2})(?!\d)"
_LOOKS_DATED = re.compile(
    r"\d{4}[-/.]\d{1,2}\b(?![.,]?\d{2}$)|\d{4}-\d\d|\d{1,2}[./-]\d{1,2}[./-]\d{2}"
)
_MONTH_NAME = re.compile(
    r"\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*\d{2}", re.IGNORECASE
)
_SERIAL = re.compile(r"[2-6]\d{4}([.,]\d+)?")  # a spreadsheet's count of days, 1954 to 2091
_END_OF_DAY = r"(?<=[ T])24:00(?::00)?$"
_TIMES = (" %H:%M:%S", " %H:%M", "", " %I:%M %p", " %I:%M:%S %p", " %H:%M:%S.%f", " %H")


def parse_dates(cells: pd.Series, order: str, title: str) -> pd.Series | None:
    """The column as dates, NaT where a cell is none; None if it holds no dates.

    `order` is "dmy", "mdy" or empty. Dates with points are day first, as everywhere that writes
    them so; with slashes or dashes, some day over 12 must show the order.
    """
    if order not in ("", "dmy", "mdy"):
        raise InputError(f'--column "{title}=time:{order}": the order is dmy or mdy.')
    sample = cells[cells != ""].head(50).tolist()
    if re.search("date|дата", title.casefold()) and sample and all(map(_SERIAL.fullmatch, sample)):
        days = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        return pd.Timestamp(1899, 12, 30) + pd.to_timedelta(days.where(days.between(0, 1e5)), "D")
    if sum(bool(_MONTH_NAME.search(cell)) for cell in sample) > len(sample) / 2:
        named = [f"%d{mark}%b{mark}{year}" for mark in "- " for year in ("%y", "%Y")]
        return _by_formats(cells, [*(date + t for t in _TIMES[:2] for date in named), "mixed"])
    dated = [
        cell
        for cell in sample
        if _LOOKS_DATED.match(cell) and not re.fullmatch(r"[\d]*[.,]?\d*", cell)
    ]
    if len(dated) <= len(sample) / 2:
        return None
    if not re.match(_NUMERIC, dated[0]):
        return _by_formats(cells, ["ISO8601", *(f"%Y-%m-%d{time}" for time in _TIMES[3:5])])
    parts = pd.Series(cells.str.slice(0, 11).unique()).str.extract(_NUMERIC).dropna()
    day_first, month_first = ((parts[i].astype(int) > 12).any() for i in (0, 2))
    if not order and day_first == month_first and (day_first or (parts[1] != ".").any()):
        raise Question(
            f'column "{title}": {dated[0]} could have the day or the month first. Say which, as '
            f'--column "{title}=time:dmy" or --column "{title}=time:mdy".',
            {"columns": {title: "time:ORDER"}},
        )
    day_first = order == "dmy" if order else not month_first
    separator, year = parts.iloc[0][1], "%Y" if len(parts.iloc[0][3]) == 4 else "%y"
    date = separator.join(["%d", "%m", year] if day_first else ["%m", "%d", year])
    zoned = [f"{time}{gap}%z" for time in _TIMES[:2] for gap in ("", " ")]
    return _by_formats(cells, [date + time for time in (*_TIMES, *zoned)])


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
