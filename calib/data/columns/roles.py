"""Give a table's columns their roles and units, and a row of taps their positions."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calib._words import some
from calib.data.columns.names import ERRORS, key_of, mentioned
from calib.data.columns.numbers import readings
from calib.data.columns.phrases import find_phrases, stands_alone
from calib.data.columns.survey import MOST_COLUMNS, Survey, has_any, rate_of
from calib.data.columns.units import fold, join_feet, normalise, parse_unit
from calib.data.columns.values import CLOCK, STOPWATCH, Column, ColumnFormula
from calib.data.columns.vocabulary import ALIASES, IGNORE, ROLES, TEXT_ROLES, split_unit
from calib.data.settings import ReadSettings
from calib.data.tables.table import Table
from calib.errors import InputError
from calib.laws.law import Floats
from calib.laws.typed.parser import fault, names, parse_columns

_MOST_LISTED = 30
_ARITHMETIC = re.compile(r"[-+ (]*[\d.][-+*/^()\d.eE ]*")  # a formula that is a constant
# The roles that may be in per cent, and are otherwise bare numbers.
_BARE = (
    "friction_factor_error",
    "100_friction_factor_error",
    "reynolds_error",
    "nozzle_coefficient",
)
_TWO_DELTAS = re.compile(r"(?:[δΔ∆]|[Dd]elta)[ _(\[]*(?:[δΔ∆]|[Dd]elta|[dD][pPhH])")

_SECONDS_OR_CELSIUS = ("c", "с", "C", "С")  # Latin and Cyrillic

_FEWEST = 3  # taps whose falling heads make a row; two may be any pair of gauges
_NUMBERING = re.compile(r"\d+|(?<=[ _])[A-Z]\b")
_OF_A_TAP = {"pressure", "head", "piezometric", "manometer", "head_loss", "tap"}
_MOSTLY = 0.8  # of the rows
_OWN_LOSS = [("head_loss",), ("manometer",), ("gradient",)]


def find_columns(table: Table, name: str) -> list[int]:
    """The column with this header, or this header less its unit, or this number from 1.

    A header that spans several columns names them all.
    """
    wanted = fold(name)
    if spanned := [index for index, parent in table.parents.items() if fold(parent) == wanted]:
        return spanned
    if name.isdecimal() and name not in table.headers:
        return [int(name) - 1] if len(name) < 9 and 0 < int(name) <= len(table.headers) else []
    for spell in (str.strip, fold, lambda header: fold(re.split(r"[(\[,]", header)[0])):
        found = [i for i, h in enumerate(table.headers) if h and spell(h) in (name, wanted)]
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found[:2])
            raise InputError(f"columns {numbers} are both {name!r}. Name one by its number.")
        if found:
            return found
    return []


def find_column(table: Table, name: str) -> int | None:
    return next(iter(find_columns(table, name)), None)


def list_columns(table: Table) -> str:
    used = [i for i, header in enumerate(table.headers) if header or table.cells[0, i]]
    return some([f'"{table.title(i)}"' for i in used[:_MOST_LISTED]], _MOST_LISTED, len(used))


def mentioned_headers(mapping: Mapping[str, str]) -> list[str]:
    """The headers that --column names, alone or in a formula."""
    return [part for name in mapping for part in re.findall(r"\{([^{}]*)\}", name) or [name]]


def name_columns(survey: Survey, mapping: Mapping[str, str]) -> list[Column]:
    """The columns that --column or a header gives a role, the ignored ones among them."""
    table = survey.table
    columns = [each for name, text in mapping.items() for each in _mapped(table, name, text)]
    taken = {index for column in columns for index in column.sources if not column.formula}
    in_formulas = {index for column in columns for index in column.sources} - taken
    chosen = {column.role for column in columns} - {"time"}
    for index in range(len(table.headers)):
        header = table.header(index)
        is_free = index not in taken and header.role not in chosen
        if is_free and header.role in ROLES:
            written = header.unit or table.units[index]
            columns.append(Column(index, str(header.role), written, name=header.name))
        elif is_free and header.role == "uncertainty" and columns and index not in in_formulas:
            columns += _uncertainty(table, index, columns[-1])
    columns = [_as_error(table, column, columns) for column in columns]
    columns = [_with_row_units(survey, column) for column in columns]
    return _with_durations(survey, columns)


def _mapped(table: Table, name: str, meaning: str) -> list[Column]:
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
        return [_one_mapped(table, index, role, written) for index in indices]
    # A whole number is more likely a slip for a column's, unless it is of a size of the rig.
    is_constant = not name.isdecimal() or name == "0" or (role in ROLES and ROLES[role].is_steady)
    if "{" not in name and not (is_constant and _ARITHMETIC.fullmatch(name)):
        raise InputError(f"--column: no column is {name!r}. There are: {list_columns(table)}.")
    if role in (*TEXT_ROLES, IGNORE):
        raise InputError(f"{flag}: a formula gives numbers, which cannot be {role}.")
    formula = parse_formula(table, name)
    first = min(formula.columns.values(), default=0)
    return [Column(first, role, written, "--column", is_mapped=True, formula=formula)]


def _one_mapped(table: Table, index: int, role: str, written: str) -> Column:
    header = table.header(index)
    if not written and role in ROLES:
        own = [header.unit, split_unit(table.headers[index])[1], table.units[index]]
        known = [unit for unit in own if parse_unit(unit, ROLES[role].dimensions)]
        written = next(filter(None, known or (own if header.role == role else [])), "")
    return Column(index, role, written, "--column", header.name, is_mapped=True)


def parse_formula(table: Table, text: str) -> ColumnFormula:
    tree, columns = parse_columns(text), {}
    for name, place in names(tree).items():
        if len(found := find_columns(table, name)) != 1:
            problem = f"{name!r} is not one column. There are: {list_columns(table)}"
            raise fault(text, place, problem)
        columns[name] = found[0]
    return ColumnFormula(text, tree, columns)


def _uncertainty(table: Table, index: int, before: Column) -> list[Column]:
    """A column headed only "±" is the error of the one on its left."""
    if before.index != index - 1 or before.role not in ERRORS:
        return []
    written = table.header(index).unit or table.units[index] or before.written
    return [Column(index, ERRORS[before.role], written, "its header and its place")]


def _as_error(table: Table, column: Column, columns: list[Column]) -> Column:
    """δ(dP) and Δ(ΔP) are a loss's error. So is δp, unless no other column is the loss."""
    header = table.headers[column.index]
    if column.role != "head_loss" or column.is_mapped:
        return column
    rivals = (table.headers[other.index] for other in columns if other.role == column.role)
    is_beside = header.startswith("δ") and not all(text.startswith("δ") for text in rivals)
    if not (is_beside or _TWO_DELTAS.match(header)):
        return column
    return replace(column, role="head_loss_error", why="its header, in which δ marks an error")


