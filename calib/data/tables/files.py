"""Read delimited text, a workbook (xlsx, xls, ods) or a DataFrame into one grid for each sheet.

The format is recognised from the content, not from the file's name. The encoding and the separator
of a text file are detected, and the size of a workbook is checked before its cells are loaded.
"""

import csv
import hashlib
import io
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from itertools import filterfalse
from pathlib import Path
from typing import IO, TypeAlias
from xml.parsers import expat

import pandas as pd
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, PasswordError

from calib._files import PathLike, readable
from calib.data.columns.numbers import is_number
from calib.data.columns.units import normalise
from calib.data.columns.vocabulary import is_unit, is_value, recognise
from calib.data.tables import grid
from calib.data.tables.grid import (
    FEWEST_NUMBERS,
    HEAD_ROWS,
    Grid,
    check_cells,
    from_text_rows,
    from_values,
)
from calib.errors import InputError

# An xlsx or ods file starts with the first signature, and an xls file with the second.
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# Matches the opening tag of a cell in an xlsx sheet, such as <c r="B3" t="n">, unless the tag
# closes itself as that of an empty cell does. The groups are the column's letters and the row.
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br=["\']([A-Z]{1,3})(\d+)["\'][^>]*(?<!/)>')

Data: TypeAlias = PathLike | pd.DataFrame

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# These code pages are Western, Cyrillic (Windows and DOS) and Chinese. A header is too short to
# tell many apart, so each further code page would cause files in these to be misread: KOI8 is
# confused with cp1251 in capitals, and Big5 with accented letters.
_CODE_PAGES = ("cp1252", "cp1251", "cp866", "gb18030")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
# Matches one field of a line that spaces separate: a quoted name (group 1), or else a date with its
# time or a run of anything but space (group 2).
_FIELD = re.compile(r'"([^"]*)"|(\d+[-./]\d+[-./]\d+ \d+:\d\S*|\S+)')


def is_workbook(content: bytes) -> bool:
    """Test whether a file is a workbook, by its first bytes.

    Args:
        content: The file's bytes.

    Returns:
        True if they start as a ZIP archive (xlsx, ods) or an OLE file (xls) does.
    """
    return content.startswith((_ZIP, _OLE))


def find_sheet(names: Sequence[str], wanted: str | int | None) -> int | None:
    """Find a sheet by its name or its number.

    Args:
        names: The names of the workbook's sheets, in order.
        wanted: A name in any case, a number from 1, or None. A name goes before a number.

    Returns:
        The sheet's index from 0, or None if no sheet matches or none was wanted.
    """
    indices = {str(index + 1): index for index in range(len(names))}
    indices |= {name.casefold(): index for index, name in enumerate(names)}
    return None if wanted is None else indices.get(str(wanted).casefold())


def read_sheets(content: bytes, sheet: str | int | None) -> list[Grid]:
    """Read the sheets of a workbook.

    Args:
        content: The workbook's bytes.
        sheet: The name of a sheet or its number from 1, or None for every sheet.

    Returns:
        One grid for each sheet that was read.

    Raises:
        InputError: If the workbook is damaged, too large or has a password, or lacks that sheet.
    """
    try:
        if content.startswith(_ZIP):
            _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None:
            if (index := find_sheet(names, sheet)) is None:
                raise InputError(f"there is no sheet {sheet!r}. It has: {', '.join(names)}.")
            names = [names[index]]
        return [_sheet_grid(book.get_sheet_by_name(name)) for name in names]
    except PasswordError:
        raise InputError("the workbook has a password. Save a copy without one.") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, RuntimeError) as error:
        raise InputError(f"it is not a readable workbook ({error}).") from None


def _sheet_grid(sheet: CalamineSheet) -> Grid:
    """Return the grid of one sheet, with each merged cell's value copied down its rows."""
    check_cells(0, sheet.end[1] + 1 if sheet.end else 0)
    rows = sheet.to_python(skip_empty_area=False) if sheet.end else []
    # A cell merged down several rows, such as a pipe's name, belongs to each of them.
    merges = tuple((*first, *last) for first, last in sheet.merged_cell_ranges or [])
    for top, left, bottom, _ in merges:
        for row in rows[top + 1 : bottom + 1]:
            if left < len(row):
                row[left] = rows[top][left]
    return replace(from_values(rows, {"format": "workbook", "sheet": sheet.name}), merges=merges)


