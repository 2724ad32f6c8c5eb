"""The figures of a fit's parameters: profiles, joint regions, groups, valves and trends."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from calib.fitting.fleet.trend import Trend
from calib.laws.law import Floats
from calib.predict import Estimate, Fit
from calib.predict.display import display_unit, unit_for
from calib.predict.joint import base_name
from calib.report.plain import plain_names
from calib.report.style import COLOURS, WIDTH, literal, log_axis

_GREEK = {"alpha": "α", "delta": "Δ", "eta": "η", "sigma": "σ", "tau": "τ", "theta": "θ"}
# Cv (US gpm at 1 psi) is this multiple of Kv (m³/h at 1 bar).
_CV_PER_KV = 1.1561


def _parameter_axis(name: str, unit: str) -> tuple[float, str]:
    """Return the factor from SI and the axis label for a parameter of this name and SI unit."""
    factor, label = display_unit(name, unit)
    base = base_name(name)
    name = (f"${base}$" if base == "k_e" else _GREEK.get(base, plain_names(base))) + literal(
        name[len(base) :]
    )
    return factor, f"{name} ({label})" if label else name


def _panels(figure: Figure, count: int) -> list[Axes]:
    """Size a figure for `count` panels, up to three in a row, and return their axes."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure.set_size_inches(WIDTH, 2.5 * rows)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.xaxis.set_major_locator(MaxNLocator(2 if columns > 1 else 8))
    return panels


def draw_profiles(figure: Figure, fit: Fit, traces: Mapping[str, tuple[Floats, Floats]]) -> None:
    """Draw the likelihood profile of each parameter, in a panel each.

    Args:
        figure: The empty figure to draw on.
        fit: The fit, which supplies the parameters' estimates and units.
        traces: By parameter, its trial values in SI and the square root of the rise in cost at
            each. That root is scaled to 1 at the ends of the 95% interval.
    """
    for axes, (name, (values, roots)) in zip(
        _panels(figure, len(traces)), traces.items(), strict=True
    ):
        factor, label = _parameter_axis(name, fit.parameters[name].unit)
        axes.plot(factor * values, roots, "o-", color=COLOURS[0], ms=2.5)
        axes.axhline(1, color="#444444", linestyle="--", linewidth=0.8)
        axes.set(xlabel=label, ylim=(-0.05, 1.5), yticks=[0, 0.5, 1])
    figure.axes[0].set_ylabel("Misfit (1 = the 95% limit)")


def draw_regions(
    figure: Figure,
    fit: Fit,
    regions: Mapping[tuple[str, str], Floats],
    stated: Mapping[str, float],
    stated_as: str = "tested values",
) -> None:
    """Draw the joint 95% confidence region of pairs of parameters, in a panel each.

    Each panel also shows the estimate and the two separate 95% intervals.

    Args:
        figure: The empty figure to draw on.
        fit: The fit, which supplies the parameters' estimates and units.
        regions: By pair of parameter names, the points of the region's edge in SI, of shape (n, 2).
        stated: Values in SI to compare with the fit, by parameter. A panel marks them if both of
            its parameters have one.
        stated_as: The legend's label for the stated values.
    """
    keys: dict[str, Artist] = {}
    for axes, (pair, edge) in zip(_panels(figure, len(regions)), regions.items(), strict=True):
        x, y = (fit.parameters[name] for name in pair)
        (fx, x_label), (fy, y_label) = (
            _parameter_axis(pair[0], x.unit),
            _parameter_axis(pair[1], y.unit),
        )
        (keys["joint 95% region"],) = axes.fill(*(edge * [fx, fy]).T, COLOURS[0], alpha=0.25, lw=0)
        x_ends, y_ends = np.array([x.interval, y.interval], float) * [[fx], [fy]]
        axes.plot(x_ends, [fy * y.value] * 2, [fx * x.value] * 2, y_ends, color=COLOURS[0], lw=0.8)
        (keys["estimate, with each 95% interval"],) = axes.plot(
            fx * x.value, fy * y.value, "o", color=COLOURS[0]
        )
        if stated.keys() >= set(pair):
            point = fx * stated[pair[0]], fy * stated[pair[1]]
            (keys[stated_as],) = axes.plot(*point, "D", color=COLOURS[1])
        axes.set(xlabel=x_label, ylabel=y_label)
    figure.set_size_inches(WIDTH, figure.get_size_inches()[1] + (0.9 if len(regions) == 1 else 0.3))
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=3)


