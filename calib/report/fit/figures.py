"""The figures of fits: measurements and curves, profiles, correlations, groups and logs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from numpy.typing import NDArray

from calib.data.columns.times import EPOCH
from calib.data.columns.vocabulary import ROLES
from calib.data.hydraulics import NO_FLOW
from calib.data.logs.screening import DROPOUT, FROZEN, SURGE, is_log
from calib.data.measurements import TAP, Measurements
from calib.data.quantities.raw import grade_lines
from calib.fitting.curves import Chart, Series, moody_lines
from calib.fitting.fleet.trend import Trend
from calib.laws.law import Floats, Mask
from calib.predict import Estimate, Fit
from calib.predict.display import amount, display_unit, unit_for
from calib.predict.joint import base_name
from calib.report.page import Picture
from calib.report.plain import plain_names
from calib.report.style import COLOURS, MARKERS, WIDTH, literal, log_axis, picture
from calib.studies.study import Collapse

_GREEK = {"alpha": "α", "delta": "Δ", "eta": "η", "sigma": "σ", "tau": "τ", "theta": "θ"}
# Cv (US gpm at 1 psi) is this multiple of Kv (m³/h at 1 bar).
_CV_PER_KV = 1.1561
_GREY = "#444444"
# A series is thinned to at most this many error bars.
_MOST_BARS = 80
# The figure of the taps shows the grade line at up to this many flows.
_MOST_GRADE_LINES = 5

# A log's plot has at most this many marks of each kind. More would only hide one another.
_MOST_MARKS = 6000
# The label, colour, marker and size of a log's rows, by the reason why they were left out.
_LOG_STYLES = {
    "": ("fitted", COLOURS[0], ".", 2.0),
    NO_FLOW: ("at rest", COLOURS[2], ".", 2.0),
    FROZEN: ("frozen", COLOURS[4], "s", 2.0),
    SURGE: ("surge", COLOURS[1], "^", 3.5),
    DROPOUT: ("dropout", COLOURS[6], "x", 4.0),
}
_OTHER_LOG_STYLE = ("left out for another reason", COLOURS[7], "+", 3.5)
# If the largest error bar exceeds this multiple of the median, the residuals get a symmetric
# logarithmic scale.
_WIDE_ERROR_RATIO = 15
# A series of this many points or more is drawn with small markers.
_SMALL_MARKERS_FROM = 300
# The Moody chart draws the line of this k_e/D, which is next to the smooth line, without a label.
_UNLABELLED_ROUGHNESS = 1e-5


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
        top.set_title((f"({'abcdefgh'[index]}) " if len(panels) > 1 else "") + literal(title))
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
            axes.plot(grid, y_factor * series.reference, "--", color=_GREY, linewidth=0.8)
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
    axes.axhline(0, color=_GREY, linewidth=0.6)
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
    axes.set_title("$k_e/D$", loc="right", x=1.07)
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], min(_lowest_shown(chart), 0.006)))
    log_axis(axes, "y")
    if len(chart.series) > 1:
        axes.legend(loc="lower left")


def _parameter_axis(name: str, unit: str) -> tuple[float, str]:
    """Return the factor from SI and the axis label for a parameter of this name and SI unit."""
    factor, label = display_unit(name, unit)
    base = base_name(name)
    name = (f"${base}$" if base == "k_e" else _GREEK.get(base, plain_names(base))) + literal(
        name[len(base) :]
    )
    return factor, f"{name} ({label})" if label else name


def _panels(figure: Figure, count: int) -> list[Axes]:
    """Size a figure for `count` panels, up to three in a row, and return their axes."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(WIDTH, 2.5 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(2 if columns > 1 else 8))
    return panels


