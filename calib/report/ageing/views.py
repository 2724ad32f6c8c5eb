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

_MOST_DRAWN = 12  # materials
_BEYOND = 1.25  # the band is drawn to this many times the greatest tested age


def draw_material(axes: Axes, fit: Ageing, material: str, as_c: bool = False) -> None:
    """Draw a material's tests against age, with the prediction band of an untested main."""
    oldest = fit.materials[material].ages[1] if material in fit.materials else 0.0
    ages = np.linspace(0, _BEYOND * max(oldest, 1), 60)
    line, (factor, unit) = fit.of_material(material, ages), unit_for("roughness")
    tests = [
        (test.age, main.diameter, test.k_e.value, test.k_e.low, test.k_e.high)
        for main in fit.mains.values()
        if main.material == material
        for test in main.tests
    ]
    at, bores, *ends = np.transpose(tests)
    if as_c:
        band = np.array(line.hazen_williams_c(fit.materials[material].diameter))
        points = np.array(Roughness(*ends).hazen_williams_c(bores))
    else:
        band = factor * np.array([line.k_e, line.low, line.high])
        floor = min(band.min(), factor * ends[2].min()) / 2  # a smooth main's test has no lower end
        points = np.maximum(factor * np.array(ends), floor)
        log_axis(axes, "y")
    axes.fill_between(ages, *band[1:], color=COLOURS[0], alpha=0.15, lw=0, label="95% of mains")
    axes.plot(ages, band[0], color=COLOURS[0], label="Median main")
    errors = np.abs(points[1:] - points[0])
    axes.errorbar(at, points[0], errors, fmt="o", color=COLOURS[1], lw=0.7, ms=3, label="Tests")
    axes.set(xlabel="Age (years)", ylabel="C at 1 m/s" if as_c else f"k_e ({unit})")
    axes.set(xlim=(0, ages[-1]), title=literal(material))
    if not as_c:
        axes.legend(loc="lower right")


def _both(fit: Ageing, material: str, figure: Figure) -> None:
    figure.set_size_inches(WIDTH, 2.8)
    for axes, as_c in zip(figure.subplots(1, 2), (False, True), strict=True):
        draw_material(axes, fit, material, as_c)


def draw_log(axes: Axes, fouling: Fouling) -> None:
    """Draw each day's roughness, the spells' lines, and the way on to any limit that is near."""
    factor, unit = unit_for("roughness")
    days = (np.array(fouling.days) * 86400).astype("datetime64[s]")
    axes.plot(days, factor * np.array(fouling.k_e), ".", color=COLOURS[7], ms=3, label="Each day")
    for place, spell in enumerate(fouling.spells):
        ends = np.array([spell.start, spell.end], "datetime64[D]")
        values = factor * np.array([spell.k_e_start, spell.k_e_end])
        axes.plot(ends, values, color=COLOURS[0], lw=1.6, label=None if place else "Fitted")
        if place:
            axes.axvline(ends[0], color=COLOURS[2], lw=0.8, ls=":")
    last = np.datetime64(fouling.spells[-1].end)
    horizon = last + 2 * (last - np.datetime64(fouling.spells[0].start))
    near = [each for each in fouling.limits if each.date and np.datetime64(each.date) <= horizon]
    for place, limit in enumerate(near):
        colour, label = COLOURS[(1, 3, 4)[place % 3]], f"Limit: {limit_name(limit)}"
        axes.axhline(factor * limit.k_e, lw=0.8, color=colour, label=label)
    if (until := max((np.datetime64(each.date) for each in near), default=last)) > last:
        rise = fouling.rate_now * (until - last).astype(float) / YEAR
        values = factor * (fouling.k_e_now + np.array([0, rise]))
        axes.plot(np.array([last, until]), values, "--", color=COLOURS[0], label="If not cleaned")
    axes.set_ylabel(f"k_e ({unit})")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3)


def ageing_page(fit: Ageing, forecast: Forecast | None = None, model: str = "") -> Page:
    """Return the whole report. The arguments are those of `ageing_words`."""
    page, kind = ageing_words(fit, forecast, model), fit._record.data.kind
    with fit._in_user_units():
        figures = [
            picture(
                f"ageing-{name}",
                f"{name}: each test with its 95% interval, and the prediction band of a main that "
                f"was not tested ({kind} data). The band of C is for the median bore.",
                partial(_both, fit, name),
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
    with fit._in_user_units(), drawing_on(ax) as axes:
        if fit.fouling:
            draw_log(axes, fit.fouling)
        else:
            draw_material(axes, fit, material or next(iter(fit.materials)))
    return axes


def report(fit: Ageing, path: PathLike, *cover: str | None) -> None:
    write_page(ageing_page(fit), path, *cover)
