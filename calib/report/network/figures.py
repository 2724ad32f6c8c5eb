"""The figures and maps of a network's calibration.

Several figures compare three sets of simulated values. "before" is from the model as it came,
"after" is from the calibrated model, and "held_out" is cross-validated: each sensor is predicted by
a calibration without it.
"""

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
# One figure has rows for at most this many sensors.
MOST_ROWS = 60
# The plot of simulated against observed values draws a random sample of at most this many readings.
_MOST_POINTS = 20_000

_PALETTE = (*COLOURS[:6], *colormaps["tab20b"](np.arange(0, 20, 2)))
_SMOOTH_TO_ROUGH = ListedColormap(colormaps["viridis_r"](np.linspace(0.08, 1, 128)))
_GREY, _RED, _PINK = "#c4c4c4", "#c00000", "#f9cfcf"
# A map's legend lists at most this many groups.
_MOST_IN_LEGEND = 18
# A map names its sensors only if there are no more than this many.
_MOST_NAMED = 16
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]
# The plot of simulated against observed values has small markers from this many readings on.
_SMALL_MARKERS_FROM = 150
# The dots of a sensor's time plot get smaller at each of these numbers of readings.
_MEDIUM_DOTS_FROM, _SMALL_DOTS_FROM = 60, 300
# A time plot's lines are broken where readings are more than this many median time steps apart.
_GAP_STEPS = 2.5
# A time plot's lines have markers up to this many readings, and no breaks up to this many steps.
_FEW_READINGS = 3


def roughness_label(fit: NetworkFit) -> tuple[float, str]:
    """Look up the scale and the label of an axis of roughness.

    Args:
        fit: The network's fit.

    Returns:
        The factor from SI to the display unit, and a label that names k_e, C or n.
    """
    factor, unit = display_unit("", next(iter(fit.parameters.values())).unit)
    names = {"k_e": f"Roughness $k_e$ ({unit})", "c": "Hazen-Williams C", "n": "Manning's n"}
    return factor, names[fit._record.parameter]


def rows_height(count: int) -> float:
    """Choose the height of a figure that has a row for each group or sensor.

    Args:
        count: The number of rows.

    Returns:
        The height in inches.
    """
    return 1.4 + 0.2 * count


def _marker_style(model: str) -> dict[str, Any]:
    """Return the style of unconnected markers for "before", "after" or "held_out"."""
    return {
        **STYLES[model],
        "linestyle": "none",
        "fillstyle": "full" if model == "after" else "none",
    }


def _legend_above(axes: Axes, columns: int) -> None:
    """Put a legend with this many columns above the axes, at the right."""
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, borderaxespad=0.1)


def draw_roughness(axes: Axes, fit: NetworkFit) -> None:
    """Draw each group's roughness before calibration, and after it with its 95% interval.

    An undetermined group shows only its value before calibration.

    Args:
        axes: The axes to draw on.
        fit: The network's fit.
    """
    entries, (factor, label) = fit._record.parameters, roughness_label(fit)
    present = [factor * entry.present for entry in entries.values()]
    axes.plot(present, range(len(entries)), **{**_marker_style("before"), "ms": 6})
    names = []
    for row, (name, entry) in enumerate(entries.items()):
        names.append(literal(name, 32) + (" (undetermined)" if entry.status != "fitted" else ""))
        if entry.status == "fitted":
            axes.plot(factor * np.array(entry.interval, float), [row] * 2, color=COLOURS[0], lw=2)
            axes.plot(factor * entry.value, row, "o", color=COLOURS[0], ms=5)
    axes.plot([], [], "o-", color=COLOURS[0], label="after, with its 95% interval")
    axes.set_yticks(range(len(names)), names)
    axes.set(xlabel=label, ylim=(len(names) - 0.4, -0.6))
    if fit._record.parameter == "k_e":
        log_axis(axes, "x")
    _legend_above(axes, 2)


