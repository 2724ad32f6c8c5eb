"""The times of a log's readings, from its columns of dates, times of day or elapsed time."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from calib.data.columns.dates import parse_dates
from calib.data.tables.table import Table

EPOCH = pd.Timestamp(1970, 1, 1)  # stands for the start of a log that gives no date
_TIME_OF_DAY = r"^(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AaPp])\.?[Mm]\.?)?$"
_SPREADSHEET_TIME = r"4\d{4}([.,]\d+)?"  # a count of days, from 2009 to 2036
_SECONDS = {"ms": 1e-3, "s": 1, "sec": 1, "с": 1, "min": 60, "мин": 60, "h": 3600, "hr": 3600}
_DAY = 86_400


def read_clocks(
    table: Table, columns: Sequence[int], orders: Mapping[int | None, str]
) -> dict[int, pd.Series]:
    """Times for each column that gives them. A date and a time of day beside it are one clock.

    `orders` has "dmy" or "mdy" for the columns where the user said which.
    """
    clocks: dict[int, pd.Series] = {}
    for index in sorted(columns):
        cells = pd.Series(table.cells[:, index].astype(object), dtype=object)
        dates = parse_dates(cells, orders.get(index, "").strip(), table.title(index))
        if dates is not None:
            clocks[index] = dates
        elif (seconds := _time_of_day(cells)) is not None:
            if index - 1 in clocks:
                day = clocks[index - 1].dt.normalize()
                clocks[index - 1] = day + pd.to_timedelta(seconds, "s")
            else:
                midnights = (seconds.ffill().diff() < -_DAY / 2).cumsum()
                clocks[index] = EPOCH + pd.to_timedelta(seconds + _DAY * midnights, "s")
        elif (seconds := _elapsed(cells, table.units[index] or table.headers[index])) is not None:
            clocks[index] = EPOCH + pd.to_timedelta(seconds, "s")
        elif cells.head(20).str.fullmatch(_SPREADSHEET_TIME).all():
            dates = parse_dates(cells, "", "date")
            clocks |= {} if dates is None else {index: dates.dt.round("s")}
    return {index: clock for index, clock in clocks.items() if clock.notna().any()}


def _time_of_day(cells: pd.Series) -> pd.Series | None:
    """Seconds since midnight."""
    if not any(re.match(_TIME_OF_DAY, cell) for cell in cells.head(20)):
        return None
    codes, distinct = pd.factorize(cells)
    parts = pd.Series(distinct, dtype=object).str.extract(_TIME_OF_DAY)
    hour, half = parts[0].astype(float), parts[3].fillna("").str.lower()
    hour = hour.where(half == "", hour % 12 + 12 * (half == "p"))
    second = parts[2].fillna("0").str.replace(",", ".").astype(float)
    return pd.Series((3600 * hour + 60 * parts[1].astype(float) + second).to_numpy()[codes])


def _elapsed(cells: pd.Series, heading: str) -> pd.Series | None:
    """Seconds, from numbers under a heading that ends in a unit of time."""
    words = re.findall(r"[^\W_]+", heading.lower())
    if not words or words[-1] not in _SECONDS:
        return None
    seconds = pd.to_numeric(cells.str.replace(",", "."), errors="coerce") * _SECONDS[words[-1]]
    seconds = seconds.where(np.abs(seconds) < 4e9)
    return seconds if seconds.notna().any() else None