def _with_row_units(survey: Survey, column: Column) -> Column:
    """Find a column of units: the next one, or one whose header is this one's with "unit"."""
    table = survey.table
    if column.role in _BARE and not column.written:
        return replace(column, written="-")
    if column.role not in ROLES or column.formula:
        return column
    dimensions = ("duration",) if column.role == "time" else ROLES[column.role].dimensions
    named = [i for i in range(min(len(table.headers), 100)) if table.header(i).role == "unit"]
    own = fold(split_unit(table.headers[column.index])[0])
    for index in [*(i for i in named if own and own in fold(table.headers[i])), column.index + 1]:
        units = survey.listed_units(index) if dimensions else []
        is_meant = index in named or not column.written or not "".join(table.headers[index:][:1])
        if is_meant and any(parse_unit(unit, dimensions) for unit in units):
            return replace(column, unit_column=index)
    return column


def _with_durations(survey: Survey, columns: list[Column]) -> list[Column]:
    """Tell a time taken from a time of day, and t in seconds from t in degrees."""
    roles = {column.role for column in columns}
    stated = (each.role for each in survey.table.statements)
    is_collected = bool({*roles, *stated} & {"volume", "mass"})
    is_timed = "duration" in roles or any(_is_duration(survey, column) for column in columns)
    timed = [column for column in columns if _is_duration(survey, column)]
    # Beside a flow or another time, one that keeps a steady pace is the clock's.
    clocks = [column for column in timed if _keeps_pace(survey.finite(column.index))]
    clocks = clocks[: len(timed) - (not roles & {"flow", "speed"})]
    settled = []
    for column in columns:
        if column.written in _SECONDS_OR_CELSIUS and column.name.is_symbol and not column.is_mapped:
            if _is_seconds(survey, column, is_collected and not is_timed and "flow" not in roles):
                why = f"its header, in which {column.written} is taken for seconds"
                column = replace(column, role="time", written="s", why=why)
            elif column.role == "temperature" and _is_no_temperature(survey, column):
                continue
        if column.role == "duration" or (
            is_collected and _is_duration(survey, column) and column not in clocks
        ):
            is_clock = ":" in column.written or _shows_minutes(survey, column)
            column = replace(column, role="duration", written=CLOCK if is_clock else column.written)
        settled.append(column)
    return settled


