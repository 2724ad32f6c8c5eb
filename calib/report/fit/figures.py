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
_CV_PER_KV = 1.1561
_GREY = "#444444"
_MOST_BARS, _MOST_LINES = 80, 5

_MOST_MARKS = 6000  # of each kind; more would only hide one another
_KINDS = {  # a row's reason: its label, colour, marker and size
    "": ("fitted", COLOURS[0], ".", 2.0),
    NO_FLOW: ("at rest", COLOURS[2], ".", 2.0),
    FROZEN: ("frozen", COLOURS[4], "s", 2.0),
    SURGE: ("surge", COLOURS[1], "^", 3.5),
    DROPOUT: ("dropout", COLOURS[6], "x", 4.0),
}
_OTHER = ("left out for another reason", COLOURS[7], "+", 3.5)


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
        top.set_title((f"({'abcdefgh'[index]}) " if len(panels) > 1 else "") + literal(title))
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


def axis_of(kind: str, title: str) -> tuple[float, str]:
    """The factor from SI to the unit in force, and the axis's label."""
    return unit_for(kind)[0], f"{title} ({unit_for(kind)[1]})"


def axes_of(chart: Chart) -> tuple[tuple[float, str], tuple[float, str]]:
    if chart.axis == "flow":
        return axis_of("flow", "Flow"), axis_of("head", "Loss")
    across = axis_of("diameter", "Diameter") if chart.axis == "diameter" else (1, "Reynolds number")
    return across, (1, "Loss coefficient K" if chart.is_fitting else "Friction factor λ")


def draw_points(axes: Axes, chart: Chart, readings: bool = True) -> None:
    """The points, the curve and its band. With `readings`, also the band of a new reading."""
    (scale, x_label), (up, y_label) = axes_of(chart)
    for one, colour, marker in zip(chart.series, COLOURS, MARKERS, strict=False):
        grid = scale * one.grid
        if readings and one.scatter_band is not None:
            axes.fill_between(grid, *up * one.scatter_band, color=colour, alpha=0.1, linewidth=0)
        if one.band is not None:
            axes.fill_between(grid, *up * one.band, color=colour, alpha=0.3, linewidth=0)
        if one.reference is not None:
            axes.plot(grid, up * one.reference, "--", color=_GREY, linewidth=0.8)
        axes.plot(grid, up * one.curve, color=colour)
        _mark(axes, one, scale * one.x, up * one.y, colour, marker)
        _error_bars(
            axes, replace(one, curve=up * one.curve), scale * one.x, up * one.y, colour, True
        )
    if readings:
        axes.plot(scale * chart.unfitted[0], up * chart.unfitted[1], "x", color="#888888")
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], up * _lowest_shown(chart)))
    log_axis(axes, "y")
    axes.set(xlabel=x_label, ylabel=y_label)


def draw_coefficient(axes: Axes, chart: Chart) -> None:
    """A fitting's K against Re, on a scale from zero so that a steady one looks steady."""
    draw_points(axes, chart)
    axes.set(yscale="linear", ylim=(0, 1.25 * axes.get_ylim()[1]))


def _lowest_shown(chart: Chart) -> float:
    """A band, a bar or a reading that nears zero must not stretch the axis over decades."""
    curve = min(np.nanmin(one.curve) for one in chart.series)
    marks = np.concatenate(
        [chart.unfitted[1], *(one.y[one.y > curve / 30] for one in chart.series)]
    )
    return float(min(curve / 3, marks.min(initial=np.inf) / 1.2))


def draw_residuals(axes: Axes, chart: Chart) -> None:
    scale, x_label = axes_of(chart)[0]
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
    axes.set(xlim=(laminar[0], most), xlabel="Reynolds number", ylabel="Friction factor λ")
    axes.set_title("$k_e/D$", loc="right", x=1.07)
    log_axis(axes, "x")
    axes.set_yscale("log")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], min(_lowest_shown(chart), 0.006)))
    log_axis(axes, "y")
    if len(chart.series) > 1:
        axes.legend(loc="lower left")


