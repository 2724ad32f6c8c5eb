"""Find quantities in running text, such as "L = 4 m" or "Head at 2 m".

A value is used only if it stands alone. In "4 m 20 cm", "1 1/2 in" and "2 x 2 m" no number does,
and to take a part for the whole would give a wrong value that no later check would reveal.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calib.data.columns.names import CHINESE
from calib.data.columns.numbers import readings
from calib.data.columns.units import DIMENSIONS, Unit, parse_unit
from calib.data.columns.vocabulary import is_unit, read_header, strip_brackets

# Matches a number in running text: a fraction ("1/2"), digits with any grouping spaces, marks and
# exponent ("1 250", "2,5", "1e-3"), or a point and digits (".5"). The number must not follow a
# Latin letter, a digit, a point, a comma or a caret, so "D2" and "m^3" contain none. A minus sign
# belongs to the number only at the start of the text or after a space, "(", "=" or ":". The last
# alternative admits a number directly after the x of a product, as in "2x3".
_NUMBER = re.compile(
    r"(?<![0-9A-Za-z.,^])(?:(?<![^\s(=:])[-−])?(?:[0-9]+/[1-9][0-9]?(?![0-9])"
    r"|(?:[1-9][0-9]{0,2}(?: [0-9]{3})+|[0-9]+)(?:[.,][0-9]+)*(?:[eE][-+]?[0-9]+)?"
    r"|\.[0-9]+)|(?<=[0-9 ][xX])[0-9.,]*[0-9]"
)
# Matches the whole gap between two numbers that form one value: nothing but spaces and signs of
# arithmetic or of a range, or one of the words "to", "or", "and" and "by".
_ARITHMETIC = re.compile(r"[-–—+−/⁄×*·xX~…. ']*|\s*(?:to|or|and|by)\s*")
# Matches "±", "+/-" or "+-".
_ERROR_MARK = re.compile(r"±|\+/?-")
_LONGEST_UNIT = 20  # characters
_RESTATED_TOLERANCE = 0.01  # the share by which "4 m (13.1 ft)" may differ through rounding
_SEPARATING_WORDS = 2  # this many words between two quantities make them separate values


@dataclass(frozen=True)
class Phrase:
    """A number in a text, with the unit that follows it.

    Attributes:
        number: The number as it was written.
        unit: The unit as it was written, or an empty string if no known unit follows.
        start: The position in the text of the number's first character.
        end: The position just past the unit, or just past the number if it has no unit.
    """

    number: str
    unit: str
    start: int
    end: int

    @property
    def known_unit(self) -> Unit | None:
        """The parsed unit, of any dimension, or None if there is none."""
        return parse_unit(self.unit, tuple(DIMENSIONS))


def find_phrases(text: str) -> Iterator[Phrase]:
    """Find each number in a text, with its unit.

    Args:
        text: A title, a header or a cell.

    Yields:
        The phrases from left to right. Digits within a unit do not start a phrase.
    """
    end = 0
    for number in _NUMBER.finditer(text):
        if number.start() >= end:
            rest = text[number.end() :].lstrip()
            unit = _leading_unit(rest)
            end = len(text) - len(rest) + len(unit) if unit else number.end()
            yield Phrase(number[0], unit, number.start(), end)


def _leading_unit(text: str) -> str:
    """Return the longest unit with which the text starts, or an empty string."""
    for end in range(min(len(text), _LONGEST_UNIT), 0, -1):
        # A unit cannot end between two letters or digits, unless either is a Chinese character.
        is_edge = not re.fullmatch(rf"[^\W{CHINESE}]{{2}}", text[end - 1 : end + 1])
        unit = text[:end]
        is_label = text[end:].lstrip().startswith("=") or unit[0] in ":,.-–—1"
        is_whole = (
            is_edge and not is_label and unit[-1] not in " (-" and strip_brackets(unit) == unit
        )
        if is_whole and is_unit(unit):
            return unit
    return ""


def stands_alone(text: str, phrase: Phrase) -> bool:
    """Test whether a phrase is a whole value, and not a part of a longer expression.

    Args:
        text: The text that contains the phrase.
        phrase: One of the text's phrases.

    Returns:
        False if the number before or after the phrase belongs to the same value, or if the phrase
        is the error after a "±". Otherwise True.
    """
    for other in find_phrases(text):
        gap = text[other.end : phrase.start]
        if other.end <= phrase.start and not re.search(r"\d", gap):
            if _ERROR_MARK.search(gap) or _are_joined(other, gap, phrase):
                return False
        elif other.start >= phrase.end:
            return not _are_joined(phrase, text[phrase.end : other.start], other)
    return True


def _are_joined(first: Phrase, gap: str, second: Phrase) -> bool:
    """Return whether two numbers make one value: a sum, a product, a range or a fraction.

    A value that is restated in another unit, as in "4 m (13.1 ft)", is not joined to the original.

    Args:
        first: The phrase on the left.
        gap: The text between the two phrases.
        second: The phrase on the right.
    """
    first_unit, second_unit = first.known_unit, second.known_unit
    if _ERROR_MARK.search(gap):
        return first_unit is None  # in "25 ± 0.1 mm", the unit is the first number's too
    if first_unit is None or second_unit is None:
        return bool(_ARITHMETIC.fullmatch(gap))
    values = [
        unit.to_si(np.array([*readings(phrase.number).values()] or [np.nan]))
        for unit, phrase in ((first_unit, first), (second_unit, second))
    ]
    is_equal = np.isclose(values[0][:, None], values[1], _RESTATED_TOLERANCE, 0).any()
    is_restated = first_unit != second_unit and is_equal and "+" not in gap
    is_named = "=" in gap or read_header(gap.strip(" ,;:()")).role is not None
    is_near = len(re.findall(r"\w+", gap)) < _SEPARATING_WORDS and not is_named
    return first_unit.dimension == second_unit.dimension and is_near and not is_restated
