"""The columns that say when a row was read, and to which pipe or group it belongs."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.advice import Question
from calib.data.columns.by_unit import MOST_COLUMNS
from calib.data.columns.numbers import Cells
from calib.data.columns.roles import find_column, list_columns
from calib.data.columns.times import DAY, Times, looks_like_clock, parse_times, past_midnight
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import recognise
from calib.data.quantities.rows import heads_blocks
from calib.data.settings import FileSettings
from calib.data.tables.table import Table
from calib.errors import InputError

_MOST_LABELS, _MOST_GROUPS, _ROWS_SAMPLED = 12, 50, 2000  # limits on the work for a large file
_LARGEST_TIME = 4e12  # Unix milliseconds
PERIODS = {"year": "%Y", "month": "%Y-%m", "day": "%Y-%m-%d"}


@dataclass(frozen=True)
class Labels:
    """What the text of a table says of its rows.

    Attributes:
        texts: The labels to group or select by, and `columns` the columns that gave them.
        series: Each row's pipe or series, if a column names it.
        clocks: The times that each column of them gives.
    """

    texts: dict[str, pd.Series]
    columns: list[int]
    series: pd.Series | None
    clocks: dict[int, pd.Series]
    notes: list[str]

    @property
    def groups(self) -> list[pd.Series]:
        return [*self.texts.values(), *([] if self.series is None else [self.series])]


def as_series(cells: Cells) -> pd.Series:
    texts = cells.astype(object) if (cells != "").any() else np.full(len(cells), "", object)
    return pd.Series(texts, dtype=object, copy=False)


def spare_labels(table: Table, taken: Collection[int]) -> dict[str, pd.Series]:
    """By title, the other columns that sort the rows into a few groups, as a label does."""
    found: dict[str, pd.Series] = {}
    is_open = table.reasons == ""
    sample = np.flatnonzero(is_open)[:: 1 + len(is_open) // _ROWS_SAMPLED]
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        if index in taken or len(found) == _MOST_LABELS:
            continue
        cells = table.cells[:, index]
        if table.native is not None and np.isfinite(table.native[sample, index]).all():
            cells = table.native[:, index]
        if 2 <= len(set(cells[sample].tolist())) <= min(len(sample) / 2, _MOST_GROUPS):
            label = pd.Series(cells) if cells.dtype == float else as_series(cells)
            if heads_blocks(label.to_numpy()[is_open] != ""):
                label = label.mask(~is_open | (label == "")).ffill()
            found[table.title(index)] = label.astype("category")
    return found


def read_labels(
    table: Table,
    columns: Sequence[Column],
    names: Sequence[str],
    settings: FileSettings,
    is_open: NDArray[np.bool_],
) -> Labels:
    """The labels in `names`, the series and the times."""
    notes: list[str] = []
    times = [column for column in columns if column.role == "time"]
    found = _read_times(table, times, bool(names) or settings.second_log is not None, notes)
    # All run on one steady clock: that of the first stamp that names its zone.
    zone = next((each.offset for each in found.values() if each.offset), 0.0)
    clocks = {index: each.as_dates(zone) for index, each in found.items()}
    dated = {index: each for index, each in found.items() if each.basis != "elapsed"}
    by_role = {column.role: column.index for column in columns if not column.formula}
    frame, used = _read_texts(table, names, by_role, dated)

    def whole_blocks(text: pd.Series) -> pd.Series:
        if not heads_blocks(text.to_numpy()[is_open] != ""):
            return text
        notes.append("A name in the first row of a block is taken for the whole block.")
        return text.mask(~is_open | (text == "")).ffill().fillna("")

    # A sparse column to select by is a mark on single rows, unless it names the series.
    marks = [name for name in settings.where if recognise(name) != ("series", "")]
    texts = {name: frame[name] if name in marks else whole_blocks(frame[name]) for name in frame}
    series = None
    if "series" in by_role:
        # Turning a long column into Python's strings is slow, and a label may have done it.
        same = [name for name in frame if find_column(table, name) == by_role["series"]]
        is_done = bool(same) and same[0] not in marks
        cells = table.cells[:, by_role["series"]]
        series = texts[same[0]] if is_done else whole_blocks(as_series(cells))
    return Labels(texts, used, series, clocks, notes)


def _read_times(
    table: Table, times: Sequence[Column], needs_order: bool, notes: list[str]
) -> dict[int, Times]:
    """By column. A date and a time of day beside it are one clock.

    Only grouping and pairing cannot do without the order of day and month.
    """
    clocks: dict[int, Times] = {}
    has_two_clocks = sum(":" in "".join(table.cells[:20, c.index].tolist()) for c in times) > 1
    for column in sorted(times, key=lambda column: column.index):
        index, order = column.index, column.written.strip() if column.is_mapped else ""
        title, cells = table.title(index), table.cells[:, index]
        heading = table.units[index] or table.headers[index]
        unit = order or "".join(re.findall(r"[^\W_]+", heading)[-1:])
        if order not in ("", "dmy", "mdy") and not parse_unit(order, ("duration",)):
            raise InputError(f'--column "{title}=time:{order}": the order is dmy or mdy.')
        found = _column_times(cells, unit, order if order in ("dmy", "mdy") else None)
        if found.month_first is not None:
            problem = (
                f'column "{title}": {found.example} could have the day or the month first. Say '
                f'which, as --column "{title}=time:dmy" or --column "{title}=time:mdy".'
            )
            if needs_order or has_two_clocks:
                raise Question(problem, {"columns": {title: "time:ORDER"}})
            notes.append(f"Rows are taken in the file's order: {problem}")
            return {}
        if np.isnan(found.seconds).all():
            notes.append(f'Column "{title}" has no dates, clock times or unit, and is not used.')
        elif not any(map(looks_like_clock, cells[:20].tolist())):
            clocks[index] = found
        elif day := clocks.get(index - 1):
            clocks[index - 1] = replace(day, seconds=day.seconds // DAY * DAY + found.seconds)
        else:
            clocks[index] = Times(past_midnight(found.seconds))
    return clocks


def _column_times(cells: Cells, unit: str, order: str | None) -> Times:
    numbers = np.full(len(cells), np.nan)
    if not any(":" in cell or "/" in cell for cell in cells[:20].tolist()):  # which is quicker
        texts = as_series(np.strings.replace(cells, ",", "."))
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    return parse_times(
        cells, np.where(np.abs(numbers) < _LARGEST_TIME, numbers, np.nan), unit, order
    )


def _read_texts(
    table: Table, names: Sequence[str], columns: Mapping[str, int], dated: Mapping[int, Times]
) -> tuple[pd.DataFrame, list[int]]:
    """Dates are spelled one way, on the clock that stamped them, so that they sort."""
    labels, used = {}, []
    for name in names:
        index = find_column(table, name)
        if index is None and name in columns:
            index = columns[name]
        if index is not None:
            labels[name] = as_series(table.cells[:, index])
            used.append(index)
            nothing = np.full(len(labels[name]), np.nan)
            known = dated.get(index) or parse_times(table.cells[:, index], nothing, "", None)
            is_dated = known.basis != "elapsed" and known.month_first is None
            if is_dated and not labels[name].str.fullmatch(r"\d{4}-\d\d").any():
                spelled = known.as_dates().dt.strftime("%Y-%m-%d %H:%M:%S")
                labels[name] = spelled.str.removesuffix(" 00:00:00").fillna(labels[name])
        elif name in PERIODS and dated:
            labels[name] = dated[min(dated)].as_dates().dt.strftime(PERIODS[name]).fillna("")
        else:
            raise InputError(
                f"there is no column {name!r} to group or select by. There are: "
                f"{list_columns(table)}; and with a column of dates, {', '.join(PERIODS)}."
            )
    return pd.DataFrame(labels), used
