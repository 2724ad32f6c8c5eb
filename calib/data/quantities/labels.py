"""The columns that say when a row was read, and to which pipe or group it belongs."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.advice import Question
from calib.data.columns.by_unit import MOST_COLUMNS
from calib.data.columns.dates import parse_dates
from calib.data.columns.numbers import Cells
from calib.data.columns.roles import find_column, list_columns
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import recognise
from calib.data.logs.clocks import EPOCH, read_clocks
from calib.data.quantities.rows import heads_blocks
from calib.data.settings import FileSettings
from calib.data.tables.table import Table
from calib.errors import InputError

_MOST_LABELS, _MOST_GROUPS, _ROWS_SAMPLED = 12, 50, 2000  # limits on the work for a large file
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
    clocks = _read_times(table, times, bool(names) or settings.second_log is not None, notes)
    # Time that is counted from the start of a log has no months.
    dated = [i for i, clock in clocks.items() if abs(clock.max() - EPOCH) > pd.Timedelta(days=366)]
    by_role = {column.role: column.index for column in columns if not column.formula}
    dated_by = next(iter(dated), None)
    frame, used = _read_texts(table, names, by_role, clocks[dated[0]] if dated else None, dated_by)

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
) -> dict[int, pd.Series]:
    """Only grouping and pairing cannot do without the order of day and month."""
    orders: dict[int | None, str] = {c.index: c.written for c in times if c.is_mapped}
    # A date and a time of day are one clock.
    has_two_clocks = sum(":" in "".join(table.cells[:20, c.index].tolist()) for c in times) > 1
    try:
        return read_clocks(table, [column.index for column in times], orders)
    except InputError as error:
        if not (needs_order or has_two_clocks or any(orders.values())):
            why = error.problem if isinstance(error, Question) else error
            notes.append(f"Rows are taken in the file's order: {why}")
            return {}
        raise


def _read_texts(
    table: Table,
    names: Sequence[str],
    columns: Mapping[str, int],
    dates: pd.Series | None,
    dated_by: int | None,
) -> tuple[pd.DataFrame, list[int]]:
    labels, used = {}, []
    for name in names:
        index = find_column(table, name)
        if index is None and name in columns:
            index = columns[name]
        if index is not None:
            labels[name] = as_series(table.cells[:, index])
            used.append(index)
            # Written one way, dates can be told for dates and put in order.
            known = dates if index == dated_by else None
            with suppress(InputError):
                known = parse_dates(labels[name], "", name) if known is None else known
            if known is not None and not labels[name].str.fullmatch(r"\d{4}-\d\d").any():
                spelled = known.dt.strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(" 00:00:00")
                labels[name] = spelled.fillna(labels[name])
        elif name in PERIODS and dates is not None:
            labels[name] = dates.dt.strftime(PERIODS[name]).fillna("")
        else:
            raise InputError(
                f"there is no column {name!r} to group or select by. There are: "
                f"{list_columns(table)}; and with a column of dates, {', '.join(PERIODS)}."
            )
    return pd.DataFrame(labels), used
