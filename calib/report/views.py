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
from calib.report.fit.page import fit_page, has_one_loss_curve
from calib.report.fit.parameter_figures import draw_characteristic, draw_groups, draw_trend
from calib.report.fit.wording import origin
from calib.report.groups.page import characteristic, determined, groups_page
from calib.report.groups.wording import free_names
from calib.report.page import Page, write_page
from calib.report.style import COLOURS, drawing_on, literal, log_axis

# The kinds of plot that `plot_fit` draws.
KINDS = ("loss", "friction", "moody", "residuals")
# In a plot of more groups than this, only some of the groups are labelled.
_MOST_LABELLED = 60
Result = Calibration | FitTable | Comparison | ComparisonMatrix


def plot_fit(calibration: Calibration, ax: Axes | None = None, kind: str | None = None) -> Axes:
    """Plot a fit's readings with the fitted curve and its bands, or plot the residuals.

    Args:
        calibration: The fit together with its data.
        ax: The user's axes, or None to draw on a new figure.
        kind: "loss" for head loss against flow; "friction" for λ against Re; "moody" for the same
            on a Moody chart; or "residuals". The default is "loss" where the rows allow it.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If the kind is unknown, or the data lack what it needs.
    """
    data, as_loss = calibration.data, has_one_loss_curve(calibration.data)
    if kind not in (None, *KINDS):
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    if (kind == "loss" and not as_loss) or (
        kind == "moody" and ("reynolds" not in data or data.fitting)
    ):
        needs = "flows and losses of a liquid over one length" if kind == "loss" else "Re"
        raise InputError(f'kind="{kind}" needs {needs}. Use kind="friction".')
    curves = chart(calibration, as_head=as_loss and kind not in ("friction", "moody"))
    title = f"{data.source.name} ({data.source.kind} data)"
    with data.in_user_units(), drawing_on(ax) as axes:
        axes.set_title(literal(title))
        if kind == "moody":
            figures.draw_moody(axes, curves, title)
        elif kind == "residuals":
            figures.draw_residuals(axes, curves)
        else:
            figures.draw_points(axes, curves)
            handles, labels = axes.get_legend_handles_labels()
            keys = figures.legend_keys([curves], readings=True)
            axes.legend([*handles, *keys.values()], [*labels, *keys])
    return axes


def plot_curve(fit: Fit, ax: Axes | None = None, prefix: str = "") -> Axes:
    """Plot λ against Re with its 95% band, for a pipe in the middle of the fit's range.

    A joint fit has a curve for each of its first few groups.

    Args:
        fit: The fit, which need not have its data.
        ax: The user's axes, or None to draw on a new figure.
        prefix: Text to put before the curve's label in the legend.

    Returns:
        The axes that were drawn on.
    """
    if fit.groups:
        for name in fit.groups[: len(COLOURS)]:
            ax = plot_curve(fit.group(name), ax, f"{literal(name)}: ")
        assert ax is not None
        return ax
    ranges = fit.record.range

    def middle(name: str, default: float) -> float:
        """Return the geometric mean of the ends of a fitted range, or `default` if it has none."""
        ends = [end for end in ranges.get(name, ()) if end]
        return float(np.exp(np.mean(np.log(ends)))) if ends else default

    bore = middle("diameter", 0.2)
    grain_height = bore * middle("relative_k_r", 1e-3) if fit._basis == "k_r" else None
    low, high = ranges.get("reynolds", (None, None))
    low = low or TURBULENT_FROM
    reynolds = np.geomspace(low / 1.05, 1.05 * (high or max(1e7, 10 * low)), 150)
    label = f"{prefix}{fit._law.label}, D = {amount('diameter', bore)}"
    label += f", $k_r$ = {amount('roughness', grain_height)}" if grain_height else ""
    with drawing_on(ax) as axes, warnings.catch_warnings(action="ignore", category=RangeWarning):
        colour = COLOURS[len(axes.lines) % len(COLOURS)]
        friction = fit.friction_factor(reynolds, bore, k_r=grain_height)
        axes.plot(reynolds, friction, color=colour, label=label)
        if fit.has_intervals:
            band = fit.friction_factor_interval(reynolds, bore, k_r=grain_height)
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
    """Plot one parameter of each group, with its 95% interval.

    If the groups are the openings of a valve, the default plot is the valve's characteristic.

    Args:
        table: The fits of the groups.
        ax: The user's axes, or None to draw on a new figure.
        parameter: The parameter's name. The default is the first that was fitted.
        trend: Instead, draw the trend over time of the pipe of this name. If the table holds one
            pipe's periods, its trend is drawn by default.

    Returns:
        The axes that were drawn on.

    Raises:
        InputError: If there is no such trend or parameter, or no group determines the parameter.
    """
    trends = {pipe_trend.pipe: pipe_trend for pipe_trend in table.trends}
    if trend is not None and trend not in trends:
        raise InputError(f"No trend is named {trend!r}. Found: {', '.join(trends) or 'none'}.")
    if trend is not None or (parameter is None and list(trends) == [""]):
        with table._data.in_user_units(), drawing_on(ax) as axes:
            draw_trend(axes, trends[trend or ""], trend or "")
        return axes
    if parameter is None and (valve := characteristic(table)):
        with drawing_on(ax) as axes:
            draw_characteristic(axes, *valve[:3])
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
    """Plot each law's cross-validated error, the best law first.

    Args:
        result: The comparison of laws on one dataset.
        ax: The user's axes, or None to draw on a new figure.
        most: The number of laws to draw, or None for all that are ranked.

    Returns:
        The axes that were drawn on.
    """
    with drawing_on(ax, ranking_height(result, most)) as axes:
        keys = draw_ranking_on(axes, result, most)
        axes.legend(keys.values(), keys, loc="upper right")
    return axes


def plot_matrix(result: ComparisonMatrix, ax: Axes | None = None, most: int | None = None) -> Axes:
    """Plot each law's cross-validated error on each dataset, as a heat map.

    Args:
        result: The comparison of laws on several datasets.
        ax: The user's axes, or None to draw on a new figure.
        most: The number of the best laws to draw, or None for all.

    Returns:
        The axes that were drawn on.
    """
    with drawing_on(ax, matrix_height(len(result.ranking[:most]))) as axes:
        draw_matrix(axes, result, result.ranking[:most])
    return axes


def report(result: Result, path: PathLike, *cover: str | None) -> None:
    """Write the HTML report of a result.

    Args:
        result: A fit with its data, a table of fits, or a comparison of laws.
        path: The HTML file to write.
        *cover: The title, the author and the date, as in `Cover`. Each may be None.

    Raises:
        InputError: If the file cannot be written.
    """
    write_page(page_of(result), path, *cover)


def page_of(result: Result) -> Page:
    """Build the report that suits the type of a result.

    Args:
        result: A fit with its data, a table of fits, or a comparison of laws.

    Returns:
        The page, with its figures.
    """
    if isinstance(result, Calibration):
        return fit_page(result)
    if isinstance(result, ComparisonMatrix):
        return matrix_page(result)
    return groups_page(result) if isinstance(result, FitTable) else comparison_page(result)
