"""The figures of measurements with their fitted curves, and of their residuals."""

from collections.abc import Sequence
from dataclasses import replace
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
from calib.predict.display import unit_for
from calib.report.style import COLOURS, MARKERS, WIDTH, literal, log_axis
from calib.studies.study import Collapse

GREY = "#444444"
# A series is thinned to at most this many error bars.
_MOST_BARS = 80
# If the largest error bar exceeds this multiple of the median, the residuals get a symmetric
# logarithmic scale.
_WIDE_ERROR_RATIO = 15
# A series of this many points or more is drawn with small markers.
_SMALL_MARKERS_FROM = 300
# The Moody chart draws the line of this k_e/D, which is next to the smooth line, without a label.
_UNLABELLED_ROUGHNESS = 1e-5
# Nothing stands above a logarithmic plot, so its title is put on the frame. That spares matplotlib
# a slow search for the title's place.
_TITLE_HEIGHT = 1.0


def draw_fits(
    figure: Figure,
    panels: Sequence[tuple[str, Chart]],
    legend_title: str = "",
    readings: bool = False,
) -> None:
    """Draw one or more fits, each above its residuals, with a shared legend.

    Args:
        figure: The empty figure to draw on.
        panels: The title and the chart of each fit. There may be up to eight.
        legend_title: The title of the legend of series, which a panel with several series has.
        readings: Whether to add the prediction band of a new reading, and the rows that were not
            fitted.
    """
    columns = min(len(panels), 2)
    rows = -(-len(panels) // columns)
    figure.set_size_inches(WIDTH, 5.0 if len(panels) == 1 else 3.7 * rows + 0.3)
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=[3, 1.1] * rows)
    for index, (title, chart) in enumerate(panels):
        row, column = divmod(index, columns)
        top = figure.add_subplot(cells[2 * row, column])
        bottom = figure.add_subplot(cells[2 * row + 1, column], sharex=top)
        draw_points(top, chart, readings)
        draw_residuals(bottom, chart)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        letter = f"({'abcdefgh'[index]}) " if len(panels) > 1 else ""
        top.set_title(letter + literal(title), y=_TITLE_HEIGHT)
        if len(chart.series) > 1:
            legend_style: dict[str, Any] = {"ncols": 2, "columnspacing": 0.4, "fontsize": 7}
            if len(panels) == 1:
                legend_style = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            top.legend(
                title=legend_title or None, labelspacing=0.25, handletextpad=0.1, **legend_style
            )

    keys = legend_keys([chart for _, chart in panels], readings)
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))


def legend_keys(charts: Sequence[Chart], readings: bool) -> dict[str, Artist]:
    """Make the legend's entries for the kinds of line and mark that `draw_points` draws.

    Args:
        charts: The charts that share the legend.
        readings: The value of `readings` with which the charts were drawn.

    Returns:
        A sample artist for each kind that occurs in the charts, by its label.
    """
    series = [each for chart in charts for each in chart.series]
    colour = COLOURS[0] if len(series) == len(charts) else GREY
    keys = {
        "law" if series[0].band is None else "fitted law": Line2D([], [], color=colour),
        "95% band of the curve": any(s.band is not None for s in series)
        and Patch(color=colour, alpha=0.3, linewidth=0),
        "of a new reading": readings
        and any(s.scatter_band is not None for s in series)
        and Patch(color=colour, alpha=0.1, linewidth=0),
        "published coefficients": any(s.reference is not None for s in series)
        and Line2D([], [], color=GREY, linestyle="--", linewidth=0.8),
        "outlier": any(s.outlier.any() for s in series)
        and Line2D([], [], color="#c00000", marker="o", ms=8, fillstyle="none", linestyle=""),
        "not fitted": readings
        and any(len(chart.unfitted[0]) for chart in charts)
        and Line2D([], [], color="#888888", marker="x", linestyle=""),
    }
    return {label: key for label, key in keys.items() if not isinstance(key, bool)}


def axis_of(kind: str, title: str) -> tuple[float, str]:
    """Look up the scale and the label of an axis in the display units.

    Args:
        kind: The kind of quantity, such as "flow" or "head".
        title: The quantity's name on the axis.

    Returns:
        The factor from SI to the display unit, and the title followed by that unit.
    """
    return unit_for(kind)[0], f"{title} ({unit_for(kind)[1]})"


