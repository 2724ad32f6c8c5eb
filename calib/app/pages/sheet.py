"""The sheet as a grid, with the table, the roles and the units that were found marked on it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from calib.app.forms import PIPE, lines
from calib.app.pages import sources
from calib.app.results import render
from calib.app.tab import Tab, Values
from calib.data.advice import Question
from calib.data.columns.vocabulary import IGNORE, ROLES
from calib.data.read import read
from calib.data.settings import ReadSettings
from calib.data.sheet.view import MOST_LINES, ColumnView, SheetView, TableView, view
from calib.data.tables.grid import cell_name
from calib.errors import InputError
from calib.options import options_of
from calib.report.fit.wording import TextTable

ROLE_LABELS = {name: role.description for name, role in ROLES.items()}
UNFINISHED = 'The measurements give no fit yet. The page "Calibrate a pipe" says why.'


@dataclass(frozen=True)
class Cell:
    """`marks` are its classes in the style sheet, and a click on it fills in `fields`."""

    text: str
    marks: str
    fields: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ShownLine:
    """A line of the sheet, from 1, with its data row if it is one of the chosen table's.

    `reason` says why the row could not be read, if it could not.
    """

    number: int
    row: int | None
    is_skipped: bool
    reason: str
    cells: list[Cell]


@dataclass(frozen=True)
class ShownGrid:
    """One file's cells. `columns` has each one's letter; `prefix` starts its IDs on the page."""

    prefix: str
    shown: SheetView
    columns: list[tuple[str, ColumnView | None]]
    lines: list[ShownLine]


def _understood(tab: Tab, values: Values, name: str = "sheet") -> tuple[SheetView, ReadSettings]:
    """A field that cannot be understood is the refusal, and the grid is shown without it."""
    path, typed = Path(sources.chosen(tab, values).data), PIPE.typed(tab, values)
    keywords: dict[str, Any] = {}
    slips = []
    for keyword in sorted(
        typed.keys() & options_of("read").keys(), key=lambda k: k == "compressibility"
    ):
        try:
            ReadSettings.parse(**(tried := keywords | PIPE.keywords({keyword: typed[keyword]})))
            keywords = tried
        except InputError as error:
            slips.append(str(error))
    per = [line.rpartition("=")[2].strip() for line in typed.get("per", ())]
    settings, by = ReadSettings.parse(**keywords), [*dict.fromkeys([*typed.get("by", ()), *per])]
    # The measurements are dropped, since a log's are large and the fit has its own.
    shown = tab.remembered(
        name, (path, keywords, by), lambda: replace(view(path, settings, by), data=None)
    )
    return replace(shown, refusal=Question(" ".join(slips))) if slips else shown, settings


def _is_dataset(tab: Tab, values: Values) -> bool:
    return isinstance(sources.chosen(tab, values).data, str)


def shows_error(tab: Tab, values: Values) -> bool:
    """Whether the sheet's view says why there is no fit."""
    try:
        return not _is_dataset(tab, values) and _understood(tab, values)[0].refusal is not None
    except InputError:
        return True


def _only_table(shown: SheetView) -> TableView | None:
    chosen = [table for table in shown.tables if table.is_chosen]
    return chosen[0] if len(chosen) == 1 else None


def cells_of(tab: Tab, values: Values, row: int) -> list[tuple[str, str]]:
    """A data row's headers and cells, if it is among those shown."""
    if values.get("pipe.second_log"):
        return []  # the rows are pairs of readings from two files
    if _is_dataset(tab, values) or not (table := _only_table(shown := _understood(tab, values)[0])):
        return []
    return [
        (column.header or column.key, cells[column.column])
        for cells in shown.cells[table.first_line + row - 1 :][:1]
        for column in shown.columns
        if column.column is not None and column.column < len(cells)
    ]


def show(tab: Tab, values: Values) -> str:
    if not values.get("pipe.data"):
        return render("invitation", page="pipe")
    if _is_dataset(tab, values):
        return _dataset(values["pipe.data"].partition(":")[2])
    shown, settings = _understood(tab, values)
    grids = [_grid(shown, settings, "")]
    if second := values.get("pipe.second_log"):
        swapped = {**values, "pipe.data": second, "pipe.second_log": values["pipe.data"]}
        other = replace(_understood(tab, swapped, "second sheet")[0], refusal=None)
        grids.append(_grid(other, settings, "second."))
    said = lines(values.get("pipe.columns", ""))
    return render(
        "sheet",
        form=PIPE,
        typed={role: settings.given.get(role) for role in settings.stated},
        sheets=_sheet_buttons(tab, values, shown),
        tables=[(table, _choosing(table)) for table in shown.tables],
        grids=grids,
        roles=ROLE_LABELS | {IGNORE: "not used"},
        corrections=[(x, {"pipe.columns": "\n".join(y for y in said if y != x)}) for x in said],
        refusal=shown.refusal and _refusal(tab, shown, shown.refusal, bool(settings.fitting)),
    )


