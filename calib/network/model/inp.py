"""Read an EPANET input file (INP), and write fitted values into it with nothing else changed.

The file is kept as bytes, and is changed by replacing spans of them, so that its comments, its
layout and its encoding survive. A section is named by the start of its heading in capitals, such as
b"[PIPES". A word of a line is a regular-expression match on the whole content: `word[0]` is its
bytes, and `word.span()` is its position.
"""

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
# In these sections, a line that begins with one of these keywords names another file.
_FILE_KEYWORDS = {b"[OPTIONS": (b"HYDR", b"MAP"), b"[REPORT": (b"FILE",)}
_LONGEST_LINE = 1000  # EPANET cuts a line at 1,023 bytes, and reads the rest as another line.
# These are the positions of words in a line, counted from 0.
_ROUGHNESS = 5  # A line of [PIPES] has the roughness here.
_SETTING = 5  # A line of [VALVES] has the setting here, and so does an action in [RULES].
_MINOR_LOSS = 6  # A line of [PIPES] or [VALVES] may have the minor loss coefficient here.
# EPANET reads a line up to a comment, or up to the padding that old programs leave at a file's end.
_END_OF_WORDS = re.compile(rb"[;\0\x1a]")
# These sections define the IDs of the nodes and the links.
_ID_SECTIONS = (b"[JUNCTIONS", b"[RESERVOIRS", b"[TANKS", b"[PIPES", b"[PUMPS", b"[VALVES")
# EPANET's editor saves in the code page of Windows, which differs from country to country.
_CODE_PAGES = (*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950, 866)), "gb18030")

_Word: TypeAlias = re.Match[bytes]
# An edit is the start and the end of a span of the content, and the bytes that replace the span.
Edit: TypeAlias = tuple[int, int, bytes]
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


