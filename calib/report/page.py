"""The structure of a report, and its rendering as HTML and Markdown.

A `Page` is a list of sections, and a `Section` is a list of blocks. A block is a paragraph, a
table, a picture or a bulleted list.
"""

import base64
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from calib._files import PathLike, write_file
from calib._parallel import in_parallel
from calib._version import __version__
from calib.report.fit.wording import TextTable
from calib.report.opening import Opening, warning_lines
from calib.report.plain import without_terminal_names

if TYPE_CHECKING:
    from jinja2 import Environment

# The key of the section that says how to repeat a result.
REPEAT = "repeat"
# These options fill in a `Cover`, in the order of its fields.
COVER_KEYWORDS = ("heading", "author", "date")
# A table with a cell of more characters than this has room for fewer columns.
_LONG_CELL = 60


@dataclass(frozen=True)
class Picture:
    """A figure, which is drawn when its files are first needed.

    Attributes:
        name: The name of the figure's file, without the ending.
        caption: The text under the figure.
        draw: Draws the figure. It takes the vector formats that are wanted, such as ["pdf"], and
            returns the content of those files and of the PNG file, by format.
        files: The files that have been made so far, by format.
    """

    name: str
    caption: str
    draw: Callable[[Sequence[str]], dict[str, bytes]]
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def png(self) -> bytes:
        """The content of the PNG file."""
        draw_pictures([self])
        return self.files["png"]


def draw_pictures(pictures: Sequence[Picture], vector_formats: Sequence[str] = ()) -> None:
    """Draw those pictures that lack a wanted file, several at a time, and fill in their `files`.

    Args:
        pictures: The pictures, such as those of a page.
        vector_formats: The formats that are wanted besides PNG, out of "pdf" and "svg".
    """
    undrawn = [each for each in pictures if {"png", *vector_formats} - each.files.keys()]
    # In threads, one figure is drawn while another is compressed.
    with in_parallel(lambda each: each.draw(vector_formats), undrawn, or_threads=True) as drawn:
        for each, files in zip(undrawn, drawn, strict=True):
            each.files.update(files)


@dataclass(frozen=True)
class Points:
    """A bulleted list.

    Attributes:
        items: For each item, its heading, its text, and the key of a section to which the heading
            links. The heading and the key may be empty.
        warning: Whether the list is styled as warnings.
    """

    items: Sequence[tuple[str, str, str]]
    warning: bool = False


Block = str | TextTable | Picture | Points


@dataclass(frozen=True)
class Section:
    """A titled part of a page.

    Attributes:
        key: The name by which code and links refer to the section.
        title: The section's heading.
        blocks: The paragraphs, tables, pictures and lists, in order.
        folded: Whether HTML shows only the title until the reader opens the section. The terminal
            prints such a section only with --verbose.
    """

    key: str
    title: str
    blocks: Sequence[Block]
    folded: bool = False


@dataclass(frozen=True)
class Page:
    """A whole report, independent of the format in which it is shown.

    Attributes:
        title: The report's heading.
        introduction: A paragraph that says what was done. It follows the opening, if there is one.
        sections: The body of the report.
        opening: The answer, the verdict and the next step, for a result that has a verdict.
        byline: The author and the date, if the user gave them.
    """

    title: str
    introduction: str
    sections: Sequence[Section]
    opening: Opening | None = None
    byline: str = ""

    @property
    def pictures(self) -> list[Picture]:
        """The pictures of all the sections, in order."""
        blocks = (block for section in self.sections for block in section.blocks)
        return [block for block in blocks if isinstance(block, Picture)]


@dataclass(frozen=True)
class Cover:
    """The title, the author and the date that a user gives to a report.

    Attributes:
        title: The title to use in place of the page's default.
        author: The author's name.
        date: The date, which is printed as it is given.
    """

    title: str | None = None
    author: str | None = None
    date: str | None = None

    @classmethod
    def taken_from(cls, keywords: dict[str, Any]) -> "Cover":
        """Remove the options of the cover from a command's options.

        Args:
            keywords: The options by keyword. Those in `COVER_KEYWORDS` are removed in place.

        Returns:
            The cover that the removed options describe.
        """
        return cls(*(keywords.pop(key, None) for key in COVER_KEYWORDS))

    def on(self, page: Page) -> Page:
        """Apply this cover to a page.

        Args:
            page: The report.

        Returns:
            A copy of the page with this byline, and with this title if one was given.
        """
        byline = " · ".join(str(part) for part in (self.author, self.date) if part)
        return replace(page, title=self.title or page.title, byline=byline)


def reworded(page: Page, change: Callable[[str], str]) -> Page:
    """Apply a function to the text of a page.

    The function is applied to the opening, the introduction, paragraphs, tables, captions and the
    text of list items. Titles are unchanged. So is the section on how to repeat the result, which
    must keep its flags.

    Args:
        page: The report.
        change: The function that rewrites one piece of text.

    Returns:
        A rewritten copy of the page. The warnings of its opening have lost their hints.
    """

    def block(original: Block) -> Block:
        if isinstance(original, TextTable):
            rows = [[*map(change, row)] for row in original.rows]
            return replace(original, headers=[*map(change, original.headers)], rows=rows)
        if isinstance(original, Points):
            return replace(
                original,
                items=[(heading, change(text), link) for heading, text, link in original.items],
            )
        return (
            change(original)
            if isinstance(original, str)
            else replace(original, caption=change(original.caption))
        )

    sections = [
        section if section.key == REPEAT else replace(section, blocks=[*map(block, section.blocks)])
        for section in page.sections
    ]
    opening = page.opening and page.opening.reworded(change)
    return replace(page, introduction=change(page.introduction), sections=sections, opening=opening)


