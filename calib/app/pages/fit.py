"""The fit on the first page, "Calibrate a pipe", with charts whose points can be picked."""

import io
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import calib
from calib._words import join
from calib.app.forms import PIPE
from calib.app.pages import sheet, sources
from calib.app.results import Button, Shown, render
from calib.app.tab import Download, Offer, Tab, Values
from calib.data.columns.shown import show_in
from calib.data.hydraulics import NO_FLOW
from calib.data.measurements import name_rows
from calib.data.settings import ReadSettings
from calib.errors import InputError
from calib.fitting import FitTable
from calib.fitting.api import for_groups
from calib.fitting.calibrate import Calibration
from calib.fitting.curves import Chart, chart
from calib.predict import Fit
from calib.predict.display import amount, rounded
from calib.report.fit import answer, figures, notes, wording
from calib.report.fit.page import has_one_loss_curve, setup_pictures
from calib.report.groups.wording import group_opening, summary, table_file
from calib.report.page import Page, extended, reworded
from calib.report.plain import symbols, without_terminal_names
from calib.report.style import house_style
from calib.report.views import page_of

SIZE = (4.9, 3.7)  # This is a chart's width and height, in inches.

_MOST_GROUP_BUTTONS = 24  # At most this many groups get a button that opens the group's fit.
_MOST_ROW_DIGITS = 9  # A longer text in the field of the picked row is not read as a row number.
_DERIVED = {"reynolds": "Re", "friction_factor": "λ"}
_DIFFERS = (
    "This result was computed afresh, and is not byte for byte the one in the project, which "
    "another version or machine may have made. The project's own fit is under Download."
)


@dataclass(frozen=True)
class ChartPoint:
    """The position of a data row in a chart's picture.

    Attributes:
        row: The number of the data row, from 1.
        x: The distance from the left edge, in per cent of the picture's width.
        y: The distance from the top edge, in per cent of the picture's height.
    """

    row: int
    x: float
    y: float


@dataclass(frozen=True)
class Clickable:
    """A chart, with the positions at which a click picks a data row.

    Attributes:
        name: The chart's name in its ID on the page, "fit" or "moody".
        caption: The text under the chart.
        svg: The picture, as the content of an SVG file.
        points: The points that are visible. A row appears again for its residual.
    """

    name: str
    caption: str
    svg: bytes
    points: list[ChartPoint]


def clickable_charts(calibration: Calibration) -> list[Clickable]:
    """Draw the charts of a fit. A long log is thinned to fewer points.

    Args:
        calibration: The fit, together with its rows.

    Returns:
        The fitted curve above its residuals. The curve is of loss against flow if the rows share
        one such curve, and otherwise of λ or K. The Moody chart follows, for a pipe whose rows have
        Reynolds numbers.
    """
    as_loss = has_one_loss_curve(calibration.data)
    main = chart(calibration, as_head=as_loss)
    with house_style():
        # The margins are fixed, since fitting them to the labels would draw everything twice.
        figure = Figure(SIZE)
        top = figure.add_axes((0.13, 0.34, 0.85, 0.64))
        bottom = figure.add_axes((0.13, 0.12, 0.85, 0.19), sharex=top)
        figures.draw_points(top, main)
        figures.draw_residuals(bottom, main)
        top.set_xlabel("")
        top.tick_params(labelbottom=False)
        keys = figures.legend_keys([main], readings=True)
        top.legend(keys.values(), keys, loc="upper left" if as_loss else "best")
        caption = "Loss against flow" if as_loss else figures.axes_of(main)[1][1]
        caption += ", with the residuals"
        if calibration.takes_zero_off:
            caption += ". The gauges' zero is taken off"
        charts = [_clickable("fit", caption, figure, main, top, bottom)]
        if "reynolds" in calibration.data and not calibration.data.fitting:
            figure, moody = Figure(SIZE), chart(calibration) if as_loss else main
            axes = figure.add_axes((0.13, 0.12, 0.77, 0.81))
            figures.draw_moody(axes, moody, "")
            charts.append(_clickable("moody", "The Moody chart", figure, moody, axes))
    return charts


