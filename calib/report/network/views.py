"""The report of a network's calibration, and its fit's `.plot()` and `.report()`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib._files import PathLike
from calib._words import some
from calib.data.advice import as_flags, spell
from calib.data.columns.times import DAY
from calib.errors import InputError
from calib.network import NetworkFit
from calib.network.model.layout import Layout
from calib.network.readings.logs.screening import LogSummary
from calib.network.validation import with_errors
from calib.report.network import figures, tables, wording
from calib.report.page import Block, Page, Section, extended, repeat_section, write_page
from calib.report.style import WIDTH, drawing_on, on_one_axes, picture

# One picture has up to this many time plots, which fill a printed page.
_PANELS = 8

_METHOD = (
    "The model is solved by EPANET, of the US Environmental Protection Agency. The pipes of a "
    "group share one roughness, which is fitted to the readings by weighted least squares from a "
    "prior about its present value. A shut valve, a source's head and a leak are each tried as the "
    "cause of the misfit before roughness is. The 95% intervals allow for any errors of the "
    "demands and of the gauges' heights that are named above. RMS is the root mean square."
)
# The function that draws each map, by the name that `plot` takes.
MAPS = {"map": figures.draw_map, "groups": figures.draw_groups, "influence": figures.draw_influence}
FIGURES = ("errors", "bands", "roughness", *MAPS)
# A time plot of more days than this takes the whole width of the page.
_FULL_WIDTH_DAYS = 4


def network_page(fit: NetworkFit, layout: Layout | None) -> Page:
    """Build the report of a network's calibration, in the user's units.

    Args:
        fit: The network's fit.
        layout: The layout of the model that was calibrated, or None if it is not available. The
            maps need it.

    Returns:
        The page, with its figures and with no section folded.
    """
    with fit._in_user_units():
        return _page(fit, layout)


def _page(fit: NetworkFit, layout: Layout | None) -> Page:
    """Build a network's report, in the display units that are in force."""
    readings, opening = with_errors(fit.readings()), wording.opening(fit)
    bands = on_one_axes(figures.draw_bands, fit, readings, height=3.1)
    groups = on_one_axes(
        figures.draw_roughness, fit, height=figures.rows_height(len(fit.parameters))
    )
    caption = "A model meets a band if its line passes through the triangle, or above it."
    extra_blocks: dict[str, Sequence[Block]] = {
        "validation": [picture("bands", caption, bands)],
        "result": [picture("groups", "Each group's roughness.", groups)],
        "map": _map_blocks(fit, layout),
        "agreement": _sensor_blocks(fit, readings),
        "data": _log_blocks(fit),
    }
    model, files = fit._record.model.name, fit._record.data.files
    sections = [
        replace(s, folded=False) for s in extended(wording.network_sections(fit), extra_blocks)
    ]
    checksums = [
        f"{each['name']} has the SHA-256 {each['sha256']}."
        for each in (vars(fit._record.model), *files)
    ]
    options = fit._record.options or {}
    logs = [each["name"] for each in files if each["name"] != options.get("sensors")]
    command = spell(["calib", "network", "fit", model, *logs, *as_flags(options, "network fit")])
    closing = repeat_section(opening, *checksums, command)
    sections += [Section("method", "Method", [_METHOD]), closing]
    return Page(f"Calibration of {model}", wording.summary(fit), sections, opening)


