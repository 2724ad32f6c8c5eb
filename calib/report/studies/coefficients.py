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

# A coefficient is identified by a fit and the name of one of its parameters.
Coefficient = tuple[Case, str]
# The coefficients are listed in this order.
_ORDER = ("delta", "a", "m", "k", "tau", "alpha", "sigma")
# These are pipecalib's flexible curves, which are not published laws.
_OUR_CURVES = ("spline", "auto", "transition")
_VERDICT_COLOURS = {"good": COLOURS[0], "check": COLOURS[1]}


def coefficients(result: Reproduction, measured: bool) -> list[Coefficient]:
    """Select the headline coefficients by the kind of their data.

    Args:
        result: The results of all the studies.
        measured: True for the coefficients that come from measurements, and False for those from
            generated data.

    Returns:
        The case and the parameter's name of each coefficient, in the order of `_ORDER`.
    """
    selected = [(case, name) for case, name in result.headlines() if case.is_measured == measured]
    return sorted(selected, key=lambda coefficient: _ORDER.index(coefficient[1]))


def published_text(case: Case, name: str) -> str:
    """Format the published values of a parameter, in its display unit.

    Args:
        case: One fit of a study.
        name: The parameter's keyword.

    Returns:
        The values, each with any words that distinguish it, or "" if none is published.
    """
    factor = display_unit(name, case[name].unit)[0]
    values = case.published.get(name, {})
    return "; ".join(f"{factor * value:g} {words}".strip() for words, value in values.items())


def coefficient_table(selected: Sequence[Coefficient]) -> TextTable:
    """Tabulate recovered coefficients beside the published values.

    Args:
        selected: The coefficients to list, from `coefficients`.

    Returns:
        A row for each coefficient. The value of an unusable fit is shown as "not determined".
    """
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
        for case, name in selected
    ]
    return TextTable(
        ["", "Pipe", "Recovered", "95% interval", "Published", "Data", "Verdict"], rows
    )


def _comparable(selected: Sequence[Coefficient]) -> list[tuple[Case, str, float]]:
    """Return each determined coefficient that has one published value, with that value."""
    return [
        (case, name, value)
        for case, name in selected
        for value in case.published[name].values()
        if len(case.published[name]) == 1 and case.is_quotable
    ]


def agreement_picture(result: Reproduction) -> Picture:
    """Plot the ratio of each coefficient from measured data to its published value.

    Args:
        result: The results of all the studies.

    Returns:
        A picture with a row and a 95% interval for each determined coefficient that has exactly one
        published value.
    """
    rows = _comparable(coefficients(result, measured=True))

    def draw(figure: Figure) -> None:
        figure.set_size_inches(WIDTH, 1.1 + 0.24 * len(rows))
        axes, keys = figure.add_subplot(), {}
        for row, (case, name, published) in enumerate(rows):
            level = case.fit.verdict.level
            ends, colour = np.array(case[name].interval, float) / published, _VERDICT_COLOURS[level]
            axes.plot(ends, [row] * 2, color=colour)
            marker = "o" if level == "good" else "s"
            (keys[f"verdict {level}"],) = axes.plot(
                case[name].value / published, row, marker, color=colour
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
    """Write the abstract of the report.

    Args:
        result: The results of all the studies.

    Returns:
        One paragraph, in which every estimate and count is taken from the fits.
    """
    studies = {study.key: study for study in result.studies}
    steel, power = studies["roughness"].cases[0], studies["power-law"].cases[0]
    alpha_held, alpha_free = (studies.get("sand") or studies["sand-summary"]).cases[:2]
    sigmas = [case["sigma"].value for case in (alpha_held, alpha_free, studies["models"].cases[0])]
    fits = [case for study in result.studies for case in study.cases if case.is_reported]
    not_good = sum(case.fit.verdict.level != "good" for case in fits)
    test, ranking = power.fit.record.test, result.comparisons.ranking
    # The study of the power law always tests the published pair.
    assert test is not None
    best_published = next(standing for standing in ranking if standing.law not in _OUR_CURVES)
    return (
        "We refit the friction laws of Tepaks (1958), of Mikhailov (2001) and of the Kyiv "
        "power-law paper to the measurements that we could find, and compare them with other "
        "laws. For Shevelev's new steel pipes, Tepaks' Δ is "
        f"{steel.judged('delta', 1000, ' mm')}. The Kyiv k and τ are {power['k'].value:.4f} and "
        f"{power['tau'].value:.4f}, and a joint test of the published pair gives p = "
        f"{test.p_value:.2g}. Mikhailov's σ for Nikuradse's sand is from {min(sigmas):.1f} to "
        f"{max(sigmas):.1f}, depending on the model, against the published "
        f"{published_text(alpha_held, 'sigma')}. His law misses those points by more than their "
        "scatter, so σ is less certain than any one interval says. Tepaks' a and m cannot be "
        "checked on their own data, which we could not find. Over "
        f"{counted(len(result.comparisons), 'dataset')}, the literature's formula that best "
        f"predicts unseen rows is that of {law_title(best_published.law)}, with its constants "
        f"{'as ' * (best_published.variant == 'published')}{best_published.variant}. "
        f"Of the {len(fits)} fits that give a coefficient, {not_good} have a warning, which is "
        "stated with each."
    )
