"""Recognise the name in a header from the word lists in calib/data/languages.

A name is folded, stripped of spaces and punctuation, and segmented by dynamic programming into the
fewest listed terms. Each term names a quantity, is a symbol, or qualifies the quantity, as "inlet"
and "mean" do. The terms together give the roles that the column can have.
"""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

LANGUAGES = Path(__file__).parents[1] / "languages"
# These two strings go inside character classes: the Chinese ideographs, and what separates words.
CHINESE = "\u3400-\u9fff"
_PUNCTUATION = r"\s_()\[\]{},.:;*·×'’ʼ\"°-"
# Matches one token: a run of digits, one Chinese character, a run of other letters, or any other
# single character that is not punctuation, such as ± or /.
_TOKEN = re.compile(rf"[0-9]+|[{CHINESE}]|[^\W\d_{CHINESE}ʼ]+|[^{_PUNCTUATION}]")
_COMBINING_ACCENT = re.compile("[\u0300-\u036f]")
# Matches the empty gap between words that are run together: before a capital that follows two small
# letters ("flowRate"), or between a leading p, h or z and the word "in" or "out" ("Pin").
_GLUED = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[phzPHZ])(?=(?i:in|out)\b)")
_SHORTEST_PART = 4  # letters: a shorter word is not looked for inside a compound
_LONGEST_TERM = 48  # letters; no longer piece of a text is looked up
_KEY_LENGTH_LIMIT = 100  # characters; `key_of` looks up only shorter texts
_MOST_LABEL_DIGITS = 2  # in the number of a repeat or of a gauge, as in "Head loss 12"

# Where a name allows several quantities and no unit decides, the earliest in this list is meant.
# So "ID" is an identifier, and not an inside diameter. A quantity that is not listed comes last.
_PRECEDENCE = (  # noqa: SIM905
    "head_loss index series speed flow volume length mass temperature time diameter manometer "
    "pressure piezometric head height fanning friction_factor"
).split()
# These quantities have a separate role at each end, such as pressure_1 and pressure_2.
_AT_AN_END = {"pressure", "head", "piezometric", "height", "manometer"}
# These quantities keep their role beside a word such as "inlet" or "final".
_READ_AT_EITHER_END = {"flow", "temperature", "volume", "mass"}
# These quantities may be numbered as repeat readings.
_REPEATED = {"flow", "speed", "volume", "mass", "time", "head_loss", "manometer", "temperature"}
# This maps the role of a reading to the role of the column that holds its error.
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
# Two words may together name one quantity, as in "mercury manometer height". A key here is the
# quantity that is meant when it stands beside any of the quantities that it maps to.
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
    """Fold a text for comparison, so that case, superscripts and stray space do not matter.

    Args:
        text: Any text.

    Returns:
        The text in Unicode's NFKC form and in lower case, with ё as е, single spaces between its
        words, and no byte-order marks or zero-width spaces.
    """
    folded = unicodedata.normalize("NFKC", text).casefold().replace("ё", "е")
    return " ".join(folded.replace("\ufeff", "").replace("\u200b", "").split())


def fold_accents(text: str) -> str:
    """Fold a text as `fold` does, and also remove its accents and the French d' and l'.

    Args:
        text: Any text.

    Returns:
        The folded text, in which a space stands for each d' or l'.
    """
    text = _COMBINING_ACCENT.sub("", unicodedata.normalize("NFD", fold(text)))
    # The pattern is d' or l' at the start of a word, before a vowel or an h.
    return re.sub(r"\b[dl]['’](?=[aeiouh])", " ", text)


@cache
def _languages() -> list[dict[str, dict[str, list[str]]]]:
    """Return the content of each language file, as lists of phrases by section and key."""
    return [tomllib.loads(path.read_text("utf-8")) for path in sorted(LANGUAGES.glob("*.toml"))]


def has_decimal_comma(headers: Sequence[str]) -> bool:
    """Test whether headers are in a language that always writes a decimal comma.

    Args:
        headers: A table's headers, of which the first 50 are searched.

    Returns:
        True if a header contains a word for a quantity, of five letters or more, that occurs only
        in such languages.
    """
    words: dict[bool, set[str]] = {True: set(), False: set()}
    for language in _languages():
        has_comma = language.get("notation", {}).get("decimal") == [","]
        listed = " ".join(
            " ".join(key_phrases) for key_phrases in language.get("quantities", {}).values()
        )
        words[has_comma] |= set(re.findall(rf"\w{{{_SHORTEST_PART + 1},}}", fold_accents(listed)))
    text, point_words = fold_accents(" ".join(headers[:50])), " ".join(words[False])
    return any(word in text and word not in point_words for word in words[True])


