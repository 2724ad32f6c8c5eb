"""What the headers of a network's tables say, and the times in their columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from calib.data.columns import vocabulary
from calib.data.columns.numbers import Cells
from calib.data.columns.times import DAY, HOUR, Times, looks_dated, parse_dates, parse_times
from calib.data.columns.units import DIMENSIONS, parse_unit
from calib.errors import InputError
from calib.laws.law import Floats

# What a logger can read. These are roles of a header, and words of a column "type" or "kind".
KINDS = ("pressure", "head", "level", "flow", "demand", "inflow", "state", "speed", "setting")
AT_LINKS = ("flow", "inflow", "state", "speed", "setting")
_FORMULA = re.compile(r"'*[=+\-@\t\r]")  # a spreadsheet would run a cell that starts so

_FORM = "as in 2026-05-01 06:00"


def role_of(header: str) -> tuple[str, str]:
    """What a header names and its unit, or two empty strings."""
    return (header.strip()[:1].isalpha() and vocabulary.network_header(header)) or ("", "")


def kind_named(text: str) -> str:
    """The one of `KINDS` that a word such as "Pressure" or "Status" stands for, or nothing."""
    role, unit = role_of(text)
    return role if role in KINDS and not unit else ""


def is_unit(text: str) -> bool:
    return parse_unit(as_length(text), tuple(DIMENSIONS)) is not None


def as_length(unit: str) -> str:
    """In a network a column of water is a head: "m H2O" is m."""
    marks = r"h2o|w\.?c\.?|ws|c\.?a\.?|ce|вод\.? ?ст\.?"
    return re.sub(rf"(?i)(?<=\S)[\s.]*({marks})$", "", unit)


def split_unit(header: str) -> tuple[str, str]:
    """A logger's name and its unit, from "J1 (m)", "J1, L/s" or "J1_bar".

    Without brackets a short ending is part of the name: T1_L is a level, and not in litres.
    """
    found = re.fullmatch(r"(.+?)\s*(?:[(\[（](.+)[)\]）]|, *(\S.*))", header[:200])
    if found and is_unit(unit := (found[2] or found[3]).strip()):
        return found[1], unit
    name, unit = vocabulary.split_unit(header)
    is_clear = unit == "m" or (len(unit) > 2 and parse_unit(unit, ("pressure", "flow")))
    return (name, unit) if name and is_clear else (header, "")


def quoted(text: str) -> str:
    """A name as a cell of a sheet that is written for the user to fill in."""
    return "'" + text if _FORMULA.match(text) else text


def unquoted(cell: str) -> str:
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def may_be_numbers(cells: Cells) -> bool:
    """Trying a million dates as numbers would take longer than all the rest."""
    return not any(map(looks_dated, cells[:20].tolist()))


def parse_moment(flag: str, given: object, order: str | None) -> pd.Timestamp:
    """A date typed after a flag. It has a time zone only if one was typed."""
    if isinstance(given, datetime):
        return pd.Timestamp(given)
    if not (found := parse_dates([str(given).strip()], order)) or found.month_first is not None:
        doubt = " That could have the day or the month first." if found else ""
        raise InputError(f"{flag} needs a date, {_FORM}, not {given!r}.{doubt}")
    moment = pd.Timestamp(found.seconds[0], unit="s")
    return (
        moment.tz_localize("UTC").tz_convert(int(found.offset)) if found.basis == "utc" else moment
    )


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
    filled = cells != ""
    numbers = np.full(len(cells), np.nan) if numbers is None else np.where(filled, numbers, np.nan)
    times = parse_times(cells, numbers, "" if dated else unit, order)
    if times.basis == "elapsed" and filled.any():
        if dated:
            raise InputError(
                f"{locate(int(filled.argmax()))}: with --start, it needs dates, {_FORM}."
            )
        if unit and ":" not in unit and not parse_unit(unit, ("duration",)):
            raise InputError(f"{locate(0)}: {unit!r} is not a unit of time.")
        if not unit:  # bare numbers are hours
            times = replace(
                times, seconds=np.where(np.isnan(numbers), times.seconds, HOUR * numbers)
            )
    for row in np.flatnonzero(np.isnan(times.seconds) & filled)[:1].tolist():
        wanted = "a time since the start, such as 6.5 or 6:30, or a date"
        wanted = wanted if times.basis == "elapsed" else f"a date like {times.example}"
        raise InputError(f"{locate(row)}: {str(cells[row])[:40]!r} is not {wanted}.")
    if (unzoned := np.isnan(times.offsets) & filled).any():
        zoned, plain = cells[filled & ~unzoned][0], cells[unzoned][0]
        raise InputError(f"only one of {zoned} and {plain} has a time zone.")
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
