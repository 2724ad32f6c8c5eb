"""Numbers as people write them, without guessing what 1,250 means."""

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

_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_SPACE = "[ \u00a0\u202f\u2009'’]"
NUMBER_CHARACTERS = "0123456789+-−–.," + _SPACE[1:-1]


def _grammar(decimal: str, group: str) -> re.Pattern[str]:
    whole = (
        rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{_SPACE}[0-9]{{3}})+"
        rf"|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+(?![eE])"
        rf"|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}})"
    )
    return re.compile(rf"[-+−–]?(?:{whole}(?:{decimal}[0-9]*)?|{decimal}[0-9]+){_EXPONENT}")


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_CLEAN = {
    mark: str.maketrans({mark: ".", "−": "-", "–": "-"} | dict.fromkeys(other + _SPACE[1:-1]))
    for mark, other in (".,", ",.")
}
_NARROW = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width digits and signs
_WORD = {".": "point", ",": "comma"}


def decimal_mark(given: str | None) -> str | None:
    """The mark that --decimal names."""
    marks = {None: None, "point": ".", "comma": ",", ".": ".", ",": ","}
    if given not in marks:
        raise InputError(f"--decimal is point or comma, not {given!r}.")
    return marks[given]


def readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark with which it is a number."""
    text = text.translate(_NARROW)
    return {
        mark: float(text.translate(_CLEAN[mark]))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def is_number(text: str) -> bool:
    return any(grammar.fullmatch(text.translate(_NARROW)) for grammar in _GRAMMARS.values())


def without_end_zeros(text: str, is_measured: bool) -> str:
    """Return a number as 25 for 25.0. Only a measured one is 1.1 for 1.10, since a name is not."""
    match = re.fullmatch(r"(-?\d+)(?:[.,]0+|([.,]\d*[1-9])0+)", text)
    if not match or text.endswith(",000") or (match[2] and not is_measured):
        return text
    return match[1] + (match[2] or "")


def split_number(text: str) -> tuple[str, str]:
    """The characters of a number with which the text starts, and the rest, such as its unit."""
    rest = text.lstrip(NUMBER_CHARACTERS)
    rest = re.sub(r"^[eE][-+]?[0-9]+", "", rest)
    return text[: len(text) - len(rest)].strip(), rest.strip()


def parse_number(text: str, flag: str) -> float:
    """A number typed after a flag. A point is decimal; a comma is, unless it might group."""
    found = readings(text := text.strip())
    if "," in text and len(set(found.values())) > 1:
        raise InputError(f"{flag}: {text} could be {found[',']:g} or {found['.']:g}. Write one.")
    if not found or not np.isfinite(value := next(iter(found.values()))):
        raise InputError(f"{flag}: {text!r} is not a number.")
    return value


@dataclass(frozen=True)
class _Survey:
    """What a column's cells are under each decimal mark; NaN where they are no number."""

    cells: Cells
    point: Floats
    comma: Floats

    @property
    def marks(self) -> set[str]:
        """The marks that some cell can only be read with."""
        point, comma = np.isfinite(self.point), np.isfinite(self.comma)
        return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}

    @property
    def doubtful(self) -> Mask:
        if self.point is self.comma:  # stored as numbers
            return np.zeros(len(self.point), bool)
        return np.asarray(np.abs(self.point - self.comma) > 0)


def _plain(cells: Cells) -> tuple[Floats, Floats]:
    """Return the values of the cells with at most one mark, as a decimal point and comma give them.

    These are nearly all cells, so they are read as arrays. Any other cell gives NaN.
    """
    import pandas as pd  # which a prediction from the command line does without

    has_comma = np.strings.find(cells, ",") >= 0
    pointed = np.strings.replace(cells, ",", ".") if has_comma.any() else cells
    value = np.asarray(pd.to_numeric(pointed.astype(object), errors="coerce"), float)
    # The mark could also group thousands if three digits follow it, and one to three precede it.
    place = np.strings.find(pointed, ".")
    before = place - (pointed < ".")  # a sign sorts before the mark
    grouping = (np.strings.str_len(cells) - place == 4) & (before >= 1) & (before <= 3)
    grouping &= np.abs(value) >= 10.0 ** (before.clip(max=3) - 1)  # it has no leading zero
    for exponent in "eE":
        grouping[grouping] = np.strings.find(cells[grouping], exponent) < 0
    grouped = np.round(1000 * np.where(grouping, value, np.nan))
    return np.where(has_comma, grouped, value), np.where(has_comma | (place < 0), value, grouped)


