"""Which of a file's sheets and tables to read, and several tables as one set of measurements."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from calib.data.advice import Question, add_context, gaps_for
from calib.data.columns.roles import mentioned_headers
from calib.data.columns.units import fold
from calib.data.measurements import SPARE_LABEL, Measurements, Source
from calib.data.settings import ReadSettings
from calib.data.sheet.interpret import interpret
from calib.data.sheet.several import are_one_pipe, are_one_table, has_measurements
from calib.data.tables.grid import Grid
from calib.data.tables.layout import find_tables
from calib.data.tables.statements import find_statements
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.predict import FitWarning

TABLE, ALL = "table", "all"
_MOST_LISTED = 12


def sheets_with_tables(
    grids: Sequence[Grid], settings: ReadSettings
) -> list[tuple[Grid, list[Table]]]:
    """The sheets that hold measurements, each with its tables."""
    named = mentioned_headers(settings.file.columns)
    found, errors = [], []
    for grid in grids:
        try:
            tables = find_tables(grid, named)
            if settings.file.table is None and are_one_table(tables, settings):
                tables = find_tables(grid, named, side_by_side=False)
            found.append((grid, tables))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if len(errors) == 1 else InputError("no sheet has a table of numbers.")
    return [each for each in found if any(_is_headed(table, named) for table in each[1])] or found


def tables_of_sheet(grids: Sequence[Grid], settings: ReadSettings) -> list[Table]:
    """The tables of the one sheet that holds measurements. Between two, the user chooses."""
    sheets = sheets_with_tables(grids, settings)
    if len(sheets) > 1:
        names = [grid.about["sheet"] for grid, _ in sheets]
        problem = f"the sheets {', '.join(names)} each hold a table."
        raise Question(problem, gaps_for("sheet"))
    # A sheet with no table may describe the rig.
    ((grid, tables),) = sheets
    elsewhere = [
        replace(statement, sheet=other.about["sheet"])
        for other in grids
        if other is not grid
        for statement in find_statements(other)
    ]
    for place, table in enumerate(tables):
        own = {statement.role for statement in table.statements}
        added = tuple(statement for statement in elsewhere if statement.role not in own)
        tables[place] = replace(table, statements=table.statements + added)
    return tables


def _is_headed(table: Table, named: Sequence[str]) -> bool:
    said = [table.header(index) for index in range(min(len(table.headers), 200))]
    known = sum(bool(each.role not in (None, "index", "unit") or each.unit) for each in said)
    return known + sum(header in named for header in table.headers) >= 2


def _entry(table: Table, number: int) -> str:
    return f"{number} ({', '.join(filter(None, [table.caption, str(table.extent)]))})"


def list_tables(tables: Sequence[Table]) -> str:
    entries = [_entry(table, number) for number, table in enumerate(tables[:_MOST_LISTED], 1)]
    more = len(tables) - len(entries)
    return ", ".join(entries) + f" and {more} more" * (more > 0)


def pick_table(tables: Sequence[Table], wanted: str) -> int:
    """The place of the table with this number, or else with this caption or the start of it."""
    if wanted.isdecimal() and len(wanted) < 9 and 0 < int(wanted) <= len(tables):
        return int(wanted) - 1
    for matches in (str.__eq__, str.startswith) if wanted else ():
        found = [i for i, table in enumerate(tables) if matches(fold(table.caption), fold(wanted))]
        if len(found) == 1:
            return found[0]
    raise InputError(f"--table {wanted}: there is no such table. There are: {list_tables(tables)}.")


def read_tables(
    tables: Sequence[Table], source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """The table that the settings choose, or all of them with a label that tells them apart."""
    wanted, captions = settings.file.table, [table.caption for table in tables]
    is_named = all(captions) and len(set(captions)) == len(captions)
    names = captions if is_named else [str(number + 1) for number in range(len(tables))]
    by_table = [label for label in labels if _means_the_table(label, tables)]
    labels = [label for label in labels if label not in by_table]

    def read_one(place: int) -> Measurements:
        offset = None if source.line_offset is None else tables[place].line_offset
        try:
            data = interpret(tables[place], replace(source, line_offset=offset), settings, labels)
        except InputError as error:
            if len(tables) > 1 and wanted in (None, ALL):
                add_context(error, f"table {place + 1}: ")
            raise
        name = pd.Series(names[place], data.table.index, object) if by_table else None
        return replace(data, labels=data.labels.assign(**dict.fromkeys(by_table, name)))

    if len(tables) == 1 or wanted not in (None, ALL):
        place = 0 if wanted in (None, ALL) else pick_table(tables, str(wanted))
        data = read_one(place)
        layout = {"layout": f"table {_entry(tables[place], place + 1)} of {len(tables)}"}
        return data if len(tables) == 1 else replace(data, reading=data.reading | layout)

    is_figure = all(table.headers[:2] == ["X", "Y"] for table in tables)
    if wanted == ALL or by_table or is_figure:
        return _join(
            [read_one(place) for place in range(len(tables))], tables, names, as_series=True
        )
    question = Question(
        f"the sheet holds {len(tables)} tables: {list_tables(tables)}. Choose one; or fit each "
        "with --by table, or pool them with --table all.",
        gaps_for("table"),
    )
    places = [place for place, table in enumerate(tables) if has_measurements(table, settings)]
    try:
        parts = [read_one(place) for place in places or [0]]
    except InputError as error:
        if all(each.headers == tables[0].headers and not each.caption for each in tables[1:]):
            raise  # they may be the pages of one table
        if isinstance(error, Question):
            question.include(error)
            question.listing = error.listing
        raise question from None
    kept = [tables[place] for place in places]
    if not are_one_pipe(parts, kept):
        raise question
    data = parts[0]
    if len(parts) > 1:
        data = _join(parts, kept, [names[place] for place in places], as_series=False)
        data = data.with_note(f"The {len(kept)} tables lie on one curve, so they are one pipe's.")
    if others := [_entry(table, i + 1) for i, table in enumerate(tables) if i not in places]:
        message = (
            f"Not used, since no flow with a loss is recognised there: table {', '.join(others)}. "
            "If you meant that one, choose it with --table."
        )
        data = replace(data, warnings=(*data.warnings, FitWarning("unused_table", message)))
    return data


def _means_the_table(label: str, tables: Sequence[Table]) -> bool:
    if any(fold(label) == fold(header) for table in tables for header in table.headers):
        return False
    if label == "series" and len(tables) > 1:  # as a digitized figure's are set side by side
        return all(t.header(i).role != "series" for t in tables for i in range(len(t.headers)))
    return label == TABLE


def _join(
    parts: Sequence[Measurements], tables: Sequence[Table], names: Sequence[str], as_series: bool
) -> Measurements:
    """Rows are numbered from the first table's header, so that each still gives its line."""
    first, top = parts[0], min(table.line_offset for table in tables)
    shared = [name for name in first.table if all(name in part for part in parts)]
    for needed in ("reynolds", "diameter"):
        if needed not in shared and any(needed in part for part in parts):
            raise InputError(
                f"only some of the tables give the {needed}, so they cannot be read together. "
                f"Choose one with --table: {list_tables(tables)}."
            )
    frames = []
    for place, (part, table) in enumerate(zip(parts, tables, strict=True)):
        frame = part.table[shared].assign(row=part.table["row"] + table.line_offset - top)
        if as_series and "series" not in shared:
            frame["series"] = names[place]
        frame[SPARE_LABEL + TABLE] = names[place]
        frames.append(frame)

    def gathered(key: str) -> list[object]:
        items = [item for part in parts for item in part.reading.get(key, ())]
        return list({repr(item): item for item in items}.values())

    reading = {
        **first.reading,
        **{key: gathered(key) for key in ("columns", "unused_columns", "labelled_cells", "notes")},
        "stated": {
            role: value
            for role, value in first.reading["stated"].items()
            if all(part.reading["stated"].get(role) == value for part in parts)
        },
        "layout": f"{len(tables)} tables: {list_tables(tables)}",
    }
    return replace(
        first,
        table=pd.concat(frames, ignore_index=True),
        labels=pd.concat([part.labels for part in parts], ignore_index=True),
        source=replace(first.source, line_offset=first.source.line_offset and top),
        reading=reading,
        warnings=tuple(dict.fromkeys(each for part in parts for each in part.warnings)),
        declared=all(part.declared for part in parts),
    )
