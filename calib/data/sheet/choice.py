"""The choice among a workbook's sheets, and among the tables on a sheet.

Several blocks of cells may be one table, several tests of one pipe, or different pipes. Blocks are
joined without asking only if their readings show that they belong together. Otherwise the user is
asked to choose.
"""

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
from calib.data.columns.sample import TableSample, loss_of, rate_of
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

# Through rounding, a column that was computed from another may depart from exact proportion by this
# fraction.
_PROPORTION_TOLERANCE = 0.02
# Blocks of one pipe may differ by this much in ln λ, however small their scatter. Blocks below one
# another are often separate sittings, between which the water warms. Blocks side by side are often
# different pipes, so their tolerance is tighter.
_STACKED_TOLERANCE, _SIDE_BY_SIDE_TOLERANCE = 0.04, 0.005
# They may also differ by this many standard errors, which random scatter seldom exceeds.
_STANDARD_ERRORS = 4
_SINGLE_FLOW_RANGE = (
    0.1  # A block whose ln Re has a smaller range repeats a single setting of the flow.
)
# Blocks that differ by this much in ln λ are different pipes, however few and scattered the rows.
_SURELY_DIFFERENT = 0.1
_LEAST_KNOWN_HEADERS = 2  # A sheet is preferred if one of its tables has this many known headers.
_TOO_MANY_DIGITS = 9  # A string of this many digits is not taken for the number of a table.

TABLE, ALL = "table", "all"
_MOST_LISTED = 12  # A message lists at most this many tables.


def has_measurements(table: Table, settings: ReadSettings) -> bool:
    """Check whether a table's columns make a measurement, even if their units are still unknown.

    Args:
        table: The table.
        settings: What the user said about the data.

    Returns:
        Whether the table has a route to a measurement.
    """
    try:
        return bool(plan(TableSample(table), settings)[1][0].needed)
    except InputError:
        return False


def are_one_table(tables: Sequence[Table], settings: ReadSettings) -> bool:
    """Check whether blocks side by side hold the same readings, as raw and computed columns do.

    Two losses of the same role in the same unit are never taken for one reading written twice.

    Args:
        tables: The blocks of a sheet, in order from the top.
        settings: What the user said about the data.

    Returns:
        Whether some blocks stand side by side, and each such set holds the same readings.
    """
    bands = [list(group) for _, group in groupby(tables, key=lambda table: table.extent.top)]
    beside = [band for band in bands if len(band) > 1]
    return bool(beside) and all(_same_readings(band, settings) for band in beside)


def _same_readings(tables: Sequence[Table], settings: ReadSettings) -> bool:
    """Return whether blocks with different headers have proportional flows and losses."""
    rates, losses, kinds = [], [], list[tuple[str, str]]()
    for sample in map(TableSample, tables):
        try:
            columns = plan(sample, settings)[0]
        except InputError:
            return False
        rates.append(rate_of(sample, columns))
        losses.append(loss_of(sample, columns))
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
    """Return whether two columns have a constant ratio, judged by its median absolute deviation."""
    count = min(len(first), len(second))
    with np.errstate(all="ignore"):
        log_ratios = np.log(np.abs(first[:count] / second[:count]))
    log_ratios = log_ratios[np.isfinite(log_ratios)]
    return len(log_ratios) > 0 and bool(
        np.median(np.abs(log_ratios - np.median(log_ratios))) < _PROPORTION_TOLERANCE
    )


