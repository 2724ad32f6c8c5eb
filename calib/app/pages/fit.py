"""A pipe's fit on the first page, with charts whose points can be picked."""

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

SIZE = (4.9, 3.7)  # inches

_MOST_GROUP_BUTTONS = 24
_DERIVED = {"reynolds": "Re", "friction_factor": "λ"}
_DIFFERS = (
    "This result was computed afresh, and is not byte for byte the one in the project, which "
    "another version or machine may have made. That one is under Download."
)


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
        caption = "Loss against flow" if as_loss else figures.axes_of(main)[1][1]
        caption += ", with the residuals"
        if calibration.takes_zero_off:
            caption += ". The gauges' zero is taken off"
        found = [_clickable("fit", caption, figure, main, top, bottom)]
        if "reynolds" in calibration.data and not calibration.data.fitting:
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
    (per_x, _), (per_y, _) = figures.axes_of(drawn)
    for where, rows, x, y in marks:
        height = y if where is residuals else per_y * y
        pixels = where.transData.transform(np.column_stack([per_x * x, height]))
        inside = (pixels >= where.bbox.min).all(axis=1) & (pixels <= where.bbox.max).all(axis=1)
        places = (100 * pixels / figure.bbox.size)[inside]
        points += [
            ChartPoint(int(row), round(across, 2), round(100 - up, 2))
            for row, (across, up) in zip(rows[inside], places.tolist(), strict=True)
        ]
    return Clickable(name, caption, svg.getvalue(), points)


def _asked(tab: Tab, values: Values) -> tuple[sources.ChosenData, dict[str, Any]]:
    return sources.chosen(tab, values), PIPE.typed(tab, values)


def fitted(tab: Tab, values: Values) -> Fit | FitTable:
    source, typed = _asked(tab, values)

    def compute() -> Fit | FitTable:
        keywords = PIPE.keywords(typed)
        with show_in(typed.get("units")):  # the first page's, whichever page asks
            if by := keywords.pop("by", None):
                return calib.fit_by(source.data, by, **for_groups(keywords))
            return calib.fit(source.data, **keywords)

    return tab.remembered("fit", (source, typed), compute)


def result(tab: Tab, values: Values) -> bytes:
    """The fit file, or that of all the groups."""
    found = fitted(tab, values)
    content = found.to_json() if isinstance(found, Fit) else table_file(".json", found)
    return content.encode() if isinstance(content, str) else content


def restore(tab: Tab, values: Values, saved: Path) -> None:
    """A fit is quick, and its charts need the rows. So a project's is only checked against."""
    tab.saved_fit = _asked(tab, values), saved


def _differing(tab: Tab, values: Values) -> Path | None:
    inputs, saved = tab.saved_fit or (None, None)
    is_unchanged = saved and inputs == _asked(tab, values)
    return saved if saved and is_unchanged and saved.read_bytes() != result(tab, values) else None


def one_fit(tab: Tab, values: Values) -> Fit:
    """Return the first page's fit. Its refusal is left to that page, which has the fields."""
    try:
        found = fitted(tab, values)
    except InputError:
        raise InputError(sheet.UNFINISHED) from None
    if not isinstance(found, Fit):
        raise InputError("The first page has a fit for each group. Open one group there.")
    return found


def show_answer(tab: Tab, values: Values) -> str:
    """The opening alone, which does not wait for the charts."""
    if not values.get("pipe.data") or sheet.shows_error(tab, values):
        return ""
    found = fitted(tab, values)
    if isinstance(found, Fit):
        with _rows(found).data.in_user_units():
            page = Page("", wording.summary(found), [], answer.opening(found))
    else:
        with found._data.in_user_units():
            page = Page("", summary(found), [], group_opening(found))
    buttons = []
    if where := PIPE.keywords(_asked(tab, values)[1]).get("where"):
        chosen = join([f"{column} = {value}" for column, value in where.items()])
        assert page.opening
        answers = [*page.opening.answer, f"This is for the rows with {chosen}."]
        page = replace(page, opening=replace(page.opening, answer=answers))
        every = PIPE.filled({"by": list(where)}, values) | {"pipe.where": "", "pipe.row": ""}
        buttons = [Button(f"Back to every {join(list(where))}", every)]
    return Shown(page, PIPE, None, buttons).html(
        "answer", values, _DIFFERS if _differing(tab, values) else ""
    )


