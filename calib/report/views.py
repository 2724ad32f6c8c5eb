"""What `.plot()` and `.report()` of a result do. The results load this module on first use.

Each plot draws on the axes given, or else on a new figure, and returns the axes.
"""

import warnings

import numpy as np
from matplotlib.axes import Axes

from calib._files import PathLike
from calib.comparison import Comparison, ComparisonMatrix
from calib.errors import InputError, RangeWarning
from calib.fitting.calibrate import Calibration
from calib.fitting.curves import chart
from calib.fitting.fleet.table import FitTable
from calib.laws.law import TURBULENT_FROM
from calib.predict import Fit
from calib.predict.display import amount
from calib.report.comparison.matrix import draw_matrix, matrix_height, matrix_page
from calib.report.comparison.page import comparison_page, draw_ranking_on, ranking_height
from calib.report.fit import figures
from calib.report.fit.figures import draw_groups, draw_trend
from calib.report.fit.page import fit_page, has_one_loss_curve
from calib.report.fit.wording import origin
from calib.report.groups.page import characteristic, determined, groups_page
from calib.report.groups.wording import free_names
from calib.report.page import Page, write_page
from calib.report.style import COLOURS, drawing_on, literal, log_axis

KINDS = ("loss", "friction", "moody", "residuals")
_MOST_LABELLED = 60
Result = Calibration | FitTable | Comparison | ComparisonMatrix


def plot_fit(calibration: Calibration, ax: Axes | None = None, kind: str | None = None) -> Axes:
    """The points with the fitted curve and its bands.

    Args:
        kind: "loss" for head loss against flow; "friction" for λ against Re; "moody" for the same
            on a Moody chart; or "residuals". The default is "loss" where the rows allow it.
    """
    data, as_loss = calibration.data, has_one_loss_curve(calibration.data)
    if kind not in (None, *KINDS):
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    if (kind == "loss" and not as_loss) or (
        kind == "moody" and ("reynolds" not in data or data.fitting)
    ):
        needs = "flows and losses of a liquid over one length" if kind == "loss" else "Re"
        raise InputError(f'kind="{kind}" needs {needs}. Use kind="friction".')
    drawn = chart(calibration, as_head=as_loss and kind not in ("friction", "moody"))
    title = f"{data.source.name} ({data.source.kind} data)"
    with data.in_user_units(), drawing_on(ax) as axes:
        axes.set_title(literal(title))
        if kind == "moody":
            figures.draw_moody(axes, drawn, title)
        elif kind == "residuals":
            figures.draw_residuals(axes, drawn)
        else:
            figures.draw_points(axes, drawn)
            handles, labels = axes.get_legend_handles_labels()
            keys = figures.legend_keys([drawn], readings=True)
            axes.legend([*handles, *keys.values()], [*labels, *keys])
    return axes


def plot_curve(fit: Fit, ax: Axes | None = None, prefix: str = "") -> Axes:
    """λ against Re with its 95% band, for a pipe in the middle of the fit's range.

    A joint fit has a curve for each of its first few groups.
    """
    if fit.groups:
        for name in fit.groups[: len(COLOURS)]:
            ax = plot_curve(fit.group(name), ax, f"{literal(name)}: ")
        assert ax is not None
        return ax
    ranges = fit.record.range

    def middle(name: str, default: float) -> float:
        ends = [end for end in ranges.get(name, ()) if end]
        return float(np.exp(np.mean(np.log(ends)))) if ends else default

    bore = middle("diameter", 0.2)
    grain = bore * middle("relative_k_r", 1e-3) if fit._basis == "k_r" else None
    low, high = ranges.get("reynolds", (None, None))
    low = low or TURBULENT_FROM
    reynolds = np.geomspace(low / 1.05, 1.05 * (high or max(1e7, 10 * low)), 150)
    label = f"{prefix}{fit._law.label}, D = {amount('diameter', bore)}"
    label += f", $k_r$ = {amount('roughness', grain)}" if grain else ""
    with drawing_on(ax) as axes, warnings.catch_warnings(action="ignore", category=RangeWarning):
        colour = COLOURS[len(axes.lines) % len(COLOURS)]
        friction = fit.friction_factor(reynolds, bore, k_r=grain)
        axes.plot(reynolds, friction, color=colour, label=label)
        if fit.has_intervals:
            band = fit.friction_factor_interval(reynolds, bore, k_r=grain)
            axes.fill_between(reynolds, *band, color=colour, alpha=0.3, linewidth=0)
        axes.set(xlabel="Reynolds number", ylabel="K" if fit.is_fitting else "Friction factor λ")
        axes.set_title(origin(fit.data.kind).capitalize())
        log_axis(axes, "x")
        log_axis(axes, "y")
        axes.legend()
    return axes


def plot_groups(
    table: FitTable, ax: Axes | None = None, parameter: str | None = None, trend: str | None = None
) -> Axes:
    """One parameter in each group, with its 95% interval.

    Args:
        parameter: Which one. The default is the first that was fitted.
        trend: Instead, draw the trend over time of the pipe of this name. If the table holds one
            pipe's periods, its trend is drawn by default.
    """
    trends = {found.pipe: found for found in table.trends}
    if trend is not None and trend not in trends:
        raise InputError(f"No trend is named {trend!r}. Found: {', '.join(trends) or 'none'}.")
    if trend is not None or (parameter is None and list(trends) == [""]):
        with table._data.in_user_units(), drawing_on(ax) as axes:
            draw_trend(axes, trends[trend or ""], trend or "")
        return axes
    if parameter is None and (valve := characteristic(table)):
        with drawing_on(ax) as axes:
            figures.draw_characteristic(axes, *valve[:3])
        return axes
    names = free_names(table)
    if (name := parameter or next(iter(names), "")) not in names:
        raise InputError(f"parameter is one that was fitted: {', '.join(names) or 'none was'}.")
    if not (estimates := determined(table, name)):
        raise InputError(f"No group determines {name}, so there is nothing to draw.")
    height = 1.0 + 0.24 * min(len(estimates), _MOST_LABELLED)
    with table._data.in_user_units(), drawing_on(ax, height) as axes:
        draw_groups(axes, name, estimates, _MOST_LABELLED)
    return axes


def plot_comparison(result: Comparison, ax: Axes | None = None, most: int | None = None) -> Axes:
    """Each law's error on rows that it was not fitted to, the best first.

    Args:
        most: Draw only this many laws.
    """
    with drawing_on(ax, ranking_height(result, most)) as axes:
        keys = draw_ranking_on(axes, result, most)
        axes.legend(keys.values(), keys, loc="upper right")
    return axes


def plot_matrix(result: ComparisonMatrix, ax: Axes | None = None, most: int | None = None) -> Axes:
    """Each law's error on each dataset as a heat map, with the `most` best laws."""
    with drawing_on(ax, matrix_height(len(result.ranking[:most]))) as axes:
        draw_matrix(axes, result, result.ranking[:most])
    return axes


def report(result: Result, path: PathLike, *cover: str | None) -> None:
    write_page(page_of(result), path, *cover)


def page_of(result: Result) -> Page:
    if isinstance(result, Calibration):
        return fit_page(result)
    if isinstance(result, ComparisonMatrix):
        return matrix_page(result)
    return groups_page(result) if isinstance(result, FitTable) else comparison_page(result)
