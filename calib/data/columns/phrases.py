"""Quantities in running text, such as "L = 4 m" or "Head at 2 m", and what they leave over.

A value is used only if it stands alone. In "4 m 20 cm", "1 1/2 in" and "2 x 2 m" it does not, and
to take a part for the whole would give a wrong number that nothing else shows.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calib.data.columns.names import CHINESE
from calib.data.columns.numbers import readings
from calib.data.columns.units import DIMENSIONS, Unit, parse_unit
from calib.data.columns.vocabulary import bare, is_unit, read_header

_NUMBER = re.compile(
    r"(?<![0-9A-Za-z.,^])(?:(?<![^\s(=:])[-−])?(?:[0-9]+/[1-9][0-9]?(?![0-9])"
    r"|(?:[1-9][0-9]{0,2}(?: [0-9]{3})+|[0-9]+)(?:[.,][0-9]+)*(?:[eE][-+]?[0-9]+)?"
    r"|\.[0-9]+)|(?<=[0-9 ][xX])[0-9.,]*[0-9]"
)
_ARITHMETIC = re.compile(r"[-–—+−/⁄×*·xX~…. ']*|\s*(?:to|or|and|by)\s*")
_ERROR_MARK = re.compile(r"±|\+/?-")
_LONGEST_UNIT = 20  # characters
_RESTATED = 0.01  # the share by which "4 m (13.1 ft)" may differ through rounding


@dataclass(frozen=True)
class Phrase:
    """A number in a text, with the unit that follows it, and the span that the two take."""

    number: str
    unit: str
    start: int
    end: int

    @property
    def known_unit(self) -> Unit | None:
        return parse_unit(self.unit, tuple(DIMENSIONS))


def find_phrases(text: str) -> Iterator[Phrase]:
    """Yield each number of a text with its unit, which is empty if no known one follows."""
    end = 0
    for number in _NUMBER.finditer(text):
        if number.start() >= end:
            rest = text[number.end() :].lstrip()
            unit = _leading_unit(rest)
            end = len(text) - len(rest) + len(unit) if unit else number.end()
            yield Phrase(number[0], unit, number.start(), end)


def _leading_unit(text: str) -> str:
    """Return the longest unit with which the text starts."""
    for end in range(min(len(text), _LONGEST_UNIT), 0, -1):
        is_edge = not re.fullmatch(rf"[^\W{CHINESE}]{{2}}", text[end - 1 : end + 1])
        unit = text[:end]
        is_label = text[end:].lstrip().startswith("=") or unit[0] in ":,.-–—1"
        is_whole = is_edge and not is_label and unit[-1] not in " (-" and bare(unit) == unit
        if is_whole and is_unit(unit):
            return unit
    return ""


def stands_alone(text: str, phrase: Phrase) -> bool:
    """Return whether no number next to this one is a part of the same value."""
    for other in find_phrases(text):
        gap = text[other.end : phrase.start]
        if other.end <= phrase.start and not re.search(r"\d", gap):
            if _ERROR_MARK.search(gap) or _are_joined(other, gap, phrase):
                return False
        elif other.start >= phrase.end:
            return not _are_joined(phrase, text[phrase.end : other.start], other)
    return True


def _are_joined(first: Phrase, gap: str, second: Phrase) -> bool:
    """Return whether two numbers make one value: a sum, a product, a range or a fraction."""
    ours, theirs = first.known_unit, second.known_unit
    if _ERROR_MARK.search(gap):
        return ours is None  # in "25 ± 0.1 mm", the unit is the first number's too
    if ours is None or theirs is None:
        return bool(_ARITHMETIC.fullmatch(gap))
    values = [
        unit.to_si(np.array([*readings(each.number).values()] or [np.nan]))
        for unit, each in ((ours, first), (theirs, second))
    ]
    is_equal = np.isclose(values[0][:, None], values[1], _RESTATED, 0).any()
    is_restated = ours != theirs and is_equal and "+" not in gap
    is_named = "=" in gap or read_header(gap.strip(" ,;:()")).role is not None
    is_near = len(re.findall(r"\w+", gap)) < 2 and not is_named
    return ours.dimension == theirs.dimension and is_near and not is_restated
