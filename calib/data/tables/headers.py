"""Read a table's header, which may take several lines: names, names under them, and units."""

from dataclasses import dataclass, field, replace

from calib.data.columns.names import key_of
from calib.data.columns.vocabulary import (
    ROLES,
    TEXT_ROLES,
    Header,
    is_reading,
    is_unit,
    read_header,
    strip_brackets,
)

MOST_LINES = 4  # that one header may take


@dataclass
class Heading:
    """The fields of `Table` that its header gives, and the number of lines that the header takes.

    Attributes:
        headers: The header of each column, with the names from all its lines joined.
        units: The unit of each column from a line of units, or an empty string.
        lines: The number of lines that the header takes.
        parents: The text of the top line, by column index, where it spans several columns or has a
            name under it.
        meanings: The joint meaning of the upper and the lower name, for the same columns.
    """

    headers: list[str]
    units: list[str]
    lines: int = 1
    parents: dict[int, str] = field(default_factory=dict)
    meanings: dict[int, Header] = field(default_factory=dict)


def is_real_unit(cell: str) -> bool:
    """Test whether a cell is a unit even without other units beside it.

    Args:
        cell: The cell's text.

    Returns:
        True for a unit other than a dash or a 1, which are units only among others, and other than
        a word such as "second", which may number a reading.
    """
    return (
        is_unit(cell)
        and strip_brackets(cell) not in "-–—1"
        and key_of(cell, "qualifiers") != "repeat"
    )


def is_digitized(above: list[str], row: list[str]) -> bool:
    """Test whether two lines are the header that a digitizer of figures exports.

    Args:
        above: The cells of the upper line.
        row: The cells of the lower line.

    Returns:
        True if the lower line has only X and Y, with a series' name of any kind above each X and
        nothing above each Y.
    """
    cells = {(cell.lower(), bool(top)) for top, cell in zip(above, row, strict=True) if cell}
    return cells == {("x", True), ("y", False)}


def is_upper_header(above: list[str], row: list[str]) -> bool:
    """Test whether the line above a header is the top line of that header.

    Args:
        above: The cells of the line above.
        row: The cells of the line that was recognised as a header.

    Returns:
        True if the line above names a quantity that the header does not name itself, or that is
        merged down into the header. A line with a single cell counts only if the header has a cell
        that is not recognised.
    """
    if is_digitized(above, row):
        return False
    return any(
        top
        and (role := read_header(top).role) in ROLES
        and role not in TEXT_ROLES
        and (top == cell or read_header(cell).role in (None, "index"))
        and (cell or not is_unit(top))
        for top, cell in zip(above, row, strict=True)
    ) and sum(map(bool, above)) > (not any(read_header(cell).role is None for cell in row if cell))


def read_heading(lines: list[list[str]], spanned: set[int], known_lines: int = 1) -> Heading:
    """Read the header that starts these lines.

    A line after the first belongs to the header if it gives units, names the columns under a wide
    header, or numbers repeat readings. The header ends before the first line of readings.

    Args:
        lines: The cells of the header's first line and of the lines below it.
        spanned: The columns that a merged cell of the first line reaches into.
        known_lines: The number of lines that are known to belong to the header.

    Returns:
        The headers and the units of the columns, and the number of lines that they take.
    """
    top = lines[0]
    names, units, line_count = [""] * len(top), [""] * len(top), 1
    for depth, line in enumerate(lines[1:MOST_LINES], 1):
        # A cell merged down from the line above says nothing new.
        row = [c if c != above else "" for c, above in zip(line, lines[depth - 1], strict=True)]
        if depth >= known_lines and not _is_repeat_numbering(top, row) and not _only_words(row):
            break
        has_units = any(map(is_real_unit, row)) and depth >= known_lines
        if not (
            depth < known_lines or has_units or _has_names(top, row) or (any(line) and not any(row))
        ):
            continue
        line_count = depth + 1
        mostly_units = 2 * sum(map(is_unit, row)) >= sum(map(bool, row))
        for column, cell in enumerate(row):
            has_single_header = top[column] and not _spans(top, row, column)
            if has_units and cell and (is_real_unit(cell) or (mostly_units and has_single_header)):
                units[column] = strip_brackets(cell)
            elif cell.strip("-–— "):
                names[column] = f"{names[column]} {cell}".strip()
    return _join_names(Heading(list(top), units, line_count), names, spanned)


