"""Numbers as people write them, without guessing what 1,250 means."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calib.errors import InputError
from calib.laws.law import Floats

Cells = NDArray[Any]  # of numpy's StringDType

_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_SPACE = "[ \u00a0\u202f\u2009'’]"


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
_WORD = {".": "point", ",": "comma"}


def readings(text: str) -> dict[str, float]:
    """The text's value under each decimal mark with which it is a number."""
    return {
        mark: float(text.translate(_CLEAN[mark]))
        for mark, grammar in _GRAMMARS.items()
        if grammar.fullmatch(text)
    }


def is_number(text: str) -> bool:
    return any(grammar.fullmatch(text) for grammar in _GRAMMARS.values())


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
    def doubtful(self) -> NDArray[np.bool_]:
        return np.asarray(np.abs(self.point - self.comma) > 0)


def _survey(cells: Cells, native: Floats | None) -> _Survey:
    point = np.full(len(cells), np.nan) if native is None else native.copy()
    comma = point.copy()
    todo = np.isnan(point) & (cells != "")
    # Plain digits with at most one mark are nearly all cells, and are converted as arrays.
    for mark, own, other in ((".", point, comma), (",", comma, point)):
        places = np.flatnonzero(todo)
        text = cells[places]
        digits = np.strings.replace(text, mark, "", 1)
        plain = (np.strings.lstrip(digits, "0123456789") == "") & (digits != "")
        places, text = places[plain], text[plain]
        own[places] = (text if mark == "." else np.strings.replace(text, ",", ".")).astype(float)
        at = np.strings.find(text, mark)
        grouping = (at >= 1) & (at <= 3) & (np.strings.str_len(text) == at + 4)
        grouping &= ~np.strings.startswith(text, "0")
        other[places] = np.where(at < 0, own[places], np.nan)
        other[places[grouping]] = np.round(1000 * own[places[grouping]])
        todo[places] = False
    for place, cell in zip(np.flatnonzero(todo), cells[todo].tolist(), strict=True):
        found = readings(cell)
        point[place], comma[place] = found.get(".", np.nan), found.get(",", np.nan)
    for values in (point, comma):
        values[np.isinf(values)] = np.nan
    return _Survey(cells, point, comma)


def parse_columns(
    columns: Mapping[str, tuple[Cells, Floats | None]],
    decimal: str | None,
    point_is_usual: bool,
    locate: Callable[[str, int], str],
) -> tuple[dict[str, Floats], list[str]]:
    """Each column's numbers, NaN where a cell is none, and notes on how they were read.

    A cell such as 1,250 is read by `decimal`, or else by the mark that its column shows, or else
    by the mark that the other columns show. Failing those it is refused.
    """
    surveys = {key: _survey(*column) for key, column in columns.items()}
    shown = set().union(*(survey.marks for survey in surveys.values()))
    numbers, notes = {}, []
    for key, survey in surveys.items():
        values = {".": survey.point, ",": survey.comma}
        if decimal is not None:
            wrong = np.isnan(values[decimal]) & np.isfinite(np.fmax(survey.point, survey.comma))
            if wrong.any():
                place = int(np.argmax(wrong))
                raise InputError(
                    f"{locate(key, place)}: {survey.cells[place]} is not a number with a decimal "
                    f"{_WORD[decimal]}, which --decimal declares."
                )
        mark = decimal or "."
        if decimal is None and survey.doubtful.any():
            settled, place = _settle(survey, shown, point_is_usual)
            if settled is None:
                low, high = sorted((survey.point[place], survey.comma[place]), key=abs)
                raise InputError(
                    f"{locate(key, place)}: {survey.cells[place]} could be {low:g} or {high:g}. "
                    "Say which mark is decimal: add --decimal comma or --decimal point."
                )
            mark = settled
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


def _settle(survey: _Survey, shown: set[str], point_is_usual: bool) -> tuple[str | None, int]:
    """The mark that settles a column's doubtful cells, if any does, and a cell to name."""
    doubtful = survey.doubtful
    has = {mark: np.strings.find(survey.cells, mark) >= 0 for mark in ".,"}
    marks = survey.marks or shown
    if not marks and point_is_usual and not has[","].any() and has["."][survey.cells != ""].all():
        marks = {"."}
    if len(marks) != 1:
        return None, int(np.argmax(doubtful))
    (mark,) = marks
    grouped = doubtful & ~has[mark]
    if not grouped.any():
        return mark, int(np.argmax(doubtful))
    # A lone 2,248 among 1.439 and 3.25 is as likely a slip of the finger as two thousand.
    numeric = np.isfinite(survey.point) | np.isfinite(survey.comma)
    slip = (has[mark] & numeric).any() and not (has["."] & has[","] & numeric).any()
    return None if slip else mark, int(np.argmax(grouped))