def are_one_pipe(parts: Sequence[Measurements], tables: Sequence[Table]) -> bool:
    """Check whether several tables have the same bore and lie on one friction curve.

    This is an analysis of covariance. ln(λ/λ_smooth), or ln K for a fitting, is regressed on a
    linear or quadratic function of ln Re, with an intercept for each table. The highest and the
    lowest intercept must then agree within a tolerance or within their random error.

    All pipes behave alike in laminar flow, so only turbulent rows are compared if there are any.
    Nothing can then show that a separate table with no turbulent rows is of the same pipe, and the
    result is False. It is also False for tables side by side that share no range of Re.

    Args:
        parts: The measurements of each table.
        tables: The tables, whose positions and captions are used.

    Returns:
        Whether the tables can be read as one pipe.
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
    is_single_flow = all(np.ptp(np.log(part["reynolds"])) < _SINGLE_FLOW_RANGE for part in parts)
    if has_one_header and is_single_flow and not parts[0].fitting:
        return True  # Each block is one setting of the flow in the same test.
    parts = [part for part in turbulent if len(part)] or parts
    reynolds, friction = (
        np.concatenate([part[name] for part in parts]) for name in ("reynolds", "friction_factor")
    )
    smooth = 1.0 if parts[0].fitting else friction_factor(reynolds, prandtl_smooth)
    log_excess = np.log(friction / smooth)
    centred_log_re = np.log(reynolds) - np.log(reynolds).mean()
    indicators = np.repeat(np.eye(len(parts)), list(map(len, parts)), axis=0)
    degree = int(np.clip(len(centred_log_re) - len(parts) - 3, 1, 2))
    design = np.column_stack(
        [indicators, *(centred_log_re**power for power in range(1, degree + 1))]
    )
    pseudoinverse = np.linalg.pinv(design)
    coefficients = pseudoinverse @ log_excess
    degrees_of_freedom = max(len(centred_log_re) - design.shape[1], 1)
    scatter = np.linalg.norm(log_excess - design @ coefficients) / np.sqrt(degrees_of_freedom)
    low, high = np.argmin(coefficients[: len(parts)]), np.argmax(coefficients[: len(parts)])
    random_limit = (
        _STANDARD_ERRORS * scatter * np.linalg.norm(pseudoinverse[high] - pseudoinverse[low])
    )
    is_stacked = len({table.extent.top for table in tables}) == len(tables)
    allowed = max(random_limit, _STACKED_TOLERANCE if is_stacked else _SIDE_BY_SIDE_TOLERANCE)
    overlap = max(x["reynolds"].min() for x in parts) <= min(x["reynolds"].max() for x in parts)
    is_close = coefficients[high] - coefficients[low] < min(allowed, _SURELY_DIFFERENT)
    return bool(is_close and (is_stacked or overlap))


def sheets_with_tables(
    grids: Sequence[Grid], settings: ReadSettings
) -> list[tuple[Grid, list[Table]]]:
    """Find the tables on each sheet.

    Args:
        grids: The cells of each sheet.
        settings: What the user said about the data.

    Returns:
        Pairs of a sheet and its tables. If any sheet has a table with recognised headers, only such
        sheets are returned.

    Raises:
        InputError: If no sheet has a table.
    """
    named = mentioned_headers(settings.file.columns)
    sheets, errors = [], []
    for grid in grids:
        try:
            tables = find_tables(grid, named)
            if settings.file.table is None and are_one_table(tables, settings):
                tables = find_tables(grid, named, side_by_side=False)
            sheets.append(
                (grid, list(map(_with_fitting_headers, tables)) if settings.fitting else tables)
            )
        except InputError as error:
            errors.append(error)
    if not sheets:
        raise errors[0] if len(errors) == 1 else InputError("no sheet has a table of numbers.")
    return [
        sheet for sheet in sheets if any(_is_headed(table, named) for table in sheet[1])
    ] or sheets


def _with_fitting_headers(table: Table) -> Table:
    """Return the table with a header such as "Valve pressure drop" read as the tested loss.

    In a test of a pipe, such a header names a different loss and gets no role.

    Args:
        table: A table of readings across a fitting.

    Returns:
        The table, with those headers interpreted without the word for the fitting.
    """
    words = re.compile(rf"(?i)\b({'|'.join(phrases('setups')['fitting'])})\b")
    meanings = {
        index: read_header(words.sub(" ", header), table.units[index])
        for index, header in enumerate(table.headers)
        if words.search(header)
    }
    return replace(table, meanings={**table.meanings, **meanings})


def tables_of_sheet(grids: Sequence[Grid], settings: ReadSettings) -> list[Table]:
    """Return the tables of the only sheet that holds measurements.

    Args:
        grids: The cells of each sheet.
        settings: What the user said about the data.

    Returns:
        The tables. Each also gets the labelled cells of the other sheets, for the quantities that
        it does not state itself.

    Raises:
        Question: If several sheets hold tables, so that the user must choose.
        InputError: If no sheet has a table.
    """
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
    for index, table in enumerate(tables):
        stated_roles = {statement.role for statement in table.statements}
        added = tuple(statement for statement in elsewhere if statement.role not in stated_roles)
        tables[index] = replace(table, statements=table.statements + added)
    return tables


def _is_headed(table: Table, named: Sequence[str]) -> bool:
    """Return whether enough headers have a role or a unit, or are among those the user `named`."""
    headers = [table.header(index) for index in range(min(len(table.headers), 200))]
    known = sum(bool(each.role not in (None, "index", "unit") or each.unit) for each in headers)
    return known + sum(header in named for header in table.headers) >= _LEAST_KNOWN_HEADERS


def _entry(table: Table, number: int) -> str:
    """Describe a table by its number, its caption and its cells, as in "1 (Pipe A, A2:B10)"."""
    return f"{number} ({', '.join(filter(None, [table.caption, str(table.extent)]))})"


def list_tables(tables: Sequence[Table]) -> str:
    """List tables for a message.

    Args:
        tables: The tables of a sheet.

    Returns:
        The number, the caption and the cells of each table. A long list is cut short.
    """
    entries = [_entry(table, number) for number, table in enumerate(tables[:_MOST_LISTED], 1)]
    return some(entries, _MOST_LISTED, len(tables))


def pick_table(tables: Sequence[Table], wanted: str) -> int:
    """Find the table that the user chose.

    Args:
        tables: The tables of a sheet.
        wanted: A table's number from 1, its caption, or the start of its caption.

    Returns:
        The table's index from 0.

    Raises:
        InputError: If the text does not identify exactly one table.
    """
    if wanted.isdecimal() and len(wanted) < _TOO_MANY_DIGITS and 0 < int(wanted) <= len(tables):
        return int(wanted) - 1
    for matches in (str.__eq__, str.startswith) if wanted else ():
        candidates = [
            i for i, table in enumerate(tables) if matches(fold(table.caption), fold(wanted))
        ]
        if len(candidates) == 1:
            return candidates[0]
    raise InputError(f"--table {wanted}: there is no such table. There are: {list_tables(tables)}.")


def read_tables(
    tables: Sequence[Table], source: Source, settings: ReadSettings, labels: Sequence[str]
) -> Measurements:
    """Read the table that the settings choose, or else join the sheet's tables.

    The tables are joined as separate series if the user asks for all of them or groups by table, or
    if they are the series of a digitized figure. Otherwise the tables that hold measurements are
    joined only if they are of one pipe.

    Args:
        tables: The tables of a sheet.
        source: The origin of the data.
        settings: What the user said about the data.
        labels: The names of the columns to group or select by. "table" stands for the table itself.

    Returns:
        The measurements.

    Raises:
        Question: If a table cannot be read, or if the user must choose among the tables.
        InputError: If the chosen table does not exist, or the tables cannot be joined.
    """
    wanted, captions = settings.file.table, [table.caption for table in tables]
    is_named = all(captions) and len(set(captions)) == len(captions)
    names = captions if is_named else [str(number + 1) for number in range(len(tables))]
    by_table = [label for label in labels if _means_the_table(label, tables)]
    labels = [label for label in labels if label not in by_table]

    def read_one(index: int) -> Measurements:
        """Read the table at this index, and label its rows with its name if that is asked for."""
        offset = None if source.line_offset is None else tables[index].line_offset
        try:
            data = interpret(tables[index], replace(source, line_offset=offset), settings, labels)
        except InputError as error:
            is_one_of_many = len(tables) > 1 and wanted in (None, ALL)
            raise error.about(f"table {index + 1}") if is_one_of_many else error from None
        name = pd.Series(names[index], data.table.index, object) if by_table else None
        return replace(data, labels=data.labels.assign(**dict.fromkeys(by_table, name)))

    if len(tables) == 1 or wanted not in (None, ALL):
        index = 0 if wanted in (None, ALL) else pick_table(tables, str(wanted))
        data = read_one(index)
        layout = {"layout": f"table {_entry(tables[index], index + 1)} of {len(tables)}"}
        return data if len(tables) == 1 else replace(data, reading=data.reading | layout)

    is_figure = all(table.headers[:2] == ["X", "Y"] for table in tables)
    if wanted == ALL or by_table or is_figure:
        return _join(list(map(read_one, range(len(tables)))), tables, names, as_series=True)
    question = Question(
        f"the sheet holds {len(tables)} tables: {list_tables(tables)}. Choose one; or fit each "
        "with --by table, or pool them with --table all.",
        gaps_for("table"),
    )
    indices = [index for index, table in enumerate(tables) if has_measurements(table, settings)]
    try:
        parts = [read_one(index) for index in indices or [0]]
    except Question as error:
        if all(each.headers == tables[0].headers and not each.caption for each in tables[1:]):
            raise  # The blocks may be the pages of one table, so no choice is asked for.
        question.include(error)
        question.listing = error.listing
        raise question from None
    measured_tables = [tables[index] for index in indices]
    if not are_one_pipe(parts, measured_tables):
        question.listing = parts[0].listing
        raise question
    data = parts[0]
    if len(parts) > 1:
        data = _join(parts, measured_tables, [names[index] for index in indices], as_series=False)
        data = data.with_note(
            f"The {len(measured_tables)} tables lie on one curve, so they are one pipe's."
        )
    if others := [_entry(table, i + 1) for i, table in enumerate(tables) if i not in indices]:
        message = (
            f"Not used, since no flow with a loss is recognised there: table {', '.join(others)}."
        )
        unused = FitWarning("unused_table", message).hinting(
            "If you meant that one, choose it with --table."
        )
        data = replace(data, warnings=(*data.warnings, unused))
    return data


def _means_the_table(label: str, tables: Sequence[Table]) -> bool:
    """Return whether a label to group by refers to the tables themselves, and not to a column."""
    if any(fold(label) == fold(header) for table in tables for header in table.headers):
        return False
    # The series of a digitized figure are exported as tables side by side.
    if label == "series" and len(tables) > 1:
        return all(t.header(i).role != "series" for t in tables for i in range(len(t.headers)))
    return label == TABLE


def _join(
    parts: Sequence[Measurements], tables: Sequence[Table], names: Sequence[str], as_series: bool
) -> Measurements:
    """Concatenate the measurements of several tables, keeping the columns that all of them have.

    Rows are numbered from the header of the topmost table, so that a single offset still converts
    every row's number to its line in the file.

    Args:
        parts: The measurements of each table.
        tables: The tables.
        names: The name of each table.
        as_series: Whether each table becomes a series, unless all have a column of series.

    Returns:
        The joined measurements.

    Raises:
        InputError: If only some tables give Re or the bore, or if their taps differ.
    """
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
    for index, (part, table) in enumerate(zip(parts, tables, strict=True)):
        frame = part.table[shared].assign(row=part.table["row"] + table.line_offset - top)
        if as_series and "series" not in shared:
            frame["series"] = names[index]
        frame[SPARE_LABEL + TABLE] = names[index]
        frames.append(frame)

    def gathered(key: str) -> list[object]:
        """Return the distinct items under this key in the tables' records of reading."""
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
