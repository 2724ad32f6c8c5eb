"""Lay out a drawn figure and render it as files, with as little of matplotlib's work as possible.

Matplotlib finds the ticks of every axis again for each thing whose size it measures, which is a
dozen times for one figure and half of the figure's time. This module spares it the measurements
that cannot move anything, so the figure is, to within rounding, what `Figure.savefig` gives.
"""

import io
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.ticker import Locator, LogLocator
from PIL import Image

_DOTS_PER_INCH = 200
_PNG_LEVEL = 3  # zlib's default level takes a third longer, for files that are a tenth smaller.
# A tick is kept if it is within this ratio of the axis's range, so that rounding drops none.
_TICK_MARGIN = 1.001


class _Canvas(FigureCanvasAgg):
    """A canvas that shares its renderer with the other figures of its size.

    Matplotlib remembers the sizes of texts for each renderer, and every text keeps its renderer's
    pixels in memory. Sharing therefore saves both time and memory in a report of many figures.
    """

    _renderer_for = staticmethod(lru_cache(maxsize=8)(RendererAgg))

    def get_renderer(self) -> RendererAgg:
        """Return the renderer that is shared by the figures of this size and resolution."""
        return self._renderer_for(*self.get_width_height(physical=True), self.figure.dpi)


class _TicksInView(Locator):
    """The ticks of a logarithmic axis, without those beyond its ends.

    Matplotlib's locator gives a further decade at each end, and five artists are made for each tick
    although they are never drawn. The ticks are cached for each range and size of the axes.
    """

    def __init__(self, locator: LogLocator, axis: Axis) -> None:
        self._locator, self._axis = locator, axis
        self._found: dict[tuple[float, ...], Sequence[float]] = {}

    def __call__(self) -> Sequence[float]:
        low, high = sorted(self._axis.get_view_interval())
        key = (low, high, *self._axis.axes.get_position(original=True).size)
        if key not in self._found:
            self._found[key] = [
                tick
                for tick in self._locator()
                if low / _TICK_MARGIN <= tick <= high * _TICK_MARGIN
            ]
        return self._found[key]


def _spare_measurements(axes: Axes) -> None:
    """Tell the layout which parts of finished axes it need not measure."""
    axes.get_xlim()  # This settles any automatic limits, which need the original locators.
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(major := axis.get_major_locator(), LogLocator):
            axis.set_major_locator(_TicksInView(major, axis))
        if isinstance(minor := axis.get_minor_locator(), LogLocator):
            axis.set_minor_locator(_TicksInView(minor, axis))
    # The shared style points the ticks inwards, so the frame takes no room outside the axes.
    for spine in axes.spines.values():
        spine.set_in_layout(False)


def render(figure: Figure, vector_formats: Sequence[str]) -> tuple[Image.Image, dict[str, bytes]]:
    """Lay out a finished figure once, and render it. The shared style must be in force.

    Args:
        figure: The figure, on which nothing more may be drawn.
        vector_formats: The vector files that are wanted, out of "pdf" and "svg".

    Returns:
        The figure's pixels, and the content of each vector file by format. The files have no date.
    """
    figure.set_dpi(_DOTS_PER_INCH)
    canvas = _Canvas(figure)
    for axes in figure.axes:
        _spare_measurements(axes)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine(None)
    canvas.draw()  # type: ignore[no-untyped-call]
    # The figure is opaque, so it needs no alpha channel.
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")  # type: ignore[no-untyped-call]
    FigureCanvasBase(figure)  # This detaches the shared canvas.
    files = {}
    for ending in vector_formats:
        content, date_key = io.BytesIO(), "CreationDate" if ending == "pdf" else "Date"
        figure.savefig(content, format=ending, dpi=300, metadata={date_key: None})
        files[ending] = content.getvalue()
    return pixels, files


def as_png(pixels: Image.Image) -> bytes:
    """Compress a figure's pixels, during which other threads can run.

    Args:
        pixels: The pixels, from `render`.

    Returns:
        The content of a PNG file.
    """
    content = io.BytesIO()
    pixels.save(content, "png", dpi=(_DOTS_PER_INCH, _DOTS_PER_INCH), compress_level=_PNG_LEVEL)
    return content.getvalue()
