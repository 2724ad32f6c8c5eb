"""What to ask when a column, a unit or a size of the rig is missing.

Nothing here looks at how the numbers behave. A question says what the headers leave open, and
which routes suit the kinds of column that there are.
"""

import re
from collections.abc import Iterator, Sequence

from calib.data.advice import Question, ask_for, merge
from calib.data.columns.numbers import split_number
from calib.data.columns.roles import has_unit
from calib.data.columns.survey import MOST_COLUMNS, Survey, has_any, spare_columns
from calib.data.columns.units import fold, parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import FLOWS, IGNORE, LOSSES, ROLES, TEXT_ROLES
from calib.data.quantities.rig import read_facts
from calib.data.settings import ReadSettings
from calib.data.sheet.routes import FRICTIONS, REYNOLDS, Route
from calib.data.tables.layout import TRANSPOSE
from calib.errors import InputError

_MOST_LISTED, _FIRST_VALUES = 30, 3
_MOST_GAPS = 4  # of more columns without a role, the user names only those that are needed
_SIDEWAYS = 3  # times as many columns of numbers as rows
_READINGS = {role for option in FLOWS + LOSSES for role in option}
# What is missing, by the gap for its column: its name in a message, and its meaning.
_WANTED = {
    "FLOW_COLUMN": ("flow", "flow:UNIT"),
    "LOSS_COLUMN": ("head_loss", "head_loss:UNIT"),
    "RE_COLUMN": ("reynolds", "reynolds"),
    "FRICTION_COLUMN": ("friction_factor", "ROLE"),
}
_ALL_ROUTES = (
    "A measurement is a flow, a speed, a volume or mass with its duration, or a pitot reading; "
    "beside a head_loss (a head or a pressure), a manometer, pressure_1 and pressure_2, or a row "
    "of columns that are each a tap. Or else it is reynolds with darcy or fanning, which take no "
    "unit. A column that is none of these has the role ignore."
)
# An instrument's raw output, by its unit: the formula that scales it, and what that needs.
_SIGNALS = {
    r"ma|ма|milliamp(ere)?s?": (
        "({{{0}}} - 4) / 16 * SPAN",
        "a signal in mA, which needs its span. For 4–20 mA from zero, SPAN is the value at 20 mA",
    ),
    r"m?v|m?vdc|(milli)?volts?|м?в": (
        "({{{0}}} - ZERO) * FACTOR",
        "a voltage, which needs its calibration: the ZERO that it shows at rest, and a FACTOR",
    ),
    r"k?hz|гц|rpm|(pulses?|counts?|imp)(/\w+)?": (
        "{{{0}}} * FACTOR",
        "a frequency or a count, which needs the meter's FACTOR",
    ),
}


def complete(
    question: Question,
    survey: Survey,
    columns: Sequence[Column],
    route: Route | None,
    settings: ReadSettings,
) -> None:
    """Add to a question whatever else is plainly missing, and the list of the table's columns."""
    for other in _about_rig(survey, columns, route, settings):
        question.include(other)
    question.listing = _listing(survey, columns)


def _about_rig(
    survey: Survey, columns: Sequence[Column], route: Route | None, settings: ReadSettings
) -> Iterator[Question]:
    # A lone letter with no unit, such as t, may yet turn out to be something else.
    roles = {c.role for c in columns if not c.name.is_symbol or _is_settled(survey, c)}
    roles |= set(settings.stated)
    is_of_rig = roles & _READINGS
    if not (route.has_rate if route else is_of_rig and not roles.intersection(REYNOLDS)):
        return
    roles |= read_facts(survey.table, ROLES, "water", settings.file.decimal, False).values.keys()
    if "diameter" not in roles:
        yield ask_for("diameter", "a flow or a speed")
    for role in sorted({"nozzle", "nozzle_coefficient"} - roles):
        if route and "pitot" in route.needed:
            yield ask_for(role, "a pitot reading")
    needs_length = "length" in route.optional if route else not roles & {"gradient", "tap"}
    if "length" not in roles and needs_length and not settings.fitting:
        yield ask_for("length", "a loss of head or pressure")
    if not roles & {"temperature", "viscosity", "density"}:
        yield ask_for("temperature", settings.fluid.name or "water")


def _is_settled(survey: Survey, column: Column) -> bool:
    return column.role == IGNORE or has_unit(survey, column)


def _listing(survey: Survey, columns: Sequence[Column]) -> list[str]:
    """A line for each column: its number, its header, its first values and its role."""
    table = survey.table
    roles = {
        column.index: column.role if _is_settled(survey, column) else f"{column.role}? (no unit)"
        for column in columns
        if not column.formula
    }
    first_rows = table.cells[:100][table.reasons[:100] == ""][:_FIRST_VALUES].T.tolist()
    shown = [i for i, cells in enumerate(first_rows) if table.headers[i] or any(cells)]
    rows = [
        (
            str(index + 1),
            _short(f"{table.headers[index]} {table.units[index]}", 50) or "(no header)",
            "; ".join(_short(cell, 20) for cell in first_rows[index]),
            roles.get(index, ""),
        )
        for index in shown[:_MOST_LISTED]
    ]
    rows.insert(0, ("Column", "Header", "First values", "Role"))
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    more = len(shown) - _MOST_LISTED
    return [*lines, f"and {more:,} more"] if more > 0 else lines


