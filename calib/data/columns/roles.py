"""Assign roles and units to a table's columns from --column and the headers.

This module also tells durations from clock times, and finds a row of taps with their positions.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calib._words import some
from calib.data.columns.names import ERRORS, key_of, mentioned
from calib.data.columns.numbers import readings
from calib.data.columns.phrases import find_phrases, stands_alone
from calib.data.columns.sample import MOST_COLUMNS, TableSample, has_any, rate_of
from calib.data.columns.units import fold, join_feet, normalise, parse_unit
from calib.data.columns.values import CLOCK, STOPWATCH, Column, ColumnFormula
from calib.data.columns.vocabulary import ALIASES, IGNORE, ROLES, TEXT_ROLES, split_unit
from calib.data.settings import ReadSettings
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats
from calib.laws.typed.parser import fault, names, parse_columns

_MOST_LISTED = 30  # the most headers that a message lists
_INDEX_DIGITS_LIMIT = 9  # a column's number must have fewer digits than this
# Matches a formula of only numbers, operators and brackets, such as "0" or "2 * (1.5 + 3)".
_CONSTANT_FORMULA = re.compile(r"[-+ (]*[\d.][-+*/^()\d.eE ]*")
# These roles may be in per cent. Without a unit they are pure numbers.
_UNITLESS_ROLES = (
    "friction_factor_error",
    "100_friction_factor_error",
    "reynolds_error",
    "nozzle_coefficient",
)
# Matches a delta, as a letter or a word, before a second delta or before dp or dh. Examples are
# "Δ(ΔP)", "δ(dP)" and "delta_dh".
_TWO_DELTAS = re.compile(r"(?:[δΔ∆]|[Dd]elta)[ _(\[]*(?:[δΔ∆]|[Dd]elta|[dD][pPhH])")

_SECONDS_OR_CELSIUS = ("c", "с", "C", "С")  # Latin and Cyrillic
_MINUTE = 60  # seconds
# A step between times is regular if it is under this multiple of the median step.
_STEP_TOLERANCE = 1.2
_REGULAR_SHARE = 0.9  # a clock has more than this share of regular steps
# Without a unit, times are durations only if their median is under this. A spreadsheet's serial
# dates are recognised from the same number up.
_LONGEST_DURATION = 20_000
_WIDEST_TEMPERATURE_RANGE = 15  # in °C; water varies by less than this during a test
_BOILING_POINT = 100  # of water, in °C

_FEWEST_TAPS = 3  # for falling heads to show a row of taps; two may be any pair of gauges
# Matches what numbers a tap in a header: digits, or a single capital after a space or underscore.
_NUMBERING = re.compile(r"\d+|(?<=[ _])[A-Z]\b")
_TAP_WORDS = {"pressure", "head", "piezometric", "manometer", "head_loss", "tap"}
_LEAST_FALLING_SHARE = 0.8  # of the comparisons between neighbouring taps, over all rows
_DIRECT_LOSSES = [("head_loss",), ("manometer",), ("gradient",)]


def find_columns(table: Table, name: str) -> list[int]:
    """Find the columns that the user means by a name.

    Args:
        table: The table.
        name: A header, a header without its unit, or a column's number from 1.

    Returns:
        The index of the column, or an empty list if none matches. A header that spans several
        columns gives all their indices.

    Raises:
        InputError: If separate columns share the name.
    """
    wanted = fold(name)
    if spanned := [index for index, parent in table.parents.items() if fold(parent) == wanted]:
        return spanned
    if name.isdecimal() and name not in table.headers:
        return (
            [int(name) - 1]
            if len(name) < _INDEX_DIGITS_LIMIT and 0 < int(name) <= len(table.headers)
            else []
        )
    # Headers are compared as written, then folded, then cut at their first bracket or comma.
    for simplify in (str.strip, fold, lambda header: fold(re.split(r"[(\[,]", header)[0])):
        matches = [i for i, h in enumerate(table.headers) if h and simplify(h) in (name, wanted)]
        if len(matches) > 1:
            numbers = " and ".join(str(index + 1) for index in matches[:2])
            raise InputError(f"columns {numbers} are both {name!r}. Name one by its number.")
        if matches:
            return matches
    return []


def find_column(table: Table, name: str) -> int | None:
    """Find the first column that the user means by a name.

    Args:
        table: The table.
        name: A header, a header without its unit, or a column's number from 1.

    Returns:
        The column's index, or None if no column matches.

    Raises:
        InputError: If separate columns share the name.
    """
    return next(iter(find_columns(table, name)), None)


def list_columns(table: Table) -> str:
    """List a table's columns for a message.

    Args:
        table: The table.

    Returns:
        The quoted titles of the first columns that have a header or a cell in the first row.
    """
    used = [i for i, header in enumerate(table.headers) if header or table.cells[0, i]]
    return some([f'"{table.title(i)}"' for i in used[:_MOST_LISTED]], _MOST_LISTED, len(used))


def mentioned_headers(mapping: Mapping[str, str]) -> list[str]:
    """Return the headers that --column names, whether alone or within a formula.

    Args:
        mapping: The text "ROLE:UNIT" for each header, column number or formula.

    Returns:
        The names in braces from each formula, and every other key as it stands.
    """
    # The pattern finds each name in curly braces.
    return [part for name in mapping for part in re.findall(r"\{([^{}]*)\}", name) or [name]]


def name_columns(sample: TableSample, mapping: Mapping[str, str]) -> list[Column]:
    """Give roles to the columns that --column names or whose headers are recognised.

    A role that --column assigns is not given to any further column by its header, except "time".

    Args:
        sample: The sample of the table.
        mapping: The text "ROLE:UNIT" for each header, column number or formula.

    Returns:
        The columns with their roles and units, including those that the user asked to ignore.

    Raises:
        InputError: If an entry of the mapping has an unknown role, a unit that is not wanted, or a
            name or a formula that does not fit the table.
    """
    table = sample.table
    columns = [
        mapped for name, text in mapping.items() for mapped in _mapped_columns(table, name, text)
    ]
    taken = {index for column in columns for index in column.sources if not column.formula}
    in_formulas = {index for column in columns for index in column.sources} - taken
    mapped_roles = {column.role for column in columns} - {"time"}
    for index in range(len(table.headers)):
        header = table.header(index)
        is_free = index not in taken and header.role not in mapped_roles
        if is_free and header.role in ROLES:
            written = header.unit or table.units[index]
            columns.append(Column(index, str(header.role), written, name=header.name))
        elif is_free and header.role == "uncertainty" and columns and index not in in_formulas:
            columns += _uncertainty(table, index, columns[-1])
    columns = [_as_error(table, column, columns) for column in columns]
    columns = [_with_row_units(sample, column) for column in columns]
    return _with_durations(sample, columns)


def _mapped_columns(table: Table, name: str, meaning: str) -> list[Column]:
    """Return the columns for one --column flag, which has the form `name=meaning`.

    Args:
        table: The table.
        name: A header, a column's number or a formula.
        meaning: The text "ROLE" or "ROLE:UNIT".

    Raises:
        InputError: If the flag is malformed or names no column.
    """
    role, _, written = (part.strip() for part in meaning.partition(":"))
    role = role.lower().replace("-", "_").replace(" ", "_")
    role = ALIASES.get(role, role)
    flag = f'--column "{name[:100]}={meaning}"'
    if role not in ROLES and role != IGNORE:
        raise InputError(
            f"{flag}: the form is COLUMN=ROLE:UNIT, where ROLE is one of "
            f"{', '.join(sorted([*ROLES, *ALIASES]))}, or {IGNORE}."
        )
    if written and role != "time" and not (role in ROLES and ROLES[role].dimensions):
        raise InputError(f"{flag}: {role} takes no unit.")
    if indices := find_columns(table, name):
        return [_mapped_column(table, index, role, written) for index in indices]
    # A whole number is more likely a mistaken column number than a constant, unless it is 0 or its
    # role is a steady quantity such as a size of the rig.
    is_constant = not name.isdecimal() or name == "0" or (role in ROLES and ROLES[role].is_steady)
    if "{" not in name and not (is_constant and _CONSTANT_FORMULA.fullmatch(name)):
        raise InputError(f"--column: no column is {name!r}. There are: {list_columns(table)}.")
    if role in (*TEXT_ROLES, IGNORE):
        raise InputError(f"{flag}: a formula gives numbers, which cannot be {role}.")
    formula = parse_formula(table, name)
    first = min(formula.columns.values(), default=0)
    return [Column(first, role, written, "--column", is_mapped=True, formula=formula)]


def _mapped_column(table: Table, index: int, role: str, written: str) -> Column:
    """Return a column that the user named, with the sheet's unit if `written` gives none."""
    header = table.header(index)
    if not written and role in ROLES:
        sheet_units = [header.unit, split_unit(table.headers[index])[1], table.units[index]]
        suitable = [unit for unit in sheet_units if parse_unit(unit, ROLES[role].dimensions)]
        written = next(filter(None, suitable or (sheet_units if header.role == role else [])), "")
    return Column(index, role, written, "--column", header.name, is_mapped=True)


