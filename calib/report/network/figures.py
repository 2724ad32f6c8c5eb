"""The figures and maps of a network's calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator, PercentFormatter

from calib.laws.law import Floats
from calib.network import NetworkFit
from calib.network.model.layout import Layout
from calib.network.readings.logs.screening import LogSummary
from calib.network.validation import MODELS
from calib.predict.display import display_unit, unit_for
from calib.report.network.tables import QUANTITIES, sensor_label, suspect_label
from calib.report.style import COLOURS, literal, log_axis

# Each model has its own marker and line, so that no figure relies on colour.
STYLES: dict[str, dict[str, Any]] = {
    "before": {"color": COLOURS[1], "marker": "x", "linestyle": "--", "label": "before"},
    "after": {"color": COLOURS[0], "marker": "o", "linestyle": "-", "label": "after"},
    "held_out": {"color": COLOURS[2], "marker": "s", "linestyle": ":", "label": "held out"},
}
MOST_ROWS = 60  # of sensors in one figure
_MOST_POINTS = 20_000

_PALETTE = (*COLOURS[:6], *colormaps["tab20b"](np.arange(0, 20, 2)))
_SMOOTH_TO_ROUGH = ListedColormap(colormaps["viridis_r"](np.linspace(0.08, 1, 128)))
_GREY, _RED, _PINK = "#c4c4c4", "#c00000", "#f9cfcf"
_MOST_IN_LEGEND, _MOST_NAMED = 18, 16
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


def roughness_label(fit: NetworkFit) -> tuple[float, str]:
    """The factor from SI, and the name of an axis of roughness."""
    factor, unit = display_unit("", next(iter(fit.parameters.values())).unit)
    names = {"k_e": f"Roughness $k_e$ ({unit})", "c": "Hazen-Williams C", "n": "Manning's n"}
    return factor, names[fit._record.parameter]


def rows_height(count: int) -> float:
    """Inches, for a figure with a row for each of so many names."""
    return 1.4 + 0.2 * count


def _points(model: str) -> dict[str, Any]:
    return {
        **STYLES[model],
        "linestyle": "none",
        "fillstyle": "full" if model == "after" else "none",
    }


def _legend_above(axes: Axes, columns: int) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0.1)


def draw_roughness(axes: Axes, fit: NetworkFit) -> None:
    """Each group's roughness, before and after."""
    entries, (factor, label) = fit._record.parameters, roughness_label(fit)
    present = [factor * entry.present for entry in entries.values()]
    axes.plot(present, range(len(entries)), **{**_points("before"), "ms": 6})
    names = []
    for place, (name, entry) in enumerate(entries.items()):
        names.append(literal(name, 32) + (" (undetermined)" if entry.status != "fitted" else ""))
        if entry.status == "fitted":
            axes.plot(factor * np.array(entry.interval, float), [place] * 2, color=COLOURS[0], lw=2)
            axes.plot(factor * entry.value, place, "o", color=COLOURS[0], ms=5)
    axes.plot([], [], "o-", color=COLOURS[0], label="after, with its 95% interval")
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    if fit._record.parameter == "k_e":
        log_axis(axes, "x")
    _legend_above(axes, 2)


def draw_errors(axes: Axes, fit: NetworkFit) -> None:
    """Each gauge's RMS error, the worst first; if there are no gauges, each meter's."""
    found = fit.validation
    quantity = "head" if found.score("head") else "flow"
    scores = [s for s in found.sensors if (s.quantity, s.period) == (quantity, found.period)]
    scores = sorted(scores, key=lambda score: -(score.after or 0))[:MOST_ROWS]
    factor, unit = unit_for(quantity)
    for model in MODELS:
        errors = np.array([getattr(score, model) for score in scores], float)
        axes.plot(
            factor * errors, range(len(scores)), **{**_points(model), "ms": 4.5}, clip_on=False
        )
    axes.set_yticks(range(len(scores)), [literal(score.sensor, 32) for score in scores])
    axes.set(xlabel=f"RMS error on the {found.period} readings ({unit})")
    axes.set(xlim=(0, None), ylim=(len(scores) - 0.4, -0.6))
    _legend_above(axes, 3)


