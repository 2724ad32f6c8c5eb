"""The pages of a pipe system and of the design charts."""

from collections.abc import Mapping
from functools import partial
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from calib.pipes import SystemSolution
from calib.pipes.aids import Charts
from calib.pipes.line import area
from calib.pipes.systems import characteristics
from calib.report.page import Block, Page, Section, listed
from calib.report.pipes import wording as pipelines
from calib.report.style import COLOURS, WIDTH, literal, log_axis, picture

_MOST_CURVES = 12
_PHI = np.array(
    [0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.99, 1.001, 1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5, 2, 3]
)


def _draw_system(figure: Figure, result: SystemSolution) -> None:
    axes, (curves, whole) = figure.add_subplot(), characteristics(result)
    levels = [result.head] if whole else []
    styles = [(colour, dashes) for dashes in ("-", "--") for colour in COLOURS[:6]]
    for (name, (flows, heads)), (colour, dashes) in zip(curves.items(), styles, strict=False):
        pipe = result.pipes[name]
        static = result._system.nodes[pipe.end].head or 0.0
        axes.plot(1000 * flows, heads, dashes, color=colour, label=literal(name))
        axes.plot(1000 * pipe.flow, static + pipe.head_loss, "o", color=colour, markersize=5)
        levels += [static, static + pipe.head_loss]
    if whole:
        label = f"the system, at {literal(result.source)}"
        axes.plot(1000 * whole[0], whole[1], color="black", linewidth=2, label=label)
        axes.plot(1000 * result.flow, result.head, "o", color="black", markersize=6)
    reach = np.ptp(levels) or 1.0
    axes.set(
        xlabel="Flow (L/s)",
        ylabel="Head (m)",
        ylim=(min(levels) - 0.06 * reach, max(levels) + 0.4 * reach),
    )
    figure.legend(loc="outside right upper")


def system_page(result: SystemSolution) -> Page:
    caption = (
        "Characteristic curves, with a dot where each works. A pipe's curve is its loss, added to "
        "the head at its end where the file states one."
    )
    caption += f" The first {_MOST_CURVES} pipes are drawn." * (len(result.pipes) > _MOST_CURVES)
    tables: list[Block] = [*listed(result.warnings, warning=True), *pipelines.system_tables(result)]
    curves = picture("curves", caption, partial(_draw_system, result=result))
    return Page(
        f"Flows in {result._system.name}",
        pipelines.system_summary(result),
        [
            Section("flows", "Flows and heads", tables),
            Section("curves", "Characteristics", [curves]),
        ],
    )


def _draw_phi(figure: Figure, charts: Charts) -> None:
    panels = (
        ("Hydraulic gradient i", charts.slopes, charts.phi_by_slope),
        ("Speed V (m/s)", charts.speeds, charts.phi_by_speed),
    )
    for axes, (label, up, phi) in zip(figure.subplots(1, 2), panels, strict=True):
        grid = 1000 * charts.diameters, up
        axes.set(xlabel="Diameter (mm)", ylabel=label, xlim=grid[0][[0, -1]], ylim=up[[0, -1]])
        log_axis(axes, "x")
        log_axis(axes, "y")
        axes.grid(which="minor")
        axes.contourf(*grid, np.isnan(phi), [0.5, 1.5], colors="#dddddd")
        known = phi[np.isfinite(phi)]
        levels = _PHI[(known.min(initial=9) < _PHI) & (known.max(initial=0) > _PHI)]
        if len(levels):
            lines = axes.contour(*grid, phi, levels, colors=COLOURS[0], linewidths=0.9)
            axes.clabel(lines, fmt="%.2f", fontsize=7)
        elif known.size:
            axes.set_title(f"φ = {known.mean():.2f} throughout")


def _draw_curves(figure: Figure, drawn: Mapping[str, Charts]) -> None:
    figure.set_size_inches(WIDTH, 3.4 + 0.17 * len(drawn))
    left, right = figure.subplots(1, 2)
    for (name, charts), colour in zip(drawn.items(), cycle(COLOURS), strict=False):
        across = 1000 * charts.diameters
        left.plot(across, charts.velocity_characteristic, color=colour, label=literal(name, 90))
        right.plot(across, charts.conveyance, color=colour)
        for axes, per in ((left, area(charts.diameters)), (right, 1.0)) if charts.band else ():
            axes.fill_between(
                across, *np.divide(charts.band or (), per), color=colour, alpha=0.25, lw=0
            )
    for axes, label in ((left, "W (m/s)"), (right, "K (m³/s)")):
        axes.set(xlabel="Diameter (mm)", ylabel=label)
        log_axis(axes, "x")
        log_axis(axes, "y")
    figure.legend(loc="outside lower center")


def charts_page(drawn: Mapping[str, Charts]) -> Page:
    sections = []
    for place, (name, charts) in enumerate(drawn.items()):
        caption = "Lines of equal φ, the ratio of λ to its reference. Grey is under Re 4000."
        blocks: list[Block] = [
            pipelines.reference_text(charts.speed),
            *listed(charts.warnings, warning=True),
            picture(f"phi-{place}", caption, partial(_draw_phi, charts=charts)),
        ]
        sections.append(Section(f"phi-{place}", name, blocks))
    caption = "V = W√i and Q = K√i. A band is the 95% interval, where the fit has one."
    curves = picture("curves", caption, partial(_draw_curves, drawn=drawn))
    sections.append(Section("curves", "Velocity and flow characteristics", [curves]))
    return Page(
        "Design charts", "After Tepaks 1958, and the Kyiv paper on pressure pipelines.", sections
    )
