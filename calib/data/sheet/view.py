"""The interpretation of a sheet, prepared for display beside its cells.

A view is produced even if the sheet cannot be read, so that the user can see what is wrong.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from calib.data.advice import Question
from calib.data.columns.sample import TableSample
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import ROLES
from calib.data.hydraulics import NEGATIVE_LOSS, NO_FLOW
from calib.data.measurements import NO_MEASUREMENT, Measurements
from calib.data.read import read
from calib.data.settings import ReadSettings
from calib.data.sheet.choice import ALL, TABLE, pick_table, sheets_with_tables
from calib.data.sheet.routes import Route, plan
from calib.data.tables.blocks import split_blocks
from calib.data.tables.files import find_sheet, open_grids
from calib.data.tables.table import Extent, Statement, Table
from calib.errors import InputError

MOST_LINES, MOST_COLUMNS = 200, 60  # A view shows at most this much of a sheet.


@dataclass(frozen=True)
class TableView:
    """One table of the sheet.

    Attributes:
        number: The table's number from 1, as the keyword `table` takes it.
        caption: The title above the table, or "".
        extent: The cells of its header and its rows. `str(extent)` is their range, such as A2:B10.
        first_line: The index (from 0) of the line that holds data row 1. The table's lines above
            that are its header.
        is_chosen: Whether the table is among those that are read.
    """

    number: int
    caption: str
    extent: Extent
    first_line: int
    is_chosen: bool


@dataclass(frozen=True)
class ColumnView:
    """A column of the chosen table, or a formula over its columns.

    Attributes:
        column: The index (from 0) of the sheet's column, or None for a formula.
        key: The name by which the keyword `columns` refers to the column.
        header: The header as it is written, or the text of the formula.
        role: A key of `ROLES`, "label" or "ignore". It is empty if the column has no role.
        unit: The unit as it is written.
        why: What decided the role.
        is_used: Whether the column is read. A column may have a role that the measurement does not
            need.
    """

    column: int | None
    key: str
    header: str
    role: str = ""
    unit: str = ""
    why: str = ""
    is_used: bool = False


@dataclass(frozen=True)
class SheetView:
    """The content of a file and its interpretation. Exactly one of `data` and `refusal` is set.

    Attributes:
        sheets: The names of a workbook's sheets. A text file has none.
        sheet: The name of the sheet that is shown.
        cells: The text of that sheet's first lines and columns.
        shape: The numbers of lines and of columns in the whole sheet.
        tables: The tables on the sheet.
        columns: The columns of the chosen table, or of the first table if no single one is chosen.
        statements: The labelled cells that apply to that table.
        unread: The reason why a row could not be read, by data row, for the rows that are shown.
            Rows with no flow or a negative loss, and rows that are not readings, are not included.
        data: The measurements, if the file could be read.
        refusal: The error, if it could not.
    """

    sheets: Sequence[str] = ()
    sheet: str | None = None
    cells: Sequence[Sequence[str]] = ()
    shape: tuple[int, int] = (0, 0)
    tables: Sequence[TableView] = ()
    columns: Sequence[ColumnView] = ()
    statements: Sequence[Statement] = ()
    unread: Mapping[int, str] = field(default_factory=dict)
    data: Measurements | None = None
    refusal: Question | None = None


def view(path: Path, settings: ReadSettings, by: Sequence[str] = ()) -> SheetView:
    """Describe a file as `read` interprets it.

    Args:
        path: The file.
        settings: What the user said about the data.
        by: The columns whose groups are to be fitted separately.

    Returns:
        The view. Bad input is described in its `refusal`, and is never raised.
    """
    try:
        data = read(path, settings, by)
        reasons = data.table[:MOST_LINES].set_index("row")["reason"]
        unread = reasons[~reasons.isin(["", NO_FLOW, NEGATIVE_LOSS, *NO_MEASUREMENT])]
        shown = SheetView(data=data, unread=unread.to_dict())
    except InputError as error:
        shown = SheetView(refusal=Question.of(error).with_traceback(None))
    # Each step adds what it can. If one fails, the error from `read` already gives the reason.
    with suppress(InputError):
        grids = open_grids(path, None, settings.file.encoding)[0]
        shown = replace(shown, sheets=[g.about["sheet"] for g in grids if "sheet" in g.about])
        if (index := find_sheet(shown.sheets, settings.file.sheet)) is not None:
            grids = [grids[index]]
        grid, tables = grids[0], list[Table]()
        with suppress(InputError):
            grid, tables = sheets_with_tables(grids, settings)[0]
        cells, (lines, columns) = grid.cells[:MOST_LINES, :MOST_COLUMNS].tolist(), grid.cells.shape
        shown = replace(shown, sheet=grid.about.get("sheet"), cells=cells, shape=(lines, columns))
        if tables:
            return _with_tables(shown, split_blocks(tables, bool(set(by) - {TABLE})), settings)
    return shown


def _with_tables(shown: SheetView, tables: Sequence[Table], settings: ReadSettings) -> SheetView:
    """Return the view with its tables, and with the columns and labelled cells of one table."""
    wanted, shown_index = settings.file.table, 0
    chosen = set(range(len(tables))) if shown.data is not None or len(tables) == 1 else set()
    if wanted not in (None, ALL):
        with suppress(InputError):
            chosen = {shown_index := pick_table(tables, str(wanted))}
    views = [
        TableView(index + 1, table.caption, table.extent, table.line_offset, index in chosen)
        for index, table in enumerate(tables)
    ]
    columns = _columns(tables[shown_index], settings, shown.data)
    return replace(shown, tables=views, columns=columns, statements=tables[shown_index].statements)


def _columns(table: Table, settings: ReadSettings, data: Measurements | None) -> list[ColumnView]:
    """Return a view of each column and formula. `data` is None if the table could not be read."""
    sample, planned, route = TableSample(table), list[Column](), Route((), ())
    # The first attempt ignores the user's assignment of columns. If that assignment is invalid, the
    # roles that the headers give are still shown.
    for attempt in (replace(settings, file=replace(settings.file, columns={})), settings):
        with suppress(InputError):
            planned, (route, *_) = plan(sample, attempt)
    needed = {*route.needed, *route.optional} if route.needed else set(ROLES)
    used = {entry["column"]: entry for entry in data.reading["columns"]} if data else {}

    def column_view(
        sheet_column: int | None, key: str, header: str, column: Column | None
    ) -> ColumnView:
        if entry := used.get(key):
            return ColumnView(
                sheet_column, key, header, entry["role"], entry["unit"], entry["why"], True
            )
        if column is None:
            return ColumnView(sheet_column, key, header)
        is_used = data is None and column.role in needed
        return ColumnView(
            sheet_column, key, header, column.role, column.written, column.why, is_used
        )

    by_index = {column.index: column for column in planned if not column.formula}
    first, last = table.extent.left - table.column_offset, table.extent.right - table.column_offset
    plain = [
        column_view(i + table.column_offset, table.title(i), table.headers[i], by_index.get(i))
        for i in range(first, min(last, MOST_COLUMNS))
    ]
    return plain + [
        column_view(None, c.title(table), c.title(table), c) for c in planned if c.formula
    ]