def parse_formula(table: Table, text: str) -> ColumnFormula:
    """Parse a formula over columns, and find the column for each name in it.

    Args:
        table: The table.
        text: The formula, such as "{Pulses (Hz)} * 2.5".

    Returns:
        The parsed formula with its columns.

    Raises:
        InputError: If the formula is malformed, or a name in it is not exactly one column.
    """  # noqa: DOC501
    tree, columns = parse_columns(text), {}
    for name, position in names(tree).items():
        if len(matches := find_columns(table, name)) != 1:
            problem = f"{name!r} is not one column. There are: {list_columns(table)}"
            raise fault(text, position, problem)
        columns[name] = matches[0]
    return ColumnFormula(text, tree, columns)


def _uncertainty(table: Table, index: int, before: Column) -> list[Column]:
    """Return a column headed only "±" as the error of the column `before`, if that is adjacent."""
    if before.index != index - 1 or before.role not in ERRORS:
        return []
    written = table.header(index).unit or table.units[index] or before.written
    return [Column(index, ERRORS[before.role], written, "its header and its place")]


def _as_error(table: Table, column: Column, columns: list[Column]) -> Column:
    """Return the column, changed from a loss to the error of a loss if its header marks it so.

    The headers δ(dP) and Δ(ΔP) are errors. So is δp, unless no other column is the loss.
    """
    header = table.headers[column.index]
    if column.role != "head_loss" or column.is_mapped:
        return column
    rivals = (table.headers[other.index] for other in columns if other.role == column.role)
    is_beside = header.startswith("δ") and not all(text.startswith("δ") for text in rivals)
    if not (is_beside or _TWO_DELTAS.match(header)):
        return column
    return replace(column, role="head_loss_error", why="its header, in which δ marks an error")


