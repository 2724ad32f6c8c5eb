"""The figures and pages of pipes, systems, gas lines and design charts."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib._files import PathLike, check_outputs
from calib.errors import InputError
from calib.pipes import Choice, GasLine, Solution, SystemSolution
from calib.pipes.design_charts import Charts
from calib.pipes.gases import pressure_along
from calib.pipes.single import Result, characteristic_curves
from calib.pipes.systems import characteristics
from calib.predict.display import amount, unit_for
from calib.predict.sections import flow_area
from calib.report.basis import basis_lines, fit_label, verdict_lines
from calib.report.fit.figures import axis_of
from calib.report.page import Block, Page, Picture, Section, listed, write_page
from calib.report.pipes import wording as pipelines
from calib.report.style import COLOURS, WIDTH, drawing_on, literal, log_axis, on_one_axes, picture

# `draw_system` has line styles for this many pipes: six colours, each solid or dashed.
_MOST_CURVES = 12
# The title of a plot names at most this many fits.
_MOST_FITS_NAMED = 4
# A design chart draws contours at these values of φ, the ratio of λ to its reference value.
_PHI_LEVELS = np.array(
    [0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.99, 1.001, 1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.5, 2, 3]
)

_SYMBOLS = (
    "V is the mean speed, λ Darcy's friction factor, and φ its ratio to that of fully rough flow. "
    "K is the conveyance and A the specific resistance: Q = K√i and i = AQ², at a gradient i."
)


def draw_pipe(axes: Axes, solved: Solution) -> None:
    """Draw the head that a pipe needs against flow, with a mark at each case that was solved.

    Each different pipe has a curve, with its 95% band if the fit has intervals. The curves are
    omitted if there are more pipes than colours.

    Args:
        axes: The axes to draw on.
        solved: The solution of one or more cases.
    """
    (x_factor, x_label), (y_factor, y_label) = axis_of("flow", "Flow"), axis_of("head", "Head")
    for curve, colour in zip(characteristic_curves(solved, len(COLOURS)), COLOURS, strict=False):
        label = f"bore {amount('diameter', curve.diameter)}"
        axes.plot(x_factor * curve.flows, y_factor * curve.heads, color=colour, label=label)
        if curve.band:
            style = {"color": colour, "alpha": 0.25, "linewidth": 0}
            axes.fill_between(x_factor * curve.flows, *y_factor * np.array(curve.band), **style)  # type: ignore[arg-type]
    flows, heads = np.ravel(solved.flow), np.ravel(solved.head)
    axes.plot(
        x_factor * flows, y_factor * heads, "o", color="black", markersize=5, label="working point"
    )
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.legend()


def draw_choice(axes: Axes, choice: Choice) -> None:
    """Draw the head that a chosen standard size needs against flow, and the available head.

    Args:
        axes: The axes to draw on.
        choice: The choice of a size.
    """
    available_head = unit_for("head")[0] * float(choice.exact.head)
    axes.axhline(available_head, color="#444444", linestyle="--", label="available head")
    draw_pipe(axes, choice.at_duty)
    axes.set_title(f"{choice.size.name} of {choice.size.standard}")


def draw_gas(axes: Axes, line: GasLine) -> None:
    """Draw the absolute pressure along a gas line.

    Args:
        axes: The axes to draw on.
        line: The solution of a single case.
    """
    distances, pressures = pressure_along(line)
    x_factor, x_label = axis_of("length", "Distance from the inlet")
    y_factor, y_label = axis_of("pressure", "Absolute pressure")
    axes.plot(x_factor * distances, y_factor * pressures, color=COLOURS[0])
    axes.set(xlabel=x_label, ylabel=y_label)


def _basis_section(result: Result) -> Section:
    """Return the section that states the fits and the fluid that a result rests on."""
    return Section("basis", "The fits and the fluid", [*basis_lines(result.fits, result.fluid)])


def _introduction(result: Result, answer: str) -> str:
    """Return the answer, followed by the verdict of any fit that is not good."""
    return " ".join([f"{answer.rstrip('.')}.", *verdict_lines(result.fits)])


def _answer_page(
    result: Result, record: Mapping[str, Any], lines: list[str], figure: Picture
) -> Page:
    """Build the page of a single pipe or a gas line.

    Args:
        result: The solution of a pipe, a choice of size, a gas line or a system.
        record: The result's record, from `single_record` or `gas_record`.
        lines: The result in words. The first line is the answer, which introduces the page.
        figure: The result's figure.

    Returns:
        A page with the result, what was given, and the fits and the fluid.
    """
    blocks: list[Block] = [*listed(record["warnings"], warning=True), *filter(None, lines[1:])]
    sections = [
        Section("result", "Result", [*blocks, figure]),
        Section("given", "What was given", [pipelines.given_table(record)]),
        _basis_section(result),
    ]
    title = f"The {record['unknown'].replace('_', ' ')} of a pipeline"
    return Page(title, _introduction(result, lines[0]), sections)


def pipe_page(result: Solution | Choice) -> Page:
    """Build the report of a single pipe.

    Args:
        result: The solution of a single case, or the choice of a size.

    Returns:
        The page, with the curve of head against flow and a folded section of details.
    """
    if isinstance(result, Choice):
        record = pipelines.single_record(result.exact, result)
        draw = on_one_axes(draw_choice, result)
    else:
        record, draw = pipelines.single_record(result, None), on_one_axes(draw_pipe, result)
    caption = "The head that each flow needs. A band is the 95% interval, where the fit has one."
    lines = pipelines.single_lines(record, with_details=False)
    page = _answer_page(result, record, lines, picture("curve", caption, draw))
    details = ["".join(pipelines.details(record))] if record["flow"] else []
    folded = Section("details", "Details", [*details, _SYMBOLS], folded=True)
    return replace(page, sections=[*page.sections, folded])


def gas_page(line: GasLine) -> Page:
    """Build the report of a gas line.

    Args:
        line: The solution of a single case.

    Returns:
        The page, with the figure of the pressure along the line.
    """
    record = pipelines.gas_record(line)
    caption = "The pressure along the line, with any local losses spread evenly."
    figure = picture("pressure", caption, on_one_axes(draw_gas, line))
    return _answer_page(line, record, pipelines.gas_lines(record), figure)


def draw_system(axes: Axes, result: SystemSolution) -> None:
    """Draw head against flow for a system's first few pipes, with a dot at each working point.

    A pipe's curve is its loss, added to any head that is stated at its end. The curve of the whole
    system at its source is drawn too, if there is one.

    Args:
        axes: The axes to draw on.
        result: The solved system.
    """
    curves, system_curve = characteristics(result)
    (x_factor, x_label), (y_factor, y_label) = axis_of("flow", "Flow"), axis_of("head", "Head")
    working_heads = [result.head] if system_curve else []
    styles = [(colour, dashes) for dashes in ("-", "--") for colour in COLOURS[:6]]
    for (name, (flows, heads)), (colour, dashes) in zip(curves.items(), styles, strict=False):
        pipe = result.pipes[name]
        static = result._system.nodes[pipe.end].head or 0.0
        axes.plot(x_factor * flows, y_factor * heads, dashes, color=colour, label=literal(name))
        axes.plot(
            x_factor * pipe.flow,
            y_factor * (static + pipe.head_loss),
            "o",
            color=colour,
            markersize=5,
        )
        working_heads += [static, static + pipe.head_loss]
    if system_curve:
        label = f"the system, at {literal(result.source)}"
        axes.plot(
            x_factor * system_curve[0],
            y_factor * system_curve[1],
            color="black",
            linewidth=2,
            label=label,
        )
        axes.plot(x_factor * result.flow, y_factor * result.head, "o", color="black", markersize=6)
    head_range = np.ptp(working_heads) or 1.0
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_ylim(
        y_factor * (min(working_heads) - 0.06 * head_range),
        y_factor * (max(working_heads) + 0.4 * head_range),
    )
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))


def system_page(result: SystemSolution) -> Page:
    """Build the report of a system of pipes.

    Args:
        result: The solved system.

    Returns:
        The page, with the tables of pipes and nodes and the characteristic curves.
    """
    caption = (
        "Characteristic curves, with a dot where each works. A pipe's curve is its loss, added to "
        "the head at its end where the file states one."
    )
    if len(result.pipes) > _MOST_CURVES:
        caption += f" The first {_MOST_CURVES} pipes are drawn."
    tables: list[Block] = [*listed(result.warnings, warning=True), *pipelines.system_tables(result)]
    curves = picture("curves", caption, on_one_axes(draw_system, result))
    return Page(
        f"Flows in {result._system.name}",
        _introduction(result, pipelines.system_summary(result)),
        [
            Section("flows", "Flows and heads", tables),
            Section("curves", "Characteristics", [curves]),
            _basis_section(result),
        ],
    )


def _draw_phi(figure: Figure, charts: Charts) -> None:
    """Draw contours of φ against diameter and gradient, and against diameter and speed."""
    panels = (
        ("Hydraulic gradient i", charts.gradients, charts.phi_by_gradient),
        ("Speed V (m/s)", charts.speeds, charts.phi_by_speed),
    )
    for axes, (label, y_values, phi) in zip(figure.subplots(1, 2), panels, strict=True):
        grid = 1000 * charts.diameters, y_values
        axes.set(
            xlabel="Diameter (mm)", ylabel=label, xlim=grid[0][[0, -1]], ylim=y_values[[0, -1]]
        )
        log_axis(axes, "x")
        log_axis(axes, "y")
        axes.grid(which="minor")
        axes.contourf(*grid, np.isnan(phi), [0.5, 1.5], colors="#dddddd")
        finite = phi[np.isfinite(phi)]
        levels = _PHI_LEVELS[
            (finite.min(initial=9) < _PHI_LEVELS) & (finite.max(initial=0) > _PHI_LEVELS)
        ]
        if len(levels):
            contours = axes.contour(*grid, phi, levels, colors=COLOURS[0], linewidths=0.9)
            axes.clabel(contours, fmt="%.2f", fontsize=7)
        elif finite.size:
            axes.set_title(f"φ = {finite.mean():.2f} throughout")


def _draw_curves(figure: Figure, charts_by_name: Mapping[str, Charts]) -> None:
    """Draw each fit's velocity characteristic W and conveyance K against diameter."""
    figure.set_size_inches(WIDTH, 3.4 + 0.17 * len(charts_by_name))
    left, right = figure.subplots(1, 2)
    for (name, charts), colour in zip(charts_by_name.items(), cycle(COLOURS), strict=False):
        diameters_mm = 1000 * charts.diameters
        left.plot(
            diameters_mm, charts.velocity_characteristic, color=colour, label=literal(name, 90)
        )
        right.plot(diameters_mm, charts.conveyance, color=colour)
        for axes, divisor in (
            ((left, flow_area(charts.diameters)), (right, 1.0)) if charts.band else ()
        ):
            axes.fill_between(
                diameters_mm, *np.divide(charts.band or (), divisor), color=colour, alpha=0.25, lw=0
            )
    for axes, label in ((left, "W (m/s)"), (right, "K (m³/s)")):
        axes.set(xlabel="Diameter (mm)", ylabel=label)
        log_axis(axes, "x")
        log_axis(axes, "y")
    figure.legend(loc="outside lower center")


