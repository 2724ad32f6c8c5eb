"""Profiles, correlations, and roughness by group and over time."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calib.fitting.fleet.trend import Trend
from calib.laws.law import Floats
from calib.predict import Estimate, Fit
from calib.predict.display import display_unit
from calib.report.style import COLOURS, WIDTH, literal


def _scale(name: str, unit: str) -> tuple[float, str]:
    factor, label = display_unit(name, unit)
    return factor, f"{name} ({label})" if label else name


def _panels(figure: Figure, count: int) -> list[Axes]:
    across = min(count, 3)
    down = -(-count // across)
    figure.set_size_inches(WIDTH, 2.5 * down)
    panels = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(4 if across > 1 else 8))
    return panels


def draw_profiles(figure: Figure, fit: Fit, traces: Mapping[str, tuple[Floats, Floats]]) -> None:
    for axes, (name, (values, roots)) in zip(
        _panels(figure, len(traces)), traces.items(), strict=True
    ):
        factor, label = _scale(name, fit.parameters[name].unit)
        axes.plot(factor * values, roots, "o-", color=COLOURS[0], ms=2.5)
        axes.axhline(1, color="#444444", linestyle="--", linewidth=0.8)
        axes.set(xlabel=label, ylim=(-0.05, 1.5), yticks=[0, 0.5, 1])
    figure.axes[0].set_ylabel("Misfit (1 = the 95% limit)")


def draw_correlations(figure: Figure, fit: Fit, names: Sequence[str], draws: Floats) -> None:
    pairs = list(combinations(range(len(names)), 2))[:9]
    for axes, (i, j) in zip(_panels(figure, len(pairs)), pairs, strict=True):
        (fx, x_label), (fy, y_label) = (
            _scale(names[k], fit.parameters[names[k]].unit) for k in (i, j)
        )
        axes.plot(fx * draws[:, i], fy * draws[:, j], ".", color=COLOURS[0], ms=2.5, alpha=0.5)
        axes.set(xlabel=x_label, ylabel=y_label)


def draw_groups(
    axes: Axes, name: str, estimates: Mapping[str, Estimate], most_labelled: int = 60
) -> None:
    factor, label = _scale(name, next(iter(estimates.values())).unit)
    places, found = np.arange(len(estimates)), estimates.values()
    ends = [[e.value if end is None else end for end in e.interval] for e in found]
    axes.hlines(places, *(factor * np.array(ends).T), color=COLOURS[0])
    axes.plot([factor * e.value for e in found], places, "o", color=COLOURS[0])
    step = -(-len(estimates) // most_labelled)
    axes.set_yticks(places[::step], [literal(group) for group in list(estimates)[::step]])
    axes.set(xlabel=label, ylim=(len(estimates) - 0.5, -0.5))


def draw_trend(axes: Axes, trend: Trend, title: str) -> None:
    axes.set_title(literal(title))
    factor, label = _scale(trend.parameter, trend.unit)
    dates = np.datetime64("1970-01-01T00") + ((np.array(trend.years) - 1970) * 8765.82).astype(
        "m8[h]"
    )
    band, limits = factor * np.array(trend.band).T, factor * np.array(trend.limits).T
    axes.fill_between(dates, *band, color=COLOURS[1], alpha=0.2, linewidth=0)
    axes.plot(dates, band.mean(axis=0), color=COLOURS[1], label="trend, with its 95% band")
    axes.vlines(dates, *limits, color=COLOURS[0])
    axes.plot(
        dates,
        factor * np.array(trend.values),
        "o",
        color=COLOURS[0],
        label="period, with its 95% interval",
    )
    axes.set_ylabel(label)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    axes.legend()
