"""The look that all figures share."""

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

WIDTH = 7.2  # inches: two columns of a journal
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
    "svg.hashsalt": "pipecalib",  # in place of random names for its elements
}


@contextmanager
def house_style() -> Iterator[None]:
    """For one thread at a time, since matplotlib's settings are global."""
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's label
        yield


class _Canvas(FigureCanvasAgg):
    """A canvas that shares its renderer with the other figures of its size.

    Matplotlib remembers the sizes of texts for each renderer, and every text keeps its renderer's
    pixels in memory. Sharing therefore saves both time and memory in a report of many figures.
    """

    _renderer_for = staticmethod(lru_cache(maxsize=8)(RendererAgg))

    def get_renderer(self) -> RendererAgg:
        return self._renderer_for(*self.get_width_height(physical=True), self.figure.dpi)


def picture(name: str, caption: str, draw: Callable[[Figure], None]) -> Picture:
    """Draw a figure in the house style, as PNG."""
    with house_style():
        figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
        draw(figure)
        # Laid out here, the figure is drawn once, not twice; and a vector file has the same layout.
        figure.set_dpi(_DOTS_AN_INCH)
        canvas = _Canvas(figure)
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        canvas.draw()  # type: ignore[no-untyped-call]
        pixels = np.array(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
        FigureCanvasBase(figure)  # any later drawing of this figure gets a renderer of its own
    # Compression releases the interpreter's lock, so it goes on while the next figure is drawn.
    encoder = ThreadPoolExecutor(1)
    png = encoder.submit(_as_png, pixels)
    encoder.shutdown(wait=False)
    return Picture(name, caption, png.result, figure)


def _as_png(pixels: NDArray[np.uint8]) -> bytes:
    content = io.BytesIO()
    unsigned: dict[str, Any] = {"Software": None}  # so that the bytes outlast matplotlib's version
    imsave(content, pixels, format="png", origin="upper", dpi=_DOTS_AN_INCH, metadata=unsigned)
    return content.getvalue()


def vector_files(page: Page, formats: Sequence[str] = ("pdf", "svg")) -> dict[str, bytes]:
    """Return a page's figures for a paper, by their files' names. They hold no date."""
    files: dict[str, bytes] = {}
    pictures = [b for section in page.sections for b in section.blocks if isinstance(b, Picture)]
    counts = Counter[str]()
    for each in pictures:
        stem = re.sub(r"[^\w-]+", "-", each.name)  # it may hold a user's name for a sensor
        counts[stem.lower()] += 1
        stem += f"-{counts[stem.lower()]}" if counts[stem.lower()] > 1 else ""
        for ending in formats:
            content, undated = io.BytesIO(), "CreationDate" if ending == "pdf" else "Date"
            with house_style():
                each.figure.savefig(content, format=ending, dpi=300, metadata={undated: None})
            files[f"{stem}.{ending}"] = content.getvalue()
    return files


@contextmanager
def drawing_on(ax: Axes | None, height: float = HEIGHT) -> Iterator[Axes]:
    """A user's own axes, in their style; or new ones in ours, which a notebook will show."""
    if ax is not None:
        yield ax
        return
    from matplotlib import pyplot

    with matplotlib.style.context(_STYLE):
        yield pyplot.figure(figsize=(WIDTH, height), layout="constrained").add_subplot()


def on_one_axes(
    draw: Callable[..., object], *arguments: Any, height: float = HEIGHT
) -> Callable[[Figure], None]:
    """For `picture`, a function that draws on axes. The height is in inches."""

    def on_figure(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, height)
        draw(figure.add_subplot(), *arguments)

    return on_figure


def literal(text: str, most: int = 48) -> str:
    """A user's text, which matplotlib must not take for mathematics or hide from a legend."""
    return (
        " ".join(text.split())[:most].replace("$", r"\$").replace("_", "\u200b_", text[:1] == "_")
    )


def log_axis(axes: Axes, which: str) -> None:
    """A logarithmic axis over what is drawn, with plain numbers where it spans few decades."""
    axes.set(**{f"{which}scale": "log"})
    axis: Axis = getattr(axes, f"{which}axis")
    low, high = getattr(axes, f"get_{which}lim")()
    axis.set_minor_formatter(NullFormatter())
    if high / low > (60 if high > 1e4 else 300):
        return
    if high / low < 5:
        axis.set_major_locator(MaxNLocator(4 if high > 1e4 else 7, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
    else:
        axis.set_major_locator(LogLocator(subs=(1, 3) if high > 1e4 else (1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(_tick))


def _tick(value: float, _: int) -> str:
    if value < 1e4:
        return f"{value:.6g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):g}{{\times}}"
    return f"${factor}10^{{{int(exponent)}}}$"