def _sheet_buttons(tab: Tab, values: Values, shown: SheetView) -> list[tuple[str, dict[str, str]]]:
    """Return each sheet's name, and the fields that open it; none for the one that is open."""
    if len(shown.sheets) < 2:
        return []
    # The sheet that the reader takes by itself is always opened so, and has one set of fields.
    usual = _understood(tab, {"pipe.data": values["pipe.data"]}, "usual sheet")[0]
    must_choose = bool(usual.refusal and "sheet" in usual.refusal.gaps)
    is_undecided = must_choose and not values.get("pipe.sheet")
    typed = {
        n: x for n, x in values.items() if is_undecided and n.startswith(("pipe.", "compare."))
    }

    def opening(name: str) -> dict[str, str]:
        if name == shown.sheet and not is_undecided:
            return {}
        return typed | {"pipe.sheet": name if must_choose or name != usual.sheet else ""}

    return [(name, opening(name)) for name in shown.sheets]


def _grid(shown: SheetView, settings: ReadSettings, prefix: str) -> ShownGrid:
    has_chosen = any(table.is_chosen for table in shown.tables)
    shown = shown if has_chosen else replace(shown, columns=())
    placed = {column.column: column for column in shown.columns}
    width = len(shown.cells[0]) if shown.cells else 0
    columns = [(cell_name(0, place)[:-1], placed.get(place)) for place in range(width)]
    return ShownGrid(prefix, shown, columns, _lines(shown, settings))


def _choosing(table: TableView) -> dict[str, str]:
    return {} if table.is_chosen else {"pipe.table": str(table.number)}


def _lines(shown: SheetView, settings: ReadSettings) -> list[ShownLine]:
    stated = {cell for each in shown.statements if not each.sheet for cell in each.cells}
    fault = shown.refusal and (shown.refusal.line, shown.refusal.column)

    def cell(line: int, column: int, text: str) -> Cell:
        table = next((each for each in shown.tables if each.extent.holds(line, column)), None)
        marks = {
            "chosen": table and table.is_chosen,
            "other": table and not table.is_chosen,
            "header": table and line < table.first_line,
            "stated": (line, column) in stated,
            "at-fault": fault in ((line, column), (line, None)),
        }
        classes = " ".join(mark for mark, applies in marks.items() if applies)
        return Cell(text[:200], classes, _choosing(table) if table else {})

    found, table = [], None if "second_log" in settings.given else _only_table(shown)
    for line, texts in enumerate(shown.cells):
        is_data = table and table.first_line <= line < table.extent.bottom
        row = line - table.first_line + 1 if table and is_data else None
        skipped = bool(row) and any(a <= (row or 0) <= b for a, b in settings.file.skip_rows)
        cells = [cell(line, *each) for each in enumerate(texts)]
        found.append(ShownLine(line + 1, row, skipped, shown.unread.get(row or 0, ""), cells))
    return found


def _refusal(tab: Tab, shown: SheetView, refusal: Question, is_fitting: bool) -> dict[str, Any]:
    """The reader's message, and the fields in which the user answers it."""
    fields = PIPE.fields.keys() - {"sheet"}  # which has its buttons
    is_beside = refusal.line is not None and refusal.line < len(shown.cells)
    return {
        "message": tab.without_folders(refusal.problem),
        "hints": refusal.hints,
        "after_line": (refusal.line or 0) + 1 if is_beside else None,
        "column": None if is_beside else refusal.column,
        "missing": [PIPE.fields[keyword] for keyword in refusal.gaps if keyword in fields],
        "may_be_fitting": "length" in refusal.gaps
        and not (is_fitting or "columns" in refusal.gaps),
        "asks_sheet": "sheet" in refusal.gaps,
        "asks_columns": "columns" in refusal.gaps,
    }


def _dataset(name: str) -> str:
    data = read(name, ReadSettings())
    frame = data.table.drop(columns="reason").head(MOST_LINES)
    rows = [
        [f"{value:.5g}" if isinstance(value, float) else str(value) for value in row]
        for row in frame.itertuples(index=False)
    ]
    table = TextTable([column.replace("_", " ") for column in frame.columns], rows)
    return render("dataset", source=data.source, table=table, count=len(data))
