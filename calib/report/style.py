"""The style that all figures share, and the making of a page's pictures."""

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from calib.report.page import Picture
from calib.report.rendering import as_png, render

# A figure's size, in inches. The width is that of two columns of a journal.
WIDTH = 7.2
HEIGHT = 4.2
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


def picture(name: str, caption: str, draw: Callable[[Figure], None]) -> Picture:
    """Make a picture that will be drawn in the shared style, and in the units now in force.

    Args:
        name: The name of the figure's file, without the ending.
        caption: The text under the figure.
        draw: A function that draws on the empty figure that it is given, and may resize it. It is
            called later, and perhaps in another process.

    Returns:
        The picture, as a block for a page.
    """
    context = copy_context()
    return Picture(name, caption, lambda formats: context.copy().run(_files, draw, formats))


def _files(draw: Callable[[Figure], None], vector_formats: Sequence[str]) -> dict[str, bytes]:
    """Draw a figure, and return its PNG file and its vector files by format."""
    with house_style():
        figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
        draw(figure)
        pixels, files = render(figure, vector_formats)
    return {"png": as_png(pixels), **files}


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
