"""The commands' output: text and tables for the terminal, JSON, and files.

Text that comes from a user's file is never interpreted as markup or as control codes. Each function
ends the progress display before it prints.
"""

import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any

import typer

from calib._files import readable, write_files
from calib._words import counted
from calib.cli import progress
from calib.predict.json_text import dump
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening, warning_lines
from calib.report.page import Cover, Page, Points, Section, to_html, vector_files

# This is the folder that --figures names in the running command.
FIGURES: ContextVar[Path | None] = ContextVar("figures", default=None)
# This stands in for the report's path when only the report's figures are to be written.
NO_REPORT = Path("no report")
Json = Annotated[bool, typer.Option("--json", help="Print only JSON, in SI units.")]


def _without_control_codes(text: str) -> str:
    """Replace control characters with spaces, and bytes that are not UTF-8 with U+FFFD."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", readable(text))


def say(*lines: str) -> None:
    """Print lines on standard output. A terminal gets them wrapped, at 110 characters at most.

    Args:
        *lines: The lines. An empty string prints a blank line.
    """
    progress.finish()
    for line in map(_without_control_codes, lines):
        if sys.stdout.isatty():
            width = min(shutil.get_terminal_size().columns, 110)
            line = textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False)
        print(line)


def warn(messages: Iterable[str]) -> None:
    """Print warnings on standard output, each after the word "Warning:".

    Args:
        messages: The text of each warning.
    """
    say(*(f"Warning: {message}" for message in messages))


def complain(message: str) -> None:
    """Print a message on standard error.

    Args:
        message: The message. A line break is kept only if an indented line follows it. An error
            uses such lines to show a formula, and to mark a position underneath it.
    """
    progress.finish()
    print("\n  ".join(map(_without_control_codes, message.split("\n  "))), file=sys.stderr)


def show(table: TextTable) -> None:
    """Print a table after a blank line.

    Cells are wrapped only in a terminal that is too narrow for the table.

    Args:
        table: The table. Its numeric columns are aligned on the right.
    """
    progress.finish()
    cells = [list(map(_without_control_codes, row)) for row in (table.headers, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    if (
        not sys.stdout.isatty()
        or sum(widths) + 2 * len(widths) - 2 <= shutil.get_terminal_size().columns
    ):
        for row_number, row in enumerate(cells):
            padded = (
                cell.rjust(width) if j in table.numeric else cell.ljust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            print("  ".join(padded).rstrip())
            if not row_number:
                print("─" * (sum(widths) + 2 * len(widths) - 2))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    rich_table = RichTable(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True
    )
    for index, header in enumerate(cells[0]):
        is_numeric = index in table.numeric
        rich_table.add_column(
            Text(header), justify="right" if is_numeric else "left", overflow="fold"
        )
    for row in cells[1:]:
        rich_table.add_row(*map(Text, row))
    Console().print(rich_table)


def show_opening(opening: Opening, notes: bool) -> None:
    """Print the opening of a result: the answer, the verdict, the warnings and the next step.

    Args:
        opening: The opening. For a network, the verdict is printed before the answer.
        notes: Whether to include the notes, which are the warnings that leave the verdict good.
    """
    lines = [*opening.answer, opening.verdict_text]
    say(*(lines[-1:] + lines[:-1] if opening.of_network else lines))
    say(*warning_lines(opening.warnings if notes else opening.reasons, opening.of_network))
    say(*([f"Next: {opening.next_step}"] if opening.next_step else []))


def show_page(page: Page, verbose: bool) -> None:
    """Print a result, beginning with its opening.

    Args:
        page: The result, which must have an opening.
        verbose: Whether to print the folded sections and the notes too. Otherwise a last line
            refers to --verbose and lists the codes of the notes.
    """
    assert page.opening is not None
    show_opening(opening := page.opening, notes=verbose)
    say("", page.introduction)
    show_sections(each for each in page.sections if verbose or not each.folded)
    if not verbose:
        notes = ", ".join(note.code for note in opening.notes)
        say("", f"--verbose gives the rest{f', and the notes: {notes}' if notes else ''}.")


def show_sections(sections: Iterable[Section]) -> None:
    """Print the text and the tables of a report's sections.

    Args:
        sections: The sections. A blank line is printed in place of each title.
    """
    for section in sections:
        for previous_block, block in zip([None, *section.blocks], section.blocks, strict=False):
            if isinstance(block, TextTable):
                show(block)
                continue
            if not isinstance(previous_block, str | Points):
                say("")
            say(*(item[1] for item in block.items) if isinstance(block, Points) else [str(block)])


def write_outputs(
    makers: Mapping[Path | None, Callable[[], str | bytes | Page]], cover: Cover | None = None
) -> list[str]:
    """Make and write each output that was given a path.

    If --figures was given, the figures of each report are written to that folder too.

    Args:
        makers: A function that makes each output, by the output's path. A function under the key
            None is not called. A `Page` is written as HTML.
        cover: The title, the author and the date to put on a report.

    Returns:
        The lines that tell the user which files were written.

    Raises:
        InputError: If a file cannot be written.
    """
    progress.announce("Preparing the files")
    contents = {path: make() for path, make in makers.items() if path}
    with_cover, folder = (cover or Cover()).on, FIGURES.get()
    # The vector files are made first, since the same drawing then serves the HTML.
    figures = [
        {folder / name: content for name, content in vector_files(page).items()}
        for page in contents.values()
        if folder and isinstance(page, Page)
    ]
    files = {
        path: to_html(with_cover(each)) if isinstance(each, Page) else each
        for path, each in contents.items()
        if path is not NO_REPORT
    }
    lines = [f"Wrote {path}." for path in files]
    for page_figures in figures:
        files |= page_figures
        lines.append(f"Wrote {counted(len(page_figures), 'file')} of figures to {folder}.")
    progress.finish()  # One of the files may be the terminal itself, such as /dev/stdout.
    write_files(files)
    return lines


def show_json(content: Any) -> None:
    """Print a result as JSON.

    Args:
        content: The result, as dictionaries, lists and plain values.
    """
    show_text(readable(dump(content)))


def show_text(text: str) -> None:
    """Print text exactly as it is, without wrapping it or adding a line break.

    Args:
        text: The text, such as the content of a file.
    """
    progress.finish()
    sys.stdout.write(text)


def exit_if_doubtful(strict: bool, is_good: bool) -> None:
    """Apply --strict. A command calls this last, once all its output is written.

    Args:
        strict: Whether --strict was given.
        is_good: Whether the result's verdict is "good".

    Raises:
        typer.Exit: With the status 3, if --strict was given and the verdict is not good.
    """
    if strict and not is_good:
        raise typer.Exit(3)