def _scale(name: str, unit: str) -> tuple[float, str]:
    factor, label = display_unit(name, unit)
    base = base_name(name)
    name = (f"${base}$" if base == "k_e" else _GREEK.get(base, plain_names(base))) + literal(
        name[len(base) :]
    )
    return factor, f"{name} ({label})" if label else name


def _panels(figure: Figure, count: int) -> list[Axes]:
    across = min(count, 3)
    down = -(-count // across)
    figure.set_size_inches(WIDTH, 2.5 * down)
    panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(2 if across > 1 else 8))
    return panels


def draw_profiles(figure: Figure, fit: Fit, traces: Mapping[str, tuple[Floats, Floats]]) -> None:
    for axes, (name, (values, roots)) in zip(
        _panels(figure, len(traces)), traces.items(), strict=True
    ):
        factor, label = _scale(name, fit.parameters[name].unit)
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
    """Draw each pair's joint region, with the estimate, its intervals and any `stated` values."""
    keys: dict[str, Artist] = {}
    for axes, (pair, edge) in zip(_panels(figure, len(regions)), regions.items(), strict=True):
        x, y = (fit.parameters[name] for name in pair)
        (fx, x_label), (fy, y_label) = _scale(pair[0], x.unit), _scale(pair[1], y.unit)
        (keys["joint 95% region"],) = axes.fill(*(edge * [fx, fy]).T, COLOURS[0], alpha=0.25, lw=0)
        across, up = np.array([x.interval, y.interval], float) * [[fx], [fy]]
        axes.plot(across, [fy * y.value] * 2, [fx * x.value] * 2, up, color=COLOURS[0], lw=0.8)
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
    factor, label = _scale(name, next(iter(estimates.values())).unit)
    places, found = np.arange(len(estimates)), estimates.values()
    ends = [[e.value if end is None else end for end in e.interval] for e in found]
    axes.hlines(places, *(factor * np.array(ends).T), color=COLOURS[0])
    axes.plot([factor * e.value for e in found], places, "o", color=COLOURS[0])
    step = -(-len(estimates) // most_labelled)
    axes.set_yticks(places[::step], [literal(group) for group in list(estimates)[::step]])
    axes.set(xlabel=label, ylim=(len(estimates) - 0.5, -0.5))


def draw_loss_coefficients(axes: Axes, label: str, openings: Floats, k: Floats) -> None:
    """Draw a valve's K against its opening. The arguments are as for `draw_characteristic`."""
    order = np.argsort(openings)
    axes.vlines(openings, *k.T[1:], color=COLOURS[1])
    axes.plot(openings[order], k[order, 0], "o-", color=COLOURS[1])
    axes.set(xlabel=literal(label), ylabel="Loss coefficient K")
    log_axis(axes, "y")


def draw_characteristic(axes: Axes, label: str, openings: Floats, kv: Floats) -> None:
    """Draw a valve's Kv against its opening, or in US units its Cv.

    Args:
        kv: For each opening, a row of the value and the two ends of its interval.
    """
    order, is_us = np.argsort(openings), unit_for("diameter")[1] == "in"
    kv, name = (kv * _CV_PER_KV, "Cv (US gpm at 1 psi)") if is_us else (kv, "Kv (m³/h at 1 bar)")
    axes.vlines(openings, *kv.T[1:], color=COLOURS[0])
    axes.plot(openings[order], kv[order, 0], "o-", color=COLOURS[0])
    axes.set(xlabel=literal(label), ylabel=name, ylim=(0, None))


def draw_taps(figure: Figure, data: Measurements) -> None:
    (along, x_label), (up, y_label) = axis_of("length", "Position"), axis_of("head", "Head")
    rows, positions = data.usable(), np.array([tap.position for tap in data.taps])
    picked = np.unique(np.quantile(range(len(rows)), np.linspace(0, 1, _MOST_LINES)).astype(int))
    rows = rows.take(np.argsort(np.abs(rows["flow"]))[picked])
    heads = np.array([rows[f"{TAP}{place}"] for place in range(len(positions))])
    kept = np.array([not tap.fault for tap in data.taps])
    level, fall = grade_lines(positions[kept], heads[kept])
    lines = level - fall * positions[:, None]
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 1.1])
    for own, line, flow, colour in zip(heads.T, lines.T, rows["flow"], COLOURS, strict=False):
        top.plot(along * positions, up * (line - line[0]), color=colour, label=amount("flow", flow))
        for marked, marker in ((kept, "o"), (~kept, "x")):
            top.plot(along * positions[marked], up * (own - line[0])[marked], marker, color=colour)
    misses = up * np.array([tap.miss or 0.0 for tap in data.taps])
    for marked, marker in ((kept, "o"), (~kept, "x")):
        bottom.plot(along * positions[marked], misses[marked], marker, color=_GREY)
    bottom.axhline(0, color=_GREY, linewidth=0.6)
    bottom.set(xlabel=x_label, ylabel=axis_of("head", "Miss")[1], ymargin=0.2)
    bottom.autoscale(axis="y")
    top.set_ylabel(y_label)
    top.legend(loc="lower left")


