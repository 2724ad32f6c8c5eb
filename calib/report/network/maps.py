"""Maps of a network: its calibrated roughness and suspects, its groups, and what was seen of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator

from calib.laws.law import Floats
from calib.network import NetworkFit
from calib.network.model.layout import Layout
from calib.report.network.figures import roughness_label
from calib.report.network.tables import suspect_label
from calib.report.style import COLOURS, literal

_PALETTE = (*COLOURS[:6], *colormaps["tab20b"](np.arange(0, 20, 2)))
_SMOOTH_TO_ROUGH = ListedColormap(colormaps["viridis_r"](np.linspace(0.08, 1, 128)))
_GREY, _RED, _PINK = "#c4c4c4", "#c00000", "#f9cfcf"
_MOST_IN_LEGEND, _MOST_NAMED = 18, 16
_HALO = [patheffects.withStroke(linewidth=2.5, foreground="white")]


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
    changed = (entry["pipes"] for entry in fit._document["parameters"].values() if entry["changed"])
    if pipes := {pipe: value for own in changed for pipe, value in own.items()}:
        values, parameter = factor * np.array(list(pipes.values())), fit._document["parameter"]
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
    for place, (name, entry) in enumerate(fit._document["parameters"].items()):
        drawn.lines(
            [layout.links[pipe] for pipe in entry["pipes"]],
            colors=[_PALETTE[place % len(_PALETTE)]],
            linestyles="-" if entry["status"] == "fitted" else ":",
            capstyle="butt",
            label=literal(name, 26) if place < _MOST_IN_LEGEND else None,
        )
    points = [drawn.at(step["node"], False) for step in fit._document["next_sensors"]]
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
