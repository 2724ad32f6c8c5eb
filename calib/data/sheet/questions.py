"""The check of a table's specification, which turns whatever is missing into questions.

All the questions are collected before any is raised, so that the user can answer them in a single
command. The module `advice` describes a question and its gaps.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from calib.data import properties
from calib.data.advice import Question, ask_for, gaps_for, merge
from calib.data.columns.names import mentioned
from calib.data.columns.numbers import split_number
from calib.data.columns.roles import has_unit
from calib.data.columns.sample import (
    MOST_COLUMNS,
    TableSample,
    has_any,
    sampled,
    spare_columns,
    unit_of,
)
from calib.data.columns.units import fold, parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import FLOWS, FRICTIONS, IGNORE, LOSSES, REYNOLDS, ROLES
from calib.data.quantities.raw import PUMPER_BORE
from calib.data.sheet.specification import Specification
from calib.errors import InputError

_MOST_LISTED, _FIRST_VALUES = 30, 3  # A listing shows this many columns, and values of each.
# Up to this many columns without a role each get a gap. If there are more, the user is asked only
# to name the columns that are needed.
_MOST_GAPS = 4
# Readings of these dimensions cannot be converted without the fluid's density.
_NEED_DENSITY = ("pressure", "pressure gradient", "mass flow", "mass")
_BORE_TOLERANCE = 0.01  # Two measurements of one bore may differ by this fraction.
# With this many columns of numbers that have no role, the readings may run along the rows.
_LEAST_TRANSPOSED_COLUMNS = 4
# Each quantity that a table may lack has the gap that stands for its column, the role and unit to
# suggest for that column, and the sets of roles that could supply the quantity.
_WANTED = (
    ("FLOW_COLUMN", "flow:UNIT", FLOWS),
    ("LOSS_COLUMN", "head_loss:UNIT", LOSSES),
    ("RE_COLUMN", "reynolds", REYNOLDS),
    ("FRICTION_COLUMN", "ROLE", FRICTIONS),
)
_ALL_ROUTES = (
    "A measurement is a flow, a speed, a volume or mass with its duration, or a pitot reading; "
    "beside a head_loss (a head or a pressure), a manometer, pressure_1 and pressure_2, or a row "
    "of columns that are each a tap. Or else it is reynolds with darcy or fanning, which take no "
    "unit. A column that is none of these has the role ignore."
)
# Each pattern matches the unit of an instrument's raw output. It maps to the formula that scales
# the signal, and to the words that explain the formula's gaps.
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


def open_questions(spec: Specification) -> list[Question]:
    """Find everything that the user must answer before a table can be read.

    Args:
        spec: The table's specification.

    Returns:
        The questions. There are none if the table can be read.
    """
    sample = spec.sample
    questions = [] if spec.route.needed else [_missing_roles(sample, spec.recognised)]
    questions += filter(None, (_about_unit(sample, column) for column in spec.columns))
    for statement in spec.facts.unread:
        problem = f'cell {statement.cell} says "{statement.text}", which is not one plain value.'
        questions.append(
            Question(problem, gaps_for(statement.role) if ROLES[statement.role].is_flag else {})
        )
    # A single letter with no unit, such as t, may yet turn out to be something else.
    certain = [c for c in spec.columns if not c.name.is_symbol or has_unit(sample, c)]
    known = {*spec.constants, *(c.role for c in (spec.columns if spec.route.needed else certain))}
    if "diameter" not in known and (spec.route.has_rate or "k_r" in known):
        questions.append(ask_for("diameter", "a flow or a speed" if spec.route.has_rate else "k_r"))
    if spec.route.has_rate:
        check_setup = _about_fitting if spec.settings.fitting else _about_pipe
        for check in (_about_instruments, check_setup, _about_fluid):
            questions += check(spec, known)
    return questions


def _about_instruments(spec: Specification, known: set[str]) -> Iterator[Question]:
    """Yield questions on a nozzle, taps or a manometer. `known` holds the roles that are given."""
    table = spec.sample.table
    for role in sorted({"nozzle", "nozzle_coefficient"} - known) if "pitot" in known else ():
        yield ask_for(role, "a pitot reading")
    nozzle = spec.sampled_values("nozzle")
    if nozzle and np.nanmax(nozzle.si) >= PUMPER_BORE and spec.settings.is_pumper is None:
        yield Question(
            "an outlet of 4 in or more may be a pumper outlet, whose flow NFPA 291 corrects by a "
            "further factor, of 0.83 from 7 psi up. Say yes to apply it, or no if the coefficient "
            "includes it or is a diffuser's.",
            gaps_for("pumper"),
        )
    if taps := [c.title(table) for c in spec.columns if c.role == "tap" and c.position is None]:
        yield Question(
            f"the columns {'; '.join(taps)} are a row of taps with no clear positions. Give these, "
            'as in "0 m, 1 m, 2.5 m"; or name just two columns, as head_1 and head_2.',
            gaps_for("taps"),
        )
    for column in spec.columns if spec.in_manometer is None else ():
        is_height = not parse_unit(unit_of(spec.sample, column), ("pressure",))
        is_unnamed = column.name.fluid in ("", "unlisted")
        if column.role in ("manometer", "manometer_1") and is_height and is_unnamed:
            problem = "is read from a manometer whose fluid is not known. Give its name or density."
            yield table.ask(column.index, problem, gaps_for("manometer_fluid"))


def _about_pipe(spec: Specification, known: set[str]) -> Iterator[Question]:
    """Yield questions on a straight pipe's length, and on any second bore that the sheet gives."""
    table = spec.sample.table
    if "length" in set(spec.route.optional) - known:
        yield ask_for("length", "a loss of head or pressure")
    problem = "gives a second bore, as a fitting has. Use --fitting, or say that it is not one."
    for column in (column for column in spec.recognised if column.role == "outlet_diameter"):
        outlet, bore = sampled(spec.sample, column), spec.typical("diameter")
        if outlet and not np.isclose(np.nanmedian(outlet.si), bore, _BORE_TOLERANCE):
            yield table.ask(column.index, problem, {"columns": {column.title(table): "ROLE"}})
    for statement in table.statements if "diameter" in spec.facts.values else ():
        if statement.role == "outlet_diameter":
            yield Question(f"cell {statement.cell} {problem}", gaps_for("diameter"))