def draw_errors(axes: Axes, fit: NetworkFit) -> None:
    """Draw each gauge's RMS errors, the worst gauge first, or each meter's if there are no gauges.

    The errors are those of the later readings, if any were kept out of the fit.

    Args:
        axes: The axes to draw on.
        fit: The network's fit.
    """
    validation = fit.validation
    quantity = "head" if validation.score("head") else "flow"
    scores = [
        s for s in validation.sensors if (s.quantity, s.period) == (quantity, validation.period)
    ]
    scores = sorted(scores, key=lambda score: -(score.after or 0))[:MOST_ROWS]
    factor, unit = unit_for(quantity)
    for model in MODELS:
        errors = np.array([getattr(score, model) for score in scores], float)
        axes.plot(
            factor * errors,
            range(len(scores)),
            **{**_marker_style(model), "ms": 4.5},
            clip_on=False,
        )
    axes.set_yticks(range(len(scores)), [literal(score.sensor, 32) for score in scores])
    axes.set(xlabel=f"RMS error on the {validation.period} readings ({unit})")
    axes.set(xlim=(0, None), ylim=(len(scores) - 0.4, -0.6))
    _legend_above(axes, 3)


def draw_bands(axes: Axes, fit: NetworkFit, readings: pd.DataFrame) -> None:
    """Draw the cumulative distribution of the absolute errors, with the acceptance bands.

    A triangle marks each band's limit and the share of readings that must lie within it. The errors
    are those of the heads, or of the flows if there are no heads. A band whose limit is a
    percentage has no place on this axis, and is not marked.

    Args:
        axes: The axes to draw on.
        fit: The network's fit.
        readings: The fit's readings, from `calib.network.validation.with_errors`.
    """
    validation = fit.validation
    quantity = "head" if validation.score("head") else "flow"
    judged = readings[(readings["kind"] == quantity) & (readings["period"] == validation.period)]
    factor, unit = unit_for(quantity)
    dimension = "length" if quantity == "head" else "flow"
    bands = [
        b for b in validation.bands if (b.dimension, b.period) == (dimension, validation.period)
    ]
    for model in MODELS:
        errors = np.sort(factor * judged[f"{model}_error"].dropna().abs().to_numpy())
        shares = np.arange(len(errors) + 1) / max(len(errors), 1)
        if len(errors):
            line_style = {**STYLES[model], "marker": ""}
            axes.step(
                [0, *errors, 1e3 * (errors[-1] + 1)], [*shares, 1], where="post", **line_style
            )
    limits = [factor * band.limit for band in bands]
    if bands:
        needed = [band.required for band in bands]
        axes.plot(limits, needed, "k^", ms=6, label="needed", clip_on=False)
    error_95 = factor * judged["after_error"].abs().quantile(0.95)
    axes.set(xlim=(0, 1.25 * max([*limits, error_95, 1e-3])), ylim=(0, 1.03))
    axes.set(
        xlabel=f"Error ({unit})", ylabel=f"Share of the {validation.period} readings within it"
    )
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _legend_above(axes, 4)


def draw_agreement(left: Axes, right: Axes, readings: pd.DataFrame) -> None:
    """Draw the simulated values and their errors against the observed values.

    Args:
        left: The axes for the simulated values.
        right: The axes for the errors, observed less simulated.
        readings: Rows of one kind, head or flow, from `calib.network.validation.with_errors`.
    """
    kind = readings["kind"].iloc[0]
    factor, unit = unit_for(kind)
    if len(readings) > _MOST_POINTS:
        readings = readings.sample(_MOST_POINTS, random_state=0)
    observed, size = factor * readings["value"], 4 if len(readings) < _SMALL_MARKERS_FROM else 1.5
    for model in ("before", "after"):
        style = {**_marker_style(model), "ms": size, "markeredgewidth": 0.2 * size}
        left.plot(observed, factor * readings[model], **style)
        right.plot(observed, factor * readings[f"{model}_error"], **style)
    left.axline((observed.mean(),) * 2, slope=1, color="#444444", linewidth=0.6)
    right.axhline(0, color="#444444", linewidth=0.6)
    left.set(title=QUANTITIES[kind], xlabel=f"Observed ({unit})", ylabel=f"Simulated ({unit})")
    right.set(xlabel=f"Observed ({unit})", ylabel=f"Observed − simulated ({unit})")
    left.legend(loc="upper left", markerscale=4 / size)