def _survey(cells: Cells, native: Floats | None) -> _Survey:
    if native is not None and np.isfinite(native).all():
        return _Survey(cells, native, native)
    point, comma = _plain(cells)
    if native is not None:
        point, comma = (np.where(np.isnan(native), read, native) for read in (point, comma))
    todo = np.isnan(point) & np.isnan(comma) & (cells != "")
    for place, cell in zip(np.flatnonzero(todo), cells[todo].tolist(), strict=True):
        values_by_mark = readings(cell)
        point[place], comma[place] = (values_by_mark.get(mark, np.nan) for mark in ".,")
    for values in (point, comma):
        values[np.isinf(values)] = np.nan
    return _Survey(cells, point, comma)


def likely_numbers(cells: Cells, native: Floats | None) -> Floats:
    """The cells' values with the likelier decimal mark, for a first look at a column."""
    survey = _survey(cells, native)
    first, second = (survey.point, survey.comma)[:: -1 if survey.marks == {","} else 1]
    if not survey.marks:  # then whichever mark a cell has is decimal
        return np.where(np.abs(first) > np.abs(second), second, first)
    return np.where(np.isnan(first), second, first)


def parse_columns(
    columns: Mapping[int, Cells],
    native: Floats | None,
    decimal: str | None,
    separator: str | None,
    locate: Callable[[int, int], str],
    headers: Sequence[str] = (),
) -> tuple[dict[int, Floats], list[str]]:
    """Each column's numbers, NaN where a cell is none, and notes on how they were read.

    A cell such as 1,250 is read by `decimal`, or else by the mark that its column shows, or else
    by the mark that the other columns show, or else as the separator or the language of the
    `headers` implies. Failing those it is refused. `native` is as in `Grid`, and `locate` names a
    cell by its row and column, which are also the `line` and `column` of a `Question`.
    """
    surveys = {
        j: _survey(cells, None if native is None else native[:, j]) for j, cells in columns.items()
    }
    shown = set().union(*(survey.marks for survey in surveys.values()))
    numbers, notes = {}, []
    for key, survey in surveys.items():
        values = {".": survey.point, ",": survey.comma}
        if decimal is not None:
            wrong = np.isnan(values[decimal]) & np.isfinite(np.fmax(survey.point, survey.comma))
            if wrong.any():
                place = int(np.argmax(wrong))
                raise InputError(
                    f"{locate(place, key)}: {survey.cells[place]} is not a number with a decimal "
                    f"{_WORD[decimal]}, which --decimal declares."
                )
        mark = decimal or "."
        if decimal is None and survey.doubtful.any():
            settled, place = _settle(survey, shown, separator, headers)
            if settled is None:
                low, high = sorted((survey.point[place], survey.comma[place]), key=abs)
                raise Question(
                    f"{locate(place, key)}: {survey.cells[place]} could be {low:g} or {high:g}. "
                    "Say which mark is decimal: --decimal comma or --decimal point.",
                    gaps_for("decimal"),
                    column=key,
                    line=place,
                )
            mark = settled
            shown |= {mark} & {","}
            if mark not in survey.cells[place]:
                notes.append(
                    f"{survey.cells[place]} is read as {values[mark][place]:g}, since other "
                    f"numbers have a decimal {_WORD[mark]}."
                )
        either = np.fmax(survey.point, survey.comma)
        numbers[key] = np.where(np.isnan(values[mark]), either, values[mark])
    if "," in shown or decimal == ",":
        notes.append("Numbers have decimal commas.")
    return numbers, notes


def _settle(
    survey: _Survey, shown: set[str], separator: str | None, headers: Sequence[str]
) -> tuple[str | None, int]:
    """The mark that settles a column's doubtful cells, if any does, and a cell to name."""
    doubtful = survey.doubtful
    has = {mark: np.strings.find(survey.cells, mark) >= 0 for mark in ".,"}
    marks = survey.marks or shown
    numeric = np.isfinite(survey.point) | np.isfinite(survey.comma)
    # With no evidence either way, a point is decimal in a file of commas, and in a column that
    # has one in every number, unless semicolons hint at a country of decimal commas.
    usual = separator == "commas" or (separator != "semicolons" and has["."][numeric].all())
    if not marks and usual and not has[","][numeric].any():
        marks = {"."}
    # Likewise a comma, where the language has decimal commas, or where semicolons say that the
    # spreadsheet did and every number has one.
    if not marks and not has["."][numeric].any():
        is_implied = separator == "semicolons" and has[","][numeric].all()
        marks = {","} if is_implied or has_decimal_comma(headers) else marks
    if len(marks) != 1:
        return None, int(np.argmax(doubtful))
    (mark,) = marks
    grouped = doubtful & ~has[mark]
    if not grouped.any():
        return mark, int(np.argmax(doubtful))
    # A lone 2,248 among 1.439 and 3.25 is as likely a slip of the finger as two thousand.
    slip = (has[mark] & numeric).any() and not (has["."] & has[","] & numeric).any()
    return None if slip else mark, int(np.argmax(grouped))
