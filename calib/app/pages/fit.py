"""A pipe's fit on the first page, with charts whose points can be picked."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import calib
from calib.app.forms import PIPE
from calib.app.pages import sheet, sources
from calib.app.rendering import render
from calib.app.results import Shown, advised
from calib.app.tab import Download, Offer, Tab, Values
from calib.data.measurements import name_rows
from calib.data.settings import ReadSettings
from calib.errors import InputError
from calib.fitting import FitTable
from calib.fitting.calibrate import Calibration
from calib.fitting.curves import Chart, chart
from calib.predict import Fit
from calib.predict.display import display_unit, interval_text, rounded, value_text
from calib.report.fit import figures, notes, wording
from calib.report.fit.figures import log_pictures
from calib.report.fit.page import fit_page, has_one_loss_curve
from calib.report.groups.page import groups_page
from calib.report.groups.wording import table_file
from calib.report.page import extended, to_html
from calib.report.style import house_style

SIZE = (4.9, 3.7)  # inches

_MOST_GROUP_BUTTONS = 24
_MEASURED = {"series": "Series", "time": "Time", "flow": "Flow (m³/s)", "head_loss": "Loss (m)"}
_DERIVED = {"reynolds": "Re", "friction_factor": "λ"}
_PLAIN_NAMES = {"k_e": "The roughness k_e", "diameter": "The bore", "viscosity": "The viscosity"}


@dataclass(frozen=True)
class ChartPoint:
    """A data row, at a place in per cent of the picture from its top left."""

    row: int
    x: float
    y: float


@dataclass(frozen=True)
class Clickable:
    name: str
    caption: str
    svg: bytes
    points: list[ChartPoint]


def clickable_charts(calibration: Calibration) -> list[Clickable]:
    """Loss against flow over the residuals, and the Moody chart. A long log is thinned."""
    as_loss = has_one_loss_curve(calibration.data)
    main = chart(calibration, as_head=as_loss)
    with house_style():
        # Fixed margins, since fitting them to the labels draws everything twice.
        figure = Figure(SIZE)
        top = figure.add_axes((0.13, 0.34, 0.85, 0.64))
        bottom = figure.add_axes((0.13, 0.12, 0.85, 0.19), sharex=top)
        figures.draw_points(top, main)
        figures.draw_residuals(bottom, main)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        keys = figures.legend_keys([main], readings=True)
        top.legend(keys.values(), keys, loc="upper left" if as_loss else "best")
        caption = "Loss against flow" if as_loss else "The friction factor"
        caption += ", with the residuals"
        if calibration.fit.errors.get("zeros") or "head_offset" in calibration.fit.parameters:
            caption += ". The gauges' zero is taken off" * bool(calibration.fitted.weighing)
        found = [_clickable("fit", caption, figure, main, top, bottom)]
        if "reynolds" in calibration.data:
            figure, moody = Figure(SIZE), chart(calibration) if as_loss else main
            axes = figure.add_axes((0.13, 0.12, 0.77, 0.81))
            figures.draw_moody(axes, moody, "")
            found.append(_clickable("moody", "The Moody chart", figure, moody, axes))
    return found


def _clickable(
    name: str, caption: str, figure: Figure, drawn: Chart, axes: Axes, residuals: Axes | None = None
) -> Clickable:
    for each in figure.axes:
        each.minorticks_off()  # they take a third of the drawing's time
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    marks = [(axes, one.rows, one.x, one.y) for one in drawn.series]
    marks.append((axes, drawn.unfitted_rows, *drawn.unfitted))
    marks += [(residuals, one.rows, one.x, one.residual) for one in drawn.series if residuals]
    points = []
    for where, rows, x, y in marks:
        pixels = where.transData.transform(np.column_stack([figures.x_scale(drawn) * x, y]))
        inside = (pixels >= where.bbox.min).all(axis=1) & (pixels <= where.bbox.max).all(axis=1)
        places = (100 * pixels / figure.bbox.size)[inside]
        points += [
            ChartPoint(int(row), round(across, 2), round(100 - up, 2))
            for row, (across, up) in zip(rows[inside], places.tolist(), strict=True)
        ]
    return Clickable(name, caption, svg.getvalue(), points)


def fitted(tab: Tab, values: Values) -> Fit | FitTable:
    source, typed = sources.chosen(tab, values), PIPE.typed(tab, values)

    def compute() -> Fit | FitTable:
        keywords = PIPE.keywords(typed)
        by = keywords.pop("by", None)
        return (
            calib.fit_by(source.data, by, **keywords) if by else calib.fit(source.data, **keywords)
        )

    return tab.remembered("fit", (source, typed), compute)


def one_fit(tab: Tab, values: Values) -> Fit:
    if not isinstance(found := fitted(tab, values), Fit):
        raise InputError("The first page has a fit for each group. Open one group there.")
    return found


def show(tab: Tab, values: Values) -> str:
    if not values.get("pipe.data") or sheet.shows_error(tab, values):
        return ""
    found, source, typed = fitted(tab, values), sources.chosen(tab, values), PIPE.typed(tab, values)
    draw = _one_pipe if isinstance(found, Fit) else _groups
    html, tab.offers["fit"] = tab.remembered(
        "fit page", (source, typed), lambda: draw(found, source, typed, values)
    )
    return html


def _offer(
    source: sources.ChosenData, typed: Mapping[str, Any], out: Download, page: Download
) -> Offer:
    command = ["calib", "fit", source.argument, *PIPE.arguments(typed)]
    return Offer(
        [*command, "--out", out.name, "--report", page.name], [out, page], source.downloads()
    )


def _one_pipe(
    fit: Any, source: sources.ChosenData, typed: Mapping[str, Any], values: Values
) -> tuple[str, Offer]:
    calibration = fit._calibration
    offer = _offer(
        source,
        typed,
        Download("Fit file", f"{source.stem}.json", fit.to_json),
        Download("Report", f"{source.stem}.html", lambda: to_html(fit_page(calibration))),
    )
    pictures = clickable_charts(calibration)
    drawn, used = len({point.row for point in pictures[0].points}), fit.data["rows_used"]
    html = render(
        "fit",
        headline=headline(fit),
        verdict=fit.verdict,
        summary=wording.summary(fit),
        warnings=advised(PIPE, fit.warnings, values),
        charts=pictures,
        thinned=f"All {used:,} rows are fitted, and {drawn:,} are drawn." * (drawn < used),
        sections=extended(notes.fit_sections(calibration), {"log": log_pictures(calibration.data)}),
        offer=offer,
    )
    return html, offer


def _groups(
    table: Any, source: sources.ChosenData, typed: Mapping[str, Any], values: Values
) -> tuple[str, Offer]:
    page = groups_page(table._with_reasons(), table)
    offer = _offer(
        source,
        typed,
        Download("Fits", f"{source.stem}.json", lambda: table_file(".json", table)),
        Download("Report", f"{source.stem}.html", lambda: to_html(page)),
    )
    buttons = [
        (
            f"Open {group.name}",
            PIPE.filled({"where": dict(zip(table._by, group.labels, strict=True))}, values)
            | {"pipe.by": ""},
            "pipe",
        )
        for group in table._groups[:_MOST_GROUP_BUTTONS]
        if not group.error
    ]
    return Shown(page, offer, buttons).html("fit"), offer


def headline(fit: Fit) -> str:
    """The first fitted parameter, which is the roughness in most laws, in plain words."""
    free = [(name, e) for name, e in fit.parameters.items() if e.status != "fixed"]
    if not free:
        return "Every coefficient is given, so there was none to fit."
    name, estimate = free[0]
    subject = _PLAIN_NAMES.get(name, f"The coefficient {name}")
    value, ends = value_text(name, estimate), interval_text(name, estimate)
    if estimate.status == "unidentified":
        return (
            f"{subject} is not determined by these rows."
            + f" They show only that it is {ends}." * bool(ends)
        )
    if estimate.status == "at_bound":
        value += ", the limit of what it can be"
    if not ends:
        return f"{subject} is {value}. There are too few rows to say how certain that is."
    unit = display_unit(name, estimate.unit)[1]
    is_bayes = fit.to_dict()["uncertainty"].get("method") == "bayes"
    level = "95% probability" if is_bayes else "95% confidence"
    return f"{subject} is {value}. With {level} it is {f'{ends} {unit}'.strip()}."


def show_row(tab: Tab, values: Values) -> str:
    if not (number := values.get("pipe.row", "")).isdecimal() or len(number) > 9:
        return ""
    row, rows = int(number), tab.remembered("rows", fit := one_fit(tab, values), fit.residuals)
    if row not in rows.index:
        return ""
    entry = rows.loc[row]
    runs = ReadSettings.parse(skip_rows=values.get("pipe.skip_rows")).file.skip_rows
    skipped = any(first <= row <= last for first, last in runs)
    if entry["reason"]:
        state = f"Left out: {entry['reason']}."
    elif np.isnan(entry["residual_percent"]):
        state = "It is used, though its loss is not above zero."
    else:
        miss = 100 * np.expm1(entry["residual_percent"] / 100)
        state = f"It lies {abs(miss):.1f}% {'above' if miss > 0 else 'below'} the curve."
    cells = sheet.cells_of(tab, values, row)
    shown = _DERIVED if cells else _MEASURED | _DERIVED
    cells += [
        (label, rounded(entry[key]) if isinstance(entry[key], float) else str(entry[key]))
        for key, label in shown.items()
        if key in entry and pd.notna(entry[key]) and entry[key] not in (np.inf, -np.inf)
    ]
    return render(
        "row",
        title=name_rows([row], fit._calibration.data.source.line_offset).capitalize(),
        state=state,
        cells=cells,
        label="Put it back" if skipped else "Leave it out",
        fields={"pipe.skip_rows": _toggled(runs, row)},
    )


def _toggled(runs: tuple[tuple[int, int], ...], row: int) -> str:
    """The text of --skip-rows with this row added, or taken out if it is there."""
    kept = [(first, last) for first, last in runs if not first <= row <= last]
    split = [part for a, b in runs if a <= row <= b for part in ((a, row - 1), (row + 1, b))]
    parts = sorted(kept + (split or [(row, row)]))
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in parts if a <= b)