def _rows(fit: Fit) -> Calibration:
    calibration: Calibration = fit._calibration
    return calibration


def show(tab: Tab, values: Values) -> str:
    """All that follows the opening and the sheet."""
    if sheet.shows_error(tab, values):
        return ""
    found, (source, typed), held = fitted(tab, values), _asked(tab, values), dict(values)
    whole = partial(page_of, _rows(found) if isinstance(found, Fit) else found)
    out = Download("Fit file", f"{source.stem}.json", partial(result, tab, held))
    outputs = [out, Download("Report", f"{source.stem}.html", whole)]
    command = ["calib", "fit", source.argument, *PIPE.arguments(typed)]
    command += ["--out", out.name, "--report", outputs[1].name]
    if saved := _differing(tab, values):
        outputs.append(Download("As saved", f"{source.stem}-saved.json", saved.read_bytes))
    offer = PIPE.signed(Offer(command, outputs, source.downloads()), values)
    if isinstance(found, Fit):
        parts = tab.remembered("fit page", (source, typed), partial(_one_pipe, _rows(found)))
        return render("fit", offer=offer, **parts)
    page = replace(
        tab.remembered("fit page", (source, typed), whole), opening=None, introduction=""
    )
    return Shown(page, PIPE, offer, _group_buttons(found, values)).html("fit", values)


def _one_pipe(calibration: Calibration) -> dict[str, Any]:
    with calibration.data.in_user_units():
        charts = clickable_charts(calibration)
        sections = extended(notes.fit_sections(calibration), setup_pictures(calibration))
    drawn, used = (
        len({point.row for point in charts[0].points}),
        calibration.fit.data.rows_used or 0,
    )
    thinned = f"All {used:,} rows are fitted, and {drawn:,} are drawn." if drawn < used else ""
    return {
        "charts": charts,
        "thinned": thinned,
        "sections": reworded(Page("", "", sections), without_terminal_names).sections,
        "symbols": symbols(calibration.fit.is_fitting),
    }


def _group_buttons(table: FitTable, values: Values) -> list[Button]:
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
    if not (number := values.get("pipe.row", "")).isdecimal() or len(number) > 9:
        return ""
    row, rows = int(number), tab.remembered("rows", fit := one_fit(tab, values), fit.residuals)
    if row not in rows.index:
        return ""
    entry = rows.loc[row]
    runs = ReadSettings.parse(skip_rows=values.get("pipe.skip_rows")).file.skip_rows
    skipped = any(first <= row <= last for first, last in runs)
    if entry["reason"] == NO_FLOW and any(z.readings_at_rest for z in (fit.errors.zeros or ())):
        state = "A reading at rest. It is used, to measure the gauges' zero."
    elif entry["reason"]:
        state = f"Left out: {entry['reason']}."
    elif np.isnan(entry["residual_percent"]):
        state = "It is used, though its loss is not above zero."
    else:
        miss = 100 * np.expm1(entry["residual_percent"] / 100)
        state = f"It lies {abs(miss):.1f}% {'above' if miss > 0 else 'below'} the curve."
    cells = sheet.cells_of(tab, values, row)
    if not cells:
        with _rows(fit).data.in_user_units():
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
        fields={"pipe.skip_rows": _toggled(runs, row)},
    )


def _toggled(runs: tuple[tuple[int, int], ...], row: int) -> str:
    """The text of --skip-rows with this row added, or taken out if it is there."""
    kept = [(first, last) for first, last in runs if not first <= row <= last]
    split = [part for a, b in runs if a <= row <= b for part in ((a, row - 1), (row + 1, b))]
    parts = sorted(kept + (split or [(row, row)]))
    return ",".join(str(a) if a == b else f"{a}-{b}" for a, b in parts if a <= b)