def _short(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else f"{text[: most - 1]}…"


def check_units(survey: Survey, columns: Sequence[Column]) -> None:
    """Ask about every column whose unit is missing, unknown or contradicted."""
    if questions := [found for column in columns if (found := _about_unit(survey, column))]:
        for other in questions[1:]:
            questions[0].include(other)
        raise questions[0]


def _about_unit(survey: Survey, column: Column) -> Question | None:
    table, dimensions = survey.table, ROLES[column.role].dimensions
    title, below = column.title(table), table.units[column.index]
    name = title
    if not has_unit(survey, column):
        problem = f'column "{title}" has no unit.'
        if not column.formula and (signal := signal_in(survey, column.index)):
            name, problem = signal
        elif unknown := column.written or next(iter(survey.units_in_cells(column.index)), ""):
            wanted = " or ".join(dimensions)
            problem = f'column "{title}": {unknown!r} is not a known unit of {wanted}.'
    elif column.is_mapped or not dimensions:
        return None
    elif parse_unit(below, dimensions) not in (None, parse_unit(column.written, dimensions)):
        problem = f'column "{title}" has two units, {column.written} and {below}.'
    elif "год" in fold(column.written) and "расход" in fold(title):
        problem = f'column "{title}": год is a year in Russian and an hour in Ukrainian.'
    else:
        return None
    # A lone letter may stand for several things: V for a speed or a volume, h for a manometer.
    role = "ROLE" if column.name.is_symbol and not column.is_mapped else column.role
    question = Question(
        problem, {"columns": {name: f"{role}:UNIT"}}, column.index + table.column_offset
    )
    question.hints = [_ALL_ROUTES] if role == "ROLE" else []
    return question


def signal_in(survey: Survey, index: int) -> tuple[str, str] | None:
    """For a column of an instrument's raw output, a formula with gaps and the words for it."""
    table = survey.table
    *name, last = re.split(r"[\s_,(\[]+", fold(table.headers[index]).strip(" )]"))
    # Alone, V is a speed or a volume.
    spelled = [last] if name or len(last) > 1 else []
    in_cell = split_number(str(table.cells[0, index]))[1]
    spelled += [fold(table.units[index]), fold(in_cell)]
    for unit, (formula, words) in _SIGNALS.items():
        if any(re.fullmatch(unit, text) for text in spelled):
            return formula.format(index + 1), f'column "{table.title(index)}" is {words}.'
    return None


def missing_roles(survey: Survey, columns: Sequence[Column]) -> InputError:
    """The error for a table in which no set of columns makes a measurement."""
    table, roles = survey.table, {column.role for column in columns}
    lacking = {
        "FLOW_COLUMN": not has_any(columns, FLOWS),
        "LOSS_COLUMN": not has_any(columns, LOSSES),
    }
    if all(lacking.values()) and roles & {*REYNOLDS, *FRICTIONS}:
        lacking = {
            "RE_COLUMN": not roles.intersection(REYNOLDS),
            "FRICTION_COLUMN": not roles.intersection(FRICTIONS),
        }
    wanted = {gap: _WANTED[gap] for gap, lacks in lacking.items() if lacks}
    names = [name for name, _ in wanted.values()]
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        if table.header(index).role in names and not survey.has_numbers(index):
            cell = str(table.cells[0, index])[:30]
            what = f"{cell!r} is not a number" if cell else "the cell is empty"
            return table.fault(index, 0, f"{what}, and no cell below it is a number.")

    question = Question(f"no column is recognised as {' or '.join(names)}.", {})
    spare = [column.index for column in spare_columns(survey, columns, with_others=True)]
    signals = {index: found for index in spare if (found := signal_in(survey, index))}
    # Half of a route, such as a time with no volume, may be something else than its header says.
    halves = [c.index for c in columns if _is_half(c, columns) and survey.has_numbers(c.index)]
    if 0 < len(spare + halves) <= _MOST_GAPS:
        for index in sorted(spare + halves):
            name = signals[index][0] if index in signals else str(index + 1)
            name = table.title(index) if name in table.headers else name
            question.gaps = merge(question.gaps, {"columns": {name: "ROLE:UNIT"}})
    else:
        question.gaps = {"columns": {gap: meaning for gap, (_, meaning) in wanted.items()}}
    question.hints = [
        *(f"C{words[1:]} Scale it as {formula}." for formula, words in signals.values()),
        *_routes_begun(survey, columns, len(spare)),
        _ALL_ROUTES,
    ]
    for column in columns:
        is_whole = column.role in _READINGS and not _is_half(column, columns)
        if is_whole and (other := _about_unit(survey, column)):
            question.include(other)
    return question


def _is_half(column: Column, columns: Sequence[Column]) -> bool:
    """Whether the column belongs to a way to the flow or the loss whose other half is missing."""
    if column.is_mapped or column.role == IGNORE:
        return False
    role = "duration" if column.role == "time" else column.role
    return role not in TEXT_ROLES and any(
        not has_any(columns, options) and any(role in option for option in options)
        for options in (FLOWS, LOSSES)
    )


def _routes_begun(survey: Survey, columns: Sequence[Column], spare: int) -> Iterator[str]:
    """What each half of a route lacks, and what the table's shape suggests."""
    table = survey.table
    for column in (column for column in columns if _is_half(column, columns)):
        title, number = f'Column "{column.title(table)}"', f"{{{column.index + 1}}}"
        if column.role in ("volume", "mass"):
            yield (
                f"{title} is a {column.role}, which needs its duration: a column with that role, "
                f'or --column "{number} / DURATION=flow:UNIT".'
            )
        elif column.role not in ("time", "duration"):
            yield f"{title} is {column.role}, which needs the reading at the other end too."
        elif survey.has_numbers(column.index):
            yield (
                f"{title} may be a duration, which needs the volume collected: a column with that "
                f'role, or --column "VOLUME / {number}=flow:UNIT".'
            )
    if table.headers[:2] == ["X", "Y"]:
        yield "The axes of a digitized figure may be lg_reynolds and lg_100_friction_factor."
    if spare >= _SIDEWAYS * len(table.rows):
        yield f"The table seems to run along the rows. {TRANSPOSE}"