@dataclass(frozen=True)
class InpFile:
    """The content of a model's input file.

    Attributes:
        name: The file's name, without its folder.
        content: The file's bytes.
        encoding: The encoding in which the IDs are shown to the user. EPANET treats an ID as bytes.
    """

    name: str
    content: bytes
    encoding: str

    @property
    def sha256(self) -> str:
        """The SHA-256 digest of the content, in hexadecimal."""
        return hashlib.sha256(self.content).hexdigest()

    def text(self, raw: bytes) -> str:
        """Decode bytes of the file, such as an ID.

        Args:
            raw: The bytes.

        Returns:
            The text without surrounding quotes. Bytes that cannot be decoded become U+FFFD.
        """
        return raw.strip(b'"').decode(self.encoding, "replace")

    def entries(self, section: bytes) -> Iterator[tuple[int, list[re.Match[bytes]]]]:
        """Split the lines of a section into words, omitting comments and blank lines.

        Args:
            section: The start of the heading, such as b"[PIPES". The section may occur several
                times.

        Yields:
            Each line's number in the file, from 1, and its words.
        """
        for heading, start, end in self._sections:
            if heading.startswith(section):
                lines = self.content[start:end].split(b"\n")
                lines_before = self.content.count(b"\n", 0, start)
                for number, line in enumerate(lines, lines_before + 1):
                    stop = start + len(_without_comment(line))
                    if words := list(_TOKEN.finditer(self.content, start, stop)):
                        yield number, words
                    start += len(line) + 1

    def named_entries(self, section: bytes) -> Iterator[tuple[str, list[_Word]]]:
        """Split the lines of a section into words, and decode the first word of each.

        Args:
            section: The start of the heading, such as b"[PIPES".

        Returns:
            An iterator over each line's first word as text, which is usually an ID, and all its
            words.
        """
        return ((self.text(words[0][0]), words) for _, words in self.entries(section))

    def spellings(self, *sections: bytes) -> dict[str, bytes]:
        """Return the bytes with which the file writes each ID.

        Args:
            *sections: The sections that define the IDs.

        Returns:
            The bytes, including any quotes, by the decoded ID.
        """
        return {
            name: words[0][0] for section in sections for name, words in self.named_entries(section)
        }

    def heading_at(self, section: bytes) -> int:
        """Find the first heading of a section.

        Args:
            section: The start of the heading. The file must have this section.

        Returns:
            The offset of the heading's opening bracket in the content.
        """
        headings = (m for m in _HEADING.finditer(self.content) if m[1].upper().startswith(section))
        return next(headings).start(1)

    @property
    def newline(self) -> bytes:
        """The file's line ending, which is CRLF if any line has it and otherwise LF."""
        return b"\r\n" if b"\r\n" in self.content else b"\n"

    @cached_property
    def _sections(self) -> list[tuple[bytes, int, int]]:
        """Each heading before [END] in capitals, with the start and the end of the text below."""
        headings = list(_HEADING.finditer(self.content))
        ends = [*(match.start() for match in headings[1:]), len(self.content)]
        sections = ((m[1].upper(), m.end(), end) for m, end in zip(headings, ends, strict=False))
        return list(takewhile(lambda section: not section[0].startswith(b"[END"), sections))

    @cached_property
    def end(self) -> int:
        """The offset of the line [END], where EPANET stops reading, or else the file's length."""
        offsets = (
            m.start() for m in _HEADING.finditer(self.content) if m[1][:4].upper() == b"[END"
        )
        return next(offsets, len(self.content))

    @cached_property
    def non_ascii_names(self) -> list[bytes]:
        """The IDs and tags that are not in ASCII, and so depend on the encoding."""
        if self.content.isascii():
            return []
        ids = (words[0][0] for section in _ID_SECTIONS for _, words in self.entries(section))
        tags = (words[-1][0] for _, words in self.entries(b"[TAGS"))
        return [name for name in dict.fromkeys((*ids, *tags)) if not name.isascii()]

    def spelled_as_in(self, text: str) -> Self:
        """Choose the code page in which the most IDs of the model occur in a text.

        A few short IDs are not enough to detect their code page, but the user's readings name the
        same IDs.

        Args:
            text: The decoded text of the readings.

        Returns:
            The same file with that encoding. The present encoding wins a tie.
        """

        def count_matches(encoding: str) -> int:
            return sum(
                n.strip(b'"').decode(encoding, "replace") in text for n in self.non_ascii_names
            )

        return replace(self, encoding=max((self.encoding, *_CODE_PAGES), key=count_matches))

    def disabled_controls(self) -> set[int]:
        """Return the numbers, from 1, of the simple controls that are marked DISABLED."""
        lines = enumerate((words for _, words in self.entries(b"[CONTROLS")), 1)
        return {number for number, words in lines if words[-1][0].upper() == b"DISABLED"}

    def disabled_rules(self) -> set[int]:
        """Return the numbers, from 1, of the rules that are marked DISABLED."""
        keywords = [words[0][0].upper() for _, words in self.entries(b"[RULES")]
        numbers = accumulate(keyword == b"RULE" for keyword in keywords)
        return {
            int(n) for n, keyword in zip(numbers, keywords, strict=True) if keyword == b"DISABLED"
        }

    def for_engine(self) -> bytes:
        """Return the content in a form that is safe to give to EPANET.

        Lines that name other files are blanked, because EPANET would open those files, and so is
        the title. A byte-order mark, padding and everything from [END] on are removed. An overlong
        line loses its comment and its extra spaces.

        Returns:
            The cleaned content, in which every line keeps its number.

        Raises:
            InputError: If a line is still too long for EPANET.
        """
        content = self.content[: self.end].removeprefix(codecs.BOM_UTF8)
        lines = re.sub(rb"[\0\x1a].*", b"", content).split(b"\n")
        for section, keywords in _FILE_KEYWORDS.items():
            for number, words in self.entries(section):
                if words[0][0].strip(b'"').upper().startswith(keywords):
                    lines[number - 1] = b""
        for number, _ in self.entries(b"[TITLE"):
            lines[number - 1] = b""
        for index, line in enumerate(lines):
            if len(line) > _LONGEST_LINE:
                lines[index] = b" ".join(_without_comment(line).split())
                if len(lines[index]) > _LONGEST_LINE:
                    raise InputError(f"line {index + 1} is too long for EPANET. Divide it.")
        return b"\n".join(lines)

    def tags(self, kind: bytes = b"LINK") -> dict[str, str]:
        """Read the section [TAGS].

        Args:
            kind: b"LINK" or b"NODE".

        Returns:
            The tag of each link or node that has one, by its ID.
        """
        lines = (words for _, words in self.entries(b"[TAGS") if len(words) >= 3)
        return {self.text(w[1][0]): self.text(w[2][0]) for w in lines if w[0][0].upper() == kind}

    def check_pipes(self) -> None:
        """Check that the model has pipes, and that each has a roughness above zero.

        Earlier versions of EPANET accept a roughness of zero, but version 2.3 refuses it.

        Raises:
            InputError: If there are no pipes, or a roughness is missing, zero or negative.
        """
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
    """Return the part of a line that comes before any comment or padding."""
    return _END_OF_WORDS.split(line, maxsplit=1)[0]