def _with_row_units(sample: TableSample, column: Column) -> Column:
    """Return the column with its `unit_column` set, if another column gives its units row by row.

    That is a column whose header is this column's name with "unit", or else the next column.
    """
    table = sample.table
    if column.role in _UNITLESS_ROLES and not column.written:
        return replace(column, written="-")
    if column.role not in ROLES or column.formula:
        return column
    dimensions = ("duration",) if column.role == "time" else ROLES[column.role].dimensions
    unit_columns = [
        i for i in range(min(len(table.headers), 100)) if table.header(i).role == "unit"
    ]
    column_name = fold(split_unit(table.headers[column.index])[0])
    for index in [
        *(i for i in unit_columns if column_name and column_name in fold(table.headers[i])),
        column.index + 1,
    ]:
        units = sample.listed_units(index) if dimensions else []
        is_meant = (
            index in unit_columns or not column.written or not "".join(table.headers[index:][:1])
        )
        if is_meant and any(parse_unit(unit, dimensions) for unit in units):
            return replace(column, unit_column=index)
    return column


def _with_durations(sample: TableSample, columns: list[Column]) -> list[Column]:
    """Return the columns, with durations told from clock times, and t in seconds from t in °C.

    A column whose unit may be either is dropped if it is neither seconds nor a likely temperature.
    """
    roles = {column.role for column in columns}
    stated = (statement.role for statement in sample.table.statements)
    is_collected = bool({*roles, *stated} & {"volume", "mass"})
    has_duration = "duration" in roles or any(_is_duration(sample, column) for column in columns)
    candidates = [column for column in columns if _is_duration(sample, column)]
    # Beside a flow or another column of times, a column that rises steadily is a clock.
    clocks = [column for column in candidates if _rises_steadily(sample.finite(column.index))]
    clocks = clocks[: len(candidates) - (not roles & {"flow", "speed"})]
    settled = []
    for column in columns:
        if column.written in _SECONDS_OR_CELSIUS and column.name.is_symbol and not column.is_mapped:
            if _is_seconds(
                sample, column, is_collected and not has_duration and "flow" not in roles
            ):
                why = f"its header, in which {column.written} is taken for seconds"
                column = replace(column, role="time", written="s", why=why)
            elif column.role == "temperature" and _is_no_temperature(sample, column):
                continue
        if column.role == "duration" or (
            is_collected and _is_duration(sample, column) and column not in clocks
        ):
            is_clock = ":" in column.written or _shows_minutes(sample, column)
            column = replace(column, role="duration", written=CLOCK if is_clock else column.written)
        settled.append(column)
    return settled