def draw_sensor(
    axes: Axes, readings: pd.DataFrame, log: LogSummary, span: tuple[float, float]
) -> None:
    """Draw one sensor's readings with the simulated values, against time or case by case.

    A time plot shades the period that was not fitted, and marks the log's gaps and faults.

    Args:
        axes: The axes to draw on.
        readings: The sensor's rows, from `calib.network.validation.with_errors`.
        log: The summary of the logs, which gives the date of hour 0 and the lost stretches.
        span: The first and the last time to show, in seconds after hour 0. If they are equal, the
            horizontal axis shows the cases instead.
    """
    first_row = readings.iloc[0]
    factor, unit = unit_for(first_row["kind"])
    axes.set_title(literal(sensor_label(first_row["name"], first_row["id"]), 44))
    axes.set_ylabel(f"{first_row['quantity'].capitalize()} ({unit})")
    if span[0] == span[1]:
        positions, cases = pd.factorize(readings["case"])
        axes.plot(positions, factor * readings["value"], "k_", ms=14, mew=1.5, label="readings")
        for model in MODELS:
            axes.plot(positions, factor * readings[model], **_marker_style(model))
        tick_step = 1 + len(cases) // 10
        axes.set_xticks(
            range(len(cases))[::tick_step], [literal(case, 10) for case in cases[::tick_step]]
        )
        axes.set_xlim(-0.5, len(cases) - 0.5)
        return

    def to_axis(seconds: Any) -> Any:
        hours = np.asarray(seconds, float) / 3600
        return hours if log.start is None else hours / 24 + _day_number(log.start)

    ordinary, tests = (
        readings[readings["case"] == ""].sort_values("time"),
        readings[readings["case"] != ""],
    )
    steps = np.diff(times := ordinary["time"].to_numpy())
    step = np.median(steps) if len(steps) else 0.0
    breaks = 1 + np.flatnonzero((steps > _GAP_STEPS * step) & (len(steps) > _FEW_READINGS))
    size = (
        3 if len(readings) < _MEDIUM_DOTS_FROM else 1.6 if len(readings) < _SMALL_DOTS_FROM else 1
    )
    axes.plot(
        to_axis(readings["time"]),
        factor * readings["value"],
        "k.",
        ms=size,
        label="readings",
        zorder=3,
    )
    for model in MODELS:
        values = np.insert(factor * ordinary[model].to_numpy(), breaks, np.nan)
        line_style = {
            **STYLES[model],
            "marker": "" if len(ordinary) > _FEW_READINGS else STYLES[model]["marker"],
        }
        axes.plot(np.insert(to_axis(times), breaks, np.nan), values, linewidth=0.8, **line_style)
        marker_style: dict[str, Any] = {**_marker_style(model), "label": ""}
        axes.plot(to_axis(tests["time"]), factor * tests[model], **marker_style)
    if (later := readings["time"][readings["period"] == "later"]).size:
        axes.axvspan(
            *to_axis([later.min(), span[1]]), color="#f1f4f7", zorder=0, label="not fitted"
        )
    lost = [
        s for s in log.stretches if s.name == first_row["name"] and s.reason not in ("off", "early")
    ]
    if lost:
        half_step = step / 2
        bars = [
            (
                to_axis(s.begins - half_step),
                to_axis(s.ends + half_step) - to_axis(s.begins - half_step),
            )
            for s in lost
        ]
        axes.broken_barh(
            bars,
            (0, 0.05),
            transform=axes.get_xaxis_transform(),
            color="#555555",
            label="gap or fault",
        )
    axes.set_xlim(*to_axis(span))
    if log.start is None:
        axes.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 1.2, 2.4, 3, 4.8, 6, 10]))
        axes.set_xlabel("Hours")
    else:
        _label_dates(axes)


