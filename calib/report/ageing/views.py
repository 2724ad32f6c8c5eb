"""The figures of a fit of roughness over time, and its report."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from calib._files import PathLike
from calib.growth.result import Ageing, Forecast
from calib.predict.ageing import YEAR, Roughness
from calib.predict.ageing_records import Fouling
from calib.predict.display import unit_for
from calib.report.ageing.wording import ageing_words, limit_name
from calib.report.page import Page, extended, write_page
from calib.report.style import (
    COLOURS,
    WIDTH,
    drawing_on,
    literal,
    log_axis,
    on_one_axes,
    picture,
)

# A report draws at most this many materials.
_MOST_DRAWN = 12
# The band is drawn to this multiple of the greatest tested age.
_BEYOND = 1.25


def draw_material(axes: Axes, fit: Ageing, material: str, as_c: bool = False) -> None:
    """Draw a material's tests against age, with the 95% prediction band of an untested main.

    Args:
        axes: The axes to draw on.
        fit: The fit of a survey.
        material: The material's name.
        as_c: Whether to draw Hazen-Williams C at 1 m/s in place of k_e. The band is then for the
            median bore, and each test is for the bore of its main.
    """
    oldest = fit.materials[material].ages[1] if material in fit.materials else 0.0
    ages = np.linspace(0, _BEYOND * max(oldest, 1), 60)
    predicted, (factor, unit) = fit.of_material(material, ages), unit_for("roughness")
    tests = [
        (test.age, main.diameter, test.k_e.value, test.k_e.low, test.k_e.high)
        for main in fit.mains.values()
        if main.material == material
        for test in main.tests
    ]
    test_ages, bores, *test_roughness = np.transpose(tests)
    if as_c:
        band = np.array(predicted.hazen_williams_c(fit.materials[material].diameter))
        points = np.array(Roughness(*test_roughness).hazen_williams_c(bores))
    else:
        band = factor * np.array([predicted.k_e, predicted.low, predicted.high])
        # The interval of a smooth main's test has no lower end on a logarithmic axis, so it is cut
        # off.
        floor = min(band.min(), factor * test_roughness[2].min()) / 2
        points = np.maximum(factor * np.array(test_roughness), floor)
        log_axis(axes, "y")
    axes.fill_between(ages, *band[1:], color=COLOURS[0], alpha=0.15, lw=0, label="95% of mains")
    axes.plot(ages, band[0], color=COLOURS[0], label="Median main")
    bar_lengths = np.abs(points[1:] - points[0])
    axes.errorbar(
        test_ages, points[0], bar_lengths, fmt="o", color=COLOURS[1], lw=0.7, ms=3, label="Tests"
    )
    axes.set(xlabel="Age (years)", ylabel="C at 1 m/s" if as_c else f"k_e ({unit})")
    axes.set(xlim=(0, ages[-1]), title=literal(material))
    if not as_c:
        axes.legend(loc="lower right")


def _draw_roughness_and_c(fit: Ageing, material: str, figure: Figure) -> None:
    """Draw a material's k_e and its Hazen-Williams C against age, side by side."""
    figure.set_size_inches(WIDTH, 2.8)
    for axes, as_c in zip(figure.subplots(1, 2), (False, True), strict=True):
        draw_material(axes, fit, material, as_c)


def draw_log(axes: Axes, fouling: Fouling) -> None:
    """Draw a main's daily roughness, the fitted line of each spell, and any limit that is near.

    A spell is a stretch of the log with no sudden change. A limit is near if it is reached within
    twice the log's length after the last day. The roughness is extrapolated to the latest such
    limit.

    Args:
        axes: The axes to draw on.
        fouling: The fit of the main's log.
    """
    factor, unit = unit_for("roughness")
    days = (np.array(fouling.days) * 86400).astype("datetime64[s]")
    axes.plot(days, factor * np.array(fouling.k_e), ".", color=COLOURS[7], ms=3, label="Each day")
    for index, spell in enumerate(fouling.spells):
        ends = np.array([spell.start, spell.end], "datetime64[D]")
        values = factor * np.array([spell.k_e_start, spell.k_e_end])
        axes.plot(ends, values, color=COLOURS[0], lw=1.6, label=None if index else "Fitted")
        if index:
            axes.axvline(ends[0], color=COLOURS[2], lw=0.8, ls=":")
    last_day = np.datetime64(fouling.spells[-1].end)
    horizon = last_day + 2 * (last_day - np.datetime64(fouling.spells[0].start))
    near_limits = [
        each for each in fouling.limits if each.date and np.datetime64(each.date) <= horizon
    ]
    for index, limit in enumerate(near_limits):
        colour, label = COLOURS[(1, 3, 4)[index % 3]], f"Limit: {limit_name(limit)}"
        axes.axhline(factor * limit.k_e, lw=0.8, color=colour, label=label)
    if (
        until := max((np.datetime64(each.date) for each in near_limits), default=last_day)
    ) > last_day:
        rise = fouling.rate_now * (until - last_day).astype(float) / YEAR
        values = factor * (fouling.k_e_now + np.array([0, rise]))
        axes.plot(
            np.array([last_day, until]), values, "--", color=COLOURS[0], label="If not cleaned"
        )
    axes.set_ylabel(f"k_e ({unit})")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


def ageing_page(fit: Ageing, forecast: Forecast | None = None, model: str = "") -> Page:
    """Build the report of a survey or of a log, in the user's units.

    Args:
        fit: The fit of roughness over time.
        forecast: The forecast for a register of mains, if one was made.
        model: A sentence on what was written into an EPANET model, shown with the forecast.

    Returns:
        The page of `ageing_words`, with the figures added.
    """
    page, kind = ageing_words(fit, forecast, model), fit._record.data.kind
    with fit._in_user_units():
        figures = [
            picture(
                f"ageing-{name}",
                f"{name}: each test with its 95% interval, and the prediction band of a main that "
                f"was not tested ({kind} data). The band of C is for the median bore.",
                partial(_draw_roughness_and_c, fit, name),
            )
            for name in list(fit.materials)[:_MOST_DRAWN]
        ]
        if fit.fouling:
            caption = f"The roughness day by day ({kind} data). A dotted line starts each spell."
            figures.append(
                picture("fouling", caption, on_one_axes(draw_log, fit.fouling, height=3.6))
            )
    return replace(page, sections=extended(page.sections, {"result": figures}))


def plot(fit: Ageing, ax: Axes | None, material: str | None) -> Axes:
    """Plot k_e against age for a survey, or against time for a log.

    Args:
        fit: The fit of roughness over time.
        ax: The user's axes, or None to draw on a new figure.
        material: The material of a survey to draw, or None for the first. A log ignores it.

    Returns:
        The axes that were drawn on.
    """
    with fit._in_user_units(), drawing_on(ax) as axes:
        if fit.fouling:
            draw_log(axes, fit.fouling)
        else:
            draw_material(axes, fit, material or next(iter(fit.materials)))
    return axes


def report(fit: Ageing, path: PathLike, *cover: str | None) -> None:
    """Write the HTML report of a survey or of a log.

    Args:
        fit: The fit of roughness over time.
        path: The HTML file to write.
        *cover: The title, the author and the date, as in `Cover`. Each may be None.

    Raises:
        InputError: If the file cannot be written.
    """
    write_page(ageing_page(fit), path, *cover)