def _only_words(row: list[str]) -> bool:
    """Return whether a row has no readings. A 1 does not count, since it may be a unit."""
    return not any(is_reading(cell) and cell != "1" for cell in row)


def _spans(top: list[str], row: list[str], column: int) -> bool:
    """Return whether the next column has text in `row` but not in `top`, as a wide header has."""
    return column + 1 < len(top) and not top[column + 1] and bool(row[column + 1])


def _is_repeat_numbering(top: list[str], row: list[str]) -> bool:
    """Return whether the row's only numbers count 1, 2, 3 under a header that spans them."""
    count, has_numbers = 0, False
    for column, cell in enumerate(row):
        if not is_reading(cell):
            continue
        count = count + 1 if cell != "1" else 1
        if cell != str(count) or not (_spans(top, row, column) if count == 1 else not top[column]):
            return False
        has_numbers = True
    return has_numbers


def _has_names(top: list[str], row: list[str]) -> bool:
    """Return whether the row names the columns under a wide header, or completes a header."""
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


def _join_names(heading: Heading, names: list[str], spanned: set[int]) -> Heading:
    """Join each lower name to the header above it, or to the nearest header on its left.

    Args:
        heading: The heading with the top line as its headers. It is changed in place.
        names: The text under the top line in each column, without the units.
        spanned: The columns that a merged cell of the top line reaches into.

    Returns:
        The same heading, with its joined headers, its parents and its meanings.
    """
    top, units, parent_column = list(heading.headers), heading.units, None
    for column, name in enumerate(names):
        if top[column]:
            parent_column = column
        elif not (name or units[column] or column in spanned):
            parent_column = None
        stands_alone = not top[column] and read_header(name, units[column]).role
        if parent_column is None or (stands_alone and not _completes(top[parent_column], name)):
            heading.headers[column], parent_column = name, None
            continue
        is_wide = column != parent_column or column + 1 in spanned or _spans(top, names, column)
        is_wide = is_wide or _spans(top, units, column)
        if not is_wide and not name:
            continue
        units[column] = units[column] or (units[column - 1] if column != parent_column else "")
        heading.headers[column] = f"{top[parent_column]} {name}".strip()
        heading.meanings[column] = _meaning(top[parent_column], name, units[column], is_wide)
        heading.parents[column] = top[parent_column]
    return heading


def _completes(parent: str, name: str) -> bool:
    """Return whether a name that has a meaning alone, as "Trial 1" has, belongs under `parent`."""
    role = read_header(name).role
    return role == "index" or read_header(f"{parent} {name}").role is not None


def _meaning(parent: str, name: str, unit: str, is_wide: bool) -> Header:
    """Interpret a header of two levels.

    Args:
        parent: The text of the top line.
        name: The text under it in this column.
        unit: The column's unit from a line of units, or an empty string.
        is_wide: Whether the parent spans several columns. A column that has the parent's role is
            then a repeat reading, unless it is a mean.

    Returns:
        The meaning of the two texts together, or else of whichever text has a role.
    """
    upper, lower = read_header(parent, unit), read_header(name, unit)
    together = read_header(f"{parent} {name}".strip(), unit)
    if lower.is_other:
        return Header(None, lower.unit or upper.unit, is_other=True)
    if together.role and (not together.unit or is_unit(together.unit)):
        meaning = together
    elif lower.role in ROLES or upper.role is None:
        return replace(lower, unit=lower.unit or upper.unit, is_other=upper.is_other)
    else:
        meaning = replace(upper, unit=lower.unit or upper.unit)
    is_repeat = is_wide and meaning.role == upper.role and not meaning.name.is_mean
    return replace(
        meaning, name=replace(meaning.name, is_repeat=meaning.name.is_repeat or is_repeat)
    )