def draw_bands(axes: Axes, fit: NetworkFit, readings: pd.DataFrame) -> None:
    """The share of readings within each size of error, with the shares that the bands ask for.

    `readings` are those of `validation.with_errors`, as in the functions below.
    """
    found = fit.validation
    quantity = "head" if found.score("head") else "flow"
    part = readings[(readings["kind"] == quantity) & (readings["period"] == found.period)]
    factor, unit = unit_for(quantity)
    dimension = "length" if quantity == "head" else "flow"
    bands = [b for b in found.bands if (b.dimension, b.period) == (dimension, found.period)]
    for model in MODELS:
        errors = np.sort(factor * part[f"{model}_error"].dropna().abs().to_numpy())
        shares = np.arange(len(errors) + 1) / max(len(errors), 1)
        if len(errors):
            line = {**STYLES[model], "marker": ""}
            axes.step([0, *errors, 1e3 * (errors[-1] + 1)], [*shares, 1], where="post", **line)
    limits = [factor * band.limit for band in bands]
    if bands:
        needed = [band.required for band in bands]
        axes.plot(limits, needed, "k^", ms=6, label="needed", clip_on=False)
    widest = factor * part["after_error"].abs().quantile(0.95)
    axes.set(xlim=(0, 1.25 * max([*limits, widest, 1e-3])), ylim=(0, 1.03))
    axes.set(xlabel=f"Error ({unit})", ylabel=f"Share of the {found.period} readings within it")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_above(axes, 4)


def draw_agreement(left: Axes, right: Axes, readings: pd.DataFrame) -> None:
    """The model against readings of one kind, and the difference."""
    kind = readings["kind"].iloc[0]
    factor, unit = unit_for(kind)
    if len(readings) > _MOST_POINTS:
        readings = readings.sample(_MOST_POINTS, random_state=0)
    observed, size = factor * readings["value"], 4 if len(readings) < 150 else 1.5
    for model in ("before", "after"):
        style = {**_points(model), "ms": size, "markeredgewidth": 0.2 * size}
        left.plot(observed, factor * readings[model], **style)
        right.plot(observed, factor * readings[f"{model}_error"], **style)
    left.axline((observed.mean(),) * 2, slope=1, color="#444444", linewidth=0.6)
    right.axhline(0, color="#444444", linewidth=0.6)
    left.set(title=QUANTITIES[kind], xlabel=f"Observed ({unit})", ylabel=f"Simulated ({unit})")
    right.set(xlabel=f"Observed ({unit})", ylabel=f"Observed − simulated ({unit})")
    left.legend(loc="upper left", markerscale=4 / size)


def draw_sensor(axes: Axes, own: pd.DataFrame, log: LogSummary, span: tuple[float, float]) -> None:
    """One sensor's readings with the models, over the `span` of time, or case by case."""
    first = own.iloc[0]
    factor, unit = unit_for(first["kind"])
    axes.set_title(literal(sensor_label(first["name"], first["id"]), 44))
    axes.set_ylabel(f"{first['quantity'].capitalize()} ({unit})")
    if span[0] == span[1]:
        places, cases = pd.factorize(own["case"])
        axes.plot(places, factor * own["value"], "k_", ms=14, mew=1.5, label="readings")
        for model in MODELS:
            axes.plot(places, factor * own[model], **_points(model))
        every = 1 + len(cases) // 10
        axes.set_xticks(range(len(cases))[::every], [literal(case, 10) for case in cases[::every]])
        axes.set_xlim(-0.5, len(cases) - 0.5)
        return

    def x(seconds: Any) -> Any:
        hours = np.asarray(seconds, float) / 3600
        return hours if log.start is None else hours / 24 + _day_number(log.start)

    plain, tests = own[own["case"] == ""].sort_values("time"), own[own["case"] != ""]
    steps = np.diff(times := plain["time"].to_numpy())
    step = np.median(steps) if len(steps) else 0.0
    breaks = 1 + np.flatnonzero((steps > 2.5 * step) & (len(steps) > 3))
    size = 3 if len(own) < 60 else 1.6 if len(own) < 300 else 1
    axes.plot(x(own["time"]), factor * own["value"], "k.", ms=size, label="readings", zorder=3)
    for model in MODELS:
        values = np.insert(factor * plain[model].to_numpy(), breaks, np.nan)
        line = {**STYLES[model], "marker": "" if len(plain) > 3 else STYLES[model]["marker"]}
        axes.plot(np.insert(x(times), breaks, np.nan), values, linewidth=0.8, **line)
        points: dict[str, Any] = {**_points(model), "label": ""}
        axes.plot(x(tests["time"]), factor * tests[model], **points)
    if (later := own["time"][own["period"] == "later"]).size:
        axes.axvspan(*x([later.min(), span[1]]), color="#f1f4f7", zorder=0, label="not fitted")
    lost = [
        s for s in log.stretches if s.name == first["name"] and s.reason not in ("off", "early")
    ]
    if lost:
        half = step / 2
        bars = [(x(s.begins - half), x(s.ends + half) - x(s.begins - half)) for s in lost]
        axes.broken_barh(
            bars,
            (0, 0.05),
            transform=axes.get_xaxis_transform(),
            color="#555555",
            label="gap or fault",
        )
    axes.set_xlim(*x(span))
    if log.start is None:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.2, 2.4, 3, 4.8, 6, 10]))
        axes.set_xlabel("Hours")
    else:
        _label_dates(axes)


