"""Turn a table of cells into measurements, and record how it was understood."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from calib.data.columns.dates import parse_dates
from calib.data.columns.numbers import Cells, parse_columns
from calib.data.columns.roles import Column, assign, find_column, list_columns
from calib.data.columns.units import fold, is_absolute, is_gauge, refuse_gauge
from calib.data.columns.vocabulary import bare, is_unit, recognise
from calib.data.hydraulics import Value, convert, convert_gas, stated_values
from calib.data.measurements import Measurements, Source, tabulate
from calib.data.settings import ReadSettings
from calib.data.tables.layout import HEADING, TOTAL, Table
from calib.errors import InputError
from calib.laws.law import Floats

PERIODS = {"year": "%Y", "month": "%Y-%m", "day": "%Y-%m-%d"}
_SERIES = "\0series"  # a key that no column's name can be
_CONSTANTS = ("diameter", "length", "temperature", "height_1", "height_2", "density", "viscosity")


def interpret(
    table: Table, source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """The table's measurements, with the text of the columns named in `labels`."""
    mapping = settings.file.columns
    stated, gas = stated_values(settings), settings.fluid.gas_constant
    columns, times = assign(table, mapping, set(stated), prefer=("pressure_1",) if gas else ())
    numeric = {role: column for role, column in columns.items() if role != "series"}
    reasons = table.reasons.copy()
    numbers, notes = _read_numbers(table, numeric, settings.file.decimal)
    _mark_other_rows(table, numeric, numbers, reasons)

    is_open = reasons == ""
    dates, dated_by = _read_dates(table, times, mapping, labels, notes)
    texts, label_columns = _read_labels(table, labels, columns, dates, dated_by)
    names = {label: texts[label] for label in texts}
    if "series" in columns:
        names[_SERIES] = _series(table.cells[:, columns["series"].index])
    for key, text in names.items():
        # A sparse column to select by is a mark on single rows, unless it names the series.
        is_mark = key in settings.file.where and recognise(key) != ("series", "")
        if not is_mark and _heads_blocks(text.to_numpy()[is_open] != ""):
            names[key] = text.mask(~is_open | (text == "")).ffill().fillna("")
            notes.append("A name in the first row of a block is taken for the whole block.")

    values = dict(stated)
    for role, column in numeric.items():
        found = numbers[role]
        if role in _CONSTANTS and _heads_blocks(
            (given := table.cells[:, column.index] != "")[is_open]
        ):
            # Never from one pipe or period into the next.
            source_row = pd.Series(np.arange(len(found))).where(given & is_open)
            source_row = source_row.groupby([*names.values(), np.zeros(len(found))]).ffill()
            found = pd.Series(found).reindex(source_row).to_numpy()
            notes.append(f'Empty cells of "{table.title(column.index)}" take the value above.')
        _mark_gaps(table, column, found, reasons)
        unit = column.unit
        values[role] = Value(unit.to_si(found), unit.dimension) if unit else Value(found)
        if gas:
            refuse_gauge(f'column "{table.title(column.index)}"', column.written)
    gauges = [columns[role].written for role in ("pressure_1", "pressure_2") if role in columns]
    if any(map(is_absolute, gauges)) and any(map(is_gauge, gauges)):
        # Not refused, since a head_offset can take it up.
        notes.append(
            f"The pressures are in {' and '.join(gauges)}, so the loss is off by the atmosphere's "
            "pressure. Convert one of them."
        )
    if gas:
        converted = convert_gas(values, gas, table.rows)
    else:
        converted = convert(values, bool(settings.file.fanning))
    for fault, reason in converted.faults:
        if fault.any():
            reasons[(reasons == "") & fault] = reason

    size = len(reasons)
    frame = tabulate(
        **{name: np.broadcast_to(column, size) for name, column in converted.columns.items()},
        row=table.rows,
        reason=_series(reasons),
    )
    if "series" in columns:
        frame["series"] = names.pop(_SERIES)
    if dates is not None:
        frame["time"] = dates
    roles = dict.fromkeys(label_columns, ("label", "")) | dict.fromkeys(times, ("time", ""))
    roles |= {column.index: (column.role, column.written) for column in columns.values()}
    return Measurements(
        frame,
        source,
        pd.DataFrame(names),
        _describe(table, roles, stated, list(dict.fromkeys(notes + converted.notes))),
        by_speed="speed" in columns,
        logged=bool(times),
        gas=bool(gas),
        declared=settings.file.fanning is not None or "fanning" in columns,
    )


def _heads_blocks(filled: NDArray[np.bool_]) -> bool:
    """Whether a column is filled only at the top of each block, as merged cells are exported."""
    return len(filled) > 1 and bool(filled[0] and not (filled[1:] & filled[:-1]).any())


def _series(cells: Cells) -> pd.Series:
    texts = cells.astype(object) if (cells != "").any() else np.full(len(cells), "", object)
    return pd.Series(texts, dtype=object, copy=False)


