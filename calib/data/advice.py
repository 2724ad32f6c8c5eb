"""Questions about a file, each with the flags that would answer it, and the command they make."""

import re
import shlex
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from calib.errors import InputError

# The units in which a bare number from Python is meant.
_SI = {
    **dict.fromkeys(("diameter", "length", "k_r"), "m"),
    **dict.fromkeys(("pressure", "atmosphere"), "Pa"),
    **dict.fromkeys(("density", "manometer_fluid"), "kg/m3"),
    "temperature": "K",
    "viscosity": "m2/s",
    "time_tolerance": "s",
}
EXAMPLE = "The value shown is only an example: put in your own."


class CellError(InputError):
    """A fault that may lie in one cell or column of a sheet. `line` and `column` count from 0."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        super().__init__(message)
        self.line, self.column = line, column

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, (str(self),)  # so that it can cross between processes


@dataclass(frozen=True)
class Answer:
    """Keywords of `calib.fit` that would settle a question.

    Attributes:
        scales: What differs between this answer and its rivals: "flow", "loss", "bore" or
            "length". It is in proportion to `size`, which is in SI, and a pressure if
            `is_pressure`.
    """

    keywords: Mapping[str, Any]
    scales: str = ""
    size: float = 1.0
    is_pressure: bool = False


class Question(CellError):
    """Something that only the user can say.

    Attributes:
        choices: For each thing that is asked, the possible answers, the most usual first.
        caution: What to check in the answer that is offered.
    """

    def __init__(
        self,
        problem: str,
        *choices: Sequence[Answer],
        caution: str = "",
        column: int | None = None,
    ) -> None:
        offered = spell(as_flags(merge({}, *(answers[0].keywords for answers in choices))))
        super().__init__(" ".join(filter(None, [problem, caution, offered and f"Add {offered}"])))
        self.problem, self.choices, self.caution = problem, choices, caution
        self.column = column


class Incomplete(CellError):
    """All the questions about a file, with a command that answers them.

    Attributes:
        keywords: What to add to the keywords of `calib.fit`.
    """

    def __init__(
        self,
        problems: str,
        keywords: Mapping[str, Any],
        command: Sequence[str] | None,
    ) -> None:
        self.problems, self.keywords = problems, keywords
        added = f"{problems} Add {spell(as_flags(keywords))}"
        super().__init__(added if command is None else self.for_command(command))

    def for_command(self, arguments: Sequence[str]) -> str:
        """The message, for the arguments of the `calib` command that met these questions."""
        kept, renamed = list(arguments), self.keywords.get("columns", {})
        for place in reversed(range(len(kept))):
            flag, _, value = kept[place].partition("=")
            joined, value = bool(value), value or "".join(kept[place + 1 : place + 2])
            is_renamed = flag == "--column" and value.rpartition("=")[0].strip() in renamed
            if is_renamed or (flag[:2] == "--" and flag[2:].replace("-", "_") in self.keywords):
                del kept[place : place + 2 - joined]
        return f"{self.problems} Run: {spell(['calib', *kept, *as_flags(self.keywords)])}"


def answer(**keywords: Any) -> list[Answer]:
    """The choice that has only this one answer."""
    return [Answer(keywords)]


def merge(keywords: Mapping[str, Any], *more: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(keywords)
    for added in more:
        columns = {
            str(k): v for each in (merged, added) for k, v in (each.get("columns") or {}).items()
        }
        merged |= {**added, **({"columns": columns} if columns else {})}
    return merged


def as_flags(keywords: Mapping[str, Any]) -> list[str]:
    """The command's arguments for these keywords of the reader."""
    words = []
    for keyword, value in keywords.items():
        flag = "--column" if keyword == "columns" else "--" + keyword.replace("_", "-")
        if isinstance(value, Mapping):
            words += [word for pair in value.items() for word in (flag, f"{pair[0]}={pair[1]}")]
        elif isinstance(value, bool):
            words += [flag] if value else ["--darcy"] * (keyword == "fanning")
        elif keyword == "skip_rows" and isinstance(value, Iterable) and not isinstance(value, str):
            words += [flag, ",".join(map(str, value))]
        elif hasattr(value, "magnitude") and keyword in _SI:
            words += [flag, f"{value.to_base_units().magnitude:.12g} {_SI[keyword]}"]
        elif keyword in _SI and not isinstance(value, str):
            words += [flag, f"{value:.12g} {_SI[keyword]}"]
        else:
            words += [flag, str(value)]
    return words


def spell(words: Sequence[str]) -> str:
    """Arguments as a shell takes them. Double quotes, where they are safe, also suit Windows."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w./-]+", word):
            return word
        return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'

    return " ".join(map(quoted, words))