def _day_number(date: str) -> float:
    return float(dates.date2num(np.datetime64(date)))  # type: ignore[no-untyped-call]


def _label_dates(axes: Axes) -> None:
    ticks: Any = dates  # which has no annotations
    locator = ticks.AutoDateLocator(minticks=3, maxticks=7)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    zeros = ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        ticks.ConciseDateFormatter(locator, formats=formats, zero_formats=zeros, show_offset=False)
    )


def has_map(layout: Layout | None) -> bool:
    return layout is not None and len(np.unique(layout.places[np.isfinite(layout.places)])) > 2


def map_height(layout: Layout) -> float:
    """Inches, for a map as wide as the page."""
    width, height = np.nanmax(places := _places(layout), axis=0) - np.nanmin(places, axis=0)
    return float(np.clip(6.2 * height / (width or height) + 0.7, 2.8, 7.0))


def _places(layout: Layout) -> Floats:
    """Coordinates, with each node that has none set at a neighbour."""
    places, ends = layout.places.copy(), np.vstack([layout.ends, layout.ends[:, ::-1]])
    at_origin = (places == 0).all(axis=1)
    others = places[~at_origin & np.isfinite(places[:, 0])]
    # Some programs put a node that has no place at the origin, far from the rest.
    if others.size and np.abs(others).max(axis=1).min() > 3 * np.ptp(others, axis=0).max() > 0:
        places[at_origin] = np.nan
    while (step := np.isnan(places[ends[:, 0], 0]) & np.isfinite(places[ends[:, 1], 0])).any():
        places[ends[step, 0]] = places[ends[step, 1]]
    return places


