"""A table that was found in a grid, and the statements around it, such as "D = 25 mm".

A statement gives one fact about the rig. It is a label with its value in the next cell, to the
right or below, or a phrase within a title. In the examples here, a bar separates cells.
"""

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
    fluid_in,
    is_unit,
    read_header,
    strip_brackets,
)
from calib.data.tables.grid import FEWEST_NUMBERS, HEAD_ROWS, Grid, cell_name
from calib.laws.law import Floats, Mask

# Matches the end of a clause: a semicolon, a bar, a comma that no digit follows, a full stop with a
# space after it, a dash between spaces, or a Chinese full stop or list comma.
_CLAUSE_END = re.compile(r"[;|]|,(?![0-9])|\. | [-–—] |[。、]")
_MOST_CELLS = 3000  # the most lines, and the most cells, that are searched for statements
_LONGEST_TITLE = 400  # characters; the rest of a title is not read
# A cell that starts with a number may be a title, such as "25 mm bore", if it has more characters
# than this.
_LONGEST_BARE_VALUE = 9


@dataclass(frozen=True)
class Statement:
    """One fact about the rig, from a labelled cell or a title.

    Attributes:
        role: One of `STATED_ROLES`, or "fluid" or "manometer_fluid".
        value: A number as it was written, or a fluid's name.
        unit: The unit as it was written, or an empty string.
        fluid: The fluid that the label speaks of, as "Air temperature" does.
        cells: The line and the column, from 0, of the label and of any further cell.
        sheet: The name of the statement's sheet, if that is not the table's sheet.
        text: The whole text of the cells, if it has more than the label and the value, such as
            words that were not understood. Otherwise it is empty.
        is_partial: Whether the value is only a part of what the text gives, as the 4 m of "4 m 20
            cm" is.
        heads_rows: Whether the statement stands among a table's rows, and so applies from there
            down.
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
        """The line of the statement's first cell, from 0."""
        return self.cells[0][0]

    @property
    def cell(self) -> str:
        """The name of the statement's first cell, such as "A2", or "Rig!A2" on another sheet."""
        return (f"{self.sheet}!" if self.sheet else "") + cell_name(*self.cells[0])

    def __str__(self) -> str:
        return f"{self.value} {self.unit}".strip()


def find_statements(grid: Grid) -> list[Statement]:
    """Find the statements of a sheet.

    The first `HEAD_ROWS` lines are searched, and so are later lines that are not rows of numbers.

    Args:
        grid: The sheet.

    Returns:
        The statements in reading order. Some may prove to be headers or remarks within a table.
    """
    searched = np.count_nonzero(grid.digits, axis=1) < FEWEST_NUMBERS
    searched[:HEAD_ROWS] = True
    lines = np.flatnonzero(searched & grid.filled.any(axis=1))[:_MOST_CELLS]
    if grid.about.get("separator") == "spaces":  # the spaces have cut each title into words
        return [
            replace(in_line, cells=tuple((line, c) for c in range(grid.cells.shape[1])))
            for line in lines[~grid.digits[lines, 0]].tolist()
            for in_line in _in_text(" ".join(grid.cells[line].tolist()))
        ]
    statements = []
    is_title = grid.digits[lines] & (np.strings.str_len(grid.cells[lines]) > _LONGEST_BARE_VALUE)
    is_title &= (np.count_nonzero(grid.digits[lines], axis=1) < FEWEST_NUMBERS)[:, None]
    has_words = (grid.filled[lines] & ~grid.digits[lines]) | is_title
    for line_index, column in np.argwhere(has_words)[:_MOST_CELLS].tolist():
        line = int(lines[line_index])
        labelled = _value_beside(grid, line, column) or _value_below(grid, line, column)
        if labelled:
            statements.append(labelled)
        elif not any((line, column) in statement.cells for statement in statements[-50:]):
            in_cell = _in_text(str(grid.cells[line, column]))
            statements += [replace(statement, cells=((line, column),)) for statement in in_cell]
    return statements


