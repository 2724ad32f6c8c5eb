"""The user's sheet as a grid, marked with the tables, roles and units that the reader found."""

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
    """One cell of the grid.

    Attributes:
        text: The cell's text, cut to 200 characters.
        marks: The cell's classes in the style sheet, separated by spaces.
        fields: The text that a click on the cell puts into fields, to choose the cell's table.
    """

    text: str
    marks: str
    fields: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ShownLine:
    """One line of the sheet in the grid.

    Attributes:
        number: The line's number in the sheet, from 1.
        row: The number of its data row, from 1, or None if it is not a row of the chosen table.
        is_skipped: Whether the user has left the row out.
        reason: The reason why the row could not be read, or "" if it could.
        cells: The line's cells.
    """

    number: int
    row: int | None
    is_skipped: bool
    reason: str
    cells: list[Cell]


@dataclass(frozen=True)
class ShownGrid:
    """The grid of one file. A log in two files has two grids.

    Attributes:
        prefix: The start of the IDs of the grid's elements on the page.
        shown: The sheet as the reader understood it.
        columns: Each column's letter, with its role and unit if it belongs to the chosen table.
        lines: The lines that are shown.
    """

    prefix: str
    shown: SheetView
    columns: list[tuple[str, ColumnView | None]]
    lines: list[ShownLine]


def _read_sheet(
    tab: Tab, values: Values, cache_name: str = "sheet"
) -> tuple[SheetView, ReadSettings]:
    """Read the chosen file for display, with as many of the settings as are valid.

    Args:
        tab: The browser tab.
        values: The text of every field.
        cache_name: The name under which the tab caches the sheet.

    Returns:
        The sheet as the reader understood it, and the settings that were used. The sheet is read
        without any invalid field, and that field's error becomes the sheet's `refusal`.
    """
    path, typed = Path(sources.chosen(tab, values).data), PIPE.typed(tab, values)
    keywords: dict[str, Any] = {}
    field_errors = []
    for keyword in sorted(
        typed.keys() & options_of("read").keys(), key=lambda k: k == "compressibility"
    ):
        try:
            ReadSettings.parse(**(tried := keywords | PIPE.keywords({keyword: typed[keyword]})))
            keywords = tried
        except InputError as error:
            field_errors.append(str(error))
    per_columns = [line.rpartition("=")[2].strip() for line in typed.get("per", ())]
    settings, by = (
        ReadSettings.parse(**keywords),
        [*dict.fromkeys([*typed.get("by", ()), *per_columns])],
    )
    # The cache drops the measurements, since a log has very many and the fit reads them separately.
    shown = tab.remembered(
        cache_name, (path, keywords, by), lambda: replace(view(path, settings, by), data=None)
    )
    return replace(
        shown, refusal=Question(" ".join(field_errors))
    ) if field_errors else shown, settings


def _is_dataset(tab: Tab, values: Values) -> bool:
    """Return whether the chosen data are a named dataset, and not a file."""
    return isinstance(sources.chosen(tab, values).data, str)


def shows_error(tab: Tab, values: Values) -> bool:
    """Check whether the sheet's view already says why there is no fit.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        Whether the data are missing, the file cannot be read, or a setting for it is invalid.
    """
    try:
        return not _is_dataset(tab, values) and _read_sheet(tab, values)[0].refusal is not None
    except InputError:
        return True


def _only_table(shown: SheetView) -> TableView | None:
    """Return the chosen table, or None unless exactly one table is chosen."""
    chosen = [table for table in shown.tables if table.is_chosen]
    return chosen[0] if len(chosen) == 1 else None


def cells_of(tab: Tab, values: Values, row: int) -> list[tuple[str, str]]:
    """Return the text of a data row as it stands in the sheet.

    Args:
        tab: The browser tab.
        values: The text of every field.
        row: The number of the data row, from 1.

    Returns:
        The header and the cell of each column. The list is empty for a dataset, for a log in two
        files, for several tables together, and for a row beyond the lines of the grid.
    """
    if values.get("pipe.second_log"):
        return []  # Each row pairs readings from two files, so it matches no single line.
    if _is_dataset(tab, values) or not (table := _only_table(shown := _read_sheet(tab, values)[0])):
        return []
    return [
        (column.header or column.key, cells[column.column])
        for cells in shown.cells[table.first_line + row - 1 :][:1]
        for column in shown.columns
        if column.column is not None and column.column < len(cells)
    ]


def show(tab: Tab, values: Values) -> str:
    """Render the chosen data as a grid, with the controls that correct how they are read.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML of the grid with any error of the reader, or an invitation if there are no data.

    Raises:
        InputError: If the tab does not have the file, or a field's text cannot be parsed.
    """
    if not values.get("pipe.data"):
        return render("invitation", page="pipe")
    if _is_dataset(tab, values):
        return _dataset(values["pipe.data"].partition(":")[2])
    shown, settings = _read_sheet(tab, values)
    grids = [_grid(shown, settings, "")]
    if second := values.get("pipe.second_log"):
        swapped = {**values, "pipe.data": second, "pipe.second_log": values["pipe.data"]}
        second_sheet = replace(_read_sheet(tab, swapped, "second sheet")[0], refusal=None)
        grids.append(_grid(second_sheet, settings, "second."))
    corrections = lines(values.get("pipe.columns", ""))
    return render(
        "sheet",
        form=PIPE,
        typed={role: settings.given.get(role) for role in settings.stated},
        sheets=_sheet_buttons(tab, values, shown),
        tables=[(table, _fields_to_choose(table)) for table in shown.tables],
        grids=grids,
        roles=ROLE_LABELS | {IGNORE: "not used"},
        corrections=[
            (x, {"pipe.columns": "\n".join(y for y in corrections if y != x)}) for x in corrections
        ],
        refusal=shown.refusal and _refusal(tab, shown, shown.refusal, bool(settings.fitting)),
    )