def _shows_minutes(sample: TableSample, column: Column) -> bool:
    """Return whether the cells are a stopwatch's, such as 1:41.86, and not hours and minutes."""
    cells = [] if column.formula else sample.table.cells[:20, column.index].tolist()
    stopwatch_cells = [cell for cell in cells if re.fullmatch(STOPWATCH, cell)]
    if not stopwatch_cells or (column.role == "time" and not column.written):
        # In a column of times without a unit, only a decimal fraction, as in "1:41.86", rules out
        # hours and minutes.
        return any(re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in stopwatch_cells)
    unit = parse_unit(column.written, ("duration",))
    is_short = unit is not None and unit.factor <= _MINUTE
    # A cell of two whole fields, such as "1:41", could be hours and minutes.
    return is_short or all(not re.fullmatch(r"\d+:\d\d", cell) for cell in stopwatch_cells)


def _rises_steadily(times: Floats) -> bool:
    """Return whether times rise strictly and in nearly even steps, as those of a clock do."""
    steps = np.diff(times[:500])
    if len(steps) < 2 or steps.min() <= 0:
        return False
    return bool(np.mean(steps < _STEP_TOLERANCE * np.median(steps)) > _REGULAR_SHARE)


def _is_duration(sample: TableSample, column: Column) -> bool:
    """Return whether a column that its header names as a time could hold durations."""
    if column.role != "time" or column.is_mapped:
        return False
    # The pattern is a unit for minutes and seconds, such as "mm:ss", "min:s" or "m:ss.00".
    is_clock = bool(re.fullmatch(r"(?i)(mm?|min|мин):(ss?|sec|с|сек)(\.\w+)?", column.written))
    values = sample.finite(column.index)
    is_clock = is_clock or _shows_minutes(sample, column)
    return is_clock or (
        len(values) > 0 and bool(np.median(values) < _LONGEST_DURATION or column.written)
    )


def _is_seconds(sample: TableSample, column: Column, needs_duration: bool) -> bool:
    """Return whether "t, с" is in seconds, whose Cyrillic symbol looks like the C of Celsius.

    Args:
        sample: The sample of the table.
        column: A column that is named by a symbol, and whose unit is that letter.
        needs_duration: Whether the table has a volume or a mass, and no duration or flow.
    """
    header, unit = sample.table.headers[column.index], column.written
    is_cyrillic = bool(re.search("[а-яА-Я]", "".join([unit, *sample.table.headers[:50]])))
    if column.role != "temperature" or (header[0].isupper() and not is_cyrillic):
        return False
    return needs_duration or (header[0].islower() and unit.islower() and is_cyrillic)


