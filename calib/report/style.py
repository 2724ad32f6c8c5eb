"""The style that all figures share, and their rendering as PNG, PDF and SVG."""

import io
import re
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator
from numpy.typing import NDArray

from calib.report.page import Page, Picture

# A figure's size, in inches. The width is that of two columns of a journal.
WIDTH = 7.2
HEIGHT = 4.2
_DOTS_AN_INCH = 200
# Okabe and Ito's colours, which readers with colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
MARKERS = "os^Dv<>P"
_DRAWING = threading.RLock()
_STYLE: dict[str, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.linewidth": 0.7,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "grid.linewidth": 0.5,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "lines.linewidth": 1.2,
    "lines.markersize": 3.8,
    "lines.markeredgewidth": 0.8,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    # A fixed salt gives the elements of an SVG file repeatable names.
    "svg.hashsalt": "pipecalib",
}
# Ticks from this value on are written with a power of ten. An axis that passes it gets fewer ticks.
_LARGE_TICK = 1e4
# A logarithmic axis whose ends have a greater ratio than this keeps matplotlib's ticks.
_WIDEST_RATIO = 300
# The same limit applies at this ratio to an axis that passes `_LARGE_TICK`.
_WIDEST_LARGE_RATIO = 60
# A logarithmic axis whose ends have a smaller ratio than this gets evenly stepped ticks.
_NEARLY_LINEAR_RATIO = 5


@contextmanager
def house_style() -> Iterator[None]:
    """Apply the shared style within a `with` block.

    Matplotlib's settings are global, so only one thread at a time may be inside such a block.

    Yields:
        None, while the style is in force.
    """
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A user's label may contain characters that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class _Canvas(FigureCanvasAgg):
    """A canvas that shares its renderer with the other figures of its size.

    Matplotlib remembers the sizes of texts for each renderer, and every text keeps its renderer's
    pixels in memory. Sharing therefore saves both time and memory in a report of many figures.
    """

    _renderer_for = staticmethod(lru_cache(maxsize=8)(RendererAgg))

    def get_renderer(self) -> RendererAgg:
        """Return the renderer that is shared by the figures of this size and resolution."""
        return self._renderer_for(*self.get_width_height(physical=True), self.figure.dpi)


def picture(name: str, caption: str, draw: Callable[[Figure], None]) -> Picture:
    """Draw a figure in the shared style, and start compressing it as PNG in another thread.

    Args:
        name: The name of the figure's file, without the ending.
        caption: The text under the figure.
        draw: A function that draws on the empty figure that it is given, and may resize it.

    Returns:
        The picture, as a block for a page.
    """
    with house_style():
        figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
        draw(figure)
        # With the layout fixed here, the figure is drawn only once, and a vector file that is made
        # later has the same layout.
        figure.set_dpi(_DOTS_AN_INCH)
        canvas = _Canvas(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        canvas.draw()  # type: ignore[no-untyped-call]
        pixels = np.array(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
        # Detach the shared canvas, so that any later drawing of this figure gets a new renderer.
        FigureCanvasBase(figure)
    # Compression releases the interpreter's lock, so it goes on while the next figure is drawn.
    encoder = ThreadPoolExecutor(1)
    png = encoder.submit(_as_png, pixels)
    encoder.shutdown(wait=False)
    return Picture(name, caption, png.result, figure)


def _as_png(pixels: NDArray[np.uint8]) -> bytes:
    """Compress RGBA pixels of shape (height, width, 4) as a PNG file."""
    content = io.BytesIO()
    # Omit matplotlib's version, so that an upgrade alone does not change the file.
    no_version: dict[str, Any] = {"Software": None}
    imsave(content, pixels, format="png", origin="upper", dpi=_DOTS_AN_INCH, metadata=no_version)
    return content.getvalue()


def vector_files(page: Page, formats: Sequence[str] = ("pdf", "svg")) -> dict[str, bytes]:
    """Render the figures of a page as vector files, for use in a paper.

    Args:
        page: The report whose pictures are wanted.
        formats: The file formats, out of "pdf" and "svg".

    Returns:
        The content of each file, by its name. A repeated name gets a number. The files contain no
        date.
    """
    files: dict[str, bytes] = {}
    pictures = [
        block for section in page.sections for block in section.blocks if isinstance(block, Picture)
    ]
    counts = Counter[str]()
    for drawn in pictures:
        # The picture's name may contain a user's name for a sensor.
        stem = re.sub(r"[^\w-]+", "-", drawn.name)
        counts[stem.lower()] += 1
        stem += f"-{counts[stem.lower()]}" if counts[stem.lower()] > 1 else ""
        for ending in formats:
            content, date_key = io.BytesIO(), "CreationDate" if ending == "pdf" else "Date"
            with house_style():
                drawn.figure.savefig(content, format=ending, dpi=300, metadata={date_key: None})
            files[f"{stem}.{ending}"] = content.getvalue()
    return files


@contextmanager
def drawing_on(ax: Axes | None, height: float = HEIGHT) -> Iterator[Axes]:
    """Provide the axes for a result's `plot` method.

    Args:
        ax: The user's axes, or None to draw on a new figure.
        height: The height of a new figure, in inches.

    Yields:
        The user's axes in the user's style, or else new axes in the shared style. New axes are made
        through pyplot, so that a notebook shows them.
    """
    if ax is not None:
        yield ax
        return
    from matplotlib import pyplot

    with matplotlib.style.context(_STYLE):
        yield pyplot.figure(figsize=(WIDTH, height), layout="constrained").add_subplot()


def on_one_axes(
    draw: Callable[..., object], *arguments: Any, height: float = HEIGHT
) -> Callable[[Figure], None]:
    """Adapt a function that draws on axes to `picture`, which supplies a whole figure.

    Args:
        draw: The function, whose first parameter is the axes.
        *arguments: The function's other arguments.
        height: The figure's height, in inches.

    Returns:
        A function that sizes a figure, adds one set of axes and calls `draw`.
    """

    def on_figure(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, height)
        draw(figure.add_subplot(), *arguments)

    return on_figure


def literal(text: str, max_length: int = 48) -> str:
    """Make a user's text safe to use as a label in matplotlib.

    Matplotlib reads text between dollar signs as mathematics, and omits from a legend any label
    that starts with an underscore. Both are prevented.

    Args:
        text: The user's text.
        max_length: The number of characters to keep.

    Returns:
        The shortened text, on one line.
    """
    return (
        " ".join(text.split())[:max_length]
        .replace("$", r"\$")
        .replace("_", "\u200b_", text[:1] == "_")
    )


def log_axis(axes: Axes, which: str) -> None:
    """Make an axis logarithmic, with ticks between the powers of ten if it spans few decades.

    The ticks depend on the present limits of the axis, so call this after drawing the data.

    Args:
        axes: The axes to change.
        which: "x" or "y".
    """
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    low, high = getattr(axes, f"get_{which}lim")()
    axis.set_minor_formatter(NullFormatter())
    if high / low > (_WIDEST_LARGE_RATIO if high > _LARGE_TICK else _WIDEST_RATIO):
        return
    if high / low < _NEARLY_LINEAR_RATIO:
        axis.set_major_locator(MaxNLocator(4 if high > _LARGE_TICK else 7, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(LogLocator(subs=(1, 3) if high > _LARGE_TICK else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _: int) -> str:
    """Return a tick's label: a plain number, or a multiple of a power of ten if it is large."""
    if value < _LARGE_TICK:
        return f"{value:.6g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}{{\times}}"
    return f"${factor}10^{{{int(exponent)}}}$"
