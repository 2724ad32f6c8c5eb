"""From delimited text, a workbook (xlsx, xls, ods) or a DataFrame to the grids of its sheets."""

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
from calib.data.tables.grid import HEAD_ROWS, Grid, check_cells, from_text_rows, from_values
from calib.errors import InputError

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br=["\']([A-Z]{1,3})(\d+)["\'][^>]*(?<!/)>')

Data: TypeAlias = PathLike | pd.DataFrame

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# Western, Cyrillic (Windows and DOS) and Chinese. A header is short, so each further code page
# costs files in these: KOI8 is taken for cp1251 in capitals, and Big5 for accented letters.
_CODE_PAGES = ("cp1252", "cp1251", "cp866", "gb18030")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
# A quoted name, a date with its time, or a run of anything but space.
_FIELD = re.compile(r'"([^"]*)"|(\d+[-./]\d+[-./]\d+ \d+:\d\S*|\S+)')


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLE))


def find_sheet(names: Sequence[str], wanted: str | int | None) -> int | None:
    """Return the place of the sheet with this name, or else with this number from 1."""
    places = {str(place + 1): place for place in range(len(names))}
    places |= {name.casefold(): place for place, name in enumerate(names)}
    return None if wanted is None else places.get(str(wanted).casefold())


def read_sheets(content: bytes, sheet: str | int | None) -> list[Grid]:
    """The sheet of that name or number (from 1), or else every sheet."""
    try:
        if content.startswith(_ZIP):
            _check_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None:
            if (place := find_sheet(names, sheet)) is None:
                raise InputError(f"there is no sheet {sheet!r}. It has: {', '.join(names)}.")
            names = [names[place]]
        return [_grid(book.get_sheet_by_name(name)) for name in names]
    except PasswordError:
        raise InputError("the workbook has a password. Save a copy without one.") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, expat.ExpatError, RuntimeError) as error:
        raise InputError(f"it is not a readable workbook ({error}).") from None


def _grid(sheet: CalamineSheet) -> Grid:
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
        size = sum(member.file_size for member in archive.infolist())
        if size > grid.MOST_BYTES:
            raise InputError(
                f"the workbook unpacks to {size / 2**20:,.0f} MB, over the limit of "
                f"{grid.MOST_BYTES // 2**20} MB. Save the table as CSV."
            )
        for member in archive.infolist():
            unpacked = archive.read(member)  # fails if the member is longer than it declares
            if member.filename == "content.xml":
                _check_ods(io.BytesIO(unpacked))
            elif member.filename.startswith("xl/worksheets/"):
                rows, letters = 0, {b"A"}
                for cell in _FILLED_CELL.finditer(unpacked):
                    rows = max(rows, int(cell[2]))
                    letters.add(cell[1])
                check_cells(rows, max(map(_column_number, letters)))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _check_ods(stream: IO[bytes]) -> None:
    """An ods sheet can repeat a filled cell any number of times in a few bytes."""
    rows = column = widest = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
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
    """The grid of that sheet, or of every one, and a SHA-256 of the content.

    Args:
        as_text: As in `grid.from_frame`.
        is_header: For text whose rows may hold no numbers, so that its header shows the separator.
    """
    if isinstance(data, pd.DataFrame):
        found, digest = grid.from_frame(data, as_text)
        return [found], digest
    otherwise = "" if is_header else ", and no dataset of that name (see `calib datasets`)"
    content = read_bytes(Path(data), otherwise)
    digest = hashlib.sha256(content).hexdigest()
    if is_workbook(content):
        return read_sheets(content, sheet), digest
    if sheet is not None:
        raise InputError("--sheet is for workbooks, and this is text.")
    return [read_text(content, encoding, is_header)], digest