def axes_of(chart: Chart) -> tuple[tuple[float, str], tuple[float, str]]:
    """Look up the scales and the labels of a chart's two axes.

    Args:
        chart: The points, curves and bands of a fit, from `calib.fitting.curves.chart`.

    Returns:
        The factor from SI and the label of the horizontal axis, and the same for the vertical axis.
    """
    if chart.axis == "flow":
        return axis_of("flow", "Flow"), axis_of("head", "Loss")
    x_axis = axis_of("diameter", "Diameter") if chart.axis == "diameter" else (1, "Reynolds number")
    return x_axis, (1, "Loss coefficient K" if chart.is_fitting else "Friction factor λ")


def draw_points(axes: Axes, chart: Chart, readings: bool = True) -> None:
    """Draw the readings, the fitted curves and their confidence bands on logarithmic axes.

    Args:
        axes: The axes to draw on.
        chart: The points, curves and bands of a fit, from `calib.fitting.curves.chart`.
        readings: Whether to add the prediction band of a new reading, and the rows that were not
            fitted.
    """
    (x_factor, x_label), (y_factor, y_label) = axes_of(chart)
    for series, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        grid = x_factor * series.grid
        if readings and series.scatter_band is not None:
            axes.fill_between(
                grid, *y_factor * series.scatter_band, color=colour, alpha=0.1, linewidth=0
            )
        if series.band is not None:
            axes.fill_between(grid, *y_factor * series.band, color=colour, alpha=0.3, linewidth=0)
        if series.reference is not None:
            axes.plot(grid, y_factor * series.reference, "--", color=GREY, linewidth=0.8)
        axes.plot(grid, y_factor * series.curve, color=colour)
        _mark(axes, series, x_factor * series.x, y_factor * series.y, colour, marker)
        _error_bars(
            axes,
            replace(series, curve=y_factor * series.curve),
            x_factor * series.x,
            y_factor * series.y,
            colour,
            True,
        )
    if readings:
        axes.plot(x_factor * chart.unfitted[0], y_factor * chart.unfitted[1], "x", color="#888888")
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], y_factor * _lowest_shown(chart)))
    log_axis(axes, "y")
    axes.set(xlabel=x_label, ylabel=y_label)


def draw_coefficient(axes: Axes, chart: Chart) -> None:
    """Draw a fitting's K against Re, on a linear scale from zero so that a steady K looks steady.

    Args:
        axes: The axes to draw on.
        chart: The points, curves and bands of a fit, from `calib.fitting.curves.chart`.
    """
    draw_points(axes, chart)
    axes.set(yscale="linear", ylim=(0, 1.25 * axes.get_ylim()[1]))


def _lowest_shown(chart: Chart) -> float:
    """Return the lowest value, in SI, that a chart's logarithmic vertical axis needs to show.

    A band, an error bar or a reading that nears zero must not stretch the axis over decades.

    Args:
        chart: The points, curves and bands of a fit, from `calib.fitting.curves.chart`.
    """
    curve_minimum = min(np.nanmin(series.curve) for series in chart.series)
    readings = np.concatenate(
        [chart.unfitted[1], *(series.y[series.y > curve_minimum / 30] for series in chart.series)]
    )
    return float(min(curve_minimum / 3, readings.min(initial=np.inf) / 1.2))


def draw_residuals(axes: Axes, chart: Chart) -> None:
    """Draw the residuals in per cent, with their error bars, on a scale symmetric about zero.

    Args:
        axes: The axes to draw on.
        chart: The points, curves and bands of a fit, from `calib.fitting.curves.chart`.
    """
    x_factor, x_label = axes_of(chart)[0]
    for series, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        _mark(axes, series, x_factor * series.x, series.residual, colour, marker)
        _error_bars(axes, series, x_factor * series.x, series.residual, colour, relative=False)
    axes.axhline(0, color=GREY, linewidth=0.6)
    y_limit = 1.15 * max(*map(abs, axes.get_ylim()), 0.01)
    errors = np.concatenate(
        [[0.0], *(series.error for series in chart.series if series.error is not None)]
    )
    if errors.max() > _WIDE_ERROR_RATIO * (median_error := float(np.median(errors))) > 0:
        # The lowest readings may be off by hundreds of per cent, which would flatten the others.
        axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(median_error)))
        axes.yaxis.set_major_formatter(ScalarFormatter())
    axes.set(xlabel=x_label, ylabel="Residual (%)", ylim=(-y_limit, y_limit))
    if axes.get_xscale() != "log":
        log_axis(axes, "x")


