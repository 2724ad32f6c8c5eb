"""The options in options.toml, each a flag, a Python keyword and perhaps a field of the app."""

import inspect
import re
import textwrap
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Literal, TypeVar

from calib.errors import InputError

# Between the ends of a range. All its dots are taken, or "1...5" would end at 0.5.
RANGE_MARK = r"\.{2,}|…"
Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Literal["text", "texts", "pairs", "range", "switch", "either", "int", "float"]


@dataclass(frozen=True)
class Option:
    """One record. In the table, the name of another section in its place stands for that one's.

    Attributes:
        kind: "texts" can be repeated; so can "pairs", whose NAME=VALUE become a dictionary;
            "either" is yes, no or unsaid.
        flag, form: The flag, if not the keyword with hyphens; and what stands after it in the help.
        unit: That of a bare number in Python.
        file: Whether it names a file that is read ("in") or written ("out").
        ending: That of a written file's name, where the file has only one format.
        label: Its name in the app, which has no field for an option without one.
        choices, blank: The values that the app offers, or the name of a list of them; and the
            label of giving none.
        usual: Values that get a button in the app.
    """

    keyword: str
    meaning: str
    kind: Kind = "text"
    example: str = ""
    default: Any = None
    required: bool = False
    flag: str = ""
    form: str = ""
    unit: str = ""
    file: Literal["", "in", "out"] = ""
    ending: str = ""
    label: str = ""
    choices: str | Sequence[str] | Mapping[str, str] = ()
    blank: str = ""
    usual: Sequence[str] = ()

    @property
    def name(self) -> str:
        return self.flag or "--" + self.keyword.replace("_", "-")

    @property
    def help(self) -> str:
        return f'{self.meaning} Such as "{self.example}".' if self.example else self.meaning

    @property
    def unset(self) -> Any:
        """What the flag holds when it is not given."""
        return False if self.kind == "switch" else self.default

    def from_typed(self, typed: Any) -> Any:
        """The keyword's value, from what was typed after the flag."""
        if typed is not None and self.kind == "pairs":
            return pairs(self.name, typed, self.form or "NAME=VALUE")
        if typed is not None and self.kind == "range":
            return range_ends(self.name, typed, self.example)
        return typed

    def arguments(self, typed: Any) -> list[str]:
        """What was typed, as the words of a command."""
        if typed == self.unset:
            return []
        if isinstance(typed, bool):
            return [self.name.split("/")[0 if typed else -1]]
        items = typed if isinstance(typed, list) else [typed]
        return [word for item in items for word in (self.name, str(item))]


@dataclass(frozen=True)
class OptionGroup:
    """A heading of the help, and a panel of the app."""

    name: str
    title: str
    folded: bool
    options: tuple[Option, ...]


@cache
def _table() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


@cache
def sections_of(command: str) -> tuple[OptionGroup, ...]:
    sections = []
    for entry in _table()["commands"][command]:
        name, _, only = entry.partition(":")
        records = dict(_table()[name])
        title, folded = records.pop("title"), records.pop("folded", False)
        options = tuple(
            Option(keyword, **(_table()[record][keyword] if isinstance(record, str) else record))
            for keyword, record in records.items()
            if not only or keyword in only.split()
        )
        sections.append(OptionGroup(name, title, folded, options))
    return tuple(sections)


@cache
def options_of(command: str) -> dict[str, Option]:
    return {each.keyword: each for section in sections_of(command) for each in section.options}


def as_arguments(command: str, typed: Mapping[str, Any]) -> list[str]:
    """What was typed for some of a command's flags, as its words. Defaults are left out."""
    given = (option for option in options_of(command).values() if option.keyword in typed)
    return [word for option in given for word in option.arguments(typed[option.keyword])]


def range_ends(flag: str, given: Any, example: str) -> tuple[Any, Any]:
    """The two ends of a text such as "1 mm .. 2 mm", or of a pair."""
    ends = [end.strip() for end in re.split(RANGE_MARK, given)] if isinstance(given, str) else given
    try:
        low, high = ends
    except (TypeError, ValueError):
        raise InputError(f'{flag} takes two values, as in "{example}", not {given!r}.') from None
    return low, high


def pairs(flag: str, items: Sequence[str] | None, form: str = "NAME=VALUE") -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items or []:
        name, mark, value = (part.strip() for part in item.rpartition("="))
        if not (name and mark and value):
            raise InputError(f"{flag} takes {form}, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice.")
    return found


def documented(command: str) -> Callable[[Function], Function]:
    """Put the meaning of each of the command's options in the place of "{keywords}"."""

    def decorate(function: Function) -> Function:
        options, lines = options_of(command), []
        for option in filter(None, map(options.get, inspect.signature(function).parameters)):
            text = option.help
            if option.kind in ("pairs", "range"):
                typed = [option.example] if option.kind == "pairs" else option.example
                text = f"{option.meaning} Such as {option.from_typed(typed)}."
            text += f" A number is in {option.unit}." if option.unit else ""
            lines.append(
                textwrap.fill(f"    {option.keyword}: {text}", 96, subsequent_indent=" " * 8)
            )
        described = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = described.replace("    {keywords}", "\n".join(lines))
        return function

    return decorate
