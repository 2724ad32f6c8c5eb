"""A report as data, and its HTML and Markdown."""

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from calib._files import PathLike, write_files
from calib._version import __version__
from calib.report.fit.wording import TextTable

if TYPE_CHECKING:
    from jinja2 import Environment


@dataclass(frozen=True)
class Picture:
    """A rendered figure. `name` is its file's, without the ending."""

    name: str
    caption: str
    png: bytes
    pdf: bytes | None = None


@dataclass(frozen=True)
class Points:
    """A list. Each item may have a heading and a link to a section."""

    items: Sequence[tuple[str, str, str]]
    warning: bool = False


Block = str | TextTable | Picture | Points


@dataclass(frozen=True)
class Section:
    """In HTML, a `folded` one shows only its title until it is opened."""

    key: str
    title: str
    blocks: Sequence[Block]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    title: str
    lead: str
    sections: Sequence[Section]


def extended(sections: Sequence[Section], more: Mapping[str, Sequence[Block]]) -> list[Section]:
    """The sections with more blocks, such as figures, by their keys. Empty ones are dropped."""
    whole = (replace(each, blocks=[*each.blocks, *more.get(each.key, ())]) for each in sections)
    return [each for each in whole if each.blocks]


def listed(texts: Sequence[str], warning: bool = False) -> list[Block]:
    return [Points([("", text, "") for text in texts], warning)] if texts else []


def _is_dense(table: TextTable) -> bool:
    """Whether it needs small type to fit the page."""
    wordy = any(len(cell) > 60 for row in table.rows for cell in row)
    return len(table.headers) > (6 if wordy else 9)


def environment(packages: Sequence[str], escape: bool) -> "Environment":
    """Jinja, with the templates of these packages and the filters that they use."""
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined  # slow to import

    found = Environment(
        loader=ChoiceLoader([PackageLoader(package) for package in packages]),
        autoescape=escape,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    found.filters["base64"] = lambda content: base64.b64encode(content).decode()
    found.filters["kind"] = lambda block: type(block).__name__
    found.filters["dense"] = _is_dense
    found.filters["md"] = lambda text: re.sub(r"([\\`*<|\[\]])", r"\\\1", text)
    return found


def _render(page: Page, template: str, escape: bool) -> str:
    loaded = environment(["calib.report"], escape).get_template(template)
    return loaded.render(page=page, version=__version__)


def to_html(page: Page) -> str:
    """One self-contained page. All text is escaped."""
    return _render(page, "page.html", escape=True)


def write_page(page: Page, path: PathLike) -> None:
    write_files({Path(path): to_html(page)})


def to_markdown(page: Page) -> str:
    """Markdown that takes its pictures from figures/."""
    return _render(page, "page.md", escape=False)
