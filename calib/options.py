"""The options of the commands, as options.toml defines them.

Each option is a flag of the command line, a Python keyword and perhaps a field of the app. The
help, the app's forms and the keywords' docstrings are all made from that one table.
"""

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

# This pattern separates the two ends of a range. It takes all the dots, since "1...5" would
# otherwise end at 0.5.
RANGE_MARK = r"\.{2,}|…"
Function = TypeVar("Function", bound=Callable[..., Any])
Kind = Literal["text", "texts", "pairs", "range", "switch", "either", "int", "float"]


@dataclass(frozen=True)
class Option:
    """One option, as a record of options.toml describes it.

    In that file, a section's name in place of a record stands for that section's record of the same
    keyword.

    Attributes:
        keyword: The option's name in Python.
        meaning: The sentences that describe the option.
        kind: The kind of value. "texts" can be repeated. So can "pairs", whose NAME=VALUE items
            become a dictionary. "range" has two ends, "switch" is off unless it is given, and
            "either" is yes, no or not given. The others are "text", "int" and "float".
        example: A value as a user would type it.
        default: The flag's value when it is not given.
        required: Whether the command needs the flag.
        flag: The flag, if it is not the keyword with hyphens.
        form: The placeholder that stands after the flag in the help.
        unit: The unit of a bare number in Python.
        file: "in" if the option names a file that is read, and "out" if the file is written.
        ending: The ending of a written file's name, where the file has only one format.
        label: The option's name in the app. An option without a label has no field there.
        choices: The values that the app offers, or the name of a list of such values.
        blank: The app's label for choosing none of the `choices`.
        usual: The values that get a button in the app.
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
        """The flag, such as "--flow-error"."""
        return self.flag or "--" + self.keyword.replace("_", "-")

    @property
    def help(self) -> str:
        """The help text: the meaning, followed by the example if there is one."""
        return f'{self.meaning} Such as "{self.example}".' if self.example else self.meaning

    @property
    def unset(self) -> Any:
        """The value that the flag holds when it is not given."""
        return False if self.kind == "switch" else self.default

    def from_typed(self, typed: Any) -> Any:
        """Convert what was typed after the flag to the value of the Python keyword.

        Args:
            typed: The flag's value from the command line or the app. It is None if none was given.

        Returns:
            A dictionary for the kind "pairs", the two ends for "range", and otherwise `typed`.

        Raises:
            InputError: If pairs or a range are not written in their form.
        """
        if typed is not None and self.kind == "pairs":
            return pairs(self.name, typed, self.form or "NAME=VALUE")
        if typed is not None and self.kind == "range":
            return range_ends(self.name, typed, self.example)
        return typed

    def arguments(self, typed: Any) -> list[str]:
        """Convert what was typed for the option to the words of a command line.

        Args:
            typed: The flag's value. It is a list if the flag is repeated.

        Returns:
            The flag and its value for each item, or the flag alone for yes or no. The list is empty
            if the value is the default.
        """
        if typed == self.unset:
            return []
        if isinstance(typed, bool):
            return [self.name.split("/")[0 if typed else -1]]
        items = typed if isinstance(typed, list) else [typed]
        return [word for item in items for word in (self.name, str(item))]


@dataclass(frozen=True)
class OptionGroup:
    """A section of options, which is a heading of the help and a panel of the app.

    Attributes:
        name: The section's key in options.toml.
        title: The heading.
        folded: Whether the app's panel starts closed.
        options: The section's options, in order.
    """

    name: str
    title: str
    folded: bool
    options: tuple[Option, ...]


@cache
def _table() -> dict[str, Any]:
    """Return the parsed content of options.toml."""
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


@cache
def sections_of(command: str) -> tuple[OptionGroup, ...]:
    """Return a command's options, section by section.

    Args:
        command: A key of the table `commands` in options.toml, such as "fit" or "pipe head".

    Returns:
        The sections in order, each with only the options that the command takes from it.
    """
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
    """Return all the options of a command.

    Args:
        command: The command's name, as for `sections_of`.

    Returns:
        The options by keyword, in the order of the help.
    """
    return {each.keyword: each for section in sections_of(command) for each in section.options}


def as_arguments(command: str, typed: Mapping[str, Any]) -> list[str]:
    """Convert what was typed for some of a command's flags to the words of a command line.

    Args:
        command: The command's name, as for `sections_of`.
        typed: The flags' values by keyword. Keywords that the command lacks are ignored.

    Returns:
        The words, in the order of the help. Options at their defaults are omitted.
    """
    given = (option for option in options_of(command).values() if option.keyword in typed)
    return [word for option in given for word in option.arguments(typed[option.keyword])]


def range_ends(flag: str, given: Any, example: str) -> tuple[Any, Any]:
    """Split a range into its two ends.

    Args:
        flag: The option's flag, for an error's message.
        given: A text such as "1 mm .. 2 mm", or a pair of values.
        example: A well-formed range, for an error's message.

    Returns:
        The first and the second end. They are neither converted nor sorted.

    Raises:
        InputError: If there are not exactly two ends.
    """
    ends = [end.strip() for end in re.split(RANGE_MARK, given)] if isinstance(given, str) else given
    try:
        low, high = ends
    except (TypeError, ValueError):
        raise InputError(f'{flag} takes two values, as in "{example}", not {given!r}.') from None
    return low, high


def pairs(flag: str, items: Sequence[str] | None, form: str = "NAME=VALUE") -> dict[str, str]:
    """Convert the NAME=VALUE items of a repeated flag to a dictionary.

    Args:
        flag: The option's flag, for an error's message.
        items: The items, or None if there are none. Each is split at its last "=".
        form: How an item should look, for an error's message.

    Returns:
        The text of each value, by name.

    Raises:
        InputError: If an item lacks a name or a value, or a name is given two different values.
    """
    values: dict[str, str] = {}
    for item in items or []:
        name, mark, value = (part.strip() for part in item.rpartition("="))
        if not (name and mark and value):
            raise InputError(f"{flag} takes {form}, not {item!r}.")
        if values.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice.")
    return values


def documented(command: str) -> Callable[[Function], Function]:
    """Return a decorator that describes a command's options in a function's docstring.

    The decorator replaces the line "{keywords}" with an entry for each parameter of the function
    that is an option of the command.

    Args:
        command: The command's name, as for `sections_of`.

    Returns:
        The decorator. It changes the docstring in place, and returns the same function.
    """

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
