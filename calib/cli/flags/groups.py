"""Groups of flags: declared once, shared by commands, and listed under a heading in `--help`.

    RIG = Group("The pipe", Flag("diameter", 'The bore, such as "200 mm".'))

    @takes(RIG)
    def command(data: str, **options: Any) -> None: ...

The command then has `--diameter`, and `options` holds it as the Python keyword `diameter`.
"""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from calib.errors import InputError

Text = str | None
Texts = list[str] | None
Command = Callable[..., None]
REQUIRED = inspect.Parameter.empty  # as a default: the flag must be given


@dataclass(frozen=True)
class Flag:
    """A flag, and the Python keyword that it stands for."""

    keyword: str
    help: str
    kind: Any = Text  # Texts for a flag that can be repeated, bool for a switch
    _: KW_ONLY
    default: Any = None
    spelling: str | None = None  # if not the keyword with hyphens: "--column", "--yes/--no"
    metavar: str | None = None
    convert: Callable[[Any], Any] | None = None  # from what was typed to the keyword's value

    @property
    def name(self) -> str:
        return self.spelling or "--" + self.keyword.replace("_", "-")


class Group:
    """Flags under one heading."""

    def __init__(self, heading: str, *flags: Flag) -> None:
        self.heading, self.flags = heading, flags

    def only(self, *keywords: str) -> "Group":
        """The same heading with some of the flags, for a command that has no use for the rest."""
        flags = {flag.keyword: flag for flag in self.flags}
        return Group(self.heading, *(flags[keyword] for keyword in keywords))

    def without(self, *keywords: str) -> "Group":
        return Group(self.heading, *(flag for flag in self.flags if flag.keyword not in keywords))


def switch(keyword: str, help: str) -> Flag:
    """A flag that takes no value."""
    return Flag(keyword, help, bool, default=False)


def mapping(keyword: str, help: str, form: str = "NAME=VALUE", spelling: str | None = None) -> Flag:
    """A flag that can be repeated, and whose NAME=VALUE pairs become a dictionary."""
    name = Flag(keyword, help, spelling=spelling).name
    convert = functools.partial(pairs, name, form=form)
    return Flag(keyword, help, Texts, spelling=name, metavar=form, convert=convert)


def pairs(flag: str, items: Texts, form: str = "NAME=VALUE") -> dict[str, str]:
    found: dict[str, str] = {}
    for item in items or []:
        name, mark, value = (part.strip() for part in item.rpartition("="))
        if not (name and mark and value):
            raise InputError(f"{flag} takes {form}, not {item!r}.")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice.")
    return found


def flags_of(*groups: Group) -> dict[str, Flag]:
    return {flag.keyword: flag for group in groups for flag in group.flags}


def as_keywords(typed: Mapping[str, Any], *groups: Group) -> dict[str, Any]:
    """The Python keyword of every flag, from what was typed for some of them."""
    keywords = {}
    for keyword, flag in flags_of(*groups).items():
        value = typed.get(keyword, flag.default)
        keywords[keyword] = flag.convert(value) if flag.convert and value is not None else value
    return keywords


def as_arguments(typed: Mapping[str, Any], *groups: Group) -> list[str]:
    """What was typed for some flags, as the arguments of a command. Defaults are left out."""
    arguments: list[str] = []
    for keyword, flag in flags_of(*groups).items():
        value = typed.get(keyword, flag.default)
        if value == flag.default:
            continue
        if isinstance(value, bool):
            arguments.append(flag.name.split("/")[0 if value else -1])
        else:
            for item in value if isinstance(value, list) else [value]:
                arguments += [flag.name, str(item)]
    return arguments


def takes(*groups: Group) -> Callable[[Command], Command]:
    """Add the groups' flags to a command, which receives them as keyword arguments.

    A keyword that the command names arrives there, and the rest in its `**options`.
    """
    flags = flags_of(*groups)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**typed: Any) -> None:
            command(**typed | as_keywords(typed, *groups))

        # Typer reads a command's flags from its signature and annotations.
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD and parameter.name not in flags
        ]
        parameters += [_parameter(flag, group.heading) for group in groups for flag in group.flags]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _parameter(flag: Flag, heading: str) -> inspect.Parameter:
    option = Option(flag.name, help=flag.help, metavar=flag.metavar, rich_help_panel=heading)
    return inspect.Parameter(
        flag.keyword,
        inspect.Parameter.KEYWORD_ONLY,
        default=flag.default,
        annotation=Annotated[flag.kind, option],
    )


class GroupedHelp(TyperCommand):
    """Lists flags under their headings. Typer does so only through rich, which is slow to load."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
                heading = getattr(parameter, "rich_help_panel", None) or plain
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)