def charts_page(drawn: Mapping[str, Charts]) -> Page:
    """Build the page of design charts.

    Args:
        drawn: The charts of each fit, by the title of its section.

    Returns:
        A page with the contours of φ for each fit, and one figure of W and K for all the fits.
    """
    sections = []
    for index, (name, charts) in enumerate(drawn.items()):
        caption = "Lines of equal φ, the ratio of λ to its reference. Grey is under Re 4000."
        blocks: list[Block] = [
            f"Fluid: {charts.line.fluid}. {pipelines.reference_text(charts.speed)}",
            *listed([*verdict_lines(charts.line.fits), *charts.warnings], warning=True),
            picture(f"phi-{index}", caption, partial(_draw_phi, charts=charts)),
        ]
        sections.append(Section(f"phi-{index}", name, blocks))
    caption = "V = W√i and Q = K√i. A band is the 95% interval, where the fit has one."
    curves = picture("curves", caption, partial(_draw_curves, charts_by_name=drawn))
    sections.append(Section("curves", "Velocity and flow characteristics", [curves]))
    return Page(
        "Design charts", "After Tepaks 1958, and the Kyiv paper on pressure pipelines.", sections
    )


# For each type of result, the function that draws it and the function that builds its page.
_VIEWS: dict[type, tuple[Callable[[Axes, Any], None], Callable[[Any], Page]]] = {
    Solution: (draw_pipe, pipe_page),
    Choice: (draw_choice, pipe_page),
    GasLine: (draw_gas, gas_page),
    SystemSolution: (draw_system, system_page),
}