def _about_fitting(spec: Specification, known: set[str]) -> Iterator[Question]:
    """Yield questions on the straight pipe between a fitting's taps, and on its outlet."""
    table, pipe = spec.sample.table, spec.settings.fitting and spec.settings.fitting.pipe
    if pipe is None and "length" in known and spec.typical("length") != 0:
        problem = "the straight pipe between the taps needs its roughness, or a --pipe-fit."
        yield Question(problem, {"fix": {"k_e": "ROUGHNESS"}})
    if pipe is not None and "length" not in known:
        yield ask_for("length", "the straight pipe between the taps")
    if "outlet_diameter" not in known:
        spare = (table.headers[c.index][:99] for c in spare_columns(spec.sample, spec.recognised))
        setup_words = mentioned(" ".join([table.caption, *table.headers[:50]])[:2000], "setups")
        if (setup_words | mentioned(" ".join(spare), "quantities")) & {"new_bore", "diameter"}:
            yield ask_for("outlet_diameter", "a fitting whose sheet speaks of another bore")
    elif "outlet_length" not in known and (pipe or spec.typical("length") > 0):
        yield Question("how much of that length has the outlet's bore?", gaps_for("outlet_length"))


def _about_fluid(spec: Specification, known: set[str]) -> Iterator[Question]:
    """Yield questions on the temperature, density or viscosity that the fluid still needs."""
    given = known & {"temperature", *properties.PROPERTIES}
    values = {role: value for role in given if (value := spec.sampled_values(role))}
    if not given:
        yield ask_for("temperature", spec.fluid)
    if not 0 < len(values) == len(given) or "fluid" in known or spec.settings.fluid.gas_constant:
        return  # The remaining checks depend on units that are still unknown, or on each row.
    try:
        density = properties.density_and_viscosity(properties.with_fluid(values, spec.fluid)[0])[0]
    except Question as question:
        yield question
    except InputError as error:
        yield Question(str(error), gaps_for("temperature"))
    else:
        units = (unit_of(spec.sample, c) for c in spec.columns if c.role in spec.route.needed)
        if density is None and any(parse_unit(unit, _NEED_DENSITY) for unit in units):
            yield ask_for("density", "a pressure or a mass")