def _has_digits(grid: Grid, line: int, column: int | slice) -> bool:
    """Return whether the line exists and has a cell in these columns that starts with a number."""
    return line < len(grid.cells) and bool(grid.digits[line, column].any())


def _value_beside(grid: Grid, line: int, column: int) -> Statement | None:
    """Return the statement of a label whose value stands to its right, or None.

    The unit may follow the value or precede it: "Diameter | 25 | mm" or "Diameter | mm | 25".
    """
    row = grid.cells[line, column : column + 6].tolist()
    right_cells = [(column + i, text) for i, text in enumerate(row) if i and text.strip("=: ")]
    if not right_cells or right_cells[0][0] > column + 3:
        return None
    name = row[0].strip("=:： ")
    symbol = read_header(right_cells[0][1]).name
    if len(right_cells) > 1 and symbol.is_symbol and read_header(name).role in symbol.roles:
        right_cells = right_cells[1:]  # skip the symbol in "Diameter | D | 25 | mm"
    values = [cell for cell in right_cells[:2] if _has_digits(grid, line, cell[0])][:1]
    units = [cell for cell in right_cells[:2] if is_unit(cell[1]) and not is_number(cell[1])][:1]
    if not values or (values[0] != right_cells[0] and units != right_cells[:1]):
        statement = _named_fluid(
            name, right_cells[0][1], is_alone=len(right_cells) == 1 and column == 0
        )
        return statement and replace(statement, cells=((line, column), (line, right_cells[0][0])))
    if _has_digits(grid, line + 1, column) and _has_digits(grid, line + 2, column):
        return None  # this is a header, beside the numbers of repeat readings
    if (
        units
        and (cell_column := units[0][0]) > values[0][0]
        and grid.digits[line, cell_column + 1 :][:1].any()
    ):
        # In "D (mm) | 25 | L | 4", the L is the next label and not the litre.
        units = units if not read_header(units[0][1]).role else []
    last_column = max(cell_column for cell_column, _ in values + units)
    after = takewhile(_is_no_label, row[last_column - column + 1 :])
    statement = _in_cell(
        name, values[0][1], strip_brackets(units[0][1]) if units else "", " ".join(after)
    )
    return statement and replace(
        statement, cells=tuple((line, c) for c in range(column, last_column + 1))
    )


def _is_no_label(cell: str) -> bool:
    """Return whether the cell may continue a value, since it names no other quantity."""
    return cell[:1].isdecimal() or is_unit(cell) or not read_header(cell).role


def _value_below(grid: Grid, line: int, column: int) -> Statement | None:
    """Return the statement of a label whose value stands under it, or None.

    The label's block must have only that one row of values, and must not name a flow or a loss.
    """
    if line + 1 >= len(grid.cells) or not (value := str(grid.cells[line + 1, column])):
        return None
    name, unit, last_line = str(grid.cells[line, column]), "", line + 1
    if is_unit(value) and not is_number(value) and _has_digits(grid, line + 2, column):
        unit, value, last_line = strip_brackets(value), str(grid.cells[line + 2, column]), line + 2
    statement = _in_cell(name, value, unit) or _named_fluid(name, value, is_alone=False)
    if not statement:
        return None
    gaps = np.flatnonzero(~grid.filled[line])
    left = gaps[gaps < column].max(initial=-1) + 1
    block = slice(left, gaps[gaps > column].min(initial=grid.cells.shape[1]))
    roles = {read_header(label).role for label in grid.cells[line, block][:50].tolist()}
    if _has_digits(grid, last_line + 1, block) or roles & {
        "flow",
        "speed",
        "head_loss",
        "reynolds",
    }:
        return None
    return replace(
        statement, cells=tuple((cell_line, column) for cell_line in range(line, last_line + 1))
    )


