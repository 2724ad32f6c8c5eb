"""Parse numbers as people write them, with a decimal point or a decimal comma.

Each cell is interpreted under both marks. A cell such as 1,250 has a different value under each,
and is never guessed: other evidence must show the mark, or else the user is asked.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calib.data.advice import Question, gaps_for
from calib.data.columns.names import has_decimal_comma
from calib.errors import InputError
from calib.laws.law import Floats, Mask

Cells = NDArray[Any]  # of numpy's StringDType

# Matches an optional exponent, such as "e-3".
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
# Matches a space of any width, or an apostrophe, either of which may group thousands.
_SPACE = "[ \u00a0\u202f\u2009'’]"
NUMBER_CHARACTERS = "0123456789+-−–.," + _SPACE[1:-1]


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    """Compile the pattern of a number with the given marks.

    The pattern matches an optional sign, a whole part, an optional fraction and an optional
    exponent. The whole part may be absent before a fraction. It is plain digits, or digits grouped
    in threes by spaces or apostrophes, or in threes by the grouping mark with no exponent directly
    after, or in the Indian way, as in 12,34,567.

    Args:
        decimal: The pattern of the decimal mark.
        group: The pattern of the mark that groups thousands.

    Returns:
        The pattern, for use with `fullmatch`.
    """
    whole = (
        rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{_SPACE}[0-9]{{3}})+"
        rf"|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+(?![eE])"
        rf"|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}})"
    )
    return re.compile(rf"[-+−–]?(?:{whole}(?:{decimal}[0-9]*)?|{decimal}[0-9]+){_EXPONENT}")


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
# For each decimal mark, this translation turns a number into text that `float` accepts.
_TO_PYTHON = {
    mark: str.maketrans({mark: ".", "−": "-", "–": "-"} | dict.fromkeys(other + _SPACE[1:-1]))
    for mark, other in (".,", ",.")
}
_FROM_FULL_WIDTH = {
    code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)
}  # full-width digits and signs
_MARK_NAMES = {".": "point", ",": "comma"}
_GROUP_DIGITS = 3  # the digits between two marks that group thousands


def decimal_mark(given: str | None) -> str | None:
    """Return the decimal mark that --decimal names.

    Args:
        given: "point", "comma", the mark itself, or None.

    Returns:
        "." or ",", or None if no mark was given.

    Raises:
        InputError: If the value is anything else.
    """
    marks = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}
    if given not in marks:
        raise InputError(f"--decimal is point or comma, not {given!r}.")
    return marks[given]


def readings(text: str) -> dict[str, float]:
    """Interpret a text as a number under each decimal mark.

    Args:
        text: The text, without a unit or surrounding space.

    Returns:
        The value under each mark with which the text is a number. For example, "1,250" gives {".":
        1250.0, ",": 1.25}, and a word gives an empty dictionary.
    """
    text = text.translate(_FROM_FULL_WIDTH)
    return {
        mark: float(text.translate(_TO_PYTHON[mark]))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def is_number(text: str) -> bool:
    """Test whether a text is a number.

    Args:
        text: The text, without surrounding space.

    Returns:
        True if the whole text is a number under either decimal mark.
    """
    return any(
        grammar.fullmatch(text.translate(_FROM_FULL_WIDTH)) for grammar in _GRAMMARS.values()
    )


def without_end_zeros(text: str, is_measured: bool) -> str:
    """Remove the trailing zeros of a number that labels rows, so that 25.0 and 25 are one label.

    Args:
        text: The label, which need not be a number.
        is_measured: Whether the label is a measured value. Only then is 1.10 shortened to 1.1,
            since as names the two differ.

    Returns:
        The shortened text. A text that ends in ",000" is unchanged, as it may be in thousands.
    """
    # The pattern is a whole part (group 1), and then either a fraction that is all zeros, or a
    # fraction (group 2) that is followed by zeros.
    match = re.fullmatch(r"(-?\d+)(?:[.,]0+|([.,]\d*[1-9])0+)", text)
    if not match or text.endswith(",000") or (match[2] and not is_measured):
        return text
    return match[1] + (match[2] or "")


def split_number(text: str) -> tuple[str, str]:
    """Split a text into its leading number and the rest, such as a unit.

    Args:
        text: A text such as "3.2e-3 m3/s".

    Returns:
        The leading characters that can belong to a number, and the rest, both trimmed. The first
        part is not checked to be a valid number.
    """
    rest = text.lstrip(NUMBER_CHARACTERS)
    # An exponent such as "e-3" belongs to the number.
    rest = re.sub(r"^[eE][-+]?[0-9]+", "", rest)
    return text[: len(text) - len(rest)].strip(), rest.strip()


def parse_number(text: str, flag: str) -> float:
    """Parse a number that was typed after a flag.

    A point is decimal. A comma is decimal too, unless it might group thousands.

    Args:
        text: The number's text.
        flag: The flag, for messages.

    Returns:
        The value.

    Raises:
        InputError: If the text is not a finite number, or is ambiguous, as 1,250 is.
    """
    by_mark = readings(text := text.strip())
    if "," in text and len(set(by_mark.values())) > 1:
        raise InputError(
            f"{flag}: {text} could be {by_mark[',']:g} or {by_mark['.']:g}. Write one."
        )
    if not by_mark or not np.isfinite(value := next(iter(by_mark.values()))):
        raise InputError(f"{flag}: {text!r} is not a number.")
    return value


@dataclass(frozen=True)
class _Interpretations:
    """The values of a column's cells under each decimal mark. All arrays have the shape (rows,).

    Attributes:
        cells: The text of the cells.
        point: The values with a decimal point, or NaN where a cell is not then a number.
        comma: The values with a decimal comma, or NaN where a cell is not then a number.
    """

    cells: Cells
    point: Floats
    comma: Floats

    @property
    def marks(self) -> set[str]:
        """The proven marks: each is the only mark under which some cell is a number."""
        point, comma = np.isfinite(self.point), np.isfinite(self.comma)
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}

    @property
    def is_ambiguous(self) -> Mask:
        """Which cells are numbers under both marks, with different values."""
        if self.point is self.comma:  # the cells were stored as numbers
            return np.zeros(len(self.point), bool)
        return np.asarray(np.abs(self.point - self.comma) > 0)


def _parse_simple(cells: Cells) -> tuple[Floats, Floats]:
    """Return the values of the cells with at most one mark, under a decimal point and a comma.

    These are nearly all cells, so they are parsed as arrays. Any other cell gives NaN.
    """
    import pandas as pd  # imported late, since a prediction from the command line does not need it

    has_comma = np.strings.find(cells, ",") >= 0
    with_points = np.strings.replace(cells, ",", ".") if has_comma.any() else cells
    value = np.asarray(pd.to_numeric(with_points.astype(object), errors="coerce"), float)
    # The mark could also group thousands if three digits follow it, and one to three precede it.
    mark_position = np.strings.find(with_points, ".")
    digits_before = mark_position - (with_points < ".")  # a sign sorts before the mark
    may_group = (
        (np.strings.str_len(cells) - mark_position == 4)
        & (digits_before >= 1)
        & (digits_before <= _GROUP_DIGITS)
    )
    may_group &= np.abs(value) >= 10.0 ** (digits_before.clip(max=3) - 1)  # it has no leading zero
    for exponent in "eE":
        may_group[may_group] = np.strings.find(cells[may_group], exponent) < 0
    grouped = np.round(1000 * np.where(may_group, value, np.nan))
    return np.where(has_comma, grouped, value), np.where(
        has_comma | (mark_position < 0), value, grouped
    )


def _survey(cells: Cells, native: Floats | None) -> _Interpretations:
    """Interpret a column's cells under both decimal marks.

    Args:
        cells: The text of the cells, of shape (rows,).
        native: The values of the cells that are stored as numbers, with NaN elsewhere, or None. A
            stored value takes precedence over the text.

    Returns:
        The values under each mark. A text that would be infinite gives NaN.
    """
    if native is not None and np.isfinite(native).all():
        return _Interpretations(cells, native, native)
    point, comma = _parse_simple(cells)
    if native is not None:
        point, comma = (np.where(np.isnan(native), parsed, native) for parsed in (point, comma))
    is_unparsed = np.isnan(point) & np.isnan(comma) & (cells != "")
    for row, cell in zip(np.flatnonzero(is_unparsed), cells[is_unparsed].tolist(), strict=True):
        values_by_mark = readings(cell)
        point[row], comma[row] = (values_by_mark.get(mark, np.nan) for mark in ".,")
    for values in (point, comma):
        values[np.isinf(values)] = np.nan
    return _Interpretations(cells, point, comma)


def likely_numbers(cells: Cells, native: Floats | None) -> Floats:
    """Read a column with its likelier decimal mark, for a first look that asks no questions.

    Args:
        cells: The text of the cells, of shape (rows,).
        native: The values of the cells that are stored as numbers, with NaN elsewhere, or None.

    Returns:
        The value of each cell, or NaN if it is a number under neither mark.
    """
    interpretations = _survey(cells, native)
    preferred, fallback = (interpretations.point, interpretations.comma)[
        :: -1 if interpretations.marks == {","} else 1
    ]
    if not interpretations.marks:  # with no evidence, the mark that a cell has is taken as decimal
        return np.where(np.abs(preferred) > np.abs(fallback), fallback, preferred)
    return np.where(np.isnan(preferred), fallback, preferred)


def parse_columns(
    columns: Mapping[int, Cells],
    native: Floats | None,
    decimal: str | None,
    separator: str | None,
    locate: Callable[[int, int], str],
    headers: Sequence[str] = (),
) -> tuple[dict[int, Floats], list[str]]:
    """Read the numbers of several columns of one table.

    A cell such as 1,250 is read by `decimal`, or else by the mark that its column proves, or else
    by the mark that the other columns prove, or else as the separator or the language of the
    headers implies. Failing all of those, it is refused.

    Args:
        columns: The text of each column's cells, of shape (rows,), by column index.
        native: The values of the cells that are stored as numbers, as in `Grid`, of shape (rows,
            all the table's columns), or None.
        decimal: The decimal mark that the user declared, "." or ",", or None to infer it.
        separator: The name of a text file's separator, such as "commas", or else None.
        locate: A function that names a cell for a message, given its row and its column index.
        headers: The table's headers, whose language may imply a decimal comma.

    Returns:
        The numbers by column index, with NaN where a cell is not a number, and notes for the user
        on how they were read.

    Raises:
        InputError: If a cell is a number only under the mark that was not declared.
        Question: If a cell stays ambiguous. The question's `line` and `column` are the row and the
            column index within `columns`.
    """
    by_column = {
        j: _survey(cells, None if native is None else native[:, j]) for j, cells in columns.items()
    }
    proven_marks = set().union(*(column.marks for column in by_column.values()))
    numbers, notes = {}, []
    for index, column in by_column.items():
        values = {".": column.point, ",": column.comma}
        if decimal is not None:
            wrong = np.isnan(values[decimal]) & np.isfinite(np.fmax(column.point, column.comma))
            if wrong.any():
                row = int(np.argmax(wrong))
                raise InputError(
                    f"{locate(row, index)}: {column.cells[row]} is not a number with a decimal "
                    f"{_MARK_NAMES[decimal]}, which --decimal declares."
                )
        mark = decimal or "."
        if decimal is None and column.is_ambiguous.any():
            inferred, row = _infer_mark(column, proven_marks, separator, headers)
            if inferred is None:
                low, high = sorted((column.point[row], column.comma[row]), key=abs)
                raise Question(
                    f"{locate(row, index)}: {column.cells[row]} could be {low:g} or {high:g}. "
                    "Say which mark is decimal: --decimal comma or --decimal point.",
                    gaps_for("decimal"),
                    column=index,
                    line=row,
                )
            mark = inferred
            proven_marks |= {mark} & {","}
            if mark not in column.cells[row]:
                notes.append(
                    f"{column.cells[row]} is read as {values[mark][row]:g}, since other "
                    f"numbers have a decimal {_MARK_NAMES[mark]}."
                )
        either = np.fmax(column.point, column.comma)
        numbers[index] = np.where(np.isnan(values[mark]), either, values[mark])
    if "," in proven_marks or decimal == ",":
        notes.append("Numbers have decimal commas.")
    return numbers, notes


def _infer_mark(
    interpretations: _Interpretations,
    proven_marks: set[str],
    separator: str | None,
    headers: Sequence[str],
) -> tuple[str | None, int]:
    """Infer the decimal mark of a column that has ambiguous cells.

    Args:
        interpretations: The column's values under both marks.
        proven_marks: The marks that the table's columns show to be in use.
        separator: The name of a text file's separator, or else None.
        headers: The table's headers.

    Returns:
        The mark, or None if the evidence does not decide, and the row of an ambiguous cell to quote
        in a note or a question.
    """
    is_ambiguous = interpretations.is_ambiguous
    contains = {mark: np.strings.find(interpretations.cells, mark) >= 0 for mark in ".,"}
    marks = interpretations.marks or proven_marks
    numeric = np.isfinite(interpretations.point) | np.isfinite(interpretations.comma)
    # With no evidence either way, a point is decimal in a file of commas, and in a column that
    # has one in every number, unless semicolons hint at a country of decimal commas.
    point_is_usual = separator == "commas" or (
        separator != "semicolons" and contains["."][numeric].all()
    )
    if not marks and point_is_usual and not contains[","][numeric].any():
        marks = {"."}
    # A comma is decimal if the headers' language has decimal commas. It is also decimal if every
    # number has one and the separator is a semicolon, as spreadsheets with decimal commas write.
    if not marks and not contains["."][numeric].any():
        is_implied = separator == "semicolons" and contains[","][numeric].all()
        marks = {","} if is_implied or has_decimal_comma(headers) else marks
    if len(marks) != 1:
        return None, int(np.argmax(is_ambiguous))
    (mark,) = marks
    grouped = is_ambiguous & ~contains[mark]
    if not grouped.any():
        return mark, int(np.argmax(is_ambiguous))
    # A single 2,248 among 1.439 and 3.25 is as likely to be a typing slip as to be 2248.
    may_be_slip = (contains[mark] & numeric).any() and not (
        contains["."] & contains[","] & numeric
    ).any()
    return None if may_be_slip else mark, int(np.argmax(grouped))
