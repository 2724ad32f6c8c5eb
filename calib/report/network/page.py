"""The report of a network's calibration."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from calib.laws.law import Floats
from calib.network.calibrate import NetworkCalibration
from calib.network.model.layout import Layout
from calib.predict.display import display_unit
from calib.report.network import wording as network
from calib.report.page import Block, Page, Section, listed
from calib.report.style import COLOURS, WIDTH, literal, log_axis, picture

_PALETTE = (*COLOURS[:6], *colormaps["tab20b"](np.arange(0, 20, 2)))
_MOST_IN_LEGEND = 24


def _draw_agreement(figure: Figure, readings: pd.DataFrame) -> None:
    kinds = list(readings.groupby(np.where(readings["quantity"] == "flow", "flow", "head")))[::-1]
    figure.set_size_inches(WIDTH, 3.0 * len(kinds) + 0.3)
    for row, (kind, part) in enumerate(kinds):
        label, factor, unit = network.KINDS[kind]
        left, right = (figure.add_subplot(len(kinds), 2, 2 * row + side) for side in (1, 2))
        observed, size = factor * part["value"], 4 if len(part) < 150 else 2
        for when, marker, colour in (("before", "x", COLOURS[1]), ("after", "o", COLOURS[0])):
            style: dict[str, Any] = {"color": colour, "ms": size, "fillstyle": "none"}
            left.plot(observed, factor * part[when], marker, label=None if row else when, **style)
            right.plot(observed, observed - factor * part[when], marker, **style)
        left.axline((observed.mean(),) * 2, slope=1, color="#444444", linewidth=0.6)
        right.axhline(0, color="#444444", linewidth=0.6)
        left.set(title=label, xlabel=f"Observed ({unit})", ylabel=f"Simulated ({unit})")
        right.set(xlabel=f"Observed ({unit})", ylabel=f"Observed − simulated ({unit})")
    figure.legend(loc="outside lower center", ncols=2)


def _draw_groups(figure: Figure, document: network.Document) -> None:
    entries = document["parameters"]
    figure.set_size_inches(WIDTH, 1.3 + 0.24 * len(entries))
    axes, (factor, unit) = (
        figure.add_subplot(),
        display_unit("", next(iter(entries.values()))["unit"]),
    )
    for place, entry in enumerate(entries.values()):
        axes.plot(
            factor * entry["present"],
            place,
            "x",
            color=COLOURS[1],
            ms=6,
            label=None if place else "present",
        )
        if entry["status"] == "fitted":
            axes.plot(
                factor * np.array(entry["interval"]), [place] * 2, color=COLOURS[0], linewidth=2
            )
            axes.plot(factor * entry["value"], place, "o", color=COLOURS[0], ms=5)
    axes.plot([], [], "o-", color=COLOURS[0], label="calibrated, with its 95% interval")
    names = [
        literal(name, 32) + " (undetermined)" * (e["status"] != "fitted")
        for name, e in entries.items()
    ]
    axes.set_yticks(range(len(names)), names)
    symbol = {"k_e": f"Roughness $k_e$ ({unit})", "c": "Hazen-Williams C", "n": "Manning's n"}
    axes.set(xlabel=symbol[document["parameter"]], ylim=(len(names) - 0.4, -0.6))
    if unit:
        log_axis(axes, "x")
    figure.legend(loc="outside lower center", ncols=2)


def _places(layout: Layout) -> Floats:
    """Coordinates, with each node that has none set among its neighbours."""
    places, ends = layout.places.copy(), np.vstack([layout.ends, layout.ends[:, ::-1]])
    while (step := np.isnan(places[ends[:, 0], 0]) & np.isfinite(places[ends[:, 1], 0])).any():
        places[ends[step, 0]] = places[ends[step, 1]]
    return places


def _draw_map(
    figure: Figure, document: network.Document, layout: Layout, readings: pd.DataFrame
) -> None:
    figure.set_size_inches(WIDTH, 5.2)
    axes, places = figure.add_subplot(aspect="equal"), _places(layout)
    segments, width = places[layout.ends], 1.8 if len(layout.links) < 200 else 0.9
    loose = np.ones(len(segments), bool)
    for place, (name, entry) in enumerate(document["parameters"].items()):
        links = [layout.links[pipe] for pipe in entry["pipes"]]
        loose[links], known = False, entry["status"] == "fitted"
        label = literal(name, 26) if place < _MOST_IN_LEGEND else None
        colour = _PALETTE[place % len(_PALETTE)]
        axes.add_collection(
            LineCollection(
                list(segments[links]),
                colors=colour,
                linewidths=width,
                linestyles="-" if known else ":",
                label=label,
            )
        )
    axes.add_collection(LineCollection(list(segments[loose]), colors="#bbbbbb", linewidths=width))
    is_flow = readings["quantity"] == "flow"
    for label, marker, face, at in (
        ("tank or reservoir", "s", "#777777", places[~layout.is_junction]),
        (
            "gauge",
            "o",
            "black",
            places[[layout.nodes[name] for name in readings["id"][~is_flow].unique()]],
        ),
        (
            "flow meter",
            "D",
            "white",
            segments[[layout.links[name] for name in readings["id"][is_flow].unique()]].mean(
                axis=1
            ),
        ),
    ):
        if len(at):
            axes.plot(*at.T, marker, color="black", markerfacecolor=face, ms=4.5, label=label)
    for place, step in enumerate(document["next_sensors"]):
        at = places[layout.nodes[step["node"]]]
        axes.plot(*at, "*", color="#c00000", ms=9, label=None if place else "next gauge")
        axes.annotate(
            str(place + 1), (at[0], at[1]), (4, 4), textcoords="offset points", color="#c00000"
        )
    axes.autoscale()
    axes.set_axis_off()
    figure.legend(loc="outside right upper")


def network_page(found: NetworkCalibration) -> Page:
    document, readings = found.fit.to_dict(), found.fit.readings()
    result: list[Block] = [
        network.group_table(document),
        network.demand_text(document),
        *listed([warning.message for warning in found.fit.warnings], warning=True),
        picture("groups", "Each group's roughness.", partial(_draw_groups, document=document)),
    ]
    agreement: list[Block] = [
        network.error_table(document),
        "Held out: each sensor's readings, predicted from a fit to the other sensors.",
        picture(
            "agreement",
            "The model before and after, against the readings.",
            partial(_draw_agreement, readings=readings),
        ),
        network.sensor_table(readings),
    ]
    drawn: Block = "The model has no coordinates, so there is no map."
    if np.isfinite(found.layout.places).any():
        caption = "The groups. Dotted pipes are undetermined, and grey links are not calibrated."
        drawn = picture(
            "map",
            caption,
            partial(_draw_map, document=document, layout=found.layout, readings=readings),
        )
    files = [f"{file['name']}: SHA-256 {file['sha256']}" for file in document["data"]["files"]]
    return Page(
        f"Calibration of {document['model']['name']}",
        network.summary(document),
        [
            Section("result", "Result", result),
            Section("agreement", "Observed against simulated", agreement),
            Section(
                "map",
                "The groups, and where to measure next",
                [drawn, *listed(network.sensor_lines(document))],
            ),
            Section(
                "data", "How the data were read", listed([*files, *network.reading_lines(document)])
            ),
        ],
    )