def draw_profiles(figure: Figure, fit: Fit, traces: Mapping[str, tuple[Floats, Floats]]) -> None:
    """Draw the likelihood profile of each parameter, in a panel each.

    Args:
        figure: The empty figure to draw on.
        fit: The fit, which supplies the parameters' estimates and units.
        traces: By parameter, its trial values in SI and the square root of the rise in cost at
            each. That root is scaled to 1 at the ends of the 95% interval.
    """
    for axes, (name, (values, roots)) in zip(
        _panels(figure, len(traces)), traces.items(), strict=True
    ):
        factor, label = _parameter_axis(name, fit.parameters[name].unit)
        axes.plot(factor * values, roots, "o-", color=COLOURS[0], ms=2.5)
        axes.axhline(1, color="#444444", linestyle="--", linewidth=0.8)
        axes.set(xlabel=label, ylim=(-0.05, 1.5), yticks=[0, 0.5, 1])
    figure.axes[0].set_ylabel("Misfit (1 = the 95% limit)")


def draw_regions(
    figure: Figure,
    fit: Fit,
    regions: Mapping[tuple[str, str], Floats],
    stated: Mapping[str, float],
    stated_as: str = "tested values",
) -> None:
    """Draw the joint 95% confidence region of pairs of parameters, in a panel each.

    Each panel also shows the estimate and the two separate 95% intervals.

    Args:
        figure: The empty figure to draw on.
        fit: The fit, which supplies the parameters' estimates and units.
        regions: By pair of parameter names, the points of the region's edge in SI, of shape (n, 2).
        stated: Values in SI to compare with the fit, by parameter. A panel marks them if both of
            its parameters have one.
        stated_as: The legend's label for the stated values.
    """
    keys: dict[str, Artist] = {}
    for axes, (pair, edge) in zip(_panels(figure, len(regions)), regions.items(), strict=True):
        x, y = (fit.parameters[name] for name in pair)
        (fx, x_label), (fy, y_label) = (
            _parameter_axis(pair[0], x.unit),
            _parameter_axis(pair[1], y.unit),
        )
        (keys["joint 95% region"],) = axes.fill(*(edge * [fx, fy]).T, COLOURS[0], alpha=0.25, lw=0)
        x_ends, y_ends = np.array([x.interval, y.interval], float) * [[fx], [fy]]
        axes.plot(x_ends, [fy * y.value] * 2, [fx * x.value] * 2, y_ends, color=COLOURS[0], lw=0.8)
        (keys["estimate, with each 95% interval"],) = axes.plot(
            fx * x.value, fy * y.value, "o", color=COLOURS[0]
        )
        if stated.keys() >= set(pair):
            point = fx * stated[pair[0]], fy * stated[pair[1]]
            (keys[stated_as],) = axes.plot(*point, "D", color=COLOURS[1])
        axes.set(xlabel=x_label, ylabel=y_label)
    figure.set_size_inches(WIDTH, figure.get_size_inches()[1] + (0.9 if len(regions) == 1 else 0.3))
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3)


