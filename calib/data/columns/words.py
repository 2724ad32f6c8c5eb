"""The words of every language in calib/data/languages, and how text is matched against them."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

LANGUAGES = Path(__file__).parents[1] / "languages"
CHINESE = "\u3400-\u9fff"
_PUNCTUATION = r"\s_()\[\]{},.:;*·×'’ʼ\"°-"
_TOKEN = re.compile(rf"[0-9]+|[{CHINESE}]|[^\W\d_{CHINESE}ʼ]+|[^{_PUNCTUATION}]")
_ACCENT = re.compile("[\u0300-\u036f]")
_GLUED = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[phzPHZ])(?=(?i:in|out)\b)")  # flowRate, Pin
_SHORTEST_PART = 4  # letters: a shorter word is not looked for inside a compound
_LONGEST_TERM = 48


def fold(text: str) -> str:
    """Text without case, superscripts or stray space."""
    folded = unicodedata.normalize("NFKC", text).casefold().replace("ё", "е")
    return " ".join(folded.replace("\ufeff", "").replace("\u200b", "").split())


def plain(text: str) -> str:
    """As `fold`, and without accents or the French articles d' and l'."""
    text = _ACCENT.sub("", unicodedata.normalize("NFD", fold(text)))
    return re.sub(r"\b[dl]['’](?=[aeiouh])", " ", text)


@cache
def _languages() -> list[dict[str, dict[str, list[str]]]]:
    return [tomllib.loads(path.read_text("utf-8")) for path in sorted(LANGUAGES.glob("*.toml"))]


def has_decimal_comma(headers: Sequence[str]) -> bool:
    """Whether a header names its quantity in a word that only languages with that mark have."""
    words: dict[bool, set[str]] = {True: set(), False: set()}
    for language in _languages():
        has_comma = language.get("notation", {}).get("decimal") == [","]
        listed = " ".join(" ".join(each) for each in language.get("quantities", {}).values())
        words[has_comma] |= set(re.findall(rf"\w{{{_SHORTEST_PART + 1},}}", plain(listed)))
    text, shared = plain(" ".join(headers[:50])), " ".join(words[False])
    return any(word in text and word not in shared for word in words[True])


@cache
def _sections() -> dict[str, dict[str, list[str]]]:
    merged: dict[str, dict[str, list[str]]] = {}
    for language in _languages():
        for section, entries in language.items():
            for key, phrases in entries.items():
                merged.setdefault(section, {}).setdefault(key, []).extend(phrases)
    return merged


def phrases(section: str) -> Mapping[str, list[str]]:
    """One section of the language files, with the phrases of all languages under each key."""
    return _sections()[section]


Tags = frozenset[tuple[str, str]]  # each section and key that a term stands under


@dataclass(frozen=True)
class Lexicon:
    """Terms, without their spaces, and the stems of those that may have any ending."""

    terms: Mapping[str, Tags]
    stems: Mapping[str, Tags]

    def segment(self, text: str) -> list[tuple[str, Tags]] | None:
        """The fewest terms that make up the whole text, or None if part of it is unknown."""
        letters, edges = _letters(text)
        best: dict[int, list[tuple[str, Tags]]] = {0: []}
        for start in range(len(letters)):
            if start in best:
                for end, tags in self._terms_at(letters, edges, start):
                    if end not in best or len(best[start]) + 1 < len(best[end]):
                        best[end] = [*best[start], (letters[start:end], tags)]
        return best.get(len(letters))

    def mentions(self, text: str) -> set[tuple[str, str]]:
        """The tags of the known terms in a text, whatever else it holds."""
        letters, edges = _letters(text)
        return {
            tag
            for start in edges
            for end, tags in self._terms_at(letters, edges, start)
            if end in edges
            for tag in tags
            if tag[0] != "number"
        }

    def _terms_at(self, letters: str, edges: set[int], start: int) -> Iterator[tuple[int, Tags]]:
        for end in range(start + 1, min(len(letters), start + _LONGEST_TERM) + 1):
            piece = letters[start:end]
            is_whole = start in edges and end in edges
            if piece in self.terms and (is_whole or len(piece) >= _SHORTEST_PART):
                yield end, self.terms[piece]
            elif is_whole and piece.isdecimal():
                yield end, frozenset({("number", piece)})
            if piece in self.stems and start in edges:
                yield min(edge for edge in edges if edge >= end), self.stems[piece]


def _letters(text: str) -> tuple[str, set[int]]:
    """The text without spaces and punctuation, and the places in it where a word starts or ends."""
    letters, edges = "", {0}
    for token in _TOKEN.findall(plain(_GLUED.sub(" ", text))):
        letters += token
        edges.add(len(letters))
    return letters, edges


@cache
def lexicon(*sections: str) -> Lexicon:
    terms: dict[str, Tags] = {}
    stems: dict[str, Tags] = {}
    for section in sections:
        for key, listed in phrases(section).items():
            tag = frozenset({(section, key)})
            # All of a key's phrases at once, since this is part of every command's start.
            spelled = re.sub(f"[{_PUNCTUATION}]", "", plain("|".join(listed))).split("|")
            for phrase, letters in zip(listed, spelled, strict=True):
                home = stems if phrase.endswith("*") else terms
                home[letters] = home[letters] | tag if letters in home else tag
    return Lexicon(terms, stems)


def key_of(text: str, section: str) -> str | None:
    """The key under which a section lists this whole text."""
    found = lexicon(section).segment(text) if len(text) < 100 else None
    return min(found[0][1])[1] if found and len(found) == 1 and not text.isdecimal() else None
