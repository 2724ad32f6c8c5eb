"""The report of one fit, which joins the text, the figures and the annexes."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from calib.data.measurements import Measurements
from calib.fitting.calibrate import Calibration
from calib.fitting.curves import Outlook, chart, joint_regions, outlook, profile_traces
from calib.fitting.regimes import REGIME_REASONS, TOLERANCE
from calib.laws.law import TURBULENT_FROM
from calib.laws.registry import RIG_PARAMETERS
from calib.predict import Fit
from calib.predict.joint import base_name
from calib.predict.records import LaminarCheck
from calib.predict.sections import POISEUILLE, shape_factor
from calib.report.fit import annex, notes, wording
from calib.report.fit.answer import opening
from calib.report.fit.figures import draw_coefficient, draw_fits, draw_moody
from calib.report.fit.parameter_figures import draw_groups, draw_profiles, draw_regions
from calib.report.fit.rig_figures import draw_taps, log_pictures
from calib.report.page import Block, Page, extended
from calib.report.style import COLOURS, log_axis, on_one_axes, picture

# The plot of λ·Re thins each kind of row to at most this many points.
_MOST_POINTS = 1000
# A figure needs more groups than this, since a table shows two as well as a figure does.
_MOST_WITHOUT_FIGURE = 2
# In a figure of more groups than this, only some of the groups are labelled.
_MOST_LABELLED = 40
_LAMINAR_CAPTION = (
    "λ·Re at the stated bore and viscosity, from the whole measured loss. Any other level "
    "points to the bore, the viscosity or an instrument's scale. A steady rise with Re points to a "
    "loss at the entrance, and a bend at the lowest flows to a gauge's zero."
)

_BEYOND_CAPTION = (
    "Colebrook's λ falls steadily with the flow, while that of a sand-like wall dips and rises "
    "again. The average is over the shapes that the readings allow, and its band widens beyond "
    "them."
)


def draw_products(axes: Axes, data: Measurements, check: LaminarCheck) -> None:
    """Draw λ·Re against Re for the laminar and transitional rows, beside the laminar constant.

    The constant is 64 for a round pipe. For a duct, both it and Re are on the hydraulic diameter.

    Args:
        axes: The axes to draw on.
        data: All the rows. Those that were left out only because of their regime are drawn too.
        check: The fit's check of its laminar rows.
    """
    data = data.take(data.table["reason"].isin(["", *REGIME_REASONS]).to_numpy())
    theory = POISEUILLE * shape_factor(data.section)
    reynolds = data["reynolds"] * shape_factor(data.section)
    products = reynolds * data["friction_factor"]
    shown = (reynolds > 0) & (reynolds < max(TURBULENT_FROM, check.reynolds[1])) & (products > 0)
    laminar = reynolds <= check.reynolds[1]
    for rows, marker, colour, label in (
        (shown & laminar, "o", COLOURS[0], "laminar rows"),
        (shown & ~laminar & (products < 2 * check.product), "x", "#888888", "transitional rows"),
    ):
        if rows.any():
            thinned = np.flatnonzero(rows)[:: 1 + rows.sum() // _MOST_POINTS]
            points = reynolds[thinned], products[thinned]
            axes.plot(*points, marker, color=colour, fillstyle="none", label=label)
    axes.plot(
        check.reynolds, [check.product] * 2, color=COLOURS[0], label="mean of the laminar rows"
    )
    axes.axhline(theory, color="black", linestyle="--", label="theory")
    band = theory * (1 - TOLERANCE), theory * (1 + TOLERANCE)
    axes.axhspan(*band, color="#777777", alpha=0.15, lw=0, label=f"within {TOLERANCE:.0%}")
    axes.set(xlabel="Reynolds number", ylabel="λ·Re", xlim=(0, None))
    axes.figure.legend(loc="outside lower center", ncols=5)


def draw_outlook(axes: Axes, extrapolation: Outlook) -> None:
    """Draw λ beyond the measured flows, by the average over wall shapes and by Colebrook's law.

    Args:
        axes: The axes to draw on.
        extrapolation: The readings and the curves, from `calib.fitting.curves.outlook`.
    """
    reynolds, colour = extrapolation.reynolds, COLOURS[1]
    axes.plot(*extrapolation.points, "o", color="black", fillstyle="none", label="readings")
    if extrapolation.colebrook is not None:
        axes.plot(reynolds, extrapolation.colebrook, "--", color=COLOURS[0], label="Colebrook")
    axes.plot(reynolds, extrapolation.averaged, color=colour, label="average of shapes")
    axes.fill_between(
        reynolds, *extrapolation.band, color=colour, alpha=0.2, lw=0, label="its 95% band"
    )
    axes.axvline(
        2 * extrapolation.points[0].max(), color="#777777", ls=":", label="twice the highest flow"
    )
    axes.set(xlabel="Reynolds number", ylabel="Friction factor λ")
    log_axis(axes, "x")
    axes.figure.legend(loc="outside lower center", ncols=5)


def fit_page(calibration: Calibration) -> Page:
    """Build the whole report of a fit, in the user's units.

    Args:
        calibration: The fit together with its data.

    Returns:
        The page, in which nothing is folded but the opening's notes.
    """
    fit, data = calibration.fit, calibration.data
    with data.in_user_units():
        page_opening, pictures = opening(fit), setup_pictures(calibration)
        pictures |= {
            "groups": group_pictures(fit),
            "fit": fit_pictures(calibration),
            "uncertainty": _uncertainty_pictures(calibration),
        }
        if (check := calibration.record.laminar) and check.rows > 1:
            draw = on_one_axes(draw_products, data, check, height=3.0)
            pictures["regimes"] = [picture("laminar", _LAMINAR_CAPTION, draw)]
        if extrapolation := outlook(calibration):
            draw = on_one_axes(draw_outlook, extrapolation, height=3.4)
            pictures["beyond"] = [picture("beyond", _BEYOND_CAPTION, draw)]
        by_key = {
            section.key: section for section in extended(notes.fit_sections(calibration), pictures)
        }
        errors, data_section = by_key.pop("errors", None), by_key.pop("data")
        sections = [
            annex.rig_section(fit, errors.blocks if errors else ()),
            *(replace(section, folded=False) for section in by_key.values()),
            annex.readings_section(data, calibration.residuals()),
            data_section,
            annex.method_section(fit),
            annex.closing_section(page_opening, data, fit.record.options, fit._law),
        ]
    return Page(f"Calibration of {data.source.name}", wording.summary(fit), sections, page_opening)


def setup_pictures(calibration: Calibration) -> dict[str, list[Block]]:
    """Make the time plot of a log and the grade line of a row of taps.

    Args:
        calibration: The fit together with its data.

    Returns:
        The pictures by the key of their section, "log" or "taps". A list is empty if the data are
        not of that kind.
    """
    data = calibration.data
    caption = (
        "The head along the pipe at several flows, from each line's own start, and the taps' mean "
        "residuals from those lines. A cross is a tap that was left out."
    )
    taps: list[Block] = (
        [picture("taps", caption, partial(draw_taps, data=data))] if data.taps else []
    )
    return {"log": [*log_pictures(data)], "taps": taps}


def has_one_loss_curve(data: Measurements) -> bool:
    """Test whether head loss can be plotted against flow.

    Args:
        data: The measurements.

    Returns:
        Whether the usable rows are of a liquid over one length, so that the loss is a curve.
    """
    return not data.gas and "length" in data and np.ptp(data.usable()["length"]) == 0


def fit_pictures(calibration: Calibration) -> list[Block]:
    """Make the main figures of a fit.

    Args:
        calibration: The fit together with its data.

    Returns:
        The readings with the fitted curve and the residuals. That is followed by K against Re for a
        fitting, or by a Moody chart for a pipe whose Re is known.
    """
    data = calibration.data
    title = f"{data.source.kind.capitalize()} data"
    main_chart = chart(calibration, as_head=has_one_loss_curve(data))
    caption = (
        "The points, the fitted curve and its bands. A residual is 100 ln(measured/predicted). "
        "The bands leave out any calibration errors, which move the points and the curve alike."
    )
    if main_chart.series[0].error is not None:
        caption += " Error bars are one standard deviation of a reading."
    if calibration.takes_zero_off:
        caption += " The gauges' zero is taken off the points."
    rows_drawn = sum(len(series.x) for series in main_chart.series)
    if rows_drawn < (rows_used := calibration.fit.data.rows_used or 0):
        caption += f" Of the {rows_used:,} rows, {rows_drawn:,} are drawn."
    pictures: list[Block] = [
        picture("fit", caption, partial(draw_fits, panels=[(title, main_chart)], readings=True))
    ]
    if data.fitting:
        draw = on_one_axes(draw_coefficient, chart(calibration), height=3.0)
        pictures.append(picture("coefficient", "The fitting's own loss, in velocity heads.", draw))
    elif "reynolds" in data:
        caption = "The points on a Moody chart. The grey lines are Colebrook's law and 64/Re."
        if set(RIG_PARAMETERS) & set(calibration.fit.parameters):
            caption += " λ here is the whole measured loss, at the stated diameter."
        draw = on_one_axes(draw_moody, chart(calibration), title)
        pictures.append(picture("moody", caption, draw))
    return pictures


def _uncertainty_pictures(calibration: Calibration) -> list[Block]:
    """Return the figures of the likelihood profiles and joint confidence regions, if any."""
    fit = calibration.fit
    pictures: list[Block] = []
    if traces := profile_traces(calibration):
        caption = (
            "Profiles: how much worse the best fit gets as one parameter is moved. Values under "
            "the dashed line are compatible with the readings, as the repeatability says. "
            "A straight-sided V means that the "
            "standard error tells all; a flat floor, that the parameter is undetermined."
        )
        pictures.append(
            picture("profiles", caption, partial(draw_profiles, fit=fit, traces=traces))
        )
    if regions := joint_regions(calibration):
        caption = (
            "The pairs of values that the data allow together. A narrow, slanting region shows "
            "parameters that trade off, whose values must be quoted and tested together."
        )
        stated = calibration.record.test.values if calibration.record.test else {}
        draw = partial(draw_regions, fit=fit, regions=regions, stated=stated)
        pictures.append(picture("regions", caption, draw))
    return pictures


def group_pictures(fit: Fit) -> list[Block]:
    """Make a figure of each parameter that a joint fit estimates separately for each group.

    Args:
        fit: The fit, which need not be a joint one.

    Returns:
        A picture for each such parameter that is determined in at least three groups.
    """
    pictures: list[Block] = []
    for base, column in (fit.record.per or {}).items():
        estimates = {
            name[len(base) + 1 : -1]: estimate
            for name, estimate in fit.parameters.items()
            if base_name(name) == base and estimate.status != "unidentified"
        }
        if len(estimates) > _MOST_WITHOUT_FIGURE:
            height = 1.0 + 0.2 * min(len(estimates), _MOST_LABELLED)
            draw = on_one_axes(draw_groups, base, estimates, _MOST_LABELLED, height=height)
            caption = f'{base} for each value of "{column}", with its 95% interval.'
            pictures.append(picture(f"groups-{base}", caption, draw))
    return pictures