def _check_size(content: bytes) -> None:
    """Refuse a workbook that unpacks too far, before the reader allocates its whole rectangle."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(entry.file_size for entry in archive.infolist())
        if size > grid.MOST_BYTES:
            raise InputError(
                f"the workbook unpacks to {size / 2**20:,.0f} MB, over the limit of "
                f"{grid.MOST_BYTES // 2**20} MB. Save the table as CSV."
            )
        for entry in archive.infolist():
            unpacked = archive.read(entry)  # fails if the member is longer than it declares
            if entry.filename == "content.xml":
                _check_ods(io.BytesIO(unpacked))
            elif entry.filename.startswith("xl/worksheets/"):
                rows, letters = 0, {b"A"}
                for cell in _FILLED_CELL.finditer(unpacked):
                    rows = max(rows, int(cell[2]))
                    letters.add(cell[1])
                check_cells(rows, max(map(_column_number, letters)))


def _column_number(letters: bytes) -> int:
    """Return the number, from 1, of the column with these letters, such as 28 for AB."""
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters)))


def _check_ods(stream: IO[bytes]) -> None:
    """Refuse an ods sheet with too many cells, since a few bytes can repeat a cell endlessly."""
    rows = column = widest = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        """Count rows and columns at each opening tag, and check the size at a filled cell."""
        nonlocal rows, column, widest
        if tag == "table:table":
            rows = widest = 0
        elif tag == "table:table-row":
            rows, column = rows + int(attributes.get("table:number-rows-repeated", 1)), 0
        elif tag.endswith("table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                widest = max(widest, column)
                check_cells(rows, widest)

    parser = expat.ParserCreate()
    parser.StartElementHandler = start
    parser.ParseFile(stream)


def name_of(data: Data) -> str:
    """Name a source of data for messages.

    Args:
        data: A path or a DataFrame.

    Returns:
        The file's name without its folder, or "the DataFrame".
    """
    if isinstance(data, pd.DataFrame):
        return "the DataFrame"
    return readable(Path(data).name or str(data))


def open_grids(
    data: Data,
    sheet: str | int | None,
    encoding: str | None,
    as_text: Collection[str] | None = None,
    is_header: Callable[[list[str]], bool] | None = None,
) -> tuple[list[grid.Grid], str]:
    """Read a source of data into grids.

    Args:
        data: A path or a DataFrame.
        sheet: The name of a workbook's sheet or its number from 1, or None for every sheet.
        encoding: The encoding of a text file that is not in Unicode, or None to detect it.
        as_text: The columns of a DataFrame that are wanted as text, as in `grid.from_frame`.
        is_header: A test of whether a line's cells are a header. It is given for text whose rows
            may hold no numbers, so that the header shows the separator.

    Returns:
        The grid of each sheet, and a SHA-256 of the content in hexadecimal. A text file or a
        DataFrame gives one grid.

    Raises:
        InputError: If the source cannot be read, or a sheet is asked of a text file.
    """
    if isinstance(data, pd.DataFrame):
        frame_grid, digest = grid.from_frame(data, as_text)
        return [frame_grid], digest
    otherwise = "" if is_header else ", and no dataset of that name (see `calib datasets`)"
    content = read_bytes(Path(data), otherwise)
    digest = hashlib.sha256(content).hexdigest()
    if is_workbook(content):
        return read_sheets(content, sheet), digest
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this is text.")
    return [read_text(content, encoding, is_header)], digest


def read_bytes(path: Path, otherwise: str = "") -> bytes:
    """Read a whole file, within the limit on its size.

    Args:
        path: The file, which may be a pipe.
        otherwise: Words to add to the message if the file does not exist.

    Returns:
        The file's bytes.

    Raises:
        InputError: If the file is missing, unreadable, blank or larger than `grid.MOST_BYTES`.
    """
    limit = f"over the limit of {grid.MOST_BYTES // 2**20} MB. Thin it, or split it by period."
    try:
        if (size := path.stat().st_size) > grid.MOST_BYTES:
            raise InputError(f"the file has {size / 2**20:,.0f} MB, {limit}")
        with path.open("rb") as stream:
            content = stream.read(grid.MOST_BYTES + 1)  # a pipe does not declare its size
    except FileNotFoundError:
        raise InputError(f"there is no file {path}{otherwise}.") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    if len(content) > grid.MOST_BYTES:
        raise InputError(f"the file is {limit}")
    if not content.strip():
        raise InputError("the file is empty.")
    return content


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Decode the bytes of a text file.

    Args:
        content: The file's bytes.
        encoding: The encoding of a file that is not in Unicode, or None to detect it. It is ignored
            for a file that is detected as Unicode, since one command may read files of both kinds.

    Returns:
        The text, without a byte-order mark or a DOS end-of-file mark, and the encoding used.

    Raises:
        InputError: If the encoding is unknown, or the bytes are not text in it.
    """
    import chardet

    try:
        b" ".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding} is not a known encoding.") from None
    # Rows of plain digits say nothing of the encoding, and would drown the lines that do.
    # In UTF-16 every line is evidence, because of its zero bytes.
    evidence = [content] if b"\0" in content else filterfalse(bytes.isascii, content.split(b"\n"))
    detected = chardet.detect(
        b"\n".join(evidence), include_encodings=_UNICODE + _CODE_PAGES, compat_names=False
    )["encoding"]
    if encoding is None or detected in _UNICODE:
        encoding = detected or "utf-8"
    problem = f"it is neither text in {encoding} nor an xlsx, xls or ods workbook."
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except UnicodeError:
        raise InputError(f"{problem} If it is text, give its --encoding.") from None
    if "\0" in text:
        raise InputError(problem)
    return text, encoding