def repeat_section(opening: Opening, *lines: str) -> Section:
    """Build the section "How to repeat this", the only place in a report for flags and codes.

    Args:
        opening: The result's opening, which supplies the warnings.
        *lines: The paragraphs that come first, such as checksums and the command. Empty strings are
            dropped.

    Returns:
        A section with those paragraphs, the codes of all the warnings, and the full message of each
        warning that has a hint about options.
    """
    with_hints = (warning for warning in opening.warnings if warning.hint)
    coded_lines = warning_lines(with_hints, opening.of_network)
    if codes := [warning.code for warning in opening.warnings]:
        coded_lines.insert(0, f"The codes of the warnings and notes: {', '.join(codes)}.")
    return Section(REPEAT, "How to repeat this", [*filter(None, lines), *listed(coded_lines)])


def extended(sections: Sequence[Section], more: Mapping[str, Sequence[Block]]) -> list[Section]:
    """Append blocks, such as figures, to sections.

    Args:
        sections: The sections to extend.
        more: The blocks to append, by the key of their section.

    Returns:
        Copies of the sections, without any that are still empty.
    """
    lengthened = (
        replace(section, blocks=[*section.blocks, *more.get(section.key, ())])
        for section in sections
    )
    return [section for section in lengthened if section.blocks]


def listed(texts: Sequence[str], warning: bool = False) -> list[Block]:
    """Turn texts into a bulleted list.

    Args:
        texts: The text of each item.
        warning: Whether to style the list as warnings.

    Returns:
        A list of one block, or an empty list if there are no texts.
    """
    return [Points([("", text, "") for text in texts], warning)] if texts else []


def _is_dense(table: TextTable) -> bool:
    """Return whether a table has so many columns that it needs small type to fit the page."""
    has_long_cell = any(len(cell) > _LONG_CELL for row in table.rows for cell in row)
    return len(table.headers) > (6 if has_long_cell else 9)


def environment(packages: Sequence[str], escape: bool) -> "Environment":
    """Set up Jinja for the templates of the reports or of the app.

    Args:
        packages: The packages whose `templates` folders are searched, in order.
        escape: Whether values are escaped for HTML.

    Returns:
        An environment with the filters `base64`, `kind` (a block's class name), `dense` (whether a
        table needs small type) and `md` (escaping for Markdown).
    """
    # Jinja is slow to import, so it is loaded on first use.
    from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

    jinja = Environment(
        loader=ChoiceLoader([PackageLoader(package) for package in packages]),
        autoescape=escape,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    jinja.filters["base64"] = lambda content: base64.b64encode(content).decode()
    jinja.filters["kind"] = lambda block: type(block).__name__
    jinja.filters["dense"] = _is_dense
    jinja.filters["md"] = lambda text: re.sub(r"([\\`*<|\[\]])", r"\\\1", text)
    return jinja


def _render(page: Page, template: str, escape: bool) -> str:
    """Fill the named template with a page, escaping the text for HTML if `escape` is true."""
    loaded = environment(["calib.report"], escape).get_template(template)
    return loaded.render(page=page, version=__version__)


def to_html(page: Page) -> str:
    """Render a page as HTML.

    If the page has an opening, flags and parameter keywords in its text are replaced by their
    display names.

    Args:
        page: The report.

    Returns:
        One self-contained document, with its pictures embedded and all its text escaped.
    """
    draw_pictures(page.pictures)
    return _render(
        reworded(page, without_terminal_names) if page.opening else page, "page.html", escape=True
    )


def write_page(page: Page, path: PathLike, *cover: str | None) -> None:
    """Write a page as an HTML file.

    Args:
        page: The report.
        path: The HTML file to write.
        *cover: The title, the author and the date, as in `Cover`. Each may be None.

    Raises:
        InputError: If the file cannot be written, or its name has the ending of another format.
    """
    write_file(path, to_html(Cover(*cover).on(page)), ".html")


def to_markdown(page: Page) -> str:
    """Render a page as Markdown, without its opening and its byline.

    Args:
        page: The report.

    Returns:
        The text, which refers to each picture as figures/NAME.png.
    """
    return _render(page, "page.md", escape=False)


def vector_files(page: Page, formats: Sequence[str] = ("pdf", "svg")) -> dict[str, bytes]:
    """Render the figures of a page as vector files, for use in a paper.

    Call this before `to_html`, which can then use the same drawing of each figure.

    Args:
        page: The report whose pictures are wanted.
        formats: The file formats, out of "pdf" and "svg".

    Returns:
        The content of each file, by its name. A repeated name gets a number. The files contain no
        date.
    """
    draw_pictures(page.pictures, formats)
    files: dict[str, bytes] = {}
    counts = Counter[str]()
    for drawn in page.pictures:
        # The picture's name may contain a user's name for a sensor.
        stem = re.sub(r"[^\w-]+", "-", drawn.name)
        counts[stem.lower()] += 1
        stem += f"-{counts[stem.lower()]}" if counts[stem.lower()] > 1 else ""
        files |= {f"{stem}.{ending}": drawn.files[ending] for ending in formats}
    return files