@cache
def _sections() -> dict[str, dict[str, list[str]]]:
    """Return the phrases of all the languages, merged by section and key."""
    merged: dict[str, dict[str, list[str]]] = {}
    for language in _languages():
        for section, entries in language.items():
            for key, phrases in entries.items():
                merged.setdefault(section, {}).setdefault(key, []).extend(phrases)
    return merged


def phrases(section: str) -> Mapping[str, list[str]]:
    """Return one section of the language files.

    Args:
        section: The section's name, such as "quantities" or "units".

    Returns:
        The phrases of all the languages under each key.
    """
    return _sections()[section]


Tags = frozenset[tuple[str, str]]  # each (section, key) that a term is listed under


@dataclass(frozen=True)
class Lexicon:
    """The terms of some sections of the language files, folded and without spaces or punctuation.

    Attributes:
        terms: The tags of each term that must be matched in full.
        stems: The tags of each stem, which may take any ending. The files mark a stem with a *.
    """

    terms: Mapping[str, Tags]
    stems: Mapping[str, Tags]

    def segment(self, text: str) -> list[tuple[str, Tags]] | None:
        """Split a text into the fewest known terms that make up all of it.

        Args:
            text: The text as it was written.

        Returns:
            Each term's letters with its tags, in order, or None if part of the text is unknown.
        """
        letters, edges = _letters(text)
        best: dict[int, list[tuple[str, Tags]]] = {0: []}
        for start in range(len(letters)):
            if start in best:
                for end, tags in self.terms_at(letters, edges, start):
                    if end not in best or len(best[start]) + 1 < len(best[end]):
                        best[end] = [*best[start], (letters[start:end], tags)]
        return best.get(len(letters))

    def terms_at(self, letters: str, edges: set[int], start: int) -> Iterator[tuple[int, Tags]]:
        """Find the known terms that start at one position in a text.

        A short term must be a whole word, whereas a longer term may be part of a compound. A stem
        must start a word, and takes the rest of that word. A whole number is a term too, with the
        tag ("number", its digits).

        Args:
            letters: The folded text without spaces or punctuation.
            edges: The positions in `letters` at which a word starts or ends.
            start: The position at which the terms must start.

        Yields:
            The position just past each term, and the term's tags.
        """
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
    """Return the folded text without spaces or punctuation, and the positions of its word edges."""
    letters, edges = "", {0}
    for token in _TOKEN.findall(fold_accents(_GLUED.sub(" ", text))):
        letters += token
        edges.add(len(letters))
    return letters, edges


@cache
def lexicon(*sections: str) -> Lexicon:
    """Build the lexicon of some sections of the language files.

    Args:
        *sections: The names of the sections, such as "quantities" and "symbols".

    Returns:
        The terms and stems of all the languages, each tagged with its sections and keys.
    """
    terms: dict[str, Tags] = {}
    stems: dict[str, Tags] = {}
    for section in sections:
        for key, listed in phrases(section).items():
            tag = frozenset({(section, key)})
            # A key's phrases are folded in one call, since this runs at the start of every command.
            spellings = re.sub(f"[{_PUNCTUATION}]", "", fold_accents("|".join(listed))).split("|")
            for phrase, letters in zip(listed, spellings, strict=True):
                target = stems if phrase.endswith("*") else terms
                target[letters] = target[letters] | tag if letters in target else tag
    return Lexicon(terms, stems)


def mentioned(text: str, *sections: str) -> set[str]:
    """Find the listed terms that stand in a text as whole words, whatever else the text holds.

    Args:
        text: The text as it was written.
        *sections: The sections of the language files to search.

    Returns:
        The keys under which those terms are listed.
    """
    letters, edges = _letters(text)
    terms = (term for start in edges for term in lexicon(*sections).terms_at(letters, edges, start))
    return {
        key for end, tags in terms if end in edges for section, key in tags if section != "number"
    }


