"""Errors that ask the user a question about a file, and the command that answers the question.

The suggested command contains gaps. A gap is a placeholder in capitals, as in `--length LENGTH`. It
stands for something that only the user can know, and the command is refused until every gap has
been filled.
"""

import re
import shlex
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from calib.errors import InputError
from calib.options import as_arguments, options_of, range_ends

Gaps = Mapping[str, Any]  # These are keywords of `calib.fit` whose values are, or contain, gaps.

# A keyword's gap is usually its name in capitals. These two keywords are exceptions, because a
# sheet or a table might really be called SHEET or TABLE.
_GAP_WORDS = {"sheet": "SHEET_NAME", "table": "TABLE_NUMBER"}
_GAP_IN_COLUMN = re.compile(r"^(?:FLOW|LOSS|RE|FRICTION)_COLUMN$")
_GAP_IN_FORMULA = re.compile(r"\b(?:SPAN|ZERO|FACTOR|VOLUME|DURATION)\b")
_GAP_IN_MEANING = re.compile(r"\b(?:ROLE|UNIT|ORDER)\b")


class Question(InputError):
    """An error that refuses a table, with any gaps that the user must fill before it can be read.

    Attributes:
        problem: The statement of what is wrong or missing.
        gaps: The keywords of `calib.fit` that would answer the question, with gaps in their values.
            The mapping is empty if no keyword would help.
        column: The index (from 0) of the sheet's column that is at fault, if there is one.
        line: The index (from 0) of the sheet's line, if a single cell of that column is at fault.
        listing: Lines of text that list the table's columns.
        hints: Sentences that suggest how those columns could make a measurement.
        command: The arguments of the `calib` command that led to the question, if they are known.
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
        # The question is pickled as a plain InputError, so that it can pass between processes.
        return InputError, (str(self),)

    def __str__(self) -> str:
        verb, words = "add", as_flags(self.gaps)
        if self.command is not None:
            verb, words = "run", ["calib", *_without_flags(self.command, self.gaps), *words]
        ending = [f"Fill in the words in capitals, and {verb}: {spell(words)}"] if self.gaps else []
        return "\n  ".join([self.problem, *self.listing, *self.hints, *ending])

    @classmethod
    def of(cls, error: InputError) -> "Question":
        """Convert any input error to a question.

        Args:
            error: The error.

        Returns:
            The error itself if it is a question, and otherwise a question with the same message and
            no gaps.
        """
        return error if isinstance(error, Question) else cls(str(error))

    def about(self, subject: object) -> "Question":
        """Prefix the problem with the name of a file or a table.

        Args:
            subject: The name.

        Returns:
            This question, which is changed in place.
        """
        self.problem = f"{subject}: {self.problem}"
        self.args = (self.problem,)
        return self

    def include(self, other: "Question") -> "Question":
        """Append another question's problem, gaps and hints, if it asks for anything new.

        Args:
            other: The question to append. It is ignored if this question already has all its gaps.

        Returns:
            This question, which is changed in place.
        """
        if (gaps := merge(other.gaps, self.gaps)) != self.gaps:
            self.problem += f" {other.problem[0].upper()}{other.problem[1:]}"
            self.gaps = merge(self.gaps, gaps)
            self.hints = list(dict.fromkeys([*self.hints, *other.hints]))
        return self


def gaps_for(*keywords: str) -> dict[str, Any]:
    """Return the gap that stands for the value of each keyword.

    Args:
        *keywords: Keywords of `calib.fit`.

    Returns:
        The gaps by keyword, such as {"length": "LENGTH"}.
    """
    return {keyword: _GAP_WORDS.get(keyword, keyword.upper()) for keyword in keywords}


def ask_for(role: str, purpose: str) -> Question:
    """Build the question about a quantity of the rig that neither the file nor a flag gives.

    Args:
        role: The missing quantity, such as "length".
        purpose: What needs the quantity, such as "a pitot reading". It is the subject of the
            message.

    Returns:
        The question, with a gap for the quantity.
    """
    problem = f"{purpose} needs the {role.replace('_', ' ')}."
    if (role, purpose) == ("temperature", "water"):
        problem = (
            "the fluid is not known: water needs its --temperature, and another fluid needs "
            "--fluid, or --density and --viscosity."
        )
    return Question(problem, gaps_for(role))


def refuse_gaps(given: Mapping[str, Any]) -> None:
    """Check that no keyword still contains a gap.

    Args:
        given: The keywords of `calib.fit`, as the user gave them.

    Raises:
        InputError: If a gap has not been filled.
    """
    texts = {keyword: value for keyword, value in given.items() if isinstance(value, str)}
    unfilled = [word for keyword, word in gaps_for(*texts).items() if texts[keyword] == word]
    for name, meaning in given.get("columns", {}).items():
        arithmetic = re.sub(r"\{[^{}]*\}", " ", str(name)) if "{" in str(name) else ""
        unfilled += _GAP_IN_COLUMN.findall(str(name)) + _GAP_IN_FORMULA.findall(arithmetic)
        unfilled += _GAP_IN_MEANING.findall(str(meaning))
    unfilled += [value for value in (given.get("fix") or {}).values() if str(value) == "ROUGHNESS"]
    if unfilled:
        raise InputError(
            f"Still to be filled in: {', '.join(dict.fromkeys(unfilled))}. Each word in capitals "
            "stands for something that only you can know. Give a quantity with its unit."
        )


def merge(keywords: Mapping[str, Any], more: Mapping[str, Any]) -> dict[str, Any]:
    """Merge two sets of keywords, including the entries under their "columns" keys.

    Args:
        keywords: The first set of keywords.
        more: The second set, which takes precedence where both have a keyword or a column.

    Returns:
        The merged keywords, in a new dictionary.
    """
    columns = {**keywords.get("columns", {}), **more.get("columns", {})}
    return {**keywords, **more, **({"columns": columns} if columns else {})}


def _without_flags(arguments: Sequence[str], gaps: Gaps) -> list[str]:
    """Return a command's arguments without the flags that the gaps ask for again."""
    remaining = list(arguments)
    for index in reversed(range(len(remaining))):
        flag, _, value = remaining[index].partition("=")
        is_joined, value = bool(value), value or "".join(remaining[index + 1 : index + 2])
        column_name = value.rpartition("=")[0].strip() if flag == "--column" else None
        if column_name in gaps.get("columns", ()) or (
            flag[:2] == "--" and flag != "--fix" and flag[2:].replace("-", "_") in gaps
        ):
            del remaining[index : index + 2 - is_joined]
    return remaining