def _day_number(date: str) -> float:
    """Convert an ISO date and time to matplotlib's count of days."""
    return float(dates.date2num(np.datetime64(date)))  # type: ignore[no-untyped-call]


def _label_dates(axes: Axes) -> None:
    """Label a horizontal axis of matplotlib's day numbers with short dates and times."""
    # `matplotlib.dates` has no type annotations.
    ticks: Any = dates
    locator = ticks.AutoDateLocator(minticks=3, maxticks=7)
    formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
    zeros = ["%Y", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(
        ticks.ConciseDateFormatter(locator, formats=formats, zero_formats=zeros, show_offset=False)
    )


def has_map(layout: Layout | None) -> bool:
    """Test whether a model has the coordinates that a map needs.

    Args:
        layout: The model's layout, or None if the model is not available.

    Returns:
        Whether the nodes' coordinates take more than two different values.
    """
    return layout is not None and len(np.unique(layout.places[np.isfinite(layout.places)])) > 2


def map_height(layout: Layout) -> float:
    """Choose the height of a map that is as wide as the page.

    Args:
        layout: The nodes, links and coordinates of the model that was calibrated.

    Returns:
        The height in inches, which follows the network's proportions within limits.
    """
    width, height = np.nanmax(places := _node_coordinates(layout), axis=0) - np.nanmin(
        places, axis=0
    )
    return float(np.clip(6.2 * height / (width or height) + 0.7, 2.8, 7.0))


def _node_coordinates(layout: Layout) -> Floats:
    """Return the nodes' coordinates, of shape (nodes, 2). A node with none takes a neighbour's."""
    coordinates, ends = layout.places.copy(), np.vstack([layout.ends, layout.ends[:, ::-1]])
    at_origin = (coordinates == 0).all(axis=1)
    others = coordinates[~at_origin & np.isfinite(coordinates[:, 0])]
    # Some programs put a node that has no place at the origin, far from the rest.
    if others.size and np.abs(others).max(axis=1).min() > 3 * np.ptp(others, axis=0).max() > 0:
        coordinates[at_origin] = np.nan
    while (
        can_place := np.isnan(coordinates[ends[:, 0], 0]) & np.isfinite(coordinates[ends[:, 1], 0])
    ).any():
        coordinates[ends[can_place, 0]] = coordinates[ends[can_place, 1]]
    return coordinates


class _Map:
    """A map that starts with the whole network in grey, and to which layers are added.

    Attributes:
        axes: The axes that the map is drawn on.
        fit: The network's fit.
        layout: The model's nodes and links.
        places: The coordinates of the nodes, of shape (nodes, 2).
        paths: For each link, the coordinates of its start, its bends and its end.
        width: The line width of a pipe in points, which is smaller in a large network.
    """

    def __init__(self, axes: Axes, fit: NetworkFit, layout: Layout) -> None:
        self.axes, self.fit, self.layout, self.places = axes, fit, layout, _node_coordinates(layout)
        self.paths = list(self.places[layout.ends])
        for link, bends in layout.vertices.items():
            self.paths[link] = np.vstack([self.paths[link][0], bends, self.paths[link][1]])
        self.width = float(np.clip(22 / len(self.paths) ** 0.38, 0.5, 2.6))
        self.lines(range(len(self.paths)), colors=_GREY, linewidths=0.6 * self.width)
        axes.set_aspect("equal")
        axes.set_axis_off()

    def lines(self, links: Any, **style: Any) -> LineCollection:
        """Draw some of the links.

        Args:
            links: The links' indices in the layout.
            **style: Keywords for matplotlib's `LineCollection`.

        Returns:
            The collection that was added to the axes.
        """
        style = {"linewidths": self.width, "capstyle": "round", **style}
        collection = LineCollection([self.paths[link] for link in links], **style)
        self.axes.add_collection(collection)
        return collection

    def shade(self, pipes: Sequence[str], values: Floats, label: str, **style: Any) -> None:
        """Colour pipes by a value, and add a colour bar.

        Args:
            pipes: The pipes' IDs.
            values: The value of each pipe.
            label: The label of the colour bar.
            **style: Keywords for matplotlib's `LineCollection`, such as `cmap` and `norm`.
        """
        collection = self.lines([self.layout.links[pipe] for pipe in pipes], array=values, **style)
        bar = self.axes.figure.colorbar(
            collection, ax=self.axes, label=label, shrink=0.6, aspect=25
        )
        if isinstance(collection.norm, LogNorm):
            bar.ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            bar.ax.yaxis.set_major_formatter("{x:g}")
            bar.ax.yaxis.set_minor_formatter("")

    def position(self, name: str, is_link: bool) -> Floats:
        """Locate a node or a link on the map.

        Args:
            name: The element's ID.
            is_link: Whether the ID is a link's. A node and a link may have the same ID.

        Returns:
            The coordinates of the node, or of the middle vertex or segment of the link.
        """
        if not is_link:
            return np.asarray(self.places[self.layout.nodes[name]])
        path = self.paths[self.layout.links[name]]
        return np.asarray(path[(len(path) - 1) // 2 : len(path) // 2 + 1].mean(axis=0))

    def mark(
        self, points: Sequence[Floats] | Floats, marker: str, label: str, **style: Any
    ) -> None:
        """Draw a marker at each of some points.

        Args:
            points: The coordinates, of shape (n, 2). If there are none, nothing is drawn.
            marker: The matplotlib marker.
            label: The markers' label in the legend.
            **style: Keywords for matplotlib's `plot`.
        """
        if len(points):
            style = {"ms": 4.5, "markeredgecolor": "black", "zorder": 4, **style}
            self.axes.plot(*np.transpose(points), marker, label=label, **style)

    def write(self, point: Floats, text: str, **style: Any) -> None:
        """Write text beside a point, with a white outline.

        Args:
            point: The point's coordinates.
            text: The text, which is shortened if it is long.
            **style: Keywords for matplotlib's `annotate`.
        """
        style = {"fontsize": 7, "path_effects": _HALO, "zorder": 6, "xytext": (4, 3), **style}
        self.axes.annotate(
            literal(text, 30), (point[0], point[1]), textcoords="offset points", **style
        )

    def finish(self, named: bool = False) -> None:
        """Add the tanks and reservoirs, the sensors and the legend.

        Args:
            named: Whether to write the sensors' names, provided that there are few sensors.
        """
        sensors = {(s.sensor, s.id, s.quantity == "flow") for s in self.fit.validation.sensors}
        self.mark(self.places[~self.layout.is_junction], "s", "tank or reservoir", color="#777777")
        for is_flow, marker, label in ((False, "o", "gauge"), (True, "D", "flow meter")):
            of_kind = sorted((name, element) for name, element, flow in sensors if flow == is_flow)
            self.mark(
                [self.position(element, is_flow) for _, element in of_kind],
                marker,
                label,
                color="white",
            )
            for name, element in of_kind if named and len(sensors) <= _MOST_NAMED else ():
                self.write(self.position(element, is_flow), name)
        self.axes.autoscale()
        self.axes.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=4, columnspacing=1.2)


def draw_map(axes: Axes, fit: NetworkFit, layout: Layout) -> None:
    """Map the calibrated pipes by their roughness, and mark the suspects.

    Each suspect's rivals are marked too. They are the other faults that would explain the readings
    about as well.

    Args:
        axes: The axes to draw on.
        fit: The network's fit.
        layout: The nodes, links and coordinates of the model that was calibrated.
    """
    network_map, (factor, label) = _Map(axes, fit, layout), roughness_label(fit)
    if pipes := fit._record.written_roughness:
        values, parameter = factor * np.array(list(pipes.values())), fit._record.parameter
        scale = LogNorm if parameter == "k_e" else Normalize
        colours = _SMOOTH_TO_ROUGH.reversed() if parameter == "c" else _SMOOTH_TO_ROUGH
        norm = scale(values.min() / 1.02, values.max() * 1.02)
        network_map.shade(list(pipes), values, label, cmap=colours, norm=norm)
    suspects, rivals = [], []
    for suspect in fit.suspects:
        is_link = suspect.kind not in ("source", "leak")
        area = [network_map.position(node, False) for node in suspect.area]
        size = 3 * network_map.width + 6
        network_map.mark(
            area,
            "o",
            "where the leak may be",
            color=_PINK,
            markeredgecolor="none",
            ms=size,
            zorder=0,
        )
        suspects.append(network_map.position(suspect.id, is_link))
        network_map.write(
            suspects[-1], suspect_label(suspect), color=_RED, fontsize=8, xytext=(7, -11)
        )
        for name in suspect.rivals:
            if name in layout.links or name in layout.nodes:
                as_link = name in layout.links and (is_link or name not in layout.nodes)
                rivals.append(network_map.position(name, as_link))
    network_map.mark(suspects, "X", "suspect", color=_RED, markeredgecolor="white", ms=10, zorder=5)
    network_map.mark(rivals, "o", "its rivals", color="none", markeredgecolor=_RED, ms=7)
    network_map.finish(named=True)


def draw_groups(axes: Axes, fit: NetworkFit, layout: Layout) -> None:
    """Map the groups of pipes, and the junctions at which more gauges would tell most.

    Args:
        axes: The axes to draw on.
        fit: The network's fit.
        layout: The nodes, links and coordinates of the model that was calibrated.
    """
    network_map = _Map(axes, fit, layout)
    for index, (name, entry) in enumerate(fit._record.parameters.items()):
        network_map.lines(
            [layout.links[pipe] for pipe in entry.pipes],
            colors=[_PALETTE[index % len(_PALETTE)]],
            linestyles="-" if entry.status == "fitted" else ":",
            capstyle="butt",
            label=literal(name, 26) if index < _MOST_IN_LEGEND else None,
        )
    points = [network_map.position(step.node, False) for step in fit._record.next_sensors]
    network_map.mark(points, "*", "next gauge", color=_RED, markeredgecolor=_RED, ms=9)
    for number, point in enumerate(points, 1):
        network_map.write(point, str(number), color=_RED, fontsize=9)
    network_map.finish()


def draw_influence(axes: Axes, fit: NetworkFit, layout: Layout) -> None:
    """Map the pipes whose roughness the readings are sensitive to, after a fit by pipe.

    A pipe's influence is the number of standard errors by which the readings would move if that
    pipe alone departed from its group by one standard deviation. Pipes with an influence under 1
    stay grey.

    Args:
        axes: The axes to draw on.
        fit: The network's fit.
        layout: The nodes, links and coordinates of the model that was calibrated.
    """
    network_map = _Map(axes, fit, layout)
    if (per_pipe := fit.per_pipe) and (pipes := per_pipe.mattering[::-1]):
        influences = np.array([per_pipe.influence[pipe] for pipe in pipes])
        norm, label = LogNorm(1, max(influences.max(), 2)), "Influence (standard errors)"
        network_map.shade(
            pipes,
            influences,
            label,
            cmap=_SMOOTH_TO_ROUGH,
            norm=norm,
            linewidths=network_map.width + 1,
        )
    network_map.finish()
