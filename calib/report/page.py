"""A report as data, and its HTML and Markdown."""

import base64
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from calib._files import PathLike, write_file
from calib._version import __version__
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening, warning_lines
from calib.report.plain import without_terminal_names

if TYPE_CHECKING:
    from jinja2 import Environment

REPEAT = "repeat"
COVER_KEYWORDS = ("heading", "author", "date")  # the options that fill in a `Cover`


@dataclass(frozen=True)
class Picture:
    """A rendered figure.

    Attributes:
        name: The name of the figure's file, without the ending.
        caption: The text under the figure.
        encoded: Returns the PNG file's content, waiting if it is still being compressed.
        figure: The matplotlib figure, from which vector files are made.
    """

    name: str
    caption: str
    encoded: Callable[[], bytes]
    figure: Any = None

    @property
    def png(self) -> bytes:
        """The content of the PNG file."""
        return self.encoded()


@dataclass(frozen=True)
class Points:
    """A list. Each item may have a heading and a link to a section."""

    items: Sequence[tuple[str, str, str]]
    warning: bool = False


Block = str | TextTable | Picture | Points


@dataclass(frozen=True)
class Section:
    """A `folded` one shows only its title until it is opened, and is printed with --verbose."""

    key: str
    title: str
    blocks: Sequence[Block]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    """`introduction` says what was done, and follows the `opening` if there is one."""

    title: str
    introduction: str
    sections: Sequence[Section]
    opening: Opening | None = None
    byline: str = ""


@dataclass(frozen=True)
class Cover:
    """What the user says of a report itself."""

    title: str | None = None
    author: str | None = None
    date: str | None = None

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> "Cover":
        return cls(*(keywords.pop(key, None) for key in COVER_KEYWORDS))

    def on(self, page: Page) -> Page:
        byline = " · ".join(str(part) for part in (self.author, self.date) if part)
        return replace(page, title=self.title or page.title, byline=byline)


def reworded(page: Page, change: Callable[[str], str]) -> Page:
    """The page with all its words changed so, but for the section on how to repeat it."""

    def block(one: Block) -> Block:
        if isinstance(one, TextTable):
            rows = [[*map(change, row)] for row in one.rows]
            return replace(one, headers=[*map(change, one.headers)], rows=rows)
        if isinstance(one, Points):
            return replace(one, items=[(a, change(text), b) for a, text, b in one.items])
        return change(one) if isinstance(one, str) else replace(one, caption=change(one.caption))

    sections = [
        each if each.key == REPEAT else replace(each, blocks=[*map(block, each.blocks)])
        for each in page.sections
    ]
    opening = page.opening and page.opening.reworded(change)
    return replace(page, introduction=change(page.introduction), sections=sections, opening=opening)


def repeat_section(opening: Opening, *lines: str) -> Section:
    """The one place in a report for flags and codes."""
    advice = (each for each in opening.warnings if each.hint)
    coded = warning_lines(advice, opening.of_network)
    if codes := [each.code for each in opening.warnings]:
        coded.insert(0, f"The codes of the warnings and notes: {', '.join(codes)}.")
    return Section(REPEAT, "How to repeat this", [*filter(None, lines), *listed(coded)])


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
    return _render(
        reworded(page, without_terminal_names) if page.opening else page, "page.html", escape=True
    )


def write_page(page: Page, path: PathLike, *cover: str | None) -> None:
    write_file(path, to_html(Cover(*cover).on(page)), ".html")


def to_markdown(page: Page) -> str:
    """Markdown that takes its pictures from figures/."""
    return _render(page, "page.md", escape=False)