def _clickable(
    name: str, caption: str, figure: Figure, drawn: Chart, axes: Axes, residuals: Axes | None = None
) -> Clickable:
    """Save a figure as SVG, and find the position of each data row in the picture.

    Args:
        name: The chart's name in its ID on the page.
        caption: The text under the chart.
        figure: The finished figure.
        drawn: The data that the figure shows, in SI units.
        axes: The axes that show the readings.
        residuals: The axes that show the residuals, if the figure has them.

    Returns:
        The chart, without the points that lie outside their axes.
    """
    for figure_axes in figure.axes:
        figure_axes.minorticks_off()  # Minor ticks take a third of the drawing time.
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    marks = [(axes, series.rows, series.x, series.y) for series in drawn.series]
    marks.append((axes, drawn.unfitted_rows, *drawn.unfitted))
    marks += [
        (residuals, series.rows, series.x, series.residual) for series in drawn.series if residuals
    ]
    points = []
    (x_scale, _), (y_scale, _) = figures.axes_of(drawn)
    for panel, rows, x, y in marks:
        height = y if panel is residuals else y_scale * y
        pixels = panel.transData.transform(np.column_stack([x_scale * x, height]))
        inside = (pixels >= panel.bbox.min).all(axis=1) & (pixels <= panel.bbox.max).all(axis=1)
        percentages = (100 * pixels / figure.bbox.size)[inside]
        points += [
            ChartPoint(int(row), round(across, 2), round(100 - up, 2))
            for row, (across, up) in zip(rows[inside], percentages.tolist(), strict=True)
        ]
    return Clickable(name, caption, svg.getvalue(), points)


def _fit_inputs(tab: Tab, values: Values) -> tuple[sources.ChosenData, dict[str, Any]]:
    """Return everything that the fit depends on: the data, and the typed values of the fields."""
    return sources.chosen(tab, values), PIPE.typed(tab, values)


def fitted(tab: Tab, values: Values) -> Fit | FitTable:
    """Return the fit that the first page asks for. It is cached until a field changes.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The fit, or a table of fits if "One fit for each" is filled in.

    Raises:
        InputError: If the data or the settings give no fit.
    """
    source, typed = _fit_inputs(tab, values)

    def compute() -> Fit | FitTable:
        keywords = PIPE.keywords(typed)
        # The first page's units apply, whichever page asks for the fit.
        with show_in(typed.get("units")):
            if by := keywords.pop("by", None):
                return calib.fit_by(source.data, by, **for_groups(keywords))
            return calib.fit(source.data, **keywords)

    return tab.remembered("fit", (source, typed), compute)


def result(tab: Tab, values: Values) -> bytes:
    """Return the first page's fit file, for a download or a project.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The JSON of the fit, or of all the groups' fits.

    Raises:
        InputError: If the data or the settings give no fit.
    """
    fit_or_table = fitted(tab, values)
    content = (
        fit_or_table.to_json()
        if isinstance(fit_or_table, Fit)
        else table_file(".json", fit_or_table)
    )
    return content.encode() if isinstance(content, str) else content


def restore(tab: Tab, values: Values, saved: Path) -> None:
    """Record a project's fit file, so that the fit can be checked against it.

    The fit itself is computed again, because that is quick and the charts need the rows.

    Args:
        tab: The project's tab.
        values: The text of every field in the project.
        saved: The fit file from the project.
    """
    tab.saved_fit = _fit_inputs(tab, values), saved


def _differing_saved_fit(tab: Tab, values: Values) -> Path | None:
    """Return the project's fit file if its inputs are unchanged but the new fit differs from it."""
    inputs, saved = tab.saved_fit or (None, None)
    is_unchanged = saved and inputs == _fit_inputs(tab, values)
    return saved if saved and is_unchanged and saved.read_bytes() != result(tab, values) else None


