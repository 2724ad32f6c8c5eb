"""The look that all figures share."""

import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter, NullLocator

from calib.report.page import Picture

WIDTH = 7.2  # inches: two columns of a journal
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
}


@contextmanager
def house_style() -> Iterator[None]:
    """For one thread at a time, since matplotlib's settings are global."""
    with _DRAWING, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's label
        yield


def picture(
    name: str, caption: str, draw: Callable[[Figure], None], vector: bool = False
) -> Picture:
    """Draw a figure in the house style, as PNG and, for a paper, as PDF too."""
    with house_style():
        figure = Figure(figsize=(WIDTH, HEIGHT), layout="constrained")
        draw(figure)
        png, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(png, format="png", dpi=200, metadata={"Software": None})
        if vector:
            figure.set_layout_engine("none")
            figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Picture(name, caption, png.getvalue(), pdf.getvalue() or None)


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
