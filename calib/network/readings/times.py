"""Times as seconds since a model's start: from a clock, or from dates."""

import re
from datetime import datetime

import numpy as np
import pandas as pd

from calib.data.columns.dates import parse_dates
from calib.data.columns.numbers import Cells
from calib.errors import InputError
from calib.laws.law import Floats

_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d))?")
_ZONE = re.compile(r":\d\d(\.\d+)? ?(Z|UTC|GMT|[-+]\d\d(:?\d\d)?)$", re.IGNORECASE)
_FORM = "as in 2026-05-01 06:00"


def clock_seconds(text: str) -> float:
    if match := _CLOCK.fullmatch(text):
        return float(np.dot([int(part or 0) for part in match.groups()], [86400, 3600, 60, 1]))
    return np.nan


def parse_moment(flag: str, given: object, order: str | None) -> pd.Timestamp:
    """A date typed after a flag. It has a time zone only if one was typed."""
    if isinstance(given, datetime):
        return pd.Timestamp(given)
    found = _each_order([text := str(given).strip()])
    if len(found) == 2 and order:
        found = [found[order == "mdy"]]
    if len(found) != 1 or found[0].isna().any():
        raise InputError(f"{flag} needs a date, {_FORM}, not {given!r}.")
    return pd.Timestamp(text) if _ZONE.search(text) else pd.Timestamp(found[0][0])


def seconds_since(start: str, cells: Cells, title: str) -> Floats:
    """NaN where a cell is no date. Of 01/05/2026, the order that begins on the start's day."""
    zeros, readings = _each_order([start]), _each_order(cells.tolist())
    if len(zeros) != 1 or zeros[0].isna().any():
        raise InputError(f"--start needs a date, {_FORM}, not {start!r}.")
    if not readings:
        raise InputError(f'with --start, column "{title}" needs dates, {_FORM}.')
    for cell in cells[np.asarray(readings[0].notna())].tolist():
        if bool(_ZONE.search(cell)) != bool(_ZONE.search(start)):
            raise InputError(
                f"only one of {cell} and --start {start} has a time zone. Give both one, as in "
                "2026-05-01 06:00+02:00."
            )
    found = [(dates - zeros[0][0]).dt.total_seconds().to_numpy() for dates in readings]
    if len(found) > 1:
        found = [seconds for seconds in found if 0 <= np.nanmin(seconds) < 86400]
    if len(found) != 1:
        raise InputError(
            f'column "{title}": {cells[cells != ""][0]} could have the day or the month first. '
            f"Write the dates {_FORM}."
        )
    return np.asarray(found[0])


def _each_order(cells: list[str]) -> list[pd.Series]:
    """The dates that the cells can mean: none, one set, or one each for day and month first."""
    column = pd.Series(cells, dtype=object)
    try:
        found = [parse_dates(column, "", "date")]
    except InputError:
        found = [parse_dates(column, order, "date") for order in ("dmy", "mdy")]
    dated = [dates for dates in found if dates is not None and dates.notna().any()]
    return dated[:1] if dated and dated[0].equals(dated[-1]) else dated