def _is_no_temperature(sample: TableSample, column: Column) -> bool:
    """Return whether a column whose unit may be seconds ranges too widely for water in a test."""
    values = sample.finite(column.index)
    is_clear = column.written == "C" or sample.table.headers[column.index][0] == "T"
    return (
        not is_clear
        and len(values) > 0
        and bool(np.ptp(values) > _WIDEST_TEMPERATURE_RANGE or values.max() > _BOILING_POINT)
    )


def has_unit(sample: TableSample, column: Column) -> bool:
    """Test whether a column's numbers can be converted to SI.

    Args:
        sample: The sample of the table.
        column: A column whose role is a key of `ROLES`.

    Returns:
        True if the role needs no unit, or the header, the cells or a column of units gives one.
    """
    dimensions = ROLES[column.role].dimensions
    if not dimensions or column.unit_column is not None or column.written == CLOCK:
        return True
    units = [] if column.formula or column.written else sample.units_in_cells(column.index)
    return any(parse_unit(unit, dimensions) for unit in [column.written, *units])


def with_taps(
    sample: TableSample, columns: Sequence[Column], settings: ReadSettings
) -> list[Column]:
    """Recognise a row of taps along the pipe, and give each tap its position.

    Columns are taps if the user says so, if their headers are alike and have positions, or if their
    headers are alike and their heads fall in turn. Positions come from --taps or from the sheet,
    and are set only if every tap has one. Two taps across a fitting become its two heads.

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles.
        settings: The user's settings, for the taps' positions (m) and for whether a fitting is
            tested.

    Returns:
        The columns, with the taps last. They are unchanged if there is no row of taps.

    Raises:
        InputError: If --taps does not give one position for each tap, or if the positions are fewer
            than two or are not all different.
    """
    taps, stated = [column for column in columns if column.role == "tap"], settings.taps
    is_declared = bool(taps or stated)
    if not is_declared and has_any(
        [c for c in columns if c.is_mapped or not c.name.is_repeat], _DIRECT_LOSSES
    ):
        return list(columns)
    taps = taps or _tap_candidates(sample, columns, len(stated))
    positions = list(stated) or written_positions(sample.table, taps)
    if stated and len(taps) != len(stated):
        raise InputError(
            f"--taps gives {len(stated)} positions, and {len(taps)} columns are recognised as "
            'taps. Name each one, as in --column "COLUMN=tap:UNIT".'
        )
    if not (positions or is_declared or _fall_in_turn(sample, columns, taps)):
        return list(columns)
    if positions and len(set(positions)) < max(len(positions), 2):
        raise InputError("a row of taps needs two or more, each at a position of its own.")
    tap_indices = {tap.index for tap in taps}
    others = [c for c in columns if c.role != "tap" and (c.formula or c.index not in tap_indices)]
    if positions:
        taps = [replace(tap, position=x) for tap, x in zip(taps, positions, strict=True)]
    if positions and settings.fitting and len(taps) == 2:  # a fitting's loss is their difference
        taps.sort(key=lambda tap: tap.position or 0.0)
        taps = [replace(tap, role=f"head_{end}") for end, tap in enumerate(taps, 1)]
    return others + taps


def split_length(header: str) -> tuple[str, dict[str, float]]:
    """Take the length out of a header such as "Head at 2 m".

    Args:
        header: The header's text.

    Returns:
        The header without the length, and the length (m) under each decimal mark that can read it.
        Unless there is exactly one length and it stands alone, the result is the whole header and
        an empty dictionary.
    """
    text = join_feet(normalise(header[:200]))
    lengths = [phrase for phrase in find_phrases(text) if parse_unit(phrase.unit, ("length",))]
    if len(lengths) != 1 or not stands_alone(text, lengths[0]):
        return header, {}
    # Brackets that are left empty, or with only "x =" inside, are removed too.
    rest = re.sub(r"[(\[][ x=]*[)\]]", "", text[: lengths[0].start] + text[lengths[0].end :])
    return rest, _in_metres(lengths[0].number, lengths[0].unit)