def read_text(
    content: bytes, encoding: str | None, is_header: Callable[[list[str]], bool] | None
) -> Grid:
    """Read a delimited text file into a grid.

    Args:
        content: The file's bytes.
        encoding: The encoding of a file that is not in Unicode, or None to detect it.
        is_header: A test of whether a line's cells are a header, by which the separator is found
            where rows may hold no numbers. With None, the rows of numbers show the separator.

    Returns:
        The grid, with one row for each line of the file.

    Raises:
        InputError: If the file is not text, is malformed or is too large.
    """
    text, encoding = decode(content, encoding)
    separator = _separator_of_header(text, is_header) if is_header else _detect_separator(text)
    about = {"format": "text", "encoding": encoding, "separator": _SEPARATORS[separator]}
    return from_text_rows(_split_rows(text, separator), about)


def _separator_of_header(text: str, is_header: Callable[[list[str]], bool]) -> str:
    """Return the first separator that splits some line into a header, or else a best guess."""
    lines = [line[:2000] for line in text[:200_000].splitlines()[:HEAD_ROWS]]
    marks = [mark for mark in "\t;|," if mark in "".join(lines)]
    giving_header = (
        m for line in lines for m in marks if is_header([c.strip(' "') for c in line.split(m)])
    )
    spaces_give_header = any(is_header(_header_fields(line)) for line in lines)
    return next(giving_header, " " if spaces_give_header or not marks else marks[0])


def _detect_separator(text: str) -> str:
    """Return the separator that the file declares, or else the one that best yields rows of values.

    Each separator is scored by the number of lines in which it yields at least two values, and then
    by the share of those lines' fields that are values.
    """
    lines = re.split(r"\r\n|\r|\n", text[:200_000])[:HEAD_ROWS]
    # A first line such as sep=; declares the separator, and may be in quotes.
    if (declared := re.fullmatch(r'"?sep=(.)"?', lines[0])) and declared[1] in _SEPARATORS:
        return declared[1]
    scores = {}
    for separator in _SEPARATORS:
        rows = [
            _fields(line)
            if separator == " "
            else next(csv.reader([line[:20_000]], delimiter=separator))
            for line in lines
            if line
        ]
        counts = [
            (sum(is_value(c.strip()) and c[-1] != "," for c in row[:50]), len(row[:50]))
            for row in rows
        ]
        shares = [numbers / width for numbers, width in counts if numbers >= FEWEST_NUMBERS]
        scores[separator] = len(shares), sum(shares)
    best_count = max(count for count, _ in scores.values())
    # Commas and spaces also occur inside numbers, so the other separators take precedence.
    for separator in "\t;|":
        if scores[separator][0] > best_count / 2:
            return separator
    return " " if best_count and scores[" "] >= scores[","] else ","


