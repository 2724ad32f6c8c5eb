"""The report of one calibration."""

from functools import partial

import numpy as np

from calib.data.measurements import Measurements
from calib.fitting.calibrate import Calibration
from calib.fitting.curves import chart, profile_traces
from calib.laws.registry import RIG_PARAMETERS
from calib.report import reading
from calib.report.fit import budget, wording
from calib.report.fit.figures import draw_fits, draw_moody
from calib.report.fit.logs import log_pictures
from calib.report.fit.regimes_page import regime_sections
from calib.report.fit.shapes_page import shape_sections
from calib.report.fit.uncertainty_figures import draw_correlations, draw_profiles
from calib.report.page import Block, Page, Section, listed
from calib.report.style import on_one_axes, picture


def fit_page(calibration: Calibration) -> Page:
    fit, data = calibration.fit, calibration.data
    law = fit._law
    result: list[Block] = [wording.parameter_table(fit)] if fit.parameters else []
    result += listed(wording.warning_lines(fit.warnings), warning=True)
    result += [*budget.error_lines(fit), *wording.convergence(fit), *wording.advice(fit)]
    result.append(f"Law: {law.formula}. Source: {law.citation}.")
    sections = [Section("result", "Result", result)]
    if practice := wording.practice(fit):
        sections.append(Section("practice", "At the measured flows", [practice[0], *practice[1]]))
    sections.append(Section("fit", "The data and the fit", fit_pictures(calibration)))
    sections += [*regime_sections(calibration), *shape_sections(calibration)]
    if pictures := log_pictures(data):
        sections.append(Section("log", "The log", pictures))
    parts = budget.budget_table(fit)
    blocks: list[Block] = [parts, *budget.budget_advice(fit)] if parts else []
    if blocks := blocks + _uncertainty_pictures(calibration):
        sections.append(Section("uncertainty", "Uncertainty", blocks))
    sections.append(data_section(data))
    lead = f"{fit.verdict} {wording.summary(fit)}"
    return Page(f"Calibration of {data.source.name}", lead, sections)


def data_section(data: Measurements) -> Section:
    columns = reading.column_table(data)
    blocks: list[Block] = [*reading.overview(data), *([columns] if columns else [])]
    return Section("data", "How the data were read", blocks + listed(reading.row_lines(data)))


def has_one_loss_curve(data: Measurements) -> bool:
    """Whether the rows are of a liquid over one length, so that loss against flow is a curve."""
    return not data.gas and "length" in data and np.ptp(data.usable()["length"]) == 0


def fit_pictures(calibration: Calibration) -> list[Block]:
    data = calibration.data
    title = f"{data.source.kind.capitalize()} data"
    main = chart(calibration, as_head=has_one_loss_curve(data))
    caption = (
        "The points, the fitted curve and its bands. A residual is 100 ln(measured/predicted)."
    )
    if main.series[0].error is not None:
        caption += " Error bars are one standard deviation of a reading."
    if calibration.fit.errors.get("zeros") or "head_offset" in calibration.fit.parameters:
        caption += " The gauges' zero is taken off the points." * bool(calibration.fitted.weighing)
    drawn = sum(len(one.x) for one in main.series)
    if drawn < (used := calibration.fit.data["rows_used"]):
        caption += f" Of the {used:,} rows, {drawn:,} are drawn."
    pictures: list[Block] = [
        picture("fit", caption, partial(draw_fits, panels=[(title, main)], readings=True))
    ]
    if "reynolds" in data:
        caption = "The points on a Moody chart. The grey lines are Colebrook's law and 64/Re."
        if set(RIG_PARAMETERS) & set(calibration.fit.parameters):
            caption += " λ here is the whole measured loss, at the stated diameter."
        draw = on_one_axes(draw_moody, chart(calibration), title)
        pictures.append(picture("moody", caption, draw))
    return pictures


def _uncertainty_pictures(calibration: Calibration) -> list[Block]:
    fit, draws, names = calibration.fit, calibration.analysis.draws, calibration.model.names
    pictures: list[Block] = []
    if traces := profile_traces(calibration):
        caption = (
            "Profiles: how much worse the best fit gets as one parameter is moved. Values under "
            "the dashed line are compatible with the data. A straight-sided V means that the "
            "standard error tells all; a flat floor, that the parameter is undetermined."
        )
        pictures.append(
            picture("profiles", caption, partial(draw_profiles, fit=fit, traces=traces))
        )
    if draws is not None and len(names) > 1 and calibration.model.penalty is None:
        caption = (
            "Draws from the fit's uncertainty. A narrow cloud shows parameters that trade off."
        )
        draw = partial(draw_correlations, fit=fit, names=names, draws=draws)
        pictures.append(picture("correlations", caption, draw))
    return pictures