def draw_trend(axes: Axes, trend: Trend, title: str) -> None:
    axes.set_title(literal(title))
    factor, label = _scale(trend.parameter, trend.unit)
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
        label="period, with its 95% interval",
    )
    axes.set_ylabel(label)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    axes.legend()


def log_pictures(data: Measurements) -> list[Picture]:
    """The time plot for a report, or none if the data are no log."""
    if not is_log(data):
        return []
    caption = (
        "The log against time. Readings at rest measure the zero of the gauges. Surges, frozen "
        "stretches and dropouts are left out; one that is off the scale is drawn at its edge."
    )
    return [picture("log", caption, lambda figure: draw_log(figure, data))]


def draw_log(figure: Figure, data: Measurements) -> None:
    titles = {"flow": "Flow", "head_loss": "Loss", "pressure_1": "Inlet", "pressure_2": "Outlet"}
    shown_as = {n: axis_of(ROLES[n].kind, title) for n, title in titles.items() if n in data}
    panels = {label: factor * data[name] for name, (factor, label) in shown_as.items()}
    figure.set_size_inches(WIDTH, 0.9 + 1.25 * len(panels))
    column = figure.subplots(len(panels), sharex=True)
    times = _time_axis(column[-1], data)

    reasons = data.table["reason"].to_numpy()
    kinds = {style: reasons == reason for reason, style in _KINDS.items()}
    kinds[_OTHER] = ~np.any(list(kinds.values()), axis=0) & np.isfinite(data["head_loss"])
    sound = data.is_usable | (reasons == NO_FLOW)
    for axes, (title, values) in zip(column, panels.items(), strict=True):
        shown = _within_view(values, sound)
        for (label, colour, marker, size), mask in kinds.items():
            if len(rows := np.flatnonzero(mask)):
                named = f"{label} ({len(rows):,})"
                rows = rows[:: 1 + len(rows) // _MOST_MARKS]
                axes.plot(times[rows], shown[rows], marker, color=colour, ms=size, label=named)
        axes.set_ylabel(title)
    marks, labels = column[0].get_legend_handles_labels()
    figure.legend(marks, labels, loc="outside lower center", ncols=5, markerscale=2)


def _time_axis(axes: Axes, data: Measurements) -> NDArray[np.generic]:
    """Label the axis, and give each row's place along it."""
    if "time" not in data:
        axes.set_xlabel("Data row")
        return data["row"]
    times = data.table["time"]
    if times.min().year == EPOCH.year:  # the log gives no date
        axes.set_xlabel("Time (h)")
        return np.asarray((times - EPOCH).dt.total_seconds() / 3600)
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    return np.asarray(times)


def _within_view(values: Floats, sound: Mask) -> Floats:
    """The values, with any that would squash the sound ones moved to the edge."""
    low, high = np.nanmin(values[sound]), np.nanmax(values[sound])
    return np.asarray(np.clip(values, low - (high - low) / 2, high + (high - low) / 2))
