"""MkDocs hooks for `make docs`. They add the API reference, and the files that the manual links to.

The manual's links are written for the repository, so that they also work on a code host. In the
site, the folder docs is the root and the README is the first page, so each link is translated.
"""

import importlib
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File, Files
from typer.main import get_command

from calib.cli import app

ROOT = Path(__file__).resolve().parents[1]
PACKAGES = ("fitting", "predict", "laws", "pipes", "comparison", "growth", "network", "export")
# A Markdown link or an image's source, as its opening, its text if any, its path and its end.
LINK = re.compile(r'(\[([^\]]*)\]\(|src=")([^)#"\s:]+)((?:#[^)]*)?\)|")')


class RuntimeDocstrings(griffe.Extension):
    """Takes a docstring from the imported function if a decorator fills in its placeholders."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        if func.docstring and re.search(r"(?m)^ +\{\w+\}$", func.docstring.value):
            func.docstring.value = inspect.getdoc(griffe.dynamic_import(func.path)) or ""


def place_in_site(path: Path) -> str:
    """Return the address in the site of a file of the repository."""
    name = path.relative_to(ROOT).as_posix()
    return "index.md" if name == "README.md" else name.removeprefix("docs/")


def package_page(name: str) -> str:
    """Return the page of a public package: its docstring, and then each of its public names."""
    module = importlib.import_module(name)
    entries = [f"::: {name}.{each}" for each in module.__all__ if not each.startswith("_")]
    heading = f"::: {name}\n    options: {{members: false, show_root_heading: false}}"
    return "\n\n".join([f"# {name}", heading, *entries])


def command_sections(command: Any, words: str) -> Iterator[str]:
    """Yield the help of a command, or that of each of its subcommands."""
    for name, child in getattr(command, "commands", {}).items():
        yield from command_sections(child, f"{words} {name}")
    if not hasattr(command, "commands"):
        text = command.get_help(command.context_class(command, info_name=words, terminal_width=96))
        yield f"## {words}\n\n```text\n{text}\n```"


def on_files(files: Files, config: Any) -> Files:
    """Add the README, all that the pages link to, and the pages of the API reference."""
    waiting = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    seen = set(waiting)
    while waiting:
        path = waiting.pop()
        if not files.get_file_from_path(place := place_in_site(path)):
            files.append(File.generated(config, place, abs_src_path=str(path)))
        for link in LINK.finditer(path.read_text("utf-8") if path.suffix == ".md" else ""):
            if (target := (path.parent / link[3]).resolve()).is_file() and target not in seen:
                seen.add(target)
                waiting.append(target)
    pages = {name: package_page(name) for name in ("calib", *(f"calib.{x}" for x in PACKAGES))}
    pages["records"] = (
        "# Fit records\n\n::: calib.predict.records\n    options: {show_root_heading: false}"
    )
    pages["commands"] = "\n\n".join(["# Commands", *command_sections(get_command(app), "calib")])
    for name, content in pages.items():
        files.append(File.generated(config, f"api/{name}.md", content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point a page's links at the places that their files have in the site."""

    def translated(link: re.Match[str]) -> str:
        target = (Path(page.file.abs_src_path).parent / link[3]).resolve()
        if target.is_dir():  # the site has no lists of folders
            return link[2]
        address = os.path.relpath(place_in_site(target), Path(page.file.src_uri).parent)
        return link[1] + Path(address).as_posix() + link[4]

    return LINK.sub(translated, markdown) if page.file.abs_src_path else markdown
