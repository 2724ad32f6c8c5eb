"""Delimited text: its encoding and its separator."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator
from contextlib import suppress

from calib.data.columns.numbers import is_number
from calib.data.columns.units import normalise
from calib.data.columns.vocabulary import is_unit, is_value, read_header, recognise
from calib.data.tables.grid import HEAD_ROWS, Grid, from_text_rows
from calib.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1251",
    "koi8_u",
    "cp866",
    "mac_cyrillic",
    "cp1250",
    "mac_roman",
    "cp850",
    "gb18030",
    "big5",
)
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces", ",": "commas"}
# A quoted name, a date with its time, or a run of anything but space.
_FIELD = re.compile(r'"([^"]*)"|(\d+[-./]\d+[-./]\d+ \d+:\d\S*|\S+)')


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """A file's text, and its encoding."""
    encoding = encoding or _detect_encoding(content)
    try:
        text = content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
    except LookupError:
        raise InputError(f"--encoding {encoding} is not a known encoding.") from None
    except UnicodeError as error:
        raise InputError(f"it is not {encoding} text ({error}). Give --encoding.") from None
    if "\0" in text:
        raise InputError("it is neither text nor an xlsx, xls or ods workbook.")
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


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:8192]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with suppress(UnicodeDecodeError):
        content.decode()
        return "utf-8"

    # A header is too short for statistics, so first ask under which page it makes sense.
    def sense(page: str) -> int:
        lines = head.decode(page, "replace").splitlines()[:30]
        pieces = {p.strip(' "') for line in lines for p in re.split(r"[\t;|,()\[\]]", line)}
        foreign = sorted(piece for piece in pieces if not piece.isascii())[:100]
        return sum(bool(read_header(piece).role or is_unit(piece)) for piece in foreign)

    scores = {page: sense(page) for page in _CODE_PAGES}
    likely = [page for page in _CODE_PAGES if scores[page] == max(scores.values())]
    if scores[likely[0]]:
        return likely[0]
    words = b" ".join(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[:1_000_000]))
    # Cyrillic words are made of high bytes throughout; Western ones have one here and there.
    if not re.search(rb"[\x80-\xff]{3}", words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=["cp1251", "koi8_r", "cp866"]).best()
    return best.encoding if best else "cp1251"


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
