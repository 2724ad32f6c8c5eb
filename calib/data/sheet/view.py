"""A sheet as it was understood, for showing beside its cells, even when it cannot be read."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from calib.data.advice import Question
from calib.data.columns.survey import Survey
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

MOST_LINES, MOST_COLUMNS = 200, 60  # that are shown


@dataclass(frozen=True)
class TableView:
    """A table of the sheet.

    Attributes:
        number: As the keyword `table` takes it.
        extent: Its header and its rows. `str(extent)` is its range, such as A2:B10.
        first_line: The line, from 0, of its data row 1. The lines above it are its header.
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
        column: The sheet's column, from 0; None for a formula.
        key: What the keyword `columns` calls it.
        role: A key of `ROLES`, "label" or "ignore"; empty if it has none.
        why: What decided the role.
        is_used: False for a column with a role that the measurement does not need.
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
    """What is in a file, and what was made of it. Either `data` or `refusal` is None.

    Attributes:
        sheets: A workbook's sheets, of which `sheet` is shown.
        cells: The text of its first lines and columns, out of `shape`.
        statements: The labelled cells that apply to the chosen table.
        unread: The reason for each of the first data rows that gives no measurement.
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
    """The file as `read` understands it. Bad input is described, and never raised."""
    try:
        data = read(path, settings, by)
        reasons = data.table[:MOST_LINES].set_index("row")["reason"]
        unread = reasons[~reasons.isin(["", NO_FLOW, NEGATIVE_LOSS, *NO_MEASUREMENT])]
        shown = SheetView(data=data, unread=unread.to_dict())
    except InputError as error:
        shown = SheetView(refusal=Question.of(error).with_traceback(None))
    with suppress(InputError):  # each step shows what it can, and `read` has said why not more
        grids = open_grids(path, None, settings.file.encoding)[0]
        shown = replace(shown, sheets=[g.about["sheet"] for g in grids if "sheet" in g.about])
        if (place := find_sheet(shown.sheets, settings.file.sheet)) is not None:
            grids = [grids[place]]
        grid, tables = grids[0], list[Table]()
        with suppress(InputError):
            grid, tables = sheets_with_tables(grids, settings)[0]
        cells, (lines, columns) = grid.cells[:MOST_LINES, :MOST_COLUMNS].tolist(), grid.cells.shape
        shown = replace(shown, sheet=grid.about.get("sheet"), cells=cells, shape=(lines, columns))
        if tables:
            return _with_tables(shown, split_blocks(tables, bool(set(by) - {TABLE})), settings)
    return shown


def _with_tables(shown: SheetView, tables: Sequence[Table], settings: ReadSettings) -> SheetView:
    wanted, place = settings.file.table, 0
    chosen = set(range(len(tables))) if shown.data is not None or len(tables) == 1 else set()
    if wanted not in (None, ALL):
        with suppress(InputError):
            chosen = {place := pick_table(tables, str(wanted))}
    views = [
        TableView(index + 1, table.caption, table.extent, table.line_offset, index in chosen)
        for index, table in enumerate(tables)
    ]
    columns = _columns(tables[place], settings, shown.data)
    return replace(shown, tables=views, columns=columns, statements=tables[place].statements)


def _columns(table: Table, settings: ReadSettings, data: Measurements | None) -> list[ColumnView]:
    survey, planned, route = Survey(table), list[Column](), Route((), ())
    # If what the user said of the columns cannot be followed, the headers still say something.
    for attempt in (replace(settings, file=replace(settings.file, columns={})), settings):
        with suppress(InputError):
            planned, (route, *_) = plan(survey, attempt)
    needed = {*route.needed, *route.optional} if route.needed else set(ROLES)
    used = {entry["column"]: entry for entry in data.reading["columns"]} if data else {}

    def of(place: int | None, key: str, header: str, column: Column | None) -> ColumnView:
        if entry := used.get(key):
            return ColumnView(place, key, header, entry["role"], entry["unit"], entry["why"], True)
        if column is None:
            return ColumnView(place, key, header)
        is_used = data is None and column.role in needed
        return ColumnView(place, key, header, column.role, column.written, column.why, is_used)

    by_index = {column.index: column for column in planned if not column.formula}
    first, last = table.extent.left - table.column_offset, table.extent.right - table.column_offset
    plain = [
        of(i + table.column_offset, table.title(i), table.headers[i], by_index.get(i))
        for i in range(first, min(last, MOST_COLUMNS))
    ]
    return plain + [of(None, c.title(table), c.title(table), c) for c in planned if c.formula]