def read_inp(path: PathLike, encoding: str | None = None) -> InpFile:
    """Read a model's input file, and detect the encoding of its IDs.

    Args:
        path: The INP file.
        encoding: The file's code page, or None to detect it. A UTF encoding is treated as None.

    Returns:
        The file, which EPANET has not yet checked.

    Raises:
        InputError: If the file cannot be read, has no section [PIPES], or ends its lines with CR
            alone.
    """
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
        if encoding and encoding.lower().startswith("utf"):  # It is then meant for the readings.
            encoding = None
        # The encoding is detected from the IDs and tags alone. Titles and comments are never shown,
        # and are often in another encoding.
        names = InpFile(name, content, "utf-8").non_ascii_names
        encoding = decode(b"\n".join(names), encoding)[1] if names or encoding else "utf-8"
        return InpFile(name, content, encoding.removesuffix("-sig"))


@dataclass(frozen=True)
class Revision:
    """Changes to a model, by the ID of each node or link and in the file's units.

    Attributes:
        roughness: Each pipe's new roughness.
        minor_losses: The new minor loss coefficient of each pipe or valve.
        shut: The links that are to start closed.
        settings: Each TCV's new setting.
        setting_shifts: The amount added to each valve's setting, wherever the file gives it one.
        head_shifts: The amount added to each reservoir's head.
        demand_factors: For each junction, the factor on each of its demands, in the file's order.
        emitters: Each junction's new emitter coefficient.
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
    """Write a revision into a model.

    Args:
        inp: The model's file.
        revision: The changes.

    Returns:
        The new content. Numbers are replaced where they stand, and closures and emitters are added
        in new sections at the end.

    Raises:
        InputError: If the revision gives a roughness to a pipe that the model does not have.
    """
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
    """Apply edits to a model's content.

    Args:
        inp: The model's file.
        edits: The edits, in any order. Their spans must not overlap.

    Returns:
        The new content.
    """
    parts, copied_to = [], 0
    for start, end, text in sorted(edits):
        parts += [inp.content[copied_to:start], text]
        copied_to = end
    return b"".join([*parts, inp.content[copied_to:]])


def commented_out(inp: InpFile, section: bytes, ids: Container[str] | None = None) -> list[Edit]:
    """Return the edits that turn lines of a section into comments.

    Args:
        inp: The model's file.
        section: The start of the heading, such as b"[RULES".
        ids: The IDs whose lines are to become comments, or None for all the lines.

    Returns:
        An edit for each such line, which inserts a semicolon before its first word.
    """
    lines = (words for name, words in inp.named_entries(section) if ids is None or name in ids)
    return [(words[0].start(), words[0].start(), b";") for words in lines]


def new_section(inp: InpFile, lines: Sequence[bytes]) -> Edit:
    """Return the edit that adds lines at the end of a model, where they override earlier ones.

    Args:
        inp: The model's file.
        lines: The lines to add, including their headings and without line endings.

    Returns:
        An insertion before [END], or at the end of a file that has no such line.
    """
    separator = b"" if inp.content[: inp.end].endswith(b"\n") else inp.newline
    return inp.end, inp.end, separator + inp.newline.join([*lines, b""])


def _put(word: _Word, value: float) -> Edit:
    """Return the edit that replaces a word with a number, to six significant figures."""
    return *word.span(), f"{value:.6g}".encode()


def _change(word: _Word, factor: float = 1.0, shift: float = 0.0) -> Edit:
    """Return the edit that multiplies the number in a word by `factor`, and then adds `shift`."""
    return *word.span(), f"{float(word[0]) * factor + shift:.8g}".encode()


def _minor_loss(words: Sequence[_Word], value: float) -> Edit:
    """Return the edit that sets the minor loss in a pipe's or a valve's line, which may omit it."""
    if len(words) > _MINOR_LOSS and _NUMBER.fullmatch(words[_MINOR_LOSS][0]):
        return _put(words[_MINOR_LOSS], value)
    return words[5].end(), words[5].end(), f" {value:.6g}".encode()


def _pipes(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    """Yield the edits of the pipes' roughness and minor losses, and refuse an unknown pipe."""
    unmatched = set(revision.roughness)
    for name, words in inp.named_entries(b"[PIPES"):
        if name in revision.roughness:
            yield _put(words[_ROUGHNESS], revision.roughness[name])
            unmatched.discard(name)
        if name in revision.minor_losses:
            yield _minor_loss(words, revision.minor_losses[name])
    if unmatched:
        raise InputError(f"{inp.name} has no pipe {min(unmatched)!r}.")


