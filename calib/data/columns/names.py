"""The words of each language in calib/data/languages, and the role that a name's words give."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

LANGUAGES = Path(__file__).parents[1] / "languages"
CHINESE = "\u3400-\u9fff"
_PUNCTUATION = r"\s_()\[\]{},.:;*·×'’ʼ\"°-"
_TOKEN = re.compile(rf"[0-9]+|[{CHINESE}]|[^\W\d_{CHINESE}ʼ]+|[^{_PUNCTUATION}]")
_ACCENT = re.compile("[\u0300-\u036f]")
_GLUED = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[phzPHZ])(?=(?i:in|out)\b)")  # flowRate, Pin
_SHORTEST_PART = 4  # letters: a shorter word is not looked for inside a compound
_LONGEST_TERM = 48

# Where a name allows several roles and no unit decides, the first is meant.
_ORDER = (  # noqa: SIM905
    "head_loss speed flow volume length mass temperature time diameter manometer pressure "
    "piezometric head height fanning friction_factor"
).split()
_AT_AN_END = {"pressure", "head", "piezometric", "height", "manometer"}
_READ_AT_EITHER_END = {"flow", "temperature", "volume", "mass"}
_REPEATED = {"flow", "speed", "volume", "mass", "time", "head_loss", "manometer", "temperature"}
ERRORS = {
    "flow": "flow_error",
    "speed": "flow_error",
    "head_loss": "head_loss_error",
    "manometer": "head_loss_error",
    "friction_factor": "friction_factor_error",
    "fanning": "friction_factor_error",
    "100_friction_factor": "100_friction_factor_error",
    "lg_friction_factor": "lg_friction_factor_error",
    "lg_100_friction_factor": "lg_friction_factor_error",
    "reynolds": "reynolds_error",
    "lg_reynolds": "lg_reynolds_error",
}
# Two words that together name one quantity, as "mercury manometer height" does.
_NARROWER = {
    "manometer": {"head_loss", "head", "height", "pressure"},
    "head": {"height"},
    "pitot": {"pressure", "head"},
    "piezometric": {"head", "height"},
    "fanning": {"friction_factor"},
    "friction_factor": {"friction_factor"},
    "head_loss": {"head", "pressure", "height"},
    "index": {"series"},
}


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
                for end, tags in self.terms_at(letters, edges, start):
                    if end not in best or len(best[start]) + 1 < len(best[end]):
                        best[end] = [*best[start], (letters[start:end], tags)]
        return best.get(len(letters))

    def terms_at(self, letters: str, edges: set[int], start: int) -> Iterator[tuple[int, Tags]]:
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


def mentioned(text: str, *sections: str) -> set[str]:
    """Return the keys of these sections whose terms stand in a text, whatever else it holds."""
    letters, edges = _letters(text)
    terms = (each for start in edges for each in lexicon(*sections).terms_at(letters, edges, start))
    return {key for end, tags in terms if end in edges for own, key in tags if own != "number"}


def key_of(text: str, section: str) -> str | None:
    """The key under which a section lists this whole text."""
    found = lexicon(section).segment(text) if len(text) < 100 else None
    return min(found[0][1])[1] if found and len(found) == 1 and not text.isdecimal() else None


@dataclass(frozen=True)
class HeaderName:
    """The roles that a name can have, and its qualifiers.

    Attributes:
        end: 1 or 2 if a word such as "inlet" or "final" says where or when it was read.
        is_repeat: It is numbered, as one of several readings.
        is_weak: Its word is an instrument's, or a symbol with other uses, so it yields to others.
        includes_height: A head that certainly includes the tapping's elevation.
        is_thousandfold: The gradient 1000i, which is its own unit.
        datum: "absolute" or "gauge", if a word says so.
        fluid: The fluid that it mentions.
    """

    roles: tuple[str, ...] = ()
    end: int = 0
    is_repeat: bool = False
    is_mean: bool = False
    is_symbol: bool = False
    is_weak: bool = False
    includes_height: bool = False
    is_thousandfold: bool = False
    datum: str = ""
    fluid: str = ""


NO_NAME = HeaderName()


def _keys(tags: Tags, section: str) -> set[str]:
    return {key for own, key in tags if own == section}


@lru_cache(maxsize=16384)
def read_name(text: str) -> HeaderName | None:
    """What the name says, or None if a word is unknown or the words contradict each other."""
    terms = lexicon("quantities", "symbols", "qualifiers", "fluids").segment(text)
    if not terms:
        return None
    words, symbols, rest = _sort_terms([tags for _, tags in terms])
    said = {key for tags in rest for key in _keys(tags, "qualifiers")}
    said |= {key for tags in words for key in _keys(tags, "qualifiers") & {"absolute"}}
    if said >= {"difference", "logarithm"}:  # as in δ lg Re, which can only be an error
        said = said - {"difference"} | {"error"}
    numbers = [key for tags in rest for key in _keys(tags, "number")]
    fluids = {key for tags in rest for key in _keys(tags, "fluids")}
    if len(numbers) > 1 or not all(map(_qualifies, rest)) or {"start", "end"} <= said:
        return None

    quantities = _quantities(words, symbols, said)
    number = numbers[0] if numbers else ""
    roles = [
        role
        for quantity in sorted(quantities, key=lambda q: (q not in _ORDER or _ORDER.index(q), q))
        for role in _roles(quantity, said, number)
    ]
    if not words and not symbols and "uncertainty" in said:
        roles = ["uncertainty"]
    if not roles:
        return None
    roles.sort(key=lambda role: not role.endswith(("_1", "_2")))
    return HeaderName(
        roles=tuple(roles),
        end=1 if "start" in said else 2 if "end" in said else 0,
        is_repeat=bool(number or "repeat" in said),
        is_mean="mean" in said,
        is_symbol=not words,
        is_weak=any(term in lexicon("weak").terms for term, _ in terms),
        includes_height="piezometric" in quantities,
        is_thousandfold=any(term == "1000i" for term, _ in terms),
        datum="absolute" if "absolute" in said else "gauge" if "gauge" in said else "",
        fluid=min(fluids, default=""),
    )


def _sort_terms(terms: list[Tags]) -> tuple[list[Tags], list[Tags], list[Tags]]:
    """The words for a quantity, its symbols, and the rest.

    A term that can be either, such as "pipe" or "gauge", qualifies if another names a quantity.
    """

    def names_one(tags: Tags) -> bool:
        return bool(_keys(tags, "quantities") or _keys(tags, "symbols"))

    naming = [tags for tags in terms if names_one(tags) and not _qualifies(tags)]
    naming = naming or [tags for tags in terms if names_one(tags)][:1]
    if any(_keys(tags, "quantities") == {"speed"} for tags in naming):  # u is then its symbol
        naming += [tags for tags in terms if ("symbols", "speed") in tags and tags not in naming]
    rest = list(terms)
    for tags in naming:
        rest.remove(tags)
    words = [tags for tags in naming if _keys(tags, "quantities")]
    return words, [tags for tags in naming if tags not in words], rest


def _qualifies(tags: Tags) -> bool:
    harmless = _keys(tags, "qualifiers") - {"other", "total", "summary"}
    return bool(harmless or _keys(tags, "fluids") or _keys(tags, "number"))


def _quantities(words: list[Tags], symbols: list[Tags], said: set[str]) -> set[str]:
    named = [_keys(tags, "quantities") | _keys(tags, "symbols") for tags in words + symbols]
    if not named or len(symbols) > 1:
        return set()
    if any("unit" in each for each in named):
        return {"unit"}
    found = named[0]
    for other in named[1:]:
        found = (found & other) or {
            narrow
            for own, wide in ((found, other), (other, found))
            for narrow in own
            if _NARROWER.get(narrow, set()) & wide
        }
    if "difference" in said:
        is_loss = found & {"pressure", "head", "piezometric", "height", "head_loss"}
        return {"head_loss"} if is_loss else found & {"manometer", "time"}
    return found


def _roles(quantity: str, said: set[str], number: str) -> list[str]:
    """The roles of a quantity with these qualifiers."""
    end = "1" if "start" in said else "2" if "end" in said else ""
    if said & {"error", "uncertainty"} and quantity in ("reynolds", "friction_factor"):
        return [ERRORS[role] for role in _roles(quantity, said - {"error", "uncertainty"}, number)]
    if said & {"error", "uncertainty"}:
        return [ERRORS[quantity]] if quantity in ERRORS and not number and not end else []
    if quantity in ("reynolds", "friction_factor"):
        if end or (number and (quantity, number) != ("friction_factor", "100")):
            return []
        return [("lg_" if "logarithm" in said else "") + ("100_" if number else "") + quantity]
    if "logarithm" in said or len(number) > 2:
        return []
    if quantity in _AT_AN_END:
        end = end or ("" if "repeat" in said else number)
        if end in ("1", "2"):
            also = [f"pressure_{end}"] if quantity == "manometer" else []
            return [f"{quantity.replace('piezometric', 'head')}_{end}", *also]
    # The end of a bore is given by a word, by a number, or by both alike: "inlet diameter D1".
    if quantity == "diameter" and "repeat" not in said and end + number in ("1", "2", "11", "22"):
        return ["diameter" if "1" in (end, number) else "outlet_diameter"]
    if (end and quantity not in _READ_AT_EITHER_END) or (number and quantity not in _REPEATED):
        return []
    if quantity in ("head", "piezometric", "height"):
        return []
    return [quantity, "gradient"] if quantity == "head_loss" else [quantity]
