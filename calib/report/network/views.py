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

_PANELS = 8  # time plots in one picture, which then fills a printed page

_METHOD = (
    "The model is solved by EPANET, of the US Environmental Protection Agency. The pipes of a "
    "group share one roughness, which is fitted to the readings by weighted least squares from a "
    "prior about its present value. A shut valve, a source's head and a leak are each tried as the "
    "cause of the misfit before roughness is. The 95% intervals allow for any errors of the "
    "demands and of the gauges' heights that are named above. RMS is the root mean square."
)
MAPS = {"map": figures.draw_map, "groups": figures.draw_groups, "influence": figures.draw_influence}
FIGURES = ("errors", "bands", "roughness", *MAPS)


def network_page(fit: NetworkFit, layout: Layout | None) -> Page:
    """Without the model's `layout` there are no maps."""
    with fit._in_user_units():
        return _page(fit, layout)


def _page(fit: NetworkFit, layout: Layout | None) -> Page:
    readings, first = with_errors(fit.readings()), wording.opening(fit)
    bands = on_one_axes(figures.draw_bands, fit, readings, height=3.1)
    groups = on_one_axes(
        figures.draw_roughness, fit, height=figures.rows_height(len(fit.parameters))
    )
    caption = "A model meets a band if its line passes through the triangle, or above it."
    more: dict[str, Sequence[Block]] = {
        "validation": [picture("bands", caption, bands)],
        "result": [picture("groups", "Each group's roughness.", groups)],
        "map": _where(fit, layout),
        "agreement": _sensors(fit, readings),
        "data": _data(fit),
    }
    model, files = fit._record.model.name, fit._record.data.files
    sections = [replace(s, folded=False) for s in extended(wording.network_sections(fit), more)]
    sums = [
        f"{each['name']} has the SHA-256 {each['sha256']}."
        for each in (vars(fit._record.model), *files)
    ]
    options = fit._record.options or {}
    logs = [each["name"] for each in files if each["name"] != options.get("sensors")]
    command = spell(["calib", "network", "fit", model, *logs, *as_flags(options, "network fit")])
    closing = repeat_section(first, *sums, command)
    sections += [Section("method", "Method", [_METHOD]), closing]
    return Page(f"Calibration of {model}", wording.summary(fit), sections, first)


def _where(fit: NetworkFit, layout: Layout | None) -> list[Block]:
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
            "departed by one standard deviation. Settled: the share of its variance that the "
            "readings remove. A pipe can matter and stay unsettled, if others can stand in for it.",
        ]
    return blocks


def _sensors(fit: NetworkFit, readings: pd.DataFrame) -> list[Block]:
    sensors = [own for _, own in readings.groupby(["name", "id", "quantity"], sort=False)]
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
    for first in range(0, len(sensors), _PANELS):
        own = sensors[first : first + _PANELS]
        caption = "Each sensor over time" if span[0] < span[1] else "Each sensor in each case"
        caption += f" ({first + 1} to {first + len(own)})." if len(sensors) > _PANELS else "."
        draw = partial(_draw_panels, sensors=own, log=fit.log or LogSummary(), span=span)
        blocks.append(picture(f"sensors{first // _PANELS}", caption, draw))
    return blocks


def _draw_agreement(figure: Figure, readings: pd.DataFrame) -> None:
    kinds = [part for _, part in readings.groupby("kind")][::-1]
    figure.set_size_inches(WIDTH, 3.0 * len(kinds))
    for (left, right), part in zip(
        figure.subplots(len(kinds), 2, squeeze=False), kinds, strict=True
    ):
        figures.draw_agreement(left, right, part)


def _draw_panels(
    figure: Figure, sensors: Sequence[pd.DataFrame], log: LogSummary, span: tuple[float, float]
) -> None:
    columns = 1 if span[1] - span[0] > 4 * DAY or len(sensors) == 1 else 2
    rows = -(-len(sensors) // columns)
    figure.set_size_inches(WIDTH, 0.6 + (1.25 if columns == 1 else 1.55) * rows)
    keys: dict[str, Artist] = {}
    for place, own in enumerate(sensors):
        axes = figure.add_subplot(rows, columns, place + 1)
        figures.draw_sensor(axes, own, log, span)
        if place < len(sensors) - columns:
            axes.set_xlabel("")
        handles, labels = axes.get_legend_handles_labels()
        keys |= dict(zip(labels, handles, strict=True))
    figure.legend(keys.values(), list(keys), loc="outside upper center", ncols=6)


def _data(fit: NetworkFit) -> list[Block]:
    blocks: list[Block] = []
    if (log := fit.log) and (log.stretches or any(each.name != each.id for each in log.loggers)):
        blocks += [tables.logger_table(log), *tables.unless_empty(tables.stretch_table(log))]
    return blocks


def plot(fit: NetworkFit, what: str, layout: Layout | None, ax: Axes | None = None) -> Axes:
    """Draw one of `FIGURES`, or the time plot of the sensor that has this name or ID."""
    with fit._in_user_units():
        return _plot(fit, what, layout, ax)


def _plot(fit: NetworkFit, what: str, layout: Layout | None, ax: Axes | None) -> Axes:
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
        pad = 22 if what in FIGURES and what not in MAPS else None  # clear of the legend
        axes.set_title(
            f"{kind} data", loc="left" if what in FIGURES else "right", pad=pad, fontsize=8
        )
    return axes


def _plot_sensor(fit: NetworkFit, name: str, ax: Axes | None = None) -> Axes:
    """If the name has several quantities, the first is drawn; "J1 flow" chooses another."""
    readings = with_errors(fit.readings())
    keys = (readings["name"], readings["id"], readings["name"] + " " + readings["quantity"])
    if (rows := next((key == name for key in keys if (key == name).any()), None)) is None:
        raise InputError(
            f"There is no figure or sensor {name!r}. The figures are {', '.join(FIGURES)}, and the "
            f"sensors are {some(list(readings['name'].unique()), 12)}."
        )
    _, own = next(iter(readings[rows].groupby(["name", "id", "quantity"], sort=False)))
    span = readings["time"].min(), readings["time"].max()
    with drawing_on(ax, 3.1) as axes:
        figures.draw_sensor(axes, own, fit.log or LogSummary(), span)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=6, columnspacing=1.2)
    return axes


def report(fit: NetworkFit, layout: Layout | None, path: PathLike, *cover: str | None) -> None:
    write_page(network_page(fit, layout), path, *cover)
