"""Questions about a file, and the command with gaps in which the user answers them.

A gap is a word in capitals, as in `--length LENGTH`. It stands for what only the user can know,
and is refused until it is filled.
"""

import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from calib.errors import InputError
from calib.options import as_arguments, options_of, range_ends

Gaps = Mapping[str, Any]  # keywords of `calib.fit` whose values are, or hold, gaps

# Any other keyword's gap is its own name. A sheet or a table might really be called that.
_GAP_WORDS = {"sheet": "SHEET_NAME", "table": "TABLE_NUMBER"}
_GAP_IN_COLUMN = re.compile(r"^(?:FLOW|LOSS|RE|FRICTION)_COLUMN$")
_GAP_IN_FORMULA = re.compile(r"\b(?:SPAN|ZERO|FACTOR|VOLUME|DURATION)\b")
_GAP_IN_MEANING = re.compile(r"\b(?:ROLE|UNIT|ORDER)\b")


class Question(InputError):
    """A refusal of a table, with the gaps that only the user can fill, if there are any.

    Attributes:
        column, line: The column or the cell of the sheet that is at fault, from 0, if there is one.
        listing: The table's columns, a line for each.
        hints: The routes that suit them.
        command: The arguments of `calib` that met the question, where they are known.
    """

    def __init__(
        self,
        problem: str,
        gaps: Gaps | None = None,
        column: int | None = None,
        line: int | None = None,
    ) -> None:
        super().__init__(problem)
        self.problem, self.gaps, self.column, self.line = problem, gaps or {}, column, line
        self.listing: Sequence[str] = ()
        self.hints: Sequence[str] = ()
        self.command: Sequence[str] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, (str(self),)  # so that it can cross between processes

    def __str__(self) -> str:
        verb, words = "add", as_flags(self.gaps)
        if self.command is not None:
            verb, words = "run", ["calib", *_without(self.command, self.gaps), *words]
        ending = [f"Fill in the words in capitals, and {verb}: {spell(words)}"] if self.gaps else []
        return "\n  ".join([self.problem, *self.listing, *self.hints, *ending])

    @classmethod
    def of(cls, error: InputError) -> "Question":
        """Return any refusal as a question, which may have no gaps."""
        return error if isinstance(error, Question) else cls(str(error))

    def about(self, subject: object) -> "Question":
        """Put the name of a file or a table before the problem, and return this question."""
        self.problem = f"{subject}: {self.problem}"
        self.args = (self.problem,)
        return self

    def include(self, other: "Question") -> "Question":
        """Add the other question, unless this one has all its gaps, and return this one."""
        if (gaps := merge(other.gaps, self.gaps)) != self.gaps:
            self.problem += f" {other.problem[0].upper()}{other.problem[1:]}"
            self.gaps = merge(self.gaps, gaps)
            self.hints = list(dict.fromkeys([*self.hints, *other.hints]))
        return self


def gaps_for(*keywords: str) -> dict[str, Any]:
    """Such as {"length": "LENGTH"}."""
    return {keyword: _GAP_WORDS.get(keyword, keyword.upper()) for keyword in keywords}


def ask_for(role: str, purpose: str) -> Question:
    """The question for a quantity of the rig that neither the file nor a flag gives."""
    problem = f"{purpose} needs the {role.replace('_', ' ')}."
    if (role, purpose) == ("temperature", "water"):
        problem = (
            "the fluid is not known: water needs its --temperature, and another fluid needs "
            "--fluid, or --density and --viscosity."
        )
    return Question(problem, gaps_for(role))


def refuse_gaps(given: Mapping[str, Any]) -> None:
    """Refuse keywords in which a gap is still to be filled."""
    texts = {keyword: value for keyword, value in given.items() if isinstance(value, str)}
    left = [word for keyword, word in gaps_for(*texts).items() if texts[keyword] == word]
    for name, meaning in given.get("columns", {}).items():
        arithmetic = re.sub(r"\{[^{}]*\}", " ", str(name)) if "{" in str(name) else ""
        left += _GAP_IN_COLUMN.findall(str(name)) + _GAP_IN_FORMULA.findall(arithmetic)
        left += _GAP_IN_MEANING.findall(str(meaning))
    left += [value for value in (given.get("fix") or {}).values() if str(value) == "ROUGHNESS"]
    if left:
        raise InputError(
            f"Still to be filled in: {', '.join(dict.fromkeys(left))}. Each word in capitals "
            "stands for something that only you can know. Give a quantity with its unit."
        )


def merge(keywords: Mapping[str, Any], more: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords of both. Their columns are joined, and `more` has the last word."""
    columns = {**keywords.get("columns", {}), **more.get("columns", {})}
    return {**keywords, **more, **({"columns": columns} if columns else {})}


def _without(arguments: Sequence[str], gaps: Gaps) -> list[str]:
    """The arguments, less the flags that these gaps ask for again."""
    kept = list(arguments)
    for place in reversed(range(len(kept))):
        flag, _, value = kept[place].partition("=")
        joined, value = bool(value), value or "".join(kept[place + 1 : place + 2])
        named = value.rpartition("=")[0].strip() if flag == "--column" else None
        if named in gaps.get("columns", ()) or (
            flag[:2] == "--" and flag != "--fix" and flag[2:].replace("-", "_") in gaps
        ):
            del kept[place : place + 2 - joined]
    return kept


def as_flags(keywords: Mapping[str, Any], command: str = "fit") -> list[str]:
    """The command's arguments for these keywords."""
    typed = {}
    for keyword, value in keywords.items():
        unit = option.unit if (option := options_of(command).get(keyword)) else ""
        if isinstance(value, Mapping):
            value = [f"{name}={as_typed(text)}" for name, text in value.items()]
        elif option and option.kind == "range":
            ends = range_ends(option.name, value, option.example)
            value = as_typed([_with_unit(end, unit) for end in ends])
        elif keyword == "skip_rows" and isinstance(value, Iterable) and not isinstance(value, str):
            value = ",".join(map(str, value))
        elif keyword == "taps" and not isinstance(value, str):
            value = ", ".join(str(x) if isinstance(x, str) else f"{x} m" for x in value)
        elif not isinstance(value, bool | list):
            value = _with_unit(value, unit)
        typed[keyword] = value
    return [word for keyword in typed for word in as_arguments(command, {keyword: typed[keyword]})]


def as_typed(value: Any) -> str:
    """A pair is a range."""
    is_pair = isinstance(value, list | tuple)
    return " .. ".join("" if end is None else str(end) for end in value) if is_pair else str(value)


def _with_unit(value: Any, unit: str) -> Any:
    if not unit or isinstance(value, str):
        return value
    return (
        f"{value.to_base_units().magnitude if hasattr(value, 'magnitude') else value:.12g} {unit}"
    )


def spell(words: Sequence[str]) -> str:
    """Arguments as a shell takes them. Double quotes, where they are safe, also suit Windows."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w./-]+", word):
            return word
        if sys.platform == "win32":  # cmd.exe knows only double quotes, and doubles those within
            return '"' + word.replace('"', '""') + '"'
        return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'

    return " ".join(map(quoted, words))
