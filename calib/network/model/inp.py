"""An EPANET input file as bytes, and fitted values written into it with nothing else changed."""

import codecs
import hashlib
import re
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Self, TypeAlias

from calib._files import PathLike
from calib.data.tables.files import decode, read_bytes
from calib.errors import InputError, errors_about

_TOKEN = re.compile(rb'"[^"\r\n]*"|[^ \t\r\n]+')
_HEADING = re.compile(rb"(?m)^(?:\xef\xbb\xbf)?[ \t\"]*(\[.*)")
_NAMING_FILES = {b"[OPTIONS": (b"HYDR", b"MAP"), b"[REPORT": (b"FILE",)}
_LONGEST_LINE = 1000  # EPANET cuts a line at 1,023 bytes, and reads the rest as another
_ROUGHNESS = 5  # its place in a line of [PIPES]
# EPANET reads a line up to a comment, or up to the padding that old programs leave at a file's end.
_END_OF_WORDS = re.compile(rb"[;\0\x1a]")
_DEFINING = (b"[JUNCTIONS", b"[RESERVOIRS", b"[TANKS", b"[PIPES", b"[PUMPS", b"[VALVES")
# EPANET's editor saves in the code page of Windows, which differs from country to country.
_CODE_PAGES = (*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 866)), "gb18030")

_Word: TypeAlias = re.Match[bytes]
Edit: TypeAlias = tuple[int, int, bytes]  # a span of the content, and what takes its place
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class InpFile:
    """A model's bytes. EPANET treats an ID as bytes too, and `encoding` says how to spell it."""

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
                lines = self.content[start:end].split(b"\n")
                first = self.content.count(b"\n", 0, start)
                for number, line in enumerate(lines, first + 1):
                    stop = start + len(_without_comment(line))
                    if words := list(_TOKEN.finditer(self.content, start, stop)):
                        yield number, words
                    start += len(line) + 1

    def named_entries(self, section: bytes) -> Iterator[tuple[str, list[_Word]]]:
        """Yield each line of a section as its first word, which is usually an ID, and its words."""
        return ((self.text(words[0][0]), words) for _, words in self.entries(section))

    def spellings(self, *sections: bytes) -> dict[str, bytes]:
        """Return each ID that these sections define, as it is written in the file."""
        return {name: words[0][0] for each in sections for name, words in self.named_entries(each)}

    def heading_at(self, section: bytes) -> int:
        """Return the position of the first heading of a section that the file has."""
        found = (m for m in _HEADING.finditer(self.content) if m[1].upper().startswith(section))
        return next(found).start(1)

    @property
    def newline(self) -> bytes:
        return b"\r\n" if b"\r\n" in self.content else b"\n"

    @cached_property
    def _sections(self) -> list[tuple[bytes, int, int]]:
        """Each heading before [END], in capitals, with the span of the lines under it."""
        found = list(_HEADING.finditer(self.content))
        ends = [*(match.start() for match in found[1:]), len(self.content)]
        every = ((m[1].upper(), m.end(), end) for m, end in zip(found, ends, strict=False))
        return list(takewhile(lambda section: not section[0].startswith(b"[END"), every))

    @cached_property
    def end(self) -> int:
        """The position of the line [END], after which EPANET reads nothing; or the length."""
        found = (m.start() for m in _HEADING.finditer(self.content) if m[1][:4].upper() == b"[END")
        return next(found, len(self.content))

    @cached_property
    def foreign_names(self) -> list[bytes]:
        """The IDs and tags that are not in ASCII, and so depend on the encoding."""
        if self.content.isascii():
            return []
        ids = (words[0][0] for section in _DEFINING for _, words in self.entries(section))
        tags = (words[-1][0] for _, words in self.entries(b"[TAGS"))
        return [name for name in dict.fromkeys((*ids, *tags)) if not name.isascii()]

    def spelled_as_in(self, text: str) -> Self:
        """Return the model with the code page in which `text` has most of its IDs.

        A few short IDs cannot show their code page, but the user's readings name them too.
        """

        def found(encoding: str) -> int:
            return sum(
                n.strip(b'"').decode(encoding, "replace") in text for n in self.foreign_names
            )

        return replace(self, encoding=max((self.encoding, *_CODE_PAGES), key=found))

    def disabled_controls(self) -> set[int]:
        """Return the numbers, from 1, of the simple controls that are marked DISABLED."""
        lines = enumerate((words for _, words in self.entries(b"[CONTROLS")), 1)
        return {number for number, words in lines if words[-1][0].upper() == b"DISABLED"}

    def disabled_rules(self) -> set[int]:
        """Return the numbers, from 1, of the rules that are marked DISABLED."""
        firsts = [words[0][0].upper() for _, words in self.entries(b"[RULES")]
        numbers = accumulate(first == b"RULE" for first in firsts)
        return {int(n) for n, first in zip(numbers, firsts, strict=True) if first == b"DISABLED"}

    def for_engine(self) -> bytes:
        """The content without the lines that name other files, which the engine would open."""
        content = self.content[: self.end].removeprefix(codecs.BOM_UTF8)
        lines = re.sub(rb"[\0\x1a].*", b"", content).split(b"\n")
        for section, keywords in _NAMING_FILES.items():
            for number, words in self.entries(section):
                if words[0][0].strip(b'"').upper().startswith(keywords):
                    lines[number - 1] = b""
        for number, _ in self.entries(b"[TITLE"):
            lines[number - 1] = b""
        for place, line in enumerate(lines):
            if len(line) > _LONGEST_LINE:
                lines[place] = b" ".join(_without_comment(line).split())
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