def one_fit(tab: Tab, values: Values) -> Fit:
    """Return the first page's single fit.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The fit.

    Raises:
        InputError: If there is a fit for each group, or no fit. The message only refers to the
            first page, which gives the reason and has the fields to correct.
    """
    try:
        fit_or_table = fitted(tab, values)
    except InputError:
        raise InputError(sheet.UNFINISHED) from None
    if not isinstance(fit_or_table, Fit):
        raise InputError("The first page has a fit for each group. Open one group there.")
    return fit_or_table


def show_answer(tab: Tab, values: Values) -> str:
    """Render the fit's answer, verdict and warnings, which need not wait for the charts.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML. It is empty if there are no data, or if the sheet's view shows an error.

    Raises:
        InputError: If the data or the settings give no fit.
    """
    if not values.get("pipe.data") or sheet.shows_error(tab, values):
        return ""
    fit_or_table = fitted(tab, values)
    if isinstance(fit_or_table, Fit):
        with _calibration_of(fit_or_table).data.in_user_units():
            page = Page("", wording.summary(fit_or_table), [], answer.opening(fit_or_table))
    else:
        with fit_or_table._data.in_user_units():
            page = Page("", summary(fit_or_table), [], group_opening(fit_or_table))
    buttons = []
    if where := PIPE.keywords(_fit_inputs(tab, values)[1]).get("where"):
        chosen = join([f"{column} = {value}" for column, value in where.items()])
        assert page.opening
        answers = [*page.opening.answer, f"This is for the rows with {chosen}."]
        page = replace(page, opening=replace(page.opening, answer=answers))
        all_groups_fields = PIPE.filled({"by": list(where)}, values) | {
            "pipe.where": "",
            "pipe.row": "",
        }
        buttons = [Button(f"Back to every {join(list(where))}", all_groups_fields)]
    return Shown(page, PIPE, None, buttons).html(
        "answer", values, _DIFFERS if _differing_saved_fit(tab, values) else ""
    )


def _calibration_of(fit: Fit) -> Calibration:
    """Return a new fit's calibration, which holds the rows that a fit file does not."""
    calibration: Calibration = fit._calibration
    return calibration


def show(tab: Tab, values: Values) -> str:
    """Render the part of the first page below the sheet: the charts, downloads and details.

    Args:
        tab: The browser tab.
        values: The text of every field.

    Returns:
        The HTML. It is empty if the sheet's view shows an error.

    Raises:
        InputError: If the data or the settings give no fit.
    """
    if sheet.shows_error(tab, values):
        return ""
    fit_or_table, (source, typed), values_copy = (
        fitted(tab, values),
        _fit_inputs(tab, values),
        dict(values),
    )
    make_report = partial(
        page_of, _calibration_of(fit_or_table) if isinstance(fit_or_table, Fit) else fit_or_table
    )
    out = Download("Fit file", f"{source.stem}.json", partial(result, tab, values_copy))
    outputs = [out, Download("Report", f"{source.stem}.html", make_report)]
    command = ["calib", "fit", source.argument, *PIPE.arguments(typed)]
    command += ["--out", out.name, "--report", outputs[1].name]
    if saved := _differing_saved_fit(tab, values):
        outputs.append(Download("As saved", f"{source.stem}-saved.json", saved.read_bytes))
    offer = PIPE.signed(Offer(command, outputs, source.downloads()), values)
    if isinstance(fit_or_table, Fit):
        parts = tab.remembered(
            "fit page", (source, typed), partial(_single_fit_content, _calibration_of(fit_or_table))
        )
        return render("fit", offer=offer, **parts)
    page = replace(
        tab.remembered("fit page", (source, typed), make_report), opening=None, introduction=""
    )
    return Shown(page, PIPE, offer, _group_buttons(fit_or_table, values)).html("fit", values)