def draw_groups(
    axes: Axes, name: str, estimates: Mapping[str, Estimate], most_labelled: int = 60
) -> None:
    """Draw one parameter's estimate and 95% interval, in a row for each group.

    An open end of an interval is not drawn.

    Args:
        axes: The axes to draw on.
        name: The parameter's keyword.
        estimates: The parameter's estimate in each group, by the group's name.
        most_labelled: The greatest number of rows to label. If there are more, evenly spaced rows
            are labelled.
    """
    factor, label = _parameter_axis(name, next(iter(estimates.values())).unit)
    positions, group_estimates = np.arange(len(estimates)), estimates.values()
    ends = [[e.value if end is None else end for end in e.interval] for e in group_estimates]
    axes.hlines(positions, *(factor * np.array(ends).T), color=COLOURS[0])
    axes.plot([factor * e.value for e in group_estimates], positions, "o", color=COLOURS[0])
    step = -(-len(estimates) // most_labelled)
    axes.set_yticks(positions[::step], [literal(group) for group in list(estimates)[::step]])
    axes.set(xlabel=label, ylim=(len(estimates) - 0.5, -0.5))


def draw_loss_coefficients(axes: Axes, label: str, openings: Floats, k: Floats) -> None:
    """Draw a valve's loss coefficient K against its opening, on a logarithmic scale.

    Args:
        axes: The axes to draw on.
        label: The label of the axis of openings.
        openings: The valve's openings in any order, of shape (n,).
        k: For each opening, K and the two ends of its interval, of shape (n, 3).
    """
    order = np.argsort(openings)
    axes.vlines(openings, *k.T[1:], color=COLOURS[1])
    axes.plot(openings[order], k[order, 0], "o-", color=COLOURS[1])
    axes.set(xlabel=literal(label), ylabel="Loss coefficient K")
    log_axis(axes, "y")


def draw_characteristic(axes: Axes, label: str, openings: Floats, kv: Floats) -> None:
    """Draw a valve's Kv against its opening, or its Cv if bores are shown in inches.

    Args:
        axes: The axes to draw on.
        label: The label of the axis of openings.
        openings: The valve's openings in any order, of shape (n,).
        kv: For each opening, Kv (m³/h at 1 bar) and the two ends of its interval, of shape (n, 3).
    """
    order, is_us = np.argsort(openings), unit_for("diameter")[1] == "in"
    kv, name = (kv * _CV_PER_KV, "Cv (US gpm at 1 psi)") if is_us else (kv, "Kv (m³/h at 1 bar)")
    axes.vlines(openings, *kv.T[1:], color=COLOURS[0])
    axes.plot(openings[order], kv[order, 0], "o-", color=COLOURS[0])
    axes.set(xlabel=literal(label), ylabel=name, ylim=(0, None))


def draw_taps(figure: Figure, data: Measurements) -> None:
    """Draw the hydraulic grade line at several flows, above each tap's mean residual.

    Heads are relative to the fitted line's value at the first tap. A cross marks a tap that was
    left out.

    Args:
        figure: The empty figure to draw on.
        data: Measurements that have a row of pressure taps.
    """
    (x_factor, x_label), (y_factor, y_label) = (
        axis_of("length", "Position"),
        axis_of("head", "Head"),
    )
    rows, positions = data.usable(), np.array([tap.position for tap in data.taps])
    picked = np.unique(
        np.quantile(range(len(rows)), np.linspace(0, 1, _MOST_GRADE_LINES)).astype(int)
    )
    rows = rows.take(np.argsort(np.abs(rows["flow"]))[picked])
    heads = np.array([rows[f"{TAP}{index}"] for index in range(len(positions))])
    is_used = np.array([not tap.fault for tap in data.taps])
    intercept, gradient = grade_lines(positions[is_used], heads[is_used])
    fitted_heads = intercept - gradient * positions[:, None]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1.1])
    for tap_heads, line, flow, colour in zip(
        heads.T, fitted_heads.T, rows["flow"], COLOURS, strict=False
    ):
        top.plot(
            x_factor * positions,
            y_factor * (line - line[0]),
            color=colour,
            label=amount("flow", flow),
        )
        for marked, marker in ((is_used, "o"), (~is_used, "x")):
            top.plot(
                x_factor * positions[marked],
                y_factor * (tap_heads - line[0])[marked],
                marker,
                color=colour,
            )
    residuals = y_factor * np.array([tap.miss or 0.0 for tap in data.taps])
    for marked, marker in ((is_used, "o"), (~is_used, "x")):
        bottom.plot(x_factor * positions[marked], residuals[marked], marker, color=_GREY)
    bottom.axhline(0, color=_GREY, linewidth=0.6)
    bottom.set(xlabel=x_label, ylabel=axis_of("head", "Residual")[1], ymargin=0.2)
    bottom.autoscale(axis="y")
    top.set_ylabel(y_label)
    top.legend(loc="lower left")


