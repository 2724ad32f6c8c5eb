"""Which of a sheet's blocks is read, and whether they are one table, one pipe or several."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, groupby

import numpy as np
import pandas as pd

from calib._words import some
from calib.data.advice import Question, gaps_for
from calib.data.columns.names import phrases
from calib.data.columns.roles import mentioned_headers
from calib.data.columns.survey import Survey, loss_of, rate_of
from calib.data.columns.units import fold
from calib.data.columns.vocabulary import LOSSES, read_header
from calib.data.measurements import SPARE_LABEL, Measurements, Source
from calib.data.settings import ReadSettings
from calib.data.sheet.measure import interpret
from calib.data.sheet.routes import plan
from calib.data.tables.grid import Grid
from calib.data.tables.layout import find_tables
from calib.data.tables.table import Table, find_statements
from calib.errors import InputError
from calib.laws import prandtl_smooth
from calib.laws.law import TURBULENT_FROM, Floats
from calib.predict import FitWarning
from calib.predict.regimes import friction_factor

_ROUNDING = 0.02  # by which a column that was computed from another may stray from it
# The difference in ln λ that one pipe's blocks may have, beyond their scatter. Blocks under one
# another are often sittings, between which the water warms. Side by side they are often pipes.
_BETWEEN_SITTINGS, _SIDE_BY_SIDE = 0.04, 0.005
_STANDARD_ERRORS = 4  # of that difference, which chance seldom exceeds
_ONE_FLOW = 0.1  # the range of ln Re within which a block's rows repeat one reading
_SURELY_DIFFERENT = 0.1  # however few and scattered the rows are

TABLE, ALL = "table", "all"
_MOST_LISTED = 12


def has_measurements(table: Table, settings: ReadSettings) -> bool:
    """Whether its columns make a measurement, perhaps once their units are known."""
    try:
        return bool(plan(Survey(table), settings)[1][0].needed)
    except InputError:
        return False


def are_one_table(tables: Sequence[Table], settings: ReadSettings) -> bool:
    """Whether blocks side by side hold the same readings, as raw and worked-out columns do.

    Two losses of one kind in one unit are never the same reading twice.
    """
    lines = [list(own) for _, own in groupby(tables, key=lambda table: table.extent.top)]
    beside = [own for own in lines if len(own) > 1]
    return bool(beside) and all(_same_readings(own, settings) for own in beside)


def _same_readings(tables: Sequence[Table], settings: ReadSettings) -> bool:
    rates, losses, kinds = [], [], list[tuple[str, str]]()
    for survey in map(Survey, tables):
        try:
            columns = plan(survey, settings)[0]
        except InputError:
            return False
        rates.append(rate_of(survey, columns))
        losses.append(loss_of(survey, columns))
        kinds += {(c.role, c.written) for c in columns if any(c.role in each for each in LOSSES)}
    is_alike = len({tuple(filter(None, table.headers)) for table in tables}) < len(tables)
    if is_alike or len(set(kinds)) < len(kinds) or not kinds:
        return False
    return all(
        _in_proportion(first, second)
        for readings in (rates, losses)
        for first, second in combinations([each for each in readings if each is not None], 2)
    )


def _in_proportion(first: Floats, second: Floats) -> bool:
    count = min(len(first), len(second))
    with np.errstate(all="ignore"):
        ratios = np.log(np.abs(first[:count] / second[:count]))
    ratios = ratios[np.isfinite(ratios)]
    return len(ratios) > 0 and bool(np.median(np.abs(ratios - np.median(ratios))) < _ROUNDING)


def are_one_pipe(parts: Sequence[Measurements], tables: Sequence[Table]) -> bool:
    """Whether the tables' measurements have one bore, and lie on one curve.

    The curve is a line or parabola of ln(λ/λ_smooth) in ln Re, with a level for each table.
    Laminar rows are alike in all pipes, so only turbulent ones are compared if there are any.
    Nothing then shows that a laminar table is of the same pipe as a turbulent one. Nor does it for
    tables side by side that share no range of Re.
    """
    parts = [part.usable() for part in parts if part.is_usable.any()]
    if len({float(np.median(part["diameter"])) for part in parts if "diameter" in part}) > 1:
        return False
    if len(parts) < 2 or not all("reynolds" in part for part in parts):
        return len(parts) < 2 or len({table.caption for table in tables[1:]} - {""}) == 0
    turbulent = [part.take(part["reynolds"] >= TURBULENT_FROM) for part in parts]
    has_one_header = len({(table.line_offset, table.column_offset) for table in tables}) == 1
    if not has_one_header and 0 < sum(len(part) > 0 for part in turbulent) < len(parts):
        return False
    is_one_flow = all(np.ptp(np.log(part["reynolds"])) < _ONE_FLOW for part in parts)
    if has_one_header and is_one_flow and not parts[0].fitting:
        return True  # the blocks are the settings of one test
    parts = [part for part in turbulent if len(part)] or parts
    reynolds, friction = (
        np.concatenate([part[name] for part in parts]) for name in ("reynolds", "friction_factor")
    )
    usual = 1.0 if parts[0].fitting else friction_factor(reynolds, prandtl_smooth)
    excess = np.log(friction / usual)
    along = np.log(reynolds) - np.log(reynolds).mean()
    of_table = np.repeat(np.eye(len(parts)), list(map(len, parts)), axis=0)
    degree = int(np.clip(len(along) - len(parts) - 3, 1, 2))
    design = np.column_stack([of_table, *(along**power for power in range(1, degree + 1))])
    solver = np.linalg.pinv(design)
    fitted = solver @ excess
    freedom = max(len(along) - design.shape[1], 1)
    scatter = np.linalg.norm(excess - design @ fitted) / np.sqrt(freedom)
    low, high = np.argmin(fitted[: len(parts)]), np.argmax(fitted[: len(parts)])
    by_chance = _STANDARD_ERRORS * scatter * np.linalg.norm(solver[high] - solver[low])
    is_stacked = len({table.extent.top for table in tables}) == len(tables)
    allowed = max(by_chance, _BETWEEN_SITTINGS if is_stacked else _SIDE_BY_SIDE)
    overlap = max(x["reynolds"].min() for x in parts) <= min(x["reynolds"].max() for x in parts)
    is_close = fitted[high] - fitted[low] < min(allowed, _SURELY_DIFFERENT)
    return bool(is_close and (is_stacked or overlap))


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
            found.append((grid, list(map(_of_fitting, tables)) if settings.fitting else tables))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if len(errors) == 1 else InputError("no sheet has a table of numbers.")
    return [each for each in found if any(_is_headed(table, named) for table in each[1])] or found


def _of_fitting(table: Table) -> Table:
    """The table with "Valve pressure drop" read as a loss, which for a pipe it is not."""
    words = re.compile(rf"(?i)\b({'|'.join(phrases('setups')['fitting'])})\b")
    meanings = {
        index: read_header(words.sub(" ", header), table.units[index])
        for index, header in enumerate(table.headers)
        if words.search(header)
    }
    return replace(table, meanings={**table.meanings, **meanings})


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
    return some(entries, _MOST_LISTED, len(tables))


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
            is_one_of_many = len(tables) > 1 and wanted in (None, ALL)
            raise error.about(f"table {place + 1}") if is_one_of_many else error from None
        name = pd.Series(names[place], data.table.index, object) if by_table else None
        return replace(data, labels=data.labels.assign(**dict.fromkeys(by_table, name)))

    if len(tables) == 1 or wanted not in (None, ALL):
        place = 0 if wanted in (None, ALL) else pick_table(tables, str(wanted))
        data = read_one(place)
        layout = {"layout": f"table {_entry(tables[place], place + 1)} of {len(tables)}"}
        return data if len(tables) == 1 else replace(data, reading=data.reading | layout)

    is_figure = all(table.headers[:2] == ["X", "Y"] for table in tables)
    if wanted == ALL or by_table or is_figure:
        return _join(list(map(read_one, range(len(tables)))), tables, names, as_series=True)
    question = Question(
        f"the sheet holds {len(tables)} tables: {list_tables(tables)}. Choose one; or fit each "
        "with --by table, or pool them with --table all.",
        gaps_for("table"),
    )
    places = [place for place, table in enumerate(tables) if has_measurements(table, settings)]
    try:
        parts = [read_one(place) for place in places or [0]]
    except Question as error:
        if all(each.headers == tables[0].headers and not each.caption for each in tables[1:]):
            raise  # they may be the pages of one table
        question.include(error)
        question.listing = error.listing
        raise question from None
    kept = [tables[place] for place in places]
    if not are_one_pipe(parts, kept):
        question.listing = parts[0].listing
        raise question
    data = parts[0]
    if len(parts) > 1:
        data = _join(parts, kept, [names[place] for place in places], as_series=False)
        data = data.with_note(f"The {len(kept)} tables lie on one curve, so they are one pipe's.")
    if others := [_entry(table, i + 1) for i, table in enumerate(tables) if i not in places]:
        message = (
            f"Not used, since no flow with a loss is recognised there: table {', '.join(others)}."
        )
        unused = FitWarning("unused_table", message).hinting(
            "If you meant that one, choose it with --table."
        )
        data = replace(data, warnings=(*data.warnings, unused))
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
    if any(part.taps != first.taps for part in parts):
        raise InputError(f"the tables have different taps. Choose one: {list_tables(tables)}.")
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

    stated = [part.reading["stated"].items() for part in parts]
    reading = {
        **first.reading,
        **{key: gathered(key) for key in ("columns", "unused_columns", "labelled_cells", "notes")},
        "stated": dict(x for x in stated[0] if all(x in each for each in stated)),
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
