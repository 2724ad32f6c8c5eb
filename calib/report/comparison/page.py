"""The figures and pages of `calib compare` and `calib difference`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from calib.comparison import Approximations, Comparison, Difference
from calib.comparison.contenders import PREFIX
from calib.comparison.folds import SMOOTH_TO
from calib.predict.display import brief
from calib.predict.regimes import ROUGH_FROM
from calib.report.comparison import matrix_wording, wording
from calib.report.fit.notes import data_section
from calib.report.page import Block, Page, Section, listed, repeat_section
from calib.report.style import COLOURS, WIDTH, literal, log_axis, picture

# The colour of each verdict in the ranking.
_VERDICTS = {"best": COLOURS[2], "tie": COLOURS[0], "uneven": COLOURS[4], "worse": COLOURS[7]}
# The figure of residuals shows at most this many laws.
_PANELS = 6
# The figure of approximations has at most this many small maps in a row.
_MAPS_ACROSS = 6
# The colours of the small maps are logarithmic between these sizes of error, in per cent.
_LEAST_SHOWN, _MOST_SHOWN = 0.01, 30.0
RANKING_CAPTION = (
    "The error of rows held out of the fit. A bar is one standard error of the gap to the best "
    "law, which the dashed line marks."
)
RESIDUALS_CAPTION = "Residuals of rows held out of the fit, 100 ln(measured/predicted)."
# Residuals are drawn with small markers from this many rows on.
_SMALL_MARKERS_FROM = 100


def draw_ranking(figure: Figure, result: Comparison, most: int | None = None) -> None:
    """Draw the ranking of laws as a whole figure, with the legend below it.

    Args:
        figure: The empty figure to draw on.
        result: The comparison of laws on one dataset.
        most: The number of the best laws to draw, or None for all that are ranked.
    """
    figure.set_size_inches(WIDTH, ranking_height(result, most))
    keys = draw_ranking_on(figure.add_subplot(), result, most)
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=len(keys))


def ranking_height(result: Comparison, most: int | None) -> float:
    """Choose the height of the figure of the ranking.

    Args:
        result: The comparison of laws on one dataset.
        most: The number of the best laws to draw, or None for all that are ranked.

    Returns:
        The height in inches.
    """
    return 1.2 + 0.165 * len([entry for entry in result if entry.rank][:most])


def draw_ranking_on(axes: Axes, result: Comparison, most: int | None) -> dict[str, Line2D]:
    """Draw each law's cross-validated RMS error, the best law first.

    A bar reaches one standard error of the gap to the best law on each side. A filled marker is a
    refitted law, and an open marker is a law as published.

    Args:
        axes: The axes to draw on.
        result: The comparison of laws on one dataset.
        most: The number of the best laws to draw, or None for all that are ranked.

    Returns:
        The sample artists for a legend, by their labels.
    """
    ranked = [entry for entry in result if entry.rank][:most]
    source = result._data.source
    axes.set_title(literal(f"{source.name} ({source.kind} data)"))
    errors = [max(entry.cv_rms_percent or 0.0, 1e-4) for entry in ranked]
    for row, (entry, error) in enumerate(zip(ranked, errors, strict=True)):
        colour, stderr = _VERDICTS[entry.verdict], entry.gap_stderr or 0.0
        axes.plot([error - stderr, error + stderr], [row] * 2, color=colour, linewidth=0.9)
        face = colour if entry.variant == "refitted" else "white"
        axes.plot(error, row, "o", color=colour, markerfacecolor=face, markersize=4.5)
    axes.axvline(errors[0], color=_VERDICTS["best"], linestyle="--", linewidth=0.7)
    axes.set_yticks(range(len(ranked)), [literal(wording.label(e)) for e in ranked], size=7.5)
    axes.set(xlim=(errors[0] / 1.3, errors[-1] * 1.4), ylim=(len(ranked) - 0.3, -0.7))
    axes.set_xlabel("Cross-validated RMS error of λ (%)")
    log_axis(axes, "x")
    keys = {
        verdict: Line2D([], [], color=colour, marker="o")
        for verdict, colour in _VERDICTS.items()
        if any(entry.verdict == verdict for entry in ranked)
    }
    keys["as published"] = Line2D([], [], color="black", marker="o", mfc="white", linestyle="")
    return keys


def draw_residuals(figure: Figure, result: Comparison) -> None:
    """Draw the cross-validated residuals of the best few laws, in a panel each.

    Colebrook's law is always included if it is ranked, since every reader knows it. The horizontal
    axis is the first that the data allow of k⁺ from a known k_r, Re, the diameter and the row
    number.

    Args:
        figure: The empty figure to draw on.
        result: The comparison of laws on one dataset.
    """
    best_index_by_law: dict[str, int] = {}
    for entry_index, entry in enumerate(result.entries[: len(result._trials)]):
        best_index_by_law.setdefault(entry.law, entry_index)
    shown = list(best_index_by_law.values())[:_PANELS]
    if best_index_by_law.get("colebrook", 0) > shown[-1]:
        shown[-1] = best_index_by_law["colebrook"]
    used, k_plus = result._data.usable(), result._k_plus
    in_wall_units = k_plus is not None and "relative_k_r" in used
    if k_plus is not None:
        x, x_label = (k_plus, "$k^+$") if in_wall_units else (used["reynolds"], "Reynolds number")
    else:
        x, x_label = (
            (1000 * used["diameter"], "Diameter (mm)")
            if "diameter" in used
            else (used["row"], "Row")
        )
    series = used.table["series"].factorize()[0] if "series" in used else np.zeros(len(x), int)
    columns = min(len(shown), 3)
    rows = -(-len(shown) // columns)
    figure.set_size_inches(WIDTH, 2.1 * rows + 0.3)
    residuals = [100 * result._trials[entry_index].cv_residuals for entry_index in shown]
    y_limits = [1.15 * np.abs(values).max() + 1e-3 for values in residuals]
    # The panels share one scale, except for any whose residuals reach twice as far as is typical.
    shared_limit = max(y_limit for y_limit in y_limits if y_limit < 2 * np.median(y_limits))
    for index, entry_index in enumerate(shown):
        axes = figure.add_subplot(rows, columns, index + 1)
        colours = np.array(COLOURS)[series % len(COLOURS)]
        axes.scatter(
            x, residuals[index], 14 if len(x) < _SMALL_MARKERS_FROM else 3, colours, linewidths=0
        )
        axes.axhline(0, color="#444444", linewidth=0.6)
        for edge in (SMOOTH_TO, ROUGH_FROM) if in_wall_units else ():
            axes.axvline(edge, color="#999999", linewidth=0.6, linestyle=":")
        y_limit = max(shared_limit, y_limits[index])
        axes.set(title=literal(wording.label(result[entry_index])), ylim=(-y_limit, y_limit))
        axes.set_xscale("log")
        log_axis(axes, "x")
    figure.supxlabel(x_label, size=9)
    figure.supylabel("Residual (%)", size=9)


def comparison_page(result: Comparison) -> Page:
    """Build the report of a comparison on one dataset.

    Args:
        result: The comparison of laws on one dataset.

    Returns:
        A page with the recommendation, the ranking, the residuals, and how the data were read.
    """
    opening, source = wording.opening(result), result._data.source
    ranking: list[Block] = [
        wording.finding(result),
        picture("ranking", RANKING_CAPTION, partial(draw_ranking, result=result)),
        wording.ranking_table(result),
        *wording.legend(result),
        *listed(wording.not_ranked(result)),
    ]
    residuals = picture("residuals", RESIDUALS_CAPTION, partial(draw_residuals, result=result))
    with result._data.in_user_units():
        reading = data_section(result._data)
    return Page(
        f"Friction laws compared on {source.name}",
        "",
        [
            Section("ranking", "Ranking", ranking),
            Section("residuals", "Where the best laws miss", [residuals]),
            reading,
            repeat_section(opening, f"The data have the SHA-256 {source.sha256}."),
        ],
        opening,
    )


def _draw_difference(figure: Figure, result: Difference) -> None:
    """Draw contours of the difference in λ over Re and k_e/D, hatched outside a stated range."""
    axes = figure.add_subplot(xscale="log", yscale="log")
    axes.set_title(f"{literal(result.first)} against {literal(result.second)}")
    grid = result.reynolds, result.relative_roughness
    low, high = min(result.percent.min(), -1e-9), max(result.percent.max(), 1e-9)
    levels = MaxNLocator(12).tick_values(low, high)
    norm = CenteredNorm(halfrange=1.25 * np.abs(levels).max())
    filled = axes.contourf(*grid, result.percent, levels, cmap="RdBu_r", norm=norm)
    contours = axes.contour(*grid, result.percent, levels, colors="#333333", linewidths=0.4)
    axes.clabel(contours, fmt="%g", fontsize=7)
    if not result.inside.all():
        axes.contourf(*grid, result.inside, [-0.5, 0.5], colors="none", hatches=["///"])
    axes.set(xlabel="Reynolds number", ylabel="Relative roughness $k_e/D$")
    axes.grid(False)
    figure.colorbar(filled, label="Difference in λ (%)")


def difference_page(result: Difference) -> Page:
    """Build the report of the difference between two laws.

    Args:
        result: The difference in λ over a grid of Re and k_e/D.

    Returns:
        A page with a contour map and a coarse table of the difference.
    """
    caption = "100(λ₁/λ₂ − 1), with Δ = 0.3 k_e. Hatching is beyond a law's stated range."
    blocks: list[Block] = [
        picture("difference", caption, partial(_draw_difference, result=result)),
        wording.coarse_table(result),
    ]
    title = f"{result.first} against {result.second}"
    return Page(title, wording.summary(result), [Section("map", "The difference", blocks)])


def _draw_small_maps(figure: Figure, differences: Sequence[Difference]) -> None:
    """Draw a small map of each approximation's error over Re and k_e/D, on one colour scale."""
    columns = min(len(differences), _MAPS_ACROSS)
    rows = -(-len(differences) // columns)
    figure.set_size_inches(
        WIDTH, 0.5 + (WIDTH / columns - 0.25) * rows * (1 if columns > 2 else 0.7)
    )
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    norm = SymLogNorm(_LEAST_SHOWN, vmin=-_MOST_SHOWN, vmax=_MOST_SHOWN, linscale=0.3)
    for index, (axes, difference) in enumerate(zip(panels, differences, strict=False)):
        ends = np.log10([*difference.reynolds[[0, -1]], *difference.relative_roughness[[0, -1]]])
        style: dict[str, Any] = {"origin": "lower", "aspect": "auto", "extent": tuple(ends)}
        shades = axes.imshow(difference.percent, "RdBu_r", norm, **style)
        name, error = difference.first.removeprefix(PREFIX), f"{brief(difference.errors()[0], 2)}%"
        source = "" if name == difference.first else " (fluids)"
        axes.set_title(f"{literal(name, 20)}\n{error}{source}", size=6, pad=2)
        axes.tick_params(
            labelsize=6.5,
            labelleft=not index % columns,
            labelbottom=index + columns >= len(differences),
        )
        axes.grid(False)
    for axes in panels[len(differences) :]:
        axes.remove()
    figure.supxlabel("lg Re", size=9)
    figure.supylabel("lg($k_e/D$)", size=9)
    used_panels = panels[: len(differences)].tolist()
    figure.colorbar(
        shades, ax=used_panels, label="Error in λ (%)", aspect=50, format="%g", extend="both"
    )


def approximations_page(result: Approximations) -> Page:
    """Build the report of explicit approximations to a law.

    Args:
        result: The errors of the formulas against that law.

    Returns:
        A page with the table of the errors, and a small map of each formula's error.
    """
    caption = (
        "Each formula's error, under its name and its largest error. All have one colour scale."
    )
    maps = picture("maps", caption, partial(_draw_small_maps, differences=result.differences))
    sections = [
        Section("errors", "The errors", [matrix_wording.approximations_table(result)]),
        Section("maps", "Where each errs", [maps]),
    ]
    summary = matrix_wording.approximations_summary(result)
    return Page(f"Approximations of {result.against}", summary, sections)