def draw_trend(axes: Axes, trend: Trend, title: str) -> None:
    """Draw one pipe's roughness in each period, with the trend line and its 95% band.

    Args:
        axes: The axes to draw on.
        trend: The periods' estimates and the line through them. Each period's bar is its
            repeatability.
        title: The title of the plot.
    """
    axes.set_title(literal(title))
    factor, label = _parameter_axis(trend.parameter, trend.unit)
    # Convert decimal years to dates. A year of 365.2425 days has 8765.82 hours.
    dates = np.datetime64("1970-01-01T00") + ((np.array(trend.years) - 1970) * 8765.82).astype(
        "m8[h]"
    )
    band, limits = factor * np.array(trend.band).T, factor * np.array(trend.limits).T
    axes.fill_between(dates, *band, color=COLOURS[1], alpha=0.2, linewidth=0)
    axes.plot(dates, band.mean(axis=0), color=COLOURS[1], label="trend, with its 95% band")
    axes.vlines(dates, *limits, color=COLOURS[0])
    axes.plot(
        dates,
        factor * np.array(trend.values),
        "o",
        color=COLOURS[0],
        label="period, with its 95% repeatability",
    )
    axes.set_ylabel(label)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    axes.legend()


def log_pictures(data: Measurements) -> list[Picture]:
    """Draw the time plot of a log for a report.

    Args:
        data: The measurements, including the rows that were left out.

    Returns:
        A list of one picture, or an empty list if the data are not a log.
    """
    if not is_log(data):
        return []
    caption = (
        "The log against time. Readings at rest measure the zero of the gauges. Surges, frozen "
        "stretches and dropouts are left out; one that is off the scale is drawn at its edge."
    )
    return [picture("log", caption, lambda figure: draw_log(figure, data))]


def draw_log(figure: Figure, data: Measurements) -> None:
    """Draw each logged quantity against time, with each row marked by how the fit treated it.

    Args:
        figure: The empty figure to draw on.
        data: The log, including the rows that were left out.
    """
    titles = {"flow": "Flow", "head_loss": "Loss", "pressure_1": "Inlet", "pressure_2": "Outlet"}
    shown_as = {n: axis_of(ROLES[n].kind, title) for n, title in titles.items() if n in data}
    panels = {label: factor * data[name] for name, (factor, label) in shown_as.items()}
    figure.set_size_inches(WIDTH, 0.9 + 1.25 * len(panels))
    panel_axes = figure.subplots(len(panels), sharex=True)
    times = _time_axis(panel_axes[-1], data)

    reasons = data.table["reason"].to_numpy()
    masks = {style: reasons == reason for reason, style in _LOG_STYLES.items()}
    masks[_OTHER_LOG_STYLE] = ~np.any(list(masks.values()), axis=0) & np.isfinite(data["head_loss"])
    is_sound = data.is_usable | (reasons == NO_FLOW)
    for axes, (title, values) in zip(panel_axes, panels.items(), strict=True):
        shown = _within_view(values, is_sound)
        for (label, colour, marker, size), mask in masks.items():
            if len(rows := np.flatnonzero(mask)):
                legend_label = f"{label} ({len(rows):,})"
                rows = rows[:: 1 + len(rows) // _MOST_MARKS]
                axes.plot(
                    times[rows], shown[rows], marker, color=colour, ms=size, label=legend_label
                )
        axes.set_ylabel(title)
    handles, labels = panel_axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, markerscale=2)


def _time_axis(axes: Axes, data: Measurements) -> NDArray[np.generic]:
    """Label a log's horizontal axis, and return each row's date, hours or row number on it."""
    if "time" not in data:
        axes.set_xlabel("Data row")
        return data["row"]
    times = data.table["time"]
    # A log that gives no date has its times counted from `EPOCH`.
    if times.min().year == EPOCH.year:
        axes.set_xlabel("Time (h)")
        return np.asarray((times - EPOCH).dt.total_seconds() / 3600)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return np.asarray(times)


def _within_view(values: Floats, is_sound: Mask) -> Floats:
    """Clip extreme values, so that they do not flatten the rest of a plot.

    Args:
        values: One logged quantity, with a value for each row.
        is_sound: Which rows set the scale: those that were fitted or are at rest.

    Returns:
        The values, clipped to the range of those rows widened by half at each end.
    """
    low, high = np.nanmin(values[is_sound]), np.nanmax(values[is_sound])
    return np.asarray(np.clip(values, low - (high - low) / 2, high + (high - low) / 2))
