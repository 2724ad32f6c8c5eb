"""Giving a command its flags from the table of options, and the arguments that commands share.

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

_TYPES: dict[str, Any] = {
    "texts": Texts,
    "pairs": Texts,
    "switch": bool,
    "either": bool | None,
    "int": int | None,
    "float": float | None,
}


def takes(name: str) -> Callable[[Command], Command]:
    """A keyword that the command names arrives there, and the rest in its `**options`.

    No output may be a file that an argument or an option names for reading.
    """
    options = options_of(name)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**typed: Any) -> None:
            roles = {key: options[key].file if key in options else "in" for key in typed}
            named = [(roles[key], each) for key, value in typed.items() for each in _listed(value)]
            check_outputs(*([path for role, path in named if role == r] for r in ("out", "in")))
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
    return calib.show_in(units) if units else nullcontext()


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _parameter(option: Option, heading: str) -> inspect.Parameter:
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