def _without_comment(line: bytes) -> bytes:
    return _END_OF_WORDS.split(line, maxsplit=1)[0]


def read_inp(path: PathLike, encoding: str | None = None) -> InpFile:
    """Read a model. `encoding` is its code page, if it is not in UTF-8."""
    name = Path(path).name
    with errors_about(name):
        content = read_bytes(Path(path))
        if not re.search(rb"(?i)\[PIPES\]", content):
            raise InputError(
                "it is not an EPANET input file in UTF-8 or a code page, with a [PIPES] section. "
                "From a .net file, use File > Export > Network."
            )
        if re.search(rb"\r[^\r\n\0\x1a]", content):
            raise InputError(
                "lines end in CR alone, which EPANET misreads. Save it with LF or CRLF."
            )
        if encoding and encoding.lower().startswith("utf"):  # then it is meant for the logs
            encoding = None
        # Titles and comments are never shown, and are often in another encoding than the IDs.
        names = InpFile(name, content, "utf-8").foreign_names
        encoding = decode(b"\n".join(names), encoding)[1] if names or encoding else "utf-8"
        return InpFile(name, content, encoding.removesuffix("-sig"))


@dataclass(frozen=True)
class Revision:
    """Changes to a model, by ID and in the file's own units.

    Attributes:
        roughness: Each pipe's new roughness.
        minor_losses: A pipe's or a valve's new minor loss coefficient.
        shut: Links that are to start closed.
        settings: A TCV's new setting.
        setting_shifts: What is added to a valve's setting, wherever the file gives it one.
        head_shifts: What is added to a reservoir's head.
        demand_factors: For a junction, the factor on each of its demands, in the file's order.
        emitters: A junction's new emitter coefficient.
    """

    roughness: Mapping[str, float] = field(default_factory=dict)
    minor_losses: Mapping[str, float] = field(default_factory=dict)
    shut: Sequence[str] = ()
    settings: Mapping[str, float] = field(default_factory=dict)
    setting_shifts: Mapping[str, float] = field(default_factory=dict)
    head_shifts: Mapping[str, float] = field(default_factory=dict)
    demand_factors: Mapping[str, Sequence[float]] = field(default_factory=dict)
    emitters: Mapping[str, float] = field(default_factory=dict)


def rewrite(inp: InpFile, revision: Revision) -> bytes:
    emitters = {name: f"{value:.6g}" for name, value in revision.emitters.items()}
    edits = [
        *_pipes(inp, revision),
        *_valves(inp, revision),
        *_settings(inp, revision),
        *_appended(inp, b"[STATUS]", dict.fromkeys(revision.shut, "Closed"), b"[PIPES", b"[VALVES"),
        *_appended(inp, b"[EMITTERS]", emitters, b"[JUNCTIONS"),
        *_heads(inp, revision),
        *_demands(inp, revision),
    ]
    return edited(inp, edits)


def edited(inp: InpFile, edits: Iterable[Edit]) -> bytes:
    """Return the content with these edits, whose spans must not overlap."""
    parts, done = [], 0
    for start, end, text in sorted(edits):
        parts += [inp.content[done:start], text]
        done = end
    return b"".join([*parts, inp.content[done:]])