def _map_blocks(fit: NetworkFit, layout: Layout | None) -> list[Block]:
    """Return the maps or the reason why there are none, and any table of influential pipes."""
    captions = {
        figures.draw_map: "The calibrated roughness, and any suspects. Darker pipes are rougher, "
        "and grey links are unchanged.",
        figures.draw_influence: "The pipes for which the readings matter. The grey ones only "
        "follow their groups.",
        figures.draw_groups: "The groups, and where to measure next. Dotted pipes are "
        "undetermined.",
    }
    pipes = tables.pipe_table(fit) if fit.per_pipe else None
    if not (pipes and pipes.rows):
        del captions[figures.draw_influence]
    blocks: list[Block] = ["The model has no coordinates, so there is no map."]
    if layout is None:
        blocks = ["For the maps, make this report with the model that was calibrated."]
    elif figures.has_map(layout):
        height = figures.map_height(layout)
        blocks = [
            picture(f"map{j}", caption, on_one_axes(draw, fit, layout, height=height))
            for j, (draw, caption) in enumerate(captions.items())
        ]
    if pipes and pipes.rows:
        blocks += [
            pipes,
            "Influence: by how many standard errors the readings would move if that pipe alone "
            "departed by one standard deviation. Variance removed: the share of its variance that "
            "the "
            "readings remove. A pipe can matter and stay undetermined, if others can stand in for "
            "it.",
        ]
    return blocks


def _sensor_blocks(fit: NetworkFit, readings: pd.DataFrame) -> list[Block]:
    """Return the figures and the table that compare the model with each sensor's readings."""
    sensors = [batch for _, batch in readings.groupby(["name", "id", "quantity"], sort=False)]
    count = min(len(sensors), figures.MOST_ROWS)
    blocks: list[Block] = [
        picture(
            "errors",
            "The error at each sensor, the worst first."
            + (f" Only {count} are shown." if count < len(sensors) else ""),
            on_one_axes(figures.draw_errors, fit, height=figures.rows_height(count)),
        ),
        tables.sensor_table(fit),
        picture(
            "agreement",
            "The model before and after, against the readings.",
            partial(_draw_agreement, readings=readings),
        ),
    ]
    span = readings["time"].min(), readings["time"].max()
    if span[0] == span[1] and readings["case"].nunique() == 1:
        return blocks
    for start in range(0, len(sensors), _PANELS):
        batch = sensors[start : start + _PANELS]
        caption = "Each sensor over time" if span[0] < span[1] else "Each sensor in each case"
        caption += f" ({start + 1} to {start + len(batch)})." if len(sensors) > _PANELS else "."
        draw = partial(_draw_panels, sensors=batch, log=fit.log or LogSummary(), span=span)
        blocks.append(picture(f"sensors{start // _PANELS}", caption, draw))
    return blocks


def _draw_agreement(figure: Figure, readings: pd.DataFrame) -> None:
    """Draw simulated against observed values, in a row for the heads and a row for the flows."""
    kinds = [part for _, part in readings.groupby("kind")][::-1]
    figure.set_size_inches(WIDTH, 3.0 * len(kinds))
    for (left, right), part in zip(
        figure.subplots(len(kinds), 2, squeeze=False), kinds, strict=True
    ):
        figures.draw_agreement(left, right, part)