def _mark(axes: Axes, series: Series, x: Floats, y: Floats, colour: str, marker: str) -> None:
    """Draw the points of a series at (x, y), in the units of the axes, and ring its outliers."""
    size = 3.8 if len(x) < _SMALL_MARKERS_FROM else 1.5
    axes.plot(x, y, marker, color=colour, ms=size, fillstyle="none", label=literal(series.label))
    axes.plot(x[series.outlier], y[series.outlier], "o", color="#c00000", ms=8, fillstyle="none")


def _error_bars(
    axes: Axes, series: Series, x: Floats, y: Floats, colour: str, relative: bool
) -> None:
    """Draw error bars of one standard deviation. A long series gets bars on only some points.

    Args:
        axes: The axes to draw on.
        series: The series that the points belong to.
        x: The points' horizontal coordinates, in the unit of the axis.
        y: The points' vertical coordinates, in the unit of the axis.
        colour: The colour of the series.
        relative: Whether to convert the errors from per cent to the unit of `series.curve`.
            Otherwise they stay in per cent, as residuals are.
    """
    if series.error is not None:
        rows = np.argsort(x)[:: 1 + len(x) // _MOST_BARS]
        half_length = (
            series.error * (np.interp(series.x, series.grid, series.curve) / 100 if relative else 1)
        )[rows]
        axes.vlines(x[rows], y[rows] - half_length, y[rows] + half_length, colour, linewidth=0.7)


def draw_collapse(figure: Figure, collapse: Collapse, title: str) -> None:
    """Draw sand-roughened pipes in wall units, in which they all fall on one curve.

    Args:
        figure: The empty figure to draw on.
        collapse: Each pipe's points and the curves of three laws, as 1/√λ − 2 lg(r/k_r) against the
            roughness Reynolds number k⁺.
        title: The title of the plot.
    """
    axes = figure.add_subplot(title=title, xscale="log")
    for (name, points), colour, marker in zip(
        collapse.points.items(), COLOURS, MARKERS, strict=False
    ):
        axes.plot(*points, marker, color=colour, fillstyle="none", label=f"r/k = {name}")
    x_limits, y_limits = axes.get_xlim(), axes.get_ylim()
    for (name, curve), dashes in zip(collapse.curves.items(), ("-", "--", ":"), strict=True):
        axes.plot(*curve, dashes, color="black", label=name)
    axes.set(
        xlim=x_limits,
        ylim=y_limits,
        xlabel=r"Roughness Reynolds number $k^+ = k_r u_*/\nu$",
        ylabel=r"$1/\sqrt{\lambda} - 2\,\lg(r/k_r)$",
    )
    axes.legend(loc="lower right", ncols=2)


def draw_moody(axes: Axes, chart: Chart, title: str) -> None:
    """Draw a fit on a Moody chart, over grey lines of Colebrook's law and of 64/Re.

    Args:
        axes: The axes to draw on.
        chart: The fit's points and curves, as λ against Re.
        title: The title of the plot.
    """
    axes.set_title(literal(title))
    lowest_re = min(
        chart.unfitted[0].min(initial=2500), *(series.x.min() for series in chart.series)
    )
    highest_re = max(1e7, *(3 * series.x.max() for series in chart.series))
    reynolds, colebrook_curves = moody_lines(lowest_re, highest_re)
    for roughness, friction in colebrook_curves.items():
        axes.plot(reynolds, friction, color="#999999", linewidth=0.7)
        if roughness != _UNLABELLED_ROUGHNESS:
            label = f"{roughness:g}" if roughness else "smooth"
            axes.annotate(
                label,
                (highest_re, friction[-1]),
                (3, 0),
                textcoords="offset points",
                va="center",
                size=7,
            )
    laminar = [max(min(lowest_re, 800), 100), 2000]
    axes.plot(laminar, [64 / re for re in laminar], color="#999999", linewidth=0.7)
    for series, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        axes.plot(series.grid, series.curve, color=colour)
        axes.plot(
            series.x, series.y, marker, color=colour, fillstyle="none", label=literal(series.label)
        )
        _error_bars(axes, series, series.x, series.y, colour, relative=True)
    axes.plot(*chart.unfitted, "x", color="#888888")
    axes.set(xlim=(laminar[0], highest_re), xlabel="Reynolds number", ylabel="Friction factor λ")
    axes.set_title("$k_e/D$", loc="right", x=1.07, y=_TITLE_HEIGHT)
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], min(_lowest_shown(chart), 0.006)))
    log_axis(axes, "y")
    if len(chart.series) > 1:
        axes.legend(loc="lower left")