def listing(sample: TableSample, columns: Sequence[Column]) -> list[str]:
    """Format a table's columns for an error message.

    Args:
        sample: The table, with a sample of its rows.
        columns: The columns that have a role.

    Returns:
        The lines of an aligned table that gives each column's number, header, first values and
        role. A further line names the file's encoding if that is not Unicode.
    """
    table = sample.table
    roles = {column.index: column.role for column in columns if not column.formula}
    for column in columns:
        if column.role != IGNORE and not column.formula and not has_unit(sample, column):
            roles[column.index] += "? (no unit)"
    first_rows = table.cells[:100][table.reasons[:100] == ""][:_FIRST_VALUES].T.tolist()
    shown = [i for i, cells in enumerate(first_rows) if table.headers[i] or any(cells)]
    rows = [
        (
            str(index + 1),
            _shorten(f"{table.headers[index]} {table.units[index]}", 50) or "(no header)",
            "; ".join(_shorten(cell, 20) for cell in first_rows[index]),
            roles.get(index, ""),
        )
        for index in shown[:_MOST_LISTED]
    ]
    rows.insert(0, ("Column", "Header", "First values", "Role"))
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    unlisted = len(shown) - _MOST_LISTED
    lines += [f"and {unlisted:,} more"] * (unlisted > 0)
    if not (encoding := table.about.get("encoding", "utf")).startswith("utf"):
        lines.append(f"The file is read as {encoding}. If its words are garbled, give --encoding.")
    return lines


def _shorten(text: str, width: int) -> str:
    """Collapse a text's white space, and cut the text to at most `width` characters."""
    text = " ".join(text.split())
    return text if len(text) <= width else f"{text[: width - 1]}…"


def _about_unit(sample: TableSample, column: Column) -> Question | None:
    """Return the question on a column whose unit is missing, unknown or ambiguous, or else None."""
    table, dimensions = sample.table, ROLES[column.role].dimensions
    title, below = column.title(table), table.units[column.index]
    name = title
    if not has_unit(sample, column):
        problem = f'column "{title}" has no unit.'
        if not column.formula and (signal := signal_in(sample, column.index)):
            name, problem = signal
        elif unknown := column.written or next(iter(sample.units_in_cells(column.index)), ""):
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
    # A single letter may stand for several things: V for a speed or a volume, h for a manometer.
    role = "ROLE" if column.name.is_symbol and not column.is_mapped else column.role
    gaps = {"columns": {name: f"{role}:UNIT"}}
    question = Question(problem, gaps, column.index + table.column_offset)
    question.hints = [_ALL_ROUTES] if role == "ROLE" else []
    return question


def signal_in(sample: TableSample, index: int) -> tuple[str, str] | None:
    """Recognise a column of an instrument's raw output, such as milliamps, volts or pulses.

    Args:
        sample: The table, with a sample of its rows.
        index: The column's index from 0.

    Returns:
        A formula with gaps that would scale the signal, and a sentence that explains it. The result
        is None for any other column.
    """
    table = sample.table
    *name, last = re.split(r"[\s_,(\[]+", fold(table.headers[index]).strip(" )]"))
    # A header that is only the letter V means a speed or a volume, and not volts.
    spelled = [last] if name or len(last) > 1 else []
    in_cell = split_number(str(table.cells[0, index]))[1]
    spelled += [fold(table.units[index]), fold(in_cell)]
    for unit, (formula, words) in _SIGNALS.items():
        if any(re.fullmatch(unit, text) for text in spelled):
            return formula.format(index + 1), f'column "{table.title(index)}" is {words}.'
    return None


