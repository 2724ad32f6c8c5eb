"""Measurements with their fitted curves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import ScalarFormatter

from calib.fitting.curves import Chart, Series, moody_lines
from calib.laws.law import Floats
from calib.report.style import COLOURS, MARKERS, WIDTH, literal, log_axis
from calib.studies.study import Collapse

_AXES = {
    "reynolds": (1, "Reynolds number", "Friction factor λ"),
    "diameter": (1000, "Diameter (mm)", "Friction factor λ"),
    "flow": (3600, "Flow (m³/h)", "Head loss (m)"),
}
_GREY = "#444444"
_MOST_BARS = 80


def draw_fits(
    figure: Figure,
    panels: Sequence[tuple[str, Chart]],
    legend_title: str = "",
    readings: bool = False,
) -> None:
    """Each chart above its residuals. With `readings`, also the band of a new reading."""
    across = min(len(panels), 2)
    down = -(-len(panels) // across)
    figure.set_size_inches(WIDTH, 5.0 if len(panels) == 1 else 3.7 * down + 0.3)
    cells = figure.add_gridspec(2 * down, across, height_ratios=[3, 1.1] * down)
    for index, (title, chart) in enumerate(panels):
        row, column = divmod(index, across)
        top = figure.add_subplot(cells[2 * row, column])
        bottom = figure.add_subplot(cells[2 * row + 1, column], sharex=top)
        draw_points(top, chart, readings)
        draw_residuals(bottom, chart)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        top.set_title(f"({'abcdefgh'[index]}) " * (len(panels) > 1) + literal(title))
        if len(chart.series) > 1:
            place: dict[str, Any] = {"ncols": 2, "columnspacing": 0.4, "fontsize": 7}
            if len(panels) == 1:
                place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            top.legend(title=legend_title or None, labelspacing=0.25, handletextpad=0.1, **place)

    keys = legend_keys([chart for _, chart in panels], readings)
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))


def legend_keys(charts: Sequence[Chart], readings: bool) -> dict[str, Artist]:
    """The kinds of line and mark that `draw_points` puts on these charts."""
    series = [one for chart in charts for one in chart.series]
    colour = COLOURS[0] if len(series) == len(charts) else _GREY
    keys = {
        "law" if series[0].band is None else "fitted law": Line2D([], [], color=colour),
        "95% band of the curve": any(s.band is not None for s in series)
        and Patch(color=colour, alpha=0.3, linewidth=0),
        "of a new reading": readings
        and any(s.scatter_band is not None for s in series)
        and Patch(color=colour, alpha=0.1, linewidth=0),
        "published coefficients": any(s.reference is not None for s in series)
        and Line2D([], [], color=_GREY, linestyle="--", linewidth=0.8),
        "outlier": any(s.outlier.any() for s in series)
        and Line2D([], [], color="#c00000", marker="o", ms=8, fillstyle="none", linestyle=""),
        "not fitted": readings
        and any(len(chart.unfitted[0]) for chart in charts)
        and Line2D([], [], color="#888888", marker="x", linestyle=""),
    }
    return {label: key for label, key in keys.items() if not isinstance(key, bool)}


def x_scale(chart: Chart) -> float:
    """From the chart's x in SI to the unit of its axis."""
    return _AXES[chart.axis][0]


def draw_points(axes: Axes, chart: Chart, readings: bool = True) -> None:
    """The points, the curve and its band. With `readings`, also the band of a new reading."""
    scale, x_label, y_label = _AXES[chart.axis]
    for one, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        grid = scale * one.grid
        if readings and one.scatter_band is not None:
            axes.fill_between(grid, *one.scatter_band, color=colour, alpha=0.1, linewidth=0)
        if one.band is not None:
            axes.fill_between(grid, *one.band, color=colour, alpha=0.3, linewidth=0)
        if one.reference is not None:
            axes.plot(grid, one.reference, "--", color=_GREY, linewidth=0.8)
        axes.plot(grid, one.curve, color=colour)
        _mark(axes, one, scale * one.x, one.y, colour, marker)
        _error_bars(axes, one, scale * one.x, one.y, colour, relative=True)
    if readings:
        axes.plot(scale * chart.unfitted[0], chart.unfitted[1], "x", color="#888888")
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], _lowest_shown(chart)))
    log_axis(axes, "y")
    axes.set(xlabel=x_label, ylabel=y_label)