def _stated_role(header: Header) -> str | None:
    """Return the role that a label can state, or None. A label for a time states a duration."""
    role = "duration" if header.role == "time" else header.role
    is_single = not header.name.is_repeat or str(role).endswith(("_1", "_2", "diameter"))
    return role if role in STATED_ROLES and is_single else None


def _in_cell(label: str, value: str, unit: str, after: str = "") -> Statement | None:
    """Read the statement of a label whose value has a cell to itself.

    Args:
        label: The text of the label's cell.
        value: The text of the value's cell, which may include a unit.
        unit: The text of a separate cell that gives the unit, or an empty string.
        after: The text of the cells that follow, up to the next label.

    Returns:
        The statement without its `cells`, or None if the value does not start with a number or the
        label does not name a quantity of the rig.
    """
    text = join_feet(" ".join(normalise(f"{value} {unit}"[:_LONGEST_TITLE]).split()))
    phrase = next(find_phrases(text), None)
    if phrase is None or text[: phrase.start] not in ("", "+"):
        return None
    if not (statement := _quantity(label, phrase.number, phrase.unit)):
        # What follows the number may only look like a unit, so try the number without it.
        statement = _quantity(label, phrase.number, "")
        return statement and replace(statement, text=f"{label} {text}", is_partial=True)
    # Bare numbers in further cells are more often the value again, in another unit, than a part.
    whole = text if all(map(is_number, after.split())) else f"{text} {after}"
    rest = text[phrase.end :].strip(" ()[]")
    is_plain = stands_alone(whole, replace(phrase, unit=statement.unit)) and (
        phrase.unit or not rest
    )
    full_text = f"{label} {text} {after}".strip() if rest or after.strip() else ""
    return replace(
        statement,
        text=full_text,
        is_partial=not is_plain or _names_other_quantity(whole[phrase.end :]),
    )


def _quantity(label: str, number: str, unit: str) -> Statement | None:
    """Return the statement that a label makes with a number and its unit, or None if it makes none.

    The unit may also stand in the label. A number without any unit is accepted for a ratio, and for
    a quantity of the rig that is named in words and not by a symbol.
    """
    if not is_number(number.partition("/")[0]):
        return None
    header = read_header(label, unit)
    unit = unit or header.unit
    if (role := _stated_role(header)) is None:
        return None
    if not unit and ROLES[role].dimensions == ("ratio",):
        return Statement(role, number)
    if (parsed_unit := parse_unit(unit, ROLES[role].dimensions)) is None:
        is_clear = not unit and not header.name.is_symbol and role in RIG_ROLES
        return Statement(role, number) if is_clear else None
    if parsed_unit.dimension == "pressure" and not parsed_unit.datum and header.name.datum:
        unit = f"{unit} {header.name.datum}"
    return Statement(role, number, unit, header.name.fluid)


def _named_fluid(label: str, text: str, is_alone: bool) -> Statement | None:
    """Return the statement of a label that names the fluid or the manometer's fluid, or None.

    Args:
        label: The label, such as "Fluid".
        text: The text that may be the fluid's name.
        is_alone: Whether nothing else stands in the line. An unknown name then counts too.
    """
    role = read_header(label).role
    if role in ("manometer", "manometer_fluid") and key_of(text, "fluids"):
        return Statement("manometer_fluid", text)
    if role == "fluid" and not read_header(text).role and not _in_text(text, with_fluids=False):
        is_name = is_alone and not is_number(text)
        return Statement("fluid", text[:60]) if key_of(text, "fluids") or is_name else None
    return None


