"""The columns of a row of taps, and where each tap is along the pipe."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calib.data.advice import Question, gaps_for
from calib.data.columns.by_unit import MOST_COLUMNS, has_any, rate_of
from calib.data.columns.names import key_of, lexicon
from calib.data.columns.numbers import readings
from calib.data.columns.survey import Survey
from calib.data.columns.units import parse_unit
from calib.data.columns.values import Column
from calib.data.columns.vocabulary import split_unit
from calib.errors import InputError

_FEWEST = 3  # two are an upstream and a downstream gauge
_POSITION = re.compile(r"(?<![\w.,])([-−]?\d+(?:[.,]\d+)?) ?([^\W\d_]+)")
_NUMBERING = re.compile(r"\d+|(?<=[ _])[A-Z]\b")
_OF_A_TAP = {"pressure", "head", "piezometric", "manometer", "head_loss", "tap"}
_MOSTLY = 0.8  # of the rows
_OWN_LOSS = [("head_loss",), ("manometer",), ("gradient",)]


def with_taps(
    survey: Survey, columns: Sequence[Column], stated: Sequence[float], has_length: bool
) -> list[Column]:
    """The columns, with the role tap and a position for those of a row of taps, if there is one.

    `stated` are the positions that a flag gives.
    """
    taps = [column for column in columns if column.role == "tap"]
    is_said = bool(taps or stated)
    if not is_said and has_any(
        [c for c in columns if c.is_mapped or not c.name.is_repeat], _OWN_LOSS
    ):
        return list(columns)
    taps = taps or _alike(survey, columns, len(stated))
    positions = list(stated) or _written_positions(survey, taps)
    if stated and len(taps) != len(stated):
        raise InputError(
            f"--taps gives {len(stated)} positions, and {len(taps)} columns are recognised as "
            'taps. Name each one, as in --column "COLUMN=tap:UNIT".'
        )
    if not positions and (is_said or _fall_in_turn(survey, columns, taps)):
        titles = ", ".join(f'"{tap.title(survey.table)}"' for tap in taps)
        raise Question(
            f"the columns {titles} are a row of taps with no positions. Give where each is along "
            'the pipe, as in "0 m, 1 m, 2.5 m"; or name just two, as head_1 and head_2.',
            gaps_for("taps"),
        )
    if not positions or not (is_said or len(taps) >= _FEWEST or not has_length):
        return list(columns)
    if len(set(positions)) < max(len(positions), 2):
        raise InputError("a row of taps needs two or more, each at a position of its own.")
    places = {tap.index for tap in taps}
    others = [c for c in columns if c.role != "tap" and (c.formula or c.index not in places)]
    return others + [
        replace(tap, role="tap", position=x) for tap, x in zip(taps, positions, strict=True)
    ]


def _split(header: str) -> tuple[str, float | None]:
    """A header less the position in it, and that position."""
    for found in _POSITION.finditer(header[:200]):
        numbers = set(readings(found[1]).values())
        if len(numbers) == 1 and (unit := parse_unit(found[2], ("length",))):
            rest = header[: found.start()] + header[found.end() :]
            return re.sub(r"[(\[][ x=]*[)\]]", "", rest), numbers.pop() * unit.factor
    return header, None


def _alike(survey: Survey, columns: Sequence[Column], count: int) -> list[Column]:
    """The most columns of heads or pressures whose headers differ only by a number or a place."""
    table, groups = survey.table, dict[str, list[Column]]()
    taken = {i for column in columns if column.is_mapped for i in column.sources}
    for index, header in enumerate(table.headers[:MOST_COLUMNS]):
        name, unit = split_unit(_split(header)[0])
        stem = " ".join(_NUMBERING.sub(" ", name).split())
        said = {key for _, key in lexicon("quantities", "symbols", "setups").mentions(stem)}
        unit = unit or table.units[index] or table.header(index).unit
        is_head = not unit or parse_unit(unit, ("length", "pressure"))
        is_free = index not in taken and not table.header(index).is_other
        if said & _OF_A_TAP and is_head and is_free and survey.has_numbers(index):
            why = "its header, which is one of a row"
            groups.setdefault(stem, []).append(Column(index, "tap", unit, why))
    found = max(groups.values(), key=lambda own: (len(own) == count, len(own)), default=[])
    return found if len(found) > 1 else []


def _written_positions(survey: Survey, taps: Sequence[Column]) -> list[float]:
    """From the headers, or from a first row that is labelled as in "Position (m)"."""
    table = survey.table
    found = [_split(table.headers[tap.index])[1] for tap in taps]
    for name, written in map(split_unit, table.cells[0, :MOST_COLUMNS].tolist()):
        if key_of(name, "setups") == "position" and (unit := parse_unit(written, ("length",))):
            numbers = (set(readings(table.cells[0, tap.index]).values()) for tap in taps)
            found = [each.pop() * unit.factor if len(each) == 1 else None for each in numbers]
    known = [position for position in found if position is not None]
    return known if len(known) == len(taps) else []


def _fall_in_turn(survey: Survey, columns: Sequence[Column], taps: Sequence[Column]) -> bool:
    """Whether the head falls from each to the next, as along one pipe and unlike repeats."""
    roles = {column.index: column.role for column in columns}
    are_repeats = all(roles.get(tap.index) in ("head_loss", "manometer") for tap in taps)
    if len(taps) < _FEWEST or are_repeats or rate_of(survey, columns) is None:
        return False
    heads = [survey.numbers(tap.index) for tap in taps]
    return bool(np.mean([upper > lower for upper, lower in pairwise(heads)]) >= _MOSTLY)
