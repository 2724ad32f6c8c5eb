"""An EPANET input file as bytes, so that it can be rewritten with nothing else changed."""

import codecs
import hashlib
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path

from calib._files import PathLike
from calib.data.tables.files import read_bytes
from calib.data.tables.text import decode
from calib.errors import InputError

_TOKEN = re.compile(rb'"[^"\r\n]*"|[^ \t\r\n]+')
_HEADING = re.compile(rb"(?m)^(?:\xef\xbb\xbf)?[ \t\"]*(\[.*)")
_NAMING_FILES = {b"[OPTIONS": (b"HYDR", b"MAP"), b"[REPORT": (b"FILE",)}
_LONGEST_LINE = 1000  # EPANET cuts a line at 1,023 bytes, and reads the rest as another
_ROUGHNESS = 5  # its place in a line of [PIPES]


@dataclass(frozen=True)
class InpFile:
    name: str
    content: bytes
    encoding: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()

    def text(self, raw: bytes) -> str:
        return raw.strip(b'"').decode(self.encoding, "replace")

    def entries(self, section: bytes) -> Iterator[tuple[int, list[re.Match[bytes]]]]:
        """Each line of a section that is no comment: its number, and its words in the content."""
        for heading, start, end in self._sections:
            if heading.startswith(section):
                lines, first = (
                    self.content[start:end].split(b"\n"),
                    self.content.count(b"\n", 0, start),
                )
                for number, line in enumerate(lines, first + 1):
                    stop = start + len(line.partition(b";")[0])
                    if words := list(_TOKEN.finditer(self.content, start, stop)):
                        yield number, words
                    start += len(line) + 1

    @cached_property
    def _sections(self) -> list[tuple[bytes, int, int]]:
        """Each heading before [END], in capitals, with the span of the lines under it."""
        found = list(_HEADING.finditer(self.content))
        ends = [*(match.start() for match in found[1:]), len(self.content)]
        every = ((m[1].upper(), m.end(), end) for m, end in zip(found, ends, strict=False))
        return list(takewhile(lambda section: not section[0].startswith(b"[END"), every))

    def for_engine(self) -> bytes:
        """The content without the lines that name other files, which the engine would open."""
        lines = self.content.removeprefix(codecs.BOM_UTF8).split(b"\n")
        for section, keywords in _NAMING_FILES.items():
            for number, words in self.entries(section):
                if words[0][0].strip(b'"').upper().startswith(keywords):
                    lines[number - 1] = b""
        for number, _ in self.entries(b"[TITLE"):
            lines[number - 1] = b""
        for place, line in enumerate(lines):
            if len(line) > _LONGEST_LINE:
                lines[place] = b" ".join(line.partition(b";")[0].split())
                if len(lines[place]) > _LONGEST_LINE:
                    raise InputError(f"line {place + 1} is too long for EPANET. Divide it.")
        return b"\n".join(lines)

    def tags(self, kind: bytes = b"LINK") -> dict[str, str]:
        """The tag of each LINK, or of each NODE, that has one."""
        lines = (words for _, words in self.entries(b"[TAGS") if len(words) >= 3)
        return {self.text(w[1][0]): self.text(w[2][0]) for w in lines if w[0][0].upper() == kind}

    def check_pipes(self) -> None:
        """There must be some, and EPANET 2.3 refuses the zero roughness that once passed."""
        if not any(self.entries(b"[PIPES")):
            raise InputError("it has no pipes.")
        for number, words in self.entries(b"[PIPES"):
            where = f"line {number}, pipe {self.text(words[0][0])}"
            if len(words) <= _ROUGHNESS:
                raise InputError(f"{where}: it has no roughness.")
            if re.fullmatch(rb"-[\d.].*|\+?[0.]+([eE].*)?", words[_ROUGHNESS][0]):
                raise InputError(
                    f"{where}: EPANET needs a roughness above zero. For a smooth pipe under "
                    "Darcy-Weisbach, write 0.001."
                )


def read_inp(path: PathLike) -> InpFile:
    name = Path(path).name
    try:
        content = read_bytes(Path(path))
        if b"\0" in content[:4000] or not re.search(rb"(?i)\[PIPES\]", content):
            raise InputError(
                "it is not an EPANET input file in UTF-8 or a code page, with a [PIPES] section. "
                "From a .net file, use File > Export > Network."
            )
        if re.search(rb"\r[^\r\n]", content):
            raise InputError(
                "lines end in CR alone, which EPANET misreads. Save it with LF or CRLF."
            )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    try:
        encoding = decode(content)[1].removesuffix("-sig")
    except InputError:
        encoding = "latin-1"
    return InpFile(name, content, encoding)