def commented_out(inp: InpFile, section: bytes, ids: Container[str] | None = None) -> list[Edit]:
    """Return the edits that make comments of a section's lines, or of those with these IDs."""
    lines = (words for name, words in inp.named_entries(section) if ids is None or name in ids)
    return [(words[0].start(), words[0].start(), b";") for words in lines]


def new_section(inp: InpFile, lines: Sequence[bytes]) -> Edit:
    """Return the edit that adds lines at the end, where they have the last word."""
    lead = b"" if inp.content[: inp.end].endswith(b"\n") else inp.newline
    return inp.end, inp.end, lead + inp.newline.join([*lines, b""])


def _put(word: _Word, value: float) -> Edit:
    return *word.span(), f"{value:.6g}".encode()


def _change(word: _Word, factor: float = 1.0, shift: float = 0.0) -> Edit:
    return *word.span(), f"{float(word[0]) * factor + shift:.8g}".encode()


def _minor_loss(words: Sequence[_Word], value: float) -> Edit:
    """It is the seventh word of a pipe or a valve, and may have been left out."""
    if len(words) > 6 and _NUMBER.fullmatch(words[6][0]):
        return _put(words[6], value)
    return words[5].end(), words[5].end(), f" {value:.6g}".encode()


def _pipes(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    left = set(revision.roughness)
    for name, words in inp.named_entries(b"[PIPES"):
        if name in revision.roughness:
            yield _put(words[5], revision.roughness[name])
            left.discard(name)
        if name in revision.minor_losses:
            yield _minor_loss(words, revision.minor_losses[name])
    if left:
        raise InputError(f"{inp.name} has no pipe {min(left)!r}.")


def _valves(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    for name, words in inp.named_entries(b"[VALVES"):
        if name in revision.minor_losses:
            yield _minor_loss(words, revision.minor_losses[name])


def _setting_words(inp: InpFile) -> Iterator[tuple[str, _Word]]:
    """Every place where a link is given a setting."""
    yield from ((name, words[5]) for name, words in inp.named_entries(b"[VALVES") if len(words) > 5)
    yield from (
        (name, words[1]) for name, words in inp.named_entries(b"[STATUS") if len(words) == 2
    )
    for _, words in inp.named_entries(b"[CONTROLS"):
        yield inp.text(words[1][0]), words[2]
    acting = False
    for first, words in inp.named_entries(b"[RULES"):
        acting = first.upper() in ("THEN", "ELSE") or (acting and first.upper() == "AND")
        if acting and len(words) > 5:
            yield inp.text(words[2][0]), words[5]


def _settings(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    for name, word in _setting_words(inp) if revision.settings or revision.setting_shifts else ():
        if not _NUMBER.fullmatch(word[0]):
            continue
        if name in revision.settings:
            yield _put(word, revision.settings[name])
        elif shift := revision.setting_shifts.get(name):
            yield _change(word, shift=max(shift, -float(word[0])))


def _appended(
    inp: InpFile, heading: bytes, values: Mapping[str, str], *named_in: bytes
) -> Iterator[Edit]:
    """A section at the end is easy to find and to take out."""
    if values:
        spelled = inp.spellings(*named_in)
        lines = (b" %b %b" % (spelled[name], value.encode()) for name, value in values.items())
        yield new_section(inp, [heading, *lines])


def _heads(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    # A line of [TANKS] with no more than a head and a pattern is a reservoir too.
    for section in (b"[RESERVOIRS", b"[TANKS") if revision.head_shifts else ():
        for name, words in inp.named_entries(section):
            if shift := revision.head_shifts.get(name):
                yield _change(words[1], shift=shift)


def demand_lines(inp: InpFile) -> dict[str, list[list[_Word]]]:
    """Return each junction's demands in order, each as its base and then any pattern.

    A junction's lines in [DEMANDS] take the place of the demand in its own line.
    """
    listed: dict[str, list[list[_Word]]] = {}
    for name, words in inp.named_entries(b"[DEMANDS"):
        listed.setdefault(name, []).append(words[1:3])
    return {
        name: listed.get(name, [words[2:4]]) for name, words in inp.named_entries(b"[JUNCTIONS")
    }


def _demands(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    for name, lines in demand_lines(inp).items() if revision.demand_factors else ():
        pairs = zip(lines, revision.demand_factors.get(name, ()), strict=False)
        yield from (_change(words[0], factor) for words, factor in pairs if factor != 1)