def _in_metres(number: str, written: str) -> dict[str, float]:
    """Return a number in the unit `written` as metres, under each decimal mark that can read it."""
    unit = parse_unit(written, ("length",))
    return {mark: value * unit.factor for mark, value in readings(number).items()} if unit else {}


def _tap_candidates(sample: TableSample, columns: Sequence[Column], count: int) -> list[Column]:
    """Find the largest set of heads or pressures whose headers differ only by number or position.

    Args:
        sample: The sample of the table.
        columns: The columns that already have roles. Those that the user named are not taken.
        count: The number of positions that --taps gives, or 0. A set of that size is preferred.

    Returns:
        The columns with the role "tap", or an empty list if there are fewer than two.
    """
    table, groups = sample.table, dict[str, list[Column]]()
    taken = {i for column in columns if column.is_mapped for i in column.sources}
    for index, header in enumerate(table.headers[:MOST_COLUMNS]):
        name, unit = split_unit(split_length(header)[0])
        stem = " ".join(_NUMBERING.sub(" ", name).split())
        keys = mentioned(stem, "quantities", "symbols", "setups")
        unit = unit or table.units[index] or table.header(index).unit
        is_head = not unit or parse_unit(unit, ("length", "pressure"))
        is_free = index not in taken and not table.header(index).is_other
        if keys & _TAP_WORDS and is_head and is_free and sample.has_numbers(index):
            why = "its header, which is one of a row"
            groups.setdefault(stem, []).append(Column(index, "tap", unit, why))
    best = max(groups.values(), key=lambda group: (len(group) == count, len(group)), default=[])
    return best if len(best) > 1 else []


def written_positions(table: Table, taps: Sequence[Column]) -> list[float]:
    """Read the positions of the taps from the sheet.

    They stand in the headers, or in a first row with a label such as "Position (m)".

    Args:
        table: The table.
        taps: The columns of the taps.

    Returns:
        The position of each tap (m). The list is empty if a position is missing or ambiguous.
    """
    tap_positions = [split_length(table.headers[tap.index])[1] for tap in taps]
    for name, written in map(split_unit, table.cells[0, :MOST_COLUMNS].tolist()):
        if key_of(name, "setups") == "position" and written:
            tap_positions = [_in_metres(table.cells[0, tap.index], written) for tap in taps]
    by_mark = [
        [position[mark] for position in tap_positions]
        for mark in ".,"
        if all(mark in x for x in tap_positions)
    ]
    if len(by_mark) == 2 and by_mark[0] != by_mark[1]:
        # The positions are ambiguous. A number such as 1.250 has a decimal point if that keeps the
        # taps in order, whereas the user is asked about 1,250.
        is_ordered = by_mark[0] in (sorted(by_mark[0]), sorted(by_mark[0], reverse=True))
        return by_mark[0] if is_ordered and by_mark[0] < by_mark[1] else []
    return next(iter(by_mark), [])


def _fall_in_turn(sample: TableSample, columns: Sequence[Column], taps: Sequence[Column]) -> bool:
    """Return whether the head falls from tap to tap, as along one pipe and unlike repeats."""
    roles = {column.index: column.role for column in columns}
    are_repeats = all(roles.get(tap.index) in ("head_loss", "manometer") for tap in taps)
    if len(taps) < _FEWEST_TAPS or are_repeats or rate_of(sample, columns) is None:
        return False
    heads = [sample.numbers(tap.index) for tap in taps]
    return bool(
        np.mean([upper > lower for upper, lower in pairwise(heads)]) >= _LEAST_FALLING_SHARE
    )
