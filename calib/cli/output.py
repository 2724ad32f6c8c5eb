"""Text for the terminal. Words from a user's file are never taken for markup or control codes."""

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
from calib.predict.document import dump
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening, warning_lines
from calib.report.page import Cover, Page, Points, Section, to_html

# The folder of --figures; and the report's path where only its figures were asked for.
FIGURES: ContextVar[Path | None] = ContextVar("figures", default=None)
NO_REPORT = Path("no report")
Json = Annotated[bool, typer.Option("--json", help="Print only JSON, in SI units.")]


def _inert(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", readable(text))


def say(*lines: str) -> None:
    progress.finish()
    for line in map(_inert, lines):
        if sys.stdout.isatty():
            width = min(shutil.get_terminal_size().columns, 110)
            line = textwrap.fill(line, width, subsequent_indent="  ", break_on_hyphens=False)
        print(line)


def warn(messages: Iterable[str]) -> None:
    say(*(f"Warning: {message}" for message in messages))


def complain(message: str) -> None:
    """Indented lines stay lines: an error shows a formula on one, and marks a place in the next."""
    progress.finish()
    print("\n  ".join(map(_inert, message.split("\n  "))), file=sys.stderr)


def show(table: TextTable) -> None:
    """Print a table after a blank line. Cells are wrapped only in a terminal that is too narrow."""
    progress.finish()
    cells = [list(map(_inert, row)) for row in (table.headers, *table.rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    print()
    if (
        not sys.stdout.isatty()
        or sum(widths) + 2 * len(widths) - 2 <= shutil.get_terminal_size().columns
    ):
        for place, row in enumerate(cells):
            padded = (
                cell.rjust(width) if j in table.numeric else cell.ljust(width)
                for j, (cell, width) in enumerate(zip(row, widths, strict=True))
            )
            print("  ".join(padded).rstrip())
            if not place:
                print("─" * (sum(widths) + 2 * len(widths) - 2))
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable
    from rich.text import Text

    drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, header in enumerate(cells[0]):
        side = index in table.numeric
        drawn.add_column(Text(header), justify="right" if side else "left", overflow="fold")
    for row in cells[1:]:
        drawn.add_row(*map(Text, row))
    Console().print(drawn)


def show_opening(first: Opening, notes: bool) -> None:
    lines = [*first.answer, first.verdict_text]
    say(*(lines[-1:] + lines[:-1] if first.of_network else lines))
    say(*warning_lines(first.warnings if notes else first.reasons, first.of_network))
    say(*([f"Next: {first.next_step}"] if first.next_step else []))


def show_page(page: Page, verbose: bool) -> None:
    """Print a result, its opening first. Without `verbose`, what is folded is only named."""
    assert page.opening is not None
    show_opening(first := page.opening, notes=verbose)
    say("", page.introduction)
    show_sections(each for each in page.sections if verbose or not each.folded)
    if not verbose:
        notes = ", ".join(note.code for note in first.notes)
        say("", f"--verbose gives the rest{f', and the notes: {notes}' if notes else ''}.")


def show_sections(sections: Iterable[Section]) -> None:
    """Print the words and tables of a page, with a blank line for each title."""
    for section in sections:
        for before, block in zip([None, *section.blocks], section.blocks, strict=False):
            if isinstance(block, TextTable):
                show(block)
                continue
            if not isinstance(before, str | Points):
                say("")
            say(*(item[1] for item in block.items) if isinstance(block, Points) else [str(block)])


def write_outputs(
    makers: Mapping[Path | None, Callable[[], str | bytes | Page]], cover: Cover | None = None
) -> list[str]:
    """Make and write each output that was given a path. Returns the lines that say so."""
    progress.announce("Preparing the files")
    made = {path: make() for path, make in makers.items() if path}
    signed, folder = (cover or Cover()).on, FIGURES.get()
    files = {
        path: to_html(signed(each)) if isinstance(each, Page) else each
        for path, each in made.items()
        if path is not NO_REPORT
    }
    lines = [f"Wrote {path}." for path in files]
    for page in (each for each in made.values() if isinstance(each, Page)):
        if folder:
            from calib.report.style import vector_files  # matplotlib is slow to import

            figures = vector_files(page)
            files |= {folder / name: content for name, content in figures.items()}
            lines.append(f"Wrote {counted(len(figures), 'file')} of figures to {folder}.")
    progress.finish()  # an output may be the terminal itself
    write_files(files)
    return lines


def show_json(content: Any) -> None:
    show_text(readable(dump(content)))


def show_text(text: str) -> None:
    """Print the content of a file as it stands."""
    progress.finish()
    sys.stdout.write(text)


def exit_if_doubtful(strict: bool, is_good: bool) -> None:
    """What --strict does, once all is written."""
    if strict and not is_good:
        raise typer.Exit(3)