class _Map:
    """Axes with the whole network drawn in grey."""

    def __init__(self, axes: Axes, fit: NetworkFit, layout: Layout) -> None:
        self.axes, self.fit, self.layout, self.places = axes, fit, layout, _places(layout)
        self.paths = list(self.places[layout.ends])
        for link, bends in layout.vertices.items():
            self.paths[link] = np.vstack([self.paths[link][0], bends, self.paths[link][1]])
        self.width = float(np.clip(22 / len(self.paths) ** 0.38, 0.5, 2.6))
        self.lines(range(len(self.paths)), colors=_GREY, linewidths=0.6 * self.width)
        axes.set_aspect("equal")
        axes.set_axis_off()

    def lines(self, links: Any, **style: Any) -> LineCollection:
        style = {"linewidths": self.width, "capstyle": "round", **style}
        drawn = LineCollection([self.paths[link] for link in links], **style)
        self.axes.add_collection(drawn)
        return drawn

    def shade(self, pipes: Sequence[str], values: Floats, label: str, **style: Any) -> None:
        drawn = self.lines([self.layout.links[pipe] for pipe in pipes], array=values, **style)
        bar = self.axes.figure.colorbar(drawn, ax=self.axes, label=label, shrink=0.6, aspect=25)
        if isinstance(drawn.norm, LogNorm):
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            bar.ax.yaxis.set_major_formatter("{x:g}")
            bar.ax.yaxis.set_minor_formatter("")

    def at(self, name: str, is_link: bool) -> Floats:
        if not is_link:
            return np.asarray(self.places[self.layout.nodes[name]])
        path = self.paths[self.layout.links[name]]
        return np.asarray(path[(len(path) - 1) // 2 : len(path) // 2 + 1].mean(axis=0))

    def mark(
        self, points: Sequence[Floats] | Floats, marker: str, label: str, **style: Any
    ) -> None:
        if len(points):
            style = {"ms": 4.5, "markeredgecolor": "black", "zorder": 4, **style}
            self.axes.plot(*np.transpose(points), marker, label=label, **style)

    def write(self, point: Floats, text: str, **style: Any) -> None:
        style = {"fontsize": 7, "path_effects": _HALO, "zorder": 6, "xytext": (4, 3), **style}
        self.axes.annotate(
            literal(text, 30), (point[0], point[1]), textcoords="offset points", **style
        )

    def finish(self, named: bool = False) -> None:
        """Add the sources, the sensors and the legend."""
        sensors = {(s.sensor, s.id, s.quantity == "flow") for s in self.fit.validation.sensors}
        self.mark(self.places[~self.layout.is_junction], "s", "tank or reservoir", color="#777777")
        for is_flow, marker, label in ((False, "o", "gauge"), (True, "D", "flow meter")):
            own = sorted((name, element) for name, element, flow in sensors if flow == is_flow)
            self.mark(
                [self.at(element, is_flow) for _, element in own], marker, label, color="white"
            )
            for name, element in own if named and len(sensors) <= _MOST_NAMED else ():
                self.write(self.at(element, is_flow), name)
        self.axes.autoscale()
        self.axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, columnspacing=1.2)


def draw_map(axes: Axes, fit: NetworkFit, layout: Layout) -> None:
    """The pipes that were calibrated, by their roughness, and the suspects with their rivals."""
    drawn, (factor, label) = _Map(axes, fit, layout), roughness_label(fit)
    if pipes := fit._record.written_roughness:
        values, parameter = factor * np.array(list(pipes.values())), fit._record.parameter
        scale = LogNorm if parameter == "k_e" else Normalize
        colours = _SMOOTH_TO_ROUGH.reversed() if parameter == "c" else _SMOOTH_TO_ROUGH
        norm = scale(values.min() / 1.02, values.max() * 1.02)
        drawn.shade(list(pipes), values, label, cmap=colours, norm=norm)
    suspects, rivals = [], []
    for suspect in fit.suspects:
        is_link = suspect.kind not in ("source", "leak")
        area = [drawn.at(node, False) for node in suspect.area]
        size = 3 * drawn.width + 6
        drawn.mark(
            area,
            "o",
            "where the leak may be",
            color=_PINK,
            markeredgecolor="none",
            ms=size,
            zorder=0,
        )
        suspects.append(drawn.at(suspect.id, is_link))
        drawn.write(suspects[-1], suspect_label(suspect), color=_RED, fontsize=8, xytext=(7, -11))
        for name in suspect.rivals:
            if name in layout.links or name in layout.nodes:
                as_link = name in layout.links and (is_link or name not in layout.nodes)
                rivals.append(drawn.at(name, as_link))
    drawn.mark(suspects, "X", "suspect", color=_RED, markeredgecolor="white", ms=10, zorder=5)
    drawn.mark(rivals, "o", "its rivals", color="none", markeredgecolor=_RED, ms=7)
    drawn.finish(named=True)


def draw_groups(axes: Axes, fit: NetworkFit, layout: Layout) -> None:
    """The groups, and where more gauges would tell most."""
    drawn = _Map(axes, fit, layout)
    for place, (name, entry) in enumerate(fit._record.parameters.items()):
        drawn.lines(
            [layout.links[pipe] for pipe in entry.pipes],
            colors=[_PALETTE[place % len(_PALETTE)]],
            linestyles="-" if entry.status == "fitted" else ":",
            capstyle="butt",
            label=literal(name, 26) if place < _MOST_IN_LEGEND else None,
        )
    points = [drawn.at(step.node, False) for step in fit._record.next_sensors]
    drawn.mark(points, "*", "next gauge", color=_RED, markeredgecolor=_RED, ms=9)
    for number, point in enumerate(points, 1):
        drawn.write(point, str(number), color=_RED, fontsize=9)
    drawn.finish()


def draw_influence(axes: Axes, fit: NetworkFit, layout: Layout) -> None:
    """After a fit by pipe, the pipes for which the readings matter."""
    drawn = _Map(axes, fit, layout)
    if (found := fit.per_pipe) and (pipes := found.mattering[::-1]):
        sizes = np.array([found.influence[pipe] for pipe in pipes])
        norm, label = LogNorm(1, max(sizes.max(), 2)), "Influence (standard errors)"
        drawn.shade(
            pipes, sizes, label, cmap=_SMOOTH_TO_ROUGH, norm=norm, linewidths=drawn.width + 1
        )
    drawn.finish()