def _shows_minutes(survey: Survey, column: Column) -> bool:
    """Whether its cells are a stopwatch's, such as 1:41.86, and cannot be hours and minutes."""
    cells = [] if column.formula else survey.table.cells[:20, column.index].tolist()
    shown = [cell for cell in cells if re.fullmatch(STOPWATCH, cell)]
    if not shown or (column.role == "time" and not column.written):
        return any(re.fullmatch(r"\d+:\d\d[.,]\d+", cell) for cell in shown)
    unit = parse_unit(column.written, ("duration",))
    is_short = unit is not None and unit.factor <= 60
    return is_short or all(not re.fullmatch(r"\d+:\d\d", cell) for cell in shown)


def _keeps_pace(times: Floats) -> bool:
    steps = np.diff(times[:500])
    if len(steps) < 2 or steps.min() <= 0:
        return False
    return bool(np.mean(steps < 1.2 * np.median(steps)) > 0.9)


def _is_duration(survey: Survey, column: Column) -> bool:
    if column.role != "time" or column.is_mapped:
        return False
    is_clock = bool(re.fullmatch(r"(?i)(mm?|min|мин):(ss?|sec|с|сек)(\.\w+)?", column.written))
    values = survey.finite(column.index)
    is_clock = is_clock or _shows_minutes(survey, column)
    return is_clock or (len(values) > 0 and bool(np.median(values) < 20_000 or column.written))


def _is_seconds(survey: Survey, column: Column, needs_duration: bool) -> bool:
    """Return whether "t, с" is in seconds. The Cyrillic с for them looks like Celsius's C."""
    header, unit = survey.table.headers[column.index], column.written
    is_cyrillic = bool(re.search("[а-яА-Я]", "".join([unit, *survey.table.headers[:50]])))
    if column.role != "temperature" or (header[0].isupper() and not is_cyrillic):
        return False
    return needs_duration or (header[0].islower() and unit.islower() and is_cyrillic)


def _is_no_temperature(survey: Survey, column: Column) -> bool:
    """Return whether a column whose unit may be seconds ranges too widely for water in a test."""
    values = survey.finite(column.index)  # in a test, water varies by under 15 °C, and boils at 100
    is_clear = column.written == "C" or survey.table.headers[column.index][0] == "T"
    return not is_clear and len(values) > 0 and bool(np.ptp(values) > 15 or values.max() > 100)


def has_unit(survey: Survey, column: Column) -> bool:
    """Whether its numbers can be converted: it has a known unit, or it needs none."""
    dimensions = ROLES[column.role].dimensions
    if not dimensions or column.unit_column is not None or column.written == CLOCK:
        return True
    units = [] if column.formula or column.written else survey.units_in_cells(column.index)
    return any(parse_unit(unit, dimensions) for unit in [column.written, *units])