def read_bytes(path: Path, otherwise: str = "") -> bytes:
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
    """Return a file's text and its encoding.

    Args:
        encoding: That of a file that is not in Unicode. One command may read files of both kinds.
    """
    import chardet

    try:
        b" ".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError):
        raise InputError(f"--encoding {encoding} is not a known encoding.") from None
    # Rows of plain digits say nothing of the encoding, and would drown the lines that do.
    # In UTF-16 every line tells, by its zero bytes.
    telling = [content] if b"\0" in content else filterfalse(bytes.isascii, content.split(b"\n"))
    detected = chardet.detect(
        b"\n".join(telling), include_encodings=_UNICODE + _CODE_PAGES, compat_names=False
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
    """The cells of a text file. Where rows may hold no numbers, the header shows the separator."""
    text, encoding = decode(content, encoding)
    separator = _separator_of_header(text, is_header) if is_header else _detect_separator(text)
    about = {"format": "text", "encoding": encoding, "separator": _SEPARATORS[separator]}
    return from_text_rows(_split(text, separator), about)


def _separator_of_header(text: str, is_header: Callable[[list[str]], bool]) -> str:
    lines = [line[:2000] for line in text[:200_000].splitlines()[:HEAD_ROWS]]
    marks = [mark for mark in "\t;|," if mark in "".join(lines)]
    headed = (
        m for line in lines for m in marks if is_header([c.strip(' "') for c in line.split(m)])
    )
    spaced = any(is_header(_header_fields(line)) for line in lines)
    return next(headed, " " if spaced or not marks else marks[0])


def _detect_separator(text: str) -> str:
    lines = re.split(r"\r\n|\r|\n", text[:200_000])[:HEAD_ROWS]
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
        shares = [numbers / width for numbers, width in counts if numbers >= 2]
        scores[separator] = len(shares), sum(shares)
    most = max(count for count, _ in scores.values())
    # Commas and spaces also occur inside numbers, so the other separators take precedence.
    for separator in "\t;|":
        if scores[separator][0] > most / 2:
            return separator
    return " " if most and scores[" "] >= scores[","] else ","


def _fields(line: str) -> list[str]:
    if '"' in line or ":" in line:
        return [quoted or plain for quoted, plain in _FIELD.findall(line)]
    return line.split()


def _split(text: str, separator: str) -> Iterator[list[str]]:
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", newline="")
    if separator == " ":
        for number, line in enumerate(stream):
            fields = _fields(line)
            wordy = number < HEAD_ROWS and sum(map(is_number, fields)) < 2 and '"' not in line
            yield _header_fields(line) if wordy else fields
        return
    reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
    last = 0
    try:
        if '"' not in text:  # then each line is a row
            yield from reader
        for row in reader:
            if reader.line_num - last > 1:
                if any(_holds_a_row(cell, separator) for cell in row):
                    raise csv.Error("a quote is opened and not closed")
                if last > HEAD_ROWS or any(map(is_number, row)):
                    yield row
                    row = []
                yield from [[]] * (reader.line_num - last - 1 - (not row))  # keeps lines numbered
            last = reader.line_num
            yield row
    except csv.Error as error:
        raise InputError(f"line {last + 1 if last else reader.line_num}: {error}.") from None


def _holds_a_row(cell: str, separator: str) -> bool:
    rows = (line.split(separator) for line in cell.splitlines()[1:])
    return any(sum(is_number(field.strip()) for field in row) >= 2 for row in rows)


def _header_fields(line: str) -> list[str]:
    """Split "Flow (m3/h) Head loss (m)", whose names hold the very spaces that separate them."""
    line = line.strip().lstrip("#%").strip()
    if re.search(r"\s\s|\t", line):
        return re.split(r"\s{2,}(?![\s(\[])|\t", line)
    words, fields = line.split(), []
    if all(is_unit(word) or word == "-" for word in words):
        return words
    while words:
        size = next((n for n in range(min(6, len(words)), 1, -1) if _is_name(words[:n])), 1)
        if size == 1 and len(words) > 1 and words[1][0] in "([":
            size = 2
        fields.append(" ".join(words[:size]))
        words = words[size:]
    return fields


def _is_name(words: list[str]) -> bool:
    text = " ".join(words)
    if (found := recognise(text)) is None or found[0] == "time":
        return False
    ends_with_unit = normalise(text).rstrip(")]").endswith(found[1])
    is_single = sum(map(text.count, "([")) <= 1
    return not found[1] or (is_unit(found[1]) and is_single and (ends_with_unit or "1000" in text))