def _read_numbers(
    table: Table, columns: Mapping[str, Column], decimal: str | None
) -> tuple[dict[str, Floats], list[str]]:
    is_open = table.reasons == ""
    rows, native = np.flatnonzero(is_open), table.native
    kept = slice(None) if is_open.all() else is_open  # a copy of much text is slow
    parsed, notes = parse_columns(
        {
            role: (
                table.cells[:, c.index][kept],
                None if native is None else native[:, c.index][kept],
            )
            for role, c in columns.items()
        },
        decimal,
        table.about.get("separator"),
        lambda role, place: table.locate(columns[role].index, rows[place]),
    )
    numbers = {role: np.full(len(table.reasons), np.nan) for role in parsed}
    for role, found in parsed.items():
        numbers[role][kept] = found
    return numbers, notes


def _mark_other_rows(
    table: Table, columns: Mapping[str, Column], numbers: Mapping[str, Floats], reasons: Cells
) -> None:
    """Mark repeated headers and an unlabelled total. Refuse a second table with other headers."""
    stacked = np.array(list(numbers.values()))
    for place in np.flatnonzero(np.isnan(stacked).all(axis=0) & (reasons == "")):
        pairs = [(str(table.cells[place, c.index]), c.index) for c in columns.values()]
        if all(fold(cell) == fold(table.headers[index]) != "" for cell, index in pairs) or all(
            fold(bare(cell)) == fold(table.units[index]) != "" for cell, index in pairs
        ):
            reasons[place] = HEADING
        elif (
            all(recognise(cell) or (is_unit(cell) and cell not in "-–—") for cell, _ in pairs[:2])
            and np.isfinite(stacked[:, :place]).any()
            and np.isfinite(stacked[:, place:]).any()
        ):
            raise InputError(
                f"line {table.rows[place] + table.line_offset} starts a second table with other "
                "headers or units. Give each table a file or a sheet of its own."
            )
    whole = np.flatnonzero(np.isfinite(stacked[:2]).all(axis=0))
    if len(whole) > 3 and all(
        np.isclose(x[whole[:-1]].sum(), x[whole[-1]], 1e-3, 0) for x in stacked[:2]
    ):
        reasons[whole[-1]] = TOTAL


def _mark_gaps(table: Table, column: Column, numbers: Floats, reasons: Cells) -> None:
    if not np.isnan(numbers).any():
        return
    gaps = np.isnan(numbers) & (reasons == "")
    cells, title = table.cells[:, column.index], table.title(column.index)
    if gaps.any() and np.isnan(numbers).all():
        place = int(np.argmax(gaps))
        what = f"{cells[place]!r} is not a number" if cells[place] else "the cell is empty"
        raise InputError(
            f"{table.locate(column.index, place)}: {what}, and no cell below it is a number. "
            f'Units belong in the header. To do without the column, add --column "{title}=ignore".'
        )
    for place in np.flatnonzero(gaps).tolist():
        cell = cells[place][:30]
        reasons[place] = f'"{title}" is ' + (f"not a number: {cell}" if cell else "empty")


def _read_dates(
    table: Table,
    times: Sequence[int],
    mapping: Mapping[str, str],
    labels: Sequence[str],
    notes: list[str],
) -> tuple[pd.Series | None, int | None]:
    """The first column of dates, and its place. Only grouping cannot do without their order."""
    orders = {find_column(table, name): text.partition(":")[2] for name, text in mapping.items()}
    for index in times:
        try:
            cells = _series(table.cells[:, index])
            dates = parse_dates(cells, orders.get(index, "").strip(), table.title(index))
        except InputError as error:
            if labels or orders.get(index):
                raise
            notes.append(f"Rows are taken in the file's order: {error}")
        else:
            if dates is not None:
                return dates, index
    return None, None


def _read_labels(
    table: Table,
    names: Sequence[str],
    columns: Mapping[str, Column],
    dates: pd.Series | None,
    dated_by: int | None,
) -> tuple[pd.DataFrame, list[int]]:
    labels, used = {}, []
    for name in names:
        index = find_column(table, name)
        if index is None and name in columns:
            index = columns[name].index
        if index is not None:
            labels[name] = _series(table.cells[:, index])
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


def _describe(
    table: Table,
    roles: Mapping[int, tuple[str, str]],
    stated: Mapping[str, Value],
    notes: list[str],
) -> dict[str, Any]:
    unused = [i for i, header in enumerate(table.headers) if header and i not in roles]
    for index in unused:
        if (named := recognise(table.headers[index])) and named[0] in stated:
            notes.append(f'The flag for the {named[0]} replaces the column "{table.title(index)}".')
    return {
        **table.about,
        "columns": [
            {"column": table.title(index), "role": role, "unit": unit}
            for index, (role, unit) in sorted(roles.items())
        ],
        "unused_columns": [table.title(index) for index in unused],
        "stated": {role: float(value.si) for role, value in stated.items()},
        "notes": notes,
    }