def draw_groups(
    axes: Axes, name: str, estimates: Mapping[str, Estimate], most_labelled: int = 60
) -> None:
    """Draw one parameter's estimate and 95% interval, in a row for each group.

    An open end of an interval is not drawn.

    Args:
        axes: The axes to draw on.
        name: The parameter's keyword.
        estimates: The parameter's estimate in each group, by the group's name.
        most_labelled: The greatest number of rows to label. If there are more, evenly spaced rows
            are labelled.
    """
    factor, label = _parameter_axis(name, next(iter(estimates.values())).unit)
    positions, group_estimates = np.arange(len(estimates)), estimates.values()
    ends = [[e.value if end is None else end for end in e.interval] for e in group_estimates]
    axes.hlines(positions, *(factor * np.array(ends).T), color=COLOURS[0])
    axes.plot([factor * e.value for e in group_estimates], positions, "o", color=COLOURS[0])
    step = -(-len(estimates) // most_labelled)
    axes.set_yticks(positions[::step], [literal(group) for group in list(estimates)[::step]])
    axes.set(xlabel=label, ylim=(len(estimates) - 0.5, -0.5))


def draw_loss_coefficients(axes: Axes, label: str, openings: Floats, k: Floats) -> None:
    """Draw a valve's loss coefficient K against its opening, on a logarithmic scale.

    Args:
        axes: The axes to draw on.
        label: The label of the axis of openings.
        openings: The valve's openings in any order, of shape (n,).
        k: For each opening, K and the two ends of its interval, of shape (n, 3).
    """
    order = np.argsort(openings)
    axes.vlines(openings, *k.T[1:], color=COLOURS[1])
    axes.plot(openings[order], k[order, 0], "o-", color=COLOURS[1])
    axes.set(xlabel=literal(label), ylabel="Loss coefficient K")
    log_axis(axes, "y")


def draw_characteristic(axes: Axes, label: str, openings: Floats, kv: Floats) -> None:
    """Draw a valve's Kv against its opening, or its Cv if bores are shown in inches.

    Args:
        axes: The axes to draw on.
        label: The label of the axis of openings.
        openings: The valve's openings in any order, of shape (n,).
        kv: For each opening, Kv (m³/h at 1 bar) and the two ends of its interval, of shape (n, 3).
    """
    order, is_us = np.argsort(openings), unit_for("diameter")[1] == "in"
    kv, name = (kv * _CV_PER_KV, "Cv (US gpm at 1 psi)") if is_us else (kv, "Kv (m³/h at 1 bar)")
    axes.vlines(openings, *kv.T[1:], color=COLOURS[0])
    axes.plot(openings[order], kv[order, 0], "o-", color=COLOURS[0])
    axes.set(xlabel=literal(label), ylabel=name, ylim=(0, None))


def draw_trend(axes: Axes, trend: Trend, title: str) -> None:
    """Draw one pipe's roughness in each period, with the trend line and its 95% band.

    Args:
        axes: The axes to draw on.
        trend: The periods' estimates and the line through them. Each period's bar is its
            repeatability.
        title: The title of the plot.
    """
    axes.set_title(literal(title))
    factor, label = _parameter_axis(trend.parameter, trend.unit)
    # Convert decimal years to dates. A year of 365.2425 days has 8765.82 hours.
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
        label="period, with its 95% repeatability",
    )
    axes.set_ylabel(label)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    axes.legend()