def page_of(result: Result) -> Page:
    """Build the report that suits the type of a design result, in the user's units.

    Args:
        result: The solution of a pipe, a choice of size, a gas line or a system.

    Returns:
        The page, with its figure.
    """
    with result._in_user_units():
        return _VIEWS[type(result)][1](result)


def plot(result: Result, ax: Axes | None) -> Axes:
    """Draw the figure of a design result, with its fits and its fluid named in the title.

    Args:
        result: The solution of a pipe, a choice of size, a gas line or a system.
        ax: The user's axes, or None to draw on a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If the result is a gas line that was solved for arrays of cases.
    """
    if isinstance(result, GasLine) and np.ndim(result.diameter):
        raise InputError("A gas line is drawn for one case: solve it with numbers, not arrays.")
    with result._in_user_units(), drawing_on(ax) as axes:
        _VIEWS[type(result)][0](axes, result)
        labels = [*dict.fromkeys(map(fit_label, result.fits))][:_MOST_FITS_NAMED]
        fluid = [] if np.ndim(result.fluid.viscosity) else [str(result.fluid)]
        lines = [axes.get_title(), *(literal(text, 90) for text in (*labels, *fluid))]
        axes.set_title("\n".join(filter(None, lines)), fontsize="small")
    return axes


def report(result: Result, path: PathLike) -> None:
    """Write the HTML report of a design result.

    Args:
        result: The solution of a pipe, a choice of size, a gas line or a system.
        path: The HTML file to write.

    Raises:
        InputError: If `checked_page` refuses the result or the path, or the file cannot be written.
    """
    write_page(checked_page(result, path), path)


def checked_page(result: Result, path: PathLike) -> Page:
    """Build the report of a design result, after checking the result and the output's path.

    Args:
        result: The solution of a pipe, a choice of size, a gas line or a system.
        path: The file to which the report will be written. Nothing is written here.

    Returns:
        The page, with its figure.

    Raises:
        InputError: If the result has arrays of cases, or the path is a folder or one of a system's
            input files.
    """
    if isinstance(result, Solution | GasLine) and np.ndim(result.diameter):
        raise InputError("A report is of one case: solve it with numbers, not arrays.")
    files = result._system.files if isinstance(result, SystemSolution) else ()
    check_outputs([path], files)
    return page_of(result)