def _in_text(title: str, with_fluids: bool = True) -> list[Statement]:
    """Return the statements in a text. A fluid's name alone counts if `with_fluids` is true."""
    text = join_feet(" ".join(normalise(title[:_LONGEST_TITLE]).split()))
    # The pattern is a label with its unit after a comma (group 1), then "=" or ":", then a number
    # (group 2), as in "D, mm = 25".
    if labelled := re.fullmatch(r"([^=:0-9]+,[^=:0-9]+)[=:] ?([-0-9.,]+)", text):
        return [statement] if (statement := _quantity(labelled[1], labelled[2], "")) else []
    statements = list(_in_running_text(text))
    for clause in _CLAUSE_END.split(text) if with_fluids else ():
        if not any(find_phrases(clause)) and (statement := _fluid_clause(clause)):
            statements.append(statement)
    return statements


def _fluid_clause(clause: str) -> Statement | None:
    """Return the fluid that a clause like "Fluid: air" or "mercury manometer" states, if any."""
    label, colon, name = (part.strip() for part in clause.replace("=", ":").rpartition(":"))
    if colon and (statement := _named_fluid(label, name, is_alone=bool(name))):
        return statement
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
        statements = [
            *islice(filter(None, (_quantity(n, number, unit) for n in _endings(name))), 1)
        ]
        is_qualified = _names_other_quantity(after) and not re.search("[=:]", after)
        other_text = text[: phrase.start].removesuffix(label) + text[start:]
        is_plain = bool(statements) and not other_text and read_header(name).role is not None
        if not statements and unit and not _names_other_quantity(label) and not is_qualified:
            statements = list(_unlabelled(name, number, unit, after))
        for statement in statements:
            is_partial = is_qualified or not stands_alone(
                text, replace(phrase, unit=statement.unit)
            )
            yield replace(statement, text="" if is_plain else text, is_partial=is_partial)


def _endings(label: str) -> Iterator[str]:
    """Yield the label, and then its last words wherever the earlier words cannot change them."""
    yield label
    if _names_other_quantity(label.rpartition(":")[2]):
        return
    # An ending starts after a space, a colon or an opening bracket, or where a Chinese character
    # meets a Latin letter.
    for cut in re.finditer(rf"[ :(]|(?<=[{CHINESE}])(?=[A-Za-z])", label[-60:]):
        ending = label[-60:][cut.end() :].strip()
        parsed_name = read_header(ending).name
        mentions_pipe = "series" in mentioned(ending, "quantities")
        if (
            cut[0] in (":", "(")
            or parsed_name.is_symbol
            or mentions_pipe
            or parsed_name.fluid
            or (key_of(ending, "quantities") == "diameter" and ending.casefold() == "bore")
        ):
            yield ending


def _names_other_quantity(text: str) -> bool:
    """Return whether a text has a word such as "outer" or "pump", which marks another quantity."""
    return "other" in mentioned(text, "qualifiers")


def _unlabelled(before: str, number: str, unit: str, after: str) -> Iterator[Statement]:
    """Read a quantity that has no label before it, as in "25 mm bore", "water at 20 °C" or "20 °C".

    Args:
        before: The text of the clause before the number.
        number: The number as it was written.
        unit: The unit as it was written.
        after: The text of the clause after the unit.

    Yields:
        A temperature and perhaps its fluid, or a diameter or a length, or nothing.
    """
    fluid = fluid_in(before)
    if parse_unit(unit, ("temperature",)) and (fluid or (not before and "°" in unit)):
        yield Statement("temperature", number, unit, fluid)
        if fluid and fluid != "mercury" and read_header(before).role is None:
            names = [word for word in re.split(r"[ :]", before) if key_of(word, "fluids") == fluid]
            yield Statement("fluid", fluid.replace("_", " ") if not names else names[0])
    elif not before.endswith(("=", ":")):
        # The name follows the value, and ends before the next digit or equals sign.
        words = re.split(r"[0-9=]", after)[0].strip(" ()-").split()
        for word_count in (2, 1) if "=" not in after else ():
            statement = _quantity(" ".join(words[:word_count]), number, unit) if words else None
            if statement and statement.role in ("diameter", "length"):
                yield statement
                return