def as_flags(keywords: Mapping[str, Any], command: str = "fit") -> list[str]:
    """Convert Python keywords to the equivalent arguments of the command line.

    Args:
        keywords: The keywords with their values. A bare number is in SI, and is written with the
            option's unit.
        command: The subcommand that takes the arguments, such as "fit" or "network fit".

    Returns:
        The arguments, unquoted and in the order of the keywords.
    """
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
    """Write a value as it would be typed on the command line.

    Args:
        value: Any value. A list or a tuple is a range, in which None is an open end.

    Returns:
        The text. A range is written as "low .. high".
    """
    is_pair = isinstance(value, list | tuple)
    return " .. ".join("" if end is None else str(end) for end in value) if is_pair else str(value)


def _with_unit(value: Any, unit: str) -> Any:
    """Write a number in SI, or a pint quantity, with the SI `unit`. Text is returned unchanged."""
    if not unit or isinstance(value, str):
        return value
    return (
        f"{value.to_base_units().magnitude if hasattr(value, 'magnitude') else value:.12g} {unit}"
    )


def spell(words: Sequence[str]) -> str:
    """Join arguments into a command line, quoting those that a shell would split or expand.

    Double quotes are used wherever they are safe, because they also work on Windows.

    Args:
        words: The arguments.

    Returns:
        The command line.
    """

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w./-]+", word):
            return word
        # cmd.exe knows only double quotes, and a quote inside an argument must be doubled.
        if sys.platform == "win32":
            return '"' + word.replace('"', '""') + '"'
        return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'

    return " ".join(map(quoted, words))