def _fields(line: str) -> list[str]:
    """Split a line at its spaces, keeping a quoted name or a date with its time as one field."""
    if '"' in line or ":" in line:
        return [quoted or unquoted for quoted, unquoted in _FIELD.findall(line)]
    return line.split()


def _split_rows(text: str, separator: str) -> Iterator[list[str]]:
    """Yield the fields of each line of a text, and refuse a quote that is not closed."""
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    if separator == " ":
        for line_index, line in enumerate(stream):
            fields = _fields(line)
            is_words = (
                line_index < HEAD_ROWS
                and sum(map(is_number, fields)) < FEWEST_NUMBERS
                and '"' not in line
            )
            yield _header_fields(line) if is_words else fields
        return
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    previous_line = 0
    try:
        if '"' not in text:  # then each line is a row
            yield from reader
        for row in reader:
            # A quoted cell may span several lines. Empty rows then fill the other lines, so that
            # each row of the grid keeps the number of its line in the file.
            if reader.line_num - previous_line > 1:
                if any(_holds_a_row(cell, separator) for cell in row):
                    raise csv.Error("a quote is opened and not closed")
                if previous_line > HEAD_ROWS or any(map(is_number, row)):
                    yield row
                    row = []
                yield from [[]] * (reader.line_num - previous_line - 1 - (not row))
            previous_line = reader.line_num
            yield row
    except csv.Error as error:
        raise InputError(
            f"line {previous_line + 1 if previous_line else reader.line_num}: {error}."
        ) from None


def _holds_a_row(cell: str, separator: str) -> bool:
    """Return whether a quoted cell has swallowed a row of numbers, as after an unclosed quote."""
    rows = (line.split(separator) for line in cell.splitlines()[1:])
    return any(sum(is_number(field.strip()) for field in row) >= FEWEST_NUMBERS for row in rows)


def _header_fields(line: str) -> list[str]:
    """Split "Flow (m3/h) Head loss (m)", whose names contain the spaces that also separate them.

    Tabs or wide gaps are the separators if there are any. Otherwise each field is the longest run
    of up to six words that is a recognised header, or else one word with any bracket after it.

    Args:
        line: The line, which may start with the comment mark # or %.

    Returns:
        The header of each column.
    """
    line = line.strip().lstrip("#%").strip()
    if re.search(r"\s\s|\t", line):
        # Split at a tab, or at two or more spaces unless a unit in brackets follows them.
        return re.split(r"\s{2,}(?![\s(\[])|\t", line)
    words, fields = line.split(), []
    if all(is_unit(word) or word == "-" for word in words):
        return words
    while words:
        word_count = next((n for n in range(min(6, len(words)), 1, -1) if _is_name(words[:n])), 1)
        if word_count == 1 and len(words) > 1 and words[1][0] in "([":
            word_count = 2
        fields.append(" ".join(words[:word_count]))
        words = words[word_count:]
    return fields


def _is_name(words: list[str]) -> bool:
    """Return whether the words together are one recognised header, other than that of a time."""
    text = " ".join(words)
    if (role_and_unit := recognise(text)) is None or role_and_unit[0] == "time":
        return False
    ends_with_unit = normalise(text).rstrip(")]").endswith(role_and_unit[1])
    is_single = sum(map(text.count, "([")) <= 1
    return not role_and_unit[1] or (
        is_unit(role_and_unit[1]) and is_single and (ends_with_unit or "1000" in text)
    )