def _single_fit_content(calibration: Calibration) -> dict[str, Any]:
    """Return the variables of the template fit.html, apart from the downloads."""
    with calibration.data.in_user_units():
        charts = clickable_charts(calibration)
        sections = extended(notes.fit_sections(calibration), setup_pictures(calibration))
    rows_drawn, rows_used = (
        len({point.row for point in charts[0].points}),
        calibration.fit.data.rows_used or 0,
    )
    thinned = (
        f"All {rows_used:,} rows are fitted, and {rows_drawn:,} are drawn."
        if rows_drawn < rows_used
        else ""
    )
    return {
        "charts": charts,
        "thinned": thinned,
        "sections": reworded(Page("", "", sections), without_terminal_names).sections,
        "symbols": symbols(calibration.fit.is_fitting),
    }


def _group_buttons(table: FitTable, values: Values) -> list[Button]:
    """Return a button for each of the first groups that has a fit, which opens that fit alone."""
    return [
        Button(
            f"Open {group.name}",
            PIPE.filled({"where": dict(zip(table._by, group.labels, strict=True))}, values)
            | {"pipe.by": ""},
            "pipe",
        )
        for group in table._groups[:_MOST_GROUP_BUTTONS]
        if not group.error
    ]


def show_row(tab: Tab, values: Values) -> str:
    """Render the card of the row that the user picked in a chart or in the grid.

    Args:
        tab: The browser tab.
        values: The text of every field. "pipe.row" has the row's number.

    Returns:
        The HTML of the row's values, how the fit used the row, and a button that leaves the row out
        or puts it back. It is empty if no row of the data is picked.

    Raises:
        InputError: If a row is picked, and the first page has no single fit.
    """
    if not (number := values.get("pipe.row", "")).isdecimal() or len(number) > _MOST_ROW_DIGITS:
        return ""
    row, rows = int(number), tab.remembered("rows", fit := one_fit(tab, values), fit.residuals)
    if row not in rows.index:
        return ""
    entry = rows.loc[row]
    skipped_ranges = ReadSettings.parse(skip_rows=values.get("pipe.skip_rows")).file.skip_rows
    skipped = any(first <= row <= last for first, last in skipped_ranges)
    if entry["reason"] == NO_FLOW and any(z.readings_at_rest for z in (fit.errors.zeros or ())):
        state = "A reading at rest. It is used, to measure the gauges' zero."
    elif entry["reason"]:
        state = f"Left out: {entry['reason']}."
    elif np.isnan(entry["residual_percent"]):
        state = "It is used, though its loss is not above zero."
    else:
        percent = 100 * np.expm1(entry["residual_percent"] / 100)
        state = f"It lies {abs(percent):.1f}% {'above' if percent > 0 else 'below'} the curve."
    cells = sheet.cells_of(tab, values, row)
    if not cells:
        with _calibration_of(fit).data.in_user_units():
            cells += [(key.title(), str(entry[key])) for key in ("series", "time") if key in entry]
            for key, label, kind in (("flow", "Flow", "flow"), ("head_loss", "Loss", "head")):
                if np.isfinite(entry.get(key, np.nan)):
                    cells.append((label, amount(kind, entry[key])))
    cells += [
        (name, rounded(entry[k]))
        for k, name in _DERIVED.items()
        if np.isfinite(entry.get(k, np.nan))
    ]
    return render(
        "row",
        title=name_rows([row], fit._calibration.data.source.line_offset).capitalize(),
        state=state,
        cells=cells,
        label="Put it back" if skipped else "Leave it out",
        fields={"pipe.skip_rows": _toggled(skipped_ranges, row)},
    )


def _toggled(ranges: tuple[tuple[int, int], ...], row: int) -> str:
    """Return the text of --skip-rows with a row added, or removed if it is there already.

    Args:
        ranges: The first and the last row of each range that is skipped, ends included.
        row: The row to add or remove.

    Returns:
        A text such as "3,7-9".
    """
    other_ranges = [(first, last) for first, last in ranges if not first <= row <= last]
    split = [part for a, b in ranges if a <= row <= b for part in ((a, row - 1), (row + 1, b))]
    parts = sorted(other_ranges + (split or [(row, row)]))
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in parts if a <= b)