def key_of(text: str, section: str) -> str | None:
    """Look up a whole text as a single term.

    Args:
        text: The text as it was written.
        section: The section of the language files to search.

    Returns:
        The key under which the text is listed, or None. Of several keys, the first in alphabetical
        order is returned.
    """
    terms = lexicon(section).segment(text) if len(text) < _KEY_LENGTH_LIMIT else None
    return min(terms[0][1])[1] if terms and len(terms) == 1 and not text.isdecimal() else None


@dataclass(frozen=True)
class HeaderName:
    """The roles that the name in a header can have, and the name's qualifiers.

    Attributes:
        roles: The possible roles, in order of preference.
        end: 1 for a word such as "inlet" or "initial", 2 for a word such as "outlet" or "final",
            and otherwise 0.
        is_repeat: Whether the name is numbered, or otherwise marked as one of several readings.
        is_mean: Whether the name has a word such as "mean".
        is_symbol: Whether the name lacks a word for its quantity, as the symbol "Q" does.
        is_weak: Whether the name is an instrument's, or a symbol with other uses. Such a column
            yields to any other column of its quantity.
        includes_height: Whether the name is of a head that certainly includes the tap's elevation.
        is_thousandfold: Whether the name is the gradient 1000i, which implies the unit m/km.
        datum: "absolute" or "gauge" if a word says so, and otherwise empty.
        fluid: The key of the fluid that the name mentions, or an empty string.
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
    """Return the keys that a term has in one section."""
    return {key for tag_section, key in tags if tag_section == section}


@lru_cache(maxsize=16384)
def read_name(text: str) -> HeaderName | None:
    """Interpret the name in a header.

    Args:
        text: The name without its unit, such as "Mean inlet pressure".

    Returns:
        The possible roles and the qualifiers. The result is None if a word is unknown, the words
        contradict each other, or they give no role.
    """
    terms = lexicon("quantities", "symbols", "qualifiers", "fluids").segment(text)
    if not terms:
        return None
    words, symbols, other_terms = _sort_terms([tags for _, tags in terms])
    qualifiers = {key for tags in other_terms for key in _keys(tags, "qualifiers")}
    qualifiers |= {key for tags in words for key in _keys(tags, "qualifiers") & {"absolute"}}
    if qualifiers >= {"difference", "logarithm"}:  # as in δ lg Re, which can only be an error
        qualifiers = qualifiers - {"difference"} | {"error"}
    numbers = [key for tags in other_terms for key in _keys(tags, "number")]
    fluids = {key for tags in other_terms for key in _keys(tags, "fluids")}
    if len(numbers) > 1 or not all(map(_qualifies, other_terms)) or {"start", "end"} <= qualifiers:
        return None

    quantities = _quantities(words, symbols, qualifiers)
    number = numbers[0] if numbers else ""
    roles = [
        role
        for quantity in sorted(quantities, key=lambda q: ([*_PRECEDENCE, q].index(q), q))
        for role in _roles(quantity, qualifiers, number)
    ]
    if not words and not symbols and "uncertainty" in qualifiers:
        roles = ["uncertainty"]
    if not roles:
        return None
    roles.sort(key=lambda role: not role.endswith(("_1", "_2")))
    return HeaderName(
        roles=tuple(roles),
        end=1 if "start" in qualifiers else 2 if "end" in qualifiers else 0,
        is_repeat=bool(number or "repeat" in qualifiers),
        is_mean="mean" in qualifiers,
        is_symbol=not words,
        is_weak=any(term in lexicon("weak").terms for term, _ in terms),
        includes_height="piezometric" in quantities,
        is_thousandfold=any(term == "1000i" for term, _ in terms),
        datum="absolute" if "absolute" in qualifiers else "gauge" if "gauge" in qualifiers else "",
        fluid=min(fluids, default=""),
    )


def _sort_terms(terms: list[Tags]) -> tuple[list[Tags], list[Tags], list[Tags]]:
    """Divide a name's terms into words for a quantity, symbols for a quantity, and the rest.

    A term such as "pipe" or "gauge" can either name a quantity or qualify one. It is taken as a
    qualifier if another term names a quantity.

    Args:
        terms: The tags of each term, in order.

    Returns:
        The tags of the words, of the symbols and of the other terms.
    """

    def names_quantity(tags: Tags) -> bool:
        return bool(_keys(tags, "quantities") or _keys(tags, "symbols"))

    naming = [tags for tags in terms if names_quantity(tags) and not _qualifies(tags)]
    naming = naming or [tags for tags in terms if names_quantity(tags)][:1]
    if any(
        _keys(tags, "quantities") == {"speed"} for tags in naming
    ):  # u is then a speed, not an error
        naming += [tags for tags in terms if ("symbols", "speed") in tags and tags not in naming]
    other_terms = list(terms)
    for tags in naming:
        other_terms.remove(tags)
    words = [tags for tags in naming if _keys(tags, "quantities")]
    return words, [tags for tags in naming if tags not in words], other_terms


def _qualifies(tags: Tags) -> bool:
    """Return whether a term can stand beside a quantity: as a qualifier, a fluid or a number."""
    harmless = _keys(tags, "qualifiers") - {"other", "total", "summary"}
    return bool(harmless or _keys(tags, "fluids") or _keys(tags, "number"))


def _quantities(words: list[Tags], symbols: list[Tags], qualifiers: set[str]) -> set[str]:
    """Find the quantities that all the words and symbols of a name can mean together.

    Args:
        words: The tags of the words for a quantity.
        symbols: The tags of the symbols. A name with more than one symbol means nothing.
        qualifiers: The keys of the name's qualifiers. A "difference" of pressure or head is a loss.

    Returns:
        The keys of the quantities. The set is empty if the terms contradict each other.
    """
    named = [_keys(tags, "quantities") | _keys(tags, "symbols") for tags in words + symbols]
    if not named or len(symbols) > 1:
        return set()
    if any("unit" in keys for keys in named):
        return {"unit"}
    common = named[0]
    for other in named[1:]:
        common = (common & other) or {
            narrow
            for candidates, beside in ((common, other), (other, common))
            for narrow in candidates
            if _NARROWER.get(narrow, set()) & beside
        }
    if "difference" in qualifiers:
        is_loss = common & {"pressure", "head", "piezometric", "height", "head_loss"}
        return {"head_loss"} if is_loss else common & {"manometer", "time"}
    return common


def _roles(quantity: str, qualifiers: set[str], number: str) -> list[str]:
    """Find the roles that a quantity can have with these qualifiers.

    Args:
        quantity: A key of the [quantities] or [symbols] section.
        qualifiers: The keys of the name's qualifiers, such as "start" or "error".
        number: The digits in the name, such as the "1" of "p1" or the "100" of "100λ", if any.

    Returns:
        The roles, the likeliest first. The list is empty if the combination makes no sense.
    """
    end = "1" if "start" in qualifiers else "2" if "end" in qualifiers else ""
    if qualifiers & {"error", "uncertainty"} and quantity in ("reynolds", "friction_factor"):
        return [
            ERRORS[role] for role in _roles(quantity, qualifiers - {"error", "uncertainty"}, number)
        ]
    if qualifiers & {"error", "uncertainty"}:
        return [ERRORS[quantity]] if quantity in ERRORS and not number and not end else []
    if quantity in ("reynolds", "friction_factor"):
        if end or (number and (quantity, number) != ("friction_factor", "100")):
            return []
        return [
            ("lg_" if "logarithm" in qualifiers else "") + ("100_" if number else "") + quantity
        ]
    if "logarithm" in qualifiers or len(number) > _MOST_LABEL_DIGITS:
        return []
    if quantity in _AT_AN_END:
        end = end or ("" if "repeat" in qualifiers else number)
        if end in ("1", "2"):
            alternatives = [f"pressure_{end}"] if quantity == "manometer" else []
            return [f"{quantity.replace('piezometric', 'head')}_{end}", *alternatives]
    # A word such as "inlet" sets `end` to "1" or "2", and a digit as in "D1" sets `number`. Either
    # says which bore this is, and if there are both they must agree.
    if (
        quantity == "diameter"
        and "repeat" not in qualifiers
        and end + number in ("1", "2", "11", "22")
    ):
        return ["diameter" if "1" in (end, number) else "outlet_diameter"]
    if (end and quantity not in _READ_AT_EITHER_END) or (number and quantity not in _REPEATED):
        return []
    if quantity in ("head", "piezometric", "height"):
        return []
    return [quantity, "gradient"] if quantity == "head_loss" else [quantity]
