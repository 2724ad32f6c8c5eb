"""A table that was found in a grid, and the labelled cells about it, such as "D = 25 mm"."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice, takewhile

import numpy as np
from numpy.typing import NDArray

from calib.data.advice import Gaps, Question
from calib.data.columns.names import CHINESE, key_of, mentioned
from calib.data.columns.numbers import Cells, is_number
from calib.data.columns.phrases import find_phrases, stands_alone
from calib.data.columns.units import join_feet, normalise, parse_unit
from calib.data.columns.vocabulary import (
    RIG_ROLES,
    ROLES,
    STATED_ROLES,
    Header,
    bare,
    fluid_in,
    is_unit,
    read_header,
)
from calib.data.tables.grid import HEAD_ROWS, Grid, cell_name
from calib.laws.law import Floats, Mask

_CLAUSE_END = re.compile(r"[;|]|,(?![0-9])|\. | [-–—] |[。、]")
_MOST_CELLS = 3000  # that are searched
_LONGEST = 400  # characters of a title


@dataclass(frozen=True)
class Statement:
    """One fact about the rig.

    Attributes:
        value: A number as it is written, or a fluid's name.
        fluid: The fluid that its label speaks of, as "Air temperature" does.
        cells: The line and column, from 0, of its label and of any further cell.
        sheet: Its sheet, if that is not the table's.
        text: All that its cells say, with any words that were not understood.
        is_partial: Its value is only a part of what the text gives, as the 4 m of "4 m 20 cm" is.
        heads_rows: It stands among a table's rows, and so holds from there down.
    """

    role: str
    value: str
    unit: str = ""
    fluid: str = ""
    cells: tuple[tuple[int, int], ...] = ()
    sheet: str = ""
    text: str = ""
    is_partial: bool = False
    heads_rows: bool = False

    @property
    def line(self) -> int:
        return self.cells[0][0]

    @property
    def cell(self) -> str:
        return (f"{self.sheet}!" if self.sheet else "") + cell_name(*self.cells[0])

    def __str__(self) -> str:
        return f"{self.value} {self.unit}".strip()


def find_statements(grid: Grid) -> list[Statement]:
    """Those in the head of the sheet, and in later lines that are no rows of numbers."""
    searched = np.count_nonzero(grid.digits, axis=1) < 2
    searched[:HEAD_ROWS] = True
    lines = np.flatnonzero(searched & grid.filled.any(axis=1))[:_MOST_CELLS]
    if grid.about.get("separator") == "spaces":  # which have cut each title into words
        return [
            replace(found, cells=tuple((line, c) for c in range(grid.cells.shape[1])))
            for line in lines[~grid.digits[lines, 0]].tolist()
            for found in _in_text(" ".join(grid.cells[line].tolist()))
        ]
    statements = []
    is_title = grid.digits[lines] & (np.strings.str_len(grid.cells[lines]) > 9)  # "25 mm bore"
    is_title &= (np.count_nonzero(grid.digits[lines], axis=1) < 2)[:, None]
    wordy = (grid.filled[lines] & ~grid.digits[lines]) | is_title
    for place, column in np.argwhere(wordy)[:_MOST_CELLS].tolist():
        line = int(lines[place])
        labelled = _beside(grid, line, column) or _below(grid, line, column)
        if labelled:
            statements.append(labelled)
        elif not any((line, column) in each.cells for each in statements[-50:]):
            found = _in_text(str(grid.cells[line, column]))
            statements += [replace(each, cells=((line, column),)) for each in found]
    return statements


def _has_digits(grid: Grid, line: int, column: int | slice) -> bool:
    return line < len(grid.cells) and bool(grid.digits[line, column].any())


def _beside(grid: Grid, line: int, column: int) -> Statement | None:
    """A label with its value to the right: "Diameter | 25 | mm", or "Diameter | mm | 25"."""
    row = grid.cells[line, column : column + 6].tolist()
    rest = [(column + i, text) for i, text in enumerate(row) if i and text.strip("=: ")]
    if not rest or rest[0][0] > column + 3:
        return None
    name = row[0].strip("=:： ")
    symbol = read_header(rest[0][1]).name
    if len(rest) > 1 and symbol.is_symbol and read_header(name).role in symbol.roles:
        rest = rest[1:]  # "Diameter | D | 25 | mm"
    values = [each for each in rest[:2] if _has_digits(grid, line, each[0])][:1]
    units = [each for each in rest[:2] if is_unit(each[1]) and not is_number(each[1])][:1]
    if not values or (values[0] != rest[0] and units != rest[:1]):
        found = _named_fluid(name, rest[0][1], is_alone=len(rest) == 1 and column == 0)
        return found and replace(found, cells=((line, column), (line, rest[0][0])))
    if _has_digits(grid, line + 1, column) and _has_digits(grid, line + 2, column):
        return None  # a header, beside the numbers of repeat readings
    if units and (place := units[0][0]) > values[0][0] and grid.digits[line, place + 1 :][:1].any():
        units = units if not read_header(units[0][1]).role else []  # "D (mm) | 25 | L | 4"
    last = max(place for place, _ in values + units)
    after = takewhile(_is_no_label, row[last - column + 1 :])
    found = _in_cell(name, values[0][1], bare(units[0][1]) if units else "", " ".join(after))
    return found and replace(found, cells=tuple((line, c) for c in range(column, last + 1)))


def _is_no_label(cell: str) -> bool:
    """Return whether the cell may continue a value, since it names no other quantity."""
    return cell[:1].isdecimal() or is_unit(cell) or not read_header(cell).role


def _below(grid: Grid, line: int, column: int) -> Statement | None:
    """A label with its value under it, in a block that has only that one row of values."""
    if line + 1 >= len(grid.cells) or not (value := str(grid.cells[line + 1, column])):
        return None
    name, unit, last = str(grid.cells[line, column]), "", line + 1
    if is_unit(value) and not is_number(value) and _has_digits(grid, line + 2, column):
        unit, value, last = bare(value), str(grid.cells[line + 2, column]), line + 2
    found = _in_cell(name, value, unit) or _named_fluid(name, value, is_alone=False)
    if not found:
        return None
    gaps = np.flatnonzero(~grid.filled[line])
    left = gaps[gaps < column].max(initial=-1) + 1
    block = slice(left, gaps[gaps > column].min(initial=grid.cells.shape[1]))
    roles = {read_header(label).role for label in grid.cells[line, block][:50].tolist()}
    if _has_digits(grid, last + 1, block) or roles & {"flow", "speed", "head_loss", "reynolds"}:
        return None
    return replace(found, cells=tuple((each, column) for each in range(line, last + 1)))


def _role(header: Header) -> str | None:
    role = "duration" if header.role == "time" else header.role
    is_one = not header.name.is_repeat or str(role).endswith(("_1", "_2", "diameter"))
    return role if role in STATED_ROLES and is_one else None


def _in_cell(label: str, value: str, unit: str, after: str = "") -> Statement | None:
    """Return the statement of a label whose value has a cell to itself.

    Args:
        unit: The text of a cell that gives the unit.
        after: That of the cells which follow, up to the next label.
    """
    text = join_feet(" ".join(normalise(f"{value} {unit}"[:_LONGEST]).split()))
    phrase = next(find_phrases(text), None)
    if phrase is None or text[: phrase.start] not in ("", "+"):
        return None
    if not (found := _quantity(label, phrase.number, phrase.unit)):  # perhaps its unit is not one
        found = _quantity(label, phrase.number, "")
        return found and replace(found, text=f"{label} {text}", is_partial=True)
    # Bare numbers in further cells are more often the value again, in another unit, than a part.
    whole = text if all(map(is_number, after.split())) else f"{text} {after}"
    rest = text[phrase.end :].strip(" ()[]")
    is_plain = stands_alone(whole, replace(phrase, unit=found.unit)) and (phrase.unit or not rest)
    said = f"{label} {text} {after}".strip() if rest or after.strip() else ""
    return replace(found, text=said, is_partial=not is_plain or _is_foreign(whole[phrase.end :]))


def _quantity(label: str, number: str, unit: str) -> Statement | None:
    if not is_number(number.partition("/")[0]):
        return None
    header = read_header(label, unit)
    unit = unit or header.unit
    if (role := _role(header)) is None:
        return None
    if not unit and ROLES[role].dimensions == ("ratio",):
        return Statement(role, number)
    if (known := parse_unit(unit, ROLES[role].dimensions)) is None:
        is_clear = not unit and not header.name.is_symbol and role in RIG_ROLES
        return Statement(role, number) if is_clear else None
    if known.dimension == "pressure" and not known.datum and header.name.datum:
        unit = f"{unit} {header.name.datum}"
    return Statement(role, number, unit, header.name.fluid)


def _named_fluid(label: str, text: str, is_alone: bool) -> Statement | None:
    """A name that is not known counts too, if nothing else stands in its line."""
    role = read_header(label).role
    if role in ("manometer", "manometer_fluid") and key_of(text, "fluids"):
        return Statement("manometer_fluid", text)
    if role == "fluid" and not read_header(text).role and not _in_text(text, with_fluids=False):
        is_name = is_alone and not is_number(text)
        return Statement("fluid", text[:60]) if key_of(text, "fluids") or is_name else None
    return None


def _in_text(title: str, with_fluids: bool = True) -> list[Statement]:
    text = join_feet(" ".join(normalise(title[:_LONGEST]).split()))
    if labelled := re.fullmatch(r"([^=:0-9]+,[^=:0-9]+)[=:] ?([-0-9.,]+)", text):  # "D, mm = 25"
        return [found] if (found := _quantity(labelled[1], labelled[2], "")) else []
    statements = list(_in_running_text(text))
    for clause in _CLAUSE_END.split(text) if with_fluids else ():
        if not any(find_phrases(clause)) and (found := _fluid_clause(clause)):
            statements.append(found)
    return statements


def _fluid_clause(clause: str) -> Statement | None:
    label, colon, name = (part.strip() for part in clause.replace("=", ":").rpartition(":"))
    if colon and (found := _named_fluid(label, name, is_alone=bool(name))):
        return found
    header = read_header(name)
    if header.role == "manometer" and header.name.fluid and not header.unit:
        return Statement("manometer_fluid", header.name.fluid)
    is_name = key_of(name, "fluids") not in (None, "mercury") and not is_unit(name)
    is_labelled = read_header(label).role is not None or read_header(label).is_other
    return Statement("fluid", name) if is_name and not is_labelled else None


def _in_running_text(text: str) -> Iterator[Statement]:
    """Yield the quantities that a title states, each named by the words in its own clause."""
    start = 0
    for phrase in find_phrases(text):
        label, start = _CLAUSE_END.split(text[start : phrase.start])[-1], phrase.end
        number, unit, after = phrase.number, phrase.unit, _CLAUSE_END.split(text[start:])[0]
        if not unit and not label.rstrip().endswith(("=", ":")):
            continue  # as the 2 in "Volume (L), rig 2"
        name = label.strip(" =:≈~()" if unit else " =:≈~")
        found = [*islice(filter(None, (_quantity(n, number, unit) for n in _endings(name))), 1)]
        is_qualified = _is_foreign(after) and not re.search("[=:]", after)
        other_text = text[: phrase.start].removesuffix(label) + text[start:]
        is_plain = bool(found) and not other_text and read_header(name).role is not None
        if not found and unit and not _is_foreign(label) and not is_qualified:
            found = list(_unlabelled(name, number, unit, after))
        for each in found:
            is_partial = is_qualified or not stands_alone(text, replace(phrase, unit=each.unit))
            yield replace(each, text="" if is_plain else text, is_partial=is_partial)


def _endings(label: str) -> Iterator[str]:
    """The label, and its last words if those before them cannot change their meaning."""
    yield label
    if _is_foreign(label.rpartition(":")[2]):
        return
    for cut in re.finditer(rf"[ :(]|(?<=[{CHINESE}])(?=[A-Za-z])", label[-60:]):
        ending = label[-60:][cut.end() :].strip()
        said = read_header(ending).name
        of_pipe = "series" in mentioned(ending, "quantities")
        if (
            cut[0] in (":", "(")
            or said.is_symbol
            or of_pipe
            or said.fluid
            or (key_of(ending, "quantities") == "diameter" and ending.casefold() == "bore")
        ):
            yield ending


def _is_foreign(text: str) -> bool:
    return "other" in mentioned(text, "qualifiers")


def _unlabelled(before: str, number: str, unit: str, after: str) -> Iterator[Statement]:
    """Such as "25 mm bore", "water at 20 °C", or a lone "20 °C"."""
    fluid = fluid_in(before)
    if parse_unit(unit, ("temperature",)) and (fluid or (not before and "°" in unit)):
        yield Statement("temperature", number, unit, fluid)
        if fluid and fluid != "mercury" and read_header(before).role is None:
            names = [word for word in re.split(r"[ :]", before) if key_of(word, "fluids") == fluid]
            yield Statement("fluid", fluid.replace("_", " ") if not names else names[0])
    elif not before.endswith(("=", ":")):
        words = re.split(r"[0-9=]", after)[0].strip(" ()-").split()
        for count in (2, 1) if "=" not in after else ():
            found = _quantity(" ".join(words[:count]), number, unit) if words else None
            if found and found.role in ("diameter", "length"):
                yield found
                return


@dataclass(frozen=True)
class Extent:
    """A block of a sheet: its first line and column, and those just past its end, from 0."""

    top: int
    left: int
    bottom: int
    right: int

    def __str__(self) -> str:
        return f"{cell_name(self.top, self.left)}:{cell_name(self.bottom - 1, self.right - 1)}"

    def holds(self, line: int, column: int) -> bool:
        return self.top <= line < self.bottom and self.left <= column < self.right


@dataclass(frozen=True)
class Table:
    """The rows under a header.

    Attributes:
        headers, units: For each column; empty where the file gives none.
        cells, native: As in `Grid`, for the data rows alone.
        rows: Each one's number, from 1. Adding `line_offset` gives its line in the file.
        reasons: Why a row is no measurement, or empty.
        column_offset: The sheet's column that is the table's first.
        extent: Its header and its rows of numbers.
        caption: The title that stands above it.
        parents: For the columns under a header that spans several, that header.
        meanings: What such a column's headers say together.
        merged: Which cells continue a merged cell above them.
        statements: The labelled cells that apply to it, such as "D = 25 mm".
        titles: The cells of each row of words that starts a block, by the block's first place.
    """

    headers: list[str]
    units: list[str]
    cells: Cells
    native: Floats | None
    rows: NDArray[np.int64]
    reasons: Cells
    line_offset: int
    about: dict[str, str]
    column_offset: int = 0
    extent: Extent = Extent(0, 0, 1, 1)
    caption: str = ""
    parents: Mapping[int, str] = field(default_factory=dict)
    meanings: Mapping[int, Header] = field(default_factory=dict)
    merged: Mask | None = None
    statements: tuple[Statement, ...] = ()
    titles: Mapping[int, list[str]] = field(default_factory=dict)

    def header(self, column: int) -> Header:
        return self.meanings.get(column) or read_header(self.headers[column], self.units[column])

    def title(self, column: int) -> str:
        """How messages and --column name the column."""
        header = " ".join(self.headers[column].split())
        unique = header and self.headers.count(self.headers[column]) == 1
        return header if unique else str(column + 1)

    def locate(self, column: int, place: int) -> str:
        return f'line {self.rows[place] + self.line_offset}, column "{self.title(column)}"'

    def ask(self, column: int, problem: str, gaps: Gaps) -> Question:
        """Return a question about a column, which the problem is prefixed with."""
        words = f'column "{self.title(column)}" {problem}'
        return Question(words, gaps, column + self.column_offset)

    def without_numbers(self, column: int, place: int, advice: str = "") -> Question:
        """Return the refusal of a column that has no usable number from this row down."""
        cell, line = str(self.cells[place, column])[:30], int(self.rows[place]) + self.line_offset
        what = f"{cell!r} is not a number" if cell else "the cell is empty"
        problem = f"{self.locate(column, place)}: {what}, and no cell below it is a number{advice}."
        return Question(problem, {}, column + self.column_offset, line - 1)