def _missing_roles(sample: TableSample, columns: Sequence[Column]) -> Question:
    """Build the question for a table in which no set of columns makes a measurement."""
    table = sample.table
    is_rig = has_any(columns, FLOWS + LOSSES) or not has_any(columns, REYNOLDS + FRICTIONS)
    wanted = [x for x in (_WANTED[:2] if is_rig else _WANTED[2:]) if not has_any(columns, x[2])]
    names = [ways[0][0] for *_, ways in wanted]
    for index in range(min(len(table.headers), MOST_COLUMNS)):
        if table.header(index).role in names and not sample.has_numbers(index):
            return table.without_numbers(index, 0)

    question = Question(f"no column is recognised as {' or '.join(names)}.", {})
    spare = [column.index for column in spare_columns(sample, columns, with_others=True)]
    signals = {index: signal for index in spare if (signal := signal_in(sample, index))}
    # A column that lacks its partner, such as a time with no volume, may not be what its header
    # suggests.
    incomplete = [
        c.index for c in columns if _is_incomplete(c, columns) and sample.has_numbers(c.index)
    ]
    if 0 < len(spare + incomplete) <= _MOST_GAPS:
        for index in sorted(spare + incomplete):
            name = signals[index][0] if index in signals else str(index + 1)
            name = table.title(index) if name in table.headers else name
            question.gaps = merge(question.gaps, {"columns": {name: "ROLE:UNIT"}})
    else:
        question.gaps = {"columns": {gap: meaning for gap, meaning, _ in wanted}}
    question.hints = [
        *(f"C{words[1:]} Scale it as {formula}." for formula, words in signals.values()),
        *_route_hints(sample, columns, len(spare)),
        _ALL_ROUTES,
    ]
    return question


def _is_incomplete(column: Column, columns: Sequence[Column]) -> bool:
    """Return whether a column would give the missing flow or loss if it had its partner column."""
    if column.is_mapped or column.role == IGNORE:
        return False
    role = "duration" if column.role == "time" else column.role
    return any(
        not has_any(columns, options) and any(role in option for option in options)
        for options in (FLOWS, LOSSES)
    )


def _route_hints(sample: TableSample, columns: Sequence[Column], spare_count: int) -> Iterator[str]:
    """Yield hints on what each incomplete column lacks, and on what the table's shape suggests.

    Args:
        sample: The table, with a sample of its rows.
        columns: The columns that have a role.
        spare_count: The number of columns of numbers that have no role.

    Yields:
        The text of each hint.
    """
    table = sample.table
    for column in (column for column in columns if _is_incomplete(column, columns)):
        title, number = f'Column "{column.title(table)}"', f"{{{column.index + 1}}}"
        if column.role in ("volume", "mass"):
            yield (
                f"{title} is a {column.role}, which needs its duration: a column with that role, "
                f'or --column "{number} / DURATION=flow:UNIT".'
            )
        elif column.role not in ("time", "duration"):
            yield f"{title} is {column.role}, which needs the reading at the other end too."
        elif sample.has_numbers(column.index):
            yield (
                f"{title} may be a duration, which needs the volume collected: a column with that "
                f'role, or --column "VOLUME / {number}=flow:UNIT".'
            )
    if table.headers[:2] == ["X", "Y"]:
        yield "The axes of a digitized figure may be lg_reynolds and lg_100_friction_factor."
    if spare_count >= _LEAST_TRANSPOSED_COLUMNS or (
        spare_count > 1 and mentioned(str(table.cells[0, 0])[:99], "quantities")
    ):
        yield "If the readings run along the rows, copy the table and paste it transposed."