def with_taps(survey: Survey, columns: Sequence[Column], settings: ReadSettings) -> list[Column]:
    """Return the columns, with the role tap for those of a row of taps, if there is one.

    Each tap gets its position, unless neither a flag nor the sheet gives them all.
    """
    taps, stated = [column for column in columns if column.role == "tap"], settings.taps
    is_said = bool(taps or stated)
    if not is_said and has_any(
        [c for c in columns if c.is_mapped or not c.name.is_repeat], _OWN_LOSS
    ):
        return list(columns)
    taps = taps or _alike(survey, columns, len(stated))
    positions = list(stated) or written_positions(survey.table, taps)
    if stated and len(taps) != len(stated):
        raise InputError(
            f"--taps gives {len(stated)} positions, and {len(taps)} columns are recognised as "
            'taps. Name each one, as in --column "COLUMN=tap:UNIT".'
        )
    if not (positions or is_said or _fall_in_turn(survey, columns, taps)):
        return list(columns)
    if positions and len(set(positions)) < max(len(positions), 2):
        raise InputError("a row of taps needs two or more, each at a position of its own.")
    places = {tap.index for tap in taps}
    others = [c for c in columns if c.role != "tap" and (c.formula or c.index not in places)]
    if positions:
        taps = [replace(tap, position=x) for tap, x in zip(taps, positions, strict=True)]
    if positions and settings.fitting and len(taps) == 2:  # a fitting's loss is their difference
        taps.sort(key=lambda tap: tap.position or 0.0)
        taps = [replace(tap, role=f"head_{end}") for end, tap in enumerate(taps, 1)]
    return others + taps


def split_length(header: str) -> tuple[str, dict[str, float]]:
    """Return a header less the one length in it, and that length (m) by its decimal mark."""
    text = join_feet(normalise(header[:200]))
    found = [each for each in find_phrases(text) if parse_unit(each.unit, ("length",))]
    if len(found) != 1 or not stands_alone(text, found[0]):
        return header, {}
    rest = re.sub(r"[(\[][ x=]*[)\]]", "", text[: found[0].start] + text[found[0].end :])
    return rest, _in_metres(found[0].number, found[0].unit)


def _in_metres(number: str, written: str) -> dict[str, float]:
    unit = parse_unit(written, ("length",))
    return {mark: value * unit.factor for mark, value in readings(number).items()} if unit else {}


def _alike(survey: Survey, columns: Sequence[Column], count: int) -> list[Column]:
    """The most columns of heads or pressures whose headers differ only by a number or a place."""
    table, groups = survey.table, dict[str, list[Column]]()
    taken = {i for column in columns if column.is_mapped for i in column.sources}
    for index, header in enumerate(table.headers[:MOST_COLUMNS]):
        name, unit = split_unit(split_length(header)[0])
        stem = " ".join(_NUMBERING.sub(" ", name).split())
        said = mentioned(stem, "quantities", "symbols", "setups")
        unit = unit or table.units[index] or table.header(index).unit
        is_head = not unit or parse_unit(unit, ("length", "pressure"))
        is_free = index not in taken and not table.header(index).is_other
        if said & _OF_A_TAP and is_head and is_free and survey.has_numbers(index):
            why = "its header, which is one of a row"
            groups.setdefault(stem, []).append(Column(index, "tap", unit, why))
    found = max(groups.values(), key=lambda own: (len(own) == count, len(own)), default=[])
    return found if len(found) > 1 else []


def written_positions(table: Table, taps: Sequence[Column]) -> list[float]:
    """Return the positions (m) in the headers, or in a first row labelled as "Position (m)" is."""
    found = [split_length(table.headers[tap.index])[1] for tap in taps]
    for name, written in map(split_unit, table.cells[0, :MOST_COLUMNS].tolist()):
        if key_of(name, "setups") == "position" and written:
            found = [_in_metres(table.cells[0, tap.index], written) for tap in taps]
    by_mark = [[each[mark] for each in found] for mark in ".," if all(mark in x for x in found)]
    if len(by_mark) == 2 and by_mark[0] != by_mark[1]:
        # Then 1.250 has a decimal point if that keeps the taps in order, and 1,250 is asked about.
        is_ordered = by_mark[0] in (sorted(by_mark[0]), sorted(by_mark[0], reverse=True))
        return by_mark[0] if is_ordered and by_mark[0] < by_mark[1] else []
    return next(iter(by_mark), [])


def _fall_in_turn(survey: Survey, columns: Sequence[Column], taps: Sequence[Column]) -> bool:
    """Whether the head falls from each to the next, as along one pipe and unlike repeats."""
    roles = {column.index: column.role for column in columns}
    are_repeats = all(roles.get(tap.index) in ("head_loss", "manometer") for tap in taps)
    if len(taps) < _FEWEST or are_repeats or rate_of(survey, columns) is None:
        return False
    heads = [survey.numbers(tap.index) for tap in taps]
    return bool(np.mean([upper > lower for upper, lower in pairwise(heads)]) >= _MOSTLY)
