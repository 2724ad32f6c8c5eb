"""The `calib` command, which turns arguments into calls of the library and prints the results.

This module registers the subcommands. Each subcommand imports the slow modules that it needs inside
its function, so that the other subcommands start quickly. The docstring of a subcommand is its
`--help` text.
"""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from contextlib import nullcontext, suppress
from typing import Annotated

import typer

from calib._parallel import forking_allowed
from calib._version import __version__
from calib.cli import (
    ageing,
    browser,
    compare,
    export,
    fit,
    listings,
    network,
    pipe,
    predict,
    progress,
    studies,
)
from calib.cli.flags import GroupedHelp
from calib.cli.output import complain
from calib.data.advice import Question
from calib.errors import InputError

__all__ = ["main"]

# Garbage is collected after this many new objects, which a fit with its report does not reach.
_OBJECTS_BETWEEN_COLLECTIONS = 250_000

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(browser.app)
app.command()(studies.reproduce)
app.command(cls=GroupedHelp)(fit.fit)
app.command(cls=GroupedHelp)(ageing.ageing)
app.command(cls=GroupedHelp)(compare.compare)
app.command(cls=GroupedHelp)(compare.difference)
app.command(cls=GroupedHelp)(compare.convert)
app.command(cls=GroupedHelp)(studies.audit)
app.command(cls=GroupedHelp)(predict.predict)
app.command(cls=GroupedHelp)(export.export)
app.add_typer(pipe.app, name="pipe")
app.add_typer(network.app, name="network")
app.command()(listings.examples)
app.command()(listings.laws)
app.command()(listings.fits)
app.add_typer(listings.datasets, name="datasets")


def _show_version(asked: bool) -> None:
    """Print the version and exit, if --version was given."""
    if asked:
        print(f"pipecalib {__version__}")
        raise typer.Exit


@app.callback()
def _calib(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Fit pipe-friction formulas to measurements, with honest uncertainties.

    Example: calib reproduce
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the `calib` command and exit.

    Bad input, or a failure to read or write, prints one message on standard error and exits with
    the status 2.

    Args:
        arguments: The words that follow `calib`. The default is the process's command line, and
            only then may the command fork the process to use several cores.
    """
    # With its default settings, the garbage collector takes a fifth of a short run to scan the
    # imported modules, both during the run and at exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        # A legacy code page has no λ. Files and pipes therefore get UTF-8, and a terminal gets a
        # replacement for each character that it lacks.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(
                encoding=stream.encoding if stream.isatty() else "utf-8", errors="replace"
            )
    try:
        try:
            with progress.displayed(), forking_allowed() if arguments is None else nullcontext():
                app(arguments, prog_name="calib")
        finally:
            sys.stdout.flush()
    except OSError as error:  # For example, the disk of the output or a temporary file is full.
        with suppress(OSError):
            sys.stdout.close()  # Otherwise Python would try to flush the stream again at exit.
        complain(f"Error: {error.filename or 'The output failed'}: {error.strerror or error}.")
        sys.exit(2)
    except InputError as error:
        if isinstance(error, Question) and error.command is not None:
            error.command = list(sys.argv[1:] if arguments is None else arguments)
        complain(f"Error: {error}")
        sys.exit(2)