def _draw_panels(
    figure: Figure, sensors: Sequence[pd.DataFrame], log: LogSummary, span: tuple[float, float]
) -> None:
    """Draw a panel for each sensor, under a shared legend.

    Args:
        figure: The empty figure to draw on.
        sensors: The readings of each sensor.
        log: The summary of the logs.
        span: The first and the last time of all the readings, in seconds after hour 0.
    """
    columns = 1 if span[1] - span[0] > _FULL_WIDTH_DAYS * DAY or len(sensors) == 1 else 2
    rows = -(-len(sensors) // columns)
    figure.set_size_inches(WIDTH, 0.6 + (1.25 if columns == 1 else 1.55) * rows)
    keys: dict[str, Artist] = {}
    for index, readings in enumerate(sensors):
        axes = figure.add_subplot(rows, columns, index + 1)
        figures.draw_sensor(axes, readings, log, span)
        if index < len(sensors) - columns:
            axes.set_xlabel("")
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    figure.legend(keys.values(), list(keys), loc="outside upper center", ncols=6)


def _log_blocks(fit: NetworkFit) -> list[Block]:
    """Return the tables of loggers and lost stretches, if any is lost or a name is not an ID."""
    blocks: list[Block] = []
    if (log := fit.log) and (log.stretches or any(each.name != each.id for each in log.loggers)):
        blocks += [tables.logger_table(log), *tables.unless_empty(tables.stretch_table(log))]
    return blocks


def plot(fit: NetworkFit, what: str, layout: Layout | None, ax: Axes | None = None) -> Axes:
    """Draw one figure of a network's report, in the user's units.

    Args:
        fit: The network's fit.
        what: One of `FIGURES`, or the name or the ID of a sensor for its time plot.
        layout: The layout of the model that was calibrated, or None if it is not available. The
            maps need it.
        ax: The user's axes, or None to draw on a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If there is no such figure or sensor, if a map lacks the model or its
            coordinates, or if the map of influence is asked of a fit that was not by pipe.
    """
    with fit._in_user_units():
        return _plot(fit, what, layout, ax)


def _plot(fit: NetworkFit, what: str, layout: Layout | None, ax: Axes | None) -> Axes:
    """Do the work of `plot`, and label the figure if its data were not measured."""
    if what in MAPS:
        if layout is None:
            raise InputError("A map needs the model that was calibrated: give it as model=.")
        if not figures.has_map(layout):
            raise InputError(f"{layout.name} has no coordinates, so there is no map.")
        if what == "influence" and fit.per_pipe is None:
            raise InputError("The map of influence needs a fit with per_pipe=True.")
        with drawing_on(ax, figures.map_height(layout)) as axes:
            MAPS[what](axes, fit, layout)
    elif what == "roughness":
        with drawing_on(ax, figures.rows_height(len(fit.parameters))) as axes:
            figures.draw_roughness(axes, fit)
    elif what == "errors":
        count = min(fit._record.data.sensors, figures.MOST_ROWS)
        with drawing_on(ax, figures.rows_height(count)) as axes:
            figures.draw_errors(axes, fit)
    elif what == "bands":
        with drawing_on(ax, 3.1) as axes:
            figures.draw_bands(axes, fit, with_errors(fit.readings()))
    else:
        axes = _plot_sensor(fit, what, ax)
    if (kind := fit._record.data.kind or "measured") != "measured":
        # The padding keeps the title clear of a legend above the axes.
        pad = 22 if what in FIGURES and what not in MAPS else None
        axes.set_title(
            f"{kind} data", loc="left" if what in FIGURES else "right", pad=pad, fontsize=8
        )
    return axes


def _plot_sensor(fit: NetworkFit, name: str, ax: Axes | None = None) -> Axes:
    """Draw the time plot of one sensor.

    Args:
        fit: The network's fit.
        name: The sensor's name or ID. If it has several quantities, the first is drawn. A name such
            as "J1 flow" chooses another.
        ax: The user's axes, or None to draw on a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If no sensor has that name.
    """
    readings = with_errors(fit.readings())
    keys = (readings["name"], readings["id"], readings["name"] + " " + readings["quantity"])
    if (rows := next((key == name for key in keys if (key == name).any()), None)) is None:
        raise InputError(
            f"There is no figure or sensor {name!r}. The figures are {', '.join(FIGURES)}, and the "
            f"sensors are {some(list(readings['name'].unique()), 12)}."
        )
    _, sensor_readings = next(iter(readings[rows].groupby(["name", "id", "quantity"], sort=False)))
    span = readings["time"].min(), readings["time"].max()
    with drawing_on(ax, 3.1) as axes:
        figures.draw_sensor(axes, sensor_readings, fit.log or LogSummary(), span)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=6, columnspacing=1.2)
    return axes


def report(fit: NetworkFit, layout: Layout | None, path: PathLike, *cover: str | None) -> None:
    """Write the HTML report of a network's calibration.

    Args:
        fit: The network's fit.
        layout: The layout of the model that was calibrated, or None if it is not available. The
            maps need it.
        path: The HTML file to write.
        *cover: The title, the author and the date, as in `Cover`. Each may be None.

    Raises:
        InputError: If the file cannot be written.
    """
    write_page(network_page(fit, layout), path, *cover)
