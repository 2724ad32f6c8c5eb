"""The recovered coefficients beside the published ones: the abstract, the tables and a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MultipleLocator

from calib._words import counted
from calib.predict.display import display_unit, interval_text, value_text
from calib.report.comparison.wording import law_title
from calib.report.fit.wording import TextTable, symbol
from calib.report.page import Picture
from calib.report.style import COLOURS, WIDTH, log_axis, picture
from calib.studies.reproduce import Reproduction
from calib.studies.study import Case

Coefficient = tuple[Case, str]  # a fit, and the name of one of its parameters
_ORDER = ("delta", "a", "m", "k", "tau", "alpha", "sigma")
_OUR_CURVES = ("spline", "auto", "transition")  # flexible curves of our own, and no published laws
_VERDICT_COLOURS = {"good": COLOURS[0], "check": COLOURS[1]}


def coefficients(result: Reproduction, measured: bool) -> list[Coefficient]:
    """Return the headline coefficients that come from measurements, or those that do not."""
    found = [(case, name) for case, name in result.headlines() if case.is_measured == measured]
    return sorted(found, key=lambda each: _ORDER.index(each[1]))


def published_text(case: Case, name: str) -> str:
    """Return the source's values of a parameter, in the unit in which it is shown."""
    factor = display_unit(name, case[name].unit)[0]
    values = case.published.get(name, {})
    return "; ".join(f"{factor * value:g} {words}".strip() for words, value in values.items())


def coefficient_table(found: Sequence[Coefficient]) -> TextTable:
    rows = [
        [
            symbol(case.fit.law, name),
            case.label,
            value_text(name, case[name]) if case.is_quotable else "not determined",
            interval_text(name, case[name]) if case.is_quotable else "",
            published_text(case, name) or "none",
            case.calibration.data.source.kind,
            case.fit.verdict.level,
        ]
        for case, name in found
    ]
    return TextTable(
        ["", "Pipe", "Recovered", "95% interval", "Published", "Data", "Verdict"], rows
    )


def _comparable(found: Sequence[Coefficient]) -> list[tuple[Case, str, float]]:
    """Return each determined coefficient that has one published value, with that value."""
    return [
        (case, name, value)
        for case, name in found
        for value in case.published[name].values()
        if len(case.published[name]) == 1 and case.is_quotable
    ]


def agreement_picture(result: Reproduction) -> Picture:
    """Return the figure of each measured coefficient over its published value."""
    rows = _comparable(coefficients(result, measured=True))

    def draw(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 1.1 + 0.24 * len(rows))
        axes, keys = figure.add_subplot(), {}
        for place, (case, name, published) in enumerate(rows):
            level = case.fit.verdict.level
            ends, colour = np.array(case[name].interval, float) / published, _VERDICT_COLOURS[level]
            axes.plot(ends, [place] * 2, color=colour)
            marker = "o" if level == "good" else "s"
            (keys[f"verdict {level}"],) = axes.plot(
                case[name].value / published, place, marker, color=colour
            )
        axes.axvline(1, color="black", linewidth=0.7)
        labels = [f"{symbol(case.fit.law, name)}: {case.label}" for case, name, _ in rows]
        axes.set_yticks(range(len(rows)), labels)
        axes.set(xlabel="Recovered over published", ylim=(len(rows) - 0.4, -0.6))
        log_axis(axes, "x")
        axes.xaxis.set_major_locator(MultipleLocator(0.2))
        axes.legend(keys.values(), keys, loc="upper right")

    caption = (
        "Each coefficient from measured data, with its 95% interval, over its published value."
    )
    return picture("coefficients", caption, draw)


def abstract(result: Reproduction) -> str:
    """Return the report's opening paragraph. Every figure in it comes from the fits."""
    studies = {study.key: study for study in result.studies}
    steel, power = studies["roughness"].cases[0], studies["power-law"].cases[0]
    held, both = (studies.get("sand") or studies["sand-summary"]).cases[:2]
    sigmas = [case["sigma"].value for case in (held, both, studies["models"].cases[0])]
    fits = [case for study in result.studies for case in study.cases if case.is_reported]
    doubtful = sum(case.fit.verdict.level != "good" for case in fits)
    test, ranking = power.fit.record.test, result.comparisons.ranking
    assert test is not None  # that study states the published pair
    first = next(each for each in ranking if each.law not in _OUR_CURVES)
    return (
        "We refit the friction laws of Tepaks (1958), of Mikhailov (2001) and of the Kyiv "
        "power-law paper to the measurements that we could find, and compare them with other "
        "laws. For Shevelev's new steel pipes, Tepaks' Δ is "
        f"{steel.judged('delta', 1000, ' mm')}. The Kyiv k and τ are {power['k'].value:.4f} and "
        f"{power['tau'].value:.4f}, and a joint test of the published pair gives p = "
        f"{test.p_value:.2g}. Mikhailov's σ for Nikuradse's sand is from {min(sigmas):.1f} to "
        f"{max(sigmas):.1f}, depending on the model, against the published "
        f"{published_text(held, 'sigma')}. His law misses those points by more than their "
        "scatter, so σ is less certain than any one interval says. Tepaks' a and m cannot be "
        "checked on their own data, which we could not find. Over "
        f"{counted(len(result.comparisons), 'dataset')}, the literature's formula that best "
        f"predicts unseen rows is that of {law_title(first.law)}, with its constants "
        f"{'as ' * (first.variant == 'published')}{first.variant}. Of the {len(fits)} fits that "
        f"give a coefficient, {doubtful} have a warning, which is stated with each."
    )
