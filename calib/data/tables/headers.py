"""A table's header, which may take several lines: names, names under them, and units."""

from dataclasses import dataclass, field, replace

from calib.data.columns.names import key_of
from calib.data.columns.vocabulary import (
    ROLES,
    TEXT_ROLES,
    Header,
    bare,
    is_reading,
    is_unit,
    read_header,
)

MOST_LINES = 4


@dataclass
class Heading:
    """The fields of `Table` that its header gives, and the number of lines that it takes."""

    headers: list[str]
    units: list[str]
    lines: int = 1
    parents: dict[int, str] = field(default_factory=dict)
    meanings: dict[int, Header] = field(default_factory=dict)


def is_real_unit(cell: str) -> bool:
    """A dash or a 1 is a unit only among others, and "second" numbers a reading."""
    return is_unit(cell) and bare(cell) not in "-–—1" and key_of(cell, "qualifiers") != "repeat"


def is_digitized(above: list[str], row: list[str]) -> bool:
    """Whether the row is a digitizer's X and Y, with a series' name, of any kind, above each X."""
    cells = {(own.lower(), bool(top)) for top, own in zip(above, row, strict=True) if own}
    return cells == {("x", True), ("y", False)}


def heads_it(above: list[str], row: list[str]) -> bool:
    """Whether the line above a header names a quantity that the header itself does not."""
    if is_digitized(above, row):
        return False
    return any(
        top
        and (role := read_header(top).role) in ROLES
        and role not in TEXT_ROLES
        and (top == own or read_header(own).role in (None, "index"))
        and (own or not is_unit(top))
        for top, own in zip(above, row, strict=True)
    ) and sum(map(bool, above)) > (not any(read_header(own).role is None for own in row if own))


def read_heading(lines: list[list[str]], spanned: set[int], least: int = 1) -> Heading:
    """The header that starts these lines.

    Args:
        spanned: The columns that a merged cell of the first line reaches into.
        least: The number of lines that are known to belong to it.
    """
    top = lines[0]
    names, units, count = [""] * len(top), [""] * len(top), 1
    for place, line in enumerate(lines[1:MOST_LINES], 1):
        # A cell merged down from the line above says nothing new.
        row = [c if c != above else "" for c, above in zip(line, lines[place - 1], strict=True)]
        if place >= least and not _numbers_repeats(top, row) and not _only_words(row):
            break
        of_units = any(map(is_real_unit, row)) and place >= least
        if not (place < least or of_units or _has_names(top, row) or (any(line) and not any(row))):
            continue
        count = place + 1
        mostly_units = 2 * sum(map(is_unit, row)) >= sum(map(bool, row))
        for column, cell in enumerate(row):
            is_own = top[column] and not _spans(top, row, column)
            if of_units and cell and (is_real_unit(cell) or (mostly_units and is_own)):
                units[column] = bare(cell)
            elif cell.strip("-–— "):
                names[column] = f"{names[column]} {cell}".strip()
    return _join(Heading(list(top), units, count), names, spanned)


def _only_words(row: list[str]) -> bool:
    return not any(is_reading(cell) and cell != "1" for cell in row)


def _spans(top: list[str], row: list[str], column: int) -> bool:
    return column + 1 < len(top) and not top[column + 1] and bool(row[column + 1])


def _numbers_repeats(top: list[str], row: list[str]) -> bool:
    """Whether the row's only numbers are 1, 2, 3... under a header that spans them."""
    count, found = 0, False
    for column, cell in enumerate(row):
        if not is_reading(cell):
            continue
        count = count + 1 if cell != "1" else 1
        if cell != str(count) or not (_spans(top, row, column) if count == 1 else not top[column]):
            return False
        found = True
    return found


def _has_names(top: list[str], row: list[str]) -> bool:
    """Whether the row names the columns under a wide header, or completes a header's name."""
    return any(
        cell.strip("-–—? ")
        and not cell.startswith("#")
        and (
            (not top[column] and column > 0 and bool(row[column - 1]))
            or bool(top[column] and read_header(f"{top[column]} {cell}").unit)
            > bool(read_header(top[column]).unit)
        )
        for column, cell in enumerate(row)
    )


def _join(heading: Heading, names: list[str], spanned: set[int]) -> Heading:
    """Put each name under its header, which a column without one takes from its left."""
    top, units, first = list(heading.headers), heading.units, None
    for column, name in enumerate(names):
        if top[column]:
            first = column
        elif not (name or units[column] or column in spanned):
            first = None
        is_own = not top[column] and read_header(name, units[column]).role
        if first is None or (is_own and not _completes(top[first], name)):
            heading.headers[column], first = name, None
            continue
        is_wide = column != first or column + 1 in spanned or _spans(top, names, column)
        is_wide = is_wide or _spans(top, units, column)
        if not is_wide and not name:
            continue
        units[column] = units[column] or (units[column - 1] if column != first else "")
        heading.headers[column] = f"{top[first]} {name}".strip()
        heading.meanings[column] = _meaning(top[first], name, units[column], is_wide)
        heading.parents[column] = top[first]
    return heading


def _completes(parent: str, name: str) -> bool:
    """Whether a name that means something alone, as "Trial 1" does, belongs under this header."""
    own = read_header(name).role
    return own == "index" or read_header(f"{parent} {name}").role is not None


def _meaning(parent: str, name: str, unit: str, is_wide: bool) -> Header:
    above, own = read_header(parent, unit), read_header(name, unit)
    together = read_header(f"{parent} {name}".strip(), unit)
    if own.is_other:
        return Header(None, own.unit or above.unit, is_other=True)
    if together.role and (not together.unit or is_unit(together.unit)):
        found = together
    elif own.role in ROLES or above.role is None:
        return replace(own, unit=own.unit or above.unit, is_other=above.is_other)
    else:
        found = replace(above, unit=own.unit or above.unit)
    is_repeat = is_wide and found.role == above.role and not found.name.is_mean
    return replace(found, name=replace(found.name, is_repeat=found.name.is_repeat or is_repeat))