def _lowest_shown(chart: Chart) -> float:
    """A band, a bar or a reading that nears zero must not stretch the axis over decades."""
    curve = min(np.nanmin(one.curve) for one in chart.series)
    marks = np.concatenate(
        [chart.unfitted[1], *(one.y[one.y > curve / 30] for one in chart.series)]
    )
    return float(min(curve / 3, marks.min(initial=np.inf) / 1.2))


def draw_residuals(axes: Axes, chart: Chart) -> None:
    scale, x_label, _ = _AXES[chart.axis]
    for one, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        _mark(axes, one, scale * one.x, one.residual, colour, marker)
        _error_bars(axes, one, scale * one.x, one.residual, colour, relative=False)
    axes.axhline(0, color=_GREY, linewidth=0.6)
    reach = 1.15 * max(*map(abs, axes.get_ylim()), 0.01)
    errors = np.concatenate([[0.0], *(one.error for one in chart.series if one.error is not None)])
    if errors.max() > 15 * (usual := float(np.median(errors))) > 0:
        # The lowest readings may be off by hundreds of per cent, which would flatten the others.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(usual)))
        axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.set(xlabel=x_label, ylabel="Residual (%)", ylim=(-reach, reach))
    if axes.get_xscale() != "log":
        log_axis(axes, "x")


def _mark(axes: Axes, one: Series, x: Floats, y: Floats, colour: str, marker: str) -> None:
    size = 3.8 if len(x) < 300 else 1.5
    axes.plot(x, y, marker, color=colour, ms=size, fillstyle="none", label=literal(one.label))
    axes.plot(x[one.outlier], y[one.outlier], "o", color="#c00000", ms=8, fillstyle="none")


def _error_bars(axes: Axes, one: Series, x: Floats, y: Floats, colour: str, relative: bool) -> None:
    """The errors are `relative` to the curve, or as they stand. A long log gets only some."""
    if one.error is not None:
        some = np.argsort(x)[:: 1 + len(x) // _MOST_BARS]
        reach = (one.error * (np.interp(one.x, one.grid, one.curve) / 100 if relative else 1))[some]
        axes.vlines(x[some], y[some] - reach, y[some] + reach, colour, linewidth=0.7)


def draw_collapse(figure: Figure, collapse: Collapse, title: str) -> None:
    axes = figure.add_subplot(title=title, xscale="log")
    for (name, points), colour, marker in zip(
        collapse.points.items(), COLOURS, MARKERS, strict=False
    ):
        axes.plot(*points, marker, color=colour, fillstyle="none", label=f"r/k = {name}")
    across, up = axes.get_xlim(), axes.get_ylim()
    for (name, curve), dashes in zip(collapse.curves.items(), ("-", "--", ":"), strict=True):
        axes.plot(*curve, dashes, color="black", label=name)
    axes.set(
        xlim=across,
        ylim=up,
        xlabel=r"Roughness Reynolds number $k^+ = k_r u_*/\nu$",
        ylabel=r"$1/\sqrt{\lambda} - 2\,\lg(r/k_r)$",
    )
    axes.legend(loc="lower right", ncols=2)


def draw_moody(axes: Axes, chart: Chart, title: str) -> None:
    axes.set_title(literal(title))
    least = min(chart.unfitted[0].min(initial=2500), *(one.x.min() for one in chart.series))
    most = max(1e7, *(3 * one.x.max() for one in chart.series))
    reynolds, lines = moody_lines(least, most)
    for roughness, friction in lines.items():
        axes.plot(reynolds, friction, color="#999999", linewidth=0.7)
        if roughness != 1e-5:
            label = f"{roughness:g}" if roughness else "smooth"
            axes.annotate(
                label, (most, friction[-1]), (3, 0), textcoords="offset points", va="center", size=7
            )
    laminar = [max(min(least, 800), 100), 2000]
    axes.plot(laminar, [64 / re for re in laminar], color="#999999", linewidth=0.7)
    for one, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        axes.plot(one.grid, one.curve, color=colour)
        axes.plot(one.x, one.y, marker, color=colour, fillstyle="none", label=literal(one.label))
        _error_bars(axes, one, one.x, one.y, colour, relative=True)
    axes.plot(*chart.unfitted, "x", color="#888888")
    axes.set(xlim=(laminar[0], most), xlabel=_AXES["reynolds"][1], ylabel=_AXES["reynolds"][2])
    axes.set_title("$k_e/D$", loc="right", x=1.07)
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], min(_lowest_shown(chart), 0.006)))
    log_axis(axes, "y")
    if len(chart.series) > 1:
        axes.legend(loc="lower left")