def _sheet_buttons(tab: Tab, values: Values, shown: SheetView) -> list[tuple[str, dict[str, str]]]:
    """Return each sheet's name and the fields that open it. The open sheet has no such fields."""
    if len(shown.sheets) < 2:
        return []
    # The sheet that the reader picks by default is always opened with an empty "pipe.sheet". Opened
    # by its name too, that sheet would have two scopes, each with a separate set of fields.
    default_view = _read_sheet(tab, {"pipe.data": values["pipe.data"]}, "usual sheet")[0]
    must_choose = bool(default_view.refusal and "sheet" in default_view.refusal.gaps)
    is_undecided = must_choose and not values.get("pipe.sheet")
    carried_over = {
        n: x for n, x in values.items() if is_undecided and n.startswith(("pipe.", "compare."))
    }

    def opening(name: str) -> dict[str, str]:
        """Return the text to put into the fields to open the sheet of this name."""
        if name == shown.sheet and not is_undecided:
            return {}
        return carried_over | {
            "pipe.sheet": name if must_choose or name != default_view.sheet else ""
        }

    return [(name, opening(name)) for name in shown.sheets]


def _grid(shown: SheetView, settings: ReadSettings, prefix: str) -> ShownGrid:
    """Return the grid of one file, whose elements have IDs that start with `prefix`."""
    has_chosen = any(table.is_chosen for table in shown.tables)
    shown = shown if has_chosen else replace(shown, columns=())
    columns_by_index = {column.column: column for column in shown.columns}
    width = len(shown.cells[0]) if shown.cells else 0
    columns = [(cell_name(0, index)[:-1], columns_by_index.get(index)) for index in range(width)]
    return ShownGrid(prefix, shown, columns, _lines(shown, settings))


def _fields_to_choose(table: TableView) -> dict[str, str]:
    """Return the text of the field that chooses a table, or nothing if it is chosen already."""
    return {} if table.is_chosen else {"pipe.table": str(table.number)}


def _lines(shown: SheetView, settings: ReadSettings) -> list[ShownLine]:
    """Return the lines of the grid, with each cell marked by its part in the sheet."""
    statement_cells = {cell for each in shown.statements if not each.sheet for cell in each.cells}
    fault = shown.refusal and (shown.refusal.line, shown.refusal.column)

    def cell(line: int, column: int, text: str) -> Cell:
        """Return the cell at a line and a column of the sheet, both counted from 0."""
        table = next((each for each in shown.tables if each.extent.holds(line, column)), None)
        marks = {
            "chosen": table and table.is_chosen,
            "other": table and not table.is_chosen,
            "header": table and line < table.first_line,
            "stated": (line, column) in statement_cells,
            "at-fault": fault in ((line, column), (line, None)),
        }
        classes = " ".join(mark for mark, applies in marks.items() if applies)
        return Cell(text[:200], classes, _fields_to_choose(table) if table else {})

    shown_lines, table = [], None if "second_log" in settings.given else _only_table(shown)
    for line, texts in enumerate(shown.cells):
        is_data = table and table.first_line <= line < table.extent.bottom
        row = line - table.first_line + 1 if table and is_data else None
        skipped = bool(row) and any(a <= (row or 0) <= b for a, b in settings.file.skip_rows)
        cells = [cell(line, *each) for each in enumerate(texts)]
        shown_lines.append(ShownLine(line + 1, row, skipped, shown.unread.get(row or 0, ""), cells))
    return shown_lines


def _refusal(tab: Tab, shown: SheetView, refusal: Question, is_fitting: bool) -> dict[str, Any]:
    """Return the reader's error, its position and the fields that answer it, for sheet.html."""
    fields = PIPE.fields.keys() - {"sheet"}  # A sheet is chosen with its button, not in a field.
    is_line_shown = refusal.line is not None and refusal.line < len(shown.cells)
    return {
        "message": tab.without_folders(refusal.problem),
        "hints": refusal.hints,
        "after_line": (refusal.line or 0) + 1 if is_line_shown else None,
        "column": None if is_line_shown else refusal.column,
        "missing": [PIPE.fields[keyword] for keyword in refusal.gaps if keyword in fields],
        "may_be_fitting": "length" in refusal.gaps
        and not (is_fitting or "columns" in refusal.gaps),
        "asks_sheet": "sheet" in refusal.gaps,
        "asks_columns": "columns" in refusal.gaps,
    }


def _dataset(name: str) -> str:
    """Render the first rows of a named dataset, in SI units."""
    data = read(name, ReadSettings())
    frame = data.table.drop(columns="reason").head(MOST_LINES)
    rows = [
        [f"{value:.5g}" if isinstance(value, float) else str(value) for value in row]
        for row in frame.itertuples(index=False)
    ]
    table = TextTable([column.replace("_", " ") for column in frame.columns], rows)
    return render("dataset", source=data.source, table=table, count=len(data))