@dataclass(frozen=True)
class Extent:
    """A rectangular block of a sheet, with lines and columns counted from 0.

    Attributes:
        top: The first line.
        left: The first column.
        bottom: The line just past the last.
        right: The column just past the last.
    """

    top: int
    left: int
    bottom: int
    right: int

    def __str__(self) -> str:
        return f"{cell_name(self.top, self.left)}:{cell_name(self.bottom - 1, self.right - 1)}"

    def holds(self, line: int, column: int) -> bool:
        """Test whether a cell lies within the block.

        Args:
            line: The cell's line in the sheet, from 0.
            column: The cell's column in the sheet, from 0.

        Returns:
            True if the block contains the cell.
        """
        return self.top <= line < self.bottom and self.left <= column < self.right


@dataclass(frozen=True)
class Table:
    """The data rows under one header, with what the sheet says about them.

    Attributes:
        headers: The header of each column, or an empty string where the file gives none.
        units: The unit of each column from a line of units, or an empty string.
        cells: The text of the data rows, of shape (rows, columns).
        native: The values of the cells that are stored as numbers, as in `Grid`, or None.
        rows: The number of each row, counted from 1 under the header.
        reasons: For each row, why it is not a measurement, or an empty string.
        line_offset: What to add to a row's number to get its line in the file, counted from 1.
        about: The description of the source, as in `Grid`.
        column_offset: The sheet's column, from 0, that is the table's first.
        extent: The block of the sheet that the header and the rows of numbers take.
        caption: The title that stands above the table.
        parents: The top line of a header of two levels, by column index. It may span columns.
        meanings: What the two levels of such a header mean together, by column index.
        merged: Which cells continue a merged cell above them, or None if no cells are merged.
        statements: The labelled cells that apply to the table, such as "D = 25 mm".
        titles: The cells of each row of words that starts a block of rows, by the index of the
            block's first row.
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
        """Interpret a column's header.

        Args:
            column: The column's index.

        Returns:
            The meaning of the header, with all its lines taken into account.
        """
        return self.meanings.get(column) or read_header(self.headers[column], self.units[column])

    def title(self, column: int) -> str:
        """Return the name by which messages and --column refer to a column.

        Args:
            column: The column's index.

        Returns:
            The header, or the column's number from 1 if the header is empty or not unique.
        """
        header = " ".join(self.headers[column].split())
        unique = header and self.headers.count(self.headers[column]) == 1
        return header if unique else str(column + 1)

    def locate(self, column: int, row: int) -> str:
        """Name a cell for a message.

        Args:
            column: The column's index.
            row: The row's index, from 0.

        Returns:
            A text such as 'line 7, column "Flow"', with the line as it is in the file.
        """
        return f'line {self.rows[row] + self.line_offset}, column "{self.title(column)}"'

    def ask(self, column: int, problem: str, gaps: Gaps) -> Question:
        """Build a question about a column.

        Args:
            column: The column's index.
            problem: The rest of a sentence that starts with the column's name.
            gaps: The keywords that would answer the question, with placeholders for their values.

        Returns:
            The question, for the caller to raise.
        """
        words = f'column "{self.title(column)}" {problem}'
        return Question(words, gaps, column + self.column_offset)

    def without_numbers(self, column: int, row: int, advice: str = "") -> Question:
        """Build the refusal of a column that has no usable number from some row down.

        Args:
            column: The column's index.
            row: The index of the first such row, whose cell the message quotes.
            advice: Words to add before the message's final full stop.

        Returns:
            The question, for the caller to raise.
        """
        cell, line = str(self.cells[row, column])[:30], int(self.rows[row]) + self.line_offset
        what = f"{cell!r} is not a number" if cell else "the cell is empty"
        problem = f"{self.locate(column, row)}: {what}, and no cell below it is a number{advice}."
        return Question(problem, {}, column + self.column_offset, line - 1)