def _valves(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    """Yield the edits of the valves' minor losses."""
    for name, words in inp.named_entries(b"[VALVES"):
        if name in revision.minor_losses:
            yield _minor_loss(words, revision.minor_losses[name])


def _setting_words(inp: InpFile) -> Iterator[tuple[str, _Word]]:
    """Yield a link's ID and the word, for each place where the file sets a setting or a status."""
    yield from (
        (name, words[_SETTING])
        for name, words in inp.named_entries(b"[VALVES")
        if len(words) > _SETTING
    )
    yield from (
        (name, words[1]) for name, words in inp.named_entries(b"[STATUS") if len(words) == 2
    )
    for _, words in inp.named_entries(b"[CONTROLS"):
        yield inp.text(words[1][0]), words[2]
    is_action = False
    for keyword, words in inp.named_entries(b"[RULES"):
        is_action = keyword.upper() in ("THEN", "ELSE") or (is_action and keyword.upper() == "AND")
        if is_action and len(words) > _SETTING:
            yield inp.text(words[2][0]), words[_SETTING]


def _settings(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    """Yield the edits that replace or shift numeric settings. No shift takes a setting below 0."""
    for name, word in _setting_words(inp) if revision.settings or revision.setting_shifts else ():
        if not _NUMBER.fullmatch(word[0]):
            continue
        if name in revision.settings:
            yield _put(word, revision.settings[name])
        elif shift := revision.setting_shifts.get(name):
            yield _change(word, shift=max(shift, -float(word[0])))


def _appended(
    inp: InpFile, heading: bytes, values: Mapping[str, str], *id_sections: bytes
) -> Iterator[Edit]:
    """Yield the edit that adds a section at the end, where it is easy to find and to remove.

    Args:
        inp: The model's file.
        heading: The new section's whole heading, such as b"[STATUS]".
        values: The text that follows each ID. If there are no values, no edit is yielded.
        *id_sections: The sections that define those IDs.
    """
    if values:
        raw_ids = inp.spellings(*id_sections)
        lines = (b" %b %b" % (raw_ids[name], value.encode()) for name, value in values.items())
        yield new_section(inp, [heading, *lines])


def _heads(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    """Yield the edits that shift the reservoirs' heads."""
    # A line of [TANKS] with no more than a head and a pattern is a reservoir too.
    for section in (b"[RESERVOIRS", b"[TANKS") if revision.head_shifts else ():
        for name, words in inp.named_entries(section):
            if shift := revision.head_shifts.get(name):
                yield _change(words[1], shift=shift)


def demand_lines(inp: InpFile) -> dict[str, list[list[_Word]]]:
    """Find the words that give each junction's demands.

    If a junction has lines in [DEMANDS], they replace the demand in its line of [JUNCTIONS].

    Args:
        inp: The model's file.

    Returns:
        For each junction's ID, its demands in order. Each demand is a list of the word of its base
        flow and the word of its pattern, as far as the file gives them.
    """
    listed: dict[str, list[list[_Word]]] = {}
    for name, words in inp.named_entries(b"[DEMANDS"):
        listed.setdefault(name, []).append(words[1:3])
    return {
        name: listed.get(name, [words[2:4]]) for name, words in inp.named_entries(b"[JUNCTIONS")
    }


def _demands(inp: InpFile, revision: Revision) -> Iterator[Edit]:
    """Yield the edits that multiply the junctions' base demands by their factors."""
    for name, lines in demand_lines(inp).items() if revision.demand_factors else ():
        pairs = zip(lines, revision.demand_factors.get(name, ()), strict=False)
        yield from (_change(words[0], factor) for words, factor in pairs if factor != 1)
