"""Writing fitted values into an INP file, number by number, with every other byte kept."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from calib.errors import InputError
from calib.network.model.inp import InpFile

_Word: TypeAlias = re.Match[bytes]
_Edit: TypeAlias = tuple[int, int, bytes]  # a span of the content, and what takes its place
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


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
    parts, done = [], 0
    for start, end, text in sorted(edits):
        parts += [inp.content[done:start], text]
        done = end
    return b"".join([*parts, inp.content[done:]])


def _lines(inp: InpFile, section: bytes) -> Iterator[tuple[str, list[_Word]]]:
    return ((inp.text(words[0][0]), words) for _, words in inp.entries(section))


def _put(word: _Word, value: float) -> _Edit:
    return *word.span(), f"{value:.6g}".encode()


def _change(word: _Word, factor: float = 1.0, shift: float = 0.0) -> _Edit:
    return *word.span(), f"{float(word[0]) * factor + shift:.8g}".encode()


def _minor_loss(words: Sequence[_Word], value: float) -> _Edit:
    """It is the seventh word of a pipe or a valve, and may have been left out."""
    if len(words) > 6 and _NUMBER.fullmatch(words[6][0]):
        return _put(words[6], value)
    return words[5].end(), words[5].end(), f" {value:.6g}".encode()


def _pipes(inp: InpFile, revision: Revision) -> Iterator[_Edit]:
    left = set(revision.roughness)
    for name, words in _lines(inp, b"[PIPES"):
        if name in revision.roughness:
            yield _put(words[5], revision.roughness[name])
            left.discard(name)
        if name in revision.minor_losses:
            yield _minor_loss(words, revision.minor_losses[name])
    if left:
        raise InputError(f"{inp.name} has no pipe {min(left)!r}.")


def _valves(inp: InpFile, revision: Revision) -> Iterator[_Edit]:
    for name, words in _lines(inp, b"[VALVES"):
        if name in revision.minor_losses:
            yield _minor_loss(words, revision.minor_losses[name])


def _setting_words(inp: InpFile) -> Iterator[tuple[str, _Word]]:
    """Every place where a link is given a setting."""
    yield from ((name, words[5]) for name, words in _lines(inp, b"[VALVES") if len(words) > 5)
    yield from ((name, words[1]) for name, words in _lines(inp, b"[STATUS") if len(words) == 2)
    for _, words in _lines(inp, b"[CONTROLS"):
        yield inp.text(words[1][0]), words[2]
    acting = False
    for first, words in _lines(inp, b"[RULES"):
        acting = first.upper() in ("THEN", "ELSE") or (acting and first.upper() == "AND")
        if acting and len(words) > 5:
            yield inp.text(words[2][0]), words[5]


def _settings(inp: InpFile, revision: Revision) -> Iterator[_Edit]:
    for name, word in _setting_words(inp) if revision.settings or revision.setting_shifts else ():
        if not _NUMBER.fullmatch(word[0]):
            continue
        if name in revision.settings:
            yield _put(word, revision.settings[name])
        elif shift := revision.setting_shifts.get(name):
            yield _change(word, shift=max(shift, -float(word[0])))


def _appended(
    inp: InpFile, heading: bytes, values: Mapping[str, str], *named_in: bytes
) -> Iterator[_Edit]:
    """A section at the end has the last word, and is easy to find and to take out."""
    if not values:
        return
    newline = b"\r\n" if b"\r\n" in inp.content else b"\n"
    spelled = {name: words[0][0] for section in named_in for name, words in _lines(inp, section)}
    lines = [heading, *(b" %b %b" % (spelled[name], v.encode()) for name, v in values.items()), b""]
    end = re.search(rb"(?im)^[ \t]*\[END", inp.content)
    place = end.start() if end else len(inp.content)
    lead = b"" if inp.content[:place].endswith(b"\n") else newline
    yield place, place, lead + newline.join(lines)


def _heads(inp: InpFile, revision: Revision) -> Iterator[_Edit]:
    # A line of [TANKS] with no more than a head and a pattern is a reservoir too.
    for section in (b"[RESERVOIRS", b"[TANKS") if revision.head_shifts else ():
        for name, words in _lines(inp, section):
            if shift := revision.head_shifts.get(name):
                yield _change(words[1], shift=shift)


def _demands(inp: InpFile, revision: Revision) -> Iterator[_Edit]:
    """A junction's lines in [DEMANDS] take the place of the demand in its own line."""
    if not revision.demand_factors:
        return
    listed: dict[str, list[_Word]] = {}
    for name, words in _lines(inp, b"[DEMANDS"):
        listed.setdefault(name, []).extend(words[1:2])
    for name, words in _lines(inp, b"[JUNCTIONS"):
        pairs = zip(
            listed.get(name, words[2:3]), revision.demand_factors.get(name, ()), strict=False
        )
        yield from (_change(word, factor) for word, factor in pairs if factor != 1)
