"""The decorator that gives a command its flags, and the arguments that several commands share.

The flags come from the table of options, calib/options.toml. A command names its entry there:

    @takes("fit")
    def command(data: str, **options: Any) -> None: ...

The command then has `--diameter`, and `options` holds it as the Python keyword `diameter`.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import calib
from calib._files import check_ending, check_outputs
from calib.cli.output import FIGURES, NO_REPORT
from calib.errors import InputError
from calib.options import Option, options_of, sections_of

Text = str | None
Texts = list[str] | None
Command = Callable[..., None]
Data = Annotated[str, typer.Argument(help="A file, or a name from `calib datasets`.")]
FitName = Annotated[
    str, typer.Argument(help="A fit file, a name from `calib fits`, or a law with --fix.")
]

# Typer parses each kind of option as this type. A kind that is not listed is parsed as text.
_TYPES: dict[str, Any] = {
    "texts": Texts,
    "pairs": Texts,
    "switch": bool,
    "either": bool | None,
    "int": int | None,
    "float": float | None,
}


def takes(name: str) -> Callable[[Command], Command]:
    """Return a decorator that gives a command the flags which the table of options lists for it.

    An option that the command names as a parameter is passed there, and the others are passed in
    its `**options`. The decorator handles --units and --figures itself. Before the command runs,
    the decorator checks the endings of the output files, and refuses an output that an argument or
    an option also names for reading.

    Args:
        name: The command's name in calib/options.toml, such as "fit" or "pipe head".

    Returns:
        The decorator. The function that it makes has the signature from which Typer builds the
        flags.
    """
    options = options_of(name)

    def decorate(command: Command) -> Command:
        """Wrap a command, and give the wrapper a parameter for each flag."""

        @functools.wraps(command)
        def run(**typed: Any) -> None:
            """Check the files, convert the typed values to Python keywords, and run the command."""
            roles = {key: options[key].file if key in options else "in" for key in typed}
            role_and_path = [
                (roles[key], each) for key, value in typed.items() for each in _listed(value)
            ]
            check_outputs(
                *(
                    [path for role, path in role_and_path if role == direction]
                    for direction in ("out", "in")
                )
            )
            for key, option in options.items():
                if option.ending:
                    check_ending(option.name, typed[key] and Path(typed[key]), option.ending)
            keywords = typed | {key: each.from_typed(typed[key]) for key, each in options.items()}
            if (folder := keywords.pop("figures", None)) and Path(folder).is_file():
                raise InputError(f"--figures {folder}: that is a file, and a folder is needed.")
            if folder:
                keywords["report"] = keywords["report"] or NO_REPORT
            FIGURES.set(Path(folder) if folder else None)
            with _shown_in(keywords.pop("units", None)):
                command(**keywords)

        # Typer reads a command's flags from its signature and annotations.
        parameters = [
            parameter.replace(kind=parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command).parameters.values()
            if parameter.kind is not parameter.VAR_KEYWORD and parameter.name not in options
        ]
        parameters += [_parameter(o, s.title) for s in sections_of(name) for o in s.options]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _shown_in(units: Text) -> AbstractContextManager[None]:
    """Return a context in which results are shown in the units of --units, if that was given."""
    return calib.show_in(units) if units else nullcontext()


def _listed(value: Any) -> list[Any]:
    """Return a value as a list. A value that was not given becomes an empty list."""
    return value if isinstance(value, list) else [value] if value else []


def _parameter(option: Option, heading: str) -> inspect.Parameter:
    """Return the parameter from which Typer builds an option's flag, under a heading of --help."""
    form = option.form or ("NAME=VALUE" if option.kind == "pairs" else None)
    flag = typer.Option(option.name, help=option.help, metavar=form, rich_help_panel=heading)
    kind = Path | None if option.file == "out" else _TYPES.get(option.kind, Text)
    return inspect.Parameter(
        option.keyword,
        inspect.Parameter.KEYWORD_ONLY,
        default=inspect.Parameter.empty if option.required else option.unset,
        annotation=Annotated[kind, flag],
    )


class GroupedHelp(TyperCommand):
    """A command whose --help lists the flags under their headings.

    Typer groups flags only through the package rich, which is slow to import.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """Write the arguments and the flags to the help, in one section for each heading.

        Args:
            ctx: The context of the running command.
            formatter: The formatter that collects the help text.
        """
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                plain = "Arguments" if parameter.param_type_name == "argument" else "Options"
                heading = getattr(parameter, "rich_help_panel", None) or plain
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)
